"""Refining in space and in time until some values that are computed from a run have error bars."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gg_mol.checks import Array
from gg_mol.description.problem import Problem, lowered
from gg_mol.errors import InputError
from gg_mol.integration.contract import Integrator
from gg_mol.integration.options import Options
from gg_mol.integration.run import Report
from gg_mol.refinement.ladder import Ladder, scaled
from gg_mol.refinement.richardson import NO_EVIDENCE, Trend, of_curve
from gg_mol.results.solution import Solution

_TIGHTER, _MAX_TIGHTENINGS = 100, 3
_MAX_HALVINGS, _MAX_HALVINGS_FOR_TARGET = 6, 10  # of dt
SPACE_ORDER = 2


class Measurement(NamedTuple):
    """A number or an array of them, on one mesh and at one accuracy in time."""

    status: str
    warning: str = ""
    value: Any = math.nan
    noise: Any = math.nan  # of its round-off
    sensitivity: Any = math.nan  # to the solution; this and the rest are for the finest run only
    interpolation: Any = math.nan  # what it may miss between the cells
    sampling: Any = math.nan  # and between the saved times
    run: Solution | None = None


# Takes a problem, a method, its options, and whether this is the finest run so far.
ValuesOf = Callable[[Problem, Integrator, Options, bool], list[Measurement]]


class Bar(NamedTuple):
    """What refining shows of one measure. No run refines the `sampling` of the saved times."""

    in_space: list[Measurement]
    in_time: list[Measurement]
    space: Trend
    steps: Trend
    sampling: Any

    @property
    def value(self) -> Any:
        return self.in_space[-1].value

    @property
    def time(self) -> Trend:
        return self.steps._replace(gci=self.steps.gci + self.sampling)

    @property
    def gci(self) -> Any:
        return self.space.gci + self.time.gci

    @property
    def extrapolate(self) -> Any:
        return self.value + self.space.correction + self.time.correction

    @property
    def interval(self) -> tuple[Any, Any]:
        return self.value - self.gci, self.value + self.gci


def largest(values: Any) -> float:
    """Return the largest of some values that are not NaN, if there is one."""
    return float(np.fmax.reduce(values, axis=None))


class Refiner:
    """Refines until the bar of each measure is trustworthy and within its target, which may be inf.

    It begins with the `counts` of cells, and may double them up to `max_cells`; with None it
    makes no further runs. A run is known by its cells and its *level*: how often the step has been
    halved, or the tolerances tightened.
    """

    def __init__(
        self,
        ladder: Ladder,
        counts: list[int],
        max_cells: int | None,
        method: Integrator,
        options: Options,
        targets: Array,
    ) -> None:
        self.ladder, self.counts, self.max_cells = ladder, counts, max_cells
        self.method, self._options, self.targets = method, options, targets.tolist()
        self.is_fixed = "dt" in options
        self.level = (3 if max_cells else 2) if self.is_fixed else 1  # as many runs as in space
        self.done: dict[tuple[int, int], list[Measurement]] = {}

    def bars(self, values_of: ValuesOf, report: Report) -> list[Bar]:
        while True:
            for cells, level in [*self.runs_in("space"), *self.runs_in("time")]:
                if (cells, level) not in self.done:
                    is_finest = (cells, level) == (self.counts[-1], self.level)
                    self.done[cells, level] = values_of(
                        self.ladder.on(cells), self.method, self.options(level), is_finest
                    )
                    report(1 - 0.8 ** len(self.done))
            if not self._refine(bars := [*map(self._bar, range(len(self.targets)))]):
                report(1.0)
                return bars

    def options(self, level: int) -> dict[str, Any]:
        return scaled(self._options, (2 if self.is_fixed else _TIGHTER) ** -level)

    def runs_in(self, what: str) -> list[tuple[int, int]]:
        """Return the cells and the level of the runs that refine "space" or "time"."""
        if what == "space":
            return [(cells, self.level) for cells in self.counts]
        first = 0 if self.is_fixed else self.level - 1
        return [(self.counts[-1], level) for level in range(first, self.level + 1)]

    def _bar(self, index: int) -> Bar:
        series = [[self.done[run][index] for run in self.runs_in(w)] for w in ("space", "time")]
        every, finest = [*series[0], *series[1]], series[0][-1]
        if len(shapes := {np.shape(one.value) for one in every if one.status == "ok"}) > 1:
            raise InputError(
                f"the measure gives the shape {min(shapes)} in one run and {max(shapes)} in "
                "another. Read it at fixed places and times, as with solution.at or solution.on"
            )
        values = np.array(np.broadcast_arrays(*(one.value for one in every)))
        (in_space, in_time), noise = np.split(values, [len(self.counts)]), finest.noise
        if self.is_fixed:
            steps = [self.options(level)["dt"] for level in range(self.level + 1)]
            time = of_curve(steps, in_time, self.method.order or 1, noise)
        else:  # the looser run's error, so a safe bound
            change = np.abs(in_time[1] - in_time[0])
            time = Trend(math.nan, 0.0, np.maximum(change, noise), not np.isnan(change).all())
            noise = np.fmax(noise, change / 10)
        sampling = np.where(finest.sampling > finest.noise, finest.sampling, 0.0)[()]
        if largest(finest.sensitivity) == 0 == largest(np.abs(in_space[-1] - in_space[-2])):
            return Bar(series[0], series[1], NO_EVIDENCE, time, sampling)  # as for a gap of 0
        spacings = [lowered(self.ladder.on(cells)).layout.spacing for cells in self.counts]
        noise = np.fmax(noise, sampling / 100)
        space = of_curve(spacings, in_space, SPACE_ORDER, noise, finest.interpolation)
        return Bar(series[0], series[1], space, time, sampling)

    def _refine(self, bars: list[Bar]) -> bool:
        """Add a level or a mesh, if one is needed and allowed, and say whether that was done."""
        in_space, in_time = np.any([*map(self._needs, bars, self.targets)], axis=0)
        halvings = _MAX_HALVINGS_FOR_TARGET if min(self.targets) < math.inf else _MAX_HALVINGS
        if not self.max_cells:
            return False
        if in_time and self.level < (halvings if self.is_fixed else _MAX_TIGHTENINGS):
            self.level += 1
        elif in_space and 2 * self.counts[-1] <= self.max_cells:
            self.counts.append(2 * self.counts[-1])
        else:
            return False
        return True

    def _needs(self, bar: Bar, target: float) -> tuple[bool, bool]:
        """Say whether a measure needs finer cells, and whether it needs finer steps."""
        space, time, sampling = map(largest, (bar.space.gci, bar.steps.gci, bar.sampling))
        failed = [run.status != "ok" for run in bar.in_space]
        if math.isnan(time) and failed[-1] and not all(failed):
            return False, False  # finer meshes are no remedy if they fail where a coarser did not
        # Where sampling alone misses the target, it is enough that the rest is small beside it.
        target = target - sampling if sampling < target else sampling / 10
        is_wide = space + time > target
        return not bar.space.is_asymptotic or (is_wide and 2 * space > target), (
            (self.is_fixed and not bar.steps.is_asymptotic)
            or (is_wide and time > min(space, target / 2))
            or (not self.is_fixed and time > space / 4 and not math.isnan(bar.space.order))
        )
