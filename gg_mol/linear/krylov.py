"""Restarted GMRES in a kernel, preconditioned from the left by `multigrid`.

Its residual is then about the error itself, in the units of the fields, so it can be held to the
tolerance of a step.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from gg_mol.checks import Array
from gg_mol.compiler.flow import Variable, loop, repeat, return_if, when, whole
from gg_mol.compiler.kernels import Kernel
from gg_mol.compiler.memory import Row
from gg_mol.compiler.operands import Number, Truth, where
from gg_mol.linear.multigrid import Multigrid
from gg_mol.linear.solver import Accuracy

if TYPE_CHECKING:
    from gg_mol.systems.operators import State, States

_BASIS, _RESTARTS = 5, 40
_USUAL_LOOSENESS = 4.0  # up to this, a residual shows all of the error


_RATES = 0.1, 0.99  # at which an error is taken to fall in a turn
_MAGNIFIED = 30.0  # an algebraic field may hold derivatives of the others, and so of their errors


class Iterated(NamedTuple):
    """How many cycles a solve took, and 1 if it converged."""

    cycles: float
    has_converged: float


class Gmres(NamedTuple):
    """Room for the iteration.

    Vector j + 1 of the `basis` is ``B v_j + sum_i parts[j, i] v_i``, with B the preconditioned
    matrix. None is normalised: `squares` has their lengths, by the `weights`. Each is a polynomial
    in B times the first, and `at_zero` has the values of those. The least residual is then the sum
    of ``v_j at_zero[j]/squares[j]``, scaled to be 1 at zero.
    """

    multigrid: Multigrid
    basis: States
    weights: State
    parts: Array
    squares: Array
    at_zero: Array
    of_residual: Array
    of_solution: Array

    @classmethod
    def new(cls, multigrid: Multigrid) -> Gmres:
        """Return room for solves with a multigrid."""
        new, size = multigrid.strips.new, _BASIS + 1
        return cls(multigrid, new(size), new(1)[0], np.zeros((size, size)), *np.zeros((4, size)))

    @Kernel
    def solve(self, x: State, y: State | None, accuracy: Accuracy) -> Iterated:
        """Add to `x` the solution for the multigrid's load. `y` is the state that it changes."""
        multigrid, basis, strips = self.multigrid, self.basis, self.multigrid.strips
        strips.wrap(multigrid.load)
        multigrid.cycle()
        sizes = np.maximum(strips.largest(multigrid.answer)[0], strips.largest(x)[0])

        def begun(row: int) -> Number:
            allowed = accuracy.allowed(row, y, sizes)
            self.weights[row] = weight = np.where(allowed > 0, 1.0 / allowed, 0.0)
            basis[0][row] = first = multigrid.answer[row]
            return np.square(weight * first)

        self.squares[0] = strips.total(begun)
        doubt = np.maximum(multigrid.prepared.looseness / _USUAL_LOOSENESS, 1.0)
        if multigrid.matrix.pattern.algebraic and y is not None and accuracy.atol is not None:
            doubt *= _MAGNIFIED
        enough, cycles, rate = strips.size / (doubt * doubt), Variable(1.0), Variable(0.5)

        def goes_on(total: float) -> Truth:  # NaN ends it too, for the step to see
            left = rate.value / (1 - rate.value)  # of the residual, once it has been added
            return total * enough < left * left

        for _ in loop(_RESTARTS):
            self.at_zero[0], self.squares[0] = 1.0, self.squares[0] + 1e-200
            count, total = Variable(0.0), Variable(1.0 / self.squares[0])
            for _ in repeat(lambda: goes_on(total.value) & (count.value < _BASIS)):
                before = total.value
                total.value += self._extend(whole(count.value))
                rate.value = np.clip(np.sqrt(before / total.value), *_RATES)
                count.value += 1
            cycles.value += count.value
            is_done = np.logical_not(goes_on(total.value))
            self._combine(x, whole(count.value), total.value, where(is_done, 1, 0))
            return_if(is_done, Iterated(cycles.value, 1.0))
        return Iterated(cycles.value, 0.0)

    def _extend(self, j: int) -> float:
        """Make vector j + 1, and return what it adds to the inverse square of the residual."""
        multigrid, basis, strips = self.multigrid, self.basis, self.multigrid.strips
        multigrid.take_off(basis[j], None)
        multigrid.cycle()
        product = multigrid.answer  # minus B times the last vector
        parts, weights, at_zero = self.parts[j], self.weights, Variable(0.0)
        for i in loop(j + 1):
            dot = strips.total(
                lambda row: weights[row] * product[row] * (weights[row] * basis[i][row])
            )
            parts[i] = dot / self.squares[i]
            at_zero.value += parts[i] * self.at_zero[i]

        def remainder(row: int) -> Number:
            (new,) = strips.sums(basis, j + 1, row, (-product[row], parts))
            basis[j + 1][row] = new
            return np.square(weights[row] * new)

        square = strips.total(remainder) + 1e-32 * self.squares[j]
        self.squares[j + 1], self.at_zero[j + 1] = square, at_zero.value
        return at_zero.value * at_zero.value / square

    def _combine(self, x: State, count: int, total: float, is_done: int) -> None:
        """Add the best change to `x`. The residual is one more, or else the start of a restart."""
        strips, residual, solution = self.multigrid.strips, self.of_residual, self.of_solution
        for j in loop(count + 1):
            residual[j], solution[j] = self.at_zero[j] / (self.squares[j] * total), 0.0
        for turn in loop(count):
            j = count - 1 - turn
            solution[j] = -residual[j + 1]
            for later in loop(turn):
                solution[j] += self.parts[j + 1 + later, j + 1] * solution[j + 1 + later]
        for j in loop((count + 1) * is_done):
            solution[j] += residual[j]
        for row in strips.down():
            (x[row],) = strips.sums(self.basis, count + 1, row, (x[row], solution))

        def restarted(row: int) -> Number:
            (self.basis[0][row],) = strips.sums(self.basis, count + 1, row, (0, residual))
            return np.square(cast(Row, self.weights[row] * self.basis[0][row]))

        @when(is_done == 0)
        def _() -> None:
            self.squares[0] = strips.total(restarted)
