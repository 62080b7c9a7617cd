"""What the steppers of IDA and CVODE share, whichever package brings them."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.integration.contract import Settings, StepFailure, Stepper
from gg_mol.integration.stepping.control import first_step
from gg_mol.integration.stepping.linearization import NewtonJacobian
from gg_mol.systems import constraints
from gg_mol.systems.system import System

if TYPE_CHECKING:
    from gg_mol.integration.wrappers.sundials import SundialsMethod

Solver = Any  # the object of a package that has no types


class SundialsStepper(Stepper):
    """Works in the time s, from 0 to 1, because scikits.odes rounds its stop time to float32."""

    jacobian: NewtonJacobian

    def __init__(
        self,
        method: SundialsMethod,
        system: System,
        t_span: tuple[float, float],
        y: Array,
        settings: Settings,
    ) -> None:
        super().__init__(system, t_span, y, settings)
        self.method, self.is_ida = method, method.solver == "ida"
        self.origin, self.span, self.s, self.s_old = self.t, self.end - self.t, 0.0, 0.0
        # Close to zero, slopes change by orders of magnitude, and an old Jacobian misleads both.
        self.may_freeze = (system.can_be_steep and not self.is_ida) or settings.shares is not None
        self.went_back = False
        self.begin()

    def begin(self) -> None:
        """Start a new solver where the stepper stands."""
        settings, y = self.settings, self.y
        max_order = checks.count(settings.extra.get("max_order", 5), "max_order", 1, 5)
        max_step = settings.max_step / self.span if settings.max_step < self.span else 0.0
        start, first = [y.copy()], 0.0
        if self.is_ida:  # its own first step heeds only y', and it shortens that only ten times
            start.append(slope := self.span * constraints.slope(self.system, self.t, y))
            rate = np.sqrt(np.mean((slope / (settings.atol + settings.rtol * np.abs(y))) ** 2))
            ours = first_step(self.system, (self.t, self.end), y, settings, 1 / 2)
            if (shorter := min(ours, settings.max_step) / self.span) < 0.5 / max(rate, 500):
                first = shorter
        self.solver = self.create(max_order, max_step, first)
        self.solver.init_step(self.s, *start)

    @abstractmethod
    def create(self, max_order: int, max_step: float, first_step: float) -> Solver:
        """Return the back end's solver. A step of 0 leaves the choice to it."""

    @abstractmethod
    def run(self, s: float, one_step: bool) -> tuple[float, Array]:
        """Go to `s`, or one step towards it, and return the time and state reached."""

    def time(self, s: float) -> float:
        """Return the time at `s`."""
        return self.origin + s * self.span

    def equations(self, rates: Callable[[float, Array], Array]) -> Callable[..., Array]:
        """Return the residual or the right-hand side in the time s, given that in the time t."""
        origin, span, mass = self.origin, self.span, self.system.mass
        if mass is not None:
            return lambda s, y, yp, out: np.subtract(
                mass @ yp, span * rates(origin + s * span, y), out
            )
        if self.is_ida:
            return lambda s, y, yp, out: np.subtract(yp, span * rates(origin + s * span, y), out)
        return lambda s, y, out: np.multiply(rates(origin + s * span, y), span, out)

    def next_step(self) -> tuple[float, Array]:
        """Have the back end take a step, and return where it ends."""
        s, y = self.run(1.0, True)
        if s == self.s and self.went_back:  # that call only returned to the step's end
            s, y = self.run(1.0, True)
        self.went_back = False
        if s == self.s and not self.is_ida:  # CVODE would go on, and print warnings from C
            raise StepFailure("the step size fell to the level of round-off")
        return s, y

    def advance(self) -> None:
        """Take one step."""
        s, y = self.next_step()
        # CVODE keeps a Jacobian for 50 steps, and takes one small correction for convergence.
        if self.may_freeze and self.jacobian.is_far_too_steep(
            self.time(s), (s - self.s) * self.span, self.y, y
        ):
            self.begin()
            s, y = self.next_step()
        self.s_old, self.s, self.y = self.s, s, y
        self.t = self.end if s >= 1 else min(self.origin + s * self.span, self.end)
        self.steps += 1

    def interpolate(self, t: float) -> Array:
        """Return the state at a time within the last step."""
        s = (t - self.origin) / self.span
        if s >= self.s:
            return self.y
        self.went_back = True
        return self.run(max(s, self.s_old), one_step=False)[1]
