"""Finding a steady state by following the run, roughly and with ever longer steps.

Such steps keep the conserved totals, and turn into Newton's method as they grow. A rough run can be
trusted if it only slows down, to a stable state that does not depend on the way there. Otherwise
it is repeated more accurately, until two runs agree, one of them as accurate as an ordinary run.
"""

from __future__ import annotations

import contextlib
import dataclasses
import math
from typing import cast

import numpy as np

from gg_mol.description.problem import Problem
from gg_mol.errors import IntegrationError, Interrupted
from gg_mol.integration import options as rules
from gg_mol.integration.breakpoints import TimeSegment
from gg_mol.integration.contract import StepFailure
from gg_mol.integration.execution import carry_out, with_solution
from gg_mol.integration.guards.bounds import BoundsGuard
from gg_mol.integration.guards.record import OutOfSteps
from gg_mol.integration.plan import Plan
from gg_mol.integration.registry import as_integrator
from gg_mol.integration.run import Report
from gg_mol.integration.steady.approach import AGREEMENT, Approach, HiddenReaction, Stalled
from gg_mol.integration.steady.forcing import settling_times
from gg_mol.integration.steady.linearized import Linearized, growing_rate
from gg_mol.integration.tolerances import Tightening, TooLoose
from gg_mol.results.solution import Solution, origin_of
from gg_mol.systems.operators import ALL_TIME
from gg_mol.systems.system import System

_RTOL, _MOST_STEPS = 1e-9, 10_000
_STEPS_A_CELL, _MOST_ADDED = 100, 100_000
_UNDECIDED = 1e-3  # of a field's scale: runs that end so far apart have not found the state
_RUNS = (1e-2, 1e-4, 1e-6, 1e-8)  # their tolerances
_TRUSTED = 1e-6  # that of an ordinary run. If that fails, there is no steady state
_FOREVER = 1e150
_EARLY = np.r_[0, np.logspace(-6, -0.5, 7)]  # of a forcing's time: when the fields' sizes are noted
_LONGER = (1, 1e1, 1e2, 1e3, 1e4, 1e5)  # times as long as a forcing takes to fade, it is followed


def steady_state(
    problem: Problem | System, options: rules.Options, started: float, report: Report
) -> Solution:
    """Do the work of ``solve(problem, "steady")``."""
    method, (start, end) = as_integrator(rules.default_method(problem)), problem.t_span
    plan = Plan(problem, method, {"rtol": _RTOL, **options, "t_eval": [end]}, started, start)
    if plan.holds_time:
        return _after_forcing(plan, options, report)
    return _Search(plan, end, options).find(report)


def _after_forcing(plan: Plan, options: rules.Options, report: Report) -> Solution:
    """Follow a forcing accurately until it has faded: its course may decide where a run settles."""
    system = plan.system.for_run(plan.counts, ALL_TIME).replace(is_autonomous=False)
    start, end = system.t_span
    try:
        faded, gone, last = settling_times(system)
    except StepFailure as failure:
        search = _Search(plan, start, {})
        search.approaches.append(Approach(plan, _RUNS[0]))
        raise search.failure(f"{failure}.") from None
    reached, peaks, warnings, earlier = start, np.zeros(1), tuple[str, ...](), None
    for factor in _LONGER:
        if (until := min(start + factor * (faded - start), gone)) > reached:
            forced = system.replace(t_span=(reached, until))
            times = np.append(reached + (until - reached) * _EARLY, until)
            accuracy = {**plan.options, "t_eval": np.unique(times)}
            run = carry_out(Plan(forced, plan.method, accuracy, plan.started), lambda _: None)
            system = system.replace(y0=run.y[-1])
            warnings, reached = (*warnings, *run.warnings), until
            peaks = np.maximum(peaks, system.layout.largest(run.y))
        held = Plan(system, plan.method, plan.options, plan.started, held_at=last)
        held.trial_sizes = peaks  # by now, a field may be mere round-off
        search = _Search(held, max(end, gone), options, warnings)
        solution, latest = search.find(report), search.approaches[-1]
        if until == gone or (earlier and latest.distance(earlier) <= AGREEMENT):
            return solution
        earlier = latest
    raise search.failure(
        f"the forcing fades so slowly that it still moves the state at t = {reached:.3g}. It may "
        "do so for ever, as an inflow of 1/t does.",
        *solution.warnings,
    )


