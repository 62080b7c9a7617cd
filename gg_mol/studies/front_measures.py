"""Measures of an invasion front. On a grid, each is a mean over rays that cross the front."""

from __future__ import annotations

import dataclasses
import statistics
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array, Mask
from gg_mol.description.grid import Grid
from gg_mol.description.mesh import Mesh
from gg_mol.description.models import gatenby_gawlinski
from gg_mol.description.problem import Problem, lowered
from gg_mol.description.terms import TRANSPORT, Role, terms_of
from gg_mol.errors import InputError, collected_warnings, warn

if TYPE_CHECKING:
    from gg_mol.results.solution import Solution

T = TypeVar("T")

GAP_THRESHOLD = 0.05
_RETREAT = 2  # cells, by which a tumour must have shrunk to count as retreating
_RAYS = 96
_MOST_POINTS = 4000  # on a ray


def is_invasion(problem: Problem | None) -> bool:
    """Say whether a problem has the Gatenby-Gawlinski equations, with any capacities."""
    if problem is None:
        return False
    both = terms_of(problem.model), terms_of(gatenby_gawlinski())
    found, wanted = ([terms[role] for role in (Role.REACTION, *TRANSPORT)] for terms in both)
    if found == wanted or set(problem.model.fields) != set(wanted[0]):
        return found == wanted
    from gg_mol.expressions.symbolic import symbolic

    try:
        return all(
            {f: symbolic(text) for f, text in a.items()} == {f: symbolic(t) for f, t in b.items()}
            for a, b in zip(found, wanted, strict=True)
        )
    except InputError:  # beyond SymPy, so not those
        return False


def position(solution: Solution, field: str = "v", level: float = 0.5) -> Array:
    """Return where a field last crosses `level`, at each saved time; NaN if it does not.

    The crossing is interpolated linearly between cell centres. It warns if the front has sunk
    below the level, as under a therapy.

    On a Grid it is the front's mean radius, over rays from the centre of the field's initial patch.
    A side that this touches counts as a mirror. A straight front gives its mean position.
    """
    if is_on_grid(solution):
        return np.mean(_on_rays(lambda ray: position(ray, field, level), solution, field), axis=0)
    x, values = mesh_of(solution).centres, solution[field]
    positions = last_zeros(x, values - checks.number(level, "level"))
    if (values[0] >= level).any() and (last := values[-1]).max() < level:
        hint = f" Its middle is now at level={(last.min() + last.max()) / 2:.2g}."
        warn(
            f"{field!r} has fallen below {level:g} everywhere, so it has no position there."
            + hint * bool(np.ptp(last) > 1e-3 * np.ptp(values[0]))
        )
    return positions


def gap_interval(
    solution: Solution, threshold: float = GAP_THRESHOLD, fields: tuple[str, str] = ("u", "v")
) -> Array:
    """Return the two ends of the interstitial gap at each saved time; NaN where there is none.

    The gap is the widest stretch in which both `fields` are under `threshold`, with each taken
    as linear between cell centres. A tumour that has vanished or retreats has none. On a Grid,
    the ends are means over the rays of `position` that have a gap.
    """
    if is_on_grid(solution):
        found = _on_rays(lambda ray: gap_interval(ray, threshold, fields), solution, *fields)
        return np.ma.filled(np.ma.masked_invalid(found).mean(axis=0), np.nan)
    intervals = _empty_stretches(solution, threshold, fields)
    intervals[~_invades(solution, threshold, fields[1])] = np.nan
    return intervals


def gap(
    solution: Solution, threshold: float = GAP_THRESHOLD, fields: tuple[str, str] = ("u", "v")
) -> Array:
    """Return the width of the interstitial gap at each saved time; 0 where there is none.

    The gap is the widest stretch in which both `fields`, the healthy tissue and the tumour, are
    under `threshold`. Its ends are interpolated between cell centres. What a tumour leaves empty
    as it retreats or vanishes is no gap, and gets a warning. On a Grid it is the mean over the
    rays of `position`.
    """
    if is_on_grid(solution):
        return np.mean(_on_rays(lambda ray: gap(ray, threshold, fields), solution, *fields), axis=0)
    widths = np.nan_to_num(np.diff(_empty_stretches(solution, threshold, fields))[:, 0])
    if (is_vacated := (widths > 0) & ~_invades(solution, threshold, fields[1])).any():
        why = _no_invasion(solution, threshold, fields[1], np.flatnonzero(is_vacated)[-1])
        warn(f"{why}, so the empty stretch is no gap, and counts as 0.")
    return np.where(is_vacated, 0, widths)


