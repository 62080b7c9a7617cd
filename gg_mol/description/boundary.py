"""Conditions at the two ends of the domain.

A coefficient is a number, a `Series`, or an expression in `t`, `x`, the parameters and the fields.
There, a field means its value at that end.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from gg_mol import checks
from gg_mol.description.functions.series import Series
from gg_mol.description.mesh import Mesh
from gg_mol.description.model import Model, checked_term
from gg_mol.description.terms import drifts, terms_of, transported
from gg_mol.errors import InputError, located
from gg_mol.expressions.parser import parse
from gg_mol.expressions.text import as_text, is_zero, names_in
from gg_mol.expressions.trees import evaluate

SIDES = ("left", "right")
PERIODIC = "periodic"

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
    """The condition ``a*y + b*y_x = g``.

    Parameters
    ----------
    a, b, g : expression or Series
        They may use `t`, `x`, the parameters, and the fields' values at that end. The derivative
        is along x at either end, not along the outward normal. An end that loses matter has a and
        b of equal sign on the right, and of opposite sign on the left.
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
        """Whether nothing diffuses across this end. A velocity still carries the field through."""
        return self.a == 0 and _is_zero(self.g)


class Dirichlet(Robin):
    """The condition ``y = value``, an expression as for `Robin`."""

    def __init__(self, value: Coefficient) -> None:
        super().__init__(1, 0, value)

    def __repr__(self) -> str:
        return f"Dirichlet({self.g})"


class Neumann(Robin):
    """The condition ``y_x = gradient``, with the derivative along x at either end.

    With a velocity, ``Neumann(0)`` is free outflow, and not a closed end.
    """

    def __init__(self, gradient: Coefficient) -> None:
        super().__init__(0, 1, gradient)

    def __repr__(self) -> str:
        return f"Neumann({self.g})"


@dataclass(frozen=True, repr=False)
class Flux:
    """An end through which `value` enters, for unit area and time, by all means of transport.

    Parameters
    ----------
    value : expression or Series
        Positive inwards at either end. It may use `t`, `x`, the parameters, and the fields' values
        at that end.
    """

    value: Coefficient

    def __post_init__(self) -> None:
        vars(self).update(value=_coefficient(self.value, "the value of Flux"))

    @property
    def is_closed(self) -> bool:
        """Whether nothing crosses this end."""
        return _is_zero(self.value)

    def __repr__(self) -> str:
        return f"Flux({self.value})"


Condition = Robin | Flux
Ends = dict[str, tuple[Condition, Condition]]
BoundaryLike = str | Condition | Mapping[str, Condition | Sequence[Condition | None] | None] | None

# A closed end of a field that only diffuses. It is marked, to stay closed if a velocity is added.
_LEVEL = Neumann(0)
vars(_LEVEL)["_is_unsaid"] = True


def is_unsaid(end: object) -> bool:
    """Say whether an end is closed for want of a condition."""
    return end is None or hasattr(end, "_is_unsaid") or (isinstance(end, Flux) and end.is_closed)


def coefficients_of(end: Condition) -> dict[str, Coefficient]:
    """Return the coefficients of a condition by name."""
    return {"value": end.value} if isinstance(end, Flux) else {"a": end.a, "b": end.b, "g": end.g}


def has_centre(mesh: Mesh) -> bool:
    """Say whether a mesh begins at the centre of a cylinder or a sphere."""
    return bool(mesh.power and mesh.edges[0] == 0)


def checked_ends(boundary: object, model: Model, mesh: Mesh) -> Ends | str:
    """Return "periodic", or the pair of conditions of each field that moves."""
    if isinstance(boundary, str):
        checks.word(boundary, [PERIODIC], "boundary")
        if mesh.power:
            raise InputError(f"periodic ends need a slab, not a {mesh.geometry}")
        return PERIODIC
    movers = transported(terms := terms_of(model))
    if isinstance(boundary, Condition):
        boundary = dict.fromkeys(movers, boundary)
    given = checks.mapping(boundary, "boundary", model.fields)
    for field, ends in given.items():
        if field not in movers and ends is not None:
            raise InputError(
                f"boundary.{field}: {field!r} does not diffuse and has no velocity or flux, so it "
                "takes no boundary"
            )
    return {
        field: _checked_pair(given.get(field), field, drifts(terms, field), model, mesh)
        for field in movers
    }


def _checked_pair(
    given: object, field: str, has_drift: bool, model: Model, mesh: Mesh
) -> tuple[Condition, Condition]:
    if isinstance(given, Condition | None):  # a centre is no end
        given = (None if has_centre(mesh) else given, given)
    pair = given if isinstance(given, list | tuple) else ()
    if len(pair) != 2 or not all(isinstance(end, Condition | None) for end in pair):
        hint = ". Periodic ends hold for all fields: boundary='periodic'" * (PERIODIC in str(given))
        raise InputError(
            f"boundary.{field} must be a Dirichlet, Neumann, Robin or Flux condition, or a pair "
            f"(left, right) of them with None for a closed end, not {checks.quoted(given)}{hint}"
        )
    closed = Flux(0) if has_drift else _LEVEL
    left, right = (
        closed if is_unsaid(end) else _checked_end(end, model, f"boundary.{field}.{side}")
        for side, end in zip(SIDES, pair, strict=True)
    )
    if has_centre(mesh) and not left.is_closed:
        raise InputError(
            f"boundary.{field}.left: the centre of a {mesh.geometry} has no area, so it can only "
            "be closed: give None or Neumann(0)"
        )
    return left, right


def _checked_end(end: Condition, model: Model, place: str) -> Condition:
    """Return an end whose expressions spell their names as the model does."""
    texts = {name: text for name, text in coefficients_of(end).items() if isinstance(text, str)}
    with located(place):
        checked = {name: checked_term(model, text, False) for name, text in texts.items()}
    if checked != texts:
        end = copy.copy(end)
        vars(end).update(checked)
        end.__post_init__()
    return end


def place_of(field: str, side: int, coefficient: str) -> str:
    """Name a coefficient of a boundary condition."""
    return f"boundary.{field}.{SIDES[side]}.{coefficient}"


def series_in(boundary: Ends | str) -> dict[str, Series]:
    """Return each Series that stands in a boundary condition, named for its place."""
    return {
        place_of(field, side, name): value
        for field, pair in pairs_in(boundary).items()
        for side, end in enumerate(pair)
        for name, value in coefficients_of(end).items()
        if isinstance(value, Series)
    }


def pairs_in(boundary: Ends | str) -> Mapping[str, tuple[Condition, Condition]]:
    """Return the conditions of a Problem by field; periodic ends have none."""
    return {} if isinstance(boundary, str) else boundary
