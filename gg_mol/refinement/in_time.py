"""Meeting a bound on the error of a whole run, by comparing it with more accurate ones."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, cast

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.errors import InputError, IntegrationError
from gg_mol.integration import options as rules
from gg_mol.integration.contract import Integrator
from gg_mol.integration.execution import carry_out, find_sizes, with_solution
from gg_mol.integration.options import TIGHTEST_RTOL, default_method
from gg_mol.integration.plan import Plan
from gg_mol.integration.registry import as_integrator
from gg_mol.integration.run import Report
from gg_mol.results.solution import Solution, amended, layout_of

_LOOSEST_RTOL = 1e-3
_APART = 10  # the ratio of the tolerances of a run and of its check
_LEAST_APART, _LONGEST_JUMP = 4, 1e6
_NOISY, _SAFETY = 1e-12, 5  # under this rtol two runs may agree by chance, hence the factor
_FEWEST_STEPS = 20  # of a check
_RESOLVED = 1e-3  # of all that moves: the most that a tolerance may be
_ROUND_OFF = 1e-15


class Estimated(NamedTuple):
    """A run, the `errors` of its fields, and the `obstacle` to smaller ones."""

    solution: Solution
    errors: Array
    obstacle: str = (
        "Round-off, or the problem's own sensitivity, allows no less: ask for a larger error."
    )

    def excess(self, bounds: Array) -> float:
        return float(np.fmax.reduce(self.errors / bounds))


class Runner(NamedTuple):
    """Another way to `run` a plan's problem, at an rtol up to the `loosest`."""

    run: Callable[[Integrator, rules.Options, Report], Solution]
    loosest: float
    small: Array  # the atol of each field, over the rtol


def within(
    plan: Plan,
    bounds: Array,
    report: Report,
    like: Solution | None = None,
    runner: Runner | None = None,
) -> Estimated:
    """Return the first run whose error in time is within the `bounds`, or else the nearest.

    A run `like` it, on another mesh, shows the fields' sizes and the loosest rtol worth trying.
    """
    runs, reference = _Runs(plan, report, like, runner), None
    default = as_integrator(default_method(plan.system))
    if plan.system.pde and plan.method is not default:
        # It is the quickest, and shares no fault with the method. Where it fails, this one may not.
        with contextlib.suppress(IntegrationError):
            reference = runs.best(runs.by_pairs(default, bounds / 10), bounds / 10)
    if reference and reference.excess(bounds) < 0.8:
        return runs.best(runs.against(reference, bounds), bounds)
    return runs.best(runs.by_pairs(plan.method, bounds), bounds)


def within_error(plan: Plan, report: Report) -> Solution:
    """Return a run whose estimated error in time is under the plan's `error`, or raise."""
    given, fields = plan.options["error"], plan.system.layout.names
    best = within(plan, bounds := bounds_in(given, fields), report)
    errors = dict(zip(fields, best.errors.tolist(), strict=False))
    solution = amended(
        best.solution,
        options=plan.recorded_options(),
        stats=dataclasses.replace(best.solution.stats, seconds=time.perf_counter() - plan.started),
        error=errors if isinstance(given, Mapping) else float(best.errors.max()),
    )
    if best.excess(bounds) > 1:
        worst = int(np.argmax(best.errors / bounds))
        failure = IntegrationError(
            f"{plan.method.name} cannot reach error={bounds[worst]:g}"
            f"{f' in {fields[worst]!r}' if fields else ''}: its best run, at rtol = "
            f"{best.solution.options['rtol']:.1e}, has an estimated error of "
            f"{best.errors[worst]:.1e}, and is in .solution. {best.obstacle}"
        )
        raise with_solution(failure, solution)
    report(1.0)
    return solution


def bounds_in(given: object, fields: tuple[str, ...], what: str = "error") -> Array:
    if not isinstance(given, Mapping):
        return np.full(len(fields) or 1, checks.positive(given, what))
    if not (by_field := checks.mapping(given, what, fields)):
        raise InputError(f"{what} is empty; give a bound for at least one of {', '.join(fields)}")
    bounds = {name: checks.positive(v, f"{what} for {name!r}") for name, v in by_field.items()}
    return np.array([bounds.get(name, math.inf) for name in fields])


