"""The figure of each kind of study."""

from __future__ import annotations

import functools
from typing import Any, cast

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from gg_mol.integration.contract import Integrator
from gg_mol.integration.methods.chebyshev import RungeKuttaChebyshev
from gg_mol.presentation import looks, sweep_plots
from gg_mol.presentation.figures import (
    AxesLike,
    canvas,
    is_one,
    label_sides,
    literal,
    mark_counts,
    tidy_log_ticks,
)
from gg_mol.presentation.guides import draw_guide, label_guides
from gg_mol.presentation.looks import GREY, Look, colour, dashes, marks, without_line
from gg_mol.presentation.sweep_tables import SweepStudy
from gg_mol.presentation.tables import heading, starred
from gg_mol.studies.convergence.error_bars import ErrorEstimate
from gg_mol.studies.convergence.orders import OrderStudy
from gg_mol.studies.cost.performance_profile import PerformanceProfile
from gg_mol.studies.cost.work_precision import WorkPrecision
from gg_mol.studies.fronts.homogenisation import Homogenisation
from gg_mol.studies.linear_stability.limits import Stability
from gg_mol.studies.study import Study

_REGION = "#cfe3f1"
_NAMED_PROFILES = 9
_ALIKE = 100  # errors within this factor share an axis
_NORMS = {"max": "maximum", "l1": "L1", "l2": "L2"}


@functools.singledispatch
def draw(study: Study, ax: AxesLike, style: str) -> Figure:
    """Draw a study as its kind is drawn."""
    raise TypeError(f"a {type(study).__name__} has no plot")


def _series(
    axes: Axes, rows: pd.DataFrame, x: str, look: Look, entries: dict[str, Artist]
) -> Line2D:
    """Draw errors on log axes; those at the floor are hollow and not joined."""
    axes.set(xscale="log", yscale="log")
    good, floor = rows[rows.status == "ok"], rows[rows.status.str.startswith("floor")]
    (line,) = axes.plot(good[x].astype(float), good.error, **look)
    if len(floor := floor[floor.error > 0]):
        axes.plot(floor[x].astype(float), floor.error, mfc="none", **without_line(look))
        entries["too small to measure, not fitted"] = Line2D(
            [], [], ls="", marker="o", mfc="none", c=GREY
        )
    return line


def _error_label(study: Study) -> str:
    return f"error ({_NORMS[study.settings['norm']]} norm)"


def _order_labels(table: pd.DataFrame) -> pd.Series:
    """Name the series of each row."""
    if "cells" not in table:
        return table.method + np.where(table.kind == "effective", " (adaptive)", "")
    varied = [key for key in ("mean", "advection") if key in table and table[key].nunique() > 1]
    return table[varied or ["advection" if "advection" in table else "mean"]].agg(", ".join, axis=1)


@draw.register
def _orders(study: OrderStudy, ax: AxesLike, style: str) -> Figure:
    """Draw error against step or cells, a panel a field, with guides of whole-number slope."""
    table = study.table.merge(study.fits.rename(columns={"order": "fitted"}), how="left")
    table = table.assign(label=_order_labels(table))
    x = "cells" if "cells" in table else "dt"
    labels, fields = table.label.unique(), table.field.unique()
    styles = looks.of_methods(labels) if x == "dt" else list(map(marks, range(len(labels))))
    are_merged = is_one(ax) and len(fields) > 1
    entries: dict[str, Artist] = {}
    more: dict[str, Artist] = {}
    sizes = table[table.error > 0].groupby("field").error.max()
    sharing: Look = {"sharex": True, "sharey": bool(sizes.max() < _ALIKE * sizes.min())}
    with canvas(1 if are_merged else len(fields), ax, style, **sharing) as drawn:
        slopes: dict[Axes, dict[int, pd.DataFrame]] = {axes: {} for axes in drawn.panels}
        for index, field in enumerate(fields):
            axes = drawn.panels[0 if are_merged else index]
            own = {"linestyle": dashes(index)} if are_merged else {}
            for label, look in zip(labels, styles, strict=True):
                rows = table[(table.field == field) & (table.label == label)]
                entries.setdefault(label, _series(axes, rows, x, look | own, more))
                slopes[axes] = _slopes(rows[rows.status == "ok"]) | slopes[axes]
            if are_merged:
                more[f"error in {field}"] = Line2D([], [], color=GREY, **own)
            else:
                axes.set_title(literal(field))
        guides = [guide for axes, found in slopes.items() for guide in _guides(axes, found, x)]
        for axes in drawn.panels:
            tidy_log_ticks(axes)
            if x == "cells":
                mark_counts(drawn, axes, table.cells.unique())
        has_mean_steps = x == "dt" and (table.kind == "effective").any()
        along = "cells" if x == "cells" else "step" + " (mean, if adaptive)" * bool(has_mean_steps)
        label_sides(drawn, along, _error_label(study))
        drawn.title(heading(study))
        drawn.legend(entries | more)
        label_guides(drawn, guides)
    return drawn.figure


