"""Pictures of one solution."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import matplotlib as mpl
import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from gg_mol import checks, fronts
from gg_mol.checks import Array
from gg_mol.description.functions.profiles import Constant
from gg_mol.description.grid import Grid
from gg_mol.description.terms import Role, texts_of
from gg_mol.errors import InputError
from gg_mol.expressions.text import names_in
from gg_mol.presentation import maps
from gg_mol.presentation.cell_images import CellImage
from gg_mol.presentation.figures import (
    AxesLike,
    Canvas,
    Film,
    canvas,
    is_one,
    label_sides,
    listed_axes,
    literal,
    slant_crowded_ticks,
    tidy_log_ticks,
)
from gg_mol.presentation.labels import in_brief
from gg_mol.presentation.looks import GREY, Look, colour, dashes
from gg_mol.studies.fronts.measures import is_invasion

if TYPE_CHECKING:
    from gg_mol.description.mesh import Mesh
    from gg_mol.results.solution import Solution

_MOST_LINES = 12
_MOST_NAMED_TIMES = 8
_MOST_FRAMES = 51
_MOST_DOTS = 10_000  # that a PDF has one by one
_MOST_TO_A_PANEL = 5
_MOST_IN_TITLE = 3
_LEAST_SHARE = 0.1  # of a panel's height, for the range of each field on it

Names = str | Sequence[str] | None


def _mesh(solution: Solution) -> Mesh:
    if not solution.mesh:
        raise InputError("this plot needs the solution of a Problem, which has a mesh")
    if isinstance(solution.mesh, Grid):
        raise InputError("this plot needs a Mesh. On a Grid, draw several times, or an animation")
    return solution.mesh


def _along(mesh: Mesh) -> str:
    return "x" if mesh.geometry == "slab" else "radius"


def _title(solution: Solution, what: str) -> str:
    name = solution.problem.name if solution.problem else ""
    return f"{name}: {what}" if name else what


def _chosen(solution: Solution, fields: Names) -> list[str]:
    names = solution.fields if fields is None else checks.listed(fields, "fields")
    if lumped := [name for name in names if name in solution.lumped]:
        raise InputError(
            f"{lumped[0]!r} is lumped, so it does not vary in space. Draw it against time, with "
            f"plot(fields={lumped[0]!r}) and no field beside it"
        )
    return list(dict.fromkeys(checks.choice(name, solution.fields, "field") for name in names))


def _moment(solution: Solution, row: int) -> str:
    """Describe a saved row by its time, and by the first few lumped unknowns."""
    time = "steady state" if solution.method == "steady" else f"t = {solution.t[row]:.4g}"
    values = (f"{name} = {solution[name][row]:.4g}" for name in solution.lumped[:_MOST_IN_TITLE])
    return ", ".join([time, *values])


def _rows(solution: Solution, t: Any) -> list[int]:
    """Return the saved rows nearest to some times."""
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


def _by_size(solution: Solution, fields: list[str], rows: Any) -> list[list[str]]:
    """Group the fields, so that none is flattened by another on its panel."""
    ranges = {f: (solution[f][rows].min(), solution[f][rows].max()) for f in fields}

    def suit(group: list[str]) -> bool:
        lows, highs = np.array([ranges[field] for field in group]).T
        spreads = np.where(highs > lows, highs - lows, np.where(highs == 0, np.inf, abs(highs)))
        return bool(spreads.min() >= _LEAST_SHARE * (highs.max() - lows.min()))

    groups: list[list[str]] = []
    for field in fields:
        fitting = (g for g in groups if len(g) < _MOST_TO_A_PANEL and suit([*g, field]))
        if group := next(fitting, None):
            group.append(field)
        else:
            groups.append([field])
    return groups


def _spread(groups: list[list[str]], ax: AxesLike) -> list[list[str]]:
    """Fit the groups of fields to the axes that the user gave: one for all, or one for each."""
    fields = [field for group in groups for field in group]
    if is_one(ax):
        return [fields]
    has_one_each = len(listed_axes(ax)) == len(fields) > len(groups)
    return [[field] for field in fields] if has_one_each else groups


def _strips(count: int) -> Look:
    """Return the layout of panels that share the x axis."""
    size = (7, 3.4) if count == 1 else (7, 2.1) if count < 4 else (4.2, 2.1)
    return {"size": size, "across": 1 + (count > 3) + (count > 8), "sharex": True}


def media_of(solution: Solution) -> dict[str, Array]:
    """Return the cell averages of the parameters in the diffusivities that vary in space."""
    if not (problem := solution.problem):
        return {}
    texts = (text for _, text in texts_of(problem.model, [Role.DIFFUSIVITY]))
    found = {
        n: problem.parameter_profiles.get(n) for n in sorted(set().union(*map(names_in, texts)))
    }
    return {
        n: p.averages(problem.mesh) for n, p in found.items() if not isinstance(p, Constant | None)
    }


def _draw_media(solution: Solution, axes: Axes) -> dict[str, Artist]:
    """Draw the profiles in the diffusivities behind the fields, on a scale of their own."""
    if not (media := media_of(solution)):
        return {}
    right, mesh, lines = axes.twinx(), _mesh(solution), {}
    right.spines["top"].set_visible(False)
    right.set_ylabel(literal(", ".join(media)), color=GREY)
    right.tick_params(colors=GREY)
    for index, (name, averages) in enumerate(media.items()):
        look = {"color": "#c0c0c0", "linestyle": dashes(index), "linewidth": 0.8}
        (lines[f"{name}(x)"],) = right.plot(mesh.centres, averages, **look)
    low, high = min(right.dataLim.y0, 0), max(right.dataLim.y1, 0) or 1
    right.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
    axes.set_zorder(right.get_zorder() + 1)
    axes.patch.set_visible(False)
    axes.grid(False)
    return {**lines}


def _line(axes: Axes, mesh: Mesh, values: Array, **look: Any) -> Line2D:
    return axes.plot(mesh.centres, values, marker="o" if mesh.cells == 1 else "", **look)[0]


def _draw_state(
    solution: Solution, drawn: Canvas, groups: list[list[str]], first_row: int
) -> Callable[[int], None]:
    """Draw one saved row, and return a function that shows another in its place."""
    mesh, first, lines = _mesh(solution), drawn.panels[0], {}
    for axes, group in zip(drawn.panels, groups, strict=True):
        for index, field in enumerate(group):
            look = {"color": colour(solution.fields.index(field)), "linestyle": dashes(index)}
            lines[field] = _line(axes, mesh, solution[field][first_row], **look)
        axes.set(ylabel=literal(", ".join(group)), xlim=mesh.span)
    entries = lines | _draw_media(solution, first)
    gaps = band = None
    if is_invasion(solution.problem):
        gaps = fronts.gap_interval(solution)
        band = first.axvspan(0, 0, color="#F0E442", alpha=0.35, linewidth=0)
        entries |= {"gap": band} if np.isfinite(gaps).any() else {}
    label_sides(drawn, _along(mesh))
    drawn.legend(entries if len(entries) > len(groups) or not drawn.is_ours else {})

    def show(row: int) -> None:
        for field, line in lines.items():
            line.set_ydata(solution[field][row])
        if gaps is not None and band:
            start, stop = np.nan_to_num(gaps[row])
            band.set_bounds(start, 0, stop - start, 1)
        drawn.title(_title(solution, time := _moment(solution, row)))
        if not drawn.is_for_screen:
            first.set_title(literal(time))

    show(first_row)
    return show


def _draw_maps(
    solution: Solution, grid: Grid, drawn: Canvas, names: list[str], rows: slice | list[int]
) -> Callable[[int], None]:
    """Do the same on a grid, with scales that suit some `rows`."""
    show_fields = maps.draw_state(drawn, grid, {name: solution[name] for name in names}, rows)

    def show(row: int) -> None:
        show_fields(row)
        drawn.title(_title(solution, time := _moment(solution, row)))
        if not drawn.is_for_screen:
            drawn.panels[0].set_title(literal(f"{names[0]}, {time}"))

    show(rows[0] if isinstance(rows, list) else 0)
    return show


def _maps(
    solution: Solution, grid: Grid, rows: list[int], names: list[str], ax: AxesLike, style: str
) -> Figure:
    names = names[: 1 if is_one(ax) else None]
    if len(rows) > _MOST_NAMED_TIMES:
        raise InputError(f"on a Grid, give at most {_MOST_NAMED_TIMES} times, or draw an animation")
    with maps.panels(grid, len(names), len(rows), ax, style) as drawn:
        if rows[1:]:
            maps.draw_times(drawn, grid, {n: solution[n][rows] for n in names}, solution.t[rows])
            drawn.title(_title(solution, f"the solution at {len(rows)} times"))
        else:
            _draw_maps(solution, grid, drawn, names, rows)
    return drawn.figure


def _draw_times(
    solution: Solution, drawn: Canvas, groups: list[list[str]], rows: list[int]
) -> None:
    """Draw several saved rows, the later the darker."""
    mesh, times, entries = _mesh(solution), solution.t[rows], dict[str, Artist]()
    shades = mpl.colors.ListedColormap(mpl.colormaps["viridis"](np.linspace(0.8, 0, 256)))
    scale = mpl.cm.ScalarMappable(mpl.colors.Normalize(times[0], times[-1]), shades)
    are_named = len(rows) <= _MOST_NAMED_TIMES
    texts = dict(zip(times, in_brief(times.tolist()), strict=True))
    for axes, group in zip(drawn.panels, groups, strict=True):
        for index, field in enumerate(group):
            for order, (row, time) in enumerate(zip(rows, times, strict=True)):
                shade = shades(order / (len(rows) - 1)) if are_named else scale.to_rgba(time)
                dash = index if len(group) > 1 or not are_named else len(rows) - 1 - order
                line = _line(axes, mesh, solution[field][row], color=shade, linestyle=dashes(dash))
                if are_named:
                    entries.setdefault(f"t = {texts[time]}", line)
            entries |= {field: line} if len(group) > 1 else {}
        axes.set(ylabel=literal(", ".join(group)), xlim=mesh.span)
    label_sides(drawn, _along(mesh))
    if not are_named:
        drawn.figure.colorbar(scale, ax=drawn.panels, label="t")
    drawn.title(_title(solution, f"the solution at {len(rows)} times"))
    drawn.legend(entries)


def _unknowns(solution: Solution, ax: AxesLike, style: str) -> Figure:
    """Draw a System against time: a few unknowns as lines, and the range of all as a band."""
    shown = range(0, solution.y.shape[1], math.ceil(solution.y.shape[1] / _MOST_LINES))
    with canvas(1, ax, style, (7, 3.4)) as drawn:
        (axes,) = drawn.panels
        lines = axes.plot(solution.t, solution.y[:, shown])
        for index, line in enumerate(lines):
            line.set(color=colour(index), linestyle=dashes(index))
        entries: dict[str, Artist] = {f"y[{k}]": one for k, one in zip(shown, lines, strict=True)}
        if len(shown) < (count := solution.y.shape[1]):
            low, high = solution.y.min(axis=1), solution.y.max(axis=1)
            entries[f"all {count:,}"] = axes.fill_between(solution.t, low, high, color="#dcdcdc")
        axes.set_xlabel("t")
        drawn.title(solution.method)
        drawn.legend(entries)
    return drawn.figure


def _lumped(solution: Solution, names: list[str], ax: AxesLike, style: str) -> Figure:
    """Draw some lumped unknowns against time."""
    groups = _spread(_by_size(solution, names, slice(None)), ax)
    with canvas(len(groups), ax, style, **_strips(len(groups))) as drawn:
        lines, marker = dict[str, Artist](), "o" * (len(solution.t) == 1)
        for axes, group in zip(drawn.panels, groups, strict=True):
            for index, name in enumerate(group):
                place = len(solution.fields) + solution.lumped.index(name)
                look: Look = {"color": colour(place), "linestyle": dashes(index), "marker": marker}
                (lines[name],) = axes.plot(solution.t, solution[name], **look)
            axes.set_ylabel(literal(", ".join(group)))
        label_sides(drawn, "t")
        drawn.title(_title(solution, "lumped unknowns"))
        drawn.legend(lines if len(lines) > len(groups) or not drawn.is_ours else {})
    return drawn.figure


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
    and the interstitial gap is marked. At several times, each field has its own panel.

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
    if not solution.mesh:
        return _unknowns(solution, ax, style)
    if fields is not None and all(n in solution.lumped for n in checks.listed(fields, "fields")):
        return _lumped(solution, list(dict.fromkeys(checks.listed(fields, "fields"))), ax, style)
    rows, names = _rows(solution, t), _chosen(solution, fields)
    if isinstance(solution.mesh, Grid):
        return _maps(solution, solution.mesh, rows, names, ax, style)
    is_overlay = len(rows) > 1
    groups = _spread([[n] for n in names] if is_overlay else _by_size(solution, names, rows), ax)
    with canvas(len(groups), ax, style, **_strips(len(groups))) as drawn:
        if is_overlay:
            _draw_times(solution, drawn, groups, rows)
        else:
            _draw_state(solution, drawn, groups, rows[0])
    return drawn.figure


def animation(
    solution: Solution, *, fields: Names = None, ax: AxesLike = None, style: str = "screen"
) -> FuncAnimation:
    """Animate `profiles`. Write it with ``.save("run.gif")``.

    The frames are up to 51 of the saved times, and those at which a field is highest and lowest.
    """
    show: Any
    names = _chosen(solution, fields)
    if isinstance(grid := solution.mesh, Grid):
        names = names[: 1 if is_one(ax) else None]
        with maps.panels(grid, len(names), 1, ax, style) as drawn:
            show = _draw_maps(solution, grid, drawn, names, slice(None))
    else:
        _mesh(solution)
        groups = _spread(_by_size(solution, names, slice(None)), ax)
        with canvas(len(groups), ax, style, **_strips(len(groups))) as drawn:
            show = _draw_state(solution, drawn, groups, 0)
            for axes, group in zip(drawn.panels, groups, strict=True):
                low, high = (
                    min(solution[f].min() for f in group),
                    max(solution[f].max() for f in group),
                )
                margin = 0.05 * (high - low or abs(high)) or 0.5
                axes.set_ylim(low - margin, high + margin)
    if drawn.is_ours:  # laying out each frame is slow, and makes the axes shake
        drawn.figure.draw_without_rendering()
        with mpl.rc_context({"figure.autolayout": False, "figure.constrained_layout.use": False}):
            drawn.figure.set_layout_engine(None)  # with "none", each frame is still drawn twice
    rows = np.linspace(0, len(solution.t) - 1, _MOST_FRAMES).round().astype(int)
    peaks = [of(solution[f]) // solution[f][0].size for f in names for of in (np.argmin, np.argmax)]
    return Film(drawn.figure, show, np.union1d(rows, peaks))


def speed(
    solution: Solution, field: str = "v", *, ax: AxesLike = None, style: str = "screen"
) -> Figure:
    """Draw the LeVeque-Yee speed of a field's front against time. Options are as in `profiles`."""
    speeds = fronts.speed(solution, field)
    with canvas(1, ax, style, (7, 3.2)) as drawn:
        (axes,) = drawn.panels
        axes.plot((solution.t[1:] + solution.t[:-1]) / 2, speeds, color=colour(0))
        axes.set(xlabel="t", ylabel="speed")
        axes.axhline(0, color=GREY, linewidth=0.8)
        drawn.title(_title(solution, f"speed of the front of {field}"))
    return drawn.figure


