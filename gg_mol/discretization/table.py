"""The table of numbers that the kernels read: geometry, coefficients, conductances and ends."""

from __future__ import annotations

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.description import quadrature
from gg_mol.description.algebra import printed
from gg_mol.description.boundary import SIDES
from gg_mol.description.expressions import names_in
from gg_mol.description.parser import parse
from gg_mol.description.problem import Problem
from gg_mol.description.profiles import Formula, finite_averages, placed
from gg_mol.description.trees import evaluate
from gg_mol.discretization.equations import Diffusion, Equations
from gg_mol.errors import InputError, located


def cell_values(problem: Problem) -> dict[str, Array]:
    """Return x, and the cell averages of each parameter and of the start of each field."""
    mesh, parameters = problem.mesh, problem.parameter_profiles
    values = {"x": mesh.centres}
    for name, profile in parameters.items():
        with located(f"parameters.{name}"):
            values[name] = finite_averages(profile, mesh)
    for field, start in problem.initial.items():
        with located(f"initial.{field}"):
            values[field] = finite_averages(placed(start, mesh, parameters), mesh)
    return values


def build_table(problem: Problem, equations: Equations, values: dict[str, Array]) -> Array:
    """Fill the table that `equations.layout` describes, from the problem's `cell_values`."""
    return _Builder(problem, equations, values).table


class _Builder:
    def __init__(self, problem: Problem, equations: Equations, values: dict[str, Array]) -> None:
        self.problem, self.mesh, self.values = problem, problem.mesh, values
        layout, mesh = equations.layout, problem.mesh
        self.table = np.zeros(len(layout.header) + mesh.cells * len(layout.column))
        self.column = layout.columns_of(self.table)
        self.header: dict[str, float] = {}

        self.distances = (mesh.widths[:-1] + mesh.widths[1:]) / 2
        self.share = mesh.widths[:-1] / (2 * self.distances)
        self.column["per_volume"][:] = 1 / mesh.volumes
        self.column["share"][:-1], self.column["share"][-1] = self.share, 0.5
        for index, expression in enumerate(equations.coefficients[: equations.cell_coefficients]):
            self.column[f"c{index}"][:] = evaluate(parse(printed(expression)), values)
        if any(end is not None for diffusion in equations.diffusion for end in diffusion.ends):
            self._add_end_coefficients(equations)
        for diffusion in equations.diffusion:
            self._add_diffusion(diffusion)
        for name, value in self.header.items():
            self.table[layout.header[name]] = value

    def _just_inside(self) -> Array:
        """Return the two ends, moved in a hair so that a jump on an end is not seen."""
        return self.mesh.edges[[0, -1]] + 1e-12 * self.mesh.widths[[0, -1]] * (1, -1)

    def _add_end_coefficients(self, equations: Equations) -> None:
        profiles = self.problem.parameter_profiles
        at_ends = {name: p.at_points(self._just_inside()) for name, p in profiles.items()}
        at_ends["x"] = self.mesh.edges[[0, -1]]
        numbers = {
            f"c{k}": evaluate(parse(printed(c)), at_ends)
            for k, c in enumerate(equations.coefficients)
        }
        if self.mesh.cells > 1:
            numbers["reach"] = self.mesh.widths[[0, -1]] / (2 * self.distances[[0, -1]])
        for name, pair in numbers.items():
            for side, value in zip(SIDES, np.broadcast_to(pair, 2), strict=True):
                self.header[f"{name}_{side}"] = value

    def _add_diffusion(self, diffusion: Diffusion) -> None:
        mesh, index = self.mesh, diffusion.field
        field = self.problem.model.fields[index]
        mean = self.problem.mean[field]
        conductance = mesh.edges[1:-1] ** mesh.power / self.distances
        in_half_cells = at_ends = np.ones(2)  # the kernels supply a diffusivity that moves
        with located(f"diffusivity.{field}"):
            profile = Formula(
                self.problem.model.diffusivity[field], self.problem.parameter_profiles
            )
            static = diffusion.diffusivity is None
            in_cells = self._diffusivity_in_cells(profile, static)
            open_sides = [side for side in (0, 1) if diffusion.ends[side] is not None]
            if static and open_sides:
                in_half_cells, at_ends = in_cells[[0, -1]], profile.at_points(self._just_inside())
            if static and mean == "integral":
                conductance *= self._harmonic_averages(profile, mesh.centres)
                halves = ([mesh.edges[0], mesh.centres[0]], [mesh.centres[-1], mesh.edges[-1]])
                for side in open_sides:
                    in_half_cells[side] = self._harmonic_averages(profile, np.array(halves[side]))[
                        0
                    ]
            elif static:
                conductance *= face_means(in_cells, self.share, mean == "harmonic")
        self.column[f"conductance{index}"][:-1] = conductance
        self.header[f"harmonic{index}"] = mean == "harmonic"
        for side in open_sides:
            self._add_end(index, side, at_ends[side], in_half_cells[side])

    def _diffusivity_in_cells(self, profile: Formula, static: bool) -> Array:
        if static and "x" in names_in(profile.text):
            values = profile.averages(self.mesh)
        else:
            values = evaluate(parse(profile.text), {**self.values, "t": self.problem.t_span[0]})
            values = values + np.zeros(self.mesh.cells)
        if not -1e-12 * (largest := values.max()) <= values.min() <= largest < np.inf:
            worst = np.argmin(values if np.isfinite(values).all() else np.isfinite(values))
            value = values[worst]
            shown = f"negative ({value:g})" if np.isfinite(value) else checks.non_finite(value)
            raise InputError(
                f"the diffusivity {checks.quoted(profile.text)} is {shown} near "
                f"x = {self.mesh.centres[worst]:g} at the start; it must be zero or more"
            )
        return np.maximum(values, 0)

    def _harmonic_averages(self, profile: Formula, points: Array) -> Array:
        def resistance(x: Array) -> Array:
            values = profile.at_points(x)
            if not (values >= 0).all():
                raise InputError(f"it is negative or NaN near x = {x[np.argmin(values >= 0)]:g}")
            return 1 / values

        if len(points) < 2:
            return np.empty(0)
        return 1 / quadrature.averages(resistance, points, profile.breaks(*self.mesh.span))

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
            self.header[f"{name}{index}_{SIDES[side]}"] = value


def face_means(in_cells: Array, share: Array, harmonic: bool) -> Array:
    """Return the width-weighted mean at each inner face. `Stencil` has the compiled twin."""
    left, right = in_cells[:-1], in_cells[1:]
    if not harmonic:
        return share * left + (1 - share) * right
    both = (left > 0) & (right > 0)
    return left * np.divide(
        right, share * right + (1 - share) * left, np.zeros_like(left), where=both
    )
