"""Measures of an invasion front. On a grid, each is a mean over rays that cross the front."""

from __future__ import annotations

import dataclasses
import statistics
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array, Mask
from gg_mol.description.mesh import Grid, Mesh
from gg_mol.description.models import gatenby_gawlinski
from gg_mol.description.problem import Problem, lowered
from gg_mol.description.terms import TRANSPORT, Role, terms_of
from gg_mol.errors import InputError, collected_warnings, warn
from gg_mol.results.solution import Solution

T = TypeVar("T")

GAP_THRESHOLD = 0.05
_RETREAT = 2  # cells, by which a tumour must have shrunk to count as retreating
_RAYS = 96
_MAX_POINTS = 4000  # on a ray
_STEADY_END = 0.01  # of the jump across the front
_VANISHED = 1e-3  # of the highest jump: a front that has sunk so far is none
# How far speed and position may disagree, as a part of the distance travelled, plus one cell.
# Layers reshape a front, which moves its integral. A far state in a boundary layer gets the second.
_AGREEMENT, _CLOSE_AGREEMENT = 0.25, 0.02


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
    if _is_on_grid(solution):
        return np.mean(_on_rays(lambda ray: position(ray, field, level), solution, field), axis=0)
    x, values = _mesh_of(solution).centres, solution[field]
    positions = _last_zeros(x, values - checks.number(level, "level"))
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
    if _is_on_grid(solution):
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
    if _is_on_grid(solution):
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
    if _is_on_grid(solution):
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


def speed(
    solution: Solution,
    field: str = "v",
    states: tuple[float, float] | None = None,
    *,
    instant: bool = False,
) -> Array:
    """Return the LeVeque-Yee speed between each two successive saved times.

    It is the rate of change of the integral of the field along x, over the jump across the front.
    That is the front's speed only while the field is level on both sides: not while the front
    is still forming. On a Grid it is the mean speed along the rays of `position`.

    Parameters
    ----------
    solution : Solution
    field : str
    states : (left, right), optional
        The far states. By default they are the boundary cell behind the front at the last time
        and the one ahead at the first, each rounded to a bound of the model if it is within 1%
        of the jump from one. A plateau that rises or falls, as under a therapy, is followed.
    instant : bool
        Return the speed at each saved time, from the equations, in place of means between them.

    Returns
    -------
    ndarray
        One value fewer than there are times, unless `instant`. It is positive for a front that
        moves to the right, and NaN at the times that a warning is about.

    Warns
    -----
    AccuracyWarning
        If the front vanishes or nears a boundary, or if over the last quarter of the run
        its `position` does not bear the speed out.
    """
    if _is_on_grid(solution):
        if instant:
            raise InputError("instant=True needs a Mesh; on a Grid, save times that are close")
        lines = _rays(solution, field)
        solution = dataclasses.replace(lines[0], y=np.mean([ray.y for ray in lines], axis=0))
    mesh, values = _mesh_of(solution), solution[field]
    if len(values) < 2:
        raise InputError("a speed needs at least two saved times")
    usual = _far_states(solution, field) if states is None else checks.vector(states, "states")
    far, is_flat = np.tile(usual, (len(values), 1)), _are_flat(solution, field)
    if (shifts := _shifting_ends(values, is_flat) & (states is None)).any():
        steady = values[is_flat.all(axis=1)][:, [0, -1]]
        far = np.where(shifts, values[:, [0, -1]], np.median(steady, axis=0))
    if (highest := np.abs(jumps := far[:, 0] - far[:, 1]).max()) <= 1e-9 * np.abs(values).max():
        raise InputError(
            f"{field!r} is the same at both boundaries, so it has no single front; "
            "give its far states as states=(left, right)"
        )
    jumps = np.where(np.abs(jumps) > _VANISHED * highest, jumps, np.nan)
    places = (values - far[:, 1:]) @ mesh.widths / jumps  # from the left boundary
    speeds = np.diff(places) / np.diff(solution.t)
    side = int(np.nansum(speeds) >= 0)  # that the front heads for
    is_invalid = np.abs(values[:, -side] - far[:, side]) > _STEADY_END * highest
    if shifts[side]:
        is_invalid = ~is_flat[:, side] & ~np.isnan(jumps)
    if np.isnan(jumps).any():
        warn(
            f"{field!r} has no front at t = {solution.t[np.isnan(jumps).argmax()]:g}, as the jump "
            "across it has vanished. The speed is NaN then."
        )
    elif is_invalid.any():
        warn(
            f"the front of {field!r} nears the boundary at x = {mesh.edges[-side]:g} by "
            f"t = {solution.t[np.argmax(is_invalid)]:g}, and the speed is NaN while it is there. "
            "Use a longer domain"
        )
    else:
        behind = values[-1, :2] if side else values[-1, -2:]
        is_plateau = np.ptp(behind) <= _STEADY_END * abs(jumps[-1]) and is_flat[-1, 1 - side]
        slack = _AGREEMENT if is_plateau or states is not None else _CLOSE_AGREEMENT
        is_invalid = _check_against_position(solution, field, speeds, slack)
    if not checks.flag(instant, "instant"):
        return np.where(is_invalid[1:], np.nan, speeds)
    jumps = np.where(is_invalid, np.nan, jumps)
    rates = _rates(solution, field)
    left, right = (rates[:, [0, -1]] * shifts).T
    return (rates @ mesh.widths - left * places - right * (np.ptp(mesh.edges) - places)) / jumps


