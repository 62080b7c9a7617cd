"""Holding Ctrl-C back from work that would swallow it, or must not be left half done."""

from __future__ import annotations

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_held: list[KeyboardInterrupt] | None = None  # a list while the main thread defers them


def _interrupt(*_: object) -> None:
    if _held is None:
        raise KeyboardInterrupt
    _held.append(KeyboardInterrupt())


@contextmanager
def deferred_interrupts() -> Iterator[None]:
    """Raise a Ctrl-C only when the block has ended.

    Blocks may be nested, and then the outermost raises it. A handler of the user's is left alone.
    """
    global _held
    if _held is not None or threading.current_thread() is not threading.main_thread():
        yield
        return
    caught: list[KeyboardInterrupt] = []
    is_default = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    try:
        if is_default:
            signal.signal(signal.SIGINT, _interrupt)
        _held = caught
        yield
    finally:
        _held = None
        if is_default:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if caught:
            raise caught[0]


@contextmanager
def termination_as_interrupt() -> Iterator[None]:
    """Treat SIGTERM and SIGHUP as Ctrl-C, unless they are ignored, as under nohup.

    Only the first counts: shells and schedulers send several, and the rest would stop the saving.
    """
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    numbers = [number for number in numbers if signal.getsignal(number) is signal.SIG_DFL]
    is_first = True

    def terminate(*_: object) -> None:
        nonlocal is_first
        _drop_lost_output()
        if is_first:
            is_first = False
            _interrupt()

    for number in numbers:
        signal.signal(number, terminate)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


def _drop_lost_output() -> None:
    """Discard what is printed to a terminal that has hung up, since each write would raise."""
    for descriptor in (1, 2):
        try:
            os.write(descriptor, b"")
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
