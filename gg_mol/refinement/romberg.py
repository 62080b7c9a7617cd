"""Romberg's table for runs on nested meshes: the weights of the runs, and the error that is left.

Each column removes a power of h from the one before. It is used only if the differences in that one
fall at the rate of this power. The powers are 2, and then each next even or odd one that shows.
An outline cuts each mesh in another way, so there is no series, and only the first column is used.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from gg_mol.checks import Array
from gg_mol.description.boundary import has_centre
from gg_mol.description.functions.reconstruction import STENCIL
from gg_mol.description.mesh import (
    MeshOrGrid,
    axes_of,
    inside_of,
    outline_of,
    piece_of_cells,
    place_of_cell,
)
from gg_mol.description.problem import Problem, lowered
from gg_mol.description.state_jumps import are_on_cuts
from gg_mol.refinement.events import with_extrapolated_events, with_rows
from gg_mol.results.cut_cells import carried, on_centres_inside
from gg_mol.results.extrapolation import Extrapolation, fields_of, prolonged, restricted
from gg_mol.results.solution import Solution, layout_of

_MOST_RUNS = 5
_SAFETY, _SLOWEST = 2.5, 2**0.5  # and the least factor by which a doubling divides an error
_FASTEST = 11  # a faster fall may hide a small error of low order
_UNCONFIRMED = 30  # the most by which a column with one difference may improve on the one before
_SLIGHT = 0.01  # of the bounds: a misfit that is no reason to give up polynomials
# The mean of r^2 in a sphere's first cell is 1/15 h^2 under the series that the others follow. So
# that cell errs by 1/30 of its second difference, and the coarser runs add over ten times that.
_AT_CENTRE = 0.5
_IN_OUTLINE = 1.5  # the highest order to count on there, since a part of order 1 may hide at first
_NEAR = 0.4  # between an observed order and a whole one


class CheckedRun(NamedTuple):
    """A run, and the error in time of each field."""

    run: Solution
    in_time: Array


class Deviation(NamedTuple):
    """A change or an error on a `mesh`: by time, field and cell, and in the lumped unknowns."""

    fields: Array
    lumped: Array
    mesh: MeshOrGrid

    def largest(self) -> Array:
        in_cells = np.abs(self.fields).max(axis=0).reshape(self.fields.shape[1], -1).max(axis=1)
        return np.append(in_cells, np.abs(self.lumped).max(axis=0))

    def beyond(self, coarser: Deviation, share: float) -> Deviation:
        """Return this one plus a share of its change from one on the next coarser mesh."""
        change = self.fields - prolonged(coarser.fields, coarser.mesh, self.mesh)
        lumped = self.lumped + share * (self.lumped - coarser.lumped)
        return Deviation(self.fields + share * change, lumped, self.mesh)


class Estimate(NamedTuple):
    """The extrapolated states `y` on the `mesh` of the last `run`, and the errors of each field."""

    run: Solution
    mesh: MeshOrGrid
    extrapolation: Extrapolation
    y: Array
    in_space: Array
    in_time: Array
    order: float  # at which the runs themselves converge; NaN with only two
    sources: tuple[Deviation, Deviation]  # of the error in space: in the cells, and between them

    @property
    def errors(self) -> Array:
        return self.in_space + self.in_time

    def place(self, field: int) -> str:
        """Say where the error of a field is largest, if it is one in space."""
        if field >= len(self.run.fields) or self.in_space[field] < self.in_time[field]:
            return ""
        fields, _, mesh = max(self.sources, key=lambda one: one.largest()[field])
        row, cell = divmod(int(np.abs(fields[:, field]).argmax()), mesh.cells)
        return f", near {place_of_cell(mesh, cell, 4)} at t = {self.run.t[row]:.4g}"


class RombergTable:
    """The last `levels` of a problem, and the `differences` of each two on the coarser's mesh."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.levels: list[CheckedRun] = []
        self.differences: list[Deviation] = []

    def _given(self, run: Solution) -> tuple[slice, list[int]]:
        """Return the index of the fields at the start, whose cell averages have no error."""
        rows = slice(int(run.t[0] == self.problem.t_span[0]))
        return rows, lowered(self.problem).given_at_start()

    def _carried(self, fields: Array, source: MeshOrGrid, target: MeshOrGrid) -> Array:
        each = enumerate(fields.swapaxes(0, 1))
        return np.stack([carried(one, source, target, self.problem, f) for f, one in each], 1)

    def add(self, level: CheckedRun) -> None:
        """Add a run whose mesh halves the cells of the last."""
        if self.levels and len(self.levels[-1].run.t) != len(level.run.t):
            earlier, self.levels, self.differences = self.levels, [], []
            for one in earlier:
                self.add(one._replace(run=with_rows(one.run, len(level.run.t))))
        self.levels = [*self.levels[1 - _MOST_RUNS :], level]
        if len(self.levels) < 2:
            return
        coarse, fine, count = self.levels[-2].run, level.run, len(level.run.fields)
        assert coarse.mesh and fine.mesh
        new, old = fields_of(fine.y, fine.mesh, count), fields_of(coarse.y, coarse.mesh, count)
        if inside_of(fine.mesh):
            fields = self._carried(new, fine.mesh, coarse.mesh)
            fields -= self._carried(old, coarse.mesh, coarse.mesh)
            fields *= coarse.mesh.volumes > 0  # so that no message names a place outside
        else:
            fields = restricted(new, fine.mesh) - old
        fields[self._given(fine)] = 0
        lumped = fine.y[:, count * fine.mesh.cells :] - coarse.y[:, count * coarse.mesh.cells :]
        self.differences.append(Deviation(fields, lumped, coarse.mesh))
        del self.differences[: 1 - _MOST_RUNS]

    def estimate(self, bounds: Array) -> Estimate:
        """Extrapolate as far as the runs bear out. The `bounds` weigh the fields."""
        run = self.levels[-1].run
        weights, errors, order, source = _limit(self.differences, bounds)
        assert run.mesh
        layout, given, used = layout_of(run), self._given(run), np.count_nonzero(weights)
        states = tuple(level.run.y for level in self.levels[-used:])
        extrapolation = Extrapolation(states, tuple(weights[-used:].tolist()), is_smooth=True)
        y = extrapolation.state(layout, run.mesh)
        fields = on_centres_inside(fields_of(y, run.mesh, layout.count), run.mesh)
        if outline := outline_of(run.mesh):
            own = fields_of(y, run.mesh, layout.count)
            own[:] = self._carried(own, run.mesh, run.mesh)
            for field in lowered(self.problem).structure.discontinuous:
                fields[:, field, outline.is_cut] = np.nan  # with the partition of a part of a cell
        layout.by_field(y)[given] = layout.by_field(run.y)[given]
        fields[given] = fields[are_on_cuts(run.t, lowered(self.problem))] = 0
        both = [Deviation(one, 0 * source.lumped, run.mesh) for one in _misfits(fields, run.mesh)]
        misfit = min(
            both[bool(outline) :], key=lambda one: max((one.largest() / bounds).max(), _SLIGHT)
        )
        extrapolation = extrapolation._replace(is_smooth=misfit is both[0])
        in_space = errors + misfit.largest()
        in_time = np.maximum(self.levels[-1].in_time, self.levels[-2].in_time)
        ended = with_extrapolated_events([one.run for one in self.levels[-used:]], extrapolation)
        return Estimate(
            ended, run.mesh, extrapolation, y, in_space, in_time, order, (source, misfit)
        )


