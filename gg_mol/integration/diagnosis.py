"""Finding out why a run failed, and what to try."""

from __future__ import annotations

import contextlib
import math

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.discretization.finite_volumes import FiniteVolumeSystem
from gg_mol.discretization.system import System
from gg_mol.errors import InputError
from gg_mol.integration.contract import Integrator, Settings, StepFailure


def _non_finite_entry(system: System, values: Array, what: str) -> str | None:
    """Describe the first entry of a vector that is not finite, if there is one."""
    if np.isfinite(values).all():
        return None
    index = int(np.argmin(np.isfinite(values)))
    return f"the {what} is {checks.non_finite(values[index])} for {system.label(index)}"


def check_start(system: System, method: Integrator) -> None:
    """Refuse a right-hand side that is not finite at the start, or is not the sum of its parts."""
    start = (system.t_span[0], system.y0)
    slope = system.rhs(*start)
    if found := _non_finite_entry(system, slope, "right-hand side"):
        raise StepFailure(found)
    if method.needs_parts and system.parts and not isinstance(system, FiniteVolumeSystem):
        first, second = (part.rhs(*start) for part in system.parts)
        if np.abs(first + second - slope).max() > 1e-6 * np.abs([first, second]).max():
            raise InputError("explicit and implicit do not add up to rhs at the start")


def explain(system: System, method: Integrator, settings: Settings, t: float, y: Array) -> str:
    """Return the likely cause of a failure just after the good state (t, y), and a remedy."""
    if settings.dt and method.needs_parts and (advice := _stable_step(system, settings.dt)):
        return advice
    if fault := system.fault(t, y):
        return f"Also, {fault}. Unless the equations allow that, {_remedy(settings)}."
    largest = int(np.argmax(np.abs(y)))
    grown = abs(y[largest]) > 1e3 * max(float(np.abs(system.y0).max()), 1e-3)
    if not grown and (found := _undefined_nearby(system, t, y, settings.dt)):
        return f"{found} Check the equations there."
    if not grown:
        with contextlib.suppress(Exception):  # the failure itself matters more than its details
            rates = np.abs(system.rhs(t, y)) / (settings.atol + settings.rtol * np.abs(y))
            largest = int(np.argmax(rates))
    seen = f"The {'largest' if grown else 'fastest'} unknown was {system.label(largest)}"
    return f"{seen}, at {y[largest]:.3g}. Unless the true solution blows up, {_remedy(settings)}."


def _remedy(settings: Settings) -> str:
    if settings.dt:
        return f"try a dt smaller than {settings.dt:g}, or adaptive steps"
    return "try a tighter rtol and atol, or give the times of any jumps in restarts"


def _undefined_nearby(system: System, t: float, y: Array, dt: float | None) -> str | None:
    """Look a little ahead for a right-hand side or a Jacobian that is not finite."""
    span = system.t_span[1] - system.t_span[0]
    with contextlib.suppress(Exception):  # a probe may leave the domain of a user's callback
        slope = system.rhs(t, y)
        for ahead in (0, *(span * 10.0**power for power in (-12, -9, -6, -3)), dt or 0.1 * span):
            later = min(t + ahead, system.t_span[1])
            for state in (y, y + ahead * slope):
                if found := _non_finite_entry(system, system.rhs(later, state), "right-hand side"):
                    return f"At t = {later:.6g}, {found}."
        if found := _non_finite_entry(system, system.jacobian(t, y) @ np.ones(y.size), "Jacobian"):
            return f"At t = {t:.6g}, {found}."
    return None


def _stable_step(system: System, dt: float) -> str | None:
    """Name a step that works, if `dt` is too long for the explicit reactions."""
    if not isinstance(system, FiniteVolumeSystem):
        return None
    fields = len(system.fields)
    states = [system.y0]
    for side in (0, 1):  # rates are often fastest with all fields at a bound
        corner = system.y0.reshape(-1, fields).copy()
        for field, bounds in system.problem.model.bounds.items():
            if math.isfinite(bounds[side]):
                corner[:, system.fields.index(field)] = bounds[side]
        states.append(corner.ravel())
    rates = np.concatenate([system.reaction_rates(system.t_span[0], y) for y in states])
    fastest = float(np.abs(rates[rates.real < 0]).max(initial=0))
    if dt * fastest <= 2:
        return None
    decade = 10.0 ** math.floor(math.log10(1 / fastest))
    safe = max(step for step in (decade, 2 * decade, 5 * decade) if step * fastest <= 1 + 1e-9)
    return (
        f"The step is too long for the explicit reactions, which decay at rates up to "
        f"{fastest:.4g} (Euler's stability limit is 2/rate). Try dt={safe:g}"
    )
