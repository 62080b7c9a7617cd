"""Looking along a step, at one place, for what `lowering.watches` says to watch.

Interval arithmetic shows whether the straight line between two states can hide anything. If so,
the line is walked in pieces that shrink until each holds at most one flip of a branch.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Iterable
from enum import Enum, auto
from typing import NamedTuple, cast

import numpy as np

from gg_mol.checks import Array
from gg_mol.compiler.flow import Variable, repeat
from gg_mol.compiler.kernels import Kernel
from gg_mol.compiler.memory import Row
from gg_mol.compiler.operands import Number, Truth, where
from gg_mol.compiler.values import across
from gg_mol.description.lowering.equations import Equations
from gg_mol.description.lowering.symbols import flux, fluxes_in, unknowns_in
from gg_mol.description.lowering.watches import Watch, lacks_tolerance, linear_parts, watch_of
from gg_mol.discretization.fluxes import Numbers, expression
from gg_mol.expressions.intervals import Bounds, Enclosure
from gg_mol.expressions.parser import SIDES
from gg_mol.expressions.trees import Tree, names_of
from gg_mol.linear.segments import Segments
from gg_mol.linear.strips import Strips
from gg_mol.systems.operators import Space, States
from gg_mol.systems.pde import Lookout, Margins, Sighting

_SHORTEST, _MOST_PIECES = 1e-13, 3000
_PEAK = 0.02  # of a term's size: by so much a peak or a dip leaves the range of the two ends
_SMOOTH = 25.0  # a smooth peak needs so many times fewer steps than a range between two jumps


NOTHING, _JOINS = [*[math.inf] * 5, 0.0], [*[np.minimum] * 5, np.add]  # as in a Sighting


class Place(Enum):
    """Where a term is taken."""

    CELLS = auto()
    FACES = auto()
    FIRST_END = auto()
    LAST_END = auto()
    LUMPED = auto()


class Watched(NamedTuple):
    """A term: `what` it is, of which `field`, and its `place` along an `axis`."""

    what: str
    field: int
    place: Place
    axis: int
    watch: Watch


@functools.lru_cache(maxsize=256)
def watches_of(equations: Equations) -> list[Watched]:
    """Return the terms that need watching. A storage is conserved whatever a step passes over."""
    terms = [
        (what, field, Place.CELLS, 0, term)
        for what in ("reaction", "capacity", "storage")
        for field, term in enumerate(getattr(equations, what))
    ]
    for what, part in (("rate", "reaction"), ("capacity", "capacity")) if equations.lumped else ():
        own = enumerate(getattr(equations.lumped, part), equations.fields)
        terms += [(what, index, Place.LUMPED, 0, term) for index, term in own]
    for one in equations.transports:
        field, axis = one.field, one.axis
        place = Place.FACES if one.has_sloped_diffusivity else Place.CELLS
        terms.append(
            ("diffusivity", field, place, axis * one.has_sloped_diffusivity, one.diffusivity)
        )
        terms += [(w, field, Place.FACES, axis, getattr(one, w)) for w in ("velocity", "flux")]
        for side, place, end in zip(
            SIDES[axis], (Place.FIRST_END, Place.LAST_END), one.ends, strict=True
        ):
            what = f"{side} boundary condition"
            terms += [(what, field, place, axis, term) for term in (end.trees if end else ())]
    found = []
    for what, field, place, axis, term in dict.fromkeys(terms):
        if (watch := watch_of(term)) and what == "storage":
            watch = watch._replace(switches=(), turns=(), may_jump=False)
        if watch and any(watch[1:]):
            found.append(Watched(what, field, place, axis, watch))
    return found


@Kernel
def along_arrays(
    lookout: Lookout, space: Space, room: States, t: float, y: Array, t_new: float, y_new: Array
) -> Sighting:
    """Look between two ordinary arrays."""
    space.pack(y, room[0])
    space.pack(y_new, room[1])
    return lookout.along(t, room[0], t_new, room[1])


def of_all_lanes(found: list[float]) -> list[float]:
    """Join what the lanes of a vector have found."""
    return [across(how, vector) for how, vector in zip(_JOINS, found, strict=True)]


def joined(some: list[float], others: list[float]) -> list[float]:
    """Join what two places have found."""
    return [how(a, b) for how, a, b in zip(_JOINS, some, others, strict=True)]


def _any(conditions: Iterable[Truth]) -> Truth:
    return functools.reduce(operator.or_, conditions, np.False_)


def _between(start: Number, stop: Number, part: Number) -> Number:
    return start + part * np.subtract(stop, start)


def _flips(branch: Enclosure) -> Number:
    return np.abs(branch.ends[1] - branch.ends[0])


def _may_hide(group: list[Enclosure]) -> Truth:
    return sum(b.high - b.low for b in group) > np.minimum(sum(map(_flips, group)), 1.0)


class Walk:
    """One term from `start` to `stop`, in the lanes of `segments` or else at one place."""

    def __init__(
        self,
        watch: Watch,
        start: Numbers,
        stop: Numbers,
        margins: Margins,
        segments: Segments | Strips | None,
    ) -> None:
        # A flux takes two cells to work out, so the ranges that it passes go unseen.
        unseen: Numbers = {flux(field): np.float64(0) for field in fluxes_in([watch.term])}
        start, stop = {**start, **unseen}, {**stop, **unseen}
        self.watch, self.start, self.stop, self.margins = watch, start, stop, margins
        self.segments, self.unknowns = segments, unknowns_in([watch.term])
        self.groups = (*watch.switches, *watch.turns)
        parts = (p for group in self.groups for branch in group for p in linear_parts(branch))
        self.lines = {p: (expression(p, start), expression(p, stop)) for p in dict.fromkeys(parts)}

    def sighting(self, number: int) -> list[float]:
        """Return the fields of a `Sighting`, given the term's number. The leap is squared."""
        found = cast(list[float], self._walked()) if self.groups else NOTHING[1:]
        return [*found[:-1], where(self._is_unreal(), float(number), math.inf), found[-1]]

    def _is_unreal(self) -> Truth:
        _, _, slack, share, peaks = self.margins
        box: dict[Tree, Enclosure] = {}
        for symbol in self.unknowns:
            y, doubt = self.stop[symbol], slack[symbol.number] + share * peaks[symbol.number]
            box[symbol] = Enclosure(y, y - doubt, y + doubt)  # type: ignore[arg-type]
        return _any(Bounds(box, self.stop).of(tree).high < 0 for tree in self.watch.radicands)

    def _branches(self, first: Number, last: Number) -> list[list[Enclosure]]:
        """Enclose the branches of each group on a piece of the line."""
        moves = {}
        for part, line in self.lines.items():
            a, b = _between(*line, first), _between(*line, last)
            moves[part] = Enclosure(Row([a, b]), np.minimum(a, b), np.maximum(a, b))  # type: ignore[arg-type]
        bounds = Bounds(moves, self.start)
        return [[bounds.of(branch) for branch in group] for group in self.groups]

    def _length(self, at: Number) -> Number:
        """Return the length of the whole line, in the tolerances at one of its points."""
        rtol, atol, *_ = self.margins
        lines = ((s.number, self.start[s], self.stop[s]) for s in self.unknowns)
        lengths = (
            np.abs(b - a) / (atol[f] + rtol * np.abs(_between(a, b, at))) for f, a, b in lines
        )
        return functools.reduce(np.maximum, lengths, np.float64(0))

    def _term(self, at: Number) -> Number:
        used = sorted(names_of(self.watch.term))
        return expression(
            self.watch.term, {n: _between(self.start[n], self.stop[n], at) for n in used}
        )

    def _walked(self) -> list[Number]:
        segments, whole = self.segments, self._branches(0.0, 1.0)
        may_jump = _any(_flips(branch) > 0 for branch in whole[0]) & self.watch.may_jump
        moves = (self._length(0.5) > 1) | lacks_tolerance(self.watch.term)
        is_suspect = (_any(map(_may_hide, whole)) | may_jump) & moves

        def variable(initial: Number) -> Variable[Number]:
            return Variable(initial, segments.width if segments else 0)

        left, piece, leap = map(variable, (0.0, 0.5, 0.0))
        allowed = variable(np.where(is_suspect, _MOST_PIECES, 0.0))
        # Of the stretch since the last flip: a point before it, its first point, and its kind.
        before, entry, weight, has_peak = map(variable, (0.0, 0.0, math.inf, 0.0))
        first, narrowest, briefest, jump = (variable(math.inf) for _ in range(4))

        def goes_on() -> Truth:
            return (across(np.maximum, allowed.value) if segments else allowed.value) > 0

        for _ in repeat(goes_on):
            a, b = left.value, np.minimum(left.value + piece.value, 1.0)
            groups, length = self._branches(a, b), self._length(b)
            flips = _any(_flips(branch) > 0 for group in groups for branch in group)
            is_long = _any(map(_may_hide, groups)) | (
                flips & ((b - a) * np.maximum(length, 1e3) > 1)
            )
            is_taken = np.logical_not(is_long & (b - a > _SHORTEST)) & (allowed.value > 0)
            closes, kind = is_taken & flips, self._weight(groups, whole)
            is_range = closes & (weight.value < math.inf)
            width = np.where(is_range & (has_peak.value > 0), b - before.value, math.inf)
            peak, height = self._shape(a, b)
            peak, height = np.where(is_taken, peak, 0.0), np.where(closes, height, 0.0)
            learnt = (
                (jump, np.fmin(jump.value, np.where(height > 0, a, math.inf))),
                (leap, np.fmax(leap.value, height * length)),
                (first, np.fmin(first.value, np.where(is_range, (entry.value + a) / 2, math.inf))),
                (
                    narrowest,
                    np.fmin(narrowest.value, np.where(length > 1, width * length, math.inf)),
                ),
                (briefest, np.fmin(briefest.value, width * weight.value)),
                (has_peak, np.where(closes, peak, has_peak.value + peak)),
                (before, np.where(closes, a, before.value)),
                (entry, np.where(closes, b, entry.value)),
                (weight, np.where(closes, kind, weight.value)),
                (left, np.where(is_taken, b, a)),
                (piece, (b - a) * np.where(is_taken, 2.0, 0.5)),
                (allowed, np.where(is_taken & (b >= 1), 0.0, allowed.value - 1)),
            )
            for one, new in learnt:
                one.value = new
        return [first.value, narrowest.value, briefest.value, jump.value, leap.value * leap.value]

    def _shape(self, a: Number, b: Number) -> tuple[Number, Number]:
        """Return 1 if the term has a peak or a dip at `b`, and the relative size of any jump."""
        first, last, here = (self._term(at) for at in (0.0, 1.0, b))
        beyond = np.maximum(here - np.maximum(first, last), np.minimum(first, last) - here)
        size = np.maximum(np.abs(first), np.abs(last))
        peak = np.where(beyond > _PEAK * size, 1.0, 0.0)
        if not self.watch.may_jump:
            return peak, 0.0
        change = np.abs(here - self._term(a))
        is_jump = change > 0.5 * abs(last - first)  # or else it is only a slope
        return peak, np.where(is_jump, np.fmin(change / size, 1.0), 0.0)

    def _weight(self, groups: list[list[Enclosure]], whole: list[list[Enclosure]]) -> Number:
        """Return 1 or `_SMOOTH` if the far end of a piece is in a range of its own, or else inf."""
        weight: Number = math.inf
        for index, pair in reversed(list(enumerate(zip(groups, whole, strict=True)))):
            unlike_start, unlike_stop = (
                _any(abs(here.ends[1] - line.ends[k]) > 0 for here, line in zip(*pair, strict=True))
                for k in (0, 1)
            )
            own = 1.0 if index < len(self.watch.switches) else _SMOOTH
            weight = np.where(unlike_start & unlike_stop, own, weight)
        return weight
