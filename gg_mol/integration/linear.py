"""Pivoted LU of sparse matrices: LAPACK's band solver where the band is narrow, else SuperLU."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import get_lapack_funcs
from scipy.linalg.lapack import dgebal

from gg_mol.checks import Array

Solver = Callable[[Array], Array]

_UNEVEN = 1000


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


def balancing_units(matrix: sparse.csc_array, shift: float, fields: int) -> Array | None:
    """Return a unit for each unknown that evens out the ties between fields, if they are uneven.

    The choice of pivots depends on the fields' units, and a bad choice can lose every digit.
    """
    if fields < 2:
        return None
    pairs = matrix.indices % fields * fields + _columns(matrix) % fields
    ties = np.bincount(pairs, np.abs(matrix.data), fields**2).reshape(fields, fields)
    ties += np.eye(fields) * (shift * matrix.shape[0] / fields)
    if not np.isfinite(ties).all():
        return None
    units = dgebal(ties, scale=True, permute=False)[3]
    return (
        np.tile(units, matrix.shape[0] // fields) if units.max() > _UNEVEN * units.min() else None
    )


def balanced(matrix: sparse.csc_array, units: Array) -> sparse.csc_array:
    """Return a Jacobian for unknowns that are measured in `units`."""
    entries = matrix.data * (units[_columns(matrix)] / units[matrix.indices])
    return sparse.csc_array((entries, matrix.indices, matrix.indptr), matrix.shape)


def factorize(matrix: sparse.csc_array, shift: float = 0.0, fields: int = 1) -> Solver:
    """Return the solver of ``matrix + shift*I``. If that is singular, solutions are NaN.

    An unknown that no part of the load reaches is exactly zero. Pivoting would leave round-off
    there, which is enough to seed an absent species.
    """
    units = balancing_units(matrix, shift, fields)
    solve = _pivoted(matrix if units is None else balanced(matrix, units), shift)
    reached = functools.lru_cache(1)(functools.partial(_reached, matrix))

    def solve_keeping_zeros(b: Array) -> Array:
        x = solve(b) if units is None else units * solve(b / units)
        if np.count_nonzero(b) < b.size and x[~(is_loaded := b != 0)].any():
            x[~reached(is_loaded.tobytes())] = 0
        return x

    return solve_keeping_zeros


def _reached(matrix: sparse.csc_array, loaded: bytes) -> Any:
    """Say which unknowns are loaded, or are tied by a chain of entries to one that is."""
    from scipy.sparse.csgraph import breadth_first_order

    size, is_entry = matrix.shape[0], matrix.data != 0
    # A column lists the rows that it acts on. One more vertex acts on all that are loaded.
    targets = np.concatenate(
        [matrix.indices[is_entry], np.flatnonzero(np.frombuffer(loaded, bool))]
    )
    starts = np.concatenate([[0], np.cumsum(is_entry)])[matrix.indptr]
    graph = sparse.csr_array(
        (np.ones(len(targets)), targets, np.append(starts, len(targets))), (size + 1,) * 2
    )
    is_reached = np.zeros(size + 1, bool)
    is_reached[breadth_first_order(graph, size, return_predecessors=False)] = True
    return is_reached[:-1]


def _pivoted(matrix: sparse.csc_array, shift: float) -> Solver:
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
