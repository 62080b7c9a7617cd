"""Carrying cell averages to another mesh of the same interval, conservatively and to high order.

A polynomial through the running totals of seven cells, all in one piece, gives the amount up to
each new face. This is far quicker than `averages_on`, and two orders lower at a sphere's centre.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gg_mol.checks import Array, Indices
from gg_mol.compiler.flow import Variable, loop, repeat, whole
from gg_mol.compiler.kernels import Kernel
from gg_mol.compiler.operands import where
from gg_mol.description.functions.reconstruction import STENCIL
from gg_mol.description.mesh import Mesh, piece_ends


def remapped(values: Array, source: Mesh, target: Mesh, axis: int = 0) -> Array:
    """Return the averages over the cells of `target`, which lie along an `axis` of the array."""
    lines = np.ascontiguousarray(values.swapaxes(axis, 0))
    amounts = np.zeros((target.cells, count := math.prod(lines.shape[1:])))
    old = _Cells(source.edges, source.volumes, source.cells, piece_ends(source))
    arrays = lines.reshape(source.cells, count), amounts
    _add_amounts.bound()(old, target.edges, target.cells, source.power, *arrays, count)
    amounts /= target.volumes[:, None]
    return amounts.reshape(target.cells, *lines.shape[1:]).swapaxes(axis, 0)


class _Cells(NamedTuple):
    edges: Array
    volumes: Array
    cells: int
    piece_ends: Indices

    def stencil(self, own: int, piece: int, x: float) -> list[tuple[int, float]]:
        """Return some cells, and their weights in the amount between a cell's left face and x."""
        stop = self.piece_ends[piece + 1]
        start = np.maximum(np.minimum(own - STENCIL // 2, stop - STENCIL), self.piece_ends[piece])
        places = [start + k for k in range(STENCIL + 1)]
        nodes = [self.edges[np.minimum(place, stop)] - x for place in places]
        found, later = [], 0.0
        for k in range(STENCIL, 0, -1):  # a cell counts in the totals at all later nodes
            others = [(nodes[j], places[j] <= stop) for j in range(STENCIL + 1) if j != k]
            above = math.prod(where(is_used, node, 1.0) for node, is_used in others)
            below = math.prod(where(is_used, node - nodes[k], 1.0) for node, is_used in others)
            later = later + where(places[k] <= stop, above / below, 0.0)
            cell = np.minimum(places[k], stop) - 1
            found.append((cell, (later - where(places[k] <= own, 1.0, 0.0)) * self.volumes[cell]))
        return found


@Kernel
def _add_amounts(
    old: _Cells, edges: Array, cells: int, power: int, values: Array, amounts: Array, lines: int
) -> None:
    """Fill each new cell with the old values in it, and move across its faces what that leaves out.

    Only differences between cells move anything, so that a constant stays one.
    """
    source, piece = Variable(0.0), Variable(0.0)
    for cell in loop(cells):
        left, stop = Variable(edges[cell]), edges[cell + 1]
        for _ in repeat(lambda: left.value < stop):
            a, own = left.value, whole(source.value)
            is_passed = (old.edges[own + 1] < stop) & (own + 1 < old.cells)
            left.value = b = where(is_passed, old.edges[own + 1], stop)
            area = where(
                power == 2, (a * a + a * b + b * b) / 3, where(power == 1, (a + b) / 2, 1.0)
            )
            for line in loop(lines):
                amounts[cell][line] += (b - a) * area * values[own, line]
            source.value += where(is_passed, 1.0, 0.0)
            piece.value += where(source.value == old.piece_ends[whole(piece.value) + 1], 1.0, 0.0)
        own, following = whole(source.value), np.minimum(cell + 1, cells - 1)
        stencil = old.stencil(own, whole(piece.value), stop)
        for line in loop(lines):
            moved = sum(weight * (values[k, line] - values[own, line]) for k, weight in stencil)
            amounts[cell][line] += moved
            amounts[following][line] -= moved
