"""Romberg's table for runs on nested meshes: the weights of the runs, and the error that is left.

Each column removes a power of h from the one before. It is used only if the differences in that one
fall at the rate of this power. The powers are 2, and then each next even or odd one that shows.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from gg_mol.checks import Array
from gg_mol.description.functions.reconstruction import STENCIL
from gg_mol.description.mesh import MeshOrGrid, axes_of, piece_of_cells

_SAFETY, _SLOWEST = 2.5, 2**0.5  # and the least factor by which a doubling divides an error
_FASTEST = 11  # a faster fall may hide a small error of low order
_UNCONFIRMED = 30  # the most by which a column with one difference may improve on the one before
_NEAR = 0.6  # between an observed order and a whole one


class Difference(NamedTuple):
    """The change from one run to the next: by time, field and cell, and in the lumped unknowns."""

    fields: Array
    lumped: Array

    def largest(self) -> Array:
        in_cells = np.abs(self.fields).max(axis=0).reshape(self.fields.shape[1], -1).max(axis=1)
        return np.append(in_cells, np.abs(self.lumped).max(axis=0))


class Limit(NamedTuple):
    """The `weights` of the last runs, the `errors` of each field, and the `order` of the last two."""

    weights: Array
    errors: Array
    order: float
    last: Difference  # the one that the errors come from


def limit_of(differences: list[Difference], bounds: Array) -> Limit:
    """Extrapolate, given the differences between successive runs on one mesh. `bounds` weigh them."""
    entries, power, best, plain = list(np.eye(len(differences) + 1)), 0, None, np.nan
    while True:
        sizes = np.array([difference.largest() for difference in differences[-3:]])
        orders = -np.diff(np.log2((sizes / bounds).max(axis=1)))
        expected = power + 2
        if orders.size:
            errors = _bar(sizes, orders, expected)
        else:
            errors = (
                np.maximum(sizes[0], best.errors / _UNCONFIRMED) if best else _SAFETY * sizes[0]
            )
        plain = orders[-1] if orders.size and not power else plain
        if not best or (errors / bounds).max() < (best.errors / bounds).max():
            best = Limit(entries[-1], errors, plain, differences[-1])
        elif orders.size:
            return best
        observed = orders[-1] if orders.size else expected
        is_odd = bool(power) and abs(observed - (expected - 1)) < 0.5
        if not (is_odd or expected - _NEAR < observed < expected + (np.inf if power else _NEAR)):
            return best
        power = expected - is_odd
        entries = _without(power, entries)
        best = best._replace(weights=entries[-1])
        if not orders.size:
            return best
        differences = [
            *map(Difference, *(_without(power, one) for one in zip(*differences, strict=True)))
        ]


def _without(power: int, column: list[Array] | tuple[Array, ...]) -> list[Array]:
    return [fine + (fine - coarse) / (2**power - 1) for coarse, fine in itertools.pairwise(column)]


def _bar(sizes: Array, orders: Array, design: int) -> Array:
    """Return the sum of the differences still to come, if they fall as slowly as the last have."""
    rate = np.clip(2 ** np.fmin.reduce(orders[-2:], initial=design), _SLOWEST, 2.0**design)
    last = np.maximum(sizes[-1], sizes[-2] / rate)  # the very last may be small by chance
    return _SAFETY * last / (min(rate, _FASTEST) - 1)


def misfits(fields: Array, mesh: MeshOrGrid) -> tuple[Array, Array]:
    """Return how far polynomials, and how far lines, may be from the fields between the cells.

    Runs that agree prove nothing unless one of the two is small: a front may be pinned in both.
    """
    of_polynomials, of_lines = np.zeros((2, *fields.shape))
    for axis in axes_of(mesh):
        first, count = piece_of_cells(axis.mesh)
        places = np.arange(axis.mesh.cells) - first
        for misfit, order, inside, at_ends in (
            (of_polynomials, STENCIL, 1 / 32, 1 / 8),  # a stencil at an end is one-sided
            (of_lines, 2, 1 / 3, 1 / 3),
        ):
            room = (count - places - 1 - order)[:-order]
            weights = np.where((room == 0) | (places[:-order] == 0), at_ends, inside) * (room >= 0)
            cells = axis.part(slice(order // 2, order // 2 - order))
            misfit[cells] += np.abs(np.diff(fields, order, axis.position)) * axis.spread(weights)
    return of_polynomials, of_lines
