"""A storage as a constraint, for a solver that takes a constant mass: s' = f(y), 0 = s - S(y).

Such a solver keeps its Jacobian for many steps, so it cannot follow a narrow step in S. It then
fails, or is stopped when the constraint is not met.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np
from scipy import sparse

from gg_mol.checks import Array
from gg_mol.description.lowering.layout import Layout
from gg_mol.errors import InputError
from gg_mol.integration.contract import Settings, StepFailure, Stepper
from gg_mol.integration.wrappers.scaling import RecastStepper
from gg_mol.systems.system import System

_MISMATCH = 100  # tolerances


def with_amounts(
    make: Callable[..., Stepper],
    system: System,
    t_span: tuple[float, float],
    y: Array,
    settings: Settings,
) -> Stepper:
    """Return ``make(system, t_span, y, settings)``, with the amounts as further unknowns."""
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

    start, small = system.stored(t_span[0], y), settings.atol / settings.rtol
    spread = system.stored(t_span[0], y + small) - system.stored(t_span[0], y - small)
    sizes = system.layout.largest(np.nan_to_num(spread)) + 1e-3 * system.layout.largest(start)
    atol = joined(settings.atol, settings.rtol * system.layout.repeated(sizes) + 1e-140)
    mass = np.ones(size) if system.mass is None else system.mass.diagonal()
    pattern = matrix(system.sparsity, system.sparsity)
    z, masses = joined(y, start), joined(mass * ~has_amount, np.ones(size))
    inner = System(rhs, z, t_span, jacobian, pattern, mass=masses)
    names = system.fields + tuple(f"amount of {system.fields[field]}" for field in stored)
    inner.layout = Layout(names, *system.layout.shape)  # for the solver to balance their units
    inner.solver, inner.pace = system.solver, system.pace
    settings = dataclasses.replace(settings, atol=atol)

    def outward(t: float, z: Array) -> Array:
        held = system.stored(t, z[of_fields])
        # A storage may pass through 0 where its field does not, so its largest size counts.
        largest = system.layout.repeated(system.layout.largest(held))[has_amount]
        allowed = _MISMATCH * (atol[of_amounts] + settings.rtol * largest)
        if (np.abs(held[has_amount] - z[of_amounts]) > allowed).any():
            raise StepFailure("it cannot follow so narrow a step in the storage")
        return z[of_fields]

    stepper = RecastStepper(make(inner, t_span, z, settings), outward)
    stepper.unknown_counts = ("factorizations",)
    return stepper
