"""The `MethodStep` that each of our methods supplies, and its parts: FSAL and dense output."""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

import numpy as np

from gg_mol.checks import Array
from gg_mol.compiler.flow import Variable, loop, return_if, when
from gg_mol.compiler.kernels import Kernel, Registers
from gg_mol.compiler.operands import where
from gg_mol.integration.stepping.newton import Linearizer
from gg_mol.systems.operators import Operator, Outcome, Space, State, States
from gg_mol.systems.view import SystemView

_SAFE_ERROR, _MAX_GROWTH, _DECAY = 0.5, 3.0, 0.95  # for the longest step that needs no check


class StepSpan(NamedTuple):
    """A step of size `dt`, from the state `y` at the time `t` to the state `y_new`."""

    t: float
    dt: float
    y: State
    y_new: State


class MethodStep(Protocol):
    """A NamedTuple of a method's coefficients, operators and workspace."""

    def attempt(self, span: StepSpan, retry: int) -> Outcome:
        """Fill ``span.y_new``. `retry` is 1 if the last attempt had the same start, or else 0."""

    def interpolate(self, span: StepSpan, offset: float, out: State) -> Outcome:
        """Fill `out` with the state at ``span.t + offset``. `span` is the last attempt."""


# As kernels, these two are compiled once for all of their callers.
@Kernel
def attempt(step: MethodStep, span: StepSpan, retry: int) -> Outcome:
    return step.attempt(span, retry)


@Kernel
def interpolate(step: MethodStep, span: StepSpan, offset: float, out: State) -> Outcome:
    return step.interpolate(span, offset, out)


class _SlopeTimes(Registers):
    first: float
    last: float


class FirstSlope(NamedTuple):
    """The slope at a step's start, reused from the last attempt if possible (FSAL)."""

    operator: Operator
    times: _SlopeTimes | None  # of that attempt's first and last slope; None if neither is reused

    @classmethod
    def of(cls, operator: Operator, system: SystemView, is_same_as_last: bool) -> FirstSlope:
        is_kept = is_same_as_last and system.subintervals is None  # data may jump between two steps
        return cls(operator, _SlopeTimes(first=math.nan, last=math.nan) if is_kept else None)

    def fill(self, space: Space, t: float, y: State, first: State, last: State) -> None:
        """Make `first` the slope at (t, y). It and `last` hold the slopes of the last attempt."""
        if self.times is None:
            self.operator.rate(t, y, first)
            return
        is_new, is_at_end = self.times.first != t, abs(self.times.last - t) <= 5e-16 * abs(t)

        @when(is_new & is_at_end)
        def _() -> None:
            for row in space.each_row():
                first[row] = last[row]

        when(is_new & np.logical_not(is_at_end))(lambda: self.operator.rate(t, y, first))
        self.times.first, self.times.last = t, math.nan

    def record_last(self, t: float) -> None:
        if self.times is not None:
            self.times.last = t


def along_line(space: Space, span: StepSpan, offset: float, out: State) -> Outcome:
    theta = offset / span.dt
    for row in space.each_row():
        out[row] = (1 - theta) * span.y[row] + theta * span.y_new[row]
    return Outcome()


def side_step(step: MethodStep, space: Space, span: StepSpan, offset: float, out: State) -> Outcome:
    """Interpolate by a shorter step from the same start."""
    for row in space.each_row():
        out[row] = span.y[row]
    return_if(offset <= 0, Outcome())
    return attempt(step, StepSpan(span.t, offset, span.y, out), 0)


class DenseOutput(NamedTuple):
    """An interpolant in which slope j has the weight ``sum_k by_power[j, k] theta^(k + 1)``."""

    by_power: Array
    slopes: int
    degree: int
    weights: Array

    @classmethod
    def of(cls, by_power: Array) -> DenseOutput:
        return cls(by_power, len(by_power), by_power.shape[1], np.empty(len(by_power)))

    @Kernel
    def fill(
        self, space: Space, theta: float, y: State, scale: float, slopes: States, out: State
    ) -> None:
        """Set `out` to `y` plus `scale` times the weighted slopes."""
        for j in loop(self.slopes):
            weight = Variable(0.0)
            for k in loop(self.degree):
                weight.value = (weight.value + self.by_power[j, self.degree - 1 - k]) * theta
            self.weights[j] = scale * weight.value
        for row in space.each_row():
            (out[row],) = space.sums(slopes, self.slopes, row, (y[row], self.weights))


class _Unchecked(Registers):
    dt: float  # the longest step that needs no check


class OutputCheck(NamedTuple):
    """Measures the interpolant's error, by its defect at the fraction `at` of the step.

    An unknown that follows its forcing at once, being stiff or algebraic, is right at the end of
    any step. So the error estimate would let steps grow past all that happens within them. The
    forcing may be another unknown, too. That seldom limits the steps, so in an autonomous system
    the next few go unchecked if a check finds an error well within the tolerance.
    """

    dense: DenseOutput
    linearizer: Linearizer
    at: float
    rates: Array  # the weight of each slope in the interpolant's derivative by theta
    workspace: States
    unchecked: _Unchecked | None

    @classmethod
    def of(
        cls,
        dense: DenseOutput,
        linearizer: Linearizer,
        system: SystemView,
        at: float,
        is_rosenbrock: bool,
    ) -> OutputCheck | None:
        """Return the check for adaptive steps, or None if the system does not need it."""
        is_plain = system.mass is None and system.is_autonomous
        # Terms of low degree keep a Rosenbrock interpolant close, which saves compiling the check.
        is_mild = system.pde and system.pde.equations.degree <= 3 and not system.can_be_steep
        if is_plain and (system.is_linear or (is_rosenbrock and is_mild)):
            return None
        powers = np.arange(dense.degree)
        rates = dense.by_power @ ((powers + 1) * at**powers)
        unchecked = _Unchecked(dt=0) if is_plain else None
        return cls(dense, linearizer, at, rates, linearizer.tolerance.space.new(2), unchecked)

    @Kernel
    def larger_error(self, error: float, span: StepSpan, scale: float, slopes: States) -> Outcome:
        """Return the larger of `error` and the interpolant's. The step's LU must be at hand."""
        t, dt, y, y_new = span
        operator, tolerance = self.linearizer.operator, self.linearizer.tolerance
        if (unchecked := self.unchecked) is not None:
            unchecked.dt *= _DECAY
            return_if(dt < unchecked.dt, Outcome(error))
        state, defect = self.workspace[0], self.workspace[1]
        self.dense.fill(space := tolerance.space, self.at, y, scale, slopes, state)
        for row in space.each_row():
            (change,) = space.sums(slopes, self.dense.slopes, row, (0, self.rates))
            defect[row] = operator.times_mass(row, change * (-scale / dt))
        for _ in operator.solve_with_rhs(t + self.at * dt, state, defect, tolerance.linear):
            pass
        within = tolerance.norm(defect, y, y_new)
        if unchecked is not None:  # the interpolant's error grows as dt^4 or so
            unchecked.dt = dt * np.fmin((_SAFE_ERROR / within) ** 0.25, _MAX_GROWTH)
            within = where(within > _SAFE_ERROR, within, 0.0)
        return Outcome(where(within > error, within, error))
