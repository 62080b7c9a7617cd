"""Problems with *scalars*, which tie all cells together: lumped unknowns, and reductions.

A reduction is an integral, or a value on a boundary. The scalars are worked out first, and the
cells then see them as given numbers. The Jacobian is that of the cells, with a `Border`: the slopes
of the rates by each scalar, and the gradient of each reduction. By the chain rule, the slopes of a
reduction that uses other scalars go to their columns.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from gg_mol.checks import Array
from gg_mol.compiler.duals import Dual
from gg_mol.compiler.flow import Variable, loop
from gg_mol.compiler.kernels import Kernel, flattened_once
from gg_mol.compiler.memory import Row
from gg_mol.compiler.operands import Number
from gg_mol.compiler.values import across, as_value
from gg_mol.description.lowering.equations import (
    Equations,
    coupling_scalars,
    dependencies,
    reduction_order,
)
from gg_mol.description.lowering.symbols import Symbol
from gg_mol.discretization.cell import Balance
from gg_mol.discretization.fluxes import Numbers
from gg_mol.discretization.matrices import Matrix
from gg_mol.discretization.roots import root_of
from gg_mol.discretization.sweep import LocalEquations
from gg_mol.linear.orderings.joined import LUMPED, in_cells, joined, lumped_in
from gg_mol.systems.operators import Space, State, States

if TYPE_CHECKING:
    from scipy import sparse

    from gg_mol.linear.arrays.bordered import Bordered

Scalars = dict[Symbol, Number]


class Border(NamedTuple):
    """The Jacobian of a problem with scalars.

    Attributes
    ----------
    local : Matrix
        The Jacobian of the cells, with the scalars held fixed.
    columns, corner : States, ndarray
        The slopes of the cells' rates by each scalar that they use; and of the lumped rates.
    gradients, flat : States, ndarray
        The gradient of each reduction; and workspace to add one up, in the order of the cells.
    """

    local: Matrix
    columns: States
    corner: Array
    gradients: States
    flat: Array


@flattened_once
class CoupledEquations(NamedTuple):
    """The `local` equations of the cells with their scalars. It has the same methods as those."""

    local: LocalEquations
    space: Space

    @classmethod
    def of(cls, local: LocalEquations) -> CoupledEquations:
        lumped = local.equations.lumped
        return cls(local, joined(local.space, lumped.fields if lumped else 0))

    @property
    def equations(self) -> Equations:
        return self.local.equations

    @property
    def lumped(self) -> int:
        """The number of lumped unknowns."""
        return len(self.equations.scalars) - len(self.equations.reductions)

    def with_equations(self, equations: Equations) -> CoupledEquations:
        return CoupledEquations(self.local.with_equations(equations), self.space)

    def new_matrix(self) -> Border:
        return self.new_border(self.local.new_matrix())

    def new_border(self, local: Matrix) -> Border:
        """Allocate the border around some matrix of the cells."""
        equations, space = self.equations, self.local.space
        columns, corner = len(coupling_scalars(equations)), (self.lumped, len(equations.scalars))
        gradients = space.new(len(equations.reductions)), np.empty(space.size)
        return Border(local, space.new(columns), np.zeros(corner), *gradients)

    def columns(self) -> BorderedColumns:
        return BorderedColumns(self)

    # The rest is for kernels.

    def local_at(self, t: Number, y: State) -> LocalEquations:
        """Return the equations of the cells, given the scalars of a state."""
        return self.local.given(self.scalars(t, y))

    def balances(
        self, t: Number, y: State, matrix: Border | None = None
    ) -> Iterator[tuple[int, Balance]]:
        scalars = self.scalars(t, y, matrix)
        local = self.local.given(scalars)
        yield from local.balances(t, in_cells(y), None if matrix is None else matrix.local)
        if self.lumped:
            yield LUMPED, Balance(local.uniform(t), [*scalars.values()][: self.lumped], {})

    def numbers(self, t: Number, lumped: Sequence[Number]) -> Iterator[tuple[int, Numbers]]:
        local = self.local.given(dict(zip(self.equations.scalars, lumped, strict=False)))
        yield from local.numbers(t)
        if self.lumped:
            yield LUMPED, local.uniform(t)

    def store(self, matrix: Border, row: int, rates: Sequence[Number]) -> None:
        symbols, slopes = self.equations.scalars, [Dual.of(rate).slopes for rate in rates]
        if row is LUMPED:
            for k, own in enumerate(slopes):
                for place, symbol in enumerate(symbols):
                    matrix.corner[k][place] = own.get(symbol, 0.0)
            return
        self.local.store(matrix.local, row, rates)
        for k, place in enumerate(coupling_scalars(self.equations)):
            matrix.columns[k][row] = Row(own.get(symbols[place], 0.0) for own in slopes)

    def finish(self, matrix: Border) -> None:
        self.local.finish(matrix.local)

    def scalars(self, t: Number, y: State, matrix: Border | None = None) -> Scalars:
        """Return the scalars in their order; given a `matrix`, as variables, and fill its rows."""
        equations = self.equations
        known: Scalars = dict(zip(equations.scalars, lumped_in(y), strict=False))
        if matrix is not None:
            known = {symbol: Dual.variable(z, symbol) for symbol, z in known.items()}
        reduced = functools.partial(self._reduced, t, in_cells(y), matrix)
        for group in reduction_order(equations):
            if group[0] in dependencies(equations)[group[0]]:
                known |= self._solved(group, known, reduced, t, in_cells(y))
            else:
                known[group[0]] = reduced(group[0], known)
        return {symbol: known[symbol] for symbol in equations.scalars}

    def _solved(
        self,
        group: list[Symbol],
        known: Scalars,
        reduced: Callable[[Symbol, Scalars], Number],
        t: Number,
        y: State,
    ) -> Scalars:
        """Search for reductions that depend on themselves, as a front's speed does in its frame."""
        guesses = {symbol: Dual.of(number).value for symbol, number in known.items()}
        for symbol in group:
            guesses[symbol] = self._reduced(Dual.of(t).value, y, None, symbol, guesses, True)
        origins = [guesses[symbol] for symbol in group]

        def values(changes: Sequence[Number]) -> Scalars:
            return {s: a + b for s, a, b in zip(group, origins, changes, strict=True)}

        def residuals(changes: list[Dual]) -> list[Number]:
            return [values(changes)[s] - reduced(s, known | values(changes)) for s in group]

        root = root_of(residuals, [np.float64(0)] * len(group), origins, "reduction")
        return values([np.where(root.is_found, change, np.nan) for change in root.values])

    def _reduced(
        self,
        t: Number,
        y: State,
        matrix: Border | None,
        symbol: Symbol,
        known: Scalars,
        is_guess: bool = False,
    ) -> Number:
        """Return a reduction. If it `is_guess`, it ignores transport and boundary conditions."""
        equations, space = self.equations.of_reductions[symbol.number], self.local.space
        local = self.local.with_equations(equations.without_transport if is_guess else equations)
        local = local.given(dict.fromkeys(self.equations.scalars, np.float64(0)) | known)
        keys = dict.fromkeys(key for n in (t, *known.values()) for key in Dual.of(n).slopes)
        sums = {key: Variable[Number](0.0, space.width) for key in (None, *keys)}
        for index in loop(space.size) if matrix else ():
            matrix.flat[index] = 0.0  # type: ignore[union-attr]
        found: dict[Hashable, Number] = {}
        reduction = self.equations.reductions[symbol.number]
        for place, term in local.contributions(reduction, t, y, as_unknowns=bool(matrix)):
            found = {None: Dual.of(term).value, **Dual.of(term).slopes}
            for key, number in found.items():
                if matrix and isinstance(key, tuple):
                    _add_at(
                        matrix.flat, space.cell_at(place, key[0]) * space.fields + key[1], number
                    )
                else:
                    sums[key].value += number
        slopes = {key: across(np.add, sums[key].value) for key in sums if key in found}
        value = slopes.pop(None)
        if matrix:
            space.pack(matrix.flat, matrix.gradients[symbol.number])
            slopes[symbol] = 1
        return Dual(value, dict(slopes)) if slopes else value


