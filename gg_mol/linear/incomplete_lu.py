"""The LU of a sparse matrix without any fill. SciPy's own drops by size, and is slow to make."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gg_mol.checks import Array, Indices
from gg_mol.compiler.flow import Variable, loop, when
from gg_mol.compiler.kernels import Kernel


def incomplete_lu(matrix: sparse.csr_array) -> Callable[[Array], Array]:
    """Return the function that solves with the factors. Each row must have its diagonal entry."""
    matrix.sort_indices()
    starts, columns = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)
    size = matrix.shape[0]
    diagonals = np.flatnonzero(columns == np.repeat(np.arange(size), np.diff(starts)))
    factors = _Factors(size, starts, diagonals, columns, matrix.data.copy())
    _Factors.eliminate.bound(factors)(np.full(size, -1, np.int64))
    substitute = _Factors.substitute.bound(factors)

    def solve(b: Array) -> Array:
        substitute(x := b.copy())
        return x

    return solve


def _between(start: int, stop: int) -> Iterator[int]:
    return (start + turn for turn in loop(stop - start))


class _Factors(NamedTuple):
    """Compressed rows. Once eliminated, the diagonal holds the inverses of the pivots."""

    size: int
    starts: Indices
    diagonals: Indices
    columns: Indices
    entries: Array

    @Kernel
    def eliminate(self, places: Indices) -> None:
        size, starts, diagonals, columns, entries = self
        for row in loop(size):
            for at in _between(starts[row], starts[row + 1]):
                places[columns[at]] = at
            for at in _between(starts[row], diagonals[row]):
                above = columns[at]
                entries[at] = factor = entries[at] * entries[diagonals[above]]
                for other in _between(diagonals[above] + 1, starts[above + 1]):
                    place = places[columns[other]]

                    @when(place >= starts[row])
                    def _() -> None:
                        entries[place] -= factor * entries[other]

            entries[diagonals[row]] = 1.0 / entries[diagonals[row]]

    @Kernel
    def substitute(self, x: Array) -> None:
        size, starts, diagonals, columns, entries = self

        def rest(row: int, start: int, stop: int) -> float:
            total = Variable(x[row])
            for at in _between(start, stop):
                total.value -= entries[at] * x[columns[at]]
            return total.value

        for row in loop(size):
            x[row] = rest(row, starts[row], diagonals[row])
        for row in (size - 1 - turn for turn in loop(size)):
            x[row] = rest(row, diagonals[row] + 1, starts[row + 1]) * entries[diagonals[row]]
