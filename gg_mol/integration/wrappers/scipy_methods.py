"""SciPy's BDF, Radau and LSODA."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from gg_mol.checks import Array
from gg_mol.errors import WarningFilter
from gg_mol.integration.contract import Integrator, StepFailure, Stepper, StepperTask
from gg_mol.integration.stepping import control
from gg_mol.integration.stepping.newton import NewtonJacobian
from gg_mol.linear.solver import Solver
from gg_mol.systems.arrays import ArrayBackend, shifted_solver
from gg_mol.systems.operators import FACTORIZATIONS

if TYPE_CHECKING:
    from scipy.integrate import DenseOutput, OdeSolver

    from gg_mol.linear.arrays.bordered import Matrix


_LSODA_REASONS = WarningFilter("error", "lsoda: ")  # why it failed comes only as a warning
_WORST_POINT = 0.86  # of a step of Radau's: here its interpolant errs most


class _Leak:
    """The work arrays of LSODA, which SciPy never frees (seen in 1.17 and 1.18)."""

    def __init__(self) -> None:
        self.size, self._notable = 0, 100 * 10**6

    def add(self, unknowns: int, lower: int, upper: int) -> None:
        """Count the arrays of one more solver, and warn each time that the total has doubled."""
        self.size += 8 * unknowns * max(17, 11 + 2 * lower + upper)
        if self.size > self._notable:
            self._notable = 2 * self.size
            warnings.warn(
                f"SciPy's LSODA keeps the memory of each run: {self.size / 1e6:,.0f} MB so far in "
                "this process. For many runs use 'cvode' or the default method.",
                RuntimeWarning,
                stacklevel=1,
            )


_LEAK = _Leak()


class SciPyMethod(Integrator):
    """One of the classes in `scipy.integrate`, named by `solver`."""

    takes_fixed_steps = False
    is_wrapped = True

    def __init__(self, solver: str, order: int | None, stability: str, jacobian_use: str) -> None:
        self.name, self.solver, self.order = solver.lower(), solver, order
        self.stability, self.jacobian_use = stability, jacobian_use

    @property
    def takes_linear_solver(self) -> bool:
        """LSODA has its own band solver."""
        return self.solver != "LSODA"

    def _new_stepper(self, task: StepperTask) -> Stepper:
        from gg_mol.integration.wrappers.adapters import for_band_solver

        if self.solver == "LSODA":
            return for_band_solver(self.name, functools.partial(_LsodaStepper, "LSODA"), task)
        return (_RadauStepper if self.solver == "Radau" else _SciPyStepper)(self.solver, task)


class _SciPyStepper(Stepper):
    def __init__(self, name: str, task: StepperTask) -> None:
        import scipy.integrate

        super().__init__(*task)
        settings = task.settings
        options = {"rtol": settings.rtol, "atol": settings.atol, "max_step": settings.max_step}
        self.solver = self.start(getattr(scipy.integrate, name), options)
        self.interpolant: DenseOutput = None

    def factor(self, matrix: Matrix) -> Solver:
        return shifted_solver(self.system, matrix.tocsc(), 0.0)

    def start(self, kind: type[OdeSolver], options: dict[str, Any]) -> OdeSolver:
        is_bordered = self.system.is_bordered
        # SciPy's own first step depends on the unit of time.
        exponent = 1 / 2 if kind.__name__ == "BDF" else 1 / 4
        guess = control.first_step(StepperTask.left_to(self), exponent)
        options |= {"first_step": min(guess, self.end - self.t)}
        jacobian = NewtonJacobian(self.system, self.settings)
        options["jac"] = (lambda t, y: jacobian(t, y).local) if is_bordered else jacobian
        solver = kind(self.system.rhs, self.t, self.y.copy(), self.end, **options)
        if is_bordered:  # SciPy only scales and shifts it, and hands it back
            solver.jac, solver.J = (lambda t, y, _=None: jacobian(t, y)), jacobian.latest
            shares = control.lumped_shares(self.system.layout, self.settings.rtol)
            solver.rtol, solver.atol = shares * solver.rtol, shares * solver.atol
        # A band LU is quicker than SciPy's SuperLU, and lets the solver shrink a step at which
        # the matrix is singular or NaN, where SuperLU would raise.
        tolerance = control.linear_tolerance(self.settings)
        solver.lu, solver.solve_lu = self.factor, lambda solve, b: solve(b, tolerance).x
        return solver

    def advance(self) -> None:
        if (message := self.solver.step()) is not None:
            raise StepFailure(f"SciPy reports: {message.rstrip('.')}")
        self.t, self.y, self.interpolant = float(self.solver.t), self.solver.y.copy(), None
        self.steps += 1

    def interpolate(self, t: float) -> Array:
        self.interpolant = self.interpolant or self.solver.dense_output()
        return self.interpolant(t)


class _RadauStepper(_SciPyStepper):
    """Radau, with control of the error within a step for the reason that `OutputCheck` gives."""

    _solve_real: Solver

    def factor(self, matrix: Matrix) -> Solver:
        solve = super().factor(matrix)
        if matrix.diagonal().dtype.kind != "c":
            self._solve_real = solve
        return solve

    def advance(self) -> None:
        solver, (t, y, steps) = self.solver, (self.t, self.y, self.steps)
        before = vars(solver).copy()
        while True:
            super().advance()
            error, dt = self._error_within(t, y), self.t - t
            if is_rejected := error > 1:
                vars(solver).update(before)
                self.t, self.y, self.steps = t, y, steps
            longest = dt * max(0.9 * (error + 1e-10) ** -0.25, 0.2)
            if is_rejected or longest < 0.9 * solver.h_abs:
                solver.h_abs, solver.LU_real, solver.LU_complex = longest, None, None
            if not is_rejected:
                return
            if dt < 100 * math.ulp(t):
                raise StepFailure("the step size fell to the level of round-off")

    def _error_within(self, t: float, y: Array) -> float:
        """Return the interpolant's error in tolerances, from its defect since (t, y)."""
        dt, powers, by_power = self.t - t, np.arange(1, 4), self.solver.sol.Q
        state = y + by_power @ _WORST_POINT**powers
        slope = by_power @ (powers * _WORST_POINT ** (powers - 1)) / dt
        defect = self.system.rhs(t + _WORST_POINT * dt, state) - slope
        error = self.solver.solve_lu(self._solve_real, defect)
        return self._tolerance.norm(error, y, self.y)

    @functools.cached_property
    def _tolerance(self) -> control.Tolerance:
        return control.Tolerance.of(ArrayBackend(self.system.layout), self.settings)


class _LsodaStepper(_SciPyStepper):
    def start(self, kind: type[OdeSolver], options: dict[str, Any]) -> OdeSolver:
        from gg_mol.integration.wrappers.adapters import BandJacobian

        band = BandJacobian(self)

        def jacobian(t: float, y: Array) -> Array:
            self.system.context.counts[FACTORIZATIONS] += 1  # LSODA factors each Jacobian once
            return band(t, y)

        options |= {"jac": jacobian, "lband": band.lower, "uband": band.upper}
        _LEAK.add(self.y.size, band.lower, band.upper)
        state, rates, evaluate = self.system.buffered()

        def rhs(t: float, y: Array) -> Array:
            state[:] = y
            evaluate(t)
            return rates

        return kind(rhs, self.t, self.y.copy(), self.end, **options)

    @contextmanager
    def running(self) -> Iterator[None]:
        with _LSODA_REASONS:
            try:
                yield
            except UserWarning as reason:
                if not str(reason).startswith("lsoda: "):
                    raise
                raise StepFailure(f"SciPy reports: {str(reason).rstrip('.')}") from None
