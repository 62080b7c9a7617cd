"""The Jacobian in band storage, for the back ends that take it so."""

from __future__ import annotations

from gg_mol.checks import Array
from gg_mol.discretization.system import System
from gg_mol.errors import InputError
from gg_mol.integration.contract import Settings
from gg_mol.integration.linear import bandwidths, to_band
from gg_mol.integration.linearization import NewtonJacobian

_LARGEST_FULL = 500


class BandJacobian:
    """Finds a system's band, and gives its Jacobian with entry (i, j) at ``[upper + i - j, j]``.

    Without a sparsity pattern, a small system counts as full, and a large one has the band of its
    Jacobian at the start.
    """

    def __init__(self, system: System, settings: Settings, t: float, y: Array) -> None:
        self.system, pattern = system, system.sparsity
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

    def __call__(self, t: float, y: Array) -> Array:
        """Return the band of the Jacobian at (t, y)."""
        jacobian = self.jacobian(t, y)
        jacobian.eliminate_zeros()
        lower, upper = bandwidths(jacobian)
        if lower > self.lower or upper > self.upper:
            raise InputError(
                f"at t = {self.system.origin + t:g} the Jacobian has entries outside the band "
                f"that was expected ({self.lower} below, {self.upper} above); give the System its "
                "full sparsity"
            )
        return to_band(jacobian, self.lower, self.upper)
