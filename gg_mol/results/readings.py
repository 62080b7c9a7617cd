"""Reading a solution: any expression at points, its fluxes, and its averages on other cells.

On a mesh, a reading is the scheme's own. On a Domain it is as accurate as the cells: a flux is
taken on each run and extrapolated, and values come from polynomials of high degree.
"""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.description.functions import reconstruction
from gg_mol.description.functions.reconstruction import Reconstruction, averages_on
from gg_mol.description.lowering.layout import Layout
from gg_mol.description.mesh import (
    Grid,
    Mesh,
    MeshOrGrid,
    axes_of,
    inside_of,
    is_same_region,
    same_inside,
)
from gg_mol.description.problem import lowered, on_cells
from gg_mol.errors import InputError, collected_warnings
from gg_mol.expressions.parser import COORDINATES, flux_of, reduction_in, slope_of
from gg_mol.expressions.trees import Tree, evaluate, names_of
from gg_mol.results import cut_cells, point_values
from gg_mol.results.solution import Solution, amended, cell_values, layout_of
from gg_mol.results.state_functions import ROUNDED_TO_ZERO

T = TypeVar("T")


def is_smooth(solution: Solution) -> bool:
    """Say whether a solution is read between its cells by polynomials of high degree."""
    return bool(solution._extrapolation and solution._extrapolation.is_smooth)


def _on_cells(solution: Solution, mesh: MeshOrGrid | None, y: Array) -> Solution:
    """Return the states `y` as a run of the scheme on a mesh, if the solution is on a Domain."""
    if not (solution._extrapolation and mesh):
        return solution
    problem = on_cells(point_values.problem_of(solution), mesh)
    return dataclasses.replace(solution, y=y, mesh=mesh, problem=problem, _extrapolation=None)


def as_run(solution: Solution) -> Solution:
    """Return a solution whose problem is on its own mesh. With an outline it is the last run."""
    runs = solution._extrapolation
    y = runs.states[-1] if runs and inside_of(solution.mesh) else solution.y
    return _on_cells(solution, solution.mesh, y)


def averages_of(solution: Solution, name: str, mesh: MeshOrGrid | None = None) -> Array:
    """Return an unknown's averages, by default in its own cells. In cut ones a run has others."""
    values, source = cell_values(solution, name), solution.mesh
    if not source or name in solution.lumped:
        return values
    if inside_of(source):
        values, field = cell_values(as_run(solution), name), solution.fields.index(name)
        return cut_cells.carried(values, source, mesh or source, solution.problem, field)
    return averages_on(mesh or source, values, source, is_smooth(solution))


def of_runs(solution: Solution, read: Callable[[Solution], T]) -> list[T]:
    """Return a reading of each run behind a solution on a Domain. Only the finest may warn."""
    assert solution._extrapolation and solution.mesh
    meshes, states = solution._extrapolation.meshes(solution.mesh), solution._extrapolation.states
    *coarser, finest = (
        _on_cells(solution, mesh, y) for mesh, y in zip(meshes, states, strict=True)
    )
    with collected_warnings():
        found = [read(run) for run in coarser]
    return [*found, read(finest)]


def extrapolated(solution: Solution, read: Callable[[Solution], Array]) -> Array:
    """Return a reading that has the same shape on any mesh, and an error that is a series in h."""
    if not solution._extrapolation:
        return read(solution)
    return np.tensordot(solution._extrapolation.weights, of_runs(solution, read), 1)


def fluxes(solution: Solution, field: str) -> Array | tuple[Array, ...]:
    if not (solution._extrapolation and solution.mesh):
        found = point_values.fluxes(solution, field)
    else:
        by_run = of_runs(solution, lambda run: point_values.fluxes(run, field))
        found = [
            solution._extrapolation.combined(readings, solution.mesh, faces=axis)
            for axis, readings in enumerate(zip(*by_run, strict=True))
        ]
    return tuple(found) if found[1:] else found[0]


def _known_at_start(solution: Solution) -> list[str]:
    """Return the fields whose first saved state is their initial condition, which is exact."""
    problem = solution.problem
    if not (solution._extrapolation and problem and solution.t[0] == problem.t_span[0]):
        return []
    return [solution.fields[field] for field in lowered(problem).given_at_start()]


def at(solution: Solution, expression: object, x: ArrayLike) -> Array:
    problem = point_values.problem_of(solution)
    points = point_values.checked_points(x, lowered(problem).mesh)
    result = values_of(solution, point_values.checked_tree(problem, expression, "at"), list(points))
    return result if np.ndim(x) == len(points) or np.ndim(x) > 1 else result[:, 0]


