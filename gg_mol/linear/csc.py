"""The kernels' block-tridiagonal matrices as SciPy's sparse arrays."""

from __future__ import annotations

import copy
import functools

import numpy as np
from scipy import sparse

from gg_mol.checks import Array
from gg_mol.linear.block_tridiagonal import places_of
from gg_mol.linear.blocks import Pattern, Tridiagonal
from gg_mol.linear.orderings.segments import Segments


class CompressedColumns:
    """Knows where each of a kernel's entries goes in the format CSC."""

    def __init__(self, pattern: Pattern, segments: Segments) -> None:
        fields, size = int(segments.fields), segments.size
        rows, columns = places_of(pattern, segments)
        if pattern.is_cyclic:
            columns %= size
        inside = np.flatnonzero((rows >= 0) & (columns >= 0) & (columns < size))
        self._order = order = inside[np.lexsort((rows[inside], columns[inside]))]
        starts = np.searchsorted(columns[order], np.arange(size + 1)).astype(np.int32)
        entries = np.ones(len(order)), rows[order].astype(np.int32), starts
        self._blank = sparse.csc_array(entries, (size, size))
        # In a short ring, two neighbours are one cell.
        self._has_repeats = size < len(pattern.blocks) * fields

    def ones(self) -> sparse.csc_array:
        """Return a new array of ones on the pattern."""
        matrix = self._with(self._blank.data.copy())
        matrix.data[:] = 1
        return matrix

    def filled(self, matrix: Tridiagonal) -> sparse.csc_array:
        """Return a new array with the entries of a matrix."""
        return self._with(np.asarray(matrix.room).take(self._order))

    def _with(self, entries: Array) -> sparse.csc_array:
        matrix = copy.copy(self._blank)  # the constructor's checks take longer than all else
        matrix.data, matrix.indices, matrix.indptr = (
            entries,
            matrix.indices.copy(),
            matrix.indptr.copy(),
        )
        if self._has_repeats:
            matrix.sum_duplicates()
        return matrix


compressed_columns = functools.lru_cache(maxsize=1)(CompressedColumns)
