"""The Runge-Kutta-Chebyshev method of Sommeijer, Shampine and Verwer, of order 2.

Its s explicit stages follow the recurrence of Chebyshev's polynomials, and are stable on the
negative real axis as far as about 0.65 s^2. So each step takes as many as its stiffness needs.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gg_mol import limits
from gg_mol.compiler.flow import Variable, loop, return_if, when, whole
from gg_mol.compiler.kernels import Kernel, Registers
from gg_mol.integration.contract import Integrator, Stepper, StepperTask
from gg_mol.integration.methods.stability import Rate
from gg_mol.integration.stepping.control import Tolerance
from gg_mol.integration.stepping.step import FirstSlope, StepSpan, along_line
from gg_mol.integration.stepping.steppers import EngineStepper
from gg_mol.systems.operators import Backend, FailureCode, Operator, Outcome, Space, State, States

_DAMPING = 2 / 13
_MARGIN = 1.1  # on the spectral radius, which may grow within a step
_STEPS_PER_RADIUS = 25  # of an adaptive run, where a rejection also renews it
_POWERS_FOR_CALLABLES = 10


def _stages_for(reach: float) -> float:
    """Return, as a float, the number of stages if dt times the spectral radius is `reach`."""
    return np.maximum(1 + np.floor(np.sqrt(1 + 1.54 * _MARGIN * reach)), 2.0)


def _recurrence(stages: float) -> tuple[float, Iterator[tuple[float, ...]]]:
    """Return the first stage's time; and loop over the others, with (c, mu, nu, gain, offset).

    With d the change from the step's start, ``d_j = mu d_(j-1) + nu d_(j-2) + gain dt (f - offset
    f_0)``, where f is taken at the stage before, whose time is c.
    """
    w0 = 1 + _DAMPING / (stages * stages)
    root = np.sqrt((w0 - 1) * (w0 + 1))
    angle = stages * np.log(w0 + root)
    w1 = np.sinh(angle) * root * root / (np.cosh(angle) * stages * root - w0 * np.sinh(angle))
    b_first = 0.25 / (w0 * w0)

    def others() -> Iterator[tuple[float, ...]]:
        # T_j(w0), its first two derivatives, b_j and c_j, for the last two stages.
        past = Variable([[w0, 1.0, 0.0, b_first, w1 * b_first], [1.0, 0.0, 0.0, b_first, 0.0]])
        for _ in loop(whole(stages) - 1):
            (z1, dz1, ddz1, b1, c1), (z2, dz2, ddz2, b2, c2) = last, _ = past.value
            dz, ddz = 2 * w0 * dz1 - dz2 + 2 * z1, 2 * w0 * ddz1 - ddz2 + 4 * dz1
            b = ddz / (dz * dz)
            mu, nu, gain, offset = 2 * w0 * b / b1, -b / b2, 2 * w1 * b / b1, 1 - z1 * b1
            yield c1, mu, nu, gain, offset
            c = mu * c1 + nu * c2 + gain * (1 - offset)
            past.value = [[2 * w0 * z1 - z2, dz, ddz, b, c], last]

    return w1 * b_first, others()


class RungeKuttaChebyshev(Integrator):
    """RKC, with the stages of each step chosen from a bound on the spectral radius."""

    name = "rkc"
    order = error_order = 2
    stability = "explicit, with stages to suit"
    jacobian_use = "exact, for its spectral radius"
    limited_by = ("whole",)

    def amplification(self, z: Rate, reach: float | None = None) -> Rate:
        """Return the factor by which a step multiplies the solution of y' = (z/dt) y.

        The stages are those for dt times the spectral radius, `reach`: by default the largest z.
        """
        reach = np.abs(z).max(initial=0) if reach is None else reach
        first, others = _recurrence(min(_stages_for(reach), limits.CHEBYSHEV_STAGES))
        change, before = first * z, 0 * z
        for _, mu, nu, gain, offset in others:
            change, before = mu * change + nu * before + gain * z * (1 + change - offset), change
        return 1 + change

    def _new_stepper(self, task: StepperTask) -> Stepper:
        return _ChebyshevStepper(self, task)


class _KeptRadius(Registers):
    radius: float
    steps_left: float


class _SpectralRadius(NamedTuple):
    """A bound on the spectral radius, which is `kept` for a `lifetime` of steps."""

    operator: Operator
    powers: int
    is_autonomous: bool
    lifetime: float
    kept: _KeptRadius

    def for_step(self, space: Space, span: StepSpan, retry: int, workspace: States) -> float:
        t, dt, y = span.t, span.dt, span.y

        @when((retry > 0) | (self.kept.steps_left <= 0))
        def _() -> None:
            times = [t] if self.is_autonomous else [t, t + dt]
            bounds = [self._bound(space, time, dt, y, workspace[0], workspace[1]) for time in times]
            self.kept.radius = np.maximum(bounds[0], bounds[-1])
            self.kept.steps_left = self.lifetime

        self.kept.steps_left -= 1
        return self.kept.radius

    @Kernel
    def _bound(
        self, space: Space, t: float, dt: float, y: State, weights: State, sums: State
    ) -> float:
        """Return Gershgorin's bound. Any positive weights give one, and each power improves it."""
        self.operator.linearize(t, y, dt, None)
        sizes = space.largest(y)
        for row in space.each_row():
            weights[row] = np.where(sizes[row] > 0, sizes[row], 1.0)
        least = Variable(math.inf)
        for _ in loop(self.powers):
            self.operator.multiply(weights, sums, by_size=True)
            bound = space.greatest(lambda row: sums[row] / weights[row])
            least.value = np.minimum(least.value, bound)
            for row in space.each_row():
                weights[row] = (weights[row] + dt * sums[row]) * (1 / (1 + dt * bound)) + 1e-250
        return least.value


