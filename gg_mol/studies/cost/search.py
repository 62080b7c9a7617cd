"""Finding the longest step, or the loosest tolerance, at which a method meets an error."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gg_mol.description.problem import Problem
from gg_mol.discretization.finite_volumes import discretize
from gg_mol.errors import InputError
from gg_mol.integration.options import DEFAULT_TIMES
from gg_mol.results.solution import Solution
from gg_mol.studies import runs
from gg_mol.studies.norms import norm_of, saved_fields, times_at
from gg_mol.studies.reference import references
from gg_mol.studies.variants import Entrant
from gg_mol.systems.system import System

# Tolerances are searched from the middle outwards: at a loose one, a run may flounder.
_TIGHTER, _LOOSER = 10.0 ** -np.arange(6, 13), 10.0 ** -np.arange(5, 0, -1)
_STEPS = 2 ** np.arange(2, 27)
_BISECTIONS = 3  # leave the step within 9%, and the tolerance within a third
_REFERENCE_RTOLS = (1e-11, 1e-12)


class Yardstick:
    """The accurate solution of a problem, and errors from it relative to each field's scale.

    Attributes
    ----------
    system : System
        Discretized once, so that no method's time includes that.
    uncertainty : float
        Its distance from a looser run.
    """

    def __init__(
        self, problem: Problem | System, norm: str, at: str, restarts: list[float]
    ) -> None:
        self.norm, self.times = norm, times_at(problem, at)
        self.system = discretize(problem) if isinstance(problem, Problem) else problem
        restarts = [*restarts, *np.ravel(getattr(problem, "options", {}).get("restarts", ()))]
        self.shared = {"restarts": restarts or None, "t_eval": self.times}
        self.tolerances = runs.Tolerances(self.system, self.shared)
        throughout = np.linspace(*problem.t_span, DEFAULT_TIMES)
        options = self.shared | {"t_eval": throughout}
        accurate, looser, *_ = next(
            references(self.system, self.tolerances, _REFERENCE_RTOLS, options)
        )
        self.truth = saved_fields(accurate, self.times)
        self.sizes = {
            field: float(np.abs(values).max()) or 1.0
            for field, values in saved_fields(accurate, throughout).items()
        }
        self.uncertainty = self.error_of(looser)

    def error_of(self, solution: Solution) -> float:
        """Return the relative error of the worst field."""
        return max(
            norm_of(values - self.truth[field], solution.mesh, self.norm) / self.sizes[field]
            for field, values in saved_fields(solution, self.times).items()
        )


@dataclass(eq=False)
class Rung:
    """One run of a method. Its `error` is infinite if it failed, or was stopped as late."""

    options: dict[str, object]
    error: float = math.inf
    status: str = ""
    warning: str = ""
    is_late: bool = False
    steps: float = math.nan
    seconds: float = math.nan


class Ladder:
    """The runs of one method on one problem, by tolerance if it can adapt, and else by step."""

    def __init__(self, reference: Yardstick, entrant: Entrant, max_seconds: float) -> None:
        self.reference, self.entrant, self.max_seconds = reference, entrant, max_seconds
        self.own = runs.own_options(entrant) | reference.shared
        self.rungs: dict[float, Rung] = {}
        self.refusal = ""

    def explore(
        self, errors: Sequence[float], dts: list[float] | None, rtols: list[float] | None
    ) -> None:
        """Run the given settings; or else bracket all `errors`, and close in on each."""
        system, adapts = self.reference.system, self.entrant.method.is_adaptive
        given = rtols if adapts else dts
        settings = given or (_TIGHTER if adapts else np.ptp(system.t_span) / _STEPS).tolist()
        try:
            runs.warm_up(system, self.entrant.method, self._options(settings[0]))
        except InputError as reason:
            self.refusal = str(reason)
            return
        for rung in map(self._run, settings):
            if rung.is_late or (rung.error <= min(errors) and not given):
                break
        if given:
            return
        for rung in map(self._run, _LOOSER.tolist() if adapts else ()):
            if rung.error > max(errors) and any(r.status == "ok" for r in self.rungs.values()):
                break
        for error in errors:
            self._close_in(error)

    def contenders(self, error: float) -> list[Rung]:
        """Return the loosest run that meets an error, and of adaptive ones the quickest too."""
        found = [self.rungs[setting] for setting in self._meeting(error)]
        quickest = sorted(found, key=lambda rung: rung.seconds)[:1]
        return found[-1:] + quickest * self.entrant.method.is_adaptive

    def why_not(self) -> str:
        """Say why the errors that were not met are out of reach."""
        if self.refusal:
            return f"refused: {self.refusal}"
        tightest = self.rungs[min(self.rungs)]
        if tightest.is_late:
            return f"not reached by runs of up to {self.max_seconds:g} s"
        return "not reached at any setting" if tightest.status == "ok" else tightest.status

    def seconds(self, rung: Rung) -> float:
        """Time a run once more, with no watch on the clock."""
        again = runs.attempt(self.reference.system, self.entrant.method, rung.options).solution
        return again.stats.seconds if again else math.nan

    def _meeting(self, error: float) -> list[float]:
        """Return the settings that meet an error, up to the first miss: any later one is luck."""
        found: list[float] = []
        for setting, rung in sorted(self.rungs.items()):
            if rung.error <= error:
                found.append(setting)
            elif found:
                break
        return found

    def _close_in(self, error: float) -> None:
        good = max(self._meeting(error), default=math.inf)
        bad = min((setting for setting in self.rungs if setting > good), default=0)
        for _ in range(_BISECTIONS if bad else 0):
            middle = math.sqrt(good * bad)
            good, bad = (middle, bad) if self._run(middle).error <= error else (good, middle)

    def _options(self, setting: float) -> dict[str, object]:
        if self.entrant.method.is_adaptive:
            return self.reference.tolerances.under(self.own, setting)
        return {"dt": setting} | self.own

    def _run(self, setting: float) -> Rung:
        rung = self.rungs[setting] = Rung(self._options(setting))
        deadline = time.perf_counter() + self.max_seconds

        def watch(fraction: float) -> None:
            if fraction < 1 and time.perf_counter() > deadline:
                rung.is_late = True
                raise TimeoutError

        watched = rung.options | {"progress": watch}
        outcome = runs.attempt(self.reference.system, self.entrant.method, watched)
        rung.status, rung.warning = outcome.status, outcome.warning
        if outcome.solution:
            rung.error = self.reference.error_of(outcome.solution)
            rung.steps, rung.seconds = outcome.solution.stats.steps, outcome.solution.stats.seconds
        return rung
