"""Reading the measures of a sweep, and summing them up over an axis of random members."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from gg_mol import checks
from gg_mol.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

NOTES = ("status", "warning")
WHOLE_ERROR, SAMPLE = "whole_error", "sample"
BOOLEAN_ATTRIBUTES = {"flag_meanings": "no yes"}  # of a measure of truth values, as in CF
BAND = "band from the 10th to the 90th percentile"
INTERVAL = "95% confidence interval, after Wilson"
_HUGE = 1e300  # stands for infinity
_QUANTILES, _Z = (0.5, 0.1, 0.9), 1.959964


class Outcomes(NamedTuple):
    """The `values` of one measure. For a verdict or a category they number its `categories`."""

    name: str
    kind: Literal["number", "verdict", "category"]
    values: xr.DataArray
    categories: list[str]


class Spread(NamedTuple):
    """A median with its band, or a fraction with its confidence interval."""

    name: str
    middle: xr.DataArray
    low: xr.DataArray
    high: xr.DataArray


def outcomes_of(result: xr.Dataset, measures: object = None) -> list[Outcomes]:
    """Return some measures of a sweep, or all. What failed is NaN."""
    known = [str(name) for name in result.data_vars if name not in NOTES]
    names = known if measures is None else checks.listed(measures, "measure")
    return [_outcomes(result, checks.choice(name, known, "measure")) for name in names]


def _outcomes(result: xr.Dataset, name: str) -> Outcomes:
    values = result[name]
    if values.dtype.kind in "OUS":
        texts = [text if isinstance(text, str) else "" for text in values.values.ravel().tolist()]
        numbers = {text: k for k, text in enumerate(filter(None, dict.fromkeys(texts)))}
        codes = np.reshape([numbers.get(text, np.nan) for text in texts], values.shape)
        return Outcomes(name, "category", values.copy(data=codes.astype(float)), [*numbers])
    if values.dtype == bool and "status" in result:  # a comparison has made False of NaN
        values = values.where(result["status"] == "ok").assign_attrs(BOOLEAN_ATTRIBUTES)
    is_marked = (
        BOOLEAN_ATTRIBUTES.items() <= values.attrs.items() and values.fillna(0).isin((0, 1)).all()
    )
    if values.dtype == bool or is_marked:
        return Outcomes(name, "verdict", values.astype(float), ["no", "yes"])
    return Outcomes(name, "number", values.astype(float), [])


def varied_axes(result: xr.Dataset) -> list[str]:
    """Return the dimensions of a sweep, without those inside a measure that is an array."""
    return [str(name) for name in result.get("status", result).sizes]


def sampled_names(result: xr.Dataset | xr.DataArray) -> list[str]:
    """Return the columns of the table of samples that a sweep was made from, if it was."""
    return [str(n) for n, one in result.coords.items() if one.dims == (SAMPLE,) and n != SAMPLE]


def checked_over(result: xr.Dataset, over: object) -> list[str]:
    names = [] if over is None else checks.listed(over, "over")
    return [checks.choice(name, varied_axes(result), "axis of the sweep") for name in names]


def spreads(found: Outcomes, over: list[str]) -> list[Spread]:
    """Summarize a measure over its ensemble. For categories, each gets a fraction."""
    if missing := [axis for axis in over if axis not in found.values.dims]:
        raise InputError(f"{found.name!r} does not vary along {missing[0]!r}")
    values, count = found.values, found.values.count(over)
    if found.kind == "number":
        filled = values.where(count > 0, 0).clip(-_HUGE, _HUGE)  # or NumPy would warn
        ranked = (filled.quantile(q, over).drop_vars("quantile") for q in _QUANTILES)
        middle, low, high = (
            one.where(abs(one) < _HUGE / 1e10, np.copysign(np.inf, one)).where(count > 0)
            for one in ranked
        )
        return [Spread(found.name, middle, low, high)]
    named = {found.name: 1} if found.kind == "verdict" else None
    named = named or {category: k for k, category in enumerate(found.categories)}
    return [_fraction(name, (values == k).sum(over), count) for name, k in named.items()]


def _fraction(name: str, hits: xr.DataArray, count: xr.DataArray) -> Spread:
    count = count.where(count > 0)
    centre = (hits + _Z**2 / 2) / (count + _Z**2)
    half_width = _Z * (hits * (count - hits) / count + _Z**2 / 4) ** 0.5 / (count + _Z**2)
    low, high = (centre - half_width).where(hits > 0, 0 * count), (centre + half_width).clip(max=1)
    return Spread(name, hits / count, low, high.where(hits != count, 1))
