"""Summing the terms over the mesh: the right-hand side, its Jacobian, and their pattern."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from gg_mol.compiler.duals import Dual
from gg_mol.compiler.flow import Variable, when
from gg_mol.compiler.kernels import Kernel
from gg_mol.compiler.memory import Row
from gg_mol.compiler.operands import mapped
from gg_mol.description.boundary import SIDES
from gg_mol.discretization import fluxes
from gg_mol.discretization.boundary import End
from gg_mol.discretization.equations import Equations, Motion
from gg_mol.discretization.fluxes import Face, Number, Numbers, Site
from gg_mol.discretization.table import PackedTable
from gg_mol.linear.blocks import Pattern, Sparse, Tridiagonal
from gg_mol.linear.segments import Segments, from_lane

Place = Callable[[Any], Row]  # reads one cell of each segment from an array
# What a face hands to its two cells: each field's flux, and each value that a slope needs.
Crossing = dict[Any, Number]
TIME = "t"  # the key of df/dt; that of a field is (offset of its cell, field)


class Grid(NamedTuple):
    """All that a kernel knows of a problem."""

    equations: Equations
    segments: Segments
    table: PackedTable


def in_row(row: Any) -> Place:
    """Return the place of the cells in one row."""
    return lambda array: array[row]


def unknowns(state: Sequence[Number]) -> list[Number]:
    """Return a cell's state as variables to differentiate by."""
    return [Dual.variable(value, (0, field)) for field, value in enumerate(state)]


def moved(numbers: Any, by: int) -> Any:
    """Return numbers as they look from `by` cells further left."""
    if isinstance(numbers, Site):
        return Site(*moved(list(numbers), by))
    if isinstance(numbers, dict):
        return dict(zip(numbers, moved(list(numbers.values()), by), strict=True))
    if isinstance(numbers, list):
        return [moved(number, by) for number in numbers]
    if not isinstance(numbers, Dual):
        return numbers
    slopes = {k if k == TIME else (k[0] + by, k[1]): slope for k, slope in numbers.slopes.items()}
    return Dual(numbers.value, slopes)


class _Faces:
    """Works out each Crossing. If `lagged`, the fluxes are linear in unknown new values."""

    def __init__(self, equations: Equations, lagged: bool = False) -> None:
        self.equations, self.lagged = equations, lagged

    def _new(self, motion: Motion, offset: int) -> Dual | None:
        return Dual.variable(0, (offset, motion.field)) if self.lagged else None

    def _values(self, state: list[Number]) -> Crossing:
        return {f"g{field}": state[field] for field in self.equations.sloped_in_cells}

    def between(self, left: Site, right: Site, numbers: Numbers) -> Crossing:
        face = Face(self.equations, left, moved(right, 1), numbers)
        return self._values(face.state) | {
            m.field: face.flux(m, (self._new(m, 0), self._new(m, 1)) if self.lagged else None)
            for m in self.equations.moving
        }

    def at_end(self, side: int, site: Site, beside: list[Number], numbers: Numbers) -> Crossing:
        end = End(self.equations, side, numbers, site, moved(beside, 1 - 2 * side))
        area = numbers[f"area_{SIDES[side]}"]
        return self._values(end.state) | {
            m.field: area * end.flux(m, self._new(m, 0)) for m in self.equations.open_ends(side)
        }


class Transport:
    """One pass over the rows, in which each face's flux is worked out once and handed on.

    Parameters
    ----------
    grid : Grid
    t : Number
    state_at : callable
        Gives the state at a `Place`.
    lagged : bool
        Whether the state enters the diffusivities alone. The fluxes are then dual numbers in the
        values that diffuse, taken at zero: a load, and a row of a matrix.

    Attributes
    ----------
    leftmost, rightmost : Crossing
        At the outer faces of each segment, as seen from the cell inside.
    """

    def __init__(
        self, grid: Grid, t: Number, state_at: Callable[[Place], list[Number]], lagged: bool = False
    ) -> None:
        self._table, self._segments, self._state_at = grid.table, grid.segments, state_at
        self._faces, self._constants = _Faces(grid.equations, lagged), grid.table.constants(t)
        segments, faces = grid.segments, self._faces
        self._first, last = self._site(segments.first), self._site(in_row(segments.last))
        following = from_lane(1, self._first)
        seams = faces.between(last, following, self.numbers(in_row(segments.last)))
        before = moved(from_lane(-1, seams), -1)
        self.leftmost, self.rightmost = before, seams
        if not grid.equations.is_periodic:
            left = self._at_end(0, self._first, np.minimum(1, segments.last))
            right = self._at_end(1, last, np.maximum(segments.last - 1, 0))
            self.leftmost = segments.in_lane(0, left, before)
            self.rightmost = segments.in_lane(-1, right, seams)

    def numbers(self, place: Place) -> Numbers:
        """Return t and the table's numbers at a place."""
        return self._constants | self._table.columns_at(place)

    def _site(self, place: Place) -> Site:
        return Site.of(self._faces.equations, self.numbers(place), self._state_at(place))

    def _at_end(self, side: int, site: Site, row_beside: Any) -> Crossing:
        if not self._faces.equations.needs_end(side):
            return {}
        lane, cells = side * (self._segments.width - 1), (site, self._state_at(in_row(row_beside)))
        site, beside = mapped(lambda n: n.lane(lane) if getattr(n, "width", 0) else n, cells)
        return self._faces.at_end(side, site, beside, self._constants)

    def rows(
        self, *carried: Variable
    ) -> Iterator[tuple[Any, Numbers, list[Number], dict[int, Number]]]:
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
                ahead.value = there = self._site(in_row(row + 1))
                right.value = inner = self._faces.between(here, there, numbers)
                left.value = moved(inner, -1)

            with_slopes, gains = _balance(numbers, from_left, right.value)
            yield row, with_slopes, here.state, gains


