"""A file of measurements cut into rows of cells, be it text or a workbook."""

from __future__ import annotations

import csv
import functools
import io
import os
import re
import zipfile
from typing import TYPE_CHECKING, NamedTuple

from gg_mol import checks, limits
from gg_mol.errors import InputError, WarningFilter
from gg_mol.storage.text_files import ZIP, decoded, read_bytes

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell

_SEPARATORS = (";", "\t", "|", ",", " ")
_NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eEdD][-+]?[0-9]+)?")
_GROUPED = re.compile(  # its thousands are set apart
    r"[-+]?[1-9][0-9]{0,2}(?P<apart>[., '\u2019])[0-9]{3}(?:(?P=apart)[0-9]{3})*"
    r"(?:(?!(?P=apart))(?P<mark>[.,])[0-9]+)?"
)
_UNREAD_PARTS = WarningFilter("ignore", module="openpyxl")  # it warns of styles and the like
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
    """Say whether a cell is a number, with either decimal mark and any thousands separator."""
    return bool(_NUMBER.fullmatch(cell) or _GROUPED.fullmatch(cell))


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


def refuse_formulas(row: Row) -> None:
    """Refuse a row with a formula that was never computed."""
    if formulas := [cell for cell in row.cells if re.match("=[^=]", cell)]:
        raise InputError(
            f"row {row.line}: the formula {checks.quoted(formulas[0])} has no stored value. Open "
            "the file in a spreadsheet and save it"
        )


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
        return sheets[used[0]] if used else Sheet([], {}, None)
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
        sheet = sheets[computed.title] = Sheet([], {}, None)
        for number, both in enumerate(zip(computed.rows, typed.rows, strict=True), 1):
            cells = list(map(as_text, *both))
            if mark := _REMARK.match(line := " ".join(cells)):
                sheet.remarks[number] = line[mark.end() :]
            elif any(cells):
                sheet.rows.append(Row(number, cells))
    return sheets


def _as_text(awaits_computing: bool, computed: ReadOnlyCell, typed: ReadOnlyCell) -> str:
    """Return a cell's value, or its formula if that has none. An empty text is a value."""
    value = computed.value
    if typed.data_type == "f":
        is_missing = value is None and (awaits_computing or computed.data_type != "str")
        if is_missing or (awaits_computing and value == 0):
            value = getattr(typed.value, "text", typed.value)  # that of an array has a `text`
    return "" if value is None else str(value).translate(_PLAIN).strip()
