"""Interval arithmetic on expressions: bounds on what each operation does within short pieces.

Rounding is monotonic, so the bounds hold for the computed values without being widened.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gg_mol.checks import Array, Mask
from gg_mol.expressions.trees import COMPARISONS, OPERATIONS, Node, Tree, evaluate, names_of

_DOMAINS = dict.fromkeys(("log", "log10", "sqrt"), (0, math.inf))
_DOMAINS |= dict.fromkeys(("asin", "acos"), (-1, 1))
_CRESTS = {"sin": 0.25, "cos": 0.0}  # in periods
_LONG_SUM = 16  # operands


def is_long_sum(tree: Node) -> bool:
    """Say whether a sum has so many operands that `Bounds` keep only their total."""
    return tree.operation == "sum" and len(tree.operands) > _LONG_SUM


class Enclosure(NamedTuple):
    """For each piece: the values at its two ends, as two rows, and bounds on all between."""

    ends: Array
    low: Array
    high: Array

    def negated(self) -> Enclosure:
        """Return that of the negative."""
        return Enclosure(-self.ends, -self.high, -self.low)

    def plus(self, other: Enclosure) -> Enclosure:
        """Return that of the sum."""
        return Enclosure(self.ends + other.ends, self.low + other.low, self.high + other.high)

    def holds_zero(self) -> Mask:
        """Say whether zero lies within the bounds."""
        return (self.low <= 0) & (self.high >= 0)


def _exactly(value: Array) -> Enclosure:
    return Enclosure(value, value, value)


def _hull(ends: Array, *corners: Array) -> Enclosure:
    return Enclosure(ends, functools.reduce(np.fmin, corners), functools.reduce(np.fmax, corners))


class Bounds:
    """Encloses expressions, given the enclosures of what `moves` in them, and the other `values`.

    What moves may be names, or whole parts. The numbers may be arrays or traced values.
    """

    def __init__(self, moves: Mapping[Tree, Enclosure], values: Mapping[str, object]) -> None:
        self._moving, self._known, self._values = moves, dict(moves), values
        self._names = frozenset().union(*map(names_of, moves))

    def _moves(self, tree: Tree) -> bool:
        return not self._names.isdisjoint(names_of(tree))

    def of(self, tree: Tree) -> Enclosure:
        """Return the enclosure of a tree."""
        if tree not in self._known:
            if isinstance(tree, Node) and self._moves(tree) and is_long_sum(tree):
                self._known[tree] = self._total(tree)
            elif isinstance(tree, Node) and self._moves(tree):
                self._known[tree] = self._operation(tree, list(map(self.of, tree.operands)))
            else:
                self._known[tree] = _exactly(1.0 * evaluate(tree, self._values))
        return self._known[tree]

    def _total(self, node: Node) -> Enclosure:
        parts = (Bounds(self._moving, self._values).of(o) for o in node.operands)
        signed = zip(parts, node.inverted, strict=True)
        return functools.reduce(Enclosure.plus, (p.negated() if m else p for p, m in signed))

    def _operation(self, node: Node, parts: list[Enclosure]) -> Enclosure:
        name, first = node.operation, parts[0]
        chain = list(zip(parts, node.inverted, strict=False))
        if name == "sum":
            return functools.reduce(Enclosure.plus, [p.negated() if m else p for p, m in chain])
        if name == "negative":
            return first.negated()
        if name == "radicand":
            return Enclosure(*map(OPERATIONS[name], *parts))
        if name == "product":
            result = functools.reduce(_times, chain[1:], first)
            moving = [
                over for o, over in zip(node.operands, node.inverted, strict=True) if self._moves(o)
            ]
            return result if moving == [False] else self._curve(result)
        ends = 1.0 * OPERATIONS[name](*(part.ends for part in parts))
        if name in ("min", "max"):
            return self._extreme(name, parts)._replace(ends=ends)
        if name in COMPARISONS:
            self._test(difference := first.plus(parts[1].negated()))
            compare = COMPARISONS[name]
            return _hull(ends, 1.0 * compare(difference.low, 0), 1.0 * compare(difference.high, 0))
        if name == "piecewise":
            return functools.reduce(
                _chosen, zip(parts[-3::-2], parts[-2::-2], strict=True), parts[-1]
            )._replace(ends=ends)
        if name in _CRESTS:  # a wave is never hidden, however fast
            return _wave(name, first, ends)
        if name == "mod":
            return self._remainder(first, parts[1], ends)
        if name == "floor":
            self._test(first.plus(_exactly(-np.floor(first.low) - 1)))
        if name in ("abs", "sign", "heaviside"):
            self._test(first)
        result = _power(first, parts[1], ends) if name == "power" else _function(name, parts, ends)
        return (
            result
            if name in ("and", "or", "not", "abs", "sign", "heaviside", "floor")
            else self._curve(result)
        )

    def _curve(self, result: Enclosure) -> Enclosure:
        return result

    def _test(self, quantity: Enclosure) -> None:
        pass

    def _remainder(self, value: Enclosure, period: Enclosure, ends: Array) -> Enclosure:
        turns = _times(value, (period, True))
        first = np.floor(turns.low)
        self._test(turns.plus(_exactly(-first - 1)))
        within = value.plus(_times(period, (_exactly(-first), False)))
        wraps = turns.high >= first + 1
        low = np.where(wraps, np.minimum(period.low, 0), within.low)
        return Enclosure(ends, low, np.where(wraps, np.maximum(period.high, 0), within.high))

    def _extreme(self, name: str, parts: list[Enclosure]) -> Enclosure:
        best, pick = parts[0], np.maximum if name == "max" else np.minimum
        for part in parts[1:]:
            self._test(best.plus(part.negated()))
            best = Enclosure(*map(pick, best, part))
        return best


class Survey(Bounds):
    """Encloses an expression of one `variable` on some pieces, whose ends are the rows of `ends`.

    Attributes
    ----------
    tests : list of Enclosure
        Of each quantity whose sign chooses a branch.
    curves : list of Enclosure
        Of each operation that can turn a slow change into a sudden one.
    """

    def __init__(
        self, tree: Tree, variable: str, ends: Array, values: Mapping[str, Array | float]
    ) -> None:
        super().__init__({variable: Enclosure(ends, *ends)}, values)
        self.tests: list[Enclosure] = []
        self.curves: list[Enclosure] = []
        with np.errstate(all="ignore"):
            self.of(tree)

    def _curve(self, result: Enclosure) -> Enclosure:
        self.curves.append(result)
        return result

    def _test(self, quantity: Enclosure) -> None:
        if np.ndim(quantity.ends) == 2:
            self.tests.append(quantity)


def _unbounded(where: Mask, result: Enclosure) -> Enclosure:
    return Enclosure(
        result.ends, np.where(where, -np.inf, result.low), np.where(where, np.inf, result.high)
    )


def _times(a: Enclosure, factor: tuple[Enclosure, bool]) -> Enclosure:
    b, divides = factor
    operation = np.divide if divides else np.multiply
    result = _hull(operation(a.ends, b.ends), *(operation(x, y) for x in a[1:] for y in b[1:]))
    return _unbounded(b.holds_zero(), result) if divides else result


def _chosen(otherwise: Enclosure, branch: tuple[Enclosure, Enclosure]) -> Enclosure:
    value, condition = branch
    maybe, maybe_not = condition.high > 0, condition.low < 1
    corners = [np.where(maybe, bound, np.nan) for bound in value[1:]]
    return _hull(
        otherwise.ends, *corners, *(np.where(maybe_not, bound, np.nan) for bound in otherwise[1:])
    )


def _wave(name: str, angle: Enclosure, ends: Array) -> Enclosure:
    def passes(phase: float) -> Mask:
        return np.floor(angle.high / math.tau - phase) >= angle.low / math.tau - phase

    _, low, high = _hull(ends, OPERATIONS[name](angle.low), OPERATIONS[name](angle.high))
    crest = _CRESTS[name]
    return Enclosure(ends, np.where(passes(crest + 0.5), -1, low), np.where(passes(crest), 1, high))


def _power(base: Enclosure, exponent: Enclosure, ends: Array) -> Enclosure:
    bases = base.low, base.high, np.clip(0, base.low, base.high)  # NaN where it is out of range
    result = _hull(ends, *(np.power(x, y) for x in bases for y in exponent[1:]))
    return _unbounded(base.holds_zero() & (exponent.low < 0), result)


def _function(name: str, parts: list[Enclosure], ends: Array) -> Enclosure:
    function, lows, highs = OPERATIONS[name], [p.low for p in parts], [p.high for p in parts]
    if name in _DOMAINS:
        lows, highs = ([np.clip(bounds[0], *_DOMAINS[name])] for bounds in (lows, highs))
    corners = [1.0 * function(*lows), 1.0 * function(*highs)]
    if name in ("abs", "cosh", "sech"):
        corners.append(function(np.clip(0, lows[0], highs[0])))
    if name == "tan":
        turns = [np.floor(bound / math.pi + 0.5) for bound in (*lows, *highs)]
        return _unbounded(turns[0] != turns[1], _hull(ends, *corners))
    return _hull(ends, *corners)
