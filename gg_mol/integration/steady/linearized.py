"""What the Jacobian at a state says: how far off a steady state is, and whether it is stable.

The search for a mode that grows takes work in proportion to the cells.
"""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING

import numpy as np

from gg_mol.checks import Array, Spectrum
from gg_mol.description.schemes import USUAL_IMPLICIT
from gg_mol.linear.arrays.spectra import modes_of
from gg_mol.linear.solver import Solver
from gg_mol.systems.arrays import shifted_solver
from gg_mol.systems.view import SystemView

if TYPE_CHECKING:
    from gg_mol.linear.arrays.bordered import Matrix

_LINEAR_RTOL = 1e-9  # the tolerance of an iterative solve
_FADING, _EPSILON = 0.9, float(np.finfo(float).eps)
_DEAD = 1e-6  # of its peak: a field that is so small has died out
_NEUTRAL = 1e-12  # of the fastest rate: round-off would spoil a solve with a smaller shift
_DEPTH, _SHIFT_RATIO = 30, 30.0  # Arnoldi's steps at each shift, and from one shift to the next
_RESIDUALS = 10  # an eigenvalue may be off by so many
_CLOSER_LOOKS = 3


class Linearized:
    """A system that does not depend on t, at a state `y`.

    `fastest` is the largest rate on the diagonal, or else `least`. A rate of `neutral` counts as 0.
    """

    def __init__(self, system: SystemView, y: Array, least: float) -> None:
        self.system = system.solved_by()
        self.y, self.layout, self.jacobian = y, system.layout, system.derivative(0, y)
        self._mass = system.storage_derivative(0, y) if system.has_storage else system.mass
        self.diagonal = self.jacobian.diagonal()
        self.capacities = np.ones(y.size) if self._mass is None else self._mass.diagonal()
        stiffness, capacity = map(self.layout.largest, (self.diagonal, self.capacities))
        self.fastest = float(np.fmax.reduce((stiffness / capacity)[capacity > 0], initial=least))
        self.neutral = _NEUTRAL * self.fastest

    def times_mass(self, x: Array) -> Array:
        """Return the change of the stored amounts that goes with a change of the state."""
        return x if self._mass is None else self._mass @ x

    def shifted(self, matrix: Matrix, shift: complex) -> Solver:
        """Return the solver of `shift` times the mass, less a matrix."""
        system = self.system
        if shift.imag:  # multigrid is for real numbers
            matrix = (1 + 0j) * matrix
            system = system.solved_by("superlu")
        if self._mass is not None and system.has_storage:
            return shifted_solver(system, shift * self._mass - matrix, 0.0)
        return shifted_solver(system, -matrix, shift)

    @functools.cached_property
    def solve(self) -> Solver:
        """The solver of an implicit step of the longest length that round-off allows."""
        return self.shifted(self.jacobian, self.neutral)

    @functools.cached_property
    def correction(self) -> Array:
        """The correction that Newton's method would make."""
        return self.solve(self.system.rhs(0, self.y), _LINEAR_RTOL).x

    def is_within(self, allowed: Array, peaks: Array, is_at_rest: bool) -> bool:
        """Say whether each field is as near to a steady state as allowed.

        If the run `is_at_rest`, a correction that is mere round-off will do too.
        """
        sizes = self.layout.largest(self.correction)
        # A field that dies out as a power of t would never get down to round-off.
        has_died = self.layout.largest(self.y) < _DEAD * peaks
        noise = np.where(has_died, _NEUTRAL, _EPSILON) * peaks
        if not (is_at_rest or (sizes <= allowed).all()):
            return False
        # Along a mode that is slower than `neutral`, the correction says nothing of the distance.
        slow = self.layout.largest(self._lasting(self.times_mass(self.correction), noise))
        if ((sizes <= allowed) & (slow <= noise)).all():
            return True
        noise = noise + 10 * self._round_off()
        return bool(((sizes <= allowed + noise) & (slow <= noise)).all())

    def _round_off(self) -> Array:
        """Return how large a correction can be that stems from the last digits of y and of f."""
        y, layout = self.y, self.layout
        last_digits = 4 * np.spacing(y) * np.random.default_rng(0).uniform(-1, 1, y.size)
        other = self.solve(self.system.rhs(0, y + last_digits), _LINEAR_RTOL).x
        each_field = (y * layout.repeated(one) for one in np.eye(layout.groups))
        terms = sum(abs(self.jacobian @ field) for field in each_field)
        biased = self.solve(_EPSILON * np.asarray(terms), _LINEAR_RTOL).x
        return layout.largest(other - self.correction) + layout.largest(biased)

    def hidden_reaction(self, allowed: Array, within: float) -> int | None:
        """Return a closed field whose reaction still changes its total, too slowly to be seen.

        Its transport adds nothing to that total, so leaving it out leaves out its round-off too.
        A change counts if it would be more than `allowed` `within` some time.
        """
        if not (pde := self.system.pde) or self.system.has_storage:
            return None
        equations, layout, y = pde.equations, self.layout, self.y
        slopes = np.abs(pde.reaction_slopes(np.zeros(1), y[None], slice(None))[0]).max(axis=0)
        is_open = {one.field for one in equations.transports if any(one.ends)}
        is_open |= {wall.field for wall in equations.walls}
        for field in sorted({one.field for one in equations.transports} - is_open):
            is_slow = equations.reaction[field] is not None and slopes[field, field] < self.neutral
            if is_slow and equations.capacity[field] is None:
                reactions = self.system.split_by(USUAL_IMPLICIT).alone(0)
                rates, own = reactions.rhs(0, y), layout.unknowns(field)
                errors = layout.repeated(allowed)
                slack = abs(reactions.derivative(0, y)) @ errors + errors / within
                weights = pde.row_weights()[:, field]
                if abs(weights @ rates[own]) > weights @ (slack + _DEAD * np.abs(rates))[own]:
                    return field
        return None

    def drift(self, start: Array, y: Array, negligible: Array) -> Array:
        """Return the part of the way from `start` to `y` that is along a family of steady states.

        It is 0 if conserved totals decide which of them `y` is. It is not if the whole course does,
        as in an epidemic that burns out.
        """
        return self._lasting(self.system.stored(0, y) - self.system.stored(0, start), negligible)

    def _lasting(self, amounts: Array, negligible: Array) -> Array:
        """Return what is left of a disturbance of the amounts when its modes have decayed."""
        before = np.full_like(negligible, np.inf)
        while True:  # each solve leaves less of the modes that decay
            way = self.solve(self.neutral * amounts, _LINEAR_RTOL).x
            sizes = self.layout.largest(way)
            if not ((negligible < sizes) & (sizes < _FADING * before)).any():
                return way
            amounts, before = self.times_mass(way), np.minimum(before, sizes)


