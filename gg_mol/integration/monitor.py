"""Applying the guards to a run: at its start, after each step that needs it, and at its end.

A step that has passed the method's error test can still be wrong: it may have passed over a switch,
a narrow peak or a pole, or have sent a field below a zero that the equations cannot cross. Such a
step is taken again, shorter. If the tolerances are to blame, `Tightening` raises TooLoose, and the
whole run is taken again. A compiled batch stops before any step that might be like that.
"""

from __future__ import annotations

import math

import numpy as np

from gg_mol.checks import Array
from gg_mol.integration import options as rules
from gg_mol.integration.contract import Settings, StepFailure, Stepper
from gg_mol.integration.guards import bounds, diagnosis, fixed_steps
from gg_mol.integration.guards.record import OutOfSteps, RunRecord
from gg_mol.integration.guards.switches import APPROACH, SwitchGuard
from gg_mol.integration.jumps import JumpFailure
from gg_mol.integration.plan import Plan
from gg_mol.integration.tolerances import FEWEST_TOLERANCES, Tightening
from gg_mol.systems.constraints import has_constraints
from gg_mol.systems.view import SystemView

_HEADWAY = 1e-6  # of the time: a stepper that fails so soon after its start gets no other
# Times the depth of its floor: from above that, a field approaches zero in several steps.
_HIGH = 10


