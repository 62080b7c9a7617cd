"""The steps of every Runge-Kutta tableau: explicit, diagonally implicit, or one of each."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gg_mol.checks import Array
from gg_mol.compiler.flow import loop, return_if, when
from gg_mol.compiler.kernels import Unrolled
from gg_mol.compiler.operands import Number, where
from gg_mol.integration.contract import Settings, StepperTask
from gg_mol.integration.stepping.control import Tolerance
from gg_mol.integration.stepping.newton import Newton, StorageNewton
from gg_mol.integration.stepping.step import (
    DenseOutput,
    FirstSlope,
    MethodStep,
    OutputCheck,
    StepSpan,
    side_step,
)
from gg_mol.integration.stepping.steppers import EngineStepper
from gg_mol.systems.operators import Backend, FailureCode, Operator, Outcome, Space, State, States
from gg_mol.systems.view import SystemView

if TYPE_CHECKING:
    from gg_mol.integration.methods.tableaux import Part, RungeKutta

# Where a storage turns flat, as in a soil that saturates, its field jumps, and no step is short
# enough for that. So a field is held to no more than this many times the amounts' accuracy.
_FINEST = 1000


class RungeKuttaStepper(EngineStepper[MethodStep]):
    """Runs a `ButcherTableau` on a system, or an `IMEXTableau` on its two parts."""

    method: RungeKutta

    def make_step(self, backend: Backend) -> MethodStep:
        method, system, space = self.method, self.system, backend.space
        if not system.has_storage:
            return runge_kutta_step(method, backend, system, self.settings)
        tableau, part = _PackedTableau.of(method, not self.settings.dt, None), method.parts[0]
        newton = StorageNewton.of(backend, StepperTask.left_to(self))
        corners = _EarlyCorners.of(part.a, method.dense, space, system)
        weights = part.b[:, None] if method.dense is None else method.dense
        dense = DenseOutput.of(part.stage_weights(weights))
        slopes, changes = space.new(method.stages), space.new(method.stages)
        return _StorageStep(space, tableau, corners, newton, slopes, changes, dense)


class _PackedTableau(NamedTuple):
    """The tableaux of all parts in one: in each array, the slopes of a stage are adjacent."""

    parts: Unrolled
    stages: int
    ends_on_a_stage: bool
    a: Array
    b: Array
    error: Array
    c: Array
    used: Array  # 0 for a slope that nothing reads

    @classmethod
    def of(cls, method: RungeKutta, is_adaptive: bool, dense: Array | None) -> _PackedTableau:
        def of_part(part: Part) -> Array:
            (_, a, b), embedded = part, method.embedded_b
            error = b - embedded if is_adaptive and embedded is not None else 0 * b
            read = [np.tril(a, -1), b, error, *([] if dense is None else dense.T)]
            return np.vstack([a, b, error, a.sum(axis=1), np.vstack(read).any(axis=0)])

        rows = np.stack(list(map(of_part, method.parts)), axis=2).reshape(method.stages + 4, -1)
        is_last = len(method.parts) == 1 and method.parts[0].ends_on_a_stage
        return cls(Unrolled(len(method.parts)), method.stages, is_last, rows[:-4], *rows[-4:])


class _EarlyCorners(NamedTuple):
    """The error from a corner of the equations that lies before a step's first stage.

    A method such as sdirk4 evaluates nothing in the first quarter of a step, so its estimate is
    blind there. The `first` slope shows the corner, as it differs from what the `weights`
    extrapolate from the stages. `share` is half the unseen part of the step. Jumps are left to the
    guard on ranges: a step that starts on one has no single slope to compare.
    """

    weights: Array
    share: float
    first: State

    @classmethod
    def of(
        cls, a: Array, dense: Array | None, space: Space, system: SystemView
    ) -> _EarlyCorners | None:
        """Return None unless a tableau is blind at the start, and the equations have corners."""
        if dense is None or not a[0, 0] or not (system.pde and system.pde.equations.has_corners):
            return None
        return cls(np.array(dense[:, 0]), float(a.sum(axis=1).min()) / 2, space.new(1)[0])

    def error(self, space: Space, slopes: States, count: int, row: int) -> Number:
        """Return what to add to a row of the error estimate, divided by dt."""
        (extrapolated,) = space.sums(slopes, count, row, (0, self.weights))
        return self.share * (self.first[row] - extrapolated)


class RungeKuttaStep(NamedTuple):
    """The step for ``M y' = f``. `explicit` or `newton` is None if no part is of that kind."""

    space: Space
    tableau: _PackedTableau
    dense: DenseOutput | None
    first: FirstSlope | None  # for a method in one part whose first stage is the step's start
    explicit: Operator | None
    newton: Newton | None
    tolerance: Tolerance | None  # None for fixed steps
    filters: bool  # the estimate goes through the Newton matrix, which damps it as the step does
    check: OutputCheck | None
    corners: _EarlyCorners | None
    slopes: States
    known: State

    def attempt(self, span: StepSpan, retry: int) -> Outcome:
        """Take the stages, each in `y_new`, and then their sum."""
        t, dt, y, y_new = span
        (parts, stages, ends_on_a_stage, a, b, error, c, used), space = self.tableau, self.space
        slopes, known = self.slopes, y_new if self.newton is None else self.known
        skipped = int(self.first is not None)
        if self.newton is not None:
            self.newton.begin_step(y)
            for row in space.each_row():
                y_new[row] = y[row]
        if self.first is not None:
            self.first.fill(space, t, y, slopes[0], slopes[stages - 1])
        for turn in loop(stages - skipped):
            at = parts * (i := turn + skipped)
            for row in space.each_row():
                known[row] = y[row] + dt * space.sums(slopes, at, row, (0, a[i]))[0]
            if self.newton is not None:
                self._implicit_stage(self.newton, t, dt, i, y_new)
            if explicit := self.explicit:
                when(used[at] > 0)(lambda: explicit.evaluate(t + c[at] * dt, y_new, slopes[at]))
        weights = [b] * (not ends_on_a_stage) + [error] * (self.tolerance is not None)
        for row in space.each_row() if weights else ():
            sums = space.sums(slopes, parts * stages, row, *((0, w) for w in weights))
            if not ends_on_a_stage:
                y_new[row] = y[row] + dt * sums[0]
            if self.tolerance is not None:
                self.known[row] = dt * sums[-1]
        if self.first is not None:
            self.first.record_last(t + dt)
        return Outcome() if self.tolerance is None else self._error(self.tolerance, span)

    def _implicit_stage(self, newton: Newton, t: float, dt: float, i: int, stage: State) -> None:
        parts, a, c, used = self.tableau.parts, self.tableau.a, self.tableau.c, self.tableau.used
        at, known = parts * i + (parts - 1), self.known
        diagonal, t_stage, slope = a[i, at], t + c[at] * dt, self.slopes[at]

        @when(diagonal == 0)  # otherwise Newton starts from the stage before
        def _() -> None:
            for row in self.space.each_row():
                stage[row] = known[row]
            when(used[at] > 0)(lambda: newton.operator.evaluate(t_stage, stage, slope))

        @when(diagonal > 0)
        def _() -> None:
            shift = 1 / (dt * diagonal)
            outcome = newton.solve(t_stage, shift, known, stage)
            return_if(outcome.failure != FailureCode.NONE, outcome)
            # Taken from the equation: evaluating it would magnify the stage's error when stiff.
            for row in self.space.each_row():
                slope[row] = shift * (stage[row] - known[row])

    def _error(self, tolerance: Tolerance, span: StepSpan) -> Outcome:
        t, dt, y, y_new = span
        estimate, last = self.known, self.tableau.stages - 1
        if self.corners is not None and self.newton is not None:
            self.newton.operator.evaluate(t, y, self.corners.first)
            for row in self.space.each_row():
                estimate[row] += dt * self.corners.error(self.space, self.slopes, last + 1, row)
        if not self.filters:
            return Outcome(tolerance.norm(estimate, y, y_new))
        assert self.newton is not None
        operator, shift = self.newton.operator, 1 / (dt * self.tableau.a[last, last])
        for row in self.space.each_row():
            estimate[row] = operator.times_mass(row, shift * estimate[row])
        for _ in operator.solve(estimate, tolerance.linear):
            pass
        error = tolerance.norm(estimate, y, y_new)
        if self.check is None:
            return Outcome(error)
        return self.check.larger_error(error, span, dt, self.slopes)

    def interpolate(self, span: StepSpan, offset: float, out: State) -> Outcome:
        if self.dense is None:
            return side_step(self, self.space, span, offset, out)
        self.dense.fill(self.space, offset / span.dt, span.y, span.dt, self.slopes, out)
        return Outcome()


