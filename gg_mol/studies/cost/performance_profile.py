"""The performance profile: how the costs of methods rank over several problems."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gg_mol import checks
from gg_mol.description.problem import Problem
from gg_mol.discretization.finite_volumes import discretize
from gg_mol.errors import InputError, IntegrationError
from gg_mol.integration.options import is_on_domain
from gg_mol.integration.output import DEFAULT_TIMES
from gg_mol.progress import Progress
from gg_mol.studies import runs
from gg_mol.studies.cost.work_precision import WRAPPER_NOTE
from gg_mol.studies.reference import MARGIN, At, Norm, Reference, saved_fields
from gg_mol.studies.runs import Methods, MethodVariant
from gg_mol.studies.study import Row, Study
from gg_mol.studies.time_errors import MethodRuns, checked_variants
from gg_mol.systems.system import System

_FAMILIES = ("dopri5", "rkc", "ark436", "strang", "sbdf3", "etdrk4", "sdirk4", "rodas5p", "cvode")
# Tolerances are searched from the middle outwards: at a loose one, a run may flounder.
_TIGHTER, _LOOSER = 10.0 ** -np.arange(6, 13), 10.0 ** -np.arange(5, 0, -1)
_STEPS = 2 ** np.arange(2, 27)
_BISECTIONS = 3  # leave the step within 9%, and the tolerance within a third
_REFERENCE_SHARE = 1e-10  # of each field's scale


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PerformanceProfile(Study):
    """A study of cost on several problems.

    Its `table` has a row for each case, `target` error and method. `ratio` is the method's time
    over that of the quickest, and NaN if it did not get there.

    Attributes
    ----------
    cases : dict of str to Problem or System
    """

    cases: dict[str, Problem | System]

    @property
    def problems(self) -> list[Problem | System]:
        """The problems of all cases."""
        return list(self.cases.values())

    @property
    def winners(self) -> pd.DataFrame:
        """The rows of the quickest method, for each case and target that any method reached."""
        quickest = self.table[self.table.ratio == 1]
        return quickest.drop_duplicates(["case", "target"]).reset_index(drop=True)


def performance_profile(
    problems: Sequence[Problem | System] | Mapping[str, Problem | System],
    methods: Methods = _FAMILIES,
    errors: Sequence[float] = (1e-3, 1e-5, 1e-7),
    dts: Sequence[float] | None = None,
    rtols: Sequence[float] | None = None,
    *,
    norm: Norm = "max",
    at: At = "end",
    repeats: int = 3,
    max_seconds: float = 1.0,
    progress: Progress = None,
) -> PerformanceProfile:
    """Time methods to given errors on several problems, for Dolan and More's performance profile.

    Parameters
    ----------
    problems : list of Problem or System, or a dict of them by name
    methods, norm, at, progress
        As for `time_order`. The default has a method of each family. One that cannot solve a
        problem gets a row with its reason.
    errors : list of float
        Errors in time, each field's relative to its largest magnitude over the run.
    dts, rtols : list of float, optional
        The only settings to try. By default, each method's loosest setting is searched for: its
        tolerance if it can choose its steps, and otherwise its step.
    repeats : int
        Each time is the best of so many calls of `solve`, after compiling and discretizing. The
        methods take turns.
    max_seconds : float
        A run that takes longer is stopped, and no tighter one is tried.
    """
    cases, (variants, restarts) = _cases(problems), checked_variants(methods)
    targets = runs.distinct(errors, "errors")
    steps = None if dts is None else runs.distinct(dts, "dts")
    tolerances = None if rtols is None else runs.distinct(rtols, "rtols")
    repeats = checks.count(repeats, "repeats")
    max_seconds = checks.positive(max_seconds, "max_seconds")
    rows, omissions = list[Row](), list[str]()
    with runs.tracked(progress, "cases") as report:
        for done, (name, problem) in enumerate(cases.items()):
            # Discretized once, so that no method's time includes that.
            system = discretize(problem) if isinstance(problem, Problem) else problem
            own_restarts = np.ravel(getattr(problem, "options", {}).get("restarts", ()))
            throughout = np.linspace(*problem.t_span, DEFAULT_TIMES)
            try:
                reference = Reference(system, norm, at, [*restarts, *own_restarts])
                accurate = reference.compute(_REFERENCE_SHARE, t_eval=throughout)
            except IntegrationError as failure:
                omissions.append(f"{name} is left out: {failure}")
                continue
            fields = saved_fields(accurate, throughout)
            scales = {field: np.abs(values).max() or 1 for field, values in fields.items()}
            uncertainty = _relative(reference.uncertainty, scales)
            measurable = [target for target in targets if target >= MARGIN * uncertainty]
            if measurable != targets:
                omissions.append(
                    f"The reference of {name} is only good to {uncertainty:.0e}, so "
                    f"errors of {targets[len(measurable)]:g} and less are left out there."
                )
            if not measurable:
                continue
            searches = [_SettingSearch(reference, one, scales, max_seconds) for one in variants]
            for count, search in enumerate(searches, 1):
                search.explore(measurable, steps if search.option == "dt" else tolerances)
                report((done + count / len(searches)) / len(cases))
            rows += [{"case": name} | row for row in _timed_rows(searches, measurable, repeats)]
    if not rows:
        raise IntegrationError(" ".join(["no case could be measured.", *omissions]))
    columns = "case target method dt rtol error steps seconds ratio status warning wrapped"
    table = pd.DataFrame(rows, columns=columns.split()).astype({"steps": "Int64"})
    if table.status.str.startswith("refused").all():
        raise InputError(table.status[0].removeprefix("refused: "))
    table["ratio"] = table.seconds / table.groupby(["case", "target"]).seconds.transform("min")
    study = PerformanceProfile(
        name="performance_profile",
        title="Performance profile",
        problem=next(iter(cases.values())),
        cases=cases,
        settings={
            "norm": reference.norm.name,
            "errors": "in time alone, and relative to each field's largest magnitude",
            "measured at": "the end" if len(reference.norm.times) == 1 else "the worst saved time",
            "timing": f"best of {repeats}, after compiling and discretizing",
        },
        table=table,
    )
    study.findings.extend(_ranking(table, study.winners) + omissions)
    return study


def _cases(
    problems: Sequence[Problem | System] | Mapping[str, Problem | System],
) -> dict[str, Problem | System]:
    listed = problems.values() if isinstance(problems, Mapping) else problems
    cases: dict[str, Problem | System] = {}
    for index, problem in enumerate(checks.listed(listed, "problems")):
        checks.instance(problem, Problem | System, "each of problems")
        name = getattr(problem, "name", "") if listed is problems else str(list(problems)[index])
        name = runs.unique_label(name or f"case {index + 1}", list(cases))
        if is_on_domain(problem):
            raise InputError(
                f"{name}: a profile ranks methods on given cells, and a Domain has none"
            )
        if isinstance(problem, Problem):
            problem = problem.replace(name=name).snapshot()
        cases[name] = problem
    return cases


def _relative(errors: dict[str, float], scales: dict[str, float]) -> float:
    return max(error / scales[field] for field, error in errors.items())


class _SettingSearch(MethodRuns):
    """Finds the loosest tolerance at which a method meets an error, or else its longest step."""

    def __init__(
        self, reference: Reference, variant: MethodVariant, scales: dict[str, float], limit: float
    ) -> None:
        super().__init__(reference, variant, "rtol" if variant.method.is_adaptive else "dt")
        self.own_options |= reference.options
        self.scales, self.max_seconds, self.refusal = scales, limit, ""
        self.errors: dict[float, float] = {}  # relative; infinite for a run that failed
        self.timed_out: set[float] = set()

    def explore(self, targets: list[float], given: list[float] | None) -> None:
        """Run the `given` settings; or else bracket all `targets`, and bisect for each."""
        adapts, span = self.option == "rtol", np.ptp(self.reference.problem.t_span)
        settings = given or (_TIGHTER if adapts else span / _STEPS).tolist()
        try:
            self.warm_up(settings[0])
        except InputError as reason:
            self.refusal = str(reason)
            return
        for setting in settings:
            error = self._measure(setting)
            if setting in self.timed_out or (error <= min(targets) and not given):
                break
        if given:
            return
        for rtol in _LOOSER.tolist() if adapts else ():
            if self._measure(rtol) > max(targets) and any(r.solution for r in self.runs.values()):
                break
        for target in targets:
            good = max(self._settings_within(target), default=math.inf)
            bad = min((setting for setting in self.runs if setting > good), default=0)
            for _ in range(_BISECTIONS if bad else 0):
                middle = math.sqrt(good * bad)
                good, bad = (middle, bad) if self._measure(middle) <= target else (good, middle)

    def candidates(self, target: float) -> list[float]:
        """Return the loosest setting that meets an error, and the quickest tolerance that does."""
        found = self._settings_within(target)
        quickest = sorted(found, key=lambda setting: self.runs[setting].seconds)[:1]
        return found[-1:] + (quickest if self.option == "rtol" else [])

    def why_not_reached(self) -> str:
        if self.refusal:
            return f"refused: {self.refusal}"
        if min(self.runs) in self.timed_out:
            return f"not reached by runs of up to {self.max_seconds:g} s"
        tightest = self.runs[min(self.runs)]
        return "not reached at any setting" if tightest.solution else tightest.status

    def _settings_within(self, target: float) -> list[float]:
        """Return the settings that meet an error, up to the first miss: any later one is luck."""
        found: list[float] = []
        for setting, error in sorted(self.errors.items()):
            if error <= target:
                found.append(setting)
            elif found:
                break
        return found

    def _measure(self, setting: float) -> float:
        """Run for at most `max_seconds`, and return the error."""
        deadline = time.perf_counter() + self.max_seconds

        def stop_if_late(fraction: float) -> None:
            if fraction < 1 and time.perf_counter() > deadline:
                self.timed_out.add(setting)
                raise TimeoutError

        run = self.runs[setting] = self.attempt(setting, progress=stop_if_late)
        self.errors[setting] = math.inf
        if run.solution:
            self.errors[setting] = _relative(self.reference.errors(run.solution), self.scales)
        return self.errors[setting]


def _timed_rows(searches: list[_SettingSearch], targets: list[float], repeats: int) -> list[Row]:
    """Time the candidates of all methods in turn, and return a row for each target and method."""
    found = {(e, search): search.candidates(e) for e in targets for search in searches}
    timed = dict.fromkeys((search, s) for (_, search), settings in found.items() for s in settings)
    times = [[search.attempt(setting).seconds for search, setting in timed] for _ in range(repeats)]
    seconds, rows = dict(zip(timed, np.fmin.reduce(times).tolist(), strict=True)), []
    for (target, search), settings in found.items():
        variant = search.variant
        row = {"target": target, "method": variant.label, "wrapped": variant.method.is_wrapped}
        if not settings:
            rows.append(row | {"status": search.why_not_reached(), "warning": ""})
            continue
        best = min(settings, key=lambda setting: seconds[search, setting])
        solution, row["status"], row["warning"] = search.runs[best]
        assert solution
        row |= {search.option: best, "error": search.errors[best], "steps": solution.stats.steps}
        rows.append(row | {"seconds": seconds[search, best]})
    return rows


def _ranking(table: pd.DataFrame, winners: pd.DataFrame) -> list[str]:
    pairs = len(table.groupby(["case", "target"]))
    counts = ", ".join(f"{name} in {n}" for name, n in winners.method.value_counts().items())
    findings = [f"Of {pairs} pairs of case and error in time, the quickest is {counts or 'none'}."]
    for case, rows in winners.groupby("case", sort=False):
        each = (
            f"{r.method} to {r.target:g} in {1e3 * r.seconds:.3g} ms" for r in rows.itertuples()
        )
        findings.append(f"{case}, by the error in time: {', '.join(each)}.")
    findings.append("The table has each method's time divided by that of the quickest.")
    return findings + [WRAPPER_NOTE] * bool(table.wrapped.any())
