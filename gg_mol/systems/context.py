"""A run's clock and its counts of work, in a form that kernels can read and write."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gg_mol.checks import Array, Indices

RHS, JACOBIANS, FACTORIZATIONS, ITERATIONS = KINDS_OF_WORK = range(4)

Window = tuple[float, float] | Array
ALL_TIME = (-math.inf, math.inf)


def new_counts() -> Indices:
    return np.zeros(len(KINDS_OF_WORK), np.int64)


class RunContext(NamedTuple):
    """The state that a run adds to the equations.

    Attributes
    ----------
    origin : float
        A stepper's times count from here, so that a step can be shorter than round-off in t.
    window : (float, float)
        The first and the last time at which the equations may be evaluated. It keeps a stage time,
        which can miss a breakpoint by round-off, on its own side of a jump.
    counts : ndarray
        One for each kind of work.
    """

    origin: float
    window: Window
    counts: Indices

    def clamped(self, t: float) -> float:
        """Return the problem's time for a stepper's time `t`, moved into the window."""
        return np.minimum(np.maximum(self.origin + t, self.window[0]), self.window[1])

    def note(self, kind: int, count: int = 1) -> None:
        self.counts[kind] += count
