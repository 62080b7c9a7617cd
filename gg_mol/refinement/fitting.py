"""What a problem's data ask of a mesh: faces on their breaks, and cells that show their features.

No comparison of runs can replace this. Two meshes that both miss a narrow term agree.
"""

from __future__ import annotations

from collections.abc import Iterator, Set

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
        for profile in (one for one in given if isinstance(one, Profile) and is_users_code(one)):
            places += jumps_in(profile.transposed(axis.number), axis.mesh, lines).tolist()
        for profile in profiles:
            own = profile.transposed(axis.number).breaks(*axis.mesh.span)
            if len(own) <= (_MOST_BREAKS_IN_PLANE if lines else _MOST_BREAKS):
                places += own.tolist()
        breaks.append(distinct_knots(places, *axis.mesh.span))
    return breaks


def hidden_features(
    found: Lowered, times: Array, states: Array, with_start: bool = False
) -> list[Mask]:
    """Say along each axis which cells hide a feature of the data, at any of some states.

    A cell hides one if a term in it reaches well beyond its values at the centres around.
    """
    starts = found.initial.values() if with_start else ()
    varying = [one for one in (*found.profiles.values(), *starts) if type(one) is not Constant]

    def in_formulas() -> list[Tree]:
        trees = [*_trees(found), *(one.written_out for one in starts if isinstance(one, Parsed))]
        parts = dict.fromkeys(part for tree in trees for part in summands(tree))
        return [part for part in parts if names_of(part) & found.centres.keys()]

    def in_other_profiles() -> list[Mask]:
        hidden = [np.zeros(cells, bool) for cells in found.mesh.shape]
        for one in varying:
            if not isinstance(one, Parsed | CellValues | Reconstruction):
                _mark(hidden, found.mesh, one.coordinates, *_sampled_range(one, found.mesh))
        return hidden

    inputs = with_start, len(varying), *varying
    hidden = [*map(np.copy, found.reused("hidden in profiles", inputs, in_other_profiles))]
    for part in found.reused("terms in x", inputs, in_formulas):
        cells: dict[Tree, Enclosure] = {
            axis.name: Enclosure(*map(axis.spread, (x.centres, x.edges[:-1], x.edges[1:])))
            for axis, x in zip(axes_of(found.mesh), found.mesh.axes, strict=True)
        }
        values = found.fixed_values() | found.changing_values(part, times, states)
        # A flux or an integral counts as 1: any factor shows what the rest hides.
        known = {name: values.get(name, 1.0) for name in names_of(part) - cells.keys()}
        _mark(hidden, found.mesh, names_of(part), *Bounds(cells, known).of(part))
    return hidden


def _mark(
    hidden: list[Mask], mesh: MeshOrGrid, names: Set[str], seen: Array, low: Array, high: Array
) -> None:
    """Mark the cells whose range, `low` to `high`, exceeds what the centres have `seen`."""
    least = most = seen = seen + np.zeros(mesh.shape)
    for axis in axes_of(mesh):
        around = (np.arange(axis.mesh.cells)[:, None] + [-1, 0, 1]).clip(0, axis.mesh.cells - 1)
        least = least.take(around, axis.position).min(axis.position)
        most = most.take(around, axis.position).max(axis.position)
    excess, finite = np.fmax(high - most, least - low), seen[np.isfinite(seen)]
    excess[~np.isfinite(excess)] = 0
    spread = np.ptp(finite) + 1e-9 * np.abs(finite).max() if finite.size else np.inf
    is_hidden = excess > _HIDDEN * max(spread, excess.max())
    for axis in (axis for axis in axes_of(mesh) if axis.name in names):
        lines = is_hidden.swapaxes(axis.position, -1)
        hidden[axis.number] |= lines.reshape(-1, axis.mesh.cells).any(axis=0)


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
