"""The times at which a run stops and starts afresh, so that no step passes over a change."""

from __future__ import annotations

import itertools
import math
from bisect import bisect_left, bisect_right, insort
from typing import NamedTuple

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.expressions.switches import Features
from gg_mol.integration.stepping.control import SLIVER
from gg_mol.systems.system import System

_MARGIN = 16  # ulps; NumPy's functions found a switch, and the C library's may put it this far off
_SLOW = 0.01  # of the span

Span = tuple[float, float]


class TimeSegment(NamedTuple):
    """A stretch between two breakpoints."""

    span: Span
    window: Span  # the times at which it may evaluate: its own side of each end
    max_first_step: float = math.inf  # a step that begins within a rise must not skip the rest


def restarts_in(given: object) -> list[float]:
    times = given if isinstance(given, list | tuple) else np.array(given, ndmin=1).tolist()
    return [checks.number(t, "each of restarts") for t in times]


def segments(t_span: Span, restarts: list[float], found: Features) -> list[TimeSegment]:
    """Cut `t_span` at the restarts, at each switch, and within each sudden rise."""
    start, end = t_span
    if not (restarts or found.switches.size or found.rises.size):
        return [TimeSegment(t_span, t_span)]
    marks = [(t, t, 1) for t in restarts if start <= t <= end]
    marks += [(first, last, _MARGIN) for first, last in found.switches.tolist()]
    rises = _with_feet(found.rises)
    marks += [(t, t, 0) for t in _within(rises, [mark[0] for mark in marks]) if start < t < end]
    stops: list[list[float]] = []  # first, last, and the ulps to keep clear of them
    for first, last, ulps in sorted([(start, start, 0), (end, end, 0), *marks]):
        touches = stops and first <= math.nextafter(stops[-1][1], math.inf)
        if touches and (len(stops) > 1 or last < end):
            stops[-1][1:] = max(last, stops[-1][1]), max(ulps, stops[-1][2])
        else:
            stops.append([first, last, ulps])
    times = [start, *((first + last) / 2 for first, last, _ in stops[1:-1]), end]
    result = []
    for index, (before, after) in enumerate(itertools.pairwise(stops)):
        middle = (before[1] + after[0]) / 2
        earliest = min(before[1] + before[2] * math.ulp(before[1]), middle)
        latest = max(after[0] - after[2] * math.ulp(after[0]), middle)
        result.append(TimeSegment((times[index], times[index + 1]), (earliest, latest)))
    for first, _, last in rises:
        for index in range(len(result))[bisect_left(times, first) : bisect_right(times, last)]:
            longest = min(result[index].max_first_step, (last - first) / 4)
            result[index] = result[index]._replace(max_first_step=longest)
    return result


def without_slow_rises(found: Features, t_span: Span) -> tuple[Features, list[float]]:
    """Take out the rises that need no fresh start, and return times in them for steps to end on."""
    is_slow = found.rises[:, 2] - found.rises[:, 0] > _SLOW * (t_span[1] - t_span[0])
    slow = found.rises[is_slow]
    marks = [*_within(_with_feet(slow), []), *slow[:, 2].tolist()]
    return found._replace(rises=found.rises[~is_slow]), [t for t in marks if t < t_span[1]]


def on_edges(t_span: Span, restarts: list[float], dt: float, switches: Array) -> Features:
    """Return those `switches`, rows of (first, last), on which fixed steps end anyway."""
    origins = np.unique([t_span[0], *(t for t in restarts if t > t_span[0])])
    switches = switches[(switches[:, 0] >= t_span[0]) & (switches[:, 1] <= t_span[1])]
    since = switches[:, 1] - origins[origins.searchsorted(switches[:, 1], "right") - 1]
    allowed = 0.4 * SLIVER * dt + 4 * np.spacing(np.abs(switches[:, 1]))
    return Features(switches[np.abs(since - np.rint(since / dt) * dt) <= allowed])


def sudden_changes(system: System, found: Features, spacing: float) -> Array:
    """Return the times at which the equations switch, or change within less than `spacing`."""
    if not (found.switches.size or found.rises.size or system.corners().size):
        return np.empty(0)
    rises = found.rises[found.rises[:, 2] - found.rises[:, 0] < spacing]
    tails = rises[:, 2:] + (rises[:, 2:] - rises[:, :1]) * [2, 6]  # by then a pulse has acted
    gaps = np.diff(corners := system.corners())
    spikes = np.flatnonzero(gaps < min(spacing, gaps.max(initial=0) / 100))  # in a Series
    in_series = system.corners(only_jumps=True), corners[spikes], corners[spikes + 1]
    return np.concatenate([found.switches[:, 1], rises.ravel(), tails.ravel(), *in_series])


def subintervals(segment: TimeSegment, corners: Array, origin: float) -> Array | None:
    """Cut a segment at `corners`, on which steps must end but need no fresh start.

    Each row has the end of a subinterval, counted from `origin`, and then its window.
    """
    (start, end), window = segment.span, segment.window
    inside = corners[corners.searchsorted(start, "right") : corners.searchsorted(end, "right")]
    if not inside.size:
        return None
    firsts, lasts = np.append(start, inside), np.append(np.nextafter(inside, -math.inf), end)
    return np.stack([np.append(inside, end) - origin, firsts.clip(*window), lasts.clip(*window)], 1)


def _with_feet(rises: Array) -> list[list[float]]:
    """Add the foot of each rise: a long step that ends high up can pass its test by chance."""
    if not rises.size:
        return []
    feet = rises[:, :1] - (rises[:, 2:] - rises[:, :1]) * [3, 2, 1]
    return sorted(np.vstack([rises, feet]).tolist(), key=lambda rise: rise[2])


def _within(rises: list[list[float]], taken: list[float]) -> list[float]:
    """Return a few times, such that each rise holds one of them or one of those `taken`."""
    taken, added = sorted(taken), []
    for first, middle, last in rises:
        if bisect_left(taken, first) == bisect_right(taken, last):
            insort(taken, middle)
            added.append(middle)
    return added
