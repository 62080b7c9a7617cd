"""Combining runs on nested meshes, each of which halves the cells of the one before.

Only the differences between the runs are interpolated. They are small, and so is the error of that.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gg_mol.checks import Array
from gg_mol.description.functions.reconstruction import STENCIL, along, stencils_of
from gg_mol.description.lowering.layout import Layout
from gg_mol.description.mesh import Axis, Mesh, MeshOrGrid, axes_of, with_axes


class Extrapolation(NamedTuple):
    """The runs behind a solution on a Domain, from coarse to fine. The last is on its mesh."""

    states: tuple[Array, ...]  # of each run, at the saved times
    weights: tuple[float, ...]
    is_smooth: bool  # whether polynomials of high degree fit the cells better than lines do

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
            changes = np.diff(values, axis=axis.position) / axis.spread(axis.mesh.widths)
            changes = _halved(changes, axis, Mesh(mesh.edges)) * axis.spread(mesh.widths)
            values = values.repeat(2, axis.position)[axis.part(slice(-1))]
            values[axis.part(slice(1, None, 2))] += changes[axis.part(slice(None, None, 2))]
        else:
            values = _halved(values, axis, mesh)
    return values


def _halved(values: Array, axis: Axis, fine: Mesh) -> Array:
    """Share what each cell holds between its halves, by a polynomial through the running totals.

    This is quicker than `averages_on`, and two orders lower in a sphere, which a correction allows.
    """
    cells, halves = np.arange(axis.mesh.cells), fine.volumes.reshape(-1, 2)
    (stencils, counts), wholes = stencils_of(axis.mesh, cells), halves.sum(axis=1)
    own, places = cells - stencils[:, 0], np.arange(STENCIL + 1)[:, None]
    nodes = axis.mesh.edges[stencils[:, 0] + np.minimum(places, counts)] - fine.edges[1::2]
    lagrange = 1.0 * (places <= counts)
    for k, node in enumerate(nodes):
        is_factor = (nodes != node) & (k <= counts)
        lagrange *= np.divide(node, node - nodes, out=np.ones(nodes.shape), where=is_factor)
    first = (lagrange[:0:-1].cumsum(axis=0)[::-1] - (places[:-1] < own)).T * wholes[stencils]
    first[cells, own] += halves[:, 0] - first.sum(axis=1)  # so that a constant stays one
    second = -first
    second[cells, own] += wholes
    weights = np.stack([first, second], axis=1).reshape(-1, STENCIL) / fine.volumes[:, None]
    return along(axis, weights, np.arange(fine.cells)[:, None], stencils.repeat(2, 0), values)
