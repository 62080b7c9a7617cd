"""The runs of a problem on a Domain: on any mesh, with the same method, options and times."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable

import numpy as np

from gg_mol.checks import Array
from gg_mol.description.mesh import MeshOrGrid, is_planar
from gg_mol.description.problem import Problem, on_cells, unlimited_velocities
from gg_mol.errors import IntegrationError
from gg_mol.integration import options as rules
from gg_mol.integration.contract import Integrator
from gg_mol.integration.execution import carry_out, find_sizes
from gg_mol.integration.plan import Plan
from gg_mol.integration.registry import as_integrator
from gg_mol.integration.run import Report
from gg_mol.integration.steady.search import steady_state
from gg_mol.refinement import grading
from gg_mol.results.solution import Solution, layout_of

PILOT_WORK = 3e6  # past this there is no further pilot; see `work_of`
_PILOT_TIMES, _PILOT_TIMES_IN_PLANE = 64, 16
FLAT = 1e-6  # of its size: the least that a field's range counts as


class Runs:
    """Makes the runs. The `first` mesh is fitted to the data, and may be `finer_than` another."""

    def __init__(
        self,
        problem: Problem,
        method: Integrator | None,
        options: rules.Options,
        finer_than: MeshOrGrid | None = None,
    ) -> None:
        self.usual, self.started = as_integrator(rules.default_method(problem)), time.perf_counter()
        self.problem, self.method, self.may_coarsen = problem, method or self.usual, not finer_than
        self.options = {name: options[name] for name in options.keys() - {"error", "progress"}}
        self.is_steady = method is rules.STEADY
        self.first = grading.fitted_mesh(problem, finer_than)
        stepping = self.usual if self.is_steady else self.method
        plan = Plan(on_cells(problem, self.first), stepping, self.options, self.started)
        find_sizes(plan)
        assert plan.sizes
        self._sizes, self.times = plan.sizes, plan.times
        self._breakpoints = np.array([segment.span[0] for segment in plan.segments])
        self.layout, y0 = plan.system.layout, plan.system.y0
        volumes = self.first.volumes.ravel() / self.first.volumes.sum()
        fields, lumped = self.layout.by_field(y0), y0[self.layout.in_cells :]
        mean = np.append(fields @ volumes, lumped)  # a spike at the start must not set the range
        spread = np.append(np.abs(fields - mean[: len(fields), None]) @ volumes, 0 * lumped)
        self._at_start = [mean - spread, mean + spread]

    @property
    def sizes(self) -> Array:
        return np.array(self._sizes.values)

    def ranges(self, run: Solution) -> Array:
        """Return the range of each field over a run's saved states."""
        layout, later = layout_of(run), run.y[run.t > self.problem.t_span[0]]
        ends = (layout.each(f, f.reduce(later)) for f in (np.minimum, np.maximum) if len(later))
        return np.maximum(np.ptp([*self._at_start, *ends], axis=0), FLAT * self.sizes)

    def last_pilot(
        self,
        negligible: Callable[[Solution], Array],
        loosest: float,
        most_work: float,
        earliest: float = 1.0,
    ) -> grading.Pilot:
        """Run pilots, as in `grading.last_pilot`.

        They are saved from the `earliest` part of the span on. A step errs by what is `negligible`,
        but at most by the `loosest` part of a field's range.
        """
        (start, end), errors = self.problem.t_span, loosest * self.sizes
        count = _PILOT_TIMES_IN_PLANE if is_planar(self.first) else _PILOT_TIMES
        saved = self.times[self.times > start]
        ages = saved - self._breakpoints[self._breakpoints.searchsorted(saved) - 1]
        saved = np.append(
            saved[:: len(saved) // 8 + 1], saved[ages.argsort()[:4]]
        )  # thinnest layers
        parts = np.r_[np.linspace(0, 1, count + 1), np.geomspace(earliest, 1, 12)]
        times = np.r_[np.minimum(start + (end - start) * parts, end), saved]

        def run_on(mesh: MeshOrGrid) -> Solution:
            nonlocal errors
            run = self.loosely(on_cells(self.problem, mesh), errors, np.unique(times))
            self._sizes.corrected(
                layout_of(run).largest(run.y)
            )  # the first mesh may have seen none
            errors = np.minimum(negligible(run), loosest * self.ranges(run))
            return run

        search = self.first, run_on, negligible, most_work, self.may_coarsen
        if carried := unlimited_velocities(self.problem):
            with contextlib.suppress(IntegrationError):
                if (pilot := grading.last_pilot(*search)).is_resolved:
                    return pilot
            # Central differences would oscillate where the cells cannot follow the solution.
            self.problem = self.problem.replace(advection=dict.fromkeys(carried, "koren"))
        return grading.last_pilot(*search)

    def loosely(self, problem: Problem, errors: Array, times: Array, **limits: int) -> Solution:
        """Run the default method, with steps that may each err by about the `errors`."""
        if self.is_steady:
            return steady_state(problem, self.options | limits, self.started, lambda _: None)
        rtol = float(np.clip((errors / self.sizes).min(), rules.TIGHTEST_RTOL, 1e-3))
        options = {
            name: self.options[name] for name in self.options.keys() & {"restarts", "events"}
        }
        options |= {"rtol": rtol, "atol": rules.atol_for(rtol, 1e-3) * self.sizes, "t_eval": times}
        return carry_out(Plan(problem, self.usual, options | limits, self.started), lambda _: None)

    def on(self, mesh: MeshOrGrid, accuracy: rules.Options, report: Report) -> Solution:
        if self.is_steady:
            return steady_state(on_cells(self.problem, mesh), self.options, self.started, report)
        return carry_out(self.plan(mesh, accuracy), report)

    def plan(self, mesh: MeshOrGrid, accuracy: rules.Options) -> Plan:
        options = {**self.options, **accuracy, "t_eval": self.times}
        return Plan(on_cells(self.problem, mesh), self.method, options, self.started)
