"""The one driver: output, events, restarts, limits, progress and failure, for every method."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from gg_mol import checks
from gg_mol.description.problem import Problem
from gg_mol.discretization.finite_volumes import FiniteVolumeSystem, discretize
from gg_mol.discretization.system import System
from gg_mol.errors import InputError, IntegrationError, Interrupted, warn
from gg_mol.integration import diagnosis
from gg_mol.integration import options as rules
from gg_mol.integration.bounds import BoundsWatch
from gg_mol.integration.contract import Integrator, Settings, StepFailure, Stepper
from gg_mol.integration.events import EventLog
from gg_mol.integration.output import Output
from gg_mol.integration.registry import DEFAULT_METHOD, as_integrator
from gg_mol.integration.solution import Solution, Stats
from gg_mol.progress import tracking

_MOST_IDLE_STEPS = 100
_SPRINT = 2_000_000  # unknowns times steps: under 0.1 s, so that Ctrl-C and progress stay live


def solve(
    problem: Problem | System, method: str | Integrator | None = None, **options: Any
) -> Solution:
    """Integrate a problem or a system across its time span.

    Parameters
    ----------
    problem : Problem or System
    method : str or Integrator, optional
        By default the problem's own method, or else "rodas5p". `methods` lists the names.
    dt : float, optional
        Take fixed steps of exactly this size; only one that would pass the end is shortened.
    rtol, atol : float, optional
        Take adaptive steps; by default 1e-6 and 1e-9. `atol` may be a dict by field, or an array.
    max_step : float, optional
        The longest adaptive step.
    t_eval : array_like, optional
        The times to save; by default 101, evenly spaced. They never change the steps.
    events : Event or list of Event, optional
    restarts : array_like, optional
        Times at which the equations jump. The method stops at each and starts afresh.
    max_steps : int, optional
        Fail after so many steps.
    progress : bool or callable, optional
        True shows a bar. A callable is given the fraction done.
    copy_ends, linear_solver, max_order
        Options of single methods.

    Returns
    -------
    Solution

    Raises
    ------
    InputError
        For a wrong argument, or an option that the method cannot honour.
    IntegrationError
        If the run fails. Its ``solution`` holds all that was computed.
    Interrupted
        On Ctrl-C, with the same ``solution``.

    Warns
    -----
    AccuracyWarning
        If a field leaves the model's bounds by more than the tolerances explain.
    """
    started = time.perf_counter()
    if not isinstance(problem, Problem | System):
        raise InputError(f"problem must be a Problem or a System, not {checks.quoted(problem)}")
    integrator, options = chosen_method(problem, method, options)
    run = _Run(problem, integrator, options, started)
    with tracking(options.get("progress"), integrator.name) as report, np.errstate(all="ignore"):
        try:
            solution = run.solution(run.integrate(report))
        except StepFailure as failure:
            raise run.error(failure) from None
        except KeyboardInterrupt:
            interrupt = Interrupted(f"stopped at t = {run.last[0]:g}; see .solution")
            interrupt.solution = run.solution("interrupted")
            raise interrupt from None
        except Exception as error:
            vars(error).setdefault("solution", run.solution("failed"))  # a callback's own error
            raise
    for message in solution.warnings:
        warn(message)
    return solution


def chosen_method(
    problem: Problem | System, method: Any, options: dict[str, Any]
) -> tuple[Integrator, dict[str, Any]]:
    """Return the integrator and options of a run, with the problem's defaults filled in."""
    usual = getattr(problem, "method", None) or DEFAULT_METHOD
    integrator = as_integrator(usual if method is None else method)
    defaults = getattr(problem, "options", {})
    if integrator.name != usual:  # jumps belong to the equations, not to a method
        defaults = {name: value for name, value in defaults.items() if name == "restarts"}
    options = rules.merged(defaults, options)
    rules.check_names(integrator, options)
    return integrator, options


