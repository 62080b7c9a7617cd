"""The flux through a face on the boundary (`BoundaryFace.flux`), and the fields' values there.

The unknown of a field is its *delta*: its change from the centre of the cell to the boundary.
Half a cell carries the same flux as the boundary does, which ties the delta to the condition.
Where the conditions use the fields, Newton's method finds the deltas.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from gg_mol.compiler.duals import Dual
from gg_mol.compiler.operands import Number, Truth
from gg_mol.description.lowering.equations import Condition, Equations, Transport
from gg_mol.description.lowering.symbols import fields_in, flux, fluxes_in, slope, slopes_in
from gg_mol.discretization.fluxes import (
    SCHEMES,
    CellData,
    Numbers,
    acting_part,
    arithmetic_mean,
    expression,
    in_series,
    limited_flux,
)
from gg_mol.discretization.roots import root_of, unknown_key
from gg_mol.expressions.trees import Tree


@functools.lru_cache(maxsize=256)
def _newton_groups(equations: Equations, side: int, wanted: tuple[int, ...]) -> list[list[int]]:
    """Return the fields that need Newton's method, in groups that do not use each other."""
    transports = {transport.field: transport for transport in equations.transports}
    conditions = {f: end for f, transport in transports.items() if (end := transport.ends[side])}

    def used(trees: list[Tree | None]) -> set[int]:
        for one in equations.used_fluxes[::-1]:
            if one.field in fluxes_in(trees) & conditions.keys():
                trees = [*trees, *one.trees, *conditions[one.field].trees]
        sloped = [transports[f] for f in slopes_in(trees) if f in transports]
        return fields_in([*trees, *(tree for transport in sloped for tree in transport.trees)])

    def coupled_to(f: int) -> set[int]:
        return used(conditions[f].trees + transports[f].trees * (conditions[f].kind == "flux"))

    needed = {*wanted, *equations.slopes_in_reactions}
    needed |= used([equations.on_boundary, *map(flux, equations.fluxes_in_reactions)])
    for transport in equations.open_ends(side):
        end = conditions[transport.field]
        needed |= used(end.trees)
        if end.kind != "flux":
            needed |= used(end.trees + transport.trees) | {transport.field}
    for _ in conditions:
        needed = needed.union(*map(coupled_to, needed & conditions.keys()))
    unknown = {f for f, end in conditions.items() if end.kind == "flux" or not end.is_explicit}
    groups: list[set[int]] = []
    for f in sorted(needed & unknown):
        coupled = {f} | (coupled_to(f) & unknown)
        merged = coupled.union(*(group for group in groups if group & coupled))
        groups = [*(group for group in groups if not group & coupled), merged]
    return [sorted(group) for group in groups]


def needs_search(equations: Equations, side: int) -> bool:
    """Say whether the right-hand side searches for any field's value on a boundary."""
    return equations.needs_end(side) and bool(_newton_groups(equations, side, ()))


