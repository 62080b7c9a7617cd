"""Error bars for any numbers of a solution, by refining in space and time and extrapolating."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, Unpack

import numpy as np
import pandas as pd

from gg_mol import checks, limits
from gg_mol.description.mesh import is_planar
from gg_mol.description.problem import Problem
from gg_mol.errors import InputError, warn
from gg_mol.integration.contract import Integrator, MethodLike
from gg_mol.integration.options import Options, RunOptions
from gg_mol.progress import Progress
from gg_mol.refinement.coarseness import coarseness
from gg_mol.refinement.driver import chosen_method
from gg_mol.refinement.in_time import bounds_in
from gg_mol.refinement.ladder import Ladder
from gg_mol.refinement.richardson import Trend
from gg_mol.refinement.values import SPACE_ORDER, Bar, Measurement, Refiner, ValuesOf, largest
from gg_mol.studies import runs
from gg_mol.studies.convergence.measures import Measure, MeasureLike, in_title, measures_in
from gg_mol.studies.study import Row, Study

_FINEST, _FINEST_FOR_TARGET = 64, 100_000  # times the first mesh; and cells
_FINEST_GRID = 512  # cells along x
_RTOL = 1e-7


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ErrorEstimate(Study):
    """Values with their error bars.

    For a curve, `value` and its bars are arrays. For several measures, each attribute below is a
    dict by name. The `table` has a row for each run if there is one number, or else for each value.
    """

    _bars: dict[str, Bar]

    def _each(self, attribute: str) -> Any:
        found = {name: getattr(bar, attribute) for name, bar in self._bars.items()}
        return found if len(found) > 1 else found[self.quantity]

    @property
    def quantity(self) -> str:
        """The names under which the values are shown, as one text."""
        return ", ".join(self._bars)

    @property
    def value(self) -> Any:
        """The value from the finest run."""
        return self._each("value")

    @property
    def space(self) -> Any:
        """What refining in space shows.

        It has the observed ``order``, Richardson's ``correction``, the ``gci``, which is its share
        of the error bar, and ``is_asymptotic``: whether the runs gave evidence of convergence.
        """
        return self._each("space")

    @property
    def time(self) -> Any:
        """The same for refining in time."""
        return self._each("time")

    @property
    def extrapolate(self) -> Any:
        """The value extrapolated in space and time."""
        return self._each("extrapolate")

    @property
    def gci(self) -> Any:
        """The half-width of the error bar: the sum of the two grid convergence indices."""
        return self._each("gci")

    @property
    def interval(self) -> Any:
        """The two ends of the error bar around `value`."""
        return self._each("interval")


def error_estimate(
    problem: Problem,
    measure: MeasureLike,
    cells: Sequence[int] | None = None,
    *,
    target: float | Mapping[str, float] | None = None,
    max_cells: int | None = None,
    method: MethodLike | None = None,
    progress: Progress = None,
    **options: Unpack[RunOptions],
) -> ErrorEstimate:
    """Compute numbers from the solution, each with an error bar for the errors in space and time.

    The cells are doubled, three times or more, until the values converge at a steady order. The
    finest mesh is also solved with halved steps, or with tolerances a hundred times as tight. All
    other meshes use the most accurate of those. For a measure over the saved times, such as a
    peak or an area under a curve, the error in time includes that of their spacing.

    Parameters
    ----------
    problem : Problem
        On a `Domain`, the first mesh is the fitted and graded one from which `solve` refines.
    measure : callable, or dict of names to callables
        Takes a Solution, and returns a number, or an array whose shape is the same on any mesh. It
        is also tried on copies with other saved times, so it should read them from ``solution.t``.
    cells : list of int, optional
        Three or more meshes, in any ratio, and then no others unless there is a `target`.
    target : float, or dict by the names of the measures, optional
        Refine in space and time until each bar is this small.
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
    measures, ladder = measures_in(measure), Ladder(problem, method, options)
    names = tuple(one.name for one in measures)
    refiner = refiner_for(ladder, names, cells, target, max_cells, method, options)
    values_of, title = functools.partial(_measured, measures), in_title("Error estimate", measures)
    return estimated(refiner, values_of, names, "error_estimate", title, progress)


