"""What lets NumPy's functions work on things that are not arrays."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin


class Operand(NDArrayOperatorsMixin):
    """Sends Python's operators, NumPy's ufuncs and `numpy.where` to `apply`.

    Attributes
    ----------
    rank : int
        Of the operands of one operation, the class of highest rank does it.
    """

    rank: ClassVar[int]

    @classmethod
    def apply(cls, name: str, *operands: Any) -> Any:
        """Do the operation that NumPy calls `name`."""
        raise NotImplementedError

    @classmethod
    def mapped(cls, function: Callable[..., Any], *operands: Any) -> Any:
        """Call `function` on the corresponding numbers within the operands."""
        return function(*operands)

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **_: Any) -> Any:
        return _leader(operands).apply(ufunc.__name__, *operands)

    def __array_function__(self, function: Any, types: Any, operands: Any, _: Any) -> Any:
        return _leader(operands).apply(function.__name__, *operands)

    def __bool__(self) -> bool:
        raise TypeError("a traced value has no truth yet; use numpy.where or flow.when")


def _leader(operands: Any) -> Any:
    return max(operands, key=lambda operand: getattr(operand, "rank", 0))


def mapped(function: Callable[..., Any], *trees: Any) -> Any:
    """Call `function` on the corresponding numbers within nested lists, dicts and operands.

    A key that one of the dicts lacks counts as 0 there.
    """
    first = _leader(trees)
    if isinstance(first, Operand):
        return first.mapped(function, *trees)
    if isinstance(first, dict):
        keys = dict.fromkeys(key for tree in trees for key in tree)
        return {key: mapped(function, *(tree.get(key, 0) for tree in trees)) for key in keys}
    if isinstance(first, list | tuple):
        parts = [mapped(function, *parts) for parts in zip(*trees, strict=True)]
        return getattr(first, "_make", type(first))(parts)
    return function(*trees)


def where(condition: Any, a: Any, b: Any) -> Any:
    """Choose like `numpy.where`, but leave plain numbers plain."""
    if isinstance(condition, bool | np.bool_) and not isinstance(_leader((a, b)), Operand):
        return a if condition else b
    return a if a is b else np.where(condition, a, b)


_KEEPING_INTS: dict[str, Any] = {"negative": operator.neg, "where": where}
_KEEPING_INTS |= {"add": operator.add, "subtract": operator.sub, "multiply": operator.mul}


def operation(name: str) -> Any:
    """Return the ufunc of this name, or its twin that leaves a Python int a Python int."""
    if found := _KEEPING_INTS.get(name) or getattr(np, name, None):
        return found
    import scipy.special

    return getattr(scipy.special, name)


def is_exactly(operand: Any, whole: int) -> bool:
    """Say whether an operand is this Python int: a 0 or 1 of structure, which costs nothing.

    The float 0.0 is a number like any other, so 0.0 times infinity is still NaN.
    """
    return type(operand) is int and operand == whole
