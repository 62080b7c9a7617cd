"""What a *drift* (a velocity or a flux) needs on the faces: a shared medium, and a limiter."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

from gg_mol.description.functions.profiles import Parsed, Profile
from gg_mol.description.lowering.equations import reachable
from gg_mol.description.terms import ON_FACES, Role
from gg_mol.expressions.parser import derived_names, flux_of, slope_of
from gg_mol.expressions.trees import (
    Chain,
    Node,
    Tree,
    factors_of,
    is_linear,
    names_of,
    node_of,
    product_of,
    renamed,
    rewritten,
    summands,
)

Trees = dict[tuple[Role, int, int], Tree]  # by role, field and axis


class SharedMedium(NamedTuple):
    """A factor in the drift of a field that is also the layered part of a diffusivity."""

    tree: Tree
    field: int
    axis: int
    is_own: bool  # is that the same field's diffusivity? If not, the drift uses the other's slope


def _without(factors: Chain, wanted: Chain) -> Chain | None:
    """Return the other factors, or None if one that is wanted is missing."""
    rest = list(factors)
    for factor in wanted:
        if factor not in rest:
            return None
        rest.remove(factor)
    return rest


def share_media(
    trees: Trees,
    fields: Sequence[str],
    profiles: Mapping[str, Profile],
    is_medium: Callable[[Tree], bool],
    layered: Collection[tuple[int, int]],
    in_series: Collection[int],
    in_conditions: Collection[str],
) -> dict[str, SharedMedium]:
    """Give each drift among the `trees` the diffusivities that diffusion has on the same face.

    Darcy's ``-K*dx(p)`` must be the flux of p, or what it carries piles up at a jump of K. And in
    ``-K*(dx(p) - g)`` both parts need one K, or they do not balance at rest.

    `layered` has the field and the axis of each diffusivity that varies in space, `in_series` the
    fields with the "integral" mean, and `in_conditions` the names that boundary conditions use.
    The result has the media by the names that stand for them in the changed trees.
    """
    places, shared = [place for place in trees if place[0] in ON_FACES], dict[str, SharedMedium]()

    def factors(tree: Tree) -> Chain:
        names = names_of(tree) & profiles.keys()
        written_out = renamed(tree, {name: Parsed(name, profiles).written_out for name in names})
        return [factor for factor in factors_of(written_out) if factor[0] != 1]

    for role, field, axis in places:
        tree, slopes = trees[role, field, axis], [slope_of(name, axis) for name in fields]
        diffusivities = {
            f: factors(trees[Role.DIFFUSIVITY, f, axis])
            for f in (field, *(f for f, slope in enumerate(slopes) if slope in names_of(tree)))
            if (Role.DIFFUSIVITY, f, axis) in trees
        }
        followed = {f for f in diffusivities if (f, axis) in layered} - {f for _, f, _ in places}
        if flux_of(fields[field]) in in_conditions:  # the two fluxes could depend on each other
            followed = set()

        def with_flux(node: Node) -> Tree:
            for f in sorted(followed) if node.operation == "product" else ():
                rest = _without(factors(node), [*diffusivities[f], (slopes[f], False)])
                if rest is not None:
                    return product_of([(-1.0, False), *rest, (flux_of(fields[f]), False)])
            return node

        parts = summands(tree := rewritten(tree, with_flux))
        media = [(f, whole) for f, whole in diffusivities.items() if f in in_series]
        if field in in_series:  # a flux may hold a diffusion
            media += [(field, factors(part)) for part in parts if slopes[field] in names_of(part)]

        def with_medium(part: Tree) -> Tree:
            for f, whole in media:
                medium = [factor for factor in whole if is_medium(factor[0])]
                if medium and (rest := _without(factors(part), medium)) is not None:
                    name = f"medium {len(shared)}"
                    shared[name] = SharedMedium(product_of(medium), field, axis, f == field)
                    return product_of([(name, False), *rest])
            return part

        new = [*map(with_medium, parts)]
        trees[role, field, axis] = tree if new == parts else node_of("sum", *new)
    return shared


def default_limiters(
    trees: Trees, fields: Sequence[str], algebraic: Collection[int], diffusing: Collection[int]
) -> dict[str, str]:
    """Choose a limiter for each field of a scalar conservation law, or of a nonlinear system.

    Central differences oscillate at their fronts. Linear systems and dispersive waves are left
    out, since a limiter would only damp them.
    """

    def parts(field: int, wanted: Role) -> list[Tree]:
        own = (tree for (role, f, _), tree in trees.items() if (role, f) == (wanted, field))
        return [part for tree in own for part in summands(tree)]

    def used(parts: list[Tree]) -> set[int]:
        names = frozenset().union(*map(names_of, parts))
        return {f for f, name in enumerate(fields) if name in names}

    derivatives = set(derived_names(fields))

    def has_derivative(parts: list[Tree]) -> bool:
        return any(derivatives & names_of(part) for part in parts)

    for f in algebraic:  # such a field may stand for a derivative
        if parts(f, Role.FLUX) or has_derivative(parts(f, Role.REACTION)):
            derivatives.add(fields[f])
    fluxes = {}
    for f in sorted({*range(len(fields))} - {*algebraic, *diffusing}):
        own, velocities = parts(f, Role.FLUX), parts(f, Role.VELOCITY)
        is_law = used(own) or f in used(velocities)
        if is_law and not has_derivative(own + parts(f, Role.REACTION)):
            fluxes[f] = own + [node_of("product", velocity, fields[f]) for velocity in velocities]
    for _ in fields:  # a term in other fields alone, as w in u^2 + w, may be a higher derivative
        fluxes = {
            f: own
            for f, own in fluxes.items()
            if all(used([part]) & {*fluxes} or not used([part]) for part in own)
        }
    systems = reachable({f: {f} | used(fluxes[f]) & {*fluxes} for f in fluxes})
    limiters = {}
    for f, system in systems.items():
        are_linear = all(is_linear(part, {*fields}) for g in system for part in fluxes[g])
        if system == {f} or not are_linear:
            # Koren's keeps waves accurate, but can find a wrong shock where a law is not convex.
            has_shocks = not are_linear or used(parts(f, Role.STORAGE) + parts(f, Role.CAPACITY))
            limiters[fields[f]] = "van-leer" if has_shocks and system == {f} else "koren"
    return limiters
