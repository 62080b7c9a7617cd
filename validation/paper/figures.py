"""Drawing the paper's figures: its scheme in colour, with the converged run dashed on top."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import matplotlib.figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

import gg_mol as gg
from validation.paper.experiments import Experiment, Figure, medium_name
from validation.paper.lab import Lab, uniform_twin

_COLOURS = {"u": "#0072B2", "v": "#D55E00", "w": "#009E73"}
_CONVERGED = {"color": "black", "linestyle": "--", "linewidth": 0.8}
_MEDIUM = {"color": "#cccccc", "linewidth": 0.7}
_GAP = {"color": "#F0E442", "alpha": 0.35, "linewidth": 0}


def _profiles(
    axes: Any, experiment: Experiment, row: int, papers: Lab, converged: Lab
) -> dict[str, Any]:
    coarse, fine = papers.solution(experiment), converged.solution(experiment)
    entries = {}
    if callable(experiment.A):
        (entries["A(x)"],) = axes.plot(fine.x, experiment.A(fine.x), **_MEDIUM)
    for field, colour in _COLOURS.items():
        (entries[field],) = axes.plot(coarse.x, coarse[field][row], color=colour, linewidth=2)
    if row:
        for field in _COLOURS:
            (entries["converged"],) = axes.plot(fine.x, fine[field][row], **_CONVERGED)
        if papers.gap(experiment):
            axes.axvspan(*gg.fronts.gap_interval(coarse)[row], **_GAP)
            entries["gap"] = Patch(**_GAP)
    axes.set(xlabel="x", xlim=experiment.domain)
    return entries


def _speeds(
    axes: Any, series: dict[str, Experiment], papers: Lab, converged: Lab
) -> dict[str, Any]:
    entries = {}
    for (label, experiment), colour in zip(series.items(), _COLOURS.values(), strict=False):
        for lab, look in ((papers, {"linewidth": 2}), (converged, _CONVERGED)):
            solution = lab.solution(experiment)
            times = (solution.t[1:] + solution.t[:-1]) / 2
            late = times > 6  # until then the ramp fills in, and the formula is no speed
            (line,) = axes.plot(
                times[late], gg.fronts.speed(solution)[late], **look | {"color": colour}
            )
            entries.setdefault(label, line)
    axes.set(xlabel="t", ylabel="speed")
    return entries | {"converged": Line2D([], [], **_CONVERGED)}


def draw(spec: Figure, papers: Lab, converged: Lab, path: Path) -> None:
    """Write one figure."""
    columns = min(len(spec.panels), 2)
    rows = len(spec.panels) // columns
    figure = matplotlib.figure.Figure(
        (max(4.2 * columns, 6), 2.3 * rows + 0.5), layout="constrained"
    )
    entries: dict[str, Any] = {}
    for axes, experiment in zip(
        figure.subplots(rows, columns, squeeze=False).flat, spec.panels, strict=True
    ):
        title = f"d = {experiment.d:g}, r = {experiment.r:g}, {medium_name(experiment.A)}"
        if spec.kind in ("start", "final"):
            entries |= _profiles(axes, experiment, -(spec.kind == "final"), papers, converged)
        else:
            series = {"the paper's scheme": experiment}
            if spec.kind == "homogenised":
                series = {
                    "periodic medium": experiment,
                    "its harmonic mean": uniform_twin(experiment),
                }
            entries |= _speeds(axes, series, papers, converged)
        axes.set_title("t = 0" if spec.kind == "start" else title, fontsize=10)
        axes.locator_params("x", nbins=5)
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=6, frameon=False)
    figure.savefig(path, dpi=90)
