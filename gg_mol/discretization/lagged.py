"""The paper's step: explicit reactions, and then implicit diffusion with lagged diffusivities.

The diffusivities see the new values of the fields that do not diffuse, and the old values of those
that do. So each field that diffuses needs one linear solve, ``(1 - dt J) new = load``.

`LaggedAssembly` builds J and the load for any number of axes, and `LaggedSolves` finishes the step
from Python. On one axis, `FusedLaggedStep` can instead eliminate each row as it is assembled.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.compiler.duals import Dual
from gg_mol.compiler.flow import Variable, return_if, when
from gg_mol.compiler.kernels import Kernel, Registers
from gg_mol.compiler.memory import Memory, Row
from gg_mol.compiler.operands import Number
from gg_mol.description.lowering.equations import Equations
from gg_mol.description.lowering.lowered import Lowered
from gg_mol.discretization.cell import blocks_of
from gg_mol.discretization.fluxes import reaction
from gg_mol.discretization.matrices import Matrix, MatrixFormat, StencilFormat, matrix_format
from gg_mol.discretization.solvers import MultigridSolver
from gg_mol.discretization.sweep import CarriedFluxes, Cells, LocalEquations, Sweep
from gg_mol.discretization.tables import AxisTable, PackedTable
from gg_mol.errors import InputError
from gg_mol.linear.block_algebra import Sparse
from gg_mol.linear.line.elimination import Elimination, Factors, Substitution
from gg_mol.linear.line.matrices import UPPER, Pattern
from gg_mol.linear.orderings.ordering import Offset, Place, row_of
from gg_mol.linear.orderings.segments import Segments
from gg_mol.linear.solver import TO_ROUND_OFF, Accuracy, Solver
from gg_mol.systems.context import FACTORIZATIONS, RHS, RunContext
from gg_mol.systems.operators import FailureCode, Outcome, State, States

if TYPE_CHECKING:
    from scipy import sparse

    from gg_mol.systems.pde import LaggedStep
    from gg_mol.systems.view import SystemView

Factorize = Callable[["sparse.csc_array"], Solver]
Finish = Callable[[float, Array], bool]  # of (dt, y_new), as `PDE.lagged_step` describes it

_ONE_ENTRY = ((0, 0),)


def lagged_step(
    local: LocalEquations,
    lowered: Lowered,
    tables: Sequence[AxisTable],
    system: SystemView,
    copy_ends: bool,
    linear_solver: object,
) -> tuple[LaggedStep, Finish | None]:
    """Choose the linear solver, and return what `PDE.lagged_step` does."""
    context = system.context
    if chosen := system.solver:  # only a grid has one
        if copy_ends:
            raise InputError(
                "copy_ends is the paper's boundary condition in 1-D, so it needs a Mesh"
            )

        def factorizer() -> Factorize:
            return functools.partial(chosen.named(chosen.name).factorize, counts=context.counts)

        if chosen.name != "multigrid":
            step = LaggedAssembly.new(local, context)
            return step, LaggedSolves(step, lowered, factorizer)
        pattern, strips, _ = cast(StencilFormat, _lagged_format(local))
        multigrid = MultigridSolver.new(pattern, strips, system)
        step = LaggedAssembly.new(local, context, multigrid.matrix)
        compiled = _solve_by_multigrid.bound(multigrid, local.space.new(1))
        fallback = LaggedSolves(step, lowered, factorizer)
        return step, lambda dt, y_new: bool(compiled(dt, y_new).failure) and fallback(dt, y_new)

    name = "thomas" if linear_solver is None else linear_solver
    name = checks.word(name, ("thomas", "cholmod"), "linear_solver")
    if copy_ends:
        local = _with_closed_end_cells(local, tables[0], lowered.layout.cells)
    if name == "thomas":
        return FusedLaggedStep.new(local, context, copy_ends), None
    if local.equations.is_periodic:
        raise InputError("linear_solver='cholmod' cannot take periodic boundaries; use 'thomas'")

    def cholesky() -> Factorize:
        from gg_mol.linear.arrays.cholmod import Cholesky

        return functools.partial(Cholesky().factorize, weights=lowered.mesh.volumes)

    step = LaggedAssembly.new(local, context)
    return step, LaggedSolves(step, lowered, cholesky, copy_ends)


def _with_closed_end_cells(local: LocalEquations, table: AxisTable, cells: int) -> LocalEquations:
    """Close the faces of the boundary cells: no flux crosses between a cell and its copy."""
    equations, inside = local.equations, dict(table.inside)
    if cells < 3 or equations.conditions or equations.is_periodic:
        raise InputError(
            "copy_ends needs zero flux at both boundaries, not periodic ones, and at least 3 cells"
        )
    for name in (f"conductance{transport.field}" for transport in equations.transports):
        inside[name] = closed = np.array(inside[name])
        closed[[0, -2]] = 0
    return local._replace(table=PackedTable.of([table._replace(inside=inside)], local.space))


def diffusing_fields(equations: Equations) -> list[int]:
    return sorted({transport.field for transport in equations.transports})


def _lagged_format(local: LocalEquations) -> MatrixFormat:
    return matrix_format(*local, lagged=True)


class LaggedAssembly(NamedTuple):
    """A `LaggedStep` that stops short of its solves: J is left in `matrix`, the load in `y_new`."""

    local: LocalEquations
    context: RunContext
    matrix: Matrix
    lagged: State  # what the diffusivities see

    @classmethod
    def new(
        cls, local: LocalEquations, context: RunContext, matrix: Matrix = None
    ) -> LaggedAssembly:
        matrix = matrix or _lagged_format(local).new()
        return cls(local, context, matrix, local.space.new(1)[0])

    def advance(self, t: float, dt: float, y: State, y_new: State) -> None:
        local, context, equations = self.local, self.context, self.local.equations
        context.note(RHS)
        context.note(FACTORIZATIONS)
        fields, diffusing = range(equations.fields), diffusing_fields(equations)
        for row, numbers in local.numbers(context.clamped(t)):
            old = list(row_of(y, row))
            new = [old[f] + dt * reaction(equations, f, numbers, old) for f in fields]
            y_new[row] = Row(new)
            self.lagged[row] = Row((old if f in diffusing else new)[f] for f in fields)
        cells = local.cells(context.clamped(t + dt), self.lagged, lagged=True)
        for row, balance in Sweep(cells).rows():
            gains = [balance.gains.get(f, 0) for f in fields]
            _lagged_format(local).store(self.matrix, row, blocks_of(gains, len(gains)))
            y_new[row] += dt * Row(Dual.of(gain).value for gain in gains)
        _lagged_format(local).finish(self.matrix)

    def jacobian(self) -> sparse.csc_array:
        """Return the J that was assembled last."""
        return _lagged_format(self.local).columns().filled(self.matrix)

    def jacobian_at(self, t: float, y: Array) -> sparse.csc_array:
        _assemble.bound(self, self.local.space.new(2))(t, np.ascontiguousarray(y))
        return self.jacobian()


@Kernel
def _assemble(step: LaggedAssembly, workspace: States, t: float, y: Array) -> None:
    step.local.space.pack(y, workspace[0])
    step.advance(t, 0.0, workspace[0], workspace[1])


class LaggedSolves:
    """The `Finish` of a `LaggedAssembly`, field by field. Each has a solver from `factorizer`."""

    def __init__(
        self,
        step: LaggedAssembly,
        lowered: Lowered,
        factorizer: Callable[[], Factorize],
        copy_ends: bool = False,
    ) -> None:
        equations = step.local.equations
        self._step, self._layout, self._copy_ends = step, lowered.layout, copy_ends
        self._factorize = {field: factorizer() for field in diffusing_fields(equations)}
        self._changing = {one.field for one in equations.transports if one.mean}
        self._factored: dict[int, tuple[float, Solver]] = {}  # with the dt that it is for

    def __call__(self, dt: float, y_new: Array) -> bool:
        from scipy import sparse

        jacobian = functools.cache(self._step.jacobian)
        for field, factorize in self._factorize.items():
            own = self._layout.unknowns(field)
            if field in self._changing or self._factored.get(field, (None,))[0] != dt:
                identity = sparse.eye_array(self._layout.cells, format="csc")
                self._factored[field] = dt, factorize(identity - dt * jacobian()[own, own])
            y_new[own], has_failed = self._factored[field][1](y_new[own])
            if has_failed:
                return True
        if self._copy_ends:
            state = self._layout.by_field(y_new)
            state[:, [0, -1]] = state[:, [1, -2]]
        return False


@Kernel
def _solve_by_multigrid(solver: MultigridSolver, workspace: States, dt: float, y: Array) -> Outcome:
    strips, state = solver.gmres.multigrid.strips, workspace[0]
    return_if(solver.factor(1 / dt), Outcome.failed(FailureCode.NEEDS_ARRAYS))
    strips.pack(y, state)
    for row in solver.solve(state, None, Accuracy(TO_ROUND_OFF), None):
        state[row] *= 1 / dt
    strips.unpack(state, y)
    return Outcome()


class _FieldElimination:
    """Factors ``1/dt - J`` for one field, row by row."""

    def __init__(self, factors: Factors, field: int, dt: float, carry: CarriedFluxes) -> None:
        self._factors, self._field = factors, field
        first = carry.leftmost.fluxes[field] * carry.first.numbers(0, (0,))["per_volume"]
        last = -carry.rightmost.fluxes[field] * carry.last.numbers(0, (0,))["per_volume"]
        outermost = self._blocks(first)[0], self._blocks(last)[2]
        self._elimination = Elimination(factors, 1 / dt, *outermost)
        self.carried = self._elimination.carried

    def _blocks(self, gain: Number) -> list[Sparse]:
        """Return the field's row of J, from its gain by lagged transport."""
        slopes = Dual.of(gain).slopes
        return [Sparse.diagonal(1, slopes.get(((by,), self._field), 0)) for by in (-1, 0, 1)]

    def take(self, row: int, gains: dict[int, Number]) -> None:
        lower, diagonal, upper = self._blocks(gains[self._field])
        self._factors.matrix.blocks(UPPER).store(row, upper)
        self._elimination.take(row, lower, diagonal, upper)

    def finish(self) -> None:
        self._elimination.finish(Sparse.diagonal(1, 0.0))  # diagonally dominant: no pivot to watch


