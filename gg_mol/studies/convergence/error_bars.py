"""Error bars for any scalar of a solution, by refining in space and time and extrapolating."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple, Unpack

import numpy as np
import pandas as pd

from gg_mol import checks, limits
from gg_mol.description.jumps import lost_faces, with_cells
from gg_mol.description.problem import Problem, lowered
from gg_mol.errors import InputError, warn
from gg_mol.integration.contract import Integrator, MethodLike
from gg_mol.integration.options import Options, RunOptions
from gg_mol.progress import Progress
from gg_mol.refinement.driver import chosen_method
from gg_mol.studies import runs
from gg_mol.studies.convergence.measures import Measure, MeasureLike, Perturbations
from gg_mol.studies.convergence.observed_order import NO_EVIDENCE, Refinement, richardson
from gg_mol.studies.study import Row, Study

_FINEST, _FINEST_FOR_TARGET = 64, 100_000  # times the first mesh; and cells
_FINEST_GRID = 512  # cells along x
_RTOL, _TIGHTER, _MAX_TIGHTENINGS = 1e-7, 100, 3
_MAX_HALVINGS, _MAX_HALVINGS_FOR_TARGET = 6, 10  # of dt
_SPACE_ORDER = 2
_ROUND_OFF = 1e-12


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ErrorEstimate(Study):
    """A value with its error bar.

    Attributes
    ----------
    value : float
        The value from the finest run.
    space, time : Refinement
        What refining each of the two shows: the observed ``order``, Richardson's ``correction``,
        the ``gci``, which is its share of the error bar, and ``is_asymptotic``, which says whether
        the runs gave evidence of convergence.
    quantity : str
        The name under which the value is shown.
    """

    value: float
    space: Refinement
    time: Refinement
    quantity: str = "measure"

    @property
    def extrapolate(self) -> float:
        """The value extrapolated in space and time."""
        return self.value + self.space.correction + self.time.correction

    @property
    def gci(self) -> float:
        """The half-width of the error bar: the sum of the two grid convergence indices."""
        return self.space.gci + self.time.gci

    @property
    def interval(self) -> tuple[float, float]:
        """The error bar around `value`."""
        return self.value - self.gci, self.value + self.gci


def error_estimate(
    problem: Problem,
    measure: MeasureLike,
    cells: Sequence[int] | None = None,
    *,
    target: float | None = None,
    max_cells: int | None = None,
    method: MethodLike | None = None,
    progress: Progress = None,
    **options: Unpack[RunOptions],
) -> ErrorEstimate:
    """Compute a number from the solution, with an error bar for the errors in space and time.

    The cells are doubled, three times or more, until the values converge at a steady order. The
    finest mesh is also solved with halved steps, or with tolerances a hundred times as tight. All
    other meshes use the most accurate of those. For a measure over the saved times, such as a
    peak or an area under a curve, the error in time includes that of their spacing.

    Parameters
    ----------
    problem : Problem
    measure : callable, or dict of one name to a callable
        Takes a Solution and returns a number. It is shown by that name, or by its own. It is also
        tried on copies with other saved times, so it should read them from ``solution.t``.
    cells : list of int, optional
        Three or more meshes, in any ratio, and then no others unless there is a `target`.
    target : float, optional
        Refine in space and time until the bar is this small.
    max_cells : int, optional
        The limit. By default 64 times the first mesh, or with a `target` at least 100,000. On a
        Grid, cells are counted along x, and the default is 512.
    method, **options
        As for `solve`; by default from rtol = 1e-7.
    progress : bool or callable, optional

    Warns
    -----
    AccuracyWarning
        If refining ends without evidence of convergence: the bar is then wider, and only a guess,
        or else NaN. Also if it ends short of the `target`.
    """
    named = Measure(measure)
    value_of = functools.partial(_measured, named)
    refiner = Refiner(problem, value_of, cells, target, max_cells, method, options)
    return refiner.study("error_estimate", named.in_title("Error estimate"), named.name, progress)


class Measurement(NamedTuple):
    """A value on one mesh, at one accuracy in time."""

    status: str
    warning: str = ""
    value: float = math.nan
    noise: float = math.nan  # of its round-off
    sensitivity: float = math.nan  # the rest come from `Perturbations`, for the finest run only
    interpolation: float = math.nan
    sampling: float = math.nan


def _measured(
    measure: Measure, problem: Problem, method: Integrator, options: Row, is_finest: bool
) -> Measurement:
    solution, status, warning = runs.attempt(problem, method, options)
    if not solution:
        return Measurement(status)
    result, warning = measure.evaluate(solution, warning)
    if result is None:
        return Measurement("failed: the measure is NaN", warning)
    value = checks.number(result, "the result of measure")
    if not is_finest:
        return Measurement(status, warning, value, _ROUND_OFF * abs(value))
    probe = Perturbations(measure, solution, value)
    noise = _ROUND_OFF * float(np.fmax(abs(value), sensitivity := probe.sensitivity()))
    return Measurement(status, warning, value, noise, sensitivity, **probe.errors())


class Refiner:
    """Refines any value in space and in time, for as long as that is needed.

    `value_of` takes a problem, a method, its options, and whether this is the finest run so far.
    The other arguments are those of `error_estimate`. A run is known by its cells and its *level*:
    how often the step has been halved, or the tolerances tightened.
    """

    def __init__(
        self,
        problem: Problem,
        value_of: Callable[[Problem, Integrator, Row, bool], Measurement],
        cells: Sequence[int] | None,
        target: float | None,
        max_cells: int | None,
        method: MethodLike | None,
        options: Options,
    ) -> None:
        self.problem, self.value_of = problem, value_of
        self.target = None if target is None else checks.positive(target, "target")
        self.can_refine = cells is None or target is not None
        self.counts, self.max_cells = _meshes(problem, cells, target, max_cells)
        self.method, self.options = chosen_method(problem, method, options)
        self.on_mesh = functools.cache(functools.partial(with_cells, problem))
        runs.warm_up(self.on_mesh(self.counts[0]), self.method, self.options)
        self.is_fixed = "dt" in self.options
        if self.is_fixed:
            self.level = 3 if self.can_refine else 2  # as many runs as in space
        else:
            self.level = 1
            self.options = runs.Tolerances(problem, self.options).fill(self.options, _RTOL)
        self.done: dict[tuple[int, int], Measurement] = {}

    def study(self, name: str, title: str, quantity: str, progress: Progress) -> ErrorEstimate:
        """Refine, and return the estimate. Its caveats are also issued as warnings."""
        with runs.tracked(progress, name.replace("_", " ")) as self.report:
            while self._refine(*(parts := self._extrapolate())):
                pass
            self.report(1.0)
        space, time = parts
        rows = [
            {"refined": what, "cells": cells, **self._accuracy(level)}
            | {key: getattr(self.done[cells, level], key) for key in ("value", "status", "warning")}
            for what in ("space", "time")
            for cells, level in self._runs_in(what)
        ]
        estimate = ErrorEstimate(
            name=name,
            title=title,
            quantity=quantity,
            problem=self.problem,
            settings={"method": self.method.name}
            | ({"target": self.target} if self.target else {}),
            table=pd.DataFrame(rows),
            value=rows[-1]["value"],
            space=space,
            time=time._replace(gci=time.gci + self.sampling),
        )
        findings = estimate.findings
        findings.append(_verdict(estimate))
        findings += lost_faces(self.problem, [self.on_mesh(n).mesh for n in self.counts])
        if self.sampling > estimate.gci / 10:
            findings.append(
                f"Of the error in time, {_brief(self.sampling)} is what the measure may miss "
                "between the saved times. A finer t_eval reduces it. A mean over time should "
                "integrate over solution.t, and fronts.speed can take instant=True."
            )
        last = {what: self._series(what)[-3:] for what in ("space", "time")}
        caveats = sorted({run.warning for run in last["space"] + last["time"]} - {""})
        remedies = {"space": "Give finer cells", "time": "Start from a smaller dt"}
        if self.can_refine:
            remedies["space"] = f"Allow more than max_cells={self.max_cells}"
        for what, part in (("space", space), ("time", time)):
            if not part.is_asymptotic:
                caveats.append(_why_not_asymptotic(what, part, last[what], remedies[what]))
            elif not math.isnan(part.order):
                findings.append(f"In {what}, the observed order is {part.order:.2f}.")
        if self.target and estimate.gci > self.target:
            obstacle = self._why_target_is_missed(space, time, self.target)
            caveats.append(f"The target of {self.target:g} is not met: {obstacle}.")
        for caveat in caveats:
            findings.append(caveat)
            warn(caveat)
        return estimate

    def _options(self, level: int) -> Row:
        return runs.scaled(self.options, (2 if self.is_fixed else _TIGHTER) ** -level)

    def _accuracy(self, level: int) -> Row:
        options = self._options(level)
        return {name: options[name] for name in ("dt", "rtol", "error") if name in options}

    def _runs_in(self, what: str) -> list[tuple[int, int]]:
        """Return the cells and the level of the runs that refine "space" or "time"."""
        if what == "space":
            return [(cells, self.level) for cells in self.counts]
        first = 0 if self.is_fixed else self.level - 1
        return [(self.counts[-1], level) for level in range(first, self.level + 1)]

    def _series(self, what: str) -> list[Measurement]:
        """Return the measurements that refine "space" or "time", and make any that are missing."""
        for cells, level in self._runs_in(what):
            if (cells, level) not in self.done:
                is_finest = (cells, level) == (self.counts[-1], self.level)
                self.done[cells, level] = self.value_of(
                    self.on_mesh(cells), self.method, self._options(level), is_finest
                )
                self.report(1 - 0.8 ** len(self.done))
        return [self.done[key] for key in self._runs_in(what)]

    @property
    def sampling(self) -> float:
        """The part of the bar from the spacing of the saved times, which no run refines."""
        finest = self.done[self.counts[-1], self.level]
        return finest.sampling if finest.sampling > finest.noise else 0.0

    def _extrapolate(self) -> tuple[Refinement, Refinement]:
        in_space, in_time = ([m.value for m in self._series(what)] for what in ("space", "time"))
        finest = self.done[self.counts[-1], self.level]
        noise = finest.noise
        if self.is_fixed:
            steps = [self._options(level)["dt"] for level in range(self.level + 1)]
            time = richardson(steps, in_time, self.method.order or 1, noise)
        else:  # the looser run's error, so a safe bound
            change = abs(in_time[1] - in_time[0])
            time = Refinement(math.nan, 0.0, max(change, noise), not math.isnan(change))
            noise = max(noise, change / 10)
        if finest.sensitivity == 0 and in_space[-1] == in_space[-2]:  # as for a gap that is still 0
            return NO_EVIDENCE, time
        noise = max(noise, self.sampling / 100)
        spacings = [lowered(self.on_mesh(cells)).layout.spacing for cells in self.counts]
        return richardson(spacings, in_space, _SPACE_ORDER, noise, finest.interpolation), time

    def _refine(self, space: Refinement, time: Refinement) -> bool:
        """Add a level or a mesh, if one is needed and allowed, and say whether that was done."""
        failed = [run.status != "ok" for run in self._series("space")]
        if not self.can_refine or (math.isnan(time.gci) and failed[-1] and not all(failed)):
            return False  # finer meshes are no remedy if they fail where a coarser one did not
        target, sampling = self.target or math.inf, self.sampling
        # Where sampling alone misses the target, it is enough that the rest is small beside it.
        target = target - sampling if sampling < target else sampling / 10
        is_wide = space.gci + time.gci > target
        is_coarse_in_time = (
            (self.is_fixed and not time.is_asymptotic)
            or (is_wide and time.gci > min(space.gci, target / 2))
            or (not self.is_fixed and time.gci > space.gci / 4 and not math.isnan(space.order))
        )
        is_coarse_in_space = not space.is_asymptotic or (is_wide and 2 * space.gci > target)
        halvings = _MAX_HALVINGS_FOR_TARGET if self.target else _MAX_HALVINGS
        if is_coarse_in_time and self.level < (halvings if self.is_fixed else _MAX_TIGHTENINGS):
            self.level += 1
        elif is_coarse_in_space and 2 * self.counts[-1] <= self.max_cells:
            self.counts.append(2 * self.counts[-1])
        else:
            return False
        return True

    def _why_target_is_missed(self, space: Refinement, time: Refinement, target: float) -> str:
        if self.sampling > min(target, space.gci + time.gci):
            return "the saved times are too far apart; give a finer t_eval"
        if time.gci > space.gci:
            finest = self._options(self.level)
            setting = ", ".join(f"{k} = {finest[k]:.2g}" for k in ("dt", "rtol") if k in finest)
            return f"{time.gci:.2g} remains from time, or round-off, at {setting}"
        order = min(space.order, _SPACE_ORDER) if space.order > 0.5 else 1
        needed = self.counts[-1] * (space.gci / target) ** (1 / order)
        return f"it would take about {needed:.1e} cells, and max_cells is {self.max_cells}"


def _meshes(
    problem: Problem, cells: Sequence[int] | None, target: float | None, max_cells: int | None
) -> tuple[list[int], int]:
    """Return the numbers of cells to begin with, and the most that refining may reach."""
    most = limits.CELLS
    if max_cells is not None:
        most = checks.count(max_cells, "max_cells", 1, most)
    if cells is None and isinstance(problem, Problem):
        usual = runs.doubled_cells(problem)
        if len(cells := [count for count in usual if count <= most]) < 3:
            raise InputError(f"max_cells must allow three meshes, {usual[2]} or more")
    counts = [p.mesh.shape[0] for p in runs.resized(problem, cells, least=3)]
    if max_cells is None:
        most = min(max(_FINEST * counts[0], _FINEST_FOR_TARGET if target else 0), most)
        most = max(_FINEST_GRID, counts[-1]) if problem.mesh.shape[1:] else most
    return counts, most


def _verdict(estimate: ErrorEstimate) -> str:
    value, gci = estimate.value, estimate.gci
    if math.isnan(gci):
        return f"{estimate.quantity} = {value:.6g}, with no error bar."
    shares = f"{_brief(estimate.space.gci)} from space, {_brief(estimate.time.gci)} from time"
    return (
        f"{estimate.quantity} = {_rounded(value, gci)} \u00b1 {_brief(gci)} ({shares}); "
        f"extrapolated, {_rounded(estimate.extrapolate, gci)}."
    )


def _rounded(value: float, bar: float) -> str:
    """Return a value down to the second digit of its error bar."""
    if not (0 < bar < math.inf and math.isfinite(value)):
        return f"{value:.6g}"
    last = Decimal(f"{bar:.1e}").adjusted() - 1  # the power of ten of that digit
    if not (kept := Decimal(round(Decimal(value).scaleb(-last))).scaleb(last)):
        return "0"
    if -4 <= (power := kept.adjusted()) < 6:
        return f"{kept:f}"
    return f"{kept.scaleb(-power):f}e{power:+03d}"


def _brief(bar: float) -> str:
    return _rounded(bar, bar)


def _why_not_asymptotic(what: str, part: Refinement, last: list[Measurement], remedy: str) -> str:
    if failure := next((run.status for run in last if run.status != "ok"), None):
        return f"There is no error bar in {what}, because a run {failure}"
    if math.isnan(part.gci):
        return (
            f"There is no error bar in {what}: the values are equal, but the measure does not "
            f"respond to a small change of the solution, so that proves nothing. {remedy}."
        )
    unsteady = f"show no steady order (last, {part.order:.2f})"
    return (
        f"The runs are outside the asymptotic range in {what}: the values "
        f"{'oscillate' if math.isnan(part.order) else unsteady}. The bar is widened, and only a "
        f"guess. {remedy}."
    )