def regime(
    solution: Solution, threshold: float = GAP_THRESHOLD, fields: tuple[str, str] = ("u", "v")
) -> str:
    """Name the kind of invasion at the last saved time.

    Returns
    -------
    str
        "homogeneous" if there is a gap; "heterogeneous" if healthy tissue persists in the tumour;
        otherwise "hybrid", where the two overlap at the front alone. Tissue persists if it is
        above `threshold` where the tumour is fully grown, within 1% of its peak, in at least
        half of the cells there that had any at the start. On a Grid it is that of most rays.
    """
    if is_on_grid(solution):
        found = _on_rays(lambda ray: regime(ray, threshold, fields), solution, *fields)
        return statistics.mode(found)
    if not _invades(solution, checks.positive(threshold, "threshold"), fields[1])[-1]:
        why = _no_invasion(solution, threshold, fields[1], -1)
        raise InputError(f"{why}, so there is no regime")
    if not np.isnan(gap_interval(solution, threshold, fields)[-1, 0]):
        return "homogeneous"
    healthy, tumour = (solution[field][-1] for field in fields)
    invaded = (tumour >= 0.99 * tumour.max()) & (_initial(solution, fields[0]) > threshold)
    if not invaded.any():
        raise InputError("no healthy tissue has been overgrown, so there is no regime yet")
    return "heterogeneous" if np.median(healthy[invaded]) > threshold else "hybrid"


def mesh_of(solution: Solution) -> Mesh:
    if (domain := getattr(solution, "mesh", None)) is None:
        raise InputError("fronts are measured on the Solution of a Problem, which has a mesh")
    return domain.axes[0]


def is_on_grid(solution: Solution) -> bool:
    return isinstance(getattr(solution, "mesh", None), Grid)


def _initial(solution: Solution, field: str) -> Array:
    """Return a field at the start; or, without a problem, at the first saved time."""
    first, problem = solution[field][0], solution.problem
    return lowered(problem).initial_state()[0].get(field, first) if problem else first


def _zeros(x: Array, y: Array) -> Array:
    """Return where the broken line through some points changes sign."""
    left = np.flatnonzero(np.diff(y < 0))
    return x[left] + y[left] / (y[left] - y[left + 1]) * (x[left + 1] - x[left])


def last_zeros(x: Array, rows: Array) -> Array:
    """Return where each row last changes sign, or NaN."""
    return np.array([np.append(np.nan, _zeros(x, y))[-1] for y in rows])


def _negative_stretches(mesh: Mesh, values: Array) -> Array:
    """Return the (start, stop) of each stretch in which interpolated cell values are negative."""
    x = np.concatenate([mesh.edges[:1], mesh.centres, mesh.edges[-1:]])
    y = np.pad(values, 1, "edge")
    return np.concatenate([x[:1][y[:1] < 0], _zeros(x, y), x[-1:][y[-1:] < 0]]).reshape(-1, 2)


def _empty_stretches(solution: Solution, threshold: float, fields: tuple[str, str]) -> Array:
    """Return for each saved time the widest stretch with both fields under the threshold."""
    mesh, threshold = mesh_of(solution), checks.positive(threshold, "threshold")
    intervals = np.full((len(solution.t), 2), np.nan)
    for row, pair in enumerate(zip(*(solution[field] for field in fields), strict=True)):
        first, second = (_negative_stretches(mesh, values - threshold) for values in pair)
        starts = np.maximum.outer(first[:, 0], second[:, 0]).ravel()
        stops = np.minimum.outer(first[:, 1], second[:, 1]).ravel()
        if (stops > starts).any():
            widest = np.argmax(stops - starts)
            intervals[row] = starts[widest], stops[widest]
    return intervals


