"""Combining runs on nested meshes, each of which halves the cells of the one before.

Only the differences between the runs are interpolated. They are small, and so is the error of that.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gg_mol.checks import Array
from gg_mol.description.lowering.layout import Layout
from gg_mol.description.mesh import Mesh, MeshOrGrid, axes_of, with_axes
from gg_mol.results.remapping import remapped


class Extrapolation(NamedTuple):
    """The runs behind a solution on a Domain, from coarse to fine. The last is on its mesh."""

    states: tuple[Array, ...]  # of each run, at the saved times
    weights: tuple[float, ...]
    is_smooth: bool  # whether polynomials of high degree fit the cells better than lines do

    def without_runs(self, y: Array, layout: Layout, finest: MeshOrGrid) -> Extrapolation:
        """Return in place of the runs the averages of their result `y`, on the same meshes.

        That suits runs that were made on other cells. Across half a cell, as at a boundary, their
        error in h^2 would give a flux one in h. So these weights remove every power of h.
        """
        fields, lumped, states = fields_of(y, finest, layout.count), y[:, layout.in_cells :], [y]
        for mesh in self.meshes(finest)[:0:-1]:
            fields = restricted(fields, mesh)
            states.insert(0, np.hstack([np.moveaxis(fields, 1, -1).reshape(len(y), -1), lumped]))
        widths = 0.5 ** np.arange(len(states))
        weights = np.linalg.inv(np.vander(widths))[-1]
        return self._replace(states=tuple(states), weights=tuple(weights.tolist()))

    def meshes(self, finest: MeshOrGrid) -> list[MeshOrGrid]:
        found = [finest]
        for _ in self.weights[1:]:
            axes = [Mesh(one.edges[::2], one.geometry, one.pinned) for one in found[0].axes]
            found.insert(0, with_axes(finest, axes))
        return found

    def combined(
        self, readings: Sequence[Array], finest: MeshOrGrid, faces: int | None = None
    ) -> Array:
        """Combine a reading of each run: in the cells, or on the `faces` along one axis."""
        correction, meshes = 0.0 * readings[0], self.meshes(finest)
        for k, share in enumerate(itertools.accumulate(self.weights[:-1])):
            change = readings[k] - restricted(readings[k + 1], meshes[k + 1], faces)
            correction = prolonged(correction + share * change, meshes[k], meshes[k + 1], faces)
        return readings[-1] + correction

    def state(self, layout: Layout, finest: MeshOrGrid) -> Array:
        """Return the extrapolated states on the finest mesh, whose `layout` is given."""
        pairs = zip(self.states, self.meshes(finest), strict=True)
        fields = self.combined([fields_of(y, mesh, layout.count) for y, mesh in pairs], finest)
        lumped = [y[:, y.shape[1] - len(layout.lumped) :] for y in self.states]
        in_cells = np.moveaxis(fields, 1, -1).reshape(len(fields), -1)
        return np.hstack([in_cells, np.tensordot(self.weights, lumped, 1)])


def fields_of(states: Array, mesh: MeshOrGrid, count: int) -> Array:
    """Return a view of the `count` fields in some states, by time, field and cell."""
    return np.moveaxis(states[:, : count * mesh.cells].reshape(-1, *mesh.shape, count), -1, 1)


def restricted(values: Array, fine: MeshOrGrid, faces: int | None = None) -> Array:
    """Return values on the next coarser mesh: in its cells, or on the `faces` along one axis."""
    for axis in axes_of(fine):
        first, second = (axis.part(slice(start, None, 2)) for start in (0, 1))
        if axis.number == faces:
            values = values[first]
        else:
            volumes = axis.mesh.volumes
            share = axis.spread(volumes[1::2] / (volumes[::2] + volumes[1::2]))
            values = values[first] + share * (values[second] - values[first])
    return values


def prolonged(
    values: Array, coarse: MeshOrGrid, fine: MeshOrGrid, faces: int | None = None
) -> Array:
    """Return values on the next finer mesh, which `restricted` would turn back into them."""
    for axis, mesh in zip(axes_of(coarse), fine.axes, strict=True):
        if axis.number == faces:
            line = Mesh(axis.mesh.edges, pinned=axis.mesh.pinned)
            changes = np.diff(values, axis=axis.position) / axis.spread(line.widths)
            changes = remapped(changes, line, Mesh(mesh.edges), axis.position)
            changes *= axis.spread(mesh.widths)
            values = values.repeat(2, axis.position)[axis.part(slice(-1))]
            values[axis.part(slice(1, None, 2))] += changes[axis.part(slice(None, None, 2))]
        else:
            values = remapped(values, axis.mesh, mesh, axis.position)
    return values
