"""How a step is accepted, and how the next one is sized.

`try_step` is the whole rule, for Python (`steppers`) and for compiled code (`batch`) alike. A
controller proposes a step. The method attempts it, and measures its error estimate by
`Tolerance.norm`. `AdaptiveSteps` accepts it if that is at most 1, and `FixedSteps` always does.
Afterwards `integration.monitor` may still have an accepted step taken again.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array, Indices
from gg_mol.compiler.flow import repeat, when
from gg_mol.compiler.kernels import Kernel, Registers
from gg_mol.compiler.operands import Number, Truth, where
from gg_mol.description.lowering.layout import Layout
from gg_mol.errors import InputError
from gg_mol.expressions.text import constant
from gg_mol.integration.contract import Settings, StepperTask
from gg_mol.integration.options import TIGHTEST_RTOL
from gg_mol.linear.solver import TO_ROUND_OFF, Accuracy
from gg_mol.systems import constraints
from gg_mol.systems.operators import Backend, Space, State

SLIVER = 1e-9  # of a step: a remainder so short is only the round-off of the times
_PREDICTIVE = "predictive"
_SAFETY, _MIN_FACTOR, _MAX_FACTOR = 0.9, 0.2, 6.0
_LINEAR_SHARE = 0.01  # of rtol, that a linear solve may use up


def try_step(
    control: AdaptiveSteps | FixedSteps,
    t: float,
    steps: float,
    attempt: Callable[[float, float], float],
    on_accept: Callable[[float, float], None] | None = None,
) -> tuple[float, float, Truth]:
    """Attempt one step from `t`, after `steps` earlier ones. Return (dt, t_new, whether accepted).

    ``attempt(dt, t_new)`` returns the error in units of the tolerance: inf or NaN if the method
    failed. ``on_accept(dt, t_new)`` runs before the controller learns of the step, so a batch can
    still abandon the step there and leave no trace.
    """
    dt, t_new = control.propose(t, steps)
    error = attempt(dt, t_new)
    is_accepted = control.accepts(error)
    if on_accept is not None:
        when(is_accepted)(lambda: on_accept(dt, t_new))
    control.record(dt, error)
    return dt, t_new, is_accepted


class Tolerance(NamedTuple):
    """The tolerances of a run.

    In the trial run that finds the fields' scales, errors count against a share of each field's
    scale, and not at all while that is zero.
    """

    space: Space
    rtol: float
    atol: State
    linear: Accuracy  # of the linear solves
    scales: Array
    shares: Array
    is_trial: int

    @classmethod
    def of(cls, backend: Backend, settings: Settings) -> Tolerance:
        space, is_trial = backend.space, settings.scales is not None
        scales = np.zeros(space.fields) if settings.scales is None else settings.scales
        atol = backend.state(settings.atol)
        linear = Accuracy(relative := linear_tolerance(settings))
        if settings.linear_rtol:
            linear = Accuracy(relative, _LINEAR_SHARE * settings.linear_rtol, atol, relative)
        elif not settings.dt:
            linear = Accuracy(relative, settings.rtol, atol, relative if is_trial else TO_ROUND_OFF)
        shares = np.ones(space.fields) if settings.shares is None else settings.shares
        return cls(space, settings.rtol, atol, linear, scales, shares, int(is_trial))

    def allowed(self, row: int, y: State, y_new: State) -> Number:
        scales = self.space.repeated(self.scales)[row] * self.space.repeated(self.shares)[row]
        least = np.where(self.is_trial > 0, np.where(scales > 0, scales, math.inf), 0.0)
        return self.atol[row] + self.rtol * (np.maximum(np.abs(y_new[row]), np.abs(y[row])) + least)

    @Kernel
    def norm(self, error: State, y: State, y_new: State) -> float:
        """Return the root mean square of `error` in units of the tolerance; NaN if `y_new` is."""
        total = self.space.total(lambda row: np.square(error[row] / self.allowed(row, y, y_new)))
        return np.sqrt(total / self.space.size)


def linear_tolerance(settings: Settings) -> float:
    """Return the rtol of linear solves. With fixed steps, not even an order study may see it."""
    rtol = 0.0 if settings.dt else settings.linear_rtol or settings.rtol
    return max(_LINEAR_SHARE * rtol, TO_ROUND_OFF)


def lumped_shares(layout: Layout, rtol: float) -> Array:
    """Return the share of the tolerances that each unknown gets in a plain root mean square.

    A lumped unknown then weighs as much as a whole field, as in `Tolerance.norm`.
    """
    shares = np.ones(layout.size)
    shares[layout.in_cells :] = min(max(layout.cells**-0.5, TIGHTEST_RTOL / rtol), 1)
    return shares


class FixedSteps(NamedTuple):
    """A `total` of steps of exactly `dt`. Only the last is shortened."""

    start: float
    end: float
    dt: float
    total: int

    @classmethod
    def across(cls, t_span: tuple[float, float], dt: float) -> FixedSteps:
        start, end = t_span
        length = end - start - 8 * math.ulp(max(abs(start), abs(end)))  # round-off makes no step
        return cls(start, end, dt, min(max(1, math.ceil(length / dt - SLIVER)), 2**62))

    def propose(self, t: float, steps: float) -> tuple[float, float]:
        is_last, rest = steps + 1 == self.total, self.end - t
        t_new = self.start + (steps + 1) * self.dt  # a running sum would drift
        return where(is_last & (rest < self.dt), rest, self.dt), where(is_last, self.end, t_new)

    def accepts(self, error: float) -> Truth:
        return True

    def record(self, dt: float, error: float) -> None:
        """Do nothing, since the error has no bearing on the next step."""


class _ControllerState(Registers):
    dt_next: float
    max_growth: float
    dt_before: float  # of the last accepted step
    error_before: float
    filtered_last: float  # the last two errors that Soderlind's filter took, over their target
    filtered_before: float


class _DataIntervals(NamedTuple):
    """The intervals between the corners of a system's data."""

    rows: Array  # of (end, window)
    last: int
    present: Indices
    window: Array  # the system's own, which limits the times at which it is evaluated

    def enter(self, t: float) -> float:
        """Move the window to the interval that follows `t`, and return that interval's end."""
        present = self.present
        for _ in repeat(lambda: (self.rows[present[0], 0] <= t) & (present[0] < self.last)):
            present[0] += 1
        self.window[0], self.window[1] = self.rows[present[0], 1], self.rows[present[0], 2]
        return self.rows[present[0], 0]


