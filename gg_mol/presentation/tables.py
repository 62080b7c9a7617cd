"""The tables of studies and of sweeps, as people read them. Pages and LaTeX share their cells."""

from __future__ import annotations

import collections
import contextlib
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from gg_mol.description.model import unused_name
from gg_mol.description.problem import Problem
from gg_mol.errors import InputError, collected_warnings
from gg_mol.presentation.labels import distinct_labels, with_name
from gg_mol.storage.case_data import problem_from
from gg_mol.studies.calibration.fits import Fit, interval_texts
from gg_mol.studies.convergence.error_bars import ErrorEstimate
from gg_mol.studies.convergence.orders import OrderStudy, fits_in_words
from gg_mol.studies.cost.performance_profile import PerformanceProfile
from gg_mol.studies.cost.work_precision import WorkPrecision
from gg_mol.studies.study import Row, Study, is_in_time
from gg_mol.sweeps import ensembles
from gg_mol.sweeps.ensembles import BAND, INTERVAL, NOTES, Outcomes

if TYPE_CHECKING:
    import xarray as xr

_FORMATS = {"error": ".2e", "time": ".2e", "whole": ".2e", "order": ".2f", "seconds": ".3g"}
_FORMATS |= {"rtol": ".2g", "gci": ".1e", "least": ".2g", "drift": ".1e", "to": "g", "on": ",.1f"}
_FORMATS |= {"corr.": "z.2f"}
_MAX_FIELDS_IN_COLUMNS, _MAX_ROWS = 4, 500


@dataclass(frozen=True)
class NumericCell:
    """Text that is aligned as a number. A footnote says why there is no number."""

    text: str
    is_footnote: bool = False

    def __str__(self) -> str:
        return self.text


class FormattedTable(NamedTuple):
    """A table of short texts, with long reasons moved to numbered notes."""

    header: list[str]
    is_numeric: list[bool]
    rows: list[list[str]]
    notes: list[str]

    def widths(self) -> list[int]:
        return [max(map(len, column)) for column in zip(self.header, *self.rows, strict=True)]

    def __str__(self) -> str:
        widths = self.widths()
        lines = [
            "  ".join(
                cell.rjust(width) if right else cell.ljust(width)
                for cell, width, right in zip(row, widths, self.is_numeric, strict=True)
            ).rstrip()
            for row in (self.header, ["-" * width for width in widths], *self.rows)
        ]
        return "\n".join([*lines, *self.notes])


def _merged(warnings: list[str]) -> list[str]:
    """Give one note to three or more warnings that differ only in their numbers."""
    kinds = collections.defaultdict(list)
    for text in dict.fromkeys(warnings):
        kinds[re.sub(r"-?[\d.]*\d(e[-+]?\d+)?", "", text)].append(text)
    many = (alike for alike in kinds.values() if alike[2:])
    notes = {text: f"In the first such row, {alike[0]}" for alike in many for text in alike}
    return [notes.get(text, text) for text in warnings]


def formatted(table: pd.DataFrame, formats: Mapping[str, str] = _FORMATS) -> FormattedTable:
    """Format a table, by the first word of each column's name. Empty columns are left out."""
    table, numbers = table.copy(), dict[str, int]()

    def footnote(text: str) -> str:
        return f"[{numbers.setdefault(text, len(numbers) + 1)}]"

    def short_status(status: str, warning: str) -> str:
        word, _, reason = status.partition(": ")
        if word == "failed":
            return f"failed {footnote(reason)}"
        return f"{status} {footnote(warning)}" if warning else status

    def cell(column: str, value: object) -> str:
        if isinstance(value, NumericCell) and value.is_footnote:
            return footnote(value.text)
        form = formats.get(column.partition(" ")[0], ".4g") if isinstance(value, float) else ""
        return "" if pd.isna(value) else format(value, form)

    if "status" in table:
        warnings = table.pop("warning") if "warning" in table else [""] * len(table)
        table["status"] = list(map(short_status, table["status"], _merged(list(warnings))))
    cells = {str(name): [cell(str(name), value) for value in table[name]] for name in table}
    cells = {name: column for name, column in cells.items() if any(column)}
    if set(cells.get("status", ())) == {"ok"}:
        del cells["status"]
    return FormattedTable(
        header=list(cells),
        is_numeric=[not any(isinstance(value, str) for value in table[name]) for name in cells],
        rows=[list(row) for row in zip(*cells.values(), strict=True)],
        notes=[f"[{number}] {text}" for text, number in numbers.items()],
    )


