"""Changing the units and the order of the unknowns, for a solver that has its own band LU.

Its pivots depend on the units, and periodic ends would make its band as wide as the mesh.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from gg_mol.checks import Array
from gg_mol.integration.contract import Settings, Stepper
from gg_mol.linear import lu as linear
from gg_mol.linear.null_spaces import Constraints
from gg_mol.systems.system import System


def for_band_solver(
    make: Callable[..., Stepper],
    system: System,
    t_span: tuple[float, float],
    y: Array,
    settings: Settings,
) -> Stepper:
    """Return ``make(system, t_span, y, settings)``, working on other unknowns if that matters."""
    units, order, fields = None, None, len(system.fields)
    if (pattern := system.sparsity) is not None:
        order = linear.folded_order(pattern, fields, linear.bandwidths(pattern))
    if fields > 1:  # off zero, where ties between fields often vanish
        aside = system.for_run(system.counts.copy(), system.window, system.origin)
        jacobian = aside.jacobian(t_span[0], y + settings.atol / settings.rtol)
        jacobian = jacobian if order is None else linear.reordered(jacobian, order)
        lower, upper = linear.bandwidths(jacobian)
        band, shift = linear.to_band(jacobian, lower, upper), 1 / (t_span[1] - t_span[0])
        units = linear.balancing_units(band, upper, shift, fields)
    if units is None and order is None:
        return make(system, t_span, y, settings)
    inner = _Recast(system, np.ones(y.size) if units is None else units, order)
    settings = dataclasses.replace(settings, atol=inner.inward(settings.atol))
    return _RecastStepper(make(inner, t_span, inner.inward(y), settings), inner)


class _Recast:
    """A system in `units`, and in another `order` of its cells unless that is None."""

    def __init__(self, system: System, units: Array, order: Any) -> None:
        self._system, self._units, self._order = system, units, order
        self._forth: Any = slice(None) if order is None else order
        self._back: Any = slice(None) if order is None else np.argsort(order)
        self.sparsity = self._moved(system.sparsity)
        if system.mass is not None:  # only one that is diagonal gets units, which then cancel
            self.mass = self._moved(system.mass)
            self._constraints = Constraints(*(basis[self._forth] for basis in system._constraints))

    def _moved(self, matrix: Any) -> Any:
        return matrix if self._order is None else linear.reordered(matrix, self._order)

    def inward(self, vector: Array) -> Array:
        return (vector / self._units)[self._forth]

    def outward(self, vector: Array) -> Array:
        return vector[self._back] * self._units

    def rhs(self, t: float, y: Array) -> Array:
        return self.inward(self._system.rhs(t, self.outward(y)))

    def buffered(self) -> Any:
        return System.buffered(self)  # type: ignore[arg-type]

    def time_derivative(self, t: float, y: Array, dt: float) -> Array:
        return self.inward(self._system.time_derivative(t, self.outward(y), dt))

    def jacobian(self, t: float, y: Array) -> Any:
        return self._moved(linear.balanced(self._system.jacobian(t, self.outward(y)), self._units))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._system, name)


class _RecastStepper(Stepper):
    def __init__(self, inner: Stepper, recast: _Recast) -> None:
        super().__init__(
            inner.system, (inner.t, inner.end), recast.outward(inner.y), inner.settings
        )
        self.inner, self.outward, self.unknown_counts = inner, recast.outward, inner.unknown_counts

    def running(self) -> AbstractContextManager[object]:
        return self.inner.running()

    def advance(self) -> None:
        self.inner.advance()
        self.t, self.y, self.steps = self.inner.t, self.outward(self.inner.y), self.inner.steps

    def interpolate(self, t: float) -> Array:
        return self.outward(self.inner.interpolate(t))
