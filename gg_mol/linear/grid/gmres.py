"""Restarted GMRES in a kernel, preconditioned from the left by `multigrid`.

Its residual is then about the error itself, in the units of the fields, so it can be held to the
tolerance of a step.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from gg_mol.checks import Array, Mask
from gg_mol.compiler.flow import Variable, loop, repeat, return_if, when, whole
from gg_mol.compiler.kernels import Kernel, Unrolled
from gg_mol.compiler.memory import Row
from gg_mol.compiler.operands import Number, Truth, where
from gg_mol.compiler.values import across
from gg_mol.linear.block_algebra import Sparse
from gg_mol.linear.grid.multigrid import MAX_CONDITION, Multigrid
from gg_mol.linear.grid.stencils import StencilPattern
from gg_mol.linear.orderings.ordering import Offset
from gg_mol.linear.orderings.strips import Strips
from gg_mol.linear.solver import Accuracy

if TYPE_CHECKING:
    from scipy import sparse

    from gg_mol.description.mesh import Grid
    from gg_mol.systems.operators import State, States

_BASIS, _RESTARTS = 5, 40
_USUAL_CONDITION = 4.0  # up to this, a residual shows all of the error
_RATES = 0.1, 0.99  # bounds on the factor by which an iteration is taken to cut the error
_ALGEBRAIC_SAFETY = 30.0  # an algebraic field may hold derivatives of the others' errors
_ROUND_OFF = 1e-13  # of a sum of squares


class Iterated(NamedTuple):
    """How many cycles a solve took, and 1 if it converged."""

    cycles: float
    has_converged: float


class Gmres(NamedTuple):
    """The workspace of the iteration.

    Vector j + 1 of the `basis` is ``B v_j + sum_i parts[j, i] v_i``, with B the preconditioned
    matrix. None is normalised: `squares` has their squared lengths, by the `weights`. Each is a
    polynomial in B times the first, and `at_zero` has the values of those. The least residual is
    then the sum of ``v_j at_zero[j]/squares[j]``, scaled to be 1 at zero.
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
        new, size = multigrid.strips.new, _BASIS + 1
        return cls(multigrid, new(size), new(1)[0], np.zeros((size, size)), *np.zeros((4, size)))

    @Kernel
    def solve(self, x: State, y: State | None, accuracy: Accuracy) -> Iterated:
        """Add to `x` the solution for the multigrid's load. `y` is the state that it changes."""
        multigrid, basis, strips = self.multigrid, self.basis, self.multigrid.strips
        strips.wrap(multigrid.load)
        multigrid.cycle()
        sizes = np.maximum(strips.largest(multigrid.solution)[0], strips.largest(x)[0])

        def first_vector(row: int) -> Number:
            allowed = accuracy.allowed(row, y, sizes)
            self.weights[row] = weight = np.where(allowed > 0, 1.0 / allowed, 0.0)
            basis[0][row] = first = multigrid.solution[row]
            return np.square(weight * first)

        self.squares[0] = strips.total(first_vector)
        safety = np.maximum(multigrid.setup.condition / _USUAL_CONDITION, 1.0)
        if multigrid.matrix.pattern.algebraic and y is not None and accuracy.atol is not None:
            safety *= _ALGEBRAIC_SAFETY
        enough, cycles, rate = strips.size / (safety * safety), Variable(1.0), Variable(0.5)

        def is_too_large(total: float) -> Truth:  # False for NaN, which the step then sees
            left = rate.value / (1 - rate.value)  # the error, as a multiple of the residual
            return total * enough < left * left

        for _ in loop(_RESTARTS):
            self.at_zero[0], self.squares[0] = 1.0, self.squares[0] + 1e-200
            count, total = Variable(0.0), Variable(1.0 / self.squares[0])
            for _ in repeat(lambda: is_too_large(total.value) & (count.value < _BASIS)):
                before = total.value
                total.value += self._extend(whole(count.value))
                rate.value = np.clip(np.sqrt(before / total.value), *_RATES)
                count.value += 1
            cycles.value += count.value
            is_done = np.logical_not(is_too_large(total.value))
            self._combine(x, whole(count.value), total.value, where(is_done, 1, 0))
            return_if(is_done, Iterated(cycles.value, 1.0))
        return Iterated(cycles.value, 0.0)

    def _extend(self, j: int) -> float:
        """Make vector j + 1, and return what it adds to the inverse square of the residual."""
        multigrid, basis, strips = self.multigrid, self.basis, self.multigrid.strips
        multigrid.set_residual(basis[j], None)
        multigrid.cycle()
        product = multigrid.solution  # minus B times the last vector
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
        for k in loop(count):
            j = count - 1 - k
            solution[j] = -residual[j + 1]
            for later in loop(k):
                solution[j] += self.parts[j + 1 + later, j + 1] * solution[j + 1 + later]
        for j in loop((count + 1) * is_done):
            solution[j] += residual[j]
        for row in strips.each_row():
            (x[row],) = strips.sums(self.basis, count + 1, row, (x[row], solution))

        def restarted(row: int) -> Number:
            (self.basis[0][row],) = strips.sums(self.basis, count + 1, row, (0, residual))
            return np.square(cast(Row, self.weights[row] * self.basis[0][row]))

        @when(is_done == 0)
        def _() -> None:
            self.squares[0] = strips.total(restarted)


