"""What a scheme of one's own costs: typed in again, and with a limiter."""

from __future__ import annotations

from functools import partial

import gg_mol as gg
from validation.bench import problems
from validation.bench.timing import best_times, shown, versus
from validation.pages import table
from validation.tableaux import as_printed


def typed() -> str:
    """Time built-in means and methods against the same ones, typed in by a user."""
    rodas5p = gg.RosenbrockTableau(**as_printed("rodas5p"))
    sbdf2 = gg.Multistep(alpha=[3, -4, 1], beta=[2], explicit_beta=[0, 4, -2], order=2)
    rows = []
    for problem in (problems.tumour("periodic", 2000), problems.round_tumour(64, 5)):
        solve = partial(gg.solve, t_eval=[problem.t_span[1]])
        mean = {"w": "(h1 + h2)/(h1/a1 + h2/a2)"}
        pairs = {
            "The harmonic mean": [
                partial(solve, problem.replace(mean=m)) for m in ({"w": "harmonic"}, mean)
            ],
            "`rodas5p`": [partial(solve, problem, method) for method in ("rodas5p", rodas5p)],
            "`sbdf2`": [partial(solve, problem, method, dt=0.01) for method in ("sbdf2", sbdf2)],
        }
        cells = " x ".join(str(axis.cells) for axis in problem.mesh.axes)
        for name, calls in pairs.items():
            ours, theirs = best_times(dict(enumerate(calls)), least_turns=3).values()
            rows.append([name, cells, shown(ours), versus(theirs, ours)])
    return table(["Scheme", "Cells", "Built in", "Typed"], rows)


def _wave(cells: int, advection: str, method: str) -> gg.Solution:
    """Carry a wave for 50 steps at a Courant number of 0.4."""
    model, mesh = gg.Model(velocity={"u": 1}), gg.Mesh.uniform(0, cells, cells)
    start = {"u": "sin(pi*x/100)"}
    wave = gg.Problem(model, mesh, start, (0, 20), boundary="periodic", advection=advection)
    return gg.solve(wave, method, dt=0.4, t_eval=[20])


def limited() -> str:
    """Time a step with a limiter, against the cells and against the upwind scheme."""
    rows = []
    for method in ("ssprk3", "ros34pw2"):
        for cells in (2000, 20_000, 200_000):
            calls = {name: partial(_wave, cells, name, method) for name in ("upwind", "koren")}
            costs = [f"{1e9 * t / (50 * cells):.3g}" for t in best_times(calls).values()]
            rows.append([f"`{method}`", cells, *costs])
    return table(["Method", "Cells", "`upwind`", "`koren`"], rows)
