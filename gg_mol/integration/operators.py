"""The four things that an implicit method asks of a system, compiled or in Python.

A method is written once, against `add_rhs`, `linearize`, `factor` and `add_and_solve`. Compiled, it
gets a `CompiledOperator` and calls the model's kernels by address. Run as plain Python, it gets a
`PythonOperator`, so that a user's callbacks and their exceptions work as usual.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from gg_mol.checks import Array
from gg_mol.discretization.finite_volumes import FiniteVolumeSystem
from gg_mol.discretization.jit import OPTIONS
from gg_mol.discretization.kernels import call
from gg_mol.discretization.system import FACTORIZATIONS, JACOBIANS, RHS, System

NEEDS_PIVOTING = -1.0  # what a method returns in place of an error when `factor` fails


class CompiledOperator(NamedTuple):
    """Addresses of kernels, with the memory that they work on."""

    rhs: int
    linearize: int
    factor: int
    solve: int
    cells: int
    earliest: float
    latest: float
    table: Array
    jacobian: Array
    factors: Array
    counts: Any


class PythonOperator:
    """A system, with its latest Jacobian and LU."""

    jacobian: Any
    solver: Callable[[Array], Array]

    def __init__(self, system: System) -> None:
        self.system = system


def compiled_operator(system: System, implicit: bool = True) -> CompiledOperator | None:
    """Return the compiled operator of a system, if it has one. Only `implicit` ones can solve."""
    if not isinstance(system, FiniteVolumeSystem):
        return None
    kernels, cells = system.kernels, system.cells
    if implicit and not kernels.lu.is_worth_compiling:
        return None
    addresses = (kernels.linearize, kernels.factor, kernels.solve) if implicit else (0, 0, 0)
    jacobian = np.empty(implicit * cells * len(system.equations.entries))
    factors = np.empty(implicit * cells * kernels.lu.size)
    return CompiledOperator(
        kernels.rhs,
        *addresses,
        cells,
        *system.window,
        system.table,
        jacobian,
        factors,
        system.counts,
    )


def add_rhs(operator: Any, t: float, y: Array, out: Array) -> None:
    """Add the right-hand side to `out`."""
    out += operator.system.rhs(t, y)


def linearize(operator: Any, t: float, y: Array, dt: float, dfdt: Array) -> None:
    """Take the Jacobian. Unless `dt` is 0 or the system autonomous, put df/dt in `dfdt`."""
    operator.jacobian = operator.system.jacobian(t, y)
    if dt and not operator.system.is_autonomous:
        dfdt[:] = operator.system.time_derivative(t, y, dt)


def factor(operator: Any, shift: float) -> bool:
    """Factor ``shift*I - J``. False means that it needs pivoting, which only Python offers."""
    from gg_mol.integration.linear import factorize

    operator.system.counts[FACTORIZATIONS] += 1
    operator.solver = factorize(-operator.jacobian, shift)
    return True


def add_and_solve(operator: Any, t: float, y: Array, b: Array, start: int, stop: int) -> None:
    """Add the right-hand side at `y` to `b`, and overwrite it with the factored system's solution.

    Call it for one range of unknowns after another, as `y` and `b` become ready; the solution is
    there after the last. Compiled code then works on each range while it is still in the cache.
    """
    if stop == y.size:
        b[:] = operator.solver(b + operator.system.rhs(t, y))


def _add_rhs(operator: Any, t: float, y: Array, out: Array) -> None:
    operator.counts[RHS] += 1
    t = min(max(t, operator.earliest), operator.latest)
    call(operator.rhs, (t, operator.table, operator.cells, y, out, 0, operator.cells))


def _linearize(operator: Any, t: float, y: Array, dt: float, dfdt: Array) -> None:
    operator.counts[JACOBIANS] += 1
    t = min(max(t, operator.earliest), operator.latest)
    call(operator.linearize, (t, operator.table, operator.cells, y, operator.jacobian, dfdt))


def _factor(operator: Any, shift: float) -> bool:
    operator.counts[FACTORIZATIONS] += 1
    return call(operator.factor, (shift, operator.cells, operator.jacobian, operator.factors)) > 0


def _add_and_solve(operator: Any, t: float, y: Array, b: Array, start: int, stop: int) -> None:
    cells, is_last = operator.cells, stop == y.size
    # A cell needs its right neighbour, so the work trails one cell behind what is ready.
    first = start * cells // y.size - (start > 0)
    end = cells if is_last else stop * cells // y.size - 1
    operator.counts[RHS] += is_last
    t = min(max(t, operator.earliest), operator.latest)
    call(operator.rhs, (t, operator.table, cells, y, b, first, end))
    call(operator.solve, (cells, operator.factors, b, first, end))


def _when_compiled(function: Callable[..., Any], twin: Callable[..., Any]) -> None:
    overload(function, OPTIONS, strict=False)(lambda *argument_types: twin)


_when_compiled(add_rhs, _add_rhs)
_when_compiled(linearize, _linearize)
_when_compiled(factor, _factor)
_when_compiled(add_and_solve, _add_and_solve)
