"""Block-tridiagonal matrices on `Segments`: their pattern, their storage and their product.

With a limiter a cell's rows reach two cells on each side. With the cells taken in pairs, such a
matrix is block tridiagonal again, with blocks of twice the size.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from gg_mol.checks import Indices
from gg_mol.compiler.flow import Variable, loop
from gg_mol.compiler.kernels import Kernel
from gg_mol.compiler.memory import Memory, Vectors
from gg_mol.compiler.operands import where
from gg_mol.compiler.values import from_lane
from gg_mol.linear.block_algebra import Blocks, CompressedColumns, Entries, Shape, Sparse
from gg_mol.linear.orderings.ordering import Offset, row_of
from gg_mol.linear.orderings.segments import Segments

if TYPE_CHECKING:
    from gg_mol.systems.operators import State

LOWER, DIAGONAL, UPPER = range(3)  # the kinds of `Tridiagonal.blocks`


@dataclass(frozen=True, eq=False)
class Pattern:
    """The entries of a block-tridiagonal matrix, and of its factors."""

    blocks: tuple[Shape, ...]  # lower, diagonal and upper; with a limiter, one more on each side
    filled: Shape  # the inverse of a diagonal block
    coupled: Shape  # only its rows for the fields that reach into other cells
    reaching: Shape  # only those fields' rows and columns
    order: tuple[int, ...]  # of elimination: first the fields that depend on no other cell
    algebraic: tuple[int, ...]  # the fields whose rows get no shift
    is_cyclic: bool  # whether the first and the last cell are neighbours

    @staticmethod
    @functools.lru_cache(maxsize=1024)
    def of(
        size: int, entries: tuple[Entries, ...], algebraic: tuple[int, ...], is_cyclic: bool
    ) -> Pattern:
        """Return the one Pattern whose blocks have these entries, so that models share a solver."""
        reaching = {f for k, one in enumerate(entries) if k != len(entries) // 2 for f, _ in one}
        order = tuple(sorted(range(size), key=reaching.__contains__))
        inverse = Shape.of_inverse(size, sum(entries, ()), order)
        coupled = inverse.restricted(lambda f, g: f in reaching)
        square = coupled.restricted(lambda f, g: g in reaching)
        blocks = tuple(Shape(size, one) for one in entries)
        return Pattern(blocks, inverse, coupled, square, order, algebraic, is_cyclic)

    @property
    def offsets(self) -> range:
        """How far the cell of each of the `blocks` lies from that of the row."""
        return range(-(len(self.blocks) // 2), len(self.blocks) // 2 + 1)

    def new_matrix(self, segments: Segments) -> Tridiagonal:
        vectors = segments.rows * sum([shape.vectors for shape in self.blocks])
        return Tridiagonal(self, segments.rows, Vectors.empty(vectors, 1, segments.width))

    @functools.lru_cache(maxsize=1)  # noqa: B019 (patterns are kept anyway)
    def columns(self, segments: Segments, periodic: tuple[bool, ...]) -> CompressedColumns:
        (rows, columns), size = _coordinates(self, segments), segments.size
        columns = columns % size if periodic[0] else np.where(columns < size, columns, -1)
        return CompressedColumns(size, rows, columns, lambda matrix: np.asarray(matrix.storage))


class Tridiagonal(NamedTuple):
    """A matrix in which a cell's rows touch itself and its neighbours."""

    pattern: Pattern
    rows: int
    storage: Vectors  # all the lower blocks, then the diagonal ones, and then the upper ones

    def blocks(self, which: int) -> Blocks:
        before = sum(shape.vectors for shape in self.pattern.blocks[:which])
        return self.pattern.blocks[which].within(self.storage, before * self.rows)

    def load(self, row: int) -> list[Sparse]:
        return [cast(Sparse, self.blocks(which).load(row)) for which in range(3)]

    def store(self, row: int, blocks: Mapping[Offset, Sparse]) -> None:
        for which, by in enumerate(self.pattern.offsets):
            self.blocks(which).store(row, blocks[by,])

    def clear_padding(self, segments: Segments) -> None:
        """Do nothing, since the padding of segments reaches no other row."""

    @Kernel
    def multiply(self, segments: Segments, x: State, out: State, absolute: bool) -> None:
        """Fill `out` with the product of the matrix, or of its `absolute` values, and a state."""
        before = Variable(from_lane(-1, row_of(x, segments.last)), segments.width)
        beyond, last = from_lane(1, segments.first(x)), segments.last
        for row in segments.each_row(before):
            lower, diagonal, upper = (abs(b) if absolute else b for b in self.load(row))
            after = where(row < last, row_of(x, np.minimum(row + 1, last)), beyond)
            own = row_of(x, row)
            out[row] = upper.times(after, diagonal.times(own, lower.times(before.value)))
            before.value = own


