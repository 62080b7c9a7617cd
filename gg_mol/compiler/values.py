"""Tracing: the LLVM function that is being written, and the values whose arithmetic writes it."""

from __future__ import annotations

import ctypes
import functools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from llvmlite import ir

from gg_mol.compiler.operands import Number, Operand, Truth, is_exactly, mapped

FLOAT, INTEGER, BOOLEAN, POINTER = ir.DoubleType(), ir.IntType(64), ir.IntType(1), ir.PointerType()
SINGLE = ir.FloatType()  # only in memory: it is computed with as a FLOAT
LINE = 64  # bytes in a line of the cache, and in the widest vector
SIGNATURE = ir.FunctionType(FLOAT, [POINTER])  # a kernel's arguments are 8-byte words in memory

NO_MEMORY = ctypes.c_int64()  # set by a kernel whose malloc failed; it has then done nothing
T = TypeVar("T")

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

active: ContextVar[Trace | None] = ContextVar("active", default=None)


def current() -> Trace:
    trace = active.get()
    assert trace, "this works only in a kernel that is being compiled"
    return trace


class _Scope(NamedTuple):
    builder: ir.IRBuilder
    is_loop: bool
    computed: list[Hashable]


class Trace:
    """The LLVM function that is being written, with its open loops and branches."""

    def __init__(self, name: str) -> None:
        self.module = ir.Module(name)
        self.function = ir.Function(self.module, SIGNATURE, name)
        # `entry` allocates what lasts through the call. To return, store `result` and go to `exit`.
        self.entry, self._body, self.exit = self.block(), self.block(), self.block()
        self.result = self.entry.alloca(FLOAT)
        self.flags: tuple[str, ...] = ("contract",)  # lets a product be fused into a sum
        self.callees: list[object] = []  # compiled kernels, which must live as long as this one
        self.longest = 50_000  # instructions in a block that is still worth optimizing
        self.words = 0  # that the arguments take
        self.record: type[NamedTuple] | None = None  # the type of the result, unless it is a float
        self._scopes = [_Scope(ir.IRBuilder(self._body.block), False, [])]
        self._known: dict[Hashable, Any] = {}
        self._heap: tuple[ir.GlobalVariable, ir.Value] | None = None

    @property
    def builder(self) -> ir.IRBuilder:
        return self._scopes[-1].builder

    @property
    def depth(self) -> int:
        return len(self._scopes) - 1

    def block(self) -> ir.IRBuilder:
        return ir.IRBuilder(self.function.append_basic_block())

    @contextmanager
    def scope(self, builder: ir.IRBuilder, is_loop: bool) -> Iterator[None]:
        """Write the body of a loop or a branch. The block before it stays open meanwhile."""
        self._scopes.append(_Scope(builder, is_loop, []))
        yield
        for key in self._scopes.pop().computed:
            del self._known[key]

    def once(self, key: Hashable, depth: int, make: Callable[[ir.IRBuilder, int], T]) -> T:
        """Emit an instruction without side effects only once, and hoist it out of loops.

        `depth` is that of its deepest operand.
        """
        if key not in self._known:
            while depth < self.depth and not self._scopes[depth + 1].is_loop:
                depth += 1
            self._known[key] = make(self._scopes[depth].builder, depth)
            self._scopes[depth].computed.append(key)
        return self._known[key]

    def declared(self, name: str, result: ir.Type, arguments: Sequence[ir.Type]) -> ir.Function:
        found = self.module.globals.get(name)
        return found or ir.Function(self.module, ir.FunctionType(result, arguments), name)

    def reserve(self, size: int) -> ir.Value:
        """Return a pointer to `size` bytes. They come from the heap, as a stack can be small."""
        entry = self.entry
        if not self._heap:
            total = ir.GlobalVariable(self.module, INTEGER, "reserved")
            total.linkage, total.initializer = "internal", INTEGER(0)
            malloc = self.declared("malloc", POINTER, [INTEGER])
            start = entry.call(malloc, [entry.add(entry.load(total), INTEGER(LINE))])
            self.exit.call(self.declared("free", ir.VoidType(), [POINTER]), [start])
            address = entry.ptrtoint(start, INTEGER)
            self._malloc_failed = entry.icmp_signed("==", address, INTEGER(0))
            self._heap = total, entry.and_(entry.add(address, INTEGER(LINE)), INTEGER(-LINE))
        total, aligned = self._heap
        used, total.initializer = total.initializer, INTEGER(total.initializer.constant + size)
        return entry.inttoptr(entry.add(aligned, used), POINTER)

    def finish(self) -> ir.Module:
        self.builder.branch(self.exit.block)
        if self._heap:
            fail = self.block()
            fail.store(INTEGER(1), fail.inttoptr(INTEGER(ctypes.addressof(NO_MEMORY)), POINTER))
            fail.ret(FLOAT(math.nan))
            self.entry.cbranch(self._malloc_failed, fail.block, self._body.block)
        else:
            self.entry.branch(self._body.block)
        self.exit.ret(self.exit.load(self.result))
        return self.module


