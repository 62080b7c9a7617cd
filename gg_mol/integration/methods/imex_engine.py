"""The one engine that runs every IMEX tableau."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from gg_mol.checks import Array
from gg_mol.discretization.jit import compiled, jitable
from gg_mol.integration import operators
from gg_mol.integration.contract import StepFailure
from gg_mol.integration.methods.imex import IMEXTableau
from gg_mol.integration.one_step import OneStepStepper
from gg_mol.integration.operators import NEEDS_PIVOTING, add_and_solve, add_rhs, factor, linearize
from gg_mol.integration.vectors import add_scaled, combine, dense_output, error_norm

_NOT_CONVERGED = -2.0
_NEWTON_SHARE = 0.01  # of the tolerance
_FIXED_STEP_RTOL = 1e-10  # fixed steps have no tolerance, so stages are solved to near round-off
_NOISE = 1e-9 / _NEWTON_SHARE  # a relative correction this small that has stopped shrinking
_FIXED_ITERATIONS, _ADAPTIVE_ITERATIONS = 200, 12  # an adaptive step can shrink instead


@compiled
def _set_difference(out: Array, scale: float, a: Array, b: Array) -> None:
    for i in range(out.size):
        out[i] = scale * (a[i] - b[i])


@jitable
def _evaluate(operator: Any, t: float, y: Array, out: Array) -> None:
    out.fill(0.0)
    add_rhs(operator, t, y, out)


@jitable
def _solve_stage(
    operator: Any,
    linear: bool,
    iterations: int,
    factored: Array,
    t: float,
    shift: float,
    known: Array,
    stage: Array,
    delta: Array,
    rtol: float,
    atol: Array,
) -> float:
    """Solve ``shift (stage - known) = f(t, stage)`` by Newton's method, from the given `stage`.

    The LU is kept while it converges quickly; ``factored[0]`` is the shift that it was made for.
    """
    before = math.inf
    for _ in range(iterations):
        fresh = factored[0] != shift
        if fresh:
            linearize(operator, t, stage, 0.0, delta)
            factored[0] = 0.0
            if not factor(operator, shift):
                return NEEDS_PIVOTING
            factored[0] = shift
        _set_difference(delta, shift, known, stage)
        add_and_solve(operator, t, stage, delta, 0, stage.size)
        add_scaled(stage, 1.0, delta)
        if linear:
            return 0.0
        size = error_norm(delta, known, stage, rtol, atol) / _NEWTON_SHARE
        rate = size / before
        is_noise = fresh and rate > 0.5 and size * rtol < _NOISE
        if size <= 1 or 0 < size * rate <= 1 - rate or is_noise:
            return 0.0
        if not size < math.inf:
            break
        if rate > 0.1:
            factored[0] = 0.0
        before = size
    factored[0] = 0.0
    return _NOT_CONVERGED


@jitable
def _attempt(
    explicit: Any,
    implicit: Any,
    factored: Array,
    tableau: Array,
    linear: bool,
    iterations: int,
    t: float,
    dt: float,
    y: Array,
    y_new: Array,
    work: Array,
    rtol: float,
    atol: Array,
) -> float:
    """Take a step. Slopes alternate, explicit then implicit, in `work` and in `tableau`'s rows."""
    count = tableau.shape[1]
    slopes, known, delta, zero = work, work[count], work[count + 1], work[count + 2]
    weights, error_weights, nodes, used = tableau[-4], tableau[-3], tableau[-2], tableau[-1]
    stage = y_new
    if not linear:
        factored[0] = 0.0
    for at in range(0, count, 2):
        row = tableau[at // 2]
        diagonal, t_implicit = row[at + 1], t + nodes[at + 1] * dt
        if diagonal == 0 or at == 0:
            combine(stage, y, dt, row, slopes, at)
        if diagonal == 0:
            if used[at + 1]:
                _evaluate(implicit, t_implicit, stage, slopes[at + 1])
        else:
            combine(known, y, dt, row, slopes, at)
            shift = 1 / (dt * diagonal)
            trouble = _solve_stage(
                implicit,
                linear,
                iterations,
                factored,
                t_implicit,
                shift,
                known,
                stage,
                delta,
                rtol,
                atol,
            )
            if trouble:
                return trouble
            # Taken from the equation: evaluating it would magnify the stage's error when stiff.
            _set_difference(slopes[at + 1], shift, stage, known)
        if used[at]:
            _evaluate(explicit, t + nodes[at] * dt, stage, slopes[at])
    combine(y_new, y, dt, weights, slopes, count)
    combine(delta, zero, dt, error_weights, slopes, count)
    return error_norm(delta, y, y_new, rtol, atol)


_compiled_attempt = compiled(_attempt)


class IMEXStepper(OneStepStepper):
    """Runs an `IMEXTableau` on the two parts of a system."""

    method: IMEXTableau

    def prepare(self) -> None:
        """Pack the tableau and make the operators."""
        assert self.system.parts
        explicit, implicit = self.system.parts
        self.tableau = _packed(self.method)
        self.dense = None if self.method.dense is None else np.repeat(self.method.dense, 2, axis=0)
        count = self.tableau.shape[1]
        self.work, self.weights = np.zeros((count + 3, self.y.size)), np.empty(count)
        self.linear = implicit.is_linear
        self.python = (*map(operators.PythonOperator, (explicit, implicit)), np.zeros(1))
        self.compiled = None
        if solver := operators.compiled_operator(implicit):
            self.compiled = (operators.compiled_operator(explicit, False), solver, np.zeros(1))

    def attempt(self, t: float, dt: float, y: Array, y_new: Array, retry: bool) -> float:
        """Take a step, in Python if the system is or if it needs pivoting."""
        adaptive = self.settings.dt is None
        rtol, atol, iterations = self.settings.rtol, self.settings.atol, _ADAPTIVE_ITERATIONS
        if not adaptive and not self.linear:
            rtol, atol, iterations = _FIXED_STEP_RTOL, self._round_off(y), _FIXED_ITERATIONS
        step = (self.tableau, self.linear, iterations, t, dt, y, y_new, self.work, rtol, atol)
        error = _compiled_attempt(*self.compiled, *step) if self.compiled else NEEDS_PIVOTING
        if error == NEEDS_PIVOTING:
            error = _attempt(*self.python, *step)
        if error == _NOT_CONVERGED and not adaptive:
            raise StepFailure("Newton's iteration for the implicit part did not converge")
        return math.inf if error == _NOT_CONVERGED else error

    def _round_off(self, y: Array) -> Array:
        """Return an absolute tolerance for the stages of a fixed step, from each field's size."""
        fields = len(self.system.fields) or 1
        sizes = [np.abs(y[field::fields]).max() for field in range(fields)]
        return np.tile(0.01 * _FIXED_STEP_RTOL * np.array(sizes) + 1e-150, y.size // fields)

    def interpolate(self, t: float) -> Array:
        """Use the tableau's interpolant, or else take a shorter step on the side."""
        out, part = np.empty(self.y.size), t - self.t_old
        if self.dense is not None:
            dense_output(
                out, self.y_old, self.dt, self.dense, part / self.dt, self.weights, self.work
            )
        elif part <= 0:
            return self.y_old
        elif self.attempt(self.t_old, part, self.y_old, out, False) == math.inf:
            raise StepFailure(f"the side step to the output time {t:g} did not converge")
        return out


def _packed(method: IMEXTableau) -> Array:
    """Stack the rows of a, then b, the error weights, c, and which slopes are used at all."""

    def of_part(a: Array, b: Array) -> Array:
        error = 0 * b if method.embedded_b is None else b - method.embedded_b
        read = [np.tril(a, -1), b, error, *([] if method.dense is None else method.dense.T)]
        return np.vstack([a, b, error, a.sum(axis=1), np.vstack(read).any(axis=0)])

    explicit = of_part(method.explicit_a, method.explicit_b)
    implicit = of_part(method.implicit_a, method.implicit_b)
    return np.stack([explicit, implicit], axis=2).reshape(len(explicit), -1)
