"""Profiles and series from files of measurements, as people and spreadsheets save them."""

from __future__ import annotations

import csv
import math
import os
import re
from typing import NamedTuple

import numpy as np

from gg_mol import checks
from gg_mol.description.profiles import NOT_OF_TIME
from gg_mol.description.reading.text_files import read_text
from gg_mol.description.shapes import Table
from gg_mol.errors import InputError, located, warn

_SEPARATORS = (";", "\t", "|", ",", " ")
_NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eEdD][-+]?[0-9]+)?")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_MISSING = re.compile(
    r"[-+]?(nan|inf|infinity)|#?n/?a|null|none|-+|\?|#[a-z/0]+[!?]", re.IGNORECASE
)
_PLAIN = str.maketrans(
    {"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u200b": None, "\ufeff": None}
)


_LIKE_DATA = re.compile(rf"\d|^.$|^(?:{_MISSING.pattern})$", re.IGNORECASE)
_POSITION = re.compile(r"(x|pos|position|depth|distance|radius)\s*([(\[/_].*)?", re.IGNORECASE)
_TIME = re.compile(r"(t|(?i:time|date|days?|hours?|minutes?|seconds?))(\s*[(\[/_].*|\s.*)?")


class _Axis(NamedTuple):
    """What the first column holds, and the headings that show it."""

    noun: str
    heading: re.Pattern[str]


POSITIONS = _Axis("position", _POSITION)
TIMES = _Axis("time", re.compile(r"(t|(?i:time))\s*([(\[/_].*)?"))


class _Row(NamedTuple):
    line: int
    cells: list[str]


def from_table(
    path: str | os.PathLike[str],
    steps: bool = False,
    *,
    columns: tuple[int | str, int | str] | None = None,
    decimal: str | None = None,
) -> Table:
    """Read a profile from a file of positions and values.

    Cells may be separated by commas, semicolons, tabs, bars or spaces. Titles, a header, empty
    rows and lines that start with # are passed over. The rows may run in either direction.
    The position comes first, unless the header calls the second column x, position, depth,
    distance or radius.

    Parameters
    ----------
    path : str or path
    steps : bool
        Hold each value from its position up to the next, in place of joining them with lines.
    columns : (position, value), optional
        Names in the header, or numbers from 0. Needed if there are more than two columns.
    decimal : {".", ","}, optional
        The decimal mark. Needed only if the numbers leave it open, as 1,234 does.

    Returns
    -------
    Table
    """
    x, values, source = read_columns(path, POSITIONS, columns, decimal)
    with located(os.fspath(path)):
        return Table(x, values, steps, source)


