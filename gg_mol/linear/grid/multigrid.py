"""Geometric multigrid for ``shift M - J``, on the five blocks of a stencil without its corners.

It smooths by red-black Gauss-Seidel with the whole block of each cell, so stiff reactions and
algebraic fields do no harm. A cycle waits for memory more than for arithmetic, so it reads its
matrices in single precision.

A coarse cell merges two cells along each axis, or along the one in which they are much thinner. Its
equations are the means of theirs. What diffuses across a coarse face is then halved, since it has
twice as far to go.

On a graded grid, cells are thin along x in one place and along y in another. There it solves whole
lines along x, red and black in turn, and the red lines are the next grid, much as in PFMG (Ashby
and Falgout, Nucl. Sci. Eng. 124, 1996).
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from gg_mol.checks import Array, Indices
from gg_mol.compiler.flow import Variable, loop, repeat, when, whole
from gg_mol.compiler.kernels import Kernel, Registers
from gg_mol.compiler.memory import Row, Vectors, scratch
from gg_mol.compiler.operands import Number, mapped, where
from gg_mol.compiler.values import across, as_value, lane_numbers
from gg_mol.linear.block_algebra import Block, Dense, Shape, Sparse, sum_of
from gg_mol.linear.grid.stencils import OWN, SIDES, Stencil, StencilPattern
from gg_mol.linear.orderings.ordering import Offset, row_of
from gg_mol.linear.orderings.strips import Strips

if TYPE_CHECKING:
    from gg_mol.description.mesh import Grid
    from gg_mol.systems.operators import State

# A field needs a coarser grid if more than this part of a disturbance passes through eight cells.
FAR_REACHING = 0.5**8
MAX_CONDITION = 1e4  # see `_condition`; past this, algebraic multigrid is quicker, and surer
_LARGEST_SINGLE = 1e37
_ANISOTROPIC = 1.5  # cells this much longer along one axis are merged only along the other
_GRADED = 4.0  # if the shapes of the cells differ by more than this, lines are relaxed
_WEST, _EAST, _ALONG_Y, _FIVE = *SIDES[:2], SIDES[2:], (OWN, *SIDES)
_CHILDREN: tuple[Offset, ...] = ((0, 0), (0, 1), (1, 0), (1, 1))
_TINY = 1e-300


def _level_table(strips: Strips, aspect: float, by_lines: bool) -> Indices:
    """Return a row for each grid, down to one cell: the numbers of its `Level`.

    `aspect` is the width of a cell along x, over that along y.
    """
    table, grid, is_cut = [], strips, strips.width > 1
    while True:
        gathers = is_cut and grid.rows <= (1 if by_lines else 2)
        along_x = not gathers and grid.lines > 1 and (aspect < _ANISOTROPIC or grid.rows == 1)
        along_y = not gathers and grid.rows > 1 and (aspect * _ANISOTROPIC > 1 or grid.lines == 1)
        if by_lines:
            along_x, along_y = False, not gathers and grid.rows > 1
        table.append([*grid[2:], along_x, along_y, gathers])
        if not (along_x or along_y or gathers):
            return np.array([*table, table[-1]], np.int64)
        lines = -(-grid.lines >> along_x)
        rows = -(-grid.rows >> along_y) * (grid.width if gathers else 1)
        grid = Strips(*grid[:2], lines, rows, rows * grid.width, grid.start + grid.extent)
        aspect, is_cut = aspect * 2.0 ** (along_x - along_y), is_cut and not gathers


class Level(NamedTuple):
    """A grid and the next one.

    Once the strips are too narrow to merge, a level `gathers`: the next grid is the same one, with
    all of it in every lane.
    """

    fine: Strips
    coarse: Strips
    merges: tuple[int, int]  # 1 along each axis whose cells are merged
    gathers: int  # 1 or 0
    next_gathers: int

    @classmethod
    def of(cls, strips: Strips, table: Indices, number: int) -> Level:
        fine, coarse = (
            Strips(*strips[:2], *(table[number + k, column] for column in range(4))) for k in (0, 1)
        )
        merges = table[number, 4], table[number, 5]
        return cls(fine, coarse, merges, table[number, 6], table[number + 1, 6])

    def parent_row(self, line: int, place: int) -> int:
        return self.coarse.row(line >> self.merges[0], place >> self.merges[1])

    def _pieces(self) -> Iterator[tuple[int, int, int]]:
        for line, place in self.fine.places():
            for lane in loop(self.fine.width):
                gathered = self.coarse.row(line, lane * self.fine.rows + place)
                yield self.fine.row(line, place), lane, gathered

    @Kernel
    def gather(self, state: State) -> None:
        """Give every lane of the next grid all of this one."""
        for row, lane, gathered in self._pieces():
            state[gathered] = Row(as_value(item).lane(lane) for item in row_of(state, row))

    def scatter(self, state: State) -> None:
        """Undo `gather`."""
        for row, lane, gathered in self._pieces():
            is_lane = lane_numbers(self.fine.width) == lane
            state[row] = np.where(is_lane, state[gathered], state[row])


class _Child(NamedTuple):
    """A fine cell in a coarse one: its weight, and its blocks times that."""

    row: int
    weights: Row
    blocks: dict[Offset, Sparse]


def _rows_scaled(block: Sparse, factors: Number) -> Sparse:
    by_row = cast(Row, factors)
    return Sparse(block.size, {(f, g): by_row[f] * a for (f, g), a in block.entries.items()})


def _minmod(a: Number, b: Number) -> Number:
    """Return the one nearer to zero, or 0 if their signs differ: the diffusive part of a face."""
    low, high = np.where(a < b, a, b), np.where(a < b, b, a)
    return np.where(low > 0, low, np.where(high < 0, high, 0.0))


@Kernel
def _coarsen(
    level: Level, matrix: Stencil, weights: State, shift: float, needs_coarse: Array
) -> float:
    """Fill in the next grid's matrix and weights. Return the worst `_condition` in it."""
    fine, coarse, merges, *_ = level
    fine.wrap(matrix.sides), fine.wrap(weights)
    worst = Variable[Number](0.0, fine.width)
    for line, place in coarse.places():
        first = line + line * merges[0], place + place * merges[1]
        has_two = [merges[k] * (first[k] + 1 < count) for k, count in enumerate(fine[2:4])]
        children: dict[Offset, _Child] = {}
        for a, b in _CHILDREN:
            row = fine.row(first[0] + a * has_two[0], first[1] + b * has_two[1])
            own = cast(Row, weights[row] * ((has_two[0] if a else 1) * (has_two[1] if b else 1)))
            blocks = {at: _rows_scaled(block, own) for at, block in matrix.five_points(row).items()}
            children[a, b] = _Child(row, own, blocks)

        total = cast(Row, sum(child.weights for child in children.values()))
        merged = {OWN: sum_of(child.blocks[OWN] for child in children.values())}
        for (at, child), side in itertools.product(children.items(), SIDES):
            axis, block = abs(side[1]), child.blocks[side]
            is_inner = coarse[2 + axis] == 1
            if at[axis] + side[axis] in (0, 1):
                is_inner = is_inner | (has_two[axis] > 0)
            beside = child.row + side[0] * fine.stride + side[1]
            back = _rows_scaled(
                matrix.five_points(beside)[-side[0], -side[1]], row_of(weights, beside)
            )
            cut = 0.5 * merges[axis]
            kept = mapped(lambda a, b: where(is_inner, 0.0, a - cut * _minmod(a, b)), block, back)
            merged[side] = merged[side] + kept if side in merged else kept
            merged[OWN] = merged[OWN] + (block - kept)
        row, per_weight = coarse.row(line, place), 1.0 / (total + _TINY)
        weights[row] = total
        matrix.store(row, {at: _rows_scaled(block, per_weight) for at, block in merged.items()})
        for f in (f for f, g in matrix.pattern.entries[1] if f == g):
            found = _condition(children, f, 0.0 if f in matrix.pattern.algebraic else shift)
            worst.value = np.fmax(worst.value, needs_coarse[f] * found)
    return across(np.fmax, worst.value)


