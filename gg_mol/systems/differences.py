"""Derivatives by differences, for systems that come without them.

All formulas are one-sided, so that nothing is evaluated across zero or past the end of a step,
and of second order or more, because Rosenbrock methods need accurate derivatives.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from gg_mol.checks import Array, Indices

if TYPE_CHECKING:
    from scipy import sparse

Function = Callable[[float, Array], Array]


def increments(y: Array) -> Array:
    """Return a step for each unknown, away from zero and exact in floating point."""
    size = np.maximum(np.abs(y), 1e-3 * np.abs(y).max() or 1e-3)
    return (y + np.copysign(6e-6 * size, y)) - y


def change_along(rhs: Function, t: float, y: Array, at_y: Array, step: Array) -> Array:
    """Return the Jacobian times `step`."""
    return 2 * (rhs(t, y + step) - at_y) - (rhs(t, y + 2 * step) - at_y) / 2


def dense_jacobian(rhs: Function, t: float, y: Array) -> sparse.csc_array:
    from scipy import sparse

    at_y, steps, moved = rhs(t, y), increments(y), np.zeros_like(y)
    rows, values = [], []
    for column, step in enumerate(steps):
        moved[column] = step
        slopes = change_along(rhs, t, y, at_y, moved) / step
        moved[column] = 0
        rows.append(np.flatnonzero(slopes))
        values.append(slopes[rows[-1]])
    starts = np.cumsum([0, *map(len, rows)])
    return sparse.csc_array((np.concatenate(values), np.concatenate(rows), starts), (len(y),) * 2)


def column_groups(pattern: sparse.csc_array) -> Indices:
    """Colour the columns of a pattern, so that those of one group share no row."""
    clashes, groups = (pattern.T @ pattern).tocsr(), np.full(pattern.shape[1], -1)
    for column, (start, end) in enumerate(itertools.pairwise(clashes.indptr)):
        taken = set(groups[clashes.indices[start:end]].tolist())
        groups[column] = next(g for g in range(len(taken) + 1) if g not in taken)
    return groups


def grouped_jacobian(
    rhs: Function, t: float, y: Array, pattern: sparse.csc_array, groups: Indices
) -> sparse.csc_array:
    at_y, steps, matrix = rhs(t, y), increments(y), pattern.copy()
    columns = np.repeat(np.arange(y.size), np.diff(pattern.indptr))
    for group in range(groups.max() + 1):
        change = change_along(rhs, t, y, at_y, steps * (groups == group))
        own = groups[columns] == group
        matrix.data[own] = change[matrix.indices[own]] / steps[columns[own]]
    return matrix


def time_derivative(rhs: Function, t: float, y: Array, dt: float) -> Array:
    """Return df/dt from values within the coming step of size `dt`."""
    step = (t + 1e-3 * dt) - t
    at_t = rhs(t, y)
    first = rhs(t + step, y) - at_t
    if not first.any():
        return first
    second, third = rhs(t + 2 * step, y) - at_t, rhs(t + 3 * step, y) - at_t
    return (3 * first - 1.5 * second + third / 3) / step
