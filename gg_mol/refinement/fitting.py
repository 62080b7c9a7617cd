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
from gg_mol.description.lowering.switching import switching_functions
from gg_mol.description.mesh import (
    Axis,
    MeshOrGrid,
    axes_of,
    centres_of,
    distinct_knots,
    outline_of,
)
from gg_mol.description.problem import Problem, lowered
from gg_mol.description.terms import Role
from gg_mol.expressions.intervals import Bounds, Enclosure
from gg_mol.expressions.trees import Tree, names_of, node_of, parts_in, quotient, summands

_MOST_BREAKS, _MOST_BREAKS_IN_PLANE = 10_000, 40  # along an axis; more are not fitted
_HIDDEN = 0.25  # of a term's range
_IRREGULAR = np.array([0.17, 0.45, 0.79])  # places in a cell that keep time with no period


def _trees(found: Lowered) -> Iterator[Tree]:
    """Yield what may vary in space among the terms and conditions, with parameters written out."""
    for (role, *_), term in found.structure.terms.items():
        yield (tree := found.written_out(term.tree))
        if role is Role.DIFFUSIVITY:  # a thin barrier stands out in the resistance
            yield quotient(1, tree)
    yield from (step for _, step in found.membrane_steps())
    for text in (text for jump in found.structure.jumps for text in jump.changes.values()):
        yield found.written_out(found.structure.definitions.expanded(text))
    for term in found.structure.conditions.values() if found.mesh.axes[1:] else ():
        yield found.written_out(term.tree)


