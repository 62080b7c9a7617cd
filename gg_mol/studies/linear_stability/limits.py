"""Linear stability of fixed steps, with the problem frozen at some of its states."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from gg_mol import checks, limits
from gg_mol.checks import Array, Mask, Spectrum
from gg_mol.description.problem import Problem
from gg_mol.discretization.finite_volumes import discretize
from gg_mol.errors import InputError, IntegrationError, collected_warnings
from gg_mol.integration.contract import Integrator, MethodLike
from gg_mol.integration.methods.multistep import LinearMultistep
from gg_mol.integration.methods.splitting import PaperIMEX
from gg_mol.integration.methods.stability import amplification_of, stability_limit
from gg_mol.integration.options import as_taken_by
from gg_mol.refinement.driver import solve, solved
from gg_mol.studies import runs
from gg_mol.studies.runs import Methods
from gg_mol.studies.study import Study
from gg_mol.systems.constraints import finite_rates
from gg_mol.systems.system import System

_METHODS = ("paper-imex", "ars222", "ark436", "rodas5p")
_STIFFER = 1.02
_PRECISION = 2e-3  # relative, of the largest step
_ROUND_OFF = 1e-8  # in the growth of a mode over a step
_FASTER = 1.1  # times its true rate, at which a mode that truly grows may do so
_TRANSIENT = 10  # times the true growth, by which any disturbance may grow for a while
_BATCH = 50_000  # unknowns in one solve that steps many unit vectors at once


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Stability(Study):
    """Stability limits.

    Attributes
    ----------
    spectra : dict of str to ndarray
        Eigenvalues of the "whole" Jacobian, and of its "explicit" and "implicit" parts.
    spectra_by_row, integrators : list
        One for each row of the table, since methods may split differently. `spectra` is the first.
    dt : float or None
        The step that the plot scales the spectra by; None for each method's own limit.
    """

    spectra: dict[str, Spectrum]
    spectra_by_row: list[dict[str, Spectrum]]
    integrators: list[Integrator]
    dt: float | None


def stability(
    problem: Problem | System,
    methods: Methods = _METHODS,
    dt: float | None = None,
    *,
    times: Sequence[float] | None = None,
) -> Stability:
    """Find each method's largest stable step; the plot shows its region under the spectrum.

    A step is stable if no disturbance grows much faster than in the linearised problem itself, in
    the long run or for a while. The test uses the whole step matrix, so it holds when reaction and
    diffusion do not commute. It is linear: it says nothing of accuracy, nor of states that were not
    looked at.

    Parameters
    ----------
    problem : Problem or System
        With at most 2,500 unknowns, since eigenvalues come from dense matrices.
    methods : list
        Methods that take fixed steps, each alone or as ``(method, {"implicit": ...})``.
    dt : float, optional
        The step to draw the spectrum for; by default each method's largest stable one.
    times : list of float, optional
        When to linearise; by default at the initial time, the final time, and the stiffest state.
    """
    system = problem if isinstance(problem, System) else discretize(problem)
    what = "the number of unknowns in a stability study"
    checks.count(system.size, what, 1, limits.DENSE_UNKNOWNS)
    dt = None if dt is None else checks.positive(dt, "dt")
    variants = runs.method_variants(runs.methods_for(system, methods, _METHODS))
    for variant in variants:
        brief = {"dt": 1e-9 * np.ptp(system.t_span), "implicit": variant.options.get("implicit")}
        runs.warm_up(system, variant.method, brief)
    times, states = _states(system, times)
    by_split, rows, spectra = {}, [], []
    for variant in variants:
        split = as_taken_by(variant.method, system, variant.options)
        if split.implicit not in by_split:
            pairs = zip(times, states, strict=True)
            by_split[split.implicit] = [_FrozenSystem(split, t, y) for t, y in pairs]
        limit, frozen = math.inf, by_split[split.implicit]
        for state in frozen:
            limit = state.largest_step(variant.method, limit)
        rows.append({"method": variant.label, "largest stable dt": limit, "status": "ok"})
        spectra.append({p: np.concatenate([f.spectra[p] for f in frozen]) for p in state.spectra})
    whole = spectra[0]["whole"].real
    return Stability(
        name="stability",
        title="Linear stability",
        problem=problem,
        settings={"frozen at": ", ".join(f"t = {t:g}" for t in times)},
        table=pd.DataFrame(rows),
        findings=[
            f"The eigenvalues have real parts from {whole.min():.4g} to {whole.max():.4g}.",
            "A limit of inf means that every step up to the whole time span is stable.",
        ],
        spectra=spectra[0],
        spectra_by_row=spectra,
        integrators=[variant.method for variant in variants],
        dt=dt,
    )


def largest_stable_step(
    problem: Problem | System, method: MethodLike, *, times: Sequence[float] | None = None
) -> float:
    """Return the largest fixed step at which a method is linearly stable, to 0.2%.

    It is infinite if every step is stable. `stability` describes the test and the arguments.
    """
    return float(stability(problem, [method], times=times).table["largest stable dt"][0])


def _states(
    system: System, times: Sequence[float] | None
) -> tuple[list[float], Sequence[Array] | Array]:
    """Return the states to freeze: as given, or the first, the last and any that are stiffer."""
    if times is not None:
        times = checks.listed(times, "times")
        is_at_start = times == [system.t_span[0]] and system.mass is None
        return times, [system.y0] if is_at_start else solved(system, None, {"t_eval": times}).y
    solution = solved(system, None, {})
    rows = {0, len(solution.t) - 1}
    for piece in (system, *(system.parts or ())[:1]):
        jacobians = map(piece.jacobian, solution.t, solution.y)
        rates = np.nan_to_num([abs(j).sum(axis=1).max() for j in jacobians], nan=0, posinf=0)
        if rates.max() > _STIFFER * rates[[0, -1]].max():
            rows.add(int(rates.argmax()))
    return solution.t[sorted(rows)].tolist(), solution.y[sorted(rows)]


class _FrozenSystem:
    """A system linearised at one state, with the `spectra` of its Jacobian and of any two parts."""

    def __init__(self, system: System, t: float, y: Array) -> None:
        if system.has_storage:
            raise InputError(
                "a study of stability cannot take a storage. Give its derivative as a capacity"
            )
        self.system, self.state, self.mass = system, (t, y), system.mass
        self.size, self.span = system.size, system.t_span[1] - system.t_span[0]
        pieces = {"whole": system}
        if system.parts and self.mass is None:
            pieces["explicit"], pieces["implicit"] = system.parts
        self.matrices = {part: piece.jacobian(t, y) for part, piece in pieces.items()}
        if not np.isfinite(self.matrices["whole"].data).all():
            raise InputError(f"the Jacobian is not finite at t = {t:g}; choose other times")
        self.spectra = {
            part: np.linalg.eigvals(m.toarray()) if self.mass is None else finite_rates(system, m)
            for part, m in self.matrices.items()
        }

    def largest_step(self, method: Integrator, known: float) -> float:
        """Return the first step at which stability is lost, if that is below `known`."""

        def search(test: Callable[[Integrator, float], bool], first: float, top: float) -> float:
            return stability_limit(
                lambda dt: test(method, dt), first, (1e-6 * first, top), _PRECISION
            )

        if known == 0:
            return known
        spectrum = self.spectra["explicit" if method.needs_parts else "whole"]
        safe = 1 / max(np.abs(spectrum).max(initial=0), 1 / self.span)
        top = min(known, self.span)
        limit = min(search(self._has_stable_modes, min(safe, top), top), known)
        if 0 < limit < math.inf and self.mass is None:
            top = min(limit, top)
            limit = min(search(self._stays_bounded, top, top), limit)
        return limit

    def _has_stable_modes(self, method: Integrator, dt: float) -> bool:
        """Say whether only the truly growing modes grow, and not much faster than they should."""
        rates = self.spectra["whole"]
        is_growing = rates.real > 1e-13 * np.abs(rates).max(initial=0)
        allowed = is_growing * dt * (_FASTER * rates.real + math.log(2) / self.span)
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
        """Compare powers of the step with the true growth, which advection hides from the modes."""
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
