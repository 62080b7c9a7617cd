"""Noticing that fixed steps are past an explicit limit, and naming a step that is not."""

from __future__ import annotations

import contextlib
import math
from typing import Any, NamedTuple

import numpy as np

from gg_mol.checks import Array
from gg_mol.errors import IntegrationError
from gg_mol.integration.contract import Integrator
from gg_mol.integration.guards.scales import largest_by_field
from gg_mol.systems.system import System

_SAFE = 0.9  # a rate times a step that is within the limit of any usual method
_NUDGE, _NEGLIGIBLE = 1e-7, 1e-9  # of a field's size
_SAMPLES = np.r_[0, 1e-4, 0.01, 0.03, np.arange(1, 11) / 10]  # of the span
_NAMES = {"whole": "equations", "explicit": "reactions", "implicit": "diffusion terms"}


class _Modes(NamedTuple):
    """Estimates of a matrix's outermost eigenvalues, and the shares of a vector in them."""

    rates: Any
    residuals: Array
    shapes: Any
    shares: Array


def _modes(matrix: Any, scale: Array, vector: Array, depth: int) -> _Modes:
    """Take some steps of Arnoldi's method from `vector`, with the unknowns in units of `scale`."""
    depth, length = min(depth, vector.size), np.linalg.norm(vector)
    basis, small = np.zeros((depth + 1, vector.size)), np.zeros((depth + 1, depth))
    basis[0] = vector / length
    for k in range(depth):
        new = matrix @ (scale * basis[k]) / scale
        for _ in range(2):  # once more, against round-off
            small[: k + 1, k] += (parts := basis[: k + 1] @ new)
            new -= parts @ basis[: k + 1]
        small[k + 1, k] = np.linalg.norm(new)
        if not small[k + 1, k] > 1e-10 * np.abs(small).max():
            break
        basis[k + 1] = new / small[k + 1, k]
    rates, vectors = np.linalg.eig(small[: k + 1, : k + 1])
    shares = length * np.abs(np.linalg.pinv(vectors)[:, 0])
    return _Modes(rates, small[k + 1, k] * np.abs(vectors[-1]), (vectors, basis[: k + 1]), shares)


