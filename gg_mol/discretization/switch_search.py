"""How a switch is located within a step, for one term at one place. `detector` visits the places.

A term switches where a comparison, `abs`, `min` or `max` in it changes its branch; the term's
`SwitchingFunctions` lists those. Each part of the term that is linear in the fields is fitted by a
polynomial in theta from 0 to 1, through samples of the step's interpolant. Interval arithmetic
encloses the branches over a part of the step, and `SwitchSearch._next_switch` bisects where one may
change. The search then tests for a jump or a pole at each switch, and for a narrow range between
each two.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import cast

import numpy as np

from gg_mol.compiler.flow import Variable, repeat
from gg_mol.compiler.memory import Row
from gg_mol.compiler.operands import Number, Truth, where
from gg_mol.compiler.values import across, current
from gg_mol.description.lowering.equations import may_jump
from gg_mol.description.lowering.switching import SwitchingFunctions, name_linear_parts
from gg_mol.description.lowering.symbols import (
    Quantity,
    Symbol,
    flux,
    fluxes_in,
    symbols_in,
    unknowns_in,
    value,
)
from gg_mol.discretization.fluxes import Numbers, expression
from gg_mol.expressions.intervals import Bounds, Enclosure
from gg_mol.expressions.trees import Tree, names_of
from gg_mol.systems.pde import MAX_JUMP_ERROR, Crossings, Margins

_SHORTEST, _MOST_INTERVALS = 1e-13, 3000
_PEAK = 0.02  # of a term's size: by so much a peak or a dip leaves the range of the two ends
_POLE = 8.0  # times a term's size, which it exceeds beside a pole
_SMOOTH = 25.0  # a smooth peak needs so many times fewer steps than a range between two jumps
_LONGEST_BLOCK = 8000  # that is optimized; some 20 sines, which take longer to compile than to run
_DERIVED = (Quantity.SERIES, Quantity.REDUCED)  # these have no atol

Bracket = tuple[Number, Number]  # two thetas with a switch between them
EndValues = tuple[Number, Number, Number]  # a term at the two ends of the step, and the larger size

# What is found is a list of the fields of `Crossings`. The last is a sum of squares until the end.
NOTHING, _JOINS = list(Crossings()), [*[np.fmin] * 7, np.add]


def merged_lanes(found: list[float]) -> list[float]:
    return [across(how, vector) for how, vector in zip(_JOINS, found, strict=True)]


def merged(some: list[float], others: list[float]) -> list[float]:
    """Merge what two places have found."""
    return [how(a, b) for how, a, b in zip(_JOINS, some, others, strict=True)]


def _any(conditions: Iterable[Truth]) -> Truth:
    return functools.reduce(operator.or_, conditions, np.False_)


def _largest(numbers: Iterable[Number]) -> Number:
    return functools.reduce(np.fmax, numbers, cast(Number, np.float64(0)))


def _flips(branch: Enclosure) -> Number:
    """Return by how much a branch differs between the two ends of an interval."""
    return np.abs(branch.ends[1] - branch.ends[0])


def _may_hide(group: list[Enclosure]) -> Truth:
    """Say whether an interval may hold more switches than the one that its ends show."""
    return sum(b.high - b.low for b in group) > np.minimum(sum(map(_flips, group)), 1.0)


class _StepPolynomial:
    """The polynomial through values that are evenly spaced from 0 to 1."""

    def __init__(self, values: Sequence[Number]) -> None:
        self.start, self.stop = values[0], values[-1]
        changes = [np.subtract(value, self.start) for value in values[1:]]
        powers = np.vander(np.linspace(0, 1, len(values))[1:], len(values), increasing=True)
        self.coefficients = [  # of theta, theta^2, ...
            sum(weight * change for weight, change in zip(row, changes, strict=True))
            for row in np.linalg.inv(powers[:, 1:]).tolist()
        ]
        self.movement = _largest(map(np.abs, changes))  # from its start
        # A bound on the second derivative.
        self.curvature = sum(k * (k + 1) * np.abs(c) for k, c in enumerate(self.coefficients))
        self.ignored: Number = 0  # so much of an overshoot beyond both ends is error, and is cut

    def _undamped(self, theta: Number) -> Number:
        change: Number = 0
        for coefficient in reversed(self.coefficients):
            change = (change + coefficient) * theta
        return np.where(theta < 1, self.start + change, self.stop)

    def _damped(self, value: Number) -> Number:
        if not self.coefficients[1:]:
            return value
        low, high = np.minimum(self.start, self.stop), np.maximum(self.start, self.stop)
        return np.clip(np.clip(value, low, high), value - self.ignored, value + self.ignored)

    def at(self, theta: Number) -> Number:
        return self._damped(self._undamped(theta))

    def on(self, first: Number, last: Number) -> Enclosure:
        """Enclose its values between two thetas."""
        a, b = self._undamped(first), self._undamped(last)
        sag = self.curvature * ((last - first) * (last - first) / 8)
        low, high = np.minimum(a, b) - sag, np.maximum(a, b) + sag
        return Enclosure(Row(map(self._damped, (a, b))), *map(self._damped, (low, high)))  # type: ignore[arg-type]


class SwitchSearch:
    """Searches one term within a step, given its numbers at evenly spaced times.

    It works in as many `lanes` as the fields have, or at one place if they are single numbers.
    """

    def __init__(self, watch: SwitchingFunctions, samples: list[Numbers], margins: Margins) -> None:
        # A flux takes two cells to work out, so the ranges that it passes go unseen.
        unseen: Numbers = {flux(field): np.float64(0) for field in fluxes_in([watch.term])}
        samples = [{**numbers, **unseen} for numbers in samples]
        if not (watch.switches or watch.transitions):  # every way across a pole meets it
            samples = [samples[0], samples[-1]]
        self.watch, self.stop, self.margins = watch, samples[-1], margins
        self.lanes = getattr(self.stop.get(value(0)), "width", 0)
        unknowns = unknowns_in([watch.term])
        self.unknowns = {s: _StepPolynomial([n[s] for n in samples]) for s in unknowns}
        derived = (s for s in sorted(symbols_in([watch.term])) if s.quantity in _DERIVED)
        self.derived = [_StepPolynomial([n[s] for n in samples]) for s in derived]

        # The switches, the artificial ones that bound each `Transition`, and last the poles.
        # They are rewritten in the names of the `polynomials`.
        parts: dict[Tree, str] = {}
        groups = (watch.switches, *(turn.group for turn in watch.transitions), watch.poles)
        self.groups = [[name_linear_parts(branch, parts) for branch in group] for group in groups]
        self.arguments = [name_linear_parts(turn.argument, parts) for turn in watch.transitions]
        self.term = name_linear_parts(watch.term, parts)
        self.polynomials = {
            name: _StepPolynomial([expression(p, n) for n in samples]) for p, name in parts.items()
        }
        self.distance = self._in_tolerances(0.5)  # how far the unknowns move in the step
        # Within a short step, all that the interpolant does may be error.
        share = margins.overshoot * np.where(self.distance > MAX_JUMP_ERROR, 1 / self.distance, 1.0)
        for polynomial in self.polynomials.values():
            polynomial.ignored = share * polynomial.movement

    def run(self, number: int) -> list[float]:
        """Return the fields of `Crossings`; an undefined term is reported by its `number`."""
        current().longest = _LONGEST_BLOCK
        found = Crossings(*self._all_switches()) if any(self.groups) else Crossings()
        is_undefined = self._has_negative_radicand() | (found.pole < math.inf)
        return list(found._replace(undefined=where(is_undefined, float(number), math.inf)))

    def _has_negative_radicand(self) -> Truth:
        _, _, slack, share, peaks, *_ = self.margins
        box: dict[Tree, Enclosure] = {}
        for symbol in self.unknowns:
            y, error = self.stop[symbol], slack[symbol.number] + share * peaks[symbol.number]
            box[symbol] = Enclosure(y, y - error, y + error)  # type: ignore[arg-type]
        return _any(Bounds(box, self.stop).of(tree).high < 0 for tree in self.watch.radicands)

    def _movement(self, floor: Callable[[Symbol], Number], share: float, theta: Number) -> Number:
        """Return how far the unknowns move, in units of a floor plus a share of their size."""
        floors = [*map(floor, self.unknowns), *[0] * len(self.derived)]
        pairs = zip([*self.unknowns.values(), *self.derived], floors, strict=True)
        return _largest(p.movement / (least + share * np.abs(p.at(theta))) for p, least in pairs)

    def _in_tolerances(self, theta: Number) -> Number:
        return self._movement(lambda s: self.margins.atol[s.number], self.margins.rtol, theta)

    def _in_scales(self) -> Number:
        return self._movement(lambda s: self.margins.peaks[s.number], 1.0, self._unhoisted(0.5))

    def _bounds(self, first: Number, last: Number) -> Bounds:
        return Bounds({name: p.on(first, last) for name, p in self.polynomials.items()}, self.stop)

    def _enclosed(self, bounds: Bounds) -> list[list[Enclosure]]:
        return [list(map(bounds.of, group)) for group in self.groups]

    def _value(self, tree: Tree, theta: Number) -> Number:
        used = names_of(tree)
        parts = {name: p.at(theta) for name, p in self.polynomials.items() if name in used}
        return expression(tree, {**self.stop, **parts})

    def _variable(self, initial: Number) -> Variable[Number]:
        return Variable(initial, self.lanes)

    def _in_any_lane(self, flag: Number) -> Truth:
        return (across(np.maximum, flag) if self.lanes else flag) > 0

    def _next_switch(
        self, start: Number, resolution: Number, active: list[Truth], budget: Variable[Number]
    ) -> Bracket:
        """Bracket the first theta after `start` at which a branch changes; NaN if there is none.

        Only the `active` groups count, and `budget` holds how many intervals may still be tried.
        """
        left, right = self._variable(start), self._variable(math.nan)
        interval = self._variable(np.where(budget.value > 0, 1.0, 0.0))
        for _ in repeat(lambda: self._in_any_lane(interval.value)):
            a, b = left.value, np.minimum(left.value + interval.value, 1.0)
            groups = [*zip(self._enclosed(self._bounds(a, b)), active, strict=True)]
            flips = _any((sum(map(_flips, group)) > 0) & on for group, on in groups)
            may_hide = _any(_may_hide(group) & on for group, on in groups)
            # An interval that is too long is halved; after one with no switch, the next is doubled.
            is_long = (may_hide | (flips & (b - a > resolution))) & (b - a > _SHORTEST)
            goes_on = (interval.value > 0) & (budget.value > 0)
            is_found = goes_on & flips & np.logical_not(is_long)
            goes_on = goes_on & (is_long | (np.logical_not(flips) & (b < 1)))
            right.value = np.where(is_found, b, right.value)
            left.value = np.where(goes_on & np.logical_not(is_long), b, a)
            interval.value = np.where(goes_on, (b - a) * np.where(is_long, 0.5, 2.0), 0.0)
            budget.value = budget.value - np.where(goes_on, 1.0, 0.0)
        return left.value, right.value

    def _all_switches(self) -> list[float]:
        """Go from switch to switch, and test each one and the interval before it."""
        whole, margins = self._bounds(0.0, 1.0), self.margins
        moves = self.distance > np.minimum(margins.overshoot, 1.0)
        # A function whose argument changes by less than 1 is resolved by the step itself.
        are_steep = [np.logical_not(e.high - e.low <= 1) for e in map(whole.of, self.arguments)]
        active = [moves, *(moves & is_steep for is_steep in are_steep), self.distance > 0]
        groups = self._enclosed(whole)
        is_suspect = _any(_may_hide(group) & on for group, on in zip(groups, active, strict=True))
        is_suspect |= _any(_flips(b) > 0 for b in groups[0]) & moves & may_jump(self.watch.term)
        is_suspect |= _any(_flips(b) > 0 for b in groups[-1])

        budget = self._variable(np.where(is_suspect, _MOST_INTERVALS, 0.0))
        previous, found = Variable[Bracket]((0.0, 0.0), self.lanes), Variable(NOTHING, self.lanes)
        for _ in repeat(lambda: self._in_any_lane(budget.value)):
            resolution = np.fmax(margins.resolution / self._in_scales(), _SHORTEST)
            a, b = self._next_switch(previous.value[1], resolution, active, budget)
            ends = self._end_values()
            around = np.maximum(a - resolution, 0), np.minimum(b + resolution, 1)
            between = self._between_switches(previous.value, (a, b), groups, active, ends)
            seen = merged(list(self._at_switch(*around, ends)), list(between))
            found.value = [
                where(b <= 1, how(old, new), old)
                for how, old, new in zip([*_JOINS[:-1], np.fmax], found.value, seen, strict=True)
            ]
            previous.value, budget.value = (a, b), np.where(b < 1, budget.value - 1, 0.0)
        return found.value

    def _unhoisted(self, theta: float) -> Number:
        """Return a theta as a new variable, so that no work on it is hoisted out of the search."""
        return self._variable(theta).value

    def _end_values(self) -> EndValues:
        first, last = (self._value(self.term, self._unhoisted(theta)) for theta in (0.0, 1.0))
        return first, last, np.maximum(np.abs(first), np.abs(last))

    def _at_switch(self, a: Number, b: Number, ends: EndValues) -> Crossings:
        """Say whether the term jumps or is unbounded between two thetas that are close."""
        first, last, size = ends
        before, after, found = self._value(self.term, a), self._value(self.term, b), {}
        if may_jump(self.watch.term):
            change = np.abs(after - before)
            is_jump = change > 0.5 * np.abs(last - first)  # or else it is only a slope
            error = np.where(is_jump, np.fmin(change / size, 1.0) * self._in_tolerances(b), 0.0)
            found = {"jump": np.where(is_jump, a, math.inf), "jump_error": error * error}
        if self.watch.poles:
            flips = _any(
                abs(1.0 * self._value(p, a) - self._value(p, b)) > 0 for p in self.groups[-1]
            )
            is_pole = flips & (np.maximum(np.abs(before), np.abs(after)) > _POLE * size)
            found["pole"] = np.where(is_pole, a, math.inf)
            found["clearance"] = np.where(is_pole, b * self._in_scales(), math.inf)
        return Crossings(**found)  # type: ignore[arg-type]

    def _between_switches(
        self,
        entry: Bracket,
        exit: Bracket,
        whole: list[list[Enclosure]],
        active: list[Truth],
        ends: EndValues,
    ) -> Crossings:
        """Say whether the interval between two switches is a range that neither end is in."""
        a, middle, b = entry[0], (entry[1] + exit[0]) / 2, exit[1]
        weight = cast(Number, math.inf)
        for index in reversed(range(len(self.groups) - 1)):
            pairs = [*zip(self.groups[index], whole[index], strict=True)]
            unlike_start, unlike_stop = (
                _any(abs(1.0 * self._value(tree, middle) - e.ends[k]) > 0 for tree, e in pairs)
                for k in (0, 1)
            )
            is_range = unlike_start & unlike_stop & active[index]
            weight = np.where(is_range, _SMOOTH if index else 1.0, weight)
        first, last, size = ends
        here, length = self._value(self.term, middle), self._in_tolerances(middle)
        beyond = np.maximum(here - np.maximum(first, last), np.minimum(first, last) - here)
        width = np.where((weight < math.inf) & (beyond > _PEAK * size), b - a, math.inf)
        parts = self.polynomials.values()  # where they only graze a range, its width does not show
        turns_back = _any((p.at(middle) - p.at(a)) * (p.at(b) - p.at(middle)) < 0 for p in parts)
        return Crossings(
            np.where(weight < math.inf, middle, math.inf),  # type: ignore[arg-type]
            np.where((length > 1) & np.logical_not(turns_back), width * length, math.inf),  # type: ignore[arg-type]
            width * weight,  # type: ignore[arg-type]
        )
