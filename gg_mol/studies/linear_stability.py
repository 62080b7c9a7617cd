"""Linear stability of fixed steps, with the problem frozen at some of its states."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from gg_mol import checks, limits
from gg_mol.checks import Array
from gg_mol.description.problem import Problem
from gg_mol.discretization.finite_volumes import discretize
from gg_mol.discretization.system import System
from gg_mol.errors import InputError, IntegrationError, collected_warnings
from gg_mol.integration.consistency import finite_rates
from gg_mol.integration.contract import Integrator
from gg_mol.integration.driver import solve
from gg_mol.integration.entrants import entrants
from gg_mol.studies import runs
from gg_mol.studies.study import Study

_METHODS = ("paper-imex", "ars222", "ark436", "rodas5p")
_PRECISION = 2e-3  # relative, of the largest step
_GROWTH = 1 + 1e-8
_BATCH = 50_000  # unknowns in one solve that steps many unit vectors at once


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Stability(Study):
    """Stability limits.

    Attributes
    ----------
    spectra : dict of str to ndarray
        Eigenvalues of the "whole" Jacobian, and of its "explicit" and "implicit" parts.
    integrators : list of Integrator
        One for each row of the table.
    dt : float or None
        The step that the plot scales the spectra by; None for each method's own limit.
    """

    spectra: dict[str, Any]
    integrators: list[Integrator]
    dt: float | None
    figure = "stability"


def stability(
    problem: Problem | System,
    methods: Sequence[Any] = _METHODS,
    dt: float | None = None,
    *,
    times: Sequence[float] | None = None,
) -> Stability:
    """Find each method's largest stable step; the plot shows its region under the spectrum.

    A step is stable if it amplifies no more modes than grow in the linearised problem itself. The
    test uses the whole step matrix, so it holds when reaction and diffusion do not commute. It is
    linear: it says nothing of accuracy, nor of states that were not looked at.

    Parameters
    ----------
    problem : Problem or System
        With at most 2,500 unknowns, since eigenvalues come from dense matrices.
    methods : list
        Methods that take fixed steps.
    dt : float, optional
        The step to draw the spectrum for; by default each method's largest stable one.
    times : list of float, optional
        When to freeze the solution; by default at the start and the end.
    """
    system = problem if isinstance(problem, System) else discretize(problem)
    checks.count(
        system.size, "the number of unknowns in a stability study", 1, limits.DENSE_UNKNOWNS
    )
    entered = entrants(runs.able(methods, _METHODS, system))
    for entrant in entered:
        runs.warm_up(system, entrant.method, {"dt": 1e-9 * (system.t_span[1] - system.t_span[0])})
    times = checks.listed(system.t_span if times is None else times, "times")
    is_at_start = times == [system.t_span[0]] and system.mass is None
    states = [system.y0] if is_at_start else solve(system, t_eval=times).y
    frozen = [_Frozen(system, t, y) for t, y in zip(times, states, strict=True)]
    rows = []
    for entrant in entered:
        limit = math.inf
        for state in frozen:
            limit = state.largest_step(entrant.method, limit)
        rows.append({"method": entrant.label, "largest stable dt": limit, "status": "ok"})
    spectra = {
        part: np.concatenate([f.spectra[part] for f in frozen]) for part in frozen[0].spectra
    }
    whole = spectra["whole"].real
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
        spectra=spectra,
        integrators=[entrant.method for entrant in entered],
        dt=None if dt is None else checks.positive(dt, "dt"),
    )


def largest_stable_step(
    problem: Problem | System, method: Any, *, times: Sequence[float] | None = None
) -> float:
    """Return the largest linearly stable fixed step, to 0.2%, or inf. See `stability`."""
    return float(stability(problem, [method], times=times).table["largest stable dt"][0])


class _Frozen:
    """The problem linearised at one state."""

    def __init__(self, system: System, t: float, y: Array) -> None:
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
        self.is_growing = rates.real > 1e-13 * np.abs(rates).max()

    def largest_step(self, method: Integrator, known: float) -> float:
        """Return the first step at which stability is lost, if that is below `known`."""
        if known < math.inf and (known == 0 or self._is_stable(method, known)):
            return known
        fastest = np.abs(self.spectra["explicit" if method.needs_parts else "whole"]).max()
        low = high = min(1 / max(fastest, 1 / self.span), known)
        smallest = 1e-6 * low
        while not self._is_stable(method, low):
            if low < smallest:
                return 0.0
            low, high = low / 4, low
        while low == high:
            if high >= self.span:
                return known
            high = min(1.9 * high, self.span)
            low = high if self._is_stable(method, high) else low
        while high > low * (1 + _PRECISION):
            middle = math.sqrt(low * high)
            low, high = (middle, high) if self._is_stable(method, middle) else (low, middle)
        return float(min(low, known))

    def _is_stable(self, method: Integrator, dt: float) -> bool:
        amplification = getattr(method, "amplification", None)
        if amplification and not method.needs_parts:
            decaying = self.spectra["whole"][~self.is_growing]
            return bool((np.abs(amplification(dt * decaying)) <= _GROWTH).all())
        # A user's step may use dense matrices, so it gets one vector at a time.
        batch = max(1, _BATCH // self.size) if amplification else 1
        units = np.eye(self.size)
        try:
            steps = [
                self._step(method, dt, units[k : k + batch]) for k in range(0, self.size, batch)
            ]
        except IntegrationError:
            return False
        factors = np.abs(np.linalg.eigvals(np.vstack(steps)))
        return bool((factors > _GROWTH).sum() <= self.is_growing.sum())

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
