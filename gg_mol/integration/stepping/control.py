"""Choosing the size of steps. The controllers run as plain Python, and also within kernels."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array, Indices
from gg_mol.compiler.arguments import Registers
from gg_mol.compiler.flow import repeat, when
from gg_mol.compiler.operands import Truth, where
from gg_mol.errors import InputError
from gg_mol.expressions.text import constant
from gg_mol.integration.contract import Settings
from gg_mol.systems import constraints
from gg_mol.systems.system import System

SLIVER = 1e-9  # of a step: a remainder so short is only the round-off of the times


def fixed_step_count(t_span: tuple[float, float], dt: float) -> int:
    """Return how many steps cross `t_span`. A remainder that is only round-off makes no step."""
    start, end = t_span
    return max(1, math.ceil((end - start - 8 * math.ulp(max(abs(start), abs(end)))) / dt - SLIVER))


class FixedSteps(NamedTuple):
    """Steps of exactly `dt`; only the last is shortened."""

    start: float
    end: float
    dt: float
    total: int

    @classmethod
    def across(cls, t_span: tuple[float, float], dt: float) -> FixedSteps:
        """Return the steps that cross `t_span`."""
        return cls(*t_span, dt, min(fixed_step_count(t_span, dt), 2**62))

    def propose(self, t: float, taken: float) -> tuple[float, float]:
        """Return the size of the next step and the time at its end."""
        is_last, rest = taken + 1 == self.total, self.end - t
        t_new = self.start + (taken + 1) * self.dt  # a running sum would drift
        return where(is_last & (rest < self.dt), rest, self.dt), where(is_last, self.end, t_new)

    def accepts(self, error: float) -> Truth:
        """Accept every step."""
        return True

    def record(self, dt: float, error: float) -> None:
        """Learn nothing."""


PREDICTIVE = "predictive"
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.9, 0.2, 6.0


class _Memory(Registers):
    dt_next: float
    most_growth: float
    dt_before: float  # of the last accepted step
    error_before: float


class _Errors(Registers):
    last: float  # of the accepted steps, over the error that is aimed at
    before: float


class _Filter(NamedTuple):
    """Soderlind's controller: the powers of the last three errors by which a step is divided."""

    powers: Array
    errors: _Errors

    def factor(self, error: float, is_telling: Truth) -> float:
        """Return that of the next step, given an error over the one that is aimed at."""
        errors, powers = self.errors, self.powers
        factor = error ** -powers[0] * errors.last ** -powers[1] * errors.before ** -powers[2]

        @when(is_telling)
        def _() -> None:
            errors.before, errors.last = errors.last, np.maximum(error, 1e-4)

        return factor


def checked_controller(given: object) -> Array | None:
    """Return the three exponents of the option `controller`; None for the default one."""
    if isinstance(given, str) and checks.folded(given) == PREDICTIVE:
        return None
    items = checks.listed(given, "controller")
    if isinstance(given, str):  # as from a command line
        items = given.strip("()[], ").split(",")
    items = [constant(item) if isinstance(item, str) else item for item in items]
    if len(items) > 3 or None in items:
        raise InputError(
            f"controller must be {PREDICTIVE!r} or up to three exponents, such as (0.6, -0.2, 0), "
            f"not {checks.quoted(given)}"
        )
    exponents = np.pad(checks.vector(items, "controller"), (0, 3 - len(items)))
    if (root := np.abs(np.roots([1, exponents[0] - 1, *exponents[1:]])).max()) > 1 - 1e-9:
        raise InputError(
            f"the controller {checks.quoted(given)} is unstable, so its steps would never settle: "
            f"q^3 + (b1 - 1) q^2 + b2 q + b3 has a root of size {root:.3g}"
        )
    return exponents


class _Legs(NamedTuple):
    """The rows of `breakpoints.legs`, the present one, and the window that follows it."""

    rows: Array
    last: int
    present: Indices
    window: Array

    def enter(self, t: float) -> float:
        """Move on to the leg that goes on from `t`, and return its end."""
        present = self.present
        for _ in repeat(lambda: (self.rows[present[0], 0] <= t) & (present[0] < self.last)):
            present[0] += 1
        self.window[0], self.window[1] = self.rows[present[0], 1], self.rows[present[0], 2]
        return self.rows[present[0], 0]


