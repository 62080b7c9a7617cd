"""Finding when the equations stop changing with t, by looking far beyond the time span.

Interval arithmetic bounds each term on pieces of time that grow geometrically. So a late pulse of
any width is seen, and a wave of any period.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from gg_mol.checks import Array, Mask
from gg_mol.description.functions.series import Series, pieces_of
from gg_mol.description.lowering.layout import Layout
from gg_mol.description.lowering.symbols import TIME, Quantity, symbols_in
from gg_mol.errors import StepFailure
from gg_mol.expressions.intervals import Bounds, Enclosure
from gg_mol.expressions.trees import Node, Tree, names_of
from gg_mol.systems.system import System

if TYPE_CHECKING:
    from gg_mol.discretization.pde import DiscretePDE
    from gg_mol.discretization.tables import Entries, Spline

_A_DOUBLING = 12  # pieces for each doubling of t
_SPANS = np.r_[0, 2 ** np.arange(-20, 70, 1 / _A_DOUBLING)]  # the ends of the pieces
_LATEST = 1e18  # spans: what changes after that is taken to change for ever
_LATEST_SAMPLE = 1e9  # the same for a callable, in which t % 1 would freeze at t = 1e16
_FADED, _GONE = 1e-6, 1e-15  # of a term's whole change
_ROUND_OFF = 1e-13  # of its value
_PROBES = 32  # pairs of a cell and a state, at which a term is bounded

Deviations = Callable[[int], Array]  # given a last time, how far a term is from its value there


def settling_times(system: System) -> list[float]:
    """Return when the forcing has all but faded, when it is gone, and the last time looked at."""
    start, end = system.t_span
    times = start + (end - start) * _SPANS
    terms = list(_of_terms(system.pde, system.y0, times) if system.pde else _of_rhs(system, times))
    last = min((reach for reach, _ in terms), default=len(times) - 1)
    faded, gone = np.max([(0, 0), *(_fading(deviations(last)) for _, deviations in terms)], axis=0)
    if faded >= last - _A_DOUBLING or _SPANS[faded] > (_LATEST if system.pde else _LATEST_SAMPLE):
        raise StepFailure(
            "the equations never stop changing with t. For the response to a periodic forcing, "
            "make an ordinary run, and resume it until one period repeats the last"
        )
    least = start if system.pde else end  # samples of a callable can miss a pulse
    return [max(float(times[index]), least) for index in (faded, gone, last)]


def _fading(deviations: Array) -> tuple[int, int]:
    """Return the pieces from which on a term is near to its limit, and as good as there."""
    later = np.maximum.accumulate(deviations[::-1])[::-1]
    whole = deviations.max(initial=0, where=np.isfinite(deviations))
    # However small it is, a deviation that lasts may add up to something.
    lasts = np.flatnonzero(later[_A_DOUBLING:] > 0.9 * later[:-_A_DOUBLING])
    first = lasts[-1] + _A_DOUBLING + 1 if lasts.size else 0
    faded, gone = (max(first, int((later > part * whole).sum())) for part in (_FADED, _GONE))
    return faded, gone


def _beyond_round_off(distance: Array, limit: Array) -> Array:
    return np.maximum(distance - _ROUND_OFF * np.abs(limit), 0)


def _of_rhs(system: System, times: Array) -> Iterator[tuple[int, Deviations]]:
    """Yield the last time at which a callable has a value, and its samples up to there."""
    shift = np.random.default_rng(0).uniform(0, 1e-3, system.size)
    y = system.y0 + shift * (np.abs(system.y0).max() or 1)  # or a factor of 0 could hide a forcing

    def rates(index: int) -> Array:
        with contextlib.suppress(ArithmeticError, LookupError, ValueError):  # as past its data
            return system.rhs(times[index], y)
        return np.full(system.size, np.nan)

    def deviations(last: int) -> Array:
        limit = rates(last)
        apart = (_beyond_round_off(np.abs(rates(k) - limit), limit).max() for k in range(last))
        return np.nan_to_num(np.fromiter(apart, float))

    backwards = reversed(range(len(times)))
    if last := next((k for k in backwards if np.isfinite(rates(k)).all()), 0):
        yield last, deviations


def _of_terms(pde: DiscretePDE, y: Array, times: Array) -> Iterator[tuple[int, Deviations]]:
    """For each term that changes with t, yield its last finite time and its deviations."""
    points = np.array([times[:-1], (times[:-1] + times[1:]) / 2, times[1:]])[..., None]
    moves: dict[Tree, Enclosure] = {TIME: Enclosure(points, points[0], points[2])}
    for symbol, data in pde.series.items():
        moves[symbol] = _enclosed(data, points, pde.lowered.t_span[1])
    for tree, known in pde.terms():
        if names_of(tree) & moves.keys():
            yield _of_enclosure(_Trend(moves, _probes(tree, known, pde.lowered.layout, y)).of(tree))


def _of_enclosure(term: Enclosure) -> tuple[int, Deviations]:
    is_real = np.isfinite(term.ends[2])
    is_real, probes = is_real[:, is_real[0]], is_real[0]
    values, low, high = (part[:, probes] for part in (term.ends[2], term.low, term.high))

    def deviations(last: int) -> Array:
        limit = values[last - 1]
        distance = np.fmax(high[:last] - limit, limit - low[:last])
        return np.fmax.reduce(_beyond_round_off(distance, limit), axis=1, initial=0)

    # A quotient such as exp(t)/(1 + exp(t)) overflows, though it has long settled.
    return int(np.flatnonzero(is_real.all(axis=1))[-1]) + 1, deviations


def _enclosed(data: Series | Spline, points: Array, end: float) -> Enclosure:
    """Return bounds on data, which may have any of their values until they stop changing."""
    values, until = data(points), _end_of_change(data) if isinstance(data, Series) else end
    extremes = data.values.min(), data.values.max()
    return Enclosure(values, *(np.where(points[0] < until, one, values[2]) for one in extremes))


def _end_of_change(series: Series) -> float:
    """Return the time from which on a series keeps its last value, if it says that it does."""
    starts, values, slopes = pieces_of(series)
    rests = np.diff(starts)[1:][((values == values[-1]) & (slopes == 0))[1:-1]]
    if not (series.extend or series.steps or series.t[-1] - starts[-1] > 2 * rests.max(initial=0)):
        raise StepFailure(
            f"{series.source} has not come to rest when it ends, at t = {series.t[-1]:g}. To hold "
            "its last value for ever, give it extend=True"
        )
    return float(starts[-1])


def _probes(tree: Tree, known: Entries, layout: Layout, y: Array) -> dict[str, Array]:
    """Return a term's numbers in some cells, with their extremes; and unknowns of all sizes."""
    rng = np.random.default_rng(0)
    arrays = [numbers for numbers in known.values() if np.ndim(numbers)]
    extremes = [where(numbers) for numbers in arrays for where in (np.argmin, np.argmax)]
    cells = np.r_[extremes, np.linspace(0, max(map(np.size, arrays), default=1) - 1, _PROBES)]
    probes = {name: np.take(v, cells.astype(int), mode="clip") for name, v in known.items()}
    for symbol in sorted(symbols_in([tree]) - known.keys()):
        own = np.zeros(1)
        if symbol.quantity in (Quantity.VALUE, Quantity.LUMPED):
            own = y[layout.unknowns(symbol.number)]
        probes[symbol] = (np.abs(own).max() or 1) * 10 ** rng.uniform(-3, 3, cells.size)
        probes[symbol][-2:] = own.min(), own.max()
    return probes


class _Trend(Bounds):
    """Takes a sum or a product of steady trends by its values, where bounds would be too wide.

    Those of ``t/(1 + t)`` would never shrink.
    """

    def _operation(self, node: Node, parts: list[Enclosure]) -> Enclosure:
        found = super()._operation(node, parts)
        if node.operation not in ("sum", "product"):
            return found
        is_trend = np.ones(found.ends.shape[1:], bool)
        for part in parts:
            is_trend &= np.ndim(part.ends) < 3 or _is_trend(part)
        low = np.where(is_trend, found.ends.min(axis=0), found.low)
        return Enclosure(found.ends, low, np.where(is_trend, found.ends.max(axis=0), found.high))


def _is_trend(part: Enclosure) -> Mask:
    """Say on which pieces a quantity goes from end to end by about even factors."""
    first, middle, last = part.ends
    is_within = (part.low >= part.ends.min(axis=0)) & (part.high <= part.ends.max(axis=0))
    return is_within & (np.abs(np.log(middle / first) - np.log(last / middle)) < 0.1)
