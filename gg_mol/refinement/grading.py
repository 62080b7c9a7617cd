"""Choosing where the cells go: rough *pilot* runs show where the solution bends.

The result is a smooth map from the numbers of the cells to their places. On the meshes that refine
through it, the error of the scheme is a series in the width of the cells.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gg_mol.checks import Array, Indices, Mask
from gg_mol.description.boundary import has_centre
from gg_mol.description.functions.reconstruction import cells_at
from gg_mol.description.lowering.lowered import Lowered
from gg_mol.description.mesh import (
    Axis,
    Domain,
    Mesh,
    MeshOrGrid,
    axes_of,
    piece_ends,
    piece_of_cells,
    with_axes,
)
from gg_mol.description.problem import Problem, lowered
from gg_mol.description.state_jumps import are_on_cuts
from gg_mol.discretization.pde import DiscretePDE
from gg_mol.errors import IntegrationError
from gg_mol.refinement.fitting import breaks_of, hidden_features
from gg_mol.results.cut_cells import on_centres_inside
from gg_mol.results.extrapolation import fields_of
from gg_mol.results.solution import Solution, origin_of

_SMOOTHING, _OFFSETS = 1.5, np.arange(-12, 13)  # cells: a Gaussian's deviation, and its reach
_RATIO = 0.5  # of fourth to second differences on the coarsest mesh; about (h/width of a feature)^2
_UNRESOLVED, _SHRINK = 1.0, 1 / 6  # from this ratio on the width of a feature is unknown
_STUCK = 1 / 4  # of a cell: only a front that has run into it asks for less at the end
_GROWTH, _MARGIN = 0.3, 30  # from cell to cell; and over N cells, so that a front has room to spare
_FEWEST, _FEWEST_IN_PLANE = 16, 8  # cells along an axis
_IN_A_PIECE, _IN_A_PILOTS_PIECE = 2, 6  # cells, at least
PILOT_DENSITY, MOST_PILOTS, _MOST_GROWTH = 1.5, 14, 3
_CORNER, _CENTRE = 5, 1  # times what is negligible: the second difference at such a place
_NARROWEST = 1e-10  # of the coordinates; finer meshes must stay clear of round-off
_PARTS = 8  # of a cell, in which the wanted width counts as constant
_MOST_FAILURES, _LARGE = 4, 2000  # pilots; and cells


def nested(control: MeshOrGrid, level: int) -> MeshOrGrid:
    """Return a smoothed copy of a mesh, with each cell halved `level` times."""
    return with_axes(control, [smoothed(mesh, 2**level) for mesh in control.axes])


def smoothed(mesh: Mesh, parts: int) -> Mesh:
    """Spread each width over its neighbours by a Gaussian, and cut the cells into parts.

    The widths are mirrored at the ends of each piece, which keeps the scheme symmetric there.
    """
    first, count = piece_of_cells(mesh)
    places = ((np.arange(mesh.cells) - first)[:, None] + _OFFSETS) % (2 * count[:, None])
    neighbours = first[:, None] + np.minimum(places, 2 * count[:, None] - 1 - places)
    totals = np.append(0, np.cumsum(mesh.widths[neighbours] @ _shares(parts)))
    ends = piece_ends(mesh)
    edges = np.interp(totals, totals[parts * ends], mesh.edges[ends])  # removes only round-off
    return Mesh(edges, mesh.geometry, mesh.pinned)


@functools.lru_cache(maxsize=16)
def _shares(parts: int) -> Array:
    """Return how much of each neighbour's width goes to each part of a cell."""
    from scipy.special import ndtr

    return np.diff(ndtr((np.linspace(-0.5, 0.5, parts + 1) - _OFFSETS[:, None]) / _SMOOTHING))


