"""One pass over a mesh, in which each face's flux is worked out once and handed on."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeVar, cast

import numpy as np

from gg_mol.compiler.arguments import lasting
from gg_mol.compiler.duals import Dual
from gg_mol.compiler.flow import Variable, when
from gg_mol.compiler.memory import Row
from gg_mol.compiler.operands import Number, mapped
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
from gg_mol.discretization.fluxes import Numbers, Site, expression, reaction
from gg_mol.discretization.table import Names, PackedTable
from gg_mol.linear.blocks import Pattern, Tridiagonal
from gg_mol.linear.orderings.segments import Segments, from_lane, row_of
from gg_mol.systems.operators import State

if TYPE_CHECKING:
    from gg_mol.linear.csc import CompressedColumns

T = TypeVar("T")
Place = Callable[[State], Row]  # reads one cell of each segment from an array
StateAt = Callable[[Place], list[Number]]


@lasting
class Line(NamedTuple):
    """The `assembly.Discrete` of a mesh."""

    equations: Equations
    segments: Segments
    table: PackedTable

    @property
    def pattern(self) -> Pattern:
        """The entries that the blocks of the Jacobian can have."""
        return _pattern(self.equations, self.table.names)

    @property
    def space(self) -> Segments:
        return self.segments

    def with_equations(self, equations: Equations) -> Line:
        return Line(equations, self.segments, self.table)

    def new_matrix(self) -> Tridiagonal:
        return Tridiagonal.new(self.pattern, self.segments.rows, self.segments.width)

    def columns(self) -> CompressedColumns:
        from gg_mol.linear.csc import compressed_columns

        return compressed_columns(self.pattern, self.segments)

    # The rest is for kernels.

    def given(self, scalars: Mapping[Symbol, Number]) -> Line:
        """Return it with the values of the scalars."""
        return self._replace(table=self.table._replace(scalars=tuple(scalars.items())))

    def everywhere(self, t: Number) -> Numbers:
        """Return the numbers that hold for all cells."""
        return self.table.constants(t)

    def cells(self, t: Number, y: State, matrix: Tridiagonal | None = None) -> Cells:
        return FluxSweep(self, t, reader(y, matrix is not None)).rows()

    def shares(self, reduction: Reduction, t: Number, y: State, varied: bool) -> Shares:
        """Loop over what the rows add to a reduction. It must have that one's own equations."""
        equations, segments, state_at = self.equations, self.segments, reader(y, varied)
        if (side := reduction.side) is not None:
            constants, row = self.everywhere(t), segments.last if side else None
            end = end_of(self, constants, state_at, side, site_of(self, constants, state_at, row))
            share = expression(equations.on_boundary or 0, end.numbers, end.state)
            cell_at = functools.partial(segments.cell_at, side * segments.last)
            yield segments.in_lane(-side, share, 0.0), cell_at
            return
        for place, numbers, state, _ in FluxSweep(self, t, state_at).rows():
            share = numbers["volume"] * reaction(equations, 0, numbers, state)
            cell_at = functools.partial(segments.cell_at, place)
            yield np.where(segments.has_cell(place), share, 0.0), cell_at

    def numbers(self, t: Number, lumped: Sequence[Number] = ()) -> Iterator[tuple[int, Numbers]]:
        constants = self.table.constants(t)
        for row in self.segments.down():
            yield row, constants | self.table.columns_at(in_row(row))

    def store(self, matrix: Tridiagonal, row: int, rates: Sequence[Number]) -> None:
        blocks = blocks_of(rates)
        matrix.store(row, *(blocks[offset] for offset in matrix.pattern.offsets))

    def finish(self, matrix: Tridiagonal) -> None:
        pass


def in_row(row: int) -> Place:
    """Return the place of the cells in one row."""
    return lambda array: row_of(array, row)


def reader(y: State, varied: bool = False) -> StateAt:
    """Return the `state_at` of a state in memory. If it is `varied`, that gives `unknowns`."""
    return lambda place: unknowns(list(place(y))) if varied else list(place(y))


def moved(numbers: T, by: int) -> T:
    """Return numbers as they look from `by` cells further left."""
    if isinstance(numbers, dict):
        return cast(T, {key: moved(number, by) for key, number in numbers.items()})
    if isinstance(numbers, list | tuple):
        return cast(T, getattr(numbers, "_make", list)([moved(number, by) for number in numbers]))
    if not isinstance(numbers, Dual):
        return numbers
    keys = [(k[0] + by, k[1]) if isinstance(k, tuple) else k for k in numbers.slopes]
    return cast(T, Dual(numbers.value, dict(zip(keys, numbers.slopes.values(), strict=True))))


def _between(faces: Faces, left: Site, right: Site, numbers: Numbers) -> Crossing:
    return faces.between(left, moved(right, 1), numbers, (0, 1))