class BoundaryFace:
    """The face on a `side`, from its `numbers`, its `cell`, and the fields in the `next_cell`.

    Its `state` has the fields on the boundary itself: those that the right-hand side needs, and
    those `wanted`. One without transport is extrapolated, and one whose condition cannot be met is
    NaN. Its `numbers` gain the slopes and the fluxes there.
    """

    def __init__(
        self,
        equations: Equations,
        side: int,
        numbers: Numbers,
        cell: CellData,
        next_cell: list[Number],
        wanted: Iterable[int] = (),
    ) -> None:
        # With a partition, the cell's value counts as what it would be on the boundary.
        self._scales = [numbers.get(f"partition{f}", 1) for f in range(len(cell.state))]
        cell = cell._replace(state=[*map(operator.mul, cell.state, self._scales)])
        self._equations, self._side, self._cell, self._outward = equations, side, cell, 2 * side - 1
        self._transports = {transport.field: transport for transport in equations.transports}
        self._half = numbers["half"]
        pairs = zip(cell.state, next_cell, strict=True)
        extrapolated = [numbers["reach"] * (y - z) for y, z in pairs]
        # Slopes of first order, which are good enough for corrections of that size.
        self._approx = approx = dict(numbers)
        for f in equations.sloped:
            approx[slope(f, equations.axis)] = self._mean_slope(extrapolated[f])
        for one in equations.used_fluxes:
            delta = self._guess(one.field, extrapolated[one.field])
            approx[flux(one.field)] = self._total_flux(one, delta, cell.state, approx, {})
        self._guesses = [self._guess(f, delta) for f, delta in enumerate(extrapolated)]
        self._deltas = self._guesses
        self._is_free: dict[int, Truth] = {}
        for group in _newton_groups(equations, side, tuple(wanted)):
            self._search(group)
        self.state, self.numbers = self._at(self._deltas, self._is_free)

    def flux_density(self, transport: Transport, value: Number | None = None) -> Number:
        """Return F, per unit area. A lagged step passes the `value` that diffuses."""
        f, end = transport.field, self._condition(transport)
        if end.kind != "flux":
            delta = self._deltas[f]
            if value is not None:
                delta = self._explicit_delta(transport, value * self._scales[f])
            half_cell = transport, delta, self.state, self.numbers
            diffusive = functools.partial(self._diffusive_inflow, *half_cell)
            total = functools.partial(self._inflow, *half_cell)
            return -self._outward * acting_part(self._equations, diffusive, total)
        # A prescribed flux cannot be split by term, so it counts as diffusion if there is any.
        is_acting = ("diffusion" if transport.spreads else "advection") in self._equations.acting
        if not is_acting:
            return np.float64(0)
        return self._total_flux(transport, self._deltas[f], self.state, self.numbers, self._is_free)

    def _total_flux(
        self,
        transport: Transport,
        delta: Number,
        state: list[Number],
        numbers: Numbers,
        is_free: Mapping[int, Truth],
    ) -> Number:
        """Return F with all its parts.

        `is_free` says of each field whose search is over whether nothing carries it.
        """
        if not (end := transport.ends[self._side]):
            return np.float64(0)
        if end.kind != "flux":
            return -self._outward * self._inflow(transport, delta, state, numbers)
        inflow = expression(end.g, numbers, state)
        if transport.field in fields_in([end.g]) & is_free.keys():
            # They are equal, but the half cell's is right where g is steep or jumps.
            through = self._inflow(transport, delta, state, numbers)
            inflow = np.where(is_free[transport.field], inflow, through)
        return -self._outward * inflow

    def _condition(self, transport: Transport) -> Condition:
        end = transport.ends[self._side]
        assert end
        return end

    def _mean_slope(self, delta: Number) -> Number:
        return delta * (self._outward / self._half)

    def _guess(self, field: int, extrapolated: Number) -> Number:
        """Return the delta if it needs no search, and otherwise where the search starts."""
        if not (transport := self._transports.get(field)):
            return extrapolated
        end = transport.ends[self._side]
        if end and (end.kind == "value" or (end.kind == "mixed" and end.is_explicit)):
            return self._explicit_delta(transport, self._cell.state[field])
        is_flat = transport.diffuses or not (end or transport.is_condition_only)
        return 0 if is_flat else extrapolated

    def _factors(
        self, transport: Transport, state: list[Number], numbers: Numbers | None = None
    ) -> list[Number]:
        """Return a, b and g of the condition ``a y + b delta = g``."""
        a, b, g = (
            0 if tree is None else expression(tree, numbers or self._approx, state)
            for tree in self._condition(transport).trees
        )
        length = 1 if self._condition(transport).kind == "value" else self._length_scale(transport)
        return [a * length, self._outward * b, g * length]

    def _explicit_delta(self, transport: Transport, value: Number) -> Number:
        a, b, g = self._factors(transport, self._cell.state)
        return (g - a * value) * np.divide(1.0, a + b)

    def _length_scale(self, transport: Transport) -> Number:
        """Return the delta for a gradient of 1: half a cell, or less in a boundary layer."""
        if transport.is_condition_only:
            return self._half
        if not transport.mean:
            inner, outer = (self._approx[f"{name}{transport.field}"] for name in ("inner", "outer"))
        elif transport.layered is not None:
            inner = in_series(transport, self._approx, [self._cell.state] * 2)
            outer = expression(transport.diffusivity or 0, self._approx, self._cell.state)
        elif transport.velocity is None:
            return self._half
        else:
            inner = outer = self._cell.diffusivity(transport, self._approx)
        resisting = inner
        if transport.velocity is not None:
            leaving = self._outward * expression(transport.velocity, self._approx, self._cell.state)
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
            return [in_series(transport, numbers, (self._cell.state, state), share), outer]
        return [arithmetic_mean(self._cell.diffusivity(transport, numbers), outer, share), outer]

    def _scheme_inflow(
        self, transport: Transport, inner: Number, velocity: Number, *values: Number
    ) -> Number:
        """Return the inflow between the values on the boundary and in the cell.

        A given value is a neighbour like any other. All else is taken upwind, which is of second
        order here and bounds the delta at any Peclet number.
        """
        is_given = self._condition(transport).kind == "value"
        scheme = SCHEMES[str(transport.advection) if is_given else "upwind"]
        return scheme(inner / self._half, -self._outward * velocity, *values, 0)  # type: ignore[call-arg]

    def _flux_term(self, transport: Transport, state: list[Number], numbers: Numbers) -> Number:
        """Return a field's flux term. A given value takes its mean over the half cell."""
        found = expression(transport.flux or 0, numbers, state)
        if self._condition(transport).kind == "value":
            for part in transport.nonlinear_diffusion:
                in_cell = expression(part, numbers, self._cell.state)
                found = found + 0.5 * (in_cell - expression(part, numbers, state))
        return found

    def _diffusive_inflow(
        self, transport: Transport, delta: Number, state: list[Number], numbers: Numbers
    ) -> Number:
        inflow = self._diffusivities(transport, state, numbers)[0] / self._half * delta
        if transport.has_sloped_flux:
            inflow = inflow - self._outward * self._flux_term(transport, state, numbers)
        return inflow + self._mixed_inflow(transport, state, numbers)

    def _mixed_inflow(self, transport: Transport, state: list[Number], numbers: Numbers) -> Number:
        if not transport.mixed:
            return 0
        along_side = numbers[slope(transport.field, 1 - transport.axis)]
        return self._outward * expression(transport.mixed, numbers, state) * along_side

    def _inflow(
        self, transport: Transport, delta: Number, state: list[Number], numbers: Numbers
    ) -> Number:
        """Return what enters through the half cell."""
        inner = self._diffusivities(transport, state, numbers)[0]
        value, mixed = (
            self._cell.state[transport.field],
            self._mixed_inflow(transport, state, numbers),
        )
        if self._solves_riemann(transport):  # a given value then acts only where a wave enters
            sides = (self._cell.state, state) if self._side else (state, self._cell.state)
            arguments = self._equations, transport.field, numbers, state
            carried = limited_flux(*arguments, lambda f, side: sides[side][f])
            return inner / self._half * delta - self._outward * carried + mixed
        if transport.velocity is None:
            inflow = inner / self._half * delta
        else:
            velocity = expression(transport.velocity, numbers, state)
            inflow = self._scheme_inflow(transport, inner, velocity, value + delta, value)
        if transport.flux is not None:
            inflow = inflow - self._outward * self._flux_term(transport, state, numbers)
        return inflow + mixed

    def _solves_riemann(self, transport: Transport) -> bool:
        if transport.limiter is None or self._condition(transport).kind != "value":
            return False
        group = self._equations.waves[transport.field]
        return len(group) == 1 and (transport.flux is not None or not transport.drifts_linearly)

    def _at(
        self, deltas: list[Number], is_free: Mapping[int, Truth]
    ) -> tuple[list[Number], Numbers]:
        """Return the fields on the boundary, and the numbers with their slopes and fluxes."""
        state = [y + delta for y, delta in zip(self._cell.state, deltas, strict=True)]
        axis, sloped = self._equations.axis, self._equations.sloped
        slopes = {slope(f, axis): self._slope(f, deltas[f], state) for f in sloped}
        numbers = self._approx | slopes
        for one in self._equations.used_fluxes:
            delta = deltas[one.field]
            numbers[flux(one.field)] = self._total_flux(one, delta, state, numbers, is_free)
        return state, numbers

    def _slope(self, field: int, delta: Number, state: list[Number]) -> Number:
        """Return the slope on the boundary itself that carries the half cell's flux."""
        transport = self._transports.get(field)
        if not (transport and transport.diffuses and transport.ends[self._side]):
            return self._mean_slope(delta)
        inner, outer = self._diffusivities(transport, state, self._approx)
        if transport.velocity is not None:
            velocity = expression(transport.velocity, self._approx, state)
            inner = -self._half * self._scheme_inflow(transport, inner, velocity, 0.0, 1.0)
        # This is inner/outer to second order, and stays bounded where outer vanishes.
        ratio = np.where(inner + outer > 0, np.divide(3 * inner - outer, inner + outer), 1.0)
        return ratio * self._mean_slope(delta)

    def _residuals(self, group: list[int], unknowns: list[Dual]) -> list[Number]:
        deltas = _replaced(self._deltas, group, unknowns)
        (state, numbers), residuals = self._at(deltas, {}), []
        for index, f in enumerate(group):
            transport = self._transports[f]
            if (end := self._condition(transport)).kind != "flux":
                a, b, g = self._factors(transport, state, numbers)
                residuals.append(a * state[f] + b * deltas[f] - g)
                continue
            inflow = self._inflow(transport, deltas[f], state, numbers)
            excess = inflow - expression(end.g, numbers, state)
            # Where nothing carries the field, any value will do.
            self._is_free[f] = is_free = Dual.of(excess).partials.get(unknown_key(index), 0) == 0
            residuals.append(np.where(is_free, deltas[f] - self._guesses[f], excess))
        return residuals

    def _search(self, group: list[int]) -> None:
        cells = [self._cell.state[f] for f in group]
        guess, origins = [_value_of(self._guesses[f]) for f in group], [_value_of(y) for y in cells]
        root = root_of(functools.partial(self._residuals, group), guess, origins)
        deltas, is_valid = root.values, root.is_found
        pairs = zip(self._cell.state, _replaced(self._deltas, group, deltas), strict=True)
        state = [_value_of(y + delta) for y, delta in pairs]
        for f, pivot in zip(group, root.pivots, strict=True):
            # A boundary that feeds a field faster than half a cell can follow has a false root.
            transport = self._transports[f]
            if (kind := self._condition(transport).kind) == "mixed":
                is_valid = is_valid & (pivot * _value_of(self._factors(transport, state)[1]) >= 0)
            elif kind == "flux" and transport.diffuses:
                is_valid = is_valid & (pivot > 0)
        others = (m.ends[self._side] for m in self._transports.values() if m.field != group[0])
        if len(group) == 1 and not any(end and group[0] in fields_in(end.trees) for end in others):
            # A switch, such as a thermostat's, holds the value on the boundary where it jumps.
            held = _value_of(deltas[0]) + (_value_of(cells[0]) - cells[0])
            deltas = [np.where(root.is_at_jump, held, deltas[0])]
            is_valid = is_valid | root.is_at_jump
        deltas = [np.where(is_valid, delta, math.nan) for delta in deltas]
        self._deltas = _replaced(self._deltas, group, deltas)


def _replaced(numbers: list[Number], places: list[int], new: Sequence[Number]) -> list[Number]:
    changes = dict(zip(places, new, strict=True))
    return [changes.get(place, number) for place, number in enumerate(numbers)]


def _value_of(number: Number) -> Number:
    return Dual.of(number).value