class _Limit(NamedTuple):
    weights: Array
    errors: Array
    order: float
    source: Deviation


def _limit(differences: list[Deviation], bounds: Array) -> _Limit:
    """Go from column to column. The error is that of the best, and the weights go one further."""
    entries, power, best = list(np.eye(len(differences) + 1)), 0, None
    has_outline = inside_of(differences[-1].mesh)
    while True:
        sizes = np.array([difference.largest() for difference in differences[-3:]])
        orders, expected = -np.diff(np.log2((sizes / bounds).max(axis=1))), power + 2
        if orders.size:
            errors = _bar(sizes, orders, _IN_OUTLINE if has_outline else expected)
        elif best:  # one difference bounds the error, or twice that after two columns have held
            errors = np.maximum(sizes[0] / (2 if power > 2 else 1), best.errors / _UNCONFIRMED)
        else:
            return _Limit(entries[-1], _SAFETY * sizes[0], np.nan, differences[-1])
        if not best:
            best = _Limit(entries[-1], errors, float(orders[-1]), differences[-1])
        elif (errors / bounds).max() < (best.errors / bounds).max():
            best = best._replace(errors=errors, source=differences[-1])
        elif orders.size:
            return best
        observed = orders[-1] if orders.size else expected
        is_odd = power > 0 and abs(observed - (expected - 1)) < 0.5
        is_even = expected - _NEAR < observed < expected + (np.inf if power else _NEAR)
        if has_outline or not (is_odd or is_even):
            return best
        power = expected - is_odd
        share = 1 / (2**power - 1)
        entries = [fine + share * (fine - coarse) for coarse, fine in itertools.pairwise(entries)]
        best = best._replace(weights=entries[-1])
        if not orders.size:
            return best
        differences = [
            fine.beyond(coarse, share) for coarse, fine in itertools.pairwise(differences)
        ]


def _bar(sizes: Array, orders: Array, design: float) -> Array:
    """Return the sum of the differences still to come, if they fall as slowly as the last have."""
    rate = np.clip(2 ** np.fmin.reduce(orders[-2:], initial=design), _SLOWEST, 2.0**design)
    last = np.maximum(sizes[-1], sizes[-2] / rate)  # the very last may be small by chance
    return _SAFETY * last / (min(rate, _FASTEST) - 1)


def _misfits(fields: Array, mesh: MeshOrGrid) -> Array:
    """Return how far polynomials, and how far lines, may be from the fields between the cells.

    Runs that agree prove nothing unless one of the two is small: a front may be pinned in both.
    """
    misfits = np.zeros((2, *fields.shape))
    for axis in axes_of(mesh):
        first, count = piece_of_cells(axis.mesh)
        places = np.arange(axis.mesh.cells) - first
        # The order of the differences, and their weights: inside, and where a stencil is one-sided.
        for k, (order, inside, at_ends) in enumerate([(STENCIL, 1 / 32, 1 / 8), (2, 1 / 3, 1 / 3)]):
            room = (count - places - 1 - order)[:-order]
            weights = np.where((room == 0) | (places[:-order] == 0), at_ends, inside) * (room >= 0)
            sizes = np.abs(np.diff(fields, order, axis.position)) * axis.spread(weights)
            misfits[k][axis.part(slice(order // 2, order // 2 - order))] += np.nan_to_num(sizes)
    if mesh.geometry == "sphere" and has_centre(mesh.axes[0]):
        misfits[..., 0] += _AT_CENTRE * np.abs(np.diff(fields[..., :3], 2)[..., 0])
    return misfits
