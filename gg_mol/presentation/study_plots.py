"""The plot of each kind of study."""

from __future__ import annotations

import functools
import itertools
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from gg_mol.checks import Array
from gg_mol.integration.contract import Integrator
from gg_mol.integration.methods.chebyshev import RungeKuttaChebyshev
from gg_mol.presentation import figures, sweep_plots
from gg_mol.presentation.figures import GREY, AxesLike, Canvas, Entries, colour, dashes, literal
from gg_mol.presentation.tables import SweepStudy, error_name, heading, shown_runs, starred
from gg_mol.refinement.values import largest
from gg_mol.studies.calibration.fits import Fit
from gg_mol.studies.calibration.observations import keys_of
from gg_mol.studies.convergence.error_bars import ErrorEstimate
from gg_mol.studies.convergence.orders import OrderStudy
from gg_mol.studies.cost.performance_profile import PerformanceProfile
from gg_mol.studies.cost.work_precision import WorkPrecision
from gg_mol.studies.fronts.homogenisation import Homogenisation
from gg_mol.studies.linear_stability.limits import Stability
from gg_mol.studies.study import Study

_STABLE_COLOUR = "#cfe3f1"
_MAX_NAMED_PROFILES, _MAX_FITTED_CURVES = 9, 7
_SHARED_AXIS_RATIO = 100  # errors within this factor share an axis
_SLOPE_GAP = 0.06  # between a series and its reference slope, as a share of the height
_NORMS = {"max": "max", "l1": "L1", "l2": "L2"}


def draw(study: Study, ax: AxesLike, style: str) -> Figure:
    if isinstance(study, SweepStudy):
        return sweep_plots.sweep(study.result, over=study.over or None, ax=ax, style=style)
    with figures.new_canvas(ax, style) as canvas:
        canvas.title(heading(study))
        _draw(study, canvas)
    return canvas.figure


@functools.singledispatch
def _draw(study: Study, canvas: Canvas) -> None:
    raise TypeError(f"a {type(study).__name__} has no plot")


def _error_curve(
    axes: Axes, rows: pd.DataFrame, x: str, properties: figures.Properties, notes: Entries
) -> Line2D:
    """Draw errors on log axes. Those at the floor are hollow, which the legend's `notes` say."""
    axes.set(xscale="log", yscale="log")
    good, floor = rows[rows.status == "ok"], rows[rows.status.str.startswith("floor")]
    (line,) = axes.plot(good[x].astype(float), good.error, **properties)
    if len(floor := floor[floor.error > 0]):
        hollow: figures.Properties = {"mfc": "none", "linestyle": ""}
        axes.plot(floor[x].astype(float), floor.error, **properties | hollow)
        notes["too small to measure, not fitted"] = Line2D([], [], marker="o", c=GREY, **hollow)
    return line


def _error_label(study: Study) -> str:
    return f"{error_name(study)} ({_NORMS[study.settings['norm']]} norm)"


def _star_entry(table: pd.DataFrame) -> Entries:
    return {"* wrapped": Patch(visible=False)} if table.wrapped.any() else {}


def _series_labels(table: pd.DataFrame) -> pd.Series:
    if "cells" not in table:
        return table.method + np.where(table.kind == "effective", " (adaptive)", "")
    varied = [key for key in ("mean", "advection") if key in table and table[key].nunique() > 1]
    return table[varied or ["advection" if "advection" in table else "mean"]].agg(", ".join, axis=1)


