"""Reading text or a workbook into rows of cells, and the numbers in those cells."""

from __future__ import annotations

import csv
import functools
import io
import math
import os
import re
import zipfile
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gg_mol import checks, limits
from gg_mol.errors import InputError, WarningFilter
from gg_mol.storage.files import decode, read_bytes

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell

_SEPARATORS = (";", "\t", "|", ",", " ")
_NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eEdD][-+]?[0-9]+)?")
_GROUPED = re.compile(  # its thousands are set apart
    r"[-+]?[1-9][0-9]{0,2}(?P<apart>[., '\u2019])[0-9]{3}(?:(?P=apart)[0-9]{3})*"
    r"(?:(?!(?P=apart))(?P<mark>[.,])[0-9]+)?"
)
_UNREAD_PARTS = WarningFilter("ignore", module="openpyxl")  # it warns of styles and the like
_HASH = r"#(?![A-Z/0]+[!?]|N/[AD]|NV\b|#+[,;\t]+[-+\d#])"  # but no spreadsheet's #DIV/0! or ###
_COMMENT = re.compile(rf'\s*"?({_HASH}|%|//)[#%\s]*')
_BEFORE_COMMENT = re.compile(rf'[-+.,;|"\s\deE]*+(?<=[\s\d])(?={_HASH})')
_SIMPLE = {mark: re.compile(rf"-?[0-9]+(?:[{mark}][0-9]*)?(?:e[-+]?[0-9]+)?") for mark in ".,"}
_PLAIN = str.maketrans(
    {"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u200b": None, "\ufeff": None}
)
_SAY_WHICH = "Say which mark is decimal, with decimal=',' or decimal='.'"
MISSING = re.compile(r"[-+]?(nan|inf|infinity)|#?n/?a|null|none|-+|\?|#[a-z/0]+[!?]", re.IGNORECASE)


class SheetRow(NamedTuple):
    """A row's number from 1 and its cells, with the columns that are `filled` or `numeric`."""

    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def filled(self) -> list[int]:
        return [column for column, cell in enumerate(self.cells) if cell]

    @property
    def numeric(self) -> tuple[int, ...]:
        return tuple(column for column, cell in enumerate(self.cells) if is_number(cell))


class Sheet(NamedTuple):
    """The content of a text file, or of one sheet of a workbook."""

    rows: list[SheetRow]  # those that hold something
    comments: dict[int, str]  # by line
    separator: str | None  # None in a workbook
    empty: list[int]  # the lines that have only empty cells, which a blank line of text has not


def is_number(cell: str) -> bool:
    """Say whether a cell is a number, with either decimal mark and any thousands separator."""
    return bool(_NUMBER.fullmatch(cell) or _GROUPED.fullmatch(cell))


def is_numbering(cells: list[str], *starts: int) -> bool:
    """Say whether cells count up from one of the `starts`."""
    return any(cells == [str(start + k) for k in range(len(cells))] for start in starts)


def decimal_mark(cell: str) -> str | None:
    """Return the decimal mark that a number shows. 1,234 and 1234 leave it open."""
    if not (grouped := _GROUPED.fullmatch(cell)):
        return "," if "," in cell else "." if "." in cell else None
    is_repeated = cell.count(grouped["apart"]) > 1
    return grouped["mark"] or ({",": ".", ".": ","}.get(grouped["apart"]) if is_repeated else None)


def number_in(cell: str, mark: str) -> float | None:
    """Return the value of a number, or None if it cannot have this decimal mark."""
    if decimal_mark(cell) not in (None, mark):
        return None
    digits = re.sub(rf"[^-+0-9eEdD{mark}]", "", cell)
    return float(digits.replace(",", ".").lower().replace("d", "e"))


def refuse_uncomputed_formulas(row: SheetRow) -> None:
    if formulas := [cell for cell in row.cells if re.match("=[^=]", cell)]:
        raise InputError(
            f"row {row.line}: the formula {checks.quoted(formulas[0])} has no stored value. Open "
            "the file in a spreadsheet and save it"
        )


