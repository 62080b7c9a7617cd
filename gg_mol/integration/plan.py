"""The checked options of a call to `solve`."""

from __future__ import annotations

import copy
import math

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.description.changes import detached
from gg_mol.description.functions.series import pieces_of
from gg_mol.description.lowering.layout import Layout
from gg_mol.description.problem import Problem, lowered_snapshot
from gg_mol.discretization.finite_volumes import system_of
from gg_mol.errors import InputError
from gg_mol.expressions.switches import Features
from gg_mol.integration import breakpoints, output
from gg_mol.integration import options as rules
from gg_mol.integration.contract import Integrator, StepFailure
from gg_mol.integration.events import bound_to, events_in
from gg_mol.integration.jumps import JumpSchedule
from gg_mol.integration.registry import methods
from gg_mol.integration.tolerances import FieldSizes, Tightening
from gg_mol.systems.constraints import consistent
from gg_mol.systems.memory import check_memory
from gg_mol.systems.operators import new_counts
from gg_mol.systems.solvers import GRID_SOLVERS
from gg_mol.systems.system import System
from gg_mol.systems.view import SystemView

_STEPS_A_CORNER = 50
_PROBES, _MOST_PROBED = 21, 100_000  # times, and unknowns


def _refuse_unsupported(method: Integrator, system: System) -> None:
    if system.has_storage and not method.takes_storage:
        able = ", ".join(name for name, other in methods().items() if other.takes_storage)
        raise InputError(f"{method.name} cannot conserve a storage. Use one of {able}")
    if system.mass is not None and not method.takes_mass:
        algebraic = system.pde.equations.all_algebraic if system.pde else ()
        names = ", ".join(repr(system.layout.names[field]) for field in algebraic)
        what = f"algebraic fields, of capacity 0 ({names})" if names else "a System with a mass"
        able = ", ".join(name for name, other in methods().items() if other.takes_mass)
        raise InputError(
            f"{method.name} cannot solve {what}. Use one of {able}, or a stiffly accurate tableau"
        )
    if method.needs_parts and not system.parts:
        raise InputError(
            f"{method.name} needs the system in two parts; give the System explicit= and "
            "implicit=, or use a method without splitting, such as 'rodas5p'"
        )


