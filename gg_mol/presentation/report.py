"""Reports of studies, sweeps and solutions, as HTML or LaTeX; and all the files of a study."""

from __future__ import annotations

import os
import re
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from gg_mol import checks
from gg_mol.description.mesh import Grid
from gg_mol.description.problem import Problem
from gg_mol.errors import InputError, IntegrationError, collected_warnings
from gg_mol.integration.options import default_method
from gg_mol.presentation import latex, maps, pages, solution_plots, tables
from gg_mol.presentation.accuracy import as_drawn, error_text
from gg_mol.presentation.figures import rendered
from gg_mol.presentation.labels import with_name
from gg_mol.presentation.pages import Section, Summary
from gg_mol.refinement.driver import solve
from gg_mol.results.solution import Solution
from gg_mol.storage.files import as_csv, write_atomically
from gg_mol.studies.calibration.fits import Fit
from gg_mol.studies.calibration.sensitivities import Sensitivity
from gg_mol.studies.fronts.measures import is_invasion
from gg_mol.studies.study import Study
from gg_mol.systems.system import System
from gg_mol.versions import versions

if TYPE_CHECKING:
    import xarray as xr

Result = Study | Solution
Plot = Callable[..., Figure]  # which takes a style

_TIMES, _TIMES_ON_A_GRID = 5, 3  # in the figure of a solution
_MAX_STEPS = 20_000  # of a run that is made only for its figure
_RESULTS = tables.SweepStudy, Fit, Sensitivity  # studies of the model, and not of the numerics
_SCHEME_HEADINGS = {"Cells", "Means", "Advection"}


def report(
    studies: Study | xr.Dataset | Solution | Iterable[Study | xr.Dataset | Solution],
    path: str | os.PathLike[str],
    title: str | None = None,
    *,
    over: str | Sequence[str] | None = None,
) -> Path:
    r"""Write studies, sweeps and solutions as one HTML page, or as LaTeX for a paper.

    The page needs no other file. It opens with the conclusions and a picture of the solution, for
    which a problem is solved once more unless its solution is given. The equations, each figure and
    table, and the versions follow.

    Parameters
    ----------
    studies : Study, xarray.Dataset or Solution, or a list of them
        A dataset is the result of `sweep`.
    path : str or path
        If it ends in ``.tex``, the file has the tables and figures as floats, with captions and
        labels, for ``\input``. The figures are PDF files beside it.
    title : str, optional
        Of the page.
    over : str or list of str, optional
        The sweeps that have this axis are shown as ensembles, as by `plots.sweep`.

    Returns
    -------
    Path
    """
    results = _checked_results(studies, [] if over is None else checks.listed(over, "over"))
    is_latex = (path := Path(path)).suffix.lower() == ".tex"
    return write_atomically(path, _floats(results, path) if is_latex else page(results, title))


def save_study(study: Study, folder: Path, name: str) -> list[Path]:
    """Write the files of one study; the numbers first, so that no later failure loses them."""

    def write(suffix: str, content: bytes) -> Path:
        return write_atomically(folder / f"{name}.{suffix}", content)

    case = getattr(study.problem, "name", "") if len(study.problems) == 1 else ""
    return [
        write("csv", as_csv(study.table)),
        *[write("residuals.csv", as_csv(one.residuals)) for one in [study] if isinstance(one, Fit)],
        write("tex", latex.table_floats(study, name, case).encode()),
        write("png", png := rendered(study.plot(), "png")),
        write("pdf", rendered(study.plot(style="print"), "pdf")),
        write("html", page([study], png=png)),
    ]