def _are_flat(solution: Solution, field: str) -> Mask:
    """Say for each time and end whether the field is flat from there halfway to the front."""
    mesh, values = _mesh_of(solution), solution[field]
    jumps, ends = values[:, :1] - values[:, -1:], np.array([0, mesh.cells - 1])
    with np.errstate(all="ignore"):
        front = mesh.edges[0] + ((values - values[:, -1:]) / jumps) @ mesh.widths
    halfway = mesh.edges[1:-1].searchsorted((front[:, None] + mesh.span) / 2)
    changes = np.take_along_axis(values, halfway, 1) - values[:, ends]
    return (np.abs(changes) < _STEADY_END * np.abs(jumps)) & (np.abs(halfway - ends) > 1)


def _shifting_ends(values: Array, is_flat: Mask) -> Mask:
    """Say for each boundary whether its plateau changes, while the field is flat on both sides."""
    if len(ends := values[is_flat.all(axis=1)][:, [0, -1]]) < 2:
        return np.zeros(2, bool)
    return np.ptp(ends, axis=0) > _STEADY_END * np.abs(np.diff(ends)).max()


def _rates(solution: Solution, field: str) -> Array:
    from gg_mol.discretization.finite_volumes import discretize
    from gg_mol.systems.constraints import slope
    from gg_mol.systems.view import SystemView

    if solution.problem is None:
        raise InputError("instant=True needs the solution's Problem, for its equations")
    system = SystemView.of(discretize(solution.problem))
    rates = np.array([slope(system, t, y) for t, y in zip(solution.t, solution.y, strict=True)])
    return rates[:, system.layout.unknowns(solution.fields.index(field))]


def _check_against_position(solution: Solution, field: str, speeds: Array, slack: float) -> Mask:
    """Warn and mark the last quarter of the times, if the position contradicts the speed then."""
    mesh, t, last = _mesh_of(solution), solution.t, solution[field][-1]
    first = min(int(np.searchsorted(t, t[-1] - (t[-1] - t[0]) / 4)), len(t) - 2)
    level, duration = (last.min() + last.max()) / 2, t[-1] - t[first]
    places = _last_zeros(mesh.centres, solution[field][[first, -1]] - level)
    moved, expected = places[1] - places[0], speeds[first:] @ np.diff(t[first:])
    cell = np.interp(places, mesh.centres, mesh.widths).max()
    if np.isnan(moved):
        warn(f"{field!r} has no front at t = {t[first]:g}, so its speed is NaN from then on.")
    elif abs(moved - expected) > slack * abs(moved) + cell:
        warn(
            f"from t = {t[first]:g} on, the speed of {field!r} is {expected / duration:.3g} by its "
            f"integral, but {moved / duration:.3g} by where it crosses {level:.3g}. It is not one "
            "front between two constant states, so the speed is NaN there. Check states=, or use "
            "fronts.position"
        )
    else:
        return np.zeros(len(t), bool)
    return t > t[first]


