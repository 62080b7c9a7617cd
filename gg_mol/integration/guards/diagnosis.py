"""Finding out why a run failed, and what to try."""

from __future__ import annotations

import contextlib
import math

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.description.lowering.equations import may_jump
from gg_mol.description.terms import Role
from gg_mol.errors import InputError
from gg_mol.integration.contract import Integrator, Settings, StepFailure
from gg_mol.integration.guards.record import RunRecord
from gg_mol.integration.options import default_method
from gg_mol.systems import constraints
from gg_mol.systems.view import SystemView

_MANY_STEPS = 5000
_GUARD = " Where a field under a root reaches zero, guard it, as in sqrt(max(u, 0))."


def _non_finite_entry(system: SystemView, values: Array, what: str) -> str | None:
    if np.isfinite(values).all():
        return None
    index = int(np.argmin(np.isfinite(values)))
    return f"the {what} is {checks.non_finite(values[index])} for {system.label(index)}"


def check_start(system: SystemView, t: float, method: Integrator) -> None:
    """Refuse a right-hand side that is not finite at the start, or is not the sum of its parts."""
    slope = system.rhs(t, system.y0)
    if found := _non_finite_entry(system, slope, "right-hand side"):
        raise StepFailure(found)
    if method.needs_parts and system.parts and not system.pde:
        first, second = (part.rhs(t, system.y0) for part in system.parts)
        if np.abs(first + second - slope).max() > 1e-6 * np.abs([first, second]).max():
            raise InputError("explicit and implicit do not add up to rhs at the initial state")


def likely_cause(run: RunRecord) -> str:
    """Return the likely cause of a failure just after the last good state, and a remedy."""
    system, settings, t, y = run.system, run.settings, run.t, run.y
    remedy = _remedy(system, run.plan.method, settings)
    if invalid := system.why_invalid(t, y):
        if not np.isfinite(system.rhs(t, y)).all():
            return f"That is because {invalid}."
        return f"Also, {invalid}. Unless the equations allow that, {remedy}."
    growth = np.abs(y) / _usual_sizes(system)
    largest = int(np.argmax(growth))
    grown = growth[largest] > 1e3
    if not grown and (found := _undefined_nearby(system, t, y, settings.dt)):
        return found
    if flat := _flat_storage(system, t, y):
        return flat
    storages = system.pde.equations.storage if system.pde else ()
    if jumping := [field for field, term in enumerate(storages) if may_jump(term)]:
        return (
            f"If the storage of {system.fields[jumping[0]]!r} jumps, spread the jump over a range, "
            f"however narrow: for u > a write min(max((u - a)/w, 0), 1). Otherwise {remedy}."
        )
    if not grown and not settings.dt and (advice := chatter_at(system, settings, t, y)):
        return advice
    if not grown:
        with contextlib.suppress(Exception):  # the failure itself matters more than its details
            allowed = settings.atol + settings.rtol * np.abs(y)
            largest = int(np.argmax(np.abs(constraints.slope(system, t, y)) / allowed))
    seen = f"The {'largest' if grown else 'fastest'} unknown was {system.label(largest)}"
    fate = "the true solution blows up"
    if system.mass is not None and system.null_spaces.unknowns[[largest]].nnz:
        fate = "its algebraic equation turns singular there, or ceases to have a solution"
    return f"{seen}, at {y[largest]:.3g}. Unless {fate}, {remedy}."


def _flat_storage(system: SystemView, t: float, y: Array) -> str | None:
    """Describe a storage that has no slope left in almost any cell."""
    for field in system.pde.equations.stored if system.pde else ():
        slopes = system.storage_derivative(t, y).diagonal()[system.layout.unknowns(field)]
        if (slopes == 0).mean() > 0.9:
            return (
                f"The storage of {system.fields[field]!r} is flat almost everywhere, so only a "
                "Dirichlet condition could determine that field. If it is full or empty, there is "
                "no solution; otherwise choose an initial condition just inside the range in which "
                "the storage rises."
            )
    return None


def _usual_sizes(system: SystemView) -> Array:
    """Return for each unknown its field's scale at the start, or what its first rate would add."""
    sizes = system.layout.largest(system.y0)
    if not sizes.all():
        reach = constraints.first_rate_over_span(system)
        sizes = np.where(sizes > 0, sizes, np.where(reach > 0, reach, math.inf))
    return system.layout.repeated(sizes)


