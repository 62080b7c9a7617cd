"""Summing the terms over the cells: the right-hand side and its Jacobian, in any dimension."""

from __future__ import annotations

import collections
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self, cast

from gg_mol.compiler.duals import Dual
from gg_mol.compiler.kernels import Kernel
from gg_mol.compiler.memory import Row
from gg_mol.compiler.operands import Number, Truth
from gg_mol.description.lowering.equations import Equations
from gg_mol.description.lowering.symbols import TIME, Quantity, Symbol, flux, slope, value
from gg_mol.discretization import fluxes
from gg_mol.discretization.boundary import End
from gg_mol.discretization.fluxes import Face, Numbers, Site
from gg_mol.linear.blocks import Sparse
from gg_mol.linear.orderings.joined import LUMPED, lumped_in
from gg_mol.linear.orderings.segments import row_of
from gg_mol.linear.solver import Accuracy
from gg_mol.systems.operators import Earlier, Space, Stage, State

if TYPE_CHECKING:
    from scipy import sparse

    from gg_mol.linear import bordered

# Each row, with its numbers, its state, and each field's gain by transport.
Cells = Iterator[tuple[int, Numbers, list[Number], dict[int, Number]]]
Matrix = Any  # a Tridiagonal, a Stencil or a Border; only the Discrete that made it looks into it
# What each row adds to a reduction, and what gives the numbers of its cells at an offset.
Shares = Iterator[tuple[Number, Callable[[Any], Number]]]


class Columns(Protocol):
    """Turns a `Matrix` into one for Python."""

    def filled(self, matrix: Matrix, /) -> bordered.Matrix:
        """Return it with the entries that it holds."""

    def ones(self) -> sparse.csc_array:
        """Return ones wherever it can have an entry."""


class Discrete(Protocol):
    """All that a kernel knows of a problem: a `Line` or a `Plane`, or a `Coupled` one of those."""

    @property
    def equations(self) -> Equations:
        """Those that it sums."""

    @property
    def space(self) -> Space:
        """That of its states."""

    def with_equations(self, equations: Equations) -> Self:
        """Return it with other equations in the same symbols."""

    def new_matrix(self) -> Matrix:
        """Return room for its Jacobian."""

    def columns(self) -> Columns:
        """Return what turns such a matrix into one of SciPy's."""

    # The rest is for kernels.

    def cells(self, t: Number, y: State, matrix: Matrix | None = None) -> Cells:
        """Loop over the rows of a state. If they will fill a `matrix`, it holds `unknowns`."""

    def numbers(self, t: Number, lumped: Sequence[Number]) -> Iterator[tuple[int, Numbers]]:
        """Loop over the rows, with their numbers. Those hold no reductions."""

    def store(self, matrix: Matrix, row: int, rates: Sequence[Number]) -> None:
        """Write the slopes of a row's rates into a matrix."""

    def finish(self, matrix: Matrix) -> None:
        """Make a matrix ready, once all its rows are stored."""


class Rates(NamedTuple):
    """The right-hand side at (t, y), which is yet to be worked out."""

    discrete: Discrete
    t: float
    y: State


class BlockSolver(Protocol):
    """A Jacobian, and room to solve with it, in kernels."""

    @property
    def matrix(self) -> Matrix:
        """The Jacobian."""

    def multiply(self, x: State, out: State, by_size: bool) -> None:
        """Do `Operator.multiply`."""

    def factor(self, shift: float) -> Truth:
        """Do `Operator.factor`."""

    def solve(
        self, b: State, plus: Rates | None, accuracy: Accuracy, earlier: Earlier | None
    ) -> Iterator[int]:
        """Do `Operator.solve`, for `b` plus any rates."""


class Crossing(NamedTuple):
    """What a face hands to its two cells: the `values` that reactions need, and all the fluxes."""

    values: dict[Symbol, Number]
    fluxes: dict[int, Number]


def unknowns(state: Sequence[Number], offset: Hashable = 0) -> list[Number]:
    """Return a cell's state as variables. Each key is (offset of the cell, field)."""
    return [Dual.variable(y, (offset, field)) for field, y in enumerate(state)]


class Faces(NamedTuple):
    """Works out each Crossing along one axis.

    If `lagged`, the state enters the diffusivities alone. The fluxes are then dual numbers in the
    values that diffuse, taken at zero: a load, and a row of a matrix.
    """

    equations: Equations
    lagged: bool = False

    def _values(self, there: Face | End) -> dict[Symbol, Number]:
        values = {value(f): there.state[f] for f in self.equations.sloped_in_cells}
        return values | {flux(f): there.numbers[flux(f)] for f in self.equations.fluxed_in_cells}

    def between(
        self, left: Site, right: Site, numbers: Numbers, offsets: tuple[Hashable, Hashable]
    ) -> Crossing:
        """Return that between two cells."""
        face, fluxes = Face(self.equations, left, right, numbers), {}
        for transport in self.equations.moving:
            new = [Dual.variable(0, (offset, transport.field)) for offset in offsets]
            fluxes[transport.field] = face.flux(
                transport, (new[0], new[1]) if self.lagged else None
            )
        return Crossing(self._values(face), fluxes)

    def at_end(self, side: int, end: End, offset: Hashable) -> Crossing:
        """Return that on a boundary."""
        fluxes = {}
        for transport in self.equations.open_ends(side):
            new = Dual.variable(0, (offset, transport.field)) if self.lagged else None
            fluxes[transport.field] = end.numbers["area"] * end.flux(transport, new)
        return Crossing(self._values(end), fluxes)


