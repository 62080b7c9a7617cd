"""Meshes of an interval, grids that are their products, and domains, which have no cells yet."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from types import EllipsisType, SimpleNamespace
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from gg_mol import checks, limits
from gg_mol.checks import Array, Indices
from gg_mol.description.changes import Changeable
from gg_mol.description.functions.profiles import (
    CellValues,
    Point,
    Profile,
    ProfileLike,
    as_profile,
    is_users_code,
    placed,
)
from gg_mol.description.outline import Outline
from gg_mol.errors import InputError, located
from gg_mol.expressions.parser import COORDINATES

GEOMETRIES = ("slab", "cylinder", "sphere")
_STAND_IN_CELLS = 16

Values = TypeVar("Values", Array, Array | float)


class Mesh(Changeable):
    """A one-dimensional mesh of finite volumes.

    Most meshes are made by `uniform`, `graded` or `fitted`.

    Parameters
    ----------
    edges : array_like
        The positions of the cell faces, strictly increasing.
    geometry : {"slab", "cylinder", "sphere"}
        In a cylinder or a sphere, x is the radius.
    pinned : sequence of float
        Inner faces that `resized` keeps in place.

    Attributes
    ----------
    cells : int
        The number of cells.
    centres, widths, volumes : ndarray
        One value for each cell. The volumes leave out the factor 2 pi or 4 pi.
    power : int
        The area of a face is ``x**power``.

    Examples
    --------
    >>> gg.Mesh.uniform(0, 1, 4).centres
    array([0.125, 0.375, 0.625, 0.875])
    >>> gg.Mesh.graded(0, 7, 3, ratio=4).widths
    array([1., 2., 4.])
    >>> gg.Mesh.fitted(0, 1, 4, to=[0.3]).edges.round(2)
    array([0.  , 0.3 , 0.53, 0.77, 1.  ])
    """

    def __init__(
        self, edges: ArrayLike, geometry: str = "slab", pinned: Sequence[float] = ()
    ) -> None:
        self.edges = checks.increasing(edges, "mesh edges")
        self.cells = _cell_count(len(self.edges) - 1)
        self.geometry = checks.word(geometry, GEOMETRIES, "geometry")
        self.power = GEOMETRIES.index(self.geometry)
        if self.power and self.edges[0] < 0:
            raise InputError(f"mesh edges are radii in a {geometry}, so they cannot be negative")
        self.pinned = tuple(checks.increasing(pinned, "pinned").tolist()) if pinned else ()
        if self.pinned and not np.isin(self.pinned, self.edges[1:-1]).all():
            raise InputError("each pinned position must be an inner edge of the mesh")
        a, b = self.edges[:-1], self.edges[1:]
        self.centres = (a + b) / 2
        self.widths = b - a
        mean_area = (a * a + a * b + b * b) / 3 if self.power == 2 else self.centres**self.power
        self.volumes = self.widths * mean_area
        for array in (self.centres, self.widths, self.volumes):
            array.flags.writeable = False
        self._checked = self._contents()

    def _rebuilt(self) -> Mesh:
        mesh = Mesh(self.edges, self.geometry, self.pinned)
        return mesh if self.cells == len(self.widths) else mesh.resized(self.cells)

    @classmethod
    def uniform(cls, start: float, stop: float, cells: int, geometry: str = "slab") -> Mesh:
        """Return `cells` equal cells from `start` to `stop`."""
        start, stop = checks.interval((start, stop), "the mesh's (start, stop)")
        return cls(np.linspace(start, stop, _cell_count(cells) + 1), geometry)

    @classmethod
    def graded(
        cls, start: float, stop: float, cells: int, ratio: float, geometry: str = "slab"
    ) -> Mesh:
        """Return cells whose widths change geometrically; the last is `ratio` times the first."""
        start, stop = checks.interval((start, stop), "the mesh's (start, stop)")
        widths = np.geomspace(1, checks.positive(ratio, "ratio"), _cell_count(cells))
        inner = start + (stop - start) * np.cumsum(widths[:-1]) / widths.sum()
        return cls(np.concatenate([[start], inner, [stop]]), geometry)

    @classmethod
    def fitted(
        cls,
        start: float,
        stop: float,
        cells: int,
        to: ProfileLike,
        geometry: str = "slab",
        ratio: float = 1,
    ) -> Mesh:
        """Return a nearly uniform or graded mesh with a face on each jump and corner of a profile.

        Parameters
        ----------
        start, stop, cells, geometry
            As for `uniform`.
        to : profile, or list of profiles and positions
            The faces are put on the jumps and corners of these profiles, and on these positions.
        ratio : float
            As for `graded`. The cells are then stretched a little to meet those positions.
        """
        start, stop = checks.interval((start, stop), "the mesh's (start, stop)")
        found: list[float] = []
        for item in map(as_profile, checks.listed(to, "to")):
            found += item.breaks(start, stop).tolist() if isinstance(item, Profile) else [item]
        knots = distinct_knots(found, start, stop)
        rate = np.log(checks.positive(ratio, "ratio")) * _cell_count(cells) / max(cells - 1, 1)
        parts = (np.array(knots) - start) / (stop - start)
        shares = np.log1p(parts * np.expm1(rate)) / rate if rate else parts  # of the cells
        faces = _nearest_edges(shares, cells)
        edges = np.interp(np.arange(faces[-1] + 1), faces, shares if rate else knots)
        if rate:
            edges = start + (stop - start) * np.expm1(rate * edges) / np.expm1(rate)
            edges[faces] = knots
        return cls(edges, geometry, knots[1:-1])

    @property
    def axes(self) -> tuple[Mesh]:
        """A tuple of this mesh alone, to match `Grid.axes`."""
        return (self,)

    @property
    def shape(self) -> tuple[int]:
        """The shape of an array with a value for each cell."""
        return (self.cells,)

    @property
    def span(self) -> tuple[float, float]:
        """The positions of the left and the right boundary."""
        return float(self.edges[0]), float(self.edges[-1])

    @property
    def domain(self) -> Domain:
        """The same interval without cells."""
        return Domain(self.span, geometry=self.geometry)

    @property
    def is_uniform(self) -> bool:
        """Whether the cells are equal, to round-off."""
        return bool(np.ptp(self.widths) <= 8 * np.spacing(np.abs(self.edges).max()))

    def resized(self, cells: int) -> Mesh:
        """Return a mesh of `cells` cells with the same grading, geometry and pinned edges."""
        if cells == self.cells:
            return self
        if self.is_uniform and not self.pinned:
            return Mesh.uniform(*self.span, cells, self.geometry)
        from scipy.interpolate import PchipInterpolator

        old = piece_ends(self)
        counts = np.diff(_nearest_edges(old / self.cells, cells))
        edges = []
        for (first, last), number in zip(itertools.pairwise(old), counts, strict=True):
            position = PchipInterpolator(np.arange(first, last + 1), self.edges[first : last + 1])
            edges.append(position(np.linspace(first, last, number + 1)[:-1]))
        return Mesh(np.concatenate([*edges, self.edges[-1:]]), self.geometry, self.pinned)

    def __repr__(self) -> str:
        kind = "uniform" if self.is_uniform else "unequal"
        start, stop = self.span
        return f"Mesh({self.cells} {kind} cells on [{start:g}, {stop:g}], {self.geometry})"


def distinct_knots(points: Iterable[float], start: float, stop: float) -> list[float]:
    """Return `start`, the inner points that differ by more than round-off, and `stop`."""
    knots, gap = [start], 1e-12 * (stop - start)
    for point in sorted(points):
        if knots[-1] + gap < point < stop - gap:
            knots.append(float(point))
    return [*knots, stop]


def _cell_count(cells: object) -> int:
    return checks.count(cells, "the number of cells", 1, limits.CELLS)


def _nearest_edges(fractions: Array, cells: int) -> Indices:
    """Return a distinct edge, numbered from 0 to `cells`, near each fraction of a mesh."""
    pieces = len(fractions) - 1
    if _cell_count(cells) < pieces:
        raise InputError(
            f"{cells} cells cannot fit {pieces - 1} jumps and corners; use at least {pieces}"
        )
    order = np.arange(pieces + 1)
    spare = np.maximum.accumulate(np.rint(fractions * cells) - order)
    return (np.minimum(spare, cells - pieces) + order).astype(int)


class Grid(Changeable):
    """A rectangular grid of cells in two dimensions, the product of two meshes.

    Parameters
    ----------
    x, y : Mesh
        The mesh along each axis. If `x` is a cylinder, the domain is axisymmetric: x is the radius
        and y runs along the axis. `y` must be a slab.
    periodic : {"x", "y"} or a list of both, optional
        The axes that have periodic boundary conditions.
    inside : str, profile or array, optional
        The part of the rectangle in which the equations hold: a condition in x and y, or a profile
        such as a `Raster` that is not 0 there. Its outline is the boundary "wall".

    Examples
    --------
    >>> grid = gg.Grid(gg.Mesh.uniform(0, 2, 40), gg.Mesh.uniform(0, 1, 20), periodic="y")
    >>> grid.shape, grid.resized(80).shape
    ((40, 20), (80, 40))
    >>> side = gg.Mesh.uniform(-1, 1, 20)
    >>> print(gg.Grid(side, side, inside="x^2 + y^2 < 1").volumes.sum().round(4))
    3.1416
    """

    _parts = ("x", "y")

    def __init__(
        self,
        x: Mesh,
        y: Mesh,
        periodic: str | Sequence[str] | None = None,
        *,
        inside: ProfileLike | None = None,
    ) -> None:
        self.x = checks.instance(x, Mesh, "a Grid's x").snapshot()
        self.y = checks.instance(y, Mesh, "a Grid's y").snapshot()
        if self.x.geometry == "sphere" or self.y.power:
            raise InputError(
                "a Grid's x must be a slab or a cylinder, and its y a slab, but they are a "
                f"{self.x.geometry} and a {self.y.geometry}"
            )
        given = checks.listed(periodic, "periodic") if periodic else []
        joined = {checks.word(name, COORDINATES, "periodic axis") for name in given}
        if "x" in joined and self.x.power:
            raise InputError("the radius of a cylinder cannot be periodic")
        self.periodic = tuple(sorted(joined))
        with located("inside"):
            self.inside = None  # the whole rectangle, while that is checked
            self.inside = None if inside is None else self._checked_inside(inside)
        self._traced = SimpleNamespace(outline=None)  # shared with copies; see `outline_of`
        self._checked = self._contents()

    def _checked_inside(self, given: object) -> Profile:
        inside = as_profile(given, COORDINATES)
        if isinstance(inside, float | Point) or is_users_code(inside):
            raise InputError(
                "give a condition as text, such as 'x^2 + y^2 < 1', or a Raster or an array that "
                f"is not 0 inside, not {checks.quoted(given)}"
            )
        return placed(inside, self, {})

    def _rebuilt(self) -> Grid:
        return Grid(self.x, self.y, self.periodic, inside=self.inside)

    @property
    def axes(self) -> tuple[Mesh, ...]:
        """The meshes along x and along y."""
        return self.x, self.y

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of cells along x and along y."""
        return tuple(mesh.cells for mesh in self.axes)

    @property
    def cells(self) -> int:
        """The number of all cells."""
        return math.prod(self.shape)

    @property
    def geometry(self) -> str:
        """The geometry of the mesh along x."""
        return self.x.geometry

    @property
    def domain(self) -> Domain:
        """The same rectangle without cells."""
        spans, inside = (self.x.span, self.y.span), self.inside
        return Domain(*spans, geometry=self.geometry, periodic=self.periodic, inside=inside)

    @property
    def centres(self) -> tuple[Array, ...]:
        """The cell centres along x and along y, as a pair of arrays."""
        return tuple(mesh.centres for mesh in self.axes)

    @property
    def volumes(self) -> Array:
        """The cell volumes, with shape (nx, ny). In a cylinder they leave out the factor 2 pi.

        They count only what is `inside`, and a sliver has borrowed some from its neighbours.
        """
        whole = functools.reduce(np.multiply.outer, (mesh.volumes for mesh in self.axes))
        return whole * outline.shares if (outline := outline_of(self)) else whole

    def resized(self, cells: int | Sequence[int]) -> Grid:
        """Return a grid with the same gradings and other numbers of cells.

        `cells` is a pair (nx, ny). A single number is nx, and ny then keeps its ratio to it.
        """
        counts = [checks.count(n, "the number of cells") for n in checks.listed(cells, "cells")]
        if len(counts) > len(self.axes):
            raise InputError(f"a Grid takes one or two numbers of cells, not {len(counts)}")
        counts += [max(round(counts[0] * n / self.x.cells), 1) for n in self.shape[len(counts) :]]
        x, y = map(Mesh.resized, self.axes, counts)
        return Grid(x, y, self.periodic, inside=self.inside)

    def __repr__(self) -> str:
        return f"Grid({size_of(self)} cells on {_region_of(self)})"


