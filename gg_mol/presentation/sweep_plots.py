"""The picture of a sweep: curves over one axis, a map over two, and bands for an ensemble."""

from __future__ import annotations

import collections
import copy
import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import ListedColormap, LogNorm, Normalize, SymLogNorm, to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.errors import InputError
from gg_mol.presentation.cell_images import CellImage
from gg_mol.presentation.figures import (
    AxesLike,
    Canvas,
    canvas,
    literal,
    slant_crowded_ticks,
    tidy_log_ticks,
)
from gg_mol.presentation.labels import in_brief
from gg_mol.presentation.looks import GREY, Look, colour, dashes, marks
from gg_mol.presentation.sweep_tables import problem_of
from gg_mol.sweeps.ensembles import (
    Kind,
    Outcomes,
    Spread,
    checked_over,
    outcomes_of,
    spreads,
    varied_axes,
)

if TYPE_CHECKING:
    import xarray as xr

_MOST_PANELS, _MOST_CURVES, _MOST_BANDS, _MOST_MARKERS, _MOST_TICKS = 12, 7, 4, 30, 12
# Ratios from which a logarithmic scale may suit an axis, may suit a measure, and does suit it.
_WIDE_AXIS, _WIDE, _VERY_WIDE = 8, 30, 1000
_LONGEST_LABEL = 24
_CELLS = {"cell", "cell_x", "cell_y"}  # the dimensions of a final state

Entries = dict[str, Artist]
Numbers = dict[str, int]  # of the look of each entry in the legend, which all panels share


class _Panel(NamedTuple):
    """One measure at one value of each of the further axes, which the `title` tells."""

    found: Outcomes
    title: str
    dims: list[str]  # along x, and then across the curves or along y
    scale: Normalize  # of the measure, along y or in colours


def sweep(
    result: xr.Dataset | xr.DataArray,
    measure: str | Sequence[str] | None = None,
    *,
    over: str | Sequence[str] | None = None,
    ax: AxesLike = None,
    style: str = "screen",
) -> Figure:
    """Draw the result of a sweep, with a panel for each measure.

    Over one axis a measure is a curve. Over two axes of numbers it is a map, and if the second has
    a few names, such as means, there is a curve for each. Further axes get further panels. Verdicts
    and categories, such as regimes, are shown in colours. A number that spans decades and is never
    negative, such as an error, gets a logarithmic scale.

    Parameters
    ----------
    result : xarray.Dataset
        From `gg_mol.sweep`, or a selection from that.
    measure : str or list of str, optional
        By default all.
    over : str or list of str, optional
        An axis of random media, or any other that makes an ensemble. A number then becomes its
        median, with a band from the 10th to the 90th percentile. A verdict or a category becomes
        a fraction, with Wilson's 95% confidence interval. Members that failed are left out.
    ax : Axes or list of Axes, optional
        Where to draw: one for each panel.
    style : {"screen", "print", "wide"}
        The last two are for one and for two columns of a journal.

    Returns
    -------
    matplotlib.figure.Figure
    """
    import xarray as xr

    if isinstance(result, xr.DataArray):
        result = result.to_dataset(name=result.name or "measure")
    if not isinstance(result, xr.Dataset):
        raise InputError(f"result must be the Dataset of a sweep, not {checks.quoted(result)}")
    over = checked_over(result, over)
    panels = [
        panel
        for found in outcomes_of(_with_positions(result), measure)
        for panel in _panels(found, over, _scale(found, varied_axes(result)))
    ]
    if not 0 < len(panels) <= _MOST_PANELS:
        raise InputError(
            f"this sweep would take {len(panels)} panels, and a plot has 1 to {_MOST_PANELS}. "
            "Choose a measure, or some values with result.sel(...)"
        )
    with canvas(len(panels), ax, style, (4.2, 3.2), across=2 if len(panels) == 4 else 3) as drawn:
        entries: Entries = {}
        numbers: Numbers = collections.defaultdict(itertools.count().__next__)
        for axes, panel in zip(drawn.panels, panels, strict=True):
            entries |= _draw(drawn, axes, panel, over, numbers)
        _share_ranges(drawn.panels, panels)
        drawn.title(result.attrs.get("name", ""))
        drawn.legend(dict(sorted(entries.items(), key=lambda one: isinstance(one[1], Patch))))
        slant_crowded_ticks(drawn)
    return drawn.figure