class AdaptiveSteps(NamedTuple):
    """Gustafsson's predictive controller, which suits stiff problems; or else a `filter`.

    Steps end with each leg.
    """

    end: float
    max_step: float
    exponent: float
    state: _Memory
    legs: _Legs | None
    filter: _Filter | None

    @classmethod
    def across(
        cls, system: System, t_span: tuple[float, float], y: Array, settings: Settings, order: int
    ) -> AdaptiveSteps:
        """Return the controller for an error estimate of the given order, with its first step."""
        exponent = 1 / (order + 1)
        if settings.scales is not None:  # nothing checks the step that takes a field off zero
            first = min(1e-10 * (t_span[1] - t_span[0]), system.pace)
            first *= 1.0 if settings.shares is None else settings.shares.min()
            first = max(first, 1e-6 * t_span[0])  # after a step that was taken back
        else:
            first = first_step(system, t_span, y, settings, exponent)
        state = _Memory(dt_next=first, most_growth=_MOST_FACTOR, dt_before=0, error_before=0)
        legs = None
        if system.legs is not None:
            legs = _Legs(
                system.legs, len(system.legs) - 1, np.zeros(1, np.int64), np.asarray(system.window)
            )
        given = checked_controller(settings.extra.get("controller", PREDICTIVE))
        own = None if given is None else _Filter(exponent * given, _Errors(last=1, before=1))
        return cls(t_span[1], settings.max_step, exponent, state, legs, own)

    def propose(self, t: float, taken: float) -> tuple[float, float]:
        """Return the size of the next step and the time at its end; 0 if it is only round-off."""
        dt = np.minimum(self.state.dt_next, self.max_step)
        end = self.end if self.legs is None else np.minimum(self.legs.enter(t), self.end)
        # A hair of stretch spares a last step that is only the round-off of the others.
        t_new = where(t + dt * (1 + SLIVER) >= end, end, t + dt)
        t_new = where((dt < 2e-15 * abs(t)) | (dt < 1e-250), t, t_new)
        return t_new - t, t_new

    def accepts(self, error: float) -> Truth:
        """Judge a step by its error, in units of the tolerance."""
        return error <= 1

    def record(self, dt: float, error: float) -> None:
        """Size the next step from the last attempt."""
        state, accepted = self.state, self.accepts(error)
        error = where(error < math.inf, np.maximum(error, 1e-10), 1e100)
        is_whole: Truth = True
        if self.legs is not None:  # a step that a corner cut short says little of the next
            is_whole = (dt > 0.9 * np.minimum(state.dt_next, self.max_step)) | (error > 0.5)
        is_telling, factor = accepted & is_whole, _SAFETY * error**-self.exponent
        if self.filter is None:
            trend = dt / state.dt_before * (state.error_before / error) ** self.exponent
            factor = factor * where(accepted & (state.dt_before > 0) & (trend < 1), trend, 1.0)
        else:
            filtered = self.filter.factor(factor ** (-1 / self.exponent), is_telling)
            factor = where(accepted, filtered, factor)
        size = dt * np.minimum(np.maximum(factor, _LEAST_FACTOR), state.most_growth)
        size = where(is_whole, size, np.maximum(size, state.dt_next))
        state.dt_next, state.most_growth = size, where(accepted, _MOST_FACTOR, 1.0)

        @when(is_telling)
        def _() -> None:
            state.dt_before, state.error_before = dt, np.maximum(error, 1e-2)


def first_step(
    system: System, t_span: tuple[float, float], y: Array, settings: Settings, exponent: float
) -> float:
    """Estimate a step from the first two derivatives, with the span as the unit of time."""
    t, span = t_span[0], t_span[1] - t_span[0]
    weights = 1 / (settings.atol + settings.rtol * np.abs(y))

    def size(vector: Array) -> float:
        scaled = weights * vector
        return math.sqrt(scaled @ scaled / y.size)

    slope = constraints.slope(system, t, y)
    state, rate = size(y), span * size(slope)
    trial = min(0.01 * state / rate, 1) if state > 1e-5 and 1e-5 < rate < math.inf else 1e-6
    ahead = constraints.slope(system, t + trial * span, y + trial * span * slope)
    bend = span * size(ahead - slope) / trial
    fastest = max(rate, bend, 1e-15)
    guess = min(100 * trial, (0.01 / fastest) ** exponent) if fastest < math.inf else trial
    return max(min(guess * span, system.pace), 100 * math.ulp(t))
