"""Running the members of a study, where one failure must not stop the rest."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gg_mol import checks
from gg_mol.description.grid import Grid
from gg_mol.description.jumps import with_cells
from gg_mol.description.problem import Problem, lowered
from gg_mol.description.schemes import ADVECTIONS, MEANS
from gg_mol.discretization.finite_volumes import discretize
from gg_mol.errors import InputError, Interrupted, collected_warnings, failure_status
from gg_mol.integration.contract import MethodLike
from gg_mol.integration.driver import chosen_method, solve, solved
from gg_mol.integration.execution import find_sizes
from gg_mol.integration.options import (
    ACCURACIES,
    STEADY,
    TIGHTEST_RTOL,
    Options,
    atol_for,
    default_method,
    merged,
)
from gg_mol.integration.plan import Plan
from gg_mol.integration.registry import as_integrator
from gg_mol.progress import Progress, tracking
from gg_mol.results.solution import Solution
from gg_mol.studies.variants import Entrant, Methods, settings_label
from gg_mol.systems.system import System

_USUAL_GRID = 256  # cells along x, beyond which a study goes only if it is asked to


@dataclass(frozen=True)
class Outcome:
    """A solution, or the reason why there is none."""

    solution: Solution | None
    status: str
    warning: str


def mean_label(problem: Problem | System) -> str:
    """Name the means of a problem: one name, or those that are not the default."""
    return _label(problem.mean if isinstance(problem, Problem) else {}, MEANS[0])


def advection_label(problem: Problem) -> str:
    """Name the schemes of advection in the same way."""
    return _label(lowered(problem).structure.advections, ADVECTIONS[0]) or "central"


def check_advections(problem: Problem, schemes: Iterable[object], what: str) -> None:
    """Refuse to compare schemes that would make no difference to a model."""
    for scheme in schemes:
        is_plain = bool(problem.model.flux) and checks.folded(str(scheme)) == "central"
        if not (lowered(problem.replace(advection=scheme)).structure.advections or is_plain):
            raise InputError(f"{what} a model with a velocity, or else limiters for its flux")


def _label(by_field: dict[str, str], default: str) -> str:
    if len(set(by_field.values())) <= 1:
        return next(iter(by_field.values()), "")
    return settings_label({field: name for field, name in by_field.items() if name != default})


def able(methods: Methods, default: tuple[str, ...], problem: Problem | System) -> Methods:
    """Return `methods`; but for the `default` ones, others if there is a mass or a storage."""
    system = discretize(problem) if methods is default and isinstance(problem, Problem) else problem
    if methods is default and getattr(system, "has_storage", False):
        return ["tr-bdf2", "sdirk4"]
    if methods is not default or getattr(system, "mass", None) is None:
        return methods
    kept = [name for name in default if as_integrator(name).takes_mass]
    return list(dict.fromkeys(["rodas4p", "rodas5p", *kept]))


def own_options(entrant: Entrant) -> dict[str, object]:
    """Return a method's options, refusing those that a study of errors in time sets."""
    if entrant.method is STEADY:
        raise InputError("steady gives no time series, so it has no error in time to study")
    if entrant.options.keys() & {"dt", "rtol", "error", "t_eval", "events"}:
        raise InputError(
            f"{entrant.label}: the study itself sets dt, rtol, error, t_eval and events"
        )
    return entrant.options


_finished: ContextVar[list[Solution] | None] = ContextVar("finished", default=None)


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


def kept(solution: Solution) -> Solution:
    """Count a solution among the finished runs of the present study, and return it."""
    if (finished := _finished.get()) is not None:
        finished.append(solution)
    return solution


def attempt(
    problem: Problem | System,
    method: MethodLike | None,
    options: Options,
    notes_least: bool = False,
    is_kept: bool = True,
) -> Outcome:
    """Solve, saving only the end unless the options say otherwise."""
    with collected_warnings() as warnings:
        try:
            saving = {"t_eval": problem.t_span[1:], **options}
            solution = solved(problem, method, saving, notes_least)
        except Exception as error:
            return Outcome(None, failure_status(error), "")
    if is_kept:
        kept(solution)
    return Outcome(solution, "ok", " ".join([*warnings, *solution.warnings]))


