"""The compiled linear solves on a mesh: direct, and without pivoting."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple, cast

from gg_mol.compiler.flow import Variable
from gg_mol.compiler.operands import Number, Truth
from gg_mol.discretization.assembly import Rates, rates
from gg_mol.discretization.line.sweep import FluxSweep, Line, reader
from gg_mol.linear import block_tridiagonal
from gg_mol.linear.block_thomas import CellFactors
from gg_mol.linear.block_tridiagonal import Factors, Substitution
from gg_mol.linear.blocks import Pattern, Tridiagonal
from gg_mol.linear.orderings.segments import Segments, row_of
from gg_mol.linear.paired import Pairing, paired
from gg_mol.linear.solver import Accuracy
from gg_mol.systems.operators import Earlier, State, States


class LineSolver(NamedTuple):
    """The `assembly.BlockSolver` of a mesh."""

    segments: Segments
    factors: Factors | CellFactors

    @classmethod
    def new(cls, pattern: Pattern, segments: Segments) -> LineSolver:
        """Return room for the solves of a tridiagonal matrix."""
        kind = CellFactors if CellFactors.suit(pattern) else Factors
        return cls(segments, kind.new(pattern, segments))

    @property
    def matrix(self) -> Tridiagonal:
        return self.factors.matrix

    def multiply(self, x: State, out: State, by_size: bool) -> None:
        block_tridiagonal.multiply(self.segments, self.matrix, x, out, by_size)

    def factor(self, shift: float) -> Truth:
        if isinstance(self.factors, CellFactors):
            return self.factors.factor(shift) == 0
        return block_tridiagonal.factor(self.factors, shift) == 0

    def solve(
        self, b: State, plus: Rates | None, accuracy: Accuracy, earlier: Earlier | None
    ) -> Iterator[int]:
        def added(*carried: Variable) -> Iterator[tuple[int, Number]]:
            if plus is None:
                return ((row, 0) for row in self.segments.down(*carried))
            line = cast(Line, plus.discrete)
            return rates(line.equations, FluxSweep(line, plus.t, reader(plus.y)).rows(*carried))

        if isinstance(self.factors, CellFactors):
            for row, more in added():
                b[row] += more
            self.factors.solve(b)
            yield from self.segments.down()
            return
        solver = Substitution(self.factors)
        for row, more in added(*solver.carried):
            b[row] = solver.take(row, row_of(b, row) + more)
        solver.finish()
        for row in self.segments.up():
            b[row] = solver.give(row, row_of(b, row))
            yield row


class PairedSolver(NamedTuple):
    """The `assembly.BlockSolver` of a mesh with a limiter: a `LineSolver` for pairs of cells."""

    segments: Segments
    matrix: Tridiagonal
    pairing: Pairing
    inner: LineSolver
    room: States

    @classmethod
    def new(cls, pattern: Pattern, segments: Segments) -> PairedSolver:
        """Return room for the solves of a matrix with a widened pattern."""
        by_pair, space, pairing = paired(pattern, segments)
        matrix = Tridiagonal.new(pattern, segments.rows, segments.width)
        return cls(segments, matrix, pairing, LineSolver.new(by_pair, space), space.new(2))

    def multiply(self, x: State, out: State, by_size: bool) -> None:
        self.pairing.fill(self.matrix, self.inner.matrix)
        self.pairing.unknowns.gather(x, self.room[0])
        self.inner.multiply(self.room[0], self.room[1], by_size)
        self.pairing.unknowns.scatter(self.room[1], out)

    def factor(self, shift: float) -> Truth:
        self.pairing.fill(self.matrix, self.inner.matrix)
        return self.inner.factor(shift)

    def solve(
        self, b: State, plus: Rates | None, accuracy: Accuracy, earlier: Earlier | None
    ) -> Iterator[int]:
        if plus:
            for row, more in rates(plus.discrete.equations, plus.discrete.cells(plus.t, plus.y)):
                b[row] += more
        self.pairing.unknowns.gather(b, self.room[0])
        for _ in self.inner.solve(self.room[0], None, accuracy, None):
            pass
        self.pairing.unknowns.scatter(self.room[0], b)
        return self.segments.down()
