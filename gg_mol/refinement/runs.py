"""The runs of a problem on a Domain: on any mesh, with the same method, options and times."""

from __future__ import annotations

import contextlib
import functools
import time
from collections.abc import Callable

import numpy as np

from gg_mol.checks import Array
from gg_mol.description.functions.profiles import Profile, is_users_code
from gg_mol.description.mesh import Mesh, MeshOrGrid, is_planar
from gg_mol.description.problem import Problem, moved, on_cells, unlimited_velocities
from gg_mol.errors import IntegrationError
from gg_mol.integration import options as rules
from gg_mol.integration.contract import Integrator
from gg_mol.integration.execution import carry_out, find_sizes
from gg_mol.integration.plan import Plan
from gg_mol.integration.registry import as_integrator
from gg_mol.integration.run import Report
from gg_mol.integration.steady.search import steady_state
from gg_mol.refinement import grading
from gg_mol.refinement.handover import carried_over
from gg_mol.results.solution import Solution, layout_of

PILOT_ERROR = 1e-4  # of a field's range: the most by which a pilot's step errs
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
        self._on_first = on_cells(problem, self.first)
        plan = Plan(self._on_first, stepping, self.options, self.started)
        self._features = None if plan.features.is_by_cell else plan.features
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

    @property
    def may_have_windows(self) -> bool:
        """Whether a run may be cut into parts: on a line, and with nothing that spans them."""
        spans_them = self.options.get("history") or "max_steps" in self.options
        return not (is_planar(self.first) or self.is_steady or spans_them)

    @property
    def is_thread_safe(self) -> bool:
        """Whether a run calls no code of the user's."""
        given = *self.problem.model.parameters.values(), *self.problem.initial.values()
        has_callables = any(isinstance(one, Profile) and is_users_code(one) for one in given)
        return not (has_callables or "events" in self.options)

    def on_cells(self, mesh: MeshOrGrid) -> Problem:
        return self._on_first if mesh is self.first else moved(self._on_first, mesh)

    def continued(self, before: Solution | None, mesh: Mesh, until: float) -> Problem:
        """Return the problem on a mesh, up to a time: from its start, or from the end of a run."""
        if before is None:
            return moved(self._on_first, mesh, (self.problem.t_span[0], until))
        return carried_over(before, functools.partial(moved, self._on_first), mesh, until)

    def ranges(self, run: Solution) -> Array:
        """Return the range of each field over a run's saved states."""
        layout, later = layout_of(run), run.y[run.t > self.problem.t_span[0]]
        ends = (layout.each(f, f.reduce(later)) for f in (np.minimum, np.maximum) if len(later))
        return np.maximum(np.ptp([*self._at_start, *ends], axis=0), FLAT * self.sizes)

    def raise_sizes(self, run: Solution) -> None:
        """Take the sizes of the fields from a run, where they are larger."""
        self._sizes.values = np.maximum(self.sizes, layout_of(run).largest(run.y)).tolist()

    def pilot_times(self, span: tuple[float, float], count: int, earliest: float) -> Array:
        """Return `count` even times for a pilot, and more from the `earliest` part of all on."""
        (start, end), (first, last) = self.problem.t_span, span
        saved = self.times[(self.times > first) & (self.times <= last)]
        ages = saved - self._breakpoints[self._breakpoints.searchsorted(saved) - 1]
        youngest = saved[ages.argsort()[:4]]  # these have the thinnest layers
        early = start + (end - start) * earliest ** (np.arange(1, 12) / 11)
        early = early[(early > first) & (early < last)]
        some = saved[:: len(saved) // 8 + 1]
        return np.unique(np.concatenate([np.linspace(*span, count + 1), early, some, youngest]))

    def last_pilot(
        self,
        negligible: Callable[[Solution], Array],
        loosest: float,
        most_work: float,
        earliest: float = 1.0,
        most_cells: int | None = None,
    ) -> grading.Pilot:
        """Run pilots, as in `grading.last_pilot`.

        A step errs by what is `negligible`, but at most by the `loosest` part of a field's range.
        """
        count = _PILOT_TIMES_IN_PLANE if is_planar(self.first) else _PILOT_TIMES
        errors, times = loosest * self.sizes, self.pilot_times(self.problem.t_span, count, earliest)

        def run_on(mesh: MeshOrGrid) -> Solution:
            nonlocal errors
            run = self.loosely(self.on_cells(mesh), errors, times)
            self._sizes.corrected(layout_of(run).largest(run.y))  # the first may have seen none
            errors = np.minimum(negligible(run), loosest * self.ranges(run))
            return run

        search = self.first, run_on, negligible, most_work, self.may_coarsen, most_cells
        if carried := unlimited_velocities(self.problem):
            with contextlib.suppress(IntegrationError):
                if (pilot := grading.last_pilot(*search)).is_resolved or pilot.is_cut_short:
                    return pilot
            # Central differences would oscillate where the cells cannot follow the solution.
            self.problem = self.problem.replace(advection=dict.fromkeys(carried, "koren"))
            self._on_first = on_cells(self.problem, self.first)
        return grading.last_pilot(*search)

    def loosely(
        self, problem: Problem, errors: Array, times: Array, *, small: float = 1e-6, **limits: int
    ) -> Solution:
        """Run the default method, with steps that may each err by about the `errors`."""
        if self.is_steady:
            return steady_state(problem, self.options | limits, self.started, lambda _: None)
        rtol, kept = self.rtol_for(errors), self.options.keys() & {"restarts", "events"}
        options = {name: self.options[name] for name in kept} | limits
        options |= {"rtol": rtol, "atol": rtol * small * self.sizes, "t_eval": times}
        return carry_out(self.plan_of(problem, self.usual, options), lambda _: None)

    def rtol_for(self, errors: Array) -> float:
        return min(max(float((errors / self.sizes).min()), rules.TIGHTEST_RTOL), 1e-3)

    def on(self, mesh: MeshOrGrid, accuracy: rules.Options, report: Report) -> Solution:
        if self.is_steady:
            return steady_state(self.on_cells(mesh), self.options, self.started, report)
        return carry_out(self.plan(mesh, accuracy), report)

    def plan(self, mesh: MeshOrGrid, accuracy: rules.Options) -> Plan:
        options = {**self.options, **accuracy, "t_eval": self.times}
        return self.plan_of(self.on_cells(mesh), self.method, options)

    def plan_of(self, problem: Problem, method: Integrator, options: rules.Options) -> Plan:
        return Plan(problem, method, options, self.started, features=self._features)
