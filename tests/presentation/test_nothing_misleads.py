"""What a reader sees in a figure or a caption is what the data hold."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.colors import LogNorm, Normalize, SymLogNorm

import gg_mol as gg
from gg_mol.presentation.figures import method_properties
from tests.support import rod


def still(mesh, start):
    return gg.solve(gg.Problem(gg.Model({"u": 0}), mesh, {"u": start}, (0, 1)), t_eval=[0, 1])


def places_of(value, axes):
    """Return the x and y of the pixels that have the colour of a value, in the drawn figure."""
    axes.figure.canvas.draw()
    pixels = np.asarray(axes.figure.canvas.buffer_rgba())[::-1].astype(int)
    is_alike = np.abs(pixels - axes.images[0].to_rgba(value, bytes=True)).max(axis=2) <= 1
    points = np.argwhere(is_alike)[:, ::-1] + 0.5
    inside = points[[axes.bbox.padded(1).contains(*point) for point in points]]
    assert len(inside), f"{value} is not drawn"
    return axes.transData.inverted().transform(inside).T


@pytest.mark.parametrize("style", ["screen", "print"])
@pytest.mark.parametrize(
    ("mesh", "spike", "dip"),
    [
        (gg.Mesh.uniform(0, 1, 5000), 1001, 3333),
        (gg.Mesh.uniform(0, 1, 5000), 0, -1),
        (gg.Mesh([0, 0.3, 0.300001, 0.7, 0.700001, 1]), 1, 3),
    ],
)
def test_a_spike_and_a_dip_of_one_cell_are_in_a_space_time_map(mesh, spike, dip, style):
    start = mesh.centres.copy()
    start[[spike, dip]] = 2, -1
    axes = gg.plots.space_time(still(mesh, start), style=style).axes[0]
    for value, cell in ((2.0, spike), (-1.0, dip)):
        assert places_of(value, axes)[0] == pytest.approx(mesh.centres[cell], abs=0.006)


def test_one_saved_time_of_thousands_is_in_a_map_and_in_a_film():
    problem = rod(0, cells=2, reaction="-2*(t - 0.3331)/4e-8*exp(-(t - 0.3331)^2/4e-8)")
    solution = gg.solve(problem, t_eval=np.linspace(0, 1, 3001))
    peak = solution["u"].max()
    assert peak > 0.5
    assert places_of(peak, gg.plots.space_time(solution).axes[0])[1] == pytest.approx(
        0.333, abs=0.005
    )
    film = gg.plots.animation(solution)
    assert solution["u"][list(film.new_frame_seq())].max() == peak
    film.figure.canvas.draw()  # or Matplotlib warns of an unused animation


def test_a_membrane_and_a_single_cell_are_in_the_map_of_a_grid():
    start = np.ones((701, 701))
    start[211], start[491, 351] = 0, 2
    side = gg.Mesh.uniform(0, 1, 701)
    made = still(gg.Grid(side, side), start)
    axes = made.plot().axes[0]
    assert places_of(0.0, axes)[0] == pytest.approx(0.302, abs=0.005)
    assert pytest.approx(np.array([[0.701, 0.501]]), abs=0.005) == places_of(2.0, axes).T


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("along", "is_set_first"), [(0, False), (1, False), (0, True)])
def test_a_step_stays_in_place_on_a_logarithmic_axis(along, is_set_first):
    side, scale = gg.Mesh.uniform(0, 1e-3, 100), {f"{'xy'[along]}scale": "log"}
    given = plt.subplot(**scale) if is_set_first else None
    axes = still(gg.Grid(side, side), f"{'xy'[along]} < 1e-4").plot(ax=given).axes[0]
    axes.set(**({} if is_set_first else scale))
    places = places_of(1.0, axes)[along]
    assert (places.min() < 1e-5, places.max()) == (True, pytest.approx(1e-4, rel=0.02))
    assert min(axes.bbox.size) > 100


def test_a_system_shows_the_range_of_the_unknowns_that_have_no_line():
    start = np.where(np.arange(100) == 5, 9.0, 1.0)
    (axes,) = gg.solve(gg.System(lambda t, y: -y, start, (0, 1))).plot().axes
    assert axes.collections[0].get_paths()[0].vertices[:, 1].max() == 9


def test_methods_in_one_plot_differ_in_colour_and_also_in_grey():
    names = [*gg.methods(), "mine", "mine #2"]
    for seed in range(50):
        some = np.random.default_rng(seed).choice(names, 9, replace=False).tolist()
        looks = method_properties(list(dict.fromkeys(["paper-imex", "ark436", *some])))
        assert len({look["color"] for look in looks}) == len(looks)
        assert len({(look["marker"], look["linestyle"]) for look in looks}) == len(looks)
        assert "*" not in {look["marker"] for look in looks}


def errors(change=lambda error: error):
    dt, cells = (
        xr.DataArray(0.1 / 2 ** np.arange(7), dims="dt"),
        xr.DataArray([25, 50, 200], dims="cells"),
    )
    return xr.Dataset({"error": change(dt**2 + cells**-2.0)}, {"dt": dt, "cells": cells})


@pytest.mark.parametrize(
    ("change", "scale", "name"),
    [
        (lambda error: error, LogNorm, "log"),
        (lambda error: (error - error.min()) ** 2, SymLogNorm, "symlog"),
        (lambda error: error - 1e-4, Normalize, "linear"),
        (lambda error: error + 1, Normalize, "linear"),
    ],
)
def test_a_sweep_of_errors_has_a_logarithmic_scale(change, scale, name):
    assert type(gg.plots.sweep(errors(change)).axes[0].images[0].norm) is scale
    assert gg.plots.sweep(errors(change).sel(cells=200)).axes[0].get_yscale() == name


def test_the_tail_of_a_front_gets_no_logarithmic_scale():
    result = gg.sweep(rod("exp(-99*x)", 1e-4, reaction="-k*u", parameters={"k": 1}), {"k": [1, 2]})
    for shown in (result, result.u):
        assert gg.plots.sweep(shown).axes[0].get_yscale() == "linear"


def test_labels_are_slanted_only_where_they_would_touch():
    for inches, angle in ((3, 45), (9, 0)):
        _, axes = plt.subplots(figsize=(inches, 3))
        gg.plots.sweep(errors(), ax=axes)
        assert {label.get_rotation() for label in axes.get_xticklabels()} == {angle}


def test_a_caption_is_short_and_has_no_code(tmp_path):
    given = {"A": gg.profiles.Step(0.1, 1, at=0.5), "k": "2*exp(-x**2)"}
    problem = rod("x", 0.1, 10, diffusivity="A", reaction="-k*u", parameters=given)
    study = gg.studies.joint_order(problem, [10, 20, 40], [0.016, 0.004, 0.001], method="ars222")
    text = gg.report(study, tmp_path / "a.tex").read_text()
    assert [len(one) < 220 for one in re.findall(r"\\caption\[.*?\](.*?)\\label", text)] == [
        True
    ] * 2
    assert re.findall(r"Step|left=|asciicircum|\{\*\}", text) == []
    assert "A is 0.1 up to x = 0.5 and 1 beyond" in text
    assert r"dt goes as h\textsuperscript{2}." in text
    assert r"k = 2$\cdot$exp($-$x\textsuperscript{2})" in text
