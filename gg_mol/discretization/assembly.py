"""Summing the terms over the mesh: the right-hand side, its Jacobian, and their pattern."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar, cast

import numpy as np

from gg_mol.compiler.arguments import lasting
from gg_mol.compiler.duals import Dual
from gg_mol.compiler.flow import Variable, when
from gg_mol.compiler.kernels import Kernel
from gg_mol.compiler.memory import Row
from gg_mol.compiler.operands import Number, mapped
from gg_mol.description.lowering.equations import TIME, Equations, Quantity, Symbol, slope
from gg_mol.discretization import fluxes
from gg_mol.discretization.boundary import End
from gg_mol.discretization.fluxes import Face, Numbers, Site
from gg_mol.discretization.table import Names, PackedTable
from gg_mol.linear.blocks import Pattern, Sparse, Tridiagonal
from gg_mol.linear.segments import Segments, from_lane, row_of
from gg_mol.systems.operators import Stage, State

T = TypeVar("T")
Place = Callable[[State], Row]  # reads one cell of each segment from an array
StateAt = Callable[[Place], list[Number]]


@lasting
class Discrete(NamedTuple):
    """All that a kernel knows of a problem."""

    equations: Equations
    segments: Segments
    table: PackedTable

    @property
    def pattern(self) -> Pattern:
        """The entries that the blocks of the Jacobian can have."""
        return _pattern(self.equations, self.table.names)


class Crossing(NamedTuple):
    """What a face hands to its two cells, by field: fluxes, and the values that slopes need."""

    values: dict[int, Number]
    fluxes: dict[int, Number]


def in_row(row: int) -> Place:
    """Return the place of the cells in one row."""
    return lambda array: row_of(array, row)


def unknowns(state: Sequence[Number]) -> list[Number]:
    """Return a cell's state as variables. Each key is (offset of the cell, field)."""
    return [Dual.variable(value, (0, field)) for field, value in enumerate(state)]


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


class _Faces:
    """Works out each Crossing. If `lagged`, the fluxes are linear in unknown new values."""

    def __init__(self, equations: Equations, lagged: bool = False) -> None:
        self.equations, self.lagged = equations, lagged

    def _values(self, state: list[Number]) -> dict[int, Number]:
        return {field: state[field] for field in self.equations.sloped_in_cells}

    def between(self, left: Site, right: Site, numbers: Numbers) -> Crossing:
        face, fluxes = Face(self.equations, left, moved(right, 1), numbers), {}
        for transport in self.equations.moving:
            f = transport.field
            new = (Dual.variable(0, (0, f)), Dual.variable(0, (1, f))) if self.lagged else None
            fluxes[f] = face.flux(transport, new)
        return Crossing(self._values(face.state), fluxes)

    def at_end(self, side: int, end: End) -> Crossing:
        fluxes = {}
        for transport in self.equations.open_ends(side):
            new = Dual.variable(0, (0, transport.field)) if self.lagged else None
            fluxes[transport.field] = end.numbers["area"] * end.flux(transport, new)
        return Crossing(self._values(end.state), fluxes)


def end_of(
    discrete: Discrete,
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
    """One pass over the rows, in which each face's flux is worked out once and handed on.

    Parameters
    ----------
    discrete : Discrete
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
        self, discrete: Discrete, t: Number, state_at: StateAt, lagged: bool = False
    ) -> None:
        self._table, self._segments, self._state_at = discrete.table, discrete.segments, state_at
        self._faces = _Faces(discrete.equations, lagged)
        self._constants = discrete.table.constants(t)
        segments, faces = discrete.segments, self._faces
        self._first, last = self._site(segments.first), self._site(in_row(segments.last))
        following = from_lane(1, self._first)
        seams = faces.between(last, following, self.numbers(in_row(segments.last)))
        before = moved(from_lane(-1, seams), -1)
        self.leftmost, self.rightmost = before, seams
        if not discrete.equations.is_periodic:
            left, right = (
                faces.at_end(side, end_of(discrete, self._constants, state_at, side, site))
                if discrete.equations.needs_end(side)
                else Crossing({}, {})
                for side, site in enumerate((self._first, last))
            )
            self.leftmost = segments.in_lane(0, left, before)
            self.rightmost = segments.in_lane(-1, right, seams)

    def numbers(self, place: Place) -> Numbers:
        """Return t and the table's numbers at a place."""
        return self._constants | self._table.columns_at(place)

    def _site(self, place: Place) -> Site:
        return Site.of(self._faces.equations, self.numbers(place), self._state_at(place))

    def rows(
        self, *carried: Variable
    ) -> Iterator[tuple[int, Numbers, list[Number], dict[int, Number]]]:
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
    slopes = {
        slope(f): (y - left.values[f]) * numbers["per_width"] for f, y in right.values.items()
    }
    gains = {f: (left.fluxes[f] - out) * numbers["per_volume"] for f, out in right.fluxes.items()}
    return dict(numbers) | slopes, gains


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
    discrete: Discrete, t: Number, state_at: StateAt, *carried: Variable
) -> Iterator[tuple[int, Row]]:
    """Loop over the rows, with the right-hand side of each."""
    for row, numbers, state, gains in FluxSweep(discrete, t, state_at).rows(*carried):
        yield row, rates_in_cell(discrete.equations, numbers, state, gains)


