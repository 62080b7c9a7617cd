"""Functions of position, and their cell averages."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.description.functions import quadrature
from gg_mol.description.functions.series import Series
from gg_mol.errors import InputError
from gg_mol.expressions.intervals import Bounds, Enclosure
from gg_mol.expressions.parser import COORDINATES, normalize_names, parse
from gg_mol.expressions.switches import features_of, switch_points
from gg_mol.expressions.text import as_text, checked_text, is_symbolic, names_in
from gg_mol.expressions.trees import Tree, evaluate, names_of, renamed, summands

if TYPE_CHECKING:
    import sympy as sp

    from gg_mol.description.mesh import Mesh, MeshOrGrid

T = TypeVar("T")

MANY_SUMMANDS = 50  # more are averaged one by one, as each needs only its own knots
ALONG_X, IN_PLANE = frozenset("x"), frozenset(COORDINATES)


def swapped_names(axis: int) -> dict[str, str]:
    return {"x": COORDINATES[axis], COORDINATES[axis]: "x"}


def swapped(items: Sequence[T], axis: int) -> list[T]:
    """Return an item for each axis, with the first and that of `axis` swapped."""
    result = list(items)
    result[0], result[axis] = items[axis], items[0]
    return result


class Profile:
    """A function of position that knows where it jumps or bends along x.

    For another axis, ask its `transposed` profile.
    """

    piecewise_linear: ClassVar[bool] = False

    @property
    def coordinates(self) -> frozenset[str]:
        return ALONG_X

    @property
    def is_flat(self) -> bool:
        """Whether the profile is known to be constant between its breaks."""
        return False

    def __call__(self, x: ArrayLike, *others: ArrayLike) -> Array:
        """Return the values at the points `x`, or at the points (x, y)."""
        points = [np.asarray(along, dtype=float) for along in (x, *others)]
        return self.at_points(*(np.broadcast_arrays(*points) if others else points))[()]

    def at_points(self, x: Array, *others: Array) -> Array:
        """Return the values at coordinates that broadcast. The result may need broadcasting too."""
        raise NotImplementedError

    def _require_axes(self, count: int) -> None:
        if count < len(self.coordinates):
            raise InputError(f"{self!r} is a function of x and y, so it needs a Grid")

    def transposed(self, axis: int = 1) -> Profile:
        """Return the profile with x and the coordinate of an axis swapped."""
        return _Transposed(self, axis) if axis else self

    def check_cover(self, mesh: MeshOrGrid) -> None:
        """Refuse a mesh that reaches beyond the profile's data."""
        self.breaks(*mesh.axes[0].span)

    def enclosure(self) -> quadrature.Enclosing | None:
        """Return a function that bounds the profile in boxes, or None if it has no formula."""
        return None

    def breaks(self, start: float, stop: float) -> Array:
        """Return the positions of jumps and corners, at least those from `start` to `stop`."""
        return np.empty(0)

    def knots(self, start: float, stop: float) -> Array:
        """Return where to cut an integral: at the breaks, and around any narrow spike."""
        return self.breaks(start, stop)

    def averages(self, mesh: MeshOrGrid) -> Array:
        """Return the average over each cell of a mesh or a grid, in its shape."""
        return averages_of(self, mesh, strict=True)


def averages_of(profile: Profile, mesh: MeshOrGrid, strict: bool) -> Array:
    """Return the cell averages by quadrature, along one axis if the profile varies along no more.

    An average along one axis that does not converge is an error if `strict`, and otherwise NaN.
    """
    meshes = mesh.axes
    names = profile.coordinates if meshes[1:] else ALONG_X
    axis, *others = sorted(map(COORDINATES.index, names)) or [0]
    if others:
        edges = [along.edges for along in meshes]
        cuts = [profile.transposed(k).knots(*along.span) for k, along in enumerate(meshes)]
        return quadrature.box_averages(
            profile.at_points, edges, cuts, meshes[0].power, profile.enclosure()
        )
    line, along = profile.transposed(axis), meshes[axis]
    knots, is_linear = line.knots(*along.span), line.piecewise_linear
    found = quadrature.averages(line.at_points, along.edges, knots, along.power, is_linear, strict)
    return repeated_across(found, mesh, axis)


def repeated_across(values: Array, mesh: MeshOrGrid, axis: int) -> Array:
    """Return the values of the cells along one axis, repeated along the others."""
    if values.shape == mesh.shape:
        return values
    return np.full(mesh.shape, values.reshape(-1, *[1] * (len(mesh.axes) - 1 - axis)))


