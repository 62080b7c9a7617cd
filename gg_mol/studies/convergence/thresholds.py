"""The value of a parameter at which a measure changes sign or a verdict flips."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Unpack

import numpy as np

from gg_mol import checks
from gg_mol.description.mesh import size_of
from gg_mol.description.problem import Problem, lowered
from gg_mol.errors import InputError, IntegrationError
from gg_mol.integration.contract import Integrator, MethodLike
from gg_mol.integration.options import Options, RunOptions, is_on_domain
from gg_mol.progress import Progress
from gg_mol.refinement.ladder import Ladder
from gg_mol.refinement.values import Measurement, Refiner
from gg_mol.results.solution import Solution
from gg_mol.studies import runs
from gg_mol.studies.convergence.error_bars import ErrorEstimate, estimated, refiner_for
from gg_mol.studies.convergence.measures import (
    Measure,
    MeasureLike,
    Perturbations,
    in_title,
    measures_in,
)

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
    **options: Unpack[RunOptions],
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
    checks.instance(problem, Problem, "problem")
    parameter = checks.choice(parameter, problem.model.parameters, "parameter")
    ends, (named, *others) = checks.interval(bracket, "bracket"), measures_in(measure)
    if others:
        raise InputError("a threshold is that of one measure; give the others a call of their own")

    def refiner_at(value: float) -> Refiner:
        ladder = Ladder(problem.replace(parameters={parameter: value}), method, options)
        return refiner_for(ladder, (parameter,), cells, target, max_cells, method, options)

    search, refiner = _ThresholdSearch(parameter, ends, named), refiner_at(ends[0])
    if is_on_domain(problem):  # the cells should suit the threshold, not an end of the bracket
        (rough,) = search.find(
            refiner.ladder.on(refiner.counts[-1]), refiner.method, refiner.options(0), False
        )
        refiner = refiner_at(rough.value)
    title = in_title(f"Threshold of {parameter}", [named])
    estimate = estimated(refiner, search.find, (parameter,), "threshold", title, progress)
    estimate.settings["varied"] = parameter
    below, above = (side.verdict for side in search.sides)
    estimate.findings.insert(1, f"Below that, {named.name} is {below}, and above it {above}.")
    at_threshold = problem.replace(parameters={parameter: search.last})
    return dataclasses.replace(estimate, problem=at_threshold)


class _Reading(NamedTuple):
    """What the measure gave at one value of the parameter: a `number`, or NaN; and a `verdict`."""

    number: float
    verdict: str
    warning: str


class _NoCrossing(Exception):
    """Wraps the error that ends a search, to tell it from one that the user's measure raises."""


class _ThresholdSearch:
    """Finds the crossing on one mesh after another, each time near the `last` one."""

    def __init__(self, parameter: str, bracket: tuple[float, float], measure: Measure) -> None:
        self.parameter, self.bracket, self.measure = parameter, bracket, measure
        self.last: float | None = None

    def find(
        self, problem: Problem, method: Integrator, options: Options, is_finest: bool
    ) -> list[Measurement]:
        self.problem, self.method, self.options = problem, method, options
        self.at = functools.cache(self._read)
        try:
            low, high = self._crossing()
            self.last = value = (low + high) / 2
            self.sides = self.at(low), self.at(high)
            errors = self._unrefined_errors(value) if is_finest else {}
        except _NoCrossing as stop:
            if self.last is None:
                raise stop.args[0] from None
            return [Measurement(f"failed: {stop.args[0]}")]
        warning = " ".join(dict.fromkeys(side.warning for side in self.sides if side.warning))
        return [Measurement("ok", warning, value, _PRECISION * self._scale(value), **errors)]

    def _place(self, value: float) -> str:
        return f"{self.parameter} = {value:.8g} with {size_of(lowered(self.problem).mesh)} cells"

    def _scale(self, value: float) -> float:
        """Return the size of a value of the parameter; near 0, a small part of the bracket."""
        return max(abs(value), _PRECISION**0.5 * np.ptp(self.bracket))

    def _solve(self, value: float) -> tuple[Solution, str]:
        problem = self.problem.replace(parameters={self.parameter: value})
        solution, status, warning = runs.attempt(problem, self.method, self.options, is_kept=False)
        if not solution:
            raise _NoCrossing(IntegrationError(f"the run at {self._place(value)} {status}"))
        return solution, warning

    def _read(self, value: float) -> _Reading:
        result, warning = self.measure.evaluate(*self._solve(value))
        if result is None:
            raise _NoCrossing(InputError(f"the measure is NaN at {self._place(value)}"))
        if result.dtype.kind in "bU" and not result.ndim:
            return _Reading(math.nan, repr(result.item()), warning)
        number = checks.number(result, "the result of measure")
        return _Reading(number, ("negative", "0", "positive")[int(np.sign(number)) + 1], warning)

    def _changes_sign(self, low: float, high: float) -> bool:
        return {self.at(low).verdict, self.at(high).verdict} == {"negative", "positive"}

    def _crossing(self) -> tuple[float, float]:
        """Return two close values between which the verdict flips."""
        from scipy.optimize import brentq

        low, high = self._narrow_bracket()
        if self._changes_sign(low, high):
            least = _PRECISION * self._scale(0) / 2
            root = brentq(lambda value: self.at(value).number, low, high, (), least, _PRECISION / 2)
            reach = _PRECISION * self._scale(root)
            if self._changes_sign(root - reach, root + reach):  # unless it is noisy, or stays 0
                return root - reach, root + reach
        while high - low > _PRECISION * self._scale(middle := (low + high) / 2):
            is_as_below = self.at(middle).verdict == self.at(low).verdict
            low, high = (middle, high) if is_as_below else (low, middle)
        return low, high

    def _narrow_bracket(self) -> tuple[float, float]:
        """Widen an interval around the last crossing until the verdicts at its ends differ."""
        (least, most), last = self.bracket, self.last or 0.0
        reach = math.inf if self.last is None else _FIRST_REACH * self._scale(last)
        while True:
            low, high = max(last - reach, least), min(last + reach, most)
            if (verdict := self.at(low).verdict) != self.at(high).verdict:
                return low, high
            if (low, high) == (least, most):
                break
            reach *= _WIDENING
        if verdict in ("negative", "positive"):
            verdict += f" ({self.at(low).number:.4g} and {self.at(high).number:.4g})"
        raise _NoCrossing(
            InputError(
                f"{self.measure.name} is {verdict} both at {self.parameter} = {low:g} and at "
                f"{self._place(high)}, so the bracket shows no change. Widen it, or sweep to see "
                "where the change is. If a tiny number stands for 0, compare it with a cut-off in "
                "the measure"
            )
        )

    def _unrefined_errors(self, value: float) -> dict[str, Any]:
        """Convert the errors of interpolation and sampling in the measure to the parameter."""
        step = _SLOPE_STEP * self._scale(value)
        low, high = np.clip([value - step, value + step], *self.bracket).tolist()
        if not self._changes_sign(low, high):
            return {}
        slope = abs(self.at(high).number - self.at(low).number) / (high - low)
        probe = Perturbations(self.measure, self._solve(high)[0], self.at(high).number)
        return {name: error / slope for name, error in probe.errors().items()}