def _checked_results(given: object, over: list[str]) -> list[Result]:
    results, used = list[Result](), set[str]()
    dataset = getattr(sys.modules.get("xarray"), "Dataset", ())  # which spares a slow import
    for result in checks.listed(given, "studies"):
        if isinstance(result, dataset):
            used.update(own := [axis for axis in over if axis in result.sizes])
            result = tables.sweep_study(result, own or None)
        elif not isinstance(result, Result):
            raise InputError(
                "studies must be solutions, sweeps or the results of functions in gg_mol.studies, "
                f"not {checks.quoted(result)}"
            )
        results.append(result)
    if unused := [axis for axis in over if axis not in used]:
        raise InputError(f"over names {unused[0]!r}, but no sweep here has such an axis")
    return results


def _plots(result: Result) -> Iterator[tuple[str, str, Plot]]:
    """Yield a suffix for the file's name, a caption and a function, for each plot of a result."""
    if isinstance(result, Study):
        yield "", tables.heading(result), result.plot
        return
    problem, t, is_grid = result.problem, result.t, isinstance(result.mesh, Grid)
    times = np.linspace(t[0], t[-1], _TIMES_ON_A_GRID if is_grid else _TIMES).tolist()
    yield "", with_name("The solution", problem), partial(result.plot, times)
    if result.lumped and len(t) > 1:
        lumped = partial(result.plot, fields=result.lumped)
        yield "-lumped", with_name("The lumped unknowns", problem), lumped
    if is_grid and (media := solution_plots.media_of(drawn := as_drawn(result))):
        assert isinstance(drawn.mesh, Grid)
        yield "-medium", with_name("The medium", problem), partial(maps.media, drawn.mesh, media)
    if is_invasion(problem) and len(t) > 1:
        yield "-speed", with_name("The speed of the front", problem), partial(_speed, result)


def _speed(solution: Solution, style: str) -> Figure:
    with collected_warnings():  # they concern only the last speed, and the figure shows all
        return solution_plots.speed(solution, style=style)


def _figures(result: Result, for_print: bool) -> Iterator[tuple[str, str, Figure | None]]:
    """Draw the `_plots` of a result in turn. If a figure is None, its caption says why."""
    for suffix, caption, plot in _plots(result):
        try:
            figure = _for_print(plot) if for_print else plot(style="screen")
        except InputError as reason:
            if not (suffix or isinstance(result, tables.SweepStudy)):
                raise
            yield suffix, f"{caption} has no figure: {reason}.", None
        else:
            yield suffix, f"{caption}.", figure


def _for_print(plot: Plot) -> Figure:
    """Draw a figure two columns wide if it has panels side by side there, or else one."""
    figure = plot(style="wide")
    places = [axes.get_subplotspec() for axes in figure.axes if axes.get_label() != "<colorbar>"]
    if any(place and place.get_topmost_subplotspec().colspan.start for place in places):
        return figure
    plt.close(figure)
    return plot(style="print")


def _floats(results: list[Result], path: Path) -> bytes:
    """Write the figures beside a LaTeX file, and return its content."""
    stem, floats, counts = re.sub(r"[^A-Za-z0-9]+", "-", path.stem), [], Counter[str]()
    for result in results:
        kind = result.name if isinstance(result, Study) else "solution"
        counts[kind] += 1
        name = f"{stem}-{kind}".replace("_", "-") + f"-{counts[kind]}" * (counts[kind] > 1)
        for suffix, caption, figure in _figures(result, for_print=True):
            if figure:
                is_wide = figure.get_figwidth() > 4
                write_atomically(path.with_name(f"{name}{suffix}.pdf"), rendered(figure, "pdf"))
                floats.append(latex.figure_float(result, name + suffix, caption, is_wide))
            else:
                floats.append(f"% {latex.escaped(caption)}\n")
        if isinstance(result, Study):
            floats.append(latex.table_floats(result, name, case=""))
    return "\n".join(floats).encode()


