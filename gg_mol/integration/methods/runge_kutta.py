"""The one engine that runs every tableau: explicit, diagonally implicit, or one of each."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gg_mol.checks import Array
from gg_mol.compiler.arguments import Unrolled
from gg_mol.compiler.flow import loop, return_if, when
from gg_mol.integration.contract import Settings
from gg_mol.integration.methods.order_conditions import CLOSE
from gg_mol.integration.stepping.dense_output import DenseOutput, OutputCheck
from gg_mol.integration.stepping.early_corners import EarlyCorners
from gg_mol.integration.stepping.engine import EngineStepper
from gg_mol.integration.stepping.first_slope import FirstSlope
from gg_mol.integration.stepping.newton import Newton, solve_stage
from gg_mol.integration.stepping.step import side_step
from gg_mol.integration.stepping.tolerance import Tolerance
from gg_mol.linear.orderings.joined import clear
from gg_mol.systems.operators import Backend, Operator, Outcome, Space, State, States, Trouble
from gg_mol.systems.system import System

if TYPE_CHECKING:
    from gg_mol.integration.methods.tableaux import Part, RungeKutta


class _Tableau(NamedTuple):
    """All parts in one: along each array, the slopes of a stage stand side by side."""

    parts: Unrolled
    stages: int
    ends_on_a_stage: bool
    a: Array
    b: Array
    error: Array
    c: Array
    used: Array  # 0 for a slope that nothing reads


class RungeKuttaStep(NamedTuple):
    """A step. `explicit` or `newton` is None if no part is of that kind.

    Attributes
    ----------
    first : FirstSlope or None
        For a method in one part whose first stage is the start of the step.
    tolerance : Tolerance or None
        None for fixed steps.
    filters : bool
        Whether the estimate goes through the Newton matrix, which damps it as the step does.
    """

    space: Space
    tableau: _Tableau
    dense: DenseOutput | None
    first: FirstSlope | None
    explicit: Operator | None
    newton: Newton | None
    tolerance: Tolerance | None
    filters: bool
    check: OutputCheck | None
    corners: EarlyCorners | None
    slopes: States
    known: State

    def attempt(self, t: float, dt: float, y: State, y_new: State, retry: int) -> Outcome:
        """Take the stages, each in `y_new`, and then their sum."""
        (parts, stages, ends_on_a_stage, a, b, error, c, used), space = self.tableau, self.space
        slopes, known = self.slopes, y_new if self.newton is None else self.known
        skipped = int(self.first is not None)
        if self.newton is not None:
            self.newton.begin(y)
            for row in space.down():
                y_new[row] = y[row]
        if self.first is not None:
            self.first.fill(space, t, y, slopes[0], slopes[stages - 1])
        for turn in loop(stages - skipped):
            at = parts * (i := turn + skipped)
            for row in space.down():
                known[row] = y[row] + dt * space.sums(slopes, at, row, (0, a[i]))[0]
            if self.newton is not None:
                self._implicit_stage(self.newton, t, dt, i, y_new)
            if explicit := self.explicit:
                when(used[at] > 0)(lambda: explicit.evaluate(t + c[at] * dt, y_new, slopes[at]))
        weights = [b] * (not ends_on_a_stage) + [error] * (self.tolerance is not None)
        for row in space.down() if weights else ():
            sums = space.sums(slopes, parts * stages, row, *((0, w) for w in weights))
            if not ends_on_a_stage:
                y_new[row] = y[row] + dt * sums[0]
            if self.tolerance is not None:
                self.known[row] = dt * sums[-1]
        if self.first is not None:
            self.first.ended(t + dt)
        return Outcome() if self.tolerance is None else self._error(self.tolerance, t, dt, y, y_new)

    def _implicit_stage(self, newton: Newton, t: float, dt: float, i: int, stage: State) -> None:
        parts, a, c, used = self.tableau.parts, self.tableau.a, self.tableau.c, self.tableau.used
        at, known = parts * i + (parts - 1), self.known
        diagonal, t_stage, slope = a[i, at], t + c[at] * dt, self.slopes[at]

        @when(diagonal == 0)  # otherwise Newton starts from the stage before
        def _() -> None:
            for row in self.space.down():
                stage[row] = known[row]
            when(used[at] > 0)(lambda: newton.operator.evaluate(t_stage, stage, slope))

        @when(diagonal > 0)
        def _() -> None:
            shift = 1 / (dt * diagonal)
            outcome = solve_stage(newton, t_stage, shift, known, stage)
            return_if(outcome.trouble != Trouble.NONE, outcome)
            # Taken from the equation: evaluating it would magnify the stage's error when stiff.
            for row in self.space.down():
                slope[row] = shift * (stage[row] - known[row])

    def _error(self, tolerance: Tolerance, t: float, dt: float, y: State, y_new: State) -> Outcome:
        estimate, last = self.known, self.tableau.stages - 1
        if self.corners is not None and self.newton is not None:
            self.corners.begin(self.newton.operator, t, y)
            for row in self.space.down():
                estimate[row] += dt * self.corners.error(self.space, self.slopes, last + 1, row)
        if not self.filters:
            return Outcome(tolerance.norm(estimate, y, y_new))
        assert self.newton is not None
        operator, shift = self.newton.operator, 1 / (dt * self.tableau.a[last, last])
        for row in self.space.down():
            estimate[row] = operator.times_mass(row, shift * estimate[row])
        for _ in operator.solve(estimate, tolerance.linear):
            pass
        error = tolerance.norm(estimate, y, y_new)
        if self.check is None:
            return Outcome(error)
        return self.check.worse(error, t, dt, y, y_new, dt, self.slopes)

    def interpolate(
        self, t: float, dt: float, y: State, y_new: State, part: float, out: State
    ) -> Outcome:
        """Use the tableau's interpolant, or else take a shorter step on the side."""
        if self.dense is None:
            return side_step(self, self.space, t, y, part, out)
        self.dense.fill(self.space, part / dt, y, dt, self.slopes, out)
        return Outcome()


