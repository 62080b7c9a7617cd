"""Averages of a function of x and y over all cells of a grid at once.

Each cell gets Lobatto's rule of 5 by 5 points. Where Simpson's rule on nine of those disagrees, or
interval arithmetic shows that a peak may hide between them, the cell is quartered, and so on.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gg_mol.checks import Array, Indices

Function = Callable[[Array, Array], Array]
# Given the two ends of some boxes along x and along y, bounds on the function in each.
Enclosing = Callable[[Array, Array], tuple[Array, Array]]

_NODES = (1 + np.array([-1, -((3 / 7) ** 0.5), 0, (3 / 7) ** 0.5, 1])) / 2
LOBATTO, SIMPSON = np.array([9, 49, 64, 49, 9]) / 180, np.array([1, 0, 4, 0, 1]) / 6
TOLERANCE = (
    1e-5  # of a cell's integral, for Simpson's rule; where all is smooth, Lobatto's errs far less
)
_FAINT = 1e-3  # of the largest average: smaller ones are held to the tolerance of this
_HIDDEN = 8  # times the range of a box's points: bounds that are wider may hide a peak
_MOST_QUARTERINGS, _MOST_BOXES, _FEW = 40, 100_000, 100
_AT_ONCE = 4096  # boxes, whose points fit in the cache


class _Boxes(NamedTuple):
    """Rectangles: the `cell` of each, and its two ends along `x` and along `y` as two rows."""

    cell: Indices
    x: Array
    y: Array

    def chosen(self, which: slice | Indices) -> _Boxes:
        return _Boxes(self.cell[which], self.x[:, which], self.y[:, which])

    def quartered(self) -> _Boxes:
        (left, right), (lower, upper) = (
            (np.stack([ends[0], ends.mean(0)]), np.stack([ends.mean(0), ends[1]]))
            for ends in (self.x, self.y)
        )
        x, y = np.hstack([left, left, right, right]), np.hstack([lower, upper, lower, upper])
        return _Boxes(np.tile(self.cell, 4), x, y)


def nodes_in(start: Array, stop: Array) -> Array:
    """Return the points of both rules, as rows. They are a hair inside, clear of a jump there."""
    hair = np.maximum(1e-13 * (stop - start), 8 * np.spacing(np.maximum(-start, stop)))
    hair = np.minimum(hair, (stop - start) / 2)
    return (start + (stop - start) * _NODES[:, None]).clip(start + hair, stop - hair)


def averages(
    function: Function,
    edges: Sequence[Array],
    breaks: Sequence[Array],
    power: int = 0,
    enclosing: Enclosing | None = None,
    tolerance: float = TOLERANCE,
) -> Array:
    """Average `function`, with weight ``x**power``, over the cells between two sets of edges.

    The cells are first cut at the `breaks` along each axis. An average is NaN or infinite where
    the function is.
    """
    shape = len(edges[0]) - 1, len(edges[1]) - 1
    boxes, count = _first_boxes(edges, breaks), shape[0] * shape[1]
    totals, volumes = np.zeros(count), np.zeros(count)
    with np.errstate(all="ignore"):
        for level in range(_MOST_QUARTERINGS + 1):
            integral, volume, doubt, width, spread = np.hstack(
                [*_integrated(function, boxes, power, enclosing)]
            )
            if level == 0:
                whole, size = (np.bincount(boxes.cell, v, count) for v in (volume, abs(integral)))
                largest = (size / whole).max(initial=0, where=np.isfinite(size))
                allowed = tolerance * (size + _FAINT * largest * whole)
                usual_width = np.median(width)
            # Bounds are too wide by alike amounts everywhere. What hides stands out from that.
            may_hide = width > _HIDDEN * (spread + usual_width / 2**level)
            doubt = np.where(may_hide, np.maximum(width * volume, doubt), doubt)
            excess = np.nan_to_num(doubt / (allowed[boxes.cell] + 1e-300), nan=0)
            rough = np.flatnonzero(excess > (1 if level < _MOST_QUARTERINGS else np.inf))
            if len(rough) > max(_MOST_BOXES >> max(level - 4, 0), count * (level < 1), _FEW):
                # A jump along a curve doubles them at each level. Only peaks are followed further.
                rough = rough[excess[rough] > _HIDDEN * np.sort(excess[rough])[-_FEW]]
            integral[rough] = volume[rough] = 0
            totals += np.bincount(boxes.cell, integral, count)
            volumes += np.bincount(boxes.cell, volume, count)
            if not rough.size:
                break
            boxes = boxes.chosen(rough).quartered()
    return (totals / volumes).reshape(shape)


def _first_boxes(edges: Sequence[Array], breaks: Sequence[Array]) -> _Boxes:
    cells, ends = [], []
    for own, cuts in zip(edges, breaks, strict=True):
        knots = np.union1d(own, cuts.clip(own[0], own[-1]))
        cells.append(own.searchsorted(knots[:-1], "right") - 1)
        ends.append(np.stack([knots[:-1], knots[1:]]))
    cell = (cells[0][:, None] * (len(edges[1]) - 1) + cells[1]).ravel()
    return _Boxes(cell, ends[0].repeat(len(cells[1]), 1), np.tile(ends[1], len(cells[0])))


def _integrated(
    function: Function, boxes: _Boxes, power: int, enclosing: Enclosing | None
) -> Iterator[Array]:
    """Yield five rows for some boxes at a time.

    They are the integral, the volume, the error, and the ranges by the bounds and by the points.
    """
    for first in range(0, len(boxes.cell), _AT_ONCE):
        _, *ends = boxes.chosen(slice(first, first + _AT_ONCE))
        x, y = (nodes_in(*one) for one in ends)
        values = np.broadcast_to(function(x[:, None], y[None]), (len(x), *y.shape))
        area, density = np.ptp(ends[0], 0) * np.ptp(ends[1], 0), x**power
        fine, coarse = (rule @ (density * (rule @ values)) for rule in (LOBATTO, SIMPSON))
        low, high = enclosing(x[[0, -1]], y[[0, -1]]) if enclosing else (0 * area, 0 * area)
        width = np.nan_to_num(high - low, posinf=0) + 0 * area
        amounts = area * np.stack([fine, LOBATTO @ density, np.abs(fine - coarse)])
        yield np.vstack([amounts, width, np.ptp(values, (0, 1))])
