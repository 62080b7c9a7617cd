"""The order conditions of a Runge-Kutta method, from trees with a colour for each of its parts."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from gg_mol.checks import Array

CLOSE = 1e-8  # passes tableaux that were published to ten digits


class _Tree(NamedTuple):
    """A tree below its root: its size, its density, its value at each stage, and its formula."""

    size: int
    density: int
    stages: Array
    formula: str


def _trees(a: Mapping[str, Array], order: int) -> Iterator[_Tree]:
    ones = np.ones(len(next(iter(a.values()))))
    branches: list[_Tree] = []

    def forests(size: int, first: int) -> Iterator[list[_Tree]]:
        if size == 0:
            yield []
        for index in range(first, len(branches)):
            if branches[index].size <= size:
                rest = forests(size - branches[index].size, index)
                yield from ([branches[index], *others] for others in rest)

    for size in range(1, order + 1):
        for children in list(forests(size - 1, 0)):
            density = size * int(np.prod([child.density for child in children]))
            stages = np.prod([ones, *(child.stages for child in children)], axis=0)
            formula = " * ".join(child.formula for child in children)
            yield _Tree(size, density, stages, formula)
            for part, matrix in a.items():
                written = f"({part}a @ ({formula}))" if formula else f"{part}c"
                branches.append(_Tree(size, density, matrix @ stages, written))


def broken_condition(
    a: Mapping[str, Array], b: Mapping[str, Array], order: int, theta: float
) -> str | None:
    """Describe the first condition up to `order` that fails, or return None.

    `a` has matrices by the prefix of their names; `b` has weights by name, which are to give the
    solution at the fraction `theta` of a step.
    """
    for tree, (name, weights) in itertools.product(_trees(a, order), b.items()):
        value, wanted = float(weights @ tree.stages), theta**tree.size / tree.density
        if abs(value - wanted) > CLOSE:
            formula = " * ".join(filter(None, (name, tree.formula)))
            kind = "coupling" if len(a) > 1 and all(part in formula for part in a) else "order"
            return (
                f"the {kind} condition of order {tree.size}, sum({formula}) = {wanted:.10g}, "
                f"fails with {value:.10g} (c stands for the row sums of a)"
            )
    return None
