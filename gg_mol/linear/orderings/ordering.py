"""What a kernel may ask of the order in which the cells lie in memory.

A state is stored as (row, field, lane), so a *row* holds one cell in each lane of a vector. Loops
go over *places*, which have an index for each axis and stand for one row each. Where the lanes do
not divide the cells, some lanes of some rows are *padding*.

The discretization reaches the cells only through `Ordering`. `segments` implements it for one
axis, and `strips` for two.
"""

from __future__ import annotations

import functools
import os
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.compiler.flow import Variable, loop
from gg_mol.compiler.machine import floats_per_vector
from gg_mol.compiler.memory import Memory, Repeated, Row, Vectors
from gg_mol.compiler.operands import Number, Truth, mapped
from gg_mol.compiler.values import across

if TYPE_CHECKING:
    from gg_mol.systems.operators import State, States

T = TypeVar("T")
Place = tuple[int, ...]
Offset = tuple[int, ...]  # of one cell from another, along each axis
Coefficients = Any  # arrays with a number for each cell; only their ordering looks into them
Join = Callable[[Number, Number], Number]

_WIDTHS = ("1", "2", "4", "8", "16")


class Ordering:
    """An order of the cells, and the `Space` of the states that are stored in it.

    A subclass is also a NamedTuple of its sizes, so that kernels can take it. Only `new` and
    `lay_out` are called from Python.
    """

    __slots__ = ()

    if TYPE_CHECKING:

        @property
        def fields(self) -> int: ...
        @property
        def width(self) -> int: ...
        @property
        def size(self) -> int: ...

    @abstractmethod
    def new(self, count: int) -> Vectors:
        """Allocate some states."""

    @abstractmethod
    def pack(self, y: Array, state: State) -> None:
        """Copy a state that is ordered cell by cell into lanes."""

    @abstractmethod
    def unpack(self, state: State, y: Array) -> None:
        """Undo `pack`."""

    @abstractmethod
    def lay_out(self, arrays: Sequence[Array], shared: dict[int, Vectors]) -> Coefficients:
        """Store arrays that broadcast to the cells. `shared` may keep them by id, for reuse."""

    @abstractmethod
    def coefficients(self, stored: Coefficients, items: list[int], place: Place, at: Offset) -> Row:
        """Read some items that `lay_out` has stored, for the cells at an offset from a place."""

    @abstractmethod
    def places(self, *carried: Variable) -> Iterator[Place]:
        """Loop over all places. `carried` are variables that pass from each cell to the next."""

    @abstractmethod
    def along(self, axis: int, side: int | None) -> Iterator[tuple[Place, Truth]]:
        """Loop over the places on a boundary, or for None over all, with the lanes that count."""

    @abstractmethod
    def row(self, *place: int) -> int:
        """Return the row that a place stands for."""

    @abstractmethod
    def neighbours(self, state: State, place: Place, offset: Offset) -> Row:
        """Read the cells at an offset from a place, going round at the boundaries."""

    @abstractmethod
    def cell_at(self, place: Place, offset: Offset) -> Number:
        """Return the indices that those cells have in a state that is ordered cell by cell."""

    @abstractmethod
    def has_cell(self, index: int) -> Truth:
        """Say which lanes are no padding, given the last index of a place."""

    @abstractmethod
    def on_boundary(self, place: Place, axis: int, side: int) -> tuple[Truth, Truth]:
        """Say whether any cell of a place touches a boundary, and which lanes do."""

    def boundary_lanes(self, side: int, values: T) -> T:
        """Drop from the values of a place on a boundary the lanes that need no work, if any."""
        return values

    def wrap(self, state: State) -> None:
        """Prepare a state for `neighbours`."""

    def _without_padding(self, place: Place, values: Number, neutral: Number) -> Number:
        return np.where(self.has_cell(place[-1]), values, neutral)

    def _reduced(self, join: Join, neutral: Number, term: Callable[[int], Number]) -> Any:
        """Join ``term(row)`` over all cells. It is one vector, or a Row, as `neutral` is."""
        running = Variable(neutral, self.width)
        for place in self.places(running):
            values = self._without_padding(place, term(self.row(*place)), neutral)
            running.value = join(running.value, values)
        return mapped(functools.partial(across, join), running.value)

    # The rest implements `Space`.

    def each_row(self, *carried: Variable) -> Iterator[int]:
        return (self.row(*place) for place in self.places(*carried))

    def total(self, term: Callable[[int], Number]) -> float:
        return self._reduced(np.add, 0.0, lambda row: sum(cast(Row, term(row))))

    def greatest(self, term: Callable[[int], Number]) -> float:
        of_fields = functools.partial(functools.reduce, np.maximum)
        return self._reduced(np.maximum, -np.inf, lambda row: of_fields(cast(Row, term(row))))

    def largest(self, state: State) -> State:
        zeros = Row([0.0] * self.fields)
        return Repeated([self._reduced(np.maximum, zeros, lambda row: np.abs(state[row]))])

    def extremes(self, state: State) -> Iterator[tuple[int, float, float]]:
        for field in loop(self.fields):
            low, high = (Variable[Number](sign * np.inf, self.width) for sign in (1, -1))
            for place in self.places(low, high):
                value = cast(Memory, state).read(self.row(*place) * self.fields + field)
                low.value = _lesser(low.value, self._without_padding(place, value, np.inf))
                high.value = _greater(high.value, self._without_padding(place, value, -np.inf))
            yield field, across(_lesser, low.value), across(_greater, high.value)

    def repeated(self, by_field: Array) -> State:
        return Repeated([Row(by_field[field] for field in range(self.fields))])

    def sums(self, states: States, count: int, row: int, *sums: tuple[Number, Array]) -> list[Row]:
        zeros = Row([0.0] * self.fields)
        running = Variable([s if isinstance(s, Row) else zeros for s, _ in sums], self.width)
        for index in loop(count):
            term, pairs = states[index][row], zip(running.value, sums, strict=True)
            running.value = [so_far + weights[index] * term for so_far, (_, weights) in pairs]
        return running.value


def _lesser(a: Number, b: Number) -> Number:
    return np.where(a < b, a, b)  # one instruction, unlike NumPy's rule for NaN


def _greater(a: Number, b: Number) -> Number:
    return np.where(a > b, a, b)


def widest() -> int:
    """Return the most lanes to use: those of the host's vectors, or ``GG_MOL_LANES``."""
    asked = os.environ.get("GG_MOL_LANES")
    return int(checks.choice(asked, _WIDTHS, "GG_MOL_LANES")) if asked else floats_per_vector()


def wrapped(index: Number, count: int) -> Number:
    """Bring an index that is a little outside 0 to `count` back in, going round."""
    index = index + count * np.where(index < 0, 1, np.where(index >= count, -1, 0))
    return np.clip(index, 0, count - 1)


def row_of(state: State, row: int) -> Row:
    return cast(Row, state[row])
