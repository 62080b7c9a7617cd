"""Media in the plane: pictures, and random fields."""

from __future__ import annotations

import functools
import math
import os
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from gg_mol import checks, limits
from gg_mol.checks import Array, Indices
from gg_mol.description.functions.profiles import IN_PLANE, Pixels, Profile
from gg_mol.errors import InputError

if TYPE_CHECKING:
    from gg_mol.description.grid import Domain

_POINTS_A_LENGTH = 3  # of the lattice on which a random field is drawn
_REACH = 9  # lattice points, beyond which its filter is under 1e-4


def check_pixel_count(count: int) -> None:
    """Refuse a raster that is past the limit, before its pixels are read or copied."""
    if count > limits.PIXELS:
        raise InputError(f"it has {count:,} pixels, more than the limit of {limits.PIXELS:,}")


@dataclass(frozen=True, eq=False, repr=False)
class Raster(Profile):
    """Equal pixels that cover a rectangle, each with one value.

    Parameters
    ----------
    values : array_like
        With shape (pixels along x, pixels along y), like a field of a solution.
    x, y : (float, float)
        The rectangle. It must cover the grid.
    """

    values: Array
    x: tuple[float, float]
    y: tuple[float, float]

    coordinates = IN_PLANE
    is_flat = True

    def __post_init__(self) -> None:
        spans = {name: checks.interval(getattr(self, name), f"Raster's {name}") for name in "xy"}
        check_pixel_count(getattr(self.values, "size", 0))
        vars(self).update(spans, values=checks.matrix(self.values, "the values of a Raster"))

    @classmethod
    def from_file(
        cls,
        path: str | os.PathLike[str],
        x: tuple[float, float],
        y: tuple[float, float],
        *,
        low: float | None = None,
        high: float | None = None,
        decimal: str | None = None,
        sheet: int | str | None = None,
    ) -> Raster:
        """Read a matrix or a grey image. A file that can be read in two ways is refused.

        Parameters
        ----------
        path : str or path
            A ``.npy`` file, text or an xlsx workbook holds `values`: a row for each x. An image is
            taken as it looks, with x to the right and y upwards.
        x, y : (float, float)
        low, high : float, optional
            The values of black and of white in an image; by default 0 and 1. A signed or float
            TIFF holds its own values, as a matrix does.
        decimal, sheet : optional
            As for `from_table`.
        """
        from gg_mol.storage.rasters import read_raster

        return cls(read_raster(path, low, high, decimal, sheet), x, y)

    @functools.cached_property
    def _pixels(self) -> Pixels:
        spans = zip((self.x, self.y), self.values.shape, strict=True)
        return Pixels(self.values, *(np.linspace(*span, count + 1) for span, count in spans))

    def in_plane(self, x: Array, y: Array) -> Array:
        """Return the values at some points."""
        return self._pixels.in_plane(x, y)

    def breaks(self, start: float, stop: float) -> Array:
        """Return the edges of the pixels along x."""
        return self._pixels.x

    def transposed(self) -> Raster:
        """Return it with x and y swapped."""
        return Raster(self.values.T, self.y, self.x)

    def averages(self, mesh: Domain) -> Array:
        """Return the exact average over each cell."""
        return self._pixels.averages(mesh)

    def check_cover(self, mesh: Domain) -> None:
        """Refuse a grid that reaches beyond the pixels."""
        for name, (first, last), along in zip("xy", (self.x, self.y), mesh.axes, strict=False):
            start, stop = along.span
            if max(first - start, stop - last) > 1e-12 * (stop - start):
                raise InputError(
                    f"the Raster runs from {name} = {first:.10g} to {last:.10g} and does not cover "
                    f"the grid. Check the units, or give it {name}=({start!r}, {stop!r})"
                )

    def __repr__(self) -> str:
        spans = " x ".join("[{:g}, {:g}]".format(*span) for span in (self.x, self.y))
        return "Raster({} x {} pixels on {})".format(*self.values.shape, spans)


@dataclass(frozen=True)
class RandomField(Profile):
    """A smooth, isotropic, log-normal medium: one function of x and y, whatever the mesh.

    On a `Mesh` it is the line y = 0 of that function.

    Parameters
    ----------
    median : float
        Also its geometric mean.
    sigma : float
        The standard deviation of its logarithm.
    length : float
        At a distance r, the logarithms have the correlation ``exp(-r^2/(2 length^2))``.
    seed : int
        The same seed gives the same medium on every machine.
    """

    median: float = 1.0
    sigma: float = 1.0
    length: float = 0.05
    seed: int = 0

    coordinates = IN_PLANE

    def __post_init__(self) -> None:
        vars(self).update(
            median=checks.positive(self.median, "RandomField's median"),
            sigma=checks.number(self.sigma, "RandomField's sigma"),
            length=checks.positive(self.length, "RandomField's length"),
            seed=checks.count(self.seed, "RandomField's seed", 0, 2**64 - 1),
        )
        if self.sigma < 0:
            raise InputError(f"RandomField's sigma must be zero or more, not {self.sigma:g}")

    def at_points(self, x: Array) -> Array:
        """Return the values on the line y = 0."""
        return self.in_plane(x, np.zeros(()))

    def in_plane(self, x: Array, y: Array) -> Array:
        """Return the values at some points: a cubic spline through filtered noise on a lattice."""
        from scipy import ndimage

        places = np.stack(np.broadcast_arrays(x, y)) * (_POINTS_A_LENGTH / self.length)
        flat = places.reshape(2, -1)
        if not flat.size:
            return places[0]
        first, last = np.floor(flat.min(1)) - 2 - _REACH, np.ceil(flat.max(1)) + 2 + _REACH
        if not (last - first + 1).prod() <= limits.RANDOM_POINTS:
            raise InputError(
                f"RandomField's length of {self.length:g} is too short for so large a domain"
            )
        lattice = _noise(self.seed, *map(np.arange, first.astype(int), last.astype(int) + 1))
        for axis in (0, 1):
            lattice = ndimage.correlate1d(lattice, _filter(), axis)
        normal = ndimage.map_coordinates(lattice, flat - first[:, None], order=3, prefilter=False)
        return self.median * np.exp(self.sigma * normal.reshape(places.shape[1:]))


@functools.cache
def _filter() -> Array:
    """Return the weights which, followed by the spline, give the covariance that is promised."""
    spline, spline_variance = np.array([1, 4, 1]) / 6, 1 / 3
    variance = _POINTS_A_LENGTH**2 / 2 - spline_variance
    weights = np.exp(-(np.arange(-_REACH, _REACH + 1) ** 2) / (2 * variance))
    return weights / math.hypot(*np.convolve(weights, spline))


def _noise(seed: int, rows: Indices, columns: Indices) -> Array:
    """Return a standard normal number for each point of a lattice, decided by its place alone."""
    from scipy.special import ndtri

    def mixed(bits: np.ndarray, more: ArrayLike) -> np.ndarray:  # a step of Vigna's SplitMix64
        bits = bits + np.asarray(more).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
        bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
        return bits ^ (bits >> 31)

    bits = mixed(mixed(mixed(np.array([seed], np.uint64), [1]), rows[:, None]), columns)
    return ndtri(((bits >> 12) + 0.5) / 2.0**52)
