"""The base class by which NumPy's functions work on traced values, dual numbers and blocks."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias, TypeVar, cast

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

T = TypeVar("T")


class Operand(NDArrayOperatorsMixin):
    """Sends Python's operators, NumPy's ufuncs and `numpy.where` to `apply`.

    Among the operands of an operation, the class with the highest `rank` carries it out.
    """

    rank: ClassVar[float]

    @classmethod
    def apply(cls, name: str, *operands: Number) -> Number:
        """Do the operation that NumPy calls `name`."""
        raise NotImplementedError

    @classmethod
    def mapped(cls, function: Callable[..., Number], *operands: Number) -> Number:
        """Call `function` on the corresponding numbers within the operands."""
        return function(*operands)

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *operands: Number, **_: object
    ) -> Number:
        return _highest_ranked(operands).apply(ufunc.__name__, *operands)

    def __array_function__(
        self, function: Callable[..., object], types: object, operands: Sequence[Number], _: object
    ) -> Number:
        return _highest_ranked(operands).apply(function.__name__, *operands)

    def __bool__(self) -> bool:
        raise TypeError("a traced value has no truth yet; use numpy.where or flow.when")

    if TYPE_CHECKING:  # NumPy's stubs know nothing of the two methods above

        def __array__(self) -> np.ndarray: ...


# A float, an array, a traced value or a dual number. Where a kernel's argument is annotated as a
# float or an int, it is one number for all lanes, and a traced value stands in for it.
Number: TypeAlias = float | np.ndarray | Operand
Truth: TypeAlias = bool | np.bool_ | np.ndarray | Operand


def _highest_ranked(operands: Sequence[object]) -> Any:
    leader, highest = operands[0], 0.0
    for operand in operands:
        if isinstance(operand, Operand) and operand.rank > highest:
            leader, highest = operand, operand.rank
    return leader


def mapped(function: Callable[..., object], nest: T, *others: object) -> T:
    """Call `function` on the corresponding numbers within nested lists, dicts and operands.

    A key that one of the dicts lacks counts as 0 there.
    """
    nests: tuple[Any, ...] = nest, *others
    first = _highest_ranked(nests)
    if isinstance(first, dict):
        keys = dict.fromkeys(key for nest in nests for key in nest)
        return cast(T, {k: mapped(function, *(one.get(k, 0) for one in nests)) for k in keys})
    if isinstance(first, list | tuple):
        parts = [mapped(function, *parts) for parts in zip(*nests, strict=True)]
        return cast(T, getattr(first, "_make", type(first))(parts))
    return cast(T, first.mapped(function, *nests) if hasattr(first, "rank") else function(*nests))


def where(condition: Truth, a: T, b: T) -> T:
    """Choose like `numpy.where`, but leave plain numbers plain."""
    if isinstance(condition, bool | np.bool_) and not isinstance(_highest_ranked((a, b)), Operand):
        return a if condition else b
    return a if a is b else np.where(condition, a, b)  # type: ignore[call-overload]


_KEEPING_INTS: dict[str, Callable[..., Number]] = {
    "negative": operator.neg,
    "where": where,
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
}


def operation(name: str) -> Callable[..., Number]:
    """Return the ufunc of this name, or its twin that leaves a Python int a Python int."""
    if found := _KEEPING_INTS.get(name) or getattr(np, name, None):
        return found
    import scipy.special

    return getattr(scipy.special, name)


def is_exactly(operand: object, integer: int) -> bool:
    """Say whether an operand is this Python int: a structural 0 or 1, which costs nothing.

    The float 0.0 is a number like any other, so 0.0 times infinity is still NaN.
    """
    return type(operand) is int and operand == integer
