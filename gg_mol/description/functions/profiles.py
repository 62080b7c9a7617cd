"""Functions of x, and their cell averages."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.description.functions import quadrature
from gg_mol.description.functions.series import Series
from gg_mol.errors import InputError
from gg_mol.expressions.parser import parse
from gg_mol.expressions.spellings import respelt
from gg_mol.expressions.switches import features_of
from gg_mol.expressions.text import as_text, checked_text, is_symbolic, names_in, switch_points
from gg_mol.expressions.trees import Tree, evaluate, names_of, renamed, summands

if TYPE_CHECKING:
    import sympy as sp

    from gg_mol.description.mesh import Mesh

MANY_SUMMANDS = 50  # more are averaged one by one, as each needs only its own knots
NOT_OF_TIME = (
    "a profile is a function of x, and is taken as one. For what changes in time use gg.Series, "
    "Series.from_table, or an expression such as 'where(t < 5, 2, 0)'; if x is meant, name it so"
)


class Profile(ABC):
    """A function of x that knows where it jumps or bends."""

    piecewise_linear: ClassVar[bool] = False

    def __call__(self, x: ArrayLike) -> Array:
        """Return the values at the points `x`."""
        return self.at_points(np.asarray(x, dtype=float))[()]

    @abstractmethod
    def at_points(self, x: Array) -> Array:
        """Return the values at an array of points."""

    def breaks(self, start: float, stop: float) -> Array:
        """Return the positions of jumps and corners, at least those from `start` to `stop`."""
        return np.empty(0)

    def knots(self, start: float, stop: float) -> Array:
        """Return where to cut an integral: at the breaks, and around any narrow spike."""
        return self.breaks(start, stop)

    def branch(self, x: float) -> sp.Expr | None:
        """Return the smooth formula that holds around `x`, or None if there is none."""
        return None

    def averages(self, mesh: Mesh) -> Array:
        """Return the average over each cell of `mesh`."""
        return quadrature.averages(
            self.at_points, mesh.edges, self.knots(*mesh.span), mesh.power, self.piecewise_linear
        )


class Flat(Profile):
    """A profile that is constant between its breaks."""

    piecewise_linear = True

    def branch(self, x: float) -> sp.Expr:
        import sympy as sp

        return sp.Float(self(x))


@dataclass(frozen=True)
class Constant(Flat):
    """The same `value` everywhere."""

    value: float

    def at_points(self, x: Array) -> Array:
        return np.full(x.shape, self.value)

    def averages(self, mesh: Mesh) -> Array:
        return np.full(mesh.cells, self.value)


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


@dataclass(frozen=True)
class Point(Profile):
    """An `amount` concentrated `at` one place: a source in a reaction, or a release at the start.

    The two nearest cells share it, so that its centre stays in place. The amount is the integral
    by `Mesh.volumes`, which leave out the 2 pi of a cylinder and the 4 pi of a sphere.
    """

    at: float
    amount: float = 1.0

    def __post_init__(self) -> None:
        vars(self).update({n: checks.number(v, f"Point's {n}") for n, v in vars(self).items()})

    def at_points(self, x: Array) -> Array:
        raise InputError("a Point has only cell averages, and no values at points")

    def averages(self, mesh: Mesh) -> Array:
        return placed(self, mesh, {}).averages(mesh)

    def _shares(self, mesh: Mesh, is_periodic: bool) -> Array:
        (start, stop), centres, length = mesh.span, mesh.centres, np.ptp(mesh.edges)
        if not start <= self.at <= stop:
            raise InputError(
                f"the Point at x = {self.at:g} is outside the mesh, from {start:g} to {stop:g}"
            )
        if is_periodic:
            centres = np.r_[centres[-1] - length, centres, centres[0] + length]
        left, part = divmod(np.interp(self.at, centres, np.arange(len(centres)) - is_periodic), 1)
        cells = (int(left) + np.arange(2)) % mesh.cells
        return self.amount * np.bincount(cells, [1 - part, part], mesh.cells).astype(float)


@dataclass(frozen=True, repr=False)
class Formula(Profile):
    """An expression in x, and in the other profiles that are `given` by name."""

    text: str
    given: Mapping[str, Profile] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def _parsed(self) -> Parsed:
        return Parsed(parse(self.text), self.given)

    def at_points(self, x: Array) -> Array:
        return self._parsed.at_points(x)

    def breaks(self, start: float, stop: float) -> Array:
        return self._parsed.breaks(start, stop)

    def knots(self, start: float, stop: float) -> Array:
        return self._parsed.knots(start, stop)

    def averages(self, mesh: Mesh) -> Array:
        return self._parsed.averages(mesh)

    def __repr__(self) -> str:
        return self.text


class Parsed(Profile):
    """What a `Formula` is once it has been read, and any part of an equation."""

    def __init__(self, tree: Tree, given: Mapping[str, Profile]) -> None:
        names = sorted(names_of(tree) - {"x"})
        self.tree, self.used = tree, {n: given[checks.choice(n, given, "name")] for n in names}

    @functools.cached_property
    def _inner(self) -> dict[str, Parsed]:
        return {name: p._parsed for name, p in self.used.items() if isinstance(p, Formula)}

    @property
    def _written_out(self) -> Tree:
        """The tree with formulas in place of their names, so that a search sees through them."""
        return renamed(self.tree, {name: one._written_out for name, one in self._inner.items()})

    @property
    def _constants(self) -> dict[str, float]:
        inner = (item for one in self._inner.values() for item in one._constants.items())
        return dict(inner) | constants_in(self.used)

    def at_points(self, x: Array) -> Array:
        values = {name: profile.at_points(x) for name, profile in self.used.items()}
        return np.broadcast_to(evaluate(self.tree, {**values, "x": x}), x.shape)

    def breaks(self, start: float, stop: float) -> Array:
        linear = switch_points(self.tree, known := constants_in(self.used))  # these are exact
        found = features_of(self.tree, "x", (start, stop), known, {}).switches[:, 1]
        is_new = (np.abs(found[:, None] - linear) > 1e-12 * (stop - start)).all(axis=1)
        others = (profile.breaks(start, stop) for profile in self.used.values())
        return np.concatenate([linear, found[is_new], *others])

    def knots(self, start: float, stop: float) -> Array:
        known = constants_in(self.used)
        found = features_of(self._written_out, "x", (start, stop), self._constants, {})
        others = (profile.knots(start, stop) for profile in self.used.values())
        linear = switch_points(self.tree, known)
        return np.concatenate([linear, found.switches[:, 1], found.cuts, *others])

    def averages(self, mesh: Mesh) -> Array:
        if len(parts := summands(self.tree)) > MANY_SUMMANDS:
            with contextlib.suppress(InputError):  # their singularities may cancel
                total = sum(Parsed(part, self.used).averages(mesh) for part in parts)
                if np.isfinite(total).all():
                    return np.asarray(total)
        return super().averages(mesh)


@dataclass(frozen=True, repr=False)
class Function(Profile):
    """A Python callable of x, which may take arrays or only single numbers."""

    function: Callable[..., ArrayLike]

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


# A number, an expression in x, a callable of x, a value for each cell, or a built-in profile.
ProfileLike: TypeAlias = "Profile | ArrayLike | Callable[..., ArrayLike] | sp.Expr"
ParameterLike: TypeAlias = "ProfileLike | Series"


def is_users_code(value: Profile | float) -> bool:
    """Say whether a profile runs a user's Python, which need not give the same values twice."""
    is_subclass = isinstance(value, Profile) and not type(value).__module__.startswith("gg_mol.")
    return is_subclass or isinstance(value, Function)


