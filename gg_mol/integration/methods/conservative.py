"""Stiffly accurate Runge-Kutta methods on ``S(t, y)' = f(t, y)``, which conserve the storage S."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gg_mol.checks import Array
from gg_mol.compiler.flow import loop, return_if, when
from gg_mol.compiler.operands import Number, where
from gg_mol.integration.stepping.dense_output import DenseOutput
from gg_mol.integration.stepping.early_corners import EarlyCorners
from gg_mol.integration.stepping.engine import EngineStepper
from gg_mol.integration.stepping.step import side_step
from gg_mol.integration.stepping.storage_newton import StorageNewton
from gg_mol.systems.operators import Backend, Outcome, State, States, Trouble

if TYPE_CHECKING:
    from gg_mol.integration.methods.tableaux import RungeKutta


# Where a storage turns flat, as in a soil that saturates, its field jumps, and no step is short
# enough for that. So a field is held to no more than this many times the amounts' accuracy.
_FINEST = 1000


class _Step(NamedTuple):
    stages: int
    a: Array
    c: Array
    error: Array | None  # the weights of the estimate; None for fixed steps
    corners: EarlyCorners | None
    newton: StorageNewton
    slopes: States
    changes: States  # of the fields, up to each stage
    dense: DenseOutput

    def attempt(self, t: float, dt: float, y: State, y_new: State, retry: int) -> Outcome:
        newton, slopes, a = self.newton, self.slopes, self.a
        operator, space, known = newton.operator, newton.of_fields.space, newton.stage.known
        operator.stored(t, y, None, newton.before)
        for row in space.down():
            y_new[row] = y[row]
        for i in loop(self.stages):
            when(a[i, i] == 0)(lambda: operator.evaluate(t, y, slopes[i]))  # only the first can be

            @when(a[i, i] > 0)
            def _() -> None:
                for row in space.down():
                    known[row] = newton.before[row] + dt * space.sums(slopes, i, row, (0, a[i]))[0]
                shift, is_last = 1 / (dt * a[i, i]), where(i == self.stages - 1, 1, 0)
                outcome = newton.solve(t + self.c[i] * dt, shift, y_new, is_last)
                return_if(outcome.trouble != Trouble.NONE, outcome)
                for row in space.down():
                    slopes[i][row] = shift * (newton.amounts[row] - known[row])

            for row in space.down():
                self.changes[i][row] = y_new[row] - y[row]

        if self.error is None:
            return Outcome()
        if self.corners is not None:
            self.corners.begin(operator, t, y)
        return self._error(self.error, y, y_new)

    def _error(self, weights: Array, y: State, y_new: State) -> Outcome:
        """Turn the estimate, which is in amounts, into one in the fields by the Newton matrix."""
        newton, last = self.newton, self.stages - 1
        space, estimate, amounts = newton.of_fields.space, newton.stage.residual, newton.amounts
        for row in space.down():
            (total,) = space.sums(self.slopes, self.stages, row, (0, weights))
            if self.corners is not None:
                total = total + self.corners.error(space, self.slopes, self.stages, row)
            estimate[row] = total / self.a[last, last]
        for _ in newton.operator.solve(estimate, newton.of_fields.linear):
            pass

        def square(row: int) -> Number:
            error, amount = np.abs(estimate[row]), np.abs(newton.stage.capacities[row])
            in_fields = error / newton.of_fields.allowed(row, y, y_new)
            in_amounts = amount * error / newton.of_amounts.allowed(row, newton.before, amounts)
            return np.square(np.maximum(in_amounts, np.minimum(in_fields, _FINEST * in_amounts)))

        return Outcome(np.sqrt(space.total(square) / space.size))

    def interpolate(
        self, t: float, dt: float, y: State, y_new: State, part: float, out: State
    ) -> Outcome:
        """Take a shorter step, since no polynomial in the fields would conserve the storage."""
        return side_step(self, self.newton.of_fields.space, t, y, part, out)

    def sketch(
        self, t: float, dt: float, y: State, y_new: State, part: float, out: State
    ) -> Outcome:
        """Combine the stages, which is enough to see where the fields go."""
        self.dense.fill(self.newton.of_fields.space, part / dt, y, 1.0, self.changes, out)
        return Outcome()


class ConservativeStepper(EngineStepper[_Step]):
    """Runs a `ButcherTableau` that takes a mass on a system with a storage."""

    method: RungeKutta

    def make_step(self, backend: Backend) -> _Step:
        """Return the method's Step."""
        (_, a, b), embedded = self.method.parts[0], self.method.embedded_b
        error = None if self.settings.dt or embedded is None else b - embedded
        newton = StorageNewton.of(backend, self.system, self.t, self.y, self.settings)
        corners = EarlyCorners.of(a, self.method.dense, space := backend.space, self.system)
        of_slopes = b[:, None] if self.method.dense is None else self.method.dense
        dense = DenseOutput.of(np.ascontiguousarray(np.linalg.lstsq(a.T, of_slopes)[0]))
        rooms = space.new(len(b)), space.new(len(b))
        return _Step(len(b), a, a.sum(axis=1), error, corners, newton, *rooms, dense)
