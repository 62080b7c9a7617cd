"""A whitelist parser from users' text to a tree. Nothing is ever evaluated as Python."""

from __future__ import annotations

import ast
import functools
import math
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager

from gg_mol import checks, limits
from gg_mol.errors import InputError
from gg_mol.expressions import messages
from gg_mol.expressions.trees import UNARY, Node, Tree, constant_of, is_node

_FUNCTIONS = (*UNARY, "mod", "min", "max", "where", "piecewise")
_COMPARISONS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}
_TRUE = Node("true")
_PRODUCTS = "products need a *, as in 2*u"

NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
KEYWORDS = ("and", "or", "not", "if", "else", "True")
COORDINATES = ("x", "y")
SIDES = (("left", "right"), ("bottom", "top"))  # along each axis
# Each makes one number of an expression: over the domain, or over one (axis, side).
REDUCTIONS: dict[str, tuple[int, int | None]] = {"integral": (0, None)} | {
    name: (axis, side) for axis, names in enumerate(SIDES) for side, name in enumerate(names)
}
_SLOPES = ("dx", "dy")
_OF_A_FIELD = (*_SLOPES, "flux")

# The notations of print, of NumPy and of MATLAB.
_SYNONYMS = {
    **{"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan", "sgn": "sign"},
    **{"fabs": "abs", "absolute": "abs", "minimum": "min", "maximum": "max", "ifelse": "where"},
}
_SIGNS = str.maketrans(
    dict.fromkeys("\u00b7\u22c5\u2219\u00d7\u2217", "*")
    | dict.fromkeys("\u2212\u2013", "-")
    | {"\u00f7": "/", "\u2215": "/", "\u2264": "<=", "\u2265": ">="}
)
_DIGITS = "\u2070\u00b9\u00b2\u00b3\u2074\u2075\u2076\u2077\u2078\u2079"
_LOWERED = str.maketrans(_DIGITS + "\u207b", "0123456789-")
# Digits right after a letter belong to the name, unless `normalize_names` finds no such name.
_RAISED = re.compile(
    rf"((?<![\w.])[\d.]+|\)|\w(?=\u207b))(\u207b?[{_DIGITS}]+)(?!\w|\s*(?:\^|\*\*))"
)
_MODULE = r"(?<![\w.])(?:np|numpy|math)\."


@functools.lru_cache(maxsize=4096)
def parse(text: str) -> Tree:
    """Turn text into a tree, in which every name but ``pi`` is the user's."""
    if len(text) > limits.EXPRESSION_LENGTH:
        raise InputError(
            f"the expression has {len(text):,} characters, over the length limit of "
            f"{limits.EXPRESSION_LENGTH:,}"
        )
    with reading(text):
        return _Parser(text).read()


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
        problem += "" if "(" in problem or ")" in problem else f" ({_PRODUCTS})"
    except (RecursionError, MemoryError):
        problem = "it is too long or nested too deeply"
    except (ArithmeticError, ValueError, TypeError, NotImplementedError):
        problem = "a part of it is not a finite real number"
    raise InputError(f"cannot read the expression {checks.quoted(text)}: {problem}")


def slope_of(field: str, axis: int = 0) -> str:
    """Return the name that ``dx(field)`` or ``dy(field)`` has in a tree. No user can give it."""
    return f"{_SLOPES[axis]}({field})"


def slope_names(fields: Iterable[str]) -> list[str]:
    return [slope_of(field, axis) for field in fields for axis in range(len(COORDINATES))]


def flux_of(field: str) -> str:
    return f"flux({field})"


def derived_names(fields: Sequence[str]) -> list[str]:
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


def condition_in(tree: Tree) -> Tree | None:
    """Return the condition that an expression consists of, if it does. It has the value 1 or 0."""
    return tree.operands[1] if is_node(tree, "piecewise") and tree.operands[::2] == (1, 0) else None


def check_power(exponent: float) -> None:
    if abs(exponent) > limits.EXPRESSION_POWER:
        raise InputError(f"the power {exponent:g} is over the limit of {limits.EXPRESSION_POWER}")


def _normalize_operators(text: str) -> str:
    """Replace the operators of print, NumPy and MATLAB by Python's."""
    text = " ".join(text.split()).translate(_SIGNS).replace("\u221a(", "sqrt(")
    text = _RAISED.sub(lambda raised: f"{raised[1]}^{raised[2].translate(_LOWERED)}", text)
    text = re.sub(rf"{_MODULE}e\b", "exp(1)", text)
    text = re.sub(rf"{_MODULE}(m(?:ax|in))\b(?=\s*\()", r"a\1", text)  # these are over all of x
    text = re.sub(rf"{_MODULE}(?=pi\b|\w+\s*\()", "", text)
    return re.sub(r"(?<=[\w) ])\.(?=[*/^])", "", text)  # as in u.^2


def normalize_names(text: str, known: Collection[str]) -> str:
    """Write out pi, raised digits and look-alike letters in the names that are not `known`."""

    def written_out(name: str) -> str:
        if (same := checks.look_alike(name, known)) is not None:
            return same
        if name == "\u03c0":
            return "pi"
        stem = name.rstrip(_DIGITS)
        if stem in ("", name):
            return name
        return f"{written_out(stem)}^{name[len(stem) :].translate(_LOWERED)}"

    def replacement(match: re.Match[str]) -> str:
        new, following = written_out(match[0]), text[match.end() :].lstrip()
        return f"({new})" if "^" in new and following.startswith(("^", "**")) else new

    return text if text.isascii() else NAME.sub(replacement, text)


