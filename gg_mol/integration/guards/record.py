"""A run as the guards see it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gg_mol.checks import Array
from gg_mol.integration.contract import Settings, StepFailure
from gg_mol.integration.plan import Plan
from gg_mol.systems.view import SystemView


class OutOfSteps(StepFailure):
    """The run has taken all the steps that it may."""


class RunRecord(NamedTuple):
    """A run that has ended or failed."""

    plan: Plan
    system: SystemView
    settings: Settings
    steps: int
    last_dt: float  # the length of the last steps, if it ran out of steps
    t: float  # with y, the last good state
    y: Array
    saved: Callable[[], tuple[Array, Array]]  # the saved times and states, which end with that one

    def probes(self, count: int = 21) -> tuple[Array, Array]:
        """Return the start and some of the saved states, the last among them, with their times."""
        (times, states), system = self.saved(), self.system
        rows = np.unique(np.linspace(0, len(times) - 1, count).astype(int))
        return np.append(system.t_span[0], times[rows]), np.vstack([system.y0, states[rows]])

    @property
    def was_held_back(self) -> bool:
        """Whether it chose its last steps to be shorter than it was allowed."""
        return not self.settings.dt and self.last_dt < 0.5 * self.settings.max_step
