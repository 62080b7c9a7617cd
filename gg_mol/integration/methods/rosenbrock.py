"""Rosenbrock methods in the transformed form of Hairer and Wanner, in which all of them run."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from gg_mol.checks import Array
from gg_mol.compiler.arguments import Unrolled, lasting
from gg_mol.compiler.flow import loop, return_if, when
from gg_mol.compiler.operands import Number
from gg_mol.errors import InputError, warn
from gg_mol.integration.contract import Integrator, Settings, StepFailure, Stepper
from gg_mol.integration.stepping.dense_output import DenseOutput, OutputCheck
from gg_mol.integration.stepping.engine import EngineStepper
from gg_mol.integration.stepping.linearization import Linearizer
from gg_mol.integration.stepping.stability import Rate
from gg_mol.integration.stepping.step import side_step
from gg_mol.integration.stepping.tolerance import Tolerance
from gg_mol.systems.operators import Backend, Earlier, Outcome, State, States, Trouble
from gg_mol.systems.system import System

Rows = Sequence[Sequence[float]]

_STALLED = 0.02  # of a field's scale: an error that matters, in a step that changes it by less
_ROUND_OFF = 1e-11  # that transforming leaves in a coefficient


def lower_triangle(rows: Rows) -> Array:
    """Return the strictly lower triangular matrix whose rows, from the second on, begin so."""
    return np.array([[*row, *[0.0] * (len(rows) + 1 - len(row))] for row in [(), *rows]])


class Rosenbrock(Integrator):
    """A stiffly accurate Rosenbrock method, given by its transformed coefficients.

    With J and df/dt taken at the start of the step, the stages solve::

        (M/(dt gamma) - J) k_i = f(t + c_i dt, y + sum_j a_ij k_j)
                                 + M sum_j coupling_ij k_j / dt + dt d_i df/dt

    The last stage is evaluated at the embedded solution, and its k is the error estimate. With
    ``q_m = sum_i h_mi k_i``, the interpolant is the line across the step plus
    ``theta (1 - theta) sum_m q_m theta^m``.
    """

    takes_mass = True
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
        self.tableau = _Tableau.of(gamma, self.a, self.coupling, np.array(c), np.array(d))
        self.dense = np.diff([-self.b, *h, 0 * self.b], axis=0).T.copy()  # by powers of theta

    def amplification(self, z: Rate) -> Rate:
        """Return the factor by which a step multiplies the solution of y' = (z/dt) y."""
        k: list[Rate] = []
        for a, coupling in zip(self.a, self.coupling, strict=True):
            load = z + sum((z * a[j] + coupling[j]) * k_j for j, k_j in enumerate(k))
            k.append(load / (1 / self.gamma - z))
        return 1 + sum(b * k_j for b, k_j in zip(self.b, k, strict=True))

    def stepper(
        self, system: System, t_span: tuple[float, float], y: Array, settings: Settings
    ) -> Stepper:
        """Return the stepper that crosses `t_span` from `y`."""
        return RosenbrockStepper(self, system, t_span, y, settings)

    def transformed(self) -> Transformed:
        """Return the coefficients that a step reads."""
        return Transformed(self.tableau, None, self.dense)


@lasting
class _Tableau(NamedTuple):
    stages: int
    embedded: int
    gamma: float
    a: Array
    coupling: Array
    c: Array
    d: Array

    @classmethod
    def of(cls, gamma: float, a: Array, coupling: Array, c: Array, d: Array) -> _Tableau:
        # From the stage `embedded` on, the next state is the last one plus k.
        steps = np.abs(np.diff(a, axis=0) - np.eye(len(a))[:-1]) < _ROUND_OFF
        embedded = max(np.flatnonzero(~steps.all(axis=1)), default=-1) + 1
        return cls(len(a), int(embedded), gamma, a, coupling, c, d)


