"""The equations, apart from any domain or start."""

from __future__ import annotations

import difflib
import inspect
import math
from collections.abc import Mapping
from typing import Any

from gg_mol import checks
from gg_mol.description.changes import Changeable
from gg_mol.description.functions.profiles import NOT_OF_TIME, Formula, Profile, as_parameter
from gg_mol.description.functions.series import Series
from gg_mol.description.mesh import GEOMETRIES
from gg_mol.errors import InputError, located, warn
from gg_mol.expressions.definitions import definitions_of
from gg_mol.expressions.parser import slope_of
from gg_mol.expressions.text import Expression, checked_name, checked_text, names_in
from gg_mol.expressions.trees import names_of

TRANSPORT = ("diffusivity", "velocity", "flux")
TERMS = ("reaction", *TRANSPORT, "capacity")

Terms = Mapping[str, Expression] | None


class Model(Changeable):
    """A system with one equation for each field y, in which every part is optional.

    ::

        capacity y_t = reaction - x^-m (x^m F)_x,      F = -diffusivity y_x + velocity y + flux

    Each part maps fields to expressions: text, numbers or SymPy expressions in the fields, the
    parameters, `x` and `t`. All but a capacity may use ``dx(field)``. The fields are the keys, in
    the order in which they first appear.

    Parameters
    ----------
    reaction, diffusivity : dict of str to expression, optional
    parameters : dict, optional
        Numbers, functions of x, `Series`, or expressions that get a name.
    bounds : dict of str to (low, high), optional
        Where the true solution lives; None leaves a side open. A run that leaves them warns.
    velocity : dict of str to expression, optional
        Taken by the Problem's scheme of `advection`.
    flux : dict of str to expression, optional
        Any other flux, taken centrally.
    capacity : dict of str to expression, optional
        1 where unsaid. It must be positive; or the number 0, which makes the field algebraic.

    Attributes
    ----------
    fields : tuple of str
    reaction, diffusivity, velocity, flux, capacity : dict of str to str
        The expressions as text. Every field has a reaction.
    """

    def __init__(
        self,
        reaction: Terms = None,
        diffusivity: Terms = None,
        parameters: Mapping[str, Any] | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        *,
        velocity: Terms = None,
        flux: Terms = None,
        capacity: Terms = None,
    ) -> None:
        given = zip(TERMS, (reaction, diffusivity, velocity, flux, capacity), strict=True)
        terms = {what: checks.mapping(values, what) for what, values in given}
        keys = dict.fromkeys(key for values in terms.values() for key in values)
        self.fields = tuple(checked_name(key, "field") for key in keys)
        if not self.fields:
            raise InputError("a model needs at least one field: give a reaction or a diffusivity")
        self.parameters = self._checked_parameters(parameters)
        reacting = dict.fromkeys(self.fields, "0") | terms["reaction"]
        self.reaction = self._checked_terms(reacting, "reaction")
        self.diffusivity, self.velocity, self.flux, self.capacity = (
            self._checked_terms(terms[what], what) for what in TERMS[1:]
        )
        self._refuse_misspelt_fields(list(terms["reaction"]))
        self.bounds = {
            field: _checked_bounds(pair, f"bounds.{field}")
            for field, pair in checks.mapping(bounds, "bounds", self.fields).items()
        }
        self._note_checked()

    def _rebuilt(self) -> Model:
        return self.with_parameters({})

    def _checked_parameters(self, given: Any) -> dict[str, Profile | Series | float]:
        parameters, given = {}, checks.mapping(given, "parameters")
        names = (*self.fields, *(checked_name(name, "parameter") for name in given))
        for name, value in given.items():
            if name in self.fields:
                raise InputError(f"{name!r} is both a field and a parameter; rename one")
            with located(f"parameters.{name}"):
                parameters[name] = as_parameter(value, names)
            if _takes_time(value):
                warn(f"parameters.{name} is a callable of t, but {NOT_OF_TIME}")
        known = (*self.fields, *parameters, "x", "t", *map(slope_of, self.fields))
        for name, value in parameters.items():
            if isinstance(value, Formula):
                with located(f"parameters.{name}"):
                    checked_text(value.text, known)
        definitions_of(parameters, self.fields)
        return parameters

    def _checked_terms(self, terms: dict[str, Any], what: str) -> dict[str, str]:
        texts = {}
        for field in filter(terms.__contains__, self.fields):
            if isinstance(term := terms[field], Series):
                term = unused_name(f"{what}_{field}", self.parameters, self.fields)
                self.parameters[term] = terms[field]
            with located(f"{what}.{field}"):
                texts[field] = checked_term(self, term, with_slopes=what != "capacity")
        return texts

    def _refuse_misspelt_fields(self, reacting: list[str]) -> None:
        """Refuse a field that no expression uses, and that looks like one which lacks its term."""
        if len(reacting) in (0, len(self.fields)):
            return
        texts = [text for what in TERMS for text in getattr(self, what).values()]
        texts += [value.text for value in self.parameters.values() if isinstance(value, Formula)]
        used = frozenset().union(*map(names_in, texts))
        for what in TERMS[1:]:
            lacking = {f.lower(): f for f in reacting if f not in getattr(self, what)}
            for field in getattr(self, what):
                is_stray = field not in reacting and used.isdisjoint((field, slope_of(field)))
                if is_stray and (near := difflib.get_close_matches(field.lower(), lacking, 1)):
                    raise InputError(
                        f"unknown key in {what} {field!r}: did you mean {lacking[near[0]]!r}? If "
                        "it is a field of its own, give it the reaction 0"
                    )

    def with_parameters(self, parameters: Mapping[str, Any]) -> Model:
        """Return the same equations with new values for some parameters."""
        parameters = {
            checks.choice(name, self.parameters, "parameter"): value
            for name, value in checks.mapping(parameters, "parameters").items()
        }
        terms = {what: getattr(self, what) for what in TERMS}
        return Model(**terms, parameters={**self.parameters, **parameters}, bounds=self.bounds)

    def equations(self, geometry: str = "slab") -> list[str]:
        """Return each equation as a line of text, with the divergence of a geometry."""
        area = ("", "x", "x^2")[GEOMETRIES.index(checks.word(geometry, GEOMETRIES, "geometry"))]
        forms = [" + (({})*{}_x)_x", " - (({})*{})_x", " - ({})_x"]
        if area:
            inside = (("+", "({})*{}_x"), ("-", "({})*{}"), ("-", "({})"))
            forms = [f" {sign} ({area}*{flux})_x/{area}" for sign, flux in inside]
        lines = []
        for field in self.fields:
            line = f"({self.capacity[field]})*" if field in self.capacity else ""
            line += f"{field}_t = {self.reaction[field]}"
            for what, form in zip(TRANSPORT, forms, strict=True):
                if field in (terms := getattr(self, what)):
                    line += form.format(terms[field], field)
            lines.append(line)
        return lines

    def _repr_html_(self) -> str:
        from gg_mol.presentation.pages import notebook_html

        return notebook_html(self)

    def __repr__(self) -> str:
        return f"Model({'; '.join(self.equations())})"


