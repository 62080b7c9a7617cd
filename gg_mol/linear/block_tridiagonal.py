"""Solving with ``shift*I - J`` for a block-tridiagonal J, with a segment of the mesh in each lane.

The last cell of each segment is a separator. With L, D and U the blocks of a cell's rows of J, the
cells above it are eliminated from the top, in all lanes at once:

    P_i = L_i R_{i-1},    R_i = (shift*I - D_i - P_i U_{i-1})^-1,    q_i = b_i + P_i q_{i-1},
    x_i = R_i (q_i + U_i x_{i+1} + F_i L_0 x_left).

The spike F ties a cell to the separator on the left, which in turn collects ``G_i q_i``:

    F_0 = I,    F_i = P_i F_{i-1},    G_0 = U_left R_0,    G_i = G_{i-1} U_{i-1} R_i.

What remains is a block-tridiagonal system of the separators, one in each lane. Parallel cyclic
reduction solves it in log2(width) rounds. It goes round the lanes. Between two ends that does no
harm: the outermost blocks are zero, and so is all that they multiply. With periodic ends, each
separator is left as its own neighbour on both sides.

For an algebraic field, I has a zero.

Nothing is pivoted. Instead, a pivot that is small or has grown large is reported as doubtful.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from gg_mol.compiler.flow import Variable, when
from gg_mol.compiler.kernels import Kernel
from gg_mol.compiler.memory import Row
from gg_mol.linear.blocks import Blocks, Pattern, Shape, Sparse, Tridiagonal
from gg_mol.linear.segments import Segments, from_lane

# All are ratios of rates, so that the units of the fields do not matter.
_SMALLEST_PIVOT = 1e-4  # of the shift
_LARGEST_PIVOT = 1e5  # of the entry of the matrix in its place; round-off grows as it does
_SMALLEST_UNSHIFTED = 1e-10  # of that entry, for an algebraic field; one in 1/cells is usual


class Factors(NamedTuple):
    """A matrix J, and the factors of ``shift*I - J``.

    Attributes
    ----------
    onward, tie, inverse, spike : Blocks
        P, G, R and F. In the last row, R is that of the separators after their reduction.
    across : Blocks
        L_0; then the multipliers of the left and the right neighbour in each round of reduction.
    """

    pattern: Pattern
    segments: Segments
    matrix: Tridiagonal
    onward: Blocks
    tie: Blocks
    inverse: Blocks
    spike: Blocks
    across: Blocks

    @classmethod
    def new(cls, pattern: Pattern, segments: Segments, is_kept: bool = True) -> Factors:
        """Return room for them. Unless `is_kept`, they serve only a solve in the same pass."""
        rows, width = segments.rows, segments.width
        onward, tie = (pattern.coupled.new(rows if is_kept else None, width) for _ in range(2))
        inverse, spike = pattern.filled.new(rows, width), pattern.reaching.new(rows, width)
        across = pattern.coupled.new(1 + 2 * len(_distances(width)), width)
        matrix = pattern.matrix(rows, width)
        return cls(pattern, segments, matrix, onward, tie, inverse, spike, across)


def _distances(width: int) -> list[int]:
    return [2**power for power in range(width.bit_length() - 1)]


class Elimination:
    """Fills the factors row by row, given L of each segment's first cell and U of its last."""

    def __init__(
        self, factors: Factors, shift: Any, first_lower: Sparse, last_upper: Sparse
    ) -> None:
        self._factors, self._shift, self._first_lower = factors, shift, first_lower
        pattern, width, self._last = factors.pattern, factors.segments.width, factors.segments.last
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

    def take(self, row: Any, lower: Sparse, diagonal: Sparse, upper: Sparse) -> None:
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

    def finish(self, diagonal: Sparse) -> Any:
        """Reduce the separators, given their D. Return whether all pivots were sound."""
        factors, first = self._factors, self._first_lower
        factors.across.store(0, first)
        block = factors.inverse.load(self._last) - from_lane(1, self._fill.value @ first)
        lower, upper = factors.spike.load(self._last) @ first, from_lane(1, self._tie.value)
        for index, distance in enumerate(_distances(factors.segments.width)):
            inverse = self._inverted(block, diagonal)
            left, right = (
                lower @ from_lane(-distance, inverse),
                upper @ from_lane(distance, inverse),
            )
            factors.across.store(2 * index + 1, left)
            factors.across.store(2 * index + 2, right)
            block = block - left @ from_lane(-distance, upper) - right @ from_lane(distance, lower)
            if 2 * distance < factors.segments.width or factors.pattern.is_cyclic:
                lower, upper = (
                    left @ from_lane(-distance, lower),
                    right @ from_lane(distance, upper),
                )
        if factors.pattern.is_cyclic:
            block = block - lower - upper
        factors.inverse.store(self._last, self._inverted(block, diagonal))
        return factors.segments.across(np.add, self._doubts.value) == 0

    def _inverted(self, block: Any, diagonal: Sparse) -> Any:
        inverse, pivots = block.inverted(self._factors.pattern.order)
        for field, pivot in enumerate(pivots):
            entry = abs(diagonal.entries[field, field])
            if field in self._factors.pattern.algebraic:  # its equation may have either sign
                pivot, least = abs(pivot), _SMALLEST_UNSHIFTED * entry
            else:
                entry, least = self._shift + entry, _SMALLEST_PIVOT * self._shift
            is_sound = (pivot > least) & (pivot < _LARGEST_PIVOT * entry)
            self._doubts.value = np.where(is_sound, self._doubts.value, 1.0)
        return inverse


@Kernel
def factor(factors: Factors, shift: float) -> Any:
    """Factor ``shift*I - J``. Return 1 if all pivots are sound, and otherwise 0."""
    segments, matrix = factors.segments, factors.matrix
    first = matrix.lower.shape.block(segments.first(matrix.lower.memory))
    elimination = Elimination(factors, shift, first, matrix.upper.load(segments.last))
    for row in segments.down(*elimination.carried):
        elimination.take(row, *matrix.load(row))
    return elimination.finish(matrix.diagonal.load(segments.last))


class Substitution:
    """Solves with the factors: down the rows as the load becomes known, and then up."""

    def __init__(self, factors: Factors) -> None:
        self._factors, self._last = factors, factors.segments.last
        coupled, width = factors.pattern.coupled, factors.segments.width
        reaching = range(coupled.size) if coupled.entries is None else dict(coupled.entries)
        self._before = Variable(Row([0.0] * coupled.size), width)
        self._owed = Variable(Row(0.0 if f in reaching else 0 for f in range(coupled.size)), width)
        self.carried = (self._before, self._owed)

    def take(self, row: Any, load: Row) -> Row:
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
        for index, distance in enumerate(_distances(factors.segments.width)):
            partly = factors.across.load(2 * index + 1).times(from_lane(-distance, load), load)
            load = factors.across.load(2 * index + 2).times(from_lane(distance, load), partly)
        separators = factors.inverse.load(self._last).times(load)
        self._after = Variable(separators, factors.segments.width)
        self._left = factors.across.load(0).times(from_lane(-1, separators))

    def give(self, row: Any, q: Row) -> Row:
        """Return the next row of the solution, from the last upwards."""
        factors = self._factors

        @when(row < self._last)
        def _() -> None:
            with_left = factors.spike.load(row).times(self._left, q)
            with_both = factors.matrix.upper.load(row).times(self._after.value, with_left)
            self._after.value = factors.inverse.load(row).times(with_both)

        return self._after.value
