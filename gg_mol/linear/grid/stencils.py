"""Matrices on `Strips`, in which a cell's rows touch itself and the eight cells around it.

With a limiter they also touch the second cell along each axis, which is *far*.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from gg_mol.checks import Array
from gg_mol.compiler.kernels import Kernel
from gg_mol.compiler.memory import Row, Vectors
from gg_mol.compiler.operands import mapped
from gg_mol.linear.block_algebra import CompressedColumns, Entries, Shape, Sparse
from gg_mol.linear.orderings.ordering import row_of
from gg_mol.linear.orderings.strips import Strips

if TYPE_CHECKING:
    from gg_mol.systems.operators import State

Offset = tuple[int, int]  # of a cell from another, along x and along y
OWN: Offset = (0, 0)
SIDES: tuple[Offset, ...] = ((-1, 0), (1, 0), (0, -1), (0, 1))
CORNERS: tuple[Offset, ...] = ((-1, -1), (-1, 1), (1, -1), (1, 1))
FAR: tuple[Offset, ...] = ((-2, 0), (2, 0), (0, -2), (0, 2))
_KINDS = (OWN,), SIDES, CORNERS, FAR


@dataclass(frozen=True, eq=False)
class StencilPattern:
    """The entries that a cell's `own` block can have, and those of the cells around it.

    Attributes
    ----------
    inverse : Shape
        The shape of the inverse of the own block.
    algebraic : tuple of int
        The fields whose rows get no shift.
    """

    own: Shape
    side: Shape
    corner: Shape
    far: Shape
    inverse: Shape
    algebraic: tuple[int, ...]

    @staticmethod
    def of(
        size: int, blocks: Mapping[Offset, Sparse], algebraic: tuple[int, ...]
    ) -> StencilPattern:
        """Return the one pattern that holds such blocks, so that models can share a solver."""
        side, corner, far = (
            {entry for offset in offsets if offset in blocks for entry in blocks[offset].entries}
            for offsets in (SIDES, CORNERS, FAR)
        )
        own = {*blocks[OWN].entries, *side, *((f, f) for f in range(size))}
        return _shared(size, algebraic, *(tuple(sorted(one)) for one in (own, side, corner, far)))

    @property
    def shapes(self) -> tuple[Shape, ...]:
        return self.own, self.side, self.corner, self.far


@functools.lru_cache(maxsize=1024)
def _shared(size: int, algebraic: tuple[int, ...], *entries: Entries) -> StencilPattern:
    inverse = Shape.of_inverse(size, entries[0], range(size))
    own, side, corner, far = (Shape(size, one) for one in entries)
    return StencilPattern(own, side, corner, far, inverse, algebraic)


class Stencil(NamedTuple):
    """The blocks of each row. Those that reach beyond a wall, and those of padding, are zero."""

    pattern: StencilPattern
    own: Vectors
    sides: Vectors
    corners: Vectors
    far: Vectors

    @classmethod
    def new(cls, pattern: StencilPattern, rows: int, width: int, single: bool = False) -> Stencil:
        """Allocate a matrix of zeros, in double or in `single` precision."""
        items = (len(at) * shape.vectors for at, shape in zip(_KINDS, pattern.shapes, strict=True))
        new = Vectors.of_singles if single else functools.partial(Vectors.empty, zeroed=True)
        return cls(pattern, *(new(rows, count, width) for count in items))

    def parts(self) -> Iterator[tuple[tuple[Offset, ...], Entries, Vectors]]:
        """Yield the offsets and the entries of the blocks in each of its arrays."""
        for offsets, shape, storage in zip(_KINDS, self.pattern.shapes, self[1:], strict=True):
            yield offsets, shape.entries or (), cast(Vectors, storage)

    # The rest is for kernels.

    def load(self, row: int) -> dict[Offset, Sparse]:
        """Read the blocks of a row. LLVM drops the loads of those that are not used."""
        blocks = {}
        for offsets, entries, storage in self.parts():
            numbers = iter(storage[row])
            for offset in offsets:
                blocks[offset] = Sparse(self.pattern.own.size, {e: next(numbers) for e in entries})
        return blocks

    def store(self, row: int, blocks: Mapping[Offset, Sparse]) -> None:
        """Write the blocks of a row; zeros for any that are missing."""
        for offsets, entries, storage in self.parts():
            found = [blocks[offset].entries if offset in blocks else {} for offset in offsets]
            assert all(one.keys() <= set(entries) for one in found), "the pattern lacks an entry"
            storage[row] = Row(one.get(entry, 0) for one in found for entry in entries)

    def times(
        self,
        strips: Strips,
        x: State,
        row: int,
        offsets: tuple[Offset, ...],
        plus: Row | None = None,
    ) -> Row:
        """Return a row of the product with `x`, which needs its halo, from some of the blocks."""
        blocks, total = self.load(row), plus
        for at in offsets:
            total = blocks[at].times(row_of(x, row + at[0] * strips.stride + at[1]), total)
        return cast(Row, total)

    def product(
        self, strips: Strips, x: State, plus: Callable[[int], Row | None], absolute: bool = False
    ) -> Iterator[tuple[int, Row]]:
        """Loop over the rows of the whole product with a state, each added to ``plus(row)``."""
        strips.wrap(x)
        for line, place in strips.places():
            total = plus(row := strips.row(line, place))
            for at, block in self.load(row).items():
                if block.entries:
                    block = mapped(np.abs, block) if absolute else block
                    total = block.times(strips.neighbours(x, (line, place), at), total)
            yield row, cast(Row, total)

    def shifted(self, shift: float, x: Row) -> Row:
        """Return ``shift M x``."""
        return Row(0 if f in self.pattern.algebraic else shift * y for f, y in enumerate(x))


@Kernel
def multiply(strips: Strips, matrix: Stencil, x: State, out: State, absolute: bool) -> None:
    """Fill `out` with the product of a matrix, or of its `absolute` values, and a state."""
    for row, total in matrix.product(strips, x, lambda row: None, absolute):
        out[row] = total


@functools.lru_cache(maxsize=2)
def stencil_columns(
    pattern: StencilPattern, strips: Strips, periodic: tuple[bool, ...]
) -> CompressedColumns:
    """Return the converter of stencils to SciPy's sparse arrays."""
    shape = strips.lines, strips.length
    x, y, rows, columns = *np.indices(shape, sparse=True), [], []
    for offsets, entries, _ in Stencil.new(pattern, 0, 1).parts():
        for along_x, along_y in offsets:
            there, is_there = (x + along_x, y + along_y), np.ones(shape, bool)
            for place, count, wraps in zip(there, shape, periodic, strict=True):
                is_there &= wraps | ((place >= 0) & (place < count))
            cells = np.ravel_multi_index(there, shape, "wrap") * strips.fields
            rows += [(x * shape[1] + y) * strips.fields + f for f, _ in entries]
            columns += [np.where(is_there, cells + g, -1) for _, g in entries]

    def by_cell(matrix: Stencil) -> Array:
        return np.concatenate([strips.by_cell(storage) for *_, storage in matrix.parts()], -1)

    return CompressedColumns(
        strips.size, np.stack(rows, -1).ravel(), np.stack(columns, -1).ravel(), by_cell
    )
