"""The discretization on NumPy arrays, for many states at once: values, fluxes and checks."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from gg_mol.checks import Array
from gg_mol.compiler.duals import Dual
from gg_mol.compiler.operands import Number, mapped
from gg_mol.description.lowering.equations import TIME, Equations, Transport, slope
from gg_mol.description.lowering.lowered import Lowered
from gg_mol.discretization.boundary import End
from gg_mol.discretization.fluxes import Face, Site, expression, interpolated, reaction
from gg_mol.discretization.table import Table
from gg_mol.discretization.tabulation import slopes_of
from gg_mol.expressions.trees import Tree


class Samples:
    """Some states of a problem. Arrays have a row for each time. Use it with NumPy's warnings off.

    Attributes
    ----------
    state : list of ndarray
        By field.
    shape : (int, int)
        Times and cells.
    """

    def __init__(
        self, equations: Equations, lowered: Lowered, table: Table, times: Array, states: Array
    ) -> None:
        self._equations, self._mesh, self._ends = equations, lowered.mesh, table.ends
        self.shape, by_field = (len(times), lowered.layout.cells), lowered.layout.by_field(states)
        self.state = [by_field[:, field] for field in range(lowered.layout.count)]
        self._numbers: dict[str, Number] = {**table.inside, TIME: times[:, None]}
        self._numbers |= {symbol: one(times[:, None]) for symbol, one in table.series.items()}

    def in_cells(self) -> dict[str, Number]:
        """Return the numbers of the cells, with rough slopes."""
        equations, centres = self._equations, self._mesh.centres
        sloped = {*equations.sloped_in_cells, *equations.sloped_in_diffusivities}
        return self._numbers | {slope(f): slopes_of(self.state[f], centres) for f in sloped}

    def of(self, term: Tree) -> Array:
        """Return a term in the cells."""
        return np.asarray(expression(term, self.in_cells(), self.state))

    def capacities(self, field: int) -> Array:
        """Return the slope of a field's storage by that field."""
        state = [Dual.variable(y, f) if f == field else y for f, y in enumerate(self.state)]
        amount = reaction(self._equations.amounts, field, self._numbers, state)
        return np.zeros(self.shape) + np.asarray(Dual.of(amount).slopes.get(field, 0))

    def _each(self, function: Callable[[Array], Array], site: Site) -> Site:
        return mapped(lambda values: function(np.broadcast_to(values, self.shape)), site)

    @functools.cached_property
    def _site(self) -> Site:
        return Site.of(self._equations, self._numbers, list(self.state))

    @functools.cached_property
    def _faces(self) -> Face:
        """The right face of each cell, going round."""
        following = self._each(lambda values: np.roll(values, -1, axis=1), self._site)
        return Face(self._equations, self._site, following, self._numbers)

    def end(self, side: int, *wanted: int) -> End:
        """Return the left (0) or the right (1) end."""
        beside = min(1, self._mesh.cells - 1)
        site = self._each(lambda values: values[:, [-side]], self._site)
        next_in: list[Number] = [
            values[:, [-1 - beside if side else beside]] for values in self.state
        ]
        return End(
            self._equations, side, {**self._numbers, **self._ends[side]}, site, next_in, wanted
        )

    def _transport(self, field: int) -> Transport | None:
        return next((one for one in self._equations.moving if one.field == field), None)

    def _with_ends(self, on_right_faces: Number, at_end: Callable[[int], Number]) -> Array:
        inner = np.asarray(on_right_faces)
        values = np.concatenate([inner[:, -1:], inner], axis=1)
        for side in () if self._equations.is_periodic else (0, 1):
            values[:, [-side]] = at_end(side)
        return values

    def fluxes(self, field: int) -> Array:
        """Return F on every face."""
        if not (transport := self._transport(field)):
            return np.zeros((self.shape[0], self._mesh.cells + 1))
        inner = self._faces.flux(transport) / self._mesh.edges[1:] ** self._mesh.power
        return self._with_ends(
            inner, lambda s: self.end(s).flux(transport) if transport.ends[s] else 0
        )

    def on_faces(self, field: int, diffusivities: Array | None = None) -> Array:
        """Return a field on every face. Given its `diffusivities`, its flux is continuous there."""
        values, resistances = self.state[field], np.broadcast_to(self._mesh.widths, self.shape)
        share = resistances / (resistances + np.roll(resistances, -1, axis=1))
        if diffusivities is not None:
            resistances = resistances / diffusivities
            by_flux = 1 / (1 + np.roll(resistances, -1, axis=1) / resistances)
            share = np.where((by_flux >= 0) & (by_flux <= 1), by_flux, share)
        inner = interpolated(values, np.roll(values, -1, axis=1), share)
        return self._with_ends(inner, lambda side: self.end(side, field).state[field])

    def peclet_numbers(self, transport: Transport) -> Array:
        """Return, for each right face, that of what carries a field centrally; 0 at an end."""
        face, f, area = self._faces, transport.field, self._numbers["area"]
        flow: Number = 0.0
        conductance = face.conductance(transport)
        if transport.velocity is not None and transport.advection == "central":
            flow = area * expression(transport.velocity, face.numbers, face.state)
        if transport.flux is not None:  # it may hold a diffusion, which is no drift
            state = [Dual.variable(y, "y") if g == f else y for g, y in enumerate(face.state)]
            level = expression(transport.flux, face.numbers | {slope(f): np.float64(0)}, state)
            flow = flow + area * Dual.of(level).slopes.get("y", 0)
            if f in self._equations.sloped:
                variable = {slope(f): Dual.variable(face.numbers[slope(f)], "g")}
                sloping = Dual.of(expression(transport.flux, face.numbers | variable, face.state))
                conductance = conductance - area * self._numbers[
                    "per_distance"
                ] * sloping.slopes.get("g", 0)
        numbers = np.nan_to_num(np.abs(flow) / np.abs(conductance), posinf=np.inf) + np.zeros(
            self.shape
        )
        if not self._equations.is_periodic:
            numbers[:, -1] = 0
        return numbers
