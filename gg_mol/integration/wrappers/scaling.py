"""Changing the units and the order of the unknowns, for a solver that has its own band LU.

Its pivots depend on the units, and periodic boundaries would make its band as wide as the mesh.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from contextlib import AbstractContextManager

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from gg_mol import limits
from gg_mol.checks import Array, Indices
from gg_mol.errors import InputError
from gg_mol.integration.contract import Settings, Stepper
from gg_mol.linear import banded, equilibration
from gg_mol.linear.null_spaces import Constraints
from gg_mol.systems.system import System

_UNEVEN = 1e4  # units that differ by less are not worth a change at each evaluation


def for_band_solver(
    name: str,
    make: Callable[..., Stepper],
    system: System,
    t_span: tuple[float, float],
    y: Array,
    settings: Settings,
) -> Stepper:
    """Return ``make(system, t_span, y, settings)``, working on other unknowns if that matters."""
    order, fields = None, system.layout.count
    rows = units = np.ones(y.size)
    if system.is_bordered:
        raise InputError(
            f"{name} has only a band solver, so it cannot take lumped unknowns, integrals or "
            "boundary values such as right(u). Use 'ida', 'cvode', 'bdf', 'radau' or the default"
        )
    if system.solver:
        _check_band(name, system)
    if (pattern := system.sparsity) is not None:
        order = banded.folded_order(pattern, fields, banded.bandwidths(pattern))
    if fields > 1:  # off zero, where ties between fields often vanish
        aside = system.for_run(system.counts.copy(), system.window, system.origin)
        jacobian = aside.jacobian(t_span[0], y + settings.atol / settings.rtol)
        rows, units = _even_units(system, jacobian, 1 / (t_span[1] - t_span[0]))
    if order is None and all(one.max() <= _UNEVEN * one.min() for one in (rows, units)):
        return make(system, t_span, y, settings)
    inner = _Recast(system, rows, units, order)
    settings = dataclasses.replace(settings, atol=inner.inward(settings.atol))
    stepper = make(inner, t_span, inner.inward(y), settings)
    return RecastStepper(stepper, lambda t, y: inner.outward(y))


def _even_units(system: System, jacobian: sparse.csc_array, shift: float) -> tuple[Array, Array]:
    """Return units of the equations and of the unknowns. They differ only for constraints."""
    layout, rows = system.layout, np.ones(system.size)
    if system.mass is not None:  # a constraint is made as stiff as the stiffest other equation
        own, is_rate = layout.largest(jacobian.diagonal()), layout.largest(system.mass.diagonal())
        sizes = own / own.max(initial=shift, where=is_rate > 0)
        rows = layout.repeated(np.where((is_rate == 0) & (sizes > 0), sizes, 1))
        jacobian = equilibration.scaled(jacobian, rows, np.ones(system.size))
    units = equilibration.balancing_units(jacobian, shift, layout.count)
    return rows * units, units


def _check_band(name: str, system: System) -> None:
    """Refuse a grid whose band is too wide."""
    lower, upper = banded.bandwidths(system.sparsity)
    if (size := 8 * system.size * (2 * lower + upper + 1)) > limits.BAND_BYTES:
        raise InputError(
            f"{name} has only a band solver, which would take {size / 1e9:,.2g} GB on this grid, "
            f"over the limit of {limits.BAND_BYTES / 1e9:g} GB. Use 'ida', 'cvode' or the default"
        )


class _Recast(System):
    """A system in the units of `_even_units`, and in another `order` unless that is None."""

    def __init__(self, system: System, rows: Array, units: Array, order: Indices | None) -> None:
        vars(self).update(vars(system), pde=None)
        self._system, self._rows, self._units, self._order = system, rows, units, order
        self._forth = slice(None) if order is None else order
        self._back = slice(None) if order is None else np.argsort(order)
        self._pattern = self._moved(system.sparsity)
        if system.mass is not None:  # only one that is diagonal gets units, which then cancel
            self.mass = self._moved(system.mass)
            self.null_spaces = Constraints(*(basis[self._forth] for basis in system.null_spaces))

    def _moved(self, matrix: sparse.csc_array) -> sparse.csc_array:
        return matrix if self._order is None else banded.reordered(matrix, self._order)

    def inward(self, vector: Array) -> Array:
        return (vector / self._units)[self._forth]

    def outward(self, vector: ArrayLike) -> Array:
        return np.asarray(vector)[self._back] * self._units

    def rhs(self, t: float, y: ArrayLike) -> Array:
        return (self._system.rhs(t, self.outward(y)) / self._rows)[self._forth]

    def time_derivative(self, t: float, y: ArrayLike, dt: float | None = None) -> Array:
        return (self._system.time_derivative(t, self.outward(y), dt) / self._rows)[self._forth]

    def jacobian(self, t: float, y: ArrayLike) -> sparse.csc_array:
        jacobian = self._system.jacobian(t, self.outward(y))
        return self._moved(equilibration.scaled(jacobian, self._rows, self._units))


class RecastStepper(Stepper):
    """Shows a stepper that works on other unknowns. `outward` turns those back, given the time."""

    def __init__(self, inner: Stepper, outward: Callable[[float, Array], Array]) -> None:
        super().__init__(
            inner.system, (inner.t, inner.end), outward(inner.t, inner.y), inner.settings
        )
        self.inner, self.outward, self.unknown_counts = inner, outward, inner.unknown_counts

    def running(self) -> AbstractContextManager[object]:
        """Give the context of the inner stepper."""
        return self.inner.running()

    def advance(self) -> None:
        """Take one step."""
        (inner := self.inner).advance()
        self.t, self.y, self.steps = inner.t, self.outward(inner.t, inner.y), inner.steps

    def interpolate(self, t: float) -> Array:
        """Return the state at a time within the last step."""
        return self.outward(t, self.inner.interpolate(t))
