"""Choosing the tolerances of a run.

`FieldSizes` finds the size of each field, from which the default `atol` comes, so that units do not
matter. `Tightening` lowers the tolerances after a run has met something finer than they resolve.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gg_mol.checks import Array, Mask
from gg_mol.integration.contract import Settings, StepFailure
from gg_mol.integration.options import DEFAULT_ATOL, TIGHTEST_RTOL
from gg_mol.systems import constraints
from gg_mol.systems.view import SystemView

_NEGLIGIBLE = 1e-12  # of what its rate would add over the span: so small a start says nothing
_TOO_LARGE = 100  # times a field's largest value: a size beyond it is not good enough
_ROUND_OFF = 1e-14  # of the terms that feed a field; no atol is set below it
_UNSTABLE = 3  # e-folds by which a disturbance may grow and still be ignored
_EARLY = 0.01  # of the span: a trial that stops before it has not seen the fields' sizes
_FIRST_GROWTH = 1e6  # at most, by instability, before a field's first sample
_TENTHS = np.arange(1, 11) / 10

FEWEST_TOLERANCES = 1000  # across a narrow range, for an error of about 1%
_MOST_TOLERANCES = 1e5  # across a range, that are asked for
_WIDE = 0.1  # of a field's value: in a narrower range, rtol applies to the range
_NEAR_POLE, _NEAR_ZERO = 1e3, 1e5
_LEAST_SHARE = 1e-20  # of an atol; far below that, the steps stall


class Trial(NamedTuple):
    """What a rough run saw: the largest size of each field, and some samples."""

    peaks: Array
    times: Array
    states: Array


TrialRun = Callable[[Array | None], Trial]


class FieldSizes:
    """Estimates the sizes of the fields before a run, and checks them after it.

    A field's scale is its largest initial value. For one that starts from nothing it is its value
    on a boundary, its bound, or else its largest value in a rough run, less what an instability
    added: that would magnify the early errors too. The unknowns of a System from callables count as
    one field, of size 1 at most: they may be of unlike sizes, and then the small ones matter.

    `wanted` marks the fields that have no atol of their own. ``trial(sizes)`` makes a rough run
    whose errors count against the `sizes`: not at all for 0, and against its peaks for None.
    """

    def __init__(self, system: SystemView, wanted: Mask, trial: TrialRun) -> None:
        start, reach = system.layout.largest(system.y0), constraints.first_rate_over_span(system)
        self.rough: _ReactionAnalysis | None = None
        self.least = [0.0] * system.layout.groups
        if system.mass is not None and system.fields:  # no atol is below a constraint's round-off
            noise = constraints.round_off(system, system.t_span[0], system.y0)
            self.least = (system.layout.largest(noise) / DEFAULT_ATOL).tolist()
        if not system.pde:
            sizes = np.minimum(np.fmax(start, reach), 1).tolist()
        else:
            sizes = (start if start.all() else _with_boundaries(system, start)).tolist()
            by_field = zip(wanted.tolist(), sizes, reach.tolist(), self.least, strict=True)
            from_rest = [w and s <= max(_NEGLIGIBLE * r, least) for w, s, r, least in by_field]
            if any(from_rest):
                found = self._sizes_from_rest(system, np.array(sizes), np.array(from_rest), trial)
                for field in itertools.compress(range(len(sizes)), from_rest):
                    sizes[field] = max(found[field], self.least[field])
        self.is_unknown = [size == 0 for size in sizes]  # nothing shows a size, so 1 stands in
        self.values = [size or 1.0 for size in sizes]
        final = zip(wanted.tolist(), self.values, start.tolist(), strict=True)
        self.is_guessed = [w and size > _TOO_LARGE * first for w, size, first in final]

    def _sizes_from_rest(
        self, system: SystemView, start: Array, from_rest: Mask, trial: TrialRun
    ) -> list[float]:
        pde, span = system.pde, system.t_span
        assert pde
        bounds = [pde.lowered.bounds.get(name, (math.inf,)) for name in pde.lowered.layout.names]
        found = [max(map(abs, pair)) for pair in bounds]
        if math.inf not in itertools.compress(found, from_rest):
            return found
        dosed = {name for jump in pde.lowered.structure.jumps for name in jump.changes}
        names = enumerate(system.layout.names)
        zeros = pde.equations.staying_zero({k for k, n in names if not (start[k] or n in dosed)})
        if not (from_rest := from_rest & ~np.isin(range(len(start)), [*zeros])).any():
            return [0.0] * len(start)
        # Ignoring these fields' errors is quick, but cannot follow an instability, and makes one
        # if they drive any transport.
        first = trial(np.where(from_rest, 0, start))
        self.rough = rough = _ReactionAnalysis(system, first, from_rest)
        drive = from_rest[pde.equations.driving].any() or from_rest[pde.equations.fields :].any()
        if drive or rough.trial.times[-1] < span[1] or rough.e_folds.sum() > _UNSTABLE:
            is_early = (second := trial(None)).times[-1] - span[0] < _EARLY * (span[1] - span[0])
            if is_early and not (start > 0)[from_rest].all():
                # The root of a field that has barely left zero can be too steep for any step.
                again = trial(np.where(from_rest, rough.trial.peaks, start))
                second = again if again.times[-1] > second.times[-1] else second
            rough = _ReactionAnalysis(system, second, from_rest)
        noise = self.rough.noise(rough.trial.peaks)
        return np.fmin(found, np.where(rough.trial.peaks < noise, noise, rough.seeds())).tolist()

    def corrected(self, peaks: Array) -> bool:
        """Correct the sizes by a run's peaks. Return whether the run must be taken again."""
        actual, was_wrong = np.fmax(peaks, self.rough.noise(peaks)) if self.rough else peaks, False
        for field in itertools.compress(range(len(peaks)), self.is_guessed):
            if peaks[field] != 0:
                size, self.is_unknown[field] = max(float(actual[field]), self.least[field]), False
                if self.values[field] > _TOO_LARGE * size:
                    self.values[field], was_wrong = size, True
        return was_wrong


