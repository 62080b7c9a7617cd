"""The tables that are not claims: homogenisation, gap thresholds, orders, and the harmonic mean."""

from __future__ import annotations

import itertools
from collections.abc import Mapping

import numpy as np

import gg_mol as gg
from validation.pages import table
from validation.paper.experiments import (
    HOMOGENISATION,
    STRONG,
    WEAK_ACID,
    jump,
    medium_name,
    sine,
    square,
)
from validation.paper.lab import Lab, converged, papers


def homogenisation(labs: Mapping[str, Lab]) -> str:
    """Tabulate the 24 differences in each lab, and the thresholds that match the paper."""
    differences = {
        e: [lab.homogenisation(e).difference for lab in labs.values()] for e in HOMOGENISATION
    }
    rows = [
        [
            medium_name(e.A),
            f"{e.d:g}",
            "yes" if said else "no",
            *(f"{v:.2%}" for v in differences[e]),
        ]
        for e, said in HOMOGENISATION.items()
    ]
    ranges = []
    for column in range(len(labs)):
        above = max(differences[e][column] for e, said in HOMOGENISATION.items() if said)
        below = min(differences[e][column] for e, said in HOMOGENISATION.items() if not said)
        ranges.append(f"**{above:.1%} to {below:.1%}**" if above < below else "**none**")
    rows.append(["**Thresholds that give all 24**", "", "", *ranges])
    return table(["Medium", "d", "Paper: homogenises", *labs], rows)


def thresholds(lab: Lab) -> str:
    """Tabulate the gap at several thresholds, for the runs in which the paper sees none."""
    levels = (0.1, 0.05, 0.01, 0.001)
    rows = [
        [f"{medium_name(e.A)}, d = {e.d:g}", *(f"{lab.gap(e, level):.3f}" for level in levels)]
        for e in (jump(12.5, 0.1, 1), sine(30), WEAK_ACID, square(30, *STRONG))
    ]
    return table(["Run", *(f"Under {level:g}" for level in levels)], rows)


def orders() -> str:
    """Tabulate the orders of u in the paper's scheme."""
    lab, rows = papers(), []

    def add(what: str, study: gg.studies.Study) -> None:
        found = study.table[study.table.field == "u"]
        rows.append(
            [what, ", ".join(f"{p:.2f}" for p in found.order[1:]), f"{found.error.iloc[-1]:.1e}"]
        )

    method = [("paper-imex", {"copy_ends": False})]
    dts = [0.01, 0.005, 0.0025, 0.00125]
    add(
        "Time; sinusoid, ramp", gg.studies.time_order(lab.problem(sine(20)), method, dts, norm="l1")
    )
    ramp, step = jump(12.5, 0.1, 1, ramp=True), jump(12.5, 0.1, 1)
    for what, experiment, mean, copy_ends in (
        ("sinusoid, ramp, arithmetic, zero flux", sine(20), "arithmetic", False),
        ("sinusoid, ramp, arithmetic, copied cells", sine(20), "arithmetic", True),
        ("jump, ramp, arithmetic, zero flux", ramp, "arithmetic", False),
        ("jump, ramp, harmonic, zero flux", ramp, "harmonic", False),
        ("jump, step, arithmetic, zero flux", step, "arithmetic", False),
        ("jump, step, harmonic, zero flux", step, "harmonic", False),
    ):
        problem = lab.problem(experiment).replace(mean={"w": mean})
        runs = [
            gg.solve(
                problem.replace(mesh=problem.mesh.resized(200 * 2**k)),
                "paper-imex",
                dt=0.0025,
                t_eval=[20],
                copy_ends=copy_ends,
            )
            for k in range(7)
        ]
        # The error in time is far larger than the last of these, but it is the same on each mesh.
        changes = [np.abs(a["u"] - b.on(a.mesh)["u"]).mean() for a, b in itertools.pairwise(runs)]
        slopes = ", ".join(f"{p:.2f}" for p in -np.diff(np.log2(changes)))
        rows.append([f"Space; {what}", slopes, f"{changes[-1]:.1e}"])
    cells = [200, 400, 800, 1600, 3200]
    for power in (1, 2):
        dts = [0.01 * (200 / number) ** power for number in cells]
        study = gg.studies.joint_order(
            lab.problem(sine(20)), cells, dts, method="paper-imex", copy_ends=False
        )
        add(f"Both, dt as h{'^2' * (power - 1)}; sinusoid, ramp, arithmetic, zero flux", study)
    return table(
        ["Refined in; medium, initial condition, mean for w, boundary", "Orders", "Last error"],
        rows,
    )


def harmonic_tumour() -> str:
    """Tabulate where the front ends up with each mean for the tumour, from the step."""
    meshes, rows = (200, 800, 3200, 12800), []
    for d in (12.5, 0.5, 0.01):
        for mean in ("arithmetic", "harmonic"):
            row = [f"{d:g}", mean]
            for lab in map(converged, meshes):
                problem = lab.problem(jump(d, 0.1, 1)).replace(mean={"v": mean})
                solution = gg.solve(problem, t_eval=[20], **lab.options)
                row.append(f"{gg.fronts.position(solution)[-1]:.4f}")
            rows.append(row)
    return table(["d", "Mean for v", *(f"{cells} cells" for cells in meshes)], rows)
