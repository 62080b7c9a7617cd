"""The `Table` of each axis of a grid, as kernels read it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from gg_mol.checks import Array
from gg_mol.compiler.memory import Vectors
from gg_mol.compiler.operands import Number
from gg_mol.discretization.table import Entries, Table
from gg_mol.linear.orderings.strips import Strips


class Packed(NamedTuple):
    """Numbers by name: first those that hold for all cells, and then one column for each other.

    A column is indexed by line and place, with the rim. One that does not vary along an axis is
    stored only once along it, and so stays in the cache.
    """

    names: tuple[str, ...]
    numbers: Array
    columns: tuple[Vectors, ...]

    @classmethod
    def of(cls, entries: Entries, strips: Strips, made: dict[int, Vectors]) -> Packed:
        """Pack some entries. Those whose identity is among the columns `made` are shared."""
        arrays = {name: np.asarray(v) for name, v in entries.items() if np.ndim(v)}
        numbers = {name: v for name, v in entries.items() if name not in arrays}
        for values in arrays.values():
            if id(values) not in made:
                made[id(values)] = _column(np.atleast_2d(values), strips)
        columns = tuple(made[id(values)] for values in arrays.values())
        return cls((*numbers, *arrays), np.array([*numbers.values()], float), columns)

    @property
    def _count(self) -> int:
        return len(self.names) - len(self.columns)

    def constants(self) -> dict[str, Number]:
        """Read the numbers that hold for all cells."""
        return {name: self.numbers[k] for k, name in enumerate(self.names[: self._count])}

    def at(self, line: int, place: int) -> dict[str, Number]:
        """Read the others, for the cells of a row."""
        named = zip(self.names[self._count :], self.columns, strict=True)
        return {name: column[line + 1][place + 1][0][0] for name, column in named}


def _column(values: Array, strips: Strips) -> Vectors:
    along_x, along_y = strips.cells()
    lines = values[along_x] if len(values) > 1 else values
    lanes = lines[:, along_y] if values.shape[1] > 1 else lines[:, :, None]
    room = Vectors.empty(*lanes.shape[:2], 1, 1, strips.width)
    room[:, :, 0, 0] = lanes
    steps = [
        stride * (count > 1) for stride, count in zip(room.strides[:2], room.shape, strict=False)
    ]
    shape = len(along_x), len(along_y), *room.shape[2:]
    return as_strided(room, shape, (*steps, *room.strides[2:]), subok=True)  # type: ignore[return-value]


class AxisTable(NamedTuple):
    """The numbers `inside`, and at the two `ends`."""

    inside: Packed
    ends: tuple[Packed, ...]


def packed(tables: tuple[Table, ...], strips: Strips) -> tuple[AxisTable, ...]:
    """Return the table of each axis for kernels."""
    made: dict[int, Vectors] = {}
    return tuple(
        AxisTable(Packed.of(inside, strips, made), tuple(Packed.of(e, strips, made) for e in ends))
        for inside, ends, _ in tables
    )
