"""Regenerate the measured tables and pictures of the README and the manual."""

from __future__ import annotations

import contextlib
import shutil
import warnings
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import gg_mol as gg
from validation import media, pages

_FIXED = (
    *("paper-imex", "ars222", "ars443", "ark324", "ark436", "strang", "sbdf2", "sbdf3"),
    *("tr-bdf2", "sdirk4", "rodas4p", "rodas5p"),
)


def order_reduction() -> str:
    """Tabulate the observed orders on one manufactured problem, as it goes from mild to stiff."""

    def made(diffusivity: float, cells: int, end: object) -> gg.Problem:
        model = gg.Model({"u": "u*(1 - u)"}, {"u": "D*(1 + u^2)"}, {"D": diffusivity})
        mesh = gg.Mesh.uniform(0, 1, cells)
        problem = gg.Problem(model, mesh, {"u": 0}, (0, 1), boundary={"u": (end, end)})
        return gg.manufacture(problem, {"u": "1 + sin(2*x + 3*t)/2"})

    cases = {
        "Not stiff": (made(0.01, 5, gg.Dirichlet(0)), (1 / 16, 1 / 32, 1 / 64)),
        "Stiff": (made(1, 400, gg.Dirichlet(0)), (1 / 128, 1 / 256, 1 / 512)),
        "`periodic`": (gg.load_case("periodic"), (0.02, 0.01, 0.005, 0.0025, 0.00125)),
    }
    columns = []
    for problem, dts in cases.values():
        table = gg.studies.time_order(problem, _FIXED, dts).table
        table = table[table.field == table.field.iloc[-1]].dropna(subset="order")
        slopes = table.groupby("method").order.apply(lambda p: ", ".join(f"{v:.1f}" for v in p))
        columns.append([slopes.get(name, "at the floor") for name in _FIXED])
    rows = [
        [f"`{name}`", gg.methods()[name].order, *orders]
        for name, *orders in zip(_FIXED, *columns, strict=True)
    ]
    return pages.table(["Method", "Design", *cases], rows)


def fast_growth() -> str:
    """Tabulate the largest error on `fast-growth`, or how the run ended."""
    problem = gg.load_case("fast-growth")
    truth = gg.solve(problem, rtol=1e-11, atol={"u": 1e-13, "v": 1e-20, "w": 1e-13}).y
    settings = {
        "Defaults": {},
        '`atol={"v": 1e-14}`': {"atol": {"v": 1e-14}},
        "`rtol=1e-3, atol=1e-6`": {"rtol": 1e-3, "atol": 1e-6},
    }

    def outcome(method: str, options: dict[str, object]) -> str:
        try:
            solution = gg.solve(problem, method, **options)
        except gg.IntegrationError:
            return "`IntegrationError`"
        warns = any("the mesh is too coarse" not in said for said in solution.warnings)
        return f"{np.abs(solution.y - truth).max():.0e}" + ", warns" * warns

    methods = ("rodas5p", "ark436", "bdf", "radau", "lsoda", "ida", "cvode")
    rows = [[f"`{m}`", *(outcome(m, options) for options in settings.values())] for m in methods]
    return pages.table(["Method", *settings], rows)


def quasi_steady() -> str:
    """Tabulate how far the tumour model is from its limit, as the acid's capacity falls."""
    problem = gg.load_case("quasi-steady")
    limit, rows = gg.solve(problem, rtol=1e-9), []
    for epsilon in (1, 0.1, 0.01, 0.001):
        full = gg.solve(problem.replace(parameters={"epsilon": epsilon}), rtol=1e-9)
        rows.append([epsilon, *(f"{np.abs(full[f] - limit[f])[-1].max():.1e}" for f in "uvw")])
    return pages.table(["epsilon", *"uvw"], rows)


def draw_examples(folder: Path) -> dict[str, Any]:
    """Run the pages whose examples save their own pictures. Return what the last defines."""
    style = {"figure.figsize": (6.5, 2.9), "figure.constrained_layout.use": True, "savefig.dpi": 90}
    shutil.copy(pages.DOCS / "how-to/release.csv", folder)
    with contextlib.chdir(folder), plt.rc_context(style):
        for page in ("../README.md", "tutorial.md", "how-to/into-a-paper.md", "how-to/examples.md"):
            code = "\n".join(pages.code_blocks(pages.DOCS / page, "python"))
            exec(compile(code, page, "exec"), names := {})
    return names