def _condition(children: dict[Offset, _Child], f: int, shift: float) -> Number:
    """Estimate the two-grid condition number of a coarse cell: Notay's mu (ETNA 37, 2010).

    It says how much more strongly two merged cells are coupled to others than to each other. A
    difference between those two escapes both the smoother and the coarse grid, so the residual
    shows that much less of it. It is 2 for uniform diffusion.
    """
    strength, mass = {}, {}
    for at, (_, weights, blocks) in children.items():
        sides = [blocks[side].entries[f, f] for side in SIDES]
        strength[at] = sum(map(np.abs, sides))
        decay = np.fmax(-blocks[OWN].entries[f, f] - sum(sides), 0.0)
        mass[at] = np.where(shift > 0, shift * weights[f], decay)

    def coupling(p: Offset, q: Offset) -> Number:
        if (side := (q[0] - p[0], q[1] - p[1])) not in SIDES:
            corners = (p[0], q[1]), (q[0], p[1])
            return sum(np.fmin(coupling(p, via), coupling(via, q)) for via in corners)
        there, back = children[p].blocks[side], children[q].blocks[-side[0], -side[1]]
        return 0.5 * (np.abs(there.entries[f, f]) + np.abs(back.entries[f, f]))

    def ratio(p: Offset, q: Offset) -> Number:
        within = 2 * (coupling(p, q) + np.fmin(mass[p], mass[q]))
        return np.fmin(strength[p], strength[q]) / (within + _TINY)

    return functools.reduce(np.fmax, itertools.starmap(ratio, itertools.combinations(_CHILDREN, 2)))


