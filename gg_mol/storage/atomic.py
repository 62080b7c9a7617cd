"""Writing a file so that a crash or a full disk leaves the earlier one intact."""

import contextlib
import errno
import hashlib
import os
import secrets
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from gg_mol.errors import InputError
from gg_mol.interrupts import deferred_interrupts


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Give a draft beside `path`; then flush it to disk, and rename it over that file.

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
    """Refuse what is no regular file, since renaming a draft over it would destroy it."""
    if os.path.isdir(path):
        raise IsADirectoryError(errno.EISDIR, "a folder is in the way", os.fspath(path))
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"{path} is a pipe, a socket or a device; give the path of a regular file")


@contextlib.contextmanager
def _draft_of(target: Path) -> Iterator[tuple[Path, BinaryIO]]:
    """Open a new hidden file, and remove it unless it gets renamed.

    A file's draft has a usual name and is locked, so the next save can tell one that was killed.
    """
    usual = hashlib.sha256(os.fsencode(target.name)).hexdigest()[:16]
    draft = target.with_name(f".{usual}.part")
    if not (stream := _claimed(draft)):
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


def _claimed(draft: Path) -> BinaryIO | None:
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
    """Write a whole file by `replacing`."""
    with replacing(path) as stream:
        stream.write(content)
    return Path(path)


def check_writable(folder: Path, *names: str) -> None:
    """Make `folder`, and raise now what writing files of these `names` in it would raise later."""
    try:
        write_atomically(folder / f".{secrets.token_hex(8)}.probe", b"0").unlink()
    except OSError as error:
        raise OSError(error.errno, f"cannot write there ({error.strerror})", str(folder)) from None
    for name in names:
        _check_replaceable(folder / name)