def read_columns(
    path: str | os.PathLike[str], axis: _Axis, columns: object, decimal: str | None
) -> tuple[checks.Array, checks.Array, str]:
    """Return rising positions or times, their values, and what messages call the table."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the path of a file, not {checks.quoted(path)}")
    with located(os.fspath(path)):
        # Numbers are the same in all legacy code pages, so only titles can come out garbled.
        lines = read_text(path, legacy="cp1252").translate(_PLAIN).split("\n")
        separator, rows = _split(lines, axis)
        header, rows = _body(rows)
        picked = _picked_columns(header, rows, columns, axis)
        if axis is POSITIONS and (name := _name_of_time(header, picked)):
            warn(f"{os.fspath(path)} has the column {checks.quoted(name)}, but {NOT_OF_TIME}")
        rows = [_Row(row.line, [_cell(row, column) for column in picked]) for row in rows]
        mark = _decimal_mark(rows, separator, decimal)
        x, values = np.array([[_value(row, cell, mark) for cell in row.cells] for row in rows]).T
        order = _direction(x, rows, axis.noun)
        first, last = rows[::order][0].line, rows[::order][-1].line
        source = f"the table in {os.fspath(path)} (row {first} to row {last})"
        return x[::order], values[::order], source


def _cells(number: int, line: str, separator: str) -> list[str]:
    text = " ".join(line.split()) if separator == " " else line
    try:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"row {number} cannot be split into cells: {error}") from None
    return [cell.strip() for cell in cells]


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def _split(lines: list[str], axis: _Axis) -> tuple[str, list[_Row]]:
    """Cut the lines with the separator under which most of a sample have two numbers."""
    kept = [
        (number, line)
        for number, line in enumerate(lines, 1)
        if line.strip(' \t,;|"') and not re.match(r'\s*"?(#(?![A-Z/0]+[!?]|N/A)|%|//)', line)
    ]
    sample = kept[:: len(kept) // 200 + 1]

    def score(separator: str) -> tuple[int, int]:
        rows = [[cell for cell in _cells(*row, separator) if cell] for row in sample]
        with_two = [row for row in rows if sum(map(_is_number, row)) >= 2]
        return len(with_two), sum(all(map(_is_number, row)) for row in with_two)

    separator = max(_SEPARATORS, key=score)
    if not score(separator)[0]:
        looks_numeric = (row for row in kept if re.match(r'\s*"?[-+.]?[0-9]', row[1]))
        first = next(looks_numeric, None)
        example = f"; row {first[0]} reads {checks.quoted(first[1])}" if first else ""
        raise InputError(f"no row has a {axis.noun} and a value as two plain numbers{example}")
    return separator, [_Row(number, _cells(number, line, separator)) for number, line in kept]


def _body(rows: list[_Row]) -> tuple[list[_Row], list[_Row]]:
    """Separate the titles and the header from the rows of data."""
    width, start, has_header = sum(map(bool, rows[-1].cells)), 0, False
    for start, row in enumerate(rows):  # noqa: B007
        filled = [cell for cell in row.cells if cell]
        numbers, is_full = sum(map(_is_number, filled)), len(filled) == width
        # A first row with a hole or a slip in it must be reported, not taken for a title.
        has_slip = is_full and numbers > 0 and (has_header or _LIKE_DATA.search(filled[0]))
        if filled and (_is_number(filled[0]) or has_slip or (is_full and numbers > 1)):
            break
        has_header |= is_full and not numbers
    if len(rows) - start < 2:
        raise InputError("a table needs at least two rows of numbers")
    return rows[:start], rows[start:]


def _picked_columns(
    header: list[_Row], rows: list[_Row], columns: object, axis: _Axis
) -> list[int]:
    filled = sorted({index for row in rows for index, cell in enumerate(row.cells) if cell})
    if columns is None:
        if len(filled) > 2:
            row = max(rows, key=lambda row: sum(map(bool, row.cells)))
            raise InputError(
                f"row {row.line} has {len(filled)} columns, not a {axis.noun} and a value. Choose "
                "two with columns=; if the commas are decimal marks, separate cells by semicolons"
            )
        for row in (row for row in header if len(row.cells) > filled[-1]):
            if [bool(axis.heading.fullmatch(row.cells[k])) for k in filled] == [False, True]:
                return filled[::-1]
        return filled
    if not isinstance(columns, list | tuple) or len(columns) != 2:
        raise InputError(
            f"columns must be a pair ({axis.noun}, value), not {checks.quoted(columns)}"
        )
    names = next((row.cells for row in header[::-1] if set(row.cells) & set(map(str, columns))), [])
    names = names or (header[-1].cells if header else [])
    return [
        names.index(checks.choice(column, names, "column"))
        if isinstance(column, str)
        else checks.count(column, "a column number", 0, filled[-1])
        for column in columns
    ]


def _name_of_time(header: list[_Row], picked: list[int]) -> str | None:
    """Return the heading of the positions, if it is that of a time."""
    # The last rows that head both columns: the names, and perhaps their units. A title does not.
    full = [r.cells for r in header if all(k < len(r.cells) and r.cells[k] for k in picked)]
    names = [cells[picked[0]] for cells in full[-2:]]
    return (
        None if any(map(_POSITION.fullmatch, names)) else next(filter(_TIME.fullmatch, names), None)
    )


def _cell(row: _Row, column: int) -> str:
    cell = row.cells[column] if column < len(row.cells) else ""
    if not cell or _MISSING.fullmatch(cell):
        shown = f" ({cell})" if cell else ""
        raise InputError(
            f"row {row.line} has a hole: the value in column {column + 1} is missing{shown}. "
            "Fill it in or remove the row"
        )
    if not _is_number(cell):
        raise InputError(
            f"row {row.line}: {checks.quoted(cell)} is not a plain number. Remove units and "
            "thousands separators, and start a line of notes with #"
        )
    return cell


def _decimal_mark(rows: list[_Row], separator: str, given: str | None) -> str:
    if given is not None:
        return checks.choice(given, (".", ","), "decimal mark")
    marked = [(row, cell) for row in rows for cell in row.cells if set(cell) & {".", ","}]
    for _, cell in marked:
        if not _MAYBE_THOUSANDS.fullmatch(cell):
            return "," if "," in cell else "."
    for row, cell in marked:
        if "," in cell or separator == ";":  # semicolons come from places that write 1.234,5
            raise InputError(
                f"row {row.line}: {cell!r} is ambiguous, with a decimal mark or a thousands "
                "separator. Say which mark is decimal, with decimal=',' or decimal='.'"
            )
    return "."


def _value(row: _Row, cell: str, mark: str) -> float:
    other = "," if mark == "." else "."
    if other in cell:
        raise InputError(
            f"row {row.line}: {cell!r} has {other!r}, but the decimal mark is {mark!r}. Use one "
            "mark throughout, and no thousands separators"
        )
    value = float(cell.replace(",", ".").lower().replace("d", "e"))
    if not math.isfinite(value):
        raise InputError(f"row {row.line}: {checks.quoted(cell)} is too large")
    return value


def _direction(x: checks.Array, rows: list[_Row], noun: str) -> int:
    """Return 1 if the positions or times rise, -1 if they fall."""
    rising = x[1:] > x[:-1]
    order = 1 if 2 * rising.sum() >= len(rising) else -1
    wrong = ~rising if order == 1 else x[1:] >= x[:-1]
    if wrong.any():
        index = int(np.argmax(wrong)) + 1
        cause = "repeats that of" if x[index] == x[index - 1] else "is out of order after"
        raise InputError(
            f"row {rows[index].line}: the {noun} {x[index]:g} {cause} row "
            f"{rows[index - 1].line}. {noun.title()}s must all rise or all fall; for jumps "
            "use steps"
        )
    return order
