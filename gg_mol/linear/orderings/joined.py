"""The states of cells and lumped unknowns together, in kernels. The lumped ones are a last row."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeVar, cast

import numpy as np

from gg_mol.checks import Array
from gg_mol.compiler.kernels import flattened_once
from gg_mol.compiler.memory import Memory
from gg_mol.compiler.operands import Number
from gg_mol.compiler.values import as_value
from gg_mol.linear.orderings.ordering import Ordering, row_of
from gg_mol.linear.orderings.segments import Segments, segments_of

if TYPE_CHECKING:
    from gg_mol.systems.operators import Space, State, States

S = TypeVar("S")

LUMPED = cast(int, "lumped")  # the row, which is known while the code is traced


class JoinedState(NamedTuple):
    """A `State` of the cells, and one of the lumped unknowns."""

    cells: State
    lumped: State

    def __getitem__(self, row: int) -> Number:  # type: ignore[override]
        return self.lumped[0] if row is LUMPED else self.cells[row]

    def __setitem__(self, row: int, value: Number) -> None:
        if row is LUMPED:
            self.lumped[0] = value
        else:
            self.cells[row] = value


class JoinedStates(NamedTuple):
    """`States` of the cells, and as many of the lumped unknowns."""

    cells: States
    lumped: States

    def __getitem__(self, index: int) -> State:  # type: ignore[override]
        return JoinedState(self.cells[index], self.lumped[index])


def in_cells(states: S) -> S:
    """Return the part of a state, or of several, that lies in the cells."""
    return cast(S, states.cells) if isinstance(states, JoinedState | JoinedStates) else states


def lumped_in(state: State) -> list[Number]:
    """Read the lumped unknowns of a state, as single numbers."""
    if in_cells(state) is state:
        return []
    return [as_value(vector).lane(0) for vector in row_of(state, LUMPED)]


def joined(cells: Ordering, lumped: int) -> Space:
    return cast("Space", Joined(cells, segments_of(1, lumped, 1))) if lumped else cells


@flattened_once
class Joined(NamedTuple):
    """The `Space` of the cells and the lumped unknowns together."""

    cells: Ordering
    lumped: Segments

    @property
    def fields(self) -> int:
        return self.cells.fields + self.lumped.fields

    @property
    def size(self) -> int:
        return self.cells.size + self.lumped.size

    def new(self, count: int) -> States:
        return JoinedStates(self.cells.new(count), self.lumped.new(count))

    def each_row(self) -> Iterator[int]:
        yield from self.cells.each_row()
        yield LUMPED

    def total(self, term: Callable[[int], Number]) -> float:
        weight = self.cells.size / self.cells.fields
        return self.cells.total(term) + weight * self.lumped.total(lambda _: term(LUMPED))

    def greatest(self, term: Callable[[int], Number]) -> float:
        return np.maximum(self.cells.greatest(term), self.lumped.greatest(lambda _: term(LUMPED)))

    def extremes(self, state: JoinedState) -> Iterator[tuple[int, float, float]]:
        yield from self.cells.extremes(state.cells)
        for field, low, high in self.lumped.extremes(state.lumped):
            yield self.cells.fields + field, low, high

    def largest(self, state: JoinedState) -> State:
        return JoinedState(self.cells.largest(state.cells), self.lumped.largest(state.lumped))

    def repeated(self, by_field: Array) -> State:
        lumped = self.lumped.repeated(_after(by_field, self.cells.fields))
        return JoinedState(self.cells.repeated(by_field), lumped)

    def sums(
        self, states: JoinedStates, count: int, row: int, *sums: tuple[Number, Array]
    ) -> Sequence[Number]:
        if row is LUMPED:
            return self.lumped.sums(states.lumped, count, 0, *sums)
        return self.cells.sums(states.cells, count, row, *sums)

    def pack(self, y: Array, state: JoinedState) -> None:
        self.cells.pack(y, state.cells)
        self.lumped.pack(_after(y, self.cells.size), state.lumped)

    def unpack(self, state: JoinedState, y: Array) -> None:
        self.cells.unpack(state.cells, y)
        self.lumped.unpack(state.lumped, _after(y, self.cells.size))


def _after(numbers: Array, count: int) -> Array:
    return cast(Array, cast(Memory, numbers).numbers(count))