def breaks_of(problem: Problem) -> list[list[float]]:
    """Return along each axis the ends, and between them the jumps, corners and point sources."""
    found, given = lowered(problem), [*problem.model.parameters.values(), *problem.initial.values()]
    points = {name for name, one in problem.model.parameters.items() if isinstance(one, Point)}
    fixed = {*found.centres, *found.profiles} - points
    parts = dict.fromkeys(part for tree in _trees(found) for part in parts_in(tree, fixed))
    profiles: list[Profile] = [Parsed(part, found.profiles) for part in parts]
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

    A cell hides one if a term in it reaches well beyond its values at the centres beside it.
    """
    starts = found.initial.values() if with_start else ()
    varying = [one for one in (*found.profiles.values(), *starts) if type(one) is not Constant]

    def in_formulas() -> list[Tree]:
        trees = [*_trees(found), *(one.written_out for one in starts if isinstance(one, Parsed))]
        groups = [[p for p in summands(t) if names_of(p) & found.centres.keys()] for t in trees]
        groups += [[node_of("sum", *one)] for one in groups if one[1:]]  # two steps make a slit
        return [*dict.fromkeys(part for parts in groups for part in parts)]

    def in_other_profiles() -> list[Mask]:
        hidden = [np.zeros(cells, bool) for cells in found.mesh.shape]
        for one in varying:
            if not isinstance(one, Parsed | CellValues | Reconstruction):
                _mark(hidden, found.mesh, one.coordinates, _sampled_range(one, found.mesh))
        return hidden

    inputs = with_start, len(varying), *varying
    hidden = [*map(np.copy, found.reused("hidden in profiles", inputs, in_other_profiles))]
    for part in found.reused("terms in x", inputs, in_formulas):
        values = found.fixed_values() | found.changing_values(part, times, states)
        # A flux or an integral counts as 1: any factor shows what the rest hides.
        known = {name: values.get(name, 1.0) for name in names_of(part) - found.centres.keys()}
        samples, low, high = Bounds(_cells_of(found.mesh), known).of(part)
        _mark(hidden, found.mesh, names_of(part), samples, low, high)
    for one in found.structure.equations.transports:  # a peak in its field may lie between cells
        sudden, axis = switching_functions(one.diffusivity), axes_of(found.mesh)[one.axis]
        if sudden and (sudden.switches or sudden.transitions):
            tree = found.structure.terms[Role.DIFFUSIVITY, one.field, one.axis].tree
            values = found.fixed_values() | found.changing_values(tree, times, states)
            known = {name: values.get(name, 1.0) for name in names_of(tree)}
            own = np.asarray(values[field := found.layout.fields[one.field]])
            faces = [(own + f(_around(own, axis), axis.position)) / 2 for f in (np.min, np.max)]
            spanned = Enclosure(own[None], np.minimum(own, faces[0]), np.maximum(own, faces[1]))
            _mark(hidden, found.mesh, {axis.name}, *Bounds({field: spanned}, known).of(tree))
    if outline := outline_of(found.mesh):
        hidden = [one | outline.hides_wall.any(axis=1 - k) for k, one in enumerate(hidden)]
    return hidden


def _cells_of(mesh: MeshOrGrid) -> dict[Tree, Enclosure]:
    """Return the range of each coordinate in each cell, with the centre and some more points."""
    cells: dict[Tree, Enclosure] = {}
    for axis in axes_of(mesh):
        left, right = axis.spread(axis.mesh.edges[:-1]), axis.spread(axis.mesh.edges[1:])
        parts = np.append(0.5, _IRREGULAR).reshape(-1, 1, *[1] * len(mesh.axes))  # before the times
        hair = 64 * np.spacing(np.abs(axis.mesh.span).max())  # a jump between cells hides nothing
        low, high = left + hair * (left > left.min()), right - hair * (right < right.max())
        cells[axis.name] = Enclosure(left + parts * (right - left), low, high)
    return cells


def _mark(
    hidden: list[Mask], mesh: MeshOrGrid, names: Set[str], samples: Array, *bounds: Array
) -> None:
    """Mark the cells whose `samples` or `bounds` reach beyond the first samples, at the centres."""
    least = most = seen = (samples := samples + np.zeros(mesh.shape))[0]
    for axis in axes_of(mesh):
        least = _around(least, axis).min(axis.position)
        most = _around(most, axis).max(axis.position)
    excess = np.fmax(np.fmax.reduce(samples) - most, least - np.fmin.reduce(samples))
    if bounds:
        # Where x occurs twice, as in sin(x)/x, bounds are too wide by similar amounts in cells side
        # by side. A feature that hides stands out from those on one side at least.
        beyond = np.nan_to_num(np.fmax(bounds[1] - most, least - bounds[0]), posinf=0).clip(0)
        widths = np.nan_to_num(bounds[1] - bounds[0], posinf=np.inf) + np.zeros(seen.shape)
        beside = np.min(
            [_around(widths, axis).min(axis.position) for axis in axes_of(mesh)], axis=0
        )
        excess = np.fmax(excess, beyond * (beyond > 2 * beside))
    if outline := outline_of(mesh):  # what lies outside does not matter
        seen = np.where(outline.has_centre, seen, np.nan)
        excess = np.where(outline.has_centre & ~outline.is_cut, excess, 0)
    excess, finite = np.nan_to_num(excess, posinf=0), seen[np.isfinite(seen)]
    spread = np.ptp(finite) + 1e-9 * np.abs(finite).max() if finite.size else np.inf
    is_hidden = excess > _HIDDEN * max(spread, excess.max())
    for axis in (axis for axis in axes_of(mesh) if axis.name in names):
        lines = is_hidden.swapaxes(axis.position, -1)
        hidden[axis.number] |= lines.reshape(-1, axis.mesh.cells).any(axis=0)


def _around(values: Array, axis: Axis) -> Array:
    """Return the values in the two neighbours of each cell, along a new axis after its own."""
    cells = (np.arange(axis.mesh.cells)[:, None] + [-1, 1]).clip(0, axis.mesh.cells - 1)
    return values.take(cells, axis.position)


def _sampled_range(profile: Profile, mesh: MeshOrGrid) -> Array:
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
    return np.array([profile(*centres_of(mesh).values()), low, high])
