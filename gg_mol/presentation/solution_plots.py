"""The plots of one solution."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, cast

import matplotlib as mpl
import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from gg_mol import checks, fronts
from gg_mol.checks import Array
from gg_mol.description.functions.profiles import Constant
from gg_mol.description.mesh import Grid, Mesh, averages_inside, size_of
from gg_mol.description.terms import Role, texts_of
from gg_mol.errors import InputError
from gg_mol.expressions.text import names_in
from gg_mol.presentation import figures, maps
from gg_mol.presentation.accuracy import as_drawn, error_text
from gg_mol.presentation.figures import GREY, AxesLike, Canvas, Entries, colour, dashes, literal
from gg_mol.presentation.labels import distinct_labels
from gg_mol.results.readings import is_smooth
from gg_mol.results.solution import Solution
from gg_mol.studies.fronts.measures import is_invasion

_MAX_LINES, _MAX_NAMED_TIMES, _MAX_FRAMES, _MAX_PER_PANEL, _MAX_IN_TITLE = 12, 8, 51, 5, 3
_MAX_VECTOR_DOTS = 10_000  # more are rasterized in a PDF
_MIN_SHARE = 0.1  # of a panel's height, for the range of each field on it
_THIN = 0.03  # of the domain: a layer that gets an inset
_FLAT = 1e-6  # of a curve's size: changes that are only noise

Names = str | Sequence[str] | None
Groups = list[list[str]]  # the names of the fields on each panel
ShowRow = Callable[[int], None]  # makes a figure show another saved time


def profiles(
    solution: Solution,
    t: float | Sequence[float] | None = None,
    *,
    fields: Names = None,
    ax: AxesLike = None,
    style: str = "screen",
) -> Figure:
    """Draw the fields along x. A System from callables is drawn against time instead.

    At one time, fields of like size share a panel, a diffusivity's profile is drawn behind them,
    and the interstitial gap is marked. At several times, each field has its own panel. On a
    Domain, an inset enlarges a layer that is too thin to see.

    On a Grid, each field at each time is a map in true aspect, with a colour bar. A single `ax`
    gets the first field.

    Parameters
    ----------
    solution : Solution
    t : float or list of float, optional
        The nearest saved times are drawn; by default the last.
    fields : str or list of str, optional
        If these are lumped unknowns, they are drawn against time.
    ax : Axes or list of Axes, optional
        Where to draw: one for all fields, or one for each panel.
    style : {"screen", "print", "wide"}
        The last two are for one and for two columns of a journal.

    Returns
    -------
    matplotlib.figure.Figure
    """
    names = [] if fields is None else checks.listed(fields, "fields")
    with figures.new_canvas(ax, style) as canvas:
        if not solution.mesh:
            _draw_system(canvas, solution)
        elif names and all(name in solution.lumped for name in names):
            _draw_lumped(canvas, solution, list(dict.fromkeys(names)))
        else:
            rows, names = _nearest_rows(solution, t), _field_names(solution, names or None)
            is_grid, drawn = isinstance(solution.mesh, Grid), _drawn_on(canvas, solution)
            if len(rows) > 1:
                (_times_on_grid if is_grid else _times_on_mesh)(canvas, drawn, names, rows)
                canvas.title(_title(solution, f"the solution at {len(rows)} times"))
            else:
                draw = _state_on_grid if is_grid else _state_on_mesh
                draw(canvas, drawn, names, slice(rows[0], rows[0] + 1))
            for axes in canvas.panels if canvas.is_ours and is_smooth(solution) else ():
                _enlarge_layer(axes)
    return canvas.figure


def animation(
    solution: Solution, *, fields: Names = None, ax: AxesLike = None, style: str = "screen"
) -> FuncAnimation:
    """Animate `profiles`. Write it with ``.save("run.gif")``.

    The frames are up to 51 of the saved times, and those at which a field is highest and lowest.
    """
    names, is_grid = _field_names(solution, fields), isinstance(solution.mesh, Grid)
    with figures.new_canvas(ax, style) as canvas:
        names = _mapped(canvas, names) if is_grid else names
        draw = _state_on_grid if is_grid else _state_on_mesh
        show = draw(canvas, _drawn_on(canvas, solution), names, slice(0, None))
    if canvas.is_ours:  # laying out each frame is slow, and makes the axes shake
        canvas.figure.draw_without_rendering()
        with mpl.rc_context({"figure.autolayout": False, "figure.constrained_layout.use": False}):
            canvas.figure.set_layout_engine(None)  # with "none", each frame is still drawn twice
    rows = np.linspace(0, len(solution.t) - 1, _MAX_FRAMES).round().astype(int)
    peaks = [
        of(solution[f]) // solution[f][0].size for f in names for of in (np.nanargmin, np.nanargmax)
    ]
    return _Animation(canvas.figure, show, list(np.union1d(rows, peaks)))


class _Animation(FuncAnimation):
    """An animation that is saved without also drawing each frame for the screen."""

    def __init__(self, figure: Figure, show: Any, rows: list[int]) -> None:
        self.figure = figure
        super().__init__(figure, show, rows, interval=100)

    def save(self, *arguments: Any, **options: Any) -> None:
        screen = self.figure.canvas
        FigureCanvasBase(self.figure)  # which draws nothing
        try:
            super().save(*arguments, **options)
        finally:
            self.figure.set_canvas(screen)


def speed(
    solution: Solution, field: str = "v", *, ax: AxesLike = None, style: str = "screen"
) -> Figure:
    """Draw the LeVeque-Yee speed of a field's front against time. Options are as in `profiles`."""
    speeds = fronts.speed(solution, field)
    with figures.new_canvas(ax, style) as canvas:
        (axes,) = canvas.make_panels(1, (7, 3.2))
        axes.plot((solution.t[1:] + solution.t[:-1]) / 2, speeds, color=colour(0))
        axes.set(xlabel="t", ylabel="speed")
        axes.axhline(0, color=GREY, linewidth=0.8)
        canvas.title(_title(solution, f"speed of the front of {field}"))
    return canvas.figure


