"""The part of a lowered problem that new values of its parameters leave as it is."""

from __future__ import annotations

import graphlib
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from gg_mol.description import boundary
from gg_mol.description.functions.profiles import Constant, Point, Profile, constants_in
from gg_mol.description.functions.series import Series
from gg_mol.description.lowering.averaging import averaged, varying_in_cells
from gg_mol.description.lowering.drifts import DriftRewriter, SharedMedium, default_limiters
from gg_mol.description.lowering.equations import Condition, Equations, Reduction, Transport
from gg_mol.description.lowering.hoisting import Hoister
from gg_mol.description.lowering.media import Split, is_hollow
from gg_mol.description.lowering.points import with_own_points
from gg_mol.description.lowering.reductions import PLACES, reductions_in
from gg_mol.description.lowering.symbols import (
    Quantity,
    Symbol,
    fields_in,
    fluxes_in,
    scalars_in,
    slopes_in,
)
from gg_mol.description.lowering.watches import with_guarded_roots
from gg_mol.description.model import definitions_of, unknowns_of
from gg_mol.description.schemes import (
    BY_RESISTANCE,
    DEFAULT_MEAN,
    IN_SERIES,
    Default,
    limiter_of,
)
from gg_mol.description.terms import ON_FACES, TRANSPORT, Role, drifts, terms_of, transported
from gg_mol.errors import InputError
from gg_mol.expressions import hints
from gg_mol.expressions.definitions import Definitions
from gg_mol.expressions.parser import COORDINATES, flux_of, parse
from gg_mol.expressions.text import is_zero
from gg_mol.expressions.trees import Tree, evaluate, names_of

if TYPE_CHECKING:
    from gg_mol.description.problem import Problem


class Term(NamedTuple):
    """One field's term in one role: its text, and its tree with moving parameters written out."""

    text: str
    tree: Tree


