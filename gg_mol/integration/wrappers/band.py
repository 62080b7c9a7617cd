"""The Jacobian in band storage, for the back ends that take it so."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from gg_mol.checks import Array
from gg_mol.errors import InputError
from gg_mol.integration.contract import Settings
from gg_mol.integration.stepping.linearization import NewtonJacobian
from gg_mol.linear.arrays.lu import bandwidths, to_band
from gg_mol.systems.view import SystemView

_LARGEST_FULL = 500


class BandJacobian:
    """Finds a system's band, and gives its Jacobian with entry (i, j) at ``[upper + i - j, j]``.

    Without a sparsity pattern, a small system counts as full, and a large one has the band of its
    Jacobian at the start.
    """

    def __init__(self, system: SystemView, settings: Settings, t: float, y: Array) -> None:
        self.system = system
        pattern = system.sparsity
        self.jacobian = NewtonJacobian(system, settings)
        if pattern is None and system.size <= _LARGEST_FULL:
            self.lower = self.upper = system.size - 1
        else:
            self.lower, self.upper = bandwidths(
                system.jacobian(t, y) if pattern is None else pattern
            )
            if pattern is None:  # leave room for entries that happen to be zero at the start
                self.lower = self.upper = min(2 * max(self.lower, self.upper, 1), system.size - 1)
            if system.mass is not None:
                self.lower, self.upper = map(max, (self.lower, self.upper), bandwidths(system.mass))
        self._places = None
        if system.pde and pattern is not None:  # its entries stay in their places
            self._band = np.zeros((self.lower + self.upper + 1, system.size), order="F")
            columns = np.repeat(np.arange(system.size), np.diff(pattern.indptr))
            self._places = self.upper + pattern.indices + (len(self._band) - 1) * columns

    def __call__(self, t: float, y: Array) -> Array:
        """Return the band of the Jacobian at (t, y). The next call may overwrite it."""
        jacobian: sparse.csc_array = self.jacobian(t, y)
        if self._places is not None:
            self._band.T.ravel()[self._places] = jacobian.data
            return self._band
        jacobian.eliminate_zeros()
        lower, upper = bandwidths(jacobian)
        if lower > self.lower or upper > self.upper:
            raise InputError(
                f"at t = {self.system.context.origin + t:g} the Jacobian has entries outside the "
                f"band that was expected ({self.lower} below, {self.upper} above); give the System "
                "its full sparsity"
            )
        return to_band(jacobian, self.lower, self.upper)


class ExactDifferences:
    """Gives the exact Jacobian to a band solver that takes it by differences.

    scikit-sundae hands a Jacobian's callback a full N by N array, even for a band. Without one,
    SUNDIALS moves every `width`-th unknown of the state that it has just evaluated, one group after
    the other. Those calls are answered from the Jacobian, so each quotient is one of its entries.

    Should a correction of Newton's ever move just such a group, its answer errs by the square of a
    change that the step's error test bounds.
    """

    def __init__(self, system: SystemView, jacobian: NewtonJacobian, width: int) -> None:
        self.jacobian, self.width = jacobian, width
        self.state, self.slope, self.evaluate = system.buffered()
        self.t, self.group = math.nan, 0

    def rates(self, t: float, y: Array) -> Array:
        """Return the right-hand side, in an array that the next call may overwrite."""
        if t == self.t:
            is_moved = y != self.state
            group = is_moved[self.group :: self.width]
            if np.count_nonzero(is_moved) == group.size == np.count_nonzero(group):
                if self.group == 0:
                    self.jacobian(t, self.state)
                self.group = (self.group + 1) % self.width
                return self.slope + self.jacobian.latest @ (y - self.state)
        self.t, self.group, self.state[:] = t, 0, y
        self.evaluate(t)
        return self.slope
