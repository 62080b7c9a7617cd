"""Cox and Matthews' exponential method ETDRK4, without forming a function of a matrix.

L is the Jacobian of the implicit part at the start, and all else is explicit. Each function of
z = dt L is a Chebyshev series in ``w = 1/(1 - z/25)``, which maps the negative axis to (0, 1].
So one LU serves them all, and a stage costs 29 solves however stiff L is.
"""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from gg_mol.checks import Array
from gg_mol.compiler.flow import loop, return_if, when
from gg_mol.compiler.operands import Number
from gg_mol.errors import InputError
from gg_mol.integration.contract import Integrator, StepFailure, Stepper, StepperTask
from gg_mol.integration.methods.stability import Rate
from gg_mol.integration.output import Output
from gg_mol.integration.stepping.control import linear_tolerance
from gg_mol.integration.stepping.newton import Factored
from gg_mol.integration.stepping.step import StepSpan, side_step
from gg_mol.integration.stepping.steppers import EngineStepper
from gg_mol.linear.solver import Accuracy
from gg_mol.systems.arrays import shifted_solver
from gg_mol.systems.operators import Backend, Operator, Outcome, Space, State, States
from gg_mol.systems.view import SystemView

if TYPE_CHECKING:
    from scipy import sparse

_POLE, _DEGREE = 25.0, 28  # with these the series err by under 1e-11 on the negative axis
_MAX_GROWTH = 1e5  # of Chebyshev's polynomials, off that axis; the error grows as they do
_TIMES = np.array([0.5, 0.5, 1, 1])
_TAYLOR_TERMS = 20


def _phi(k: int, z: Rate) -> np.ndarray:
    """Return the sum over j of ``z^j/(j + k)!``."""
    is_small = np.abs(z) < 1
    small, large = np.where(is_small, z, 0), np.where(is_small, 1, z)
    closed = np.exp(large)
    for j in range(k):
        closed = (closed - 1 / math.factorial(j)) / large
    taylor = [1 / math.factorial(j + k) for j in reversed(range(_TAYLOR_TERMS))]
    return np.where(is_small, np.polyval(taylor, small), closed)


def _weights(z: np.ndarray) -> list[list[np.ndarray]]:
    """Return a row for each later stage and one for the result: ``y + dt row @ slopes``.

    The first slope is the right-hand side at the start. The others are the changes since then in
    all but L y, so a steady state stays exact.
    """
    half, (one, two, three), none = _phi(1, z / 2), (_phi(k, z) for k in (1, 2, 3)), 0 * z
    return [
        [half / 2, none, none, none],
        [half / 2, half / 2, none, none],
        [one, none, half, none],
        [one, 2 * two - 4 * three, 2 * two - 4 * three, 4 * three - two],
    ]


@functools.cache
def _series() -> Array:
    """Return the Chebyshev coefficients of the weights over w, by stage, degree and slope."""
    nodes = chebyshev.chebpts2(_DEGREE + 1)  # these include z = 0, so no mass is lost
    w = np.maximum((nodes + 1) / 2, 1e-20)
    values = np.array(_weights(_POLE * (1 - 1 / w))) / w
    return np.array([chebyshev.chebfit(nodes, stage.T, _DEGREE) for stage in values])


class ETDRK4(Integrator):
    """Exact for linear diffusion, and of order 4 in the rest."""

    name = "etdrk4"
    order = 4
    needs_parts = True
    limited_by = ("explicit",)
    stability = "diffusion: exact; reaction: explicit"
    jacobian_use = "exact, of the diffusion, once"

    def amplification(self, explicit: Rate, implicit: Rate) -> Rate:
        slopes = [explicit + implicit]
        for row in _weights(np.asarray(implicit) * 1.0):
            change = sum(weight * slope for weight, slope in zip(row, slopes, strict=False))
            slopes.append(explicit * change)
        return 1 + change

    def _new_stepper(self, task: StepperTask) -> Stepper:
        system = task.system
        pde = system.pde if "diffusion" in system.implicit else None
        if pde and (changing := pde.equations.with_changing_diffusion):
            raise InputError(
                f"{self.name} needs linear diffusion, but the diffusivity or the capacity of "
                f"{system.fields[changing[0]]!r} depends on a field or on t. Use 'ark436' or "
                "'rodas5p', which take any"
            )
        return _ExponentialStepper(self, task)


