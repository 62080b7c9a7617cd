"""A model's equations with all that may change between runs taken out.

They are written in `Symbol`s. So the compiled code knows no name, parameter value or mesh, and is
shared by all problems with the same equations.
"""

from __future__ import annotations

import dataclasses
import graphlib
import math
import weakref
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, Literal, TypeVar

from gg_mol.description.lowering.symbols import (
    TIME,
    Quantity,
    Symbol,
    fields_in,
    flux,
    fluxes_in,
    scalars_in,
    slope,
    slopes_in,
    symbols_in,
    uses_state,
    value,
)
from gg_mol.description.schemes import USUAL_IMPLICIT, may_be_steep
from gg_mol.expressions.trees import (
    JUMPING,
    Node,
    Tree,
    degree_of,
    node_of,
    nodes_of,
    renamed,
    rewritten,
    sum_of,
    summands,
)

T = TypeVar("T")


def reachable(graph: dict[T, set[T]]) -> dict[T, set[T]]:
    """Return the transitive closure: what each key leads to, directly or through others."""
    for _ in graph:
        graph = {key: near.union(*(graph[k] for k in near)) for key, near in graph.items()}
    return graph


def may_jump(tree: Tree | None) -> bool:
    """Say whether a tree has a switch in an unknown that is more than a corner."""
    return any(node.operation in JUMPING and uses_state(node) for node in nodes_of(tree or 0))


def _vanishes(tree: Tree | None, zeros: set[Symbol]) -> bool:
    """Say whether each term of a tree has one of the `zeros` as a factor."""
    if not isinstance(tree, Node):
        return tree is None or tree in zeros
    if tree.operation == "product":
        return any(_vanishes(factor, zeros) for factor, divides in tree.chain if not divides)
    return tree.operation in ("sum", "negative") and all(_vanishes(t, zeros) for t in tree.operands)


def _is_pointwise(tree: Tree | None) -> bool:
    return not (slopes_in([tree]) or fluxes_in([tree]))


def _changes(tree: Tree | None) -> bool:
    return not all(symbol.is_static for symbol in symbols_in([tree]))


@dataclass(frozen=True)
class Condition:
    """``a y = g`` for a "value", ``a y + b y_x = g`` if "mixed", or a "flux" g that enters.

    At a "free" end the field is extrapolated, and what crosses is whatever its flux then gives.
    """

    kind: Literal["value", "mixed", "flux", "free"]
    g: Tree
    a: Tree | None = None
    b: Tree | None = None

    @property
    def trees(self) -> list[Tree | None]:
        return [self.a, self.b, self.g]

    @property
    def is_closed(self) -> bool:
        """Whether it is the default of no flux. Only that of a tensor is written so."""
        return self.kind == "flux" and self.g == 0

    @cached_property
    def is_explicit(self) -> bool:
        """Whether only g changes, and not with the fields at the boundary."""
        return not (_changes(self.a) or _changes(self.b) or fields_in([self.g]))


