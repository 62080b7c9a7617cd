"""The interface that a time integrator offers to `solve`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from gg_mol.checks import Array
from gg_mol.errors import InputError
from gg_mol.errors import StepFailure as StepFailure

if TYPE_CHECKING:
    from gg_mol.integration.output import Output
    from gg_mol.systems.system import System
    from gg_mol.systems.view import SystemView


@dataclass(frozen=True)
class Settings:
    """The checked options of a run.

    Attributes
    ----------
    dt : float or None
        The size of fixed steps; None for adaptive ones.
    rtol, atol, max_step : float, ndarray, float
        For adaptive steps. `atol` has a value for each unknown.
    extra : dict
        The options that belong to this method alone.
    scales, shares : ndarray or None
        In gg_mol's own trial runs, errors count against these `scales` of the fields. In a run
        whose tolerances were tightened, each field keeps only its share of its scale or its atol.
    linear_rtol : float or None
        Stands for `rtol` in iterative solves, where rough steps must yet converge on a state.
    """

    dt: float | None
    rtol: float
    atol: Array
    max_step: float
    extra: Mapping[str, object]
    scales: Array | None = None
    shares: Array | None = None
    linear_rtol: float | None = None


class StepperTask(NamedTuple):
    """The arguments of a `Stepper`: it takes a system across `t_span`, from the state `y`."""

    system: SystemView
    t_span: tuple[float, float]
    y: Array
    settings: Settings

    @classmethod
    def left_to(cls, stepper: Stepper) -> StepperTask:
        return cls(stepper.system, (stepper.t, stepper.end), stepper.y, stepper.settings)


class Stepper(ABC):
    """The state of one method as it steps across one interval between breakpoints.

    Attributes
    ----------
    t, y : float, ndarray
        The present time and state. An array that has been `y` is never written to again.
    steps, rejected : int
        Accepted and rejected steps so far; `rejected` is None if that is not known.
    unknown_counts : tuple of str
        Which of "jacobians" and "factorizations" the solver does not report.
    """

    rejected: int | None = None
    unknown_counts: tuple[str, ...] = ()

    def __init__(
        self, system: SystemView, t_span: tuple[float, float], y: Array, settings: Settings
    ) -> None:
        self.system, self.settings = system, settings
        self.t, self.end = t_span
        self.y, self.steps = y, 0

    def running(self) -> AbstractContextManager[object]:
        """Optionally give a context around all steps, for what would be slow to set up at each."""
        return nullcontext()

    @abstractmethod
    def advance(self) -> None:
        """Take one step, or raise StepFailure."""

    def advance_batch(self, output: Output, most_steps: int) -> None:  # noqa: B027
        """Optionally take many steps in one compiled call, saving the output that they pass.

        It stops before any step that the guards must see, as when it leaves the allowed range.
        """

    @abstractmethod
    def interpolate(self, t: float) -> Array:
        """Return the state at a time within the last step."""


class Integrator:
    """A time integrator. To add your own, set `order` and write `step`.

    Attributes
    ----------
    name : str
        For tables and plots; by default the name of the class.
    order : int or None
    error_order : int or None
        The order of the embedded method, if `step` also returns an error estimate. The method
        can then choose its own steps.
    needs_parts : bool
        Whether the method treats ``system.parts`` differently.
    takes_mass : bool
        Whether the method honours ``system.mass``, and so can solve algebraic equations.
    is_wrapped : bool
        Whether another library takes the steps. Studies of cost mark the times of such a method.
    limited_by : tuple of str
        What it treats explicitly, of "whole", "explicit" and "implicit": the system or its parts.
        Its ``amplification`` then tells where a fixed step is past its limit.
    options : tuple of str
        Further options of `solve` that the method takes, in ``settings.extra``.
    """

    order: int | None = None
    error_order: int | None = None
    needs_parts = False
    takes_mass = False
    takes_storage = False
    takes_fixed_steps = True
    is_wrapped = False
    limited_by: tuple[str, ...] = ()
    options: tuple[str, ...] = ()
    name = "Integrator"
    stability = ""
    jacobian_use = ""

    def __init_subclass__(cls) -> None:
        if "name" not in vars(cls):
            cls.name = cls.__name__

    @property
    def is_adaptive(self) -> bool:
        """Whether the method can choose its steps from tolerances."""
        return self.error_order is not None or not self.takes_fixed_steps

    @property
    def takes_linear_solver(self) -> bool:
        """Whether gg_mol solves the method's linear systems, so that a grid gives it a choice."""
        hooks = type(self).stepper, type(self)._new_stepper
        calls_step = hooks == (Integrator.stepper, Integrator._new_stepper)
        return not calls_step and "whole" not in self.limited_by

    @property
    def follows_split(self) -> bool:
        """Whether the option `implicit`, or else the problem's, decides the method's two parts."""
        return self.needs_parts

    def step(self, system: System, t: float, y: Array, dt: float) -> Array | tuple[Array, Array]:
        """Return the state at ``t + dt``; with `error_order`, the pair (state, error estimate).

        `system` has ``rhs(t, y)``, ``jacobian(t, y)``, ``time_derivative(t, y)`` and ``parts``.
        Their calls are counted.
        """
        raise InputError(f"the integrator {self.name} must define step(system, t, y, dt)")

    def interpolate(
        self, system: System, t: float, y: Array, dt: float, y_new: Array, theta: float
    ) -> Array:
        """Return the state at ``t + theta*dt``: a line at order 1, otherwise Hermite's cubic."""
        change = y_new - y
        line = y + theta * change
        if self.order == 1:
            return line
        start, end = dt * system.rhs(t, y) - change, dt * system.rhs(t + dt, y_new) - change
        return line + theta * (1 - theta) * ((1 - theta) * start - theta * end)

    def stepper(
        self, system: SystemView, t_span: tuple[float, float], y: Array, settings: Settings
    ) -> Stepper:
        """Return a `Stepper` that starts from `y`. Override this to wrap a whole solver."""
        return self._new_stepper(StepperTask(system, t_span, y, settings))

    def _new_stepper(self, task: StepperTask) -> Stepper:
        """Return the stepper. gg_mol's own methods override this, and leave `stepper` alone."""
        from gg_mol.integration.stepping.steppers import CallbackStepper

        return CallbackStepper(self, task)

    def __repr__(self) -> str:
        return f"<integrator {self.name}>"


MethodLike = str | Integrator | type[Integrator]
