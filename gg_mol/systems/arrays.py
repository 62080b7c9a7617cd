"""The `operators` on NumPy arrays: the only row of a state is all of it.

A user's callbacks and their exceptions work as usual here, and the linear solves pivot.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, TypeVar, cast

import numpy as np

from gg_mol.checks import Array
from gg_mol.compiler.flow import return_if
from gg_mol.compiler.memory import Vectors
from gg_mol.compiler.operands import Number
from gg_mol.description.lowering.layout import Layout
from gg_mol.linear.orderings.joined import JoinedState, joined
from gg_mol.linear.orderings.segments import segments_of
from gg_mol.linear.solver import Accuracy, Solver
from gg_mol.systems import constraints
from gg_mol.systems.operators import (
    FACTORIZATIONS,
    EarlierSolves,
    FailureCode,
    Operator,
    Outcome,
    Space,
    Stage,
    State,
    States,
)

if TYPE_CHECKING:
    from gg_mol.compiler.kernels import Kernel
    from gg_mol.linear.arrays.bordered import Matrix
    from gg_mol.systems.view import SystemView

R = TypeVar("R")

_ALL = cast(int, slice(None))
_UNSOLVED = Outcome.failed(FailureCode.LINEAR_SOLVE_FAILED)


class ArraySpace:
    """A `Space` of flat arrays."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.fields, self.size = layout, layout.groups, layout.size

    def new(self, count: int) -> States:
        return np.empty((count, self.size))

    def each_row(self) -> list[int]:
        return [_ALL]

    def total(self, term: Callable[[int], Number]) -> float:
        terms, layout = np.asarray(term(_ALL)), self.layout
        more = (layout.cells - 1) * terms[layout.in_cells :].sum() if layout.lumped else 0
        return np.add.reduce(terms) + more

    def greatest(self, term: Callable[[int], Number]) -> float:
        return np.maximum.reduce(term(_ALL))

    def extremes(self, state: State) -> Iterator[tuple[int, float, float]]:
        low, high = (self.layout.each(how, np.asarray(state)) for how in (np.minimum, np.maximum))
        return zip(range(self.fields), low, high, strict=True)

    def largest(self, state: State) -> Array:
        return self.repeated(self.layout.largest(np.asarray(state)))

    def repeated(self, by_field: Array) -> Array:
        return by_field if self.fields == 1 else self.layout.repeated(by_field)

    def sums(
        self, states: States, count: int, row: int, *sums: tuple[Number, Array]
    ) -> list[Number]:
        return [start + weights[:count] @ np.asarray(states)[:count] for start, weights in sums]

    def pack(self, y: Array, state: State) -> None:
        state[_ALL] = y

    def unpack(self, state: State, y: Array) -> None:
        y[:] = state[_ALL]


def in_order(y: Array, layout: Layout) -> tuple[Space, State]:
    """Return a space in which kernels can work on an ordinary array, and the array as its state."""
    space = joined(segments_of(layout.cells, layout.count, 1), len(layout.lumped))
    cells = y[: layout.in_cells].reshape(-1, layout.count, 1).view(Vectors)
    if not layout.lumped:
        return space, cells
    return space, JoinedState(cells, y[layout.in_cells :].reshape(1, -1, 1).view(Vectors))


class ArrayOperator:
    """An `Operator` that calls the methods of a System, and solves by `shifted_solver`."""

    jacobian: Matrix
    _solver: Solver

    def __init__(self, system: SystemView) -> None:
        self.system = system

    def evaluate(self, t: float, y: State, out: State) -> None:
        out[_ALL] = self.system.rhs(t, y[_ALL])

    def rate(self, t: float, y: State, out: State) -> None:
        out[_ALL] = constraints.slope(self.system, t, np.asarray(y))

    def linearize(self, t: float, y: State, dt: float, dfdt: State | None) -> None:
        from gg_mol.linear.arrays.bordered import numbers_of

        self.jacobian = self.system.derivative(t, y[_ALL])
        for numbers in numbers_of(self.jacobian):
            numbers[np.isinf(numbers)] = 0  # as dual numbers have it
        if dfdt is not None:
            dfdt[_ALL] = self.system.time_derivative(t, np.asarray(y), dt)

    def multiply(self, x: State, out: State, by_size: bool = False) -> None:
        out[_ALL] = (abs(self.jacobian) if by_size else self.jacobian) @ np.asarray(x)

    def times_mass(self, row: int, values: Number) -> Number:
        return values if self.system.mass is None else self.system.mass @ values

    def factor(self, shift: float) -> bool:
        self._solver = shifted_solver(self.system, -self.jacobian, shift)
        return False

    def solve(self, b: State, accuracy: Accuracy) -> Iterator[int]:
        b[_ALL], has_failed = self._solver(np.asarray(b), accuracy.relative)
        return_if(has_failed, _UNSOLVED)
        yield _ALL

    def solve_with_rhs(
        self, t: float, y: State, b: State, accuracy: Accuracy, earlier: EarlierSolves | None = None
    ) -> Iterator[int]:
        b[_ALL] += self.system.rhs(t, y[_ALL])
        return self.solve(b, accuracy)

    def stored(self, t: float, y: State, change: State | None, out: State) -> None:
        out[_ALL] = self.system.stored(t, y[_ALL])
        if change is not None:
            out[_ALL] += self.system.storage_derivative(t, y[_ALL]) @ np.asarray(change)

    def linearize_stage(self, t: float, y: State, shift: float, stage: Stage) -> None:
        self.linearize(t, y, 0.0, None)
        system, slopes = self.system, self.system.storage_derivative(t, y[_ALL])
        stage.capacities[_ALL] = slopes.diagonal()
        stage.stiffnesses[_ALL] = -self.jacobian.diagonal()
        gained = system.stored(t, y[_ALL]) - stage.known[_ALL]
        stage.residual[_ALL] = system.rhs(t, y[_ALL]) - shift * gained
        self.jacobian = self.jacobian - shift * slopes


def shifted_solver(system: SystemView, matrix: Matrix, shift: complex) -> Solver:
    """Return the solver of `matrix` plus `shift` times a system's mass, and count that work."""
    from scipy import sparse

    from gg_mol.linear.arrays import lu

    system.context.counts[FACTORIZATIONS] += 1
    if system.mass is None and not (system.solver or system.is_bordered):
        return lu.factorize(matrix, shift, system.layout.count)
    mass = sparse.eye_array(system.size, format="csc") if system.mass is None else system.mass
    return constraints.solver_of(system, matrix + shift * mass, system.solver)


class ArrayBackend:
    """The `Backend` that runs a method as plain Python."""

    is_compiled = False

    def __init__(self, layout: Layout) -> None:
        self.space = ArraySpace(layout)

    def operator(self, system: SystemView, solves: bool = True) -> Operator:
        return ArrayOperator(system)

    def state(self, y: Array) -> State:
        return y.copy()

    def bound(self, kernel: Kernel[..., R], *leading: object) -> Callable[..., R]:
        return functools.partial(kernel, *leading)
