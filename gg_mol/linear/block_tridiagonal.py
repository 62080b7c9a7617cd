"""Solving with ``shift*I - J`` for a block-tridiagonal J, with a segment of the mesh in each lane.

The last cell of each segment is a separator. With L, D and U the blocks of a cell's rows of J, the
cells above it are eliminated from the top, in all lanes at once:

    P_i = L_i R_{i-1},    R_i = (shift*I - D_i - P_i U_{i-1})^-1,    q_i = b_i + P_i q_{i-1},
    x_i = R_i (q_i + U_i x_{i+1} + F_i L_0 x_left).

The spike F ties a cell to the separator on the left, which in turn collects ``G_i q_i``:

    F_0 = I,    F_i = P_i F_{i-1},    G_0 = U_left R_0,    G_i = G_{i-1} U_{i-1} R_i.

What remains is a block-tridiagonal system of the separators, one in each lane. Parallel cyclic
reduction solves it in log2(width) rounds. It goes round the lanes. Between two ends that does no
harm: the outermost blocks are zero, and so is all that they multiply. If periodic, each
separator is left as its own neighbour on both sides.

For an algebraic field, I has a zero.

Nothing is pivoted. Instead, a pivot that is small or has grown large is reported as doubtful.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from gg_mol.checks import Indices
from gg_mol.compiler.flow import Variable, when
from gg_mol.compiler.kernels import Kernel
from gg_mol.compiler.memory import Memory, Repeated, Row, Vectors
from gg_mol.compiler.operands import Number, Truth, is_exactly, where
from gg_mol.compiler.values import across
from gg_mol.linear.blocks import (
    DIAGONAL,
    LOWER,
    UPPER,
    Block,
    Blocks,
    Pattern,
    Shape,
    Sparse,
    Tridiagonal,
)
from gg_mol.linear.orderings.segments import Segments, from_lane, row_of

if TYPE_CHECKING:
    from gg_mol.systems.operators import State

# All are ratios of rates, so that the units of the fields do not matter.
_SMALLEST_PIVOT = 1e-4  # of the shift
_LARGEST_PIVOT = 1e5  # of the entry of the matrix in its place; round-off grows as it does
_SMALLEST_UNSHIFTED = 1e-10  # of that entry, for an algebraic field; one in 1/cells is usual


def is_sound_pivot(pivot: Number, entry: Number, shift: float | None) -> Truth:
    """Judge a pivot, given J's entry in its place, and the shift: None for an algebraic field."""
    size: Number = np.abs(entry)
    if shift is None:  # its equation may have either sign
        return (np.abs(pivot) > _SMALLEST_UNSHIFTED * size) & (
            np.abs(pivot) < _LARGEST_PIVOT * size
        )
    return (pivot > _SMALLEST_PIVOT * shift) & (pivot < _LARGEST_PIVOT * (shift + size))


class Factors(NamedTuple):
    """A matrix J, and the factors of ``shift*I - J``.

    Unless they `are_kept`, P and G serve only a solve in the same pass, and have just one row.
    """

    segments: Segments
    matrix: Tridiagonal
    room: Vectors
    are_kept: bool

    @classmethod
    def new(cls, pattern: Pattern, segments: Segments, are_kept: bool = True) -> Factors:
        """Return room for them."""
        vectors = sum([rows * shape.vectors for shape, rows in _parts(pattern, segments, are_kept)])
        matrix = Tridiagonal.new(pattern, segments.rows, segments.width)
        return cls(segments, matrix, Vectors.empty(vectors, 1, segments.width), are_kept)

    def stored(self) -> _Stored:
        """Return the blocks in its `room`. For kernels."""
        found, start = [], 0
        for shape, rows in _parts(self.matrix.pattern, self.segments, self.are_kept):
            blocks = shape.within(self.room, start)
            is_single = is_exactly(rows, 1)
            found.append(
                Blocks(shape, Repeated(cast(Memory, blocks.memory))) if is_single else blocks
            )
            start = start + rows * shape.vectors
        return _Stored(*found)


class _Stored(NamedTuple):
    """P, G, R and F. In the last row, R is that of the separators after their reduction.

    `across` has L_0; then the multipliers of the left and the right neighbour in each round.
    """

    onward: Blocks
    tie: Blocks
    inverse: Blocks
    spike: Blocks
    across: Blocks


