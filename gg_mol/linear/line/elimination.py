"""Solving with ``shift*I - J`` for a block-tridiagonal J, by the partition (SPIKE) method.

Each lane has a segment of the mesh, whose last cell is a separator. With L, D and U the blocks of a
cell's rows of J, the cells above it are eliminated from the top, in all lanes at once:

    P_i = L_i R_{i-1},    R_i = (shift*I - D_i - P_i U_{i-1})^-1,    q_i = b_i + P_i q_{i-1},
    x_i = R_i (q_i + U_i x_{i+1} + F_i L_0 x_left).

The spike F ties a cell to the separator on the left, which in turn collects ``G_i q_i``:

    F_0 = I,    F_i = P_i F_{i-1},    G_0 = U_left R_0,    G_i = G_{i-1} U_{i-1} R_i.

What remains is a block-tridiagonal system of the separators, one in each lane. Parallel cyclic
reduction solves it in log2(width) rounds. It goes round the lanes. Between two ends that does no
harm: the outermost blocks are zero, and so is all that they multiply. If periodic, each
separator is left as its own neighbour on both sides.

For an algebraic field, I has a zero.

Nothing is pivoted. Instead, a pivot that is small or has grown large is reported as unstable.

With many fields `ThomasFactors` are quicker, and a limiter needs `PairedFactors`. Each of the three
is a `BlockSolver`, as `discretization.compiled` describes it.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple, Protocol, cast

import numpy as np

from gg_mol.checks import Indices
from gg_mol.compiler.flow import Variable, loop, when
from gg_mol.compiler.kernels import Kernel
from gg_mol.compiler.memory import Memory, Repeated, Row, Vectors, scratch
from gg_mol.compiler.operands import Number, Truth, is_exactly, where
from gg_mol.compiler.values import across, from_lane, lane_numbers
from gg_mol.linear.block_algebra import Block, Blocks, Shape, Sparse
from gg_mol.linear.line.matrices import (
    DIAGONAL,
    LOWER,
    UPPER,
    Pairing,
    Pattern,
    Tridiagonal,
    paired,
)
from gg_mol.linear.orderings.ordering import row_of
from gg_mol.linear.orderings.segments import Segments

if TYPE_CHECKING:
    from gg_mol.systems.operators import State, States

# All are ratios of rates, so that the units of the fields do not matter.
_SMALLEST_PIVOT = 1e-4  # of the shift
_LARGEST_PIVOT = 1e5  # of the entry of the matrix in its place; round-off grows as it does
_SMALLEST_UNSHIFTED = 1e-10  # of that entry, for an algebraic field; one in 1/cells is usual

_FEWEST_FIELDS = 12  # for the Thomas algorithm; with fewer, the lanes are quicker
_EXTRA = 3  # vectors that it stores for a cell, before the columns of R
_LOWER, _UPPER, _WORK = range(-_EXTRA, 0)


class Loads(Protocol):
    """What a solve adds to its right-hand side, worked out within the solver's own loop."""

    def by_row(self, *carried: Variable) -> Iterator[tuple[int, Row]]: ...


def factors_for(pattern: Pattern, segments: Segments) -> LineFactors:
    """Allocate a matrix, with the quickest solver that can take it."""
    if len(pattern.blocks) > 3:
        by_pair, pairs, pairing = paired(pattern, segments)
        inner = factors_for(by_pair, pairs)
        return PairedFactors(segments, pattern.new_matrix(segments), pairing, inner, pairs.new(2))
    lower, _, upper = (shape.entries or () for shape in pattern.blocks)
    is_large = pattern.filled.entries is None and pattern.filled.size >= _FEWEST_FIELDS
    is_local = all(f == g for f, g in (*lower, *upper))
    if is_large and is_local and not (pattern.algebraic or pattern.is_cyclic):
        return ThomasFactors.new(pattern, segments)
    return Factors.new(pattern, segments)


def _is_stable_pivot(pivot: Number, entry: Number, shift: float | None) -> Truth:
    """Judge a pivot, given J's entry in its place, and the shift: None for an algebraic field."""
    size: Number = np.abs(entry)
    if shift is None:  # its equation may have either sign
        pivot = np.abs(pivot)
        return (pivot > _SMALLEST_UNSHIFTED * size) & (pivot < _LARGEST_PIVOT * size)
    return (pivot > _SMALLEST_PIVOT * shift) & (pivot < _LARGEST_PIVOT * (shift + size))