@dataclass(frozen=True)
class _Transposed(Profile):
    original: Profile
    axis: int

    @property
    def coordinates(self) -> frozenset[str]:
        return frozenset(swapped_names(self.axis).get(x, x) for x in self.original.coordinates)

    @property
    def is_flat(self) -> bool:
        return self.original.is_flat

    def at_points(self, x: Array, *others: Array) -> Array:
        missing = [np.zeros_like(x)] * (self.axis - len(others))
        return self.original.at_points(*swapped([x, *others, *missing], self.axis))

    def transposed(self, axis: int = 1) -> Profile:
        return self.original if axis == self.axis else super().transposed(axis)


class Flat(Profile):
    """A profile that is constant between its breaks."""

    piecewise_linear = is_flat = True


@dataclass(frozen=True)
class Constant(Flat):
    """The same `value` everywhere."""

    value: float

    coordinates = frozenset[str]()

    def at_points(self, x: Array, *others: Array) -> Array:
        return np.full(x.shape, self.value)

    def transposed(self, axis: int = 1) -> Constant:
        return self

    def averages(self, mesh: MeshOrGrid) -> Array:
        return np.full(mesh.shape, self.value)


@dataclass(frozen=True, eq=False, repr=False)
class CellValues(Profile):
    """One value for each cell of a mesh, which a Problem supplies as `edges`."""

    values: Array
    edges: Array = dataclasses.field(default_factory=lambda: np.empty(0))
    piecewise_linear = is_flat = True

    def at_points(self, x: Array, *others: Array) -> Array:
        if not self.edges.size:
            raise InputError("an array of cell values has no positions outside a Problem")
        return self.values[np.searchsorted(self.edges[1:-1], x, side="right")]

    def breaks(self, start: float, stop: float) -> Array:
        return self.edges

    def averages(self, mesh: MeshOrGrid) -> Array:
        return self.values

    def filled(self, mesh: MeshOrGrid) -> Array:
        """Return the values, with a number in place of the NaN that a result has outside a wall."""
        if not (is_missing := np.isnan(self.values)).any():
            return self.values
        for cell in np.argwhere(is_missing & (mesh.volumes > 0)).tolist():
            raise InputError(f"the cell values must be finite, but entry {cell} is NaN")
        return np.where(is_missing, np.nanmean(self.values), self.values)

    def __repr__(self) -> str:
        return f"{' x '.join(map(str, self.values.shape))} cell values"


class Tiled(Profile):
    """A profile with one of its `values` in each box between its `_edges` along each axis."""

    values: Array
    _edges: tuple[Array, ...]
    coordinates, is_flat = IN_PLANE, True

    def at_points(self, x: Array, *others: Array) -> Array:
        self._require_axes(1 + len(others))
        along = zip(self._edges, (x, *others), strict=True)
        return self.values[tuple(edges[1:-1].searchsorted(at, "right") for edges, at in along)]

    def breaks(self, start: float, stop: float) -> Array:
        return self._edges[0]

    def transposed(self, axis: int = 1) -> Pixels:
        return Pixels(self.values.swapaxes(0, axis), *swapped(self._edges, axis))

    def averages(self, mesh: MeshOrGrid) -> Array:
        values = self.values
        for own, along in zip(self._edges, mesh.axes, strict=True):
            values = np.moveaxis(values, 0, -1)  # each axis is the last in its turn
            if not np.array_equal(own, along.edges):
                _, left, right = quadrature.cut(along.edges, own)
                middles, firsts = (left + right) / 2, left.searchsorted(along.edges[:-1])
                volumes = (right - left) * middles**along.power
                amounts = volumes * values[..., own[1:-1].searchsorted(middles, "right")]
                values = np.add.reduceat(amounts, firsts, -1) / np.add.reduceat(volumes, firsts)
        return values


@dataclass(frozen=True, eq=False, repr=False)
class Pixels(Tiled):
    """One value for each rectangle between the edges `x` and `y`."""

    values: Array
    x: Array
    y: Array

    def __post_init__(self) -> None:
        vars(self).update({name: np.asarray(one, float) for name, one in vars(self).items()})
        vars(self).update(_edges=(self.x, self.y))
        if self.values.shape != tuple(edges.size - 1 for edges in self._edges):
            raise InputError("pixels need one value for each rectangle between their edges")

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
        given = np.ravel(self.at) if is_pair else [self.at]
        place = [checks.number(value, "Point's at") for value in given]
        amount = checks.number(self.amount, "Point's amount")
        vars(self).update(at=tuple(place) if is_pair else place[0], amount=amount)

    def at_points(self, x: Array, *others: Array) -> Array:
        raise InputError("a Point has only cell averages, and no values at points")

    def averages(self, mesh: MeshOrGrid) -> Array:
        return placed(self, mesh, {}).averages(mesh)

    def _densities(self, domain: MeshOrGrid, periodic: Sequence[bool]) -> Array:
        if np.size(self.at) != len(domain.axes):
            raise InputError("a Point is at one number on a Mesh, and at a pair (x, y) on a Grid")
        along = zip(COORDINATES, np.ravel(self.at), domain.axes, periodic, strict=False)
        shares = functools.reduce(np.multiply.outer, (shares_of(*one) for one in along))
        return self.shared_out(shares, domain)

    def shared_out(self, shares: Array, domain: MeshOrGrid) -> Array:
        """Return the densities that give it to the cells by their shares; none to those outside."""
        if not (is_inside := (volumes := domain.volumes) > 0).all():
            if not (total := shares[is_inside].sum()):
                raise InputError(f"the Point at {self.at} is not inside the outline")
            shares = shares * is_inside / total
        return self.amount * shares / np.where(is_inside, volumes, 1)