def balance(
    numbers: Numbers, left: Crossing, right: Crossing, axis: int = 0
) -> tuple[dict[str, Number], dict[int, Number]]:
    """Return the slopes and fluxes in a cell along an axis, and each field's gain along it."""
    derived: dict[str, Number] = {}
    for symbol, after in right.values.items():
        if symbol.quantity is Quantity.FLUX:
            derived[symbol] = (left.values[symbol] + after) / 2
        else:
            change = after - left.values[symbol]
            derived[slope(symbol.number, axis)] = change * numbers["per_width"]
    gains = {f: (left.fluxes[f] - out) * numbers["per_volume"] for f, out in right.fluxes.items()}
    return derived, gains


def rates_in_cell(
    equations: Equations, numbers: Numbers, state: list[Number], gains: dict[int, Number]
) -> Row:
    """Return the rate of each field, given what it gains by transport."""
    return Row(
        (fluxes.reaction(equations, f, numbers, state) + gains.get(f, 0))
        * fluxes.per_capacity(equations, f, numbers, state)
        for f in range(len(state))
    )


def every_slope(
    equations: Equations, numbers: Numbers, state: list[Number], gains: dict[int, Number]
) -> list[Number]:
    """Return numbers that have each slope which a matrix of the equations may need."""
    amounts = rates_in_cell(equations.amounts, numbers, state, {})
    return [*Row(state) + rates_in_cell(equations, numbers, state, gains) + amounts]


def blocks_of(rates: Sequence[Number]) -> dict[Any, Sparse]:
    """Return the slopes of a cell's rates by the cell at each offset. Other offsets are empty."""
    blocks = collections.defaultdict[Any, Sparse](lambda: Sparse(len(rates), {}))
    for field, rate in enumerate(rates):
        for key, entry in Dual.of(rate).slopes.items():
            if isinstance(key, tuple):
                blocks[key[0]].entries[field, key[1]] = entry
    return blocks


def of_row(equations: Equations, row: int) -> Equations:
    """Return the equations of a row."""
    return equations.lumped if equations.lumped and row is LUMPED else equations


def rates(equations: Equations, cells: Cells) -> Iterator[tuple[int, Row]]:
    """Loop over the rows, with the right-hand side of each."""
    for row, numbers, state, gains in cells:
        yield row, rates_in_cell(of_row(equations, row), numbers, state, gains)


@Kernel
def right_hand_side(discrete: Discrete, t: float, y: State, out: State) -> None:
    """Fill `out` with the derivative at (t, y)."""
    for row, derivative in rates(discrete.equations, discrete.cells(t, y)):
        out[row] = derivative


@Kernel
def linearize(discrete: Discrete, t: float, y: State, jacobian: Matrix, dfdt: State | None) -> None:
    """Fill `jacobian`, and `dfdt` unless it is None."""
    time = t if dfdt is None else Dual.variable(t, TIME)
    for row, derivative in rates(discrete.equations, discrete.cells(time, y, jacobian)):
        discrete.store(jacobian, row, list(derivative))
        if dfdt is not None:
            dfdt[row] = Row(Dual.of(rate).slopes.get(TIME, 0) for rate in derivative)
    discrete.finish(jacobian)


@Kernel
def stored(discrete: Discrete, t: float, y: State, change: State | None, out: State) -> None:
    """Fill `out` with the storages; given a `change` of the state, with their tangent's value."""

    def moving(read: Callable[[State], Iterable[Number]]) -> list[Number]:
        if change is None:
            return list(read(y))
        pairs = enumerate(zip(read(y), read(change), strict=True))
        return [Dual(number, {k: step}) for k, (number, step) in pairs]

    for row, numbers in discrete.numbers(t, moving(lumped_in)):
        state = moving(lambda one: row_of(one, row))
        found = rates_in_cell(of_row(discrete.equations.amounts, row), numbers, state, {})
        out[row] = Row(sum(s.slopes.values(), s.value) for s in map(Dual.of, found))


@Kernel
def linearize_stage(
    discrete: Discrete, t: float, y: State, shift: float, stage: Stage, jacobian: Matrix
) -> None:
    """Fill `jacobian` and the `stage` for the equations ``f - shift (S - known) = 0``."""
    for row, numbers, state, gains in discrete.cells(t, y, jacobian):
        equations = of_row(discrete.equations, row)
        gain = rates_in_cell(equations, numbers, state, gains)
        amount = rates_in_cell(equations.amounts, numbers, state, {})
        residual = cast(Row, gain - shift * (amount - stage.known[row]))
        discrete.store(jacobian, row, list(residual))
        stage.residual[row] = Row(Dual.of(r).value for r in residual)
        stage.capacities[row] = _own_slopes(amount, state)
        stage.stiffnesses[row] = -_own_slopes(gain, state)
    discrete.finish(jacobian)


def _own_slopes(row: Row, state: list[Number]) -> Row:
    keys = (key for unknown in state for key in Dual.of(unknown).slopes)
    return Row(Dual.of(number).slopes.get(key, 0.0) for number, key in zip(row, keys, strict=True))
