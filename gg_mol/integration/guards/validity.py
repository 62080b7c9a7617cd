"""Asking the system whether its equations made sense in a run, and its mesh could follow them."""

from __future__ import annotations

import numpy as np

from gg_mol.integration.guards.common import RunRecord

_PROBED_STATES = 21


def fault(run: RunRecord) -> str | None:
    """Warn of a last state at which the equations make no sense."""
    found = run.system.fault(run.t, run.y)
    return found and f"the result may be wrong: {found}."


def oscillation(run: RunRecord) -> str | None:
    """Warn of states that may have wiggles which the equations do not."""
    if not (system := run.system).may_oscillate:
        return None
    times, states = run.saved()
    rows = np.linspace(0, len(times) - 1, _PROBED_STATES).astype(int)
    probed = np.r_[system.t_span[0], times[rows]], np.vstack([system.y0, states[rows]])
    found = system.oscillation(*probed)
    return found and f"{found}."
