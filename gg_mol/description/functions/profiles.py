"""Functions of x, or of x and y, and their cell averages."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.description.functions import cubature, quadrature
from gg_mol.description.functions.series import Series
from gg_mol.errors import InputError
from gg_mol.expressions.intervals import Bounds, Enclosure
from gg_mol.expressions.parser import COORDINATES, parse
from gg_mol.expressions.spellings import respelt
from gg_mol.expressions.switches import features_of
from gg_mol.expressions.text import as_text, checked_text, is_symbolic, names_in, switch_points
from gg_mol.expressions.trees import JUMPING, Tree, evaluate, names_of, nodes_of, renamed, summands

if TYPE_CHECKING:
    import sympy as sp

    from gg_mol.description.grid import Domain
    from gg_mol.description.mesh import Mesh

MANY_SUMMANDS = 50  # more are averaged one by one, as each needs only its own knots
NOT_OF_TIME = (
    "a profile is a function of x, not of time. For a function of time use gg.Series, "
    "Series.from_table, or an expression such as 'where(t < 5, 2, 0)'; if you mean x, call it x"
)


ALONG_X, IN_PLANE = frozenset("x"), frozenset(COORDINATES)
_SWAPPED = {"x": "y", "y": "x"}


class Profile:
    """A function of x, or of x and y, that knows where it jumps or bends.

    One of x alone defines `at_points`. One of both defines `in_plane`, and its `coordinates`.
    """

    piecewise_linear: ClassVar[bool] = False

    @property
    def coordinates(self) -> frozenset[str]:
        """Those that it depends on."""
        return ALONG_X

    @property
    def is_flat(self) -> bool:
        """Whether it is known to be constant between its breaks."""
        return isinstance(self, Flat | CellValues | Pixels)

    def __call__(self, x: ArrayLike, y: ArrayLike | None = None) -> Array:
        """Return the values at the points `x`, or at the points (x, y)."""
        if y is None:
            return self.at_points(np.asarray(x, dtype=float))[()]
        x, y = np.broadcast_arrays(np.asarray(x, dtype=float), np.asarray(y, dtype=float))
        return self.in_plane(x, y)[()]

    def at_points(self, x: Array) -> Array:
        """Return the values at an array of points on a line."""
        raise InputError(f"{self!r} is a function of x and y, so it needs a Grid")

    def in_plane(self, x: Array, y: Array) -> Array:
        """Return the values at points of the plane. The three arrays broadcast together."""
        return self.at_points(x.ravel()).reshape(x.shape)

    def transposed(self) -> Profile:
        """Return it with x and y swapped."""
        return _Transposed(self)

    def check_cover(self, mesh: Domain) -> None:
        """Refuse a mesh that reaches beyond its data."""
        self.breaks(*mesh.axes[0].span)

    def enclosure(self) -> cubature.Enclosing | None:
        """Return the function that bounds it in boxes, if there is one."""
        return None

    def breaks(self, start: float, stop: float) -> Array:
        """Return the positions of jumps and corners, at least those from `start` to `stop`."""
        return np.empty(0)

    def knots(self, start: float, stop: float) -> Array:
        """Return where to cut an integral: at the breaks, and around any narrow spike."""
        return self.breaks(start, stop)

    def branch(self, x: float) -> sp.Expr | None:
        """Return the smooth formula that holds around `x`, or None if there is none."""
        return None

    def averages(self, mesh: Domain) -> Array:
        """Return the average over each cell of a mesh or a grid, in its shape."""
        return averages_of(self, mesh, strict=True)

    def line_averages(self, mesh: Mesh, strict: bool = True) -> Array:
        """Return those on a mesh. One that does not converge is an error if `strict`, or NaN."""
        knots, is_linear = self.knots(*mesh.span), self.piecewise_linear
        return quadrature.averages(self.at_points, mesh.edges, knots, mesh.power, is_linear, strict)


def averages_of(
    profile: Profile, mesh: Domain, strict: bool, tolerance: float = cubature.TOLERANCE
) -> Array:
    """Return the cell averages by quadrature; along a line, if the profile has one coordinate."""
    x, *others = mesh.axes
    if not others:
        return profile.line_averages(x, strict)
    (y,) = others
    if "y" not in profile.coordinates:
        along_x = profile.averages(x) if strict else profile.line_averages(x, strict)
        return along_x[:, None].repeat(y.cells, 1)
    if "x" not in profile.coordinates:
        return profile.transposed().line_averages(y, strict)[None].repeat(x.cells, 0)
    knots = profile.knots(*x.span), profile.transposed().knots(*y.span)
    return cubature.averages(
        profile.in_plane, (x.edges, y.edges), knots, x.power, profile.enclosure(), tolerance
    )


@dataclass(frozen=True)
class _Transposed(Profile):
    original: Profile

    @property
    def coordinates(self) -> frozenset[str]:
        return frozenset(_SWAPPED[name] for name in self.original.coordinates)

    @property
    def is_flat(self) -> bool:
        return self.original.is_flat

    def at_points(self, x: Array) -> Array:
        return self.in_plane(x, np.zeros_like(x))

    def in_plane(self, x: Array, y: Array) -> Array:
        return self.original.in_plane(y, x)

    def transposed(self) -> Profile:
        return self.original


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

    coordinates = frozenset[str]()

    def at_points(self, x: Array) -> Array:
        return np.full(x.shape, self.value)

    def transposed(self) -> Constant:
        return self

    def averages(self, mesh: Domain) -> Array:
        return np.full(mesh.shape, self.value)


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

    def averages(self, mesh: Domain) -> Array:
        return self.values

    def __repr__(self) -> str:
        return f"{' x '.join(map(str, self.values.shape))} cell values"


@dataclass(frozen=True, eq=False, repr=False)
class Pixels(Profile):
    """One value for each rectangle between the edges `x` and `y`."""

    values: Array
    x: Array
    y: Array

    coordinates = IN_PLANE

    def __post_init__(self) -> None:
        vars(self).update({name: np.asarray(one, float) for name, one in vars(self).items()})
        if self.values.shape != (self.x.size - 1, self.y.size - 1):
            raise InputError("pixels need one value for each rectangle between their edges")

    def in_plane(self, x: Array, y: Array) -> Array:
        along_x = self.x[1:-1].searchsorted(x, "right")
        return self.values[along_x, self.y[1:-1].searchsorted(y, "right")]

    def breaks(self, start: float, stop: float) -> Array:
        return self.x

    def transposed(self) -> Pixels:
        return Pixels(self.values.T, self.y, self.x)

    def averages(self, mesh: Domain) -> Array:
        values = self.values
        for own, along in zip((self.x, self.y), mesh.axes, strict=True):
            if not np.array_equal(own, along.edges):
                knots = np.union1d(along.edges, own.clip(*along.span))
                middles, firsts = (knots[:-1] + knots[1:]) / 2, knots.searchsorted(along.edges[:-1])
                volumes = (np.diff(knots) * middles**along.power)[:, None]
                amounts = volumes * values[own[1:-1].searchsorted(middles, "right")]
                values = np.add.reduceat(amounts, firsts) / np.add.reduceat(volumes, firsts)
            values = values.T
        return values

    def __repr__(self) -> str:
        return repr(CellValues(self.values))


@dataclass(frozen=True)
class Point(Profile):
    """A point source in a reaction, or a point release in an initial condition.

    The two nearest cells share it, or four on a `Grid`, so that its centre of mass stays in place.
    Where the diffusivity varies, they share it by their conductances to it instead.

    Parameters
    ----------
    at : float or (float, float)
        Its position; on a `Grid`, a pair (x, y).
    amount : float
        Its integral, without the factor 2 pi of a cylinder or 4 pi of a sphere.
    """

    at: float | tuple[float, float]
    amount: float = 1.0

    def __post_init__(self) -> None:
        is_pair = isinstance(self.at, list | tuple | np.ndarray) and np.shape(self.at) == (2,)
        place = [
            checks.number(v, "Point's at") for v in (np.ravel(self.at) if is_pair else [self.at])
        ]
        amount = checks.number(self.amount, "Point's amount")
        vars(self).update(at=tuple(place) if is_pair else place[0], amount=amount)

    def at_points(self, x: Array) -> Array:
        raise InputError("a Point has only cell averages, and no values at points")

    def averages(self, mesh: Domain) -> Array:
        return placed(self, mesh, {}).averages(mesh)

    def _densities(self, domain: Domain, periodic: Sequence[bool]) -> Array:
        if np.size(self.at) != len(domain.axes):
            raise InputError("a Point is at one number on a Mesh, and at a pair (x, y) on a Grid")
        along = zip(COORDINATES, np.ravel(self.at), domain.axes, periodic, strict=False)
        shares = functools.reduce(np.multiply.outer, (shares_of(*one) for one in along))
        return self.amount * shares / domain.volumes


def shares_of(name: str, at: float, mesh: Mesh, is_periodic: bool) -> Array:
    """Return the part of a point that each cell along an axis gets."""
    (start, stop), centres, length = mesh.span, mesh.centres, np.ptp(mesh.edges)
    if not start <= at <= stop:
        raise InputError(
            f"the Point at {name} = {at:g} is outside the mesh, from {start:g} to {stop:g}"
        )
    if is_periodic:
        centres = np.r_[centres[-1] - length, centres, centres[0] + length]
    left, part = divmod(np.interp(at, centres, np.arange(len(centres)) - is_periodic), 1)
    cells = (int(left) + np.arange(2)) % mesh.cells
    return np.bincount(cells, [1 - part, part], mesh.cells).astype(float)


@dataclass(frozen=True, repr=False)
class Formula(Profile):
    """An expression in the coordinates, and in the other profiles that are `given` by name."""

    text: str
    given: Mapping[str, Profile] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def _parsed(self) -> Parsed:
        return Parsed(parse(self.text), self.given)

    @property
    def coordinates(self) -> frozenset[str]:
        return self._parsed.coordinates

    @property
    def is_flat(self) -> bool:
        return self._parsed.is_flat

    def at_points(self, x: Array) -> Array:
        return self._parsed.at_points(x)

    def in_plane(self, x: Array, y: Array) -> Array:
        return self._parsed.in_plane(x, y)

    def transposed(self) -> Profile:
        return self._parsed.transposed()

    def breaks(self, start: float, stop: float) -> Array:
        return self._parsed.breaks(start, stop)

    def knots(self, start: float, stop: float) -> Array:
        return self._parsed.knots(start, stop)

    def averages(self, mesh: Domain) -> Array:
        return self._parsed.averages(mesh)

    def __repr__(self) -> str:
        return self.text


class Parsed(Profile):
    """What a `Formula` is once it has been read, and any part of an equation.

    In it, y is a coordinate unless a profile of that name is `given`.
    """

    def __init__(self, tree: Tree, given: Mapping[str, Profile]) -> None:
        self._own = names_of(tree) & (ALONG_X if "y" in given else IN_PLANE)
        names = sorted(names_of(tree) - self._own)
        self.tree, self.used = tree, {n: given[checks.choice(n, given, "name")] for n in names}

    @property
    def coordinates(self) -> frozenset[str]:
        return self._own.union(*(profile.coordinates for profile in self.used.values()))

    @property
    def is_flat(self) -> bool:
        return not self._own and all(profile.is_flat for profile in self.used.values())

    @functools.cached_property
    def _inner(self) -> dict[str, Parsed]:
        read = {name: p._parsed if isinstance(p, Formula) else p for name, p in self.used.items()}
        return {name: p for name, p in read.items() if isinstance(p, Parsed)}

    @property
    def written_out(self) -> Tree:
        """The tree with formulas in place of their names, so that a search sees through them."""
        return renamed(self.tree, {name: one.written_out for name, one in self._inner.items()})

    @property
    def _all_used(self) -> dict[str, Profile]:
        inner = (item for one in self._inner.values() for item in one._all_used.items())
        return dict(inner) | self.used

    def at_points(self, x: Array) -> Array:
        if "y" in self._own:
            raise InputError("the expression uses y, so it needs a Grid")
        values = {name: profile.at_points(x) for name, profile in self.used.items()}
        return np.broadcast_to(evaluate(self.tree, {**values, "x": x}), x.shape)

    def in_plane(self, x: Array, y: Array) -> Array:
        values = {name: profile.in_plane(x, y) for name, profile in self.used.items()}
        found = evaluate(self.tree, {"x": x, "y": y, **values})
        return np.broadcast_to(found, np.broadcast_shapes(x.shape, y.shape))

    def transposed(self) -> Parsed:
        others = {name: profile.transposed() for name, profile in self.used.items()}
        return type(self)(renamed(self.tree, _SWAPPED), others)

    @property
    def has_bent_jumps(self) -> bool:
        """Whether it may jump along a line that no `knots` can follow."""
        nodes = nodes_of(self.written_out)
        return any(node.operation in JUMPING and node.names >= IN_PLANE for node in nodes)

    def enclosure(self) -> cubature.Enclosing:
        tree = self.written_out
        others = Parsed(tree, self._all_used).used

        def enclosing(x: Array, y: Array) -> tuple[Array, Array]:
            middle = x.mean(0), y.mean(0)  # the profiles in it count as level within a box
            moves: dict[Tree, Enclosure] = {"x": Enclosure(x, *x), "y": Enclosure(y, *y)}
            return Bounds(moves, {n: p.in_plane(*middle) for n, p in others.items()}).of(tree)[1:]

        return enclosing

    def breaks(self, start: float, stop: float) -> Array:
        linear = switch_points(self.tree, known := constants_in(self.used))  # these are exact
        found = features_of(self.tree, "x", (start, stop), known, {}).switches[:, 1]
        is_new = (np.abs(found[:, None] - linear) > 1e-12 * (stop - start)).all(axis=1)
        others = (profile.breaks(start, stop) for profile in self.used.values())
        return np.concatenate([linear, found[is_new], *others])

    def knots(self, start: float, stop: float) -> Array:
        known = constants_in(self.used)
        found = features_of(self.written_out, "x", (start, stop), constants_in(self._all_used), {})
        others = (profile.knots(start, stop) for profile in self.used.values())
        linear = switch_points(self.tree, known)
        return np.concatenate([linear, found.switches[:, 1], found.cuts, *others])

    def averages(self, mesh: Domain) -> Array:
        if len(parts := summands(self.tree)) > MANY_SUMMANDS:
            with contextlib.suppress(InputError):  # their singularities may cancel
                total = sum(Parsed(part, self.used).averages(mesh) for part in parts)
                if np.isfinite(total).all():
                    return np.asarray(total)
        return super().averages(mesh)


@dataclass(frozen=True, repr=False)
class Function(Profile):
    """A Python callable of x, or of x and y, which may take arrays or only single numbers."""

    function: Callable[..., ArrayLike]

    @property
    def coordinates(self) -> frozenset[str]:
        try:
            inspect.signature(self.function).bind(0.0)
        except TypeError:
            return IN_PLANE
        except ValueError:  # it does not tell, as what is written in C may not
            pass
        return IN_PLANE if getattr(self.function, "nin", 1) == 2 else ALONG_X

    def at_points(self, x: Array) -> Array:
        return self._called(x) if self.coordinates == ALONG_X else super().at_points(x)

    def in_plane(self, x: Array, y: Array) -> Array:
        if self.coordinates == ALONG_X:
            return super().in_plane(x, y)
        x, y = np.broadcast_arrays(x, y)
        return self._called(x.ravel(), y.ravel()).reshape(x.shape)

    def check_cover(self, mesh: Domain) -> None:
        """On a grid, refuse an argument that is named for something other than it gets."""
        if mesh.axes[1:] and inspect.isfunction(self.function):
            names = list(inspect.signature(self.function).parameters)[: len(self.coordinates)]
            for name, given in zip(names, COORDINATES, strict=False):
                if name != given and name in (*COORDINATES, "t", "time"):
                    raise InputError(
                        f"the callable's argument {name!r} would be given {given}. On a Grid, "
                        "write it as a function of (x, y)"
                    )

    def _called(self, x: Array, *y: Array) -> Array:
        try:
            values = np.asarray(self.function(*map(np.copy, (x, *y))))
        except (TypeError, ValueError):  # what `math.sin(x)` and `if x < 1` make of an array
            values = np.empty(())
        if values.ndim == 0:
            values = np.array([*map(self.function, *(c.ravel().tolist() for c in (x, *y)))])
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
        has_rows = any(np.ndim(row) for row in cast("Sequence[ArrayLike]", value)[:1])
        return CellValues((checks.matrix if has_rows else checks.vector)(value, "the cell values"))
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
    value: Profile | float,
    mesh: Domain,
    given: Mapping[str, Profile],
    periodic: Sequence[bool] = (False, False),
) -> Profile:
    """Tie a profile to a mesh and to the parameters that it names, ready to be evaluated."""
    if not isinstance(value, Profile):
        return Constant(value)
    if isinstance(value, Formula):
        names = names_in(checked_text(value.text, (*COORDINATES[: len(mesh.axes)], *given)))
        if names <= (numbers := constants_in(given)).keys():
            if not np.isfinite(number := evaluate(parse(value.text), numbers)):
                raise InputError(f"{checks.quoted(value.text)} is {checks.non_finite(number)}")
            return Constant(float(number))
        return Formula(value.text, given)
    if isinstance(value, Point):
        return of_cells(value._densities(mesh, periodic), mesh)
    if isinstance(value, CellValues):
        if value.values.shape != mesh.shape:
            raise InputError(
                f"the array has shape {value.values.shape}, but the mesh has "
                f"{' x '.join(map(str, mesh.shape))} cells. Give one value a cell, or a profile "
                "that suits any mesh"
            )
        return of_cells(value.values, mesh)
    if len(mesh.axes) == 1 and value.coordinates == IN_PLANE:
        value.at_points(mesh.axes[0].centres[:1])  # refuses one that has no values on a line
    value.check_cover(mesh)
    return value


def of_cells(values: Array, mesh: Domain) -> Profile:
    """Return the profile that has one value in each cell."""
    if len(mesh.axes) == 1:
        return CellValues(values, mesh.axes[0].edges)
    return Pixels(np.broadcast_to(values, mesh.shape), *(along.edges for along in mesh.axes))


def constants_in(profiles: Mapping[str, Profile]) -> dict[str, float]:
    """Pick out the profiles that are plain numbers."""
    return {name: p.value for name, p in profiles.items() if isinstance(p, Constant)}
