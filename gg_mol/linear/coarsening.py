"""The coarser grids of `multigrid`: which cells they merge, and their matrices.

A coarse cell merges two cells along each axis, or along the one in which they are much thinner. Its
equations are the means of theirs. What diffuses across a coarse face is then halved, since it has
twice as far to go.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from gg_mol.checks import Array, Indices
from gg_mol.compiler.flow import Variable, loop
from gg_mol.compiler.kernels import Kernel
from gg_mol.compiler.memory import Row
from gg_mol.compiler.operands import Number, mapped
from gg_mol.compiler.values import across, as_value, lane_numbers
from gg_mol.linear.blocks import Sparse, sum_of
from gg_mol.linear.orderings.segments import row_of
from gg_mol.linear.orderings.strips import Strips
from gg_mol.linear.stencils import OWN, SIDES, Offset, Stencil

if TYPE_CHECKING:
    from gg_mol.systems.operators import State

_ALIKE = 1.5  # cells that are this much longer along one axis are merged along the other alone
_CHILDREN: tuple[Offset, ...] = ((0, 0), (0, 1), (1, 0), (1, 1))
_TINY = 1e-300


def plan(strips: Strips, aspect: float) -> Indices:
    """Return a row for each grid, down to one cell: the numbers of its `Level`.

    `aspect` is the width of a cell along x, over that along y.
    """
    table, grid, is_cut = [], strips, strips.width > 1
    while True:
        gathers = is_cut and grid.rows <= 2
        along_x = not gathers and grid.lines > 1 and (aspect < _ALIKE or grid.rows == 1)
        along_y = not gathers and grid.rows > 1 and (aspect * _ALIKE > 1 or grid.lines == 1)
        table.append([*grid[2:], along_x, along_y, gathers])
        if not (along_x or along_y or gathers):
            return np.array([*table, table[-1]], np.int64)
        lines, rows = (
            -(-grid.lines >> along_x),
            -(-grid.rows >> along_y) * (grid.width if gathers else 1),
        )
        grid = Strips(*grid[:2], lines, rows, rows * grid.width, grid.start + grid.extent)
        aspect, is_cut = aspect * 2.0 ** (along_x - along_y), is_cut and not gathers


class Level(NamedTuple):
    """A grid and the next one.

    Attributes
    ----------
    fine, coarse : Strips
    merges : (int, int)
        1 along each axis whose cells are merged.
    gathers : int
        If 1, the strips have become too narrow to merge. The next grid is then the same one, with
        all of it in every lane.
    """

    fine: Strips
    coarse: Strips
    merges: tuple[int, int]
    gathers: int

    @classmethod
    def of(cls, strips: Strips, table: Indices, number: int) -> Level:
        """Read one from a `plan`."""
        fine, coarse = (
            Strips(*strips[:2], *(table[number + k, column] for column in range(4))) for k in (0, 1)
        )
        return cls(fine, coarse, (table[number, 4], table[number, 5]), table[number, 6])

    def parent(self, line: int, place: int) -> int:
        """Return the coarse row of a fine one."""
        return self.coarse.row(line >> self.merges[0], place >> self.merges[1])

    def _pieces(self) -> Iterator[tuple[int, int, int]]:
        for line, place in self.fine.places():
            for lane in loop(self.fine.width):
                whole = self.coarse.row(line, lane * self.fine.rows + place)
                yield self.fine.row(line, place), lane, whole

    @Kernel
    def gather(self, state: State) -> None:
        """Give every lane of the next grid all of this one."""
        for row, lane, whole in self._pieces():
            state[whole] = Row(as_value(item).lane(lane) for item in row_of(state, row))

    def scatter(self, state: State) -> None:
        """Undo `gather`."""
        for row, lane, whole in self._pieces():
            state[row] = np.where(lane_numbers(self.fine.width) == lane, state[whole], state[row])


class _Child(NamedTuple):
    """A fine cell in a coarse one: its weight, and its blocks times that."""

    row: int
    weights: Row
    blocks: dict[Offset, Sparse]


def _by_row(block: Sparse, factors: Row) -> Sparse:
    return Sparse(block.size, {(f, g): factors[f] * a for (f, g), a in block.entries.items()})


def _common(a: Number, b: Number) -> Number:
    """Return the one nearer to zero, if they have one sign: of a face, the part that diffuses."""
    low, high = np.where(a < b, a, b), np.where(a < b, b, a)
    return np.where(low > 0, low, np.where(high < 0, high, 0.0))


@Kernel
def coarsen(level: Level, matrix: Stencil, weights: State, shift: float, heeded: Array) -> float:
    """Fill in the next grid's matrix and weights. Return the worst `_looseness` in it."""
    fine, coarse, merges, _ = level
    fine.wrap(matrix.sides), fine.wrap(weights)
    worst = Variable[Number](0.0, fine.width)
    for line, place in coarse.places():
        first = line + line * merges[0], place + place * merges[1]
        has_two = [merges[k] * (first[k] + 1 < count) for k, count in enumerate(fine[2:4])]
        children = {}
        for a, b in _CHILDREN:
            row = fine.row(first[0] + a * has_two[0], first[1] + b * has_two[1])
            own = cast(Row, weights[row] * ((has_two[0] if a else 1) * (has_two[1] if b else 1)))
            blocks = {at: _by_row(block, own) for at, block in matrix.load(row).items()}
            children[a, b] = _Child(row, own, blocks)

        total = cast(Row, sum(child.weights for child in children.values()))
        merged = {OWN: sum_of(child.blocks[OWN] for child in children.values())}
        for (at, child), side in itertools.product(children.items(), SIDES):
            axis, block = abs(side[1]), child.blocks[side]
            is_inner = coarse[2 + axis] == 1
            if at[axis] + side[axis] in (0, 1):
                is_inner = is_inner | (has_two[axis] > 0)
            beside = child.row + side[0] * fine.stride + side[1]
            back = _by_row(matrix.load(beside)[-side[0], -side[1]], row_of(weights, beside))
            kept = mapped(
                lambda a, b: np.where(is_inner, 0.0, a - (0.5 * merges[axis]) * _common(a, b)),
                block,
                back,
            )
            merged[side] = merged[side] + kept if side in merged else kept
            merged[OWN] = merged[OWN] + (block - kept)
        row, per_weight = coarse.row(line, place), cast(Row, 1.0 / (total + _TINY))
        weights[row] = total
        matrix.store(row, {at: _by_row(block, per_weight) for at, block in merged.items()})
        for f in (f for f, g in matrix.pattern.side.entries or () if f == g):
            found = _looseness(children, f, 0.0 if f in matrix.pattern.algebraic else shift)
            worst.value = np.fmax(worst.value, heeded[f] * found)
    return across(np.fmax, worst.value)


