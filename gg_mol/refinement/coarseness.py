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
from gg_mol.description.lowering.equations import Transport
from gg_mol.description.lowering.lowered import Lowered
from gg_mol.description.mesh import axes_of, place_of_cell, size_of
from gg_mol.description.problem import Problem, lowered, unlimited_velocities
from gg_mol.description.schemes import DEFAULT_MEAN
from gg_mol.description.terms import Role
from gg_mol.errors import IntegrationError, collected_warnings
from gg_mol.expressions.trees import evaluate, names_of, quotient
from gg_mol.integration import options as rules
from gg_mol.refinement.fitting import hidden_features
from gg_mol.refinement.grading import boundary_values, work_of
from gg_mol.refinement.runs import FLAT, Runs
from gg_mol.results.extrapolation import fields_of
from gg_mol.results.solution import Solution

_WHEN = (0.1, 0.4, 0.7, 1)  # of the saved times
_NARROW = 0.15  # of a field's range: the second difference of a front that is a few cells wide
# The same times the cells that a front has crossed, at which upwinding may have taken a tenth of
# its height, or a scheme of second order have moved it as far.
_SMEARED, _DISPLACED = 0.1, 3
_LEAKED = 0.02  # of its range: a layer that shows less in its cell cannot put that cell far off
_FAR_OFF = 0.12  # of a field's range
_NEGLIGIBLE, _LOOSE = 0.01, 1e-3  # of a field's range: a feature, and the error of a step
# A field that does not diffuse is compared over so many cells, as no mesh resolves its jumps.
_SHOCK = 5
_LEAST_WORK, _LEAST_STEPS = 4e6, 3000  # that a check may take after any run; see `work_of`
_SETTING_UP, _FEWEST_STEPS = 5e5, 10  # the work of any run; and the steps that are worth it
_UNMEASURED = (
    "the mesh is too coarse: its cells hide a narrow feature of a term. The error is unknown, "
    "since a run on finer cells stalls. Refine the mesh to see why."
)


def coarseness(run: Solution) -> str | None:
    """Describe the error of a finished run's mesh, if it is a large part of a field's range."""
    assert run.problem and run.mesh
    found, last = lowered(run.problem), len(run.t) - 1
    first = int(run.t[0] == found.t_span[0])
    rows = sorted({first + int(part * (last - first)) for part in _WHEN})
    # The run has succeeded, and must not be lost if memory or a user's function fails on new cells.
    with contextlib.suppress(Exception), collected_warnings():
        if last >= first and _is_suspect(found, run, rows):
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
            loss = bends[one.field] * crossed[one.field] / ranges[one.field]
            if loss > _DISPLACED or (
                loss > _SMEARED and loss * _upwinding(found, one, times, states) > _SMEARED
            ):
                return True
        if axis.mesh.cells > 2 and (bends < _LEAKED * ranges).all():
            continue
        for (f, side), there in boundary_values(found, run, rows, axis).items():
            expected = 1.5 * axis.at(side, later[f]) - 0.5 * axis.at(side, later[f], 1)
            if np.abs(there - expected).max() > _NARROW * ranges[f]:
                return True
    return any(map(np.any, hidden_features(found, times, states)))


def _upwinding(found: Lowered, one: Transport, times: Array, states: Array) -> float:
    """Return the most that a scheme smears, as a part of what upwinding does."""
    if one.velocity is None or one.limiter is not None or one.advection == "central":
        return 0
    if one.advection == "upwind" or not one.diffuses:
        return 1
    terms, roles = found.structure.terms, (Role.VELOCITY, Role.DIFFUSIVITY)
    rate = quotient(*(terms[role, one.field, one.axis].tree for role in roles))
    values = found.fixed_values() | found.changing_values(rate, times, states)
    if not names_of(rate) <= values.keys():
        return 1
    axis = axes_of(found.mesh)[one.axis]
    peclet = np.abs(evaluate(rate, values) * axis.spread(axis.mesh.widths)).max()
    return np.fmin(peclet / 6, 1)  # fitting adds D Pe^2/12 to the diffusivity, and upwinding D Pe/2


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


class _Spent(Exception):
    """The check has done as much work as it may."""


