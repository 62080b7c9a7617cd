"""Expressions in SymPy, for the jobs that need algebra. A solve needs none.

SymPy rearranges what it is given, and is slow to import, so import this module on call.
"""

from __future__ import annotations

import functools
import math
import re

import sympy as sp
from sympy.printing.str import StrPrinter

from gg_mol import checks
from gg_mol.errors import InputError
from gg_mol.expressions.parser import NAME, check_power, parse, reading, reduction_in
from gg_mol.expressions.trees import COMPARISONS, UNARY, Node, Tree

_LARGEST_EXACT = 10**4  # larger integers become floats, so that no power of them can grow long

_OPERATIONS: dict[str, sp.Function] = {
    **{name: getattr(sp, name, None) or getattr(sp, name.title(), None) for name in UNARY},
    "log10": lambda value: sp.log(value, 10),
    "mod": functools.partial(sp.Mod, evaluate=False),
    **{"<": sp.Lt, "<=": sp.Le, ">": sp.Gt, ">=": sp.Ge, "and": sp.And, "or": sp.Or, "not": sp.Not},
    "true": lambda: sp.true,
    "pi": lambda: sp.pi,
    "negative": lambda value: -value,
    "power": lambda base, exponent: base**exponent,
    "min": functools.partial(sp.Min, evaluate=False),
    "max": functools.partial(sp.Max, evaluate=False),
    "piecewise": lambda *parts: sp.Piecewise(*zip(parts[::2], [*parts[1::2], True], strict=True)),
}


def symbol(name: str) -> sp.Symbol:
    return sp.Symbol(name, real=True)


X, T = symbol("x"), symbol("t")


@functools.lru_cache(maxsize=4096)
def symbolic(text: str) -> sp.Expr:
    return symbolic_tree(parse(text), text)


def symbolic_tree(tree: Tree, text: str) -> sp.Expr:
    """Convert a tree to SymPy. Errors quote the `text`."""
    with reading(text):
        return _converted(tree)


def _converted(tree: Tree) -> sp.Expr:
    if isinstance(tree, str):
        return symbol(tree)
    if not isinstance(tree, Node):
        return _bounded(sp.Integer(tree) if isinstance(tree, int) else sp.Float(tree))
    operands = [_converted(operand) for operand in tree.operands]
    chain = zip(operands, tree.inverted, strict=False)
    if tree.operation == "sum":
        return _bounded(sp.Add(*(-term if minus else term for term, minus in chain)))
    if tree.operation == "product":
        return _bounded(sp.Mul(*(1 / factor if over else factor for factor, over in chain)))
    if tree.operation in COMPARISONS and any(side.has(sp.Piecewise) for side in operands):
        raise InputError("a condition cannot hold another condition here; use and, or")
    if tree.operation == "power" and operands[1].is_number:
        check_power(float(operands[1]))
    return _bounded(_OPERATIONS[tree.operation](*operands))


def _bounded(expression: sp.Expr) -> sp.Expr:
    """Keep all numbers short and finite, so that no input can make SymPy labour over them."""
    rounded = {}
    for value in expression.atoms(sp.Number):
        if not math.isfinite(value):
            raise OverflowError
        if value.is_Rational and max(abs(value.p), value.q) > _LARGEST_EXACT:
            rounded[value] = sp.Float(value.p / value.q)
    if expression.has(sp.zoo, sp.I):
        raise ArithmeticError
    for power in expression.atoms(sp.Pow):  # SymPy multiplies out powers of powers
        if power.exp.is_number:
            check_power(float(power.exp))
    return expression.xreplace(rounded)


class _TextPrinter(StrPrinter):
    """Prints what `parse` reads."""

    def _print_Float(self, value: sp.Float) -> str:
        return repr(float(value))

    def _print_Exp1(self, _: sp.Expr) -> str:
        return "exp(1)"

    def _print_Symbol(self, name: sp.Symbol) -> str:
        is_plain = re.fullmatch(rf"{NAME.pattern}|(d[xy]|flux)\({NAME.pattern}\)", name.name)
        is_reduction = reduction_in(name.name) and parse(name.name) == name.name
        if not (is_plain or is_reduction) or name.name == "pi":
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


def printed(expression: sp.Basic) -> str:
    return str(_TextPrinter().doprint(expression))


def derivative(expression: sp.Expr, variable: sp.Symbol) -> sp.Expr:
    """Differentiate as a numerical code needs it.

    Unlike `sympy.diff`, this gives no Dirac deltas at jumps, and m*u**(m - 1) for u**m in place
    of m*u**m/u, which is NaN at u = 0.
    """
    if not expression.has(variable) or expression.func in (sp.sign, sp.Heaviside, sp.floor):
        return sp.S.Zero
    if expression == variable:
        return sp.S.One
    if expression.is_Piecewise:
        return sp.Piecewise(*((derivative(e, variable), c) for e, c in expression.args))
    inner = [derivative(argument, variable) for argument in expression.args]
    return sp.Add(*(_partial(expression, k) * d for k, d in enumerate(inner) if d != 0))


def integral(expression: sp.Expr, variable: sp.Symbol, start: sp.Expr, stop: sp.Expr) -> sp.Expr:
    """Return a definite integral that `parse` can read, or raise InputError."""
    found = sp.integrate(sp.expand(expression), (variable, start, stop), risch=False, conds="none")
    try:
        parse(printed(found))
    except InputError:
        raise InputError(
            f"SymPy finds no formula for the integral of {checks.quoted(printed(expression))}. "
            "Choose a simpler solution, such as a polynomial"
        ) from None
    return found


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
    if expression.func is sp.Mod:
        return -sp.floor(operands[0] / operands[1]) if index else sp.S.One
    if expression.func is sp.Abs:
        return sp.sign(own)
    if expression.func in (sp.Min, sp.Max):
        rival = expression.func(*others, evaluate=False)
        return sp.Heaviside(own - rival if expression.func is sp.Max else rival - own)
    return expression.fdiff(index + 1)
