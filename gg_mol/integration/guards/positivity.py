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
from gg_mol.description.lowering.layout import Layout
from gg_mol.integration.contract import StepFailure, Stepper
from gg_mol.integration.guards.common import RunRecord, may_stay_positive
from gg_mol.systems.meter import new_counts
from gg_mol.systems.system import System

_HALVINGS, _MOST_PROBES = 50, 50
_RESOLVED = 1e4  # times its atol: a field that is smaller may be off by over 0.01%
_NOTABLE, _FAR = 1e-7, 1e-3  # of a field's largest value


class Fall(NamedTuple):
    """An unknown that is negative and falling, and about when it passed its field's floor.

    It `is_own` if it would stop at zero even with the other fields as they are.
    """

    unknown: int
    t: float
    is_own: bool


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
            without = np.where(layout.repeated(np.arange(layout.groups) == field), 0, state)
            return Fall(unknown, time, system.rhs(time, np.maximum(state, without))[unknown] >= 0)
        floors[field] = 2 * min(floors[field], stepper.y[layout.unknowns(field)].min())
    return None


def refuse_fallen(run: RunRecord, fallen: Mask, peaks: Array) -> None:
    """Raise StepFailure if a run has ended far below zero in a field that had `fallen`."""
    layout = run.system.layout
    depths = np.where(layout.repeated(fallen), -run.y / layout.repeated(peaks), 0)
    if depths.max() > _FAR:
        raise StepFailure(
            f"{run.system.label(int(depths.argmax()))} ran away below zero, which its equation "
            "cannot cross. For a term that uses it up there, write max(u, 0) in place of u"
        )


def regrown(run: RunRecord) -> Mask:
    """Say which fields sank to their atol everywhere, and then multiplied, errors and all.

    This goes by the saved states.
    """
    system, layout, (times, states) = run.system, run.system.layout, run.saved()
    found = np.zeros(layout.groups, bool)
    first, last = (_highest(layout, y) for y in (system.y0, states[-1]))
    atol, start = run.settings.atol[first], system.y0[first]

    def have_sunk(sizes: Array) -> Mask:
        peaks = np.maximum.accumulate(np.maximum(sizes, start))
        return (sizes < _RESOLVED * atol) & (peaks > _RESOLVED * atol)

    # Two cells of each field are quick to look at, and mostly show that it has not.
    if not have_sunk(np.maximum(states[:, first], states[:, last])).any():
        return found
    sizes = np.transpose([states[:, layout.unknowns(f)].max(axis=1) for f in range(layout.groups)])
    since = np.logical_or.accumulate(have_sunk(sizes) & may_stay_positive(system))
    notable = _NOTABLE * np.maximum(sizes.max(axis=0), start)
    view = system.for_run(new_counts(), system.t_span)
    for field in np.flatnonzero(since[-1]).tolist():
        rows = np.flatnonzero(since[:, field])
        rows = rows[:: len(rows) // _MOST_PROBES + 1]
        rates = [_own_growth(view, times[row], states[row], field) for row in rows]
        is_low = sizes[rows, field] < _RESOLVED * notable[field]  # a source may lift it past that
        growth = np.fmax(rates, 0)
        e_folds = (is_low[:-1] * np.maximum(growth[:-1], growth[1:])) @ np.diff(times[rows])
        found[field] = e_folds > np.log(max(notable[field] / atol[field], 10))
    return found


def _highest(layout: Layout, y: Array) -> list[int]:
    """Return the unknown at which each field is highest."""
    return [layout.index(f, int(y[layout.unknowns(f)].argmax())) for f in range(layout.groups)]


def _own_growth(system: System, t: float, y: Array, field: int) -> float:
    """Return the rate at which a field grows in proportion to itself."""
    own, without = system.layout.unknowns(field), y.copy()
    without[own], shape = 0, y[own] / np.abs(y[own]).max()
    return float(shape @ (system.rhs(t, y) - system.rhs(t, without))[own] / (shape @ y[own]))
