"""A grid cut into strips, one for each lane of a vector.

The cells with one x are a *line*. It is cut into equal pieces, and a *row* holds one cell of each.
So the neighbours of a row's cells are in other rows, lane for lane. A *rim* of rows around the grid
holds copies from the strips beside it, going round at the sides. Where the lanes do not divide a
line, the last strip ends in padding.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from gg_mol.checks import Array, Indices
from gg_mol.compiler.arguments import Unrolled, lasting
from gg_mol.compiler.flow import Variable, loop
from gg_mol.compiler.kernels import Kernel
from gg_mol.compiler.memory import Memory, Repeated, Row, Vectors
from gg_mol.compiler.operands import Number, Truth, where
from gg_mol.compiler.values import across, lane_numbers
from gg_mol.linear.orderings.segments import from_lane, row_of, weighted_sums, widest, wrapped

if TYPE_CHECKING:
    from gg_mol.systems.operators import State, States


@lasting
class Strips(NamedTuple):
    """A `Space` of states on a grid.

    Attributes
    ----------
    fields, width : int
    lines, rows : int
        The number of lines, and of rows in each.
    length : int
        The number of cells in a line.
    start : int
        Where it begins in an array that holds several grids.
    """

    fields: Unrolled
    width: Unrolled
    lines: int
    rows: int
    length: int
    start: int = 0

    @classmethod
    def of(cls, shape: tuple[int, ...], fields: int, wraps: bool) -> Strips:
        """Use as many lanes as suit. If a line `wraps` round, it can have no padding."""
        (lines, length), width = shape, widest()
        while width > 1 and -length % width >= (1 if wraps else length // width):
            width //= 2
        return cls(Unrolled(fields), Unrolled(width), lines, -(-length // width), length)

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return self.lines * self.length * self.fields

    @property
    def stride(self) -> int:
        """From a row to the same one in the next line."""
        return self.rows + 2

    @property
    def extent(self) -> int:
        """The number of all rows, with the rim."""
        return (self.lines + 2) * self.stride

    def new(self, count: int) -> Vectors:
        """Return room for some states."""
        spare = 1 - self.extent % 2  # an odd stride keeps the states out of each other's cache sets
        shape = count, self.extent, self.fields, self.width
        return Vectors.empty(*shape, spare_rows=spare, zeroed=True)

    def cells(self) -> tuple[Indices, Indices]:
        """Return the place along x of each line, and along y of each row and lane, with the rim."""
        along_y = np.arange(-1, self.rows + 1)[:, None] + self.rows * np.arange(self.width)
        return np.arange(-1, self.lines + 1) % self.lines, along_y % self.length

    def by_cell(self, rows: np.ndarray) -> np.ndarray:
        """Return an array of shape (rows, items, lanes) with the shape (x, y, items)."""
        items = rows.shape[1]
        lines = np.asarray(rows[: self.extent]).reshape(
            self.lines + 2, self.stride, items, self.width
        )
        inside = lines[1:-1, 1:-1].transpose(0, 3, 1, 2)
        return inside.reshape(self.lines, self.width * self.rows, items)[:, : self.length]

    # The rest is for kernels.

    def sums(self, states: States, count: int, row: int, *sums: tuple[Number, Array]) -> list[Row]:
        """For each (start, weights), add the first `count` states, weighted, to the start."""
        return weighted_sums(self.fields, self.width, states, count, row, sums)

    def repeated(self, by_field: Array) -> State:
        """Return a state in which each field has its number from an array."""
        return Repeated([Row(by_field[field] for field in range(self.fields))])

    def row(self, line: int, place: int) -> int:
        """Return the row at a place in a line. Either may be -1 or one too many, for the rim."""
        return self.start + (line + 1) * self.stride + 1 + place

    def read(self, state: State, line: int, place: int, at: tuple[int, int]) -> Row:
        """Read the cells at an offset from those of a row. It may go one beyond the rim."""
        line, place = line + at[0], place + at[1]
        if abs(at[0]) > 1:
            line = line + self.lines * where(line < -1, 1, where(line > self.lines, -1, 0))
        if abs(at[1]) < 2:
            return row_of(state, self.row(line, place))
        is_beyond, by = (place < -1) | (place > self.rows), at[1] // 2
        found = row_of(state, self.row(line, place - self.rows * where(is_beyond, by, 0)))
        return where(is_beyond, from_lane(by, found), found)

    def places(self) -> Iterator[tuple[int, int]]:
        """Loop over the lines, and the places in each."""
        for line in loop(self.lines):
            for place in loop(self.rows):
                yield line, place

    def down(self) -> Iterator[int]:
        """Loop over the rows."""
        return (self.row(line, place) for line, place in self.places())

    def has_cell(self, place: int) -> Truth:
        """Say which lanes are no padding at a place in a line."""
        return lane_numbers(self.width) * self.rows < self.length - place

    def along(self, axis: int, side: int | None) -> Iterator[tuple[int, int, Truth]]:
        """Loop over the lines and places of a side, or of all cells, with the lanes that count."""
        if side is None:
            return ((line, place, self.has_cell(place)) for line, place in self.places())
        if axis == 0:
            return ((side * (self.lines - 1), p, self.has_cell(p)) for p in loop(self.rows))
        place, is_there = self.wall(side)
        return ((line, place, is_there) for line in loop(self.lines))

    def wall(self, side: int) -> tuple[int, Truth]:
        """Return the place of the first (0) or the last (1) cell of a line, and its lane."""
        place = side * (self.length - 1 - (self.width - 1) * self.rows)
        return place, lane_numbers(self.width) == side * (self.width - 1)

    def cell_at(self, line: int, place: int, at: tuple[int, int]) -> Number:
        """Return the numbers of the cells at an offset from those of a row, going round."""
        along_y = wrapped(lane_numbers(self.width) * self.rows + place + at[1], self.length)
        return wrapped(line + at[0], self.lines) * self.length + along_y

    def wrap_line(self, state: State, line: int) -> None:
        """Fill the rim at the two ends of a line."""
        first, last = self.row(line, 0), self.row(line, self.rows - 1)
        state[first - 1], state[last + 1] = from_lane(-1, state[last]), from_lane(1, state[first])

    def wrap_ends(self, state: State) -> None:
        """Fill the lines of the rim."""
        first, lap = self.row(0, -1), self.lines * self.stride
        for turn in loop(self.stride):
            state[first + turn - self.stride] = state[first + turn + lap - self.stride]
            state[first + turn + lap] = state[first + turn]

    @Kernel
    def clear_padding(self, state: State) -> None:
        """Set what is no cell to zero."""
        for turn in loop(self.rows * self.width - self.length):
            for line in loop(self.lines):
                row = self.row(line, place := self.rows - 1 - turn)
                state[row] = np.where(self.has_cell(place), state[row], 0.0)

    @Kernel
    def wrap(self, state: State) -> None:
        """Make a state ready to be read beside its cells: fill its rim, and clear its padding."""
        self.clear_padding(state)
        for line in loop(self.lines):
            self.wrap_line(state, line)
        self.wrap_ends(state)

    def _reduced(
        self, join: Callable[[Number, Number], Number], first: float, term: Callable[[int], Number]
    ) -> Row:
        """Join ``term(row)`` over all cells, for each of its items."""
        running: Variable = Variable(Row([first] * self.fields), self.width)
        for line, place in self.places():
            found = np.where(self.has_cell(place), term(self.row(line, place)), first)
            running.value = join(running.value, found)
        return Row(across(join, lanes) for lanes in running.value)

    def total(self, term: Callable[[int], Number]) -> float:
        """Return the sum over all unknowns of ``term(row)``."""
        return cast(float, sum(self._reduced(np.add, 0.0, term)))

    def greatest(self, term: Callable[[int], Number]) -> float:
        """Return the greatest ``term(row)`` of any unknown."""
        return cast(float, functools.reduce(np.maximum, self._reduced(np.maximum, -np.inf, term)))

    def largest(self, state: State) -> State:
        """Return a state in which each unknown has the largest size of its field."""
        return Repeated([self._reduced(np.maximum, 0.0, lambda row: np.abs(state[row]))])

    def extremes(self, state: State) -> Iterator[tuple[int, float, float]]:
        """Loop over the fields, with the least and the greatest value of each."""
        low = self._reduced(np.minimum, np.inf, state.__getitem__)
        high = self._reduced(np.maximum, -np.inf, state.__getitem__)
        return cast(
            "Iterator[tuple[int, float, float]]", zip(range(self.fields), low, high, strict=True)
        )

    def _numbers(self, state: State) -> Iterator[tuple[Memory, int]]:
        """Loop over the cells: their first number in a state, and their first in a plain array."""
        for line in loop(self.lines):
            for lane in loop(self.width):
                for place in loop(
                    self.rows - (self.rows * self.width - self.length) * (lane == self.width - 1)
                ):
                    numbers = cast(Memory, state).numbers(self.row(line, place)).numbers(lane)
                    yield numbers, (line * self.length + lane * self.rows + place) * self.fields

    @Kernel
    def pack(self, y: Array, state: State) -> None:
        """Copy a state that is ordered cell by cell into lanes."""
        for numbers, first in self._numbers(state):
            for field in range(self.fields):
                numbers[field * self.width] = y[first + field]

    @Kernel
    def unpack(self, state: State, y: Array) -> None:
        """Undo `pack`."""
        for numbers, first in self._numbers(state):
            for field in range(self.fields):
                y[first + field] = numbers[field * self.width]
