"""Fitting a system to a wrapped solver: other units and order, amounts as unknowns, or a band."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from contextlib import AbstractContextManager

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from gg_mol import limits
from gg_mol.checks import Array, Indices
from gg_mol.description.lowering.layout import Layout
from gg_mol.errors import InputError
from gg_mol.integration.contract import StepFailure, Stepper, StepperTask
from gg_mol.integration.stepping.newton import NewtonJacobian, smallest_amounts
from gg_mol.linear.arrays import lu
from gg_mol.linear.arrays.spectra import Constraints
from gg_mol.systems.system import System
from gg_mol.systems.view import SystemView

_Make = Callable[[StepperTask], Stepper]

_UNEVEN = 1e4  # units that differ by less are not worth a change at each evaluation
_MISMATCH = 100  # tolerances, between an amount and its storage
_LARGEST_FULL = 500


class _MappedStepper(Stepper):
    """Wraps a stepper that works on other unknowns. ``outward(t, z)`` turns those into ours."""

    def __init__(
        self, system: SystemView, inner: Stepper, outward: Callable[[float, Array], Array]
    ) -> None:
        super().__init__(system, (inner.t, inner.end), outward(inner.t, inner.y), inner.settings)
        self.inner, self.outward, self.unknown_counts = inner, outward, inner.unknown_counts

    def running(self) -> AbstractContextManager[object]:
        return self.inner.running()

    def advance(self) -> None:
        (inner := self.inner).advance()
        self.t, self.y, self.steps = inner.t, self.outward(inner.t, inner.y), inner.steps

    def interpolate(self, t: float) -> Array:
        return self.outward(t, self.inner.interpolate(t))


def for_band_solver(name: str, make: _Make, task: StepperTask) -> Stepper:
    """Return ``make(task)``, in other units and another order if need be.

    The pivots of a solver's own band LU depend on the units, and periodic boundaries would make
    its band as wide as the mesh.
    """
    system, t_span, y, settings = task
    order, fields = None, system.layout.count
    rows = units = np.ones(y.size)
    if system.is_bordered:
        raise InputError(
            f"{name} has only a band solver, so it cannot take lumped unknowns, integrals or "
            "boundary values such as right(u). Use 'ida', 'cvode', 'bdf', 'radau' or the default"
        )
    if system.solver:
        lower, upper = lu.bandwidths(system.sparsity)
        if (size := 8 * system.size * (2 * lower + upper + 1)) > limits.BAND_BYTES:
            raise InputError(
                f"{name} has only a band solver, which would take {size / 1e9:,.2g} GB on this "
                f"grid, over the limit of {limits.BAND_BYTES / 1e9:g} GB. Use 'ida', 'cvode' or "
                "the default"
            )
    if (pattern := system.sparsity) is not None:
        order = lu.folded_order(pattern, fields, lu.bandwidths(pattern))
    if fields > 1:  # off zero, where couplings between fields often vanish
        jacobian = system.uncounted().jacobian(t_span[0], y + settings.atol / settings.rtol)
        rows, units = _even_units(system, jacobian, 1 / (t_span[1] - t_span[0]))
    if order is None and all(one.max() <= _UNEVEN * one.min() for one in (rows, units)):
        return make(task)
    inner = _Rescaled(system, rows, units, order)
    settings = dataclasses.replace(settings, atol=inner.inward(settings.atol))
    stepper = make(StepperTask(inner, t_span, inner.inward(y), settings))
    return _MappedStepper(system, stepper, lambda t, y: inner.outward(y))


def _even_units(
    system: SystemView, jacobian: sparse.csc_array, shift: float
) -> tuple[Array, Array]:
    """Return units of the equations and of the unknowns. They differ only for constraints."""
    layout, rows = system.layout, np.ones(system.size)
    if system.mass is not None:  # a constraint is made as stiff as the stiffest other equation
        own, is_rate = layout.largest(jacobian.diagonal()), layout.largest(system.mass.diagonal())
        sizes = own / own.max(initial=shift, where=is_rate > 0)
        rows = layout.repeated(np.where((is_rate == 0) & (sizes > 0), sizes, 1))
        jacobian = lu.scaled(jacobian, rows, np.ones(system.size))
    units = lu.balancing_units(jacobian, shift, layout.count)
    return rows * units, units


class _Rescaled(SystemView):
    """A system in the units of `_even_units`, and in another `order` unless that is None."""

    def __init__(
        self, system: SystemView, rows: Array, units: Array, order: Indices | None
    ) -> None:
        vars(self).update(vars(system), pde=None)
        self._system, self._rows, self._units, self._order = system, rows, units, order
        self._forth = slice(None) if order is None else order
        self._back = slice(None) if order is None else np.argsort(order)
        self._pattern = self._moved(system.sparsity)
        if system.mass is not None:  # only one that is diagonal gets units, which then cancel
            self.mass = self._moved(system.mass)
            self.null_spaces = Constraints(*(basis[self._forth] for basis in system.null_spaces))

    @property
    def sparsity(self) -> sparse.csc_array | None:
        return self._pattern

    def _moved(self, matrix: sparse.csc_array) -> sparse.csc_array:
        return matrix if self._order is None else lu.reordered(matrix, self._order)

    def inward(self, vector: Array) -> Array:
        return (vector / self._units)[self._forth]

    def outward(self, vector: ArrayLike) -> Array:
        return np.asarray(vector)[self._back] * self._units

    def rhs(self, t: float, y: ArrayLike) -> Array:
        return (self._system.rhs(t, self.outward(y)) / self._rows)[self._forth]

    def time_derivative(self, t: float, y: ArrayLike, dt: float | None = None) -> Array:
        return (self._system.time_derivative(t, self.outward(y), dt) / self._rows)[self._forth]

    def derivative(self, t: float, y: ArrayLike) -> sparse.csc_array:
        jacobian = self._system.jacobian(t, self.outward(y))
        return self._moved(lu.scaled(jacobian, self._rows, self._units))


def with_amounts(make: _Make, task: StepperTask) -> Stepper:
    """Return ``make(task)``, with the amounts as further unknowns.

    The storage becomes a constraint, ``s' = f(y)`` and ``0 = s - S(y)``, for a solver that takes a
    constant mass. Such a solver keeps its Jacobian for many steps, so it cannot follow a narrow
    step in S. It then fails, or is stopped when the constraint is not met.
    """
    system, t_span, y, settings = task
    assert system.pde
    if system.is_bordered:
        raise InputError(
            "IDA cannot take a storage together with lumped unknowns, integrals or boundary values "
            "such as right(u). Use 'sdirk4', the default"
        )
    size, stored = system.size, system.pde.equations.stored
    has_amount = np.tile(np.isin(range(system.layout.count), stored), system.layout.cells)
    places = np.append(np.arange(size), np.flatnonzero(has_amount))
    order = np.argsort(places, kind="stable")  # each amount follows its field, to keep the band
    of_fields, of_amounts = np.split(np.argsort(order), [size])
    pick, keep = (sparse.diags_array(1.0 * m).tocsr() for m in (has_amount, ~has_amount))

    def joined(fields: Array, amounts: Array) -> Array:
        return np.append(fields, amounts[has_amount])[order]

    def rhs(t: float, z: Array) -> Array:
        rates, excess = system.rhs(t, z[of_fields]), -system.stored(t, z[of_fields])
        excess[has_amount] += z[of_amounts]
        return joined(np.where(has_amount, excess, rates), rates)

    def matrix(rates: sparse.csc_array, amounts: sparse.csc_array) -> sparse.csc_array:
        blocks = [[keep @ rates - pick @ amounts, pick[has_amount].T], [rates[has_amount], None]]
        return sparse.block_array(blocks, format="csr")[order][:, order]

    def jacobian(t: float, z: Array) -> sparse.csc_array:
        return matrix(system.jacobian(t, z[of_fields]), system.storage_jacobian(t, z[of_fields]))

    start = system.stored(t_span[0], y)
    sizes = smallest_amounts(task) + 1e-3 * system.layout.largest(start)
    atol = joined(settings.atol, settings.rtol * system.layout.repeated(sizes) + 1e-140)
    mass = np.ones(size) if system.mass is None else system.mass.diagonal()
    pattern = matrix(system.sparsity, system.sparsity)
    z, masses = joined(y, start), joined(mass * ~has_amount, np.ones(size))
    names = system.fields + tuple(f"amount of {system.fields[field]}" for field in stored)
    layout = Layout(names, *system.layout.shape)  # for the solver to balance their units
    extended = System(rhs, z, t_span, jacobian, pattern, mass=masses)
    inner = SystemView.of(extended).replace(
        layout=layout, solver=system.solver, max_first_step=system.max_first_step
    )
    settings = dataclasses.replace(settings, atol=atol)

    def outward(t: float, z: Array) -> Array:
        held = system.stored(t, z[of_fields])
        # A storage may pass through 0 where its field does not, so its largest size counts.
        largest = system.layout.repeated(system.layout.largest(held))[has_amount]
        allowed = _MISMATCH * (atol[of_amounts] + settings.rtol * largest)
        if (np.abs(held[has_amount] - z[of_amounts]) > allowed).any():
            raise StepFailure("it cannot follow so narrow a step in the storage")
        return z[of_fields]

    stepper = _MappedStepper(system, make(StepperTask(inner, t_span, z, settings)), outward)
    stepper.unknown_counts = ("factorizations",)
    return stepper


class BandJacobian:
    """Finds a system's band, and gives its Jacobian with entry (i, j) at ``[upper + i - j, j]``.

    Without a sparsity pattern, a small system counts as full, and a large one has the band of its
    Jacobian at the start.
    """

    def __init__(self, stepper: Stepper) -> None:
        self.system = system = stepper.system
        pattern, self.jacobian = system.sparsity, NewtonJacobian(system, stepper.settings)
        if pattern is None and system.size <= _LARGEST_FULL:
            self.lower = self.upper = system.size - 1
        else:
            entries = system.jacobian(stepper.t, stepper.y) if pattern is None else pattern
            self.lower, self.upper = lu.bandwidths(entries)
            if pattern is None:  # leave room for entries that happen to be zero at the start
                self.lower = self.upper = min(2 * max(self.lower, self.upper, 1), system.size - 1)
            if system.mass is not None:
                lower, upper = lu.bandwidths(system.mass)
                self.lower, self.upper = max(self.lower, lower), max(self.upper, upper)
        self._places = None
        if system.pde and pattern is not None:  # its entries stay in their places
            self._band = np.zeros((self.lower + self.upper + 1, system.size), order="F")
            columns = np.repeat(np.arange(system.size), np.diff(pattern.indptr))
            self._places = self.upper + pattern.indices + (len(self._band) - 1) * columns

    def __call__(self, t: float, y: Array) -> Array:
        """Return the band of the Jacobian at (t, y). The next call may overwrite it."""
        jacobian: sparse.csc_array = self.jacobian(t, y)
        if self._places is not None:
            self._band.T.ravel()[self._places] = jacobian.data
            return self._band
        jacobian.eliminate_zeros()
        lower, upper = lu.bandwidths(jacobian)
        if lower > self.lower or upper > self.upper:
            raise InputError(
                f"at t = {self.system.context.origin + t:g} the Jacobian has entries outside the "
                f"band that was expected ({self.lower} below, {self.upper} above); give the System "
                "its full sparsity"
            )
        return lu.to_band(jacobian, self.lower, self.upper)


class ExactDifferences:
    """Gives the exact Jacobian to a band solver that takes it by differences.

    scikit-sundae hands a Jacobian's callback a full N by N array, even for a band. Without one,
    SUNDIALS moves every `width`-th unknown of the state that it has just evaluated, one group after
    the other. Those calls are answered from the Jacobian, so each quotient is one of its entries.

    Should a correction of Newton's ever move just such a group, its answer errs by the square of a
    change that the step's error test bounds.
    """

    def __init__(self, system: SystemView, jacobian: NewtonJacobian, width: int) -> None:
        self.jacobian, self.width = jacobian, width
        self.state, self.slope, self.evaluate = system.buffered()
        self.t, self.group = math.nan, 0

    def rates(self, t: float, y: Array) -> Array:
        """Return the right-hand side, in an array that the next call may overwrite."""
        if t == self.t:
            is_moved = y != self.state
            group = is_moved[self.group :: self.width]
            if np.count_nonzero(is_moved) == group.size == np.count_nonzero(group):
                if self.group == 0:
                    self.jacobian(t, self.state)
                self.group = (self.group + 1) % self.width
                return self.slope + self.jacobian.latest @ (y - self.state)
        self.t, self.group, self.state[:] = t, 0, y
        self.evaluate(t)
        return self.slope
