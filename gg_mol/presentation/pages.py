"""Filling the templates of HTML, for reports and for notebooks."""

from __future__ import annotations

import base64
import functools
from typing import TYPE_CHECKING

import jinja2

from gg_mol.description.grid import Grid
from gg_mol.description.mesh import Mesh
from gg_mol.description.model import Model
from gg_mol.description.problem import Problem
from gg_mol.presentation import facts
from gg_mol.results.solution import Solution

if TYPE_CHECKING:
    from gg_mol.studies.study import Study


@functools.cache
def _environment() -> jinja2.Environment:
    loader = jinja2.PackageLoader("gg_mol.presentation")
    pages = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    pages.filters["base64"] = lambda content: base64.b64encode(content).decode()
    return pages


def filled(template: str, **values: object) -> str:
    """Return a template with its values, which are escaped."""
    return _environment().get_template(template).render(values)


def _short(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{_short(one)} for {name}" for name, one in value.items())
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def section_of(study: Study, png: bytes | None) -> dict[str, object]:
    """Return what the template of a study shows."""
    from gg_mol.presentation import tables

    summary = tables.summary_table(study)
    return {
        "title": study.title,
        "conclusions": study.conclusions,
        "findings": study.findings,
        "settings": "; ".join(f"{name}: {_short(v)}" for name, v in study.settings.items()),
        "summary": None if summary is None else tables.readable(summary),
        "table": tables.readable(tables.main_table(study)),
        "png": png,
    }


def notebook_html(thing: Model | Mesh | Grid | Problem | Solution | Study) -> str:
    """Return a fragment of HTML for a notebook to show."""
    png = None
    match thing:
        case Model():
            title, found = "Model, as on a slab", facts.of_model(thing.snapshot())
        case Mesh() | Grid():
            title, found = "", facts.of_mesh(thing.snapshot())
        case Problem():
            title, found = _titled("Problem", thing), facts.of_problem(thing)
        case Solution():
            from gg_mol.presentation.figures import rendered

            title, found = _titled("Solution", thing.problem), facts.of_solution(thing)
            png = rendered(thing.plot(), "png", dpi=80)
        case _:
            return filled("study.html", study=section_of(thing, None))
    return filled("card.html", title=title, facts=found, png=png)


def _titled(kind: str, problem: Problem | None) -> str:
    return f"{kind}: {problem.name}" if problem and problem.name else kind