def growing_rate(at: Linearized, sizes: Array) -> complex | None:
    """Return the rate of a mode that grows, if one is found, given the size of each field."""
    if is_contracting(at, sizes):
        return None
    scale, _, gains = _gains(at, sizes)
    rates = (gains / (scale * at.capacities))[at.capacities > 0]
    return _search_modes(
        at, scale, 2 * max(rates.max(initial=0), math.sqrt(at.neutral * at.fastest))
    )


def is_contracting(at: Linearized, sizes: Array) -> bool:
    """Say whether disturbances decay even when all the couplings between the unknowns add up."""
    scale, worst, gains = _gains(at, sizes)
    load = scale * (np.abs(at.diagonal) + at.neutral)
    do_add_up = (np.abs(gains - at.jacobian @ scale) <= 1e-14 * load).all()
    solve = at.solve if do_add_up else at.shifted(worst, at.neutral)
    return bool((solve(load, _LINEAR_RTOL).x > 0).all())


def _gains(at: Linearized, sizes: Array) -> tuple[Array, Matrix, Array]:
    """Return each unknown's size, the Jacobian whose couplings all add up, and their product."""
    from scipy import sparse

    scale, bound = at.layout.repeated(np.where(sizes > 0, sizes, 1.0)), abs(at.jacobian)
    own = np.where(at.capacities > 0, at.diagonal, -np.abs(at.diagonal))
    worst = bound + sparse.diags_array(own - bound.diagonal())
    return scale, worst, worst @ scale


def _search_modes(at: Linearized, scale: Array, shift: float) -> complex | None:
    """Look near ever smaller shifts, and then closely at the oscillation likeliest to grow."""
    least, seen = 100 * at.neutral, list[tuple[Spectrum, Array]]()
    while shift > least:
        seen.append(_rates_near(at, scale, shift))
        sizes = np.abs(seen[-1][0])
        if shift < sizes[sizes > least].min(initial=math.inf):
            break
        shift /= _SHIFT_RATIO
    rates, errors = map(np.concatenate, zip(*seen, strict=True)) if seen else np.empty((2, 0))
    for looks_left in range(_CLOSER_LOOKS, -1, -1):
        if (grows := rates.real > errors + least).any():
            return complex(max(rates[grows], key=np.real))
        may_grow = (rates.real + errors > least) & (np.abs(rates.imag) > 2 * np.abs(rates.real))
        if not (may_grow.any() and looks_left):
            break
        rate = min(rates[may_grow], key=lambda rate: -rate.real / abs(rate))
        rates, errors = _rates_near(at, scale, rate + 2 * abs(rate.real) + 1e-3 * abs(rate))
    return None


def _rates_near(at: Linearized, scale: Array, shift: complex) -> tuple[Spectrum, Array]:
    """Return estimates of the eigenvalues nearest to a shift, and by how much each may be off."""
    from scipy.sparse.linalg import LinearOperator

    solve = at.shifted(at.jacobian, shift)

    def step(x: Array) -> Array:
        return np.nan_to_num(solve(shift * at.times_mass(x), _LINEAR_RTOL).x)  # type: ignore[arg-type]

    start = step(scale * np.random.default_rng(0).uniform(-1, 1, scale.size)) / scale
    if not start.any():
        return np.empty(0, complex), np.empty(0)
    operator = LinearOperator(at.jacobian.shape, step, dtype=start.dtype)
    factors, residuals, *_ = modes_of(operator, scale, start, _DEPTH)
    errors = _RESIDUALS * residuals + 1e-7
    is_known = np.abs(factors) > 2 * errors
    factors, errors = factors[is_known], errors[is_known]
    return shift * (1 - 1 / factors), abs(shift) * errors / np.abs(factors) ** 2
