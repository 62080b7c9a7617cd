"""The steppers whose step sizes we control. `control.try_step` accepts or rejects each step.

`ControlledStepper.advance` takes one step from Python. `CallbackStepper` gets it from a user's
method, and `EngineStepper` from a `MethodStep`, which it can also run as a compiled `batch`.
"""

from __future__ import annotations

import functools
import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np

from gg_mol import limits
from gg_mol.checks import Array
from gg_mol.compiler.kernels import Kernel, Unrolled
from gg_mol.errors import InputError
from gg_mol.integration.contract import Integrator, StepFailure, Stepper, StepperTask
from gg_mol.integration.output import Output
from gg_mol.integration.stepping.batch import Batch, BatchProgress, take_batch
from gg_mol.integration.stepping.control import AdaptiveSteps, FixedSteps, Tolerance, try_step
from gg_mol.integration.stepping.step import MethodStep, StepSpan, attempt, interpolate
from gg_mol.results.solution import History
from gg_mol.systems.arrays import ArrayBackend
from gg_mol.systems.operators import Backend, FailureCode, Outcome, Space, State, States

S = TypeVar("S", bound=MethodStep)
_Parts = tuple[MethodStep, Space, States]  # of an Engine

_FAILURES = {
    FailureCode.LINEAR_SOLVE_FAILED: "a linear system was singular, or its solve did not converge",
    FailureCode.NEWTON_FAILED: "Newton's iteration for an implicit stage did not converge",
    FailureCode.TOO_MANY_STAGES: f"a step would need more than {limits.CHEBYSHEV_STAGES:,} stages",
}


class ControlledStepper(Stepper):
    """Joins a method's `attempt` to fixed or adaptive control, and logs each in any `history`."""

    control: AdaptiveSteps | FixedSteps
    rejected: int
    history: History | None = None

    def __init__(self, method: Integrator, task: StepperTask) -> None:
        super().__init__(*task)
        self.method, self.rejected = method, 0
        self.t_old, self.y_old, self.dt = self.t, self.y, 0.0
        if dt := self.settings.dt:
            self.control = FixedSteps.across(task.t_span, dt)
        else:
            self.control = AdaptiveSteps.across(task, method.error_order or 0)
        self.prepare()

    def prepare(self) -> None:
        """Set up what the method keeps between steps."""

    @abstractmethod
    def attempt(self, t: float, dt: float, y: Array, y_new: Array, retry: bool) -> float:
        """Fill `y_new`, and return the error in units of the tolerance.

        `retry` says that the attempt before this one started from the same state.
        """

    def advance(self) -> None:
        t, y, y_new, retry = self.t, self.y, np.empty(self.y.size), False

        def attempt_step(dt: float, t_new: float) -> float:
            if not dt:
                raise StepFailure("the step size fell to the level of round-off")
            return self.attempt(t, float(dt), y, y_new, retry)

        while True:
            dt, t_new, is_accepted = try_step(self.control, t, self.steps, attempt_step)
            if self.history:
                self.history.add(t, dt, bool(is_accepted))
            if is_accepted:
                break
            self.rejected, retry = self.rejected + 1, True
        self.t_old, self.y_old, self.dt = t, y, float(dt)
        self.t, self.y, self.steps = float(t_new), y_new, self.steps + 1

    def interpolate_linearly(self, t: float) -> Array:
        theta = (t - self.t_old) / self.dt
        return (1 - theta) * self.y_old + theta * self.y


class CallbackStepper(ControlledStepper):
    """Runs the `step` and `interpolate` of a user's Integrator."""

    unknown_counts = ("factorizations",)

    def prepare(self) -> None:
        # The user's method gets the problem's own times, not those since the segment's start.
        context = self.system.context
        self.users_system = self.system.for_run(context.counts, context.window)

    def attempt(self, t: float, dt: float, y: Array, y_new: Array, retry: bool) -> float:
        result = self.method.step(self.users_system, self.system.context.origin + t, y.copy(), dt)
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
        theta = (t - self.t_old) / self.dt
        step = (self.system.context.origin + self.t_old, self.y_old.copy(), self.dt, self.y.copy())
        state = self.method.interpolate(self.users_system, *step, theta)
        return self._as_state(state, "interpolate must return a state")

    def _as_state(self, value: object, wanted: str) -> Array:
        state = np.array(value)
        if state.shape != self.y.shape or state.dtype.kind not in "iuf":
            raise InputError(
                f"{self.method.name}.{wanted}: real numbers of shape {self.y.shape}, not shape "
                f"{state.shape} of type {state.dtype}"
            )
        return state.astype(float, copy=False)


