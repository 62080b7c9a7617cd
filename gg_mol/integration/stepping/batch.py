"""Many steps in one compiled call, up to the first that needs the driver."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gg_mol.checks import Array, Indices
from gg_mol.compiler.arguments import Unrolled
from gg_mol.compiler.flow import Variable, repeat, return_if, when, whole
from gg_mol.compiler.kernels import Kernel
from gg_mol.compiler.operands import Truth, where
from gg_mol.integration.stepping.control import AdaptiveSteps, FixedSteps
from gg_mol.integration.stepping.ranges import Range
from gg_mol.integration.stepping.step import Step, attempt, interpolate, sketch
from gg_mol.results import history
from gg_mol.systems.meter import KINDS_OF_WORK, RHS
from gg_mol.systems.operators import Space, States, Trouble
from gg_mol.systems.pde import SwitchDetector

_RHS_A_STEP = 32  # steps that take more end a batch early, so that Ctrl-C stays live


class Progress(NamedTuple):
    """The time that a run has reached, and its counts: `logged` is of attempts in a History."""

    t: float
    steps: float
    rejected: float
    saved: float
    logged: float = 0.0


class Course(NamedTuple):
    """What stays the same from one batch to the next.

    Attributes
    ----------
    step, control, space, counts
    states : States
        Two that take turns as the start and the end of a step, and one for output.
    suspect_error : float
        A step with a larger error needs the driver, as does one that leaves the `allowed` range.
    detector : SwitchDetector or None
        So does a step in which this sees anything.
    samples, between : int, States or None
        How many states of a step it is shown, and room for those between the two ends.
    schedule, saved : ndarray
        The times and the states of an `Output`.
    log : ndarray or None
        The room of a `History`.
    """

    step: Step
    control: AdaptiveSteps | FixedSteps
    space: Space
    counts: Indices
    states: States
    suspect_error: float
    allowed: Range
    detector: SwitchDetector | None
    samples: Unrolled
    between: States | None
    schedule: Array
    saved: Array
    log: Array | None


@Kernel
def take_batch(
    course: Course, start: Progress, most: int, y_start: Array, y_end: Array
) -> Progress:
    """Step until there are `most` steps, or one needs the driver, and leave the state in `y_end`.

    The step that needs the driver leaves no trace, so the driver can take it again.
    """
    step, control, space, counts, states, *_ = course
    progress, current, retry = Variable(start), Variable(0.0), Variable(0.0)
    most_rhs = counts[RHS] + _RHS_A_STEP * (most - start.steps)
    space.pack(y_start, states[0])
    for _ in repeat(lambda: True):
        now, old, counted = progress.value, whole(current.value), [counts[k] for k in KINDS_OF_WORK]
        t, y, y_new = now.t, states[old], states[1 - old]

        def leave_if(condition: Truth) -> None:
            @when(condition)
            def _() -> None:
                space.unpack(y, y_end)
                for kind, count in enumerate(counted):
                    counts[kind] = count
                return_if(True, now)

        dt, t_new = control.propose(t, now.steps)
        is_long = (now.steps >= most) | (counts[RHS] > most_rhs) | (now.logged == history.ROOM)
        leave_if(is_long | (t >= control.end) | (t_new == t))
        error, trouble = attempt(step, t, dt, y, y_new, whole(retry.value))
        accepted = control.accepts(error)
        is_suspect = (trouble != Trouble.NONE) | (error > course.suspect_error)
        leave_if((trouble == Trouble.NEEDS_ARRAYS) | (is_suspect & accepted))

        @when(accepted)
        def _() -> None:
            leave_if(course.allowed.count_outside(space, y_new) > 0)
            if course.detector is not None:
                room = course.between
                between = [] if room is None else [room[k] for k in range(course.samples - 2)]
                for k, state in enumerate(between, 1):
                    found = sketch(step, t, dt, y, y_new, dt * (k / (course.samples - 1)), state)
                    leave_if(np.logical_not(found.error < math.inf))
                seen = course.detector.along(t, t_new, (y, *between, y_new))
                leaps = seen.leaps & isinstance(control, AdaptiveSteps)
                leave_if((seen.inside < math.inf) | (seen.undefined < math.inf) | leaps)
            saved = Variable(now.saved)
            for _ in repeat(lambda: course.schedule[whole(saved.value), 0] <= t_new):
                wanted, latest = (course.schedule[whole(saved.value), k] for k in (1, 2))

                @when(latest < t_new)
                def _() -> None:
                    found = interpolate(step, t, dt, y, y_new, wanted - t, states[2])
                    leave_if(np.logical_not(found.error < math.inf))

                state = states[where(latest < t_new, 2, 1 - old)]
                space.unpack(state, course.saved[whole(saved.value)])
                saved.value += 1
            progress.value = now._replace(t=t_new, steps=now.steps + 1, saved=saved.value)
            current.value = 1 - current.value

        retry.value = where(accepted, 0.0, 1.0)
        control.record(dt, error)
        if course.log is not None:
            for column, entry in enumerate((t, dt, 1 - retry.value)):
                course.log[whole(now.logged)][column] = entry
        logged = now.logged + (0 if course.log is None else 1)
        progress.value = progress.value._replace(rejected=now.rejected + retry.value, logged=logged)
    return progress.value
