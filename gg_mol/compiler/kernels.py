"""Functions that are compiled anew for each form of their arguments.

An argument is a float, an int, an array, or a tuple of arguments; a NamedTuple keeps its methods.
These are read at run time. Anything else, such as a bool, an `Unrolled` int or a hashable object,
is fixed in the code. A kernel returns a float.
"""

from __future__ import annotations

import functools
import itertools
import struct
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np
from llvmlite import ir

from gg_mol.compiler.flow import Return
from gg_mol.compiler.machine import MachineCode, gateway
from gg_mol.compiler.memory import Memory, Vectors
from gg_mol.compiler.trace import FLOAT, INTEGER, POINTER, SIGNATURE, Trace, active
from gg_mol.compiler.values import Value, as_value

_KEPT = 128  # forms of one kernel; each takes some hundred kilobytes
_NUMBERS = {float: "d", np.float64: "d", int: "q", np.int64: "q"}


class Unrolled(int):
    """An int that is fixed in the code, so that Python can loop over it while tracing."""


class Kernel:
    """Decorates a function that can be compiled.

    Called from a kernel that is being compiled, it is compiled too, and the one calls the other.
    Called from Python, it runs as plain Python. `bound` gives Python the compiled code.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function)
        self.function = function
        self._compiled = functools.lru_cache(_KEPT)(self._compile)

    def __call__(self, *arguments: Any) -> Any:
        """Call the function in the way of its caller."""
        if not (trace := active.get()):
            try:
                return self.function(*arguments)
            except Return as early:
                return early.args[0]
        words: list[Any] = []
        trace.callees.append(callee := self._compiled(_form(arguments, words)))
        room = trace.entry.ptrtoint(trace.entry.alloca(INTEGER, len(words)), INTEGER)
        block = Value(trace.entry.inttoptr(room, POINTER), 0)
        for index, word in enumerate(map(as_value, words)):
            Memory(block, word.kind)[index] = word
        target = trace.entry.inttoptr(INTEGER(callee.address), SIGNATURE.as_pointer())
        return Value(trace.builder.call(target, [block.code]), trace.depth)

    def bound(self, *leading: Any) -> Callable[..., float]:
        """Return the compiled function of the other arguments. It compiles at its first call."""
        by_form: dict[Hashable, MachineCode] = {}

        @functools.cache
        def start() -> tuple[Any, bytes]:
            words: list[Any] = []
            return _form(leading, words), _packed(words)

        def call(*others: Any) -> float:
            (form, packed), words = start(), list[Any]()
            if (rest := _form(others, words)) not in by_form:
                by_form[rest] = self._compiled(form + rest[1:])
            return gateway()(by_form[rest].address, packed + _packed(words))

        return call

    def _compile(self, form: Any) -> MachineCode:
        trace = Trace(self.function.__name__)
        token = active.set(trace)
        try:
            block = Value(trace.function.args[0], 0)
            with np.errstate(all="ignore"):
                result = self.function(*_traced(form, block, itertools.count()))
            module = trace.finish(as_value(0 if result is None else result, FLOAT).code)
        finally:
            active.reset(token)
        return MachineCode(module, trace.callees)


def _form(argument: Any, words: list[Any]) -> Any:
    """Return what the code depends on, and add to `words` what it reads at run time."""
    kind = type(argument)
    if kind in _NUMBERS:
        words.append(argument)
        return Value, _NUMBERS[kind] == "d"
    if isinstance(argument, tuple):
        return kind, *[_form(part, words) for part in argument]
    if kind is np.ndarray or kind is Vectors:
        assert argument.dtype.type in _NUMBERS and (argument.size < 2 or argument.strides[-1] == 8)
        axes, row = (
            (argument.ndim - 2, argument.shape[-2:]) if kind is Vectors else (argument.ndim, (1, 0))
        )
        words += [argument.ctypes.data, *[stride // 8 for stride in argument.strides[: axes - 1]]]
        return Memory, argument.dtype.kind == "f", axes, *row
    if kind is Value:
        words.append(as_value(argument, FLOAT if argument.kind == FLOAT else INTEGER))
        return Value, argument.kind == FLOAT
    if kind is Memory:
        words += [argument.pointer, *argument.strides[:-1]]
        return Memory, argument.kind == FLOAT, len(argument.strides), argument.items, argument.width
    return None, kind, argument


def _traced(form: Any, block: Value, places: Iterator[int]) -> Any:
    """Rebuild an argument from its form, reading its words from `block`."""

    def word(kind: ir.Type) -> Value:
        return Memory(block, kind)[next(places)]

    kind, *details = form
    if kind is None:
        return details[1]
    if kind is Value:
        return word(FLOAT if details[0] else INTEGER)
    if kind is Memory:
        is_float, axes, items, width = details
        pointer, strides = word(POINTER), [word(INTEGER) for _ in range(axes - 1)]
        element = FLOAT if is_float else INTEGER
        return Memory(pointer, element, (*strides, items * (width or 1)), items, width)
    return getattr(kind, "_make", tuple)(_traced(part, block, places) for part in details)


def _packed(words: list[Any]) -> bytes:
    return struct.pack("".join([_NUMBERS[type(word)] for word in words]), *words)
