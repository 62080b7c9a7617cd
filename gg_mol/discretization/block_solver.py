"""Solving with ``shift*I - J`` for a block-tridiagonal J, with a segment of the mesh in each lane.

The last cell of each segment is a separator. With L, D and U the blocks of a cell's rows of J, the
cells above it are eliminated from the top, in all lanes at once:

    R_i = (shift*I - D_i - L_i R_{i-1} U_{i-1})^-1,      z_i = R_i (b_i + L_i z_{i-1}),
    x_i = z_i + R_i (U_i x_{i+1} + F_i x_left).

The spike F ties a cell to the separator on the left, and H ties that separator to the cell:

    F_0 = L_0,    F_i = L_i R_{i-1} F_{i-1},    H_0 = U_left,    H_i = H_{i-1} R_{i-1} U_{i-1}.

What remains is a block-tridiagonal system of the separators, one in each lane. Parallel cyclic
reduction solves it in log2(width) rounds.

Nothing is pivoted. Instead, a pivot that is small or has grown large is reported as doubtful.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np

from gg_mol.compiler.flow import Variable, when
from gg_mol.compiler.kernels import Kernel
from gg_mol.compiler.memory import Row
from gg_mol.compiler.operands import mapped
from gg_mol.compiler.values import rolled
from gg_mol.discretization.blocks import Blocks, Pattern, Sparse, Tridiagonal
from gg_mol.discretization.segments import Segments

# Both are ratios of rates, so that the units of the fields do not matter.
_SMALLEST_PIVOT = 1e-4  # of the shift
_LARGEST_PIVOT = 1e5  # of the entry of the matrix in its place; round-off grows as it does


class Factors(NamedTuple):
    """A matrix J, and the factors of ``shift*I - J``.

    Attributes
    ----------
    inverse, spike, tie : Blocks
        R, F and H. In the last row, R is that of the separators after their reduction.
    rounds : Blocks
        The multipliers of the left and the right neighbour, for each round of the reduction.
    """

    pattern: Pattern
    segments: Segments
    matrix: Tridiagonal
    inverse: Blocks
    spike: Blocks
    tie: Blocks
    rounds: Blocks

    @classmethod
    def new(cls, pattern: Pattern, segments: Segments) -> Factors:
        """Return room for them."""
        rows, width = segments.rows, segments.width
        shapes = pattern.filled, pattern.coupled, pattern.coupled
        inverse, spike, tie = (shape.new(rows, width) for shape in shapes)
        rounds = pattern.coupled.new(2 * len(_distances(width)), width)
        return cls(pattern, segments, pattern.matrix(rows, width), inverse, spike, tie, rounds)


def _distances(width: int) -> list[int]:
    return [2**power for power in range(width.bit_length() - 1)]


def _from_lane(distance: int, thing: Any) -> Any:
    # Going round does no harm: the outermost blocks are zero, and so is all that they multiply.
    return mapped(functools.partial(rolled, by=distance), thing)


class Elimination:
    """Fills the factors row by row. `last_upper` is U in the last row."""

    def __init__(self, factors: Factors, shift: Any, last_upper: Sparse) -> None:
        self._factors, self._shift, self._last = factors, shift, factors.segments.last
        filled, coupled = factors.pattern.filled, factors.pattern.coupled
        size, width = filled.size, factors.segments.width
        self._onward = filled.variable(Sparse(size, {}), width)  # R U of the row before
        self._back = filled.variable(Sparse.diagonal(size, 1), width)  # R F of the row before
        self._tie = coupled.variable(_from_lane(-1, last_upper), width)
        self._fill = coupled.variable(Sparse(size, {}), width)  # for the separator on the left
        self._doubts = Variable(0.0, width)
        self.carried = (self._onward, self._back, self._tie, self._fill, self._doubts)

    def take(self, row: Any, lower: Sparse, diagonal: Sparse, upper: Sparse) -> None:
        """Eliminate the next row."""
        factors = self._factors
        block = Sparse.diagonal(diagonal.size, self._shift) - diagonal - lower @ self._onward.value
        factors.spike.store(row, spike := lower @ self._back.value)
        when(row == self._last)(lambda: factors.inverse.store(row, block))

        @when(row < self._last)
        def _() -> None:
            factors.inverse.store(row, inverse := self._inverted(block, diagonal))
            factors.tie.store(row, tie := self._tie.value)
            self._onward.value, self._back.value = inverse @ upper, inverse @ spike
            self._fill.value += tie @ self._back.value
            self._tie.value = tie @ self._onward.value

    def finish(self, diagonal: Sparse) -> Any:
        """Reduce the separators, given their D. Return whether all pivots were sound."""
        factors = self._factors
        block = factors.inverse.load(self._last) - _from_lane(1, self._fill.value)
        lower, upper = factors.spike.load(self._last), _from_lane(1, self._tie.value)
        for index, distance in enumerate(_distances(factors.segments.width)):
            inverse = self._inverted(block, diagonal)
            left, right = (
                lower @ _from_lane(-distance, inverse),
                upper @ _from_lane(distance, inverse),
            )
            factors.rounds.store(2 * index, left)
            factors.rounds.store(2 * index + 1, right)
            block = (
                block - left @ _from_lane(-distance, upper) - right @ _from_lane(distance, lower)
            )
            if 2 * distance < factors.segments.width:
                lower, upper = (
                    left @ _from_lane(-distance, lower),
                    right @ _from_lane(distance, upper),
                )
        factors.inverse.store(self._last, self._inverted(block, diagonal))
        return factors.segments.across(np.add, self._doubts.value) == 0

    def _inverted(self, block: Any, diagonal: Sparse) -> Any:
        inverse, pivots = block.inverted(self._factors.pattern.order)
        for field, pivot in enumerate(pivots):
            largest = _LARGEST_PIVOT * (self._shift + abs(diagonal.entries[field, field]))
            is_sound = (pivot > _SMALLEST_PIVOT * self._shift) & (pivot < largest)
            self._doubts.value = np.where(is_sound, self._doubts.value, 1.0)
        return inverse


@Kernel
def factor(factors: Factors, shift: float) -> Any:
    """Factor ``shift*I - J``. Return 1 if all pivots are sound, and otherwise 0."""
    segments, matrix = factors.segments, factors.matrix
    elimination = Elimination(factors, shift, matrix.upper.load(segments.last))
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
        """Take the next row of b, and return the z that `give` wants back for it."""
        factors = self._factors
        self._before.value = factors.matrix.lower.load(row).times(self._before.value, load)

        @when(row < self._last)
        def _() -> None:
            self._before.value = z = factors.inverse.load(row).times(self._before.value)
            self._owed.value = factors.tie.load(row).times(z, self._owed.value)

        return self._before.value

    def finish(self) -> None:
        """Solve for the separators."""
        factors, load = self._factors, self._before.value + _from_lane(1, self._owed.value)
        for index, distance in enumerate(_distances(factors.segments.width)):
            partly = factors.rounds.load(2 * index).times(_from_lane(-distance, load), load)
            load = factors.rounds.load(2 * index + 1).times(_from_lane(distance, load), partly)
        separators = factors.inverse.load(self._last).times(load)
        self._after = Variable(separators, factors.segments.width)
        self._left = _from_lane(-1, separators)

    def give(self, row: Any, z: Row) -> Row:
        """Return the next row of the solution, from the last upwards."""
        factors = self._factors

        @when(row < self._last)
        def _() -> None:
            from_left = factors.spike.load(row).times(self._left)
            from_both = factors.matrix.upper.load(row).times(self._after.value, from_left)
            self._after.value = factors.inverse.load(row).times(from_both, z)

        return self._after.value
