"""The flux through a face between two cells (`Face.flux`), and the terms inside a cell.

Each is written once. Called with traced values, these functions are the right-hand side. With dual
numbers they are its Jacobian, df/dt and its pattern of zeros. With the diffusivities held fixed
they are the matrices of the method "paper-imex", and with arrays they are a solution's fluxes.

All of it is along one axis, with the equations of that axis. `numbers` holds t, the series, and the
entries of the axis's `tables.AxisTable` at the place. A flux is positive along the axis, and has
the axis's area factor: 1, r or r^2. The face's length along other axes cancels against the volume.
`boundary` has the faces on a boundary, and `cell` sums the fluxes.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from gg_mol.checks import Array
from gg_mol.compiler.duals import Dual, OuterDual
from gg_mol.compiler.operands import Number
from gg_mol.compiler.values import strict_rounding
from gg_mol.description.lowering.equations import Equations, Transport
from gg_mol.description.lowering.switching import switching_functions
from gg_mol.description.lowering.symbols import (
    Quantity,
    Symbol,
    fields_in,
    flux,
    slope,
    symbols_in,
    value,
)
from gg_mol.description.schemes import own_mean
from gg_mol.expressions.trees import Tree, evaluate, is_linear

Numbers = Mapping[str, Number]
FluxFunction = Callable[[Sequence[Number]], list[Number]]  # of the values of some fields
N = TypeVar("N", float, Array, Number)

_LARGEST_RATIO = 1e12  # that a limiter is given
_NO_DIFFUSION = 700  # a cell Peclet number at which the fitted diffusion is 1e-180 or less
_GAUSS = ((0.5 - 0.15**0.5, 5 / 18), (0.5, 8 / 18), (0.5 + 0.15**0.5, 5 / 18))  # on [0, 1]
_CLOSED = 1e-150  # a diffusivity below which the slope of its resistance could overflow


@functools.cache
def _values(fields: int) -> list[Symbol]:
    return [Symbol(Quantity.VALUE, field) for field in range(fields)]


def expression(tree: Tree, numbers: Numbers, state: Sequence[Number] = ()) -> Number:
    """Return the value of one of the user's expressions."""
    with strict_rounding():
        return evaluate(tree, {**numbers, **dict(zip(_values(len(state)), state, strict=True))})


def reaction(equations: Equations, field: int, numbers: Numbers, state: Sequence[Number]) -> Number:
    """Return a field's source in unit volume and time."""
    term = equations.reaction[field]
    return 0 if term is None else expression(term, numbers, state)


def per_capacity(
    equations: Equations, field: int, numbers: Numbers, state: Sequence[Number]
) -> Number:
    """Return what turns a field's gain into its rate; NaN if its capacity is not positive."""
    if (term := equations.capacity[field]) is None:
        return 1
    capacity = expression(term, numbers, state)
    return np.divide(1.0, np.where(capacity > 0, capacity, math.nan))


class CellData(NamedTuple):
    """What a cell hands to its two faces along an axis."""

    state: list[Number]
    diffusivities: dict[int, Number]  # by field, those that change in a run
    coefficients: dict[str, Number]  # of diffusivities that use a slope, which only a face knows
    edges: dict[tuple[int, int], Number]  # by (field, side), the limited reconstruction at a face

    @classmethod
    def of(
        cls, equations: Equations, numbers: Numbers, state_at: Callable[[int], list[Number]]
    ) -> CellData:
        cell = cls(state := state_at(0), {}, {}, {})
        beside = [state_at(-1), state_at(1)] if equations.limiters else []
        for (f, limiter), side in itertools.product(equations.limiters.items(), (0, 1)):
            differences = state[f] - beside[1 - side][f], beside[side][f] - state[f]
            reaches = numbers[f"reach{1 - side}"], numbers[f"reach{side}"]
            cell.edges[f, side] = state[f] + limited_increment(limiter, *differences, *reaches)
        for transport in equations.transports:
            if (term := transport.diffusivity) is None or transport.layered is not None:
                continue
            if transport.has_sloped_diffusivity:
                used = sorted(symbols_in([term]))
                cell.coefficients.update({s: numbers[s] for s in used if s.is_static})
            else:
                cell.diffusivities[transport.field] = expression(term, numbers, state)
        return cell

    def diffusivity(self, transport: Transport, face: Numbers) -> Number:
        """Return a diffusivity that changes in a run, given the slopes at one of its faces."""
        if transport.diffusivity is not None and transport.has_sloped_diffusivity:
            return expression(transport.diffusivity, {**face, **self.coefficients}, self.state)
        return self.diffusivities[transport.field]


