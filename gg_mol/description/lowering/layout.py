"""Where each field and each lumped unknown lies in a state."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from gg_mol.checks import Array, Mask


class Layout:
    """The unknowns go cell by cell, and within a cell field by field. Lumped ones come last.

    The cells of a grid go along y first, as in an array of shape (nx, ny). The unknowns of a system
    from callables count as the cells of one nameless field. Whatever has a number for each field
    has one for each lumped unknown after those.
    """

    def __init__(self, fields: tuple[str, ...], *shape: int, lumped: tuple[str, ...] = ()) -> None:
        self.fields, self.lumped, self.names = fields, lumped, fields + lumped
        self.shape, self.cells = shape, math.prod(shape)
        self.count = len(fields) or 1  # unknowns in each cell
        self.groups = self.count + len(lumped)  # fields and lumped unknowns
        self.in_cells = self.count * self.cells  # unknowns that are not lumped
        self.size = self.in_cells + len(lumped)

    @property
    def spacing(self) -> float:
        """The mean width of a cell, as a part of the domain: the h of an order of convergence."""
        return 1 / self.cells ** (1 / len(self.shape))

    def unknowns(self, field: int) -> slice:
        """Return where a field or a lumped unknown lies in a state."""
        if field < self.count:
            return slice(field, self.in_cells, self.count)
        return slice(first := self.index(field, 0), first + 1)

    def index(self, field: int, cell: int) -> int:
        return (int(cell) if field < self.count else self.cells - 1) * self.count + field

    def place(self, index: int) -> tuple[int, int]:
        """Return the field and the cell of an unknown."""
        cell = min(index // self.count, self.cells - 1)
        return index - cell * self.count, cell

    def by_field(self, states: Array) -> Array:
        """Return a view of the fields of some states, which ends in the axes (field, cell)."""
        in_cells = states[..., : self.in_cells]
        return in_cells.reshape(*states.shape[:-1], self.cells, self.count).swapaxes(-1, -2)

    def values(self, states: Array, field: int) -> Array:
        """Return a view of one field of some states, which ends in the shape of its cells."""
        shape = self.shape if field < self.count else ()
        return states[..., self.unknowns(field)].reshape((*states.shape[:-1], *shape))

    def joined(self, values: Sequence[Array]) -> Array:
        """Return the states that have these `values` of each field and lumped unknown."""
        states = np.stack(values[: self.count], -1, dtype=float)
        states = states.reshape(*values[0].shape[: -len(self.shape)], self.in_cells)
        lumped = [np.asarray(one)[..., None] for one in values[self.count :]]
        return np.concatenate([states, *lumped], -1) if lumped else states

    def repeated(self, by_field: Array | Mask) -> Array:
        """Return the state in which each field has one number everywhere."""
        state: np.ndarray = by_field[None, : self.count].repeat(self.cells, 0).ravel()
        return np.append(state, by_field[self.count :]) if self.lumped else state

    def largest(self, states: Array) -> Array:
        """Return the largest size of each field, in a state or in several."""
        in_cells = states[..., : self.in_cells].reshape(-1, self.count)
        sizes = np.maximum.reduce(np.abs(in_cells.T, order="C"), 1)
        if not self.lumped:
            return sizes
        lumped = states[..., self.in_cells : self.size].reshape(-1, len(self.lumped))
        return np.append(sizes, np.abs(lumped).max(0))

    def each(self, reduce: np.ufunc, states: Array) -> Array:
        """Return states in which the cells of each field are reduced to one number."""
        lumped = states[..., self.in_cells : self.size]
        return np.concatenate([reduce.reduce(self.by_field(states), -1), lumped], -1)
