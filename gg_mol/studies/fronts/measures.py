"""Measures of an invasion front."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.description.models import gatenby_gawlinski
from gg_mol.description.problem import Problem, lowered
from gg_mol.description.terms import TRANSPORT, Role, terms_of
from gg_mol.errors import InputError, warn

if TYPE_CHECKING:
    from gg_mol.description.mesh import Mesh
    from gg_mol.results.solution import Solution

GAP_THRESHOLD = 0.05
_STEADY_END = 0.01  # of the jump across the front
# Of the way that a front has gone, besides one cell. In a layered medium its shape changes as it
# goes, which moves its integral. A far state that is read from a boundary layer gets no such room.
_AGREEMENT, _CLOSE_AGREEMENT = 0.25, 0.02


def _mesh(solution: Solution) -> Mesh:
    if getattr(solution, "mesh", None) is None:
        raise InputError("fronts are measured on the Solution of a Problem, which has a mesh")
    assert solution.mesh
    return solution.mesh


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

    The crossing is interpolated linearly between cell centres.
    """
    return _last_zeros(_mesh(solution).centres, solution[field] - checks.number(level, "level"))


def _last_zeros(x: Array, excess: Array) -> Array:
    positions = np.full(len(excess), np.nan)
    for row, values in enumerate(excess):
        for cell in np.flatnonzero((values[:-1] >= 0) != (values[1:] >= 0))[-1:]:
            share = values[cell] / (values[cell] - values[cell + 1])
            positions[row] = x[cell] + share * (x[cell + 1] - x[cell])
    return positions


def speed(solution: Solution, field: str = "v", states: tuple[float, float] | None = None) -> Array:
    """Return the LeVeque-Yee speed between each two successive saved times.

    It is the rate of change of the integral of the field along x, over the jump across the front.
    That is the front's speed only while both far states are constant: not while the start
    fills in, nor once the front meets an end.

    Parameters
    ----------
    solution : Solution
    field : str
    states : (left, right), optional
        The far states. By default they are the end cell behind the front at the last saved time
        and the one ahead at the first, each rounded to a bound of the model if it is within 1%
        of the jump from one.

    Returns
    -------
    ndarray
        One value fewer than there are times; positive for a front that moves to the right.

    Warns
    -----
    AccuracyWarning
        If the front nears an end of the domain, or if over the last quarter of the run its
        `position` does not bear the speed out.
    """
    mesh, values = _mesh(solution), solution[field]
    if len(values) < 2:
        raise InputError("a speed needs at least two saved times")
    left, right = (
        _far_states(solution, field) if states is None else checks.vector(states, "states")
    )
    if abs(left - right) <= 1e-9 * np.abs(values).max():
        raise InputError(
            f"{field!r} is the same at both ends, so it has no single front; "
            "give its far states as states=(left, right)"
        )
    speeds = np.diff(values, axis=0) @ mesh.widths / (np.diff(solution.t) * (left - right))
    ahead, far = (-1, right) if speeds.sum() >= 0 else (0, left)
    reached = np.abs(values[:, ahead] - far) > _STEADY_END * abs(left - right)
    if reached.any():
        warn(
            f"the front of {field!r} nears the wall at x = {mesh.edges[ahead]:g} by "
            f"t = {solution.t[np.argmax(reached)]:g}; from then on this is not its speed. "
            "Use a longer domain"
        )
    else:
        behind = values[-1, :2] if ahead else values[-1, -2:]
        is_level = states is not None or np.ptp(behind) <= _STEADY_END * abs(left - right)
        _check_against_position(
            solution, field, speeds, _AGREEMENT if is_level else _CLOSE_AGREEMENT
        )
    return speeds


