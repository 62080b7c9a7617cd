"""The compiled linear solves on a grid: GMRES with geometric multigrid."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gg_mol.compiler.flow import return_if, when, whole
from gg_mol.compiler.operands import Truth
from gg_mol.discretization.assembly import Rates, right_hand_side
from gg_mol.linear import stencils
from gg_mol.linear.guesses import learn
from gg_mol.linear.krylov import Gmres
from gg_mol.linear.multigrid import MOST_LOOSENESS, Multigrid
from gg_mol.linear.orderings.strips import Strips
from gg_mol.linear.solver import Accuracy
from gg_mol.linear.stencils import Stencil, StencilPattern
from gg_mol.systems.meter import ITERATIONS, Meter
from gg_mol.systems.operators import Earlier, Outcome, State, Trouble

if TYPE_CHECKING:
    from gg_mol.systems.system import System


class PlaneSolver(NamedTuple):
    """The `assembly.BlockSolver` of a grid."""

    gmres: Gmres
    meter: Meter

    @classmethod
    def new(cls, pattern: StencilPattern, strips: Strips, system: System) -> PlaneSolver:
        """Return room for the solves of a system."""
        assert system.pde and system.solver
        weights = system.pde.row_weights().ravel()
        multigrid = Multigrid.new(pattern, strips, system.solver.aspect, weights)
        return cls(Gmres.new(multigrid), Meter.of(system))

    @property
    def matrix(self) -> Stencil:
        return self.gmres.multigrid.matrix

    def multiply(self, x: State, out: State, by_size: bool) -> None:
        stencils.multiply(self.gmres.multigrid.strips, self.matrix, x, out, by_size)

    def factor(self, shift: float) -> Truth:
        return np.logical_not(self.gmres.multigrid.prepare(shift) <= MOST_LOOSENESS)

    def solve(
        self, b: State, plus: Rates | None, accuracy: Accuracy, earlier: Earlier | None
    ) -> Iterator[int]:
        multigrid = self.gmres.multigrid
        strips = multigrid.strips
        if plus:
            right_hand_side(*plus, multigrid.load)
        for row in strips.down():
            multigrid.load[row] = b[row] + (multigrid.load[row] if plus else 0)
            b[row] = 0.0
            if earlier:
                blend = 0, earlier.blends[earlier.solved]
                (b[row],) = strips.sums(earlier.states, earlier.solved, row, blend)
        if earlier:
            when(earlier.solved > 0)(lambda: multigrid.take_off(b, multigrid.load))
        cycles, has_converged = self.gmres.solve(b, plus.y if plus else None, accuracy)
        self.meter.note(ITERATIONS, whole(cycles))
        return_if(has_converged == 0, Outcome.failed(Trouble.NEEDS_ARRAYS))
        if earlier:
            learnt = strips, earlier.states, earlier.total, self.gmres.weights, earlier.blends
            when(earlier.solved + 1 == earlier.total)(lambda: learn(*learnt))
        return strips.down()
