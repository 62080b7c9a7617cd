"""The range in which each field must stay for a run to go on without a closer look."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gg_mol.checks import Array
from gg_mol.compiler.flow import when
from gg_mol.compiler.kernels import Kernel
from gg_mol.systems.operators import Space, State


class Range(NamedTuple):
    """Each array has a number for each field.

    Attributes
    ----------
    low, high : ndarray
    peaks, least : ndarray
        The largest size and the least value so far, kept up if it `notes_peaks`.
    notes_peaks : int
    """

    low: Array
    high: Array
    peaks: Array
    least: Array
    notes_peaks: int

    def count_outside(self, space: Space, y: State) -> float:
        """Count the unknowns that are out of range, or NaN. If there is none, note the peaks."""
        low, high = space.repeated(self.low), space.repeated(self.high)
        count = space.total(
            lambda row: np.where((y[row] >= low[row]) & (y[row] <= high[row]), 0.0, 1.0)
        )
        when((count == 0) & (self.notes_peaks > 0))(lambda: self._note_peaks(space, y))
        return count

    @Kernel
    def _note_peaks(self, space: Space, y: State) -> None:
        for field, low, high in space.extremes(y):
            self.peaks[field] = np.maximum(self.peaks[field], np.maximum(-low, high))
            self.least[field] = np.minimum(self.least[field], low)
