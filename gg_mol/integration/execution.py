"""Carrying out a plan: its run, the rough runs that serve it, and keeping what there is."""

from __future__ import annotations

import contextlib
import copy
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gg_mol.checks import Array
from gg_mol.errors import IntegrationError, Interrupted
from gg_mol.integration.contract import StepFailure
from gg_mol.integration.guards.scales import FieldSizes, Trial
from gg_mol.integration.guards.tightening import TooLoose
from gg_mol.integration.options import default_method
from gg_mol.integration.plan import Plan
from gg_mol.integration.registry import as_integrator
from gg_mol.integration.run import OutOfSteps, Run
from gg_mol.interrupts import deferred_interrupts
from gg_mol.results.solution import Solution
from gg_mol.systems.system import System

Report = Callable[[float], object]

_TRIAL_RTOL, _TRIAL_STEPS, _STEPS_A_BREAKPOINT = 0.01, 2000, 50
_TRIAL_TIMES = np.r_[0, 1e-9, 1e-6, 1e-4, 0.01, np.arange(1, 10) / 10]  # of the span
_CHECKING_STEPS, _NOTABLE = 200_000, 0.005
_ROUGH_TIMES = np.r_[0, 1e-4, 0.01, 0.03, np.arange(1, 11) / 10]


def carry_out(plan: Plan, report: Report) -> Solution:
    """Run a plan; and again, if that shows its tolerances to be too loose for the fields."""
    find_sizes(plan)
    while True:
        run = Run(plan)
        with _KeepingResults(lambda: run), contextlib.suppress(TooLoose):
            status = run.integrate(report)
            if not (plan.sizes and plan.sizes.corrected(run.watch.peaks)):
                if run.ranges and run.ranges.has_few_steps:
                    run.watch.warnings += filter(None, [_missed_range(run)])
                return run.solution(status)
        del run  # or two runs would be in memory


def _missed_range(run: Run) -> str | None:
    """Warn if fixed steps that have crossed a narrow range differ from adaptive ones."""
    system, (times, states) = run.system, run.output.result(run.last)
    rows = np.unique(np.linspace(0, len(times) - 1, len(_ROUGH_TIMES)).astype(int))
    options = {"t_eval": times[rows], "max_steps": _CHECKING_STEPS}
    options["restarts"] = run.plan.options.get("restarts", ())
    plan = Plan(system, as_integrator(default_method(system)), options, 0)
    said = (
        f"steps of dt = {run.settings.dt:g} are too long for a narrow range of a field in which a "
        "term has a peak, so the result may be wrong{}. Use adaptive steps, which stop inside it."
    )
    try:
        better = carry_out(plan, lambda _: None).y
    except IntegrationError:
        return said.format("")
    spreads = system.layout.largest(np.vstack([better, states[rows]]) - system.y0)
    parts = np.nan_to_num(system.layout.largest(better - states[rows]) / spreads)
    if parts.max() <= _NOTABLE:
        return None
    field = system.layout.names[int(parts.argmax())]
    return said.format(f": {field!r} is off by {parts.max():.1%} of its change")


def find_sizes(plan: Plan) -> None:
    """Give a plan the sizes of its fields, if adaptive steps need them for a default atol."""
    if not plan.dt and any(wanted := np.isnan(plan.given_atol)):
        with _KeepingResults(lambda: Run(plan)):
            view = plan.system.for_run(plan.counts, plan.segments[0].window)
            plan.sizes = FieldSizes(view, wanted, functools.partial(_trial, plan))


def _trial(plan: Plan, sizes: Array | None) -> Trial:
    """Run the default method as far as it gets. Its work is not counted in the statistics."""
    rough, (start, end) = copy.copy(plan), plan.system.t_span
    rough.is_trial, rough.trial_sizes, rough.tightening = True, sizes, None
    if plan.system.solver:
        rough.system = plan.system.solved_by(plan.system.solver.general)
    rough.method = as_integrator(default_method(plan.system))
    rough.events, rough.counts = [], 0 * plan.counts
    rough.rtol, rough.given_atol, rough.max_step = _TRIAL_RTOL, np.zeros(1), (end - start) / 10
    rough.times = np.unique(np.append(start + (end - start) * _TRIAL_TIMES, end))
    rough.budget = _TRIAL_STEPS + _STEPS_A_BREAKPOINT * (len(plan.segments) + len(plan.corners))
    run = Run(rough)
    run.watch.floors[:] = -np.inf  # the errors that it ignores may well be negative
    try:
        run.integrate(lambda fraction: None)
    except StepFailure as failure:
        times, states = run.output.result(run.last)
        if len(times) > 1 and not isinstance(failure, OutOfSteps):
            # It may have blown up by being rough. Too small a size only costs steps.
            return Trial(plan.system.layout.largest(states[:-1]), times[:-1], states[:-1])
    return Trial(run.watch.peaks, *run.output.result(run.last))


def _rough_run(system: System) -> tuple[Array, Array]:
    """Return some states of the true solution, as far as the default method gets."""
    start, end = system.t_span
    times = np.unique(start + (end - start) * _ROUGH_TIMES).clip(start, end)
    options = {"t_eval": times, "rtol": 1e-4, "max_steps": _TRIAL_STEPS}
    with contextlib.suppress(Exception):  # it only serves to explain another failure
        try:
            rough = carry_out(
                Plan(system, as_integrator(default_method(system)), options, 0), lambda _: None
            )
        except IntegrationError as error:
            assert error.solution
            kept = slice(max(len(error.solution.t) - 1, 1))
            return error.solution.t[kept], error.solution.y[kept]
        return rough.t, rough.y
    return np.array([start]), system.y0[None]


class _KeepingResults(NamedTuple):
    """A context that gives any error what there is of the `current` run's solution."""

    current: Callable[[], Run]

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if error is None:
            return
        try:
            with deferred_interrupts():
                if isinstance(error, StepFailure):
                    error = self.current().error(error, _rough_run)
                elif isinstance(error, Exception):  # a callback's own
                    vars(error).setdefault("solution", self.current().solution("failed"))
        except KeyboardInterrupt as interrupt:
            error = interrupt
        if isinstance(error, KeyboardInterrupt):
            raise self._interrupted() from None
        if kind is not type(error):
            raise error from None

    def _interrupted(self) -> Interrupted:
        with contextlib.suppress(KeyboardInterrupt), deferred_interrupts():  # one is enough
            run = self.current()
            interrupt = Interrupted(f"stopped at t = {run.last[0]:g}; see .solution")
            interrupt.solution = run.solution("interrupted")
        return interrupt