def site_of(discrete: Line, constants: Numbers, state_at: StateAt, row: int | None) -> Site:
    """Return the sites of a row; for None, those of the first cell of each segment."""
    equations, segments, table = discrete

    def place(by: int) -> Place:
        return lambda y: segments.first(y, by) if row is None else segments.beside(y, row, by)

    numbers = {**constants, **table.columns_at(place(0))}
    return Site.of(equations, numbers, lambda by: moved(state_at(place(by)), by))


def end_of(
    discrete: Line,
    constants: Numbers,
    state_at: StateAt,
    side: int,
    sites: Site,
    wanted: Iterable[int] = (),
) -> End:
    """Return the left (0) or the right (1) end, given the segments' sites on that side."""
    equations, segments, table = discrete
    row = np.maximum(segments.last - 1, 0) if side else np.minimum(1, segments.last)
    lane, cells = side * (segments.width - 1), (sites, state_at(in_row(row)))
    site, beside = mapped(lambda n: n.lane(lane) if getattr(n, "width", 0) else n, cells)
    numbers = {**constants, **table.at_end(side)}
    return End(equations, side, numbers, site, moved(beside, 1 - 2 * side), wanted)


class FluxSweep:
    """The pass over the rows.

    Parameters
    ----------
    discrete : Line
    t : Number
    state_at : callable
        Gives the state at a `Place`.
    lagged : bool
        As for `Faces`.

    Attributes
    ----------
    leftmost, rightmost : Crossing
        At the outer faces of each segment, as seen from the cell inside.
    """

    def __init__(self, discrete: Line, t: Number, state_at: StateAt, lagged: bool = False) -> None:
        self._table, self._segments, self._state_at = discrete.table, discrete.segments, state_at
        self._discrete, self._faces = discrete, Faces(discrete.equations, lagged)
        self._constants = discrete.table.constants(t)
        segments, faces = discrete.segments, self._faces
        self._first, last = self._site(None), self._site(segments.last)
        following = from_lane(1, self._first)
        seams = _between(faces, last, following, self.numbers(in_row(segments.last)))
        before = moved(from_lane(-1, seams), -1)
        self.leftmost, self.rightmost = before, seams
        if not discrete.equations.is_periodic:
            left, right = (
                faces.at_end(side, end_of(discrete, self._constants, state_at, side, site), 0)
                if discrete.equations.needs_end(side)
                else Crossing({}, {})
                for side, site in enumerate((self._first, last))
            )
            self.leftmost = segments.in_lane(0, left, before)
            self.rightmost = segments.in_lane(-1, right, seams)

    def numbers(self, place: Place) -> Numbers:
        """Return t and the table's numbers at a place."""
        return self._constants | self._table.columns_at(place)

    def _site(self, row: int | None) -> Site:
        return site_of(self._discrete, self._constants, self._state_at, row)

    def rows(self, *carried: Variable) -> Cells:
        """Loop over the rows, with their numbers, their state, and each field's gain by transport.

        `carried` is for the caller's own variables, as in `Segments.down`.
        """
        segments = self._segments
        left, ahead = Variable(self.leftmost, segments.width), Variable(self._first, segments.width)
        for row in segments.down(left, *carried):
            here, numbers = ahead.value, self.numbers(in_row(row))
            right = Variable(self.rightmost, segments.width)
            from_left = left.value

            @when(row < segments.last)
            def _() -> None:
                ahead.value = there = self._site(row + 1)
                right.value = inner = _between(self._faces, here, there, numbers)
                left.value = moved(inner, -1)

            slopes, gains = balance(numbers, from_left, right.value)
            yield row, {**numbers, **slopes}, here.state, gains


@functools.lru_cache(maxsize=256)
def _pattern(equations: Equations, names: Names) -> Pattern:
    """Find the entries that the Jacobian can have, by differentiating one cell on plain floats."""
    series = (Symbol(Quantity.SERIES, k) for k in range(equations.series))
    every = (TIME, *series, *equations.scalars, *names.constants, *names.left, *names.right)
    every += names.columns
    faces, numbers = Faces(equations), dict[str, Number].fromkeys(every, np.float64(1))
    state = unknowns([np.float64(1)] * equations.fields)
    with np.errstate(all="ignore"):
        site = Site.of(equations, numbers, functools.partial(moved, state))
        inner = _between(faces, site, site, numbers)
        ends = [
            faces.at_end(side, End(equations, side, numbers, site, moved(state, 1 - 2 * side)), 0)
            for side in filter(equations.needs_end, (0, 1))
        ]
        others = mapped(lambda *parts: sum(parts), moved(inner, -1), *ends)
        slopes, gains = balance(numbers, others, inner)
        blocks = blocks_of(every_slope(equations, numbers | slopes, state, gains))
    before, *near, after = (tuple(sorted(blocks[offset].entries)) for offset in range(-2, 3))
    pattern = Pattern.of(equations.fields, *near, equations.unshifted, equations.is_periodic)
    return pattern.widened(before, after) if before or after else pattern
