"""The accurate solution against which a study measures errors in time, and what it preserves."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from gg_mol.checks import Array
from gg_mol.description.problem import Problem
from gg_mol.discretization.finite_volumes import discretize
from gg_mol.errors import IntegrationError
from gg_mol.integration.options import Options, default_method
from gg_mol.results.solution import Solution, origin_of
from gg_mol.studies import runs
from gg_mol.studies.norms import At, ErrorNorm, Exact, FieldValues, Norm, exact_fields, saved_fields
from gg_mol.systems.system import System

_MOST_STEPS = 100_000  # of a run that only improves on a reference
_AMPLE = 1000  # a reference is tightened until every error is so many times its uncertainty
_CONSERVED = 1e-10  # relative; what a reference may drift
_NEVER_NEGATIVE = 1e-9  # of a field's scale; how far a reference may undershoot


class Reference:
    """The true `values` of a problem's `fields`: the exact ones, or those that `compute` finds.

    Attributes
    ----------
    options : dict
        The restarts and the saved times of the accurate runs.
    uncertainty : dict of str to float
        After `compute`, the change in each field between its last two runs.
    """

    def __init__(
        self,
        problem: Problem | System,
        norm: Norm,
        at: At,
        restarts: list[float],
        exact: Exact | None = None,
    ) -> None:
        self.problem, self.norm = problem, ErrorNorm(problem, norm, at)
        self.exact = {} if exact is None else exact_fields(problem, exact, self.norm.times)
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
            budget: Options = {"max_steps": _MOST_STEPS} if len(done) > 1 else {}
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
                if all(error >= _AMPLE * self.uncertainty[field] for field, error in errors):
                    break
        return done[-1]


class Invariants:
    """Learns from accurate states which signs and masses are preserved, and measures them in runs.

    `least` has the least value of each field at any accurate step, if that is known.
    """

    def __init__(
        self, problem: Problem | System, times: Array, states: Array, least: Array | None = None
    ) -> None:
        self.system = system = discretize(problem) if isinstance(problem, Problem) else problem
        layout, self.fields = system.layout, list(system.layout.names) or ["y"]
        if system.pde:
            self.weights, bounds = system.pde.mass_weights(), system.pde.lowered.bounds
        else:
            self.weights = np.ones(system.size) if system.mass is None else system.mass.sum(0)
            bounds = {}
        values = np.vstack([system.y0, states])
        least = layout.each(np.minimum, values).min(axis=0) if least is None else least
        is_signed = least >= -_NEVER_NEGATIVE * layout.largest(values)
        self.signed = {f for f, holds in zip(self.fields, is_signed, strict=True) if holds}
        self.signed |= {f for f, (low, _) in bounds.items() if low > -math.inf}
        numbers = range(len(self.fields))
        self.groups = {k: [k] for k in numbers if self._drift(times, states, [k]) <= _CONSERVED}
        rest = [k for k in numbers if k not in self.groups and layout.largest(self.weights)[k]]
        if rest and self._drift(times, states, rest) <= _CONSERVED:  # they turn into each other
            self.groups |= dict.fromkeys(rest, rest)

    def _drift(self, times: Array, states: Array, group: list[int]) -> float:
        """Return the largest change in the mass of some fields, over the mass of their size."""
        system, states = self.system, np.vstack([self.system.y0, states])
        if system.has_storage:
            states = np.array([*map(system.stored, np.r_[system.t_span[0], times], states)])
        amounts = states * self.weights
        masses, sizes = (
            system.layout.each(np.add, a)[:, group].sum(axis=1) for a in (amounts, np.abs(amounts))
        )
        size = sizes[0] or sizes.max()
        return float(np.abs(masses - masses[0]).max() / size) if size else math.nan

    def of(self, solution: Solution, field: str) -> dict[str, float]:
        """Return a run's "least" value and its "drift" in mass, where these mean something."""
        number, found = self.fields.index(field), {}
        if field in self.signed and (least := origin_of(solution).least) is not None:
            found["least"] = float(least[number])
        if number in self.groups:
            found["drift"] = self._drift(solution.t, solution.y, self.groups[number])
        return found
