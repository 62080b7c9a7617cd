"""The function that has some cell averages: its values at points, and its averages on other cells.

If the function is smooth, each cell has the polynomial with the averages of seven cells, none of
them beyond a pinned face. Otherwise it has a line with a limited slope, which adds no extremum.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array, Indices
from gg_mol.description.functions import quadrature
from gg_mol.description.functions.profiles import Profile
from gg_mol.description.mesh import (
    Axis,
    Mesh,
    MeshOrGrid,
    axes_of,
    is_same_region,
    piece_of_cells,
    with_axes,
)
from gg_mol.errors import InputError
from gg_mol.expressions.parser import COORDINATES

STENCIL = 7  # cells
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)  # exact for such a polynomial times x^2
_POWERS = np.arange(STENCIL)


def stencils_of(mesh: Mesh, cells: Indices) -> tuple[Indices, Indices]:
    """Return the cells in the stencils of some, and how many. A short one repeats its last."""
    first, size = (values[cells] for values in piece_of_cells(mesh))
    count = np.minimum(size, STENCIL)
    start = np.clip(cells - STENCIL // 2, first, first + size - count)
    return start[:, None] + np.minimum(_POWERS, count[:, None] - 1), count


def along(axis: Axis, weights: Array, rows: Indices, columns: Indices, values: Array) -> Array:
    """Multiply values along an axis by the sparse matrix that has these entries."""
    from scipy import sparse

    lines = values.swapaxes(axis.position, 0)
    rows = np.broadcast_to(rows, weights.shape)
    shape = rows.max() + 1, len(lines)
    matrix = sparse.coo_array((weights.ravel(), (rows.ravel(), columns.ravel())), shape)
    product = matrix.tocsr() @ lines.reshape(len(lines), -1)
    return product.reshape(-1, *lines.shape[1:]).swapaxes(axis.position, 0)


class Polynomials:
    """The polynomials in some cells, each in the distance from its centre over its `reach`."""

    def __init__(self, mesh: Mesh, cells: Indices) -> None:
        distinct, self._which = np.unique(cells, return_inverse=True)
        stencils, counts = stencils_of(mesh, distinct)
        left, right, self.mesh = mesh.edges[stencils], mesh.edges[stencils + 1], mesh
        centre, reach = mesh.centres[distinct, None], (right[:, -1:] - left[:, :1]) / 2
        means = self._integrals(left, right, centre, reach) / mesh.volumes[stencils, None]
        is_used = counts[:, None, None] > np.maximum.outer(_POWERS, _POWERS)
        self._inverses = is_used * np.linalg.inv(np.where(is_used, means, np.eye(STENCIL)))
        self.stencils = stencils[self._which]
        self._centre, self._reach = centre[self._which, 0], reach[self._which, 0]

    def _integrals(self, left: Array, right: Array, centre: Array, reach: Array) -> Array:
        half = (right - left)[..., None] / 2
        offsets = half * (1 + _NODES)
        distances = ((left - centre)[..., None] + offsets) / reach[..., None]
        weights = half * _WEIGHTS * (left[..., None] + offsets) ** self.mesh.power
        powers = np.vander(distances.ravel(), STENCIL, increasing=True)
        return np.einsum("...n,...nk->...k", weights, powers.reshape(*distances.shape, STENCIL))

    def _weights(self, moments: Array) -> Array:
        return np.einsum("ck,ckn->cn", moments, self._inverses[self._which])

    def for_integrals(self, left: Array, right: Array) -> Array:
        """Return the weights of the stencil in the integral over a part of each cell."""
        return self._weights(self._integrals(left, right, self._centre, self._reach))

    def for_values(self, points: Array, is_slope: bool) -> Array:
        """Return the weights of the stencil in the value or the slope at a point in each cell."""
        powers = np.vander((points - self._centre) / self._reach, STENCIL, increasing=True)
        if is_slope:
            powers = _POWERS * np.roll(powers, 1, axis=1) / self._reach[:, None]
        return self._weights(powers)


def _centroids(left: Array, right: Array, power: int) -> Array:
    points = left[:, None] + (right - left)[:, None] * (1 + _NODES) / 2
    return np.average(points, axis=1, weights=_WEIGHTS * points**power)


def centroids_of(mesh: Mesh) -> Array:
    return _centroids(mesh.edges[:-1], mesh.edges[1:], mesh.power)


def limited_lines(values: Array, axis: Axis) -> tuple[Array, Array]:
    """Return the centroids of the cells, and the lesser of two slopes beside each, in its piece."""
    centroids = centroids_of(axis.mesh)
    if axis.mesh.cells == 1:
        return centroids, 0 * values
    slopes = np.diff(values, axis=axis.position) / axis.spread(np.diff(centroids))
    first, count = piece_of_cells(axis.mesh)
    faces = np.maximum(np.minimum(np.arange(axis.mesh.cells) - 1, first + count - 3), first)
    before, after = (
        slopes.take(one, axis.position, mode="clip") * axis.spread(np.where(count > 1, 1.0, 0.0))
        for one in (faces, faces + (count > 2))
    )
    return centroids, np.clip(0, np.minimum(before, after), np.maximum(before, after))


def cells_at(mesh: Mesh, points: Array) -> Indices:
    return mesh.edges[1:-1].searchsorted(points, "right")


def averages_on(target: MeshOrGrid, values: Array, source: MeshOrGrid, is_smooth: bool) -> Array:
    """Carry cell averages to other cells, with the same integral. The cells come last."""
    for axis, mesh in zip(axes_of(source), target.axes, strict=True):
        if np.array_equal(mesh.edges, axis.mesh.edges):
            continue
        rows, left, right = quadrature.cut(mesh.edges, axis.mesh.edges)
        cells, middles = cells_at(axis.mesh, left), _centroids(left, right, mesh.power)
        volumes = Mesh(np.append(left, right[-1]), mesh.geometry).volumes
        is_whole = (left == axis.mesh.edges[cells]) & (right == axis.mesh.edges[cells + 1])
        if is_smooth:
            weights, columns = np.zeros((len(cells), STENCIL)), np.tile(cells[:, None], STENCIL)
            weights[:, 0], parts = volumes, ~is_whole
            cut = Polynomials(axis.mesh, cells[parts])
            weights[parts] = cut.for_integrals(left[parts], right[parts])
            columns[parts] = cut.stencils
            amounts = along(axis, weights, rows[:, None], columns, values)
        else:
            centroids, slopes = limited_lines(values, axis)
            moments = volumes * (middles - centroids[cells])
            amounts = along(axis, volumes, rows, cells, values)
            amounts += along(axis, moments, rows, cells, slopes)
        values = amounts / axis.spread(mesh.volumes)
    return values


def values_at(
    points: Array | Sequence[Array], values: Array, mesh: MeshOrGrid, slope: int | None = None
) -> Array:
    """Return a smooth function at some points, or its `slope` along an axis.

    There is a row of `points` for each axis. The last axes of the `values` are those of the cells.
    Points from `np.ix_` are all the pairs of theirs, and far quicker.
    """
    indices, weights = [], []
    for axis, at in zip(axes_of(mesh), points, strict=True):
        polynomials = Polynomials(axis.mesh, cells_at(axis.mesh, at.ravel()))
        indices.append(polynomials.stencils)
        weights.append(polynomials.for_values(at.ravel(), slope == axis.number))
        if at.ndim > 1:
            values = along(axis, weights[-1], np.arange(at.size)[:, None], indices[-1], values)
    if points[0].ndim > 1:
        return values
    total = np.zeros((*values.shape[: -len(indices)], len(points[0])))
    for places in np.ndindex(*[STENCIL] * len(indices)):
        weight = np.prod([one[:, k] for one, k in zip(weights, places, strict=True)], axis=0)
        cells: list[Any] = [one[:, k] for one, k in zip(indices, places, strict=True)]
        total += weight * values[..., *cells]
    return total


@dataclass(frozen=True, eq=False, repr=False)
class Reconstruction(Profile):
    """The function that has some `values` as its averages on a `mesh`, as a profile."""

    values: Array
    mesh: MeshOrGrid
    is_smooth: bool
    source: str = "the state of an earlier run"
    slack: float = 0.0  # an average that is negative by less counts as 0

    def __post_init__(self) -> None:
        as_array = checks.matrix if self.mesh.axes[1:] else checks.vector
        vars(self).update(values=as_array(self.values, "the values of a reconstruction"))
        if self.values.shape != self.mesh.shape:
            raise InputError("a reconstruction needs one value for each cell of its mesh")

    @property
    def coordinates(self) -> frozenset[str]:
        return frozenset(COORDINATES[: len(self.mesh.axes)])

    def at_points(self, x: Array, *others: Array) -> Array:
        self._require_axes(1 + len(others))
        given = np.broadcast_arrays(x, *others)
        points = [np.ravel(one) for one in given[: len(self.mesh.axes)]]
        if self.is_smooth:
            return values_at(points, self.values, self.mesh).reshape(given[0].shape)
        cells = tuple(map(cells_at, self.mesh.axes, points))
        found = self.values[cells]
        for axis, at, cell in zip(axes_of(self.mesh), points, cells, strict=True):
            centroids, slopes = limited_lines(self.values, axis)
            found = found + slopes[cells] * (at - centroids[cell])
        return found.reshape(given[0].shape)

    def breaks(self, start: float, stop: float) -> Array:
        return np.array(self.mesh.axes[0].pinned)

    def transposed(self, axis: int = 1) -> Profile:
        if axis >= len(self.mesh.axes) or not axis:
            return super().transposed(axis)
        axes = [Mesh(one.edges, pinned=one.pinned) for one in self.mesh.axes[::-1]]
        return Reconstruction(self.values.T, with_axes(axes[0], axes), self.is_smooth)

    def check_cover(self, mesh: MeshOrGrid) -> None:
        if not is_same_region(mesh, self.mesh):
            raise InputError(f"it is a state on {self.mesh.domain}, and fits no other domain")

    def averages(self, mesh: MeshOrGrid) -> Array:
        found = averages_on(mesh, self.values, self.mesh, self.is_smooth)
        return np.where((-self.slack < found) & (found < 0), 0, found)

    def __repr__(self) -> str:
        return self.source
