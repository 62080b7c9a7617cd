"""Measuring errors: the norm, and the exact or accurate solution to measure against."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.description.functions.profiles import Formula
from gg_mol.description.lowering.lowered import finite_averages
from gg_mol.description.mesh import MeshOrGrid, size_of
from gg_mol.description.model import unknowns_of
from gg_mol.description.problem import Problem, lowered
from gg_mol.errors import InputError, IntegrationError, failure_status, located
from gg_mol.integration.options import STEADY, Options, default_method
from gg_mol.integration.output import DEFAULT_TIMES
from gg_mol.integration.plan import Plan
from gg_mol.refinement import in_time
from gg_mol.refinement.driver import chosen_method
from gg_mol.refinement.references import ENOUGH, PDEReference
from gg_mol.results.readings import averages_of
from gg_mol.results.solution import Solution, cell_values, layout_of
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
_LEAST_SHARE = 1e-13  # of a field's scale: the least error in time to ask for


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
        if self.name == "max" or values.ndim == 1:  # a lumped unknown has only times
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
    """Return each unknown at the last saved times; a System of callables has the one field "y"."""
    fields = {name: cell_values(solution, name) for name in layout_of(solution).names}
    fields = fields or {"y": solution.y}
    return {name: values[-len(times) :] for name, values in fields.items()}


def exact_averages(problem: Problem | System, exact: Exact, times: Array) -> FieldValues:
    if not isinstance(problem, Problem):
        rows = [checks.vector(np.atleast_1d(exact(t)), "exact") for t in times if callable(exact)]
        if {len(row) for row in rows} != {problem.size} or problem.fields:
            raise InputError("for a System, exact must be a callable of t that returns the state")
        return {"y": np.array(rows)}
    problem, mesh = problem.snapshot(), lowered(problem).mesh
    averages, given = {}, [lowered(problem).profiles_at(t) for t in times.tolist()]
    for field, text in problem.checked_exact(exact).items():
        with located(f"exact.{field}"):
            found = np.array([finite_averages(Formula(text, known), mesh) for known in given])
        is_lumped = field in problem.model.lumped
        averages[field] = found.reshape(len(times), -1)[:, 0] if is_lumped else found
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
        self.uncertainty: dict[str, float] = {}  # of the computed values, in any cell
        self.options = {"restarts": restarts or None, "t_eval": self.norm.times}
        self.tolerances = runs.Tolerances(problem, self.options)
        self.values, self.fields = self.exact, list(self.exact or self.tolerances.sizes)
        # Unlike rodas5p, radau is not misled by a rough Jacobian.
        is_rough = isinstance(problem, System) and not problem.pde and problem.mass is None
        self.method = "radau" if is_rough else default_method(problem)

    def errors(self, solution: Solution) -> dict[str, float]:
        """Return the distance of each field from the true values."""
        found, true = saved_fields(solution, self.norm.times), self.values
        return {
            field: self.norm(found[field] - true[field], solution.mesh) for field in self.fields
        }

    def compute(self, share: float, measured: Sequence[Solution] = (), **options: Any) -> Solution:
        """Return a run that errs by a `share` of each scale, and far less than any `measured`."""
        sizes = np.array([*self.tolerances.sizes.values()])
        try:
            run = self._within(share * sizes, options)
        except IntegrationError as failure:
            raise IntegrationError(f"the reference solution {failure_status(failure)}") from None
        errors = [self.errors(solution) for solution in measured]
        least = {
            f: min((e.get(f, np.inf) for e in errors), default=np.inf) for f in self.uncertainty
        }
        bounds = np.maximum(np.array([*least.values()]) / _AMPLE_MARGIN, _LEAST_SHARE * sizes)
        if (bounds < [*self.uncertainty.values()]).any():
            with contextlib.suppress(IntegrationError):
                run = self._within(bounds, options | {"max_steps": _MAX_STEPS})
        return run

    def _within(self, bounds: Array, options: Options) -> Solution:
        given = self.options | {"error": bounds.min(), **options}
        with np.errstate(all="ignore"):
            plan = Plan(self.problem, *chosen_method(self.problem, self.method, given), 0.0)
            plan.notes_least = True
            run, errors, _ = in_time.within(plan, bounds, lambda _: None)
        self.uncertainty = dict(zip(self.tolerances.sizes, errors.tolist(), strict=True))
        self.values = self.exact or saved_fields(run, self.norm.times)
        self.label = f"{self.method} at rtol = {run.options['rtol']:.1g}"
        return runs.keep(run)


class TrueValues:
    """The solution of the PDE in the cells of any run: the exact one, or an extrapolated one."""

    def __init__(self, problem: Problem, norm: ErrorNorm, exact: Exact | None) -> None:
        self.exact = (problem.snapshot().exact or None) if exact is None else exact
        self.norm, self.fields = norm, list(unknowns_of(problem.model))
        self.label = "the exact solution"
        self._advection = problem.advection
        self._averages = functools.cache(
            lambda mesh, *t: exact_averages(
                problem.replace(mesh=mesh), self.exact or {}, np.array(t)
            )
        )
        if self.exact is not None:  # bad input is refused before any run
            self.fields = list(self._averages(lowered(problem).mesh, norm.times[-1]))

    def compute(self, solutions: Sequence[Solution]) -> str:
        """Find values that are good enough for some runs, and describe them."""
        if self.exact or not solutions:
            return "the exact solution's cell averages" if self.exact else "the PDE's solution"
        with np.errstate(all="ignore"), located("the reference solution"):
            self._pde = PDEReference(self._advection, solutions, len(self.norm.times), self.norm)
            try:
                self._pde.compute()
            except IntegrationError as failure:
                raise IntegrationError(f"the reference solution failed: {failure}") from None
        assert self._pde.best
        self.label, finest = "the PDE's solution", self._pde.best.mesh
        worst = max(self.uncertainty(run, field) for run in solutions for field in self.fields)
        return f"{self.label}, from meshes of up to {size_of(finest)} cells and good to {worst:.1e}"

    def difference(self, run: Solution, field: str) -> Array:
        rows = slice(-len(self.norm.times), None)
        if self.exact:
            times = self.norm.times if run.method == STEADY.name else run.t[rows]
            return averages_of(run, field)[rows] - self._averages(run.mesh, *times)[field]
        return averages_of(run, field)[rows] - self._pde.values(run, field)

    def error(self, run: Solution, field: str) -> float:
        return self.norm(self.difference(run, field), run.mesh)

    def uncertainty(self, run: Solution, field: str) -> float:
        return 0.0 if self.exact else self._pde.uncertainty(run, field)

    def status(self, run: Solution, field: str, floors: dict[str, float]) -> str:
        """Say if an error is too small to measure, beside the reference or the other `floors`."""
        own = {
            "round-off": round_off(cell_values(run, field)),
            "reference": ENOUGH * self.uncertainty(run, field),
        }
        return floor_status(self.error(run, field), own | floors)