MeshOrGrid: TypeAlias = Mesh | Grid


class Domain(Changeable):
    """An interval or a rectangle, on which `solve` chooses the cells.

    With a Domain in place of a mesh, `solve` returns the solution of the PDE itself, and an
    estimate of its whole error.

    Parameters
    ----------
    x : (float, float)
        The first and the last value of x.
    y : (float, float), optional
        The same for y, in two dimensions.
    geometry : {"slab", "cylinder", "sphere"}
        In a cylinder or a sphere, x is the radius. A rectangle cannot be a sphere.
    periodic : {"x", "y"} or a list of both, optional
        The axes of a rectangle that have periodic boundary conditions. For an interval, give the
        problem ``boundary="periodic"``.
    inside : str or profile, optional
        The part of a rectangle in which the equations hold, as for a `Grid`.

    Examples
    --------
    >>> gg.Domain((0, 5e-4), geometry="sphere")
    Domain([0, 0.0005], sphere)
    >>> gg.Domain((0, 2), (0, 1), periodic="y")
    Domain([0, 2] x [0, 1], slab, periodic in y)
    """

    def __init__(
        self,
        x: tuple[float, float],
        y: tuple[float, float] | None = None,
        *,
        geometry: str = "slab",
        periodic: str | Sequence[str] | None = None,
        inside: ProfileLike | None = None,
    ) -> None:
        if np.isscalar(x) or np.isscalar(y):
            raise InputError('give each range as a pair, as in Domain((0, 1), geometry="sphere")')
        self.x = checks.interval(x, "a Domain's x")
        self.y = None if y is None else checks.interval(y, "a Domain's y")
        if periodic and y is None:
            raise InputError('for a periodic interval, give the problem boundary="periodic"')
        if inside is not None and (y is None or isinstance(as_profile(inside), CellValues)):
            raise InputError("inside needs a rectangle, and on a Domain a condition or a Raster")
        line = Mesh.uniform(*self.x, _STAND_IN_CELLS, geometry)
        grid = self.y and Grid(
            line, Mesh.uniform(*self.y, _STAND_IN_CELLS), periodic, inside=inside
        )
        self.inside = grid.inside if grid else None
        self.geometry, self.periodic = line.geometry, grid.periodic if grid else ()
        self._stand_in = grid or line
        self._checked = self._contents()

    def _rebuilt(self) -> Domain:
        spans, inside = (self.x, self.y), self.inside
        return Domain(*spans, geometry=self.geometry, periodic=self.periodic, inside=inside)

    @property
    def axes(self) -> tuple[Mesh, ...]:
        """A coarse mesh along each axis, which gives its span and geometry."""
        return stand_in(self).axes

    @property
    def domain(self) -> Domain:
        """The domain itself, to match `Mesh.domain`."""
        return self

    def __repr__(self) -> str:
        return f"Domain({_region_of(self)})"


