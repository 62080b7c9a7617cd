"""The numbers that the kernels read: geometry, coefficients, conductances and boundaries.

`tabulation` works out an `AxisTable` for each axis, and `PackedTable` holds them all for kernels.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gg_mol.checks import Array
from gg_mol.compiler.duals import Dual
from gg_mol.compiler.flow import Variable, repeat, whole
from gg_mol.compiler.kernels import Unrolled, flattened_once
from gg_mol.compiler.memory import Vectors
from gg_mol.compiler.operands import Number, where
from gg_mol.compiler.values import strict_rounding
from gg_mol.description.functions.series import Series, pieces_of
from gg_mol.description.lowering.symbols import TIME, Quantity, Symbol
from gg_mol.linear.orderings.ordering import Coefficients, Offset, Ordering, Place

Entries = dict[str, Array | float]


class Spline(NamedTuple):
    """A smooth function of t: each piece's start, and then its coefficients by rising power."""

    rows: Array

    @property
    def values(self) -> Array:
        """The values at the starts of the pieces."""
        return self.rows[1]

    def __call__(self, t: Array) -> Array:
        start, *factors = self.rows[:, np.maximum(self.rows[0].searchsorted(t, "right") - 1, 0)]
        return functools.reduce(lambda rest, one: one + rest * (t - start), factors[::-1])


class AxisTable(NamedTuple):
    """The numbers along one axis, by name. What the equations do not need is left out.

    Attributes
    ----------
    inside : dict
        Each entry is one number, or an array that broadcasts to the shape of the cells.

        - Of a cell: ``per_volume``, ``per_width``, and a capacity that depends on position alone.
        - Of the face after it: ``area``; ``per_distance`` between the centres; ``share``, the
          cell's part of the two widths; and ``conductance{f}``, the area over the distance, which
          is 0 on a boundary.
        - Of either: the coefficients of the equations.
        - For a slope along another axis k: ``behind{k}`` and ``ahead{k}``, the weights of the two
          differences.
        - For a user's own mean: the sum of the two ``widths``.
        - For a limiter: ``reach0`` and ``reach1``, half the cell's width over the distance to each
          neighbour.
        - For reductions: each cell's ``volume`` along the axis.
        - With an outline: the cell's share that is ``inside``; ``opening0`` and ``opening1``, the
          open parts of its two faces over that share; and the numbers of `walls.wall_entries`.
        - For a layered diffusivity that changes: the numbers of `fluxes.layer_name`, here and on
          the boundaries.
    ends : pair of dict
        The coefficients and the ``area`` on the boundary itself; ``half`` the width of its cell;
        ``reach``, that over the distance between the first two centres; and of a diffusivity that
        depends on position alone, ``inner{f}`` across the half cell and ``outer{f}`` on the
        boundary. For reductions, each face's ``weight`` in the mean over the side.
    series : dict of Symbol to (Series or Spline)
    """

    inside: Entries
    ends: tuple[Entries, Entries]
    series: dict[Symbol, Series | Spline]


class PackedSeries(NamedTuple):
    """A piecewise polynomial for kernels, whose code is the same for any number of pieces."""

    rows: Array  # the start of each piece, and then its coefficients from the lowest power up
    pieces: float
    degree: Unrolled

    @classmethod
    def of(cls, series: Series | Spline) -> PackedSeries:
        rows = series.rows if isinstance(series, Spline) else pieces_of(series)
        return cls(rows, float(rows.shape[1]), Unrolled(len(rows) - 2))

    def at(self, t: Number) -> Number:
        """Return the value at a time. Bisection finds its piece."""
        low, high = Variable(0.0), Variable(self.pieces)
        for _ in repeat(lambda: high.value - low.value > 1):
            middle = np.floor((low.value + high.value) / 2)
            has_begun = self.rows[0, whole(middle)] <= Dual.of(t).value
            low.value = where(has_begun, middle, low.value)
            high.value = where(has_begun, high.value, middle)
        start, *factors = (self.rows[row, whole(low.value)] for row in range(self.degree + 2))
        with strict_rounding():
            return functools.reduce(lambda rest, one: one + rest * (t - start), factors[::-1])


@dataclass(frozen=True, eq=False)
class EntryNames:
    """The names of some packed entries in order: those of single numbers, and those of arrays."""

    uniform: tuple[str, ...]
    varying: tuple[str, ...]


_shared_names = functools.lru_cache(maxsize=4096)(EntryNames)  # one object is a quick key


class PackedEntries(NamedTuple):
    """`Entries` for kernels, with the arrays in the order of the cells in memory."""

    names: EntryNames
    numbers: Array
    arrays: Coefficients
    unused: frozenset[str] = frozenset()  # these are not read

    @classmethod
    def of(cls, entries: Entries, ordering: Ordering, shared: dict[int, Vectors]) -> PackedEntries:
        arrays = {name: v for name, v in entries.items() if isinstance(v, np.ndarray) and v.ndim}
        numbers = {name: v for name, v in entries.items() if name not in arrays}
        return cls(
            _shared_names(tuple(numbers), tuple(arrays)),
            np.array([*numbers.values()], float),
            ordering.lay_out([*arrays.values()], shared) if arrays else (),
        )

    def uniform(self) -> dict[str, Number]:
        """Read the entries that are the same in all cells."""
        return {name: self.numbers[k] for k, name in self._used(self.names.uniform).items()}

    def varying(self, ordering: Ordering, place: Place, offset: Offset) -> dict[str, Number]:
        """Read the other entries, for the cells at an offset from a place."""
        used = self._used(self.names.varying)
        values = ordering.coefficients(self.arrays, [*used], place, offset) if used else ()
        return dict(zip(used.values(), values, strict=True))

    def _used(self, names: tuple[str, ...]) -> dict[int, str]:
        return {k: name for k, name in enumerate(names) if name not in self.unused}


@flattened_once
class PackedTable(NamedTuple):
    """The tables of all axes, for kernels. Inside one, it can also hold the `scalars`."""

    inside: tuple[PackedEntries, ...]  # by axis
    ends: tuple[PackedEntries, ...]  # at 2*axis + side
    series: tuple[PackedSeries, ...]
    scalars: tuple[tuple[Symbol, Number], ...] = ()

    @classmethod
    def of(cls, tables: Sequence[AxisTable], ordering: Ordering) -> PackedTable:
        shared: dict[int, Vectors] = {}
        return cls(
            tuple(PackedEntries.of(table.inside, ordering, shared) for table in tables),
            tuple(PackedEntries.of(e, ordering, shared) for table in tables for e in table.ends),
            tuple(map(PackedSeries.of, tables[0].series.values())),
        )

    @property
    def names(self) -> tuple[EntryNames, ...]:
        return tuple([entries.names for entries in self.inside + self.ends])

    def only(self, used: set[Symbol]) -> PackedTable:
        """Return a table that reads no coefficients in the cells but those that are `used`."""
        first, *others = self.inside
        names = first.names.uniform + first.names.varying
        unused = {n for n in names if getattr(n, "quantity", None) is Quantity.COEFFICIENT} - used
        return self._replace(inside=(first._replace(unused=frozenset(unused)), *others))

    def uniform(self, t: Number) -> list[dict[str, Number]]:
        """Read for each axis the numbers that hold in all cells, with t, series and scalars."""
        series = {Symbol(Quantity.SERIES, k): one.at(t) for k, one in enumerate(self.series)}
        changing = {TIME: t, **series, **dict(self.scalars)}
        return [entries.uniform() | changing for entries in self.inside]