class _Run:
    def __init__(
        self, problem: Problem | System, method: Integrator, options: dict[str, Any], started: float
    ) -> None:
        self.method, self.options, self.started = method, options, started
        dt = checks.positive(options["dt"], "dt") if "dt" in options else None
        self.budget = rules.step_budget(options, problem.t_span)
        self.segments = rules.segments(options, problem.t_span)
        if isinstance(problem, Problem):
            unknowns = problem.mesh.cells * len(problem.model.fields)
        else:
            unknowns = problem.size
        times = rules.output_times(options, problem.t_span, unknowns)
        self.system = system = discretize(problem) if isinstance(problem, Problem) else problem
        if method.needs_parts and not system.parts:
            raise InputError(
                f"{method.name} needs the system in two parts; give the System explicit= and "
                "implicit=, or use a method without splitting, such as 'rodas5p'"
            )
        rtol, atol = rules.tolerances(options, system)
        max_step = options.get("max_step", math.inf)
        max_step = max_step if max_step == math.inf else checks.positive(max_step, "max_step")
        self.watch = BoundsWatch(system, rtol, atol, dt)
        extra = {name: options[name] for name in method.options if name in options}
        self.settings = Settings(dt, rtol, atol, max_step, extra)

        self.counts = np.zeros(3, dtype=np.int64)
        self.stepper: Stepper | None = None
        self.earlier_steps = self.earlier_rejected = 0
        self.last = (system.t_span[0], system.y0.copy())
        self.log = EventLog(options.get("events"), *self.last)
        self.output = Output(times, system.t_span[0], system.size, self.watch)

    def integrate(self, report: Callable[[float], object]) -> str:
        """Cross the segments, and return the status at the end."""
        self.output.save_until(*self.last, None)
        if not self.watch.holds(self.last[1]):
            self.watch.inspect(*self.last)
        status = "finished"
        for t_span, window in self.segments:
            view = self.system.for_run(self.counts, window)
            if self.stepper:
                self.earlier_steps += self.stepper.steps
                self.earlier_rejected += self.stepper.rejected or 0
            else:
                diagnosis.check_start(view, self.method)
            self.stepper = None
            self.stepper = self.method.stepper(view, t_span, self.last[1], self.settings)
            if self._cross(self.stepper, report):
                status = "event"
                break
        if fault := self.system.fault(*self.last):
            self.watch.warnings.append(f"the result may be wrong: {fault}.")
        return status

    def _cross(self, stepper: Stepper, report: Callable[[float], object]) -> bool:
        """Step to the end of a segment. Return True if a terminal event came first."""
        start, end = self.system.t_span
        budget, idle = self.budget - self.earlier_steps, 0
        while (before := stepper.t) < stepper.end:
            taken, stop = stepper.steps, None
            if taken >= budget:
                raise _OutOfSteps(f"it has taken max_steps = {self.budget:,} steps")
            if not self.log.events:
                stepper.sprint(self.output, min(budget - taken, _SPRINT // self.system.size + 1))
            if stepper.steps == taken:
                stepper.advance()
                if not self.watch.holds(stepper.y):
                    self.watch.inspect(stepper.t, stepper.y)
                idle += stepper.t - before < 8 * math.ulp(before)
                if idle > _MOST_IDLE_STEPS:
                    raise StepFailure("the step size fell to the level of round-off")
                stop = self.log.scan(stepper) if self.log.events else None
            reached = stop or (stepper.t, stepper.y)
            self.output.save_until(*reached, stepper)
            self.last = reached
            report((reached[0] - start) / (end - start))
            if stop:
                return True
        return False

    def error(self, failure: StepFailure) -> IntegrationError:
        """Return the error that tells of a failure, with the solution so far."""
        solution, (t, y) = self.solution("failed"), self.last
        if isinstance(failure, _OutOfSteps):
            advice = "Raise max_steps, or allow longer steps; an atol near zero forces tiny ones."
        else:
            view = self.system.for_run(self.counts.copy(), self.system.t_span)
            advice = diagnosis.explain(view, self.method, self.settings, t, y)
        error = IntegrationError(f"{self.method.name} failed at t = {t:.6g}: {failure}. {advice}")
        error.solution = solution
        return error

    def solution(self, status: str) -> Solution:
        """Return what has been computed."""
        times, states = self.output.result(None if status == "finished" else self.last)
        problem = self.system.problem if isinstance(self.system, FiniteVolumeSystem) else None
        return Solution(
            t=times,
            y=states,
            stats=self._stats(),
            method=self.method.name,
            options=self._recorded_options(),
            fields=self.system.fields,
            mesh=problem.mesh if problem else None,
            problem=problem,
            t_events=[np.array(found) for found in self.log.times],
            y_events=[np.reshape(found, (-1, self.system.size)) for found in self.log.states],
            warnings=tuple(self.watch.warnings),
            status=status,
        )

    def _recorded_options(self) -> dict[str, Any]:
        defaults = {"rtol": rules.DEFAULT_RTOL, "atol": rules.DEFAULT_ATOL}
        left_out = ("t_eval", "events", "progress")
        return {k: v for k, v in rules.merged(defaults, self.options).items() if k not in left_out}

    def _stats(self) -> Stats:
        stepper = self.stepper
        names = ("rhs", "jacobians", "factorizations")
        counts: dict[str, Any] = dict(zip(names, self.counts.tolist(), strict=True))
        counts |= dict.fromkeys(stepper.unknown_counts if stepper else ())
        rejected = stepper.rejected if stepper else None
        return Stats(
            steps=self.earlier_steps + (stepper.steps if stepper else 0),
            rejected=None if rejected is None else self.earlier_rejected + rejected,
            seconds=time.perf_counter() - self.started,
            **counts,
        )


class _OutOfSteps(StepFailure):
    pass
