"""Solving with ``shift*I - J`` for many fields that are coupled only within cells.

`block_tridiagonal` pays for its lanes with four times the arithmetic and memory. Here the blocks
are large enough to fill vectors themselves, so the cells are eliminated one after the other. With
L and U diagonal,

    R_i = (shift*I - D_i - L_i R_{i-1} U_{i-1})^-1,    z_i = R_i (b_i + L_i z_{i-1}),
    x_i = z_i + R_i U_i x_{i+1}.

Nothing is pivoted here either.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from gg_mol.checks import Indices
from gg_mol.compiler.flow import Variable, loop
from gg_mol.compiler.kernels import Kernel
from gg_mol.compiler.memory import Memory, Vectors, scratch
from gg_mol.compiler.operands import Number, Truth, where
from gg_mol.compiler.values import lane_numbers
from gg_mol.linear.block_tridiagonal import is_sound_pivot
from gg_mol.linear.blocks import Pattern, Tridiagonal
from gg_mol.linear.orderings.segments import Segments

if TYPE_CHECKING:
    from gg_mol.systems.operators import State

_FEWEST_FIELDS = 12  # with fewer, the lanes are quicker
_EXTRA = 3  # vectors of a cell, before the columns of R
_LOWER, _UPPER, _WORK = range(-_EXTRA, 0)


class CellFactors(NamedTuple):
    """A matrix J, and for each cell the diagonals of L and U, a vector to work in, and R.

    Attributes
    ----------
    origins : ndarray
        The row and the lane of each cell.
    places : ndarray
        Where each entry of a cell's three blocks goes in its `room`.
    """

    segments: Segments
    matrix: Tridiagonal
    room: Vectors
    origins: Indices
    places: Indices

    @staticmethod
    def suit(pattern: Pattern) -> bool:
        """Say whether this solver can take a pattern, and is the quicker one for it."""
        if pattern.filled.entries is not None or pattern.filled.size < _FEWEST_FIELDS:
            return False
        lower, _, upper = (shape.entries or () for shape in pattern.blocks)
        is_local = all(f == g for f, g in (*lower, *upper))
        return is_local and not (pattern.algebraic or pattern.is_cyclic)

    @classmethod
    def new(cls, pattern: Pattern, segments: Segments) -> CellFactors:
        """Return room for them."""
        fields, rows, lanes = int(segments.fields), segments.rows, segments.width
        width = -(-fields // 8) * 8
        lower, diagonal, upper = (s.entries or () for s in pattern.blocks)
        columns = [(f, _LOWER) for f, _ in lower] + [*diagonal] + [(f, _UPPER) for f, _ in upper]
        origins = divmod(segments.by_cell(np.arange(rows * lanes).reshape(rows, -1)), int(lanes))
        return cls(
            segments,
            Tridiagonal.new(pattern, rows, lanes),
            Vectors.empty(segments.size // fields, _EXTRA + fields, width),
            np.column_stack(origins),
            np.array([g * width + f for f, g in columns]),
        )

    def _cell(self, cell: int) -> Memory:
        room = cast(Memory, self.room)
        return room.shifted(cell * room.items + _EXTRA)

    @Kernel
    def factor(self, shift: float) -> Truth:
        """Factor ``shift*I - J``. Return 1 if all pivots are sound, and otherwise 0."""
        fields, doubts = self.segments.fields, Variable(0.0)
        for cell in loop(self.segments.cell_count):
            own, before = self._cell(cell), self._cell(np.maximum(cell - 1, 0))
            self._gather(cell, own)
            for g in loop(fields):
                own.lanes(_WORK)[g] = own.lanes(g)[g]  # to judge the pivots by
                upper = where(cell > 0, before.lanes(_UPPER)[g], 0.0)
                shifted = np.where(lane_numbers(own.width) == g, shift, 0.0) - own.read(g)
                own.write(g, shifted - own.read(_LOWER) * before.read(g) * upper)
            for k in loop(fields):  # Gauss-Jordan elimination, by columns
                pivot, is_k = own.lanes(k)[k], lane_numbers(own.width) == k
                is_sound = is_sound_pivot(pivot, own.lanes(_WORK)[k], shift)
                doubts.value = where(is_sound, doubts.value, 1.0)
                scaled = np.where(is_k, 1.0, own.read(k)) * (1 / pivot)
                for g in loop(fields):
                    own.write(g, np.where(is_k, 0.0, own.read(g)) - own.lanes(g)[k] * scaled)
                own.write(k, scaled)
        return doubts.value == 0

    def _gather(self, cell: int, own: Memory) -> None:
        """Copy a cell's three blocks out of the lanes."""
        for vector in loop(own.items):
            own.write(vector - _EXTRA, 0.0)
        first, (row, lane) = 0, (self.origins[cell, axis] for axis in (0, 1))
        for which, shape in enumerate(self.matrix.pattern.blocks):
            stored = cast(Memory, self.matrix.blocks(which).memory).numbers(row)
            for entry in loop(shape.vectors):
                place = self.places[first + entry]
                own.lanes(0)[place] = stored[entry * self.segments.width + lane]
            first += shape.vectors

    @Kernel
    def solve(self, b: State) -> None:
        """Overwrite `b` with the solution."""
        segments, width = self.segments, cast(Memory, self.room).width
        load, last = scratch(1, 1, width), segments.cell_count - 1

        def times_inverse(own: Memory, vector: Number) -> Number:
            load.write(0, vector)
            total = Variable[Number](0.0, width)
            for g in loop(segments.fields):
                total.value += own.read(g) * load.lanes(0)[g]
            return total.value

        def unknowns(cell: int) -> Memory:  # each `width` numbers after the one before
            return cast(Memory, b).numbers(self.origins[cell, 0]).numbers(self.origins[cell, 1])

        z, x = Variable[Number](0.0, width), Variable[Number](0.0, width)
        for cell in loop(last + 1):
            own = self._cell(cell)
            for f in loop(segments.fields):
                own.lanes(_WORK)[f] = unknowns(cell)[f * segments.width]
            z.value = times_inverse(own, own.read(_WORK) + own.read(_LOWER) * z.value)
            own.write(_WORK, z.value)
        for turn in loop(last + 1):
            own = self._cell(last - turn)
            x.value = own.read(_WORK) + times_inverse(own, own.read(_UPPER) * x.value)
            load.write(0, x.value)
            for f in loop(segments.fields):
                unknowns(last - turn)[f * segments.width] = load.lanes(0)[f]
