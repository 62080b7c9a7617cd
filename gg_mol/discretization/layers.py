"""The numbers of the "integral" mean, on the *spans* of an axis.

A span runs from one centre to the next, and the first and the last are the half cells on the
boundaries. Arrays have a row for each span, and a column for each cell across the axis. On a grid
a face is cut into *paths*, which conduct in parallel.
"""

from __future__ import annotations

import numpy as np

from gg_mol.checks import Array, Indices
from gg_mol.description.functions.quadrature import GAUSS
from gg_mol.description.lowering.media import Medium
from gg_mol.discretization.fluxes import layer_name
from gg_mol.errors import InputError
from gg_mol.expressions.trees import Tree

_MIDPOINT = np.array([0.5]), np.array([1.0])
_MOST_LAYERS, _MOST_PATHS = 16, 4  # of one face; each is compiled, and evaluated on every face
_HUGE = 750  # beyond the logarithm of any float
_BYPASSED = 0.9  # of the paths' conductance: a bound below it shows that they pass by a barrier


class Spans:
    """The spans along the axis of a medium."""

    def __init__(self, medium: Medium, is_periodic: bool) -> None:
        self._medium, self._is_periodic, axis = medium, is_periodic, medium.axis
        mesh, varies_across = axis.mesh, medium.is_planar and "y" in medium.profile.coordinates
        self._across = medium.domain.axes[1 - axis.number] if varies_across else None
        points = np.concatenate([mesh.edges[:1], mesh.centres, mesh.edges[-1:]])[:, None]
        self._ends = points[:-1], points[1:]
        area = mesh.edges[:, None] ** medium.power
        self._distances = self._joined(np.diff(points, axis=0)) / area

    def _joined(self, values: Array) -> Array:
        """Add up the first and the last span, which on a periodic axis are one."""
        if self._is_periodic:
            values[[0, -1]] = values[0] + values[-1]
        return values

    def _integrals(self, across: Array) -> list[Array]:
        return [self._joined(one) for one in self._medium.integrals(*self._ends, across)]

    def _shaped(self, values: Array) -> Array:
        """Return values with the axes in the order of the domain's."""
        if not self._medium.is_planar:
            return values[:, 0]
        return values.T if self._medium.axis.number else values

    def _paths(self, rule: tuple[Array, Array]) -> tuple[Array, Array, Indices]:
        """Return the place of each path, its share of its face, and its cell across the axis."""
        if not (mesh := self._across):
            return np.zeros(1), np.ones(1), np.zeros(1, int)
        knots = self._medium.profile.transposed().knots(*mesh.span)
        cuts = np.union1d(mesh.edges, knots.clip(*mesh.span))
        is_real = np.diff(cuts) > 16 * np.spacing(np.abs(cuts).max())
        starts, widths = cuts[:-1][is_real, None], np.diff(cuts)[is_real, None]
        places = starts + widths * rule[0]
        shares = (widths * rule[1] * places**mesh.power).ravel()
        cells = mesh.edges[1:-1].searchsorted(places.ravel())
        return places.ravel(), shares / np.bincount(cells, shares)[cells], cells

    def _conductances(self, is_signed: bool) -> tuple[Array, Array, Array]:
        """Return the conductance of each face's paths, a bound on it, and the medium's integral.

        Where a thin barrier is bent, some paths miss it although it parts the two centres. The
        bound is what the line between those allows. It changes nothing in straight layers.
        """
        places, shares, cells = self._paths(_MIDPOINT if self._medium.profile.is_flat else GAUSS)
        resistances, amounts, negative = self._integrals(places)
        if not is_signed and (is_wrong := ~(negative >= -1e-12 * np.fmax(amounts, 0).max())).any():
            axis = self._medium.axis
            place = axis.mesh.edges[is_wrong.any(axis=1).argmax()]
            raise InputError(f"it is negative or NaN near {axis.name} = {place:g}")
        firsts = np.flatnonzero(np.diff(cells, prepend=-1))
        parallel = np.add.reduceat(shares / resistances, firsts, 1)
        amount = np.add.reduceat(shares * amounts, firsts, 1)
        if not self._across or np.array_equal(places, self._across.centres):
            return parallel, parallel, amount
        on_line = self._integrals(self._across.centres)
        return parallel, np.abs(amount / (on_line[0] * on_line[1])), amount

    def diffusivities(self, is_signed: bool) -> Array:
        """Return for each span the uniform diffusivity that has the same conductance.

        A medium that `is_signed` is only a factor, and so may be negative.
        """
        parallel, bound, amount = self._conductances(is_signed)
        return self._shaped(np.sign(amount) * np.fmin(parallel, bound) * self._distances)

    def layers(self, field: int, parts: tuple[Tree, ...]) -> dict[str, Array]:
        """Return the numbers that `fluxes.in_series` reads, given a diffusivity's `Split.parts`."""
        places, shares, cells = self._paths(_MIDPOINT)
        shape = len(self._distances), cells[-1] + 1
        weights = np.tile(shares, (shape[0], 1))
        if self._across:  # the line between the centres is one more path, for where it is needed
            parallel, bound, _ = self._conductances(is_signed=True)
            is_bypassed = bound < _BYPASSED * parallel
            weights = np.hstack([weights * ~is_bypassed[:, cells], is_bypassed])
            places, cells = np.r_[places, self._across.centres], np.r_[cells, range(shape[1])]
        span, path = np.nonzero(weights)
        lines = self._ends[0][span, 0], self._ends[1][span, 0], places[path]
        line, middle, length, *_ = map(np.hstack, zip(*self._medium.pieces(*lines), strict=True))
        values = 1.0 * np.array([self._medium.values(middle, places[path[line]], p) for p in parts])
        weight, span, path = weights[span, path][line], span[line], path[line]
        length = length / self._distances[span, 0]
        if self._is_periodic:
            span = np.where(span > 0, span, shape[0] - 1)
        _, first, line = np.unique(span * len(places) + path, True, True)
        faces = (span * shape[1] + cells[path])[first]
        found = _by_face(field, faces, weight[first], line, length, values, shape[0] * shape[1])
        return {name: self._shaped(column.reshape(shape)) for name, column in found.items()}


