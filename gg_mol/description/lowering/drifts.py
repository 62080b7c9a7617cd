"""What a velocity or a flux needs on the faces: the medium of a diffusive flux, and a limiter."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence, Set
from typing import NamedTuple

from gg_mol.description.functions.profiles import Parsed, Profile
from gg_mol.description.lowering.averaging import is_linear
from gg_mol.description.lowering.media import Factors, factors_of, product_of
from gg_mol.description.terms import Role
from gg_mol.expressions.parser import flux_of, slope_of
from gg_mol.expressions.trees import Node, Tree, names_of, renamed, rewritten, summands

Trees = Mapping[tuple[Role, int, int], Tree]  # by role, field and axis


class SharedMedium(NamedTuple):
    """A factor in the drift of a `field` that is also the layered part of a diffusivity.

    If it `is_own`, that is the same field's diffusivity. Otherwise it is that of a field whose
    slope the drift uses.
    """

    tree: Tree
    field: int
    axis: int
    is_own: bool


def _without(factors: Factors, wanted: Factors) -> Factors | None:
    """Return the other factors, or None if one that is wanted is missing."""
    rest = list(factors)
    for factor in wanted:
        if factor not in rest:
            return None
        rest.remove(factor)
    return rest


class DriftRewriter:
    """Gives a drift the diffusivities that the diffusive fluxes have on the same face.

    Darcy's ``-K*dx(p)`` must be the flux of p, or what it carries piles up at a jump of K. And in
    ``-K*(dx(p) - g)`` both parts need one K, or they do not balance at rest.

    Attributes
    ----------
    media : dict of str to SharedMedium
        By the names that stand for them in the rewritten trees.
    """

    def __init__(
        self,
        trees: Trees,
        fields: Sequence[str],
        profiles: Mapping[str, Profile],
        is_medium: Callable[[Tree], bool],
    ) -> None:
        self._trees, self._fields, self._profiles = trees, fields, profiles
        self._is_medium, self.media = is_medium, dict[str, SharedMedium]()

    def _factors(self, tree: Tree) -> Factors:
        names = names_of(tree) & self._profiles.keys()
        written_out = renamed(tree, {n: Parsed(n, self._profiles).written_out for n in names})
        return [factor for factor in factors_of(written_out) if factor[0] != 1]

    def of(self, place: tuple[Role, int, int], followed: Set[int], in_series: Set[int]) -> Tree:
        """Return a drift, given the fields whose fluxes it may use, and those in series."""
        (_, field, axis), tree = place, self._trees[place]
        slopes = {f: slope_of(name, axis) for f, name in enumerate(self._fields)}
        diffusivities = {
            f: self._factors(self._trees[Role.DIFFUSIVITY, f, axis])
            for f in (field, *(f for f in slopes if slopes[f] in names_of(tree)))
            if (Role.DIFFUSIVITY, f, axis) in self._trees
        }

        def with_flux(node: Node) -> Tree:
            for f in sorted(diffusivities.keys() & followed) if node.operation == "product" else ():
                wanted = [*diffusivities[f], (slopes[f], False)]
                if (rest := _without(self._factors(node), wanted)) is not None:
                    return product_of([(-1.0, False), *rest, (flux_of(self._fields[f]), False)])
            return node

        parts = summands(tree := rewritten(tree, with_flux))
        media = [(f, factors) for f, factors in diffusivities.items() if f in in_series]
        if field in in_series:  # a flux may hold a diffusion
            media += [(field, self._factors(p)) for p in parts if slopes[field] in names_of(p)]

        def of_part(part: Tree) -> Tree:
            factors = self._factors(part)
            for f, whole in media:
                medium = [factor for factor in whole if self._is_medium(factor[0])]
                if medium and (rest := _without(factors, medium)) is not None:
                    name = f"medium {len(self.media)}"
                    self.media[name] = SharedMedium(product_of(medium), field, axis, f == field)
                    return product_of([(name, False), *rest])
            return part

        new = tuple(map(of_part, parts))
        return tree if [*new] == parts else Node("sum", new, (False,) * len(new))


def default_limiters(
    trees: Trees, fields: Sequence[str], algebraic: Collection[int], diffusing: Collection[int]
) -> dict[str, str]:
    """Return one for each field of a scalar conservation law, or of a nonlinear system of those.

    Central differences oscillate at their fronts. Linear systems and dispersive waves are left
    out, since a limiter would only damp them.
    """

    def parts(field: int, wanted: Role) -> list[Tree]:
        own = (tree for (role, f, _), tree in trees.items() if (role, f) == (wanted, field))
        return [part for tree in own for part in summands(tree)]

    def used(parts: list[Tree]) -> set[int]:
        names = frozenset().union(*map(names_of, parts))
        return {f for f, name in enumerate(fields) if name in names}

    derivatives = {n for f in fields for n in (slope_of(f, 0), slope_of(f, 1), flux_of(f))}

    def has_derivative(parts: list[Tree]) -> bool:
        return any(derivatives & names_of(part) for part in parts)

    for f in algebraic:  # such a field may stand for a derivative
        if parts(f, Role.FLUX) or has_derivative(parts(f, Role.REACTION)):
            derivatives.add(fields[f])
    fluxes = {}
    for f in sorted({*range(len(fields))} - {*algebraic, *diffusing}):
        own, velocities = parts(f, Role.FLUX), parts(f, Role.VELOCITY)
        if (used(own) or f in used(velocities)) and not has_derivative(
            own + parts(f, Role.REACTION)
        ):
            fluxes[f] = own + [product_of([(v, False), (fields[f], False)]) for v in velocities]
    for _ in fields:  # a term in other fields alone, as w in u^2 + w, may be a higher derivative
        fluxes = {
            f: own
            for f, own in fluxes.items()
            if all(used([part]) & {*fluxes} or not used([part]) for part in own)
        }
    systems = {f: {f} | used(fluxes[f]) & {*fluxes} for f in fluxes}
    for _ in fluxes:
        systems = {f: set().union(*(systems[g] for g in one)) for f, one in systems.items()}
    limiters = {}
    for f, system in systems.items():
        are_linear = all(is_linear(part, {*fields}) for g in system for part in fluxes[g])
        if system == {f} or not are_linear:
            # Koren's keeps waves accurate, but can find a wrong shock where a law is not convex.
            has_shocks = not are_linear or used(parts(f, Role.STORAGE) + parts(f, Role.CAPACITY))
            limiters[fields[f]] = "van-leer" if has_shocks and system == {f} else "koren"
    return limiters
