"""The runs of a study: their methods, meshes and labels, and running them despite failures."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gg_mol import checks
from gg_mol.description.problem import Problem, lowered
from gg_mol.description.schemes import ADVECTIONS, MEANS, checked_implicit
from gg_mol.discretization.finite_volumes import discretize
from gg_mol.errors import InputError, Interrupted, collected_warnings, failure_status
from gg_mol.integration import options as rules
from gg_mol.integration.contract import Integrator, MethodLike
from gg_mol.integration.execution import find_sizes
from gg_mol.integration.options import Options
from gg_mol.integration.plan import Plan
from gg_mol.integration.registry import as_integrator
from gg_mol.progress import Progress, tracking
from gg_mol.refinement.driver import chosen_method, solved
from gg_mol.refinement.ladder import Ladder
from gg_mol.results.solution import Solution
from gg_mol.systems.system import System

Methods = Sequence[MethodLike | tuple[MethodLike, Options]]  # each alone or with its options

_finished: ContextVar[list[Solution]] = ContextVar("finished")  # the runs of the present study


@dataclass(frozen=True)
class MethodVariant:
    """A method with its own options, and its label in tables."""

    label: str
    method: Integrator
    options: dict[str, Any]


def method_variants(methods: object) -> list[MethodVariant]:
    found: list[MethodVariant] = []
    for item in checks.listed(methods, "methods"):
        is_pair = isinstance(item, tuple | list) and len(item) == 2
        method, given = item if is_pair else (item, None)
        integrator, options = as_integrator(method), checks.mapping(given, "a method's options")
        label = integrator.name + (f" ({settings_label(options)})" if options else "")
        label = unique_label(label, [variant.label for variant in found])
        found.append(MethodVariant(label, integrator, options))
    return found


def methods_for(problem: Problem | System, methods: Methods, usual: tuple[str, ...]) -> Methods:
    """Return the `methods`, but replace a study's `usual` ones if there is a storage or a mass."""
    checks.instance(problem, Problem | System, "problem")
    if methods is not usual:
        return methods
    system = discretize(problem) if isinstance(problem, Problem) else problem
    if system.has_storage:
        return ["tr-bdf2", "sdirk4"]
    if system.mass is None:
        return usual
    able = [name for name in usual if as_integrator(name).takes_mass]
    return list(dict.fromkeys(["rodas4p", "rodas5p", *able]))


def check_advections(problem: Problem, schemes: Iterable[object], what: str) -> None:
    """Refuse to compare schemes that would make no difference to a model."""
    for scheme in schemes:
        is_plain = bool(problem.model.flux) and checks.folded(str(scheme)) == "central"
        if not (lowered(problem.replace(advection=scheme)).structure.advections or is_plain):
            raise InputError(f"{what} a model with a velocity, or else limiters for its flux")


def distinct(values: object, what: str) -> list[float]:
    """Return positive numbers from the largest to the smallest, refusing repeats."""
    numbers = [checks.positive(value, f"each of {what}") for value in checks.listed(values, what)]
    if len(set(numbers)) < len(numbers):
        raise InputError(f"{what} has a value twice: {checks.quoted(values)}")
    return sorted(numbers, reverse=True)


def with_own_cells(problem: Problem | System) -> tuple[Problem | System, list[str]]:
    """Return a problem that has cells, and a note if they had to be chosen."""
    if not rules.is_on_domain(problem):
        return problem, []
    return (ladder := Ladder(problem)).first, ladder.notes()


def cell_counts(ladder: Ladder, cells: object, least: int) -> list[int]:
    cells = ladder.doubled() if cells is None else cells
    counts = [checks.count(number, "each of cells") for number in distinct(cells, "cells")[::-1]]
    if len(counts) < least:
        raise InputError(f"cells needs at least {least} values here, not {len(counts)}")
    return counts


def unique_label(label: str, taken: Sequence[str]) -> str:
    return f"{label} #{len(taken) + 1}" if label in taken else label


def settings_label(settings: Options) -> str:
    return ", ".join(f"{name}={value_label(name, value)}" for name, value in settings.items())


def value_label(name: str, value: object) -> str:
    if name == "implicit":
        with suppress(InputError):  # it may be a field's name, or be refused later
            return "+".join(checked_implicit(value)) or "none"
    if name == "controller" and isinstance(value, list | tuple):
        return f"({', '.join(f'{v:.3g}' if isinstance(v, float) else str(v) for v in value)})"
    return str(value)


def mean_label(problem: Problem | System) -> str:
    return _scheme_label(problem.mean if isinstance(problem, Problem) else {}, MEANS[0])


def advection_label(problem: Problem) -> str:
    return _scheme_label(lowered(problem).structure.advections, ADVECTIONS[0]) or "central"


def _scheme_label(by_field: dict[str, str], default: str) -> str:
    """Name the scheme that all fields share, or else those that are not the default."""
    if len(set(by_field.values())) <= 1:
        return next(iter(by_field.values()), "")
    return settings_label({field: name for field, name in by_field.items() if name != default})


class Attempt(NamedTuple):
    """A solution, or in `status` the reason why there is none."""

    solution: Solution | None
    status: str
    warning: str

    @property
    def seconds(self) -> float:
        return self.solution.stats.seconds if self.solution else math.nan


@contextmanager
def tracked(progress: Progress, title: str) -> Iterator[Callable[[float], object]]:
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
    _finished.get().append(solution)
    return solution


def attempt(
    problem: Problem | System,
    method: MethodLike,
    options: Options,
    notes_least: bool = False,
    is_kept: bool = True,
) -> Attempt:
    """Solve within `tracked`, and return any failure or warning as text."""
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
            solved(problem, method, brief)
        except InputError:
            raise
        except Exception:  # running out of steps, or a failure that the real run will report
            pass


class Tolerances:
    """Finds the atol for any rtol: a thousandth of it, times each field's scale."""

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
