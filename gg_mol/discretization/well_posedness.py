"""Why a problem has no solution: terms of the wrong sign, ill-posed equations or conditions."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import cast

import numpy as np

from gg_mol.checks import Array
from gg_mol.compiler.duals import Dual
from gg_mol.description.lowering.equations import Equations, Transport
from gg_mol.description.lowering.lowered import Lowered
from gg_mol.description.lowering.symbols import Symbol, fields_in, fluxes_in, slopes_in
from gg_mol.description.terms import TRANSPORT, Role
from gg_mol.discretization.boundary import needs_search
from gg_mol.discretization.pde import DiscretePDE
from gg_mol.discretization.sampling import Samples
from gg_mol.errors import InputError
from gg_mol.expressions.parser import SIDES, flux_of, slope_of
from gg_mol.expressions.trees import Tree, evaluate, names_of, node_of, renamed, sum_of

_PLACES, _DIRECTIONS = 400, 24
_SHORT = 4e4  # times the largest wave number on the mesh
_ROUND_OFF = 1e-6  # of the largest eigenvalue
_CLEAR = 0.01  # of the rate elsewhere: errors take a diffusivity that vanishes a little below 0
_TRIALS = 16  # random states, on which a boundary condition may show its effect


def failure_cause(pde: DiscretePDE, t: float, y: Array) -> str | None:
    cause = next(_wrong_signs(pde, t, y), None)
    return cause or ill_posedness(pde, t, y) or _unmet_condition(pde, t, y)


def _wrong_signs(pde: DiscretePDE, t: float, y: Array) -> Iterator[str]:
    equations, samples = pde.equations, functools.partial(pde.samples, np.array([t]), y[None])

    def message(role: Role, field: int, values: Array, what: str) -> str:
        return f"at t = {t:.6g} the {role} of {pde.label(field, int(values.argmin()))} {what}"

    for one in equations.transports:
        # A flux with a slope may steady it, as in Cahn-Hilliard; `ill_posedness` judges that.
        if one.diffusivity is None or one.has_sloped_flux:
            continue
        values = samples(one.axis).cell_values(one.diffusivity)
        if values.min() < -0.01 * max(values.max(), 0):  # of its size now, and at the start
            start = pde.samples(np.array(pde.lowered.t_span[:1]), pde.y0[None], one.axis)
            if values.min() < -0.01 * np.abs(start.cell_values(one.diffusivity)).max():
                yield message(Role.DIFFUSIVITY, one.field, values, "is negative")
    lumped = equations.lumped.capacity if equations.lumped else ()
    for field, term in enumerate((*equations.capacity, *lumped)):
        if term is not None and (values := samples().cell_values(term)).min() <= 0:
            yield message(Role.CAPACITY, field, values, "is not positive")
    for field in equations.stored:  # a storage that falls makes diffusion run backwards
        if (slopes := samples().storage_slopes(field)).min() < -1e-9 * np.abs(slopes).max():
            yield message(Role.STORAGE, field, slopes, "falls as the field rises")


def _unmet_condition(pde: DiscretePDE, t: float, y: Array) -> str | None:
    """Name a boundary at which the search for the fields' values fails."""
    for along, side in itertools.product(pde.equations.along, (0, 1)):
        if not (needs_search(along, side) and np.isfinite(y).all()):
            continue
        state = pde.samples(np.array([t]), y[None], along.axis).boundary_face(side).state
        for name, value in zip(pde.lowered.layout.fields, state, strict=True):
            if np.isnan(value).any():
                return (
                    f"at t = {t:.6g} no value of {name!r} meets the {SIDES[along.axis][side]} "
                    "boundary conditions: they are undefined or jump, or need a finer mesh"
                )
    return None


@functools.lru_cache(maxsize=256)
def may_diffuse_backwards(equations: Equations) -> bool:
    """Say whether a tensor changes, a flux uses a slope, or a drift follows what drifts."""
    if any(one.skew is not None for one in equations.transports):
        return True
    drifting = [one for one in equations.transports if one.drifts]
    drifts = [tree for one in drifting for tree in (one.velocity, one.flux)]
    followed = {*slopes_in(drifts), *fluxes_in(drifts)}
    return any(one.has_sloped_flux or one.field in followed for one in drifting)


@functools.lru_cache(maxsize=256)
def _may_be_ill_posed(equations: Equations) -> bool:
    """Say whether diffusion may run backwards, or a system's waves may have no real speed."""
    carried = fields_in(one.flux for one in equations.transports)
    return may_diffuse_backwards(equations) or len({*carried, *slopes_in(equations.reaction)}) > 1