def interpolated(left: N, right: N, share: N) -> N:
    """Return the value at a face, where the left cell has `share` of the two widths."""
    return (1 - share) * left + share * right


def arithmetic_mean(left: Number, right: Number, share: Number) -> Number:
    """Weigh the cells by their widths. `interpolated` favours the narrower, nearer one instead."""
    return share * left + (1 - share) * right


def harmonic_mean(left: Number, right: Number, share: Number) -> Number:
    """Return the diffusivity of the two half cells in series; 0 if either lets nothing through."""
    in_series = left * (right / (share * right + (1 - share) * left))
    return np.where((left <= 0) | (right <= 0), 0.0, in_series)


def geometric_mean(left: Number, right: Number, share: Number) -> Number:
    """Return the mean of the logarithms, turned back; 0 if either lets nothing through."""
    return np.where((left <= 0) | (right <= 0), 0.0, left**share * right ** (1 - share))


MEANS = {"arithmetic": arithmetic_mean, "harmonic": harmonic_mean, "geometric": geometric_mean}


def mean_of(mean: str, left: Number, right: Number, face: Numbers) -> Number:
    """Return a mean by its name or its expression, given the numbers of the face."""
    share = face["share"]
    if mean in MEANS:
        return MEANS[mean](left, right, share)
    own, widths = own_mean(mean), face["widths"]
    if own.needs_positive:  # round-off can leave a diffusivity just below zero
        left, right = np.maximum(left, 0.0), np.maximum(right, 0.0)
    given = {"a1": left, "a2": right, "h1": share * widths, "h2": (1 - share) * widths}
    found = expression(own.tree, given)
    if own.is_singular:  # so close, the expression has lost more digits than two means differ by
        is_close = np.abs(left - right) <= 1e-5 * np.abs(left)
        found = np.where(is_close, 0.5 * (left + right), found)
    if own.needs_positive:
        is_closed = (left <= 0) | (right <= 0) if own.closes else (left <= 0) & (right <= 0)
        found = np.where(is_closed, 0.0, found)
    return found


def layer_name(field: int, *place: int) -> str:
    """Name the share of a face that a path has; or a layer's length in it; or a part's value there.

    The paths of a face conduct in parallel, and the layers of each path in series.
    """
    return "layer" + ".".join(map(str, (field, *place)))


def in_series(
    transport: Transport, numbers: Numbers, states: Sequence[Sequence[Number]], share: Number = 0.5
) -> Number:
    """Return a layered diffusivity. Each layer has its mean between the two `states`.

    One thin layer may take a field's whole drop, on any mesh. So a curved dependence on the fields
    is integrated by Gauss's rule, unless it has switches, which are only watched in the cells.
    """
    tree, name = transport.layered or 0, functools.partial(layer_name, transport.field)
    parts = sorted(symbol for symbol in symbols_in([tree]) if symbol.quantity is Quantity.PART)

    rule = list(zip((share, 1 - share), states, strict=True))
    values, watch = {value(f) for f in fields_in([tree])}, switching_functions(tree)
    if not (is_linear(tree, values) or (watch and watch.switches)):
        rule = [
            (weight, [b + 2 * share * at * (a - b) for a, b in zip(*states, strict=True)])
            for at, weight in _GAUSS
        ]

    def numbered(*place: int) -> list[int]:
        return list(itertools.takewhile(lambda k: name(*place, k) in numbers, itertools.count()))

    def of_layer(*place: int) -> Number:
        own = dict(numbers) | {part: numbers[name(*place, part.number)] for part in parts}
        return sum(weight * expression(tree, own, state) for weight, state in rule)

    def of_path(path: int) -> Number:
        layers = [(numbers[name(path, k)], of_layer(path, k)) for k in numbered(path)]
        if not layers[1:]:
            return np.divide(layers[0][1], layers[0][0])
        least = functools.reduce(np.minimum, (mean for _, mean in layers))
        resistance = sum(length * np.divide(least, mean) for length, mean in layers)
        return np.where(least <= _CLOSED, 0.0, np.divide(least, resistance))

    return sum(numbers[name(path)] * of_path(path) for path in numbered())


# The schemes of advection give the flux by diffusion and by `flow`, the velocity times the area.


def central(
    conductance: Number, flow: Number, left: Number, right: Number, share: Number
) -> Number:
    """Carry the value at the face."""
    return conductance * (left - right) + flow * interpolated(left, right, share)


def upwind(conductance: Number, flow: Number, left: Number, right: Number, share: Number) -> Number:
    """Carry the value of the cell that the flow comes from."""
    return conductance * (left - right) + flow * np.where(flow > 0, left, right)


