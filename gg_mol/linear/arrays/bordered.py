"""A sparse matrix plus one of low rank, as integrals and lumped unknowns make the Jacobian.

Written out it may be dense. In this form, its size and the work of a solve are linear in the cells.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import sparse

from gg_mol import limits
from gg_mol.checks import Array
from gg_mol.errors import InputError
from gg_mol.linear.arrays import lu
from gg_mol.linear.solver import TO_ROUND_OFF, Solved, Solver, direct

Matrix: TypeAlias = "sparse.csc_array | Bordered"

_PERTURBATION = 1e-10  # of the diagonal, where the cells' own matrix is singular
_REFINEMENTS = 2


@dataclasses.dataclass(frozen=True, eq=False)
class Bordered:
    """The matrix ``local + columns @ rows``, with as much of SciPy's arithmetic as solvers need.

    Its last unknowns are `lumped`, and `local` does not couple those to the cells.
    """

    local: sparse.csc_array
    columns: Array
    rows: Array
    lumped: int

    __array_ufunc__ = None  # so that NumPy's numbers leave a product to this class

    @property
    def shape(self) -> tuple[int, int]:
        return self.local.shape

    def __matmul__(self, x: Array) -> Array:
        return self.local @ x + self.columns @ (self.rows @ x)

    def __rmul__(self, factor: complex) -> Bordered:
        columns = np.asarray(factor * self.columns)
        return Bordered(factor * self.local, columns, self.rows, self.lumped)

    def __neg__(self) -> Bordered:
        return -1.0 * self

    def __abs__(self) -> Bordered:
        """Return a bound on the absolute values of the entries."""
        return Bordered(abs(self.local), abs(self.columns), abs(self.rows), self.lumped)

    def __add__(self, other: Matrix) -> Bordered:
        if not isinstance(other, Bordered):
            return dataclasses.replace(self, local=sparse.csc_array(self.local + other))
        columns, rows = np.hstack([self.columns, other.columns]), np.vstack([self.rows, other.rows])
        return Bordered(self.local + other.local, columns, rows, self.lumped)

    def __sub__(self, other: Matrix) -> Bordered:
        return self + -other

    def __rsub__(self, other: Matrix) -> Bordered:
        return -self + other

    def diagonal(self) -> Array:
        return self.local.diagonal() + np.einsum("ik,ki->i", self.columns, self.rows)

    def tocsc(self) -> Bordered:
        """Return itself, where a sparse array would change its format."""
        return self

    def written_out(self) -> sparse.csc_array:
        """Return it as one sparse array, if that fits in memory."""
        entries = np.count_nonzero(self.columns, 0) @ np.count_nonzero(self.rows, 1)
        if entries > limits.JACOBIAN_ENTRIES:
            raise InputError(
                f"an integral ties the cells to each other, so the Jacobian has {entries:.2g} "
                f"entries, over the limit of {limits.JACOBIAN_ENTRIES:.0g}. Use a coarser mesh"
            )
        low_rank = sparse.csc_array(self.columns) @ sparse.csr_array(self.rows)
        return sparse.csc_array(self.local + low_rank)


def numbers_of(matrix: Matrix) -> list[Array]:
    """Return the arrays that hold the numbers of a matrix. Changing them changes it."""
    if isinstance(matrix, Bordered):
        return [matrix.local.data, matrix.columns, matrix.rows]
    return [matrix.data]


def between(rows: sparse.csc_array, matrix: Matrix, columns: sparse.csc_array) -> Matrix:
    """Return ``rows.T @ matrix @ columns``. For a bordered one, both pick the same unknowns."""
    if not isinstance(matrix, Bordered):
        return (rows.T @ matrix @ columns).tocsc()
    lumped = columns[columns.shape[0] - matrix.lumped :].nnz
    local = between(rows, matrix.local, columns)
    return Bordered(local, rows.T @ matrix.columns, matrix.rows @ columns, lumped)


def factorize(matrix: Matrix, factorize_cells: Callable[[sparse.csc_array], Solver]) -> Solver:
    """Return the solver of a matrix, given the function that factorizes its part in the cells."""
    if not isinstance(matrix, Bordered):
        return factorize_cells(matrix)
    own = matrix.local[: (size := matrix.shape[0] - matrix.lumped), :size]
    eliminated = _eliminated(matrix, factorize_cells(own) if size else direct(np.copy))
    if not eliminated and size:  # the border may still make the whole regular
        perturbed = own + _PERTURBATION * sparse.diags_array(own.diagonal())
        eliminated = _eliminated(matrix, factorize_cells(perturbed.tocsc()))
    if not eliminated:
        return direct(None)

    def refined(b: Array, tolerance: float = TO_ROUND_OFF) -> Solved:
        """Refine iteratively, since digits are lost if the cells' matrix is nearly singular."""
        x, has_failed = eliminated(b, tolerance)
        for _ in range(_REFINEMENTS):
            if np.linalg.norm(residual := b - matrix @ x) > tolerance * np.linalg.norm(b):
                change, has_failed = eliminated(residual, tolerance)
                x = x + change
        return Solved(x, has_failed)

    return refined


def _eliminated(matrix: Bordered, solve_cells: Solver) -> Solver | None:
    """Eliminate the cells. The Schur complement is in the lumped unknowns and ``rows @ x``."""
    size, (columns, rows) = matrix.shape[0] - matrix.lumped, (matrix.columns, matrix.rows)
    responses = np.zeros((size, len(rows)), np.result_type(columns, matrix.local.dtype))
    for k in np.flatnonzero(columns[:size].any(axis=0)):
        responses[:, k] = solve_cells(columns[:size, k].astype(responses.dtype)).x
    of_lumped = [matrix.local[size:, size:].toarray(), columns[size:]]
    of_sums = [-rows[:, size:], np.eye(len(rows)) + rows[:, :size] @ responses]
    schur = np.block([of_lumped, of_sums])
    if not np.isfinite(schur).all():
        return None
    solve_border = lu.factorize_equations(sparse.csc_array(schur), len(schur))

    def solve(b: Array, tolerance: float = TO_ROUND_OFF) -> Solved:
        x = solve_cells(b[:size], tolerance).x
        border = solve_border(np.r_[b[size:], rows[:, :size] @ x]).x
        lumped, sums = np.split(border, [matrix.lumped])
        x = np.r_[x - responses @ sums, lumped]
        return Solved(x, not np.isfinite(x).all() and bool(np.isfinite(b).all()))

    return solve
