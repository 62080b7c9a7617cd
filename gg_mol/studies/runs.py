"""Running the members of a study, where one failure must not stop the rest."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np

from gg_mol import checks
from gg_mol.description.problem import Problem
from gg_mol.errors import InputError, Interrupted, collected_warnings, failure_status
from gg_mol.integration import options as rules
from gg_mol.integration.contract import MethodLike
from gg_mol.integration.driver import chosen_method, solve, solved
from gg_mol.integration.execution import find_sizes
from gg_mol.integration.options import Options
from gg_mol.integration.plan import Plan
from gg_mol.progress import Progress, tracking
from gg_mol.results.solution import Solution
from gg_mol.systems.system import System

_finished: ContextVar[list[Solution] | None] = ContextVar("finished", default=None)


class Attempt(NamedTuple):
    """A solution, or in `status` the reason why there is none."""

    solution: Solution | None
    status: str
    warning: str

    @property
    def seconds(self) -> float:
        return self.solution.stats.seconds if self.solution else math.nan


@contextmanager
def studying(progress: Progress, title: str) -> Iterator[Callable[[float], object]]:
    """Show a study's progress, and give any exception the finished runs as its `result`."""
    token = _finished.set(finished := list[Solution]())
    try:
        with tracking(progress, title) as report:
            yield report
    except KeyboardInterrupt as error:
        interrupt = Interrupted(f"stopped after {len(finished)} runs; see .result")
        interrupt.solution, interrupt.result = getattr(error, "solution", None), finished
        raise interrupt from None
    except Exception as error:
        vars(error).setdefault("result", finished)
        raise
    finally:
        _finished.reset(token)


def keep(solution: Solution) -> Solution:
    """Count a solution among the finished runs of the present study, and return it."""
    if (finished := _finished.get()) is not None:
        finished.append(solution)
    return solution


def attempt(
    problem: Problem | System,
    method: MethodLike,
    options: Options,
    notes_least: bool = False,
    is_kept: bool = True,
) -> Attempt:
    """Solve, and return any failure or warning as text."""
    with collected_warnings() as warnings:
        try:
            solution = solved(problem, method, options, notes_least)
        except Exception as error:
            return Attempt(None, failure_status(error), "")
    if is_kept:
        keep(solution)
    return Attempt(solution, "ok", " ".join([*warnings, *solution.warnings]))


def warm_up(problem: Problem | System, method: MethodLike, options: Options) -> None:
    """Take two steps, so that compiling is done and bad input is refused before any long work."""
    start, end = problem.t_span
    brief: dict[str, Any] = {**options, "max_steps": 2, "progress": None}
    if method is not rules.STEADY:
        brief["t_eval"] = [start + 1e-12 * (end - start)]
    if "max_step" in options:  # with so few steps it would be refused
        brief["max_step"] = math.inf
    with collected_warnings():
        try:
            solve(problem, method, **brief)
        except InputError:
            raise
        except Exception:  # running out of steps, or a failure that the real run will report
            pass


class Tolerances:
    """Gives any rtol the atol that goes with it: a thousandth of it, times each field's scale."""

    def __init__(self, problem: Problem | System, options: Options) -> None:
        method, chosen = chosen_method(
            problem, rules.default_method(problem), {"restarts": options.get("restarts")}
        )
        with np.errstate(all="ignore"):
            plan = Plan(problem, method, {"restarts": chosen.get("restarts", ())}, 0.0)
            find_sizes(plan)
        assert plan.sizes
        self.sizes = dict(zip(plan.system.layout.names or ["y"], plan.sizes.values, strict=True))

    def fill(self, options: Options, rtol: float) -> dict[str, Any]:
        """Add the tolerances that `options` leave open, with `rtol` as the default."""
        rtol = checks.positive(options.get("rtol") or rtol, "rtol")
        atols = {field: rules.atol_for(rtol, size) for field, size in self.sizes.items()}
        atol = atols if len(set(atols.values())) > 1 else min(atols.values())
        filled = rules.merged({"rtol": rtol, "atol": atol}, options)
        if isinstance(given := filled.get("atol"), Mapping):
            filled["atol"] = {**atols, **given}
        return filled


def scaled(options: Options, factor: float) -> dict[str, Any]:
    """Return options with the step, or else every tolerance, times a factor."""

    def times(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {field: factor * item for field, item in value.items()}
        return np.multiply(factor, value).tolist()

    changed = {name: times(options[name]) for name in rules.ACCURACIES if name in options}
    if "rtol" in changed:
        changed["rtol"] = min(max(checks.number(changed["rtol"], "rtol"), rules.TIGHTEST_RTOL), 0.5)
    return {**options, **changed}
