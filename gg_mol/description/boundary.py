"""Boundary conditions: on the two boundaries of a mesh, or on the four sides of a grid.

A coefficient is a number, a `Series`, or an expression in `t`, the coordinates, the parameters and
the fields. There, a field means its boundary value, and ``dx`` of another field its gradient.
"""

from __future__ import annotations

import copy
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from gg_mol import checks
from gg_mol.description.functions.series import Series
from gg_mol.description.mesh import Grid, Mesh, MeshOrGrid
from gg_mol.description.model import Model, checked_term, definitions_of
from gg_mol.description.terms import TRANSPORT, Role, drifts, terms_of, texts_of, transported
from gg_mol.errors import InputError, located
from gg_mol.expressions.parser import COORDINATES, SIDES, parse, slope_names, slope_of
from gg_mol.expressions.text import as_text, is_zero, names_in
from gg_mol.expressions.trees import evaluate, names_of

PERIODIC, WALL = "periodic", "wall"

Coefficient = float | str | Series  # a SymPy expression is taken too, and kept as text


def _coefficient(value: object, what: str) -> str | Series:
    with located(what):
        return value if isinstance(value, Series) else as_text(value)


def _factor(value: object, what: str) -> float | str | Series:
    if isinstance(given := _coefficient(value, what), Series) or names_in(given):
        return given
    return float(evaluate(parse(given), {}))


def _is_zero(value: Coefficient) -> bool:
    return isinstance(value, str) and is_zero(parse(value))


@dataclass(frozen=True)
class Robin:
    """The boundary condition ``a*u + b*u_x = g`` for a field u.

    The derivative is along x on both boundaries, not along the outward normal. So a boundary that
    loses heat or matter has `a` and `b` of equal sign on the right, and of opposite sign on the
    left. At the bottom and the top of a `Grid`, the derivative is along y. Only on the wall of an
    outline is it along the outward normal.

    Parameters
    ----------
    a, b, g : float, str or Series
        An expression may use ``t``, the coordinates, the parameters, and the fields, which here
        mean their values on that boundary.

    Examples
    --------
    Both faces of a slab cool, with a Biot number of 2, while a source heats it.

    >>> cooled = {"T": (gg.Robin(2, -1, 0), gg.Robin(2, 1, 0))}
    >>> model, mesh = gg.Model({"T": 1}, {"T": 1}), gg.Mesh.uniform(0, 1, 20)
    >>> slab = gg.Problem(model, mesh, {"T": 0}, (0, 1), boundary=cooled)
    >>> gg.solve(slab, "steady").at("T", [0, 1]).round(6)
    array([[0.25, 0.25]])
    """

    a: Coefficient
    b: Coefficient
    g: Coefficient

    def __post_init__(self) -> None:
        a, b = _factor(self.a, "Robin's a"), _factor(self.b, "Robin's b")
        if a == b == 0:
            raise InputError("Robin's a and b cannot both be zero")
        vars(self).update(a=a, b=b, g=_coefficient(self.g, f"the value of {type(self).__name__}"))

    @property
    def is_closed(self) -> bool:
        """Whether nothing diffuses across the boundary. A velocity still carries the field out."""
        return self.a == 0 and _is_zero(self.g)


class Dirichlet(Robin):
    """The boundary condition ``u = value`` for a field u.

    Parameters
    ----------
    value : float, str or Series
        An expression may use ``t``, the coordinates, the parameters, and the fields, which here
        mean their values on that boundary.

    Examples
    --------
    The left boundary warms up to 1, and the right one is held at 0.

    >>> boundary = {"T": (gg.Dirichlet("1 - exp(-t)"), gg.Dirichlet(0))}
    >>> model, mesh = gg.Model(diffusivity={"T": 1}), gg.Mesh.uniform(0, 1, 20)
    >>> rod = gg.Problem(model, mesh, {"T": 0}, (0, 20), boundary=boundary)
    >>> print(gg.solve(rod).at("T", 0.25)[-1].round(4))
    0.75
    """

    def __init__(self, value: Coefficient) -> None:
        super().__init__(1, 0, value)

    def __repr__(self) -> str:
        return f"Dirichlet({self.g})"


