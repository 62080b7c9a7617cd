"""Noticing that a field runs away below a zero which the equations cannot cross.

If no rate is negative wherever a field is zero and the others are not negative, the solution stays
non-negative. Errors take it a little below all the same. Mostly the equations bring it back. But a
law such as ``-u^2/(K^2 + u^2)`` goes on consuming there, and an instability magnifies the error.
Then the field's atol is too large for what happens near zero.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gg_mol.checks import Array, Mask
from gg_mol.integration.contract import Stepper
from gg_mol.integration.guards.common import RunRecord, may_stay_positive
from gg_mol.systems.meter import new_counts
from gg_mol.systems.system import System

_HALVINGS, _MOST_PROBES = 50, 50
_RESOLVED = 1e4  # times its atol: a field that is smaller may be off by over 0.01%
_NOTABLE = 1e-7  # of a field's largest value


class Fall(NamedTuple):
    """An unknown that is negative and falling, and about when it passed its field's floor."""

    unknown: int
    t: float


def runaway(view: System, t: float, stepper: Stepper, floors: Array) -> Fall | None:
    """Return an unknown that errors have sent falling through its field's floor since `t`.

    Otherwise change the `floors` to let the step pass: a field that the equations themselves take
    below zero loses its floor, and one that they bring back gets a lower one.
    """
    system, layout = view.for_run(new_counts(), view.window, view.origin), view.layout

    def depths(state: Array) -> Array:
        return state / layout.repeated(floors)

    def free_the_driven(time: float, state: Array) -> None:
        while (is_negative := depths(state) > 0).any():
            is_driven = is_negative & ~(system.rhs(time, np.where(is_negative, 0, state)) >= 0)
            if not is_driven.any():
                break
            floors[layout.largest(is_driven.astype(float)) > 0] = -np.inf

    free_the_driven(stepper.t, stepper.y)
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
        free_the_driven(time, state)
        if floors[field] > -np.inf and system.rhs(time, state)[unknown] < 0:
            return Fall(unknown, time)
        floors[field] = 2 * min(floors[field], stepper.y[layout.unknowns(field)].min())
    return None


def regrown(run: RunRecord) -> Mask:
    """Say which fields sank to their atol everywhere, and then multiplied, errors and all.

    This goes by the saved states.
    """
    system, layout, (times, states) = run.system, run.system.layout, run.saved()
    found = np.zeros(layout.groups, bool)
    highest = layout.by_field(system.y0).argmax(axis=1) * layout.count + np.arange(layout.count)
    tops = np.append(highest, np.arange(layout.in_cells, layout.size))
    atol = run.settings.atol[tops]

    def have_sunk(sizes: Array) -> Mask:
        peaks = np.maximum.accumulate(np.maximum(sizes, system.y0[tops]))
        return (sizes < _RESOLVED * atol) & (peaks > _RESOLVED * atol)

    if not have_sunk(np.abs(states[:, tops])).any():  # one cell of each field is quick to look at
        return found
    sizes = layout.each(np.maximum, np.abs(states))
    since = np.logical_or.accumulate(have_sunk(sizes) & may_stay_positive(system))
    notable = _NOTABLE * np.maximum(sizes.max(axis=0), system.y0[tops]) / atol
    view = system.for_run(new_counts(), system.t_span)
    for field in np.flatnonzero(since[-1]).tolist():
        rows = np.flatnonzero(since[:, field])
        rows = rows[:: len(rows) // _MOST_PROBES + 1]
        rates = [_own_growth(view, times[row], states[row], field) for row in rows]
        e_folds = np.trapezoid(np.fmax(rates, 0), times[rows])
        found[field] = e_folds > np.log(max(notable[field], 10))
    return found


def _own_growth(system: System, t: float, y: Array, field: int) -> float:
    """Return the rate at which a field grows in proportion to itself."""
    own, without = system.layout.unknowns(field), y.copy()
    without[own], shape = 0, y[own] / np.abs(y[own]).max()
    return float(shape @ (system.rhs(t, y) - system.rhs(t, without))[own] / (shape @ y[own]))
