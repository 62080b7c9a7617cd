"""Watching that a run stays finite, and within its model's bounds."""

from __future__ import annotations

import math
import sys

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.discretization.finite_volumes import FiniteVolumeSystem
from gg_mol.discretization.system import System
from gg_mol.integration.contract import StepFailure

_HUGE = sys.float_info.max
_FIXED_STEP_SLACK = 1e-3
_BLOW_UP = 1e6  # times the width of the bounds


class BoundsWatch:
    """Holds the range that a state may have without a word.

    An error test on the root mean square lets single cells err by many tolerances, and errors
    add up over the steps. So the range is the bounds widened by 100 atol and by 10 rtol of their
    size. Fixed steps have no tolerance, and get a thousandth of the field's range.

    Attributes
    ----------
    low, high : ndarray
        The range of each field. A field's range opens once it has had its warning.
    warnings : list of str
    """

    def __init__(self, system: System, rtol: float, atol: Array, dt: float | None) -> None:
        self.system, self.dt = system, dt
        self.bounds = system.problem.model.bounds if isinstance(system, FiniteVolumeSystem) else {}
        self.fields = len(system.fields) or 1
        self.low = np.full(self.fields, -_HUGE)
        self.high = -self.low
        self.warnings: list[str] = []
        self.warned: set[str] = set()
        for field, (low, high) in self.bounds.items():
            index = system.fields.index(field)
            if dt:
                size = high - low if math.isfinite(high - low) else self._size_at_start(index)
                below = above = _FIXED_STEP_SLACK * size
            else:
                slack = 100 * float(atol[index :: self.fields].max())
                below, above = slack + 10 * rtol * abs(low), slack + 10 * rtol * abs(high)
            self._allow(index, low - below, high + above)

    def _size_at_start(self, index: int) -> float:
        return float(np.abs(self.system.y0[index :: self.fields]).max()) or 1.0

    def _allow(self, index: int, low: float, high: float) -> None:
        self.low[index], self.high[index] = max(low, -_HUGE), min(high, _HUGE)

    def inspect(self, t: float, y: Array) -> None:
        """Look at a state that is out of range: note a warning, or raise StepFailure."""
        if not np.isfinite(y).all():
            index = int(np.argmin(np.isfinite(y)))
            raise StepFailure(f"{self.system.label(index)} became {checks.non_finite(y[index])}")
        for field, (low, high) in self.bounds.items():
            index = self.system.fields.index(field)
            values = y[index :: self.fields]
            excess = np.maximum(self.low[index] - values, values - self.high[index])
            cell = int(np.argmax(excess))
            if excess[cell] <= 0:
                continue
            what = f"{self.system.label(cell * self.fields + index)} is {values[cell]:.6g}"
            where = f"outside its bounds [{low:g}, {high:g}]"
            if field in self.warned:
                raise StepFailure(f"the solution blew up: {what}, far {where}")
            self.warned.add(field)
            self.warnings.append(f"at t = {t:.6g}, {what}, {where}. {self._remedy(t, field)}")
            far = _BLOW_UP * max(high - low, self._size_at_start(index))
            self._allow(index, low - far, high + far)
        if not self.holds(y):  # far outside at the first sight
            self.inspect(t, y)

    def holds(self, y: Array) -> bool:
        """Say whether a state is finite and in range."""
        by_field = y.reshape(-1, self.fields).T.copy()
        return bool(((by_field >= self.low[:, None]) & (by_field <= self.high[:, None])).all())

    def _remedy(self, t: float, field: str) -> str:
        if t == self.system.t_span[0]:
            return "Check the initial values and the bounds."
        if self.dt:
            return f"The result may be wrong: use a dt smaller than {self.dt:g}, or adaptive steps."
        return (
            "The result may be wrong, since errors grow near an unstable state: tighten rtol, and "
            f"atol for this field, as in atol={{{field!r}: 1e-14}}."
        )
