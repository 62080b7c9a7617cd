"""How gg_mol's own cost grows: with cells, tiny numbers, compiling and workers."""

from __future__ import annotations

import importlib.util
import tracemalloc
from functools import partial

import numpy as np

import gg_mol as gg
from validation.bench import problems
from validation.bench.release import ROOT, process_seconds
from validation.bench.timing import best_times, shown, versus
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
        calls = {n: partial(_brief, problems.tumour("periodic", n), method, 1e-4) for n in sizes}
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


def first_solve() -> str:
    """Time whole processes, from start to the first solution of `periodic`."""
    codes = {"gg_mol": problems.FIRST_SOLVE}
    if importlib.util.find_spec("pde"):
        codes["py-pde"] = "from validation.bench.frameworks import py_pde; py_pde(200)(1e-6)"
    times = {
        name: min(process_seconds(code, ROOT) for _ in range(3)) for name, code in codes.items()
    }
    return table(
        ["Process", "Time"], [[name, versus(t, times["gg_mol"])] for name, t in times.items()]
    )


def sweep() -> str:
    """Time a sweep of 1500 members on one and on two workers."""
    problem, vary = problems.tumour("periodic", 2000), {"d": np.linspace(1, 60, 1500)}
    measure = {"speed": lambda solution: gg.fronts.speed(solution)[-1]}
    call = partial(gg.sweep, problem, vary, measure, t_eval=[19.9, 20])
    one, two = best_times({n: partial(call, workers=n) for n in (1, 2)}, least_turns=3).values()
    return table(
        ["One process", "Two workers"], [[shown(one), f"{shown(two)} ({one / two:.2f}x as fast)"]]
    )
