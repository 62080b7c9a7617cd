"""Holding Ctrl-C back from work that would swallow it, or must not be left half done."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def deferred_interrupts() -> Iterator[list[KeyboardInterrupt]]:
    """Raise a Ctrl-C only when the block has ended. Meanwhile it is in the list that this gives.

    Blocks may be nested, and then the outermost raises it. A handler of the user's is left alone.
    """
    caught: list[KeyboardInterrupt] = []
    is_main = threading.current_thread() is threading.main_thread()
    if not (is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler):
        yield caught
        return
    signal.signal(signal.SIGINT, lambda *_: caught.append(KeyboardInterrupt()))
    try:
        yield caught
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if caught:
            raise caught[0]
