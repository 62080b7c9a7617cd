"""Checks of users' arguments, each ending in a clean value or an InputError."""

from __future__ import annotations

import difflib
import importlib
import math
import numbers
import reprlib
from collections.abc import Collection, Iterable, Mapping
from types import ModuleType
from typing import Any, TypeVar, get_args

import numpy as np
from numpy.typing import NDArray

from gg_mol.errors import InputError, Unavailable

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Spectrum = NDArray[np.inexact]  # eigenvalues, which may be complex

T = TypeVar("T")

_SHORT = reprlib.Repr()
_SHORT.maxstring = _SHORT.maxother = 70
_SAME_LETTER = str.maketrans("\u00b5\u2126\u03d5\u03f5\u03d1", "\u03bc\u03a9\u03c6\u03b5\u03b8")


def quoted(value: object) -> str:
    """Show a user's value in a message, cut to a readable length."""
    try:
        return _SHORT.repr(value)
    except ValueError:  # Python refuses to print very long integers
        return "a huge number"


def instance(value: T, kind: Any, what: str) -> T:
    if not isinstance(value, kind):
        names = " or a ".join(one.__name__ for one in get_args(kind) or [kind])
        raise InputError(f"{what} must be a {names}, not {quoted(value)}")
    return value


def number(value: object, what: str) -> float:
    if type(value) is float and math.isfinite(value):
        return value
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{what} must be a number, not {quoted(value)}")
    try:
        result = float(value)
    except OverflowError:
        result = math.inf
    if not math.isfinite(result):
        raise InputError(f"{what} must be finite, not {'NaN' if result != result else result}")
    return result


def positive(value: object, what: str) -> float:
    result = number(value, what)
    if result <= 0:
        raise InputError(f"{what} must be positive, not {result:g}")
    return result


def flag(value: object, what: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{what} must be True or False, not {quoted(value)}")
    return bool(value)


def count(value: object, what: str, least: int = 1, most: float = math.inf) -> int:
    if (real := number(value, what)) != int(real) or real < least:
        raise InputError(f"{what} must be a whole number of at least {least}, not {quoted(value)}")
    whole = int(value if isinstance(value, numbers.Integral) else real)  # a float rounds a big seed
    if whole > most:
        raise InputError(f"{what} is {whole:,}, over the limit of {most:,}")
    return whole


def vector(values: object, what: str) -> Array:
    """Return a read-only copy of `values` as a finite, non-empty, one-dimensional array."""
    try:
        given = np.asarray(values)
        if given.dtype.kind not in "biufO":
            raise TypeError
        result = given.astype(float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{what} must be a list of real numbers, not {quoted(values)}") from None
    if result.ndim != 1 or not result.size:
        raise InputError(f"{what} must be a flat, non-empty list, but has shape {result.shape}")
    if not np.isfinite(result).all():
        index = int(np.argmin(np.isfinite(result)))
        raise InputError(f"{what} must be finite, but entry {index} is {non_finite(result[index])}")
    result.flags.writeable = False
    return result


def matrix(values: object, what: str) -> Array:
    given = values if isinstance(values, np.ndarray) else np.array(values, object)
    if given.ndim != 2 or not given.size:
        raise InputError(f"{what} must be rows of equal length, not {quoted(values)}")
    return vector(given.ravel(), what).reshape(given.shape)


def increasing(values: object, what: str) -> Array:
    result = vector(values, what)
    rising = result[1:] > result[:-1]
    if not rising.all():
        index = int(np.argmin(rising))
        raise InputError(
            f"{what} must be strictly increasing, but {result[index]:g} (entry {index}) "
            f"is followed by {result[index + 1]:g}"
        )
    return result


def interval(values: object, what: str) -> tuple[float, float]:
    ends = increasing(values, what)
    if len(ends) != 2:
        raise InputError(f"{what} must be a pair (start, end), not {quoted(values)}")
    return float(ends[0]), float(ends[1])


def listed(values: object, what: str) -> list[Any]:
    """Return `values` as a non-empty list; a single item becomes a list of one."""
    items = [values]
    if isinstance(values, Iterable) and not isinstance(values, str | Mapping):
        items = list(values)
    if not items:
        raise InputError(f"{what} is empty; give at least one")
    return items


def look_alike(name: str, known: Collection[str]) -> str | None:
    """Return the known name that equals `name`, counting the micro sign as mu, and so on."""
    if name in known:
        return name
    found = [one for one in known if one.translate(_SAME_LETTER) == name.translate(_SAME_LETTER)]
    return found[0] if len(found) == 1 else None


def folded(name: str) -> str:
    """Return a word in lower case, with hyphens for underscores."""
    return name.lower().replace("_", "-")


def word(name: object, known: Collection[str], what: str) -> str:
    """Return one of our own words, such as a method or a kind, however it is capitalised."""
    if isinstance(name, str) and name in known:
        return str(name)
    by_letters = {folded(one): one for one in known}
    same = by_letters.get(folded(name)) if isinstance(name, str) else None
    return same or choice(name, known, what)


def choice(name: object, known: Collection[str], what: str) -> str:
    """Return `name` if it is among `known`; otherwise suggest the nearest."""
    if isinstance(name, str) and (same := look_alike(name, known)) is not None:
        return same
    raise unknown(name, known, what)


def unknown(name: object, known: Collection[str], what: str) -> InputError:
    typed, by_lower = str(name)[:100], {option.lower(): option for option in known}
    near = difflib.get_close_matches(typed, known, n=1)
    near += [by_lower[match] for match in difflib.get_close_matches(typed.lower(), by_lower, n=1)]
    hint = f": did you mean {near[0]!r}?" if near else "."
    return InputError(f"unknown {what} {quoted(name)}{hint} Known: {', '.join(known) or 'none'}")


def mapping(values: object, what: str, keys: Collection[str] | None = None) -> dict[str, Any]:
    """Return `values` (None is empty) as a dict whose keys are among `keys`, if those are given."""
    if values is None:
        return {}
    if not isinstance(values, (dict, Mapping)):
        raise InputError(f"{what} must map names to values, not be {quoted(values)}")
    if keys is not None:
        return {choice(key, keys, f"key in {what}"): value for key, value in values.items()}
    return dict(values)


def non_finite(value: float) -> str:
    return "NaN" if math.isnan(value) else str(value)


def optional_module(name: str, wanted_for: str, command: str) -> ModuleType:
    """Import a package that an extra brings, or say how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise Unavailable(
            f"{wanted_for} needs a package that cannot be imported ({error}). "
            f"In the gg_mol source folder, run: {command}"
        ) from None
