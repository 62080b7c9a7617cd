"""Refusing a grid that cannot fit, before any memory is taken."""

from __future__ import annotations

import contextlib
import functools
from pathlib import Path

from gg_mol.description.lowering.layout import Layout
from gg_mol.errors import InputError

_STATES = 40  # that a run of the default method holds, with its matrices but their inverses
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


@functools.cache
def _memory() -> int:
    import psutil

    total = psutil.virtual_memory().total
    with contextlib.suppress(OSError, ValueError):  # there is no such file, or it says "max"
        total = min(total, int(_CONTAINER_LIMIT.read_text()))
    return total


def check_memory(layout: Layout) -> None:
    """Raise InputError if a run would need more memory than there is."""
    if (needed := 8 * layout.size * (_STATES + layout.count)) > _memory():
        raise InputError(
            f"a grid of {' x '.join(map(str, layout.shape))} cells needs about {needed / 1e9:,.1f} "
            f"GB of memory for these fields, and this machine has {_memory() / 1e9:,.1f} GB. Use "
            "fewer cells, or a graded grid"
        )