def _share(matrix: Stencil, weights: State, row: int, side: Offset) -> Number:
    """Return the part of the equation of the black cell at a `side` that goes to a red one."""
    red, black = matrix.five_points(row), matrix.five_points(row + side[1])
    fields = range(matrix.pattern.size)
    sizes = (mapped(np.abs, block) for block in (red[side], black[0, -side[1]], black[side]))
    near, back, onward = (block.times(Row(1 for _ in fields)) for block in sizes)
    excess = sum_of(red[at] - black[at] for at in _FIVE)  # beside a wall, what leaks into it
    wall = np.where(onward > 0, 0.0, np.fmax(Row(excess.entry(f, f) for f in fields), 0.0))
    every = (back + onward + wall) * weights[row + side[1]]
    return np.fmin(near * weights[row] / (every + _TINY), 1.0)


@Kernel
def _drop_black_lines(level: Level, matrix: Stencil, weights: State, *_: object) -> float:
    """As `_coarsen`, but add each black cell's equation to those of the red ones beside it."""
    fine, coarse = level.fine, level.coarse
    fine.wrap(matrix.own), fine.wrap(matrix.sides), fine.wrap(weights)
    is_last = (coarse.rows == 1) & (level.next_gathers == 0)
    for line, place in coarse.places():
        total = row_of(weights, row := fine.row(line, 2 * place))
        merged = {at: _rows_scaled(block, total) for at, block in matrix.five_points(row).items()}
        own = sum_of(merged[at] for at in _FIVE)  # the sides come off at the end
        has_black = (place > 0) | (fine.rows == 2 * coarse.rows), 2 * place + 1 < fine.rows
        for side, is_black in zip(_ALONG_Y, has_black, strict=True):
            black, weight = matrix.five_points(row + side[1]), is_black * weights[row + side[1]]
            part = weight * _share(matrix, weights, row, side)
            total, own = total + part, own + _rows_scaled(sum_of(black[at] for at in _FIVE), part)
            kept = mapped(lambda a: where(is_black | is_last, 0.0, a), merged[side])
            merged[side] = kept + _rows_scaled(black[side], where(is_last, 0, 1) * part)
            for at in _WEST, _EAST:  # both cells of a face take the same part, to conserve
                other = weight * _share(matrix, weights, row + at[0] * fine.stride, side)
                merged[at] += _rows_scaled(black[at], np.fmin(part, other))
        merged[OWN] = own - sum_of(merged[at] for at in SIDES)
        weights[row := coarse.row(line, place)], per_weight = total, 1.0 / (total + _TINY)
        matrix.store(row, {at: _rows_scaled(merged[at], per_weight) for at in _FIVE})
    return 1.0


