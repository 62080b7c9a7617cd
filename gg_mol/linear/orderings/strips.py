"""The `Ordering` of two axes: a grid is cut into strips, one for each lane of a vector.

The cells with one x are a *line*. It is cut into equal pieces, and a row holds one cell of each.
So the neighbours of a row's cells are in other rows, lane for lane. A *halo* of rows around the
grid holds copies from the strips beside it, going round at the sides. Where the lanes do not divide
a line, the last strip ends in padding.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
from numpy.lib.stride_tricks import as_strided

from gg_mol.checks import Array
from gg_mol.compiler.flow import Variable, loop
from gg_mol.compiler.kernels import Kernel, Unrolled, flattened_once
from gg_mol.compiler.memory import Memory, Row, Vectors
from gg_mol.compiler.operands import Number, Truth, where
from gg_mol.compiler.values import from_lane, lane_numbers
from gg_mol.linear.orderings.ordering import Offset, Ordering, Place, row_of, widest, wrapped

if TYPE_CHECKING:
    from gg_mol.systems.operators import State


class _StripSizes(NamedTuple):
    fields: Unrolled
    width: Unrolled
    lines: int
    rows: int  # in each line
    length: int  # the number of cells in a line
    start: int = 0  # its first row, in an array that holds several grids


@flattened_once
class Strips(_StripSizes, Ordering):
    """The cells of a grid. A place is a line and an index in it; -1 or one too many is the halo."""

    __slots__ = ()

    @classmethod
    def of(cls, shape: tuple[int, ...], fields: int, wraps: bool) -> Strips:
        """Use as many lanes as suit. If a line `wraps` round, it can have no padding."""
        (lines, length), width = shape, widest()
        while width > 1 and -length % width >= (1 if wraps else length // width):
            width //= 2
        return cls(Unrolled(fields), Unrolled(width), lines, -(-length // width), length)

    @property
    def size(self) -> int:
        return self.lines * self.length * self.fields

    @property
    def stride(self) -> int:
        """The distance from a row to the same one in the next line."""
        return self.rows + 2

    @property
    def extent(self) -> int:
        """The number of all rows, with the halo."""
        return (self.lines + 2) * self.stride

    def new(self, count: int) -> Vectors:
        return Vectors.empty(count, self.extent, self.fields, self.width, zeroed=True)

    def lay_out(self, arrays: Sequence[Array], shared: dict[int, Vectors]) -> tuple[Vectors, ...]:
        """Store each array on its own, indexed by place, with the halo."""
        for values in arrays:
            if id(values) not in shared:
                shared[id(values)] = self._laid_out(np.atleast_2d(values))
        return tuple(shared[id(values)] for values in arrays)

    def _laid_out(self, values: Array) -> Vectors:
        """Store values only once along an axis that they lack, so that they stay in the cache."""
        along_x = np.arange(-1, self.lines + 1) % self.lines
        along_y = np.arange(-1, self.rows + 1)[:, None] + self.rows * np.arange(self.width)
        lines = values[along_x] if len(values) > 1 else values
        lanes = lines[:, along_y % self.length] if values.shape[1] > 1 else lines[:, :, None]
        stored = Vectors.empty(*lanes.shape[:2], 1, 1, self.width)
        stored[:, :, 0, 0] = lanes
        steps = [stored.strides[axis] * (stored.shape[axis] > 1) for axis in (0, 1)]
        shape = len(along_x), len(along_y), *stored.shape[2:]
        return cast(Vectors, as_strided(stored, shape, (*steps, *stored.strides[2:]), subok=True))

    def by_cell(self, rows: np.ndarray) -> np.ndarray:
        """Return an array of shape (rows, items, lanes) with the shape (x, y, items)."""
        items, own = rows.shape[1], np.asarray(rows[: self.extent])
        lines = own.reshape(self.lines + 2, self.stride, items, self.width)
        inside = lines[1:-1, 1:-1].transpose(0, 3, 1, 2)
        return inside.reshape(self.lines, self.width * self.rows, items)[:, : self.length]

    # The rest is for kernels.

    def places(self, *carried: Variable) -> Iterator[Place]:
        for line in loop(self.lines):
            for index in loop(self.rows):
                yield line, index

    def along(self, axis: int, side: int | None) -> Iterator[tuple[Place, Truth]]:
        if side is None:
            return ((place, self.has_cell(place[1])) for place in self.places())
        if axis == 0:
            return (((side * (self.lines - 1), k), self.has_cell(k)) for k in loop(self.rows))
        index, is_outer_lane = self._end_of_line(side)
        return (((line, index), is_outer_lane) for line in loop(self.lines))

    def _end_of_line(self, side: int) -> tuple[int, Truth]:
        """Return the index of the first (0) or the last (1) cell of a line, and its lane."""
        index = side * (self.length - 1 - (self.width - 1) * self.rows)
        return index, lane_numbers(self.width) == side * (self.width - 1)

    def row(self, *place: int) -> int:
        line, index = place
        return self.start + (line + 1) * self.stride + 1 + index

    def neighbours(self, state: State, place: Place, offset: Offset) -> Row:
        """Read the cells at an offset from a place. It may go one beyond the halo."""
        line, index = place[0] + offset[0], place[1] + offset[1]
        if abs(offset[0]) > 1:
            line = line + self.lines * where(line < -1, 1, where(line > self.lines, -1, 0))
        if abs(offset[1]) < 2:
            return row_of(state, self.row(line, index))
        is_beyond, by = (index < -1) | (index > self.rows), offset[1] // 2
        found = row_of(state, self.row(line, index - self.rows * where(is_beyond, by, 0)))
        return where(is_beyond, from_lane(by, found), found)

    def coefficients(
        self, stored: list[Vectors], items: list[int], place: Place, at: Offset
    ) -> Row:
        line, index = place[0] + at[0], place[1] + at[1]
        return Row(stored[item][line + 1][index + 1][0][0] for item in items)

    def cell_at(self, place: Place, offset: Offset) -> Number:
        along_y = wrapped(lane_numbers(self.width) * self.rows + place[1] + offset[1], self.length)
        return wrapped(place[0] + offset[0], self.lines) * self.length + along_y

    def has_cell(self, index: int) -> Truth:
        return lane_numbers(self.width) * self.rows < self.length - index

    def on_boundary(self, place: Place, axis: int, side: int) -> tuple[Truth, Truth]:
        if axis == 0:
            is_outer_line = place[0] == side * (self.lines - 1)
            return is_outer_line, is_outer_line
        index, is_outer_lane = self._end_of_line(side)
        return place[1] == index, (place[1] == index) & is_outer_lane

    def fill_line_halo(self, state: State, line: int) -> None:
        first, last = self.row(line, 0), self.row(line, self.rows - 1)
        state[first - 1], state[last + 1] = from_lane(-1, state[last]), from_lane(1, state[first])

    def fill_halo_lines(self, state: State) -> None:
        first, period = self.row(0, -1), self.lines * self.stride
        for turn in loop(self.stride):
            state[first + turn - self.stride] = state[first + turn + period - self.stride]
            state[first + turn + period] = state[first + turn]

    @Kernel
    def clear_padding(self, state: State) -> None:
        for turn in loop(self.rows * self.width - self.length):
            for line in loop(self.lines):
                row = self.row(line, index := self.rows - 1 - turn)
                state[row] = np.where(self.has_cell(index), state[row], 0.0)

    @Kernel
    def wrap(self, state: State) -> None:
        """Fill the halo of a state, and clear its padding."""
        self.clear_padding(state)
        for line in loop(self.lines):
            self.fill_line_halo(state, line)
        self.fill_halo_lines(state)

    def _each_cell(self, state: State) -> Iterator[tuple[Memory, int]]:
        """Loop over the cells: their first number in a state, and their first in a plain array."""
        padding = self.rows * self.width - self.length
        for line in loop(self.lines):
            for lane in loop(self.width):
                for index in loop(self.rows - padding * (lane == self.width - 1)):
                    numbers = cast(Memory, state).numbers(self.row(line, index)).numbers(lane)
                    yield numbers, (line * self.length + lane * self.rows + index) * self.fields

    @Kernel
    def pack(self, y: Array, state: State) -> None:
        for numbers, first in self._each_cell(state):
            for field in range(self.fields):
                numbers[field * self.width] = y[first + field]

    @Kernel
    def unpack(self, state: State, y: Array) -> None:
        for numbers, first in self._each_cell(state):
            for field in range(self.fields):
                y[first + field] = numbers[field * self.width]