def _solution_figure(problem: Problem | System, is_steady: bool) -> Section:
    """Solve a problem once more, for a figure. The caption reports a failure of that run."""
    options: dict[str, Any] = {"max_steps": _MAX_STEPS}
    if isinstance(problem, Problem):
        restarts = {k: v for k, v in problem.options.items() if k == "restarts"}
        problem = problem.replace(method=None, options=restarts)
        options["t_eval"] = None if is_steady else np.linspace(*problem.t_span, _TIMES)
    with collected_warnings() as notes:
        try:
            method = "steady" if is_steady else default_method(problem)
            solution: Solution | None = solve(problem, method, **options)
        except (InputError, IntegrationError) as failure:
            solution = getattr(failure, "solution", None)
            notes.append(str(failure))
    if solution is None or not len(solution.t):
        return {"caption": " ".join(["There is no picture of the solution:", *notes])}
    figure = solution.plot(solution.t.tolist(), style="wide")
    accuracy = f"; {error}" if (error := error_text(solution)) else ", at its default tolerances"
    caption = f"The solution by {solution.method}{accuracy}."
    return {"png": rendered(figure, "png", dpi=140), "caption": " ".join([caption, *notes])}


def _problem_sections(results: list[Result]) -> tuple[list[Section], dict[Result, str]]:
    """Return a section for each distinct problem, and the words that refer a result to its own."""
    known, sections, numbers = list[tuple[str, Summary]](), list[Section](), {}
    for result in results:
        problems = result.problems if isinstance(result, Study) else [result.problem]
        for problem in filter(None, problems):
            key = getattr(problem, "name", ""), pages.problem_summary(problem)
            if key not in known:
                section = _differences(*key, known) or {"summary": key[1]}
                if isinstance(result, Study) and "caption" not in section:
                    section |= _solution_figure(problem, tables.is_steady(result))
                known.append(key)
                sections.append(section | {"name": key[0]})
            if len(problems) == 1:
                numbers[result] = known.index(key) + 1
    return sections, {r: f", on problem {n}" for r, n in numbers.items() if len(known) > 1}


def _differences(name: str, summary: Summary, earlier: list[tuple[str, Summary]]) -> Section | None:
    """Return how a problem differs from an earlier one, if that is only in its scheme."""
    for number, (other_name, other) in enumerate(earlier, 1):
        changed = {key: lines for key, lines in summary.items() if lines != other.get(key)}
        if other_name == name and changed.keys() <= _SCHEME_HEADINGS:
            return {"summary": changed, "caption": f"As problem {number}, but for:"}
    return None


def page(
    results: Sequence[Result],
    title: str | None = None,
    png: bytes | None = None,
    measures: Summary | None = None,
) -> bytes:
    """Return a report as HTML.

    The `png` of a single study may be drawn already. The `measures` open a solution's summary.
    """
    solutions = [one for one in results if isinstance(one, Solution)]
    studies = [one for one in results if isinstance(one, Study)]
    problems, references = _problem_sections([*solutions, *studies])
    runs, sections = list[Section](), list[Section]()
    for solution in solutions:
        figures: list[Section] = [
            {"caption": caption, "png": figure and rendered(figure, "png")}
            for _, caption, figure in _figures(solution, for_print=False)
        ]
        summary = (measures or {}) | pages.solution_summary(solution)
        figures[0] |= {"title": "Run" + references.get(solution, ""), "summary": summary}
        runs += figures
    for study in studies:
        section: Section = {"title": study.title + references.get(study, ""), "png": png}
        for _, caption, figure in () if png else _figures(study, for_print=False):
            if figure:
                section["png"] = rendered(figure, "png")
            else:
                section["findings"] = [*study.findings, caption]
        sections.append(pages.study_section(study) | section)
    is_verification = not solutions and any(not isinstance(s, _RESULTS) for s in studies)
    names = ", ".join(dict.fromkeys(str(one["name"]) for one in problems if one["name"]))
    usual = ("Verification report" if is_verification else "Report") + f": {names}" * bool(names)
    parts = {"runs": runs, "problems": problems, "studies": sections, "versions": versions()}
    return pages.render("report.html", title=title or usual, **parts).encode()
