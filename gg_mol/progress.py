"""Progress of long work, as a bar or through a callback."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from gg_mol import checks
from gg_mol.errors import InputError

Progress = bool | Callable[[float], object] | None


def tracking(progress: object, title: str) -> AbstractContextManager[Callable[[float], object]]:
    """Return a context that yields the function to call with the fraction done."""
    if callable(progress):
        return nullcontext(progress)
    if not (progress is None or isinstance(progress, bool)):
        raise InputError(f"progress must be True or a callable, not {checks.quoted(progress)}")
    return _bar(title) if progress else nullcontext(lambda _: None)


@contextmanager
def _bar(title: str) -> Iterator[Callable[[float], object]]:
    import rich.console
    import rich.markup
    import rich.progress

    console = rich.console.Console(stderr=True)
    if not (console.is_terminal or console.is_jupyter):  # nobody would see it
        yield lambda _: None
        return
    with rich.progress.Progress(console=console, transient=True) as bar:
        task = bar.add_task(rich.markup.escape(title), total=1)
        yield lambda fraction: bar.update(task, completed=fraction)