def heading(study: Study) -> str:
    if len(study.problems) > 1:
        return f"{study.title}: {len(study.problems)} cases"
    return with_name(study.title, study.problem)


def is_steady(study: Study) -> bool:
    return {*study.table.get("method", [study.settings.get("method")])} == {"steady"}


def as_text(study: Study) -> str:
    norm = f" ({study.settings['norm']} norm)" if "norm" in study.settings else ""
    blocks = [heading(study) + norm, str(formatted(main_table(study)))]
    if orders := fitted_orders(study):
        blocks.append(f"Fitted over each series:\n{orders}")
    return "\n\n".join([*blocks, "\n".join(study.findings)])


def fitted_orders(study: Study) -> FormattedTable | None:
    if not isinstance(study, OrderStudy):
        return None
    rows = (
        key | {f"order of {field}": order for field, order in by_field.items()}
        for key, by_field in fits_in_words(study.fits)
    )
    return formatted(pd.DataFrame(rows))


def main_table(study: Study) -> pd.DataFrame:
    """Return the table to show. It has a row for each run, where that leaves it narrow enough."""
    if isinstance(study, SweepStudy):
        return study.table
    if isinstance(study, ErrorEstimate):
        return _values_in_full(study)
    if isinstance(study, Fit):
        texts = [
            map(NumericCell, interval_texts(study.values[n], study.intervals[n]))
            for n in study.values
        ]
        table = pd.DataFrame(texts, study.correlations.index, ["value", "95% from", "95% to"])
        return table.join(study.correlations.add_prefix("corr. ")).reset_index(names="parameter")
    table = starred(shown_runs(study) if isinstance(study, WorkPrecision) else study.table)
    if isinstance(study, PerformanceProfile):
        return _cases_in_columns(table)
    if "dt" in table and "cells" not in table:
        table = table.drop(columns=["mean", "stepping"], errors="ignore")
    if isinstance(study, WorkPrecision):
        shorter = {"field": "worst", "in_space": "error in space", "factorizations": "LUs"}
        table = table.drop(columns="order").rename(columns=shorter)
    if isinstance(study, OrderStudy) and table.field.nunique() <= _MAX_FIELDS_IN_COLUMNS:
        return _fields_in_columns(table, "time error" if is_in_time(study) else "error")
    return table.rename(columns={"error": error_name(study)})


def error_name(study: Study) -> str:
    whole = "whole error" if isinstance(study, WorkPrecision) else "error"
    return "error in time" if is_in_time(study) else whole


def shown_runs(study: WorkPrecision) -> pd.DataFrame:
    """Return the runs; over several meshes, not those that a quicker one of their kind beats."""
    if "cells" not in (runs := study.runs):
        return runs
    series = runs.groupby(["method", "mean", "stepping"], sort=False).ngroup()
    runs = runs.assign(series=series).sort_values(["series", "seconds"])
    is_beaten = runs.error > runs.groupby("series").error.cummin()
    return runs[~is_beaten | (runs.warning != "")].drop(columns="series")


def _values_in_full(study: ErrorEstimate) -> pd.DataFrame:
    table = study.table.head(_MAX_ROWS).copy()
    for key in table.columns.intersection(["value", "extrapolate"]):
        table[key] = [None if np.isnan(v) else NumericCell(f"{v:.9g}") for v in table[key]]
    if "measure" in table:
        return table.drop(columns=["index"] * (not table["index"].any()))
    return table.rename(columns={"value": unused_name(study.quantity, table.columns.drop("value"))})


def starred(table: pd.DataFrame) -> pd.DataFrame:
    """Put a star on each method whose times include a wrapper, in place of the column."""
    if "wrapped" not in table:
        return table
    stars = np.where(table.wrapped, "*", "")
    return table.assign(method=table.method + stars).drop(columns="wrapped")


