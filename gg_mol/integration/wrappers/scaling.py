"""Changing the units of the fields for a solver that has its own LU, which depends on them."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

from gg_mol.checks import Array
from gg_mol.discretization.system import System
from gg_mol.integration.contract import Settings, Stepper
from gg_mol.integration.linear import balanced, balancing_units, bandwidths, to_band


def in_like_units(
    make: Callable[..., Stepper],
    system: System,
    t_span: tuple[float, float],
    y: Array,
    settings: Settings,
) -> Stepper:
    """Return ``make(system, t_span, y, settings)``, working in other units if that matters."""
    units, fields = None, len(system.fields)
    if fields > 1:  # off zero, where ties between fields often vanish
        aside = system.for_run(system.counts.copy(), system.window, system.origin)
        jacobian = aside.jacobian(t_span[0], y + settings.atol / settings.rtol)
        lower, upper = bandwidths(jacobian)
        units = balancing_units(
            to_band(jacobian, lower, upper), upper, 1 / (t_span[1] - t_span[0]), fields
        )
    if units is None:
        return make(system, t_span, y, settings)
    scaled = dataclasses.replace(settings, atol=settings.atol / units)
    return _ScaledStepper(make(_ScaledSystem(system, units), t_span, y / units, scaled), units)


class _ScaledSystem:
    def __init__(self, system: System, units: Array) -> None:
        self._system, self._units = system, units

    def rhs(self, t: float, y: Array) -> Array:
        return self._system.rhs(t, y * self._units) / self._units

    def jacobian(self, t: float, y: Array) -> Any:
        return balanced(self._system.jacobian(t, y * self._units), self._units)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._system, name)


class _ScaledStepper(Stepper):
    def __init__(self, inner: Stepper, units: Array) -> None:
        super().__init__(inner.system, (inner.t, inner.end), inner.y * units, inner.settings)
        self.inner, self.units, self.unknown_counts = inner, units, inner.unknown_counts

    def advance(self) -> None:
        self.inner.advance()
        self.t, self.y, self.steps = self.inner.t, self.inner.y * self.units, self.inner.steps

    def interpolate(self, t: float) -> Array:
        return self.inner.interpolate(t) * self.units
