"""Measuring an error against the tolerances of a run."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gg_mol.checks import Array
from gg_mol.compiler.kernels import Kernel
from gg_mol.compiler.operands import Number
from gg_mol.description.lowering.layout import Layout
from gg_mol.integration.contract import Settings
from gg_mol.integration.options import TIGHTEST_RTOL
from gg_mol.linear.solver import TO_ROUND_OFF, Accuracy
from gg_mol.systems.operators import Backend, Space, State

_LINEAR_SHARE = 0.01  # of rtol


def linear_tolerance(settings: Settings) -> float:
    """Return that of a linear solve. With fixed steps, not even an order study may see it."""
    rtol = 0.0 if settings.dt else settings.linear_rtol or settings.rtol
    return max(_LINEAR_SHARE * rtol, TO_ROUND_OFF)


def lumped_shares(layout: Layout, rtol: float) -> Array:
    """Return the share of the tolerances that each unknown gets in a plain root mean square.

    A lumped unknown then weighs as much as a whole field, as in `Tolerance.norm`.
    """
    shares = np.ones(layout.size)
    shares[layout.in_cells :] = min(max(layout.cells**-0.5, TIGHTEST_RTOL / rtol), 1)
    return shares


class Tolerance(NamedTuple):
    """The tolerances of a run.

    Attributes
    ----------
    space, rtol, atol
    linear : Accuracy
        That of a linear solve.
    scales, shares, is_trial : ndarray, ndarray, int
        In the trial run that finds the fields' scales, errors count against a share of each
        field's scale, and not at all while that is zero.
    """

    space: Space
    rtol: float
    atol: State
    linear: Accuracy
    scales: Array
    shares: Array
    is_trial: int

    @classmethod
    def of(cls, backend: Backend, settings: Settings) -> Tolerance:
        """Return the tolerances of `settings`, in the space of a back end."""
        space, is_trial = backend.space, settings.scales is not None
        scales = np.zeros(space.fields) if settings.scales is None else settings.scales
        atol = backend.state(settings.atol)
        linear = Accuracy(relative := linear_tolerance(settings))
        if settings.linear_rtol:
            linear = Accuracy(relative, _LINEAR_SHARE * settings.linear_rtol, atol, relative)
        elif not settings.dt:
            linear = Accuracy(relative, settings.rtol, atol, relative if is_trial else TO_ROUND_OFF)
        shares = np.ones(space.fields) if settings.shares is None else settings.shares
        return cls(space, settings.rtol, atol, linear, scales, shares, int(is_trial))

    def allowed(self, row: int, y: State, y_new: State) -> Number:
        """Return the error that is allowed in a row, in a step from `y` to `y_new`."""
        scales = self.space.repeated(self.scales)[row] * self.space.repeated(self.shares)[row]
        least = np.where(self.is_trial > 0, np.where(scales > 0, scales, math.inf), 0.0)
        return self.atol[row] + self.rtol * (np.maximum(np.abs(y_new[row]), np.abs(y[row])) + least)

    @Kernel
    def norm(self, error: State, y: State, y_new: State) -> float:
        """Return the root mean square of `error` in units of the tolerance; NaN if `y_new` is."""
        total = self.space.total(lambda row: np.square(error[row] / self.allowed(row, y, y_new)))
        return np.sqrt(total / self.space.size)
