"""A method's amplification factor, and the search for its longest stable step."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from gg_mol.integration.contract import Integrator

Rate = complex | np.ndarray  # a step times an eigenvalue, or an array of those

STIFF = -1e6  # a rate times a step, at which round-off is still small
_SCAN = 1.5  # from one trial step to the next


def amplification_of(method: Integrator) -> Callable[..., np.ndarray] | None:
    """Return the factor of a method's step as a function of each part's `Rate`, if it has one."""
    return getattr(method, "amplification", None)


def stability_limit(
    is_stable: Callable[[float], bool], first: float, span: tuple[float, float], precision: float
) -> float:
    """Return the longest stable step, to a relative `precision`, searching from the step `first`.

    It is 0 if that lies below the `span` of steps, and inf if it lies above.
    """
    low = high = first
    while not is_stable(low):
        if low < span[0]:
            return 0.0
        low, high = low / 4, low
    while low == high:
        if high >= span[1]:
            return math.inf
        high = min(_SCAN * high, span[1])
        low = high if is_stable(high) else low
    while high > low * (1 + precision):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if is_stable(middle) else (low, middle)
    return float(low)
