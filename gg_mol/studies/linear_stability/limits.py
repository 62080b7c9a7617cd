"""Linear stability of fixed steps, with the problem frozen at some of its states."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gg_mol import checks, limits
from gg_mol.checks import Array, Spectrum
from gg_mol.description.problem import Problem
from gg_mol.discretization.finite_volumes import discretize
from gg_mol.integration.contract import Integrator, MethodLike
from gg_mol.integration.driver import solve
from gg_mol.integration.options import as_taken_by
from gg_mol.studies import runs
from gg_mol.studies.linear_stability.linearized import Linearized
from gg_mol.studies.study import Study
from gg_mol.studies.variants import Methods, entrants
from gg_mol.systems.system import System

_METHODS = ("paper-imex", "ars222", "ark436", "rodas5p")
_STIFFER = 1.02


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
    checks.count(
        system.size, "the number of unknowns in a stability study", 1, limits.DENSE_UNKNOWNS
    )
    entered = entrants(runs.able(methods, _METHODS, system))
    for entrant in entered:
        brief = {"dt": 1e-9 * (system.t_span[1] - system.t_span[0])}
        runs.warm_up(
            system,
            entrant.method,
            brief | {k: v for k, v in entrant.options.items() if k == "implicit"},
        )
    times, states = _states(system, times)
    views = [as_taken_by(entrant.method, system, entrant.options) for entrant in entered]
    frozen = {
        split: [Linearized(view, t, y) for t, y in zip(times, states, strict=True)]
        for split, view in {one.implicit: one for one in views}.items()
    }
    rows, by_row = [], []
    for entrant, view in zip(entered, views, strict=True):
        limit, own = math.inf, frozen[view.implicit]
        for state in own:
            limit = state.largest_step(entrant.method, limit)
        rows.append({"method": entrant.label, "largest stable dt": limit, "status": "ok"})
        by_row.append(
            {part: np.concatenate([f.spectra[part] for f in own]) for part in own[0].spectra}
        )
    spectra = by_row[0]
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
        spectra_by_row=by_row,
        integrators=[entrant.method for entrant in entered],
        dt=None if dt is None else checks.positive(dt, "dt"),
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
        return times, [system.y0] if is_at_start else solve(system, t_eval=times).y
    solution = solve(system)
    rows = {0, len(solution.t) - 1}
    for piece in (system, *(system.parts or ())[:1]):
        jacobians = map(piece.jacobian, solution.t, solution.y)
        rates = np.nan_to_num([abs(j).sum(axis=1).max() for j in jacobians], nan=0, posinf=0)
        if rates.max() > _STIFFER * rates[[0, -1]].max():
            rows.add(int(rates.argmax()))
    return solution.t[sorted(rows)].tolist(), solution.y[sorted(rows)]
