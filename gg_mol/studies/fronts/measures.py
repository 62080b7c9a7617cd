"""Measures of an invasion front. On a grid, each is a mean over rays that cross the front."""

from __future__ import annotations

import dataclasses
import functools
import statistics
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array, Mask
from gg_mol.description.functions.reconstruction import Polynomials, cells_at, values_at
from gg_mol.description.mesh import Domain, Grid, Mesh
from gg_mol.description.models import gatenby_gawlinski
from gg_mol.description.problem import Problem, lowered
from gg_mol.description.terms import TRANSPORT, Role, terms_of
from gg_mol.discretization.finite_volumes import discretize
from gg_mol.errors import InputError, collected_warnings, warn
from gg_mol.results.extrapolation import Extrapolation
from gg_mol.results.readings import extrapolated, is_smooth
from gg_mol.results.solution import Solution
from gg_mol.systems.constraints import slope
from gg_mol.systems.view import SystemView

T = TypeVar("T")

GAP_THRESHOLD = 0.05
_RETREAT = 2  # cells, by which a tumour must have shrunk to count as retreating
_RAYS = 96
_MAX_POINTS = 4000  # on a ray
_BISECTIONS = 40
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

    On a Domain the crossing is as accurate as the cells. On a mesh it is interpolated linearly
    between their centres. It warns if the front has sunk below the level, as under a therapy.

    On a Grid it is the front's mean radius, over rays from the centre of the field's initial patch.
    A side that this touches counts as a mirror. A straight front gives its mean position.
    """
    if _is_on_grid(solution):
        return np.mean(_on_rays(lambda ray: position(ray, field, level), solution, field), axis=0)
    positions = _last_zeros(solution, (values := solution[field]) - checks.number(level, "level"))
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

    The gap is the widest stretch in which both `fields` are under `threshold`. A tumour that has
    vanished or retreats has none. On a Grid, the ends are means over the rays of `position` that
    have a gap.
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
    under `threshold`. Its ends are found as a `position` is. What a tumour leaves empty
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
        half of the part of that which had any at the start. On a Grid it is that of most rays.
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
    part = np.average(healthy[invaded] > threshold, weights=_mesh_of(solution).widths[invaded])
    return "heterogeneous" if part >= 0.5 else "hybrid"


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
        solution = _line(solution, _mesh_of(lines[0]), {field: np.mean([r.y for r in lines], 0)})
    mesh, values = _mesh_of(solution), solution[field]
    if mesh.power and is_smooth(solution):  # the cell averages are weighted by the radius
        values = _averages(lambda x: values_at([x], solution[field], mesh), mesh, nodes=4)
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
    if solution.problem is None:
        raise InputError("instant=True needs the solution's Problem, for its equations")
    total, *ends = extrapolated(solution, lambda run: _rates(run, field))
    left, right = ends * shifts[:, None]
    return (total - left * places - right * (np.ptp(mesh.edges) - places)) / jumps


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
    """Return how fast a field changes: its integral along x, and its first and its last cell."""
    assert solution.problem
    system = SystemView.of(discretize(solution.problem))
    rates = np.array([slope(system, t, y) for t, y in zip(solution.t, solution.y, strict=True)])
    rates = rates[:, system.layout.unknowns(solution.fields.index(field))]
    return np.array([rates @ _mesh_of(solution).widths, rates[:, 0], rates[:, -1]])


def _check_against_position(solution: Solution, field: str, speeds: Array, slack: float) -> Mask:
    """Warn and mark the last quarter of the times, if the position contradicts the speed then."""
    mesh, t, last = _mesh_of(solution), solution.t, solution[field][-1]
    first = min(int(np.searchsorted(t, t[-1] - (t[-1] - t[0]) / 4)), len(t) - 2)
    level, duration = (last.min() + last.max()) / 2, t[-1] - t[first]
    places = _last_zeros(solution, solution[field][[first, -1]] - level)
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
    assert isinstance(solution.mesh, Mesh)
    return solution.mesh


def _is_on_grid(solution: Solution) -> bool:
    """Say whether a solution is in the plane. Every measure begins here, so this checks it."""
    if not getattr(solution, "mesh", None):
        raise InputError("fronts are measured on the Solution of a Problem, which has a mesh")
    return isinstance(solution.mesh, Grid)


def _initial(solution: Solution, field: str) -> Array:
    """Return a field at the start; or, without a problem, at the first saved time."""
    first, problem = solution[field][0], solution.problem
    if problem and solution.mesh and isinstance(problem.mesh, Domain):
        problem = problem.replace(mesh=solution.mesh)
    return lowered(problem).initial_state()[0].get(field, first) if problem else first


def _negative_stretches(solution: Solution, rows: Array) -> list[Array]:
    """Return for each row of cell values the (start, stop) of each stretch where it is negative."""
    mesh = _mesh_of(solution)
    x, y = np.r_[mesh.edges[0], mesh.centres, mesh.edges[-1]], np.pad(rows, [(0,), (1,)], "edge")
    if is_smooth(solution):
        y = values_at([x := np.union1d(mesh.edges, mesh.centres)], rows, mesh)
    row, left = np.nonzero(np.diff(y < 0))
    low, high, at_low = x[left], x[left + 1], y[row, left]
    zeros = low + at_low / (at_low - y[row, left + 1]) * (high - low)
    if is_smooth(solution) and len(row):
        cells = Polynomials(mesh, cells_at(mesh, low))
        for _ in range(_BISECTIONS):
            terms = (
                cells.for_values(zeros := (low + high) / 2, False) * rows[row, cells.stencils.T].T
            )
            low, high = np.where((terms.sum(1) < 0) == (at_low < 0), [zeros, high], [low, zeros])
    by_row = zip(np.split(zeros, row.searchsorted(range(1, len(y)))), y < 0, strict=True)
    return [np.r_[x[:1][at[:1]], own, x[-1:][at[-1:]]].reshape(-1, 2) for own, at in by_row]


def _inside(mesh: Mesh, places: Array) -> Array:
    return places[(mesh.edges[0] < places) & (places < mesh.edges[-1])]


def _last_zeros(solution: Solution, rows: Array) -> Array:
    mesh, stretches = _mesh_of(solution), _negative_stretches(solution, rows)
    return np.array([np.append(np.nan, _inside(mesh, ends))[-1] for ends in stretches])


def _averages(function: Callable[[Array], Array], mesh: Mesh, nodes: int) -> Array:
    """Return the plain averages of a function over the cells, by Gauss's rule."""
    places, weights = np.polynomial.legendre.leggauss(nodes)
    values = (function(mesh.centres + place * mesh.widths / 2) for place in places)
    return np.asarray(sum(map(np.multiply, weights / 2, values)))


