"""Handing the last state of a run on a line to a run on another mesh, with the same amounts."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from gg_mol.checks import Array
from gg_mol.description.functions.profiles import Profile
from gg_mol.description.functions.reconstruction import Reconstruction
from gg_mol.description.mesh import Mesh
from gg_mol.description.problem import Problem, lowered, lowered_snapshot
from gg_mol.discretization.finite_volumes import system_of
from gg_mol.integration.stepping.newton import state_with_amounts
from gg_mol.results.remapping import remapped
from gg_mol.results.solution import Solution, layout_of
from gg_mol.systems.view import SystemView

_SLACK = 1e-6  # of a field's range

Mover = Callable[[Mesh, tuple[float, float], Mapping[str, Profile | float]], Problem]


def fields_at_end(run: Solution) -> Array:
    """Return the last state of a run, by cell and field."""
    return layout_of(run).by_field(run.y[-1]).T


def states_on(mesh: Mesh, run: Solution, states: Array) -> Array:
    """Return some states of a run, with the averages over other cells."""
    assert isinstance(run.mesh, Mesh)
    layout = layout_of(run)
    fields = remapped(layout.by_field(states), run.mesh, mesh, -1).swapaxes(1, 2)
    in_cells = fields.reshape(len(states), mesh.cells * layout.count)
    return np.hstack([in_cells, states[:, layout.in_cells :]])


def carried_over(run: Solution, move: Mover, mesh: Mesh, until: float) -> Problem:
    """Return the problem that goes on from a run. `move` gives it a mesh, a span and a start."""
    assert run.problem and isinstance(run.mesh, Mesh)
    source, found, t, fields = run.mesh, lowered(run.problem), float(run.t[-1]), fields_at_end(run)
    lumped = run.y[-1, found.layout.in_cells :]

    def starting_from(values: Array) -> Problem:
        profiles = [Reconstruction(column, mesh, is_smooth=True) for column in values.T]
        initial = dict(zip(found.layout.names, [*profiles, *lumped.tolist()], strict=True))
        return move(mesh, (t, until), initial)

    bounds = [found.bounds.get(name) for name in run.fields]
    problem = starting_from(values := _carried(fields, source, mesh, bounds))
    equations = found.structure.equations
    if not equations.stored and all(capacity is None for capacity in equations.capacity):
        return problem
    # Not the field is conserved then, but what it stores.
    old, new = (SystemView.of(system_of(*lowered_snapshot(p))) for p in (run.problem, problem))
    assert old.pde and new.pde
    stored = found.layout.by_field(old.stored(t, run.y[-1])).T if equations.stored else fields
    amounts = stored * old.pde.row_weights() / source.volumes[:, None]
    amounts = _carried(amounts, source, mesh, [None] * len(bounds))
    amounts *= mesh.volumes[:, None] / new.pde.row_weights()
    if equations.stored:
        y = state_with_amounts(new, t, new.y0, np.append(amounts, lumped), 1e-12 * (until - t))
        amounts = y[: values.size].reshape(values.shape)
    return starting_from(amounts)


def _carried(
    old: Array, source: Mesh, target: Mesh, bounds: list[tuple[float, float] | None]
) -> Array:
    """Remap some fields, but not past their bounds, nor past zero if they have kept above it."""
    new = remapped(old, source, target)
    for before, after, given in zip(old.T, new.T, bounds, strict=True):
        least, most = before.min(), before.max()
        low, high = given or (0, np.inf)
        slack = _SLACK * (most - least)  # beyond this, a field does not keep to that bound
        low, high = low if least > low - slack else -np.inf, high if most < high + slack else np.inf
        if after.min() < low or after.max() > high:
            clipped = after.clip(low, high)
            room = np.minimum(clipped - low, high - clipped)  # there the amount is made up
            lost, total = (after - clipped) @ target.volumes, room @ target.volumes
            after[:] = clipped + room * (lost / total if total else 0)
    return new