class Engine(Generic[S]):
    """A MethodStep on a back end, as functions of ordinary arrays."""

    def __init__(self, backend: Backend, step: S) -> None:
        self.backend, self.step, self.space = backend, step, backend.space
        self.states = backend.space.new(3)  # at the start of a step, at its end, and between

    @functools.cached_property
    def attempt(self) -> Callable[[float, float, Array, Array, int], Outcome]:
        return self.backend.bound(_attempt, (self.step, self.space, self.states))

    @functools.cached_property
    def interpolate(self) -> Callable[[float, float, float, Array], Outcome]:
        return self.backend.bound(_interpolate, (self.step, self.space, self.states))

    def unpacked(self, state: State) -> Array:
        self.backend.bound(_unpack, self.space)(state, y := np.empty(self.space.size))
        return y


@Kernel
def _attempt(parts: _Parts, t: float, dt: float, y: Array, y_new: Array, retry: int) -> Outcome:
    step, space, states = parts
    space.pack(y, states[0])
    outcome = attempt(step, StepSpan(t, dt, states[0], states[1]), retry)
    space.unpack(states[1], y_new)
    return outcome


@Kernel
def _interpolate(parts: _Parts, t: float, dt: float, offset: float, out: Array) -> Outcome:
    step, space, states = parts
    outcome = interpolate(step, StepSpan(t, dt, states[0], states[1]), offset, states[2])
    space.unpack(states[2], out)
    return outcome


@Kernel
def _unpack(space: Space, state: State, y: Array) -> None:
    space.unpack(state, y)


class EngineStepper(ControlledStepper, Generic[S]):
    """Runs a MethodStep. A step that is beyond the compiled solver is retaken on NumPy arrays.

    `usual` is the engine of the system's back end, and `latest` that of the last attempt. A batch
    leaves a fixed step to `attempt` if its error is above `suspect_error`.
    """

    suspect_error = math.inf
    can_batch = False
    _on_arrays: Engine[S] | None = None
    _take_batch: Callable[[BatchProgress, int, Array, Array], BatchProgress] | None = None

    @abstractmethod
    def make_step(self, backend: Backend) -> S: ...

    def backend(self) -> Backend:
        return self.system.backend()

    def prepare(self) -> None:
        backend = self.backend()
        self.usual = self.latest = Engine(backend, self.make_step(backend))
        self.can_batch = backend.is_compiled

    def copy_past(self, source: Engine[S], target: S) -> None:
        """Copy what `source` has kept from earlier steps, before `target` takes its place."""

    def _fallback(self) -> Engine[S]:
        if not self._on_arrays:
            backend = ArrayBackend(self.system.layout)
            self._on_arrays = Engine(backend, self.make_step(backend))
        self.copy_past(self.usual, self._on_arrays.step)
        return self._on_arrays

    def attempt(self, t: float, dt: float, y: Array, y_new: Array, retry: bool) -> float:
        self.latest = self.usual
        outcome = self.usual.attempt(t, dt, y, y_new, int(retry))
        if outcome.failure == FailureCode.NEEDS_ARRAYS:
            self.latest = self._fallback()
            outcome = self.latest.attempt(t, dt, y, y_new, 0)
        if outcome.failure and self.settings.dt:  # an adaptive step can shrink instead
            is_iterative = self.system.solver and self.system.solver.name == "multigrid"
            may_help = is_iterative and outcome.failure == FailureCode.LINEAR_SOLVE_FAILED
            advice = " (a shorter step or linear_solver='superlu' may help)" if may_help else ""
            raise StepFailure(_FAILURES[FailureCode(int(outcome.failure))] + advice)
        return outcome.error

    def interpolate(self, t: float) -> Array:
        out, times = np.empty(self.y.size), (self.t_old, self.dt, float(t) - self.t_old)
        outcome = self.latest.interpolate(*times, out)
        if outcome.failure == FailureCode.NEEDS_ARRAYS:  # only a side step factors anything
            engine = self._fallback()
            for index, y in enumerate((self.y_old, self.y)):
                engine.space.pack(y, engine.states[index])
            outcome = engine.interpolate(*times, out)
        if outcome.error == math.inf:
            wanted = self.system.context.origin + t
            raise StepFailure(f"the side step to the output time {wanted:g} did not converge")
        return out

    def advance_batch(self, output: Output, most_steps: int) -> None:
        if not self.can_batch:
            return
        if not self._take_batch:
            space = self.usual.space
            batch = Batch(
                self.usual.step,
                self.control,
                space,
                self.system.context.counts,
                self.usual.states,
                self.suspect_error,
                output.allowed,
                output.detector,
                Unrolled(output.samples),
                space.new(output.samples - 2) if output.samples > 2 else None,
                output.schedule,
                output.states,
                self.history.buffer if self.history else None,
            )
            self._take_batch = self.usual.backend.bound(take_batch, batch)
        start = BatchProgress(self.t, float(self.steps), float(self.rejected), float(output.saved))
        end = self._take_batch(start, self.steps + most_steps, self.y, y := np.empty(self.y.size))
        self.t, self.y = end.t, y
        self.steps, self.rejected, output.saved = int(end.steps), int(end.rejected), int(end.saved)
        if self.history:
            self.history.collect(int(end.logged))
