"""Richardson's error bar for a value that has been computed on a few meshes, or with a few steps.

Unlike `romberg`, it takes any ratios, and values that are only of second order between the cells.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gg_mol.checks import Array

# Roache has 1.25 within the asymptotic range, but point values often only seem to be there.
_SAFETY, _HIGH_SAFETY = 2.5, 3.0
_NEAR_DESIGN = 0.25  # relative
_STEADY = 0.1  # between two successive orders
_LEAST_ORDER, _LEAST_STEADY_ORDER = 0.5, 0.75
_IRREGULAR_RUNS = 6  # that it takes to show an order, where values converge irregularly
_IRREGULAR_PENALTY = 0.5  # taken off the order of such values


class Trend(NamedTuple):
    """What refining in space, or in time, shows. The `order` and the `gci` may be NaN.

    For a curve, the `correction` and the `gci` are arrays.
    """

    order: float
    correction: Any  # what Richardson extrapolation adds to the finest value
    gci: Any  # the grid convergence index, in the units of the value
    is_asymptotic: bool


NO_EVIDENCE = Trend(math.nan, math.nan, math.nan, False)


def richardson(
    sizes: ArrayLike, values: ArrayLike, design: float, noise: float, least: float = 0.0
) -> Trend:
    """Estimate how far the last of some values, at falling sizes, is from their limit.

    Values before a NaN do not count, nor do changes under `noise`. Values that do change get a bar
    of `least` or more.
    """
    first = max(np.flatnonzero(np.isnan(values)), default=-1) + 1
    h, changes = np.asarray(sizes, float)[first:], np.diff(np.asarray(values)[first:])
    if len(changes) < 2:
        return NO_EVIDENCE
    if (spread := np.abs(changes[-2:]).max()) <= noise:
        return Trend(math.nan, 0.0, _HIGH_SAFETY * float(spread), True)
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
        return Trend(order, correction, max(gci, least), True)
    h, changes = h[-_IRREGULAR_RUNS:], changes[1 - _IRREGULAR_RUNS :]
    envelope = np.maximum.accumulate(np.abs(changes[::-1]))[::-1] + 1e-3 * spread
    trend = _fitted(h, envelope)
    lowered = float(np.clip(min(trend, design) - _IRREGULAR_PENALTY, _LEAST_ORDER, None))
    gci = max(_HIGH_SAFETY * float(_last_errors(h, changes, lowered)[-4:].max()), least)
    if len(h) == _IRREGULAR_RUNS and trend >= (1 - _NEAR_DESIGN) * design:
        return Trend(trend, 0.0, gci, True)
    return Trend(order, 0.0 if math.isnan(order) else correction, gci, False)


def of_curve(sizes: ArrayLike, curves: Array, design: float, noise: Any, least: Any = 0.0) -> Trend:
    """Do as `richardson` for values of any shape. Each gets its own bar.

    Wherever the error changes sign, single values converge irregularly. So it is enough for the
    asymptotic range that the largest change falls steadily.
    """
    shape, flat = curves.shape[1:], curves.reshape(len(curves), -1)
    noises, leasts = (np.broadcast_to(one, shape).ravel().tolist() for one in (noise, least))
    each = [
        richardson(sizes, v, design, a, b) for v, a, b in zip(flat.T, noises, leasts, strict=True)
    ]
    if not shape:
        return each[0]
    largest = np.fmax.reduce(np.abs(np.diff(flat, axis=0)), axis=1)
    whole = richardson(sizes, np.cumsum([0, *largest[::-1]])[::-1], design, np.fmax.reduce(noises))
    _, corrections, bars, are_asymptotic = np.array(each).T.reshape(-1, *shape)
    return Trend(whole.order, corrections, bars, whole.is_asymptotic or bool(are_asymptotic.all()))


def _fitted(h: Array, changes: Array) -> float:
    """Return the least-squares p in ``change = C (h^p - next h^p)``."""
    from scipy.optimize import brentq
    from scipy.special import exprel

    x, y, gaps = np.log(h[:-1]), np.log(changes), -np.diff(np.log(h))

    def misfit(p: float) -> float:
        return float(np.polyfit(x, y - np.log(gaps * exprel(-p * gaps)), 1)[0]) - p

    is_uneven = np.ptp(gaps) > 1e-9 and misfit(-50) * misfit(50) < 0
    return float(brentq(misfit, -50, 50)) if is_uneven else misfit(0)


def _order(h: Array, changes: Array) -> float:
    """Return the order of three values; NaN if they are not monotone."""
    return _fitted(h, np.abs(changes)) if np.sign(changes).prod() > 0 else math.nan


def _last_errors(h: Array, changes: Array, order: float) -> Array:
    """Return the size of the last error, as each change predicts it if the error is C h^order."""
    return np.abs(changes / np.diff((h / h[-1]) ** order))


def _two_term_error(h: Array, changes: Array, design: float) -> float:
    """Return the size of the last error, if the error is C h^design + D h^(design - 1)."""
    powers = (h[-3:, None] / h[-1]) ** np.array([design, max(design - 1, _LEAST_ORDER)])
    return abs(float(np.linalg.solve(np.diff(powers, axis=0), changes[-2:]).sum()))
