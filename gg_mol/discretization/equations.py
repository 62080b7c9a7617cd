"""A model's equations with all that may change between runs taken out.

They are written in the fields y0, y1, ..., their slopes g0, g1, ..., the coefficients c0, c1, ...,
the series s0, s1, ... and t. So the compiled code knows no name, parameter value or mesh, and is
shared by all problems with the same equations. `hoisting` makes them from a Problem.
"""

from __future__ import annotations

import dataclasses
import functools
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from gg_mol.expressions.trees import Tree, is_polynomial, names_of


def fields_in(trees: Iterable[Tree | None], letters: str = "yg") -> set[int]:
    """Return the fields whose values (y) or slopes (g) some trees use."""
    names = (name for tree in trees if tree is not None for name in names_of(tree))
    return {int(name[1:]) for name in names if re.fullmatch(rf"[{letters}]\d+", name)}


def _changes(tree: Tree | None) -> bool:
    """Say whether a tree uses more than the table's numbers."""
    return tree is not None and any(name[0] != "c" for name in names_of(tree))


@dataclass(frozen=True)
class Condition:
    """``a y = g`` for a "value", ``a y + b y_x = g`` if "mixed", or a "flux" g that enters."""

    kind: Literal["value", "mixed", "flux"]
    g: Tree
    a: Tree | None = None
    b: Tree | None = None

    @property
    def trees(self) -> list[Tree | None]:
        """Its expressions."""
        return [self.a, self.b, self.g]

    @property
    def is_explicit(self) -> bool:
        """Whether only g changes, and only with time."""
        return not (_changes(self.a) or _changes(self.b) or fields_in([self.g]))


@dataclass(frozen=True)
class Motion:
    """How one field moves.

    Attributes
    ----------
    field : int
    diffuses : bool
    diffusivity, mean : Tree, str
        Both None if it depends on x alone: the table's conductances then include it.
    velocity, advection, flux : Tree, str, Tree
        None if there is none. Their coefficients are those of the faces.
    ends : pair of (Condition or None)
        None where nothing crosses, and the field is level.
    """

    field: int
    diffuses: bool
    diffusivity: Tree | None
    mean: str | None
    velocity: Tree | None
    advection: str | None
    flux: Tree | None
    ends: tuple[Condition | None, Condition | None]

    @property
    def trees(self) -> list[Tree | None]:
        """Its expressions, without those of the ends."""
        return [self.diffusivity, self.velocity, self.flux]

    @property
    def drifts(self) -> bool:
        """Whether it has a velocity or a flux."""
        return self.velocity is not None or self.flux is not None

    @property
    def is_central(self) -> bool:
        """Whether any of its drift is taken centrally."""
        return self.advection == "central" or self.flux is not None

    @functools.cached_property
    def has_sloped_diffusivity(self) -> bool:
        """Whether its diffusivity uses a slope, so that a cell alone does not know it."""
        return bool(fields_in([self.diffusivity], "g"))


