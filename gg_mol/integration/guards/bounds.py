"""Checking that a run stays finite, within its model's bounds, and above zero where it must.

If no rate is negative wherever a field is zero and the others are not negative, the solution stays
non-negative. Errors take it a little below all the same. Mostly the equations bring it back. But a
law such as ``-u^2/(K^2 + u^2)`` goes on consuming there, and an instability magnifies the error.
Then the field's atol is too large for what happens near zero.
"""

from __future__ import annotations

import functools
import math
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array, Mask
from gg_mol.compiler.kernels import Kernel
from gg_mol.description.lowering.layout import Layout
from gg_mol.description.lowering.symbols import symbols_in, value
from gg_mol.integration.contract import StepFailure, Stepper
from gg_mol.integration.guards.record import RunRecord
from gg_mol.integration.options import DEFAULT_ATOL
from gg_mol.integration.stepping.batch import Range
from gg_mol.systems.arrays import ArraySpace, in_order
from gg_mol.systems.operators import Space, State
from gg_mol.systems.system import System
from gg_mol.systems.view import SystemView

_HUGE = sys.float_info.max
_UNSET = (-_HUGE, _HUGE, math.inf)  # the low end of a range, its high end, and the least value
_FIXED_STEP_SLACK, _ROUND_OFF = 1e-3, 1e-14
_BLOW_UP = 1e6  # times the width of the bounds
_HALVINGS, _MOST_PROBES = 50, 50
_RESOLVED = 1e4  # times its atol: a field that is smaller may be off by over 0.01%
_NOTABLE, _FAR = 1e-7, 1e-3  # of a field's largest value


class BoundsGuard:
    """Holds the `allowed` range, in which a state needs neither a warning nor a closer look.

    An error test on the root mean square lets single cells err by many tolerances, and errors add
    up over the steps. So the range is the bounds widened by 100 atol and by 10 rtol of their size.
    Fixed steps have no tolerance, and get a thousandth of the field's range. A range widens once
    its field has had a warning. Under a field's floor, `runaway` must judge a step.
    """

    def __init__(
        self, system: System, rtol: float, atol: Array, dt: float | None, notes_peaks: bool
    ) -> None:
        self.system, self.rtol, self.atol, self.dt = system, rtol, atol, dt
        self.layout = layout = system.layout
        self.bounds = system.pde.lowered.bounds if system.pde else {}
        self.low, self.high, least = [np.array([v] * layout.groups) for v in _UNSET]
        self.peaks = self.layout.largest(system.y0)
        slacks = 100 * layout.largest(atol)
        self.floors = np.where(_may_stay_positive(system), -slacks, -math.inf)
        self._floor_share = _FIXED_STEP_SLACK if dt else _ROUND_OFF
        self.allowed = Range(self.low.copy(), self.high, self.peaks, least, int(notes_peaks))
        self.warnings: list[str] = []
        self.warned: set[str] = set()
        self.is_blown_up, self.jumped_at = False, math.nan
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

    def drop_bounds(self) -> None:
        """Drop the bounds for a trial run, whose tolerances are relative to the fields' peaks."""
        self.bounds, self.low[:], self.high[:] = {}, -_HUGE, _HUGE
        self._floor_share = 100 * DEFAULT_ATOL
        self._lower_floors()

    def check_start(self, t: float, y: Array) -> None:
        """Note the sizes of a state, and warn or raise StepFailure if it is out of range."""
        low, high, *_, notes_peaks = self.allowed
        is_plain = not self.bounds or (y.min() >= low.max() and y.max() <= high.min())
        if (notes_peaks or not is_plain) and self.allowed.count_outside(ArraySpace(self.layout), y):
            self.floors[self.layout.each(np.minimum, y) < self.floors] = -math.inf
            self.accept(t, y)

    def check_jump(self, t: float, y: Array) -> None:
        """Do the same after a jump, which may well make a field negative."""
        if self.is_outside(y):
            self.floors[self.layout.each(np.minimum, y) < self.floors] = -math.inf
            self.jumped_at = t
            self.accept(t, y)

    def is_outside(self, y: Array) -> bool:
        """Say if a state is out of range, and note its peaks. Raise if it is not finite."""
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
        """Warn or raise for a state that `is_outside`, but is not under the floors."""
        self._lower_floors()
        while self.allowed.count_outside(ArraySpace(self.layout), y):
            self._warn_and_widen(t, y)
            self._lower_floors()

    def refuse_fallen(self, y: Array, fallen: set[int]) -> None:
        """Raise StepFailure if a run ends far below zero in a field that has run away there."""
        counts = np.isin(range(len(self.floors)), [*fallen]) & (self.floors > -math.inf)
        depths = np.where(self.layout.repeated(counts), -y / self.layout.repeated(self.peaks), 0)
        if depths.max() > _FAR:
            raise StepFailure(
                f"{self.system.label(int(depths.argmax()))} ran away below zero, which its "
                "equation cannot cross. For a term that uses it up there, write max(u, 0) in place "
                "of u"
            )

    @functools.cached_property
    def _compiled(self) -> tuple[Array, Callable[[float], float]]:
        space, view = in_order(state := np.empty(self.layout.size), self.layout)
        return state, _count_outside.bound(self.allowed, space, view).of_number()

    def _warn_and_widen(self, t: float, y: Array) -> None:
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
        if t == self.jumped_at:
            return "Check the jumps and the bounds."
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
    # It takes t only because a function of one number is the quickest to call from Python.
    return allowed.count_outside(space, y)


