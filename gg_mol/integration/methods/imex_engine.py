"""The one engine that runs every IMEX tableau."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from gg_mol.checks import Array
from gg_mol.compiler.flow import Variable, loop, return_if, when
from gg_mol.compiler.kernels import Kernel
from gg_mol.integration import engine
from gg_mol.integration.engine import NEEDS_PIVOTING, NOT_CONVERGED, DenseOutput, Plain
from gg_mol.integration.linearization import Linearizer
from gg_mol.integration.methods.imex import IMEXTableau
from gg_mol.integration.operators import Tolerance

_NEWTON_SHARE = 0.01  # of the tolerance
_FIXED_STEP_RTOL = 1e-10  # fixed steps have no tolerance, so stages are solved to near round-off
_NOISE = 1e-9 / _NEWTON_SHARE  # a relative correction this small that has stopped shrinking
_FIXED_ITERATIONS, _ADAPTIVE_ITERATIONS = 200, 12  # an adaptive step can shrink instead


class _Tableau(NamedTuple):
    """Both parts in one: along each array, the explicit and the implicit slopes alternate."""

    stages: int
    a: Array
    b: Array
    error: Array
    c: Array
    used: Array  # 0 for a slope that nothing reads


class _Newton(NamedTuple):
    """What the implicit stages need. ``factored[0]`` is the shift that the LU was made for."""

    linearizer: Linearizer
    is_linear: bool
    is_adaptive: bool
    factored: Array
    delta: Any

    @property
    def operator(self) -> Any:
        return self.linearizer.operator

    @property
    def tolerance(self) -> Tolerance:
        return self.linearizer.tolerance

    def begin(self, y: Any) -> None:
        """Get ready for a step from `y`."""
        space, atol = self.tolerance.space, self.tolerance.atol
        if not self.is_linear:
            self.factored[0] = 0.0
        if not (self.is_linear or self.is_adaptive):
            sizes = space.largest(y)
            for row in space.down():
                atol[row] = 0.01 * _FIXED_STEP_RTOL * sizes + 1e-150

    def correct(self, t: float, shift: float, known: Any, stage: Any) -> Any:
        """Take one Newton step. Return whether it had a fresh LU."""
        delta, is_fresh = self.delta, self.factored[0] != shift

        @when(is_fresh)
        def _() -> None:
            self.linearizer.take(t, stage, 0.0, None)
            self.factored[0] = 0.0
            return_if(self.operator.factor(shift), NEEDS_PIVOTING)
            self.factored[0] = shift

        for row in self.tolerance.space.down():
            delta[row] = shift * (known[row] - stage[row])
        for row in self.operator.solve(t, stage, delta):
            stage[row] += delta[row]
        return is_fresh


@Kernel
def _solve_stage(newton: _Newton, t: float, shift: float, known: Any, stage: Any) -> float:
    """Solve ``shift (stage - known) = f(t, stage)`` from the given `stage`. Return 0 or an error.

    The LU is kept while the iteration converges quickly.
    """
    if newton.is_linear:
        newton.correct(t, shift, known, stage)
        return 0.0
    before, failed = Variable(math.inf), math.inf if newton.is_adaptive else NOT_CONVERGED
    for _ in loop(_ADAPTIVE_ITERATIONS if newton.is_adaptive else _FIXED_ITERATIONS):
        is_fresh = newton.correct(t, shift, known, stage)
        size = newton.tolerance.norm(newton.delta, known, stage) / _NEWTON_SHARE
        rate, before.value = size / before.value, size
        is_noise = is_fresh & (rate > 0.5) & (size * newton.tolerance.rtol < _NOISE)
        return_if((size <= 1) | ((size * rate > 0) & (size * rate <= 1 - rate)) | is_noise, 0.0)
        return_if(np.logical_not(size < math.inf), failed)
        newton.factored[0] = np.where(rate > 0.1, 0.0, newton.factored[0])
    return failed


class _Step(NamedTuple):
    tableau: _Tableau
    dense: DenseOutput | None
    explicit: Any
    newton: _Newton
    slopes: Any
    known: Any

    def attempt(self, t: float, dt: float, y: Any, y_new: Any, retry: int) -> float:
        stages, a, b, error_weights, c, used = self.tableau
        newton, slopes = self.newton, self.slopes
        space, stage, known = newton.tolerance.space, y_new, self.known
        newton.begin(y)
        for i in loop(stages):
            at, diagonal = 2 * i, a[i, 2 * i + 1]
            for row in space.down():
                known[row] = y[row] + dt * space.sums(slopes, at, row, (0, a[i]))[0]
            t_implicit = t + c[at + 1] * dt

            @when((diagonal == 0) | (i == 0))  # otherwise Newton starts from the stage before
            def _() -> None:
                for row in space.down():
                    stage[row] = known[row]

            @when((diagonal == 0) & (used[at + 1] > 0))
            def _() -> None:
                newton.operator.evaluate(t_implicit, stage, slopes[at + 1])

            @when(diagonal > 0)
            def _() -> None:
                shift = 1 / (dt * diagonal)
                trouble = _solve_stage(newton, t_implicit, shift, known, stage)
                return_if(trouble != 0, trouble)
                # Taken from the equation: evaluating it would magnify the stage's error when stiff.
                for row in space.down():
                    slopes[at + 1][row] = shift * (stage[row] - known[row])

            when(used[at] > 0)(lambda: self.explicit.evaluate(t + c[at] * dt, stage, slopes[at]))
        for row in space.down():
            change, error = space.sums(slopes, 2 * stages, row, (0, b), (0, error_weights))
            y_new[row], known[row] = y[row] + dt * change, dt * error
        return newton.tolerance.norm(known, y, y_new) if newton.is_adaptive else 0.0

    def interpolate(self, t: float, dt: float, y: Any, y_new: Any, part: float, out: Any) -> float:
        """Use the tableau's interpolant, or else take a shorter step on the side."""
        space = self.newton.tolerance.space
        if self.dense is not None:
            self.dense.fill(space, part / dt, y, dt, self.slopes, out)
            return 0.0
        for row in space.down():
            out[row] = y[row]
        return_if(part <= 0, 0.0)
        return engine.attempt(self, t, part, y, out, 0)


