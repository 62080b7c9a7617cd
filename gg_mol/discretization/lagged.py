"""The paper's step: explicit reactions, and then implicit diffusion with lagged diffusivities.

The diffusivities see the new values of the fields that do not diffuse, and the old values of those
that do. So each field that diffuses needs one linear solve, ``(1 - dt J) new = load``.

`LaggedAssembly` builds J and the load for any number of axes, and `LaggedSolves` finishes the step
from Python. On one axis, `FusedLaggedStep` can instead eliminate each row as it is assembled.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.compiler.duals import Dual
from gg_mol.compiler.flow import Variable, return_if, when
from gg_mol.compiler.kernels import Kernel
from gg_mol.compiler.memory import Memory, Row
from gg_mol.compiler.operands import Number
from gg_mol.description.lowering.equations import Equations
from gg_mol.description.lowering.lowered import Lowered
from gg_mol.discretization.cell import Balance, blocks_of
from gg_mol.discretization.compiled import MultigridSolver
from gg_mol.discretization.fluxes import reaction
from gg_mol.discretization.matrices import Matrix
from gg_mol.discretization.sweep import CarriedFluxes, Cells, DiscreteEquations, Sweep
from gg_mol.discretization.tables import AxisTable, PackedTable
from gg_mol.errors import InputError
from gg_mol.linear.block_algebra import Sparse
from gg_mol.linear.line.elimination import Elimination, Factors, Substitution
from gg_mol.linear.line.matrices import UPPER, Pattern
from gg_mol.linear.orderings.ordering import Offset, Place, row_of
from gg_mol.linear.orderings.segments import Segments
from gg_mol.linear.orderings.strips import Strips
from gg_mol.linear.solver import TO_ROUND_OFF, Accuracy, Solver
from gg_mol.systems.operators import (
    FACTORIZATIONS,
    RHS,
    FailureCode,
    Outcome,
    RunContext,
    State,
    States,
)

if TYPE_CHECKING:
    from scipy import sparse

    from gg_mol.discretization.pde import DiscretePDE
    from gg_mol.systems.pde import LaggedStep
    from gg_mol.systems.view import SystemView

Factorize = Callable[["sparse.csc_array"], Solver]
Finish = Callable[[float, Array], bool]  # of (dt, y_new), as `DiscretePDE.lagged_step` describes it


def lagged_step(
    pde: DiscretePDE, system: SystemView, copy_ends: bool, linear_solver: object
) -> tuple[LaggedStep, Finish | None]:
    """Choose the linear solver, and return what `DiscretePDE.lagged_step` does."""
    discrete, lowered, context = pde.discrete, pde.lowered, system.context
    if chosen := system.solver:  # only a grid has one
        if copy_ends:
            raise InputError(
                "copy_ends is the paper's boundary condition in 1-D, so it needs a Mesh"
            )

        def factorizer() -> Factorize:
            return functools.partial(chosen.named(chosen.name).factorize, counts=context.counts)

        if chosen.name != "multigrid":
            step = LaggedAssembly.new(discrete, context)
            return step, LaggedSolves(step, lowered, factorizer)
        strips = cast(Strips, discrete.ordering)
        multigrid = MultigridSolver.new(discrete.pattern(lagged=True), strips, system)
        step = LaggedAssembly.new(discrete, context, multigrid.matrix)
        compiled = _solve_by_multigrid.bound(multigrid, strips.new(1))
        fallback = LaggedSolves(step, lowered, factorizer)
        return step, lambda dt, y_new: bool(compiled(dt, y_new).failure) and fallback(dt, y_new)

    name = "thomas" if linear_solver is None else linear_solver
    name = checks.word(name, ("thomas", "cholmod"), "linear_solver")
    if copy_ends:
        discrete = _with_closed_end_cells(discrete, pde.tables[0], lowered.layout.cells)
    if name == "thomas":
        return FusedLaggedStep.new(discrete, context, copy_ends), None
    if discrete.equations.is_periodic:
        raise InputError("linear_solver='cholmod' cannot take periodic boundaries; use 'thomas'")

    def cholesky() -> Factorize:
        from gg_mol.linear.arrays.cholmod import Cholesky

        return functools.partial(Cholesky().factorize, weights=lowered.mesh.volumes)

    step = LaggedAssembly.new(discrete, context)
    return step, LaggedSolves(step, lowered, cholesky, copy_ends)


def _with_closed_end_cells(
    discrete: DiscreteEquations, table: AxisTable, cells: int
) -> DiscreteEquations:
    """Close the faces of the boundary cells: no flux crosses between a cell and its copy."""
    equations, inside = discrete.equations, dict(table.inside)
    if cells < 3 or equations.conditions or equations.is_periodic:
        raise InputError(
            "copy_ends needs zero flux at both boundaries, not periodic ones, and at least 3 cells"
        )
    for name in (f"conductance{transport.field}" for transport in equations.transports):
        inside[name] = closed = np.array(inside[name])
        closed[[0, -2]] = 0
    return discrete._replace(
        table=PackedTable.of([table._replace(inside=inside)], discrete.ordering)
    )


def diffusing_fields(equations: Equations) -> list[int]:
    return sorted({transport.field for transport in equations.transports})


class LaggedAssembly(NamedTuple):
    """A `LaggedStep` that stops short of its solves: J is left in `matrix`, the load in `y_new`."""

    discrete: DiscreteEquations
    context: RunContext
    matrix: Matrix
    lagged: State  # what the diffusivities see

    @classmethod
    def new(
        cls, discrete: DiscreteEquations, context: RunContext, matrix: Matrix = None
    ) -> LaggedAssembly:
        matrix = matrix or discrete.pattern(lagged=True).new_matrix(discrete.ordering)
        return cls(discrete, context, matrix, discrete.ordering.new(1)[0])

    def advance(self, t: float, dt: float, y: State, y_new: State) -> None:
        discrete, context, equations = self.discrete, self.context, self.discrete.equations
        context.note(RHS)
        context.note(FACTORIZATIONS)
        fields, diffusing = range(equations.fields), diffusing_fields(equations)
        for row, numbers in discrete.numbers(context.clamped(t)):
            old = list(row_of(y, row))
            new = [old[f] + dt * reaction(equations, f, numbers, old) for f in fields]
            y_new[row] = Row(new)
            self.lagged[row] = Row((old if f in diffusing else new)[f] for f in fields)
        cells = discrete.cells(context.clamped(t + dt), self.lagged, lagged=True)
        for row, balance in Sweep(cells).rows():
            gains = [balance.gains.get(f, 0) for f in fields]
            self.matrix.store(row, blocks_of(gains, len(gains)))
            y_new[row] += dt * Row(Dual.of(gain).value for gain in gains)
        self.matrix.clear_padding(discrete.ordering)

    def jacobian(self) -> sparse.csc_array:
        """Return the J that was assembled last."""
        equations, ordering, _ = self.discrete
        return self.matrix.pattern.columns(ordering, equations.periodic).filled(self.matrix)

    def jacobian_at(self, t: float, y: Array) -> sparse.csc_array:
        _assemble.bound(self, self.discrete.ordering.new(2))(t, np.ascontiguousarray(y))
        return self.jacobian()


@Kernel
def _assemble(step: LaggedAssembly, workspace: States, t: float, y: Array) -> None:
    step.discrete.ordering.pack(y, workspace[0])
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
        equations = step.discrete.equations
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
    return_if(solver.factor(1 / dt) != 0, Outcome.failed(FailureCode.NEEDS_ARRAYS))
    strips.pack(y, state)
    for row in solver.solve(state, None, Accuracy(TO_ROUND_OFF), None):
        state[row] *= 1 / dt
    strips.unpack(state, y)
    return Outcome()


def _eliminating(
    sweep: Sweep, factors: dict[int, Factors], dt: float, *carried: Variable
) -> Iterator[tuple[int, Balance]]:
    """Loop over the rows of a lagged sweep, and meanwhile factor ``1/dt - J`` for some fields."""

    def blocks(gain: Number, field: int) -> list[Sparse]:
        slopes = Dual.of(gain).partials
        return [Sparse.diagonal(1, slopes.get(((by,), field), 0)) for by in (-1, 0, 1)]

    carry, eliminations = cast(CarriedFluxes, sweep.carry), {}
    for f, own in factors.items():
        first = carry.leftmost.fluxes[f] * carry.first.numbers(0, (0,))["per_volume"]
        last = -carry.rightmost.fluxes[f] * carry.last.numbers(0, (0,))["per_volume"]
        eliminations[f] = Elimination(own, 1 / dt, blocks(first, f)[0], blocks(last, f)[2])
        carried += tuple(eliminations[f].carried)
    for row, balance in sweep.rows(*carried):
        for f, elimination in eliminations.items():
            lower, diagonal, upper = blocks(balance.gains[f], f)
            factors[f].matrix.blocks(UPPER).store(row, upper)
            elimination.eliminate(row, lower, diagonal, upper)
        yield row, balance
    for elimination in eliminations.values():
        elimination.finish(Sparse.diagonal(1, 0.0))  # diagonally dominant: no pivot to watch


class FusedLaggedStep(NamedTuple):
    """The `LaggedStep` on `Segments`: reactions, assembly and forward elimination are one loop."""

    discrete: DiscreteEquations
    context: RunContext
    factors: tuple[Factors, ...]  # for each field that diffuses
    factored_dt: Array  # holds the step for which the constant matrices are factored
    copy_ends: bool

    @classmethod
    def new(
        cls, discrete: DiscreteEquations, context: RunContext, copy_ends: bool
    ) -> FusedLaggedStep:
        equations, segments = discrete.equations, cast(Segments, discrete.ordering)
        pattern = Pattern.of(1, (((0, 0),),) * 3, (), equations.is_periodic)
        factors = (Factors.new(pattern, segments, not one.mean) for one in equations.transports)
        return cls(discrete, context, tuple(factors), np.zeros(1), copy_ends)

    def advance(self, t: float, dt: float, y: State, y_new: State) -> None:
        discrete, context = self.discrete, self.context
        equations, segments = discrete.equations, cast(Segments, discrete.ordering)
        context.note(RHS)
        context.note(FACTORIZATIONS)
        old, diffusing = discrete.cells(context.clamped(t), y), diffusing_fields(equations)

        def reacted(place: Place, offset: Offset, field: int) -> Number:
            cell = old.at(place)
            state = cell.state(offset)
            return state[field] + dt * reaction(equations, field, cell.numbers(0, offset), state)

        def lagged(place: Place, offset: Offset) -> list[Number]:
            state = enumerate(old.state_at(place, offset))
            return [z if f in diffusing else reacted(place, offset, f) for f, z in state]

        uniform = discrete.table.uniform(context.clamped(t + dt))
        sweep = Sweep(Cells(discrete, uniform, lagged, lagged=True))
        pairs = list(zip(equations.transports, self.factors, strict=True))
        constant = {one.field: factors for one, factors in pairs if not one.mean}
        changing = {one.field: factors for one, factors in pairs if one.mean}

        @when(self.factored_dt[0] != dt)
        def factor_constant_matrices() -> None:
            self.factored_dt[0] = dt
            list(_eliminating(sweep, constant, dt))

        solvers = {one.field: Substitution(factors) for one, factors in pairs}
        carried = (variable for solver in solvers.values() for variable in solver.carried)
        for row, (_, state, gains) in _eliminating(sweep, changing, dt, *carried):
            for f, solver in solvers.items():
                load = reacted((row,), (0,), f) * (1 / dt) + Dual.of(gains[f]).value
                (state[f],) = solver.forward(row, Row([load]))
            y_new[row] = Row(state)
        for solver in solvers.values():
            solver.solve_separators()
        new = cast(Memory, y_new)
        for row in segments.rows_backwards():
            for f, solver in solvers.items():
                at = row * segments.fields + f
                new.write(at, solver.backward(row, Row([new.read(at)]))[0])
        if self.copy_ends:
            y_new[0] = segments.in_lane(0, y_new[1], y_new[0])
            last = segments.last
            y_new[last] = segments.in_lane(-1, y_new[last - 1], y_new[last])
