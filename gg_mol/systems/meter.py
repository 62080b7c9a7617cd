"""What a kernel knows of the run that it is part of."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gg_mol.checks import Array, Indices

if TYPE_CHECKING:
    from gg_mol.systems.system import System

RHS, JACOBIANS, FACTORIZATIONS, ITERATIONS = KINDS_OF_WORK = range(4)  # that a run counts

Window = tuple[float, float] | Array  # the first and the last time at which to evaluate


def new_counts() -> Indices:
    """Return a count of zero for each kind of work."""
    return np.zeros(len(KINDS_OF_WORK), np.int64)


class Meter(NamedTuple):
    """The origin and the window of a run's times, and its counts of work."""

    origin: float
    window: Window
    counts: Indices

    @classmethod
    def of(cls, system: System) -> Meter:
        """Return the meter of the run that a system is in."""
        return cls(system.origin, system.window, system.counts)

    def clamped(self, t: float) -> float:
        """Return the time at `t` after the origin, moved into the window."""
        return np.minimum(np.maximum(self.origin + t, self.window[0]), self.window[1])

    def note(self, kind: int, count: int = 1) -> None:
        """Note some work."""
        self.counts[kind] += count
