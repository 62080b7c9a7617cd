"""Linear multistep methods with fixed steps, plain or IMEX."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array, Indices
from gg_mol.compiler.flow import return_if, when
from gg_mol.compiler.kernels import Registers, Unrolled
from gg_mol.compiler.operands import Number, Truth, where
from gg_mol.errors import InputError
from gg_mol.integration.contract import Integrator, Stepper, StepperTask
from gg_mol.integration.methods.published import ARK436, ARS443, DOPRI5, RODAS5P, SDIRK4, SSPRK3
from gg_mol.integration.methods.rosenbrock import Rosenbrock, rosenbrock_step
from gg_mol.integration.methods.runge_kutta import runge_kutta_step
from gg_mol.integration.methods.stability import STIFF, Rate
from gg_mol.integration.methods.tableaux import CLOSE, Entries, RungeKutta, numbers_in
from gg_mol.integration.stepping.control import FixedSteps
from gg_mol.integration.stepping.newton import Newton
from gg_mol.integration.stepping.step import MethodStep, StepSpan, attempt
from gg_mol.integration.stepping.steppers import Engine, EngineStepper
from gg_mol.systems.operators import Backend, Operator, Outcome, Space, State, States

_SAME_ROOT = 1e-4  # coefficients that err by CLOSE split a double root by about so much


class Weights(NamedTuple):
    """``y_new = states @ y + dt (explicit @ g + implicit @ f + new f_new)``.

    The past begins with the newest, and dt is the usual step. Without parts, f and g are both the
    whole right-hand side.
    """

    states: Array
    explicit: Array
    implicit: Array
    new: float


class LinearMultistep(Integrator):
    """A method with the `usual` weights, whose first steps are those of its one-step `_starter`."""

    order: int
    usual: Weights
    _starter: RungeKutta | Rosenbrock

    def weights(self, length: float) -> Weights | None:
        """Return the weights of a step that is `length` times the usual one, if there are any."""
        return self.usual if length > 1 - 1e-7 else None  # the rest is the round-off of the times

    def step_matrix(self, *parts: Array) -> Array:
        """Return what a step does to the last states, for dt times the matrix of each part."""
        (states, of_explicit, of_implicit, new), size = self.usual, parts[0].shape[-1]
        explicit, implicit, unit, depth = parts[0], parts[-1], np.eye(size), len(states)
        by_age = zip(states, of_explicit, of_implicit, strict=True)
        loads = [a * unit + b * explicit + c * implicit for a, b, c in by_age]
        top = np.linalg.solve(unit - new * implicit, np.concatenate(loads, axis=-1))
        rest = np.eye((depth - 1) * size, depth * size)
        return np.concatenate([top, np.broadcast_to(rest, (*top.shape[:-2], *rest.shape))], axis=-2)

    def amplification(self, *rates: Rate) -> Rate:
        """Return the largest factor of a step, given dt times the rate of each part."""
        matrices = (rate[..., None, None] for rate in np.broadcast_arrays(*rates))
        roots = np.linalg.eigvals(self.step_matrix(*matrices))
        return np.take_along_axis(roots, np.abs(roots).argmax(axis=-1)[..., None], -1)[..., 0][()]

    def _new_stepper(self, task: StepperTask) -> Stepper:
        return _MultistepStepper(self, task)


class IMEXMultistep(LinearMultistep):
    """The family of Ascher, Ruuth and Wetton, which meets the equations at `theta` of a step.

    There, y' is that of the polynomial through the last `order` states and the new one, the
    explicit part is extrapolated, and the implicit part is interpolated between the two ends. So a
    shorter last step has weights of its own.
    """

    needs_parts = True
    limited_by = ("explicit",)
    _starter = ARS443
    jacobian_use = ARS443.jacobian_use

    def __init__(self, name: str, order: int, theta: float, stability: str) -> None:
        self.name, self.order, self.theta, self.stability = name, order, theta, stability
        self.usual = self.weights(1.0)

    def weights(self, length: float) -> Weights:
        times = np.append(length, -np.arange(self.order)) - self.theta * length
        units = np.eye(self.order + 1)
        derivative = np.linalg.solve(np.vander(times, increasing=True).T, units[1])
        value = np.linalg.solve(np.vander(times[1:], increasing=True).T, units[0, :-1])
        lead, old = float(derivative[0]), (1 - self.theta) * units[0, :-1]
        return Weights(-derivative[1:] / lead, value / lead, old / lead, self.theta / lead)


class Multistep(LinearMultistep):
    """A linear multistep method, checked for the order that it claims and for zero-stability.

    With j from 0, it solves::

        sum_j alpha_j y_(n+1-j) = dt sum_j beta_j f_(n+1-j) + dt sum_j explicit_beta_j g_(n+1-j)

    Without `explicit_beta`, f is the whole right-hand side. With it, f is the implicit part and g
    the explicit one. Entries are numbers, or strings such as ``"1/3"``, and trailing zeros may be
    left out. A one-step method takes the first steps, and a last one that is shorter than `dt`.

    Parameters
    ----------
    alpha, beta : vector
    order : int
        At most 6, or with `explicit_beta` 5.
    explicit_beta : vector, optional
        Its first entry, that of the new state, is 0.
    name : str
    """

    def __init__(
        self,
        alpha: Entries,
        beta: Entries,
        order: int,
        explicit_beta: Entries | None = None,
        name: str = "multistep",
    ) -> None:
        self.name, self.needs_parts = str(name), explicit_beta is not None
        self.order = checks.count(order, "order", 1, 5 if self.needs_parts else 6)
        given = {"alpha": alpha, "beta": beta, "explicit_beta": explicit_beta}
        rows = {k: numbers_in(checks.listed(v, k), k) for k, v in given.items() if v is not None}
        if not (lead := rows["alpha"][0]) or rows["beta"][0] / lead < 0:
            raise InputError("alpha must not begin with 0, nor beta with the opposite sign")
        if self.needs_parts and rows["explicit_beta"][0]:
            raise InputError("explicit_beta must begin with 0, the weight of the new state")
        length = max(2, self.order, *map(len, rows.values()))  # the output needs so many states
        rows = {what: np.pad(row, (0, length - len(row))) for what, row in rows.items()}
        self.alpha, self.beta = rows["alpha"], rows["beta"]
        self.explicit_beta = rows.get("explicit_beta")
        self._check_order(rows)
        self._check_roots()
        past, new, none = self.beta[1:] / lead, float(self.beta[0] / lead), np.zeros(length - 1)
        starters: tuple[RungeKutta | Rosenbrock, ...]
        if self.explicit_beta is not None:
            slopes, starters = (self.explicit_beta[1:] / lead, past), (ARS443, ARK436)
        elif new:
            slopes, starters = (none, past), (SDIRK4, RODAS5P)
        else:
            slopes, starters = (past, none), (SSPRK3, DOPRI5)
        self.usual = Weights(-self.alpha[1:] / lead, *slopes, new)
        # A few steps of one order less do not show.
        self._starter = next(one for one in starters if (one.order or 0) + 1 >= self.order)
        self.takes_mass = bool(new and not (self.needs_parts or past.any()))
        self.jacobian_use = "exact, new at each step" if new else "none"
        is_stable = np.abs(self.amplification(*[0] * self.needs_parts, STIFF)) <= 1
        stiff = () if is_stable else ("implicit" if self.needs_parts else "whole",)
        self.limited_by = ("explicit",) * self.needs_parts + stiff

    def _check_order(self, rows: dict[str, Array]) -> None:
        j = np.arange(len(self.alpha), dtype=float)
        for q, name in itertools.product(range(self.order + 1), [*rows][1:]):
            terms = self.alpha * (-j) ** q, q * rows[name] * (-j) ** max(q - 1, 0)
            left, right = np.sum(terms, axis=1)
            if abs(left - right) > CLOSE * np.abs(terms).sum():
                formula = f"sum(alpha*(-j)^{q}) = {q}*sum({name}*(-j)^{q - 1})"
                written = formula if q else "sum(alpha) = 0"
                raise InputError(
                    f"the method {self.name} does not have order {self.order}: the condition of "
                    f"order {q}, {written}, fails with {left:.10g} and {right:.10g} "
                    "(j counts from 0)"
                )

    def _check_roots(self) -> None:
        for root in (roots := np.roots(self.alpha)):
            is_multiple = (np.abs(roots - root) < 4 * _SAME_ROOT).sum() > 1
            if abs(root) > (1 - _SAME_ROOT if is_multiple else 1 + 100 * CLOSE):
                raise InputError(
                    f"the method {self.name} is not zero-stable, so it does not converge: the "
                    f"polynomial of alpha has a {'multiple ' * bool(is_multiple)}root of size "
                    f"{abs(root):.4g}"
                )


class _Newest(Registers):
    time: float  # kept so that an attempt can be made again
    number: float  # of the states so far


class _Past(NamedTuple):
    """The last states, in a ring. `places` has their indices in it, the newest first."""

    depth: Unrolled
    newest: _Newest
    places: Indices
    states: States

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


class _MultistepStep(NamedTuple):
    space: Space
    starter: MethodStep
    newton: Newton | None
    known: State
    past: _Past
    slopes: tuple[_Slopes, ...]
    of_states: Array  # the weights in the usual step, and in the last
    of_new: Array
    dt: float
    shortest: float  # the shortest step that has weights

    def _needs_starter(self, dt: float) -> Truth:
        return (self.past.newest.number < self.past.depth) | (dt < self.shortest)

    def attempt(self, span: StepSpan, retry: int) -> Outcome:
        t, dt, y, y_new = span
        space, past, newton = self.space, self.past, self.newton
        past.move_to(t)
        states, rings = past.by_age(past.states), [past.by_age(one.ring) for one in self.slopes]
        for row in space.each_row():
            states[0][row] = y_new[row] = y[row]
        for one, ring in zip(self.slopes, rings, strict=True):
            one.operator.evaluate(t, y, ring[0])
        when(self._needs_starter(dt))(lambda: return_if(True, attempt(self.starter, span, 0)))
        kind, known = where(dt < self.dt, 1, 0), y_new if newton is None else self.known
        for row in space.each_row():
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
        newton.begin_step(y)
        return newton.solve(t + dt, 1 / (self.dt * self.of_new[kind]), known, y_new)

    def interpolate(self, span: StepSpan, offset: float, out: State) -> Outcome:
        """Follow the polynomial through all the states."""
        (_, dt, y, y_new), past, by_starter = span, self.past, self.starter.interpolate
        when(self._needs_starter(dt))(lambda: return_if(True, by_starter(span, offset, out)))
        times = [dt, *(-age * self.dt for age in range(past.depth))]
        states = [y_new, *past.by_age(past.states)]
        weights = [
            math.prod((offset - other) / (time - other) for other in times[:k] + times[k + 1 :])
            for k, time in enumerate(times)
        ]
        for row in self.space.each_row():
            changes = (w * (state[row] - y[row]) for w, state in zip(weights, states, strict=True))
            out[row] = y[row] + sum(changes)
        return Outcome()


class _MultistepStepper(EngineStepper[_MultistepStep]):
    method: LinearMultistep

    def _starter(self, backend: Backend) -> tuple[MethodStep, Operator | None, Newton | None]:
        """Return the starter's step, and its explicit and implicit parts for this method to share.

        Its own interpolant would lose an order, so its output comes from shorter steps.
        """
        method, run = self.method._starter, (backend, self.system, self.settings)
        if isinstance(method, Rosenbrock):
            return rosenbrock_step(method, *run)._replace(dense=None), None, Newton.of(*run)
        step = runge_kutta_step(method, *run)._replace(dense=None)
        return step, step.explicit, step.newton

    def make_step(self, backend: Backend) -> _MultistepStep:
        control, usual, new = self.control, self.method.usual, backend.space.new
        assert isinstance(control, FixedSteps)
        last = control.propose(control.start + (control.total - 1) * control.dt, control.total - 1)
        of_last, depth = self.method.weights(last[0] / control.dt), len(usual.states)
        of_states, *of_slopes, of_new = map(np.array, zip(usual, of_last or usual, strict=True))
        starter, explicit, newton = self._starter(backend)
        parts = zip((explicit, newton and newton.operator), of_slopes, strict=True)
        newest = _Newest(time=-math.inf, number=0)
        return _MultistepStep(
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

    def copy_past(self, source: Engine[_MultistepStep], target: _MultistepStep) -> None:
        ours, theirs = source.step.past, target.past
        theirs.newest.time, theirs.newest.number = ours.newest.time, ours.newest.number
        theirs.places[:] = ours.places
        rings = ([s.past.states, *(one.ring for one in s.slopes)] for s in (source.step, target))
        for old, new in zip(*rings, strict=True):
            for place in range(ours.depth):
                target.space.pack(source.unpacked(old[place]), new[place])
