"""The linear solvers that a run on a grid can choose from, for matrices that SciPy holds."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

import numpy as np

from gg_mol.checks import Indices
from gg_mol.linear.solver import Solver
from gg_mol.systems.meter import ITERATIONS

if TYPE_CHECKING:
    from scipy import sparse

    from gg_mol.linear.cholmod import Cholesky
    from gg_mol.linear.on_grids import Multigrids
    from gg_mol.systems.pde import PDE

GRID_SOLVERS = ("multigrid", "cholmod", "superlu")


class GridSolver:
    """One of them, by its `name`, for the grid of a `pde`."""

    def __init__(self, name: str, pde: PDE) -> None:
        self.name, self.pde = name, pde

    def named(self, name: str) -> GridSolver:
        """Return another for the same grid."""
        return GridSolver(name, self.pde)

    @property
    def general(self) -> GridSolver:
        """Itself, or if it needs symmetry the default: for what serves a run besides its steps."""
        return self.named("multigrid") if self.name == "cholmod" else self

    @property
    def aspect(self) -> float:
        """The mean width of a cell, over its mean height."""
        along_x, along_y = (float(mesh.widths.mean()) for mesh in self.pde.lowered.mesh.axes)
        return along_x / along_y

    @functools.cached_property
    def _cholesky(self) -> Cholesky:
        from gg_mol.linear.cholmod import Cholesky

        return Cholesky()

    @functools.cached_property
    def _multigrids(self) -> Multigrids:
        from gg_mol.linear.on_grids import Lattice, Multigrids

        shape, periodic = self.pde.lowered.layout.shape, self.pde.equations.periodic
        return Multigrids(Lattice(shape, periodic, self.aspect))

    def factorize(self, matrix: sparse.csc_array, counts: Indices) -> Solver:
        """Return the solver of a matrix with any number of unknowns in each cell."""
        from gg_mol.linear import equilibration, lu

        weights, volumes = self.pde.row_weights(), self.pde.lowered.mesh.volumes.reshape(-1, 1)
        if (fields := matrix.shape[0] // len(volumes)) != weights.shape[1]:
            weights = volumes.repeat(fields, 1)
        if self.name == "superlu":
            return lu.factorize_equations(matrix, fields)
        if self.name == "cholmod":
            weights = equilibration.symmetrizing_weights(matrix, weights)
            return self._cholesky.factorize(matrix, weights.ravel())
        note = functools.partial(np.add.at, counts, ITERATIONS)
        iterative = functools.partial(self._multigrids.factorize, weights=weights, note=note)
        return equilibration.balanced(iterative, matrix, fields)