def _measured(
    measures: list[Measure], problem: Problem, method: Integrator, options: Options, is_finest: bool
) -> list[Measurement]:
    solution, status, warning = runs.attempt(problem, method, options)
    if not solution:
        return [Measurement(status)] * len(measures)
    return [one.measurement(solution, warning, is_finest) for one in measures]


def refiner_for(
    ladder: Ladder,
    names: tuple[str, ...],
    cells: Sequence[int] | None,
    target: object,
    max_cells: int | None,
    method: MethodLike | None,
    options: Options,
) -> Refiner:
    """Check the arguments of `error_estimate`, and fill in their defaults."""
    targets = np.full(len(names), np.inf) if target is None else bounds_in(target, names, "target")
    may_refine = cells is None or target is not None
    most = limits.CELLS
    if max_cells is not None:
        most = checks.count(max_cells, "max_cells", 1, most)
    if cells is None and len(cells := [count for count in ladder.doubled() if count <= most]) < 3:
        raise InputError(f"max_cells must allow three meshes, {ladder.doubled()[2]} or more")
    counts = runs.cell_counts(ladder, cells, least=3)
    if max_cells is None:
        most = min(max(_FINEST * counts[0], _FINEST_FOR_TARGET if target else 0), most)
        most = max(_FINEST_GRID, counts[-1]) if is_planar(ladder.first.mesh) else most
    first, *_ = map(ladder.on, counts)
    integrator, options = chosen_method(first, method, options)
    runs.warm_up(first, integrator, options)
    if "dt" not in options:
        options = runs.Tolerances(ladder.first, options).fill(options, _RTOL)
    return Refiner(ladder, counts, most if may_refine else None, integrator, options, targets)


def estimated(
    refiner: Refiner,
    values_of: ValuesOf,
    names: tuple[str, ...],
    kind: str,
    title: str,
    progress: Progress,
) -> ErrorEstimate:
    """Refine, and return the estimate. Its caveats are also issued as warnings."""
    with runs.tracked(progress, kind.replace("_", " ")) as report:
        bars = dict(zip(names, refiner.bars(values_of, report), strict=True))
    notes, caveats = refiner.ladder.notes(), []
    for (name, bar), target in zip(bars.items(), refiner.targets, strict=True):
        label = f"{name}: " if names[1:] else ""
        notes += [label + note for note in _notes(bar)]
        caveats += [label + caveat for caveat in _caveats(refiner, bar, target)]
    last = (run for bar in bars.values() for run in bar.in_space[-3:] + bar.in_time[-3:])
    caveats[:0] = sorted({run.warning for run in last} - {""})
    for caveat in caveats:
        warn(caveat)
    targets = {n: t for n, t in zip(names, refiner.targets, strict=True) if t < math.inf}
    settings: Row = {"method": refiner.method.name, "cells": refiner.counts}
    settings |= {"target": targets if names[1:] else refiner.targets[0]} if targets else {}
    return ErrorEstimate(
        name=kind,
        title=title,
        problem=refiner.ladder.problem,
        settings=settings,
        table=_table(refiner, bars),
        findings=[*map(_verdict, names, bars.values()), *notes, *caveats],
        _bars=bars,
    )


