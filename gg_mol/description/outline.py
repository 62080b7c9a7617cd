"""The geometry of an outline on a grid: how much of each cell and each face lies inside it.

The outline is traced by marching squares, on a lattice that is finer than the cells. The lattice
has a line a hair to each side of every face and of every straight edge, so pixels are exact.

The unknown of a *cut* cell stands for the value at the centre of the whole cell, even if that lies
outside. The scheme is then of second order (Ng, Min and Gibou, J. Comput. Phys. 228, 2009).
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gg_mol.checks import Array, Indices, Mask
from gg_mol.description.functions.profiles import Formula, Profile
from gg_mol.errors import InputError

if TYPE_CHECKING:
    from gg_mol.description.mesh import Mesh

_LATTICE = 1024  # steps along an axis, at least
_HAIR = 1e-8  # of a cell; a thinner sliver counts as outside
_BISECTIONS = 36
_CORNERS = np.array([[0, 1, 1, 0], [0, 0, 1, 1]])[..., None]  # of a square, anticlockwise


class Points(NamedTuple):
    """A rule of quadrature in some cells: each point's flat `cell`, `place` and `weight`."""

    cell: Indices
    place: Array  # a row for each axis
    weight: Array

    def totals(self, values: Array | float, shape: tuple[int, ...]) -> Array:
        sums = np.bincount(self.cell, self.weight * values, np.prod(shape))
        return sums.astype(float).reshape(shape)

    def means(self, values: Array, otherwise: Array) -> Array:
        """Return the mean of some values in each cell that has points."""
        weights = self.totals(1.0, otherwise.shape)
        sums = self.totals(values, otherwise.shape)
        return np.divide(sums, weights, out=np.array(otherwise, float), where=weights > 0)


def _lattice(mesh: Mesh, breaks: Array) -> Array:
    """Return the lattice along an axis. It includes the centres."""
    halves = np.ceil(_LATTICE / 2 * mesh.widths / np.ptp(mesh.edges) - 1e-9).astype(int)
    cell = np.arange(mesh.cells).repeat(2 * halves + 1)
    steps = np.arange(len(cell)) - cell.searchsorted(cell) - halves[cell]
    hairs = np.maximum(_HAIR * mesh.widths, 64 * np.spacing(np.abs(mesh.edges).max()))
    reach = mesh.widths / 2 - hairs
    own = mesh.edges[1:-1].searchsorted(breaks)
    beside = (breaks + np.outer((-1, 1), hairs[own]))[
        :, abs(breaks - mesh.centres[own]) < reach[own]
    ]
    return np.union1d(mesh.centres[cell] + reach[cell] * steps / halves[cell], beside)


