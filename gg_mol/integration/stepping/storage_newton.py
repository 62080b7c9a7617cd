"""Newton's method for the stage ``shift (S(y) - known) = f(y)`` of a system with a storage S.

Its matrix ``shift S' - J`` stays regular where S' is 0. Plain Newton steps would leap to and fro
across a narrow step in S. So each unknown moves only until its own equation has got what the
tangent promised, which bisection finds. That is the nonlinear Jacobi preconditioning of Brenner
(Comput. Math. Appl. 147, 2023).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gg_mol.checks import Array
from gg_mol.compiler.flow import Variable, loop, return_if
from gg_mol.compiler.kernels import Kernel
from gg_mol.compiler.operands import Number, Truth, where
from gg_mol.integration.contract import Settings, StepFailure
from gg_mol.integration.stepping.tolerance import Tolerance
from gg_mol.systems.arrays import ArrayBackend
from gg_mol.systems.operators import Backend, Operator, Outcome, Stage, State, States, Trouble
from gg_mol.systems.system import System

_FIXED_STEP_RTOL = 1e-9  # of the last correction; what remains is about its square
_ADAPTIVE_ITERATIONS, _FIXED_ITERATIONS = 25, 2000  # a front gains about a cell in each
_HALVINGS = 70
_CLOSE_ENOUGH = 0.1  # of an unknown's move
_IMBALANCE = 1e-3  # of the tolerance: what a step may lose or gain, relative to what it moves
_ROUND_OFF = 4 * float(np.finfo(float).eps)


class StorageNewton(NamedTuple):
    """What the stages need.

    Attributes
    ----------
    of_fields, of_amounts : Tolerance
        Inside a narrow step of the storage only the second sees an error, and where it is flat
        only the first.
    least : ndarray
        For each field, the least atol of its amounts.
    before, amounts : State
        S at the start of the step; and after a stage, what the tangent gave, which is conserved.
    """

    operator: Operator
    of_fields: Tolerance
    of_amounts: Tolerance
    least: Array
    is_adaptive: bool
    stage: Stage
    before: State
    amounts: State
    room: States

    @classmethod
    def of(
        cls, backend: Backend, system: System, t: float, y: Array, settings: Settings
    ) -> StorageNewton:
        """Return the iteration for a run that starts from `y`."""
        of_fields, new = Tolerance.of(backend, settings), backend.space.new
        if settings.dt:
            of_fields = of_fields._replace(rtol=_FIXED_STEP_RTOL, atol=new(1)[0])
        small = settings.atol / settings.rtol
        spread = np.nan_to_num(system.stored(t, y + small) - system.stored(t, y - small))
        least = of_fields.rtol * system.layout.largest(spread) + 1e-150
        states, of_amounts = new(6), of_fields._replace(atol=new(1)[0])
        stage, rest = Stage(*(states[k] for k in range(4))), (states[4], states[5], new(5))
        return cls(
            backend.operator(system), of_fields, of_amounts, least, not settings.dt, stage, *rest
        )

    @Kernel
    def solve(self, t: float, shift: float, y: State, is_last: int) -> Outcome:
        """Improve `y` until it solves the stage. That of the last stage must also balance."""
        operator, space, change = self.operator, self.of_fields.space, self.stage.residual
        earlier, damping = Variable(math.inf), Variable(1.0)
        failed = Outcome.failed(Trouble.NEWTON_FAILED)
        start, reached, moved, load = (self.room[k] for k in range(4))
        operator.stored(t, y, None, reached)
        for _ in loop(_ADAPTIVE_ITERATIONS if self.is_adaptive else _FIXED_ITERATIONS):
            operator.linearize_stage(t, y, shift, self.stage)
            return_if(operator.factor(0.0), Outcome.failed(Trouble.NEEDS_ARRAYS))
            for row in space.down():
                load[row] = change[row]
            for row in operator.solve(change, self.of_fields.linear):
                start[row], moved[row] = y[row], y[row] + change[row]
            operator.stored(t, y, change, self.amounts)
            self._rescale(moved)
            return_if(self._is_singular(shift, start, moved, load), failed)
            size = self.of_fields.norm(change, start, moved)
            for row in space.down():
                moved[row] = self.amounts[row] - reached[row]
            size = np.maximum(size, self.of_amounts.norm(moved, self.before, self.amounts))
            return_if(np.logical_not(size < math.inf), failed)
            rate, earlier.value = size / earlier.value, size
            is_small = (size <= 0.1) | ((rate > 0) & (size * rate <= 0.03 * (1 - rate)))
            # Corrections that do not shrink are circling a kink, or a root's infinite slope.
            eased = damping.value * where(rate > 1, 0.5, 1.3)
            damping.value = where(eased < 0.01, 1.0, np.minimum(eased, 1.0))
            self._move(t, shift, where(is_small, 1.0, damping.value), y)
            return_if(is_small & (self._unbalanced(y, is_last, rate) == 0), Outcome())
        return failed

    def _is_singular(self, shift: float, y: State, y_new: State, load: State) -> Truth:
        """Say whether the correction is round-off, as with a flat storage and no given value."""
        _, change, capacities, stiffnesses = self.stage

        def excess(row: int) -> Number:  # in tolerances, so that fields of unlike units add up
            own = np.abs(stiffnesses[row]) + shift * np.abs(capacities[row])
            noise = _ROUND_OFF * np.abs(stiffnesses[row] * change[row]) - 0.01 * np.abs(load[row])
            return np.where(own > 0, noise / own / self.of_fields.allowed(row, y, y_new), 0.0)

        return self.of_fields.space.total(excess) > 0

    def _rescale(self, y: State) -> None:
        space, rtol = self.of_fields.space, self.of_fields.rtol
        now, before = space.largest(self.amounts), space.largest(self.before)
        least = space.repeated(self.least)
        for row in space.down():
            grain = 10 * _ROUND_OFF * np.abs(self.stage.capacities[row] * y[row])
            self.of_amounts.atol[row] = (
                rtol * np.maximum(now[row], before[row]) + least[row] + grain
            )
        if not self.is_adaptive:
            fields = space.largest(y)
            for row in space.down():
                self.of_fields.atol[row] = rtol * fields[row] + 1e-150

    @Kernel
    def _move(self, t: float, shift: float, damping: float, y: State) -> None:
        """Move `y` along the correction, no unknown past its aim, and note the amounts there."""
        space, (_, change, _, stiffnesses) = self.of_fields.space, self.stage
        start, reached, promised, low, high = (self.room[k] for k in range(5))
        for row in space.down():
            low[row] = start[row]
            y[row] = high[row] = start[row] + damping * change[row]

        def bisected(row: int) -> Number:
            stiffness, step = np.maximum(stiffnesses[row], 0.0), damping * change[row]
            aim = self.amounts[row] - (1 - damping) * promised[row]
            excess = shift * (reached[row] - aim) + stiffness * (y[row] - start[row] - step)
            move = damping * shift * np.abs(promised[row]) + stiffness * np.abs(step)
            is_near = np.abs(excess) <= _CLOSE_ENOUGH * move + shift * _ROUND_OFF * np.abs(aim)
            is_short = excess * np.sign(step) < 0  # where S is NaN, it has gone too far
            low[row] = np.where(is_short, y[row], low[row])
            high[row] = np.where(is_short, high[row], y[row])
            middle = (low[row] + high[row]) / 2
            stays = is_near | (middle == low[row]) | (middle == high[row])
            y[row] = np.where(stays, y[row], middle)
            return np.where(stays, 0.0, 1.0)

        for _ in loop(_HALVINGS):
            self.operator.stored(t, y, None, reached)
            return_if(space.total(bisected) == 0, None)
        self.operator.stored(t, y, None, reached)

    def _unbalanced(self, y: State, is_last: int, rate: float) -> float:
        """Count the unknowns whose storage is not yet the amount that the equations give them."""
        space, reached, moved = self.of_fields.space, self.room[1], self.room[2]
        for row in space.down():
            moved[row] = self.amounts[row] - self.before[row]
        share, sizes = _IMBALANCE * self.of_fields.rtol, space.largest(moved)
        is_strict = (is_last > 0) & (rate < 0.9)  # or else round-off has stopped the iteration

        def is_unbalanced(row: int) -> Number:
            grain = np.abs(self.amounts[row]) + np.abs(self.stage.capacities[row] * y[row])
            allowed = np.where(is_strict, share * sizes[row], 0.01 * self.of_amounts.atol[row])
            is_within = np.abs(reached[row] - self.amounts[row]) <= allowed + _ROUND_OFF * grain
            return np.where(is_within, 0.0, 1.0)

        return space.total(is_unbalanced)


def holding(system: System, t: float, y: Array, amounts: Array, instant: float) -> Array:
    """Return the state near `y` that has these amounts, as after a jump of the storage in t."""
    if np.array_equal(system.stored(t, y), amounts):
        return y
    settings = Settings(instant, 1e-6, 1e-9 * np.abs(y), math.inf, {})
    newton, y = StorageNewton.of(ArrayBackend(system.layout), system, t, y, settings), y.copy()
    np.asarray(newton.stage.known)[:] = np.asarray(newton.before)[:] = amounts
    if newton.solve(t, 1 / instant, y, 1).trouble:
        raise StepFailure("the storage jumps in t, and no state after the jump holds what it held")
    return y
