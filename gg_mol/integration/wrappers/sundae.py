"""IDA and CVODE through scikit-sundae."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from types import ModuleType

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.integration.contract import Settings, StepFailure
from gg_mol.integration.stepping.linearization import NewtonJacobian
from gg_mol.integration.stepping.tolerance import linear_tolerance, lumped_shares
from gg_mol.integration.wrappers.band import BandJacobian, ExactDifferences
from gg_mol.integration.wrappers.quiet import without_reports
from gg_mol.integration.wrappers.sundials_stepper import Solver, SundialsStepper
from gg_mol.linear.banded import suits_band_solver
from gg_mol.systems.arrays import shifted_solver
from gg_mol.systems.system import System

_LEAST_CELLS = 16
_INSTALL_SUNDAE = (
    "conda install -c conda-forge scikit-sundae (or, with a C compiler and SUNDIALS 7: pip install "
    "scikit-sundae)"
)


class _NewtonMatrix:
    """``shift*mass - span*J``, factored for an earlier shift, and rescaled as SUNDIALS does it."""

    def __init__(self, system: System, settings: Settings, span: float) -> None:
        self.system, self.span, self.tolerance = system, span, linear_tolerance(settings)
        self.jacobian, self.was_multiplied = NewtonJacobian(system, settings), False

    def factor(self, t: float, y: Array, shift: float, is_new: bool) -> None:
        if is_new:
            self.matrix = -self.span * self.jacobian(t, y)
        self.factored, self.solver = shift, shifted_solver(self.system, self.matrix, shift)

    def solve(self, load: Array, shift: float, factor: float = 1.0) -> Array:
        """Return `factor` times the solution; or undo `times`, if that came just before."""
        was_multiplied, self.was_multiplied = self.was_multiplied, False
        if was_multiplied:
            return load
        return self.solver(load, self.tolerance).x * (2 * factor / (1 + shift / self.factored))

    def times(self, result: Array | float) -> Array | float:
        """Stand in for a product, which GMRES only ever hands straight back to `solve`."""
        self.was_multiplied = True
        return result


class _SundaeStepper(SundialsStepper):
    @abstractmethod
    def linear_solver(
        self, module: ModuleType
    ) -> tuple[Callable[[float, Array], Array], dict[str, object]]:
        """Return the right-hand side to use, and the options that choose the linear solver."""

    def create(self, max_order: int, max_step: float, first_step: float) -> Solver:
        wanted_for, name = f"the method {self.method.name!r}", self.method.solver
        module = getattr(checks.optional_module("sksundae", wanted_for, _INSTALL_SUNDAE), name)
        rates, options = self.linear_solver(module)
        shares = lumped_shares(self.system.layout, self.settings.rtol)
        atol = shares * self.settings.atol
        return getattr(module, name.upper())(
            self.equations(rates),
            rtol=shares.min() * self.settings.rtol,  # it takes only one
            atol=float(atol[0]) if (atol == atol[0]).all() else atol,  # it checks each in Python
            max_order=max_order,
            max_step=max_step,
            first_step=first_step,
            **options,
        )

    def running(self) -> AbstractContextManager[object]:
        return without_reports

    def run(self, s: float, one_step: bool) -> tuple[float, Array]:
        result = self.solver.step(s, "onestep", 1.0) if one_step else self.solver.step(s)
        if not result.success:
            raise StepFailure(f"SUNDIALS reports: {result.message.rstrip('.')}")
        return result.t, result.y


def suits_band(system: System) -> bool:
    """Say whether a system has a known, narrow band, and is much longer than that is wide."""
    if system.is_bordered:
        return False
    if (pattern := system.sparsity) is None or not (system.mass is None or system.fields):
        return False
    is_long = system.layout.cells >= _LEAST_CELLS
    return is_long and suits_band_solver(pattern, system.layout.count)


class BandStepper(_SundaeStepper):
    """Uses SUNDIALS' own band LU, on the exact Jacobian."""

    unknown_counts = ("factorizations",)

    def linear_solver(
        self, module: ModuleType
    ) -> tuple[Callable[[float, Array], Array], dict[str, object]]:
        band = BandJacobian(self.system, self.settings, self.t, self.y)
        lower, upper = max(band.lower, 1), max(band.upper, 1)
        upper += lower + upper + 1 == len(self.system.fields)  # or one field would be a group
        self.jacobian = band.jacobian
        rates = ExactDifferences(self.system, band.jacobian, lower + upper + 1).rates
        return rates, {"linsolver": "band", "lband": lower, "uband": upper}


class GeneralStepper(_SundaeStepper):
    """Uses our LU for any other pattern, by posing it as one iteration of GMRES.

    The LU is the preconditioner, and the preconditioned operator is the identity. The back end's
    sparse solver would need the pattern in advance, and kills the process if a run ends early.
    """

    def linear_solver(
        self, module: ModuleType
    ) -> tuple[Callable[[float, Array], Array], dict[str, object]]:
        newton = _NewtonMatrix(self.system, self.settings, self.span)
        self.jacobian = newton.jacobian
        callbacks = (self._for_ida if self.is_ida else self._for_cvode)(module, newton)
        return self.system.rhs, {"linsolver": "gmres", "krylov_dim": 1, **callbacks}

    def _for_ida(self, ida: ModuleType, newton: _NewtonMatrix) -> dict[str, object]:
        def setup(s: float, y: Array, yp: Array, residual: Array, cj: float) -> None:
            newton.factor(self.time(s), y, cj, is_new=True)

        def solve(
            s: float, y: Array, yp: Array, res: Array, r: Array, z: Array, cj: float, tol: float
        ) -> None:
            z[:] = newton.solve(r, cj)

        def times(
            s: float, y: Array, yp: Array, res: Array, v: Array, out: Array, cj: float
        ) -> None:
            out[:] = newton.times(v)

        return {"precond": ida.IDAPrecond(setup, solve), "jactimes": ida.IDAJacTimes(None, times)}

    def _for_cvode(self, cvode: ModuleType, newton: _NewtonMatrix) -> dict[str, object]:
        # CVODE's own matrix is gamma times ours.
        def setup(s: float, y: Array, yp: Array, reuse: bool, new: list[int], gamma: float) -> None:
            newton.factor(self.time(s), y, 1 / gamma, not reuse)
            new[0] = int(not reuse)

        def solve(
            s: float, y: Array, yp: Array, r: Array, z: Array, gamma: float, tol: float, _: int
        ) -> None:
            z[:] = newton.solve(r, 1 / gamma, 1 / gamma)

        def times(s: float, y: Array, yp: Array, v: Array, out: Array) -> None:
            out[:] = newton.times(0)  # CVODE takes gamma times it from v

        precond, jactimes = cvode.CVODEPrecond(setup, solve), cvode.CVODEJacTimes(None, times)
        return {"precond": precond, "jactimes": jactimes}
