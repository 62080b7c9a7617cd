"""Progress of long work, as a bar or through a callback."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TYPE_CHECKING

from gg_mol import checks
from gg_mol.errors import InputError

if TYPE_CHECKING:
    import rich.progress

Progress = bool | Callable[[float], object] | None


def tracking(progress: object, title: str) -> AbstractContextManager[Callable[[float], object]]:
    """Give a function that takes the fraction done: the user's, a bar's, or one that ignores it."""
    if callable(progress):
        return nullcontext(progress)
    if not (progress is None or isinstance(progress, bool)):
        raise InputError(f"progress must be True or a callable, not {checks.quoted(progress)}")
    return _shown(bar, title) if progress and (bar := _bar()) else nullcontext(lambda _: None)


@contextmanager
def _shown(bar: rich.progress.Progress, title: str) -> Iterator[Callable[[float], object]]:
    import rich.markup

    with bar:
        task = bar.add_task(rich.markup.escape(title), total=1)
        yield lambda fraction: bar.update(task, completed=fraction)


def _bar() -> rich.progress.Progress | None:
    """Return a bar on standard error, or None where nobody would see it."""
    import rich.console
    import rich.progress

    console = rich.console.Console(stderr=True)
    is_seen = console.is_terminal or console.is_jupyter
    return rich.progress.Progress(console=console, transient=True) if is_seen else None
