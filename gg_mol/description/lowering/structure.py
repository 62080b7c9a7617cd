"""The part of a lowered problem that new values of its parameters leave as it is."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from gg_mol.description import boundary
from gg_mol.description.functions.profiles import Profile, constants_in
from gg_mol.description.functions.series import Series
from gg_mol.description.lowering.averaging import averaged
from gg_mol.description.lowering.equations import (
    Condition,
    Equations,
    Quantity,
    Symbol,
    Transport,
    fields_in,
    slopes_in,
)
from gg_mol.description.lowering.hoisting import Hoister
from gg_mol.description.lowering.watches import with_guarded_roots
from gg_mol.description.model import definitions_of
from gg_mol.description.terms import ON_FACES, Role, drifts, terms_of, transported
from gg_mol.expressions.definitions import Definitions
from gg_mol.expressions.parser import parse
from gg_mol.expressions.text import is_zero
from gg_mol.expressions.trees import Tree, evaluate, names_of

if TYPE_CHECKING:
    from gg_mol.description.problem import Problem


class Term(NamedTuple):
    """One field's term in one role: its text, and its tree with moving parameters written out."""

    text: str
    tree: Tree


class Traced(NamedTuple):
    """A field that does not move, at an end where its reaction uses only given values.

    Attributes
    ----------
    drivers : tuple of int
        The fields that have those values.
    symbol : Symbol or None
        Of the series that its value there is; None if the user has given that too.
    """

    drivers: tuple[int, ...]
    symbol: Symbol | None


@dataclass(frozen=True, eq=False)
class Structure:
    """A problem's equations, parsed and checked.

    Attributes
    ----------
    terms : dict of (Role, int) to Term
        By role and field, in the user's names.
    means, advections : dict of str to str
        For each field with a diffusivity, and for each with a velocity.
    definitions : Definitions
    equations : Equations
        The same terms and the boundary conditions in symbols: the key of the compiled code.
    coefficients : dict of Symbol to Tree
    series : tuple of str
        What those symbols stand for, in the user's names.
    in_cells, on_faces : range
        The coefficients that are needed there. The boundary may need any of them.
    zeros : dict of Tree to bool
        Whether each capacity and each Robin b is 0. Other values would make other equations.
    traced : dict of (int, int) to Traced
        By field and side.
    """

    terms: dict[tuple[Role, int], Term]
    means: dict[str, str]
    advections: dict[str, str]
    definitions: Definitions
    equations: Equations
    coefficients: dict[Symbol, Tree]
    series: tuple[str, ...]
    in_cells: range
    on_faces: range
    zeros: dict[Tree, bool]
    traced: dict[tuple[int, int], Traced]

    def holds_for(self, profiles: Mapping[str, Profile]) -> bool:
        """Say whether other values of the parameters would give this structure too."""
        return all(_is_zero(tree, profiles) == found for tree, found in self.zeros.items())


def _is_zero(tree: Tree, profiles: Mapping[str, Profile]) -> bool:
    numbers = constants_in({name: profiles[name] for name in names_of(tree) & profiles.keys()})
    return bool(evaluate(tree, numbers) == 0) if names_of(tree) == numbers.keys() else is_zero(tree)


