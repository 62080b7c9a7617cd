"""Geometric multigrid for ``shift M - J``, on the five blocks of a stencil without its corners.

It smooths by red-black Gauss-Seidel with the whole block of each cell, so stiff reactions and
algebraic fields do no harm. A cycle waits for memory more than for arithmetic, so it reads its
matrices in single precision.
"""

from __future__ import annotations

import functools
import itertools
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from gg_mol.checks import Array, Indices
from gg_mol.compiler.arguments import Registers
from gg_mol.compiler.flow import Variable, loop, repeat, when, whole
from gg_mol.compiler.kernels import Kernel
from gg_mol.compiler.memory import Row, Vectors, scratch
from gg_mol.compiler.operands import Number, mapped, where
from gg_mol.compiler.values import across
from gg_mol.linear.blocks import Block, Dense, Sparse, sum_of
from gg_mol.linear.coarsening import Level, coarsen, plan
from gg_mol.linear.orderings.segments import row_of
from gg_mol.linear.orderings.strips import Strips
from gg_mol.linear.stencils import OWN, SIDES, Offset, Stencil, StencilPattern

if TYPE_CHECKING:
    from gg_mol.systems.operators import State

FAR_REACHING = 0.5**8  # of a disturbance, that is left after passing through eight cells


MOST_LOOSENESS = 1e4  # past this, algebraic multigrid is quicker, and surer
_LARGEST_SINGLE = 1e37


class _Prepared(Registers):
    shift: float
    depth: float  # the number of the coarsest grid in use
    looseness: float


