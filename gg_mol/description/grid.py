"""Grids: rectangles of cells, each the product of two meshes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.description.changes import Changeable
from gg_mol.description.mesh import Mesh
from gg_mol.errors import InputError
from gg_mol.expressions.parser import COORDINATES


class Grid(Changeable):
    """A rectangular grid of cells in two dimensions, the product of two meshes.

    Parameters
    ----------
    x, y : Mesh
        The mesh along each axis. If `x` is a cylinder, the domain is axisymmetric: x is the radius
        and y runs along the axis. `y` must be a slab.
    periodic : {"x", "y"} or a list of both, optional
        The axes that have periodic boundary conditions.

    Examples
    --------
    >>> grid = gg.Grid(gg.Mesh.uniform(0, 2, 40), gg.Mesh.uniform(0, 1, 20), periodic="y")
    >>> grid.shape, grid.resized(80).shape
    ((40, 20), (80, 40))
    """

    _parts = ("x", "y")

    def __init__(self, x: Mesh, y: Mesh, periodic: str | Sequence[str] | None = None) -> None:
        for name, mesh in zip(COORDINATES, (x, y), strict=True):
            if not isinstance(mesh, Mesh):
                raise InputError(f"a Grid's {name} must be a Mesh, not {checks.quoted(mesh)}")
        self.x, self.y = x.snapshot(), y.snapshot()
        if self.x.geometry == "sphere" or self.y.power:
            raise InputError(
                "a Grid's x must be a slab or a cylinder, and its y a slab, but they are a "
                f"{self.x.geometry} and a {self.y.geometry}"
            )
        periodic = COORDINATES if periodic == "xy" else periodic
        given = checks.listed(periodic, "periodic") if periodic else []
        joined = {checks.word(name, COORDINATES, "periodic axis") for name in given}
        if "x" in joined and self.x.power:
            raise InputError("the radius of a cylinder cannot be periodic")
        self.periodic = tuple(sorted(joined))
        self._checked = self._contents()

    def _rebuilt(self) -> Grid:
        return Grid(self.x, self.y, self.periodic)

    def _copy(self, **changes: object) -> Grid:
        twin = super()._copy(**changes)
        twin.x, twin.y = twin.x._copy(), twin.y._copy()
        return twin

    @property
    def axes(self) -> tuple[Mesh, Mesh]:
        """The meshes along x and along y."""
        return self.x, self.y

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of cells along x and along y."""
        return self.x.cells, self.y.cells

    @property
    def cells(self) -> int:
        """The number of all cells."""
        return self.x.cells * self.y.cells

    @property
    def geometry(self) -> str:
        """The geometry of the mesh along x."""
        return self.x.geometry

    @property
    def centres(self) -> tuple[Array, Array]:
        """The cell centres along x and along y, as a pair of arrays."""
        return self.x.centres, self.y.centres

    @property
    def volumes(self) -> Array:
        """The cell volumes, with shape (nx, ny). In a cylinder they leave out the factor 2 pi."""
        return np.outer(self.x.volumes, self.y.volumes)

    def resized(self, cells: int | Sequence[int]) -> Grid:
        """Return a grid with the same gradings and other numbers of cells.

        `cells` is a pair (nx, ny). A single number is nx, and ny then keeps its ratio to it.
        """
        counts = [checks.count(n, "the number of cells") for n in checks.listed(cells, "cells")]
        if len(counts) > 2:
            raise InputError(f"a Grid takes one or two numbers of cells, not {len(counts)}")
        in_ratio = max(round(counts[0] * self.y.cells / self.x.cells), 1)
        along_x, along_y = (*counts, in_ratio)[:2]
        return Grid(self.x.resized(along_x), self.y.resized(along_y), self.periodic)

    def _repr_html_(self) -> str:
        from gg_mol.presentation.pages import notebook_html

        return notebook_html(self)

    def __repr__(self) -> str:
        spans = " x ".join("[{:g}, {:g}]".format(*mesh.span) for mesh in self.axes)
        joined = f", periodic in {' and '.join(self.periodic)}" * bool(self.periodic)
        return f"Grid({size_of(self)} cells on {spans}, {self.geometry}{joined})"


Domain: TypeAlias = Mesh | Grid


def size_of(domain: Domain) -> str:
    """Return the numbers of cells as people write them: 200, or 256 x 128."""
    return " x ".join(map(str, domain.shape))


def place_of_cell(domain: Domain, cell: int, digits: int = 6) -> str:
    """Say where a cell is, given its place in a flat array of all cells."""
    along = zip(COORDINATES, domain.axes, np.unravel_index(cell, domain.shape), strict=False)
    return ", ".join(f"{name} = {mesh.centres[k]:.{digits}g}" for name, mesh, k in along)


def is_same(a: Domain, b: Domain) -> bool:
    """Say whether two meshes or grids have the same cells."""
    pairs = zip(a.axes, b.axes, strict=False)
    return a.shape == b.shape and all(np.array_equal(p.edges, q.edges) for p, q in pairs)