class IMEXStepper(engine.EngineStepper):
    """Runs an `IMEXTableau` on the two parts of a system."""

    method: IMEXTableau

    def make_step(self, back_end: Plain) -> _Step:
        """Pack the tableau and make the operators."""
        assert self.system.parts
        (explicit, implicit), method = self.system.parts, self.method
        tolerance, is_adaptive = back_end.tolerance(self.settings), self.settings.dt is None
        slopes, (known, delta) = back_end.space.new(2 * method.stages), back_end.space.new(2)
        slopes.fill(0)  # those that are not used still get their weight of zero
        tolerance = tolerance if is_adaptive else tolerance._replace(rtol=_FIXED_STEP_RTOL)
        linearizer = Linearizer.of(back_end.operator(implicit), tolerance, implicit.can_be_steep)
        newton = _Newton(linearizer, bool(implicit.is_linear), is_adaptive, np.zeros(1), delta)
        dense = None if method.dense is None else DenseOutput.of(np.repeat(method.dense, 2, axis=0))
        reactions = back_end.operator(explicit, solves=False)
        return _Step(_packed(method), dense, reactions, newton, slopes, known)


def _packed(method: IMEXTableau) -> _Tableau:
    def of_part(a: Array, b: Array) -> Array:
        error = 0 * b if method.embedded_b is None else b - method.embedded_b
        read = [np.tril(a, -1), b, error, *([] if method.dense is None else method.dense.T)]
        return np.vstack([a, b, error, a.sum(axis=1), np.vstack(read).any(axis=0)])

    explicit = of_part(method.explicit_a, method.explicit_b)
    implicit = of_part(method.implicit_a, method.implicit_b)
    rows = np.stack([explicit, implicit], axis=2).reshape(len(explicit), -1)
    return _Tableau(method.stages, rows[:-4], *rows[-4:])
