"""The mixed term of a diffusion tensor, ``-Dxy u_y`` on a face along x.

Each half of a face takes u_y in the cell that the sign of Dxy picks. So every corner joins its
cells along one diagonal, and a diagonally dominant tensor gives no neighbour a negative weight.
The half of a face that touches a side takes u_y from the condition there.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from gg_mol.checks import Array
from gg_mol.compiler.operands import Number
from gg_mol.description.lowering.equations import Transport
from gg_mol.description.lowering.lowered import Lowered
from gg_mol.description.lowering.symbols import slope, symbols_in, value
from gg_mol.description.mesh import axes_of
from gg_mol.discretization.fluxes import Face, Numbers, expression, interpolated
from gg_mol.discretization.tables import AxisTable, Entries
from gg_mol.expressions.parser import SIDES


def add_side_entries(lowered: Lowered, tables: Sequence[AxisTable]) -> None:
    """Tell the faces along each axis of all the sides, and of the distances to the next rows."""
    shared = Entries()
    for names, (inside, ends, _) in zip(SIDES, tables, strict=True):
        uniform = {name: one for name, one in inside.items() if not np.ndim(one)}
        for side, end in zip(names, ends, strict=True):
            shared |= {f"{side} {name}": one for name, one in (uniform | end).items() if end}
    for (own, *_), other in zip(tables, axes_of(lowered.mesh)[::-1], strict=True):
        own |= shared
        widths = other.mesh.widths
        for half in (0, 1):
            own[f"per_gap{half}"] = other.spread(2 / (widths + np.roll(widths, 1 - 2 * half)))
            is_outer = np.arange(len(widths)) == half * (len(widths) - 1)
            own[f"outer half{half}"] = other.spread(1.0 * is_outer)


def on_side(numbers: Numbers, axis: int, side: int) -> Numbers:
    """Return the numbers of a side, in line with the cell that has these `numbers`."""
    prefix = f"{SIDES[axis][side]} "
    return {n.removeprefix(prefix): one for n, one in numbers.items() if n.startswith(prefix)}


class Corners:
    """The corners at one end, or `half`, of the face after each cell along an axis."""

    def __init__(self, axis: int, half: int, periodic: Sequence[bool]) -> None:
        self.axis, self.half, self.periodic = axis, half, periodic

    def _moved(self, values: Array, axis: int, by: int) -> Array:
        cells = np.arange(values.shape[axis]) + by
        return values.take(cells, axis, mode="wrap" if self.periodic[axis] else "clip")

    def pair(self, values: Array) -> Array:
        return np.array([values, self._moved(values, self.axis, 1)])

    def cells(self, values: Array) -> Array:
        """Return the values in the four cells around each corner."""
        beyond = self._moved(values, 1 - self.axis, 2 * self.half - 1)
        return np.concatenate([self.pair(values), self.pair(beyond)])

    def least(self, after: Sequence[Array]) -> list[Array]:
        """Return the lesser on the two faces along each axis, given values after each cell."""
        own, other = after[self.axis], after[1 - self.axis]
        beside = self._moved(own, 1 - self.axis, 2 * self.half - 1)
        across = other if self.half else np.roll(other, 1, 1 - self.axis)
        return [np.fmin(own, beside), np.fmin(*self.pair(across))][:: 1 - 2 * self.axis]

    def in_series(self, media: Array) -> Array:
        """Return the medium at each corner over that on the face."""
        ratio = np.mean(1 / self.pair(media), axis=0) / np.mean(1 / self.cells(media), axis=0)
        return np.nan_to_num(ratio, posinf=0)

    def mixed(self, tensor: Array, aspect: Array, faces: Sequence[Array], side: Number) -> Array:
        """Return Dxy at each corner, given (Dxx, Dyy, Dxy) in the cells, and Dxy on the `side`.

        At a jump, it is limited by the diffusivities on the `faces`. That keeps a tensor positive
        semidefinite, and diagonally dominant if it is so in the four cells.
        """
        xx, yy, xy = tensor
        weights = 1 / self.cells(xx + yy)
        found = np.nan_to_num((weights * self.cells(xy)).sum(axis=0) / weights.sum(axis=0))
        if not self.periodic[1 - self.axis]:
            on_side = self.pair(side + 0 * found).mean(axis=0)
            found.swapaxes(0, 1 - self.axis)[-self.half] = on_side.swapaxes(0, 1 - self.axis)[0]
        along_x, along_y = map(np.fmin, self.least(faces), (self.cells(d).max(0) for d in (xx, yy)))
        is_dominant = self.cells(np.abs(xy) <= 1.000001 * np.fmin(xx * aspect, yy / aspect))
        limits = np.fmin(along_x * aspect, along_y / aspect), np.sqrt(along_x * along_y)
        limit = np.where(is_dominant.all(axis=0), *limits)
        return np.nan_to_num(found).clip(-limit, limit)


def mixed_flux(
    face: Face,
    transport: Transport,
    across: Transport,
    is_periodic: bool,
    columns: Sequence[tuple[Numbers, Callable[[int], list[Number]]]],
) -> Number:
    """Return the mixed term's flux through a face, given the field's transport `across` it.

    For each of its two cells, `columns` has the numbers, and the fields so many rows further on.
    """
    f, numbers = transport.field, face.numbers
    total: Number = 0
    factor: Number = numbers["area"]
    if transport.skew is not None:
        skew = expression(transport.skew, numbers, face.state)
        factor = skew * face.conductance(transport) / numbers["per_distance"]
    slopes = [
        [by * (row(by)[f] - row(0)[f]) * numbers[f"per_gap{half}"] for _, row in columns]
        for half, by in enumerate((-1, 1))
    ]
    for half, (left, right) in enumerate(slopes):
        weight = factor * numbers[f"mixed{f}.{half}"]
        chosen = np.where(weight * (2 * half - 1) > 0, right, left)
        if not is_periodic:
            if (end := across.ends[1 - half]) and end.kind != "value" and not end.is_closed:
                # An error of first order along a side that is open would pile up in its corners.
                middle = interpolated(left, right, numbers["share"])
                chosen = np.where(numbers[f"outer half{1 - half}"] > 0, middle, chosen)
            there = _slope_on_side(face, across, half, columns, sum(slopes[1 - half]) / 2)
            chosen = np.where(numbers[f"outer half{half}"] > 0, there, chosen)
        total = total - np.where(weight != 0, 0.5 * weight * chosen, 0.0)
    return total


def _slope_on_side(
    face: Face,
    across: Transport,
    side: int,
    columns: Sequence[tuple[Numbers, Callable[[int], list[Number]]]],
    otherwise: Number,
) -> Number:
    """Return the slope across a side that its condition gives, where the face meets that side."""
    f, end, outward, found = across.field, across.ends[side], 2 * side - 1, []
    if not end:  # the axis of a cylinder
        return 0.0
    sides = [{**face.numbers, **on_side(numbers, across.axis, side)} for numbers, _ in columns]
    states = [
        [y + sides[0]["reach"] * (y - z) for y, z in zip(row(0), row(-outward), strict=True)]
        for _, row in columns
    ]
    used = symbols_in(end.trees + across.trees * (end.kind == "flux"))
    if not used <= {*sides[0], *map(value, range(len(face.state)))}:  # such as a flux across it
        return otherwise
    along = face.numbers[slope(f, 1 - across.axis)]
    if not end.is_closed:  # more accurate, but it may make a field negative
        along = (states[1][f] - states[0][f]) * face.numbers["per_distance"]
    for there, state, (_, row) in zip(sides, states, columns, strict=True):
        a, b, g = (0 if tree is None else expression(tree, there, state) for tree in end.trees)
        if end.kind != "flux":
            found.append((g - a * row(0)[f]) / (b + outward * a * there["half"]))
            continue
        terms = across.diffusivity or f"outer{f}", across.mixed or 0, across.drift
        normal, mixed, drift = (expression(tree, there, state) for tree in terms)
        found.append(np.where(normal > 0, (outward * g + drift - mixed * along) / normal, 0.0))
    return interpolated(found[0], found[1], face.numbers["share"])
