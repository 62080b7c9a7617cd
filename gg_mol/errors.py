"""The exceptions and the warning that gg_mol raises, and the handling of Ctrl-C."""

from __future__ import annotations

import functools
import os
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Literal, cast

if TYPE_CHECKING:
    import xarray as xr

    from gg_mol.results.solution import Solution
    from gg_mol.studies.study import Study


class InputError(ValueError):
    """An argument or a file is wrong. The message says what is wrong, and how to correct it."""


class Unavailable(InputError):
    """A package is not installed. The message says how to get it."""


class IntegrationError(RuntimeError):
    """A run failed. The message says when, in which field, and what to try.

    Attributes
    ----------
    solution : Solution or None
        All that was computed, ending with the last good state.
    """

    solution: Solution | None = None


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a run, a study or a sweep.

    Attributes
    ----------
    solution : Solution or None
        For a run, all that was computed, ending with the last state.
    result : xarray.Dataset, list of Solution, Study or None
        For a sweep, its result, in which unfinished members count as failed. For a study, the runs
        that had finished. Any other exception from a study has this attribute too. For a fit, the
        best fit so far.
    """

    solution: Solution | None = None
    result: xr.Dataset | list[Solution] | Study | None = None


class StepFailure(Exception):
    """A stepper cannot go on. The driver turns this into an IntegrationError."""


class AccuracyWarning(UserWarning):
    """A result was returned, but there is a sign that it cannot be trusted."""


def failure_status(error: BaseException) -> str:
    if isinstance(error, Unavailable):
        return f"failed: unavailable, as {error}"
    is_ours = isinstance(error, InputError | IntegrationError)
    return f"failed: {error}" if is_ours else f"failed: {type(error).__name__}: {error}"


class located(AbstractContextManager["located"]):  # quicker than @contextmanager
    """A context that puts `place` in front of the message of any InputError raised inside."""

    def __init__(self, place: str) -> None:
        self.place = place

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, InputError):
            raise InputError(f"{self.place}: {error}") from None


class WarningFilter:
    """A context with one more of Python's warning filters, for any number of threads at once.

    `warnings.catch_warnings` would put back the filters that another thread had set for a while.
    """

    def __init__(
        self, action: Literal["error", "ignore"], message: str = "", module: str = ""
    ) -> None:
        self._add = functools.partial(warnings.filterwarnings, action, message, UserWarning, module)
        self._lock, self._depth = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            self._add()
            self._depth, self._filter = self._depth + 1, warnings.filters[0]

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._depth -= 1
            if not self._depth and self._filter in warnings.filters:
                cast("list[object]", warnings.filters).remove(self._filter)


_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


def warn(message: str) -> None:
    """Issue an AccuracyWarning at the caller's caller, unless warnings are being collected."""
    if (messages := _collected.get()) is None:
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    elif message not in messages:
        messages.append(message)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather accuracy warnings in a list. Unlike `warnings.catch_warnings`, it is thread-safe."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


_deferred: list[KeyboardInterrupt] | None = None  # a list while the main thread defers them


def _interrupt(*_: object) -> None:
    if _deferred is None:
        raise KeyboardInterrupt
    _deferred.append(KeyboardInterrupt())


@contextmanager
def deferred_interrupts() -> Iterator[None]:
    """Delay a Ctrl-C until the end of a block that would swallow it, or must not be cut short.

    Blocks may be nested, and then the outermost raises it. A user's own handler is left alone.
    """
    global _deferred
    if _deferred is not None or threading.current_thread() is not threading.main_thread():
        yield
        return
    caught: list[KeyboardInterrupt] = []
    is_default = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    try:
        if is_default:
            signal.signal(signal.SIGINT, _interrupt)
        _deferred = caught
        yield
    finally:
        _deferred = None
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
