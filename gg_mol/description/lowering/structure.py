"""The part of a lowered problem that new values of its parameters leave as it is."""

from __future__ import annotations

import graphlib
import itertools
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

from gg_mol.description import boundary
from gg_mol.description.functions.profiles import Constant, Point, constants_in
from gg_mol.description.functions.series import Series
from gg_mol.description.lowering.averaging import Profiles, averaged, varying_in_cells
from gg_mol.description.lowering.equations import (
    Condition,
    Equations,
    Reduction,
    Transport,
    Wall,
    reachable,
)
from gg_mol.description.lowering.media import (
    SharedMedium,
    Split,
    Trees,
    is_hollow,
    part_name,
    share_media,
    share_points,
)
from gg_mol.description.lowering.switching import with_guarded_roots
from gg_mol.description.lowering.symbols import (
    Hoister,
    Quantity,
    Symbol,
    fields_in,
    fluxes_in,
    scalars_in,
    slopes_in,
)
from gg_mol.description.membranes import Membrane
from gg_mol.description.mesh import stand_in
from gg_mol.description.model import definitions_of, unknowns_of
from gg_mol.description.schemes import BY_RESISTANCE, DEFAULT_MEAN, IN_SERIES, Default, limiter_of
from gg_mol.description.state_jumps import Jump
from gg_mol.description.terms import ON_FACES, TRANSPORT, Role, drifts, terms_of, transported
from gg_mol.errors import InputError
from gg_mol.expressions import messages
from gg_mol.expressions.parser import (
    COORDINATES,
    REDUCTIONS,
    SIDES,
    derived_names,
    parse,
    reduction_in,
)
from gg_mol.expressions.text import Definitions, is_zero
from gg_mol.expressions.trees import (
    Tree,
    evaluate,
    is_linear,
    names_of,
    node_of,
    quotient,
    summands,
)

if TYPE_CHECKING:
    from gg_mol.description.problem import Problem

_Ends = list[list[Condition | None]]  # by field and side


class Term(NamedTuple):
    """One field's term in one role: its text, and its tree with moving parameters written out."""

    text: str
    tree: Tree


class DrivenEnd(NamedTuple):
    """A field without transport, on a boundary where its reaction uses only given values."""

    drivers: tuple[int, ...]  # the fields that have those values
    symbol: Symbol | None  # of the series that its own value is; None if the user gives that too


class Structure:
    """The terms of a problem: in the user's names, and as `Equations`. `structure_of` makes it."""

    definitions: Definitions
    terms: dict[tuple[Role, int, int], Term]  # by role, field and axis (0 outside transport)
    conditions: dict[tuple[int, int, int, str], Term]  # by field, axis, side and coefficient
    scalars: dict[str, Symbol]  # the lumped unknowns and the reductions, by name
    means: dict[str, str]  # for each field with a diffusivity
    advections: dict[str, str]  # for each field with a velocity or a limited flux
    implicit: tuple[str, ...]  # the terms that a method in two parts solves for
    jumps: tuple[Jump, ...]
    membranes: dict[str, tuple[Membrane, ...]]
    discontinuous: list[int]  # the fields that have a partition or a membrane
    splits: dict[tuple[int, int], Split]  # the diffusivities that vary in space, by field and axis
    media: dict[str, SharedMedium]  # see `share_media`
    points: dict[str, tuple[str, int]]  # see `share_points`
    equations: Equations  # the terms and conditions in symbols: the key of the compiled code
    coefficients: dict[Symbol, Tree]  # what each stands for, in the user's names
    series: tuple[str, ...]  # the name of each SERIES symbol
    in_cells: dict[
        Symbol, Tree
    ]  # the coefficients that are needed there; the boundary may need any
    on_faces: list[dict[Symbol, Tree]]  # the same for the faces along each axis
    driven_ends: dict[tuple[int, int, int], DrivenEnd]  # by field, axis and side
    zeros: dict[Tree, bool]  # the expressions whose being 0 decides the form of the equations

    def holds_for(self, profiles: Profiles) -> bool:
        """Say whether other values of the parameters would give this structure too."""
        return all(_is_zero(tree, profiles) == found for tree, found in self.zeros.items())


