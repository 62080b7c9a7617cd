"""The Jacobian in kernels: which entries it can have, its `Border`, and its way to SciPy.

`ordering_for`, `pattern_of` and `compiled.solver_for` alone depend on the number of axes.
A further axis needs an `Ordering`, a pattern and a solver.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, cast

import numpy as np

from gg_mol.checks import Array
from gg_mol.compiler.duals import Dual
from gg_mol.compiler.flow import loop
from gg_mol.compiler.kernels import Kernel
from gg_mol.compiler.memory import Row
from gg_mol.compiler.operands import Number, mapped
from gg_mol.description.lowering.equations import Equations, coupling_scalars
from gg_mol.description.lowering.symbols import TIME, Quantity, Symbol
from gg_mol.discretization.cell import Cell, blocks_of, unknowns
from gg_mol.discretization.fluxes import Numbers
from gg_mol.discretization.tables import EntryNames
from gg_mol.linear.block_algebra import CompressedColumns
from gg_mol.linear.grid.stencils import StencilPattern
from gg_mol.linear.line.matrices import Pattern
from gg_mol.linear.orderings.joined import LUMPED
from gg_mol.linear.orderings.ordering import Offset, Ordering
from gg_mol.linear.orderings.segments import Segments
from gg_mol.linear.orderings.strips import Strips
from gg_mol.systems.operators import States

if TYPE_CHECKING:
    from scipy import sparse

    from gg_mol.linear.arrays.bordered import Bordered

T = TypeVar("T")
Matrix = Any  # a Tridiagonal for one axis, a Stencil for two, or a Border around either
MatrixPattern = Any  # a Pattern or a StencilPattern, whose methods take the ordering that suits it


def ordering_for(equations: Equations, shape: tuple[int, ...]) -> Ordering:
    if len(shape) == 1:
        return Segments.of(shape[0], equations.fields)
    return Strips.of(shape, equations.fields, equations.periodic[1])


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
def pattern_of(equations: Equations, table: tuple[EntryNames, ...], lagged: bool) -> MatrixPattern:
    """Find the entries that a matrix can have, by differentiating one cell on plain floats."""
    series = (Symbol(Quantity.SERIES, k) for k in range(equations.series))
    entries = (name for names in table for name in names.uniform + names.varying)
    cell = _ProbeCell(equations, lagged, [TIME, *series, *equations.scalars, *entries])
    with np.errstate(all="ignore"):
        balance, fields = cell.balance(), equations.fields
        if lagged:
            every = Row(balance.gains.get(f, 0) for f in range(fields))
        else:  # the matrix of an implicit stage also has the slopes of the state and the storages
            every = Row(balance.state) + balance.rates(equations) + balance.storages(equations)
    blocks = blocks_of(every, fields)
    if len(cell.own) == 2:
        return StencilPattern.of(fields, blocks, equations.unshifted)
    reach = 2 if (-2,) in blocks or (2,) in blocks else 1
    diagonals = tuple(tuple(sorted(blocks[by,].entries)) for by in range(-reach, reach + 1))
    return Pattern.of(fields, diagonals, equations.unshifted, equations.is_periodic)


class Border(NamedTuple):
    """The Jacobian of a problem with scalars; see `coupled`."""

    local: Matrix  # the Jacobian of the cells, with the scalars held fixed
    columns: States  # the slopes of the cells' rates by each scalar that they use
    corner: Array  # the slopes of the lumped rates by all scalars
    gradients: States  # of the reductions
    flat: Array  # workspace to add up a gradient, in the order of the cells

    @classmethod
    def new(cls, equations: Equations, ordering: Ordering, local: Matrix) -> Border:
        scalars, reductions = len(equations.scalars), len(equations.reductions)
        columns, gradients = map(ordering.new, (len(coupling_scalars(equations)), reductions))
        corner = np.zeros((scalars - reductions, scalars))
        return cls(local, columns, corner, gradients, np.empty(ordering.size))

    def store(self, equations: Equations, row: int, rates: Row) -> None:
        """Write the slopes of a row's rates by the scalars."""
        symbols, slopes = equations.scalars, [Dual.of(rate).partials for rate in rates]
        if row is LUMPED:
            for k in loop(len(slopes)):
                for place in loop(len(symbols)):
                    self.corner[k][place] = 0.0
            for k, own in enumerate(slopes):
                for place in (place for place, symbol in enumerate(symbols) if symbol in own):
                    self.corner[k][place] = own[symbols[place]]
        else:
            for k, place in enumerate(coupling_scalars(equations)):
                self.columns[k][row] = Row(own.get(symbols[place], 0.0) for own in slopes)


class BorderedColumns:
    """Turns a `Border` into a `Bordered` matrix of SciPy's arrays."""

    def __init__(self, equations: Equations, ordering: Ordering, local: CompressedColumns) -> None:
        self._equations, self._local = equations, local
        self._unpack = cast(Kernel, type(ordering).unpack).bound(ordering)

    def filled(self, border: Border) -> Bordered:
        return self._joined(self._local.filled(border.local), border)

    def ones(self) -> sparse.csc_array:
        """Return ones wherever the Jacobian may be other than zero, whole rows and columns too."""
        pattern = self._joined(self._local.ones(), None).written_out()
        pattern.data[:] = 1
        return pattern

    def _joined(self, local: sparse.csc_array, border: Border | None) -> Bordered:
        from gg_mol.linear.arrays.bordered import Bordered

        equations, size = self._equations, local.shape[0]
        lumped = len(equations.scalars) - len(equations.reductions)
        columns, rows = np.zeros((2, len(equations.scalars), size + lumped))
        columns[:, size:] = border.corner.T if border else 1
        rows[:lumped, size:] = np.eye(lumped)
        if border:
            for k, place in enumerate(coupling_scalars(equations)):
                self._unpack(border.columns[k], columns[place])
            for k, row in enumerate(rows[lumped:]):
                self._unpack(border.gradients[k], row)
        else:
            columns[coupling_scalars(equations), :size] = rows[lumped:, :size] = 1
        starts = np.append(local.indptr, [local.nnz] * lumped).astype(local.indptr.dtype)
        padded = type(local)((local.data, local.indices, starts), (size + lumped,) * 2)
        return Bordered(padded, columns.T, rows, lumped)


Columns = CompressedColumns | BorderedColumns
