"""Pivoted LU of sparse matrices: LAPACK's band solver where the band is narrow, else SuperLU.

The choice of pivots depends on the units of the fields, and a bad choice can lose every digit. So
the matrix is first balanced, and the user's units change nothing.
"""

from __future__ import annotations

import copy
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import get_lapack_funcs
from scipy.linalg.lapack import dgebal

from gg_mol.checks import Array, Indices, Mask
from gg_mol.linear.solver import Solver, direct, transformed

_UNEVEN = 1000  # units that differ by less are not worth a change at each solve
_WEAK = 1e-3  # of the diagonal: a one-way coupling is made too weak to be a pivot


def factorize(matrix: sparse.csc_array, shift: complex = 0.0, fields: int = 1) -> Solver:
    """Return the solver of ``matrix + shift*I``. It fails if that is singular.

    An unknown that no part of the load reaches is exactly zero. Pivoting would leave round-off
    there, which is enough to seed an absent species.
    """
    return balanced(lambda even: _keeping_zeros(even, shift, fields), matrix, fields, shift)


def _keeping_zeros(matrix: sparse.csc_array, shift: complex, fields: int) -> Solver:
    if not (solve := _pivoted(matrix, shift, fields)):
        return direct(None)
    unreached: Indices | None = None

    def solve_keeping_zeros(b: Array) -> Array:
        nonlocal unreached
        if unreached is None or (unreached.size and b[unreached].any()):
            unreached = _unreached(matrix, b != 0)
        x = solve(b)
        x[unreached] = 0
        return x

    return direct(solve_keeping_zeros)


def factorize_equations(matrix: sparse.csc_array, fields: int) -> Solver:
    """Return the solver of a matrix whose rows have units of their own, as constraints do."""
    largest = np.zeros(matrix.shape[0])
    np.maximum.at(largest, matrix.indices, np.abs(matrix.data))
    own = np.abs(matrix.diagonal())
    sizes = np.where(own > 0, own, np.where(largest > 0, largest, 1))
    even = with_entries(matrix, matrix.data / sizes[matrix.indices])
    return transformed(factorize(even, 0.0, fields), lambda b: b / sizes)


def _unreached(matrix: sparse.csc_array, is_loaded: Mask) -> Indices:
    """Return the unknowns that are not loaded, nor coupled by a chain of entries to one that is."""
    if is_loaded.all():
        return np.empty(0, int)
    couplings = copy.copy(matrix)
    couplings.data = (matrix.data != 0).astype(float)
    for _ in range(4):  # chains are mostly short, and a search is slow to set up
        before, is_loaded = is_loaded, is_loaded | (couplings @ is_loaded.astype(float) > 0)
        if np.count_nonzero(is_loaded) in (np.count_nonzero(before), is_loaded.size):
            return np.flatnonzero(~is_loaded)
    from scipy.sparse.csgraph import breadth_first_order

    size, is_entry = matrix.shape[0], matrix.data != 0
    # A column lists the rows that it acts on. One more vertex acts on all that are loaded.
    targets = np.concatenate([matrix.indices[is_entry], np.flatnonzero(is_loaded)])
    starts = np.concatenate([[0], np.cumsum(is_entry)])[matrix.indptr]
    starts = np.append(starts, len(targets))
    graph = sparse.csr_array((np.ones(len(targets)), targets, starts), (size + 1,) * 2)
    is_reached = np.zeros(size + 1, bool)
    is_reached[breadth_first_order(graph, size, return_predecessors=False)] = True
    return np.flatnonzero(~is_reached)


def _pivoted(
    matrix: sparse.csc_array, shift: complex, fields: int
) -> Callable[[Array], Array] | None:
    size = matrix.shape[0]
    lower, upper = bandwidths(matrix)
    if (order := folded_order(matrix, fields, (lower, upper))) is not None:
        solve_folded = _pivoted(reordered(matrix, order), shift, fields)
        back = np.argsort(order)
        return solve_folded and (lambda b: solve_folded(b[order])[back])
    if _is_narrow(matrix, lower, upper):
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
    return None


# Balancing.


