"""The order conditions of a one-step method, from trees with a colour for each of its parts.

Those of a Rosenbrock method are those of a Runge-Kutta method with the matrix alpha, but for a
vertex with a single child: that one has beta, which is alpha + gamma.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from gg_mol.checks import Array

CLOSE = 1e-8  # passes tableaux that were published to ten digits
_ROUNDED = "; if the entries are rounded, give ten digits, or formulas such as 'sqrt(3)/6'"


class _Tree(NamedTuple):
    """A tree below its root: its size, its density, its value at each stage, and its formula."""

    size: int
    density: int
    stages: Array
    formula: str


Grafting = Callable[[_Tree, bool], list[_Tree]]  # the branches that a tree makes, alone or not


def _trees(graft: Grafting, stages: int, order: int) -> Iterator[_Tree]:
    branches: list[tuple[_Tree, _Tree]] = []  # each among others, and alone

    def forests(size: int, first: int) -> Iterator[list[tuple[_Tree, _Tree]]]:
        if size == 0:
            yield []
        for index in range(first, len(branches)):
            if (own := branches[index][0].size) <= size:
                yield from ([branches[index], *others] for others in forests(size - own, index))

    for size in range(1, order + 1):
        for forest in list(forests(size - 1, 0)):
            children = [branch[len(forest) == 1] for branch in forest]
            density = size * int(np.prod([child.density for child in children]))
            values = np.prod([np.ones(stages), *(child.stages for child in children)], axis=0)
            yield (tree := _Tree(size, density, values, " * ".join(c.formula for c in children)))
            branches += zip(graft(tree, False), graft(tree, True), strict=True)


def _first_broken(
    graft: Grafting, b: Mapping[str, Array], order: int, theta: float
) -> tuple[str, str] | None:
    """Return the formula of the first condition that fails, and words for that."""
    trees = _trees(graft, len(next(iter(b.values()))), order)
    for tree, (name, weights) in itertools.product(trees, b.items()):
        value, wanted = float(weights @ tree.stages), theta**tree.size / tree.density
        if abs(value - wanted) > CLOSE:
            formula = " * ".join(filter(None, (name, tree.formula)))
            return formula, (
                f"condition of order {tree.size}, sum({formula}) = {wanted:.10g}, "
                f"fails with {value:.10g}{_ROUNDED * bool(abs(value - wanted) < 1e-4)}"
            )
    return None


def _branch(tree: _Tree, matrix: Array, name: str, of_row_sums: str) -> _Tree:
    written = f"({name} @ ({tree.formula}))" if tree.formula else of_row_sums
    return tree._replace(stages=matrix @ tree.stages, formula=written)


def broken_condition(
    a: Mapping[str, Array], b: Mapping[str, Array], order: int, theta: float
) -> str | None:
    """Describe the first condition of a Runge-Kutta method up to `order` that fails, if any does.

    `a` has matrices by the prefix of their names; `b` has weights by name, which are to give the
    solution at the fraction `theta` of a step.
    """

    def graft(tree: _Tree, is_alone: bool) -> list[_Tree]:
        return [_branch(tree, matrix, f"{part}a", f"{part}c") for part, matrix in a.items()]

    if not (broken := _first_broken(graft, b, order, theta)):
        return None
    kind = "coupling" if len(a) > 1 and all(part in broken[0] for part in a) else "order"
    return f"the {kind} {broken[1]} (c stands for the row sums of a)"


def broken_rosenbrock_condition(
    alpha: Array, beta: Array, b: Mapping[str, Array], order: int, theta: float
) -> str | None:
    """Do the same for a Rosenbrock method."""

    def graft(tree: _Tree, is_alone: bool) -> list[_Tree]:
        return [
            _branch(tree, beta, "beta", "d") if is_alone else _branch(tree, alpha, "alpha", "c")
        ]

    broken = _first_broken(graft, b, order, theta)
    legend = "beta is alpha + gamma; c and d stand for the row sums of alpha and of beta"
    return broken and f"the order {broken[1]} ({legend})"
