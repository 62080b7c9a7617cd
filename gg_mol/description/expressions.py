"""Working with expressions: as text, as NumPy values, and their derivatives.

A description holds each expression as text, which is safe to store and shows as it was typed.
`parser.parse` remembers its results, so going back to SymPy is free.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeAlias

import numpy as np
import sympy as sp
from sympy.printing.str import StrPrinter

from gg_mol import checks
from gg_mol.description.parser import KEYWORDS, NAME, X, parse
from gg_mol.errors import InputError

Expression: TypeAlias = str | float | sp.Expr


class _TextPrinter(StrPrinter):
    """Prints what `parse` reads."""

    def _print_Float(self, value: sp.Float) -> str:
        return repr(float(value))

    def _print_Exp1(self, _: sp.Expr) -> str:
        return "exp(1)"

    def _print_Symbol(self, name: sp.Symbol) -> str:
        if not NAME.fullmatch(name.name) or name.name == "pi":
            raise InputError(f"the symbol {checks.quoted(name.name)} is not a usable name")
        return str(name.name)

    def _print_ImaginaryUnit(self, _: sp.Expr) -> str:
        raise InputError("the expression must be real")

    def _print_And(self, condition: sp.And) -> str:
        return "(" + " and ".join(map(self._print, condition.args)) + ")"

    def _print_Or(self, condition: sp.Or) -> str:
        return "(" + " or ".join(map(self._print, condition.args)) + ")"

    def _print_Not(self, condition: sp.Not) -> str:
        return f"(not {self._print(condition.args[0])})"


def as_text(expression: Any) -> str:
    """Return a string, number or SymPy expression as text that is known to parse."""
    if isinstance(expression, sp.Expr):
        expression = _TextPrinter().doprint(expression)
    elif not isinstance(expression, str):
        expression = repr(checks.number(expression, "an expression that is not text"))
    parse(expression)
    return str(expression)


@functools.lru_cache(maxsize=4096)
def names_in(text: str) -> frozenset[str]:
    """Return the names that an expression uses."""
    return frozenset(name.name for name in parse(text).free_symbols)


def checked_text(expression: Any, known: Collection[str]) -> str:
    """Return an expression as text that uses only the names in `known`."""
    text = as_text(expression)
    for name in sorted(names_in(text)):
        checks.choice(name, known, "name")
    return text


def checked_name(name: Any, what: str) -> str:
    """Return `name` if it can stand for a field or a parameter."""
    if not isinstance(name, str) or not NAME.fullmatch(name):
        raise InputError(
            f"the {what} name {checks.quoted(name)} must be made of letters, digits and _, "
            "and not start with a digit"
        )
    if name in ("x", "t", "pi", *KEYWORDS):
        raise InputError(f"{name!r} is reserved; give the {what} another name")
    return name


def _folded(function: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    return lambda *values: functools.reduce(function, values)


_NUMPY: dict[type, Callable[..., Any]] = {
    sp.Add: _folded(operator.add),
    sp.Mul: _folded(operator.mul),
    sp.Min: _folded(np.minimum),
    sp.Max: _folded(np.maximum),
    sp.And: _folded(np.logical_and),
    sp.Or: _folded(np.logical_or),
    sp.Not: np.logical_not,
    sp.Pow: np.power,
    sp.Abs: np.abs,
    sp.Heaviside: np.heaviside,
    sp.Lt: np.less,
    sp.Le: np.less_equal,
    sp.Gt: np.greater,
    sp.Ge: np.greater_equal,
    sp.erf: np.vectorize(math.erf, otypes=[float]),
    sp.erfc: np.vectorize(math.erfc, otypes=[float]),
}


_as_float = functools.lru_cache(maxsize=4096)(float)  # SymPy takes microseconds over each


def evaluate(expression: sp.Basic, values: Mapping[str, Any]) -> Any:
    """Evaluate with NumPy. Values outside a function's domain come out as NaN, quietly."""
    if expression.is_Symbol:
        return values[expression.name]

    def visit(node: Any) -> Any:
        if node.is_Symbol:
            return values[node.name]
        if node.is_Atom:
            return np.True_ if node is sp.true else _as_float(node)
        if node.is_Piecewise:
            conditions = [visit(condition) for _, condition in node.args]
            return np.select(conditions, [visit(value) for value, _ in node.args], np.nan)
        function = _NUMPY.get(node.func) or getattr(np, node.func.__name__)
        return function(*map(visit, node.args))

    with np.errstate(all="ignore"):
        return visit(expression)


def derivative(expression: sp.Expr, variable: sp.Symbol) -> sp.Expr:
    """Differentiate as a numerical code needs it.

    Unlike `sympy.diff`, this gives no Dirac deltas at jumps, and m*u**(m - 1) for u**m in place
    of m*u**m/u, which is NaN at u = 0.
    """
    if not expression.has(variable) or expression.func in (sp.sign, sp.Heaviside):
        return sp.S.Zero
    if expression == variable:
        return sp.S.One
    if expression.is_Piecewise:
        return sp.Piecewise(*((derivative(e, variable), c) for e, c in expression.args))
    inner = [derivative(argument, variable) for argument in expression.args]
    return sp.Add(*(_partial(expression, k) * d for k, d in enumerate(inner) if d != 0))


def _partial(expression: sp.Expr, index: int) -> sp.Expr:
    """Return the derivative of an operation with respect to one of its operands."""
    operands = expression.args
    own, others = operands[index], operands[:index] + operands[index + 1 :]
    if expression.is_Add:
        return sp.S.One
    if expression.is_Mul:
        return sp.Mul(*others)
    if expression.is_Pow:
        base, power = operands
        return power * base ** (power - 1) if index == 0 else expression * sp.log(base)
    if expression.func is sp.Abs:
        return sp.sign(own)
    if expression.func in (sp.Min, sp.Max):
        rival = expression.func(*others, evaluate=False)
        return sp.Heaviside(own - rival if expression.func is sp.Max else rival - own)
    return expression.fdiff(index + 1)


def switch_points(expression: sp.Expr, constants: Mapping[str, float]) -> list[float]:
    """Find the x at which an expression changes branch, where the test is linear in x."""
    tests = [test.lhs - test.rhs for test in expression.atoms(sp.Rel)]
    tests += [call.args[0] for call in expression.atoms(sp.Abs, sp.sign, sp.Heaviside)]
    for call in expression.atoms(sp.Min, sp.Max):
        tests += [a - b for k, a in enumerate(call.args) for b in call.args[:k]]
    points = set()
    for test in tests:
        if {name.name for name in test.free_symbols} - set(constants) != {"x"}:
            continue
        slope = derivative(test, X)
        if not slope.has(X) and (rate := evaluate(slope, constants)):
            points.add(float(-evaluate(test, {**constants, "x": 0.0}) / rate))
    return sorted(points)
