"""Profiles and series from tables of measurements, as people and spreadsheets save them.

This finds the rows of data in a sheet, and the columns to take. It never guesses: a table that
can be read in two ways is refused.
"""

from __future__ import annotations

import collections
import contextlib
import itertools
import os
import re
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

from gg_mol import checks
from gg_mol.description.functions.series import Series, first_out_of_order
from gg_mol.description.functions.shapes import Table
from gg_mol.errors import InputError, located
from gg_mol.storage import sheets
from gg_mol.storage.files import reading
from gg_mol.storage.sheets import MISSING, Sheet, SheetRow, is_number, is_numbering

T = TypeVar("T", Table, Series)

NOT, PERHAPS, SURELY = range(3)  # how well a heading matches an Abscissa
_NAME_AND_UNIT = re.compile(r"(.*?)\s*(?:[(\[/_.,]+|\sin\s)\s*([^()\[\]]*?)[\s)\].]*")
_LIKE_DATA = re.compile(rf"\d|^.$|^(?:{MISSING.pattern})$", re.IGNORECASE)
_INDEX_HEADING = re.compile(r"|unnamed: 0|index|row|no\.?|\.\.\.1", re.IGNORECASE)
_WORD_WITH_UNIT = re.compile(r"\S+(?: [(\[][^)\]]*[)\]])?")


class Abscissa(NamedTuple):
    """What a table's values depend on, and the patterns that show it in a column's heading."""

    noun: str
    symbol: str
    words: str  # that cannot mean anything else
    ambiguous: str  # names that as often stand for a value
    units: str

    def match(self, heading: str) -> int:
        parts = _NAME_AND_UNIT.fullmatch(heading[:200])
        name, suffix = parts.groups() if parts else (heading, "")
        has_unit = bool(re.fullmatch(self.units, suffix))
        has_other_unit = not has_unit and bool(re.search(r"[(\[].*[/%]", heading[:200]))
        if re.match(rf"(?i:{self.words})(?![a-z])", heading):
            return SURELY
        if name == self.symbol:
            return SURELY if has_unit or not suffix else NOT if has_other_unit else PERHAPS
        if re.fullmatch(self.ambiguous, name):
            return SURELY if has_unit else NOT if has_other_unit else PERHAPS
        is_named = re.search(rf"(?i)(?<![a-z])(?:{self.words})(?![a-z])", heading)
        return PERHAPS if has_unit or is_named else NOT


POSITIONS = Abscissa(
    "position",
    "x",
    "positions?|pos|depths?|distances?|dist|radius|radii",
    "[XrRzZy]|(?i:x.?(?:pos|coord|val)[a-z]*|length|height|location|coord|coordinate)",
    "(?i:[kcm\u00b5\u03bcun]?m|microns?|met(?:er|re)s?|pixels?|px|inch|inches|ft)",
)
TIMES = Abscissa(
    "time",
    "t",
    "times?",
    "(?i:date|years?|weeks?|days?|hours?|minutes?|seconds?|age|elapsed)",
    "[m\u00b5\u03bcun]?s|[hd]|(?i:sec|seconds?|min|minutes?|hrs?|hours?|days?|weeks?|yr|years?)",
)
_UNIT = re.compile(rf"[(\[].*[)\]]|{POSITIONS.units}|{TIMES.units}")  # any will do in brackets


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
    return read_table(Table, path, steps, columns, decimal, sheet, extend)


