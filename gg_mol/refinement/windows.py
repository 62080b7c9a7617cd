"""Running a level through windows, so that it reads as one run on one mesh.

All levels share the windows, and the state passes from one to the next to high order. So the error
is still a series in h, and stays one when the saved states are carried to the mesh of the output.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from gg_mol.checks import Array
from gg_mol.description.mesh import Mesh
from gg_mol.description.problem import lowered
from gg_mol.errors import InputError, IntegrationError, Interrupted
from gg_mol.integration.contract import Integrator, StepFailure
from gg_mol.integration.execution import carry_out
from gg_mol.integration.options import Options
from gg_mol.integration.run import Report
from gg_mol.refinement.grading import smoothed, work_of
from gg_mol.refinement.handover import fields_at_end, states_on
from gg_mol.refinement.in_time import Runner
from gg_mol.refinement.runs import Runs
from gg_mol.results.remapping import remapped
from gg_mol.results.solution import Solution, Stats, amended, origin_of

_STRAYED = 0.4  # of a field's range
# Of a field's size. Nothing grows ahead of these fronts, so less needs no relative accuracy.
SMALL = 0.3


class Window(NamedTuple):
    """A stretch of time up to an `end`, its `control` mesh, and on that the pilot's last fields."""

    end: float
    control: Mesh
    fields: Array


class NoWindows(Exception):
    """Windows would not resolve the solution, would take too long, or cannot start from a state."""


class Strayed(Exception):
    """A front is a width away from the pilot's, after the `part` of the span."""

    def __init__(self, part: float) -> None:
        self.part = part


class Windows(NamedTuple):
    """The windows of some `runs`, and the control mesh of their `output`."""

    runs: Runs
    windows: list[Window]
    output: Mesh
    parts: int  # of each cell of a window, on the first level
    ranges: Array  # of each field
    errors: Array  # of a pilot's steps

    def mesh_of(self, level: int) -> Mesh:
        """Return the mesh on which a level is saved. A single window keeps its own."""
        if self.windows[1:]:
            return smoothed(self.output, 2**level)
        return smoothed(self.windows[0].control, self.parts * 2**level)

    def runner(self, level: int) -> Runner:
        """Return the runs of a level. With steps far looser than a pilot's, fronts would stray."""
        loosest = min(10 * self.runs.rtol_for(self.errors), 1e-3)
        return Runner(functools.partial(self.run, level), loosest, SMALL * self.runs.sizes)

    def run(self, level: int, method: Integrator, options: Options, report: Report) -> Solution:
        """Return the run of a level. Raise Strayed if its fronts leave their fine cells."""
        runs, (start, end) = self.runs, self.runs.problem.t_span
        joined, run, t = _Joined(runs, self.mesh_of(level)), None, start
        for until, control, expected in self.windows:
            mesh, done = smoothed(control, self.parts * 2**level), (t - start) / (end - start)
            saved = runs.times[joined.rows : runs.times.searchsorted(until, "right")]
            own = {**options, "t_eval": np.union1d(saved, until)}
            try:
                plan = runs.plan_of(runs.continued(run, mesh, until), method, own)
            except (InputError, StepFailure):  # as if a diffusivity has dipped below zero
                raise NoWindows from None
            try:
                run = carry_out(
                    plan, lambda part: report(done + part * (until - t) / (end - start))
                )
            except (IntegrationError, Interrupted) as error:
                if error.solution:
                    joined.add(error.solution, len(error.solution.t))
                    error.solution = joined.solution()
                raise
            joined.add(run, len(run.t) if run.status == "event" else len(saved))
            if run.status == "event":
                break
            change = remapped(fields_at_end(run), mesh, control) - expected
            if (np.abs(change) > _STRAYED * self.ranges[: change.shape[1]]).any():
                raise Strayed((until - start) / (end - start))
            t = until
        return joined.solution()


class _Joined:
    """The runs in the windows so far, of which `rows` saved states are kept on one `mesh`."""

    def __init__(self, runs: Runs, mesh: Mesh) -> None:
        self.runs, self.mesh, self.rows, self.work = runs, mesh, 0, 0.0
        self.problem, self.stats = runs.on_cells(mesh), list[Stats]()
        self.t = np.empty(len(runs.times) + 1)  # one spare, for a run that ends early
        self.y = np.empty((len(self.t), lowered(self.problem).layout.size))
        self.warnings: tuple[str, ...] = ()
        self.events: list[list[tuple[Array, Array]]] = []  # times and states, by window and event

    def add(self, run: Solution, count: int) -> None:
        """Add a run, and keep its first `count` states."""
        self.last, self.work = run, self.work + work_of(run)
        self.stats.append(run.stats)
        self.warnings = self.warnings or run.warnings  # later windows would repeat them
        states = (states_on(self.mesh, run, y) for y in run.y_events)
        self.events.append([*zip(run.t_events, states, strict=True)])
        if count:
            rows = slice(self.rows, self.rows + count)
            self.t[rows], self.y[rows] = run.t[:count], states_on(self.mesh, run, run.y[:count])
            self.rows = rows.stop

    def solution(self) -> Solution:
        counts: dict[str, Any] = {}
        for name in ("steps", "rejected", "rhs", "jacobians", "factorizations"):
            each = [getattr(stats, name) for stats in self.stats]
            counts[name] = None if None in each else sum(each)
        by_event = [[*zip(*one, strict=True)] for one in zip(*self.events, strict=True)]
        result = amended(
            self.last,
            t=self.t[: self.rows],
            y=self.y[: self.rows],
            stats=dataclasses.replace(self.last.stats, **counts),
            t_events=[np.concatenate(times) for times, _ in by_event],
            y_events=[np.concatenate(states) for _, states in by_event],
            mesh=self.mesh,
            problem=self.problem,
            warnings=self.warnings,
        )
        origin_of(result).work = self.work
        return result
