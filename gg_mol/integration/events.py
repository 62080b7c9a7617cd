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
from gg_mol.description.state_jumps import tree_of
from gg_mol.errors import InputError, located
from gg_mol.expressions.parser import condition_in, parse
from gg_mol.expressions.trees import COMPARISONS, Node, Tree, difference, node_of
from gg_mol.integration.contract import Stepper
from gg_mol.results.state_functions import StateFunction
from gg_mol.systems.system import System

Function = Callable[[float, Array], float]

_TINY = 1e-300
_MOST_HALVINGS = 8  # of a step in which an event is not like a polynomial


@dataclass(frozen=True)
class Event:
    """A function of the state whose zeros `solve` records, or stops at.

    Parameters
    ----------
    function : str or callable
        An expression in t, lumped unknowns, integrals and boundary values, such as
        ``"integral(u) - 1"``; or a condition in them, which counts when it turns true. Or else
        ``function(t, y)``, where ``y`` holds all unknowns, like a row of `Solution.y`. Zeros
        between two steps are found too; one at the initial time does not count.
    terminal : bool
        Whether the run ends at the first zero.
    direction : {0, 1, -1}
        Count all zeros, only those where the function rises, or only those where it falls.
    """

    function: str | Function
    terminal: bool = False
    direction: int = 0

    def __post_init__(self) -> None:
        if not (callable(self.function) or isinstance(self.function, str)):
            shown = checks.quoted(self.function)
            raise InputError(f"an event must be a callable or an expression, not {shown}")
        if self.direction not in (-1, 0, 1) or self.terminal not in (False, True):
            raise InputError("an event's direction must be -1, 0 or 1, and terminal True or False")

    def __call__(self, t: float, y: Array) -> float:
        if isinstance(self.function, str):
            raise InputError("an event that is an expression has a value only within solve")
        value = np.squeeze(self.function(t, seen := y.copy()))
        if seen.tobytes() != y.tobytes():
            raise InputError(
                "an event changed its argument y, but it can only watch the state. To change that, "
                "give the Problem a Jump"
            )
        return checks.number(value, f"the value of an event at t = {t:g}")


EventLike = Event | Function | str


def events_in(given: object) -> list[Event]:
    listed = [] if given is None else given if isinstance(given, list | tuple) else [given]
    return [*map(_as_event, listed)]


def bound_to(event: Event, system: System) -> Event:
    """Return an event with a callable in place of any expression."""
    if not isinstance(text := event.function, str):
        return event
    with located("events"):
        direction = event.direction or int(bool(condition_in(parse(text))))
        return Event(function_of(text, system), event.terminal, direction)


def function_of(text: str, system: System) -> Function:
    """Return an expression as a function. That of a condition is positive if true, and never 0."""
    if not (pde := system.pde):
        raise InputError("an expression needs a Problem. For a System, give a function of (t, y)")
    tree = tree_of(text, pde.problem.model, pde.lowered, is_number=True)
    condition = condition_in(tree)
    function = StateFunction(pde.lowered, pde.problem, _margin(condition) if condition else tree)
    what = checks.quoted(text)
    return lambda t, y: checks.number(float(function.at(t, y)), f"{what} at t = {t:g}")


def _margin(condition: Tree) -> Tree:
    """Return by how much a condition holds. Unlike its truth, that can be followed in a step."""
    assert isinstance(condition, Node)
    if (operation := condition.operation) not in COMPARISONS:
        parts = [*map(_margin, condition.operands)] or [1.0]
        return node_of({"or": "max", "not": "negative"}.get(operation, "min"), *parts)
    gap = difference(*condition.operands[:: 1 if ">" in operation else -1])
    return node_of("sum", gap, _TINY if "=" in operation else -_TINY)


def states_in_step(stepper: Stepper, end: tuple[float, Array]) -> Callable[[float], Array]:
    return functools.lru_cache(16)(lambda t: end[1] if t == end[0] else stepper.interpolate(t))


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
        until, state = end[0], states_in_step(stepper, end)
        crossings, stop = [], None
        for index, event in enumerate(self.events):
            curve = EventFunction(event, state, origin, self.degree)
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

    def note_jump(self, t: float, y: Array) -> bool:
        """Record the events that a jump to `y` has passed. Return whether one is terminal."""
        is_over = False
        for index, event in enumerate(self.events):
            before, self.values[index] = self.values[index], event(t, y)
            direction = _direction(before, self.values[index])
            if direction and event.direction in (0, direction) and t > self.start:
                self.times[index].append(t)
                self.states[index].append(y)
                is_over |= event.terminal
        return is_over


def _direction(before: float, after: float) -> int:
    return (before < 0 <= after) - (before > 0 >= after)


class EventFunction:
    """An event as a function of time within one step. It remembers its values."""

    def __init__(
        self, function: Function, state: Callable[[float], Array], origin: float, degree: int
    ) -> None:
        self.function, self.state, self.origin, self.degree = function, state, origin, degree
        self.known: dict[float, float] = {}

    def __call__(self, t: float) -> float:
        if t not in self.known:
            self.known[t] = self.function(self.origin + t, self.state(t))
        return self.known[t]

    def crossings(self, start: float, end: float) -> list[tuple[float, int]]:
        """Return the time and the direction of each zero."""
        self._explore(start, end, _MOST_HALVINGS)
        found = []
        for (a, before), (b, after) in itertools.pairwise(sorted(self.known.items())):
            if direction := _direction(before, after):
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
    """Accept SciPy's form too, a function with attributes; and a table of a case file."""
    if isinstance(event, dict):
        keys = checks.mapping(event, "an event", ("function", "terminal", "direction"))
        return Event(keys.pop("function", None), **keys)
    if isinstance(event, Event):
        return event
    return Event(event, getattr(event, "terminal", False), getattr(event, "direction", 0))
