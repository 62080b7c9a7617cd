"""Thin layers that resist diffusion, and hold nothing: `Membrane`."""

from __future__ import annotations

import dataclasses

from gg_mol import checks
from gg_mol.description.model import Model
from gg_mol.errors import InputError, located
from gg_mol.expressions.text import Expression, as_text, checked_text, names_in


@dataclasses.dataclass(frozen=True)
class Membrane:
    """A thin barrier across the domain. The flux through it is the drop in c/K over its resistance.

    Here c is the field, and K is its ``partition`` in the `Model`, by default 1.

    Parameters
    ----------
    at : float or expression
        Its place along x, which may be an expression of the parameters. On a mesh or a grid it
        lies on the nearest face between two cells, so use `Mesh.fitted`.
    resistance : float or expression
        One over its permeability, zero or more. It too may use the parameters.
    """

    at: Expression
    resistance: Expression

    def __post_init__(self) -> None:
        for name in ("at", "resistance"):
            with located(f"a Membrane's {name}"):
                vars(self)[name] = as_text(getattr(self, name))


def checked_membranes(given: object, model: Model) -> dict[str, tuple[Membrane, ...]]:
    """Return the membranes of each field, if they use only the model's parameters."""

    def checked(one: object) -> Membrane:
        texts = vars(checks.instance(one, Membrane, "each")).values()
        for name in sorted({*model.fields, *model.lumped, "t"} & names_in(" + ".join(texts))):
            raise InputError(f"a Membrane stays the same during a run, so it cannot use {name}")
        return Membrane(*(checked_text(text, model.parameters) for text in texts))

    membranes = {}
    for field, own in checks.mapping(given, "membranes", model.fields).items():
        with located(f"membranes.{field}"):
            membranes[field] = tuple(map(checked, own if isinstance(own, list | tuple) else [own]))
    return {field: own for field, own in membranes.items() if own}
