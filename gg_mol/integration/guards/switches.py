"""Checking that no step passes over a narrow range of a field or a pole, and that roots stay real.

The discretization's `SwitchDetector` locates these on a step's interpolant, and this module decides
what follows. An adaptive step that has passed over a range is taken again, to end inside it, where
the error control sees it. That control must also resolve the range, or the run is repeated more
tightly. Error estimates assume smooth terms, so a long step across a jump is taken again too.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from gg_mol.checks import Array
from gg_mol.integration.contract import Settings, StepFailure, Stepper
from gg_mol.integration.guards.record import RunRecord
from gg_mol.integration.options import DEFAULT_RTOL, TIGHTEST_RTOL
from gg_mol.systems.pde import MAX_JUMP_ERROR, RESOLUTION, Crossings, Margins
from gg_mol.systems.view import SystemView

if TYPE_CHECKING:
    from gg_mol.discretization.detector import SwitchDetector

_STEPS_ACROSS = 400  # with so many, fixed steps cannot get a range's effect wrong by half a percent
_FIXED_SLACK = 0.01  # of a field's largest value
_SAMPLES = 5  # of a step, exact for an interpolant of degree 4; with 2, a step counts as a line
APPROACH = 0.9  # of the way to a pole or a zero, at which a step that crossed it is made to end
_ANY = 1e100

Search = Callable[[float, float, tuple[Array, ...]], Crossings]


class SwitchGuard:
    """The switches, narrow ranges and poles that one run meets."""

    _along: Search
    _grazing: Search

    def __init__(self, system: SystemView, settings: Settings, peaks: Array) -> None:
        assert system.pde
        self.system, self.settings = system, settings
        # The least width of a range that has been crossed: in tolerances, and in fixed steps.
        self.narrowest = self.fewest_steps = math.inf
        self.samples = _SAMPLES if system.pde.has_switches and not settings.dt else 2
        atol, self._is_trial = system.layout.largest(settings.atol), settings.scales is not None
        finer = 1.0 if settings.shares is None else float(settings.shares.min())
        margins = functools.partial(Margins, atol=atol, peaks=peaks, resolution=RESOLUTION * finer)
        if settings.dt:
            self._margins = margins(DEFAULT_RTOL, slack=atol, share=_FIXED_SLACK, overshoot=_ANY)
        elif self._is_trial:  # however rough, it must find the peaks, and may take any root
            slack = np.full_like(atol, _ANY)
            self._margins = margins(TIGHTEST_RTOL, slack=slack, share=0.0, overshoot=_ANY)
        else:  # roots get the slack that bounds get
            share = 10 * settings.rtol
            self._margins = margins(settings.rtol, slack=100 * atol, share=share, overshoot=1.0)

    def enter(self, view: SystemView) -> SwitchDetector:
        """Use the next segment's time origin, and return its switch detector."""
        assert view.pde
        detector = view.pde.switch_detector(view, self._margins)
        self._detector, self._along = detector, detector.on_arrays(self.samples)
        if view.pde.equations.may_jump:
            every_graze = self._margins._replace(overshoot=0.0)
            self._grazing = view.pde.switch_detector(view, every_graze).on_arrays(self.samples)
        return detector

    def _search(self, t: float, t_new: float, states: tuple[Array, ...]) -> Crossings:
        found = self._along(float(t), float(t_new), states)
        self.narrowest = min(self.narrowest, found.narrowest)
        if dt := self.settings.dt:
            self.fewest_steps = min(self.fewest_steps, found.briefest * (t_new - t) / dt)
        return found

    def _sampled(self, t: float, y: Array, stepper: Stepper) -> tuple[Array, ...]:
        times = (t + (stepper.t - t) * k / (self.samples - 1) for k in range(1, self.samples - 1))
        states = (y, *map(stepper.interpolate, times), stepper.y)
        return tuple(np.ascontiguousarray(state, float) for state in states)

    def refuse_undefined(self, found: Crossings) -> None:
        """Raise StepFailure if a term has a pole, or takes the root of what is negative."""
        if found.undefined == math.inf:
            return
        what, field = self._detector.terms[int(found.undefined)]
        term = f"the {what} of {self.system.layout.names[field]!r}"
        if found.pole < math.inf:
            raise StepFailure(f"the next step would cross a pole of {term}, where it is infinite")
        raise StepFailure(
            f"{term} would be NaN, as it takes a root of what is negative by more than the errors "
            "of the steps explain"
        )

    def check_start(self, t: float, y: Array) -> None:
        self.refuse_undefined(self._search(t, t, (np.ascontiguousarray(y, float),) * self.samples))

    def crossings(self, t: float, y: Array, stepper: Stepper) -> Crossings:
        return self._search(t, stepper.t, self._sampled(t, y, stepper))

    def better_end(self, t: float, t_new: float, found: Crossings) -> float | None:
        """Return when a step should have ended, if it was too long."""
        part = math.inf
        if not self.settings.dt:
            # A trial run is after the sizes of the fields, which only a peak can change.
            if (found.briefest if self._is_trial else found.skipped_range) < math.inf:
                part = found.skipped_range
            elif found.misses_jump and not self._is_trial:
                # End just before the jump; or from close by, just after it. A step from `near`
                # before the jump to `near` after it has half the error that is allowed.
                near = MAX_JUMP_ERROR / found.jump_error / 4
                part = found.jump + (near if found.jump < 2 * near else -near)
            part = min(part, APPROACH * found.pole)
        end, round_off = t + part * (t_new - t), 100 * math.ulp(t_new)
        if t + round_off < end < t_new - round_off:
            return end
        self.refuse_undefined(found)
        return None

    def double_crossing(self, t: float, y: Array, stepper: Stepper) -> float | None:
        """Return a time at which the step since (t, y) is past a jump that it crosses back.

        Where a rate falls sharply, the stages beyond the jump can cancel those before it. Each step
        then ends where it began, within the tolerance, though nothing holds the unknown there.
        """
        found = self._grazing(float(t), float(stepper.t), self._sampled(t, y, stepper))
        return t + found.skipped_range * (stepper.t - t) if found.skipped_range < math.inf else None

    def has_pole_between(self, y: Array, y_new: Array) -> bool:
        return self._along(0.0, 0.0, tuple(np.linspace(y, y_new, self.samples))).pole < math.inf

    def measure_ranges(self, run: RunRecord) -> None:
        """Measure the ranges that lie between the start of a run and some later states."""
        if not (self.system.pde and self.system.pde.has_switches):
            return
        times, states = run.probes(10)
        coarse = self._margins._replace(resolution=100 * self._margins.rtol)  # enough for a width
        self._along = self.system.pde.switch_detector(self.system, coarse).on_arrays(self.samples)
        parts = np.linspace(0, 1, self.samples)[:, None]
        for later in range(1, len(times)):
            for earlier in {0, max(later - 2, 0)}:
                line = states[earlier] + parts * (states[later] - states[earlier])
                self._search(times[earlier], times[later], tuple(line))

    @property
    def has_few_steps(self) -> bool:
        """Whether fixed steps have crossed a range so quickly that they may have got it wrong."""
        return self.fewest_steps < _STEPS_ACROSS
