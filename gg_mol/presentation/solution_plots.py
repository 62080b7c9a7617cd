"""Pictures of one solution."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from gg_mol import checks
from gg_mol.description.expressions import names_in
from gg_mol.description.profiles import Constant
from gg_mol.errors import InputError
from gg_mol.presentation.figures import GREY, colour, legend, literal, panels
from gg_mol.studies import fronts

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation

    from gg_mol.description.mesh import Mesh
    from gg_mol.integration.solution import Solution

_MOST_LINES = 12
_MOST_FRAMES = 51
_MOST_PIXELS = 1000


def _mesh(solution: Solution) -> Mesh:
    if not solution.mesh:
        raise InputError("this plot needs the solution of a Problem, which has a mesh")
    return solution.mesh


def _title(solution: Solution, what: str) -> str:
    name = solution.problem.name if solution.problem else ""
    return f"{name}: {what}" if name else what


def _draw_profiles(solution: Solution) -> tuple[Figure, Callable[[int], Any]]:
    """Return the figure, and a function that shows the saved time of a given index in it."""
    mesh, problem = _mesh(solution), solution.problem
    figure, (axes,) = panels(1, "", (7, 3.4))
    lines = [
        axes.plot(mesh.centres, solution[f][-1], color=colour(k))[0]
        for k, f in enumerate(solution.fields)
    ]
    entries: dict[str, Any] = dict(zip(solution.fields, lines, strict=True))
    if problem:
        used = sorted(set().union(*map(names_in, problem.model.diffusivity.values())))
        media = {
            n: p
            for n in used
            if not isinstance(p := problem.parameter_profiles.get(n), Constant | None)
        }
        if media:
            right = axes.twinx()
            right.spines["top"].set_visible(False)
            right.set_ylabel(literal(", ".join(media)), color=GREY)
            right.tick_params(colors=GREY)
            for style, (name, profile) in zip(
                ("-", "--", ":") * len(media), media.items(), strict=False
            ):
                look = {"color": "#b4b4b4", "linestyle": style, "linewidth": 1}
                (entries[f"{name}(x)"],) = right.plot(mesh.centres, profile.averages(mesh), **look)
            right.set_ylim(np.array([-0.05, 1.05]) * right.dataLim.y1)
            axes.set_zorder(1)
            axes.patch.set_visible(False)
            axes.grid(False)
    gaps = band = None
    if fronts.is_invasion(solution.problem):
        gaps = fronts.gap_interval(solution)
        band = axes.axvspan(0, 0, color="#F0E442", alpha=0.35, linewidth=0)
        entries |= {"gap": band} if np.isfinite(gaps).any() else {}
    axes.set(xlabel="x" if mesh.geometry == "slab" else "radius", xlim=mesh.span)
    legend(figure, entries)

    def show(row: int) -> None:
        for field, line in zip(solution.fields, lines, strict=True):
            line.set_ydata(solution[field][row])
        if gaps is not None and band:
            start, stop = np.nan_to_num(gaps[row])
            band.set_bounds(start, 0, stop - start, 1)
        figure.suptitle(literal(_title(solution, f"t = {solution.t[row]:.4g}")))

    return figure, show


def profiles(solution: Solution, t: float | None = None) -> Figure:
    """Draw the fields at the saved time nearest to `t`, by default the last.

    A diffusivity's profile is drawn behind them, and the interstitial gap is marked. A System from
    callables is drawn against time instead.
    """
    if not solution.mesh:
        figure, (axes,) = panels(1, solution.method, (7, 3.4))
        shown = range(0, solution.y.shape[1], -(-solution.y.shape[1] // _MOST_LINES))
        legend(figure, {f"y[{k}]": axes.plot(solution.t, solution.y[:, k])[0] for k in shown})
        axes.set_xlabel("t")
        return figure
    row = -1 if t is None else int(np.argmin(np.abs(solution.t - checks.number(t, "t"))))
    figure, show = _draw_profiles(solution)
    show(row)
    figure.axes[0].relim()
    figure.axes[0].autoscale(axis="y")
    return figure


def animation(solution: Solution) -> FuncAnimation:
    """Animate `profiles` over at most 51 of the saved times. Write it with ``.save("run.gif")``."""
    from matplotlib.animation import FuncAnimation

    figure, show = _draw_profiles(solution)
    low, high = solution.y.min(), solution.y.max()
    margin = 0.05 * (high - low) or 0.5
    figure.axes[0].set_ylim(low - margin, high + margin)
    show(0)
    figure.draw_without_rendering()
    figure.set_layout_engine("none")  # laying out each frame is slow, and makes the axes shake
    rows = np.unique(np.linspace(0, len(solution.t) - 1, _MOST_FRAMES).round().astype(int))
    return FuncAnimation(figure, show, rows, interval=100)


def speed(solution: Solution, field: str = "v") -> Figure:
    """Draw the LeVeque-Yee speed of a field's front against time."""
    speeds = fronts.speed(solution, field)
    figure, (axes,) = panels(1, _title(solution, f"speed of the front of {field}"), (7, 3.2))
    axes.plot((solution.t[1:] + solution.t[:-1]) / 2, speeds, color=colour(0))
    axes.set(xlabel="t", ylabel="speed")
    axes.axhline(0, color=GREY, linewidth=0.8)
    return figure


def space_time(solution: Solution) -> Figure:
    """Draw each field as a map over x and t."""
    mesh = _mesh(solution)
    if len(solution.t) < 2:
        raise InputError("a space-time map needs at least two saved times")
    figure, grid = panels(len(solution.fields), _title(solution, "space and time"), sharey=True)
    rows, cells = (
        slice(None, None, -(-size // _MOST_PIXELS)) for size in (len(solution.t), mesh.cells)
    )
    for axes, field in zip(grid, solution.fields, strict=True):
        axes.grid(False)
        values = solution[field][rows, cells]
        image = axes.pcolormesh(mesh.centres[cells], solution.t[rows], values, rasterized=True)
        axes.set(title=literal(field), xlabel="x", xlim=mesh.span, ylim=solution.t[[0, -1]])
        figure.colorbar(image, ax=axes)
    grid[0].set_ylabel("t")
    return figure
