"""Cell averages of the parts of a term that depend on position, so that no feature is lost.

A term is written as a sum of products, each of a *fixed* factor, which depends on position and
parameters, and a *changing* one. The fixed factor is marked "average". What cannot be separated,
such as ``exp(-(x - t)^2)``, is left to be taken at the cell's centre.

On a mesh a face is a point. On a grid it has a length, over which terms are averaged as over cells
that are a hair wide.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Set
from typing import NamedTuple

import numpy as np

from gg_mol.checks import Array
from gg_mol.description.functions.profiles import (
    MANY_SUMMANDS,
    CellValues,
    Constant,
    Parsed,
    Pixels,
    Profile,
    averages_of,
    of_cells,
)
from gg_mol.description.mesh import (
    Axis,
    Grid,
    Mesh,
    MeshOrGrid,
    averages_inside,
    axes_of,
    centres_of,
)
from gg_mol.expressions.switches import Values
from gg_mol.expressions.trees import (
    Node,
    Tree,
    difference,
    evaluate,
    is_linear,
    is_linear_operation,
    is_node,
    names_of,
    node_of,
    nodes_of,
    product_of,
    quotient,
    rewritten,
    sum_of,
    summands,
)

Profiles = Mapping[str, Profile]

MARKS = ("average", "peak")
_MOST_PRODUCTS = 32  # from multiplying out one term


class _Product(NamedTuple):
    fixed: Tree
    changing: Tree
    has_gaps: bool = False  # where the fixed factor is 0, the other may be undefined


def _times(*factors: Tree) -> Tree:
    return product_of([(factor, False) for factor in factors if factor != 1])


def _is_power_of_x(tree: Tree) -> bool:
    return tree == "x" or (is_node(tree, "power") and tree.operands[0] == "x")


def _has_pole(tree: Tree) -> bool:
    """Say whether a product has a power of x as a divisor."""
    factors = tree.chain if is_node(tree, "product") else []
    return any(_is_power_of_x(factor) if over else _has_pole(factor) for factor, over in factors)


def varying_in_cells(profiles: Profiles, mesh: MeshOrGrid, coordinates: Set[str]) -> Profiles:
    """Pick out the profiles that can vary within a cell, along some coordinates."""
    return {
        name: one
        for name, one in profiles.items()
        if not one.coordinates.isdisjoint(coordinates)
        if not (isinstance(one, CellValues | Pixels) and one.values.shape == mesh.shape)
    }


def averaged(
    tree: Tree, is_fixed: Callable[[Tree], bool], coordinates: Set[str], profiles: Profiles
) -> Tree:
    """Return a term with its fixed factors marked, given a test of what stays fixed in a run.

    `profiles` has the parameters that are `varying_in_cells`.
    """

    def varies(part: Tree) -> bool:
        return not names_of(part).isdisjoint((*coordinates, *profiles))

    def mean(fixed: Tree) -> Tree:  # that of a parameter is known, and so is that of a multiple
        is_known = names_of(fixed).isdisjoint(coordinates) and is_linear(fixed, {*profiles})
        return fixed if is_known else Node("average", (fixed,))

    if not varies(tree):
        return tree
    if is_fixed(tree):
        return mean(tree)
    assert isinstance(tree, Node)
    if is_linear_operation(tree, {*coordinates, *profiles}) and not _has_pole(tree):
        return tree.mapped(averaged, is_fixed, coordinates, profiles)
    products = _Separation(is_fixed, varies).of(tree)
    if not any(varies(product.fixed) for product in products):
        return tree
    if _has_pole(tree) and any(names_of(product.changing) - {"t"} for product in products):
        # In dx(u)/x the field cancels the pole, which only the value at the centre respects.
        fixed, changing, _ = products[0]
        if products[1:] or varies(changing) or not uses_centre(fixed, coordinates):
            return tree
    terms = []
    for fixed, changing, has_gaps in products:
        term = _times(weight := mean(fixed), changing)
        if has_gaps and names_of(changing):
            term = node_of("piecewise", term, node_of(">", node_of("abs", weight), 0), 0)
        terms.append(term)
    return sum_of(terms)


class _Separation(NamedTuple):
    """Separates the variables that are fixed in a run from those that change."""

    is_fixed: Callable[[Tree], bool]
    varies: Callable[[Tree], bool]  # with position

    def of(self, tree: Tree) -> list[_Product]:
        """Return products that add up to a tree."""
        if self.is_fixed(tree):
            return [] if tree == 0 else [_Product(tree, 1)]
        found = self._split(tree) if isinstance(tree, Node) and self.varies(tree) else None
        return [_Product(1, tree)] if found is None or len(found) > _MOST_PRODUCTS else found

    def _split(self, node: Node) -> list[_Product] | None:
        match node.operation:
            case "sum" | "negative":
                return [
                    p._replace(fixed=Node("negative", (p.fixed,))) if minus else p
                    for operand, minus in node.chain
                    for p in self.of(operand)
                ]
            case "product":
                return _multiplied([self._factor(*factor) for factor in node.chain])
            case "piecewise":
                return self._branches(*node.operands)
            case "exp":
                return self._exponential(self.of(node.operands[0]))
        return None

    def _factor(self, tree: Tree, divides: bool) -> list[_Product]:
        if not divides:
            return self.of(tree)
        inverse = quotient(1, tree)
        return [_Product(inverse, 1) if self.is_fixed(tree) else _Product(1, inverse)]

    def _branches(self, value: Tree, condition: Tree, *others: Tree) -> list[_Product]:
        tests = _conjuncts(condition)
        place, time = (
            Node("and", (*(t for t in tests if self.is_fixed(t) == wanted), Node("true")))
            for wanted in (True, False)
        )
        otherwise = self.of(Node("piecewise", others) if others[1:] else others[0])

        def within(products: list[_Product], where: Node, when: Node) -> Iterator[_Product]:
            for fixed, changing, _ in products:
                if not self.is_fixed(when):
                    changing = node_of("piecewise", changing, when, 0)
                yield _Product(node_of("piecewise", fixed, where, 0), changing, has_gaps=True)

        found = [*within(self.of(value), place, time)]
        found += within(otherwise, node_of("not", place), Node("true"))
        if not self.is_fixed(time):
            found += within(otherwise, place, node_of("not", time))
        return found

    def _exponential(self, exponent: list[_Product]) -> list[_Product] | None:
        fixed = sum_of([p.fixed for p in exponent if p.changing == 1])
        rest = [_times(p.fixed, p.changing) for p in exponent if p.changing != 1]
        if not self.varies(fixed) or self.varies(sum_of(rest)):
            return None
        peak = Node("peak", (fixed,))  # its greatest in the cell: neither factor then overflows
        below_peak = node_of("exp", difference(fixed, peak))
        return [_Product(below_peak, node_of("exp", sum_of([peak, *rest])))]


def _conjuncts(condition: Tree) -> list[Tree]:
    if is_node(condition, "and"):
        return [test for operand in condition.operands for test in _conjuncts(operand)]
    return [condition]


def _multiplied(sums: list[list[_Product]]) -> list[_Product] | None:
    if math.prod(map(len, sums)) > _MOST_PRODUCTS:
        return None
    return [
        _Product(_times(*fixed), _times(*changing), any(gaps))
        for fixed, changing, gaps in (zip(*one, strict=True) for one in itertools.product(*sums))
    ]


def uses_centre(tree: Tree, coordinates: Set[str]) -> bool:
    """Say whether a marked term still uses the cell's centre, and not just to divide by x."""
    if not isinstance(tree, Node):
        return tree in coordinates
    operands = tree.operands
    if tree.operation == "product":
        operands = tuple(o for o, over in tree.chain if not (over and _is_power_of_x(o)))
    return tree.operation not in MARKS and any(uses_centre(o, coordinates) for o in operands)


