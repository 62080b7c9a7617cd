"""Which mean converges best in the plane, and which effective diffusivity predicts the tumour."""

from __future__ import annotations

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, StrMethodFormatter

import gg_mol as gg
from validation import pages

_MEANS = {"arithmetic": ("#0072B2", "o"), "harmonic": ("#D55E00", "s"), "geometric": ("#000", "^")}
_CELLS = (16, 32, 64, 128, 256)
_SQUARES = {
    "Smooth": "exp(2*cos(pi*x)*cos(pi*y))",
    "Checkerboard": gg.profiles.Raster([[10, 0.1], [0.1, 10]], (0, 1), (0, 1)),
    "Random": gg.profiles.RandomField(median=1, sigma=1.5, length=0.05, seed=0),
}
_STRIP = gg.Grid(gg.Mesh.uniform(0, 0.5, 800), gg.Mesh.uniform(0, 0.1, 160))
_TISSUES = {
    "Layers across the motion": "0.1*exp(2*sin(200*pi*x))",
    "Layers along the motion": "0.1*exp(2*sin(200*pi*y))",
    "Checkerboard": gg.profiles.Raster(
        np.where(np.indices((100, 20)).sum(axis=0) % 2, 0.02, 0.5), (0, 0.5), (0, 0.1)
    ),
    "Random": gg.profiles.RandomField(median=0.1, sigma=1.5, length=0.002, seed=0),
}


def _across(medium: object, cells: int, mean: str = "geometric") -> gg.Problem:
    """Steady flow across the unit square. The capacity of 0 makes the equation elliptic."""
    model = gg.Model(diffusivity={"u": "A"}, capacity={"u": 0}, parameters={"A": medium})
    side, ends = gg.Mesh.uniform(0, 1, cells), (gg.Dirichlet(1), gg.Dirichlet(0))
    return gg.Problem(model, gg.Grid(side, side), {"u": "1 - x"}, (0, 1), mean, {"u": {"x": ends}})


def _total_flux(problem: gg.Problem) -> float:
    along_x, _ = gg.solve(problem, "backward-euler", dt=1, t_eval=[1]).flux("u")
    return float(along_x[-1, 0].mean())


def _cell_values(problem: gg.Problem) -> np.ndarray:
    return problem.parameter_profiles["A"].averages(problem.mesh)


def _draw_medium(figure: Figure, axes: plt.Axes, problem: gg.Problem, width: float) -> None:
    extent = [edge for mesh in problem.mesh.axes for edge in mesh.span]
    image = axes.imshow(_cell_values(problem).T, origin="lower", extent=extent, norm=LogNorm())
    axes.set(xlabel="x", ylabel="y")
    bar = figure.colorbar(image, cax=axes.inset_axes((1.03, 0, width, 1)), label="A")
    if image.norm.vmax < 100 * image.norm.vmin:  # powers of ten alone could leave a single tick
        bar.set_ticks(LogLocator(subs=(1, 2, 5)))
        bar.formatter = StrMethodFormatter("{x:g}")
    bar.minorticks_off()


def means(path: Path) -> str:
    """Tabulate and draw the error of the total flux, for each medium and mean."""
    figure, panels = plt.subplots(2, 3, figsize=(10.5, 5.6), layout="constrained")
    rows = []
    for (name, medium), (above, below) in zip(_SQUARES.items(), panels.T, strict=True):
        exact = 1.0  # by Keller and Dykhne's duality
        if name == "Random":
            coarse, fine = (_total_flux(_across(medium, cells)) for cells in (512, 1024))
            exact = fine + (fine - coarse) / 3
        rows.append([name])
        for mean, (colour, marker) in _MEANS.items():
            errors = [_total_flux(_across(medium, cells, mean)) / exact - 1 for cells in _CELLS]
            rows[-1].append(f"{errors[-1]:+.1e} ({np.log2(abs(errors[-2] / errors[-1])):.1f})")
            below.loglog(_CELLS, np.abs(errors), color=colour, marker=marker, label=mean)
        _draw_medium(figure, above, _across(medium, 128), 0.05)
        above.set_title(name)
        below.set_xticks(_CELLS, map(str, _CELLS))
        below.set_xticks([], minor=True)
        below.set(xlabel="cells a side", ylabel="relative error of the flux")
    entries = panels[1, 0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=90)
    return pages.table(["Medium", *map(str.capitalize, _MEANS)], rows)


def _invasion(mesh: gg.Mesh | gg.Grid, medium: object, d: float) -> gg.Problem:
    tumour = "min(max((0.1 - x)/0.05, 0), 1)"
    start = {"u": f"1 - {tumour}", "v": tumour, "w": 0}
    model = gg.models.gatenby_gawlinski(d=d, A=medium)
    return gg.Problem(model, mesh, start, (0, 20), {"v": "arithmetic", "w": "geometric"})


def _speed(problem: gg.Problem) -> float:
    first, last = gg.fronts.position(gg.solve(problem, rtol=1e-5, t_eval=[10, 20]))
    return float(last - first) / 10


def speeds() -> str:
    """Tabulate the speed of a straight front, and how far off each uniform medium is."""
    rows = []
    for name, medium, d in [(*tissue, d) for d in (1.5, 20) for tissue in _TISSUES.items()]:
        problem = _invasion(_STRIP, medium, d)
        speed, values = _speed(problem), _cell_values(problem)
        uniform = values.mean(), 1 / (1 / values).mean(), np.exp(np.log(values).mean())
        misses = [_speed(_invasion(_STRIP.x, float(A), d)) / speed - 1 for A in uniform]
        rows.append([name, d, f"{speed:.5f}", *(f"{miss:+.1%}" for miss in misses)])
    return pages.table(["Medium", "d", "Speed", *map(str.capitalize, _MEANS)], rows)


def draw_front(path: Path) -> None:
    """Draw the front in the random tissue."""
    problem = _invasion(_STRIP, _TISSUES["Random"], 1.5)
    figure, (above, *others) = plt.subplots(3, 1, figsize=(7.5, 4.8), layout="constrained")
    _draw_medium(figure, above, problem, 0.02)
    above.set_title("The acid's diffusivity")
    gg.solve(problem, rtol=1e-5, t_eval=[20]).plot(fields=["v", "w"], ax=others)
    figure.savefig(path, dpi=90)
