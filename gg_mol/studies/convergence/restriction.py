"""Cell averages on a coarser mesh, whose edges need not be those of the finer one."""

from __future__ import annotations

import numpy as np

from gg_mol.checks import Array, Indices
from gg_mol.description.axes import axes_of
from gg_mol.description.grid import Domain
from gg_mol.description.mesh import Mesh

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)  # exact for a cubic times x^2
_ROUGHNESS = np.array([0, 1e-3, 1, 1])  # of each power; a slope only settles ties


def restrict(values: Array, fine: Domain, coarse: Domain) -> Array:
    """Return averages over a coarser mesh or grid, with the same integral. Cells come last."""
    for axis, mesh in zip(axes_of(fine), coarse.axes, strict=True):
        lines = _along_lines(values.swapaxes(axis.position, -1), axis.mesh, mesh)
        values = lines.swapaxes(axis.position, -1)
    return values


def _along_lines(values: Array, fine: Mesh, coarse: Mesh) -> Array:
    """Restrict along the last axis.

    A fine cell that an edge cuts is split by a cubic: constant values would add an error of first
    order. Of the cubics through four cells, the straightest is taken, so that none rings beside a
    jump or a kink.
    """
    nearest = np.searchsorted(fine.centres, coarse.edges)
    amounts = np.concatenate([values * fine.volumes, 0 * values[..., :1]], axis=-1)
    # Whole cells are summed directly: differences of a running integral would lose digits.
    whole = np.add.reduceat(amounts, nearest, axis=-1)[..., :-1] * (np.diff(nearest) > 0)
    cuts = np.flatnonzero(fine.edges[nearest] != coarse.edges)
    start, stop = fine.edges[nearest[cuts]], coarse.edges[cuts]
    cells = np.clip(nearest[cuts] - (stop < start), 0, fine.cells - 1)
    remainders = np.zeros((*values.shape[:-1], coarse.cells + 1))
    remainders[..., cuts] = (_cubics(values, fine, cells) * _moments(fine, cells, start, stop)).sum(
        axis=-1
    )
    return (whole + np.diff(remainders)) / coarse.volumes


def _moments(mesh: Mesh, cells: Indices, start: Array, stop: Array) -> Array:
    """Integrate by volume the powers of the distance from each cell's centre, in its widths."""
    half = (stop - start)[..., None] / 2
    x = start[..., None] + half * (1 + _NODES)
    distance = (x - mesh.centres[cells, None]) / mesh.widths[cells, None]
    powers = distance[..., None] ** np.arange(min(4, mesh.cells))
    return ((half * _WEIGHTS * x**mesh.power)[..., None] * powers).sum(axis=-2)


def _cubics(values: Array, mesh: Mesh, cells: Indices) -> Array:
    """Return the coefficients of the straightest polynomial that has each cell's average."""
    count, candidates = min(4, mesh.cells), []
    for shift in range(count):
        near = np.clip(cells - shift, 0, mesh.cells - count)[:, None] + np.arange(count)
        moments = _moments(mesh, cells[:, None], mesh.edges[near], mesh.edges[near + 1])
        inverse = np.linalg.inv(moments / mesh.volumes[near, None])
        candidates.append(np.einsum("ckn,...cn->...ck", inverse, values[..., near]))
    best = (np.abs(candidates) @ _ROUGHNESS[:count]).argmin(axis=0)
    return np.take_along_axis(np.array(candidates), best[None, ..., None], axis=0)[0]
