"""Times at which a function of the state crosses zero."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.errors import InputError
from gg_mol.integration.contract import Stepper

_MOST_HALVINGS = 8  # of a step in which an event is not like a polynomial


@dataclass(frozen=True)
class Event:
    """A function of the state whose zeros `solve` records, or stops at.

    Parameters
    ----------
    function : callable
        ``function(t, y)`` returns a number. ``y`` holds all unknowns, cell by cell, like a row of
        `Solution.y`. Zeros between two steps are found too; one at the initial time does not count.
    terminal : bool
        Whether the run ends at the first zero.
    direction : {0, 1, -1}
        Count all zeros, only those where the function rises, or only those where it falls.
    """

    function: Callable[[float, Array], float]
    terminal: bool = False
    direction: int = 0

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"an event must be a callable, not {checks.quoted(self.function)}")
        if self.direction not in (-1, 0, 1) or self.terminal not in (False, True):
            raise InputError("an event's direction must be -1, 0 or 1, and terminal True or False")

    def __call__(self, t: float, y: Array) -> float:
        value = np.squeeze(self.function(t, seen := y.copy()))
        if seen.tobytes() != y.tobytes():
            raise InputError(
                "an event changed its argument y, but it can only watch the state. To change that, "
                "stop at a terminal event, and solve again from a new initial condition"
            )
        return checks.number(value, f"the value of an event at t = {t:g}")


EventLike = Event | Callable[[float, Array], float]


def events_in(given: object) -> list[Event]:
    listed = [] if given is None else given if isinstance(given, list | tuple) else [given]
    return [*map(_as_event, listed)]


class EventLog:
    """Finds and keeps the events. A polynomial of some `degree` follows each through a step."""

    def __init__(self, events: list[Event], t: float, y: Array, degree: int) -> None:
        self.events, self.start, self.degree = events, t, degree
        self.values = [event(t, y) for event in events]
        self.times: list[list[float]] = [[] for _ in events]
        self.states: list[list[Array]] = [[] for _ in events]

    def scan(
        self, stepper: Stepper, since: float, end: tuple[float, Array], origin: float
    ) -> tuple[float, Array] | None:
        """Record the events from `since` to `end`. Return the time and state of a terminal one.

        The times are on the stepper's clock, which counts from `origin`.
        """
        until, y = end
        state = functools.lru_cache(16)(lambda t: y if t == until else stepper.interpolate(t))
        crossings, stop = [], None
        for index, event in enumerate(self.events):
            curve = _EventFunction(lambda t, event=event: event(origin + t, state(t)), self.degree)
            curve.known[since] = self.values[index]  # an interpolant may round to the other sign
            for t, direction in curve.crossings(since, until):
                is_at_start = origin - self.start + t < 16 * math.ulp(self.start)
                if event.direction in (0, direction) and not is_at_start:
                    crossings.append((t, index))
            self.values[index] = curve(until)
        for t, index in sorted(crossings):
            if stop and t > stop[0]:
                break
            self.times[index].append(origin + t)
            self.states[index].append(state(t))
            if self.events[index].terminal:
                stop = t, self.states[index][-1]
        return stop


class _EventFunction:
    """An event as a function of time within one step. It remembers its values."""

    def __init__(self, function: Callable[..., float], degree: int) -> None:
        self.function, self.degree = function, degree
        self.known: dict[float, float] = {}

    def __call__(self, t: float) -> float:
        if t not in self.known:
            self.known[t] = self.function(t)
        return self.known[t]

    def crossings(self, start: float, end: float) -> list[tuple[float, int]]:
        """Return the time and the direction of each zero."""
        self._explore(start, end, _MOST_HALVINGS)
        found = []
        for (a, before), (b, after) in itertools.pairwise(sorted(self.known.items())):
            if direction := (before < 0 <= after) - (before > 0 >= after):
                found.append((self._just_past(a, b, direction), direction))
        return found

    def _explore(self, start: float, end: float, halvings: int) -> None:
        """Evaluate until a value on each side of every zero is known."""
        nodes, to_series = _chebyshev(self.degree)
        inner = (start + (end - start) * (nodes[1:-1] + 1) / 2).tolist()
        series = to_series @ [self(t) for t in (start, *inner, end)]
        variation = np.abs(series[1:]).sum()
        if abs(series[0]) >= 2 * variation:
            return
        if halvings and self.degree > 2 and np.abs(series[-2:]).sum() > 1e-3 * variation:
            self._explore(start, (start + end) / 2, halvings - 1)
            self._explore((start + end) / 2, end, halvings - 1)
            return
        slope = chebyshev.chebtrim(chebyshev.chebder(series), 1e-13 * variation)
        for turn in chebyshev.chebroots(slope):
            if not turn.imag and abs(turn) < 1:
                self(start + (end - start) * (float(turn.real) + 1) / 2)

    def _just_past(self, start: float, end: float, direction: int) -> float:
        """Return the zero, from its far side: a run that resumes there does not meet it again."""
        from scipy.optimize import brentq

        round_off = math.ulp(end - start)
        t = float(brentq(self, start, end, xtol=round_off, maxiter=500))
        while direction * self(t) < 0:
            round_off = max(round_off, math.ulp(t))
            t, round_off = min(t + round_off, end), 2 * round_off
        return t


@functools.cache
def _chebyshev(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return Chebyshev's points, and the matrix from values there to the series."""
    nodes = chebyshev.chebpts2(degree + 1)
    return nodes, np.linalg.inv(chebyshev.chebvander(nodes, degree))


def _as_event(event: Any) -> Event:
    """Accept SciPy's form too, a function with attributes."""
    if isinstance(event, Event):
        return event
    return Event(event, getattr(event, "terminal", False), getattr(event, "direction", 0))
