"""What the guards are told of a run."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gg_mol.checks import Array, Mask
from gg_mol.description.lowering.symbols import symbols_in, value
from gg_mol.expressions.switches import Features
from gg_mol.integration.contract import Integrator, Settings
from gg_mol.systems import constraints
from gg_mol.systems.system import System

Span = tuple[float, float]


class Segment(NamedTuple):
    """A stretch between two breakpoints.

    Attributes
    ----------
    span, window : (float, float)
        Its ends, and the times at which it may evaluate: its own side of each.
    pace : float
        The longest first step. One that begins within a rise must not pass over the rest of it.
    """

    span: Span
    window: Span
    pace: float = float("inf")


class RunRecord(NamedTuple):
    """A run that has ended or failed.

    Attributes
    ----------
    system, method, settings, features, segments
    steps, last_dt : int, float
        How many steps it took, and how long the last ones were if it ran out of steps.
    t, y : float, ndarray
        Its last good state.
    saved : callable
        Gives the saved times and states, with that one.
    """

    system: System
    method: Integrator
    settings: Settings
    features: Features
    segments: list[Segment]
    steps: int
    last_dt: float
    t: float
    y: Array
    saved: Callable[[], tuple[Array, Array]]

    def probes(self, count: int = 21) -> tuple[Array, Array]:
        """Return the start and some of the saved states, the last among them, with their times."""
        (times, states), system = self.saved(), self.system
        rows = np.unique(np.linspace(0, len(times) - 1, count).astype(int))
        return np.append(system.t_span[0], times[rows]), np.vstack([system.y0, states[rows]])

    @property
    def was_held_back(self) -> bool:
        """Whether it chose its last steps to be shorter than it was allowed."""
        return not self.settings.dt and self.last_dt < 0.5 * self.settings.max_step


def reach_of(system: System) -> Array:
    """Return what the first rate of each field would add over the span; 0 where it is NaN."""
    start, end = system.t_span
    rates = system.layout.largest(constraints.slope(system, start, system.y0))
    return np.fmax((end - start) * rates, 0)


def may_stay_positive(system: System) -> Mask:
    """Say which fields start non-negative, and have the right-hand side's sign as their rate's."""
    layout = system.layout
    found = np.array([system.y0[layout.unknowns(f)].min() >= 0 for f in range(layout.groups)])
    if not system.pde:
        return found & (system.mass is None)
    found[list(system.pde.equations.all_algebraic)] = False
    for field in system.pde.equations.stored:
        used = symbols_in([system.pde.equations.storage[field]])
        found[field] &= all(symbol.is_static or symbol == value(field) for symbol in used)
    return found
