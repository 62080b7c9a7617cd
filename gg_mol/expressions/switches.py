"""Finding where an expression switches, and where it rises suddenly out of a quiet stretch.

A span is cut into pieces, and these again, until `intervals` shows that none hides anything. So a
switch is found to the last bit, and a pulse of any width is seen.
"""

from __future__ import annotations

import functools
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from gg_mol.checks import Array, Indices, Mask
from gg_mol.expressions.intervals import Bounds, Enclosure, is_long_sum
from gg_mol.expressions.trees import (
    Node,
    Tree,
    branch_tests,
    difference,
    evaluate,
    is_linear,
    names_of,
    nodes_of,
    product_of,
)

Span = tuple[float, float]
Values = Mapping[str, Array | float]
_Items = Collection[tuple[str, Array | float]]

_FIRST_PIECES = 64
_MOST_PIECES = 1_000_000  # at one time
_SURE_PIECES = 4096  # so many are resolved even where there is too much to resolve it all
_SHORTEST = 1e-24  # of the span
_SAMPLED_CELLS, _CELLS_AT_ONCE = 32, 256
_SHARE = 1 / 8  # of its range, by which a curve may change within a piece
_QUIET = 2.5  # times the length of a rise's middle half; before that of a sine wave, it is 1


class Features(NamedTuple):
    """The switches of an expression along a span, and its sudden rises."""

    switches: Array = np.empty((0, 2))  # rows (first, last), often equal, where a branch changes
    rises: Array = np.empty((0, 3))  # rows (start, middle, end): where a rise has made 25, 50, 75%
    cuts: Array = np.empty(0)  # the ends of the pieces that had to be short to resolve a curve
    is_complete: bool = True  # False if there were too many switches to find
    is_by_cell: bool = False  # whether they were found in cells, and so depend on the mesh

    @classmethod
    def joined(cls, found: Iterable[Features]) -> Features:
        if len(found := [one for one in found if one is not NO_FEATURES]) < 2:
            return found[0] if found else NO_FEATURES
        *arrays, complete, by_cell = zip(*found, strict=True)
        switches, rises, cuts = map(np.concatenate, arrays)
        return cls(switches, rises, cuts, all(complete), any(by_cell))

    def within(self, span: Span) -> Features:
        """Return the switches in a part of the span, and all rises."""
        first, last = self.switches.T
        return self._replace(switches=self.switches[(last >= span[0]) & (first <= span[1])])


NO_FEATURES = Features()


def switch_points(tree: Tree, constants: Mapping[str, float]) -> list[float]:
    """Return the exact x at which an expression changes branch, where the test is linear in x."""
    points = set()
    for node in nodes_of(tree):
        for a, b in (test.operands for test in branch_tests(node)):
            line = difference(b, a) if node.operands[1:] else a
            is_line = names_of(line).difference(constants) == {"x"} and is_linear(line, {"x"})
            if is_line and (slope := evaluate(_slope(line), constants)):
                points.add(float(-evaluate(line, {**constants, "x": 0.0}) / slope))
    return sorted(points)


def _slope(line: Tree) -> Tree:
    """Return the derivative of a tree that is linear in x."""
    if not isinstance(line, Node) or "x" not in line.names:
        return float(line == "x")
    if line.operation == "product":
        return line.mapped(lambda factor: _slope(factor) if "x" in names_of(factor) else factor)
    return line.mapped(_slope)


def features_of(
    tree: Tree, variable: str, span: Span, known: Values, typical: Mapping[str, float]
) -> Features:
    """Search an expression along one variable.

    The `known` names stay as they are: each is a number, or an array with one for each cell. The
    expression is searched in the parts that have no other names. Only where such a name is inside
    a function with the variable does it take its `typical` value.
    """
    values, found = {**typical, **known}, []
    for part in dict.fromkeys(_parts(tree, variable, {variable, *known})):
        if not (names := names_of(part) - {variable}) <= values.keys():
            continue
        if any(np.ndim(values[name]) for name in names):
            in_cells = _in_cells(part, variable, span, {n: values[n] for n in sorted(names)})
            found.append(in_cells._replace(is_by_cell=True))
        else:
            numbers = tuple((name, float(values[name])) for name in sorted(names))
            found.append(_cached_search(part, variable, span, numbers))
    return Features.joined(found)


