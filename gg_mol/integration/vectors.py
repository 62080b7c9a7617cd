"""Compiled loops over whole states, shared by the steppers and the driver."""

from __future__ import annotations

import functools
import math

import numpy as np

from gg_mol.checks import Array
from gg_mol.discretization.jit import compiled

CHUNK = 32768  # unknowns: long enough for prefetching, short enough for the last-level cache


@compiled
def combine_chunk(
    out: Array,
    base_scale: float,
    base: Array,
    scale: float,
    weights: Array,
    vectors: Array,
    count: int,
    start: int,
) -> None:
    """Set a chunk of `out` to a multiple of `base` plus a weighted sum of `count` vectors."""
    chunk = range(np.uintp(start), np.uintp(min(start + CHUNK, out.size)))  # unsigned, for SIMD
    if count == 0:
        for i in chunk:
            out[i] = base_scale * base[i]
    # Four vectors a pass. The last one stands in for those that are missing, with weight zero.
    for a in range(0, count, 4):
        b = a + (a + 1 < count)
        c = b + (b + 1 < count)
        d = c + (c + 1 < count)
        wa, wb = scale * weights[a], scale * weights[b] * (b > a)
        wc, wd = scale * weights[c] * (c > b), scale * weights[d] * (d > c)
        for i in chunk:
            four = wa * vectors[a, i] + wb * vectors[b, i] + wc * vectors[c, i] + wd * vectors[d, i]
            if a == 0:
                out[i] = base_scale * base[i] + four
            else:
                out[i] += four


@compiled
def combine(
    out: Array, base: Array, scale: float, weights: Array, vectors: Array, count: int
) -> None:
    """Set `out` to `base` plus `scale` times a weighted sum of the first `count` vectors."""
    for start in range(0, out.size, CHUNK):
        combine_chunk(out, 1.0, base, scale, weights, vectors, count, start)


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
    for start in range(0, out.size, CHUNK):
        combine_chunk(out, 1.0, y, scale, weights, vectors, weights.size, start)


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
