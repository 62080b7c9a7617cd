"""Stiffly accurate Rosenbrock methods, in the transformed form of Hairer and Wanner."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gg_mol.checks import Array
from gg_mol.compiler.arguments import Unrolled, lasting
from gg_mol.compiler.flow import loop, return_if, when
from gg_mol.compiler.operands import Number
from gg_mol.errors import warn
from gg_mol.integration.contract import Integrator, Settings, StepFailure, Stepper
from gg_mol.integration.stepping.dense_output import DenseOutput, OutputCheck
from gg_mol.integration.stepping.engine import EngineStepper
from gg_mol.integration.stepping.linearization import Linearizer
from gg_mol.integration.stepping.stability import Rate
from gg_mol.integration.stepping.tolerance import Tolerance
from gg_mol.systems.operators import Backend, Earlier, Outcome, State, States, Trouble
from gg_mol.systems.system import System

Rows = Sequence[Sequence[float]]


def lower_triangle(rows: Rows) -> Array:
    """Return the strictly lower triangular matrix whose rows, from the second on, begin so."""
    return np.array([[*row, *[0.0] * (len(rows) + 1 - len(row))] for row in [(), *rows]])


class Rosenbrock(Integrator):
    """A Rosenbrock method, given by its coefficients.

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
        # From this stage on, the next state is the last one plus k.
        steps = np.diff([*self.a, self.b], axis=0) == np.eye(len(self.b))
        embedded = max(np.flatnonzero(~steps.all(axis=1)), default=-1) + 1
        self.tableau = _Tableau(
            len(self.b), int(embedded), gamma, self.a, self.coupling, np.array(c), np.array(d)
        )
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
        return _RosenbrockStepper(self, system, t_span, y, settings)


@lasting
class _Tableau(NamedTuple):
    stages: int
    embedded: int
    gamma: float
    a: Array
    coupling: Array
    c: Array
    d: Array


class _Step(NamedTuple):
    tableau: _Tableau
    dense: DenseOutput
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
                    k[i + 1][row] = operator.times_mass(coupled) + drift(i + 1, row)

                @when(i >= embedded)
                def _() -> None:
                    y_new[row] += k[i][row]

                @when((i >= embedded) & (i + 1 < stages))
                def _() -> None:
                    (coupled,) = space.sums(k, i + 1, row, (0, self.weights))
                    k[i + 1][row] = operator.times_mass(coupled) + drift(i + 1, row)

        error = tolerance.norm(k[stages - 1], y, y_new)
        return self.check.worse(error, t, dt, y, y_new, 1.0, k) if self.check else Outcome(error)

    def interpolate(
        self, t: float, dt: float, y: State, y_new: State, part: float, out: State
    ) -> Outcome:
        self.dense.fill(self.linearizer.tolerance.space, part / dt, y, 1, self.k, out)
        return Outcome()


class _RosenbrockStepper(EngineStepper[_Step]):
    method: Rosenbrock

    def prepare(self) -> None:
        super().prepare()
        if self.settings.dt:  # under this, the error is nowhere half the size of the solution
            self.suspect_error = 0.5 / (self.settings.rtol * math.sqrt(self.y.size))
        if self.system.has_given_derivatives:
            _warn_of_wrong_jacobian(self.system, self.t, self.y)

    def make_step(self, backend: Backend) -> _Step:
        tableau, new = self.method.tableau, backend.space.new
        operator, tolerance = backend.operator(self.system), Tolerance.of(backend, self.settings)
        dense, is_adaptive = DenseOutput.of(self.method.dense), not self.settings.dt
        linearizer = Linearizer.of(operator, tolerance, self.system.can_be_steep and is_adaptive)
        k, total = new(tableau.stages), Unrolled(tableau.stages)
        return _Step(
            tableau,
            dense,
            linearizer,
            k,
            np.empty(tableau.stages),
            None if self.system.is_autonomous else new(1)[0],
            OutputCheck.of(dense, linearizer, self.system) if is_adaptive else None,
            Earlier(k, 0, total, np.zeros((total, total))) if self.system.solver else None,
        )

    def attempt(self, t: float, dt: float, y: Array, y_new: Array, retry: bool) -> float:
        if (error := super().attempt(t, dt, y, y_new, retry)) > self.suspect_error:
            self._refuse_blow_up(t, dt, y, y_new)
        return error

    def _refuse_blow_up(self, t: float, dt: float, y: Array, y_new: Array) -> None:
        """Stop fixed steps at a singularity, which they would cross and yet stay finite."""
        error = self.latest.unpacked(self.latest.step.k[self.method.tableau.stages - 1])
        sizes = zip(
            *map(self.system.layout.largest, (y_new, error, self.system.y0, y)), strict=True
        )
        for size, estimate, at_start, before in sizes:
            if 2 * estimate > size > 10 * at_start and before and self._feeds_itself(t, dt, y):
                raise StepFailure(f"the solution blew up to {size:.3g}, with an error as large")

    def _feeds_itself(self, t: float, dt: float, y: Array) -> bool:
        """Tell runaway growth from a field that others are just lifting off zero."""
        if not self.system.pde or self.system.layout.count == 1:
            return True
        slopes = self.system.pde.reaction_slopes(np.array([t]), y[None], slice(None))
        return bool(dt * np.linalg.eigvals(slopes).real.max(initial=0) > 0.1)


def _warn_of_wrong_jacobian(system: System, t: float, y: Array) -> None:
    """Test a user's Jacobian along one direction: here a wrong one spoils the answer itself."""
    from gg_mol.systems.differences import change_along, increments

    step = increments(y) * np.random.default_rng(0).uniform(0.5, 1, y.size)
    jacobian, at_y = system.jacobian(t, y), system.rhs(t, y)
    measured = change_along(system.rhs, t, y, at_y, step)
    mismatch = np.abs(jacobian @ step - measured)
    scale = abs(jacobian) @ np.abs(step) + np.abs(measured)
    wrong = mismatch > 0.01 * scale + 1e-6 * scale.max() + 1e-12 * np.abs(at_y).max() + 1e-14
    if wrong.any():
        warn(
            f"row {np.argmax(wrong)} of the jacobian, or of the sparsity pattern, disagrees with "
            f"differences of rhs at t = {system.origin + t:g}. A Rosenbrock method needs it "
            "exact: mend it, or use 'bdf' or 'radau'"
        )
