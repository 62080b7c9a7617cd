"""Expressions as a description holds them: as text, which is safe to store and shows as typed.

`parser.parse` remembers its results, so going from the text to the tree is free.
"""

from __future__ import annotations

import functools
import graphlib
import sys
from collections.abc import Collection, Set
from typing import TYPE_CHECKING, TypeAlias

from gg_mol import checks, limits
from gg_mol.errors import InputError, located
from gg_mol.expressions import messages
from gg_mol.expressions.parser import (
    KEYWORDS,
    NAME,
    normalize_names,
    parse,
    reduction_in,
    reduction_mark,
)
from gg_mol.expressions.trees import Node, Tree, constant_of, is_node, names_of, renamed

if TYPE_CHECKING:
    import sympy as sp

Expression: TypeAlias = "str | float | sp.Expr"


def is_symbolic(value: object) -> bool:
    """Say whether a value is a SymPy expression, without importing SymPy to find out."""
    return "sympy" in sys.modules and isinstance(value, sys.modules["sympy"].Expr)


def as_text(expression: object) -> str:
    """Return a string, number or SymPy expression as text that is known to parse."""
    if is_symbolic(expression):
        from gg_mol.expressions.symbolic import printed

        expression = printed(expression)
    elif callable(expression):
        raise InputError(
            "an expression cannot be a function or a profile. If that depends on position alone, "
            "make it one of the model's parameters, and write its name here"
        )
    elif not isinstance(expression, str):
        expression = repr(checks.number(expression, "an expression that is not text"))
    parse(expression)
    return str(expression)


@functools.lru_cache(maxsize=4096)
def names_in(text: str) -> frozenset[str]:
    """Return the names that an expression uses; of a reduction, its mark and those inside it."""
    names: set[str] = set()
    for name in names_of(parse(text)):
        found = reduction_in(name)
        names |= {reduction_mark(found[0]), *names_in(found[1])} if found else {name}
    return frozenset(names)


@functools.lru_cache(maxsize=4096)
def is_zero(tree: Tree) -> bool:
    """Say whether an expression is the number 0, or a multiple of it."""
    if not names_of(tree):
        return constant_of(tree) == 0
    return is_node(tree, "product", "negative") and any(map(is_zero, tree.operands))


def checked_text(expression: object, known: Collection[str]) -> str:
    """Return an expression as text that uses only the names in `known`."""
    text = normalize_names(as_text(expression), known)
    if unknown := names_in(text).difference(known):
        messages.refuse_name(min(unknown), known)
    return text


def constant(text: str) -> float | None:
    """Return the value of an expression, or None if it has names."""
    return constant_of(parse(normalize_names(text, ())))


def checked_name(name: object, what: str) -> str:
    """Return `name` if it can stand for a field or a parameter."""
    if not isinstance(name, str) or not NAME.fullmatch(name):
        raise InputError(
            f"the {what} name {checks.quoted(name)} must be made of letters, digits and _, "
            "and not start with a digit"
        )
    if name in ("x", "t", "pi", *KEYWORDS):
        raise InputError(f"{name!r} is reserved; give the {what} another name")
    return name


class Definitions:
    """The parameters that are expressions, given the names that are `changing` in a run.

    `order` has each after those that it uses. The `moving` ones use t, a Series or an unknown, and
    are written out wherever they are used. The others are profiles, and enter as cell averages.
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