@Kernel
def fit_stage_guesses(
    strips: Strips, stages: States, count: Unrolled, weights: State, blends: Array
) -> None:
    """Fill row i of `blends` with the least-squares fit of stage i by those before it.

    The stages of a Rosenbrock step are all but linearly dependent, in a way that changes slowly. So
    this fit gives first guesses for the next step's solves, which spares two in five iterations.
    Each stage may err by 1 in the norm of the `weights`. The fit allows for that noise.
    """
    pairs = list(itertools.combinations_with_replacement(range(count), 2))
    running: Variable = Variable(Row([0.0] * len(pairs)), strips.width)
    for line, place in strips.places():
        row = strips.row(line, place)
        weighted = [cast(Row, weights[row] * stages[i][row]) for i in range(count)]
        found = Row(sum(weighted[i] * weighted[j]) for i, j in pairs)
        running.value += np.where(strips.has_cell(place), found, 0.0)
    products = {pair: across(np.add, sums) for pair, sums in zip(pairs, running.value, strict=True)}

    # Gram-Schmidt: each remainder is the blend of stages that is new in one of them.
    remainders: list[tuple[list[Number], Number]] = []
    for i in range(count):
        blend: list[Number] = [0] * i
        square: Number = products[i, i] * (1 + _ROUND_OFF) + strips.size
        for earlier, its_square in remainders:
            shared = sum(part * products[j, i] for j, part in enumerate(earlier))
            square = square - shared * shared / its_square
            for j, part in enumerate(earlier):
                blend[j] = blend[j] + shared / its_square * part
        remainders.append(([*(-part for part in blend), 1], square))
        for j, part in enumerate(blend):
            blends[i][j] = np.where(np.abs(part) < np.inf, part, 0.0)


class ArrayGmres:
    """Runs the compiled solver on SciPy's matrices, for one grid.

    Its pattern only grows, so that the matrices of a run share their code.
    """

    def __init__(self, grid: Grid, periodic: tuple[bool, ...]) -> None:
        self._grid, self._periodic = grid, periodic
        self._seen: dict[int, Mask] = {}  # by the number of fields

    def factorize(
        self, matrix: sparse.coo_array, weights: Array
    ) -> Callable[[Array, float], Iterated] | None:
        """Return the function that solves in place, if the matrix is a stencil that suits."""
        shape, fields = self._grid.shape, weights.shape[1]
        (cell, f), (other, g) = (np.divmod(index, fields) for index in matrix.coords)
        here, there = np.divmod(cell, shape[1]), np.divmod(other, shape[1])
        steps = [  # the offsets, plus 1
            (b - a + 1) % count + (count == 1) if wraps else b - a + 1
            for a, b, count, wraps in zip(here, there, shape, self._periodic, strict=True)
        ]
        if any(step.min(initial=0) < 0 or step.max(initial=0) > 2 for step in steps):
            return None
        seen = self._seen.setdefault(fields, np.zeros((3, 3, fields, fields), bool))
        seen[*steps, f, g] = True
        blocks: dict[Offset, Sparse] = {
            (a - 1, b - 1): Sparse(fields, {(p, q): 1 for p, q in np.argwhere(seen[a, b]).tolist()})
            for a, b in np.ndindex(3, 3)
        }
        strips = Strips.of(shape, fields, self._periodic[1])
        pattern = StencilPattern.of(fields, blocks, ())
        multigrid = Multigrid.new(pattern, strips, self._grid, self._periodic[0], weights.ravel())
        lanes, places = np.divmod(here[1], strips.rows)
        rows = np.asarray(strips.row(here[0], places))
        for offsets, entries, storage in list(multigrid.matrix.parts())[:-1]:  # none is far
            items = np.full(seen.shape, -1)
            for item, (at, entry) in enumerate(itertools.product(offsets, entries)):
                items[at[0] + 1, at[1] + 1, *entry] = item
            own = np.flatnonzero((item := items[*steps, f, g]) >= 0)
            np.asarray(storage)[rows[own], item[own], lanes[own]] = -matrix.data[own]
        if not Multigrid.prepare.bound(multigrid)(0.0) <= MAX_CONDITION:
            return None
        return _solve_array.bound(Gmres.new(multigrid), strips.new(1)[0])


@Kernel
def _solve_array(gmres: Gmres, x: State, b: Array, tolerance: float) -> Iterated:
    """Overwrite an ordinary array with the solution, if the solve converges."""
    strips = gmres.multigrid.strips
    strips.pack(b, gmres.multigrid.load)
    for row in strips.each_row():
        x[row] = 0.0
    iterated = gmres.solve(x, None, Accuracy(tolerance))
    when(iterated.has_converged > 0)(lambda: strips.unpack(x, b))
    return iterated