@_draw.register
def _orders(study: OrderStudy, canvas: Canvas) -> None:
    table = study.table.merge(study.fits.rename(columns={"order": "fitted"}), how="left")
    table = table.assign(label=_series_labels(table))
    x = "cells" if "cells" in table else "dt"
    labels, fields = table.label.unique(), table.field.unique()
    numbered = [*map(figures.markers, range(len(labels)))]
    series = figures.method_properties(labels) if x == "dt" else numbered
    are_merged = canvas.is_single_axes and len(fields) > 1
    sizes = table[table.error > 0].groupby("field").error.max()
    are_alike = bool(sizes.max() < _SHARED_AXIS_RATIO * sizes.min())
    canvas.make_panels(1 if are_merged else len(fields), sharex=True, sharey=are_alike)
    entries, notes = Entries(), Entries()
    orders: dict[Axes, dict[int, pd.DataFrame]] = {axes: {} for axes in canvas.panels}
    for index, field in enumerate(fields):
        axes = canvas.panels[0 if are_merged else index]
        own = {"linestyle": dashes(index)} if are_merged else {}
        for label, properties in zip(labels, series, strict=True):
            rows = table[(table.field == field) & (table.label == label)]
            entries.setdefault(label, _error_curve(axes, rows, x, properties | own, notes))
            orders[axes] = _whole_orders(rows[rows.status == "ok"]) | orders[axes]
        if are_merged:
            notes[f"error in {field}"] = Line2D([], [], color=GREY, **own)
        else:
            axes.set_title(literal(field))
    slopes = {
        _draw_slope(axes, rows[x].to_numpy(float), rows.error.to_numpy(), order): order
        for axes, found in orders.items()
        for order, rows in found.items()
        if order > 0
    }
    for axes in canvas.panels:
        figures.tidy_log_ticks(axes)
    if x == "cells":
        canvas.tick_counts(table.cells.unique())
    elif (table.kind == "effective").any():
        x = "step (mean, if adaptive)"
    canvas.label_axes("step" if x == "dt" else x, _error_label(study))
    canvas.legend(entries | notes)
    _label_slopes(canvas, slopes)


def _whole_orders(rows: pd.DataFrame) -> dict[int, pd.DataFrame]:
    """Return the whole orders of a series, up to its design order, with the rows that show each."""
    if rows.fitted.isna().all():
        return {}
    fine, coarse, design = rows[["fitted", "coarse", "design"]].iloc[0]
    parts = {coarse: rows[:2], fine: rows[-2:]} if coarse > fine else {fine: rows}
    return {round(min(order, design)): part for order, part in parts.items()}


def _points_along(corners: Array) -> Array:
    return np.vstack([corners, np.linspace(corners[:-1], corners[1:], 40).reshape(-1, 2)])


def _draw_slope(axes: Axes, x: Array, errors: Array, order: int) -> Line2D:
    """Draw a reference slope by the fine half of a series.

    It goes just above the series or just below, wherever it is farther from other lines.
    """
    ends = np.log([np.sqrt(x[0] * x[-1]), x[-1]])
    slope = np.column_stack([ends, order * np.abs(ends - ends[1])])
    series = _points_along(np.log([x, errors]).T)
    beside = series[np.abs(series[:, 0] - ends[1]) <= np.ptp(ends)]
    heights = beside[:, 1] - order * np.abs(beside[:, 0] - ends[1])
    others = np.vstack([_points_along(np.log(line.get_xydata())) for line in axes.lines])
    extent = np.maximum(np.ptp(others, axis=0), np.log(2))
    gap = max(_SLOPE_GAP * extent[1], np.log(1.3))
    below, above = (slope + np.r_[0, y] for y in (heights.min() - gap, heights.max() + gap))

    def clearance(line: Array) -> float:
        return np.linalg.norm((_points_along(line)[:, None] - others) / extent, axis=2).min()

    chosen = above if clearance(above) > 1.2 * clearance(below) else below
    return axes.plot(*np.exp(chosen).T, "--", color=GREY, linewidth=0.8)[0]


