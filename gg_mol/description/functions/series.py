"""Measured functions of time, and what they share with a `Table` of positions."""

from __future__ import annotations

import functools
import os
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.errors import InputError


def first_out_of_order(places: Array) -> int | None:
    """Return the first index at which positions or times do not rise, except at a jump."""
    is_level = places[1:] == places[:-1]
    cannot_jump = np.r_[True, is_level[:-1]] | np.r_[is_level[1:], True]
    is_wrong = (places[1:] < places[:-1]) | (is_level & cannot_jump)
    return int(np.argmax(is_wrong)) + 1 if is_wrong.any() else None


class Tabulated:
    """The checks and the repr of a dataclass that holds `values` at positions or times."""

    values: Array
    steps: bool
    source: str
    extend: bool
    _along: ClassVar[tuple[str, str]]  # the field that has the positions or times, and their name

    def __post_init__(self) -> None:
        kind, (along, nouns) = type(self).__name__, self._along
        places = checks.vector(getattr(self, along), f"the {nouns} of a {kind}")
        values = checks.vector(self.values, f"the values of a {kind}")
        if not 2 <= len(places) == len(values):
            raise InputError(
                f"a {kind} needs two or more {nouns} with a value each, but has {len(places)} "
                f"{nouns} and {len(values)} values"
            )
        if (index := first_out_of_order(places)) is not None:
            raise InputError(
                f"the {nouns} of a {kind} must be increasing, but {places[index - 1]:g} (entry "
                f"{index - 1}) is followed by {places[index]:g}. Only an inner one may appear "
                "twice, which marks a jump"
            )
        flags = {name: checks.flag(getattr(self, name), name) for name in ("steps", "extend")}
        vars(self).update({along: places, "values": values} | flags)

    def __repr__(self) -> str:
        places = getattr(self, self._along[0])
        jumps = 0 if self.steps else int((places[1:] == places[:-1]).sum())
        facts = [
            f"{len(places)} points on [{places[0]:g}, {places[-1]:g}]",
            "steps" if self.steps else "linear",
            *[f"{jumps} jump{'s' * (jumps > 1)}"] * bool(jumps),
            *["extended"] * self.extend,
            *[self.source] * (self.source != type(self).source),
        ]
        return f"{type(self).__name__}({', '.join(facts)})"


@dataclass(frozen=True, eq=False, repr=False)
class Series(Tabulated):
    """A function of time from data, for a parameter, a term or a boundary condition.

    Parameters
    ----------
    t, values : array_like
        Increasing times, and a value for each. They are joined by straight lines, and a time that
        appears twice marks a jump. Adaptive steps end on each corner.
    steps : bool
        Hold each value until the next time instead, and the last one for ever.
    source : str
        The name of the series in messages.
    extend : bool
        Use the first value before the first time, and the last value after the last. Otherwise the
        times must cover the time span.
    """

    t: Array
    values: Array
    steps: bool = False
    source: str = "the Series"
    extend: bool = False
    _along = "t", "times"

    @classmethod
    def from_table(
        cls,
        path: str | os.PathLike[str],
        steps: bool = False,
        *,
        columns: tuple[int | str, int | str] | None = None,
        decimal: str | None = None,
        sheet: int | str | None = None,
        extend: bool = False,
    ) -> Series:
        """Read a file of times and values, with the options of `profiles.from_table`."""
        from gg_mol.storage.measured_tables import read_table

        return read_table(cls, path, steps, columns, decimal, sheet, extend)

    def __call__(self, t: ArrayLike) -> Array:
        """Return the values at the times `t`."""
        starts, values, slopes = self._pieces
        index = np.maximum(starts.searchsorted(t, side="right") - 1, 0)
        return values[index] + slopes[index] * (t - starts[index])

    @functools.cached_property
    def _pieces(self) -> Array:
        t, values = self.t, self.values
        if self.extend:
            t, values = np.r_[2 * t[0] - t[-1], t], np.r_[values[0], values]
        slopes, lasts = np.zeros(len(t)), np.r_[t[1:] > t[:-1], True]
        if not self.steps:
            np.divide(np.diff(values), np.diff(t), out=slopes[:-1], where=lasts[:-1])
        pieces = np.array([t, values, slopes])[:, lasts]
        is_new = np.r_[True, np.diff(pieces[1 if self.steps else 2]) != 0]
        return pieces[:, is_new | np.isin(pieces[0], t[~lasts])].copy()


def jumps_of(series: Series) -> Array:
    return series._pieces[0, 1:] if series.steps else series.t[1:][np.diff(series.t) == 0]


def pieces_of(series: Series) -> Array:
    """Return the start, the first value and the slope of each straight piece, as three rows."""
    return series._pieces


def check_cover(data: Tabulated, span: tuple[float, float]) -> None:
    """Refuse a Series or a Table that has no value for some of a span of time or of a mesh."""
    (start, stop), name = span, data._along[0]
    first, last, is_series = getattr(data, name)[0], getattr(data, name)[-1], name == "t"
    gap_after = 0 if is_series and data.steps else stop - last
    if not data.extend and max(first - start, gap_after) > 1e-12 * (stop - start):
        raise InputError(
            f"{data.source} runs from {name} = {first:.12g} to {last:.12g} and does not cover the "
            f"{'time span' if is_series else 'mesh'}, from {start:.12g} to {stop:.12g}. Check the "
            "units; or to hold its first and last value, give extend=True"
        )
