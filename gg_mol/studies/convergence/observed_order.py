"""Observed orders: from the slopes of errors, and by Richardson extrapolation of values."""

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
# Roache has 1.25 within the asymptotic range, but point values often only seem to be there.
_SAFETY, _HIGH_SAFETY = 2.5, 3.0
_NEAR_DESIGN = 0.25  # relative
_STEADY = 0.1  # between two successive orders
_LEAST_ORDER, _LEAST_STEADY_ORDER = 0.5, 0.75
_IRREGULAR_RUNS = 6  # that it takes to show an order, where values converge irregularly
_IRREGULAR_PENALTY = 0.5  # taken off the order of such values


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
    rows: list[Row],
    sizes: list[float],
    next_sizes: list[float] | None = None,
    design: float = math.inf,
    agreement: float = AGREEMENT,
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
        finer = None if next_sizes is None else [next_sizes[index] for index in good]
        return fitted_order([sizes[i] for i in good], [rows[i]["error"] for i in good], finer)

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


class Refinement(NamedTuple):
    """What refining in space, or in time, shows. The `order` and the `gci` may be NaN."""

    order: float
    correction: float  # what Richardson extrapolation adds to the finest value
    gci: float  # the grid convergence index, in the units of the value
    is_asymptotic: bool


NO_EVIDENCE = Refinement(math.nan, math.nan, math.nan, False)


def richardson(
    sizes: ArrayLike, values: ArrayLike, design: float, noise: float, least: float = 0.0
) -> Refinement:
    """Estimate how far the last of some values, at falling sizes, is from their limit.

    Values before a NaN do not count, nor do changes under `noise`. Values that do change get a bar
    of `least` or more.
    """
    first = max(np.flatnonzero(np.isnan(values)), default=-1) + 1
    h, changes = np.asarray(sizes, float)[first:], np.diff(np.asarray(values)[first:])
    if len(changes) < 2:
        return NO_EVIDENCE
    if (spread := np.abs(changes[-2:]).max()) <= noise:
        return Refinement(math.nan, 0.0, _HIGH_SAFETY * float(spread), True)
    orders = np.array([_order(h[k : k + 3], changes[k : k + 2]) for k in range(len(h) - 2)][-2:])
    order = float(orders[-1])
    correction = float(changes[-1] / ((h[-2] / h[-1]) ** max(order, _LEAST_ORDER) - 1))
    is_steady = (
        len(orders) == 2 and np.ptp(orders) <= _STEADY and orders.min() >= _LEAST_STEADY_ORDER
    )
    if is_steady or (np.abs(orders - design) <= _NEAR_DESIGN * design).all():
        single = _last_errors(h, changes, min(*orders, design))[-2:].max()
        # Three runs give one order, and nothing to show that it is no accident.
        safety = _SAFETY if len(orders) == 2 else _HIGH_SAFETY
        gci = safety * float(max(single, _two_term_error(h, changes, design)))
        return Refinement(order, correction, max(gci, least), True)
    h, changes = h[-_IRREGULAR_RUNS:], changes[1 - _IRREGULAR_RUNS :]
    envelope = np.maximum.accumulate(np.abs(changes[::-1]))[::-1] + 1e-3 * spread
    trend = fitted_order(h[:-1], envelope, h[1:])
    lowered = float(np.clip(min(trend, design) - _IRREGULAR_PENALTY, _LEAST_ORDER, None))
    gci = max(_HIGH_SAFETY * float(_last_errors(h, changes, lowered)[-4:].max()), least)
    if len(h) == _IRREGULAR_RUNS and trend >= (1 - _NEAR_DESIGN) * design:
        return Refinement(trend, 0.0, gci, True)
    return Refinement(order, 0.0 if math.isnan(order) else correction, gci, False)


def _order(h: Array, changes: Array) -> float:
    """Return the order of three values; NaN if they are not monotone."""
    return fitted_order(h[:2], np.abs(changes), h[1:]) if np.sign(changes).prod() > 0 else math.nan


def _last_errors(h: Array, changes: Array, order: float) -> Array:
    """Return the size of the last error, as each change predicts it if the error is C h^order."""
    return np.abs(changes / np.diff((h / h[-1]) ** order))


def _two_term_error(h: Array, changes: Array, design: float) -> float:
    """Return the size of the last error, if the error is C h^design + D h^(design - 1)."""
    powers = (h[-3:, None] / h[-1]) ** np.array([design, max(design - 1, _LEAST_ORDER)])
    return abs(float(np.linalg.solve(np.diff(powers, axis=0), changes[-2:]).sum()))