def _check_against_position(solution: Solution, field: str, speeds: Array, slack: float) -> None:
    mesh, t, last = _mesh(solution), solution.t, solution[field][-1]
    first = min(int(np.searchsorted(t, t[-1] - (t[-1] - t[0]) / 4)), len(t) - 2)
    level, duration = (last.min() + last.max()) / 2, t[-1] - t[first]
    places = _last_zeros(mesh.centres, solution[field][[first, -1]] - level)
    moved, expected = places[1] - places[0], speeds[first:] @ np.diff(t[first:])
    cell = np.interp(places, mesh.centres, mesh.widths).max()
    if np.isnan(moved):
        warn(f"{field!r} has no front at t = {t[first]:g}, so this may not be a front's speed.")
    elif abs(moved - expected) > slack * abs(moved) + cell:
        warn(
            f"from t = {t[first]:g} on, the speed of {field!r} is {expected / duration:.3g} by its "
            f"integral, but {moved / duration:.3g} by where it crosses {level:.3g}. It is not one "
            "front between two constant states: check states=, or use fronts.position"
        )


def _far_states(solution: Solution, field: str) -> Array:
    values = solution[field]
    gain = (values[-1] - values[0]) @ _mesh(solution).widths
    rightwards = gain * (values[0, 0] - values[0, -1]) >= 0
    ends = values[[-1, 0] if rightwards else [0, -1], [0, -1]]
    if solution.problem is None:
        return ends
    near = _STEADY_END * abs(ends[0] - ends[1])
    for bound in solution.problem.model.bounds.get(field, ()):
        ends[np.abs(ends - bound) <= near] = bound
    return ends


def gap_interval(
    solution: Solution, threshold: float = GAP_THRESHOLD, fields: tuple[str, str] = ("u", "v")
) -> Array:
    """Return the two ends of the interstitial gap at each saved time; NaN where there is none.

    The gap is the widest stretch in which both `fields` are under `threshold`, with each taken
    as linear between cell centres.
    """
    mesh, threshold = _mesh(solution), checks.positive(threshold, "threshold")
    x = np.concatenate([mesh.edges[:1], mesh.centres, mesh.edges[-1:]])
    intervals = np.full((len(solution.t), 2), np.nan)
    for row, pair in enumerate(zip(*(solution[field] for field in fields), strict=True)):
        first, second = (_stretches_below(x, np.pad(v, 1, "edge") - threshold) for v in pair)
        starts = np.maximum.outer(first[:, 0], second[:, 0]).ravel()
        stops = np.minimum.outer(first[:, 1], second[:, 1]).ravel()
        if (stops > starts).any():
            widest = np.argmax(stops - starts)
            intervals[row] = starts[widest], stops[widest]
    return intervals


def _stretches_below(x: Array, excess: Array) -> Array:
    """Return the (start, stop) of each stretch in which a broken line is negative."""
    below = excess < 0
    cells = np.flatnonzero(below[:-1] != below[1:])
    share = excess[cells] / (excess[cells] - excess[cells + 1])
    crossings = x[cells] + share * (x[cells + 1] - x[cells])
    return np.concatenate([x[:1][below[:1]], crossings, x[-1:][below[-1:]]]).reshape(-1, 2)


def gap(
    solution: Solution, threshold: float = GAP_THRESHOLD, fields: tuple[str, str] = ("u", "v")
) -> Array:
    """Return the width of the interstitial gap at each saved time; 0 where there is none.

    The gap is the widest stretch in which both `fields`, the healthy tissue and the tumour, are
    under `threshold`. Its ends are interpolated between cell centres.
    """
    return np.nan_to_num(np.diff(gap_interval(solution, threshold, fields))[:, 0])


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
        half of the cells there that had any at the start.
    """
    if gap(solution, threshold, fields)[-1] > 0:
        return "homogeneous"
    healthy, tumour = solution[fields[0]], solution[fields[1]][-1]
    start = (
        lowered(solution.problem).initial_state()[0][fields[0]] if solution.problem else healthy[0]
    )
    invaded = (tumour >= 0.99 * tumour.max()) & (start > threshold)
    if tumour.max() <= threshold or not invaded.any():
        raise InputError("no healthy tissue has been overgrown, so there is no regime yet")
    return "heterogeneous" if np.median(healthy[-1][invaded]) > threshold else "hybrid"