def _share_ranges(all_axes: list[Axes], panels: list[_Panel]) -> None:
    """Give the panels of each measure the same scale, so that they can be compared."""
    for name in {panel.found.name for panel in panels}:
        alike = [axes for axes, one in zip(all_axes, panels, strict=True) if one.found.name == name]
        maps = [image for axes in alike for image in axes.images]
        limits = [m.get_clim() for m in maps] or [axes.get_ylim() for axes in alike]
        low, high = np.min(limits), np.max(limits)
        for artist in maps or alike:
            artist.set(**{"clim" if maps else "ylim": (low, high)})


def _with_positions(result: xr.Dataset) -> xr.Dataset:
    """Give final states their coordinates, if all members have the problem's mesh."""
    problem = problem_of(result)
    if {"cell_x", "cell_y"} <= {*result.dims}:
        result = result.transpose(..., "cell_x", "cell_y")
    if not problem or {"cells", "mesh"} & {*result.coords}:
        return result
    dims = ("cell_x", "cell_y") if problem.mesh.axes[1:] else ("cell",)
    for dim, name, mesh in zip(dims, "xy", problem.mesh.axes, strict=False):
        if result.sizes.get(dim) == mesh.cells and name not in result.variables:
            result = result.rename({dim: name}).assign_coords({name: mesh.centres})
    return result


def _is_numeric(values: xr.DataArray, dim: str) -> bool:
    return values[dim].dtype.kind in "iuf"


def _is_geometric(values: Array, ratio: float) -> bool:
    """Say whether positive values span a ratio, and are spread more evenly in their logarithm."""
    low, high = values.min(), values.max()
    if not 0 < ratio * low <= high:
        return False
    return bool(np.median(values) < (np.sqrt(low * high) + (low + high) / 2) / 2)


def _scale(found: Outcomes, varied: list[str]) -> Normalize:
    """Choose that of a measure. An array's is linear, or the tail of a front would fill it."""
    known = found.values.values[np.isfinite(found.values.values)]
    is_scalar = found.kind is Kind.NUMBER and {*found.values.dims} <= {*varied} - _CELLS
    if not (is_scalar and known.any() and known.min() >= 0):
        return Normalize()
    least, most = known[known > 0].min(), known.max()
    if most < _VERY_WIDE * least and not _is_geometric(known, _WIDE):
        return Normalize()
    if known.all():
        return LogNorm(least, most)
    return SymLogNorm(10 ** np.floor(np.log10(least)), vmin=0, vmax=most)  # which has room for 0


def _panels(found: Outcomes, over: list[str], scale: Normalize) -> list[_Panel]:
    values = found.values
    dims = [str(dim) for dim in values.dims if dim not in over]
    dims.sort(key=lambda dim: (not _is_numeric(values, dim), -values.sizes[dim]))
    count = 1 if over and found.kind is Kind.CATEGORY else 2  # its categories are the curves
    shown, others = dims[:count], dims[count:]
    if len(shown) > 1 and values.sizes[shown[1]] == 1:
        others.insert(0, shown.pop())
    if math.prod(values.sizes[dim] for dim in others) > _MOST_PANELS:
        return [_Panel(found, "", shown, scale)] * math.prod(values.sizes[dim] for dim in others)
    values = values.sortby(
        [dim for dim in shown if dim in values.coords and _is_numeric(values, dim)]
    )
    panels = []
    for index in itertools.product(*(range(values.sizes[dim]) for dim in others)):
        place = dict(zip(others, index, strict=True))
        title = ", ".join(_named(values, dim, k) for dim, k in place.items())
        panels.append(_Panel(found._replace(values=values.isel(place)), title, shown, scale))
    return panels


