"""What a run must watch as the fields change: switches, narrow ranges, poles and roots.

A *branch* is a tree whose whole-number value tells which formula holds. A step has passed over a
range if, somewhere within it, a group of branches has values that it has at neither end. The
switches of a term make one group. A smooth function that turns within a known range of its
argument, as tanh does from -2 to 2, makes a group of two made-up switches.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

from gg_mol.description.lowering.symbols import Quantity, symbols_in, uses_state
from gg_mol.expressions.trees import COMPARISONS, Node, Tree, nodes_of, rewritten

T = TypeVar("T")
Group = tuple[Tree, ...]

_TURNING = ("exp", "tanh", "erf", "erfc", "atan", "sech", "cosh", "sinh")
_MONOTONE = ("exp", "tanh", "erf", "erfc", "atan", "sinh", "asin", "acos", "log", "log10", "sqrt")
_REACH = 2.0  # of such a function's argument, either way from 0
_RATIO = 4.0  # within which two terms of a divisor count as alike
_STEEP_POWER = 10


class Turn(NamedTuple):
    """The made-up switches of a smooth function, and the argument that they test."""

    argument: Tree
    group: Group


class Watch(NamedTuple):
    """What to watch in one term.

    Attributes
    ----------
    term : Tree
    switches : Group
    turns : tuple of Turn
    poles : Group
        The branches that change where a divisor is zero.
    radicands : tuple of Tree
        What stands under its roots, and so must not be clearly negative.
    """

    term: Tree
    switches: Group
    turns: tuple[Turn, ...]
    poles: Group
    radicands: tuple[Tree, ...]


def watch_of(term: Tree | None) -> Watch | None:
    """Return what to watch in a term in symbols, or None if there is nothing."""
    if term is None or not _moves(term):
        return None
    nodes = list(dict.fromkeys(node for node in nodes_of(term) if _moves(node)))

    def found_by(search: Callable[[Node], Iterator[T]]) -> tuple[T, ...]:
        return tuple(dict.fromkeys(found for node in nodes for found in search(node)))

    radicands = tuple(dict.fromkeys(_radicands(term)))
    watch = Watch(term, found_by(_switches), found_by(_turns), found_by(_poles), radicands)
    return watch if any(watch[1:]) else None


def _moves(tree: Tree) -> bool:
    """Say whether a tree uses an unknown, or a series, which no search along t looks into."""
    return uses_state(tree) or any(s.quantity is Quantity.SERIES for s in symbols_in([tree]))


def _node(operation: str, *operands: Tree) -> Node:
    return Node(operation, operands, (False,) * len(operands) * (operation in ("sum", "product")))


def _switches(node: Node) -> Iterator[Tree]:
    name, operands = node.operation, node.operands
    if name in COMPARISONS:
        yield node
    elif name in ("abs", "sign", "heaviside"):
        yield _node(">", operands[0], 0.0)
    elif name in ("min", "max"):
        pairs = (_node(">", *pair) for pair in itertools.combinations(operands, 2))
        yield from filter(_moves, pairs)
    elif name == "floor":
        yield node
    elif name == "mod":
        yield _node("floor", Node("product", operands, (False, True)))


def _divisors(node: Node) -> list[Tree]:
    if node.operation == "power":
        base, exponent = node.operands
        return [] if isinstance(exponent, float) and exponent > 0 else [base]
    pairs = zip(node.operands, node.inverted, strict=False)
    return [operand for operand, over in pairs if over and node.operation == "product"]


def _poles(node: Node) -> Iterator[Tree]:
    if node.operation == "tan":
        yield _node("floor", _node("sum", _node("product", 1 / math.pi, node.operands[0]), 0.5))
    for divisor in _divisors(node):
        yield from (_node(">", factor, 0.0) for factor in _signed_factors(divisor))


def _signed_factors(tree: Tree) -> Iterator[Tree]:
    """Yield the factors that may change sign in a run. A square's zero shows only in its base."""
    if isinstance(tree, Node) and tree.operation in ("product", "negative", "power"):
        factors = tree.operands[:1] if tree.operation == "power" else tree.operands
        yield from (found for factor in factors for found in _signed_factors(factor))
    elif uses_state(tree) and not _is_never_negative(tree):
        yield tree


