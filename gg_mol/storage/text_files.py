"""Reading a text file in whatever encoding and line ends it was saved with."""

from __future__ import annotations

import os
import re

from gg_mol import limits
from gg_mol.errors import InputError

ZIP = b"PK\x03\x04"
_END_OF_FILE = "\x1a"  # as DOS marks it
# Given all that it knows, chardet takes a short table with one µ for Chinese or Arabic. Numbers are
# the same in all legacy code pages, so in another one only words can come out garbled.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")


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


def decoded(content: bytes) -> str:
    """Return the text of a file, with plain line ends."""
    import chardet

    if content.startswith((ZIP, b"\xd0\xcf\x11\xe0")):
        raise InputError("this is a workbook or an archive, not text; save it as CSV or plain text")
    sample = content.removesuffix(_END_OF_FILE.encode())
    found = chardet.detect(sample, max_bytes=len(sample) + 1, include_encodings=_ENCODINGS)
    if not found["encoding"] or "\0" in (text := content.decode(found["encoding"], "replace")):
        raise InputError("this is a binary file, not text")
    return re.sub("\r+\n?", "\n", text.lstrip("\ufeff").removesuffix(_END_OF_FILE))
