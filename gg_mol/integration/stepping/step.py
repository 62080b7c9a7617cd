"""What one of our own methods is: a `Step`, written against `systems.operators`."""

from __future__ import annotations

from typing import Protocol

from gg_mol.compiler.flow import return_if
from gg_mol.compiler.kernels import Kernel
from gg_mol.systems.operators import Outcome, Space, State


class Step(Protocol):
    """A NamedTuple of a method's coefficients, operators and working states."""

    def attempt(self, t: float, dt: float, y: State, y_new: State, retry: int) -> Outcome:
        """Fill `y_new`. `retry` is 1 if the attempt before had the same start, or else 0."""

    def interpolate(
        self, t: float, dt: float, y: State, y_new: State, part: float, out: State
    ) -> Outcome:
        """Fill `out` with the state at ``t + part``, in the last attempt."""


@Kernel
def attempt(step: Step, t: float, dt: float, y: State, y_new: State, retry: int) -> Outcome:
    """Call `Step.attempt`."""
    return step.attempt(t, dt, y, y_new, retry)


@Kernel
def interpolate(
    step: Step, t: float, dt: float, y: State, y_new: State, part: float, out: State
) -> Outcome:
    """Call `Step.interpolate`."""
    return step.interpolate(t, dt, y, y_new, part, out)


def sketch(
    step: Step, t: float, dt: float, y: State, y_new: State, part: float, out: State
) -> Outcome:
    """Interpolate; or if a Step has a cheaper `sketch` that is not fit for output, use that."""
    if hasattr(step, "sketch"):
        return step.sketch(t, dt, y, y_new, part, out)
    return interpolate(step, t, dt, y, y_new, part, out)


def side_step(step: Step, space: Space, t: float, y: State, part: float, out: State) -> Outcome:
    """Interpolate by a shorter step from the same start."""
    for row in space.down():
        out[row] = y[row]
    return_if(part <= 0, Outcome())
    return attempt(step, t, part, y, out, 0)


def along_line(space: Space, theta: float, y: State, y_new: State, out: State) -> Outcome:
    """Interpolate linearly, which suits orders 1 and 2."""
    for row in space.down():
        out[row] = (1 - theta) * y[row] + theta * y_new[row]
    return Outcome()
