"""What a solution says between its cells: values at points, fluxes and integrals."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.description.functions.profiles import Formula
from gg_mol.description.lowering.averaging import averaged, worked_out
from gg_mol.description.mesh import Mesh
from gg_mol.description.model import checked_term
from gg_mol.description.problem import Problem, lowered_snapshot
from gg_mol.description.terms import Role
from gg_mol.discretization.pde import DiscretePDE
from gg_mol.discretization.sampling import Samples
from gg_mol.discretization.tabulation import slopes_of
from gg_mol.errors import InputError, located, warn
from gg_mol.expressions.parser import slope_of
from gg_mol.expressions.trees import evaluate, names_of

if TYPE_CHECKING:
    from gg_mol.results.solution import Solution

_JUST_BELOW = 1e-3  # of a field's largest value
_AT_ONCE = 1_000_000  # unknowns times saved times


def _problem(solution: Solution) -> Problem:
    if solution.problem is None:
        raise InputError(
            "this needs the solution's Problem, for its equations and ends. A System has none, "
            "and a file holds none if it would need Python callables"
        )
    return solution.problem


def _discretized(solution: Solution, field: str) -> tuple[DiscretePDE, int]:
    problem = _problem(solution)
    index = solution.fields.index(checks.choice(field, solution.fields, "field"))
    return DiscretePDE.of(*lowered_snapshot(problem), with_ends=True), index


def _by_batch(solution: Solution, pde: DiscretePDE, answer: Callable[[Samples], Array]) -> Array:
    size = _AT_ONCE // pde.y0.size + 1
    batches = (slice(first, first + size) for first in range(0, len(solution.t), size))
    with np.errstate(all="ignore"):
        return np.concatenate([answer(pde.samples(solution.t[b], solution.y[b])) for b in batches])


def integral(solution: Solution, expression: object) -> Array:
    """Do the work of `Solution.integral`. The expression is taken in the cells as a term is."""
    (lowered, problem), fields = lowered_snapshot(_problem(solution)), solution.fields
    with located("integral"):
        tree = lowered.structure.definitions.expanded(checked_term(problem.model, expression, True))
    mesh, fixed = lowered.mesh, {"x": lowered.mesh.centres, **lowered.parameter_averages()}
    tree, known = worked_out(averaged(tree, lambda part: names_of(part) <= {*fixed}), fixed, mesh)
    sloped = [field for field in fields if slope_of(field) in names_of(tree)]
    totals, size = [], _AT_ONCE // lowered.layout.size + 1
    for rows in (slice(first, first + size) for first in range(0, len(solution.t), size)):
        t, values = solution.t[rows, None], {field: solution[field][rows] for field in fields}
        values |= {slope_of(field): slopes_of(values[field], mesh.centres) for field in sloped}
        values |= {"t": t, **{name: series(t) for name, series in lowered.series.items()}}
        found = evaluate(tree, known | values) + np.zeros((len(t), mesh.cells))
        if np.isnan(found).any():  # as in the run, a root takes 0 for a field just below 0
            for field in fields:
                y, slack = values[field], _JUST_BELOW * np.abs(solution[field]).max()
                values[field] = np.where((y < 0) & (y > -slack), 0, y)
            found = np.where(np.isnan(found), evaluate(tree, known | values), found)
        totals.append(found @ mesh.volumes)
    if np.isnan(result := np.concatenate(totals)).any():
        first = solution.t[np.isnan(result).argmax()]
        warn(
            f"{checks.quoted(expression)} is NaN in a cell at t = {first:g}, so it has no integral."
        )
    return result


def fluxes(solution: Solution, field: str) -> Array:
    """Do the work of `Solution.flux`."""
    pde, index = _discretized(solution, field)
    return _by_batch(solution, pde, lambda samples: samples.fluxes(index))


def _at_centres(averages: Array, mesh: Mesh) -> Array:
    """Move averages from the centroids of a cylinder's or a sphere's cells to their centres."""
    centroids = Formula("x").averages(mesh)
    return averages - slopes_of(averages, centroids) * (centroids - mesh.centres)


def values_at(solution: Solution, field: str, x: ArrayLike) -> Array:
    """Do the work of `Solution.at`: join the centres to the faces by lines."""
    pde, index = _discretized(solution, field)
    structure, mesh = pde.lowered.structure, pde.lowered.mesh
    points = checks.vector(checks.listed(np.asarray(x).tolist(), "x"), "x")
    (start, stop), slack = mesh.span, 1e-12 * np.ptp(mesh.edges)
    if (outside := points[(points < start - slack) | (points > stop + slack)]).size:
        raise InputError(f"x = {outside[0]:.12g} is outside the mesh, from {start:g} to {stop:g}")
    cell = mesh.edges[1:-1].searchsorted(points, "right")
    face = cell + (points > mesh.centres[cell])
    part = np.minimum(2 * np.abs(points - mesh.centres[cell]) / mesh.widths[cell], 1)
    transport = next((one for one in pde.equations.transports if one.field == index), None)
    is_layered = structure.means.get(field, "arithmetic") != "arithmetic"

    def answer(samples: Samples) -> Array:
        diffusivities = None
        if mesh.power and not transport:  # nothing smooths it, so it may be a cone at the centre
            samples.state[index] = _at_centres(samples.state[index], mesh)
        if is_layered and transport and transport.diffusivity is not None:
            diffusivities = samples.of(transport.diffusivity)
        elif is_layered:
            text = structure.terms[Role.DIFFUSIVITY, index].text
            diffusivities = Formula(text, pde.lowered.profiles).averages(mesh)
        on_faces = samples.on_faces(index, diffusivities)[:, face]
        return (1 - part) * samples.state[index][:, cell] + np.where(part > 0, part * on_faces, 0)

    values = _by_batch(solution, pde, answer)
    if np.isnan(values).any():
        warn(
            f"at t = {solution.t[np.isnan(values).any(axis=1)][0]:g} no value of {field!r} at an "
            "end meets the conditions there, so it is NaN. Refine the mesh at that end."
        )
    return values if np.ndim(x) else values[:, 0]
