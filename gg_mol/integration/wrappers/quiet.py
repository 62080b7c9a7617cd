"""Keeping scikit-sundae's reports off stdout. It prints them, and also returns them."""

from __future__ import annotations

import re
import sys
import threading
from typing import TextIO

_REPORT = re.compile(r"\s*\[\w+, Error: -?\d+\]")


class _Filter:
    """Stands in for stdout within a ``with``, in any number of threads. All else passes through."""

    def __init__(self) -> None:
        self._lock, self._depth, self._was_report = threading.Lock(), 0, False
        self._stream: TextIO = sys.stdout

    def __enter__(self) -> None:
        with self._lock:
            self._depth += 1
            if sys.stdout not in (self, None):
                self._stream, sys.stdout = sys.stdout, self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._depth -= 1
            if not self._depth and sys.stdout is self:
                sys.stdout = self._stream

    def write(self, text: str) -> int:
        ends_report, self._was_report = self._was_report and text == "\n", bool(_REPORT.match(text))
        return len(text) if ends_report or self._was_report else self._stream.write(text)

    def __getattr__(self, name: str) -> object:
        return getattr(self._stream, name)


without_reports = _Filter()