class strict_rounding:
    """Rounds after every operation, as NumPy does. Fused, ``a*b - a*b`` need not be zero."""

    def __enter__(self) -> None:
        if trace := active.get():
            self._usual, trace.flags = trace.flags, ()

    def __exit__(self, *_: object) -> None:
        if trace := active.get():
            trace.flags = self._usual


class Value(Operand):
    """A float, an integer or a truth value, or a vector that has one in each lane."""

    rank = 1

    def __init__(self, code: ir.Value, depth: int) -> None:
        self.code, self.depth = code, depth  # how many loops and branches lie around the code
        self.width: int = code.type.count if isinstance(code.type, ir.VectorType) else 0
        self.kind = code.type.element if self.width else code.type  # of one lane

    @classmethod
    def apply(cls, name: str, *operands: Number) -> Number:
        if (simple := _simplified(name, *operands)) is not None:
            return simple
        width = max(getattr(operand, "width", 0) for operand in operands)
        if name == "where":
            return computed("select", _truth(operands[0]), *_promoted(operands[1:], width))
        if name in _LOGIC:
            return computed(_LOGIC[name], *_promoted([*map(_truth, operands)], width))
        values = _promoted(operands, width, FLOAT if name == "divide" else BOOLEAN)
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
        return computed(_call, name, *_promoted(values, width, FLOAT))

    def lane(self, index: int) -> Value:
        return computed("extract_element", self, as_value(index, INTEGER))


def computed(
    operation: str | Callable[..., ir.Value], *operands: Hashable | Value, **options: Hashable
) -> Value:
    """Emit a method of the IR builder, or a function of it, that has no side effects."""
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
    return computed(_broadcast, operand, width) if width > operand.width else operand


def from_lane(distance: int, values: T) -> T:
    """Give each lane the values of the lane `distance` further on, going round at the ends."""

    def rolled(one: Number) -> Number:
        if not isinstance(one, Value) or not (width := one.width):
            return one
        return computed(_shuffled, one, one, *((k + distance) % width for k in range(width)))

    return mapped(rolled, values)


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


def _promoted(operands: Sequence[Number], width: int, least: ir.Type = BOOLEAN) -> list[Value]:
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
            return np.sqrt(a) if b == 0.5 else _integer_power(a, int(b))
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


def _integer_power(base: Number, exponent: int) -> Number:
    if exponent <= 1:
        return 1.0 / _integer_power(base, -exponent) if exponent < 0 else base if exponent else 1.0
    half = _integer_power(base, exponent // 2)
    return half * half * (base if exponent % 2 else 1)


def _shuffled(builder: ir.IRBuilder, first: ir.Value, second: ir.Value, *lanes: int) -> ir.Value:
    return builder.shuffle_vector(first, second, ir.VectorType(_LANE, len(lanes))(list(lanes)))


def _broadcast(builder: ir.IRBuilder, scalar: ir.Value, width: int) -> ir.Value:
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