class Traced(NamedTuple):
    """A field without transport, on a boundary where its reaction uses only given values.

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
    terms : dict of (Role, int, int) to Term
        By role, field and axis, in the user's names. What is no transport has the axis 0.
    conditions : dict of (int, int, int, str) to Term
        The expressions in the boundary conditions, by field, axis, side and coefficient.
    means, advections : dict of str to str
        For each field with a diffusivity, and for each with a velocity or a limited flux.
    splits : dict of (int, int) to Split
        By field and axis, the diffusivities whose resistance varies with position.
    media : dict of str to SharedMedium
        What the coefficients of the velocities and the fluxes take in series, by its name in those.
    points : dict of str to (str, int)
        By its name in the coefficients, each Point that the medium of a field shares out.
    implicit : tuple of str
        The terms that a method in two parts solves for.
    definitions : Definitions
    equations : Equations
        The same terms and the boundary conditions in symbols: the key of the compiled code.
    coefficients : dict of Symbol to Tree
    series : tuple of str
        What those symbols stand for, in the user's names.
    in_cells, on_faces : range, tuple of range
        The coefficients that are needed there, on faces by axis. The boundary may need any.
    zeros : dict of Tree to bool
        Whether each capacity and each Robin b is 0. Other values would make other equations.
    traced : dict of (int, int, int) to Traced
        By field, axis and side.
    scalars : dict of str to Symbol
        The lumped unknowns and the reductions, by the names that they have in the `terms`.
    """

    terms: dict[tuple[Role, int, int], Term]
    conditions: dict[tuple[int, int, int, str], Term]
    means: dict[str, str]
    advections: dict[str, str]
    splits: dict[tuple[int, int], Split]
    media: dict[str, SharedMedium]
    points: dict[str, tuple[str, int]]
    implicit: tuple[str, ...]
    definitions: Definitions
    equations: Equations
    coefficients: dict[Symbol, Tree]
    series: tuple[str, ...]
    in_cells: range
    on_faces: tuple[range, ...]
    zeros: dict[Tree, bool]
    traced: dict[tuple[int, int, int], Traced]
    scalars: dict[str, Symbol]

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
    definitions, names = definitions_of(problem.model), unknowns_of(problem.model)
    periodic = boundary.periodic_axes(problem.boundary, problem.mesh)
    axes, coordinates = range(len(periodic)), frozenset(COORDINATES[: len(periodic)])
    terms = {
        (role, names.index(field), axis): Term(text, definitions.expanded(text))
        for role in Role
        for axis in (axes if role in TRANSPORT else [0])
        for field, text in (terms_of(problem.model, axis) if axis else texts)[role].items()
    }
    every, lumps = range(len(fields)), range(len(fields), len(names))
    _check_lumped(terms, names, lumps, profiles)
    trees = (*(term.tree for term in terms.values()), *_condition_trees(problem))
    reduced = reductions_in(trees, definitions)
    scalars = {names[k]: Symbol(Quantity.LUMPED, k) for k in lumps}
    scalars |= {name: Symbol(Quantity.REDUCED, k) for k, name in enumerate(reduced)}
    hoister = Hoister(fields, series, scalars)
    varying = coordinates | {name for name, p in profiles.items() if type(p) is not Constant}
    splits = {
        (f, axis): Split.of(tree, hoister.is_static, varying)
        for (role, f, axis), (_, tree) in terms.items()
        if role is Role.DIFFUSIVITY
        if names_of(tree) & varying
        or (problem.mean[fields[f]] == "integral" and is_hollow(problem.mesh.axes[axis]))
    }
    by_role = {place: term.tree for place, term in terms.items()}

    def is_medium(tree: Tree) -> bool:
        return hoister.is_static(tree) and bool(names_of(tree) & varying)

    media = _rewrite_drifts(problem, by_role, profiles, splits, is_medium)
    sharing = {f for f, _ in splits if problem.mean[fields[f]] in BY_RESISTANCE}
    named = [name for name, p in problem.model.parameters.items() if isinstance(p, Point)]
    sources = {f: by_role[Role.REACTION, f, 0] for f in every}
    sources, points = with_own_points(sources, named, profiles, fields, sharing)
    by_role |= {(Role.REACTION, f, 0): tree for f, tree in sources.items()}
    zeros: dict[Tree, bool] = {}
    conditions: dict[tuple[int, int, int, str], Term] = {}

    def vanishes(value: float | str | Series) -> bool:
        if not isinstance(value, str):
            return value == 0
        return zeros.setdefault(tree := parse(value), _is_zero(tree, profiles))

    def marked(tree: Tree, over: frozenset[str]) -> Tree:
        within_cells = varying_in_cells(profiles, problem.mesh, over)
        return averaged(tree, hoister.is_static, over, within_cells)

    def hoisted(role: Role, field: int, axis: int = 0) -> Tree | None:
        if (role, field, axis) not in terms:
            return None
        tree = by_role[role, field, axis]
        over = coordinates - {COORDINATES[axis]} if role in ON_FACES else coordinates
        if role is Role.DIFFUSIVITY:  # a mean of two cells takes each parameter's average
            tree = averaged(tree, hoister.is_static, over)
        else:
            tree = marked(tree, over)
        return with_guarded_roots(hoister.hoisted(tree))

    def is_averaged(role: Role, field: int, axis: int = 0) -> bool:  # it is then in the table
        return (role, field, axis) in terms and hoister.is_static(terms[role, field, axis].tree)

    def capacity(field: int) -> Tree | None:
        if is_averaged(Role.CAPACITY, field):
            return Symbol(Quantity.CAPACITY, field)
        return hoisted(Role.CAPACITY, field)

    def condition(field: str, axis: int, side: int) -> Condition | None:
        if field not in given[axis] or (side == 0 and boundary.has_centre(problem.mesh.axes[axis])):
            return None
        end = given[axis][field][side]
        if boundary.is_free(problem.model, given[axis], field, side):
            return Condition("free", 0.0) if field in movers else None
        if end.is_closed and field in movers and not drifts(texts, field):
            return None

        def symbolic(name: str) -> Tree:
            if isinstance(value := getattr(end, name), Series):
                return hoister.hoisted(boundary.place_of(field, boundary.SIDES[axis][side], name))
            tree = definitions.expanded(value) if isinstance(value, str) else value
            conditions[fields.index(field), axis, side, name] = Term(str(value), tree)
            tree = marked(tree, coordinates - {COORDINATES[axis]})
            if hoister.is_static(tree):
                return hoister.coefficient(tree)
            return with_guarded_roots(hoister.hoisted(tree))

        if isinstance(end, boundary.Flux):
            return Condition("flux", symbolic("value"))
        if vanishes(end.b):
            return Condition("value", symbolic("g"), symbolic("a"))
        return Condition("mixed", symbolic("g"), symbolic("a"), symbolic("b"))

    def reduction(name: str) -> Reduction:
        (function, tree), (axis, side) = reduced[name], PLACES[reduced[name][0]]
        if side is not None and periodic[axis]:
            raise InputError(f"{name}: the domain is periodic, so it has no {function} boundary")
        over = coordinates if side is None else coordinates - {COORDINATES[axis]}
        tree = hoister.hoisted(marked(tree, over))
        return Reduction(scalars[name], with_guarded_roots(tree), axis, side)

    is_algebraic = [vanishes(texts[Role.CAPACITY].get(name, 1)) for name in names]
    algebraic = tuple(f for f in every if is_algebraic[f])
    advections, defaults = problem.advection, {}
    if any(texts[role] for role in ON_FACES) and isinstance(advections, Default | Mapping):
        diffusing = [
            f
            for (role, f, _), t in terms.items()
            if role is Role.DIFFUSIVITY and not vanishes(t.text)
        ]
        defaults = default_limiters(by_role, fields, algebraic, diffusing)
    if isinstance(advections, str):
        advections = {f: advections for f in fields if drifts(texts, f) and f not in defaults}
    advections = defaults | advections
    limiters = {f: tree for f in advections if (tree := limiter_of(advections[f])) is not None}
    advections = {f: advections.get(f, "exponential") for f in (*texts[Role.VELOCITY], *limiters)}
    integrals = {name: reduction(name) for name in reduced if reduced[name][0] == "integral"}
    lumped = Equations(
        tuple(hoisted(Role.LUMPED, k) for k in lumps),
        tuple(None if is_algebraic[k] else hoisted(Role.CAPACITY, k) for k in lumps),
        (None,) * len(lumps),
        (),
        tuple(k - len(fields) for k in lumps if is_algebraic[k]),
        (True,),
        0,
    )
    reactions = tuple(hoisted(Role.REACTION, f) for f in every)
    capacities = tuple(None if f in algebraic else capacity(f) for f in every)
    storages = tuple(hoisted(Role.STORAGE, f) for f in every)
    places = list(itertools.product(axes, every))
    diffusivities = {
        (axis, f): hoisted(Role.DIFFUSIVITY, f, axis)
        for axis, f in places
        if not is_averaged(Role.DIFFUSIVITY, f, axis)
    }
    layered = {
        (axis, f): with_guarded_roots(hoister.layered(split))
        for (f, axis), split in splits.items()
        if (axis, f) in diffusivities and problem.mean[fields[f]] in IN_SERIES
    }
    in_fields = {f: "arithmetic" if m in IN_SERIES else m for f, m in problem.mean.items()}
    in_cells, on_faces, velocities, fluxes = hoister.close_place(), [], [], []
    for axis in axes:
        velocities.append([hoisted(Role.VELOCITY, f, axis) for f in every])
        fluxes.append([hoisted(Role.FLUX, f, axis) for f in every])
        on_faces.append(hoister.close_place())

    movers, given = transported(texts), [boundary.ends_along(problem.boundary, a) for a in axes]
    ends = [{f: [condition(fields[f], a, side) for side in (0, 1)] for f in every} for a in axes]
    traced = {}
    for (axis, f), side in itertools.product(places, (0, 1)):
        is_plain = fields[f] not in movers and f not in algebraic and storages[f] is None
        if is_plain and (drivers := _drivers(f, side, reactions, fluxes[axis], ends[axis])):
            symbol = None
            if not ends[axis][f][side]:
                place = boundary.place_of(fields[f], boundary.SIDES[axis][side], "traced")
                symbol = hoister.new_series(place)
                ends[axis][f][side] = Condition("value", symbol, hoister.coefficient(1.0))
            traced[f, axis, side] = Traced(drivers, symbol)
    transports = tuple(
        Transport(
            field=f,
            axis=axis,
            diffuses=(Role.DIFFUSIVITY, f, axis) in terms,
            diffusivity=diffusivities.get((axis, f)),
            mean=None if diffusivities.get((axis, f)) is None else in_fields[fields[f]],
            layered=layered.get((axis, f)),
            velocity=velocities[axis][f],
            advection="exponential" if fields[f] in limiters else advections.get(fields[f]),
            flux=fluxes[axis][f],
            limiter=limiters.get(fields[f]),
            ends=(ends[axis][f][0], ends[axis][f][1]),
        )
        for axis, f in places
        if fields[f] in movers or any(ends[axis][f])
    )
    reductions = tuple(integrals.get(name) or reduction(name) for name in reduced)
    used = tuple(hoister.series)
    equations = Equations(
        *(reactions, capacities, storages, transports, algebraic, periodic, len(used)),
        lumped=lumped.shared() if lumps else None,
        reductions=reductions,
    ).shared()
    _check_fluxes(equations, fields)
    return Structure(
        terms,
        conditions,
        dict(problem.mean),
        advections,
        splits,
        media,
        points,
        problem.implicit,
        definitions,
        equations,
        hoister.coefficients,
        used,
        in_cells,
        tuple(on_faces),
        zeros,
        traced,
        scalars,
    )


