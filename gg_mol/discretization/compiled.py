"""The `systems.operators` for kernels: a row of a state is one cell in each lane of a vector."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple, TypeVar, cast

import numpy as np

from gg_mol.checks import Array
from gg_mol.compiler.kernels import Kernel
from gg_mol.compiler.memory import Repeated, Row, Vectors
from gg_mol.compiler.operands import Number, Truth
from gg_mol.discretization import assembly
from gg_mol.discretization.assembly import BlockSolver, Discrete, Rates
from gg_mol.discretization.coupled.solving import BorderedSolver
from gg_mol.discretization.coupled.sweep import Coupled
from gg_mol.discretization.line.solving import LineSolver, PairedSolver
from gg_mol.discretization.line.sweep import Line
from gg_mol.discretization.plane.solving import PlaneSolver
from gg_mol.discretization.plane.sweep import Plane
from gg_mol.linear.orderings.joined import Joined, JoinedState
from gg_mol.linear.orderings.segments import Segments
from gg_mol.linear.orderings.strips import Strips
from gg_mol.linear.solver import Accuracy
from gg_mol.systems.meter import FACTORIZATIONS, JACOBIANS, RHS, Meter
from gg_mol.systems.operators import Earlier, Operator, Space, Stage, State

if TYPE_CHECKING:
    from gg_mol.discretization.finite_volumes import FiniteVolumeSystem
    from gg_mol.systems.system import System

R = TypeVar("R")


class CompiledOperator(NamedTuple):
    """An `Operator` for kernels. Without `room` it only evaluates."""

    discrete: Discrete
    meter: Meter
    room: BlockSolver | None

    @property
    def solver(self) -> BlockSolver:
        assert self.room
        return self.room

    def evaluate(self, t: float, y: State, out: State) -> None:
        self.meter.note(RHS)
        assembly.right_hand_side(self.discrete, self.meter.clamped(t), y, out)

    def slope(self, t: float, y: State, out: State) -> None:
        self.evaluate(t, y, out)
        for row in self.discrete.space.down() if self.discrete.equations.all_algebraic else ():
            out[row] = self.times_mass(row, out[row])

    def linearize(self, t: float, y: State, dt: float, dfdt: State | None) -> None:
        self.meter.note(JACOBIANS)
        assembly.linearize(self.discrete, self.meter.clamped(t), y, self.solver.matrix, dfdt)

    def multiply(self, x: State, out: State, by_size: bool = False) -> None:
        self.solver.multiply(x, out, by_size)

    def times_mass(self, row: int, values: Number) -> Row:
        algebraic = assembly.of_row(self.discrete.equations, row).algebraic
        return Row(0 if f in algebraic else y for f, y in enumerate(cast(Row, values)))

    def factor(self, shift: float) -> Truth:
        self.meter.note(FACTORIZATIONS)
        return self.solver.factor(shift)

    def solve(self, b: State, accuracy: Accuracy) -> Iterator[int]:
        return self.solver.solve(b, None, accuracy, None)

    def solve_with_rhs(
        self, t: float, y: State, b: State, accuracy: Accuracy, earlier: Earlier | None = None
    ) -> Iterator[int]:
        self.meter.note(RHS)
        return self.solver.solve(
            b, Rates(self.discrete, self.meter.clamped(t), y), accuracy, earlier
        )

    def stored(self, t: float, y: State, change: State | None, out: State) -> None:
        assembly.stored(self.discrete, self.meter.clamped(t), y, change, out)

    def linearize_stage(self, t: float, y: State, shift: float, stage: Stage) -> None:
        self.meter.note(RHS)
        self.meter.note(JACOBIANS)
        now = self.meter.clamped(t)
        assembly.linearize_stage(self.discrete, now, y, shift, stage, self.solver.matrix)


@Kernel
def _pack(space: Space, y: Array, state: State) -> None:
    space.pack(y, state)


class CompiledBackend:
    """The `Backend` that compiles a method."""

    is_compiled = True

    def __init__(self, space: Space) -> None:
        self.space = space

    def operator(self, system: System, solves: bool = True) -> Operator:
        discrete = cast("FiniteVolumeSystem", system).discrete  # its parts are of its own kind
        room = _solver(discrete, system) if solves else None
        return CompiledOperator(discrete, Meter.of(system), room)

    def state(self, y: Array) -> State:
        if isinstance(space := self.space, Joined):
            return JoinedState(*map(_state, space, np.split(y, [space.cells.size])))
        return _state(cast(Segments | Strips, space), y)

    def bound(self, kernel: Kernel[..., R], *leading: object) -> Callable[..., R]:
        return kernel.bound(*leading)


def _solver(discrete: Discrete, system: System) -> BlockSolver:
    if isinstance(discrete, Coupled):
        return BorderedSolver.new(discrete, _solver(discrete.local, system))
    if isinstance(discrete, Plane):
        return PlaneSolver.new(discrete.pattern, discrete.space, system)
    assert isinstance(discrete, Line)
    kind = PairedSolver if 2 in discrete.pattern.offsets else LineSolver
    return kind.new(discrete.pattern, discrete.space)


def _state(space: Segments | Strips, y: Array) -> State:
    fields = space.fields
    if y[fields:].tobytes() == y[:-fields].tobytes():
        row = Vectors.empty(1, fields, space.width)
        row[0] = y[:fields, None]
        return Repeated(row)
    _pack.bound(space)(y, state := space.new(1)[0])
    return state
