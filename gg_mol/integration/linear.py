"""Pivoted LU of sparse matrices: LAPACK's band solver where the band is narrow, else SuperLU."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import get_lapack_funcs

from gg_mol.checks import Array

Solver = Callable[[Array], Array]


def _columns(matrix: sparse.csc_array) -> Any:
    return np.repeat(np.arange(matrix.shape[1]), np.diff(matrix.indptr))


def bandwidths(matrix: sparse.csc_array) -> tuple[int, int]:
    """Return how far the stored entries reach below and above the diagonal."""
    offsets = matrix.indices - _columns(matrix)
    return int(offsets.max(initial=0)), int(-offsets.min(initial=0))


def to_band(matrix: sparse.csc_array, lower: int, upper: int) -> Array:
    """Return the matrix with entry (i, j) at ``[upper + i - j, j]``."""
    columns = _columns(matrix)
    band = np.zeros((lower + upper + 1, matrix.shape[1]), matrix.dtype, order="F")
    band[upper + matrix.indices - columns, columns] = matrix.data
    return band


def factorize(matrix: sparse.csc_array, shift: float = 0.0) -> Solver:
    """Return the solver of ``matrix + shift*I``. If that is singular, solutions are NaN."""
    size = matrix.shape[0]
    lower, upper = bandwidths(matrix)
    if (2 * lower + upper + 1) * size <= 10 * (matrix.nnz + size):
        band = to_band(matrix, lower, lower + upper)  # pivoting widens the upper band
        band[lower + upper] += shift
        factor, solve = get_lapack_funcs(("gbtrf", "gbtrs"), (band,))
        factors, pivots, singular = factor(band, lower, upper, overwrite_ab=True)
        if not singular:
            return lambda b: solve(factors, lower, upper, b, pivots)[0]
    else:
        from scipy.sparse.linalg import splu

        try:
            return splu(matrix + shift * sparse.eye_array(size, format="csc")).solve
        except RuntimeError:  # SuperLU's word for a singular matrix
            pass
    return lambda b: np.full_like(b, np.nan)
