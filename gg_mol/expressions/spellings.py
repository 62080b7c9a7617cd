"""Other ways to write the same mathematics: those of print, of NumPy and of MATLAB."""

from __future__ import annotations

import re
from collections.abc import Collection

from gg_mol import checks

NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
SYNONYMS = {
    **{"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan", "sgn": "sign"},
    **{"fabs": "abs", "absolute": "abs", "minimum": "min", "maximum": "max", "ifelse": "where"},
}

_SIGNS = str.maketrans(
    dict.fromkeys("\u00b7\u22c5\u2219\u00d7\u2217", "*")
    | dict.fromkeys("\u2212\u2013", "-")
    | {"\u00f7": "/", "\u2215": "/", "\u2264": "<=", "\u2265": ">="}
)
_DIGITS = "\u2070\u00b9\u00b2\u00b3\u2074\u2075\u2076\u2077\u2078\u2079"
_LOWERED = str.maketrans(_DIGITS + "\u207b", "0123456789-")
# Digits right after a letter belong to the name, until `respelt` finds that there is no such name.
_RAISED = re.compile(
    rf"((?<![\w.])[\d.]+|\)|\w(?=\u207b))(\u207b?[{_DIGITS}]+)(?!\w|\s*(?:\^|\*\*))"
)
_MODULE = r"(?<![\w.])(?:np|numpy|math)\."


def plain(text: str) -> str:
    """Return an expression with the signs of arithmetic that Python has."""
    text = " ".join(text.split()).translate(_SIGNS).replace("\u221a(", "sqrt(")
    text = _RAISED.sub(lambda raised: f"{raised[1]}^{raised[2].translate(_LOWERED)}", text)
    text = re.sub(rf"{_MODULE}e\b", "exp(1)", text)
    text = re.sub(rf"{_MODULE}(m(?:ax|in))\b(?=\s*\()", r"a\1", text)  # these are over all of x
    text = re.sub(rf"{_MODULE}(?=pi\b|\w+\s*\()", "", text)
    return re.sub(r"(?<=[\w) ])\.(?=[*/^])", "", text)  # as in u.^2


def respelt(text: str, known: Collection[str]) -> str:
    """Write out pi, raised digits and look-alike letters in the names that are not `known`."""

    def written_out(name: str) -> str:
        if (same := checks.look_alike(name, known)) is not None:
            return same
        if name == "\u03c0":
            return "pi"
        stem = name.rstrip(_DIGITS)
        if stem in ("", name):
            return name
        return f"{written_out(stem)}^{name[len(stem) :].translate(_LOWERED)}"

    def replacement(match: re.Match[str]) -> str:
        new, following = written_out(match[0]), text[match.end() :].lstrip()
        return f"({new})" if "^" in new and following.startswith(("^", "**")) else new

    return text if text.isascii() else NAME.sub(replacement, text)
