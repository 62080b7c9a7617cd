"""An image of cells in which none is lost, however many of them share a pixel."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.image import PcolorImage
from matplotlib.transforms import IdentityTransform

from gg_mol.checks import Array

_TIE = 0.1  # of the range in a pixel. At a step both sides tie, and round-off would fray its edge


class CellImage(PcolorImage):
    """The `values` between the edges `x` and `y`, with a row for each y, added to some axes.

    Matplotlib's own maps show the cell under each pixel's centre, and so miss thin ones. This is
    reduced to pixels each time that it is drawn, so it also follows a zoom or a logarithmic axis.
    """

    def __init__(self, axes: Axes, x: Array, y: Array, values: Array, **look: Any) -> None:
        super().__init__(axes, x, y, values, **look)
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
        """Return the outer edges: left, right, bottom and top."""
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
            values = _in_pixels(values.T, edges, places)
        colours = self.to_rgba(np.ma.masked_invalid(values), bytes=True)
        return colours, *corners[0] / magnification, IdentityTransform()


def _in_pixels(values: Array, edges: Array, places: Array) -> Array:
    """Turn a row for each cell into one for each pixel, whose edges and centres alternate.

    Of the cells whose centres lie in a pixel, it takes the one that differs most from the pixels
    beside it, whether a spike or a dip. Outside the cells it is NaN.
    """
    if places[0] > places[-1]:
        return _in_pixels(values, edges, places[::-1])[::-1]
    under = edges.searchsorted(places[1::2]) - 1
    low, high = (values.take(under, 0, mode="clip") for _ in range(2))
    firsts = ((edges[1:] + edges[:-1]) / 2).searchsorted(places[::2])
    if (has_centres := np.diff(firsts) > 0).any():
        within, starts = values[: firsts[-1]], firsts[:-1][has_centres]
        low[has_centres] = np.minimum.reduceat(within, starts)
        high[has_centres] = np.maximum.reduceat(within, starts)
    middle = np.pad((low + high) / 2, ((1, 1), (0, 0)), "reflect")
    sag = (middle[:-2] + middle[2:]) / 2 - middle[1:-1]
    shown = np.where(sag > _TIE * (high - low), low, high)
    shown[((under < 0) | (under >= len(values))) & ~has_centres] = np.nan
    return shown
