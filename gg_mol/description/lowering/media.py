"""A *medium* is the part of a diffusivity that depends on position. This finds its resistances.

The "integral" mean puts resistances in series between two centres. A diffusivity that is a
function of position times one of the fields needs one number for each face. Any other keeps the
layers between the two centres apart, since their resistances change in a run.

A *drift* (a velocity or a flux) that holds such a medium takes the same number on each face. Two
cells share a `Point` by their conductances to it, as they do in a steady state.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence, Set
from typing import NamedTuple

import numpy as np

from gg_mol.checks import Array, Indices, Mask
from gg_mol.description.functions import quadrature
from gg_mol.description.functions.profiles import (
    IN_PLANE,
    Parsed,
    Point,
    Profile,
    of_cells,
    shares_of,
)
from gg_mol.description.lowering.averaging import Profiles
from gg_mol.description.mesh import Axis, Mesh, MeshOrGrid
from gg_mol.description.schemes import SLAB_INTEGRAL
from gg_mol.description.terms import ON_FACES, Role
from gg_mol.expressions.parser import COORDINATES, flux_of, slope_of
from gg_mol.expressions.trees import (
    CONDITIONS,
    Chain,
    Node,
    Tree,
    factors_of,
    is_node,
    names_of,
    node_of,
    product_of,
    renamed,
    rewritten,
    summands,
)

Trees = dict[tuple[Role, int, int], Tree]  # by role, field and axis

_AT_ONCE = 50_000  # pieces
_MOST_EXTRA_PIECES = 500_000
_DIVERGENT = 0.03  # a resistance is infinite if this share of it lies within round-off of a point


def part_name(number: int) -> str:
    """Return the name of one of the `Split.parts`. No user can type it."""
    return f"part {number}"


class Split(NamedTuple):
    """A diffusivity as a `tree` in the `part_name`s of its `parts`, which depend on position.

    If it `is_product`, it is its one part times what does not depend on position.
    """

    tree: Tree
    parts: tuple[Tree, ...]
    is_product: bool

    @classmethod
    def of(cls, tree: Tree, is_fixed: Callable[[Tree], bool], varying: Set[str]) -> Split:
        """Split a diffusivity, given a test of what is fixed in a run, and what varies in space."""
        factors = factors_of(tree)
        layered = [one for one in factors if names_of(one[0]) & varying]
        if all(is_fixed(factor) for factor, _ in layered):
            rest = [one for one in factors if one not in layered]
            return cls(product_of([(part_name(0), False), *rest]), (product_of(layered),), True)
        parts: dict[Tree, str] = {}

        def named(part: Tree) -> Tree:
            if not names_of(part) & varying:
                return part
            if isinstance(part, Node) and not is_fixed(part):
                return part.mapped(named)
            if is_node(part, *CONDITIONS):
                return node_of(">", named(node_of("piecewise", 1.0, part, 0.0)), 0.5)
            return parts.setdefault(part, part_name(len(parts)))

        return cls(named(tree), tuple(parts), False)


def is_hollow(mesh: Mesh) -> bool:
    """Say whether a mesh is a cylinder or a sphere without its centre."""
    return bool(mesh.power and mesh.edges[0] > 0)


@np.errstate(all="ignore")
def fraction_of(before: Array, after: Array, otherwise: Array) -> Array:
    """Return before/(before + after) for two resistances; `otherwise` between two walls."""
    fraction = 1 / (1 + after / before)
    return np.where(np.isnan(fraction), otherwise, fraction)


class Pieces(NamedTuple):
    """Parts of some lines, in each of which a medium is smooth."""

    line: Indices  # the number of the line that each is a part of
    middle: Array
    length: Array  # in a hollow body, the integral of one over the area
    resistance: Array  # the integral over that length of one over the size of the medium
    amount: Array  # and that of the medium


class Medium:
    """A function of position, along lines that are parallel to an axis.

    A resistance is divided by the area, which is this `power` of the coordinate. It is 0 in a body
    with a centre, where the flux vanishes, and the area of the face itself is more accurate.
    """

    def __init__(
        self, tree: Tree, given: Profiles, domain: MeshOrGrid, axis: Axis, mean: str
    ) -> None:
        self.domain, self.axis, self._given = domain, axis, given
        self.is_planar = len(domain.axes) > 1
        self.profile = Parsed(tree, given).transposed(axis.number)
        self.power = axis.mesh.power * (is_hollow(axis.mesh) and mean != SLAB_INTEGRAL)
        self._round_off = 8 * np.spacing(np.abs(axis.mesh.span).max())  # in the place of a jump

    @functools.cached_property
    def _knots(self) -> Array:
        return np.unique(self.profile.knots(*self.axis.mesh.span))

    def values(self, along: Array, across: Array, tree: Tree | None = None) -> Array:
        """Return the medium, or another function of position, at some points."""
        profile = self.profile
        if tree is not None:
            profile = Parsed(tree, self._given).transposed(self.axis.number)
        if self.is_planar:
            return profile(along, across)
        return profile.at_points(along.ravel()).reshape(along.shape)

    def resistances(self, start: Array, stop: Array, across: Array) -> Array:
        """Return the resistances of some lines, each between two points in either order."""
        return self.integrals(np.minimum(start, stop), np.maximum(start, stop), across)[0]

    def integrals(self, start: Array, stop: Array, across: Array) -> Array:
        """Return the resistance, the amount and its negative part on lines, which broadcast."""
        lines = np.broadcast_arrays(start, stop, across)
        totals = np.zeros((3, lines[0].size))
        for line, _, _, resistance, amount in self.pieces(*map(np.ravel, lines)):
            for total, part in zip(totals, (resistance, amount, amount.clip(max=0)), strict=True):
                np.add.at(total, line, part)
        return totals.reshape(3, *lines[0].shape)

    def pieces(self, start: Array, stop: Array, across: Array) -> Iterator[Pieces]:
        """Cut some lines at the knots, and yield the pieces of a few lines at a time."""
        knots = np.append(self._knots, np.inf)
        first = knots.searchsorted(start, "right")
        counts = np.maximum(knots.searchsorted(stop) - first, 0) + 1
        batches = np.flatnonzero(np.diff(np.cumsum(counts) // _AT_ONCE)) + 1
        for lines in np.split(np.arange(len(start)), batches):
            line = lines.repeat(counts[lines])
            rank = np.arange(len(line)) - line.searchsorted(line)
            left = np.where(rank > 0, knots[first[line] + rank - 1], start[line])
            right = np.minimum(knots[first[line] + rank], stop[line])
            is_real = right - left > 2 * self._round_off
            if is_real.any():
                yield self._bisected(line[is_real], left[is_real], right[is_real], across)

    @np.errstate(all="ignore")
    def _bisected(self, line: Indices, left: Array, right: Array, across: Array) -> Pieces:
        """Halve pieces until each is smooth, or as short as round-off allows."""
        most, found = len(line) + _MOST_EXTRA_PIECES, []
        while line.size:
            is_short = right - left < 8 * self._round_off
            middle, length = (left + right) / 2, self._lengths(left, right)
            ends = np.where(is_short, middle, (left, right))
            resistivity, mean, is_rough = self._means(ends[0], ends[1], across[line])
            is_rough &= ~is_short & (2 * is_rough.sum() < most)
            columns = line, middle, length, length * resistivity, length * mean, is_short
            found.append([column[~is_rough] for column in columns])
            line, halves = np.tile(line[is_rough], 2), ((left, middle), (middle, right))
            left, right = (np.concatenate([end[is_rough] for end in ends]) for ends in halves)
        joined = map(np.hstack, zip(*found, strict=True))
        line, middle, length, resistance, amount, is_short = joined
        totals = np.bincount(line - line.min(), resistance)[line - line.min()]
        resistance[is_short & (resistance > _DIVERGENT * totals)] = np.inf
        return Pieces(line, middle, length, resistance, amount)

    def _lengths(self, left: Array, right: Array) -> Array:
        """Return the resistances that a diffusivity of 1 has between some points."""
        if self.power == 1:
            return np.log1p((right - left) / left)
        return (right - left) / (left * right) if self.power else right - left

    def _means(self, left: Array, right: Array, across: Array) -> tuple[Array, Array, Mask]:
        """Return the means of 1/|D| and of D on some pieces, and which pieces are too rough."""
        if self.profile.is_flat:
            values = self.values((left + right) / 2, across)
            return 1 / np.abs(values), values, np.zeros(len(left), bool)
        points = quadrature.nodes_in(left, right)
        values, density = self.values(points, across), points**-self.power
        sizes = np.abs(values)
        fine, coarse = (
            (rule @ (density / sizes)) / (rule @ density)
            for rule in (quadrature.LOBATTO, quadrature.SIMPSON)
        )
        is_rough = ~(np.abs(fine - coarse) <= quadrature.TOLERANCE * np.minimum(fine, coarse))
        is_rough &= np.isfinite(1 / sizes).any(axis=0)
        if self.is_planar and names_of(self.profile.written_out) >= IN_PLANE:
            # No knots follow a layer that is bent, so one may lie between the points.
            low, _ = self.profile.enclosure()(points[[0, -1]], np.stack([across, across]))
            is_rough |= (low < values.min(axis=0) / 2) & (values.min(axis=0) > 0)
        mean = quadrature.LOBATTO @ (density * values) / (quadrature.LOBATTO @ density)
        return fine, mean, is_rough


class SharedMedium(NamedTuple):
    """A factor in the drift of a field that is also the layered part of a diffusivity."""

    tree: Tree
    field: int
    axis: int
    is_own: bool  # is that the same field's diffusivity? If not, the drift uses the other's slope


def _without(factors: Chain, wanted: Chain) -> Chain | None:
    """Return the other factors, or None if one that is wanted is missing."""
    rest = list(factors)
    for factor in wanted:
        if factor not in rest:
            return None
        rest.remove(factor)
    return rest


def share_media(
    trees: Trees,
    fields: Sequence[str],
    profiles: Profiles,
    is_medium: Callable[[Tree], bool],
    layered: Collection[tuple[int, int]],
    in_series: Collection[int],
    in_conditions: Collection[str],
) -> dict[str, SharedMedium]:
    """Give each drift among the `trees` the diffusivities that diffusion has on the same face.

    Darcy's ``-K*dx(p)`` must be the flux of p, or what it carries piles up at a jump of K. And in
    ``-K*(dx(p) - g)`` both parts need one K, or they do not balance at rest.

    `layered` has the field and the axis of each diffusivity that varies in space, `in_series` the
    fields with the "integral" mean, and `in_conditions` the names that boundary conditions use.
    The result has the media by the names that stand for them in the changed trees.
    """
    places, shared = [place for place in trees if place[0] in ON_FACES], dict[str, SharedMedium]()

    def factors(tree: Tree) -> Chain:
        names = names_of(tree) & profiles.keys()
        written_out = renamed(tree, {name: Parsed(name, profiles).written_out for name in names})
        return [factor for factor in factors_of(written_out) if factor[0] != 1]

    for role, field, axis in places:
        tree, slopes = trees[role, field, axis], [slope_of(name, axis) for name in fields]
        diffusivities = {
            f: factors(trees[Role.DIFFUSIVITY, f, axis])
            for f in (field, *(f for f, slope in enumerate(slopes) if slope in names_of(tree)))
            if (Role.DIFFUSIVITY, f, axis) in trees
        }
        followed = {f for f in diffusivities if (f, axis) in layered} - {f for _, f, _ in places}
        followed -= {f for role, f, _ in trees if role is Role.MIXED}
        if flux_of(fields[field]) in in_conditions:  # the two fluxes could depend on each other
            followed = set()

        def with_flux(node: Node) -> Tree:
            for f in sorted(followed) if node.operation == "product" else ():
                rest = _without(factors(node), [*diffusivities[f], (slopes[f], False)])
                if rest is not None:
                    return product_of([(-1.0, False), *rest, (flux_of(fields[f]), False)])
            return node

        parts = summands(tree := rewritten(tree, with_flux))
        media = [(f, whole) for f, whole in diffusivities.items() if f in in_series]
        if field in in_series:  # a flux may hold a diffusion
            media += [(field, factors(part)) for part in parts if slopes[field] in names_of(part)]

        def with_medium(part: Tree) -> Tree:
            for f, whole in media:
                medium = [factor for factor in whole if is_medium(factor[0])]
                if medium and (rest := _without(factors(part), medium)) is not None:
                    name = f"medium {len(shared)}"
                    shared[name] = SharedMedium(product_of(medium), field, axis, f == field)
                    return product_of([(name, False), *rest])
            return part

        new = [*map(with_medium, parts)]
        trees[role, field, axis] = tree if new == parts else node_of("sum", *new)
    return shared


def share_points(
    trees: Trees, fields: Sequence[str], profiles: Profiles, points: list[str], layered: Set[int]
) -> dict[str, tuple[str, int]]:
    """Give the reaction of each `layered` field its own copy of a Point, under a new name.

    The result has the Point and the field for each name. A Point at which the fields react keeps
    its one name, since what one field loses in a cell another may gain.
    """
    owners = {}
    for point in points:
        formulas = {name: Parsed(name, profiles).written_out for name in profiles}
        using = {name: tree for name, tree in formulas.items() if point in names_of(tree)}
        reactions = enumerate(trees[Role.REACTION, f, 0] for f in range(len(fields)))
        users = {f: renamed(tree, using) for f, tree in reactions if names_of(tree) & {*using}}
        parts = (names_of(part) for tree in users.values() for part in summands(tree))
        is_source = all(names.isdisjoint(fields) for names in parts if point in names)
        own = [f for f in users if f in layered]
        for f in own if is_source else ():
            owners[alias := f"{point} in {fields[f]}"] = point, f
            trees[Role.REACTION, f, 0] = renamed(users[f], {point: alias})
        if first := (own if users else sorted(layered))[:1]:
            owners[point] = point, first[0]
    return owners


def shared_by_conductance(
    point: Point, domain: MeshOrGrid, periodic: Sequence[bool], media: Mapping[int, Medium]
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
    return of_cells(point.shared_out(shares, domain), domain)
