"""The `systems.operators` for kernels: a row of a state is one cell in each lane of a vector."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple, TypeVar, cast

from gg_mol.checks import Array
from gg_mol.compiler.kernels import Kernel
from gg_mol.compiler.memory import Repeated, Row, Vectors
from gg_mol.compiler.operands import Number, Truth
from gg_mol.discretization import assembly
from gg_mol.discretization.assembly import Discrete
from gg_mol.linear import block_tridiagonal
from gg_mol.linear.block_thomas import CellFactors
from gg_mol.linear.block_tridiagonal import Factors, Substitution
from gg_mol.linear.segments import Segments, row_of
from gg_mol.systems.meter import FACTORIZATIONS, JACOBIANS, RHS, Meter
from gg_mol.systems.operators import Operator, Stage, State

if TYPE_CHECKING:
    from gg_mol.discretization.finite_volumes import FiniteVolumeSystem
    from gg_mol.systems.system import System

R = TypeVar("R")


class CompiledOperator(NamedTuple):
    """An `Operator` whose solves are direct, and do not pivot. Without `room` it only evaluates."""

    discrete: Discrete
    meter: Meter
    room: Factors | CellFactors | None

    @property
    def factors(self) -> Factors | CellFactors:
        assert self.room
        return self.room

    def evaluate(self, t: float, y: State, out: State) -> None:
        self.meter.note(RHS)
        assembly.right_hand_side(self.discrete, self.meter.clamped(t), y, out)

    def slope(self, t: float, y: State, out: State) -> None:
        self.evaluate(t, y, out)
        for row in self.discrete.segments.down() if self.discrete.equations.algebraic else ():
            out[row] = self.times_mass(out[row])

    def linearize(self, t: float, y: State, dt: float, dfdt: State | None) -> None:
        self.meter.note(JACOBIANS)
        assembly.linearize(self.discrete, self.meter.clamped(t), y, self.factors.matrix, dfdt)

    def multiply(self, x: State, out: State, by_size: bool = False) -> None:
        block_tridiagonal.multiply(self.discrete.segments, self.factors.matrix, x, out, by_size)

    def times_mass(self, row: Number) -> Row:
        algebraic = self.discrete.equations.algebraic
        return Row(0 if f in algebraic else y for f, y in enumerate(cast(Row, row)))

    def factor(self, shift: float) -> Truth:
        self.meter.note(FACTORIZATIONS)
        if isinstance(self.factors, CellFactors):
            return self.factors.factor(shift) == 0
        return block_tridiagonal.factor(self.factors, shift) == 0

    def solve(self, b: State, tolerance: float) -> Iterator[int]:
        down = self.discrete.segments.down
        return self._solved(b, lambda *carried: ((row, 0) for row in down(*carried)))

    def solve_with_rhs(self, t: float, y: State, b: State, tolerance: float) -> Iterator[int]:
        self.meter.note(RHS)
        now, state_at = self.meter.clamped(t), assembly.reader(y)
        return self._solved(b, functools.partial(assembly.rates, self.discrete, now, state_at))

    def stored(self, t: float, y: State, change: State | None, out: State) -> None:
        assembly.stored(self.discrete, self.meter.clamped(t), y, change, out)

    def linearize_stage(self, t: float, y: State, shift: float, stage: Stage) -> None:
        self.meter.note(RHS)
        self.meter.note(JACOBIANS)
        now = self.meter.clamped(t)
        assembly.linearize_stage(self.discrete, now, y, shift, stage, self.factors.matrix)

    def _solved(
        self, b: State, added: Callable[..., Iterator[tuple[int, Number]]]
    ) -> Iterator[int]:
        """Solve for `b` plus what the loop `added` gives each row. It takes carried variables."""
        if isinstance(self.factors, CellFactors):
            for row, more in added():
                b[row] += more
            self.factors.solve(b)
            yield from self.discrete.segments.down()
            return
        solver = Substitution(self.factors)
        for row, more in added(*solver.carried):
            b[row] = solver.take(row, row_of(b, row) + more)
        solver.finish()
        for row in self.discrete.segments.up():
            b[row] = solver.give(row, row_of(b, row))
            yield row


@Kernel
def _pack(segments: Segments, y: Array, state: State) -> None:
    segments.pack(y, state)


class CompiledBackend:
    """The `Backend` that compiles a method."""

    is_compiled = True

    def __init__(self, segments: Segments) -> None:
        self.space = segments

    def operator(self, system: System, solves: bool = True) -> Operator:
        discrete = cast("FiniteVolumeSystem", system).discrete  # its parts are of its own kind
        factors = None
        if solves:
            kind = CellFactors if CellFactors.suit(pattern := discrete.pattern) else Factors
            factors = kind.new(pattern, self.space)
        return CompiledOperator(discrete, Meter.of(system), factors)

    def state(self, y: Array) -> State:
        fields = self.space.fields
        if y[fields:].tobytes() == y[:-fields].tobytes():
            row = Vectors.empty(1, fields, self.space.width)
            row[0] = y[:fields, None]
            return Repeated(row)
        _pack.bound(self.space)(y, state := self.space.new(1)[0])
        return state

    def bound(self, kernel: Kernel[..., R], *leading: object) -> Callable[..., R]:
        return kernel.bound(*leading)
