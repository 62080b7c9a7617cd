"""Warning that a given mesh is far too coarse, with the measured size of its error.

A few saved states are screened for a feature that is only a cell or two wide. Only if there is one
is the problem solved again, loosely, on cells that are finer everywhere and resolve the feature.
"""

from __future__ import annotations

import contextlib
import dataclasses
from typing import cast

import numpy as np

from gg_mol.checks import Array
from gg_mol.description.functions.profiles import CellValues, Profile
from gg_mol.description.functions.reconstruction import Reconstruction
from gg_mol.description.lowering.lowered import Lowered
from gg_mol.description.mesh import axes_of, place_of_cell, size_of
from gg_mol.description.problem import Problem, lowered
from gg_mol.description.schemes import DEFAULT_MEAN
from gg_mol.errors import InputError, IntegrationError, collected_warnings
from gg_mol.integration import options as rules
from gg_mol.refinement.fitting import hidden_features
from gg_mol.refinement.grading import boundary_values, work_of
from gg_mol.refinement.runs import FLAT, PILOT_WORK, Runs
from gg_mol.results.extrapolation import fields_of
from gg_mol.results.solution import Solution

_WHEN = (0.1, 0.4, 0.7, 1)  # of the saved times
_NARROW = 0.15  # of a field's range: the second difference of a front that is a few cells wide
# The same times the cells that a front has crossed, at which upwinding may have taken a tenth of
# its height, or a scheme of second order have moved it as far.
_SMEARED, _DISPLACED = 0.1, 3
_FAR_OFF = 0.12  # of a field's range
_NEGLIGIBLE, _LOOSE = 0.01, 1e-3  # of a field's range: a feature, and the error of a step
_SHOCK = (
    5  # cells, over which a field that does not diffuse is compared: no mesh resolves its jumps
)


def coarseness(run: Solution) -> str | None:
    """Describe the error of a finished run's mesh, if it is a large part of a field's range."""
    assert run.problem and run.mesh
    found, last = lowered(run.problem), len(run.t) - 1
    first = int(run.t[0] == found.t_span[0])
    rows = sorted({first + int(part * (last - first)) for part in _WHEN})
    if last < first or not _is_suspect(found, run, rows):
        return None
    # The run has succeeded, so a failure to check it must not lose it.
    with contextlib.suppress(InputError, IntegrationError), collected_warnings():
        return _measured(run, rows)
    return None


def _is_suspect(found: Lowered, run: Solution, rows: list[int]) -> bool:
    """Say whether a field or a term has a narrow feature, or a front has gone far for its width."""
    times, states, count = run.t[rows], run.y[rows], len(run.fields)
    values = fields_of(np.vstack([found.initial_state()[1], states]), found.mesh, count)
    values = np.ascontiguousarray(values.swapaxes(0, 1))
    later, moved = values[:, 1:], np.abs(values[:, 1:] - values[:, :-1]).sum(axis=1)
    high, low = later.reshape(count, -1).max(axis=1), later.reshape(count, -1).min(axis=1)
    ranges = high - low + FLAT * np.maximum(high, -low)
    for axis in axes_of(found.mesh):
        bends = np.abs(np.diff(later, 2, axis.position)).reshape(count, -1).max(axis=1, initial=0)
        crossed = moved.sum(axis.position).reshape(count, -1).max(axis=1) / ranges  # cells
        if (bends > _NARROW * ranges).any():
            return True
        for one in found.structure.equations.along[axis.number].transports:
            is_upwind = one.advection in ("exponential", "upwind") and one.limiter is None
            most = _SMEARED if is_upwind else _DISPLACED
            if bends[one.field] * crossed[one.field] > most * ranges[one.field]:
                return True
        for (f, side), there in boundary_values(found, run, rows, axis).items():
            expected = 1.5 * axis.at(side, later[f]) - 0.5 * axis.at(side, later[f], 1)
            if np.abs(there - expected).max() > _NARROW * ranges[f]:
                return True
    return any(map(np.any, hidden_features(found, times, states)))


def on_domain(run: Solution, until: float) -> Problem:
    """Return the problem of a run without its cells. Arrays of cell values become profiles."""
    assert run.problem and run.mesh
    problem, mesh = run.problem, run.mesh

    def profiles(given: dict[str, object]) -> dict[str, Profile]:
        arrays = {name: one.values for name, one in given.items() if isinstance(one, CellValues)}
        return {name: Reconstruction(values, mesh, False) for name, values in arrays.items()}

    return problem.replace(
        mesh=mesh.domain,
        parameters=profiles({**problem.model.parameters}),
        initial=profiles({**problem.initial}),
        t_span=(problem.t_span[0], until),
        exact=None,
    )


def _measured(run: Solution, rows: list[int]) -> str | None:
    assert run.problem and run.mesh
    mesh, count, times = run.mesh, len(run.fields), run.t[rows]
    is_steady = run.method == rules.STEADY.name
    problem = on_domain(run, run.problem.t_span[1] if is_steady else times[-1])
    options = {name: run.options[name] for name in run.options.keys() & {"restarts"}}
    options |= {} if is_steady else {"t_eval": times}
    runs = Runs(problem, rules.STEADY if is_steady else None, options, finer_than=mesh)
    transports = lowered(problem).structure.equations.transports
    diffuses = np.isin(range(runs.layout.groups), [one.field for one in transports if one.diffuses])

    def negligible(pilot: Solution) -> Array:
        return np.where(diffuses, _NEGLIGIBLE, np.inf) * runs.ranges(pilot)

    pilot = runs.last_pilot(negligible, _LOOSE, PILOT_WORK + work_of(run))
    finer = pilot.run.on(mesh).y[[-1] if is_steady else pilot.run.t.searchsorted(times)]
    own = run.y[rows]
    if (
        "dt" in run.options or cast(float, run.options.get("rtol", 0)) > _LOOSE
    ):  # its steps may be to blame
        again = run.problem.replace(t_span=problem.t_span)
        own = runs.loosely(again, _LOOSE * runs.ranges(run), times).y
    changes = fields_of(own - finer, mesh, count)
    for field in np.flatnonzero(~diffuses[:count]):
        changes[:, field] = _blurred(changes[:, field])
    seen = dataclasses.replace(run, t=np.tile(times, 2), y=np.vstack([own, finer]))
    parts = np.abs(changes).reshape(len(times), count, -1) / runs.ranges(seen)[:count, None]
    row, field, cell = np.unravel_index(parts.argmax(), parts.shape)
    if not parts.max() > _FAR_OFF:
        return None
    name, mean = run.fields[field], run.problem.mean.get(run.fields[field], DEFAULT_MEAN)
    other_mean = f' The {mean} mean may be to blame; try "{DEFAULT_MEAN}".' * (mean != DEFAULT_MEAN)
    change, place = np.abs(changes[row, field]).max(), place_of_cell(mesh, int(cell), 4)
    return (
        f"the mesh is too coarse: on {size_of(pilot.run.mesh or mesh)} cells, {name!r} changes by "
        f"{change:.2g}, or {parts.max():.0%} of its range, near {place} at t = {times[row]:.4g}. "
        f"Refine the mesh, or give the problem a Domain in its place.{other_mean}"
    )


def _blurred(values: Array) -> Array:
    from scipy.ndimage import uniform_filter

    return uniform_filter(values, _SHOCK, axes=range(1, values.ndim))