class Factors(NamedTuple):
    """A matrix J, and the factors of ``shift*I - J``.

    Unless they `are_kept`, P and G serve only a solve in the same pass, and have just one row.
    """

    segments: Segments
    matrix: Tridiagonal
    storage: Vectors
    are_kept: bool

    @classmethod
    def new(cls, pattern: Pattern, segments: Segments, are_kept: bool = True) -> Factors:
        plan = _storage_plan(pattern, segments, are_kept)
        vectors = sum([rows * shape.vectors for shape, rows in plan])
        storage = Vectors.empty(vectors, 1, segments.width)
        return cls(segments, pattern.new_matrix(segments), storage, are_kept)

    def blocks(self) -> _FactorBlocks:
        found, start = [], 0
        for shape, rows in _storage_plan(self.matrix.pattern, self.segments, self.are_kept):
            blocks = shape.within(self.storage, start)
            if is_exactly(rows, 1):
                blocks = Blocks(shape, Repeated(cast(Memory, blocks.memory)))
            found.append(blocks)
            start = start + rows * shape.vectors
        return _FactorBlocks(*found)

    def multiply(self, x: State, out: State, absolute: bool) -> None:
        self.matrix.multiply(self.segments, x, out, absolute)

    @Kernel
    def factor(self, shift: float) -> float:
        segments, matrix, lower = self.segments, self.matrix, self.matrix.blocks(LOWER)
        first = cast(Sparse, lower.shape.block(segments.first(lower.memory)))
        elimination = Elimination(self, shift, first, matrix.load(segments.last)[UPPER])
        for row in segments.each_row(*elimination.carried):
            elimination.eliminate(row, *matrix.load(row))
        return elimination.finish(matrix.load(segments.last)[DIAGONAL])

    def solve(self, b: State, plus: Loads | None = None, *_: object) -> Iterator[int]:
        solver = Substitution(self)
        zeros = ((row, 0) for row in self.segments.each_row(*solver.carried))
        for row, load in plus.by_row(*solver.carried) if plus else zeros:
            b[row] = solver.forward(row, row_of(b, row) + load)
        solver.solve_separators()
        for row in self.segments.rows_backwards():
            b[row] = solver.backward(row, row_of(b, row))
            yield row


class _FactorBlocks(NamedTuple):
    """P, G, R and F. In the last row, R is that of the separators after their reduction.

    `reduction` has L_0; then the multipliers of the left and the right neighbour in each round.
    """

    multiplier: Blocks
    left_multiplier: Blocks
    inverse: Blocks
    spike: Blocks
    reduction: Blocks


def _storage_plan(pattern: Pattern, segments: Segments, are_kept: bool) -> list[tuple[Shape, int]]:
    rows, coupled = segments.rows, (pattern.coupled, segments.rows if are_kept else 1)
    reduction = pattern.coupled, 2 * segments.width.bit_length() - 1
    return [coupled, coupled, (pattern.filled, rows), (pattern.reaching, rows), reduction]


def _reduction_distances(width: int) -> list[int]:
    return [2**power for power in range(width.bit_length() - 1)]


