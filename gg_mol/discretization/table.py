"""The table of numbers that the kernels read: geometry, coefficients, conductances and ends."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.compiler.memory import Vectors
from gg_mol.description import quadrature
from gg_mol.description.boundary import SIDES
from gg_mol.description.expressions import names_in
from gg_mol.description.parser import parse
from gg_mol.description.problem import Problem
from gg_mol.description.profiles import Constant, Formula, finite_averages, placed
from gg_mol.description.trees import evaluate
from gg_mol.discretization.equations import Coefficients, Diffusion, Equations
from gg_mol.discretization.segments import Segments
from gg_mol.discretization.terms import MEANS
from gg_mol.errors import InputError, located

Table = dict[str, Any]
"""By name, one number or an array with one for each cell.

``per_volume``; ``share``: the cell's part of the two widths at its right face; ``conductance{f}``:
the area of that face over the distance between the centres, 0 at the last; the coefficients
``c{k}``. For the ends, with ``_left`` or ``_right`` added: ``c{k}`` at the end itself; ``reach``:
the distance from the end to the first centre over that between the first two centres; and the
terms of the condition ``a y + b y_x = g`` of each field: ``a{f}``, ``pull{f}`` in
``y(end) = y + pull (g - a y)``, and ``gate{f}`` in ``inflow = gate (g - a y)``.
"""


@dataclass(frozen=True)
class _Names:
    constants: tuple[str, ...]
    columns: tuple[str, ...]


class PackedTable(NamedTuple):
    """A Table for kernels, with its arrays in lanes."""

    names: _Names
    numbers: Any
    columns: Any

    @classmethod
    def of(cls, table: Table, segments: Segments) -> PackedTable:
        """Pack a table."""
        constants = {n: v for n, v in table.items() if not getattr(v, "ndim", 0)}
        columns = [name for name in table if name not in constants]
        lanes = Vectors.empty(segments.rows, len(columns), segments.width)
        by_cell = np.array([table[name] for name in columns])
        lanes[:] = by_cell.take(segments.cells(), axis=1).swapaxes(0, 1)
        numbers = np.array(list(constants.values()), float)
        return cls(_Names(tuple(constants), tuple(columns)), numbers, lanes)

    def constants(self, t: Any) -> dict[str, Any]:
        """Read the numbers that hold for all cells, and add t."""
        return {name: self.numbers[k] for k, name in enumerate(self.names.constants)} | {"t": t}

    def columns_at(self, place: Callable[[Any], Any]) -> dict[str, Any]:
        """Read the numbers of some cells."""
        return dict(zip(self.names.columns, place(self.columns), strict=True))


def cell_values(problem: Problem) -> dict[str, Any]:
    """Return x, and the cell averages of each parameter and of the start of each field.

    A parameter that is a number stays one.
    """
    mesh, parameters = problem.mesh, problem.parameter_profiles
    values: dict[str, Any] = {"x": mesh.centres}
    for name, profile in parameters.items():
        if isinstance(profile, Constant):
            values[name] = np.float64(profile.value)
            continue
        with located(f"parameters.{name}"):
            values[name] = finite_averages(profile, mesh)
    for field, start in problem.initial.items():
        with located(f"initial.{field}"):
            values[field] = finite_averages(placed(start, mesh, parameters), mesh)
    return values


def build_table(
    problem: Problem, equations: Equations, coefficients: Coefficients, values: dict[str, Any]
) -> Table:
    """Work out the numbers of a problem from its `cell_values`."""
    with np.errstate(all="ignore"):
        return _Builder(problem, equations, coefficients, values).table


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
        mesh, self.profiles = problem.mesh, problem.parameter_profiles
        self.distances = (mesh.widths[:-1] + mesh.widths[1:]) / 2
        self.share = mesh.widths[:-1] / (2 * self.distances)
        self.conductance = np.zeros(mesh.cells)
        self.conductance[:-1] = mesh.edges[1:-1] ** mesh.power / self.distances
        self.table: Table = {"per_volume": 1 / mesh.volumes}
        if not equations.has_linear_diffusion:
            self.table["share"] = np.concatenate([self.share, [0.5]])
        for index, tree in enumerate(coefficients.trees[: coefficients.in_cells]):
            self.table[f"c{index}"] = evaluate(tree, values)
        if equations.open_ends(0) or equations.open_ends(1):
            self._add_end_coefficients(coefficients)
        for diffusion in equations.diffusion:
            self._add_diffusion(diffusion)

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

    def _add_end_coefficients(self, coefficients: Coefficients) -> None:
        numbers = {f"c{k}": evaluate(c, self._at_ends) for k, c in enumerate(coefficients.trees)}
        for side, suffix in enumerate(SIDES):
            self.table |= {f"{name}_{suffix}": _at(side, pair) for name, pair in numbers.items()}
            has_two = self.mesh.cells > 1
            reach = self.mesh.widths[-side] / (2 * self.distances[-side]) if has_two else 0.0
            self.table[f"reach_{suffix}"] = reach

    def _add_diffusion(self, diffusion: Diffusion) -> None:
        mesh, index = self.mesh, diffusion.field
        field = self.problem.model.fields[index]
        mean = self.problem.mean[field]
        self.table[f"conductance{index}"] = conductance = self.conductance.copy()
        in_half_cells, at_ends = [1.0, 1.0], 1.0  # the kernels supply a diffusivity that moves
        with located(f"diffusivity.{field}"):
            profile = Formula(self.problem.model.diffusivity[field], self.profiles)
            static = diffusion.diffusivity is None
            in_cells = self._diffusivity_in_cells(profile, static)
            open_sides = [side for side in (0, 1) if diffusion.ends[side] is not None]
            if static and open_sides:
                in_half_cells = [_at(side, in_cells) for side in (0, 1)]
                at_ends = evaluate(parse(profile.text), self._at_ends | {"x": self._just_inside})
            if static and not np.ndim(in_cells):  # every mean of a constant is that constant
                conductance *= in_cells
            elif static and mean == "integral":
                conductance[:-1] *= self._harmonic_averages(profile, mesh.centres)
                halves = np.array(
                    [[mesh.edges[0], mesh.centres[0]], [mesh.centres[-1], mesh.edges[-1]]]
                )
                for side in open_sides:
                    (in_half_cells[side],) = self._harmonic_averages(profile, halves[side])
            elif static:
                conductance[:-1] *= MEANS[mean](in_cells[:-1], in_cells[1:], self.share)
        for side in open_sides:
            self._add_end(index, side, _at(side, at_ends), in_half_cells[side])

    def _diffusivity_in_cells(self, profile: Formula, static: bool) -> Any:
        if static and "x" in names_in(profile.text):
            values: Any = profile.averages(self.mesh)
        else:
            start = np.float64(self.problem.t_span[0])
            values = evaluate(parse(profile.text), {**self.values, "t": start})
        least, largest = (values.min(), values.max()) if values.ndim else (float(values),) * 2
        if not -1e-12 * largest <= least <= largest < math.inf:
            values = values + np.zeros(self.mesh.cells)
            worst = np.argmin(values if np.isfinite(values).all() else np.isfinite(values))
            value = values[worst]
            shown = f"negative ({value:g})" if np.isfinite(value) else checks.non_finite(value)
            raise InputError(
                f"the diffusivity {checks.quoted(profile.text)} is {shown} near "
                f"x = {self.mesh.centres[worst]:g} at the start; it must be zero or more"
            )
        return values if least >= 0 else np.maximum(values, 0)

    def _harmonic_averages(self, profile: Formula, points: Array) -> Array:
        def resistance(x: Array) -> Array:
            values = profile.at_points(x)
            if not (values >= 0).all():
                raise InputError(f"it is negative or NaN near x = {x[np.argmin(values >= 0)]:g}")
            return 1 / values

        if len(points) < 2:
            return np.empty(0)
        return 1 / quadrature.averages(resistance, points, profile.knots(*self.mesh.span))

    def _add_end(self, index: int, side: int, at_end: float, in_half_cell: float) -> None:
        """Join the condition to the first centre, through half a cell's resistance."""
        field = self.problem.model.fields[index]
        end = self.problem.boundary[field][side]
        outward, half_width = 2 * side - 1, self.mesh.widths[-side] / 2
        area = self.mesh.edges[-side] ** self.mesh.power
        if end.b == 0:
            pull, gate = 1 / end.a, in_half_cell / (end.a * half_width)
        else:
            contrast = at_end / in_half_cell if in_half_cell else 1.0
            divisor = outward * end.b + end.a * half_width * contrast
            if divisor * outward * end.b <= 0:
                raise InputError(
                    f"boundary.{field}.{SIDES[side]}: this Robin condition feeds the field faster "
                    "than the end cell can resolve. Check the sign of b, or refine the mesh"
                )
            pull, gate = half_width * contrast / divisor, at_end / divisor
        for name, value in (("a", end.a), ("pull", pull), ("gate", area * gate)):
            self.table[f"{name}{index}_{SIDES[side]}"] = value
