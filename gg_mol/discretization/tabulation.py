"""Working out the `Table` of a lowered problem, and refusing numbers that make no sense."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.compiler.operands import Number
from gg_mol.description.boundary import SIDES
from gg_mol.description.functions import quadrature
from gg_mol.description.functions.profiles import Constant, Formula
from gg_mol.description.functions.series import Series
from gg_mol.description.lowering.averaging import worked_out
from gg_mol.description.lowering.equations import Quantity, Symbol, Transport
from gg_mol.description.lowering.lowered import Lowered
from gg_mol.description.terms import Role
from gg_mol.discretization.fluxes import MEANS, harmonic_mean, interpolated
from gg_mol.discretization.table import Entries, Spline, Table
from gg_mol.discretization.tracing import with_traced_values
from gg_mol.errors import InputError, located
from gg_mol.expressions.parser import slope_of
from gg_mol.expressions.trees import Tree, evaluate, names_of

_ALLOWED = {
    Role.DIFFUSIVITY: "zero or more",
    Role.CAPACITY: "positive, or else the number 0 for a field that is algebraic everywhere",
}


def tabulate(lowered: Lowered, values: Entries, with_ends: bool) -> Table:
    """Return the table, given x and the cell averages; `with_ends`, even of closed ends."""
    equations, names = lowered.structure.equations, lowered.structure.series
    series: dict[Symbol, Series | Spline] = {
        Symbol(Quantity.SERIES, k): lowered.series[name]
        for k, name in enumerate(names)
        if name in lowered.series
    }
    with np.errstate(all="ignore"):
        builder = _Builder(lowered, values)
        has_ends = with_ends or equations.needs_end(0) or equations.needs_end(1)
        table = Table(builder.table, builder.ends() if has_ends else ({}, {}), series)
        return with_traced_values(lowered, table) if lowered.structure.traced else table


def slopes_of(values: Array, centres: Array) -> Array:
    """Return the slopes along the last axis without regard to the ends, which suits a check."""
    return np.gradient(values, centres, axis=-1) if len(centres) > 1 else 0 * values


def _following(values: Array) -> Array:
    """Return the values of the cells to the right, going round."""
    return np.concatenate([values[1:], values[:1]])


def _at(side: int, values: Array | float) -> float:
    """Return the first or the last of some values, or the one number that stands for them all."""
    return values[-side] if isinstance(values, np.ndarray) and values.ndim else float(values)


class _Geometry(NamedTuple):
    """The part of a table that only the mesh decides, and arrays that the rest is made from."""

    inside: Entries
    ends: list[Entries]
    just_inside: Array  # the two ends, moved in a hair so that a jump on an end is not seen
    share: Array
    conductance: Array

    @classmethod
    def of(cls, lowered: Lowered) -> _Geometry:
        mesh, equations = lowered.mesh, lowered.structure.equations
        distances = (mesh.widths + _following(mesh.widths)) / 2
        share, area = mesh.widths / (2 * distances), mesh.edges[1:] ** mesh.power
        conductance = area / distances
        conductance[-1] *= equations.is_periodic
        inside: Entries = {"per_volume": 1 / mesh.volumes}
        if not (equations.is_reaction_diffusion and equations.has_constant_transport):
            inside["share"] = share
        if any(transport.drifts for transport in equations.transports):
            inside["area"] = area if mesh.power else 1.0
        if equations.sloped:
            inside["per_distance"] = 1 / distances
        if equations.sloped_in_cells:
            inside["per_width"] = 1 / mesh.widths
        ends: list[Entries] = []
        for side in (0, 1):
            half = mesh.widths[-side] / 2
            reach = half / distances[-2 * side] if mesh.cells > 1 else 0.0
            ends.append({"half": half, "area": mesh.edges[-side] ** mesh.power, "reach": reach})
        just_inside = mesh.edges[[0, -1]] + mesh.widths[[0, -1]] * [1e-12, -1e-12]
        return cls(inside, ends, just_inside, share, conductance)


class _Builder:
    def __init__(self, lowered: Lowered, values: Entries) -> None:
        self.lowered, self.mesh, self.values = lowered, lowered.mesh, values
        self.structure, self.fields = lowered.structure, lowered.layout.fields
        self.geometry = lowered.reused("geometry", (), lambda: _Geometry.of(lowered))
        self.table = dict(self.geometry.inside)
        self.diffusivities: dict[int, Array | float] = {}
        for index, (symbol, tree) in enumerate(self.structure.coefficients.items()):
            if index in self.structure.in_cells:
                self.table[symbol] = self._in_cells(symbol, tree)
            elif index in self.structure.on_faces:
                self.table[symbol] = evaluate(tree, self._on_faces)
        for field, capacity in enumerate(self.structure.equations.capacity):
            if capacity is not None:
                is_static = isinstance(capacity, Symbol) and capacity.is_static
                in_cells = self._checked_in_cells(Role.CAPACITY, field, is_static)
                self.table |= {str(capacity): in_cells} if is_static else {}
        for transport in self.structure.equations.transports:
            if transport.diffuses:
                self.table[f"conductance{transport.field}"] = self._conductance(transport)

    def _in_cells(self, symbol: Symbol, tree: Tree) -> Array:
        if "x" not in (names := names_of(tree)):
            return evaluate(tree, self.values)
        used = tuple(self.lowered.profiles[name] for name in sorted(names - {"x"}))
        return self.lowered.reused(
            symbol, used, lambda: evaluate(*worked_out(tree, self.values, self.mesh))
        )

    @functools.cached_property
    def _on_faces(self) -> Entries:
        """The place of each cell's right face, and the parameters interpolated to it."""
        on_faces: Entries = {"x": self.mesh.edges[1:]}
        for name in self.lowered.profiles:
            if isinstance(value := self.values[name], np.ndarray):
                value = interpolated(value, _following(value), self.geometry.share)
            on_faces[name] = value
        return on_faces

    def _at_start(self) -> Entries:
        """Return all that an expression may use, in the cells at the start."""
        start = np.float64(self.lowered.t_span[0])
        values = self.values | {"t": start}
        values |= {name: series(start) for name, series in self.lowered.series.items()}
        for field in (self.fields[i] for i in self.structure.equations.sloped_in_diffusivities):
            values[slope_of(field)] = slopes_of(np.asarray(values[field]), self.mesh.centres)
        return values

    def _formula(self, role: Role, field: int) -> Formula:
        return Formula(self.structure.terms[role, field].text, self.lowered.profiles)

    def _conductance(self, transport: Transport) -> Array:
        field, (*_, share, plain) = transport.field, self.geometry
        in_cells = self._checked_in_cells(Role.DIFFUSIVITY, field, transport.diffusivity is None)
        self.diffusivities[field] = in_cells
        if transport.diffusivity is not None:  # the kernels supply one that moves
            return plain
        if not np.ndim(in_cells):  # every mean of a constant is that constant
            return plain * in_cells
        if (mean := self.structure.means[self.fields[field]]) != "integral":
            return plain * MEANS[mean](in_cells, _following(np.asarray(in_cells)), share)
        seam: Number = 1.0
        if self.structure.equations.is_periodic:
            halves = self._across_half_cell(field, 1), self._across_half_cell(field, 0)
            seam = harmonic_mean(*halves, share[-1])
        return plain * np.append(self._harmonic_averages(field, self.mesh.centres), seam)

    def _checked_in_cells(self, role: Role, field: int, is_static: bool) -> Array | float:
        """Return a diffusivity or a capacity in the cells at the start, if its sign is right."""
        text, tree = self.structure.terms[role, field]
        with located(f"{role}.{self.fields[field]}"):
            if is_static and "x" in names_of(tree):
                values = self._formula(role, field).averages(self.mesh)
            else:
                values = evaluate(tree, self.values if is_static else self._at_start())
            least, largest = (values.min(), values.max()) if values.ndim else (float(values),) * 2
            is_allowed = least > 0 if role == Role.CAPACITY else least >= -1e-12 * largest
            if is_allowed and largest < math.inf:
                return values if least >= 0 else np.maximum(values, 0)
            values = values + np.zeros(self.mesh.cells)
            worst = np.argmin(values if np.isfinite(values).all() else np.isfinite(values))
            value = values[worst]
            shown = f"negative ({value:g})" if -math.inf < value < 0 else checks.non_finite(value)
            raise InputError(
                f"the {role} {checks.quoted(text)} is {shown} near "
                f"x = {self.mesh.centres[worst]:g} at the start; it must be {_ALLOWED[role]}"
            )

    def _across_half_cell(self, field: int, side: int) -> float:
        """Return a diffusivity that depends on x alone, between an end and the nearest centre."""
        in_cells = self.diffusivities[field]
        if self.structure.means[self.fields[field]] != "integral" or not np.ndim(in_cells):
            return _at(side, in_cells)
        points = np.sort([self.mesh.edges[-side], self.mesh.centres[-side]])
        return self._harmonic_averages(field, points)[0]

    def _harmonic_averages(self, field: int, points: Array) -> Array:
        profile = self._formula(Role.DIFFUSIVITY, field)

        def resistance(x: Array) -> Array:
            values = profile.at_points(x)
            if not (values >= 0).all():
                raise InputError(f"it is negative or NaN near x = {x[np.argmin(values >= 0)]:g}")
            return 1 / values

        if len(points) < 2:
            return np.empty(0)
        with located(f"diffusivity.{self.fields[field]}"):
            return 1 / quadrature.averages(resistance, points, profile.knots(*self.mesh.span))

    def ends(self) -> tuple[Entries, Entries]:
        """Return the numbers of the left and the right end."""
        x = self.geometry.just_inside
        values: Entries = {"x": x}
        for name, profile in self.lowered.profiles.items():
            values[name] = self.values[name] if type(profile) is Constant else profile.at_points(x)
        return self._end(0, values), self._end(1, values)

    def _end(self, side: int, just_inside: Entries) -> Entries:
        values = just_inside | {"x": self.mesh.edges[-side]}
        numbers = dict(self.geometry.ends[side])
        for symbol, tree in self.structure.coefficients.items():
            if not isinstance(self.table.get(symbol), float):  # or else it is the same everywhere
                numbers[symbol] = _at(side, evaluate(tree, values))
        for transport in self.structure.equations.open_ends(side):
            field, inner, outer = transport.field, 0.0, 0.0
            if transport.diffusivity is None:
                if transport.diffuses:
                    inner = self._across_half_cell(field, side)
                    tree = self.structure.terms[Role.DIFFUSIVITY, field].tree
                    outer = _at(side, evaluate(tree, just_inside))
                numbers[f"inner{field}"], numbers[f"outer{field}"] = inner, outer
            self._check_robin(transport, side, numbers, outer / inner if inner else 1)
        return numbers

    def _check_robin(self, transport: Transport, side: int, numbers: Entries, ratio: float) -> None:
        """Refuse constant coefficients with which the value at the end has no sound solution.

        `ratio` is that of the diffusivity at the end to that across the half cell.
        """
        end, place = transport.ends[side], f"boundary.{self.fields[transport.field]}.{SIDES[side]}"
        if not end or end.a is None or not end.is_explicit:
            return
        a, b = numbers[str(end.a)], (2 * side - 1) * numbers.get(str(end.b), 0)
        if a == b == 0:
            raise InputError(f"{place}: Robin's a and b cannot both be zero")
        if b and (b + a * numbers["half"] * ratio) * b <= 0:
            raise InputError(
                f"{place}: this Robin condition feeds the field faster than the end cell can "
                "resolve. Check the sign of b, or refine the mesh"
            )
