"""Meshes of an interval, in slab, cylinder or sphere geometry."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from gg_mol import checks, limits
from gg_mol.checks import Array, Indices
from gg_mol.description.changes import Changeable
from gg_mol.description.functions.profiles import Profile, ProfileLike, as_profile
from gg_mol.errors import InputError

GEOMETRIES = ("slab", "cylinder", "sphere")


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
        for item in checks.listed(to, "to"):
            profile = as_profile(item)
            found += (
                profile.breaks(start, stop).tolist() if isinstance(profile, Profile) else [profile]
            )
        knots, sliver = [start], 1e-12 * (stop - start)
        for point in sorted(found):
            if knots[-1] + sliver < point < stop - sliver:
                knots.append(float(point))
        knots.append(stop)
        rate = np.log(checks.positive(ratio, "ratio")) * _cell_count(cells) / max(cells - 1, 1)
        parts = (np.array(knots) - start) / (stop - start)
        shares = np.log1p(parts * np.expm1(rate)) / rate if rate else parts  # of the cells
        marks = _whole_marks(shares, cells)
        edges = np.interp(np.arange(marks[-1] + 1), marks, shares if rate else knots)
        if rate:
            edges = start + (stop - start) * np.expm1(rate * edges) / np.expm1(rate)
            edges[marks] = knots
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

        old = np.searchsorted(self.edges, [self.edges[0], *self.pinned, self.edges[-1]])
        counts = np.diff(_whole_marks(old / self.cells, cells))
        edges = []
        for (first, last), number in zip(itertools.pairwise(old), counts, strict=True):
            position = PchipInterpolator(np.arange(first, last + 1), self.edges[first : last + 1])
            edges.append(position(np.linspace(first, last, number + 1)[:-1]))
        return Mesh(np.concatenate([*edges, self.edges[-1:]]), self.geometry, self.pinned)

    def _repr_html_(self) -> str:
        from gg_mol.presentation.pages import notebook_html

        return notebook_html(self)

    def __repr__(self) -> str:
        kind = "uniform" if self.is_uniform else "unequal"
        start, stop = self.span
        return f"Mesh({self.cells} {kind} cells on [{start:g}, {stop:g}], {self.geometry})"


def pieces(mesh: Mesh, count: int) -> Array:
    """Return the places at which each cell is cut into so many equal pieces."""
    return (mesh.edges[:-1] + np.outer(range(1, count), mesh.widths / count)).ravel()


def _cell_count(cells: object) -> int:
    return checks.count(cells, "the number of cells", 1, limits.CELLS)


def _whole_marks(fractions: Array, cells: int) -> Indices:
    """Place fractions of the mesh on distinct edges, numbered from 0 to `cells`."""
    pieces = len(fractions) - 1
    if _cell_count(cells) < pieces:
        raise InputError(
            f"{cells} cells cannot fit {pieces - 1} jumps and corners; use at least {pieces}"
        )
    order = np.arange(pieces + 1)
    spare = np.maximum.accumulate(np.rint(fractions * cells) - order)
    return (np.minimum(spare, cells - pieces) + order).astype(int)
