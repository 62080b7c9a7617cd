"""Splitting expressions into what is compiled and what is read at run time.

Each part that depends only on position and parameters becomes a numbered coefficient, and so does
each number. Models that differ only in those therefore share their code.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping, Sequence

from gg_mol.description.lowering.media import Split, part_name
from gg_mol.description.lowering.symbols import TIME, Quantity, Symbol, flux, slope
from gg_mol.expressions.parser import flux_of, slope_of
from gg_mol.expressions.trees import CONDITIONS, Node, Tree, evaluate, names_of


class Hoister:
    """Rewrites trees in `Symbol`s, for one place after the other: cells, faces, and the boundary.

    Attributes
    ----------
    coefficients, series : dict, list
        What each coefficient and each series stands for, in the user's names.
    """

    def __init__(
        self, fields: Sequence[str], series: Iterable[str], scalars: Mapping[str, Symbol]
    ) -> None:
        self._symbols = {"t": TIME, **scalars}
        for index, name in enumerate(fields):
            self._symbols |= {name: Symbol(Quantity.VALUE, index), flux_of(name): flux(index)}
            self._symbols |= {slope_of(name, axis): slope(index, axis) for axis in (0, 1)}
        self._changing = {*self._symbols, *series}
        self.coefficients: dict[Symbol, Tree] = {}
        self.series: list[str] = []
        self._first = 0  # of the coefficients of the present place
        self._known: dict[Tree, Tree] = {}

    def close_place(self) -> range:
        """Return the coefficients since the last call, which later terms cannot share."""
        place, self._first = range(self._first, len(self.coefficients)), len(self.coefficients)
        self._known = {}
        return place

    def is_static(self, tree: Tree) -> bool:
        """Say whether a tree stays the same throughout a run."""
        return names_of(tree).isdisjoint(self._changing)

    def coefficient(self, tree: Tree) -> Symbol:
        """Return a new coefficient that stands for a static tree."""
        symbol = Symbol(Quantity.COEFFICIENT, len(self.coefficients))
        self.coefficients[symbol] = tree if names_of(tree) else float(evaluate(tree, {}))
        return symbol

    def new_series(self, name: str) -> Symbol:
        """Return the symbol of a function of time that has none yet."""
        symbol = self._symbols[name] = Symbol(Quantity.SERIES, len(self.series))
        self.series.append(name)
        return symbol

    def layered(self, split: Split) -> Tree:
        """Return a diffusivity in symbols, with one for each of its parts."""
        parts = {part_name(k): Symbol(Quantity.PART, k) for k in range(len(split.parts))}
        self._symbols |= parts
        self._changing |= parts.keys()
        return self.hoisted(split.tree)

    def hoisted(self, tree: Tree) -> Tree:
        """Return a tree in symbols. Equal parts stay equal, so that they are computed once."""
        if not names_of(tree):  # two numbers that happen to be equal are still two
            return self._new(tree)
        if tree not in self._known:
            self._known[tree] = self._new(tree)
        return self._known[tree]

    def _new(self, tree: Tree) -> Tree:
        if self.is_static(tree) and getattr(tree, "operation", None) not in CONDITIONS:
            return self.coefficient(tree)
        if not isinstance(tree, Node):
            return self._symbols.get(str(tree)) or self.new_series(str(tree))
        operands, inverted = tree.operands, tree.inverted
        if tree.operation == "power" and not names_of(operands[1]):
            exponent = float(evaluate(operands[1], {}))
            if exponent % 0.5 == 0:  # products and roots are far quicker than a general power
                return Node("power", (self.hoisted(operands[0]), exponent))
        # Only the start of a sum or a product can be taken out and leave its rounding as typed.
        if inverted and (count := len(list(itertools.takewhile(self.is_static, operands)))) > 1:
            start = Node(tree.operation, operands[:count], inverted[:count])
            operands, inverted = (start, *operands[count:]), (False, *inverted[count:])
        return Node(tree.operation, tuple(map(self.hoisted, operands)), inverted)
