"""`solve(..., error=)` against an independent reference, and what it costs."""

from __future__ import annotations

import contextlib
import functools
import timeit
import warnings
from collections.abc import Callable, Sequence

import numpy as np
from scipy.integrate import solve_ivp

import gg_mol as gg
from gg_mol.checks import Array
from validation import pages

ERRORS = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
# Its round-off is 1e-9 to 5e-9, which counts fivefold. So the last bit decides if this is refused.
AT_ROUND_OFF = ("Turing pattern", 1e-8)


def problems() -> dict[str, gg.Problem]:
    """Return the built-in cases on a line, a front from a step, and a faint Turing pattern."""
    fisher = gg.Problem(
        gg.models.fisher_kpp(), gg.Mesh.uniform(0, 80, 200), {"u": "x < 10"}, (0, 25)
    )
    kinetics = {"u": "0.1 - u + u^2*v", "v": "0.9 - u^2*v"}  # Schnakenberg's
    start = {"u": "1 + 1e-5*exp(-(x - 9)^2)", "v": 0.9}
    turing = gg.Problem(
        gg.Model(kinetics, {"u": 1, "v": 40}), gg.Mesh.uniform(0, 60, 200), start, (0, 100)
    )
    cases = {f"`{name}`": gg.load_case(name) for name in gg.case_names()}
    cases = {name: case for name, case in cases.items() if isinstance(case.mesh, gg.Mesh)}
    return cases | {"Fisher's front from a step": fisher, "Turing pattern": turing}


def reference(problem: gg.Problem) -> Array:
    """Return the saved states by SciPy's Radau, called directly; or by IDA, if there is a mass."""
    system, times = gg.discretize(problem), np.linspace(*problem.t_span, 101)
    if system.mass is not None:
        return gg.solve(problem, "ida", rtol=1e-13, atol=1e-16).y
    tight = {"rtol": 1e-12, "atol": 1e-17, "jac": system.jacobian}
    return solve_ivp(system.rhs, problem.t_span, system.y0, "Radau", times, **tight).y.T


def _seconds(*runs: Callable[[], object], turns: int = 5) -> Array:
    """Return the best time of each run. They take turns."""
    return np.min([[timeit.timeit(run, number=1) for run in runs] for _ in range(turns)], axis=0)


def _costs(problem: gg.Problem, truth: Array, errors: list[float]) -> list[float]:
    """Return the time of each request, over that of the plain solve that meets it most cheaply."""
    plain = []
    for rtol in 10 ** np.arange(-1, -12.1, -0.25):
        run = functools.partial(gg.solve, problem, rtol=rtol, atol=rtol / 1000)
        with contextlib.suppress(gg.IntegrationError, gg.AccuracyWarning):
            solution = run()
            plain.append((solution.stats.rhs, np.abs(solution.y - truth).max(), run))
    costs = []
    for error in errors:
        *_, cheapest = min((one for one in plain if one[1] <= error), key=lambda one: one[0])
        asked, least = _seconds(functools.partial(gg.solve, problem, error=error), cheapest)
        costs.append(asked / least)
    return costs


def measure(methods: Sequence[str]) -> tuple[str, bool]:
    """Tabulate the errors and costs, and say whether every bound held."""
    # These errors are in time alone, and `fast-growth` keeps the paper's cells.
    warnings.filterwarnings("ignore", "the mesh is too coarse", gg.AccuracyWarning)
    rows, all_costs, holds = [], [], True
    for name, problem in problems().items():
        truth, shares, refused = reference(problem), {}, {}
        has_mass = gg.discretize(problem).mass is not None
        for method in methods:
            for error in ERRORS if gg.methods()[method].takes_mass or not has_mass else ():
                try:
                    y = gg.solve(problem, method, error=error).y
                    shares[method, error] = np.abs(y - truth).max() / error
                except gg.IntegrationError:
                    refused.setdefault(method, f"`{method}` at {error:.0e}")
        default = max(share for (method, _), share in shares.items() if method == "rodas5p")
        reached = [error for method, error in shares if method == "rodas5p"]
        all_costs += (costs := _costs(problem, truth, reached))
        worst, out_of_reach = max(shares.values()), ", ".join(refused.values())
        rows.append([name, f"{default:.2f}", _spread(costs), f"{worst:.2f}", out_of_reach])
        missed = {(name, error) for error in ERRORS if error not in reached}
        holds = holds and worst <= 1 and missed <= {AT_ROUND_OFF}
    rows.append(["All", "", _spread(all_costs), "", ""])
    header = ["Problem", "Error over bound", "Cost", "Any method", "Refused as out of reach"]
    return pages.table(header, rows), holds


def _spread(costs: list[float]) -> str:
    return f"{np.median(costs):.1f} ({max(costs):.1f})"
