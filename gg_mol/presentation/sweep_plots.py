"""The plot of a sweep: curves over one axis, a map over two, and bands for an ensemble."""

from __future__ import annotations

import collections
import copy
import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import ListedColormap, LogNorm, Normalize, SymLogNorm, to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.errors import InputError
from gg_mol.presentation import figures
from gg_mol.presentation.figures import GREY, AxesLike, Canvas, Entries, colour, literal, markers
from gg_mol.presentation.labels import distinct_labels
from gg_mol.presentation.maps import CellImage
from gg_mol.presentation.tables import problem_of
from gg_mol.sweeps import ensembles
from gg_mol.sweeps.ensembles import SAMPLE, WHOLE_ERROR, Outcomes, Spread
from gg_mol.sweeps.members import shared_cells

if TYPE_CHECKING:
    import xarray as xr

_MAX_PANELS, _MAX_CURVES, _MAX_BANDS, _MAX_MARKERS, _MAX_TICKS = 12, 7, 4, 30, 12
# Ratios from which a logarithmic scale may suit an axis, may suit a measure, and does suit it.
_WIDE_AXIS, _WIDE, _VERY_WIDE = 8, 30, 1000
_MAX_LABEL = 24
_CELLS = {"cell", "cell_x", "cell_y"}  # the dimensions of a final state

Numbering = dict[str, int]  # of the colour and marker of each legend entry, for all panels


class _Panel(NamedTuple):
    """One measure at one value of each of the further axes, which the `title` names."""

    outcomes: Outcomes
    title: str
    dims: list[str]  # along x, and then across the curves or along y
    norm: Normalize  # the scale of the measure, along y or in colours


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
        By default all but ``whole_error``.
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
    over = ensembles.checked_over(result, over)
    measures = ensembles.outcomes_of(_with_positions(result), measure)
    if measure is None:
        measures = [one for one in measures if one.name != WHOLE_ERROR] or measures
    varied = ensembles.varied_axes(result)
    panels = [panel for one in measures for panel in _panels(one, over, _norm(one, varied))]
    if not 0 < len(panels) <= _MAX_PANELS:
        raise InputError(
            f"this sweep would take {len(panels)} panels, and a plot has 1 to {_MAX_PANELS}. "
            "Choose a measure, or some values with result.sel(...)"
        )
    numbering: Numbering = collections.defaultdict(itertools.count().__next__)
    with figures.new_canvas(ax, style) as canvas:
        canvas.make_panels(len(panels), (4.2, 3.2), 2 if len(panels) == 4 else 3)
        by_measure, entries = collections.defaultdict(list), Entries()
        for axes, panel in zip(canvas.panels, panels, strict=True):
            entries |= _draw_panel(canvas, axes, panel, over, numbering)
            by_measure[panel.outcomes.name].append(axes)
        for alike in by_measure.values():
            _share_range(alike)
        canvas.title(result.attrs.get("name", ""))
        canvas.legend(dict(sorted(entries.items(), key=lambda one: isinstance(one[1], Patch))))
        canvas.slant_crowded_ticks()
    return canvas.figure


def _share_range(panels: list[Axes]) -> None:
    """Give the panels of a measure the same range, so that they can be compared."""
    images = [image for axes in panels for image in axes.images]
    limits = [image.get_clim() for image in images] or [axes.get_ylim() for axes in panels]
    for artist in images or panels:
        artist.set(**{"clim" if images else "ylim": (np.min(limits), np.max(limits))})


def _with_positions(result: xr.Dataset) -> xr.Dataset:
    """Give final states their coordinates, if all members have the problem's mesh."""
    problem = problem_of(result)
    if {"cell_x", "cell_y"} <= {*result.dims}:
        result = result.transpose(..., "cell_x", "cell_y")
    if not problem or {"cells", "mesh"} & {*result.coords}:
        return result
    dims = ("cell_x", "cell_y") if problem.mesh.axes[1:] else ("cell",)
    for dim, name, mesh in zip(dims, "xy", shared_cells(problem.mesh).axes, strict=False):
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


def _norm(outcomes: Outcomes, varied: list[str]) -> Normalize:
    """Choose a measure's scale. For an array it is linear, or the tail of a front would fill it."""
    known = outcomes.values.values[np.isfinite(outcomes.values.values)]
    is_scalar = outcomes.kind == "number" and {*outcomes.values.dims} <= {*varied} - _CELLS
    if not (is_scalar and known.any() and known.min() >= 0):
        return Normalize()
    least, most = known[known > 0].min(), known.max()
    if most < _VERY_WIDE * least and not _is_geometric(known, _WIDE):
        return Normalize()
    if known.all():
        return LogNorm(least, most)
    return SymLogNorm(10 ** np.floor(np.log10(least)), vmin=0, vmax=most)  # which includes 0


