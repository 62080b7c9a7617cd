"""Reading the pixels of a `Raster`: from NumPy's format, a sheet, or a grey image."""

from __future__ import annotations

import os
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from gg_mol import checks, limits
from gg_mol.checks import Array
from gg_mol.description.functions.shapes import check_pixel_count
from gg_mol.errors import InputError
from gg_mol.storage.files import reading
from gg_mol.storage.sheets import MISSING, Sheet, SheetRow, is_numbering, numbers_of, read_sheet

_IMAGE_SUFFIXES = (
    *(".png", ".tif", ".tiff", ".jpg", ".jpeg", ".bmp", ".gif", ".webp"),
    *(".pbm", ".pgm", ".ppm", ".pnm"),
)
_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_ORIENTATION, _GDAL_METADATA, _GDAL_NODATA = 274, 42112, 42113  # tags of TIFF and Exif

# An image's samples from its top row down (grey or RGB, and then perhaps alpha); the sample that is
# white, or None if they are values and not a brightness; and its Exif orientation.
_Image = tuple[np.ndarray, int | None, int]


def read_raster(
    path: str | os.PathLike[str],
    low: float | None,
    high: float | None,
    decimal: str | None,
    sheet: object,
) -> Array:
    with reading(path):
        if not (file := Path(path)).is_file():
            raise InputError("there is no such file")
        suffix, is_brightness = file.suffix.lower(), False
        if suffix not in (".npy", *_IMAGE_SUFFIXES):
            values = _matrix_in(read_sheet(file, sheet, decimal), decimal)
        elif decimal is not None or sheet is not None:
            raise InputError("decimal and sheet are for text and workbooks")
        elif suffix == ".npy":
            values = _read_npy(file)
        else:
            values, is_brightness = _read_image(file)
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


def _read_npy(file: Path) -> np.ndarray:
    try:
        array = np.asarray(np.load(file, mmap_mode="r", allow_pickle=False))
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"it is damaged, or no array of numbers ({error})") from None
    check_pixel_count(array.size)
    return array


def _matrix_in(sheet: Sheet, decimal: str | None) -> Array:
    """Return the block of numbers in a sheet, without its titles, margins and numbering."""
    if not sheet.rows:
        raise InputError("it holds no numbers")
    width = len(sheet.rows[-1].filled)

    def is_title(row: SheetRow) -> bool:  # a header is not: a table of x, y, value must be refused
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


def _read_image(file: Path) -> tuple[Array, bool]:
    """Return the pixels with a row for each x, and whether they are a brightness from 0 to 1."""
    with file.open("rb") as stream:
        reader = _read_tiff if stream.read(4) in _TIFF_SIGNATURES else _read_with_pillow
    try:
        samples, white, orientation = reader(file)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each codec raises its own
        raise InputError(f"it is damaged, or no image that can be read ({error})") from None
    samples = np.atleast_3d(samples)
    if samples.shape[2] in (2, 4):
        if (samples[..., -1] != (white or 1)).any():
            raise InputError("it has transparent pixels, which have no value; flatten it")
        samples = samples[..., :-1]
    rounding = white == 255  # of one level, by which a lossy format turns luma into RGB
    if samples.shape[2] > 1 and (np.ptp(samples, axis=2) > rounding).any():
        raise InputError(
            "it is not grey, and a colour does not say which value it stands for. Save the values "
            "as a matrix or a grey image; if brightness is what you mean, convert it to grey"
        )
    grey = samples[..., 0].T if orientation in (5, 6, 7, 8) else samples[..., 0]
    grey = grey[:, ::-1] if orientation in (2, 3, 6, 7) else grey
    grey = grey[::-1] if orientation in (3, 4, 7, 8) else grey
    return np.divide(grey[::-1].T, white or 1, dtype=float), white is not None


def _check_single(count: int) -> None:
    if count > 1:
        raise InputError(f"it has {count} pages or frames; save the one that you want alone")


def _read_with_pillow(file: Path) -> _Image:
    import imagecodecs
    from PIL import Image

    try:
        with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
            image: Any = Image.open(file, formats=("PNG", "JPEG", "BMP", "GIF", "WEBP", "PPM"))
    except Image.DecompressionBombError:
        raise InputError(f"it has more pixels than the limit of {limits.PIXELS:,}") from None
    with image:
        check_pixel_count(image.width * image.height)
        _check_single(getattr(image, "n_frames", 1))
        if image.mode in ("CMYK", "F"):
            raise InputError(f"it is a {image.format} file in mode {image.mode}; save it as TIFF")
        if image.format == "PNG":  # Pillow keeps only 8 bits of 16, if there is colour or alpha
            samples = imagecodecs.png_decode(file.read_bytes())
            white = np.iinfo(samples.dtype).max
        elif image.format == "PPM" and image.mode != "1":
            samples, white = _netpbm(image)
        else:
            samples, white = np.asarray(image.convert("RGBA")), 255
        return samples, white, image.getexif().get(_ORIENTATION, 1)


