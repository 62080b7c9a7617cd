"""Colours, markers and dashes. No series differs from another by its colour alone."""

from __future__ import annotations

import re
import zlib
from typing import Any

Look = dict[str, Any]  # keyword arguments for Matplotlib

GREY = "#6b6b6b"
# Okabe and Ito's colours, which people with any common colour blindness can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_SPARE_COLOURS = ("#882255", "#999933", "#332288", "#8C564B")
_MARKERS = "os^vDPXd<>p"  # no star, which in a legend means "wrapped"
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1.2, 1, 1.2)), (0, (3, 1, 1, 1, 1, 1)))
# A new method goes last, so that the others stay as they are in people's papers.
_METHODS = """
    paper-imex rodas5p bdf radau ida cvode ars222 ark436 rodas4p lsoda rkc sbdf3 ars443 ark324
    sbdf2 cnab2 strang lie etdrk4 rk4 dopri5 euler ssprk3 crank-nicolson backward-euler tr-bdf2
    sdirk4 ida-odes cvode-odes bdf2 ros2 ros34pw2
""".split()  # noqa: SIM905


def colour(index: int) -> str:
    """Return the colour of a series."""
    return _COLOURS[index % len(_COLOURS)]


def dashes(index: int) -> Any:
    """Return the line style of a series."""
    return _DASHES[index % len(_DASHES)]


def marks(index: int) -> Look:
    """Return the colour and marker of a series."""
    return {"color": colour(index), "marker": _MARKERS[index % len(_MARKERS)]}


def without_line(look: Look) -> Look:
    """Return the same markers, unconnected."""
    return look | {"linestyle": ""}


def of_methods(labels: list[str]) -> list[Look]:
    """Return each method's look, which goes by its name.

    Of two that have the same colour, the later in `_METHODS` gets a free one. Dashes part those
    that still share a colour or a marker, such as one method with different options.
    """
    names = [re.sub(r" \(.*\)|\*", "", label) for label in labels]
    usual = {name: marks(index) for index, name in enumerate(_METHODS) if name in names}
    usual |= {n: marks(zlib.crc32(n.encode(errors="replace"))) for n in names if n not in usual}
    colours = [look["color"] for look in usual.values()]
    free = (one for one in _COLOURS + _SPARE_COLOURS if one not in colours)
    for index, look in enumerate(usual.values()):
        if look["color"] in colours[:index]:
            look["color"] = next(free, look["color"])
    looks: list[Look] = []
    for look in (usual[name] for name in names):
        alike = sum(any(other[key] == look[key] for key in look) for other in looks)
        looks.append(look | {"linestyle": dashes(alike)})
    return looks
