"""The stepper that all one-step methods share, and its form for users' own."""

from __future__ import annotations

import math
from abc import abstractmethod

import numpy as np

from gg_mol.checks import Array
from gg_mol.errors import InputError
from gg_mol.integration.contract import Integrator, Settings, StepFailure, Stepper
from gg_mol.integration.stepping.control import AdaptiveSteps, FixedSteps
from gg_mol.integration.stepping.tolerance import Tolerance
from gg_mol.results.history import History
from gg_mol.systems.arrays import ArrayBackend
from gg_mol.systems.system import System


class OneStepStepper(Stepper):
    """Joins a method's `attempt` to fixed or adaptive control, and notes each in any `history`."""

    rejected: int
    history: History | None = None

    def __init__(
        self,
        method: Integrator,
        system: System,
        t_span: tuple[float, float],
        y: Array,
        settings: Settings,
    ) -> None:
        super().__init__(system, t_span, y, settings)
        self.method, self.rejected = method, 0
        self.t_old, self.y_old, self.dt = self.t, y, 0.0
        self.control: AdaptiveSteps | FixedSteps = (
            AdaptiveSteps.across(system, t_span, y, settings, method.error_order or 0)
            if settings.dt is None
            else FixedSteps.across(t_span, settings.dt)
        )
        self.prepare()

    def prepare(self) -> None:
        """Set up what the method keeps between steps."""

    @abstractmethod
    def attempt(self, t: float, dt: float, y: Array, y_new: Array, retry: bool) -> float:
        """Fill `y_new`, and return the error in units of the tolerance.

        `retry` says that the attempt before this one started from the same state.
        """

    def advance(self) -> None:
        """Attempt steps until one is accepted."""
        y_new, retry = np.empty(self.y.size), False
        while True:
            dt, t_new = map(float, self.control.propose(self.t, self.steps))
            if not dt:
                raise StepFailure("the step size fell to the level of round-off")
            self.control.record(dt, error := self.attempt(self.t, dt, self.y, y_new, retry))
            if self.history:
                self.history.add(self.t, dt, bool(self.control.accepts(error)))
            if self.control.accepts(error):
                break
            self.rejected += 1
            retry = True
        self.t_old, self.y_old, self.dt = self.t, self.y, dt
        self.t, self.y = t_new, y_new
        self.steps += 1

    def on_line(self, t: float) -> Array:
        """Return the state at a time on the straight line across the last step."""
        theta = (t - self.t_old) / self.dt
        return (1 - theta) * self.y_old + theta * self.y


class CallbackStepper(OneStepStepper):
    """Runs the `step` and `interpolate` of a user's Integrator."""

    unknown_counts = ("factorizations",)

    def prepare(self) -> None:
        """Make the system that the user's method sees, whose times are the problem's own."""
        self.seen = self.system.for_run(self.system.counts, self.system.window)

    def attempt(self, t: float, dt: float, y: Array, y_new: Array, retry: bool) -> float:
        """Call the user's step on a copy of the state."""
        result = self.method.step(self.seen, self.system.origin + t, y.copy(), dt)
        if self.method.error_order is None:
            y_new[:] = self._as_state(result, "step must return the new state")
            return 0.0
        wanted = "step must return (new state, error estimate), as error_order is set"
        state, error = result if isinstance(result, tuple) and len(result) == 2 else (None, None)
        y_new[:], error = self._as_state(state, wanted), self._as_state(error, wanted)
        if not np.isfinite(y_new).all():
            return math.nan
        tolerance = Tolerance.of(ArrayBackend(self.system.layout), self.settings)
        return tolerance.norm(error, y, y_new)

    def interpolate(self, t: float) -> Array:
        """Call the user's interpolant, or the default one."""
        theta = (t - self.t_old) / self.dt
        step = (self.system.origin + self.t_old, self.y_old.copy(), self.dt, self.y.copy())
        state = self.method.interpolate(self.seen, *step, theta)
        return self._as_state(state, "interpolate must return a state")

    def _as_state(self, value: object, wanted: str) -> Array:
        state = np.array(value)
        if state.shape != self.y.shape or state.dtype.kind not in "iuf":
            raise InputError(
                f"{self.method.name}.{wanted}: real numbers of shape {self.y.shape}, not shape "
                f"{state.shape} of type {state.dtype}"
            )
        return state.astype(float, copy=False)
