"""Dual numbers: values that carry their exact derivatives along."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from functools import partial
from typing import ClassVar

import numpy as np

from gg_mol.compiler.operands import Number, Operand, is_exactly, mapped, operation

Partials = dict[Hashable, Number]

_GAUSSIAN = 2 / math.sqrt(math.pi)


def _finite(derivative: Number) -> Number:
    """Replace an infinite or NaN derivative by 0, since no finite step can follow it."""
    if type(derivative) is int:
        return derivative
    return np.where(np.abs(derivative) < math.inf, derivative, 0.0)


# For each operand, the derivative of the result r by it, from r and the operands.
_PARTIALS: dict[str, tuple[Callable[..., Number], ...]] = {
    "multiply": (lambda r, a, b: b, lambda r, a, b: a),
    "divide": (lambda r, a, b: np.divide(1.0, b), lambda r, a, b: -r / b),
    "power": (lambda r, a, b: b * np.power(a, b - 1), lambda r, a, b: r * np.log(a)),
    "remainder": (lambda r, a, b: 1, lambda r, a, b: (r - a) / b),
    "absolute": (lambda r, a: np.sign(a),),
    "sqrt": (lambda r, a: 0.5 / r,),
    "exp": (lambda r, a: r,),
    "log": (lambda r, a: np.divide(1.0, a),),
    "log10": (lambda r, a: np.divide(1 / math.log(10), a),),
    "sin": (lambda r, a: np.cos(a),),
    "cos": (lambda r, a: -np.sin(a),),
    "tan": (lambda r, a: 1 + r * r,),
    "arcsin": (lambda r, a: 1 / np.sqrt((1 - a) * (1 + a)),),
    "arccos": (lambda r, a: -1 / np.sqrt((1 - a) * (1 + a)),),
    "arctan": (lambda r, a: 1 / (1 + a * a),),
    "sinh": (lambda r, a: np.cosh(a),),
    "cosh": (lambda r, a: np.sinh(a),),
    "tanh": (lambda r, a: (1 - r) * (1 + r),),
    "erf": (lambda r, a: _GAUSSIAN * np.exp(-a * a),),
    "erfc": (lambda r, a: -_GAUSSIAN * np.exp(-a * a),),
}
_LINEAR = ("add", "subtract", "negative")
_COMPARISONS = ("less", "less_equal", "greater", "greater_equal", "equal", "not_equal")
_PIECEWISE_CONSTANT = ("sign", "floor", *_COMPARISONS)


class Dual(Operand):
    """A value, and its derivative by each variable that it depends on.

    The numbers may be traced values, floats or arrays. A variable with no derivative has exactly no
    effect, so the keys of `partials` are a pattern of zeros.
    """

    rank: ClassVar[float] = 2

    def __init__(self, value: Number, partials: Partials) -> None:
        self.value, self.partials = value, partials

    @classmethod
    def of(cls, operand: Number) -> Dual:
        """Return a dual number as it is, and anything else as a constant."""
        return operand if isinstance(operand, cls) else cls(operand, {})

    @classmethod
    def variable(cls, value: Number, key: Hashable) -> Dual:
        return cls(value, {key: 1})

    @classmethod
    def mapped(cls, function: Callable[..., Number], *operands: Number) -> Dual:
        """Call a linear `function` on the values, and on each of the partials."""
        duals = [cls.of(operand) for operand in operands]
        return cls(*mapped(function, *((dual.value, dual.partials) for dual in duals)))

    @classmethod
    def apply(cls, name: str, *operands: Number) -> Number:
        if name in _LINEAR:
            return cls.mapped(operation(name), *operands)
        if name == "where":  # chooses among partials, so a branch not taken cannot spoil them
            return cls.mapped(partial(operation(name), operands[0]), *operands[1:])
        duals = [cls.of(operand) for operand in operands]
        values = [dual.value for dual in duals]
        if name in ("maximum", "minimum"):  # a tie goes to the flatter, as in sqrt(max(u, 0))
            a, b = sorted(duals, key=lambda dual: -len(dual.partials))
            wins = a.value > b.value if name == "maximum" else a.value < b.value
            return cls.apply("where", wins | (a.value != a.value), a, b)
        result = operation(name)(*values)
        if name in _PIECEWISE_CONSTANT:
            return result
        partials: Partials = {}
        for dual, rule in zip(duals, _PARTIALS[name], strict=True):
            if dual.partials and not is_exactly(factor := rule(result, *values), 0):
                for key, derivative in dual.partials.items():
                    term = (
                        factor * derivative if name == "multiply" else _finite(factor * derivative)
                    )
                    partials[key] = partials.get(key, 0) + term
        return cls(result, partials)


class OuterDual(Dual):
    """A dual number whose value and partials may be dual too, which gives second derivatives."""

    rank = 2.5