class Multigrid(NamedTuple):
    """All grids, one after the other in each array. The finest comes first, and has J.

    Attributes
    ----------
    matrix, rough : Stencil
        J; and for the cycles, J less the shift.
    weights, shares : State
        What makes the rows conservative: a cell's volume, and its capacity, or 0 for padding; and
        that as a part of the coarse cell's.
    heeded : ndarray
        For each grid and field, 1 if the field reaches so far that it needs the next grid. The
        others get nothing from there, which would seed them far ahead of a front.
    load, answer : State
        Of a `cycle`.
    """

    strips: Strips
    levels: Indices
    grids: int
    matrix: Stencil
    rough: Stencil
    inverses: Vectors
    weights: State
    shares: State
    heeded: Array
    load: State
    answer: State
    prepared: _Prepared

    @classmethod
    def new(
        cls, pattern: StencilPattern, strips: Strips, aspect: float, weights: Array
    ) -> Multigrid:
        """Return room for it, given the `weights` as a plain state."""
        levels = plan(strips, aspect)
        last, width = Level.of(strips, levels, len(levels) - 2).fine, strips.width
        rows = int(last.start + last.extent)
        states = [Vectors.empty(rows, strips.fields, width, zeroed=True) for _ in range(3)]
        Strips.pack.bound(strips)(weights, states[0])
        return cls(
            strips,
            levels,
            len(levels) - 1,
            Stencil.new(pattern, rows, width),
            Stencil.new(pattern, rows, width, is_rough=True),
            Vectors.of_singles(rows, pattern.inverse.vectors, width),
            states[0],
            Vectors.of_singles(rows, strips.fields, width),
            np.ones((len(levels) + 1, strips.fields)),
            states[1],
            states[2],
            _Prepared(shift=0, depth=0, looseness=0),
        )

    # The rest is for kernels.

    @property
    def _inverse_entries(self) -> list[tuple[int, int]]:
        shape = self.matrix.pattern.inverse
        return list(shape.entries or itertools.product(range(shape.size), range(shape.size)))

    @Kernel
    def prepare(self, shift: float) -> float:
        """Make the coarser grids for a shift. Return their looseness; infinity if it broke down."""
        number, going, worst = Variable(0.0), Variable(1.0), Variable(1.0)
        for _ in repeat(lambda: going.value > 0):
            at = whole(number.value)
            level, before, heeded = (
                Level.of(self.strips, self.levels, at),
                self.heeded[at],
                self.heeded[at + 1],
            )

            @when(level.gathers > 0)
            def _() -> None:
                for state in (self.matrix.own, self.matrix.sides, self.weights):
                    level.gather(state)
                for field in range(self.strips.fields):
                    heeded[field] = before[field]

            @when(level.gathers == 0)
            def _() -> None:
                count = self._invert(level.fine, shift, before, heeded)
                worst.value = where(count >= 0, worst.value, np.inf)
                going.value = where((count > 0) & (at + 1 < self.grids), 1.0, 0.0)

                @when(going.value > 0)
                def _() -> None:
                    found = coarsen(level, self.matrix, self.weights, shift, heeded)
                    worst.value = np.fmax(worst.value, found)
                    for line, place in level.fine.places():
                        row, total = (
                            level.fine.row(line, place),
                            self.weights[level.parent(line, place)],
                        )
                        self.shares[row] = self.weights[row] / (total + 1e-300)

            number.value += going.value
        prepared = self.prepared
        prepared.shift, prepared.depth, prepared.looseness = shift, number.value, worst.value
        return worst.value

    @Kernel
    def _invert(self, grid: Strips, shift: float, before: Array, heeded: Array) -> float:
        """Invert the cells' own blocks. Return how many fields are `heeded`, or NaN."""
        pattern, size = self.matrix.pattern, grid.fields
        order = sorted(range(size), key=pattern.algebraic.__contains__)
        mass = Sparse(size, {(f, f): shift for f in range(size) if f not in pattern.algebraic})
        reach: Variable = Variable(Row([0.0] * size), grid.width)
        for row in grid.down():
            blocks, is_cell = self.matrix.load(row), row_of(self.weights, row)[0] > 0
            own: Block = mapped(
                functools.partial(where, is_cell), mass - blocks[OWN], Sparse.diagonal(size, 1.0)
            )
            if pattern.inverse.entries is None:
                own = Dense(scratch(size, size, grid.width)).assign(own)
            inverse, _ = own.inverted(order)
            self.inverses[row] = entries = Row(inverse.entry(*at) for at in self._inverse_entries)
            self.rough.store(row, blocks | {OWN: blocks[OWN] - mass})
            every = (
                *entries,
                *(mass - blocks[OWN]).entries.values(),
                *blocks[SIDES[0]].entries.values(),
            )
            broken = np.where(sum(map(np.abs, every)) < _LARGEST_SINGLE, 0.0, np.nan)
            passed = inverse @ sum_of(blocks[side] for side in SIDES)
            for _ in range(3):
                passed = passed @ passed
            left = Row(np.abs(passed.entry(f, f)) + broken for f in range(size))
            reach.value = np.maximum(reach.value, left)
        count: Number = 0.0
        for field, lanes in enumerate(reach.value):
            most = across(np.maximum, lanes)
            heeded[field] = where(most > FAR_REACHING, before[field], 0.0)
            count = count + heeded[field] + 0.0 * most
        return cast(float, count)

    @Kernel
    def take_off(self, x: State, start: State | None) -> None:
        """Set `load` to `start`, or else to zero, less the matrix times `x`."""

        def rest(row: int) -> Row:
            shifted = self.matrix.shifted(self.prepared.shift, row_of(x, row))
            return cast(Row, (0 if start is None else start[row]) - shifted)

        for row, total in self.matrix.product(self.strips, x, rest):
            self.load[row] = total

    @Kernel
    def cycle(self) -> None:
        """Fill `answer` with about the solution for `load`, by one V-cycle."""
        depth = whole(self.prepared.depth)
        for number in loop(depth + 1):
            level = Level.of(self.strips, self.levels, number)
            when(level.gathers > 0)(lambda: level.gather(self.load))

            when(level.gathers == 0)(lambda: self._descend(level, where(number < depth, 1, 0)))

        for turn in loop(depth + 1):
            level = Level.of(self.strips, self.levels, depth - turn)
            when(level.gathers > 0)(lambda: level.scatter(self.answer))

            @when(level.gathers == 0)
            def _() -> None:
                when(turn > 0)(lambda: self._prolong(level, self.heeded[depth - turn + 1]))
                self._smooth(level.fine)

    def _relax(
        self, grid: Strips, line: int, colour: int, sides: tuple[Offset, ...] = SIDES
    ) -> None:
        """Solve the equations of the red (0) or the black (1) cells of a line, if there is one."""
        x, first = self.answer, line + colour - 2 * ((line + colour) >> 1)

        @when((line >= 0) & (line < grid.lines))
        def _() -> None:
            for place in () if sides else loop(grid.rows):
                x[grid.row(line, place)] = 0.0
            for turn in loop((grid.rows + 1 - first) >> 1):
                row = grid.row(line, first + 2 * turn)
                load = self.rough.times(grid, x, row, sides, row_of(self.load, row))
                inverse = dict(zip(self._inverse_entries, self.inverses[row], strict=True))
                x[row] = Sparse(grid.fields, inverse).times(load)
            grid.wrap_line(x, line)

    @Kernel
    def _descend(self, level: Level, goes_on: int) -> None:
        """Sweep once from zero; and if it `goes_on`, load the next grid with the mean residual.

        Each stage follows the one before by a line, which is then still in the cache.
        """
        fine, coarse, load, x = *level[:2], self.load, self.answer
        for place in loop(fine.rows):
            x[fine.row(-1, place)] = x[fine.row(fine.lines, place)] = 0.0
        for row in loop(coarse.extent * goes_on):
            load[coarse.start + row] = 0.0
        for turn in loop(fine.lines + 3):
            self._relax(fine, turn, 0, sides=())
            self._relax(fine, turn - 1, 1)
            when(turn == fine.lines)(lambda: fine.wrap_ends(x))
            line = where(turn - 2 == fine.lines, 0, turn - 2)  # the first line waits for the last
            for place in loop(fine.rows * goes_on * (turn > 2)):
                row = fine.row(line, place)
                residual = self.rough.times(fine, x, row, (OWN, *SIDES), row_of(load, row))
                load[level.parent(line, place)] += self.shares[row] * residual

    @Kernel
    def _smooth(self, grid: Strips) -> None:
        for turn in loop(grid.lines + 1):
            for colour in loop(2):
                self._relax(grid, turn - colour, colour)

    @Kernel
    def _prolong(self, level: Level, heeded: Array) -> None:
        """Add the answer of the next grid."""
        fine, x, wanted = level.fine, self.answer, level.fine.repeated(heeded)[0]
        for line, place in fine.places():
            x[fine.row(line, place)] += wanted * x[level.parent(line, place)]
        fine.wrap(x)
