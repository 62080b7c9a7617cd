"""The fields on a boundary, and what crosses it.

The unknown of a field is its *rise*, from the centre of the boundary cell to the boundary. Half a
cell carries the same flux as the boundary does, which ties the rise to the condition. Where the
conditions use the fields, Newton's method finds the rises.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from gg_mol.compiler.duals import Dual
from gg_mol.compiler.operands import Number, Truth
from gg_mol.description.lowering.equations import Condition, Equations, Transport
from gg_mol.description.lowering.symbols import fields_in, flux, fluxes_in, slope, slopes_in
from gg_mol.discretization.fluxes import (
    SCHEMES,
    Numbers,
    Site,
    acting_part,
    arithmetic_mean,
    expression,
    in_series,
    limited_flux,
)
from gg_mol.discretization.roots import root_of, unknown_key
from gg_mol.expressions.trees import Tree


@functools.lru_cache(maxsize=256)
def _groups(equations: Equations, side: int, wanted: tuple[int, ...]) -> list[list[int]]:
    """Return the fields whose rises must be searched for, in groups that do not use each other."""
    transports = {transport.field: transport for transport in equations.transports}
    conditions = {f: end for f, transport in transports.items() if (end := transport.ends[side])}

    def used(trees: list[Tree | None]) -> set[int]:
        for one in equations.fluxed[::-1]:
            if one.field in fluxes_in(trees) & conditions.keys():
                trees = [*trees, *one.trees, *conditions[one.field].trees]
        sloped = [transports[f] for f in slopes_in(trees) if f in transports]
        return fields_in([*trees, *(tree for transport in sloped for tree in transport.trees)])

    def ties(f: int) -> set[int]:
        return used(conditions[f].trees + transports[f].trees * (conditions[f].kind == "flux"))

    needed = {*wanted, *equations.sloped_in_cells}
    needed |= used([equations.on_boundary, *map(flux, equations.fluxed_in_cells)])
    for transport in equations.open_ends(side):
        end = conditions[transport.field]
        needed |= (
            used(end.trees)
            if end.kind == "flux"
            else used(end.trees + transport.trees) | {transport.field}
        )
    for _ in conditions:
        needed = needed.union(*map(ties, needed & conditions.keys()))
    unknown = {f for f, end in conditions.items() if end.kind == "flux" or not end.is_explicit}
    groups: list[set[int]] = []
    for f in sorted(needed & unknown):
        tied = {f} | (ties(f) & unknown)
        groups = [g for g in groups if not g & tied] + [
            tied.union(*(g for g in groups if g & tied))
        ]
    return [sorted(group) for group in groups]


def needs_search(equations: Equations, side: int) -> bool:
    """Say whether the right-hand side searches for any field's value on a boundary."""
    return equations.needs_end(side) and bool(_groups(equations, side, ()))


