"""Measured points, as a `Table` and a `Series` both hold them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.errors import InputError

if TYPE_CHECKING:
    from gg_mol.description.functions.series import Series
    from gg_mol.description.functions.shapes import Table


def misplaced(places: Array) -> int | None:
    """Return the first index at which positions or times fail to rise, other than by one jump."""
    is_level = places[1:] == places[:-1]
    has_no_sides = np.r_[True, is_level[:-1]] | np.r_[is_level[1:], True]
    is_wrong = (places[1:] < places[:-1]) | (is_level & has_no_sides)
    return int(np.argmax(is_wrong)) + 1 if is_wrong.any() else None


def check_points(points: Table | Series, along: str, nouns: str) -> None:
    """Check the fields of a Table or a Series, and turn its lists into arrays."""
    kind = type(points).__name__
    places = checks.vector(getattr(points, along), f"the {nouns} of a {kind}")
    values = checks.vector(points.values, f"the values of a {kind}")
    if not 2 <= len(places) == len(values):
        raise InputError(
            f"a {kind} needs two or more {nouns} with a value each, but has {len(places)} {nouns} "
            f"and {len(values)} values"
        )
    if (index := misplaced(places)) is not None:
        raise InputError(
            f"the {nouns} of a {kind} must be increasing, but {places[index - 1]:g} (entry "
            f"{index - 1}) is followed by {places[index]:g}. Only an inner one may appear twice, "
            "which marks a jump"
        )
    flags = {name: checks.flag(getattr(points, name), name) for name in ("steps", "extend")}
    vars(points).update({along: places, "values": values} | flags)


def described(points: Table | Series, places: Array) -> str:
    """Return the repr of a Table or a Series."""
    jumps = 0 if points.steps else int((places[1:] == places[:-1]).sum())
    facts = [
        f"{len(places)} points on [{places[0]:g}, {places[-1]:g}]",
        "steps" if points.steps else "linear",
        *[f"{jumps} jump{'s' * (jumps > 1)}"] * bool(jumps),
        *["extended"] * points.extend,
        *[points.source] * (points.source != type(points).source),
    ]
    return f"{type(points).__name__}({', '.join(facts)})"
