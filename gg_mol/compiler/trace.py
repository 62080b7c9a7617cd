"""The LLVM function that is being written."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

from llvmlite import ir

FLOAT, INTEGER, BOOLEAN, POINTER = ir.DoubleType(), ir.IntType(64), ir.IntType(1), ir.PointerType()
SINGLE = ir.FloatType()  # only in memory: it is computed with as a FLOAT
LINE = 64  # bytes in a line of the cache, and in the widest vector
SIGNATURE = ir.FunctionType(FLOAT, [POINTER])  # a kernel's arguments are 8-byte words in memory

NO_MEMORY = ctypes.c_int64()  # set by a kernel that has been refused memory, and has done nothing
T = TypeVar("T")

active: ContextVar[Trace | None] = ContextVar("active", default=None)


def current() -> Trace:
    """Return the trace that is under way."""
    trace = active.get()
    assert trace, "this works only in a kernel that is being compiled"
    return trace


class _Scope(NamedTuple):
    builder: ir.IRBuilder
    is_loop: bool
    computed: list[Hashable]


class Trace:
    """A function with its open loops and branches.

    Attributes
    ----------
    entry : IRBuilder
        For variables and memory that last through the whole call.
    result, exit
        To return, store into the first and branch to the second.
    words : int
        How many its arguments take.
    record : type or None
        The NamedTuple that it returns, if any.
    flags : tuple of str
        What arithmetic may do beyond IEEE's rules: only to fuse a product into a sum.
    callees : list
        The compiled kernels that it calls, which must live as long as it does.
    """

    def __init__(self, name: str) -> None:
        self.module = ir.Module(name)
        self.function = ir.Function(self.module, SIGNATURE, name)
        self.entry, self._body, self.exit = self.block(), self.block(), self.block()
        self.result = self.entry.alloca(FLOAT)
        self.flags: tuple[str, ...] = ("contract",)
        self.callees: list[object] = []
        self.words = 0
        self.record: type[NamedTuple] | None = None
        self._scopes = [_Scope(ir.IRBuilder(self._body.block), False, [])]
        self._known: dict[Hashable, Any] = {}
        self._heap: tuple[ir.GlobalVariable, ir.Value] | None = None

    @property
    def builder(self) -> ir.IRBuilder:
        """Where the next instruction goes."""
        return self._scopes[-1].builder

    @property
    def depth(self) -> int:
        """How many loops and branches are open."""
        return len(self._scopes) - 1

    def block(self) -> ir.IRBuilder:
        """Start a new basic block."""
        return ir.IRBuilder(self.function.append_basic_block())

    @contextmanager
    def scope(self, builder: ir.IRBuilder, is_loop: bool) -> Iterator[None]:
        """Write the body of a loop or a branch. The block before it stays open meanwhile."""
        self._scopes.append(_Scope(builder, is_loop, []))
        yield
        for key in self._scopes.pop().computed:
            del self._known[key]

    def once(self, key: Hashable, depth: int, make: Callable[[ir.IRBuilder, int], T]) -> T:
        """Compute something that has no effects only once, and before any loop that it can be.

        `depth` is that of its deepest operand.
        """
        if key not in self._known:
            while depth < self.depth and not self._scopes[depth + 1].is_loop:
                depth += 1
            self._known[key] = make(self._scopes[depth].builder, depth)
            self._scopes[depth].computed.append(key)
        return self._known[key]

    def declared(self, name: str, result: ir.Type, arguments: Sequence[ir.Type]) -> ir.Function:
        """Return a function of LLVM or of the C library."""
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
            self._is_refused = entry.icmp_signed("==", address, INTEGER(0))
            self._heap = total, entry.and_(entry.add(address, INTEGER(LINE)), INTEGER(-LINE))
        total, aligned = self._heap
        used, total.initializer = total.initializer, INTEGER(total.initializer.constant + size)
        return entry.inttoptr(entry.add(aligned, used), POINTER)

    def finish(self) -> ir.Module:
        """Close the function."""
        self.builder.branch(self.exit.block)
        if self._heap:
            refused = self.block()
            refused.store(
                INTEGER(1), refused.inttoptr(INTEGER(ctypes.addressof(NO_MEMORY)), POINTER)
            )
            refused.ret(FLOAT(math.nan))
            self.entry.cbranch(self._is_refused, refused.block, self._body.block)
        else:
            self.entry.branch(self._body.block)
        self.exit.ret(self.exit.load(self.result))
        return self.module


class as_typed:
    """Rounds after every operation, as NumPy does. Fused, ``a*b - a*b`` need not be zero."""

    def __enter__(self) -> None:
        if trace := active.get():
            self._usual, trace.flags = trace.flags, ()

    def __exit__(self, *_: object) -> None:
        if trace := active.get():
            trace.flags = self._usual