def history(solution: Solution, *, ax: AxesLike = None, style: str = "screen") -> Figure:
    """Draw the size of each attempted step against time. The run needs ``history=True``."""
    if (attempts := solution.history) is None:
        raise InputError("this solution has no record of its steps; solve with history=True")
    series = {"accepted": (attempts[attempts.accepted], ".")}
    if solution.stats.rejected is not None:
        series["rejected"] = (attempts[~attempts.accepted], "x")
    look: Look = {"ls": "", "rasterized": len(attempts) > _MOST_DOTS}
    with canvas(1, ax, style, (7, 3.2)) as drawn:
        (axes,), entries = drawn.panels, {}
        for index, (name, (rows, marker)) in enumerate(series.items()):
            (dots,) = axes.plot(rows.t, rows.dt, marker=marker, color=colour(index), **look)
            entries[f"{len(rows):,} {name}"] = dots
        axes.set(xlabel="t", ylabel="step", yscale="log")
        tidy_log_ticks(axes)
        drawn.title(_title(solution, f"steps of {solution.method}"))
        drawn.legend(entries)
    return drawn.figure


def space_time(
    solution: Solution, *, fields: Names = None, ax: AxesLike = None, style: str = "screen"
) -> Figure:
    """Draw each field as a map over x and t. A single `ax` gets the first field."""
    mesh, names = _mesh(solution), _chosen(solution, fields)[: 1 if is_one(ax) else None]
    if len(solution.t) < 2:
        raise InputError("a space-time map needs at least two saved times")
    times = np.r_[solution.t[0], (solution.t[1:] + solution.t[:-1]) / 2, solution.t[-1]]
    with canvas(len(names), ax, style, sharex=True, sharey=True) as drawn:
        for axes, field in zip(drawn.panels, names, strict=True):
            image = CellImage(axes, mesh.edges, times, solution[field])
            axes.set_title(literal(field))
            drawn.figure.colorbar(image, ax=axes)
        label_sides(drawn, _along(mesh), "t")
        drawn.title(_title(solution, "space and time"))
        slant_crowded_ticks(drawn)
    return drawn.figure
