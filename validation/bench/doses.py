"""The time of a run with a thousand timed doses, against that with as many breakpoints."""

from __future__ import annotations

import functools

import numpy as np

import gg_mol as gg
from validation.bench.timing import best_times, shown, versus
from validation.pages import table


def _row(name: str, mesh: gg.Mesh | gg.Grid, changes: dict[str, str], count: int) -> list[str]:
    model = gg.Model({"n": "n*(1 - n - P)"}, {"n": 0.01}, lumped={"P": "-P"})
    problem = gg.Problem(model, mesh, {"n": "exp(-4*x^2)", "P": 0.5}, (0, 10))
    times = np.linspace(0, 10, count + 2)[1:-1]
    calls = {
        "breakpoints": functools.partial(gg.solve, problem, restarts=times),
        "doses": functools.partial(gg.solve, problem.replace(jumps=[gg.Jump(changes, at=times)])),
    }
    steps = " and ".join(f"{call().stats.steps:,}" for call in calls.values())
    best = best_times(calls, least_turns=3)
    return [name, shown(best["breakpoints"]), versus(best["doses"], best["breakpoints"]), steps]


def race(count: int = 1000) -> str:
    """Time a tumour under doses of a drug, or under fractions of radiation."""
    line, side = gg.Mesh.uniform(0, 1, 200), gg.Mesh.uniform(0, 1, 32)
    drug, radiation = {"P": "P + 0.005"}, {"n": "n*exp(-0.005*exp(-x^2))"}
    rows = [
        _row("A drug, 200 cells", line, drug, count),
        _row("Radiation, 200 cells", line, radiation, count),
        _row("Radiation, 32 x 32 cells", gg.Grid(side, side), radiation, count),
    ]
    return table(["Doses", f"{count:,} breakpoints", f"{count:,} doses", "Steps"], rows)
