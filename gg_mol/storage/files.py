"""Reading text in any encoding, and writing so that a crash leaves the earlier file intact."""

from __future__ import annotations

import contextlib
import errno
import hashlib
import os
import re
import secrets
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from gg_mol import checks, limits
from gg_mol.errors import InputError, deferred_interrupts, located

if TYPE_CHECKING:
    import pandas as pd

_END_OF_FILE = "\x1a"  # as DOS marks it
# Given all that it knows, chardet takes a short table with one µ for Chinese or Arabic. Numbers are
# the same in all legacy code pages, so in another one only words can come out garbled.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")


def reading(path: object) -> located:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be text or a path, not {checks.quoted(path)}")
    return located(os.fspath(path))


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    try:
        with open(path, "rb") as stream:
            content = stream.read(limits.TEXT_FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read the file: {getattr(error, 'strerror', error)}") from None
    if len(content) > limits.TEXT_FILE_BYTES:
        raise InputError(f"the file is over the size limit of {limits.TEXT_FILE_BYTES // 10**6} MB")
    return content


def decode(content: bytes) -> str:
    """Return the text of a file, with plain line ends."""
    import chardet

    sample = content.removesuffix(_END_OF_FILE.encode())
    found = chardet.detect(sample, max_bytes=len(sample) + 1, include_encodings=_ENCODINGS)
    if not found["encoding"] or "\0" in (text := content.decode(found["encoding"], "replace")):
        raise InputError("this is a binary file, such as a workbook; save it as CSV or plain text")
    return re.sub("\r+\n?", "\n", text.lstrip("\ufeff").removesuffix(_END_OF_FILE))


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a draft beside `path`; then flush it to disk, and rename it over that file.

    Missing folders are made. The file keeps its permissions, and Ctrl-C waits for the end.
    """
    _check_replaceable(path)
    target = Path(os.path.realpath(path))
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        with deferred_interrupts(), _draft_of(target) as (draft, stream):
            with contextlib.suppress(OSError):  # it is new, or the file system has no permissions
                os.chmod(draft, stat.S_IMODE(target.stat().st_mode))
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
            if os.name == "nt":  # which cannot rename an open file
                stream.close()
            os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from error


def _check_replaceable(path: str | os.PathLike[str]) -> None:
    """Refuse anything but a regular file, since renaming a draft over it would destroy it."""
    if os.path.isdir(path):
        raise IsADirectoryError(errno.EISDIR, "a folder is in the way", os.fspath(path))
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"{path} is a pipe, a socket or a device; give the path of a regular file")


@contextlib.contextmanager
def _draft_of(target: Path) -> Iterator[tuple[Path, BinaryIO]]:
    """Open a new hidden file, and remove it unless it gets renamed.

    A file's draft has a fixed name and is locked, so the next save can remove one that a killed
    process left.
    """
    fixed = hashlib.sha256(os.fsencode(target.name)).hexdigest()[:16]
    draft = target.with_name(f".{fixed}.part")
    if not (stream := _open_locked(draft)):
        draft = target.with_name(f".{secrets.token_hex(8)}.part")
        stream = draft.open("x+b")
    try:
        yield draft, stream
    except BaseException:
        with contextlib.suppress(OSError):
            draft.unlink()
        raise
    finally:
        with contextlib.suppress(OSError):  # what is left to flush has already failed once
            stream.close()


def _open_locked(draft: Path) -> BinaryIO | None:
    """Return a new, locked file of this name; None if another save has it, or nothing can lock."""
    try:
        import fcntl
    except ImportError:
        return None

    def lock(stream: BinaryIO) -> None:
        fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
        if not os.path.samestat(os.fstat(stream.fileno()), os.lstat(draft)):
            raise FileNotFoundError  # another save has renamed or removed it meanwhile

    with contextlib.suppress(OSError), draft.open("rb") as stale:
        lock(stale)
        draft.unlink()
    try:
        stream = draft.open("x+b")
    except OSError:
        return None
    try:
        lock(stream)
    except (BlockingIOError, FileNotFoundError):
        stream.close()
        return None
    except OSError:  # this file system has no locks, so no other save can take the draft away
        pass
    return stream


def write_atomically(path: str | os.PathLike[str], content: bytes | memoryview) -> Path:
    with replacing(path) as stream:
        stream.write(content)
    return Path(path)


def check_writable(folder: Path, *names: str) -> None:
    """Make `folder`, and fail early if files of these `names` cannot be written in it."""
    try:
        write_atomically(folder / f".{secrets.token_hex(8)}.probe", b"0").unlink()
    except OSError as error:
        raise OSError(error.errno, f"cannot write there ({error.strerror})", str(folder)) from None
    for name in names:
        _check_replaceable(folder / name)


def as_csv(table: pd.DataFrame) -> bytes:
    """Return a table in full precision. Text that a spreadsheet would run gets an apostrophe."""

    def escaped(value: object) -> object:
        is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if is_formula else value

    safe = table.apply(
        lambda column: column if column.dtype.kind in "biuf" else column.map(escaped)
    )
    return safe.rename(columns=escaped).to_csv(index=False).encode()
