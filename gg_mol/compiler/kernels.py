"""Functions that are compiled anew for each form of their `arguments`.

A kernel returns nothing, a float, or a NamedTuple of floats. Those of a NamedTuple are written
into the block of the arguments, after them.
"""

from __future__ import annotations

import ctypes
import functools
import gc
import itertools
import struct
from collections.abc import Callable
from typing import Concatenate, Generic, NamedTuple, ParamSpec, Self, TypeVar, cast, overload

import numpy as np

from gg_mol.checks import Array
from gg_mol.compiler.arguments import Form, flattened, traced
from gg_mol.compiler.flow import Return, give
from gg_mol.compiler.machine import MachineCode, gateway
from gg_mol.compiler.memory import Memory, address_of
from gg_mol.compiler.trace import INTEGER, NO_MEMORY, POINTER, SIGNATURE, Trace, active
from gg_mol.compiler.values import Value, as_value
from gg_mol.interrupts import deferred_interrupts

P = ParamSpec("P")
Q = ParamSpec("Q")
R = TypeVar("R")
S = TypeVar("S")

_KEPT = 128  # forms of one kernel; the code of the others is freed
_ON_VECTORS = flattened((0.0, np.empty(0), np.empty(0))).form


class _Compiled(NamedTuple):
    code: MachineCode
    record: type[NamedTuple] | None  # that it returns


def _run(code: MachineCode, arguments: bytes | int) -> float:
    """Call some code, which lives at least as long as the call."""
    result = gateway()(code.address, arguments)
    if NO_MEMORY:
        NO_MEMORY.value = 0
        raise MemoryError("there is no memory left for the compiled code to work in")
    return result


class Kernel(Generic[P, R]):
    """Decorates a function that can be compiled.

    Called from a kernel that is being compiled, it is compiled too, and the one calls the other.
    Called from Python, it runs as plain Python. `bound` gives Python the compiled code.
    """

    def __init__(self, function: Callable[P, R]) -> None:
        functools.update_wrapper(self, function)
        self.function = function
        self.compiled = functools.lru_cache(_KEPT)(self._compile)

    @overload
    def __get__(self, record: None, kind: object) -> Self: ...
    @overload
    def __get__(self: Kernel[Concatenate[S, Q], R], record: S, kind: object) -> Callable[Q, R]: ...
    def __get__(self, record: object, kind: object) -> object:
        return self if record is None else functools.partial(cast("Callable[..., R]", self), record)

    def __call__(self, *arguments: P.args, **none: P.kwargs) -> R:
        """Call the function in the way of its caller."""
        if not (trace := active.get()):
            try:
                return self.function(*arguments, **none)
            except Return as early:
                return early.args[0]
        form, words, _ = flattened(arguments)
        code, record = self.compiled(form)
        trace.callees.append(code)
        places = range(len(words), len(words) + len(record._fields if record else ()))
        room = trace.entry.ptrtoint(trace.entry.alloca(INTEGER, places.stop), INTEGER)
        block = Memory(Value(trace.entry.inttoptr(room, POINTER), 0))
        for place, word in enumerate(map(as_value, words)):
            block.write_early(place, word)
        target = trace.entry.inttoptr(INTEGER(code.address), SIGNATURE.as_pointer())
        result = Value(trace.builder.call(target, [block.pointer.code]), trace.depth)
        return cast(R, record._make(map(block.read, places)) if record else result)

    def bound(self, *leading: object) -> Bound[R]:
        """Return the compiled function of the other arguments. It compiles at its first call."""
        return Bound(self.compiled, leading)

    def _compile(self, form: Form) -> _Compiled:
        with deferred_interrupts():  # LLVM's callbacks and finalizers would swallow one
            return self._traced(form)

    def _traced(self, form: Form) -> _Compiled:
        trace = Trace(self.function.__name__)
        block, places = Value(trace.function.args[0], 0), itertools.count()
        token, was_collecting = active.set(trace), gc.isenabled()
        gc.disable()  # a trace makes many objects and no garbage
        try:
            arguments = [*traced(iter(form), lambda kind: Memory(block, kind)[next(places)])]
            trace.words = next(places)
            with np.errstate(all="ignore"):
                give(cast("Callable[..., float]", self.function)(*arguments))
            return _Compiled(MachineCode(trace.finish(), trace.callees), trace.record)
        finally:
            active.reset(token)
            if was_collecting:
                gc.enable()


class Bound(Generic[R]):
    """A compiled kernel with its first arguments, which it keeps alive."""

    def __init__(self, compiled: Callable[[Form], _Compiled], leading: tuple[object, ...]) -> None:
        self._compiled, self._leading = compiled, leading
        self._form, words, codes = flattened(leading)
        self._packed = struct.pack(codes, *words)
        self._by_form: dict[Form, _Compiled] = {}

    def _for(self, form: Form) -> _Compiled:
        # If two threads compile at once, both must run the code that is kept.
        found = self._by_form.get(form)
        return found or self._by_form.setdefault(form, self._compiled(self._form + form))

    def __call__(self, *others: object) -> R:
        """Call it with the other arguments."""
        form, words, codes = flattened(others)
        (code, record), packed = self._for(form), self._packed + struct.pack(codes, *words)
        if not record:
            return cast(R, _run(code, packed))
        results = "d" * len(record._fields)
        block = bytearray(packed + bytes(8 * len(results)))
        _run(code, ctypes.addressof(ctypes.c_char.from_buffer(block)))
        return cast(R, record._make(struct.unpack_from(results, block, len(packed))))

    def of_number(self) -> Callable[[float], float]:
        """Return it as a function of one float, which takes the least time to call."""
        code, pack = self._for(("d",)).code, struct.Struct("d").pack
        return lambda number: _run(code, self._packed + pack(number))

    def on_vectors(self, number: float, source: Array, target: Array) -> float:
        """Call it with a float and two flat arrays of floats, without working out their form."""
        rest = struct.pack("dqq", number, address_of(source), address_of(target))
        return _run(self._for(_ON_VECTORS).code, self._packed + rest)
