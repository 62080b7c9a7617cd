"""Derivatives by differences, for systems that come without them.

All formulas are one-sided, so that nothing is evaluated across zero or past the end of a step,
and of second order or more, because Rosenbrock methods need accurate derivatives.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from gg_mol.checks import Array

Function = Callable[[float, Array], Array]


def increments(y: Array) -> Array:
    """Return a step for each unknown, away from zero and exact in floating point."""
    size = np.maximum(np.abs(y), 1e-3 * np.abs(y).max() or 1e-3)
    return (y + np.copysign(6e-6 * size, y)) - y


def change_along(rhs: Function, t: float, y: Array, at_y: Array, step: Array) -> Array:
    """Return the Jacobian times `step`."""
    return 2 * (rhs(t, y + step) - at_y) - (rhs(t, y + 2 * step) - at_y) / 2


def dense_jacobian(rhs: Function, t: float, y: Array) -> sparse.csc_array:
    """Difference one column at a time, and keep the entries that are not zero."""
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


class GroupedJacobian:
    """Differences together the columns of a pattern that share no row."""

    def __init__(self, pattern: sparse.csc_array) -> None:
        self.pattern = pattern
        clashes = (pattern.T @ pattern).tocsr()
        self.group = np.full(pattern.shape[1], -1)
        for column in range(pattern.shape[1]):
            rivals = clashes.indices[clashes.indptr[column] : clashes.indptr[column + 1]]
            taken = set(self.group[rivals].tolist())
            self.group[column] = next(g for g in range(len(taken) + 1) if g not in taken)
        self.columns = np.repeat(np.arange(pattern.shape[1]), np.diff(pattern.indptr))

    def __call__(self, rhs: Function, t: float, y: Array) -> sparse.csc_array:
        """Return the Jacobian on the pattern."""
        at_y, steps, matrix = rhs(t, y), increments(y), self.pattern.copy()
        for group in range(self.group.max() + 1):
            change = change_along(rhs, t, y, at_y, steps * (self.group == group))
            own = self.group[self.columns] == group
            matrix.data[own] = change[matrix.indices[own]] / steps[self.columns[own]]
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
