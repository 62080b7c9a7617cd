"""The size of each field, from which the default `atol` comes, so that units do not matter."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gg_mol.checks import Array
from gg_mol.discretization.finite_volumes import FiniteVolumeSystem
from gg_mol.discretization.system import System
from gg_mol.integration.options import DEFAULT_ATOL

_NEGLIGIBLE = (
    1e-12  # a start this small, against what its rate would add over the span, says nothing
)
_TOO_LARGE = 100  # times a field's largest value: a size beyond it is not good enough
_ROUND_OFF = 1e-14  # of the terms that feed a field; no atol is set below it


def largest_by_field(y: Array, fields: int) -> Array:
    """Return the largest size of each field in a state."""
    return np.abs(y.reshape(-1, fields).T, order="C").max(axis=1)


class FieldSizes:
    """Estimates the sizes before a run, and checks them after it.

    A field's size is its largest value at the start. For one that starts from nothing it is its
    bound, or else the largest value in a rough `trial` run. The unknowns of a System from callables
    count as one field, of size 1 at most: they may be of unlike sizes, and then the small matter.

    Parameters
    ----------
    system : System
    wanted : ndarray of bool
        The fields that have no atol of their own.
    trial : callable
        Returns the largest size of each field in a rough run, and its last time and state.

    Attributes
    ----------
    values : ndarray
    is_guessed : ndarray of bool
        Where the size may prove too large.
    is_unknown : ndarray of bool
        Where nothing has shown a size, and 1 stands in.
    """

    def __init__(
        self, system: System, wanted: Any, trial: Callable[[], tuple[Array, float, Array]]
    ) -> None:
        self.system, fields = system, len(wanted)
        self.span, self.least = system.t_span[1] - system.t_span[0], np.zeros(fields)
        start = self.values = largest_by_field(system.y0, fields)
        if not isinstance(system, FiniteVolumeSystem):
            self.values = np.minimum(start if start[0] >= 1 else np.fmax(start, self._reach()), 1)
        elif (says_nothing := wanted & (start <= _NEGLIGIBLE * self._reach())).any():
            bounds = [system.problem.model.bounds.get(name, (math.inf,)) for name in system.fields]
            limits = np.array([max(map(abs, pair)) for pair in bounds])
            if np.isfinite(limits[says_nothing]).all():
                self.values = np.where(says_nothing, limits, start)
            else:
                peaks, t, y = trial()
                self.least = self._round_off(peaks, t, y) * says_nothing / DEFAULT_ATOL
                self.values = np.where(
                    says_nothing, np.fmin(np.fmax(peaks, self.least), limits), start
                )
        self.is_unknown = self.values == 0
        self.values = np.where(self.is_unknown, 1.0, self.values)
        self.is_guessed = wanted & (self.values > _TOO_LARGE * start)

    def _reach(self) -> Array:
        rates = self.system.rhs(self.system.t_span[0], self.system.y0)
        return self.span * np.nan_to_num(largest_by_field(rates, len(self.least)))

    def _round_off(self, sizes: Array, t: float, y: Array) -> Array:
        """Return how much of each field the others' round-off makes, as where terms cancel."""
        fields, rates = len(sizes), self.system.rhs(t, y)
        nudged = (y + np.tile(1e-6 * nudge, y.size // fields) for nudge in np.diag(sizes))
        pulls = np.nan_to_num(
            [1e6 * largest_by_field(self.system.rhs(t, z) - rates, fields) for z in nudged],
            posinf=0,
        )
        damping = 1 / self.span + np.nan_to_num(pulls.diagonal() / sizes)
        return _ROUND_OFF * (pulls - np.diag(pulls.diagonal())).sum(axis=0) / damping

    def corrected(self, peaks: Array) -> bool:
        """Learn the largest values of a run. Return whether it must be taken again."""
        seen = np.maximum(peaks, self.least)
        was_wrong = self.is_guessed & (peaks > 0) & (self.values > _TOO_LARGE * seen)
        self.values = np.where(was_wrong, seen, self.values)
        self.is_unknown = self.is_unknown & (peaks == 0)
        return bool(was_wrong.any())
