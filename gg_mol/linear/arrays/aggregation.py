"""Algebraic multigrid by aggregation, for any sparse matrix whose unknowns go cell by cell.

It merges the cells that are coupled most strongly, wherever they lie, so contrasts, stretched cells
and advection do no harm. The pairwise aggregation and the K-cycle are Notay's (ETNA 37, 2010). It
smooths by ILU(0), and SciPy's flexible GMRES drives it.

PyAMG's classical, smoothed-aggregation and AIR solvers each stall on some of the matrices that come
here, such as those of fields in fast exchange. SuperLU's memory grows faster than the cells.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gcrotmk

from gg_mol.checks import Array, Indices, Mask
from gg_mol.compiler.flow import Variable, loop, when, whole
from gg_mol.compiler.kernels import Kernel
from gg_mol.compiler.operands import where
from gg_mol.linear.arrays import lu
from gg_mol.linear.grid.multigrid import FAR_REACHING
from gg_mol.linear.solver import TO_ROUND_OFF, Solved, Solver, direct

_COARSEST = 800  # cells, which are solved for directly
_STRONG = 0.2  # the least coupling of a pair; on a uniform grid it is 0.5
_PASSES, _BEST_PASS = 4, 1e-8  # of refinement, and the most by which one can cut a residual
_TINY = 1e-300
_GMRES = {"m": 20, "k": 5, "maxiter": 12}


def factorize(matrix: sparse.csc_array, weights: Array, count: Callable[[int], object]) -> Solver:
    """Return the solver of a real matrix. It calls ``count(1)`` for each cycle.

    `weights` has a row for each cell and a column for each field. It makes the rows conservative.
    """
    if not np.isfinite(matrix.data).all():
        return direct(None)
    conservative = sparse.csr_array(sparse.diags_array(weights.ravel()) @ matrix)
    finest = _AlgebraicLevel(conservative, weights.shape[1])

    def cycle(b: Array) -> Array:
        count(1)
        return finest.cycle(b)

    def solve(b: Array, tolerance: float = TO_ROUND_OFF) -> Solved:
        x = _refined(finest, cycle, weights.ravel() * b, tolerance)
        return direct(None)(b) if x is None else Solved(x)

    return solve


def _refined(
    level: _AlgebraicLevel, cycle: Callable[[Array], Array], b: Array, tolerance: float
) -> Array | None:
    """Iterate until the residual is small in each field's own units, or is round-off."""
    x, matrix, jacobi, norm = cycle(b), level.matrix, level.own_inverse, np.linalg.norm
    operator = functools.partial(LinearOperator, matrix.shape, dtype=float)
    absolute = abs(matrix)
    for _ in range(_PASSES):
        if not np.isfinite(x).all():
            return None
        sizes = level.field_sizes(x)
        units = np.where(sizes > 0, sizes, sizes.max() or 1)
        noise = abs(jacobi) @ (absolute @ np.abs(x) + np.abs(b)) / units
        residual = jacobi @ (b - matrix @ x) / units
        # A field that is all round-off has no size to go by.
        fade = 1 / (1 + 1e-6 * level.field_sizes(noise))
        units, residual = units / fade, residual * fade
        wanted = tolerance * norm(jacobi @ b / units) + 4e-16 * norm(noise * fade)
        if (left := norm(residual)) <= wanted:
            return x
        scaled = operator(lambda v: jacobi @ (matrix @ v) / units)
        inverse = operator(lambda r: cycle(level.own @ (units * r)))
        rtol = max(0.5 * wanted / left, _BEST_PASS)
        change, has_failed = gcrotmk(scaled, residual, M=inverse, rtol=rtol, **_GMRES)
        if has_failed:
            return None
        x = x + change
    return None


