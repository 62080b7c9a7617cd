"""The figure of each kind of study."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from gg_mol.presentation.figures import GREY, colour, legend, literal, marks, panels
from gg_mol.presentation.tables import heading

if TYPE_CHECKING:
    import pandas as pd

    from gg_mol.studies.cost import WorkPrecision
    from gg_mol.studies.error_bars import ErrorEstimate
    from gg_mol.studies.homogenised import Homogenisation
    from gg_mol.studies.linear_stability import Stability
    from gg_mol.studies.orders import OrderStudy

_REGION = "#cfe3f1"


def _series(axes: Any, rows: pd.DataFrame, x: str, index: int, entries: dict[str, Any]) -> Any:
    """Draw errors on log axes; those at the floor are hollow and not joined."""
    axes.set(xscale="log", yscale="log")
    good, floor = rows[rows.status == "ok"], rows[rows.status.str.startswith("floor")]
    (line,) = axes.plot(good[x].astype(float), good.error, **marks(index))
    if len(floor := floor[floor.error > 0]):
        axes.plot(floor[x].astype(float), floor.error, ls="", mfc="none", **marks(index))
        (entries["at the floor, not fitted"],) = axes.plot([], [], "o", mfc="none", color=GREY)
    return line


def _slope_guide(axes: Any, rows: pd.DataFrame, x: str, order: int, above: bool) -> None:
    """Draw a line of the given order beside the fine end of a series."""
    (coarse, fine), error = rows[x].to_numpy(float)[[0, -1]], rows.error.iloc[-1]
    coarse, error = np.sqrt(coarse * fine), error * 1.8 if above else error / 2
    rise = max(coarse / fine, fine / coarse) ** order
    axes.plot([coarse, fine], [error * rise, error], "--", color=GREY, linewidth=1)
    middle = (np.sqrt(coarse * fine), error * np.sqrt(rise))
    up, right = (1 if above else -1), (1 if (coarse > fine) != above else -1)
    place = {"ha": "left" if right > 0 else "right", "va": "bottom" if above else "top"}
    label = f"order {order}"
    axes.annotate(
        label, middle, (2 * right, 2 * up), textcoords="offset points", color=GREY, size=8, **place
    )


def orders(study: OrderStudy) -> Figure:
    """Draw error against step or cells, a panel a field, with guides of whole-number slope."""
    table = study.table
    in_time = "cells" not in table
    x, keys = "dt", ["method", "kind"]
    is_adaptive = in_time and (table.kind == "effective").any()
    step = "step (the mean, if adaptive)" if is_adaptive else "step"
    if not in_time:
        varied = [key for key in ("mean", "advection") if key in table and table[key].nunique() > 1]
        x, keys = "cells", varied or ["advection" if "advection" in table else "mean"]
    figure, grid = panels(table.field.nunique(), heading(study), sharey=True)
    entries: dict[str, Any] = {}
    hollow: dict[str, Any] = {}
    for axes, (field, of_field) in zip(grid, table.groupby("field", sort=False), strict=True):
        guides: dict[int, pd.DataFrame] = {}
        for index, (key, rows) in enumerate(of_field.groupby(keys, sort=False)):
            is_adaptive = key[-1] == "effective" and in_time
            label = key[0] + " (adaptive)" * is_adaptive if in_time else ", ".join(key)
            entries[label] = _series(axes, rows, x, index, hollow)
            if len(found := rows.order.dropna()):
                order = found.median() if is_adaptive else found.iloc[-1]
                guides.setdefault(round(order), rows[rows.status == "ok"])
        top = max(guides, key=lambda order: guides[order].error.iloc[-1], default=None)
        for order in filter(lambda order: order > 0, guides):
            _slope_guide(axes, guides[order], x, order, above=len(guides) > 1 and order == top)
        axes.set(title=literal(field), xlabel=step if in_time else "cells")
        if not in_time:
            axes.set_xticks(of_field.cells.unique(), map(str, of_field.cells.unique()))
            axes.set_xticks([], minor=True)
    grid[0].set_ylabel(f"error ({study.settings['norm']} norm)")
    legend(figure, entries | hollow)
    return figure


def work_precision(study: WorkPrecision) -> Figure:
    """Draw the error of the worst field against time, steps and right-hand sides."""
    costs = {"seconds": "wall time (s)", "steps": "steps", "rhs": "right-hand sides"}
    figure, grid = panels(len(costs), heading(study), sharey=True)
    entries: dict[str, Any] = {}
    hollow: dict[str, Any] = {}
    kinds = study.runs.groupby("method").stepping.nunique()
    for axes, (cost, name) in zip(grid, costs.items(), strict=True):
        series = study.runs.groupby(["method", "stepping"], sort=False)
        for index, ((method, stepping), rows) in enumerate(series):
            label = f"{method} ({stepping})" if kinds[method] > 1 else str(method)
            entries[label] = _series(axes, rows, cost, index, hollow)
        axes.set_xlabel(name)
    grid[0].set_ylabel(f"error ({study.settings['norm']} norm)")
    legend(figure, entries | hollow)
    return figure


def error_estimate(study: ErrorEstimate) -> Figure:
    """Draw the value on each mesh, its error bar, and the extrapolate."""
    figure, (axes,) = panels(1, heading(study))
    rows = study.table[study.table.refined == "space"]
    (values,) = axes.plot(rows.cells, rows.value, **marks(0))
    bar = axes.errorbar(rows.cells.iloc[-1], study.value, study.gci, color=colour(1), capsize=5)
    limit = axes.axhline(study.extrapolate, color=GREY, linestyle="--")
    axes.set(xscale="log", xlabel="cells", ylabel="value")
    axes.set_xticks(rows.cells, map(str, rows.cells))
    axes.set_xticks([], minor=True)
    legend(figure, {"value": values, "error bar": bar, "extrapolate": limit})
    return figure


def homogenisation(study: Homogenisation) -> Figure:
    """Draw the two speeds against time."""
    figure, (axes,) = panels(1, heading(study))
    labels = {"periodic": "periodic medium", "uniform": "its harmonic mean"}
    lines = {
        label: axes.plot(study.speeds[name], color=colour(index))[0]
        for index, (name, label) in enumerate(labels.items())
    }
    axes.set(xlabel="t", ylabel="speed")
    legend(figure, lines)
    return figure


def stability(study: Stability) -> Figure:
    """Draw each method's region, with the spectrum times the step on top.

    An IMEX method gets a panel for each part, with the other part set to zero.
    """
    views = []
    for method, (label, limit, _) in zip(study.integrators, study.table.to_numpy(), strict=True):
        fastest = np.abs(study.spectra.get("explicit", study.spectra["whole"])).max() or 1
        dt = study.dt or (limit if 0 < limit < np.inf else 2 / fastest)
        parts = ("explicit", "implicit") if method.needs_parts else ("whole",)
        views += [(method, label, part, dt) for part in parts]
    figure, grid = panels(len(views), heading(study), (2.9, 3.3), across=4)
    for axes, (method, label, part, dt) in zip(grid, views, strict=True):
        reach = 5 if part == "explicit" else 16
        x, y = np.linspace(-1.4 * reach, 0.6 * reach, 300), np.linspace(-reach, reach, 300)
        if hasattr(method, "amplification"):
            z = x + 1j * y[:, None]
            arguments = {"whole": (z,), "explicit": (z, 0), "implicit": (0, z)}[part]
            size = np.abs(method.amplification(*arguments))
            axes.contourf(x, y, size, [0, 1], colors=[_REGION])
            axes.contour(x, y, size, [1], colors=[colour(0)], linewidths=1)
        scaled = dt * study.spectra[part]
        (points,) = axes.plot(scaled.real, scaled.imag, ".", color=colour(1), markersize=4)
        hidden = int((scaled.real < x[0]).sum())
        name = label if part == "whole" else f"{label}, {part} part"
        axes.set_title(literal(f"{name}\ndt = {dt:.3g}"), fontsize=10)
        axes.set(xlim=x[[0, -1]], ylim=y[[0, -1]], aspect="equal", ylabel="Im z")
        axes.set_xlabel("Re z" + (f" ({hidden} more to the left)" if hidden else ""))
    legend(figure, {"stable region": Patch(color=_REGION), "eigenvalues times dt": points})
    return figure