def stand_in(region: MeshOrGrid | Domain) -> MeshOrGrid:
    """Return a mesh or a grid as it is, and for a Domain a few cells on which to check input."""
    return region._current()._stand_in if isinstance(region, Domain) else region


def with_axes(region: MeshOrGrid | Domain, axes: Sequence[Mesh]) -> MeshOrGrid:
    """Return the mesh or the grid that has these `axes`, and is otherwise as the `region` is."""
    periodic, inside = getattr(region, "periodic", ()), inside_of(region)
    return Grid(axes[0], axes[1], periodic, inside=inside) if axes[1:] else axes[0]


def inside_of(region: MeshOrGrid | Domain | None) -> Profile | None:
    return getattr(region, "inside", None)


def outline_of(grid: MeshOrGrid | None) -> Outline | None:
    """Return the geometry of a grid's outline, if it has one. It is traced at the first call."""
    if not isinstance(grid, Grid) or grid.inside is None:
        return None
    grid = grid._current()
    if grid.inside and not grid._traced.outline:
        periodic = [name in grid.periodic for name in COORDINATES]
        grid._traced.outline = Outline(grid.inside, grid.axes, periodic)
    return grid._traced.outline


def averages_inside(profile: Profile, mesh: MeshOrGrid, whole: Array | None = None) -> Array:
    """Return the averages over what is inside any outline, given any over `whole` cells."""
    whole = profile.averages(mesh) if whole is None else whole
    outline = outline_of(mesh)
    return outline.averages(profile, whole) if outline and profile.coordinates else whole


