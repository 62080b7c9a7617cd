"""The numbers that the kernels read: geometry, coefficients, conductances and boundaries."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gg_mol.checks import Array, Indices
from gg_mol.compiler.arguments import Unrolled, lasting
from gg_mol.compiler.duals import Dual
from gg_mol.compiler.flow import Variable, repeat, whole
from gg_mol.compiler.memory import Row, Vectors
from gg_mol.compiler.operands import Number, where
from gg_mol.compiler.trace import as_typed
from gg_mol.description.functions.series import Series, pieces_of
from gg_mol.description.lowering.symbols import TIME, Quantity, Symbol
from gg_mol.linear.orderings.segments import Segments
from gg_mol.systems.operators import State

Entries = dict[str, Array | float]
Given = tuple[tuple[Symbol, Number], ...]  # the value of each scalar, in a kernel


class Spline(NamedTuple):
    """A smooth function of t: each piece's start, and then its coefficients by rising power."""

    rows: Array

    @property
    def values(self) -> Array:
        """Those at the starts of the pieces."""
        return self.rows[1]

    def __call__(self, t: Array) -> Array:
        """Return the values at some times."""
        start, *factors = self.rows[:, np.maximum(self.rows[0].searchsorted(t, "right") - 1, 0)]
        return functools.reduce(lambda rest, one: one + rest * (t - start), factors[::-1])


class Table(NamedTuple):
    """The numbers along one axis, by name. What is not needed is left out.

    Attributes
    ----------
    inside : dict
        One number, or an array with one for each cell. Of a cell: ``per_volume``, ``per_width``,
        and a capacity that depends on x alone. Of its right face: ``area``; ``per_distance``
        between the centres; ``share``, the cell's part of the two widths; and ``conductance{f}``,
        the area over the distance, 0 on a boundary. Of either: the coefficients. On a grid, arrays
        broadcast to its shape; and ``behind`` and ``ahead`` weigh the differences along the other
        axis into a slope. A mean of one's own has the sum of the two ``widths``. A limiter has
        ``reach0`` and ``reach1``: half the cell's width, over the distance to each neighbour.
        Reductions have each cell's ``volume`` along the axis, and the sum of those, ``extent``.
        A layered diffusivity that changes has the numbers of `fluxes.layer_name`, here and on the
        boundaries.
    ends : pair of dict
        The coefficients and the ``area`` on the boundary itself; ``half`` the width of its cell;
        ``reach``, that over the distance between the first two centres; and of a diffusivity that
        depends on x alone, ``inner{f}`` across the half cell and ``outer{f}`` on the boundary.
    series : dict of Symbol to (Series or Spline)
    """

    inside: Entries
    ends: tuple[Entries, Entries]
    series: dict[Symbol, Series | Spline]


@dataclass(frozen=True, eq=False)
class Names:
    """Those of a packed table's numbers, in order: for all cells, on each boundary, and by cell."""

    constants: tuple[str, ...]
    left: tuple[str, ...]
    right: tuple[str, ...]
    columns: tuple[str, ...]


_shared_names = functools.lru_cache(maxsize=4096)(Names)  # as one object, they are a quick key


class Pieces(NamedTuple):
    """A piecewise polynomial for kernels, whose code is the same for any number of pieces."""

    rows: Array  # the start of each piece, and then its coefficients from the lowest power up
    number: float
    degree: Unrolled

    @classmethod
    def of(cls, series: Series | Spline) -> Pieces:
        """Return those of a series."""
        rows = series.rows if isinstance(series, Spline) else pieces_of(series)
        return cls(rows, float(rows.shape[1]), Unrolled(len(rows) - 2))

    def at(self, t: Number) -> Number:
        """Return the value at a time, by bisection."""
        low, high = Variable(0.0), Variable(self.number)
        for _ in repeat(lambda: high.value - low.value > 1):
            middle = np.floor((low.value + high.value) / 2)
            has_begun = self.rows[0, whole(middle)] <= Dual.of(t).value
            low.value = where(has_begun, middle, low.value)
            high.value = where(has_begun, high.value, middle)
        start, *factors = (self.rows[row, whole(low.value)] for row in range(self.degree + 2))
        with as_typed():
            return functools.reduce(lambda rest, one: one + rest * (t - start), factors[::-1])


def in_time(series: tuple[Pieces, ...], t: Number) -> dict[str, Number]:
    """Return t and each series by its symbol, in a kernel."""
    return {TIME: t} | {Symbol(Quantity.SERIES, k): one.at(t) for k, one in enumerate(series)}


@lasting
class PackedTable(NamedTuple):
    """A Table for kernels, with its arrays in lanes."""

    names: Names
    numbers: Array
    columns: Vectors
    series: tuple[Pieces, ...]
    scalars: Given = ()

    @classmethod
    def of(cls, table: Table, segments: Segments, cells: Indices) -> PackedTable:
        """Pack a table, given the `cells` of the segments."""
        inside, (left, right), series = table
        columns = {n: v for n, v in inside.items() if isinstance(v, np.ndarray) and v.ndim}
        constants = {n: v for n, v in inside.items() if n not in columns}
        lanes = Vectors.empty(segments.rows, len(columns), segments.width)
        for column, values in enumerate(columns.values()):
            lanes[:, column] = values[cells]
        return cls(
            _shared_names(tuple(constants), tuple(left), tuple(right), tuple(columns)),
            np.array([*constants.values(), *left.values(), *right.values()], float),
            lanes,
            tuple(map(Pieces.of, series.values())),
        )

    def constants(self, t: Number) -> dict[str, Number]:
        """Read the numbers that hold for all cells, and add t, the series and the scalars."""
        return self._read(self.names.constants, 0) | in_time(self.series, t) | dict(self.scalars)

    def at_end(self, side: int) -> dict[str, Number]:
        """Read the numbers of the left (0) or the right (1) end."""
        first = len(self.names.constants) + side * len(self.names.left)
        return self._read(self.names.right if side else self.names.left, first)

    def columns_at(self, place: Callable[[State], Row]) -> dict[str, Number]:
        """Read the numbers of some cells."""
        return dict(zip(self.names.columns, place(self.columns), strict=True))

    def _read(self, names: tuple[str, ...], first: int) -> dict[str, Number]:
        return {name: self.numbers[index] for index, name in enumerate(names, first)}
