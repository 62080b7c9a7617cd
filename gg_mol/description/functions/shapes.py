"""The built-in profiles."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from gg_mol import checks, limits
from gg_mol.checks import Array
from gg_mol.description.functions import quadrature, tabulated
from gg_mol.description.functions.profiles import Flat, Profile, ProfileLike, as_profile
from gg_mol.description.grid import Domain
from gg_mol.description.mesh import Mesh
from gg_mol.errors import InputError

if TYPE_CHECKING:
    import sympy as sp


class _Shape(Profile):
    """A dataclass profile given by a few numbers."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            object.__setattr__(self, name, checks.number(value, f"{type(self).__name__}'s {name}"))


@dataclass(frozen=True)
class Step(_Shape, Flat):
    """The value `left` before the position `at`, and `right` from there on."""

    left: float
    right: float
    at: float

    def at_points(self, x: Array) -> Array:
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
        super().__post_init__()
        checks.interval((self.start, self.stop), "Ramp's (start, stop)")

    def at_points(self, x: Array) -> Array:
        return np.asarray(np.interp(x, (self.start, self.stop), (self.left, self.right)))

    def breaks(self, start: float, stop: float) -> Array:
        return np.array([self.start, self.stop])

    def branch(self, x: float) -> sp.Expr:
        import sympy as sp

        from gg_mol.expressions.symbolic import X

        if not self.start < x < self.stop:
            return sp.Float(self(x))
        return self.left + (self.right - self.left) / (self.stop - self.start) * (X - self.start)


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

    def at_points(self, x: Array) -> Array:
        return self._scaled(np.sin(self.omega * x))

    def branch(self, x: float) -> sp.Expr:
        import sympy as sp

        from gg_mol.expressions.symbolic import X

        return self._scaled(sp.sin(self.omega * X))

    def averages(self, mesh: Domain) -> Array:
        if not isinstance(mesh, Mesh) or mesh.power:
            return super().averages(mesh)
        damping = np.sinc(self.omega * mesh.widths / (2 * math.pi))
        return self._scaled(np.sin(self.omega * mesh.centres) * damping)


@dataclass(frozen=True)
class SquareWave(_Shape, Flat):
    """The value `high` for the first fraction `duty` of each `period` from x = 0, then `low`."""

    low: float
    high: float
    period: float
    duty: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.positive(self.period, "SquareWave's period")
        if not 0 <= self.duty <= 1:
            raise InputError(f"SquareWave's duty must be from 0 to 1, not {self.duty:g}")

    def at_points(self, x: Array) -> Array:
        return np.where(x / self.period % 1 < self.duty, self.high, self.low)

    def breaks(self, start: float, stop: float) -> Array:
        if (stop - start) / self.period > limits.CELLS:
            raise InputError(f"the SquareWave has more periods than the limit of {limits.CELLS:,}")
        periods = np.arange(np.floor(start / self.period), stop / self.period + 1)
        return self.period * np.union1d(periods, periods + self.duty)


@dataclass(frozen=True)
class RandomLayers(Flat):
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
        layers = checks.count(self.layers, "RandomLayers' layers", 1, limits.CELLS)
        seed = checks.count(self.seed, "RandomLayers' seed", 0)
        low, high = (checks.number(v, "RandomLayers' low and high") for v in (self.low, self.high))
        start, stop = checks.interval((self.start, self.stop), "RandomLayers' (start, stop)")
        vars(self).update(low=low, high=high, layers=layers, seed=seed, start=start, stop=stop)

    @functools.cached_property
    def _table(self) -> Table:
        # NumPy keeps the raw bits of PCG64 the same in all versions, but not its distributions.
        draws = (np.random.PCG64(self.seed).random_raw(self.layers) >> 11) / 2.0**53
        values = self.low + (self.high - self.low) * np.append(draws, draws[-1])
        edges = np.linspace(self.start, self.stop, self.layers + 1)
        return Table(edges, values, steps=True, source="RandomLayers")

    def at_points(self, x: Array) -> Array:
        return self._table.at_points(x)

    def breaks(self, start: float, stop: float) -> Array:
        slack = 1e-12 * (stop - start)
        ends = {"start": (start, self.start - start), "stop": (stop, stop - self.stop)}
        if mends := [f"{name}={x!r}" for name, (x, gap) in ends.items() if gap > slack]:
            raise InputError(
                f"RandomLayers runs from x = {self.start:.10g} to {self.stop:.10g} and does not "
                f"cover the mesh, from {start:.10g} to {stop:.10g}. Give it {', '.join(mends)}"
            )
        return self._table.x


@dataclass(frozen=True, eq=False, repr=False)
class Table(Profile):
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

    def __post_init__(self) -> None:
        tabulated.check_points(self, "x", "positions")

    @property
    def is_flat(self) -> bool:
        return self.steps

    def at_points(self, x: Array) -> Array:
        if self.steps:
            return self.values[np.maximum(np.searchsorted(self.x, x, side="right") - 1, 0)]
        return np.asarray(np.interp(x, self.x, self.values))

    def breaks(self, start: float, stop: float) -> Array:
        slack = 1e-12 * (stop - start)
        if not self.extend and (self.x[0] > start + slack or self.x[-1] < stop - slack):
            raise InputError(
                f"{self.source} runs from x = {self.x[0]:.10g} to {self.x[-1]:.10g} and does not "
                f"cover the mesh, from {start:.10g} to {stop:.10g}. Check the units; or to hold "
                "its first and last value out to the boundaries, give extend=True"
            )
        return self.x

    def __repr__(self) -> str:
        return tabulated.described(self, self.x)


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
    medium = as_profile(profile)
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
