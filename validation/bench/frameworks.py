"""The Gatenby-Gawlinski model in FiPy and py-pde, which the extra ``bench`` brings."""

from __future__ import annotations

import numpy as np
from scipy import sparse

import gg_mol as gg
from validation.bench.by_hand import Array
from validation.bench.peers import ATOL_PER_RTOL, Run


def fipy_scheme(problem: gg.Problem) -> Run:
    """Run the paper's scheme in FiPy, which has the same finite volumes. Takes dt."""
    import fipy

    d, r, D, c, A = (problem.model.parameters[key] for key in "drDcA")
    mesh = fipy.Grid1D(nx=problem.mesh.cells, dx=1 / problem.mesh.cells)
    start = gg.discretize(problem).y0.reshape(-1, 3).T
    acid = fipy.CellVariable(mesh, value=A.averages(problem.mesh))

    def run(dt: float) -> Array:
        u, v, w = (fipy.CellVariable(mesh, value=values.copy()) for values in start)
        tumour = fipy.TransientTerm() == fipy.DiffusionTerm((D * (1 - u)).arithmeticFaceValue)
        spread = fipy.TransientTerm() == fipy.DiffusionTerm(acid.arithmeticFaceValue)
        solver = fipy.LinearLUSolver(tolerance=1e-14)
        for _ in range(round(problem.t_span[1] / dt)):
            a, b, e = u.value.copy(), v.value.copy(), w.value.copy()
            u.value = a + dt * a * (1 - a - d * e)
            v.value, w.value = b + dt * r * b * (1 - b), e + dt * c * (b - e)
            tumour.solve(v, dt=dt, solver=solver)
            spread.solve(w, dt=dt, solver=solver)
        return np.c_[u.value, v.value, w.value].ravel()

    return run


def py_pde(cells: int) -> Run:
    """Run the case `periodic` in py-pde, compiled once, under BDF with the Jacobian's pattern.

    Its operators work on cell centres, so the fluxes are expanded by the product rule. That is
    another discretization, and its error is measured against a converged run of its own.
    """
    import pde
    from scipy.integrate import solve_ivp

    grid = pde.CartesianGrid([[0, 1]], cells)
    x = grid.axes_coords[0]
    v = np.clip((0.375 - x) / 0.25, 0, 1)
    start = pde.FieldCollection([pde.ScalarField(grid, values) for values in (1 - v, v, 0 * v)])
    medium = {"A": 0.55 + 0.45 * np.sin(50 * x), "slope": 22.5 * np.cos(50 * x)}
    equations = pde.PDE(
        {
            "u": "u*(1 - u - 20*w)",
            "v": "v*(1 - v) + 4e-5*((1 - u)*laplace(v) - d_dx(u)*d_dx(v))",
            "w": "70*(v - w) + A*laplace(w) + slope*d_dx(w)",
        },
        consts={name: pde.ScalarField(grid, values) for name, values in medium.items()},
        bc={"derivative": 0},
    )
    compiled = equations.make_pde_rhs(start, backend="numba")
    neighbours = sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(cells, cells))
    pattern = sparse.kron(np.ones((3, 3)), neighbours)

    def rhs(t: float, y: Array) -> Array:
        return compiled(np.ascontiguousarray(y).reshape(3, cells), float(t)).ravel()

    def run(rtol: float) -> Array:
        options = {"rtol": rtol, "atol": ATOL_PER_RTOL * rtol, "jac_sparsity": pattern}
        return solve_ivp(rhs, (0, 20), start.data.ravel(), "BDF", [20], **options).y[:, -1]

    return run