def shares_of(name: str, at: float, mesh: Mesh, is_periodic: bool) -> Array:
    """Return the fraction of a Point that each cell along an axis gets."""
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


class Parsed(Profile):
    """An expression `tree` in the coordinates, and in the other profiles that are `given` by name.

    In it, y is a coordinate unless a profile of that name is given.
    """

    def __init__(self, tree: Tree, given: Mapping[str, Profile]) -> None:
        self.tree, self.given = tree, given

    @functools.cached_property
    def _own_coordinates(self) -> frozenset[str]:
        return names_of(self.tree) & (IN_PLANE.difference(self.given) | ALONG_X)

    @property
    def used(self) -> dict[str, Profile]:  # the given profiles that the tree names
        return self._used

    @functools.cached_property  # under a private name, which sweep stores ignore
    def _used(self) -> dict[str, Profile]:
        names = sorted(names_of(self.tree) - self._own_coordinates)
        return {name: self.given[checks.choice(name, self.given, "name")] for name in names}

    @property
    def coordinates(self) -> frozenset[str]:
        return self._own_coordinates.union(*(one.coordinates for one in self.used.values()))

    @property
    def is_flat(self) -> bool:
        return not self._own_coordinates and all(one.is_flat for one in self.used.values())

    @property
    def written_out(self) -> Tree:
        """The tree with the formulas of parameters substituted, so that their switches show."""
        inner = {name: p.written_out for name, p in self.used.items() if isinstance(p, Parsed)}
        return renamed(self.tree, inner)

    @property
    def _all_used(self) -> dict[str, Profile]:
        inner = (one._all_used for one in self.used.values() if isinstance(one, Parsed))
        return {name: one for used in inner for name, one in used.items()} | self.used

    def at_points(self, x: Array, *others: Array) -> Array:
        points = dict(zip(COORDINATES, (x, *others), strict=False))
        if missing := self._own_coordinates.difference(points):
            raise InputError(f"the expression uses {min(missing)}, so it needs a Grid")
        values = {name: profile.at_points(x, *others) for name, profile in self.used.items()}
        return np.broadcast_to(evaluate(self.tree, points | values), np.broadcast(x, *others).shape)

    def transposed(self, axis: int = 1) -> Parsed:
        if not axis:
            return self
        others = {name: profile.transposed(axis) for name, profile in self.used.items()}
        kind = Parsed if isinstance(self, Formula) else type(self)  # the new tree has no text
        return kind(renamed(self.tree, swapped_names(axis)), others)

    def enclosure(self) -> quadrature.Enclosing:
        tree = self.written_out
        others = Parsed(tree, self._all_used).used

        def enclosing(*box: Array) -> tuple[Array, Array]:
            middle = [ends.mean(0) for ends in box]  # the profiles count as constant in a box
            ranges: dict[Tree, Enclosure] = {
                x: Enclosure(ends, *ends) for x, ends in zip(COORDINATES, box, strict=False)
            }
            return Bounds(ranges, {n: p.at_points(*middle) for n, p in others.items()}).of(tree)[1:]

        return enclosing

    def breaks(self, start: float, stop: float) -> Array:
        linear = switch_points(self.tree, known := constants_in(self.used))  # these are exact
        found = features_of(self.tree, "x", (start, stop), known, {}).switches[:, 1]
        is_new = (np.abs(found[:, None] - linear) > 1e-12 * (stop - start)).all(axis=1)
        others = (profile.breaks(start, stop) for profile in self.used.values())
        return np.concatenate([linear, found[is_new], *others])

    def knots(self, start: float, stop: float) -> Array:
        found = features_of(self.written_out, "x", (start, stop), constants_in(self._all_used), {})
        others = (profile.knots(start, stop) for profile in self.used.values())
        linear = switch_points(self.tree, constants_in(self.used))
        return np.concatenate([linear, found.switches[:, 1], found.cuts, *others])

    def averages(self, mesh: MeshOrGrid) -> Array:
        if len(parts := summands(self.tree)) > MANY_SUMMANDS:
            with contextlib.suppress(InputError):  # their singularities may cancel
                total = sum(Parsed(part, self.used).averages(mesh) for part in parts)
                if np.isfinite(total).all():
                    return np.asarray(total)
        return super().averages(mesh)