@dataclass(frozen=True)
class Transport:
    """How one field moves along one axis. A term that it does not have is None."""

    field: int
    axis: int
    diffuses: bool
    diffusivity: Tree | None  # also None if it is static: the table's conductances then include it
    mean: str | None  # of that diffusivity, between two cells
    layered: Tree | None  # what the faces take in its place, if they put its layers in series
    velocity: Tree | None  # its coefficients, and those of the flux, are taken on the faces
    advection: str | None  # with a limiter, the scheme of the half cells on the boundaries
    flux: Tree | None
    limiter: Tree | None  # an expression in r
    ends: tuple[Condition | None, Condition | None]  # None where flux and slope are both zero
    mixed: Tree | None = None  # a tensor's entry off the diagonal, on the faces
    skew: Tree | None = None  # that over the diffusivity; None if the table has a static tensor

    @property
    def trees(self) -> list[Tree | None]:
        return [self.diffusivity, self.velocity, self.flux, self.mixed]

    @property
    def all_trees(self) -> list[Tree | None]:
        return [*self.trees, *(tree for end in self.ends if end for tree in end.trees)]

    @property
    def drifts(self) -> bool:
        return self.velocity is not None or self.flux is not None

    @property
    def is_condition_only(self) -> bool:
        """Whether the field has no transport, only a boundary condition that other fields use."""
        return not (self.diffuses or self.drifts)

    @cached_property
    def has_sloped_flux(self) -> bool:
        return bool(slopes_in([self.flux]))

    @cached_property
    def nonlinear_diffusion(self) -> list[Tree]:
        """The terms of its flux that use both its own slope and the value of a field."""
        own = slope(self.field, self.axis)
        sloped = (part for part in summands(self.flux or 0) if own in symbols_in([part]))
        return [p for p in sloped if any(s.quantity is Quantity.VALUE for s in symbols_in([p]))]

    @property
    def spreads(self) -> bool:
        """Whether any of the transport counts as diffusion."""
        return self.diffuses or self.has_sloped_flux

    @property
    def advects(self) -> bool:
        """Whether any of the transport counts as advection."""
        has_plain_flux = self.flux is not None and not self.has_sloped_flux
        return has_plain_flux or self.velocity is not None or self.limiter is not None

    @cached_property
    def drift(self) -> Tree:
        """What its velocity and its flux add to F."""
        parts = [] if self.flux is None else [self.flux]
        if self.velocity is not None:
            parts.append(node_of("product", self.velocity, value(self.field)))
        return sum_of(parts)

    @property
    def drifts_linearly(self) -> bool:
        """Whether neither its velocity nor its flux uses the field itself."""
        return value(self.field) not in symbols_in([self.velocity, self.flux])

    @cached_property
    def has_sloped_diffusivity(self) -> bool:
        return bool(slopes_in([self.diffusivity]))


@dataclass(frozen=True)
class Wall:
    """A field's condition on an outline, and its transport there, with a term for each axis."""

    field: int
    condition: Condition
    diffusivities: tuple[Tree, ...]  # a tensor's mixed one comes last
    velocities: tuple[Tree, ...]
    fluxes: tuple[Tree, ...]

    @property
    def is_held(self) -> bool:
        return self.condition.kind == "value"

    @property
    def trees(self) -> list[Tree | None]:
        return [*self.condition.trees, *self.diffusivities, *self.velocities, *self.fluxes]


@dataclass(frozen=True)
class Reduction:
    """The integral of a `tree`; or given a `side` of an `axis`, its mean over that side."""

    symbol: Symbol
    tree: Tree
    axis: int = 0
    side: int | None = None


