"""Where in a sheet the data are, and which two columns to take. What is in doubt is asked."""

from __future__ import annotations

import collections
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from gg_mol import checks
from gg_mol.errors import InputError
from gg_mol.storage.tables.headings import NOT, SURELY, Axis, is_unit
from gg_mol.storage.tables.sheets import (
    MISSING,
    Row,
    Sheet,
    decimal_mark,
    is_number,
    is_numbering,
    number_in,
    refuse_formulas,
    split,
)

_LIKE_DATA = re.compile(rf"\d|^.$|^(?:{MISSING.pattern})$", re.IGNORECASE)
_OF_ROW_NUMBERS = re.compile(r"|unnamed: 0|index|row|no\.?|\.\.\.1", re.IGNORECASE)
_WORD_WITH_UNIT = re.compile(r"\S+(?: [(\[][^)\]]*[)\]])?")


class Layout(NamedTuple):
    """The rows of data; and the numbers and the headings of the two columns to take."""

    rows: list[Row]
    columns: list[int]
    headings: list[str]
    is_turned: bool


def layout_of(sheet: Sheet, axis: Axis, columns: Sequence[int | str] | None) -> Layout:
    """Find the positions or times, and the values."""
    if columns is not None and not (isinstance(columns, list | tuple) and len(columns) == 2):
        raise InputError(
            f"columns must be a pair ({axis.noun}, value), not {checks.quoted(columns)}"
        )
    turned = _turned(sheet, columns)
    above, rows = _cut(turned or sheet, axis)
    if not above and _starts_with_numbered_names(rows, sheet, columns):
        above, rows = rows[:1], rows[1:]
    if len(rows) < 2:
        raise InputError("a table needs at least two rows of numbers")
    table = _Columns(turned or sheet, above, rows)
    picked = table.evident(axis) if columns is None else list(map(table.numbered, columns))
    if picked[0] == picked[1]:
        raise InputError(f"columns has the same column for the {axis.noun} and the value")
    if sheet.separator in (",", " ") and not turned:
        _check_widths(rows, max(picked))
    return Layout(rows, picked, [table.headings.cell(k) for k in picked], turned is not None)


def _check_widths(rows: list[Row], last_picked: int) -> None:
    """Refuse rows whose columns a hole, or a comma or space within a number, may have shifted."""
    short = min(rows, key=lambda row: len(row.cells))
    for row in rows if len(short.cells) > last_picked else ():  # or its hole will be reported
        if any(map(is_number, row.cells[len(short.cells) :])):
            raise InputError(
                f"row {row.line} has {len(row.cells)} cells and row {short.line} has "
                f"{len(short.cells)}, so their columns may be shifted. Fill in what is missing, "
                "and take the commas and spaces out of numbers"
            )


def _is_ordered(cells: list[str]) -> bool:
    """Say whether cells rise or fall as positions do: strictly, but for single jumps."""
    if not all(map(is_number, cells)) or len(cells) < 2:
        return False
    usual = next(filter(None, map(decimal_mark, cells)), "," if "," in "".join(cells) else ".")
    x = [number_in(cell, decimal_mark(cell) or usual) or 0.0 for cell in cells]
    spread = [x[0], *x, x[-1]]
    return x in (sorted(x), sorted(x)[::-1]) and all(map(float.__ne__, spread, spread[2:]))


def _turned(sheet: Sheet, columns: Sequence[int | str] | None) -> Sheet | None:
    """Return the sheet on its side, if it is one row of positions and one of values."""
    rows = [row for row in sheet.rows if len(row.filled) > 1]
    if len(rows) != 2 or min(len(row.numeric) for row in rows) < 3:
        return None
    labels = [cell for row in rows if not is_number(cell := row.cells[row.filled[0]])]
    if columns is not None and not all(column in labels for column in columns):
        return None
    cells = [rows[0].cells[k] for k in rows[0].numeric]
    has_points = any("." in cell for row in rows for cell in row.cells)
    could_be_decimal_commas = sheet.separator == "," and len(cells) == 4 and not has_points
    if len(labels) < 2 and (could_be_decimal_commas or not _is_ordered(cells)):
        return None
    pairs = enumerate(itertools.zip_longest(*(row.cells for row in rows), fillvalue=""), 1)
    return Sheet([Row(k, list(pair)) for k, pair in pairs if any(pair)], {}, sheet.separator, [])


