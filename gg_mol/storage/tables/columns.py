"""Profiles and series from files of measurements, as people and spreadsheets save them."""

from __future__ import annotations

import contextlib
import math
import os

import numpy as np

from gg_mol import checks
from gg_mol.description.functions.profiles import NOT_OF_TIME
from gg_mol.description.functions.shapes import Table
from gg_mol.description.functions.tabulated import misplaced
from gg_mol.errors import InputError, located, warn
from gg_mol.storage.tables.headings import POSITIONS, TIMES, Axis
from gg_mol.storage.tables.layouts import Layout, layout_of
from gg_mol.storage.tables.sheets import (
    MISSING,
    Row,
    decimal_mark,
    is_number,
    number_in,
    read_sheet,
    refuse_formulas,
)


def from_table(
    path: str | os.PathLike[str],
    steps: bool = False,
    *,
    columns: tuple[int | str, int | str] | None = None,
    decimal: str | None = None,
    sheet: int | str | None = None,
    extend: bool = False,
) -> Table:
    """Read a profile from a text file or an xlsx workbook of positions and values.

    Titles, comments, units and row numbers are skipped. The position comes first, unless the
    header says otherwise. A file that can be read in two ways is refused.

    Parameters
    ----------
    path : str or path
    steps, extend : bool
        As for `Table`.
    columns : (position, value), optional
        Names in the header, or numbers from 0. Needed if there are more than two columns.
    decimal : {".", ","}, optional
        The decimal mark. Needed only if the numbers leave it open, as 1,234 does.
    sheet : str or int, optional
        Its name, or its number from 0. Needed if several sheets hold numbers.

    Returns
    -------
    Table
    """
    x, values, source = _read_columns(path, POSITIONS, columns, decimal, sheet)
    with located(os.fspath(path)):
        return Table(x, values, steps, source, extend)


def read_times(
    path: str | os.PathLike[str],
    steps: bool,
    columns: tuple[int | str, int | str] | None,
    decimal: str | None,
    sheet: object,
) -> tuple[checks.Array, checks.Array, bool, str]:
    """Return the first arguments of the `Series` in a file."""
    t, values, source = _read_columns(path, TIMES, columns, decimal, sheet)
    return t, values, steps, source


def _read_columns(
    path: str | os.PathLike[str],
    axis: Axis,
    columns: tuple[int | str, int | str] | None,
    decimal: str | None,
    sheet: object,
) -> tuple[checks.Array, checks.Array, str]:
    """Return rising positions or times, their values, and where they were found."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the path of a file, not {checks.quoted(path)}")
    with located(name := os.fspath(path)):
        cells = read_sheet(path, sheet)
        rows, picked, (heading, _), is_turned = layout = layout_of(cells, axis, columns)
        if axis is POSITIONS and TIMES.fit(heading) > POSITIONS.fit(heading):
            warn(f"{name} has the column {checks.quoted(heading)}, but {NOT_OF_TIME}")
        with located("with its columns as rows") if is_turned else contextlib.nullcontext():
            for row in rows:
                _check_cells(row, picked)
            mark = _decimal_mark(rows, cells.separator, decimal)
            x, values = np.array([[_value(row, c, mark) for c in row.cells] for row in rows]).T
            order = _direction(x, rows, axis.noun)
    name += "" if sheet is None else f", sheet {checks.quoted(sheet)}"
    return x[::order], values[::order], f"the table in {name} ({_place(layout, axis)})"


def _place(layout: Layout, axis: Axis) -> str:
    along, across = ("column", "row") if layout.is_turned else ("row", "column")
    x, values = (
        checks.quoted(heading) if heading else f"{across} {column + 1}"
        for column, heading in zip(layout.columns, layout.headings, strict=True)
    )
    first, last = layout.rows[0].line, layout.rows[-1].line
    return f"{axis.symbol} from {x}, values from {values}, {along} {first} to {along} {last}"


def _check_cells(row: Row, columns: list[int]) -> None:
    refuse_formulas(row)
    for cell, column in zip(row.cells, columns, strict=True):
        if not cell or MISSING.fullmatch(cell):
            shown = f" ({cell})" if cell else ""
            raise InputError(
                f"row {row.line} has a hole: the value in column {column + 1} is missing{shown}. "
                "Fill it in or remove the row"
            )
        if not is_number(cell):
            raise InputError(
                f"row {row.line}: {checks.quoted(cell)} is not a plain number. Remove units, and "
                "start a line of notes with #"
            )


def _decimal_mark(rows: list[Row], separator: str | None, given: str | None) -> str:
    if given is not None:
        return checks.choice(given, (".", ","), "decimal mark")
    marked = [(row, cell) for row in rows for cell in row.cells if set(cell) & {".", ","}]
    if shown := next(filter(None, (decimal_mark(cell) for _, cell in marked)), None):
        return shown
    for row, cell in marked:
        if "," in cell or separator == ";":  # semicolons come from places that write 1.234,5
            raise InputError(
                f"row {row.line}: {cell!r} is ambiguous, with a decimal mark or a thousands "
                "separator. Say which mark is decimal, with decimal=',' or decimal='.'"
            )
    return "."


def _value(row: Row, cell: str, mark: str) -> float:
    if (value := number_in(cell, mark)) is None:
        raise InputError(
            f"row {row.line}: {cell!r} has {decimal_mark(cell)!r} for its decimal mark, but the "
            f"decimal mark is {mark!r}. Use one mark throughout"
        )
    if not math.isfinite(value):
        raise InputError(f"row {row.line}: {checks.quoted(cell)} is too large")
    return value


def _direction(x: checks.Array, rows: list[Row], noun: str) -> int:
    """Return 1 if the positions or times rise, -1 if they fall."""
    order = 1 if (x[1:] > x[:-1]).sum() >= (x[1:] < x[:-1]).sum() else -1
    if (index := misplaced(order * x)) is not None:
        cause = "repeats that of" if x[index] == x[index - 1] else "is out of order after"
        raise InputError(
            f"row {rows[index].line}: the {noun} {x[index]:g} {cause} row "
            f"{rows[index - 1].line}. {noun.title()}s must all rise or all fall. Only an inner "
            "one may appear twice, which marks a jump; average repeated measurements"
        )
    return order