@dataclass(frozen=True, repr=False)
class Formula(Parsed):
    """An expression as the `text` that a user typed."""

    text: str
    given: Mapping[str, Profile] = dataclasses.field(default_factory=dict)

    @property
    def tree(self) -> Tree:  # type: ignore[override]
        return parse(self.text)

    def __repr__(self) -> str:
        return self.text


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
        except ValueError:  # a function written in C may have no signature
            pass
        return IN_PLANE if getattr(self.function, "nin", 1) == 2 else ALONG_X

    def at_points(self, x: Array, *others: Array) -> Array:
        if (count := len(self.coordinates)) > 1:
            self._require_axes(1 + len(others))
        x, *_ = points = np.broadcast_arrays(*(x, *others)[:count])
        try:
            values = np.asarray(self.function(*(along.flatten() for along in points)))
        except (TypeError, ValueError):  # what `math.sin(x)` and `if x < 1` make of an array
            values = np.empty(())
        if values.ndim == 0:
            values = np.array([*map(self.function, *(along.ravel().tolist() for along in points))])
        if values.size != x.size or values.dtype.kind not in "biuf":
            raise InputError(
                f"the callable must give one real number for each x, but for {x.size} points it "
                f"gave shape {values.shape} of type {values.dtype}"
            )
        return values.astype(float).reshape(x.shape)

    def check_cover(self, mesh: MeshOrGrid) -> None:
        """On a grid, refuse a callable such as ``lambda y: ...``, which would be given x."""
        names = argument_names(self.function)[: len(self.coordinates)] if mesh.axes[1:] else ()
        for name, given in zip(names, COORDINATES, strict=False):
            if name != given and name in (*COORDINATES, "t", "time"):
                raise InputError(
                    f"the callable's argument {name!r} would be given {given}. On a Grid, write "
                    "it as a function of (x, y)"
                )

    def __repr__(self) -> str:
        return f"Python callable {getattr(self.function, '__name__', '')}".strip()


# A number, an expression in x, a callable of x, a value for each cell, or a built-in profile.
ProfileLike: TypeAlias = "Profile | ArrayLike | Callable[..., ArrayLike] | sp.Expr"
ParameterLike: TypeAlias = "ProfileLike | Series"


def argument_names(value: object) -> list[str]:
    return list(inspect.signature(value).parameters) if inspect.isfunction(value) else []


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
        text = normalize_names(as_text(value), names)
        return Formula(text) if names_in(text) else _constant_value(text)
    if callable(value):
        return Function(value)
    if isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0:
        if getattr(value, "dims", None) in (("y", "x"), ("cell_y", "cell_x")):  # as results have
            value = np.asarray(value).T
        if getattr(value, "ndim", 0) == 2 and (array := np.asarray(value)).dtype.kind == "f":
            checks.matrix(np.where(np.isnan(array), 0, array), "the cell values")  # see `filled`
            return CellValues(np.broadcast_to(array.astype(float, "C"), array.shape))
        has_rows = any(np.ndim(row) for row in cast("Sequence[ArrayLike]", value)[:1])
        return CellValues((checks.matrix if has_rows else checks.vector)(value, "the cell values"))
    return checks.number(value, "the value")


def as_parameter(value: object, names: Collection[str] = ()) -> Profile | Series | float:
    return value if isinstance(value, Series) else as_profile(value, names)


def _constant_value(text: str) -> float:
    """Evaluate a constant with SymPy, since sweep stores depend on its last bit."""
    if isinstance(literal := parse(text), int | float):
        return float(literal)
    from gg_mol.expressions.symbolic import symbolic

    return float(symbolic(text))


def placed(
    value: Profile | float,
    mesh: MeshOrGrid,
    given: Mapping[str, Profile],
    periodic: Sequence[bool] = (False,) * len(COORDINATES),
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
        return of_cells(value.filled(mesh), mesh)
    if len(mesh.axes) < len(value.coordinates):  # most such profiles then refuse to give a value
        value.at_points(*(along.centres[:1] for along in mesh.axes))
    value.check_cover(mesh)
    return value


def of_cells(values: Array, mesh: MeshOrGrid) -> Profile:
    if len(mesh.axes) == 1:
        return CellValues(values, mesh.axes[0].edges)
    return Pixels(np.broadcast_to(values, mesh.shape), *(along.edges for along in mesh.axes))


def constants_in(profiles: Mapping[str, Profile]) -> dict[str, float]:
    return {name: p.value for name, p in profiles.items() if isinstance(p, Constant)}
