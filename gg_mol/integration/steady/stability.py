"""Looking for a disturbance that grows at a steady state, with work that is linear in the cells."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from gg_mol.checks import Array, Spectrum
from gg_mol.integration.steady.linearized import CLOSELY, Linearized
from gg_mol.linear.arnoldi import modes_of

if TYPE_CHECKING:
    from gg_mol.linear.bordered import Matrix

_DEPTH, _SHIFT_RATIO = 30, 30.0  # Arnoldi's steps at each shift, and from one shift to the next
_DOUBT = 10  # residuals, by which an eigenvalue may be off
_CLOSER_LOOKS = 3


def growing_rate(at: Linearized, sizes: Array) -> complex | None:
    """Return the rate of a mode that grows, if one is found, given the size of each field."""
    if is_contracting(at, sizes):
        return None
    scale, _, gains = _gains(at, sizes)
    rates = (gains / (scale * at.capacities))[at.capacities > 0]
    return _searched(at, scale, 2 * max(rates.max(initial=0), math.sqrt(at.neutral * at.fastest)))


def is_contracting(at: Linearized, sizes: Array) -> bool:
    """Say whether disturbances decay even when all the ties between the unknowns add up."""
    scale, worst, gains = _gains(at, sizes)
    load = scale * (np.abs(at.diagonal) + at.neutral)
    do_add_up = (np.abs(gains - at.jacobian @ scale) <= 1e-14 * load).all()
    solve = at.solve if do_add_up else at.shifted(worst, at.neutral)
    return bool((solve(load, CLOSELY).x > 0).all())


def _gains(at: Linearized, sizes: Array) -> tuple[Array, Matrix, Array]:
    """Return the size of each unknown, the Jacobian whose ties all add up, and their product."""
    from scipy import sparse

    scale, bound = at.layout.repeated(np.where(sizes > 0, sizes, 1.0)), abs(at.jacobian)
    own = np.where(at.capacities > 0, at.diagonal, -np.abs(at.diagonal))
    worst = bound + sparse.diags_array(own - bound.diagonal())
    return scale, worst, worst @ scale


def _searched(at: Linearized, scale: Array, shift: float) -> complex | None:
    """Look near ever smaller shifts, and then closely at the oscillation that is most in doubt."""
    least, seen = 100 * at.neutral, list[tuple[Spectrum, Array]]()
    while shift > least:
        seen.append(_rates_near(at, scale, shift))
        sizes = np.abs(seen[-1][0])
        if shift < sizes[sizes > least].min(initial=math.inf):
            break
        shift /= _SHIFT_RATIO
    rates, doubts = map(np.concatenate, zip(*seen, strict=True)) if seen else np.empty((2, 0))
    for looks_left in range(_CLOSER_LOOKS, -1, -1):
        if (grows := rates.real > doubts + least).any():
            return complex(max(rates[grows], key=np.real))
        may_grow = (rates.real + doubts > least) & (np.abs(rates.imag) > 2 * np.abs(rates.real))
        if not (may_grow.any() and looks_left):
            break
        rate = min(rates[may_grow], key=lambda rate: -rate.real / abs(rate))
        rates, doubts = _rates_near(at, scale, rate + 2 * abs(rate.real) + 1e-3 * abs(rate))
    return None


def _rates_near(at: Linearized, scale: Array, shift: complex) -> tuple[Spectrum, Array]:
    """Return estimates of the eigenvalues nearest to a shift, and by how much each may be off."""
    from scipy.sparse.linalg import LinearOperator

    solve = at.shifted(at.jacobian, shift)

    def step(x: Array) -> Array:
        return np.nan_to_num(solve(shift * at.times_mass(x), CLOSELY).x)  # type: ignore[arg-type]

    start = step(scale * np.random.default_rng(0).uniform(-1, 1, scale.size)) / scale
    if not start.any():
        return np.empty(0, complex), np.empty(0)
    operator = LinearOperator(at.jacobian.shape, step, dtype=start.dtype)
    factors, residuals, *_ = modes_of(operator, scale, start, _DEPTH)
    doubts = _DOUBT * residuals + 1e-7
    is_known = np.abs(factors) > 2 * doubts
    factors, doubts = factors[is_known], doubts[is_known]
    return shift * (1 - 1 / factors), abs(shift) * doubts / np.abs(factors) ** 2