def movers_of(model: Model) -> list[str]:
    """Return the fields that have a diffusivity, a velocity or a flux."""
    return [f for f in model.reaction if f in model.diffusivity or drifts(model, f)]


def drifts(model: Model, field: str) -> bool:
    """Say whether a field can move where it has no gradient."""
    return field in model.velocity or field in model.flux


def checked_term(model: Model, expression: Any, with_slopes: bool) -> str:
    """Return as text an expression in a model's fields and parameters, x and t."""
    slopes = [slope_of(field) for field in model.fields]
    known = (*model.fields, *model.parameters, "x", "t", *(slopes if with_slopes else ()))
    text = checked_text(expression, known)
    tree = definitions_of(model.parameters, model.fields).expanded(text)
    if not with_slopes and (hidden := names_of(tree).intersection(slopes)):
        with located("through a parameter"):
            checked_text(min(hidden), known)
    return text


def unused_name(wanted: str, *taken: Any) -> str:
    """Return a name like `wanted` that is in none of the collections."""
    while any(wanted in names for names in taken):
        wanted += "_"
    return wanted


def _takes_time(value: Any) -> bool:
    """Say whether a value is a plain function whose argument is named for the time."""
    return inspect.isfunction(value) and list(inspect.signature(value).parameters)[:1] in (
        ["t"],
        ["time"],
    )


def _checked_bounds(pair: Any, what: str) -> tuple[float, float]:
    if not isinstance(pair, list | tuple) or len(pair) != 2:
        raise InputError(f"{what} must be a pair (low, high), not {checks.quoted(pair)}")
    low, high = (
        unbounded if value is None or value == unbounded else checks.number(value, what)
        for value, unbounded in zip(pair, (-math.inf, math.inf), strict=True)
    )
    if low >= high:
        raise InputError(f"{what} must have low < high, not {checks.quoted(pair)}")
    return low, high
