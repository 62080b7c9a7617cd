"""Profiles and series from files of measurements, as people and spreadsheets save them."""

from __future__ import annotations

import contextlib
import os

from gg_mol import checks
from gg_mol.description.functions.shapes import Table
from gg_mol.description.functions.tabulated import misplaced
from gg_mol.errors import InputError, located
from gg_mol.storage.tables.headings import POSITIONS, SURELY, TIMES, Axis
from gg_mol.storage.tables.layouts import Layout, layout_of
from gg_mol.storage.tables.sheets import Row, numbers_of, read_sheet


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
        cells = read_sheet(path, sheet, decimal)
        rows, picked, _, is_turned = layout = layout_of(cells, axis, columns)
        if columns is None or isinstance(columns[0], str):
            _check_headings(layout, axis, is_chosen=columns is not None)
        with located("with its columns as rows") if is_turned else contextlib.nullcontext():
            x, values = numbers_of(rows, picked, cells.separator, decimal).T
            order = _direction(x, rows, axis.noun)
    name += "" if sheet is None else f", sheet {checks.quoted(sheet)}"
    return x[::order], values[::order], f"the table in {name} ({_place(layout, axis)})"


def _check_headings(layout: Layout, axis: Axis, is_chosen: bool) -> None:
    """Refuse times in place of positions, and the reverse. A bare x may stand for either."""
    (heading, of_values), picked = layout.headings, tuple(layout.columns)
    other = TIMES if axis is POSITIONS else POSITIONS
    is_plain = is_chosen or (axis.fit(heading) and picked[0] < picked[1])
    if other is TIMES and TIMES.fit(of_values) == SURELY and not is_plain:  # as "t,x" or "A,t"
        heading = of_values
    if other.fit(heading) > axis.fit(heading) and heading.lower() != "x":
        reader, kind = ("Series", "series") if other is TIMES else ("profiles", "table")
        raise InputError(
            f"the column {checks.quoted(heading)} holds {other.noun}s, but this reads a function "
            f"of {axis.symbol}. For one of {other.symbol} use gg.{reader}.from_table, or in a case "
            f'file kind = "{kind}". If it is one of {axis.symbol} after all, give columns={picked}'
        )


def _place(layout: Layout, axis: Axis) -> str:
    along, across = ("column", "row") if layout.is_turned else ("row", "column")
    x, values = (
        checks.quoted(heading) if heading else f"{across} {column + 1}"
        for column, heading in zip(layout.columns, layout.headings, strict=True)
    )
    first, last = layout.rows[0].line, layout.rows[-1].line
    return f"{axis.symbol} from {x}, values from {values}, {along} {first} to {along} {last}"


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
