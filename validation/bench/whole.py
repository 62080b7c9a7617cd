"""The time to a true error of the PDE: on a Domain, and on the best single uniform mesh."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np

import gg_mol as gg
from validation.bench.timing import best_times, shown, versus
from validation.pages import table

_RUNGS = 10 ** -np.arange(3, 11.1, 0.5)  # of rtol
_SPACE_SHARES = (0.9, 0.7, 0.5)  # of the error, to try


def _brusselator() -> gg.Problem:
    start = {"u": "1 + 0.5*cos(pi*x)*cos(pi*y)", "v": 3}
    return gg.Problem(gg.models.brusselator(), gg.Domain((0, 1), (0, 1)), start, (0, 3))


def _uniform(domain: gg.Domain, cells: int) -> gg.Mesh | gg.Grid:
    axes = [gg.Mesh.uniform(*span, cells) for span in (domain.x, domain.y) if span]
    return gg.Grid(*axes) if axes[1:] else axes[0]


def _row(name: str, problem: gg.Problem, target: float, trial_cells: int) -> list[str]:
    solve = functools.partial(gg.solve, t_eval=[problem.t_span[1]])
    truth = solve(problem, error=target / 30)

    def error_of(solution: gg.Solution) -> float:
        return float(np.abs(solution.y - truth.on(solution.mesh).y).max())

    def on_mesh(cells: int, rtol: float) -> Callable[[], gg.Solution]:
        meshed = problem.replace(mesh=_uniform(problem.mesh, cells))
        return functools.partial(solve, meshed, rtol=rtol, atol=rtol / 1000)

    # The error in space goes as 1/cells^2, and that in time hardly depends on the cells.
    tight = on_mesh(trial_cells, _RUNGS[-1])()
    in_time = {rtol: np.abs(on_mesh(trial_cells, rtol)().y - tight.y).max() for rtol in _RUNGS}
    calls = {}
    for share in _SPACE_SHARES:
        cells = math.ceil(trial_cells * math.sqrt(error_of(tight) / (share * target)))
        rtol = next(rtol for rtol in _RUNGS if in_time[rtol] < (1 - share) * target)
        if error_of((call := on_mesh(cells, rtol))()) <= target:
            calls[" x ".join([f"{cells:,}"] * len(problem.mesh.axes))] = call
    ours = functools.partial(solve, problem, error=target)
    times = best_times({"ours": ours, **calls}, least_turns=3)
    best, solution = min(calls, key=times.__getitem__), ours()
    cells = " x ".join(f"{count:,}" for count in solution.mesh.shape)
    found = [f"{error_of(solution):.1e}", cells, shown(times["ours"])]
    return [name, f"{target:.0e}", *found, best, versus(times[best], times["ours"])]


def race() -> str:
    """Time `solve` on a Domain, with its pilots and estimate, against a mesh that is given free."""
    case = gg.load_case("periodic")
    rows = [
        _row("`periodic`", case.replace(mesh=case.mesh.domain), 1e-6, 4000),
        _row("A Brusselator in the plane", _brusselator(), 1e-5, 64),
    ]
    header = ["Problem", "Error asked", "True error", "Finest cells", "On a `Domain`"]
    return table([*header, "Best single mesh", "Its time"], rows)
