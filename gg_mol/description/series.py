"""Measured functions of time."""

from __future__ import annotations

import functools
import os
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class Series:
    """A function of t from data, to use as a parameter, as a term or in an end.

    Adaptive steps end on each of its corners. It must cover the time span: nothing is extrapolated.

    Parameters
    ----------
    t, values : array_like
        Strictly increasing times, and a value for each.
    steps : bool
        Hold each value up to the next time, and the last for good, in place of joining them with
        straight lines.
    """

    t: Any
    values: Any
    steps: bool = False

    def __post_init__(self) -> None:
        t = checks.increasing(self.t, "the times of a Series")
        values = checks.vector(self.values, "the values of a Series")
        if not 2 <= len(t) == len(values):
            raise InputError(
                f"a Series needs two or more times with a value each, but has {len(t)} times and "
                f"{len(values)} values"
            )
        if not isinstance(self.steps, bool):
            raise InputError(f"steps must be true or false, not {checks.quoted(self.steps)}")
        vars(self).update(t=t, values=values)

    @classmethod
    def from_table(
        cls,
        path: str | os.PathLike[str],
        steps: bool = False,
        *,
        columns: tuple[int | str, int | str] | None = None,
        decimal: str | None = None,
    ) -> Series:
        """Read a file of times and values, with the options of `profiles.from_table`.

        The time comes first, unless the header calls the second column t or time.
        """
        from gg_mol.description.reading.tables import TIMES, read_columns

        return cls(*read_columns(path, TIMES, columns, decimal)[:2], steps)

    def __call__(self, t: ArrayLike) -> Any:
        """Return the values at the times `t`."""
        starts, values, slopes = self._pieces
        index = np.maximum(starts.searchsorted(t, side="right") - 1, 0)
        return values[index] + slopes[index] * (t - starts[index])

    @functools.cached_property
    def _pieces(self) -> Array:
        slopes = np.zeros(len(self.t))
        if not self.steps:
            slopes[:-1] = np.diff(self.values) / np.diff(self.t)
        changes = self.values if self.steps else slopes
        return np.array([self.t, self.values, slopes])[:, np.r_[True, np.diff(changes) != 0]].copy()

    def __repr__(self) -> str:
        kind = "steps" if self.steps else "linear"
        return f"Series({len(self.t)} points on [{self.t[0]:g}, {self.t[-1]:g}], {kind})"


def pieces_of(series: Series) -> Array:
    """Return the start, the first value and the slope of each straight piece, as three rows."""
    return series._pieces


def check_cover(series: Series, t_span: tuple[float, float]) -> None:
    """Refuse a series that has no value for some of a span."""
    (start, end), first, last = t_span, series.t[0], series.t[-1]
    slack = 1e-12 * (end - start)
    if first > start + slack or (last < end - slack and not series.steps):
        raise InputError(
            f"the Series runs from t = {first:.12g} to {last:.12g} and does not cover the time "
            f"span, from {start:.12g} to {end:.12g}. Extend it or shorten the span"
        )