def _coordinates(pattern: Pattern, segments: Segments) -> tuple[Indices, Indices]:
    """Return the row and the column of each number that a `Tridiagonal` stores.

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


class IndexMap(NamedTuple):
    """Where the same numbers lie in an array by cell, and in an array by pair of this `size`."""

    by_cell: Indices
    by_pair: Indices
    length: int
    size: int

    @classmethod
    def of(cls, by_cell: Indices, by_pair: Indices, size: int) -> IndexMap:
        """Return the map, sorted so that the array by pair is written in order."""
        order = np.argsort(by_pair, axis=None, kind="stable")
        return cls(by_cell.ravel()[order], by_pair.ravel()[order], len(order), size)

    @Kernel
    def gather(self, by_cell: State, by_pair: State) -> None:
        """Fill the array by pair. Numbers that go to the same place are added."""
        source, target = (cast(Memory, one).numbers(0) for one in (by_cell, by_pair))
        for place in loop(self.size):
            target[place] = 0.0
        for k in loop(self.length):
            target[self.by_pair[k]] += source[self.by_cell[k]]

    @Kernel
    def scatter(self, by_pair: State, by_cell: State) -> None:
        """Undo `gather` for a state."""
        source, target = (cast(Memory, one).numbers(0) for one in (by_pair, by_cell))
        for k in loop(self.length):
            target[self.by_cell[k]] = source[self.by_pair[k]]


class Pairing(NamedTuple):
    """Where the `unknowns` and the `entries` go. `padding` has the diagonals of unused rows."""

    unknowns: IndexMap
    entries: IndexMap
    padding: Indices
    padding_count: int


def _positions(segments: Segments) -> Indices:
    """Return where each unknown lies in a state."""
    rows, lanes = np.indices((segments.rows, segments.width))
    first = segments.by_cell(rows * segments.fields * segments.width + lanes)
    return (first[:, None] + segments.width * np.arange(segments.fields)).ravel()


@functools.lru_cache(maxsize=2)
def paired(pattern: Pattern, segments: Segments) -> tuple[Pattern, Segments, Pairing]:
    """Return the pattern and the segments of the pairs of cells, and the maps to them."""
    fields, size = int(segments.fields), segments.size
    # A ring can have no cell on its own, since the rows beside that would reach across it.
    has_three = pattern.is_cyclic and size // fields % 2 == 1 and size > fields
    cells, block = np.arange(size // fields), (2 + has_three) * fields
    groups = np.minimum(cells // 2, (len(cells) - 1 - has_three) // 2)
    new = ((groups * block + (cells - 2 * groups) * fields)[:, None] + np.arange(fields)).ravel()
    space = Segments.of(int(groups[-1]) + 1, block)

    # The entries in the new numbering, with a diagonal entry for each unknown of the padding.
    rows, columns = _coordinates(pattern, segments)
    found = np.flatnonzero((rows >= 0) & (pattern.is_cyclic | (columns >= 0) & (columns < size)))
    padding = np.setdiff1d(np.arange(space.size), new)
    wraps, columns = np.divmod(columns[found], size)
    rows = np.append(new[rows[found]], padding)
    columns = np.append(new[columns] + np.sign(wraps) * space.size, padding)
    is_entry = np.zeros((3, block, block), bool)
    is_entry[columns // block - rows // block + 1, rows % block, columns % block] = True
    entries = tuple(tuple((int(f), int(g)) for f, g in np.argwhere(one)) for one in is_entry)
    algebraic = tuple(f for f in range(block) if f % fields in pattern.algebraic)
    by_pair = Pattern.of(block, entries, algebraic, pattern.is_cyclic)

    def keys(rows: Indices, columns: Indices) -> Indices:
        return rows * 4 * block + (columns - rows + 2 * block)

    known = keys(*_coordinates(by_pair, space))
    order = np.argsort(known, kind="stable")
    targets = order[known[order].searchsorted(keys(rows, columns))]
    state_size = space.rows * block * space.width
    unknowns = IndexMap.of(_positions(segments), _positions(space)[new], state_size)
    moves = IndexMap.of(found, targets[: len(found)], len(known))
    return by_pair, space, Pairing(unknowns, moves, targets[len(found) :], len(padding))