class Outline:
    """The part of a grid in which a profile is not 0. Arrays have the shape of the cells.

    Attributes
    ----------
    has_cell, is_cut, has_centre : ndarray of bool
        Whether any of a cell lies inside, only a part of it, and its centre.
    fractions : ndarray
        The part of each cell's volume that lies inside.
    openings : ndarray
        By axis and side, the part of each cell's face that is open.
    middles : ndarray
        By axis, the other coordinate of the middle of what is open of the face after each cell.
    clearances : ndarray
        By axis and side, the distance from a centre to the wall; infinite if a centre comes first.
    interior, wall : Points
        In the cut cells, and on the wall. The weights are volumes and areas.
    normals : ndarray
        The outward normal at each point of the wall, with a row for each axis.
    """

    def __init__(self, inside: Profile, axes: Sequence[Mesh], periodic: Sequence[bool]) -> None:
        self._inside, self.axes, self.periodic = inside, axes, periodic
        self.shape = axes[0].cells, axes[1].cells
        self.centres = np.array(np.meshgrid(*(mesh.centres for mesh in axes), indexing="ij"))
        lines = [_lattice(m, inside.transposed(k).breaks(*m.span)) for k, m in enumerate(axes)]
        flags = self.contains(lines[0][:, None], lines[1])
        if not flags.any():
            raise InputError(f"inside: no part of the rectangle is inside {inside!r}")
        firsts = [
            line.searchsorted(mesh.edges[:-1]) for line, mesh in zip(lines, axes, strict=True)
        ]
        self.has_cell, is_full = (
            f.reduceat(f.reduceat(flags, firsts[1], 1), firsts[0], 0)
            for f in (np.logical_or, np.logical_and)
        )
        self.is_cut, self.has_centre = self.has_cell & ~is_full, self.contains(*self.centres)
        for k, mesh in enumerate(axes):
            if periodic[k] and mesh.cells > 1:  # the wall may lie where the two ends are joined
                lines[k] = np.append(lines[k], lines[k][0] + np.ptp(mesh.edges))
                flags = np.append(flags, flags.take([0], k), k)
        self._trace(lines, flags)

    def _wrapped(self, axis: int, at: Array) -> Array:
        start, stop = self.axes[axis].span
        return np.where(at > stop, at - (stop - start), at) if self.periodic[axis] else at

    def contains(self, x: Array, y: Array) -> Mask:
        values = self._inside.at_points(self._wrapped(0, x), self._wrapped(1, y))
        if isinstance(self._inside, Formula) and (values < 0).any():
            raise InputError(f"inside must be a condition, such as '{self._inside!r} < 0'")
        return np.broadcast_to(np.abs(values) > 0, np.broadcast(x, y).shape)

    def _crossings(self, inner: Array, outer: Array) -> Array:
        """Return a point just inside the wall between each two, by bisection."""
        for _ in range(_BISECTIONS):
            is_inside = self.contains(*(middle := (inner + outer) / 2))
            inner, outer = np.where(is_inside, middle, inner), np.where(is_inside, outer, middle)
        return inner

    def _trace(self, lines: list[Array], flags: Mask) -> None:
        """Measure the squares in cut cells or on the wall. Arrays go by axis, corner and square."""
        owners = [self.axes[k].edges[1:-1].searchsorted(self._wrapped(k, lines[k])) for k in (0, 1)]
        chosen = self.is_cut[owners[0][:-1]][:, owners[1][:-1]]
        for other in (flags[1:, :-1], flags[1:, 1:], flags[:-1, 1:]):
            chosen |= other != flags[:-1, :-1]
        i, j = np.array(np.nonzero(chosen))[:, None] + _CORNERS
        corners, is_in = np.array([lines[0][i], lines[1][j]]), flags[i, j]
        cells, power = owners[0][i] * self.shape[1] + owners[1][j], self.axes[0].power
        nexts, is_next_in = np.roll(corners, -1, 1), np.roll(is_in, -1, 0)
        crosses, on_wall = is_in != is_next_in, corners.copy()
        inner, outer = (
            np.where(is_in[crosses], a[:, crosses], b[:, crosses])
            for a, b in ((corners, nexts), (nexts, corners))
        )
        on_wall[:, crosses] = crossings = self._crossings(inner, outer)
        starts, stops = np.where(is_in, corners, on_wall), np.where(is_next_in, nexts, on_wall)

        # What is inside a square is a fan of triangles around a point of its wall.
        counts, square = crosses.sum(axis=0), np.nonzero(crosses)[1]
        hub = np.where(counts, (on_wall * crosses).sum(axis=1) / counts.clip(1), corners[:, 0])
        a, b = starts - hub[:, None], stops - hub[:, None]
        areas = np.abs(a[0] * b[1] - a[1] * b[0]) / 2 + 1e-300
        centroids = hub + (areas * (a + b)).sum(axis=1) / (3 * areas.sum(axis=0))
        is_own = cells[0] == cells[2]  # the others are a hair wide, and lie between two cells

        def parts(squares: Mask, inside: Array, whole: Array) -> Array:
            rule = Points(cells[0, squares], centroids, whole[squares])
            return rule.means((inside / whole)[squares], self.has_cell)

        volumes, sizes = areas.sum(axis=0) * centroids[0] ** power, corners[:, 2] - corners[:, 0]
        whole = sizes.prod(axis=0) * corners[0].mean(axis=0) ** power
        self.fractions = np.maximum(parts(is_own, volumes, whole), 1e-14 * self.has_cell)
        used = is_own & is_in.any(axis=0)  # beside a hole, a centroid may lie just outside
        first = corners[:, is_in.argmax(axis=0), range(len(counts))]
        places = np.where(self.contains(*centroids), centroids, first)
        self.interior = Points(cells[0, used], places[:, used], volumes[used])

        self.openings, self.middles = np.empty((2, 2, *self.shape)), np.empty((2, *self.shape))
        for axis, edges in enumerate([(3, 1), (0, 2)]):
            is_face = np.diff(owners[axis], prepend=-1, append=-1) != 0
            for side, k in enumerate(edges):
                inside, whole = (
                    np.abs(q - p)[1 - axis, k] * ((p + q)[0, k] / 2) ** power
                    for p, q in ((starts, stops), (corners, nexts))
                )
                outermost = is_own & is_face[(i, j)[axis][0] + 2 * side]
                self.openings[axis, side] = parts(outermost, inside, whole)
            rule = Points(cells[0, outermost], centroids, inside[outermost])
            middles = (starts + stops)[1 - axis, k, outermost] / 2
            self.middles[axis] = rule.means(middles, self.centres[1 - axis])
            self.openings[axis] = self.on_both_sides(axis, *self.openings[axis])

        along = (starts - stops).sum(axis=1)[:, square]  # the wall closes the polygon
        lengths = np.hypot(*along) + 1e-300
        self.normals = np.array([along[1], -along[0]]) / lengths
        owner = np.where(is_in, cells, np.roll(cells, -1, 0))[crosses]
        crossings = np.array([self._wrapped(k, crossings[k]) for k in (0, 1)])
        self.wall = Points(owner, crossings, lengths / counts[square] * crossings[0] ** power)
        self.clearances = np.array([self._clearances(k, crossings, outer - inner) for k in (0, 1)])

    def on_both_sides(self, axis: int, before: Array, after: Array) -> Array:
        """Return for the two faces of each cell the lesser of its own value and its neighbour's."""
        shared = np.minimum(after, np.roll(before, -1, axis))
        found = np.array([np.roll(shared, 1, axis), shared])
        for side, own in enumerate(() if self.periodic[axis] else (before, after)):
            found[side].swapaxes(0, axis)[-side] = own.swapaxes(0, axis)[-side]
        return found

    def _clearances(self, axis: int, crossings: Array, outward: Array) -> Array:
        mesh, across = self.axes[axis], self.axes[1 - axis].centres
        found = np.full((2, mesh.cells, len(across)), np.inf)
        for side, sign in enumerate((-1, 1)):
            chosen = (sign * outward[axis] > 0) & np.isin(crossings[1 - axis], across)
            at, line = crossings[axis, chosen], across.searchsorted(crossings[1 - axis, chosen])
            cell = mesh.centres.searchsorted(at, "right" if side else "left") - side
            distances = sign * (at - mesh.centres[cell % mesh.cells]) % np.ptp(mesh.edges)
            is_real = self.periodic[axis] | (cell == cell % mesh.cells)
            np.minimum.at(
                found[side], (cell % mesh.cells, line), np.where(is_real, distances, np.inf)
            )
        return np.where(self.has_centre, found.swapaxes(1, 1 + axis), np.inf)

    @functools.cached_property
    def shares(self) -> Array:
        """The `fractions`, after each sliver has borrowed from its neighbours.

        With a quarter of the sum of its openings, it exchanges no faster than a whole cell does.
        """
        own, openings = self.fractions, self.openings.sum(axis=(0, 1))
        volumes = np.outer(*(mesh.volumes for mesh in self.axes))
        wanted, found = np.maximum(1 / 4 - own / (openings + 1e-300), 0) * volumes, own.copy()
        for axis, side in np.ndindex(2, 2):
            spare = np.maximum(np.roll(own, by := 1 - 2 * side, axis) - own, 0) / 4
            spare *= np.roll(volumes, by, axis)
            spare.swapaxes(0, axis)[-side] *= self.periodic[axis]
            taken = np.minimum(wanted * self.openings[axis, side], spare)
            found += (taken - np.roll(taken, -by, axis)) / volumes
        return found

    @functools.cached_property
    def nearest(self) -> Indices:
        """For each cell the flat index of the nearest one inside, which may be itself."""
        from scipy.ndimage import distance_transform_edt

        found = distance_transform_edt(~self.has_cell, return_distances=False, return_indices=True)
        return np.ravel_multi_index(tuple(found), self.shape)

    def filled(self, values: Array) -> Array:
        """Give each cell outside the value of the nearest one inside. The cells come last."""
        values = np.broadcast_to(values, np.broadcast_shapes(np.shape(values), self.shape))
        return values.reshape(*values.shape[:-2], self.nearest.size)[..., self.nearest]

    def averages(self, function: Callable[[Array, Array], Array], whole: Array) -> Array:
        """Return a function's averages over what is inside, given those over `whole` cells."""
        return self.filled(self.interior.means(function(*self.interior.place), whole))

    @functools.cached_property
    def hides_wall(self) -> Mask:
        """Whether a cell holds walls that face each other, as around a slit or a small hole."""
        net = np.hypot(*(self.wall.totals(normal, self.shape) for normal in self.normals))
        least = max(np.ptp(mesh.edges) for mesh in self.axes) * 4 / _LATTICE  # a cusp has no end
        lengths = self.wall.totals(1.0, self.shape)
        is_long = lengths > least * self.centres[0] ** self.axes[0].power
        return self.is_cut & (net < lengths / 2) & is_long
