"""Averaging over each cell what a term takes from position alone, so that no feature is lost.

A term is written as a sum of products, each of a *fixed* factor, which depends on position and
parameters, and a *changing* one. The fixed factor is marked "average". What cannot be separated,
such as ``exp(-(x - t)^2)``, is left to be taken at the cell's centre.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Collection, Mapping, Sequence, Set
from typing import NamedTuple

import numpy as np

from gg_mol.checks import Array
from gg_mol.description.axes import Axis, axes_of, centres_of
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
from gg_mol.description.grid import Domain
from gg_mol.expressions.trees import Node, Tree, names_of, rewritten, summands

Values = Mapping[str, Array | float]

MARKS = ("average", "peak")
_MOST_PRODUCTS = 32  # from multiplying out one term


class _Product(NamedTuple):
    fixed: Tree
    changing: Tree
    has_gaps: bool = False  # where the fixed factor is 0, the other may be undefined


def _times(*factors: Tree) -> Tree:
    kept = tuple(factor for factor in factors if factor != 1)
    return Node("product", kept, (False,) * len(kept)) if kept[1:] else (*kept, 1)[0]


def _plus(terms: Sequence[Tree]) -> Tree:
    return Node("sum", tuple(terms), (False,) * len(terms)) if terms[1:] else (*terms, 0)[0]


def _over(divisor: Tree) -> Tree:
    return Node("product", (1, divisor), (False, True))


def is_linear(tree: Tree, names: Set[str]) -> bool:
    """Say whether a tree is a sum of multiples of some names, and of what does not use them."""
    if not isinstance(tree, Node) or tree.names.isdisjoint(names):
        return True
    is_plain = tree.operation in ("sum", "negative") or _is_multiple(tree, names)
    return is_plain and all(is_linear(operand, names) for operand in tree.operands)


def _is_multiple(node: Node, names: Set[str]) -> bool:
    """Say whether it is a product in which just one factor, and no divisor, uses some names."""
    pairs = zip(node.operands, node.inverted, strict=False)
    are_divisors = [divides for operand, divides in pairs if names_of(operand) & names]
    return node.operation == "product" and are_divisors == [False]


def _is_power_of_x(tree: Tree) -> bool:
    return tree == "x" or (
        isinstance(tree, Node) and tree.operation == "power" and tree.operands[0] == "x"
    )


def _has_pole(tree: Tree) -> bool:
    """Say whether a product has a power of x as a divisor."""
    if not (isinstance(tree, Node) and tree.operation == "product"):
        return False
    pairs = zip(tree.operands, tree.inverted, strict=True)
    return any(_is_power_of_x(factor) if over else _has_pole(factor) for factor, over in pairs)


def varying_in_cells(
    profiles: Mapping[str, Profile], mesh: Domain, coordinates: Collection[str]
) -> dict[str, Profile]:
    """Pick out the profiles that can vary within a cell, along some coordinates."""
    return {
        name: one
        for name, one in profiles.items()
        if not one.coordinates.isdisjoint(coordinates)
        if not (isinstance(one, CellValues | Pixels) and one.values.shape == mesh.shape)
    }


def averaged(
    tree: Tree,
    is_fixed: Callable[[Tree], bool],
    coordinates: Collection[str],
    profiles: Collection[str] = (),
) -> Tree:
    """Return a term with its fixed factors marked, given a test of what stays fixed in a run.

    `profiles` has the names of the parameters that are `varying_in_cells`.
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
    is_multiple = _is_multiple(tree, {*coordinates, *profiles}) and not _has_pole(tree)
    if tree.operation in ("sum", "negative") or is_multiple:
        operands = tuple(averaged(o, is_fixed, coordinates, profiles) for o in tree.operands)
        return Node(tree.operation, operands, tree.inverted)
    products = _Separation(is_fixed, varies).of(tree)
    if not any(varies(product.fixed) for product in products):
        return tree
    if _has_pole(tree) and any(names_of(product.changing) - {"t"} for product in products):
        # In dx(u)/x the field cancels the pole, which only the value at the centre respects.
        fixed, changing, _ = products[0]
        if products[1:] or varies(changing) or not uses_centre(fixed, coordinates):
            return tree
    return _plus([_marked(product, mean(product.fixed)) for product in products])


def _marked(product: _Product, weight: Tree) -> Tree:
    _, changing, has_gaps = product
    if not (has_gaps and names_of(changing)):
        return _times(weight, changing)
    is_there = Node(">", (Node("abs", (weight,)), 0))
    return Node("piecewise", (_times(weight, changing), is_there, 0))


