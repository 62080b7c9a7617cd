"""The `Backend` and the `Operator` through which a compiled method uses a discretized problem.

For its linear solves a mesh has a block-tridiagonal solver, and a grid GMRES with multigrid; both
are in `linear`. Scalars put a border around either. `solver_for` chooses.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, TypeVar, cast

import numpy as np

from gg_mol.checks import Array, Indices
from gg_mol.compiler.flow import Variable, loop, return_if, when, whole
from gg_mol.compiler.kernels import Kernel
from gg_mol.compiler.memory import Repeated, Row, Vectors
from gg_mol.compiler.operands import Number, Truth, where
from gg_mol.description.lowering.equations import coupling_scalars
from gg_mol.discretization import assembly
from gg_mol.discretization.cell import Balance
from gg_mol.discretization.coupled import scalars_of
from gg_mol.discretization.matrices import Border
from gg_mol.discretization.sweep import DiscreteEquations, Sweep
from gg_mol.linear.grid.gmres import Gmres, fit_stage_guesses
from gg_mol.linear.grid.multigrid import MAX_CONDITION, Multigrid
from gg_mol.linear.grid.stencils import Stencil, StencilPattern
from gg_mol.linear.line.elimination import LineFactors, factors_for
from gg_mol.linear.orderings.joined import LUMPED, Joined, JoinedState, in_cells, lumped_in
from gg_mol.linear.orderings.ordering import Ordering
from gg_mol.linear.orderings.segments import Segments
from gg_mol.linear.solver import TO_ROUND_OFF, Accuracy
from gg_mol.systems.operators import (
    FACTORIZATIONS,
    ITERATIONS,
    JACOBIANS,
    RHS,
    EarlierSolves,
    FailureCode,
    Outcome,
    RunContext,
    Stage,
    State,
    States,
)

if TYPE_CHECKING:
    from gg_mol.discretization.finite_volumes import FiniteVolumeSystem
    from gg_mol.linear.orderings.strips import Strips
    from gg_mol.systems.operators import Operator, Space
    from gg_mol.systems.view import SystemView

R = TypeVar("R")

_WORST_PIVOT = 1e8  # times smaller or larger than its entry of the diagonal


class CompiledOperator(NamedTuple):
    """An `Operator` for kernels."""

    discrete: DiscreteEquations
    context: RunContext
    solver: BlockSolver  # None if the operator only evaluates

    def evaluate(self, t: float, y: State, out: State) -> None:
        self.context.note(RHS)
        assembly.right_hand_side(self.discrete, self.context.clamped(t), y, out)

    def rate(self, t: float, y: State, out: State) -> None:
        self.evaluate(t, y, out)
        for row in self.discrete.space.each_row() if self.discrete.equations.all_algebraic else ():
            out[row] = self.times_mass(row, out[row])

    def linearize(self, t: float, y: State, dt: float, dfdt: State | None) -> None:
        self.context.note(JACOBIANS)
        assembly.linearize(self.discrete, self.context.clamped(t), y, self.solver.matrix, dfdt)

    def multiply(self, x: State, out: State, by_size: bool = False) -> None:
        self.solver.multiply(x, out, by_size)

    def times_mass(self, row: int, values: Number) -> Row:
        algebraic = assembly.equations_of_row(self.discrete, row).algebraic
        return Row(0 if f in algebraic else y for f, y in enumerate(cast(Row, values)))

    def factor(self, shift: float) -> Truth:
        self.context.note(FACTORIZATIONS)
        return self.solver.factor(shift) != 0

    def solve(self, b: State, accuracy: Accuracy) -> Iterator[int]:
        return self.solver.solve(b, None, accuracy, None)

    def solve_with_rhs(
        self, t: float, y: State, b: State, accuracy: Accuracy, earlier: EarlierSolves | None = None
    ) -> Iterator[int]:
        self.context.note(RHS)
        rates = Rates(self.discrete, self.context.clamped(t), y)
        return self.solver.solve(b, rates, accuracy, earlier)

    def stored(self, t: float, y: State, change: State | None, out: State) -> None:
        assembly.stored(self.discrete, self.context.clamped(t), y, change, out)

    def linearize_stage(self, t: float, y: State, shift: float, stage: Stage) -> None:
        self.context.note(RHS)
        self.context.note(JACOBIANS)
        now = self.context.clamped(t)
        assembly.linearize_stage(self.discrete, now, y, shift, stage, self.solver.matrix)


class CompiledBackend:
    """The `Backend` that compiles a method."""

    is_compiled = True

    def __init__(self, space: Space) -> None:
        self.space = space

    def operator(self, system: SystemView, solves: bool = True) -> Operator:
        discrete = cast("FiniteVolumeSystem", system.base).discrete
        solver = solver_for(discrete, system) if solves else None
        return CompiledOperator(discrete, system.context, cast("BlockSolver", solver))

    def state(self, y: Array) -> State:
        if isinstance(space := self.space, Joined):
            return JoinedState(*map(_state, space, np.split(y, [space.cells.size])))
        return _state(cast(Ordering, space), y)

    def bound(self, kernel: Kernel[..., R], *leading: object) -> Callable[..., R]:
        return kernel.bound(*leading)


def _state(space: Ordering, y: Array) -> State:
    """Return a state in lanes. If all cells are alike, they share one row."""
    fields = space.fields
    if y[fields:].tobytes() == y[:-fields].tobytes():
        row = Vectors.empty(1, fields, space.width)
        row[0] = y[:fields, None]
        return Repeated(row)
    cast(Kernel, type(space).pack).bound(space)(y, state := space.new(1)[0])
    return state


class Rates(NamedTuple):
    """The right-hand side at (t, y), which a solver works out when it suits its loops."""

    discrete: DiscreteEquations
    t: float
    y: State

    def by_row(self, *carried: Variable) -> Iterator[tuple[int, Row]]:
        """Loop over the rows of the cells, with the rates of each. Any scalars must be given."""
        for row, balance in Sweep(self.discrete.cells(self.t, self.y)).rows(*carried):
            yield row, balance.rates(self.discrete.equations)


# A Jacobian `matrix`, and the workspace to `multiply`, `factor` and `solve` as an `Operator` does.
# `factor` returns 0 if it succeeds, and `solve` adds any `Rates` to its right-hand side.
BlockSolver: TypeAlias = "LineFactors | MultigridSolver | BorderedSolver"


def solver_for(discrete: DiscreteEquations, system: SystemView) -> BlockSolver:
    if isinstance(ordering := discrete.ordering, Segments):
        local: BlockSolver = factors_for(discrete.pattern(), ordering)
    else:
        local = MultigridSolver.new(discrete.pattern(), cast("Strips", ordering), system)
    return BorderedSolver.new(discrete, local) if discrete.equations.scalars else local


class MultigridSolver(NamedTuple):
    """The `BlockSolver` of a grid."""

    gmres: Gmres
    context: RunContext

    @classmethod
    def new(cls, pattern: StencilPattern, strips: Strips, system: SystemView) -> MultigridSolver:
        assert system.pde and system.solver
        weights, wraps = system.pde.row_weights().ravel(), system.pde.equations.periodic[0]
        multigrid = Multigrid.new(pattern, strips, system.solver.grid, wraps, weights)
        return cls(Gmres.new(multigrid), system.context)

    @property
    def matrix(self) -> Stencil:
        return self.gmres.multigrid.matrix

    def multiply(self, x: State, out: State, absolute: bool) -> None:
        self.matrix.multiply(self.gmres.multigrid.strips, x, out, absolute)

    def factor(self, shift: float) -> float:
        return where(self.gmres.multigrid.prepare(shift) <= MAX_CONDITION, 0.0, 1.0)

    def solve(
        self, b: State, plus: Rates | None, accuracy: Accuracy, earlier: EarlierSolves | None
    ) -> Iterator[int]:
        multigrid = self.gmres.multigrid
        strips = multigrid.strips
        if plus:
            assembly.right_hand_side(*plus, multigrid.load)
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
    """The `BlockSolver` of a problem with scalars. It eliminates the cells to find those."""

    discrete: DiscreteEquations
    local: BlockSolver  # of the cells
    border: Border
    responses: States  # the solutions of the cells' system for the columns of the border
    places: Indices  # of those columns among the scalars
    inverse: Array  # of the Schur complement; one more row is workspace
    amplification: Array  # holds by how much that inverse magnifies the errors of the local solves

    @classmethod
    def new(cls, discrete: DiscreteEquations, local: BlockSolver) -> BorderedSolver:
        (equations, ordering, _), count = discrete, len(discrete.equations.scalars)
        border = Border.new(equations, ordering, None)
        places = np.array(coupling_scalars(equations), np.int64)
        inverse = np.zeros((count + 1, count))
        return cls(discrete, local, border, ordering.new(len(places)), places, inverse, np.ones(1))

    @property
    def matrix(self) -> Border:
        return self.border._replace(local=self.local.matrix)

    def _scalars(self, x: State, absolute: bool = False) -> list[Number]:
        """Return the change of each scalar that comes directly with a change of the state."""
        space, gradients = self.discrete.ordering, self.border.gradients
        sums = (
            space.total(lambda row: _abs_if(gradients[k][row], absolute) * in_cells(x)[row])
            for k in range(len(self.discrete.equations.reductions))
        )
        return [*lumped_in(x), *sums]

    def multiply(self, x: State, out: State, absolute: bool) -> None:
        self.local.multiply(in_cells(x), in_cells(out), absolute)
        scalars, (_, columns, corner, *_) = self._scalars(x, absolute), self.border
        for row in self.discrete.ordering.each_row():
            for k, place in enumerate(coupling_scalars(self.discrete.equations)):
                out[row] += _abs_if(columns[k][row], absolute) * scalars[place]
        if lumped := self.discrete.lumped:
            sums = self.inverse[len(scalars)]
            for k in loop(lumped):
                sums[k] = sum(_abs_if(corner[k, j], absolute) * z for j, z in enumerate(scalars))
            out[LUMPED] = Row(sums[k] for k in range(lumped))

    def factor(self, shift: float) -> float:
        failures = Variable(self.local.factor(shift))

        @when(failures.value == 0)
        def _() -> None:
            failures.value = self._eliminate(shift).failure
            self.amplification[0] = _invert(self.inverse, len(self.discrete.equations.scalars))
            failures.value += where(self.amplification[0] < _WORST_PIVOT, 0.0, 1.0)

        return failures.value

    @Kernel
    def _eliminate(self, shift: float) -> Outcome:
        """Fill the responses, and put the Schur complement where its inverse will be."""
        equations, lumped = self.discrete.equations, self.discrete.lumped
        space, schur = self.discrete.ordering, self.inverse
        coupling = coupling_scalars(equations)
        for i in range(count := len(equations.scalars)):
            for j in loop(count):
                schur[i][j] = -self.border.corner[i, j] if i < lumped else 0.0
            if i >= lumped or equations.fields + i not in equations.all_algebraic:
                schur[i][i] += shift if i < lumped else 1.0
        for k in loop(len(coupling)) if coupling else ():
            for row in space.each_row():
                self.responses[k][row] = self.border.columns[k][row]
            list(self.local.solve(self.responses[k], None, Accuracy(TO_ROUND_OFF), None))
            for i, change in enumerate(self._scalars(self.responses[k]), lumped):
                schur[i][self.places[k]] -= change
        return Outcome()

    def solve(
        self, b: State, plus: Rates | None, accuracy: Accuracy, earlier: EarlierSolves | None
    ) -> Iterator[int]:
        if plus:  # the local solver adds only the rates of the cells
            local, t, y = plus.discrete.given(scalars_of(*plus)), plus.t, plus.y
            if lumped := local.equations.lumped:
                b[LUMPED] += Balance(local.table.uniform(t)[0], lumped_in(y), {}).rates(lumped)
            plus = Rates(local, t, in_cells(y))
        if earlier:
            earlier = earlier._replace(states=in_cells(earlier.states))
        accuracy = accuracy._replace(atol=in_cells(accuracy.atol), strictness=self.amplification[0])
        list(self.local.solve(in_cells(b), plus, accuracy, earlier))
        count = len(self.discrete.equations.scalars)
        loads, answer = self._scalars(b), self.inverse[count]
        for i in loop(count):
            answer[i] = sum(self.inverse[i, j] * load for j, load in enumerate(loads))
        coupling = [answer[place] for place in coupling_scalars(self.discrete.equations)]
        for row in self.discrete.ordering.each_row():
            if coupling:
                b[row] += sum(self.responses[k][row] * one for k, one in enumerate(coupling))
            yield row
        if self.discrete.lumped:
            b[LUMPED] = Row(answer[k] for k in range(self.discrete.lumped))
            yield LUMPED


def _abs_if(number: Number, absolute: bool) -> Number:
    return np.abs(number) if absolute else number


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
