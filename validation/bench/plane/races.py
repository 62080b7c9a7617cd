"""The round tumour against peers, and on large grids. Each function returns a Markdown table."""

from __future__ import annotations

import importlib.util
import os
import tracemalloc
from functools import partial

import numpy as np

import gg_mol as gg
from validation.bench.plane import peers
from validation.bench.plane.by_hand import ATOL_PER_RTOL
from validation.bench.plane.petsc import TUNINGS
from validation.bench.problems import round_tumour
from validation.bench.timing import best_times, loosest, shown, versus
from validation.pages import table

OURS, TARGET = "gg_mol", 1e-4


def adaptive() -> str:
    """Time the default method and its peers to the same error, on 128 x 128 cells."""
    problem = round_tumour(128)
    truth = peers.ours(problem)(1e-9)
    # Each solver has a guess of its rtol, since a run of SciPy's takes most of a minute.
    runs = {
        OURS: (peers.ours(problem), 3e-5),
        "SciPy BDF": (peers.scipy_ivp(problem, "BDF"), 1e-6),
        "SciPy Radau": (peers.scipy_ivp(problem, "Radau"), 1e-3),
        "CVODE, GMRES and multigrid": (peers.cvode(problem), 1e-6),
    }
    with peers.petsc(problem, os.environ.get("PETSC_PYTHON")) as petsc:
        if petsc:
            runs |= {f"PETSc, {name}": (partial(petsc, name), 1e-6) for name in TUNINGS}
        rtols = {name: loosest(run, truth, guess, TARGET) for name, (run, guess) in runs.items()}
        times = best_times({name: partial(run, rtols[name]) for name, (run, _) in runs.items()})
    rows = [[name, f"{rtols[name]:.1e}", versus(times[name], times[OURS])] for name in runs]
    return table(["Solver", "`rtol`", "Time"], rows)


def other_frameworks() -> str:
    """Time FiPy and py-pde, if they are installed."""
    rows = []
    if importlib.util.find_spec("fipy"):
        problem = round_tumour(128, end=2)
        ours = partial(gg.solve, problem, "paper-imex", dt=0.01, t_eval=[2])
        theirs, expected = peers.fipy_scheme(problem), peers.by_field(ours().y[-1])
        check = partial(np.testing.assert_allclose, desired=expected, rtol=0, atol=1e-6)
        times = best_times({OURS: ours, "peer": lambda: check(theirs(0.01))})
        rows.append(["FiPy", "200 steps of the paper's scheme", "128 x 128", *times.values()])
    if importlib.util.find_spec("pde"):
        runs = {OURS: peers.ours(round_tumour(64)), "peer": peers.py_pde(round_tumour(64))}
        rtols = {name: loosest(run, run(1e-8), 1e-6, TARGET) for name, run in runs.items()}
        times = best_times({name: partial(run, rtols[name]) for name, run in runs.items()})
        rows.append(["py-pde", "an error of 1e-4", "64 x 64", *times.values()])
    rows = [[*names, shown(ours), versus(theirs, ours)] for *names, ours, theirs in rows]
    return table(["Peer", "Task", "Cells", OURS, "The peer"], rows)


def scaling() -> str:
    """Measure time and memory a cell, from 128 x 128 to 1024 x 1024 cells."""
    rows, costs = [], []
    for cells in (128, 256, 512, 1024):
        options = {"rtol": 3e-5, "atol": 3e-5 * ATOL_PER_RTOL, "t_eval": [2]}
        call = partial(gg.solve, round_tumour(cells, end=2), **options)
        tracemalloc.start()
        stats = call().stats
        peak = tracemalloc.get_traced_memory()[1] / cells**2
        tracemalloc.stop()
        steps = stats.steps + stats.rejected
        costs.append(1e9 * best_times({OURS: call})[OURS] / (steps * cells**2))
        cost = f"{costs[-1]:.0f} ({costs[-1] / costs[0]:.2f}x)"
        rows.append([f"{cells} x {cells}", f"{stats.iterations / steps:.0f}", cost, f"{peak:.0f}"])
    return table(["Cells", "Iterations a step", "ns a step and cell", "Bytes a cell"], rows)
