"""Short texts that plots, tables and pages share. This module imports nothing heavy."""

from __future__ import annotations

import re


def with_name(title: str, problem: object) -> str:
    name = getattr(problem, "name", "")
    return f"{title}: {name}" if name else title


def distinct_labels(values: list[object]) -> list[str]:
    """Return short texts that tell some values apart.

    Numbers get as many digits as that takes. Profiles of one class show the arguments that differ.
    """
    if all(isinstance(value, float) for value in values):
        candidates = ([f"{value:.{digits}g}" for value in values] for digits in range(4, 18))
        return next(texts for texts in candidates if len({*texts}) >= len({*map(repr, values)}))
    calls = [re.fullmatch(r"(\w+)\((\w+=[^()]*)\)", str(value)) for value in values]
    arguments = [
        call[2].split(", ") for call in calls if call and calls[0] and call[1] == calls[0][1]
    ]
    if len(arguments) < len(values) or len({*values}) < 2:
        return [*map(str, values)]
    shared = set.intersection(*map(set, arguments))
    return [", ".join(one for one in own if one not in shared) for own in arguments]