def _rewrite_drifts(
    problem: Problem,
    trees: dict[tuple[Role, int, int], Tree],
    profiles: Mapping[str, Profile],
    splits: Mapping[tuple[int, int], Split],
    is_medium: Callable[[Tree], bool],
) -> dict[str, SharedMedium]:
    """Replace the velocities and the fluxes among the `trees`, as a `DriftRewriter` says."""
    fields, places = problem.model.fields, [place for place in trees if place[0] in ON_FACES]
    if not places:
        return {}
    rewriter = DriftRewriter(dict(trees), fields, profiles, is_medium)
    in_series = {
        f for f, name in enumerate(fields) if problem.mean.get(name, DEFAULT_MEAN) in IN_SERIES
    }
    in_conditions = frozenset().union(*map(names_of, _condition_trees(problem)))
    for role, field, axis in places:
        followed = {f for f, along in splits if along == axis} - {f for _, f, _ in places}
        if flux_of(fields[field]) in in_conditions:  # the two fluxes could depend on each other
            followed = set()
        trees[role, field, axis] = rewriter.of((role, field, axis), followed, in_series)
    return rewriter.media


def _condition_trees(problem: Problem) -> list[Tree]:
    ends = (end for *_, end in boundary.conditions_in(problem.boundary))
    given = (value for end in ends for value in boundary.coefficients_of(end).values())
    return [definitions_of(problem.model).expanded(v) for v in given if isinstance(v, str)]


