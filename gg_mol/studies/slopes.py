"""Orders of convergence from errors at several resolutions."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gg_mol.checks import Array
from gg_mol.studies.study import Row

STEADY, STEADY_IF_ADAPTIVE = 0.15, 0.4  # of an order
_NEARLY_WHOLE = 0.25
MARGIN = 10  # an error counts only if it is so many times its own uncertainty


def fitted_order(sizes: ArrayLike, errors: ArrayLike, next_sizes: ArrayLike | None = None) -> float:
    """Return the least-squares p in ``error = C size^p``; NaN without two different sizes.

    With `next_sizes`, each error is a difference from the next finer run, and the model is
    ``C (size^p - next_size^p)``. For a constant refinement ratio that gives the same p.
    """
    from scipy.optimize import brentq
    from scipy.special import exprel

    x, y = np.log(sizes), np.log(errors)
    if len(set(x)) < 2:
        return math.nan
    slope = float(np.polyfit(x, y, 1)[0])
    if next_sizes is None:
        return slope
    gaps = x - np.log(next_sizes)

    def misfit(p: float) -> float:
        return float(np.polyfit(x, y - np.log(gaps * exprel(-p * gaps)), 1)[0]) - p

    return float(brentq(misfit, -50, 50)) if misfit(-50) * misfit(50) < 0 else slope


def floor_status(error: float, floors: dict[str, float]) -> str:
    """Return "ok", or name the highest of the `floors` if the error is not clear of it."""
    cause = max(floors, key=floors.__getitem__)
    return "ok" if error > floors[cause] else f"floor: {cause}"


class Verdict(NamedTuple):
    """The order that a series supports, or NaN; and what casts `doubt` on it, if anything.

    If the series passes from one order to another, `coarse` is the first and `order` the second.
    """

    order: float
    doubt: str = ""
    coarse: float = math.nan


def rough_order(order: float) -> str:
    """Return an order as one would say it: a whole number, if it is near one."""
    return str(round(order)) if _is_whole(order) else f"{order:.1f}"


def _is_whole(order: float) -> bool:
    return abs(order - round(order)) <= _NEARLY_WHOLE


def add_orders(
    series: list[Row], sizes: list[float], nexts: list[float] | None, steady: float = STEADY
) -> Verdict:
    """Give each row the order from the row before it, and judge the series by its good rows.

    Slopes agree if they lie within the part `steady` of each other. Where only the finer ones
    do, those give the order. Slopes that move one way pass from one order to another, or have
    a rough one. Erratic ones have none.

    A row may have a bound on its ``round-off``, which is too wary to serve as a floor by itself.
    The floor begins where an error under that bound falls short of the slope before it, and of
    the ``design`` order.
    """

    def fit(indices: Sequence[int]) -> float:
        good = [index for index in indices if series[index]["status"] == "ok"]
        finer = None if nexts is None else [nexts[index] for index in good]
        return fitted_order([sizes[i] for i in good], [series[i]["error"] for i in good], finer)

    before, is_at_floor, design = math.nan, False, series[0].get("design", math.inf)
    for index, row in enumerate(series):
        slope = fit([index - 1, index]) if index else math.nan
        expected = min(before, design)  # NaN for the first slope
        is_at_floor |= expected - slope > steady * max(expected, 2) and _is_tiny(row)
        if is_at_floor and row["status"] == "ok" and _is_tiny(row):
            row["status"], slope = "floor: round-off", math.nan
        row["order"] = before = slope
    good = [index for index, row in enumerate(series) if row["status"] == "ok"]
    slopes = np.array([fit(pair) for pair in itertools.pairwise(good)])
    if len(slopes) < 2 or np.isnan(order := fit(good)):
        return Verdict(fit(good))
    allowed, shown = steady * max(abs(order), 2), ", ".join(f"{s:.2f}" for s in slopes)
    first, last = _agreeing(slopes, allowed), _agreeing(slopes[::-1], allowed)
    if last == len(slopes):
        return Verdict(order)
    coarse, fine = fit(good[: first + 1]), fit(good[-last - 1 :])
    changes, is_settled = np.diff(slopes), last >= max(2, len(slopes) / 2)
    is_one_way = min(changes.max(), -changes.min()) <= allowed / 2
    # Two slopes always move one way, so they must also be orders that a method can have.
    is_credible = len(slopes) > 2 or all(_is_whole(s) and 0 < round(s) <= design for s in slopes)
    is_far = abs(coarse - fine) > 2 * allowed and min(coarse, fine) > -allowed
    if is_one_way and is_credible and is_far and (first > 1 or not is_settled):
        way = "fall" if fine < coarse else "rise"
        change = f"from order {rough_order(coarse)} to order {rough_order(fine)}"
        return Verdict(fine, f"the slopes {way} {change} ({shown})", coarse)
    if is_settled:
        return Verdict(fine, f"the slopes drift ({shown}), so the order is that of the last {last}")
    if is_one_way and abs(changes[-1]) <= 2 * allowed:
        return Verdict(order, f"the slopes drift ({shown}), so the order is only a rough one")
    return Verdict(math.nan, f"the slopes are erratic ({shown}), so they show no order")


def _is_tiny(row: Row) -> bool:
    return bool(row["error"] < row.get("round-off", 0))


def _agreeing(slopes: Array, allowed: float) -> int:
    """Return how many of the first slopes agree."""
    return int((np.maximum.accumulate(slopes) - np.minimum.accumulate(slopes) <= allowed).sum())