class Elimination:
    """Fills the factors row by row, given L of each segment's first cell and U of its last."""

    def __init__(
        self, factors: Factors, shift: float, first_lower: Sparse, last_upper: Sparse
    ) -> None:
        self._factors, self._shift, self._first_lower = factors.blocks(), shift, first_lower
        self._segments, self._pattern = factors.segments, factors.matrix.pattern
        pattern, width, self._last = self._pattern, factors.segments.width, factors.segments.last
        zero = Sparse(pattern.filled.size, {})
        shifted = (f for f in range(zero.size) if f not in pattern.algebraic)
        self._shifts = Sparse(zero.size, {(f, f): shift for f in shifted})
        identity = Sparse(zero.size, {(f, f): 1 for f, _ in first_lower.entries})
        # R, U and F of the row before; F_0; G U; and the sum of G F, for the separator on the left.
        self._inverse = pattern.filled.variable(zero, width)
        self._upper = pattern.blocks[UPPER].variable(zero, width)
        self._spike = pattern.reaching.variable(zero, width)
        self._seed = Shape(zero.size, tuple(identity.entries)).variable(identity, width)
        self._left_coupling = pattern.coupled.variable(from_lane(-1, last_upper), width)
        self._fill = pattern.reaching.variable(zero, width)
        self._unstable = Variable(0.0, width)
        self.carried = [part for part in vars(self).values() if isinstance(part, Variable)]

    def eliminate(self, row: int, lower: Sparse, diagonal: Sparse, upper: Sparse) -> None:
        factors = self._factors
        factors.multiplier.store(row, multiplier := lower @ self._inverse.value)
        block = self._shifts - diagonal - multiplier @ self._upper.value
        factors.spike.store(row, spike := multiplier @ self._spike.value + self._seed.value)
        when(row == self._last)(lambda: factors.inverse.store(row, block))

        @when(row < self._last)
        def _() -> None:
            factors.inverse.store(row, inverse := self._inverted(block, diagonal))
            factors.left_multiplier.store(row, g := self._left_coupling.value @ inverse)
            self._inverse.value, self._upper.value, self._spike.value = inverse, upper, spike
            self._left_coupling.value, self._seed.value = g @ upper, Sparse(diagonal.size, {})
            self._fill.value += g @ spike

    def finish(self, diagonal: Sparse) -> float:
        """Reduce the separators, given their D. Return how many lanes had an unstable pivot."""
        factors, first = self._factors, self._first_lower
        factors.reduction.store(0, first)
        block = factors.inverse.load(self._last) - from_lane(1, self._fill.value @ first)
        lower = factors.spike.load(self._last) @ first
        upper = from_lane(1, self._left_coupling.value)
        for index, distance in enumerate(_reduction_distances(self._segments.width)):
            inverse = self._inverted(block, diagonal)
            left = lower @ from_lane(-distance, inverse)
            right = upper @ from_lane(distance, inverse)
            factors.reduction.store(2 * index + 1, left)
            factors.reduction.store(2 * index + 2, right)
            block = block - left @ from_lane(-distance, upper) - right @ from_lane(distance, lower)
            if 2 * distance < self._segments.width or self._pattern.is_cyclic:
                lower = left @ from_lane(-distance, lower)
                upper = right @ from_lane(distance, upper)
        if self._pattern.is_cyclic:
            block = block - lower - upper
        factors.inverse.store(self._last, self._inverted(block, diagonal))
        return across(np.add, self._unstable.value)

    def _inverted(self, block: Block, diagonal: Sparse) -> Block:
        inverse, pivots = block.inverted(self._pattern.order)
        for field, pivot in enumerate(pivots):
            entry = diagonal.entries[field, field]
            shift = None if field in self._pattern.algebraic else self._shift
            is_stable = _is_stable_pivot(pivot, entry, shift)
            self._unstable.value = where(is_stable, self._unstable.value, 1.0)
        return inverse


class Substitution:
    """Solves with the factors: down the rows as the load becomes known, and then up."""

    def __init__(self, factors: Factors) -> None:
        self._factors, self._upper = factors.blocks(), factors.matrix.blocks(UPPER)
        self._segments, self._last = factors.segments, factors.segments.last
        coupled, width = factors.matrix.pattern.coupled, factors.segments.width
        reaching = range(coupled.size) if coupled.entries is None else dict(coupled.entries)
        self._before = Variable(Row([0.0] * coupled.size), width)
        zeros = Row(0.0 if f in reaching else 0 for f in range(coupled.size))
        self._for_left = Variable(zeros, width)  # the sum of G q
        self.carried = (self._before, self._for_left)

    def forward(self, row: int, load: Row) -> Row:
        """Take the next row of b, and return the q that `backward` needs for it."""
        factors = self._factors
        self._before.value = q = factors.multiplier.load(row).times(self._before.value, load)

        @when(row < self._last)
        def _() -> None:
            self._for_left.value = factors.left_multiplier.load(row).times(q, self._for_left.value)

        return q

    def solve_separators(self) -> None:
        factors, load = self._factors, self._before.value + from_lane(1, self._for_left.value)
        for index, distance in enumerate(_reduction_distances(self._segments.width)):
            partly = factors.reduction.load(2 * index + 1).times(from_lane(-distance, load), load)
            load = factors.reduction.load(2 * index + 2).times(from_lane(distance, load), partly)
        separators = factors.inverse.load(self._last).times(load)
        self._after = Variable(separators, self._segments.width)
        self._left = factors.reduction.load(0).times(from_lane(-1, separators))

    def backward(self, row: int, q: Row) -> Row:
        """Return the next row of the solution, from the last upwards."""
        factors = self._factors

        @when(row < self._last)
        def _() -> None:
            with_left = factors.spike.load(row).times(self._left, q)
            with_both = self._upper.load(row).times(self._after.value, with_left)
            self._after.value = factors.inverse.load(row).times(with_both)

        return self._after.value


