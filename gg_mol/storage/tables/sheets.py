"""A file of measurements cut into rows of cells, be it text or a workbook."""

from __future__ import annotations

import csv
import io
import os
import re
import warnings
import zipfile
from typing import NamedTuple

from gg_mol import checks, limits
from gg_mol.errors import InputError
from gg_mol.storage.text_files import ZIP, decoded, read_bytes

_SEPARATORS = (";", "\t", "|", ",", " ")
_NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eEdD][-+]?[0-9]+)?")
_REMARK = re.compile(r'\s*"?(#(?![A-Z/0]+[!?]|N/A)|%|//)[#%\s]*')
_PLAIN = str.maketrans(
    {"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u200b": None, "\ufeff": None}
)
MISSING = re.compile(r"[-+]?(nan|inf|infinity)|#?n/?a|null|none|-+|\?|#[a-z/0]+[!?]", re.IGNORECASE)


class Row(NamedTuple):
    """The cells of a row, and its number from 1."""

    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        """Return a cell; past the row's end it is empty."""
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def filled(self) -> list[int]:
        """The columns that are not empty."""
        return [column for column, cell in enumerate(self.cells) if cell]

    @property
    def numeric(self) -> tuple[int, ...]:
        """The columns that hold a number."""
        return tuple(column for column, cell in enumerate(self.cells) if is_number(cell))


class Sheet(NamedTuple):
    """The rows that are not empty; the remarks by their line; and, for text, the separator."""

    rows: list[Row]
    remarks: dict[int, str]
    separator: str | None


def is_number(cell: str) -> bool:
    """Say whether a cell is a plain number, with either decimal mark."""
    return bool(_NUMBER.fullmatch(cell))


def read_sheet(path: str | os.PathLike[str], sheet: object) -> Sheet:
    """Read a text file, or the sheet of a workbook that has a given name or number."""
    content = read_bytes(path)
    if content.startswith(ZIP):
        return _of_workbook(content, sheet)
    if sheet is not None:
        raise InputError("sheet= is for an xlsx workbook, and this file is none")
    # Numbers are the same in all legacy code pages, so only titles can come out garbled.
    return _of_text(decoded(content, legacy="cp1252").translate(_PLAIN).split("\n"))


def split(number: int, line: str, separator: str) -> Row:
    """Cut a line into cells."""
    text = " ".join(line.split()) if separator == " " else line
    try:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"row {number} cannot be split into cells: {error}") from None
    return Row(number, [cell.strip() for cell in cells])


def _of_text(lines: list[str]) -> Sheet:
    """Cut the lines with the separator under which most of a sample have two numbers."""
    kept, remarks = [], {}
    for number, line in enumerate(lines, 1):
        if mark := _REMARK.match(line):
            remarks[number] = line[mark.end() :]
        elif line.strip(' \t,;|"'):
            kept.append((number, line))
    sample = kept[:: len(kept) // 200 + 1]

    def score(separator: str) -> tuple[int, int]:
        rows = [split(*row, separator) for row in sample]
        with_two = [row for row in rows if len(row.numeric) >= 2]
        return len(with_two), sum(len(row.numeric) == len(row.filled) for row in with_two)

    separator = max(_SEPARATORS, key=score)
    return Sheet([split(number, line, separator) for number, line in kept], remarks, separator)


def _of_workbook(content: bytes, wanted: object) -> Sheet:
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and other parts left unread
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
        return sheets[used[0]] if used else Sheet([], {}, None)
    if isinstance(wanted, str):
        return sheets[checks.choice(wanted, sheets, "sheet")]
    return list(sheets.values())[checks.count(wanted, "the sheet's number", 0, len(sheets) - 1)]


def _all_sheets(content: bytes) -> dict[str, Sheet]:
    import openpyxl

    parts = zipfile.ZipFile(io.BytesIO(content)).infolist()
    if sum(part.file_size for part in parts) > limits.WORKBOOK_BYTES:
        raise InputError(
            f"unpacked, it is over the size limit of {limits.WORKBOOK_BYTES // 10**6} MB"
        )
    # A formula that was never computed has no value, and must not pass for an empty cell.
    books = [
        openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=is_computed)
        for is_computed in (True, False)
    ]
    sheets = {}
    for computed, typed in zip(*(book.worksheets for book in books), strict=True):
        computed.reset_dimensions()  # some programs write wrong ones
        typed.reset_dimensions()
        sheet = sheets[computed.title] = Sheet([], {}, None)
        for number, both in enumerate(zip(computed.values, typed.values, strict=True), 1):
            cells = list(map(_as_text, *both))
            if mark := _REMARK.match(line := " ".join(cells)):
                sheet.remarks[number] = line[mark.end() :]
            elif any(cells):
                sheet.rows.append(Row(number, cells))
    return sheets


def _as_text(value: object, typed: object) -> str:
    value = typed if value is None else value
    return "" if value is None else str(value).translate(_PLAIN).strip()
