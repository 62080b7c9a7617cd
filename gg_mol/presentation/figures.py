"""What all plots share: their panels, their style, and turning a figure into bytes."""

from __future__ import annotations

import contextlib
import io
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import ticker
from matplotlib.animation import FuncAnimation
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase, RendererBase
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.legend import Legend

from gg_mol import checks
from gg_mol.errors import InputError

_REAL_FONTS: Any = {"pdf.fonttype": 42, "ps.fonttype": 42}  # publishers refuse the default, Type 3
PRINT: Any = _REAL_FONTS | {
    "figure.figsize": (3.4, 2.5),
    "font.family": ["STIXGeneral", "DejaVu Serif"],
    "mathtext.fontset": "stix",
    **dict.fromkeys(("font.size", "axes.titlesize", "axes.labelsize"), 9),
    **dict.fromkeys(("xtick.labelsize", "ytick.labelsize", "legend.fontsize"), 8),
    "axes.linewidth": 0.6,
    "axes.titlepad": 3,
    "lines.linewidth": 1.1,
    "lines.markersize": 3.5,
    "legend.columnspacing": 1.2,
    "legend.labelspacing": 0.3,
    "savefig.dpi": 300,
}
_STYLES: dict[str, Any] = {"screen": {"lines.markersize": 5}, "print": PRINT, "wide": PRINT}
_MOST_RAISES = 6
_WIDTHS = {"print": 3.4, "wide": 7.0}  # inches: one column of a journal, and two


AxesLike = Axes | Sequence[Axes] | np.ndarray | None


class _StyledFigure(Figure):
    """Matplotlib makes ticks and embeds fonts only when it draws, so this keeps its style."""

    style: Any = None  # but for the fonts of a PDF, which only `savefig` sets

    def draw(self, renderer: RendererBase) -> None:
        with plt.rc_context(self.style):
            super().draw(renderer)

    def savefig(self, fname: Any, *arguments: Any, **options: Any) -> None:
        # A PdfPages writes its fonts when it is closed, by the settings of that moment.
        own = {} if isinstance(fname, PdfPages) else _REAL_FONTS
        with plt.rc_context((self.style or {}) | own):
            super().savefig(fname, *arguments, **options)


class Film(FuncAnimation):
    """An animation that is saved without also drawing each frame for the screen."""

    def __init__(self, figure: Figure, show: Callable[[int], None], rows: Iterable[int]) -> None:
        self.figure = figure
        super().__init__(figure, show, list(rows), interval=100)

    def save(self, *arguments: Any, **options: Any) -> None:
        """Write the frames to a file."""
        screen = self.figure.canvas
        FigureCanvasBase(self.figure)  # which draws nothing
        try:
            super().save(*arguments, **options)
        finally:
            self.figure.set_canvas(screen)


@dataclass
class Canvas:
    """The panels of a plot, on a figure of ours or on the user's axes."""

    figure: Figure
    panels: list[Axes]
    style: str
    is_ours: bool

    @property
    def is_for_screen(self) -> bool:
        """Whether it stands alone. A figure in a paper has a caption in place of a title."""
        return self.is_ours and self.style == "screen"

    def title(self, text: str) -> None:
        """Put a title over all panels, on a screen."""
        if self.is_for_screen:
            self.figure.suptitle(literal(text), wrap=True)

    def legend(self, entries: Mapping[str, Artist]) -> None:
        """Add a legend. Unlike the automatic one, it keeps names that start with _."""
        if not entries:
            return
        blank = [*entries.values()], ["?"] * len(entries)
        if self.is_ours:
            letters = self.figure.get_figwidth() * (11 if self.is_for_screen else 18.5)
            most = max(1, int(letters / (max(map(len, entries)) + 7)))
            columns = math.ceil(len(entries) / math.ceil(len(entries) / most))
            place: Any = "outside lower center"
            shown = self.figure.legend(*blank, loc=place, ncols=columns, frameon=False)
        else:
            shown = self.panels[0].legend(*blank, fontsize="small", ncols=1 + len(entries) // 9)
        for text, label in zip(shown.get_texts(), entries, strict=True):
            text.set_text(literal(label))
        if not self.is_ours:
            _make_room(self.panels[0], shown)


def _make_room(axes: Axes, legend: Legend) -> None:
    """Raise the top of some axes until their legend finds a place that covers no line."""
    limits = axes.get_ylim()
    for _ in range(_MOST_RAISES if axes.get_autoscaley_on() else 0):
        axes.figure.figure.draw_without_rendering()
        box = legend.get_window_extent()
        paths = (line.get_transform().transform_path(line.get_path()) for line in axes.lines)
        if not any(path.intersects_bbox(box, filled=False) for path in paths):
            return
        to_data = axes.transAxes + axes.transData.inverted()
        axes.set_ylim(top=to_data.transform((0, 1.12))[1], auto=None)
    axes.set_ylim(limits, auto=None)


def literal(text: object) -> str:
    """Keep Matplotlib from reading text as mathematics."""
    return str(text).replace("$", r"\$")


def listed_axes(ax: AxesLike) -> list[Axes]:
    """Return the axes that a user gave, in any arrangement."""
    return [] if ax is None else list(np.ravel(np.array(ax, object)))


def is_one(ax: AxesLike) -> bool:
    """Say whether a plot was given a single pair of axes to draw on."""
    return len(listed_axes(ax)) == 1


@contextlib.contextmanager
def canvas(
    count: int,
    ax: AxesLike,
    style: str,
    size: tuple[float, float] = (3.7, 3.5),
    across: int = 3,
    keeps_shape: bool = False,
    **sharing: Any,
) -> Iterator[Canvas]:
    """Give `count` panels, in a style. On a screen each has `size` inches, `across` to a row.

    If it `keeps_shape`, as maps must, print has the same layout at another scale.
    """
    style = checks.word(style, _STYLES, "style")
    if ax is not None:
        panels = listed_axes(ax)
        if not all(isinstance(axes, Axes) for axes in panels):
            raise InputError(f"ax must be Matplotlib axes, or a list, not {checks.quoted(ax)}")
        if len(panels) != count:
            raise InputError(f"ax has {len(panels)} axes, but this plot needs {count}, or just one")
        with plt.rc_context({} if style == "screen" else PRINT):
            yield Canvas(panels[0].figure.figure, panels, style, False)
        return
    # A notebook sets Matplotlib up for its first figure, which leaving a context would undo.
    figure: Any = plt.figure(layout="constrained", FigureClass=_StyledFigure)
    figure.style = {k: v for k, v in _STYLES[style].items() if k not in _REAL_FONTS}
    with plt.rc_context(_STYLES[style]):
        try:
            panels = _panels(figure, count, style, size, across, keeps_shape, sharing)
            yield (drawn := Canvas(figure, panels, style, True))
            if keeps_shape:  # the first layout of panels with a fixed aspect can clip their labels
                slant_crowded_ticks(drawn)
        except BaseException:
            plt.close(figure)
            raise


def _panels(
    figure: Figure,
    count: int,
    style: str,
    size: tuple[float, float],
    across: int,
    keeps_shape: bool,
    sharing: Any,
) -> list[Any]:
    columns = min(count, (1 + (count > 3 or across > 3)) if style == "print" else across)
    columns = min(count, across) if keeps_shape else columns
    rows = math.ceil(count / columns)
    if style == "screen":
        inches = (max(size[0] * columns, 5.5), size[1] * rows + 0.4)
    elif keeps_shape:
        scale = _WIDTHS[style] / (size[0] * columns)
        inches = (_WIDTHS[style], min(scale * size[1] * rows + 0.3, 8.2))
    else:
        height = min(2.2 if rows == 1 else 1.75, 7.8 / rows, 0.7 * size[1])
        inches = (_WIDTHS[style], max(height, 1) * rows + 0.4)
    figure.set_size_inches(inches)
    panels = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)
    for index, axes in enumerate(panels[count:], count):
        axes.remove()
        panels[index - columns].tick_params(labelbottom=True)
    for axes in panels[:count]:
        axes.grid(color="#e6e6e6", linewidth=0.7 if style == "screen" else 0.4)
        axes.set_axisbelow(True)
        axes.spines[["top", "right"]].set_visible(False)
    return panels[:count]


