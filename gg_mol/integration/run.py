"""Taking a method across a problem: output, events, breakpoints, limits, progress and failure."""

from __future__ import annotations

import math
import time
from collections.abc import Callable

import numpy as np

from gg_mol.checks import Array
from gg_mol.errors import IntegrationError
from gg_mol.integration import options as rules
from gg_mol.integration.contract import Settings, StepFailure, Stepper
from gg_mol.integration.events import EventLog
from gg_mol.integration.guards import breakpoints, diagnosis, doses, explicit_limits, validity
from gg_mol.integration.guards.bounds import BoundsWatch
from gg_mol.integration.guards.common import RunRecord
from gg_mol.integration.guards.field_ranges import APPROACH, RangeWatch
from gg_mol.integration.guards.positivity import refuse_fallen, regrown, runaway
from gg_mol.integration.guards.tightening import FEWEST_TOLERANCES, Tightening
from gg_mol.integration.options import has_our_stepper
from gg_mol.integration.output import Output
from gg_mol.integration.plan import Plan
from gg_mol.integration.registry import is_built_in
from gg_mol.integration.stepping.one_step import OneStepStepper
from gg_mol.integration.stepping.storage_newton import holding
from gg_mol.results.history import History
from gg_mol.results.solution import Solution, Stats, origin_of
from gg_mol.systems.constraints import consistent, has_constraints
from gg_mol.systems.system import System

_MOST_IDLE_STEPS, _ROUND_OFF = 100, 1.5e-15  # steps, and their size as a part of the time
_STEPS_A_CHECK = 100  # for unknowns that are caught at a jump
_A_RETAKE = 10  # steps of a trial's budget, since a fresh start takes as long
_HEADWAY = 1e-6  # of the time: a stepper that fails so soon after its start gets no other
_HIGH = 10  # times the depth of its floor: from above that, a field approaches zero in stages
_FIRST_PACE_CHECK = 5000  # steps
_SPRINT = 2_000_000  # unknowns times steps: under 0.1 s, so that Ctrl-C and progress stay live


