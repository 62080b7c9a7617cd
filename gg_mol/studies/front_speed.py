"""The speed of a front, from the integral of its field."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array, Mask
from gg_mol.errors import InputError, warn
from gg_mol.studies.front_measures import is_on_grid, last_zeros, mesh_of, rays

if TYPE_CHECKING:
    from gg_mol.results.solution import Solution

_STEADY_END = 0.01  # of the jump across the front
_VANISHED = 1e-3  # of the highest jump: a front that has sunk so far is none
# How far speed and position may disagree, as a part of the distance travelled, plus one cell. Layers
# reshape a front, which moves its integral. The close one is for far states from a boundary layer.
_AGREEMENT, _CLOSE_AGREEMENT = 0.25, 0.02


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
    if is_on_grid(solution):
        if instant:
            raise InputError("instant=True needs a Mesh; on a Grid, save times that are close")
        lines = rays(solution, field)
        solution = dataclasses.replace(lines[0], y=np.mean([ray.y for ray in lines], axis=0))
    mesh, values = mesh_of(solution), solution[field]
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
    mesh, values = mesh_of(solution), solution[field]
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

    if solution.problem is None:
        raise InputError("instant=True needs the solution's Problem, for its equations")
    system = discretize(solution.problem)
    rates = np.array([slope(system, t, y) for t, y in zip(solution.t, solution.y, strict=True)])
    return rates[:, system.layout.unknowns(solution.fields.index(field))]


def _check_against_position(solution: Solution, field: str, speeds: Array, slack: float) -> Mask:
    """Mark the last quarter of the saved times, if the front's position moves otherwise then."""
    mesh, t, last = mesh_of(solution), solution.t, solution[field][-1]
    first = min(int(np.searchsorted(t, t[-1] - (t[-1] - t[0]) / 4)), len(t) - 2)
    level, duration = (last.min() + last.max()) / 2, t[-1] - t[first]
    places = last_zeros(mesh.centres, solution[field][[first, -1]] - level)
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
    gain = (values[-1] - values[0]) @ mesh_of(solution).widths
    rightwards = gain * (values[0, 0] - values[0, -1]) >= 0
    ends = values[[-1, 0] if rightwards else [0, -1], [0, -1]]
    if solution.problem is None:
        return ends
    near = _STEADY_END * abs(ends[0] - ends[1])
    for bound in solution.problem.model.bounds.get(field, ()):
        ends[np.abs(ends - bound) <= near] = bound
    return ends