class Limit:
    """One piece of a system that a method takes explicitly."""

    def __init__(self, system: System, method: Any, piece: str) -> None:
        self.system, self.method, self.piece = system, method, piece
        self.own, self.other = system, None
        if piece != "whole" and system.parts:
            self.own, self.other = system.parts[:: 1 if piece == "explicit" else -1]

    @property
    def name(self) -> str:
        """What a message calls it."""
        return _NAMES[self.piece]

    def growth(self, own: Any, other: Any = 0) -> Array:
        """Return the logarithm of a step's factor, given dt times the rates of the two parts."""
        rates = {"whole": (own,), "explicit": (own, other), "implicit": (other, own)}[self.piece]
        return np.log(np.abs(self.method.amplification(*rates)))

    def _scale(self, y: Array) -> Array:
        fields = len(self.system.fields) or 1
        sizes = np.maximum(largest_by_field(y, fields), largest_by_field(self.system.y0, fields))
        return np.tile(np.where(sizes > 0, sizes, 1e-100), y.size // fields)

    def decay_rates(self, t: float, y: Array) -> Any:
        """Return the outermost eigenvalues that do not grow."""
        start = np.random.default_rng(0).uniform(-1, 1, y.size)
        jacobian = self.own.jacobian(t, y)
        jacobian.data[~np.isfinite(jacobian.data)] = 0
        scale = self._scale(y)
        scale[scale == 1e-100] = scale.max()
        rates, residuals, *_ = _modes(jacobian, scale, start, 30)
        sizes = np.abs(rates)
        return rates[(residuals < 0.2 * sizes) & (rates.real <= residuals + 1e-9 * sizes)]

    def was_passed(self, dt: float, steps: int, t: float, y: Array) -> bool:
        """Say whether a state moves along a mode that the steps make grow, and the equations not.

        A mode that is absent, as in a species that is exactly zero, does no harm.
        """
        scale = self._scale(y)
        motion = dt * self.system.rhs(t, y) / scale
        if not np.isfinite(motion).all():
            return bool(np.abs(y).max() > 1e6 * np.abs(self.system.y0).max() > 0)
        if not self._may_be_fast(dt, t, y, scale, motion):
            return False
        own, other = (dt * s.jacobian(t, y) if s else None for s in (self.own, self.other))
        for depth, doubt in ((10, 1.0), (60, 0.02)):  # a quick look, and then a careful one
            rates, residuals, (vectors, basis), shares = _modes(own, scale, motion, depth)
            beside: Any = 0
            if other is not None:
                small = basis @ (other @ (basis * scale).T / scale[:, None])
                beside = np.einsum("ik,ij,jk->k", vectors.conj(), small, vectors)
            sizes, true = np.abs(rates), rates + beside
            least = rates * np.maximum(1 - (doubt < 1) * residuals / (sizes + 1e-300), 0)
            grows = (
                self.growth(least, beside) > 1.1 * np.maximum(true.real, 0) + math.log(2) / steps
            )
            is_there = (shares > _NEGLIGIBLE * np.abs(true)) & (residuals <= doubt * sizes)
            if not (grows & is_there & (sizes > _SAFE)).any():
                return False
        return True

    def _may_be_fast(self, dt: float, t: float, y: Array, scale: Array, motion: Array) -> bool:
        """Spare most runs a Jacobian, by three powers of it that come from differences."""
        here, size = self.own.rhs(t, y), np.abs(motion).max()
        for _ in range(3):
            if size == 0:
                return False
            moved = self.own.rhs(t, y + (_NUDGE / size) * scale * motion)
            size = np.abs(motion := (dt / _NUDGE) * (moved - here) / scale).max()
        return bool(size > _SAFE)


def limits_of(system: System, method: Integrator) -> list[Limit]:
    """Return what a method takes explicitly. A user's method in parts counts as Euler's."""
    if method.needs_parts and not hasattr(method, "amplification"):
        from gg_mol.integration.methods.imex_coefficients import EULER

        method = EULER
    return [Limit(system, method, piece) for piece in method.limited_by]


def is_past_limit(
    system: System, method: Integrator, dt: float, steps: int, t: float, y: Array
) -> bool:
    """Say whether the state at the end of some fixed steps shows them to be unstable."""
    with contextlib.suppress(Exception):  # a probe may leave the domain of a user's callback
        limits = limits_of(system, method) if method.limited_by and steps > 1 else []
        return any(limit.was_passed(dt, steps, t, y) for limit in limits)
    return False


def stable_step(system: System, method: Integrator, dt: float, failed_at: float) -> str | None:
    """Name a step that works over the whole span, if `dt` was past a limit before it failed."""
    if not (limits := limits_of(system, method)):
        return None
    span, (times, states) = system.t_span[1] - system.t_span[0], _rough_states(system)
    found = []
    for limit in limits:
        rates = [np.empty(0)] * len(times)
        for row, state in enumerate(zip(times, states, strict=True)):
            with contextlib.suppress(Exception):
                rates[row] = limit.decay_rates(*state)
        so_far = np.concatenate(rates[: times.searchsorted(failed_at, "right") + 1])
        if _longest(limit, so_far, dt, span) < dt:
            every = np.concatenate(rates)
            found.append((_longest(limit, every, dt, span), np.abs(every).max(), limit.name))
    if not found:
        return None
    longest, fastest, name = min(found)
    decade = 10.0 ** math.floor(math.log10(safe := 0.5001 * longest))
    safe = max(step for step in (decade, 2 * decade, 5 * decade) if step <= safe)
    return (
        f"The step is too long for the explicit {name}, with rates up to {fastest:.3g}: the "
        f"stability limit of {method.name} is about dt = {longest:.3g}. Try dt={safe:g}"
    )


def _rough_states(system: System) -> tuple[Array, Array]:
    """Return some states of the true solution, as far as the default method gets."""
    from gg_mol.integration.driver import solved

    start, end = system.t_span
    options = {"t_eval": np.unique(start + (end - start) * _SAMPLES).clip(start, end)}
    with contextlib.suppress(Exception):
        try:
            rough: Any = solved(system, None, options | {"rtol": 1e-4, "max_steps": 2000})
        except IntegrationError as error:
            assert error.solution
            kept = slice(max(len(error.solution.t) - 1, 1))
            return error.solution.t[kept], error.solution.y[kept]
        return rough.t, rough.y
    return np.array([start]), system.y0[None]


def _longest(limit: Limit, rates: Any, dt: float, span: float) -> float:
    """Return the longest stable step, up to `dt`. An oscillation may double over the span."""
    rates = np.minimum(rates.real, 0) + 1j * rates.imag
    allowed = math.log(2) / span * np.abs(np.sin(np.angle(rates)))

    def is_stable(step: float) -> bool:
        return bool((limit.growth(step * rates) <= step * allowed + 1e-12).all())

    low = high = dt
    while not is_stable(low) and low > 1e-30 * dt:
        low, high = low / 2, low
    while high > low * (1 + 1e-4):
        middle = (low + high) / 2
        low, high = (middle, high) if is_stable(middle) else (low, middle)
    return high
