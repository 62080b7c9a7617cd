"""A run's view of a system: the equations, with the run's clock, counts, start and solver."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike

from gg_mol.checks import Array, Indices
from gg_mol.systems.arrays import ArrayBackend
from gg_mol.systems.operators import (
    ALL_TIME,
    JACOBIANS,
    RHS,
    Backend,
    RunContext,
    Window,
    new_counts,
)
from gg_mol.systems.pde import Probes
from gg_mol.systems.system import System

if TYPE_CHECKING:
    from scipy import sparse

    from gg_mol.linear.arrays import bordered
    from gg_mol.systems.solvers import GridSolver


class SystemView(System):
    """What a stepper is given. It takes the stepper's times, and counts each evaluation.

    A run may `replace` its `y0`, `t_span` and `solver`, and may make it autonomous by a window of
    one time. The `base` never changes, so runs and threads can share it.
    """

    max_first_step = math.inf
    subintervals: Array | None = None  # see `breakpoints.subintervals`

    def __init__(self, base: System, context: RunContext, solver: GridSolver | None) -> None:
        self.base, self.context, self.solver = base, context, solver
        self._describe(base.y0, base.t_span, base.layout, base.pde)
        self.mass, self.has_storage, self.is_linear = base.mass, base.has_storage, base.is_linear
        self.implicit = base.implicit
        if base.mass is not None:
            self.null_spaces = base.null_spaces

    @staticmethod
    def of(system: System) -> SystemView:
        """Return a view on the problem's own clock, unless the system already is a view."""
        if isinstance(system, SystemView):
            return system
        return SystemView(system, RunContext(0.0, ALL_TIME, new_counts()), system.solver)

    def replace(self, **attributes: object) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__ = vars(self) | attributes
        return twin

    def for_run(self, counts: Indices, window: Window, origin: float = 0.0) -> Self:
        return self.replace(context=RunContext(origin, window, counts))

    def uncounted(self, window: Window | None = None) -> Self:
        """Return a view for a check, whose work is left out of the statistics.

        With a `window`, it takes the problem's times instead of the stepper's.
        """
        if window is None:
            return self.for_run(new_counts(), self.context.window, self.context.origin)
        return self.for_run(new_counts(), window)

    def solved_by(self, name: str | None = None) -> Self:
        """Return a view with another solver on a grid; by default one that takes any matrix."""
        if not self.solver:
            return self
        return self.replace(solver=self.solver.named(name) if name else self.solver.general)

    def backend(self) -> Backend:
        can_compile = not self.solver or self.solver.name == "multigrid"  # kernels call no other
        return (can_compile and self.base.compiled_backend()) or ArrayBackend(self.layout)

    def _clamped(self, t: float) -> float:
        window = self.context.window
        return float(min(max(float(t), window[0]), window[1]))

    def _time(self, t: float) -> float:
        return self._clamped(self.context.origin + t)

    def rhs(self, t: float, y: ArrayLike) -> Array:
        return self._counted_rhs(self.context.origin + t, self._as_state(y))

    def buffered(self) -> tuple[Array, Array, Callable[[float], object]]:
        """Return arrays for a state and its rates, and a function of t that fills in the rates.

        This is the quickest way to the right-hand side, for a solver that calls it from C.
        """
        y, rates = np.empty((2, self.size))
        compiled = self.pde and self.base.compiled_rhs(self.context, y, rates)
        return y, rates, compiled or (lambda t: np.copyto(rates, self.rhs(t, y)))

    def _counted_rhs(self, t: float, y: Array) -> Array:
        """Evaluate at a time of the problem's, not of the stepper's."""
        self.context.counts[RHS] += 1
        return self.base._rhs(self._clamped(t), y)

    def derivative(self, t: float, y: ArrayLike) -> bordered.Matrix:
        self.context.counts[JACOBIANS] += 1
        return self.base._jacobian(self._time(t), self._as_state(y), self._counted_rhs)

    def time_derivative(self, t: float, y: ArrayLike, dt: float | None = None) -> Array:
        if self.is_autonomous:
            return np.zeros(self.size)
        dt = self._usual_step(self._time(t), self.context.window[1]) if dt is None else dt
        return self.base._time_derivative(self._time(t), self._as_state(y), dt, self._counted_rhs)

    def stored(self, t: float, y: ArrayLike) -> Array:
        return self.base.stored(self._time(t), y)

    def storage_derivative(self, t: float, y: ArrayLike) -> bordered.Matrix:
        return self.base.storage_derivative(self._time(t), y)

    @property
    def sparsity(self) -> sparse.csc_array | None:
        return self.base.sparsity

    @property
    def parts(self) -> tuple[SystemView, SystemView] | None:  # type: ignore[override]
        if not (parts := self.base.parts):
            return None
        first, second = (SystemView(part, self.context, self.solver) for part in parts)
        return first, second

    def split_by(self, implicit: tuple[str, ...]) -> Self:
        return self.replace(base=self.base.split_by(implicit), implicit=implicit)

    def alone(self, part: int) -> SystemView:
        return SystemView(self.base.alone(part), self.context, self.solver)

    def why_invalid(self, t: float, y: Array) -> str | None:
        return self.base.why_invalid(t, y)

    def check(self, probes: Probes) -> None:
        self.base.check(probes)
