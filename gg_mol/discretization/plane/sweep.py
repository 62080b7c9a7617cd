"""One pass over a grid: what each cell gains along each axis, from the cells around it."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from gg_mol.compiler.arguments import lasting
from gg_mol.compiler.flow import Variable, when
from gg_mol.compiler.operands import Number, Truth, mapped, where
from gg_mol.description.lowering.equations import Equations, Reduction
from gg_mol.description.lowering.symbols import TIME, Quantity, Symbol
from gg_mol.discretization.assembly import (
    Cells,
    Crossing,
    Faces,
    Shares,
    balance,
    blocks_of,
    every_slope,
    unknowns,
)
from gg_mol.discretization.boundary import End
from gg_mol.discretization.fluxes import (
    Numbers,
    Site,
    expression,
    reaction,
    slopes_across,
    slopes_between,
)
from gg_mol.discretization.plane.table import AxisTable
from gg_mol.discretization.table import Given, Pieces, in_time
from gg_mol.linear.orderings.strips import Strips
from gg_mol.linear.stencils import OWN, Offset, Stencil, StencilPattern, stencil_columns
from gg_mol.systems.operators import State

if TYPE_CHECKING:
    from gg_mol.linear.stencils import StencilColumns

T = TypeVar("T")


def offset(axis: int, along: int, across: int = 0) -> Offset:
    """Return that of a cell which lies so far along an axis, and so far across it."""
    return (across, along) if axis else (along, across)


class Surroundings(ABC):
    """A cell, and all that its equations can see."""

    @abstractmethod
    def state(self, at: Offset) -> list[Number]:
        """Return the fields of a cell."""

    @abstractmethod
    def numbers(self, axis: int, at: Offset) -> Numbers:
        """Return t, and a cell's numbers in the table of an axis."""

    @abstractmethod
    def numbers_of_end(self, axis: int, side: int) -> Numbers:
        """Return those of the wall in line with the cell."""

    @abstractmethod
    def at_wall(self, axis: int, side: int, there: Callable[[], T], elsewhere: T) -> T:
        """Choose ``there()`` if the cell lies on a boundary."""

    def across(self, equations: Equations, along: int) -> Numbers:
        """Return the `slopes_across` of a cell along the axis of some equations."""
        axis = equations.axis
        numbers = self.numbers(axis, OWN)
        return slopes_across(
            equations, numbers, lambda f, by: self.state(offset(axis, along, by))[f]
        )

    def site(self, equations: Equations, along: int) -> Site:
        """Return that of a cell along the axis of some equations."""
        axis = equations.axis
        numbers = self.numbers(axis, offset(axis, along))
        return Site.of(equations, numbers, lambda by: self.state(offset(axis, along + by)))

    def face(self, equations: Equations, side: int) -> Numbers:
        """Return the numbers of the face before (0) or after (1) the cell."""
        numbers = self.numbers(equations.axis, offset(equations.axis, side - 1))
        pair = self.across(equations, side - 1), self.across(equations, side)
        return {**numbers, **slopes_between(*pair, numbers.get("share", 0))}

    def end(self, equations: Equations, side: int, wanted: Iterable[int] = ()) -> End:
        """Return the wall, for a cell that lies at it."""
        axis, inward = equations.axis, 1 - 2 * side
        numbers = {**self.numbers(axis, OWN), **self.numbers_of_end(axis, side)}
        pair = self.across(equations, 0), self.across(equations, inward)
        numbers |= slopes_between(*pair, -numbers["reach"])
        beside = self.state(offset(axis, inward))
        return End(equations, side, numbers, self.site(equations, 0), beside, wanted)

    def _crossing(self, faces: Faces, side: int) -> Crossing:
        equations, axis = faces.equations, faces.equations.axis
        sites = self.site(equations, side - 1), self.site(equations, side)
        places = offset(axis, side - 1), offset(axis, side)
        inner = faces.between(*sites, self.face(equations, side), places)
        if equations.is_periodic:
            return inner

        def at_end() -> Crossing:
            if not equations.needs_end(side):
                return Crossing({}, {})
            return faces.at_end(side, self.end(equations, side), OWN)

        return self.at_wall(axis, side, at_end, inner)

    def balance(
        self, equations: Equations, lagged: bool = False
    ) -> tuple[Numbers, dict[int, Number]]:
        """Return the cell's numbers with the slopes in it, and each field's gain by transport."""
        numbers, gains = dict(self.numbers(0, OWN)), dict[int, Number]()
        for along in equations.along:
            if along.moving or along.needs_faces:
                before, after = (self._crossing(Faces(along, lagged), side) for side in (0, 1))
                slopes, own = balance(self.numbers(along.axis, OWN), before, after, along.axis)
                numbers, gains = numbers | slopes, mapped(lambda a, b: a + b, gains, own)
        return numbers, gains


