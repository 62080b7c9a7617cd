"""The choices of a discretization: means, schemes of advection, and what is implicit."""

from __future__ import annotations

import functools
import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.errors import InputError
from gg_mol.expressions.parser import parse
from gg_mol.expressions.text import checked_text
from gg_mol.expressions.trees import Tree, evaluate, nodes_of

MEANS = ("arithmetic", "harmonic", "geometric", "integral")
# What "integral" means in files before format 3: it leaves out that a face's area grows with x.
SLAB_INTEGRAL = "slab-integral"
IN_SERIES = ("integral", SLAB_INTEGRAL)
BY_RESISTANCE = (*IN_SERIES, "harmonic")
UNLIMITED = ("exponential", "central", "upwind")
# In Sweby's form: r is a cell's upwind slope over its downwind one, which the limiter scales.
LIMITERS = {
    "minmod": "max(0, min(1, r))",
    "van-leer": "(r + abs(r))/(1 + abs(r))",
    "mc": "max(0, min(2*r, (1 + r)/2, 2))",
    "koren": "max(0, min(2*r, (2 + r)/3, 2))",
    "superbee": "max(0, min(2*r, 1), min(r, 2))",
}
ADVECTIONS = (*UNLIMITED, *LIMITERS)
TERMS = ("reaction", "diffusion", "advection")
USUAL_IMPLICIT = TERMS[1:]

_MEAN_VARIABLES = ("a1", "a2", "h1", "h2")
_WORDS = re.compile(r"[A-Za-z][A-Za-z_ -]*|\s*")
_SAMPLE_WIDTHS = np.array([[1, 0.3, 0.02], [1, 0.5, 0.007]])[..., None]
_SAMPLE_VALUES = np.array([1e-3, 0.7, 13, 1e4])
_SAMPLE_RATIOS = np.array([0, 1, -1, 0.5, -0.5, 2, -2, 3, -3, 1e12, -1e12])


class Default(str):
    """A choice that the user has left to gg_mol."""


DEFAULT_MEAN, DEFAULT_ADVECTION = Default("integral"), Default("exponential")


def _name_or_text(
    given: object, names: Collection[str], variables: Collection[str], what: str
) -> str:
    if isinstance(given, str) and _WORDS.fullmatch(given) and given not in variables:
        return checks.word(given, names, what)
    if isinstance(given, bool | list | tuple | dict | None):
        raise checks.unknown(given, names, what)
    return checked_text(given, variables)


def checked_mean(given: object) -> str:
    if isinstance(given, str) and given in IN_SERIES:
        return given
    if (text := _name_or_text(given, MEANS, _MEAN_VARIABLES, "mean")) not in MEANS:
        own_mean(text)
    return text


def checked_advection(given: object) -> str:
    if isinstance(given, Default):
        return given
    if (text := _name_or_text(given, ADVECTIONS, ("r",), "advection")) not in ADVECTIONS:
        values = evaluate(parse(text), {"r": _SAMPLE_RATIOS}) + 0 * _SAMPLE_RATIOS
        if not np.isfinite(values).all():
            raise InputError(
                f"the limiter {checks.quoted(text)} has no finite value at r = "
                f"{_SAMPLE_RATIOS[np.argmin(np.isfinite(values))]:g}; r can be any number"
            )
    return text


def limiter_of(advection: str | None) -> Tree | None:
    """Return the expression in r of a checked scheme; None if it has no limiter."""
    if advection is None or advection in UNLIMITED:
        return None
    return parse(LIMITERS.get(advection, advection))


def checked_implicit(given: object) -> tuple[str, ...]:
    """Return some of the `TERMS`, in their order. Text may join several by +."""
    items = given.split("+") if isinstance(given, str) else given
    if items in (["none"], [], ()):
        return ()
    words = (w.strip() if isinstance(w, str) else w for w in checks.listed(items, "implicit"))
    chosen = {checks.word(word, TERMS, "term for implicit:") for word in words}
    return tuple(term for term in TERMS if term in chosen)


class OwnMean(NamedTuple):
    """A user's mean as an expression, and the cases in which it needs special care."""

    tree: Tree
    is_singular: bool  # it is 0/0 for equal values, as the logarithmic mean is
    needs_positive: bool  # it fails for values that are zero or negative
    closes: bool  # it has no positive value beside a diffusivity of zero


@functools.lru_cache(maxsize=256)
def own_mean(text: str) -> OwnMean:
    """Parse a user's mean, and refuse it unless the mean of equal values is that value."""
    tree = parse(text)

    def at(a1: Array | float, a2: Array | float) -> Array:
        values = map(np.asarray, (a1, a2, *_SAMPLE_WIDTHS))
        found = evaluate(tree, dict(zip(_MEAN_VARIABLES, values, strict=True)))
        return found + np.zeros((_SAMPLE_WIDTHS.shape[1], np.size(a1)))

    is_singular = bool(np.isnan(at(_SAMPLE_VALUES, _SAMPLE_VALUES)).any())
    offset = 1e-7 * is_singular
    found = at(_SAMPLE_VALUES * (1 - offset), _SAMPLE_VALUES * (1 + offset))
    for row, column in np.argwhere(~(np.abs(found / _SAMPLE_VALUES - 1) < 1e-6))[:1]:
        h1, h2 = _SAMPLE_WIDTHS[:, row, 0]
        raise InputError(
            f"the mean {checks.quoted(text)} is not consistent: for a1 = a2 = "
            f"{_SAMPLE_VALUES[column]:g}, h1 = {h1:g} and h2 = {h2:g} it gives "
            f"{found[row, column]:.8g}. Equal values must give that value"
        )
    signed = at(np.array([0.0, -1, 1, -1]), np.array([0.0, -1, -1, 1]))
    closes = not ((at(0.0, 1.0) > 0).any() or (at(1.0, 0.0) > 0).any())
    return OwnMean(tree, is_singular, not np.isfinite(signed).all(), closes)


def may_be_steep(mean: str | None) -> bool:
    """Say whether a mean can have an infinite slope."""
    if mean is None or mean in MEANS:
        return mean == "geometric"
    return any(
        node.operation in ("sqrt", "power", "log", "log10") for node in nodes_of(parse(mean))
    )
