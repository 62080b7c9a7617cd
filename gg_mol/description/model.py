"""The equations, apart from any domain or initial condition."""

from __future__ import annotations

import difflib
import itertools
import math
from collections.abc import Container, Mapping, Sequence
from contextlib import nullcontext

from gg_mol import checks
from gg_mol.description.changes import Changeable
from gg_mol.description.functions import profiles
from gg_mol.description.functions.profiles import Formula, ParameterLike, Profile
from gg_mol.description.functions.series import Series
from gg_mol.description.mesh import GEOMETRIES
from gg_mol.description.terms import (
    IN_TIME,
    KINDS,
    TRANSPORT,
    ByAxis,
    Kind,
    Role,
    terms_by_kind,
    terms_of,
    texts_of,
)
from gg_mol.errors import InputError, located
from gg_mol.expressions import messages
from gg_mol.expressions.parser import (
    COORDINATES,
    REDUCTIONS,
    SIDES,
    derived_names,
    flux_of,
    reduction_in,
    reduction_mark,
    slope_of,
)
from gg_mol.expressions.text import Definitions, Expression, checked_name, checked_text, names_in
from gg_mol.expressions.trees import names_of

Terms = Mapping[str, Expression] | None
TransportTerms = Mapping[str, "Expression | Sequence[Expression | Sequence[Expression]]"] | None

_MARKS = tuple(map(reduction_mark, REDUCTIONS))