def _parts(tree: Tree, variable: str, known: set[str]) -> Iterator[Tree]:
    if not isinstance(tree, Node) or variable not in tree.names:
        return
    if tree.names <= known:
        yield tree
        for operand in (o for node in nodes_of(tree) if is_long_sum(node) for o in node.operands):
            yield from _parts(operand, variable, known)
        return
    for operand in tree.operands:
        yield from _parts(operand, variable, known)
    if tree.operation == "product":
        moving = [factor for factor in tree.chain if variable in names_of(factor[0])]
        if len(moving) > 1 or moving[0][1]:  # more than a multiple of one factor
            yield product_of([(1, False), *moving])
    elif tree.operation not in ("sum", "negative", "piecewise", "and", "or", "not"):
        yield tree


def _in_cells(tree: Tree, variable: str, span: Span, values: Values) -> Features:
    """Search a sample of the cells, and all distinct cells only if the sample has features."""
    names = [name for name, value in values.items() if np.ndim(value)]
    cells = np.unique(np.transpose([values[name] for name in names]), axis=0)

    def search(some: Array) -> Features:
        chosen = {**values, **dict(zip(names, some.T, strict=True))}
        return _search(tree, variable, span, chosen.items(), len(some))

    sample = np.unique(np.linspace(0, len(cells) - 1, _SAMPLED_CELLS).astype(int))
    found = search(cells[sample])
    # Any wave that turns just before the end looks like a rise, and the last step sees that one.
    is_passed = 2 * found.rises[:, 2] - found.rises[:, 0] < span[1]
    if len(sample) == len(cells) or not (found.switches.size or is_passed.any()):
        return found
    batches = np.split(cells, range(_CELLS_AT_ONCE, len(cells), _CELLS_AT_ONCE))
    return Features.joined(map(search, batches))._replace(cuts=np.empty(0))