@np.errstate(all="ignore")
def values_of(solution: Solution, tree: Tree, points: Sequence[Array]) -> Array:
    """Return an expression by saved time and point. On a Domain the points may be from `np.ix_`."""
    found = lowered(point_values.problem_of(run := as_run(solution)))
    t = solution.t.reshape(-1, *[1] * points[0].ndim)
    values: dict[str, Array] = dict(zip(COORDINATES, points, strict=False), t=t)
    for name in names_of(tree) - values.keys():
        if name in found.profiles:
            values[name] = found.profiles[name](*points)
        elif name in found.series:
            values[name] = found.series[name](t)
        elif name in solution.lumped:
            values[name] = solution[name].reshape(t.shape)
        elif reduction_in(name):
            totals = extrapolated(solution, lambda one: point_values.reduced(one, name))
            values[name] = totals.reshape(t.shape)
        else:
            values[name] = _of_a_field(solution, run, name, points)
    result = evaluate(tree, values) + np.zeros(np.broadcast(t, *points).shape)
    if np.isnan(result).any():  # as in the run, a root takes 0 for a field just below 0
        for field in values.keys() & solution.fields:
            slack = ROUNDED_TO_ZERO * np.abs(cell_values(solution, field)).max()
            values[field] = np.where(((y := values[field]) < 0) & (y > -slack), 0, y)
        result = np.where(np.isnan(result), evaluate(tree, values), result)
    return result


def _of_a_field(solution: Solution, run: Solution, name: str, points: Sequence[Array]) -> Array:
    """Return at some points what a name stands for: a field, its slope, or its flux."""
    assert run.mesh and run.problem
    mesh = run.mesh
    if name in solution.fields:
        if is_smooth(solution):
            values = reconstruction.values_at(points, solution[name], mesh)
        elif solution._extrapolation and not inside_of(mesh):
            values = _by_lines(solution[name], mesh, points)
        else:
            values = point_values.values_at(run, name, np.array(points))
            values = cut_cells.beside_wall(values, run, name, points)
        if name in _known_at_start(solution):
            values[0] = lowered(run.problem).initial[name](*points) + 0 * values[0]
        return values
    for field in solution.fields:
        for axis in (axis for axis in axes_of(mesh) if name == slope_of(field, axis.number)):
            if is_smooth(solution):
                return reconstruction.values_at(points, solution[field], mesh, axis.number)
            slopes = _by_lines(axis.slopes(cell_values(run, field)), mesh, points)
            return cut_cells.beside_wall(slopes, run, field, points, axis.number)
    (field,) = (field for field in solution.fields if name == flux_of(field))
    if not isinstance(mesh, Mesh):
        raise InputError(f"in the plane, {name} is what crosses a face. Write it with dx and dy")
    on_faces, line = np.asarray(fluxes(solution, field)), Mesh(mesh.edges, pinned=mesh.pinned)
    finer = Mesh(np.union1d(mesh.edges, points[0]))
    slopes = averages_on(finer, np.diff(on_faces) / mesh.widths, line, is_smooth(solution))
    running = np.cumsum(np.c_[on_faces[:, 0], slopes * finer.widths], axis=1)
    return running[:, finer.edges.searchsorted(points[0])]


def _by_lines(rows: Array, mesh: MeshOrGrid, points: Sequence[Array]) -> Array:
    return np.array([Reconstruction(row, mesh, is_smooth=False)(*points) for row in rows])


def on(solution: Solution, mesh: MeshOrGrid) -> Solution:
    if solution.mesh is None:
        raise InputError("other cells need the Solution of a Problem, which has a mesh")
    mesh = checks.instance(mesh, MeshOrGrid, "mesh").snapshot()
    if isinstance(mesh, Grid) and not mesh.inside and inside_of(solution.mesh):
        mesh = Grid(mesh.x, mesh.y, mesh.periodic, inside=inside_of(solution.mesh))
    if not (is_same_region(mesh, solution.mesh) and same_inside(mesh, solution.mesh)):
        raise InputError(f"the mesh must cover {solution.mesh.domain}, but covers {mesh.domain}")
    source, old, problem = solution.mesh, layout_of(solution), None
    layout = Layout(solution.fields, *mesh.shape, lumped=solution.lumped)

    def carried(states: Array) -> Array:
        values = [old.values(states, k) for k in range(old.groups)]
        fields = (
            cut_cells.carried(one, source, mesh, solution.problem, field)
            if inside_of(source)
            else averages_on(mesh, one, source, is_smooth(solution))
            for field, one in enumerate(values[: old.count])
        )
        return layout.joined([*fields, *values[old.count :]])

    y = carried((as_run(solution) if inside_of(source) else solution).y)
    with contextlib.suppress(InputError):  # an array of cell values fits only the old mesh
        problem = solution.problem and solution.problem.replace(mesh=mesh)
    start = lowered(problem).initial_state()[0] if problem and solution._extrapolation else {}
    for field in start.keys() & _known_at_start(solution):
        layout.values(y, layout.names.index(field))[0] = start[field]
    events = [carried(states) if len(states) else y[:0] for states in solution.y_events]
    return amended(
        solution, y=y, y_events=events, mesh=mesh, problem=problem, error=None, _extrapolation=None
    )
