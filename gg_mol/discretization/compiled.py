"""The `Backend` and the `Operator` through which a compiled method uses a discretized problem."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple, TypeVar, cast

import numpy as np

from gg_mol.checks import Array
from gg_mol.compiler.kernels import Kernel
from gg_mol.compiler.memory import Repeated, Row, Vectors
from gg_mol.compiler.operands import Number, Truth
from gg_mol.discretization import assembly
from gg_mol.discretization.assembly import Discrete
from gg_mol.discretization.solvers import BlockSolver, Rates, solver_for
from gg_mol.linear.orderings.joined import Joined, JoinedState
from gg_mol.linear.orderings.ordering import Ordering
from gg_mol.linear.solver import Accuracy
from gg_mol.systems.context import FACTORIZATIONS, JACOBIANS, RHS, RunContext
from gg_mol.systems.operators import EarlierSolves, Operator, Space, Stage, State

if TYPE_CHECKING:
    from gg_mol.discretization.finite_volumes import FiniteVolumeSystem
    from gg_mol.systems.view import SystemView

R = TypeVar("R")


class CompiledOperator(NamedTuple):
    """An `Operator` for kernels. Without a `block_solver` it only evaluates."""

    discrete: Discrete
    context: RunContext
    block_solver: BlockSolver | None

    @property
    def solver(self) -> BlockSolver:
        assert self.block_solver
        return self.block_solver

    def evaluate(self, t: float, y: State, out: State) -> None:
        self.context.note(RHS)
        assembly.right_hand_side(self.discrete, self.context.clamped(t), y, out)

    def slope(self, t: float, y: State, out: State) -> None:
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
        return self.solver.factor(shift)

    def solve(self, b: State, accuracy: Accuracy) -> Iterator[int]:
        return self.solver.solve(b, None, accuracy, None)

    def solve_with_rhs(
        self, t: float, y: State, b: State, accuracy: Accuracy, earlier: EarlierSolves | None = None
    ) -> Iterator[int]:
        self.context.note(RHS)
        return self.solver.solve(
            b, Rates(self.discrete, self.context.clamped(t), y), accuracy, earlier
        )

    def stored(self, t: float, y: State, change: State | None, out: State) -> None:
        assembly.stored(self.discrete, self.context.clamped(t), y, change, out)

    def linearize_stage(self, t: float, y: State, shift: float, stage: Stage) -> None:
        self.context.note(RHS)
        self.context.note(JACOBIANS)
        now = self.context.clamped(t)
        assembly.linearize_stage(self.discrete, now, y, shift, stage, self.solver.matrix)


@Kernel
def _pack(space: Space, y: Array, state: State) -> None:
    space.pack(y, state)


class CompiledBackend:
    """The `Backend` that compiles a method."""

    is_compiled = True

    def __init__(self, space: Space) -> None:
        self.space = space

    def operator(self, system: SystemView, solves: bool = True) -> Operator:
        discrete = cast("FiniteVolumeSystem", system.base).discrete
        solver = solver_for(discrete, system) if solves else None
        return CompiledOperator(discrete, system.context, solver)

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
    _pack.bound(space)(y, state := space.new(1)[0])
    return state