def _turns(node: Node) -> Iterator[Turn]:
    name, (first, *others) = node.operation, node.operands

    def within(argument: Tree) -> Turn:
        return Turn(argument, (_node(">", argument, -_REACH), _node("<", argument, _REACH)))

    # By itself, exp of what only rises or only falls hides nothing. In a divisor it does.
    if name in _TURNING and not (name == "exp" and _is_monotone(first)):
        yield within(first)
    elif name in ("sin", "cos"):
        yield Turn(first, (_node("floor", _node("product", 1 / _REACH, first)),))
    elif name == "power" and (
        not _is_monotone(others[0]) if _moves(others[0]) else _is_steep(others[0])
    ):
        yield within(_node("product", others[0], _node("log", _node("abs", first))))
    for inner in (inner for divisor in _divisors(node) for inner in nodes_of(divisor)):
        if inner.operation == "sum" and not is_linear(inner):
            yield from _saturation(inner)


def _is_steep(exponent: Tree) -> bool:
    return isinstance(exponent, float) and abs(exponent) >= _STEEP_POWER


def _saturation(total: Node) -> Iterator[Turn]:
    """Yield the range in which the moving terms of a sum are like the others, as in Hill's law."""
    sizes = []
    for wanted in (True, False):
        pairs = zip(total.operands, total.inverted, strict=True)
        if not (found := [pair for pair in pairs if _moves(pair[0]) == wanted]):
            return
        sizes.append(_node("abs", Node("sum", *zip((0.0, False), *found, strict=True))))
    group = (_node(">", sizes[0], _node("product", r, sizes[1])) for r in (1 / _RATIO, _RATIO))
    yield Turn(Node("product", tuple(sizes), (False, True)), tuple(group))


def is_linear(tree: Tree) -> bool:
    """Say whether a tree is linear in the fields and their slopes."""
    if not (isinstance(tree, Node) and _moves(tree)):
        return True
    if tree.operation == "product":
        pairs = zip(tree.operands, tree.inverted, strict=True)
        if [over for operand, over in pairs if _moves(operand)] != [False]:
            return False
    return tree.operation in ("sum", "negative", "product") and all(map(is_linear, tree.operands))


def _is_monotone(tree: Tree) -> bool:
    """Say whether a tree plainly keeps one direction along any straight line between two states."""
    if is_linear(tree):
        return True
    assert isinstance(tree, Node)
    moving = [operand for operand in tree.operands if _moves(operand)]
    is_kept = tree.operation in ("sum", "negative", "product", "radicand", *_MONOTONE)
    return is_kept and len(moving) == 1 and _is_monotone(moving[0])


def with_named_parts(tree: Tree, parts: dict[Tree, str]) -> Tree:
    """Replace the largest parts that are linear in the fields by names, which `parts` collects."""
    if not is_linear(tree):
        assert isinstance(tree, Node)
        operands = tuple(with_named_parts(operand, parts) for operand in tree.operands)
        return Node(tree.operation, operands, tree.inverted)
    if all(symbol.is_static for symbol in symbols_in([tree])):
        return tree
    return parts.setdefault(tree, f"part {len(parts)}")


def with_guarded_roots(term: Tree) -> Tree:
    """Return a term in symbols whose roots take 0 for what is negative.

    Where a field is 0, the errors of any method take it a little below. That is no reason to fail.
    """

    def guarded(node: Node) -> Tree:
        if node.operation not in ("sqrt", "power"):
            return node
        base, power = (*node.operands, 0.5)[:2]
        is_whole = isinstance(power, float) and power % 1 == 0
        if is_whole or not _has_only_unknowns(base) or _is_never_negative(base):
            return node
        return Node(node.operation, (_node("radicand", base, power), *node.operands[1:]))

    return rewritten(term, guarded)


def _has_only_unknowns(tree: Tree) -> bool:
    """Say whether a tree uses unknowns, whose errors are known, and nothing derived from them."""
    used = {symbol.quantity for symbol in symbols_in([tree]) if uses_state(symbol)}
    return bool(used) and used <= {Quantity.VALUE, Quantity.LUMPED}


def _is_never_negative(tree: Tree) -> bool:
    return isinstance(tree, Node) and tree.operation in ("abs", "exp", "sqrt", "cosh")


def _radicands(tree: Tree, when: Callable[[Tree], Tree] = lambda tree: tree) -> Iterator[Tree]:
    """Yield a tree for each guarded root, which is negative where it is used and not real."""
    if not isinstance(tree, Node):
        return
    if tree.operation == "piecewise":
        value, condition, *others = tree.operands
        rest = Node("piecewise", tuple(others)) if others[1:] else others[0]
        yield from _radicands(condition, when)
        yield from _radicands(value, lambda r: when(_node("piecewise", r, condition, 0.0)))
        yield from _radicands(rest, lambda r: when(_node("piecewise", 0.0, condition, r)))
        return
    if tree.operation == "radicand":
        base, power = tree.operands
        yield when(_node("piecewise", base, _node("<", _node("floor", power), power), 0.0))
    for operand in tree.operands:
        yield from _radicands(operand, when)
