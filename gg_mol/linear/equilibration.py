"""Measuring the fields in units that suit a matrix, so that the user's units change nothing.

The choice of pivots depends on the units, and a bad choice can lose every digit.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgebal

from gg_mol.checks import Array
from gg_mol.linear.banded import columns_of
from gg_mol.linear.solver import TO_ROUND_OFF, Solved, Solver

_UNEVEN = 1000  # units that differ by less are not worth a change at each solve
_WEAK = 1e-3  # of the diagonal: a tie that goes only one way is made too weak to be a pivot


def field_ties(matrix: sparse.csc_array, fields: int) -> Array:
    """Return the sums of the sizes of the entries, by the fields of row and column."""
    field_of = np.tile(np.arange(fields), matrix.shape[0] // fields)
    pairs = fields * field_of[matrix.indices] + field_of.repeat(np.diff(matrix.indptr))
    sums = np.bincount(pairs, np.abs(matrix.data), fields**2)
    return sums.astype(float).reshape(fields, fields)


def balancing_units(matrix: sparse.csc_array, shift: complex, fields: int) -> Array:
    """Return a unit for each unknown that evens out the ties between the fields."""
    cells = matrix.shape[0] // fields
    ties = field_ties(matrix, fields) + abs(shift) * cells * np.eye(fields)
    if not np.isfinite(ties).all():
        return np.ones(matrix.shape[0])
    ties[np.diag_indices(fields)] *= _WEAK
    return np.tile(dgebal(ties, scale=True, permute=False)[3], cells)


def symmetrizing_weights(matrix: sparse.csc_array, weights: Array) -> Array:
    """Scale the weights of the rows, by cell and field, so that the fields' ties are mutual."""
    if (fields := weights.shape[1]) < 2:
        return weights
    ties = field_ties(scaled(matrix, 1 / weights.ravel(), np.ones(weights.size)), fields)
    if not np.isfinite(ties).all():
        return weights
    is_mutual = (ties > 0) & (ties.T > 0)
    logs = np.log(np.where(is_mutual, ties, 1))
    laplacian = np.diag(is_mutual.sum(axis=1)) - 1.0 * is_mutual
    return weights * np.exp(np.linalg.lstsq(laplacian, (logs.T - logs).sum(axis=1))[0])


def scaled(matrix: sparse.csc_array, rows: Array, units: Array) -> sparse.csc_array:
    """Return the matrix for equations that are measured in `rows`, and unknowns in `units`."""
    entries = matrix.data * (units[columns_of(matrix)] / rows[matrix.indices])
    return sparse.csc_array((entries, matrix.indices, matrix.indptr), matrix.shape)


def balanced(
    factorize: Callable[[sparse.csc_array], Solver],
    matrix: sparse.csc_array,
    fields: int,
    shift: complex = 0.0,
) -> Solver:
    """Return ``factorize(matrix)``, working in balanced units. That may add a `shift`."""
    if fields < 2:
        return factorize(matrix)
    units = balancing_units(matrix, shift, fields)
    if units[:fields].max() <= _UNEVEN * units[:fields].min():
        return factorize(matrix)
    solve = factorize(scaled(matrix, units, units))

    def solve_in_units(b: Array, tolerance: float = TO_ROUND_OFF) -> Solved:
        x, has_failed = solve(b / units, tolerance)
        return Solved(units * x, has_failed)

    return solve_in_units
