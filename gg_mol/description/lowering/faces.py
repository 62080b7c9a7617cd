"""Functions of position on the faces of cells.

On a mesh a face is a point. On a grid it has a length, over which they are averaged, as cells that
are a hair wide.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from gg_mol.checks import Array
from gg_mol.description.axes import Axis, centres_of
from gg_mol.description.functions.profiles import Profile, averages_of
from gg_mol.description.grid import Domain, Grid
from gg_mol.description.lowering.averaging import MARKS, Values, varying_in_cells, worked_out
from gg_mol.description.mesh import Mesh
from gg_mol.expressions.trees import Tree, evaluate, names_of, nodes_of


def _with_mesh(domain: Domain, axis: Axis, mesh: Mesh) -> Grid:
    return Grid(domain.axes[0], mesh) if axis.number else Grid(mesh, domain.axes[-1])


def strips_of(domain: Domain, axis: Axis, side: int | None) -> Grid:
    """Return a grid whose even cells lie just inside a side, or else just before each face."""
    edges, widths = axis.mesh.edges, axis.mesh.widths
    hairs = np.maximum(1e-9 * widths, 64 * np.spacing(np.abs(edges).max()))
    strips = np.stack([edges[1:] - hairs, edges[1:]], axis=1)
    if side is not None:
        strips = strips[-1] if side else edges[0] + np.array([0, hairs[0]])
    return _with_mesh(domain, axis, Mesh(strips.ravel()))


def _across(domain: Domain, axis: Axis) -> set[str]:
    return centres_of(domain).keys() - {axis.name}


def on_side(profile: Profile, domain: Domain, axis: Axis, side: int) -> Array:
    """Return a profile on the faces of one side, a hair inside so that a jump there is not seen."""
    if not profile.coordinates.isdisjoint(across := _across(domain, axis)):
        return averages_of(profile, strips_of(domain, axis, side), strict=False)
    along = profile.transposed() if across and axis.number else profile
    return along.at_points(np.array([axis.just_inside(side)]))[0]


def on_faces(
    tree: Tree,
    values: Values,
    domain: Domain,
    axis: Axis,
    side: int | None = None,
    profiles: Mapping[str, Profile] | None = None,
) -> Array:
    """Return a marked term on the faces of one side, or else on the face after each cell.

    `values` has what it uses on those faces, and `profiles` the parameters as functions.
    """
    across = _across(domain, axis)
    profiles = varying_in_cells(profiles or {}, domain, across)
    marked = [node for node in nodes_of(tree) if node.operation in MARKS] if across else []
    if all(node.names.isdisjoint((*across, *profiles)) for node in marked):
        return evaluate(tree, values)

    def doubled(one: Array | float) -> Array | float:  # for the cells between the strips
        if side is not None or not axis.varies(one) or np.shape(one)[axis.position] == 1:
            return one
        return np.repeat(one, 2, axis.position)[axis.part(slice(-1))]

    strips = strips_of(domain, axis, side)
    known = {name: doubled(values[name]) for name in names_of(tree)}
    found = evaluate(*worked_out(tree, known, strips, profiles))
    return found[axis.part(slice(None, None, 2))]
