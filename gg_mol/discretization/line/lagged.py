"""A step of explicit reactions, and then of implicit diffusion with lagged diffusivities.

The diffusivities see the new values of the fields that do not diffuse, and the old values of those
that do. So each field needs one tridiagonal solve.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple, Self, cast

import numpy as np

from gg_mol.checks import Array
from gg_mol.compiler.arguments import Registers
from gg_mol.compiler.duals import Dual
from gg_mol.compiler.flow import Variable, when
from gg_mol.compiler.kernels import Kernel
from gg_mol.compiler.memory import Memory, Row
from gg_mol.compiler.operands import Number
from gg_mol.description.lowering.layout import Layout
from gg_mol.description.lowering.lowered import Lowered
from gg_mol.discretization import fluxes
from gg_mol.discretization.line.sweep import FluxSweep, Line, Place, in_row
from gg_mol.discretization.table import PackedTable, Table
from gg_mol.errors import InputError
from gg_mol.linear.block_tridiagonal import Elimination, Factors, Substitution
from gg_mol.linear.blocks import UPPER, Pattern, Sparse
from gg_mol.systems.meter import FACTORIZATIONS, RHS, Meter
from gg_mol.systems.operators import State

if TYPE_CHECKING:
    from scipy import sparse

_SCALAR = ((0, 0),)


def _blocks(gain: Number, field: int) -> list[Sparse]:
    """Return a field's row of J, from its gain by lagged transport."""
    slopes = Dual.of(gain).slopes
    return [Sparse.diagonal(1, slopes.get((offset, field), 0)) for offset in (-1, 0, 1)]


class _Factoring:
    """Factors ``1/dt - J`` for one field, row by row."""

    def __init__(self, factors: Factors, field: int, dt: float, sweep: FluxSweep) -> None:
        self.factors, self.field, segments = factors, field, factors.segments
        first = sweep.leftmost.fluxes[field] * sweep.numbers(segments.first)["per_volume"]
        last = -sweep.rightmost.fluxes[field] * sweep.numbers(in_row(segments.last))["per_volume"]
        ends = _blocks(first, field)[0], _blocks(last, field)[2]
        self.elimination = Elimination(factors, 1 / dt, *ends)
        self.carried = self.elimination.carried

    def take(self, row: int, gains: dict[int, Number]) -> None:
        lower, diagonal, upper = _blocks(gains[self.field], self.field)
        self.factors.matrix.blocks(UPPER).store(row, upper)
        self.elimination.take(row, lower, diagonal, upper)

    def finish(self) -> None:
        self.elimination.finish(Sparse.diagonal(1, 0.0))  # diagonally dominant: no pivot to watch


def _carried(parts: Sequence[_Factoring | Substitution]) -> list[Variable]:
    return [variable for part in parts for variable in part.carried]


class _Factored(Registers):
    dt: float  # for which the constant matrices are factored


class SolvingStep(NamedTuple):
    """The fields that diffuse solve ``(1/dt - J) new = reacted/dt + load``, side by side."""

    discrete: Line
    meter: Meter
    factors: tuple[Factors, ...]  # for each field that diffuses
    factored: _Factored
    copies_ends: bool

    @classmethod
    def of(cls, discrete: Line, meter: Meter, copies_ends: bool) -> Self:
        """Return the step, with room for its factors."""
        equations, segments, _ = discrete
        pattern = Pattern.of(1, _SCALAR, _SCALAR, _SCALAR, (), equations.is_periodic)
        factors = (Factors.new(pattern, segments, not one.mean) for one in equations.transports)
        return cls(discrete, meter, tuple(factors), _Factored(dt=0), copies_ends)

    def advance(self, t: float, dt: float, y: State, y_new: State) -> None:
        """Take a step, in a kernel."""
        equations, segments, _ = self.discrete
        react, sweep = self.begin(t, dt, y)
        pairs = list(zip(equations.transports, self.factors, strict=True))

        def factoring(moving: bool) -> list[_Factoring]:
            return [_Factoring(f, d.field, dt, sweep) for d, f in pairs if bool(d.mean) == moving]

        @when(self.factored.dt != dt)
        def factor_constant_matrices() -> None:
            self.factored.dt, constant = dt, factoring(moving=False)
            for row, _, _, gains in sweep.rows(*_carried(constant)):
                for matrix in constant:
                    matrix.take(row, gains)
            for matrix in constant:
                matrix.finish()

        moving, solvers = factoring(moving=True), {d.field: Substitution(f) for d, f in pairs}
        for row, _, state, gains in sweep.rows(*_carried([*moving, *solvers.values()])):
            for matrix in moving:
                matrix.take(row, gains)
            for f, solver in solvers.items():
                load = react(in_row(row), f) * (1 / dt) + Dual.of(gains[f]).value
                (state[f],) = solver.take(row, Row([load]))
            y_new[row] = Row(state)
        for matrix in moving:
            matrix.finish()
        for solver in solvers.values():
            solver.finish()
        new = cast(Memory, y_new)
        for row in segments.up():
            for f, solver in solvers.items():
                at = row * segments.fields + f
                new.write(at, solver.give(row, Row([new.read(at)]))[0])
        if self.copies_ends:
            y_new[0] = segments.in_lane(0, y_new[1], y_new[0])
            last = segments.last
            y_new[last] = segments.in_lane(-1, y_new[last - 1], y_new[last])

    def begin(
        self, t: float, dt: float, y: State
    ) -> tuple[Callable[[Place, int], Number], FluxSweep]:
        """Return a field after its explicit step, and the fluxes with lagged diffusivities."""
        (equations, _, table), meter = self.discrete, self.meter
        meter.note(RHS)
        meter.note(FACTORIZATIONS)
        constants = table.constants(meter.clamped(t))
        diffusing = {transport.field for transport in equations.transports}

        def react(place: Place, field: int) -> Number:
            old, numbers = list(place(y)), constants | table.columns_at(place)
            return old[field] + dt * fluxes.reaction(equations, field, numbers, old)

        def lagged(place: Place) -> list[Number]:
            return [old if f in diffusing else react(place, f) for f, old in enumerate(place(y))]

        return react, FluxSweep(self.discrete, meter.clamped(t + dt), lagged, lagged=True)


