"""Asking the system whether its mesh could follow the equations in a run."""

from __future__ import annotations

from gg_mol.integration.guards.common import RunRecord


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
