"""Meeting a bound on the error of a whole run, by comparing it with more accurate ones."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import time
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.errors import InputError, IntegrationError
from gg_mol.integration import options as rules
from gg_mol.integration.contract import Integrator
from gg_mol.integration.execution import carry_out, find_sizes
from gg_mol.integration.options import TIGHTEST_RTOL, default_method
from gg_mol.integration.plan import Plan
from gg_mol.integration.registry import as_integrator
from gg_mol.integration.run import Report
from gg_mol.results.solution import Solution, origin_of

_LOOSEST_RTOL = 1e-3
_APART = 10  # the ratio of the tolerances of a run and of its check
_LEAST_APART, _LONGEST_JUMP = 4, 1e6
_NOISY, _SAFETY = (
    1e-12,
    5,
)  # under this rtol two runs may agree by chance, hence the factor
_FEWEST_STEPS = 20  # of a check
_RESOLVED = 1e-3  # of all that moves: the most that a tolerance may be
_ROUND_OFF = 1e-15


class _Estimated(NamedTuple):
    """A solution, with the estimated error of each field."""

    solution: Solution
    errors: Array


def within_error(plan: Plan, report: Report) -> Solution:
    """Return a run whose estimated error in time is under the plan's `error`, or raise."""
    given, fields = plan.options["error"], plan.system.layout.names
    bounds, runs = _bounds(given, fields), _Runs(plan, report)
    default, reference = as_integrator(default_method(plan.system)), None
    if plan.system.pde and plan.method is not default:
        # It is the quickest, and shares no fault with the method. Where it fails, this one may not.
        with contextlib.suppress(IntegrationError):
            reference = _by_pairs(runs, default, bounds / 10)
    if reference and _excess(reference, bounds) < 0.8:
        best = _against(reference, runs, plan.method, bounds)
    else:
        best = _by_pairs(runs, plan.method, bounds)
    errors = dict(zip(fields, best.errors.tolist(), strict=False))
    solution = dataclasses.replace(
        best.solution,
        options=plan.recorded_options(),
        stats=dataclasses.replace(best.solution.stats, seconds=time.perf_counter() - plan.started),
        error=errors if isinstance(given, Mapping) else float(best.errors.max()),
    )
    vars(origin_of(solution)).update(vars(origin_of(best.solution)))
    if _excess(best, bounds) > 1:
        worst = int(np.argmax(best.errors / bounds))
        failure = IntegrationError(
            f"{plan.method.name} cannot reach error={bounds[worst]:g}"
            f"{f' in {fields[worst]!r}' if fields else ''}: its best run, at rtol = "
            f"{best.solution.options['rtol']:.1e}, has an estimated error of "
            f"{best.errors[worst]:.1e}, and is in .solution. {runs.obstacle}"
        )
        failure.solution = solution
        raise failure
    report(1.0)
    return solution


def _bounds(given: object, fields: tuple[str, ...]) -> Array:
    if not isinstance(given, Mapping):
        return np.full(len(fields) or 1, checks.positive(given, "error"))
    if not (by_field := checks.mapping(given, "error", fields)):
        raise InputError("error is empty; give a bound for at least one field")
    bounds = {name: checks.positive(v, f"error for {name!r}") for name, v in by_field.items()}
    return np.array([bounds.get(name, math.inf) for name in fields])


def _excess(checked: _Estimated, bounds: Array) -> float:
    return float(np.fmax.reduce(checked.errors / bounds))


def _better(best: _Estimated | None, found: _Estimated, bounds: Array) -> _Estimated:
    return best if best and _excess(best, bounds) <= _excess(found, bounds) else found