def _remedy(system: SystemView, method: Integrator, settings: Settings) -> str:
    if settings.dt:
        return f"try a dt smaller than {settings.dt:g}, or adaptive steps"
    if method.name != (default := default_method(system)):
        return f"try the default method, {default!r}, or a max_step"
    if system.pde:
        return "try a tighter rtol and atol"
    return "give the times of any jumps in restarts, or try a tighter rtol and atol"


def chatter(run: RunRecord) -> str | None:
    """Name a switch that kept the steps short, if there is one."""
    return chatter_at(run.system, run.settings, run.t, run.y) if run.was_held_back else None


def lasting_chatter(run: RunRecord) -> str | None:
    """Warn if a finished run took very many steps because a switch chatters."""
    pde = run.system.pde
    if run.settings.dt or run.steps < _MANY_STEPS or not (pde and pde.equations.may_jump):
        return None
    for t, y in zip(*run.probes(), strict=True):
        if advice := chatter_at(run.system, run.settings, t, y):
            return f"the run took {run.steps:,} steps, since a switch chatters. {advice}"
    return None


def steps_needed(run: RunRecord) -> str:
    start, end = run.system.t_span
    needed = run.steps * (end - start) / max(run.t - start, 1e-15 * (end - start))
    return (
        f"At this pace it needs about {needed:.1g} steps: allow more, with "
        f"max_steps={10 * needed:.0e}."
    )


def chatter_at(system: SystemView, settings: Settings, t: float, y: Array) -> str | None:
    """Describe an unknown that a switch drives back from both sides, if there is one."""
    if system.pde and not system.pde.equations.may_jump:
        return None
    with contextlib.suppress(Exception):  # a probe may leave the domain of a user's callback
        jacobian, here = system.derivative(t, y), system.rhs(t, y)
        nudge = 1000 * (settings.atol + settings.rtol * np.abs(y))
        for is_moved in np.eye(system.layout.groups):
            step = np.where(system.layout.repeated(is_moved), nudge, 0)
            below, above = (system.rhs(t, y + s * step) - s * (jacobian @ step) for s in (-1, 1))
            half_way = system.rhs(t, y - step / 2) - system.rhs(t, y + step / 2) + jacobian @ step
            is_jump = (half_way > 0.9 * (below - above)) & (below - above > np.abs(here))
            if (is_caught := is_jump & (below > 0) & (above < 0) & (step > 0)).any():
                index = int(is_caught.argmax())
                return (
                    f"The rate of {system.label(index)} jumps at the value {y[index]:.4g}, "
                    "and drives it back from both sides. Smooth the switch"
                    f"{_quoted_switch(system, index)}: for where(u < c, a, b) "
                    "write (a + b)/2 + (b - a)/2*tanh((u - c)/w), with a small width w."
                )
    return None


def _quoted_switch(system: SystemView, index: int) -> str:
    field, _ = system.layout.place(index)
    if not system.pde:
        return ""
    equations, terms = system.pde.equations, system.pde.lowered.structure.terms
    rates = (*equations.reaction, *(equations.lumped.reaction if equations.lumped else ()))
    term = terms[Role.REACTION if field < equations.fields else Role.LUMPED, field, 0]
    return f" in {checks.quoted(term.text)}" if may_jump(rates[field]) else ""


def _undefined_nearby(system: SystemView, t: float, y: Array, dt: float | None) -> str | None:
    """Look a little ahead for a right-hand side or a Jacobian that is not finite."""
    span = system.t_span[1] - system.t_span[0]
    with contextlib.suppress(Exception):  # a probe may leave the domain of a user's callback
        slope = system.rhs(t, y)
        slope = slope * (system.storage_derivative(t, y).diagonal() == 1)
        for ahead in (0, *(span * 10.0**power for power in (-12, -9, -6, -3)), dt or 0.1 * span):
            later = min(t + ahead, system.t_span[1])
            for state in (y, y + ahead * slope):
                if found := _non_finite_entry(system, system.rhs(later, state), "right-hand side"):
                    if invalid := system.why_invalid(later, state):
                        return f"Just ahead, {invalid}. Check the equations there."
                    is_of_state = np.isfinite(system.rhs(later, system.y0)).all()
                    advice = _GUARD if is_of_state and "NaN" in found else ""
                    return f"At t = {later:.6g}, {found}. Check the equations there.{advice}"
        row_sums = system.derivative(t, y) @ np.ones(y.size)
        if found := _non_finite_entry(system, row_sums, "Jacobian"):
            return f"At t = {t:.6g}, {found}. Check it there."
    return None
