"""Rosenbrock methods as data, in the form in which papers print them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.errors import InputError
from gg_mol.integration.contract import Settings, Stepper
from gg_mol.integration.methods.order_conditions import CLOSE, broken_rosenbrock_condition
from gg_mol.integration.methods.rosenbrock import Rosenbrock, RosenbrockStepper, Transformed
from gg_mol.integration.methods.tableaux import Entries, Part, Rows, RungeKutta
from gg_mol.integration.stepping.stability import STIFF, Rate

if TYPE_CHECKING:
    from gg_mol.systems.system import System

_HIGHEST_ORDER = 10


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
        self._adopt(order, embedded_b, embedded_order, dense, _HIGHEST_ORDER)
        self.takes_mass = np.allclose([*beta[-1], self.alpha[-1].sum()], [*self.b, 1], 0, CLOSE)
        if np.abs(self.amplification(STIFF)) > 1:
            self.limited_by = ("whole",)
        # Fixed steps use an estimate only to notice a blow-up, so Euler's will do.
        other = np.eye(self.stages)[0] if self.embedded_b is None else self.embedded_b
        self._transformed = Transformed.of(self.alpha, self.gamma, self.b, other, self.dense)

    def _broken(self, weights: dict[str, Array], order: int, theta: float) -> str | None:
        return broken_rosenbrock_condition(self.alpha, self.parts[0].a, weights, order, theta)

    def amplification(self, z: Rate) -> Rate:
        """Return the factor by which a step multiplies the solution of y' = (z/dt) y."""
        return self._factor(z)

    def transformed(self) -> Transformed:
        """Return the coefficients that a step reads."""
        return self._transformed

    def stepper(
        self, system: System, t_span: tuple[float, float], y: Array, settings: Settings
    ) -> Stepper:
        """Return the stepper that crosses `t_span` from `y`."""
        self._check_run(system, settings, Part("", self.alpha, self.b).leaves_the_step)
        return RosenbrockStepper(self, system, t_span, y, settings)