def label_sides(drawn: Canvas, x: str | None = None, y: str | None = None) -> None:
    """Label the axes that all panels have in common, on the outer ones alone if they are ours."""
    places = [axes.get_subplotspec() for axes in drawn.panels] if drawn.is_ours else []
    across = places[0].get_geometry()[1] if places and places[0] else 1
    for index, axes in enumerate(drawn.panels):
        if x and (not places or index + across >= len(places)):
            axes.set_xlabel(literal(x))
        if y and index % across == 0:
            axes.set_ylabel(literal(y))


def slant_crowded_ticks(drawn: Canvas) -> None:
    """Lay the figure out, and slant the labels of each x axis on which they touch."""
    drawn.figure.draw_without_rendering()
    for axes in drawn.panels:
        labels = axes.get_xticklabels()
        boxes = (label.get_window_extent().padded(1) for label in labels if label.get_text())
        if any(left.overlaps(right) for left, right in itertools.pairwise(boxes)):
            plt.setp(labels, rotation=45, ha="right", rotation_mode="anchor")


def tidy_log_ticks(axes: Axes) -> None:
    """Give a short logarithmic axis a few plain labels. Matplotlib's own run into each other."""
    for axis in (axes.xaxis, axes.yaxis):
        if axis.get_scale() != "log":
            continue
        axis.set_minor_formatter(ticker.NullFormatter())
        decades = np.ptp(np.log10(axes.get_xlim() if axis is axes.xaxis else axes.get_ylim()))
        if decades < 2:
            steps = (1, 3) if decades > 1 else (1, 2, 5)
            few = ticker.LogLocator(subs=steps) if decades > 0.7 else ticker.MaxNLocator(3)
            axis.set(major_locator=few, major_formatter=_tick_label)


def _tick_label(value: float, position: int | None) -> str:
    if 1e-3 <= value < 1e5 or value <= 0:
        return f"{value:g}"
    digits, power = f"{value:.5e}".split("e")
    factor = "" if float(digits) == 1 else rf"{float(digits):g}{{\times}}"
    return rf"$\mathdefault{{{factor}10^{{{int(power)}}}}}$"


def mark_counts(drawn: Canvas, axes: Axes, counts: Iterable[int]) -> None:
    """Put the ticks of a logarithmic x axis at some counts, as many as there is room for."""
    inches = axes.get_position().width * drawn.figure.get_figwidth()
    room = (len(str(max(counts))) + 1) * plt.rcParams["font.size"] / 110 / inches
    length, kept = np.ptp(np.log(axes.get_xlim())), [min(counts)]
    for count in sorted(counts):
        kept += [count] * bool(np.log(count / kept[-1]) > room * length)
    axes.set_xticks(kept, map(str, kept))
    axes.set_xticks([], minor=True)


def rendered(figure: Figure, kind: str, dpi: int = 130) -> bytes:
    """Return a figure in a format, and close it."""
    buffer = io.BytesIO()
    try:
        figure.savefig(buffer, format=kind, dpi=300 if kind == "pdf" else dpi)
    finally:
        plt.close(figure)
    return buffer.getvalue()
