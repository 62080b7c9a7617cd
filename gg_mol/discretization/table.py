"""The table of numbers that the kernels read: geometry, coefficients, conductances and ends."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.compiler.duals import Dual
from gg_mol.compiler.flow import Variable, repeat
from gg_mol.compiler.memory import Vectors
from gg_mol.compiler.trace import as_typed
from gg_mol.description.boundary import PERIODIC, SIDES
from gg_mol.description.functions import quadrature
from gg_mol.description.functions.profiles import Constant, Formula, finite_averages, placed
from gg_mol.description.functions.series import Series, pieces_of
from gg_mol.description.problem import Problem, profiles_at, profiles_of, series_of
from gg_mol.discretization.equations import Equations, Motion
from gg_mol.discretization.fluxes import MEANS, harmonic_mean, interpolated
from gg_mol.discretization.hoisting import Coefficients
from gg_mol.errors import InputError, located
from gg_mol.expressions.definitions import definitions_of
from gg_mol.expressions.parser import parse, slope_of
from gg_mol.expressions.text import names_in
from gg_mol.expressions.trees import evaluate
from gg_mol.linear.segments import Segments

Table = dict[str, Any]
"""By name, one number or an array with one for each cell. What is not needed is left out.

Of a cell: ``per_volume``, ``per_width``, and ``capacity{f}`` where that depends on x alone. Of its
right face: ``area``; ``per_distance`` between the centres; ``share``, the cell's part of the two
widths; and ``conductance{f}``, the area over the distance, 0 at an end. Of either: the coefficients
``c{k}``.

