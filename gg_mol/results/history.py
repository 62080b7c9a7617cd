"""The record of a run's attempted steps."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gg_mol.checks import Array

if TYPE_CHECKING:
    import pandas as pd

ROOM = 4096  # attempts in one batch


def as_frame(t: Array, dt: Array, accepted: Array) -> pd.DataFrame:
    """Return attempts as `Solution.history` has them."""
    import pandas as pd

    return pd.DataFrame({"t": t, "dt": dt, "accepted": accepted > 0})


class History:
    """Rows of (start, size, 1 if accepted), with times on the present stepper's clock.

    Attributes
    ----------
    origin : float
        Of that clock.
    room : ndarray
        Where a batch writes its rows.
    """

    def __init__(self) -> None:
        self.origin, self.room = 0.0, np.empty((ROOM, 3))
        self._blocks = [np.empty((0, 3))]

    def add(self, t: float, dt: float, accepted: bool) -> None:
        """Note one attempt."""
        self._blocks.append(np.array([[self.origin + t, dt, accepted]]))

    def take_back(self) -> None:
        """Note that the last step was rejected after all."""
        self._blocks[-1][-1, 2] = 0

    def shorten(self, dt: float) -> None:
        """Note that only so much of the last step was used."""
        self._blocks[-1][-1, 1] = dt

    def collect(self, count: int) -> None:
        """Note the attempts that a batch has left in the room."""
        self._blocks.append(self.room[:count] + np.array([self.origin, 0, 0]))

    def frame(self) -> pd.DataFrame:
        """Return all attempts so far."""
        return as_frame(*np.concatenate(self._blocks).T)
