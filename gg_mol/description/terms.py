"""The kinds of term that a model can have.

Each field y has the equation::

    capacity y_t = reaction - div F,      F = -diffusivity grad y + velocity y + flux

With a storage S, the left side is S_t. A term of F may be a pair, of one expression for each axis.
With a partition K, ``K grad(y/K)`` takes the place of ``grad y``.
A diffusivity may also be a tensor, whose entries off the diagonal have the role "mixed".
A lumped unknown z does not vary in space, and has the equation ``capacity z_t = lumped``.

A kind of term adds to one of these roles. The role decides where it acts and how it is
discretized, printed and manufactured, so all other code walks `KINDS` or reads `terms_of`.
"""

from __future__ import annotations

from collections.abc import Iterable
from enum import StrEnum
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from gg_mol.expressions.parser import COORDINATES

if TYPE_CHECKING:
    from gg_mol.description.model import Model


class Role(StrEnum):
    """A part of the equation."""

    REACTION = "reaction"
    DIFFUSIVITY = "diffusivity"
    MIXED = "mixed diffusivity"
    VELOCITY = "velocity"
    FLUX = "flux"
    CAPACITY = "capacity"
    STORAGE = "storage"
    LUMPED = "lumped"
    PARTITION = "partition"


IN_TIME = (Role.CAPACITY, Role.STORAGE)  # the left side, which may use no slope
ON_FACES = (Role.VELOCITY, Role.FLUX)  # the others are worked out in cells
# Each of these roles adds to F the product of a sign, its term, and a factor.
TRANSPORT = {
    Role.DIFFUSIVITY: (-1, "y_x"),
    Role.MIXED: (-1, "y_across"),
    Role.VELOCITY: (1, "y"),
    Role.FLUX: (1, "1"),
}


class Kind(NamedTuple):
    """A kind of term."""

    name: str  # its argument and attribute in `Model`, and its key in files
    role: Role
    form: str = "{term}"  # what it adds to that role, in the user's {term} and the field {y}


KINDS = (
    Kind("reaction", Role.REACTION),
    Kind("diffusivity", Role.DIFFUSIVITY),
    Kind("velocity", Role.VELOCITY),
    Kind("flux", Role.FLUX),
    Kind("capacity", Role.CAPACITY),
    Kind("storage", Role.STORAGE),
    Kind("lumped", Role.LUMPED),
    Kind("partition", Role.PARTITION),
)

Terms = dict[Role, dict[str, str]]  # the text of each field's term in each role
ByAxis: TypeAlias = "str | tuple[ByAxis, ...]"  # one text, or one or a row for each axis


def terms_by_kind(model: Model) -> dict[str, dict[str, Any]]:
    return {kind.name: getattr(model, kind.name) for kind in KINDS}


def terms_of(model: Model, axis: int = 0) -> Terms:
    """Return the terms of a model along an axis, with those of one role and field added up."""
    terms: Terms = {role: {} for role in Role}
    for name, role, form in KINDS:
        for field, text in getattr(model, name).items():
            if not isinstance(text := text if isinstance(text, str) else text[axis], str):
                terms[Role.MIXED][field], text = text[1 - axis], text[axis]
            text = form.format(term=text, y=field)
            earlier = terms[role].get(field)
            terms[role][field] = text if earlier is None else f"{earlier} + ({text})"
    return terms


def texts_of(model: Model, roles: Iterable[Role] = Role) -> list[tuple[str, str]]:
    """Return each field with the text of each of its terms in some roles, along any axis."""
    axes = [terms_of(model, axis) for axis in range(len(COORDINATES))]
    return list(dict.fromkeys(p for role in roles for terms in axes for p in terms[role].items()))


def drifts(terms: Terms, field: str) -> bool:
    """Say whether a field can move where it has no gradient."""
    return field in terms[Role.VELOCITY] or field in terms[Role.FLUX]


def transported(terms: Terms) -> list[str]:
    return [f for f in terms[Role.REACTION] if f in terms[Role.DIFFUSIVITY] or drifts(terms, f)]
