"""Newton's method for an implicit stage, with a mass or with a storage, and the Jacobian for it."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gg_mol.checks import Array
from gg_mol.compiler.flow import Variable, loop, return_if, when
from gg_mol.compiler.kernels import Kernel, Registers
from gg_mol.compiler.operands import Number, Truth, where
from gg_mol.integration.contract import Settings, StepFailure, StepperTask
from gg_mol.integration.stepping.control import Tolerance
from gg_mol.linear.solver import Accuracy
from gg_mol.systems.arrays import ArrayBackend, ArrayOperator
from gg_mol.systems.operators import Backend, FailureCode, Operator, Outcome, Stage, State, States
from gg_mol.systems.view import SystemView

if TYPE_CHECKING:
    from gg_mol.linear.arrays.bordered import Matrix

_REACH = 10  # tolerances
_LEAST_MOVE = 1e-13  # of an unknown: anything less is round-off

_NEWTON_SHARE = 0.01  # of the tolerance
_FIXED_STEP_RTOL = 1e-13  # round-off: what stages leave adds up, and would show in an order study
_NOISE = 1e-9 / _NEWTON_SHARE  # a relative correction this small that has stopped shrinking
_FIXED_ITERATIONS, _ADAPTIVE_ITERATIONS = 200, 12  # an adaptive step can shrink instead
_ROUND_OFF = 4 * float(np.finfo(float).eps)

_STORAGE_FIXED_STEP_RTOL = 1e-9  # of the last correction; what remains is about its square
_STORAGE_ADAPTIVE_ITERATIONS, _STORAGE_FIXED_ITERATIONS = 25, 2000  # a front gains a cell in each
_SMALL, _SMALL_REST = 0.1, 0.03  # tolerances; see `_has_converged`
_LEAK = 3e-5  # tolerances: the error that an iterative solve may leave in a stage's amounts
_HALVINGS = 70
_CLOSE_ENOUGH = 0.1  # of an unknown's move
_IMBALANCE = 1e-3  # of the tolerance: what a step may lose or gain, relative to what it moves

_FAILED = Outcome.failed(FailureCode.NEWTON_FAILED)


class Linearizer(NamedTuple):
    """Takes a Jacobian that holds for more than a point.

    The slope of ``sqrt(u)`` at u = 1e-30 is huge, and true only within 1e-30. A method that trusts
    it barely moves, and its error estimate and Newton's corrections are as small: the run freezes,
    and reports success. So the slope is tried over a few tolerances in the direction of travel.
    Where it predicts a halt that does not come, the Jacobian is taken at the far end of that trial.
    """

    operator: Operator
    tolerance: Tolerance
    workspace: States | None  # four states, or None if nothing can be steep

    @classmethod
    def of(cls, operator: Operator, tolerance: Tolerance, can_be_steep: bool) -> Linearizer:
        return cls(operator, tolerance, tolerance.space.new(4) if can_be_steep else None)

    def take(self, t: float, y: State, dt: float, dfdt: State | None) -> None:
        """Give the operator its Jacobian; and unless `dfdt` is None, fill that for a step `dt`."""
        self.operator.linearize(t, y, dt, dfdt)
        if (workspace := self.workspace) is not None:
            is_too_steep = self._count_too_steep(t, y) > 0
            when(is_too_steep)(lambda: self.operator.linearize(t, workspace[0], dt, dfdt))

    @Kernel
    def _count_too_steep(self, t: float, y: State) -> float:
        """Count the unknowns whose slopes mislead, and put a better state in ``workspace[0]``."""
        assert self.workspace is not None
        operator, space = self.operator, self.tolerance.space
        rtol, atol = self.tolerance.rtol, self.tolerance.atol
        ahead, here, there, predicted = (self.workspace[index] for index in range(4))
        operator.evaluate(t, y, here)
        for row in space.each_row():
            there[row] = _REACH * (atol[row] + rtol * np.abs(y[row])) * np.sign(here[row])
            ahead[row] = y[row] + there[row]
        operator.multiply(there, predicted)
        operator.evaluate(t, ahead, there)

        def misleads(row: int) -> Number:
            # If the rate turns, there is a balance within reach, and the steep slope holds it.
            goes_on, change = np.sign(here[row]) * there[row] > 0, there[row] - here[row]
            is_too_steep = np.abs(predicted[row]) > 4 * np.abs(change) + np.abs(here[row]) / 2
            ahead[row] = np.where(goes_on & is_too_steep, ahead[row], y[row])
            return np.where(goes_on & is_too_steep, 1.0, 0.0)

        return_if(space.total(misleads) == 0, 0.0)
        # Beyond a pole the rate turns once more, so look again just past the halt.
        near = predicted
        for row in space.each_row():
            way = ahead[row] - y[row]
            past_halt = 2 * np.abs(here[row] / predicted[row])
            part = np.fmax(past_halt, _LEAST_MOVE * np.abs(y[row] / way))
            near[row] = y[row] + np.fmin(part, 1.0) * way
        operator.evaluate(t, near, there)

        def still_misleads(row: int) -> Number:
            ahead[row] = np.where(np.sign(here[row]) * there[row] > 0, ahead[row], y[row])
            return np.where(ahead[row] == y[row], 0.0, 1.0)

        return space.total(still_misleads)


class NewtonJacobian:
    """The Jacobian for the Newton iteration of a wrapped solver."""

    def __init__(self, system: SystemView, settings: Settings) -> None:
        self.system, self.settings, self.operator = system, settings, ArrayOperator(system)
        tolerance = Tolerance.of(ArrayBackend(system.layout), settings)
        self.linearizer = Linearizer.of(self.operator, tolerance, system.can_be_steep)
        self.latest: Matrix = None

    def __call__(self, t: float, y: Array) -> Matrix:
        """Return the Jacobian at (t, y); or the last one, if y is a guess outside the domain."""
        from gg_mol.linear.arrays.bordered import numbers_of

        self.linearizer.take(t, y, 0.0, None)
        jacobian = self.operator.jacobian
        if self.latest is None or not any(np.isnan(part).any() for part in numbers_of(jacobian)):
            self.latest = jacobian
        return self.latest

    def is_far_too_steep(self, t: float, dt: float, y: Array, y_new: Array) -> bool:
        """Say if the last Jacobian overstates the slope along a step enough to hide its error."""
        system, rtol, atol = self.system, self.settings.rtol, self.settings.atol
        if self.latest is None:
            return False
        scale, step = atol + rtol * np.abs(y_new), y_new - y
        predicted = np.linalg.norm(self.latest @ step / scale)
        if dt * predicted <= np.linalg.norm(step / scale):
            return False
        if predicted <= 10 * np.linalg.norm((system.rhs(t, y_new) - system.rhs(t, y)) / scale):
            return False
        # In a stiff unknown the terms of both cancel along the step, but not across it.
        across = step * np.random.default_rng(0).choice([-1, 1], step.size)
        old, new = (
            matrix @ across / scale for matrix in (self.latest, system.derivative(t, y_new))
        )
        return bool(np.linalg.norm(old) > 10 * np.linalg.norm(new))


def _has_converged(size: float, rate: float, max_size: float, max_rest: float) -> Truth:
    """Say whether a correction is small, or the sum of all later ones at this `rate` will be."""
    return (size <= max_size) | ((rate > 0) & (size * rate <= max_rest * (1 - rate)))


def _scale_atol(tolerance: Tolerance, rtol: float, y: State) -> None:
    """Set atol to `rtol` times the size of each field, since fixed steps come with no atol."""
    sizes = tolerance.space.largest(y)
    for row in tolerance.space.each_row():
        tolerance.atol[row] = rtol * sizes[row] + 1e-150


class Factored(Registers):
    """The `shift` that an operator was last factored for; 0 if its factors are of no use."""

    shift: float

    def renew(self, operator: Operator, shift: float) -> None:
        """Factor for a shift, or leave the kernel if that is beyond its solver."""
        self.shift = 0.0
        return_if(operator.factor(shift), Outcome.failed(FailureCode.NEEDS_ARRAYS))
        self.shift = shift


class Newton(NamedTuple):
    """The simplified Newton iteration, which keeps its LU while it converges quickly."""

    linearizer: Linearizer
    is_linear: bool
    is_adaptive: bool
    factored: Factored
    delta: State
    workspace: States | None  # two states, or None if no iteration has to go on to round-off

    @classmethod
    def of(
        cls, backend: Backend, system: SystemView, settings: Settings, gain: float = 1.0
    ) -> Newton:
        """Return the iteration for a step that magnifies the error of a stage by `gain`."""
        tolerance, is_adaptive = Tolerance.of(backend, settings), settings.dt is None
        tolerance = tolerance if is_adaptive else tolerance._replace(rtol=_FIXED_STEP_RTOL / gain)
        linearizer = Linearizer.of(backend.operator(system), tolerance, system.can_be_steep)
        delta, is_linear = backend.space.new(1)[0], bool(system.is_linear)
        workspace = None if is_linear or is_adaptive else backend.space.new(2)
        return cls(linearizer, is_linear, is_adaptive, Factored(shift=0), delta, workspace)

    @property
    def operator(self) -> Operator:
        return self.linearizer.operator

    @property
    def tolerance(self) -> Tolerance:
        return self.linearizer.tolerance

    def begin_step(self, y: State) -> None:
        if not self.is_linear:
            self.factored.shift = 0.0
        if not (self.is_linear or self.is_adaptive):
            _scale_atol(self.tolerance, 0.01 * self.tolerance.rtol, y)

    @Kernel
    def solve(self, t: float, shift: float, known: State, stage: State) -> Outcome:
        """Solve ``shift M (stage - known) = f(t, stage)``, starting from the given `stage`."""
        if self.is_linear:
            self._correct(t, shift, known, stage)
            return Outcome()
        before = Variable(math.inf)
        for _ in loop(_ADAPTIVE_ITERATIONS if self.is_adaptive else _FIXED_ITERATIONS):
            is_fresh = self._correct(t, shift, known, stage)
            size = self.tolerance.norm(self.delta, known, stage) / _NEWTON_SHARE
            rate, before.value = size / before.value, size
            has_stalled = is_fresh & (rate > 0.5)
            is_noise = has_stalled & (size * self.tolerance.rtol < _NOISE)
            return_if(_has_converged(size, rate, 1, 1) | is_noise, Outcome())
            return_if(np.logical_not(size < math.inf), _FAILED)
            if self.workspace is not None:
                when(has_stalled)(
                    lambda: return_if(self._count_unsettled(t, shift, known, stage) == 0, Outcome())
                )
            self.factored.shift = where(rate > 0.1, 0.0, self.factored.shift)
        return _FAILED

    def _correct(self, t: float, shift: float, known: State, stage: State) -> Truth:
        """Take one Newton step. Return whether it had a fresh LU."""
        delta, is_fresh = self.delta, self.factored.shift != shift

        @when(is_fresh)
        def _() -> None:
            self.linearizer.take(t, stage, 0.0, None)
            self.factored.renew(self.operator, shift)

        for row in self.tolerance.space.each_row():
            delta[row] = self.operator.times_mass(row, shift * (known[row] - stage[row]))
        for row in self.operator.solve_with_rhs(t, stage, delta, self.tolerance.linear):
            stage[row] += delta[row]
        return is_fresh

    @Kernel
    def _count_unsettled(self, t: float, shift: float, known: State, stage: State) -> float:
        """Count the unknowns that still move, though their equations err by more than round-off.

        A field can be all round-off, as the difference of two equal ones is. Its corrections then
        never become small beside it.
        """
        assert self.workspace is not None
        operator, space = self.operator, self.tolerance.space
        rtol, atol = self.tolerance.rtol, self.tolerance.atol
        rates, terms = self.workspace[0], self.workspace[1]
        for row in space.each_row():
            rates[row] = np.abs(stage[row])
        operator.multiply(rates, terms, by_size=True)
        operator.evaluate(t, stage, rates)

        def is_unsettled(row: int) -> Number:
            residual = rates[row] + operator.times_mass(row, shift * (known[row] - stage[row]))
            noise = _NOISE * _NEWTON_SHARE * (atol[row] / rtol + np.abs(stage[row]))
            is_round_off = np.abs(residual) <= 4 * _ROUND_OFF * terms[row]
            return np.where((np.abs(self.delta[row]) <= noise) | is_round_off, 0.0, 1.0)

        return space.total(is_unsettled)


class StorageNewton(NamedTuple):
    """Newton's method for the stage ``shift (S(y) - known) = f(y)`` of a system with a storage S.

    Its matrix ``shift S' - J`` stays regular where S' is 0. Plain Newton steps would jump to and
    fro across a narrow step in S. So each unknown moves only until its own equation has got what
    the tangent promised, which bisection finds. That is the nonlinear Jacobi preconditioning of
    Brenner (Comput. Math. Appl. 147, 2023).
    """

    operator: Operator
    of_fields: Tolerance  # where the storage is flat, only this sees an error
    of_amounts: Tolerance  # inside a narrow step of the storage, only this does
    least_atol: Array  # of the amounts, by field
    is_adaptive: bool
    stage: Stage
    before: State  # S at the start of the step
    amounts: State  # after a stage, what the tangent of S gave, which is conserved
    workspace: States

    @classmethod
    def of(cls, backend: Backend, task: StepperTask) -> StorageNewton:
        of_fields, new = Tolerance.of(backend, task.settings), backend.space.new
        is_adaptive = not task.settings.dt
        if not is_adaptive:
            of_fields = of_fields._replace(rtol=_STORAGE_FIXED_STEP_RTOL, atol=new(1)[0])
        least_atol = of_fields.rtol * smallest_amounts(task) + 1e-150
        operator, of_amounts = backend.operator(task.system), of_fields._replace(atol=new(1)[0])
        states = new(6)
        stage, rest = Stage(*(states[k] for k in range(4))), (states[4], states[5], new(5))
        return cls(operator, of_fields, of_amounts, least_atol, is_adaptive, stage, *rest)

    @Kernel
    def solve(self, t: float, shift: float, y: State, is_last: int) -> Outcome:
        """Improve `y` until it solves the stage. The last stage must also conserve the storage."""
        operator, space, change = self.operator, self.of_fields.space, self.stage.residual
        earlier, damping = Variable(math.inf), Variable(1.0)
        start, reached, moved, load = (self.workspace[k] for k in range(4))
        operator.stored(t, y, None, reached)
        iterations = _STORAGE_ADAPTIVE_ITERATIONS if self.is_adaptive else _STORAGE_FIXED_ITERATIONS
        for _ in loop(iterations):
            operator.linearize_stage(t, y, shift, self.stage)
            return_if(operator.factor(0.0), Outcome.failed(FailureCode.NEEDS_ARRAYS))
            for row in space.each_row():
                load[row] = change[row]
            for row in operator.solve(change, self._forcing(earlier.value)):
                start[row], moved[row] = y[row], y[row] + change[row]
            operator.stored(t, y, change, self.amounts)
            self._rescale(moved)
            return_if(self._is_singular(shift, start, moved, load), _FAILED)
            size = self.of_fields.norm(change, start, moved)
            for row in space.each_row():
                moved[row] = self.amounts[row] - reached[row]
            size = np.maximum(size, self.of_amounts.norm(moved, self.before, self.amounts))
            return_if(np.logical_not(size < math.inf), _FAILED)
            rate, earlier.value = size / earlier.value, size
            is_small = _has_converged(size, rate, _SMALL, _SMALL_REST)
            # Corrections that do not shrink are circling a kink, or a root's infinite slope.
            eased = damping.value * where(rate > 1, 0.5, 1.3)
            damping.value = where(eased < 0.01, 1.0, np.minimum(eased, 1.0))
            self._move(t, shift, where(is_small, 1.0, damping.value), y)
            return_if(is_small & (self._count_unbalanced(y, is_last, rate) == 0), Outcome())
        return _FAILED

    def _forcing(self, earlier: float) -> Accuracy:
        """Return the accuracy that a correction needs if it is the last; the next mends others."""
        largest = _SMALL + where(earlier < math.inf, np.sqrt(_SMALL_REST * earlier), 0.0)
        leak = np.minimum(_LEAK, self.of_fields.linear.relative / self.of_fields.rtol)
        return Accuracy(np.maximum(leak / largest, self.of_fields.linear.relative))

    def _is_singular(self, shift: float, y: State, y_new: State, load: State) -> Truth:
        """Say whether the correction is round-off, as with a flat storage and no given value."""
        _, change, capacities, stiffnesses = self.stage

        def excess(row: int) -> Number:  # in tolerances, so that fields of unlike units add up
            own = np.abs(stiffnesses[row]) + shift * np.abs(capacities[row])
            noise = _ROUND_OFF * np.abs(stiffnesses[row] * change[row]) - 0.01 * np.abs(load[row])
            return np.where(own > 0, noise / own / self.of_fields.allowed(row, y, y_new), 0.0)

        return self.of_fields.space.total(excess) > 0

    def _rescale(self, y: State) -> None:
        space, rtol = self.of_fields.space, self.of_fields.rtol
        now, before = space.largest(self.amounts), space.largest(self.before)
        least_atol = space.repeated(self.least_atol)
        for row in space.each_row():
            noise = 10 * _ROUND_OFF * np.abs(self.stage.capacities[row] * y[row])
            size = np.maximum(now[row], before[row])
            self.of_amounts.atol[row] = rtol * size + least_atol[row] + noise
        if not self.is_adaptive:
            _scale_atol(self.of_fields, rtol, y)

    @Kernel
    def _move(self, t: float, shift: float, damping: float, y: State) -> None:
        """Move `y` along the correction, no unknown past its aim, and note the amounts there."""
        space, (_, change, _, stiffnesses) = self.of_fields.space, self.stage
        start, reached, promised, low, high = (self.workspace[k] for k in range(5))
        for row in space.each_row():
            low[row] = start[row]
            y[row] = high[row] = start[row] + damping * change[row]

        def bisected(row: int) -> Number:
            stiffness, step = np.maximum(stiffnesses[row], 0.0), damping * change[row]
            aim = self.amounts[row] - (1 - damping) * promised[row]
            excess = shift * (reached[row] - aim) + stiffness * (y[row] - start[row] - step)
            move = damping * shift * np.abs(promised[row]) + stiffness * np.abs(step)
            is_near = np.abs(excess) <= _CLOSE_ENOUGH * move + shift * _ROUND_OFF * np.abs(aim)
            is_short = excess * np.sign(step) < 0  # where S is NaN, it has gone too far
            low[row] = np.where(is_short, y[row], low[row])
            high[row] = np.where(is_short, high[row], y[row])
            middle = (low[row] + high[row]) / 2
            stays = is_near | (middle == low[row]) | (middle == high[row])
            y[row] = np.where(stays, y[row], middle)
            return np.where(stays, 0.0, 1.0)

        for _ in loop(_HALVINGS):
            self.operator.stored(t, y, None, reached)
            return_if(space.total(bisected) == 0, None)
        self.operator.stored(t, y, None, reached)

    def _count_unbalanced(self, y: State, is_last: int, rate: float) -> float:
        """Count the unknowns whose storage is not yet the amount that the equations give them."""
        space, reached, moved = self.of_fields.space, self.workspace[1], self.workspace[2]
        for row in space.each_row():
            moved[row] = self.amounts[row] - self.before[row]
        share, sizes = _IMBALANCE * self.of_fields.rtol, space.largest(moved)
        is_strict = (is_last > 0) & (rate < 0.9)  # or else round-off has stopped the iteration

        def is_unbalanced(row: int) -> Number:
            noise = np.abs(self.amounts[row]) + np.abs(self.stage.capacities[row] * y[row])
            allowed = np.where(is_strict, share * sizes[row], 0.01 * self.of_amounts.atol[row])
            is_within = np.abs(reached[row] - self.amounts[row]) <= allowed + _ROUND_OFF * noise
            return np.where(is_within, 0.0, 1.0)

        return space.total(is_unbalanced)


def smallest_amounts(task: StepperTask) -> Array:
    """Return for each field how much its storage changes across ``atol/rtol`` at the start."""
    system, (t, _), y, settings = task
    small = settings.atol / settings.rtol
    spread = system.stored(t, y + small) - system.stored(t, y - small)
    return system.layout.largest(np.nan_to_num(spread))


def state_with_amounts(
    system: SystemView, t: float, y: Array, amounts: Array, instant: float
) -> Array:
    """Return the state near `y` that has these amounts, as after a jump of the storage in t."""
    if np.array_equal(system.stored(t, y), amounts):
        return y
    task = StepperTask(system, (t, t), y, Settings(instant, 1e-6, 1e-9 * np.abs(y), math.inf, {}))
    newton, y = StorageNewton.of(ArrayBackend(system.layout), task), y.copy()
    np.asarray(newton.stage.known)[:] = np.asarray(newton.before)[:] = amounts
    if newton.solve(t, 1 / instant, y, 1).failure:
        raise StepFailure("the storage jumps in t, and no state after the jump holds what it held")
    return y