class Monitor:
    """The guards of one run, and the tolerances that they and the steppers share."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.layout, self.tightening = plan, plan.system.layout, plan.tightening
        system, tightening = plan.system, plan.tightening or Tightening(plan.system)
        rtol, atol = plan.rtol / tightening.factor, rules.for_each_unknown(plan.atol, self.layout)
        is_guessed = bool(plan.sizes and any(plan.sizes.is_guessed))
        needs_detector = bool(system.pde and system.pde.needs_detector)
        notes_peaks = plan.is_trial or plan.notes_least or is_guessed or needs_detector
        self.bounds = bounds.BoundsGuard(system, plan.rtol, atol, plan.dt, notes_peaks)
        self.peaks, self.warnings = self.bounds.peaks, self.bounds.warnings
        self.fallen = set[int]()  # fields that ran away below zero, at the tightest tolerance
        if (shares := tightening.shares) is not None:
            atol = atol * self.layout.repeated(shares)
        own = (*plan.method.options, "controller")
        extra = {name: plan.options[name] for name in own if name in plan.options}
        scales = None
        if plan.is_trial:
            extra, scales = {}, self.peaks if plan.trial_sizes is None else plan.trial_sizes
            self.bounds.drop_bounds()
        self.settings = Settings(
            plan.dt, rtol, atol, plan.max_step, extra, scales, shares, plan.linear_rtol
        )
        self.switches = SwitchGuard(system, self.settings, self.peaks) if needs_detector else None

    def check_start(self, view: SystemView, y: Array) -> None:
        start = view.t_span[0] - view.context.origin
        self.bounds.check_start(view.t_span[0], y)
        diagnosis.check_start(view, start, self.plan.method)
        if self.switches:
            self.switches.check_start(start, y)

    def check_step(self, view: SystemView, t: float, y: Array, stepper: Stepper) -> float | None:
        """Return None to accept the step since (t, y), or else the time at which it should end.

        Raise TooLoose if the whole run must be taken again, and StepFailure if nothing would help.
        """
        is_outside = self.bounds.is_outside(stepper.y)
        earlier_end = self._check_switches(self.switches, t, y, stepper) if self.switches else None
        if is_outside and earlier_end is None:
            earlier_end = self._check_zeros(view, t, y, stepper)
        if is_outside and earlier_end is None:
            self.bounds.accept(view.context.origin + stepper.t, stepper.y)
        return earlier_end

    def _check_switches(
        self, switches: SwitchGuard, t: float, y: Array, stepper: Stepper
    ) -> float | None:
        found, tightening = switches.crossings(t, y, stepper), self.tightening
        if found.pole < math.inf and tightening:
            started_positive = self.layout.each(np.minimum, self.plan.system.y0) >= 0
            overshot = started_positive & (self.layout.each(np.minimum, stepper.y) < 0)
            if not tightening.near_pole(self.settings, found.clearance, self.peaks, overshot):
                switches.refuse_undefined(found)
        earlier_end = switches.better_end(t, stepper.t, found)
        would_crawl = switches.narrowest < FEWEST_TOLERANCES and not self.plan.is_trial
        if earlier_end is not None and would_crawl and tightening:
            tightening.across_range(self.settings.rtol, switches.narrowest)
        return earlier_end

    def _check_zeros(self, view: SystemView, t: float, y: Array, stepper: Stepper) -> float | None:
        floors, tightening = self.bounds.floors, self.tightening
        while fall := bounds.runaway(view, t, stepper, floors):
            if tightening and y[fall.unknown] > -_HIGH * floors[fall.field]:
                return t + APPROACH * (fall.t - t)  # no tolerance helps stages that pass far below
            if tightening:
                tightening.near_zero(np.arange(self.layout.groups) == fall.field)
            if fall.is_own or tightening:
                self.fallen.add(fall.field)
            bounds.lower_floor(floors, fall.field, stepper.y, self.layout)
        return None

    def may_restart(self, view: SystemView, start: float, stepper: Stepper) -> bool:
        """Say whether a new stepper may help where one has failed; or raise TooLoose."""
        if not (tightening := self.tightening):
            return False
        least = self.layout.each(np.minimum, stepper.y)  # a field may run away above its floor
        floors = np.where((least < 0) & (self.bounds.floors > -math.inf), least / 1.5, -math.inf)
        if fall := bounds.runaway(view, stepper.t, stepper, floors):
            tightening.near_zero(np.arange(self.layout.groups) == fall.field)
        # Where a slope changes abruptly, a library may give up on shortening its step, and no step
        # is short enough to correct algebraic unknowns that the last one left inconsistent.
        is_abrupt = bool(self.switches) or tightening.shares is not None
        may_help = self.plan.method.is_wrapped or has_constraints(view)
        return is_abrupt and may_help and stepper.t - start > _HEADWAY * stepper.t

    def review(self, run: RunRecord) -> None:
        """Check a run that has ended: raise, or add to its warnings."""
        system, tightening = self.plan.system, self.tightening
        fixed_steps.refuse_unstable(run)
        if self.fallen:
            self.bounds.refuse_fallen(run.y, self.fallen)
        system.check(run.probes)
        if (invalid := system.why_invalid(run.t, run.y)) and not self.plan.dt:
            raise StepFailure(invalid)
        if self.switches:
            self.switches.measure_ranges(run)
        if self.switches and tightening:
            tightening.across_range(self.settings.rtol, self.switches.narrowest)
        if tightening and self.plan.sizes and system.pde and (fields := bounds.regrown(run)).any():
            tightening.near_zero(fields)
            raise StepFailure(
                f"{self.layout.names[fields.argmax()]!r} all but died out and then grew "
                "again, from a level that no atol resolves. Solve for its logarithm instead"
            )
        found = (
            invalid and f"the result may be wrong: {invalid}.",  # fixed steps may be to blame
            diagnosis.lasting_chatter(run),
            fixed_steps.missed_pulse(run) or fixed_steps.wrong_dose(run),
        )
        self.warnings.extend(filter(None, found))

    def advice(self, failure: StepFailure, run: RunRecord, rough: fixed_steps.RoughRun) -> str:
        if isinstance(failure, JumpFailure):
            return ""
        if isinstance(failure, OutOfSteps):
            cause = diagnosis.chatter(run) or fixed_steps.stiffness(run)
            return cause or diagnosis.steps_needed(run)
        if run.t == run.system.t_span[1] and not self.plan.dt:
            return ""  # the review has said why
        if self.bounds.is_blown_up and not self.plan.dt:
            return f"It began {self.warnings[0]}"
        return fixed_steps.stable_step(run, rough) or diagnosis.likely_cause(run)
