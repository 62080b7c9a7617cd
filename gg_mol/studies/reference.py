"""Measuring errors: the norm, and the exact or accurate solution to measure against."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.description.functions.profiles import Formula
from gg_mol.description.lowering.lowered import finite_averages
from gg_mol.description.mesh import MeshOrGrid
from gg_mol.description.problem import Problem, lowered
from gg_mol.errors import InputError, IntegrationError, located
from gg_mol.integration.options import Options, default_method
from gg_mol.integration.output import DEFAULT_TIMES
from gg_mol.results.solution import Solution
from gg_mol.studies import runs
from gg_mol.systems.system import System

Norm = Literal["l1", "l2", "max"]
At = Literal["end", "all"]
Exact = Mapping[str, object] | Callable[[float], ArrayLike]  # expressions; for a System, its state
FieldValues = dict[str, Array]  # each of shape (times, cells)

MARGIN = 10  # an error counts only if it is so many times its own uncertainty
_ROUND_OFF = 1e-13  # relative: what some thousand steps of double precision can be trusted to
_MAX_STEPS = 100_000  # of a run that only improves on a reference
_AMPLE_MARGIN = 1000  # tighten a reference until every error is so many times its uncertainty


class ErrorNorm:
    """A norm in space, taken at the worst of some `times`: the end, or evenly spaced ones."""

    def __init__(self, problem: Problem | System, norm: Norm, at: At) -> None:
        self.name = checks.word(norm, get_args(Norm), "norm")
        is_all = checks.word(at, get_args(At), "at") == "all"
        self.times = np.linspace(*problem.t_span, DEFAULT_TIMES)[1 if is_all else -1 :]
        end = f"t = {self.times[-1]:g}"
        when = f"the worst of {len(self.times)} times up to {end}" if is_all else end
        self.settings: dict[str, object] = {"norm": self.name, "measured at": when}

    def __call__(self, values: Array, mesh: MeshOrGrid | None) -> float:
        """Return the norm of a field. l1 and l2 are means by volume, so all are on one scale."""
        if self.name == "max":
            return float(np.abs(values).max())
        power = 1 if self.name == "l1" else 2
        with np.errstate(over="ignore"):
            sizes = np.abs(values.reshape(-1, mesh.cells) if mesh else values) ** power
            means = np.average(sizes, -1, weights=mesh.volumes.ravel() if mesh else None)
        return float(means.max() ** (1 / power))


def round_off(values: Array) -> float:
    return _ROUND_OFF * float(np.abs(values).max())


def floor_status(error: float, floors: dict[str, float]) -> str:
    """Return "ok", or name the highest of the `floors` if the error is not above it."""
    cause = max(floors, key=floors.__getitem__)
    return "ok" if error > floors[cause] else f"floor: {cause}"


def saved_fields(solution: Solution, times: Array) -> FieldValues:
    """Return each field at the last saved times; a System of callables has the one field "y".

    A lumped unknown counts as a field that is the same everywhere.
    """
    rows = slice(-len(times), None)
    if not solution.mesh:
        return {"y": solution.y[rows]}
    ones = np.ones(solution.mesh.shape)
    fields = {field: solution[field][rows] for field in solution.fields}
    return fields | {z: np.multiply.outer(solution[z][rows], ones) for z in solution.lumped}


def exact_averages(problem: Problem | System, exact: Exact, times: Array) -> FieldValues:
    if not isinstance(problem, Problem):
        rows = [checks.vector(np.atleast_1d(exact(t)), "exact") for t in times if callable(exact)]
        if {len(row) for row in rows} != {problem.size} or problem.fields:
            raise InputError("for a System, exact must be a callable of t that returns the state")
        return {"y": np.array(rows)}
    problem = problem.snapshot()
    averages, given = {}, [lowered(problem).profiles_at(t) for t in times.tolist()]
    for field, text in problem.checked_exact(exact).items():
        with located(f"exact.{field}"):
            averages[field] = np.array(
                [finite_averages(Formula(text, known), problem.mesh) for known in given]
            )
    if not averages:
        raise InputError("exact is empty; give at least one field")
    return averages


class Reference:
    """The true `values` of a problem's `fields`: the exact ones, or those that `compute` finds."""

    def __init__(
        self,
        problem: Problem | System,
        norm: Norm,
        at: At,
        restarts: list[float],
        exact: Exact | None = None,
    ) -> None:
        self.problem, self.norm = problem, ErrorNorm(problem, norm, at)
        self.exact = {} if exact is None else exact_averages(problem, exact, self.norm.times)
        self.uncertainty: dict[str, float] = {}  # the change between the last two accurate runs
        self.options = {"restarts": restarts or None, "t_eval": self.norm.times}
        self.tolerances = runs.Tolerances(problem, self.options)
        self.values, self.fields = self.exact, list(self.exact or self.tolerances.sizes)
        # Unlike rodas5p, radau is not misled by a rough Jacobian.
        is_rough = isinstance(problem, System) and not problem.pde and problem.mass is None
        self.method = "radau" if is_rough else default_method(problem)

    def errors(self, solution: Solution, values: FieldValues | None = None) -> dict[str, float]:
        """Return the distance of each field from the true values, or from others."""
        found, true = saved_fields(solution, self.norm.times), values or self.values
        return {
            field: self.norm(found[field] - true[field], solution.mesh) for field in self.fields
        }

    def compute(
        self, rtols: Sequence[float], measured: Sequence[Solution] = (), **options: object
    ) -> Solution:
        """Tighten through `rtols` until two runs differ far less than the `measured` ones err.

        Return the last run. The first two must succeed, and a later failure ends the tightening.
        """
        done: list[Solution] = []
        for rtol in rtols:
            budget: Options = {"max_steps": _MAX_STEPS} if len(done) > 1 else {}
            chosen = self.tolerances.fill({**self.options, **budget, **options}, rtol)
            run = runs.attempt(self.problem, self.method, chosen, notes_least=True)
            if not run.solution:
                if budget:
                    break
                raise IntegrationError(f"the reference solution {run.status}")
            done.append(run.solution)
            computed = saved_fields(run.solution, self.norm.times)
            self.values, self.label = self.exact or computed, f"{self.method} at rtol = {rtol:g}"
            if len(done) > 1:
                self.uncertainty = self.errors(done[-2], computed)
                errors = (item for solution in measured for item in self.errors(solution).items())
                if all(error >= _AMPLE_MARGIN * self.uncertainty[field] for field, error in errors):
                    break
        return done[-1]
