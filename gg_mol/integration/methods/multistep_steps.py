"""The one engine that runs every multistep method."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gg_mol.checks import Array, Indices
from gg_mol.compiler.arguments import Registers, Unrolled
from gg_mol.compiler.flow import return_if, when
from gg_mol.compiler.operands import Number, Truth, where
from gg_mol.integration.methods.rosenbrock import Rosenbrock, rosenbrock_step
from gg_mol.integration.methods.runge_kutta import step_of
from gg_mol.integration.methods.tableaux import RungeKutta
from gg_mol.integration.stepping.control import FixedSteps
from gg_mol.integration.stepping.engine import Engine, EngineStepper
from gg_mol.integration.stepping.newton import Newton, solve_stage
from gg_mol.integration.stepping.step import Step, attempt
from gg_mol.systems.operators import Backend, Operator, Outcome, Space, State, States

if TYPE_CHECKING:
    from gg_mol.integration.methods.multistep import LinearMultistep


class Weights(NamedTuple):
    """``y_new = states @ y + dt (explicit @ g + implicit @ f + new f_new)``.

    The past begins with the newest, and dt is the usual step. Without parts, f and g are both the
    whole right-hand side.
    """

    states: Array
    explicit: Array
    implicit: Array
    new: float


class _Newest(Registers):
    time: float  # kept so that an attempt can be made again
    number: float  # of the states so far


class _Past(NamedTuple):
    """The last states, in a ring. `places` has theirs, from the newest."""

    depth: Unrolled
    newest: _Newest
    places: Indices
    states: States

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


class _Slopes(NamedTuple):
    """A ring of the slopes of one part, and their `weights` in the usual and in the last step."""

    operator: Operator
    ring: States
    weights: Array


class _Step(NamedTuple):
    space: Space
    starter: Step
    newton: Newton | None
    known: State
    past: _Past
    slopes: tuple[_Slopes, ...]
    of_states: Array  # with two rows, as for the slopes
    of_new: Array
    dt: float
    shortest: float  # step that has weights

    def _needs_starter(self, dt: float) -> Truth:
        return self.past.is_short | (dt < self.shortest)

    def attempt(self, t: float, dt: float, y: State, y_new: State, retry: int) -> Outcome:
        space, past, newton = self.space, self.past, self.newton
        past.move_to(t)
        states, rings = past.by_age(past.states), [past.by_age(one.ring) for one in self.slopes]
        for row in space.down():
            states[0][row] = y_new[row] = y[row]
        for one, ring in zip(self.slopes, rings, strict=True):
            one.operator.evaluate(t, y, ring[0])
        when(self._needs_starter(dt))(
            lambda: return_if(True, attempt(self.starter, t, dt, y, y_new, 0))
        )
        kind, known = where(dt < self.dt, 1, 0), y_new if newton is None else self.known
        for row in space.down():
            change: Number = self.dt * sum(
                one.weights[kind, age] * ring[age][row]
                for one, ring in zip(self.slopes, rings, strict=True)
                for age in range(past.depth)
            )
            for age in range(1, past.depth):  # as differences, which leave a state at rest exact
                change = change + self.of_states[kind, age] * (states[age][row] - y[row])
            known[row] = y[row] + change
        if newton is None:
            return Outcome()
        newton.begin(y)
        return solve_stage(newton, t + dt, 1 / (self.dt * self.of_new[kind]), known, y_new)

    def interpolate(
        self, t: float, dt: float, y: State, y_new: State, part: float, out: State
    ) -> Outcome:
        """Follow the polynomial through all the states."""
        past, aside = self.past, self.starter.interpolate
        when(self._needs_starter(dt))(lambda: return_if(True, aside(t, dt, y, y_new, part, out)))
        times = [dt, *(-age * self.dt for age in range(past.depth))]
        states = [y_new, *past.by_age(past.states)]
        weights = [
            math.prod((part - other) / (time - other) for other in times[:k] + times[k + 1 :])
            for k, time in enumerate(times)
        ]
        for row in self.space.down():
            changes = (w * (state[row] - y[row]) for w, state in zip(weights, states, strict=True))
            out[row] = y[row] + sum(changes)
        return Outcome()


class MultistepStepper(EngineStepper[_Step]):
    """Runs a `LinearMultistep`."""

    method: LinearMultistep

    def _starter(self, backend: Backend) -> tuple[Step, Operator | None, Newton | None]:
        """Return it, with the operators of the explicit and the implicit part, which it lends.

        Its own interpolant would lose an order, so its output comes from shorter steps.
        """
        method, run = self.method.starter, (backend, self.system, self.settings)
        if isinstance(method, Rosenbrock):
            form = method.transformed()._replace(dense=None)
            return rosenbrock_step(form, *run), None, Newton.of(*run)
        assert isinstance(method, RungeKutta)
        step = step_of(method, *run)._replace(dense=None)
        return step, step.explicit, step.newton

    def make_step(self, backend: Backend) -> _Step:
        """Return the method's Step."""
        control, usual, new = self.control, self.method.usual, backend.space.new
        assert isinstance(control, FixedSteps)
        last = control.propose(control.start + (control.total - 1) * control.dt, control.total - 1)
        of_last, depth = self.method.weights(last[0] / control.dt), len(usual.states)
        of_states, *of_slopes, of_new = map(np.array, zip(usual, of_last or usual, strict=True))
        starter, explicit, newton = self._starter(backend)
        parts = zip((explicit, newton and newton.operator), of_slopes, strict=True)
        newest = _Newest(time=-math.inf, number=0)
        return _Step(
            backend.space,
            starter,
            newton if usual.new else None,
            new(1)[0],
            _Past(Unrolled(depth), newest, np.arange(depth), new(depth)),
            tuple(_Slopes(part, new(depth), w) for part, w in parts if part and w.any()),
            of_states,
            of_new,
            control.dt,
            0.0 if of_last else control.dt,
        )

    def hand_over(self, usual: Engine[_Step], pivoting: _Step) -> None:
        """Copy the past."""
        ours, theirs = usual.step.past, pivoting.past
        theirs.newest.time, theirs.newest.number = ours.newest.time, ours.newest.number
        theirs.places[:] = ours.places
        rings = ([s.past.states, *(one.ring for one in s.slopes)] for s in (usual.step, pivoting))
        for source, target in zip(*rings, strict=True):
            for place in range(ours.depth):
                pivoting.space.pack(usual.unpacked(source[place]), target[place])
