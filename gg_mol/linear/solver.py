"""What every linear solve offers, direct or iterative: it takes a tolerance, and it can fail."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from gg_mol.checks import Array

TO_ROUND_OFF = 1e-13  # the tolerance of a solve whose error must not show


class Solved(NamedTuple):
    """A solution `x`. If the solve `has_failed`, `x` is NaN."""

    x: Array
    has_failed: bool = False


class Solver(Protocol):
    """A matrix that is ready to be solved with."""

    def __call__(self, b: Array, tolerance: float = TO_ROUND_OFF) -> Solved:
        """Solve, to a residual of `tolerance` relative to `b`, or less."""


def direct(solve: Callable[[Array], Array] | None) -> Solver:
    """Return the Solver of a factorization; None stands for one that broke down."""

    def solver(b: Array, tolerance: float = TO_ROUND_OFF) -> Solved:
        return Solved(solve(b)) if solve else Solved(np.full_like(b, np.nan), has_failed=True)

    return solver