class Neumann(Robin):
    """The boundary condition ``u_x = gradient`` for a field u.

    The derivative is along the axis on both boundaries, not along the outward normal. If the field
    has a velocity, ``Neumann(0)`` lets it flow out freely; ``Flux(0)`` lets nothing through.

    Parameters
    ----------
    gradient : float, str or Series
        An expression may use the same names as in `Dirichlet`.

    Examples
    --------
    >>> boundary = {"u": (gg.Dirichlet(0), gg.Neumann(2))}
    >>> model, mesh = gg.Model(diffusivity={"u": 1}), gg.Mesh.uniform(0, 1, 20)
    >>> problem = gg.Problem(model, mesh, {"u": 0}, (0, 1), boundary=boundary)
    >>> gg.solve(problem, "steady").at("u", [0.5, 1]).round(6)
    array([[1., 2.]])
    """

    def __init__(self, gradient: Coefficient) -> None:
        super().__init__(0, 1, gradient)

    def __repr__(self) -> str:
        return f"Neumann({self.g})"


@dataclass(frozen=True, repr=False)
class Flux:
    """The boundary condition that gives the total inflow of a field, per unit area and time.

    Parameters
    ----------
    value : float, str or Series
        It is positive into the domain on every boundary, and includes both diffusion and
        advection. An expression may use the same names as in `Dirichlet`.

    Examples
    --------
    An inflow of 3 on the left lasts for a time of 2, and nothing leaves on the right.

    >>> model, mesh = gg.Model(diffusivity={"u": 1}), gg.Mesh.uniform(0, 1, 20)
    >>> problem = gg.Problem(model, mesh, {"u": 0}, (0, 2), boundary={"u": (gg.Flux(3), None)})
    >>> print(gg.solve(problem).integral("u")[-1].round(6))
    6.0
    """

    value: Coefficient

    def __post_init__(self) -> None:
        vars(self).update(value=_coefficient(self.value, "the value of Flux"))

    @property
    def is_closed(self) -> bool:
        return _is_zero(self.value)

    def __repr__(self) -> str:
        return f"Flux({self.value})"


Condition = Robin | Flux
Pair = tuple[Condition, Condition]
Ends = dict[str, Pair]  # along one axis, by field
# On a Grid, by field and then by coordinate. An open wall has its one condition in place of a pair.
Boundary = Ends | dict[str, dict[str, Any]] | str
PairLike = Condition | Sequence[Condition | None] | None
BoundaryLike = str | Condition | Mapping[str, PairLike | Mapping[str, PairLike]] | None

# No flux, for a field that only diffuses. It is marked, to stay so if a velocity is added.
_NO_FLUX = Neumann(0)
vars(_NO_FLUX)["_is_default"] = True


def is_default(given: object) -> bool:
    """Say whether a condition is the default of no flux, or all those in a pair or a dict are."""
    if given is None or isinstance(given, Flux):
        return given is None or given.is_closed
    if isinstance(given, Mapping | list | tuple):
        return all(map(is_default, given.values() if isinstance(given, Mapping) else given))
    return hasattr(given, "_is_default")


def coefficients_of(end: Condition) -> dict[str, Coefficient]:
    return {"value": end.value} if isinstance(end, Flux) else {"a": end.a, "b": end.b, "g": end.g}


def has_centre(mesh: Mesh) -> bool:
    """Say whether a mesh begins at the centre of a cylinder or a sphere."""
    return bool(mesh.power and mesh.edges[0] == 0)


