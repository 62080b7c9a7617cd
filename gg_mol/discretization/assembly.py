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
from gg_mol.discretization import terms
from gg_mol.discretization.blocks import Pattern, Sparse, Tridiagonal
from gg_mol.discretization.equations import Equations
from gg_mol.discretization.segments import Segments, from_lane
from gg_mol.discretization.table import PackedTable
from gg_mol.discretization.terms import Cell, Number, Numbers

Place = Callable[[Any], Row]  # reads one cell of each segment from an array
TIME = "t"  # the key of df/dt; that of a field is (offset of its cell, field)


class Grid(NamedTuple):
    """All that a kernel knows of a problem."""

    equations: Equations
    segments: Segments
    table: PackedTable


class Site(NamedTuple):
    """What is known of a cell before its faces are: by field, its state and its diffusivity."""

    state: list[Number]
    diffusivities: dict[int, Number]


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
    """The fluxes of all fields, by field. If `lagged`, they are linear in unknown new values."""

    def __init__(self, equations: Equations, lagged: bool = False) -> None:
        self.equations, self.lagged = equations, lagged

    def site(self, numbers: Numbers, state: list[Number]) -> Site:
        diffusion = self.equations.diffusion
        return Site(state, {d.field: terms.diffusivity(d, numbers, state) for d in diffusion})

    def _cell(self, site: Site, field: int, offset: int = 0) -> Cell:
        value = Dual.variable(0, (offset, field)) if self.lagged else site.state[field]
        return Cell(value, site.diffusivities[field])

    def between(self, left: Site, right: Site, face: Numbers) -> dict[int, Number]:
        right = moved(right, 1)
        return {
            d.field: terms.diffusive_flux(
                d, self._cell(left, d.field), self._cell(right, d.field, 1), face
            )
            for d in self.equations.diffusion
        }

    def at_end(
        self, side: int, site: Site, beside: list[Number], numbers: Numbers
    ) -> dict[int, Number]:
        end = terms.End(self.equations, side, numbers, site.state, moved(beside, 1 - 2 * side))
        return {
            d.field: end.flux(d, self._cell(site, d.field)) for d in self.equations.open_ends(side)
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
    leftmost, rightmost : dict of int to Number
        The fluxes through the outer faces of each segment, as seen from the cell inside.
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
        left = self._at_end(0, self._first, np.minimum(1, segments.last))
        right = self._at_end(1, last, np.maximum(segments.last - 1, 0))
        self.leftmost = segments.in_lane(0, left, before)
        self.rightmost = segments.in_lane(-1, right, seams)

    def numbers(self, place: Place) -> Numbers:
        """Return t and the table's numbers at a place."""
        return self._constants | self._table.columns_at(place)

    def _site(self, place: Place) -> Site:
        return self._faces.site(self.numbers(place), self._state_at(place))

    def _at_end(self, side: int, site: Site, row_beside: Any) -> dict[int, Number]:
        if not self._faces.equations.open_ends(side):
            return {}
        return self._faces.at_end(side, site, self._state_at(in_row(row_beside)), self._constants)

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

            gains = {
                f: (from_left[f] - out) * numbers["per_volume"] for f, out in right.value.items()
            }
            yield row, numbers, here.state, gains


def rates(
    grid: Grid, t: Number, state_at: Callable[[Place], list[Number]], *carried: Variable
) -> Iterator[tuple[Any, Row]]:
    """Loop over the rows, with the right-hand side of each."""
    for row, numbers, state, gains in Transport(grid, t, state_at).rows(*carried):
        made = (terms.reaction(grid.equations, f, numbers, state) for f in range(len(state)))
        yield row, Row(rate + gains.get(field, 0) for field, rate in enumerate(made))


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
def multiply(segments: Segments, matrix: Tridiagonal, x: Any, out: Any) -> None:
    """Fill `out` with the product of a matrix and a state."""
    before = Variable(from_lane(-1, x[segments.last]), segments.width)
    beyond = from_lane(1, segments.first(x))
    for row in segments.down(before):
        lower, diagonal, upper = matrix.load(row)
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
    faces, numbers = _Faces(equations), dict.fromkeys(("t", *names), np.float64(1))
    state = unknowns([np.float64(1)] * equations.fields)
    with np.errstate(all="ignore"):
        site = faces.site(numbers, state)
        fluxes = [inner := faces.between(site, site, numbers), moved(inner, -1)]
        fluxes += [
            faces.at_end(side, site, state, numbers) for side in (0, 1) if equations.open_ends(side)
        ]
        derivative = [
            y
            + terms.reaction(equations, f, numbers, state)
            + sum(flux.get(f, 0) for flux in fluxes)
            for f, y in enumerate(state)
        ]
    return Pattern.of(equations.fields, *(tuple(sorted(b.entries)) for b in blocks_of(derivative)))
