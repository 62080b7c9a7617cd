"""Solving with a matrix whose rows reach two cells a side.

With the cells taken in pairs it is block tridiagonal again, with blocks of twice the size.
"""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from gg_mol.checks import Indices
from gg_mol.compiler.flow import loop
from gg_mol.compiler.kernels import Kernel
from gg_mol.compiler.memory import Memory
from gg_mol.linear.block_tridiagonal import places_of
from gg_mol.linear.blocks import Pattern, Tridiagonal
from gg_mol.linear.orderings.segments import Segments

if TYPE_CHECKING:
    from gg_mol.systems.operators import State


class Moves(NamedTuple):
    """The places of some numbers in an array by cell, and in one by pair, of the given `size`."""

    by_cell: Indices
    by_pair: Indices
    total: int
    size: int

    @classmethod
    def of(cls, by_cell: Indices, by_pair: Indices, size: int) -> Moves:
        """Return them in the order in which the second array is written."""
        order = np.argsort(by_pair, axis=None, kind="stable")
        return cls(by_cell.ravel()[order], by_pair.ravel()[order], len(order), size)

    @Kernel
    def gather(self, by_cell: State, by_pair: State) -> None:
        """Fill the array by pair. What has one place is added up."""
        source, target = (cast(Memory, one).numbers(0) for one in (by_cell, by_pair))
        for place in loop(self.size):
            target[place] = 0.0
        for turn in loop(self.total):
            target[self.by_pair[turn]] += source[self.by_cell[turn]]

    @Kernel
    def scatter(self, by_pair: State, by_cell: State) -> None:
        """Undo `gather` for a state."""
        source, target = (cast(Memory, one).numbers(0) for one in (by_pair, by_cell))
        for turn in loop(self.total):
            target[self.by_cell[turn]] = source[self.by_pair[turn]]


class Pairing(NamedTuple):
    """Where the `unknowns` and the `entries` go. `spare` has the diagonals of empty slots."""

    unknowns: Moves
    entries: Moves
    spare: Indices
    spares: int

    def fill(self, by_cell: Tridiagonal, by_pair: Tridiagonal) -> None:
        """Fill the matrix by pair, in a kernel."""
        self.entries.gather(by_cell.room, by_pair.room)
        for turn in loop(self.spares):
            cast(Memory, by_pair.room).numbers(0)[self.spare[turn]] = -1.0


def _positions(segments: Segments) -> Indices:
    """Return where each unknown lies in a state."""
    rows, lanes = np.indices((segments.rows, segments.width))
    first = segments.by_cell(rows * segments.fields * segments.width + lanes)
    return (first[:, None] + segments.width * np.arange(segments.fields)).ravel()


@functools.lru_cache(maxsize=2)
def paired(pattern: Pattern, segments: Segments) -> tuple[Pattern, Segments, Pairing]:
    """Return the pattern and the space by pair, and the way to them."""
    fields, size = int(segments.fields), segments.size
    # A ring can have no cell on its own, since the rows beside that would reach across it.
    has_three = pattern.is_cyclic and size // fields % 2 == 1 and size > fields
    cells, block = np.arange(size // fields), (2 + has_three) * fields
    groups = np.minimum(cells // 2, (len(cells) - 1 - has_three) // 2)
    new = ((groups * block + (cells - 2 * groups) * fields)[:, None] + np.arange(fields)).ravel()
    space = Segments.of(int(groups[-1]) + 1, block)
    rows, columns = places_of(pattern, segments)
    found = np.flatnonzero((rows >= 0) & (pattern.is_cyclic | (columns >= 0) & (columns < size)))
    spare = np.setdiff1d(np.arange(space.size), new)
    laps, columns = np.divmod(columns[found], size)
    rows = np.append(new[rows[found]], spare)
    columns = np.append(new[columns] + np.sign(laps) * space.size, spare)
    kinds = np.unique(
        ((columns // block - rows // block + 1) * block + rows % block) * block + columns % block
    )
    split = np.unravel_index(kinds, (3, block, block))
    entries = [
        tuple((int(f), int(g)) for k, f, g in zip(*split, strict=True) if k == which)
        for which in range(3)
    ]
    algebraic = tuple(f for f in range(block) if f % fields in pattern.algebraic)
    by_pair = Pattern.of(block, *entries, algebraic, pattern.is_cyclic)

    def keys(rows: Indices, columns: Indices) -> Indices:
        return rows * 4 * block + (columns - rows + 2 * block)

    known = keys(*places_of(by_pair, space))
    order = np.argsort(known, kind="stable")
    targets = order[known[order].searchsorted(keys(rows, columns))]
    room = space.rows * block * space.width
    unknowns = Moves.of(_positions(segments), _positions(space)[new], room)
    moves = Moves.of(found, targets[: len(found)], len(known))
    return by_pair, space, Pairing(unknowns, moves, targets[len(found) :], len(spare))