def _is_zero(tree: Tree, profiles: Profiles) -> bool:
    numbers = constants_in({name: profiles[name] for name in names_of(tree) & profiles.keys()})
    return bool(evaluate(tree, numbers) == 0) if names_of(tree) == numbers.keys() else is_zero(tree)


def structure_of(problem: Problem, profiles: Profiles, series: Iterable[str]) -> Structure:
    """Read the equations of a checked problem, given its parameters."""
    builder = _StructureBuilder(problem, profiles, series)
    builder.find_media()
    builder.choose_advections()
    builder.hoist_equations()
    _check_fluxes(builder.result.equations, problem.model.fields)
    builder.find_interfaces()
    return builder.result


class _StructureBuilder:
    """Parses the terms of a problem. Each of its public methods then adds to the `result`."""

    def __init__(self, problem: Problem, profiles: Profiles, series: Iterable[str]) -> None:
        model, names = problem.model, unknowns_of(problem.model)
        self.problem, self.profiles, self.fields = problem, profiles, model.fields
        self.periodic = boundary.periodic_axes(problem.boundary, stand_in(problem.mesh))
        self.axes, self.texts = range(len(self.periodic)), terms_of(model)
        self.movers = transported(self.texts)
        self.given_ends = [boundary.ends_along(problem.boundary, axis) for axis in self.axes]
        self.coordinates = frozenset(COORDINATES[: len(self.axes)])
        self.result = result = Structure()
        result.definitions, result.implicit = definitions_of(model), problem.implicit
        result.means, result.jumps = dict(problem.mean), problem.jumps
        result.conditions, result.driven_ends, result.zeros = {}, {}, {}
        result.terms = {
            (role, names.index(field), axis): Term(text, result.definitions.expanded(text))
            for role in Role
            for axis in (self.axes if role in TRANSPORT else [0])
            for field, text in (terms_of(model, axis) if axis else self.texts)[role].items()
        }
        self.trees = {place: term.tree for place, term in result.terms.items()}  # to be rewritten
        self.varying = {name for name, one in profiles.items() if type(one) is not Constant}
        for (role, index, _), tree in self.trees.items():
            if names[index] in model.lumped and (found := names_of(tree) & self.varying):
                raise InputError(f"{role}.{names[index]}: {messages.varies_in_space(min(found))}")
        self.condition_trees = [
            result.definitions.expanded(value)
            for *_, end in boundary.conditions_in(problem.boundary)
            for value in boundary.coefficients_of(end).values()
            if isinstance(value, str)
        ]
        self.reductions: dict[str, tuple[str, Tree]] = {}  # the function and the tree, by name
        self._find_reductions([*self.trees.values(), *self.condition_trees])
        result.scalars = {name: Symbol(Quantity.LUMPED, names.index(name)) for name in model.lumped}
        result.scalars |= {n: Symbol(Quantity.REDUCED, k) for k, n in enumerate(self.reductions)}
        self.hoister = Hoister(self.fields, series, result.scalars)
        capacities = (self.texts[Role.CAPACITY].get(name, 1) for name in names)
        self.algebraic = [index for index, text in enumerate(capacities) if self._vanishes(text)]

    def _find_reductions(self, trees: Iterable[Tree]) -> None:
        for name in (name for tree in trees for name in sorted(names_of(tree))):
            if name not in self.reductions and (parts := reduction_in(name)):
                self._find_reductions([inside := self.result.definitions.expanded(parts[1])])
                self.reductions[name] = parts[0], inside

    def _vanishes(self, value: float | str | Series) -> bool:
        if not isinstance(value, str):
            return value == 0
        return self.result.zeros.setdefault(tree := parse(value), _is_zero(tree, self.profiles))

    def find_media(self) -> None:
        """Split the diffusivities that vary in space. Drifts and point sources then follow them."""
        result, fields, trees, mesh = self.result, self.fields, self.trees, self.problem.mesh
        is_static, varying = self.hoister.is_static, self.varying | self.coordinates
        means = [result.means.get(name, DEFAULT_MEAN) for name in fields]
        result.splits = {
            (f, axis): Split.of(tree, is_static, varying)
            for (role, f, axis), tree in trees.items()
            if role is Role.DIFFUSIVITY
            if names_of(tree) & varying or (means[f] == "integral" and is_hollow(mesh.axes[axis]))
        }
        result.media = share_media(
            trees,
            fields,
            self.profiles,
            is_medium=lambda tree: is_static(tree) and bool(names_of(tree) & varying),
            layered=result.splits,
            in_series=[f for f, mean in enumerate(means) if mean in IN_SERIES],
            in_conditions={name for tree in self.condition_trees for name in names_of(tree)},
        )
        points = [n for n, one in self.problem.model.parameters.items() if isinstance(one, Point)]
        layered = {f for f, _ in result.splits if means[f] in BY_RESISTANCE}
        result.points = share_points(trees, fields, self.profiles, points, layered)

    def choose_advections(self) -> None:
        texts, chosen, defaults = self.texts, self.problem.advection, {}
        if any(texts[role] for role in ON_FACES) and isinstance(chosen, Default | Mapping):
            diffusing = [
                f
                for (role, f, _), term in self.result.terms.items()
                if role is Role.DIFFUSIVITY and not self._vanishes(term.text)
            ]
            algebraic = [f for f in self.algebraic if f < len(self.fields)]
            defaults = _default_limiters(self.trees, self.fields, algebraic, diffusing)
        if isinstance(chosen, str):
            chosen = {f: chosen for f in self.fields if drifts(texts, f) and f not in defaults}
        chosen = defaults | chosen
        limited = [f for f in chosen if limiter_of(chosen[f]) is not None]
        advecting = (*texts[Role.VELOCITY], *limited)
        self.result.advections = {f: chosen.get(f, "exponential") for f in advecting}

    def hoist_equations(self) -> None:
        """Write the terms in symbols: in the cells, on each axis's faces, and on the boundary."""
        result, hoister, indices = self.result, self.hoister, range(len(self.fields))
        in_cells = (name for name in self.reductions if self.reductions[name][0] == "integral")
        integrals = {name: self._reduction(name) for name in in_cells}
        lumped = self._lumped_equations() if self.problem.model.lumped else None
        reactions, capacities, storages = (
            self._terms(role, indices) for role in (Role.REACTION, Role.CAPACITY, Role.STORAGE)
        )
        diffusivities = [self._terms(Role.DIFFUSIVITY, indices, axis) for axis in self.axes]
        layered = {}
        for (f, axis), (tree, parts, _) in result.splits.items():
            if diffusivities[axis][f] is not None and result.means[self.fields[f]] in IN_SERIES:
                hoister.declare({part_name(k): Symbol(Quantity.PART, k) for k in range(len(parts))})
                layered[f, axis] = self._hoisted(tree)
        result.in_cells, result.on_faces, velocities, fluxes = hoister.close_place(), [], [], []
        tensors: dict[tuple[int, int], dict[str, Tree]] = {}
        for axis in self.axes:
            velocities.append(self._terms(Role.VELOCITY, indices, axis))
            fluxes.append(self._terms(Role.FLUX, indices, axis))
            tensors |= {(f, axis): self._tensor(f, axis) for f in indices}
            result.on_faces.append(hoister.close_place())

        ends = [[[self._condition(f, a, s) for s in (0, 1)] for f in indices] for a in self.axes]
        for axis, f, side in itertools.product(self.axes, indices, (0, 1)):
            if self.fields[f] in self.movers or f in self.algebraic or storages[f] is not None:
                continue
            # Its boundary value matters if a flux uses its slope, as in a wave equation.
            drivers = sorted(fields_in([reactions[f]]) - {f})
            if f in slopes_in(fluxes[axis][g] for g in drivers):
                self._drive_end((f, axis, side), reactions[f], drivers, ends[axis])
        transports = []
        for axis, (f, name) in itertools.product(self.axes, enumerate(self.fields)):
            if name in self.movers or any(ends[axis][f]):
                mean = None if diffusivities[axis][f] is None else result.means[name]
                limiter = limiter_of(advection := result.advections.get(name))
                transport = Transport(
                    field=f,
                    axis=axis,
                    diffuses=(Role.DIFFUSIVITY, f, axis) in result.terms,
                    diffusivity=diffusivities[axis][f],
                    mean="arithmetic" if mean in IN_SERIES else mean,
                    layered=layered.get((f, axis)),
                    velocity=velocities[axis][f],
                    advection=advection if limiter is None else "exponential",
                    flux=fluxes[axis][f],
                    limiter=limiter,
                    ends=(ends[axis][f][0], ends[axis][f][1]),
                    **tensors[f, axis],
                )
                transports.append(transport)
        reductions = tuple(integrals.get(name) or self._reduction(name) for name in self.reductions)
        given = boundary.conditions_in(self.problem.boundary)
        walls = tuple(self._wall(name, end) for name, side, end in given if side == boundary.WALL)
        sloped = slopes_in([tree for wall in walls for tree in wall.trees])
        sloped &= {one.field for one in transports if one.diffuses and not one.drifts}
        for f in sorted(sloped - {wall.field for wall in walls}):  # a closed wall gives a slope too
            walls += (self._wall(self.fields[f], boundary.Flux(0)),)
        result.coefficients, result.series = hoister.coefficients, tuple(hoister.series)
        algebraic = tuple(f for f in self.algebraic if f in indices)
        result.equations = Equations(
            *(reactions, capacities, storages, tuple(transports), algebraic, self.periodic),
            series=len(result.series),
            lumped=lumped,
            reductions=reductions,
            walls=walls,
        ).shared()

    def find_interfaces(self) -> None:
        """Note the fields that may jump in space, and refuse what has no meaning for them."""
        result, partitions = self.result, self.texts[Role.PARTITION]
        result.membranes = dict(self.problem.membranes)
        result.discontinuous = sorted(map(self.fields.index, {*partitions, *result.membranes}))
        for f in result.discontinuous:
            name, parts = self.fields[f], [result.equations, *result.equations.of_reductions]
            what = f"{'partition' if name in partitions else 'membranes'}.{name}"
            if name not in self.texts[Role.DIFFUSIVITY]:
                raise InputError(f"{what}: this acts on diffusion, but {name!r} has no diffusivity")
            if not self.hoister.is_static(self.trees.get((Role.PARTITION, f, 0), 1)):
                raise InputError(f"{what} may depend on position, but not on t or the unknowns")
            trees = (tree for one in parts for tree in one.local_trees)
            if f in slopes_in(trees) | result.equations.tensors:
                raise InputError(
                    f"{what}: {name!r} may jump in space, so no term or tensor can use its slope. "
                    f"Use flux({name})"
                )

    def _averaged(self, tree: Tree, axis: int | None) -> Tree:
        """Mark the averages in a tree: over the faces of an axis, or else over the cells."""
        over = self.coordinates if axis is None else self.coordinates - {COORDINATES[axis]}
        within_cells = varying_in_cells(self.profiles, stand_in(self.problem.mesh), over)
        return averaged(tree, self.hoister.is_static, over, within_cells)

    def _hoisted(self, tree: Tree) -> Tree:
        return with_guarded_roots(self.hoister.hoisted(tree))

    def _terms(self, role: Role, indices: range, axis: int = 0) -> tuple[Tree | None, ...]:
        return tuple(self._term(role, index, axis) for index in indices)

    def _term(self, role: Role, index: int, axis: int) -> Tree | None:
        tree, is_static = self.trees.get((role, index, axis)), self.hoister.is_static
        if tree is None or (role is Role.CAPACITY and index in self.algebraic):
            return None
        # The table holds the cell averages of a static capacity or diffusivity.
        if role is Role.CAPACITY and index < len(self.fields) and is_static(tree):
            return Symbol(Quantity.CAPACITY, index)
        if role is Role.DIFFUSIVITY and is_static(tree):
            return None
        if role is Role.DIFFUSIVITY:  # a mean of two cells takes each parameter's average
            return self._hoisted(averaged(tree, is_static, self.coordinates, {}))
        return self._hoisted(self._averaged(tree, axis if role in ON_FACES else None))

    def _tensor(self, field: int, axis: int) -> dict[str, Tree]:
        """Return what a `Transport` has of a tensor, if the field's diffusivity is one."""
        if (mixed := self.trees.get((Role.MIXED, field, axis))) is None:
            return {}
        found, own = {"mixed": mixed}, self.trees[Role.DIFFUSIVITY, field, axis]
        entries = (mixed, *(self.trees[Role.DIFFUSIVITY, field, k] for k in self.axes))
        if not all(map(self.hoister.is_static, entries)):
            found["skew"] = node_of("piecewise", quotient(mixed, own), node_of(">", own, 0.0), 0.0)
        return {name: self._hoisted(self._averaged(tree, axis)) for name, tree in found.items()}

    def _lumped_equations(self) -> Equations:
        first, count = len(self.fields), len(self.problem.model.lumped)
        indices = range(first, first + count)
        rates, capacities = self._terms(Role.LUMPED, indices), self._terms(Role.CAPACITY, indices)
        algebraic = tuple(index - first for index in self.algebraic if index >= first)
        return Equations(rates, capacities, (None,) * count, (), algebraic, (True,), 0).shared()

    def _reduction(self, name: str) -> Reduction:
        function, tree = self.reductions[name]
        axis, side = REDUCTIONS[function]
        if side is not None and self.periodic[axis]:
            raise InputError(f"{name}: the domain is periodic, so it has no {function} boundary")
        tree = self._hoisted(self._averaged(tree, None if side is None else axis))
        return Reduction(self.result.scalars[name], tree, axis, side)

    def _condition(self, field: int, axis: int, side: int) -> Condition | None:
        problem, name, hoister = self.problem, self.fields[field], self.hoister
        given = self.given_ends[axis]
        if name not in given or (side == 0 and boundary.has_centre(problem.mesh.axes[axis])):
            return None
        if boundary.is_free(problem.model, given, name, side):
            return Condition("free", 0.0) if name in self.movers else None
        end = given[name][side]
        if name in self.texts[Role.MIXED]:  # no slope is not the same as no flux
            if boundary.is_default(end):
                return Condition("flux", 0.0)
        elif end.is_closed and name in self.movers and not drifts(self.texts, name):
            return None

        def hoisted(coefficient: str) -> Tree:
            if isinstance(value := getattr(end, coefficient), Series):
                return hoister.hoisted(boundary.place_of(name, SIDES[axis][side], coefficient))
            tree = self.result.definitions.expanded(value) if isinstance(value, str) else value
            self.result.conditions[field, axis, side, coefficient] = Term(str(value), tree)
            tree = self._averaged(tree, axis)
            return hoister.new_coefficient(tree) if hoister.is_static(tree) else self._hoisted(tree)

        return self._of_kind(end, hoisted)

    def _wall(self, name: str, end: boundary.Condition) -> Wall:
        """Write a condition on an outline in symbols of its own, which are taken on the wall."""
        result, field = self.result, self.fields.index(name)
        self.hoister.close_place()

        def hoisted(coefficient: str) -> Tree:
            if isinstance(value := getattr(end, coefficient), Series):
                value = boundary.place_of(name, boundary.WALL, coefficient)
            elif isinstance(value, str):
                value = result.definitions.expanded(value)
            is_static = self.hoister.is_static(value)
            return self.hoister.new_coefficient(value) if is_static else self._hoisted(value)

        def terms(role: Role) -> tuple[Tree, ...]:
            found = (result.terms.get((role, field, axis)) for axis in self.axes)
            return tuple(self._hoisted(term.tree) for term in found if term)

        condition = self._of_kind(end, hoisted)
        diffusivities = terms(Role.DIFFUSIVITY) + terms(Role.MIXED)[:1]
        drifts = [() if condition.kind == "flux" else terms(role) for role in ON_FACES]
        if fluxes_in((wall := Wall(field, condition, diffusivities, *drifts)).trees):
            raise InputError(
                f"boundary.{name}.wall: flux(...) is what crosses a face, so neither this "
                f"condition nor the transport of {name!r} can use it. Write it with dx and dy"
            )
        if field in slopes_in(wall.fluxes) and (wall.is_held or not diffusivities):
            raise InputError(
                f"boundary.{name}.wall: this condition needs the diffusion of {name!r} as a "
                "diffusivity, and not as a flux that uses its own slope"
            )
        return wall

    def _of_kind(self, end: boundary.Condition, hoisted: Callable[[str], Tree]) -> Condition:
        if isinstance(end, boundary.Flux):
            return Condition("flux", hoisted("value"))
        if self._vanishes(end.b):
            return Condition("value", hoisted("g"), hoisted("a"))
        return Condition("mixed", hoisted("g"), hoisted("a"), hoisted("b"))

    def _drive_end(
        self, place: tuple[int, int, int], reaction: Tree | None, drivers: list[int], ends: _Ends
    ) -> None:
        """Give a field without transport a boundary value, if those of the `drivers` decide it."""
        field, axis, side = place
        own, symbol = ends[field][side], None
        needed = [ends[f][side] for f in drivers] + ([own] if own else [])
        if not all(end and end.kind == "value" and end.is_explicit for end in needed):
            return
        trees = [reaction, *(end.g for end in needed if end)]
        if slopes_in([reaction]) or scalars_in(trees) or fluxes_in(trees):
            return
        if not own:
            name = boundary.place_of(self.fields[field], SIDES[axis][side], "traced")
            symbol = self.hoister.new_series(name)
            ends[field][side] = Condition("value", symbol, self.hoister.new_coefficient(1.0))
        self.result.driven_ends[place] = DrivenEnd(tuple(drivers), symbol)


