"""Pivoted LU of sparse matrices: LAPACK's band solver where the band is narrow, else SuperLU."""

from __future__ import annotations

import copy
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import get_lapack_funcs

from gg_mol.checks import Array, Indices, Mask
from gg_mol.linear import banded
from gg_mol.linear.equilibration import balanced
from gg_mol.linear.solver import TO_ROUND_OFF, Solved, Solver, direct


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
    even = sparse.csc_array(
        (matrix.data / sizes[matrix.indices], matrix.indices, matrix.indptr), matrix.shape
    )
    solve = factorize(even, 0.0, fields)

    def solve_evened(b: Array, tolerance: float = TO_ROUND_OFF) -> Solved:
        return solve(b / sizes, tolerance)

    return solve_evened


def _unreached(matrix: sparse.csc_array, is_loaded: Mask) -> Indices:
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


def _pivoted(
    matrix: sparse.csc_array, shift: complex, fields: int
) -> Callable[[Array], Array] | None:
    size = matrix.shape[0]
    lower, upper = banded.bandwidths(matrix)
    if (order := banded.folded_order(matrix, fields, (lower, upper))) is not None:
        solve_folded = _pivoted(banded.reordered(matrix, order), shift, fields)
        back = np.argsort(order)
        return solve_folded and (lambda b: solve_folded(b[order])[back])
    if banded.is_narrow(matrix, lower, upper):
        band = banded.to_band(matrix, lower, lower + upper)  # pivoting widens the upper band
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
