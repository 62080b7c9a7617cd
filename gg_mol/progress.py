"""Progress of long work, as a bar or through a callback."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from gg_mol import checks
from gg_mol.errors import InputError

Progress = bool | Callable[[float], object] | None


@contextmanager
def tracking(progress: Progress, title: str) -> Iterator[Callable[[float], object]]:
    """Give a function that takes the fraction done: the user's, a bar's, or one that ignores it."""
    if callable(progress):
        yield progress
    elif not isinstance(progress, bool | None):
        raise InputError(f"progress must be True or a callable, not {checks.quoted(progress)}")
    elif not progress:
        yield lambda fraction: None
    else:
        import rich.console
        import rich.markup
        import rich.progress

        console = rich.console.Console(stderr=True)
        hidden = not (console.is_terminal or console.is_jupyter)
        with rich.progress.Progress(console=console, transient=True, disable=hidden) as bar:
            task = bar.add_task(rich.markup.escape(title), total=1)
            yield lambda fraction: bar.update(task, completed=fraction)