class Widths(NamedTuple):
    """The widths that are `wanted` in the cells of a `mesh`, whose pinned faces are the breaks.

    From `wanted_by_time` there is a row of them for each saved time.
    """

    mesh: Mesh
    wanted: Array

    @property
    def are_met(self) -> Mask:
        return (self.mesh.widths < np.sqrt(_UNRESOLVED / _RATIO) * self.wanted).all(axis=-1)

    @property
    def cells(self) -> Array:
        return (self.mesh.widths / self.wanted).sum(axis=-1)

    def during(self, rows: slice | Indices) -> Widths:
        return Widths(self.mesh, self.wanted[rows].min(axis=0))

    def joined(self, other: Widths) -> Widths:
        """Return the lesser of two wishes, everywhere."""
        edges = np.union1d(self.mesh.edges, other.mesh.edges)
        both = (one.wanted[cells_at(one.mesh, edges[:-1])] for one in (self, other))
        return Widths(Mesh(edges, self.mesh.geometry, self.mesh.pinned), np.minimum(*both))

    def _spread(self, density: float, least: int, most: float, growth: float | None) -> Mesh:
        """Return a mesh with `density` cells for each wanted one, but at most about `most`.

        Each piece has at `least` so many. By default, the more cells the slower their `growth`.
        """
        mesh, numbers = self.mesh, np.arange(_PARTS * self.mesh.cells + 1) / _PARTS
        edges = np.interp(numbers, np.arange(mesh.cells + 1), mesh.edges)
        x = (edges[1:] + edges[:-1]) / 2 - edges[0]
        growth = growth or min(_GROWTH, _MARGIN / float(self.cells))
        wanted = self.wanted.repeat(_PARTS)
        from_left = np.minimum.accumulate(wanted - growth * x) + growth * x
        from_right = np.minimum.accumulate((wanted + growth * x)[::-1])[::-1] - growth * x
        totals = np.append(0, np.cumsum(np.diff(edges) / np.minimum(from_left, from_right)))
        totals *= min(density, most / totals[-1])
        ends = totals[_PARTS * piece_ends(mesh)]
        faces = np.append(0, np.cumsum(np.maximum(np.rint(np.diff(ends)), least)))
        shares = np.interp(np.arange(faces[-1] + 1), faces, ends)
        return Mesh(np.interp(shares, totals, edges), mesh.geometry, mesh.pinned)

    def at_most(self, widest: Array | float) -> Widths:
        return Widths(self.mesh, np.minimum(self.wanted, widest))

    def for_pilot(self, most: float = np.inf, growth: float | None = None) -> Mesh:
        return self._spread(PILOT_DENSITY, _IN_A_PILOTS_PIECE, most, growth)

    def for_levels(
        self, density: float = 1, most: float = np.inf, growth: float | None = None
    ) -> Mesh:
        return self._spread(density, _IN_A_PIECE, most, growth)


def boundary_values(
    found: Lowered, run: Solution, rows: list[int], axis: Axis
) -> dict[tuple[int, int], Array]:
    """Return the fields that diffuse through the ends of an axis, there, by field and side."""
    assert run.problem
    values: dict[tuple[int, int], Array] = {}
    transports = found.structure.equations.along[axis.number].transports
    sides = [[one.field for one in transports if one.diffuses and one.ends[s]] for s in (0, 1)]
    if any(sides):
        samples = DiscretePDE.of(found, run.problem).samples(run.t[rows], run.y[rows], axis.number)
        for side, fields in enumerate(sides):
            state = samples.boundary_face(side, *fields).state if fields else []
            values |= {(f, side): np.asarray(state[f]) for f in fields}
    return values


