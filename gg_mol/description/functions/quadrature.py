"""Adaptive quadrature: the averages of a function over all cells at once.

SciPy's adaptive rules refine one interval at a time, or all of them together. A mesh has up to
millions, of which only the few with a jump or a corner need refining.

Along one axis, `averages` goes to round-off. Over several axes that would cost too much beside a
curved jump, so `box_averages` stops at a tolerance.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import Legendre

from gg_mol.checks import Array, Indices
from gg_mol.errors import InputError

Rule = tuple[Array, Array]  # nodes and weights on [0, 1]
# Given the two ends of some boxes along each axis, lower and upper bounds of a function in each.
Enclosing = Callable[..., tuple[Array, Array]]


def _lobatto(points: int) -> Rule:
    # Nodes at the ends see a jump close to an edge, which Gauss nodes would miss. They sit just
    # inside, for functions like sin(x)/x.
    polynomial = Legendre.basis(points - 1)
    nodes = np.concatenate([[-1], polynomial.deriv().roots().real, [1]])
    weights = 1 / (points * (points - 1) * polynomial(nodes) ** 2)
    return np.clip((nodes + 1) / 2, 1e-15, 1 - 1e-15), weights


GAUSS = (0.5 + np.array([-1, 1]) / np.sqrt(12), np.array([0.5, 0.5]))
_LOBATTO_7 = _lobatto(7)
_ROUND_OFF = 1e-14
_MOST_HALVINGS, _MOST_EXTRA_PIECES = 200, 2_000_000

# Lobatto's rule of five points, and Simpson's on three of them.
_NODES = (1 + np.array([-1, -((3 / 7) ** 0.5), 0, (3 / 7) ** 0.5, 1])) / 2
LOBATTO, SIMPSON = np.array([9, 49, 64, 49, 9]) / 180, np.array([1, 0, 4, 0, 1]) / 6
TOLERANCE = 1e-5  # of a cell's integral, for Simpson's rule; if smooth, Lobatto's errs far less
_SMALL = 1e-3  # of the largest average: smaller ones are held to the tolerance of this
_HIDDEN = 8  # times the range at a box's nodes: bounds that are wider may hide a peak
_MOST_LEVELS, _MOST_BOXES, _FEW = 40, 100_000, 100
_BATCH = 4096  # boxes, whose nodes fit in the cache


def _knots(edges: Array, breaks: Array) -> Array:
    knots = np.concatenate([edges, breaks[(breaks > edges[0]) & (breaks < edges[-1])]])
    knots.sort(kind="stable")
    return knots


def cut(edges: Array, breaks: Array) -> tuple[Indices, Array, Array]:
    """Cut the cells between some edges at `breaks`. Return each piece's cell, start and stop."""
    knots = _knots(edges, breaks)
    left, right = knots[:-1], knots[1:]
    left, right = left[right > left], right[right > left]
    return edges.searchsorted(left, side="right") - 1, left, right


def averages(
    function: Callable[[Array], Array],
    edges: Array,
    breaks: Array,
    power: int = 0,
    linear: bool = False,
    strict: bool = True,
) -> Array:
    """Average `function`, with weight ``x**power``, between each two neighbouring edges.

    The intervals are first cut at `breaks`. If the function is `linear` between those, one pass
    is exact; otherwise pieces are halved until they agree with their halves to round-off. An
    average that does not converge is an error if `strict`, and otherwise NaN.
    """
    if linear and not power:  # the commonest case: the middle of a piece has its mean
        knots = _knots(edges, breaks)
        widths, firsts = knots[1:] - knots[:-1], knots.searchsorted(edges[:-1])
        whole = widths * function(knots[:-1] + widths / 2)
        return np.add.reduceat(whole, firsts) / np.add.reduceat(widths, firsts)
    cells, (cell, left, right) = len(edges) - 1, cut(edges, breaks)

    def integrate(left: Array, right: Array, rule: Rule) -> tuple[Array, Array, Array]:
        width = right - left
        x = left + width * rule[0][:, None]
        weights = width * rule[1][:, None] * x**power
        values = function(x.ravel()).reshape(x.shape)
        return (weights * values).sum(axis=0), weights.sum(axis=0), values

    with np.errstate(all="ignore"):
        whole, measure, values = integrate(left, right, GAUSS if linear else _LOBATTO_7)
        volumes = np.bincount(cell, measure, cells)
        if linear:
            return np.bincount(cell, whole, cells) / volumes

        inner = np.abs(values[1:-1])
        allowed = _ROUND_OFF * inner.max(initial=0, where=np.isfinite(inner)) * volumes
        totals, measures = np.zeros(cells), np.zeros(cells)
        for _ in range(_MOST_HALVINGS):
            middle = (left + right) / 2
            left, right = np.concatenate([left, middle]), np.concatenate([middle, right])
            halves, measure, _ = integrate(left, right, _LOBATTO_7)
            change = np.abs(halves.reshape(2, -1).sum(axis=0) - whole)
            rough = np.tile(change > allowed[cell], 2)  # NaN ends here, for the caller to report
            cell = np.tile(cell, 2)
            totals += np.bincount(cell[~rough], halves[~rough], cells)
            measures += np.bincount(cell[~rough], measure[~rough], cells)
            left, right, cell, whole = left[rough], right[rough], cell[rough], halves[rough]
            if not cell.size:
                return totals / measures
            if cell.size > 2 * cells + _MOST_EXTRA_PIECES:
                break
    if not strict:
        totals[cell] = np.nan
        return totals / np.where(measures > 0, measures, 1)
    raise InputError(
        f"its average does not converge near x = {left[0]:g}: it is singular, noisy, or varies "
        "far faster than the mesh"
    )


