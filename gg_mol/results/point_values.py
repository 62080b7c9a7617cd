"""What a solution says between its cells: values at points, and fluxes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.description.functions.profiles import Formula
from gg_mol.discretization.finite_volumes import FiniteVolumeSystem, system_of
from gg_mol.discretization.fluxes import expression
from gg_mol.errors import InputError, warn

if TYPE_CHECKING:
    from gg_mol.results.solution import Solution

_AT_ONCE = 1_000_000  # unknowns times saved times


def _system(solution: Solution, field: str) -> tuple[FiniteVolumeSystem, int]:
    if solution.problem is None:
        raise InputError(
            "this needs the solution's Problem, for its equations and ends. A System has none, "
            "and a file holds none if it would need Python callables"
        )
    index = solution.fields.index(checks.choice(field, solution.fields, "field"))
    return system_of(solution.problem.snapshot(), with_ends=True), index


def _by_batch(solution: Solution, system: FiniteVolumeSystem, answer: Any) -> Array:
    size = _AT_ONCE // system.size + 1
    batches = (slice(first, first + size) for first in range(0, len(solution.t), size))
    with np.errstate(all="ignore"):
        return np.concatenate(
            [answer(system.samples(solution.t[b], solution.y[b])) for b in batches]
        )


def fluxes(solution: Solution, field: str) -> Array:
    """Do the work of `Solution.flux`."""
    system, index = _system(solution, field)
    return _by_batch(solution, system, lambda samples: samples.fluxes(index))


def values_at(solution: Solution, field: str, x: Any) -> Array:
    """Do the work of `Solution.at`: join the centres to the faces by lines."""
    system, index = _system(solution, field)
    problem = system.problem
    mesh, points = problem.mesh, checks.vector(checks.listed(np.asarray(x).tolist(), "x"), "x")
    (start, stop), slack = mesh.span, 1e-12 * np.ptp(mesh.edges)
    if (outside := points[(points < start - slack) | (points > stop + slack)]).size:
        raise InputError(f"x = {outside[0]:.12g} is outside the mesh, from {start:g} to {stop:g}")
    cell = mesh.edges[1:-1].searchsorted(points, "right")
    face = cell + (points > mesh.centres[cell])
    part = np.minimum(2 * np.abs(points - mesh.centres[cell]) / mesh.widths[cell], 1)
    motion = next((m for m in system.grid.equations.motions if m.field == index), None)
    is_layered = problem.mean.get(field, "arithmetic") != "arithmetic"

    def answer(samples: Any) -> Array:
        diffusivities = None
        if is_layered and motion and motion.diffusivity is not None:
            diffusivities = expression(motion.diffusivity, samples.in_cells, samples.state)
        elif is_layered:
            diffusivities = Formula(
                problem.model.diffusivity[field], problem.parameter_profiles
            ).averages(mesh)
        on_faces = samples.on_faces(index, diffusivities)[:, face]
        return (1 - part) * samples.state[index][:, cell] + np.where(part > 0, part * on_faces, 0)

    values = _by_batch(solution, system, answer)
    if np.isnan(values).any():
        warn(
            f"at t = {solution.t[np.isnan(values).any(axis=1)][0]:g} no value of {field!r} at an "
            "end meets the conditions there, so it is NaN. Refine the mesh at that end."
        )
    return values if np.ndim(x) else values[:, 0]
