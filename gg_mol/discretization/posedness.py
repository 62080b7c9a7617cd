"""Refusing ill-posed equations, such as a diffusion that runs backwards.

With the coefficients frozen at one place, a wave of number k grows at the largest real part of the
eigenvalues of a small matrix. The equations are ill-posed if that grows without bound with k.
"""

from __future__ import annotations

import functools

import numpy as np

from gg_mol.checks import Array
from gg_mol.compiler.duals import Dual
from gg_mol.description.lowering.equations import Equations
from gg_mol.description.lowering.lowered import Lowered
from gg_mol.description.lowering.media import product_of
from gg_mol.description.lowering.symbols import fields_in, fluxes_in, slopes_in
from gg_mol.description.terms import Role
from gg_mol.discretization.doubts.values import values_at
from gg_mol.discretization.pde import DiscretePDE
from gg_mol.expressions.parser import flux_of, slope_of
from gg_mol.expressions.trees import Node, Tree, evaluate, names_of, renamed

_PLACES, _DIRECTIONS = 400, 24
_SHORT = 4e4  # times the largest wave number on the mesh
_ROUND_OFF = 1e-6  # of the largest eigenvalue
_CLEAR = 0.01  # of the rate elsewhere: errors take a diffusivity that vanishes a little below 0


@functools.lru_cache(maxsize=256)
def may_diffuse_backwards(equations: Equations) -> bool:
    """Say whether a flux uses a slope, or a drift uses the slope or the flux of what drifts."""
    drifting = [one for one in equations.transports if one.drifts]
    drifts = [tree for one in drifting for tree in (one.velocity, one.flux)]
    followed = {*slopes_in(drifts), *fluxes_in(drifts)}
    return any(one.has_sloped_flux or one.field in followed for one in drifting)


@functools.lru_cache(maxsize=256)
def _may_be_ill_posed(equations: Equations) -> bool:
    """Say whether it `may_diffuse_backwards`, or is a system whose waves may have no real speed."""
    carried = fields_in(one.flux for one in equations.transports)
    return may_diffuse_backwards(equations) or len({*carried, *slopes_in(equations.reaction)}) > 1


@np.errstate(all="ignore")
def ill_posedness(pde: DiscretePDE, t: float, y: Array) -> str | None:
    """Name a field whose short waves grow the faster the shorter they are."""
    if not _may_be_ill_posed(pde.equations):
        return None
    lowered = pde.lowered
    cells, slopes = _coefficients(lowered, t, pde.completed(np.array([t]), y[None]))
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
    fluxes = {}
    for f, name in enumerate(lowered.layout.fields):
        if flux_of(name) in names_of(tree):
            terms, falling = lowered.structure.terms, Node("negative", (slope_of(name, axis),))
            factors: dict[Role, Tree] = {
                Role.DIFFUSIVITY: falling,
                Role.VELOCITY: name,
                Role.FLUX: 1,
            }
            parts = [
                product_of([(terms[role, f, axis].tree, False), (factors[role], False)])
                for role in factors
                if (role, f, axis) in terms
            ]
            whole = Node("sum", (0.0, *parts), (False,) * (1 + len(parts)))
            fluxes[flux_of(name)] = _written_out(lowered, whole, axis)
    return renamed(tree, fluxes)


def _coefficients(lowered: Lowered, t: float, state: Array) -> tuple[Array, Array]:
    """Return some cells, and there the derivatives of each field's terms over its capacity.

    Those are by cell, by what the term is, by what varies, by field, and by the field that varies.
    The term is the reaction or the flux along an axis, and what varies is a value or a slope.
    """
    fields, count = lowered.layout.fields, len(lowered.mesh.axes) + 1
    trees = {
        (role, f, axis): _written_out(lowered, term.tree, axis)
        for (role, f, axis), term in lowered.structure.terms.items()
        if f < len(fields)
    }
    every = Node("sum", (*trees.values(), *fields))
    values = {**values_at(lowered, every, lambda: (np.array([t]), state), np.array([t]))}
    cells = np.unique(np.linspace(0, lowered.layout.cells - 1, _PLACES).astype(int))
    known = {
        name: np.broadcast_to(value, (1, *lowered.mesh.shape)).ravel()[cells]
        for name, value in (values | lowered.centres).items()
    }
    for f, field in enumerate(fields):
        for k, name in enumerate([field, *(slope_of(field, axis) for axis in range(count - 1))]):
            known[name] = Dual.variable(known.get(name, 0.0), (k, f))
    slopes, masses = np.zeros((count, count, len(fields), len(fields), len(cells))), {}
    for (role, f, axis), tree in trees.items():
        term = Dual.of(evaluate(tree, known))
        if role in (Role.CAPACITY, Role.STORAGE):
            masses[f] = term.value if role is Role.CAPACITY else term.slopes.get((0, f), 0.0)
            continue
        if role is Role.DIFFUSIVITY:
            term = -term.value * known[slope_of(fields[f], axis)]
        elif role is Role.VELOCITY:
            term = term * known[fields[f]]
        row, found = 0 if role is Role.REACTION else 1 + axis, Dual.of(term).slopes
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
