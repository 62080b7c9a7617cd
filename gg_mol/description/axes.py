"""Working along one axis of a mesh or a grid, so that code for a line serves the plane too."""

from __future__ import annotations

from types import EllipsisType
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from gg_mol.checks import Array
from gg_mol.expressions.parser import COORDINATES

if TYPE_CHECKING:
    from gg_mol.description.grid import Domain
    from gg_mol.description.mesh import Mesh

Values = TypeVar("Values", Array, Array | float)


class Axis(NamedTuple):
    """One axis: its `mesh`, its `number`, and how many axes come `after` it.

    An array of cell values ends in the shape of the domain, or broadcasts to that.
    """

    mesh: Mesh
    number: int
    after: int

    @property
    def name(self) -> str:
        """That of its coordinate."""
        return COORDINATES[self.number]

    @property
    def position(self) -> int:
        """Its place among the axes of an array, counted from the end."""
        return -1 - self.after

    def spread(self, values: Array) -> Array:
        """Return values along this axis as an array that broadcasts along the other."""
        return values[:, None] if self.after else values

    def part(self, cells: slice) -> tuple[EllipsisType | slice, ...]:
        """Return the index of some cells along this axis, and of all along the others."""
        return ..., cells, *[slice(None)] * self.after

    def varies(self, values: Array | float) -> bool:
        """Say whether some values have this axis at all."""
        return isinstance(values, np.ndarray) and values.ndim > self.after

    def following(self, values: Values) -> Values:
        """Return the values of the next cells, going round."""
        if not self.varies(values):
            return values
        rest, first = (np.asarray(values)[self.part(cut)] for cut in (slice(1, None), slice(1)))
        return np.concatenate([rest, first], self.position)

    def at(self, side: int, values: Values, depth: int = 0) -> Values:
        """Return the values in the first (0) or the last (1) cells, or `depth` further in."""
        if not self.varies(values):
            return values
        depth = min(depth, np.shape(values)[self.position] - 1)
        return np.take(values, [-1 - depth if side else depth], self.position)

    def just_inside(self, side: int) -> float:
        """Return the place of a boundary, moved in a hair so that a jump on it is not seen."""
        return self.mesh.edges[-side] + self.mesh.widths[-side] * (1 - 2 * side) * 1e-12

    def slopes(self, values: Array) -> Array:
        """Return slopes in the cells without regard to the boundary conditions."""
        if self.mesh.cells == 1:
            return 0 * values
        return np.gradient(values, self.mesh.centres, axis=self.position)


def axes_of(domain: Domain) -> list[Axis]:
    """Return the axes of a mesh or a grid."""
    meshes = domain.axes
    return [Axis(mesh, number, len(meshes) - 1 - number) for number, mesh in enumerate(meshes)]


def centres_of(domain: Domain) -> dict[str, Array]:
    """Return each coordinate of the cells' centres, by its name."""
    return {axis.name: axis.spread(axis.mesh.centres) for axis in axes_of(domain)}
