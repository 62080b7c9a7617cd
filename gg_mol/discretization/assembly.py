"""The kernels that sum the terms over the cells: the right-hand side and its Jacobians."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import cast

from gg_mol.compiler.duals import Dual
from gg_mol.compiler.kernels import Kernel
from gg_mol.compiler.memory import Row
from gg_mol.compiler.operands import Number
from gg_mol.description.lowering.equations import Equations
from gg_mol.description.lowering.symbols import TIME
from gg_mol.discretization.cell import Balance
from gg_mol.discretization.coupled import CoupledEquations
from gg_mol.discretization.matrices import Matrix
from gg_mol.discretization.sweep import LocalEquations
from gg_mol.linear.orderings.joined import LUMPED, lumped_in
from gg_mol.linear.orderings.ordering import row_of
from gg_mol.systems.operators import Stage, State

Discrete = LocalEquations | CoupledEquations  # all that a kernel knows of a problem


def equations_of_row(discrete: Discrete, row: int) -> Equations:
    equations = discrete.equations
    return equations.lumped if equations.lumped and row is LUMPED else equations


@Kernel
def right_hand_side(discrete: Discrete, t: float, y: State, out: State) -> None:
    """Fill `out` with the derivative at (t, y)."""
    for row, balance in discrete.balances(t, y):
        out[row] = balance.rates(equations_of_row(discrete, row))


@Kernel
def linearize(discrete: Discrete, t: float, y: State, jacobian: Matrix, dfdt: State | None) -> None:
    """Fill `jacobian`, and `dfdt` unless it is None."""
    time = t if dfdt is None else Dual.variable(t, TIME)
    for row, balance in discrete.balances(time, y, jacobian):
        rates = balance.rates(equations_of_row(discrete, row))
        discrete.store(jacobian, row, list(rates))
        if dfdt is not None:
            dfdt[row] = Row(Dual.of(rate).slopes.get(TIME, 0) for rate in rates)
    discrete.finish(jacobian)


@Kernel
def stored(discrete: Discrete, t: float, y: State, change: State | None, out: State) -> None:
    """Fill `out` with the storages; given a `change` of the state, with their tangent's value."""

    def with_change(read: Callable[[State], Iterable[Number]]) -> list[Number]:
        if change is None:
            return list(read(y))
        pairs = enumerate(zip(read(y), read(change), strict=True))
        return [Dual(number, {k: step}) for k, (number, step) in pairs]

    for row, numbers in discrete.numbers(t, with_change(lumped_in)):
        state = with_change(lambda one: row_of(one, row))
        storages = Balance(numbers, state, {}).storages(equations_of_row(discrete, row))
        out[row] = Row(sum(s.slopes.values(), s.value) for s in map(Dual.of, storages))


@Kernel
def linearize_stage(
    discrete: Discrete, t: float, y: State, shift: float, stage: Stage, jacobian: Matrix
) -> None:
    """Fill `jacobian` and the `stage` for the equations ``f - shift (S - known) = 0``."""
    for row, balance in discrete.balances(t, y, jacobian):
        equations = equations_of_row(discrete, row)
        rates, storages = balance.rates(equations), balance.storages(equations)
        residual = cast(Row, rates - shift * (storages - stage.known[row]))
        discrete.store(jacobian, row, list(residual))
        stage.residual[row] = Row(Dual.of(r).value for r in residual)
        stage.capacities[row] = _diagonal(storages, balance.state)
        stage.stiffnesses[row] = -_diagonal(rates, balance.state)
    discrete.finish(jacobian)


def _diagonal(row: Row, state: list[Number]) -> Row:
    """Return the slope of each item of a row by the unknown in its own place."""
    keys = (key for unknown in state for key in Dual.of(unknown).slopes)
    return Row(Dual.of(number).slopes.get(key, 0.0) for number, key in zip(row, keys, strict=True))
