"""Kernels: functions that are compiled anew for each *form* of their arguments.

An argument is a float, an int, an array, or a tuple of arguments; a NamedTuple keeps its methods.
The types are part of the form, and the values are passed at run time, in a block of 8-byte *words*.
Anything else, such as a bool, an `Unrolled` int or a hashable object, is a constant of the code.

A kernel returns nothing, a float, or a NamedTuple of floats. Those of a NamedTuple are written
into the block, after the arguments.
"""

from __future__ import annotations

import ctypes
import functools
import gc
import itertools
import struct
import typing
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Concatenate, Generic, NamedTuple, ParamSpec, Self, TypeVar, cast, overload

import numpy as np
from llvmlite import ir

from gg_mol.checks import Array
from gg_mol.compiler import values
from gg_mol.compiler.flow import Return, set_result
from gg_mol.compiler.machine import MachineCode, gateway
from gg_mol.compiler.memory import Memory, Vectors, address_of
from gg_mol.compiler.values import FLOAT, INTEGER, POINTER, SINGLE, Trace, Value, active, as_value

Form = tuple[object, ...]
P = ParamSpec("P")
Q = ParamSpec("Q")
R = TypeVar("R")
S = TypeVar("S")
Record = TypeVar("Record", bound=tuple[object, ...])

_CODES = {float: "d", np.float64: "d", int: "q", np.int64: "q", np.longlong: "q"}  # of `struct`
_KINDS = {"d": FLOAT, "q": INTEGER, "f": SINGLE}
_BACKWARDS = slice(None, None, -1)
_CACHED_FORMS = 128  # of each kernel; the code of older ones is freed


class Unrolled(int):
    """An int that is fixed in the code, so that Python can loop over it while tracing."""


@typing.dataclass_transform()
class Registers(tuple[np.ndarray]):
    """Numbers in memory that both Python and kernels may change, named by a subclass's annotations.

    They are all floats, or all ints.
    """

    _names: tuple[str, ...]
    _dtype: type

    def __init_subclass__(cls) -> None:
        cls._names = tuple(cls.__annotations__)
        cls._dtype = np.int64 if set(cls.__annotations__.values()) <= {int, "int"} else float
        for place, name in enumerate(cls._names):
            setattr(cls, name, _register(place))

    def __new__(cls, **values: float) -> Self:
        return tuple.__new__(cls, [np.array([values[name] for name in cls._names], cls._dtype)])

    @classmethod
    def _make(cls, parts: Iterable[np.ndarray]) -> Self:
        return tuple.__new__(cls, parts)


def _register(place: int) -> property:
    return property(lambda self: self[0][place], lambda self, new: self[0].__setitem__(place, new))


class Flattened(NamedTuple):
    """Arguments as their form, their words, and the codes by which `struct` packs those."""

    form: Form
    words: list[float | Value]
    codes: str


class _FlattenedOnce(tuple[object, ...]):
    flat: Flattened | None = None

    def __getstate__(self) -> None:
        """Keep the addresses out of a copy or a pickle."""


def flattened_once(record: type[Record]) -> type[Record]:
    """Decorate a NamedTuple that serves many calls, so that it is flattened only once."""
    names = {name: getattr(record, name) for name in ("__doc__", "__module__", "__qualname__")}
    return cast(type[Record], type(record.__name__, (record, _FlattenedOnce), names))


