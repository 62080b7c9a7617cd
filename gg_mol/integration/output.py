"""The times at which a run saves its state, and the states that it has saved."""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING

import numpy as np

from gg_mol import checks, limits
from gg_mol.checks import Array
from gg_mol.description.lowering.layout import Layout
from gg_mol.description.state_jumps import round_off
from gg_mol.errors import InputError
from gg_mol.integration.contract import StepFailure, Stepper
from gg_mol.integration.options import Options
from gg_mol.integration.stepping.batch import Range

if TYPE_CHECKING:
    from gg_mol.discretization.detector import SwitchDetector

DEFAULT_TIMES = 101
_USUAL_BYTES, _STEPS_OF_TIMES = 160 * 10**6, (1, 2, 5, 10, 20, 25, 50)  # of the saved states
_BRIEF = 0.05  # of the span: a stretch between breakpoints that the even times do not show
_TIMES_A_BREAKPOINT, _MOST_PARTS = 10, 50
_COINCIDENT = 1e-12  # of the time so far: round-off adds up in the times that conditions give


class Output:
    """The times to save, and the states saved so far. `probes` are saved only for the guards.

    A batch stops before a state that is outside the `allowed` range. It also stops before a step in
    which the `detector`, given `samples` of its states, finds anything.
    """

    detector: SwitchDetector | None = None
    samples = 2

    def __init__(self, times: Array, size: int, allowed: Range, probes: Array | None) -> None:
        self.wanted = None if probes is None else times
        times = times if probes is None else np.union1d(times, probes)
        self.times, self.saved, self.allowed = times, 0, allowed
        # Rows of (time - round-off, time, time + round-off) on the stepper's clock, and then of
        # infinities. A step that ends within such an interval gives its own state.
        self.schedule = np.full((len(times) + 1, 3), math.inf)
        self.states = np.empty((len(times) + 1, size))  # one spare, for a run that ends early

    def enter(self, span: tuple[float, float], origin: float) -> None:
        """Schedule the times up to the end of `span`, for a stepper that counts from `origin`."""
        stop = min(self.times.searchsorted(span[1], "right") + 1, len(self.times))
        rows = slice(self.saved, stop)
        times = self.times[rows] - origin
        margin = 8 * np.spacing(np.maximum(np.abs(times), abs(span[0] - origin)))
        earliest, wanted, latest = self.schedule[rows].T
        earliest[:], wanted[:], latest[:] = times - margin, times, times + margin

    def save_until(self, t: float, y: Array, stepper: Stepper | None) -> float:
        """Save all that is due by `t`, where the state is `y`. Return when the next is due."""
        while self.schedule[self.saved, 0] <= t:
            _, wanted, latest = self.schedule[self.saved].tolist()
            state = stepper.interpolate(wanted) if stepper and latest < t else y
            if not np.isfinite(state).all():
                raise StepFailure(f"the output at t = {self.times[self.saved]:g} is not finite")
            self.states[self.saved] = state
            self.saved += 1
        return float(self.schedule[self.saved, 0])

    def amend(self, t: float, y: Array) -> None:
        """Put the state after a jump in place of any that was saved at its time."""
        margin = round_off(t) + _COINCIDENT * (t - self.times[0])
        self.states[self.times.searchsorted(t - margin) : self.saved] = y

    def result(
        self, last: tuple[float, Array] | None, with_probes: bool = False
    ) -> tuple[Array, Array]:
        """Return the saved times and states, followed by `last` if that is later."""
        times, states = self.times[: self.saved], self.states
        if self.wanted is not None and not with_probes:
            rows = np.flatnonzero(np.isin(times, self.wanted))
            times, states = times[rows], states[np.append(rows, -1)]
        if last and (not len(times) or times[-1] + 8 * math.ulp(times[-1]) < last[0]):
            states[len(times)], times = last[1], np.append(times, last[0])
        return times, states[: len(times)]


def times_within(given: object, t_span: tuple[float, float], what: str) -> Array:
    """Return increasing times within `t_span`, forgiving round-off at its ends."""
    times = checks.increasing(np.atleast_1d(given) if np.isscalar(given) else given, what)
    start, end = t_span
    slack = 1e-12 * (end - start) + 4 * math.ulp(max(abs(start), abs(end)))
    if times[0] < start - slack or times[-1] > end + slack:
        outside = times[0] if times[0] < start - slack else times[-1]
        raise InputError(f"{what} has the time {outside:.15g}, outside t_span = {t_span}")
    return np.clip(times, start, end)


@functools.lru_cache(maxsize=16)
def _even_times(t_span: tuple[float, float]) -> Array:
    return np.linspace(*t_span, DEFAULT_TIMES)


def default_times(t_span: tuple[float, float], layout: Layout) -> Array:
    """Return evenly spaced times: 101 of them, or fewer on a large grid."""
    most = _USUAL_BYTES // (8 * layout.size) if layout.shape[1:] else DEFAULT_TIMES
    step = next((step for step in _STEPS_OF_TIMES if 100 // step < most), 100)
    return _even_times(t_span)[::step].copy()


def with_breakpoints(times: Array, breakpoints: Array, layout: Layout) -> Array:
    """Add to the default times, if those could miss what happens between some breakpoints.

    The breakpoints are saved, and the even times are subdivided, as far as the memory allows.
    """
    if not breakpoints.size:
        return times
    start, end = times[0], times[-1]
    margin = round_off(max(abs(start), abs(end)))
    is_inside = (breakpoints > start + margin) & (breakpoints < end - margin)
    inside = np.sort(breakpoints[is_inside])
    inside = inside[np.diff(inside, prepend=start) > margin]
    most = _USUAL_BYTES // (8 * layout.size) - len(inside)
    if np.diff([start, *inside, end]).min() >= _BRIEF * (end - start) or most < len(times):
        return times
    steps = len(times) - 1
    wanted = math.ceil(_TIMES_A_BREAKPOINT * len(inside) / steps)
    parts = min(wanted, _MOST_PARTS, most // len(times))
    even = np.linspace(start, end, parts * steps + 1)
    nearest = even[np.rint((inside - start) / (even[1] - start)).astype(int).clip(0, len(even) - 1)]
    return np.union1d(even, inside[np.abs(inside - nearest) > margin])


def output_times(options: Options, t_span: tuple[float, float], layout: Layout) -> Array:
    """Return the times to save, if the states at them fit in memory."""
    unknowns = layout.size
    if "t_eval" in options:
        times = times_within(options["t_eval"], t_span, "t_eval")
    else:
        times = default_times(t_span, layout)
    if (size := 8 * len(times) * unknowns) > limits.SAVED_BYTES:
        raise InputError(
            f"saving {len(times):,} times of {unknowns:,} unknowns would take {size / 1e9:,.1f} GB "
            f"of memory, over the limit of {limits.SAVED_BYTES / 1e9:g} GB. Give fewer in t_eval"
        )
    return times