class End:
    """The left (0) or right (1) end, from its `numbers`, its cell and the state beside that.

    Attributes
    ----------
    state : list of Number
        The fields on the boundary itself: those that the right-hand side needs, and those `wanted`.
        One without transport is extrapolated, and one whose condition cannot be met is NaN.
    numbers : dict
        Those of the boundary, with the slopes and the fluxes there.
    """

    def __init__(
        self,
        equations: Equations,
        side: int,
        numbers: Numbers,
        site: Site,
        beside: list[Number],
        wanted: Iterable[int] = (),
    ) -> None:
        self._equations, self._side, self._site, self._outward = equations, side, site, 2 * side - 1
        self._transports = {transport.field: transport for transport in equations.transports}
        self._half = numbers["half"]
        onward = [numbers["reach"] * (y - z) for y, z in zip(site.state, beside, strict=True)]
        # Slopes of first order, which are good enough for corrections of that size.
        rough = {slope(f, equations.axis): self._mean_slope(onward[f]) for f in equations.sloped}
        self._rough = dict(numbers) | rough
        for one in equations.fluxed:
            rise = self._guess(one.field, onward[one.field])
            self._rough[flux(one.field)] = self._whole_flux(one, rise, site.state, self._rough, {})
        self._rises = self._guesses = [self._guess(f, rise) for f, rise in enumerate(onward)]
        self._is_idle: dict[int, Truth] = {}
        for group in _groups(equations, side, tuple(wanted)):
            self._search(group)
        self.state, self.numbers = self._at(self._rises, self._is_idle)

    def flux(self, transport: Transport, value: Number | None = None) -> Number:
        """Return F for a field that can cross. What diffuses is `value`, if that is given."""
        f, end = transport.field, self._condition(transport)
        if end.kind != "flux":
            rise = self._rises[f] if value is None else self._explicit_rise(transport, value)
            half_cell = transport, rise, self.state, self.numbers
            parts = (functools.partial(part, *half_cell) for part in (self._diffused, self._inflow))
            return -self._outward * acting_part(self._equations, *parts)
        # What is given cannot be told apart, so it goes with the diffusion if there is any.
        is_acting = ("diffusion" if transport.spreads else "advection") in self._equations.acting
        if not is_acting:
            return np.float64(0)
        return self._whole_flux(transport, self._rises[f], self.state, self.numbers, self._is_idle)

    def _whole_flux(
        self,
        transport: Transport,
        rise: Number,
        state: list[Number],
        numbers: Numbers,
        is_idle: Mapping[int, Truth],
    ) -> Number:
        """Return F with all its parts. `is_idle` has the fields whose search is over."""
        if not (end := transport.ends[self._side]):
            return np.float64(0)
        if end.kind != "flux":
            return -self._outward * self._inflow(transport, rise, state, numbers)
        inflow = expression(end.g, numbers, state)
        if transport.field in fields_in([end.g]) & is_idle.keys():
            # They are equal, but the half cell's is right where g is steep or jumps.
            through = self._inflow(transport, rise, state, numbers)
            inflow = np.where(is_idle[transport.field], inflow, through)
        return -self._outward * inflow

    def _condition(self, transport: Transport) -> Condition:
        end = transport.ends[self._side]
        assert end
        return end

    def _mean_slope(self, rise: Number) -> Number:
        return rise * (self._outward / self._half)

    def _guess(self, field: int, extrapolated: Number) -> Number:
        """Return the rise if it needs no search, and otherwise where the search starts."""
        if not (transport := self._transports.get(field)):
            return extrapolated
        end = transport.ends[self._side]
        if end and (end.kind == "value" or (end.kind == "mixed" and end.is_explicit)):
            return self._explicit_rise(transport, self._site.state[field])
        is_level = transport.diffuses or not (end or transport.is_held)
        return 0 if is_level else extrapolated

    def _factors(
        self, transport: Transport, state: list[Number], numbers: Numbers | None = None
    ) -> list[Number]:
        """Return a, b and g, with b as the factor of the rise and all three times its reach."""
        a, b, g = (
            0 if tree is None else expression(tree, numbers or self._rough, state)
            for tree in self._condition(transport).trees
        )
        reach = 1 if self._condition(transport).kind == "value" else self._reach(transport)
        return [a * reach, self._outward * b, g * reach]

    def _explicit_rise(self, transport: Transport, value: Number) -> Number:
        a, b, g = self._factors(transport, self._site.state)
        return (g - a * value) * np.divide(1.0, a + b)

    def _reach(self, transport: Transport) -> Number:
        """Return the rise for a boundary gradient of 1: half a cell, or less in a thin layer."""
        if transport.is_held:
            return self._half
        if not transport.mean:
            inner, outer = (self._rough[f"{name}{transport.field}"] for name in ("inner", "outer"))
        elif transport.layered is not None:
            inner = in_series(transport, self._rough, [self._site.state] * 2)
            outer = expression(transport.diffusivity or 0, self._rough, self._site.state)
        elif transport.velocity is None:
            return self._half
        else:
            inner = outer = self._site.diffusivity(transport, self._rough)
        resisting = inner
        if transport.velocity is not None:
            leaving = self._outward * expression(transport.velocity, self._rough, self._site.state)
            resisting = inner + np.where(leaving > 0, leaving * self._half, 0.0)
        return self._half * np.where(resisting > 0, np.divide(outer, resisting), 1.0)

    def _diffusivities(
        self, transport: Transport, state: list[Number], numbers: Numbers
    ) -> list[Number]:
        """Return the diffusivity across the half cell, and that on the boundary itself."""
        if transport.diffusivity is None:
            return [numbers[f"{name}{transport.field}"] for name in ("inner", "outer")]
        # A given gradient needs the diffusivity on the boundary itself. A given value or flux takes
        # its mean over the half cell, which stays open when it vanishes on one side.
        share: Number = 0.5
        outer = expression(transport.diffusivity, numbers, state)
        if self._condition(transport).kind == "mixed":
            a, b, _ = self._factors(transport, state)
            share = np.divide(a, 2 * (a + b))
        if transport.layered is not None:
            return [in_series(transport, numbers, (self._site.state, state), share), outer]
        return [arithmetic_mean(self._site.diffusivity(transport, numbers), outer, share), outer]

    def _carried(
        self, transport: Transport, inner: Number, velocity: Number, *values: Number
    ) -> Number:
        """Return the inflow between the values on the boundary and in the cell.

        A given value is a neighbour like any other. All else is taken upwind, which is of second
        order here and bounds the rise at any Peclet number.
        """
        scheme = (
            str(transport.advection) if self._condition(transport).kind == "value" else "upwind"
        )
        return SCHEMES[scheme](inner / self._half, -self._outward * velocity, *values, 0)  # type: ignore[call-arg]

    def _by_flux(self, transport: Transport, state: list[Number], numbers: Numbers) -> Number:
        """Return its flux term. As with a diffusivity, a given value takes the half cell's mean."""
        found = expression(transport.flux or 0, numbers, state)
        if self._condition(transport).kind == "value":
            for part in transport.nonlinear_diffusion:
                in_cell = expression(part, numbers, self._site.state)
                found = found + 0.5 * (in_cell - expression(part, numbers, state))
        return found

    def _diffused(
        self, transport: Transport, rise: Number, state: list[Number], numbers: Numbers
    ) -> Number:
        """Return the part of the `_inflow` that is diffusion."""
        inflow = self._diffusivities(transport, state, numbers)[0] / self._half * rise
        if transport.has_sloped_flux:
            inflow = inflow - self._outward * self._by_flux(transport, state, numbers)
        return inflow

    def _inflow(
        self, transport: Transport, rise: Number, state: list[Number], numbers: Numbers
    ) -> Number:
        """Return what enters through the half cell."""
        inner = self._diffusivities(transport, state, numbers)[0]
        value = self._site.state[transport.field]
        if self._takes_waves(transport):  # a given value then acts only where a wave enters
            sides = (self._site.state, state) if self._side else (state, self._site.state)
            arguments = self._equations, transport.field, numbers, state
            carried = limited_flux(*arguments, lambda f, side: sides[side][f])
            return inner / self._half * rise - self._outward * carried
        if transport.velocity is None:
            inflow = inner / self._half * rise
        else:
            velocity = expression(transport.velocity, numbers, state)
            inflow = self._carried(transport, inner, velocity, value + rise, value)
        if transport.flux is not None:
            inflow = inflow - self._outward * self._by_flux(transport, state, numbers)
        return inflow

    def _takes_waves(self, transport: Transport) -> bool:
        if transport.limiter is None or self._condition(transport).kind != "value":
            return False
        group = self._equations.waves[transport.field]
        return len(group) == 1 and (transport.flux is not None or not transport.drifts_linearly)

    def _at(
        self, rises: list[Number], is_idle: Mapping[int, Truth]
    ) -> tuple[list[Number], Numbers]:
        """Return the fields on the boundary, and the numbers with their slopes and fluxes."""
        state = [y + rise for y, rise in zip(self._site.state, rises, strict=True)]
        axis, sloped = self._equations.axis, self._equations.sloped
        slopes = {slope(f, axis): self._slope(f, rises[f], state) for f in sloped}
        numbers = self._rough | slopes
        for one in self._equations.fluxed:
            rise = rises[one.field]
            numbers[flux(one.field)] = self._whole_flux(one, rise, state, numbers, is_idle)
        return state, numbers

    def _slope(self, field: int, rise: Number, state: list[Number]) -> Number:
        """Return the slope on the boundary itself that carries the half cell's flux."""
        transport = self._transports.get(field)
        if not (transport and transport.diffuses and transport.ends[self._side]):
            return self._mean_slope(rise)
        inner, outer = self._diffusivities(transport, state, self._rough)
        if transport.velocity is not None:
            velocity = expression(transport.velocity, self._rough, state)
            inner = -self._half * self._carried(transport, inner, velocity, 0.0, 1.0)
        # This is inner/outer to second order, and stays bounded where outer vanishes.
        ratio = np.where(inner + outer > 0, np.divide(3 * inner - outer, inner + outer), 1.0)
        return ratio * self._mean_slope(rise)

    def _residuals(self, group: list[int], unknowns: list[Dual]) -> list[Number]:
        rises = _with(self._rises, group, unknowns)
        (state, numbers), residuals = self._at(rises, {}), []
        for index, f in enumerate(group):
            transport = self._transports[f]
            if (end := self._condition(transport)).kind != "flux":
                a, b, g = self._factors(transport, state, numbers)
                residuals.append(a * state[f] + b * rises[f] - g)
                continue
            excess = self._inflow(transport, rises[f], state, numbers) - expression(
                end.g, numbers, state
            )
            # Where nothing carries the field, any value will do.
            self._is_idle[f] = is_idle = Dual.of(excess).slopes.get(unknown_key(index), 0) == 0
            residuals.append(np.where(is_idle, rises[f] - self._guesses[f], excess))
        return residuals

    def _search(self, group: list[int]) -> None:
        cells = [self._site.state[f] for f in group]
        guess, origins = [_plain(self._guesses[f]) for f in group], [_plain(y) for y in cells]
        root = root_of(functools.partial(self._residuals, group), guess, origins)
        rises, is_sound = root.values, root.is_found
        state = [
            _plain(y + rise)
            for y, rise in zip(self._site.state, _with(self._rises, group, rises), strict=True)
        ]
        for f, pivot in zip(group, root.pivots, strict=True):
            # A boundary that feeds a field faster than half a cell can follow has a false root.
            transport = self._transports[f]
            if (kind := self._condition(transport).kind) == "mixed":
                is_sound = is_sound & (pivot * _plain(self._factors(transport, state)[1]) >= 0)
            elif kind == "flux" and transport.diffuses:
                is_sound = is_sound & (pivot > 0)
        others = (m.ends[self._side] for m in self._transports.values() if m.field != group[0])
        if len(group) == 1 and not any(end and group[0] in fields_in(end.trees) for end in others):
            # A switch, such as a thermostat's, holds the value on the boundary where it jumps.
            held = _plain(rises[0]) + (_plain(cells[0]) - cells[0])
            rises, is_sound = (
                [np.where(root.is_at_jump, held, rises[0])],
                is_sound | root.is_at_jump,
            )
        self._rises = _with(self._rises, group, [np.where(is_sound, r, math.nan) for r in rises])


def _with(numbers: list[Number], places: list[int], new: Sequence[Number]) -> list[Number]:
    changes = dict(zip(places, new, strict=True))
    return [changes.get(place, number) for place, number in enumerate(numbers)]


def _plain(number: Number) -> Number:
    return Dual.of(number).value
