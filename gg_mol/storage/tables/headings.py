"""What the heading of a column says: whether it holds positions, or times."""

from __future__ import annotations

import re
from typing import NamedTuple

NOT, PERHAPS, SURELY = range(3)
_PARTS = re.compile(r"(.*?)\s*(?:[(\[/_.,]+|\sin\s)\s*([^()\[\]]*?)[\s)\].]*")


class Axis(NamedTuple):
    """What a table's values depend on, and the patterns of a heading that show it.

    Attributes
    ----------
    noun : str
    symbol, words : str
        The usual letter, and the words that leave no doubt.
    doubtful : str
        Names that as often stand for a value.
    units : str
    """

    noun: str
    symbol: str
    words: str
    doubtful: str
    units: str

    def fit(self, heading: str) -> int:
        """Say whether a heading is that of this axis: NOT, PERHAPS or SURELY."""
        parts = _PARTS.fullmatch(heading[:200])
        name, suffix = parts.groups() if parts else (heading, "")
        has_unit = bool(re.fullmatch(self.units, suffix))
        has_other_unit = not has_unit and bool(re.search(r"[(\[].*[/%]", heading[:200]))
        if re.match(rf"(?i:{self.words})(?![a-z])", heading):
            return SURELY
        if name == self.symbol:
            return SURELY if has_unit or not suffix else NOT if has_other_unit else PERHAPS
        if re.fullmatch(self.doubtful, name):
            return SURELY if has_unit else NOT if has_other_unit else PERHAPS
        is_named = re.search(rf"(?i)(?<![a-z])(?:{self.words})(?![a-z])", heading)
        return PERHAPS if has_unit or is_named else NOT


POSITIONS = Axis(
    "position",
    "x",
    "positions?|pos|depths?|distances?|dist|radius|radii",
    "[XrRzZy]|(?i:x.?(?:pos|coord|val)[a-z]*|length|height|location|coord|coordinate)",
    "(?i:[kcm\u00b5\u03bcun]?m|microns?|met(?:er|re)s?|pixels?|px|inch|inches|ft)",
)
TIMES = Axis(
    "time",
    "t",
    "times?",
    "(?i:date|years?|weeks?|days?|hours?|minutes?|seconds?|age|elapsed)",
    "[m\u00b5\u03bcun]?s|[hd]|(?i:sec|seconds?|min|minutes?|hrs?|hours?|days?|weeks?|yr|years?)",
)


def is_unit(cell: str) -> bool:
    """Say whether a cell plainly holds a unit: one of length or time, or any in brackets."""
    return bool(re.fullmatch(rf"[(\[].*[)\]]|{POSITIONS.units}|{TIMES.units}", cell))