def _netpbm(image: Any) -> tuple[np.ndarray, int]:
    """Return the samples and the file's own white, which Pillow stretches to 8 or 16 bits."""
    stretched, (tile,) = 65535 if image.mode == "I" else 255, image.tile
    white = stretched if tile.codec_name == "raw" else tile.args[-1]
    if white > stretched:
        raise InputError("it is a PPM file of more than 8 bits; save it as PGM, PNG or TIFF")
    return np.rint(np.asarray(image) * (white / stretched)), white


def _read_tiff(file: Path) -> _Image:
    import tifffile

    with tifffile.TiffFile(file) as tiff:
        pages = [page.aspage() for page in tiff.pages]
        page, *others = [page for page in pages if not page.is_reduced] or pages  # no thumbnails
        # ImageJ may list only the first page of a stack.
        _check_single(max(1 + len(others), tiff.series[0].size // page.size, page.imagedepth))
        check_pixel_count(page.imagewidth * page.imagelength)
        model, white = _colour_model(page), _white(page)
        samples = np.moveaxis(page.asarray(squeeze=False)[:, 0], 0, -1)
        samples = samples.reshape(page.imagelength, page.imagewidth, -1)
        _check_gdal_tags(page, samples)
        if model == "MINISWHITE":
            if white is None:
                raise InputError("it is WhiteIsZero, but its signed or float pixels have no black")
            samples = samples.astype(np.uint16)
            samples[..., 0] = white - samples[..., 0]
        elif model == "PALETTE":  # writers widen 8 bits to 16 by 256, by 257, or not at all
            palette = np.asarray(page.colormap).T
            palette = (palette >> 8 if palette.max() > 255 else palette).astype(np.uint8)
            samples, white = palette.take(samples[..., 0], 0), 255
        return samples, white, page.tags.valueof(_ORIENTATION, 1)


def _colour_model(page: Any) -> str:
    """Return the photometric interpretation of a TIFF page, if it is one that can be grey."""
    model = getattr(page.photometric, "name", page.photometric)
    if model == "YCBCR" and page.compression.name == "JPEG":  # whose decoder returns RGB
        model = "RGB"
    colours = {"MINISBLACK": 1, "MINISWHITE": 1, "PALETTE": 1, "RGB": 3}.get(model)
    if not colours or (model == "PALETTE" and page.bitspersample > 8):
        raise InputError(f"its colours are stored as {model}; convert it to grey")
    has_alpha = model != "PALETTE" and page.extrasamples in ((1,), (2,))
    if page.samplesperpixel != colours + has_alpha:
        raise InputError(f"it has {page.samplesperpixel} bands; save the one that you want alone")
    return str(model)


def _white(page: Any) -> int | None:
    """Return the largest sample that a TIFF page can hold; None if it is signed or float."""
    if page.dtype is not None and page.dtype.kind in "if":
        return None
    if page.dtype is None or page.dtype.kind not in "bu" or page.bitspersample not in range(17):
        raise InputError(
            f"its pixels are {page.dtype} of {page.bitspersample} bits. Save a brightness with 8 "
            "or 16 bits, and values as floats"
        )
    return int(2**page.bitspersample - 1)


def _check_gdal_tags(page: Any, samples: np.ndarray) -> None:
    """Refuse samples that GDAL's tags mark as missing, or as packed."""
    if (nodata := page.tags.valueof(_GDAL_NODATA)) is not None:
        rounding = 1e-5 * (samples.dtype.kind == "f")  # the tag is text, often of six digits
        if count := np.isclose(samples, np.float64(nodata), rounding, 0, equal_nan=True).sum():
            raise InputError(f"{count:,} pixels have its value for no data, {nodata}; fill them in")
    packing = re.findall(r'role="(scale|offset)">([^<]*)', page.tags.valueof(_GDAL_METADATA, ""))
    if any(float(number) != (role == "scale") for role, number in packing):
        raise InputError("its values are packed with a scale or an offset; save them as floats")
