"""A whitelist parser from users' text to SymPy. Nothing is ever evaluated as Python."""

from __future__ import annotations

import ast
import functools
import math
import re
from collections.abc import Callable
from typing import Any

import sympy as sp

from gg_mol import checks, limits
from gg_mol.errors import InputError

_SMOOTH = "sin cos tan asin acos atan sinh cosh tanh exp log sqrt erf erfc"
_UNARY: dict[str, Callable[..., Any]] = {name: getattr(sp, name) for name in _SMOOTH.split()}
_UNARY |= {"abs": sp.Abs, "sign": sp.sign, "heaviside": sp.Heaviside}
_FUNCTIONS = (*_UNARY, "min", "max", "where", "piecewise")
_COMPARISONS = {ast.Lt: sp.Lt, ast.LtE: sp.Le, ast.Gt: sp.Gt, ast.GtE: sp.Ge}
# What SymPy's own simplifications may leave behind, and the later stages can handle.
_RESULT_NODES = (
    *(function for function in _UNARY.values() if isinstance(function, type)),
    *(sp.Symbol, sp.Rational, sp.Float, sp.NumberSymbol, sp.Add, sp.Mul, sp.Pow, sp.Min, sp.Max),
    *(sp.Piecewise, sp.Tuple, sp.And, sp.Or, sp.Not, *_COMPARISONS.values(), type(sp.true)),
)

KEYWORDS = ("and", "or", "not", "if", "else", "True")
NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
_LARGEST_EXACT = 10**4  # larger integers become floats, so that no power of them can grow long


def symbol(name: str) -> sp.Symbol:
    """Return the one SymPy symbol that stands for a user's name."""
    return sp.Symbol(name, real=True)


X, T = symbol("x"), symbol("t")


@functools.lru_cache(maxsize=4096)
def parse(text: str) -> sp.Expr:
    """Turn text into an expression in which every name but ``pi`` is a symbol."""
    if len(text) > limits.EXPRESSION_LENGTH:
        raise InputError(
            f"the expression has {len(text):,} characters, over the length limit of "
            f"{limits.EXPRESSION_LENGTH:,}"
        )
    try:
        return _Reader(text).read()
    except InputError as error:
        problem = str(error)
    except SyntaxError as error:
        problem = error.msg.split(". ")[0] + " (products need a *, as in 2*u)"
    except (RecursionError, MemoryError):
        problem = "it is too long or nested too deeply"
    except (ArithmeticError, ValueError, TypeError, NotImplementedError):
        problem = "a part of it is not a finite real number"
    raise InputError(f"cannot read the expression {checks.quoted(text)}: {problem}")