def _invades(solution: Solution, threshold: float, field: str) -> Mask:
    """Say for each saved time whether there is a tumour, and it does not retreat."""
    mesh, rows = mesh_of(solution), (_initial(solution, field), *solution[field])
    extents = np.array([np.diff(_negative_stretches(mesh, threshold - y)).sum() for y in rows])
    has_shrunk = extents < np.maximum.accumulate(extents) - _RETREAT * mesh.widths.max()
    return (extents[1:] > 0) & ~(has_shrunk[1:] & (np.diff(extents) <= 0))


def _no_invasion(solution: Solution, threshold: float, field: str, row: int) -> str:
    is_there = solution[field][row].max() > threshold
    state = "retreats" if is_there else f"is under {threshold:g} everywhere"
    return f"at t = {solution.t[row]:g} the tumour {field!r} {state}"


def _on_rays(measure: Callable[[Solution], T], solution: Solution, *fields: str) -> list[T]:
    """Return a measure of each of the `rays`. Of their warnings, the first stands for all."""
    with collected_warnings() as warnings:
        found = [measure(ray) for ray in rays(solution, *fields)]
    for message in warnings[:1]:
        warn(message)
    return found


def rays(solution: Solution, *fields: str) -> list[Solution]:
    """Return some fields along rays that cross the front of the last, up to the nearest wall."""
    from scipy import ndimage

    grid = solution.mesh
    assert isinstance(grid, Grid)
    origins, directions, mesh = _fan(grid, _initial(solution, fields[-1]), fields[-1])
    points = origins[..., None] + directions[..., None] * mesh.centres
    places = [
        np.interp(x, axis.centres, range(axis.cells))
        for x, axis in zip(points, grid.axes, strict=True)
    ]
    found = [
        [ndimage.map_coordinates(y, places, order=1, mode="nearest") for y in solution[field]]
        for field in fields
    ]
    template = dataclasses.replace(solution, fields=fields, mesh=mesh, problem=None)
    by_ray = np.transpose(found, (2, 1, 3, 0))
    return [dataclasses.replace(template, y=y.reshape(len(y), -1)) for y in by_ray]


def _fan(grid: Grid, start: Array, field: str) -> tuple[Array, Array, Mesh]:
    """Return the origin and the direction of each ray, as a row for each axis; and their mesh.

    A wall that the start touches is a mirror, so the rays leave from it. If it touches two opposite
    ones, the front is straight, and the rays run side by side.
    """
    from scipy import ndimage

    inside = start > (start.min() + start.max()) / 2
    if (patches := ndimage.label(inside, np.ones((3, 3)))[1]) != 1:
        raise InputError(f"{field!r} starts in {patches} patches, so it has no single front")
    touches = np.array([[inside.take(-side, axis).any() for side in (0, 1)] for axis in (0, 1)])
    spans, parts = np.array([mesh.span for mesh in grid.axes]), (np.arange(_RAYS) + 0.5) / _RAYS
    if touches.all():
        raise InputError(f"{field!r} touches all four sides at first, so it has no single front")
    if touches.all(axis=1).any():
        along = int(touches[0].all())
        origins, directions = np.zeros((2, 2, _RAYS))
        origins[1 - along] = spans[1 - along, 0] + parts * np.ptp(spans[1 - along])
        directions[along] = 1
        return origins, directions, Mesh(grid.axes[along].edges)
    amounts = inside * np.outer(grid.x.widths, grid.y.widths)
    middle = [amounts.sum(1 - k) @ mesh.centres / amounts.sum() for k, mesh in enumerate(grid.axes)]
    centre = np.where(touches.any(axis=1), (spans * touches).sum(axis=1), middle)
    inward = touches[:, 0] * 1.0 - touches[:, 1]
    angles = np.arctan2(*inward[::-1]) + (parts - 0.5) * 2 * np.pi / 2 ** touches.sum()
    reach = np.abs(spans - centre[:, None])[~touches].min()
    points = int(np.ceil(2 * reach / min(mesh.widths.min() for mesh in grid.axes)))
    directions = np.array([np.cos(angles), np.sin(angles)])
    return centre[:, None], directions, Mesh.uniform(0, reach, min(points, _MOST_POINTS))
