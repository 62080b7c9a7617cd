"""Pivoted LU of sparse matrices: LAPACK's band solver where the band is narrow, else SuperLU."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import get_lapack_funcs
from scipy.linalg.lapack import dgebal

from gg_mol.checks import Array
from gg_mol.systems.system import System

Solver = Callable[[Array], Array]

_UNEVEN = 1000


def _columns(matrix: sparse.csc_array) -> Any:
    return np.repeat(np.arange(matrix.shape[1]), np.diff(matrix.indptr))


def bandwidths(matrix: sparse.csc_array) -> tuple[int, int]:
    """Return how far the stored entries reach below and above the diagonal."""
    offsets = matrix.indices - _columns(matrix)
    return int(offsets.max(initial=0)), int(-offsets.min(initial=0))


def _is_narrow(matrix: sparse.csc_array, lower: int, upper: int) -> bool:
    return (2 * lower + upper + 1) * matrix.shape[0] <= 10 * (matrix.nnz + matrix.shape[0])


def suits_band_solver(matrix: sparse.csc_array, fields: int) -> bool:
    """Say whether a matrix has a narrow band, as it stands or in `folded_order`."""
    band = bandwidths(matrix)
    return _is_narrow(matrix, *band) or folded_order(matrix, fields, band) is not None


def folded_order(matrix: sparse.csc_array, fields: int, band: tuple[int, int]) -> Any:
    """Return the order of the cells 0, N - 1, 1, N - 2, ... if only that makes the band narrow.

    It does so for periodic ends.
    """
    if _is_narrow(matrix, *band):
        return None
    cells = np.arange(matrix.shape[0]).reshape(-1, fields or 1)
    order = np.stack([cells, cells[::-1]], axis=1).ravel()[: cells.size]
    places = np.argsort(order)
    offsets = places[matrix.indices] - places[_columns(matrix)]
    return order if _is_narrow(matrix, offsets.max(), -offsets.min()) else None


def reordered(matrix: sparse.csc_array, order: Any) -> sparse.csc_array:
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


def balancing_units(band: Array, upper: int, shift: float, fields: int) -> Array | None:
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
    units = dgebal(ties + shift * cells * np.eye(fields), scale=True, permute=False)[3]
    return np.tile(units, cells) if units.max() > _UNEVEN * units.min() else None


def balanced(matrix: sparse.csc_array, units: Array) -> sparse.csc_array:
    """Return a Jacobian for unknowns that are measured in `units`."""
    entries = matrix.data * (units[_columns(matrix)] / units[matrix.indices])
    return sparse.csc_array((entries, matrix.indices, matrix.indptr), matrix.shape)


def factorize(matrix: sparse.csc_array, shift: float = 0.0, fields: int = 1) -> Solver:
    """Return the solver of ``matrix + shift*I``. If that is singular, solutions are NaN.

    An unknown that no part of the load reaches is exactly zero. Pivoting would leave round-off
    there, which is enough to seed an absent species.
    """
    solve = _pivoted(matrix, shift, fields)
    unreached: Any = None

    def solve_keeping_zeros(b: Array) -> Array:
        nonlocal unreached
        if unreached is None or (unreached.size and b[unreached].any()):
            unreached = _unreached(matrix, b != 0)
        x = solve(b)
        x[unreached] = 0
        return x

    return solve_keeping_zeros


def factorize_equations(matrix: sparse.csc_array, fields: int) -> Solver:
    """Return the solver of a matrix whose rows have units of their own, as constraints do."""
    largest = np.zeros(matrix.shape[0])
    np.maximum.at(largest, matrix.indices, np.abs(matrix.data))
    own = np.abs(matrix.diagonal())
    sizes = np.where(own > 0, own, np.where(largest > 0, largest, 1))
    even = sparse.csc_array(
        (matrix.data / sizes[matrix.indices], matrix.indices, matrix.indptr), matrix.shape
    )
    solve = factorize(even, 0.0, fields)
    return lambda b: solve(b / sizes)


def factorize_shifted(system: System, matrix: sparse.csc_array, shift: float) -> Solver:
    """Return the solver of `matrix` plus `shift` times a system's mass."""
    if system.mass is None:
        return factorize(matrix, shift, len(system.fields))
    return factorize_equations((matrix + shift * system.mass).tocsc(), len(system.fields))


def _unreached(matrix: sparse.csc_array, is_loaded: Any) -> Any:
    """Return the unknowns that are not loaded, nor tied by a chain of entries to one that is."""
    if is_loaded.all():
        return np.empty(0, int)
    ties = copy.copy(matrix)
    ties.data = (matrix.data != 0).astype(float)
    for _ in range(4):  # chains are mostly short, and a search is slow to set up
        before, is_loaded = is_loaded, is_loaded | (ties @ is_loaded.astype(float) > 0)
        if np.count_nonzero(is_loaded) in (np.count_nonzero(before), is_loaded.size):
            return np.flatnonzero(~is_loaded)
    from scipy.sparse.csgraph import breadth_first_order

    size, is_entry = matrix.shape[0], matrix.data != 0
    # A column lists the rows that it acts on. One more vertex acts on all that are loaded.
    targets = np.concatenate([matrix.indices[is_entry], np.flatnonzero(is_loaded)])
    starts = np.concatenate([[0], np.cumsum(is_entry)])[matrix.indptr]
    graph = sparse.csr_array(
        (np.ones(len(targets)), targets, np.append(starts, len(targets))), (size + 1,) * 2
    )
    is_reached = np.zeros(size + 1, bool)
    is_reached[breadth_first_order(graph, size, return_predecessors=False)] = True
    return np.flatnonzero(~is_reached)


def _pivoted(matrix: sparse.csc_array, shift: float, fields: int) -> Solver:
    size = matrix.shape[0]
    lower, upper = bandwidths(matrix)
    if (order := folded_order(matrix, fields, (lower, upper))) is not None:
        solve_folded, back = _pivoted(reordered(matrix, order), shift, fields), np.argsort(order)
        return lambda b: solve_folded(b[order])[back]
    if _is_narrow(matrix, lower, upper):
        band = to_band(matrix, lower, lower + upper)  # pivoting widens the upper band
        if (units := balancing_units(band[lower:], upper, shift, fields)) is not None:
            solve_balanced = _pivoted(balanced(matrix, units), shift, 1)
            return lambda b: units * solve_balanced(b / units)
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
