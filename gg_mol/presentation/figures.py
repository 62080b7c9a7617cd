"""What all plots share: styles, colours, panels, legends, ticks, and saving."""

from __future__ import annotations

import contextlib
import io
import itertools
import math
import re
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.legend import Legend

from gg_mol import checks
from gg_mol.errors import InputError

AxesLike = Axes | Sequence[Axes] | np.ndarray | None
Inches = tuple[float, float]  # a width and a height
Properties = dict[str, Any]  # keyword arguments for Matplotlib
Entries = dict[str, Artist]  # of a legend, by their labels

_TRUETYPE: Any = {"pdf.fonttype": 42, "ps.fonttype": 42}  # publishers refuse the default, Type 3
PRINT: Any = _TRUETYPE | {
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
_WIDTHS = {"print": 3.4, "wide": 7.0}  # inches: one column of a journal, and two
_MAX_RAISES = 6  # of the top of some axes, to clear their legend

GREY = "#6b6b6b"
# Okabe and Ito's colours, which people with any common colour blindness can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_SPARE_COLOURS = ("#882255", "#999933", "#332288", "#8C564B")
# For print in grey, no series differs from another by its colour alone.
_MARKERS = "os^vDPXd<>p"  # no star, which in a legend means "wrapped"
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1.2, 1, 1.2)), (0, (3, 1, 1, 1, 1, 1)))
# A new method goes last, so that the others stay as they are in people's papers.
_METHODS = """
    paper-imex rodas5p bdf radau ida cvode ars222 ark436 rodas4p lsoda rkc sbdf3 ars443 ark324
    sbdf2 cnab2 strang lie etdrk4 rk4 dopri5 euler ssprk3 crank-nicolson backward-euler tr-bdf2
    sdirk4 ida-odes cvode-odes bdf2 ros2 ros34pw2
""".split()  # noqa: SIM905


def colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def dashes(index: int) -> Any:
    return _DASHES[index % len(_DASHES)]


def markers(index: int) -> Properties:
    return {"color": colour(index), "marker": _MARKERS[index % len(_MARKERS)]}


def method_properties(labels: list[str]) -> list[Properties]:
    """Return the colour, marker and dashes of each method, which depend on its name.

    Of two methods with the same colour, the later in `_METHODS` gets a free one. Dashes separate
    those that still share a colour or a marker, such as one method with different options.
    """
    names = [re.sub(r" \(.*\)|\*", "", label) for label in labels]
    usual = {name: markers(index) for index, name in enumerate(_METHODS) if name in names}
    usual |= {n: markers(zlib.crc32(n.encode(errors="replace"))) for n in names if n not in usual}
    colours = [own["color"] for own in usual.values()]
    free = (one for one in _COLOURS + _SPARE_COLOURS if one not in colours)
    for index, own in enumerate(usual.values()):
        if own["color"] in colours[:index]:
            own["color"] = next(free, own["color"])
    chosen: list[Properties] = []
    for own in (usual[name] for name in names):
        alike = sum(any(other[key] == own[key] for key in own) for other in chosen)
        chosen.append(own | {"linestyle": dashes(alike)})
    return chosen


def literal(text: object) -> str:
    """Keep Matplotlib from reading text as mathematics."""
    return str(text).replace("$", r"\$")


class _StyledFigure(Figure):
    """A figure that keeps its style, since ticks and fonts are made only when it is drawn."""

    style: Any = None  # without the fonts of a PDF, which only `savefig` sets

    def draw(self, renderer: RendererBase) -> None:
        with plt.rc_context(self.style):
            super().draw(renderer)

    def savefig(self, fname: Any, *arguments: Any, **options: Any) -> None:
        # A PdfPages writes its fonts when it is closed, by the settings of that moment.
        fonts = {} if isinstance(fname, PdfPages) else _TRUETYPE
        with plt.rc_context((self.style or {}) | fonts):
            super().savefig(fname, *arguments, **options)