def _label_slopes(canvas: Canvas, slopes: dict[Line2D, int]) -> None:
    """Write each order beside its slope, where it covers least. The limits must be final."""
    if slopes:
        canvas.figure.draw_without_rendering()
    taken = [legend.get_window_extent() for axes in canvas.panels if (legend := axes.get_legend())]
    for line, order in slopes.items():
        axes, (start, stop) = cast(Axes, line.axes), np.log(line.get_xydata())
        label = axes.annotate(f"order {order}", np.exp(start), (0, 0), textcoords="offset points")
        label.set(color=GREY, size="small", in_layout=False, annotation_clip=False)
        corners = (axes.transData.transform(other.get_xydata()) for other in axes.lines)
        points = np.vstack([*map(_points_along, corners)])

        def move_label(place: tuple[float, int, int]) -> float:
            """Move the label, and return a penalty for what it covers there."""
            along, right, up = place
            label.xy = np.exp(start + along * (stop - start))
            label.set(position=(3 * right, 3 * up))
            label.set(ha="left" if right > 0 else "right", va="bottom" if up > 0 else "top")
            box = label.get_window_extent().padded(1)
            is_inside = all(axes.bbox.contains(*corner) for corner in box.corners())
            return (
                box.count_contains(points) + 1e3 * box.count_overlaps(taken) + 1e4 * (not is_inside)
            )

        places = itertools.product((0.5, 0.2, 0.8, 0.0, 1.0), (-1, 1), (-1, 1))
        move_label(min(places, key=move_label))
        taken.append(label.get_window_extent())


@_draw.register
def _work_precision(study: WorkPrecision, canvas: Canvas) -> None:
    runs, is_whole = starred(shown_runs(study)), "cells" in study.runs
    costs = {"seconds": "wall time (s)", "steps": "steps", "rhs": "right-hand sides"}
    kinds, means = runs.groupby("method").stepping.transform("nunique"), runs["mean"].unique()
    runs["label"] = runs.method + (" (" + runs.stepping + ")").where(kinds > 1, "")
    labels = runs.label.unique().tolist()
    count = 1 if canvas.is_single_axes or is_whole else len(costs)
    canvas.make_panels(count, (7.5, 4.5) if is_whole else (3.7, 3.5), sharey=True)
    entries, notes = Entries(), Entries()
    for axes, (cost, name) in zip(canvas.panels, costs.items(), strict=False):
        for label, own in zip(labels, figures.method_properties(labels), strict=True):
            for index, mean in enumerate(means):
                rows, style = runs[(runs.label == label) & (runs["mean"] == mean)], {}
                if len(means) > 1:
                    style = {"linestyle": dashes(index)}
                    notes[f"{mean} mean"] = Line2D([], [], color=GREY, **style)
                entries.setdefault(label, _error_curve(axes, rows, cost, own | style, notes))
        if not is_whole and runs.in_space.max() > runs.error.min():
            notes["the mesh's own error"] = axes.axhline(runs.in_space.max(), c=GREY, ls="--")
        axes.set_xlabel(name)
        figures.tidy_log_ticks(axes)
    canvas.label_axes(y=_error_label(study))
    canvas.legend(entries | notes | _star_entry(study.runs))


@_draw.register
def _performance_profile(study: PerformanceProfile, canvas: Canvas) -> None:
    table = starred(study.table)
    last = 1.5 * np.nanmax([2, *table.ratio])
    slowness = np.log(table.ratio.fillna(last)).groupby(table.method, sort=False).mean()
    ranked = list(slowness.sort_values().index)
    named = figures.method_properties(ranked[:_MAX_NAMED_PROFILES])
    (axes,), entries = canvas.make_panels(1, (7.5, 4)), Entries()
    for rank, method in enumerate(ranked):
        ratios = table.ratio[table.method == method]
        reached = np.sort(ratios.dropna())
        shares = np.r_[0 : len(reached) + 1, len(reached)] / len(ratios)
        (line,) = axes.step(np.r_[1, reached, last], shares, where="post")
        line.set_zorder(3 - rank / 100)
        if rank < len(named):
            line.set(**named[rank], markevery=(0.02 * rank, 0.2))
            entries[method] = line
        else:
            line.set(color="#c8c8c8", linewidth=0.8)
            entries[f"{len(ranked) - len(named)} more"] = line
    axes.set(xscale="log", xlim=(1, last), ylim=(-0.02, 1.02))
    figures.tidy_log_ticks(axes)
    canvas.label_axes(
        "time relative to the quickest method", "share of the cases and errors in time"
    )
    canvas.legend(entries | _star_entry(study.table[table.method.isin(entries)]))