def history(solution: Solution, *, ax: AxesLike = None, style: str = "screen") -> Figure:
    """Draw the size of each attempted step against time. The run needs ``history=True``."""
    if (attempts := solution.history) is None:
        raise InputError("this solution has no record of its steps; solve with history=True")
    series = {"accepted": (attempts[attempts.accepted], ".")}
    if solution.stats.rejected is not None:
        series["rejected"] = (attempts[~attempts.accepted], "x")
    with figures.new_canvas(ax, style) as canvas:
        (axes,), entries = canvas.make_panels(1, (7, 3.2)), Entries()
        for index, (name, (rows, marker)) in enumerate(series.items()):
            (dots,) = axes.plot(rows.t, rows.dt, marker, color=colour(index))
            dots.set_rasterized(len(attempts) > _MAX_VECTOR_DOTS)
            entries[f"{len(rows):,} {name}"] = dots
        axes.set(xlabel="t", ylabel="step", yscale="log")
        figures.tidy_log_ticks(axes)
        canvas.title(_title(solution, f"steps of {solution.method}"))
        canvas.legend(entries)
    return canvas.figure


def space_time(
    solution: Solution, *, fields: Names = None, ax: AxesLike = None, style: str = "screen"
) -> Figure:
    """Draw each field as a map over x and t. A single `ax` gets the first field."""
    mesh, names = _mesh(solution), _field_names(solution, fields)
    if len(solution.t) < 2:
        raise InputError("a space-time map needs at least two saved times")
    times = np.r_[solution.t[0], (solution.t[1:] + solution.t[:-1]) / 2, solution.t[-1]]
    with figures.new_canvas(ax, style) as canvas:
        panels = canvas.make_panels(len(_mapped(canvas, names)), sharex=True, sharey=True)
        drawn = _drawn_on(canvas, solution)
        for axes, field in zip(panels, names, strict=False):
            image = maps.CellImage(axes, _mesh(drawn).edges, times, drawn[field])
            axes.set_title(literal(field))
            canvas.figure.colorbar(image, ax=axes)
        canvas.label_axes(_x_label(mesh), "t")
        canvas.title(_title(solution, "space and time"))
        canvas.slant_crowded_ticks()
    return canvas.figure


