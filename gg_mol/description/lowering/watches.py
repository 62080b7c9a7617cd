"""What a run must watch in the terms as the fields change: narrow ranges, and roots.

A *branch* is a tree whose whole-number value tells which formula holds. A step has passed over a
range if, somewhere between its two states, a group of branches has values that it has at neither.
The switches of a term make one group. A smooth function that turns within a known range of its
argument, as tanh does from -2 to 2, makes a group of two made-up switches.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

from gg_mol.description.lowering.equations import may_jump
from gg_mol.description.lowering.symbols import Quantity, symbols_in, uses_state
from gg_mol.expressions.trees import COMPARISONS, Node, Tree, nodes_of, rewritten

Group = tuple[Tree, ...]

_TURNING = ("exp", "tanh", "erf", "erfc", "atan", "sech", "cosh", "sinh")
_MONOTONE = ("exp", "tanh", "erf", "erfc", "atan", "sinh", "asin", "acos", "log", "log10", "sqrt")
_REACH = 2.0  # of such a function's argument, either way from 0
_RATIO = 4.0  # within which two terms of a divisor count as alike
_STEEP_POWER = 10


class Watch(NamedTuple):
    """What to watch in one term.

    Attributes
    ----------
    term : Tree
    switches, turns : tuple of Group
        Its own switches, if they can hide a range; and the made-up ones.
    may_jump : bool
        Whether any of its switches is more than a corner.
    radicands : tuple of Tree
        What stands under its roots, and so must not be clearly negative.
    """

    term: Tree
    switches: tuple[Group, ...]
    turns: tuple[Group, ...]
    may_jump: bool
    radicands: tuple[Tree, ...]


def watch_of(term: Tree | None) -> Watch | None:
    """Return what to watch in a term in symbols, or None if there is nothing."""
    if term is None or not _moves(term):
        return None
    nodes = list(dict.fromkeys(node for node in nodes_of(term) if _moves(node)))
    switches = tuple(dict.fromkeys(branch for node in nodes for branch in _switches(node)))
    jumps = may_jump(term)
    is_harmless = not jumps and len(switches) <= 1 and all(map(_flips_once, switches))
    turns = tuple(dict.fromkeys(group for node in nodes for group in _turns(node)))
    radicands = tuple(dict.fromkeys(_radicands(term)))
    watch = Watch(term, () if is_harmless else (switches,), turns, jumps, radicands)
    return watch if any(watch[1:]) else None


def _moves(tree: Tree) -> bool:
    """Say whether a tree uses an unknown, or a series, which no search along t looks into."""
    return uses_state(tree) or lacks_tolerance(tree)


def lacks_tolerance(tree: Tree) -> bool:
    """Say whether a tree uses a series or a reduction, neither of which has a tolerance."""
    return any(s.quantity in (Quantity.SERIES, Quantity.REDUCED) for s in symbols_in([tree]))


def _node(operation: str, *operands: Tree) -> Node:
    return Node(operation, operands, (False,) * len(operands) * (operation == "product"))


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


def _flips_once(branch: Tree) -> bool:
    assert isinstance(branch, Node)
    return _is_monotone(Node("sum", branch.operands, (False, True)))


def _turns(node: Node) -> Iterator[Group]:
    name, (first, *others) = node.operation, node.operands

    def within(argument: Tree) -> Group:
        return _node(">", argument, -_REACH), _node("<", argument, _REACH)

    # By itself, exp of what only rises or only falls hides nothing. In a divisor it does.
    if name in _TURNING and not (name == "exp" and _is_monotone(first)):
        yield within(first)
    elif name in ("sin", "cos"):
        yield (_node("floor", _node("product", 1 / _REACH, first)),)
    elif name == "power" and (
        not _is_monotone(others[0]) if _moves(others[0]) else _is_steep(others[0])
    ):
        yield within(_node("product", others[0], _node("log", _node("abs", first))))
    divisors = [o for o, over in zip(node.operands, node.inverted, strict=False) if over]
    if name == "power" and not (isinstance(others[0], float) and others[0] > 0):
        divisors = [first]
    for divisor in divisors if name != "sum" else ():
        for inner in nodes_of(divisor):
            if inner.operation == "sum" and not is_linear(inner):
                yield from _saturation(inner)


def _is_steep(exponent: Tree) -> bool:
    return isinstance(exponent, float) and abs(exponent) >= _STEEP_POWER


def _saturation(total: Node) -> Iterator[Group]:
    """Yield the range in which the moving terms of a sum are like the others, as in Hill's law."""
    sizes = []
    for wanted in (True, False):
        pairs = zip(total.operands, total.inverted, strict=True)
        if not (found := [pair for pair in pairs if _moves(pair[0]) == wanted]):
            return
        sizes.append(_node("abs", Node("sum", *zip((0.0, False), *found, strict=True))))
    yield tuple(_node(">", sizes[0], _node("product", r, sizes[1])) for r in (1 / _RATIO, _RATIO))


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


def linear_parts(tree: Tree) -> Iterator[Tree]:
    """Yield the largest parts that change in a run and are linear in the fields."""
    if not is_linear(tree):
        assert isinstance(tree, Node)
        yield from (part for operand in tree.operands for part in linear_parts(operand))
    elif not all(symbol.is_static for symbol in symbols_in([tree])):
        yield tree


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
