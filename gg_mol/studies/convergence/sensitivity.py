"""What a measure depends on, found by handing it altered copies of a solution."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gg_mol.checks import Array
from gg_mol.description.axes import Axis, axes_of
from gg_mol.errors import collected_warnings
from gg_mol.results.solution import Solution, layout_of

Measure = Callable[[Solution], float]

_NUDGE = 1e-6
_THINNING = 3  # with 2, a peak midway between two times would go unseen
_FEWEST_TIMES = 8
_UNCHANGED = 1e-3


def response(measure: Measure, solution: Solution, value: float) -> float:
    """Return the slope of a measure by a relative change of the solution; NaN if it refuses one."""
    assert solution.problem
    start, t = solution.problem.t_span[0], solution.t.copy()
    factors = 1 + _NUDGE * np.linspace(1, 2, solution.y.shape[1])
    t[-1] += _NUDGE * (t[-1] - start) * (solution.status == "event")
    nudged = _of_changed(
        measure,
        solution,
        t=t,
        y=solution.y * factors,
        t_events=[times + _NUDGE * (times - start) for times in solution.t_events],
        y_events=[states * factors for states in solution.y_events],
    )
    return abs(nudged - value) / _NUDGE


def curvature_error(measure: Measure, solution: Solution, value: float) -> float:
    """Return how far a measure moves if each cell errs as a line between two centres can.

    Close to a face, part of that error stays the same on every mesh, so refining does not show it.
    An integral draws no such line. It is told by errors whose sign turns every two cells.
    """
    assert solution.mesh
    return sum(_along(axis, measure, solution, value) for axis in axes_of(solution.mesh))


def _along(axis: Axis, measure: Measure, solution: Solution, value: float) -> float:
    if axis.mesh.cells < 5:
        return 0.0
    x, widths = axis.mesh.centres[:, None], axis.mesh.widths[:, None]
    layout = layout_of(solution)
    fields, lumped = np.hsplit(solution.y, [layout.in_cells])
    across = layout.in_cells // math.prod(layout.shape[: axis.number + 1])
    y = fields.reshape(-1, axis.mesh.cells, across)
    halves = np.diff(np.diff(y, axis=1) / np.diff(x, axis=0), axis=1) / (x[2:] - x[:-2])
    left, own, right = halves[:, :-2], halves[:, 1:-1], halves[:, 2:]
    least = np.clip(0, np.fmin(np.fmin(left, own), right), np.fmax(np.fmax(left, own), right))
    sag = np.pad(least, ((0, 0), (2, 2), (0, 0)), "edge") * widths**2 / 4  # a kink has none
    turning = [(-1) ** ((np.arange(len(x))[:, None] + shift) // 2) for shift in (0, 1)]
    changed = (np.c_[(y + signs * sag).reshape(fields.shape), lumped] for signs in (1, *turning))
    alike, *unlike = (abs(_of_changed(measure, solution, y=states) - value) for states in changed)
    return float(np.nan_to_num(np.minimum(alike, np.max(unlike))))


def sampling_error(measure: Measure, solution: Solution, value: float) -> float:
    """Return a bar for what a measure misses between the saved times."""
    return _between_times(measure, solution, value) + _over_last_interval(measure, solution, value)


def _over_last_interval(measure: Measure, solution: Solution, value: float) -> float:
    """Return a bar for a final rate, which is really a mean since the saved time before.

    It changes if that time is left out, but hardly if another is put on the line after it.
    """
    t, y = solution.t, solution.y
    if len(t) < 3:
        return 0.0
    longer = _of_changed(measure, solution, t=np.delete(t, -2), y=np.delete(y, -2, 0))
    if not (change := abs(longer - value)) > 0:
        return 0.0
    halved = {"t": np.insert(t, -1, t[-2:].mean()), "y": np.insert(y, -1, y[-2:].mean(0), 0)}
    if not abs(_of_changed(measure, solution, **halved) - value) < 0.1 * change:
        return 0.0
    return float(2 * change * (t[-1] - t[-2]) / (t[-2] - t[-3]))  # twice the error, at first order


def _between_times(measure: Measure, solution: Solution, value: float) -> float:
    """Return a bar for a measure such as a peak or an area.

    Such a measure changes if times are left out, but not if some are all but repeated. One that
    goes by the rows themselves, as an index or a sum does, changes then too, and has no such error.
    """
    t, y, rows = solution.t, solution.y, np.arange(len(solution.t))
    if len(rows) < _FEWEST_TIMES:
        return 0.0
    always = rows[[0, -2, -1]]  # a final rate needs two
    choices = [np.union1d(rows[phase::_THINNING], always) for phase in range(_THINNING)]
    thinned = [_of_changed(measure, solution, t=t[kept], y=y[kept]) for kept in choices]
    if not (change := np.abs(np.subtract(thinned, value)).max()) > 0:
        return 0.0
    repeated = _of_changed(measure, solution, t=_with_repeats(t), y=_with_repeats(y))
    if not abs(repeated - value) <= _UNCHANGED * min(change, abs(value) or math.inf):
        return 0.0
    return float(change / (_THINNING - 1))  # as if of first order


def _with_repeats(rows: Array) -> Array:
    """Add two rows just after every second one, which leaves the pairs of Simpson's rule whole."""
    after = np.arange(0, len(rows) - 1, 2)
    near = [rows[after] + k * _NUDGE * (rows[after + 1] - rows[after]) for k in (1, 2)]
    return np.insert(rows, np.tile(after + 1, 2), np.concatenate(near), axis=0)


def _of_changed(measure: Measure, solution: Solution, **changes: Any) -> float:
    with collected_warnings(), contextlib.suppress(Exception):
        return float(np.squeeze(measure(dataclasses.replace(solution, **changes))))
    return math.nan
