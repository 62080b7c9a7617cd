"""What a system that comes from a Problem can tell beyond its right-hand side."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple, Protocol

from gg_mol.checks import Array, Indices, Mask
from gg_mol.compiler.operands import Truth

if TYPE_CHECKING:
    from scipy import sparse

    from gg_mol.description.lowering.equations import Equations
    from gg_mol.description.lowering.lowered import Lowered
    from gg_mol.description.lowering.symbols import Symbol
    from gg_mol.description.problem import Problem
    from gg_mol.expressions.switches import Features
    from gg_mol.expressions.trees import Tree
    from gg_mol.systems.operators import State
    from gg_mol.systems.view import SystemView


class Data(Protocol):
    """A function of t, made of pieces."""

    @property
    def values(self) -> Array:
        """Those at the starts of the pieces."""

    def __call__(self, t: Array, /) -> Array:
        """Return the values at some times."""


class LaggedStep(Protocol):
    """Explicit reactions, and then implicit diffusion with the diffusivities held fixed."""

    def advance(self, t: float, dt: float, y: State, y_new: State) -> None:
        """Take a step, in a kernel."""


Probes = Callable[[], tuple[Array, Array]]  # gives some times and states of a run, from its start

MAX_JUMP_ERROR = 30.0
RESOLUTION = 1e-11  # of a field's scale. Any closer, round-off can make 0/0 look like a pole


class Crossings(NamedTuple):
    """What lies within a step. A place is a fraction of the step, and infinity stands for nothing.

    Attributes
    ----------
    inside : float
        The first place at which an unknown is in a range that it is not in at either end.
    narrowest, briefest : float
        Of such ranges in which a term has a peak or a dip: the least width in tolerances, and the
        least fraction of the step. There, a smooth peak counts as wider: fewer steps resolve it.
    jump, pole : float
        The first place at which a term jumps, and the first at which one is unbounded.
    clearance : float
        How far the start is from a pole that the step crosses, as a part of the fields' scales.
    undefined : float
        The number of the first term that has a pole, or ends on the root of what is negative.
    jump_error : float
        The root mean square, over the unknowns, of how far those move whose terms jump: in
        tolerances, times the relative size of the jump. It is about the error that this can cause.
    """

    inside: float = math.inf
    narrowest: float = math.inf
    briefest: float = math.inf
    jump: float = math.inf
    pole: float = math.inf
    clearance: float = math.inf
    undefined: float = math.inf
    jump_error: float = 0.0

    @property
    def misses_jump(self) -> Truth:
        """Whether the step is too long to cross its jumps accurately."""
        return self.jump_error > MAX_JUMP_ERROR


class Margins(NamedTuple):
    """What counts as an error of the steps. Each array has a number for each field.

    Attributes
    ----------
    rtol, atol : float, ndarray
    slack, share, peaks : ndarray, float, ndarray
        A field under a root may be off by ``slack + share*peaks``.
    overshoot : float
        The tolerances by which an interpolant may overshoot both ends of its step and be ignored.
    resolution : float
        The part of a field's scale to within which a switch or a pole is located.
    """

    rtol: float
    atol: Array
    slack: Array
    share: float
    peaks: Array
    overshoot: float
    resolution: float


class SwitchDetector(Protocol):
    """Looks for what the terms do within a step."""

    @property
    def terms(self) -> list[tuple[str, int]]:
        """The terms that it watches: what each is, and of which field."""

    def along(self, t: float, t_new: float, states: tuple[State, ...]) -> Crossings:
        """Look, in a kernel, along the polynomial through some evenly spaced states."""

    def on_arrays(self, count: int) -> Callable[[float, float, tuple[Array, ...]], Crossings]:
        """Return `along` for Python to call, with so many states."""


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

    @property
    def series(self) -> Mapping[Symbol, Data]:
        """The functions of t that the equations take from data."""

    def label(self, field: int, cell: int) -> str:
        """Name an unknown by its field and position."""

    def features_in_time(self, t_span: tuple[float, float]) -> Features:
        """Search every term and boundary condition for switches and sudden rises."""

    def corners(self, only_jumps: bool) -> Array:
        """Return the times in order at which a Series bends or jumps."""

    def terms(self) -> list[tuple[Tree, dict[str, Array | float]]]:
        """Return every term and boundary condition, with the numbers that it uses, all flat."""

    def reaction_slopes(self, times: Array, states: Array, cells: Indices | slice) -> Array:
        """Return the reactions' Jacobian, with 0 for NaN, by time, cell, field and field."""

    @property
    def is_watched(self) -> bool:
        """Whether any term has something for a `SwitchDetector` to see."""

    @property
    def has_ranges(self) -> bool:
        """Whether any has a switch or a sharp transition, which a step may enter and leave."""

    @property
    def watched(self) -> list[int]:
        """The fields that such terms use."""

    def switch_detector(self, system: SystemView, margins: Margins) -> SwitchDetector:
        """Return the detector for a run of a system."""

    def first_pole(self, system: SystemView, t: float, y: Array, y_new: Array) -> float:
        """Return the part of the way between two states at which a term is infinite, or inf."""

    def mesh_warnings(self, probes: Probes, moments: list[float], /) -> list[str]:
        """Say what the discretization lost or ignored in a run. `moments` lie between switches."""

    def row_weights(self) -> Array:
        """Return for each cell and field its volume, times any capacity that stays the same."""

    def mass_weights(self) -> Array:
        """Return what a unit of each unknown adds to the mass of its field."""

    def lagged_step(
        self, system: SystemView, copy_ends: bool, linear_solver: object
    ) -> tuple[LaggedStep, Callable[[float, Array], bool] | None]:
        """Return the step for a system, and any function of (dt, y_new) that must finish it.

        That function runs in Python, for a solver that kernels cannot call. It says if it failed.
        """

    def lagged_matrix(self, t: float, y: Array) -> tuple[sparse.csr_array, Mask]:
        """Return the matrix that such a step takes implicitly, and which unknowns it lags."""