def _eliminated(
    grid: Strips, shape: Shape, wraps: bool, invert: Callable[[int, Block], Block], matrix: Stencil
) -> None:
    """Eliminate along x. ``invert(row, gain)`` inverts a cell's own block, less that gain.

    A cell is then known from the `following` one, and from the `last` if the line `wraps`. The
    first cell is `through` times the following one, plus `around` times the last.
    """
    zero, one = Sparse(shape.size, {}), Sparse.diagonal(shape.size, 1.0)
    for place in loop(grid.rows):
        following, last, through, around = (
            shape.variable(start, grid.width) for start in (zero, one, one, zero)
        )
        for line in loop(grid.lines - wraps):
            blocks = matrix.five_points(row := grid.row(line, place))
            inverse = invert(row, blocks[_WEST] @ following.value)
            following.value = inverse @ blocks[_EAST]
            if wraps:
                last.value = inverse @ (blocks[_WEST] @ last.value)
                around.value += through.value @ last.value
                through.value @= following.value
        if wraps:
            blocks = matrix.five_points(row := grid.row(grid.lines - 1, place))
            west, east = following.value + last.value, through.value + around.value
            invert(row, blocks[_WEST] @ west + blocks[_EAST] @ east)


class _Setup(Registers):
    shift: float
    depth: float  # the number of the coarsest grid in use
    condition: float


