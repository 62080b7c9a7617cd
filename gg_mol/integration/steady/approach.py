"""One run towards a steady state, whose steps keep the conserved totals and grow without limit."""

from __future__ import annotations

import dataclasses

import numpy as np

from gg_mol.checks import Array
from gg_mol.errors import StepFailure
from gg_mol.integration.guards import diagnosis
from gg_mol.integration.guards.record import OutOfSteps
from gg_mol.integration.options import DEFAULT_ATOL, DEFAULT_RTOL
from gg_mol.integration.plan import Plan
from gg_mol.integration.run import Report, Run
from gg_mol.integration.steady.linearized import Linearized, growing_rate, is_contracting
from gg_mol.integration.tolerances import TooLoose

AGREEMENT = 1e-6  # of a field's scale: states that are so close are the same one
_SPEEDING_UP, _ROUND_OFF = 1.2, 1e-13
_NEAR = 1e4  # tolerances: once the steps change so little, and ever less, the Jacobian is asked
_FIRST_NEWTON, _HALVINGS = 256, 50
_PATIENCE, _PROGRESS = 30, 1e-6  # corrections, of which one must lessen the rates by this part
_WAY = np.r_[np.arange(1, 16) / 16, 1 - np.logspace(-2, -9, 8)]  # most happens near a dead core


class HiddenReaction(StepFailure):
    """A reaction is too slow for any step to see."""


class Stalled(StepFailure):
    """Errors hold the steps in place, as at a corner that their tolerance does not resolve."""


