"""Where the data of a problem jump, and keeping the faces there when its mesh is resized."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from gg_mol.checks import Array, Indices, Mask
from gg_mol.description.functions.profiles import CellValues, Parsed, Pixels, Profile, swapped
from gg_mol.description.mesh import Axis, Mesh, MeshOrGrid, axes_of, stand_in, with_axes
from gg_mol.description.problem import Problem, lowered
from gg_mol.description.terms import Role, texts_of
from gg_mol.expressions.trees import JUMPING, nodes_of

_CLOSE = 1e-9  # of the width of a cell


class Jumps(NamedTuple):
    """The positions along an `axis` at which a parameter, an initial condition or a term jumps."""

    name: str
    axis: Axis
    positions: Array

    def are_on_faces(self, domain: MeshOrGrid) -> Mask:
        return _faces_at(domain.axes[self.axis.number], self.positions) > 0


def jumps_of(problem: Problem) -> list[Jumps]:
    """Return the jumps inside the domain. A position is listed under its first name only."""
    meshes, axes, found = problem.mesh.axes, axes_of(stand_in(problem.mesh)), list[Jumps]()
    for name, profile in _profiles(problem):
        for axis in axes:
            at = _positions(profile.transposed(axis.number), *swapped(meshes, axis.number))
            for earlier in found:
                at = np.setdiff1d(at, earlier.positions) if earlier.axis is axis else at
            found += [Jumps(name, axis, at)] * bool(at.size)
    return found


def _profiles(problem: Problem) -> Iterator[tuple[str, Profile]]:
    found = lowered(problem)
    yield from ((n, p) for n, p in found.profiles.items() if not isinstance(p, CellValues))
    for role in Role:
        for field, text in texts_of(problem.model, [role]):
            for node in nodes_of(found.structure.definitions.expanded(text)):
                if node.operation in JUMPING and node.names <= {*found.centres, *found.profiles}:
                    yield f"the {role.name.lower()} of {field}", Parsed(node, found.profiles)
    for field, step in found.membrane_steps():
        yield f"the field {field}", Parsed(step, {})
    for field, profile in found.initial.items():
        if not isinstance(profile, CellValues | Pixels):  # the state of an earlier run
            yield f"the initial {field}", profile


def _positions(profile: Profile, mesh: Mesh, *others: Mesh) -> Array:
    """Return the breaks that are jumps: there a smaller step does not give a smaller change."""
    (start, stop), at = mesh.span, np.unique(profile.breaks(*mesh.span))
    margin = _CLOSE * mesh.widths[mesh.edges[1:-1].searchsorted(at)] + 1e4 * np.spacing(np.abs(at))
    at, margin = np.array([at, margin])[:, (start + margin < at) & (at < stop - margin)]
    if not at.size:
        return at
    across = [centres[..., None] for centres in np.ix_(*(other.centres for other in others))]
    small, large = (
        np.abs(1.0 * profile(at + step, *across) - profile(at - step, *across))
        for step in (margin / 1e3, margin)
    )
    return at[(small > large / 2).reshape(-1, at.size).any(0)]


def _faces_at(mesh: Mesh, positions: Array) -> Indices:
    """Return the number of the inner face at each position, or 0."""
    cells = mesh.edges[1:-1].searchsorted(positions)
    faces = cells + (positions > mesh.centres[cells])
    is_there = np.abs(mesh.edges[faces] - positions) <= _CLOSE * mesh.widths[cells]
    return np.where(is_there & (faces < mesh.cells), faces, 0)


def with_cells(problem: Problem, cells: Any) -> Problem:
    """Return a problem on a resized mesh. Unless that is uniform, it keeps its faces on jumps.

    A Domain gets equal cells.
    """
    domain = (own := stand_in(problem.mesh)).resized(cells)
    if domain.shape == own.shape or all(mesh.is_uniform for mesh in own.axes):
        return problem.replace(mesh=domain)
    meshes, jumps = list(domain.axes), jumps_of(problem)
    for number, old in enumerate(problem.mesh.axes):
        faces = {f for j in jumps if j.axis.number == number for f in _faces_at(old, j.positions)}
        pinned = sorted({*old.pinned, *old.edges[sorted(faces - {0})]})
        if not old.is_uniform and len(pinned) < (count := meshes[number].cells):
            meshes[number] = Mesh(old.edges, old.geometry, pinned).resized(count)
    return problem.replace(mesh=with_axes(domain, meshes))


def lost_faces(problem: Problem, domains: Sequence[MeshOrGrid]) -> list[str]:
    """Describe each jump that is on a face of a problem's mesh, but not of all the `domains`."""
    notes = []
    for jumps in jumps_of(problem):
        kept = np.array([*map(jumps.are_on_faces, domains)])
        lost = jumps.are_on_faces(stand_in(problem.mesh)) & ~kept
        if lost.any():
            first = lost.any(0).argmax()
            counts = [str(domains[k].shape[0]) for k in np.flatnonzero(lost[:, first]).tolist()]
            notes.append(
                f"With {', '.join(counts)} cells the face on the jump of {jumps.name} at "
                f"{jumps.axis.name} = {jumps.positions[first]:g} has moved off it. Mesh.fitted "
                "keeps it there."
            )
    return notes
