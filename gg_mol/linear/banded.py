"""Sparse matrices as bands: their width, a better order, and their storage."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from gg_mol.checks import Array, Indices


def columns_of(matrix: sparse.csc_array) -> Indices:
    """Return the column of each stored entry."""
    return np.repeat(np.arange(matrix.shape[1]), np.diff(matrix.indptr))


def bandwidths(matrix: sparse.csc_array) -> tuple[int, int]:
    """Return how far the stored entries reach below and above the diagonal."""
    offsets = matrix.indices - columns_of(matrix)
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
    offsets = places[matrix.indices] - places[columns_of(matrix)]
    return order if is_narrow(matrix, offsets.max(), -offsets.min()) else None


def reordered(matrix: sparse.csc_array, order: Indices) -> sparse.csc_array:
    """Return a matrix for unknowns that are taken in another order."""
    moved = sparse.csc_array(
        (matrix.data, np.argsort(order)[matrix.indices], matrix.indptr), matrix.shape
    )
    return moved[:, order].sorted_indices()


def to_band(matrix: sparse.csc_array, lower: int, upper: int) -> Array:
    """Return the matrix with entry (i, j) at ``[upper + i - j, j]``."""
    columns = columns_of(matrix)
    band = np.zeros((lower + upper + 1, matrix.shape[1]), matrix.dtype, order="F")
    band[upper + matrix.indices - columns, columns] = matrix.data
    return band
