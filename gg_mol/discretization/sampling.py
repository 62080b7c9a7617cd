"""The discretization on NumPy arrays, for many states at once: values, fluxes and checks."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from gg_mol.checks import Array
from gg_mol.compiler.duals import Dual
from gg_mol.compiler.operands import Number, mapped
from gg_mol.description.axes import Axis, axes_of
from gg_mol.description.lowering.equations import Equations, Transport
from gg_mol.description.lowering.lowered import Lowered
from gg_mol.description.lowering.symbols import TIME, flux, slope, slopes_in
from gg_mol.discretization.boundary import End
from gg_mol.discretization.fluxes import (
    Face,
    Numbers,
    Site,
    expression,
    interpolated,
    mean_of,
    reaction,
    slopes_across,
    slopes_between,
)
from gg_mol.discretization.table import Table
from gg_mol.expressions.trees import Tree

T = TypeVar("T")


def mean_on_faces(mean: str, values: Array, axis: Axis) -> Array:
    """Return a mean of cell values after each cell."""
    widths = axis.spread(axis.mesh.widths)
    both = widths + axis.following(widths)
    face = {"share": widths / both, "widths": both}
    return np.asarray(mean_of(mean, values, axis.following(values), face))


class Samples:
    """Some states of a problem, with the equations and the table along one of its axes.

    Arrays have a row for each time, in the shape of the cells. Use it with NumPy's warnings off.
    The states must be `completed` by their reductions.

    Attributes
    ----------
    state : list of ndarray
        By field.
    shape : tuple of int
        Times and cells.
    """

    def __init__(
        self, equations: Equations, lowered: Lowered, table: Table, times: Array, states: Array
    ) -> None:
        self._equations, self._ends, layout = equations, table.ends, lowered.layout
        self._axes = axes_of(lowered.mesh)
        self._axis, self.shape = self._axes[equations.axis], (len(times), *layout.shape)
        self.state = [layout.values(states, field) for field in range(layout.count)]
        times = times.reshape(-1, *[1] * len(layout.shape))
        self._numbers: dict[str, Number] = {**table.inside, TIME: times}
        self._numbers |= {symbol: one(times) for symbol, one in table.series.items()}
        for symbol, values in zip(equations.scalars, states.T[layout.in_cells :], strict=False):
            self._numbers[symbol] = values.reshape(times.shape)

    def in_cells(self) -> dict[str, Number]:
        """Return the numbers of the cells, with rough slopes, and fluxes."""
        trees = [*self._equations.reaction, *(m.diffusivity for m in self._equations.transports)]
        on_faces = {flux(f): self.fluxes(f) for f in self._equations.fluxed_in_cells}
        fluxes = {name: (values[:, 1:] + values[:, :-1]) / 2 for name, values in on_faces.items()}
        return (
            self._numbers
            | fluxes
            | {
                slope(field, axis.number): axis.slopes(self.state[field])
                for axis in self._axes
                for field in slopes_in(trees, axis.number)
            }
        )

    def of(self, term: Tree) -> Array:
        """Return a term in the cells."""
        return np.broadcast_to(expression(term, self.in_cells(), self.state), self.shape)

    def capacities(self, field: int) -> Array:
        """Return the slope of a field's storage by that field."""
        state = [Dual.variable(y, f) if f == field else y for f, y in enumerate(self.state)]
        amount = reaction(self._equations.amounts, field, self._numbers, state)
        return np.zeros(self.shape) + np.asarray(Dual.of(amount).slopes.get(field, 0))

    def _each(self, function: Callable[[Array], Array], numbers: T) -> T:
        return mapped(lambda values: function(np.broadcast_to(values, self.shape)), numbers)

    @functools.cached_property
    def _site(self) -> Site:
        def beside(by: int) -> list[Number]:
            return [np.roll(y, -by, self._axis.position) if by else y for y in self.state]

        return Site.of(self._equations, self._numbers, beside)

    @functools.cached_property
    def _across(self) -> Numbers:
        def beside(field: int, offset: int) -> Array:
            return np.roll(self.state[field], -offset, self._axes[1 - self._axis.number].position)

        return slopes_across(self._equations, self._numbers, beside)

    @functools.cached_property
    def _faces(self) -> Face:
        """The face after each cell, going round."""
        site, across = self._each(self._axis.following, (self._site, self._across))
        slopes = slopes_between(self._across, across, self._numbers.get("share", 0))
        return Face(self._equations, self._site, site, {**self._numbers, **slopes})

    def end(self, side: int, *wanted: int) -> End:
        """Return the first (0) or the last (1) end."""
        (site, across), (beside, further) = (
            self._each(functools.partial(self._axis.at, side, depth=depth), numbers)
            for depth, numbers in enumerate(
                [(self._site, self._across), (self.state, self._across)]
            )
        )
        numbers = {**self._numbers, **self._ends[side]}
        numbers |= slopes_between(across, further, -numbers["reach"])
        return End(self._equations, side, numbers, site, list(beside), wanted)  # type: ignore[arg-type]

    def _transport(self, field: int) -> Transport | None:
        return next((one for one in self._equations.moving if one.field == field), None)

    def _with_ends(self, after_cells: Number, at_end: Callable[[int], Number]) -> Array:
        axis, inner = self._axis, np.broadcast_to(after_cells, self.shape)
        values = np.concatenate([axis.at(1, inner), inner], axis.position)
        for side in () if self._equations.is_periodic else (0, 1):
            values[axis.part(slice(-1, None) if side else slice(1))] = at_end(side)
        return values

    def fluxes(self, field: int) -> Array:
        """Return F on every face along the axis."""
        if not (transport := self._transport(field)):
            return self._with_ends(0.0, lambda _: 0.0)
        mesh = self._axis.mesh
        inner = self._faces.flux(transport) / self._axis.spread(mesh.edges[1:] ** mesh.power)
        return self._with_ends(
            inner, lambda s: self.end(s).flux(transport) if transport.ends[s] else 0
        )

    def on_faces(self, field: int, share: Array) -> Array:
        """Return a field on every face, where it has made a `share` of its step between cells."""
        inner = interpolated(self.state[field], self._axis.following(self.state[field]), share)
        return self._with_ends(inner, lambda side: self.end(side, field).state[field])

    def peclet_numbers(self, transport: Transport) -> Array:
        """Return that of central advection on the face after each cell; 0 on a boundary."""
        face, f, area = self._faces, transport.field, self._numbers["area"]
        flow: Number = 0.0
        conductance, own = face.conductance(transport), slope(f, transport.axis)
        if transport.velocity is not None and transport.advection == "central":
            flow = area * expression(transport.velocity, face.numbers, face.state)
        if transport.flux is not None:  # it may hold a diffusion, which is no drift
            state = [Dual.variable(y, "y") if g == f else y for g, y in enumerate(face.state)]
            level = dict.fromkeys((slope(f, 0), slope(f, 1)), np.float64(0))
            carried = Dual.of(expression(transport.flux, face.numbers | level, state))
            flow = flow + area * carried.slopes.get("y", 0)
            if f in self._equations.sloped:
                variable = {own: Dual.variable(face.numbers[own], "g")}
                sloping = Dual.of(expression(transport.flux, face.numbers | variable, face.state))
                reach = area * self._numbers["per_distance"]
                conductance = conductance - reach * sloping.slopes.get("g", 0)
        numbers = np.zeros(self.shape)
        numbers += np.nan_to_num(np.abs(flow) / np.abs(conductance), posinf=np.inf)
        if not self._equations.is_periodic:
            numbers[self._axis.part(slice(-1, None))] = 0
        return numbers
