"""The IMEX scheme of Simeoni, Scanu, Pera and Mascia, for any model."""

from __future__ import annotations

from typing import NamedTuple

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.errors import InputError
from gg_mol.integration.contract import Integrator, Settings, StepFailure, Stepper
from gg_mol.integration.methods.published import IMEX_EULER
from gg_mol.integration.stepping.dense_output import along_line
from gg_mol.integration.stepping.step import StepSpan
from gg_mol.integration.stepping.steppers import EngineStepper
from gg_mol.systems.operators import Backend, Outcome, Space, State
from gg_mol.systems.pde import LaggedStep
from gg_mol.systems.system import System
from gg_mol.systems.view import SystemView


class PaperIMEX(Integrator):
    """Reactions by forward Euler, then diffusion by backward Euler with lagged diffusivities.

    The diffusivities see the new values of the fields that do not diffuse, and the old values of
    those that do, so each field needs one linear solve. The paper does not say what to lag
    in a model with more than reaction and diffusion, and a System from callables has nothing to
    lag: there, the implicit part is solved in full.
    """

    name = "paper-imex"
    order = 1
    needs_parts = True
    limited_by = ("explicit",)
    options = ("copy_ends", "linear_solver")
    stability = "diffusion: L-stable; reaction: explicit"
    jacobian_use = "none"
    amplification = IMEX_EULER.amplification

    @staticmethod
    def lags(system: System) -> bool:
        """Say whether a system is one that the paper describes."""
        is_plain = bool(system.pde and system.pde.equations.is_reaction_diffusion)
        return is_plain and "diffusion" in system.implicit and "reaction" not in system.implicit

    def stepper(
        self, system: SystemView, t_span: tuple[float, float], y: Array, settings: Settings
    ) -> Stepper:
        if self.lags(system):
            return _PaperStepper(self, system, t_span, y, settings)
        if refused := [n for n in settings.extra if not (system.solver and n == "linear_solver")]:
            plain = (
                " with no velocity, flux, dx or capacity, no field in a boundary condition, and "
                "only its diffusion implicit"
            )
            names = " and ".join(refused)
            raise InputError(f"{names} need a Problem{plain if system.pde else ', not a System'}")
        return IMEX_EULER.stepper(system, t_span, y, settings)


class _PaperStep(NamedTuple):
    space: Space
    lagged: LaggedStep

    def attempt(self, span: StepSpan, retry: int) -> Outcome:
        self.lagged.advance(*span)
        return Outcome()

    def interpolate(self, span: StepSpan, offset: float, out: State) -> Outcome:
        return along_line(self.space, span, offset, out)


class _PaperStepper(EngineStepper[_PaperStep]):
    def prepare(self) -> None:
        super().prepare()
        self.can_batch = self.can_batch and not self.finish

    def make_step(self, backend: Backend) -> _PaperStep:
        pde, options = self.system.pde, self.settings.extra
        assert pde
        copy_ends = checks.flag(options.get("copy_ends", False), "copy_ends")
        lagged, self.finish = pde.lagged_step(self.system, copy_ends, options.get("linear_solver"))
        return _PaperStep(backend.space, lagged)

    def backend(self) -> Backend:
        # The step is compiled whichever solver finishes it.
        return self.system.solved_by("multigrid").backend()

    def attempt(self, t: float, dt: float, y: Array, y_new: Array, retry: bool) -> float:
        error = super().attempt(t, dt, y, y_new, retry)
        if self.finish and self.finish(dt, y_new):
            raise StepFailure("the diffusion matrix is not positive definite, or its solve failed")
        return error

    def interpolate(self, t: float) -> Array:
        return self.on_line(t) if self.finish else super().interpolate(t)