class Transformed(NamedTuple):
    """The coefficients that a step reads.

    Attributes
    ----------
    tableau
    ending : ndarray or None
        The weights of the k in the new state, and in the error estimate. None if the last k is that
        estimate, and what the new state adds to the last stage.
    dense : ndarray or None
        As for `DenseOutput`.
    """

    tableau: _Tableau
    ending: Array | None
    dense: Array | None

    @classmethod
    def of(cls, alpha: Array, gamma: Array, b: Array, other: Array, dense: Array | None) -> Self:
        """Transform a method as papers print it. `other` are the weights of its estimate."""
        inverse = np.tril(np.linalg.inv(gamma))
        a, coupling, ending = alpha @ inverse, -np.tril(inverse, -1), [b, b - other] @ inverse
        last = np.eye(len(b))[-1]
        is_plain = np.abs(ending - [a[-1] + last, last]).max() < _ROUND_OFF
        tableau = _Tableau.of(float(gamma[0, 0]), a, coupling, alpha.sum(1), gamma.sum(1))
        return cls(
            tableau, None if is_plain else ending, None if dense is None else inverse.T @ dense
        )

    @property
    def estimate(self) -> int:
        """Which of the k holds the error estimate; the last."""
        return self.tableau.stages - (1 if self.ending is None else 0)


class _Step(NamedTuple):
    tableau: _Tableau
    ending: Array | None
    dense: DenseOutput | None
    linearizer: Linearizer
    k: States
    weights: Array
    dfdt: State | None  # None if the system is autonomous
    check: OutputCheck | None
    earlier: Earlier | None  # None where the solves are direct

    def attempt(self, t: float, dt: float, y: State, y_new: State, retry: int) -> Outcome:
        stages, embedded, gamma, a, coupling, c, d = self.tableau
        operator, tolerance = self.linearizer.operator, self.linearizer.tolerance
        space, k = tolerance.space, self.k

        def drift(i: int, row: int) -> Number:
            return 0 if self.dfdt is None else dt * d[i] * self.dfdt[row]

        when(retry == 0)(lambda: self.linearizer.take(t, y, dt, self.dfdt))
        return_if(operator.factor(1 / (dt * gamma)), Outcome.failed(Trouble.NEEDS_ARRAYS))
        for row in space.down():
            y_new[row], k[0][row] = y[row], drift(0, row)
        for i in loop(stages):
            following = np.minimum(i + 1, stages - 1)
            for j in loop(following):
                self.weights[j] = coupling[following, j] / dt
            earlier = None if self.earlier is None else self.earlier._replace(solved=i)
            for row in operator.solve_with_rhs(
                t + c[i] * dt, y_new, k[i], tolerance.linear, earlier
            ):

                @when(i < embedded)
                def _() -> None:
                    sums = (y[row], a[i + 1]), (0, self.weights)
                    y_new[row], coupled = space.sums(k, i + 1, row, *sums)
                    k[i + 1][row] = operator.times_mass(row, coupled) + drift(i + 1, row)

                @when(i >= embedded)
                def _() -> None:
                    y_new[row] += k[i][row]

                @when((i >= embedded) & (i + 1 < stages))
                def _() -> None:
                    (coupled,) = space.sums(k, i + 1, row, (0, self.weights))
                    k[i + 1][row] = operator.times_mass(row, coupled) + drift(i + 1, row)

        if (ending := self.ending) is not None:
            for row in space.down():
                sums = (y[row], ending[0]), (0, ending[1])
                y_new[row], k[stages][row] = space.sums(k, stages, row, *sums)
        error = tolerance.norm(k[stages - 1 if ending is None else stages], y, y_new)
        return self.check.worse(error, t, dt, y, y_new, 1.0, k) if self.check else Outcome(error)

    def interpolate(
        self, t: float, dt: float, y: State, y_new: State, part: float, out: State
    ) -> Outcome:
        space = self.linearizer.tolerance.space
        if self.dense is None:
            return side_step(self, space, t, y, part, out)
        self.dense.fill(space, part / dt, y, 1, self.k, out)
        return Outcome()


def rosenbrock_step(
    form: Transformed, backend: Backend, system: System, settings: Settings
) -> _Step:
    """Return the Step of a method for a system."""
    tableau, new, is_adaptive = form.tableau, backend.space.new, not settings.dt
    operator, tolerance = backend.operator(system), Tolerance.of(backend, settings)
    dense = None if form.dense is None else DenseOutput.of(form.dense)
    linearizer = Linearizer.of(operator, tolerance, system.can_be_steep and is_adaptive)
    # Autonomous terms of low degree keep the interpolant close, so they are spared compiling this.
    is_mild = system.pde and system.pde.equations.degree <= 3 and not system.can_be_steep
    is_checked = is_adaptive and not (is_mild and system.is_autonomous and system.mass is None)
    k, total = new(form.estimate + 1), Unrolled(tableau.stages)
    return _Step(
        tableau,
        form.ending,
        dense,
        linearizer,
        k,
        np.empty(tableau.stages),
        None if system.is_autonomous else new(1)[0],
        OutputCheck.of(dense, linearizer, system) if dense and is_checked else None,
        Earlier(k, 0, total, np.zeros((total, total))) if system.solver else None,
    )