def exponential(
    conductance: Number, flow: Number, left: Number, right: Number, share: Number
) -> Number:
    """Return Scharfetter and Gummel's flux: that of the steady state between the two centres."""
    speed = np.where(flow > 0, flow, -flow)  # unlike abs, it has upwind's slope at zero
    fitted = np.where(
        speed < _NO_DIFFUSION * conductance,
        conductance / _relative_growth(np.divide(speed, conductance)),
        np.where(conductance > 0, 0.0, conductance),
    )
    return upwind(fitted, flow, left, right, share)


def _relative_growth(p: Number) -> Number:
    """Return (exp(p) - 1)/p for p >= 0, so that its reciprocal is right to round-off.

    A series and six doublings work on all lanes at once, as the C library does not, and have no
    0/0 in the value or the slope.
    """
    q = p * (1 / 64)
    growth: Number = 1 / math.factorial(10)
    for k in range(9, 0, -1):
        growth = growth * q + 1 / math.factorial(k)
    for doubling in range(6):
        growth = growth * (1 + 2.0 ** (doubling - 1) * q * growth)
    return growth


SCHEMES = {"central": central, "upwind": upwind, "exponential": exponential}


# Limited advection: a MUSCL reconstruction in each cell, and the local Lax-Friedrichs flux.


def limited_increment(limiter: Tree, behind: Number, ahead: Number, *reaches: Number) -> Number:
    """Return the change from a cell's centre to a face, given the differences behind and ahead.

    `reaches` has half the cell's width over each of the two distances.
    """
    upwind, downwind = reaches[0] * behind, reaches[1] * ahead
    size = np.abs(plain := Dual.of(upwind).value)
    least = size * (1 / _LARGEST_RATIO) + 1e-200
    # Where nothing lies ahead r is negative, so that a limiter which makes no extrema gives 0.
    regularizer = np.where(
        np.abs(Dual.of(downwind).value) < least, np.where(plain > 0, -2, 2) * least, 0.0
    )
    with strict_rounding():
        factor = evaluate(limiter, {"r": np.divide(upwind, downwind + regularizer)})
    increment = factor * (downwind + regularizer)
    # On a graded mesh, a factor of 2 could reach past the value in the next cell.
    most = np.maximum(0.5 * factor, 1.0)
    return np.where(factor * reaches[1] > most, most * ahead, increment)


def _wave_speed(flux_function: FluxFunction, values: Sequence[Number]) -> Number:
    """Bound the speeds of the waves by the mean and the variance of the Jacobian's eigenvalues.

    The bound is Laguerre's. It is exact for one or two fields, and does not depend on their units.
    """
    fluxes = flux_function([OuterDual.variable(y, k) for k, y in enumerate(values)])
    rows, count = [OuterDual.of(flux).partials for flux in fluxes], len(values)
    mean = sum(row.get(k, 0) for k, row in enumerate(rows)) * (1 / count)
    if count == 1:
        return np.abs(mean)
    pairs = itertools.product(range(count), repeat=2)
    square = sum(rows[j].get(k, 0) * rows[k].get(j, 0) for j, k in pairs) * (1 / count)
    return np.abs(mean) + np.sqrt((count - 1) * np.abs(square - mean * mean))


def lax_friedrichs(
    flux_function: FluxFunction,
    left: Sequence[Number],
    right: Sequence[Number],
    index: int,
    is_linear: bool,
) -> Number:
    """Return the flux of one of some fields between two states. A linear one is taken upwind."""
    of_left, of_right = flux_function(left)[index], flux_function(right)[index]
    states = [left]
    if not is_linear:  # the fastest wave of a flux that is not convex may lie between the two
        states += [right, [0.5 * (a + b) for a, b in zip(left, right, strict=True)]]
    speed = functools.reduce(np.maximum, (_wave_speed(flux_function, state) for state in states))
    with strict_rounding():  # a fused product would leave round-off ahead of a front
        flux = 0.5 * ((of_left + speed * left[index]) + (of_right - speed * right[index]))
    if is_linear or len(left) > 1:
        return flux
    # A shock that is faster than all three is taken upwind.
    jump, gain = right[0] - left[0], of_right - of_left
    upwind = np.where((gain > 0) == (jump > 0), of_left, of_right)
    return np.where(np.abs(gain) > (1 + 1e-6) * speed * np.abs(jump), upwind, flux)


def limited_flux(
    equations: Equations,
    field: int,
    numbers: Numbers,
    state: Sequence[Number],
    edge: Callable[[int, int], Number],
) -> Number:
    """Return F by velocity and flux, given each field's `edge` on the two sides of a face.

    The fields that do not make waves together with this one are taken from the `state` there.
    """
    group = equations.waves[field]
    fields = [transport.field for transport in group]

    def flux_function(values: Sequence[Number]) -> list[Number]:
        own = dict(zip(fields, values, strict=True))
        both = [own.get(f, y) for f, y in enumerate(state)]
        return [expression(transport.drift, numbers, both) for transport in group]

    left, right = ([edge(f, side) for f in fields] for side in (0, 1))
    is_linear = len(group) == 1 and group[0].drifts_linearly
    return lax_friedrichs(flux_function, left, right, fields.index(field), is_linear)


