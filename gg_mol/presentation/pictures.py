"""The figures that a report has of a study, a sweep or a solution."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from gg_mol.description.grid import Grid
from gg_mol.errors import InputError, collected_warnings
from gg_mol.presentation import maps, solution_plots
from gg_mol.presentation.sweep_tables import SweepStudy
from gg_mol.presentation.tables import heading
from gg_mol.results.solution import Solution
from gg_mol.studies.fronts.measures import is_invasion
from gg_mol.studies.study import Study

_TIMES, _TIMES_ON_A_GRID = 5, 3


class Picture(NamedTuple):
    """A `part` of a file's name, a caption, and a figure. If that is None, the caption says why."""

    part: str
    caption: str
    figure: Figure | None


def of(result: Study | Solution, for_print: bool) -> Iterator[Picture]:
    """Draw the figures of a result, one after another."""
    drawings = (
        _of_solution(result)
        if isinstance(result, Solution)
        else [("", heading(result), result.plot)]
    )
    for part, caption, draw in drawings:
        try:
            figure = _in_print(draw) if for_print else draw(style="screen")
        except InputError as reason:
            if not (part or isinstance(result, SweepStudy)):
                raise
            yield Picture(part, f"{caption} has no figure: {reason}.", None)
        else:
            yield Picture(part, f"{caption}.", figure)


def _in_print(draw: Callable[..., Figure]) -> Figure:
    """Give a figure two columns if it has panels side by side there."""
    figure = draw(style="wide")
    places = [axes.get_subplotspec() for axes in figure.axes if axes.get_label() != "<colorbar>"]
    if any(place and place.get_topmost_subplotspec().colspan.start for place in places):
        return figure
    plt.close(figure)
    return draw(style="print")


def _of_solution(solution: Solution) -> Iterator[tuple[str, str, Callable[..., Figure]]]:
    grid, t = solution.mesh if isinstance(solution.mesh, Grid) else None, solution.t
    times = np.linspace(t[0], t[-1], _TIMES_ON_A_GRID if grid else _TIMES).tolist()
    name = f": {solution.problem.name}" if solution.problem and solution.problem.name else ""
    yield "", f"The solution{name}", partial(solution.plot, times)
    if solution.lumped and len(t) > 1:
        yield (
            "-lumped",
            f"The lumped unknowns{name}",
            partial(solution.plot, fields=solution.lumped),
        )
    if grid and (media := solution_plots.media_of(solution)):
        yield "-medium", f"The medium{name}", partial(maps.media, grid, media)
    if is_invasion(solution.problem) and len(t) > 1:
        yield "-speed", f"The speed of the front{name}", partial(_speed, solution)


def _speed(solution: Solution, style: str) -> Figure:
    with collected_warnings():  # they doubt only the last speed, and the figure shows all
        return solution_plots.speed(solution, style=style)
