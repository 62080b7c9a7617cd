"""A run on a second core, begun before it is known to be needed. The kernels release the GIL."""

from __future__ import annotations

import contextvars
import multiprocessing
import os
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait

from gg_mol.integration.run import Report
from gg_mol.results.solution import Solution

_POLL = 0.1  # seconds between reports of its progress


def has_spare_core() -> bool:
    """Say whether this program may use two cores. A worker of a sweep keeps to one."""
    is_worker = multiprocessing.parent_process() is not None
    is_worker |= threading.current_thread() is not threading.main_thread()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return not is_worker and (cores or 1) > 1


class BackgroundRun:
    """Starts a run in a thread of its own. `close` must be called."""

    def __init__(self, run: Callable[[Report], Solution]) -> None:
        self._pool, self._done, self._is_closed = ThreadPoolExecutor(1), 0.0, False
        self._future = self._pool.submit(contextvars.copy_context().run, run, self._note)

    def _note(self, done: float) -> None:
        if self._is_closed:
            raise CancelledError
        self._done = done

    def result(self, report: Report) -> Solution:
        while not wait([self._future], _POLL).done:
            report(self._done)
        return self._future.result()

    def close(self) -> None:
        """Stop the run, if it has not ended, and wait for its thread."""
        self._is_closed = True
        self._pool.shutdown()