class _Reader:
    def __init__(self, text: str) -> None:
        self.names: list[str] = []
        # Names are swapped for numbered ones, so that `lambda` is a name like any other.
        self.source = NAME.sub(self._hide, " ".join(text.split())).replace("^", "**")

    def _hide(self, match: re.Match[str]) -> str:
        if match[0] in KEYWORDS:
            return match[0]
        self.names.append(match[0])
        return f"_{len(self.names) - 1}"

    def read(self) -> sp.Expr:
        if not self.source:
            raise InputError("it is empty")
        if stray := re.search(r"[^0-9A-Za-z_ .,+\-*/()<>=]", self.source):
            raise InputError(f"the character {stray[0]!r} is not allowed")
        if glued := re.search(r"(?<![\w.])[\d.]+(?![eE][-+]?\d)[A-Za-z]\w*", self.source):
            raise InputError(f"{glued[0]!r} is not a number (products need a *, as in 2*u)")
        result = self._value(ast.parse(self.source, mode="eval").body, 0)
        if not all(isinstance(part, _RESULT_NODES) for part in sp.preorder_traversal(result)):
            raise InputError("a part of it is not a finite real number")
        return result

    def _value(self, node: ast.expr, depth: int) -> sp.Expr:
        if depth > limits.EXPRESSION_DEPTH:
            raise InputError(f"it is nested deeper than the limit of {limits.EXPRESSION_DEPTH}")
        return _bounded(self._build(node, depth + 1))

    def _build(self, node: ast.expr, depth: int) -> sp.Expr:
        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                return sp.Integer(value) if isinstance(value, int) else sp.Float(value)
            case ast.Name():
                name = self._name(node)
                return sp.pi if name == "pi" else symbol(name)
            case ast.UnaryOp(op=ast.USub()):
                return -self._value(node.operand, depth)
            case ast.UnaryOp(op=ast.UAdd()):
                return self._value(node.operand, depth)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                terms = self._chain(node, ast.Add, ast.Sub, depth)
                return sp.Add(*(-term if minus else term for term, minus in terms))
            case ast.BinOp(op=ast.Mult() | ast.Div()):
                factors = self._chain(node, ast.Mult, ast.Div, depth)
                return sp.Mul(*(1 / factor if over else factor for factor, over in factors))
            case ast.BinOp(op=ast.Pow()):
                return _power(self._value(node.left, depth), self._value(node.right, depth))
            case ast.Call(func=ast.Name() as function, keywords=[]):
                return self._call(self._name(function), node.args, depth)
            case ast.IfExp():
                return self._call("where", [node.test, node.body, node.orelse], depth)
            case ast.Compare():
                return sp.Piecewise((1, self._condition(node, depth)), (0, True))
        raise InputError("only numbers, names, + - * / ^, comparisons and functions are allowed")

    def _name(self, node: ast.Name) -> str:
        if not re.fullmatch(r"_\d+", node.id):
            raise SyntaxError("invalid syntax")
        return self.names[int(node.id[1:])]

    def _chain(
        self, node: ast.expr, direct: type, inverse: type, depth: int
    ) -> list[tuple[sp.Expr, bool]]:
        """Flatten a + b - c, so that a long sum does not count as deep."""
        operands = []
        while isinstance(node, ast.BinOp) and isinstance(node.op, (direct, inverse)):
            operands.append((self._value(node.right, depth), isinstance(node.op, inverse)))
            node = node.left
        return [(self._value(node, depth), False), *reversed(operands)]

    def _call(self, written: str, arguments: list[ast.expr], depth: int) -> sp.Expr:
        name = written.lower()  # SymPy users write Abs, Max and Piecewise
        if name not in _FUNCTIONS:
            checks.choice(written, _FUNCTIONS, "function")
        checks.count(len(arguments), f"the argument count of {name}", 1, limits.FUNCTION_ARGUMENTS)
        if name == "piecewise":
            return self._piecewise(arguments, depth)
        if name == "where":
            if len(arguments) != 3:
                raise InputError("where takes (condition, value, value otherwise)")
            first, second = (self._value(argument, depth) for argument in arguments[1:])
            return sp.Piecewise((first, self._condition(arguments[0], depth)), (second, True))
        values = [self._value(argument, depth) for argument in arguments]
        if name in ("min", "max"):
            return (sp.Min if name == "min" else sp.Max)(*values, evaluate=False)
        if len(values) != 1:
            raise InputError(f"{name} takes one argument")
        if values[0].is_number and hasattr(math, name):
            getattr(math, name)(float(values[0]))  # raises on overflow, or outside the domain
        return _UNARY[name](values[0])

    def _piecewise(self, arguments: list[ast.expr], depth: int) -> sp.Expr:
        pieces = []
        for argument in arguments:
            if not (isinstance(argument, ast.Tuple) and len(argument.elts) == 2):
                raise InputError("piecewise takes pairs (value, condition)")
            value, condition = argument.elts
            pieces.append((self._value(value, depth), self._condition(condition, depth)))
        if pieces[-1][1] is not sp.true:
            raise InputError("the last condition of piecewise must be True")
        return sp.Piecewise(*pieces)

    def _condition(self, node: ast.expr, depth: int) -> sp.Basic:
        match node:
            case ast.Constant(value=True):
                return sp.true
            case ast.BoolOp():
                join = sp.And if isinstance(node.op, ast.And) else sp.Or
                return join(*(self._condition(part, depth + 1) for part in node.values))
            case ast.UnaryOp(op=ast.Not()):
                return sp.Not(self._condition(node.operand, depth + 1))
            case ast.Compare() if all(type(op) in _COMPARISONS for op in node.ops):
                sides = [self._value(side, depth) for side in (node.left, *node.comparators)]
                if any(side.has(sp.Piecewise) for side in sides):
                    raise InputError("a condition cannot hold another condition; use and, or")
                links = zip(node.ops, sides, sides[1:], strict=False)
                return sp.And(*(_COMPARISONS[type(op)](a, b) for op, a, b in links))
        raise InputError("a condition must compare values with <, <=, > or >=")


def _check_power(exponent: sp.Expr) -> None:
    if exponent.is_number and abs(float(exponent)) > limits.EXPRESSION_POWER:
        raise InputError(
            f"the power {float(exponent):g} is over the limit of {limits.EXPRESSION_POWER}"
        )


def _power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    _check_power(exponent)
    if base.is_number and exponent.is_number:
        math.pow(float(base), float(exponent))  # raises on overflow, or on a complex result
    return base**exponent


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
        _check_power(power.exp)
    return expression.xreplace(rounded)
