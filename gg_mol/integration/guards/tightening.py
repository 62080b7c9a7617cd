"""Tightening the tolerances of a run that has met something finer than they resolve."""

from __future__ import annotations

import math

import numpy as np

from gg_mol.checks import Array, Mask
from gg_mol.integration.contract import Settings, StepFailure
from gg_mol.integration.options import TIGHTEST_RTOL
from gg_mol.systems.system import System

FEWEST_TOLERANCES = 1000  # across a narrow range, for an error of about 1%
_MOST_TOLERANCES = 1e5  # across a range, that are asked for
_WIDE = 0.1  # of a field's value: in a narrower range, rtol applies to the range
_NEAR_POLE, _NEAR_ZERO = 1e3, 1e5
_LEAST_SHARE = 1e-20  # of an atol; far below that, the steps stall


class TooLoose(StepFailure):
    """The tolerances have been tightened, and the run must be taken again."""


class Tightening:
    """Each of its methods raises TooLoose, unless the tolerances are as tight as they can be.

    Attributes
    ----------
    factor : float
        By which rtol is divided.
    shares : ndarray or None
        Of its atol, that each field keeps; None for all of it.
    """

    def __init__(self, system: System) -> None:
        self.system, self.factor = system, 1.0
        self.shares: Array | None = None

    @property
    def _watched(self) -> Mask:
        assert self.system.pde
        return np.isin(range(self.system.layout.groups), self.system.pde.watched)

    def _divide_atol(self, fields: Mask, factor: float) -> None:
        self.shares = (1.0 if self.shares is None else self.shares) / np.where(fields, factor, 1.0)

    def _divide_both(self, rtol: float, wanted: float, what: str) -> None:
        if (possible := rtol / TIGHTEST_RTOL) > 2:
            self.factor *= min(wanted, possible)
            self._divide_atol(self._watched, min(wanted, possible))
            raise TooLoose(f"its tolerances were too loose for {what}")

    def near_zero(self, fields: Mask) -> None:
        """Give some fields a far smaller atol."""
        if self.shares is None or self.shares[fields].max() > 2 * _LEAST_SHARE:
            self._divide_atol(fields, _NEAR_ZERO)
            raise TooLoose("its tolerances were too loose near zero")

    def near_pole(self, settings: Settings, clearance: float, peaks: Array, overshot: Mask) -> bool:
        """Resolve the distance to a pole, and say whether that is done.

        If fields have `overshot` zero on their way there, their atol alone must be smaller.
        """
        fields, level = overshot & self._watched, settings.rtol
        if fields.any() and settings.scales is None:
            level = (self.system.layout.largest(settings.atol) / peaks)[fields].max()
        elif fields.any() and self.shares is not None:
            level *= self.shares[fields].max()
        if clearance > FEWEST_TOLERANCES * level:
            return True
        if fields.any():
            self.near_zero(fields)
        self._divide_both(settings.rtol, _NEAR_POLE, "a pole")
        return False

    def across_range(self, rtol: float, width: float) -> None:
        """Resolve a range that is so many tolerances wide, or raise StepFailure if none can."""
        if width < math.inf and (wanted := min(_MOST_TOLERANCES, _WIDE / rtol) / width) > 1:
            self._divide_both(rtol, 2 * wanted, "a narrow range")
            if width < FEWEST_TOLERANCES:
                raise StepFailure(
                    "a term has a peak in a range of a field that is too narrow for any tolerance "
                    "to resolve. Widen it; for latent heat, use a storage"
                )
