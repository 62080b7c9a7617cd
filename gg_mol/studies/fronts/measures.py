"""Measures of an invasion front. On a grid, each is a mean over `rays` that cross it."""

from __future__ import annotations

import statistics
from typing import TYPE_CHECKING

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array, Mask
from gg_mol.description.models import gatenby_gawlinski
from gg_mol.description.problem import Problem, lowered
from gg_mol.description.terms import TRANSPORT, Role, terms_of
from gg_mol.errors import InputError, warn
from gg_mol.studies.fronts.rays import is_on_grid, on_each, rays

if TYPE_CHECKING:
    from gg_mol.description.mesh import Mesh
    from gg_mol.results.solution import Solution

GAP_THRESHOLD = 0.05
_RETREAT = 2  # cells, by which a tumour must have shrunk to count as retreating


def mesh_of(solution: Solution) -> Mesh:
    """Return the mesh of a solution, which must have one."""
    if getattr(solution, "mesh", None) is None:
        raise InputError("fronts are measured on the Solution of a Problem, which has a mesh")
    assert solution.mesh
    return solution.mesh.axes[0]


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
        return np.mean(on_each(lambda ray: position(ray, field, level), rays(solution, field)), 0)
    x, values = mesh_of(solution).centres, solution[field]
    positions = last_zeros(x, values - checks.number(level, "level"))
    if (values[0] >= level).any() and (last := values[-1]).max() < level:
        mend = f" Its middle is now at level={(last.min() + last.max()) / 2:.2g}."
        warn(
            f"{field!r} has fallen below {level:g} everywhere, so it has no position there."
            + mend * bool(np.ptp(last) > 1e-3 * np.ptp(values[0]))
        )
    return positions


def last_zeros(x: Array, excess: Array) -> Array:
    """Return where each row last changes sign, or NaN."""
    positions = np.full(len(excess), np.nan)
    for row, values in enumerate(excess):
        for cell in np.flatnonzero((values[:-1] >= 0) != (values[1:] >= 0))[-1:]:
            share = values[cell] / (values[cell] - values[cell + 1])
            positions[row] = x[cell] + share * (x[cell + 1] - x[cell])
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
        every = rays(solution, fields[1], fields[:1])
        found = np.ma.masked_invalid([gap_interval(ray, threshold, fields) for ray in every])
        return np.ma.filled(found.mean(axis=0), np.nan)
    intervals = _empty_stretches(solution, threshold, fields)
    intervals[~_invades(solution, threshold, fields[1])] = np.nan
    return intervals


def _invades(solution: Solution, threshold: float, field: str) -> Mask:
    """Say for each saved time whether there is a tumour, and it does not retreat."""
    mesh, problem = mesh_of(solution), solution.problem
    start = lowered(problem).initial_state()[0][field] if problem else solution[field][0]
    x = np.concatenate([mesh.edges[:1], mesh.centres, mesh.edges[-1:]])
    above = (
        _stretches_below(x, threshold - np.pad(v, 1, "edge")) for v in (start, *solution[field])
    )
    extents = np.array([np.diff(stretches).sum() for stretches in above])
    has_shrunk = extents < np.maximum.accumulate(extents) - _RETREAT * mesh.widths.max()
    return (extents[1:] > 0) & ~(has_shrunk[1:] & (np.diff(extents) <= 0))


def _no_invasion(solution: Solution, threshold: float, field: str, row: int) -> str:
    is_there = solution[field][row].max() > threshold
    state = "retreats" if is_there else f"is under {threshold:g} everywhere"
    return f"at t = {solution.t[row]:g} the tumour {field!r} {state}"


def _empty_stretches(solution: Solution, threshold: float, fields: tuple[str, str]) -> Array:
    mesh, threshold = mesh_of(solution), checks.positive(threshold, "threshold")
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
    under `threshold`. Its ends are interpolated between cell centres. What a tumour leaves empty
    as it retreats or vanishes is no gap, and gets a warning. On a Grid it is the mean over the
    rays of `position`.
    """
    if is_on_grid(solution):
        every = rays(solution, fields[1], fields[:1])
        return np.mean(on_each(lambda ray: gap(ray, threshold, fields), every), axis=0)
    widths = np.nan_to_num(np.diff(_empty_stretches(solution, threshold, fields))[:, 0])
    if (is_left := (widths > 0) & ~_invades(solution, threshold, fields[1])).any():
        why = _no_invasion(solution, threshold, fields[1], np.flatnonzero(is_left)[-1])
        warn(f"{why}, so the empty stretch is no gap, and counts as 0.")
    return np.where(is_left, 0, widths)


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
        every = rays(solution, fields[1], fields[:1])
        return statistics.mode(on_each(lambda ray: regime(ray, threshold, fields), every))
    if not _invades(solution, checks.positive(threshold, "threshold"), fields[1])[-1]:
        raise InputError(
            f"{_no_invasion(solution, threshold, fields[1], -1)}, so there is no regime"
        )
    if not np.isnan(gap_interval(solution, threshold, fields)[-1, 0]):
        return "homogeneous"
    healthy, tumour = solution[fields[0]], solution[fields[1]][-1]
    start = (
        lowered(solution.problem).initial_state()[0][fields[0]] if solution.problem else healthy[0]
    )
    invaded = (tumour >= 0.99 * tumour.max()) & (start > threshold)
    if not invaded.any():
        raise InputError("no healthy tissue has been overgrown, so there is no regime yet")
    return "heterogeneous" if np.median(healthy[-1][invaded]) > threshold else "hybrid"