def field_couplings(matrix: sparse.csc_array, fields: int) -> Array:
    """Return the sums of the absolute entries, by the fields of row and column."""
    field_of = np.tile(np.arange(fields), matrix.shape[0] // fields)
    pairs = fields * field_of[matrix.indices] + field_of.repeat(np.diff(matrix.indptr))
    sums = np.bincount(pairs, np.abs(matrix.data), fields**2)
    return sums.astype(float).reshape(fields, fields)


def balancing_units(matrix: sparse.csc_array, shift: complex, fields: int) -> Array:
    """Return a unit for each unknown that evens out the couplings between the fields."""
    cells = matrix.shape[0] // fields
    couplings = field_couplings(matrix, fields) + abs(shift) * cells * np.eye(fields)
    if not np.isfinite(couplings).all():
        return np.ones(matrix.shape[0])
    couplings[np.diag_indices(fields)] *= _WEAK
    return np.tile(dgebal(couplings, scale=True, permute=False)[3], cells)


def scaled(matrix: sparse.csc_array, rows: Array, units: Array) -> sparse.csc_array:
    """Return the matrix for equations that are measured in `rows`, and unknowns in `units`."""
    return with_entries(matrix, matrix.data * (units[_columns_of(matrix)] / rows[matrix.indices]))


def with_entries(matrix: sparse.csc_array, entries: Array) -> sparse.csc_array:
    return sparse.csc_array((entries, matrix.indices, matrix.indptr), matrix.shape)


def balanced(
    factorize: Callable[[sparse.csc_array], Solver],
    matrix: sparse.csc_array,
    fields: int,
    shift: complex = 0.0,
) -> Solver:
    """Return ``factorize(matrix)``, working in balanced units. `factorize` may add a `shift`."""
    if fields < 2:
        return factorize(matrix)
    units = balancing_units(matrix, shift, fields)
    if units[:fields].max() <= _UNEVEN * units[:fields].min():
        return factorize(matrix)
    solver = factorize(scaled(matrix, units, units))
    return transformed(solver, lambda b: b / units, lambda x: units * x)


# Bands.


def _columns_of(matrix: sparse.csc_array) -> Indices:
    """Return the column of each stored entry."""
    return np.repeat(np.arange(matrix.shape[1]), np.diff(matrix.indptr))


def bandwidths(matrix: sparse.csc_array) -> tuple[int, int]:
    """Return how far the stored entries reach below and above the diagonal."""
    offsets = matrix.indices - _columns_of(matrix)
    return int(offsets.max(initial=0)), int(-offsets.min(initial=0))


def _is_narrow(matrix: sparse.csc_array, lower: int, upper: int) -> bool:
    """Say whether a band is small enough to be better than a sparse LU."""
    return (2 * lower + upper + 1) * matrix.shape[0] <= 10 * (matrix.nnz + matrix.shape[0])


def suits_band_solver(matrix: sparse.csc_array, fields: int) -> bool:
    """Say whether a matrix has a narrow band, as it stands or in `folded_order`."""
    band = bandwidths(matrix)
    return _is_narrow(matrix, *band) or folded_order(matrix, fields, band) is not None


def folded_order(matrix: sparse.csc_array, fields: int, band: tuple[int, int]) -> Indices | None:
    """Return the order of the cells 0, N - 1, 1, N - 2, ... if only that makes the band narrow.

    It does so for periodic boundaries.
    """
    if _is_narrow(matrix, *band):
        return None
    cells = np.arange(matrix.shape[0]).reshape(-1, fields)
    order = np.stack([cells, cells[::-1]], axis=1).ravel()[: cells.size]
    places = np.argsort(order)
    offsets = places[matrix.indices] - places[_columns_of(matrix)]
    return order if _is_narrow(matrix, offsets.max(), -offsets.min()) else None


def reordered(matrix: sparse.csc_array, order: Indices) -> sparse.csc_array:
    rows = np.argsort(order)[matrix.indices]
    moved = sparse.csc_array((matrix.data, rows, matrix.indptr), matrix.shape)
    return moved[:, order].sorted_indices()


def to_band(matrix: sparse.csc_array, lower: int, upper: int) -> Array:
    """Return the matrix with entry (i, j) at ``[upper + i - j, j]``."""
    columns = _columns_of(matrix)
    band = np.zeros((lower + upper + 1, matrix.shape[1]), matrix.dtype, order="F")
    band[upper + matrix.indices - columns, columns] = matrix.data
    return band
