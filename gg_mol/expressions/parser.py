"""A whitelist parser from users' text to a tree. Nothing is ever evaluated as Python."""

from __future__ import annotations

import ast
import functools
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from gg_mol import checks, limits
from gg_mol.errors import InputError
from gg_mol.expressions import hints, spellings
from gg_mol.expressions.spellings import NAME
from gg_mol.expressions.trees import UNARY, Node, Tree, evaluate, names_of

_FUNCTIONS = (*UNARY, "mod", "min", "max", "where", "piecewise")
_COMPARISONS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}
_TRUE = Node("true")

KEYWORDS = ("and", "or", "not", "if", "else", "True")
COORDINATES = ("x", "y")
SIDES = (("left", "right"), ("bottom", "top"))  # along each axis
REDUCTIONS = ("integral", *SIDES[0], *SIDES[1])  # each makes one number of an expression
_SLOPES = ("dx", "dy")
_OF_A_FIELD = (*_SLOPES, "flux")


@functools.lru_cache(maxsize=4096)
def parse(text: str) -> Tree:
    """Turn text into a tree, in which every name but ``pi`` is the user's."""
    if len(text) > limits.EXPRESSION_LENGTH:
        raise InputError(
            f"the expression has {len(text):,} characters, over the length limit of "
            f"{limits.EXPRESSION_LENGTH:,}"
        )
    with reading(text):
        return _Reader(text).read()


@contextmanager
def reading(text: str) -> Iterator[None]:
    """Turn whatever goes wrong with an expression into an InputError that quotes it."""
    try:
        yield
        return
    except InputError as error:
        problem = str(error)
    except SyntaxError as error:
        problem = error.msg.split(". ")[0]
        problem += "" if "(" in problem or ")" in problem else f" ({hints.PRODUCTS})"
    except (RecursionError, MemoryError):
        problem = "it is too long or nested too deeply"
    except (ArithmeticError, ValueError, TypeError, NotImplementedError):
        problem = "a part of it is not a finite real number"
    raise InputError(f"cannot read the expression {checks.quoted(text)}: {problem}")


def slope_of(field: str, axis: int = 0) -> str:
    """Return the name that ``dx(field)`` or ``dy(field)`` has in a tree. No user's is like it."""
    return f"{_SLOPES[axis]}({field})"


def slope_names(fields: Iterable[str]) -> list[str]:
    """Return the names of the slopes of some fields, along either axis."""
    return [slope_of(field, axis) for field in fields for axis in range(len(COORDINATES))]


def flux_of(field: str) -> str:
    """Return the name that ``flux(field)`` has in a tree."""
    return f"flux({field})"


def derived_names(fields: Sequence[str]) -> list[str]:
    """Return the names of the slopes and the fluxes of some fields."""
    return [*slope_names(fields), *map(flux_of, fields)]


def reduction_in(name: str) -> tuple[str, str] | None:
    """Split a name such as ``integral(x*u)`` into its function and the text inside.

    In a tree it is one name, since what stands inside is not taken at the place of the rest.
    """
    function, bracket, inside = name.partition("(")
    return (function, inside[:-1]) if bracket and function in REDUCTIONS else None


def reduction_mark(function: str) -> str:
    """Return what stands for any use of one of the `REDUCTIONS` among the names of a text."""
    return f"{function}(...)"


def check_power(exponent: float) -> None:
    """Refuse a constant exponent that is too large to mean anything."""
    if abs(exponent) > limits.EXPRESSION_POWER:
        raise InputError(f"the power {exponent:g} is over the limit of {limits.EXPRESSION_POWER}")


def _constant(tree: Tree) -> float | None:
    return None if names_of(tree) else float(evaluate(tree, {}))


