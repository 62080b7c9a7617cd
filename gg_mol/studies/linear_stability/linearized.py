"""A problem linearised at one state, and whether a fixed step is stable there."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse

from gg_mol.checks import Array, Mask
from gg_mol.errors import InputError, IntegrationError, collected_warnings
from gg_mol.integration.contract import Integrator
from gg_mol.integration.driver import solve
from gg_mol.integration.methods.multistep import LinearMultistep
from gg_mol.integration.methods.paper import PaperIMEX
from gg_mol.integration.stepping.stability import amplification_of, first_loss
from gg_mol.systems.constraints import finite_rates
from gg_mol.systems.system import System

_PRECISION = 2e-3  # relative, of the largest step
_ROUND_OFF = 1e-8  # in the growth of a mode over a step
_FASTER = 1.1  # times its true rate, at which a mode that truly grows may do so
_TRANSIENT = 10  # times the true growth, by which any disturbance may grow for a while
_BATCH = 50_000  # unknowns in one solve that steps many unit vectors at once


class Linearized:
    """The problem linearised at one state.

    Attributes
    ----------
    spectra : dict of str to ndarray
        Eigenvalues of the "whole" Jacobian, and of any "explicit" and "implicit" parts.
    """

    def __init__(self, system: System, t: float, y: Array) -> None:
        if system.has_storage:
            raise InputError(
                "a study of stability cannot take a storage. Give its derivative as a capacity"
            )
        self.system, self.state = system, (t, y)
        self.size, self.span = system.size, system.t_span[1] - system.t_span[0]
        pieces = zip(
            ("whole", "explicit", "implicit"), (system, *(system.parts or ())), strict=False
        )
        self.matrices = {part: piece.jacobian(t, y) for part, piece in pieces}
        if not np.isfinite(self.matrices["whole"].data).all():
            raise InputError(f"the Jacobian is not finite at t = {t:g}; choose other times")
        self.mass = system.mass
        if self.mass is None:
            self.spectra = {
                part: np.linalg.eigvals(m.toarray()) for part, m in self.matrices.items()
            }
        else:
            self.matrices = {"whole": self.matrices["whole"]}
            self.spectra = {"whole": finite_rates(system, self.matrices["whole"])}
        rates = self.spectra["whole"]
        self.is_growing = rates.real > 1e-13 * np.abs(rates).max(initial=0)

    def largest_step(self, method: Integrator, known: float) -> float:
        """Return the first step at which stability is lost, if that is below `known`."""
        if known == 0:
            return known
        spectrum = self.spectra["explicit" if method.needs_parts else "whole"]
        safe = 1 / max(np.abs(spectrum).max(initial=0), 1 / self.span)
        top = min(known, self.span)
        limit = _first_loss(functools.partial(self._has_stable_modes, method), min(safe, top), top)
        if 0 < min(limit, known) < math.inf and self.mass is None:
            top = min(limit, top)
            limit = min(
                limit, _first_loss(functools.partial(self._stays_bounded, method), top, top)
            )
        return min(limit, known)

    def _has_stable_modes(self, method: Integrator, dt: float) -> bool:
        """Say whether no mode grows, but those that truly do; and those not much faster."""
        rates = self.spectra["whole"]
        allowed = self.is_growing * dt * (_FASTER * rates.real + math.log(2) / self.span)
        amplification = amplification_of(method)
        with np.errstate(all="ignore"):
            if amplification and not method.needs_parts:
                growth = np.log(np.abs(amplification(dt * rates)))
            elif np.isfinite(matrix := self._step_matrix(method, dt)).all():  # match modes by rank
                factors = np.sort(np.abs(np.linalg.eigvals(matrix)))
                growth, allowed = np.log(factors[len(factors) - len(rates) :]), np.sort(allowed)
            else:
                return False
        return bool((growth <= allowed + _ROUND_OFF).all())

    def _stays_bounded(self, method: Integrator, dt: float) -> bool:
        """Compare powers of the step with the true growth. With advection, modes do not tell it."""
        balanced, (scale, _) = linalg.matrix_balance(
            self.matrices["whole"].toarray(), permute=False, separate=True
        )
        step = self._step_matrix(method, dt)
        scale = np.resize(scale, len(step))  # a multistep method has several states
        step = step * scale / scale[:, None]
        with np.errstate(all="ignore"):
            true, most = linalg.expm(dt * balanced), 1.0
            for _ in range(math.ceil(math.log2(self.span / dt)) + 1):
                most = max(most, float(np.linalg.norm(true, np.inf)))
                if not most < 1e100:
                    break
                if not np.linalg.norm(step, np.inf) <= _TRANSIENT * most**_FASTER:
                    return False
                step, true = (
                    np.where(np.abs(m) < 1e-100, 0, m) for m in (step @ step, true @ true)
                )
        return True

    @functools.cached_property
    def _lagged(self) -> tuple[sparse.csr_array, Mask] | None:
        pde = self.system.pde
        return pde.lagged_matrix(*self.state) if pde and PaperIMEX.lags(self.system) else None

    def _step_matrix(self, method: Integrator, dt: float) -> Array:
        units = np.eye(self.size)
        if isinstance(method, PaperIMEX) and self._lagged:
            implicit, is_old = self._lagged
            reacted = units + dt * self.matrices["explicit"].toarray()
            seen = np.where(is_old[:, None], units, reacted)  # by the diffusivities
            load = reacted + dt * ((self.matrices["implicit"] - implicit) @ seen)
            return np.linalg.solve(units - dt * implicit.toarray(), load)
        if isinstance(method, LinearMultistep):
            parts = ("explicit", "implicit") if method.needs_parts else ("whole",)
            return method.step_matrix(*(dt * self.matrices[part].toarray() for part in parts))
        # A user's step may use dense matrices, so it gets one vector at a time.
        batch = max(1, _BATCH // self.size) if amplification_of(method) else 1
        try:
            steps = [
                self._step(method, dt, units[k : k + batch]) for k in range(0, self.size, batch)
            ]
        except IntegrationError:
            return units * math.nan
        return np.vstack(steps).T

    def _step(self, method: Integrator, dt: float, vectors: Array) -> Array:
        copies = sparse.eye_array(len(vectors))
        matrix = {part: sparse.kron(copies, m, "csc") for part, m in self.matrices.items()}
        parts: dict[str, Any] = {}
        if "implicit" in matrix:
            parts = {part: lambda t, y, p=part: matrix[p] @ y for part in ("explicit", "implicit")}
            parts["implicit_jacobian"] = matrix["implicit"]
        whole, mass = matrix["whole"], None if self.mass is None else sparse.kron(copies, self.mass)
        linear = System(lambda t, y: whole @ y, vectors.ravel(), (0, dt), whole, mass=mass, **parts)
        if linear.parts:
            linear.parts[1].is_linear = True
        with collected_warnings():
            return solve(linear, method, dt=dt, t_eval=[dt]).y.reshape(vectors.shape)


def _first_loss(is_stable: Callable[[float], bool], first: float, top: float) -> float:
    """Return the step at which stability is first lost, searching from `first`; inf past `top`."""
    return first_loss(is_stable, first, (1e-6 * first, top), _PRECISION)
