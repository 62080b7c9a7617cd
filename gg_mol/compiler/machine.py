"""From LLVM's IR to code that this processor runs."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import math
import weakref
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from llvmlite import binding as llvm
from llvmlite import ir

from gg_mol.compiler.values import FLOAT, POINTER, SIGNATURE
from gg_mol.errors import deferred_interrupts

_FLUSH_SUBNORMALS = 0x8040  # the bits FTZ and DAZ of x86's register MXCSR
_QUICK = 10_000  # instructions, which take LLVM under half a second

# Python drops a Ctrl-C that arrives within a finalizer, and the collector may run one at any time.
# So an engine outlives its `MachineCode`, until the next compilation, which defers interrupts.
_ENGINES: dict[weakref.ref[MachineCode], llvm.ExecutionEngine] = {}
_UNUSED: list[weakref.ref[MachineCode]] = []


@functools.cache
def _host() -> tuple[str, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # not every system tells; the name of the processor then stands for them
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


@functools.cache
def floats_per_vector() -> int:
    features = _host()[2].split(",")
    return 8 if "+avx512f" in features else 4 if "+avx" in features else 2


@functools.cache
def _generator(triple: str, cpu: str, features: str, effort: int) -> llvm.TargetMachine:
    """Return the one code generator for a processor: each takes half a megabyte once it is used."""
    return llvm.Target.from_triple(triple).create_target_machine(cpu, features, effort, jit=True)


def optimized(
    source: str, triple: str, cpu: str, features: str = "", effort: int = 2
) -> tuple[llvm.ModuleRef, llvm.TargetMachine]:
    """Return the optimized module, and the target machine that generates its code.

    Tracing has already shared and hoisted what it can, so two quick passes are enough.
    """
    target = _generator(triple, cpu, features, effort)
    module = llvm.parse_assembly(source, llvm.create_context())  # a context never shrinks
    module.triple, module.data_layout = triple, str(target.target_data)
    module.verify()
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_aggressive_dce_pass()
    passes.run(module, llvm.create_pass_builder(target, llvm.create_pipeline_tuning_options()))
    return module, target


class MachineCode:
    """A compiled function. Its `address` is valid, and its callees live, as long as this does.

    LLVM's time grows with the square of a block's instructions. If a block is over the `longest`,
    the code is not optimized: the time is then in proportion, and the code about 1.6 times as long.
    """

    def __init__(
        self, source: ir.Module, callees: object = None, longest: float = math.inf
    ) -> None:
        sizes = [len(block.instructions) for one in source.functions for block in one.blocks]
        effort, self.callees = 2 if max(sizes) <= longest else 0, callees
        link = functools.partial(self._linked, str(source), source.name, effort)
        if sum(sizes) <= _QUICK:
            with deferred_interrupts():  # LLVM's callbacks and finalizers would swallow one
                self.address = link()
        else:  # LLVM cannot be interrupted, but the wait for it can
            worker = ThreadPoolExecutor(1)
            try:
                self.address = worker.submit(link).result()
            finally:
                worker.shutdown(wait=False)

    def _linked(self, text: str, name: str, effort: int) -> int:
        with contextlib.suppress(IndexError):  # another thread may take the last one
            while _UNUSED:
                _ENGINES.pop(_UNUSED.pop()).close()
        module, target = optimized(text, *_host(), effort)
        with module:
            code = target.emit_object(module)
        # An engine that only links is small. It owns its target machine, so it gets a spare one.
        spare = llvm.Target.from_triple(_host()[0]).create_target_machine(jit=True)
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), spare)
        _ENGINES[weakref.ref(self, _UNUSED.append)] = engine
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        return engine.get_function_address(name)


def gateway_module(triple: str) -> ir.Module:
    """Write the function by which Python calls a kernel, given its address and its arguments.

    Inside, numbers below 2.2e-308 count as zero on x86, where they can be a hundred times slower.
    The tail of a front is full of them, and so are the factors of the block solver.
    """
    module = ir.Module("gateway")
    signature = ir.FunctionType(FLOAT, [SIGNATURE.as_pointer(), POINTER])
    function = ir.Function(module, signature, "gateway")
    builder, word = ir.IRBuilder(function.append_basic_block()), ir.IntType(32)

    def move_mode(direction: str, slot: ir.Value) -> None:
        name, kind = f"llvm.x86.sse.{direction}mxcsr", ir.FunctionType(ir.VoidType(), [slot.type])
        if triple.startswith("x86_64"):
            builder.call(module.globals.get(name) or ir.Function(module, kind, name), [slot])

    usual, flushing = builder.alloca(word), builder.alloca(word)
    move_mode("st", usual)
    builder.store(builder.or_(builder.load(usual), word(_FLUSH_SUBNORMALS)), flushing)
    move_mode("ld", flushing)
    result = builder.call(function.args[0], function.args[1:])
    move_mode("ld", usual)
    builder.ret(result)
    return module


@functools.cache
def gateway() -> Callable[[int, bytes | int], float]:
    """Return the compiled `gateway_module`. Other threads run while it does."""
    code = MachineCode(gateway_module(_host()[0]))
    function = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_void_p, ctypes.c_void_p)(code.address)
    vars(function)["code"] = code
    return function
