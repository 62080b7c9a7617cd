"""Rosenbrock methods. Users give them as papers print them, and all run in a transformed form.

That form is the one of Hairer and Wanner, which needs no product with the Jacobian.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.compiler.flow import loop, return_if, when
from gg_mol.compiler.kernels import Unrolled, flattened_once
from gg_mol.compiler.operands import Number
from gg_mol.errors import InputError, warn
from gg_mol.integration.contract import Integrator, Settings, StepFailure, Stepper, StepperTask
from gg_mol.integration.methods.stability import STIFF, Rate
from gg_mol.integration.methods.tableaux import CLOSE, Edge, Entries, Part, Rows, RungeKutta
from gg_mol.integration.stepping.control import Tolerance
from gg_mol.integration.stepping.newton import Linearizer
from gg_mol.integration.stepping.step import DenseOutput, OutputCheck, StepSpan, side_step
from gg_mol.integration.stepping.steppers import EngineStepper
from gg_mol.systems.differences import change_along, increments
from gg_mol.systems.operators import Backend, EarlierSolves, FailureCode, Outcome, State, States
from gg_mol.systems.view import SystemView

_STALLED = 0.02  # of a field's scale: an error that matters, in a step that changes it by less
_ROUND_OFF = 1e-11  # that transforming leaves in a coefficient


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
        a: Sequence[Sequence[float]],
        coupling: Sequence[Sequence[float]],
        c: Sequence[float],
        d: Sequence[float],
        h: Sequence[Sequence[float]],
    ) -> None:
        self.name, self.order, self.error_order, self.gamma = name, order, order - 1, gamma
        self.a, self.coupling = _lower_triangle(a), _lower_triangle(coupling)
        self.b = np.append(self.a[-1, :-1], 1)
        self.tableau = _TransformedStages.of(gamma, self.a, self.coupling, np.array(c), np.array(d))
        self.dense = np.diff([-self.b, *h, 0 * self.b], axis=0).T.copy()  # by powers of theta
        self._transformed = _Transformed(self.tableau, None, self.dense)

    def amplification(self, z: Rate) -> Rate:
        k: list[Rate] = []
        for a, coupling in zip(self.a, self.coupling, strict=True):
            load = z + sum((z * a[j] + coupling[j]) * k_j for j, k_j in enumerate(k))
            k.append(load / (1 / self.gamma - z))
        return 1 + sum(b * k_j for b, k_j in zip(self.b, k, strict=True))

    def _new_stepper(self, task: StepperTask) -> Stepper:
        return _RosenbrockStepper(self, task)


def _lower_triangle(rows: Sequence[Sequence[float]]) -> Array:
    """Pad rows with zeros, under a first row of zeros, into a strictly lower triangle."""
    return np.array([[*row, *[0.0] * (len(rows) + 1 - len(row))] for row in [(), *rows]])


class RosenbrockTableau(RungeKutta):
    """A Rosenbrock method, given by its coefficients.

    With the Jacobian J and df/dt at the old state, the new one is ``y + sum_i b_i k_i``, where::

        k_i = dt f(t + alpha_i dt, y + sum_j alpha_ij k_j)
              + dt J sum_j gamma_ij k_j + gamma_i dt^2 df/dt

    Here alpha_i and gamma_i are the row sums. Entries are numbers, or strings such as ``"1/3"``,
    and rows may leave out trailing zeros. A stiffly accurate method can solve for algebraic fields.

    Parameters
    ----------
    alpha : matrix
        Strictly lower triangular.
    gamma : matrix
        Lower triangular, with one positive number all along its diagonal.
    b : vector
        The weights.
    order : int
        The order of the method. All order conditions up to it are checked.
    embedded_b, embedded_order, dense, name : optional
        As for `ButcherTableau`.
    """

    jacobian_use = Rosenbrock.jacobian_use
    _legend = "beta is alpha + gamma; c and d stand for the row sums of alpha and of beta"

    def __init__(
        self,
        alpha: Rows,
        gamma: Rows,
        b: Entries,
        order: int,
        embedded_b: Entries | None = None,
        embedded_order: int | None = None,
        dense: Rows | None = None,
        name: str = "rosenbrock",
    ) -> None:
        self.name, self.stages = str(name), len(checks.listed(b, "b"))
        self.alpha = self._matrix(alpha, "alpha", self.stages)
        self.gamma, self.b = self._matrix(gamma, "gamma", self.stages), self._weights(b, "b")
        if np.triu(self.alpha).any():
            raise InputError("alpha must be strictly lower triangular")
        diagonal = self.gamma.diagonal()
        if np.triu(self.gamma, 1).any() or diagonal[0] <= 0 or np.ptp(diagonal) > CLOSE:
            raise InputError(
                "gamma must be lower triangular, with one positive number all along its diagonal, "
                f"but that is {diagonal.tolist()}"
            )
        beta = self.alpha + self.gamma
        self.parts = [Part("", beta, self.b)]  # on linear problems, it is this Runge-Kutta method
        self._check_and_complete(order, embedded_b, embedded_order, dense)
        self.takes_mass = np.allclose([*beta[-1], self.alpha[-1].sum()], [*self.b, 1], 0, CLOSE)
        if np.abs(self.amplification(STIFF)) > 1:
            self.limited_by = ("whole",)
        self._transformed = self._transform()

    def _transform(self) -> _Transformed:
        alpha, gamma, b, units = self.alpha, self.gamma, self.b, np.eye(self.stages)
        # Fixed steps use an estimate only to notice a blow-up, so Euler's will do.
        embedded_b = units[0] if self.embedded_b is None else self.embedded_b
        inverse = np.tril(np.linalg.inv(gamma))
        a, coupling, ending = alpha @ inverse, -np.tril(inverse, -1), [b, b - embedded_b] @ inverse
        stages = _TransformedStages.of(float(gamma[0, 0]), a, coupling, alpha.sum(1), gamma.sum(1))
        is_plain = np.abs(ending - [a[-1] + units[-1], units[-1]]).max() < _ROUND_OFF
        dense = None if self.dense is None else inverse.T @ self.dense
        return _Transformed(stages, None if is_plain else ending, dense)

    def _edges(self, is_only_child: bool) -> list[Edge]:
        # The conditions are those of a Runge-Kutta method with alpha, but an only child has beta.
        return [(self.parts[0].a, "beta", "d") if is_only_child else (self.alpha, "alpha", "c")]

    def amplification(self, z: Rate) -> Rate:
        """Return the factor by which a step multiplies the solution of y' = (z/dt) y."""
        return self._factor(z)

    def _new_stepper(self, task: StepperTask) -> Stepper:
        self._check_run(task, Part("", self.alpha, self.b).leaves_the_step)
        return _RosenbrockStepper(self, task)


