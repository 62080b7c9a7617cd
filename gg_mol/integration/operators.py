"""What a method asks of a system and of its states, compiled or in Python.

A method is written once, against an operator and a space of states. In a kernel it gets a
`CompiledOperator` and `Segments`, and a row of a state is one cell in each lane. As plain Python
it gets a `PlainOperator` and `Whole`, whose only row is the whole NumPy array; a user's callbacks
and their exceptions then work as usual.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from gg_mol.checks import Array
from gg_mol.compiler.kernels import Kernel
from gg_mol.compiler.memory import Row
from gg_mol.discretization import assembly
from gg_mol.discretization.assembly import Grid
from gg_mol.discretization.finite_volumes import FiniteVolumeSystem
from gg_mol.integration.contract import Settings
from gg_mol.integration.guards.scales import largest_by_field, slope_at
from gg_mol.linear import block_tridiagonal
from gg_mol.linear.block_tridiagonal import Factors, Substitution
from gg_mol.systems.system import FACTORIZATIONS, JACOBIANS, RHS, Meter, System

TRIAL = "peaks of a trial run"  # a key of `Settings.extra` that no option can have
_ALL = slice(None)


class Whole(NamedTuple):
    """The twin of `Segments` for states that are NumPy arrays."""

    fields: int
    size: int

    def new(self, count: int) -> Array:
        """Return room for some states."""
        return np.empty((count, self.size))

    def down(self) -> list[slice]:
        """Loop over the one row."""
        return [_ALL]

    def total(self, term: Callable[[slice], Array]) -> float:
        """Return the sum over all unknowns of ``term(row)``."""
        return term(_ALL).sum()

    def greatest(self, term: Callable[[slice], Array]) -> float:
        """Return the greatest ``term(row)`` of any unknown."""
        return term(_ALL).max()

    def largest(self, states: Array) -> Array:
        """Return a row in which each unknown has the largest size of its field."""
        return self.repeated(largest_by_field(states, self.fields))

    def repeated(self, by_field: Array) -> Array:
        """Return a row in which each field has its number from an array."""
        return by_field if self.fields == 1 else np.tile(by_field, self.size // self.fields)

    def sums(self, states: Array, count: int, row: slice, *sums: tuple[Any, Array]) -> list[Array]:
        """For each (start, weights), add the first `count` states, weighted, to the start."""
        return [start + weights[:count] @ states[:count] for start, weights in sums]


class Tolerance(NamedTuple):
    """The tolerances of a run; `atol` is a state in `space`.

    In the trial run that finds the fields' sizes, errors count against `peaks`, a size for each
    field, and not at all while that is zero.
    """

    space: Any
    rtol: float
    atol: Any
    peaks: Any
    is_trial: int

    @classmethod
    def of(cls, space: Any, settings: Settings, atol: Any) -> Tolerance:
        """Return the tolerances of `settings`, given its atol in `space`."""
        peaks = settings.extra.get(TRIAL)
        is_trial = int(peaks is not None)
        return cls(
            space, settings.rtol, atol, peaks if is_trial else np.zeros(space.fields), is_trial
        )

    @Kernel
    def norm(self, error: Any, y: Any, y_new: Any) -> float:
        """Return the root mean square of `error` in units of the tolerance; NaN if `y_new` is."""
        peaks = self.space.repeated(self.peaks)
        least = np.where(self.is_trial > 0, np.where(peaks > 0, peaks, math.inf), 0.0)

        def square(row: Any) -> Any:
            size = np.maximum(abs(y_new[row]), abs(y[row])) + least
            return np.square(error[row] / (self.atol[row] + self.rtol * size))

        return np.sqrt(self.space.total(square) / self.space.size)


class PlainOperator:
    """A system, with its latest Jacobian and LU."""

    jacobian: Any
    solver: Callable[[Array], Array]

    def __init__(self, system: System) -> None:
        self.system = system

    def evaluate(self, t: float, y: Array, out: Array) -> None:
        """Put the right-hand side in `out`."""
        out[:] = self.system.rhs(t, y)

    def slope(self, t: float, y: Array, out: Array) -> None:
        """Put y' in `out`. For an algebraic unknown, any value of its own size will do."""
        out[:] = slope_at(self.system, t, y)

    def linearize(self, t: float, y: Array, dt: float, dfdt: Array | None) -> None:
        """Take the Jacobian J; and unless `dfdt` is None, df/dt for a step of `dt`."""
        self.jacobian = self.system.jacobian(t, y)
        self.jacobian.data[np.isinf(self.jacobian.data)] = 0  # as dual numbers have it
        if dfdt is not None:
            dfdt[:] = self.system.time_derivative(t, y, dt)

    def multiply(self, x: Array, out: Array, by_size: bool = False) -> None:
        """Put J times `x` in `out`; or `by_size`, the sizes of J's entries times `x`."""
        out[:] = (abs(self.jacobian) if by_size else self.jacobian) @ x

    def times_mass(self, row: Array) -> Array:
        """Return the mass times a row of a state."""
        return row if self.system.mass is None else self.system.mass @ row

    def factor(self, shift: float) -> Any:
        """Factor ``shift*mass - J``. Return whether that needs pivoting, which this one has."""
        from gg_mol.linear.lu import factorize_shifted

        self.system.counts[FACTORIZATIONS] += 1
        self.solver = factorize_shifted(self.system, -self.jacobian, shift)
        return False

    def divide(self, b: Array) -> Iterator[slice]:
        """Overwrite `b` with the factored system's solution, looping over the rows like `solve`."""
        b[:] = self.solver(b)
        yield _ALL

    def solve(self, t: float, y: Array, b: Array) -> Iterator[slice]:
        """Overwrite `b` with the factored system's solution for `b` plus the right-hand side.

        This loops over the rows as they become ready, so that more can be done with each while it
        is at hand. By then `y` is no longer needed.
        """
        b[:] = self.solver(b + self.system.rhs(t, y))
        yield _ALL


