"""The finite-volume balance of one cell, for any number of axes.

`Cell.balance` takes the flux through each face from `fluxes.Face`, or on a boundary from
`boundary.BoundaryFace`, and sums them along every axis. It reads the neighbours and the table
through the methods of a subclass, so the same code serves three purposes:

- `sweep.KernelCell` reads a row of vectors, for the right-hand side and the Jacobian;
- `matrices._ProbeCell` reads ones, whose slopes show the pattern of the Jacobian;
- `sampling._ArrayCell` reads NumPy arrays, for the fluxes of a solution and for checks.
"""

from __future__ import annotations

import collections
import functools
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gg_mol.compiler.duals import Dual
from gg_mol.compiler.memory import Row
from gg_mol.compiler.operands import Number, is_exactly, mapped
from gg_mol.description.lowering.equations import Equations, Transport
from gg_mol.description.lowering.symbols import Quantity, Symbol, flux, slope, value
from gg_mol.discretization.boundary import BoundaryFace
from gg_mol.discretization.fluxes import (
    CellData,
    Face,
    Numbers,
    expression,
    interpolated,
    per_capacity,
    reaction,
)
from gg_mol.discretization.tensors import mixed_flux, on_side
from gg_mol.discretization.walls import fitted_slopes, wall_gains
from gg_mol.linear.block_algebra import Sparse
from gg_mol.linear.orderings.ordering import Offset

T = TypeVar("T")


class FaceFluxes(NamedTuple):
    """What a face hands to its two cells: each field's flux, and `values` that reactions need.

    For a field f that a wall carries off, the flux ``~f`` is its velocity times the area.
    """

    values: dict[Symbol, Number]
    fluxes: dict[int, Number]


class Balance(NamedTuple):
    """A cell's numbers with the slopes in it, its fields, and what each gains by transport."""

    numbers: Numbers
    state: list[Number]
    gains: dict[int, Number]

    def rates(self, equations: Equations) -> Row:
        """Return the time derivative of each field."""
        numbers, state, gains = self

        def rate(f: int) -> Number:
            found = reaction(equations, f, numbers, state) + gains.get(f, 0)
            found = found * per_capacity(equations, f, numbers, state)
            if "inside" not in numbers or is_exactly(found, 0):
                return found
            # Outside an outline, every field keeps its first value.
            outside = numbers[f"start{f}"] - state[f] if f in equations.algebraic else 0.0
            return np.where(
                numbers["inside"] > 0, found, state[f] if equations.are_amounts else outside
            )

        return Row(map(rate, range(len(state))))

    def storages(self, equations: Equations) -> Row:
        """Return each field's storage, or the field itself if it has none."""
        return self._replace(gains={}).rates(equations.amounts)


def unknowns(state: Sequence[Number], offset: Offset) -> list[Number]:
    """Return a cell's fields as variables to differentiate by. Each key is (offset, field)."""
    return [Dual.variable(y, (offset, field)) for field, y in enumerate(state)]


def blocks_of(rates: Iterable[Number], fields: int) -> dict[Offset, Sparse]:
    """Return the slopes of a cell's rates by the cell at each offset. Other offsets are empty."""
    blocks = collections.defaultdict[Offset, Sparse](lambda: Sparse(fields, {}))
    for field, rate in enumerate(rates):
        for key, entry in Dual.of(rate).partials.items():
            if isinstance(key, tuple):
                blocks[key[0]].entries[field, key[1]] = entry
    return blocks


def shifted(offset: Offset, axis: int, by: int) -> Offset:
    return (*offset[:axis], offset[axis] + by, *offset[axis + 1 :])


def uses_faces(equations: Equations) -> bool:
    """Say whether a cell's balance needs its two faces along the axis of these equations."""
    return bool(equations.moving) or equations.needs_faces


