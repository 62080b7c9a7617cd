"""SUNDIALS' IDA and CVODE, through scikit-sundae or scikits.odes."""

from __future__ import annotations

import functools

from gg_mol.checks import Array
from gg_mol.integration.contract import Integrator, Settings, Stepper
from gg_mol.systems.system import System


class SundialsMethod(Integrator):
    """Variable-order BDF: `solver` is "ida" or "cvode", from scikits.odes if `odes`."""

    takes_fixed_steps = False
    is_wrapped = True
    options = ("max_order",)
    stability = "A-stable to order 2, then A(alpha)"

    def __init__(self, solver: str, odes: bool, jacobian_use: str) -> None:
        self.name = solver + "-odes" * odes
        self.solver, self.odes, self.jacobian_use = solver, odes, jacobian_use
        self.takes_mass = solver == "ida"

    @property
    def takes_storage(self) -> bool:
        """Whether it is IDA, which takes a storage as a constraint."""
        return self.takes_mass

    @property
    def takes_linear_solver(self) -> bool:
        """Whether it is from scikit-sundae. scikits.odes has only its own band solver."""
        return not self.odes

    def stepper(
        self, system: System, t_span: tuple[float, float], y: Array, settings: Settings
    ) -> Stepper:
        """Return the stepper that crosses `t_span` from `y`."""
        from gg_mol.integration.wrappers.amounts import with_amounts
        from gg_mol.integration.wrappers.odes import OdesStepper
        from gg_mol.integration.wrappers.scaling import for_band_solver
        from gg_mol.integration.wrappers.sundae import BandStepper, GeneralStepper, suits_band

        if system.has_storage:
            return with_amounts(self.stepper, system, t_span, y, settings)
        if not self.odes and (system.solver or not suits_band(system)):
            return GeneralStepper(self, system, t_span, y, settings)
        make = functools.partial(OdesStepper if self.odes else BandStepper, self)
        return for_band_solver(self.name, make, system, t_span, y, settings)
