"""What a model, a mesh, a problem or a solution is, as lines under headings, for a page."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from markupsafe import Markup

from gg_mol.description.axes import axes_of
from gg_mol.description.boundary import ends_along, is_free
from gg_mol.description.functions.profiles import Formula
from gg_mol.description.grid import Domain, Grid, size_of
from gg_mol.description.mesh import Mesh
from gg_mol.description.model import Model, is_planar
from gg_mol.description.problem import Problem, lowered
from gg_mol.description.schemes import USUAL_IMPLICIT
from gg_mol.presentation import mathml
from gg_mol.results.solution import Solution
from gg_mol.systems.system import System

Facts = dict[str, Sequence[str]]  # a line is text, which a page escapes, or Markup

_MOST_FACES = 150


def _definitions(values: Mapping[str, object]) -> list[str]:
    """Return the numbers on one line, and a line for each of the others."""
    numbers = [mathml.definition(k, repr(v)) for k, v in values.items() if isinstance(v, float)]
    texts = {k: v.text if isinstance(v, Formula) else v for k, v in values.items()}
    return [Markup(", &ensp;").join(numbers)] * bool(numbers) + [
        mathml.definition(name, value) if isinstance(value, str) else f"{name} = {value}"
        for name, value in texts.items()
        if not isinstance(value, float)
    ]


def of_model(model: Model, mesh: Domain | None = None) -> Facts:
    """Return the equations, on a mesh or else in a slab, and the parameters."""
    setting = (mesh.geometry, len(mesh.axes)) if mesh else ("slab", 1 + is_planar(model))
    return {
        "Equations": mathml.equations(model, *setting),
        "Parameters": _definitions(model.parameters),
    }


def _widths(mesh: Mesh) -> str:
    return f"{mesh.widths.min():.4g}" + f" to {mesh.widths.max():.4g}" * (not mesh.is_uniform)


def _of_grid(grid: Grid) -> Facts:
    kind = "a rectangle, with x" if grid.geometry == "slab" else "a cylinder, with the radius x"
    spans = "{} from {:g} to {:g}, and y from {:g} to {:g}".format(kind, *grid.x.span, *grid.y.span)
    return {
        "Domain": [spans + f"; periodic in {' and '.join(grid.periodic)}" * bool(grid.periodic)],
        "Cells": [f"{size_of(grid)}, of width {_widths(grid.x)} and height {_widths(grid.y)}"],
    }


def of_mesh(mesh: Domain) -> Facts:
    """Return the extent of a mesh or a grid and the widths of its cells; of a mesh, a sketch."""
    if isinstance(mesh, Grid):
        return _of_grid(mesh)
    (start, stop), widths = mesh.span, _widths(mesh)
    along = "x" if mesh.geometry == "slab" else "the radius x"
    cells = f"{mesh.cells:,} of width {widths}"
    if mesh.pinned:
        shown = [f"{x:g}" for x in mesh.pinned[:12]] + ["..."] * (len(mesh.pinned) > 12)
        cells += f"; faces pinned at {', '.join(shown)}"
    faces = np.r_[mesh.edges[: -1 : -(-mesh.cells // _MOST_FACES)], stop]
    ticks = "".join(f"M{1 + 598 * (x - start) / (stop - start):.1f} 0v12" for x in faces)
    sketch = (
        '<svg viewBox="0 0 600 12" style="max-width: 37rem" role="img" aria-label="The faces">'
        '<path d="M1 6h598{}" stroke="currentColor" stroke-width="0.6"/></svg>'
    )
    return {
        "Domain": [f"a {mesh.geometry}, with {along} from {start:g} to {stop:g}"],
        "Cells": [cells, Markup(sketch).format(ticks)],
    }


def _boundary_conditions(problem: Problem) -> list[str]:
    if isinstance(problem.boundary, str):
        return [problem.boundary]
    return [
        Markup(", &emsp;").join(
            mathml.condition(field, end, axis.name, x) or f"{field} at {axis.name} = {x:g}: {end}"
            for side, (end, x) in enumerate(zip(pair, axis.mesh.span, strict=True))
            if not is_free(problem.model, ends, field, side)
        )
        for axis in axes_of(problem.mesh)
        for ends in [ends_along(problem.boundary, axis.number)]
        for field, pair in ends.items()
    ]


def of_problem(problem: Problem | System) -> Facts:
    """Return all that a problem says."""
    span = {"Time": ["from {:g} to {:g}".format(*problem.t_span)]}
    if not isinstance(problem, Problem):
        return {"System": [f"{problem.size} unknowns"], **span}
    problem = problem.snapshot()

    def choices(by_field: Mapping[str, str]) -> list[str]:
        each = [f"{name} for {field}" for field, name in by_field.items()]
        return [", ".join(each)] if each else []

    return {
        **of_model(problem.model, problem.mesh),
        **of_mesh(problem.mesh),
        **span,
        "Initial conditions": _definitions(problem.initial),
        "Boundary conditions": _boundary_conditions(problem),
        "Means": choices(problem.mean),
        "Advection": choices(lowered(problem).structure.advections),
        "Implicit": [", ".join(problem.implicit) or "none"] * (problem.implicit != USUAL_IMPLICIT),
        "Exact solution": _definitions(problem.exact),
    }


def of_solution(solution: Solution) -> Facts:
    """Return how a run went, and the range of each field at its end."""
    stats, end = solution.stats, solution.t[-1]
    last = {field: solution[field][-1] for field in solution.fields} or {"y": solution.y[-1]}
    work = f"{stats.steps:,} steps, {stats.rhs:,} right-hand sides, "
    work += f"{stats.iterations:,} iterations of the linear solver, " * bool(stats.iterations)
    return {
        "Run": [f"{solution.method}, {solution.status} at t = {end:g}"],
        "Work": [f"{work}{stats.seconds:.2g} s"],
        "Saved": [f"{len(solution.t):,} times from t = {solution.t[0]:g}"],
        "Final state": [f"{f} from {y.min():.4g} to {y.max():.4g}" for f, y in last.items()]
        + [f"{name} = {solution[name][-1]:.6g}" for name in solution.lumped],
        "Warnings": list(solution.warnings),
    }
