"""What every linear solve offers, direct or iterative: it takes a tolerance, and it can fail."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from gg_mol.checks import Array

if TYPE_CHECKING:
    from gg_mol.compiler.operands import Number
    from gg_mol.systems.operators import State

TO_ROUND_OFF = 1e-13  # the tolerance of a solve whose error must not show
_OF_A_STEP = 0.01  # the part of a step's tolerance that a solve may use


class Accuracy(NamedTuple):
    """The error that an iterative solve may make."""

    relative: float  # to the solution, or to the right-hand side
    rtol: float = 0.0  # of an adaptive step; a solve for a change of the state uses these instead
    atol: State | None = None
    least: float = TO_ROUND_OFF  # the fraction of that change that is allowed on top
    strictness: float = 1.0  # divides all of these, for a solve whose error will be magnified

    def allowed(self, row: int, y: State | None, sizes: Number) -> Number:
        """Return the error that a row may have, given the size of the solution in each field."""
        if y is None or self.atol is None:
            return np.maximum(self.relative / self.strictness, TO_ROUND_OFF) * sizes
        of_step = _OF_A_STEP / self.strictness * (self.atol[row] + self.rtol * np.abs(y[row]))
        return of_step + np.maximum(self.least / self.strictness, TO_ROUND_OFF) * sizes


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


def transformed(
    solver: Solver, before: Callable[[Array], Array], after: Callable[[Array], Array] = np.asarray
) -> Solver:
    """Return the Solver that gives ``after(x)``, where `solver` finds x for ``before(b)``."""

    def solve(b: Array, tolerance: float = TO_ROUND_OFF) -> Solved:
        x, has_failed = solver(before(b), tolerance)
        return Solved(after(x), has_failed)

    return solve
