"""Asking the system whether its equations made sense in a run, and its mesh could follow them."""

from __future__ import annotations

from gg_mol.integration.guards.common import RunRecord


def fault(run: RunRecord) -> str | None:
    """Warn of a last state at which the equations make no sense."""
    found = run.system.fault(run.t, run.y)
    return found and f"the result may be wrong: {found}."


def oscillation(run: RunRecord) -> str | None:
    """Warn of states that may have wiggles which the equations do not."""
    if not (system := run.system).may_oscillate:
        return None
    found = system.oscillation(*run.probes())
    return found and f"{found}."


def doubts(run: RunRecord) -> list[str]:
    """Warn of what the discretization loses or ignores."""
    if not (pde := run.system.pde):
        return []
    return pde.doubts(run.probes, [sum(segment.span) / 2 for segment in run.segments])