def read_table(
    kind: type[T],
    path: str | os.PathLike[str],
    steps: bool,
    columns: tuple[int | str, int | str] | None,
    decimal: str | None,
    sheet: object,
    extend: bool,
) -> T:
    """Read a Table or a Series, whose `source` says where in the file its numbers were found."""
    axis = TIMES if issubclass(kind, Series) else POSITIONS
    with reading(path):
        cells = sheets.read_sheet(path, sheet, decimal)
        if columns is not None and not (isinstance(columns, list | tuple) and len(columns) == 2):
            raise InputError(
                f"columns must be a pair ({axis.noun}, value), not {checks.quoted(columns)}"
            )
        transposed = _transposed(cells, columns)
        table = _Columns(transposed or cells, axis, columns)
        picked = table.detect_pair() if columns is None else list(map(table.index_of, columns))
        if picked[0] == picked[1]:
            raise InputError(f"columns has the same column for the {axis.noun} and the value")
        rows, headings = table.rows, [table.headings.cell(column) for column in picked]
        if cells.separator in (",", " ") and not transposed:
            _check_widths(rows, max(picked))
        if columns is None or isinstance(columns[0], str):
            _check_headings(headings, tuple(picked), axis, is_chosen=columns is not None)
        with located("with its columns as rows") if transposed else contextlib.nullcontext():
            x, values = sheets.numbers_of(rows, picked, cells.separator, decimal).T
            order = _direction(x, rows, axis.noun)

        name = os.fspath(path) + ("" if sheet is None else f", sheet {checks.quoted(sheet)}")
        along, across = ("column", "row") if transposed else ("row", "column")
        of_x, of_values = (
            checks.quoted(heading) if heading else f"{across} {column + 1}"
            for column, heading in zip(picked, headings, strict=True)
        )
        source = (
            f"the table in {name} ({axis.symbol} from {of_x}, values from {of_values}, "
            f"{along} {rows[0].line} to {along} {rows[-1].line})"
        )
        return kind(x[::order], values[::order], steps, source, extend)


def read_columns(
    path: str | os.PathLike[str], sheet: object, decimal: str | None
) -> tuple[list[str], list[int], checks.Array]:
    """Return the headings of a table, the numbers of its rows, and its values. A hole is NaN."""
    cells = sheets.read_sheet(path, sheet, decimal)
    if not (header := _Columns(cells, TIMES, ()).headings).cells:
        raise InputError("no row above the numbers has a name for each column")
    rows = [row for row in cells.rows if row.line > header.line]
    if cells.separator == " ":
        _check_widths(rows, 0)
    filled = sorted({column for row in rows for column in row.filled})
    if _INDEX_HEADING.fullmatch(header.cell(filled[0])) and filled[2:]:
        del filled[0]
    values = sheets.numbers_of(rows, filled, cells.separator, decimal, allows_holes=True)
    return [*map(header.cell, filled)], [row.line for row in rows], values


def _check_headings(
    headings: list[str], picked: tuple[int, ...], axis: Abscissa, is_chosen: bool
) -> None:
    """Refuse times in place of positions, and the reverse. A bare x may stand for either."""
    heading, of_values = headings
    other = TIMES if axis is POSITIONS else POSITIONS
    is_plain = is_chosen or (axis.match(heading) and picked[0] < picked[1])
    if other is TIMES and TIMES.match(of_values) == SURELY and not is_plain:  # as "t,x" or "A,t"
        heading = of_values
    if other.match(heading) > axis.match(heading) and heading.lower() != "x":
        reader, kind = ("Series", "series") if other is TIMES else ("profiles", "table")
        raise InputError(
            f"the column {checks.quoted(heading)} holds {other.noun}s, but this reads a function "
            f"of {axis.symbol}. For one of {other.symbol} use gg.{reader}.from_table, or in a case "
            f'file kind = "{kind}". If it is one of {axis.symbol} after all, give columns={picked}'
        )


def _direction(x: checks.Array, rows: list[SheetRow], noun: str) -> int:
    """Return 1 if the positions or times rise, -1 if they fall."""
    order = 1 if (x[1:] > x[:-1]).sum() >= (x[1:] < x[:-1]).sum() else -1
    if (index := first_out_of_order(order * x)) is not None:
        cause = "repeats that of" if x[index] == x[index - 1] else "is out of order after"
        raise InputError(
            f"row {rows[index].line}: the {noun} {x[index]:g} {cause} row "
            f"{rows[index - 1].line}. {noun.title()}s must all rise or all fall. Only an inner "
            "one may appear twice, which marks a jump; average repeated measurements"
        )
    return order


