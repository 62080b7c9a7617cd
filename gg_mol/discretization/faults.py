"""Saying why a problem's equations make no sense at a state, or its mesh cannot follow them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from gg_mol.checks import Array
from gg_mol.description.boundary import SIDES
from gg_mol.discretization.boundary import needs_search
from gg_mol.discretization.fluxes import expression
from gg_mol.expressions.trees import Tree

if TYPE_CHECKING:
    from gg_mol.discretization.finite_volumes import FiniteVolumeSystem


def _in_cells(system: FiniteVolumeSystem, term: Tree, t: float, y: Array) -> Any:
    samples = system.samples(np.array([t]), y)
    return np.ravel(expression(term, samples.in_cells, samples.state))


def _place(system: FiniteVolumeSystem, field: int, cell: Any) -> str:
    return system.label(len(system.fields) * int(cell) + field)


def negative_diffusivity(system: FiniteVolumeSystem, t: float, y: Array) -> str | None:
    """Name a diffusivity that is negative, by over 1% of its size now or at the start."""
    for motion in system.grid.equations.motions:
        if (term := motion.diffusivity) is None:
            continue
        least = (now := _in_cells(system, term, t, y)).min()
        if least < -0.01 * max(now.max(), 0):
            at_start = _in_cells(system, term, system.t_span[0], system.y0)
            if least < -0.01 * np.abs(at_start).max():
                where = _place(system, motion.field, now.argmin())
                return f"at t = {t:.6g} the diffusivity of {where} is negative"
    return None


def spent_capacity(system: FiniteVolumeSystem, t: float, y: Array) -> str | None:
    """Name a capacity that is not positive."""
    for field, term in enumerate(system.grid.equations.capacity):
        if term is not None and (now := _in_cells(system, term, t, y)).min() <= 0:
            where = _place(system, field, now.argmin())
            return f"at t = {t:.6g} the capacity of {where} is not positive"
    return None


def unmet_condition(system: FiniteVolumeSystem, t: float, y: Array) -> str | None:
    """Name an end at which the search for the fields' values fails."""
    for side in (0, 1):
        if not (needs_search(system.grid.equations, side) and np.isfinite(y).all()):
            continue
        state = system.samples(np.array([t]), y).end(side).state
        for name, value in zip(system.fields, state, strict=True):
            if np.isnan(value).any():
                return (
                    f"at t = {t:.6g} no value of {name!r} at the {SIDES[side]} end meets the "
                    "conditions there: they are undefined or jump, or need a finer mesh"
                )
    return None


def _is_rough(values: Array) -> Any:
    """Say for each right face whether a third difference there is over 1% of the field's range."""
    is_rough = np.zeros(values.shape, bool)
    is_rough[:, 1:-2] = (
        np.abs(np.diff(values, 3)) > 0.01 * np.ptp(values) + 1e-9 * abs(values).max()
    )
    return is_rough


def unresolved_drift(system: FiniteVolumeSystem, times: Array, states: Array) -> str | None:
    """Describe a field that is carried centrally at a cell Peclet number over 2.

    A `flux` has no other scheme, so it counts only where the field is rough.
    """
    samples = system.samples(times, states)
    for motion in system.grid.equations.motions:
        if not motion.is_central:
            continue
        numbers = samples.peclet_numbers(motion)
        if motion.advection != "central":  # a smooth wave or soliton needs no diffusion
            numbers = np.where(_is_rough(samples.state[motion.field]), numbers, 0)
        row, cell = np.unravel_index(numbers.argmax(), numbers.shape)
        if (largest := numbers[row, cell]) > 2 + 1e-9:
            mend = "Refine the mesh, or use" if largest < np.inf else "Add a diffusivity, or use"
            mend += " a velocity with" * (motion.flux is not None)
            return (
                f"at t = {times[row]:.6g} {_place(system, motion.field, cell)} has a cell Peclet "
                f"number of {largest:.3g}. Past 2, central differences can oscillate and go "
                f"negative. {mend} advection='exponential'"
            )
    return None
