"""The mesh cut into segments, one for each lane of a vector.

A state is stored as (row, field, lane). A row holds one cell of every segment, so the cell to
the right is in the next row, or after the last row in the first of the next lane. Where the lanes
do not divide the cells, the later segments are short: their row 0 is padding, and what is
computed there reaches no other row.
"""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeVar, cast

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array, Indices
from gg_mol.compiler.arguments import Unrolled, lasting
from gg_mol.compiler.flow import Variable, loop, when, whole
from gg_mol.compiler.kernels import Kernel
from gg_mol.compiler.machine import host_width
from gg_mol.compiler.memory import Memory, Repeated, Row, Vectors
from gg_mol.compiler.operands import Number, Truth, mapped, where
from gg_mol.compiler.values import across, lane_numbers, rolled, transposed

if TYPE_CHECKING:
    from gg_mol.systems.operators import State, States

T = TypeVar("T")
Lane = TypeVar("Lane", int, Indices)

_WIDTHS = ("1", "2", "4", "8", "16")


@lasting
class Segments(NamedTuple):
    """A `Space` of states in lanes.

    Attributes
    ----------
    fields, width, rows : int
    full : int
        How many segments, from the left, have a cell in row 0.
    size : int
        The number of unknowns.
    """

    fields: Unrolled
    width: Unrolled
    rows: int
    full: int
    size: int

    @classmethod
    def of(cls, cells: int, fields: int) -> Segments:
        """Use the `widest` vectors, or narrower ones, so that a segment has two cells."""
        width = widest()
        while width > 1 and 2 * width > cells:
            width //= 2
        return segments_of(cells, fields, width)

    def new(self, count: int) -> Vectors:
        """Return room for some states."""
        spare = 1 - self.rows % 2  # an odd stride keeps the states out of each other's cache sets
        return Vectors.empty(count, self.rows, self.fields, self.width, spare_rows=spare)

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
        """The last row."""
        return self.rows - 1

    @property
    def cell_count(self) -> int:
        """The number of cells."""
        return self.last * self.width + self.full

    def first(self, state: State, by: int = 0) -> Row:
        """Read the first cell of each segment, or one `beside` that."""
        return self._if_short(
            *(self.beside(state, row, by) for row in (np.minimum(1, self.last), 0))
        )

    def beside(self, state: State, row: int, by: int) -> Row:
        """Read the cells before (-1) or after (1) those of a row, going round; or its own (0)."""
        if by == 0:
            return row_of(state, row)
        inner = row_of(state, np.minimum(np.maximum(row + by, 0), self.last))
        if by > 0:
            return where(row < self.last, inner, from_lane(1, self.first(state)))
        is_first = lane_numbers(self.width) >= where(
            row > 0, where(row > 1, self.width, self.full), 0
        )
        return where(is_first, from_lane(-1, row_of(state, self.last)), inner)

    def has_cell(self, row: int) -> Truth:
        """Say which lanes of a row are no padding."""
        return lane_numbers(self.width) < where(row > 0, self.width, self.full)

    def cell_at(self, row: int, by: int) -> Number:
        """Return the numbers of the cells that lie so far after those of a row, going round."""
        return wrapped(self._start(cast(int, lane_numbers(self.width))) + row + by, self.cell_count)

    def in_lane(self, lane: int, there: T, elsewhere: T) -> T:
        """Choose `there` in one lane; -1 is the last."""
        is_there = lane_numbers(self.width) == lane % self.width
        return mapped(functools.partial(where, is_there), there, elsewhere)

    def _if_short(self, short: T, full: T) -> T:
        return mapped(functools.partial(where, lane_numbers(self.width) >= self.full), short, full)

    def down(self, *carried: Variable) -> Iterator[int]:
        """Loop over the rows. Each segment starts with the initial values of `carried`."""
        for row in loop(self.rows):
            if carried and self.width > 1:
                when(row == 1)(functools.partial(self._leave_padding, carried))
            yield row

    def up(self) -> Iterator[int]:
        """Loop over the rows from the last."""
        return (self.last - turn for turn in loop(self.rows))

    def _leave_padding(self, carried: tuple[Variable, ...]) -> None:
        for variable in carried:
            variable.value = self._if_short(variable.initial, variable.value)

    def total(self, term: Callable[[int], Number]) -> float:
        """Return the sum over all unknowns of ``term(row)``."""
        running = Variable[Number](0.0, self.width)
        for row in self.down(running):
            running.value += sum(cast(Row, term(row)))
        return across(np.add, running.value)

    def greatest(self, term: Callable[[int], Number]) -> float:
        """Return the greatest ``term(row)`` of any unknown."""
        running = Variable[Number](-np.inf, self.width)
        for row in self.down(running):
            running.value = functools.reduce(np.maximum, cast(Row, term(row)), running.value)
        return across(np.maximum, running.value)

    def largest(self, state: State) -> State:
        """Return a state in which each unknown has the largest size of its field."""
        running: Variable = Variable(Row([0.0] * self.fields), self.width)
        for row in self.down(running):
            running.value = np.maximum(running.value, np.abs(state[row]))
        return Repeated([Row(across(np.maximum, size) for size in running.value)])

    def extremes(self, state: State) -> Iterator[tuple[int, float, float]]:
        """Loop over the fields, with the least and the greatest value of each. None may be NaN."""
        numbers = cast(Memory, state)
        for field in loop(self.fields):
            low, high = (Variable[Number](sign * np.inf, self.width) for sign in (1, -1))
            for row in self.down(low, high):
                value = numbers.read(row * self.fields + field)
                low.value, high.value = _lesser(low.value, value), _greater(high.value, value)
            yield field, across(_lesser, low.value), across(_greater, high.value)

    def sums(self, states: States, count: int, row: int, *sums: tuple[Number, Array]) -> list[Row]:
        """For each (start, weights), add the first `count` states, weighted, to the start."""
        return weighted_sums(self.fields, self.width, states, count, row, sums)

    def repeated(self, by_field: Array) -> State:
        """Return a state in which each field has its number from an array."""
        return Repeated([Row(by_field[field] for field in range(self.fields))])

    @Kernel
    def pack(self, y: Array, state: State) -> None:
        """Copy a state that is ordered cell by cell into lanes."""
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
        return [
            cast(Memory, y).numbers(self._start(lane) * self.fields) for lane in range(self.width)
        ]


