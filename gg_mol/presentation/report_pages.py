"""The HTML page of a report, which needs no other file."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from gg_mol.description.problem import Problem
from gg_mol.errors import InputError, IntegrationError, collected_warnings
from gg_mol.integration.driver import solve
from gg_mol.integration.options import default_method
from gg_mol.presentation import facts, pages, pictures, setups
from gg_mol.presentation.facts import Facts
from gg_mol.presentation.figures import rendered
from gg_mol.presentation.sweep_tables import SweepStudy
from gg_mol.results.solution import Solution
from gg_mol.studies.study import Study
from gg_mol.systems.system import System
from gg_mol.versions import versions

_OF_THE_SCHEME = {"Cells", "Means", "Advection"}
_PICTURE_TIMES, _PICTURE_STEPS = 5, 20_000

Section = dict[str, object]  # what a template shows


def _picture(problem: Problem | System, is_steady: bool) -> Section:
    """Solve a problem once more, for a picture. A failure of that run is told in the caption."""
    options: dict[str, object] = {"max_steps": _PICTURE_STEPS}
    if isinstance(problem, Problem):
        restarts = {k: v for k, v in problem.options.items() if k == "restarts"}
        problem = problem.replace(method=None, options=restarts)
        options["t_eval"] = None if is_steady else np.linspace(*problem.t_span, _PICTURE_TIMES)
    with collected_warnings() as notes:
        try:
            method = "steady" if is_steady else default_method(problem)
            solution: Solution | None = solve(problem, method, **options)
        except (InputError, IntegrationError) as failure:
            solution = getattr(failure, "solution", None)
            notes.append(str(failure))
    if solution is None or not len(solution.t):
        return {"png": None, "caption": " ".join(["There is no picture of the solution:", *notes])}
    figure = solution.plot(solution.t.tolist(), style="wide")
    caption = f"The solution by {solution.method}, at its default tolerances."
    return {"png": rendered(figure, "png", dpi=140), "caption": " ".join([caption, *notes])}


class _Problems:
    """The sections of a page that show its problems, each once."""

    def __init__(self) -> None:
        self.known, self.sections = list[tuple[str, Facts]](), list[Section]()

    def number(self, problem: Problem | System, is_steady: bool, needs_picture: bool) -> int:
        """Return that of a problem, and give it a section if it is new."""
        if (key := (getattr(problem, "name", ""), facts.of_problem(problem))) not in self.known:
            section = self._differences(*key) or {"facts": key[1]}
            if needs_picture and "caption" not in section:
                section |= _picture(problem, is_steady)
            self.known.append(key)
            self.sections.append(section)
        return self.known.index(key) + 1

    def _differences(self, name: str, found: Facts) -> Section | None:
        """Return what differs from an earlier problem, if that is only the scheme."""
        for number, (other_name, other) in enumerate(self.known, 1):
            changed = {key: lines for key, lines in found.items() if lines != other.get(key)}
            if other_name == name and changed.keys() <= _OF_THE_SCHEME:
                return {"facts": changed, "caption": f"As problem {number}, but for:"}
        return None

    def titled(self) -> list[Section]:
        """Return the sections."""
        many = len(self.known) > 1
        return [
            section | {"title": "Problem" + f" {number}" * many + f": {name}" * bool(name)}
            for number, ((name, _), section) in enumerate(
                zip(self.known, self.sections, strict=True), 1
            )
        ]


def page(
    results: Sequence[Study | Solution],
    title: str | None,
    pngs: Mapping[Study, bytes] | None = None,
    measured: Facts | None = None,
) -> bytes:
    """Return a report. Some `pngs` may be drawn already; what was `measured` opens a solution."""
    problems, places = _Problems(), dict[Study | Solution, list[int]]()
    solutions = [one for one in results if isinstance(one, Solution)]
    studies = [one for one in results if isinstance(one, Study)]
    for solution in solutions:
        places[solution] = [problems.number(p, False, False) for p in [solution.problem] if p]
    for study in studies:
        places[study] = [problems.number(p, setups.is_steady(study), True) for p in study.problems]

    def on(result: Study | Solution) -> str:
        is_needed = len(problems.known) > len(places[result]) == 1
        return f", on problem {places[result][0]}" if is_needed else ""

    runs, sections = list[Mapping[str, object]](), list[Section]()
    for solution in solutions:
        first, *others = (
            {"caption": caption, "png": figure and rendered(figure, "png")}
            for _, caption, figure in pictures.of(solution, for_print=False)
        )
        about = {**(measured or {}), **facts.of_solution(solution)}
        runs += [{**first, "title": f"Run{on(solution)}", "facts": about}, *others]
    for study in studies:
        png, notes = (pngs or {}).get(study), []
        for _, caption, figure in () if png else pictures.of(study, for_print=False):
            png, notes = rendered(figure, "png") if figure else None, [caption] * (not figure)
        own = {"title": study.title + on(study), "findings": [*study.findings, *notes]}
        sections.append(pages.section_of(study, png) | own)
    names = ", ".join(dict.fromkeys(name for name, _ in problems.known if name))
    is_plain = solutions or all(isinstance(study, SweepStudy) for study in studies)
    title = title or ("Report" if is_plain else "Verification report") + f": {names}" * bool(names)
    values = {"studies": sections, "problems": [*runs, *problems.titled()], "versions": versions()}
    return pages.filled("report.html", title=title, **values).encode()
