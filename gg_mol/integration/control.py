"""Choosing the size of steps."""

from __future__ import annotations

import math

from gg_mol.checks import Array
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


class AdaptiveSteps:
    """Gustafsson's predictive controller, which suits stiff problems."""

    SAFETY, LEAST_FACTOR, MOST_FACTOR = 0.9, 0.2, 6.0

    def __init__(
        self, system: System, t_span: tuple[float, float], y: Array, settings: Settings, order: int
    ) -> None:
        self.end, self.max_step = t_span[1], settings.max_step
        self.exponent = 1 / (order + 1)
        self.previous: tuple[float, float] | None = None
        self.most_factor = self.MOST_FACTOR
        self.dt = self._first_step(system, t_span[0], y, settings)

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
        dt = min(self.dt, self.max_step)
        if dt < 8 * math.ulp(t) or dt < 1e-250:
            raise StepFailure("the step size fell to the level of round-off")
        stretch = 1e-9 * dt  # spares a last step that is only the round-off of the others
        if t + dt + stretch >= self.end:
            return self.end - t, self.end
        return (t + dt) - t, t + dt

    def accepts(self, dt: float, error: float) -> bool:
        """Judge a step by its error, in units of the tolerance, and size the next."""
        if not error <= 1:
            factor = self.SAFETY * error**-self.exponent if error < math.inf else 0
            self.dt, self.most_factor = dt * max(factor, self.LEAST_FACTOR), 1
            return False
        error = max(error, 1e-10)
        factor = self.SAFETY * error**-self.exponent
        if self.previous:
            dt_before, error_before = self.previous
            factor *= min(1, dt / dt_before * (error_before / error) ** self.exponent)
        self.dt = dt * min(max(factor, self.LEAST_FACTOR), self.most_factor)
        self.previous, self.most_factor = (dt, max(error, 1e-2)), self.MOST_FACTOR
        return True
