"""A study's table as text, CSV and LaTeX. Users' names stay text in each."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from gg_mol.studies.study import Study

_FORMATS = {"error": ".2e", "order": ".2f", "seconds": ".3g", "rtol": ".2g", "value": ".9g"}
_FORMATS |= {"least": ".2g", "drift": ".1e"}
_FIELDS_ABREAST = 4
_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "*": "{*}"}
    | {"\n": " "}
)


class Readable(NamedTuple):
    """A table as people read it: short cells, with long reasons moved to numbered notes."""

    header: list[str]
    is_numeric: list[bool]
    rows: list[list[str]]
    notes: list[str]


def readable(table: pd.DataFrame) -> Readable:
    """Format a table, leaving out the columns that say nothing."""
    table, notes = table.copy(), []

    def marked(status: str, warning: str) -> str:
        word, _, reason = status.partition(": ")
        if note := reason if word == "failed" else warning:
            notes.extend([note] * (note not in notes))
            return f"{'failed' if word == 'failed' else status} [{notes.index(note) + 1}]"
        return status

    if "status" in table:
        warnings = table.pop("warning") if "warning" in table else [""] * len(table)
        table["status"] = list(map(marked, table["status"], warnings))
    cells = {str(name): [_cell(str(name), value) for value in table[name]] for name in table}
    cells = {name: column for name, column in cells.items() if any(column)}
    if set(cells.get("status", ())) == {"ok"}:
        del cells["status"]
    return Readable(
        header=list(cells),
        is_numeric=[pd.api.types.is_numeric_dtype(table[name]) for name in cells],
        rows=[list(row) for row in zip(*cells.values(), strict=True)],
        notes=[f"[{number}] {note}" for number, note in enumerate(notes, 1)],
    )


def _cell(column: str, value: Any) -> str:
    if pd.isna(value):
        return ""
    return (
        format(value, _FORMATS.get(column.partition(" ")[0], ".4g"))
        if isinstance(value, float)
        else str(value)
    )


def main_table(study: Study) -> pd.DataFrame:
    """Return the table to show, which has a row a run where `study.table` has one a field too."""
    table = getattr(study, "runs", study.table)
    if "dt" in table and "cells" not in table:
        table = table.drop(columns=["mean", "stepping"], errors="ignore")
    if hasattr(study, "runs"):
        return table.drop(columns="order").rename(
            columns={"field": "worst", "factorizations": "LUs"}
        )
    if hasattr(study, "fits") and table.field.nunique() <= _FIELDS_ABREAST:
        return _fields_abreast(table)
    return table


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
    fits = getattr(study, "fits", None)
    if fits is None:
        return None
    keys = [name for name in fits if name not in ("field", "order")]
    rows = [
        dict(zip(keys, key, strict=True))
        | {
            f"order of {row.field}": _cell("order", row.order) or "none"
            for row in series.itertuples()
        }
        for key, series in fits.groupby(keys, sort=False)
    ]
    return pd.DataFrame(rows)


def heading(study: Study) -> str:
    """Return the title of a study, with the name of its problem."""
    name = getattr(study.problem, "name", "")
    return f"{study.title}: {name}" if name else study.title


def aligned(table: pd.DataFrame) -> str:
    """Return a table in aligned columns, with its notes below."""
    header, is_numeric, rows, notes = readable(table)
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


def as_csv(table: pd.DataFrame) -> str:
    """Return a table in full precision. Text that a spreadsheet would run gets an apostrophe."""

    def inert(value: Any) -> Any:
        is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if is_formula else value

    return table.astype(object).map(inert).rename(columns=inert).to_csv(index=False)


def as_latex(study: Study) -> str:
    """Return a table environment that needs no LaTeX package."""
    header, is_numeric, rows, notes = readable(main_table(study))

    def line(cells: list[str]) -> str:
        return " & ".join(cell.translate(_LATEX) for cell in cells) + r" \\"

    caption = " ".join([heading(study) + ".", *study.findings, *notes]).translate(_LATEX)
    lines = [
        r"\begin{table}",
        r"\centering\footnotesize\setlength{\tabcolsep}{3pt}",
        r"\makebox[\linewidth]{%",  # centres a table that is wider than the text
        r"\begin{tabular}{" + "".join("r" if right else "l" for right in is_numeric) + "}",
        *(r"\hline", line(header), r"\hline", *map(line, rows), r"\hline"),
        r"\end{tabular}}",
        r"\caption{" + caption.replace("\u00b1", r"$\pm$") + "}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"
