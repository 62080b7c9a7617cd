"""Solving on a grid with a matrix that SciPy holds: by geometric multigrid, or else algebraic."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gg_mol.checks import Array
from gg_mol.compiler.flow import when
from gg_mol.compiler.kernels import Kernel
from gg_mol.linear import aggregation
from gg_mol.linear.blocks import Sparse
from gg_mol.linear.krylov import Gmres, Iterated
from gg_mol.linear.multigrid import MOST_LOOSENESS, Multigrid
from gg_mol.linear.orderings.strips import Strips
from gg_mol.linear.solver import TO_ROUND_OFF, Accuracy, Solved, Solver
from gg_mol.linear.stencils import Offset, StencilPattern

Note = Callable[[int], object]  # is told of iterations


class Lattice(NamedTuple):
    """The `shape` of a grid, which axes are `periodic`, and a cell's width over its height."""

    shape: tuple[int, ...]
    periodic: tuple[bool, ...]
    aspect: float


class Multigrids:
    """Makes the solvers of one run. Their pattern only grows, so that they share their code."""

    def __init__(self, lattice: Lattice) -> None:
        self.lattice, self._seen = lattice, dict[int, np.ndarray]()

    def factorize(self, matrix: sparse.csc_array, weights: Array, note: Note) -> Solver:
        """Return the solver of a real or a complex matrix.

        `weights` has a row for each cell and a column for each field. It makes rows conservative.
        """
        if matrix.dtype.kind == "c":
            return self._of_complex(matrix, weights, note)
        algebraic = functools.cache(lambda: aggregation.factorize(matrix, weights, note))
        if not (geometric := self._geometric(matrix.tocoo(), weights)):
            return algebraic()

        def solve(b: Array, tolerance: float = TO_ROUND_OFF) -> Solved:
            if not algebraic.cache_info().currsize:
                cycles, has_converged = geometric(x := np.array(b, float), tolerance)
                note(int(cycles))
                if has_converged:
                    return Solved(x)
            return algebraic()(b, tolerance)

        return solve

    def _of_complex(self, matrix: sparse.csc_array, weights: Array, note: Note) -> Solver:
        """Take the real and the imaginary parts as fields of their own."""
        turn = np.array([[0.0, -1], [1, 0]])
        real = sparse.kron(matrix.real, np.eye(2), "csc") + sparse.kron(matrix.imag, turn, "csc")
        solve_parts = self.factorize(real, weights.repeat(2, 1), note)

        def solve(b: Array, tolerance: float = TO_ROUND_OFF) -> Solved:
            x, has_failed = solve_parts(np.ascontiguousarray(b, complex).view(float), tolerance)
            return Solved(x.view(complex), has_failed)

        return solve

    def _geometric(
        self, matrix: sparse.coo_array, weights: Array
    ) -> Callable[[Array, float], Iterated] | None:
        """Return the function that solves in place, if the matrix is a stencil that suits."""
        (shape, periodic, aspect), fields = self.lattice, weights.shape[1]
        (cell, f), (other, g) = (np.divmod(index, fields) for index in matrix.coords)
        here, there = np.divmod(cell, shape[1]), np.divmod(other, shape[1])
        steps = [
            (b - a + 1) % count if wraps else b - a + 1
            for a, b, count, wraps in zip(here, there, shape, periodic, strict=True)
        ]
        steps = [
            step + (count == 1) * wraps
            for step, count, wraps in zip(steps, shape, periodic, strict=True)
        ]
        if any(step.min(initial=0) < 0 or step.max(initial=0) > 2 for step in steps):
            return None
        seen = self._seen.setdefault(fields, np.zeros((3, 3, fields, fields), bool))
        seen[*steps, f, g] = True
        blocks: dict[Offset, Sparse] = {
            (a - 1, b - 1): Sparse(
                fields, {(int(p), int(q)): 1 for p, q in np.argwhere(seen[a, b])}
            )
            for a, b in np.ndindex(3, 3)
        }
        strips = Strips.of(shape, fields, periodic[1])
        multigrid = Multigrid.new(
            StencilPattern.of(fields, blocks, ()), strips, aspect, weights.ravel()
        )
        lanes, places = np.divmod(here[1], strips.rows)
        rows = np.asarray(strips.row(here[0], places))
        for offsets, entries, room in list(multigrid.matrix.parts())[:-1]:  # none is far
            items = np.full(seen.shape, -1)
            for item, (at, entry) in enumerate((a, e) for a in offsets for e in entries):
                items[at[0] + 1, at[1] + 1, *entry] = item
            own = np.flatnonzero((item := items[*steps, f, g]) >= 0)
            np.asarray(room)[rows[own], item[own], lanes[own]] = -matrix.data[own]
        if not Multigrid.prepare.bound(multigrid)(0.0) <= MOST_LOOSENESS:
            return None
        return solve_array.bound(Gmres.new(multigrid), strips.new(1))


@Kernel
def solve_array(gmres: Gmres, room: np.ndarray, b: Array, tolerance: float) -> Iterated:
    """Overwrite an ordinary array with the solution, if the solve converges."""
    strips = gmres.multigrid.strips
    strips.pack(b, gmres.multigrid.load)
    for row in strips.down():
        room[0][row] = 0.0
    iterated = gmres.solve(room[0], None, Accuracy(tolerance))
    when(iterated.has_converged > 0)(lambda: strips.unpack(room[0], b))
    return iterated
