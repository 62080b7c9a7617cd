"""Matrices on `Strips`, in which a cell's rows touch itself and the eight cells around it.

With a limiter they also touch the second cell along each axis, which is *far*.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from gg_mol.checks import Array
from gg_mol.compiler.kernels import Kernel
from gg_mol.compiler.memory import Row, Vectors
from gg_mol.compiler.operands import mapped
from gg_mol.linear.block_algebra import CompressedColumns, Entries, Shape, Sparse
from gg_mol.linear.orderings.ordering import Offset, row_of
from gg_mol.linear.orderings.strips import Strips

if TYPE_CHECKING:
    from gg_mol.systems.operators import State

OWN: Offset = (0, 0)
SIDES: tuple[Offset, ...] = ((-1, 0), (1, 0), (0, -1), (0, 1))
CORNERS: tuple[Offset, ...] = ((-1, -1), (-1, 1), (1, -1), (1, 1))
FAR: tuple[Offset, ...] = ((-2, 0), (2, 0), (0, -2), (0, 2))
_KINDS = (OWN,), SIDES, CORNERS, FAR  # the blocks of one kind have the same entries


@dataclass(frozen=True, eq=False)
class StencilPattern:
    """The entries that a cell's own block can have, and those of the cells around it."""

    size: int
    entries: tuple[Entries, ...]  # for each of the `_KINDS`
    algebraic: tuple[int, ...]  # the fields whose rows get no shift

    @staticmethod
    def of(
        size: int, blocks: Mapping[Offset, Sparse], algebraic: tuple[int, ...]
    ) -> StencilPattern:
        """Return the one pattern that holds such blocks, so that models can share a solver."""
        kinds = [{e for at in kind if at in blocks for e in blocks[at].entries} for kind in _KINDS]
        kinds[0] |= {*kinds[1], *((f, f) for f in range(size))}
        return _shared_pattern(size, tuple(tuple(sorted(one)) for one in kinds), algebraic)

    @functools.cached_property
    def inverse(self) -> Shape:
        """The shape of the inverse of the own block."""
        return Shape.of_inverse(self.size, self.entries[0], range(self.size))

    def new_matrix(self, strips: Strips, rows: int = 0, single: bool = False) -> Stencil:
        """Allocate zeros for the strips, or for more `rows`, in double or `single` precision."""
        items = (len(at) * len(entries) for at, entries in zip(_KINDS, self.entries, strict=True))
        new = Vectors.of_singles if single else functools.partial(Vectors.empty, zeroed=True)
        return Stencil(self, *(new(rows or strips.extent, count, strips.width) for count in items))

    @functools.lru_cache(maxsize=2)  # noqa: B019 (patterns are kept anyway)
    def columns(self, strips: Strips, periodic: tuple[bool, ...]) -> CompressedColumns:
        shape = strips.lines, strips.length
        x, y, rows, columns = *np.indices(shape, sparse=True), [], []
        for offsets, entries in zip(_KINDS, self.entries, strict=True):
            for along_x, along_y in offsets:
                there, is_there = (x + along_x, y + along_y), np.ones(shape, bool)
                for place, count, wraps in zip(there, shape, periodic, strict=True):
                    is_there &= wraps | ((place >= 0) & (place < count))
                cells = np.ravel_multi_index(there, shape, "wrap") * self.size
                rows += [(x * shape[1] + y) * self.size + f for f, _ in entries]
                columns += [np.where(is_there, cells + g, -1) for _, g in entries]

        def by_cell(matrix: Stencil) -> Array:
            return np.concatenate([strips.by_cell(storage) for *_, storage in matrix.parts()], -1)

        coordinates = np.stack(rows, -1).ravel(), np.stack(columns, -1).ravel()
        return CompressedColumns(strips.size, *coordinates, by_cell)


_shared_pattern = functools.lru_cache(maxsize=1024)(StencilPattern)


class Stencil(NamedTuple):
    """The blocks of each row. Those that reach beyond a wall, and those of padding, are zero."""

    pattern: StencilPattern
    own: Vectors
    sides: Vectors
    corners: Vectors
    far: Vectors

    def parts(self) -> Iterator[tuple[tuple[Offset, ...], Entries, Vectors]]:
        """Yield the offsets and the entries of the blocks in each of its arrays."""
        return zip(_KINDS, self.pattern.entries, self[1:], strict=True)

    # The rest is for kernels.

    def load(self, row: int) -> dict[Offset, Sparse]:
        """Read the blocks of a row. LLVM drops the loads of those that are not used."""
        blocks = {}
        for offsets, entries, storage in self.parts():
            numbers = iter(storage[row])
            for offset in offsets:
                blocks[offset] = Sparse(self.pattern.size, {e: next(numbers) for e in entries})
        return blocks

    def five_points(self, row: int) -> dict[Offset, Sparse]:
        """Read a row without its corners, each extrapolated from the cell and two sides.

        That leaves out just the mixed derivative, however it is discretized.
        """
        blocks = self.load(row)
        for at in CORNERS:
            for entry, number in blocks.pop(at).entries.items():
                if entry in self.pattern.entries[1]:
                    for offset, sign in (((at[0], 0), 1), ((0, at[1]), 1), (OWN, -1)):
                        blocks[offset].entries[entry] += sign * number
        return blocks

    def store(self, row: int, blocks: Mapping[Offset, Sparse]) -> None:
        """Write the blocks of a row; zeros for any that are missing."""
        for offsets, entries, storage in self.parts():
            found = [blocks[offset].entries if offset in blocks else {} for offset in offsets]
            assert all(one.keys() <= set(entries) for one in found), "the pattern lacks an entry"
            storage[row] = Row(one.get(entry, 0) for one in found for entry in entries)

    def clear_padding(self, strips: Strips) -> None:
        for storage in self[1:]:
            strips.clear_padding(storage)

    def times(
        self, strips: Strips, x: State, row: int, offsets: Iterable[Offset], plus: Row
    ) -> Row:
        """Return a row of the product with `x`, which needs its halo, from some of the blocks."""
        blocks = self.load(row)
        for at in offsets:
            plus = blocks[at].times(row_of(x, row + at[0] * strips.stride + at[1]), plus)
        return plus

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

    @Kernel
    def multiply(self, strips: Strips, x: State, out: State, absolute: bool) -> None:
        """Fill `out` with the product of the matrix, or of its `absolute` values, and a state."""
        for row, total in self.product(strips, x, lambda row: None, absolute):
            out[row] = total