class _FinerRuns(Runs):
    """Runs on finer cells than a given one, until they have cost a few times as much.

    `last` is the last that finished. One `has_stalled` if plenty of steps got it nowhere.
    """

    def __init__(self, run: Solution, times: Array) -> None:
        assert run.problem
        is_steady = run.method == rules.STEADY.name
        problem = on_domain(run, run.problem.t_span[1] if is_steady else times[-1])
        # Of third order: it hardly oscillates on coarse cells, and needs fewer steps than koren.
        if advections := dict.fromkeys(unlimited_velocities(problem), "(2 + r)/3"):
            problem = problem.replace(advection=advections)
        options = {name: run.options[name] for name in run.options.keys() & {"restarts"}}
        options |= {} if is_steady else {"t_eval": times}
        super().__init__(problem, rules.STEADY if is_steady else None, options, run.mesh)
        self.work, self.plenty = _LEAST_WORK + 4 * work_of(run), _LEAST_STEPS + 10 * run.stats.steps
        self.last, self.has_stalled = run, False

    def loosely(self, problem: Problem, errors: Array, times: Array, **_: float) -> Solution:
        layout, (start, end), stats = lowered(problem).layout, problem.t_span, self.last.stats
        step = work_of(self.last) / max(stats.steps + (stats.rejected or 0), 1)
        step = max(step, 1) * layout.size / self.last.y.shape[1]
        is_first = layout.shape == self.first.shape  # without this one, all is in vain
        if (steps := min(int((1 + is_first) * self.work / step), self.plenty)) < _FEWEST_STEPS:
            raise _Spent
        try:
            self.last = super().loosely(problem, errors, times, max_steps=steps)
        except IntegrationError as error:
            if error.solution:
                self.work -= _SETTING_UP + work_of(error.solution)
                is_stuck = error.solution.t[-1] - start < 0.1 * (end - start)
                had_enough = steps == self.plenty or error.solution.stats.steps < steps / 2
                self.has_stalled |= is_stuck and had_enough
            raise
        self.work -= _SETTING_UP + work_of(self.last)
        if self.work < work_of(self.last):  # the next would cost more
            raise _Spent
        return self.last


def _measured(run: Solution, rows: list[int]) -> str | None:
    assert run.problem and run.mesh
    runs = _FinerRuns(run, times := run.t[rows])
    mesh, count, structure = run.mesh, len(run.fields), lowered(run.problem).structure
    diffuses, is_central = np.zeros((2, runs.layout.groups), bool)
    for (role, field, _), term in structure.terms.items():
        diffuses[field] |= role is Role.DIFFUSIVITY and not structure.zeros.get(term.tree)
    for one in structure.equations.transports:
        diffuses[one.field] |= one.has_sloped_flux
        has_flux = one.flux is not None and not one.has_sloped_flux
        is_central[one.field] |= one.limiter is None and (has_flux or one.advection == "central")
    negligible = np.where(diffuses, _NEGLIGIBLE, np.inf)
    with contextlib.suppress(IntegrationError, _Spent):
        runs.last_pilot(lambda pilot: negligible * runs.ranges(pilot), _LOOSE, runs.work)
    pilot = runs.last
    rows_there = [-1] if runs.is_steady else pilot.t.searchsorted(times)
    finer = pilot.on(mesh).y[rows_there]

    def differences(own: Array) -> tuple[Array, Array]:
        changes = fields_of(own - finer, mesh, count)
        for field in np.flatnonzero(~(diffuses | is_central)[:count]):
            changes[:, field] = _blurred(changes[:, field])
        seen = dataclasses.replace(run, t=np.tile(times, 2), y=np.vstack([own, finer]))
        changes = np.abs(changes * (mesh.volumes > 0)).reshape(len(times), count, -1)
        return changes, changes / runs.ranges(seen)[:count, None]

    changes, parts = differences(run.on(mesh).y[rows])
    if parts.max() > _FAR_OFF and not runs.is_steady:  # the method or its steps may be to blame
        again, errors = run.problem.replace(t_span=runs.problem.t_span), _LOOSE * runs.ranges(pilot)
        own = Runs.loosely(runs, again, errors, times, max_steps=runs.plenty)
        # So may the pilot's, in a field whose range is a small part of its size.
        if pilot.problem and cast(float, pilot.options.get("rtol", 0)) > 30 * runs.rtol_for(errors):
            with contextlib.suppress(IntegrationError):
                tight = Runs.loosely(runs, pilot.problem, errors, times, max_steps=runs.plenty)
                finer = tight.on(mesh).y
        changes, parts = differences(own.on(mesh).y)
    if not parts.max() > _FAR_OFF:
        seen = lowered(pilot.problem or run.problem), times, pilot.y[rows_there]
        is_lost = runs.has_stalled and any(map(np.any, hidden_features(*seen)))
        return _UNMEASURED if is_lost else None
    row, field, cell = map(int, np.unravel_index(parts.argmax(), parts.shape))
    name, mean = run.fields[field], run.problem.mean.get(run.fields[field], DEFAULT_MEAN)
    blame = f' The {mean} mean may be to blame; try "{DEFAULT_MEAN}".' * (mean != DEFAULT_MEAN)
    blame += ' Central differences may oscillate; try advection="koren".' * int(is_central[field])
    place = place_of_cell(mesh, cell, 4) + f" at t = {times[row]:.4g}" * (not runs.is_steady)
    return (
        f"the mesh is too coarse: on {size_of(pilot.mesh or mesh)} cells, {name!r} changes by "
        f"{changes[row, field, cell]:.2g}, or {parts.max():.0%} of its range, near {place}. "
        f"Refine the mesh, or give the problem a Domain in its place.{blame}"
    )


def _blurred(values: Array) -> Array:
    from scipy.ndimage import uniform_filter

    return uniform_filter(values, _SHOCK, axes=range(1, values.ndim))
