"""Compiled loops over whole states, shared by the steppers and the driver."""

from __future__ import annotations

import functools
import math

from gg_mol.checks import Array
from gg_mol.discretization.jit import compiled


@compiled
def combine(
    out: Array, base: Array, scale: float, weights: Array, vectors: Array, count: int
) -> None:
    """Set `out` to `base` plus `scale` times a weighted sum of the first `count` vectors."""
    # Four vectors a pass, so that memory is crossed few times. Spare ones get the weight zero.
    for first in range(0, count, 4):
        a, wa = vectors[first], scale * weights[first]
        b, wb = (vectors[first + 1], scale * weights[first + 1]) if first + 1 < count else (a, 0.0)
        c, wc = (vectors[first + 2], scale * weights[first + 2]) if first + 2 < count else (a, 0.0)
        d, wd = (vectors[first + 3], scale * weights[first + 3]) if first + 3 < count else (a, 0.0)
        if first == 0:
            for i in range(out.size):
                out[i] = base[i] + (wa * a[i] + wb * b[i] + wc * c[i] + wd * d[i])
        else:
            for i in range(out.size):
                out[i] += wa * a[i] + wb * b[i] + wc * c[i] + wd * d[i]
    if count == 0:
        for i in range(out.size):
            out[i] = base[i]


@compiled
def add_scaled(out: Array, scale: float, vector: Array) -> None:
    """Add `scale` times `vector` to `out`."""
    for i in range(out.size):
        out[i] += scale * vector[i]


@compiled
def dense_output(
    out: Array, y: Array, scale: float, dense: Array, theta: float, weights: Array, vectors: Array
) -> None:
    """Combine the vectors with the weights ``sum_k dense[j, k] theta^(k + 1)``."""
    for j in range(weights.size):
        weights[j] = 0.0
        for k in range(dense.shape[1] - 1, -1, -1):
            weights[j] = (weights[j] + dense[j, k]) * theta
    combine(out, y, scale, weights, vectors, weights.size)


@functools.partial(compiled, fastmath={"contract", "reassoc"})
def error_norm(error: Array, y: Array, y_new: Array, rtol: float, atol: Array) -> float:
    """Return the root mean square of `error` in units of the tolerance; NaN if `y_new` has one."""
    total = 0.0
    for i in range(error.size):
        old, new = abs(y[i]), abs(y_new[i])
        scaled = error[i] / (atol[i] + rtol * (old if old > new else new))
        total += scaled * scaled
    return math.sqrt(total / error.size)


@compiled
def is_within(y: Array, low: Array, high: Array) -> bool:
    """Say whether all of `y` lies between `low` and `high`, which repeat along it. NaN does not."""
    inside = 0
    for start in range(0, y.size, low.size):
        piece = y[start : start + low.size]
        for i in range(piece.size):
            inside += (piece[i] >= low[i]) & (piece[i] <= high[i])
    return inside == y.size
