"""Algebraic multigrid for any sparse matrix whose unknowns go cell by cell.

It merges the cells that are tied most firmly, wherever they lie, so contrasts, stretched cells and
advection do no harm. The pairing and the K-cycle are Notay's (ETNA 37, 2010). It smooths by an
incomplete LU, and SciPy's flexible GMRES drives it.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gcrotmk

from gg_mol.checks import Array, Indices, Mask
from gg_mol.compiler.flow import Variable, loop, when, whole
from gg_mol.compiler.kernels import Kernel
from gg_mol.compiler.operands import where
from gg_mol.linear import lu
from gg_mol.linear.incomplete_lu import incomplete_lu
from gg_mol.linear.multigrid import FAR_REACHING
from gg_mol.linear.solver import TO_ROUND_OFF, Solved, Solver, direct

_COARSEST = 800  # cells, which are solved for directly
_FIRM = 0.2  # the least tie of a pair; on an even grid it is 0.5
_PASSES, _A_PASS = 4, 1e-8  # of refinement, and the most by which one can cut a residual
_BASIS, _RESTARTS = 20, 12


def factorize(matrix: sparse.csc_array, weights: Array, note: Callable[[int], object]) -> Solver:
    """Return the solver of a matrix, given what `on_grids.Multigrids.factorize` is."""
    if not np.isfinite(matrix.data).all():
        return direct(None)
    conservative = sparse.csr_array(sparse.diags_array(weights.ravel()) @ matrix)
    finest = _Level(conservative, weights.shape[1])

    def cycle(load: Array) -> Array:
        note(1)
        return finest.cycle(load)

    def solve(b: Array, tolerance: float = TO_ROUND_OFF) -> Solved:
        x = _refined(finest, cycle, weights.ravel() * b, tolerance)
        return Solved(np.full_like(b, np.nan), has_failed=True) if x is None else Solved(x)

    return solve


def _refined(
    level: _Level, cycle: Callable[[Array], Array], b: Array, tolerance: float
) -> Array | None:
    """Iterate until the residual is small in each field's own units, or is round-off."""
    x, matrix = cycle(b), level.matrix
    diagonal, by_size = level.per_own, abs(matrix)
    for _ in range(_PASSES):
        if not np.isfinite(x).all():
            return None
        sizes = np.abs(x).reshape(-1, level.fields).max(0)
        units = np.tile(np.where(sizes > 0, sizes, sizes.max() or 1), len(x) // level.fields)
        noise = abs(diagonal) @ (by_size @ np.abs(x) + np.abs(b)) / units
        residual = diagonal @ (b - matrix @ x) / units
        # A field that is all round-off has no size to go by.
        fade = 1 / (
            1 + 1e-6 * np.tile(noise.reshape(-1, level.fields).max(0), len(x) // level.fields)
        )
        units, residual = units / fade, residual * fade
        wanted = tolerance * np.linalg.norm(diagonal @ b / units) + 4e-16 * np.linalg.norm(
            noise * fade
        )
        if (left := np.linalg.norm(residual)) <= wanted:
            return x
        scaled = LinearOperator(
            matrix.shape, lambda v: diagonal @ (matrix @ v) / units, dtype=float
        )
        inverse = LinearOperator(
            matrix.shape, lambda r: cycle(level.own @ (units * r)), dtype=float
        )
        steps = {"m": _BASIS, "k": _BASIS // 4, "maxiter": _RESTARTS}
        cut = max(0.5 * wanted / left, _A_PASS)
        change, has_failed = gcrotmk(scaled, residual, M=inverse, rtol=cut, **steps)
        if has_failed:
            return None
        x = x + change
    return None


def _own_blocks(matrix: sparse.csr_array, fields: int) -> Array:
    blocks = np.empty((matrix.shape[0] // fields, fields, fields))
    for f, g in np.ndindex(fields, fields):
        blocks[:, f, g] = matrix.diagonal(g - f)[min(f, g) :: fields]
    return blocks


def _block_diagonal(blocks: np.ndarray) -> sparse.csr_array:
    places = np.arange(len(blocks) + 1)
    return sparse.bsr_array((blocks, places[:-1], places)).tocsr()


class _Level:
    """A matrix, its smoother, and the coarser levels that it needs.

    Attributes
    ----------
    own, per_own : scipy.sparse.csr_array
        The blocks of the cells themselves, and their inverses.
    """

    def __init__(self, matrix: sparse.csr_array, fields: int) -> None:
        self.matrix, self.fields, self._coarser = matrix, fields, None
        self.own, self.per_own, relative = _relative(matrix, fields)
        if matrix.shape[0] <= _COARSEST * fields:
            solve = lu.factorize_equations(matrix.tocsc(), fields)
            self._smooth = lambda b: solve(b).x
            return
        solve_relative = incomplete_lu(relative.tocsr())
        self._smooth = lambda b: solve_relative(self.per_own @ b)
        is_heeded = _reach(relative).max(axis=0) > FAR_REACHING
        if not is_heeded.any():
            return
        self._merge = _pairs(relative, is_heeded)
        paired = sparse.csr_array(self._merge @ matrix @ self._merge.T)
        again = _pairs(_relative(paired, fields)[2], is_heeded)
        if again.shape[0] < 0.7 * matrix.shape[0]:
            self._merge = sparse.csr_array(again @ self._merge)
            wanted = sparse.diags_array(np.tile(1.0 * is_heeded, matrix.shape[0] // fields))
            self._spread = sparse.csr_array(wanted @ self._merge.T)
            self._coarser = _Level(sparse.csr_array(again @ paired @ again.T), fields)

    def cycle(self, b: Array) -> Array:
        """Return about the solution."""
        x = self._smooth(b)
        if self._coarser:
            x += self._spread @ self._coarser._twice(self._merge @ (b - self.matrix @ x))
            x += self._smooth(b - self.matrix @ x)
        return x

    def _twice(self, b: Array) -> Array:
        """Return the best blend of two cycles, for each field by itself."""
        first = self.cycle(b)
        if not self._coarser:
            return first
        image = self.matrix @ first
        second = self.cycle(b - image)
        sizes = np.abs(first).reshape(-1, self.fields).max(0) + 1e-300
        rows = np.abs(b).reshape(-1, self.fields).max(0) + np.abs(image).reshape(
            -1, self.fields
        ).max(0)
        tests = np.array([first, second]) / np.tile(sizes * rows + 1e-300, len(b) // self.fields)
        small = tests @ np.array([image, self.matrix @ second]).T
        if not np.isfinite(small).all():
            return first + second
        return np.linalg.lstsq(small, tests @ b)[0] @ [first, second]


def _relative(
    matrix: sparse.csr_array, fields: int
) -> tuple[sparse.csr_array, sparse.csr_array, sparse.bsr_array]:
    """Return the cells' own blocks, their inverses, and the matrix divided by them."""
    own = _own_blocks(matrix, fields)
    own[np.linalg.slogdet(own)[0] == 0] = np.eye(fields)
    inverse = _block_diagonal(np.linalg.inv(own))
    relative = sparse.csr_array(inverse @ matrix).tobsr((fields, fields))
    return _block_diagonal(own), inverse, relative


def _reach(relative: sparse.bsr_array) -> Array:
    """Return what is left of a disturbance of each field after eight cells like this one."""
    fields = relative.blocksize[0]
    passed = np.eye(fields) - np.add.reduceat(relative.data, relative.indptr[:-1])
    return np.abs(np.linalg.matrix_power(passed, 8).diagonal(0, 1, 2))


def _pairs(relative: sparse.bsr_array, is_heeded: Mask) -> sparse.csr_array:
    """Return the matrix that sums the equations of each pair of cells."""
    fields, count = len(is_heeded), len(relative.indptr) - 1
    cells = np.repeat(np.arange(count), np.diff(relative.indptr))
    slack = 1 - np.minimum(fields * _reach(relative), 1) ** (1 / 8)
    ties = np.full(len(cells), np.inf)
    for f in np.flatnonzero(is_heeded):
        own = np.maximum(-relative.data[:, f, f], 0)
        back = sparse.csr_array((own, relative.indices, relative.indptr))[relative.indices, cells]
        loose = np.minimum(slack[cells, f], slack[relative.indices, f])
        ties = np.minimum(ties, own + back + loose)
    ties[cells == relative.indices] = 0
    least = min(_FIRM, 0.5 * np.median(np.maximum.reduceat(ties, relative.indptr[:-1])))
    starts, others = relative.indptr.astype(np.int64), relative.indices.astype(np.int64)
    _match.bound()(starts, others, ties, float(least), count, first := np.full(count, -1, np.int64))
    pairs = np.unique(first, return_inverse=True)[1]
    rows = (fields * pairs[:, None] + np.arange(fields)).ravel()
    return sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))))


@Kernel
def _match(
    starts: Indices, others: Indices, ties: Array, least: float, count: int, first: Indices
) -> None:
    """Give each cell the `first` of its pair: with the free neighbour that it is tied to most."""
    for cell in loop(count):

        @when(first[cell] < 0)
        def _() -> None:
            best, partner = Variable(least), Variable(1.0 * cell)
            for turn in loop(starts[cell + 1] - starts[cell]):
                other, tie = others[starts[cell] + turn], ties[starts[cell] + turn]
                is_better = (first[other] < 0) & (tie > best.value)
                best.value = where(is_better, 1.01 * tie, best.value)  # equal ties make even shapes
                partner.value = where(is_better, 1.0 * other, partner.value)
            first[cell] = first[whole(partner.value)] = cell