def _add_at(flat: Array, places: Number, numbers: Number) -> None:
    width = as_value(places).width
    for lane in range(width):
        place = cast(int, as_value(places).lane(lane))
        flat[place] += as_value(numbers, None, width).lane(lane)


@Kernel
def scalars_at(
    discrete: CoupledEquations, workspace: States, t: float, y: Array, out: Array
) -> None:
    """Put the scalars of a state that is ordered cell by cell in `out`."""
    discrete.space.pack(y, workspace[0])
    for place, number in enumerate(discrete.scalars(t, workspace[0]).values()):
        out[place] = number


class BorderedColumns:
    """Turns a `Border` into a `Bordered` matrix of SciPy's arrays."""

    def __init__(self, discrete: CoupledEquations) -> None:
        self._discrete, self._local = discrete, discrete.local.columns()
        self._unpack = cast(Kernel, type(space := discrete.local.space).unpack).bound(space)

    def filled(self, border: Border) -> Bordered:
        return self._joined(self._local.filled(border.local), border)

    def ones(self) -> sparse.csc_array:
        """Return ones wherever the Jacobian may be other than zero, whole rows and columns too."""
        pattern = self._joined(self._local.ones(), None).written_out()
        pattern.data[:] = 1
        return pattern

    def _joined(self, local: sparse.csc_array, border: Border | None) -> Bordered:
        from gg_mol.linear.arrays.bordered import Bordered

        equations, lumped, size = self._discrete.equations, self._discrete.lumped, local.shape[0]
        columns, rows = np.zeros((2, len(equations.scalars), size + lumped))
        columns[:, size:] = border.corner.T if border else 1
        rows[:lumped, size:] = np.eye(lumped)
        coupling, reduced = coupling_scalars(equations), range(lumped, len(rows))
        if border:
            for k, place in enumerate(coupling):
                self._unpack(border.columns[k], columns[place])
            for k, place in enumerate(reduced):
                self._unpack(border.gradients[k], rows[place])
        else:
            columns[coupling, :size] = rows[reduced, :size] = 1
        starts = np.append(local.indptr, [local.nnz] * lumped).astype(local.indptr.dtype)
        padded = type(local)((local.data, local.indices, starts), (size + lumped,) * 2)
        return Bordered(padded, columns.T, rows, lumped)