def flattened(arguments: tuple[object, ...]) -> Flattened:
    """Return what the code depends on, and the words that it reads at run time.

    In the form, a number is its code, and anything else is a tag followed by what `traced` needs.
    """
    form: list[object] = []
    words: list[float | Value] = []
    codes = ""
    waiting: list[Any] = [*arguments[::-1]]
    while waiting:  # a solve spends a noticeable time here, hence no recursion
        kind = type(item := waiting.pop())
        if kind in _CODES:
            form.append(code := _CODES[kind])
            words.append(item)
            codes += code
        elif kind is np.ndarray:
            form += "array", _CODES[item.dtype.type], (axes := item.ndim), 1, 0
            words.append(address_of(item))
            if axes > 1:
                words += [stride // 8 for stride in item.strides[:-1]]
            codes += "q" * axes
        elif kind is Vectors:
            form += "array", item.dtype.char, (axes := item.ndim - 2), *item.shape[-2:]
            words.append(item.address or address_of(item))
            if axes > 1:
                words += [stride // 8 for stride in item.strides[: axes - 1]]
            codes += "q" * axes
        elif isinstance(item, _FlattenedOnce):
            flat = item.flat = item.flat or flattened(item[:])
            form += "tuple", kind, len(item), *flat.form
            words += flat.words
            codes += flat.codes
        elif isinstance(item, tuple):
            form += "tuple", kind, len(item)
            waiting += tuple.__getitem__(item, _BACKWARDS)
        elif kind is Value:
            form.append(code := "d" if item.kind == FLOAT else "q")
            words.append(as_value(item, _KINDS[code]))
        elif kind is Memory:
            code = "d" if item.kind == FLOAT else "f" if item.kind is SINGLE else "q"
            form += "array", code, len(item.strides), item.items, item.width
            words += [item.pointer, *item.strides[:-1]]
        else:
            form += "fixed", kind, item
    return Flattened(tuple(form), words, codes)


def traced(form: Iterator[Any], word: Callable[[ir.Type], Value]) -> Iterator[object]:
    """Rebuild arguments from their form. `word` reads the next word, given its type."""
    for tag in form:
        if tag == "fixed":
            _, fixed = itertools.islice(form, 2)
            yield fixed
        elif tag == "tuple":
            kind, size = itertools.islice(form, 2)
            yield getattr(kind, "_make", tuple)(itertools.islice(traced(form, word), size))
        elif tag == "array":
            code, axes, items, width = itertools.islice(form, 4)
            pointer, strides = word(POINTER), [cast(int, word(INTEGER)) for _ in range(axes - 1)]
            yield Memory(pointer, _KINDS[code], (*strides, items * (width or 1)), items, width)
        else:
            yield word(_KINDS[tag])


_ON_VECTORS = flattened((0.0, np.empty(0), np.empty(0))).form


class _Compiled(NamedTuple):
    code: MachineCode
    record: type[NamedTuple] | None  # the type of its result


def _run(code: MachineCode, arguments: bytes | int) -> float:
    """Call machine code. Taking the object, and not its address, keeps it alive meanwhile."""
    result = gateway()(code.address, arguments)
    if values.NO_MEMORY:
        values.NO_MEMORY.value = 0
        raise MemoryError("there is no memory left for the compiled code to work in")
    return result


class Kernel(Generic[P, R]):
    """Decorates a function that can be compiled.

    Called from a kernel that is being traced, it is compiled as a separate function.
    Called from Python, it runs as plain Python. `bound` gives Python the compiled code.
    """

    def __init__(self, function: Callable[P, R]) -> None:
        functools.update_wrapper(self, function)
        self.function = function
        self.compiled = functools.lru_cache(_CACHED_FORMS)(self._compile)

    @overload
    def __get__(self, record: None, kind: object) -> Self: ...
    @overload
    def __get__(self: Kernel[Concatenate[S, Q], R], record: S, kind: object) -> Callable[Q, R]: ...
    def __get__(self, record: object, kind: object) -> object:
        return self if record is None else functools.partial(cast("Callable[..., R]", self), record)

    def __call__(self, *arguments: P.args, **keywords: P.kwargs) -> R:
        if not (trace := active.get()):
            try:
                return self.function(*arguments, **keywords)
            except Return as early:
                return early.args[0]
        form, words, _ = flattened(arguments)
        code, record = self.compiled(form)
        trace.callees.append(code)
        places = range(len(words), len(words) + len(record._fields if record else ()))
        address = trace.entry.ptrtoint(trace.entry.alloca(INTEGER, places.stop), INTEGER)
        block = Memory(Value(trace.entry.inttoptr(address, POINTER), 0))
        for place, word in enumerate(map(as_value, words)):
            block.write_hoisted(place, word)
        target = trace.entry.inttoptr(INTEGER(code.address), values.SIGNATURE.as_pointer())
        result = Value(trace.builder.call(target, [block.pointer.code]), trace.depth)
        return cast(R, record._make(map(block.read, places)) if record else result)

    def bound(self, *leading: object) -> Bound[R]:
        """Return the compiled function of the other arguments. It compiles at its first call."""
        return Bound(self.compiled, leading)

    def _compile(self, form: Form) -> _Compiled:
        trace = Trace(self.function.__name__)
        block, places = Value(trace.function.args[0], 0), itertools.count()
        token, was_collecting = active.set(trace), gc.isenabled()
        gc.disable()  # a trace makes many objects and no garbage
        try:
            arguments = [*traced(iter(form), lambda kind: Memory(block, kind)[next(places)])]
            trace.words = next(places)
            with np.errstate(all="ignore"):
                set_result(cast("Callable[..., float]", self.function)(*arguments))
            code = MachineCode(trace.finish(), trace.callees, trace.longest)
            return _Compiled(code, trace.record)
        finally:
            active.reset(token)
            if was_collecting:
                gc.enable()


class Bound(Generic[R]):
    """A compiled kernel with its first arguments, which it keeps alive."""

    def __init__(self, compiled: Callable[[Form], _Compiled], leading: tuple[object, ...]) -> None:
        self._compiled, self._leading = compiled, leading  # the words point into these
        self._form, words, codes = flattened(leading)
        self._packed = struct.pack(codes, *words)
        self._by_form: dict[Form, _Compiled] = {}

    def _code_for(self, form: Form) -> _Compiled:
        # If two threads compile at once, both must run the code that is kept.
        found = self._by_form.get(form)
        return found or self._by_form.setdefault(form, self._compiled(self._form + form))

    def __call__(self, *others: object) -> R:
        form, words, codes = flattened(others)
        (code, record), packed = self._code_for(form), self._packed + struct.pack(codes, *words)
        if not record:
            return cast(R, _run(code, packed))
        results = "d" * len(record._fields)
        block = bytearray(packed + bytes(8 * len(results)))
        _run(code, ctypes.addressof(ctypes.c_char.from_buffer(block)))
        return cast(R, record._make(struct.unpack_from(results, block, len(packed))))

    def of_number(self) -> Callable[[float], float]:
        """Return the kernel as a function of one float, which takes the least time to call."""
        code, pack = self._code_for(("d",)).code, struct.Struct("d").pack
        return lambda number: _run(code, self._packed + pack(number))

    def on_vectors(self, number: float, source: Array, target: Array) -> float:
        """Call the kernel with a float and two flat arrays, without working out their form."""
        rest = struct.pack("dqq", number, address_of(source), address_of(target))
        return _run(self._code_for(_ON_VECTORS).code, self._packed + rest)