class AdaptiveSteps(NamedTuple):
    """Gustafsson's predictive controller, which suits stiff problems; or Soderlind's filter.

    The filter divides a step by the last three errors, raised to its `filter_powers`. No step
    crosses the end of one of the `intervals`.
    """

    end: float
    max_step: float
    exponent: float
    state: _ControllerState
    intervals: _DataIntervals | None
    filter_powers: Array | None

    @classmethod
    def across(cls, task: StepperTask, order: int) -> AdaptiveSteps:
        """Return the controller for an error estimate of the given order, with its first step."""
        (system, t_span, _, settings), exponent = task, 1 / (order + 1)
        if settings.scales is not None:  # nothing checks the step that takes a field off zero
            first = min(1e-10 * (t_span[1] - t_span[0]), system.max_first_step)
            first *= 1.0 if settings.shares is None else settings.shares.min()
            first = max(first, 1e-6 * t_span[0])  # after a step that was taken back
        else:
            first = first_step(task, exponent)
        state = _ControllerState(
            dt_next=first,
            max_growth=_MAX_FACTOR,
            dt_before=0,
            error_before=0,
            filtered_last=1,
            filtered_before=1,
        )
        intervals = None
        if (rows := system.subintervals) is not None:
            window = np.asarray(system.context.window)
            intervals = _DataIntervals(rows, len(rows) - 1, np.zeros(1, np.int64), window)
        given = checked_controller(settings.extra.get("controller", _PREDICTIVE))
        powers = None if given is None else exponent * given
        return cls(t_span[1], settings.max_step, exponent, state, intervals, powers)

    def propose(self, t: float, steps: float) -> tuple[float, float]:
        """Return the size of the next step and the time at its end; 0 if it is only round-off."""
        dt = np.minimum(self.state.dt_next, self.max_step)
        end = self.end if self.intervals is None else np.minimum(self.intervals.enter(t), self.end)
        # A slight stretch avoids a last step that is only the round-off of the others.
        t_new = where(t + dt * (1 + SLIVER) >= end, end, t + dt)
        t_new = where((dt < 2e-15 * abs(t)) | (dt < 1e-250), t, t_new)
        return t_new - t, t_new

    def accepts(self, error: float) -> Truth:
        return error <= 1

    def record(self, dt: float, error: float) -> None:
        state, accepted = self.state, self.accepts(error)
        error = where(error < math.inf, np.maximum(error, 1e-10), 1e100)
        is_full_size: Truth = True
        if self.intervals is not None:  # a step that a corner cut short says little of the next
            is_full_size = (dt > 0.9 * np.minimum(state.dt_next, self.max_step)) | (error > 0.5)
        is_informative, factor = accepted & is_full_size, _SAFETY * error**-self.exponent
        if (powers := self.filter_powers) is None:
            trend = dt / state.dt_before * (state.error_before / error) ** self.exponent
            factor = factor * where(accepted & (state.dt_before > 0) & (trend < 1), trend, 1.0)
        else:
            errors = factor ** (-1 / self.exponent), state.filtered_last, state.filtered_before
            filtered = errors[0] ** -powers[0] * errors[1] ** -powers[1] * errors[2] ** -powers[2]
            factor = where(accepted, filtered, factor)
        size = dt * np.minimum(np.maximum(factor, _MIN_FACTOR), state.max_growth)
        size = where(is_full_size, size, np.maximum(size, state.dt_next))
        state.dt_next, state.max_growth = size, where(accepted, _MAX_FACTOR, 1.0)

        @when(is_informative)
        def _() -> None:
            state.dt_before, state.error_before = dt, np.maximum(error, 1e-2)
            if powers is not None:
                state.filtered_last, state.filtered_before = np.maximum(errors[0], 1e-4), errors[1]


