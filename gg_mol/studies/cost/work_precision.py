"""Error against work, for several methods on one problem."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import pandas as pd

from gg_mol import checks
from gg_mol.description.problem import Problem
from gg_mol.errors import InputError
from gg_mol.progress import Progress
from gg_mol.studies import runs
from gg_mol.studies.reference import At, Exact, Norm
from gg_mol.studies.runs import Methods
from gg_mol.studies.study import Study, failure_notes, rows_of
from gg_mol.studies.time_errors import TimeErrors
from gg_mol.systems.system import System

_METHODS = ("paper-imex", "rodas5p", "bdf", "radau", "ida")
_COUNTS = ("steps", "rejected", "rhs", "jacobians", "factorizations")
WRAPPER_NOTE = "A star marks another library's solver. Its times include the cost of our wrapper."


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class WorkPrecision(Study):
    """A study of error against cost.

    Attributes
    ----------
    runs : pandas.DataFrame
        A row for each run, with the error of its worst field. ``least`` is the lowest value and
        ``drift`` the largest change in mass of any field. ``wrapped`` marks the solvers of other
        libraries, whose times include the cost of calling them.
    """

    runs: pd.DataFrame

    @property
    def conclusions(self) -> list[str]:
        """The cheapest run to each of a few errors, and the methods that failed or warned."""
        return (_cheapest_runs(self.runs) or self.findings) + failure_notes(self.runs)

    def cheapest(self, error: float) -> str:
        """Name the method of the quickest run whose error was at most `error` in every field."""
        best = _quickest(self.runs, checks.positive(error, "error"))
        if best is None:
            raise InputError(
                f"no run reached an error of {error:g}; the best was {self.runs.error.min():.2g}. "
                "Add smaller dts or rtols"
            )
        return str(best["method"])

    def _only(self, fields: list[str]) -> Self:
        runs = _worst_rows(table := rows_of(self.table, fields))
        others = [finding for finding in self.findings if finding not in _cheapest_runs(self.runs)]
        return dataclasses.replace(
            self, table=table, runs=runs, findings=others + _cheapest_runs(runs)
        )


def _worst_rows(table: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each run, with the worst values among its fields."""
    places = table.groupby(["method", "stepping", "field"]).cumcount()
    runs = table.assign(error=table.error.fillna(0)).groupby(
        ["method", "stepping", places], sort=False
    )
    worst = table.loc[runs.error.idxmax()].reset_index(drop=True)
    return worst.assign(least=runs.least.min().to_numpy(), drift=runs.drift.max().to_numpy())


def _quickest(runs: pd.DataFrame, error: float) -> pd.Series | None:
    enough = runs[runs.error <= error]
    return enough.loc[enough.seconds.idxmin()] if len(enough) else None


def _cheapest_runs(runs: pd.DataFrame) -> list[str]:
    return [
        f"Cheapest run with an error under {error:.0e}: {best['method']}, in "
        f"{1e3 * best['seconds']:.3g} ms."
        for error in (1e-3, 1e-5, 1e-7)
        if (best := _quickest(runs, error)) is not None
    ]


def work_precision(
    problem: Problem | System,
    methods: Methods = _METHODS,
    dts: Sequence[float] | None = None,
    rtols: Sequence[float] | None = None,
    *,
    norm: Norm = "max",
    at: At = "end",
    exact: Exact | None = None,
    repeats: int = 3,
    progress: Progress = None,
) -> WorkPrecision:
    """Measure the error against wall time and counts of work.

    Parameters
    ----------
    problem, methods, norm, at, exact, progress
        As for `time_order`.
    dts, rtols : list of float, optional
        A method that can choose its steps gets `rtols`, and any other gets `dts`. If all can
        choose, given `dts` make a second series for those that can take them. The default
        lists are extended until the methods have a range of errors in common.
    repeats : int
        Each time is the best of so many whole `solve` calls, made after compiling.
    """
    repeats = checks.count(repeats, "repeats")
    methods = runs.methods_for(problem, methods, _METHODS)
    errors = TimeErrors(problem, methods, dts, rtols, norm, at, exact, progress, repeats)
    columns = ["method", "mean", "field", "stepping", "dt", "rtol", "error", "order", "seconds"]
    columns += [*_COUNTS, "least", "drift", "status", "warning", "wrapped"]
    table = pd.DataFrame(errors.rows, columns=columns)
    worst = _worst_rows(table := table.astype(dict.fromkeys(_COUNTS, "Int64")))
    findings = errors.findings + [WRAPPER_NOTE] * bool(worst.wrapped.any())
    reached = worst.dropna(subset="error").groupby("method").error
    if reached.min().max() > reached.max().min():
        findings.append(
            f"{reached.min().idxmax()} is never as accurate as {reached.max().idxmin()} here, so "
            "their costs cannot be compared. Other dts or rtols may give them an error in common."
        )
    return WorkPrecision(
        name="work_precision",
        title="Work and precision",
        problem=problem,
        settings=errors.settings | {"timing": f"best of {repeats}, after compiling"},
        table=table,
        findings=findings + _cheapest_runs(worst),
        runs=worst,
    )