class _Runs:
    """Runs one problem at ever tighter tolerances."""

    def __init__(
        self, plan: Plan, report: Report, like: Solution | None, runner: Runner | None
    ) -> None:
        find_sizes(plan)
        assert plan.sizes
        self.plan, self.report, self.count = plan, report, 0
        self.enough = cast(float, like.options["rtol"]) if like else 1.0
        if like:
            plan.sizes.corrected(layout_of(like).largest(like.y))
        self.sizes = np.array(plan.sizes.values)  # an atol keeps its default ratio to rtol*size
        usual = Runner(self._carry_out, _LOOSEST_RTOL, rules.SMALL * self.sizes)
        (self.run, self.loosest, self.small), plan.sizes = runner or usual, None
        self.failed_at: dict[str, float] = {}

    def first_rtol(self, bounds: Array) -> float:
        rtol = min(float((bounds / self.sizes).min()) / 4, _APART * self.enough, self.loosest)
        return max(rtol, _APART * TIGHTEST_RTOL)

    def _carry_out(self, method: Integrator, options: rules.Options, report: Report) -> Solution:
        plan = self.plan
        own = Plan(plan.system, method, options, plan.started, features=plan.features)
        own.notes_least = plan.notes_least
        return carry_out(own, report)

    def at(self, method: Integrator, rtol: float, steps: int = 0) -> Solution | None:
        """Run in at least `steps` steps. Return None if a tighter run may yet succeed."""
        plan, (start, end) = self.plan, self.plan.system.t_span
        options = {name: value for name, value in plan.options.items() if name != "error"}
        if method is not plan.method:
            options = {n: options[n] for n in ("t_eval", "events", "restarts") if n in options}
        options |= {"rtol": rtol, "atol": (rtol * self.small).tolist()}
        if steps:
            steps = min(steps, plan.budget // 2 + 1)
            options["max_step"] = min(plan.max_step, (end - start) / steps)
        self.count += 1
        try:
            return self.run(
                method, options, lambda done: self.report(1 - 0.5**self.count * (2 - done))
            )
        except IntegrationError as error:
            reached = float(error.solution.t[-1]) if error.solution else start
            before, self.failed_at[method.name] = self.failed_at.get(method.name), reached
            is_stuck = before is not None and reached < before + 0.01 * (end - start)
            if is_stuck or rtol < _LEAST_APART * TIGHTEST_RTOL:
                raise
        return None

    def difference(self, a: Solution, b: Solution) -> Array:
        """Return the largest difference in each field. After an event, compare the ends."""
        layout, rows = layout_of(b), min(len(a.t), len(b.t))
        if a.status != b.status:
            return np.full(layout.groups, math.inf)
        size = layout.largest(b.y[-1])
        found = np.maximum(_ROUND_OFF * size, layout.largest(a.y[-1] - b.y[-1]))
        if shared := rows - (a.status == "event"):
            change = a.y[:shared] - b.y[:shared]
            found = np.maximum(found, layout.largest(np.abs(change, out=change).max(0)))
        return found

    def movement(self, solution: Solution) -> float:
        """Return the most that any field has changed, relative to its size."""
        y0, y = self.plan.system.y0, solution.y
        if y.shape[1] != y0.size:  # it has come through windows, so a front has moved
            return 1.0
        change = np.maximum(y.max(axis=0) - y0, y0 - y.min(axis=0))
        return float((self.plan.system.layout.largest(change) / self.sizes).max())

    def best(self, estimates: Iterator[Estimated], bounds: Array) -> Estimated:
        """Return the first estimate that is within `bounds`, or else the one that comes nearest."""
        best = next(estimates)
        try:
            while not best.excess(bounds) <= 1 and (latest := next(estimates, None)):
                best = best if best.excess(bounds) <= latest.excess(bounds) else latest
        except IntegrationError as error:
            return best._replace(obstacle=f"With tighter tolerances, {error}")
        return best

    def by_pairs(self, method: Integrator, bounds: Array) -> Iterator[Estimated]:
        """Yield ever tighter runs, each with its difference from a looser one.

        That difference bounds its error, if tightening at least halved it. Long steps of a stiff
        method damp a small disturbance that should grow, in both runs alike. So the tighter one
        must also take more steps, and the looser must have resolved whatever moves.
        """
        rtol, looser = self.first_rtol(bounds), None
        more = 2.5 ** (1 / (method.order or 2))  # so many times the steps more than halve an error
        while True:
            steps = max(math.ceil(more * looser.stats.steps), _FEWEST_STEPS) if looser else 0
            run, excess = self.at(method, rtol, steps), 1.0
            if run and looser:
                errors = self.difference(looser, run) * (_SAFETY if rtol < _NOISY else 1)
                yield (estimate := Estimated(run, errors))
                excess = estimate.excess(bounds) / _APART  # of this run, probably
            elif run and (movement := self.movement(run)) > 0:
                excess = rtol / (_RESOLVED * movement)
            if excess > _APART and rtol > _APART**2 * TIGHTEST_RTOL:  # too loose to check the next
                jump = min(2 * excess, _LONGEST_JUMP)
                looser, rtol = None, max(rtol / jump, _APART * TIGHTEST_RTOL)
            elif rtol >= _LEAST_APART * TIGHTEST_RTOL:
                looser, rtol = run, max(rtol / _APART, TIGHTEST_RTOL)
            else:
                assert run
                yield Estimated(run, np.full(len(bounds), math.inf))
                return

    def against(self, reference: Estimated, bounds: Array) -> Iterator[Estimated]:
        """Yield ever tighter runs of the plan's method, each compared with a reference."""
        rtol = self.first_rtol(bounds / 4)
        while True:
            excess = float(_APART)
            if run := self.at(self.plan.method, rtol):
                errors = self.difference(run, reference.solution) + reference.errors
                yield (estimate := Estimated(run, errors))
                excess = estimate.excess(bounds)
            if rtol <= TIGHTEST_RTOL:
                return
            rtol = max(rtol / min(3 * excess, 1e3), TIGHTEST_RTOL)