class _ChebyshevStep(NamedTuple):
    space: Space
    radius: _SpectralRadius
    first: FirstSlope
    tolerance: Tolerance | None  # None for fixed steps
    slopes: States  # at the start, and at the latest stage
    changes: States  # of the last two stages

    def attempt(self, span: StepSpan, retry: int) -> Outcome:
        t, dt, y, y_new = span
        space, operator = self.space, self.first.operator
        (start, slope), (change, before) = ([a[0], a[1]] for a in (self.slopes, self.changes))
        stages = _stages_for(dt * self.radius.for_step(space, span, retry, self.changes))
        is_within_reach = stages <= limits.CHEBYSHEV_STAGES
        return_if(np.logical_not(is_within_reach), Outcome.failed(FailureCode.TOO_MANY_STAGES))
        self.first.fill(space, t, y, start, slope)
        first, others = _recurrence(stages)
        for row in space.each_row():
            change[row], before[row] = (dt * first) * start[row], 0.0
            y_new[row] = y[row] + change[row]
        for c, mu, nu, gain, offset in others:
            operator.evaluate(t + c * dt, y_new, slope)
            for row in space.each_row():
                push = (dt * gain) * (slope[row] - offset * start[row])
                latest = mu * change[row] + nu * before[row] + push
                before[row], change[row], y_new[row] = change[row], latest, y[row] + latest
        if self.tolerance is None:
            return Outcome()
        operator.evaluate(t + dt, y_new, slope)
        self.first.record_last(t + dt)
        for row in space.each_row():
            before[row] = (0.4 * dt) * (start[row] + slope[row]) - 0.8 * change[row]
        return Outcome(self.tolerance.norm(before, y, y_new))

    def interpolate(self, span: StepSpan, offset: float, out: State) -> Outcome:
        """Use Hermite's cubic if an error test has seen its slopes, which stiffness magnifies."""
        theta = offset / span.dt
        along_line(self.space, span, offset, out)
        for row in self.space.each_row() if self.tolerance is not None else ():
            start, end = (span.dt * self.slopes[k][row] - self.changes[0][row] for k in (0, 1))
            out[row] += theta * (1 - theta) * ((1 - theta) * start - theta * end)
        return Outcome()


class _ChebyshevStepper(EngineStepper[_ChebyshevStep]):
    def make_step(self, backend: Backend) -> _ChebyshevStep:
        system, is_adaptive, space = self.system, not self.settings.dt, backend.space
        operator = backend.operator(system)
        powers = system.layout.groups + 2 if system.fields else _POWERS_FOR_CALLABLES
        lifetime = math.inf if system.is_linear else float(_STEPS_PER_RADIUS if is_adaptive else 1)
        is_constant = bool(system.is_autonomous or system.is_linear)
        kept = _KeptRadius(radius=0, steps_left=0)
        radius = _SpectralRadius(operator, powers, is_constant, lifetime, kept)
        first = FirstSlope.of(operator, system, is_adaptive)
        tolerance = Tolerance.of(backend, self.settings) if is_adaptive else None
        return _ChebyshevStep(space, radius, first, tolerance, space.new(2), space.new(2))