@flattened_once
class _TransformedStages(NamedTuple):
    stages: int
    embedded: int  # from this stage on, the next stage's state is the last one's plus k
    gamma: float
    a: Array
    coupling: Array
    c: Array
    d: Array

    @classmethod
    def of(cls, gamma: float, a: Array, coupling: Array, c: Array, d: Array) -> _TransformedStages:
        steps = np.abs(np.diff(a, axis=0) - np.eye(len(a))[:-1]) < _ROUND_OFF
        embedded = max(np.flatnonzero(~steps.all(axis=1)), default=-1) + 1
        return cls(len(a), int(embedded), gamma, a, coupling, c, d)


class _Transformed(NamedTuple):
    """The coefficients that a step reads."""

    tableau: _TransformedStages
    # The weights of the k in the new state, and in the error estimate. None if the last k is that
    # estimate, and is also what the new state adds to the last stage.
    ending: Array | None
    dense: Array | None  # as for `DenseOutput`


class RosenbrockStep(NamedTuple):
    """A step, in the notation of `Rosenbrock`."""

    tableau: _TransformedStages
    ending: Array | None
    dense: DenseOutput | None
    linearizer: Linearizer
    k: States
    weights: Array
    dfdt: State | None  # None if the system is autonomous
    check: OutputCheck | None
    earlier: EarlierSolves | None  # None where the solves are direct

    @property
    def estimate(self) -> State:
        return self.k[self.tableau.stages - 1 if self.ending is None else self.tableau.stages]

    def attempt(self, span: StepSpan, retry: int) -> Outcome:
        t, dt, y, y_new = span
        stages, embedded, gamma, a, coupling, c, d = self.tableau
        operator, tolerance = self.linearizer.operator, self.linearizer.tolerance
        space, k = tolerance.space, self.k

        def drift(i: int, row: int) -> Number:
            return 0 if self.dfdt is None else dt * d[i] * self.dfdt[row]

        when(retry == 0)(lambda: self.linearizer.take(t, y, dt, self.dfdt))
        return_if(operator.factor(1 / (dt * gamma)), Outcome.failed(FailureCode.NEEDS_ARRAYS))
        for row in space.each_row():
            y_new[row], k[0][row] = y[row], drift(0, row)
        for i in loop(stages):
            following = np.minimum(i + 1, stages - 1)
            for j in loop(following):
                self.weights[j] = coupling[following, j] / dt
            earlier = None if self.earlier is None else self.earlier._replace(solved=i)
            t_stage = t + c[i] * dt
            for row in operator.solve_with_rhs(t_stage, y_new, k[i], tolerance.linear, earlier):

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
            for row in space.each_row():
                sums = (y[row], ending[0]), (0, ending[1])
                y_new[row], k[stages][row] = space.sums(k, stages, row, *sums)
        error = tolerance.norm(self.estimate, y, y_new)
        return self.check.larger_error(error, span, 1.0, k) if self.check else Outcome(error)

    def interpolate(self, span: StepSpan, offset: float, out: State) -> Outcome:
        space = self.linearizer.tolerance.space
        if self.dense is None:
            return side_step(self, space, span, offset, out)
        self.dense.fill(space, offset / span.dt, span.y, 1, self.k, out)
        return Outcome()