def _balance(
    numbers: Numbers, left: Crossing, right: Crossing
) -> tuple[Numbers, dict[int, Number]]:
    """Return a cell's numbers with the slopes in it, and each field's gain by transport."""
    slopes = {n: (right[n] - left[n]) * numbers["per_width"] for n in right if isinstance(n, str)}
    gains = {f: (left[f] - right[f]) * numbers["per_volume"] for f in right if f not in slopes}
    return {**numbers, **slopes}, gains


def rates_in_cell(
    equations: Equations, numbers: Numbers, state: list[Number], gains: dict[int, Number]
) -> Row:
    """Return the rate of each field, given what it gains by transport."""
    return Row(
        (fluxes.reaction(equations, f, numbers, state) + gains.get(f, 0))
        * fluxes.per_capacity(equations, f, numbers, state)
        for f in range(len(state))
    )


def rates(
    grid: Grid, t: Number, state_at: Callable[[Place], list[Number]], *carried: Variable
) -> Iterator[tuple[Any, Row]]:
    """Loop over the rows, with the right-hand side of each."""
    for row, numbers, state, gains in Transport(grid, t, state_at).rows(*carried):
        yield row, rates_in_cell(grid.equations, numbers, state, gains)


def reader(y: Any) -> Callable[[Place], list[Number]]:
    """Return the `state_at` of a state in memory."""
    return lambda place: list(place(y))


@Kernel
def right_hand_side(grid: Grid, t: float, y: Any, out: Any) -> None:
    """Fill `out` with the derivative at (t, y)."""
    for row, derivative in rates(grid, t, reader(y)):
        out[row] = derivative


@Kernel
def linearize(grid: Grid, t: float, y: Any, jacobian: Tridiagonal, dfdt: Any) -> None:
    """Fill `jacobian`, and `dfdt` unless it is None."""
    time = t if dfdt is None else Dual.variable(t, TIME)
    for row, derivative in rates(grid, time, lambda place: unknowns(list(place(y)))):
        jacobian.store(row, *blocks_of(list(derivative)))
        if dfdt is not None:
            dfdt[row] = [Dual.of(rate).slopes.get(TIME, 0) for rate in derivative]


@Kernel
def multiply(segments: Segments, matrix: Tridiagonal, x: Any, out: Any, by_size: bool) -> None:
    """Fill `out` with the product of a matrix, or of the sizes of its entries, and a state."""
    before = Variable(from_lane(-1, x[segments.last]), segments.width)
    beyond = from_lane(1, segments.first(x))
    for row in segments.down(before):
        lower, diagonal, upper = map(abs, matrix.load(row)) if by_size else matrix.load(row)
        after = np.where(row < segments.last, x[np.minimum(row + 1, segments.last)], beyond)
        out[row] = upper.times(after, diagonal.times(x[row], lower.times(before.value)))
        before.value = x[row]


def blocks_of(derivative: Sequence[Number]) -> list[Sparse]:
    """Return the slopes of a cell's rates by its left neighbour, itself, and its right one."""
    blocks: dict[int, dict[tuple[int, int], Number]] = {-1: {}, 0: {}, 1: {}}
    for field, rate in enumerate(derivative):
        for key, slope in Dual.of(rate).slopes.items():
            if key != TIME:
                blocks[key[0]][field, key[1]] = slope
    return [Sparse(len(derivative), entries) for entries in blocks.values()]


@functools.lru_cache(maxsize=1024)
def pattern_of(equations: Equations, names: tuple[str, ...]) -> Pattern:
    """Find the entries that the Jacobian can have, by differentiating one cell on plain floats."""
    names = ("t", *(f"s{k}" for k in range(equations.series)), *names)
    faces, numbers = _Faces(equations), dict.fromkeys(names, np.float64(1))
    state = unknowns([np.float64(1)] * equations.fields)
    with np.errstate(all="ignore"):
        site = Site.of(equations, numbers, state)
        inner = faces.between(site, site, numbers)
        ends = [faces.at_end(s, site, state, numbers) for s in (0, 1) if equations.needs_end(s)]
        others = mapped(lambda *parts: sum(parts), moved(inner, -1), *ends)
        with_slopes, gains = _balance(numbers, others, inner)
        derivative = Row(state) + rates_in_cell(equations, with_slopes, state, gains)
    entries = (tuple(sorted(block.entries)) for block in blocks_of(list(derivative)))
    return Pattern.of(equations.fields, *entries, equations.algebraic, equations.is_periodic)
