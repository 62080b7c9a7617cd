"""IDA and CVODE through scikit-sundae."""

from __future__ import annotations

from typing import Any

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.discretization.system import FACTORIZATIONS, System
from gg_mol.integration.contract import Settings, StepFailure
from gg_mol.integration.linear import factorize_shifted
from gg_mol.integration.linearization import NewtonJacobian
from gg_mol.integration.wrappers.quiet import without_reports
from gg_mol.integration.wrappers.sundials import SundialsStepper

_INSTALL_SUNDAE = (
    "conda install -c conda-forge scikit-sundae (or, with a C compiler and SUNDIALS 7: pip install "
    "scikit-sundae)"
)


class _NewtonMatrix:
    """``shift*mass - span*J``, factored for an earlier shift, and rescaled as SUNDIALS does it."""

    def __init__(self, system: System, settings: Settings, span: float) -> None:
        self.system, self.span = system, span
        self.jacobian, self.was_multiplied = NewtonJacobian(system, settings), False

    def factor(self, t: float, y: Array, shift: float, is_new: bool) -> int:
        if is_new:
            self.matrix = -self.span * self.jacobian(t, y)
        self.system.counts[FACTORIZATIONS] += 1
        self.factored, self.solver = shift, factorize_shifted(self.system, self.matrix, shift)
        return 0

    def solve(self, load: Array, shift: float, factor: float = 1.0) -> Array:
        """Return `factor` times the solution; or undo `times`, if that came just before."""
        was_multiplied, self.was_multiplied = self.was_multiplied, False
        if was_multiplied:
            return load
        return self.solver(load) * (2 * factor / (1 + shift / self.factored))

    def times(self, result: Any) -> Any:
        """Stand in for a product, which GMRES only ever hands straight back to `solve`."""
        self.was_multiplied = True
        return result


class SundaeStepper(SundialsStepper):
    """Solves with our own LU, in O(N) memory, by posing it as one iteration of GMRES.

    The LU is the preconditioner, and the preconditioned operator is the identity. More iterations
    could only follow round-off, and then GMRES breaks down and passes a step uncorrected.
    """

    def create(self, max_order: int, max_step: float, first_step: float) -> Any:
        wanted_for = f"the method {self.method.name!r}"
        sksundae = checks.optional_module("sksundae", wanted_for, _INSTALL_SUNDAE)
        self.newton = _NewtonMatrix(self.system, self.settings, self.span)
        self.jacobian = self.newton.jacobian
        return (sksundae.ida.IDA if self.is_ida else sksundae.cvode.CVODE)(
            self.equations(),
            rtol=self.settings.rtol,
            atol=self.settings.atol,
            max_order=max_order,
            max_step=max_step,
            first_step=first_step,
            linsolver="gmres",
            krylov_dim=1,
            **self.for_ida(sksundae.ida) if self.is_ida else self.for_cvode(sksundae.cvode),
        )

    def for_ida(self, ida: Any) -> dict[str, Any]:
        newton = self.newton

        def setup(s: float, y: Array, yp: Array, residual: Array, cj: float) -> None:
            self.fill(np.empty(1), lambda: newton.factor(self.time(s), y, cj, is_new=True))

        def solve(s: float, y: Any, yp: Any, res: Any, r: Any, z: Any, cj: float, tol: Any) -> None:
            self.fill(z, lambda: newton.solve(r, cj))

        def times(s: float, y: Any, yp: Any, res: Any, v: Array, out: Array, cj: float) -> None:
            self.fill(out, lambda: newton.times(v))

        return {"precond": ida.IDAPrecond(setup, solve), "jactimes": ida.IDAJacTimes(None, times)}

    def for_cvode(self, cvode: Any) -> dict[str, Any]:
        newton = self.newton  # CVODE's own matrix is gamma times it

        def setup(s: float, y: Array, yp: Array, reuse: bool, new: Any, gamma: float) -> None:
            self.fill(np.empty(1), lambda: newton.factor(self.time(s), y, 1 / gamma, not reuse))
            new[0] = int(not reuse)

        def solve(
            s: float, y: Any, yp: Any, r: Any, z: Any, gamma: float, tol: Any, _: Any
        ) -> None:
            self.fill(z, lambda: newton.solve(r, 1 / gamma, 1 / gamma))

        def times(s: float, y: Array, yp: Array, v: Array, out: Array) -> None:
            self.fill(out, lambda: newton.times(0))  # CVODE takes gamma times it from v

        precond, jactimes = cvode.CVODEPrecond(setup, solve), cvode.CVODEJacTimes(None, times)
        return {"precond": precond, "jactimes": jactimes}

    def abort(self) -> int:
        raise RuntimeError("a callback failed")  # scikit-sundae ignores what a callback returns

    def run(self, s: float, one_step: bool) -> tuple[float, Array]:
        with without_reports:
            result = self.solver.step(s, "onestep", 1.0) if one_step else self.solver.step(s)
        if not result.success:
            raise StepFailure(f"SUNDIALS reports: {result.message.rstrip('.')}")
        return float(result.t), result.y