def rosenbrock_step(
    method: Rosenbrock | RosenbrockTableau, backend: Backend, system: SystemView, settings: Settings
) -> RosenbrockStep:
    (tableau, ending, by_power), new = method._transformed, backend.space.new
    operator, tolerance = backend.operator(system), Tolerance.of(backend, settings)
    linearizer = Linearizer.of(operator, tolerance, system.can_be_steep and not settings.dt)
    dense, check = None if by_power is None else DenseOutput.of(by_power), None
    if dense and not settings.dt:
        check = OutputCheck.of(dense, linearizer, system, 0.5, is_rosenbrock=True)
    k, total = new(tableau.stages + (ending is not None)), Unrolled(tableau.stages)
    dfdt = None if system.is_autonomous else new(1)[0]
    earlier = EarlierSolves(k, 0, total, np.zeros((total, total))) if system.solver else None
    weights = np.empty(total)
    return RosenbrockStep(tableau, ending, dense, linearizer, k, weights, dfdt, check, earlier)


class _RosenbrockStepper(EngineStepper[RosenbrockStep]):
    """Runs the steps, tests a Jacobian that a user gave, and stops fixed steps at a blow-up."""

    method: Rosenbrock | RosenbrockTableau

    def prepare(self) -> None:
        super().prepare()
        if self.settings.dt:  # under this, the error is nowhere such a share of the solution
            share = 0.5 if self.usual.step.ending is None else _STALLED
            self.suspect_error = share / (self.settings.rtol * math.sqrt(self.y.size))
        system = self.system
        if system.base.has_given_derivatives and (message := _wrong_row(system, self.t, self.y)):
            if not self.settings.dt:  # the error estimate would be wrong too
                raise InputError(message)
            warn(message)

    def make_step(self, backend: Backend) -> RosenbrockStep:
        return rosenbrock_step(self.method, backend, self.system, self.settings)

    def attempt(self, t: float, dt: float, y: Array, y_new: Array, retry: bool) -> float:
        if (error := super().attempt(t, dt, y, y_new, retry)) > self.suspect_error:
            self._refuse_blow_up(t, dt, y, y_new)
        return error

    def _refuse_blow_up(self, t: float, dt: float, y: Array, y_new: Array) -> None:
        """Stop fixed steps at a singularity, which they would cross or stall at unnoticed."""
        error = self.latest.unpacked(self.latest.step.estimate)
        states = y_new, error, self.system.y0, y, y_new - y
        by_field = map(self.system.layout.largest, states)
        for size, estimate, at_start, before, change in zip(*by_field, strict=True):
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


def _wrong_row(system: SystemView, t: float, y: Array) -> str | None:
    """Test a user's Jacobian along one direction, and name a row that is wrong."""
    step = increments(y) * np.random.default_rng(0).uniform(0.5, 1, y.size)
    jacobian, at_y = system.jacobian(t, y), system.rhs(t, y)
    predicted, terms = jacobian @ step, abs(jacobian) @ np.abs(step)

    def mismatch(sign: int) -> Array:
        measured = sign * change_along(system.rhs, t, y, at_y, sign * step)
        scale = terms + np.abs(measured)
        allowed = 0.01 * scale + 1e-6 * scale.max() + 1e-12 * np.abs(at_y).max() + 1e-14
        return np.where(np.abs(predicted - measured) > allowed, predicted - measured, 0)

    if not (ahead := mismatch(1)).any():
        return None
    # At a corner, any slope between those of its two sides will do.
    if not (is_wrong := (ahead != 0) & ~(ahead * mismatch(-1) <= 0)).any():
        return None
    return (
        f"row {np.argmax(is_wrong)} of the jacobian, or of the sparsity pattern, disagrees with "
        f"differences of rhs at t = {system.context.origin + t:g}. A Rosenbrock method needs it "
        "exact: correct it, or use 'bdf' or 'radau'"
    )