def same_inside(a: MeshOrGrid | Domain, b: MeshOrGrid | Domain) -> bool:
    """Say whether two regions have no outline, or outlines that agree at many points."""
    if (first := inside_of(a)) is (second := inside_of(b)):
        return True
    points = np.ix_(*(np.linspace(*mesh.span, 1001)[1::2] for mesh in a.axes))
    return bool(first and second and np.array_equal(first(*points) != 0, second(*points) != 0))


def is_same_region(a: MeshOrGrid | Domain, b: MeshOrGrid | Domain) -> bool:
    """Say whether two meshes or domains have the same geometry, and their ends to round-off."""
    if (len(a.axes), a.geometry) != (len(b.axes), b.geometry):
        return False
    pairs = zip(a.axes, b.axes, strict=True)
    return all(np.allclose(p.span, q.span, 0, 1e-12 * np.ptp(p.span)) for p, q in pairs)


def is_planar(region: MeshOrGrid | Domain) -> bool:
    return len(region.axes) > 1


def _region_of(region: Grid | Domain) -> str:
    spans = " x ".join("[{:g}, {:g}]".format(*mesh.span) for mesh in region.axes)
    joined = f", periodic in {' and '.join(region.periodic)}" * bool(region.periodic)
    return f"{spans}, {region.geometry}{joined}" + f", inside {region.inside}" * bool(region.inside)


