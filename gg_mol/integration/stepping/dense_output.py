"""The states within a step."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gg_mol.checks import Array
from gg_mol.compiler.arguments import Registers
from gg_mol.compiler.flow import Variable, loop, return_if
from gg_mol.compiler.kernels import Kernel
from gg_mol.compiler.operands import where
from gg_mol.integration.stepping.linearization import Linearizer
from gg_mol.systems.operators import Outcome, Space, State, States
from gg_mol.systems.system import System

_SPARE, _MOST_GROWTH, _FADING = 0.5, 3.0, 0.95


class DenseOutput(NamedTuple):
    """An interpolant in which slope j has the weight ``sum_k by_power[j, k] theta^(k + 1)``."""

    by_power: Array
    slopes: int
    degree: int
    weights: Array

    @classmethod
    def of(cls, by_power: Array) -> DenseOutput:
        """Return the interpolant with these coefficients."""
        return cls(by_power, len(by_power), by_power.shape[1], np.empty(len(by_power)))

    @Kernel
    def fill(
        self, space: Space, theta: float, y: State, scale: float, slopes: States, out: State
    ) -> None:
        """Set `out` to `y` plus `scale` times the weighted slopes."""
        for j in loop(self.slopes):
            weight = Variable(0.0)
            for k in loop(self.degree):
                weight.value = (weight.value + self.by_power[j, self.degree - 1 - k]) * theta
            self.weights[j] = scale * weight.value
        for row in space.down():
            (out[row],) = space.sums(slopes, self.slopes, row, (y[row], self.weights))


class _Vouched(Registers):
    dt: float  # the longest step that needs no check


class OutputCheck(NamedTuple):
    """Measures the interpolant's error, by its defect at the fraction `at` of the step.

    An unknown that follows its forcing at once, being stiff or algebraic, is right at the end of
    any step. So the error estimate would let steps grow past all that happens within them. The
    forcing may be another unknown, too. That seldom limits the steps, so in an autonomous system
    a check with room to spare vouches for the next few.
    """

    dense: DenseOutput
    linearizer: Linearizer
    at: float
    rates: Array  # the weight of each slope in the interpolant's derivative by theta
    room: States
    vouched: _Vouched | None

    @classmethod
    def of(
        cls, dense: DenseOutput, linearizer: Linearizer, system: System, at: float = 0.5
    ) -> OutputCheck | None:
        """Return one, unless the system is linear, and has neither forcing nor a mass."""
        is_plain = system.mass is None and system.is_autonomous
        if is_plain and system.is_linear:
            return None
        powers = np.arange(dense.degree)
        rates = dense.by_power @ ((powers + 1) * at**powers)
        vouched = _Vouched(dt=0) if is_plain else None
        return cls(dense, linearizer, at, rates, linearizer.tolerance.space.new(2), vouched)

    @Kernel
    def worse(
        self,
        error: float,
        t: float,
        dt: float,
        y: State,
        y_new: State,
        scale: float,
        slopes: States,
    ) -> Outcome:
        """Return the larger of `error` and the interpolant's. The step's LU must be at hand."""
        operator, tolerance = self.linearizer.operator, self.linearizer.tolerance
        if (vouched := self.vouched) is not None:
            vouched.dt *= _FADING
            return_if(dt < vouched.dt, Outcome(error))
        state, defect = self.room[0], self.room[1]
        self.dense.fill(space := tolerance.space, self.at, y, scale, slopes, state)
        for row in space.down():
            (change,) = space.sums(slopes, self.dense.slopes, row, (0, self.rates))
            defect[row] = operator.times_mass(row, change * (-scale / dt))
        for _ in operator.solve_with_rhs(t + self.at * dt, state, defect, tolerance.linear):
            pass
        within = tolerance.norm(defect, y, y_new)
        if vouched is not None:  # the interpolant's error grows as dt^4 or so
            vouched.dt = dt * np.fmin((_SPARE / within) ** 0.25, _MOST_GROWTH)
            within = where(within > _SPARE, within, 0.0)
        return Outcome(where(within > error, within, error))
