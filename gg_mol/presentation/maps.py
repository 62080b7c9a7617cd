"""Maps of what lives on a grid: in true aspect, each with its colour bar."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.colors import LogNorm, Normalize

from gg_mol.checks import Array
from gg_mol.description.grid import Grid
from gg_mol.presentation.cell_images import CellImage
from gg_mol.presentation.figures import AxesLike, Canvas, canvas, label_sides, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_STRETCH = 30  # a domain that is longer than so many widths would be a line in true aspect
_LOGARITHMIC = 20  # the contrast from which a medium gets such a scale


def _height(grid: Grid) -> float:
    """Return that of the domain, in its widths."""
    width, height = (np.ptp(mesh.edges) for mesh in grid.axes)
    return float(height / width)


def panels(
    grid: Grid, rows: int, columns: int, ax: AxesLike, style: str
) -> AbstractContextManager[Canvas]:
    """Give a panel for each of some fields (`rows`) at some times. One time is laid out freely."""
    height = min(max(_height(grid), 0.15), 2.5)
    across = columns if columns > 1 else 1 if height < 0.4 else min(rows, 3)
    width = min(6.0 if across == 1 else 3.0, 12 / across, 4.2 / height)
    size = (
        width + (1.2 if columns == 1 else 1.4 / across),
        width * height + (0.6 if columns == 1 else 0.25),
    )
    return canvas(
        rows * columns, ax, style, size, across, keeps_shape=True, sharex=True, sharey=True
    )


def _map(axes: Axes, grid: Grid, values: Array, scale: Normalize) -> CellImage:
    image = CellImage(axes, grid.x.edges, grid.y.edges, values.T, norm=scale)
    if not _is_linear(axes):
        return image
    axes.locator_params(nbins=5)
    if 1 / _MOST_STRETCH <= _height(grid) <= _MOST_STRETCH:
        axes.set_aspect("equal")
        axes.callbacks.connect("xlim_changed", _free_aspect)
        axes.callbacks.connect("ylim_changed", _free_aspect)
    return image


def _is_linear(axes: Axes) -> bool:
    return axes.get_xscale() == axes.get_yscale() == "linear"


def _free_aspect(axes: Axes) -> None:
    """Give up the true aspect once an axis is not linear: a decade is no length."""
    if not _is_linear(axes):
        axes.set_aspect("auto")


def _colour_bar(drawn: Canvas, axes: Axes, grid: Grid, image: CellImage, label: str = "") -> None:
    """Put a bar beside a map, as high as that is."""
    height = _height(grid) if axes.get_aspect() == 1 else 1
    width = 0.045 * max(height, 0.4)
    drawn.figure.colorbar(
        image, cax=axes.inset_axes((1 + width, 0, width, 1)), label=literal(label)
    )


def _label(drawn: Canvas, grid: Grid) -> None:
    label_sides(drawn, "x" if grid.geometry == "slab" else "radius x", "y")


def draw_state(
    drawn: Canvas, grid: Grid, fields: dict[str, Array], rows: slice | list[int]
) -> Callable[[int], None]:
    """Draw each field, on a scale that suits some `rows`. Return a function that shows a row."""
    images = []
    for axes, (name, values) in zip(drawn.panels, fields.items(), strict=True):
        scale = Normalize(values[rows].min(), values[rows].max())
        images.append(_map(axes, grid, values[0], scale))
        _colour_bar(drawn, axes, grid, images[-1])
        axes.set_title(literal(name))
    _label(drawn, grid)

    def show_row(row: int) -> None:
        for image, values in zip(images, fields.values(), strict=True):
            image.set_data(*image.edges, values[row].T)

    return show_row


def draw_times(drawn: Canvas, grid: Grid, fields: dict[str, Array], times: Array) -> None:
    """Draw a row of maps for each field, on one scale, with a column for each time."""
    for index, (name, values) in enumerate(fields.items()):
        scale = Normalize(values.min(), values.max())
        for axes, t, now in zip(drawn.panels[index * len(times) :], times, values, strict=False):
            image = _map(axes, grid, now, scale)
            axes.set_title(f"t = {t:.4g}" if index == 0 else "")
        _colour_bar(drawn, axes, grid, image, name)
    _label(drawn, grid)


def media(grid: Grid, averages: dict[str, Array], style: str = "screen") -> Figure:
    """Draw the cell averages of some parameters."""
    with panels(grid, len(averages), 1, None, style) as drawn:
        for axes, (name, values) in zip(drawn.panels, averages.items(), strict=True):
            is_wide = 0 < _LOGARITHMIC * values.min() < values.max()
            image = _map(axes, grid, values, (LogNorm if is_wide else Normalize)())
            image.set_cmap("cividis")
            _colour_bar(drawn, axes, grid, image)
            axes.set_title(literal(name))
        _label(drawn, grid)
    return drawn.figure