def _short(values: xr.DataArray, dim: str) -> list[str]:
    """Return the labels of an axis. Long ones are cut, and numbered to keep them apart."""
    return [
        text if len(text) <= _LONGEST_LABEL else f"#{k} {text[: _LONGEST_LABEL - 6]}..."
        for k, text in enumerate(in_brief(values[dim].values.tolist()), 1)
    ]


def _named(values: xr.DataArray, dim: str, index: int) -> str:
    return f"{dim} = {_short(values, dim)[index]}"


def _draw(drawn: Canvas, axes: Axes, panel: _Panel, over: list[str], numbers: Numbers) -> Entries:
    (found, title, dims, scale), values = panel, panel.found.values
    is_number = found.kind is Kind.NUMBER
    if not (over or is_number):
        axes.set_title(literal(", ".join(filter(None, [found.name, title]))))
        return _categories(axes, found, dims, numbers)
    series = spreads(found, over) if over else [Spread(found.name, values, values, values)]
    label = found.name if is_number else f"fraction {found.name}"
    label = f"fraction by {found.name}" if found.kind is Kind.CATEGORY else label
    axes.set_title(literal(title))
    if dims[1:]:
        is_few = values.sizes[dims[1]] <= (_MOST_BANDS if over else _MOST_CURVES)
        is_profile = values.sizes[dims[0]] > _MOST_MARKERS
        if not (is_few and (over or is_profile or not _is_numeric(values, dims[1]))):
            label = f"median {label}" if over and is_number else label
            return _map(drawn, axes, series[0].middle.transpose(*dims), label, scale)
        series = [
            Spread(_named(values, dims[1], k), *(one.isel({dims[1]: k}) for one in series[0][1:]))
            for k in range(values.sizes[dims[1]])
        ]
    are_named = bool(dims[1:]) or found.kind is Kind.CATEGORY
    looks = [numbers[one.name] if are_named else None for one in series]
    entries = _curves(axes, series, looks, dims[0] if dims else None, bool(over))
    axes.set_ylabel(literal(label))
    if not is_number:
        axes.set_ylim(-0.04, 1.04)
    elif isinstance(scale, SymLogNorm):
        axes.set_yscale("symlog", linthresh=scale.linthresh)
        axes.autoscale_view(scalex=False)
    elif isinstance(scale, LogNorm):
        axes.set_yscale("log")
    tidy_log_ticks(axes)
    key = "median and 10th to 90th percentile" if is_number else "fraction and 95% interval"
    return entries | ({key: Patch(color=GREY, alpha=0.3, linewidth=0)} if over else {})


def _places(axis: Axis, values: xr.DataArray, dim: str | None, named: int) -> tuple[Array, Array]:
    """Label an axis for a dimension, and return the places of its values and the edges between.

    Up to `named` numbers are spaced evenly, as names are.
    """
    labels = values[dim].values if dim else np.array([""])
    axis.set_label_text(literal(dim or ""))
    is_x, is_log = axis is axis.axes.xaxis, False
    places = np.arange(len(labels), dtype=float)
    if dim and _is_numeric(values, dim) and np.isfinite(labels).all() and len(labels) > named:
        places = labels.astype(float)
        is_log = _is_geometric(places, _WIDE_AXIS)
    else:
        every = slice(None, None, math.ceil(len(labels) / _MOST_TICKS))
        texts = [*map(literal, _short(values, dim) if dim else [""])][every]
        axis.set_ticks(places[every], texts)
    if is_log:
        (axis.axes.set_xscale if is_x else axis.axes.set_yscale)("log")
    even = np.log(places) if is_log else places
    padded = (
        np.pad(even, 1, "reflect", reflect_type="odd") if even[1:].size else even + np.arange(-1, 2)
    )
    edges = (padded[1:] + padded[:-1]) / 2
    return places, np.exp(edges) if is_log else edges


