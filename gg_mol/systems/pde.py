"""The records and interfaces that pass between a run and the `DiscretePDE` of its system."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

from gg_mol.checks import Array
from gg_mol.compiler.operands import Truth
from gg_mol.systems.operators import State


class LaggedStep(Protocol):
    """Explicit reactions, and then implicit diffusion with the diffusivities held fixed."""

    def advance(self, t: float, dt: float, y: State, y_new: State) -> None:
        """Take a step, in a kernel."""


Probes = Callable[[], tuple[Array, Array]]  # gives some times and states of a run, from its start

MAX_JUMP_ERROR = 30.0  # in tolerances: a step whose jumps may cause more is taken again
RESOLUTION = 1e-11  # of a field's scale. Any closer, round-off can make 0/0 look like a pole


class Crossings(NamedTuple):
    """What lies within a step. A place is a fraction of the step; infinity means none."""

    skipped_range: float = math.inf  # the first place inside a range that both ends miss
    # Of such ranges in which a term has a peak or a dip, the least width in tolerances, and the
    # least fraction of the step. There a smooth peak counts as wider, as fewer steps resolve it.
    narrowest: float = math.inf
    briefest: float = math.inf
    jump: float = math.inf  # the first place at which a term jumps
    pole: float = math.inf  # the first place at which a term is unbounded
    clearance: float = math.inf  # from the start to that pole, as a part of the fields' scales
    undefined: float = math.inf  # index of the first term with a pole, or a negative radicand
    # About the error that the jumps can cause: the root mean square, in tolerances, of how far the
    # unknowns move whose terms jump, each times the relative size of its jump.
    jump_error: float = 0.0

    @property
    def misses_jump(self) -> Truth:
        """Whether the step is too long to cross its jumps accurately."""
        return self.jump_error > MAX_JUMP_ERROR


class Margins(NamedTuple):
    """What counts as an error of the steps. Each array has a number for each field."""

    rtol: float
    atol: Array
    slack: Array  # a field under a root may be off by slack + share*peaks
    share: float
    peaks: Array
    overshoot: float  # tolerances by which an interpolant may pass both its ends and be ignored
    resolution: float  # the part of a field's scale to within which a switch or a pole is located
