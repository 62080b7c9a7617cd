"""The discretization on NumPy arrays, for many states at once: values, fluxes and checks.

The faces are those of `cell.Cell`, as in the kernels. Whole arrays take the place of the loop.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from gg_mol.checks import Array
from gg_mol.compiler.duals import Dual
from gg_mol.compiler.operands import Number, mapped
from gg_mol.description.lowering.equations import Equations
from gg_mol.description.lowering.lowered import Lowered
from gg_mol.description.lowering.symbols import TIME, flux, slope, slopes_in
from gg_mol.description.mesh import axes_of, outline_of
from gg_mol.discretization.boundary import BoundaryFace
from gg_mol.discretization.cell import Cell
from gg_mol.discretization.fluxes import CellData, Face, Numbers, expression, interpolated, reaction
from gg_mol.discretization.tables import AxisTable
from gg_mol.expressions.trees import Tree
from gg_mol.linear.orderings.ordering import Offset


class Samples:
    """Some states of a problem, with the equations and the table along one of its axes.

    Arrays have a row for each time, in the shape of the cells. Use it with NumPy's warnings off.
    Each of the states must be followed by its reductions.
    """

    def __init__(
        self, equations: Equations, lowered: Lowered, table: AxisTable, times: Array, states: Array
    ) -> None:
        self.equations, self.ends, layout = equations, table.ends, lowered.layout
        self.axes, self._outline = axes_of(lowered.mesh), outline_of(lowered.mesh)
        self.axis, self.shape = self.axes[equations.axis], (len(times), *layout.shape)
        self.along = [*lowered.structure.equations.along]
        self.along[equations.axis] = equations
        self.state = [layout.values(states, field) for field in range(layout.count)]
        times = times.reshape(-1, *[1] * len(layout.shape))
        self.numbers: dict[str, Number] = {**table.inside, TIME: times}
        self.numbers |= {symbol: one(times) for symbol, one in table.series.items()}
        for symbol, values in zip(equations.scalars, states.T[layout.in_cells :], strict=False):
            self.numbers[symbol] = values.reshape(times.shape)

    def in_cells(self) -> dict[str, Number]:
        """Return the numbers of the cells, with fluxes, and slopes that ignore the boundaries."""
        trees = [*self.equations.reaction, *(m.diffusivity for m in self.equations.transports)]
        on_faces = {flux(f): self.fluxes(f) for f in self.equations.fluxes_in_reactions}
        before, after = self.axis.part(slice(-1)), self.axis.part(slice(1, None))
        fluxes = {name: (values[after] + values[before]) / 2 for name, values in on_faces.items()}
        slopes = {
            slope(field, axis.number): axis.slopes(self.state[field])
            for axis in self.axes
            for field in slopes_in(trees, axis.number)
        }
        return self.numbers | fluxes | slopes

    def cell_values(self, term: Tree) -> Array:
        return np.broadcast_to(expression(term, self.in_cells(), self.state), self.shape)

    def storage_slopes(self, field: int) -> Array:
        """Return the slope of a field's storage by that field."""
        state = [Dual.variable(y, f) if f == field else y for f, y in enumerate(self.state)]
        amount = reaction(self.equations.amounts, field, self.numbers, state)
        return np.zeros(self.shape) + np.asarray(Dual.of(amount).partials.get(field, 0))

    @functools.cached_property
    def _faces(self) -> Face:
        """The face after each cell, going round."""
        return _ArrayCell(self, None).face(self.axis.number, 1)

    def boundary_face(self, side: int, *wanted: int) -> BoundaryFace:
        """Return the first (0) or the last (1) boundary, with the values of `wanted` fields."""
        return _ArrayCell(self, side).boundary_face(self.axis.number, side, wanted)

    def _with_ends(self, after_cells: Number, at_end: Callable[[int], Number]) -> Array:
        axis, inner = self.axis, np.broadcast_to(after_cells, self.shape)
        values = np.concatenate([axis.at(1, inner), inner], axis.position)
        for side in () if self.equations.is_periodic else (0, 1):
            values[axis.part(slice(-1, None) if side else slice(1))] = at_end(side)
        return values

    def fluxes(self, field: int) -> Array:
        """Return F on every face along the axis; with an outline, its mean over the whole face."""
        if not (transport := next((m for m in self.equations.moving if m.field == field), None)):
            return self._with_ends(0.0, lambda _: 0.0)
        mesh = self.axis.mesh
        inner = self._faces.flux(transport) / self.axis.spread(mesh.edges[1:] ** mesh.power)
        found = self._with_ends(
            inner,
            lambda s: self.boundary_face(s).flux_density(transport) if transport.ends[s] else 0,
        )
        if not self._outline:
            return found
        before, after = self._outline.openings[self.axis.number]
        openings = np.concatenate([self.axis.at(0, before), after], self.axis.position)
        return np.where(openings > 0, openings * found, 0)

    def on_faces(self, field: int, share: Array, partition: Array | float) -> Array:
        """Return a field on every face, where it has made a `share` of its step between cells.

        It is divided by its `partition`, which is given in the cells.
        """

        def at_end(side: int) -> Number:
            there = self.axis.at(side, partition) * self.ends[side].get(f"partition{field}", 1)
            return self.boundary_face(side, field).state[field] / there

        state = self.state[field] / partition
        return self._with_ends(interpolated(state, self.axis.following(state), share), at_end)

    def transmissions(self, field: int) -> Array:
        """Return on every face the part of a field's step that no membrane takes."""
        transport = next((m for m in self.equations.transports if m.field == field), None)
        return self._with_ends(self._faces.transmission(transport) if transport else 1, lambda _: 1)


class _ArrayCell(Cell):
    """All cells of some samples at once; or given a `side` of their axis, those that touch it."""

    def __init__(self, samples: Samples, side: int | None) -> None:
        super().__init__(samples.equations)
        self.along, self._samples, self._side = samples.along, samples, side

    def _select(self, values: Any, offset: Offset) -> Number:
        for axis, by in zip(self._samples.axes, offset, strict=True):
            if self._side is not None and axis is self._samples.axis:
                values = axis.at(self._side, values, depth=abs(by))  # nothing uses those beyond
            elif by == 1:
                values = axis.following(values)  # quicker than a roll
            elif by and axis.varies(values):
                values = np.roll(values, -by, axis.position)
        return values

    def state(self, offset: Offset) -> list[Number]:
        return self._cached(offset, lambda: [self._select(y, offset) for y in self._samples.state])

    def numbers(self, axis: int, offset: Offset) -> Numbers:
        def make() -> Numbers:
            return {name: self._select(v, offset) for name, v in self._samples.numbers.items()}

        is_whole = self._side is None and offset == self.own
        return self._samples.numbers if is_whole else self._cached((axis, offset), make)

    def boundary_numbers(self, axis: int, side: int) -> Numbers:
        return self._samples.ends[side]

    def data(self, axis: int, by: int = 0) -> CellData:
        own = super().data(axis)  # shifting that is quicker than working it out again
        shift = functools.partial(self._select, offset=self.neighbour(axis, by))
        return mapped(shift, own) if by else own
