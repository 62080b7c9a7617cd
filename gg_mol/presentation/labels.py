"""Short texts that plots, tables and pages share. This module imports nothing heavy."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from gg_mol.description.problem import Problem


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


def membrane_lines(problem: Problem) -> list[str]:
    pairs = ((field, one) for field, own in problem.membranes.items() for one in own)
    return [f"{field} at x = {one.at}, of resistance {one.resistance}" for field, one in pairs]


def jump_lines(problem: Problem) -> list[str]:
    lines = []
    for jump in problem.jumps:
        times = [t if isinstance(t, str) else f"{t:g}" for t in jump.at]
        times[3:] = ["...", f"{times[-1]} ({len(times):,} times)"] if times[6:] else times[3:]
        cause = f"when {jump.when}" if jump.when else f"at t = {', '.join(times)}"
        changes = (f"{name} becomes {new}" for name, new in jump.changes.items())
        lines.append(f"{cause}: {', '.join(changes)}")
    return lines
