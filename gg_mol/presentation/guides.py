"""Lines of whole-number slope beside a series of errors, labelled where there is room."""

from __future__ import annotations

import itertools
from typing import cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from gg_mol.checks import Array
from gg_mol.presentation.figures import Canvas
from gg_mol.presentation.looks import GREY, Look

_GAP = 0.06  # between a series and its guide, as a share of the height
_ALONG = (0.5, 0.2, 0.8, 0.0, 1.0)
_CORNERS = list(itertools.product((-1, 1), (-1, 1)))


def draw_guide(axes: Axes, x: Array, errors: Array, order: int) -> tuple[Line2D, str]:
    """Draw a guide by the fine half of a series, and return it with its text.

    It goes just above the series or just below, wherever it is farther from other lines.
    """
    ends = np.log([np.sqrt(x[0] * x[-1]), x[-1]])
    through = np.column_stack([ends, order * np.abs(ends - ends[1])])
    series = _dots(np.log([x, errors]).T)
    beside = series[np.abs(series[:, 0] - ends[1]) <= np.ptp(ends)]
    heights = beside[:, 1] - order * np.abs(beside[:, 0] - ends[1])
    ink = np.vstack([_dots(np.log(other.get_xydata())) for other in axes.lines])
    extent = np.maximum(np.ptp(ink, axis=0), np.log(2))
    gap = max(_GAP * extent[1], np.log(1.3))
    below, above = (through + np.r_[0, y] for y in (heights.min() - gap, heights.max() + gap))

    def room(place: Array) -> float:
        return float(np.linalg.norm((_dots(place)[:, None] - ink) / extent, axis=2).min())

    place = above if room(above) > 1.2 * room(below) else below
    (line,) = axes.plot(*np.exp(place).T, "--", color=GREY, linewidth=0.8)
    return line, f"order {order}"


def label_guides(drawn: Canvas, guides: list[tuple[Line2D, str]]) -> None:
    """Put each text beside its guide, where it covers least. The limits must be final."""
    if guides:
        drawn.figure.draw_without_rendering()
    taken = [legend.get_window_extent() for axes in drawn.panels if (legend := axes.get_legend())]
    for line, text in guides:
        axes, (start, stop) = cast(Axes, line.axes), np.log(line.get_xydata())
        look: Look = {
            "textcoords": "offset points",
            "color": GREY,
            "size": "small",
            "in_layout": False,
        }
        label = axes.annotate(text, np.exp(start), (0, 0), annotation_clip=False, **look)
        ink = np.vstack([_dots(axes.transData.transform(one.get_xydata())) for one in axes.lines])

        def cost(place: tuple[float, tuple[int, int]]) -> float:
            along, (right, up) = place
            label.xy = np.exp(start + along * (stop - start))
            label.set(position=(3 * right, 3 * up))
            label.set(ha="left" if right > 0 else "right", va="bottom" if up > 0 else "top")
            box = label.get_window_extent().padded(1)
            is_inside = all(axes.bbox.contains(*corner) for corner in box.corners())
            return box.count_contains(ink) + 1e3 * box.count_overlaps(taken) + 1e4 * (not is_inside)

        cost(min(itertools.product(_ALONG, _CORNERS), key=cost))
        taken.append(label.get_window_extent())


def _dots(points: Array) -> Array:
    """Return points all along the line through some."""
    between = np.linspace(points[:-1], points[1:], 40).reshape(-1, 2)
    return np.vstack([points, between])