@dataclass(frozen=True, eq=False)
class Equations:
    """Reactions, transports, capacities and storages.

    What concerns faces and boundaries is asked of the equations `along` one axis. On a mesh, those
    are the equations themselves.
    """

    reaction: tuple[Tree | None, ...]  # by field, as are the next two
    capacity: tuple[Tree | None, ...]
    storage: tuple[Tree | None, ...]
    transports: tuple[Transport, ...]
    algebraic: tuple[int, ...]  # the fields of capacity 0
    periodic: tuple[bool, ...]  # by axis
    series: int  # how many there are
    # Of "diffusion" and "advection", what does not act is there only for the boundary values.
    acting: frozenset[str] = frozenset(USUAL_IMPLICIT)
    axis: int = 0
    lumped: Equations | None = None  # with the lumped unknowns as the fields of one more cell
    reductions: tuple[Reduction, ...] = ()  # each after those inside it
    on_boundary: Tree | None = None  # a further expression, which is wanted on the boundaries
    walls: tuple[Wall, ...] = ()  # those that are open
    are_amounts: bool = False  # whether the reactions stand for storages

    @cached_property
    def along(self) -> list[Equations]:
        """For each axis, the same equations with only the transports along it."""
        if len(self.periodic) == 1:
            return [self]
        return [
            self.replace(transports=tuple(m for m in self.transports if m.axis == axis), axis=axis)
            for axis in range(len(self.periodic))
        ]

    @property
    def is_periodic(self) -> bool:
        return self.periodic[self.axis]

    def shared(self) -> Equations:
        """Return the one object with these contents, which is a quick key for compiled code."""
        contents = tuple(getattr(self, field.name) for field in dataclasses.fields(self))
        return _SHARED.setdefault(contents, self)

    def replace(self, **changes: Any) -> Equations:
        return dataclasses.replace(self, **changes).shared()

    @cached_property
    def unguarded(self) -> Equations:
        """The same equations with NaN for the root of what is negative, for use outside a run."""
        return _without_guards(self)

    @property
    def fields(self) -> int:
        return len(self.reaction)

    @property
    def expressions(self) -> list[Tree | None]:
        """The terms in the cells and on the faces between them."""
        in_cells = (*self.reaction, *self.capacity, *self.storage)
        return [*in_cells, *(t for m in self.transports for t in m.trees)]

    @cached_property
    def scalars(self) -> list[Symbol]:
        """The symbols of the lumped unknowns, and then of the reductions."""
        numbers = range(self.fields, self.fields + (self.lumped.fields if self.lumped else 0))
        return [Symbol(Quantity.LUMPED, k) for k in numbers] + [r.symbol for r in self.reductions]

    def reduced_at(self, axis: int, side: int | None) -> list[Tree]:
        """Return the trees of the reductions over a side; for (0, None), of the integrals."""
        return [one.tree for one in self.reductions if (one.axis, one.side) == (axis, side)]

    @cached_property
    def of_reductions(self) -> list[Equations]:
        """For each reduction, equations with its tree as their one reaction, or `on_boundary`."""
        none = (None,) * self.fields
        plain = Equations(none, none, none, (), (), self.periodic, self.series, frozenset())
        return [
            plain.replace(
                reaction=(one.tree, *none[1:]) if one.side is None else none,
                on_boundary=None if one.side is None else one.tree,
                transports=() if one.side is None and _is_pointwise(one.tree) else self.transports,
            )
            for one in self.reductions
        ]

    @cached_property
    def without_transport(self) -> Equations:
        """The same equations without transport or boundary conditions, so that every flux is 0."""
        zeros: dict[str, Tree] = {flux(field): 0.0 for field in range(self.fields)}
        *reaction, last = (t and renamed(t, zeros) for t in (*self.reaction, self.on_boundary))
        return self.replace(reaction=tuple(reaction), transports=(), on_boundary=last)

    @cached_property
    def all_algebraic(self) -> tuple[int, ...]:
        """The fields and the lumped unknowns of capacity 0."""
        lumped = self.lumped.algebraic if self.lumped else ()
        return (*self.algebraic, *(self.fields + k for k in lumped))

    @cached_property
    def stored(self) -> list[int]:
        """The fields that have a storage."""
        return [field for field, term in enumerate(self.storage) if term is not None]

    @property
    def unshifted(self) -> tuple[int, ...]:
        """The fields to whose rows a solver adds no shift. With a storage, it is in the matrix."""
        return tuple(range(self.fields)) if self.stored else self.algebraic

    @cached_property
    def has_corners(self) -> bool:
        """Whether the terms other than storages have a corner in a field, and no jump."""
        trees = [tree for tree in self._all_trees if tree not in self.storage]
        nodes = (node for tree in trees for node in nodes_of(tree) if uses_state(node))
        bends = any(node.operation in ("abs", "min", "max") for node in nodes)
        return bends and not any(map(may_jump, trees))

    @cached_property
    def may_jump(self) -> bool:
        return any(map(may_jump, self._all_trees))

    @cached_property
    def pure_neumann_fields(self) -> list[int]:
        """The algebraic fields that diffuse, and whose value no algebraic equation uses."""
        movers = [one for one in self.moving if one.field in self.algebraic]
        trees = [self.reaction[field] for field in self.algebraic]
        trees += [tree for one in movers for tree in one.all_trees]
        trees += [self.lumped.reaction[k] for k in self.lumped.algebraic] if self.lumped else []
        for reduction in self.reductions[::-1]:
            trees += [reduction.tree] * (reduction.symbol in symbols_in(trees))
        fixed = [one for one in movers if one.velocity is not None or not one.diffuses]
        fixed += [one for one in movers if any(end and end.kind == "value" for end in one.ends)]
        free = {one.field for one in movers} - {one.field for one in fixed}
        trees += [t for wall in self.walls if wall.field in self.algebraic for t in wall.trees]
        return [field for field in sorted(free) if value(field) not in symbols_in(trees)]

    def staying_zero(self, zeros: set[int]) -> set[int]:
        """Return those of the fields and lumped unknowns that start at 0 and cannot leave it."""
        fed = {one.field for one in self.transports if one.flux is not None or any(one.ends)}
        fed |= {*self.all_algebraic, *self.stored, *(wall.field for wall in self.walls)}
        rates = self.reaction + (self.lumped.reaction if self.lumped else ())
        unknowns = [*map(value, range(self.fields)), *self.scalars]
        symbols = {unknowns[k] for k in zeros}
        symbols |= {one.symbol for one in self.reductions if _vanishes(one.tree, symbols)}
        kept = {k for k in zeros - fed if _vanishes(rates[k], symbols)}
        return kept if kept == zeros else self.staying_zero(kept)

    @cached_property
    def amounts(self) -> Equations:
        """Equations whose reactions are the storages; the field itself where there is none."""
        plain = (None if f in self.algebraic else value(f) for f in range(self.fields))
        terms = tuple(y if s is None else s for y, s in zip(plain, self.storage, strict=True))
        lumped = self.lumped and self.lumped.amounts
        none = (None,) * self.fields
        own = Equations(terms, none, none, (), (), self.periodic, self.series, lumped=lumped)
        return own.replace(are_amounts=True)

    @cached_property
    def conditions(self) -> list[Condition]:
        ends = [end for transport in self.transports for end in transport.ends if end]
        return ends + [wall.condition for wall in self.walls]

    @property
    def wall_trees(self) -> list[Tree | None]:
        return [tree for wall in self.walls for tree in wall.trees]

    @cached_property
    def fitted(self) -> list[int]:
        """The fields with a given value on the wall, whose slopes beside it are used."""
        used = slopes_in([*self.reaction, *self.wall_trees])
        return [wall.field for wall in self.walls if wall.is_held and wall.field in used]

    @cached_property
    def sloped_walls(self) -> list[Wall]:
        """The conditions that give a field's outward slope, where the walls use its slopes."""
        drifting = {one.field for one in self.transports if one.drifts}
        return [
            wall
            for wall in self.walls
            if wall.field in slopes_in(self.wall_trees) and wall.diffusivities and not wall.is_held
            if wall.condition.kind == "mixed" or wall.field not in drifting
        ]

    @cached_property
    def carried_off(self) -> set[int]:
        """The fields whose velocity uses a `fitted` slope.

        No such slope balances the flows through a cell's faces, so the wall takes what they leave.
        """
        walls = self.walls if "advection" in self.acting else ()
        return {w.field for w in walls if slopes_in(w.velocities).intersection(self.fitted)}

    @property
    def local_trees(self) -> list[Tree]:
        """The expressions in the equations of the fields, and in their boundary conditions."""
        trees = [*self.expressions, *(tree for end in self.conditions for tree in end.trees)]
        return [tree for tree in (*trees, *self.wall_trees, self.on_boundary) if tree is not None]

    @property
    def _all_trees(self) -> list[Tree]:
        lumped = self.lumped.local_trees if self.lumped else []
        return [*self.local_trees, *lumped, *(one.tree for one in self.reductions)]

    @cached_property
    def is_autonomous(self) -> bool:
        return not self.series and TIME not in symbols_in(self._all_trees)

    @cached_property
    def degree(self) -> float:
        """The highest degree of any term, in the unknowns; infinity if one is no polynomial."""
        unknowns = set(filter(uses_state, symbols_in(self._all_trees)))
        return max((degree_of(tree, unknowns) for tree in self._all_trees), default=0)

    @cached_property
    def can_be_steep(self) -> bool:
        """Whether any rate is more than a polynomial in the unknowns."""
        has_roots = any(may_be_steep(transport.mean) for transport in self.transports)
        capacities = (*self.capacity, *(self.lumped.capacity if self.lumped else ()))
        return self.degree == math.inf or has_roots or any(map(uses_state, capacities))

    @cached_property
    def has_constant_transport(self) -> bool:
        """Whether the Jacobian of the transports is the same at every time and state."""
        # A velocity that does not act still shapes a gradient on a boundary.
        has_gradients = any(end.kind == "mixed" for end in self.conditions)
        moving, advects = self.moving, "advection" in self.acting
        trees = [*self.capacity, *(t for one in moving for t in (one.diffusivity, one.skew))]
        trees += [one.velocity for one in moving if advects or has_gradients]
        return (
            not (any(map(_changes, trees)) or self.limiters)
            and not fields_in(one.flux for one in moving if advects or one.has_sloped_flux)
            and all(end.is_explicit for end in self.conditions)
        )

    @cached_property
    def with_changing_diffusion(self) -> list[int]:
        diffusing = ((one.field, one.diffusivity) for one in self.moving if one.diffuses)
        return [f for f, term in diffusing if _changes(term) or _changes(self.capacity[f])]

    @cached_property
    def is_linear(self) -> bool:
        """Whether it has constant transport, and no reaction but a source."""
        rates = [*self.local_trees, *(self.lumped.reaction if self.lumped else ())]
        rates += self.lumped.capacity if self.lumped else ()
        is_coupled = fields_in(self.reaction) or scalars_in(rates)
        return self.has_constant_transport and not (is_coupled or self.stored)

    @cached_property
    def is_reaction_diffusion(self) -> bool:
        """Whether it has no drift, slope, capacity or scalar, and no field in any condition."""
        return (
            all(map(_is_pointwise, self.local_trees))
            and not self.scalars
            and not any(one.drifts or one.mixed for one in self.transports)
            and all(term is None for term in (*self.capacity, *self.storage))
            and all(end.is_explicit for end in self.conditions)
        )

    @cached_property
    def sloped(self) -> list[int]:
        """The fields whose slope along its axis is used."""
        return sorted(slopes_in(self.local_trees, self.axis) | self.tensors)

    @cached_property
    def tensors(self) -> set[int]:
        """The fields whose diffusivity is one."""
        return {one.field for one in self.transports if one.mixed}

    @cached_property
    def used_fluxes(self) -> list[Transport]:
        """The transports whose flux is used, each after those that it uses, or CycleError."""
        own = {one.field: one for one in self.transports}
        used = sorted(fluxes_in(self.local_trees) & own.keys())
        uses = {f: fluxes_in(own[f].all_trees) for f in used}
        return [own[f] for f in graphlib.TopologicalSorter(uses).static_order()]

    @cached_property
    def fluxes_in_reactions(self) -> list[int]:
        return sorted(fluxes_in(self.reaction))

    @property
    def needs_faces(self) -> bool:
        """Whether the reactions need values on the faces."""
        return bool(self.slopes_in_reactions or self.fluxes_in_reactions)

    @cached_property
    def tangential_slopes(self) -> list[int]:
        """The fields whose slope along the other axis is used on a face or in a condition."""
        trees = [tree for one in self.transports for tree in one.all_trees]
        on_faces = slopes_in([*trees, self.on_boundary], 1 - self.axis)
        return sorted(on_faces | slopes_in(self.wall_trees) | self.tensors)

    @cached_property
    def slopes_in_reactions(self) -> list[int]:
        return sorted(slopes_in(self.reaction, self.axis))

    @cached_property
    def driving(self) -> list[int]:
        """The fields that any diffusivity, velocity, flux or capacity uses."""
        return sorted(fields_in([*self.capacity, *(t for m in self.transports for t in m.trees)]))

    def only(self, terms: Collection[str]) -> Equations:
        """Return the part that has some of "reaction", "diffusion" and "advection".

        The rates of the lumped unknowns count as reactions.
        """
        reaction = self.reaction if "reaction" in terms else (None,) * self.fields
        acting = self.acting.intersection(terms)
        needs_faces = acting or self.reductions or not all(map(_is_pointwise, reaction))
        return self.replace(
            reaction=reaction,
            transports=self.transports if needs_faces else (),
            acting=acting,
            lumped=self.lumped and self.lumped.only(terms),
        )

    @cached_property
    def terms(self) -> list[str]:
        has = {
            "reaction": any(term is not None for term in self.reaction),
            "diffusion": any(one.spreads for one in self.transports),
            "advection": any(one.advects for one in self.transports),
        }
        return [term for term in has if has[term] and term in {"reaction", *self.acting}]

    @cached_property
    def moving(self) -> tuple[Transport, ...]:
        """The transports that act."""
        spreads, advects = (term in self.acting for term in ("diffusion", "advection"))
        return tuple(
            m for m in self.transports if (spreads and m.spreads) or (advects and m.advects)
        )

    @cached_property
    def limiters(self) -> dict[int, Tree]:
        """By field, the limiters of the transports that act or whose flux is used."""
        advecting = (*(self.moving if "advection" in self.acting else ()), *self.used_fluxes)
        return {one.field: one.limiter for one in advecting if one.limiter is not None}

    @cached_property
    def waves(self) -> dict[int, list[Transport]]:
        """For each limited field, its hyperbolic system: the drifts that depend on each other."""
        limited = {one.field: one for one in self.transports if one.limiter is not None}
        used = {f: {value(f), *symbols_in([one.drift])} for f, one in limited.items()}
        uses = reachable({f: {g for g in limited if value(g) in used[f]} for f in limited})
        return {f: [limited[g] for g in sorted(uses[f]) if f in uses[g]] for f in uses}

    def open_ends(self, side: int) -> list[Transport]:
        """Return the transports that can cross the first (0) or the last (1) boundary."""
        return [one for one in self.moving if one.ends[side]]

    def needs_end(self, side: int) -> bool:
        """Say whether the right-hand side needs any value on a boundary."""
        return not self.is_periodic and bool(self.open_ends(side) or self.needs_faces)


