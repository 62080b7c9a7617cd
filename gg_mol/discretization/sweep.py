"""The one loop over the cells of a kernel, for any number of axes.

`Sweep` visits the rows in the order of an `Ordering`, and yields the `Balance` of each. In general
a cell works out the fluxes through all its faces (see `cell`). In `Segments` the next row is always
the next cell, so there each flux is worked out once and carried over, by `CarriedFluxes`.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, Self, TypeVar, cast

from gg_mol.compiler.duals import Dual
from gg_mol.compiler.flow import Variable, when
from gg_mol.compiler.kernels import flattened_once
from gg_mol.compiler.operands import Number, mapped, where
from gg_mol.compiler.values import from_lane
from gg_mol.description.lowering.equations import Equations
from gg_mol.description.lowering.symbols import Symbol
from gg_mol.discretization import matrices
from gg_mol.discretization.cell import Balance, Cell, FaceFluxes, shifted, unknowns, uses_faces
from gg_mol.discretization.fluxes import Numbers
from gg_mol.discretization.tables import PackedTable
from gg_mol.linear.orderings.joined import LUMPED, in_cells, joined
from gg_mol.linear.orderings.ordering import Offset, Ordering, Place
from gg_mol.linear.orderings.segments import FIRST_CELLS, Segments
from gg_mol.systems.operators import Space, State

T = TypeVar("T")
StateAt = Callable[[Place, Offset], list[Number]]  # the fields at an offset from a place


@flattened_once
class DiscreteEquations(NamedTuple):
    """All that a kernel knows of a problem."""

    equations: Equations
    ordering: Ordering
    table: PackedTable

    @property
    def lumped(self) -> int:
        """The number of lumped unknowns."""
        return self.equations.lumped.fields if self.equations.lumped else 0

    @property
    def space(self) -> Space:
        return joined(self.ordering, self.lumped)

    def with_equations(self, equations: Equations) -> Self:
        return self._replace(equations=equations)

    def pattern(self, lagged: bool = False) -> matrices.MatrixPattern:
        """Return the pattern of the cells' Jacobian, or of the matrix of a `lagged` step."""
        return matrices.pattern_of(self.equations, self.table.names, lagged)

    def new_matrix(self) -> matrices.Matrix:
        equations, ordering, _ = self
        local = self.pattern().new_matrix(ordering)
        return matrices.Border.new(equations, ordering, local) if equations.scalars else local

    def columns(self) -> matrices.Columns:
        """Return the converter of a `new_matrix` to SciPy's arrays."""
        equations, ordering, _ = self
        local = self.pattern().columns(ordering, equations.periodic)
        return matrices.BorderedColumns(equations, ordering, local) if equations.scalars else local

    # The rest is for kernels.

    def given(self, scalars: Mapping[Symbol, Number]) -> Self:
        """Return the equations with values for the scalars; see `coupled`."""
        return self._replace(table=self.table._replace(scalars=tuple(scalars.items())))

    def cells(self, t: Number, y: State, as_unknowns: bool = False, lagged: bool = False) -> Cells:
        """Return the cells of a state in memory, whose fields may be read `as_unknowns`."""

        def state_at(place: Place, offset: Offset) -> list[Number]:
            values = list(self.ordering.neighbours(in_cells(y), place, offset))
            return unknowns(values, offset) if as_unknowns else values

        self.ordering.wrap(in_cells(y))
        return Cells(self, self.table.uniform(t), state_at, lagged)

    def numbers(self, t: Number) -> Iterator[tuple[int, Numbers]]:
        """Loop over the rows, with the numbers of each."""
        uniform = self.table.uniform(t)[0]
        for place in self.ordering.places():
            varying = self.table.inside[0].varying(self.ordering, place, (0,) * len(place))
            yield self.ordering.row(*place), {**uniform, **varying}
        if self.lumped:
            yield LUMPED, uniform


class Cells(NamedTuple):
    """All cells at one time and state. `uniform` has for each axis the numbers that they share."""

    discrete: DiscreteEquations
    uniform: Sequence[Numbers]
    state_at: StateAt
    lagged: bool = False

    def at(self, place: Place) -> KernelCell:
        return KernelCell(self, place)