def _drawn_on(canvas: Canvas, solution: Solution) -> Solution:
    """Return a solution `as_drawn`. If it is on a Domain, the title will say how accurate it is."""
    if solution._extrapolation and solution.mesh:
        canvas.subtitle = f"{size_of(solution.mesh)} cells; {error_text(solution)}"
    return as_drawn(solution)


def _enlarge_layer(axes: Axes) -> None:
    """Add an inset if nearly all that the curves do happens in a thin part of the domain."""
    if not (curves := [np.asarray(line.get_data()) for line in axes.lines]):
        return
    steps = [np.abs(np.diff(y)) / (np.ptp(y) + _FLAT * np.abs(y).max() or 1) for _, y in curves]
    x, changes = curves[0][0], np.cumsum(np.sum(steps, axis=0))
    first, last = changes.searchsorted(changes[-1] * np.array([0.01, 0.99]))
    start, stop, (left, right) = x[first], x[last + 1], axes.get_xlim()
    if not (changes[-1] > 0.5 and first < last and stop - start < _THIN * (right - left)):
        return
    inset = axes.inset_axes((0.12 if start + stop > left + right else 0.55, 0.35, 0.35, 0.5))
    for line, (_, y) in zip(axes.lines, curves, strict=True):
        inset.plot(x, y, color=line.get_color(), linestyle=line.get_linestyle())
    margin = 0.2 * (stop - start)
    inset.set_xlim(max(start - margin, left), min(stop + margin, right))
    inset.locator_params(nbins=3)
    inset.ticklabel_format(axis="x", useOffset=False)
    inset.tick_params(labelsize="small")


def _mesh(solution: Solution) -> Mesh:
    if not solution.mesh:
        raise InputError("this plot needs the solution of a Problem, which has a mesh")
    if isinstance(solution.mesh, Grid):
        raise InputError("this plot needs a Mesh. On a Grid, draw several times, or an animation")
    return solution.mesh


def _field_names(solution: Solution, fields: Names) -> list[str]:
    names = solution.fields if fields is None else checks.listed(fields, "fields")
    if lumped := [name for name in names if name in solution.lumped]:
        raise InputError(
            f"{lumped[0]!r} is lumped, so it does not vary in space. Draw it against time, with "
            f"plot(fields={lumped[0]!r}) and no field beside it"
        )
    return list(dict.fromkeys(checks.choice(name, solution.fields, "field") for name in names))


def _mapped(canvas: Canvas, names: list[str]) -> list[str]:
    """Return the fields that get a map. Maps cannot share their axes."""
    return names[:1] if canvas.is_single_axes else names


def _nearest_rows(solution: Solution, t: Any) -> list[int]:
    if t is None:
        return [len(solution.t) - 1]
    times = checks.vector(t, "t") if np.ndim(t) else [checks.number(t, "t")]
    first, last = solution.t[[0, -1]]
    start = min(first, solution.problem.t_span[0]) if solution.problem else first
    slack = 1e-4 * (last - start or abs(last))  # so that a time can be typed as it is shown
    for time in times:
        if not start - slack <= time <= last + slack:
            raise InputError(f"t = {time:g} is outside the solution, from {start:g} to {last:g}")
    return sorted({int(np.argmin(np.abs(solution.t - time))) for time in times})


def _x_label(mesh: Mesh) -> str:
    return "x" if mesh.geometry == "slab" else "radius"


def _title(solution: Solution, text: str) -> str:
    name = solution.problem.name if solution.problem else ""
    return f"{name}: {text}" if name else text


def _show_time(solution: Solution, canvas: Canvas, row: int, prefix: str = "") -> None:
    """Put a row's time and first few lumped unknowns in the title, or else on the first panel."""
    time = "steady state" if solution.method == "steady" else f"t = {solution.t[row]:.4g}"
    values = (f"{name} = {solution[name][row]:.4g}" for name in solution.lumped[:_MAX_IN_TITLE])
    canvas.title(_title(solution, text := ", ".join([time, *values])))
    if not canvas.has_title:
        canvas.panels[0].set_title(literal(prefix + text))