_SHARED = weakref.WeakValueDictionary[tuple[object, ...], Equations]()


def _without_guards(part: Any) -> Any:
    """Undo `switching.with_guarded_roots` in a tree, or in all those of a tuple or a record."""
    if isinstance(part, Node):
        return rewritten(part, lambda n: n.operands[0] if n.operation == "radicand" else n)
    if isinstance(part, tuple):
        return tuple(map(_without_guards, part))
    if not isinstance(part, Equations | Transport | Condition | Wall | Reduction):
        return part
    new = type(part)(*(_without_guards(getattr(part, f.name)) for f in dataclasses.fields(part)))
    return new.shared() if isinstance(new, Equations) else new


@lru_cache(maxsize=256)
def dependencies(equations: Equations) -> dict[Symbol, set[Symbol]]:
    """Return for each scalar those that it depends on, directly or through others.

    A value on the boundary depends on the transport there, which may use that very value.
    """
    uses = {symbol: set[Symbol]() for symbol in equations.scalars}
    for one, own in zip(equations.reductions, equations.of_reductions, strict=True):
        trees: list[Tree | None] = [one.tree]
        for transport in own.transports:
            if one.side is None:
                trees += transport.all_trees
            elif transport.axis == one.axis:
                end = transport.ends[one.side]
                trees += [*transport.trees, *(end.trees if end else ())]
        uses[one.symbol] = scalars_in(trees)
    return reachable(uses)


def reduction_order(equations: Equations) -> list[list[Symbol]]:
    """Return the reductions in groups, each after those that it uses. A cycle is one group."""
    uses, symbols = dependencies(equations), [one.symbol for one in equations.reductions]
    groups: dict[frozenset[Symbol], list[Symbol]] = {}
    for symbol in symbols:  # those of one cycle all reach the same ones
        groups.setdefault(frozenset({symbol, *uses[symbol]}), []).append(symbol)
    return [groups[reached] for reached in sorted(groups, key=len)]


def coupling_scalars(equations: Equations) -> list[int]:
    """Return the places among the scalars of those on which the rates of the fields depend."""
    used = scalars_in(equations.local_trees)
    used = used.union(*map(dependencies(equations).__getitem__, used))
    return [place for place, symbol in enumerate(equations.scalars) if symbol in used]