def _parts(pattern: Pattern, segments: Segments, are_kept: bool) -> list[tuple[Shape, int]]:
    """Return the shape and the number of rows of each of `_Stored`."""
    rows, coupled = segments.rows, (pattern.coupled, segments.rows if are_kept else 1)
    across = pattern.coupled, 2 * segments.width.bit_length() - 1
    return [coupled, coupled, (pattern.filled, rows), (pattern.reaching, rows), across]


def _distances(width: int) -> list[int]:
    return [2**power for power in range(width.bit_length() - 1)]


class Elimination:
    """Fills the factors row by row, given L of each segment's first cell and U of its last."""

    def __init__(
        self, factors: Factors, shift: float, first_lower: Sparse, last_upper: Sparse
    ) -> None:
        self._factors, self._shift, self._first_lower = factors.stored(), shift, first_lower
        self._segments, self._pattern = factors.segments, factors.matrix.pattern
        pattern, width, self._last = self._pattern, factors.segments.width, factors.segments.last
        zero = Sparse(pattern.filled.size, {})
        shifted = (f for f in range(zero.size) if f not in pattern.algebraic)
        self._shifts = Sparse(zero.size, {(f, f): shift for f in shifted})
        identity = Sparse(zero.size, {(f, f): 1 for f, _ in first_lower.entries})
        # R, U and F of the row before; F_0; G U; and the sum of G F, for the separator on the left.
        self._inverse = pattern.filled.variable(zero, width)
        self._upper = pattern.blocks[2].variable(zero, width)
        self._spike = pattern.reaching.variable(zero, width)
        self._seed = Shape(zero.size, tuple(identity.entries)).variable(identity, width)
        self._tie = pattern.coupled.variable(from_lane(-1, last_upper), width)
        self._fill = pattern.reaching.variable(zero, width)
        self._doubts = Variable(0.0, width)
        self.carried = [part for part in vars(self).values() if isinstance(part, Variable)]

    def take(self, row: int, lower: Sparse, diagonal: Sparse, upper: Sparse) -> None:
        """Eliminate the next row."""
        factors = self._factors
        factors.onward.store(row, onward := lower @ self._inverse.value)
        block = self._shifts - diagonal - onward @ self._upper.value
        factors.spike.store(row, spike := onward @ self._spike.value + self._seed.value)
        when(row == self._last)(lambda: factors.inverse.store(row, block))

        @when(row < self._last)
        def _() -> None:
            factors.inverse.store(row, inverse := self._inverted(block, diagonal))
            factors.tie.store(row, tie := self._tie.value @ inverse)
            self._inverse.value, self._upper.value, self._spike.value = inverse, upper, spike
            self._tie.value, self._seed.value = tie @ upper, Sparse(diagonal.size, {})
            self._fill.value += tie @ spike

    def finish(self, diagonal: Sparse) -> Truth:
        """Reduce the separators, given their D. Return whether all pivots were sound."""
        factors, first = self._factors, self._first_lower
        factors.across.store(0, first)
        block = factors.inverse.load(self._last) - from_lane(1, self._fill.value @ first)
        lower, upper = factors.spike.load(self._last) @ first, from_lane(1, self._tie.value)
        for index, distance in enumerate(_distances(self._segments.width)):
            inverse = self._inverted(block, diagonal)
            left, right = (
                lower @ from_lane(-distance, inverse),
                upper @ from_lane(distance, inverse),
            )
            factors.across.store(2 * index + 1, left)
            factors.across.store(2 * index + 2, right)
            block = block - left @ from_lane(-distance, upper) - right @ from_lane(distance, lower)
            if 2 * distance < self._segments.width or self._pattern.is_cyclic:
                lower, upper = (
                    left @ from_lane(-distance, lower),
                    right @ from_lane(distance, upper),
                )
        if self._pattern.is_cyclic:
            block = block - lower - upper
        factors.inverse.store(self._last, self._inverted(block, diagonal))
        return across(np.add, self._doubts.value) == 0

    def _inverted(self, block: Block, diagonal: Sparse) -> Block:
        inverse, pivots = block.inverted(self._pattern.order)
        for field, pivot in enumerate(pivots):
            entry = diagonal.entries[field, field]
            shift = None if field in self._pattern.algebraic else self._shift
            is_sound = is_sound_pivot(pivot, entry, shift)
            self._doubts.value = where(is_sound, self._doubts.value, 1.0)
        return inverse


