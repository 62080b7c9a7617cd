"""Orders of convergence from errors at several resolutions."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gg_mol.studies.study import Row

STEADY, STEADY_IF_ADAPTIVE = 0.15, 0.4  # of an order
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
    """The order that a series supports, or NaN; and what casts `doubt` on it, if anything."""

    order: float
    doubt: str = ""


def add_orders(
    series: list[Row], sizes: list[float], nexts: list[float] | None, steady: float = STEADY
) -> Verdict:
    """Give each row the order from the row before it, and judge the series by its good rows.

    Slopes agree if they lie within the part `steady` of each other. Where only the finer ones
    do, those give the order. Slopes that move one way have a rough one, and erratic ones none.
    """

    def fit(indices: list[int]) -> float:
        good = [index for index in indices if series[index]["status"] == "ok"]
        finer = None if nexts is None else [nexts[index] for index in good]
        return fitted_order([sizes[i] for i in good], [series[i]["error"] for i in good], finer)

    for index, row in enumerate(series):
        row["order"] = fit([index - 1, index]) if index else math.nan
    good = [index for index, row in enumerate(series) if row["status"] == "ok"]
    slopes = np.array([fit([*pair]) for pair in itertools.pairwise(good)])
    if len(slopes) < 2 or np.isnan(order := fit(good)):
        return Verdict(fit(good))
    allowed, shown = steady * max(abs(order), 2), ", ".join(f"{s:.2f}" for s in slopes)
    for first in range(min(len(slopes) - 2, len(slopes) // 2) + 1):
        if np.ptp(slopes[first:]) <= allowed:
            count = len(slopes) - first
            doubt = f"the slopes drift ({shown}), so the order is that of the last {count}"
            return Verdict(fit(good[first:]), doubt * bool(first))
    changes = np.diff(slopes)
    if min(changes.max(), -changes.min()) <= allowed / 2 and abs(changes[-1]) <= 2 * allowed:
        return Verdict(order, f"the slopes drift ({shown}), so the order is only a rough one")
    return Verdict(math.nan, f"the slopes are erratic ({shown}), so they show no order")