def reader(y: State) -> StateAt:
    """Return the `state_at` of a state in memory."""
    return lambda place: list(place(y))


@Kernel
def right_hand_side(discrete: Discrete, t: float, y: State, out: State) -> None:
    """Fill `out` with the derivative at (t, y)."""
    for row, derivative in rates(discrete, t, reader(y)):
        out[row] = derivative


@Kernel
def linearize(
    discrete: Discrete, t: float, y: State, jacobian: Tridiagonal, dfdt: State | None
) -> None:
    """Fill `jacobian`, and `dfdt` unless it is None."""
    time = t if dfdt is None else Dual.variable(t, TIME)
    for row, derivative in rates(discrete, time, _as_unknowns(y)):
        jacobian.store(row, *blocks_of(list(derivative)))
        if dfdt is not None:
            dfdt[row] = Row(Dual.of(rate).slopes.get(TIME, 0) for rate in derivative)


@Kernel
def stored(discrete: Discrete, t: float, y: State, change: State | None, out: State) -> None:
    """Fill `out` with the storages; given a `change` of the state, with their tangent's value."""
    amounts, constants = discrete.equations.amounts, discrete.table.constants(t)
    for row in discrete.segments.down():
        numbers, state = constants | discrete.table.columns_at(in_row(row)), list(row_of(y, row))
        if change is None:
            out[row] = rates_in_cell(amounts, numbers, state, {})
            continue
        steps, found = row_of(change, row), rates_in_cell(amounts, numbers, unknowns(state), {})
        (_, slopes, _), values = blocks_of(list(found)), Row(Dual.of(s).value for s in found)
        out[row] = slopes.times(steps, values)


@Kernel
def linearize_stage(
    discrete: Discrete, t: float, y: State, shift: float, stage: Stage, jacobian: Tridiagonal
) -> None:
    """Fill `jacobian` and the `stage` for the equations ``f - shift (S - known) = 0``."""
    equations, sweep = discrete.equations, FluxSweep(discrete, t, _as_unknowns(y))
    for row, numbers, state, gains in sweep.rows():
        gain = rates_in_cell(equations, numbers, state, gains)
        amount = rates_in_cell(equations.amounts, numbers, state, {})
        residual = cast(Row, gain - shift * (amount - stage.known[row]))
        jacobian.store(row, *blocks_of(list(residual)))
        stage.residual[row] = Row(Dual.of(r).value for r in residual)
        stage.capacities[row], stage.stiffnesses[row] = _own_slopes(amount), -_own_slopes(gain)


def _as_unknowns(y: State) -> StateAt:
    return lambda place: unknowns(list(place(y)))


def _own_slopes(row: Row) -> Row:
    return Row(Dual.of(number).slopes.get((0, f), 0.0) for f, number in enumerate(row))


def blocks_of(derivative: Sequence[Number]) -> list[Sparse]:
    """Return the slopes of a cell's rates by its left neighbour, itself, and its right one."""
    blocks: dict[int, dict[tuple[int, int], Number]] = {-1: {}, 0: {}, 1: {}}
    for field, rate in enumerate(derivative):
        for key, entry in Dual.of(rate).slopes.items():
            if isinstance(key, tuple):
                blocks[key[0]][field, key[1]] = entry
    return [Sparse(len(derivative), entries) for entries in blocks.values()]


@functools.lru_cache(maxsize=256)
def _pattern(equations: Equations, names: Names) -> Pattern:
    """Find the entries that the Jacobian can have, by differentiating one cell on plain floats."""
    series = (Symbol(Quantity.SERIES, k) for k in range(equations.series))
    every = (TIME, *series, *names.constants, *names.left, *names.right, *names.columns)
    faces, numbers = _Faces(equations), dict[str, Number].fromkeys(every, np.float64(1))
    state = unknowns([np.float64(1)] * equations.fields)
    with np.errstate(all="ignore"):
        site = Site.of(equations, numbers, state)
        inner = faces.between(site, site, numbers)
        ends = [
            faces.at_end(side, End(equations, side, numbers, site, moved(state, 1 - 2 * side)))
            for side in filter(equations.needs_end, (0, 1))
        ]
        others = mapped(lambda *parts: sum(parts), moved(inner, -1), *ends)
        with_slopes, gains = _balance(numbers, others, inner)
        derivative = Row(state) + rates_in_cell(equations, with_slopes, state, gains)
        derivative += rates_in_cell(equations.amounts, with_slopes, state, {})
    entries = (tuple(sorted(block.entries)) for block in blocks_of(list(derivative)))
    # `linearize_stage` puts the shift into the matrix itself.
    unshifted = tuple(range(equations.fields)) if equations.stored else equations.algebraic
    return Pattern.of(equations.fields, *entries, unshifted, equations.is_periodic)
