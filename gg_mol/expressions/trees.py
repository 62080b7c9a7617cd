"""Expression trees: building, walking, classifying and evaluating them.

Nothing is rearranged for evaluation: an expression is computed as it was typed.
"""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Set
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeGuard, cast

import numpy as np
from numpy.typing import ArrayLike

Operation = Callable[..., Any]  # it returns whatever kind of number it is given


@dataclass(frozen=True)
class Node:
    """An operation on some trees: one of `OPERATIONS`, or a "sum" or "product" from left to right.

    The operands of "piecewise" are a value and its condition in turn, and last the value otherwise.
    """

    operation: str
    operands: tuple[Tree, ...] = ()
    inverted: tuple[bool, ...] = ()  # in a sum or a product: is each subtracted, or divided by?

    @functools.cached_property
    def names(self) -> frozenset[str]:
        return frozenset().union(*map(names_of, self.operands))

    @property
    def chain(self) -> Chain:
        """The operands of a sum, a product or a negative, each with whether it is inverted."""
        return list(zip(self.operands, self.inverted or [True], strict=True))

    def mapped(self, change: Callable[..., Tree], *arguments: object) -> Node:
        """Return the same operation on ``change(operand, *arguments)`` for each operand."""
        operands = [change(operand, *arguments) for operand in self.operands]
        return Node(self.operation, tuple(operands), self.inverted)


Tree: TypeAlias = Node | str | float  # an operation, a name, or a number
Chain: TypeAlias = list[tuple[Tree, bool]]


def node_of(operation: str, *operands: Tree) -> Node:
    return Node(operation, operands, (False,) * len(operands) if operation in _CHAINS else ())


def sum_of(terms: Iterable[Tree]) -> Tree:
    terms = list(terms) or [0]
    return node_of("sum", *terms) if terms[1:] else terms[0]


def product_of(factors: Chain) -> Tree:
    if not factors or factors[0][1]:
        factors = [(1.0, False), *factors]
    return Node("product", *zip(*factors, strict=True)) if factors[1:] else factors[0][0]


def difference(a: Tree, b: Tree) -> Node:
    return Node("sum", (a, b), (False, True))


def quotient(a: Tree, b: Tree) -> Node:
    return Node("product", (a, b), (False, True))


def is_node(tree: Tree, *operations: str) -> TypeGuard[Node]:
    return isinstance(tree, Node) and tree.operation in operations


def names_of(tree: Tree) -> frozenset[str]:
    if isinstance(tree, Node):
        return tree.names
    return frozenset([tree] if isinstance(tree, str) else [])


def nodes_of(tree: Tree) -> Iterator[Node]:
    """Yield each operation, after those inside it."""
    if isinstance(tree, Node):
        for operand in tree.operands:
            yield from nodes_of(operand)
        yield tree


def parts_in(tree: Tree, names: Set[str]) -> Iterator[Tree]:
    """Yield the largest parts of a tree that use some of these names, and no others."""
    if names_of(tree) <= names:
        yield from [tree] * bool(names_of(tree))
    elif isinstance(tree, Node):
        for operand in tree.operands:
            yield from parts_in(operand, names)


def rewritten(tree: Tree, change: Callable[[Node], Tree]) -> Tree:
    """Return a tree in which `change` has replaced each operation, the innermost first."""
    return change(tree.mapped(rewritten, change)) if isinstance(tree, Node) else tree


def renamed(tree: Tree, names: Mapping[str, Tree]) -> Tree:
    if isinstance(tree, Node):
        return tree.mapped(renamed, names)
    return names.get(tree, tree) if isinstance(tree, str) else tree


def summands(tree: Tree) -> list[Tree]:
    """Return trees that add up to this one, with a factor in front of a sum multiplied out."""
    if is_node(tree, "sum", "negative"):
        return [
            node_of("negative", s) if minus else s for o, minus in tree.chain for s in summands(o)
        ]
    if is_node(tree, "product"):
        factors = enumerate(tree.chain)
        sums = [(k, found) for k, (o, over) in factors if not over and (found := summands(o))[1:]]
        if len(sums) == 1:
            at, found = sums[0]
            before, after = tree.operands[:at], tree.operands[at + 1 :]
            return [Node("product", (*before, part, *after), tree.inverted) for part in found]
    return [tree]


def factors_of(tree: Tree, divides: bool = False) -> Chain:
    """Return the factors of a tree, including those of inner products."""
    if is_node(tree, "negative"):
        return [(-1.0, False), *factors_of(tree.operands[0], divides)]
    if is_node(tree, "product"):
        return [one for operand, over in tree.chain for one in factors_of(operand, over != divides)]
    return [(tree, divides)]


def branch_tests(node: Node) -> list[Node]:
    """Return the comparisons whose truth chooses the formula that an operation follows."""
    if node.operation in ("abs", "sign", "heaviside"):
        return [node_of(">", node.operands[0], 0.0)]
    if node.operation in ("min", "max"):
        return [node_of(">", *pair) for pair in itertools.combinations(node.operands, 2)]
    return [node] if node.operation in COMPARISONS else []


