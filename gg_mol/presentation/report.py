"""Self-contained HTML reports, and all the files of a study."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gg_mol import checks
from gg_mol.description.problem import Problem
from gg_mol.errors import InputError, IntegrationError, collected_warnings
from gg_mol.storage.atomic import write_atomically
from gg_mol.studies.study import Study
from gg_mol.versions import versions

if TYPE_CHECKING:
    from gg_mol.presentation.facts import Facts
    from gg_mol.results.solution import Solution
    from gg_mol.systems.system import System

_OF_THE_SCHEME = {"Cells", "Means", "Advection"}
_PICTURE_TIMES = 5
_PICTURE_STEPS = 20_000


def _picture(problem: Problem | System) -> dict[str, object]:
    """Solve a problem once more, for a picture. A failure of that run is told in the caption."""
    import numpy as np

    from gg_mol.integration.driver import solve
    from gg_mol.integration.options import default_method
    from gg_mol.presentation.figures import rendered

    options: dict[str, object] = {"max_steps": _PICTURE_STEPS}
    if isinstance(problem, Problem):
        restarts = {k: v for k, v in problem.options.items() if k == "restarts"}
        problem = problem.replace(method=None, options=restarts)
        options["t_eval"] = np.linspace(*problem.t_span, _PICTURE_TIMES)
    with collected_warnings() as notes:
        try:
            solution: Any = solve(problem, default_method(problem), **options)
        except (InputError, IntegrationError) as failure:
            solution = getattr(failure, "solution", None)
            notes.append(str(failure))
    if solution is None or not len(solution.t):
        return {"png": None, "caption": " ".join(["There is no picture of the solution:", *notes])}
    figure = solution.plot(solution.t, style="wide")
    caption = f"The solution by {solution.method}, at its default tolerances."
    return {"png": rendered(figure, "png", dpi=140), "caption": " ".join([caption, *notes])}


def _shown(problem: Problem | System, facts: Facts, earlier: list[Facts]) -> dict[str, object]:
    """Return a problem's facts and picture; if only its scheme is new, what differs."""
    for number, other in enumerate(earlier, 1):
        changed = {name: lines for name, lines in facts.items() if lines != other.get(name)}
        if changed.keys() <= _OF_THE_SCHEME:
            return {"facts": changed, "caption": f"As problem {number}, but for:"}
    return {"facts": facts} | _picture(problem)


def _page(studies: list[Study], pngs: list[bytes], title: str | None) -> bytes:
    from gg_mol.presentation import facts, pages

    known: list[tuple[str, Facts]] = []  # the name and facts of each problem, once
    problems, places = [], []
    for study in studies:
        for problem in study.problems:
            if (key := (getattr(problem, "name", ""), facts.of_problem(problem))) not in known:
                earlier = [found if name == key[0] else {} for name, found in known]
                problems.append(_shown(problem, key[1], earlier))
                known.append(key)
        places.append(known.index(key) + 1)
    for number, ((name, _), shown) in enumerate(zip(known, problems, strict=True), 1):
        shown["title"] = "Problem" + f" {number}" * (len(known) > 1) + f": {name}" * bool(name)
    sections = []
    for study, png, place in zip(studies, pngs, places, strict=True):
        section = pages.section_of(study, png)
        if len(known) > len(study.problems) == 1:
            section["title"] = f"{section['title']}, on problem {place}"
        sections.append(section)
    names = ", ".join(dict.fromkeys(name for name, _ in known if name))
    title = title or "Verification report" + f": {names}" * bool(names)
    values = {"studies": sections, "problems": problems, "versions": versions()}
    return pages.filled("report.html", title=title, **values).encode()


def report(
    studies: Study | Iterable[Study], path: str | os.PathLike[str], title: str | None = None
) -> Path:
    """Write studies as one HTML file that needs no other.

    It opens with their conclusions and a picture of the solution, for which the problem is solved
    once more. The equations, each study's figure and table, and the versions follow.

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
    pngs = [rendered(study.plot(), "png") for study in found]
    return write_atomically(path, _page(found, pngs, title))


def report_of_run(solution: Solution, measures: list[str], pngs: dict[str, bytes]) -> bytes:
    """Return the page of one run: what was measured, some pictures by caption, and its problem."""
    from gg_mol.presentation import facts, pages

    problem = solution.problem
    assert problem
    found = {"Front": measures, **facts.of_solution(solution)}
    shown: list[dict[str, object]] = [{"title": "Run", "facts": found}]
    shown += [{"title": caption, "png": png, "facts": {}} for caption, png in pngs.items()]
    shown += [{"title": "Problem", "facts": facts.of_problem(problem)}]
    title = "Report" + f": {problem.name}" * bool(problem.name)
    return pages.filled(
        "report.html", title=title, studies=[], problems=shown, versions=versions()
    ).encode()


def save_study(study: Study, folder: Path, name: str) -> list[Path]:
    """Write the files of one study; the numbers first, so that no later failure loses them."""
    from gg_mol.presentation.figures import rendered
    from gg_mol.presentation.latex import as_latex
    from gg_mol.storage.frames import as_csv

    def written(kind: str, content: bytes) -> Path:
        return write_atomically(folder / f"{name}.{kind}", content)

    return [
        written("csv", as_csv(study.table)),
        written("tex", as_latex(study, name).encode()),
        written("png", png := rendered(study.plot(), "png")),
        written("pdf", rendered(study.plot(style="print"), "pdf")),
        written("html", _page([study], [png], None)),
    ]
