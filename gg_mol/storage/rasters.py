"""Reading the pixels of a `Raster`: from an image, from NumPy's format, or from text."""

from __future__ import annotations

import io
import os
import re
import warnings
from pathlib import Path

import numpy as np

from gg_mol import checks, limits
from gg_mol.checks import Array
from gg_mol.errors import InputError, located
from gg_mol.storage.text_files import decoded, read_bytes

_IMAGES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif", ".pgm", ".webp")
_WHITES = {"1": 1, "I;16": 65535, "I;16L": 65535, "I;16B": 65535}  # by Pillow's mode
_REMARK = re.compile(r"#(?![A-Z/0]+[!?]|N/A|#+[,;\t]).*")  # but not a spreadsheet's #DIV/0!


def read_raster(path: str | os.PathLike[str], low: float | None, high: float | None) -> Array:
    """Return the values in a file, with a row for each x. See `Raster.from_file`."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be text or a path, not {checks.quoted(path)}")
    with located(os.fspath(path)):
        if not (file := Path(path)).is_file():
            raise InputError("there is no such file")
        if (suffix := file.suffix.lower()) in _IMAGES:
            black = 0.0 if low is None else checks.number(low, "low")
            white = 1.0 if high is None else checks.number(high, "high")
            return black + (white - black) * _brightness(file)
        if low is not None or high is not None:
            raise InputError("low and high are for an image; a matrix holds its own values")
        return checks.matrix(_array(file) if suffix == ".npy" else _rows(file), "the values")


def _brightness(file: Path) -> Array:
    from PIL import Image, ImageOps

    try:
        with warnings.catch_warnings(action="ignore"), Image.open(file) as stored:
            if stored.width * stored.height > limits.PIXELS:
                raise InputError(f"it has more pixels than the limit of {limits.PIXELS:,}")
            image = ImageOps.exif_transpose(stored)
            if image.mode in _WHITES or image.mode in ("I", "F"):  # the last two hold values
                grey = np.asarray(image, float) / _WHITES.get(image.mode, 1)
            elif np.asarray(image.convert("RGBA"))[..., 3].min() < 255:
                raise InputError("it has transparent pixels, which have no value; flatten it")
            else:
                grey = np.asarray(image.convert("L"), float) / 255
    except InputError:
        raise
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise InputError(f"it is damaged, or no image ({error})") from None
    return checks.matrix(grey[::-1].T, "the pixels")


def _array(file: Path) -> np.ndarray:
    try:
        return np.asarray(np.load(file, mmap_mode="r", allow_pickle=False))
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"it is damaged, or no array of numbers ({error})") from None


def _rows(file: Path) -> list[list[float]]:
    """Read numbers between commas or blanks; or between semicolons or tabs, with either mark."""
    rows: list[list[float]] = []
    for number, line in enumerate(io.StringIO(decoded(read_bytes(file)), newline=None), 1):
        line = _REMARK.sub("", line).strip()
        if not line.strip(",; \t"):
            continue
        has_marks = ";" in line or re.search(r"\d,\d+\s+[-+\d]", line)
        line = re.sub(r'"[^"]*"', lambda quoted: quoted[0].replace(",", "."), line)
        cells = re.split(r"\s*;\s*|\s+" if has_marks else r"\s*,\s*|\s+", line.rstrip(",;"))
        try:
            rows.append([float(cell.strip('"').replace(",", ".")) for cell in cells])
        except ValueError:
            raise InputError(
                f"line {number} is not all numbers: {checks.quoted(line)}. A matrix has no "
                "heading and no empty cell; a comment starts with #"
            ) from None
        if len(rows[-1]) != len(rows[0]):
            raise InputError(
                f"line {number} has {len(rows[-1])} numbers, and the first {len(rows[0])}"
            )
    return rows