class Run:
    """One crossing of the time span.

    Attributes
    ----------
    last : (float, ndarray)
        The last good time and state.
    fallen : set of int
        The fields that have run away below zero, with no tighter tolerance left to try.
    is_over : callable or None
        Is shown each step, by its length, its start and its end, and may end the run there.
    """

    is_over: Callable[[float, Array, Array], bool] | None = None

    def __init__(self, plan: Plan) -> None:
        self.plan, self.system, self.method = plan, plan.system, plan.method
        system, tightening = plan.system, plan.tightening or Tightening(plan.system)
        rtol = plan.rtol / tightening.factor
        atol = rules.for_each_unknown(plan.atol, system.layout)
        is_guessed = bool(plan.sizes and any(plan.sizes.is_guessed))
        is_watched = bool(system.pde and system.pde.is_watched)
        notes_peaks = plan.is_trial or plan.notes_least or is_guessed or is_watched
        self.watch = BoundsWatch(system, plan.rtol, atol, plan.dt, notes_peaks)
        if (shares := tightening.shares) is not None:
            atol = atol * system.layout.repeated(shares)
        own = (*self.method.options, "controller")
        extra = {name: plan.options[name] for name in own if name in plan.options}
        scales = None
        if plan.is_trial:
            extra, scales = {}, self.watch.peaks if plan.trial_sizes is None else plan.trial_sizes
            self.watch.open()
        self.settings = Settings(plan.dt, rtol, atol, plan.max_step, extra, scales, shares)
        self.ranges = RangeWatch(system, self.settings, self.watch.peaks) if is_watched else None
        self.stepper: Stepper | None = None
        self.earlier_steps = self.earlier_rejected = self.checked = 0
        self.recent_step, self.fallen = math.inf, set[int]()
        self.last = (system.t_span[0], system.y0.copy())
        self.paced = (system.t_span[0], 0)  # a time, and the steps by then
        self.log = EventLog(plan.events, *self.last)
        self.history = History() if plan.keeps_history and not plan.is_trial else None
        self.output = Output(plan.times, system.size, self.watch.allowed, plan.probes)

    def integrate(self, report: Callable[[float], object]) -> str:
        """Cross the segments, and return the status at the end."""
        status, counts = "finished", self.plan.counts
        # Counted from the segment's start, a step can be shorter than round-off in t. Fixed
        # steps keep their own grid, and a user's stepper may have its own use for t.
        is_ours, view = has_our_stepper(self.method), self.system
        for segment in self.plan.segments:
            (span, window, pace), before, y = segment, view, self.last[1]
            origin = span[0] if is_ours and not self.plan.dt else 0.0
            legs = breakpoints.legs(segment, self.plan.corners, origin)
            view = self.system.for_run(counts, window if legs is None else np.array(window), origin)
            view.pace, view.legs, start = pace, legs, span[0] - origin
            self.output.enter(span, origin)
            if self.ranges:
                self.output.detector = self.ranges.enter(view)
                self.output.samples = self.ranges.samples
            if before is self.system:
                self.output.save_until(start, y, None)
                self.watch.see_start(*self.last)
                diagnosis.check_start(self.system.for_run(counts, window), self.method)
                if self.ranges:
                    self.ranges.see_start(start, y)
            else:
                if view.has_storage:
                    amounts = before.stored(span[0] - before.origin, y)
                    y = holding(view, start, y, amounts, 1e-12 * (span[1] - span[0]))
                y = y if view.mass is None else consistent(view, start, y)
            if self._cross_segment(view, span, y, report):
                status = "event"
                break
        if not self.plan.is_trial:
            self._review(self.record(view))
        return status

    def _review(self, record: RunRecord) -> None:
        """Check a run that has ended: raise, or add to its warnings."""
        explicit_limits.refuse_unstable(record)
        if self.fallen:
            fallen = np.isin(range(len(floors := self.watch.floors)), [*self.fallen])
            refuse_fallen(record, fallen & (floors > -math.inf), self.watch.peaks)
        self.system.check(record.probes)
        if (fault := self.system.fault(record.t, record.y)) and not self.plan.dt:
            raise StepFailure(fault)
        tightening = self.plan.tightening
        if self.ranges and self.system.pde and self.system.pde.has_ranges:
            self.ranges.see_run(*record.probes(10))
        if self.ranges and tightening:
            tightening.across_range(self.settings.rtol, self.ranges.narrowest)
        if tightening and self.plan.sizes and self.system.pde and (fields := regrown(record)).any():
            tightening.near_zero(fields)
            raise StepFailure(
                f"{self.system.layout.names[fields.argmax()]!r} all but died out and then grew "
                "again, from a level that no atol resolves. Solve for its logarithm instead"
            )
        doubts = (
            fault and f"the result may be wrong: {fault}.",  # fixed steps may be to blame
            validity.oscillation(record),
            diagnosis.lasting_chatter(record),
            doses.missed_pulse(record) or doses.wrong_dose(record),
            *validity.doubts(record),
        )
        self.watch.warnings += filter(None, doubts)

    def _cross_segment(
        self, view: System, span: tuple[float, float], y: Array, report: Callable[[float], object]
    ) -> bool:
        """Step to the end of a segment. Return True if a terminal event came first."""
        t, end = span[0] - view.origin, span[1] - view.origin
        until = end
        while t < end:
            if self.stepper:
                self.earlier_steps += self.stepper.steps
                self.earlier_rejected += self.stepper.rejected or 0
                self.stepper = None
            self.stepper = stepper = self.method.stepper(view, (t, until), y, self.settings)
            try:
                with stepper.running():
                    if self._cross(stepper, view, span[1], end, report):
                        return True
                t, y, until = until, stepper.y, end
            except _Restart as restart:
                t, y, until = restart.args
            except StepFailure as failure:
                is_the_methods = stepper.y is self.last[1] and not isinstance(failure, OutOfSteps)
                if not (is_the_methods and self._may_start_afresh(view, t, stepper)):
                    raise
                t, y = stepper.t, consistent(view, stepper.t, stepper.y)
        return False

    def _cross(
        self,
        stepper: Stepper,
        view: System,
        until: float,
        own_until: float,
        report: Callable[[float], object],
    ) -> bool:
        """Take a stepper to its end, in a segment that lasts `until` a time, or so on its clock."""
        (start, end), output, events = self.system.t_span, self.output, self.log.events
        origin = view.origin
        budget, idle, history = self.plan.budget - self.earlier_steps, 0, self.history
        if history:
            history.origin = origin
            if isinstance(stepper, OneStepStepper):  # only it knows its rejected steps
                stepper.history, history = history, None
        is_ours = type(stepper).advance_batch is not Stepper.advance_batch
        can_batch = is_ours and not (events or self.is_over)
        may_jump = bool(self.system.pde and self.system.pde.equations.may_jump) and not self.plan.dt
        may_stall = may_jump and is_ours
        longest = _SPRINT // self.system.size + 1
        due, before, taken = -math.inf, stepper.t, stepper.steps
        while stepper.t < stepper.end:  # a wrapped solver comes here at each step, so keep it lean
            if stepper.steps >= budget:
                self.recent_step = (stepper.t - before) / (stepper.steps - taken or 1) or math.inf
                raise OutOfSteps(f"it has taken max_steps = {self.plan.budget:,} steps")
            if may_jump and self._steps >= max(2 * self.paced[1], _FIRST_PACE_CHECK):
                self._refuse_chatter(view)
            before, taken, cut, stop = stepper.t, stepper.steps, None, None
            to_check = self.checked + _STEPS_A_CHECK - self._steps if may_stall else longest
            if can_batch and to_check > 0:
                stepper.advance_batch(output, min(budget - taken, longest, to_check))
            if stepper.steps == taken:
                y = stepper.y
                stepper.advance()
                if history:
                    history.add(before, stepper.t - before, True)
                self._judge(view, before, y, stepper)
                cut = self._past_jump(before, y, stepper) if to_check <= 0 else None
                if stepper.t - before <= _ROUND_OFF * abs(before):
                    idle += 1
                    if idle > _MOST_IDLE_STEPS:
                        raise StepFailure("the step size fell to the level of round-off")
                t, y_new = cut or (stepper.t, stepper.y)
                if events:
                    stop = self.log.scan(stepper, before, (t, y_new), origin, self._degree)
                elif self.is_over and t > before and self.is_over(t - before, y, y_new):
                    stop = t, y_new
            t, y = stop or cut or (stepper.t, stepper.y)
            if t >= due:
                due = output.save_until(t, y, stepper)
            now = origin + t if t < own_until and origin + t < until else until
            self.last = now, y
            report((now - start) / (end - start))
            if stop:
                return True
            if cut:
                raise _Restart(t, y, own_until)
        return False

    def _refuse_chatter(self, view: System) -> None:
        """Raise OutOfSteps at once if a switch chatters so that the steps cannot last."""
        (since, steps), self.paced = self.paced, (self.last[0], self._steps)
        self.recent_step = (self.last[0] - since) / (self._steps - steps)
        can_last = self.plan.budget * self.recent_step > self.system.t_span[1] - self.last[0]
        if steps and not can_last and diagnosis.chatter(self.record(view)):
            raise OutOfSteps(f"its steps have shrunk to {self.recent_step:.1e}")

    def _judge(self, view: System, t: float, y: Array, stepper: Stepper) -> None:
        """Raise if the step since (t, y) must be taken again, or the whole run, or if it failed."""
        watch, layout, tightening = self.watch, self.system.layout, self.plan.tightening
        is_outside = watch.is_outside(stepper.y)
        if ranges := self.ranges:
            found = ranges.see_step(t, y, stepper)
            if found.pole < math.inf and tightening:
                first, last = (layout.each(np.minimum, z) for z in (self.system.y0, stepper.y))
                overshot = (first >= 0) & (last < 0)
                if not tightening.near_pole(self.settings, found.clearance, watch.peaks, overshot):
                    ranges.refuse_undefined(found)
            if (landing := ranges.landing(t, stepper.t, found)) is not None:
                would_crawl = ranges.narrowest < FEWEST_TOLERANCES and not self.plan.is_trial
                if would_crawl and tightening:
                    tightening.across_range(self.settings.rtol, ranges.narrowest)
                self._take_back_step()
                raise _Restart(t, y, landing)
        while is_outside and (fall := runaway(view, t, stepper, watch.floors)):
            field, _ = layout.place(fall.unknown)
            if tightening and y[fall.unknown] > -_HIGH * watch.floors[field]:
                self._take_back_step()  # no tolerance helps while the stages pass far from zero
                raise _Restart(t, y, t + APPROACH * (fall.t - t))
            if tightening:
                tightening.near_zero(np.arange(layout.groups) == field)
            if fall.is_own or tightening:
                self.fallen.add(field)
            least = stepper.y[layout.unknowns(field)].min()
            watch.floors[field] = 2 * min(watch.floors[field], least)
        if is_outside:
            watch.accept(view.origin + stepper.t, stepper.y)

    def _may_start_afresh(self, view: System, start: float, stepper: Stepper) -> bool:
        """Say whether that may help a stepper that has failed; or raise TooLoose, if that may."""
        if not (tightening := self.plan.tightening):
            return False
        layout = self.system.layout
        least = layout.each(np.minimum, stepper.y)  # a field may run away while above its floor
        floors = np.where((least < 0) & (self.watch.floors > -math.inf), least / 1.5, -math.inf)
        if fall := runaway(view, stepper.t, stepper, floors):
            tightening.near_zero(np.arange(layout.groups) == layout.place(fall.unknown)[0])
        # Where a slope changes abruptly, a library may give up on shortening its step, and no step
        # is short enough to mend algebraic unknowns that the last one left astray.
        is_abrupt = bool(self.ranges) or tightening.shares is not None
        may_help = self.method.is_wrapped or has_constraints(view)
        return is_abrupt and may_help and stepper.t - start > _HEADWAY * stepper.t

    def _past_jump(self, t: float, y: Array, stepper: Stepper) -> tuple[float, Array] | None:
        """Return a time and a state to go on from, if a jump holds the step since (t, y) back."""
        self.checked = self._steps
        if not self.ranges or (crossing := self.ranges.crossing(t, y, stepper)) is None:
            return None
        if self.history:
            self.history.shorten(crossing - t)
        state = stepper.interpolate(crossing)
        if self.system.mass is not None:
            state = consistent(stepper.system, crossing, state)
        return crossing, state

    def _take_back_step(self) -> None:
        is_for_sizes = self.plan.is_trial and not self.plan.tightening
        self.earlier_steps += _A_RETAKE if is_for_sizes else -1
        self.earlier_rejected += 1
        if self.history:
            self.history.take_back()

    @property
    def _degree(self) -> int:
        """Of a polynomial that follows an event through a step."""
        return min(2 * (self.method.order or 4), 8) if self.plan.dt else 8

    @property
    def _steps(self) -> int:
        return self.earlier_steps + (self.stepper.steps if self.stepper else 0)

    def record(self, view: System) -> RunRecord:
        """Return what the guards are told."""
        course = view, self.method, self.settings, self.plan.features, self.plan.segments
        return RunRecord(
            *course,
            self._steps,
            self.recent_step,
            *self.last,
            lambda: self.output.result(self.last, with_probes=True),
        )

    def error(
        self, failure: StepFailure, rough_run: Callable[[System], tuple[Array, Array]]
    ) -> IntegrationError:
        """Return the error that tells of a failure, with the solution so far."""
        solution, t = self.solution("failed"), self.last[0]
        run = self.record(self.system.for_run(self.plan.counts.copy(), self.system.t_span))
        if isinstance(failure, OutOfSteps):
            cause = diagnosis.chatter(run) or explicit_limits.stiffness(run)
            advice = cause or diagnosis.steps_needed(run)
        elif self.last[0] == self.system.t_span[1] and not self.plan.dt:
            advice = ""  # the review of the whole run has said why
        elif self.watch.is_blown_up and not self.plan.dt:
            advice = f"It began {self.watch.warnings[0]}"
        else:
            advice = explicit_limits.stable_step(run, rough_run) or diagnosis.likely_cause(run)
        text = f"{self.method.name} failed at t = {t:.6g}: {failure}. {advice}"
        error = IntegrationError(text.rstrip())
        error.solution = solution
        return error

    def solution(self, status: str) -> Solution:
        """Return what has been computed."""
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
            mesh=problem.mesh if problem else None,
            problem=problem,
            t_events=[np.array(found) for found in self.log.times],
            y_events=[np.reshape(found, (-1, self.system.size)) for found in self.log.states],
            warnings=tuple(self.watch.warnings),
            status=status,
            history=self.history.frame() if self.history else None,
        )
        origin = origin_of(solution)
        origin.integrator = self.method
        origin.is_users_method = not is_built_in(self.method)
        origin.least = self.watch.allowed.least if self.plan.notes_least else None
        return solution

    def _stats(self) -> Stats:
        stepper, (rhs, jacobians, factorizations, iterations) = (
            self.stepper,
            self.plan.counts.tolist(),
        )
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


class _Restart(Exception):
    """A new stepper must go on from a time and a state, up to another time."""


class OutOfSteps(StepFailure):
    """The run has taken all the steps that it may."""
