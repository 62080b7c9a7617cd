"""Loops, branches and variables that can be traced, and that also work as plain Python.

So a function that uses them is written once, to be compiled or to be run on NumPy arrays.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Generic, TypeVar, cast

from llvmlite import ir

from gg_mol.compiler.memory import Memory
from gg_mol.compiler.operands import Number, Truth, is_exactly, mapped
from gg_mol.compiler.values import BOOLEAN, FLOAT, INTEGER, Value, active, as_value, current

T = TypeVar("T")


def loop(count: int) -> Iterator[int]:
    """Count from 0 up to `count`, like `range`. Traced, it yields once, for all iterations."""
    if not (trace := active.get()):
        yield from range(count)
        return
    limit, before = as_value(count, INTEGER).code, trace.builder
    body, after = trace.block(), trace.block().block
    first, index = body.block, body.phi(INTEGER)
    with trace.scope(body, is_loop=True):
        yield cast(int, Value(index, trace.depth))
    following = body.add(index, INTEGER(1), flags=["nsw"])
    index.add_incoming(INTEGER(0), before.block)
    index.add_incoming(following, body.block)
    body.cbranch(body.icmp_signed("<", following, limit), first, after)
    before.cbranch(before.icmp_signed(">", limit, INTEGER(0)), first, after)
    before.position_at_end(after)


def whole(number: float) -> int:
    """Truncate a float to an integer, like `int`."""
    return cast(int, as_value(number, INTEGER)) if isinstance(number, Value) else int(number)


def repeat(condition: Callable[[], Truth]) -> Iterator[None]:
    """Loop for as long as ``condition()`` holds. Traced, it yields once, for all iterations."""
    if not (trace := active.get()):
        while condition():
            yield
        return
    before, body, after = trace.builder, trace.block(), trace.block().block
    start, iteration = body.block, trace.block().block
    with trace.scope(body, is_loop=True):
        body.cbranch(as_value(condition(), BOOLEAN).code, iteration, after)
        body.position_at_end(iteration)
        yield
    body.branch(start)
    before.branch(start)
    before.position_at_end(after)


def when(condition: Truth) -> Callable[[Callable[[], object]], None]:
    """Return a decorator that runs its function at once, but only if `condition` holds."""

    def run(action: Callable[[], object]) -> None:
        if not isinstance(condition, Value):
            if condition:
                action()
            return
        trace = current()
        before, body, after = trace.builder, trace.block(), trace.block().block
        first = body.block
        with trace.scope(body, is_loop=False):
            action()
        body.branch(after)
        before.cbranch(condition.code, first, after)
        before.position_at_end(after)

    return run


class Return(Exception):
    """Raised by `return_if` to leave a kernel that runs as plain Python."""


def return_if(condition: Truth, result: float | tuple[float, ...] | None) -> None:
    """Leave the kernel with `result` if `condition` holds."""
    if not (trace := active.get()):
        if condition:
            raise Return(result)
        return
    test, onwards = as_value(condition, BOOLEAN).code, trace.block().block
    set_result(result)
    trace.builder.cbranch(test, trace.exit.block, onwards)
    trace.builder.position_at_end(onwards)


def set_result(result: float | tuple[float, ...] | None) -> None:
    trace = current()
    if isinstance(result, tuple):
        trace.record, block = type(result), Memory(Value(trace.function.args[0], 0))  # type: ignore[assignment]
        for place, number in enumerate(result, trace.words):
            block[place] = number
    number = 0 if result is None or isinstance(result, tuple) else result
    trace.builder.store(as_value(number, FLOAT).code, trace.result)


class Variable(Generic[T]):
    """Floats that a loop or a branch may change: one, or nested lists, dicts and operands.

    `initial` sets the structure, of which a Python int is a part that cannot change. Each float has
    `width` lanes.
    """

    def __init__(self, initial: T, width: int = 0) -> None:
        self.initial = self._plain = initial
        self._width, self._is_traced = width, bool(active.get())
        if self._is_traced:
            self._slots = mapped(self._slot, initial)
            self.value = initial

    def _slot(self, number: Number) -> int | ir.Value:
        if type(number) is int:
            return number
        return current().entry.alloca(as_value(0, FLOAT, self._width).code.type)

    @property
    def value(self) -> T:
        return mapped(self._load, self._slots) if self._is_traced else self._plain

    @value.setter
    def value(self, new: T) -> None:
        if self._is_traced:
            mapped(self._store, self._slots, new)
        else:
            self._plain = new

    def _load(self, slot: int | ir.Value) -> Number:
        trace = current()
        return slot if type(slot) is int else Value(trace.builder.load(slot), trace.depth)

    def _store(self, slot: int | ir.Value, number: Number) -> None:
        if type(slot) is int:
            assert is_exactly(number, slot), "an int in the initial value cannot change"
        else:
            current().builder.store(as_value(number, FLOAT, self._width).code, slot)