def step_of(
    method: RungeKutta, backend: Backend, system: System, settings: Settings
) -> RungeKuttaStep:
    """Pack a tableau, and make the operators that it needs for a system."""
    space, is_adaptive, has_mass = backend.space, settings.dt is None, system.mass is not None
    is_dense = method.dense is not None and (not has_mass or _needs_only_stages(method))
    tableau = _packed(method, is_adaptive, is_dense)
    explicit = newton = first = dense = check = corners = None
    if method.dense is not None and is_dense:
        dense = DenseOutput.of(np.repeat(method.dense, tableau.parts, axis=0))
    if method.needs_parts and system.parts:
        explicit = backend.operator(system.parts[0], solves=False)
        newton = Newton.of(backend, system.parts[1], settings)
    elif tableau.a.diagonal().any():
        gain = np.abs(tableau.b).sum() / tableau.a.diagonal().max()
        newton = Newton.of(backend, system, settings, max(float(gain), 1.0))
    else:
        explicit = backend.operator(system, solves=False)
    if not (method.needs_parts or tableau.a[0, 0]):
        is_last = is_adaptive and is_dense and tableau.ends_on_a_stage
        operator = newton.operator if newton else explicit
        first = FirstSlope.of(operator, system, is_last) if operator else None
    filters, tolerance = False, Tolerance.of(backend, settings) if is_adaptive else None
    if newton is not None and is_adaptive and not method.needs_parts:
        filters = has_mass or getattr(method, "damps_stiff_modes", False)
        corners = EarlyCorners.of(tableau.a, method.dense, space, system)
        if filters and dense is not None:
            check = OutputCheck.of(dense, newton.linearizer, system, _worst_point(method))
    slopes = space.new(len(tableau.b))
    clear(slopes)  # those that are not used still get their weight of zero
    parts = explicit, newton, tolerance, filters, check, corners
    return RungeKuttaStep(space, tableau, dense, first, *parts, slopes, space.new(1)[0])


class RungeKuttaStepper(EngineStepper[RungeKuttaStep]):
    """Runs a `ButcherTableau` on a system, or an `IMEXTableau` on its two parts."""

    method: RungeKutta

    def make_step(self, backend: Backend) -> RungeKuttaStep:
        """Return the method's Step."""
        return step_of(self.method, backend, self.system, self.settings)


def _needs_only_stages(method: RungeKutta) -> bool:
    """Say whether the interpolant combines the stages' values, as algebraic unknowns need."""
    rows, dense = method.parts[0].a.T, np.asarray(method.dense)
    return np.allclose(rows @ np.linalg.lstsq(rows, dense)[0], dense, 0, CLOSE)


def _worst_point(method: RungeKutta) -> float:
    """Return where in a step the interpolant errs most, for a stiff unknown like t^k."""
    a, dense, thetas = method.parts[0].a, np.asarray(method.dense), np.arange(1, 20) / 20
    weights = dense @ thetas ** np.arange(1, dense.shape[1] + 1)[:, None]
    of_stages, powers = np.linalg.lstsq(a.T, weights)[0], np.arange(2, 5)[:, None]
    errors = a.sum(axis=1) ** powers @ of_stages - thetas**powers
    return float(thetas[np.abs(errors).sum(axis=0).argmax()])


def _packed(method: RungeKutta, is_adaptive: bool, is_dense: bool) -> _Tableau:
    def of_part(part: Part) -> Array:
        _, a, b = part
        error = b - method.embedded_b if is_adaptive and method.embedded_b is not None else 0 * b
        read = [np.tril(a, -1), b, error, *(np.asarray(method.dense).T if is_dense else [])]
        return np.vstack([a, b, error, a.sum(axis=1), np.vstack(read).any(axis=0)])

    rows = np.stack(list(map(of_part, method.parts)), axis=2).reshape(method.stages + 4, -1)
    is_last = len(method.parts) == 1 and bool(np.abs(rows[-5] - rows[-4]).max() <= CLOSE)
    return _Tableau(Unrolled(len(method.parts)), method.stages, is_last, rows[:-4], *rows[-4:])
