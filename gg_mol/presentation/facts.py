"""What a model, a mesh, a problem or a solution is, as lines under headings, for a page."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from markupsafe import Markup

from gg_mol.description.boundary import is_free, pairs_in
from gg_mol.description.functions.profiles import Formula
from gg_mol.description.mesh import Mesh
from gg_mol.description.model import Model
from gg_mol.description.problem import Problem, lowered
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


def of_model(model: Model, geometry: str = "slab") -> Facts:
    """Return the equations in a geometry, and the parameters."""
    return {
        "Equations": mathml.equations(model, geometry),
        "Parameters": _definitions(model.parameters),
    }


def of_mesh(mesh: Mesh) -> Facts:
    """Return the extent of a mesh and the widths of its cells, with a sketch of its faces."""
    start, stop = mesh.span
    widths = f"{mesh.widths.min():.4g}" + f" to {mesh.widths.max():.4g}" * (not mesh.is_uniform)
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


def _ends(problem: Problem) -> list[str]:
    if isinstance(problem.boundary, str):
        return [problem.boundary]
    return [
        Markup(", &emsp;").join(
            mathml.condition(field, end, x) or f"{field} at x = {x:g}: {end}"
            for side, (end, x) in enumerate(zip(pair, problem.mesh.span, strict=True))
            if not is_free(problem.model, problem.boundary, field, side)
        )
        for field, pair in pairs_in(problem.boundary).items()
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
        **of_model(problem.model, problem.mesh.geometry),
        **of_mesh(problem.mesh),
        **span,
        "Start": _definitions(problem.initial),
        "Ends": _ends(problem),
        "Means": choices(problem.mean),
        "Advection": choices(lowered(problem).structure.advections),
        "Exact solution": _definitions(problem.exact),
    }


def of_solution(solution: Solution) -> Facts:
    """Return how a run went, and the range of each field at its end."""
    stats, end = solution.stats, solution.t[-1]
    last = {field: solution[field][-1] for field in solution.fields} or {"y": solution.y[-1]}
    return {
        "Run": [f"{solution.method}, {solution.status} at t = {end:g}"],
        "Work": [f"{stats.steps:,} steps, {stats.rhs:,} right-hand sides, {stats.seconds:.2g} s"],
        "Saved": [f"{len(solution.t):,} times from t = {solution.t[0]:g}"],
        "At the end": [f"{f} from {y.min():.4g} to {y.max():.4g}" for f, y in last.items()],
        "Warnings": list(solution.warnings),
    }