def _cases_in_columns(table: pd.DataFrame) -> pd.DataFrame:
    """Give each case a column: of time ratios, or of the reasons for none."""
    reasons = [  # without the method's name, a reason that many methods share is one note
        NumericCell(status.replace(f": {method.rstrip('*')} ", ": it ", 1), is_footnote=True)
        for method, status in zip(table.method, table.status, strict=True)
    ]
    cells = table.assign(cell=np.where(table.status == "ok", table.ratio, np.array(reasons)))
    order = pd.MultiIndex.from_frame(table[["target", "method"]].drop_duplicates())
    wide = cells.pivot(index=["target", "method"], columns="case", values="cell")
    wide = wide.loc[order, table.case.unique()].rename(columns="on {}".format)
    return wide.reset_index().rename(columns={"target": "to error in time"})


def _fields_in_columns(table: pd.DataFrame, error: str) -> pd.DataFrame:
    fields = {k: rows.reset_index(drop=True) for k, rows in table.groupby("field", sort=False)}
    first = next(iter(fields.values()))
    wide = first.drop(columns=["field", "error", "order", "seconds", "status", "warning"])
    for name, rows in fields.items():
        wide[f"{error} {name}"], wide[f"order {name}"] = rows.error, rows.order
    for key, worst in (("least", np.fmin), ("drift", np.fmax)) if "least" in wide else ():
        del wide[key]  # which moves it to the end
        wide[key] = worst.reduce([rows[key] for rows in fields.values()])

    def status(index: int) -> str:
        found = {name: rows.status[index] for name, rows in fields.items()}
        if len(set(found.values())) == 1:
            return first.status[index]
        return "; ".join(f"{text} in {name}" for name, text in found.items() if text != "ok")

    return wide.assign(status=list(map(status, wide.index)), warning=first.warning)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SweepStudy(Study):
    """The `result` of a sweep, perhaps summed up `over` some axes, to be reported like a study."""

    result: xr.Dataset
    over: list[str]

    @property
    def problems(self) -> list[Problem]:  # type: ignore[override]
        return [self.problem] if isinstance(self.problem, Problem) else []


def problem_of(result: xr.Dataset) -> Problem | None:
    """Return the problem that a sweep changed, unless the dataset has lost its attributes."""
    with contextlib.suppress(KeyError, ValueError, InputError), collected_warnings():
        return problem_from(json.loads(result.attrs["problem"]), name=result.attrs.get("name", ""))
    return None


def sweep_study(result: xr.Dataset, over: object) -> SweepStudy:
    over, measures = ensembles.checked_over(result, over), ensembles.outcomes_of(result)
    if not measures:
        raise InputError("this dataset has no measures to report")
    axes = ensembles.varied_axes(result)
    kept = [axis for axis in axes if axis not in over]
    columns = {name: c for one in measures for name, c in _columns(one, axes, over).items()}
    fixed = {str(name): one.item() for name, one in result.coords.items() if not one.ndim}
    findings = [f"Here {name} is {distinct_labels([value])[0]}." for name, value in fixed.items()]
    findings += _sweep_findings(result, measures, axes, over)
    for one in measures if over else ():
        if (has_value := _has_value(one, axes)).any() != has_value.all():
            columns[f"members with {one.name}"] = has_value.sum(over)
    if not over:
        columns = {name: result[name] for name in ensembles.sampled_names(result)} | columns
        columns |= {note: result[note] for note in NOTES if note in result}
    table = _flattened(result, kept, columns)
    if len(table) > _MAX_ROWS:
        findings.append(f"The table has the first {_MAX_ROWS} of {len(table):,} rows.")
    name, preposition = ("ensemble", "at each") if over else ("sweep", "over")
    return SweepStudy(
        name=name,
        title=name.title() + (f" {preposition} {_enumerated(kept)}" if kept else ""),
        problem=problem_of(result),  # type: ignore[arg-type]
        settings=_sweep_settings(result, axes, fixed),
        table=table.head(_MAX_ROWS),
        findings=findings,
        result=result,
        over=over,
    )


def _enumerated(names: list[str]) -> str:
    """Return ``a, b and c``."""
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def _sweep_settings(result: xr.Dataset, axes: list[str], fixed: Row) -> Row:
    varied = json.loads(result.attrs.get("varied", "[]"))  # which renaming an axis leaves as it was
    settings = {"varied": ", ".join(dict.fromkeys([*varied, *axes, *fixed])), **fixed}
    with contextlib.suppress(KeyError, ValueError, TypeError):
        method, options = (json.loads(result.attrs[key]) for key in ("method", "options"))
        if "method" not in axes:
            settings["method"] = np.ravel(np.array(method, object))[0]
        settings |= {name: one for name, one in options.items() if not isinstance(one, list)}
        if options.get("t_eval"):
            settings["last saved time"] = float(np.max(options["t_eval"]))
        if options.get("events"):
            settings["events"] = "given"
    return settings