class _Runs:
    """Runs one problem at any tolerance.

    Attributes
    ----------
    sizes : ndarray
        The size of each field. An atol keeps its default ratio to rtol times these.
    obstacle : str
        Why the tolerance cannot be tighter.
    """

    obstacle = (
        "Round-off, or the problem's own sensitivity, allows no less: ask for a larger error."
    )

    def __init__(self, plan: Plan, report: Report) -> None:
        find_sizes(plan)
        assert plan.sizes
        self.plan, self.report, self.count = plan, report, 0
        self.sizes = np.array(plan.sizes.values)
        plan.sizes = None
        self.failed_at: dict[str, float] = {}

    def first_rtol(self, bounds: Array) -> float:
        return float(
            np.clip((bounds / self.sizes).min() / 4, _APART * TIGHTEST_RTOL, _LOOSEST_RTOL)
        )

    def at(self, method: Integrator, rtol: float, steps: int = 0) -> Solution | None:
        """Run, in at least so many `steps`. Return None if a tighter run may yet succeed."""
        plan, (start, end) = self.plan, self.plan.system.t_span
        options = {name: value for name, value in plan.options.items() if name != "error"}
        if method is not plan.method:
            options = {n: options[n] for n in ("t_eval", "events", "restarts") if n in options}
        options |= {"rtol": rtol, "atol": [rules.atol_for(rtol, size) for size in self.sizes]}
        if steps:
            options["max_step"] = min(
                plan.max_step, (end - start) / min(steps, plan.budget // 2 + 1)
            )
        own, self.count = Plan(plan.system, method, options, plan.started), self.count + 1
        own.notes_least = plan.notes_least
        try:
            return carry_out(own, lambda done: self.report(1 - 0.5**self.count * (2 - done)))
        except IntegrationError as error:
            reached = float(error.solution.t[-1]) if error.solution else start
            before, self.failed_at[method.name] = self.failed_at.get(method.name), reached
            if rtol < _LEAST_APART * TIGHTEST_RTOL or (
                before is not None and reached < before + 0.01 * (end - start)
            ):
                raise
        return None

    def difference(self, a: Solution, b: Solution) -> Array:
        """Return the largest difference in each field. Runs that end at an event, end alike."""
        layout, rows = self.plan.system.layout, min(len(a.t), len(b.t))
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
        change = np.maximum(y.max(axis=0) - y0, y0 - y.min(axis=0))
        return float((self.plan.system.layout.largest(change) / self.sizes).max())


def _by_pairs(runs: _Runs, method: Integrator, bounds: Array) -> _Estimated:
    """Tighten until a run differs from a looser one by under `bounds`, or else return the best.

    That difference bounds its error, if tightening at least halved it. Long steps of a stiff method
    damp a small disturbance that should grow, in both runs alike. So the tighter one must also take
    more steps, and the looser must have resolved whatever moves.
    """
    rtol, looser, best = runs.first_rtol(bounds), None, None
    more = 2.5 ** (1 / (method.order or 2))  # so many times the steps more than halve an error
    while True:
        steps = max(math.ceil(more * looser.stats.steps), _FEWEST_STEPS) if looser else 0
        try:
            run, excess = runs.at(method, rtol, steps), 1.0
        except IntegrationError as error:
            return _after_failure(best, runs, error)
        if run and looser:
            found = _Estimated(
                run, runs.difference(looser, run) * (_SAFETY if rtol < _NOISY else 1)
            )
            best = _better(best, found, bounds)
            if (excess := _excess(found, bounds)) <= 1:
                return found
            excess /= _APART  # of this run, probably
        elif run and (movement := runs.movement(run)) > 0:
            excess = rtol / (_RESOLVED * movement)
        if excess > _APART and rtol > _APART**2 * TIGHTEST_RTOL:  # too loose to check the next
            looser, rtol = None, max(rtol / min(2 * excess, _LONGEST_JUMP), _APART * TIGHTEST_RTOL)
        elif rtol >= _LEAST_APART * TIGHTEST_RTOL:
            looser, rtol = run, max(rtol / _APART, TIGHTEST_RTOL)
        else:
            assert run
            return best or _Estimated(run, np.full(len(bounds), math.inf))


def _against(reference: _Estimated, runs: _Runs, method: Integrator, bounds: Array) -> _Estimated:
    """Tighten until a run is within `bounds` of the truth, or else return the best."""
    rtol, best = runs.first_rtol(bounds / 4), None
    while True:
        try:
            run, excess = runs.at(method, rtol), float(_APART)
        except IntegrationError as error:
            return _after_failure(best, runs, error)
        if run:
            found = _Estimated(run, runs.difference(run, reference.solution) + reference.errors)
            best, excess = _better(best, found, bounds), _excess(found, bounds)
        if best and (excess <= 1 or rtol <= TIGHTEST_RTOL):
            return best
        rtol = max(rtol / min(3 * excess, 1e3), TIGHTEST_RTOL)


def _after_failure(best: _Estimated | None, runs: _Runs, error: IntegrationError) -> _Estimated:
    if best is None:
        raise error
    runs.obstacle = f"With tighter tolerances, {error}"
    return best