def runge_kutta_step(
    method: RungeKutta, backend: Backend, system: SystemView, settings: Settings
) -> RungeKuttaStep:
    space, is_adaptive, has_mass = backend.space, settings.dt is None, system.mass is not None
    by_power = method.dense
    if by_power is not None and has_mass and not method.parts[0].combines_stages(by_power):
        by_power = None
    tableau = _PackedTableau.of(method, is_adaptive, by_power)
    explicit = newton = first = dense = check = corners = None
    if by_power is not None:
        dense = DenseOutput.of(np.repeat(by_power, tableau.parts, axis=0))
    if method.needs_parts and system.parts:
        explicit = backend.operator(system.parts[0], solves=False)
        newton = Newton.of(backend, system.parts[1], settings)
    elif tableau.a.diagonal().any():
        gain = np.abs(tableau.b).sum() / tableau.a.diagonal().max()
        newton = Newton.of(backend, system, settings, max(float(gain), 1.0))
    else:
        explicit = backend.operator(system, solves=False)
    if not (method.needs_parts or tableau.a[0, 0]):
        is_last = is_adaptive and dense is not None and tableau.ends_on_a_stage
        operator = newton.operator if newton else explicit
        first = FirstSlope.of(operator, system, is_last) if operator else None
    filters, tolerance = False, Tolerance.of(backend, settings) if is_adaptive else None
    if newton is not None and is_adaptive and not method.needs_parts:
        filters = has_mass or getattr(method, "damps_stiff_modes", False)
        corners = _EarlyCorners.of(tableau.a, method.dense, space, system)
        if filters and dense is not None:
            at = _worst_point(method.parts[0], dense.by_power)
            check = OutputCheck.of(dense, newton.linearizer, system, at, is_rosenbrock=False)
    slopes = space.new(len(tableau.b))
    for block in slopes if isinstance(slopes, tuple) else [slopes]:  # lumped unknowns lie apart
        np.asarray(block).fill(0)  # a slope that is not used still gets its weight of zero
    parts = explicit, newton, tolerance, filters, check, corners
    return RungeKuttaStep(space, tableau, dense, first, *parts, slopes, space.new(1)[0])