class _Reader:
    def __init__(self, text: str) -> None:
        self.names: list[str] = []
        # Names are swapped for numbered ones, so that `lambda` is a name like any other.
        self.source = NAME.sub(self._hide, spellings.plain(text)).replace("^", "**")

    def _hide(self, match: re.Match[str]) -> str:
        if match[0] in KEYWORDS:
            return match[0]
        self.names.append(match[0])
        return f"_{len(self.names) - 1}"

    def read(self) -> Tree:
        if not self.source:
            raise InputError("it is empty")
        if glued := re.search(r"(?<![\w.])\.?\d[\d.]*(?![eE][-+]?\d)[^\W\d_]\w*", self.source):
            hints.refuse_glued(glued[0])
        if stray := re.search(r"[^0-9A-Za-z_ .,+\-*/()<>=]", self.source):
            hints.refuse_character(stray[0])
        return self._value(ast.parse(self.source, mode="eval").body, 0)

    def _value(self, node: ast.expr, depth: int) -> Tree:
        if depth > limits.EXPRESSION_DEPTH:
            raise InputError(f"it is nested deeper than the limit of {limits.EXPRESSION_DEPTH}")
        tree = self._build(node, depth + 1)
        if not math.isfinite(_constant(tree) or 0):
            raise OverflowError
        return tree

    def _build(self, node: ast.expr, depth: int) -> Tree:
        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                return value
            case ast.Name():
                name = self._name(node)
                return Node("pi") if name == "pi" else name
            case ast.UnaryOp(op=ast.USub()):
                return Node("negative", (self._value(node.operand, depth),))
            case ast.UnaryOp(op=ast.UAdd()):
                return self._value(node.operand, depth)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return Node("sum", *self._chain(node, ast.Add, ast.Sub, depth))
            case ast.BinOp(op=ast.Mult() | ast.Div()):
                factors, divides = self._chain(node, ast.Mult, ast.Div, depth)
                if any(
                    over and _constant(f) == 0 for f, over in zip(factors, divides, strict=True)
                ):
                    raise ZeroDivisionError
                return Node("product", factors, divides)
            case ast.BinOp(op=ast.Pow()):
                base, exponent = self._value(node.left, depth), self._value(node.right, depth)
                check_power(_constant(exponent) or 0)
                return Node("power", (base, exponent))
            case ast.Call(func=ast.Name() as function, keywords=[]):
                return self._call(self._name(function), node.args, depth)
            case ast.IfExp():
                return self._call("where", [node.test, node.body, node.orelse], depth)
            case ast.Compare() | ast.BoolOp() | ast.UnaryOp(op=ast.Not()):
                return Node("piecewise", (1, self._condition(node, depth), 0))
            case ast.Call(keywords=[]):
                raise InputError(hints.BRACKET_AFTER_VALUE)
            case ast.Tuple():
                raise InputError("a comma stands outside a function; the decimal mark is a point")
        raise InputError("only numbers, names, + - * / ^, comparisons and functions are allowed")

    def _name(self, node: ast.Name) -> str:
        if not re.fullmatch(r"_\d+", node.id):
            raise SyntaxError("invalid syntax")
        return self.names[int(node.id[1:])]

    def _chain(
        self, node: ast.expr, direct: type, inverse: type, depth: int
    ) -> tuple[tuple[Tree, ...], tuple[bool, ...]]:
        """Flatten a + b - c, so that a long sum does not count as deep."""
        operands, inverted = [], []
        while isinstance(node, ast.BinOp) and isinstance(node.op, (direct, inverse)):
            operands.append(self._value(node.right, depth))
            inverted.append(isinstance(node.op, inverse))
            node = node.left
        return (self._value(node, depth), *reversed(operands)), (False, *reversed(inverted))

    def _call(self, written: str, arguments: list[ast.expr], depth: int) -> Tree:
        name = written.lower()  # SymPy users write Abs, Max and Piecewise
        name = spellings.SYNONYMS.get(name, name)
        if written in _OF_A_FIELD:
            return self._of_a_field(written, arguments)
        if written in REDUCTIONS:
            return self._reduction(written, arguments, depth)
        if name in ("pow", "power") and len(arguments) == 2:
            return self._build(ast.BinOp(arguments[0], ast.Pow(), arguments[1]), depth)
        if name not in _FUNCTIONS:
            has_only_names = all(isinstance(argument, ast.Name) for argument in arguments)
            hints.refuse_function(written, (*_FUNCTIONS, *_OF_A_FIELD, *REDUCTIONS), has_only_names)
        checks.count(len(arguments), f"the argument count of {name}", 1, limits.FUNCTION_ARGUMENTS)
        if name == "piecewise":
            return self._piecewise(arguments, depth)
        if name == "where":
            if len(arguments) != 3:
                raise InputError("where takes (condition, value, value otherwise)")
            first, second = (self._value(argument, depth) for argument in arguments[1:])
            return Node("piecewise", (first, self._condition(arguments[0], depth), second))
        if name in UNARY and len(arguments) != 1:
            raise InputError(f"{name} takes one argument")
        if name == "mod" and len(arguments) != 2:
            raise InputError("mod takes (value, period)")
        return Node(name, tuple(self._value(argument, depth) for argument in arguments))

    def _reduction(self, function: str, arguments: list[ast.expr], depth: int) -> str:
        if len(arguments) != 1:
            raise InputError(hints.ONE_EXPRESSION.format(function))
        self._value(arguments[0], depth)
        hidden = ast.unparse(arguments[0]).replace(" ** ", "^").replace(" * ", "*")
        inside = re.sub(r"\b_(\d+)", lambda match: self.names[int(match[1])], hidden)
        return f"{function}({inside})"

    def _of_a_field(self, written: str, arguments: list[ast.expr]) -> str:
        match arguments:
            case [ast.Name() as field]:
                return f"{written}({self._name(field)})"
            case _ if written == "flux":
                raise InputError("flux takes the name of one field, as in flux(u)")
            case [ast.Call(func=ast.Name() as function)] if self._name(function) in _SLOPES:
                raise InputError(hints.HIGHER_DERIVATIVES)
        raise InputError(hints.ONE_FIELD)

    def _piecewise(self, arguments: list[ast.expr], depth: int) -> Tree:
        operands: list[Tree] = []
        for argument in arguments:
            if not (isinstance(argument, ast.Tuple) and len(argument.elts) == 2):
                raise InputError("piecewise takes pairs (value, condition)")
            value, condition = argument.elts
            operands += [self._value(value, depth), self._condition(condition, depth)]
        if operands.pop() != _TRUE:
            raise InputError("the last condition of piecewise must be True")
        return Node("piecewise", tuple(operands))

    def _condition(self, node: ast.expr, depth: int) -> Node:
        if depth > limits.EXPRESSION_DEPTH:
            raise RecursionError
        match node:
            case ast.Constant(value=True):
                return _TRUE
            case ast.BoolOp():
                parts = tuple(self._condition(part, depth + 1) for part in node.values)
                return Node("and" if isinstance(node.op, ast.And) else "or", parts)
            case ast.UnaryOp(op=ast.Not()):
                return Node("not", (self._condition(node.operand, depth + 1),))
            case ast.Compare() if all(type(op) in _COMPARISONS for op in node.ops):
                sides = [self._value(side, depth) for side in (node.left, *node.comparators)]
                links = zip(node.ops, sides, sides[1:], strict=False)
                return Node(
                    "and", tuple(Node(_COMPARISONS[type(op)], (a, b)) for op, a, b in links)
                )
        raise InputError("a condition must compare values with <, <=, > or >=")
