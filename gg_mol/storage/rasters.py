"""Reading the pixels of a `Raster`: from an image, from NumPy's format, or from a sheet."""

from __future__ import annotations

import os
import re
from pathlib import Path

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.description.functions.media import check_pixel_count
from gg_mol.errors import InputError, located
from gg_mol.storage import images
from gg_mol.storage.tables.sheets import MISSING, Row, Sheet, is_numbering, numbers_of, read_sheet


def read_raster(
    path: str | os.PathLike[str],
    low: float | None,
    high: float | None,
    decimal: str | None,
    sheet: object,
) -> Array:
    """Return the values in a file, with a row for each x. See `Raster.from_file`."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be text or a path, not {checks.quoted(path)}")
    with located(os.fspath(path)):
        if not (file := Path(path)).is_file():
            raise InputError("there is no such file")
        suffix, is_brightness = file.suffix.lower(), False
        if suffix not in (".npy", *images.SUFFIXES):
            values = _matrix(read_sheet(file, sheet, decimal), decimal)
        elif decimal is not None or sheet is not None:
            raise InputError("decimal and sheet are for text and workbooks")
        elif suffix == ".npy":
            values = _array(file)
        else:
            values, is_brightness = images.read_image(file)
        if is_brightness:
            black = 0.0 if low is None else checks.number(low, "low")
            white = 1.0 if high is None else checks.number(high, "high")
            return black * (1 - values) + white * values
        if low is not None or high is not None:
            raise InputError(
                "low and high are for an image from black to white; a matrix, or a signed or "
                "float TIFF, holds its own values"
            )
        return checks.matrix(values, "the values")


def _array(file: Path) -> np.ndarray:
    try:
        array = np.asarray(np.load(file, mmap_mode="r", allow_pickle=False))
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"it is damaged, or no array of numbers ({error})") from None
    check_pixel_count(array.size)
    return array


def _matrix(sheet: Sheet, decimal: str | None) -> Array:
    """Return the block of numbers in a sheet, without its titles, margins and numbering."""
    if not sheet.rows:
        raise InputError("it holds no numbers")
    width = len(sheet.rows[-1].filled)

    def is_title(row: Row) -> bool:  # names of columns are none: x, y, value is no matrix
        is_data = any(re.match(r"[-+.]?\d", cell) or MISSING.fullmatch(cell) for cell in row.cells)
        return len(row.filled) < max(width - 1, 2) and not is_data

    rows = sheet.rows[next((k for k, row in enumerate(sheet.rows) if not is_title(row)), 0) :]
    if holes := [line for line in sheet.empty if rows[0].line < line < rows[-1].line]:
        raise InputError(f"row {holes[0]} has only empty cells. Fill it in or remove it")
    start, stop = min(row.filled[0] for row in rows), max(row.filled[-1] for row in rows) + 1
    top = [rows[0].cell(column) for column in range(start, stop)]
    side = [row.cell(start) for row in rows]
    names = [name.removeprefix("V") for name in top[1:]]  # as pandas, R and ImageJ number both
    if rows[1:] and not top[0] and is_numbering(names, 0, 1) and is_numbering(side[1:], 0, 1):
        return numbers_of(rows[1:], range(start + 1, stop), sheet.separator, decimal)
    for what, labels, others in (
        (f"row {rows[0].line}", top, [row.cells for row in rows[1:]]),
        (f"column {start + 1}", side, [row.cells[start + 1 :] for row in rows if side[1:]]),
    ):
        if _could_be_labels(labels, others):
            raise InputError(
                f"{what} counts up from {labels[0]}, so it may be a header or an index, as pandas "
                "writes them. Save the matrix with header=False and index=False; or if these are "
                f"pixels, write the first as {labels[0]}.0 in a text file"
            )
    return numbers_of(rows, range(start, stop), sheet.separator, decimal)


def _could_be_labels(cells: list[str], others: list[list[str]]) -> bool:
    """Say whether cells count up from 0; or from elsewhere, as the only whole numbers."""
    if not any(others) or not re.fullmatch("[0-9]{1,9}", cells[0]):
        return False
    if cells[0] != "0" and (len(cells) < 3 or any(c.isdigit() for row in others for c in row)):
        return False
    return is_numbering(cells, int(cells[0]))
