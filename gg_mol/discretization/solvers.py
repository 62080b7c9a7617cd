"""The linear solves of an implicit step, in kernels. `solver_for` chooses among them.

A mesh has a block-tridiagonal solver, and a grid GMRES with multigrid. Scalars put a border around
either. The algorithms are in `linear`; these classes feed them the right-hand side.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple, Protocol, cast

import numpy as np

from gg_mol.checks import Array
from gg_mol.compiler.flow import Variable, loop, return_if, when, whole
from gg_mol.compiler.kernels import Kernel
from gg_mol.compiler.memory import Row
from gg_mol.compiler.operands import Number, Truth, where
from gg_mol.description.lowering.equations import coupling_scalars
from gg_mol.discretization.assembly import Discrete, right_hand_side
from gg_mol.discretization.cell import Balance
from gg_mol.discretization.coupled import Border, CoupledEquations
from gg_mol.discretization.matrices import Matrix, StencilFormat
from gg_mol.discretization.sweep import LocalEquations, Sweep
from gg_mol.linear.grid import stencils
from gg_mol.linear.grid.gmres import Gmres, fit_stage_guesses
from gg_mol.linear.grid.multigrid import MAX_CONDITION, Multigrid
from gg_mol.linear.grid.stencils import Stencil, StencilPattern
from gg_mol.linear.line import elimination, matrices
from gg_mol.linear.line.elimination import Factors, Substitution, ThomasFactors
from gg_mol.linear.line.matrices import Pairing, Pattern, Tridiagonal, paired
from gg_mol.linear.orderings.joined import LUMPED, in_cells, lumped_in
from gg_mol.linear.orderings.ordering import row_of
from gg_mol.linear.orderings.segments import Segments
from gg_mol.linear.orderings.strips import Strips
from gg_mol.linear.solver import TO_ROUND_OFF, Accuracy
from gg_mol.systems.context import ITERATIONS, RunContext
from gg_mol.systems.operators import EarlierSolves, FailureCode, Outcome, State, States

if TYPE_CHECKING:
    from gg_mol.systems.view import SystemView

_WORST_PIVOT = 1e8  # times smaller or larger than its entry of the diagonal


class Rates(NamedTuple):
    """The right-hand side at (t, y), which a solver works out when it suits its loops."""

    discrete: Discrete
    t: float
    y: State

    def by_row(self, *carried: Variable) -> Iterator[tuple[int, Row]]:
        """Loop over the rows of equations without scalars, with the rates of each."""
        local = cast(LocalEquations, self.discrete)
        for row, balance in Sweep(local.cells(self.t, self.y)).rows(*carried):
            yield row, balance.rates(local.equations)


class BlockSolver(Protocol):
    """A Jacobian, and the workspace to solve with it. Its methods are those of an `Operator`."""

    @property
    def matrix(self) -> Matrix: ...

    def multiply(self, x: State, out: State, by_size: bool) -> None: ...

    def factor(self, shift: float) -> Truth: ...

    def solve(
        self, b: State, plus: Rates | None, accuracy: Accuracy, earlier: EarlierSolves | None
    ) -> Iterator[int]:
        """Solve for `b` plus any rates."""


def solver_for(discrete: Discrete, system: SystemView) -> BlockSolver:
    if isinstance(discrete, CoupledEquations):
        return BorderedSolver.new(discrete, solver_for(discrete.local, system))
    if isinstance(chosen := discrete.format, StencilFormat):
        return MultigridSolver.new(chosen.pattern, chosen.strips, system)
    kind = PairedSolver if 2 in chosen.pattern.offsets else TridiagonalSolver
    return kind.new(chosen.pattern, chosen.segments)


class TridiagonalSolver(NamedTuple):
    """The `BlockSolver` of a mesh. Its forward substitution shares the loop of the rates."""

    segments: Segments
    factors: Factors | ThomasFactors

    @classmethod
    def new(cls, pattern: Pattern, segments: Segments) -> TridiagonalSolver:
        kind = ThomasFactors if ThomasFactors.suit(pattern) else Factors
        return cls(segments, kind.new(pattern, segments))

    @property
    def matrix(self) -> Tridiagonal:
        return self.factors.matrix

    def multiply(self, x: State, out: State, by_size: bool) -> None:
        matrices.multiply(self.segments, self.matrix, x, out, by_size)

    def factor(self, shift: float) -> Truth:
        if isinstance(self.factors, ThomasFactors):
            return self.factors.factor(shift) == 0
        return elimination.factor(self.factors, shift) == 0

    def solve(
        self, b: State, plus: Rates | None, accuracy: Accuracy, earlier: EarlierSolves | None
    ) -> Iterator[int]:
        def added(*carried: Variable) -> Iterator[tuple[int, Number]]:
            if plus:
                return plus.by_row(*carried)
            return ((row, 0) for row in self.segments.each_row(*carried))

        if isinstance(self.factors, ThomasFactors):
            for row, rates in added():
                b[row] += rates
            self.factors.solve(b)
            yield from self.segments.each_row()
            return
        solver = Substitution(self.factors)
        for row, rates in added(*solver.carried):
            b[row] = solver.take(row, row_of(b, row) + rates)
        solver.finish()
        for row in self.segments.up():
            b[row] = solver.give(row, row_of(b, row))
            yield row


class PairedSolver(NamedTuple):
    """The `BlockSolver` of a mesh with a limiter: a tridiagonal one for pairs of cells."""

    segments: Segments
    matrix: Tridiagonal
    pairing: Pairing
    inner: TridiagonalSolver
    workspace: States

    @classmethod
    def new(cls, pattern: Pattern, segments: Segments) -> PairedSolver:
        by_pair, space, pairing = paired(pattern, segments)
        matrix = Tridiagonal.new(pattern, segments.rows, segments.width)
        return cls(segments, matrix, pairing, TridiagonalSolver.new(by_pair, space), space.new(2))

    def multiply(self, x: State, out: State, by_size: bool) -> None:
        self.pairing.fill(self.matrix, self.inner.matrix)
        self.pairing.unknowns.gather(x, self.workspace[0])
        self.inner.multiply(self.workspace[0], self.workspace[1], by_size)
        self.pairing.unknowns.scatter(self.workspace[1], out)

    def factor(self, shift: float) -> Truth:
        self.pairing.fill(self.matrix, self.inner.matrix)
        return self.inner.factor(shift)

    def solve(
        self, b: State, plus: Rates | None, accuracy: Accuracy, earlier: EarlierSolves | None
    ) -> Iterator[int]:
        for row, rates in plus.by_row() if plus else ():
            b[row] += rates
        self.pairing.unknowns.gather(b, self.workspace[0])
        for _ in self.inner.solve(self.workspace[0], None, accuracy, None):
            pass
        self.pairing.unknowns.scatter(self.workspace[0], b)
        return self.segments.each_row()


class MultigridSolver(NamedTuple):
    """The `BlockSolver` of a grid."""

    gmres: Gmres
    context: RunContext

    @classmethod
    def new(cls, pattern: StencilPattern, strips: Strips, system: SystemView) -> MultigridSolver:
        assert system.pde and system.solver
        weights = system.pde.row_weights().ravel()
        multigrid = Multigrid.new(pattern, strips, system.solver.aspect, weights)
        return cls(Gmres.new(multigrid), system.context)

    @property
    def matrix(self) -> Stencil:
        return self.gmres.multigrid.matrix

    def multiply(self, x: State, out: State, by_size: bool) -> None:
        stencils.multiply(self.gmres.multigrid.strips, self.matrix, x, out, by_size)

    def factor(self, shift: float) -> Truth:
        return np.logical_not(self.gmres.multigrid.prepare(shift) <= MAX_CONDITION)

    def solve(
        self, b: State, plus: Rates | None, accuracy: Accuracy, earlier: EarlierSolves | None
    ) -> Iterator[int]:
        multigrid = self.gmres.multigrid
        strips = multigrid.strips
        if plus:
            right_hand_side(*plus, multigrid.load)
        for row in strips.each_row():
            multigrid.load[row] = b[row] + (multigrid.load[row] if plus else 0)
            b[row] = 0.0
            if earlier:
                blend = 0, earlier.blends[earlier.solved]
                (b[row],) = strips.sums(earlier.states, earlier.solved, row, blend)
        if earlier:
            when(earlier.solved > 0)(lambda: multigrid.set_residual(b, multigrid.load))
        cycles, has_converged = self.gmres.solve(b, plus.y if plus else None, accuracy)
        self.context.note(ITERATIONS, whole(cycles))
        return_if(has_converged == 0, Outcome.failed(FailureCode.NEEDS_ARRAYS))
        if earlier:
            history = strips, earlier.states, earlier.total, self.gmres.weights, earlier.blends
            when(earlier.solved + 1 == earlier.total)(lambda: fit_stage_guesses(*history))
        return strips.each_row()


class BorderedSolver(NamedTuple):
    """The `BlockSolver` of a problem with scalars, around the `local` one of its cells.

    It eliminates the cells, and solves for the scalars.

    Attributes
    ----------
    responses : States
        The solutions of the cells' system for the columns of the border.
    inverse : ndarray
        The inverse of the Schur complement. One more row is workspace.
    amplification : ndarray
        Holds by how much that inverse magnifies the errors of the cells' solves.
    """

    discrete: CoupledEquations
    local: BlockSolver
    border: Border
    responses: States
    inverse: Array
    amplification: Array

    @classmethod
    def new(cls, discrete: CoupledEquations, local: BlockSolver) -> BorderedSolver:
        equations = discrete.equations
        responses = discrete.local.space.new(len(coupling_scalars(equations)))
        inverse = np.zeros((len(equations.scalars) + 1, len(equations.scalars)))
        return cls(discrete, local, discrete.new_border(None), responses, inverse, np.ones(1))

    @property
    def matrix(self) -> Border:
        return self.border._replace(local=self.local.matrix)

    def _scalars(self, x: State, by_size: bool = False) -> list[Number]:
        """Return the change of each scalar that comes directly with a change of the state."""
        space, gradients = self.discrete.local.space, self.border.gradients
        sums = (
            space.total(lambda row: _sized(gradients[k][row], by_size) * in_cells(x)[row])
            for k in range(len(self.discrete.equations.reductions))
        )
        return [*lumped_in(x), *sums]

    def multiply(self, x: State, out: State, by_size: bool) -> None:
        self.local.multiply(in_cells(x), in_cells(out), by_size)
        scalars, (_, columns, corner, *_) = self._scalars(x, by_size), self.border
        for row in self.discrete.local.space.each_row():
            for k, place in enumerate(coupling_scalars(self.discrete.equations)):
                out[row] += _sized(columns[k][row], by_size) * scalars[place]
        if lumped := self.discrete.lumped:
            out[LUMPED] = Row(
                sum(_sized(corner[k, j], by_size) * one for j, one in enumerate(scalars))
                for k in range(lumped)
            )

    def factor(self, shift: float) -> Truth:
        failures = Variable(where(self.local.factor(shift), 1.0, 0.0))

        @when(failures.value == 0)
        def _() -> None:
            failures.value = self._eliminate(shift).failure
            self.amplification[0] = _invert(self.inverse, len(self.discrete.equations.scalars))
            failures.value += where(self.amplification[0] < _WORST_PIVOT, 0.0, 1.0)

        return failures.value > 0

    @Kernel
    def _eliminate(self, shift: float) -> Outcome:
        """Fill the responses, and put the Schur complement where its inverse will be."""
        equations, lumped = self.discrete.equations, self.discrete.lumped
        space, schur = self.discrete.local.space, self.inverse
        coupling = coupling_scalars(equations)
        for k in loop(len(coupling)) if coupling else ():
            for row in space.each_row():
                self.responses[k][row] = self.border.columns[k][row]
            for _ in self.local.solve(self.responses[k], None, Accuracy(TO_ROUND_OFF), None):
                pass
        for i in range(count := len(equations.scalars)):
            for j in loop(count):
                schur[i][j] = -self.border.corner[i, j] if i < lumped else 0.0
            if i >= lumped or equations.fields + i not in equations.all_algebraic:
                schur[i][i] += shift if i < lumped else 1.0
        for k, place in enumerate(coupling):
            for i, change in enumerate(self._scalars(self.responses[k]), lumped):
                schur[i][place] -= change
        return Outcome()

    def solve(
        self, b: State, plus: Rates | None, accuracy: Accuracy, earlier: EarlierSolves | None
    ) -> Iterator[int]:
        if plus:
            plus = self._in_cells(plus, b)
        if earlier:
            earlier = earlier._replace(states=in_cells(earlier.states))
        accuracy = accuracy._replace(atol=in_cells(accuracy.atol), strictness=self.amplification[0])
        for _ in self.local.solve(in_cells(b), plus, accuracy, earlier):
            pass
        count = len(self.discrete.equations.scalars)
        loads, answer = self._scalars(b), self.inverse[count]
        for i in loop(count):
            answer[i] = sum(self.inverse[i, j] * load for j, load in enumerate(loads))
        coupling = [answer[place] for place in coupling_scalars(self.discrete.equations)]
        for row in self.discrete.local.space.each_row():
            if coupling:
                b[row] += sum(self.responses[k][row] * one for k, one in enumerate(coupling))
            yield row
        if lumped := self.discrete.lumped:
            b[LUMPED] = Row(answer[k] for k in range(lumped))
            yield LUMPED

    def _in_cells(self, rates: Rates, b: State) -> Rates:
        """Add the rates of the lumped unknowns to `b`, and return those of the cells."""
        local = rates.discrete.local_at(rates.t, rates.y)
        if lumped := local.equations.lumped:
            b[LUMPED] += Balance(local.uniform(rates.t), lumped_in(rates.y), {}).rates(lumped)
        return Rates(local, rates.t, in_cells(rates.y))


def _sized(number: Number, by_size: bool) -> Number:
    return np.abs(number) if by_size else number


@Kernel
def _invert(matrix: Array, size: int) -> float:
    """Invert in place, from the last pivot to the first. Return the worst loss of digits.

    That is the ratio of a pivot to its entry of the diagonal, or the inverse. No rows are swapped,
    since their units differ. The row after the last is overwritten.
    """
    loss, diagonal = Variable(1.0), matrix[size]
    for i in loop(size):
        diagonal[i] = np.abs(matrix[i, i])
    for turn in loop(size):
        pivot = matrix[(p := size - 1 - turn), p]
        grown = where(diagonal[p] > 0, np.abs(pivot) / diagonal[p], 1.0)
        loss.value = np.maximum(loss.value, np.maximum(diagonal[p] / np.abs(pivot), grown))
        matrix[p][p] = 1.0
        for j in loop(size):
            matrix[p][j] /= pivot
        for other in loop(size - 1):
            factor = matrix[(i := other + where(other < p, 0, 1)), p]
            matrix[i][p] = 0.0
            for j in loop(size):
                matrix[i][j] -= factor * matrix[p, j]
    return loss.value
