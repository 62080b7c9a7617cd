"""Short texts for the cells of tables and the entries of legends."""

from __future__ import annotations

import re
from dataclasses import dataclass


@dataclass(frozen=True)
class Label:
    """Text that may stand in a column of numbers."""

    text: str

    def __str__(self) -> str:
        return self.text


def enumerated(names: list[str]) -> str:
    """Return ``a, b and c``."""
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def in_brief(labels: list[object]) -> list[str]:
    """Return the labels of an axis as text. Profiles of one kind are told by what differs."""
    if all(isinstance(label, float) for label in labels):
        texts = ([f"{label:.{digits}g}" for label in labels] for digits in range(4, 18))
        return next(one for one in texts if len({*one}) >= len({*map(repr, labels)}))
    calls = [re.fullmatch(r"(\w+)\((\w+=[^()]*)\)", str(label)) for label in labels]
    arguments = [
        call[2].split(", ") for call in calls if call and calls[0] and call[1] == calls[0][1]
    ]
    if len(arguments) < len(labels) or len({*labels}) < 2:
        return [*map(str, labels)]
    shared = set.intersection(*map(set, arguments))
    return [", ".join(one for one in own if one not in shared) for own in arguments]
