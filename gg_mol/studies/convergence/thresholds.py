"""The value of a parameter at which a measure changes sign or a verdict flips."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gg_mol import checks
from gg_mol.description.grid import size_of
from gg_mol.description.problem import Problem
from gg_mol.errors import InputError, IntegrationError, collected_warnings
from gg_mol.integration.contract import Integrator, MethodLike
from gg_mol.progress import Progress
from gg_mol.studies import runs
from gg_mol.studies.convergence.error_bars import ErrorEstimate, estimated
from gg_mol.studies.convergence.measuring import UNKNOWN, Measure, MeasureLike, is_nan
from gg_mol.studies.study import Row

_PRECISION = 1e-8  # of the search, relative; refining needs the changes between meshes to 1%
_FIRST_REACH, _WIDENING = 1e-3, 8  # of the search around the last crossing
_SLOPE_STEP = 1e-4


def threshold(
    problem: Problem,
    parameter: str,
    bracket: tuple[float, float],
    measure: MeasureLike,
    cells: Sequence[int] | None = None,
    *,
    target: float | None = None,
    max_cells: int | None = None,
    method: MethodLike | None = None,
    progress: Progress = None,
    **options: object,
) -> ErrorEstimate:
    """Find the value of a parameter at which a measure changes sign or a verdict flips.

    The search is repeated on finer meshes and with tighter steps, as in `error_estimate`, which
    gives the error bar. If the measure changes more than once in the bracket, one change is found.

    Parameters
    ----------
    problem : Problem
    parameter : str
        The name of one of the model's parameters.
    bracket : (float, float)
        Two values of the parameter, between which the measure changes.
    measure : callable, or dict of one name to a callable
        Takes a Solution. It returns a number, whose sign counts, so that 0 differs from both a
        positive and a negative one; or a verdict, such as True or the name of a regime.
    cells, target, max_cells, method, progress, **options
        As for `error_estimate`.

    Returns
    -------
    ErrorEstimate
        Its `value` is that of the parameter, and `gci` is the half-width of the error bar.

    Raises
    ------
    InputError
        If the measure is alike at both ends of the bracket, on the first mesh.
    IntegrationError
        If a run fails on the first mesh.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem, not {checks.quoted(problem)}")
    parameter = checks.choice(parameter, problem.model.parameters, "parameter")
    ends = checks.interval(bracket, "bracket")
    search = _Search(parameter, ends, Measure.read(measure))
    title = f"Threshold of {parameter}" + f" for {search.measure.name}" * search.measure.is_named
    refining = cells, target, max_cells, method, progress, options
    start = problem.replace(parameters={parameter: ends[0]})
    estimate = estimated(start, search.row, "threshold", title, parameter, *refining)
    estimate.settings["varied"] = parameter
    estimate.findings.insert(1, "Below that, {} is {}, and above it {}.".format(*search.change))
    return dataclasses.replace(
        estimate, problem=problem.replace(parameters={parameter: search.last})
    )


class _Trial(NamedTuple):
    """What the measure gave at one value of the parameter: a `number`, or NaN; and a `verdict`."""

    number: float
    verdict: str
    warning: str


class _NoCrossing(Exception):
    """The search cannot go on; the argument is the error for users."""


class _Search:
    """Finds the crossing on one mesh after another, each time near the one before."""

    def __init__(self, parameter: str, bracket: tuple[float, float], measure: Measure) -> None:
        self.parameter, self.bracket, self.measure = parameter, bracket, measure
        self.last: float | None = None
        self.change = measure.name, "", ""

    def row(self, problem: Problem, method: Integrator, options: Row, is_finest: bool) -> Row:
        """Return the crossing as `Measure.row` returns a value."""
        family = _Family(self, problem, method, options)
        try:
            low, high = family.crossing()
            self.last = value = (low + high) / 2
            below, above = family.at(low), family.at(high)
            probes = family.probed(value) if is_finest else {}
        except _NoCrossing as stop:
            if self.last is None:
                raise stop.args[0] from None
            return {**UNKNOWN, "status": f"failed: {stop.args[0]}", "warning": ""}
        self.change = self.measure.name, below.verdict, above.verdict
        warning = " ".join(filter(None, dict.fromkeys([below.warning, above.warning])))
        found = {"value": value, "noise": family.precision(value), "status": "ok"}
        return {**UNKNOWN, **found, **probes, "warning": warning}


