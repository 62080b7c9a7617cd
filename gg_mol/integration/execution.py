"""Executing a plan: its run, the rough runs that serve it, and keeping the result of a failure."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from gg_mol.checks import Array
from gg_mol.errors import IntegrationError, Interrupted, deferred_interrupts
from gg_mol.integration.contract import StepFailure
from gg_mol.integration.guards.record import OutOfSteps
from gg_mol.integration.options import Options, default_method
from gg_mol.integration.plan import Plan
from gg_mol.integration.registry import as_integrator
from gg_mol.integration.run import Report, Run
from gg_mol.integration.tolerances import FieldSizes, TooLoose, Trial
from gg_mol.results.solution import Solution
from gg_mol.systems.view import SystemView

_TRIAL_RTOL, _TRIAL_STEPS, _STEPS_A_BREAKPOINT = 0.01, 2000, 50
_TRIAL_TIMES = np.r_[0, 1e-9, 1e-6, 1e-4, 0.01, np.arange(1, 10) / 10]  # of the span
_CHECKING_STEPS, _NOTABLE = 200_000, 0.005
_ROUGH_TIMES = np.r_[0, 1e-4, 0.01, 0.03, np.arange(1, 11) / 10]


T = TypeVar("T")
E = TypeVar("E", IntegrationError, Interrupted)


def carry_out(plan: Plan, report: Report) -> Solution:
    """Run a plan; and again, if that shows its tolerances to be too loose for the fields."""
    find_sizes(plan)
    while True:
        run = Run(plan)
        if (solution := _keeping_results(lambda: _complete(run, report), lambda: run)) is not None:
            return solution
        del run  # or two runs would be in memory


def _complete(run: Run, report: Report) -> Solution | None:
    """Return a run's solution, or None if it must be repeated with tighter tolerances."""
    sizes, monitor = run.plan.sizes, run.monitor
    try:
        status = run.integrate(report)
    except TooLoose:
        return None
    if sizes and sizes.corrected(monitor.peaks):
        return None
    if monitor.switches and monitor.switches.has_few_steps and (warning := _missed_range(run)):
        monitor.warnings.append(warning)
    return run.solution(status)


def _by_default_method(system: SystemView, options: Options) -> Solution:
    plan = Plan(system, as_integrator(default_method(system)), options, 0)
    return carry_out(plan, lambda _: None)


def _missed_range(run: Run) -> str | None:
    """Warn if fixed steps that have crossed a narrow range differ from adaptive ones."""
    system, (times, states) = run.system, run.output.result(run.last)
    rows = np.unique(np.linspace(0, len(times) - 1, len(_ROUGH_TIMES)).astype(int))
    options = {"t_eval": times[rows], "max_steps": _CHECKING_STEPS}
    options["restarts"] = run.plan.options.get("restarts", ())
    message = (
        f"steps of dt = {run.plan.dt:g} are too long for a narrow range of a field in which a "
        "term has a peak, so the result may be wrong{}. Use adaptive steps, which stop inside it."
    )
    try:
        better = _by_default_method(system, options).y
    except IntegrationError:
        return message.format("")
    spreads = system.layout.largest(np.vstack([better, states[rows]]) - system.y0)
    parts = np.nan_to_num(system.layout.largest(better - states[rows]) / spreads)
    if parts.max() <= _NOTABLE:
        return None
    field = system.layout.names[int(parts.argmax())]
    return message.format(f": {field!r} is off by {parts.max():.1%} of its change")


def find_sizes(plan: Plan) -> None:
    """Give a plan the sizes of its fields, if adaptive steps need them for a default atol."""
    if not plan.dt and any(wanted := np.isnan(plan.given_atol)):
        view = plan.system.for_run(plan.counts, plan.segments[0].window)
        estimate = functools.partial(FieldSizes, view, wanted, functools.partial(_trial, plan))
        plan.sizes = _keeping_results(estimate, lambda: Run(plan))


def _trial(plan: Plan, sizes: Array | None) -> Trial:
    """Run the default method as far as it gets. Its work is not counted in the statistics."""
    rough, (start, end) = plan.as_trial(_TRIAL_RTOL, sizes), plan.system.t_span
    rough.system, rough.method = plan.system.solved_by(), as_integrator(default_method(plan.system))
    rough.events, rough.counts, rough.tightening = [], 0 * plan.counts, None
    rough.max_step = (end - start) / 10
    rough.times = np.unique(np.append(start + (end - start) * _TRIAL_TIMES, end))
    rough.budget = _TRIAL_STEPS + _STEPS_A_BREAKPOINT * (len(plan.segments) + len(plan.corners))
    run = Run(rough)
    run.monitor.bounds.floors[:] = -np.inf  # the errors that it ignores may well be negative
    try:
        run.integrate(lambda fraction: None)
    except StepFailure as failure:
        times, states = run.output.result(run.last)
        if len(times) > 1 and not isinstance(failure, OutOfSteps):
            # It may have blown up by being rough. Too small a size only costs steps.
            return Trial(plan.system.layout.largest(states[:-1]), times[:-1], states[:-1])
    return Trial(run.monitor.peaks, *run.output.result(run.last))


def _rough_run(system: SystemView) -> tuple[Array, Array]:
    """Return some states of the true solution, as far as the default method gets."""
    start, end = system.t_span
    times = np.unique(start + (end - start) * _ROUGH_TIMES).clip(start, end)
    options = {"t_eval": times, "rtol": 1e-4, "max_steps": _TRIAL_STEPS}
    with contextlib.suppress(Exception):  # it only serves to explain another failure
        try:
            rough = _by_default_method(system, options)
        except IntegrationError as error:
            assert error.solution
            kept = slice(max(len(error.solution.t) - 1, 1))
            return error.solution.t[kept], error.solution.y[kept]
        return rough.t, rough.y
    return np.array([start]), system.y0[None]


def with_solution(error: E, solution: Solution | None) -> E:
    error.solution = solution
    return error


def _keeping_results(work: Callable[[], T], current: Callable[[], Run]) -> T:
    """Return ``work()``, or attach the `current` run's solution so far to any error from it."""
    try:
        try:
            return work()
        except StepFailure as failure:
            with deferred_interrupts():
                run = current()
                solution = run.solution("failed")
                record = run.record(run.system.uncounted(run.system.t_span))
                advice = run.monitor.advice(failure, record, _rough_run)
            text = f"{run.method.name} failed at t = {record.t:.6g}: {failure}. {advice}"
            raise with_solution(IntegrationError(text.rstrip()), solution) from None
        except Exception as error:  # a callback's own
            with deferred_interrupts():
                vars(error).setdefault("solution", current().solution("failed"))
            raise
    except KeyboardInterrupt:
        with contextlib.suppress(KeyboardInterrupt), deferred_interrupts():  # one is enough
            run = current()
            interrupt = Interrupted(f"stopped at t = {run.last[0]:g}; see .solution")
            interrupt.solution = run.solution("interrupted")
        raise interrupt from None
