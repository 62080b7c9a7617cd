"""Newton's method for a few unknowns, in a kernel or on arrays, with the root's slopes."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from gg_mol.compiler.duals import Dual
from gg_mol.compiler.flow import Variable, repeat
from gg_mol.compiler.memory import Row
from gg_mol.compiler.operands import Number, Truth, where
from gg_mol.compiler.values import Value, across
from gg_mol.linear.block_algebra import Sparse

Residuals = Callable[[list[Dual]], list[Number]]

_NOISE = 1e-8  # of the size: a correction that is so small and does not help is round-off
_SHORTEST = 1e-13
_MOST_TRIALS = 400


class Root(NamedTuple):
    """The result of Newton's method."""

    values: list[Number]  # with their slopes, if the residuals have any
    pivots: Row  # of the residuals' Jacobian there
    is_found: Truth
    is_at_jump: Truth  # none is found because the first residual jumps across zero


def unknown_key(index: int, name: str = "rise") -> str:
    """Return the key of the slopes by an unknown. A search within another has its own `name`."""
    return f"{name} {index}"


def root_of(
    residuals: Residuals, guess: list[Number], origins: list[Number], name: str = "rise"
) -> Root:
    """Search from `guess`, halving any step that does not lower the residuals.

    The unknowns are changes of fields from their `origins`. The first step across a field's zero
    stops on it: a law such as u/(K + u) has a pole beyond, and then a false root.
    """
    count, width = len(guess), getattr(origins[0], "width", 0)
    zeros = Row([np.float64(0)] * count)
    best, step, weights, stops = (Variable(zeros, width) for _ in range(4))
    best.value, origin = Row(guess), Row(origins)
    merit, size, gap, first = (Variable(math.inf, width) for _ in range(4))
    damping, trials, active = (Variable(first, width) for first in (1.0, 0.0, 1.0))
    for _ in repeat(lambda: _any(active.value > 0)):
        trial = best.value - damping.value * step.value
        crosses = ((origin + best.value) * (origin + trial) < 0) & (stops.value == 0)
        trial, stopped = np.where(crosses, -origin, trial), np.where(crosses, 1.0, 0.0)
        stops.value = stops.value + stopped
        found, jacobian = _linearized(residuals, trial, name)
        residual = Row(one.value for one in found)
        length = damping.value * size.value
        gap.value = where(np.sign(residual[0]) * np.sign(first.value) < 0, length, gap.value)
        newton = jacobian.inverted(range(count))[0].times(residual)
        scaled = abs(residual) * weights.value
        if count > 1:  # a field that the others have just lifted off zero had no scale before
            is_lifted = (scaled > 1) & (abs(trial - best.value) < 0.1 * abs(newton))
            scaled = np.where(is_lifted, 0.0, scaled)
        can_start_over = (sum(stopped) > 0) & (sum(abs(newton)) < math.inf)
        to_beat = np.where(can_start_over, math.inf, merit.value)
        is_better = (sum(scaled) < to_beat) & (active.value > 0)

        scale = abs(origin) + abs(trial) + 1e-3 * abs(newton) + 1e-300
        diagonal = Row(jacobian.entries[k, k] for k in range(count))
        new_weights = 1.0 / (abs(diagonal) * scale + abs(residual) + 1e-300)
        updates: tuple[tuple[Variable, Number], ...] = (
            (best, trial),
            (step, newton),
            (weights, new_weights),
            (merit, sum(abs(residual) * new_weights)),
            (size, functools.reduce(np.maximum, abs(newton) / scale)),
            (first, residual[0]),
        )
        for variable, value in updates:
            variable.value = np.where(is_better, value, variable.value)
        damping.value = where(is_better, np.minimum(2 * damping.value, 1), damping.value / 2)
        trials.value = trials.value + 1
        may_help = (size.value > _NOISE) & (length > _SHORTEST) & (size.value < math.inf)
        goes_on = (is_better & (size.value > 0)) | (may_help & (active.value > 0))
        active.value = where(goes_on & (trials.value < _MOST_TRIALS), 1.0, 0.0)

    found, jacobian = _linearized(residuals, best.value, name)
    inverse, pivots = jacobian.inverted(range(count))
    values = list(best.value)
    if any(residual.partials for residual in found):  # the implicit function theorem
        shifts = inverse.times(Row(Dual(0, residual.partials) for residual in found))
        values = [
            Dual(v, Dual.of(-shift).partials) for v, shift in zip(values, shifts, strict=True)
        ]
    is_found = size.value <= _NOISE
    return Root(values, pivots, is_found, np.logical_not(is_found) & (gap.value < _NOISE))


def _linearized(residuals: Residuals, at: Row, name: str) -> tuple[list[Dual], Sparse]:
    """Return the residuals with their other slopes, and their Jacobian by the unknowns."""
    keys = {unknown_key(k, name): k for k in range(len(at.items))}
    found = [Dual.of(r) for r in residuals([Dual.variable(at[k], key) for key, k in keys.items()])]
    entries: dict[tuple[int, int], Number] = {(k, k): np.float64(0) for k in keys.values()}
    for row, residual in enumerate(found):
        entries |= {(row, keys[k]): slope for k, slope in residual.partials.items() if k in keys}
    others = [Dual(r.value, {k: s for k, s in r.partials.items() if k not in keys}) for r in found]
    return others, Sparse(len(keys), entries)


def _any(condition: Truth) -> Truth:
    if isinstance(condition, Value) and condition.width:
        return cast(Truth, across(np.logical_or, condition))
    return condition.any() if isinstance(condition, np.ndarray) else condition
