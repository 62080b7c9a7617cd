"""Choosing the size of steps."""

from __future__ import annotations

import math

import numpy as np

from gg_mol.checks import Array
from gg_mol.discretization.jit import jitable
from gg_mol.discretization.system import System
from gg_mol.integration.contract import Settings, StepFailure
from gg_mol.integration.vectors import error_norm


def fixed_step_count(t_span: tuple[float, float], dt: float) -> int:
    """Return how many steps cross `t_span`. A remainder that is only round-off makes no step."""
    start, end = t_span
    return max(1, math.ceil((end - start - 8 * math.ulp(max(abs(start), abs(end)))) / dt))


class FixedSteps:
    """Steps of exactly `dt`; only the last is shortened."""

    def __init__(self, t_span: tuple[float, float], dt: float) -> None:
        self.start, self.end = t_span
        self.dt, self.total = dt, fixed_step_count(t_span, dt)

    def propose(self, t: float, taken: int) -> tuple[float, float]:
        """Return the size of the next step and the time at its end."""
        if taken + 1 == self.total:
            return min(self.dt, self.end - t), self.end
        return self.dt, self.start + (taken + 1) * self.dt  # a running sum would drift

    def accepts(self, dt: float, error: float) -> bool:
        """Accept every step."""
        return True


_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.9, 0.2, 6.0
# The adaptive controller keeps its state in an array, so that compiled code can run it too.
_END, _MAX_STEP, _EXPONENT, _NEXT, _MOST_NOW, _DT_BEFORE, _ERROR_BEFORE = range(7)


@jitable
def end_of_step(state: Array, t: float) -> float:
    """Return the time at which the next step ends; `t` itself if it would be only round-off."""
    dt = min(state[_NEXT], state[_MAX_STEP])
    if dt < 2e-15 * abs(t) or dt < 1e-250:
        return t
    # A hair of stretch spares a last step that is only the round-off of the others.
    return state[_END] if t + dt * (1 + 1e-9) >= state[_END] else t + dt


@jitable
def judge(state: Array, dt: float, error: float) -> bool:
    """Say whether to accept a step, by its error in units of the tolerance, and size the next."""
    error = max(error, 1e-10) if error < math.inf else 1e100
    factor, accepted = _SAFETY * error ** -state[_EXPONENT], error <= 1
    if accepted and state[_DT_BEFORE] > 0:
        trend = dt / state[_DT_BEFORE] * (state[_ERROR_BEFORE] / error) ** state[_EXPONENT]
        factor *= min(1.0, trend)
    state[_NEXT] = dt * min(max(factor, _LEAST_FACTOR), state[_MOST_NOW])
    state[_MOST_NOW] = _MOST_FACTOR if accepted else 1.0
    if accepted:
        state[_DT_BEFORE], state[_ERROR_BEFORE] = dt, max(error, 1e-2)
    return accepted


class AdaptiveSteps:
    """Gustafsson's predictive controller, which suits stiff problems."""

    def __init__(
        self, system: System, t_span: tuple[float, float], y: Array, settings: Settings, order: int
    ) -> None:
        self.end, self.exponent = t_span[1], 1 / (order + 1)
        first = self._first_step(system, t_span[0], y, settings)
        self.state = np.array(
            [self.end, settings.max_step, self.exponent, first, _MOST_FACTOR, 0, 0]
        )

    def _first_step(self, system: System, t: float, y: Array, settings: Settings) -> float:
        """Estimate a step from the first two derivatives, with the span as the unit of time."""
        span = self.end - t

        def size(vector: Array) -> float:
            return error_norm(vector, y, y, settings.rtol, settings.atol)

        slope = system.rhs(t, y)
        state, rate = size(y), span * size(slope)
        trial = min(0.01 * state / rate, 1) if state > 1e-5 and 1e-5 < rate < math.inf else 1e-6
        bend = span * size(system.rhs(t + trial * span, y + trial * span * slope) - slope) / trial
        fastest = max(rate, bend, 1e-15)
        guess = min(100 * trial, (0.01 / fastest) ** self.exponent) if fastest < math.inf else trial
        return max(guess * span, 100 * math.ulp(t))

    def propose(self, t: float, taken: int) -> tuple[float, float]:
        """Return the size of the next step and the time at its end."""
        t_new = float(end_of_step(self.state, t))
        if t_new == t:
            raise StepFailure("the step size fell to the level of round-off")
        return t_new - t, t_new

    def accepts(self, dt: float, error: float) -> bool:
        """Judge a step by its error, and size the next."""
        return judge(self.state, dt, error)
