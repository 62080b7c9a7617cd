"""IMEX multistep methods with fixed steps, from the family of Ascher, Ruuth and Wetton."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gg_mol.checks import Array, Indices
from gg_mol.compiler.arguments import Registers, Unrolled
from gg_mol.compiler.flow import return_if, when
from gg_mol.compiler.operands import Truth, where
from gg_mol.integration.contract import Integrator, Settings, Stepper
from gg_mol.integration.methods.coefficients.imex import ARS443
from gg_mol.integration.methods.runge_kutta import RungeKuttaStep, step_of
from gg_mol.integration.stepping.control import FixedSteps
from gg_mol.integration.stepping.engine import Engine, EngineStepper
from gg_mol.integration.stepping.newton import solve_stage
from gg_mol.integration.stepping.stability import Rate
from gg_mol.integration.stepping.step import attempt
from gg_mol.systems.operators import Backend, Outcome, State, States
from gg_mol.systems.system import System


class _Weights(NamedTuple):
    """``y_new = states @ past + dt (slopes @ explicit + old implicit + new implicit_new)``.

    The past begins with the newest, and dt is the usual step.
    """

    states: Array
    slopes: Array
    old: float
    new: float


class IMEXMultistep(Integrator):
    """Meets the equations at the fraction `theta` of a step, from the last `order` states.

    There, y' is that of the polynomial through all the states, the explicit part is extrapolated,
    and the implicit part is interpolated between the two ends. So a shorter last step has weights
    of its own, and loses no order. The first steps after a start or a restart are those of ars443.
    """

    needs_parts = True
    limited_by = ("explicit",)
    jacobian_use = ARS443.jacobian_use
    order: int

    def __init__(self, name: str, order: int, theta: float, stability: str) -> None:
        self.name, self.order, self.theta, self.stability = name, order, theta, stability
        self.usual = self.weights(1.0)

    def weights(self, length: float) -> _Weights:
        """Return those of a step that is `length` times as long as the ones before it."""
        times = np.append(length, -np.arange(self.order)) - self.theta * length
        units = np.eye(self.order + 1)
        derivative = np.linalg.solve(np.vander(times, increasing=True).T, units[1])
        value = np.linalg.solve(np.vander(times[1:], increasing=True).T, units[0, :-1])
        lead = float(derivative[0])
        return _Weights(
            -derivative[1:] / lead, value / lead, (1 - self.theta) / lead, self.theta / lead
        )

    def step_matrix(self, explicit: Array, implicit: Array) -> Array:
        """Return what a step does to the last states, for dt times the matrices of the parts."""
        (states, slopes, old, new), size = self.usual, explicit.shape[-1]
        unit = np.eye(size)
        loads = [
            state * unit + slope * explicit for state, slope in zip(states, slopes, strict=True)
        ]
        loads[0] = loads[0] + old * implicit
        top = np.linalg.solve(unit - new * implicit, np.concatenate(loads, axis=-1))
        rest = np.eye((self.order - 1) * size, self.order * size)
        return np.concatenate([top, np.broadcast_to(rest, (*top.shape[:-2], *rest.shape))], axis=-2)

    def amplification(self, explicit: Rate, implicit: Rate) -> Rate:
        """Return the largest factor of a step for y' = (explicit + implicit) y / dt."""
        rates = (rate[..., None, None] for rate in np.broadcast_arrays(explicit, implicit))
        roots = np.linalg.eigvals(self.step_matrix(*rates))
        return np.take_along_axis(roots, np.abs(roots).argmax(axis=-1)[..., None], -1)[..., 0][()]

    def stepper(
        self, system: System, t_span: tuple[float, float], y: Array, settings: Settings
    ) -> Stepper:
        """Return the stepper that crosses `t_span` from `y`."""
        return _MultistepStepper(self, system, t_span, y, settings)


class _Newest(Registers):
    time: float  # kept so that an attempt can be made again
    number: float  # of the states so far


class _Past(NamedTuple):
    """The last states and explicit slopes, in a ring. `places` has theirs, from the newest."""

    depth: Unrolled
    newest: _Newest
    places: Indices
    states: States
    slopes: States

    @property
    def is_short(self) -> Truth:
        return self.newest.number < self.depth

    def move_to(self, t: float) -> None:
        @when(t > self.newest.time)
        def _() -> None:
            turned = [self.places[(age - 1) % self.depth] for age in range(self.depth)]
            for age, place in enumerate(turned):
                self.places[age] = place
            self.newest.time, self.newest.number = t, self.newest.number + 1

    def by_age(self, ring: States) -> list[State]:
        return [ring[self.places[age]] for age in range(self.depth)]