@Kernel
def factor(factors: Factors, shift: float) -> Truth:
    """Factor ``shift*I - J``. Return 1 if all pivots are sound, and otherwise 0."""
    segments, matrix = factors.segments, factors.matrix
    lower = matrix.blocks(LOWER)
    first = cast(Sparse, lower.shape.block(segments.first(lower.memory)))
    elimination = Elimination(factors, shift, first, matrix.load(segments.last)[UPPER])
    for row in segments.down(*elimination.carried):
        elimination.take(row, *matrix.load(row))
    return elimination.finish(matrix.load(segments.last)[DIAGONAL])


@Kernel
def multiply(segments: Segments, matrix: Tridiagonal, x: State, out: State, by_size: bool) -> None:
    """Fill `out` with the product of a matrix, or of the sizes of its entries, and a state."""
    before = Variable(from_lane(-1, row_of(x, segments.last)), segments.width)
    beyond = from_lane(1, segments.first(x))
    for row in segments.down(before):
        lower, diagonal, upper = (abs(b) if by_size else b for b in matrix.load(row))
        after = where(row < segments.last, row_of(x, np.minimum(row + 1, segments.last)), beyond)
        out[row] = upper.times(after, diagonal.times(row_of(x, row), lower.times(before.value)))
        before.value = row_of(x, row)


def places_of(pattern: Pattern, segments: Segments) -> tuple[Indices, Indices]:
    """Return the row and the column of each number in a matrix's room.

    The rows of padding are negative. Columns go on beyond the ends.
    """
    fields, cells = int(segments.fields), segments.cells()[:, None, :]
    cells[0, :, segments.full :] = -2
    rows, columns = [], []
    for offset, shape in zip(pattern.offsets, pattern.blocks, strict=True):
        row_field, column_field = np.array(shape.entries, int).reshape(-1, 2).T[:, :, None]
        rows.append((fields * cells + row_field).ravel())
        columns.append((fields * (cells + offset) + column_field).ravel())
    return np.concatenate(rows), np.concatenate(columns)


class Substitution:
    """Solves with the factors: down the rows as the load becomes known, and then up."""

    def __init__(self, factors: Factors) -> None:
        self._factors, self._upper = factors.stored(), factors.matrix.blocks(UPPER)
        self._segments, self._last = factors.segments, factors.segments.last
        coupled, width = factors.matrix.pattern.coupled, factors.segments.width
        reaching = range(coupled.size) if coupled.entries is None else dict(coupled.entries)
        self._before = Variable(Row([0.0] * coupled.size), width)
        self._owed = Variable(Row(0.0 if f in reaching else 0 for f in range(coupled.size)), width)
        self.carried = (self._before, self._owed)

    def take(self, row: int, load: Row) -> Row:
        """Take the next row of b, and return the q that `give` wants back for it."""
        factors = self._factors
        self._before.value = q = factors.onward.load(row).times(self._before.value, load)

        @when(row < self._last)
        def _() -> None:
            self._owed.value = factors.tie.load(row).times(q, self._owed.value)

        return q

    def finish(self) -> None:
        """Solve for the separators."""
        factors, load = self._factors, self._before.value + from_lane(1, self._owed.value)
        for index, distance in enumerate(_distances(self._segments.width)):
            partly = factors.across.load(2 * index + 1).times(from_lane(-distance, load), load)
            load = factors.across.load(2 * index + 2).times(from_lane(distance, load), partly)
        separators = factors.inverse.load(self._last).times(load)
        self._after = Variable(separators, self._segments.width)
        self._left = factors.across.load(0).times(from_lane(-1, separators))

    def give(self, row: int, q: Row) -> Row:
        """Return the next row of the solution, from the last upwards."""
        factors = self._factors

        @when(row < self._last)
        def _() -> None:
            with_left = factors.spike.load(row).times(self._left, q)
            with_both = self._upper.load(row).times(self._after.value, with_left)
            self._after.value = factors.inverse.load(row).times(with_both)

        return self._after.value
