"""Many steps in one compiled call, up to the first that needs the `Run`.

`control.try_step` accepts or rejects each step, just as in Python. A batch only adds the tests
for a step that the guards must see. It abandons such a step, and Python then takes it again.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gg_mol.checks import Array, Indices
from gg_mol.compiler.flow import Variable, repeat, return_if, when, whole
from gg_mol.compiler.kernels import Kernel, Unrolled
from gg_mol.compiler.operands import Truth, where
from gg_mol.integration.stepping.control import AdaptiveSteps, FixedSteps, try_step
from gg_mol.integration.stepping.step import MethodStep, StepSpan, attempt, interpolate
from gg_mol.results.solution import HISTORY_ROWS
from gg_mol.systems.operators import KINDS_OF_WORK, RHS, FailureCode, Space, State, States

if TYPE_CHECKING:
    from gg_mol.discretization.detector import SwitchDetector

_RHS_PER_STEP = 32  # steps that take more end a batch early, so that Ctrl-C stays live


class Range(NamedTuple):
    """The range, by field, in which a state must stay for a run to go on without a closer look."""

    low: Array
    high: Array
    peaks: Array  # the largest size so far
    least: Array  # the least value so far
    notes_peaks: int  # whether those two are updated

    def count_outside(self, space: Space, y: State) -> float:
        """Count the unknowns that are out of range, or NaN. If there is none, note the peaks."""
        low, high = space.repeated(self.low), space.repeated(self.high)
        count = space.total(
            lambda row: np.where((y[row] >= low[row]) & (y[row] <= high[row]), 0.0, 1.0)
        )
        when((count == 0) & (self.notes_peaks > 0))(lambda: self._note_peaks(space, y))
        return count

    @Kernel
    def _note_peaks(self, space: Space, y: State) -> None:
        for field, low, high in space.extremes(y):
            self.peaks[field] = np.maximum(self.peaks[field], np.maximum(-low, high))
            self.least[field] = np.minimum(self.least[field], low)


class BatchProgress(NamedTuple):
    """The time that a run has reached, and its counts: `logged` is of attempts in a History."""

    t: float
    steps: float
    rejected: float
    saved: float
    logged: float = 0.0


class Batch(NamedTuple):
    """What stays the same from one batch to the next."""

    step: MethodStep
    control: AdaptiveSteps | FixedSteps
    space: Space
    counts: Indices
    states: States  # two that take turns as the start and the end of a step, and one for output
    suspect_error: float  # a fixed step with a larger error needs the `Run`
    allowed: Range  # so does any step that leaves this range
    detector: SwitchDetector | None  # or in which this finds something
    samples: Unrolled  # how many states of a step the detector gets
    between: States | None  # workspace for those between the two ends
    schedule: Array  # the times of an `Output`
    saved: Array  # its states
    log: Array | None  # the buffer of a `History`


@Kernel
def take_batch(
    batch: Batch, start: BatchProgress, max_steps: int, y_start: Array, y_end: Array
) -> BatchProgress:
    """Step until there are `max_steps`, or one needs the `Run`, and leave the state in `y_end`."""
    step, control, space, counts, states, *_ = batch
    progress, current, retry = Variable(start), Variable(0.0), Variable(0.0)
    max_rhs = counts[RHS] + _RHS_PER_STEP * (max_steps - start.steps)
    is_fixed = isinstance(control, FixedSteps)
    space.pack(y_start, states[0])
    for _ in repeat(lambda: True):
        now, old, counted = progress.value, whole(current.value), [counts[k] for k in KINDS_OF_WORK]
        t, y, y_new = now.t, states[old], states[1 - old]

        def leave_if(condition: Truth) -> None:
            """End the batch as if the present attempt had never begun."""

            @when(condition)
            def _() -> None:
                space.unpack(y, y_end)
                for kind, count in enumerate(counted):
                    counts[kind] = count
                return_if(True, now)

        def attempt_step(dt: float, t_new: float) -> float:
            is_full = (now.steps >= max_steps) | (counts[RHS] > max_rhs)
            leave_if(is_full | (now.logged == HISTORY_ROWS) | (t >= control.end) | (t_new == t))
            error, failure = attempt(step, StepSpan(t, dt, y, y_new), whole(retry.value))
            is_suspect = (failure != FailureCode.NONE) | (error > batch.suspect_error)
            leave_if((failure == FailureCode.NEEDS_ARRAYS) | (is_suspect & is_fixed))
            return error

        def accept_step(dt: float, t_new: float) -> None:
            span = StepSpan(t, dt, y, y_new)
            leave_if(batch.allowed.count_outside(space, y_new) > 0)
            if batch.detector is not None:
                inner = batch.between
                between = [] if inner is None else [inner[k] for k in range(batch.samples - 2)]
                # A method may have a cheaper interpolant, which is not fit for output.
                sample = getattr(type(step), "interpolate_roughly", interpolate)
                for k, state in enumerate(between, 1):
                    found = sample(step, span, dt * (k / (batch.samples - 1)), state)
                    leave_if(np.logical_not(found.error < math.inf))
                seen = batch.detector.along(t, t_new, (y, *between, y_new))
                is_too_long = seen.misses_jump & (not is_fixed)
                leave_if(
                    (seen.skipped_range < math.inf) | (seen.undefined < math.inf) | is_too_long
                )
            saved = Variable(now.saved)
            for _ in repeat(lambda: batch.schedule[whole(saved.value), 0] <= t_new):
                wanted, latest = (batch.schedule[whole(saved.value), k] for k in (1, 2))

                @when(latest < t_new)
                def _() -> None:
                    found = interpolate(step, span, wanted - t, states[2])
                    leave_if(np.logical_not(found.error < math.inf))

                state = states[where(latest < t_new, 2, 1 - old)]
                space.unpack(state, batch.saved[whole(saved.value)])
                saved.value += 1
            progress.value = now._replace(t=t_new, steps=now.steps + 1, saved=saved.value)
            current.value = 1 - current.value

        dt, _t_new, is_accepted = try_step(control, t, now.steps, attempt_step, accept_step)
        retry.value = where(is_accepted, 0.0, 1.0)
        if batch.log is not None:
            for column, entry in enumerate((t, dt, 1 - retry.value)):
                batch.log[whole(now.logged)][column] = entry
        logged = now.logged + (0 if batch.log is None else 1)
        progress.value = progress.value._replace(rejected=now.rejected + retry.value, logged=logged)
    return progress.value
