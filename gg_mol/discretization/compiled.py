"""The `systems.operators` for kernels: a row of a state is one cell in each lane of a vector."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple, TypeVar, cast

from gg_mol.checks import Array
from gg_mol.compiler.kernels import Kernel
from gg_mol.compiler.memory import Repeated, Row, Vectors
from gg_mol.compiler.operands import Number, Truth
from gg_mol.discretization import assembly
from gg_mol.discretization.assembly import Discrete
from gg_mol.linear import block_tridiagonal
from gg_mol.linear.block_tridiagonal import Factors, Substitution
from gg_mol.linear.segments import Segments, row_of
from gg_mol.systems.meter import FACTORIZATIONS, JACOBIANS, RHS, Meter
from gg_mol.systems.operators import Operator, State

if TYPE_CHECKING:
    from gg_mol.discretization.finite_volumes import FiniteVolumeSystem
    from gg_mol.systems.system import System

R = TypeVar("R")


class CompiledOperator(NamedTuple):
    """An `Operator` whose solves are direct, and do not pivot. Without `room` it only evaluates."""

    discrete: Discrete
    meter: Meter
    room: Factors | None

    @property
    def factors(self) -> Factors:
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
        return block_tridiagonal.factor(self.factors, shift) == 0

    def solve(self, b: State, tolerance: float) -> Iterator[int]:
        solver = Substitution(self.factors)
        for row in self.discrete.segments.down(*solver.carried):
            b[row] = solver.take(row, row_of(b, row))
        yield from self._back_up(solver, b)

    def solve_with_rhs(self, t: float, y: State, b: State, tolerance: float) -> Iterator[int]:
        self.meter.note(RHS)
        solver, now = Substitution(self.factors), self.meter.clamped(t)
        for row, rates in assembly.rates(self.discrete, now, assembly.reader(y), *solver.carried):
            b[row] = solver.take(row, row_of(b, row) + rates)
        yield from self._back_up(solver, b)

    def _back_up(self, solver: Substitution, b: State) -> Iterator[int]:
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
        factors = Factors.new(discrete.pattern, self.space) if solves else None
        return CompiledOperator(
            discrete, Meter(system.origin, system.window, system.counts), factors
        )

    def state(self, y: Array) -> State:
        fields = self.space.fields
        if (y[fields:] == y[:-fields]).all():
            row = Vectors.empty(1, fields, self.space.width)
            row[0] = y[:fields, None]
            return Repeated(row)
        _pack.bound(self.space)(y, state := self.space.new(1)[0])
        return state

    def bound(self, kernel: Kernel[..., R], *leading: object) -> Callable[..., R]:
        return kernel.bound(*leading)