def _slopes(rows: pd.DataFrame) -> dict[int, pd.DataFrame]:
    """Return the whole orders of a series, up to its design order, with the rows that show each."""
    if rows.fitted.isna().all():
        return {}
    fine, coarse, design = rows[["fitted", "coarse", "design"]].iloc[0]
    parts = {coarse: rows[:2], fine: rows[-2:]} if coarse > fine else {fine: rows}
    return {round(min(order, design)): part for order, part in parts.items()}


def _guides(axes: Axes, series: dict[int, pd.DataFrame], x: str) -> list[tuple[Line2D, str]]:
    return [
        draw_guide(axes, rows[x].to_numpy(float), rows.error.to_numpy(), order)
        for order, rows in series.items()
        if order > 0
    ]


@draw.register
def _work_precision(study: WorkPrecision, ax: AxesLike, style: str) -> Figure:
    """Draw the error of the worst field against time, steps and right-hand sides."""
    costs = {"seconds": "wall time (s)", "steps": "steps", "rhs": "right-hand sides"}
    runs = starred(study.runs)
    kinds = runs.groupby("method").stepping.nunique()
    series = {
        f"{method} ({stepping})" if kinds[method] > 1 else str(method): rows
        for (method, stepping), rows in runs.groupby(["method", "stepping"], sort=False)
    }
    styles = looks.of_methods([rows.method.iloc[0] for rows in series.values()])
    entries: dict[str, Artist] = {}
    hollow: dict[str, Artist] = {}
    with canvas(1 if is_one(ax) else len(costs), ax, style, sharey=True) as drawn:
        for axes, (cost, name) in zip(drawn.panels, costs.items(), strict=False):
            for (label, rows), look in zip(series.items(), styles, strict=True):
                entries[label] = _series(axes, rows, cost, look, hollow)
            axes.set_xlabel(name)
            tidy_log_ticks(axes)
        label_sides(drawn, y=_error_label(study))
        drawn.title(heading(study))
        drawn.legend(entries | hollow | _star_entry(study.runs))
    return drawn.figure


def _star_entry(table: pd.DataFrame) -> dict[str, Artist]:
    return {"* wrapped": Patch(visible=False)} if table.wrapped.any() else {}


@draw.register
def _performance_profile(study: PerformanceProfile, ax: AxesLike, style: str) -> Figure:
    """Draw the share of contests in which each method is within a factor of the quickest."""
    table = starred(study.table)
    last = 1.5 * np.nanmax([2, *table.ratio])
    slowness = np.log(table.ratio.fillna(last)).groupby(table.method, sort=False).mean()
    ranked = list(slowness.sort_values().index)
    styles = looks.of_methods(ranked[:_NAMED_PROFILES])
    entries: dict[str, Artist] = {}
    others: dict[str, Artist] = {}
    with canvas(1, ax, style, (7.5, 4)) as drawn:
        (axes,) = drawn.panels
        for rank, method in enumerate(ranked):
            ratios = table.ratio[table.method == method]
            reached = np.sort(ratios.dropna())
            shares = np.r_[0 : len(reached) + 1, len(reached)] / len(ratios)
            (line,) = axes.step(
                np.r_[1, reached, last], shares, where="post", zorder=3 - rank / 100
            )
            if rank < _NAMED_PROFILES:
                line.set(**styles[rank], markevery=(0.02 * rank, 0.2))
                entries[method] = line
            else:
                line.set(color="#c8c8c8", linewidth=0.8)
                others = {f"{rank + 1 - _NAMED_PROFILES} more": line}
        axes.set(xscale="log", xlim=(1, last), ylim=(-0.02, 1.02))
        tidy_log_ticks(axes)
        label_sides(drawn, "time relative to the quickest method", "share of the cases and errors")
        drawn.title(heading(study))
        drawn.legend(entries | others | _star_entry(study.table[table.method.isin(entries)]))
    return drawn.figure


@draw.register
def _error_estimate(study: ErrorEstimate, ax: AxesLike, style: str) -> Figure:
    """Draw the value on each mesh, its error bar, and the extrapolate."""
    rows = study.table[study.table.refined == "space"]
    with canvas(1, ax, style) as drawn:
        (axes,) = drawn.panels
        (values,) = axes.plot(rows.cells, rows.value, **marks(0))
        bar = axes.errorbar(rows.cells.iloc[-1], study.value, study.gci, color=colour(1), capsize=5)
        limit = axes.axhline(study.extrapolate, color=GREY, linestyle="--")
        axes.set(xscale="log", xlabel="cells", ylabel=literal(study.quantity))
        axes.ticklabel_format(axis="y", useOffset=False)
        mark_counts(drawn, axes, rows.cells)
        drawn.title(heading(study))
        drawn.legend(
            {study.quantity: values, "error bar": cast("Artist", bar), "extrapolated": limit}
        )
    return drawn.figure