def structure_of(
    problem: Problem, profiles: Mapping[str, Profile], series: Mapping[str, Series]
) -> Structure:
    """Read the equations of a checked problem, given its parameters."""
    fields, texts = problem.model.fields, terms_of(problem.model)
    definitions, hoister = definitions_of(problem.model), Hoister(fields, series)
    terms = {
        (role, fields.index(field)): Term(text, definitions.expanded(text))
        for role in Role
        for field, text in texts[role].items()
    }
    advections = problem.advection
    if isinstance(advections, str):
        advections = dict.fromkeys(texts[Role.VELOCITY], advections)
    advections = dict.fromkeys(texts[Role.VELOCITY], "exponential") | advections
    zeros: dict[Tree, bool] = {}

    def vanishes(value: float | str | Series) -> bool:
        if not isinstance(value, str):
            return value == 0
        return zeros.setdefault(tree := parse(value), _is_zero(tree, profiles))

    def hoisted(role: Role, field: int) -> Tree | None:
        if (role, field) not in terms:
            return None
        tree = terms[role, field].tree
        tree = tree if role in ON_FACES else averaged(tree, hoister.is_static)
        return with_guarded_roots(hoister.hoisted(tree))

    def is_averaged(role: Role, field: int) -> bool:  # the table then has its cell averages
        return (role, field) in terms and hoister.is_static(terms[role, field].tree)

    def capacity(field: int) -> Tree | None:
        if is_averaged(Role.CAPACITY, field):
            return Symbol(Quantity.CAPACITY, field)
        return hoisted(Role.CAPACITY, field)

    def condition(field: str, side: int) -> Condition | None:
        if isinstance(problem.boundary, str) or (side == 0 and boundary.has_centre(problem.mesh)):
            return None
        if field not in problem.boundary:
            return None
        end = problem.boundary[field][side]
        if boundary.is_free(problem.model, problem.boundary, field, side):
            return Condition("free", 0.0) if field in movers else None
        if end.is_closed and field in movers and not drifts(texts, field):
            return None

        def symbolic(name: str) -> Tree:
            if isinstance(value := getattr(end, name), Series):
                return hoister.hoisted(boundary.place_of(field, side, name))
            tree = definitions.expanded(value) if isinstance(value, str) else value
            if hoister.is_static(tree):
                return hoister.coefficient(tree)
            return with_guarded_roots(hoister.hoisted(tree))

        if isinstance(end, boundary.Flux):
            return Condition("flux", symbolic("value"))
        if vanishes(end.b):
            return Condition("value", symbolic("g"), symbolic("a"))
        return Condition("mixed", symbolic("g"), symbolic("a"), symbolic("b"))

    every = range(len(fields))
    algebraic = tuple(f for f in every if vanishes(texts[Role.CAPACITY].get(fields[f], 1)))
    reactions = tuple(hoisted(Role.REACTION, f) for f in every)
    capacities = tuple(None if f in algebraic else capacity(f) for f in every)
    storages = tuple(hoisted(Role.STORAGE, f) for f in every)
    diffusivities = [
        None if is_averaged(Role.DIFFUSIVITY, f) else hoisted(Role.DIFFUSIVITY, f) for f in every
    ]
    in_cells = hoister.close_place()
    velocities, fluxes = ([hoisted(role, f) for f in every] for role in (Role.VELOCITY, Role.FLUX))
    on_faces = hoister.close_place()
    movers = transported(texts)
    ends = {f: [condition(fields[f], side) for side in (0, 1)] for f in every}
    traced = {}
    for f, side in itertools.product(every, (0, 1)):
        is_plain = fields[f] not in movers and f not in algebraic and storages[f] is None
        if is_plain and (drivers := _drivers(f, side, reactions, fluxes, ends)):
            name = None if ends[f][side] else boundary.place_of(fields[f], side, "traced")
            traced[f, side] = Traced(drivers, hoister.new_series(name) if name else None)
            if symbol := traced[f, side].symbol:
                ends[f][side] = Condition("value", symbol, hoister.coefficient(1.0))
    transports = tuple(
        Transport(
            field=f,
            diffuses=(Role.DIFFUSIVITY, f) in terms,
            diffusivity=diffusivities[f],
            mean=None if diffusivities[f] is None else problem.mean[field],
            velocity=velocities[f],
            advection=advections.get(field),
            flux=fluxes[f],
            ends=(ends[f][0], ends[f][1]),
        )
        for f, field in enumerate(fields)
        if field in movers or any(ends[f])
    )
    is_periodic, used = problem.boundary == boundary.PERIODIC, tuple(hoister.series)
    equations = Equations(
        reactions, capacities, storages, transports, algebraic, is_periodic, len(used)
    )
    return Structure(
        terms,
        dict(problem.mean),
        advections,
        definitions,
        equations.shared(),
        hoister.coefficients,
        used,
        in_cells,
        on_faces,
        zeros,
        traced,
    )


def _drivers(
    field: int,
    side: int,
    reactions: Sequence[Tree | None],
    fluxes: Sequence[Tree | None],
    ends: Mapping[int, list[Condition | None]],
) -> tuple[int, ...]:
    """Return the fields whose given values at an end decide there a field that does not move.

    That matters if the flux of one of them uses its slope, as in a wave equation.
    """

    def is_given(end: Condition | None) -> bool:
        return bool(end and end.kind == "value" and end.is_explicit)

    others, own = sorted(fields_in([reactions[field]]) - {field}), ends[field][side]
    is_decided = all(is_given(ends[f][side]) for f in others) and not slopes_in([reactions[field]])
    matters = field in slopes_in(fluxes[f] for f in others) and (is_given(own) or not own)
    return tuple(others) if is_decided and matters else ()