@np.errstate(all="ignore")
def _search(tree: Tree, variable: str, span: Span, values: _Items, cells: int = 1) -> Features:
    """Cut the span of each cell into pieces, level by level, and keep those that are resolved."""
    length, is_complete = span[1] - span[0], True
    minima = maxima = np.array(np.nan)  # of each curve, so far
    switches, cuts, resolved = [], [], []
    cell, ends = _split(np.arange(cells), np.tile(span, (cells, 1)).T, _FIRST_PIECES)
    while cell.size:
        here = {name: np.asarray(v)[cell] if np.ndim(v) else v for name, v in values}
        bounds = Bounds({variable: Enclosure(ends, *ends)}, here)
        bounds.of(tree)
        widths = ends[1] - ends[0]
        is_short = widths <= length / _SURE_PIECES
        can_be_cut = (np.nextafter(*ends) < ends[1]) & (widths > _SHORTEST * length)

        may_switch = np.zeros(cell.size, bool)
        tests = [test for test in bounds.tests if np.ndim(test.ends) == 2]  # the others are fixed
        for test in tests:
            is_idle = is_short & (test.ends == 0).all(axis=0)  # as in max(f, f)
            may_switch |= (test.low < 0) & (test.high > 0) & ~is_idle
        curves = np.array([curve.ends for curve in bounds.curves]).reshape(-1, *ends.shape)
        finite = np.where(np.isfinite(curves), curves, np.nan)
        minima = np.fmin(minima, np.fmin.reduce(finite, (1, 2)))
        maxima = np.fmax(maxima, np.fmax.reduce(finite, (1, 2)))
        may_rise = _are_rough(bounds.curves, minima, maxima, is_short) & can_be_cut
        if 4 * (may_rise | may_switch).sum() > _MOST_PIECES:
            may_rise &= ~is_short
        is_done = ~(may_rise | (may_switch & can_be_cut))
        if 4 * (~is_done).sum() > _MOST_PIECES and is_short.all():
            is_complete = False
            is_done[:] = True

        switches.append(ends[:, may_switch & ~can_be_cut].T)
        for test in tests:
            at_zero = (test.ends == 0) & (test.ends[::-1] != 0) & is_done
            switches.append(np.repeat(ends[at_zero][:, None], 2, axis=1))
        resolved.append((cell[is_done], ends[:, is_done], curves[:, :, is_done]))
        count, is_rough = np.clip(2**12 // ((~is_done).sum() or 1), 4, 64), may_rise & ~is_done
        cuts.append(_split(cell[is_rough], ends[:, is_rough], count)[1])
        cell, ends = _split(cell[~is_done], ends[:, ~is_done], count)

    cell, ends, curves = (np.concatenate(part, -1) for part in zip(*resolved, strict=True))
    order = np.lexsort((ends[0], cell))
    cell, ends = cell[order], ends[:, order]
    rises = np.vstack([Features().rises, *(_rises(cell, ends, c[:, order]) for c in curves)])
    found = np.unique(np.concatenate(switches), axis=0)
    return Features(found, rises, np.unique(np.hstack(cuts)), is_complete)


_cached_search = functools.lru_cache(maxsize=256)(_search)


def _are_rough(curves: list[Enclosure], minima: Array, maxima: Array, is_short: Mask) -> Mask:
    """Say where a curve changes by much of its range, or may do more than its ends show."""
    rough = np.zeros_like(is_short)
    for (at_ends, low, high), least, most in zip(curves, minima, maxima, strict=True):
        size = most - least + 1e-9 * max(-least, most)
        may_hide = high - low > 8 * np.abs(at_ends[1] - at_ends[0]) + 1e-4 * size
        # Where x occurs twice, as in sin(x)/x, bounds are too wide by similar amounts on pieces
        # side by side. A feature that hides stands out from its neighbours.
        beside = np.fmin(np.roll(high - low, 1), np.roll(high - low, -1))
        may_hide &= ~(is_short & (high - low < 2 * beside))
        found = ((high - low > _SHARE * size) | may_hide) & np.isfinite(at_ends).any(axis=0)
        # Nor can bounds show that x/x is constant.
        if not (most - least < 1e-9 * max(-least, most) and found.mean() > 0.5):
            rough |= found
    return rough


def _split(cell: Indices, ends: Array, count: int) -> tuple[Indices, Array]:
    points = ends[0][:, None] + (ends[1] - ends[0])[:, None] * (np.arange(count + 1) / count)
    points[:, -1] = ends[1]
    pieces = np.array([points[:, :-1].ravel(), points[:, 1:].ravel()])
    has_length = pieces[1] > pieces[0]
    return np.repeat(cell, count)[has_length], pieces[:, has_length]


def _rises(cell: Indices, ends: Array, values: Array) -> Array:
    """Find the stretches in which a curve moves one way, and does most of that late and quickly."""
    change = np.nan_to_num(values[1] - values[0], posinf=0, neginf=0)
    round_off = 1e-12 * np.abs(values).max(initial=0, where=np.isfinite(values))
    moves = np.flatnonzero(np.abs(change) > round_off)
    if not moves.size:
        return Features().rises
    is_turn = (np.diff(np.sign(change[moves])) != 0) | (np.diff(cell[moves]) != 0)
    firsts, lasts = np.flatnonzero(np.r_[True, is_turn]), np.flatnonzero(np.r_[is_turn, True])
    heights = np.add.reduceat(np.abs(change[moves]), firsts)
    climbed = np.cumsum(np.abs(change[moves]) / np.repeat(heights, lasts - firsts + 1))
    early, half, late = (
        moves[np.searchsorted(climbed, np.arange(len(firsts)) + share)]
        for share in (0.25, 0.5, 0.75)
    )
    # A stretch begins where the one before it in its cell stopped moving.
    follows = np.r_[False, cell[moves[firsts[1:]]] == cell[moves[lasts[:-1]]]]
    quiet_since = np.where(follows, ends[1, moves[firsts - 1]], ends[0, 0])
    rises = np.transpose([ends[0, early], ends[1, half], ends[1, late]])
    return rises[rises[:, 0] - quiet_since > _QUIET * (rises[:, 2] - rises[:, 0])]