@dataclass(frozen=True, eq=False)
class Equations:
    """Reactions, motions and capacities.

    Equal equations are one object, which makes them a quick key for their compiled code.

    Attributes
    ----------
    reaction, capacity : tuple of (Tree or None)
        One for each field.
    motions : tuple of Motion
    algebraic : tuple of int
        The fields of capacity 0.
    is_periodic : bool
    series : int
        How many there are.
    is_still : bool
        If so, nothing moves: the motions are there for the slopes at the ends.
    """

    reaction: tuple[Tree | None, ...]
    capacity: tuple[Tree | None, ...]
    motions: tuple[Motion, ...]
    algebraic: tuple[int, ...]
    is_periodic: bool
    series: int
    is_still: bool

    @property
    def fields(self) -> int:
        """The number of fields."""
        return len(self.reaction)

    @property
    def expressions(self) -> list[Tree | None]:
        """Those that hold in the cells and on the faces between them."""
        return [*self.reaction, *self.capacity, *(t for m in self.motions for t in m.trees)]

    @functools.cached_property
    def conditions(self) -> list[Condition]:
        """Those of all ends."""
        return [end for motion in self.motions for end in motion.ends if end]

    @property
    def _all_trees(self) -> list[Tree]:
        trees = [*self.expressions, *(tree for end in self.conditions for tree in end.trees)]
        return [tree for tree in trees if tree is not None]

    @functools.cached_property
    def is_autonomous(self) -> bool:
        """Whether t and the series appear nowhere."""
        return not any(name[0] in "ts" for tree in self._all_trees for name in names_of(tree))

    @functools.cached_property
    def can_be_steep(self) -> bool:
        """Whether any rate is more than a polynomial in the fields."""
        fields = {f"{letter}{field}" for letter in "yg" for field in range(self.fields)}
        are_polynomials = all(is_polynomial(tree, fields) for tree in self._all_trees)
        return not are_polynomials or bool(fields_in(self.capacity))

    @functools.cached_property
    def has_constant_transport(self) -> bool:
        """Whether the Jacobian of the motions is the same at every time and state."""
        trees = [*self.capacity, *(t for m in self.motions for t in (m.diffusivity, m.velocity))]
        return (
            not any(map(_changes, trees))
            and not fields_in(motion.flux for motion in self.motions)
            and all(end.is_explicit for end in self.conditions)
        )

    @functools.cached_property
    def with_changing_diffusion(self) -> list[int]:
        """The fields that diffuse, and whose diffusivity or capacity changes."""
        diffusing = (motion for motion in self.moving if motion.diffuses)
        return [
            m.field
            for m in diffusing
            if _changes(m.diffusivity) or _changes(self.capacity[m.field])
        ]

    @functools.cached_property
    def is_linear(self) -> bool:
        """Whether it has constant transport, and no reaction but a source."""
        return self.has_constant_transport and not fields_in(self.reaction)

    @functools.cached_property
    def is_reaction_diffusion(self) -> bool:
        """Whether it has no drift, slope or capacity, and no field in any end."""
        return (
            not self.sloped
            and not any(motion.drifts for motion in self.motions)
            and all(capacity is None for capacity in self.capacity)
            and all(end.is_explicit for end in self.conditions)
        )

    @functools.cached_property
    def sloped(self) -> list[int]:
        """The fields whose slope is used."""
        return sorted(fields_in(self.expressions, "g"))

    @functools.cached_property
    def sloped_in_cells(self) -> list[int]:
        """The fields whose slope a reaction uses."""
        return sorted(fields_in(self.reaction, "g"))

    @functools.cached_property
    def sloped_in_diffusivities(self) -> list[int]:
        """The fields whose slope a diffusivity uses."""
        return sorted(fields_in((motion.diffusivity for motion in self.motions), "g"))

    @functools.cached_property
    def driving(self) -> list[int]:
        """The fields that any diffusivity, velocity, flux or capacity uses."""
        return sorted(fields_in([*self.capacity, *(t for m in self.motions for t in m.trees)]))

    @functools.cached_property
    def parts(self) -> tuple[Equations, Equations]:
        """The reactions alone and the motions alone."""
        motions = self.motions if self.sloped_in_cells else ()
        reacting = self._with(motions=motions, is_still=True)
        return reacting, self._with(reaction=(None,) * self.fields)

    def _with(self, **changes: object) -> Equations:
        names = (field.name for field in dataclasses.fields(self))
        return unique_equations(*(changes.get(name, getattr(self, name)) for name in names))

    @property
    def moving(self) -> tuple[Motion, ...]:
        """The motions that act."""
        return () if self.is_still else self.motions

    def open_ends(self, side: int) -> list[Motion]:
        """Return the fields that can cross the left (0) or the right (1) end."""
        return [motion for motion in self.moving if motion.ends[side]]

    def needs_end(self, side: int) -> bool:
        """Say whether the right-hand side needs any value at an end."""
        return not self.is_periodic and bool(self.open_ends(side) or self.sloped_in_cells)


unique_equations = functools.lru_cache(maxsize=1024)(Equations)
