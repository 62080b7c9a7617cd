"""Refusing a run that cannot fit, before any memory is taken."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from gg_mol.description.lowering.layout import Layout
from gg_mol.errors import InputError

# The states that a run of the default method holds, with its matrices but their inverses. Measured
# on a million cells, with a coefficient that varies.
_STATES_ON_A_MESH, _STATES_ON_A_GRID = 28, 46
_SMALL = 20 * 10**6  # bytes; asking the system would take a notable part of such a run's time
_OWN_CGROUPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def check_memory(layout: Layout, saved_times: int = 0) -> None:
    """Raise InputError if a run would need more memory than this process can get."""
    working = (_STATES_ON_A_GRID if layout.shape[1:] else _STATES_ON_A_MESH) + layout.count
    if (needed := 8 * layout.size * (working + saved_times)) < _SMALL:
        return
    free, cause = min(_free_bytes())
    if needed > free:
        advice = "Save fewer times with t_eval" if saved_times > working else "Use fewer cells"
        raise InputError(
            f"a run on {' x '.join(map(str, layout.shape))} cells needs about {needed / 1e9:,.2f} "
            f"GB of memory, and {cause} leaves {max(free, 0) / 1e9:,.2f} GB. {advice}"
        )


def _free_bytes() -> Iterator[tuple[int, str]]:
    """Yield the bytes that each limit leaves to this process, and the name of that limit."""
    import psutil

    used = psutil.Process().memory_info()
    yield psutil.virtual_memory().total - used.rss, "this machine"
    for limit in _cgroup_limits():
        yield limit - used.rss, "the limit of its container or job (cgroup)"
    if psutil.LINUX:  # elsewhere these are missing, or not enforced
        kinds = (psutil.RLIMIT_AS, used.vms, "-v"), (psutil.RLIMIT_DATA, used.data, "-d")
        for kind, taken, flag in kinds:
            if (limit := psutil.Process().rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield limit - taken, f"ulimit {flag}"


def _cgroup_limits() -> Iterator[int]:
    """Yield the memory limits of this process's control groups and of their ancestors."""
    for line in _OWN_CGROUPS.read_text().splitlines() if _OWN_CGROUPS.exists() else ():
        _, controllers, path = line.split(":", 2)
        if controllers not in ("", "memory"):  # version 2 names none
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        group = PurePosixPath(path.lstrip("/"))
        for folder in (group, *group.parents):
            with contextlib.suppress(OSError, ValueError):  # it is not mounted, or says "max"
                yield int((_CGROUPS / controllers / folder / name).read_text())