@_draw.register
def _error_estimate(study: ErrorEstimate, canvas: Canvas) -> None:
    cells, entries = study.settings["cells"], Entries()
    panels = canvas.make_panels(len(study._bars))
    for axes, (name, bar) in zip(panels, study._bars.items(), strict=True):
        axes.set_ylabel(literal(name))
        axes.ticklabel_format(axis="y", useOffset=False)
        if np.ndim(bar.value):
            x, values, last = np.arange(bar.value.size), bar.value.ravel(), slice(None)
            axes.set_xlabel(f"index (bars of up to {largest(bar.gci):.2g})")
            axes.locator_params("x", integer=True)
        else:
            values = np.array([run.value for run in bar.in_space])
            x, last = np.array(cells), slice(-1, None)
            axes.set(xscale="log", xlabel="cells")
            entries["extrapolated"] = axes.axhline(bar.extrapolate, color=GREY, linestyle="--")
        (entries["value"],) = axes.plot(x, values, **figures.markers(0), markersize=3)
        drawn = axes.errorbar(
            x[last], values[last], np.ravel(bar.gci), ls="", c=colour(1), capsize=3
        )
        entries["error bar"] = cast(Artist, drawn)
        if not np.ndim(bar.value):
            canvas.tick_counts(cells, [axes])
    canvas.legend(entries)


@_draw.register
def _fit(study: Fit, canvas: Canvas) -> None:
    quantities, entries = study.residuals.groupby("quantity", sort=False), Entries()
    count = 1 if canvas.is_single_axes else 2 * len(quantities)
    panels = canvas.make_panels(count, (4.2, 3.2), columns=2)
    for k, (name, rows) in enumerate(quantities):
        axes, of_residuals = panels[2 * k % count], panels[2 * k + 1 : 2 * k + 2]
        counts = rows[keys_of(rows)].nunique()
        x, *others = [*counts[counts > 1].sort_values(ascending=False).index] or ["fitted"]
        if others and rows.groupby(others).ngroups > _MAX_FITTED_CURVES:
            x, others = "fitted", []
        for key, own in rows.groupby(others) if others else [((), rows)]:
            parts = [f"{n} = {value:.4g}" for n, value in zip(others, key, strict=True)]
            label = ", ".join([name] * (count < len(quantities)) + parts)
            style = figures.markers(list({**entries, label: None}).index(label))
            (entries[label],) = axes.plot(own[x], own.measured, ls="", mfc="none", **style)
            line = own.sort_values(x)
            if x in ("t", *"xy"[: len(study.problem.mesh.axes)]):  # a parameter costs a solve each
                points = np.linspace(own[x].min(), own[x].max(), 200)
                line = own.iloc[[0] * len(points)].assign(**{x: points})
                line = line.assign(fitted=study._predict(line))
            axes.plot(line[x], line.fitted, color=style["color"])
            for beside in of_residuals:
                beside.plot(own[x], own.residual / own.sd, ls="", mfc="none", **style)
        axes.set(xlabel=literal(x), ylabel=literal(name) if count >= len(quantities) else "")
        for beside in of_residuals:
            beside.axhline(0, color=GREY, linewidth=0.8)
            beside.set(xlabel=literal(x), ylabel="residual / sd")
    for axes in panels:
        axes.ticklabel_format(scilimits=(-3, 4))
    canvas.legend({label: line for label, line in entries.items() if label})


