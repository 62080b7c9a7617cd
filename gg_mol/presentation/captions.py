"""What was solved, in the sentences of a caption."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence

import numpy as np

from gg_mol.description.functions.profiles import Formula
from gg_mol.description.jumps import Jumps, jumps_of, with_cells
from gg_mol.description.mesh import Domain, Mesh, axes_of, size_of
from gg_mol.description.problem import Problem, lowered
from gg_mol.expressions.text import names_in
from gg_mol.presentation.tables import SweepStudy
from gg_mol.results.solution import Solution
from gg_mol.studies.study import Study

_MAX_JUMPS, _MAX_PARAMETERS, _MAX_FORMULA = 3, 12, 100
_GRADING_TOLERANCE = 0.2  # of the logarithms of a graded mesh's widths, about a straight line
_PROFILE_TEXTS = {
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


def setup_of(result: Study | Solution) -> list[str]:
    """Say on which meshes, up to when and with which parameters a result was computed."""
    problem = result.problem
    if isinstance(result, Solution):
        run = [f"Method: {result.method}.", *result.warnings]
        if not isinstance(problem, Problem):
            return run
        when = _time_span(problem, result.method == "steady", result.t[-1])
        return _sentences(problem, when, [], []) + run
    if len(result.problems) != 1 or not isinstance(problem, Problem):
        return []
    varied = [*filter(None, str(result.settings.get("varied", "")).split(", "))]
    counts = [] if isinstance(result, SweepStudy) else sorted({*result.table.get("cells", ())})
    meshes = [with_cells(problem, int(count)).mesh for count in counts]
    end = result.settings.get("last saved time", problem.t_span[1])
    event = ", or to an event," if "events" in result.settings else ""
    return _sentences(problem, _time_span(problem, is_steady(result), end) + event, meshes, varied)


def is_steady(study: Study) -> bool:
    return {*study.table.get("method", [study.settings.get("method")])} == {"steady"}


def _sentences(
    problem: Problem, when: str, meshes: Sequence[Domain], varied: Collection[str]
) -> list[str]:
    """Describe a problem on its own mesh, or on some `meshes`."""
    changed = {"cells", "mesh"}.intersection(varied).difference(problem.model.parameters)
    if "mesh" in changed:
        return [f"Solved {when.rstrip(',')}.", *_parameter_sentences(problem, varied)]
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
        _jump_sentence(one, meshes or [domain])
        for one in jumps_of(problem)
        if not (changed or _may_move(problem, one, varied))
    ]
    first = f"Solved {when} in a {shape} with {spans}, on {cells}."
    return [first, *_parameter_sentences(problem, varied), *jumps]


def _may_move(problem: Problem, jumps: Jumps, varied: Collection[str]) -> bool:
    """Say whether the quantity that jumps is varied, or may depend on something that is."""
    name = jumps.name.removeprefix("the initial ")
    given = {**problem.model.parameters, **problem.initial}.get(name)
    if given is None:  # a term, which may use any parameter
        return bool(varied)
    used = names_in(given.text) if isinstance(given, Formula) else ()
    return not {jumps.name, *used}.isdisjoint(varied)


def _time_span(problem: Problem, is_steady: bool, end: float) -> str:
    if is_steady:
        is_held = not lowered(problem).structure.equations.is_autonomous
        return "for the steady state" + f", with t held at {problem.t_span[1]:g}," * is_held
    start = problem.t_span[0]
    return f"from t = {start:g} to {end:g}" if start else f"up to t = {end:g}"


def _grading(mesh: Mesh) -> str:
    if mesh.is_uniform:
        return ""
    logs, cells = np.log(mesh.widths), np.arange(mesh.cells)
    line = np.polynomial.Polynomial.fit(cells, logs, 1)(cells)
    if np.abs(logs - line).max() > _GRADING_TOLERANCE:
        return f"unequal (the widest {np.exp(np.ptp(logs)):.2g} times the narrowest)"
    if np.ptp(logs) < _GRADING_TOLERANCE:
        return "nearly equal"
    return f"graded (the last {np.exp(line[-1] - line[0]):.2g} times the first)"


def _parameter_sentences(problem: Problem, varied: Collection[str]) -> list[str]:
    given = {name: one for name, one in problem.model.parameters.items() if name not in varied}
    if len(given) > _MAX_PARAMETERS:
        return []
    texts = {name: _formula(value) for name, value in given.items()}
    each = [f"{name} = {text}" for name, text in texts.items() if text]
    profiles = [
        f"{name} is {_profile_text(given[name])}." for name, text in texts.items() if not text
    ]
    return [f"Parameters: {', '.join(each)}."] * bool(each) + profiles


def _formula(value: object) -> str:
    """Return a number or a short expression with the signs of print, and nothing for all else."""
    if isinstance(value, float):
        return f"{value:g}"
    if not isinstance(value, str | Formula) or len(text := str(value)) > _MAX_FORMULA:
        return ""
    text = re.sub(r"(?<![\d.][eE])-", "\u2212", text.replace("**", "^"))
    return text.replace("*", "\u00b7").replace("<=", "\u2264").replace(">=", "\u2265")


def _profile_text(value: object) -> str:
    form = _PROFILE_TEXTS.get(type(value).__name__, "a given function")
    numbers = getattr(value, "__dict__", {}).items()
    return form.format_map({k: f"{v:g}" if isinstance(v, float) else v for k, v in numbers})


def _jump_sentence(jumps: Jumps, meshes: Sequence[Domain]) -> str:
    on_faces = np.array([jumps.are_on_faces(mesh) for mesh in meshes])
    at = f"at {jumps.axis.name} = {', '.join(f'{x:g}' for x in jumps.positions)}"
    at = at if len(jumps.positions) <= _MAX_JUMPS else f"at {len(jumps.positions)} places"
    face, cell = ("a face", "a cell") if len(jumps.positions) == 1 else ("faces", "cells")
    where = f"on {face}" if on_faces.all() else f"inside {cell}"
    if on_faces.any() != on_faces.all():
        where = f"not always on {face}"
    return f"{re.sub('^the ', 'The ', jumps.name)} jumps {at}, {where}."
