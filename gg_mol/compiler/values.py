"""Numbers that are not known yet: arithmetic on them writes instructions."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import cast

import numpy as np
from llvmlite import ir

from gg_mol.compiler.operands import Number, Operand, Truth, is_exactly
from gg_mol.compiler.trace import BOOLEAN, FLOAT, INTEGER, SINGLE, current

_LANE = ir.IntType(32)
_ARITHMETIC = {"add": "add", "subtract": "sub", "multiply": "mul", "divide": "div"}
_COMPARISONS = {"less": "<", "less_equal": "<=", "greater": ">", "greater_equal": ">="}
_COMPARISONS |= {"equal": "==", "not_equal": "!="}
_LOGIC = {"logical_and": "and_", "bitwise_and": "and_", "logical_or": "or_", "bitwise_or": "or_"}
_LOGIC |= {"logical_not": "not_"}
_CONVERSIONS = {(BOOLEAN, INTEGER): "zext", (BOOLEAN, FLOAT): "uitofp"}
_CONVERSIONS |= {(INTEGER, FLOAT): "sitofp", (FLOAT, INTEGER): "fptosi"}
_CONVERSIONS |= {(SINGLE, FLOAT): "fpext", (FLOAT, SINGLE): "fptrunc"}
_INTRINSICS = {"sqrt": "sqrt", "absolute": "fabs", "floor": "floor"}
_C_NAMES = {"arcsin": "asin", "arccos": "acos", "arctan": "atan", "power": "pow"}


class Value(Operand):
    """A float, an integer or a truth value, or a vector that has one in each lane.

    Attributes
    ----------
    code : llvmlite.ir.Value
    depth : int
        How many loops and branches lie around its instruction.
    kind, width : llvmlite.ir.Type, int
        The type of one lane, and the number of lanes: 0 if it is no vector.
    """

    rank = 1
    width: int

    def __init__(self, code: ir.Value, depth: int) -> None:
        self.code, self.depth = code, depth
        is_vector = isinstance(code.type, ir.VectorType)
        self.kind, self.width = (
            (code.type.element, code.type.count) if is_vector else (code.type, 0)
        )

    @classmethod
    def apply(cls, name: str, *operands: Number) -> Number:
        """Write the instructions for one of NumPy's functions."""
        if (simple := _simplified(name, *operands)) is not None:
            return simple
        width = max(getattr(operand, "width", 0) for operand in operands)
        if name == "where":
            return computed("select", _truth(operands[0]), *_alike(operands[1:], width))
        if name in _LOGIC:
            return computed(_LOGIC[name], *_alike([*map(_truth, operands)], width))
        values = _alike(operands, width, FLOAT if name == "divide" else BOOLEAN)
        is_float, flags = values[0].kind == FLOAT, current().flags
        if name in _ARITHMETIC:
            operation = "f" * is_float + _ARITHMETIC[name]
            return computed(operation, *values, flags=flags if is_float else ())
        if name in _COMPARISONS:
            of_floats = "fcmp_unordered" if name == "not_equal" else "fcmp_ordered"
            return computed(of_floats if is_float else "icmp_signed", _COMPARISONS[name], *values)
        if name == "right_shift":
            return computed("ashr", *values)
        if name == "negative":
            return computed("fneg" if is_float else "neg", *values)
        return computed(_call, name, *_alike(values, width, FLOAT))

    def lane(self, index: int) -> Value:
        """Return what one lane holds."""
        return computed("extract_element", self, as_value(index, INTEGER))


def computed(
    operation: str | Callable[..., ir.Value], *operands: Hashable | Value, **options: Hashable
) -> Value:
    """Return the result of a method of the IR builder, or a function of it, that has no effects."""
    key: list[Hashable] = [operation, *options.items()]
    codes, depth = [], 0
    for operand in operands:
        if isinstance(operand, Value):
            operand, depth = operand.code, max(depth, operand.depth)
            key.append(id(operand))
        else:
            key.append(operand)
        codes.append(operand)

    def make(builder: ir.IRBuilder, depth: int) -> tuple[Value, object]:
        method = getattr(ir.IRBuilder, operation) if isinstance(operation, str) else operation
        return Value(method(builder, *codes, **options), depth), codes  # keeps the ids in use

    return current().once(tuple(key), depth, make)[0]


def as_value(operand: Number | Truth, kind: ir.Type = None, width: int = 0) -> Value:
    """Return a number as a Value, converted to `kind` and copied into `width` lanes."""
    kind = kind or _kind(operand)
    if not isinstance(operand, Value):
        number = (float if kind == FLOAT else int)(cast(float, operand))

        def constant(*_: object) -> Value:
            return Value(ir.VectorType(kind, width)([number] * width) if width else kind(number), 0)

        return current().once((repr(number), id(kind), width), 0, constant)
    if operand.kind is not kind and operand.kind != kind:
        conversion = _CONVERSIONS[operand.kind, kind]
        target = ir.VectorType(kind, operand.width) if operand.width else kind
        operand = computed(conversion, operand, target)
    return computed(_spread, operand, width) if width > operand.width else operand


def rolled(operand: Number, by: int) -> Number:
    """Give each lane what the lane `by` further on holds, going round at the ends."""
    if not isinstance(operand, Value) or not (width := operand.width):
        return operand
    return computed(_shuffled, operand, operand, *((lane + by) % width for lane in range(width)))


