"""Times at which a function of the state crosses zero."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.errors import InputError
from gg_mol.integration.contract import Stepper


@dataclass(frozen=True)
class Event:
    """A zero crossing to record, or to stop at.

    Parameters
    ----------
    function : callable
        ``function(t, y)`` returns a number. Its sign is compared at the ends of each step, so two
        crossings within one step are missed, and a zero at the start is no crossing.
    terminal : bool
        Whether the run ends there.
    direction : {0, 1, -1}
        Count all crossings, only rising ones, or only falling ones.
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
        """Return the value of the function, checked."""
        value = np.squeeze(self.function(t, y.copy()))
        return checks.number(value, f"the value of an event at t = {t:g}")


class EventLog:
    """Finds the events in each step and keeps them."""

    def __init__(self, given: Any, t: float, y: Array) -> None:
        given = [] if given is None else given if isinstance(given, list | tuple) else [given]
        self.events = [_as_event(event) for event in given]
        self.t, self.values = t, [event(t, y) for event in self.events]
        self.times: list[list[float]] = [[] for _ in self.events]
        self.states: list[list[Array]] = [[] for _ in self.events]

    def scan(self, stepper: Stepper) -> tuple[float, Array] | None:
        """Record the events of the last step. Return the time and state of a terminal one."""
        values = [event(stepper.t, stepper.y) for event in self.events]
        crossings = []
        for index, (before, after) in enumerate(zip(self.values, values, strict=True)):
            direction = (before < 0 <= after) - (before > 0 >= after)
            if direction and self.events[index].direction in (0, direction):
                crossings.append((self._locate(self.events[index], stepper, before, after), index))
        self.t, self.values, stop = stepper.t, values, None
        for t, index in sorted(crossings):
            if stop and t > stop[0]:
                break
            y = stepper.y if t == stepper.t else stepper.interpolate(t)
            self.times[index].append(t)
            self.states[index].append(y)
            if self.events[index].terminal:
                stop = t, y
        return stop

    def _locate(self, event: Event, stepper: Stepper, before: float, after: float) -> float:
        from scipy.optimize import brentq

        ends = {self.t: before, stepper.t: after}  # an interpolant may round to the other sign

        def value(t: float) -> float:
            return ends[t] if t in ends else event(t, stepper.interpolate(t))

        return float(
            brentq(value, self.t, stepper.t, xtol=math.ulp(stepper.t - self.t), maxiter=500)
        )


def _as_event(event: Any) -> Event:
    if isinstance(event, Event):
        return event
    # SciPy's way: a function with attributes.
    return Event(event, getattr(event, "terminal", False), getattr(event, "direction", 0))