class Cell(ABC):
    """A cell, and all that its equations can see. Side 0 of an axis is before it, and 1 after it.

    If it is `lagged`, the state enters the diffusivities alone. The fluxes are then dual numbers in
    the values that diffuse, taken at zero: a load, and a row of a matrix.
    """

    def __init__(self, equations: Equations, lagged: bool = False) -> None:
        self.along, self.lagged = equations.along, lagged
        self.own: Offset = (0,) * len(self.along)
        self._cache: dict[Hashable, Any] = {}

    @abstractmethod
    def state(self, offset: Offset) -> list[Number]:
        """Return the fields of the cell at an offset."""

    @abstractmethod
    def numbers(self, axis: int, offset: Offset) -> Numbers:
        """Return t, and the entries of an axis's table for the cell at an offset."""

    @abstractmethod
    def boundary_numbers(self, axis: int, side: int) -> Numbers:
        """Return the entries of the boundary in line with the cell."""

    def if_on_boundary(self, axis: int, side: int, there: Callable[[], T], elsewhere: T) -> T:
        """Return ``there()`` on a boundary, and otherwise `elsewhere`. Only `balance` needs it."""
        raise NotImplementedError

    def _boundary_part(self, side: int, values: T) -> T:
        """Drop the lanes that do not touch the boundary, where that saves work."""
        return values

    def _cached(self, key: Hashable, make: Callable[[], T]) -> T:
        if key not in self._cache:
            self._cache[key] = make()
        return self._cache[key]

    def neighbour(self, axis: int, by: int) -> Offset:
        return shifted(self.own, axis, by)

    def data(self, axis: int, by: int = 0) -> CellData:
        """Return the data of the cell that lies `by` cells further along an axis."""

        def make() -> CellData:
            along, numbers = self.along[axis], self.numbers(axis, self.neighbour(axis, by))
            return CellData.of(along, numbers, lambda k: self.state(self.neighbour(axis, by + k)))

        return self._cached(("data", axis, by), make)

    def _cross_slopes(self, axis: int, by: int) -> dict[str, Number]:
        """Return the slopes along the other axes, in the cell `by` cells further along an axis."""
        slopes: dict[str, Number] = {}
        for other in {*range(len(self.along))} - {axis}:
            for f in self.along[axis].tangential_slopes:
                numbers = self.numbers(axis, centre := self.neighbour(axis, by))
                values = (self.state(shifted(centre, other, k))[f] for k in (-1, 0, 1))
                slopes[slope(f, other)] = _central(numbers, other, *values)
        return slopes

    def _cross_slopes_between(self, axis: int, first: int, second: int, share: Number) -> Numbers:
        """Interpolate the `_cross_slopes` of two cells; with a negative share, extrapolate."""
        left, right = self._cross_slopes(axis, first), self._cross_slopes(axis, second)
        return {name: interpolated(left[name], right[name], share) for name in left}

    def face_numbers(self, axis: int, side: int) -> dict[str, Number]:
        """Return the numbers of a face between cells, with the slopes along the other axes."""
        numbers = self.numbers(axis, self.neighbour(axis, side - 1))
        slopes = self._cross_slopes_between(axis, side - 1, side, numbers.get("share", 0))
        return {**numbers, **slopes}

    def face(self, axis: int, side: int, cells: Sequence[CellData] = ()) -> Face:
        """Return the face on a side as an inner face, between these `cells` if they are given."""
        left, right = cells or (self.data(axis, side - 1), self.data(axis, side))
        mixed = functools.partial(self._mixed_flux, side)
        return Face(self.along[axis], left, right, self.face_numbers(axis, side), mixed)

    def _mixed_flux(self, side: int, face: Face, transport: Transport) -> Number:
        if not transport.mixed:
            return 0
        axis, other = transport.axis, self.along[1 - transport.axis]
        (across,) = (one for one in other.transports if one.field == transport.field)
        columns = [
            (self.numbers(axis, at), lambda by, at=at: self.state(shifted(at, 1 - axis, by)))
            for at in (self.neighbour(axis, side - 1), self.neighbour(axis, side))
        ]
        return mixed_flux(face, transport, across, other.is_periodic, columns)

    def _given_slopes(self, axis: int, side: int) -> Iterator[tuple[str, Number]]:
        """Yield the slope along a side of each field that has a tensor and a given value there."""
        numbers, other = self.numbers(axis, self.own), 1 - axis
        for one in (one for one in self.along[axis].transports if one.mixed):
            if (end := one.ends[side]) and end.kind == "value" and end.is_explicit:
                cells = (self.numbers(axis, self.neighbour(other, by)) for by in (-1, 0, 1))
                given = [{**numbers, **on_side(cell, axis, side)} for cell in cells]
                values = [expression(end.g, at) / expression(end.a or 1, at) for at in given]
                yield slope(one.field, other), _central(numbers, other, *values)

    def boundary_face(self, axis: int, side: int, wanted: Iterable[int] = ()) -> BoundaryFace:
        """Return the face on a side as a boundary face, which also finds the `wanted` fields."""
        inward = 1 - 2 * side
        numbers = {**self.numbers(axis, self.own), **self.boundary_numbers(axis, side)}
        numbers |= self._cross_slopes_between(axis, 0, inward, -numbers["reach"])
        numbers |= self._given_slopes(axis, side)
        cells = self.data(axis), self.state(self.neighbour(axis, inward))
        own, next_state = self._boundary_part(side, cells)
        return BoundaryFace(self.along[axis], side, numbers, own, next_state, wanted)

    def inner_fluxes(self, axis: int, side: int, cells: Sequence[CellData] = ()) -> FaceFluxes:
        face, fluxes = self.face(axis, side, cells), {}
        for transport in self.along[axis].moving:
            new = [self._new_value(transport.field, axis, by) for by in (side - 1, side)]
            fluxes[transport.field] = face.flux(transport, new if self.lagged else ())
            fluxes |= self._flow(transport, face)
        return FaceFluxes(self._for_reactions(axis, face), fluxes)

    def boundary_fluxes(self, axis: int, side: int) -> FaceFluxes:
        if not self.along[axis].needs_end(side):
            return FaceFluxes({}, {})
        face, fluxes = self.boundary_face(axis, side), {}
        for transport in self.along[axis].open_ends(side):
            new = self._new_value(transport.field, axis, 0) if self.lagged else None
            fluxes[transport.field] = face.numbers["area"] * face.flux_density(transport, new)
            fluxes |= self._flow(transport, face)
        return FaceFluxes(self._for_reactions(axis, face), fluxes)

    def _flow(self, transport: Transport, face: Face | BoundaryFace) -> dict[int, Number]:
        if transport.field not in self.along[0].carried_off:
            return {}
        velocity = expression(transport.velocity or 0, face.numbers, face.state)
        return {~transport.field: face.numbers["area"] * velocity}

    def _new_value(self, field: int, axis: int, by: int) -> Dual:
        """Return what diffuses in a lagged step."""
        return Dual.variable(0, (self.neighbour(axis, by), field))

    def _for_reactions(self, axis: int, face: Face | BoundaryFace) -> dict[Symbol, Number]:
        equations = self.along[axis]
        values = {value(f): face.state[f] for f in equations.slopes_in_reactions}
        return values | {flux(f): face.numbers[flux(f)] for f in equations.fluxes_in_reactions}

    def fluxes(self, axis: int, side: int) -> FaceFluxes:
        """Return what crosses a face, whether it lies on a boundary or not."""
        inner = self.inner_fluxes(axis, side)
        if self.along[axis].is_periodic:
            return inner
        return self.if_on_boundary(axis, side, lambda: self.boundary_fluxes(axis, side), inner)

    def balance(self) -> Balance:
        """Sum what enters through all faces."""
        numbers, gains = dict(self.numbers(0, self.own)), dict[int, Number]()
        for axis in (equations.axis for equations in self.along if uses_faces(equations)):
            before, after = self.fluxes(axis, 0), self.fluxes(axis, 1)
            table = self.numbers(axis, self.own)
            for symbol, last in after.values.items():
                first = before.values[symbol]
                if symbol.quantity is Quantity.FLUX:
                    numbers[symbol] = (first + last) / 2
                else:
                    numbers[slope(symbol.number, axis)] = (last - first) * table["per_width"]
            entering, leaving = _opened(before, table, 0), _opened(after, table, 1)
            net = {f: (entering[f] - out) * table["per_volume"] for f, out in leaving.items()}
            gains = mapped(operator.add, gains, net) if gains else net
        state = self.state(self.own)
        fitted = fitted_slopes(self.along[0].fitted, numbers, self.state)
        for name in (name for name in fitted if name in numbers):
            numbers[name] = np.where(numbers["touches"] > 0, fitted[name], numbers[name])
        if gains and self.along[0].walls:
            on_wall = {**numbers, **self._cross_slopes(0, 0), **self._cross_slopes(1, 0), **fitted}
            new = [self._new_value(f, 0, 0) for f in range(len(state))] if self.lagged else None
            gains = wall_gains(self.along[0], gains, on_wall, state, new)
        return Balance(numbers, state, gains)


def _central(numbers: Numbers, axis: int, *values: Number) -> Number:
    """Return the slope in the middle one of three cells. It is one-sided at a boundary."""
    (before, here, after), behind, ahead = values, numbers[f"behind{axis}"], numbers[f"ahead{axis}"]
    backward = np.where(behind > 0, here - before, 0.0)
    return behind * backward + ahead * np.where(ahead > 0, after - here, 0.0)


def _opened(face: FaceFluxes, table: Numbers, side: int) -> dict[int, Number]:
    """Return the fluxes through the part of a face that any outline leaves open."""
    if (opening := table.get(f"opening{side}")) is None:
        return face.fluxes
    return {f: np.where(opening > 0, opening * one, 0.0) for f, one in face.fluxes.items()}
