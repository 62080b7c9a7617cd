"""Meeting the constraints of a system with a singular mass matrix: its state, and its slope."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gg_mol.checks import Array, Spectrum
from gg_mol.errors import StepFailure
from gg_mol.linear.solver import Solved, Solver

if TYPE_CHECKING:
    from scipy import sparse

    from gg_mol.linear.arrays.bordered import Matrix
    from gg_mol.systems.solvers import GridSolver
    from gg_mol.systems.system import System
    from gg_mol.systems.view import SystemView

_ITERATIONS, _HALVINGS = 300, 60
_CONVERGED, _NOISE = 1e-10, 1e-7  # corrections, as parts of a field's scale
_SINGULAR = 1e14  # a condition number that no unit or scale of an equation changes


def solver_of(system: SystemView, matrix: Matrix, on_grid: GridSolver | None) -> Solver:
    """Return the solver of a matrix that has some of a system's unknowns, the same in each cell."""
    from gg_mol.linear.arrays import bordered, lu

    def of_cells(own: sparse.csc_array) -> Solver:
        if on_grid:
            return on_grid.factorize(own.tocsc(), system.context.counts)
        fields = own.shape[0] // system.layout.cells if system.layout.fields else 1
        return lu.factorize_equations(own.tocsc(), fields)

    return bordered.factorize(matrix, of_cells)


class _LinearizedConstraints:
    """The constraints at a state, with the solver of their Jacobian."""

    def __init__(self, system: SystemView, t: float, y: Array) -> None:
        from gg_mol.linear.arrays.bordered import between

        self.system, (self.equations, self.unknowns) = system, system.null_spaces
        self.jacobian = system.derivative(t, y)
        self.matrix = between(self.equations, self.jacobian, self.unknowns)
        self.fields = len(system.pde.equations.all_algebraic) if system.pde else 1
        self._on_grid = system.solver and system.solver.general
        self._solver = solver_of(system, self.matrix, self._on_grid)

    def _solve(self, b: Array) -> Solved:
        """Solve, by SuperLU once multigrid has failed: that failure says nothing of the index."""
        found = self._solver(b)
        if found.has_failed and self._on_grid and self._on_grid.name == "multigrid":
            self._on_grid = self._on_grid.named("superlu")
            self._solver = solver_of(self.system, self.matrix, self._on_grid)
            return self._solver(b)
        return found

    def correction(self, rates: Array) -> Array:
        """Return the change of the state that cancels the constraints' part of `rates`."""
        return -(self.unknowns @ self._solve(self.equations.T @ rates).x)

    def check(self, when: str) -> None:
        """Raise StepFailure if the constraints do not determine their unknowns."""
        probe, weights = np.ones(self.matrix.shape[0]), np.random.default_rng(0)
        # A coupling between fields of unlike units inflates the probe for only one iteration.
        for _ in range(self.fields + 2) if (abs(self.matrix) @ probe).all() else ():
            load = abs(self.matrix) @ (probe * weights.uniform(0.5, 1, probe.size))
            probe = np.abs(self._solve(load).x)
            if (growth := probe.max()) < _SINGULAR:
                return
            probe /= growth
        own = np.abs(self.matrix.diagonal())
        worst = int(np.argmax(probe) if np.isfinite(probe).all() and own.all() else np.argmin(own))
        label = self.system.label(int(abs(self.unknowns[:, [worst]]).argmax()))
        raise StepFailure(
            f"the algebraic equations are singular {when}: they do not determine {label}, so the "
            "system is not of index 1 there. Each must hold an algebraic unknown; and where "
            "a derivative vanishes at the guess, as that of w^2 at 0, give another guess"
        )


def has_constraints(system: SystemView) -> bool:
    return system.mass is not None and bool(system.null_spaces.unknowns.shape[1])


