"""What was solved, in the sentences of a caption."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence

import numpy as np

from gg_mol.description.axes import axes_of
from gg_mol.description.functions.profiles import Formula
from gg_mol.description.grid import Domain, size_of
from gg_mol.description.jumps import Jumps, jumps_of, with_cells
from gg_mol.description.mesh import Mesh
from gg_mol.description.problem import Problem, lowered
from gg_mol.expressions.text import names_in
from gg_mol.presentation.sweep_tables import SweepStudy
from gg_mol.results.solution import Solution
from gg_mol.studies.study import Study

_MOST_JUMPS, _MOST_PARAMETERS, _LONGEST_VALUE = 3, 12, 100
_GEOMETRIC = 0.2  # by which the logarithm of a width may be off its line, in a graded mesh
_WORDS = {
    "Step": "{left} up to x = {at} and {right} beyond",
    "Ramp": "a ramp from {left} at x = {start} to {right} at x = {stop}",
    "Sinusoid": "a sine between {low} and {high}, of wavenumber {omega}",
    "SquareWave": "{high} for the first {duty} of each period of {period}, and {low} for the rest",
    "RandomLayers": "random from {low} to {high}, in {layers} layers (seed {seed})",
    "RandomField": "log-normal with median {median}, \u03c3 = {sigma} and correlation length "
    "{length} (seed {seed})",
    "Point": "a point source of {amount} at {at}",
    "Table": "taken from {source}",
    "Series": "a series in time",
    "Raster": "taken from a raster",
    "CellValues": "given cell by cell",
}


def of_study(study: Study) -> list[str]:
    """Say on which meshes, up to when and with which parameters a study ran."""
    if len(study.problems) != 1 or not isinstance(problem := study.problem, Problem):
        return []
    varied = [*filter(None, str(study.settings.get("varied", "")).split(", "))]
    counts = [] if isinstance(study, SweepStudy) else sorted({*study.table.get("cells", ())})
    meshes = [with_cells(problem, int(count)).mesh for count in counts]
    end = study.settings.get("last saved time", problem.t_span[1])
    when = _when(problem, is_steady(study), end) + ", or to an event," * (
        "events" in study.settings
    )
    return _sentences(problem, when, meshes, varied)


def of_solution(solution: Solution) -> list[str]:
    """Say the same of one run."""
    if not (problem := solution.problem):
        return []
    return _sentences(problem, _when(problem, solution.method == "steady", solution.t[-1]), [], [])


def is_steady(study: Study) -> bool:
    """Say whether a study is of steady states."""
    return {*study.table.get("method", [study.settings.get("method")])} == {"steady"}


def _sentences(
    problem: Problem, when: str, meshes: Sequence[Domain], varied: Collection[str]
) -> list[str]:
    """Describe a problem on its own mesh, or on some `meshes`."""
    changed = {"cells", "mesh"}.intersection(varied).difference(problem.model.parameters)
    if "mesh" in changed:
        return [f"Solved {when.rstrip(',')}.", *_parameters(problem, varied)]
    domain, axes = problem.mesh, axes_of(problem.mesh)
    spans = " and ".join("{} from {:g} to {:g}".format(a.name, *a.mesh.span) for a in axes)
    shape = "rectangle" if axes[1:] and domain.geometry == "slab" else domain.geometry
    gradings = [
        f"{grading}{f' along {axis.name}' * bool(axes[1:])}"
        for axis in axes
        if (grading := _grading(axis.mesh))
    ]
    cells = "cells" if meshes or changed else f"{size_of(domain)} cells"
    cells = f"{cells} that are {' and '.join(gradings)}" if gradings else f"{cells} of equal size"
    cells = "one cell" if domain.cells == 1 and not (meshes or changed) else cells
    jumps = [
        _jumps(one, meshes or [domain])
        for one in jumps_of(problem)
        if not changed
        and one.name not in varied
        and not (varied and _may_move(problem, one, varied))
    ]
    first = f"Solved {when} in a {shape} with {spans}, on {cells}."
    return [first, *_parameters(problem, varied), *jumps]


def _may_move(problem: Problem, jumps: Jumps, varied: Collection[str]) -> bool:
    """Say whether what jumps is typed in terms of something that is varied."""
    name = jumps.name.removeprefix("the initial ")
    given = {**problem.model.parameters, **problem.initial}.get(name)
    return given is None or (
        isinstance(given, Formula) and not names_in(given.text).isdisjoint(varied)
    )


def _when(problem: Problem, is_steady: bool, end: float) -> str:
    if is_steady:
        is_held = not lowered(problem).structure.equations.is_autonomous
        return "for the steady state" + f", with t held at {problem.t_span[1]:g}," * is_held
    return (
        f"from t = {problem.t_span[0]:g} to {end:g}" if problem.t_span[0] else f"up to t = {end:g}"
    )


def _grading(mesh: Mesh) -> str:
    if mesh.is_uniform:
        return ""
    logs, cells = np.log(mesh.widths), np.arange(mesh.cells)
    line = np.polynomial.Polynomial.fit(cells, logs, 1)(cells)
    if np.abs(logs - line).max() > _GEOMETRIC:
        return f"unequal (the widest {np.exp(np.ptp(logs)):.2g} times the narrowest)"
    if np.ptp(logs) < _GEOMETRIC:
        return "nearly equal"
    return f"graded (the last {np.exp(line[-1] - line[0]):.2g} times the first)"


def _parameters(problem: Problem, varied: Collection[str]) -> list[str]:
    given = {name: one for name, one in problem.model.parameters.items() if name not in varied}
    if len(given) > _MOST_PARAMETERS:
        return []
    texts = {name: _formula(value) for name, value in given.items()}
    each = [f"{name} = {text}" for name, text in texts.items() if text]
    profiles = [f"{name} is {_in_words(given[name])}." for name, text in texts.items() if not text]
    return [f"Parameters: {', '.join(each)}."] * bool(each) + profiles


def _formula(value: object) -> str:
    """Return a number or a short expression with the signs of print, and nothing for all else."""
    if isinstance(value, float):
        return f"{value:g}"
    if not isinstance(value, str | Formula) or len(text := str(value)) > _LONGEST_VALUE:
        return ""
    text = re.sub(r"(?<![\d.][eE])-", "\u2212", text.replace("**", "^"))
    return text.replace("*", "\u00b7").replace("<=", "\u2264").replace(">=", "\u2265")


def _in_words(value: object) -> str:
    form = _WORDS.get(type(value).__name__, "a given function")
    numbers = getattr(value, "__dict__", {}).items()
    return form.format_map({k: f"{v:g}" if isinstance(v, float) else v for k, v in numbers})


def _jumps(jumps: Jumps, meshes: Sequence[Domain]) -> str:
    on_faces = np.array([jumps.are_on_faces(mesh) for mesh in meshes])
    at = f"at {jumps.axis.name} = {', '.join(f'{x:g}' for x in jumps.positions)}"
    at = at if len(jumps.positions) <= _MOST_JUMPS else f"at {len(jumps.positions)} places"
    face, cell = ("a face", "a cell") if len(jumps.positions) == 1 else ("faces", "cells")
    where = f"on {face}" if on_faces.all() else f"inside {cell}"
    if on_faces.any() != on_faces.all():
        where = f"not always on {face}"
    return f"{re.sub('^the ', 'The ', jumps.name)} jumps {at}, {where}."