def _curves(
    axes: Axes, series: list[Spread], looks: list[int | None], dim: str | None, has_bands: bool
) -> Entries:
    x, edges = _places(axes.xaxis, series[0].middle, dim, 0)
    is_joined, entries = bool(dim and _is_numeric(series[0].middle, dim) and len(x) > 1), Entries()
    for index, (name, *arrays) in enumerate(series):
        middle, low, high = (np.ravel(one) for one in arrays)
        look: Look = marks(number := looks[index] or 0)
        look["linestyle"] = dashes(number) if is_joined else ""
        look |= {"marker": ""} if is_joined and len(x) > _MOST_MARKERS else {}
        at = x if is_joined else x + 0.4 * (index - (len(series) - 1) / 2) / len(series)
        (line,) = axes.plot(at, middle, **look)
        entries |= {} if looks[index] is None else {name: line}
        if (is_lost := np.isnan(middle)).any():
            cross: Look = {"color": GREY, "marker": "x", "linestyle": "", "clip_on": False}
            bottom = np.zeros(is_lost.sum())
            (entries["no result"],) = axes.plot(
                at[is_lost], bottom, transform=axes.get_xaxis_transform(), **cross
            )
        if has_bands and is_joined:
            axes.fill_between(at, low, high, color=colour(number), alpha=0.2, linewidth=0)
        elif has_bands:
            axes.vlines(at, low, high, color=colour(number), alpha=0.3, linewidth=6)
    if not is_joined:
        axes.set_xlim(edges[0], edges[-1])
    return entries


def _cells(axes: Axes, values: xr.DataArray) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Make axes ready for a map of up to two dimensions, and return `_places` along each."""
    along_x, along_y, *_ = *map(str, values.dims), None, None
    x, y = (
        _places(axis, values, dim, _MOST_CURVES)
        for axis, dim in ((axes.xaxis, along_x), (axes.yaxis, along_y))
    )
    axes.set(xlim=x[1][[0, -1]], ylim=y[1][[0, -1]])
    axes.tick_params(left=along_y is not None)
    tidy_log_ticks(axes)
    return x, y


def _holes(axes: Axes, values: Array) -> Entries:
    """Show what failed as hatching behind a map."""
    if not np.isnan(values).any():
        return {}
    axes.patch.set(hatch="////", edgecolor="#b4b4b4")
    return {"no result": Patch(hatch="////", edgecolor="#b4b4b4", fill=False)}


def _map(drawn: Canvas, axes: Axes, values: xr.DataArray, label: str, scale: Normalize) -> Entries:
    (_, x), (_, y) = _cells(axes, values)
    image = CellImage(axes, x, y, values.values.T, norm=copy.deepcopy(scale))
    drawn.figure.colorbar(image, ax=axes, label=literal(label))
    return _holes(axes, values.values)


def _categories(axes: Axes, found: Outcomes, dims: list[str], numbers: Numbers) -> Entries:
    """Draw a tint for each, and a marker that tells them apart in grey."""
    values, prefix = found.values.transpose(*dims), f"{found.name}: " * (found.kind is Kind.VERDICT)
    names = [prefix + category for category in found.categories]
    (x, x_edges), (y, y_edges) = _cells(axes, values)
    codes, entries = values.values.reshape(len(x), len(y)), Entries()
    tints = [1 - 0.45 * (1 - np.array(to_rgba(colour(numbers[name])))) for name in names or [""]]
    scale: Look = {"cmap": ListedColormap(tints), "norm": Normalize(-0.5, len(tints) - 0.5)}
    CellImage(axes, x_edges, y_edges, codes.T, **scale)
    for index, name in enumerate(names):
        entries[name] = Line2D([], [], linestyle="", **marks(numbers[name]))
        every = [math.ceil(len(places) / _MOST_MARKERS) for places in (x, y)]
        i, j = np.nonzero(codes[:: every[0], :: every[1]] == index)
        axes.plot(
            x[i * every[0]], y[j * every[1]], linestyle="", markersize=3, **marks(numbers[name])
        )
    return entries | _holes(axes, codes)