def _check_lumped(
    terms: Mapping[tuple[Role, int, int], Term],
    names: Sequence[str],
    lumped: range,
    profiles: Mapping[str, Profile],
) -> None:
    """Refuse a parameter that varies in space in the equation of a lumped unknown."""
    for (role, index, _), (_, tree) in terms.items():
        for name in sorted(names_of(tree) & profiles.keys()) if index in lumped else ():
            if type(profiles[name]) is not Constant:
                raise InputError(f"{role}.{names[index]}: {hints.varies_in_space(name)}")


def _check_fluxes(equations: Equations, fields: Sequence[str]) -> None:
    """Refuse a use of flux(field) that has no value."""
    every = [equations, *equations.of_reductions]
    used = fluxes_in(tree for one in every for tree in one.local_trees)
    if still := used - {one.field for one in equations.moving}:
        name = fields[min(still)]
        raise InputError(f"flux({name}) is used, but {name} has no diffusivity, velocity or flux")
    if equations.along[1:] and (in_cells := fluxes_in(t for one in every for t in one.reaction)):
        raise InputError(
            f"on a Grid, flux({fields[min(in_cells)]}) is what crosses a face, so it cannot "
            "be used in a reaction or an integral. Write it with dx and dy there"
        )
    try:
        for along in equations.along if used else ():
            _ = along.fluxed
    except graphlib.CycleError as error:
        circle = " uses ".join(f"flux({fields[f]})" for f in error.args[1][::-1])
        raise InputError(f"a flux cannot depend on itself, but {circle}") from None


def _drivers(
    field: int,
    side: int,
    reactions: Sequence[Tree | None],
    fluxes: Sequence[Tree | None],
    ends: Mapping[int, list[Condition | None]],
) -> tuple[int, ...]:
    """Return the fields whose given values on a boundary decide there a field without transport.

    That matters if the flux of one of them uses its slope, as in a wave equation.
    """

    def is_given(end: Condition | None) -> bool:
        return bool(end and end.kind == "value" and end.is_explicit)

    others, own = sorted(fields_in([reactions[field]]) - {field}), ends[field][side]
    is_decided = all(is_given(ends[f][side]) for f in others) and not slopes_in([reactions[field]])
    trees = [reactions[field], *(end.g for f in (field, *others) if (end := ends[f][side]))]
    is_decided = is_decided and not (scalars_in(trees) or fluxes_in(trees))
    matters = field in slopes_in(fluxes[f] for f in others) and (is_given(own) or not own)
    return tuple(others) if is_decided and matters else ()
