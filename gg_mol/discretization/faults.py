"""Saying why a problem's equations make no sense at a state, or its mesh cannot follow them."""

from __future__ import annotations

import itertools

import numpy as np

from gg_mol.checks import Array, Mask
from gg_mol.description.axes import Axis, axes_of
from gg_mol.description.lowering.equations import Transport
from gg_mol.description.lowering.symbols import slopes_in
from gg_mol.discretization.boundary import needs_search
from gg_mol.discretization.pde import DiscretePDE
from gg_mol.discretization.posedness import ill_posedness
from gg_mol.expressions.parser import SIDES, slope_of
from gg_mol.expressions.trees import Tree, names_of


def fault(pde: DiscretePDE, t: float, y: Array) -> str | None:
    """Name a term of the wrong sign, or a boundary condition that cannot be met."""
    tests = (
        negative_diffusivity,
        spent_capacity,
        falling_storage,
        ill_posedness,
        unmet_condition,
    )
    return next(filter(None, (test(pde, t, y) for test in tests)), None)


def _in_cells(pde: DiscretePDE, term: Tree, t: float, y: Array, axis: int = 0) -> Array:
    return pde.samples(np.array([t]), y[None], axis).of(term).ravel()


def negative_diffusivity(pde: DiscretePDE, t: float, y: Array) -> str | None:
    """Name a diffusivity that is negative, by over 1% of its size now or at the start."""
    for transport in pde.equations.transports:
        # A flux with a slope may steady it, as in Cahn-Hilliard; `ill_posedness` judges that.
        if (term := transport.diffusivity) is None or transport.has_sloped_flux:
            continue
        least = (now := _in_cells(pde, term, t, y, transport.axis)).min()
        if least < 0 and least < -0.01 * now.max():
            at_start = _in_cells(pde, term, pde.lowered.t_span[0], pde.y0, transport.axis)
            if least < -0.01 * np.abs(at_start).max():
                where = pde.label(transport.field, int(now.argmin()))
                return f"at t = {t:.6g} the diffusivity of {where} is negative"
    return None


def spent_capacity(pde: DiscretePDE, t: float, y: Array) -> str | None:
    """Name a capacity that is not positive."""
    lumped = pde.equations.lumped.capacity if pde.equations.lumped else ()
    for field, term in enumerate((*pde.equations.capacity, *lumped)):
        if term is not None and (now := _in_cells(pde, term, t, y)).min() <= 0:
            where = pde.label(field, int(now.argmin()))
            return f"at t = {t:.6g} the capacity of {where} is not positive"
    return None


def falling_storage(pde: DiscretePDE, t: float, y: Array) -> str | None:
    """Name a storage that falls as its field rises, which makes diffusion run backwards."""
    for field in pde.equations.stored:
        slopes = pde.samples(np.array([t]), y[None]).capacities(field).ravel()
        if slopes.min() < -1e-9 * np.abs(slopes).max():
            where = pde.label(field, int(slopes.argmin()))
            return f"at t = {t:.6g} the storage of {where} falls as the field rises"
    return None


def unmet_condition(pde: DiscretePDE, t: float, y: Array) -> str | None:
    """Name a boundary at which the search for the fields' values fails."""
    for along, side in itertools.product(pde.equations.along, (0, 1)):
        if not (needs_search(along, side) and np.isfinite(y).all()):
            continue
        state = pde.samples(np.array([t]), y[None], along.axis).end(side).state
        for name, value in zip(pde.lowered.layout.fields, state, strict=True):
            if np.isnan(value).any():
                return (
                    f"at t = {t:.6g} no value of {name!r} meets the {SIDES[along.axis][side]} "
                    "boundary conditions: they are undefined or jump, or need a finer mesh"
                )
    return None


def _is_rough(values: Array, axis: Axis) -> Mask:
    """Say for each face whether a third difference there is over 1% of the field's range."""
    is_rough, least = np.zeros(values.shape, bool), 0.01 * np.ptp(values) + 1e-9 * abs(values).max()
    is_rough[axis.part(slice(1, -2))] = np.abs(np.diff(values, 3, axis.position)) > least
    return is_rough


def _has_fourth_derivative(pde: DiscretePDE, transport: Transport) -> bool:
    """Say whether a flux uses the slope of an algebraic field that uses this field's slope."""
    name, structure = slope_of(pde.lowered.layout.fields[transport.field], 0), pde.lowered.structure
    followed = {*slopes_in([transport.flux])} & {*pde.equations.algebraic}
    terms = (term for (_, f, _), term in structure.terms.items() if f in followed)
    return any(name in names_of(term.tree) for term in terms)


def unresolved_drift(pde: DiscretePDE, times: Array, states: Array) -> str | None:
    """Describe a field that is carried centrally at a cell Peclet number over 2.

    A `flux` is central unless it is limited, so it counts only where the field is rough.
    """
    for transport in pde.equations.transports:
        if not transport.is_central or _has_fourth_derivative(pde, transport):
            continue
        samples = pde.samples(times, states, transport.axis)
        numbers, axis = samples.peclet_numbers(transport), axes_of(pde.lowered.mesh)[transport.axis]
        if transport.advection != "central":  # a smooth wave or soliton needs no diffusion
            numbers = np.where(_is_rough(samples.state[transport.field], axis), numbers, 0)
        numbers = numbers.reshape(len(times), -1)
        row, cell = np.unravel_index(numbers.argmax(), numbers.shape)
        if (largest := numbers[row, cell]) > 2 + 1e-9:
            mend = "Refine the mesh, or use" if largest < np.inf else "Add a diffusivity, or use"
            scheme = "exponential" if transport.flux is None else "koren"
            return (
                f"at t = {times[row]:.6g} {pde.label(transport.field, int(cell))} has a cell "
                f"Peclet number of {largest:.3g}. Past 2, central differences can oscillate and go "
                f"negative. {mend} advection={scheme!r}"
            )
    return None
