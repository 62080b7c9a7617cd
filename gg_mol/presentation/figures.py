"""What all plots share: the look, safe labels, and turning a figure into bytes."""

from __future__ import annotations

import io
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

# Okabe and Ito's colours, which people with any common colour blindness can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^vDPX*"
GREY = "#6b6b6b"


def literal(text: object) -> str:
    """Keep Matplotlib from reading text as mathematics."""
    return str(text).replace("$", r"\$")


def colour(index: int) -> str:
    """Return the colour of a series."""
    return _COLOURS[index % len(_COLOURS)]


def marks(index: int) -> dict[str, Any]:
    """Return the colour and marker of a series."""
    return {"color": colour(index), "marker": _MARKERS[index % len(_MARKERS)], "markersize": 5}


def panels(
    count: int, title: str, size: tuple[float, float] = (3.7, 3.5), across: int = 3, **sharing: Any
) -> tuple[Figure, list[Any]]:
    """Return a figure with `count` axes, each of the given size in inches."""
    columns = min(count, across)
    rows = -(-count // columns)
    inches = (max(size[0] * columns, 5.5), size[1] * rows + 0.4)
    figure, grid = plt.subplots(
        rows, columns, figsize=inches, squeeze=False, layout="constrained", **sharing
    )
    for axes in grid.flat[count:]:
        axes.remove()
    for axes in grid.flat[:count]:
        axes.grid(color="#e6e6e6", linewidth=0.7)
        axes.set_axisbelow(True)
        axes.spines[["top", "right"]].set_visible(False)
    figure.suptitle(literal(title))
    return figure, list(grid.flat[:count])


def legend(figure: Figure, entries: dict[str, Any]) -> None:
    """Put a legend under the panels. Unlike the automatic one, it keeps names that start with _."""
    if entries:
        room = int(figure.get_figwidth() * 11 / (max(map(len, entries)) + 7))
        place: dict[str, Any] = {
            "loc": "outside lower center",
            "ncols": max(1, min(len(entries), room)),
        }
        shown = figure.legend(entries.values(), ["?"] * len(entries), frameon=False, **place)
        for text, label in zip(shown.get_texts(), entries, strict=True):
            text.set_text(literal(label))


def rendered(figure: Figure, *formats: str) -> list[bytes]:
    """Return a figure in each format, and close it."""
    buffers = [io.BytesIO() for _ in formats]
    for buffer, kind in zip(buffers, formats, strict=True):
        figure.savefig(buffer, format=kind, dpi=130)
    plt.close(figure)
    return [buffer.getvalue() for buffer in buffers]