@np.errstate(all="ignore")
def ill_posedness(pde: DiscretePDE, t: float, y: Array) -> str | None:
    """Name a field whose short waves grow the faster the shorter they are.

    With the coefficients frozen at one place, a wave of number k grows at the largest real part of
    the eigenvalues of a small matrix. The equations are ill-posed if that is unbounded in k.
    """
    if not _may_be_ill_posed(pde.equations):
        return None
    lowered = pde.lowered
    cells, slopes = _frozen_coefficients(pde, np.array([t]), y[None])
    moving = [f for f in range(lowered.layout.count) if f not in pde.equations.algebraic]
    if not (cells.size and moving):
        return None

    def growth_at(wave: float) -> Array:
        return np.linalg.eigvals(_matrices(lowered, slopes, moving, wave)).real.max(axis=-1)

    try:
        rates = np.linalg.eigvals(matrices := _matrices(lowered, slopes, moving, _SHORT))
        growth = rates.real.max(axis=-1)
        is_ill = growth > _ROUND_OFF * np.abs(rates).max(axis=(0, 2))
        is_ill &= growth > _CLEAR * np.abs(growth).max(axis=1, keepdims=True)
        if is_ill.any():  # it must also be unbounded, and show on this mesh within the run
            is_ill &= growth > 3 * growth_at(_SHORT / 4)
            is_ill &= growth_at(1) * np.ptp(lowered.t_span) > 1
    except np.linalg.LinAlgError:  # the algebraic equations do not decide their own fields
        return None
    if not is_ill.any():
        return None
    direction, place = np.unravel_index(np.where(is_ill, growth, 0).argmax(), is_ill.shape)
    values, vectors = np.linalg.eig(matrices[direction, place])
    field = moving[np.abs(vectors[:, values.real.argmax()]).argmax()]
    return (
        f"at t = {t:.6g} the equations are ill-posed for {pde.label(field, cells[place])}: the "
        "shorter a wave is, the faster it grows, as when diffusion runs backwards. Check the signs "
        "of the fluxes, and that cross terms are weaker than the diffusivities"
    )


def _written_out(lowered: Lowered, tree: Tree, axis: int) -> Tree:
    """Return a tree with each flux(field) in it replaced by the terms of that flux."""
    fluxes, terms = {}, lowered.structure.terms
    for f, name in enumerate(lowered.layout.fields):
        if flux_of(name) in names_of(tree):
            factors: dict[str, Tree] = {"y_x": slope_of(name, axis), "y": name, "1": 1}
            factors["y_across"] = slope_of(name, 1 - axis)
            whole = sum_of(
                node_of("product", sign, terms[role, f, axis].tree, factors[times])
                for role, (sign, times) in TRANSPORT.items()
                if (role, f, axis) in terms
            )
            fluxes[flux_of(name)] = _written_out(lowered, whole, axis)
    return renamed(tree, fluxes)


def _frozen_coefficients(pde: DiscretePDE, times: Array, states: Array) -> tuple[Array, Array]:
    """Return some cells, and there the derivatives of each field's terms over its capacity.

    Those are by cell, by what the term is, by what varies, by field, and by the field that varies.
    The term is the reaction or the flux along an axis, and what varies is a value or a slope.
    """
    lowered = pde.lowered
    fields, count = lowered.layout.fields, len(lowered.mesh.axes) + 1
    trees = {
        (role, f, axis): _written_out(lowered, term.tree, axis)
        for (role, f, axis), term in lowered.structure.terms.items()
        if f < len(fields)
    }
    whole, states = sum_of([*trees.values(), *fields]), pde.with_reductions(times, states)
    values = lowered.fixed_values() | lowered.changing_values(whole, times, states)
    cells = np.unique(np.linspace(0, lowered.layout.cells - 1, _PLACES).astype(int))
    shape = 1, *lowered.mesh.shape
    known = {name: np.broadcast_to(values[name], shape).ravel()[cells] for name in names_of(whole)}
    for f, field in enumerate(fields):
        for k, name in enumerate([field, *(slope_of(field, axis) for axis in range(count - 1))]):
            known[name] = Dual.variable(known.get(name, 0.0), (k, f))
    slopes, masses = np.zeros((count, count, len(fields), len(fields), len(cells))), {}
    for (role, f, axis), tree in trees.items():
        term = Dual.of(evaluate(tree, known))
        if role in (Role.CAPACITY, Role.STORAGE):
            masses[f] = term.value if role is Role.CAPACITY else term.partials.get((0, f), 0.0)
            continue
        if role in (Role.DIFFUSIVITY, Role.MIXED):
            term = -term.value * known[slope_of(fields[f], axis ^ (role is Role.MIXED))]
        elif role is Role.VELOCITY:
            term = term * known[fields[f]]
        row, found = 0 if role is Role.REACTION else 1 + axis, Dual.of(term).partials
        for k, g in np.ndindex(count, len(fields)):
            slopes[row, k, f, g] += found.get((k, g), 0.0)
    for f in masses.keys() - {*lowered.structure.equations.algebraic}:
        slopes[:, :, f] /= masses[f]
    slopes = np.moveaxis(slopes, -1, 0)
    _, firsts = np.unique(slopes.reshape(len(cells), -1), True, axis=0)
    firsts = firsts[np.isfinite(slopes[firsts]).all(axis=(1, 2, 3, 4))]
    return cells[firsts], slopes[firsts]


