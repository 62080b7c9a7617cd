"""A study's table as people read it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from gg_mol.description.model import unused_name
from gg_mol.presentation.labels import Label
from gg_mol.presentation.sweep_tables import SweepStudy
from gg_mol.studies.convergence.error_bars import ErrorEstimate
from gg_mol.studies.convergence.orders import OrderStudy, fits_in_words
from gg_mol.studies.cost.performance_profile import PerformanceProfile
from gg_mol.studies.cost.work_precision import WorkPrecision
from gg_mol.studies.study import Study

_FORMATS = {"error": ".2e", "order": ".2f", "seconds": ".3g", "rtol": ".2g"}
_FORMATS |= {"least": ".2g", "drift": ".1e", "to": "g", "on": ",.1f"}
_FIELDS_ABREAST = 4


@dataclass(frozen=True)
class _Note:
    """Stands in a column of numbers, and says why there is none."""

    text: str


class Readable(NamedTuple):
    """A table as people read it: short cells, with long reasons moved to numbered notes."""

    header: list[str]
    is_numeric: list[bool]
    rows: list[list[str]]
    notes: list[str]


def readable(table: pd.DataFrame, formats: Mapping[str, str] = _FORMATS) -> Readable:
    """Format a table, by the first word of each column's name. Empty columns are left out."""
    table, notes = table.copy(), []

    def mark(note: str) -> str:
        notes.extend([note] * (note not in notes))
        return f"[{notes.index(note) + 1}]"

    def marked(status: str, warning: str) -> str:
        word, _, reason = status.partition(": ")
        if word == "failed":
            return f"failed {mark(reason)}"
        return f"{status} {mark(warning)}" if warning else status

    def cell(column: str, value: object) -> str:
        if isinstance(value, _Note):
            return mark(value.text)
        form = formats.get(column.partition(" ")[0], ".4g") if isinstance(value, float) else ""
        return "" if pd.isna(value) else format(value, form)

    if "status" in table:
        warnings = table.pop("warning") if "warning" in table else [""] * len(table)
        table["status"] = list(map(marked, table["status"], warnings))
    cells = {str(name): [cell(str(name), value) for value in table[name]] for name in table}
    cells = {name: column for name, column in cells.items() if any(column)}
    if set(cells.get("status", ())) == {"ok"}:
        del cells["status"]
    return Readable(
        header=list(cells),
        is_numeric=[not any(isinstance(value, str) for value in table[name]) for name in cells],
        rows=[list(row) for row in zip(*cells.values(), strict=True)],
        notes=[f"[{number}] {note}" for number, note in enumerate(notes, 1)],
    )


def main_table(study: Study) -> pd.DataFrame:
    """Return the table to show, which has a row a run where `study.table` has one a field too."""
    if isinstance(study, SweepStudy):
        return study.table
    if isinstance(study, ErrorEstimate):
        values = [None if np.isnan(v) else Label(f"{v:.9g}") for v in study.table.value]
        name = unused_name(study.quantity, study.table.columns.drop("value"))
        return study.table.assign(value=values).rename(columns={"value": name})
    table = starred(study.runs if isinstance(study, WorkPrecision) else study.table)
    if isinstance(study, PerformanceProfile):
        return _cases_abreast(table)
    if "dt" in table and "cells" not in table:
        table = table.drop(columns=["mean", "stepping"], errors="ignore")
    if isinstance(study, WorkPrecision):
        return table.drop(columns="order").rename(
            columns={"field": "worst", "factorizations": "LUs"}
        )
    if isinstance(study, OrderStudy) and table.field.nunique() <= _FIELDS_ABREAST:
        return _fields_abreast(table)
    return table


def starred(table: pd.DataFrame) -> pd.DataFrame:
    """Put a star on each method whose times include a wrapper, in place of the column."""
    if "wrapped" not in table:
        return table
    stars = np.where(table.wrapped, "*", "")
    return table.assign(method=table.method + stars).drop(columns="wrapped")


def _cases_abreast(table: pd.DataFrame) -> pd.DataFrame:
    """Give each case a column: of time ratios, or of the reasons for none."""
    notes = [  # without its own name, a reason that many methods share is one note
        _Note(status.replace(f": {method.rstrip('*')} ", ": it ", 1))
        for method, status in zip(table.method, table.status, strict=True)
    ]
    cells = table.assign(cell=np.where(table.status == "ok", table.ratio, np.array(notes)))
    order = pd.MultiIndex.from_frame(table[["target", "method"]].drop_duplicates())
    wide = cells.pivot(index=["target", "method"], columns="case", values="cell")
    wide = wide.loc[order, table.case.unique()].rename(columns="on {}".format)
    return wide.reset_index().rename(columns={"target": "to error"})


def _fields_abreast(table: pd.DataFrame) -> pd.DataFrame:
    """Give each field its own columns of error and order."""
    fields = {
        name: rows.reset_index(drop=True) for name, rows in table.groupby("field", sort=False)
    }
    first = next(iter(fields.values()))
    wide = first.drop(columns=["field", "error", "order", "seconds", "status", "warning"])
    for name, rows in fields.items():
        wide[f"error {name}"], wide[f"order {name}"] = rows.error, rows.order
    for key, worst in (("least", np.fmin), ("drift", np.fmax)) if "least" in wide else ():
        del wide[key]
        wide[key] = worst.reduce([rows[key] for rows in fields.values()])

    def status(index: int) -> str:
        found = {name: rows.status[index] for name, rows in fields.items()}
        if len(set(found.values())) == 1:
            return first.status[index]
        return "; ".join(f"{text} in {name}" for name, text in found.items() if text != "ok")

    return wide.assign(status=list(map(status, wide.index)), warning=first.warning)


def summary_table(study: Study) -> pd.DataFrame | None:
    """Return the fitted orders with a column a field, if the study has them."""
    if not isinstance(study, OrderStudy):
        return None
    return pd.DataFrame(
        key | {f"order of {field}": order for field, order in by_field.items()}
        for key, by_field in fits_in_words(study.fits)
    )


def heading(study: Study) -> str:
    """Return the title of a study, with the name of its problem."""
    if len(study.problems) > 1:
        return f"{study.title}: {len(study.problems)} cases"
    name = getattr(study.problem, "name", "")
    return f"{study.title}: {name}" if name else study.title


def aligned(table: pd.DataFrame, formats: Mapping[str, str] = _FORMATS) -> str:
    """Return a table in aligned columns, with its notes below."""
    header, is_numeric, rows, notes = readable(table, formats)
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [
        "  ".join(
            cell.rjust(width) if right else cell.ljust(width)
            for cell, width, right in zip(row, widths, is_numeric, strict=True)
        ).rstrip()
        for row in (header, ["-" * width for width in widths], *rows)
    ]
    return "\n".join([*lines, *notes])


def as_text(study: Study) -> str:
    """Return a study for a terminal."""
    norm = f" ({study.settings['norm']} norm)" if "norm" in study.settings else ""
    blocks = [heading(study) + norm, aligned(main_table(study))]
    if (summary := summary_table(study)) is not None:
        blocks.append("Fitted over each series:\n" + aligned(summary))
    return "\n\n".join([*blocks, "\n".join(study.findings)])
