"""Error against work, for several methods on one problem."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from gg_mol import checks
from gg_mol.description.problem import Problem
from gg_mol.errors import InputError, IntegrationError
from gg_mol.progress import Progress
from gg_mol.refinement.ladder import Ladder
from gg_mol.studies import runs
from gg_mol.studies.reference import At, Exact, Norm, TrueValues
from gg_mol.studies.runs import Methods
from gg_mol.studies.study import Row, Study, failure_notes, is_in_time, rows_of
from gg_mol.studies.time_errors import TimeErrors, WholeErrors
from gg_mol.systems.system import System

_METHODS = ("paper-imex", "rodas5p", "bdf", "radau", "ida")
_CANCELLING = 0.5  # of the error in space
_COUNTS = ("steps", "rejected", "rhs", "jacobians", "factorizations")
WRAPPER_NOTE = "A star marks another library's solver. Its times include the cost of our wrapper."


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class WorkPrecision(Study):
    """A study of error against cost.

    Attributes
    ----------
    runs : pandas.DataFrame
        A row for each run, with the error of its worst field. ``in_space`` is the mesh's own error,
        ``least`` the lowest value and ``drift`` the largest change in mass of any field.
        ``wrapped`` marks the solvers of other libraries, whose times include the cost of calling
        them.
    """

    runs: pd.DataFrame

    @property
    def conclusions(self) -> list[str]:
        """The cheapest run to each of a few errors, and the methods that failed or warned."""
        return (_verdicts(self) or self.findings) + failure_notes(self.runs)

    def cheapest(self, error: float) -> str:
        """Name the method of the quickest run whose error was at most `error` in every field.

        With `cells`, it also names the run's mean, its cells, and its step or tolerance.
        """
        best = _quickest(self.runs, checks.positive(error, "error"))
        if best is None:
            raise InputError(
                f"no run reached an error of {error:g}; the best was {self.runs.error.min():.2g}. "
                f"Add {'more cells, or ' * ('cells' in self.runs)}smaller dts or rtols"
            )
        return _described(best)

    def _only(self, fields: list[str]) -> Self:
        runs = _worst_rows(table := rows_of(self.table, fields))
        others = [finding for finding in self.findings if finding not in _verdicts(self)]
        study = dataclasses.replace(self, table=table, runs=runs, findings=others)
        others += _verdicts(study)
        return study


def _worst_rows(table: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each run, with the worst values among its fields."""
    keys = [key for key in ("method", "mean", "stepping", "cells") if key in table]
    places = table.groupby([*keys, "field"]).cumcount()
    runs = table.assign(error=table.error.fillna(0)).groupby([*keys, places], sort=False)
    worst = table.loc[runs.error.idxmax()].reset_index(drop=True)
    extremes = runs.agg({"in_space": "max", "least": "min", "drift": "max"})
    return worst.assign(**extremes.reset_index(drop=True))


def _quickest(runs: pd.DataFrame, error: float) -> pd.Series | None:
    enough = runs[runs.error <= error]
    return enough.loc[enough.seconds.idxmin()] if len(enough) else None


def _described(run: pd.Series) -> str:
    if "cells" not in run:
        return str(run["method"])
    option = "dt" if run["stepping"] == "fixed" else "rtol"
    mean = f", {run['mean']} mean" * bool(run["mean"])
    return f"{run['method']}{mean}, {run['cells']} cells, {option} = {run[option]:g}"


def _verdicts(study: WorkPrecision) -> list[str]:
    """Name the cheapest run to a few errors. Beside errors in time, give that of the mesh."""
    runs, errors = study.runs, [1e-3, 1e-5, 1e-7]
    if "cells" in runs and (least := runs.error[runs.error > 0].min()) > 0:
        errors = (10 ** (np.ceil(np.log10(least)) + np.arange(2, -1, -1))).tolist()
    kind = "an error in time" if is_in_time(study) else "a whole error"
    lines = [
        f"Cheapest run with {kind} under {error:.0e}: {_described(best)}, in "
        f"{1e3 * best['seconds']:,.{int(best['seconds'] < 0.1)}f} ms."
        + " Its errors in space and time partly cancel."
        * bool("cells" in runs and best["error"] < _CANCELLING * best["in_space"])
        for error in errors
        if (best := _quickest(runs, error)) is not None
    ]
    if is_in_time(study) and (in_space := runs.in_space.max()) >= 0:
        lines.append(f"The mesh's own error is {in_space:.2g}, and comes on top of these.")
    return lines


