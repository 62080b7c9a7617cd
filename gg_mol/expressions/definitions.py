"""Parameters that are expressions: their order, and which of them change in a run."""

from __future__ import annotations

import graphlib
from collections.abc import Set

from gg_mol import limits
from gg_mol.errors import InputError, located
from gg_mol.expressions.parser import parse
from gg_mol.expressions.text import names_in
from gg_mol.expressions.trees import Node, Tree, renamed


class Definitions:
    """The expressions among a model's parameters, given the names that are `changing` in a run.

    Attributes
    ----------
    texts : dict of str to str
    order : list of str
        Their names, each after those that it uses.
    moving : dict of str to Tree
        Those that use t, a Series or an unknown, written out. They stand for what they say
        wherever they are used. The others are profiles, and enter as their cell averages.
    """

    def __init__(self, texts: dict[str, str], changing: Set[str]) -> None:
        self.texts = texts
        uses = {name: sorted(names_in(text) & texts.keys()) for name, text in texts.items()}
        try:
            self.order = list(graphlib.TopologicalSorter(uses).static_order())
        except graphlib.CycleError as error:
            circle = " uses ".join(error.args[1][::-1])
            raise InputError(f"parameters are defined in a circle: {circle}") from None
        self.moving: dict[str, Tree] = {}
        self._extents: dict[str, tuple[int, int]] = {}
        for name in self.order:
            with located(f"parameters.{name}"):
                self._extents[name] = self._checked_extent(parse(texts[name]))
                if not names_in(texts[name]).isdisjoint({*changing, *self.moving}):
                    self.moving[name] = self.expanded(texts[name])

    def expanded(self, text: str) -> Tree:
        """Return an expression with the moving parameters written out."""
        if self.moving.keys().isdisjoint(names_in(text)):
            return parse(text)
        self._checked_extent(parse(text))
        return renamed(parse(text), self.moving)

    def _checked_extent(self, tree: Tree) -> tuple[int, int]:
        """Return the size and the depth that a tree has with all parameters written out."""
        if not isinstance(tree, Node):
            size, depth = self._extents.get(str(tree), (1, -1))
            return size, depth + 1
        sizes, depths = zip((1, 0), *map(self._checked_extent, tree.operands), strict=True)
        if sum(sizes) > limits.EXPRESSION_LENGTH or max(depths) >= limits.WRITTEN_OUT_DEPTH:
            raise InputError(
                "with the parameters that it uses written out, the expression is over the limit of "
                f"{limits.EXPRESSION_LENGTH:,} terms or of {limits.WRITTEN_OUT_DEPTH} levels"
            )
        return sum(sizes), max(depths) + 1