def _check_fluxes(equations: Equations, fields: Sequence[str]) -> None:
    """Refuse a use of flux(field) that has no value."""
    parts = [equations, *equations.of_reductions]
    used = fluxes_in(tree for one in parts for tree in one.local_trees)
    if unmoved := used - {one.field for one in equations.moving}:
        name = fields[min(unmoved)]
        raise InputError(f"flux({name}) is used, but {name} has no diffusivity, velocity or flux")
    if equations.along[1:] and (in_cells := fluxes_in(t for one in parts for t in one.reaction)):
        raise InputError(
            f"on a Grid, flux({fields[min(in_cells)]}) is what crosses a face, so it cannot "
            "be used in a reaction or an integral. Write it with dx and dy there"
        )
    try:
        for along in equations.along if used else ():
            _ = along.used_fluxes
    except graphlib.CycleError as error:
        circle = " uses ".join(f"flux({fields[f]})" for f in error.args[1][::-1])
        raise InputError(f"a flux cannot depend on itself, but {circle}") from None


def _default_limiters(
    trees: Trees, fields: Sequence[str], algebraic: Collection[int], diffusing: Collection[int]
) -> dict[str, str]:
    """Choose a limiter for each field of a scalar conservation law, or of a nonlinear system.

    Central differences oscillate at their fronts. Linear systems and dispersive waves are left
    out, since a limiter would only damp them.
    """

    def parts(field: int, wanted: Role) -> list[Tree]:
        own = (tree for (role, f, _), tree in trees.items() if (role, f) == (wanted, field))
        return [part for tree in own for part in summands(tree)]

    def names(parts: list[Tree]) -> frozenset[str]:
        return frozenset().union(*map(names_of, parts))

    def used(parts: list[Tree]) -> set[int]:
        return set(map(fields.index, names(parts).intersection(fields)))

    derivatives = set(derived_names(fields))
    for f in algebraic:  # such a field may stand for a derivative
        if parts(f, Role.FLUX) or derivatives & names(parts(f, Role.REACTION)):
            derivatives.add(fields[f])
    fluxes = {}
    for f in sorted({*range(len(fields))} - {*algebraic, *diffusing}):
        own, velocities = parts(f, Role.FLUX), parts(f, Role.VELOCITY)
        is_law = used(own) or f in used(velocities)
        if is_law and derivatives.isdisjoint(names(own + parts(f, Role.REACTION))):
            fluxes[f] = own + [node_of("product", velocity, fields[f]) for velocity in velocities]
    for _ in fields:  # a term in other fields alone, as w in u^2 + w, may be a higher derivative
        for f, own in [*fluxes.items()]:
            if any(used([part]) and used([part]).isdisjoint(fluxes) for part in own):
                del fluxes[f]
    systems = reachable({f: {f} | used(fluxes[f]) & {*fluxes} for f in fluxes})
    limiters = {}
    for f, system in systems.items():
        are_linear = all(is_linear(part, {*fields}) for g in system for part in fluxes[g])
        if system == {f} or not are_linear:
            # Koren's keeps waves accurate, but can find a wrong shock where a law is not convex.
            has_shocks = not are_linear or used(parts(f, Role.STORAGE) + parts(f, Role.CAPACITY))
            limiters[fields[f]] = "van-leer" if has_shocks and system == {f} else "koren"
    return limiters
