"""Linear multistep methods with fixed steps, plain or IMEX."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.errors import InputError
from gg_mol.integration.contract import Integrator, Settings, Stepper
from gg_mol.integration.methods.coefficients import butcher, imex, rosenbrock
from gg_mol.integration.methods.multistep_steps import MultistepStepper, Weights
from gg_mol.integration.methods.order_conditions import CLOSE
from gg_mol.integration.methods.tableaux import Entries, numbers_in
from gg_mol.integration.stepping.stability import STIFF, Rate

if TYPE_CHECKING:
    from gg_mol.systems.system import System

_SAME_ROOT = 1e-4  # coefficients that err by CLOSE split a double root by about so much


class LinearMultistep(Integrator):
    """A method with the `usual` weights, whose first steps are those of its `starter`."""

    order: int
    usual: Weights
    starter: Integrator

    def weights(self, length: float) -> Weights | None:
        """Return those of a step that is `length` times as long as the ones before, or None."""
        return self.usual if length > 1 - 1e-7 else None  # the rest is the round-off of the times

    def step_matrix(self, *parts: Array) -> Array:
        """Return what a step does to the last states, for dt times the matrix of each part."""
        (states, of_explicit, of_implicit, new), size = self.usual, parts[0].shape[-1]
        explicit, implicit, unit, depth = parts[0], parts[-1], np.eye(size), len(states)
        by_age = zip(states, of_explicit, of_implicit, strict=True)
        loads = [a * unit + b * explicit + c * implicit for a, b, c in by_age]
        top = np.linalg.solve(unit - new * implicit, np.concatenate(loads, axis=-1))
        rest = np.eye((depth - 1) * size, depth * size)
        return np.concatenate([top, np.broadcast_to(rest, (*top.shape[:-2], *rest.shape))], axis=-2)

    def amplification(self, *rates: Rate) -> Rate:
        """Return the largest factor of a step, given dt times the rate of each part."""
        matrices = (rate[..., None, None] for rate in np.broadcast_arrays(*rates))
        roots = np.linalg.eigvals(self.step_matrix(*matrices))
        return np.take_along_axis(roots, np.abs(roots).argmax(axis=-1)[..., None], -1)[..., 0][()]

    def stepper(
        self, system: System, t_span: tuple[float, float], y: Array, settings: Settings
    ) -> Stepper:
        """Return the stepper that crosses `t_span` from `y`."""
        return MultistepStepper(self, system, t_span, y, settings)


class IMEXMultistep(LinearMultistep):
    """The family of Ascher, Ruuth and Wetton, which meets the equations at `theta` of a step.

    There, y' is that of the polynomial through the last `order` states and the new one, the
    explicit part is extrapolated, and the implicit part is interpolated between the two ends. So a
    shorter last step has weights of its own.
    """

    needs_parts = True
    limited_by = ("explicit",)
    starter = imex.ARS443
    jacobian_use = starter.jacobian_use

    def __init__(self, name: str, order: int, theta: float, stability: str) -> None:
        self.name, self.order, self.theta, self.stability = name, order, theta, stability
        self.usual = self.weights(1.0)

    def weights(self, length: float) -> Weights:
        """Return those of a step that is `length` times as long as the ones before it."""
        times = np.append(length, -np.arange(self.order)) - self.theta * length
        units = np.eye(self.order + 1)
        derivative = np.linalg.solve(np.vander(times, increasing=True).T, units[1])
        value = np.linalg.solve(np.vander(times[1:], increasing=True).T, units[0, :-1])
        lead, old = float(derivative[0]), (1 - self.theta) * units[0, :-1]
        return Weights(-derivative[1:] / lead, value / lead, old / lead, self.theta / lead)


class Multistep(LinearMultistep):
    """A linear multistep method, checked for the order that it claims and for zero-stability.

    With j from 0, it solves::

        sum_j alpha_j y_(n+1-j) = dt sum_j beta_j f_(n+1-j) + dt sum_j explicit_beta_j g_(n+1-j)

    Without `explicit_beta`, f is the whole right-hand side. With it, f is the implicit part and g
    the explicit one. Entries are numbers, or strings such as ``"1/3"``, and trailing zeros may be
    left out. A one-step method takes the first steps, and a last one that is shorter than `dt`.

    Parameters
    ----------
    alpha, beta : vector
    order : int
        At most 6, or with `explicit_beta` 5.
    explicit_beta : vector, optional
        Its first entry, that of the new state, is 0.
    name : str
    """

    def __init__(
        self,
        alpha: Entries,
        beta: Entries,
        order: int,
        explicit_beta: Entries | None = None,
        name: str = "multistep",
    ) -> None:
        self.name, self.needs_parts = str(name), explicit_beta is not None
        self.order = checks.count(order, "order", 1, 5 if self.needs_parts else 6)
        given = {"alpha": alpha, "beta": beta, "explicit_beta": explicit_beta}
        rows = {k: numbers_in(checks.listed(v, k), k) for k, v in given.items() if v is not None}
        if not (lead := rows["alpha"][0]) or rows["beta"][0] / lead < 0:
            raise InputError("alpha must not begin with 0, nor beta with the opposite sign")
        if self.needs_parts and rows["explicit_beta"][0]:
            raise InputError("explicit_beta must begin with 0, the weight of the new state")
        length = max(2, self.order, *map(len, rows.values()))  # the output needs so many states
        rows = {what: np.pad(row, (0, length - len(row))) for what, row in rows.items()}
        self.alpha, self.beta, self.explicit_beta = (
            rows["alpha"],
            rows["beta"],
            rows.get("explicit_beta"),
        )
        self._check_order(rows)
        self._check_roots()
        past, new, none = self.beta[1:] / lead, float(self.beta[0] / lead), np.zeros(length - 1)
        starters: tuple[Integrator, ...]
        if self.explicit_beta is not None:
            slopes, starters = (self.explicit_beta[1:] / lead, past), (imex.ARS443, imex.ARK436)
        elif new:
            slopes, starters = (none, past), (butcher.SDIRK4, rosenbrock.RODAS5P)
        else:
            slopes, starters = (past, none), (butcher.SSPRK3, butcher.DOPRI5)
        self.usual = Weights(-self.alpha[1:] / lead, *slopes, new)
        self._starter = next(one for one in starters if (one.order or 0) + 1 >= self.order)
        self.takes_mass = bool(new and not (self.needs_parts or past.any()))
        self.jacobian_use = "exact, new at each step" if new else "none"
        is_stable = np.abs(self.amplification(*[0] * self.needs_parts, STIFF)) <= 1
        stiff = () if is_stable else ("implicit" if self.needs_parts else "whole",)
        self.limited_by = ("explicit",) * self.needs_parts + stiff

    @property
    def starter(self) -> Integrator:  # type: ignore[override]
        """The one-step method. A few steps of one order less do not show."""
        return self._starter

    def _check_order(self, rows: dict[str, Array]) -> None:
        j = np.arange(len(self.alpha), dtype=float)
        for q, name in itertools.product(range(self.order + 1), [*rows][1:]):
            terms = self.alpha * (-j) ** q, q * rows[name] * (-j) ** max(q - 1, 0)
            left, right = np.sum(terms, axis=1)
            if abs(left - right) > CLOSE * np.abs(terms).sum():
                written = (
                    f"sum(alpha*(-j)^{q}) = {q}*sum({name}*(-j)^{q - 1})" if q else "sum(alpha) = 0"
                )
                raise InputError(
                    f"the method {self.name} does not have order {self.order}: the condition of "
                    f"order {q}, {written}, fails with {left:.10g} and {right:.10g} "
                    "(j counts from 0)"
                )

    def _check_roots(self) -> None:
        for root in (roots := np.roots(self.alpha)):
            is_multiple = (np.abs(roots - root) < 4 * _SAME_ROOT).sum() > 1
            if abs(root) > (1 - _SAME_ROOT if is_multiple else 1 + 100 * CLOSE):
                raise InputError(
                    f"the method {self.name} is not zero-stable, so it does not converge: the "
                    f"polynomial of alpha has a {'multiple ' * bool(is_multiple)}root of size "
                    f"{abs(root):.4g}"
                )