class _Step(NamedTuple):
    starter: RungeKuttaStep
    past: _Past
    dt: float
    weights: tuple[
        Array, ...
    ]  # `_Weights`, each with a row for the usual step, and one for a shorter last step
    has_old: bool

    def attempt(self, t: float, dt: float, y: State, y_new: State, retry: int) -> Outcome:
        starter, past = self.starter, self.past
        space, newton, known = starter.space, starter.newton, starter.known
        assert newton and starter.explicit
        past.move_to(t)
        states, slopes = past.by_age(past.states), past.by_age(past.slopes)
        for row in space.down():
            states[0][row] = y_new[row] = y[row]
        starter.explicit.evaluate(t, y, slopes[0])
        when(past.is_short)(lambda: return_if(True, attempt(starter, t, dt, y, y_new, 0)))
        of_states, of_slopes, old, new = (w[where(dt < self.dt, 1, 0)] for w in self.weights)
        if self.has_old:
            newton.operator.evaluate(t, y, known)
        for row in space.down():
            slope = sum(of_slopes[age] * slopes[age][row] for age in range(past.depth))
            change = self.dt * (slope + old * known[row] if self.has_old else slope)
            for age in range(1, past.depth):  # as differences, which leave a state at rest exact
                change = change + of_states[age] * (states[age][row] - y[row])
            known[row] = y[row] + change
        newton.begin(y)
        return solve_stage(newton, t + dt, 1 / (self.dt * new), known, y_new)

    def interpolate(
        self, t: float, dt: float, y: State, y_new: State, part: float, out: State
    ) -> Outcome:
        """Follow the polynomial through all the states."""
        space, past = self.starter.space, self.past
        aside = self.starter.interpolate
        when(past.is_short)(lambda: return_if(True, aside(t, dt, y, y_new, part, out)))
        times = [dt, *(-age * self.dt for age in range(past.depth))]
        states = [y_new, *past.by_age(past.states)]
        weights = [
            math.prod((part - other) / (time - other) for other in times[:k] + times[k + 1 :])
            for k, time in enumerate(times)
        ]
        for row in space.down():
            changes = (w * (state[row] - y[row]) for w, state in zip(weights, states, strict=True))
            out[row] = y[row] + sum(changes)
        return Outcome()


class _MultistepStepper(EngineStepper[_Step]):
    method: IMEXMultistep

    def make_step(self, backend: Backend) -> _Step:
        control = self.control
        assert isinstance(control, FixedSteps)
        depth, new = self.method.order, backend.space.new
        last = control.propose(control.start + (control.total - 1) * control.dt, control.total - 1)
        both = self.method.usual, self.method.weights(last[0] / control.dt)
        newest = _Newest(time=-math.inf, number=0)
        return _Step(
            step_of(ARS443, backend, self.system, self.settings),
            _Past(Unrolled(depth), newest, np.arange(depth), new(depth), new(depth)),
            control.dt,
            tuple(map(np.array, zip(*both, strict=True))),
            self.method.theta < 1,
        )

    def hand_over(self, usual: Engine[_Step], pivoting: _Step) -> None:
        ours, theirs, space = usual.step.past, pivoting.past, pivoting.starter.space
        theirs.newest.time, theirs.newest.number = ours.newest.time, ours.newest.number
        theirs.places[:] = ours.places
        for place in range(ours.depth):
            space.pack(usual.unpacked(ours.states[place]), theirs.states[place])
            space.pack(usual.unpacked(ours.slopes[place]), theirs.slopes[place])


_EXPLICIT = "; reaction: explicit"
SBDF2 = IMEXMultistep("sbdf2", 2, 1.0, "diffusion: L-stable" + _EXPLICIT)
SBDF3 = IMEXMultistep("sbdf3", 3, 1.0, "diffusion: A(alpha)-stable" + _EXPLICIT)
CNAB2 = IMEXMultistep("cnab2", 2, 0.5, "diffusion: A-stable" + _EXPLICIT)