class Plan:
    """The checked options of a call to `solve`, and what follows from them for its runs.

    For a steady state, t in the equations is `held_at` one time; `holds_time` if they use it.
    The `features` of the equations in t may be known from another plan, whose span holds this one.
    """

    times: Array
    corners: Array  # times on which adaptive steps end, besides the ends of the segments
    tightening: Tightening | None  # learnt from earlier runs; copies of a plan share it
    sizes: FieldSizes | None = None  # set by `find_sizes`, if adaptive steps need a default atol
    is_trial = holds_time = False
    notes_least = False  # whether a run keeps the least value of each field at any step
    trial_sizes: Array | None = None  # what errors count against in a trial; None for the peaks
    linear_rtol: float | None = None  # as in `Settings`

    def __init__(
        self,
        problem: Problem | System,
        method: Integrator,
        options: rules.Options,
        started: float,
        held_at: float | None = None,
        features: Features | None = None,
    ) -> None:
        self.method, self.options, self.started = method, options, started
        self.dt = checks.positive(options["dt"], "dt") if "dt" in options else None
        max_step = options.get("max_step", math.inf)
        self.max_step = math.inf if max_step == math.inf else checks.positive(max_step, "max_step")
        self.keeps_history = checks.flag(options.get("history", False), "history")
        self.events = events_in(options.get("events"))
        restarts = breakpoints.restarts_in(options.get("restarts", ()))
        if isinstance(problem, Problem):  # its size is checked before any memory is taken
            lowered, snapshot = lowered_snapshot(problem)
            self._plan_times(lowered.t_span, lowered.layout)
            problem = system_of(lowered, snapshot)
        else:
            self._plan_times(problem.t_span, problem.layout)
            problem = problem.with_guarded_roots()
        system = SystemView.of(problem)
        if system.solver:
            name = options.get("linear_solver", system.solver.general.name)
            system = system.solved_by(checks.word(name, GRID_SOLVERS, "linear_solver"))
        self.system = system = SystemView.of(rules.as_taken_by(method, system, options))
        _refuse_unsupported(method, system)
        self.rtol, self.given_atol = rules.tolerances(options, system)
        self.counts, self.tightening = new_counts(), None if self.dt else Tightening(system)
        self.events = [bound_to(event, system) for event in self.events]
        has_jumps = system.pde and system.pde.lowered.structure.jumps
        self.jumps = JumpSchedule(system) if has_jumps else None
        if held_at is None:
            self.features = (
                features.within(system.t_span) if features else system.features_in_time()
            )
            self._plan_segments(restarts + (self.jumps.breakpoints if self.jumps else []))
        elif self.jumps:
            raise InputError(
                "steady cannot honour jumps. Leave them out, or solve over a long span"
            )
        else:
            self.holds_time = not system.is_autonomous
            window = (held_at, held_at)
            self.system = system.for_run(self.counts, window).replace(is_autonomous=True)
            self.features, self.corners = Features(), np.empty(0)
            self.segments = [breakpoints.TimeSegment(system.t_span, window)]
        if system.mass is not None:
            self._make_start_consistent()

    def _make_start_consistent(self) -> None:
        view = self.system.uncounted(self.segments[0].window)
        try:
            y0 = consistent(view, view.t_span[0], view.y0)
            view.check(lambda: (np.array(view.t_span[:1]), y0[None]))
        except StepFailure as failure:
            raise InputError(f"at the initial state, {failure}") from None
        self.system = self.system.replace(y0=y0)

    def _plan_segments(self, restarts: list[float]) -> None:
        system, method, options, stops = self.system, self.method, self.options, self.features
        if not stops.is_complete:
            raise InputError(
                "the equations switch in t too often for all their switches to be found, which "
                "can be about 250,000. Solve a shorter span at a time, and resume"
            )
        if "t_eval" not in options and (restarts or not system.is_autonomous):
            spacing = self.times[1] - self.times[0]
            marks = np.append(restarts, breakpoints.sudden_changes(system, stops, spacing))
            self.times = output.with_breakpoints(self.times, marks, system.layout)
        if self.dt and not system.is_autonomous:  # each side of a switch must see only its own
            jumps = system.corners(only_jumps=True)[:, None].repeat(2, 1)
            switches = np.vstack([stops.switches, jumps])
            stops = breakpoints.on_edges(system.t_span, restarts, self.dt, switches)
        self.corners = np.empty(0) if self.dt else system.corners()
        if system.pde and not self.dt and (self.events or (self.jumps and self.jumps.conditions)):
            for series in system.pde.lowered.series.values():  # these may watch one of their own
                self.corners = np.union1d(self.corners, pieces_of(series)[0, 1:])
        if stops.rises.size and rules.has_our_control(method):
            stops, in_rises = breakpoints.without_slow_rises(stops, system.t_span)
            self.corners = np.union1d(self.corners, in_rises)
        if "max_steps" not in options:
            self.budget += _STEPS_A_CORNER * len(self.corners)
        if not rules.has_our_control(method):
            restarts, self.corners = restarts + self.corners.tolist(), np.empty(0)
        elif (system.mass is not None or system.has_storage) and not self.dt:
            # Unknowns may then jump with the data.
            restarts += system.corners(only_jumps=True).tolist()
        self.segments = breakpoints.segments(system.t_span, restarts, stops)

    def _plan_times(self, t_span: tuple[float, float], layout: Layout) -> None:
        self.budget = rules.step_budget(self.options, self.dt, t_span)
        steps = (t_span[1] - t_span[0]) / self.max_step
        if steps > self.budget * (1 + 1e-9) and not any(event.terminal for event in self.events):
            raise InputError(
                f"max_step={self.max_step:g} needs at least {steps:.3g} steps, but max_steps is "
                f"{self.budget:,}. Use a larger max_step, or max_steps={2 * steps:.0e}"
            )
        self.times = output.output_times(self.options, t_span, layout)
        check_memory(layout, len(self.times))

    def as_trial(self, rtol: float, sizes: Array | None) -> Plan:
        """Return a copy for a run whose errors count against `sizes`, or else its own peaks."""
        trial = copy.copy(self)
        trial.is_trial, trial.rtol, trial.trial_sizes = True, rtol, sizes
        trial.given_atol = np.zeros(1)
        return trial

    @property
    def probes(self) -> Array | None:
        """Further times at which to see whether a field has sunk to its default atol."""
        is_small = self.system.size <= _MOST_PROBED and self.system.pde
        if self.sizes and is_small and len(self.times) < _PROBES and not self.is_trial:
            return np.linspace(*self.system.t_span, _PROBES)
        return None

    @property
    def atol(self) -> Array:
        """For each field or each unknown: as given, or else by the field's scale."""
        if self.sizes:
            pairs = zip(self.given_atol.tolist(), self.sizes.values, strict=True)
            return np.array([rules.DEFAULT_ATOL * s if math.isnan(a) else a for a, s in pairs])
        if self.dt:  # no step is judged by it, so the start will do
            return rules.DEFAULT_ATOL * self.system.layout.largest(self.system.y0)
        return self.given_atol

    def recorded_options(self) -> dict[str, object]:
        """Return the options that would repeat the run, without output times and callables."""
        left_out = ("t_eval", "events", "progress")
        options = {
            name: detached(value) for name, value in self.options.items() if name not in left_out
        }
        if self.sizes:
            atol, unknown = self.atol.tolist(), self.sizes.is_unknown
            if any(unknown):
                unknown = (np.isnan(self.given_atol) & unknown).tolist()
            by_field = zip(self.system.layout.names, atol, unknown, strict=False)
            is_one = len(set(atol)) == 1 and not any(unknown)
            options["atol"] = atol[0] if is_one else {f: a for f, a, skip in by_field if not skip}
        return options if self.dt or "error" in options else {"rtol": rules.DEFAULT_RTOL} | options
