"""Sharing a `Point` between cells by their conductances to it, as a steady state does."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from gg_mol.checks import Array
from gg_mol.description.functions.profiles import Parsed, Point, Profile, of_cells, shares_of
from gg_mol.description.grid import Domain
from gg_mol.description.lowering.media import Medium, fraction_of
from gg_mol.expressions.parser import COORDINATES
from gg_mol.expressions.trees import Tree, names_of, renamed, summands


def with_own_points(
    reactions: Mapping[int, Tree],
    points: Collection[str],
    profiles: Mapping[str, Profile],
    fields: Sequence[str],
    layered: Collection[int],
) -> tuple[dict[int, Tree], dict[str, tuple[str, int]]]:
    """Give each `layered` field's reaction its own copy of a Point, under a new name.

    Also return the Point and the field for each name. A Point at which the fields react keeps its
    one name, since what one field loses in a cell another may gain.
    """
    trees, owners = dict(reactions), {}
    for point in points:
        formulas = {name: Parsed(name, profiles).written_out for name in profiles}
        using = {name: tree for name, tree in formulas.items() if point in names_of(tree)}
        users = {f: renamed(tree, using) for f, tree in trees.items() if names_of(tree) & {*using}}
        parts = (names_of(part) for tree in users.values() for part in summands(tree))
        is_source = all(names.isdisjoint(fields) for names in parts if point in names)
        own = [f for f in users if f in layered]
        for f in own if is_source else ():
            trees[f] = renamed(users[f], {point: (alias := f"{point} in {fields[f]}")})
            owners[alias] = point, f
        if first := (own if users else sorted(layered))[:1]:
            owners[point] = point, first[0]
    return trees, owners


def shared_by_conductance(
    point: Point, domain: Domain, periodic: Sequence[bool], media: Mapping[int, Medium]
) -> Profile:
    """Return the densities of a Point, given the medium along each axis that has one."""
    place = np.ravel(point.at)

    def along(axis: int, line: float) -> Array:
        mesh, at = domain.axes[axis], place[axis]
        shares = shares_of(COORDINATES[axis], at, mesh, periodic[axis])
        if axis in media and len(cells := np.flatnonzero(shares)) == 2:
            (first, last), (start, stop) = mesh.centres[cells], mesh.span
            # Each way has two stretches, since it may go round the ends of a periodic axis.
            ways = [
                [(at, stop), (start, first)] if at > last else [(at, first), (at, at)],
                [(at, start), (stop, last)] if at < first else [(at, last), (at, at)],
            ]
            starts, stops = np.moveaxis(np.array(ways), -1, 0)
            to_first, to_last = media[axis].resistances(starts, stops, np.array(line)).sum(axis=1)
            part = fraction_of(to_first, to_last, shares[cells[1]])
            shares[cells] = 1 - part, part
        return shares

    shares = along(0, place[-1])
    if domain.axes[1:]:
        columns, shares = shares, np.zeros(domain.shape)
        for cell in np.flatnonzero(columns):
            shares[cell] = columns[cell] * along(1, domain.axes[0].centres[cell])
    return of_cells(point.amount * shares / domain.volumes, domain)