def acting_part(
    equations: Equations, diffusive: Callable[[], Number], total: Callable[[], Number]
) -> Number:
    """Return the part of a flux that split equations have. Advection is what diffusion leaves."""
    if "advection" not in equations.acting:
        return diffusive()
    return total() if "diffusion" in equations.acting else total() - diffusive()


class Face:
    """The face between two cells, with the fields' values, slopes and fluxes on it.

    `mixed` gives the flux of a tensor's mixed term, which needs the cells around the face.
    """

    def __init__(
        self,
        equations: Equations,
        left: CellData,
        right: CellData,
        numbers: Numbers,
        mixed: Callable[[Face, Transport], Number],
    ) -> None:
        self._mixed = mixed
        self._equations, self.left, self.right, self.state = equations, left, right, list[Number]()
        pairs = list(zip(left.state, right.state, strict=True))
        slopes: Numbers = {
            slope(f, equations.axis): (pairs[f][1] - pairs[f][0]) * numbers["per_distance"]
            for f in equations.sloped
        }
        self.numbers: dict[str, Number] = {**numbers, **slopes}
        if not equations.is_reaction_diffusion:
            self.state = [interpolated(*pair, numbers["share"]) for pair in pairs]
        for one in equations.used_fluxes:
            total = self._through(self._total, one, *pairs[one.field])
            self.numbers[flux(one.field)] = total / numbers["area"]

    def conductance(self, transport: Transport) -> Number:
        """Return what diffuses across for a difference of 1 between the cells."""
        if not transport.diffuses:
            return np.float64(0)
        conductance = self.numbers[f"conductance{transport.field}"]
        if transport.layered is not None:
            states = self.left.state, self.right.state
            return conductance * in_series(transport, self.numbers, states)
        if transport.mean:
            left, right = (
                cell.diffusivity(transport, self.numbers) for cell in (self.left, self.right)
            )
            return conductance * mean_of(transport.mean, left, right, self.numbers)
        return conductance

    def flux(self, transport: Transport, values: Sequence[Number] = ()) -> Number:
        """Return a field's flux. A lagged step passes `values` to use in place of the cells'."""
        left, right = values or (cell.state[transport.field] for cell in (self.left, self.right))
        parts = (
            functools.partial(self._through, part, transport, left, right)
            for part in (self._diffusive, self._total)
        )
        return acting_part(self._equations, *parts)

    def transmission(self, transport: Transport) -> Number:
        """Return the factor by which a membrane, in series with the two cells, lowers the flux."""
        resistance = self.numbers.get(f"membrane{transport.field}")
        return 1 if resistance is None else 1 / (1 + resistance * self.conductance(transport))

    def _through(
        self, part: Callable[..., Number], transport: Transport, left: Number, right: Number
    ) -> Number:
        """Return a `part` of the flux, with each value as it would be in the face's partition."""
        scales = [self.numbers.get(f"{side}{transport.field}", 1) for side in ("left", "right")]
        return part(transport, left * scales[0], right * scales[1]) * self.transmission(transport)

    def _times_area(self, term: Tree) -> Number:
        return self.numbers["area"] * expression(term, self.numbers, self.state)

    def _diffusive(self, transport: Transport, left: Number, right: Number) -> Number:
        by_flux = self._times_area(transport.flux or 0) if transport.has_sloped_flux else 0
        return self.conductance(transport) * (left - right) + by_flux + self._mixed(self, transport)

    def _total(self, transport: Transport, left: Number, right: Number) -> Number:
        return self._along_axis(transport, left, right) + self._mixed(self, transport)

    def _along_axis(self, transport: Transport, left: Number, right: Number) -> Number:
        numbers, conductance = self.numbers, self.conductance(transport)
        result = conductance * (left - right)
        if transport.limiter is not None:
            cells = self.left, self.right
            arguments = self._equations, transport.field, numbers, self.state
            carried = limited_flux(*arguments, lambda f, side: cells[side].edges[f, 1 - side])
            return result + numbers["area"] * carried
        if transport.velocity is not None:
            scheme, flow = SCHEMES[str(transport.advection)], self._times_area(transport.velocity)
            result = scheme(conductance, flow, left, right, numbers["share"])
        return result if transport.flux is None else result + self._times_area(transport.flux)
