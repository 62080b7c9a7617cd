"""Averaging over each cell what a term takes from x alone, so that no narrow feature is lost.

A term is written as a sum of products, each of a *fixed* factor, which depends on x and the
parameters, and a *changing* one. The fixed factor is marked "average". What cannot be separated,
such as ``exp(-(x - t)^2)``, is left to be taken at the cell's centre.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gg_mol.checks import Array
from gg_mol.description.functions import quadrature
from gg_mol.description.functions.profiles import (
    MANY_SUMMANDS,
    CellValues,
    Constant,
    Parsed,
    Profile,
)
from gg_mol.description.mesh import Mesh
from gg_mol.expressions.trees import Node, Tree, names_of, rewritten, summands

Values = Mapping[str, Array | float]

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


def averaged(tree: Tree, is_fixed: Callable[[Tree], bool]) -> Tree:
    """Return a term with its fixed factors marked, given a test of what stays fixed in a run."""
    if "x" not in names_of(tree):
        return tree
    if is_fixed(tree):
        return Node("average", (tree,))
    assert isinstance(tree, Node)
    pairs = zip(tree.operands, tree.inverted, strict=False)
    is_multiple = [over for operand, over in pairs if "x" in names_of(operand)] == [False]
    is_multiple = tree.operation == "product" and is_multiple and not _has_pole(tree)
    if tree.operation in ("sum", "negative") or is_multiple:
        operands = tuple(averaged(operand, is_fixed) for operand in tree.operands)
        return Node(tree.operation, operands, tree.inverted)
    products = _Separation(is_fixed).of(tree)
    if not any("x" in names_of(product.fixed) for product in products):
        return tree
    if _has_pole(tree) and any(names_of(product.changing) - {"t"} for product in products):
        # In dx(u)/x the field cancels the pole, which only the value at the centre respects.
        fixed, changing, _ = products[0]
        if products[1:] or "x" in names_of(changing) or not uses_centre(fixed):
            return tree
    return _plus([_marked(product) for product in products])


def _marked(product: _Product) -> Tree:
    fixed, changing, has_gaps = product
    weight = Node("average", (fixed,)) if "x" in names_of(fixed) else fixed
    if not (has_gaps and names_of(changing)):
        return _times(weight, changing)
    is_there = Node(">", (Node("abs", (weight,)), 0))
    return Node("piecewise", (_times(weight, changing), is_there, 0))


class _Separation(NamedTuple):
    is_fixed: Callable[[Tree], bool]

    def of(self, tree: Tree) -> list[_Product]:
        """Return products that add up to a tree."""
        if self.is_fixed(tree):
            return [] if tree == 0 else [_Product(tree, 1)]
        found = self._split(tree) if isinstance(tree, Node) and "x" in tree.names else None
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
        if "x" not in names_of(fixed) or "x" in names_of(_plus(rest)):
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


def uses_centre(tree: Tree) -> bool:
    """Say whether a marked term still takes x at the cell's centre, and not just to divide by."""
    if not isinstance(tree, Node):
        return tree == "x"
    operands = tree.operands
    if tree.operation == "product":
        pairs = zip(operands, tree.inverted, strict=True)
        operands = tuple(o for o, over in pairs if not (over and _is_power_of_x(o)))
    return tree.operation not in ("average", "peak") and any(map(uses_centre, operands))


def worked_out(tree: Tree, values: Values, mesh: Mesh) -> tuple[Tree, dict[str, Array | float]]:
    """Replace the marked parts of a term by new names, and add their cell values to the `values`.

    Those hold the number or the cell values of each parameter, and the centres as x. Where a fixed
    factor has no average, being singular, its value at the centre stands.
    """
    known = dict(values)

    def named(node: Node) -> Tree:
        if node.operation not in ("average", "peak"):
            return node
        part, name = node.operands[0], f"{node.operation} {len(known)}"
        known[name] = (_average if node.operation == "average" else _peak)(part, known, mesh)
        return name

    return rewritten(tree, named), known


def as_profiles(tree: Tree, values: Values, mesh: Mesh) -> dict[str, Profile]:
    """Return the number or the cell values of each name in a tree, as a function of x."""
    return {
        name: CellValues(np.asarray(v), mesh.edges) if np.ndim(v) else Constant(float(v))
        for name in names_of(tree) - {"x"}
        for v in [values[name]]
    }


def knots_of(tree: Tree, values: Values, mesh: Mesh) -> Array:
    """Return where to cut the cells, so that an integral of a tree misses nothing."""
    numbers = {n: 0.0 if n.startswith("peak ") else values[n] for n in names_of(tree) - {"x"}}
    return Parsed(tree, as_profiles(tree, numbers, mesh)).knots(*mesh.span)


def _average(tree: Tree, values: Values, mesh: Mesh) -> Array:
    if len(parts := summands(tree)) > MANY_SUMMANDS:
        return np.sum([_average(part, values, mesh) for part in parts], axis=0)
    at_points = Parsed(tree, as_profiles(tree, values, mesh)).at_points
    knots = knots_of(tree, values, mesh)
    found = quadrature.averages(at_points, mesh.edges, knots, mesh.power, strict=False)
    return np.where(np.isfinite(found), found, at_points(mesh.centres))


def _peak(tree: Tree, values: Values, mesh: Mesh) -> Array:
    at_points = Parsed(tree, as_profiles(tree, values, mesh)).at_points
    insides = [mesh.centres + side * mesh.widths for side in (-0.499999, 0, 0.499999)]
    found = functools.reduce(np.fmax, map(at_points, insides))
    knots = knots_of(Node("exp", (tree,)), values, mesh)
    np.fmax.at(found, mesh.edges[1:-1].searchsorted(knots, "right"), at_points(knots))
    return np.where(np.isfinite(found), found, 0)