def _cut(sheet: Sheet, axis: Axis) -> tuple[list[Row], list[Row]]:
    """Separate the titles and the header from the rows of data."""
    rows = sheet.rows
    sample = rows[:: len(rows) // 200 + 1][::-1]  # backwards, as a tie goes to the first
    shapes = [(row.numeric, len(row.filled)) for row in sample if len(row.numeric) > 1]
    if not shapes:
        for row in rows:
            refuse_formulas(row)
        numeric = (r for r in rows if re.match(r"[-+.]?[0-9]", "".join(r.cells)))
        examples = (f"; row {r.line} reads {checks.quoted(' '.join(r.cells))}" for r in numeric)
        raise InputError(
            f"no row has a {axis.noun} and a value as two plain numbers{next(examples, '')}"
        )
    usual, width = collections.Counter(shapes).most_common(1)[0][0]
    first = next(k for k, row in enumerate(rows) if set(usual) <= set(row.numeric))

    def is_header(row: Row) -> bool:
        cells = [row.cells[k] for k in row.filled]
        if len(cells) == width - 1 and is_numbering(cells, 0):  # as pandas names its columns
            return row is rows[0]
        is_data = [re.match(r"[-+.]?\d|(?i:nan?|#n/a)$", cell) for cell in cells]
        return len(cells) >= max(2, width - 1) and not row.numeric and not all(is_data)

    last = max((k for k in range(first) if is_header(rows[k])), default=-1)
    for start in range(last + 1, first):
        # A first row with a hole or a slip in it must be reported, not taken for a title.
        row, follows_header = rows[start], last >= 0
        cells, count = [row.cells[k] for k in row.filled], len(row.numeric)
        if not cells or (follows_header and start == last + 1 and _is_of_units(row)):
            continue
        is_joined = rows[first].line - row.line == first - start
        has_slip = _LIKE_DATA.search(cells[0]) or (count and follows_header and is_joined)
        starts_as_data = is_number(cells[0]) and (count > 1 or len(cells) <= width)
        if starts_as_data or (len(cells) == width and (has_slip or count > 1)):
            return rows[:start], rows[start:]
    return rows[:first], rows[first:]


def _is_of_units(row: Row) -> bool:
    is_rule = all(re.fullmatch("[-:=]*", cell) for cell in row.cells)
    return is_rule or (
        any(map(is_unit, row.cells)) and {row.cells[k] for k in row.numeric} <= {"1"}
    )


def _starts_with_numbered_names(
    rows: list[Row], sheet: Sheet, columns: Sequence[int | str] | None
) -> bool:
    """Say whether the first row is 0, 1, ..., which pandas writes over the columns of an array."""
    if len(rows) < 3 or not is_numbering(rows[0].cells, 0):
        return False
    if any(column in rows[0].cells for column in columns or ()):
        return True
    x = [row.cell(1 if columns and columns[0] == 1 else 0) for row in rows]
    if _is_ordered(x[1:]) and not _is_ordered(x):
        return True
    are_floats = all(re.search("[.e]", cell) for row in rows[1:] for cell in row.cells)
    if not (are_floats or sheet.separator is None) or len(rows[0].cells) > 2:
        return are_floats or sheet.separator is None
    if columns is None:
        raise InputError(
            f"row {rows[0].line} is 0, 1: a point, or the names that pandas gives to columns. "
            "For a point give columns=(0, 1), and for names columns=('0', '1')"
        )
    return False


class _Columns:
    """The columns of the data, with the rows of names that fit them, the nearest first."""

    def __init__(self, sheet: Sheet, above: list[Row], rows: list[Row]) -> None:
        self.rows, self.separator = rows, sheet.separator
        self.filled = sorted({column for row in rows for column in row.filled})
        remarks = [
            self._split_remark(line, sheet.remarks[line])
            for line in sorted(sheet.remarks)
            if line < rows[0].line
        ]
        written = [*above[::-1], *(row for row in remarks[:-3:-1] if not row.numeric)]
        self.names = [found for row in written if (found := self._aligned(row))]
        self.headings = self._headings(written)

    def _cells(self, column: int) -> list[str]:
        return [row.cell(column) for row in self.rows]

    def _split_remark(self, line: int, text: str) -> Row:
        marks = [mark for mark in (self.separator or " ", ",", "\t") if mark in text]
        return split(line, text, marks[0] if marks else " ")

    def _aligned(self, row: Row) -> Row | None:
        """Return a row with each name over its column, or None if that cannot be told."""
        if self.separator == " " and len(row.cells) > len(self.filled) - 1:
            words = _WORD_WITH_UNIT.findall(" ".join(row.cells))
            row = Row(row.line, words) if len(words) < len(row.cells) else row
        if self.separator == " " and len(row.cells) > len(self.filled):
            return None
        first, last = self._cells(self.filled[0]), self._cells(self.filled[-1])
        is_short = len(row.cells) <= self.filled[-1]
        if is_short and self.separator == "," and all(cell.isdigit() for cell in last):
            return None  # the last comma may be within a number
        if len(row.cells) == self.filled[-1] and all(map(is_number, last)):
            # R and pandas put no name over the labels of the rows.
            is_one_word = len(self.filled) > 2 or len(row.cells[0].split()) == 1
            if is_one_word and (is_numbering(first, 0, 1) or not any(map(is_number, first))):
                return Row(row.line, ["", *row.cells])
            if all(cell.isdigit() for cell in first):
                return None
        return row if len(row.filled) > 1 or row.cell(self.filled[-1]) else None

    def _headings(self, written: list[Row]) -> Row:
        """Return the names of the columns, with any units from the row under them."""
        if len(self.names) > 1 and _is_of_units(units := self.names[0]):
            pairs = itertools.zip_longest(self.names[1].cells, units.cells, fillvalue="")
            joined = [f"{n} ({u.strip('()[]')})" if u.strip("-:=") else n for n, u in pairs]
            return Row(units.line, joined)
        if self.names:
            return self.names[0]
        if (
            written
            and self.separator == " "
            and len(words := written[0].cells) > len(self.filled) == 2
        ):
            return Row(written[0].line, [words[0], " ".join(words[1:])])
        return Row(0, [])

    def numbered(self, column: object) -> int:
        """Return the number of a column that was asked for by name or by number."""
        if not isinstance(column, str):
            return checks.count(column, "a column number", 0, self.filled[-1])
        if not self.names:
            raise InputError(
                f"no row has a name for each of the {len(self.filled)} columns; give their "
                "numbers from 0, as in columns=(0, 1)"
            )
        found = (row for row in (*self.names, self.headings) if column in row.cells)
        names = next(found, self.headings).cells
        if names.count(name := checks.choice(column, [*filter(None, names)], "column")) > 1:
            raise InputError(f"several columns are called {checks.quoted(name)}; give a number")
        return names.index(name)

    def evident(self, axis: Axis) -> list[int]:
        """Return the two columns, if the file leaves no doubt of them."""
        first, *others = self.filled
        labels, heading = self._cells(first), self.headings.cell
        fits = {column: axis.fit(heading(column)) for column in self.filled}
        is_unnamed = bool(self.headings.cells and _OF_ROW_NUMBERS.fullmatch(heading(first)))
        is_count = is_numbering(labels, 0, 1)
        if is_unnamed and is_count and len(others) == 1:
            raise InputError(
                f"the first column looks like row numbers, which leaves no {axis.noun}s. Add "
                f"them; or if these are the {axis.noun}s, give columns={first, others[0]}"
            )
        are_labels = all(label.isdigit() or not is_number(label) for label in labels)
        has_index = is_unnamed and (is_count or (are_labels and any(fits.values())))
        pair = others if has_index and len(others) > 1 else self.filled
        if len(pair) > 2:
            row = max(self.rows, key=lambda row: len(row.filled))
            names = ", ".join(checks.quoted(heading(k)) for k in pair[:12] if heading(k))
            mend = "; if the commas are decimal marks, separate cells by semicolons"
            raise InputError(
                f"row {row.line} has {len(self.filled)} columns, not a {axis.noun} and a value. "
                f"Choose two with columns={f' from {names}' if names else mend}"
            )
        return self._in_order(pair, [fits[column] for column in pair], axis)

    def _in_order(self, pair: list[int], fits: list[int], axis: Axis) -> list[int]:
        if fits[0] >= fits[1]:
            return pair
        if fits == [NOT, SURELY] or not _is_ordered(self._cells(pair[0])):
            return pair[::-1]
        if not _is_ordered(self._cells(pair[1])):
            return pair
        names = " and ".join(checks.quoted(self.headings.cell(column)) for column in pair)
        raise InputError(
            f"either of the columns {names} could be the {axis.noun}. For the first give "
            f"columns={tuple(pair)}, and for the second columns={tuple(pair[::-1])}"
        )
