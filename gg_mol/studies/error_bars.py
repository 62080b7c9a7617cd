"""Error bars for any scalar of a solution, by Richardson extrapolation."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gg_mol import checks
from gg_mol.description.problem import Problem
from gg_mol.errors import InputError, collected_warnings, warn
from gg_mol.integration.driver import chosen_method
from gg_mol.integration.options import merged
from gg_mol.integration.solution import Solution
from gg_mol.progress import Progress, tracking
from gg_mol.studies import runs
from gg_mol.studies.slopes import fitted_order
from gg_mol.studies.study import Study

_RTOL = 1e-7
_SPACE_ORDER = 2
_SAFETY, _WARY_SAFETY = 1.25, 3.0  # Roache's factors, inside and outside the asymptotic range
_ORDER_SLACK = 0.25  # relative
_LEAST_ORDER = 0.5


class Refinement(NamedTuple):
    """What refining in one direction shows.

    Attributes
    ----------
    order : float
        The observed order; NaN if there is none.
    correction : float
        What Richardson extrapolation adds to the finest value.
    gci : float
        The grid convergence index, in the units of the value.
    is_asymptotic : bool
    """

    order: float
    correction: float
    gci: float
    is_asymptotic: bool


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ErrorEstimate(Study):
    """A value with its error bar.

    Attributes
    ----------
    value : float
        From the finest run.
    space, time : Refinement
    """

    value: float
    space: Refinement
    time: Refinement
    figure = "error_estimate"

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
    measure: Callable[[Solution], float],
    cells: Sequence[int] | None = None,
    *,
    method: Any = None,
    progress: Progress = None,
    **options: Any,
) -> ErrorEstimate:
    """Return a scalar of the solution with an error bar, split into space and time.

    The finest mesh is also solved at `dt`, dt/2 and dt/4, or at `rtol` and a hundredth of it. All
    other meshes use the finest of those.

    Parameters
    ----------
    problem : Problem
    measure : callable
        Takes a Solution and returns a number.
    cells : list of int, optional
        Three or more, in any ratio; by default 1, 2 and 4 times the problem's.
    method, **options
        As for `solve`; by default at rtol = 1e-7.
    progress : bool or callable, optional

    Warns
    -----
    AccuracyWarning
        If the values are not yet converging at the design order. The bar is then wider, and
        only a guess.
    """
    if not callable(measure):
        raise InputError(f"measure must be a callable of a Solution, not {checks.quoted(measure)}")
    if cells is None and isinstance(problem, Problem):
        cells = [factor * problem.mesh.cells for factor in (1, 2, 4)]
    meshes = runs.resized(problem, cells, least=3)
    integrator, options = chosen_method(problem, method, options)
    runs.warm_up(meshes[0], integrator, options)
    if "dt" in options:
        ladder = [options | {"dt": options["dt"] / split} for split in (1, 2, 4)]
    else:
        rtol = options.get("rtol", _RTOL)
        ladder = [
            merged(runs.tolerances(problem, r), options | {"rtol": r}) for r in (rtol, rtol / 100)
        ]
    plan = [(p, ladder[-1]) for p in meshes] + [(meshes[-1], o) for o in ladder[:-1]]
    rows = []
    with tracking(progress, "error estimate") as report:
        for p, o in plan:
            rows.append(_measured(p, integrator, o, measure))
            report(len(rows) / len(plan))
    in_space = rows[: len(meshes)]
    in_time = [*rows[len(meshes) :], in_space[-1]]
    value = in_space[-1]["value"]
    if "dt" in options:
        time = _richardson([1 / r["steps"] for r in in_time], in_time, integrator.order or 1, 0)
    else:
        change = abs(value - in_time[0]["value"])  # the looser run's error, so a safe bound
        time = Refinement(math.nan, 0.0, change, not math.isnan(change))
    noise = 0 if "dt" in options else time.gci / 10
    space = _richardson([1 / r["cells"] for r in in_space], in_space, _SPACE_ORDER, noise)

    table = [{"refined": "space", **r} for r in in_space] + [
        {"refined": "time", **r} for r in in_time
    ]
    estimate = ErrorEstimate(
        name="error_estimate",
        title="Error estimate",
        problem=problem,
        settings={"method": integrator.name},
        table=pd.DataFrame(table).drop(columns="steps"),
        value=value,
        space=space,
        time=time,
    )
    estimate.findings.append(
        f"Value {value:.6g} \u00b1 {estimate.gci:.2g} ({space.gci:.2g} from space, {time.gci:.2g} "
        f"from time); extrapolated, {estimate.extrapolate:.6g}."
    )
    doubts = sorted({row["warning"] for row in rows} - {""})
    for what, part, design in (("space", space, _SPACE_ORDER), ("time", time, integrator.order)):
        seen = f"the observed order is {part.order:.2f}, against a design order of {design}"
        if math.isnan(part.gci):
            doubts.append(f"There is no error bar in {what}, because a run failed.")
        elif not part.is_asymptotic:
            seen = "the values oscillate" if math.isnan(part.order) else seen
            doubts.append(
                f"The runs are outside the asymptotic range in {what}: {seen}. Refine further."
            )
        elif not math.isnan(part.order):
            estimate.findings.append(f"In {what}, {seen}.")
    for doubt in doubts:
        estimate.findings.append(doubt)
        warn(doubt)
    return estimate


def _measured(
    problem: Problem, method: Any, options: dict[str, Any], measure: Any
) -> dict[str, Any]:
    outcome = runs.attempt(problem, method, {"t_eval": None, **options})
    row: dict[str, Any] = {
        "cells": problem.mesh.cells,
        **{k: options[k] for k in ("dt", "rtol") if k in options},
    }
    value = steps = math.nan
    with collected_warnings() as warnings:
        if outcome.solution:
            value = checks.number(np.squeeze(measure(outcome.solution)), "the result of measure")
            steps = outcome.solution.stats.steps
    warning = " ".join(filter(None, [outcome.warning, *warnings]))
    return row | {"value": value, "steps": steps, "status": outcome.status, "warning": warning}


def _richardson(sizes: list[float], rows: list[Any], design: float, noise: float) -> Refinement:
    """Extrapolate from the three finest runs. Changes below `noise` show no order."""
    h, values = sizes[-3:], [row["value"] for row in rows[-3:]]
    coarse, fine = values[1] - values[0], values[2] - values[1]
    if math.isnan(coarse + fine):
        return Refinement(math.nan, math.nan, math.nan, False)
    spread = max(abs(coarse), abs(fine))
    if spread <= max(noise, 1e-12 * abs(values[2])):
        return Refinement(math.nan, 0.0, _WARY_SAFETY * spread, True)
    if coarse * fine <= 0 or len(set(h)) < 3:
        return Refinement(math.nan, 0.0, _WARY_SAFETY * spread, False)
    order = fitted_order(h[:2], np.abs([coarse, fine]), h[1:])
    is_asymptotic = abs(order - design) <= _ORDER_SLACK * design

    def remainder(p: float) -> float:
        return fine / ((h[1] / h[2]) ** max(p, _LEAST_ORDER) - 1)

    gci = (_SAFETY if is_asymptotic else _WARY_SAFETY) * abs(remainder(min(order, design)))
    return Refinement(order, remainder(order), gci, is_asymptotic)
