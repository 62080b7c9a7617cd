"""What the scheme says between the cells of a run: values at points, fluxes and integrals."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from gg_mol import checks
from gg_mol.checks import Array, Indices
from gg_mol.description.functions.profiles import Formula, Parsed
from gg_mol.description.lowering.lowered import Lowered
from gg_mol.description.lowering.media import Medium, fraction_of
from gg_mol.description.mesh import Axis, MeshOrGrid, averages_inside, axes_of, inside_of
from gg_mol.description.model import checked_term, names_of_the_plane
from gg_mol.description.problem import Problem, lowered_snapshot
from gg_mol.description.problem import lowered as lowered_of
from gg_mol.description.schemes import IN_SERIES
from gg_mol.description.terms import Role
from gg_mol.discretization.fluxes import mean_of
from gg_mol.discretization.pde import DiscretePDE
from gg_mol.discretization.sampling import Samples
from gg_mol.errors import InputError, located, warn
from gg_mol.expressions.parser import flux_of, parse, reduction_in
from gg_mol.expressions.trees import Tree, names_of
from gg_mol.results.solution import Solution, cell_values
from gg_mol.results.state_functions import Reductions, StateFunction

_BATCH = 1_000_000  # unknowns times saved times


def problem_of(solution: Solution) -> Problem:
    if solution.problem is None:
        raise InputError(
            "this needs the solution's Problem, for its equations and boundary conditions. A "
            "System has none, nor has an older file that would need Python callables"
        )
    return solution.problem


def _discretized(solution: Solution, field: str) -> tuple[DiscretePDE, int]:
    problem = problem_of(solution)
    index = solution.fields.index(checks.choice(field, solution.fields, "field"))
    return DiscretePDE.of(*lowered_snapshot(problem), with_ends=True), index


def _by_batch(solution: Solution, function: Callable[[Array, Array], Array]) -> Array:
    """Apply a function to batches of the saved times and states, and join the results."""
    size = _BATCH // solution.y.shape[1] + 1
    batches = (slice(first, first + size) for first in range(0, len(solution.t), size))
    with np.errstate(all="ignore"):
        return np.concatenate([function(solution.t[rows], solution.y[rows]) for rows in batches])


def checked_tree(problem: Problem, expression: object, place: str) -> Tree:
    """Parse an expression in all that a term may use."""
    with located(place):
        text = checked_term(problem.model, expression)
        tree = lowered_of(problem).structure.definitions.expanded(text)
        of_the_plane = names_of(tree) & names_of_the_plane(problem.model)
        if of_the_plane and len(problem.mesh.axes) == 1:
            raise InputError(f"it uses {min(of_the_plane)}, so it needs a Grid")
    return tree


def integral(solution: Solution, expression: object) -> Array:
    """Integrate an expression over the domain. It is evaluated in the cells as a term is."""
    (lowered, problem), fields = lowered_snapshot(problem_of(solution)), solution.fields
    tree = checked_tree(problem, expression, "integral")
    if any(reduction_in(name) or name in map(flux_of, fields) for name in names_of(tree)):
        return reduced(solution, f"integral({checked_term(problem.model, expression)})")
    function, mesh = StateFunction(lowered, problem, tree), lowered.mesh
    sizes = lowered.layout.largest(solution.y)

    def totals(times: Array, states: Array) -> Array:
        found = function(times, states, sizes) + np.zeros((len(times), *mesh.shape))
        return np.where(mesh.volumes > 0, found, 0).reshape(len(times), -1) @ mesh.volumes.ravel()

    if np.isnan(result := _by_batch(solution, totals)).any():
        warn(without_integral(expression, solution.t[np.isnan(result).argmax()]))
    return result


def without_integral(expression: object, t: float) -> str:
    return f"{checks.quoted(expression)} is NaN in a cell at t = {t:g}, so it has no integral."


def reduced(solution: Solution, reduction: str) -> Array:
    """Return a reduction at each saved time."""
    return Reductions(problem_of(solution), [str(parse(reduction))])(solution.t, solution.y)[0]


def fluxes(solution: Solution, field: str) -> list[Array]:
    """Return F on the faces along each axis."""
    pde, index = _discretized(solution, field)
    axes = range(len(pde.tables))
    return [_by_batch(solution, lambda t, y: pde.samples(t, y, k).fluxes(index)) for k in axes]


def _at_centres(averages: Array, axis: Axis) -> Array:
    """Move averages from the centroids of a cylinder's or a sphere's cells to their centres."""
    if axis.mesh.cells == 1:
        return averages
    centroids = Formula("x").averages(axis.mesh)
    slopes = np.gradient(averages, centroids, axis=axis.position)
    return averages - slopes * axis.spread(centroids - axis.mesh.centres)


def _locate(points: Array, axis: Axis) -> tuple[Indices, Indices, Array]:
    """Return the cell of each point, the nearer face, and the fraction of the way to that."""
    mesh = axis.mesh
    cell = mesh.edges[1:-1].searchsorted(points, "right")
    part = np.minimum(2 * np.abs(points - mesh.centres[cell]) / mesh.widths[cell], 1)
    return cell, cell + (points > mesh.centres[cell]), part


def checked_points(x: ArrayLike, mesh: MeshOrGrid) -> Array:
    """Return some points of a mesh as a row for each coordinate."""
    if len(mesh.axes) == 1:
        points = checks.vector(checks.listed(np.asarray(x).tolist(), "x"), "x")[None]
    elif len(points := checks.matrix(np.atleast_2d(np.array(x, object)), "the points").T) != 2:
        raise InputError(f"on a Grid each point is a pair (x, y), not {checks.quoted(x)}")
    for row, axis in zip(points, axes_of(mesh), strict=True):
        (start, stop), slack = axis.mesh.span, 1e-12 * np.ptp(axis.mesh.edges)
        if (outside := row[(row < start - slack) | (row > stop + slack)]).size:
            raise InputError(
                f"{axis.name} = {outside[0]:.12g} is outside the mesh, from {start:g} to {stop:g}"
            )
    return np.array([row.clip(*along.span) for row, along in zip(points, mesh.axes, strict=True)])


def _face_weights_by_mean(lowered: Lowered, samples: Samples, index: int) -> Array:
    """Return the weight of the next cell in a field's value on each face.

    The arithmetic mean joins the two cells by a line, and the harmonic one keeps the flux
    continuous. Any other lies between those two as its own value does.
    """
    structure, axis = lowered.structure, samples.axis
    widths = axis.spread(axis.mesh.widths)
    share = widths / (both := widths + axis.following(widths))
    mean = structure.means.get(lowered.layout.fields[index], "arithmetic")
    if mean in ("arithmetic", *IN_SERIES):
        return share
    (transport,) = (m for m in samples.equations.transports if m.field == index)
    if transport.diffusivity is not None:
        diffusivities = samples.cell_values(transport.diffusivity)
    else:
        text = structure.terms[Role.DIFFUSIVITY, index, axis.number].text
        diffusivities = Formula(text, lowered.profiles).averages(lowered.mesh)
    by_flux = fraction_of(widths / diffusivities, axis.following(widths / diffusivities), share)
    face = diffusivities, axis.following(diffusivities), {"share": share, "widths": both}
    plain, series, own = (np.asarray(mean_of(m, *face)) for m in ("arithmetic", "harmonic", mean))
    by_mean = share + np.clip(np.divide(plain - own, plain - series), 0, 1) * (by_flux - share)
    return np.where((by_mean >= 0) & (by_mean <= 1), by_mean, share)


def _point_weights(medium: Medium, lines: Array, cells: Indices, points: Array) -> Array:
    """Return each point's part of the resistance from the centre of its cell to the nearer face."""
    centres = (mesh := medium.axis.mesh).centres[cells]
    faces = mesh.edges[cells + (points > centres)]
    before, after = (medium.resistances(points, end, lines) for end in (centres, faces))
    return fraction_of(before, after, np.abs((points - centres) / (faces - centres)))