class _Bends:
    """The second differences of a run's fields along an axis, by saved time, field and cell.

    None reaches across a pinned face. At such a face and on the boundary, a field that diffuses
    must be continuous, and its `mismatches` are those of the cells beside each, from the left.
    """

    def __init__(self, run: Solution, rows: list[int], axis: Axis) -> None:
        assert run.mesh and run.problem
        self._run, self._rows, self._axis, self.ends = run, rows, axis, piece_ends(axis.mesh)
        values = fields_of(run.y[rows], run.mesh, len(run.fields))
        values = on_centres_inside(values, run.mesh, is_smooth=True)
        self.values = values.swapaxes(axis.position, -1)
        self.has_centre, self.inner = has_centre(axis.mesh), np.zeros(self.values.shape)
        self.inner[..., 1:-1] = np.diff(self.values, 2)
        self.beside = np.stack([self.ends[:-1], self.ends[1:] - 1], axis=1).ravel()
        self.inner[..., self.beside] = 0

    def inwards(self, depth: int) -> Indices:
        """Return the cells that lie so far in from those `beside` the ends of the pieces."""
        cells = self.beside + depth * np.tile([1, -1], len(self.ends) - 1)
        return cells.clip(self.ends[:-1].repeat(2), self.ends[1:].repeat(2) - 1)

    @functools.cached_property
    def mismatches(self) -> Array:
        run, axis = self._run, self._axis
        assert run.problem
        equations = (found := lowered(run.problem)).structure.equations.along[axis.number]
        own = 1.5 * self.values[..., self.beside] - 0.5 * self.values[..., self.inwards(1)]
        order = (np.arange(count := len(self.beside)) + np.tile([-1, 1], count // 2)) % count
        others = own[..., order]  # what the cells on the other side make of each face
        others[:, found.structure.discontinuous] = own[:, found.structure.discontinuous]
        if not equations.is_periodic:
            others[..., [0, -1]] = own[..., [0, -1]]
        for (f, side), there in boundary_values(found, run, self._rows, axis).items():
            others[:, f, ..., -side] = there.swapaxes(axis.position, -1)[..., 0]
        diffusing = [one for one in equations.transports if one.diffuses]
        is_continuous = np.isin(range(len(run.fields)), [one.field for one in diffusing])
        return 2 * np.nan_to_num(np.abs(others - own)) * _by_field(is_continuous, own)

    @property
    def open_sides(self) -> list[int]:
        """The sides along the other axis of a grid that have a boundary condition."""
        assert self._run.problem
        transports = lowered(self._run.problem).structure.equations.transports
        across = [one for one in transports if one.axis != self._axis.number]
        return [side for side in (0, 1) if any(one.ends[side] for one in across)]

    def are_open(self, field: int) -> Mask:
        """Say where anything crosses the faces of the `mismatches`, as nothing does at a wall."""
        fluxes, axis = self._run.flux(self._run.fields[field]), self._axis
        along = fluxes[axis.number] if isinstance(fluxes, tuple) else fluxes
        return along[self._rows].swapaxes(axis.position, -1)[..., self.ends.repeat(2)[1:-1]] != 0


def _by_field(numbers: Array | Mask, like: Array) -> Array:
    return np.asarray(numbers[: like.shape[1]], float).reshape(-1, *[1] * (like.ndim - 2))


def _factors(bends: _Bends, negligible: Array) -> Array:
    """Return the factor by which the width of each cell should change, by saved time.

    A feature is resolved if its fourth differences are small beside its second ones, whatever its
    height. One that is `negligible` may stay unresolved.
    """
    fourth, sizes = np.zeros(bends.inner.shape), np.abs(bends.inner)
    fourth[..., 1:-1] = np.abs(np.diff(bends.inner, 2))
    fourth[..., bends.beside] = fourth[..., bends.inwards(1)] = 0
    around = sizes.copy()  # wide enough that a flat stretch of a smooth curve does not count
    for shift in (1, 2):
        around[..., shift:] = np.fmax(around[..., shift:], around[..., :-shift])
        around[..., :-shift] = np.fmax(around[..., :-shift], around[..., shift:])
    ratios, heights = fourth / around, fourth / (8 * _by_field(negligible, fourth))

    further = np.max([sizes[..., bends.inwards(depth)] for depth in (2, 3, 4)], axis=0)
    mismatches = bends.mismatches
    is_sudden = mismatches > 4 * further + _by_field(negligible, further)
    for field in np.unique(np.nonzero(is_sudden[..., 1:-1])[1]).tolist():
        mismatches[:, field] *= bends.are_open(field)
    at_ends = np.maximum(mismatches, sizes[..., bends.inwards(1)])
    ratios[..., bends.beside] = (np.log(np.fmax(at_ends / further, 1)) / 2) ** 2  # as in a layer
    heights[..., bends.beside] = at_ends / _by_field(negligible, at_ends)

    by_shape = np.where(ratios > _UNRESOLVED, _SHRINK, np.sqrt(_RATIO / ratios))
    by_height = np.where(heights > 1, 1 / np.sqrt(heights), 1 / np.sqrt(np.sqrt(heights)))
    factors = np.fmax(by_shape, by_height)
    for side in bends.open_sides:  # where two conditions meet, the error in h^2 is no smooth term
        at = np.s_[:, :, -side, bends.beside]
        is_open = mismatches[:, :, -side] > 0
        factors[at] = np.fmin(factors[at], np.sqrt(_CORNER / (heights[at] * is_open)))
    if bends.has_centre:  # nor is it where the area vanishes
        factors[..., 0] = np.fmin(factors[..., 0], np.sqrt(_CENTRE / heights[..., 0]))
    factors = factors.reshape(len(factors), -1, factors.shape[-1])
    return np.fmin.reduce(factors, 1, initial=np.inf)  # NaN is outside an outline


def work_of(run: Solution) -> float:
    """Return the cost of a run, in steps of one unknown on a line. It does not vary as times do."""
    assert run.mesh
    if work := origin_of(run).work:
        return work
    steps, unknowns = run.stats.steps + (run.stats.rejected or 0), run.y.shape[1]
    on_grid = max(run.stats.iterations / 2, 8 * steps) if run.mesh.axes[1:] else 0
    return (steps + on_grid) * unknowns + 100 * steps


class Pilot(NamedTuple):
    """A rough run, and the `control` mesh that it asks for, from which `nested` ones are made."""

    run: Solution
    control: MeshOrGrid
    is_resolved: bool
    has_front: bool  # whether one has run into coarse cells, so that its width is known
    is_cut_short: bool = False


def fitted_mesh(problem: Problem, finer_than: MeshOrGrid | None) -> MeshOrGrid:
    """Return a mesh with a face on each break: coarse, or twice as fine as another."""
    axes = []
    for number, breaks in enumerate(breaks_of(problem)):
        like = (finer_than or problem.mesh).axes[number]
        edges = np.union1d(breaks, like.edges if finer_than else ())
        mesh = Mesh(edges, like.geometry, breaks[1:-1])
        wanted = like.widths[cells_at(like, mesh.centres)] * (0.75 if finer_than else np.inf)
        axes.append(Widths(mesh, wanted).at_most(widest_of(problem.mesh)[number]).for_pilot())
    return with_axes(problem.mesh, axes)


def widest_of(region: MeshOrGrid | Domain) -> Array:
    """Return the width that no cell should exceed, along each axis."""
    lengths = np.array([along.span[1] - along.span[0] for along in region.axes])
    return lengths / (_FEWEST_IN_PLANE if len(lengths) > 1 else _FEWEST)


def wanted_by_time(run: Solution, negligible: Array, largest_factor: float) -> list[Widths]:
    """Return along each axis the widths that a run and its data ask for, after its start."""
    assert run.problem
    found, wanted = lowered(run.problem), []
    rows = np.flatnonzero((run.t > found.t_span[0]) & ~are_on_cuts(run.t, found)).tolist() or [0]
    some = rows[:: len(rows) // 8 + 1]
    hidden = hidden_features(found, run.t[some], run.y[some], with_start=True)
    for axis, is_hidden in zip(axes_of(found.mesh), hidden, strict=True):
        factors = _factors(_Bends(run, rows, axis), negligible)
        factors = np.minimum(factors, np.where(is_hidden, 2 * _SHRINK, largest_factor))
        least = _NARROWEST * np.abs(axis.mesh.span).max()
        wanted.append(Widths(axis.mesh, np.maximum(factors * axis.mesh.widths, least)))
    return wanted


def last_pilot(
    mesh: MeshOrGrid,
    run_on: Callable[[MeshOrGrid], Solution],
    negligible: Callable[[Solution], Array],
    most_work: float,
    may_coarsen: bool,
    most_cells: int | None = None,
) -> Pilot:
    """Run pilots, each on the cells that the last asked for, until one is resolved or too costly.

    `negligible` gives for each field of a run the height of a feature that does not matter. With
    `most_cells`, they also end, unresolved, once more are wanted or a front is found.
    """
    usual = widest_of(mesh)
    widest, narrowest, failures, has_front = usual, np.inf * usual, 0, False
    for number in itertools.count(1):
        try:
            run = run_on(mesh)
        except IntegrationError as error:  # its cells may be to blame
            failures += 1
            is_last = failures == _MOST_FAILURES
            if is_last or not error.solution or work_of(error.solution) > most_work:
                raise
            run, widest = error.solution, widest / 2
        by_time = wanted_by_time(run, negligible(run), np.inf if may_coarsen else PILOT_DENSITY)
        wanted = [one.during(slice(None)) for one in by_time]
        are_met = np.array([one.are_met for one in wanted])
        before, narrowest = narrowest, np.array([one.wanted.min() for one in wanted])
        if (is_held := ~are_met & (narrowest > before / 2)).any():
            # A front has run into coarse cells. Its width is known, so a few more pilots will do.
            widest, has_front = np.where(is_held, widest / _MOST_GROWTH, widest), True
        is_costly = number >= MOST_PILOTS or work_of(run) > most_work * (10 if has_front else 1)
        is_stuck = has_front and (by_time[0].wanted[-1] < _STUCK * wanted[0].mesh.widths).any()
        if most_cells and not are_met.all() and (is_stuck or wanted[0].cells > most_cells):
            return Pilot(run, mesh, False, has_front, is_cut_short=True)
        if run.status != "failed" and (are_met.all() or is_costly):
            break
        axes = [
            one.at_most(limit).for_pilot(_MOST_GROWTH * one.mesh.cells)
            for one, limit in zip(wanted, widest, strict=True)
        ]
        mesh = nested(with_axes(mesh, axes), 0)
    is_resolved = bool(are_met.all())
    share = 1 if is_resolved or has_front else 1 / 2  # to leave room for the levels
    limits = usual if is_resolved else widest
    for density in (1, 1 / 2, 1 / 4):  # below a large grid, levels cost little and add columns
        axes = [
            one.at_most(limit).for_levels(density, share * one.mesh.cells)
            for one, limit in zip(wanted, limits, strict=True)
        ]
        if (control := with_axes(mesh, axes)).cells < _LARGE or not (is_resolved and axes[1:]):
            break
    return Pilot(run, control, is_resolved, has_front)
