"""Stiffly accurate Rosenbrock methods, in the transformed form of Hairer and Wanner."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gg_mol.checks import Array
from gg_mol.discretization.jit import compiled, jitable
from gg_mol.discretization.system import System
from gg_mol.errors import warn
from gg_mol.integration import operators
from gg_mol.integration.contract import Integrator, Settings, StepFailure, Stepper
from gg_mol.integration.control import AdaptiveSteps, end_of_step, judge
from gg_mol.integration.one_step import OneStepStepper
from gg_mol.integration.operators import NEEDS_PIVOTING, add_and_solve, factor, linearize
from gg_mol.integration.output import Output, fraction_of_step
from gg_mol.integration.vectors import (
    CHUNK,
    add_scaled,
    combine_chunk,
    dense_output,
    error_norm,
    is_within,
)

Rows = Sequence[Sequence[float]]


def lower_triangle(rows: Rows) -> Array:
    """Return the strictly lower triangular matrix whose rows, from the second on, begin so."""
    return np.array([[*row, *[0.0] * (len(rows) + 1 - len(row))] for row in [(), *rows]])


class Rosenbrock(Integrator):
    """A Rosenbrock method, given by its coefficients.

    With J and df/dt taken at the start of the step, the stages solve::

        (I/(dt gamma) - J) k_i = f(t + c_i dt, y + sum_j a_ij k_j)
                                 + sum_j coupling_ij k_j / dt + dt d_i df/dt

    The last stage is evaluated at the embedded solution, and its k is the error estimate. With
    ``q_m = sum_i h_mi k_i``, the interpolant is the line across the step plus
    ``theta (1 - theta) sum_m q_m theta^m``.
    """

    stability = "L-stable"
    jacobian_use = "exact, new at each step"

    def __init__(
        self,
        name: str,
        order: int,
        gamma: float,
        a: Rows,
        coupling: Rows,
        c: Sequence[float],
        d: Sequence[float],
        h: Rows,
    ) -> None:
        self.name, self.order, self.error_order, self.gamma = name, order, order - 1, gamma
        self.a, self.coupling = lower_triangle(a), lower_triangle(coupling)
        self.b = np.append(self.a[-1, :-1], 1)
        self.packed = np.vstack([self.a, self.coupling, c, d])
        self.dense = np.diff([-self.b, *h, 0 * self.b], axis=0).T.copy()  # by powers of theta

    def amplification(self, z: Any) -> Any:
        """Return the factor by which a step multiplies the solution of y' = (z/dt) y."""
        k: list[Any] = []
        for a, coupling in zip(self.a, self.coupling, strict=True):
            load = z + sum((z * a[j] + coupling[j]) * k_j for j, k_j in enumerate(k))
            k.append(load / (1 / self.gamma - z))
        return 1 + sum(b * k_j for b, k_j in zip(self.b, k, strict=True))

    def stepper(
        self, system: System, t_span: tuple[float, float], y: Array, settings: Settings
    ) -> Stepper:
        """Return the stepper that crosses `t_span` from `y`."""
        return _RosenbrockStepper(self, system, t_span, y, settings)


@jitable
def _attempt(
    operator: Any,
    tableau: Array,
    gamma: float,
    timed: bool,
    t: float,
    dt: float,
    y: Array,
    y_new: Array,
    work: Array,
    rtol: float,
    atol: Array,
    retry: bool,
) -> float:
    stages = tableau.shape[1]
    k, dfdt = work, work[stages]
    if not retry:
        linearize(operator, t, y, dt, dfdt)
    if not factor(operator, 1 / (dt * gamma)):
        return NEEDS_PIVOTING
    for i in range(stages):
        a, coupling, c, d = tableau[i], tableau[stages + i], tableau[-2, i], tableau[-1, i]
        drift, drift_scale = (dfdt, dt * d) if timed else (y, 0.0)
        for start in range(0, y.size, CHUNK):  # all work on a chunk while it is in the cache
            combine_chunk(y_new, 1.0, y, 1.0, a, k, i, start)
            combine_chunk(k[i], drift_scale, drift, 1 / dt, coupling, k, i, start)
            add_and_solve(operator, t + c * dt, y_new, k[i], start, min(start + CHUNK, y.size))
    add_scaled(y_new, 1.0, k[stages - 1])
    return error_norm(k[stages - 1], y, y_new, rtol, atol)


_compiled_attempt = compiled(_attempt)