class RosenbrockStepper(EngineStepper[_Step]):
    """Runs a method that has `transformed` coefficients."""

    method: Rosenbrock

    def prepare(self) -> None:
        """Make the engine, and test a Jacobian that a user gave."""
        super().prepare()
        if self.settings.dt:  # under this, the error is nowhere such a share of the solution
            share = 0.5 if self.method.transformed().ending is None else _STALLED
            self.suspect_error = share / (self.settings.rtol * math.sqrt(self.y.size))
        if self.system.has_given_derivatives and (fault := _wrong_row(self.system, self.t, self.y)):
            if not self.settings.dt:  # the error estimate would be wrong too
                raise InputError(fault)
            warn(fault)

    def make_step(self, backend: Backend) -> _Step:
        """Return the method's Step."""
        return rosenbrock_step(self.method.transformed(), backend, self.system, self.settings)

    def attempt(self, t: float, dt: float, y: Array, y_new: Array, retry: bool) -> float:
        """Fill `y_new`, and return the error in units of the tolerance."""
        if (error := super().attempt(t, dt, y, y_new, retry)) > self.suspect_error:
            self._refuse_blow_up(t, dt, y, y_new)
        return error

    def _refuse_blow_up(self, t: float, dt: float, y: Array, y_new: Array) -> None:
        """Stop fixed steps at a singularity, which they would cross or stall at unnoticed."""
        error = self.latest.unpacked(self.latest.step.k[self.method.transformed().estimate])
        states = y_new, error, self.system.y0, y, y_new - y
        for size, estimate, at_start, before, change in zip(
            *map(self.system.layout.largest, states), strict=True
        ):
            if 2 * estimate > size > 10 * at_start and before and self._feeds_itself(t, dt, y):
                raise StepFailure(f"the solution blew up to {size:.3g}, with an error as large")
            has_stalled = estimate > max(_STALLED * size, 2 * change)
            if has_stalled and size > 10 * at_start and self._speeds_up(t, dt, y):
                raise StepFailure(f"the steps stall at {size:.3g}, while the solution blows up")

    def _speeds_up(self, t: float, dt: float, y: Array) -> bool:
        slope = self.system.rhs(t, y)
        return bool(dt * slope @ (self.system.derivative(t, y) @ slope) > 0.05 * slope @ slope)

    def _feeds_itself(self, t: float, dt: float, y: Array) -> bool:
        """Tell runaway growth from a field that others are just lifting off zero."""
        if not self.system.pde or self.system.layout.count == 1:
            return True
        slopes = self.system.pde.reaction_slopes(np.array([t]), y[None], slice(None))
        return bool(dt * np.linalg.eigvals(slopes).real.max(initial=0) > 0.1)


def _wrong_row(system: System, t: float, y: Array) -> str | None:
    """Test a user's Jacobian along one direction: here a wrong one spoils the answer itself."""
    from gg_mol.systems.differences import change_along, increments

    step = increments(y) * np.random.default_rng(0).uniform(0.5, 1, y.size)
    jacobian, at_y = system.jacobian(t, y), system.rhs(t, y)
    foretold, terms = jacobian @ step, abs(jacobian) @ np.abs(step)

    def mismatch(sign: int) -> Array:
        measured = sign * change_along(system.rhs, t, y, at_y, sign * step)
        scale = terms + np.abs(measured)
        allowed = 0.01 * scale + 1e-6 * scale.max() + 1e-12 * np.abs(at_y).max() + 1e-14
        return np.where(np.abs(foretold - measured) > allowed, foretold - measured, 0)

    if not (ahead := mismatch(1)).any():
        return None
    # At a corner, any slope between those of its two sides will do.
    if not (is_wrong := (ahead != 0) & ~(ahead * mismatch(-1) <= 0)).any():
        return None
    return (
        f"row {np.argmax(is_wrong)} of the jacobian, or of the sparsity pattern, disagrees with "
        f"differences of rhs at t = {system.origin + t:g}. A Rosenbrock method needs it exact: "
        "correct it, or use 'bdf' or 'radau'"
    )
