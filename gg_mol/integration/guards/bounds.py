"""Watching that a run stays finite, and within its model's bounds."""

from __future__ import annotations

import functools
import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.compiler.arguments import Unrolled
from gg_mol.compiler.flow import Variable, loop, return_if
from gg_mol.compiler.kernels import Kernel
from gg_mol.discretization.finite_volumes import FiniteVolumeSystem
from gg_mol.integration.contract import StepFailure
from gg_mol.integration.guards.scales import largest_by_field
from gg_mol.systems.system import System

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
    peaks, least : ndarray
        The largest size and the least value of each field so far, kept up if `notes_peaks`.
    warnings : list of str
    """

    def __init__(
        self, system: System, rtol: float, atol: Array, dt: float | None, notes_peaks: bool
    ) -> None:
        self.system, self.notes_peaks = system, notes_peaks
        self.rtol, self.atol, self.dt = rtol, atol, dt
        self.bounds = system.problem.model.bounds if isinstance(system, FiniteVolumeSystem) else {}
        self.fields = len(system.fields) or 1
        self.peaks = largest_by_field(system.y0, self.fields)
        self.least = np.full(self.fields, math.inf)
        self.low = np.full(self.fields, -_HUGE)
        self.high = -self.low
        self.warnings: list[str] = []
        self.warned: set[str] = set()
        self.is_blown_up = False
        slacks = 100 * largest_by_field(atol, self.fields) if self.bounds and not dt else ()
        for field, (low, high) in self.bounds.items():
            index = system.fields.index(field)
            if dt:
                self._allow_for_fixed_steps(index, low, high)
            else:
                below, above = (slacks[index] + 10 * rtol * abs(bound) for bound in (low, high))
                self._allow(index, low - below, high + above)

    def _allow_for_fixed_steps(self, index: int, low: float, high: float) -> None:
        slack = _FIXED_STEP_SLACK * (high - low if math.isfinite(high - low) else self.peaks[index])
        self._allow(index, low - slack, high + slack)

    def _allow(self, index: int, low: float, high: float) -> None:
        self.low[index], self.high[index] = max(low, -_HUGE), min(high, _HUGE)

    def open(self) -> None:
        """Allow every finite state."""
        self.bounds, self.low[:], self.high[:] = {}, -_HUGE, _HUGE

    def see(self, t: float, y: Array) -> None:
        """Note the sizes of a new state, and warn or raise StepFailure if it is out of range."""
        if not self._holds(extremes := self._extremes(y)):
            self._inspect(t, y)
        if self.notes_peaks:
            np.maximum(self.peaks, np.maximum(-extremes[0], extremes[1]), out=self.peaks)
            np.minimum(self.least, extremes[0], out=self.least)

    def see_step(self, t: float, y: Array) -> None:
        """Do as `see` does, but compiled where all is well: a wrapped solver's steps are quick."""
        state, glance = self._glance
        state[:] = y
        if glance(t):
            self.see(t, y)

    @functools.cached_property
    def _glance(self) -> tuple[Array, Callable[[float], float]]:
        state, sizes = np.empty(self.system.size), (self.peaks, self.least)
        shape = Unrolled(self.fields), len(state) // self.fields
        bound = _glance.bound(
            *shape, self.low, self.high, sizes if self.notes_peaks else None, state
        )
        return state, bound.of_number()

    def _inspect(self, t: float, y: Array) -> None:
        if not np.isfinite(y).all():
            index = int(np.argmin(np.isfinite(y)))
            raise StepFailure(f"{self.system.label(index)} became {checks.non_finite(y[index])}")
        for field, (low, high) in self.bounds.items():
            index = self.system.fields.index(field)
            values = y[index :: self.fields]
            if self.dt and field not in self.warned:  # it may have grown since the start
                self.peaks[index] = max(self.peaks[index], np.abs(np.clip(values, low, high)).max())
                self._allow_for_fixed_steps(index, low, high)
            excess = np.maximum(self.low[index] - values, values - self.high[index])
            cell = int(np.argmax(excess))
            if excess[cell] <= 0:
                continue
            what = f"{self.system.label(cell * self.fields + index)} is {values[cell]:.6g}"
            where = f"outside its bounds [{low:g}, {high:g}]"
            if field in self.warned:
                self.is_blown_up = True
                raise StepFailure(f"the solution blew up: {what}, far {where}")
            self.warned.add(field)
            self.warnings.append(f"at t = {t:.6g}, {what}, {where}. {self._remedy(t, field)}")
            far = _BLOW_UP * max(high - low, self.peaks[index])
            self._allow(index, low - far, high + far)
        if not self._holds(self._extremes(y)):  # far outside at the first sight
            self._inspect(t, y)

    def _extremes(self, y: Array) -> tuple[Array, Array]:
        by_field = y.reshape(-1, self.fields).T.copy()
        return np.minimum.reduce(by_field, 1), np.maximum.reduce(by_field, 1)

    def _holds(self, extremes: tuple[Array, Array]) -> bool:
        """Say whether a state is finite and in range."""
        return all(((extremes[0] >= self.low) & (extremes[1] <= self.high)).tolist())

    def _remedy(self, t: float, field: str) -> str:
        if t == self.system.t_span[0]:
            return "Check the initial values and the bounds."
        if self.dt:
            return f"The result may be wrong: use a dt smaller than {self.dt:g}, or adaptive steps."
        atol = self.atol[self.system.fields.index(field) :: self.fields].max()
        return (
            "The result may be wrong, since errors grow near an unstable state: tighten the "
            f"tolerances, as with rtol={max(1e-3 * self.rtol, 1e-12):.0e}, "
            f"atol={{{field!r}: {1e-5 * atol:.0e}}}."
        )


@Kernel
def _glance(
    fields: int, cells: int, low: Array, high: Array, sizes: Any, y: Array, t: float
) -> None:
    """Return 1 if a state is out of range. Otherwise keep up any `sizes`: peaks and least."""
    lowest, highest = Variable([math.inf] * fields), Variable([-math.inf] * fields)
    limits = [(low[f], high[f]) for f in range(fields)]
    for cell in loop(cells):
        values = [y[cell * fields + f] for f in range(fields)]
        for value, (least, most) in zip(values, limits, strict=True):
            return_if(np.logical_not((value >= least) & (value <= most)), 1.0)
        if sizes is not None:
            lowest.value = list(map(np.minimum, lowest.value, values))
            highest.value = list(map(np.maximum, highest.value, values))
    for f in range(0 if sizes is None else fields):
        peaks, least = sizes
        peaks[f] = np.maximum(peaks[f], np.maximum(-lowest.value[f], highest.value[f]))
        least[f] = np.minimum(least[f], lowest.value[f])