class _Separation(NamedTuple):
    is_fixed: Callable[[Tree], bool]
    varies: Callable[[Tree], bool]  # with position

    def of(self, tree: Tree) -> list[_Product]:
        """Return products that add up to a tree."""
        if self.is_fixed(tree):
            return [] if tree == 0 else [_Product(tree, 1)]
        found = self._split(tree) if isinstance(tree, Node) and self.varies(tree) else None
        return [_Product(1, tree)] if found is None or len(found) > _MOST_PRODUCTS else found

    def _split(self, node: Node) -> list[_Product] | None:
        signed = list(zip(node.operands, node.inverted or [True], strict=False))
        match node.operation:
            case "sum" | "negative":
                return [
                    p._replace(fixed=Node("negative", (p.fixed,))) if minus else p
                    for operand, minus in signed
                    for p in self.of(operand)
                ]
            case "product":
                return _multiplied([self._divisor(o) if over else self.of(o) for o, over in signed])
            case "piecewise":
                return self._branches(*node.operands)
            case "exp":
                return self._exponential(self.of(node.operands[0]))
        return None

    def _divisor(self, tree: Tree) -> list[_Product]:
        return [_Product(_over(tree), 1) if self.is_fixed(tree) else _Product(1, _over(tree))]

    def _branches(self, value: Tree, condition: Tree, *others: Tree) -> list[_Product]:
        tests = _conjuncts(condition)
        place, time = (
            Node("and", (*(t for t in tests if self.is_fixed(t) == wanted), Node("true")))
            for wanted in (True, False)
        )
        otherwise = self.of(Node("piecewise", others) if others[1:] else others[0])

        def within(products: list[_Product], where: Node, when: Node | None) -> list[_Product]:
            return [
                _Product(
                    Node("piecewise", (fixed, where, 0)),
                    changing if when is None else Node("piecewise", (changing, when, 0)),
                    True,
                )
                for fixed, changing, _ in products
            ]

        outside = within(otherwise, Node("not", (place,)), None)
        if self.is_fixed(time):
            return within(self.of(value), place, None) + outside
        at_other_times = within(otherwise, place, Node("not", (time,)))
        return within(self.of(value), place, time) + outside + at_other_times

    def _exponential(self, exponent: list[_Product]) -> list[_Product] | None:
        fixed = _plus([p.fixed for p in exponent if p.changing == 1])
        rest = [_times(p.fixed, p.changing) for p in exponent if p.changing != 1]
        if not self.varies(fixed) or self.varies(_plus(rest)):
            return None
        peak = Node("peak", (fixed,))  # its greatest in the cell: neither factor then overflows
        below_peak = Node("sum", (fixed, peak), (False, True))
        return [_Product(Node("exp", (below_peak,)), Node("exp", (_plus([peak, *rest]),)))]


def _conjuncts(condition: Tree) -> list[Tree]:
    if isinstance(condition, Node) and condition.operation == "and":
        return [test for operand in condition.operands for test in _conjuncts(operand)]
    return [condition]


def _multiplied(sums: list[list[_Product]]) -> list[_Product] | None:
    if math.prod(map(len, sums)) > _MOST_PRODUCTS:
        return None
    return [
        _Product(_times(*fixed), _times(*changing), any(gaps))
        for fixed, changing, gaps in (zip(*one, strict=True) for one in itertools.product(*sums))
    ]


def uses_centre(tree: Tree, coordinates: Collection[str]) -> bool:
    """Say whether a marked term still uses the cell's centre, and not just to divide by x."""
    if not isinstance(tree, Node):
        return tree in coordinates
    operands = tree.operands
    if tree.operation == "product":
        pairs = zip(operands, tree.inverted, strict=True)
        operands = tuple(o for o, over in pairs if not (over and _is_power_of_x(o)))
    is_marked = tree.operation in MARKS
    return not is_marked and any(uses_centre(operand, coordinates) for operand in operands)


def worked_out(
    tree: Tree, values: Values, mesh: Domain, profiles: Mapping[str, Profile] | None = None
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
        given = as_profiles(part, known, mesh) | dict(profiles or {})
        known[name] = (_average if node.operation == "average" else _peak)(part, given, mesh)
        return name

    return rewritten(tree, named), known


def as_profiles(tree: Tree, values: Values, mesh: Domain) -> dict[str, Profile]:
    """Return the number or the cell values of each name in a tree, as a function of position."""
    return {
        name: of_cells(np.asarray(v), mesh) if np.ndim(v) else Constant(float(v))
        for name in names_of(tree).difference(centres_of(mesh))
        for v in [values[name]]
    }


class _Marked(Parsed):
    """A marked part of a term. The peaks in it are constant in a cell, and so hide no feature."""

    def knots(self, start: float, stop: float) -> Array:
        level = {name: Constant(0.0) for name in self.used if name.startswith("peak ")}
        return Parsed(self.tree, self.used | level).knots(start, stop)


def profile_of(tree: Tree, values: Values, mesh: Domain) -> Parsed:
    """Return a part of a term as a function of position, given what else it uses in the cells."""
    return _Marked(tree, as_profiles(tree, values, mesh))


def _average(tree: Tree, given: Mapping[str, Profile], mesh: Domain) -> Array:
    if len(parts := summands(tree)) > MANY_SUMMANDS:
        return np.sum([_average(part, given, mesh) for part in parts], axis=0)
    profile = _Marked(tree, given)
    found = averages_of(profile, mesh, strict=False)
    return np.where(np.isfinite(found), found, profile(*centres_of(mesh).values()))


def _peak(tree: Tree, given: Mapping[str, Profile], mesh: Domain) -> Array:
    growth, axes = _Marked(Node("exp", (tree,)), given), axes_of(mesh)
    points, firsts = [], []
    for axis in axes:
        along = axis.mesh
        insides = [along.centres + side * along.widths for side in (-0.499999, 0, 0.499999)]
        knots = (growth.transposed() if axis.number else growth).knots(*along.span)
        points.append(np.sort(np.concatenate([*insides, knots.clip(*along.span)])))
        firsts.append(points[-1].searchsorted(along.edges[:-1]))
    found = _Marked(tree, given)(*map(Axis.spread, axes, points))
    for number, first in enumerate(firsts):
        found = np.fmax.reduceat(found, first, number)
    return np.where(np.isfinite(found), found, 0)
