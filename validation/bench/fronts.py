"""Thin fronts and small solves, to the same true error: against a release, LSODA and CVODE."""

from __future__ import annotations

import math
import time
import tracemalloc
from collections.abc import Callable
from functools import partial

import gg_mol as gg
from validation.bench import by_hand, peers, problems, release
from validation.bench.problems import burgers, burgers_error
from validation.bench.timing import best_times, shown, versus
from validation.pages import table

_LOOSER = (30, 10, 3, 1)  # times the true error: what a Domain may be asked for
_IN_SPACE = 0.8  # of the true error, on a peer's mesh
_FLAME_ERROR = 20  # kelvin


def _cheapest(viscosity: float, target: float) -> Callable[[], gg.Solution]:
    """Return the solve on a Domain that asks for the largest error, and still meets the target."""
    for factor in _LOOSER:
        problem = burgers(viscosity, gg.Domain((0, 1)))
        call = partial(gg.solve, problem, error=factor * target, t_eval=[1])
        if burgers_error(viscosity, (solution := call()).mesh, solution.y[0]) <= target:
            return call
    raise RuntimeError("no error that is asked for meets the target")


def _peer(make: Callable[..., peers.Run], viscosity: float, target: float, cells: int) -> float:
    """Time a peer on the fewest equal cells, at the loosest of some tolerances that will do."""
    mesh = gg.Mesh.uniform(0, 1, cells)
    tight = gg.solve(burgers(viscosity, mesh), rtol=1e-8, atol=1e-8, t_eval=[1])
    cells *= math.sqrt(burgers_error(viscosity, mesh, tight.y[0]) / (_IN_SPACE * target))
    case = by_hand.burgers(viscosity, math.ceil(cells))
    run = make(case, atol_per_rtol=1)
    for digits in range(8, 22):
        start = time.perf_counter()
        y, seconds = run(rtol := 10 ** (-digits / 2)), time.perf_counter() - start
        if burgers_error(viscosity, case.problem.mesh, y) <= target:
            return seconds if seconds > 1 else best_times({"": partial(run, rtol)})[""]
    raise RuntimeError("no tolerance meets the target")


def race() -> str:
    """Time Burgers' front to a true error."""
    rows = []
    with release.released() as ask:
        for viscosity, (target, cells, _) in problems.BURGERS.items():
            task, ours = partial(ask, f"Burgers {viscosity}"), _cheapest(viscosity, target)
            if task() > target:
                raise RuntimeError("the release misses the target")
            direct = partial(ours, error=target)
            times = best_times({"ours": ours, "direct": direct, "release": task}, least_turns=3)
            others = [_peer(make, viscosity, target, cells) for make in (peers.lsoda, peers.cvode)]
            rows.append([f"{viscosity:.0e}", f"{target:.0e}", shown(times["ours"])])
            rows[-1] += [versus(one, times["ours"]) for one in (times["release"], *others)]
            rows[-1] += [shown(times["direct"])]
    header = ["Viscosity", "True error", "On a `Domain`", f"Release {release.RELEASE}"]
    return table([*header, "LSODA", "CVODE", "With that as `error`"], rows)


def thinner() -> str:
    """Measure the cost of ever thinner fronts."""
    calls = {
        f"{viscosity:.0e}": partial(
            gg.solve, burgers(viscosity, gg.Domain((0, 1))), error=1e-3, t_eval=[1]
        )
        for viscosity in (1e-3, 1e-4, 1e-5)
    }
    rows, times, before = [], best_times(calls, least_turns=2), None
    for name, call in calls.items():
        tracemalloc.start()
        solution, peak = call(), tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        error = burgers_error(float(name), solution.mesh, solution.y[0])
        cost = versus(times[name], before) if before else shown(times[name])
        rows.append([name, f"{error:.0e}", cost, f"{peak / 1e6:.1f} MB"])
        before = times[name]
    return table(["Viscosity", "True error", "Time", "Peak memory"], rows)


def _flame_speed() -> float:
    flame = problems.flame(gg.Domain((0, 0.01)))
    return problems.flame_speed(gg.solve(flame, error=_FLAME_ERROR, t_eval=problems.FLAME_TIMES))


def others() -> str:
    """Time the flame's speed to four digits, and loops of small solves."""
    rows = []
    with release.released() as ask:
        start = time.perf_counter()
        speeds = ask("Flame"), _flame_speed()
        seconds = time.perf_counter() - start
        if max(abs(speed - problems.FLAME_SPEED) for speed in speeds) > 5e-5:
            raise RuntimeError(f"the flame's speeds are {speeds}")
        ours = best_times({"": _flame_speed})[""]
        rows.append(["The flame's speed to four digits", shown(ours), versus(seconds - ours, ours)])
        for name, task in release.small_solves().items():
            ours, theirs = map(min, zip(*[(task(), ask(name)) for _ in range(15)], strict=True))
            rows.append([name, shown(ours), versus(theirs, ours)])
    return table(["Task", "gg_mol", f"Release {release.RELEASE}"], rows)
