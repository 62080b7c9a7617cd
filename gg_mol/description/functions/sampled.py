"""Sampling a Python callable, since it hides its jumps and fits in no file."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gg_mol.checks import Array
from gg_mol.description.functions.profiles import Formula, Pixels, Profile, is_users_code, swapped
from gg_mol.description.functions.reconstruction import Reconstruction
from gg_mol.description.functions.shapes import Table
from gg_mol.description.mesh import (
    Domain,
    Mesh,
    MeshOrGrid,
    centres_of,
    inside_of,
    size_of,
    with_axes,
)
from gg_mol.expressions.parser import parse
from gg_mol.expressions.trees import Tree, names_of

_STEPS, _STEPS_IN_PLANE = 8192, 256  # along an axis, at least
_LINES = 16  # on which straight jumps are looked for in the plane


def sampled(profile: Profile, domain: MeshOrGrid) -> Profile:
    """Approximate a profile by fine steps, with edges on the faces, centres and its jumps."""
    meshes, edges = domain.axes if "y" in profile.coordinates else domain.axes[:1], []
    for axis, mesh in enumerate(meshes):
        lines = lines_across(meshes, axis)
        jumps = jumps_in(profile.transposed(axis), mesh, lines)
        edges.append(_edges(mesh, _STEPS_IN_PLANE if lines else _STEPS, jumps))
    values = profile(*np.ix_(*((along[:-1] + along[1:]) / 2 for along in edges)))
    if len(meshes) == 1:
        return Table(edges[0], np.append(values, values[-1]), steps=True)
    if inside_of(domain) and (is_undefined := np.isnan(values)).any():  # as it may be outside
        from scipy.ndimage import distance_transform_edt

        values = values[*distance_transform_edt(is_undefined, return_indices=True)[1]]
    return Pixels(values, *edges)


def reconstructed(profile: Profile, region: MeshOrGrid | Domain) -> Reconstruction:
    """Approximate a profile to high order. Unlike steps, this breaks only where it jumps.

    Given a mesh, which must have its pinned faces on the jumps, it follows the grading of that.
    """
    least, axes = _STEPS_IN_PLANE // 2 if region.axes[1:] else _STEPS // 4, []
    for axis, mesh in enumerate(region.axes):
        if isinstance(region, Domain):
            jumps = jumps_in(profile.transposed(axis), mesh, lines_across(region.axes, axis))
            mesh = Mesh.fitted(*mesh.span, least + len(jumps), [*jumps, *mesh.span], mesh.geometry)
        axes.append(mesh.resized(max(least, mesh.cells)))
    values, points = profile.averages(fine := with_axes(region, axes)), centres_of(fine).values()
    source = f"a Python callable, from its averages on {size_of(fine)} cells"
    lines, smooth = both = [Reconstruction(values, fine, kind, source) for kind in (False, True)]
    errors = [np.abs(one(*points) - profile(*points)).max() for one in both]
    return smooth if errors[1] < errors[0] / 4 else lines  # at a curved jump, polynomials ring


@dataclass(frozen=True, eq=False)
class Located(Profile):
    """A callable with the `places` along each axis between which it is smooth.

    Steps would be an error that no refining shows. This is integrated as a formula is.
    """

    original: Profile
    places: Sequence[Array]

    @property
    def coordinates(self) -> frozenset[str]:
        return self.original.coordinates

    def at_points(self, x: Array, *others: Array) -> Array:
        return self.original.at_points(x, *others)

    def transposed(self, axis: int = 1) -> Profile:
        return Located(self.original.transposed(axis), swapped(self.places, axis))

    def breaks(self, start: float, stop: float) -> Array:
        return self.places[0]

    def knots(self, start: float, stop: float) -> Array:
        count = _STEPS_IN_PLANE if self.places[1:] else _STEPS
        return np.append(self.places[0], np.linspace(start, stop, count // 4 + 1))


def lines_across(meshes: Sequence[Mesh], axis: int) -> list[Array]:
    """Return the other coordinates of some lines along an axis."""
    shares = (np.arange(_LINES) + 0.5) / _LINES
    return [np.interp(shares, (0, 1), other.span) for other in swapped(meshes, axis)[1:]]


def with_sampled_callables(
    tree: Tree, given: Mapping[str, Profile], domain: MeshOrGrid
) -> dict[str, Profile]:
    """Return the profiles that a tree uses, with each callable in them `sampled`."""
    found = {name: given[name] for name in names_of(tree) & given.keys()}
    for name, one in found.items():
        if isinstance(one, Formula):
            found[name] = Formula(one.text, with_sampled_callables(parse(one.text), given, domain))
        elif is_users_code(one):
            found[name] = sampled(one, domain)
    return found


def _edges(mesh: Mesh, least: int, jumps: Array) -> Array:
    each = 2 * -(-least // (2 * mesh.cells))
    edges = np.interp(np.arange(each * mesh.cells + 1) / each, range(mesh.cells + 1), mesh.edges)
    margins = 4e-9 * mesh.widths[[0, -1]] * (1, -1)  # for the values on the boundaries
    return np.unique(np.r_[edges, mesh.span + margins, jumps])


def jumps_in(profile: Profile, mesh: Mesh, lines: list[Array]) -> Array:
    """Locate jumps along x by bisection. On a grid, two of the `lines` must share each one.

    `lines` has the other coordinates of each line.
    """
    points = _edges(mesh, _STEPS // 4 if lines else _STEPS, np.empty(0))[1:-1]
    values = np.atleast_2d(profile(points, *(across[:, None] for across in lines)))
    changes = np.abs(np.diff(values))
    around = np.pad(changes, ((0, 0), (1, 1)), "reflect")
    least = 2 * np.minimum(around[:, :-2], around[:, 2:]) + 1e-9 * np.abs(values[:, 1:])
    line, step = np.nonzero(changes > least)
    ends, at_ends = points[[step, step + 1]], values[line, [step, step + 1]]
    for _ in range(52):
        is_jump = np.abs(at_ends[1] - at_ends[0]) > changes[line, step] / 2
        line, step = line[is_jump], step[is_jump]
        ends, at_ends = ends[:, is_jump], at_ends[:, is_jump]
        if not line.size:
            break
        value = profile(middle := ends.mean(axis=0), *(across[line] for across in lines))
        nearer = np.abs(value - at_ends).argmin(axis=0), np.arange(len(line))
        ends[nearer], at_ends[nearer] = middle, value
    places, counts = np.unique(ends[1], return_counts=True)
    return places[counts >= (2 if lines else 1)]