def _looseness(children: dict[Offset, _Child], f: int, shift: float) -> Number:
    """Return how much more firmly two merged cells are tied to others than to each other.

    A difference between those two escapes both the smoother and the coarse grid, and shows that
    much less than it should. It is 2 for even diffusion; see Notay, ETNA 37 (2010).
    """
    firmness, mass = {}, {}
    for at, (_, weights, blocks) in children.items():
        sides = [blocks[side].entries[f, f] for side in SIDES]
        firmness[at] = sum(map(np.abs, sides))
        spare = np.fmax(-blocks[OWN].entries[f, f] - sum(sides), 0.0)
        mass[at] = np.where(shift > 0, shift * weights[f], spare)

    def tie(p: Offset, q: Offset) -> Number:
        if (side := (q[0] - p[0], q[1] - p[1])) not in SIDES:
            return sum(np.fmin(tie(p, via), tie(via, q)) for via in ((p[0], q[1]), (q[0], p[1])))
        there, back = children[p].blocks[side], children[q].blocks[-side[0], -side[1]]
        return 0.5 * (np.abs(there.entries[f, f]) + np.abs(back.entries[f, f]))

    return functools.reduce(
        np.fmax,
        (
            np.fmin(firmness[p], firmness[q])
            / (2 * (tie(p, q) + np.fmin(mass[p], mass[q])) + _TINY)
            for p, q in itertools.combinations(_CHILDREN, 2)
        ),
    )
