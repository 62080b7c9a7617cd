"""A model's equations with all that may change between runs taken out.

They are written in `Symbol`s. So the compiled code knows no name, parameter value or mesh, and is
shared by all problems with the same equations.
"""

from __future__ import annotations

import dataclasses
import functools
import graphlib
import math
import weakref
from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal, TypeVar, cast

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
    nodes_of,
    renamed,
    rewritten,
    summands,
)

T = TypeVar("T")


def may_jump(tree: Tree | None) -> bool:
    """Say whether a tree has a switch in an unknown that is more than a corner."""
    return any(node.operation in JUMPING and uses_state(node) for node in nodes_of(tree or 0))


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
        """Its expressions."""
        return [self.a, self.b, self.g]

    @functools.cached_property
    def is_explicit(self) -> bool:
        """Whether only g changes, and not with the fields at the boundary."""
        return not (_changes(self.a) or _changes(self.b) or fields_in([self.g]))


@dataclass(frozen=True)
class Transport:
    """How one field moves along one axis.

    Attributes
    ----------
    field, axis : int
    diffuses : bool
    diffusivity, mean : Tree, str
        Both None if it depends on x alone: the table's conductances then include it.
    layered : Tree or None
        What the faces take in place of the `diffusivity`, if they put its layers in series.
    velocity, advection, flux : Tree, str, Tree
        None if there is none. Their coefficients are those of the faces.
    limiter : Tree or None
        An expression in r. With one, `advection` is the scheme of the half cells on the boundaries.
    ends : pair of (Condition or None)
        None where nothing crosses, and the field is level.
    """

    field: int
    axis: int
    diffuses: bool
    diffusivity: Tree | None
    mean: str | None
    layered: Tree | None
    velocity: Tree | None
    advection: str | None
    flux: Tree | None
    limiter: Tree | None
    ends: tuple[Condition | None, Condition | None]

    @property
    def trees(self) -> list[Tree | None]:
        """Its expressions, without those of the boundaries."""
        return [self.diffusivity, self.velocity, self.flux]

    @property
    def all_trees(self) -> list[Tree | None]:
        """Its expressions, with those of the boundaries."""
        return [*self.trees, *(tree for end in self.ends if end for tree in end.trees)]

    @property
    def drifts(self) -> bool:
        """Whether it has a velocity or a flux."""
        return self.velocity is not None or self.flux is not None

    @property
    def is_held(self) -> bool:
        """Whether it has no transport, and is here only for a condition that others see."""
        return not (self.diffuses or self.drifts)

    @property
    def is_central(self) -> bool:
        """Whether any of its drift is taken centrally."""
        return self.limiter is None and (self.advection == "central" or self.flux is not None)

    @functools.cached_property
    def has_sloped_flux(self) -> bool:
        """Whether its flux uses a slope, and so counts as diffusion."""
        return bool(slopes_in([self.flux]))

    @functools.cached_property
    def nonlinear_diffusion(self) -> list[Tree]:
        """The terms of its flux that use both its own slope and the value of a field."""
        parts = ((part, symbols_in([part])) for part in summands(self.flux or 0))
        return [
            part
            for part, used in parts
            if slope(self.field, self.axis) in used
            if any(symbol.quantity is Quantity.VALUE for symbol in used)
        ]

    @property
    def spreads(self) -> bool:
        """Whether any of it counts as diffusion."""
        return self.diffuses or self.has_sloped_flux

    @property
    def advects(self) -> bool:
        """Whether any of it counts as advection."""
        has_plain_flux = self.flux is not None and not self.has_sloped_flux
        return has_plain_flux or self.velocity is not None or self.limiter is not None

    @functools.cached_property
    def drift(self) -> Tree:
        """What its velocity and its flux add to F."""
        parts = [] if self.flux is None else [self.flux]
        if self.velocity is not None:
            parts.append(Node("product", (self.velocity, value(self.field)), (False, False)))
        return Node("sum", tuple(parts), (False,) * len(parts))

    @property
    def drifts_linearly(self) -> bool:
        """Whether neither its velocity nor its flux uses the field itself."""
        return value(self.field) not in symbols_in([self.velocity, self.flux])

    @functools.cached_property
    def has_sloped_diffusivity(self) -> bool:
        """Whether its diffusivity uses a slope, so that a cell alone does not know it."""
        return bool(slopes_in([self.diffusivity]))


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

    Attributes
    ----------
    reaction, capacity, storage : tuple of (Tree or None)
        One for each field.
    transports : tuple of Transport
    algebraic : tuple of int
        The fields of capacity 0.
    periodic : tuple of bool
        One for each axis.
    series : int
        How many there are.
    acting : frozenset of str
        Which of "diffusion" and "advection" do. The rest is there for the values on the boundaries.
    axis : int
    lumped : Equations or None
        Those of the lumped unknowns, as the fields of one more cell that has no transport.
    reductions : tuple of Reduction
        Each comes after those inside it.
    on_boundary : Tree or None
        A further expression, which is wanted on the boundaries.
    """

    reaction: tuple[Tree | None, ...]
    capacity: tuple[Tree | None, ...]
    storage: tuple[Tree | None, ...]
    transports: tuple[Transport, ...]
    algebraic: tuple[int, ...]
    periodic: tuple[bool, ...]
    series: int
    acting: frozenset[str] = frozenset(USUAL_IMPLICIT)
    axis: int = 0
    lumped: Equations | None = None
    reductions: tuple[Reduction, ...] = ()
    on_boundary: Tree | None = None

    @functools.cached_property
    def _on_grid(self) -> list[Equations]:
        return [
            dataclasses.replace(self, transports=own, axis=axis).shared()
            for axis in range(len(self.periodic))
            for own in [tuple(one for one in self.transports if one.axis == axis)]
        ]

    @property
    def along(self) -> list[Equations]:
        """For each axis, the same with only the transports along it."""
        return self._on_grid if len(self.periodic) > 1 else [self]

    @property
    def is_periodic(self) -> bool:
        """Whether the two boundaries of its axis are joined."""
        return self.periodic[self.axis]

    def shared(self) -> Equations:
        """Return the one object with these contents, which is a quick key for compiled code."""
        contents = tuple(getattr(self, field.name) for field in dataclasses.fields(self))
        return _SHARED.setdefault(contents, self)

    @functools.cached_property
    def as_typed(self) -> Equations:
        """The same, but with NaN for the root of what is negative: no run watches over them."""

        def bare(part: T) -> T:
            if isinstance(part, Node):
                unguarded = rewritten(
                    part, lambda n: n.operands[0] if n.operation == "radicand" else n
                )
                return cast(T, unguarded)
            if isinstance(part, tuple):
                return cast(T, tuple(map(bare, part)))
            if not dataclasses.is_dataclass(part) or isinstance(part, type):
                return part
            names = (field.name for field in dataclasses.fields(part))
            new = dataclasses.replace(part, **{name: bare(getattr(part, name)) for name in names})
            return cast(T, new.shared() if isinstance(new, Equations) else new)

        return bare(self)

    @property
    def fields(self) -> int:
        """The number of fields."""
        return len(self.reaction)

    @property
    def expressions(self) -> list[Tree | None]:
        """Those that hold in the cells and on the faces between them."""
        in_cells = (*self.reaction, *self.capacity, *self.storage)
        return [*in_cells, *(t for m in self.transports for t in m.trees)]

    @functools.cached_property
    def scalars(self) -> list[Symbol]:
        """The symbols of the lumped unknowns, and then of the reductions."""
        numbers = range(self.fields, self.fields + (self.lumped.fields if self.lumped else 0))
        return [
            *(Symbol(Quantity.LUMPED, k) for k in numbers),
            *(r.symbol for r in self.reductions),
        ]

    def reduced_at(self, axis: int, side: int | None) -> list[Tree]:
        """Return the trees of the reductions over a side; for (0, None), of the integrals."""
        return [one.tree for one in self.reductions if (one.axis, one.side) == (axis, side)]

    @functools.cached_property
    def of_reductions(self) -> list[Equations]:
        """For each reduction, equations with its tree as their one reaction, or `on_boundary`."""
        none = (None,) * self.fields
        plain = Equations(none, none, none, (), (), self.periodic, self.series, frozenset())
        return [
            dataclasses.replace(
                plain,
                reaction=(one.tree, *none[1:]) if one.side is None else none,
                on_boundary=None if one.side is None else one.tree,
                transports=() if one.side is None and _is_pointwise(one.tree) else self.transports,
            ).shared()
            for one in self.reductions
        ]

    @functools.cached_property
    def at_rest(self) -> Equations:
        """The same with no transport and no boundary conditions, and so with every flux 0."""
        zeros: dict[str, Tree] = {flux(field): 0.0 for field in range(self.fields)}
        *reaction, last = (t and renamed(t, zeros) for t in (*self.reaction, self.on_boundary))
        still = dataclasses.replace(self, reaction=tuple(reaction), transports=(), on_boundary=last)
        return still.shared()

    @functools.cached_property
    def all_algebraic(self) -> tuple[int, ...]:
        """The fields and the lumped unknowns of capacity 0."""
        lumped = self.lumped.algebraic if self.lumped else ()
        return (*self.algebraic, *(self.fields + k for k in lumped))

    @functools.cached_property
    def stored(self) -> list[int]:
        """The fields that have a storage."""
        return [field for field, term in enumerate(self.storage) if term is not None]

    @property
    def unshifted(self) -> tuple[int, ...]:
        """The fields to whose rows a solver adds no shift. With a storage, it is in the matrix."""
        return tuple(range(self.fields)) if self.stored else self.algebraic

    @functools.cached_property
    def has_corners(self) -> bool:
        """Whether the terms but the storages have a corner in a field, and no jump."""
        trees = [tree for tree in self._all_trees if tree not in self.storage]
        nodes = (node for tree in trees for node in nodes_of(tree) if uses_state(node))
        bends = any(node.operation in ("abs", "min", "max") for node in nodes)
        return bends and not any(map(may_jump, trees))

    @functools.cached_property
    def may_jump(self) -> bool:
        """Whether any term may jump as a field changes."""
        return any(map(may_jump, self._all_trees))

    @functools.cached_property
    def without_level(self) -> list[int]:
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
        return [field for field in sorted(free) if value(field) not in symbols_in(trees)]

    @functools.cached_property
    def amounts(self) -> Equations:
        """Equations whose reactions are the storages; the field itself where there is none."""
        none = (None,) * self.fields
        plain = (None if f in self.algebraic else value(f) for f in range(self.fields))
        terms = tuple(y if s is None else s for y, s in zip(plain, self.storage, strict=True))
        lumped = self.lumped and self.lumped.amounts
        return Equations(
            terms, none, none, (), (), self.periodic, self.series, lumped=lumped
        ).shared()

    @functools.cached_property
    def conditions(self) -> list[Condition]:
        """Those of all boundaries."""
        return [end for transport in self.transports for end in transport.ends if end]

    @property
    def local_trees(self) -> list[Tree]:
        """The expressions in the equations of the fields, and in their boundary conditions."""
        trees = [*self.expressions, *(tree for end in self.conditions for tree in end.trees)]
        return [tree for tree in (*trees, self.on_boundary) if tree is not None]

    @property
    def _all_trees(self) -> list[Tree]:
        lumped = self.lumped.local_trees if self.lumped else []
        return [*self.local_trees, *lumped, *(one.tree for one in self.reductions)]

    @functools.cached_property
    def is_autonomous(self) -> bool:
        """Whether t and the series appear nowhere."""
        return not self.series and TIME not in symbols_in(self._all_trees)

    @functools.cached_property
    def degree(self) -> float:
        """The highest of any term, as a polynomial in the unknowns; infinity if one is none."""
        unknowns = set(filter(uses_state, symbols_in(self._all_trees)))
        return max((degree_of(tree, unknowns) for tree in self._all_trees), default=0)

    @functools.cached_property
    def can_be_steep(self) -> bool:
        """Whether any rate is more than a polynomial in the unknowns."""
        has_roots = any(may_be_steep(transport.mean) for transport in self.transports)
        capacities = (*self.capacity, *(self.lumped.capacity if self.lumped else ()))
        return self.degree == math.inf or has_roots or any(map(uses_state, capacities))

    @functools.cached_property
    def may_oscillate(self) -> bool:
        """Whether any field drifts by central differences."""
        return any(transport.is_central for transport in self.transports)

    @functools.cached_property
    def has_constant_transport(self) -> bool:
        """Whether the Jacobian of the transports is the same at every time and state."""
        # A velocity that does not act still shapes a gradient on a boundary.
        has_gradients = any(end.kind == "mixed" for end in self.conditions)
        moving, advects = self.moving, "advection" in self.acting
        trees = [*self.capacity, *(one.diffusivity for one in moving)]
        trees += [one.velocity for one in moving if advects or has_gradients]
        return (
            not (any(map(_changes, trees)) or self.limiters)
            and not fields_in(one.flux for one in moving if advects or one.has_sloped_flux)
            and all(end.is_explicit for end in self.conditions)
        )

    @functools.cached_property
    def with_changing_diffusion(self) -> list[int]:
        """The fields that diffuse, and whose diffusivity or capacity changes."""
        diffusing = (transport for transport in self.moving if transport.diffuses)
        return [
            m.field
            for m in diffusing
            if _changes(m.diffusivity) or _changes(self.capacity[m.field])
        ]

    @functools.cached_property
    def is_linear(self) -> bool:
        """Whether it has constant transport, and no reaction but a source."""
        rates = [*self.local_trees, *(self.lumped.reaction if self.lumped else ())]
        rates += self.lumped.capacity if self.lumped else ()
        is_coupled = fields_in(self.reaction) or scalars_in(rates)
        return self.has_constant_transport and not (is_coupled or self.stored)

    @functools.cached_property
    def is_reaction_diffusion(self) -> bool:
        """Whether it has no drift, slope, capacity or scalar, and no field in any condition."""
        return (
            all(map(_is_pointwise, self.local_trees))
            and not self.scalars
            and not any(transport.drifts for transport in self.transports)
            and all(term is None for term in (*self.capacity, *self.storage))
            and all(end.is_explicit for end in self.conditions)
        )

    @functools.cached_property
    def sloped(self) -> list[int]:
        """The fields whose slope along its axis is used."""
        return sorted(slopes_in(self.local_trees, self.axis))

    @functools.cached_property
    def fluxed(self) -> list[Transport]:
        """Those whose flux is used, each after the ones that it uses; CycleError if none can be."""
        own = {one.field: one for one in self.transports}
        uses = {
            f: fluxes_in(own[f].all_trees) for f in sorted(fluxes_in(self.local_trees) & {*own})
        }
        return [own[f] for f in graphlib.TopologicalSorter(uses).static_order()]

    @functools.cached_property
    def fluxed_in_cells(self) -> list[int]:
        """The fields whose flux a reaction uses."""
        return sorted(fluxes_in(self.reaction))

    @property
    def needs_faces(self) -> bool:
        """Whether a reaction uses a slope along its axis, or a flux."""
        return bool(self.sloped_in_cells or self.fluxed_in_cells)

    @functools.cached_property
    def sloped_across(self) -> list[int]:
        """The fields whose slope along the other axis is used on a face or in a condition."""
        trees = [tree for one in self.transports for tree in one.all_trees]
        return sorted(slopes_in([*trees, self.on_boundary], 1 - self.axis))

    @functools.cached_property
    def sloped_in_cells(self) -> list[int]:
        """The fields whose slope along its axis a reaction uses."""
        return sorted(slopes_in(self.reaction, self.axis))

    @functools.cached_property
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
        return dataclasses.replace(
            self,
            reaction=reaction,
            transports=self.transports if needs_faces else (),
            acting=acting,
            lumped=self.lumped and self.lumped.only(terms),
        ).shared()

    @functools.cached_property
    def terms(self) -> list[str]:
        """Which of "reaction", "diffusion" and "advection" it has."""
        has = {
            "reaction": any(term is not None for term in self.reaction),
            "diffusion": any(one.spreads for one in self.transports),
            "advection": any(one.advects for one in self.transports),
        }
        return [term for term in has if has[term] and term in {"reaction", *self.acting}]

    @functools.cached_property
    def moving(self) -> tuple[Transport, ...]:
        """The transports that act."""
        spreads, advects = (term in self.acting for term in ("diffusion", "advection"))
        return tuple(
            m for m in self.transports if (spreads and m.spreads) or (advects and m.advects)
        )

    @functools.cached_property
    def limiters(self) -> dict[int, Tree]:
        """Those that act or whose flux is used, by field."""
        advecting = (*(self.moving if "advection" in self.acting else ()), *self.fluxed)
        return {one.field: one.limiter for one in advecting if one.limiter is not None}

    @functools.cached_property
    def waves(self) -> dict[int, list[Transport]]:
        """For each limited field, those whose drifts depend on it, and its own on them."""
        limited = {one.field: one for one in self.transports if one.limiter is not None}
        uses = {
            f: {g for g in limited if g == f or value(g) in symbols_in([one.drift])}
            for f, one in limited.items()
        }
        for _ in limited:
            uses = {f: set().union(*(uses[g] for g in uses[f])) for f in uses}
        return {f: [limited[g] for g in sorted(uses[f]) if f in uses[g]] for f in uses}

    def open_ends(self, side: int) -> list[Transport]:
        """Return the fields that can cross the left (0) or the right (1) end."""
        return self._open_ends[side]

    @functools.cached_property
    def _open_ends(self) -> list[list[Transport]]:
        return [[one for one in self.moving if one.ends[side]] for side in (0, 1)]

    def needs_end(self, side: int) -> bool:
        """Say whether the right-hand side needs any value on a boundary."""
        return not self.is_periodic and bool(self.open_ends(side) or self.needs_faces)


_SHARED = weakref.WeakValueDictionary[tuple[object, ...], Equations]()
