"""IDA and CVODE through scikits.odes."""

from __future__ import annotations

from typing import Any

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.integration.contract import StepFailure
from gg_mol.integration.wrappers.band import BandJacobian
from gg_mol.integration.wrappers.sundials import SundialsStepper

_INSTALL_ODES = (
    'sudo apt-get install --no-install-recommends libsundials-dev && pip install ".[odes]" '
    '(with SUNDIALS 7: pip install ".[odes7]")'
)


class OdesStepper(SundialsStepper):
    """Uses the band solver, to which IDA cannot be given a Jacobian."""

    def create(self, max_order: int, max_step: float, first_step: float) -> Any:
        name = self.method.solver
        wanted_for = f"the method {self.method.name!r}"
        module = checks.optional_module(f"scikits_odes_sundials.{name}", wanted_for, _INSTALL_ODES)
        self.unknown_counts = (
            ("factorizations", "jacobians") if self.is_ida else ("factorizations",)
        )
        band = BandJacobian(self.system, self.settings, self.t, self.y)
        self.jacobian = band.jacobian

        def jacobian(s: float, y: Array, slope: Array, out: Array) -> int:
            return self.fill(out, lambda: self.span * band(self.time(s), y))

        return getattr(module, name.upper())(
            self.equations(),
            old_api=False,
            rtol=self.settings.rtol,
            atol=self.settings.atol,
            order=max_order,
            max_step_size=max_step,
            first_step_size=first_step,
            linsolver="band",
            lband=band.lower,
            uband=band.upper,
            tstop=1.0,
            err_handler=lambda code, module, function, message, data: None,
            **({} if self.is_ida else {"jacfn": jacobian}),
        )

    def run(self, s: float, one_step: bool) -> tuple[float, Array]:
        self.solver.set_options(one_step_compute=one_step)
        result = self.solver.step(s)
        if result.flag < 0:
            raise StepFailure(f"SUNDIALS reports: {result.message.rstrip('.')}")
        return float(result.values.t), np.array(result.values.y)
