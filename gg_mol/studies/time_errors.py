"""Errors in time of several methods at several steps or tolerances, against a checked reference."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gg_mol import checks
from gg_mol.description.model import unknowns_of
from gg_mol.description.problem import Problem
from gg_mol.errors import InputError, Unavailable
from gg_mol.progress import Progress
from gg_mol.results.solution import Stats, origin_of
from gg_mol.studies import runs
from gg_mol.studies.invariants import Invariants
from gg_mol.studies.norms import (
    NORMS,
    ROUND_OFF,
    Exact,
    Fields,
    exact_fields,
    norm_of,
    saved_fields,
    times_at,
    times_label,
)
from gg_mol.studies.reference import references
from gg_mol.studies.runs import Outcome
from gg_mol.studies.slopes import MARGIN, floor_status
from gg_mol.studies.study import Row
from gg_mol.studies.variants import Entrant, Methods, entrants
from gg_mol.systems.system import System

_DEFAULT_STEPS = (2000, 4000, 8000, 16000)
_DEFAULT_RTOLS = (1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
_LOOSER_RTOLS, _MOST_SHORTENINGS = (1e-3, 1e-2, 1e-1), 3
_OVERLAP, _AFFORDABLE = 2, 3e8  # a ratio of errors; steps times unknowns
_REFERENCE_RTOLS = (1e-9, 1e-11, 1e-12, 1e-13)
_AMPLE = 1000  # the reference is tightened until every error is so many times its uncertainty

MEANINGS = {
    "least": "Least is the lowest value at any step, of the fields that should not go below zero"
    " or a bound.",
    "drift": "Drift is the relative change in a mass that the equations conserve.",
}


@dataclass(frozen=True)
class TimeErrors:
    """Rows in series, one series for each method, kind of step and field."""

    series: list[list[Row]]
    settings: dict[str, object]
    findings: list[str]


def measure_time_errors(
    problem: Problem | System,
    methods: Methods,
    dts: Sequence[float] | None,
    rtols: Sequence[float] | None,
    norm: str,
    at: str,
    exact: Exact | None,
    repeats: int,
    progress: Progress,
    compares_cost: bool = False,
) -> TimeErrors:
    """Run every method at every setting that suits it, keeping the best of `repeats` timings."""
    if not isinstance(problem, Problem | System):
        raise InputError(f"problem must be a Problem or a System, not {checks.quoted(problem)}")
    norm = checks.word(norm, NORMS, "norm")
    times, entered = times_at(problem, at), entrants(methods)
    truth = None if exact is None else exact_fields(problem, exact, times)
    restarts = [t for entrant in entered for t in entrant.restarts]
    shared = {"restarts": restarts or None, "t_eval": times}
    tolerances = runs.Tolerances(problem, shared)
    plan = _plan(problem, entered, dts, rtols, tolerances, compares_cost)
    unavailable = _warm_up(problem, plan)
    outcomes: list[list[Outcome]] = []
    with runs.studying(progress, "methods") as report:
        total = 1 + sum(len(ladder) for _, ladder in plan)
        for entrant, ladder in plan:
            outcomes.append([])
            for options in ladder:
                outcomes[-1].append(
                    _best_run(problem, entrant, options | {"t_eval": times}, repeats)
                )
                report(sum(map(len, outcomes)) / total)
        results = [saved_fields(o.solution, times) for row in outcomes for o in row if o.solution]
        judge = _Judge(problem, norm, truth, results, shared, tolerances)
        if compares_cost:
            is_open = [(dts if "dt" in ladder[0] else rtols) is None for _, ladder in plan]
            _extend_until_overlap(plan, outcomes, is_open, judge, repeats)
        report(1.0)
    series = [
        [judge.row(entrant, options, o, field) for options, o in zip(ladder, found, strict=True)]
        for (entrant, ladder), found in zip(plan, outcomes, strict=True)
        for field in judge.fields
    ]
    settings: Row = {"norm": norm, "measured at": times_label(times)}
    if any("rtol" in ladder[0] for _, ladder in plan):
        settings["atol"] = "0.001 rtol of each field's scale, unless a method sets it"
    findings = [judge.description, *unavailable]
    rows = [row for one in series for row in one]
    findings += [
        text for key, text in MEANINGS.items() if not np.isnan([r[key] for r in rows]).all()
    ]
    for given, option in ((dts, "dt"), (rtols, "rtol")):
        if given is not None and not any(option in ladder[0] for _, ladder in plan):
            findings.append(f"None of these methods takes {option}, so {option}s was not used.")
    return TimeErrors(series, settings, findings)


def _plan(
    problem: Problem | System,
    entrants: list[Entrant],
    dts: Sequence[float] | None,
    rtols: Sequence[float] | None,
    tolerances: runs.Tolerances,
    compares_cost: bool,
) -> list[tuple[Entrant, list[Row]]]:
    """Pair each method with its ladder of steps, of tolerances, or one of each.

    With `compares_cost`, a method that can adapt always does. It takes `dts` as well only if
    they would otherwise go unused.
    """
    span = problem.t_span[1] - problem.t_span[0]
    steps = runs.distinct([span / n for n in _DEFAULT_STEPS] if dts is None else dts, "dts", True)
    targets = runs.distinct(_DEFAULT_RTOLS if rtols is None else rtols, "rtols", True)
    all_adapt = all(entrant.method.is_adaptive for entrant in entrants)
    all_get_dts = dts is not None and (all_adapt or not compares_cost)
    plan = []
    for entrant in entrants:
        method, own = entrant.method, runs.own_options(entrant)
        fixed = method.takes_fixed_steps and (all_get_dts or not method.is_adaptive)
        fixed = fixed and not (method.is_adaptive and "controller" in own)
        if fixed:
            plan.append((entrant, [{"dt": dt} | own for dt in steps]))
        if method.is_adaptive and (compares_cost or rtols is not None or not fixed):
            plan.append((entrant, [tolerances.under(own, r) for r in targets]))
    return plan


def _extend_until_overlap(
    plan: list[tuple[Entrant, list[Row]]],
    outcomes: list[list[Outcome]],
    is_open: list[bool],
    judge: _Judge,
    repeats: int,
) -> None:
    """Add looser tolerances and then shorter steps, until all series share a range of errors."""

    def errors(series: int) -> list[float]:
        found = (o.solution for o in outcomes[series] if o.solution)
        return [judge.worst(saved_fields(solution, judge.times)) for solution in found]

    def add(series: int, place: int, options: Row) -> bool:
        entrant, ladder = plan[series]
        run = _best_run(judge.problem, entrant, options | {"t_eval": judge.times}, repeats)
        if is_sound := bool(run.solution and not run.warning):
            ladder.insert(place, options)
            outcomes[series].insert(place, run)
        return is_sound

    solved = [series for series in range(len(plan)) if errors(series)]
    for series in solved:
        (entrant, ladder), least = plan[series], max(min(errors(other)) for other in solved)
        for rtol in _LOOSER_RTOLS if is_open[series] and "rtol" in ladder[0] else ():
            options = judge.tolerances.under(entrant.options, rtol)
            if max(errors(series)) > _OVERLAP * least or not add(series, 0, options):
                break
    for series in solved:
        ladder, most = plan[series][1], min(max(errors(other)) for other in solved)
        for _ in range(_MOST_SHORTENINGS if is_open[series] and "dt" in ladder[0] else 0):
            last, options = outcomes[series][-1].solution, runs.scaled(ladder[-1], 1 / 4)
            is_affordable = last and last.stats.steps * last.y.shape[1] < _AFFORDABLE
            is_needed = _OVERLAP * min(errors(series)) > most
            if not (is_needed and is_affordable and add(series, len(ladder), options)):
                break


def _warm_up(problem: Problem | System, plan: list[tuple[Entrant, list[Row]]]) -> list[str]:
    """Refuse bad input. A method that is not installed is only named, if there are others."""
    missing = []
    for entrant, ladder in plan:
        try:
            runs.warm_up(problem, entrant.method, ladder[0])
        except Unavailable as reason:
            missing.append(f"{entrant.label} is unavailable: {reason}.")
            if len(missing) == len(plan):
                raise
    return list(dict.fromkeys(missing))


def _best_run(problem: Problem | System, entrant: Entrant, options: Row, repeats: int) -> Outcome:
    best = runs.attempt(problem, entrant.method, options, notes_least=True)
    for _ in range(repeats - 1 if best.solution else 0):
        again = runs.attempt(problem, entrant.method, options)
        if again.solution and best.solution:
            origin_of(again.solution).least = origin_of(best.solution).least
            best = again if again.solution.stats.seconds < best.solution.stats.seconds else best
    return best


class _Judge:
    """Holds the reference solution, and how far it can be trusted."""

    def __init__(
        self,
        problem: Problem | System,
        norm: str,
        exact: Fields | None,
        results: list[Fields],
        options: Row,
        tolerances: runs.Tolerances,
    ) -> None:
        self.problem, self.norm, self.options, self.tolerances = problem, norm, options, tolerances
        self.times, self.invariants = options["t_eval"], None
        described = problem if isinstance(problem, Problem) else problem.pde and problem.pde.problem
        self.mesh = described.mesh if described else None
        self.fields = list(exact or (unknowns_of(described.model) if described else ["y"]))
        self.truth: Fields = {}
        self.floors: dict[str, dict[str, float]] = {}
        self.description = "No run succeeded, so no reference was needed."
        if exact and not self.mesh:
            self._adopt(exact, {})
            self.invariants = Invariants(problem, self.times, exact["y"], None)
            self.description = "Errors are against the exact solution."
        elif results:
            self._find_reference(exact, results)

    def distance(self, a: Fields, b: Fields, field: str) -> float:
        return norm_of(a[field] - b[field], self.mesh, self.norm)

    def worst(self, result: Fields) -> float:
        return max(self.distance(result, self.truth, field) for field in self.fields)

    def _adopt(self, truth: Fields, uncertainties: dict[str, dict[str, float]]) -> None:
        self.truth = truth
        for field in self.fields:
            self.floors[field] = {cause: MARGIN * u[field] for cause, u in uncertainties.items()}
            self.floors[field]["round-off"] = ROUND_OFF * norm_of(truth[field], self.mesh, "max")

    def _find_reference(self, exact: Fields | None, results: list[Fields]) -> None:
        """Tighten the reference until its uncertainty is far below every error."""
        for found in references(self.problem, self.tolerances, _REFERENCE_RTOLS, self.options):
            best, looser = (saved_fields(s, self.times) for s in (found.solution, found.looser))
            change = {field: self.distance(best, looser, field) for field in self.fields}
            errors = ((self.distance(y, exact or best, f), f) for y in results for f in self.fields)
            if all(error >= _AMPLE * change[field] for error, field in errors):
                break
        self.invariants = Invariants(
            self.problem, found.solution.t, found.solution.y, origin_of(found.solution).least
        )
        reference = f"{found.method} at rtol = {found.rtol:g}"
        if exact:
            spatial = {field: self.distance(best, exact, field) for field in self.fields}
            self._adopt(exact, {"error in space": spatial})
            self.description = (
                f"Errors are against the exact solution's cell averages. By {reference}, up to "
                f"{max(spatial.values()):.1e} of them is error in space."
            )
        else:
            self._adopt(best, {"reference": change})
            self.description = (
                f"Errors are against {reference} on the same mesh, which differs from a looser "
                f"run by at most {max(change.values()):.1e}."
            )

    def row(self, entrant: Entrant, options: Row, outcome: Outcome, field: str) -> Row:
        dt, error, status = options.get("dt", math.nan), math.nan, outcome.status
        counts: Row = dict.fromkeys((f.name for f in dataclasses.fields(Stats)), math.nan)
        unknown, size = dict.fromkeys(MEANINGS, math.nan), math.nan
        if outcome.solution:
            counts = dataclasses.asdict(outcome.solution.stats)
            span = self.problem.t_span[1] - self.problem.t_span[0]
            # A short last step adds next to no error, so the mean of fixed steps would mislead.
            dt = min(dt, span) if "dt" in options else span / counts["steps"]
            error = self.distance(saved_fields(outcome.solution, self.times), self.truth, field)
            status = floor_status(error, self.floors[field])
            size = norm_of(self.truth[field], self.mesh, "max")
        return {
            "method": entrant.label,
            "mean": runs.mean_label(self.problem),
            "field": field,
            "stepping": "fixed" if "dt" in options else "adaptive",
            "design": entrant.method.order or math.inf,
            "wrapped": entrant.method.is_wrapped,
            "dt": dt,
            "rtol": options.get("rtol", math.nan),
            "error": error,
            "round-off": MARGIN * math.ulp(size) * counts["steps"],  # if that of all steps adds up
            **counts,
            **(self.invariants.of(outcome.solution, field) if self.invariants else unknown),
            "status": status,
            "warning": outcome.warning,
        }
