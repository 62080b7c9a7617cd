"""Telling what is in the output folder: what Ctrl-C left, and what an earlier command did."""

from __future__ import annotations

import sys
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

import typer

_INTERRUPTED = 130  # the status that shells give to Ctrl-C


def in_words(paths: list[Path]) -> str:
    """Name some files of one folder."""
    return f"{', '.join(path.name for path in paths)} in {paths[0].parent}"


@contextmanager
def keeping() -> Iterator[list[str]]:
    """Give a list for what has been saved, in words. Ctrl-C ends the command by showing it."""
    kept: list[str] = []
    try:
        yield kept
    except KeyboardInterrupt:
        said = f"Kept {'; '.join(kept)}." if kept else "Nothing was saved."
        print(f"Interrupted. {said}", file=sys.stderr)
        raise typer.Exit(_INTERRUPTED) from None


def name_leftovers(folder: Path, stems: Collection[str]) -> None:
    """Point out results that this command did not write, lest they be taken for its own."""
    if found := sorted({f"{path.stem}.*" for path in folder.iterdir() if path.stem in stems}):
        print(f"Left in {folder} by an earlier command: {', '.join(found)}")