def _carried(parts: Sequence[_FieldElimination | Substitution]) -> list[Variable]:
    return [variable for part in parts for variable in part.carried]


class _FactoredStepSize(Registers):
    dt: float  # for which the constant matrices are factored


class FusedLaggedStep(NamedTuple):
    """The `LaggedStep` on `Segments`: reactions, assembly and forward elimination are one loop."""

    local: LocalEquations
    context: RunContext
    factors: tuple[Factors, ...]  # for each field that diffuses
    factored: _FactoredStepSize
    copy_ends: bool

    @classmethod
    def new(cls, local: LocalEquations, context: RunContext, copy_ends: bool) -> FusedLaggedStep:
        equations, segments = local.equations, cast(Segments, local.space)
        pattern = Pattern.of(1, _ONE_ENTRY, _ONE_ENTRY, _ONE_ENTRY, (), equations.is_periodic)
        factors = (Factors.new(pattern, segments, not one.mean) for one in equations.transports)
        return cls(local, context, tuple(factors), _FactoredStepSize(dt=0), copy_ends)

    def advance(self, t: float, dt: float, y: State, y_new: State) -> None:
        local, context = self.local, self.context
        equations, segments = local.equations, cast(Segments, local.space)
        context.note(RHS)
        context.note(FACTORIZATIONS)
        old, diffusing = local.cells(context.clamped(t), y), diffusing_fields(equations)

        def reacted(place: Place, offset: Offset, field: int) -> Number:
            cell = old.at(place)
            state = cell.state(offset)
            return state[field] + dt * reaction(equations, field, cell.numbers(0, offset), state)

        def lagged(place: Place, offset: Offset) -> list[Number]:
            state = enumerate(old.state_at(place, offset))
            return [z if f in diffusing else reacted(place, offset, f) for f, z in state]

        sweep = Sweep(
            Cells(local, local.table.uniform(context.clamped(t + dt)), lagged, lagged=True)
        )
        pairs = list(zip(equations.transports, self.factors, strict=True))

        def eliminations(changing: bool) -> list[_FieldElimination]:
            chosen = ((one.field, factors) for one, factors in pairs if bool(one.mean) == changing)
            carry = cast(CarriedFluxes, sweep.carry)
            return [_FieldElimination(factors, f, dt, carry) for f, factors in chosen]

        @when(self.factored.dt != dt)
        def factor_constant_matrices() -> None:
            self.factored.dt, constant = dt, eliminations(changing=False)
            for row, balance in sweep.rows(*_carried(constant)):
                for matrix in constant:
                    matrix.take(row, balance.gains)
            for matrix in constant:
                matrix.finish()

        changing = eliminations(changing=True)
        solvers = {one.field: Substitution(factors) for one, factors in pairs}
        for row, (_, state, gains) in sweep.rows(*_carried([*changing, *solvers.values()])):
            for matrix in changing:
                matrix.take(row, gains)
            for f, solver in solvers.items():
                load = reacted((row,), (0,), f) * (1 / dt) + Dual.of(gains[f]).value
                (state[f],) = solver.take(row, Row([load]))
            y_new[row] = Row(state)
        for matrix in changing:
            matrix.finish()
        for solver in solvers.values():
            solver.finish()
        new = cast(Memory, y_new)
        for row in segments.up():
            for f, solver in solvers.items():
                at = row * segments.fields + f
                new.write(at, solver.give(row, Row([new.read(at)]))[0])
        if self.copy_ends:
            y_new[0] = segments.in_lane(0, y_new[1], y_new[0])
            last = segments.last
            y_new[last] = segments.in_lane(-1, y_new[last - 1], y_new[last])
