"""The step of `line.lagged` on a grid. A kernel assembles it, and Python has it solved."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gg_mol.checks import Array
from gg_mol.compiler.duals import Dual
from gg_mol.compiler.flow import return_if
from gg_mol.compiler.kernels import Kernel
from gg_mol.compiler.memory import Row
from gg_mol.discretization import fluxes
from gg_mol.discretization.plane.solving import PlaneSolver
from gg_mol.discretization.plane.sweep import Plane
from gg_mol.linear.blocks import Sparse
from gg_mol.linear.orderings.segments import row_of
from gg_mol.linear.solver import TO_ROUND_OFF, Accuracy, Solver
from gg_mol.linear.stencils import OWN, SIDES, Stencil, StencilPattern, stencil_columns
from gg_mol.systems.meter import FACTORIZATIONS, RHS, Meter
from gg_mol.systems.operators import Outcome, State, States, Trouble
from gg_mol.systems.solvers import GridSolver

if TYPE_CHECKING:
    from scipy import sparse

    from gg_mol.systems.system import System


def _diffusing(plane: Plane) -> list[int]:
    return sorted({transport.field for transport in plane.equations.transports})


def pattern_of(plane: Plane) -> StencilPattern:
    """Return that of the step's matrix, in which the fields do not touch each other."""
    own = Sparse(plane.equations.fields, {(f, f): 1 for f in _diffusing(plane)})
    return StencilPattern.of(own.size, dict.fromkeys((OWN, *SIDES), own), ())


class AssemblingStep(NamedTuple):
    """Leaves J in `matrix`, and in `y_new` the load of ``(1 - dt J) new = load``."""

    plane: Plane
    meter: Meter
    matrix: Stencil
    lagged: State

    def advance(self, t: float, dt: float, y: State, y_new: State) -> None:
        """Assemble, in a kernel."""
        plane, meter, diffusing = self.plane, self.meter, _diffusing(self.plane)
        meter.note(RHS)
        for row, numbers in plane.numbers(meter.clamped(t)):
            old = list(row_of(y, row))
            new = [
                z + dt * fluxes.reaction(plane.equations, f, numbers, old)
                for f, z in enumerate(old)
            ]
            y_new[row] = Row(new)
            self.lagged[row] = Row((old if f in diffusing else new)[f] for f in range(len(old)))
        for row, _, state, gains in plane.cells(meter.clamped(t + dt), self.lagged, lagged=True):
            plane.store(self.matrix, row, rates := [gains.get(f, 0) for f in range(len(state))])
            y_new[row] += dt * Row(Dual.of(rate).value for rate in rates)
        plane.finish(self.matrix)

    def jacobian(self) -> sparse.csc_array:
        """Return the last J."""
        space, periodic = self.plane.space, self.plane.equations.periodic
        return stencil_columns(self.matrix.pattern, space, periodic).filled(self.matrix)


class Finish:
    """Solves what its `step` has assembled, by the linear solver of a system."""

    def __init__(self, plane: Plane, system: System) -> None:
        assert system.solver
        self._system, pattern, space = system, pattern_of(plane), plane.space
        self._compiled = None
        if system.solver.name == "multigrid":
            solver = PlaneSolver.new(pattern, space, system)
            self._compiled, matrix = _solve.bound(solver, space.new(1)), solver.matrix
        else:
            matrix = Stencil.new(pattern, space.extent, space.width)
        self.step = AssemblingStep(plane, Meter.of(system), matrix, space.new(1)[0])
        self._solvers = {f: system.solver.named(system.solver.name) for f in _diffusing(plane)}
        self._moving = {one.field for one in plane.equations.transports if one.mean}
        self._kept: dict[int, tuple[float, Solver]] = {}

    def __call__(self, dt: float, y_new: Array) -> bool:
        """Turn the load into the new state. Return whether that failed."""
        self._system.counts[FACTORIZATIONS] += 1
        if self._compiled and not self._compiled(dt, y_new).trouble:
            return False
        jacobian = functools.cache(self.step.jacobian)
        for field, solver in self._solvers.items():
            own = self._system.layout.unknowns(field)
            if field in self._moving or self._kept.get(field, (None,))[0] != dt:
                self._kept[field] = dt, self._factorized(solver, dt, jacobian()[own, own])
            y_new[own], has_failed = self._kept[field][1](y_new[own])
            if has_failed:
                return True
        return False

    def _factorized(self, solver: GridSolver, dt: float, jacobian: sparse.csc_array) -> Solver:
        from scipy import sparse

        matrix = sparse.eye_array(jacobian.shape[0], format="csc") - dt * jacobian
        return solver.factorize(matrix, self._system.counts)


@Kernel
def _solve(solver: PlaneSolver, room: States, dt: float, y: Array) -> Outcome:
    strips, state = solver.gmres.multigrid.strips, room[0]
    return_if(solver.factor(1 / dt), Outcome.failed(Trouble.NEEDS_ARRAYS))
    strips.pack(y, state)
    for row in solver.solve(state, None, Accuracy(TO_ROUND_OFF), None):
        state[row] *= 1 / dt
    strips.unpack(state, y)
    return Outcome()


def matrix_at(plane: Plane, meter: Meter, t: float, y: Array) -> sparse.csc_array:
    """Return J at a state."""
    space, room = plane.space, plane.space.new(3)
    step = AssemblingStep(
        plane, meter, Stencil.new(pattern_of(plane), space.extent, space.width), room[2]
    )
    _assemble.bound(step, room)(t, np.ascontiguousarray(y))
    return step.jacobian()


@Kernel
def _assemble(step: AssemblingStep, room: States, t: float, y: Array) -> None:
    step.plane.space.pack(y, room[0])
    step.advance(t, 0.0, room[0], room[1])