class _Search:
    """The runs of a plan that holds t fixed. Its solution is at the time `t`."""

    def __init__(
        self, plan: Plan, t: float, options: rules.Options, warnings: tuple[str, ...] = ()
    ) -> None:
        self.plan, self.t, self.options, self.warnings = plan, t, options, warnings
        self.approaches: list[Approach] = []  # the last one gives the solution

    def find(self, report: Report) -> Solution:
        plan, system = self.plan, self.plan.system
        plan.budget = plan.budget if "max_steps" in self.options else _MOST_STEPS
        first = 1 / Linearized(system, system.y0, 1e6 / np.ptp(system.t_span)).fastest
        plan.segments = [TimeSegment((0.0, _FOREVER), plan.segments[0].window, first)]
        plan.system, plan.times = system.replace(t_span=(0.0, _FOREVER)), np.empty(0)
        try:
            warnings, last = self._tighten_until_trusted(report), self.approaches[-1]
            if invalid := system.why_invalid(self.t, last.y):
                raise self.failure(f"{invalid}.")
            return self._solution("finished", *warnings, *_review(last, self.t))
        except KeyboardInterrupt:
            interrupt = Interrupted("stopped on the way to the steady state; see .solution")
            solution = self._solution("interrupted") if self.approaches else None
            raise with_solution(interrupt, solution) from None

    def _tighten_until_trusted(self, report: Report) -> list[str]:
        """Make runs until the last of the `approaches` will do. Return any warning about it."""
        found: Approach | None = None
        is_agreed, tightening, done = False, cast(Tightening, self.plan.tightening), self.approaches
        for number, rtol in enumerate(_RUNS):
            try:
                self._follow(rtol, 0.5**number, report)
                is_plain = done[-1].finish()
            except StepFailure as failure:
                if found and is_agreed and isinstance(failure, OutOfSteps):  # too long to confirm
                    done.append(done.pop(done.index(found)))
                    return []
                if isinstance(failure, Stalled) and tightening.shares is None:
                    with contextlib.suppress(TooLoose):  # most corners lie at zero
                        tightening.near_zero(np.ones(done[-1].layout.groups, bool))
                if rtol > _TRUSTED and done[-1].lengths and not isinstance(failure, OutOfSteps):
                    continue
                raise self.failure(_cause_of_failure(done[-1], failure)) from None
            distance, found = done[-1].distance(found) if found else math.inf, done[-1]
            growth = growing_rate(found.at_end, found.peaks)
            is_agreed = growth is None and distance <= AGREEMENT
            if (is_agreed and rtol <= _TRUSTED) or (is_plain and growth is None):
                return []
        if growth:
            return [_unstable(growth)]
        warning = (
            "the state on which the run settles is sensitive to small errors: the two most "
            f"accurate runs ended {distance:.1g} of a field's scale apart."
        )
        if _UNDECIDED < distance < math.inf:
            raise self.failure(warning)
        return [warning]

    def _follow(self, rtol: float, work_left: float, report: Report) -> None:
        while True:
            self.approaches.append(one := Approach(self.plan, rtol, may_give_up=rtol > _TRUSTED))
            with contextlib.suppress(TooLoose):
                return one.follow(lambda _: report(1 - work_left * 0.99 ** len(one.lengths)))
            if "max_steps" not in self.options:  # it must resolve how each cell runs dry
                self.plan.budget = _MOST_STEPS + min(_STEPS_A_CELL * one.layout.cells, _MOST_ADDED)

    def failure(self, why: str, *warnings: str) -> IntegrationError:
        error = IntegrationError(f"steady found no steady state: {why}")
        return with_solution(error, self._solution("failed", *warnings))

    def _solution(self, status: str, *warnings: str) -> Solution:
        runs = [approach.run.solution(status) for approach in self.approaches]
        steps = sum(run.stats.steps for run in runs)
        rejected = sum(run.stats.rejected or 0 for run in runs)
        solution = dataclasses.replace(
            runs[-1],
            t=np.array([self.t]),
            y=self.approaches[-1].y[None].copy(),
            stats=dataclasses.replace(runs[-1].stats, steps=steps, rejected=rejected),
            method=rules.STEADY.name,
            options={name: v for name, v in runs[-1].options.items() if name in self.options},
            warnings=tuple(dict.fromkeys(self.warnings + warnings)),
        )
        origin_of(solution).integrator = rules.STEADY
        return solution


def _review(approach: Approach, t: float) -> list[str]:
    """Apply the guards as if the run had been at its last state all along. Return the warnings."""
    plan, y = approach.plan, approach.y
    record = approach.run.record(plan.system.replace(t_span=(t, t), y0=y))
    record = record._replace(t=t, saved=lambda: (np.array([t]), y[None]))
    plan.system.check(record.probes)
    atol = approach.layout.repeated(AGREEMENT * approach.peaks / 100)
    bounds = BoundsGuard(plan.system, plan.rtol, atol, None, False)
    with contextlib.suppress(StepFailure):
        bounds.check_start(t, y)
    return bounds.warnings


def _unstable(rate: complex) -> str:
    period = f", with a period of {2 * math.pi / abs(rate.imag):.3g}" if rate.imag else ""
    return (
        f"this steady state is unstable: a disturbance grows at a rate of about {rate.real:.3g}"
        f"{period}. Disturb the initial condition to see where a run would go."
    )


def _cause_of_failure(approach: Approach, failure: StepFailure) -> str:
    system, layout, time = approach.plan.system, approach.layout, approach.elapsed
    t = float(system.context.window[0])
    if isinstance(failure, HiddenReaction):
        return str(failure)
    if not approach.lengths:
        cause = system.why_invalid(t, approach.y) or ""
        return f"at the initial state, {failure}. {cause}".rstrip()
    field = int(np.nan_to_num(approach.changes[-1] / approach.peaks).argmax())
    values = approach.y[layout.unknowns(field)]
    cell = int(np.abs(values).argmax())
    seen = f"{system.label(layout.index(field, cell))} is {values[cell]:.3g}"
    if not isinstance(failure, OutOfSteps | Stalled):
        invalid = system.why_invalid(t, approach.y)
        cause = f"Also, {invalid}." if invalid else "The solution may blow up."
        return f"after a time of {time:.4g} {failure}, where {seen}. {cause}"
    if advice := approach.chatter():
        return advice
    return (
        f"after {len(approach.lengths):,} steps and a time of {time:.4g}, {seen} and still "
        "changes. It may oscillate or grow for ever. If it is only slow to settle, raise "
        "max_steps; and if it is over 1e17 times as slow as diffusion across a cell, use fewer "
        "cells."
    )