def _panels(outcomes: Outcomes, over: list[str], norm: Normalize) -> list[_Panel]:
    values = outcomes.values
    dims = [str(dim) for dim in values.dims if dim not in over]
    is_table = dims == [SAMPLE] and outcomes.kind == "number"
    if is_table and (names := ensembles.sampled_names(values)):
        by_name = {name: outcomes._replace(values=values.swap_dims(sample=name)) for name in names}
        return [_Panel(one, "", [name], norm) for name, one in by_name.items()]
    dims.sort(key=lambda dim: (not _is_numeric(values, dim), -values.sizes[dim]))
    count = 1 if over and outcomes.kind == "category" else 2  # the categories are the curves
    shown, others = dims[:count], dims[count:]
    if len(shown) > 1 and values.sizes[shown[1]] == 1:
        others.insert(0, shown.pop())
    sizes = [values.sizes[dim] for dim in others]
    if math.prod(sizes) > _MAX_PANELS:  # the caller refuses these, and needs only their number
        return [_Panel(outcomes, "", shown, norm)] * math.prod(sizes)
    values = values.sortby([d for d in shown if d in values.coords and _is_numeric(values, d)])
    panels = []
    for index in np.ndindex(*sizes):
        place = dict(zip(others, index, strict=True))
        title = ", ".join(_assignment(values, dim, k) for dim, k in place.items())
        panels.append(_Panel(outcomes._replace(values=values.isel(place)), title, shown, norm))
    return panels


def _tick_labels(values: xr.DataArray, dim: str) -> list[str]:
    """Return the labels of an axis. Long ones are cut, and numbered to keep them apart."""
    return [
        text if len(text) <= _MAX_LABEL else f"#{k} {text[: _MAX_LABEL - 6]}..."
        for k, text in enumerate(distinct_labels(values[dim].values.tolist()), 1)
    ]


def _assignment(values: xr.DataArray, dim: str, index: int) -> str:
    return f"{dim} = {_tick_labels(values, dim)[index]}"


def _draw_panel(
    canvas: Canvas, axes: Axes, panel: _Panel, over: list[str], numbering: Numbering
) -> Entries:
    outcomes, title, dims, norm = panel
    name, values, is_number = outcomes.name, outcomes.values, outcomes.kind == "number"
    if not (over or is_number):
        axes.set_title(literal(", ".join(filter(None, [name, title]))))
        return _draw_categories(axes, outcomes, dims, numbering)
    series = ensembles.spreads(outcomes, over) if over else [Spread(name, values, values, values)]
    label = {"number": "", "verdict": "fraction ", "category": "fraction by "}[outcomes.kind] + name
    axes.set_title(literal(title))
    if dims[1:]:
        is_few = values.sizes[dims[1]] <= (_MAX_BANDS if over else _MAX_CURVES)
        is_profile = values.sizes[dims[0]] > _MAX_MARKERS
        if not (is_few and (over or is_profile or not _is_numeric(values, dims[1]))):
            middle = series[0].middle.transpose(*dims)
            (_, x), (_, y) = _set_up_map(axes, middle)
            image = CellImage(axes, x, y, middle.values.T, norm=copy.deepcopy(norm))
            label = f"median {label}" if over and is_number else label
            canvas.figure.colorbar(image, ax=axes, label=literal(label))
            return _hatch_missing(axes, middle.values)
        series = [
            Spread(_assignment(values, dims[1], k), *(a.isel({dims[1]: k}) for a in series[0][1:]))
            for k in range(values.sizes[dims[1]])
        ]
    are_named = bool(dims[1:]) or outcomes.kind == "category"
    entries = _draw_curves(axes, series, numbering if are_named else None, dims, bool(over))
    axes.set_ylabel(literal(label))
    if not is_number:
        axes.set_ylim(-0.04, 1.04)
    elif isinstance(norm, SymLogNorm):
        axes.set_yscale("symlog", linthresh=norm.linthresh)
        axes.autoscale_view(scalex=False)
    elif isinstance(norm, LogNorm):
        axes.set_yscale("log")
    figures.tidy_log_ticks(axes)
    key = "median and 10th to 90th percentile" if is_number else "fraction and 95% interval"
    return entries | ({key: Patch(color=GREY, alpha=0.3, linewidth=0)} if over else {})


