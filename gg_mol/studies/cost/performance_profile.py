"""Which method is quickest, over several problems and errors."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gg_mol import checks
from gg_mol.description.problem import Problem
from gg_mol.errors import InputError, IntegrationError
from gg_mol.integration.guards.breakpoints import restarts_in
from gg_mol.progress import Progress
from gg_mol.studies import runs
from gg_mol.studies.cost.search import Ladder, Rung, Yardstick
from gg_mol.studies.cost.work_precision import WRAPPER_NOTE
from gg_mol.studies.norms import NORMS
from gg_mol.studies.slopes import MARGIN
from gg_mol.studies.study import Row, Study
from gg_mol.studies.variants import Methods, entrants, unique
from gg_mol.systems.system import System

_METHODS = ("dopri5", "rkc", "ark436", "strang", "sbdf3", "etdrk4", "sdirk4", "rodas5p", "cvode")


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
        """All that was studied."""
        return list(self.cases.values())

    @property
    def winners(self) -> pd.DataFrame:
        """The rows of the quickest method, for each case and target that any method reached."""
        return _winners(self.table)


def performance_profile(
    problems: Sequence[Problem | System] | Mapping[str, Problem | System],
    methods: Methods = _METHODS,
    errors: Sequence[float] = (1e-3, 1e-5, 1e-7),
    dts: Sequence[float] | None = None,
    rtols: Sequence[float] | None = None,
    *,
    norm: str = "max",
    at: str = "end",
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
    cases, entered = _cases(problems), entrants(methods)
    targets = runs.distinct(errors, "errors", True)
    steps = None if dts is None else runs.distinct(dts, "dts", True)
    tolerances = None if rtols is None else runs.distinct(rtols, "rtols", True)
    repeats, max_seconds = (
        checks.count(repeats, "repeats"),
        checks.positive(max_seconds, "max_seconds"),
    )
    norm = checks.word(norm, NORMS, "norm")
    restarts = [t for e in entered for t in restarts_in(runs.own_options(e).get("restarts", ()))]
    rows, findings = list[Row](), list[str]()
    with runs.studying(progress, "cases") as report:
        for done, (name, problem) in enumerate(cases.items()):
            try:
                reference = Yardstick(problem, norm, at, restarts)
            except IntegrationError as failure:
                findings.append(f"{name} is left out: {failure}")
                continue
            clear = [target for target in targets if target >= MARGIN * reference.uncertainty]
            if clear != targets:
                findings.append(
                    f"The reference of {name} is only good to {reference.uncertainty:.0e}, so "
                    f"errors of {targets[len(clear)]:g} and less are left out there."
                )
            ladders = [Ladder(reference, entrant, max_seconds) for entrant in entered if clear]
            for count, ladder in enumerate(ladders, 1):
                ladder.explore(clear, steps, tolerances)
                report((done + count / len(ladders)) / len(cases))
            rows += _timed(name, ladders, clear, repeats)
    table = _table(rows, findings)
    return PerformanceProfile(
        name="performance_profile",
        title="Performance profile",
        problem=next(iter(cases.values())),
        cases=cases,
        settings={
            "norm": norm,
            "errors": "relative to each field's largest magnitude",
            "measured at": "the end" if at == "end" else "the worst saved time",
            "timing": f"best of {repeats}, after compiling and discretizing",
        },
        table=table,
        findings=_findings(table) + findings,
    )


def _cases(
    problems: Sequence[Problem | System] | Mapping[str, Problem | System],
) -> dict[str, Problem | System]:
    is_named = isinstance(problems, Mapping)
    listed = checks.listed(
        problems.values() if isinstance(problems, Mapping) else problems, "problems"
    )
    cases: dict[str, Problem | System] = {}
    for index, problem in enumerate(listed):
        if not isinstance(problem, Problem | System):
            raise InputError(
                f"each of problems must be a Problem or a System, not {checks.quoted(problem)}"
            )
        name = str(list(problems)[index]) if is_named else getattr(problem, "name", "")
        name = unique(name or f"case {index + 1}", list(cases))
        if isinstance(problem, Problem):
            problem = problem.replace(name=name).snapshot()
        cases[name] = problem
    return cases


def _timed(case: str, ladders: list[Ladder], targets: list[float], repeats: int) -> list[Row]:
    """Return the rows of one case."""
    found = {(e, ladder): ladder.contenders(e) for e in targets for ladder in ladders}
    owners = {rung: ladder for (_, ladder), rungs in found.items() for rung in rungs}
    times = [[ladder.seconds(rung) for rung, ladder in owners.items()] for _ in range(repeats)]
    for rung, seconds in zip(owners, np.fmin.reduce(times).tolist(), strict=True):
        rung.seconds = seconds
    rows = []
    for (target, ladder), rungs in found.items():
        missed = Rung({}, math.nan, "" if rungs else ladder.why_not())
        best = min(rungs, key=lambda rung: rung.seconds, default=missed)
        rows.append(
            {"case": case, "target": target, "method": ladder.entrant.label}
            | {key: best.options.get(key, math.nan) for key in ("dt", "rtol")}
            | {key: getattr(best, key) for key in ("error", "steps", "seconds", "status")}
            | {"warning": best.warning, "wrapped": ladder.entrant.method.is_wrapped}
        )
    return rows


def _table(rows: list[Row], findings: list[str]) -> pd.DataFrame:
    if not rows:
        raise IntegrationError(" ".join(["no case could be measured.", *findings]))
    table = pd.DataFrame(rows).astype({"steps": "Int64"})
    if table.status.str.startswith("refused").all():
        raise InputError(table.status[0].removeprefix("refused: "))
    ratios = table.seconds / table.groupby(["case", "target"]).seconds.transform("min")
    table.insert(list(table).index("status"), "ratio", ratios)
    return table


def _winners(table: pd.DataFrame) -> pd.DataFrame:
    return table[table.ratio == 1].drop_duplicates(["case", "target"]).reset_index(drop=True)


def _findings(table: pd.DataFrame) -> list[str]:
    winners, contests = _winners(table), len(table.groupby(["case", "target"]))
    counts = ", ".join(f"{name} in {n}" for name, n in winners.method.value_counts().items())
    findings = [f"Of {contests} pairs of case and error, the quickest is {counts or 'none'}."]
    for case, rows in winners.groupby("case", sort=False):
        each = (
            f"{r.method} to {r.target:g} in {1e3 * r.seconds:.3g} ms" for r in rows.itertuples()
        )
        findings.append(f"{case}: {', '.join(each)}.")
    findings.append("The table has each method's time divided by that of the quickest.")
    return findings + [WRAPPER_NOTE] * bool(table.wrapped.any())