def checked_boundary(boundary: object, model: Model, mesh: MeshOrGrid) -> Boundary:
    """Return "periodic", or the conditions of each field that has transport or is given any."""
    if isinstance(boundary, str):
        checks.word(boundary, [PERIODIC], "boundary")
        if mesh.axes[0].power:
            raise InputError(f"periodic boundaries need a slab, not a {mesh.geometry}")
        if isinstance(mesh, Grid) and mesh.inside and mesh.periodic != COORDINATES:
            raise InputError('with an outline, give periodic=("x", "y") beside inside')
        return PERIODIC
    mobile = transported(terms_of(model))
    if isinstance(boundary, Condition):
        boundary = dict.fromkeys(mobile, boundary)
    given = checks.mapping(boundary, "boundary", model.fields)
    fields = [field for field in model.fields if field in mobile or given.get(field) is not None]
    if isinstance(mesh, Mesh):
        return {field: _checked_pair(given.get(field), field, model, mesh, 0) for field in fields}
    return {field: _checked_sides(given.get(field), field, model, mesh) for field in fields}


def _checked_sides(given: object, field: str, model: Model, grid: Grid) -> dict[str, Any]:
    """Read one condition for all sides, or a dict by the names of axes or of sides."""
    what, bounded = f"boundary.{field}", [x for x in COORDINATES if x not in grid.periodic]
    if isinstance(given, Condition):
        given = dict.fromkeys(bounded + [WALL] * bool(grid.inside) or COORDINATES, given)
    if not isinstance(given, Mapping | None):
        raise InputError(
            f"{what}: on a Grid, give one condition for all sides, or a dict such as "
            f"{{'x': (left, right), 'y': (bottom, top)}}, not {checks.quoted(given)}"
        )
    table = checks.mapping(given, what, [*itertools.chain(COORDINATES, *SIDES), WALL])
    pairs: dict[str, Any] = {}
    if not is_default(wall := table.get(WALL, _NO_FLUX)):
        checks.instance(wall, Condition, f"{what}.{WALL}")
        if not grid.inside or field not in transported(terms_of(model)):
            cause = f"{field!r} does not move" if grid.inside else "no inside is given"
            raise InputError(f"{what}.{WALL} has no effect, since {cause}")
        pairs[WALL] = _checked_end(wall, model, field, WALL, None)
    for axis, (name, mesh) in enumerate(zip(COORDINATES, grid.axes, strict=True)):
        pair = table.get(name)
        if table.keys() & SIDES[axis]:
            if pair is not None:
                raise InputError(f"{what} has both {name!r} and one of its sides; give only one")
            pair = [table.get(side) for side in SIDES[axis]]
        if name in bounded:
            pairs[name] = _checked_pair(pair, field, model, mesh, axis)
        elif not is_default(pair):
            raise InputError(f"{what}: the Grid is periodic in {name}, so it has no sides there")
    return pairs


def periodic_axes(boundary: Boundary, mesh: MeshOrGrid) -> tuple[bool, ...]:
    joined = COORDINATES if boundary == PERIODIC else getattr(mesh, "periodic", ())
    return tuple(name in joined for name in COORDINATES[: len(mesh.axes)])


def ends_along(boundary: Boundary, axis: int = 0) -> Ends:
    """Return the conditions of a Problem along one axis, by field. A periodic axis has none."""
    ends = {}
    for field, given in () if isinstance(boundary, str) else boundary.items():
        if pair := (given if isinstance(given, dict) else {"x": given}).get(COORDINATES[axis]):
            ends[field] = pair
    return ends


def conditions_in(boundary: Boundary) -> Iterator[tuple[str, str, Condition]]:
    """Yield each field, side and condition."""
    for axis, sides in enumerate(SIDES):
        for field, pair in ends_along(boundary, axis).items():
            yield from ((field, side, end) for side, end in zip(sides, pair, strict=True))
    for field, given in () if isinstance(boundary, str) else boundary.items():
        if isinstance(given, dict) and WALL in given:
            yield field, WALL, given[WALL]


def drivers_of(model: Model, field: str) -> list[str]:
    """Return the fields whose transport uses a slope of a field."""
    expanded, slopes = definitions_of(model).expanded, set(slope_names([field]))
    return [f for f, text in texts_of(model, TRANSPORT) if slopes & names_of(expanded(text))]