def _grouped_by_size(solution: Solution, names: list[str], rows: slice) -> Groups:
    """Group the fields, so that none is flattened by another on its panel."""
    ranges = {name: (solution[name][rows].min(), solution[name][rows].max()) for name in names}

    def can_share(group: list[str]) -> bool:
        lows, highs = np.array([ranges[name] for name in group]).T
        spreads = np.where(highs > lows, highs - lows, np.where(highs == 0, np.inf, abs(highs)))
        return bool(spreads.min() >= _MIN_SHARE * (highs.max() - lows.min()))

    groups: Groups = []
    for name in names:
        fitting = (g for g in groups if len(g) < _MAX_PER_PANEL and can_share([*g, name]))
        if group := next(fitting, None):
            group.append(name)
        else:
            groups.append([name])
    return groups


def _stacked_panels(canvas: Canvas, groups: Groups, x_label: str) -> dict[Axes, list[str]]:
    """Make labelled panels that share the x axis, and return the fields on each.

    A user may give one Axes for each group, one for all fields, or one for each field.
    """
    names = [name for group in groups for name in group]
    if canvas.is_single_axes:
        groups = [names]
    elif len(canvas.panels) == len(names):
        groups = [[name] for name in names]
    count = len(groups)
    size = (7, 3.4) if count == 1 else (7, 2.1) if count < 4 else (4.2, 2.1)
    columns = 1 + (count > 3) + (count > 8)
    panels = dict(zip(canvas.make_panels(count, size, columns, sharex=True), groups, strict=True))
    for axes, group in panels.items():
        axes.set_ylabel(literal(", ".join(group)))
    canvas.label_axes(x_label)
    return panels


def _line(axes: Axes, x: Array, y: Array, color: Any, dash: int) -> Line2D:
    return axes.plot(x, y, color=color, linestyle=dashes(dash), marker="o" * (len(x) == 1))[0]


def _lines(
    solution: Solution, panels: dict[Axes, list[str]], x: Array, row: int | slice
) -> dict[str, Line2D]:
    """Draw a line for each unknown, which has the same colour in every plot."""
    unknowns = [*solution.fields, *solution.lumped]
    return {
        name: _line(axes, x, solution[name][row], colour(unknowns.index(name)), index)
        for axes, group in panels.items()
        for index, name in enumerate(group)
    }


def _legend_if_needed(canvas: Canvas, entries: Entries) -> None:
    """Add a legend, unless each line is named by the axis of its own panel."""
    if len(entries) > len(canvas.panels) or not canvas.is_ours:
        canvas.legend(entries)


def media_of(solution: Solution) -> dict[str, Array]:
    """Return the cell averages of the parameters in the diffusivities that vary in space."""
    if not ((problem := solution.problem) and solution.mesh):
        return {}
    texts = (text for _, text in texts_of(problem.model, [Role.DIFFUSIVITY]))
    names = sorted(set().union(*map(names_in, texts)))
    found = {name: problem.parameter_profiles.get(name) for name in names}
    return {
        n: averages_inside(p, solution.mesh)
        for n, p in found.items()
        if not isinstance(p, Constant | None)
    }


def _draw_media(solution: Solution, axes: Axes) -> Entries:
    if not (media := media_of(solution)):
        return {}
    right, x, entries = axes.twinx(), _mesh(solution).centres, Entries()
    right.spines["top"].set_visible(False)
    right.set_ylabel(literal(", ".join(media)), color=GREY)
    right.tick_params(colors=GREY)
    for index, (name, y) in enumerate(media.items()):
        (entries[f"{name}(x)"],) = right.plot(x, y, color="#c0c0c0", ls=dashes(index), lw=0.8)
    low, high = min(right.dataLim.y0, 0), max(right.dataLim.y1, 0) or 1
    right.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
    axes.set_zorder(right.get_zorder() + 1)
    axes.patch.set_visible(False)
    axes.grid(False)
    return entries