def _face_weights_by_resistance(medium: Medium, lines: Array) -> Array:
    """Return the weight of the next cell in each face's value, for the "integral" mean."""
    axis, mesh = medium.axis, medium.axis.mesh
    centres, widths = axis.spread(mesh.centres), axis.spread(mesh.widths)
    before, after = (
        medium.resistances(centres, axis.spread(faces), lines)
        for faces in (mesh.edges[:-1], mesh.edges[1:])
    )
    return fraction_of(after, axis.following(before), widths / (widths + axis.following(widths)))


def values_at(solution: Solution, field: str, points: Array) -> Array:
    """Interpolate linearly between the centres and the faces, along each axis.

    In layers the interpolant is linear in the resistance, as a steady state is. With a partition K
    it is that of the field over K.
    """
    pde, index = _discretized(solution, field)
    lowered, axes = pde.lowered, axes_of(pde.lowered.mesh)
    shares, partition = {}, lowered.structure.terms.get((Role.PARTITION, index, 0))
    profile = Parsed(partition.tree if partition else 1.0, lowered.profiles)
    in_cells = averages_inside(profile, lowered.mesh) if partition else 1.0
    cells, faces, parts = map(list, zip(*map(_locate, points, axes), strict=True))
    for k, axis in enumerate(axes):
        is_layered = partition or (index, k) in lowered.structure.splits
        if is_layered and lowered.structure.means[field] in IN_SERIES:
            usual = {n: cell_values(solution, n).mean(axis=0) for n in lowered.layout.names}
            medium, other = lowered.medium(index, axis, usual), axes[-1 - k]  # on a mesh, unused
            lines = other.mesh.centres
            shares[k] = _face_weights_by_resistance(medium, other.spread(lines))
            parts[k] = _point_weights(medium, lines[cells[other.number]], cells[k], points[k])
    moves = any(one.field == index for one in pde.equations.transports)

    def interpolated(times: Array, states: Array) -> Array:
        if axes[0].mesh.power and not moves:  # without diffusion, it may be a cone at the centre
            own = lowered.layout.values(states := states.copy(), index)
            own[:] = _at_centres(own, axes[0])
        values = own = (lowered.layout.values(states, index) / in_cells)[:, *cells]
        for axis, part in enumerate(parts):
            samples = pde.samples(times, states, axis)
            if (share := shares.get(axis)) is None:
                share = _face_weights_by_mean(lowered, samples, index)
            nearest = np.s_[:, *cells[:axis], faces[axis], *cells[axis + 1 :]]
            step = samples.on_faces(index, share, in_cells)[nearest] - own
            if field in lowered.structure.membranes:
                step *= samples.transmissions(index)[nearest]
            values = values + np.where(part > 0, part * step, 0)
        return values * profile(*points)

    values = _by_batch(solution, interpolated)
    if np.isnan(values).any() and not inside_of(lowered.mesh):
        warn(
            f"at t = {solution.t[np.isnan(values).any(axis=1)][0]:g} no value of {field!r} meets "
            "the boundary conditions, so it is NaN there. Refine the mesh at that boundary."
        )
    return values
