"""The IMEX scheme of Simeoni, Scanu, Pera and Mascia, for any model."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.compiler.duals import Dual
from gg_mol.compiler.flow import Variable, when
from gg_mol.compiler.memory import Row
from gg_mol.discretization import fluxes
from gg_mol.discretization.assembly import Grid, Place, Transport, in_row
from gg_mol.discretization.finite_volumes import FiniteVolumeSystem
from gg_mol.discretization.table import PackedTable
from gg_mol.errors import InputError
from gg_mol.integration.contract import Integrator, Settings, Stepper
from gg_mol.integration.methods.imex_coefficients import EULER
from gg_mol.integration.output import Output
from gg_mol.integration.stepping.dense_output import along_line
from gg_mol.integration.stepping.engine import EngineStepper, Plain
from gg_mol.linear.block_tridiagonal import Elimination, Factors, Substitution
from gg_mol.linear.blocks import Pattern, Sparse
from gg_mol.systems.system import FACTORIZATIONS, RHS, Meter, System

_SCALAR = ((0, 0),)


class PaperIMEX(Integrator):
    """Reactions by forward Euler, then diffusion by backward Euler with lagged diffusivities.

    The diffusivities see the new values of the fields that do not diffuse, and the old values of
    those that do, so each field needs one tridiagonal solve. The paper does not say what to lag
    in a model with more than reaction and diffusion, and a System from callables has nothing to
    lag: there, the implicit part is solved in full.
    """

    name = "paper-imex"
    order = 1
    needs_parts = True
    limited_by = ("explicit",)
    options = ("copy_ends", "linear_solver")
    stability = "diffusion: L-stable; reaction: explicit"
    jacobian_use = "none"
    amplification = EULER.amplification

    def stepper(
        self, system: System, t_span: tuple[float, float], y: Array, settings: Settings
    ) -> Stepper:
        """Return the stepper that crosses `t_span` from `y`."""
        is_problem = isinstance(system, FiniteVolumeSystem)
        if not (
            isinstance(system, FiniteVolumeSystem) and system.grid.equations.is_reaction_diffusion
        ):
            if settings.extra:
                raise InputError(
                    f"{' and '.join(settings.extra)} need a Problem"
                    + (
                        " with no velocity, flux, dx or capacity, and no field in an end"
                        if is_problem
                        else ", not a System"
                    )
                )
            return EULER.stepper(system, t_span, y, settings)
        kinds = {"thomas": _ThomasStepper, "cholmod": _CholmodStepper}
        name = checks.word(settings.extra.get("linear_solver", "thomas"), kinds, "linear_solver")
        return kinds[name](self, system, t_span, y, settings)


def _blocks(gain: Dual, field: int) -> list[Sparse]:
    """Return a field's row of J, from its gain by lagged transport."""
    return [Sparse.diagonal(1, gain.slopes.get((offset, field), 0)) for offset in (-1, 0, 1)]


class _Factoring:
    """Factors ``1/dt - J`` for one field, row by row."""

    def __init__(self, factors: Factors, field: int, dt: float, transport: Transport) -> None:
        self.factors, self.field, segments = factors, field, factors.segments
        first = transport.leftmost[field] * transport.numbers(segments.first)["per_volume"]
        last = -transport.rightmost[field] * transport.numbers(in_row(segments.last))["per_volume"]
        ends = _blocks(first, field)[0], _blocks(last, field)[2]
        self.elimination = Elimination(factors, 1 / dt, *ends)
        self.carried = self.elimination.carried

    def take(self, row: Any, gains: dict[int, Dual]) -> None:
        lower, diagonal, upper = _blocks(gains[self.field], self.field)
        self.factors.matrix.upper.store(row, upper)
        self.elimination.take(row, lower, diagonal, upper)

    def finish(self) -> None:
        self.elimination.finish(Sparse.diagonal(1, 0.0))  # diagonally dominant: no pivot to watch