def widest() -> int:
    """Return the most lanes to use: those of the host's vectors, or ``GG_MOL_LANES``."""
    asked = os.environ.get("GG_MOL_LANES")
    return int(checks.choice(asked, _WIDTHS, "GG_MOL_LANES")) if asked else host_width()


@functools.lru_cache(maxsize=64)
def segments_of(cells: int, fields: int, width: int) -> Segments:
    """Return the space of so many cells and fields, in vectors of this width."""
    rows = -(-cells // width)
    full = cells - (rows - 1) * width
    return Segments(Unrolled(fields), Unrolled(width), rows, full, cells * fields)


def weighted_sums(
    fields: int,
    width: int,
    states: States,
    count: int,
    row: int,
    sums: Sequence[tuple[Number, Array]],
) -> list[Row]:
    """Do `Space.sums` for states in lanes."""
    zeros = Row([0.0] * fields)
    running = Variable([s if isinstance(s, Row) else zeros for s, _ in sums], width)
    for index in loop(count):
        term, pairs = states[index][row], zip(running.value, sums, strict=True)
        running.value = [so_far + weights[index] * term for so_far, (_, weights) in pairs]
    return running.value


def wrapped(place: Number, count: int) -> Number:
    """Bring a place that is a little outside 0 to `count` back in, going round."""
    place = place + count * np.where(place < 0, 1, np.where(place >= count, -1, 0))
    return np.clip(place, 0, count - 1)


def _lesser(a: Number, b: Number) -> Number:
    return np.where(a < b, a, b)  # one instruction, unlike NumPy's rule for NaN


def _greater(a: Number, b: Number) -> Number:
    return np.where(a > b, a, b)


def row_of(state: State, row: int) -> Row:
    """Read a row of a state in lanes."""
    return cast(Row, state[row])


def from_lane(distance: int, thing: T) -> T:
    """Give each lane the numbers of the lane `distance` further on, going round at the ends."""
    return mapped(functools.partial(rolled, by=distance), thing)