def across(function: Callable[[Number, Number], Number], vector: Number) -> float:
    """Reduce the lanes of a vector to one number."""
    lanes: list[Number] = [as_value(vector).lane(k) for k in range(as_value(vector).width)]
    return cast(float, functools.reduce(function, lanes))


def transposed(rows: list[Value]) -> list[Value]:
    """Return the columns of a square of vectors, whose side is a power of two."""
    side = len(rows)
    halves = [[k // 2 + k % 2 * side + first for k in range(side)] for first in (0, side // 2)]
    for _ in range(side.bit_length() - 1):  # so many perfect shuffles
        pairs = zip(rows[: side // 2], rows[side // 2 :], strict=True)
        rows = [computed(_shuffled, a, b, *half) for a, b in pairs for half in halves]
    return rows


def lane_numbers(width: int) -> Value:
    """Return the vector 0, 1, 2, ..."""
    code = ir.VectorType(INTEGER, width)(list(range(width)))
    return current().once(("lanes", width), 0, lambda *_: Value(code, 0))


def _kind(operand: Number | Truth) -> ir.Type:
    if isinstance(operand, Value):
        return operand.kind
    if isinstance(operand, bool | np.bool_):
        return BOOLEAN
    return INTEGER if isinstance(operand, int | np.integer) else FLOAT


def _truth(operand: Number) -> Value:
    return as_value(operand if _kind(operand) == BOOLEAN else operand != 0)


def _alike(operands: Sequence[Number], width: int, least: ir.Type = BOOLEAN) -> list[Value]:
    kinds = [least, *map(_kind, operands)]
    kind = FLOAT if FLOAT in kinds else INTEGER if INTEGER in kinds else BOOLEAN
    return [as_value(operand, kind, width) for operand in operands]


def _simplified(name: str, a: Number, b: Number = 0, c: Number = 0) -> Number | None:
    """Return the result if it needs no instruction of its own, and otherwise None."""
    match name:
        case "add" if is_exactly(a, 0) or is_exactly(b, 0):
            return a if is_exactly(b, 0) else b
        case "subtract" if is_exactly(a, 0) or is_exactly(b, 0):
            return a if is_exactly(b, 0) else -b
        case "multiply" if is_exactly(a, 0) or is_exactly(b, 1):
            return a
        case "multiply" if is_exactly(b, 0) or is_exactly(a, 1):
            return b
        case "where" if not isinstance(a, Value):
            return b if a else c
        case "where" if b is c:
            return b
        case "power" if isinstance(b, float | int) and (b == 0.5 or b == int(b)):
            return np.sqrt(a) if b == 0.5 else _whole_power(a, int(b))
        case "square":
            return a * a
        case "maximum" | "minimum":  # NaN wins, as in NumPy
            return np.where((a > b if name == "maximum" else a < b) | (a != a), a, b)
        case "fmax" | "fmin":  # NaN loses
            return np.where((a > b if name == "fmax" else a < b) | (b != b), a, b)
        case "clip":
            return np.minimum(np.maximum(a, b), c)
        case "remainder":  # with the sign of b, where C's has that of a
            rest = np.fmod(a, b)
            return np.where(rest * np.sign(b) < 0, rest + b, rest)
        case "sign":
            return np.where(a > 0, 1.0, np.where(a < 0, -1.0, a))
    return None


def _whole_power(base: Number, exponent: int) -> Number:
    if exponent <= 1:
        return 1.0 / _whole_power(base, -exponent) if exponent < 0 else base if exponent else 1.0
    half = _whole_power(base, exponent // 2)
    return half * half * (base if exponent % 2 else 1)


def _shuffled(builder: ir.IRBuilder, first: ir.Value, second: ir.Value, *lanes: int) -> ir.Value:
    return builder.shuffle_vector(first, second, ir.VectorType(_LANE, len(lanes))(list(lanes)))


def _spread(builder: ir.IRBuilder, scalar: ir.Value, width: int) -> ir.Value:
    one = builder.insert_element(ir.VectorType(scalar.type, 1)(None), scalar, _LANE(0))
    return _shuffled(builder, one, one, *[0] * width)


def _call(builder: ir.IRBuilder, name: str, *arguments: ir.Value) -> ir.Value:
    kind = arguments[0].type
    declare = functools.partial(current().declared, result=kind, arguments=[kind] * len(arguments))
    suffix = "f64" if kind == FLOAT else f"v{kind.count}f64"
    if name in _INTRINSICS:
        return builder.call(declare(f"llvm.{_INTRINSICS[name]}.{suffix}"), arguments)
    if kind == FLOAT:
        return builder.call(declare(_C_NAMES.get(name, name)), arguments)
    function = declare(f"{name}.{suffix}")
    if not function.blocks:  # the C library takes one lane at a time
        function.linkage, result = "internal", kind(None)
        inside = ir.IRBuilder(function.append_basic_block())
        for lane in map(_LANE, range(kind.count)):
            of_lane = _call(inside, name, *(inside.extract_element(a, lane) for a in function.args))
            result = inside.insert_element(result, of_lane, lane)
        inside.ret(result)
    return builder.call(function, arguments)