class _Step(NamedTuple):
    """The fields that diffuse solve ``(1/dt - J) new = reacted/dt + load``, side by side."""

    grid: Grid
    meter: Meter
    factors: tuple[Factors, ...]  # for each field that diffuses
    factored: Array  # the dt for which the constant matrices are factored
    copies_ends: bool

    def attempt(self, t: float, dt: float, y: Any, y_new: Any, retry: int) -> float:
        equations, segments, _ = self.grid
        react, transport = self.begin(t, dt, y)
        pairs = list(zip(equations.motions, self.factors, strict=True))

        def factoring(moving: bool) -> list[_Factoring]:
            return [
                _Factoring(f, d.field, dt, transport) for d, f in pairs if bool(d.mean) == moving
            ]

        @when(self.factored[0] != dt)
        def factor_constant_matrices() -> None:
            self.factored[0], constant = dt, factoring(moving=False)
            for row, _, _, gains in transport.rows(*_carried(constant)):
                for matrix in constant:
                    matrix.take(row, gains)
            for matrix in constant:
                matrix.finish()

        moving, solvers = factoring(moving=True), {d.field: Substitution(f) for d, f in pairs}
        for row, _, state, gains in transport.rows(*_carried([*moving, *solvers.values()])):
            for matrix in moving:
                matrix.take(row, gains)
            for f, solver in solvers.items():
                (state[f],) = solver.take(
                    row, Row([react(in_row(row), f) * (1 / dt) + gains[f].value])
                )
            y_new[row] = state
        for matrix in moving:
            matrix.finish()
        for solver in solvers.values():
            solver.finish()
        for row in segments.up():
            for f, solver in solvers.items():
                at = row * segments.fields + f
                y_new.write(at, solver.give(row, Row([y_new.read(at)]))[0])
        if self.copies_ends:
            y_new[0] = segments.in_lane(0, y_new[1], y_new[0])
            last = segments.last
            y_new[last] = segments.in_lane(-1, y_new[last - 1], y_new[last])
        return 0.0

    def begin(self, t: float, dt: float, y: Any) -> tuple[Callable[[Place, int], Any], Transport]:
        """Return a field after its explicit step, and the transport with lagged diffusivities."""
        (equations, _, table), meter = self.grid, self.meter
        meter.note(RHS)
        meter.note(FACTORIZATIONS)
        constants, diffusing = (
            table.constants(meter.clamped(t)),
            {d.field for d in equations.motions},
        )

        def react(place: Place, field: int) -> Any:
            old, numbers = list(place(y)), constants | table.columns_at(place)
            return old[field] + dt * fluxes.reaction(equations, field, numbers, old)

        def lagged(place: Place) -> list[Any]:
            return [old if f in diffusing else react(place, f) for f, old in enumerate(place(y))]

        return react, Transport(self.grid, meter.clamped(t + dt), lagged, lagged=True)

    def interpolate(self, t: float, dt: float, y: Any, y_new: Any, part: float, out: Any) -> float:
        return along_line(self.grid.segments, part / dt, y, y_new, out)


def _carried(parts: list[Any]) -> list[Variable]:
    return [variable for part in parts for variable in part.carried]


class _UnsolvedStep(_Step):
    """Stops short of the linear systems: leaves their matrices, and their loads in `y_new`."""

    def attempt(self, t: float, dt: float, y: Any, y_new: Any, retry: int) -> float:
        react, transport = self.begin(t, dt, y)
        for row, _, state, gains in transport.rows():
            for (f, gain), factors in zip(gains.items(), self.factors, strict=True):
                factors.matrix.store(row, *_blocks(gain, f))
                state[f] = react(in_row(row), f) + dt * gain.value
            y_new[row] = state
        return 0.0


