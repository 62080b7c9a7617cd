"""Errors in time of several methods, at several steps or tolerances."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np

from gg_mol.checks import Array
from gg_mol.description.problem import Problem
from gg_mol.discretization.finite_volumes import discretize
from gg_mol.errors import InputError, Unavailable
from gg_mol.integration.breakpoints import restarts_in
from gg_mol.integration.options import STEADY
from gg_mol.results.solution import Solution, layout_of, origin_of
from gg_mol.studies import runs
from gg_mol.studies.convergence.observed_order import AGREEMENT, ErrorSeries, add_orders
from gg_mol.studies.reference import (
    MARGIN,
    At,
    Exact,
    Norm,
    Reference,
    TrueValues,
    floor_status,
    round_off,
)
from gg_mol.studies.runs import Methods, MethodVariant
from gg_mol.studies.study import IN_TIME, Row
from gg_mol.systems.system import System

_DEFAULT_STEPS = (2000, 4000, 8000, 16000)
_LOOSER_RTOLS, _MAX_SHORTENINGS = (1e-3, 1e-2, 1e-1), 3
_OVERLAP, _MAX_WORK = 2, 3e8  # a ratio of errors; steps times unknowns
_REFERENCE_SHARE = 1e-8  # of each field's scale
_AGREEMENT_IF_ADAPTIVE = 0.4  # of slopes, as a part of the order
_SMALL_BESIDE = 0.2
_CONSERVED = 1e-10  # relative; what a reference may drift
_NEVER_NEGATIVE = 1e-9  # of a field's scale; how far a reference may undershoot

COLUMN_NOTES = {
    "least": "Least is the lowest value at any step, of the fields that should not go below zero"
    " or a bound.",
    "drift": "Drift is the relative change in a mass that the equations conserve.",
}


def checked_variants(methods: Methods) -> tuple[list[MethodVariant], list[float]]:
    """Read the methods of a study in time; return their restarts too, which the reference needs."""
    variants, restarts = runs.method_variants(methods), []
    for variant in variants:
        if variant.method is STEADY:
            raise InputError("steady gives no time series, so it has no error in time to study")
        if variant.options.keys() & {"dt", "rtol", "error", "t_eval", "events"}:
            raise InputError(
                f"{variant.label}: the study itself sets dt, rtol, error, t_eval and events"
            )
        restarts += restarts_in(variant.options.get("restarts", ()))
    return variants, restarts


class MethodRuns:
    """The `runs` of one method by their *setting*, a value of the `option` "dt" or "rtol"."""

    def __init__(self, reference: Reference, variant: MethodVariant, option: str) -> None:
        self.reference, self.variant, self.option = reference, variant, option
        self.own_options = variant.options | {"t_eval": reference.norm.times}
        self.runs: dict[float, runs.Attempt] = {}

    def options(self, setting: float) -> Row:
        if self.option == "dt":
            return {"dt": setting} | self.own_options
        return self.reference.tolerances.fill(self.own_options, setting)

    def warm_up(self, setting: float) -> None:
        runs.warm_up(self.reference.problem, self.variant.method, self.options(setting))

    def attempt(self, setting: float, notes_least: bool = False, **more: object) -> runs.Attempt:
        options = self.options(setting) | more
        return runs.attempt(self.reference.problem, self.variant.method, options, notes_least)

    def quickest_of(self, repeats: int, setting: float) -> runs.Attempt:
        """Repeat a run, and return the quickest. Only the first records the least values."""
        best = self.attempt(setting, notes_least=True)
        for _ in range(repeats - 1 if best.solution else 0):
            again = self.attempt(setting)
            if again.solution and best.solution and again.seconds < best.seconds:
                origin_of(again.solution).least = origin_of(best.solution).least
                best = again
        return best

    def worst_errors(self) -> list[float]:
        solutions = [run.solution for run in self.runs.values() if run.solution]
        return [max(self.reference.errors(solution).values()) for solution in solutions]


class TimeErrors:
    """Runs every method at every setting that suits it, for a study's `settings` and `findings`.

    There is one of its `series` for each method, kind of step and field. With `repeats` it compares
    costs: a method that can adapt then always does, and takes `dts` only if no other would.
    """

    usual_rtols: tuple[float, ...] = (1e-4, 1e-5, 1e-6, 1e-7, 1e-8)

    def __init__(
        self,
        problem: Problem | System,
        methods: Methods,
        dts: Sequence[float] | None,
        rtols: Sequence[float] | None,
        norm: Norm,
        at: At,
        exact: Exact | None,
        repeats: int = 0,
    ) -> None:
        variants, restarts = checked_variants(methods)
        self.reference = Reference(problem, norm, at, restarts, exact)
        self.span, self.repeats = problem.t_span[1] - problem.t_span[0], repeats
        self.given = {"dt": dts, "rtol": rtols}
        self.plan = self._plan(variants)
        self.findings = self._warm_up()
        self.uncertainties: dict[str, dict[str, float]] = {}  # by cause and field
        self.accurate: Solution | None = None

    def measure(self, report: Callable[[float], object]) -> None:
        """Make the runs, within `runs.tracked`, and measure them on their own mesh."""
        pending = [(one, setting) for one in self.plan for setting in self.plan[one]]
        for done, (one, setting) in enumerate(pending, 1):
            one.runs[setting] = one.quickest_of(self.repeats, setting)
            report(done / (len(pending) + 1))
        self.findings.insert(0, self._compute_reference())
        if self.repeats:
            self._extend_until_overlap()
        report(1.0)
        self.tabulate()
        if not self.reference.exact or isinstance(self.reference.problem, System):
            self.settings["errors"] = IN_TIME

    def tabulate(self) -> None:
        fields = self.reference.fields
        self.series = [self._series(one, field) for one in self.plan for field in fields]
        self.rows = [row for series in self.series for row in series.rows]
        self.settings, used = self.reference.norm.settings, {one.option for one in self.plan}
        if "rtol" in used:
            self.settings["atol"] = "0.001 rtol of each field's scale, unless a method sets it"
        for key, text in COLUMN_NOTES.items():
            if not np.isnan([row.get(key, math.nan) for row in self.rows]).all():
                self.findings.append(text)
        for option, given in self.given.items():
            if given is not None and option not in used:
                self.findings.append(
                    f"None of these methods takes {option}, so {option}s was not used."
                )

    def _plan(self, variants: list[MethodVariant]) -> dict[MethodRuns, list[float]]:
        """Give each method a list of steps, a list of tolerances, or one of each."""
        dts, rtols = self.given["dt"], self.given["rtol"]
        usual_steps = [self.span / count for count in _DEFAULT_STEPS]
        steps = runs.distinct(usual_steps if dts is None else dts, "dts")
        tolerances = runs.distinct(self.usual_rtols if rtols is None else rtols, "rtols")
        all_adapt = all(variant.method.is_adaptive for variant in variants)
        all_get_dts = dts is not None and (all_adapt or not self.repeats)
        plan = {}
        for variant in variants:
            adapts, has_controller = variant.method.is_adaptive, "controller" in variant.options
            gets_dts = not adapts or (all_get_dts and not has_controller)
            if is_fixed := gets_dts and variant.method.takes_fixed_steps:
                plan[MethodRuns(self.reference, variant, "dt")] = steps
            if adapts and (self.repeats or rtols is not None or not is_fixed):
                plan[MethodRuns(self.reference, variant, "rtol")] = tolerances
        return plan

    def _warm_up(self) -> list[str]:
        """Refuse bad input. A method that is not installed is only named, if there are others."""
        missing = []
        for one, settings in self.plan.items():
            try:
                one.warm_up(settings[0])
            except Unavailable as reason:
                missing.append(f"{one.variant.label} is unavailable: {reason}.")
                if len(missing) == len(self.plan):
                    raise
        return list(dict.fromkeys(missing))

    def run_accurately(self, measured: Sequence[Solution] = ()) -> Solution:
        self.accurate = run = self.reference.compute(_REFERENCE_SHARE, measured)
        self.invariants = Invariants(self.reference.problem, run.t, run.y, origin_of(run).least)
        return run

    def _compute_reference(self) -> str:
        """Find the true values, their uncertainty and their invariants, and describe them."""
        reference, problem = self.reference, self.reference.problem
        if reference.exact and isinstance(problem, System):
            self.invariants = Invariants(problem, reference.norm.times, reference.exact["y"])
            return "Errors are against the exact solution."
        measured = [run.solution for one in self.plan for run in one.runs.values() if run.solution]
        if not measured:
            return "No run succeeded, so no reference was needed."
        accurate = self.run_accurately(measured)
        if reference.exact:
            self.uncertainties["error in space"] = in_space = reference.errors(accurate)
            return (
                f"Errors are against the exact solution's cell averages. By {reference.label}, up "
                f"to {max(in_space.values()):.1e} of them is error in space."
            )
        self.uncertainties["reference"] = reference.uncertainty
        return (
            f"Errors are {IN_TIME}: against {reference.label} on the same mesh, which differs from "
            f"a looser run by at most {max(reference.uncertainty.values()):.1e}."
        )

    def _extend_until_overlap(self) -> None:
        """Add looser tolerances and then shorter steps, until all methods share some errors."""

        def add(one: MethodRuns, setting: float) -> bool:
            run = one.quickest_of(self.repeats, setting)
            if is_good := bool(run.solution and not run.warning):
                one.runs[setting] = run
            return is_good

        solved = [one for one in self.plan if one.worst_errors()]
        extensible = [one for one in solved if self.given[one.option] is None]
        for one in (one for one in extensible if one.option == "rtol"):
            least = max(min(other.worst_errors()) for other in solved)
            for rtol in _LOOSER_RTOLS:
                if max(one.worst_errors()) > _OVERLAP * least or not add(one, rtol):
                    break
        for one in (one for one in extensible if one.option == "dt"):
            most = min(max(other.worst_errors()) for other in solved)
            for _ in range(_MAX_SHORTENINGS):
                last = one.runs[dt := min(one.runs)].solution
                is_affordable = last and last.stats.steps * last.y.shape[1] < _MAX_WORK
                is_needed = _OVERLAP * min(one.worst_errors()) > most
                if not (is_needed and is_affordable and add(one, dt / 4)):
                    break

    def _series(self, one: MethodRuns, field: str) -> ErrorSeries:
        rows = [self._row(one, setting, field) for setting in sorted(one.runs, reverse=True)]
        agreement = AGREEMENT if one.option == "dt" or self.repeats else _AGREEMENT_IF_ADAPTIVE
        return add_orders(rows, [row["dt"] for row in rows], rows[0]["design"], agreement)

    def _row(self, one: MethodRuns, setting: float, field: str) -> Row:
        """Return a run's row for one field. It lacks the columns that the run has no value for."""
        (solution, status, warning), is_fixed = one.runs[setting], one.option == "dt"
        row: Row = {
            "method": one.variant.label,
            "mean": runs.mean_label(self.reference.problem),
            "field": field,
            "stepping": "fixed" if is_fixed else "adaptive",
            "kind": "classical" if is_fixed else "effective",
            "design": one.variant.method.order or math.inf,
            "wrapped": one.variant.method.is_wrapped,
            "dt": math.nan,
            one.option: setting,
            "error": math.nan,
            "status": status,
            "warning": warning,
        }
        if solution:
            steps, true = solution.stats.steps, self.reference.values[field]
            # A short last step adds next to no error, so the mean of fixed steps would mislead.
            row["dt"] = min(setting, self.span) if is_fixed else self.span / steps
            row["error"] = self.reference.errors(solution)[field]
            floors = {cause: MARGIN * sizes[field] for cause, sizes in self.uncertainties.items()}
            row["status"] = floor_status(row["error"], floors | {"round-off": round_off(true)})
            row["round-off"] = MARGIN * math.ulp(np.abs(true).max()) * steps  # if it all adds up
            row |= dataclasses.asdict(solution.stats) | self.invariants.of(solution, field)
        return row