def _check_without_transport(field: str, pair: Pair, model: Model) -> None:
    """Refuse conditions on a field without transport, unless another's flux uses its slope."""
    refusal = (
        f"boundary.{field}: {field!r} does not diffuse and has no velocity or flux, so it takes no"
    )
    if not drivers_of(model, field):
        reaction = definitions_of(model).expanded(terms_of(model)[Role.REACTION][field])
        advice = (
            f". A reaction -c*dx({field}) is advection: write it as velocity={{{field!r}: c}}, "
            "which takes an inflow value; or else as a flux"
        )
        has_slope = not names_of(reaction).isdisjoint(slope_names(model.fields))
        raise InputError(f"{refusal} boundary condition{advice * has_slope}")
    if any(isinstance(end, Flux) for end in pair):
        raise InputError(f"{refusal} Flux. Give its value or its gradient")


def is_free(model: Model, boundary: Ends, field: str, side: int) -> bool:
    """Say whether a field without a condition on one boundary is left free there, not closed.

    In a wave equation, u_t = v and v_t = u_xx, a condition on u decides the flux of v.
    """
    if not is_default(boundary[field][side]):
        return False
    mobile = transported(terms := terms_of(model))
    if field not in mobile:
        return True
    held = (f for f, pair in boundary.items() if f not in mobile and not is_default(pair[side]))
    has_only_flux = field not in terms[Role.DIFFUSIVITY] and field not in terms[Role.VELOCITY]
    return has_only_flux and any(field in drivers_of(model, f) for f in held)


def _checked_pair(given: object, field: str, model: Model, mesh: Mesh, axis: int) -> Pair:
    if isinstance(given, Condition | None):  # a centre is not a boundary
        given = (None if has_centre(mesh) else given, given)
    pair = given if isinstance(given, list | tuple) else ()
    if len(pair) != 2 or not all(isinstance(end, Condition | None) for end in pair):
        hint = (
            ". Periodic boundaries apply to all fields: write boundary='periodic', or for one axis "
            f"of a grid Grid(..., periodic={COORDINATES[axis]!r})"
        ) * (PERIODIC in str(given))
        raise InputError(
            f"boundary.{field} must be a Dirichlet, Neumann, Robin or Flux condition, or a pair "
            f"({', '.join(SIDES[axis])}) of them with None for no flux, not "
            f"{checks.quoted(given)}{hint}"
        )
    terms = terms_of(model)
    closed = Flux(0) if drifts(terms, field) or field in terms[Role.MIXED] else _NO_FLUX
    left, right = (
        closed if is_default(end) else _checked_end(end, model, field, side, axis)
        for side, end in zip(SIDES[axis], pair, strict=True)
    )
    if has_centre(mesh) and not left.is_closed:
        raise InputError(
            f"boundary.{field}.left: the centre of a {mesh.geometry} has no area, so no flux can "
            "cross it: give None or Neumann(0)"
        )
    if field not in transported(terms):
        _check_without_transport(field, (left, right), model)
    return left, right


def _checked_end(
    end: Condition, model: Model, field: str, side: str, axis: int | None
) -> Condition:
    """Return a condition whose expressions spell their names as the model does."""
    texts = {name: text for name, text in coefficients_of(end).items() if isinstance(text, str)}
    with located(f"boundary.{field}.{side}"):
        checked = {name: checked_term(model, text) for name, text in texts.items()}
        trees = map(definitions_of(model).expanded, checked.values())
        if axis is not None and any(slope_of(field, axis) in names_of(tree) for tree in trees):
            raise InputError(
                f"a boundary condition may use d{COORDINATES[axis]} of the other fields, but not "
                f"{slope_of(field, axis)}. For that, use Neumann, or the b of Robin"
            )
    if checked != texts:
        end = copy.copy(end)
        vars(end).update(checked)
        end.__post_init__()
    return end


def place_of(field: str, side: str, coefficient: str) -> str:
    return f"boundary.{field}.{side}.{coefficient}"


def series_in(boundary: Boundary) -> dict[str, Series]:
    """Return each Series that stands in a boundary condition, named for its place."""
    return {
        place_of(field, side, name): value
        for field, side, end in conditions_in(boundary)
        for name, value in coefficients_of(end).items()
        if isinstance(value, Series)
    }
