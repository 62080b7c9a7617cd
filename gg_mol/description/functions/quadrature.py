"""Averages of a function over many intervals at once.

SciPy's adaptive rules refine one interval at a time, or all of them together. A mesh has up to
millions, of which only the few with a jump or a corner need refining.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.polynomial import Legendre

from gg_mol.checks import Array
from gg_mol.errors import InputError

Rule = tuple[Array, Array]

_TOLERANCE = 1e-14
_MOST_HALVINGS = 200
_MOST_EXTRA_PIECES = 2_000_000


def _lobatto(points: int) -> Rule:
    # Nodes at the ends see a jump close to an edge, which Gauss nodes would miss. They sit a
    # hair inside, for functions like sin(x)/x.
    polynomial = Legendre.basis(points - 1)
    nodes = np.concatenate([[-1], polynomial.deriv().roots().real, [1]])
    weights = 1 / (points * (points - 1) * polynomial(nodes) ** 2)
    return np.clip((nodes + 1) / 2, 1e-15, 1 - 1e-15), weights


_LOBATTO = _lobatto(7)
GAUSS = (0.5 + np.array([-1, 1]) / np.sqrt(12), np.array([0.5, 0.5]))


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
    breaks = breaks[(breaks > edges[0]) & (breaks < edges[-1])]
    cells, knots = len(edges) - 1, np.concatenate([edges, breaks])
    knots.sort(kind="stable")
    left, right = knots[:-1], knots[1:]
    if linear and not power:  # the commonest case: the middle of a piece has its mean
        widths, firsts = right - left, knots.searchsorted(edges[:-1])
        whole = widths * function(left + widths / 2)
        return np.add.reduceat(whole, firsts) / np.add.reduceat(widths, firsts)
    left, right = left[right > left], right[right > left]
    cell = edges.searchsorted(left, side="right") - 1

    def integrate(left: Array, right: Array, rule: Rule) -> tuple[Array, Array, Array]:
        width = right - left
        x = left + width * rule[0][:, None]
        weights = width * rule[1][:, None] * x**power
        values = function(x.ravel()).reshape(x.shape)
        return (weights * values).sum(axis=0), weights.sum(axis=0), values

    with np.errstate(all="ignore"):
        whole, measure, values = integrate(left, right, GAUSS if linear else _LOBATTO)
        volumes = np.bincount(cell, measure, cells)
        if linear:
            return np.bincount(cell, whole, cells) / volumes

        inner = np.abs(values[1:-1])
        allowed = _TOLERANCE * inner.max(initial=0, where=np.isfinite(inner)) * volumes
        totals, measures = np.zeros(cells), np.zeros(cells)
        for _ in range(_MOST_HALVINGS):
            middle = (left + right) / 2
            left, right = np.concatenate([left, middle]), np.concatenate([middle, right])
            halves, measure, _ = integrate(left, right, _LOBATTO)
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