def numbers_of(
    rows: list[SheetRow],
    columns: Sequence[int],
    separator: str | None,
    decimal: str | None,
    allows_holes: bool = False,
) -> checks.Array:
    """Return the numbers in some columns, which must share a decimal mark. A hole is NaN."""
    mark = decimal or _shared_mark(rows, columns, separator)
    values = np.empty((len(rows), len(columns)))
    for k, row in enumerate(rows):
        values[k] = [_value(row, column, mark, allows_holes) for column in columns]
    return values


def _shared_mark(rows: list[SheetRow], columns: Sequence[int], separator: str | None) -> str:
    ambiguous = None
    for row in rows:
        for cell in map(row.cell, columns):
            if ("." in cell or "," in cell) and is_number(cell):
                if shown := decimal_mark(cell):
                    return shown
                if "," in cell or separator == ";":  # semicolons come from where 1.234,5 is usual
                    ambiguous = ambiguous or f"row {row.line}: {cell!r}"
    if ambiguous:
        raise InputError(
            f"{ambiguous} is ambiguous, with a decimal mark or a thousands separator. {_SAY_WHICH}"
        )
    return "."


def _value(row: SheetRow, column: int, mark: str, allows_holes: bool) -> float:
    value: float | None
    if _SIMPLE[mark].fullmatch(cell := row.cell(column)):  # a matrix may have millions
        value = float(cell.replace(",", "."))
    elif not cell or MISSING.fullmatch(cell):
        if allows_holes:
            return math.nan
        raise InputError(
            f"row {row.line} has a hole: the value in column {column + 1} is missing"
            f"{f' ({cell})' if cell else ''}. Fill it in or remove the row"
        )
    elif not is_number(cell):
        refuse_uncomputed_formulas(SheetRow(row.line, [cell]))
        raise InputError(
            f"row {row.line}: {checks.quoted(cell)} is not a plain number. Remove units, and "
            "start a line of words with #"
        )
    elif (value := number_in(cell, mark)) is None:
        raise InputError(
            f"row {row.line}: {cell!r} has {decimal_mark(cell)!r} for its decimal mark, but the "
            f"decimal mark is {mark!r}. Use one mark throughout"
        )
    if not math.isfinite(value):
        raise InputError(f"row {row.line}: {checks.quoted(cell)} is too large")
    return value


def read_sheet(path: str | os.PathLike[str], sheet: object, decimal: str | None) -> Sheet:
    """Read a text file, or the sheet of a workbook that has a given name or number."""
    if decimal is not None:
        checks.choice(decimal, (".", ","), "decimal mark")
    content = read_bytes(path)
    if content.startswith(b"PK\x03\x04"):  # a zip archive
        return _read_workbook(content, sheet)
    if sheet is not None:
        raise InputError("sheet= is for an xlsx workbook, and this file is none")
    return _read_text(decode(content).translate(_PLAIN).split("\n"), decimal)


def split(number: int, line: str, separator: str) -> SheetRow:
    text = " ".join(line.split()) if separator == " " else line
    try:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"row {number} cannot be split into cells: {error}") from None
    return SheetRow(number, [cell.strip() for cell in cells])


