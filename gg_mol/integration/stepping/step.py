"""The `MethodStep` that each of our methods supplies, written against `systems.operators`."""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

import numpy as np

from gg_mol.compiler.flow import when
from gg_mol.compiler.kernels import Kernel, Registers
from gg_mol.systems.operators import Operator, Outcome, Space, State
from gg_mol.systems.view import SystemView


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
    """The slope at a step's start, reused from the last attempt if possible (FSAL).

    `times` are those of that attempt's first and last slope, or None if neither may be reused.
    """

    operator: Operator
    times: _SlopeTimes | None

    @classmethod
    def of(cls, operator: Operator, system: SystemView, is_same_as_last: bool) -> FirstSlope:
        is_kept = is_same_as_last and system.subintervals is None  # data may jump between two steps
        return cls(operator, _SlopeTimes(first=math.nan, last=math.nan) if is_kept else None)

    def fill(self, space: Space, t: float, y: State, first: State, last: State) -> None:
        """Make `first` the slope at (t, y). It and `last` hold the slopes of the last attempt."""
        if self.times is None:
            self.operator.slope(t, y, first)
            return
        is_new, is_at_end = self.times.first != t, abs(self.times.last - t) <= 5e-16 * abs(t)

        @when(is_new & is_at_end)
        def _() -> None:
            for row in space.each_row():
                first[row] = last[row]

        when(is_new & np.logical_not(is_at_end))(lambda: self.operator.slope(t, y, first))
        self.times.first, self.times.last = t, math.nan

    def record_last(self, t: float) -> None:
        """Record that an attempt has evaluated its last slope, at the time `t`."""
        if self.times is not None:
            self.times.last = t
