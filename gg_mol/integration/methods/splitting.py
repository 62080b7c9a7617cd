"""Operator splitting: the reactions and the diffusion take turns, each with its own method."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.compiler.flow import return_if
from gg_mol.compiler.kernels import Unrolled
from gg_mol.errors import InputError, located
from gg_mol.integration.contract import Integrator, MethodLike, Settings, Stepper
from gg_mol.integration.methods.multistep import LinearMultistep
from gg_mol.integration.methods.stability import Rate, amplification_of
from gg_mol.integration.stepping.dense_output import along_line
from gg_mol.integration.stepping.step import MethodStep, StepSpan, attempt
from gg_mol.integration.stepping.steppers import ControlledStepper, EngineStepper
from gg_mol.systems.operators import Backend, FailureCode, Outcome, Space, State, States
from gg_mol.systems.view import SystemView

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
    _follows_split = False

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
            self.limited_by = tuple(
                part
                for part, method in zip(_PARTS, methods, strict=True)
                if {part, "whole"} & set(method.limited_by)
            )

    @property
    def follows_split(self) -> bool:
        """Only `lie` and `strang` do. Other methods are for the terms that their names say."""
        return self._follows_split

    def _factor(self, explicit: Rate, implicit: Rate) -> Rate:
        """Return the factor by which a step multiplies y in y' = (explicit + implicit) y / dt."""
        factor: Rate = 1
        for part, _, length in _SUBSTEPS[self.splitting_order]:
            method = (self.reaction, self.diffusion)[part]
            of_part = amplification_of(method)
            assert of_part
            rates = [length * explicit, 0] if part == 0 else [0, length * implicit]
            factor = factor * of_part(*rates if method.needs_parts else [rates[part]])
        return factor

    def stepper(
        self, system: SystemView, t_span: tuple[float, float], y: Array, settings: Settings
    ) -> Stepper:
        return _SplittingStepper(self, system, t_span, y, settings)


def by_stiffness(explicit: Integrator, implicit: Integrator, order: int, name: str) -> Splitting:
    """Return a splitting whose two methods take whatever is explicit, and whatever is implicit."""
    splitting = Splitting(explicit, implicit, order, name)
    splitting._follows_split = True
    return splitting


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
    """Has a stepper for each part. Where both are compiled, batches join their steps."""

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
        return self.on_line(t)
