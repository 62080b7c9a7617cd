"""Taking a method across a problem, segment by segment, with output, events and progress.

A stepper accepts a step by its error estimate. `Run._step_to_end` then shows the step to the
`Monitor`, which may have it taken again, shorter, by a new stepper.
"""

from __future__ import annotations

import contextlib
import functools
import math
import time
from collections.abc import Callable

import numpy as np

from gg_mol.checks import Array
from gg_mol.description.mesh import stand_in
from gg_mol.errors import InputError
from gg_mol.integration import breakpoints
from gg_mol.integration.contract import StepFailure, Stepper
from gg_mol.integration.events import EventLog
from gg_mol.integration.guards import diagnosis
from gg_mol.integration.guards.record import OutOfSteps, RunRecord
from gg_mol.integration.jumps import Jumper
from gg_mol.integration.monitor import Monitor
from gg_mol.integration.options import has_our_stepper
from gg_mol.integration.output import Output
from gg_mol.integration.plan import Plan
from gg_mol.integration.registry import is_built_in
from gg_mol.integration.stepping.newton import state_with_amounts
from gg_mol.integration.stepping.steppers import ControlledStepper
from gg_mol.results.solution import History, Solution, Stats, origin_of
from gg_mol.systems.constraints import consistent
from gg_mol.systems.operators import RunContext
from gg_mol.systems.view import SystemView

Report = Callable[[float], object]  # is called with the fraction done

_MOST_IDLE_STEPS, _ROUND_OFF = 100, 1.5e-15  # steps, and their size as a part of the time
_STEPS_A_CHECK = 100  # for unknowns that are caught at a jump
_RETAKE_COST = 10  # steps of a trial's budget, since a fresh start takes as long
_FIRST_CHATTER_CHECK = 5000  # steps
_BATCH = 2_000_000  # unknowns times steps: under 0.1 s, so that Ctrl-C and progress stay live