class Canvas:
    """A figure of ours, or the axes that a user has `given`, on which a plot is drawn."""

    def __init__(self, figure: Figure, style: str, given: list[Axes]) -> None:
        self.figure, self.style, self.panels = figure, style, given
        self.is_ours, self.is_single_axes = not given, len(given) == 1
        self.has_title = self.is_ours and style == "screen"  # in a paper it has a caption
        self.has_fixed_aspect = False  # as maps do; print then has the screen's layout, scaled
        self.subtitle = ""

    def make_panels(
        self, count: int, size: Inches = (3.7, 3.5), columns: int = 3, **sharing: Any
    ) -> list[Axes]:
        """Return `count` panels. On a screen each has `size` inches, in some `columns`."""
        if not self.is_ours:
            if (given := len(self.panels)) != count:
                raise InputError(f"ax has {given} axes, but this plot needs {count}, or just one")
            return self.panels
        if self.style == "print" and not self.has_fixed_aspect:
            columns = 2 if max(count, columns) > 3 else 1
        columns = min(count, columns)
        rows = math.ceil(count / columns)
        self.figure.set_size_inches(self._figure_size(size, rows, columns))
        panels = list(self.figure.subplots(rows, columns, squeeze=False, **sharing).flat)
        for index, axes in enumerate(panels[count:], count):
            axes.remove()
            panels[index - columns].tick_params(labelbottom=True)
        self.panels = panels[:count]
        for axes in self.panels:
            axes.grid(color="#e6e6e6", linewidth=0.7 if self.style == "screen" else 0.4)
            axes.set_axisbelow(True)
            axes.spines[["top", "right"]].set_visible(False)
        return self.panels

    def _figure_size(self, panel: Inches, rows: int, columns: int) -> Inches:
        if self.style == "screen":
            return max(panel[0] * columns, 5.5), panel[1] * rows + 0.4
        width = _WIDTHS[self.style]
        if self.has_fixed_aspect:
            return width, min(width / (panel[0] * columns) * panel[1] * rows + 0.3, 8.2)
        height = min(2.2 if rows == 1 else 1.75, 7.8 / rows, 0.7 * panel[1])
        return width, max(height, 1) * rows + 0.4

    def title(self, text: str) -> None:
        if self.has_title:
            self.figure.suptitle(literal(f"{text}\n{self.subtitle}".strip()), wrap=True)

    def legend(self, entries: Mapping[str, Artist]) -> None:
        """Add a legend. Unlike the automatic one, it keeps names that start with _."""
        if not entries:
            return
        blank = [*entries.values()], ["?"] * len(entries)
        if self.is_ours:
            letters = self.figure.get_figwidth() * (11 if self.has_title else 18.5)
            most = max(1, int(letters / (max(map(len, entries)) + 7)))
            columns = math.ceil(len(entries) / math.ceil(len(entries) / most))
            place: Any = "outside lower center"
            legend = self.figure.legend(*blank, loc=place, ncols=columns, frameon=False)
        else:
            legend = self.panels[0].legend(*blank, fontsize="small", ncols=1 + len(entries) // 9)
        for text, label in zip(legend.get_texts(), entries, strict=True):
            text.set_text(literal(label))
        if not self.is_ours:
            _clear_legend(self.panels[0], legend)

    def label_axes(self, x: str | None = None, y: str | None = None) -> None:
        """Label the axes that all panels share: on a figure of ours, only the outer ones."""
        place = self.panels[0].get_subplotspec() if self.is_ours else None
        columns = place.get_geometry()[1] if place else 1
        for index, axes in enumerate(self.panels):
            if x and (not place or index + columns >= len(self.panels)):
                axes.set_xlabel(literal(x))
            if y and index % columns == 0:
                axes.set_ylabel(literal(y))

    def slant_crowded_ticks(self) -> None:
        self.figure.draw_without_rendering()
        for axes in self.panels:
            labels = axes.get_xticklabels()
            boxes = (label.get_window_extent().padded(1) for label in labels if label.get_text())
            if any(left.overlaps(right) for left, right in itertools.pairwise(boxes)):
                plt.setp(labels, rotation=45, ha="right", rotation_mode="anchor")

    def tick_counts(self, counts: Iterable[int], panels: Iterable[Axes] = ()) -> None:
        """Put the ticks of each logarithmic x axis at some counts, as many as fit."""
        for axes in panels or self.panels:
            inches = axes.get_position().width * self.figure.get_figwidth()
            share = (len(str(max(counts))) + 1) * plt.rcParams["font.size"] / 110 / inches
            spacing, ticks = share * np.ptp(np.log(axes.get_xlim())), [min(counts)]
            for count in sorted(counts):
                if np.log(count / ticks[-1]) > spacing:
                    ticks.append(count)
            axes.set_xticks(ticks, map(str, ticks))
            axes.set_xticks([], minor=True)


def _clear_legend(axes: Axes, legend: Legend) -> None:
    """Raise the top of some axes until their legend finds a place that covers no line."""
    limits = axes.get_ylim()
    for _ in range(_MAX_RAISES if axes.get_autoscaley_on() else 0):
        axes.figure.figure.draw_without_rendering()
        box = legend.get_window_extent()
        paths = (line.get_transform().transform_path(line.get_path()) for line in axes.lines)
        if not any(path.intersects_bbox(box, filled=False) for path in paths):
            return
        to_data = axes.transAxes + axes.transData.inverted()
        axes.set_ylim(top=to_data.transform((0, 1.12))[1], auto=None)
    axes.set_ylim(limits, auto=None)


@contextlib.contextmanager
def new_canvas(ax: AxesLike, style: str) -> Iterator[Canvas]:
    """Give a canvas, with its style in force. A figure of ours is closed if drawing fails."""
    style = checks.word(style, _STYLES, "style")
    if ax is not None:
        given = list(np.ravel(np.array(ax, object)))
        if not (given and all(isinstance(axes, Axes) for axes in given)):
            raise InputError(f"ax must be Matplotlib axes, or a list, not {checks.quoted(ax)}")
        with plt.rc_context({} if style == "screen" else PRINT):
            yield Canvas(given[0].figure.figure, style, given)
        return
    # A notebook sets Matplotlib up for its first figure, which leaving a context would undo.
    figure: Any = plt.figure(layout="constrained", FigureClass=_StyledFigure)
    figure.style = {k: v for k, v in _STYLES[style].items() if k not in _TRUETYPE}
    with plt.rc_context(_STYLES[style]):
        try:
            yield (canvas := Canvas(figure, style, []))
            if canvas.has_fixed_aspect:  # the first layout of such panels can clip their labels
                canvas.slant_crowded_ticks()
        except BaseException:
            plt.close(figure)
            raise


def tidy_log_ticks(axes: Axes) -> None:
    """Give a short logarithmic axis a few plain labels. Matplotlib's own run into each other."""
    for axis, limits in ((axes.xaxis, axes.get_xlim), (axes.yaxis, axes.get_ylim)):
        if axis.get_scale() != "log":
            continue
        axis.set_minor_formatter(ticker.NullFormatter())
        if (decades := np.ptp(np.log10(limits()))) < 2:
            steps = (1, 3) if decades > 1 else (1, 2, 5)
            few = ticker.LogLocator(subs=steps) if decades > 0.7 else ticker.MaxNLocator(3)
            axis.set(major_locator=few, major_formatter=_tick_label)


def _tick_label(value: float, position: int | None) -> str:
    if 1e-3 <= value < 1e5 or value <= 0:
        return f"{value:g}"
    digits, power = f"{value:.5e}".split("e")
    factor = "" if float(digits) == 1 else rf"{float(digits):g}{{\times}}"
    return rf"$\mathdefault{{{factor}10^{{{int(power)}}}}}$"


def rendered(figure: Figure, file_format: str, dpi: int = 130) -> bytes:
    """Return a figure as the content of a file, and close it."""
    buffer = io.BytesIO()
    try:
        figure.savefig(buffer, format=file_format, dpi=300 if file_format == "pdf" else dpi)
    finally:
        plt.close(figure)
    return buffer.getvalue()
