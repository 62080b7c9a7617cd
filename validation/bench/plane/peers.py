"""Each solver as a function of rtol. It returns the last state, field after field."""

from __future__ import annotations

import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp

import gg_mol as gg
from validation.bench.plane import by_hand
from validation.bench.plane.by_hand import ATOL_PER_RTOL, CLEARANCE, DAMAGE, END, MOTILITY, Array

Run = Callable[[float], Array]


def by_field(state: Array) -> Array:
    """Reorder a state of gg_mol."""
    return state.reshape(-1, 3).T.ravel()


def data_of(problem: gg.Problem) -> tuple[Array, Array]:
    """Return the cell averages of the medium and of the start."""
    return problem.parameter_profiles["A"].averages(problem.mesh), by_field(
        gg.discretize(problem).y0
    )


def ours(problem: gg.Problem) -> Run:
    """Run the default method."""
    return lambda rtol: by_field(
        gg.solve(problem, rtol=rtol, atol=ATOL_PER_RTOL * rtol, t_eval=[END]).y[-1]
    )


def scipy_ivp(problem: gg.Problem, method: str) -> Run:
    """Run one of SciPy's methods, on our compiled right-hand side and exact sparse Jacobian."""
    system = gg.discretize(problem)

    def run(rtol: float) -> Array:
        options = {"rtol": rtol, "atol": ATOL_PER_RTOL * rtol, "jac": system.jacobian}
        return by_field(
            solve_ivp(system.rhs, (0, END), system.y0, method, [END], **options).y[:, -1]
        )

    return run


def cvode(problem: gg.Problem) -> Run:
    """Run CVODE with GMRES, preconditioned for v by its diagonal, w by multigrid, and then u."""
    from sksundae.cvode import CVODE, CVODEPrecond

    medium, start = data_of(problem)
    faces, shape = by_hand.conductances(medium), (3, *medium.shape)
    multigrid, kept = by_hand.Multigrid(*faces), {}

    def setup(t: float, y: Array, slope: Array, reuse: bool, new: list[int], gamma: float) -> None:
        (u, v, w), new[0] = y.reshape(shape), 1
        multigrid.prepare(1 / gamma + CLEARANCE)
        kept["v"] = 1 / (1 + gamma * (2 * v - 1 + 4 * MOTILITY * medium.size * (1 - u)))
        kept["u"] = 1 / (1 + gamma * (2 * u - 1 + DAMAGE * w))
        kept["gamma"], kept["damage"] = gamma, gamma * DAMAGE * u

    def solve(t: float, y: Array, slope: Array, r: Array, z: Array, *_: object) -> None:
        (for_u, for_v, for_w), (u, v, w) = r.reshape(shape), z.reshape(shape)
        np.multiply(kept["v"], for_v, out=v)
        w[:] = multigrid.cycle(for_w / kept["gamma"] + CLEARANCE * v)[1:-1, 1:-1]
        np.multiply(kept["u"], for_u - kept["damage"] * w, out=u)

    def run(rtol: float) -> Array:
        solver = CVODE(
            lambda t, y, out: by_hand.rates(y, *faces, out),
            rtol=rtol,
            atol=ATOL_PER_RTOL * rtol,
            linsolver="gmres",
            precond=CVODEPrecond(setup, lambda t, y, f, r, z, g, d, lr: solve(t, y, f, r, z)),
            max_num_steps=10**5,
        )
        return solver.solve(np.array([0, END / 2, END]), start).y[-1]

    return run


@contextmanager
def petsc(
    problem: gg.Problem, python: str | None
) -> Iterator[Callable[[str, float], Array] | None]:
    """Give a function of a tuning and rtol, if there is a Python that has PETSc."""
    if not python:
        yield None
        return
    with tempfile.TemporaryDirectory() as folder:
        medium, start = data_of(problem)
        np.savez(path := Path(folder, "case.npz"), medium=medium, start=start)
        command, pipe = [python, "-m", "validation.bench.plane.petsc", path], subprocess.PIPE
        with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as worker:

            def run(tuning: str, rtol: float) -> Array:
                print(tuning, rtol, sep=";", file=worker.stdin, flush=True)
                return np.load(worker.stdout.readline().strip())

            yield run


def py_pde(problem: gg.Problem) -> Run:
    """Run py-pde's compiled right-hand side under BDF, with the Jacobian's pattern.

    It expands the fluxes by the product rule, so it has another error in space.
    """
    import pde

    medium, start = data_of(problem)
    cells, grid = len(medium), pde.CartesianGrid([[0, 1]] * 2, len(medium))
    fields = pde.FieldCollection([pde.ScalarField(grid, y) for y in start.reshape(3, cells, cells)])
    equations = pde.PDE(
        {
            "u": "u*(1 - u - 20*w)",
            "v": "v*(1 - v) + 4e-5*((1 - u)*laplace(v) - dot(gradient(u), gradient(v)))",
            "w": "70*(v - w) + A*laplace(w) + dot(gradient(A), gradient(w))",
        },
        consts={"A": pde.ScalarField(grid, medium)},
        bc={"derivative": 0},
    )
    compiled = equations.make_pde_rhs(fields, backend="numba")
    pattern = sparse.csc_array(by_hand.Matrix(start, by_hand.conductances(medium)).rows)

    def rhs(t: float, y: Array) -> Array:
        return compiled(np.ascontiguousarray(y).reshape(3, cells, cells), float(t)).ravel()

    def run(rtol: float) -> Array:
        options = {"rtol": rtol, "atol": ATOL_PER_RTOL * rtol, "jac_sparsity": pattern}
        return solve_ivp(rhs, (0, END), start, "BDF", [END], **options).y[:, -1]

    rhs(0, start)
    return run


def fipy_scheme(problem: gg.Problem) -> Run:
    """Run the paper's scheme in FiPy, which has the same finite volumes. Takes dt."""
    import fipy

    medium, start = data_of(problem)
    cells = len(medium)
    mesh = fipy.Grid2D(nx=cells, ny=cells, dx=1 / cells, dy=1 / cells)  # its x is our y
    acid = fipy.CellVariable(mesh, value=medium.ravel())

    def run(dt: float) -> Array:
        u, v, w = (fipy.CellVariable(mesh, value=y.copy()) for y in start.reshape(3, -1))
        tumour = fipy.TransientTerm() == fipy.DiffusionTerm(
            (MOTILITY * (1 - u)).arithmeticFaceValue
        )
        spread = fipy.TransientTerm() == fipy.DiffusionTerm(acid.arithmeticFaceValue)
        solver = fipy.LinearPCGSolver(tolerance=1e-10, iterations=5000)
        for _ in range(round(problem.t_span[1] / dt)):
            a, b, e = u.value.copy(), v.value.copy(), w.value.copy()
            u.value = a + dt * a * (1 - a - DAMAGE * e)
            v.value, w.value = b + dt * b * (1 - b), e + dt * CLEARANCE * (b - e)
            tumour.solve(v, dt=dt, solver=solver)
            spread.solve(w, dt=dt, solver=solver)
        return np.r_[u.value, v.value, w.value]

    return run
