"""Seeing that no step passes over a narrow range of a field, and that roots stay real.

An adaptive step that has passed over a range is taken again, to end inside it, where the error
control sees it. That control must also resolve the range, or the run is repeated more tightly.
Error estimates assume smooth terms, so a long step across a jump is taken again too.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable

import numpy as np

from gg_mol.checks import Array
from gg_mol.integration.contract import Settings, StepFailure, Stepper
from gg_mol.integration.options import DEFAULT_RTOL, TIGHTEST_RTOL
from gg_mol.systems.pde import LONGEST_LEAP, Lookout, Margins, Sighting
from gg_mol.systems.system import System

_WIDE = 0.1  # of a field's value: in a narrower range, rtol applies to the range
_MOST_TOLERANCES = 1e5  # across a range, that are asked for
_STEPS_ACROSS = 400  # with so many, fixed steps cannot get a range's effect wrong by half a percent
_FIXED_STEP_SLACK = 0.01  # of a field's largest value
_NUDGE = 10  # tolerances
STEPS_A_CHECK = 100  # for unknowns that are caught at a jump


class RangeWatch:
    """Watches one run.

    Attributes
    ----------
    narrowest, fewest_steps : float
        The least width of a range that has been crossed: in tolerances, and in fixed steps.
    may_catch : bool
        Whether a jump may hold an unknown back.
    """

    _lookout: Lookout
    _along: Callable[[float, Array, float, Array], Sighting]

    def __init__(self, system: System, settings: Settings, peaks: Array) -> None:
        self.system, self.settings = system, settings
        self.narrowest = self.fewest_steps = math.inf
        assert system.pde
        self.may_catch = system.pde.equations.may_jump and not (settings.dt or system.has_storage)
        self._checked, self._last_try = (-math.inf, system.y0, 0), (math.inf, 1.0)
        atol, self._is_trial = system.layout.largest(settings.atol), settings.scales is not None
        if settings.dt:
            self._margins = Margins(DEFAULT_RTOL, atol, atol, _FIXED_STEP_SLACK, peaks)
        elif self._is_trial:  # however rough, it must find the peaks, and may take any root
            self._margins = Margins(TIGHTEST_RTOL, atol, np.full_like(atol, 1e100), 0.0, peaks)
        else:  # roots get the slack that bounds get
            self._margins = Margins(settings.rtol, atol, 100 * atol, 10 * settings.rtol, peaks)

    def enter(self, view: System) -> Lookout:
        """Go on with the clock of another view of the system, and return the lookout for that."""
        assert view.pde
        self._lookout = view.pde.lookout(view, self._margins)
        self._along = self._lookout.on_arrays()
        return self._lookout

    def _look(self, t: float, y: Array, t_new: float, y_new: Array) -> Sighting:
        pair = np.ascontiguousarray(y, float), np.ascontiguousarray(y_new, float)
        found = self._along(float(t), pair[0], float(t_new), pair[1])
        self.narrowest = min(self.narrowest, found.narrowest)
        if dt := self.settings.dt:
            self.fewest_steps = min(self.fewest_steps, found.briefest * (t_new - t) / dt)
        return found

    def _refuse_unreal(self, found: Sighting) -> None:
        if found.unreal < math.inf:
            what, field = self._lookout.terms[int(found.unreal)]
            raise StepFailure(
                f"the {what} of {self.system.layout.names[field]!r} would be NaN, as it takes a "
                "root of what is negative by more than the errors of the steps explain"
            )

    def see_start(self, t: float, y: Array) -> None:
        """Raise StepFailure if a root is not real at the start."""
        self._refuse_unreal(self._look(t, y, t, y))

    def landing(self, t: float, y: Array, stepper: Stepper) -> float | None:
        """Return when the step since (t, y) should have ended, if it was too long."""
        found, end, hair = (
            self._look(t, y, stepper.t, stepper.y),
            math.inf,
            100 * math.ulp(stepper.t),
        )
        # A trial run is after the sizes of the fields, which only a peak can change.
        if not self.settings.dt and (found.briefest if self._is_trial else found.first) < math.inf:
            end = self._inside(t, y, stepper, found.first)
        elif not (self.settings.dt or self._is_trial) and found.leaps:
            end = self._beside_jump(t, stepper.t - t, found)
        if t + hair < end < stepper.t - hair:
            return end
        self._refuse_unreal(found)
        return None

    def _beside_jump(self, t: float, dt: float, found: Sighting) -> float:
        """Return a time just before a jump; or from close by, just after it."""
        near = LONGEST_LEAP / found.leap / 4
        part = found.jump + (near if found.jump < 2 * near else -near)
        # Where the jump speeds the field up, the straight line puts it far too early.
        reached, stretch = self._last_try
        stretch = min(2 * stretch, 1e15) if t == reached else 1.0
        self._last_try = t + dt * min(stretch * part, max(part, 0.5)), stretch
        return self._last_try[0]

    def _inside(self, t: float, y: Array, stepper: Stepper, part: float) -> float:
        """Return a time in a range, given the `part` of the straight line at which that lies."""
        end, y_end = stepper.t, stepper.y
        inside = t + part * (end - t)
        with contextlib.suppress(StepFailure):  # the step is bent, and its interpolant shows how
            for _ in range(8):
                state = stepper.interpolate(inside)
                if (part := self._look(t, y, inside, state).first) < math.inf:
                    end, y_end = inside, state
                elif (part := self._look(inside, state, end, y_end).first) < math.inf:
                    t, y = inside, state
                else:
                    break
                inside = t + part * (end - t)
        return inside

    def freed(self, view: System, t: float, y: Array, steps: int) -> Array | None:
        """Return the state with any unknown that is caught at a jump moved just across it.

        Where its rate falls sharply, stages that land beyond the jump can cancel those before it.
        The unknown then stays put, within the tolerance at each step, though nothing holds it.
        """
        since, earlier, count = self._checked
        if steps < count + STEPS_A_CHECK:
            return None
        self._checked = view.origin + t, y, steps
        nudge = _NUDGE * (self.settings.atol + self.settings.rtol * np.abs(y))
        is_caught, elapsed = (np.abs(y - earlier) < nudge) & (count > 0), view.origin + t - since
        if view.mass is not None:
            is_caught &= view.mass.diagonal() > 0
        if not is_caught.any():
            return None
        rates = view.rhs(t, y)
        is_caught &= np.abs(rates) * elapsed > 5 * nudge
        if not is_caught.any():
            return None
        moved = y + np.where(is_caught, np.sign(rates) * nudge, 0)
        beyond = view.rhs(t, moved) / rates
        is_caught &= (beyond > 0) & (beyond < 0.9)
        return np.where(is_caught, moved, y) if is_caught.any() else None

    def see_run(self, times: Array, states: Array) -> None:
        """Measure the ranges that lie between the start of a run and some later states."""
        self.enter(self.system)
        points = list(zip(times.tolist(), states, strict=True))
        for index, point in enumerate(points[1:], 1):
            for earlier in {0, max(index - 2, 0)}:
                self._look(*points[earlier], *point)

    @property
    def tightening(self) -> float:
        """By how much the tolerances are too loose for the narrowest range; under 1 if not."""
        if self.settings.dt:
            return 0.0
        return min(_MOST_TOLERANCES, _WIDE / self.settings.rtol) / self.narrowest

    @property
    def has_few_steps(self) -> bool:
        """Whether fixed steps have crossed a range so quickly that they may have got it wrong."""
        return self.fewest_steps < _STEPS_ACROSS