@_draw.register
def _homogenisation(study: Homogenisation, canvas: Canvas) -> None:
    labels = {"periodic": "periodic medium", "uniform": "its harmonic mean"}
    (axes,), entries = canvas.make_panels(1), Entries()
    for index, (name, label) in enumerate(labels.items()):
        (entries[label],) = axes.plot(study.speeds[name], color=colour(index), ls=dashes(index))
    axes.set(xlabel="t", ylabel="speed")
    canvas.legend(entries)


class _StabilityRegion(NamedTuple):
    """The region of a method, or of one `part` of an IMEX method with the other set to zero."""

    method: Integrator
    label: str
    part: str
    dt: float
    spectrum: np.ndarray  # times dt

    def draw(self, axes: Axes, reach: float, border: str, fill: str | None = None) -> Array:
        """Draw the region, if the method has an amplification. Return the real parts in view."""
        x, y = np.linspace(-1.4 * reach, 0.6 * reach, 300), np.linspace(-reach, reach, 300)
        if hasattr(self.method, "amplification"):
            z = x + 1j * y[:, None]
            arguments: Any = {"whole": (z,), "explicit": (z, 0), "implicit": (0, z)}[self.part]
            if isinstance(self.method, RungeKuttaChebyshev):  # its region follows the spectrum
                arguments = (z, np.abs(self.spectrum).max())
            growth = np.abs(self.method.amplification(*arguments))
            if fill:
                axes.contourf(x, y, growth, [0, 1], colors=[fill])
            axes.contour(x, y, growth, [1], colors=[border], linewidths=1)
        axes.set(xlim=x[[0, -1]], ylim=y[[0, -1]], xlabel="Re z", ylabel="Im z")
        return x


@_draw.register
def _stability(study: Stability, canvas: Canvas) -> None:
    regions = []
    rows = zip(study.integrators, study.spectra_by_row, study.table.to_numpy(), strict=True)
    for method, spectra, (label, limit, _) in rows:
        fastest = np.abs(spectra.get("explicit", spectra["whole"])).max() or 1
        dt = study.dt or (limit if 0 < limit < np.inf else 2 / fastest)
        parts = ("explicit", "implicit") if method.needs_parts else ("whole",)
        regions += [_StabilityRegion(method, label, part, dt, dt * spectra[part]) for part in parts]
    if canvas.is_single_axes and len(regions) > 1:
        return _overlaid_regions([one for one in regions if one.part != "implicit"], canvas)
    canvas.make_panels(len(regions), (2.9, 3.3), columns=4)
    for axes, region in zip(canvas.panels, regions, strict=True):
        _, label, part, dt, z = region
        x = region.draw(axes, 5 if part == "explicit" else 16, colour(0), _STABLE_COLOUR)
        (dots,) = axes.plot(z.real, z.imag, ".", color="black", markersize=3)
        name = label if part == "whole" else f"{label}, {part} part"
        axes.set_title(literal(f"{name}\ndt = {dt:.3g}"), fontsize="medium")
        axes.set_aspect("equal")
        if hidden := (z.real < x[0]).sum():
            axes.set_xlabel(f"Re z ({hidden} more to the left)")
    canvas.legend({"stable region": Patch(color=_STABLE_COLOUR), "eigenvalues times dt": dots})


def _overlaid_regions(regions: list[_StabilityRegion], canvas: Canvas) -> None:
    properties = figures.method_properties([region.label for region in regions])
    (axes,), entries = canvas.make_panels(1), Entries()
    for region, own in zip(regions, properties, strict=True):
        _, label, part, dt, z = region
        region.draw(axes, 8, own["color"])
        name = f"{label}{', explicit part' * (part != 'whole')}, dt = {dt:.3g}"
        own["linestyle"] = ""
        (entries[name],) = axes.plot(z.real, z.imag, **own, ms=2.5)
    canvas.legend(entries)
