"""Files, studies, sweeps, fronts, plots and commands on a grid."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from PIL import Image

import gg_mol as gg
from gg_mol.description.lowering.layout import Layout
from gg_mol.integration.output import default_times
from tests.plane.support import grid, plate, tumour

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture(scope="module")
def invasion():
    return gg.solve(tumour(48), rtol=1e-5, t_eval=np.linspace(0, 20, 11))


def test_a_case_file_of_format_2_gives_the_solution_that_was_stored():
    stored, found = (
        gg.load(DATA / "solution-format-2.nc"),
        gg.load_case(DATA / "case-format-2.toml"),
    )
    assert gg.solve(found).y == pytest.approx(stored.y, abs=1e-7)
    assert stored.resume(0.2).y[-1] == pytest.approx(gg.solve(found).resume(0.2).y[-1], abs=1e-7)
    assert stored.mesh.periodic == ("y",)
    assert stored.stats.iterations > 0


@pytest.mark.coarse
def test_a_solution_has_both_coordinates_in_files_and_tables(invasion, tmp_path):
    with xr.open_dataset(path := invasion.save(tmp_path / "a.nc")) as plain:
        assert plain.v.dims == ("t", "y", "x")
        assert plain.attrs["format_version"] == 3
        assert np.array_equal(plain.y, invasion.centres[1])
    assert np.array_equal(gg.load(path).flux("w")[1], invasion.flux("w")[1])
    row = invasion.to_dataframe().iloc[2 * 48 * 48 + 5 * 48 + 7]
    assert [*row[["t", "x", "y", "w"]]] == [4, invasion.x[5], invasion.x[7], invasion["w"][2, 5, 7]]


def test_fewer_times_are_saved_on_a_large_grid():
    layouts = [Layout(("u", "v", "w"), n, n) for n in (256, 1024, 4096)]
    assert [len(default_times((0, 1), layout)) for layout in layouts] == [101, 6, 2]


def test_an_error_bar_covers_the_truth_and_a_cost_is_measured():
    problem = plate("cos(pi*x)*cos(pi*y)", 0.05, grid(8, 6))
    bar = gg.studies.error_estimate(problem, lambda s: s.at("u", (0, 0))[-1])
    assert abs(bar.value - np.exp(-0.1 * np.pi**2)) < bar.gci < 2e-3
    cost = gg.studies.work_precision(problem, ["rodas5p", "bdf"], rtols=[1e-3, 1e-5], repeats=1)
    assert cost.table.error.max() < 1e-2


def test_a_sweep_over_media_and_cells_is_stored_and_resumed(tmp_path):
    media = [gg.profiles.RandomField(length=0.3, seed=seed) for seed in (0, 1)]
    problem = plate(diffusivity="A", parameters={"A": 1}, span=0.01)
    vary, measure = {"A": media, "cells": [8, 16]}, {"peak": lambda s: s["u"][-1].max()}
    result, runs = gg.sweep(problem, vary, measure, store=tmp_path / "kept"), []
    assert len(np.unique(result.peak)) == 4
    again = gg.sweep(problem, vary, measure, store=tmp_path / "kept", progress=runs.append)
    assert not runs
    assert np.array_equal(again.peak, result.peak)
    assert gg.sweep(problem, {"A": [1, 2]}).u.shape == (2, 16, 16)


@pytest.mark.parametrize("centre", [(0, 0), (0, 1), (1, 1), None])
def test_a_front_has_its_radius_speed_and_gap_wherever_it_starts(centre):
    mesh, t = grid(100, 100, 2, 2), np.array([0.0, 1, 2])
    x, y = np.meshgrid(*mesh.centres, indexing="ij")
    beyond = (
        (np.hypot(x - centre[0], y - centre[1]) if centre else y) - 0.3 - 0.1 * t[:, None, None]
    )
    u, v = np.clip((beyond - 0.195) / 0.1, 0, 1), np.clip(0.5 - beyond / 0.1, 0, 1)
    made = gg.Solution(t, np.stack([u, v], -1).reshape(3, -1), None, "", {}, ("u", "v"), mesh)
    assert gg.fronts.position(made) == pytest.approx([0.3, 0.4, 0.5], abs=1e-3)
    assert gg.fronts.speed(made) == pytest.approx(0.1, rel=5e-3)
    assert gg.fronts.gap(made) == pytest.approx(0.155, abs=0.012)
    assert gg.fronts.regime(made) == "homogeneous"


def test_two_tumours_have_no_single_front():
    with pytest.raises(gg.InputError, match="2 patches"):
        gg.fronts.position(gg.solve(plate("abs(x - 0.5) > 0.3", 1e-3)), "u")


@pytest.mark.coarse
def test_maps_are_in_true_aspect_with_colour_bars(invasion, tmp_path):
    for times, bars in ((None, 3), ([0, 20], 3)):
        panels = invasion.plot(times).axes
        assert {axes.get_aspect() for axes in panels} == {1}
        assert sum(len(axes.child_axes) for axes in panels) == bars
    (image,) = invasion.plot(4, fields="w").axes[0].images
    assert np.array_equal(image.get_array(), invasion["w"][2].T)
    gg.plots.animation(invasion, fields="v").save(tmp_path / "a.gif", writer="pillow", dpi=30)
    assert Image.open(tmp_path / "a.gif").n_frames == 11
    with pytest.raises(gg.InputError, match="needs a Mesh"):
        gg.plots.space_time(invasion)


@pytest.mark.slow
@pytest.mark.coarse
def test_the_commands_end_in_reports(command, tmp_path):
    def reported(line):
        status, said, messages = command(f"{line} --out .")
        assert status == 0, messages
        return said, (tmp_path / "report.html").read_text()

    said, page = reported("run round-random --cells 40x30 --rtol 1e-3 --option t_eval=[0,10,20]")
    assert "40 x 30 cells" in said
    assert all(word in said and word in page for word in ("mean radius", "speed", "gap"))
    assert page.count("<img") == 3
    said, page = reported("converge round-periodic --cells 8,16,32 --t-end 0.1 --only space")
    assert "32 x 32 cells" in page


@pytest.mark.slow
def test_a_sweep_varies_both_numbers_of_cells(command):
    status, said, _ = command("sweep round-periodic --t-end 0.1 --vary cells=8x12,16")
    assert (status, "2 members, 0 failed" in said) == (0, True)


@pytest.mark.parametrize("fields", ["ab", "abc"])
def test_the_labels_of_maps_are_not_clipped(fields, tmp_path):
    wide = gg.Grid(gg.Mesh.uniform(0, 20, 8), gg.Mesh.uniform(0, 10, 8))
    model = gg.Model(diffusivity=dict.fromkeys(fields, 1))
    figure = gg.solve(gg.Problem(model, wide, dict.fromkeys(fields, "x/20"), (0, 1))).plot()
    figure.savefig(tmp_path / "maps.png")
    assert figure.get_tightbbox().y0 >= 0