def nodes_in(start: Array, stop: Array) -> Array:
    """Return the five nodes of each interval, as rows. They keep clear of a jump at its ends."""
    margin = np.maximum(1e-13 * (stop - start), 8 * np.spacing(np.maximum(-start, stop)))
    margin = np.minimum(margin, (stop - start) / 2)
    return (start + (stop - start) * _NODES[:, None]).clip(start + margin, stop - margin)


def box_averages(
    function: Callable[..., Array],
    edges: Sequence[Array],
    breaks: Sequence[Array],
    power: int,
    enclosing: Enclosing | None,
) -> Array:
    """Average `function`, with weight ``x**power``, over the boxes between each axis's `edges`.

    The cells are first cut at the `breaks` along each axis. A box is halved along all axes if
    Simpson's rule disagrees with Lobatto's, or if the bounds show that a peak may hide between
    the nodes. An average is NaN or infinite where the function is.
    """
    shape = [len(along) - 1 for along in edges]
    count, (cell, boxes) = math.prod(shape), _first_boxes(edges, breaks)
    totals, volumes = np.zeros(count), np.zeros(count)
    with np.errstate(all="ignore"):
        for level in range(_MOST_LEVELS + 1):
            batches = (boxes[..., first : first + _BATCH] for first in range(0, len(cell), _BATCH))
            integral, volume, error, width, spread = np.hstack(
                [_integrated(function, batch, power, enclosing) for batch in batches]
            )
            if level == 0:
                whole, size = (np.bincount(cell, v, count) for v in (volume, abs(integral)))
                largest = (size / whole).max(initial=0, where=np.isfinite(size))
                allowed = TOLERANCE * (size + _SMALL * largest * whole)
                usual_width = np.median(width)
            # Bounds are too wide by similar amounts everywhere. A hidden peak stands out from that.
            may_hide = width > _HIDDEN * (spread + usual_width / 2**level)
            error = np.where(may_hide, np.maximum(width * volume, error), error)
            excess = np.nan_to_num(error / (allowed[cell] + 1e-300), nan=0)
            rough = np.flatnonzero(excess > (1 if level < _MOST_LEVELS else np.inf))
            if len(rough) > max(_MOST_BOXES >> max(level - 4, 0), count * (level < 1), _FEW):
                # A jump along a curve doubles them at each level. Only peaks are followed further.
                rough = rough[excess[rough] > _HIDDEN * np.sort(excess[rough])[-_FEW]]
            integral[rough] = volume[rough] = 0
            totals += np.bincount(cell, integral, count)
            volumes += np.bincount(cell, volume, count)
            if not rough.size:
                break
            cell, boxes = cell[rough].repeat(2 ** len(shape)), _halved(boxes.take(rough, -1))
    return (totals / volumes).reshape(shape)


def _first_boxes(edges: Sequence[Array], breaks: Sequence[Array]) -> tuple[Indices, Array]:
    """Return the cell of each box, and the boxes' ends with shape (axes, 2, boxes)."""
    cells, starts, stops = zip(*map(cut, edges, breaks), strict=True)
    cell = np.ravel_multi_index(np.ix_(*cells), [len(along) - 1 for along in edges]).ravel()
    ends = [np.meshgrid(*side, indexing="ij", copy=False) for side in (starts, stops)]
    return cell, np.array([*zip(*ends, strict=True)]).reshape(len(edges), 2, -1)


def _halved(boxes: Array) -> Array:
    """Keep the parts of a box together, so that a batch lies in one region."""
    for axis in reversed(range(len(boxes))):
        lower, upper = boxes.copy(), boxes.copy()
        lower[axis, 1] = upper[axis, 0] = boxes[axis].mean(0)
        boxes = np.stack([lower, upper], axis=-1).reshape(len(boxes), 2, -1)
    return boxes


def _integrated(
    function: Callable[..., Array], boxes: Array, power: int, enclosing: Enclosing | None
) -> Array:
    """Return as rows each box's integral, volume, error, and range by bounds and at its nodes."""
    axes, nodes = tuple(range(len(boxes))), [nodes_in(*ends) for ends in boxes]
    points = (np.expand_dims(nodes[axis], axes[:axis] + axes[axis + 1 :]) for axis in axes)
    values = np.broadcast_to(function(*points), [len(_NODES)] * len(axes) + [boxes.shape[-1]])
    size, density = (boxes[:, 1] - boxes[:, 0]).prod(0), nodes[0] ** power
    fine = coarse = values
    for _ in axes[1:]:
        fine, coarse = LOBATTO @ fine, SIMPSON @ coarse
    fine, coarse = LOBATTO @ (density * fine), SIMPSON @ (density * coarse)
    low, high = enclosing(*(along[[0, -1]] for along in nodes)) if enclosing else (0, 0)
    width = np.nan_to_num(high - low, posinf=0) + 0 * size
    amounts = size * np.stack([fine, LOBATTO @ density, np.abs(fine - coarse)])
    return np.vstack([amounts, width, np.ptp(values, axes)])