class _Family:
    """The runs of one mesh and one accuracy, for any value of the parameter."""

    def __init__(self, search: _Search, problem: Problem, method: Integrator, options: Row) -> None:
        self.search, self.problem, self.method, self.options = search, problem, method, options
        self.at = functools.cache(self._trial)

    def _place(self, value: float) -> str:
        return f"{self.search.parameter} = {value:.8g} with {size_of(self.problem.mesh)} cells"

    def _solved(self, value: float) -> runs.Outcome:
        problem = self.problem.replace(parameters={self.search.parameter: value})
        outcome = runs.attempt(problem, self.method, self.options, is_kept=False)
        if not outcome.solution:
            raise _NoCrossing(IntegrationError(f"the run at {self._place(value)} {outcome.status}"))
        return outcome

    def _trial(self, value: float) -> _Trial:
        outcome = self._solved(value)
        assert outcome.solution
        with collected_warnings() as warnings:
            found = np.squeeze(self.search.measure.of(outcome.solution))
        warning = " ".join(filter(None, [outcome.warning, *warnings]))
        if is_nan(found):
            raise _NoCrossing(InputError(f"the measure is NaN at {self._place(value)}"))
        if found.dtype.kind in "bU" and not found.ndim:
            return _Trial(math.nan, repr(found.item()), warning)
        number = checks.number(found, "the result of measure")
        return _Trial(number, ("negative", "0", "positive")[int(np.sign(number)) + 1], warning)

    def precision(self, value: float) -> float:
        """Return how closely a crossing near some value is found."""
        return _PRECISION * max(abs(value), _PRECISION**0.5 * np.ptp(self.search.bracket))

    def crossing(self) -> tuple[float, float]:
        """Return two close values between which the verdict flips."""
        from scipy.optimize import brentq

        low, high = self._bracket()
        if self._changes_sign(low, high):
            least = self.precision(0) / 2
            root = brentq(lambda value: self.at(value).number, low, high, (), least, _PRECISION / 2)
            near = root - self.precision(root), root + self.precision(root)
            if self._changes_sign(*near):  # unless it is 0 over a stretch, or noisy
                return near
        while high - low > self.precision(middle := (low + high) / 2):
            is_as_below = self.at(middle).verdict == self.at(low).verdict
            low, high = (middle, high) if is_as_below else (low, middle)
        return low, high

    def _changes_sign(self, low: float, high: float) -> bool:
        return {self.at(low).verdict, self.at(high).verdict} == {"negative", "positive"}

    def _bracket(self) -> tuple[float, float]:
        (least, most), last = self.search.bracket, self.search.last
        reach = _FIRST_REACH * self.precision(last or 0) / _PRECISION
        while True:
            low, high = (least, most) if last is None else (last - reach, last + reach)
            low, high = max(low, least), min(high, most)
            if (verdict := self.at(low).verdict) != self.at(high).verdict:
                return low, high
            if (low, high) == (least, most):
                numbers = f"{self.at(low).number:.4g} and {self.at(high).number:.4g}"
                seen = verdict + f" ({numbers})" * (verdict in ("negative", "positive"))
                raise _NoCrossing(
                    InputError(
                        f"{self.search.measure.name} is {seen} both at "
                        f"{self.search.parameter} = {low:g} and at {self._place(high)}, so the "
                        "bracket shows no change. Widen it, or sweep to see where the change is. "
                        "If a tiny number stands for 0, compare it with a cut-off in the measure"
                    )
                )
            reach *= _WIDENING

    def probed(self, value: float) -> Row:
        """Return how far the crossing moves by what refining does not show of a number's error."""
        step = _SLOPE_STEP * self.precision(value) / _PRECISION
        low, high = np.clip([value - step, value + step], *self.search.bracket).tolist()
        if not self._changes_sign(low, high):
            return {}
        slope = abs(self.at(high).number - self.at(low).number) / (high - low)
        solution = self._solved(high).solution
        assert solution
        errors = self.search.measure.probed(solution, self.at(high).number)
        return {key: errors[key] / slope for key in ("curvature", "sampling")}