def _empty_stretches(solution: Solution, threshold: float, fields: tuple[str, str]) -> Array:
    """Return for each saved time the widest stretch with both fields under the threshold."""
    threshold = checks.positive(threshold, "threshold")
    intervals = np.full((len(solution.t), 2), np.nan)
    both = (_negative_stretches(solution, solution[field] - threshold) for field in fields)
    for row, (first, second) in enumerate(zip(*both, strict=True)):
        starts = np.maximum.outer(first[:, 0], second[:, 0]).ravel()
        stops = np.minimum.outer(first[:, 1], second[:, 1]).ravel()
        if (stops > starts).any():
            widest = np.argmax(stops - starts)
            intervals[row] = starts[widest], stops[widest]
    return intervals


def _invades(solution: Solution, threshold: float, field: str) -> Mask:
    """Say for each saved time whether there is a tumour, and it does not retreat."""
    mesh, rows = _mesh_of(solution), np.vstack([_initial(solution, field), solution[field]])
    stretches = _negative_stretches(solution, threshold - rows)
    extents = np.array([np.diff(ends).sum() for ends in stretches])
    fronts = (cells_at(mesh, _inside(mesh, ends)) for ends in stretches)
    widths = np.array([mesh.widths[cells].max(initial=0) for cells in fronts])
    has_shrunk = extents < np.maximum.accumulate(extents) - _RETREAT * widths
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

    grid, start = solution.mesh, _initial(solution, fields[-1])
    assert isinstance(grid, Grid)
    if grid.inside:
        raise InputError("a front is followed along rays across a rectangle, not in an outline")
    origins, directions, mesh = _ray_geometry(grid, start, fields[-1], is_smooth(solution))

    def sample(distances: Array) -> Array:
        """Return the values by field, time, ray and distance."""
        points = origins[..., None] + directions[..., None] * distances
        if is_smooth(solution):
            found = [values_at([*points.reshape(2, -1)], solution[f], grid) for f in fields]
            return np.reshape(found, (len(fields), -1, *points.shape[1:]))
        along = zip(points, grid.axes, strict=True)
        places = [np.interp(x, axis.centres, range(axis.cells)) for x, axis in along]
        at = functools.partial(ndimage.map_coordinates, coordinates=places, order=1, mode="nearest")
        return np.array([[*map(at, solution[field])] for field in fields])

    by_ray = np.moveaxis(_averages(sample, mesh, 1 + is_smooth(solution)), 2, 0)
    return [_line(solution, mesh, dict(zip(fields, ray, strict=True))) for ray in by_ray]


def _line(solution: Solution, mesh: Mesh, fields: dict[str, Array]) -> Solution:
    """Return some averages along a line as a solution, which is as smooth as the given one."""
    y = np.stack([*fields.values()], axis=-1).reshape(len(solution.t), -1)
    runs = Extrapolation((y,), (1.0,), True) if is_smooth(solution) else None
    return dataclasses.replace(
        solution, y=y, fields=(*fields,), lumped=(), mesh=mesh, problem=None, _extrapolation=runs
    )


def _ray_geometry(
    grid: Grid, start: Array, field: str, is_graded: bool
) -> tuple[Array, Array, Mesh]:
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
        return origins, directions, Mesh(grid.axes[along].edges, pinned=grid.axes[along].pinned)
    amounts = inside * np.outer(grid.x.widths, grid.y.widths)
    middle = [amounts.sum(1 - k) @ mesh.centres / amounts.sum() for k, mesh in enumerate(grid.axes)]
    centre = np.where(touches.any(axis=1), (spans * touches).sum(axis=1), middle)
    inward = touches[:, 0] * 1.0 - touches[:, 1]
    angles = np.arctan2(*inward[::-1]) + (parts - 0.5) * 2 * np.pi / 2 ** touches.sum()
    reach = np.abs(spans - centre[:, None])[~touches].min()
    points = int(np.ceil(2 * reach / min(mesh.widths.min() for mesh in grid.axes)))
    line = Mesh.uniform(0, reach, min(points, _MAX_POINTS))
    if is_graded:  # as the grid is, on average over the directions along its axes
        faces = np.abs(np.r_[grid.x.edges - centre[0], grid.y.edges - centre[1]])
        step = 4 - touches.sum()
        line = Mesh(np.r_[0, np.sort(faces[faces < reach])[step:-step:step], reach])
    return centre[:, None], np.array([np.cos(angles), np.sin(angles)]), line
