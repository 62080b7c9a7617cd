"""What lumped unknowns and integrals cost, and what a steady state saves."""

from __future__ import annotations

import timeit
from functools import partial

import numpy as np

import gg_mol as gg
from validation.bench import problems
from validation.bench.timing import best_times, shown, versus
from validation.pages import table
from validation.settling import LONG, random_problem

_STEPS = 200


def _with_compartments(plain: gg.Problem, field: str) -> gg.Problem:
    """Add a chain of three compartments, which a field feeds and which then consume it."""
    old = plain.model
    reaction = old.reaction | {field: f"{old.reaction[field]} - 0.01*z3*{field}"}
    lumped = {"z1": f"integral({field}) - z1", "z2": "z1 - z2", "z3": "z2 - z3"}
    model = gg.Model(reaction, old.diffusivity, old.parameters, lumped=lumped)
    return plain.replace(model=model, initial=dict.fromkeys(lumped, 1))


def _fisher(cells: int) -> gg.Problem:
    mesh = gg.Mesh.uniform(0, 1, cells)
    return gg.Problem(gg.models.fisher_kpp(), mesh, {"u": "0.5 + cos(pi*x)/4"}, (0, 1))


def lumped() -> str:
    """Time equal steps with and without three lumped unknowns and an integral."""
    rows, solve = [], partial(gg.solve, dt=1e-3, t_eval=[_STEPS * 1e-3])
    models = {"Fisher": (_fisher, "u"), "Tumour": (partial(problems.tumour, "periodic"), "v")}
    for name, (make, field) in models.items():
        for cells in (200, 20_000):
            plain = make(cells).replace(t_span=(0, _STEPS * 1e-3))
            pair = (plain, _with_compartments(plain, field))
            calls = {problem: partial(solve, pair[problem], "rodas5p") for problem in (0, 1)}
            alone, coupled = best_times(calls, least_turns=3).values()
            rows.append([name, cells, shown(alone), versus(coupled, alone)])
    return table(["Model", "Cells", "Plain", "Coupled"], rows)


def steady() -> str:
    """Time "steady" against a long run, on problems that settle."""
    rows = []
    for cells in (200, 2000, 20_000):
        ratios, differences = [], []
        for problem in (random_problem(seed, cells) for seed in range(100)):
            calls = partial(gg.solve, problem, t_eval=[LONG]), partial(gg.solve, problem, "steady")
            run, state = (call().y[-1] for call in calls)
            differences.append(np.abs(run - state).max())
            slow, quick = (min(timeit.repeat(call, number=1, repeat=3)) for call in calls)
            ratios.append(slow / quick)
        speed = f"{np.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.1f})"
        rows.append([cells, f"{max(differences):.0e}", speed])
    return table(["Cells", "Largest difference", "Speed-up"], rows)