def compute_averages(
    tree: Tree, values: Values, mesh: MeshOrGrid, profiles: Profiles
) -> tuple[Tree, dict[str, Array | float]]:
    """Replace the marked parts of a term by new names, and add their cell values to the `values`.

    Those hold the number or the cell values of each parameter, and the centres. The marked
    parts take the `profiles` in their place. Where a fixed factor has no average, being singular,
    its value at the centre stands.
    """
    known = dict(values)

    def named(node: Node) -> Tree:
        if node.operation not in MARKS:
            return node
        part, name = node.operands[0], f"{node.operation} {len(known)}"
        given = as_profiles(part, known, mesh) | dict(profiles)
        known[name] = (_average if node.operation == "average" else _peak)(part, given, mesh)
        return name

    return rewritten(tree, named), known


def as_profiles(tree: Tree, values: Values, mesh: MeshOrGrid) -> dict[str, Profile]:
    """Return the number or the cell values of each name in a tree, as a function of position."""
    used = {name: np.asarray(values[name]) for name in names_of(tree).difference(centres_of(mesh))}
    return {name: of_cells(v, mesh) if v.ndim else Constant(float(v)) for name, v in used.items()}


class _MarkedPart(Parsed):
    """A marked part of a term. The peaks in it are constant in a cell, and so hide no feature."""

    def knots(self, start: float, stop: float) -> Array:
        level = {name: Constant(0.0) for name in self.used if name.startswith("peak ")}
        return Parsed(self.tree, self.used | level).knots(start, stop)


