"""What a system that comes from a Problem can tell beyond its right-hand side."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

from gg_mol.checks import Array, Indices, Mask

if TYPE_CHECKING:
    from scipy import sparse

    from gg_mol.description.lowering.equations import Equations
    from gg_mol.description.lowering.lowered import Lowered
    from gg_mol.description.problem import Problem
    from gg_mol.systems.operators import State
    from gg_mol.systems.system import System


class LaggedStep(Protocol):
    """Explicit reactions, and then implicit diffusion with the diffusivities held fixed."""

    def advance(self, t: float, dt: float, y: State, y_new: State) -> None:
        """Take a step, in a kernel."""


class PDE(Protocol):
    """A discretized problem.

    Attributes
    ----------
    problem : Problem
        A snapshot, for results to hold.
    lowered : Lowered
    equations : Equations
        Those of the problem, or of the part of it that the system is.
    """

    problem: Problem
    lowered: Lowered
    equations: Equations

    def reaction_slopes(self, times: Array, states: Array, cells: Indices | slice) -> Array:
        """Return the reactions' Jacobian, with 0 for NaN, by time, cell, field and field."""

    def mass_weights(self) -> Array:
        """Return what a unit of each unknown adds to the mass of its field."""

    def lagged_step(
        self, system: System, copy_ends: bool, linear_solver: object
    ) -> tuple[LaggedStep, Callable[[float, Array], bool] | None]:
        """Return the step for a system, and any function of (dt, y_new) that must finish it.

        That function runs in Python, for a solver that kernels cannot call. It says if it failed.
        """

    def lagged_matrix(self, t: float, y: Array) -> tuple[sparse.csr_array, Mask]:
        """Return the matrix that such a step takes implicitly, and which unknowns it lags."""