def is_linear_operation(node: Node, names: Set[str]) -> bool:
    """Say whether a node is a sum, or a product in which one factor and no divisor uses `names`."""
    if node.operation != "product":
        return node.operation in ("sum", "negative")
    return [over for operand, over in node.chain if names_of(operand) & names] == [False]


def is_linear(tree: Tree, names: Set[str]) -> bool:
    """Say whether a tree is a sum of multiples of some names, and of what does not use them."""
    if not isinstance(tree, Node) or tree.names.isdisjoint(names):
        return True
    return is_linear_operation(tree, names) and all(is_linear(o, names) for o in tree.operands)


def degree_of(tree: Tree, names: Set[str]) -> float:
    """Return the degree of a tree as a polynomial in the `names`; infinity if it is none."""
    if not isinstance(tree, Node) or tree.names.isdisjoint(names):
        return float(tree in names)
    degrees = [degree_of(operand, names) for operand in tree.operands]
    if tree.operation == "power" and (power := tree.operands[1]) in range(1, 10):
        return degrees[0] * cast(float, power)
    if tree.operation == "product":
        pairs = zip(degrees, tree.inverted, strict=True)
        return sum(math.inf if over and degree else degree for degree, over in pairs)
    return max(degrees) if tree.operation in ("sum", "negative") else math.inf


def constant_of(tree: Tree) -> float | None:
    """Return the value of a tree, or None if it has names."""
    return None if names_of(tree) else float(evaluate(tree, {}))


def _by_halves(function: Operation, *values: object) -> Any:
    """Apply an associative function to many values by halves, which keeps derivatives short."""
    if not (half := len(values) // 2):
        return values[0]
    return function(_by_halves(function, *values[:half]), _by_halves(function, *values[half:]))


def _piecewise(*operands: ArrayLike) -> ArrayLike:
    result = operands[-1]
    for at in range(len(operands) - 3, -1, -2):
        result = np.where(operands[at + 1], operands[at], result)
    return result


def _special(name: str, value: np.ndarray) -> np.ndarray:
    import scipy.special

    return getattr(scipy.special, name)(value)


_IN_NUMPY = "sin cos tan asin acos atan sinh cosh tanh exp log log10 sqrt abs sign floor"
UNARY: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    **{name: getattr(np, name) for name in _IN_NUMPY.split()},
    **{name: functools.partial(_special, name) for name in ("erf", "erfc")},
    "sech": lambda value: 1.0 / np.cosh(value),
    "heaviside": lambda value: 0.5 * np.sign(value) + 0.5,
}
COMPARISONS = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}
JUMPING = (*COMPARISONS, "sign", "heaviside", "floor", "mod")
CONDITIONS: dict[str, Operation] = {
    **COMPARISONS,
    "and": functools.partial(_by_halves, np.logical_and),
    "or": functools.partial(_by_halves, np.logical_or),
    "not": np.logical_not,
    "true": lambda: np.True_,
}
OPERATIONS: dict[str, Operation] = {
    **UNARY,
    **CONDITIONS,
    "negative": np.negative,
    "power": np.power,
    "mod": np.remainder,
    "min": functools.partial(_by_halves, np.minimum),
    "max": functools.partial(_by_halves, np.maximum),
    "piecewise": _piecewise,
    "pi": lambda: np.float64(math.pi),
    # No user types the rest. `lowering.averaging` says what these two mean in a cell.
    "average": lambda value: value,
    "peak": lambda value: value,
    # What stands under a fractional power, with 0 for what is negative. See `lowering.switching`.
    "radicand": lambda base, power: np.where((base < 0) & (np.floor(power) < power), 0.0, base),
}
_CHAINS: dict[str, tuple[Operation, Operation]] = {
    "sum": (operator.add, operator.sub),
    "product": (operator.mul, np.divide),
}


def evaluate(tree: Tree, values: Mapping[str, object]) -> Any:
    """Return the value of a tree. Outside a function's domain it is NaN, quietly.

    Only NumPy's functions touch the values. So they may be numbers and arrays, or anything else
    that those functions accept, such as the compiler's traced values and dual numbers.
    """
    if not isinstance(tree, Node):  # errstate is slow to enter
        return _value(tree, values)
    with np.errstate(all="ignore"):
        return _value(tree, values)


def _value(tree: Tree, values: Mapping[str, object]) -> Any:
    if not isinstance(tree, Node):
        return values[tree] if isinstance(tree, str) else np.float64(tree)
    operands = (_value(operand, values) for operand in tree.operands)  # a long sum holds only two
    if tree.operation not in _CHAINS:
        return OPERATIONS[tree.operation](*operands)
    result = next(operands)
    for operand, inverted in zip(operands, tree.inverted[1:], strict=True):
        result = _CHAINS[tree.operation][inverted](result, operand)
    return result