def warm_up(problem: Problem | System, method: MethodLike | None, options: Options) -> None:
    """Take two steps, so that compiling is done and bad input is refused before any long work."""
    start, end = problem.t_span
    brief: dict[str, object] = {
        "max_steps": 2,
        "t_eval": [start + 1e-12 * (end - start)],
        "progress": None,
    }
    if method is STEADY:
        del brief["t_eval"]
    if "max_step" in options:  # with so few steps it would be refused
        brief["max_step"] = math.inf
    with collected_warnings():
        try:
            solve(problem, method, **{**options, **brief})
        except InputError:
            raise
        except Exception:  # running out of steps, or a failure that the real run will report
            pass


class Tolerances:
    """Gives any rtol the atol that goes with it: a thousandth of it, times each field's scale."""

    def __init__(self, problem: Problem | System, options: Options) -> None:
        method, chosen = chosen_method(
            problem, default_method(problem), {"restarts": options.get("restarts")}
        )
        with np.errstate(all="ignore"):
            plan = Plan(problem, method, {"restarts": chosen.get("restarts", ())}, 0.0)
            find_sizes(plan)
        assert plan.sizes
        self.sizes = dict(zip(plan.system.layout.names or ["y"], plan.sizes.values, strict=True))

    def __call__(self, rtol: float) -> dict[str, object]:
        """Return the two options."""
        atol = self._atol(rtol)
        return {"rtol": rtol, "atol": atol if len(set(atol.values())) > 1 else min(atol.values())}

    def _atol(self, rtol: float) -> dict[str, float]:
        return {field: atol_for(rtol, size) for field, size in self.sizes.items()}

    def under(self, options: Options, rtol: float) -> dict[str, object]:
        """Fill in the tolerances that `options` leave open, with `rtol` as the default."""
        rtol = checks.positive(options.get("rtol") or rtol, "rtol")
        filled = merged(self(rtol), options)
        if isinstance(given := filled.get("atol"), Mapping):
            filled["atol"] = {**self._atol(rtol), **given}
        return filled


def scaled(options: Options, factor: float) -> dict[str, object]:
    """Return options with the step, or else every tolerance, times a factor."""

    def times(value: object) -> object:
        if isinstance(value, Mapping):
            return {field: factor * item for field, item in value.items()}
        return np.multiply(factor, np.asarray(value)).tolist()

    changed = {name: times(options[name]) for name in ACCURACIES if name in options}
    if "rtol" in changed:
        changed["rtol"] = min(max(checks.number(changed["rtol"], "rtol"), TIGHTEST_RTOL), 0.5)
    return {**options, **changed}


def distinct(values: object, what: str, descending: bool = False) -> list[float]:
    """Return positive numbers in order, refusing repeats."""
    numbers = [checks.positive(value, f"each of {what}") for value in checks.listed(values, what)]
    if len(set(numbers)) < len(numbers):
        raise InputError(f"{what} has a value twice: {checks.quoted(values)}")
    return sorted(numbers, reverse=descending)


def doubled_cells(problem: Problem, count: int = 4) -> list[int]:
    """Return the default meshes of a study, by their cells along x: each twice the one before.

    They begin with the problem's own. On a grid they end with it, unless it is small.
    """
    own, times = problem.mesh.shape[0], 2 ** (count - 1)
    if isinstance(problem.mesh, Grid) and own * times > _USUAL_GRID:
        finest = own * 2 ** max(int(math.log2(_USUAL_GRID / own)), 0)
        return [max(round(finest / times), 1) * 2**k for k in range(count)]
    return [own * 2**k for k in range(count)]


def resized(problem: Problem, cells: object, least: int) -> list[Problem]:
    """Return the problem on each number of cells, from coarse to fine, with the same grading."""
    if not isinstance(problem, Problem):
        raise InputError("refining in space needs a Problem, which has a mesh")
    counts = [checks.count(number, "each of cells") for number in distinct(cells, "cells")]
    if len(counts) < least:
        raise InputError(f"cells needs at least {least} values here, not {len(counts)}")
    return [with_cells(problem, number) for number in counts]


def doubts(table: pd.DataFrame) -> list[str]:
    """Say which methods of a study's table have runs that failed, or that warned."""
    rows = {"failed": table.status.str.startswith("failed"), "gave a warning": table.warning != ""}
    return [
        f"Some runs of {', '.join(table.method[found].unique())} {what}; see the table's notes."
        for what, found in rows.items()
        if found.any()
    ]
