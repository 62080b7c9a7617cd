"""The built-in profiles."""

from __future__ import annotations

import functools
import math
import os
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gg_mol import checks, limits
from gg_mol.checks import Array, Indices
from gg_mol.description.functions import profiles, quadrature, series
from gg_mol.description.functions.profiles import Flat, Profile, ProfileLike
from gg_mol.description.mesh import MeshOrGrid
from gg_mol.errors import InputError

_POINTS_PER_LENGTH = 3  # of the lattice on which a random field is drawn
_FILTER_RADIUS = 9  # lattice points, beyond which the weights are under 1e-4
_TILE, _MARGIN = 256, _FILTER_RADIUS + 2  # lattice points; the spline reaches two


class _Shape(Profile):
    """A dataclass profile whose fields are numbers."""

    def __post_init__(self) -> None:
        self._check_fields()

    def _check_fields(self, **stricter: Callable[[object, str], float]) -> None:
        owner = f"{type(self).__name__}'s".replace("s's", "s'")
        for name, value in vars(self).items():
            vars(self)[name] = stricter.get(name, checks.number)(value, f"{owner} {name}")


@dataclass(frozen=True)
class Step(_Shape, Flat):
    """The value `left` before the position `at`, and `right` from there on."""

    left: float
    right: float
    at: float

    def at_points(self, x: Array, *others: Array) -> Array:
        return np.where(x < self.at, self.left, self.right)

    def breaks(self, start: float, stop: float) -> Array:
        return np.array([self.at])


@dataclass(frozen=True)
class Ramp(_Shape):
    """The value `left` up to `start`, `right` from `stop`, and a straight line between."""

    left: float
    right: float
    start: float
    stop: float
    piecewise_linear = True

    def __post_init__(self) -> None:
        self._check_fields()
        checks.interval((self.start, self.stop), "Ramp's (start, stop)")

    def at_points(self, x: Array, *others: Array) -> Array:
        return np.asarray(np.interp(x, (self.start, self.stop), (self.left, self.right)))

    def breaks(self, start: float, stop: float) -> Array:
        return np.array([self.start, self.stop])


@dataclass(frozen=True)
class Sinusoid(_Shape):
    """The wave ``(high + low)/2 + (high - low)/2 * sin(omega*x)``."""

    low: float
    high: float
    omega: float

    @property
    def period(self) -> float:
        """The length of one wave."""
        return 2 * math.pi / checks.positive(abs(self.omega), "the size of Sinusoid's omega")

    def _scaled(self, sine: Array) -> Array:
        return (self.high + self.low) / 2 + (self.high - self.low) / 2 * sine

    def at_points(self, x: Array, *others: Array) -> Array:
        return self._scaled(np.sin(self.omega * x))

    def averages(self, mesh: MeshOrGrid) -> Array:
        if (x := mesh.axes[0]).power:
            return super().averages(mesh)
        sine = np.sin(self.omega * x.centres) * np.sinc(self.omega * x.widths / (2 * math.pi))
        return profiles.repeated_across(self._scaled(sine), mesh, 0)


@dataclass(frozen=True)
class SquareWave(_Shape, Flat):
    """The value `high` for the first fraction `duty` of each `period` from x = 0, then `low`."""

    low: float
    high: float
    period: float
    duty: float = 0.5

    def __post_init__(self) -> None:
        self._check_fields(period=checks.positive)
        if not 0 <= self.duty <= 1:
            raise InputError(f"SquareWave's duty must be from 0 to 1, not {self.duty:g}")

    def at_points(self, x: Array, *others: Array) -> Array:
        return np.where(x / self.period % 1 < self.duty, self.high, self.low)

    def breaks(self, start: float, stop: float) -> Array:
        if (stop - start) / self.period > limits.CELLS:
            raise InputError(f"the SquareWave has more periods than the limit of {limits.CELLS:,}")
        periods = np.arange(np.floor(start / self.period), stop / self.period + 1)
        return self.period * np.union1d(periods, periods + self.duty)


@dataclass(frozen=True)
class RandomLayers(_Shape, Flat):
    """Equal layers from `start` to `stop`, each with a value drawn uniformly from `low` to `high`.

    The same `seed` gives the same medium on every mesh and machine.
    """

    low: float
    high: float
    layers: int
    seed: int
    start: float = 0.0
    stop: float = 1.0

    def __post_init__(self) -> None:
        self._check_fields(
            layers=functools.partial(checks.count, most=limits.CELLS),
            seed=functools.partial(checks.count, least=0),
        )
        checks.interval((self.start, self.stop), "RandomLayers' (start, stop)")

    @functools.cached_property
    def _table(self) -> Table:
        # NumPy keeps the raw bits of PCG64 the same in all versions, but not its distributions.
        draws = (np.random.PCG64(self.seed).random_raw(self.layers) >> 11) / 2.0**53
        values = self.low + (self.high - self.low) * np.append(draws, draws[-1])
        edges = np.linspace(self.start, self.stop, self.layers + 1)
        return Table(edges, values, steps=True, source="RandomLayers")

    def at_points(self, x: Array, *others: Array) -> Array:
        return self._table.at_points(x)

    def breaks(self, start: float, stop: float) -> Array:
        slack = 1e-12 * (stop - start)
        ends = {"start": (start, self.start - start), "stop": (stop, stop - self.stop)}
        if advice := [f"{name}={x!r}" for name, (x, gap) in ends.items() if gap > slack]:
            raise InputError(
                f"RandomLayers runs from x = {self.start:.10g} to {self.stop:.10g} and does not "
                f"cover the mesh, from {start:.10g} to {stop:.10g}. Give it {', '.join(advice)}"
            )
        return self._table.x


