"""Functions of x, and their cell averages."""

from __future__ import annotations

import dataclasses
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from gg_mol import checks, limits
from gg_mol.checks import Array
from gg_mol.description import expressions, quadrature
from gg_mol.description.mesh import Mesh
from gg_mol.description.parser import X, parse
from gg_mol.errors import InputError


class Profile(ABC):
    """A function of x that knows where it jumps or bends."""

    piecewise_linear: ClassVar[bool] = False

    def __call__(self, x: ArrayLike) -> Any:
        """Return the values at the points `x`."""
        return self.at_points(np.asarray(x, dtype=float))[()]

    @abstractmethod
    def at_points(self, x: Array) -> Array:
        """Return the values at an array of points."""

    def breaks(self, start: float, stop: float) -> Array:
        """Return the positions of jumps and corners, at least those from `start` to `stop`."""
        return np.empty(0)

    def branch(self, x: float) -> sp.Expr | None:
        """Return the smooth formula that holds around `x`, or None if there is none."""
        return None

    def averages(self, mesh: Mesh) -> Array:
        """Return the average over each cell of `mesh`."""
        return quadrature.averages(
            self.at_points, mesh.edges, self.breaks(*mesh.span), mesh.power, self.piecewise_linear
        )


class _Shape(Profile):
    """A dataclass profile given by a few numbers."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            object.__setattr__(self, name, checks.number(value, f"{type(self).__name__}'s {name}"))


class _Flat(Profile):
    """A profile that is constant between its breaks."""

    piecewise_linear = True

    def branch(self, x: float) -> sp.Expr:
        return sp.Float(self(x))


@dataclass(frozen=True)
class Constant(_Flat):
    """The same `value` everywhere."""

    value: float

    def at_points(self, x: Array) -> Array:
        return np.full(x.shape, self.value)

    def averages(self, mesh: Mesh) -> Array:
        return np.full(mesh.cells, self.value)


@dataclass(frozen=True)
class Step(_Shape, _Flat):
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

    def _scaled(self, sine: Any) -> Any:
        return (self.high + self.low) / 2 + (self.high - self.low) / 2 * sine

    def at_points(self, x: Array) -> Array:
        return self._scaled(np.sin(self.omega * x))

    def branch(self, x: float) -> sp.Expr:
        return self._scaled(sp.sin(self.omega * X))

    def averages(self, mesh: Mesh) -> Array:
        if mesh.power:
            return super().averages(mesh)
        damping = np.sinc(self.omega * mesh.widths / (2 * math.pi))
        return self._scaled(np.sin(self.omega * mesh.centres) * damping)


@dataclass(frozen=True)
class SquareWave(_Shape, _Flat):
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
class RandomLayers(_Flat):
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
        return self._table.breaks(start, stop)


@dataclass(frozen=True, eq=False, repr=False)
class Table(Profile):
    """`values` at increasing positions `x`, joined by straight lines.

    With `steps`, each value holds from its position up to the next. The positions must cover the
    mesh: nothing is extrapolated. `source` is what messages call the table.
    """

    x: Array
    values: Array
    steps: bool = False
    source: str = "the table"
    piecewise_linear = True

    def __post_init__(self) -> None:
        x = checks.increasing(self.x, "the table's positions")
        values = checks.vector(self.values, "the table's values")
        if not 2 <= len(x) == len(values):
            raise InputError(
                f"a table needs two or more positions with a value each, but has {len(x)} "
                f"positions and {len(values)} values"
            )
        if not isinstance(self.steps, bool):
            raise InputError(f"steps must be true or false, not {checks.quoted(self.steps)}")
        vars(self).update(x=x, values=values)

    def at_points(self, x: Array) -> Array:
        if self.steps:
            return self.values[np.maximum(np.searchsorted(self.x, x, side="right") - 1, 0)]
        return np.asarray(np.interp(x, self.x, self.values))

    def breaks(self, start: float, stop: float) -> Array:
        slack = 1e-12 * (stop - start)
        if self.x[0] > start + slack or self.x[-1] < stop - slack:
            raise InputError(
                f"{self.source} runs from x = {self.x[0]:.10g} to {self.x[-1]:.10g} and does not "
                f"cover the mesh, from {start:.10g} to {stop:.10g}. Extend it or shorten the mesh"
            )
        return self.x

    def __repr__(self) -> str:
        kind = "steps" if self.steps else "linear"
        return f"Table({len(self.x)} points on [{self.x[0]:g}, {self.x[-1]:g}], {kind})"


@dataclass(frozen=True, eq=False, repr=False)
class CellValues(Profile):
    """One value for each cell of a mesh, which a Problem supplies as `edges`."""

    values: Array
    edges: Array = dataclasses.field(default_factory=lambda: np.empty(0))
    piecewise_linear = True

    def at_points(self, x: Array) -> Array:
        if not self.edges.size:
            raise InputError("an array of cell values has no positions outside a Problem")
        return self.values[np.searchsorted(self.edges[1:-1], x, side="right")]

    def breaks(self, start: float, stop: float) -> Array:
        return self.edges

    def averages(self, mesh: Mesh) -> Array:
        return self.values

    def __repr__(self) -> str:
        return f"{len(self.values)} cell values"


@dataclass(frozen=True, repr=False)
class Formula(Profile):
    """An expression in x, and in the other profiles that are `given` by name."""

    text: str
    given: Mapping[str, Profile] = dataclasses.field(default_factory=dict)

    def _used(self) -> dict[str, Profile]:
        names = sorted(expressions.names_in(self.text) - {"x"})
        return {name: self.given[checks.choice(name, self.given, "name")] for name in names}

    def at_points(self, x: Array) -> Array:
        values = {name: profile.at_points(x) for name, profile in self._used().items()}
        return np.broadcast_to(expressions.evaluate(parse(self.text), {**values, "x": x}), x.shape)

    def breaks(self, start: float, stop: float) -> Array:
        used = self._used()
        own = expressions.switch_points(parse(self.text), constants_in(used))
        return np.concatenate([own, *(profile.breaks(start, stop) for profile in used.values())])

    def __repr__(self) -> str:
        return self.text


@dataclass(frozen=True, repr=False)
class Function(Profile):
    """A Python callable of x, which may take arrays or only single numbers."""

    function: Callable[[Any], Any]

    def at_points(self, x: Array) -> Array:
        try:
            values = np.asarray(self.function(x.copy()))
        except (TypeError, ValueError):  # what `math.sin(x)` and `if x < 1` make of an array
            values = np.empty(())
        if values.ndim == 0:
            values = np.array([self.function(point) for point in x.ravel().tolist()])
        if values.size != x.size or values.dtype.kind not in "biuf":
            raise InputError(
                f"the callable must give one real number for each x, but for {x.size} points it "
                f"gave shape {values.shape} of type {values.dtype}"
            )
        return values.astype(float).reshape(x.shape)

    def __repr__(self) -> str:
        return f"Python callable {getattr(self.function, '__name__', '')}".strip()


def as_profile(value: Any) -> Profile | float:
    """Return a number as a float, and anything else that describes a profile as a Profile."""
    if isinstance(value, Profile):
        return value
    if isinstance(value, str | sp.Expr):
        text = expressions.as_text(value)
        return Formula(text) if expressions.names_in(text) else float(parse(text))
    if callable(value):
        return Function(value)
    if isinstance(value, list | tuple) or getattr(value, "ndim", 0):
        return CellValues(checks.vector(value, "the cell values"))
    return checks.number(value, "the value")


def placed(value: Profile | float, mesh: Mesh, given: Mapping[str, Profile]) -> Profile:
    """Tie a profile to a mesh and to the parameters that it names, ready to be evaluated."""
    if not isinstance(value, Profile):
        return Constant(value)
    if isinstance(value, Formula):
        return Formula(expressions.checked_text(value.text, ("x", *given)), given)
    if isinstance(value, CellValues):
        if len(value.values) != mesh.cells:
            raise InputError(
                f"the array has shape ({len(value.values)},), but the mesh has {mesh.cells} "
                "cells. Give one value a cell, or a profile that suits any mesh"
            )
        return CellValues(value.values, mesh.edges)
    value.breaks(*mesh.span)  # refuses a table that does not cover the mesh
    return value


def constants_in(profiles: Mapping[str, Profile]) -> dict[str, float]:
    """Pick out the profiles that are plain numbers."""
    return {name: p.value for name, p in profiles.items() if isinstance(p, Constant)}


def finite_averages(profile: Profile, mesh: Mesh) -> Array:
    """Return the cell averages, or say where they are not finite."""
    values = profile.averages(mesh)
    if not np.isfinite(values).all():
        cell = np.argmin(np.isfinite(values))
        raise InputError(f"it is {checks.non_finite(values[cell])} near x = {mesh.centres[cell]:g}")
    return values


def effective_diffusivity(profile: Any, period: float | None = None, start: float = 0.0) -> float:
    """Return the harmonic mean of a periodic profile: the constant that acts like it from afar.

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
    return float(1 / quadrature.averages(resistance, edges, medium.breaks(start, stop)).mean())
