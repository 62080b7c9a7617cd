"""The compiled kernels of a set of equations, and how compiled code calls them.

Kernels are called by address. So an integrator is compiled once, for all models.
"""

from __future__ import annotations

import functools
import platform
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gg_mol.discretization.block_lu_source import BlockLU
from gg_mol.discretization.equations import Equations
from gg_mol.discretization.jit import compile_kernel
from gg_mol.discretization.rhs_source import jacobian_source, rhs_source
from gg_mol.discretization.semi_implicit_source import semi_implicit_source

_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
_FLUSH_SUBNORMALS = 0x8040  # the bits FTZ and DAZ of the MXCSR register


class Kernels:
    """The address of each kernel, compiled or read from the cache at first use."""

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self.lu = BlockLU(equations)

    @functools.cached_property
    def rhs(self) -> int:
        """Called with ``t, table, cells, y, out, start, stop``."""
        return compile_kernel(rhs_source(self.equations), "fpippii").address

    @functools.cached_property
    def linearize(self) -> int:
        """Called with ``t, table, cells, y, jacobian, dfdt``."""
        return compile_kernel(jacobian_source(self.equations), "fpippp").address

    @functools.cached_property
    def factor(self) -> int:
        """Called with ``shift, cells, jacobian, factors``."""
        return compile_kernel(self.lu.factor_source(), "fipp").address

    @functools.cached_property
    def solve(self) -> int:
        """Called with ``cells, factors, b, start, stop``."""
        return compile_kernel(self.lu.solve_source(), "ippii").address

    @functools.cached_property
    def semi_implicit_step(self) -> int:
        """Called with ``t_old, t, dt, table, cells, low, high, y, out, work``."""
        return self._semi_implicit(solve=True)

    @functools.cached_property
    def semi_implicit_rows(self) -> int:
        """Like `semi_implicit_step`, but leaves the linear systems unsolved."""
        return self._semi_implicit(solve=False)

    def _semi_implicit(self, solve: bool) -> int:
        source = semi_implicit_source(self.equations, solve)
        return compile_kernel(source, "fffpippppp").address


kernels_of = functools.lru_cache(maxsize=768)(Kernels)


def _call(typing_context: Any, address: Any, arguments: Any) -> Any:
    """Call the kernel at `address` with a tuple of numbers and arrays, from compiled code.

    Inside the call, numbers below 2.2e-308 count as zero. The tail of a front is full of them,
    and x86 processors can be a hundred times slower on them.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kinds = signature.args[1]
        passed = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(kinds, cgutils.unpack_tuple(builder, values[1]), strict=True)
        ]
        function_type = ir.FunctionType(ir.DoubleType(), [value.type for value in passed])
        function = builder.inttoptr(values[0], function_type.as_pointer())
        if not _IS_X86:
            return builder.call(function, passed)
        word = ir.IntType(32)
        saved, flushing = cgutils.alloca_once(builder, word), cgutils.alloca_once(builder, word)
        _move_control_word(builder, "st", saved)
        builder.store(builder.or_(builder.load(saved), word(_FLUSH_SUBNORMALS)), flushing)
        _move_control_word(builder, "ld", flushing)
        result = builder.call(function, passed)
        _move_control_word(builder, "ld", saved)
        return result

    return types.float64(address, arguments), generate


call: Any = intrinsic(_call)


def _move_control_word(builder: Any, direction: str, slot: Any) -> None:
    function_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
    name = f"llvm.x86.sse.{direction}mxcsr"
    function = cgutils.get_or_insert_function(builder.module, function_type, name)
    builder.call(function, [builder.bitcast(slot, cgutils.voidptr_t)])