def _with_boundaries(system: SystemView, start: Array) -> Array:
    """Give a field that starts from zero the size of a boundary value that soon takes effect."""
    assert system.pde
    (first, last), equations = system.t_span, system.pde.equations
    if not any(end and end.kind == "value" for one in equations.transports for end in one.ends):
        return start
    held = system.pde.held_sizes(first + (last - first) * _TENTHS)
    largest = held.max(axis=1)
    return np.where((start == 0) & (held[:, 0] > largest / _TOO_LARGE), largest, start)


class _ReactionAnalysis:
    """What the reactions do along a trial, in the cells where the fields `from_rest` peak."""

    def __init__(self, system: SystemView, trial: Trial, from_rest: Mask) -> None:
        assert system.pde
        self.trial, gaps, fields = trial, np.diff(trial.times), len(from_rest)
        layout, states = system.layout, np.abs(trial.states)
        sizes = layout.by_field(states).swapaxes(1, 2)
        if layout.lumped:  # each counts as a field that is the same in all cells
            sizes = np.dstack([sizes, states[:, None, layout.in_cells :].repeat(layout.cells, 1)])
        cells = np.unique(sizes.max(axis=0).argmax(axis=0)[from_rest])
        slopes = system.pde.reaction_slopes(trial.times, trial.states, cells)
        own = slopes[..., from_rest, :][..., from_rest]
        rates = np.linalg.eigvals(own).real.max((1, 2), initial=0)
        self.e_folds = np.maximum(rates[:-1], rates[1:]) * gaps  # of growth, between samples
        self.so_far = np.maximum.accumulate(sizes.max(axis=1))
        # What one field contributes to another: its term, times how long that lasts.
        durations = np.r_[gaps, gaps.max(initial=0)][:, None, None]
        lifetimes = 1 / (1 / durations + np.abs(slopes.diagonal(0, 2, 3)))
        parts = np.abs(slopes) * sizes[:, cells, None, :] * lifetimes[..., None]
        self.parts = parts.max(axis=(0, 1)) * (1 - np.eye(fields))

    def seeds(self) -> Array:
        """Return the peaks, without the growth that an instability explains."""
        before, after = self.so_far[:-1], self.so_far[1:]
        growth = np.where(before > 0, after / before, np.where(after > 0, _FIRST_GROWTH, 1))
        return self.trial.peaks / np.minimum(growth, np.exp(self.e_folds)[:, None]).prod(axis=0)

    def noise(self, peaks: Array) -> Array:
        """Return the sizes at which atol is the round-off that comes from the other fields.

        A field whose terms cancel holds only that. A field counts if `peaks` confirm the trial's.
        """
        return _ROUND_OFF / DEFAULT_ATOL * self.parts @ (_TOO_LARGE * peaks >= self.trial.peaks)


class TooLoose(StepFailure):
    """The tolerances have been tightened, and the run must be taken again."""


class Tightening:
    """Each method tightens the tolerances and raises TooLoose, unless they cannot be tighter."""

    def __init__(self, system: SystemView) -> None:
        self.system, self.factor = system, 1.0  # rtol is divided by the factor
        self.shares: Array | None = None  # the part of its atol that each field keeps

    @property
    def _watched(self) -> Mask:
        assert self.system.pde
        return np.isin(range(self.system.layout.groups), self.system.pde.watched)

    def _divide_atol(self, fields: Mask, factor: float) -> None:
        self.shares = (1.0 if self.shares is None else self.shares) / np.where(fields, factor, 1.0)

    def _divide_both(self, rtol: float, wanted: float, what: str) -> None:
        if (possible := rtol / TIGHTEST_RTOL) > 2:
            self.factor *= min(wanted, possible)
            self._divide_atol(self._watched, min(wanted, possible))
            raise TooLoose(f"its tolerances were too loose for {what}")

    def near_zero(self, fields: Mask) -> None:
        """Give some fields a far smaller atol."""
        if self.shares is None or self.shares[fields].max() > 2 * _LEAST_SHARE:
            self._divide_atol(fields, _NEAR_ZERO)
            raise TooLoose("its tolerances were too loose near zero")

    def near_pole(self, settings: Settings, clearance: float, peaks: Array, overshot: Mask) -> bool:
        """Return True if the tolerances resolve the distance to a pole, and otherwise tighten them.

        False means that they cannot be tighter. If fields have `overshot` zero on their way there,
        their atol alone must be smaller.
        """
        fields, level = overshot & self._watched, settings.rtol
        if fields.any() and settings.scales is None:
            level = (self.system.layout.largest(settings.atol) / peaks)[fields].max()
        elif fields.any() and self.shares is not None:
            level *= self.shares[fields].max()
        if clearance > FEWEST_TOLERANCES * level:
            return True
        if fields.any():
            self.near_zero(fields)
        self._divide_both(settings.rtol, _NEAR_POLE, "a pole")
        return False

    def across_range(self, rtol: float, width: float) -> None:
        """Resolve a range that is `width` tolerances wide, or raise StepFailure if none can."""
        if width < math.inf and (wanted := min(_MOST_TOLERANCES, _WIDE / rtol) / width) > 1:
            self._divide_both(rtol, 2 * wanted, "a narrow range")
            if width < FEWEST_TOLERANCES:
                raise StepFailure(
                    "a term has a peak in a range of a field that is too narrow for any tolerance "
                    "to resolve. Widen it; for latent heat, use a storage"
                )