@compiled
def _sprint(
    operator: Any,
    tableau: Array,
    gamma: float,
    timed: bool,
    work: Array,
    rtol: float,
    atol: Array,
    dense: Array,
    weights: Array,
    control: Array,
    schedule: Array,
    states: Array,
    low: Array,
    high: Array,
    saved: int,
    most_steps: int,
    t: float,
    end: float,
    y: Array,
    y_new: Array,
) -> tuple[float, int, int, int]:
    """Take adaptive steps, swapping `y` and `y_new` after each."""
    steps, rejected = 0, 0
    retry: Any = np.bool_(False)  # a literal would compile `_attempt` twice
    while steps < most_steps and t < end:
        t_new = end_of_step(control, t)
        if t_new == t:
            break
        dt = t_new - t
        error = _attempt(operator, tableau, gamma, timed, t, dt, y, y_new, work, rtol, atol, retry)
        if error == NEEDS_PIVOTING or (error <= 1 and not is_within(y_new, low, high)):
            break
        retry = not judge(control, dt, error)
        if retry:
            rejected += 1
            continue
        while schedule[saved, 0] <= t_new:
            theta = fraction_of_step(schedule, saved, t, t_new)
            dense_output(states[saved], y, 1.0, dense, theta, weights, work)
            saved += 1
        t, y, y_new, steps = t_new, y_new, y, steps + 1
    return t, steps, rejected, saved


class _RosenbrockStepper(OneStepStepper):
    method: Rosenbrock

    def prepare(self) -> None:
        stages = len(self.method.b)
        self.work, self.weights = np.empty((stages + 1, self.y.size)), np.empty(stages)
        self.compiled = operators.compiled_operator(self.system)
        self.python = operators.PythonOperator(self.system)
        self.constants = (self.method.packed, self.method.gamma, not self.system.is_autonomous)
        if self.system.has_given_derivatives:
            _warn_of_wrong_jacobian(self.system, self.t, self.y)

    def attempt(self, t: float, dt: float, y: Array, y_new: Array, retry: bool) -> float:
        settings = self.settings
        step = (*self.constants, t, dt, y, y_new, self.work, settings.rtol, settings.atol)
        if not self.compiled:
            error = _attempt(self.python, *step, retry)
        elif (error := _compiled_attempt(self.compiled, *step, retry)) == NEEDS_PIVOTING:
            error = _attempt(self.python, *step, False)
        if settings.dt and error * settings.rtol * math.sqrt(y.size) > 0.5:
            self._refuse_blow_up(y, y_new)
        return error

    def sprint(self, output: Output, most_steps: int) -> None:
        if not self.compiled or not isinstance(self.control, AdaptiveSteps):
            return
        states = (self.y.copy(), np.empty(self.y.size))
        t, steps, rejected, saved = _sprint(
            *(self.compiled, *self.constants, self.work, self.settings.rtol, self.settings.atol),
            *(self.method.dense, self.weights, self.control.state),
            *(output.schedule, output.states, output.low, output.high, output.saved),
            *(most_steps, self.t, self.end, *states),
        )
        self.t, self.y, output.saved = t, states[steps % 2], saved
        self.steps += steps
        self.rejected += rejected

    def _refuse_blow_up(self, y: Array, y_new: Array) -> None:
        """Stop fixed steps at a singularity, which they would cross and yet stay finite."""
        size, estimate = np.abs(y_new).max(), np.abs(self.work[len(self.weights) - 1]).max()
        if 2 * estimate > size > 10 * np.abs(self.system.y0).max() and y.any():
            raise StepFailure(f"the solution blew up to {size:.3g}, with an error as large")

    def interpolate(self, t: float) -> Array:
        out, theta = np.empty(self.y.size), (t - self.t_old) / self.dt
        dense_output(out, self.y_old, 1.0, self.method.dense, theta, self.weights, self.work)
        return out


def _warn_of_wrong_jacobian(system: System, t: float, y: Array) -> None:
    """Test a user's Jacobian along one direction: here a wrong one spoils the answer itself."""
    from gg_mol.discretization.differences import change_along, increments

    step = increments(y) * np.random.default_rng(0).uniform(0.5, 1, y.size)
    jacobian, at_y = system.jacobian(t, y), system.rhs(t, y)
    measured = change_along(system.rhs, t, y, at_y, step)
    mismatch = np.abs(jacobian @ step - measured)
    scale = abs(jacobian) @ np.abs(step) + np.abs(measured)
    wrong = mismatch > 0.01 * scale + 1e-6 * scale.max() + 1e-12 * np.abs(at_y).max() + 1e-14
    if wrong.any():
        warn(
            f"row {np.argmax(wrong)} of the jacobian, or of the sparsity pattern, disagrees with "
            f"differences of rhs at t = {t:g}. A Rosenbrock method needs it exact: mend it, or "
            "use 'bdf' or 'radau'"
        )