class InKernel(Surroundings):
    """The cells of one row of a state. If it is `varied`, their fields are variables."""

    def __init__(
        self, plane: Plane, constants: list[Numbers], y: State, line: int, place: int, varied: bool
    ) -> None:
        self._plane, self._constants, self._y, self._varied = plane, constants, y, varied
        self._line, self._place = line, place
        self._read: dict[object, Numbers | list[Number]] = {}

    def _once(self, key: object, read: Callable[[], T]) -> T:
        if key not in self._read:
            self._read[key] = read()  # type: ignore[assignment]
        return self._read[key]  # type: ignore[return-value]

    def state(self, at: Offset) -> list[Number]:
        read = self._plane.space.read
        values = self._once(at, lambda: list(read(self._y, self._line, self._place, at)))
        return unknowns(values, at) if self._varied else values

    def numbers(self, axis: int, at: Offset) -> Numbers:
        table, cell = self._plane.tables[axis].inside, (self._line + at[0], self._place + at[1])
        return self._once((axis, at), lambda: {**self._constants[axis], **table.at(*cell)})

    def numbers_of_end(self, axis: int, side: int) -> Numbers:
        table = self._plane.tables[axis].ends[side]
        return table.constants() | table.at(self._line, self._place)

    def at_wall(self, axis: int, side: int, there: Callable[[], T], elsewhere: T) -> T:
        strips, found, outside = self._plane.space, list[Variable[T]](), dict(self._read)
        if axis:
            place, has_lane = strips.wall(side)
            is_wall: Truth = (has_wall := self._place == place) & has_lane
        else:
            is_wall = has_wall = self._line == side * (strips.lines - 1)
        when(has_wall)(lambda: found.append(Variable(there(), strips.width)))
        self._read = outside  # what the branch has read is not known beyond it
        return mapped(functools.partial(where, is_wall), found[0].value, elsewhere)


class _Anywhere(Surroundings):
    """A cell at every wall and at none, in plain floats. Its slopes show the pattern."""

    def __init__(self, fields: int, names: Iterable[str]) -> None:
        self._fields, self._numbers = fields, dict.fromkeys(names, np.float64(1))

    def state(self, at: Offset) -> list[Number]:
        return unknowns([np.float64(1)] * self._fields, at)

    def numbers(self, axis: int, at: Offset) -> Numbers:
        return self._numbers

    def numbers_of_end(self, axis: int, side: int) -> Numbers:
        return self._numbers

    def at_wall(self, axis: int, side: int, there: Callable[[], T], elsewhere: T) -> T:
        return mapped(lambda a, b: a + b, there(), elsewhere)


@functools.lru_cache(maxsize=256)
def _pattern(equations: Equations, names: frozenset[str]) -> StencilPattern:
    series = (Symbol(Quantity.SERIES, k) for k in range(equations.series))
    cell = _Anywhere(equations.fields, [TIME, *series, *equations.scalars, *names])
    with np.errstate(all="ignore"):
        numbers, gains = cell.balance(equations)
        blocks = blocks_of(every_slope(equations, numbers, cell.state(OWN), gains))
    return StencilPattern.of(equations.fields, blocks, equations.unshifted)


@lasting
class Plane(NamedTuple):
    """The `assembly.Discrete` of a grid."""

    equations: Equations
    space: Strips
    tables: tuple[AxisTable, ...]
    series: tuple[Pieces, ...]
    scalars: Given = ()

    @property
    def pattern(self) -> StencilPattern:
        """The entries that the blocks of the Jacobian can have."""
        parts = (part for table in self.tables for part in (table.inside, *table.ends))
        return _pattern(self.equations, frozenset(name for part in parts for name in part.names))

    def with_equations(self, equations: Equations) -> Plane:
        return Plane(equations, *self[1:])

    def new_matrix(self) -> Stencil:
        return Stencil.new(self.pattern, self.space.extent, self.space.width)

    def columns(self) -> StencilColumns:
        return stencil_columns(self.pattern, self.space, self.equations.periodic)

    # The rest is for kernels.

    def constants(self, t: Number) -> list[Numbers]:
        """Read for each axis the numbers that hold for all cells, with t, series and scalars."""
        now = in_time(self.series, t) | dict(self.scalars)
        return [table.inside.constants() | now for table in self.tables]

    def given(self, scalars: Mapping[Symbol, Number]) -> Plane:
        """Return it with the values of the scalars."""
        return self._replace(scalars=tuple(scalars.items()))

    def everywhere(self, t: Number) -> Numbers:
        """Return the numbers that hold for all cells."""
        return self.constants(t)[0]

    def shares(self, reduction: Reduction, t: Number, y: State, varied: bool) -> Shares:
        """Loop over what the rows add to a reduction. It must have that one's own equations."""
        constants, strips = self.constants(t), self.space
        axis, side = reduction.axis, reduction.side
        strips.wrap(y)
        for line, place, is_there in strips.along(axis, side):
            cell = InKernel(self, constants, y, line, place, varied)
            across = cell.numbers(1 - axis, OWN)
            if side is None:
                term = reaction(self.equations, 0, cell.balance(self.equations)[0], cell.state(OWN))
                share = cell.numbers(axis, OWN)["volume"] * across["volume"] * term
            else:
                end = cell.end(self.equations.along[axis], side)
                term = expression(self.equations.on_boundary or 0, end.numbers, end.state)
                share = across["volume"] / across["extent"] * term
            yield np.where(is_there, share, 0.0), functools.partial(strips.cell_at, line, place)

    def cells(
        self, t: Number, y: State, matrix: Stencil | None = None, lagged: bool = False
    ) -> Cells:
        constants, varied = self.constants(t), matrix is not None
        self.space.wrap(y)
        for line, place in self.space.places():
            cell = InKernel(self, constants, y, line, place, varied)
            numbers, gains = cell.balance(self.equations, lagged)
            yield self.space.row(line, place), numbers, cell.state(OWN), gains

    def numbers(self, t: Number, lumped: Sequence[Number] = ()) -> Iterator[tuple[int, Numbers]]:
        constants = self.everywhere(t)
        for line, place in self.space.places():
            yield (
                self.space.row(line, place),
                {**constants, **self.tables[0].inside.at(line, place)},
            )

    def store(self, matrix: Stencil, row: int, rates: Sequence[Number]) -> None:
        matrix.store(row, blocks_of(rates))

    def finish(self, matrix: Stencil) -> None:
        for room in matrix[1:]:
            self.space.clear_padding(room)