class Approach:
    """A run at some tolerance, in which errors count against the largest size of each field."""

    at_end: Linearized  # the linearization at the steady state, once that is found

    def __init__(self, plan: Plan, rtol: float, may_give_up: bool = False) -> None:
        self.plan, self.layout, self.elapsed = plan, plan.system.layout, 0.0
        self.lengths, self.changes = list[float](), list[Array]()  # of each step, and by field
        rough = plan.as_trial(rtol, None)  # the plan's own sizes are only where the peaks begin
        # The errors of iterative solves would hold the steps off the state, and shift its totals.
        rough.linear_rtol = min(rtol, AGREEMENT)
        self.run = Run(rough)
        self.run.is_over, self.peaks, self.y = self._is_over, self.run.monitor.peaks, plan.system.y0
        if plan.trial_sizes is not None:
            np.maximum(self.peaks, plan.trial_sizes, out=self.peaks)
        self._atol, self._may_give_up, self._halfway = plan.given_atol, may_give_up, self.y
        if len(self._atol) == self.layout.size:
            self._atol = self.layout.each(np.minimum, self._atol)

    def follow(self, report: Report) -> None:
        """Go to the steady state, or raise StepFailure."""
        try:
            self.run.integrate(report)
            if self.run.last[0] >= self.plan.system.t_span[1]:
                raise OutOfSteps
        except (TooLoose, Stalled):
            raise
        except StepFailure:
            if not (self.lengths and self._newton_converges()):
                raise

    @property
    def _allowed(self) -> Array:
        """How far each field may be from the steady state."""
        atol = np.where(np.isnan(self._atol), DEFAULT_ATOL * self.peaks, self._atol)
        return atol + self.plan.rtol * self.layout.largest(self.y)

    def _is_over(self, dt: float, y: Array, y_new: Array) -> bool:
        self.elapsed, self.y = self.elapsed + dt, y_new
        self.lengths.append(dt)
        self.changes.append(change := self.layout.largest(y_new - y))
        allowed = self._allowed
        is_fading = len(self.changes) > 1 and (change <= np.fmax(self.changes[-2], allowed)).all()
        if is_fading and (change <= _NEAR * allowed).all():
            self.at_end = self._linearized(y_new)
            is_at_rest = bool(((change <= allowed) | (2 * change > self.changes[-2])).all())
            if self._has_arrived(self.at_end, is_at_rest):
                return True
        if (steps := len(self.lengths)).bit_count() > 1:
            return False
        if steps >= _FIRST_NEWTON:
            if self._newton_converges():
                return True
            if self._is_within_reach(self._halfway) and (self._may_give_up or self.chatter()):
                raise Stalled("the steps got no further")
        self._halfway = y_new
        return False

    def _is_within_reach(self, y: Array) -> bool:
        """Say whether the errors of the run could explain its distance from a state."""
        reach = 10 * self.run.monitor.settings.rtol * self.peaks
        return bool((self.layout.largest(y - self.y) <= reach).all())

    def chatter(self) -> str | None:
        """Name a switch that drives an unknown back from both sides, if there is one."""
        system, atol = self.plan.system, self.layout.repeated(DEFAULT_ATOL * self.peaks)
        usual = dataclasses.replace(self.run.monitor.settings, rtol=DEFAULT_RTOL, atol=atol)
        t = float(system.context.window[0])
        return diagnosis.chatter_at(system, usual, t, self.run.last[1])

    def _linearized(self, y: Array) -> Linearized:
        return Linearized(self.plan.system, y, 1 / self.elapsed)

    def _has_arrived(self, here: Linearized, is_at_rest: bool) -> bool:
        if not here.is_within(self._allowed, self.peaks, is_at_rest):
            return False
        if not self.plan.system.can_be_steep:
            return True
        # A correction is also small where a slope is steep, but then the next one is larger.
        further = self._linearized(self._moved(here.y, here.correction)).correction
        first, second = map(self.layout.largest, (here.correction, further))
        return bool((second <= first + _ROUND_OFF * self.peaks).all())

    def _moved(self, y: Array, change: Array) -> Array:
        """Add a change, but stop short of a pole, and of a zero that the equations cannot cross."""
        is_held = self.layout.repeated(self.run.monitor.bounds.floors) > -np.inf
        y, target = np.where(is_held, np.maximum(y, 0), y), y + change
        switches = self.run.monitor.switches
        target = np.where(is_held & (target <= 0), y / 100, target)
        for _ in range(_HALVINGS):
            if not (switches and switches.has_pole_between(y, target)):
                return target
            target = (y + target) / 2
        return y

    def _newton_converges(self) -> bool:
        """Try Newton's method, in case a root or a corner keeps the steps from a stable state.

        The edge of a dead core gains only a cell at each correction. So they may be many, while
        they lessen the rates.
        """
        here = self._linearized(self._moved(self.y, 0 * self.y))
        least, patience = np.full_like(self.peaks, np.inf), _PATIENCE
        may_go_far = is_contracting(here, self.peaks)
        for _ in range(self.plan.budget):
            if self._has_arrived(here, False):
                is_sure = self._is_within_reach(here.y) or self._must_lead_to(here)
                if not is_sure or growing_rate(here, self.peaks) is not None:
                    break
                self.at_end, self.y = here, here.y
                return True
            y = self._moved(here.y, here.correction)
            rates = self.layout.each(np.add, np.abs(self.plan.system.rhs(0, y)))
            patience = _PATIENCE if (rates < least).any() else patience - 1
            if not (patience and np.isfinite(y).all() and (may_go_far or self._is_within_reach(y))):
                break
            here, least = self._linearized(y), np.minimum(least, (1 - _PROGRESS) * rates)
        return False

    def _must_lead_to(self, end: Linearized) -> bool:
        """Say whether the states on the way to a steady one draw together, and keep the totals."""
        drift = end.drift(self.y, end.y, _ROUND_OFF * self.peaks)
        way = (self.y + part * (end.y - self.y) for part in _WAY)
        return bool((self.layout.largest(drift) <= AGREEMENT * self.peaks).all()) and all(
            is_contracting(self._linearized(y), self.peaks) for y in way
        )

    def finish(self) -> bool:
        """Make the last correction. Return whether errors cannot have changed the outcome.

        Raise HiddenReaction if the run only seems to have settled.
        """
        at_end, start, close = self.at_end, self.plan.system.y0, AGREEMENT * self.peaks
        # What is left of a forcing, at the late time when it is held, goes on fading.
        within = abs(self.plan.system.context.window[0]) if self.plan.holds_time else np.inf
        if (field := at_end.hidden_reaction(close, within)) is not None:
            raise HiddenReaction(
                f"the reaction of {self.layout.names[field]!r} still changes its total, but so "
                "much more slowly than its transport that round-off hides it; use fewer cells."
            )
        if (self.layout.largest(at_end.correction) <= close).all():  # or else it is round-off
            self.y = self._moved(self.y, at_end.correction)
        drift = at_end.drift(start, self.y, _ROUND_OFF * self.peaks)
        if not (self.layout.largest(drift) <= close).all():
            return False
        self.y = self._moved(self.y, -drift)
        parts = np.nan_to_num(np.array(self.changes) / self.peaks).max(axis=1)
        speeds = parts / self.lengths
        speeds_up = speeds > _SPEEDING_UP * np.minimum.accumulate(speeds)
        return not (speeds_up & (parts > AGREEMENT)).any()

    def distance(self, other: Approach) -> float:
        """Return how far apart the two ended, as a part of a field's scale."""
        return float(np.nan_to_num(self.layout.largest(self.y - other.y) / self.peaks).max())