class WholeErrors(TimeErrors):
    """The same runs, measured against the PDE's solution. They need the `accurate` one first."""

    usual_rtols = (1e-3, *TimeErrors.usual_rtols)

    def measure_against(self, true: TrueValues) -> None:
        """Make the runs. A default list ends where the error in time is small beside the mesh's."""
        assert self.accurate
        self.true, self.reference.fields = true, true.fields
        in_space = max(true.error(self.accurate, field) for field in true.fields)
        for one, settings in self.plan.items():
            for setting in settings:
                one.runs[setting] = one.quickest_of(self.repeats, setting)
                in_time = min(one.worst_errors(), default=math.inf)
                if self.given[one.option] is None and in_time < _SMALL_BESIDE * in_space:
                    break
        self.tabulate()
        self.settings["errors"] = "whole, in space and time"

    def _row(self, one: MethodRuns, setting: float, field: str) -> Row:
        assert self.accurate
        row = super()._row(one, setting, field)
        if run := one.runs[setting].solution:
            row["error"] = self.true.error(run, field)
            row["status"] = self.true.status(run, field, {})
        in_space = self.true.error(self.accurate, field)
        return row | {"cells": layout_of(self.accurate).shape[0], "in_space": in_space}


class Invariants:
    """The signs and masses that accurate states preserve, and how well a run preserves them.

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
        """Return the largest relative change in the total mass of a group of fields."""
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
