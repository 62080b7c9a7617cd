"""HTML for notebooks and reports: summaries of models, meshes, problems, solutions and studies."""

from __future__ import annotations

import base64
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import jinja2
import numpy as np
from markupsafe import Markup

from gg_mol.description.boundary import WALL, conditions_in, ends_along, is_free
from gg_mol.description.functions.profiles import Formula
from gg_mol.description.mesh import Domain, Grid, Mesh, MeshOrGrid, axes_of, size_of, stand_in
from gg_mol.description.model import Model, is_planar
from gg_mol.description.problem import Problem, lowered
from gg_mol.description.schemes import USUAL_IMPLICIT
from gg_mol.presentation import mathml
from gg_mol.presentation.accuracy import cells_text, error_text, final_range
from gg_mol.presentation.labels import jump_lines, membrane_lines, with_name
from gg_mol.results.solution import Solution
from gg_mol.systems.system import System

if TYPE_CHECKING:
    from gg_mol.studies.study import Study

Summary = dict[str, Sequence[str]]  # lines under headings: text, which is escaped, or Markup
Section = dict[str, object]  # the values that a template shows

_MAX_FACES = 150  # in the sketch of a mesh
_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__), autoescape=True, trim_blocks=True, lstrip_blocks=True
)
_TEMPLATES.filters["url"] = lambda png: f"data:image/png;base64,{base64.b64encode(png).decode()}"


def render(template: str, **values: object) -> str:
    return _TEMPLATES.get_template(template).render(values)


def notebook_html(thing: Model | MeshOrGrid | Domain | Problem | Solution | Study) -> str:
    png = None
    match thing:
        case Model():
            title, summary = "Model, as on a slab", _model_summary(thing.snapshot())
        case Mesh() | Grid() | Domain():
            title, summary = "", _mesh_summary(thing.snapshot())
        case Problem():
            title, summary = with_name("Problem", thing), problem_summary(thing)
        case Solution():
            from gg_mol.presentation.figures import rendered

            title, summary = with_name("Solution", thing.problem), solution_summary(thing)
            png = rendered(thing.plot(), "png", dpi=80)
        case _:
            return render("study.html", study=study_section(thing))
    return render("card.html", title=title, summary=summary, png=png)


def _setting(value: object) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{_setting(one)} for {name}" for name, one in value.items())
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def study_section(study: Study) -> Section:
    from gg_mol.presentation import tables

    return {
        "title": study.title,
        "conclusions": study.conclusions,
        "findings": study.findings,
        "settings": "; ".join(f"{name}: {_setting(v)}" for name, v in study.settings.items()),
        "orders": tables.fitted_orders(study),
        "table": tables.formatted(tables.main_table(study)),
    }


def _definitions(values: Mapping[str, object]) -> list[str]:
    """Return the numbers on one line, and a line for each of the other values."""
    numbers = [mathml.definition(k, repr(v)) for k, v in values.items() if isinstance(v, float)]
    texts = {k: v.text if isinstance(v, Formula) else v for k, v in values.items()}
    return [Markup(", &ensp;").join(numbers)] * bool(numbers) + [
        mathml.definition(name, value) if isinstance(value, str) else f"{name} = {value}"
        for name, value in texts.items()
        if not isinstance(value, float)
    ]


def _model_summary(model: Model, mesh: MeshOrGrid | Domain | None = None) -> Summary:
    setting = (mesh.geometry, len(mesh.axes)) if mesh else ("slab", 1 + is_planar(model))
    equations = mathml.equations(model, *setting)
    return {"Equations": equations, "Parameters": _definitions(model.parameters)}


def _widths(mesh: Mesh) -> str:
    return f"{mesh.widths.min():.4g}" + f" to {mesh.widths.max():.4g}" * (not mesh.is_uniform)


def _mesh_summary(region: MeshOrGrid | Domain) -> Summary:
    mesh, shape, periodic = stand_in(region), region.geometry, ""
    radius = "" if mesh.geometry == "slab" else "the radius "
    spans = ", and ".join(
        "{} from {:g} to {:g}".format(a.name, *a.mesh.span) for a in axes_of(mesh)
    )
    if isinstance(mesh, Grid):
        shape = "cylinder" if radius else "rectangle"
        periodic = f"; periodic in {' and '.join(mesh.periodic)}" if mesh.periodic else ""
        periodic += f"; inside {mesh.inside!r}" if mesh.inside else ""
    cells = ["chosen by solve"] if isinstance(region, Domain) else _cells(mesh)
    return {"Domain": [f"a {shape}, with {radius}{spans}{periodic}"], "Cells": cells}


