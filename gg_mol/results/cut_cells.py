"""Reading a run beside an outline, where an unknown is the value at a centre that may lie outside.

Each cell gets a linear function. Beside the wall it is fitted to the centres inside that can be
reached through a few open faces, so nothing is read from across a gap.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from gg_mol.checks import Array, Indices
from gg_mol.description.functions.profiles import Constant, Parsed, Profile
from gg_mol.description.functions.reconstruction import along, cells_at, centroids_of, limited_lines
from gg_mol.description.mesh import (
    Mesh,
    MeshOrGrid,
    averages_inside,
    axes_of,
    face_nearest,
    is_same,
    outline_of,
    piece_ends,
    with_axes,
)
from gg_mol.description.outline import Outline
from gg_mol.description.problem import Problem, lowered
from gg_mol.description.terms import Role
from gg_mol.results.solution import Solution, cell_values

if TYPE_CHECKING:
    from scipy import sparse

_ON_THE_WALL = 1e-9 * np.array([(0, 0), (1, 1), (1, -1), (-1, 1), (-1, -1)])  # of the rectangle


def _outline(grid: MeshOrGrid) -> Outline:
    outline = outline_of(grid)
    assert outline
    return outline


@functools.lru_cache(maxsize=4)
def _fits(outline: Outline, *membranes: int) -> tuple[Indices, list[sparse.csr_array]]:
    """Return the cells beside the wall, and the matrices that give their values and two slopes.

    A field may jump or bend at a pinned face, and at those along x that have `membranes`.
    """
    from scipy import sparse

    numbers = np.arange(size := outline.has_cell.size).reshape(outline.shape)
    steps = sparse.eye_array(size, format="csr")
    for axis, side in np.ndindex(2, 2):
        is_open = outline.openings[axis, side] > 0
        ends = np.unique([*piece_ends(outline.axes[axis]), *(() if axis else membranes)])
        is_open.swapaxes(0, axis)[ends[1:] - 1 if side else ends[:-1]] = False
        pairs = numbers[is_open], np.roll(numbers, 1 - 2 * side, axis)[is_open]
        steps += sparse.csr_array((np.ones(len(pairs[0])), pairs), (size, size))
    is_whole = (outline.openings == 1).all(axis=(0, 1)) & ~outline.is_cut
    cells = np.flatnonzero(outline.has_cell.ravel() & (steps @ ~is_whole.ravel() > 0))
    row, other = (steps[cells] @ steps @ steps).tocoo().coords
    places = np.array(np.meshgrid(*map(centroids_of, outline.axes), indexing="ij")).reshape(2, -1)
    own = np.unravel_index(cells, outline.shape)
    widths = np.array([mesh.widths[k] for mesh, k in zip(outline.axes, own, strict=True)])[:, row]
    offsets = (places[:, other] - places[:, cells[row]]) / widths
    weights = np.where(outline.has_centre.flat[other], 1, 1e-12) / (1e-3 + np.hypot(*offsets)) ** 3
    terms, normal = np.vstack([np.ones(len(row)), offsets]).T, np.zeros((len(cells), 3, 3))
    np.add.at(normal, row, weights[:, None, None] * terms[:, :, None] * terms[:, None])
    normal += np.diag([0, 1e-7, 1e-7])  # a slope that the centres do not decide is 0
    entries = weights * np.linalg.solve(normal[row], terms[..., None])[..., 0].T
    entries[1:] /= widths
    return cells, [sparse.csr_array((one, (row, other)), (len(cells), size)) for one in entries]


def _interfaces(problem: Problem | None, field: int, grid: MeshOrGrid) -> tuple[Profile, list[int]]:
    """Return a field's partition, over which it is smooth, and the faces of its membranes."""
    if not problem:
        return Constant(1.0), []
    term = (found := lowered(problem)).structure.terms.get((Role.PARTITION, field, 0))
    places = found.membranes(found.layout.fields[field])
    partition = Parsed(term.tree, found.profiles) if term else Constant(1.0)
    return partition, [face_nearest(grid.axes[0], at) for at, _ in places]


