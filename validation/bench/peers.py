"""The solvers to beat. Each maker returns a function from a tolerance to the final state.

A peer's set-up (averaging the start, compiling) is not timed; gg_mol's whole call is.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.integrate import odeint, solve_ivp
from scipy.linalg.lapack import dptsv, dpttrf, dpttrs
from sksundae.cvode import CVODE

import gg_mol as gg
from validation.bench.by_hand import Array, Case, acid_conductances

Run = Callable[[float], Array]

ATOL_PER_RTOL = 1e-3  # as in the defaults of SciPy and of gg_mol
_MOST_STEPS = 200_000


def ours(case: Case, method: str | None = None) -> Run:
    """Solve with gg_mol, saving its usual 101 times; its wrappers save one, as peers do."""
    times = {"t_eval": case.problem.t_span[1:]} if method else {}
    return lambda rtol: gg.solve(
        case.problem, method, rtol=rtol, atol=ATOL_PER_RTOL * rtol, **times
    ).y[-1]


def ours_from_callables(case: Case) -> Run:
    """Solve with gg_mol's default method, given only callables as a peer is."""
    whole = gg.discretize(case.problem)
    system = gg.System(case.derivative, whole.y0, whole.t_span, whole.jacobian)
    return lambda rtol: gg.solve(system, rtol=rtol, atol=ATOL_PER_RTOL * rtol).y[-1]


def scipy_ivp(case: Case, method: str) -> Run:
    """Call `solve_ivp` with the compiled right-hand side and the exact sparse Jacobian."""
    system, rhs = gg.discretize(case.problem), case.derivative

    def run(rtol: float) -> Array:
        options = {"rtol": rtol, "atol": ATOL_PER_RTOL * rtol, "t_eval": system.t_span[1:]}
        result = solve_ivp(rhs, system.t_span, system.y0, method, jac=system.jacobian, **options)
        if not result.success:
            raise RuntimeError(result.message)
        return result.y[:, -1]

    return run


def lsoda(case: Case, atol_per_rtol: float = ATOL_PER_RTOL) -> Run:
    """Call banded LSODA through `odeint`, which has no Python between its steps."""
    y0 = gg.discretize(case.problem).y0
    out = np.empty_like(y0)

    def rhs(y: Array, t: float) -> Array:
        case.rhs(t, y, out)
        return out

    def run(rtol: float) -> Array:
        options = {"rtol": rtol, "atol": atol_per_rtol * rtol, "mxstep": _MOST_STEPS}
        return odeint(rhs, y0.copy(), case.problem.t_span, ml=case.lower, mu=case.upper, **options)[
            -1
        ]

    return run


def cvode(case: Case, atol_per_rtol: float = ATOL_PER_RTOL) -> Run:
    """Call CVODE with its band solver, in one call to the end."""
    y0 = gg.discretize(case.problem).y0

    def run(rtol: float) -> Array:
        options = {"rtol": rtol, "atol": atol_per_rtol * rtol, "max_num_steps": _MOST_STEPS}
        band = {"linsolver": "band", "lband": case.lower, "uband": case.upper}
        solver = CVODE(case.rhs, **options, **band)
        solver.init_step(0.0, y0.copy())
        result = solver.step(case.problem.t_span[1])
        if not result.success:
            raise RuntimeError(result.message)
        return result.y

    return run


def numpy_loop(case: Case) -> Run:
    """Run the paper's scheme in NumPy and LAPACK, factoring the acid's matrix once. Takes dt."""
    problem = case.problem
    d, r, D, c = (problem.model.parameters[key] for key in "drDc")
    cells, start = problem.mesh.cells, gg.discretize(problem).y0

    def matrix(beside: Array) -> tuple[Array, Array]:
        diagonal = np.ones(cells)
        diagonal[1:] -= beside
        diagonal[:-1] -= beside
        return diagonal, beside

    def run(dt: float) -> Array:
        u, v, w = start.reshape(-1, 3).T.copy()
        acid, half = dpttrf(*matrix(-dt * acid_conductances(problem)))[:2], dt * D * cells**2 / 2
        for _ in range(round(problem.t_span[1] / dt)):
            u *= 1 + dt - dt * (u + d * w)
            w = dpttrs(*acid, w + dt * c * (v - w), overwrite_b=True)[0]
            tumour = matrix(half * (u[1:] + u[:-1] - 2))
            v = dptsv(*tumour, v * (1 + dt * r - dt * r * v), True, True, True)[2]
        return np.c_[u, v, w].ravel()

    return run
