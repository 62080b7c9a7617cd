"""Finding the integrals and boundary values that a problem uses, and the order of their work."""

from __future__ import annotations

import functools
from collections.abc import Iterable

from gg_mol.description.lowering.equations import Equations
from gg_mol.description.lowering.symbols import Symbol, scalars_in
from gg_mol.expressions.definitions import Definitions
from gg_mol.expressions.parser import SIDES, reduction_in
from gg_mol.expressions.trees import Tree, names_of

PLACES = {"integral": (0, None)} | {SIDES[a][s]: (a, s) for a in (0, 1) for s in (0, 1)}


def reductions_in(trees: Iterable[Tree], definitions: Definitions) -> dict[str, tuple[str, Tree]]:
    """Return the function and the tree of each one by its name, each after those inside it."""
    found: dict[str, tuple[str, Tree]] = {}

    def search(tree: Tree) -> None:
        for name in sorted(names_of(tree)):
            if name not in found and (parts := reduction_in(name)):
                search(inside := definitions.expanded(parts[1]))
                found[name] = parts[0], inside

    for tree in trees:
        search(tree)
    return found


@functools.lru_cache(maxsize=256)
def dependencies(equations: Equations) -> dict[Symbol, set[Symbol]]:
    """Return for each scalar those that it depends on, directly or through others.

    A value on the boundary depends on the transport there, which may use that very value.
    """
    uses = {symbol: set[Symbol]() for symbol in equations.scalars}
    for one, own in zip(equations.reductions, equations.of_reductions, strict=True):
        trees: list[Tree | None] = [one.tree]
        for transport in own.transports:
            if one.side is None:
                trees += transport.all_trees
            elif transport.axis == one.axis:
                end = transport.ends[one.side]
                trees += [*transport.trees, *(end.trees if end else ())]
        uses[one.symbol] = scalars_in(trees)
    for _ in uses:
        uses = {symbol: used.union(*map(uses.__getitem__, used)) for symbol, used in uses.items()}
    return uses


def in_order(equations: Equations) -> list[list[Symbol]]:
    """Return the reductions in groups, each after those that it uses. A group has a cycle."""
    uses, symbols = dependencies(equations), [one.symbol for one in equations.reductions]
    groups: dict[frozenset[Symbol], list[Symbol]] = {}
    for symbol in symbols:  # those of one cycle all reach the same ones
        groups.setdefault(frozenset({symbol, *uses[symbol]}), []).append(symbol)
    return [groups[reached] for reached in sorted(groups, key=len)]


def coupling_scalars(equations: Equations) -> list[int]:
    """Return the places among the scalars of those on which the rates of the fields depend."""
    used = scalars_in(equations.local_trees)
    used = used.union(*map(dependencies(equations).__getitem__, used))
    return [place for place, symbol in enumerate(equations.scalars) if symbol in used]