def _worst_point(part: Part, dense: Array) -> float:
    """Return where in a step the interpolant errs most, for a stiff unknown like t^k."""
    thetas, powers = np.arange(1, 20) / 20, np.arange(2, 5)[:, None]
    weights = dense @ thetas ** np.arange(1, dense.shape[1] + 1)[:, None]
    errors = part.a.sum(axis=1) ** powers @ part.stage_weights(weights) - thetas**powers
    return float(thetas[np.abs(errors).sum(axis=0).argmax()])


class _StorageStep(NamedTuple):
    """The step of a stiffly accurate method for ``S(t, y)' = f``. It conserves the storage S."""

    space: Space
    tableau: _PackedTableau
    corners: _EarlyCorners | None
    newton: StorageNewton
    slopes: States
    changes: States  # of the fields, up to each stage
    dense: DenseOutput

    def attempt(self, span: StepSpan, retry: int) -> Outcome:
        t, dt, y, y_new = span
        space, newton, slopes, known = self.space, self.newton, self.slopes, self.newton.stage.known
        operator, stages = newton.operator, self.tableau.stages
        a, c = self.tableau.a, self.tableau.c
        operator.stored(t, y, None, newton.before)
        for row in space.each_row():
            y_new[row] = y[row]
        for i in loop(stages):
            when(a[i, i] == 0)(lambda: operator.evaluate(t, y, slopes[i]))  # only the first can be

            @when(a[i, i] > 0)
            def _() -> None:
                for row in space.each_row():
                    known[row] = newton.before[row] + dt * space.sums(slopes, i, row, (0, a[i]))[0]
                shift, is_last = 1 / (dt * a[i, i]), where(i == stages - 1, 1, 0)
                outcome = newton.solve(t + c[i] * dt, shift, y_new, is_last)
                return_if(outcome.failure != FailureCode.NONE, outcome)
                for row in space.each_row():
                    slopes[i][row] = shift * (newton.amounts[row] - known[row])

            for row in space.each_row():
                self.changes[i][row] = y_new[row] - y[row]

        return self._error(span) if newton.is_adaptive else Outcome()

    def _error(self, span: StepSpan) -> Outcome:
        """Turn the estimate, which is in amounts, into one in the fields by the Newton matrix."""
        (t, _, y, y_new), newton, stages = span, self.newton, self.tableau.stages
        space, estimate, amounts = self.space, newton.stage.residual, newton.amounts
        if self.corners is not None:
            newton.operator.evaluate(t, y, self.corners.first)
        for row in space.each_row():
            (total,) = space.sums(self.slopes, stages, row, (0, self.tableau.error))
            if self.corners is not None:
                total = total + self.corners.error(space, self.slopes, stages, row)
            estimate[row] = total / self.tableau.a[stages - 1, stages - 1]
        for _row in newton.operator.solve(estimate, newton.of_fields.linear):
            pass

        def square(row: int) -> Number:
            error, amount = np.abs(estimate[row]), np.abs(newton.stage.capacities[row])
            in_fields = error / newton.of_fields.allowed(row, y, y_new)
            in_amounts = amount * error / newton.of_amounts.allowed(row, newton.before, amounts)
            return np.square(np.maximum(in_amounts, np.minimum(in_fields, _FINEST * in_amounts)))

        return Outcome(np.sqrt(space.total(square) / space.size))

    def interpolate(self, span: StepSpan, offset: float, out: State) -> Outcome:
        """Take a shorter step, since no polynomial in the fields would conserve the storage."""
        return side_step(self, self.space, span, offset, out)

    def interpolate_roughly(self, span: StepSpan, offset: float, out: State) -> Outcome:
        """Combine the stages, which is enough to see where the fields go."""
        self.dense.fill(self.space, offset / span.dt, span.y, 1.0, self.changes, out)
        return Outcome()