def _may_stay_positive(system: System) -> Mask:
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


class Fall(NamedTuple):
    """An unknown that is negative and falling, and about when it passed its field's floor."""

    field: int
    unknown: int
    t: float
    is_own: bool  # it would stop at zero even with the other fields as they are


def runaway(view: SystemView, t: float, stepper: Stepper, floors: Array) -> Fall | None:
    """Return an unknown that errors have sent falling through its field's floor since `t`.

    Otherwise change the `floors` to let the step pass: a field that the equations themselves take
    below zero loses its floor, and one that they bring back gets a lower one.
    """
    system, layout = view.uncounted(), view.layout

    def depths(state: Array) -> Array:
        return state / layout.repeated(floors)

    def drop_floors_of_driven(time: float, state: Array) -> None:
        while (is_negative := depths(state) > 0).any():
            is_driven = is_negative & ~(system.rhs(time, np.where(is_negative, 0, state)) >= 0)
            if not is_driven.any():
                break
            floors[layout.largest(is_driven.astype(float)) > 0] = -np.inf

    drop_floors_of_driven(stepper.t, stepper.y)
    while depths(stepper.y).max() > 1:
        before, time, state = t, stepper.t, stepper.y
        for _ in range(_HALVINGS):  # later in the step, the rates may have turned
            if depths(state).max() < 2:
                break
            if depths(found := stepper.interpolate(middle := (before + time) / 2)).max() > 1:
                time, state = middle, found
            else:
                before = middle
        field, _ = layout.place(unknown := int(depths(state).argmax()))
        drop_floors_of_driven(time, state)
        if floors[field] > -np.inf and system.rhs(time, state)[unknown] < 0:
            without = np.where(layout.repeated(np.arange(layout.groups) == field), 0, state)
            is_own = system.rhs(time, np.maximum(state, without))[unknown] >= 0
            return Fall(field, unknown, time, is_own)
        lower_floor(floors, field, stepper.y, layout)
    return None


def lower_floor(floors: Array, field: int, y: Array, layout: Layout) -> None:
    floors[field] = 2 * min(floors[field], y[layout.unknowns(field)].min())


def regrown(run: RunRecord) -> Mask:
    """Say which fields sank to their atol everywhere, and then multiplied, errors and all.

    This goes by the saved states.
    """
    system, layout, (times, states) = run.system, run.system.layout, run.saved()
    found = np.zeros(layout.groups, bool)
    first, last = (  # the unknown at which each field is highest
        [layout.index(f, int(y[layout.unknowns(f)].argmax())) for f in range(layout.groups)]
        for y in (system.y0, states[-1])
    )
    atol, start = run.settings.atol[first], system.y0[first]

    def have_sunk(sizes: Array) -> Mask:
        peaks = np.maximum.accumulate(np.maximum(sizes, start))
        return (sizes < _RESOLVED * atol) & (peaks > _RESOLVED * atol)

    # Two cells of each field are quick to look at, and mostly show that it has not.
    if not have_sunk(np.maximum(states[:, first], states[:, last])).any():
        return found
    sizes = np.transpose([states[:, layout.unknowns(f)].max(axis=1) for f in range(layout.groups)])
    since = np.logical_or.accumulate(have_sunk(sizes) & _may_stay_positive(system))
    notable = _NOTABLE * np.maximum(sizes.max(axis=0), start)
    view = system.uncounted(system.t_span)
    for field in np.flatnonzero(since[-1]).tolist():
        rows = np.flatnonzero(since[:, field])
        rows = rows[:: len(rows) // _MOST_PROBES + 1]
        rates = [_own_growth(view, times[row], states[row], field) for row in rows]
        is_low = sizes[rows, field] < _RESOLVED * notable[field]  # a source may lift it past that
        growth = np.fmax(rates, 0)
        e_folds = (is_low[:-1] * np.maximum(growth[:-1], growth[1:])) @ np.diff(times[rows])
        found[field] = e_folds > np.log(max(notable[field] / atol[field], 10))
    return found


def _own_growth(system: System, t: float, y: Array, field: int) -> float:
    """Return the rate at which a field grows in proportion to itself."""
    own, without = system.layout.unknowns(field), y.copy()
    without[own], shape = 0, y[own] / np.abs(y[own]).max()
    return float(shape @ (system.rhs(t, y) - system.rhs(t, without))[own] / (shape @ y[own]))
