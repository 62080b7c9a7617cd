"""Limited advection: a line in each cell, and Lax and Friedrichs' local flux between the lines."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np

from gg_mol.compiler.duals import Dual, OuterDual
from gg_mol.compiler.operands import Number
from gg_mol.compiler.trace import as_typed
from gg_mol.expressions.trees import Tree, evaluate

Carried = Callable[[Sequence[Number]], list[Number]]  # the fluxes of some fields, from their values

_LARGEST_RATIO = 1e12


def limited_rise(limiter: Tree, behind: Number, ahead: Number, *reaches: Number) -> Number:
    """Return that from a cell's centre to a face, given the differences behind and ahead of it.

    `reaches` has half the cell's width over each of the two distances.
    """
    upwind, downwind = reaches[0] * behind, reaches[1] * ahead
    size = np.abs(plain := Dual.of(upwind).value)
    least = size * (1 / _LARGEST_RATIO) + 1e-200
    # Where nothing lies ahead r is negative, so that a limiter which makes no extrema gives 0.
    nudge = np.where(
        np.abs(Dual.of(downwind).value) < least, np.where(plain > 0, -2, 2) * least, 0.0
    )
    with as_typed():
        factor = evaluate(limiter, {"r": np.divide(upwind, downwind + nudge)})
    rise = factor * (downwind + nudge)
    # On a graded mesh, a factor of 2 could reach past the value in the next cell.
    most = np.maximum(0.5 * factor, 1.0)
    return np.where(factor * reaches[1] > most, most * ahead, rise)


def _fastest(carried: Carried, values: Sequence[Number]) -> Number:
    """Bound the speeds of the waves by the mean and the variance of the Jacobian's eigenvalues.

    The bound is Laguerre's. It is exact for one or two fields, and does not depend on their units.
    """
    fluxes = carried([OuterDual.variable(y, k) for k, y in enumerate(values)])
    rows, count = [OuterDual.of(flux).slopes for flux in fluxes], len(values)
    mean = sum(row.get(k, 0) for k, row in enumerate(rows)) * (1 / count)
    if count == 1:
        return np.abs(mean)
    pairs = itertools.product(range(count), repeat=2)
    square = sum(rows[j].get(k, 0) * rows[k].get(j, 0) for j, k in pairs) * (1 / count)
    return np.abs(mean) + np.sqrt((count - 1) * np.abs(square - mean * mean))


def lax_friedrichs(
    carried: Carried, left: Sequence[Number], right: Sequence[Number], index: int, is_linear: bool
) -> Number:
    """Return the flux of one of some fields between two states. A linear one is taken upwind."""
    of_left, of_right = carried(left)[index], carried(right)[index]
    states = [left]
    if not is_linear:  # the fastest wave of a flux that is not convex may lie between the two
        states += [right, [0.5 * (a + b) for a, b in zip(left, right, strict=True)]]
    speed = functools.reduce(np.maximum, (_fastest(carried, state) for state in states))
    with as_typed():  # a fused product would leave round-off ahead of a front
        flux = 0.5 * ((of_left + speed * left[index]) + (of_right - speed * right[index]))
    if is_linear or len(left) > 1:
        return flux
    # A shock that is faster than all three is taken upwind.
    jump, gain = right[0] - left[0], of_right - of_left
    upwind = np.where((gain > 0) == (jump > 0), of_left, of_right)
    return np.where(np.abs(gain) > (1 + 1e-6) * speed * np.abs(jump), upwind, flux)
