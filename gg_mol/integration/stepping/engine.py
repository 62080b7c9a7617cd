"""Running one of our own methods: compiled for a Problem, and as plain Python otherwise.

A method is a `Step`: a NamedTuple of its coefficients, operators and working states.
"""

from __future__ import annotations

import functools
import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from gg_mol.checks import Array
from gg_mol.compiler.flow import Variable, repeat, return_if, when
from gg_mol.compiler.kernels import Kernel
from gg_mol.compiler.memory import Repeated, Vectors
from gg_mol.compiler.operands import where
from gg_mol.discretization.finite_volumes import FiniteVolumeSystem
from gg_mol.integration.contract import Settings, StepFailure
from gg_mol.integration.operators import CompiledOperator, PlainOperator, Tolerance, Whole
from gg_mol.integration.output import Output
from gg_mol.integration.stepping.one_step import OneStepStepper
from gg_mol.linear.segments import Segments, pack, unpack
from gg_mol.results import history
from gg_mol.systems.system import RHS, System

# What a step returns in place of its error when it cannot be taken.
NEEDS_PIVOTING, NOT_CONVERGED = -1.0, -2.0


class Step(Protocol):
    """One step of a method, written with `compiler.flow` and `operators`."""

    def attempt(self, t: float, dt: float, y: Any, y_new: Any, retry: int) -> float:
        """Fill `y_new`, and return the error in units of the tolerance.

        `retry` is 1 if the attempt before this one started from the same state, and otherwise 0.
        """

    def interpolate(self, t: float, dt: float, y: Any, y_new: Any, part: float, out: Any) -> float:
        """Fill `out` with the state at ``t + part``, in the last attempt. Return 0 or an error."""


@Kernel
def attempt(step: Step, t: float, dt: float, y: Any, y_new: Any, retry: int) -> float:
    """Call `Step.attempt`."""
    return step.attempt(t, dt, y, y_new, retry)


def side_step(step: Step, space: Any, t: float, y: Any, part: float, out: Any) -> float:
    """Interpolate by a shorter step from the same start."""
    for row in space.down():
        out[row] = y[row]
    return_if(part <= 0, 0.0)
    return attempt(step, t, part, y, out, 0)


@Kernel
def _interpolate(step: Step, t: float, dt: float, y: Any, y_new: Any, part: float, out: Any) -> Any:
    return step.interpolate(t, dt, y, y_new, part, out)


class Plain:
    """Makes the parts of a Step that runs on NumPy arrays."""

    def __init__(self, system: System) -> None:
        self.space: Any = Whole(len(system.fields) or 1, system.size)

    def operator(self, system: Any, solves: bool = True) -> Any:
        """Return the operator of a system or of one of its parts."""
        return PlainOperator(system)

    def tolerance(self, settings: Settings) -> Tolerance:
        """Return the tolerances, in this space."""
        return Tolerance.of(self.space, settings, settings.atol.copy())

    def bound(self, kernel: Kernel, *leading: Any) -> Callable[..., float]:
        """Return a kernel as a function of its other arguments."""
        return functools.partial(kernel, *leading)

    def pack(self, by_cell: Array, state: Any) -> None:
        """Copy a state into this space."""
        state[:] = by_cell

    def unpack(self, state: Any, by_cell: Array) -> None:
        """Copy a state out of this space."""
        by_cell[:] = state


class Compiled(Plain):
    """Makes the parts of a Step that is compiled."""

    def __init__(self, system: FiniteVolumeSystem) -> None:
        self.space = system.grid.segments
        vars(self).update(pack=pack.bound(self.space), unpack=unpack.bound(self.space))

    def operator(self, system: Any, solves: bool = True) -> Any:
        """Return the operator of a system or of one of its parts."""
        return CompiledOperator.of(system, solves)

    def tolerance(self, settings: Settings) -> Tolerance:
        """Return the tolerances, in this space."""
        fields, given = self.space.fields, settings.atol
        if (given[fields:] == given[:-fields]).all():
            atol = Repeated(Vectors.empty(1, fields, self.space.width))
            atol.row[0] = given[:fields, None]
        else:
            self.pack(given, atol := self.space.new(1)[0])
        return Tolerance.of(self.space, settings, atol)

    def bound(self, kernel: Kernel, *leading: Any) -> Callable[..., float]:
        """Return a kernel as a function of its other arguments."""
        return kernel.bound(*leading)


