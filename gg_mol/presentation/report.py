"""Self-contained HTML reports, and all the files of a study."""

from __future__ import annotations

import base64
import functools
import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gg_mol import checks
from gg_mol.atomic import write_atomically
from gg_mol.description.problem import Problem, advection_of
from gg_mol.errors import InputError
from gg_mol.presentation import tables
from gg_mol.studies.study import Study
from gg_mol.versions import versions

if TYPE_CHECKING:
    import jinja2

    from gg_mol.discretization.system import System


@functools.cache
def _template(name: str) -> jinja2.Template:
    import jinja2

    loader = jinja2.PackageLoader("gg_mol.presentation")
    options: dict[str, Any] = {"trim_blocks": True, "lstrip_blocks": True}
    return jinja2.Environment(loader=loader, autoescape=True, **options).get_template(name)


def _facts(problem: Problem | System) -> dict[str, list[str]]:
    """Describe a problem, as lines under headings."""
    span = {"Time": ["from {:g} to {:g}".format(*problem.t_span)]}
    if not isinstance(problem, Problem):
        return {"System": [f"{problem.size} unknowns"], **span}

    def lines(values: dict[str, Any]) -> list[str]:
        return [
            f"{k} = {v:.12g}" if isinstance(v, float) else f"{k} = {v}" for k, v in values.items()
        ]

    facts = {
        "Equations": problem.model.equations(),
        "Parameters": lines(problem.model.parameters),
        "Mesh": [str(problem.mesh)],
        **span,
        "Start": lines(problem.initial),
        "Ends": [problem.boundary]
        if isinstance(problem.boundary, str)
        else [f"{field}: {left}, {right}" for field, (left, right) in problem.boundary.items()],
        "Means": [f"{field}: {mean}" for field, mean in problem.mean.items()],
        "Advection": [f"{field}: {scheme}" for field, scheme in advection_of(problem).items()],
        "Exact solution": lines(problem.exact),
    }
    return {name: found for name, found in facts.items() if found}


def _section(study: Study, png: bytes | None) -> dict[str, Any]:
    summary = tables.summary_table(study)
    return {
        "title": study.title,
        "findings": study.findings,
        "settings": "; ".join(
            f"{k}: {v:g}" if isinstance(v, float) else f"{k}: {v}"
            for k, v in study.settings.items()
        ),
        "summary": None if summary is None else tables.readable(summary),
        "table": tables.readable(tables.main_table(study)),
        "png": png and base64.b64encode(png).decode(),
    }


def notebook_html(study: Study) -> str:
    """Return a study as a fragment of HTML, without its figure."""
    return _template("study.html").render(study=_section(study, None))


def _page(studies: list[Study], pngs: list[bytes], title: str | None) -> bytes:
    names = dict.fromkeys(filter(None, (getattr(study.problem, "name", "") for study in studies)))
    sections, before = [], None
    for study, png in zip(studies, pngs, strict=True):
        facts = _facts(study.problem)
        sections.append(_section(study, png) | {"facts": None if facts == before else facts})
        before = facts
    title = title or ": ".join(filter(None, ("Verification report", ", ".join(names))))
    return (
        _template("report.html").render(title=title, studies=sections, versions=versions()).encode()
    )


def report(
    studies: Study | Iterable[Study], path: str | os.PathLike[str], title: str | None = None
) -> Path:
    """Write studies as one HTML file that needs no other, with the problem, settings and versions.

    Parameters
    ----------
    studies : Study or list of Study
    path : str or path
    title : str, optional

    Returns
    -------
    Path
    """
    from gg_mol.presentation.figures import rendered

    found = checks.listed(studies, "studies")
    if not all(isinstance(study, Study) for study in found):
        raise InputError("studies must be the results of functions in gg_mol.studies")
    pngs = [rendered(study.plot(), "png")[0] for study in found]
    return write_atomically(path, _page(found, pngs, title))


def save_study(study: Study, folder: Path, name: str) -> list[Path]:
    """Write the files of one study; the numbers first, so that no later failure loses them."""
    from gg_mol.presentation.figures import rendered

    paths = [write_atomically(folder / f"{name}.csv", tables.as_csv(study.table).encode())]
    png, pdf = rendered(study.plot(), "png", "pdf")
    contents = {"tex": tables.as_latex(study).encode(), "png": png, "pdf": pdf}
    contents["html"] = _page([study], [png], None)
    return paths + [write_atomically(folder / f"{name}.{kind}", c) for kind, c in contents.items()]
