"""Running the members of a study, where one failure must not stop the rest."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gg_mol import checks
from gg_mol.description.problem import ADVECTIONS, MEANS, Problem, advection_of
from gg_mol.discretization.system import System
from gg_mol.errors import InputError, collected_warnings, failure_status
from gg_mol.integration.driver import solve
from gg_mol.integration.entrants import settings_label
from gg_mol.integration.registry import as_integrator
from gg_mol.integration.solution import Solution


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
    return _label(advection_of(problem), ADVECTIONS[0])


def _label(by_field: dict[str, str], default: str) -> str:
    if len(set(by_field.values())) <= 1:
        return next(iter(by_field.values()), "")
    return settings_label({field: name for field, name in by_field.items() if name != default})


def able(methods: Any, default: tuple[str, ...], problem: Any) -> Any:
    """Return `methods`; but for the `default` ones, others if the problem has a mass."""
    from gg_mol.discretization.finite_volumes import discretize

    system = discretize(problem) if methods is default and isinstance(problem, Problem) else problem
    if methods is not default or getattr(system, "mass", None) is None:
        return methods
    kept = [name for name in default if as_integrator(name).takes_mass]
    return list(dict.fromkeys(["rodas4p", "rodas5p", *kept]))


def attempt(problem: Problem | System, method: Any, options: Mapping[str, Any]) -> Outcome:
    """Solve, saving only the end unless the options say otherwise."""
    with collected_warnings() as warnings:
        try:
            solution = solve(problem, method, **{"t_eval": problem.t_span[1:], **options})
        except Exception as error:
            return Outcome(None, failure_status(error), "")
    return Outcome(solution, "ok", " ".join(warnings))


def warm_up(problem: Problem | System, method: Any, options: Mapping[str, Any]) -> None:
    """Take two steps, so that compiling is done and bad input is refused before any long work."""
    start, end = problem.t_span
    brief: dict[str, Any] = {
        "max_steps": 2,
        "t_eval": [start + 1e-12 * (end - start)],
        "progress": None,
    }
    if "max_step" in options:  # with so few steps it would be refused
        brief["max_step"] = math.inf
    with collected_warnings():
        try:
            solve(problem, method, **{**options, **brief})
        except InputError:
            raise
        except Exception:  # running out of steps, or a failure that the real run will report
            pass


def tolerances(problem: Problem | System, rtol: float) -> dict[str, float]:
    """Return `rtol` with an atol a thousand times smaller, and smaller still for a tiny state."""
    from gg_mol.discretization.finite_volumes import discretize

    y0 = (discretize(problem) if isinstance(problem, Problem) else problem).y0
    return {"rtol": rtol, "atol": 1e-3 * rtol * min(float(np.abs(y0).max()) or 1.0, 1.0)}


def distinct(values: Any, what: str, descending: bool = False) -> list[Any]:
    """Return positive numbers in order, refusing repeats."""
    numbers = [checks.positive(value, f"each of {what}") for value in checks.listed(values, what)]
    if len(set(numbers)) < len(numbers):
        raise InputError(f"{what} has a value twice: {checks.quoted(values)}")
    return sorted(numbers, reverse=descending)


def resized(problem: Problem, cells: Any, least: int) -> list[Problem]:
    """Return the problem on each number of cells, from coarse to fine, with the same grading."""
    if not isinstance(problem, Problem):
        raise InputError("refining in space needs a Problem, which has a mesh")
    counts = [checks.count(number, "each of cells") for number in distinct(cells, "cells")]
    if len(counts) < least:
        raise InputError(f"cells needs at least {least} values here, not {len(counts)}")
    return [problem.replace(mesh=problem.mesh.resized(number)) for number in counts]
