"""The conservative finite-volume system of a Problem."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.description.algebra import printed
from gg_mol.description.parser import parse
from gg_mol.description.problem import Problem
from gg_mol.description.trees import evaluate
from gg_mol.discretization.equations import Equations, equations_of
from gg_mol.discretization.jit import compiled
from gg_mol.discretization.kernels import call, kernels_of
from gg_mol.discretization.system import System
from gg_mol.discretization.table import build_table, cell_values
from gg_mol.errors import InputError

if TYPE_CHECKING:
    from scipy import sparse


def discretize(problem: Problem) -> FiniteVolumeSystem:
    """Return the system of ODEs for the cell averages of a problem.

    Unknowns are ordered cell by cell, so the Jacobian is block tridiagonal. It is exact, and its
    pattern is the same at every state.

    Parameters
    ----------
    problem : Problem

    Returns
    -------
    System
        With ``y0``, ``t_span``, ``rhs(t, y)`` and ``jacobian(t, y)``. Its ``parts`` are the
        reactions and the diffusion.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem, not {checks.quoted(problem)}")
    equations, values = equations_of(problem), cell_values(problem)
    table = build_table(problem, equations, values)
    y0 = np.stack([values[field] for field in problem.model.fields], axis=1).ravel()
    y0.flags.writeable = False
    system = FiniteVolumeSystem(problem, equations, table, y0)
    reaction, diffusion = (FiniteVolumeSystem(problem, e, table, y0) for e in equations.parts)
    diffusion.is_linear = equations.has_linear_diffusion
    system.parts = (reaction, diffusion)
    return system


class FiniteVolumeSystem(System):
    """A System whose right-hand side and Jacobian are compiled kernels."""

    has_given_derivatives = False

    def __init__(self, problem: Problem, equations: Equations, table: Array, y0: Array) -> None:
        self._begin(y0, problem.t_span)
        self.problem, self.equations, self.table = problem, equations, table
        self.fields, self.cells = problem.model.fields, problem.mesh.cells
        self.kernels = kernels_of(equations)
        self.is_autonomous = equations.is_autonomous

    def label(self, index: int) -> str:
        """Name an unknown by its field and position."""
        cell, field = divmod(index, len(self.fields))
        return f"field {self.fields[field]!r} near x = {self.problem.mesh.centres[cell]:g}"

    def fault(self, t: float, y: Array) -> str | None:
        """Name a diffusivity that is negative, by over 1% of its size now or at the start."""
        states = np.array([y, self.y0]).reshape(2, self.cells, -1)
        values = {f"y{k}": states[:, :, k] for k in range(len(self.fields))}
        values |= self.equations.layout.columns_of(self.table)
        values["t"] = np.array([[t], [self.t_span[0]]])
        for diffusion in self.equations.diffusion:
            if diffusion.diffusivity is not None:
                both = evaluate(parse(printed(diffusion.diffusivity)), values)
                if (least := both[0].min()) < 0 and least < -0.01 * np.abs(both).max():
                    where = self.label(len(self.fields) * int(both[0].argmin()) + diffusion.field)
                    return f"at t = {t:.6g} the diffusivity of {where} is negative"
        return None

    def time_derivative(self, t: float, y: Array, dt: float) -> Array:
        """Return the exact df/dt."""
        return np.zeros(self.size) if self.is_autonomous else self._linearize(self.clamped(t), y)[1]

    def reaction_rates(self, t: float, y: Array) -> Any:
        """Return the eigenvalues of the reactions' Jacobian, leaving out cells where it is NaN."""
        assert self.parts
        fields = len(self.fields)
        blocks = self.parts[0].jacobian(t, y).tobsr((fields, fields)).data
        return np.linalg.eigvals(blocks[np.isfinite(blocks).all(axis=(1, 2))]).ravel()

    @property
    def sparsity(self) -> sparse.csc_array:
        """Ones on the fixed pattern of the Jacobian."""
        return self._on_pattern(np.ones(self.cells * len(self.equations.entries)))

    def _rhs(self, t: float, y: Array) -> Array:
        out = np.zeros(self.size)
        _call_rhs(self.kernels.rhs, t, self.table, self.cells, _writeable(y), out)
        return out

    def _jacobian(self, t: float, y: Array) -> sparse.csc_array:
        return self._on_pattern(self._linearize(t, y)[0])

    def _linearize(self, t: float, y: Array) -> tuple[Array, Array]:
        entries, dfdt = np.empty(self.cells * len(self.equations.entries)), np.empty(self.size)
        address = self.kernels.linearize
        _call_linearize(address, t, self.table, self.cells, _writeable(y), entries, dfdt)
        return entries, dfdt

    def _on_pattern(self, entries: Array) -> sparse.csc_array:
        from scipy import sparse

        order, rows, starts = self._compressed_columns
        return sparse.csc_array((entries[order], rows.copy(), starts.copy()), (self.size,) * 2)

    @functools.cached_property
    def _compressed_columns(self) -> tuple[Any, Any, Any]:
        """Return the order that takes the kernel's entries to CSC, with CSC's index arrays."""
        offset, row_field, column_field = np.array(self.equations.entries).T[:, :, None]
        first = len(self.fields) * np.arange(self.cells)
        rows = (first + row_field).ravel()
        columns = (first + len(self.fields) * offset + column_field).ravel()
        inside = np.flatnonzero((columns >= 0) & (columns < self.size))
        order = inside[np.lexsort((rows[inside], columns[inside]))]
        starts = np.searchsorted(columns[order], np.arange(self.size + 1))
        return order, rows[order].astype(np.int32), starts.astype(np.int32)

    def __reduce__(self) -> tuple[Any, ...]:
        return discretize, (self.problem,)  # kernel addresses mean nothing in another process

    def __copy__(self) -> FiniteVolumeSystem:
        twin = object.__new__(FiniteVolumeSystem)
        vars(twin).update(vars(self))
        return twin


def _writeable(y: Array) -> Array:
    """Spare Numba a second compilation for read-only arrays."""
    return y if y.flags.writeable else y.copy()


@compiled
def _call_rhs(address: int, t: float, table: Array, cells: int, y: Array, out: Array) -> None:
    call(address, (t, table, cells, y, out, 0, cells))


@compiled
def _call_linearize(
    address: int, t: float, table: Array, cells: int, y: Array, entries: Array, dfdt: Array
) -> None:
    call(address, (t, table, cells, y, entries, dfdt))