def _average(tree: Tree, given: Profiles, mesh: MeshOrGrid) -> Array:
    if len(parts := summands(tree)) > MANY_SUMMANDS:
        return np.sum([_average(part, given, mesh) for part in parts], axis=0)
    profile = _MarkedPart(tree, given)
    found = averages_inside(profile, mesh, averages_of(profile, mesh, strict=False))
    return np.where(np.isfinite(found), found, profile(*centres_of(mesh).values()))


def _peak(tree: Tree, given: Profiles, mesh: MeshOrGrid) -> Array:
    growth, axes = _MarkedPart(Node("exp", (tree,)), given), axes_of(mesh)
    points, firsts = [], []
    for axis in axes:
        along = axis.mesh
        insides = [along.centres + side * along.widths for side in (-0.499999, 0, 0.499999)]
        knots = growth.transposed(axis.number).knots(*along.span)
        points.append(np.sort(np.concatenate([*insides, knots.clip(*along.span)])))
        firsts.append(points[-1].searchsorted(along.edges[:-1]))
    found = _MarkedPart(tree, given)(*map(Axis.spread, axes, points))
    for number, first in enumerate(firsts):
        found = np.fmax.reduceat(found, first, number)
    return np.where(np.isfinite(found), found, 0)


def strips_of(domain: MeshOrGrid, axis: Axis, side: int | None) -> Grid:
    """Return a grid whose even cells lie just inside a side, or else just before each face."""
    edges, widths = axis.mesh.edges, axis.mesh.widths
    hairs = np.maximum(1e-9 * widths, 64 * np.spacing(np.abs(edges).max()))
    strips = np.stack([edges[1:] - hairs, edges[1:]], axis=1)
    if side is not None:
        strips = strips[-1] if side else edges[0] + np.array([0, hairs[0]])
    x, y = (Mesh(strips.ravel()) if k == axis.number else m for k, m in enumerate(domain.axes))
    return Grid(x, y)


def on_side(profile: Profile, domain: MeshOrGrid, axis: Axis, side: int) -> Array:
    """Return a profile on the faces of one side, a hair inside so that a jump there is not seen."""
    if not profile.coordinates.isdisjoint(centres_of(domain).keys() - {axis.name}):
        return averages_of(profile, strips_of(domain, axis, side), strict=False)
    return profile.transposed(axis.number).at_points(np.array([axis.just_inside(side)]))[0]


def on_faces(
    tree: Tree, values: Values, profiles: Profiles, domain: MeshOrGrid, axis: Axis, side: int | None
) -> Array:
    """Return a marked term on the faces of one side, or else on the face after each cell.

    `values` has what it uses on those faces, and `profiles` the parameters as functions.
    """
    across = centres_of(domain).keys() - {axis.name}
    profiles = varying_in_cells(profiles, domain, across)
    marked = [node for node in nodes_of(tree) if node.operation in MARKS] if across else []
    if all(node.names.isdisjoint((*across, *profiles)) for node in marked):
        return evaluate(tree, values)

    def doubled(one: Array | float) -> Array | float:  # for the cells between the strips
        if side is not None or not axis.varies(one) or np.shape(one)[axis.position] == 1:
            return one
        return np.repeat(one, 2, axis.position)[axis.part(slice(-1))]

    strips = strips_of(domain, axis, side)
    known = {name: doubled(values[name]) for name in names_of(tree)}
    found = evaluate(*compute_averages(tree, known, strips, profiles))
    return found[axis.part(slice(None, None, 2))]