class _AlgebraicLevel:
    """A matrix, its block diagonal `own`, its smoother, and the coarser levels that it needs."""

    def __init__(self, matrix: sparse.csr_array, fields: int) -> None:
        self.matrix, self.fields, self._coarser = matrix, fields, None
        self.own, self.own_inverse, relative = _relative(matrix, fields)
        if matrix.shape[0] <= _COARSEST * fields:
            solve = lu.factorize_equations(matrix.tocsc(), fields)
            self._smooth = lambda b: solve(b).x
            return
        substitute = _IncompleteLU.substitute.bound(_IncompleteLU.of(relative.tocsr()))

        def smooth(b: Array) -> Array:
            substitute(x := self.own_inverse @ b)
            return x

        self._smooth = smooth
        needs_coarse = _reach(relative).max(axis=0) > FAR_REACHING
        if not needs_coarse.any():
            return
        first = _pairs(relative, needs_coarse)
        paired = sparse.csr_array(first @ matrix @ first.T)
        second = _pairs(_relative(paired, fields)[2], needs_coarse)
        if second.shape[0] < 0.7 * matrix.shape[0]:
            self._restriction = sparse.csr_array(second @ first)
            corrected = sparse.diags_array(np.tile(1.0 * needs_coarse, matrix.shape[0] // fields))
            self._prolongation = sparse.csr_array(corrected @ self._restriction.T)
            self._coarser = _AlgebraicLevel(sparse.csr_array(second @ paired @ second.T), fields)

    def field_sizes(self, x: Array) -> Array:
        """Return for each unknown the largest absolute value of its field."""
        return np.tile(np.abs(x).reshape(-1, self.fields).max(0), len(x) // self.fields)

    def cycle(self, b: Array) -> Array:
        x = self._smooth(b)
        if self._coarser:
            residual = self._restriction @ (b - self.matrix @ x)
            x += self._prolongation @ self._coarser._k_cycle(residual)
            x += self._smooth(b - self.matrix @ x)
        return x

    def _k_cycle(self, b: Array) -> Array:
        """Return the best combination of two cycles, with each field in its own units."""
        first = self.cycle(b)
        if not self._coarser:
            return first
        image = self.matrix @ first
        second = self.cycle(b - image)
        sizes = self.field_sizes(first) + 1e-300
        rows = self.field_sizes(b) + self.field_sizes(image)
        tests = np.array([first, second]) / (sizes * rows + 1e-300)
        small = tests @ np.array([image, self.matrix @ second]).T
        if not np.isfinite(small).all():
            return first + second
        return np.linalg.lstsq(small, tests @ b)[0] @ [first, second]


def _relative(
    matrix: sparse.csr_array, fields: int
) -> tuple[sparse.csr_array, sparse.csr_array, sparse.bsr_array]:
    """Return the cells' own blocks, their inverses, and the matrix divided by them."""
    blocks = np.empty((matrix.shape[0] // fields, fields, fields))
    for f, g in np.ndindex(fields, fields):
        blocks[:, f, g] = matrix.diagonal(g - f)[min(f, g) :: fields]
    blocks[np.linalg.slogdet(blocks)[0] == 0] = np.eye(fields)
    cells = np.arange(len(blocks) + 1)
    own, inverse = (
        sparse.bsr_array((b, cells[:-1], cells)).tocsr() for b in (blocks, np.linalg.inv(blocks))
    )
    # The kernels need the whole diagonal to be stored, even where a singular matrix has zeros.
    relative = sparse.csr_array(inverse @ matrix + _TINY * sparse.eye_array(matrix.shape[0]))
    relative.data[relative.data == _TINY] = 0
    return own, inverse, relative.tobsr((fields, fields))


def _reach(relative: sparse.bsr_array) -> Array:
    """Return what is left of a disturbance of each field after eight cells like this one."""
    fields = relative.blocksize[0]
    passed = np.eye(fields) - np.add.reduceat(relative.data, relative.indptr[:-1])
    return np.abs(np.linalg.matrix_power(passed, 8).diagonal(0, 1, 2))


def _pairs(relative: sparse.bsr_array, needs_coarse: Mask) -> sparse.csr_array:
    """Return the matrix that sums the equations of each pair of cells."""
    fields, count = len(needs_coarse), len(relative.indptr) - 1
    cells = np.repeat(np.arange(count), np.diff(relative.indptr))
    slack = 1 - np.minimum(fields * _reach(relative), 1) ** (1 / 8)
    strengths = np.full(len(cells), np.inf)
    for f in np.flatnonzero(needs_coarse):
        own = np.maximum(-relative.data[:, f, f], 0)
        back = sparse.csr_array((own, relative.indices, relative.indptr))[relative.indices, cells]
        loose = np.minimum(slack[cells, f], slack[relative.indices, f])
        strengths = np.minimum(strengths, own + back + loose)
    strengths[cells == relative.indices] = 0
    least = min(_STRONG, 0.5 * np.median(np.maximum.reduceat(strengths, relative.indptr[:-1])))
    starts, others = relative.indptr.astype(np.int64), relative.indices.astype(np.int64)
    first = np.full(count, -1, np.int64)
    _match.bound()(starts, others, strengths, float(least), count, first)
    pairs = np.unique(first, return_inverse=True)[1]
    rows = (fields * pairs[:, None] + np.arange(fields)).ravel()
    return sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))))


@Kernel
def _match(
    starts: Indices, others: Indices, strengths: Array, least: float, count: int, first: Indices
) -> None:
    """Pair each cell with its most strongly coupled free neighbour. `first` names the pairs."""
    for cell in loop(count):

        @when(first[cell] < 0)
        def _() -> None:
            best, partner = Variable(least), Variable(1.0 * cell)
            for at in _between(starts[cell], starts[cell + 1]):
                other, strength = others[at], strengths[at]
                is_better = (first[other] < 0) & (strength > best.value)
                # The first of nearly equal neighbours wins, which keeps the aggregates regular.
                best.value = where(is_better, 1.01 * strength, best.value)
                partner.value = where(is_better, 1.0 * other, partner.value)
            first[cell] = first[whole(partner.value)] = cell


def _between(start: int, stop: int) -> Iterator[int]:
    return (start + k for k in loop(stop - start))


class _IncompleteLU(NamedTuple):
    """ILU(0) in compressed rows, with the inverses of the pivots on the diagonal.

    SciPy's own incomplete LU drops by size, and is slow to make.
    """

    size: int
    starts: Indices
    diagonals: Indices
    columns: Indices
    entries: Array

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> _IncompleteLU:
        """Factor a matrix that stores its whole diagonal."""
        matrix.sort_indices()
        starts, columns = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)
        size = matrix.shape[0]
        diagonals = np.flatnonzero(columns == np.repeat(np.arange(size), np.diff(starts)))
        factors = cls(size, starts, diagonals, columns, matrix.data.copy())
        cls.eliminate.bound(factors)(np.full(size, -1, np.int64))
        return factors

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
        for row in (size - 1 - k for k in loop(size)):
            x[row] = rest(row, diagonals[row] + 1, starts[row + 1]) * entries[diagonals[row]]