def _matrices(lowered: Lowered, slopes: Array, moving: list[int], wave: float) -> Array:
    """Return the matrices of the `moving` fields, by direction and cell, for a wave number."""
    meshes, fixed = lowered.mesh.axes, list(lowered.structure.equations.algebraic)
    angles = np.pi * np.arange(_DIRECTIONS if meshes[1:] else 1) / _DIRECTIONS
    shortest = [
        2 * f(angles) / m.widths.min() for f, m in zip((np.cos, np.sin), meshes, strict=False)
    ]
    waves = 1j * wave * np.transpose(shortest)
    of_terms, of_fields = (np.insert(sign * waves, 0, 1, axis=-1) for sign in (-1, 1))
    matrices = np.einsum("da,db,cabfg->dcfg", of_terms, of_fields, slopes, optimize=True)

    def block(rows: list[int], columns: list[int]) -> Array:
        return matrices[..., rows, :][..., columns]

    through = block(moving, fixed) @ np.linalg.solve(block(fixed, fixed), block(fixed, moving))
    return block(moving, moving) - through


def refuse_ineffective_conditions(pde: DiscretePDE) -> None:
    """Raise InputError for a condition that changes nothing if its value is changed."""
    for one, side in itertools.product(pde.equations.transports, (0, 1)):
        if not (_may_be_ineffective(pde.lowered, one, side) and _is_ineffective(pde, one, side)):
            continue
        name = pde.lowered.layout.fields[one.field]
        cause = f"nothing carries {name!r} across that boundary, and no flux there depends on it"
        if one.is_condition_only:
            cause = (
                f"what crosses that boundary is given by the other conditions, whatever {name!r} is"
            )
        raise InputError(
            f"boundary.{name}.{SIDES[one.axis][side]} has no effect, since {cause}. Remove it, "
            "or put the condition on a field that the flux uses, or give the Flux itself"
        )


def _may_be_ineffective(lowered: Lowered, transport: Transport, side: int) -> bool:
    end, field, structure = transport.ends[side], transport.field, lowered.structure
    if not end or end.kind in ("flux", "free"):
        return False
    diffuses = transport.diffuses or field in slopes_in([transport.flux])
    if diffuses or transport.velocity is not None or transport.limiter is not None:
        return False  # those use it, unless a wall or an outflow rightly keeps it out
    if structure.equations.may_jump or structure.equations.has_corners:
        return False  # it may act in a range that no trial finds
    a, g = (structure.coefficients.get(cast(Symbol, tree)) for tree in (end.a, end.g))
    driven = (one for at, one in structure.driven_ends.items() if at[1:] == (transport.axis, side))
    # Neumann(0) is the way to leave a boundary open.
    return not (a == g == 0 or any(field in one.drivers or end.g == one.symbol for one in driven))


@np.errstate(all="ignore")
def _is_ineffective(pde: DiscretePDE, transport: Transport, side: int) -> bool:
    """Change a condition's value. Random states are tried too, as a flux may vanish at rest."""
    lowered, table, end = pde.lowered, pde.tables[transport.axis], transport.ends[side]
    layout, equations = lowered.layout, pde.equations.along[transport.axis]
    states = pde.with_reductions(times := np.array(lowered.t_span[:1]), pde.y0[None])
    assert end
    sizes = np.where((largest := layout.largest(states)) > 0, largest, 1)
    others = layout.repeated(sizes) * np.random.default_rng(0).uniform(0, 1, (_TRIALS, layout.size))
    times = np.append(times, np.linspace(*lowered.t_span, _TRIALS))
    others = np.pad(others, ((0, 0), (0, states.shape[1] - layout.size)))
    states = np.vstack([states, states[0] + others])

    def effect(change: float) -> Array:
        ends = list(transport.ends)
        ends[side] = dataclasses.replace(end, g=node_of("sum", end.g, change))
        changed = dataclasses.replace(transport, ends=(ends[0], ends[1]))
        transports = tuple(changed if one is transport else one for one in equations.transports)
        new = equations.replace(transports=transports)
        there = Samples(new, lowered, table, times, states).boundary_face(side)
        found = [there.flux_density(one) for one in new.open_ends(side)]
        found += [there.state[field] for field in new.slopes_in_reactions]
        return np.array(np.broadcast_arrays(*found))

    return np.array_equal(effect(0.0), effect(float(sizes[transport.field])))