def _has_value(measure: Outcomes, axes: list[str]) -> xr.DataArray:
    return measure.values.notnull().any([dim for dim in measure.values.dims if dim not in axes])


def _number_format(values: xr.DataArray, digits: int) -> str:
    """Return a format with enough digits to show what differs, unless that is round-off."""
    known = values.values[np.isfinite(values.values)]
    if known.size and (spread := np.ptp(known)) > 1e-9 * (size := np.abs(known).max()):
        digits = max(digits, int(np.log10(size / spread)) + 3)
    return f"{{:.{digits}g}}"


def _columns(measure: Outcomes, axes: list[str], over: list[str]) -> dict[str, xr.DataArray]:
    """Return the table's columns for a measure. For an array, they show its range."""
    name, kind, values = measure.name, measure.kind, measure.values
    if inner := [dim for dim in values.dims if dim not in axes]:
        low = Outcomes(f"min {name}", "number", values.reduce(np.fmin.reduce, inner), [])
        high = Outcomes(f"max {name}", "number", values.reduce(np.fmax.reduce, inner), [])
        return _columns(low, axes, over) | _columns(high, axes, over)
    if over:
        form = _number_format(values, 3) if kind == "number" else "{:.2f}"
        prefix = f"{name}: " if kind == "category" else ""
        return {
            prefix + one.name: _cells(f"{form} ({form} to {form})", one.middle, one.low, one.high)
            for one in ensembles.spreads(measure, over)
        }
    if kind == "number":
        return {name: _cells(_number_format(values, 4), values)}
    words = np.array([*measure.categories, None], object)
    return {name: values.copy(data=words[values.fillna(-1).values.astype(int), ...])}


def _cells(form: str, *numbers: xr.DataArray) -> xr.DataArray:
    """Return the text of each cell of a column; None where its first number is NaN."""
    cell = np.frompyfunc(
        lambda *v: None if np.isnan(v[0]) else NumericCell(form.format(*v)), len(numbers), 1
    )
    return numbers[0].copy(data=np.array(cell(*(one.values for one in numbers)), object))


def _flattened(result: xr.Dataset, axes: list[str], data: dict[str, xr.DataArray]) -> pd.DataFrame:
    import xarray as xr

    columns = {name: column.reset_coords(drop=True) for name, column in data.items()}
    if not axes:
        return pd.DataFrame([{name: column.item() for name, column in columns.items()}])
    coordinates = {axis: result[axis].values for axis in axes}
    table = xr.Dataset(columns, coordinates).to_dataframe(axes).reset_index()
    for axis in axes:
        texts = distinct_labels(table[axis].tolist())
        table[axis] = [*map(NumericCell, texts)] if table[axis].dtype.kind in "iuf" else texts
    return table


def _sweep_findings(
    result: xr.Dataset, measures: list[Outcomes], axes: list[str], over: list[str]
) -> list[str]:
    findings = []
    if over:
        size = np.prod([result.sizes[axis] for axis in over])
        findings.append(f"Each ensemble varies {_enumerated(over)}, and its size is {size}.")
        if any(one.kind == "number" for one in measures):
            findings.append(f"A number is their median, with a {BAND}.")
        if any(one.kind != "number" for one in measures):
            findings.append(f"A fraction of them comes with its {INTERVAL}.")
    for note, normal, verb in (("status", "ok", "failed"), ("warning", "", "gave a warning")):
        texts = result[note].values.ravel() if note in result else np.empty(0)
        if (bad := texts[texts != normal]).size:
            first = str(bad[0]).removeprefix("failed: ").rstrip(".")
            example = f" The first said: {first}." if over else ""
            findings.append(f"Of {texts.size:,} members, {bad.size:,} {verb}.{example}")
    if over and (names := [one.name for one in measures if not _has_value(one, axes).all()]):
        findings.append(
            f"Members with no value of {_enumerated(names)} are left out, which may bias it."
        )
    return findings
