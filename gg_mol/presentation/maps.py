"""Colour maps of cell values: an image that loses no cell, and the panels of a grid's fields."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.image import PcolorImage
from matplotlib.transforms import IdentityTransform

from gg_mol.checks import Array
from gg_mol.description.mesh import Grid, outline_of
from gg_mol.presentation.figures import Canvas, literal, new_canvas

_TIE = 0.1  # of the range in a pixel. At a step both sides tie, and round-off would fray its edge
_MAX_ASPECT = 30  # a domain that is longer than so many widths would be a line in true aspect
_OUTLINE_POINTS = 800  # along an axis
_LOG_CONTRAST = 20  # from which a medium gets a logarithmic scale


class CellImage(PcolorImage):
    """The `values` between the edges `x` and `y`, with a row for each y, added to some axes.

    Matplotlib's own maps show the cell under each pixel's centre, and so miss thin ones. This is
    reduced to pixels each time that it is drawn, so it also follows a zoom or a logarithmic axis.
    """

    def __init__(self, axes: Axes, x: Array, y: Array, values: Array, **properties: Any) -> None:
        super().__init__(axes, x, y, values, **properties)
        self.edges = x, y
        self.autoscale_None()
        self.set_in_layout(False)
        axes.add_image(self)
        # Limits that follow the data, unlike fixed ones, leave out 0 if an axis turns logarithmic.
        self.sticky_edges.x[:], self.sticky_edges.y[:] = x[[0, -1]], y[[0, -1]]
        axes.update_datalim([*zip(x[[0, 1, -1]], y[[0, 1, -1]], strict=True)])
        axes.autoscale_view()
        axes.grid(False)
        axes.spines[:].set_visible(False)  # they would cover the outermost pixels

    def get_extent(self) -> tuple[float, float, float, float]:
        x, y = self.edges
        return x[0], x[-1], y[0], y[-1]

    def make_image(
        self, renderer: RendererBase, magnification: float = 1.0, unsampled: bool = False
    ) -> Any:
        """Return the colour of each pixel of the axes, their corner, and no transform."""
        box = self.axes.bbox.get_points()
        corners = (box * magnification).round().astype(int)
        values: Array = np.ma.filled(np.ma.asarray(self.get_array()), np.nan)
        for axis, edges in enumerate(self.edges):
            diagonal = np.linspace(box[0], box[1], 2 * np.ptp(corners[:, axis]) + 1)
            places = self.axes.transData.inverted().transform(diagonal)[:, axis]
            values = _resampled(values.T, edges, places)
        colours = self.to_rgba(np.ma.masked_invalid(values), bytes=True)
        return colours, *corners[0] / magnification, IdentityTransform()


def _resampled(values: Array, edges: Array, places: Array) -> Array:
    """Turn a row for each cell into one for each pixel. In `places`, edges and centres alternate.

    Of the cells whose centres lie in a pixel, it takes the one that differs most from the pixels
    beside it, whether a spike or a dip. Outside the cells it is NaN.
    """
    if places[0] > places[-1]:
        return _resampled(values, edges, places[::-1])[::-1]
    under = edges.searchsorted(places[1::2]) - 1
    low, high = (values.take(under, 0, mode="clip") for _ in range(2))
    firsts = ((edges[1:] + edges[:-1]) / 2).searchsorted(places[::2])
    if (has_centres := np.diff(firsts) > 0).any():
        within, starts = values[: firsts[-1]], firsts[:-1][has_centres]
        low[has_centres] = np.minimum.reduceat(within, starts)
        high[has_centres] = np.maximum.reduceat(within, starts)
    middle = np.pad((low + high) / 2, ((1, 1), (0, 0)), "reflect")
    curvature = (middle[:-2] + middle[2:]) / 2 - middle[1:-1]
    shown = np.where(curvature > _TIE * (high - low), low, high)
    shown[((under < 0) | (under >= len(values))) & ~has_centres] = np.nan
    return shown


def _aspect(grid: Grid) -> float:
    width, height = (np.ptp(mesh.edges) for mesh in grid.axes)
    return float(height / width)


def _draw_map(axes: Axes, grid: Grid, values: Array, norm: Normalize) -> CellImage:
    image = CellImage(axes, grid.x.edges, grid.y.edges, values.T, norm=norm)
    if outline := outline_of(grid):  # blank out the rest of the cut cells too
        x, y = (np.linspace(*mesh.span, _OUTLINE_POINTS) for mesh in grid.axes)
        flags = 1.0 * outline.contains(x, y[:, None])
        if 0 < flags.mean() < 1:
            axes.contourf(x, y, flags, [-1, 0.5], colors=[axes.get_facecolor()])
            axes.contour(x, y, flags, [0.5], colors="0.2", linewidths=0.8)
    if axes.get_xscale() == axes.get_yscale() == "linear":
        axes.locator_params(nbins=5)
        if 1 / _MAX_ASPECT <= _aspect(grid) <= _MAX_ASPECT:
            axes.set_aspect("equal")
            axes.callbacks.connect("xlim_changed", _free_aspect)
            axes.callbacks.connect("ylim_changed", _free_aspect)
    return image


def _free_aspect(axes: Axes) -> None:
    """Give up the true aspect once an axis is not linear: a decade is no length."""
    if not axes.get_xscale() == axes.get_yscale() == "linear":
        axes.set_aspect("auto")


def draw_maps(
    canvas: Canvas, grid: Grid, fields: dict[str, Array], times: int = 1, may_be_log: bool = False
) -> list[CellImage]:
    """Draw the first `times` of each field in a row, on one scale for all its values.

    With one time, the fields share rows. Return the image beside each field's colour bar.
    """
    aspect, images = min(max(_aspect(grid), 0.15), 2.5), []
    columns = times if times > 1 else 1 if aspect < 0.4 else min(len(fields), 3)
    width = min(6.0 if columns == 1 else 3.0, 12 / columns, 4.2 / aspect)
    margins = (1.2, 0.6) if times == 1 else (1.4 / columns, 0.25)
    size = width + margins[0], width * aspect + margins[1]
    canvas.has_fixed_aspect = True
    canvas.make_panels(len(fields) * times, size, columns, sharex=True, sharey=True)
    for index, (name, values) in enumerate(fields.items()):
        low, high = np.nanmin(values), np.nanmax(values)
        norm = (LogNorm if may_be_log and 0 < _LOG_CONTRAST * low < high else Normalize)(low, high)
        for axes, state in zip(canvas.panels[index * times :], values[:times], strict=False):
            image = _draw_map(axes, grid, state, norm)
            axes.set_title(literal(name) if times == 1 else "")
        width = 0.045 * max(_aspect(grid) if axes.get_aspect() == 1 else 1, 0.4)
        bar = axes.inset_axes((1 + width, 0, width, 1))  # as high as the map, whatever its aspect
        canvas.figure.colorbar(image, cax=bar, label=literal(name) if times > 1 else "")
        images.append(image)
    canvas.label_axes("x" if grid.geometry == "slab" else "radius x", "y")
    return images


def media(grid: Grid, averages: dict[str, Array], style: str) -> Figure:
    with new_canvas(None, style) as canvas:
        fields = {name: values[None] for name, values in averages.items()}
        for image in draw_maps(canvas, grid, fields, may_be_log=True):
            image.set_cmap("cividis")
    return canvas.figure