class Multigrid(NamedTuple):
    """All grids, one after the other in each array. The finest comes first."""

    strips: Strips
    levels: Indices
    grids: int
    by_lines: bool
    wraps: bool  # whether those lines are periodic
    matrix: Stencil  # J
    single: Stencil  # ``J - shift M`` in single precision, for the cycles
    inverses: Vectors  # of the cells' own blocks, or of the pivots of the lines
    weights: State  # volume times capacity, which makes the rows conservative; 0 for padding
    fractions: State  # each weight, over that of its coarse cell
    # By grid and field, 1 if the field reaches so far that it needs the next grid. The others get
    # no correction from there, which would seed them far ahead of a front.
    needs_coarse: Array
    load: State  # the right-hand side of a `cycle`
    solution: State
    setup: _Setup

    @classmethod
    def new(
        cls, pattern: StencilPattern, strips: Strips, grid: Grid, wraps: bool, weights: Array
    ) -> Multigrid:
        """Allocate the grids, given the `weights` as a plain state."""
        x, y = grid.x.widths, grid.y.widths
        by_lines = bool(x.max() / x.min() * y.max() / y.min() > _GRADED)
        levels = _level_table(strips, float(x.mean() / y.mean()), by_lines)
        last, width = Level.of(strips, levels, len(levels) - 2).fine, strips.width
        rows = int(last.start + last.extent)
        state = functools.partial(Vectors.empty, rows, strips.fields, width, zeroed=True)
        Strips.pack.bound(strips)(weights, packed := state())
        return cls(
            strips,
            levels,
            len(levels) - 1,
            by_lines,
            by_lines and wraps,
            pattern.new_matrix(strips, rows),
            pattern.new_matrix(strips, rows, single=True),
            Vectors.of_singles(rows, pattern.inverse.vectors, width),
            packed,
            Vectors.of_singles(rows, strips.fields, width),
            np.ones((len(levels) + 1, strips.fields)),
            state(),
            state(),
            _Setup(shift=0, depth=0, condition=0),
        )

    # The rest is for kernels.

    @property
    def _inverse_entries(self) -> list[tuple[int, int]]:
        shape = self.matrix.pattern.inverse
        return list(shape.entries or itertools.product(range(shape.size), range(shape.size)))

    @Kernel
    def prepare(self, shift: float) -> float:
        """Make the coarser grids for a shift. Return their worst `_condition`, or infinity."""
        number, continues, worst = Variable(0.0), Variable(1.0), Variable(1.0)
        for _ in repeat(lambda: continues.value > 0):
            level = Level.of(self.strips, self.levels, at := whole(number.value))
            before, needs_coarse = self.needs_coarse[at], self.needs_coarse[at + 1]

            @when(level.gathers > 0)
            def _() -> None:
                for state in (self.matrix.own, self.matrix.sides, self.weights):
                    level.gather(state)
                for field in range(self.strips.fields):
                    needs_coarse[field] = before[field]

            @when(level.gathers == 0)
            def _() -> None:
                count = self._invert(level.fine, shift, before, needs_coarse)
                worst.value = where(count >= 0, worst.value, np.inf)
                continues.value = where((count > 0) & (at + 1 < self.grids), 1.0, 0.0)

                @when(continues.value > 0)
                def _() -> None:
                    coarsen = _drop_black_lines if self.by_lines else _coarsen
                    found = coarsen(level, self.matrix, self.weights, shift, needs_coarse)
                    worst.value = np.fmax(worst.value, found)
                    for line, place in level.fine.places():
                        row, parent = level.fine.row(line, place), level.parent_row(line, place)
                        self.fractions[row] = self.weights[row] / (self.weights[parent] + _TINY)

            number.value += continues.value
        setup = self.setup
        setup.shift, setup.depth, setup.condition = shift, number.value, worst.value
        return worst.value

    @Kernel
    def _invert(self, grid: Strips, shift: float, before: Array, needs_coarse: Array) -> float:
        """Invert the cells' own blocks. Return how many fields need the next grid, or NaN."""
        pattern, size = self.matrix.pattern, grid.fields
        order = sorted(range(size), key=pattern.algebraic.__contains__)
        mass = Sparse(size, {(f, f): shift for f in range(size) if f not in pattern.algebraic})
        reach: Variable = Variable(Row([0.0] * size), grid.width)

        def invert(row: int, gain: Block) -> Block:
            blocks, is_cell = self.matrix.five_points(row), row_of(self.weights, row)[0] > 0
            shifted, identity = mass - blocks[OWN], Sparse.diagonal(size, 1.0)
            own: Block = mapped(functools.partial(where, is_cell), shifted, identity) - gain
            if pattern.inverse.entries is None:
                own = Dense(scratch(size, size, grid.width)).assign(own)
            inverse, _ = own.inverted(order)
            self.inverses[row] = entries = Row(inverse.entry(*at) for at in self._inverse_entries)
            self.single.store(row, blocks | {OWN: blocks[OWN] - mass})
            every = *entries, *shifted.entries.values(), *blocks[SIDES[0]].entries.values()
            overflow = np.where(sum(map(np.abs, every)) < _LARGEST_SINGLE, 0.0, np.nan)
            passed = inverse @ sum_of(blocks[side] for side in SIDES)
            for _ in range(3):  # the eighth power; see FAR_REACHING
                passed = passed @ passed
            left = Row(np.abs(passed.entry(f, f)) + overflow for f in range(size))
            reach.value = np.maximum(reach.value, left)
            return inverse

        if self.by_lines:
            _eliminated(grid, pattern.inverse, self.wraps, invert, self.matrix)
        for row in () if self.by_lines else grid.each_row():
            invert(row, Sparse(size, {}))
        count: Number = 0.0
        for field, lanes in enumerate(reach.value):
            most = across(np.maximum, lanes)
            needs_coarse[field] = where(most > FAR_REACHING, before[field], 0.0)
            count = count + needs_coarse[field] + 0.0 * most  # passes a NaN on
        return cast(float, count)

    @Kernel
    def set_residual(self, x: State, start: State | None) -> None:
        """Set `load` to the residual ``start - (shift M - J) x``. None stands for zero."""

        def rest(row: int) -> Row:
            shift, algebraic = self.setup.shift, self.matrix.pattern.algebraic
            shifted = Row(0 if f in algebraic else shift * y for f, y in enumerate(row_of(x, row)))
            return cast(Row, (0 if start is None else start[row]) - shifted)

        for row, total in self.matrix.product(self.strips, x, rest):
            self.load[row] = total

    @Kernel
    def cycle(self) -> None:
        """Approximate the `solution` for `load` by one V-cycle."""
        depth = whole(self.setup.depth)
        for number in loop(depth + 1):
            level = Level.of(self.strips, self.levels, number)
            when(level.gathers > 0)(lambda: level.gather(self.load))
            descend = self._descend_by_lines if self.by_lines else self._descend
            when(level.gathers == 0)(lambda: descend(level, where(number < depth, 1, 0)))

        for k in loop(depth + 1):
            level = Level.of(self.strips, self.levels, depth - k)
            when(level.gathers > 0)(lambda: level.scatter(self.solution))

            @when(level.gathers == 0)
            def _() -> None:
                when(k > 0)(lambda: self._prolong(level, self.needs_coarse[depth - k + 1]))
                self._smooth(level.fine)

    def _relax(
        self, grid: Strips, line: int, colour: int, sides: tuple[Offset, ...] = SIDES
    ) -> None:
        """Solve the equations of the red (0) or the black (1) cells of a line, if there is one."""
        x, first = self.solution, line + colour - 2 * ((line + colour) >> 1)

        @when((line >= 0) & (line < grid.lines))
        def _() -> None:
            for place in () if sides else loop(grid.rows):
                x[grid.row(line, place)] = 0.0
            for k in loop((grid.rows + 1 - first) >> 1):
                row = grid.row(line, first + 2 * k)
                x[row] = self._solved(grid, row, sides, row_of(self.load, row))
            grid.fill_line_halo(x, line)

    def _solved(self, grid: Strips, row: int, sides: tuple[Offset, ...], load: Row) -> Row:
        inverse = dict(zip(self._inverse_entries, self.inverses[row], strict=True))
        load = self.single.times(grid, self.solution, row, sides, load)
        return Sparse(grid.fields, inverse).times(load)

    @Kernel
    def _relax_lines(self, grid: Strips, colour: int) -> None:
        """Solve the equations of the red (0) or the black (1) lines along x.

        A periodic line is solved twice: to find its last cell, and then with that cell known.
        """
        x, free, nothing = self.solution, grid.lines - self.wraps, Row([0] * grid.fields)

        def rows(line: int) -> Iterator[int]:
            return (grid.row(line, colour + 2 * k) for k in loop((grid.rows + 1 - colour) >> 1))

        for row in rows(-1):
            x[row] = x[row + (free + 1) * grid.stride] = 0.0
        for turn in range(1 + self.wraps):
            for row in rows(free) if turn else ():
                x[row + grid.stride] = x[row - free * grid.stride]
                found = self._solved(grid, row, SIDES, row_of(self.load, row))
                x[row] = x[row - grid.lines * grid.stride] = found
            for line in loop(free):
                for row in rows(line):
                    x[row] = self._solved(grid, row, (*_ALONG_Y, _WEST), row_of(self.load, row))
            for k in loop(free):
                for row in rows(free - 1 - k):
                    x[row] += self._solved(grid, row, (_EAST,), nothing)
        for line in loop(grid.lines):
            grid.fill_line_halo(x, line)

    @Kernel
    def _descend_by_lines(self, level: Level, restricts: int) -> None:
        """As `_descend`. The residual is what the red lines did not know of their neighbours.

        Unlike the sum of all terms, that loses no digits in thin cells.
        """
        fine, x, nothing = level.fine, self.solution, Row([0] * level.fine.fields)
        for row in loop(fine.extent):
            x[fine.start + row] = 0.0
        for colour in loop(2):
            self._relax_lines(fine, colour)
        for line in loop(fine.lines * restricts):
            for k in loop(level.coarse.rows):
                residual = self.single.times(
                    fine, x, row := fine.row(line, 2 * k), _ALONG_Y, nothing
                )
                self.load[level.coarse.row(line, k)] = self.fractions[row] * residual

    @Kernel
    def _descend(self, level: Level, restricts: int) -> None:
        """Sweep once from zero; and if it `restricts`, load the next grid with the mean residual.

        Each stage follows the one before by a line, which is then still in the cache.
        """
        fine, coarse, load, x = *level[:2], self.load, self.solution
        for place in loop(fine.rows):
            x[fine.row(-1, place)] = x[fine.row(fine.lines, place)] = 0.0
        for row in loop(coarse.extent * restricts):
            load[coarse.start + row] = 0.0
        for k in loop(fine.lines + 3):
            self._relax(fine, k, 0, sides=())
            self._relax(fine, k - 1, 1)
            when(k == fine.lines)(lambda: fine.fill_halo_lines(x))
            line = where(k - 2 == fine.lines, 0, k - 2)  # the first line waits for the last
            for place in loop(fine.rows * restricts * (k > 2)):
                row = fine.row(line, place)
                residual = self.single.times(fine, x, row, _FIVE, row_of(load, row))
                load[level.parent_row(line, place)] += self.fractions[row] * residual

    @Kernel
    def _smooth(self, grid: Strips) -> None:
        for turn in loop(2) if self.by_lines else ():
            self._relax_lines(grid, 1 - turn)
        for k in () if self.by_lines else loop(grid.lines + 1):
            for colour in loop(2):
                self._relax(grid, k - colour, colour)

    @Kernel
    def _prolong(self, level: Level, needs_coarse: Array) -> None:
        fine, x, wanted = level.fine, self.solution, level.fine.repeated(needs_coarse)[0]
        for line, place in fine.places():
            x[fine.row(line, place)] += wanted * x[level.parent_row(line, place)]
        fine.wrap(x)