def checked_controller(given: object) -> Array | None:
    """Return the three exponents of the option `controller`; None for the default one."""
    if isinstance(given, str) and checks.folded(given) == _PREDICTIVE:
        return None
    items = checks.listed(given, "controller")
    if isinstance(given, str):  # as from a command line
        items = given.strip("()[], ").split(",")
    items = [constant(item) if isinstance(item, str) else item for item in items]
    if len(items) > 3 or None in items:
        raise InputError(
            f"controller must be {_PREDICTIVE!r} or up to three exponents, such as (0.6, -0.2, 0), "
            f"not {checks.quoted(given)}"
        )
    exponents = np.pad(checks.vector(items, "controller"), (0, 3 - len(items)))
    if (root := np.abs(np.roots([1, exponents[0] - 1, *exponents[1:]])).max()) > 1 - 1e-9:
        raise InputError(
            f"the controller {checks.quoted(given)} is unstable, so its steps would never settle: "
            f"q^3 + (b1 - 1) q^2 + b2 q + b3 has a root of size {root:.3g}"
        )
    return exponents


def first_step(task: StepperTask, exponent: float) -> float:
    """Estimate a step from the first two derivatives, with the span as the unit of time."""
    system, (t, end), y, settings = task
    span = end - t
    weights = 1 / (settings.atol + settings.rtol * np.abs(y))

    def size(vector: Array) -> float:
        scaled = weights * vector
        return math.sqrt(scaled @ scaled / y.size)

    slope = constraints.slope(system, t, y)
    state, rate = size(y), span * size(slope)
    trial = min(0.01 * state / rate, 1) if state > 1e-5 and 1e-5 < rate < math.inf else 1e-6
    ahead = constraints.slope(system, t + trial * span, y + trial * span * slope)
    curvature = span * size(ahead - slope) / trial
    fastest = max(rate, curvature, 1e-15)
    guess = min(100 * trial, (0.01 / fastest) ** exponent) if fastest < math.inf else trial
    return max(min(guess * span, system.max_first_step), 100 * math.ulp(t))