class _Engine:
    """A Step, called from Python with states that are ordered cell by cell."""

    def __init__(self, back_end: Plain, step: Step) -> None:
        self.back_end, self.step = back_end, step
        self.states = back_end.space.new(3)  # at the start of a step, at its end, and between
        self._attempt = back_end.bound(attempt, step)
        self._interpolate = back_end.bound(_interpolate, step)

    def attempt(self, t: float, dt: float, y: Array, y_new: Array, retry: bool) -> float:
        old, new, _ = self.states
        self.back_end.pack(y, old)
        error = self._attempt(t, dt, old, new, int(retry))
        self.back_end.unpack(new, y_new)
        return error

    def interpolate(self, t: float, dt: float, part: float, out: Array) -> float:
        old, new, between = self.states
        error = self._interpolate(t, dt, old, new, part, between)
        self.back_end.unpack(between, out)
        return error


class EngineStepper(OneStepStepper):
    """Runs a Step. One whose compiled solver doubts a pivot is taken again in Python, pivoted.

    Attributes
    ----------
    suspect_error : float
        A sprint leaves a step with a larger error to `attempt`.
    """

    suspect_error = math.inf
    is_compiled = False
    _sprint: Callable[..., float] | None = None

    @abstractmethod
    def make_step(self, back_end: Any) -> Step:
        """Return the method's Step, made of the parts that `back_end` gives."""

    def prepare(self) -> None:
        """Make the engine that suits the system."""
        if isinstance(self.system, FiniteVolumeSystem):
            back_end, self.is_compiled = Compiled(self.system), True
            self.usual = _Engine(back_end, self.make_step(back_end))
        else:
            self.usual = self._plain
        self.latest = self.usual

    def hand_over(self, compiled: Any, plain: Any) -> None:
        """Give the Step that pivots what the compiled one has kept from earlier steps."""

    @functools.cached_property
    def _plain(self) -> _Engine:
        back_end = Plain(self.system)
        return _Engine(back_end, self.make_step(back_end))

    def _pivoting(self) -> _Engine:
        self.hand_over(self.usual.step, self._plain.step)
        return self._plain

    def attempt(self, t: float, dt: float, y: Array, y_new: Array, retry: bool) -> float:
        """Fill `y_new`, and return the error in units of the tolerance."""
        self.latest = self.usual
        if (error := self.usual.attempt(t, dt, y, y_new, retry)) == NEEDS_PIVOTING:
            self.latest = self._pivoting()
            error = self.latest.attempt(t, dt, y, y_new, False)
        if error == NOT_CONVERGED:
            raise StepFailure("Newton's iteration for an implicit stage did not converge")
        return error

    def interpolate(self, t: float) -> Array:
        """Return the state at a time within the last step."""
        out, where_to = np.empty(self.y.size), (self.t_old, self.dt, float(t) - self.t_old)
        if (error := self.latest.interpolate(*where_to, out)) == NEEDS_PIVOTING:
            self._plain.states[:2] = self.y_old, self.y  # only a side step factors anything
            error = self._pivoting().interpolate(*where_to, out)
        if error < 0 or error == math.inf:
            raise StepFailure(
                f"the side step to the output time {self.system.origin + t:g} did not converge"
            )
        return out

    def sprint(self, output: Output, most_steps: int) -> None:
        """Take many steps in one compiled call, saving the output that they pass."""
        if not self.is_compiled:
            return
        engine, counts = self.usual, self.system.counts
        if not self._sprint:
            saving = _Saving(
                output.schedule,
                output.states,
                output.low,
                output.high,
                output.peaks,
                output.least,
                int(output.notes_peaks),
            )
            space, log = engine.back_end.space, self.history.room if self.history else None
            run = _Run(engine.step, space, engine.states, counts, self.suspect_error, log)
            self._sprint = _sprint.bound(run, self.control, saving)
        tally = np.array([self.steps, self.rejected, output.saved, *[0] * 7])
        engine.back_end.pack(self.y, engine.states[0])
        t = self._sprint(tally, self.t, self.steps + most_steps)
        engine.back_end.unpack(engine.states[tally[_CURRENT]], y := np.empty(self.y.size))
        self.t, self.y, counts[:] = t, y, tally[_COUNTS:]
        self.steps, self.rejected, output.saved = tally[:_CURRENT].tolist()
        if self.history:
            self.history.collect(tally[_TRIED])