def piece_ends(mesh: Mesh) -> Indices:
    """Return the numbers of the faces between which a mesh is smooth: its ends and the pinned."""
    return mesh.edges.searchsorted([mesh.edges[0], *mesh.pinned, mesh.edges[-1]])


def piece_of_cells(mesh: Mesh) -> tuple[Indices, Indices]:
    """Return for each cell the first cell of its piece, and how many cells that has."""
    counts = np.diff(ends := piece_ends(mesh))
    return ends[:-1].repeat(counts), counts.repeat(counts)


def face_nearest(mesh: Mesh, x: float) -> int:
    """Return the number of the face between two cells that is nearest to a place."""
    return 1 + int(mesh.centres[1:-1].searchsorted(x))


def size_of(domain: MeshOrGrid) -> str:
    """Return the numbers of cells as people write them: 200, or 256 x 128."""
    return " x ".join(map(str, domain.shape))


def place_of_cell(domain: MeshOrGrid, cell: int, digits: int = 6) -> str:
    """Describe the centre of the cell with this flat index, as in "x = 0.5, y = 2"."""
    along = zip(COORDINATES, domain.axes, np.unravel_index(cell, domain.shape), strict=False)
    return ", ".join(f"{name} = {mesh.centres[k]:.{digits}g}" for name, mesh, k in along)


def is_same(a: MeshOrGrid, b: MeshOrGrid) -> bool:
    """Say whether two meshes or grids have the same cells."""
    pairs = zip(a.axes, b.axes, strict=False)
    has_edges = a.shape == b.shape and all(np.array_equal(p.edges, q.edges) for p, q in pairs)
    return has_edges and same_inside(a, b)


class Axis(NamedTuple):
    """One axis: its `mesh`, its `number`, and how many axes come `after` it.

    An array of cell values ends in the shape of the domain, or broadcasts to that.
    """

    mesh: Mesh
    number: int
    after: int

    @property
    def name(self) -> str:
        return COORDINATES[self.number]

    @property
    def position(self) -> int:
        """The axis of an array of cell values, counted from the end as NumPy does."""
        return -1 - self.after

    def spread(self, values: Array) -> Array:
        """Return values along this axis as an array that broadcasts along the others."""
        return values[:, *[None] * self.after] if self.after else values

    def part(self, cells: slice) -> tuple[EllipsisType | slice, ...]:
        """Return the index of some cells along this axis, and of all along the others."""
        return ..., cells, *[slice(None)] * self.after

    def varies(self, values: Array | float) -> bool:
        """Say whether `values` is an array that has this axis."""
        return isinstance(values, np.ndarray) and values.ndim > self.after

    def following(self, values: Values) -> Values:
        """Return the values of the next cells, wrapping round at the end."""
        if not self.varies(values):
            return values
        rest, first = (np.asarray(values)[self.part(cut)] for cut in (slice(1, None), slice(1)))
        return np.concatenate([rest, first], self.position)

    def at(self, side: int, values: Values, depth: int = 0) -> Values:
        """Return the values in the first (0) or the last (1) cells, or `depth` further in."""
        if not self.varies(values):
            return values
        depth = min(depth, np.shape(values)[self.position] - 1)
        return np.take(values, [-1 - depth if side else depth], self.position)

    def just_inside(self, side: int) -> float:
        """Return the place of a boundary, moved slightly inwards to avoid a jump on it."""
        return self.mesh.edges[-side] + self.mesh.widths[-side] * (1 - 2 * side) * 1e-12

    def slopes(self, values: Array) -> Array:
        """Return the slope in each cell, with one-sided differences at the boundaries."""
        if self.mesh.cells == 1:
            return 0 * values
        return np.gradient(values, self.mesh.centres, axis=self.position)


def axes_of(domain: MeshOrGrid) -> list[Axis]:
    meshes = domain.axes
    return [Axis(mesh, number, len(meshes) - 1 - number) for number, mesh in enumerate(meshes)]


def centres_of(domain: MeshOrGrid) -> dict[str, Array]:
    return {axis.name: axis.spread(axis.mesh.centres) for axis in axes_of(domain)}
