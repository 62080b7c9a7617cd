"""The compiled linear solves with scalars: eliminate the cells, and solve for the scalars."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np

from gg_mol.checks import Array
from gg_mol.compiler.flow import Variable, loop, when
from gg_mol.compiler.kernels import Kernel
from gg_mol.compiler.memory import Row
from gg_mol.compiler.operands import Number, Truth, where
from gg_mol.description.lowering.reductions import coupling_scalars
from gg_mol.discretization.assembly import BlockSolver, Rates, rates_in_cell
from gg_mol.discretization.coupled.sweep import Border, Coupled
from gg_mol.linear.orderings.joined import LUMPED, in_cells, lumped_in
from gg_mol.linear.solver import TO_ROUND_OFF, Accuracy
from gg_mol.systems.operators import Earlier, Outcome, State, States

_DOUBTFUL = 1e8  # so many times smaller or larger than its entry of the diagonal, a pivot is


class BorderedSolver(NamedTuple):
    """The `assembly.BlockSolver` of a problem with scalars, around the `local` one of its cells.

    Attributes
    ----------
    responses : States
        The solutions of the cells' system for the columns of the border.
    inverse : ndarray
        That of the small system which the elimination leaves. A last row is room for a vector.
    cancelling : ndarray
        Holds by how much that magnifies the errors of the cells' solves.
    """

    discrete: Coupled
    local: BlockSolver
    border: Border
    responses: States
    inverse: Array
    cancelling: Array

    @classmethod
    def new(cls, discrete: Coupled, local: BlockSolver) -> BorderedSolver:
        """Return room for the solves."""
        equations = discrete.equations
        responses = discrete.local.space.new(len(coupling_scalars(equations)))
        inverse = np.zeros((len(equations.scalars) + 1, len(equations.scalars)))
        return cls(discrete, local, discrete.new_border(None), responses, inverse, np.ones(1))

    @property
    def matrix(self) -> Border:
        return self.border._replace(local=self.local.matrix)

    def _scalars(self, x: State, by_size: bool = False) -> list[Number]:
        """Return the change of each scalar that comes directly with a change of the state."""
        space, gradients = self.discrete.local.space, self.border.gradients
        sums = (
            space.total(lambda row: _sized(gradients[k][row], by_size) * in_cells(x)[row])
            for k in range(len(self.discrete.equations.reductions))
        )
        return [*lumped_in(x), *sums]

    def multiply(self, x: State, out: State, by_size: bool) -> None:
        self.local.multiply(in_cells(x), in_cells(out), by_size)
        scalars, (_, columns, corner, *_) = self._scalars(x, by_size), self.border
        for row in self.discrete.local.space.down():
            for k, place in enumerate(coupling_scalars(self.discrete.equations)):
                out[row] += _sized(columns[k][row], by_size) * scalars[place]
        if lumped := self.discrete.lumped:
            out[LUMPED] = Row(
                sum(_sized(corner[k, j], by_size) * one for j, one in enumerate(scalars))
                for k in range(lumped)
            )

    def factor(self, shift: float) -> Truth:
        doubts = Variable(where(self.local.factor(shift), 1.0, 0.0))

        @when(doubts.value == 0)
        def _() -> None:
            doubts.value = self._eliminate(shift).trouble
            self.cancelling[0] = _invert(self.inverse, len(self.discrete.equations.scalars))
            doubts.value += where(self.cancelling[0] < _DOUBTFUL, 0.0, 1.0)

        return doubts.value > 0

    @Kernel
    def _eliminate(self, shift: float) -> Outcome:
        """Fill the responses, and put the small system where its inverse will be."""
        equations, lumped = self.discrete.equations, self.discrete.lumped
        space, felt, small = self.discrete.local.space, coupling_scalars(equations), self.inverse
        for k in loop(len(felt)) if felt else ():
            for row in space.down():
                self.responses[k][row] = self.border.columns[k][row]
            for _ in self.local.solve(self.responses[k], None, Accuracy(TO_ROUND_OFF), None):
                pass
        for i in range(count := len(equations.scalars)):
            for j in loop(count):
                small[i][j] = -self.border.corner[i, j] if i < lumped else 0.0
            if i >= lumped or equations.fields + i not in equations.all_algebraic:
                small[i][i] += shift if i < lumped else 1.0
        for k, place in enumerate(felt):
            for i, change in enumerate(self._scalars(self.responses[k]), lumped):
                small[i][place] -= change
        return Outcome()

    def solve(
        self, b: State, plus: Rates | None, accuracy: Accuracy, earlier: Earlier | None
    ) -> Iterator[int]:
        if plus:
            plus = self._in_cells(plus, b)
        if earlier:
            earlier = earlier._replace(states=in_cells(earlier.states))
        accuracy = accuracy._replace(atol=in_cells(accuracy.atol), strictness=self.cancelling[0])
        for _ in self.local.solve(in_cells(b), plus, accuracy, earlier):
            pass
        count = len(self.discrete.equations.scalars)
        loads, answer = self._scalars(b), self.inverse[count]
        for i in loop(count):
            answer[i] = sum(self.inverse[i, j] * load for j, load in enumerate(loads))
        felt = [answer[place] for place in coupling_scalars(self.discrete.equations)]
        for row in self.discrete.local.space.down():
            if felt:
                b[row] += sum(self.responses[k][row] * one for k, one in enumerate(felt))
            yield row
        if lumped := self.discrete.lumped:
            b[LUMPED] = Row(answer[k] for k in range(lumped))
            yield LUMPED

    def _in_cells(self, rates: Rates, b: State) -> Rates:
        """Add the rates of the lumped unknowns to `b`, and return those of the cells."""
        discrete = cast(Coupled, rates.discrete)
        local = discrete.local.given(discrete.scalars(rates.t, rates.y))
        if lumped := discrete.equations.lumped:
            b[LUMPED] += rates_in_cell(lumped, local.everywhere(rates.t), lumped_in(rates.y), {})
        return Rates(local, rates.t, in_cells(rates.y))


def _sized(number: Number, by_size: bool) -> Number:
    return np.abs(number) if by_size else number


@Kernel
def _invert(matrix: Array, size: int) -> float:
    """Invert in place, from the last pivot to the first. Return the worst loss of digits.

    That is the ratio of a pivot to its entry of the diagonal, or the inverse. No rows are swapped,
    since their units differ. The row after the last is overwritten.
    """
    loss, diagonal = Variable(1.0), matrix[size]
    for i in loop(size):
        diagonal[i] = np.abs(matrix[i, i])
    for turn in loop(size):
        pivot = matrix[(p := size - 1 - turn), p]
        grown = where(diagonal[p] > 0, np.abs(pivot) / diagonal[p], 1.0)
        loss.value = np.maximum(loss.value, np.maximum(diagonal[p] / np.abs(pivot), grown))
        matrix[p][p] = 1.0
        for j in loop(size):
            matrix[p][j] /= pivot
        for other in loop(size - 1):
            factor = matrix[(i := other + where(other < p, 0, 1)), p]
            matrix[i][p] = 0.0
            for j in loop(size):
                matrix[i][j] -= factor * matrix[p, j]
    return loss.value