def _on_lines(
    values: Array,
    grid: MeshOrGrid,
    points: Sequence[Array],
    slope: int | None = None,
    membranes: Sequence[int] = (),
) -> Array:
    """Return the linear functions at some points, or their `slope` along an axis."""
    outline, flat = _outline(grid), values.reshape(-1, grid.cells)
    centroids, slopes = zip(*(limited_lines(values, axis) for axis in axes_of(grid)), strict=True)
    lines = [one.reshape(flat.shape) for one in (flat.copy(), *slopes)]
    beside, fits = _fits(outline, *membranes)
    for line, fit in zip(lines, fits, strict=True):
        line[:, beside] = flat @ fit.T
    cells = outline.nearest[*map(cells_at, grid.axes, points)]
    found = lines[0 if slope is None else 1 + slope][:, cells]
    for axis, k in enumerate(np.unravel_index(cells, grid.shape) if slope is None else ()):
        found += lines[1 + axis][:, cells] * (points[axis] - centroids[axis][k])
    return found.reshape(*values.shape[:-2], *cells.shape)


def beside_wall(
    found: Array, run: Solution, field: str, points: Sequence[Array], slope: int | None = None
) -> Array:
    """Correct what is `found` at some points without regard to any outline. Outside it is NaN."""
    assert run.problem and run.mesh
    if not (outline := outline_of(grid := run.mesh)):
        return found
    partition, membranes = _interfaces(run.problem, run.fields.index(field), grid)
    partition = partition if slope is None else Constant(1.0)
    values = cell_values(run, field) / averages_inside(partition, grid)
    there = np.array(np.nan)  # a point on the wall takes the partition from just inside
    for x, y in _ON_THE_WALL[::-1] * [np.ptp(mesh.span) for mesh in grid.axes]:
        near = points[0] + x, points[1] + y
        there = np.where(outline.contains(*near), partition(*near), there)
    cells = outline.nearest[*map(cells_at, grid.axes, points)]
    is_beside = np.isin(cells, _fits(outline, *membranes)[0]) | np.isnan(there)
    return np.where(is_beside, there * _on_lines(values, grid, points, slope, membranes), found)


def on_centres_inside(values: Array, grid: MeshOrGrid, is_smooth: bool = False) -> Array:
    """Return a copy with NaN outside any outline; if it `is_smooth`, beside the wall too."""
    if not (outline := outline_of(grid)):
        return values.copy()
    is_kept = outline.has_centre.copy()
    is_kept.flat[_fits(outline)[0]] &= not is_smooth
    return np.where(is_kept, values, np.nan)


def carried(
    values: Array, source: MeshOrGrid, target: MeshOrGrid, problem: Problem | None, field: int
) -> Array:
    """Return a field's averages over what is inside each `target` cell, given a run's unknowns."""
    axes, (partition, membranes) = [], _interfaces(problem, field, source)
    for own, other in zip(source.axes, target.axes, strict=True):
        cells = cells_at(own, other.edges)
        is_new = np.abs(other.edges - own.centres[cells]) < 0.4999 * own.widths[cells]
        axes.append(Mesh(np.union1d(own.edges, other.edges[is_new]), own.geometry))
    both = with_axes(source, axes)
    both = next(grid for grid in (source, target, both) if is_same(grid, both))  # may be traced
    outline, whole = _outline(both), np.meshgrid(*map(centroids_of, axes), indexing="ij")
    points = [*map(outline.interior.means, outline.interior.place, whole)]
    volumes = np.outer(*(mesh.volumes for mesh in axes)) * (outline.fractions + 1e-30)
    smooth = _on_lines(values / averages_inside(partition, source), source, points, None, membranes)
    amounts = volumes * smooth * averages_inside(partition, both)
    for axis, mesh in zip(axes_of(both), target.axes, strict=True):
        # A target cell may be too thin to have a piece of its own.
        rows = np.r_[cells_at(mesh, axis.mesh.centres), range(mesh.cells)]
        columns = np.r_[range(axis.mesh.cells), cells_at(axis.mesh, mesh.centres)]
        weights = np.repeat([1, 1e-15], [axis.mesh.cells, mesh.cells])
        amounts, volumes = (along(axis, weights, rows, columns, one) for one in (amounts, volumes))
    return _outline(target).filled(amounts / volumes)
