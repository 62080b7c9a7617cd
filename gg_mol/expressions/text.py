"""Expressions as a description holds them: as text, which is safe to store and shows as typed.

`parser.parse` remembers its results, so going from the text to the tree is free.
"""

from __future__ import annotations

import functools
import sys
from collections.abc import Collection, Iterator, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

from gg_mol import checks
from gg_mol.errors import InputError
from gg_mol.expressions import hints
from gg_mol.expressions.parser import KEYWORDS, parse, reduction_in, reduction_mark
from gg_mol.expressions.spellings import NAME, respelt
from gg_mol.expressions.trees import COMPARISONS, Node, Tree, evaluate, names_of, nodes_of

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
        return bool(evaluate(tree, {}) == 0)
    if isinstance(tree, Node) and tree.operation in ("product", "negative"):
        return any(map(is_zero, tree.operands))
    return False


def checked_text(expression: object, known: Collection[str]) -> str:
    """Return an expression as text that uses only the names in `known`."""
    text = respelt(as_text(expression), known)
    if unknown := names_in(text).difference(known):
        hints.refuse_name(min(unknown), known)
    return text


def constant(text: str) -> float | None:
    """Return the value of an expression, or None if it has names."""
    tree = parse(respelt(text, ()))
    return None if names_of(tree) else float(evaluate(tree, {}))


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


def switch_points(tree: Tree, constants: Mapping[str, float]) -> list[float]:
    """Find the x at which an expression changes branch, where the test is linear in x."""
    points = set()
    for test in _tests(tree):
        if names_of(test) - set(constants) == {"x"} and (slope := _slope(test, constants)):
            points.add(float(-evaluate(test, {**constants, "x": 0.0}) / slope))
    return sorted(points)


def _tests(tree: Tree) -> Iterator[Tree]:
    """Yield the expressions whose signs choose the branches."""
    for node in nodes_of(tree):
        if node.operation in ("abs", "sign", "heaviside"):
            yield node.operands[0]
        elif node.operation in (*COMPARISONS, "min", "max"):
            for index, a in enumerate(node.operands):
                yield from (Node("sum", (a, b), (False, True)) for b in node.operands[:index])


def _slope(tree: Tree, constants: Mapping[str, float]) -> float | None:
    """Return the slope along x, or None if the expression is not plainly a line."""
    if not isinstance(tree, Node) or "x" not in tree.names:
        return float(tree == "x")
    slopes = [_slope(operand, constants) for operand in tree.operands]
    moving = [index for index, operand in enumerate(tree.operands) if "x" in names_of(operand)]
    is_multiple = tree.operation == "product" and len(moving) == 1 and not tree.inverted[moving[0]]
    if None in slopes or not (is_multiple or tree.operation in ("sum", "negative")):
        return None
    operands: list[Any] = list(tree.operands if is_multiple else slopes)
    operands[moving[0]] = slopes[moving[0]]
    return float(evaluate(Node(tree.operation, tuple(operands), tree.inverted), constants))