def _set_up_axis(
    axis: Axis, values: xr.DataArray, dim: str | None, max_named: int = 0
) -> tuple[Array, Array]:
    """Label an axis for a dimension. Return the positions of its values, and the edges between.

    Up to `max_named` numbers are spaced evenly, as names are.
    """
    labels = values[dim].values if dim else np.array([""])
    axis.set_label_text(literal(dim or ""))
    if dim and _is_numeric(values, dim) and np.isfinite(labels).all() and len(labels) > max_named:
        positions = labels.astype(float)
        if _is_geometric(positions, _WIDE_AXIS):
            axis.axes.set(**{"xscale" if axis is axis.axes.xaxis else "yscale": "log"})
            return positions, np.exp(_edges_between(np.log(positions)))
    else:
        positions, stride = np.arange(float(len(labels))), math.ceil(len(labels) / _MAX_TICKS)
        texts = [*map(literal, _tick_labels(values, dim))] if dim else [""]
        axis.set_ticks(positions[::stride], texts[::stride])
    return positions, _edges_between(positions)


def _edges_between(x: Array) -> Array:
    padded = np.pad(x, 1, "reflect", reflect_type="odd") if len(x) > 1 else x + np.arange(-1, 2)
    return (padded[1:] + padded[:-1]) / 2


def _draw_curves(
    axes: Axes, series: list[Spread], numbering: Numbering | None, dims: list[str], has_bands: bool
) -> Entries:
    """Draw each series along the first of `dims`. Without `numbering`, the legend names none."""
    x, edges = _set_up_axis(axes.xaxis, series[0].middle, dims[0] if dims else None)
    is_joined, entries = len(x) > 1 and _is_numeric(series[0].middle, dims[0]), Entries()
    is_scatter = SAMPLE in series[0].middle.coords.keys() - dims and series[0].middle[SAMPLE].ndim
    for k, (name, *arrays) in enumerate(series):
        middle, low, high = map(np.ravel, arrays)
        index = 0 if numbering is None else numbering[name]
        at = x if is_joined else x + 0.4 * (k - (len(series) - 1) / 2) / len(series)
        (line,) = axes.plot(at, middle, **markers(index))
        line.set_linestyle(figures.dashes(index) if is_joined and not is_scatter else "")
        if is_joined and not is_scatter and len(x) > _MAX_MARKERS:
            line.set_marker("")
        if numbering is not None:
            entries[name] = line
        if len(missing := at[np.isnan(middle)]):
            on_axis: figures.Properties = {"transform": axes.get_xaxis_transform(), "color": GREY}
            (entries["no result"],) = axes.plot(missing, 0 * missing, "x", clip_on=False, **on_axis)
        if has_bands and is_joined:
            axes.fill_between(at, low, high, color=colour(index), alpha=0.2, linewidth=0)
        elif has_bands:
            axes.vlines(at, low, high, color=colour(index), alpha=0.3, linewidth=6)
    if not is_joined:
        axes.set_xlim(edges[0], edges[-1])
    return entries


def _set_up_map(axes: Axes, values: xr.DataArray) -> tuple[tuple[Array, Array], ...]:
    """Label axes for up to two dimensions, and return the positions and edges along each."""
    along_x, along_y, *_ = *map(str, values.dims), None, None
    x = _set_up_axis(axes.xaxis, values, along_x, _MAX_CURVES)
    y = _set_up_axis(axes.yaxis, values, along_y, _MAX_CURVES)
    axes.set(xlim=x[1][[0, -1]], ylim=y[1][[0, -1]])
    axes.tick_params(left=along_y is not None)
    figures.tidy_log_ticks(axes)
    return x, y


def _hatch_missing(axes: Axes, values: Array) -> Entries:
    if not np.isnan(values).any():
        return {}
    axes.patch.set(hatch="////", edgecolor="#b4b4b4")
    return {"no result": Patch(hatch="////", edgecolor="#b4b4b4", fill=False)}


def _draw_categories(
    axes: Axes, outcomes: Outcomes, dims: list[str], numbering: Numbering
) -> Entries:
    """Draw a map with a tint for each category, and a marker that tells them apart in grey."""
    prefix = f"{outcomes.name}: " if outcomes.kind == "verdict" else ""
    values, names = outcomes.values.transpose(*dims), [prefix + c for c in outcomes.categories]
    (x, x_edges), (y, y_edges) = _set_up_map(axes, values)
    codes, entries = values.values.reshape(len(x), len(y)), Entries()
    tints = [1 - 0.45 * (1 - np.array(to_rgba(colour(numbering[name])))) for name in names or [""]]
    norm = Normalize(-0.5, len(tints) - 0.5)
    CellImage(axes, x_edges, y_edges, codes.T, cmap=ListedColormap(tints), norm=norm)
    x_stride, y_stride = (math.ceil(len(positions) / _MAX_MARKERS) for positions in (x, y))
    for code, name in enumerate(names):
        entries[name] = Line2D([], [], linestyle="", **markers(numbering[name]))
        i, j = np.nonzero(codes[::x_stride, ::y_stride] == code)
        axes.plot(x[i * x_stride], y[j * y_stride], ls="", ms=3, **markers(numbering[name]))
    return entries | _hatch_missing(axes, codes)
