"""One run towards a steady state, whose steps keep the conserved totals and grow without limit."""

from __future__ import annotations

import copy
import dataclasses

import numpy as np

from gg_mol.checks import Array
from gg_mol.errors import StepFailure
from gg_mol.integration.options import DEFAULT_ATOL
from gg_mol.integration.plan import Plan
from gg_mol.integration.run import Run
from gg_mol.integration.steady.linearized import Linearized
from gg_mol.integration.steady.stability import growing_rate

AGREEMENT = 1e-6  # of a field's scale: states that are so close are the same one
_SPEEDING_UP, _ROUND_OFF = 1.2, 1e-13
_NEAR = 1e4  # tolerances: once the steps change so little, and ever less, the Jacobian is asked
_FIRST_LEAP, _MOST_CORRECTIONS = 256, 30


class HiddenReaction(StepFailure):
    """A reaction is too slow for any step to see."""


class Approach:
    """A run at some tolerance, in which errors count against the largest size of each field.

    Attributes
    ----------
    lengths, changes : list
        Of each step; and the largest change of each field in it.
    at_end : Linearized
        At the steady state, once that is found.
    """

    at_end: Linearized

    def __init__(self, plan: Plan, rtol: float) -> None:
        self.plan, self.layout, self.elapsed = plan, plan.system.layout, 0.0
        self.lengths, self.changes = list[float](), list[Array]()
        rough = copy.copy(plan)
        rough.is_trial, rough.rtol, rough.given_atol = True, rtol, np.zeros(1)
        self.run = Run(rough)
        # The errors of iterative solves would hold the steps off the state, and shift its totals.
        self.run.settings = dataclasses.replace(self.run.settings, linear_rtol=min(rtol, AGREEMENT))
        self.run.is_over, self.peaks, self.y = self._is_over, self.run.watch.peaks, plan.system.y0
        self._atol = plan.given_atol
        if len(self._atol) == self.layout.size:
            self._atol = self.layout.each(np.minimum, self._atol)

    def _is_over(self, dt: float, y: Array, y_new: Array) -> bool:
        self.elapsed, self.y = self.elapsed + dt, y_new
        self.lengths.append(dt)
        self.changes.append(change := self.layout.largest(y_new - y))
        atol = np.where(np.isnan(self._atol), DEFAULT_ATOL * self.peaks, self._atol)
        allowed = atol + self.plan.rtol * self.layout.largest(y_new)
        is_fading = len(self.changes) > 1 and (change <= np.fmax(self.changes[-2], allowed)).all()
        if is_fading and (change <= _NEAR * allowed).all():
            self.at_end = Linearized(self.plan.system, y_new, 1 / self.elapsed)
            is_at_rest = bool(((change <= allowed) | (2 * change > self.changes[-2])).all())
            if self.at_end.is_within(allowed, self.peaks, is_at_rest):
                return True
        steps = len(self.lengths)
        return steps >= _FIRST_LEAP and steps.bit_count() == 1 and self._has_leapt(allowed)

    def _has_leapt(self, allowed: Array) -> bool:
        """Try Newton's method, in case a root or a corner keeps the steps from a stable state."""
        y, reach = self.y, 10 * self.run.settings.rtol * self.peaks
        for _ in range(_MOST_CORRECTIONS):
            here = Linearized(self.plan.system, y, 1 / self.elapsed)
            if here.is_within(allowed, self.peaks, False):
                if growing_rate(here, self.peaks) is not None:
                    break
                self.at_end, self.y = here, y
                return True
            y = np.where((y > 0) & (y + here.correction <= 0), y / 100, y + here.correction)
            if not (self.layout.largest(y - self.y) <= reach).all():
                break
        return False

    def finish(self) -> bool:
        """Make the last correction. Return whether errors cannot have changed the outcome.

        Raise HiddenReaction if the run only seems to have settled.
        """
        at_end, start, close = self.at_end, self.plan.system.y0, AGREEMENT * self.peaks
        if (field := at_end.hidden_reaction(close)) is not None:
            raise HiddenReaction(
                f"the reaction of {self.layout.names[field]!r} still changes its total, but so "
                "much more slowly than its transport that round-off hides it; use fewer cells."
            )
        if (self.layout.largest(at_end.correction) <= close).all():  # or else it is round-off
            self.y = self.y + at_end.correction
        drift = at_end.drift(start, self.y, _ROUND_OFF * self.peaks)
        if not (self.layout.largest(drift) <= close).all():
            return False
        self.y = self.y - drift
        parts = np.nan_to_num(np.array(self.changes) / self.peaks).max(axis=1)
        speeds = parts / self.lengths
        speeds_up = speeds > _SPEEDING_UP * np.minimum.accumulate(speeds)
        return not (speeds_up & (parts > AGREEMENT)).any()

    def distance(self, other: Approach) -> float:
        """Return how far apart the two ended, as a part of a field's scale."""
        return float(np.nan_to_num(self.layout.largest(self.y - other.y) / self.peaks).max())