def _far_states(solution: Solution, field: str) -> Array:
    values = solution[field]
    gain = (values[-1] - values[0]) @ _mesh_of(solution).widths
    rightwards = gain * (values[0, 0] - values[0, -1]) >= 0
    ends = values[[-1, 0] if rightwards else [0, -1], [0, -1]]
    if solution.problem is None:
        return ends
    near = _STEADY_END * abs(ends[0] - ends[1])
    for bound in solution.problem.model.bounds.get(field, ()):
        ends[np.abs(ends - bound) <= near] = bound
    return ends


def _mesh_of(solution: Solution) -> Mesh:
    if (domain := getattr(solution, "mesh", None)) is None:
        raise InputError("fronts are measured on the Solution of a Problem, which has a mesh")
    return domain.axes[0]


def _is_on_grid(solution: Solution) -> bool:
    return isinstance(getattr(solution, "mesh", None), Grid)


def _initial(solution: Solution, field: str) -> Array:
    """Return a field at the start; or, without a problem, at the first saved time."""
    first, problem = solution[field][0], solution.problem
    return lowered(problem).initial_state()[0].get(field, first) if problem else first


def _zeros(x: Array, y: Array) -> Array:
    """Return where the broken line through some points changes sign."""
    left = np.flatnonzero(np.diff(y < 0))
    return x[left] + y[left] / (y[left] - y[left + 1]) * (x[left + 1] - x[left])


def _last_zeros(x: Array, rows: Array) -> Array:
    return np.array([np.append(np.nan, _zeros(x, y))[-1] for y in rows])


def _negative_stretches(mesh: Mesh, values: Array) -> Array:
    """Return the (start, stop) of each stretch in which interpolated cell values are negative."""
    x = np.concatenate([mesh.edges[:1], mesh.centres, mesh.edges[-1:]])
    y = np.pad(values, 1, "edge")
    return np.concatenate([x[:1][y[:1] < 0], _zeros(x, y), x[-1:][y[-1:] < 0]]).reshape(-1, 2)


def _empty_stretches(solution: Solution, threshold: float, fields: tuple[str, str]) -> Array:
    """Return for each saved time the widest stretch with both fields under the threshold."""
    mesh, threshold = _mesh_of(solution), checks.positive(threshold, "threshold")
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
    mesh, rows = _mesh_of(solution), (_initial(solution, field), *solution[field])
    extents = np.array([np.diff(_negative_stretches(mesh, threshold - y)).sum() for y in rows])
    has_shrunk = extents < np.maximum.accumulate(extents) - _RETREAT * mesh.widths.max()
    return (extents[1:] > 0) & ~(has_shrunk[1:] & (np.diff(extents) <= 0))


def _no_invasion(solution: Solution, threshold: float, field: str, row: int) -> str:
    is_there = solution[field][row].max() > threshold
    state = "retreats" if is_there else f"is under {threshold:g} everywhere"
    return f"at t = {solution.t[row]:g} the tumour {field!r} {state}"


def _on_rays(measure: Callable[[Solution], T], solution: Solution, *fields: str) -> list[T]:
    """Return a measure of each ray, and issue only the first of their warnings."""
    with collected_warnings() as warnings:
        found = [measure(ray) for ray in _rays(solution, *fields)]
    for message in warnings[:1]:
        warn(message)
    return found


def _rays(solution: Solution, *fields: str) -> list[Solution]:
    """Sample fields along rays that cross the last field's front, up to the nearest wall."""
    from scipy import ndimage

    grid = solution.mesh
    assert isinstance(grid, Grid)
    origins, directions, mesh = _ray_geometry(grid, _initial(solution, fields[-1]), fields[-1])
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


def _ray_geometry(grid: Grid, start: Array, field: str) -> tuple[Array, Array, Mesh]:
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
    return centre[:, None], directions, Mesh.uniform(0, reach, min(points, _MAX_POINTS))
