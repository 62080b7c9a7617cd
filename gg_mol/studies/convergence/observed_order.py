"""Observed orders, from the slopes of errors."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gg_mol.checks import Array
from gg_mol.studies.study import Row

AGREEMENT = 0.15  # of slopes, as a part of the order
_NEARLY_WHOLE = 0.25


def fitted_order(sizes: ArrayLike, errors: ArrayLike) -> float:
    """Return the least-squares p in ``error = C size^p``; NaN without two different sizes."""
    x, y = np.log(sizes), np.log(errors)
    return float(np.polyfit(x, y, 1)[0]) if len(set(x)) > 1 else math.nan


def rough_order(order: float) -> str:
    """Return an order as one would say it: a whole number, if it is near one."""
    return str(round(order)) if _is_whole(order) else f"{order:.1f}"


def _is_whole(order: float) -> bool:
    return abs(order - round(order)) <= _NEARLY_WHOLE


class ErrorSeries(NamedTuple):
    """Some `rows` of errors, and the `order` that they support, or NaN, with any `caveat` in words.

    If the series passes from one order to another, `coarse` is the first and `order` the second.
    """

    rows: list[Row]
    order: float
    caveat: str = ""
    coarse: float = math.nan


def add_orders(
    rows: list[Row], sizes: list[float], design: float = math.inf, agreement: float = AGREEMENT
) -> ErrorSeries:
    """Give each row the order from the row before it, and judge the series by its good rows.

    Slopes agree if they lie within the part `agreement` of each other. Where only the finer ones
    do, those give the order. Slopes that move one way pass from one order to another, or have
    a rough one. Erratic ones have none.

    A row may have a bound on its "round-off", which is too cautious to serve as a floor by itself.
    The floor begins where an error under that bound falls short of the slope before it, and of
    the `design` order.
    """

    def fit(indices: Sequence[int]) -> float:
        good = [index for index in indices if rows[index]["status"] == "ok"]
        return fitted_order([sizes[i] for i in good], [rows[i]["error"] for i in good])

    before, is_at_floor = math.nan, False
    for index, row in enumerate(rows):
        slope = fit([index - 1, index]) if index else math.nan
        expected = min(before, design)  # NaN for the first slope
        is_tiny = row["error"] < row.get("round-off", 0)
        is_at_floor |= expected - slope > agreement * max(expected, 2) and is_tiny
        if is_at_floor and row["status"] == "ok" and is_tiny:
            row["status"], slope = "floor: round-off", math.nan
        row["order"] = before = slope
    good = [index for index, row in enumerate(rows) if row["status"] == "ok"]
    order, slopes = fit(good), np.array([fit(pair) for pair in itertools.pairwise(good)])
    if len(slopes) < 2 or math.isnan(order):
        return ErrorSeries(rows, order)
    allowed, shown = agreement * max(abs(order), 2), ", ".join(f"{s:.2f}" for s in slopes)
    first, last = _count_agreeing(slopes, allowed), _count_agreeing(slopes[::-1], allowed)
    if last == len(slopes):
        return ErrorSeries(rows, order)
    coarse, fine = fit(good[: first + 1]), fit(good[-last - 1 :])
    changes, is_settled = np.diff(slopes), last >= max(2, len(slopes) / 2)
    is_one_way = min(changes.max(), -changes.min()) <= allowed / 2
    # Two slopes always move one way, so they must also be orders that a method can have.
    is_credible = len(slopes) > 2 or all(_is_whole(s) and 0 < round(s) <= design for s in slopes)
    is_far = abs(coarse - fine) > 2 * allowed and min(coarse, fine) > -allowed
    if is_one_way and is_credible and is_far and (first > 1 or not is_settled):
        way = "fall" if fine < coarse else "rise"
        change = f"from order {rough_order(coarse)} to order {rough_order(fine)}"
        return ErrorSeries(rows, fine, f"the slopes {way} {change} ({shown})", coarse)
    drift = f"the slopes drift ({shown}), so the order is"
    if is_settled:
        return ErrorSeries(rows, fine, f"{drift} that of the last {last}")
    if is_one_way and abs(changes[-1]) <= 2 * allowed:
        return ErrorSeries(rows, order, f"{drift} only a rough one")
    return ErrorSeries(rows, math.nan, f"the slopes are erratic ({shown}), so they show no order")


def _count_agreeing(slopes: Array, allowed: float) -> int:
    """Return how many of the first slopes lie within `allowed` of each other."""
    return int((np.maximum.accumulate(slopes) - np.minimum.accumulate(slopes) <= allowed).sum())