class AssemblingStep(SolvingStep):
    """Stops short of the linear systems: leaves their matrices, and their loads in `y_new`."""

    def advance(self, t: float, dt: float, y: State, y_new: State) -> None:
        """Assemble, in a kernel."""
        react, sweep = self.begin(t, dt, y)
        for row, _, state, gains in sweep.rows():
            for (f, gain), factors in zip(gains.items(), self.factors, strict=True):
                factors.matrix.store(row, *_blocks(gain, f))
                state[f] = react(in_row(row), f) + dt * Dual.of(gain).value
            y_new[row] = Row(state)

    def _diagonals(self) -> Iterator[tuple[int, list[Array]]]:
        """Yield each field that diffuses, with the three diagonals of its last matrix."""
        equations, segments, _ = self.discrete
        for transport, factors in zip(equations.transports, self.factors, strict=True):
            lanes = np.asarray(factors.matrix.room).reshape(3, segments.rows, -1)
            yield transport.field, [segments.by_cell(diagonal) for diagonal in lanes]

    def matrix(self, layout: Layout, t: float, y: Array) -> sparse.csr_array:
        """Return J of all fields together at a state."""
        from scipy import sparse

        _assemble.bound(self, self.discrete.segments.new(2))(t, np.ascontiguousarray(y))
        matrix = sparse.csr_array((y.size, y.size))
        for field, diagonals in self._diagonals():
            rows = np.arange(y.size)[layout.unknowns(field)]
            for shift, values in zip((1, 0, -1), diagonals, strict=True):
                matrix += sparse.csr_array((values, (rows, np.roll(rows, shift))), matrix.shape)
        return matrix

    def by_cholmod(self, lowered: Lowered) -> Callable[[float, Array], bool]:
        """Return the function of (dt, y_new) that finishes a step, and says if it failed."""
        from scipy import sparse

        from gg_mol.linear.cholmod import Cholesky

        if self.discrete.equations.is_periodic:
            raise InputError(
                "linear_solver='cholmod' cannot take periodic boundaries; use 'thomas'"
            )
        cholesky, volumes = Cholesky(), lowered.mesh.volumes

        def finish(dt: float, y_new: Array) -> bool:
            state = lowered.layout.by_field(y_new)
            for field, (lower, diagonal, upper) in self._diagonals():
                bands = [-dt * lower[1:], 1 - dt * diagonal, -dt * upper[:-1]]
                matrix = sparse.diags_array(bands, offsets=[-1, 0, 1], format="csc")
                state[field], has_failed = cholesky.factorize(matrix, volumes)(state[field])
                if has_failed:
                    return True
            if self.copies_ends:
                state[:, [0, -1]] = state[:, [1, -2]]
            return False

        return finish


@Kernel
def _assemble(step: AssemblingStep, room: Memory, t: float, y: Array) -> None:
    step.discrete.segments.pack(y, room[0])
    step.advance(t, 0.0, room[0], room[1])


def without_end_faces(discrete: Line, table: Table, lowered: Lowered) -> Line:
    """Close the faces of the boundary cells: no flux crosses between a cell and its copy."""
    (equations, segments, _), inside = discrete, dict(table.inside)
    if lowered.layout.cells < 3 or equations.conditions or equations.is_periodic:
        raise InputError(
            "copy_ends needs zero flux at both boundaries, not periodic ones, and at least 3 cells"
        )
    for name in (f"conductance{transport.field}" for transport in equations.transports):
        inside[name] = closed = np.array(inside[name])
        closed[[0, -2]] = 0
    packed = PackedTable.of(table._replace(inside=inside), segments, segments.cells())
    return Line(equations, segments, packed)
