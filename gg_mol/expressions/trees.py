"""An expression as a tree, and its value. Nothing is rearranged: it is computed as it was typed."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Iterator, Mapping, Set
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

T = TypeVar("T")
Operation = Callable[..., Any]  # it returns whatever kind of number it is given


@dataclass(frozen=True)
class Node:
    """An operation on some trees.

    Attributes
    ----------
    operation : str
        A key of `OPERATIONS`, or "sum" or "product", which run from left to right. The operands
        of "piecewise" are a value and its condition in turn, and last the value otherwise.
    operands : tuple of Tree
    inverted : tuple of bool
        In a sum or a product, whether each operand is subtracted, or divided by.
    """

    operation: str
    operands: tuple[Tree, ...] = ()
    inverted: tuple[bool, ...] = ()

    @functools.cached_property
    def names(self) -> frozenset[str]:
        """The names that it uses."""
        return frozenset().union(*map(names_of, self.operands))


Tree: TypeAlias = Node | str | float  # an operation, a name, or a number


def names_of(tree: Tree) -> frozenset[str]:
    """Return the names that a tree uses."""
    if isinstance(tree, Node):
        return tree.names
    return frozenset([tree] if isinstance(tree, str) else [])


def nodes_of(tree: Tree) -> Iterator[Node]:
    """Yield each operation, after those inside it."""
    if isinstance(tree, Node):
        for operand in tree.operands:
            yield from nodes_of(operand)
        yield tree


def rewritten(tree: Tree, change: Callable[[Node], Tree]) -> Tree:
    """Return a tree in which `change` has replaced each operation, the innermost first."""
    if not isinstance(tree, Node):
        return tree
    operands = tuple(rewritten(operand, change) for operand in tree.operands)
    return change(Node(tree.operation, operands, tree.inverted))


def renamed(tree: Tree, names: Mapping[str, Tree]) -> Tree:
    """Return a tree with some of its names replaced."""
    if not isinstance(tree, Node):
        return names.get(tree, tree) if isinstance(tree, str) else tree
    return Node(tree.operation, tuple(renamed(o, names) for o in tree.operands), tree.inverted)


def summands(tree: Tree) -> list[Tree]:
    """Return trees that add up to this one, with a factor in front of a sum multiplied out."""
    if not isinstance(tree, Node) or tree.operation not in ("sum", "negative", "product"):
        return [tree]
    if tree.operation == "product":
        pairs = enumerate(zip(tree.operands, tree.inverted, strict=True))
        sums = [(k, found) for k, (o, over) in pairs if not over and (found := summands(o))[1:]]
        if len(sums) != 1:
            return [tree]
        at, found = sums[0]
        before, after = tree.operands[:at], tree.operands[at + 1 :]
        return [Node("product", (*before, part, *after), tree.inverted) for part in found]
    signed = zip(tree.operands, tree.inverted or [True], strict=True)
    return [Node("negative", (s,)) if minus else s for o, minus in signed for s in summands(o)]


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


def _paired(function: Callable[[T, T], T]) -> Callable[..., T]:
    """Extend an associative function to many values, by halves, which keeps derivatives short."""

    def of_many(*values: T) -> T:
        half = len(values) // 2
        return function(of_many(*values[:half]), of_many(*values[half:])) if half else values[0]

    return of_many


def _piecewise(*operands: ArrayLike) -> ArrayLike:
    result = operands[-1]
    for at in range(len(operands) - 3, -1, -2):
        result = np.where(operands[at + 1], operands[at], result)
    return result


def _special(name: str) -> Callable[[np.ndarray], np.ndarray]:
    def function(value: np.ndarray) -> np.ndarray:
        import scipy.special

        return getattr(scipy.special, name)(value)

    return function


_IN_NUMPY = "sin cos tan asin acos atan sinh cosh tanh exp log log10 sqrt abs sign floor"
UNARY: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    **{name: getattr(np, name) for name in _IN_NUMPY.split()},
    **{name: _special(name) for name in ("erf", "erfc")},
    "sech": lambda value: 1.0 / np.cosh(value),
    "heaviside": lambda value: 0.5 * np.sign(value) + 0.5,
}
COMPARISONS = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}
JUMPING = (*COMPARISONS, "sign", "heaviside", "floor", "mod")
CONDITIONS: dict[str, Operation] = {
    **COMPARISONS,
    "and": _paired(np.logical_and),
    "or": _paired(np.logical_or),
    "not": np.logical_not,
    "true": lambda: np.True_,
}
OPERATIONS: dict[str, Operation] = {
    **UNARY,
    **CONDITIONS,
    "negative": np.negative,
    "power": np.power,
    "mod": np.remainder,
    "min": _paired(np.minimum),
    "max": _paired(np.maximum),
    "piecewise": _piecewise,
    "pi": lambda: np.float64(math.pi),
    # No user types the rest. `lowering.averaging` says what these two mean in a cell.
    "average": lambda value: value,
    "peak": lambda value: value,
    # What stands under a fractional power, with 0 for what is negative. See `lowering.watches`.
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
    if isinstance(tree, str):
        return values[tree]
    if not isinstance(tree, Node):
        return np.float64(tree)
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
