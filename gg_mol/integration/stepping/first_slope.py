"""The slope at the start of a step, which an earlier attempt may have worked out already."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gg_mol.compiler.arguments import Registers
from gg_mol.compiler.flow import when
from gg_mol.systems.operators import Operator, Space, State
from gg_mol.systems.system import System


class _Times(Registers):
    first: float
    last: float


class FirstSlope(NamedTuple):
    """`times` holds those of the last attempt's first and last slope; None if neither is kept."""

    operator: Operator
    times: _Times | None

    @classmethod
    def of(cls, operator: Operator, system: System, follows_last: bool) -> FirstSlope:
        """Return one for steps that may each end on the slope with which the next begins."""
        is_kept = follows_last and system.legs is None  # data may jump from one leg to the next
        return cls(operator, _Times(first=math.nan, last=math.nan) if is_kept else None)

    def fill(self, space: Space, t: float, y: State, first: State, last: State) -> None:
        """Make `first` the slope at (t, y). Both slopes are those of the last attempt."""
        if self.times is None:
            self.operator.slope(t, y, first)
            return
        is_new, is_at_end = self.times.first != t, abs(self.times.last - t) <= 5e-16 * abs(t)

        @when(is_new & is_at_end)
        def _() -> None:
            for row in space.down():
                first[row] = last[row]

        when(is_new & np.logical_not(is_at_end))(lambda: self.operator.slope(t, y, first))
        self.times.first, self.times.last = t, math.nan

    def ended(self, t: float) -> None:
        """Note that an attempt has got as far as its last slope."""
        if self.times is not None:
            self.times.last = t
