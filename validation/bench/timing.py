"""Fair timing, and finding the loosest tolerance that is accurate enough."""

from __future__ import annotations

import functools
import math
import time
import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:  # these need Numba, which the tests that share a benchmark's problems lack
    from validation.bench.by_hand import Array
    from validation.bench.peers import Run

TARGET = 1e-5
_RUNGS_A_DECADE = 8
_ROUNDS, _SECONDS_A_TURN, _SECONDS_EACH = 7, 0.15, 5.0


def shown(seconds: float) -> str:
    """Write a time with three digits."""
    return f"{1e3 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def versus(seconds: float, ours: float) -> str:
    """Write a time, and how many times `ours` it is."""
    ratio = seconds / ours
    return f"{shown(seconds)} ({ratio:,.{2 if ratio < 2 else 1 if ratio < 100 else 0}f}x)"


def best_times(calls: Mapping[str, Callable[[], object]], least_turns: int = 1) -> dict[str, float]:
    """Return the best time of each call. They take turns, so that a slow spell hits them all."""
    best, spent = dict.fromkeys(calls, math.inf), dict.fromkeys(calls, 0.0)
    for turn in range(_ROUNDS):
        budget = math.inf if turn < least_turns else _SECONDS_EACH
        for name, call in calls.items():
            turn_ends = spent[name] + _SECONDS_A_TURN
            while spent[name] < min(turn_ends, budget):
                start = time.perf_counter()
                call()
                seconds = time.perf_counter() - start
                best[name], spent[name] = min(best[name], seconds), spent[name] + seconds
    return best


def error_of(run: Run, rtol: float, truth: Array) -> float:
    """Return the max-norm error of a run; inf if it fails."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return float(np.nan_to_num(np.abs(run(rtol) - truth).max(), nan=math.inf))
        except RuntimeError:
            return math.inf


def loosest(run: Run, truth: Array, guess: float = 1e-6, target: float = TARGET) -> float:
    """Return a tolerance that meets the target while the next looser rung does not."""

    @functools.cache
    def meets(rung: int) -> bool:
        return error_of(run, 10 ** (-rung / _RUNGS_A_DECADE), truth) <= target

    rung = round(-math.log10(guess) * _RUNGS_A_DECADE)
    while not meets(rung):
        rung += 2
        if rung > 13 * _RUNGS_A_DECADE:
            raise RuntimeError("no tolerance meets the target")
    while meets(rung - 1):
        rung -= 1
    return 10 ** (-rung / _RUNGS_A_DECADE)