def _check_widths(rows: list[SheetRow], last_picked: int) -> None:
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
    fallback = "," if "," in "".join(cells) else "."
    usual = next(filter(None, map(sheets.decimal_mark, cells)), fallback)
    x = [sheets.number_in(cell, sheets.decimal_mark(cell) or usual) or 0.0 for cell in cells]
    spread = [x[0], *x, x[-1]]
    return x in (sorted(x), sorted(x)[::-1]) and all(map(float.__ne__, spread, spread[2:]))


def _transposed(sheet: Sheet, columns: Sequence[int | str] | None) -> Sheet | None:
    """Return the transposed sheet, if it is one row of positions and one of values."""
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
    return Sheet([SheetRow(k, [*pair]) for k, pair in pairs if any(pair)], {}, sheet.separator, [])


def _split_header(sheet: Sheet, axis: Abscissa) -> tuple[list[SheetRow], list[SheetRow]]:
    rows = sheet.rows
    sample = rows[:: len(rows) // 200 + 1][::-1]  # backwards, as a tie goes to the first
    shapes = [(row.numeric, len(row.filled)) for row in sample if len(row.numeric) > 1]
    if not shapes:
        for row in rows:
            sheets.refuse_uncomputed_formulas(row)
        numeric = (r for r in rows if re.match(r"[-+.]?[0-9]", "".join(r.cells)))
        examples = (f"; row {r.line} reads {checks.quoted(' '.join(r.cells))}" for r in numeric)
        raise InputError(
            f"no row has a {axis.noun} and a value as two plain numbers{next(examples, '')}"
        )
    usual, width = collections.Counter(shapes).most_common(1)[0][0]
    first = next(k for k, row in enumerate(rows) if set(usual) <= set(row.numeric))

    def is_header(row: SheetRow) -> bool:
        cells = [row.cells[k] for k in row.filled]
        if len(cells) == width - 1 and is_numbering(cells, 0):  # as pandas names its columns
            return row is rows[0]
        is_data = [re.match(r"[-+.]?\d|(?i:nan?|#n/a)$", cell) for cell in cells]
        return len(cells) >= max(2, width - 1) and not row.numeric and not all(is_data)

    last = max((k for k in range(first) if is_header(rows[k])), default=-1)
    for start in range(last + 1, first):
        # A first row with a hole or a typo in it must be reported, not taken for a title.
        row, follows_header = rows[start], last >= 0
        cells, count = [row.cells[k] for k in row.filled], len(row.numeric)
        if not cells or (follows_header and start == last + 1 and _is_row_of_units(row)):
            continue
        is_joined = rows[first].line - row.line == first - start
        has_typo = _LIKE_DATA.search(cells[0]) or (count and follows_header and is_joined)
        starts_as_data = is_number(cells[0]) and (count > 1 or len(cells) <= width)
        if starts_as_data or (len(cells) == width and (has_typo or count > 1)):
            return rows[:start], rows[start:]
    return rows[:first], rows[first:]


def _is_row_of_units(row: SheetRow) -> bool:
    is_rule = all(re.fullmatch("[-:=]*", cell) for cell in row.cells)
    has_unit = any(map(_UNIT.fullmatch, row.cells))
    return is_rule or (has_unit and {row.cells[k] for k in row.numeric} <= {"1"})


def _starts_with_numbered_names(
    rows: list[SheetRow], sheet: Sheet, columns: Sequence[int | str] | None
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
    """The `rows` of data in a sheet, and the rows of `names` above them, the nearest first."""

    def __init__(self, sheet: Sheet, axis: Abscissa, columns: Sequence[int | str] | None) -> None:
        above, rows = _split_header(sheet, axis)
        if not above and _starts_with_numbered_names(rows, sheet, columns):
            above, rows = rows[:1], rows[1:]
        if len(rows) < 2:
            raise InputError("a table needs at least two rows of numbers")
        self.rows, self.separator, self.axis = rows, sheet.separator, axis
        self.filled = sorted({column for row in rows for column in row.filled})
        comments = [
            self._split_comment(line, sheet.comments[line])
            for line in sorted(sheet.comments)
            if line < rows[0].line
        ]
        written = [*above[::-1], *(row for row in comments[:-3:-1] if not row.numeric)]
        self.names = [found for row in written if (found := self._aligned(row))]
        self.headings = self._headings(written)

    def _cells(self, column: int) -> list[str]:
        return [row.cell(column) for row in self.rows]

    def _split_comment(self, line: int, text: str) -> SheetRow:
        marks = [mark for mark in (self.separator or " ", ",", "\t") if mark in text]
        return sheets.split(line, text, marks[0] if marks else " ")

    def _aligned(self, row: SheetRow) -> SheetRow | None:
        """Return a row with each name over its column, or None if that cannot be told."""
        if self.separator == " " and len(row.cells) > len(self.filled) - 1:
            words = _WORD_WITH_UNIT.findall(" ".join(row.cells))
            row = SheetRow(row.line, words) if len(words) < len(row.cells) else row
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
                return SheetRow(row.line, ["", *row.cells])
            if all(cell.isdigit() for cell in first):
                return None
        return row if len(row.filled) > 1 or row.cell(self.filled[-1]) else None

    def _headings(self, written: list[SheetRow]) -> SheetRow:
        """Return the names of the columns, with any units from the row under them."""
        if len(self.names) > 1 and _is_row_of_units(units := self.names[0]):
            pairs = itertools.zip_longest(self.names[1].cells, units.cells, fillvalue="")
            joined = [f"{n} ({u.strip('()[]')})" if u.strip("-:=") else n for n, u in pairs]
            return SheetRow(units.line, joined)
        if self.names:
            return self.names[0]
        words = written[0].cells if written else []
        if self.separator == " " and len(words) > len(self.filled) == 2:
            return SheetRow(written[0].line, [words[0], " ".join(words[1:])])
        return SheetRow(0, [])

    def index_of(self, column: object) -> int:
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

    def detect_pair(self) -> list[int]:
        axis, (first, *others) = self.axis, self.filled
        labels, heading = self._cells(first), self.headings.cell
        matches = {column: axis.match(heading(column)) for column in self.filled}
        is_unnamed = bool(self.headings.cells and _INDEX_HEADING.fullmatch(heading(first)))
        is_count = is_numbering(labels, 0, 1)
        if is_unnamed and is_count and len(others) == 1:
            raise InputError(
                f"the first column looks like row numbers, which leaves no {axis.noun}s. Add "
                f"them; or if these are the {axis.noun}s, give columns={first, others[0]}"
            )
        are_labels = all(label.isdigit() or not is_number(label) for label in labels)
        has_index = is_unnamed and (is_count or (are_labels and any(matches.values())))
        pair = others if has_index and len(others) > 1 else self.filled
        if len(pair) > 2:
            row = max(self.rows, key=lambda row: len(row.filled))
            names = ", ".join(checks.quoted(heading(k)) for k in pair[:12] if heading(k))
            advice = "; if the commas are decimal marks, separate cells by semicolons"
            raise InputError(
                f"row {row.line} has {len(self.filled)} columns, not a {axis.noun} and a value. "
                f"Choose two with columns={f' from {names}' if names else advice}"
            )
        if matches[pair[0]] >= matches[pair[1]]:
            return pair
        is_clear = (matches[pair[0]], matches[pair[1]]) == (NOT, SURELY)
        if is_clear or not _is_ordered(self._cells(pair[0])):
            return pair[::-1]
        if not _is_ordered(self._cells(pair[1])):
            return pair
        names = " and ".join(checks.quoted(heading(column)) for column in pair)
        raise InputError(
            f"either of the columns {names} could be the {axis.noun}. For the first give "
            f"columns={tuple(pair)}, and for the second columns={tuple(pair[::-1])}"
        )
