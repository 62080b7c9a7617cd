"""Taking a Jacobian that holds for more than a point.

The slope of ``sqrt(u)`` at u = 1e-30 is huge, and true only within 1e-30. A method that trusts it
barely moves, and its error estimate and Newton's corrections are as small: the run freezes, and
reports success. So the slope is tried over a few tolerances in the direction of travel. Where it
predicts a halt that does not come, the Jacobian is taken at the far end of that trial.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gg_mol.checks import Array
from gg_mol.compiler.flow import return_if, when
from gg_mol.compiler.kernels import Kernel
from gg_mol.compiler.operands import Number
from gg_mol.integration.contract import Settings
from gg_mol.integration.stepping.control import Tolerance
from gg_mol.systems.arrays import ArrayBackend, ArrayOperator
from gg_mol.systems.operators import Operator, State, States
from gg_mol.systems.view import SystemView

if TYPE_CHECKING:
    from gg_mol.linear.arrays.bordered import Matrix

_REACH = 10  # tolerances
_ROUND_OFF = 1e-13


class Linearizer(NamedTuple):
    """Linearizes an operator. `workspace` has four states, or is None if nothing can be steep."""

    operator: Operator
    tolerance: Tolerance
    workspace: States | None

    @classmethod
    def of(cls, operator: Operator, tolerance: Tolerance, can_be_steep: bool) -> Linearizer:
        return cls(operator, tolerance, tolerance.space.new(4) if can_be_steep else None)

    def take(self, t: float, y: State, dt: float, dfdt: State | None) -> None:
        """Give the operator its Jacobian; and unless `dfdt` is None, fill that for a step `dt`."""
        self.operator.linearize(t, y, dt, dfdt)
        if (workspace := self.workspace) is not None:
            is_too_steep = self._count_too_steep(t, y) > 0
            when(is_too_steep)(lambda: self.operator.linearize(t, workspace[0], dt, dfdt))

    @Kernel
    def _count_too_steep(self, t: float, y: State) -> float:
        """Count the unknowns whose slopes mislead, and put a better state in ``workspace[0]``."""
        assert self.workspace is not None
        operator, space = self.operator, self.tolerance.space
        rtol, atol = self.tolerance.rtol, self.tolerance.atol
        ahead, here, there, predicted = (self.workspace[index] for index in range(4))
        operator.evaluate(t, y, here)
        for row in space.each_row():
            there[row] = _REACH * (atol[row] + rtol * np.abs(y[row])) * np.sign(here[row])
            ahead[row] = y[row] + there[row]
        operator.multiply(there, predicted)
        operator.evaluate(t, ahead, there)

        def misleads(row: int) -> Number:
            # If the rate turns, there is a balance within reach, and the steep slope holds it.
            goes_on, change = np.sign(here[row]) * there[row] > 0, there[row] - here[row]
            is_too_steep = np.abs(predicted[row]) > 4 * np.abs(change) + np.abs(here[row]) / 2
            ahead[row] = np.where(goes_on & is_too_steep, ahead[row], y[row])
            return np.where(goes_on & is_too_steep, 1.0, 0.0)

        return_if(space.total(misleads) == 0, 0.0)
        # Beyond a pole the rate turns once more, so look again just past the halt.
        near = predicted
        for row in space.each_row():
            way = ahead[row] - y[row]
            past_halt = 2 * np.abs(here[row] / predicted[row])
            part = np.fmax(past_halt, _ROUND_OFF * np.abs(y[row] / way))
            near[row] = y[row] + np.fmin(part, 1.0) * way
        operator.evaluate(t, near, there)

        def still_misleads(row: int) -> Number:
            ahead[row] = np.where(np.sign(here[row]) * there[row] > 0, ahead[row], y[row])
            return np.where(ahead[row] == y[row], 0.0, 1.0)

        return space.total(still_misleads)


class NewtonJacobian:
    """The Jacobian for the Newton iteration of a wrapped solver."""

    def __init__(self, system: SystemView, settings: Settings) -> None:
        self.system, self.settings, self.operator = system, settings, ArrayOperator(system)
        tolerance = Tolerance.of(ArrayBackend(system.layout), settings)
        self.linearizer = Linearizer.of(self.operator, tolerance, system.can_be_steep)
        self.latest: Matrix = None

    def __call__(self, t: float, y: Array) -> Matrix:
        """Return the Jacobian at (t, y); or the last one, if y is a guess outside the domain."""
        from gg_mol.linear.arrays.bordered import numbers_of

        self.linearizer.take(t, y, 0.0, None)
        jacobian = self.operator.jacobian
        if self.latest is None or not any(np.isnan(part).any() for part in numbers_of(jacobian)):
            self.latest = jacobian
        return self.latest

    def is_far_too_steep(self, t: float, dt: float, y: Array, y_new: Array) -> bool:
        """Say if the last Jacobian overstates the slope along a step enough to hide its error."""
        system, rtol, atol = self.system, self.settings.rtol, self.settings.atol
        if self.latest is None:
            return False
        scale, step = atol + rtol * np.abs(y_new), y_new - y
        predicted = np.linalg.norm(self.latest @ step / scale)
        if dt * predicted <= np.linalg.norm(step / scale):
            return False
        if predicted <= 10 * np.linalg.norm((system.rhs(t, y_new) - system.rhs(t, y)) / scale):
            return False
        # In a stiff unknown the terms of both cancel along the step, but not across it.
        across = step * np.random.default_rng(0).choice([-1, 1], step.size)
        old, new = (
            matrix @ across / scale for matrix in (self.latest, system.derivative(t, y_new))
        )
        return bool(np.linalg.norm(old) > 10 * np.linalg.norm(new))