def as_profile(value: object, names: Collection[str] = ()) -> Profile | float:
    """Return a number as a float, and anything else as a Profile, which may use the `names`."""
    if isinstance(value, Profile):
        return value
    if isinstance(value, Series):
        raise InputError("a Series is a function of t, and this needs one of x, such as a Table")
    if isinstance(value, str) or is_symbolic(value):
        text = respelt(as_text(value), names)
        return Formula(text) if names_in(text) else _number(text)
    if callable(value):
        return Function(value)
    if isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0:
        return CellValues(checks.vector(value, "the cell values"))
    return checks.number(value, "the value")


def as_parameter(value: object, names: Collection[str] = ()) -> Profile | Series | float:
    """Return a Series as it is, and anything else as `as_profile` does."""
    return value if isinstance(value, Series) else as_profile(value, names)


def _number(text: str) -> float:
    """Work out a constant in SymPy, to the last bit as sweep stores have it."""
    if isinstance(literal := parse(text), int | float):
        return float(literal)
    from gg_mol.expressions.symbolic import symbolic

    return float(symbolic(text))


def placed(
    value: Profile | float, mesh: Mesh, given: Mapping[str, Profile], is_periodic: bool = False
) -> Profile:
    """Tie a profile to a mesh and to the parameters that it names, ready to be evaluated."""
    if not isinstance(value, Profile):
        return Constant(value)
    if isinstance(value, Formula):
        names = names_in(checked_text(value.text, ("x", *given)))
        if names <= (numbers := constants_in(given)).keys():
            if not np.isfinite(number := evaluate(parse(value.text), numbers)):
                raise InputError(f"{checks.quoted(value.text)} is {checks.non_finite(number)}")
            return Constant(float(number))
        return Formula(value.text, given)
    if isinstance(value, Point):
        return CellValues(value._shares(mesh, is_periodic) / mesh.volumes, mesh.edges)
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