class Model(Changeable):
    """A system of partial differential equations, with one equation for each field.

    The equation of a field u has this form, and every term is optional::

        capacity u_t = reaction - div F,      F = -diffusivity grad u + velocity u + flux

    Each term is a dict from the names of fields to expressions. An expression is text, a number or
    a SymPy expression, in the fields, the parameters, ``x`` and ``t``. The fields are the keys of
    these dicts, in the order in which they first appear.

    Parameters
    ----------
    reaction : dict of str to expression, optional
        The source of each field, per unit volume and time.
    diffusivity : dict of str to expression, optional
        On a `Grid`, it is one expression for both axes, a pair (along x, along y), or a tensor
        ``[[Dxx, Dxy], [Dxy, Dyy]]``, which must be symmetric and positive semidefinite.
    parameters : dict, optional
        The value of each other name in the expressions: a number, a function of position (see
        `profiles`), a `Series` in time, or another expression.
    bounds : dict of str to (low, high), optional
        The range of the true solution, with None for no limit. A run that leaves it warns.
    velocity : dict of str to expression, optional
        The velocity that carries each field. On a `Grid` it is a pair (along x, along y).
    flux : dict of str to expression, optional
        Any other flux, such as cross-diffusion. On a `Grid` it is a pair.
    capacity : dict of str to expression, optional
        The factor of the time derivative, by default 1. It must be positive, or else the number 0,
        which makes the equation algebraic.
    storage : dict of str to expression, optional
        A conserved amount, in place of a capacity: the left side is then ``storage_t``. It must be
        continuous, and must not fall as its field rises.
    lumped : dict of str to expression, optional
        The time derivative of each unknown that does not vary in space, such as the concentration
        in a stirred bath. Any expression may use such an unknown, and it may have a `capacity`.
    partition : dict of str to expression, optional
        The solubility K of a field c that diffuses: a positive function of position. The diffusive
        flux is then ``-diffusivity K grad(c/K)``, so c/K is continuous, and c jumps where K does.

    Attributes
    ----------
    fields : tuple of str
        The names of the fields.

    Notes
    -----
    All terms but a capacity and a storage may use ``dx(field)``, the derivative along x. On a
    `Grid`, they may also use ``y`` and ``dy(field)``.

    ``flux(field)`` is that field's F, and ``integral(...)`` is the integral of any expression over
    the domain. ``left(...)`` and ``right(...)`` are its values on the boundary. On a `Grid`, these
    two, ``bottom(...)`` and ``top(...)`` are means over a side.

    Each term is also an attribute, which holds the expressions as text. Every field has a reaction.

    Examples
    --------
    >>> model = gg.Model(
    ...     reaction={"prey": "prey*(1 - predator)", "predator": "a*predator*(prey - 1)"},
    ...     diffusivity={"prey": "D", "predator": "2*D"},
    ...     parameters={"a": 0.5, "D": 0.01},
    ... )
    >>> model.fields
    ('prey', 'predator')
    """

    reaction: dict[str, str]
    diffusivity: dict[str, ByAxis]
    velocity: dict[str, ByAxis]
    flux: dict[str, ByAxis]
    capacity: dict[str, str]
    storage: dict[str, str]
    lumped: dict[str, str]
    partition: dict[str, str]

    def __init__(
        self,
        reaction: Terms = None,
        diffusivity: TransportTerms = None,
        parameters: Mapping[str, ParameterLike] | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        *,
        velocity: TransportTerms = None,
        flux: TransportTerms = None,
        capacity: Terms = None,
        storage: Terms = None,
        lumped: Terms = None,
        partition: Terms = None,
    ) -> None:
        given = locals()  # there is an argument for each kind
        terms = {kind.name: checks.mapping(given[kind.name], kind.name) for kind in KINDS}
        keys = dict.fromkeys(key for values in terms.values() for key in values)
        lumped_names = [checked_name(key, "lumped unknown") for key in terms["lumped"]]
        self.fields = tuple(checked_name(key, "field") for key in keys if key not in lumped_names)
        for what, name in itertools.product(terms, lumped_names):
            if name in terms[what] and what not in ("lumped", "capacity"):
                raise InputError(f"{name!r} is lumped, so it takes no {what}; only a capacity")
        if not self.fields:
            raise InputError("a model needs at least one field: give a reaction or a diffusivity")
        self.parameters = self._checked_parameters(parameters, lumped_names)
        reacting = list(terms["reaction"])
        terms["reaction"] = dict.fromkeys(self.fields, "0") | terms["reaction"]
        for kind in KINDS:
            setattr(self, kind.name, self._checked_terms(terms[kind.name], kind, lumped_names))
        self._refuse_misspelt_fields(reacting)
        if both := [field for field in self.storage if field in self.capacity]:
            raise InputError(
                f"{both[0]!r} has a capacity and a storage; give only one. A storage is the amount "
                "itself, and a capacity is its derivative"
            )
        self.bounds = {
            field: _checked_bounds(pair, f"bounds.{field}")
            for field, pair in checks.mapping(bounds, "bounds", unknowns_of(self)).items()
        }
        self._checked = self._contents()

    def _rebuilt(self) -> Model:
        return Model(**terms_by_kind(self), parameters=self.parameters, bounds=self.bounds)

    def _checked_parameters(
        self, values: object, lumped: list[str]
    ) -> dict[str, Profile | Series | float]:
        parameters, given = {}, checks.mapping(values, "parameters")
        names = (*self.fields, *lumped, *(checked_name(name, "parameter") for name in given))
        for name, value in given.items():
            if name in (*self.fields, *lumped):
                what = "lumped" if name in lumped else "a field"
                raise InputError(f"{name!r} is both {what} and a parameter; rename one")
            with located(f"parameters.{name}"):
                parameters[name] = profiles.as_parameter(value, names)
            if profiles.argument_names(value)[:1] in (["t"], ["time"]):
                raise InputError(
                    f"parameters.{name} is a callable of t, but a profile is a function of x, not "
                    "of time. For a function of time use gg.Series, Series.from_table, or an "
                    "expression such as 'where(t < 5, 2, 0)'; if you mean x, call it x"
                )
        self._state_names = (*self.fields, *lumped, *derived_names(self.fields), *_MARKS)
        known = dict.fromkeys((*self.fields, *parameters, *COORDINATES, "t", *self._state_names))
        texts = {name: p.text for name, p in parameters.items() if isinstance(p, Formula)}
        for name, text in texts.items():
            with located(f"parameters.{name}"):
                checked_text(text, known)
        series = [name for name, value in parameters.items() if isinstance(value, Series)]
        self._definitions = Definitions(texts, {"t", *series, *self._state_names})
        return parameters

    def _checked_terms(
        self, terms: Mapping[str, object], kind: Kind, lumped: list[str]
    ) -> dict[str, ByAxis]:
        def checked(term: object, field: str) -> str:
            if isinstance(term, Series):
                name = unused_name(f"{kind.name}_{field}", self.parameters, self._state_names)
                self.parameters[name], term = term, name
            text = checked_term(self, term)
            _check_names_for_role(self, text, Role.LUMPED if field in lumped else kind.role)
            return text

        texts: dict[str, ByAxis] = {}
        for field in filter(terms.__contains__, (*self.fields, *lumped)):
            with located(f"{kind.name}.{field}"):
                match getattr(terms[field], "tolist", lambda: terms[field])():  # of a matrix
                    case [[*first], [*second]] if kind.role is Role.DIFFUSIVITY:
                        if not len(first) == len(second) == len(COORDINATES):
                            raise InputError("a tensor has two rows of two entries")
                        rows = first, second
                        texts[field] = tuple(tuple(checked(t, field) for t in row) for row in rows)
                    case [*by_axis] if kind.role in TRANSPORT and len(by_axis) == len(COORDINATES):
                        texts[field] = tuple(checked(term, field) for term in by_axis)
                    case term:
                        texts[field] = checked(term, field)
        return texts

    def _refuse_misspelt_fields(self, reacting: list[str]) -> None:
        """Refuse a key that makes a new, unused field, if it looks like a misspelt field."""
        if len(reacting) in (0, len(self.fields)):
            return
        texts = [*(text for _, text in texts_of(self)), *self._definitions.texts.values()]
        used = frozenset().union(*map(names_in, texts))
        for what, terms in terms_by_kind(self).items():
            lacking = {f.lower(): f for f in reacting if f not in terms}
            for field in terms:
                is_used = not used.isdisjoint((field, *derived_names([field])))
                is_unused = not (field in reacting or field in self.lumped or is_used)
                if is_unused and (near := difflib.get_close_matches(field.lower(), lacking, 1)):
                    raise InputError(
                        f"unknown key in {what} {field!r}: did you mean {lacking[near[0]]!r}? If "
                        "it is a field of its own, give it the reaction 0"
                    )

    def with_parameters(self, parameters: Mapping[str, ParameterLike]) -> Model:
        """Return the same equations with new values for some parameters."""
        new = {
            checks.choice(name, self.parameters, "parameter"): value
            for name, value in checks.mapping(parameters, "parameters").items()
        }
        return Model(**terms_by_kind(self), parameters=self.parameters | new, bounds=self.bounds)

    def equations(self, geometry: str = "slab") -> list[str]:
        """Return each equation as a line of text, with the divergence of a geometry.

        It has the terms along y if the model is written for a `Grid`.
        """
        radial = ("", "x", "x^2")[GEOMETRIES.index(checks.word(geometry, GEOMETRIES, "geometry"))]
        names = COORDINATES if is_planar(self) else COORDINATES[:1]
        axes = [(terms_of(self, k), x, "" if k else radial) for k, x in enumerate(names)]
        terms, lines = axes[0][0], []
        rates = terms[Role.REACTION] | terms[Role.LUMPED]
        for field in rates:
            line = f"({terms[Role.CAPACITY][field]})*" if field in terms[Role.CAPACITY] else ""
            line += f"({terms[Role.STORAGE][field]})" if field in terms[Role.STORAGE] else field
            line += f"_t = {rates[field]}"
            partition = terms[Role.PARTITION].get(field)
            diffusing = f"({partition})*({field}/({partition}))" if partition else field
            for role, (sign, times) in TRANSPORT.items():
                for along, x, area in axes if field in terms[role] else ():
                    flux = f"({along[role][field]})"
                    slopes = {"y_x": f"*{diffusing}_{x}", "y_across": f"*{field}_{'xy'[x == 'x']}"}
                    flux += {**slopes, "y": f"*{field}", "1": ""}[times]
                    inside = f"({area}*{flux})" if area else flux if times == "1" else f"({flux})"
                    line += f" {'-' if sign > 0 else '+'} {inside}_{x}" + f"/{area}" * bool(area)
            lines.append(line)
        return lines

    def __repr__(self) -> str:
        return f"Model({'; '.join(self.equations())})"