class _Run(NamedTuple):
    step: Step
    space: Segments
    states: Any
    counts: Any
    suspect_error: float
    log: Any  # the room of a History, or None


class _Saving(NamedTuple):
    """The arrays of an `Output`."""

    schedule: Array
    states: Array
    low: Array
    high: Array
    peaks: Array
    least: Array
    notes_peaks: int


_STEPS, _REJECTED, _SAVED, _CURRENT, _RETRY, _SAVING, _TRIED, _COUNTS = range(8)  # in a tally
_RHS_A_STEP = 32  # steps that take more end a sprint early, so that Ctrl-C stays live


@Kernel
def _sprint(run: _Run, control: Any, saving: _Saving, tally: Any, start: float, most: int) -> Any:
    """Step until `most` steps are taken, or one needs the driver. Return the time reached.

    The step that needs the driver leaves no trace in the tally, so the driver can take it again.
    """
    now, most_rhs = Variable(start), run.counts[RHS] + _RHS_A_STEP * (most - tally[_STEPS])
    for _ in repeat(lambda: True):
        for kind in range(3):
            tally[_COUNTS + kind] = run.counts[kind]
        t, steps = now.value, tally[_STEPS]
        dt, t_new = control.propose(t, steps)
        is_long = run.counts[RHS] > most_rhs
        is_long = is_long if run.log is None else is_long | (tally[_TRIED] == history.ROOM)
        return_if((steps >= most) | is_long | (t >= control.end) | (t_new == t), t)
        y, y_new = run.states[tally[_CURRENT]], run.states[1 - tally[_CURRENT]]
        error = attempt(run.step, t, dt, y, y_new, tally[_RETRY])
        return_if((error < 0) | (error > run.suspect_error), t)
        accepted = control.accepts(error)

        @when(accepted)
        def _() -> None:
            return_if(_outside(run.space, y_new, saving.low, saving.high) > 0, t)
            _save(run, saving, tally, t, dt, t_new)
            when(saving.notes_peaks > 0)(lambda: _note_peaks(run.space, y_new, saving))
            now.value, tally[_STEPS], tally[_CURRENT] = t_new, steps + 1, 1 - tally[_CURRENT]

        tally[_RETRY] = retry = where(accepted, 0, 1)
        tally[_REJECTED] += retry
        control.record(dt, error)
        if run.log is not None:
            for column, entry in enumerate((t, dt, 1 - retry)):
                run.log[tally[_TRIED]][column] = entry
            tally[_TRIED] += 1


@Kernel
def _outside(space: Segments, y: Any, lows: Array, highs: Array) -> Any:
    """Count the unknowns that are out of range, or NaN."""
    low, high = space.repeated(lows), space.repeated(highs)
    return space.total(lambda row: np.where((y[row] >= low) & (y[row] <= high), 0.0, 1.0))


@Kernel
def _note_peaks(space: Segments, y: Any, saving: _Saving) -> None:
    for field, (low, high) in enumerate(zip(*space.extremes(y), strict=True)):
        saving.peaks[field] = np.maximum(saving.peaks[field], np.maximum(-low, high))
        saving.least[field] = np.minimum(saving.least[field], low)


def _save(run: _Run, saving: _Saving, tally: Any, t: float, dt: float, t_new: float) -> None:
    """Save what is due in an accepted step, or leave the sprint if that cannot be done."""
    old, new, tally[_SAVING] = tally[_CURRENT], 1 - tally[_CURRENT], tally[_SAVED]
    for _ in repeat(lambda: saving.schedule[tally[_SAVING], 0] <= t_new):
        due, states = saving.schedule[tally[_SAVING]], run.states
        is_inside = due[2] < t_new

        @when(is_inside)
        def _() -> None:
            error = _interpolate(run.step, t, dt, states[old], states[new], due[1] - t, states[2])
            return_if(np.logical_not((error >= 0) & (error < math.inf)), t)

        unpack(run.space, states[where(is_inside, 2, new)], saving.states[tally[_SAVING]])
        tally[_SAVING] += 1
    tally[_SAVED] = tally[_SAVING]
