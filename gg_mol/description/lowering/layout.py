"""Where each field lies in a state."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from gg_mol.checks import Array


class Layout:
    """The unknowns go cell by cell, and within a cell field by field.

    The cells of a grid go along y first, as in an array of shape (nx, ny). The unknowns of a system
    from callables count as the cells of one nameless field.

    Attributes
    ----------
    fields : tuple of str
    count, cells, size : int
        The numbers of fields, of cells and of unknowns.
    shape : tuple of int
        The numbers of cells along each axis.
    """

    def __init__(self, fields: tuple[str, ...], *shape: int) -> None:
        self.fields, self.count, self.shape = fields, len(fields) or 1, shape
        self.cells = math.prod(shape)
        self.size = self.count * self.cells

    @property
    def spacing(self) -> float:
        """The mean width of a cell, as a part of the domain: the h of an order of convergence."""
        return 1 / self.cells ** (1 / len(self.shape))

    def unknowns(self, field: int) -> slice:
        """Return where a field lies."""
        return slice(field, self.size, self.count)

    def index(self, field: int, cell: int) -> int:
        """Return where one unknown lies."""
        return int(cell) * self.count + field

    def place(self, index: int) -> tuple[int, int]:
        """Return the field and the cell of an unknown."""
        return index % self.count, index // self.count

    def by_field(self, states: Array) -> Array:
        """Return a view of states in which their last axis has become the two (field, cell)."""
        return states.reshape(*states.shape[:-1], self.cells, self.count).swapaxes(-1, -2)

    def values(self, states: Array, field: int) -> Array:
        """Return a view of one field of some states, which ends in the shape of the cells."""
        return states[..., self.unknowns(field)].reshape(*states.shape[:-1], *self.shape)

    def joined(self, fields: Sequence[Array]) -> Array:
        """Return the states that have these `values` of each field."""
        return np.stack(fields, -1, dtype=float).reshape(
            *fields[0].shape[: -len(self.shape)], self.size
        )

    def repeated(self, by_field: Array) -> Array:
        """Return the state in which each field has one number everywhere."""
        return by_field[None].repeat(self.cells, 0).ravel()

    def largest(self, states: Array) -> Array:
        """Return the largest size of each field, in a state or in several."""
        return np.maximum.reduce(np.abs(states.reshape(-1, self.count).T, order="C"), 1)