def definitions_of(model: Model) -> Definitions:
    """Return the parameters that are expressions. The model must not have changed in place."""
    return model._definitions


def unknowns_of(model: Model) -> tuple[str, ...]:
    return (*model.fields, *model.lumped)


def names_of_the_plane(model: Model) -> set[str]:
    """Return the names that need a Grid. y is among them, unless the model defines it."""
    names = {slope_of(field, 1) for field in model.fields}
    names.update(map(reduction_mark, SIDES[1]))
    return names | {"y"}.difference(unknowns_of(model), model.parameters)


def is_planar(model: Model) -> bool:
    """Say whether a model has a pair of terms, or uses y or dy."""
    typed = [text for terms in terms_by_kind(model).values() for text in terms.values()]
    names = names_of_the_plane(model)
    return any(
        not isinstance(text, str) or not names.isdisjoint(names_in(text))
        for text in (*typed, *definitions_of(model).texts.values())
    )


def checked_term(model: Model, expression: object) -> str:
    """Return an expression as text, if it uses only a model's names, the coordinates and t."""
    known = (*model.fields, *model.parameters, *COORDINATES, "t", *model._state_names)
    text = checked_text(expression, dict.fromkeys(known))
    definitions_of(model).expanded(text)  # which may be too long
    return text


def _check_names_for_role(model: Model, text: str, role: Role) -> None:
    """Refuse the names that a term of some role cannot use, except inside a reduction."""
    used, derived = names_of(definitions_of(model).expanded(text)), derived_names(model.fields)
    if role is Role.LUMPED:
        coordinates = set(COORDINATES).difference(model._state_names, model.parameters)
        if local := used & {*model.fields, *derived, *coordinates}:
            raise InputError(messages.varies_in_space(min(local)))
    if role is Role.STORAGE and (found := min(filter(reduction_in, used), default=None)):
        raise InputError(
            f"{found} cannot be used in a storage. Define a lumped unknown of capacity 0 that "
            "equals it, and use that"
        )
    barred = derived if role in IN_TIME else [*map(flux_of, model.fields)]
    if role in (*IN_TIME, Role.DIFFUSIVITY) and (found := min(used & {*barred}, default=None)):
        with nullcontext() if found in names_in(text) else located("through a parameter"):
            messages.refuse_name(found, ())


def unused_name(wanted: str, *taken: Container[str]) -> str:
    while any(wanted in names for names in taken):
        wanted += "_"
    return wanted


def _checked_bounds(pair: object, what: str) -> tuple[float, float]:
    if not isinstance(pair, list | tuple) or len(pair) != 2:
        raise InputError(f"{what} must be a pair (low, high), not {checks.quoted(pair)}")
    low, high = (
        unbounded if value is None or value == unbounded else checks.number(value, what)
        for value, unbounded in zip(pair, (-math.inf, math.inf), strict=True)
    )
    if low >= high:
        raise InputError(f"{what} must have low < high, not {checks.quoted(pair)}")
    return low, high
