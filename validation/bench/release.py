"""The checkout against a release, each in a process of its own, taking turns.

Options are the defaults, and dt = 0.01 for `paper-imex`. New equations are the tumour model with
one more term. All but one field of a chain start from rest, so its time includes a trial run. The
heat problem takes so few steps that its time is nearly all set-up in Python. Memory is the peak up
to t = 0.1 at 200,000 cells, with one saved time.

Run as a module, this is that process: it reads a task a line, and answers with a measurement.
"""

from __future__ import annotations

import io
import itertools
import math
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import tracemalloc
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import gg_mol as gg
from validation.bench import problems
from validation.pages import table

RELEASE = "c4a2853"
ROOT = Path(__file__).parents[2]
_TURNS, _SECONDS_A_TURN = 5, 0.2
_PROCESSES = 4  # of each version: two processes with the same code can differ by a tenth
_WORKER = ["-m", "validation.bench.release"]
_CHAIN = "The first solve of a chain of 30 fields, 200 cells"


def _best_time(call: Callable[[], object]) -> float:
    best, end = math.inf, time.perf_counter() + _SECONDS_A_TURN
    while (start := time.perf_counter()) < end:
        call()
        best = min(best, time.perf_counter() - start)
    return best


def _with_new_value(problem: gg.Problem, values: Iterator[int]) -> None:
    gg.solve(problem.replace(parameters={"k": 1 + 1e-6 * next(values)}))


def _built_anew(make: Callable[[], gg.Problem]) -> None:
    gg.solve(make())


def _first_time(make: Callable[[int], gg.Problem], variants: Iterator[int]) -> float:
    problem, start = make(next(variants)), time.perf_counter()
    gg.solve(problem)
    return time.perf_counter() - start


