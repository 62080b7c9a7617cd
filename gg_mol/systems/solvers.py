"""The linear solvers that a run on a grid can choose from, for matrices that SciPy holds."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, cast

import numpy as np

from gg_mol.checks import Array, Indices
from gg_mol.linear.solver import TO_ROUND_OFF, Solved, Solver, transformed
from gg_mol.systems.operators import ITERATIONS

if TYPE_CHECKING:
    from scipy import sparse

    from gg_mol.description.mesh import Grid
    from gg_mol.discretization.pde import DiscretePDE
    from gg_mol.linear.arrays.cholmod import Cholesky
    from gg_mol.linear.grid.gmres import ArrayGmres

GRID_SOLVERS = ("multigrid", "cholmod", "superlu")


class GridSolver:
    """One of the `GRID_SOLVERS`, by its `name`, for the grid of a `pde`."""

    def __init__(self, name: str, pde: DiscretePDE) -> None:
        self.name, self.pde = name, pde

    def named(self, name: str) -> GridSolver:
        return GridSolver(name, self.pde)

    @property
    def general(self) -> GridSolver:
        """The solver for matrices other than the steps', which need not be symmetric."""
        return self.named("multigrid") if self.name == "cholmod" else self

    @property
    def grid(self) -> Grid:
        return cast("Grid", self.pde.lowered.mesh)

    @functools.cached_property
    def _cholesky(self) -> Cholesky:
        from gg_mol.linear.arrays.cholmod import Cholesky

        return Cholesky()

    @functools.cached_property
    def _geometric(self) -> ArrayGmres:
        from gg_mol.linear.grid.gmres import ArrayGmres

        return ArrayGmres(self.grid, self.pde.equations.periodic)

    def factorize(self, matrix: sparse.csc_array, counts: Indices) -> Solver:
        """Return the solver of a matrix with any number of unknowns in each cell."""
        from gg_mol.linear.arrays import cholmod, lu

        weights, volumes = self.pde.row_weights(), self.pde.lowered.mesh.volumes.reshape(-1, 1)
        if (fields := matrix.shape[0] // len(volumes)) != weights.shape[1]:
            weights = volumes.repeat(fields, 1)
        if self.name == "superlu":
            return lu.factorize_equations(matrix, fields)
        if self.name == "cholmod":
            weights = cholmod.symmetrizing_weights(matrix, weights)
            return self._cholesky.factorize(matrix, weights.ravel())
        count = functools.partial(np.add.at, counts, ITERATIONS)
        return lu.balanced(lambda even: self._multigrid(even, weights, count), matrix, fields)

    def _multigrid(
        self, matrix: sparse.csc_array, weights: Array, count: Callable[[int], object]
    ) -> Solver:
        """Use geometric multigrid, or algebraic if that does not suit or once it has failed."""
        from scipy import sparse

        from gg_mol.linear.arrays import aggregation

        if matrix.dtype.kind == "c":  # the real and the imaginary parts become fields of their own
            one, i = np.eye(2), np.array([[0.0, -1], [1, 0]])
            real = sparse.kron(matrix.real, one, "csc") + sparse.kron(matrix.imag, i, "csc")
            return transformed(
                self._multigrid(real, weights.repeat(2, 1), count),
                lambda b: np.ascontiguousarray(b, complex).view(float),
                lambda x: x.view(complex),
            )
        algebraic = functools.cache(lambda: aggregation.factorize(matrix, weights, count))
        if not (geometric := self._geometric.factorize(matrix.tocoo(), weights)):
            return algebraic()

        def solve(b: Array, tolerance: float = TO_ROUND_OFF) -> Solved:
            if not algebraic.cache_info().currsize:
                cycles, has_converged = geometric(x := np.array(b, float), tolerance)
                count(int(cycles))
                if has_converged:
                    return Solved(x)
            return algebraic()(b, tolerance)

        return solve