def _table(refiner: Refiner, bars: dict[str, Bar]) -> pd.DataFrame:
    first, *others = bars.values()
    if others or np.ndim(first.value):
        parts = (
            {"measure": name, "index": range(np.size(bar.value)), "cells": refiner.counts[-1]}
            | {key: np.ravel(getattr(bar, key)) for key in ("value", "gci", "extrapolate")}
            | {"status": bar.in_space[-1].status}
            for name, bar in bars.items()
        )
        return pd.concat(map(pd.DataFrame, parts), ignore_index=True)
    return pd.DataFrame(
        {"refined": what, "cells": cells}
        | {k: v for k, v in refiner.options(level).items() if k in ("dt", "rtol", "error")}
        | {key: getattr(run, key) for key in ("value", "status", "warning")}
        for what, series in (("space", first.in_space), ("time", first.in_time))
        for (cells, level), run in zip(refiner.runs_in(what), series, strict=True)
    )


def _notes(bar: Bar) -> Iterator[str]:
    if (sampling := largest(bar.sampling)) > largest(bar.gci) / 10:
        yield (
            f"Of the error in time, {_brief(sampling)} is what the measure may miss between the "
            "saved times. A finer t_eval reduces it. A mean over time should integrate over "
            "solution.t, and fronts.speed can take instant=True."
        )
    for what, part in (("space", bar.space), ("time", bar.time)):
        if part.is_asymptotic and not math.isnan(part.order):
            yield f"In {what}, the observed order is {part.order:.2f}."


def _caveats(refiner: Refiner, bar: Bar, target: float) -> Iterator[str]:
    most = refiner.max_cells
    if not bar.space.is_asymptotic:
        remedy = f"Allow more than max_cells={most}" if most else "Give finer cells"
        yield _why_not_asymptotic("space", bar.space, bar.in_space[-3:], remedy)
    elif math.isnan(bar.space.order) and (run := bar.in_space[-1].run):
        # Equal values prove nothing if every mesh pins a front.
        with np.errstate(all="ignore"):
            warning = coarseness(run)
        if warning:
            yield f"The values are equal, but even at the finest, {warning}"
    if not bar.time.is_asymptotic:
        yield _why_not_asymptotic("time", bar.time, bar.in_time[-3:], "Start from a smaller dt")
    if not largest(bar.gci) > target:
        return
    space, time, sampling = map(largest, (bar.space.gci, bar.steps.gci, bar.sampling))
    if sampling > min(target, space + time):
        obstacle = "the saved times are too far apart; give a finer t_eval"
    elif time > space:
        finest = refiner.options(refiner.level)
        setting = ", ".join(f"{k} = {finest[k]:.2g}" for k in ("dt", "rtol") if k in finest)
        obstacle = f"{time:.2g} remains from time, or round-off, at {setting}"
    else:
        order = min(bar.space.order, SPACE_ORDER) if bar.space.order > 0.5 else 1
        needed = refiner.counts[-1] * (space / target) ** (1 / order)
        obstacle = f"it would take about {needed:.1e} cells, and max_cells is {most}"
    yield f"The target of {target:g} is not met: {obstacle}."


def _verdict(name: str, bar: Bar) -> str:
    gci, space, time = map(largest, (bar.gci, bar.space.gci, bar.time.gci))
    shares = f"{_brief(space)} from space, {_brief(time)} from time"
    if np.ndim(bar.value):
        bars = "no error bars" if math.isnan(gci) else f"bars of up to {_brief(gci)} ({shares})"
        return f"{name} has {bar.value.size:,} values, with {bars}."
    if math.isnan(gci):
        return f"{name} = {bar.value:.6g}, with no error bar."
    return (
        f"{name} = {rounded(bar.value, gci)} \u00b1 {_brief(gci)} ({shares}); "
        f"extrapolated, {rounded(bar.extrapolate, gci)}."
    )


def rounded(value: float, bar: float) -> str:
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
    return rounded(bar, bar)


def _why_not_asymptotic(what: str, part: Trend, last: list[Measurement], remedy: str) -> str:
    if failure := next((run.status for run in last if run.status != "ok"), None):
        return f"There is no error bar in {what}, because a run {failure}"
    if np.isnan(part.gci).all():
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
