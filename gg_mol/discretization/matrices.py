"""How the cells and their Jacobian lie in memory, and which entries that Jacobian can have.

With `solvers`, this is all that depends on the number of axes. A further axis needs an `Ordering`
and a format here, and a solver there.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeVar

import numpy as np

from gg_mol.compiler.memory import Row
from gg_mol.compiler.operands import Number, mapped
from gg_mol.description.lowering.equations import Equations
from gg_mol.description.lowering.symbols import TIME, Quantity, Symbol
from gg_mol.discretization.cell import Cell, blocks_of, unknowns
from gg_mol.discretization.fluxes import Numbers
from gg_mol.discretization.tables import EntryNames, PackedTable
from gg_mol.linear.block_algebra import Sparse
from gg_mol.linear.grid.stencils import Stencil, StencilPattern, stencil_columns
from gg_mol.linear.line.matrices import Pattern, Tridiagonal
from gg_mol.linear.orderings.ordering import Offset, Ordering
from gg_mol.linear.orderings.segments import Segments
from gg_mol.linear.orderings.strips import Strips

if TYPE_CHECKING:
    from scipy import sparse

    from gg_mol.linear.arrays import bordered

T = TypeVar("T")
Matrix = Any  # a Tridiagonal, a Stencil or a Border; only what made it looks into it
BlockRow = Mapping[Any, Sparse]  # the blocks of a cell's rows, by the `Offset` of their columns


class Columns(Protocol):
    """Turns a `Matrix` into one of SciPy's."""

    def filled(self, matrix: Matrix, /) -> bordered.Matrix:
        """Return it with the entries that it holds."""

    def ones(self) -> sparse.csc_array:
        """Return ones wherever it can have an entry."""


class TridiagonalFormat(NamedTuple):
    """Block-tridiagonal matrices, for one axis. A limiter adds two diagonals."""

    pattern: Pattern
    segments: Segments
    periodic: tuple[bool, ...]

    @staticmethod
    def ordering_for(equations: Equations, shape: tuple[int, ...]) -> Segments:
        return Segments.of(shape[0], equations.fields)

    @staticmethod
    def pattern_of(equations: Equations, blocks: BlockRow) -> Pattern:
        before, *near, after = (
            tuple(sorted(blocks[by,].entries)) if (by,) in blocks else () for by in range(-2, 3)
        )
        pattern = Pattern.of(equations.fields, *near, equations.unshifted, equations.is_periodic)
        return pattern.widened(before, after) if before or after else pattern

    def new(self) -> Tridiagonal:
        return Tridiagonal.new(self.pattern, self.segments.rows, self.segments.width)

    def columns(self) -> Columns:
        from gg_mol.linear.line.matrices import compressed_columns

        return compressed_columns(self.pattern, self.segments)

    def store(self, matrix: Matrix, row: int, blocks: BlockRow) -> None:
        """Write the blocks of a row, in a kernel."""
        matrix.store(row, *(blocks[by,] for by in self.pattern.offsets))

    def finish(self, matrix: Matrix) -> None:
        """Complete a matrix whose rows are all stored, in a kernel."""


class StencilFormat(NamedTuple):
    """Stencils of blocks, for two axes."""

    pattern: StencilPattern
    strips: Strips
    periodic: tuple[bool, ...]

    @staticmethod
    def ordering_for(equations: Equations, shape: tuple[int, ...]) -> Strips:
        return Strips.of(shape, equations.fields, equations.periodic[1])

    @staticmethod
    def pattern_of(equations: Equations, blocks: BlockRow) -> StencilPattern:
        return StencilPattern.of(equations.fields, blocks, equations.unshifted)

    def new(self) -> Stencil:
        return Stencil.new(self.pattern, self.strips.extent, self.strips.width)

    def columns(self) -> Columns:
        return stencil_columns(self.pattern, self.strips, self.periodic)

    def store(self, matrix: Matrix, row: int, blocks: BlockRow) -> None:
        matrix.store(row, blocks)

    def finish(self, matrix: Matrix) -> None:
        for entries in matrix[1:]:
            self.strips.clear_padding(entries)


MatrixFormat = TridiagonalFormat | StencilFormat
_FORMATS: dict[int, Any] = {1: TridiagonalFormat, 2: StencilFormat}  # by the number of axes


def ordering_for(equations: Equations, shape: tuple[int, ...]) -> Ordering:
    return _FORMATS[len(shape)].ordering_for(equations, shape)


def matrix_format(
    equations: Equations, ordering: Ordering, table: PackedTable, lagged: bool = False
) -> MatrixFormat:
    """Return the format of the Jacobian, or of the matrix of a `lagged` step."""
    pattern = _probed_pattern(equations, table.names, lagged)
    return _FORMATS[len(equations.periodic)](pattern, ordering, equations.periodic)


class _ProbeCell(Cell):
    """A cell on every boundary and on none, in which every number is 1."""

    def __init__(self, equations: Equations, lagged: bool, names: Iterable[str]) -> None:
        super().__init__(equations, lagged)
        self._fields, self._numbers = equations.fields, dict.fromkeys(names, np.float64(1))

    def state(self, offset: Offset) -> list[Number]:
        ones: list[Number] = [np.float64(1)] * self._fields
        return ones if self.lagged else unknowns(ones, offset)

    def numbers(self, axis: int, offset: Offset) -> Numbers:
        return self._numbers

    def boundary_numbers(self, axis: int, side: int) -> Numbers:
        return self._numbers

    def if_on_boundary(self, axis: int, side: int, there: Callable[[], T], elsewhere: T) -> T:
        return mapped(operator.add, there(), elsewhere)


@functools.lru_cache(maxsize=256)
def _probed_pattern(equations: Equations, table: tuple[EntryNames, ...], lagged: bool) -> object:
    """Find the entries that a matrix can have, by differentiating one cell on plain floats."""
    series = (Symbol(Quantity.SERIES, k) for k in range(equations.series))
    entries = (name for names in table for name in names.uniform + names.varying)
    cell = _ProbeCell(equations, lagged, [TIME, *series, *equations.scalars, *entries])
    with np.errstate(all="ignore"):
        balance = cell.balance()
        if lagged:
            every = Row(balance.gains.get(f, 0) for f in range(equations.fields))
        else:  # the matrix of an implicit stage also has the slopes of the state and the storages
            every = Row(balance.state) + balance.rates(equations) + balance.storages(equations)
    return _FORMATS[len(cell.own)].pattern_of(equations, blocks_of(every, equations.fields))