class ThomasFactors(NamedTuple):
    """The block Thomas algorithm, for many fields that are coupled only within cells.

    `Factors` pay for their lanes with four times the arithmetic and memory. Here the blocks are
    large enough to fill vectors themselves, so the cells are eliminated one after the other. With
    L and U diagonal,

        R_i = (shift*I - D_i - L_i R_{i-1} U_{i-1})^-1,    z_i = R_i (b_i + L_i z_{i-1}),
        x_i = z_i + R_i U_i x_{i+1}.
    """

    segments: Segments
    matrix: Tridiagonal
    storage: Vectors  # for each cell the diagonals of L and U, a vector to work in, and R
    origins: Indices  # the row and the lane of each cell
    places: Indices  # where each entry of a cell's three blocks goes in its `storage`

    @classmethod
    def new(cls, pattern: Pattern, segments: Segments) -> ThomasFactors:
        fields, rows, lanes = int(segments.fields), segments.rows, segments.width
        width = -(-fields // 8) * 8
        lower, diagonal, upper = (s.entries or () for s in pattern.blocks)
        columns = [(f, _LOWER) for f, _ in lower] + [*diagonal] + [(f, _UPPER) for f, _ in upper]
        origins = divmod(segments.by_cell(np.arange(rows * lanes).reshape(rows, -1)), int(lanes))
        storage = Vectors.empty(segments.size // fields, _EXTRA + fields, width)
        places = np.array([g * width + f for f, g in columns])
        return cls(segments, pattern.new_matrix(segments), storage, np.stack(origins, 1), places)

    def _cell(self, cell: int) -> Memory:
        storage = cast(Memory, self.storage)
        return storage.shifted(cell * storage.items + _EXTRA)

    def multiply(self, x: State, out: State, absolute: bool) -> None:
        self.matrix.multiply(self.segments, x, out, absolute)

    @Kernel
    def factor(self, shift: float) -> float:
        fields, unstable = self.segments.fields, Variable(0.0)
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
                is_stable = _is_stable_pivot(pivot, own.lanes(_WORK)[k], shift)
                unstable.value = where(is_stable, unstable.value, 1.0)
                scaled = np.where(is_k, 1.0, own.read(k)) * (1 / pivot)
                for g in loop(fields):
                    own.write(g, np.where(is_k, 0.0, own.read(g)) - own.lanes(g)[k] * scaled)
                own.write(k, scaled)
        return unstable.value

    def _gather(self, cell: int, own: Memory) -> None:
        """Copy a cell's three blocks out of the lanes."""
        for vector in loop(own.items):
            own.write(vector - _EXTRA, 0.0)
        first, (row, lane) = 0, (self.origins[cell, axis] for axis in (0, 1))
        for which, shape in enumerate(self.matrix.pattern.blocks):
            numbers = cast(Memory, self.matrix.blocks(which).memory).numbers(row)
            for entry in loop(shape.vectors):
                place = self.places[first + entry]
                own.lanes(0)[place] = numbers[entry * self.segments.width + lane]
            first += shape.vectors

    def solve(self, b: State, plus: Loads | None = None, *_: object) -> Iterator[int]:
        for row, load in plus.by_row() if plus else ():
            b[row] += load
        self._substitute(b)
        return self.segments.each_row()

    @Kernel
    def _substitute(self, b: State) -> None:
        segments, width = self.segments, cast(Memory, self.storage).width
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
        for k in loop(last + 1):
            own = self._cell(last - k)
            x.value = own.read(_WORK) + times_inverse(own, own.read(_UPPER) * x.value)
            load.write(0, x.value)
            for f in loop(segments.fields):
                unknowns(last - k)[f * segments.width] = load.lanes(0)[f]


class PairedFactors(NamedTuple):
    """A matrix with five diagonals, and an `inner` solver for its cells taken in pairs."""

    segments: Segments
    matrix: Tridiagonal
    pairing: Pairing
    inner: LineFactors
    workspace: States

    def _fill_inner(self) -> None:
        self.pairing.entries.gather(self.matrix.storage, storage := self.inner.matrix.storage)
        for k in loop(self.pairing.padding_count):
            cast(Memory, storage).numbers(0)[self.pairing.padding[k]] = -1.0

    def multiply(self, x: State, out: State, absolute: bool) -> None:
        self._fill_inner()
        self.pairing.unknowns.gather(x, self.workspace[0])
        self.inner.multiply(self.workspace[0], self.workspace[1], absolute)
        self.pairing.unknowns.scatter(self.workspace[1], out)

    def factor(self, shift: float) -> float:
        self._fill_inner()
        return self.inner.factor(shift)

    def solve(self, b: State, plus: Loads | None = None, *_: object) -> Iterator[int]:
        for row, load in plus.by_row() if plus else ():
            b[row] += load
        self.pairing.unknowns.gather(b, self.workspace[0])
        list(self.inner.solve(self.workspace[0]))
        self.pairing.unknowns.scatter(self.workspace[0], b)
        return self.segments.each_row()


LineFactors = Factors | ThomasFactors | PairedFactors