class CompiledOperator(NamedTuple):
    """The twin of `PlainOperator` for kernels. Without `factors` it can only evaluate."""

    grid: Grid
    meter: Meter
    factors: Any

    @classmethod
    def of(cls, system: FiniteVolumeSystem, solves: bool) -> CompiledOperator:
        """Return the operator of a system."""
        factors = Factors.new(system.pattern, system.grid.segments) if solves else None
        return cls(system.grid, Meter.of(system), factors)

    def evaluate(self, t: float, y: Any, out: Any) -> None:
        """Put the right-hand side in `out`."""
        self.meter.note(RHS)
        assembly.right_hand_side(self.grid, self.meter.clamped(t), y, out)

    def slope(self, t: float, y: Any, out: Any) -> None:
        """Put y' in `out`, with 0 for an algebraic unknown."""
        self.evaluate(t, y, out)
        for row in self.grid.segments.down() if self.grid.equations.algebraic else ():
            out[row] = self.times_mass(out[row])

    def linearize(self, t: float, y: Any, dt: float, dfdt: Any) -> None:
        """Take the Jacobian J; and df/dt, unless `dfdt` is None."""
        self.meter.note(JACOBIANS)
        assembly.linearize(self.grid, self.meter.clamped(t), y, self.factors.matrix, dfdt)

    def multiply(self, x: Any, out: Any, by_size: bool = False) -> None:
        """Put J times `x` in `out`; or `by_size`, the sizes of J's entries times `x`."""
        assembly.multiply(self.grid.segments, self.factors.matrix, x, out, by_size)

    def times_mass(self, row: Row) -> Row:
        """Return the mass times a row of a state."""
        return Row(0 if f in self.grid.equations.algebraic else y for f, y in enumerate(row))

    def factor(self, shift: float) -> Any:
        """Factor ``shift*mass - J``. Return whether that needs pivoting, which this one lacks."""
        self.meter.note(FACTORIZATIONS)
        return block_tridiagonal.factor(self.factors, shift) == 0

    def divide(self, b: Any) -> Iterator[Any]:
        """Overwrite `b` with the factored system's solution, looping over the rows like `solve`."""
        solver = Substitution(self.factors)
        for row in self.grid.segments.down(*solver.carried):
            b[row] = solver.take(row, b[row])
        yield from self._back_up(solver, b)

    def solve(self, t: float, y: Any, b: Any) -> Iterator[Any]:
        """Solve as `PlainOperator` does, in one pass down the rows and one pass up."""
        self.meter.note(RHS)
        solver, state_at = Substitution(self.factors), assembly.reader(y)
        for row, rates in assembly.rates(
            self.grid, self.meter.clamped(t), state_at, *solver.carried
        ):
            b[row] = solver.take(row, b[row] + rates)
        yield from self._back_up(solver, b)

    def _back_up(self, solver: Substitution, b: Any) -> Iterator[Any]:
        solver.finish()
        for row in self.grid.segments.up():
            b[row] = solver.give(row, b[row])
            yield row