class _ThomasStepper(EngineStepper):
    system: FiniteVolumeSystem
    kind = _Step

    def make_step(self, back_end: Plain) -> _Step:
        copy_ends = checks.flag(self.settings.extra.get("copy_ends", False), "copy_ends")
        grid = _without_end_faces(self.system) if copy_ends else self.system.grid
        pattern = Pattern.of(1, _SCALAR, _SCALAR, _SCALAR, (), grid.equations.is_periodic)
        factors = tuple(
            Factors.new(pattern, grid.segments, d.diffusivity is None)
            for d in grid.equations.motions
        )
        return self.kind(grid, Meter.of(self.system), factors, np.zeros(1), copy_ends)


class _UnsolvedStepper(_ThomasStepper):
    kind = _UnsolvedStep

    def diagonals(self) -> Iterator[tuple[int, list[Array]]]:
        """Yield each field that diffuses, with the three diagonals of its last matrix."""
        step: Any = self.usual.step
        for motion, factors in zip(step.grid.equations.motions, step.factors, strict=True):
            yield motion.field, [step.grid.segments.by_cell(b.memory[:, 0]) for b in factors.matrix]


def lagged_transport(system: System, t: float, y: Array) -> tuple[Any, Array] | None:
    """Return the matrix that the scheme takes implicitly, and which unknowns it lags.

    That is the diffusion with its diffusivities held fixed. None if the scheme lags nothing.
    """
    from scipy import sparse

    if not (isinstance(system, FiniteVolumeSystem) and system.grid.equations.is_reaction_diffusion):
        return None
    view, settings = system.for_run(0 * system.counts, system.t_span), Settings(1, 1, y, 1, {})
    stepper = _UnsolvedStepper(PaperIMEX(), view, system.t_span, y, settings)
    stepper.attempt(t, 0.0, y, np.empty(y.size), False)
    matrix, is_lagged = sparse.csr_array((y.size, y.size)), np.zeros(y.size, bool)
    for field, diagonals in stepper.diagonals():
        is_lagged[rows := np.arange(field, y.size, len(system.fields))] = True
        for shift, values in zip((1, 0, -1), diagonals, strict=True):
            matrix += sparse.csr_array((values, (rows, np.roll(rows, shift))), matrix.shape)
    return matrix, is_lagged


class _CholmodStepper(_UnsolvedStepper):
    def prepare(self) -> None:
        from gg_mol.linear.cholmod import TridiagonalCholesky

        if self.system.grid.equations.is_periodic:
            raise InputError("linear_solver='cholmod' cannot take periodic ends; use 'thomas'")
        self.cholesky = TridiagonalCholesky(self.system.cells)
        super().prepare()

    def attempt(self, t: float, dt: float, y: Array, y_new: Array, retry: bool) -> float:
        super().attempt(t, dt, y, y_new, retry)
        step: Any = self.usual.step
        volumes, state = self.system.problem.mesh.volumes, y_new.reshape(self.system.cells, -1)
        for field, (_, diagonal, upper) in self.diagonals():
            # Rows times their volumes are symmetric, as CHOLMOD silently assumes.
            state[:, field] = self.cholesky.solve(
                volumes * (1 - dt * diagonal),
                -dt * (volumes * upper)[:-1],
                volumes * state[:, field],
            )
        if step.copies_ends:
            state[[0, -1]] = state[[1, -2]]
        self.usual.back_end.pack(y_new, self.usual.states[1])  # for the interpolant
        return 0.0

    def sprint(self, output: Output, most_steps: int) -> None:
        """Leave every step to Python, where CHOLMOD is."""


def _without_end_faces(system: FiniteVolumeSystem) -> Grid:
    """Close the faces of the end cells: no flux crosses between a cell and its copy."""
    (equations, segments, _), table = system.grid, dict(system.table)
    if system.cells < 3 or equations.conditions or equations.is_periodic:
        raise InputError(
            "copy_ends needs zero flux at both ends, not periodic ones, and at least 3 cells"
        )
    for name in (f"conductance{diffusion.field}" for diffusion in equations.motions):
        table[name] = table[name].copy()
        table[name][[0, -2]] = 0
    return Grid(equations, segments, PackedTable.of(table, system.series, segments))
