"""Reading a text file in whatever encoding and line ends it was saved with."""

from __future__ import annotations

import codecs
import os
import re

from gg_mol import limits
from gg_mol.errors import InputError

ZIP = b"PK\x03\x04"
_MARKS = (  # UTF-32 first, as its little-endian mark begins with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """Return the content of a file that is within the size limit."""
    try:
        with open(path, "rb") as stream:
            content = stream.read(limits.TEXT_FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read the file: {getattr(error, 'strerror', error)}") from None
    if len(content) > limits.TEXT_FILE_BYTES:
        raise InputError(f"the file is over the size limit of {limits.TEXT_FILE_BYTES // 10**6} MB")
    return content


def decoded(content: bytes, legacy: str | None = None) -> str:
    """Return the text of a file, with plain line ends.

    A file that is neither UTF-8 nor recognisably UTF-16 or UTF-32 is read in the code page
    `legacy`, or refused without one.
    """
    if content.startswith((ZIP, b"\xd0\xcf\x11\xe0")):
        raise InputError("this is a workbook or an archive, not text; save it as CSV or plain text")
    encoding = _encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8" or not legacy:
            line = content.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"line {line} is not valid {encoding}; save the file as UTF-8"
            ) from None
        text = content.decode(legacy, errors="replace")
    if "\0" in text:
        raise InputError("this is not a text file: it holds NUL bytes")
    return re.sub("\r+\n?", "\n", text.lstrip("\ufeff").removesuffix("\x1a"))


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero byte in each ASCII character.
    for encoding, high_bytes in (("utf-16-le", content[1:200:2]), ("utf-16-be", content[:200:2])):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return encoding
    return "utf-8"