def _read_text(lines: list[str], decimal: str | None) -> Sheet:
    kept, comments, bare = [], {}, []
    for number, line in enumerate(lines, 1):
        if mark := _COMMENT.match(line):
            comments[number] = line[mark.end() :]
        elif re.search(r'[^\s,;|"]', line):
            kept.append((number, data[0] if (data := _BEFORE_COMMENT.match(line)) else line))
        elif line.strip(" "):
            bare.append((number, line))
    separator = _separator(kept[:: len(kept) // 200 + 1], decimal)
    rows = [row for number, line in kept if any((row := split(number, line, separator)).cells)]
    empty = [number for number, line in bare if separator in line.strip(" ")]
    return Sheet(rows, comments, separator, empty)


def _separator(sample: list[tuple[int, str]], decimal: str | None) -> str:
    """Return the separator under which most lines have two numbers, and then only numbers."""
    cut, scores = {}, {}
    for separator in _SEPARATORS:
        cut[separator] = rows = [split(number, line[:2000], separator) for number, line in sample]
        counts = [(len(row.numeric), len(row.filled)) for row in rows]
        are_numeric = [numbers == filled for numbers, filled in counts if numbers >= 2]
        lone = [numbers for numbers, _ in counts if not are_numeric]  # to locate the hole in 1,nan
        scores[separator] = len(are_numeric), sum(are_numeric), sum(lone)
    best = max(scores, key=scores.__getitem__)
    if best == "," and scores[","][0] and scores[" "] == scores[","]:  # as in 100,5 200,5
        for row in (row for row in cut[","] if any(" " in row.cells[k] for k in row.numeric)):
            if decimal is None:
                raise InputError(
                    f"row {row.line} is ambiguous: commas or spaces may separate it. {_SAY_WHICH}"
                )
            return " " if decimal == "," else ","
    return best


def _read_workbook(content: bytes, wanted: object) -> Sheet:
    try:
        with _UNREAD_PARTS:
            sheets = _all_sheets(content)
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever zip, XML or a missing part raises
        raise InputError(
            f"this is an archive, but no xlsx workbook that can be read ({type(error).__name__}). "
            "Save it as xlsx or CSV"
        ) from None
    if wanted is None:
        used = [name for name, sheet in sheets.items() if any(row.numeric for row in sheet.rows)]
        if len(used) > 1:
            names = ", ".join(map(checks.quoted, used))
            raise InputError(f"the sheets {names} all hold numbers; choose one with sheet=")
        return sheets[used[0]] if used else Sheet([], {}, None, [])
    if isinstance(wanted, str):
        return sheets[checks.choice(wanted, sheets, "sheet")]
    return list(sheets.values())[checks.count(wanted, "the sheet's number", 0, len(sheets) - 1)]


def _all_sheets(content: bytes) -> dict[str, Sheet]:
    import openpyxl

    archive = zipfile.ZipFile(io.BytesIO(content))
    if sum(part.file_size for part in archive.infolist()) > limits.WORKBOOK_BYTES:
        raise InputError(
            f"unpacked, it is over the size limit of {limits.WORKBOOK_BYTES // 10**6} MB"
        )
    # A formula that was never computed has no value, and must not pass for an empty cell.
    books = [
        openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=is_computed)
        for is_computed in (True, False)
    ]
    # XlsxWriter stores 0 for each, and asks for all to be computed when the file is opened.
    settings = b"".join(archive.read(n) for n in archive.namelist() if n.endswith("workbook.xml"))
    as_text = functools.partial(_as_text, bool(re.search(rb"fullCalcOnLoad=.(1|true)", settings)))
    sheets = {}
    for computed, typed in zip(*(book.worksheets for book in books), strict=True):
        computed.reset_dimensions()  # some programs write wrong ones
        typed.reset_dimensions()
        sheet = sheets[computed.title] = Sheet([], {}, None, [])
        for number, both in enumerate(zip(computed.rows, typed.rows, strict=True), 1):
            cells = list(map(as_text, *both))
            if mark := _COMMENT.match(line := " ".join(cells)):
                sheet.comments[number] = line[mark.end() :]
            elif any(cells):
                sheet.rows.append(SheetRow(number, cells))
            else:
                sheet.empty.append(number)
    return sheets


def _as_text(awaits_computing: bool, computed: ReadOnlyCell, typed: ReadOnlyCell) -> str:
    """Return a cell's value, or its formula if that has none. An empty text is a value."""
    value = computed.value
    if typed.data_type == "f":
        is_missing = value is None and (awaits_computing or computed.data_type != "str")
        if is_missing or (awaits_computing and value == 0):
            value = getattr(typed.value, "text", typed.value)  # that of an array has a `text`
    return "" if value is None else str(value).translate(_PLAIN).strip()
