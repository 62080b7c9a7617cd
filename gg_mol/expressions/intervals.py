"""Interval arithmetic on expressions: bounds on what each operation does within short pieces.

Rounding is monotonic, so the bounds hold for the computed values without being widened.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from gg_mol.checks import Array, Mask
from gg_mol.expressions.trees import (
    COMPARISONS,
    OPERATIONS,
    Node,
    Tree,
    evaluate,
    is_linear_operation,
    names_of,
)

_DOMAINS = dict.fromkeys(("log", "log10", "sqrt"), (0, math.inf))
_DOMAINS |= dict.fromkeys(("asin", "acos"), (-1, 1))
_CRESTS = {"sin": 0.25, "cos": 0.0}  # where the maximum lies, in periods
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
        return Enclosure(-self.ends, -self.high, -self.low)

    def plus(self, other: Enclosure) -> Enclosure:
        return Enclosure(self.ends + other.ends, self.low + other.low, self.high + other.high)

    def holds_zero(self) -> Mask:
        return (self.low <= 0) & (self.high >= 0)


def _exactly(value: Array) -> Enclosure:
    return Enclosure(value, value, value)


def _hull(ends: Array, *corners: Array) -> Enclosure:
    return Enclosure(ends, functools.reduce(np.fmin, corners), functools.reduce(np.fmax, corners))


def _sum(parts: Iterable[Enclosure], inverted: Iterable[bool]) -> Enclosure:
    signed = (p.negated() if minus else p for p, minus in zip(parts, inverted, strict=True))
    return functools.reduce(Enclosure.plus, signed)


class Bounds:
    """Encloses expressions, given enclosures of the `variables` in them, and the other `values`.

    A variable may be a name, or a whole part. The numbers may be arrays or traced values.
    """

    def __init__(self, variables: Mapping[Tree, Enclosure], values: Mapping[str, object]) -> None:
        self._variables, self._known, self._values = variables, dict(variables), values
        self._names = frozenset().union(*map(names_of, variables))
        self.tests: list[Enclosure] = []  # each quantity met whose sign chooses a branch
        self.curves: list[Enclosure] = []  # each operation met that can make a slow change sudden

    def of(self, tree: Tree) -> Enclosure:
        if tree not in self._known:
            if not isinstance(tree, Node) or self._names.isdisjoint(tree.names):
                self._known[tree] = _exactly(1.0 * evaluate(tree, self._values))
            elif is_long_sum(tree):
                parts = (Bounds(self._variables, self._values).of(o) for o in tree.operands)
                self._known[tree] = _sum(parts, tree.inverted)
            else:
                self._known[tree] = self._operation(tree, list(map(self.of, tree.operands)))
        return self._known[tree]

    def _operation(self, node: Node, parts: list[Enclosure]) -> Enclosure:
        name, first = node.operation, parts[0]
        if name in ("sum", "negative"):
            return _sum(parts, node.inverted or [True])
        if name == "radicand":
            return Enclosure(*map(OPERATIONS[name], *parts))
        if name == "product":
            result = functools.reduce(_times, zip(parts[1:], node.inverted[1:], strict=True), first)
            if not is_linear_operation(node, self._names):
                self.curves.append(result)
            return result
        ends = 1.0 * OPERATIONS[name](*(part.ends for part in parts))
        if name in ("min", "max"):
            for part in parts[1:]:
                self.tests.append(first.plus(part.negated()))
                first = Enclosure(*map(OPERATIONS[name], first, part))
            return first._replace(ends=ends)
        if name in COMPARISONS:
            self.tests.append(difference := first.plus(parts[1].negated()))
            compare = COMPARISONS[name]
            return _hull(ends, 1.0 * compare(difference.low, 0), 1.0 * compare(difference.high, 0))
        if name == "piecewise":
            branches = zip(parts[-3::-2], parts[-2::-2], strict=True)
            return functools.reduce(_chosen, branches, parts[-1])._replace(ends=ends)
        if name in _CRESTS:  # a wave is never hidden, however fast
            return _wave(name, first, ends)
        if name == "mod":
            return self._remainder(first, parts[1], ends)
        if name == "floor":
            self.tests.append(first.plus(_exactly(-np.floor(first.low) - 1)))
        result = _power(first, parts[1], ends) if name == "power" else _function(name, parts, ends)
        if name in ("abs", "sign", "heaviside"):
            self.tests.append(first)
        elif name not in ("and", "or", "not", "floor"):
            self.curves.append(result)
        return result

    def _remainder(self, value: Enclosure, period: Enclosure, ends: Array) -> Enclosure:
        turns = _times(value, (period, True))
        first = np.floor(turns.low)
        self.tests.append(turns.plus(_exactly(-first - 1)))
        within = value.plus(_times(period, (_exactly(-first), False)))
        wraps = turns.high >= first + 1
        low = np.where(wraps, np.minimum(period.low, 0), within.low)
        return Enclosure(ends, low, np.where(wraps, np.maximum(period.high, 0), within.high))


def _unbounded(where: Mask, result: Enclosure) -> Enclosure:
    ends, low, high = result
    return Enclosure(ends, np.where(where, -np.inf, low), np.where(where, np.inf, high))


def _times(a: Enclosure, factor: tuple[Enclosure, bool]) -> Enclosure:
    b, divides = factor
    operation = np.divide if divides else np.multiply
    result = _hull(operation(a.ends, b.ends), *(operation(x, y) for x in a[1:] for y in b[1:]))
    return _unbounded(b.holds_zero(), result) if divides else result


def _chosen(otherwise: Enclosure, branch: tuple[Enclosure, Enclosure]) -> Enclosure:
    value, condition = branch
    maybe, maybe_not = condition.high > 0, condition.low < 1
    corners = [np.where(maybe, bound, np.nan) for bound in value[1:]]
    corners += [np.where(maybe_not, bound, np.nan) for bound in otherwise[1:]]
    return _hull(otherwise.ends, *corners)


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