def _by_face(
    field: int, face: Indices, share: Array, line: Indices, length: Array, values: Array, faces: int
) -> dict[str, Array]:
    """Give all faces equally many paths and layers, by pooling those that are alike.

    Each line has a `face` and its `share` of that. Each piece has a `line`, a `length`, and a
    column of `values`.
    """
    sizes = [np.bincount(line, length * v) for v in (*np.abs(values), *1 / np.abs(values))]
    path = _pooled(face, np.array(sizes), _MOST_PATHS)
    paths = path.max() + 1
    shares = np.bincount(path := path + face * paths, share, faces * paths)
    length = length * (share / shares[path])[line]
    layer = _pooled(path[line], values, _MOST_LAYERS // paths)
    shape = faces, paths, layer.max() + 1

    def totals(weights: Array) -> Array:
        return np.bincount(layer + path[line] * shape[2], weights, np.prod(shape)).reshape(shape)

    # A face with fewer repeats its first layer with no length, and its first path with no share.
    lengths, is_used = totals(length), shares.reshape(faces, paths, 1) > 0
    means = (lengths / totals(length / one) for one in values)
    columns = [lengths, *(np.where(lengths > 0, one, one[..., :1]) for one in means)]
    lengths, *columns = (np.where(is_used, one, one[:, :1]) for one in columns)
    found = {layer_name(field, k): shares[k::paths].astype(float) for k in range(paths)}
    for place in np.ndindex(shape[1:]):
        found[layer_name(field, *place)] = lengths[:, *place]
        for part, column in enumerate(columns):
            found[layer_name(field, *place, part)] = column[:, *place]
    return found


def _pooled(group: Indices, values: Array, most: int) -> Indices:
    """Return the number of each member's kind within its group, given a column of values each.

    Equal columns are of one kind. If that leaves over `most` in a group, so are those within a
    ratio, which grows until it does not. Zeros and signs are always told apart.
    """
    logarithms = np.nan_to_num(np.log(np.abs(values)), posinf=_HUGE, neginf=-_HUGE)
    signs, groups, step = np.nan_to_num(np.sign(values)), group.max() + 1, 1e-6
    ranks, members = np.empty(len(group), int), np.arange(len(group))
    while members.size and step < 1e4:
        kinds = own = group[members]
        for logarithm, sign in zip(logarithms, signs, strict=True):  # one key sorts the fastest
            bins = 3 * np.round(logarithm[members] / step) + sign[members]
            kinds = np.unique((kinds << 33) + bins.astype(int), return_inverse=True)[1]
        firsts = np.full(groups, len(group))
        np.minimum.at(firsts, own, kinds)
        ranks[members] = kinds - firsts[own]
        is_crowded = np.bincount(own, ranks[members] >= most, groups) > 0
        step, members = max(2 * step, 0.1), members[is_crowded[own]]
    return ranks
