"""How far the last of some values is from their limit, and whether they give evidence of that."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gg_mol.checks import Array
from gg_mol.studies.slopes import fitted_order

# Roache has 1.25 within the asymptotic range, but point values often only seem to be there.
_SAFETY, _WARY_SAFETY = 2.5, 3.0
_NEAR_DESIGN = 0.25  # relative
_DOUBT = 0.5  # taken off the order of values that do not fall in line
_STEADY = 0.1  # between two successive orders
_LEAST_ORDER, _LEAST_STEADY_ORDER = 0.5, 0.75
_IRREGULAR_RUNS = 6  # that it takes to show an order, where values do not fall in line


class Refinement(NamedTuple):
    """What refining in one direction shows.

    Attributes
    ----------
    order : float
        The observed order; NaN if there is none.
    correction : float
        What Richardson extrapolation adds to the finest value.
    gci : float
        The grid convergence index, in the units of the value; NaN if there is none.
    is_asymptotic : bool
    """

    order: float
    correction: float
    gci: float
    is_asymptotic: bool


NONE = Refinement(math.nan, math.nan, math.nan, False)


def refinement(
    sizes: ArrayLike, values: ArrayLike, design: float, noise: float, least: float = 0.0
) -> Refinement:
    """Judge values at falling sizes.

    Those before a NaN do not count, nor changes under `noise`. Values that do change get a bar of
    at `least` so much.
    """
    first = max(np.flatnonzero(np.isnan(values)), default=-1) + 1
    h, changes = np.asarray(sizes, float)[first:], np.diff(np.asarray(values)[first:])
    if len(changes) < 2:
        return NONE
    if (spread := np.abs(changes[-2:]).max()) <= noise:
        return Refinement(math.nan, 0.0, _WARY_SAFETY * float(spread), True)
    orders = np.array([_order(h[k : k + 3], changes[k : k + 2]) for k in range(len(h) - 2)][-2:])
    is_steady = (
        len(orders) == 2 and np.ptp(orders) <= _STEADY and orders.min() >= _LEAST_STEADY_ORDER
    )
    if is_steady or (np.abs(orders - design) <= _NEAR_DESIGN * design).all():
        largest = max(
            _remainders(h, changes, min(*orders, design))[-2:].max(), _mixed(h, changes, design)
        )
        # Three runs give one order, and nothing to show that it is no accident.
        gci = max((_SAFETY if len(orders) == 2 else _WARY_SAFETY) * float(largest), least)
        return Refinement(float(orders[-1]), _correction(h, changes, orders[-1]), gci, True)
    h, changes = h[-_IRREGULAR_RUNS:], changes[1 - _IRREGULAR_RUNS :]
    envelope = np.maximum.accumulate(np.abs(changes[::-1]))[::-1] + 1e-3 * spread
    trend = fitted_order(h[:-1], envelope, h[1:])
    has_evidence = len(h) == _IRREGULAR_RUNS and trend >= (1 - _NEAR_DESIGN) * design
    doubted = float(np.clip(min(trend, design) - _DOUBT, _LEAST_ORDER, None))
    gci = max(_WARY_SAFETY * float(_remainders(h, changes, doubted)[-4:].max()), least)
    if has_evidence:
        return Refinement(trend, 0.0, gci, True)
    order = float(orders[-1])
    correction = 0.0 if math.isnan(order) else _correction(h, changes, order)
    return Refinement(order, correction, gci, False)


def _order(h: Array, changes: Array) -> float:
    """Return the order of three values; NaN if they turn."""
    return fitted_order(h[:2], np.abs(changes), h[1:]) if np.sign(changes).prod() > 0 else math.nan


def _correction(h: Array, changes: Array, order: float) -> float:
    return float(changes[-1] / ((h[-2] / h[-1]) ** max(order, _LEAST_ORDER) - 1))


def _remainders(h: Array, changes: Array, order: float) -> Array:
    """Return the size of the last error, as each change gives it if the error is C h^order."""
    return np.abs(changes / np.diff((h / h[-1]) ** order))


def _mixed(h: Array, changes: Array, design: float) -> float:
    """Return the size of the last error, if a term of one order less hides under the main one."""
    powers = (h[-3:, None] / h[-1]) ** np.array([design, max(design - 1, _LEAST_ORDER)])
    return abs(float(np.linalg.solve(np.diff(powers, axis=0), changes[-2:]).sum()))
