"""Watching that a run stays finite, and within its model's bounds."""

from __future__ import annotations

import functools
import math
import sys
from collections.abc import Callable

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.compiler.kernels import Kernel
from gg_mol.integration.contract import StepFailure
from gg_mol.integration.guards.common import may_stay_positive
from gg_mol.integration.options import DEFAULT_ATOL
from gg_mol.integration.stepping.ranges import Range
from gg_mol.systems.arrays import ArraySpace, in_order
from gg_mol.systems.operators import Space, State
from gg_mol.systems.system import System

_HUGE = sys.float_info.max
_FIXED_STEP_SLACK, _ROUND_OFF = 1e-3, 1e-14
_BLOW_UP = 1e6  # times the width of the bounds


class BoundsWatch:
    """Holds the range that a state may have without a word.

    An error test on the root mean square lets single cells err by many tolerances, and errors
    add up over the steps. So the range is the bounds widened by 100 atol and by 10 rtol of their
    size. Fixed steps have no tolerance, and get a thousandth of the field's range.

    Attributes
    ----------
    allowed : Range
        A field's range opens once it has had its warning.
    floors : ndarray
        For each field, the value under which `positivity` must judge a step.
    warnings : list of str
    """

    def __init__(
        self, system: System, rtol: float, atol: Array, dt: float | None, notes_peaks: bool
    ) -> None:
        self.system = system
        self.layout = layout = system.layout
        self.rtol, self.atol, self.dt = rtol, atol, dt
        self.bounds = system.pde.lowered.bounds if system.pde else {}
        self.low, self.high, least = [
            np.array([v] * self.layout.groups) for v in (-_HUGE, _HUGE, math.inf)
        ]
        self.peaks = self.layout.largest(system.y0)
        slacks = 100 * layout.largest(atol)
        self.floors = np.where(may_stay_positive(system), -slacks, -math.inf)
        self._floor_share = _FIXED_STEP_SLACK if dt else _ROUND_OFF
        self.allowed = Range(self.low.copy(), self.high, self.peaks, least, int(notes_peaks))
        self.warnings: list[str] = []
        self.warned: set[str] = set()
        self.is_blown_up = False
        for field, (low, high) in self.bounds.items():
            index = self.layout.names.index(field)
            if dt:
                self._allow_for_fixed_steps(index, low, high)
                self.floors[index] = self.floors[index] if low < 0 else -math.inf
            else:
                below, above = (slacks[index] + 10 * rtol * abs(bound) for bound in (low, high))
                self._allow(index, low - below, high + above)
        self._lower_floors()

    def _lower_floors(self) -> None:
        np.minimum(self.floors, -self._floor_share * self.peaks, out=self.floors)
        np.maximum(self.low, self.floors, out=self.allowed.low)

    def _allow_for_fixed_steps(self, index: int, low: float, high: float) -> None:
        slack = _FIXED_STEP_SLACK * (high - low if math.isfinite(high - low) else self.peaks[index])
        self._allow(index, low - slack, high + slack)

    def _allow(self, index: int, low: float, high: float) -> None:
        self.low[index], self.high[index] = max(low, -_HUGE), min(high, _HUGE)

    def open(self) -> None:
        """Drop the bounds, for a rough run. Its tolerances go by the fields' peaks."""
        self.bounds, self.low[:], self.high[:] = {}, -_HUGE, _HUGE
        self._floor_share = 100 * DEFAULT_ATOL
        self._lower_floors()

    def see_start(self, t: float, y: Array) -> None:
        """Note the sizes of a state, and warn or raise StepFailure if it is out of range."""
        low, high, *_, notes_peaks = self.allowed
        is_plain = not self.bounds or (y.min() >= low.max() and y.max() <= high.min())
        if (notes_peaks or not is_plain) and self.allowed.count_outside(ArraySpace(self.layout), y):
            self.floors[self.layout.each(np.minimum, y) < self.floors] = -math.inf
            self.accept(t, y)

    def is_outside(self, y: Array) -> bool:
        """Note the sizes of a step's state, and raise StepFailure if it is not finite."""
        state, count_outside = self._compiled  # since the steps of a wrapped solver are quick
        state[:] = y
        if not count_outside(0.0):
            return False
        if not np.isfinite(y).all():
            index = int(np.argmin(np.isfinite(y)))
            raise StepFailure(f"{self.system.label(index)} became {checks.non_finite(y[index])}")
        if self.allowed.notes_peaks or not self.bounds:
            np.maximum(self.peaks, self.layout.largest(y), out=self.peaks)
        self._lower_floors()
        return True

    def accept(self, t: float, y: Array) -> None:
        """Take in a state that `is_outside`, but not under the floors: warn, or raise."""
        self._lower_floors()
        while self.allowed.count_outside(ArraySpace(self.layout), y):
            self._inspect(t, y)
            self._lower_floors()

    @functools.cached_property
    def _compiled(self) -> tuple[Array, Callable[[float], float]]:
        space, view = in_order(state := np.empty(self.layout.size), self.layout)
        return state, _count_outside.bound(self.allowed, space, view).of_number()

    def _inspect(self, t: float, y: Array) -> None:
        """Raise, or warn and widen the range."""
        for field, (low, high) in self.bounds.items():
            index = self.layout.names.index(field)
            values = y[self.layout.unknowns(index)]
            if self.dt and field not in self.warned:  # it may have grown since the start
                self.peaks[index] = max(self.peaks[index], np.abs(np.clip(values, low, high)).max())
                self._allow_for_fixed_steps(index, low, high)
            excess = np.maximum(self.low[index] - values, values - self.high[index])
            cell = int(np.argmax(excess))
            if excess[cell] <= 0:
                continue
            what = f"{self.system.label(self.layout.index(index, cell))} is {values[cell]:.6g}"
            where = f"outside its bounds [{low:g}, {high:g}]"
            if field in self.warned:
                self.is_blown_up = True
                raise StepFailure(f"the solution blew up: {what}, far {where}")
            self.warned.add(field)
            remedy = self._remedy(t, y, index, cell)
            self.warnings.append(f"at t = {t:.6g}, {what}, {where}. {remedy}")
            far = _BLOW_UP * max(high - low, self.peaks[index])
            self._allow(index, low - far, high + far)

    def _is_driven_out(self, t: float, y: Array, index: int, cell: int) -> bool:
        """Say whether the rate of an unknown, at its bound, explains how far it is outside."""
        assert self.system.pde
        if index in self.system.pde.equations.all_algebraic or self.system.has_storage:
            return False  # the right-hand side is then not the rate of the unknown
        inside, unknown = y.copy(), self.layout.index(index, cell)
        for field, bounds in self.bounds.items():
            own = self.layout.unknowns(self.layout.names.index(field))
            inside[own] = np.clip(y[own], *bounds)
        reach = self.system.rhs(t, inside)[unknown] * (t - self.system.t_span[0])
        return bool(reach / (y[unknown] - inside[unknown]) > 0.5)

    def _remedy(self, t: float, y: Array, index: int, cell: int) -> str:
        if t == self.system.t_span[0]:
            return "Check the initial values and the bounds."
        if self._is_driven_out(t, y, index, cell):
            return (
                "The discretized equations lead there, so shorter steps are unlikely to help. "
                "Check the equations and the bounds; with advection, use a finer mesh or a limiter."
            )
        if self.dt:
            return f"The result may be wrong: use a dt smaller than {self.dt:g}, or adaptive steps."
        field, atol = self.layout.names[index], self.layout.largest(self.atol)[index]
        return (
            "The result may be wrong, since errors grow near an unstable state: tighten the "
            f"tolerances, as with rtol={max(1e-3 * self.rtol, 1e-12):.0e}, "
            f"atol={{{field!r}: {1e-5 * atol:.0e}}}."
        )


@Kernel
def _count_outside(allowed: Range, space: Space, y: State, t: float) -> float:
    return allowed.count_outside(space, y)