For the ends, with ``_left`` or ``_right`` added: ``c{k}`` and ``area`` at the end itself; ``half``
the width of the cell; ``reach``, that over the distance between the first two centres; and of a
diffusivity that depends on x alone, ``inner{f}`` across the half cell and ``outer{f}`` at the end.
"""


_ALLOWED = {
    "diffusivity": "zero or more",
    "capacity": "positive, or else the number 0 for a field that is algebraic everywhere",
}


@dataclass(frozen=True)
class _Names:
    constants: tuple[str, ...]
    columns: tuple[str, ...]


class _Pieces(NamedTuple):
    """A Series for kernels, whose code is the same for any number of points."""

    rows: Any
    count_: float

    def at(self, t: Any) -> Any:
        """Return the value at a time, by bisection."""
        low, high = Variable(0.0), Variable(self.count_)
        for _ in repeat(lambda: high.value - low.value > 1):
            middle = np.floor((low.value + high.value) / 2)
            has_begun = self.rows[0, middle] <= Dual.of(t).value
            low.value = np.where(has_begun, middle, low.value)
            high.value = np.where(has_begun, high.value, middle)
        start, value, slope = (self.rows[row, low.value] for row in range(3))
        with as_typed():
            return value + slope * (t - start)


class PackedTable(NamedTuple):
    """A Table for kernels, with its arrays in lanes, and the series."""

    names: _Names
    numbers: Any
    columns: Any
    series: tuple[_Pieces, ...]

    @classmethod
    def of(cls, table: Table, series: Sequence[Series], segments: Segments) -> PackedTable:
        """Pack a table."""
        constants = {n: v for n, v in table.items() if not getattr(v, "ndim", 0)}
        columns = [name for name in table if name not in constants]
        lanes = Vectors.empty(segments.rows, len(columns), segments.width)
        by_cell = np.array([table[name] for name in columns])
        lanes[:] = by_cell.take(segments.cells(), axis=1).swapaxes(0, 1)
        numbers = np.array(list(constants.values()), float)
        pieces = tuple(_Pieces(rows, float(rows.shape[1])) for rows in map(pieces_of, series))
        return cls(_Names(tuple(constants), tuple(columns)), numbers, lanes, pieces)

    def constants(self, t: Any) -> dict[str, Any]:
        """Read the numbers that hold for all cells, and add t and the series."""
        numbers = {name: self.numbers[k] for k, name in enumerate(self.names.constants)}
        return numbers | {"t": t} | {f"s{k}": pieces.at(t) for k, pieces in enumerate(self.series)}

    def columns_at(self, place: Callable[[Any], Any]) -> dict[str, Any]:
        """Read the numbers of some cells."""
        return dict(zip(self.names.columns, place(self.columns), strict=True))


def cell_values(problem: Problem) -> dict[str, Any]:
    """Return x, and the cell averages of each parameter and each field's start in a snapshot.

    A parameter that is a number stays one.
    """
    mesh, parameters = problem.mesh, profiles_of(problem)
    values: dict[str, Any] = {"x": mesh.centres}
    for name, profile in parameters.items():
        if isinstance(profile, Constant):
            values[name] = np.float64(profile.value)
            continue
        with located(f"parameters.{name}"):
            values[name] = finite_averages(profile, mesh)
    at_start, is_periodic = profiles_at(problem, problem.t_span[0]), problem.boundary == PERIODIC
    for field, start in problem.initial.items():
        with located(f"initial.{field}"):
            values[field] = finite_averages(placed(start, mesh, at_start, is_periodic), mesh)
    return values


def build_table(
    problem: Problem,
    equations: Equations,
    coefficients: Coefficients,
    values: dict[str, Any],
    with_ends: bool = False,
) -> Table:
    """Work out the numbers of a problem from its `cell_values`; `with_ends`, even if shut."""
    with np.errstate(all="ignore"):
        builder = _Builder(problem, equations, coefficients, values)
        if with_ends or equations.needs_end(0) or equations.needs_end(1):
            builder.add_ends()
        return builder.table


def slopes_of(values: Array, centres: Array) -> Array:
    """Return the slopes along the last axis without regard to the ends, which suits a check."""
    return np.gradient(values, centres, axis=-1) if len(centres) > 1 else 0 * values


def _following(values: Any) -> Any:
    """Return the values of the cells to the right, going round."""
    return np.concatenate([values[1:], values[:1]])


def _at(side: int, values: Any) -> Any:
    """Return the first or the last of some values, or the one number that stands for them all."""
    return values[-side] if getattr(values, "ndim", 0) else values


class _Builder:
    def __init__(
        self,
        problem: Problem,
        equations: Equations,
        coefficients: Coefficients,
        values: dict[str, Any],
    ) -> None:
        self.problem, self.mesh, self.values = problem, problem.mesh, values
        self.equations, self.coefficients = equations, coefficients
        mesh, self.profiles = problem.mesh, profiles_of(problem)
        self.distances = (mesh.widths + _following(mesh.widths)) / 2
        self.share, area = mesh.widths / (2 * self.distances), mesh.edges[1:] ** mesh.power
        self.conductance = area / self.distances
        self.conductance[-1] *= equations.is_periodic
        self.table: Table = {"per_volume": 1 / mesh.volumes}
        if not (equations.is_reaction_diffusion and equations.has_constant_transport):
            self.table["share"] = self.share
        if any(motion.drifts for motion in equations.motions):
            self.table["area"] = area if mesh.power else 1.0
        if equations.sloped:
            self.table["per_distance"] = 1 / self.distances
        if equations.sloped_in_cells:
            self.table["per_width"] = 1 / mesh.widths
        for index in coefficients.in_cells:
            self.table[f"c{index}"] = evaluate(coefficients.trees[index], values)
        for index in coefficients.on_faces:
            self.table[f"c{index}"] = evaluate(coefficients.trees[index], self._on_faces)
        for index, capacity in enumerate(equations.capacity):
            if capacity is not None:
                is_static = capacity == f"capacity{index}"
                in_cells = self._checked_in_cells("capacity", index, is_static)
                self.table |= {f"capacity{index}": in_cells} if is_static else {}
        self.in_cells: dict[int, Any] = {}
        for motion in equations.motions:
            if motion.diffuses:
                self._add_diffusion(motion)

    @functools.cached_property
    def _on_faces(self) -> dict[str, Any]:
        """The place of each cell's right face, and the parameters interpolated to it."""
        return {"x": self.mesh.edges[1:]} | {
            name: interpolated(v, _following(v), self.share)
            if np.ndim(v := self.values[name])
            else v
            for name in self.profiles
        }

    @functools.cached_property
    def _at_start(self) -> dict[str, Any]:
        """All that an expression may use, in the cells at the start."""
        problem, start = self.problem, np.float64(self.problem.t_span[0])
        values: dict[str, Any] = self.values | {"t": start}
        if self.equations.series:
            values |= {name: series(start) for name, series in series_of(problem).items()}
        for field in (problem.model.fields[i] for i in self.equations.sloped_in_diffusivities):
            values[slope_of(field)] = slopes_of(values[field], self.mesh.centres)
        return values

    @functools.cached_property
    def _just_inside(self) -> Array:
        """The two ends, moved in a hair so that a jump on an end is not seen."""
        edges, widths = self.mesh.edges, self.mesh.widths
        return np.array([edges[0] + 1e-12 * widths[0], edges[-1] - 1e-12 * widths[-1]])

    @functools.cached_property
    def _at_ends(self) -> dict[str, Any]:
        """The values of x and the parameters at the two ends, or one number for both."""
        at_ends = {"x": np.array(self.mesh.span)}
        for name, profile in self.profiles.items():
            is_number = isinstance(profile, Constant)
            at_ends[name] = self.values[name] if is_number else profile.at_points(self._just_inside)
        return at_ends

    def _formula(self, what: str, index: int) -> Formula:
        model = self.problem.model
        return Formula(getattr(model, what)[model.fields[index]], self.profiles)

    def _add_diffusion(self, motion: Motion) -> None:
        index, field = motion.field, self.problem.model.fields[motion.field]
        self.table[f"conductance{index}"] = conductance = self.conductance.copy()
        in_cells = self._checked_in_cells("diffusivity", index, motion.diffusivity is None)
        self.in_cells[index] = in_cells
        if motion.diffusivity is not None:  # the kernels supply one that moves
            return
        if not np.ndim(in_cells):  # every mean of a constant is that constant
            conductance *= in_cells
        elif (mean := self.problem.mean[field]) == "integral":
            conductance[:-1] *= self._harmonic_averages(index, self.mesh.centres)
            if self.equations.is_periodic:
                halves = (self._across_half_cell(index, side) for side in (1, 0))
                conductance[-1] *= harmonic_mean(*halves, self.share[-1])  # type: ignore[call-arg]
        else:
            conductance *= MEANS[mean](in_cells, _following(in_cells), self.share)

    def _checked_in_cells(self, what: str, index: int, is_static: bool) -> Any:
        """Return a diffusivity or a capacity in the cells at the start, if its sign is right."""
        model, profile = self.problem.model, self._formula(what, index)
        with located(f"{what}.{model.fields[index]}"):
            if is_static and "x" in names_in(profile.text):
                values: Any = profile.averages(self.mesh)
            else:
                tree = definitions_of(model.parameters, model.fields).expanded(profile.text)
                values = evaluate(tree, self._at_start)
            least, largest = (values.min(), values.max()) if values.ndim else (float(values),) * 2
            is_allowed = least > 0 if what == "capacity" else least >= -1e-12 * largest
            if is_allowed and largest < math.inf:
                return values if least >= 0 else np.maximum(values, 0)
            values = values + np.zeros(self.mesh.cells)
            worst = np.argmin(values if np.isfinite(values).all() else np.isfinite(values))
            value = values[worst]
            shown = f"negative ({value:g})" if -math.inf < value < 0 else checks.non_finite(value)
            raise InputError(
                f"the {what} {checks.quoted(profile.text)} is {shown} near "
                f"x = {self.mesh.centres[worst]:g} at the start; it must be {_ALLOWED[what]}"
            )

    def _across_half_cell(self, index: int, side: int) -> Any:
        """Return a diffusivity that depends on x alone, between an end and the nearest centre."""
        in_cells, field = self.in_cells[index], self.problem.model.fields[index]
        if self.problem.mean[field] != "integral" or not np.ndim(in_cells):
            return _at(side, in_cells)
        points = np.sort([self.mesh.edges[-side], self.mesh.centres[-side]])
        return self._harmonic_averages(index, points)[0]

    def _harmonic_averages(self, index: int, points: Array) -> Array:
        profile = self._formula("diffusivity", index)

        def resistance(x: Array) -> Array:
            values = profile.at_points(x)
            if not (values >= 0).all():
                raise InputError(f"it is negative or NaN near x = {x[np.argmin(values >= 0)]:g}")
            return 1 / values

        if len(points) < 2:
            return np.empty(0)
        with located(f"diffusivity.{self.problem.model.fields[index]}"):
            return 1 / quadrature.averages(resistance, points, profile.knots(*self.mesh.span))

    def add_ends(self) -> None:
        """Add the numbers of the two ends."""
        mesh = self.mesh
        pairs = [evaluate(tree, self._at_ends) for tree in self.coefficients.trees]
        for side, suffix in enumerate(SIDES):
            numbers = {f"c{k}": _at(side, pair) for k, pair in enumerate(pairs)}
            numbers |= {"half": mesh.widths[-side] / 2, "area": mesh.edges[-side] ** mesh.power}
            numbers["reach"] = (
                numbers["half"] / self.distances[-2 * side] if mesh.cells > 1 else 0.0
            )
            for motion in self.equations.open_ends(side):
                if motion.diffusivity is None:
                    numbers |= self._static_diffusivities(motion, side)
                self._check_robin(motion, side, numbers)
            self.table |= {f"{name}_{suffix}": number for name, number in numbers.items()}

    def _static_diffusivities(self, motion: Motion, side: int) -> dict[str, Any]:
        index, inner, outer = motion.field, 0.0, 0.0
        if motion.diffuses:
            tree = parse(self._formula("diffusivity", index).text)
            inner = self._across_half_cell(index, side)
            outer = _at(side, evaluate(tree, self._at_ends | {"x": self._just_inside}))
        return {f"inner{index}": inner, f"outer{index}": outer}

    def _check_robin(self, motion: Motion, side: int, numbers: dict[str, Any]) -> None:
        """Refuse constant coefficients with which the value at the end has no sound solution."""
        end, index = motion.ends[side], motion.field
        if not end or end.kind == "flux" or not end.is_explicit:
            return
        a, b = numbers[str(end.a)], (2 * side - 1) * numbers.get(str(end.b), 0)
        inner, outer = (numbers.get(f"{name}{index}", 0) for name in ("inner", "outer"))
        with located(f"boundary.{self.problem.model.fields[index]}.{SIDES[side]}"):
            if a == b == 0:
                raise InputError("Robin's a and b cannot both be zero")
            if b and (b + a * numbers["half"] * (outer / inner if inner else 1)) * b <= 0:
                raise InputError(
                    "this Robin condition feeds the field faster than the end cell can resolve. "
                    "Check the sign of b, or refine the mesh"
                )