@draw.register
def _sweep(study: SweepStudy, ax: AxesLike, style: str) -> Figure:
    return sweep_plots.sweep(study.result, over=study.over or None, ax=ax, style=style)


@draw.register
def _homogenisation(study: Homogenisation, ax: AxesLike, style: str) -> Figure:
    """Draw the two speeds against time."""
    labels = {"periodic": "periodic medium", "uniform": "its harmonic mean"}
    with canvas(1, ax, style) as drawn:
        (axes,) = drawn.panels
        lines = {
            label: axes.plot(study.speeds[name], color=colour(index), linestyle=dashes(index))[0]
            for index, (name, label) in enumerate(labels.items())
        }
        axes.set(xlabel="t", ylabel="speed")
        drawn.title(heading(study))
        drawn.legend(lines)
    return drawn.figure


@draw.register
def _stability(study: Stability, ax: AxesLike, style: str) -> Figure:
    """Draw each method's region, with the spectrum times the step on top.

    An IMEX method gets a panel for each part, with the other part set to zero.
    """
    views = []
    rows = zip(study.integrators, study.spectra_by_row, study.table.to_numpy(), strict=True)
    for method, spectra, (label, limit, _) in rows:
        fastest = np.abs(spectra.get("explicit", spectra["whole"])).max() or 1
        dt = study.dt or (limit if 0 < limit < np.inf else 2 / fastest)
        parts = ("explicit", "implicit") if method.needs_parts else ("whole",)
        views += [(method, label, part, dt, dt * spectra[part]) for part in parts]
    if is_one(ax) and len(views) > 1:
        return _outlines([view for view in views if view[2] != "implicit"], ax, style)
    with canvas(len(views), ax, style, (2.9, 3.3), across=4) as drawn:
        for axes, (method, label, part, dt, scaled) in zip(drawn.panels, views, strict=True):
            x, y, size = _growth(method, part, scaled, 5 if part == "explicit" else 16)
            if size is not None:
                axes.contourf(x, y, size, [0, 1], colors=[_REGION])
                axes.contour(x, y, size, [1], colors=[colour(0)], linewidths=1)
            (points,) = axes.plot(scaled.real, scaled.imag, ".", color="black", markersize=3)
            hidden = int((scaled.real < x[0]).sum())
            name = label if part == "whole" else f"{label}, {part} part"
            axes.set_title(literal(f"{name}\ndt = {dt:.3g}"), fontsize="medium")
            axes.set(xlim=x[[0, -1]], ylim=y[[0, -1]], aspect="equal", ylabel="Im z")
            axes.set_xlabel("Re z" + (f" ({hidden} more to the left)" if hidden else ""))
        drawn.title(heading(study))
        drawn.legend({"stable region": Patch(color=_REGION), "eigenvalues times dt": points})
    return drawn.figure


def _outlines(views: list[Any], ax: AxesLike, style: str) -> Figure:
    """Draw the borders of several methods' regions on one pair of axes, each with its spectrum."""
    entries = {}
    with canvas(1, ax, style) as drawn:
        (axes,) = drawn.panels
        for (method, label, part, dt, scaled), look in zip(
            views, looks.of_methods([view[1] for view in views]), strict=True
        ):
            x, y, size = _growth(method, part, scaled, 8)
            if size is not None:
                axes.contour(x, y, size, [1], colors=[look["color"]], linewidths=1)
            name = f"{label}{', explicit part' * (part != 'whole')}, dt = {dt:.3g}"
            (entries[name],) = axes.plot(scaled.real, scaled.imag, **without_line(look), ms=2.5)
        axes.set(xlim=x[[0, -1]], ylim=y[[0, -1]], xlabel="Re z", ylabel="Im z")
        drawn.legend(entries)
    return drawn.figure


def _growth(method: Integrator, part: str, scaled: np.ndarray, reach: float) -> tuple[Any, ...]:
    """Return a grid in the complex plane, and the size of the amplification there, if known."""
    x, y = np.linspace(-1.4 * reach, 0.6 * reach, 300), np.linspace(-reach, reach, 300)
    if not hasattr(method, "amplification"):
        return x, y, None
    z = x + 1j * y[:, None]
    arguments = {"whole": (z,), "explicit": (z, 0), "implicit": (0, z)}[part]
    if isinstance(method, RungeKuttaChebyshev):  # its region follows the spectrum
        arguments = (z, np.abs(scaled).max())
    return x, y, np.abs(method.amplification(*arguments))