class KernelCell(Cell):
    """The cells of one place, one in each lane."""

    def __init__(self, cells: Cells, place: Place) -> None:
        equations, self._ordering, self._table = cells.discrete
        super().__init__(equations, cells.lagged)
        self._cells, self.place = cells, place

    def state(self, offset: Offset) -> list[Number]:
        return self._cached(("state", offset), lambda: self._cells.state_at(self.place, offset))

    def numbers(self, axis: int, offset: Offset) -> Numbers:
        def read() -> Numbers:
            varying = self._table.inside[axis].varying(self._ordering, self.place, offset)
            return {**self._cells.uniform[axis], **varying}

        return self._cached(("numbers", axis, offset), read)

    def boundary_numbers(self, axis: int, side: int) -> Numbers:
        entries = self._table.ends[2 * axis + side]
        return entries.uniform() | entries.varying(self._ordering, self.place, self.own)

    def if_on_boundary(self, axis: int, side: int, there: Callable[[], T], elsewhere: T) -> T:
        touches, lanes = self._ordering.on_boundary(self.place, axis, side)
        found, cache = list[Variable[T]](), dict(self._cache)
        when(touches)(lambda: found.append(Variable(there(), self._ordering.width)))
        self._cache = cache  # what the branch has read is not known beyond it
        return mapped(functools.partial(where, lanes), found[0].value, elsewhere)

    def _boundary_part(self, side: int, values: T) -> T:
        return self._ordering.boundary_lanes(side, values)

    def assume(self, state: list[Number], axis: int, faces: Sequence[FaceFluxes]) -> None:
        """Take the fields, and the fluxes on both sides along an axis, as already worked out."""
        self._cache["state", self.own] = state
        self._cache |= {("fluxes", axis, side): face for side, face in enumerate(faces)}

    def fluxes(self, axis: int, side: int) -> FaceFluxes:
        return self._cache.get(("fluxes", axis, side)) or super().fluxes(axis, side)


class Sweep:
    """One pass over some cells. `carry` is None unless it carries fluxes from row to row."""

    def __init__(self, cells: Cells) -> None:
        (equations, ordering, _), self._cells, self.carry = cells.discrete, cells, None
        if isinstance(ordering, Segments) and uses_faces(equations):
            self.carry = CarriedFluxes(cells, ordering)

    def balances(self, *carried: Variable) -> Iterator[tuple[KernelCell, Balance]]:
        """Loop over the cells. `carried` are the caller's own variables, for `Ordering.places`."""
        if self.carry:
            cells = self.carry.cells(*carried)
        else:
            cells = map(self._cells.at, self._cells.discrete.ordering.places(*carried))
        return ((cell, cell.balance()) for cell in cells)

    def rows(self, *carried: Variable) -> Iterator[tuple[int, Balance]]:
        """Loop as `balances` does, with the row of each cell."""
        row = self._cells.discrete.ordering.row
        return ((row(*cell.place), balance) for cell, balance in self.balances(*carried))


class CarriedFluxes:
    """Works out the flux after each cell of a segment, and hands it to the next cell.

    The fluxes `leftmost` and `rightmost`, at the outer faces of each segment's `first` and `last`
    cell, are worked out before the loop.
    """

    def __init__(self, cells: Cells, segments: Segments) -> None:
        self._cells, self._segments = cells, segments
        self.first, self.last = first, last = cells.at(FIRST_CELLS), cells.at((segments.last,))
        next_segment = _seen_from(-1, from_lane(1, first.data(0)))
        self.rightmost = last.inner_fluxes(0, 1, (last.data(0), next_segment))
        self.leftmost = _seen_from(1, from_lane(-1, self.rightmost))
        if not cells.discrete.equations.is_periodic:
            self.leftmost = segments.in_lane(0, first.boundary_fluxes(0, 0), self.leftmost)
            self.rightmost = segments.in_lane(-1, last.boundary_fluxes(0, 1), self.rightmost)

    def cells(self, *carried: Variable) -> Iterator[KernelCell]:
        """Loop over the cells, each of which is given its two fluxes."""
        segments, width = self._segments, self._segments.width
        left, ahead = Variable(self.leftmost, width), Variable(self.first.data(0), width)
        for row in segments.each_row(left, *carried):
            cell, here = self._cells.at((row,)), ahead.value
            cell.numbers(0, cell.own)  # read before the branch, to be known after it
            right, before = Variable(self.rightmost, width), left.value

            @when(row < segments.last)
            def _() -> None:
                ahead.value = there = self._cells.at((row + 1,)).data(0)
                right.value = inner = cell.inner_fluxes(0, 1, (here, _seen_from(-1, there)))
                left.value = _seen_from(1, inner)

            cell.assume(here.state, 0, (before, right.value))
            yield cell


def _seen_from(by: int, values: T) -> T:
    """Return values with the offsets in their slopes counted from the cell `by` further on."""
    if isinstance(values, dict):
        return cast(T, {key: _seen_from(by, one) for key, one in values.items()})
    if isinstance(values, list | tuple):
        return cast(T, getattr(values, "_make", list)([_seen_from(by, one) for one in values]))
    if not isinstance(values, Dual):
        return values
    keys = [(shifted(k[0], 0, -by), k[1]) if isinstance(k, tuple) else k for k in values.partials]
    return cast(T, Dual(values.value, dict(zip(keys, values.partials.values(), strict=True))))
