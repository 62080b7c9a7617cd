"""Running a `Step` from Python, on the back end that the system supplies."""

from __future__ import annotations

import functools
import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np

from gg_mol import limits
from gg_mol.checks import Array
from gg_mol.compiler.arguments import Unrolled
from gg_mol.compiler.kernels import Kernel
from gg_mol.integration.contract import StepFailure
from gg_mol.integration.output import Output
from gg_mol.integration.stepping.batch import Course, Progress, take_batch
from gg_mol.integration.stepping.one_step import OneStepStepper
from gg_mol.integration.stepping.step import Step, attempt, interpolate
from gg_mol.systems.arrays import ArrayBackend
from gg_mol.systems.operators import Backend, Outcome, Space, State, States, Trouble

S = TypeVar("S", bound=Step)

FAILURES = {
    Trouble.LINEAR_SOLVE_FAILED: "a linear system was singular, or its solve did not converge",
    Trouble.NEWTON_FAILED: "Newton's iteration for an implicit stage did not converge",
    Trouble.TOO_MANY_STAGES: f"a step would need more than {limits.CHEBYSHEV_STAGES:,} stages",
}


@Kernel
def _attempt(
    step: Step,
    space: Space,
    states: States,
    t: float,
    dt: float,
    y: Array,
    y_new: Array,
    retry: int,
) -> Outcome:
    space.pack(y, states[0])
    outcome = attempt(step, t, dt, states[0], states[1], retry)
    space.unpack(states[1], y_new)
    return outcome


@Kernel
def _interpolate(
    step: Step, space: Space, states: States, t: float, dt: float, part: float, out: Array
) -> Outcome:
    outcome = interpolate(step, t, dt, states[0], states[1], part, states[2])
    space.unpack(states[2], out)
    return outcome


@Kernel
def _unpack(space: Space, state: State, y: Array) -> None:
    space.unpack(state, y)


class Engine(Generic[S]):
    """A Step on a back end, as functions of ordinary arrays."""

    def __init__(self, backend: Backend, step: S) -> None:
        self.backend, self.step = backend, step
        self.states = backend.space.new(3)  # at the start of a step, at its end, and between

    @functools.cached_property
    def attempt(self) -> Callable[[float, float, Array, Array, int], Outcome]:
        """`Step.attempt`."""
        return self.backend.bound(_attempt, self.step, self.backend.space, self.states)

    @functools.cached_property
    def interpolate(self) -> Callable[[float, float, float, Array], Outcome]:
        """`Step.interpolate`, without the two states of the last attempt."""
        return self.backend.bound(_interpolate, self.step, self.backend.space, self.states)

    def unpacked(self, state: State) -> Array:
        """Return one of the step's states as an ordinary array."""
        self.backend.bound(_unpack, self.backend.space)(
            state, y := np.empty(self.backend.space.size)
        )
        return y


class EngineStepper(OneStepStepper, Generic[S]):
    """Runs a Step. One that is beyond the compiled solver is taken again on NumPy arrays.

    Attributes
    ----------
    suspect_error : float
        A batch leaves a step with a larger error to `attempt`.
    can_batch : bool
    """

    suspect_error = math.inf
    can_batch = False
    _take_batch: Callable[[Progress, int, Array, Array], Progress] | None = None

    @abstractmethod
    def make_step(self, backend: Backend) -> S:
        """Return the method's Step, made of the parts that `backend` gives."""

    def backend(self) -> Backend:
        """Return the back end of the usual steps."""
        return self.system.backend()

    def prepare(self) -> None:
        """Make the engine that suits the system."""
        backend = self.backend()
        self.usual = self.latest = Engine(backend, self.make_step(backend))
        self.can_batch = backend.is_compiled

    def hand_over(self, usual: Engine[S], pivoting: S) -> None:
        """Give the Step on arrays what the usual one has kept from earlier steps."""

    @functools.cached_property
    def _on_arrays(self) -> Engine[S]:
        backend = ArrayBackend(self.system.layout)
        return Engine(backend, self.make_step(backend))

    def _sturdier(self) -> Engine[S]:
        self.hand_over(self.usual, self._on_arrays.step)
        return self._on_arrays

    def attempt(self, t: float, dt: float, y: Array, y_new: Array, retry: bool) -> float:
        """Fill `y_new`, and return the error in units of the tolerance."""
        self.latest = self.usual
        outcome = self.usual.attempt(t, dt, y, y_new, int(retry))
        if outcome.trouble == Trouble.NEEDS_ARRAYS:
            self.latest = self._sturdier()
            outcome = self.latest.attempt(t, dt, y, y_new, 0)
        if outcome.trouble and self.settings.dt:  # an adaptive step can shrink instead
            is_iterative = self.system.solver and self.system.solver.name == "multigrid"
            may_help = is_iterative and outcome.trouble == Trouble.LINEAR_SOLVE_FAILED
            advice = " (a shorter step or linear_solver='superlu' may help)" if may_help else ""
            raise StepFailure(FAILURES[Trouble(int(outcome.trouble))] + advice)
        return outcome.error

    def interpolate(self, t: float) -> Array:
        """Return the state at a time within the last step."""
        out, where_to = np.empty(self.y.size), (self.t_old, self.dt, float(t) - self.t_old)
        outcome = self.latest.interpolate(*where_to, out)
        if outcome.trouble == Trouble.NEEDS_ARRAYS:  # only a side step factors anything
            engine = self._sturdier()
            for index, y in enumerate((self.y_old, self.y)):
                engine.backend.space.pack(y, engine.states[index])
            outcome = engine.interpolate(*where_to, out)
        if outcome.error == math.inf:
            raise StepFailure(
                f"the side step to the output time {self.system.origin + t:g} did not converge"
            )
        return out

    def advance_batch(self, output: Output, most_steps: int) -> None:
        """Take many steps in one compiled call, saving the output that they pass."""
        if not self.can_batch:
            return
        if not self._take_batch:
            space = self.usual.backend.space
            course = Course(
                self.usual.step,
                self.control,
                space,
                self.system.counts,
                self.usual.states,
                self.suspect_error,
                output.allowed,
                output.detector,
                Unrolled(output.samples),
                space.new(output.samples - 2) if output.samples > 2 else None,
                output.schedule,
                output.states,
                self.history.room if self.history else None,
            )
            self._take_batch = self.usual.backend.bound(take_batch, course)
        start = Progress(self.t, float(self.steps), float(self.rejected), float(output.saved))
        end = self._take_batch(start, self.steps + most_steps, self.y, y := np.empty(self.y.size))
        self.t, self.y = end.t, y
        self.steps, self.rejected, output.saved = int(end.steps), int(end.rejected), int(end.saved)
        if self.history:
            self.history.collect(int(end.logged))
