"""Where a term stops being smooth as the fields change: switches, transitions, poles and roots.

A *branch* is a tree whose whole-number value tells which formula holds. A step has passed over a
range if, somewhere within it, a group of branches has values that it has at neither end. The
switches of a term make one group. A smooth function with a *transition* in a known range of its
argument, as tanh has from -2 to 2, makes a group of two artificial switches.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

from gg_mol.description.lowering.symbols import Quantity, symbols_in, uses_state
from gg_mol.expressions.trees import (
    Node,
    Tree,
    branch_tests,
    is_linear,
    is_node,
    names_of,
    node_of,
    nodes_of,
    quotient,
    rewritten,
)

Group = tuple[Tree, ...]

_WITH_TRANSITION = ("exp", "tanh", "erf", "erfc", "atan", "sech", "cosh", "sinh")
_MONOTONE = ("exp", "tanh", "erf", "erfc", "atan", "sinh", "asin", "acos", "log", "log10", "sqrt")
_HALF_WIDTH = 2.0  # of a transition, in the function's argument
_RATIO = 4.0  # within which two terms of a divisor count as alike
_STEEP_POWER = 10


class Transition(NamedTuple):
    """The artificial switches of a smooth function, and the argument that they test."""

    argument: Tree
    group: Group


class SwitchingFunctions(NamedTuple):
    """What a run must monitor in one term."""

    term: Tree
    switches: Group
    transitions: tuple[Transition, ...]
    poles: Group  # the branches that change where a divisor is zero
    radicands: tuple[Tree, ...]  # what stands under its roots, and must not be clearly negative


def switching_functions(term: Tree | None) -> SwitchingFunctions | None:
    """Return what to monitor in a term in symbols, or None if there is nothing."""
    if term is None or not _is_dynamic(term):
        return None
    nodes = list(dict.fromkeys(node for node in nodes_of(term) if _is_dynamic(node)))
    switches = tuple(dict.fromkeys(one for node in nodes for one in _switches(node)))
    transitions = tuple(dict.fromkeys(one for node in nodes for one in _transitions(node)))
    poles = tuple(dict.fromkeys(one for node in nodes for one in _poles(node)))
    found = switches, transitions, poles, tuple(dict.fromkeys(_radicands(term)))
    return SwitchingFunctions(term, *found) if any(found) else None


def _is_dynamic(tree: Tree) -> bool:
    """Say whether a tree uses an unknown, or a series, which no search along t looks into."""
    return uses_state(tree) or any(s.quantity is Quantity.SERIES for s in symbols_in([tree]))


def _is_linear(tree: Tree) -> bool:
    return is_linear(tree, set(filter(_is_dynamic, names_of(tree))))


def _switches(node: Node) -> Iterator[Tree]:
    yield from filter(_is_dynamic, branch_tests(node))
    if node.operation == "floor":
        yield node
    elif node.operation == "mod":
        yield node_of("floor", quotient(*node.operands))


def _divisors(node: Node) -> list[Tree]:
    if node.operation == "power":
        base, exponent = node.operands
        return [] if isinstance(exponent, float) and exponent > 0 else [base]
    return [factor for factor, over in node.chain if over] if node.operation == "product" else []


def _poles(node: Node) -> Iterator[Tree]:
    if node.operation == "tan":
        half_turns = node_of("product", 1 / math.pi, node.operands[0])
        yield node_of("floor", node_of("sum", half_turns, 0.5))
    for divisor in _divisors(node):
        yield from (node_of(">", factor, 0.0) for factor in _signed_factors(divisor))


def _signed_factors(tree: Tree) -> Iterator[Tree]:
    """Yield the factors that may change sign in a run. A square's zero shows only in its base."""
    if is_node(tree, "product", "negative", "power"):
        factors = tree.operands[:1] if tree.operation == "power" else tree.operands
        yield from (found for factor in factors for found in _signed_factors(factor))
    elif uses_state(tree) and not _is_never_negative(tree):
        yield tree


def _transitions(node: Node) -> Iterator[Transition]:
    name, (first, *others) = node.operation, node.operands

    def within(argument: Tree) -> Transition:
        group = node_of(">", argument, -_HALF_WIDTH), node_of("<", argument, _HALF_WIDTH)
        return Transition(argument, group)

    # By itself, exp of what only rises or only falls hides nothing. In a divisor it does.
    if name in _WITH_TRANSITION and not (name == "exp" and _is_monotone(first)):
        yield within(first)
    elif name in ("sin", "cos"):
        yield Transition(first, (node_of("floor", node_of("product", 1 / _HALF_WIDTH, first)),))
    elif name == "power":
        (power,) = others
        if abs(power) >= _STEEP_POWER if isinstance(power, float) else not _is_monotone(power):
            yield within(node_of("product", power, node_of("log", node_of("abs", first))))
    for inner in (inner for divisor in _divisors(node) for inner in nodes_of(divisor)):
        if inner.operation == "sum" and not _is_linear(inner):
            yield from _saturation(inner)


def _saturation(total: Node) -> Iterator[Transition]:
    """Yield the range in which the moving terms of a sum are like the others, as in Hill's law."""
    sizes = []
    for wanted in (True, False):
        if not (found := [pair for pair in total.chain if _is_dynamic(pair[0]) == wanted]):
            return
        sizes.append(node_of("abs", Node("sum", *zip((0.0, False), *found, strict=True))))
    group = (node_of(">", sizes[0], node_of("product", r, sizes[1])) for r in (1 / _RATIO, _RATIO))
    yield Transition(quotient(*sizes), tuple(group))


def _is_monotone(tree: Tree) -> bool:
    """Say whether a tree plainly keeps one direction along any straight line between two states."""
    if _is_linear(tree):
        return True
    assert isinstance(tree, Node)
    moving = [operand for operand in tree.operands if _is_dynamic(operand)]
    is_kept = tree.operation in ("sum", "negative", "product", "radicand", *_MONOTONE)
    return is_kept and len(moving) == 1 and _is_monotone(moving[0])


def name_linear_parts(tree: Tree, parts: dict[Tree, str]) -> Tree:
    """Replace the largest parts that are linear in the fields by names, which `parts` collects."""
    if not _is_linear(tree):
        assert isinstance(tree, Node)
        return tree.mapped(name_linear_parts, parts)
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
        # The errors of the unknowns are known, but not those of what is derived from them.
        used = {symbol.quantity for symbol in symbols_in([base]) if uses_state(symbol)}
        has_only_unknowns = used and used <= {Quantity.VALUE, Quantity.LUMPED}
        if is_whole or not has_only_unknowns or _is_never_negative(base):
            return node
        return Node(node.operation, (node_of("radicand", base, power), *node.operands[1:]))

    return rewritten(term, guarded)


def _is_never_negative(tree: Tree) -> bool:
    return is_node(tree, "abs", "exp", "sqrt", "cosh")


def _radicands(tree: Tree) -> Iterator[Tree]:
    """Yield a tree for each guarded root, which is negative where it is used and not real."""
    if is_node(tree, "piecewise") and tree.operands[1:]:
        value, condition, *others = tree.operands
        otherwise = _radicands(node_of("piecewise", *others))
        yield from _radicands(condition)
        yield from (node_of("piecewise", one, condition, 0.0) for one in _radicands(value))
        yield from (node_of("piecewise", 0.0, condition, one) for one in otherwise)
    elif isinstance(tree, Node):
        if tree.operation == "radicand":
            base, power = tree.operands
            yield node_of("piecewise", base, node_of("<", node_of("floor", power), power), 0.0)
        for operand in tree.operands:
            yield from _radicands(operand)
