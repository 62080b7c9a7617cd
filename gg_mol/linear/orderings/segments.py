"""The `Ordering` of one axis: the mesh is cut into segments, one for each lane of a vector.

A row holds one cell of every segment, so the cell to the right is in the next row, or after the
last row in the first of the next lane. Where the lanes do not divide the cells, the later segments
are short: their row 0 is padding, and what is computed there reaches no other row.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeVar, cast

import numpy as np

from gg_mol.checks import Array, Indices
from gg_mol.compiler.flow import Variable, loop, when, whole
from gg_mol.compiler.kernels import Kernel, Unrolled, flattened_once
from gg_mol.compiler.memory import Memory, Row, Vectors
from gg_mol.compiler.operands import Number, Truth, mapped, where
from gg_mol.compiler.values import from_lane, lane_numbers, transposed
from gg_mol.linear.orderings.ordering import Offset, Ordering, Place, row_of, widest, wrapped

if TYPE_CHECKING:
    from gg_mol.systems.operators import State

T = TypeVar("T")
Lane = TypeVar("Lane", int, Indices)

FIRST_CELLS = cast(Place, ("first",))  # of each segment, which lie in row 0 or row 1


class _SegmentSizes(NamedTuple):
    fields: Unrolled
    width: Unrolled
    rows: int
    full: int  # how many segments, from the left, have a cell in row 0
    size: int  # the number of unknowns


@flattened_once
class Segments(_SegmentSizes, Ordering):
    """The cells of a mesh. A place is ``(row,)``."""

    __slots__ = ()

    @classmethod
    def of(cls, cells: int, fields: int) -> Segments:
        """Use the `widest` vectors, or narrower ones, so that a segment has two cells."""
        width = widest()
        while width > 1 and 2 * width > cells:
            width //= 2
        return segments_of(cells, fields, width)

    def new(self, count: int) -> Vectors:
        return Vectors.empty(count, self.rows, self.fields, self.width)

    def lay_out(self, arrays: Sequence[Array], shared: dict[int, Vectors]) -> Vectors:
        """Store the arrays as the fields of a state."""
        stored, cells = Vectors.empty(self.rows, len(arrays), self.width), self.cells()
        for item, values in enumerate(arrays):
            stored[:, item] = values[cells]
        return stored

    def cells(self) -> Indices:
        """Return the cell in each row and lane; for padding, the cell before."""
        return np.arange(self.rows)[:, None] + self._start(np.arange(self.width))

    def by_cell(self, lanes: np.ndarray) -> np.ndarray:
        """Return the numbers of an array of shape (rows, lanes) in the order of their cells."""
        return np.delete(np.asarray(lanes).T, self.rows * np.arange(self.full, self.width))

    def _start(self, lane: Lane) -> Lane:
        return lane * (self.rows - 1) + np.minimum(lane, self.full - 1)

    # The rest is for kernels.

    @property
    def last(self) -> int:
        return self.rows - 1

    @property
    def cell_count(self) -> int:
        return self.last * self.width + self.full

    def places(self, *carried: Variable) -> Iterator[Place]:
        """Loop over the rows. Each segment starts with the initial values of `carried`."""

        def reset_short_segments() -> None:
            for variable in carried:
                variable.value = self._if_short(variable.initial, variable.value)

        for row in loop(self.rows):
            if carried and self.width > 1:
                when(row == 1)(reset_short_segments)
            yield (row,)

    def _without_padding(self, place: Place, values: Number, neutral: Number) -> Number:
        return values  # `places` discards what a carried variable has taken from the padding

    def rows_backwards(self) -> Iterator[int]:
        return (self.last - turn for turn in loop(self.rows))

    def along(self, axis: int, side: int | None) -> Iterator[tuple[Place, Truth]]:
        if side is None:
            yield from ((place, self.has_cell(*place)) for place in self.places())
        else:
            yield (side * self.last,), self._is_lane(-side)

    def row(self, *place: int) -> int:
        return place[0]

    def first(self, state: State, by: int = 0) -> Row:
        """Read the first cell of each segment, or the one before (-1) or after (1) that."""
        if by < 0:
            return from_lane(-1, row_of(state, self.last))
        rows = (row and np.minimum(row, self.last) for row in (by + 1, by))
        return self._if_short(*(row_of(state, row) for row in rows))

    def neighbours(self, state: State, place: Place, offset: Offset) -> Row:
        (row,), (by,) = place, offset
        if place is FIRST_CELLS:
            return self.first(state, by)
        if by == 0:
            return row_of(state, row)
        inner = row_of(state, np.minimum(np.maximum(row + by, 0), self.last))
        if by > 0:
            return where(row < self.last, inner, from_lane(1, self.first(state)))
        first_lane_to_begin = where(row > 0, where(row > 1, self.width, self.full), 0)
        return where(lane_numbers(self.width) >= first_lane_to_begin, self.first(state, -1), inner)

    def coefficients(self, stored: Memory, items: list[int], place: Place, at: Offset) -> Row:
        return self.neighbours(dataclasses.replace(stored, picked=items), place, at)

    def cell_at(self, place: Place, offset: Offset) -> Number:
        starts = self._start(cast(int, lane_numbers(self.width)))
        return wrapped(starts + place[0] + offset[0], self.cell_count)

    def has_cell(self, index: int) -> Truth:
        return lane_numbers(self.width) < where(index > 0, self.width, self.full)

    def on_boundary(self, place: Place, axis: int, side: int) -> tuple[Truth, Truth]:
        is_outer_row = place[0] == side * self.last
        return is_outer_row, is_outer_row & self._is_lane(-side)

    def boundary_lanes(self, side: int, values: T) -> T:
        """Keep the one lane that touches the boundary, as single numbers."""
        lane = side * (self.width - 1)
        return mapped(lambda one: one.lane(lane) if getattr(one, "width", 0) else one, values)

    def in_lane(self, lane: int, there: T, elsewhere: T) -> T:
        """Choose `there` in one lane; -1 is the last."""
        return mapped(functools.partial(where, self._is_lane(lane)), there, elsewhere)

    def _is_lane(self, lane: int) -> Truth:
        return lane_numbers(self.width) == lane % self.width

    def _if_short(self, short: T, full: T) -> T:
        return mapped(functools.partial(where, lane_numbers(self.width) >= self.full), short, full)

    @Kernel
    def pack(self, y: Array, state: State) -> None:
        vectors, starts = cast(Memory, state), self._starts(y)
        for item in loop(self.rows * self.fields):
            for lane, start in enumerate(starts):
                vectors.lanes(item)[lane] = start[item]

    @Kernel
    def unpack(self, state: State, y: Array) -> None:
        """Undo `pack`. What padding writes is overwritten from the last row."""
        vectors, starts, width = cast(Memory, state), self._starts(y), self.width
        items = self.rows * self.fields
        squares = whole(items / width)
        for square in loop(squares):
            found = transposed([vectors.shifted(square * width).read(k) for k in range(width)])
            for start, vector in [*zip(starts, found, strict=True)][::-1]:
                Memory(start.numbers(square * width).pointer, width=width).write(0, vector)
        for turn in loop(items - squares * width):
            for lane, start in enumerate(starts):
                start[squares * width + turn] = vectors.lanes(squares * width + turn)[lane]

    def _starts(self, y: Array) -> list[Memory]:
        """Return where each segment begins in a state that is ordered cell by cell."""
        numbers = cast(Memory, y).numbers
        return [numbers(self._start(lane) * self.fields) for lane in range(self.width)]


@functools.lru_cache(maxsize=64)
def segments_of(cells: int, fields: int, width: int) -> Segments:
    rows = -(-cells // width)
    full = cells - (rows - 1) * width
    return Segments(Unrolled(fields), Unrolled(width), rows, full, cells * fields)
