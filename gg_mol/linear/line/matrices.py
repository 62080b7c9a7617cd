"""Block-tridiagonal matrices on `Segments`: their pattern, their storage and their product.

With a limiter a cell's rows reach two cells on each side. With the cells taken in pairs, such a
matrix is block tridiagonal again, with blocks of twice the size.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from gg_mol.checks import Indices
from gg_mol.compiler.flow import Variable, loop
from gg_mol.compiler.kernels import Kernel
from gg_mol.compiler.memory import Memory, Vectors
from gg_mol.compiler.operands import where
from gg_mol.linear.block_algebra import Blocks, CompressedColumns, Entries, Shape, Sparse
from gg_mol.linear.orderings.ordering import from_lane, row_of
from gg_mol.linear.orderings.segments import Segments

if TYPE_CHECKING:
    from gg_mol.systems.operators import State

LOWER, DIAGONAL, UPPER = range(3)


@dataclass(frozen=True, eq=False)
class Pattern:
    """The entries of a block-tridiagonal matrix, and of its factors.

    Attributes
    ----------
    blocks : tuple of Shape
        The lower, the diagonal and the upper blocks.
    filled, coupled, reaching : Shape
        An inverse of a diagonal block; only its rows for the fields that reach into other cells;
        and only those fields' rows and columns.
    order : tuple of int
        The order of elimination: first the fields that depend on no other cell.
    algebraic : tuple of int
        The fields whose rows get no shift.
    is_cyclic : bool
        Whether the first and the last cell are neighbours.
    """

    blocks: tuple[Shape, ...]
    filled: Shape
    coupled: Shape
    reaching: Shape
    order: tuple[int, ...]
    algebraic: tuple[int, ...]
    is_cyclic: bool

    @property
    def offsets(self) -> range:
        """How far the cell of each of the `blocks` lies from that of the row."""
        return range(-(len(self.blocks) // 2), len(self.blocks) // 2 + 1)

    def widened(self, before: Entries, after: Entries) -> Pattern:
        """Return the pattern with blocks for the second cell on each side."""
        first, last = (Shape(self.filled.size, entries) for entries in (before, after))
        return replace(self, blocks=(first, *self.blocks, last))

    @staticmethod
    @functools.lru_cache(maxsize=1024)
    def of(
        size: int,
        lower: Entries,
        diagonal: Entries,
        upper: Entries,
        algebraic: tuple[int, ...],
        is_cyclic: bool,
    ) -> Pattern:
        """Return the one Pattern with these entries, so that models can share their solver."""
        reaching = {f for f, _ in (*lower, *upper)}
        order = tuple(sorted(range(size), key=reaching.__contains__))
        inverse = Shape.of_inverse(size, (*lower, *diagonal, *upper), order)
        coupled = inverse.restricted(lambda f, g: f in reaching)
        square = coupled.restricted(lambda f, g: g in reaching)
        blocks = tuple(Shape(size, e) for e in (lower, diagonal, upper))
        return Pattern(blocks, inverse, coupled, square, order, algebraic, is_cyclic)


class Tridiagonal(NamedTuple):
    """A matrix in which a cell's rows touch the cell to its left, itself, and that to its right.

    `storage` has all the lower blocks, then the diagonal ones, and then the upper ones. A pattern
    that is `widened` adds one more kind on each side, and is solved by way of `paired`.
    """

    pattern: Pattern
    rows: int
    storage: Vectors

    @classmethod
    def new(cls, pattern: Pattern, rows: int, width: int) -> Tridiagonal:
        vectors = sum([shape.vectors for shape in pattern.blocks])
        return cls(pattern, rows, Vectors.empty(rows * vectors, 1, width))

    def blocks(self, which: int) -> Blocks:
        """Return the `LOWER`, the `DIAGONAL` or the `UPPER` blocks."""
        before = sum(shape.vectors for shape in self.pattern.blocks[:which])
        return self.pattern.blocks[which].within(self.storage, before * self.rows)

    def load(self, row: int) -> list[Sparse]:
        """Read a row's three blocks."""
        return [cast(Sparse, self.blocks(which).load(row)) for which in range(3)]

    def store(self, row: int, *blocks: Sparse) -> None:
        for which, block in enumerate(blocks):
            self.blocks(which).store(row, block)


@Kernel
def multiply(segments: Segments, matrix: Tridiagonal, x: State, out: State, absolute: bool) -> None:
    """Fill `out` with the product of a matrix, or of its `absolute` values, and a state."""
    before = Variable(from_lane(-1, row_of(x, segments.last)), segments.width)
    beyond = from_lane(1, segments.first(x))
    for row in segments.each_row(before):
        lower, diagonal, upper = (abs(b) if absolute else b for b in matrix.load(row))
        after = where(row < segments.last, row_of(x, np.minimum(row + 1, segments.last)), beyond)
        out[row] = upper.times(after, diagonal.times(row_of(x, row), lower.times(before.value)))
        before.value = row_of(x, row)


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


@functools.lru_cache(maxsize=1)
def compressed_columns(pattern: Pattern, segments: Segments) -> CompressedColumns:
    """Return the converter of `Tridiagonal` matrices to SciPy's sparse arrays."""
    (rows, columns), size = _coordinates(pattern, segments), segments.size
    columns = columns % size if pattern.is_cyclic else np.where(columns < size, columns, -1)
    return CompressedColumns(size, rows, columns, lambda matrix: np.asarray(matrix.storage))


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

    def fill(self, by_cell: Tridiagonal, by_pair: Tridiagonal) -> None:
        """Fill the matrix by pair, in a kernel."""
        self.entries.gather(by_cell.storage, by_pair.storage)
        for k in loop(self.padding_count):
            cast(Memory, by_pair.storage).numbers(0)[self.padding[k]] = -1.0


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
    entries = [tuple((int(f), int(g)) for f, g in np.argwhere(one)) for one in is_entry]
    algebraic = tuple(f for f in range(block) if f % fields in pattern.algebraic)
    by_pair = Pattern.of(block, *entries, algebraic, pattern.is_cyclic)

    def keys(rows: Indices, columns: Indices) -> Indices:
        return rows * 4 * block + (columns - rows + 2 * block)

    known = keys(*_coordinates(by_pair, space))
    order = np.argsort(known, kind="stable")
    targets = order[known[order].searchsorted(keys(rows, columns))]
    state_size = space.rows * block * space.width
    unknowns = IndexMap.of(_positions(segments), _positions(space)[new], state_size)
    moves = IndexMap.of(found, targets[: len(found)], len(known))
    return by_pair, space, Pairing(unknowns, moves, targets[len(found) :], len(padding))