def _state_on_mesh(canvas: Canvas, solution: Solution, names: list[str], rows: slice) -> ShowRow:
    """Draw the first of some saved rows, on scales that suit them all."""

    def show(row: int) -> None:
        for name, line in lines.items():
            line.set_ydata(solution[name][row])
        if gaps is not None:
            start, stop = np.nan_to_num(gaps[row])
            band.set_bounds(start, 0, stop - start, 1)
        _show_time(solution, canvas, row)

    mesh = _mesh(solution)
    gaps = fronts.gap_interval(solution) if is_invasion(solution.problem) else None
    panels = _stacked_panels(canvas, _grouped_by_size(solution, names, rows), _x_label(mesh))
    lines = _lines(solution, panels, mesh.centres, rows.start)
    for axes in panels:
        axes.set_xlim(mesh.span)
    entries = lines | _draw_media(solution, canvas.panels[0])
    if gaps is not None:
        band = canvas.panels[0].axvspan(0, 0, color="#F0E442", alpha=0.35, linewidth=0)
        entries |= {"gap": band} if np.isfinite(gaps).any() else {}
    _legend_if_needed(canvas, entries)
    show(rows.start)
    if rows.stop is None:  # an animation
        for axes, group in panels.items():
            low = min(solution[name].min() for name in group)
            high = max(solution[name].max() for name in group)
            margin = 0.05 * (high - low or abs(high)) or 0.5
            axes.set_ylim(low - margin, high + margin)
    return show


def _state_on_grid(canvas: Canvas, solution: Solution, names: list[str], rows: slice) -> ShowRow:
    def show(row: int) -> None:
        for name, image in zip(names, images, strict=False):
            image.set_data(*image.edges, solution[name][row].T)
        _show_time(solution, canvas, row, prefix=f"{names[0]}, ")

    fields = {name: solution[name][rows] for name in _mapped(canvas, names)}
    images = maps.draw_maps(canvas, cast(Grid, solution.mesh), fields)
    show(rows.start)
    return show


def _times_on_mesh(canvas: Canvas, solution: Solution, names: list[str], rows: list[int]) -> None:
    mesh, times, entries = _mesh(solution), solution.t[rows], Entries()
    shades = mpl.colors.ListedColormap(mpl.colormaps["viridis"](np.linspace(0.8, 0, 256)))
    scale = mpl.cm.ScalarMappable(mpl.colors.Normalize(times[0], times[-1]), shades)
    are_named, labels = len(rows) <= _MAX_NAMED_TIMES, distinct_labels(times.tolist())
    for axes, group in _stacked_panels(canvas, [[n] for n in names], _x_label(mesh)).items():
        for index, field in enumerate(group):
            for k, row in enumerate(rows):
                shade = shades(k / (len(rows) - 1)) if are_named else scale.to_rgba(times[k])
                dash = index if len(group) > 1 or not are_named else len(rows) - 1 - k
                line = _line(axes, mesh.centres, solution[field][row], shade, dash)
                if are_named:
                    entries.setdefault(f"t = {labels[k]}", line)
            entries |= {field: line} if len(group) > 1 else {}
        axes.set_xlim(mesh.span)
    if not are_named:
        canvas.figure.colorbar(scale, ax=canvas.panels, label="t")
    canvas.legend(entries)


def _times_on_grid(canvas: Canvas, solution: Solution, names: list[str], rows: list[int]) -> None:
    if len(rows) > _MAX_NAMED_TIMES:
        raise InputError(f"on a Grid, give at most {_MAX_NAMED_TIMES} times, or draw an animation")
    fields = {name: solution[name][rows] for name in _mapped(canvas, names)}
    maps.draw_maps(canvas, cast(Grid, solution.mesh), fields, len(rows))
    for axes, t in zip(canvas.panels, solution.t[rows], strict=False):
        axes.set_title(f"t = {t:.4g}")


def _draw_lumped(canvas: Canvas, solution: Solution, names: list[str]) -> None:
    panels = _stacked_panels(canvas, _grouped_by_size(solution, names, slice(None)), "t")
    canvas.title(_title(solution, "lumped unknowns"))
    _legend_if_needed(canvas, {**_lines(solution, panels, solution.t, slice(None))})


def _draw_system(canvas: Canvas, solution: Solution) -> None:
    t, y, count = solution.t, solution.y, solution.y.shape[1]
    (axes,), entries = canvas.make_panels(1, (7, 3.4)), Entries()
    for index, k in enumerate(range(0, count, math.ceil(count / _MAX_LINES))):
        (entries[f"y[{k}]"],) = axes.plot(t, y[:, k], color=colour(index), ls=dashes(index))
    if len(entries) < count:
        entries[f"all {count:,}"] = axes.fill_between(t, y.min(1), y.max(1), color="#dcdcdc")
    axes.set_xlabel("t")
    canvas.title(solution.method)
    canvas.legend(entries)
