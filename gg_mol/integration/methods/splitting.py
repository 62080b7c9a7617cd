"""Reactions and diffusion take turns: each by its own method, or as in the paper's IMEX scheme."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.compiler.flow import return_if
from gg_mol.compiler.kernels import Unrolled
from gg_mol.errors import InputError, located
from gg_mol.integration.contract import Integrator, MethodLike, StepFailure, Stepper, StepperTask
from gg_mol.integration.methods.multistep import LinearMultistep
from gg_mol.integration.methods.published import IMEX_EULER
from gg_mol.integration.methods.stability import Rate, amplification_of
from gg_mol.integration.stepping.step import MethodStep, StepSpan, along_line, attempt
from gg_mol.integration.stepping.steppers import ControlledStepper, EngineStepper
from gg_mol.systems.operators import Backend, FailureCode, Outcome, Space, State, States
from gg_mol.systems.pde import LaggedStep
from gg_mol.systems.system import System

# The substeps of each order: the part, and its start and length as fractions of the step.
_SUBSTEPS = {1: ((0, 0.0, 1.0), (1, 0.0, 1.0)), 2: ((0, 0.0, 0.5), (1, 0.0, 1.0), (0, 0.5, 0.5))}
_PARTS = ("explicit", "implicit")


class Splitting(Integrator):
    """Operator splitting, which advances the reactions and the diffusion in turn.

    Parameters
    ----------
    reaction, diffusion : str or Integrator
        Any one-step methods that take fixed steps, your own too. For a `System`, they get its
        explicit and its implicit part. Advection goes with the diffusion, whatever the problem's
        `implicit` is.
    order : int
        1 is Lie's splitting: reactions, then diffusion. 2 is Strang's: half a step of the
        reactions, the diffusion, and the other half. The attribute `order` is no higher than that
        of either method.
    name : str, optional
    """

    needs_parts = True
    follows_split = False  # only "lie" and "strang" do; others are for the terms in their names

    def __init__(
        self, reaction: MethodLike, diffusion: MethodLike, order: int = 2, name: str | None = None
    ) -> None:
        self.reaction = _one_step("reaction", reaction)
        self.diffusion = _one_step("diffusion", diffusion)
        self.splitting_order = checks.count(order, "order", 1, 2)
        methods = self.reaction, self.diffusion
        self.order = min(self.splitting_order, *(method.order or 2 for method in methods))
        kind = ("lie", "strang")[self.splitting_order - 1]
        usual = f"{kind}({self.reaction.name}, {self.diffusion.name})"
        self.name = usual if name is None else str(name)
        if all(map(amplification_of, methods)):
            self.amplification = self._factor
            limits = zip(_PARTS, (method.limited_by for method in methods), strict=True)
            self.limited_by = tuple(part for part, own in limits if part in own or "whole" in own)

    def _factor(self, explicit: Rate, implicit: Rate) -> Rate:
        factor: Rate = 1
        for part, _, length in _SUBSTEPS[self.splitting_order]:
            method = (self.reaction, self.diffusion)[part]
            of_part = amplification_of(method)
            assert of_part
            rates = [length * explicit, 0] if part == 0 else [0, length * implicit]
            factor = factor * of_part(*rates if method.needs_parts else [rates[part]])
        return factor

    def _new_stepper(self, task: StepperTask) -> Stepper:
        return _SplittingStepper(self, task)


def _named(method: MethodLike) -> Integrator:
    from gg_mol.integration.registry import as_integrator

    return as_integrator(method)


def _one_step(what: str, given: MethodLike) -> Integrator:
    with located(what):
        method = _named(given)
        if not method.takes_fixed_steps:
            raise InputError(
                f"{method.name} chooses its own steps, and a splitting needs fixed ones"
            )
        if isinstance(method, LinearMultistep):
            raise InputError(f"{method.name} needs its earlier steps; use a one-step method")
    return method


class _SplittingStep(NamedTuple):
    """A whole step for a batch, which leaves to Python any step in which a part is suspect."""

    space: Space
    kind: Unrolled
    parts: tuple[MethodStep, ...]
    suspect_errors: tuple[float, ...]
    between: States

    def attempt(self, span: StepSpan, retry: int) -> Outcome:
        t, dt, y, y_new = span
        substeps = _SUBSTEPS[self.kind]
        states = [y, *(self.between[k] for k in range(len(substeps) - 1)), y_new]
        for k, (part, start, length) in enumerate(substeps):
            substep = StepSpan(t + start * dt, length * dt, states[k], states[k + 1])
            error, failure = attempt(self.parts[part], substep, 0)
            is_suspect = (failure != FailureCode.NONE) | (error > self.suspect_errors[part])
            return_if(is_suspect, Outcome.failed(FailureCode.NEEDS_ARRAYS))
        return Outcome()

    def interpolate(self, span: StepSpan, offset: float, out: State) -> Outcome:
        return along_line(self.space, span, offset, out)


class _SplittingStepper(EngineStepper[_SplittingStep]):
    """Runs a stepper for each part. Where both are compiled, batches join their steps."""

    method: Splitting

    def prepare(self) -> None:
        self.parts: list[ControlledStepper] = []
        for part, method in enumerate((self.method.reaction, self.method.diffusion)):
            system = self.system.alone(part)
            stepper = method.stepper(system, (self.t, self.end), self.y, self.settings)
            if not isinstance(stepper, ControlledStepper):
                raise InputError(
                    f"{method.name} has a stepper of its own, and a splitting needs step"
                )
            self.parts.append(stepper)
            self.unknown_counts += stepper.unknown_counts
        self.compiled = [p for p in self.parts if isinstance(p, EngineStepper) and p.can_batch]
        if len(self.compiled) == len(self.parts):
            super().prepare()

    def make_step(self, backend: Backend) -> _SplittingStep:
        steps = tuple(part.usual.step for part in self.compiled)
        errors = tuple(part.suspect_error for part in self.compiled)
        kind = Unrolled(self.method.splitting_order)
        return _SplittingStep(backend.space, kind, steps, errors, backend.space.new(2))

    def attempt(self, t: float, dt: float, y: Array, y_new: Array, retry: bool) -> float:
        for part, start, length in _SUBSTEPS[self.method.splitting_order]:
            self.parts[part].attempt(t + start * dt, length * dt, y, y_new, False)
            if not np.isfinite(y := y_new.copy()).all():
                break
        return 0.0

    def interpolate(self, t: float) -> Array:
        return self.interpolate_linearly(t)


class PaperIMEX(Integrator):
    """The IMEX scheme of Simeoni, Scanu, Pera and Mascia, for any model.

    It takes the reactions by forward Euler, and then the diffusion by backward Euler with lagged
    diffusivities. These see the new values of the fields that do not diffuse, and the old values of
    those that do, so each field needs one linear solve. The paper does not say what to lag in a
    model with more than reaction and diffusion, and a System from callables has nothing to lag:
    there, the implicit part is solved in full.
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
        """Say whether the paper's lagged step applies to a system."""
        is_plain = bool(system.pde and system.pde.equations.is_reaction_diffusion)
        return is_plain and "diffusion" in system.implicit and "reaction" not in system.implicit

    def _new_stepper(self, task: StepperTask) -> Stepper:
        system, settings = task.system, task.settings
        if self.lags(system):
            return _PaperStepper(self, task)
        if refused := [n for n in settings.extra if not (system.solver and n == "linear_solver")]:
            plain = (
                " with no velocity, flux, dx or capacity, no field in a boundary condition, and "
                "only its diffusion implicit"
            )
            names = " and ".join(refused)
            raise InputError(f"{names} need a Problem{plain if system.pde else ', not a System'}")
        return IMEX_EULER.stepper(*task)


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
        return self.interpolate_linearly(t) if self.finish else super().interpolate(t)