def draw_gallery(examples: dict[str, Any], path: Path) -> None:
    """Draw an overview: three of the worked examples, and the tumour model."""
    with plt.rc_context({"font.size": 9}):
        figure, axes = plt.subplots(1, 4, figsize=(11.5, 2.7), layout="constrained")
        ring, wall, particle, tumour = axes
        gg.plots.space_time(gg.solve(examples["ring"]), ax=ring)
        days = gg.solve(examples["wall"], t_eval=np.linspace(*examples["wall"].t_span, 500))
        wall.plot(days.t / 3600, days.at("T", [0, 0.2]), label=["outer face", "behind the brick"])
        wall.set(xlabel="hours", ylabel="T, K", ylim=(272, 296))
        wall.legend(fontsize="small", loc="upper left")
        gg.solve(examples["particle"]).plot([300, 600, 1800, 3000], ax=particle)
        particle.set(xlabel="radius, \u00b5m", ylabel="lithium, mol/m\u00b3")
        particle.xaxis.set_major_formatter(lambda metres, _: f"{1e6 * metres:g}")
        gg.solve(gg.load_case("single-jump-ramp")).plot(ax=tumour)
        titles = ("Chemotaxis", "A wall in the weather", "A battery particle", "Tumour invasion")
        for panel, title in zip(axes, titles, strict=True):
            panel.set_title(title)
        figure.savefig(path, dpi=100)


def draw_barenblatt(path: Path) -> None:
    """Draw the porous-medium front with each mean."""
    start = "max(0, 1 - x^2/12)"
    problem = gg.Problem(
        gg.models.porous_medium(), gg.Mesh.uniform(0, 6, 100), {"u": start}, (1, 3)
    )
    x = problem.mesh.centres
    figure, axes = plt.subplots(figsize=(6.5, 2.9), layout="constrained")
    axes.plot(x, np.maximum(0, 1 - x**2 / 12), color="#b4b4b4", label="initial, t = 1")
    for mean, colour in (("arithmetic", "#0072B2"), ("harmonic", "#D55E00")):
        solution = gg.solve(problem.replace(mean=mean))
        axes.plot(x, solution["u"][-1], color=colour, linewidth=2.5, label=f"{mean}, t = 3")
    exact = np.maximum(0, 1 - x**2 / (12 * 3 ** (2 / 3))) / 3 ** (1 / 3)
    axes.plot(x, exact, "k--", linewidth=1, label="Barenblatt, t = 3")
    axes.set(xlabel="x", ylabel="u")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=100)


def draw_means(path: Path) -> None:
    """Draw the orders in space that the two means have at a jump."""
    problem = gg.load_case("single-jump-ramp")
    study = gg.studies.space_order(problem, [200, 400, 800, 1600, 3200], ["arithmetic", "harmonic"])
    figure = study.plot()
    figure.set_size_inches(9.5, 3.3)
    figure.savefig(path, dpi=90)


def main() -> None:
    """Write the tables and the pictures."""
    options = pages.arguments(__doc__, "figures")
    warnings.simplefilter("ignore", gg.AccuracyWarning)  # the tables report them
    blocks = {"order reduction": order_reduction(), "fast growth": fast_growth()}
    limit = {"quasi-steady": quasi_steady()}
    plane = {
        "means": media.means(options.out / "plane-means.png"),
        "speeds": media.speeds(),
    }
    pages.write(options.out, blocks | limit | plane)
    draw_gallery(draw_examples(options.out), options.out / "gallery.png")
    media.draw_front(options.out / "plane-front.png")
    draw_barenblatt(options.out / "barenblatt.png")
    draw_means(options.out / "means.png")
    if options.update_docs:
        pages.fill("numerics/methods.md", blocks)
        pages.fill("tumour/model.md", limit)
        pages.fill("numerics/media.md", plane)
        for picture in options.out.glob("*.png"):
            shutil.copy(picture, pages.DOCS / "images")


if __name__ == "__main__":
    main()
