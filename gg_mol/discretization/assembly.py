"""The kernels that sum the terms over the cells: the right-hand side and its Jacobians."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import cast

from gg_mol.compiler.duals import Dual
from gg_mol.compiler.kernels import Kernel
from gg_mol.compiler.memory import Row
from gg_mol.compiler.operands import Number
from gg_mol.description.lowering.equations import Equations
from gg_mol.description.lowering.symbols import TIME
from gg_mol.discretization.cell import Balance, blocks_of
from gg_mol.discretization.coupled import scalars_of
from gg_mol.discretization.matrices import Border, Matrix
from gg_mol.discretization.sweep import DiscreteEquations, Sweep
from gg_mol.linear.orderings.joined import LUMPED, JoinedState, lumped_in
from gg_mol.linear.orderings.ordering import row_of
from gg_mol.systems.operators import Stage, State


def equations_of_row(discrete: DiscreteEquations, row: int) -> Equations:
    equations = discrete.equations
    return equations.lumped if equations.lumped and row is LUMPED else equations


def _balances(
    discrete: DiscreteEquations, t: Number, y: State, jacobian: Matrix = None
) -> Iterator[tuple[int, Balance]]:
    """Loop over the rows. If they are to fill a `jacobian`, their fields are `unknowns`."""
    border = jacobian if isinstance(jacobian, Border) else None
    scalars = scalars_of(discrete, t, y, border)
    cells = discrete.given(scalars).cells(t, y, as_unknowns=bool(jacobian))
    yield from Sweep(cells).rows()
    if isinstance(y, JoinedState):
        yield LUMPED, Balance(cells.uniform[0], [*scalars.values()][: discrete.lumped], {})
    if jacobian:
        (border.local if border else jacobian).clear_padding(discrete.ordering)


def _store(equations: Equations, jacobian: Matrix, row: int, rates: Row) -> None:
    if isinstance(jacobian, Border):
        jacobian.store(equations, row, rates)
        jacobian = jacobian.local
    if row is not LUMPED:
        jacobian.store(row, blocks_of(rates, equations.fields))


@Kernel
def right_hand_side(discrete: DiscreteEquations, t: float, y: State, out: State) -> None:
    for row, balance in _balances(discrete, t, y):
        out[row] = balance.rates(equations_of_row(discrete, row))


@Kernel
def linearize(
    discrete: DiscreteEquations, t: float, y: State, jacobian: Matrix, dfdt: State | None
) -> None:
    """Fill `jacobian`, and `dfdt` unless it is None."""
    time = t if dfdt is None else Dual.variable(t, TIME)
    for row, balance in _balances(discrete, time, y, jacobian):
        rates = balance.rates(equations_of_row(discrete, row))
        _store(discrete.equations, jacobian, row, rates)
        if dfdt is not None:
            dfdt[row] = Row(Dual.of(rate).partials.get(TIME, 0) for rate in rates)


@Kernel
def stored(
    discrete: DiscreteEquations, t: float, y: State, change: State | None, out: State
) -> None:
    """Fill `out` with the storages; given a `change` of the state, with their tangent's value."""

    def with_change(read: Callable[[State], Iterable[Number]]) -> list[Number]:
        if change is None:
            return list(read(y))
        pairs = enumerate(zip(read(y), read(change), strict=True))
        return [Dual(number, {k: step}) for k, (number, step) in pairs]

    lumped = dict(zip(discrete.equations.scalars, with_change(lumped_in), strict=False))
    for row, numbers in discrete.given(lumped).numbers(t):
        state = with_change(lambda one: row_of(one, row))
        storages = Balance(numbers, state, {}).storages(equations_of_row(discrete, row))
        out[row] = Row(sum(s.partials.values(), s.value) for s in map(Dual.of, storages))


@Kernel
def linearize_stage(
    discrete: DiscreteEquations, t: float, y: State, shift: float, stage: Stage, jacobian: Matrix
) -> None:
    """Fill `jacobian` and the `stage` for the equations ``f - shift (S - known) = 0``."""
    for row, balance in _balances(discrete, t, y, jacobian):
        equations = equations_of_row(discrete, row)
        rates, storages = balance.rates(equations), balance.storages(equations)
        residual = cast(Row, rates - shift * (storages - stage.known[row]))
        _store(discrete.equations, jacobian, row, residual)
        stage.residual[row] = Row(Dual.of(r).value for r in residual)
        stage.capacities[row] = _diagonal(storages, balance.state)
        stage.stiffnesses[row] = -_diagonal(rates, balance.state)


def _diagonal(row: Row, state: list[Number]) -> Row:
    """Return the slope of each item of a row by the unknown in its own place."""
    keys = (key for unknown in state for key in Dual.of(unknown).partials)
    return Row(
        Dual.of(number).partials.get(key, 0.0) for number, key in zip(row, keys, strict=True)
    )