def _bytes_a_cell(**options: Any) -> float:
    end = 0.1  # several fixed steps, since a single one skips the check of their stability
    problem = problems.tumour("periodic", 200_000).replace(t_span=(0, end))
    tracemalloc.start()
    gg.solve(problem, t_eval=[end], **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / problem.mesh.cells


def _burgers_error(problem: gg.Problem, viscosity: float, tolerance: float) -> float:
    solution = gg.solve(problem, rtol=tolerance, atol=tolerance, t_eval=[1])
    return problems.burgers_error(viscosity, problem.mesh, solution.y[0])


def _flame_speed() -> float:
    flame = problems.flame(gg.Mesh.uniform(0, 0.01, 100))
    return gg.studies.error_estimate(flame, problems.flame_speed, target=5e-5).value


def _on_given_meshes() -> dict[str, Callable[[], float]]:
    """Return the tasks that only the release runs, since it has no Domain."""
    tasks = {"Flame": _flame_speed}
    for viscosity, (_, cells, tolerance) in problems.BURGERS.items():
        problem = problems.burgers(viscosity, gg.Mesh.uniform(0, 1, cells))
        tasks[f"Burgers {viscosity}"] = partial(_burgers_error, problem, viscosity, tolerance)
    return tasks


def small_solves() -> dict[str, Callable[[], float]]:
    """Return tasks that each give the time of `replace` and `solve`."""
    starts = {"`replace` and `solve` on 50 cells, from rest": "0", "The same, from u = x": "x"}
    return {
        name: partial(
            _best_time, partial(_with_new_value, problems.driven_heat(u), itertools.count())
        )
        for name, u in starts.items()
    }


def _tasks() -> dict[str, Callable[[], float]]:
    tumour, paper = partial(problems.tumour, "periodic"), {"method": "paper-imex", "dt": 0.01}
    plane = partial(problems.round_tumour, end=1)
    tasks = {
        f"{name}, {cells:,} cells": partial(_best_time, partial(gg.solve, make(cells), **options))
        for name, make, options, sizes in (
            ("The default method on `periodic`", tumour, {}, (200, 2000)),
            ("The same on the Brusselator", problems.brusselator, {}, (500, 2000)),
            ("The same on a chain of ten fields", problems.chain, {}, (200, 2000)),
            ("`paper-imex` on `periodic`", tumour, paper, (200, 2000)),
            ("`ark436` on `periodic`", tumour, {"method": "ark436"}, (200,)),
            ("`ida` on `periodic`", tumour, {"method": "ida"}, (200,)),
            ("The default method in the plane, along each axis", plane, {}, (32, 128)),
            ("`paper-imex` in the plane, along each axis", plane, paper, (128,)),
        )
        for cells in sizes
    }
    replacing = partial(_with_new_value, problems.heat(), itertools.count())
    return tasks | {
        "`replace` and `solve` of heat, 50 cells": partial(_best_time, replacing),
        "The same, built anew": partial(_best_time, partial(_built_anew, problems.heat)),
        "The first solve of new numbers in the equations": partial(
            _first_time, problems.new_numbers, itertools.count()
        ),
        "The first solve of new equations": partial(
            _first_time, problems.new_equations, itertools.count()
        ),
        "Bytes a cell, default method": _bytes_a_cell,
        "Bytes a cell, `paper-imex`": partial(_bytes_a_cell, **paper),
    }


@contextmanager
def _process(arguments: list[str], package: Path) -> Iterator[subprocess.Popen[str]]:
    """Start Python with the gg_mol in the folder `package`."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (package, ROOT)))}
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command = [sys.executable, *arguments]
    with subprocess.Popen(command, cwd=package, env=environment, **pipes) as process:
        yield process
    if process.returncode:
        raise RuntimeError(f"the process for {package} failed")


def process_seconds(code: str, package: Path) -> float:
    """Time a whole process."""
    start = time.perf_counter()
    with _process(["-c", code], package) as process:
        process.wait()
    return time.perf_counter() - start


def _ask(process: Any, task: str) -> float:
    print(task, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def _in_new_process(task: str, package: Path) -> float:
    with _process(_WORKER, package) as process:
        return _ask(process, task)


@contextmanager
def _release_folder() -> Iterator[Path]:
    archive = subprocess.run(
        ["git", "archive", RELEASE, "gg_mol"], cwd=ROOT, capture_output=True, check=True
    )
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        yield Path(folder)


@contextmanager
def released() -> Iterator[Callable[[str], float]]:
    """Yield a function that has the release do a task, and returns its answer."""
    with _release_folder() as folder, _process(_WORKER, folder) as process:
        yield partial(_ask, process)


def race() -> str:
    """Measure each task with this checkout and with the release, from git."""
    from validation.bench.timing import shown

    found = defaultdict(list)
    with _release_folder() as folder:
        for _ in range(_PROCESSES):
            with _process(_WORKER, ROOT) as now, _process(_WORKER, folder) as then:
                for task in _tasks():
                    turns = range(2 if task.startswith("Bytes") else _TURNS)
                    found[task] += [(_ask(now, task), _ask(then, task)) for _ in turns]
        places = ROOT, folder
        found[_CHAIN] = [[_in_new_process(_CHAIN, place) for place in places] for _ in range(7)]
        found["The very first solve, a whole process"] = [
            [process_seconds(problems.FIRST_SOLVE, place) for place in places] for _ in range(7)
        ]
    rows = []
    for task, pairs in found.items():
        ours, theirs = map(min, zip(*pairs, strict=True))
        write = "{:.0f}".format if task.startswith("Bytes") else shown
        rows.append([task, write(ours), f"{write(theirs)} ({theirs / ours:.2f}x)"])
    return table(["Task", "gg_mol", f"Release {RELEASE}"], rows)


if __name__ == "__main__":
    chain = partial(_first_time, lambda _: problems.chain(200, 30), itertools.count())
    known = _tasks() | _on_given_meshes() | small_solves() | {_CHAIN: chain}
    for line in sys.stdin:
        print(known[line.strip()](), flush=True)
