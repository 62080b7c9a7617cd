"""Refining a measure of the solution in space and in time, for as long as that is needed."""

from __future__ import annotations

import math
from collections.abc import Callable

from gg_mol.description.jumps import with_cells
from gg_mol.description.problem import Problem, lowered
from gg_mol.integration.contract import Integrator
from gg_mol.studies import runs
from gg_mol.studies.convergence.richardson import NONE, Refinement, refinement
from gg_mol.studies.study import Row

RowOf = Callable[[Problem, Integrator, Row, bool], Row]  # as `Measure.row`

_RTOL, _TIGHTER, _MOST_TIGHTENINGS = 1e-7, 100, 3
_MOST_HALVINGS, _MOST_HALVINGS_FOR_TARGET = 6, 10  # of dt
_SPACE_ORDER = 2


class Refiner:
    """A value on meshes of `counts` cells, and at accuracies in time from 0 to `level`."""

    def __init__(
        self,
        problem: Problem,
        row_of: RowOf,
        method: Integrator,
        options: Row,
        counts: list[int],
        report: Callable[[float], object],
    ) -> None:
        self.problem, self.row_of, self.method, self.report = problem, row_of, method, report
        self.counts, self.is_fixed = counts, "dt" in options
        self._problems: dict[int, Problem] = {}
        self.level = 2 if self.is_fixed else 1
        if not self.is_fixed:
            options = runs.Tolerances(problem, options).under(options, _RTOL)
        self.options, self._done = options, dict[tuple[int, int], Row]()

    def rows(self) -> tuple[list[Row], list[Row]]:
        """Return the runs that refine space, and those that refine time."""
        levels = range(0 if self.is_fixed else self.level - 1, self.level + 1)
        in_space = [self._row(cells, self.level) for cells in self.counts]
        return in_space, [self._row(self.counts[-1], level) for level in levels]

    def parts(self) -> tuple[Refinement, Refinement]:
        """Return what they show in space and in time."""
        in_space, in_time = self.rows()
        values, finest = [row["value"] for row in in_time], in_space[-1]
        noise = finest["noise"]
        if self.is_fixed:
            time = refinement([r["dt"] for r in in_time], values, self.method.order or 1, noise)
        else:  # the looser run's error, so a safe bound
            change = abs(values[1] - values[0])
            time = Refinement(math.nan, 0.0, max(change, noise), not math.isnan(change))
            noise = max(noise, change / 10)
        values = [row["value"] for row in in_space]
        noise = max(noise, self.sampling() / 100)
        spacings = [lowered(self.on(cells)).layout.spacing for cells in self.counts]
        space = refinement(spacings, values, _SPACE_ORDER, noise, finest["curvature"])
        is_stuck = finest["response"] == 0 and values[-1] == values[-2]  # as a gap that is still 0
        return NONE if is_stuck else space, time

    def sampling(self) -> float:
        """Return the part that comes from the spacing of the saved times, which no run refines."""
        finest = self._row(self.counts[-1], self.level)
        return float(finest["sampling"]) if finest["sampling"] > finest["noise"] else 0.0

    def refine(self, most_cells: int, wanted: float | None, refines_time: bool) -> None:
        """Go on until both parts converge and meet the target, or the budgets are spent."""
        halvings = _MOST_HALVINGS_FOR_TARGET if wanted else _MOST_HALVINGS
        last_level = (halvings if self.is_fixed else _MOST_TIGHTENINGS) * refines_time
        self.level += self.is_fixed and refines_time  # four runs, as in space
        while True:
            space, time = self.parts()
            if math.isnan(time.gci) and self._is_hopeless():
                return
            target, sampling = wanted or math.inf, self.sampling()
            # Where that alone misses the target, it is enough that the rest is small beside it.
            target = target - sampling if sampling < target else sampling / 10
            is_wide = space.gci + time.gci > target
            is_coarse_in_time = (
                (self.is_fixed and not time.is_asymptotic)
                or (is_wide and time.gci > min(space.gci, target / 2))
                or (not self.is_fixed and time.gci > space.gci / 4 and not math.isnan(space.order))
            )
            is_coarse = not space.is_asymptotic or (is_wide and 2 * space.gci > target)
            if is_coarse_in_time and self.level < last_level:
                self.level += 1
            elif is_coarse and 2 * self.counts[-1] <= most_cells:
                self.counts.append(2 * self.counts[-1])
            else:
                return

    def _is_hopeless(self) -> bool:
        """Say whether finer meshes fail where a coarser one did not."""
        failed = [row["status"] != "ok" for row in self.rows()[0]]
        return failed[-1] and not all(failed)

    def obstacle(self, target: float, most_cells: int) -> str:
        """Say what keeps the bar above the target."""
        space, time = self.parts()
        if self.sampling() > min(target, space.gci + time.gci):
            return "the saved times are too far apart; give a finer t_eval"
        if time.gci > space.gci:
            finest = self.rows()[1][-1]
            setting = ", ".join(f"{k} = {finest[k]:.2g}" for k in ("dt", "rtol") if k in finest)
            return f"{time.gci:.2g} remains from time, or round-off, at {setting}"
        order = min(space.order, _SPACE_ORDER) if space.order > 0.5 else 1
        needed = self.counts[-1] * (space.gci / target) ** (1 / order)
        return f"it would take about {needed:.1e} cells, and max_cells is {most_cells}"

    def on(self, cells: int) -> Problem:
        """Return the problem on one of the meshes."""
        if cells not in self._problems:
            self._problems[cells] = with_cells(self.problem, cells)
        return self._problems[cells]

    def _row(self, cells: int, level: int) -> Row:
        if (cells, level) not in self._done:
            options = runs.scaled(self.options, (2 if self.is_fixed else _TIGHTER) ** -level)
            settings: Row = {k: options[k] for k in ("dt", "rtol", "error") if k in options}
            is_finest = (cells, level) == (self.counts[-1], self.level)
            row = self.row_of(self.on(cells), self.method, {"t_eval": None, **options}, is_finest)
            self._done[cells, level] = {"cells": cells, **settings, **row}
            self.report(1 - 0.8 ** len(self._done))
        return self._done[cells, level]