def work_precision(
    problem: Problem | System,
    methods: Methods = _METHODS,
    dts: Sequence[float] | None = None,
    rtols: Sequence[float] | None = None,
    *,
    cells: Sequence[int] | None = None,
    means: Sequence[str | Mapping[str, str]] | None = None,
    norm: Norm = "max",
    at: At = "end",
    exact: Exact | None = None,
    repeats: int = 3,
    progress: Progress = None,
) -> WorkPrecision:
    """Measure the error against wall time and counts of work.

    With `cells` or `means` it is the whole error, against the solution of the PDE. Otherwise it is
    the error in time alone, and the mesh's own error is given beside it.

    Parameters
    ----------
    problem, methods, norm, at, exact, progress
        As for `time_order`.
    dts, rtols : list of float, optional
        A method that can choose its steps gets `rtols`, and any other gets `dts`. If all can
        choose, given `dts` make a second series for those that can take them. The default lists
        are extended until the methods have a range of errors in common. For the whole error, they
        end on each mesh where the error in time is small beside that in space.
    cells, means : list, optional
        The meshes and the interface means to compare, as for `space_order`.
    repeats : int
        Each time is the best of so many whole `solve` calls, made after compiling.
    """
    repeats, is_whole = checks.count(repeats, "repeats"), cells is not None or means is not None
    if is_whole:
        ladder = Ladder(problem)
        meshes = [*map(ladder.on, runs.cell_counts(ladder, cells, least=1))]
        all_means = [ladder.first.mean] if means is None else checks.listed(means, "means")
        problems = [p.replace(mean=mean) for mean in all_means for p in meshes]
        methods = runs.methods_for(ladder.first, methods, _METHODS)
        wholes = [WholeErrors(p, methods, dts, rtols, norm, at, None, repeats) for p in problems]
        true = TrueValues(ladder.problem, wholes[0].reference.norm, exact)
        rows, notes = _whole_errors(wholes, len(meshes), true, progress)
        errors: TimeErrors = next(one for one in wholes if one.accurate)
        notes += ladder.notes()
    else:
        on_cells, notes = runs.with_own_cells(problem)
        methods = runs.methods_for(on_cells, methods, _METHODS)
        errors = TimeErrors(on_cells, methods, dts, rtols, norm, at, exact, repeats)
        with runs.tracked(progress, "methods") as report:
            errors.measure(report)
            notes += _add_error_of_mesh(errors, problem, exact)
        rows = errors.rows
    columns = ["method", "mean", *["cells"] * is_whole, "field", "stepping", "dt", "rtol", "error"]
    columns += ["in_space", "order", "seconds", *_COUNTS, "least", "drift", "status", "warning"]
    table = pd.DataFrame(rows, columns=[*columns, "wrapped"])
    worst = _worst_rows(table := table.astype(dict.fromkeys(_COUNTS, "Int64")))
    findings = errors.findings + notes + [WRAPPER_NOTE] * bool(worst.wrapped.any())
    reached = worst.dropna(subset="error").groupby("method").error
    if reached.min().max() > reached.max().min() and not is_whole:
        findings.append(
            f"{reached.min().idxmax()} is never as accurate as {reached.max().idxmin()} here, so "
            "their costs cannot be compared. Other dts or rtols may give them an error in common."
        )
    study = WorkPrecision(
        name="work_precision",
        title="Work and precision",
        problem=problem,
        settings=errors.settings | {"timing": f"best of {repeats}, after compiling"},
        table=table,
        findings=findings,
        runs=worst,
    )
    findings += _verdicts(study)
    return study


def _whole_errors(
    wholes: list[WholeErrors], meshes: int, true: TrueValues, progress: Progress
) -> tuple[list[Row], list[str]]:
    """Measure so many meshes for each mean. Return the rows, and notes on the reference."""
    rows, labels, notes = list[Row](), list[str](), list[str]()
    with runs.tracked(progress, "meshes") as report:
        for number, one in enumerate(wholes):
            if number % meshes == 0:
                labels.append(runs.unique_label(runs.mean_label(one.reference.problem), labels))
            try:
                one.run_accurately()
            except IntegrationError as failure:
                notes.append(f"Mesh {number % meshes + 1} ({labels[-1]}) is left out: {failure}")
        if len(notes) == len(wholes):
            raise IntegrationError(f"no mesh could be measured. {notes[-1]}")
        against = true.compute([one.accurate for one in wholes if one.accurate])
        for number, one in enumerate(wholes):
            if one.accurate:
                one.measure_against(true)
                rows += [row | {"mean": labels[number // meshes]} for row in one.rows]
            report((number + 1) / len(wholes))
    return rows, [f"Errors are against {against}.", *notes]


def _add_error_of_mesh(errors: TimeErrors, problem: object, exact: Exact | None) -> list[str]:
    """Give each row the error of the accurate run, and say what that is measured against."""
    if not (errors.accurate and isinstance(problem, Problem)):
        return []
    true = TrueValues(problem, errors.reference.norm, exact)
    try:
        against = true.compute([errors.accurate])
    except (InputError, IntegrationError) as failure:
        return [f"The mesh's own error is unknown: {failure}"]
    in_space = {field: true.error(errors.accurate, field) for field in true.fields}
    for row in errors.rows:
        row["in_space"] = in_space.get(row["field"], np.nan)
    return [f"The error in space is against {against}."]