@dataclass(frozen=True, eq=False, repr=False)
class Table(series.Tabulated, Profile):
    """Values at positions, joined by straight lines.

    Parameters
    ----------
    x, values : array_like
        Increasing positions, and a value for each. A position that appears twice marks a jump.
    steps : bool
        Hold each value from its position up to the next.
    source : str
        The name of the table in messages.
    extend : bool
        Hold the first and the last value out to the boundaries. Otherwise the positions
        must cover it.
    """

    x: Array
    values: Array
    steps: bool = False
    source: str = "the table"
    extend: bool = False
    piecewise_linear = True
    _along = "x", "positions"

    @property
    def is_flat(self) -> bool:
        return self.steps

    def at_points(self, x: Array, *others: Array) -> Array:
        if self.steps:
            return self.values[np.maximum(np.searchsorted(self.x, x, side="right") - 1, 0)]
        return np.asarray(np.interp(x, self.x, self.values))

    def breaks(self, start: float, stop: float) -> Array:
        series.check_cover(self, (start, stop))
        return self.x


def check_pixel_count(count: int) -> None:
    """Refuse a raster that is past the limit, before its pixels are read or copied."""
    if count > limits.PIXELS:
        raise InputError(f"it has {count:,} pixels, more than the limit of {limits.PIXELS:,}")


@dataclass(frozen=True, eq=False, repr=False)
class Raster(profiles.Tiled):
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

    def __post_init__(self) -> None:
        spans = {name: checks.interval(getattr(self, name), f"Raster's {name}") for name in "xy"}
        check_pixel_count(getattr(self.values, "size", 0))
        vars(self).update(spans, values=checks.matrix(self.values, "the values of a Raster"))
        sizes = zip(spans.values(), self.values.shape, strict=True)
        vars(self).update(_edges=tuple(np.linspace(*span, count + 1) for span, count in sizes))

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

    def check_cover(self, mesh: MeshOrGrid) -> None:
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
class RandomField(_Shape):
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

    coordinates = profiles.IN_PLANE

    def __post_init__(self) -> None:
        seed = functools.partial(checks.count, least=0, most=2**64 - 1)
        self._check_fields(median=checks.positive, length=checks.positive, seed=seed)
        if self.sigma < 0:
            raise InputError(f"RandomField's sigma must be zero or more, not {self.sigma:g}")

    def at_points(self, x: Array, *others: Array) -> Array:
        """Return the values at some points: a cubic spline through filtered noise on a lattice."""
        from scipy import ndimage

        (y,) = others or [np.zeros(())]
        places = np.array(np.broadcast_arrays(x, y), order="C") * (_POINTS_PER_LENGTH / self.length)
        flat = places.reshape(2, -1)
        if not flat.size:
            return places[0]
        if not (np.ptp(flat, axis=1) + 2 * _MARGIN).prod() <= limits.RANDOM_POINTS:
            raise InputError(
                f"RandomField's length of {self.length:g} is too short for so large a domain"
            )
        shape = (_TILE, _TILE) if others else (16 * _TILE, 1)
        rows, columns = (np.floor(flat[k] / shape[k]).astype(int) for k in (0, 1))
        tiles = (rows * (np.ptp(columns) + 1) + columns).astype(np.uint16)  # short keys sort fast
        order, normal = tiles.argsort(kind="stable"), np.empty(len(tiles))
        for points in np.split(order, np.flatnonzero(np.diff(tiles[order])) + 1):
            corner = np.multiply(shape, (rows[points[0]], columns[points[0]]))
            lattice, within = _tile(self.seed, *corner, shape), flat.take(points, 1)
            within -= corner[:, None] - _MARGIN
            normal[points] = ndimage.map_coordinates(lattice, within, prefilter=False)
        return self.median * np.exp(self.sigma * normal.reshape(places.shape[1:]))


@functools.lru_cache(maxsize=256)  # 160 MB at most; a quadrature returns to a tile many times
def _tile(seed: int, row: int, column: int, shape: tuple[int, int]) -> Array:
    """Return the filtered noise on a part of the lattice, from a corner on, with a margin."""
    from scipy.ndimage import correlate1d

    rows, columns = (np.arange(-_MARGIN, count + _MARGIN) for count in shape)
    noise = _noise(seed, row + rows, column + columns)
    return correlate1d(correlate1d(noise, _filter(), 0), _filter(), 1)


@functools.cache
def _filter() -> Array:
    """Return the weights which, followed by the spline, give a RandomField its correlation."""
    spline, spline_variance = np.array([1, 4, 1]) / 6, 1 / 3
    variance = _POINTS_PER_LENGTH**2 / 2 - spline_variance
    weights = np.exp(-(np.arange(-_FILTER_RADIUS, _FILTER_RADIUS + 1) ** 2) / (2 * variance))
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


def effective_diffusivity(
    profile: ProfileLike, period: float | None = None, start: float = 0.0
) -> float:
    """Return the harmonic mean of a periodic profile, which is its homogenised diffusivity.

    Parameters
    ----------
    profile : profile
        A positive function of x.
    period : float, optional
        The length to average over. `Sinusoid` and `SquareWave` know their own.
    start : float
        Where that length begins.
    """
    medium = profiles.as_profile(profile)
    if not isinstance(medium, Profile):
        return checks.positive(medium, "the diffusivity")
    if period is None and (period := getattr(medium, "period", None)) is None:
        raise InputError(f"the period of {medium!r} is not known; give period=")
    stop = start + checks.positive(period, "period")

    def resistance(x: Array) -> Array:
        values = medium.at_points(x)
        if not (values > 0).all():
            raise InputError(f"the profile must be positive, but is {values.min():g} in places")
        return 1 / values

    edges = np.linspace(start, stop, 65)
    return float(1 / quadrature.averages(resistance, edges, medium.knots(start, stop)).mean())
