"""Sparse matrices as bands: their width, a better order and better units, and their storage."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgebal

from gg_mol.checks import Array, Indices

_UNEVEN = 1000


def _columns(matrix: sparse.csc_array) -> Indices:
    return np.repeat(np.arange(matrix.shape[1]), np.diff(matrix.indptr))


def bandwidths(matrix: sparse.csc_array) -> tuple[int, int]:
    """Return how far the stored entries reach below and above the diagonal."""
    offsets = matrix.indices - _columns(matrix)
    return int(offsets.max(initial=0)), int(-offsets.min(initial=0))


def is_narrow(matrix: sparse.csc_array, lower: int, upper: int) -> bool:
    """Say whether a band is small enough to be better than a sparse LU."""
    return (2 * lower + upper + 1) * matrix.shape[0] <= 10 * (matrix.nnz + matrix.shape[0])


def suits_band_solver(matrix: sparse.csc_array, fields: int) -> bool:
    """Say whether a matrix has a narrow band, as it stands or in `folded_order`."""
    band = bandwidths(matrix)
    return is_narrow(matrix, *band) or folded_order(matrix, fields, band) is not None


def folded_order(matrix: sparse.csc_array, fields: int, band: tuple[int, int]) -> Indices | None:
    """Return the order of the cells 0, N - 1, 1, N - 2, ... if only that makes the band narrow.

    It does so for periodic boundaries.
    """
    if is_narrow(matrix, *band):
        return None
    cells = np.arange(matrix.shape[0]).reshape(-1, fields)
    order = np.stack([cells, cells[::-1]], axis=1).ravel()[: cells.size]
    places = np.argsort(order)
    offsets = places[matrix.indices] - places[_columns(matrix)]
    return order if is_narrow(matrix, offsets.max(), -offsets.min()) else None


def reordered(matrix: sparse.csc_array, order: Indices) -> sparse.csc_array:
    """Return a matrix for unknowns that are taken in another order."""
    moved = sparse.csc_array(
        (matrix.data, np.argsort(order)[matrix.indices], matrix.indptr), matrix.shape
    )
    return moved[:, order].sorted_indices()


def to_band(matrix: sparse.csc_array, lower: int, upper: int) -> Array:
    """Return the matrix with entry (i, j) at ``[upper + i - j, j]``."""
    columns = _columns(matrix)
    band = np.zeros((lower + upper + 1, matrix.shape[1]), matrix.dtype, order="F")
    band[upper + matrix.indices - columns, columns] = matrix.data
    return band


def balancing_units(band: Array, upper: int, shift: complex, fields: int) -> Array | None:
    """Return a unit for each unknown that evens out the ties between fields, if they are uneven.

    The choice of pivots depends on the fields' units, and a bad choice can lose every digit.
    """
    if fields < 2:
        return None
    cells, columns = band.shape[1] // fields, np.arange(fields)[:, None]
    sums = np.ones(cells) @ np.abs(band.T).reshape(cells, -1)
    rows = (columns + np.arange(len(band)) - upper) % fields
    ties = np.bincount((rows * fields + columns).ravel(), sums).reshape(fields, fields)
    if not np.isfinite(ties).all():
        return None
    units = dgebal(ties + abs(shift) * cells * np.eye(fields), scale=True, permute=False)[3]
    return np.tile(units, cells) if units.max() > _UNEVEN * units.min() else None


def balanced(matrix: sparse.csc_array, units: Array) -> sparse.csc_array:
    """Return a Jacobian for unknowns that are measured in `units`."""
    entries = matrix.data * (units[_columns(matrix)] / units[matrix.indices])
    return sparse.csc_array((entries, matrix.indices, matrix.indptr), matrix.shape)
