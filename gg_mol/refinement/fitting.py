"""What a problem's data ask of a mesh: faces on their breaks, and cells that show their features.

No comparison of runs can replace this. Two meshes that both miss a narrow term agree with each other.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from gg_mol.checks import Array, Mask
from gg_mol.description.functions import quadrature
from gg_mol.description.functions.profiles import (
    CellValues,
    Constant,
    Parsed,
    Point,
    Profile,
    is_users_code,
)
from gg_mol.description.functions.reconstruction import Reconstruction
from gg_mol.description.functions.sampled import jumps_in, lines_across
from gg_mol.description.lowering.lowered import Lowered
from gg_mol.description.mesh import Axis, MeshOrGrid, axes_of, centres_of, distinct_knots
from gg_mol.description.problem import Problem, lowered
from gg_mol.description.terms import Role
from gg_mol.expressions.intervals import Bounds, Enclosure
from gg_mol.expressions.trees import Node, Tree, names_of, quotient, renamed, summands
from gg_mol.results.solution import Solution

_MOST_BREAKS, _MOST_BREAKS_IN_PLANE = 10_000, 40  # along an axis; more are not fitted
_HIDDEN = 0.25  # of a term's range
_IRREGULAR = np.array([0.17, 0.45, 0.79])  # places in a cell that keep time with no period


def _trees(found: Lowered) -> Iterator[Tree]:
    """Yield what may vary in space among the terms and conditions, with parameters written out."""
    formulas = {name: p.written_out for name, p in found.profiles.items() if isinstance(p, Parsed)}
    for (role, *_), term in found.structure.terms.items():
        yield (tree := renamed(term.tree, formulas))
        if role is Role.DIFFUSIVITY:  # a thin barrier stands out in the resistance
            yield quotient(1, tree)
    for term in found.structure.conditions.values() if found.mesh.axes[1:] else ():
        yield renamed(term.tree, formulas)


def _fixed_parts(tree: Tree, fixed: set[str]) -> Iterator[Tree]:
    if names_of(tree) <= fixed:
        yield tree
    elif isinstance(tree, Node):
        for operand in tree.operands:
            yield from _fixed_parts(operand, fixed)


def breaks_of(problem: Problem) -> list[list[float]]:
    """Return along each axis the ends, and between them the jumps, corners and point sources."""
    found, given = lowered(problem), [*problem.model.parameters.values(), *problem.initial.values()]
    points = {name for name, one in problem.model.parameters.items() if isinstance(one, Point)}
    fixed = {*found.centres, *found.profiles} - points
    parts = dict.fromkeys(part for tree in _trees(found) for part in _fixed_parts(tree, fixed))
    profiles: list[Profile] = [Parsed(part, found.profiles) for part in parts if names_of(part)]
    starts = (name for name, one in problem.initial.items() if not isinstance(one, Point))
    profiles += map(found.initial.__getitem__, starts)
    breaks = []
    for axis in axes_of(found.mesh):
        places = [np.ravel(one.at)[axis.number] for one in given if isinstance(one, Point)]
        lines = lines_across(found.mesh.axes, axis.number)
        for profile in (one for one in given if is_users_code(one)):
            places += jumps_in(profile.transposed(axis.number), axis.mesh, lines).tolist()
        for profile in profiles:
            own = profile.transposed(axis.number).breaks(*axis.mesh.span)
            if len(own) <= (_MOST_BREAKS_IN_PLANE if lines else _MOST_BREAKS):
                places += own.tolist()
        breaks.append(distinct_knots(places, *axis.mesh.span))
    return breaks


def hidden_features(run: Solution, rows: list[int]) -> list[Mask]:
    """Say along each axis which cells hide a feature of the data, at any of some saved times.

    A cell hides one if a term in it reaches well beyond its values at the centres around.
    """
    assert run.problem
    found = lowered(run.problem)
    axes, hidden = axes_of(found.mesh), [np.zeros(cells, bool) for cells in found.mesh.shape]
    for used, seen, low, high in _ranges(found, run.t[rows], run.y[rows]):
        least = most = seen = seen + np.zeros(found.mesh.shape)
        for axis in axes:
            around = np.arange(axis.mesh.cells)[:, None] + [-1, 0, 1]
            least = least.take(around, axis.position, mode="clip").min(axis.position)
            most = most.take(around, axis.position, mode="clip").max(axis.position)
        excess = np.nan_to_num(np.fmax(high - most, least - low), posinf=0)
        finite = seen[np.isfinite(seen)]
        spread = np.ptp(finite) + 1e-9 * np.abs(finite).max() if finite.size else np.inf
        is_hidden = excess > _HIDDEN * max(spread, excess.max())
        for axis in (axis for axis in axes if axis.name in used):
            lines = is_hidden.swapaxes(axis.position, -1)
            hidden[axis.number] |= lines.reshape(-1, axis.mesh.cells).any(axis=0)
    return hidden


def _ranges(
    found: Lowered, times: Array, states: Array
) -> Iterator[tuple[frozenset[str], Array, Array, Array]]:
    """Yield the coordinates of each datum, its values at the centres, and its range in the cells."""
    axes, centres = axes_of(found.mesh), found.centres
    cells: dict[Tree, Enclosure] = {
        axis.name: Enclosure(*map(axis.spread, (mesh.centres, mesh.edges[:-1], mesh.edges[1:])))
        for axis, mesh in zip(axes, found.mesh.axes, strict=True)
    }
    starts = [one.written_out for one in found.initial.values() if isinstance(one, Parsed)]
    for is_start, trees in ((False, _trees(found)), (True, starts)):
        for part in dict.fromkeys(part for tree in trees for part in summands(tree)):
            if used := names_of(part) & centres.keys():
                rows = slice(1 if is_start else None)
                values = found.fixed_values() | found.changing_values(
                    part, times[rows], states[rows]
                )
                # A flux or an integral counts as 1: any factor shows what the rest hides.
                known = {name: values.get(name, 1.0) for name in names_of(part) - used}
                yield frozenset(used), *Bounds(cells, known).of(part)
    for profile in (*found.profiles.values(), *found.initial.values()):
        if not isinstance(profile, Parsed | Constant | CellValues | Reconstruction):
            yield profile.coordinates, *_sampled_range(profile, found.mesh)


def _sampled_range(profile: Profile, mesh: MeshOrGrid) -> tuple[Array, Array, Array]:
    """Return a profile that has no formula at the centres, and its extremes at some more points."""
    axes, points, firsts = axes_of(mesh), [], []
    for axis in axes:
        edges = axis.mesh.edges
        breaks = np.empty(0) if mesh.axes[1:] else profile.breaks(*axis.mesh.span)
        _, left, right = quadrature.cut(edges, breaks)
        points.append((left[:, None] + (right - left)[:, None] * _IRREGULAR).ravel())
        firsts.append(len(_IRREGULAR) * left.searchsorted(edges[:-1]))
    low = high = profile(*map(Axis.spread, axes, points))
    for number, first in enumerate(firsts):
        low, high = np.fmin.reduceat(low, first, number), np.fmax.reduceat(high, first, number)
    return profile(*centres_of(mesh).values()), low, high
