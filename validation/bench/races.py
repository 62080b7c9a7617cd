"""gg_mol against its peers. Each function returns a Markdown table."""

from __future__ import annotations

import importlib.util
from functools import partial
from pathlib import Path

import matplotlib.figure
import numpy as np

import gg_mol as gg
from validation.bench import by_hand, frameworks, peers
from validation.bench.by_hand import Array, Case
from validation.bench.timing import best_times, error_of, loosest, shown, versus
from validation.pages import table

OURS = "gg_mol"


def _truth(case: Case) -> Array:
    return gg.solve(case.problem, rtol=1e-10, atol=1e-15, t_eval=case.problem.t_span[1:]).y[0]


def _field(case: Case) -> dict[str, peers.Run]:
    return {
        OURS: peers.ours(case),
        "SciPy BDF": peers.scipy_ivp(case, "BDF"),
        "SciPy Radau": peers.scipy_ivp(case, "Radau"),
    } | ({"LSODA": peers.lsoda(case), "CVODE": peers.cvode(case)} if case.lower else {})


def adaptive() -> str:
    """Time the default method and four peers to the same error."""
    cases = [by_hand.tumour("periodic", cells) for cells in (200, 2000, 20_000)]
    cases += [by_hand.tumour("fast-growth", 200), by_hand.brusselator(500)]
    cases += [by_hand.chemotaxis(200, 5.0), by_hand.chemotaxis(200, 10.0), by_hand.ring(200)]
    rows, rtols = [], {}
    for case in cases:
        truth, runs = _truth(case), _field(case)
        rtols = {name: loosest(run, truth, rtols.get(name, 1e-6)) for name, run in runs.items()}
        times = best_times({name: partial(run, rtols[name]) for name, run in runs.items()})
        ours = times.pop(OURS)
        rows.append([case.name, case.problem.mesh.cells, shown(ours)])
        rows[-1] += [versus(seconds, ours) for seconds in times.values()]
        rows[-1] += ["no band"] * (len(rows[0]) - len(rows[-1]))
    return table(["Problem", "Cells", *_field(cases[0])], rows)


def _assert_same(a: Array, b: Array) -> None:
    np.testing.assert_allclose(a, b, rtol=0, atol=1e-8, err_msg="the two do not solve the same")


def fixed() -> str:
    """Time the paper's scheme against a NumPy loop."""
    rows = []
    for cells in (200, 2000, 20_000):
        case = by_hand.tumour("periodic", cells)
        ours = partial(gg.solve, case.problem, "paper-imex", dt=0.01)
        loop = partial(peers.numpy_loop(case), 0.01)
        _assert_same(ours().y[-1], loop())
        times = best_times({OURS: ours, "loop": loop})
        rows.append([cells, shown(times[OURS]), versus(times["loop"], times[OURS])])
    return table(["Cells", "`paper-imex`", "NumPy and LAPACK"], rows)


def wrapped() -> str:
    """Time SciPy's solvers through gg_mol and by hand, at the same tolerance."""
    rows = []
    for cells in (200, 2000):
        case = by_hand.tumour("periodic", cells)
        for name in ("BDF", "Radau"):
            runs = {OURS: peers.ours(case, name.lower()), "hand": peers.scipy_ivp(case, name)}
            times = best_times({key: partial(run, 1e-6) for key, run in runs.items()})
            rows.append([name, cells, shown(times[OURS]), versus(times["hand"], times[OURS])])
    return table(["Solver", "Cells", "Through gg_mol", "By hand"], rows)


def losses() -> str:
    """Time the ways of using gg_mol that leave its compiled path, against a banded solver."""
    rows = []
    for cells in (200, 2000):
        case = by_hand.tumour("periodic", cells)
        truth = _truth(case)
        for what, ours, peer, theirs in (
            ("`lsoda`", peers.ours(case, "lsoda"), "LSODA", peers.lsoda(case)),
            ("`cvode`", peers.ours(case, "cvode"), "CVODE", peers.cvode(case)),
            ("`rodas5p` on callables", peers.ours_from_callables(case), "CVODE", peers.cvode(case)),
        ):
            runs = {OURS: ours, peer: theirs}
            times = best_times({k: partial(run, loosest(run, truth)) for k, run in runs.items()})
            rows.append([what, cells, shown(times[OURS]), peer, versus(times[peer], times[OURS])])
    return table(["Method", "Cells", "Through gg_mol", "Peer", "By hand"], rows)


def other_frameworks() -> str:
    """Time FiPy and py-pde, if they are installed."""
    case, rows = by_hand.tumour("periodic", 200), []
    if importlib.util.find_spec("fipy"):
        ours = partial(gg.solve, case.problem, "paper-imex", dt=0.01)
        theirs = partial(frameworks.fipy_scheme(case.problem), 0.01)
        times = best_times({OURS: ours, "peer": lambda: _assert_same(theirs(), ours().y[-1])})
        rows.append(
            ["FiPy", "the paper's scheme", shown(times[OURS]), versus(times["peer"], times[OURS])]
        )
    if importlib.util.find_spec("pde"):
        runs = {OURS: peers.ours(case), "peer": frameworks.py_pde(200)}
        times = best_times({k: partial(run, loosest(run, run(1e-10))) for k, run in runs.items()})
        rows.append(
            ["py-pde", "an error of 1e-5", shown(times[OURS]), versus(times["peer"], times[OURS])]
        )
    return table(["Peer", "Task", OURS, "The peer"], rows)


def draw_work_precision(path: Path) -> None:
    """Draw error against time for all, on two problems."""
    figure = matplotlib.figure.Figure((8.4, 3.7), layout="constrained")
    cases = by_hand.tumour("periodic", 200), by_hand.brusselator(500)
    colours = ("#000000", "#0072B2", "#56B4E9", "#009E73", "#D55E00")
    for axes, case in zip(figure.subplots(1, 2, sharey=True), cases, strict=True):
        truth, runs, rtols = _truth(case), _field(case), 10.0 ** -np.arange(3, 9)
        times = [best_times({n: partial(run, rtol) for n, run in runs.items()}) for rtol in rtols]
        for (name, run), colour, marker in zip(runs.items(), colours, "os^vD", strict=True):
            errors = [error_of(run, rtol, truth) for rtol in rtols]
            axes.loglog(
                [t[name] for t in times], errors, label=name, color=colour, marker=marker, ms=4
            )
        axes.set(title=f"{case.name}, {case.problem.mesh.cells} cells", xlabel="wall time (s)")
        axes.grid(color="#e6e6e6")
    figure.axes[0].set_ylabel("error (max norm)")
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False
    )
    figure.savefig(path, dpi=100)