class _Parser:
    def __init__(self, text: str) -> None:
        self.names: list[str] = []
        # Names are swapped for numbered ones, so that `lambda` is a name like any other.
        self.source = NAME.sub(self._hide, _normalize_operators(text)).replace("^", "**")

    def _hide(self, match: re.Match[str]) -> str:
        if match[0] in KEYWORDS:
            return match[0]
        self.names.append(match[0])
        return f"_{len(self.names) - 1}"

    def read(self) -> Tree:
        if not self.source:
            raise InputError("it is empty")
        if glued := re.search(r"(?<![\w.])\.?\d[\d.]*(?![eE][-+]?\d)[^\W\d_]\w*", self.source):
            is_fortran = re.fullmatch(r"[\d.]+[dD]\d*", glued[0])
            exponents = "; powers of ten are written 1e-3" if is_fortran else ""
            raise InputError(f"{glued[0]!r} is not a number ({_PRODUCTS}{exponents})")
        if foreign := re.search(r"[^0-9A-Za-z_ .,+\-*/()<>=]", self.source):
            messages.refuse_character(foreign[0])
        return self._value(ast.parse(self.source, mode="eval").body, 0)

    def _value(self, node: ast.expr, depth: int) -> Tree:
        if depth > limits.EXPRESSION_DEPTH:
            raise InputError(f"it is nested deeper than the limit of {limits.EXPRESSION_DEPTH}")
        tree = self._build(node, depth + 1)
        if not math.isfinite(constant_of(tree) or 0):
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
                return self._chain("sum", node, ast.Add, ast.Sub, depth)
            case ast.BinOp(op=ast.Mult() | ast.Div()):
                product = self._chain("product", node, ast.Mult, ast.Div, depth)
                if any(over and constant_of(factor) == 0 for factor, over in product.chain):
                    raise ZeroDivisionError
                return product
            case ast.BinOp(op=ast.Pow()):
                base, exponent = self._value(node.left, depth), self._value(node.right, depth)
                check_power(constant_of(exponent) or 0)
                return Node("power", (base, exponent))
            case ast.Call(func=ast.Name() as function, keywords=[]):
                return self._call(self._name(function), node.args, depth)
            case ast.IfExp():
                return self._call("where", [node.test, node.body, node.orelse], depth)
            case ast.Compare() | ast.BoolOp() | ast.UnaryOp(op=ast.Not()):
                return Node("piecewise", (1, self._condition(node, depth), 0))
            case ast.Call(keywords=[]):
                raise InputError(
                    "a bracket follows a value. Products need a *, as in 2*(1 - u); the power of a "
                    "function is written sin(x)^2"
                )
            case ast.Tuple():
                raise InputError("a comma stands outside a function; the decimal mark is a point")
        raise InputError("only numbers, names, + - * / ^, comparisons and functions are allowed")

    def _name(self, node: ast.Name) -> str:
        if not re.fullmatch(r"_\d+", node.id):
            raise SyntaxError("invalid syntax")
        return self.names[int(node.id[1:])]

    def _chain(self, name: str, node: ast.expr, direct: type, inverse: type, depth: int) -> Node:
        """Flatten a + b - c, so that a long sum does not count as deep."""
        operands, inverted = [], []
        while isinstance(node, ast.BinOp) and isinstance(node.op, (direct, inverse)):
            operands.append(self._value(node.right, depth))
            inverted.append(isinstance(node.op, inverse))
            node = node.left
        return Node(name, (self._value(node, depth), *operands[::-1]), (False, *inverted[::-1]))

    def _call(self, written: str, arguments: list[ast.expr], depth: int) -> Tree:
        name = written.lower()  # SymPy users write Abs, Max and Piecewise
        name = _SYNONYMS.get(name, name)
        if written in _OF_A_FIELD:
            return self._of_a_field(written, arguments)
        if written in REDUCTIONS:
            return self._reduction(written, arguments, depth)
        if name in ("pow", "power") and len(arguments) == 2:
            return self._build(ast.BinOp(arguments[0], ast.Pow(), arguments[1]), depth)
        if name not in _FUNCTIONS:
            has_only_names = all(isinstance(argument, ast.Name) for argument in arguments)
            known = *_FUNCTIONS, *_OF_A_FIELD, *REDUCTIONS
            messages.refuse_function(written, known, has_only_names)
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
            raise InputError(
                f"{function} takes one expression, as in {function}(u). For a part of the domain, "
                "write integral(u*(x < 1))"
            )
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
                raise InputError(messages.HIGHER_DERIVATIVES)
        raise InputError(
            "dx takes the name of one field, as in dx(u). Write the chain rule out, as 2*u*dx(u); "
            "the derivative of a whole flux comes from giving that flux as flux="
        )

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
                tests = (Node(_COMPARISONS[type(op)], (a, b)) for op, a, b in links)
                return Node("and", tuple(tests))
        raise InputError("a condition must compare values with <, <=, > or >=")