def _cells(mesh: MeshOrGrid) -> list[str]:
    if isinstance(mesh, Grid):
        return [f"{size_of(mesh)}, of width {_widths(mesh.x)} and height {_widths(mesh.y)}"]
    (start, stop), cells = mesh.span, f"{mesh.cells:,} of width {_widths(mesh)}"
    if mesh.pinned:
        shown = [f"{x:g}" for x in mesh.pinned[:12]] + ["..."] * (len(mesh.pinned) > 12)
        cells += f"; faces pinned at {', '.join(shown)}"
    faces = np.r_[mesh.edges[: -1 : -(-mesh.cells // _MAX_FACES)], stop]
    ticks = "".join(f"M{1 + 598 * (x - start) / (stop - start):.1f} 0v12" for x in faces)
    sketch = Markup(
        '<svg viewBox="0 0 600 12" style="max-width: 37rem" role="img" aria-label="The faces">'
        '<path d="M1 6h598{}" stroke="currentColor" stroke-width="0.6"/></svg>'
    ).format(ticks)
    return [cells, sketch]


def _boundary_conditions(problem: Problem) -> list[str]:
    if isinstance(problem.boundary, str):
        return [problem.boundary]
    given = conditions_in(problem.boundary)
    return [f"{field} on the wall: {end}" for field, side, end in given if side == WALL] + [
        Markup(", &emsp;").join(
            mathml.condition(field, end, axis.name, x) or f"{field} at {axis.name} = {x:g}: {end}"
            for side, (end, x) in enumerate(zip(pair, axis.mesh.span, strict=True))
            if not is_free(problem.model, ends, field, side)
        )
        for axis in axes_of(stand_in(problem.mesh))
        for ends in [ends_along(problem.boundary, axis.number)]
        for field, pair in ends.items()
    ]


def problem_summary(problem: Problem | System) -> Summary:
    span = {"Time": ["from {:g} to {:g}".format(*problem.t_span)]}
    if not isinstance(problem, Problem):
        return {"System": [f"{problem.size} unknowns"], **span}
    problem = problem.snapshot()
    means, advections = problem.mean, lowered(problem).structure.advections
    if isinstance(problem.mesh, Domain):  # the PDE has neither
        means, advections = {}, {}
    return {
        **_model_summary(problem.model, problem.mesh),
        **_mesh_summary(problem.mesh),
        **span,
        "Initial conditions": _definitions(problem.initial),
        "Boundary conditions": _boundary_conditions(problem),
        "Membranes": membrane_lines(problem),
        "Jumps": jump_lines(problem),
        "Means": [_setting(means)] if means else [],
        "Advection": [_setting(advections)] if advections else [],
        "Implicit": [", ".join(problem.implicit) or "none"] * (problem.implicit != USUAL_IMPLICIT),
        "Exact solution": _definitions(problem.exact),
    }


def solution_summary(solution: Solution) -> Summary:
    stats, end = solution.stats, solution.t[-1]
    last = {field: final_range(solution, field) for field in solution.fields}
    last = last or {"y": (solution.y[-1].min(), solution.y[-1].max())}
    chosen, error = cells_text(solution), error_text(solution)
    work = f"{stats.steps:,} steps, {stats.rhs:,} right-hand sides, "
    work += f"{stats.iterations:,} iterations of the linear solver, " * bool(stats.iterations)
    return {
        "Run": [f"{solution.method}, {solution.status} at t = {end:g}"],
        "Accuracy": [error] * bool(error),
        "Meshes": [chosen] * bool(chosen),
        "Finest cells": _cells(solution.mesh) if chosen and solution.mesh else [],
        "Work": [f"{'on the finest cells ' * bool(chosen)}{work}{stats.seconds:.2g} s in all"],
        "Saved": [f"{len(solution.t):,} times from t = {solution.t[0]:g}"],
        "Final state": [f"{f} from {a:.4g} to {b:.4g}" for f, (a, b) in last.items()]
        + [f"{name} = {solution[name][-1]:.6g}" for name in solution.lumped],
        "Warnings": list(solution.warnings),
    }