class Run:
    """One integration across the time span. `last` is its last good time and state."""

    is_over: Callable[[float, Array, Array], bool] | None = None  # of (dt, y, y_new): ends the run

    def __init__(self, plan: Plan) -> None:
        self.plan, self.system, self.method = plan, plan.system, plan.method
        self.monitor = Monitor(plan)
        self.stepper: Stepper | None = None
        self.earlier_steps = self.earlier_rejected = self.steps_at_check = 0
        self.recent_step = math.inf
        self.last = (self.system.t_span[0], self.system.y0.copy())
        self.at_chatter_check = (self.system.t_span[0], 0)  # the time, and the steps by then
        degree = min(2 * (self.method.order or 4), 8) if plan.dt else 8
        self.log = EventLog(plan.events, *self.last, degree)
        self.jumper = Jumper(plan.jumps, degree) if plan.jumps else None
        self.has_ended = False  # before the end of the span
        self.history = History() if plan.keeps_history and not plan.is_trial else None
        self.output = Output(plan.times, self.system.size, self.monitor.bounds.allowed, plan.probes)

    def integrate(self, report: Report) -> str:
        """Cross the segments, and return the status at the end."""
        previous, switches = None, self.monitor.switches
        segments = self.plan.segments[::-1]
        while segments and not self.has_ended:
            view, span = self._view_of(segment := segments.pop()), segment.span
            start, y = span[0] - view.context.origin, self.last[1]
            self.output.enter(span, view.context.origin)
            if switches:
                self.output.detector, self.output.samples = switches.enter(view), switches.samples
            if previous is None:
                self.output.save_until(start, y, None)
                self.monitor.check_start(view, y)
            else:
                if view.has_storage:
                    amounts = previous.stored(span[0] - previous.context.origin, y)
                    y = state_with_amounts(view, start, y, amounts, 1e-12 * (span[1] - span[0]))
                y = y if view.mass is None else consistent(view, start, y)
            previous, y = view, self._jump(view, y)
            is_cut = not self.has_ended and self._cross_segment(view, span, y, report)
            if is_cut and self.last[0] < span[1]:  # by an event, or by the condition of a jump
                segments.append(segment._replace(span=(self.last[0], span[1])))
        self._jump(view, self.last[1])
        if not self.plan.is_trial:
            self.monitor.review(self.record(view))
        return "event" if self.has_ended else "finished"

    def _jump(self, view: SystemView, y: Array) -> Array:
        """Apply the jumps that are due at the `last` time, where the state is `y`."""
        if not self.jumper or (new := self.jumper.apply(view, t := self.last[0], y)) is y:
            return y
        self.last = t, new
        self.output.amend(t, new)
        self.monitor.bounds.check_jump(t, new)
        self.has_ended |= self.log.note_jump(t, new)
        return new

    def _view_of(self, segment: breakpoints.TimeSegment) -> SystemView:
        # Counted from the segment's start, a step can be shorter than round-off in t. Fixed
        # steps keep their own grid, and a user's stepper may have its own use for t.
        origin = segment.span[0] if has_our_stepper(self.method) and not self.plan.dt else 0.0
        subintervals = breakpoints.subintervals(segment, self.plan.corners, origin)
        window = segment.window if subintervals is None else np.array(segment.window)
        return self.system.replace(
            context=RunContext(origin, window, self.plan.counts),
            max_first_step=segment.max_first_step,
            subintervals=subintervals,
        )

    def _cross_segment(
        self, view: SystemView, span: tuple[float, float], y: Array, report: Report
    ) -> bool:
        """Step to the end of a segment. Return True if an event or a jump came first."""
        t = span[0] - view.context.origin
        stepper_end = end = span[1] - view.context.origin
        while t < end:
            if self.stepper:
                self.earlier_steps += self.stepper.steps
                self.earlier_rejected += self.stepper.rejected or 0
                self.stepper = None
            self.stepper = stepper = self.method.stepper(
                view, (t, stepper_end), y, self.monitor.settings
            )
            try:
                with stepper.running():
                    if not (following := self._step_to_end(stepper, view, span[1], report)):
                        return True
                t, y, stepper_end = following
            except StepFailure as failure:
                is_own = stepper.y is self.last[1] and not isinstance(failure, OutOfSteps)
                if not (is_own and self.monitor.may_restart(view, t, stepper)):
                    raise
                t, y = stepper.t, consistent(view, stepper.t, stepper.y)
        return False

    def _step_to_end(
        self, stepper: Stepper, view: SystemView, segment_end: float, report: Report
    ) -> tuple[float, Array, float] | None:
        """Take steps in a segment that ends at the problem's time `segment_end`.

        Return the first time, first state and last time of the next stepper; None at a stop.
        """
        (start, end), output, events = self.system.t_span, self.output, self.log.events
        origin = view.context.origin
        end_on_clock = segment_end - origin
        budget, idle, history = self.plan.budget - self.earlier_steps, 0, self.history
        if history:
            history.origin = origin
            if isinstance(stepper, ControlledStepper):  # only it knows its rejected steps
                stepper.history, history = history, None
        has_batches = type(stepper).advance_batch is not Stepper.advance_batch
        jumper = self.jumper if self.jumper and self.jumper.margins else None
        can_batch = has_batches and not (events or jumper or self.is_over)
        may_jump = bool(self.system.pde and self.system.pde.equations.may_jump) and not self.plan.dt
        may_stall = may_jump and has_batches
        longest = _BATCH // self.system.size + 1
        due, before, taken = -math.inf, stepper.t, stepper.steps
        while stepper.t < stepper.end:  # a wrapped solver comes here at each step, so keep it lean
            if stepper.steps >= budget:
                self.recent_step = (stepper.t - before) / (stepper.steps - taken or 1) or math.inf
                raise OutOfSteps(f"it has taken max_steps = {self.plan.budget:,} steps")
            if may_jump and self._steps >= max(2 * self.at_chatter_check[1], _FIRST_CHATTER_CHECK):
                self._refuse_chatter(view)
            before, taken, past_jump, stop = stepper.t, stepper.steps, None, None
            to_check = self.steps_at_check + _STEPS_A_CHECK - self._steps if may_stall else longest
            if can_batch and to_check > 0:
                stepper.advance_batch(output, min(budget - taken, longest, to_check))
            if stepper.steps == taken:
                y = stepper.y
                stepper.advance()
                if history:
                    history.add(before, stepper.t - before, True)
                if (earlier_end := self.monitor.check_step(view, before, y, stepper)) is not None:
                    self._take_back_step()
                    return before, y, earlier_end
                if to_check <= 0:
                    past_jump = self._past_jump(view, before, y, stepper)
                if stepper.t - before <= _ROUND_OFF * abs(before):
                    idle += 1
                    if idle > _MOST_IDLE_STEPS:
                        raise StepFailure("the step size fell to the level of round-off")
                t, y_new = past_jump or (stepper.t, stepper.y)
                if jumper:
                    stop = jumper.next_stop(stepper, before, (t, y_new), origin)
                if events and (last := self.log.scan(stepper, before, stop or (t, y_new), origin)):
                    stop, self.has_ended = last, True
                elif self.is_over and t > before and self.is_over(t - before, y, y_new):
                    stop, self.has_ended = (t, y_new), True
            t, y = stop or past_jump or (stepper.t, stepper.y)
            if t >= due:
                due = output.save_until(t, y, stepper)
            now = origin + t if t < end_on_clock and origin + t < segment_end else segment_end
            self.last = now, y
            report((now - start) / (end - start))
            if stop or past_jump:
                return None if stop else (t, y, end_on_clock)
        return stepper.end, stepper.y, end_on_clock

    def _refuse_chatter(self, view: SystemView) -> None:
        """Raise OutOfSteps at once if a switch chatters so that the steps cannot last."""
        (since, steps), self.at_chatter_check = self.at_chatter_check, (self.last[0], self._steps)
        self.recent_step = (self.last[0] - since) / (self._steps - steps)
        can_last = self.plan.budget * self.recent_step > self.system.t_span[1] - self.last[0]
        if steps and not can_last and diagnosis.chatter(self.record(view)):
            raise OutOfSteps(f"its steps have shrunk to {self.recent_step:.1e}")

    def _past_jump(
        self, view: SystemView, t: float, y: Array, stepper: Stepper
    ) -> tuple[float, Array] | None:
        """Return a time and a state to go on from, if a jump holds the step since (t, y) back."""
        self.steps_at_check, switches = self._steps, self.monitor.switches
        if not switches or (crossing := switches.double_crossing(t, y, stepper)) is None:
            return None
        if self.history:
            self.history.shorten(crossing - t)
        return crossing, consistent(view, crossing, stepper.interpolate(crossing))

    def _take_back_step(self) -> None:
        is_for_sizes = self.plan.is_trial and not self.plan.tightening
        self.earlier_steps += _RETAKE_COST if is_for_sizes else -1
        self.earlier_rejected += 1
        if self.history:
            self.history.take_back()

    @property
    def _steps(self) -> int:
        return self.earlier_steps + (self.stepper.steps if self.stepper else 0)

    def record(self, view: SystemView) -> RunRecord:
        saved = functools.partial(self.output.result, self.last, with_probes=True)
        settings, steps = self.monitor.settings, self._steps
        return RunRecord(self.plan, view, settings, steps, self.recent_step, *self.last, saved)

    def solution(self, status: str) -> Solution:
        if self.jumper and status in ("failed", "interrupted"):  # or `resume` could lose a jump
            times, states = self.output.result(self.last)
            self.last = float(times[-1]), states[-1].copy()
            with contextlib.suppress(StepFailure, InputError), np.errstate(all="ignore"):
                self._jump(self.system.uncounted(self.system.t_span), self.last[1])
        times, states = self.output.result(None if status == "finished" else self.last)
        problem = self.system.pde.problem if self.system.pde else None
        solution = Solution(
            t=times,
            y=states,
            stats=self._stats(),
            method=self.method.name,
            options=self.plan.recorded_options(),
            fields=self.system.fields,
            lumped=self.system.layout.lumped,
            mesh=stand_in(problem.mesh) if problem else None,
            problem=problem,
            t_events=[np.array(found) for found in self.log.times],
            y_events=[np.reshape(found, (-1, self.system.size)) for found in self.log.states],
            warnings=tuple(self.monitor.warnings),
            status=status,
            history=self.history.frame() if self.history else None,
        )
        origin = origin_of(solution)
        origin.integrator = self.method
        origin.is_users_method = not is_built_in(self.method)
        origin.least = self.monitor.bounds.allowed.least if self.plan.notes_least else None
        return solution

    def _stats(self) -> Stats:
        rhs, jacobians, factorizations, iterations = self.plan.counts.tolist()
        stepper = self.stepper
        unknown, rejected = (stepper.unknown_counts, stepper.rejected) if stepper else ((), None)
        return Stats(
            steps=self._steps,
            rejected=None if rejected is None else self.earlier_rejected + rejected,
            rhs=rhs,
            jacobians=None if "jacobians" in unknown else jacobians,
            factorizations=None if "factorizations" in unknown else factorizations,
            seconds=time.perf_counter() - self.plan.started,
            iterations=iterations,
        )
