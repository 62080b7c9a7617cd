"""Newton's method for the implicit stage of a step."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gg_mol.compiler.arguments import Registers
from gg_mol.compiler.flow import Variable, loop, return_if, when
from gg_mol.compiler.kernels import Kernel
from gg_mol.compiler.operands import Number, Truth, where
from gg_mol.integration.contract import Settings
from gg_mol.integration.stepping.linearization import Linearizer
from gg_mol.integration.stepping.tolerance import Tolerance
from gg_mol.systems.operators import Backend, Operator, Outcome, State, States, Trouble
from gg_mol.systems.system import System

_NEWTON_SHARE = 0.01  # of the tolerance
_FIXED_STEP_RTOL = 1e-13  # round-off: what stages leave adds up, and would show in an order study
_NOISE = 1e-9 / _NEWTON_SHARE  # a relative correction this small that has stopped shrinking
_ROUND_OFF = 16 * float(np.finfo(float).eps)  # of a sum, relative to its terms
_FIXED_ITERATIONS, _ADAPTIVE_ITERATIONS = 200, 12  # an adaptive step can shrink instead


class Factored(Registers):
    """The `shift` that an operator was last factored for; 0 if its factors are of no use."""

    shift: float

    def renew(self, operator: Operator, shift: float) -> None:
        """Factor for a shift, or leave the kernel if that is beyond its solver."""
        self.shift = 0.0
        return_if(operator.factor(shift), Outcome.failed(Trouble.NEEDS_ARRAYS))
        self.shift = shift


class Newton(NamedTuple):
    """What the implicit stages need.

    `room` has two states, or is None where no iteration has to go on to round-off.
    """

    linearizer: Linearizer
    is_linear: bool
    is_adaptive: bool
    factored: Factored
    delta: State
    room: States | None

    @classmethod
    def of(cls, backend: Backend, system: System, settings: Settings, gain: float = 1.0) -> Newton:
        """Return the iteration for a step that magnifies the error of a stage by `gain`."""
        tolerance, is_adaptive = Tolerance.of(backend, settings), settings.dt is None
        tolerance = tolerance if is_adaptive else tolerance._replace(rtol=_FIXED_STEP_RTOL / gain)
        linearizer = Linearizer.of(backend.operator(system), tolerance, system.can_be_steep)
        delta, is_linear = backend.space.new(1)[0], bool(system.is_linear)
        room = None if is_linear or is_adaptive else backend.space.new(2)
        return cls(linearizer, is_linear, is_adaptive, Factored(shift=0), delta, room)

    @property
    def operator(self) -> Operator:
        """That of the system."""
        return self.linearizer.operator

    @property
    def tolerance(self) -> Tolerance:
        """That by which corrections are measured."""
        return self.linearizer.tolerance

    def begin(self, y: State) -> None:
        """Get ready for a step from `y`."""
        space, atol = self.tolerance.space, self.tolerance.atol
        if not self.is_linear:
            self.factored.shift = 0.0
        if not (self.is_linear or self.is_adaptive):
            sizes = space.largest(y)
            for row in space.down():
                atol[row] = 0.01 * self.tolerance.rtol * sizes[row] + 1e-150

    def correct(self, t: float, shift: float, known: State, stage: State) -> Truth:
        """Take one Newton step. Return whether it had a fresh LU."""
        delta, is_fresh = self.delta, self.factored.shift != shift

        @when(is_fresh)
        def _() -> None:
            self.linearizer.take(t, stage, 0.0, None)
            self.factored.renew(self.operator, shift)

        for row in self.tolerance.space.down():
            delta[row] = self.operator.times_mass(row, shift * (known[row] - stage[row]))
        for row in self.operator.solve_with_rhs(t, stage, delta, self.tolerance.linear):
            stage[row] += delta[row]
        return is_fresh

    @Kernel
    def unsettled(self, t: float, shift: float, known: State, stage: State) -> float:
        """Count the unknowns that still move, though their equations err by more than round-off.

        A field can be all round-off, as the difference of two equal ones is. Its corrections then
        never become small beside it.
        """
        assert self.room is not None
        operator, space = self.operator, self.tolerance.space
        rtol, atol = self.tolerance.rtol, self.tolerance.atol
        rates, terms = self.room[0], self.room[1]
        for row in space.down():
            rates[row] = np.abs(stage[row])
        operator.multiply(rates, terms, by_size=True)
        operator.evaluate(t, stage, rates)

        def is_unsettled(row: int) -> Number:
            residual = rates[row] + operator.times_mass(row, shift * (known[row] - stage[row]))
            noise = _NOISE * _NEWTON_SHARE * (atol[row] / rtol + np.abs(stage[row]))
            is_settled = (np.abs(self.delta[row]) <= noise) | (
                np.abs(residual) <= _ROUND_OFF * terms[row]
            )
            return np.where(is_settled, 0.0, 1.0)

        return space.total(is_unsettled)


@Kernel
def solve_stage(newton: Newton, t: float, shift: float, known: State, stage: State) -> Outcome:
    """Solve ``shift M (stage - known) = f(t, stage)`` from the given `stage`.

    The LU is kept while the iteration converges quickly.
    """
    if newton.is_linear:
        newton.correct(t, shift, known, stage)
        return Outcome()
    before, failed = Variable(math.inf), Outcome.failed(Trouble.NEWTON_FAILED)
    for _ in loop(_ADAPTIVE_ITERATIONS if newton.is_adaptive else _FIXED_ITERATIONS):
        is_fresh = newton.correct(t, shift, known, stage)
        size = newton.tolerance.norm(newton.delta, known, stage) / _NEWTON_SHARE
        rate, before.value = size / before.value, size
        has_stalled = is_fresh & (rate > 0.5)
        is_noise = has_stalled & (size * newton.tolerance.rtol < _NOISE)
        return_if(
            (size <= 1) | ((size * rate > 0) & (size * rate <= 1 - rate)) | is_noise, Outcome()
        )
        return_if(np.logical_not(size < math.inf), failed)
        if newton.room is not None:
            when(has_stalled)(
                lambda: return_if(newton.unsettled(t, shift, known, stage) == 0, Outcome())
            )
        newton.factored.shift = where(rate > 0.1, 0.0, newton.factored.shift)
    return failed
