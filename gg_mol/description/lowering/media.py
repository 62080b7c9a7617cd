"""What a diffusivity takes from position, and the resistance of that along lines.

The "integral" mean puts resistances in series between two centres. A diffusivity that is a
function of position times one of the fields needs one number for each face. Any other keeps the
layers between the two centres apart, since their resistances change in a run.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping, Set
from typing import NamedTuple

import numpy as np

from gg_mol.checks import Array, Indices, Mask
from gg_mol.description.axes import Axis
from gg_mol.description.functions import cubature
from gg_mol.description.functions.profiles import IN_PLANE, Parsed, Profile
from gg_mol.description.grid import Domain
from gg_mol.description.mesh import Mesh
from gg_mol.description.schemes import SLAB_INTEGRAL
from gg_mol.expressions.trees import CONDITIONS, Node, Tree, names_of

Factors = list[tuple[Tree, bool]]  # each with whether it divides

_AT_ONCE = 50_000  # pieces
_MOST_EXTRA_PIECES = 500_000
_DIVERGENT = 0.03  # a resistance is infinite if this share of it lies within round-off of a point


def factors_of(tree: Tree, divides: bool = False) -> Factors:
    """Return the factors of a tree, with those of inner products."""
    if isinstance(tree, Node) and tree.operation == "negative":
        return [(-1.0, False), *factors_of(tree.operands[0], divides)]
    if not (isinstance(tree, Node) and tree.operation == "product"):
        return [(tree, divides)]
    pairs = zip(tree.operands, tree.inverted, strict=True)
    return [one for operand, over in pairs for one in factors_of(operand, over != divides)]


def product_of(factors: Factors) -> Tree:
    """Return the inverse of `factors_of`."""
    if not factors or factors[0][1]:
        factors = [(1.0, False), *factors]
    return Node("product", *zip(*factors, strict=True)) if factors[1:] else factors[0][0]


def part_name(number: int) -> str:
    """Return what stands for one of the `Split.parts`. No user can type it."""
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
                return Node(part.operation, tuple(map(named, part.operands)), part.inverted)
            if isinstance(part, Node) and part.operation in CONDITIONS:
                return Node(">", (named(Node("piecewise", (1.0, part, 0.0))), 0.5))
            return parts.setdefault(part, part_name(len(parts)))

        return cls(named(tree), tuple(parts), False)


def is_hollow(mesh: Mesh) -> bool:
    """Say whether it is a cylinder or a sphere without its centre."""
    return bool(mesh.power and mesh.edges[0] > 0)


@np.errstate(all="ignore")
def fraction_of(before: Array, after: Array, otherwise: Array) -> Array:
    """Return the first one's part of two resistances in series; `otherwise` between two walls."""
    fraction = 1 / (1 + after / before)
    return np.where(np.isnan(fraction), otherwise, fraction)


class Pieces(NamedTuple):
    """Parts of some lines, in each of which a medium is smooth.

    Attributes
    ----------
    line : ndarray
        The number of the line that each is a part of.
    middle, length : ndarray
        In a hollow body, the length is the integral of one over the area.
    resistance, amount : ndarray
        The integrals over that length of one over the size of the medium, and of the medium.
    """

    line: Indices
    middle: Array
    length: Array
    resistance: Array
    amount: Array


class Medium:
    """A function of position, along lines that are parallel to an axis.

    Attributes
    ----------
    power : int
        That of the coordinate in the area which a resistance is divided by. It is 0 in a body with
        a centre, where the flux vanishes, and the area of the face itself is more accurate.
    """

    def __init__(
        self, tree: Tree, given: Mapping[str, Profile], domain: Domain, axis: Axis, mean: str
    ) -> None:
        self.axis, self._given, self._is_planar = axis, given, len(domain.axes) > 1
        self.profile = self._turned(tree)
        self.power = axis.mesh.power * (is_hollow(axis.mesh) and mean != SLAB_INTEGRAL)
        self._round_off = 8 * np.spacing(np.abs(axis.mesh.span).max())  # in the place of a jump

    def _turned(self, tree: Tree) -> Parsed:
        profile = Parsed(tree, self._given)
        return profile.transposed() if self.axis.number else profile

    @functools.cached_property
    def _knots(self) -> Array:
        return np.unique(self.profile.knots(*self.axis.mesh.span))

    def values(self, along: Array, across: Array, tree: Tree | None = None) -> Array:
        """Return the medium, or another function of position, at some points."""
        profile = self.profile if tree is None else self._turned(tree)
        if self._is_planar:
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
            parts = resistance, amount, np.minimum(amount, 0)
            for total, part in zip(totals, parts, strict=True):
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
                with np.errstate(all="ignore"):
                    found = self._halved(line[is_real], left[is_real], right[is_real], across)
                yield found

    def _halved(self, line: Indices, left: Array, right: Array, across: Array) -> Pieces:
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
        points = cubature.nodes_in(left, right)
        values, density = self.values(points, across), points**-self.power
        sizes = np.abs(values)
        fine, coarse = (
            (rule @ (density / sizes)) / (rule @ density)
            for rule in (cubature.LOBATTO, cubature.SIMPSON)
        )
        is_rough = ~(np.abs(fine - coarse) <= cubature.TOLERANCE * np.minimum(fine, coarse))
        is_rough &= np.isfinite(1 / sizes).any(axis=0)
        if self._is_planar and names_of(self.profile.written_out) >= IN_PLANE:
            # No knots follow a layer that is bent, so one may lie between the points.
            low, _ = self.profile.enclosure()(points[[0, -1]], np.stack([across, across]))
            is_rough |= (low < values.min(axis=0) / 2) & (values.min(axis=0) > 0)
        return fine, cubature.LOBATTO @ (density * values) / (cubature.LOBATTO @ density), is_rough
