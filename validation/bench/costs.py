"""How gg_mol's own cost grows: with cells, tiny numbers, compiling and workers."""

from __future__ import annotations

import importlib.util
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np

import gg_mol as gg
from validation.bench import problems
from validation.bench.races import shown
from validation.bench.timing import best_times
from validation.pages import table

_STEPS = 200


def _brief(problem: gg.Problem, method: str, step: float) -> gg.Solution:
    """Take some 200 short steps, each in the method's usual way."""
    end = _STEPS * step
    steps = (
        {"dt": step} if method == "paper-imex" else {"max_step": step, "rtol": 0.01, "atol": 0.01}
    )
    return gg.solve(problem.replace(t_span=(0, end)), method, t_eval=[end], **steps)


def scaling() -> str:
    """Measure time and memory a cell, from 2,000 to 200,000 cells."""
    rows = []
    for method in ("rodas5p", "paper-imex"):
        sizes = (2000, 20_000, 200_000)
        calls = {
            n: partial(_brief, problems.tumour("periodic", n).problem, method, 1e-4) for n in sizes
        }
        times, costs = best_times(calls), []
        for cells, call in calls.items():
            tracemalloc.start()
            costs.append(1e9 * times[cells] / (cells * call().stats.steps))
            peak = tracemalloc.get_traced_memory()[1] / cells
            tracemalloc.stop()
            rows.append(
                [
                    f"`{method}`",
                    cells,
                    f"{costs[-1]:.3g} ({costs[-1] / costs[0]:.2f}x)",
                    f"{peak:.0f}",
                ]
            )
    return table(["Method", "Cells", "ns a step and cell", "Bytes a cell"], rows)


def subnormals() -> str:
    """Time a front whose tail underflows, against one that stays clear of that."""
    rows, mesh = [], gg.Mesh.uniform(0, 1, 20_000)
    tails = {
        name: gg.Problem(
            gg.models.fisher_kpp(), mesh, {"u": gg.profiles.Step(1, far, 0.01)}, (0, 1)
        )
        for name, far in (("clear", 1e-30), ("underflows", 0))
    }
    for method in ("rodas5p", "paper-imex"):
        times = best_times({name: partial(_brief, p, method, 1e-7) for name, p in tails.items()})
        ratio = times["underflows"] / times["clear"]
        rows.append(
            [f"`{method}`", shown(times["clear"]), f"{shown(times['underflows'])} ({ratio:.2f}x)"]
        )
    return table(["Method", "Tail of 1e-30", "Tail that underflows"], rows)


def _process_seconds(code: str, cache: str) -> float:
    start, root = time.perf_counter(), Path(__file__).parents[2]
    environment = os.environ | {"GG_MOL_CACHE": cache}
    subprocess.run([sys.executable, "-c", code], env=environment, cwd=root, check=True)
    return time.perf_counter() - start


def first_solve() -> str:
    """Time whole processes, from start to the first solution of `periodic`."""
    case = "import gg_mol as gg; gg.solve(gg.load_case('periodic'){})"
    other_model = (
        "import gg_mol as gg; model = gg.Model({'u': '-u'});"
        "gg.solve(gg.Problem(model, gg.Mesh([0, 1]), {'u': 1}, (0, 1)))"
    )
    changed = (
        ".replace(parameters={'d': '9 + x'}, mean='harmonic', mesh=gg.Mesh.uniform(0, 1, 300))"
    )
    times: dict[str, list[float]] = {}
    for _ in range(3):
        with tempfile.TemporaryDirectory() as empty, tempfile.TemporaryDirectory() as used:
            _process_seconds(other_model, used)
            for what, code, cache in (
                (
                    "The very first solve, which also compiles the integrator",
                    case.format(""),
                    empty,
                ),
                ("A new model", case.format(""), used),
                ("New parameters, mean and mesh", case.format(changed), used),
            ):
                times.setdefault(what, []).append(_process_seconds(code, cache))
    rows = [[what, shown(min(found)), ""] for what, found in times.items()]
    if importlib.util.find_spec("pde"):
        code = "from validation.bench.frameworks import py_pde; py_pde(200)(1e-6)"
        theirs = min(_process_seconds(code, "") for _ in range(2))
        for row, found in zip(rows, times.values(), strict=True):
            row[2] = f"{min(found) / theirs:.2f}"
        rows.append(["py-pde", shown(theirs), "1"])
    return table(["Process", "Time", "Share of py-pde's"], rows)


def sweep() -> str:
    """Time a sweep of 1500 members on one and on two workers."""
    problem, vary = problems.tumour("periodic", 2000).problem, {"d": np.linspace(1, 60, 1500)}
    measure = {"speed": lambda solution: gg.fronts.speed(solution)[-1]}
    call = partial(gg.sweep, problem, vary, measure, t_eval=[19.9, 20])
    one, two = best_times({n: partial(call, workers=n) for n in (1, 2)}, least_turns=3).values()
    return table(
        ["One process", "Two workers"], [[shown(one), f"{shown(two)} ({one / two:.2f}x as fast)"]]
    )