class _ExponentialStep(NamedTuple):
    space: Space
    whole: Operator
    linear: Operator
    accuracy: Accuracy
    factored: Factored  # NaN before L is taken
    series: Array
    times: Array
    slopes: States
    workspace: States

    def attempt(self, span: StepSpan, retry: int) -> Outcome:
        t, dt, y, y_new = span
        space, slopes, factored, shift = self.space, self.slopes, self.factored, _POLE / dt
        when(factored.shift != factored.shift)(lambda: self.linear.linearize(t, y, dt, None))
        when(factored.shift != shift)(lambda: factored.renew(self.linear, shift))
        self.whole.evaluate(t, y, slopes[0])
        for i in loop(len(_TIMES)):
            change, product = self._sum_by_clenshaw(i, shift), self.workspace[0]
            for row in space.each_row():
                y_new[row] = y[row] + change[row]
            return_if(i + 1 == len(_TIMES), Outcome())
            self.whole.evaluate(t + self.times[i] * dt, y_new, slopes[i + 1])
            self.linear.multiply(change, product)
            for row in space.each_row():
                slopes[i + 1][row] -= slopes[0][row] + product[row]
        return Outcome()

    def _sum_by_clenshaw(self, stage: int, shift: float) -> State:
        space, series = self.space, self.series[stage]
        last, before, solved = (self.workspace[index] for index in range(3))

        def term(degree: int, row: int) -> Number:
            return space.sums(self.slopes, stage + 1, row, (0, series[degree]))[0]

        for row in space.each_row():
            solved[row] = last[row] = term(_DEGREE, row)
            before[row] = 0.0
        for turn in loop(_DEGREE):
            twice = np.where(turn + 1 < _DEGREE, 2.0, 1.0)
            for row in self.linear.solve(solved, self.accuracy):
                times_x = (2 * shift) * solved[row] - last[row]
                following = term(_DEGREE - 1 - turn, row) + twice * times_x - before[row]
                before[row], last[row], solved[row] = last[row], following, following
        for row in self.linear.solve(solved, self.accuracy):  # for the factor w, times dt
            solved[row] *= _POLE
        return solved

    def interpolate(self, span: StepSpan, offset: float, out: State) -> Outcome:
        return side_step(self, self.space, span, offset, out)


class _ExponentialStepper(EngineStepper[_ExponentialStep]):
    def prepare(self) -> None:
        assert self.system.parts
        super().prepare()
        system, dt = self.system, min(self.settings.dt or 0, self.end - self.t)
        if system.pde and "reaction" not in system.implicit:
            equations = system.pde.equations  # a Robin end may feed a mode
            if equations.is_reaction_diffusion and all(e.a is None for e in equations.conditions):
                return
        matrix, good = self.system.parts[1].derivative(self.t, self.y), dt
        while not _series_holds(matrix, good, system) and good > 1e-12 * dt:
            good /= 2
        if good < dt:
            raise StepFailure(
                "the implicit part has modes that drift, oscillate or grow, and its exponential is "
                f"accurate only up to about dt={0.9 * good:.2g}"
            )

    def make_step(self, backend: Backend) -> _ExponentialStep:
        assert self.system.parts
        space, whole = backend.space, backend.operator(self.system, solves=False)
        linear, states = backend.operator(self.system.parts[1]), (space.new(4), space.new(3))
        solving = Accuracy(linear_tolerance(self.settings)), Factored(shift=math.nan)
        return _ExponentialStep(space, whole, linear, *solving, _series(), _TIMES, *states)

    def advance_batch(self, output: Output, most_steps: int) -> None:
        super().advance_batch(output, most_steps // 16 + 1)  # a step costs as much as 16 usual ones


def _series_holds(matrix: sparse.csc_array, dt: float, system: SystemView) -> bool:
    """Say whether Chebyshev's polynomials of the mapped matrix stay small in every field."""
    uncounted, layout = system.uncounted(), system.layout
    solve = shifted_solver(uncounted, -matrix, _POLE / dt)
    last, before, sizes = np.random.default_rng(0).uniform(-1, 1, matrix.shape[0]), None, []
    for _ in range(_DEGREE):
        times_x = 2 * _POLE / dt * solve(last).x - last
        last, before = times_x if before is None else 2 * times_x - before, last
        sizes.append(layout.largest(last))
    return bool((sizes[-1] <= _MAX_GROWTH * np.max(sizes[:2], axis=0)).all())
