"""Seeing a corner of the equations that lies before a step's first stage.

A method such as sdirk4 evaluates nothing in the first quarter of a step, so its estimate is blind
there. The slope at the start shows the corner, as it differs from what the stages extrapolate.
Jumps are left to the watch on ranges: a step that starts on one has no one slope to compare.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gg_mol.checks import Array
from gg_mol.compiler.operands import Number
from gg_mol.systems.operators import Operator, Space, State, States
from gg_mol.systems.system import System


class EarlyCorners(NamedTuple):
    """The `weights` extrapolate the slopes to the start. `share` is half the unseen part."""

    weights: Array
    share: float
    first: State

    @classmethod
    def of(cls, a: Array, dense: Array | None, space: Space, system: System) -> EarlyCorners | None:
        """Return one if a tableau is blind at the start, and the equations have corners."""
        if dense is None or not a[0, 0] or not (system.pde and system.pde.equations.has_corners):
            return None
        return cls(np.array(dense[:, 0]), float(a.sum(axis=1).min()) / 2, space.new(1)[0])

    def begin(self, operator: Operator, t: float, y: State) -> None:
        """Take the slope at the start of a step."""
        operator.evaluate(t, y, self.first)

    def error(self, space: Space, slopes: States, count: int, row: int) -> Number:
        """Return what to add to a row of the estimate, over the length of the step."""
        (extrapolated,) = space.sums(slopes, count, row, (0, self.weights))
        return self.share * (self.first[row] - extrapolated)