def consistent(system: SystemView, t: float, y: Array) -> Array:
    """Return `y` with its algebraic unknowns moved to meet the constraints, by Newton's method."""
    if not has_constraints(system) or not np.isfinite(system.rhs(t, y)).all():
        return y

    def sizes(vector: Array) -> Array:  # unknowns from callables may each have their own units
        layout = system.layout
        return layout.repeated(layout.largest(vector)) if layout.fields else np.abs(vector)

    # The edge of a dead core moves by about a cell in each iteration.
    for iteration in range(_ITERATIONS + (10 * max(system.layout.shape) if system.pde else 0)):
        here = _LinearizedConstraints(system, t, y)
        here.check("on the way from the guess" if iteration else "at the guess")
        step = here.correction(system.rhs(t, y))
        scale = np.maximum(sizes(y), sizes(y + step)) + 1e-300
        if (length := (sizes(step) / scale).max()) <= _CONVERGED:
            return y + step
        if (short := _short_of_barriers(system, t, y, y + step, here.jacobian)) is not None:
            y = short
            continue
        # A field that all but vanishes may be zero, which round-off would never let it reach.
        vanishes = sizes(y + step) < 1e-6 * sizes(y)
        for halving in range(_HALVINGS):
            trial = y + step / 2**halving if halving else np.where(vanishes, 0, y + step)
            if (sizes(here.correction(system.rhs(t, trial))) / scale).max() < length:
                break
            if length <= _NOISE:
                return y
        else:
            break
        y = trial
    worst = system.label(int(np.argmax(np.abs(step) / scale)))
    raise StepFailure(
        f"no value of {worst} near the guess meets the algebraic equations. Check that they have "
        "a solution, or give a better guess"
    )


def _short_of_barriers(
    system: SystemView, t: float, y: Array, target: Array, jacobian: Matrix
) -> Array | None:
    """Return where to stop if Newton's step crosses a pole, or a zero that nothing drives it over.

    Beyond either, a law such as u/(K + u) has a false root.
    """
    if not (pde := system.pde) or pde.equations.is_linear:
        return None
    layout, crosses = system.layout, (y >= 0) & (target < -_CONVERGED * y)
    if (crosses & (y > 0)).any():
        slopes, at_zero = jacobian.diagonal(), system.rhs(t, np.where(crosses, 0, target))
        is_driven = crosses & ~((slopes * at_zero <= 0) & (slopes != 0))
        is_held = crosses & (layout.repeated(layout.largest(is_driven.astype(float))) == 0)
        if is_held.any():
            return np.where(is_held, y / 10, target)
    pole = pde.first_pole(system, t, y, target)
    return y + 0.9 * pole * (target - y) if pole < 1 else None


def slope(system: SystemView, t: float, y: Array) -> Array:
    """Return y' at a state that meets any constraints."""
    rates = system.rhs(t, y)
    if system.has_storage:  # roughly, and 0 where the storage does not tell
        capacities = system.storage_derivative(t, y).diagonal()
        return rates / np.where(capacities > 0, capacities, np.inf)
    if system.mass is None:
        return rates
    from gg_mol.linear.arrays.lu import factorize_equations

    equations, unknowns = system.null_spaces
    rates[abs(system.mass).sum(axis=1) == 0] = 0  # what a constraint misses is in other units
    result = factorize_equations((system.mass + equations @ unknowns.T).tocsc(), 1)(rates).x
    if not has_constraints(system):
        return result
    here, brief = _LinearizedConstraints(system, t, y), 1e-3 * (system.t_span[1] - system.t_span[0])
    return result + here.correction(here.jacobian @ result + system.time_derivative(t, y, brief))


def round_off(system: SystemView, t: float, y: Array) -> Array:
    """Return how far the round-off of the other unknowns can move the algebraic ones."""
    here = _LinearizedConstraints(system, t, y)
    others = np.where(abs(here.unknowns).sum(axis=1) > 0, 0, np.abs(y))
    return np.finfo(float).eps * np.nan_to_num(np.abs(here.correction(abs(here.jacobian) @ others)))


def finite_rates(system: System, jacobian: sparse.csc_array) -> Spectrum:
    """Return the eigenvalues of a linearised system, on the states that meet its constraints."""
    (equations, unknowns), dense = system.null_spaces, jacobian.toarray()
    if count := unknowns.shape[1]:
        tied = equations.T @ dense
        dense = dense - (dense @ unknowns) @ np.linalg.solve(tied @ unknowns, tied)
    regular = (system.mass + equations @ unknowns.T).toarray()
    rates = np.linalg.eigvals(np.linalg.solve(regular, dense))
    return rates[np.argsort(np.abs(rates))[count:]]  # each constraint has left a zero


def first_rate_over_span(system: SystemView) -> Array:
    """Return what the first rate of each field would add over the span; 0 where it is NaN."""
    start, end = system.t_span
    rates = system.layout.largest(slope(system, start, system.y0))
    return np.fmax((end - start) * rates, 0)
