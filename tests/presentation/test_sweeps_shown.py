"""Plots, tables and reports of sweeps and of ensembles."""

import re

import numpy as np
import pytest
import xarray as xr
from scipy.stats import binomtest

import gg_mol as gg
from tests.coupled.problems import bath
from tests.support import rod

RATES, STARTS = np.array([0.5, 1, 2]), np.linspace(1, 3, 11)
MEASURES = {
    "left": lambda s: s.y[-1, 0],
    "most": lambda s: s.y[-1, 0] > 1,
    "size": lambda s: "<large>" if s.y[-1, 0] > 1 else "small",
}
EXACT = np.outer(np.exp(-RATES), STARTS)


@pytest.fixture(scope="module")
def decay():
    problem = rod("a", cells=2, reaction="-k*u", parameters={"k": 1, "a": 1}).replace(name="decay")
    return gg.sweep(problem, {"k": RATES[::-1], "a": STARTS}, MEASURES)


def band_of(axes):
    corners = axes.collections[0].get_paths()[0].vertices
    return np.array([np.sort(corners[corners[:, 0] == k, 1])[[0, -1]] for k in RATES])


def test_one_axis_gives_a_curve_and_two_a_map(decay):
    (axes,) = gg.plots.sweep(decay.sel(a=1), "left").axes
    assert axes.lines[0].get_xydata() == pytest.approx(np.c_[RATES, EXACT[:, 0]], rel=1e-5)
    axes, bar = gg.plots.sweep(decay, "left").axes
    assert axes.images[0].get_array().data == pytest.approx(EXACT, rel=1e-5)
    assert (axes.get_xlabel(), axes.get_ylabel(), bar.get_ylabel()) == ("a", "k", "left")


def test_categories_have_colours_and_a_legend(decay):
    figure = gg.plots.sweep(decay, "size")
    assert [text.get_text() for text in figure.legends[0].texts] == ["small", "<large>"]
    assert np.array_equal(figure.axes[0].images[0].get_array(), EXACT > 1)


def test_an_ensemble_has_a_median_and_a_band(decay):
    (axes,) = gg.plots.sweep(decay, "left", over="a").axes
    assert axes.lines[0].get_ydata() == pytest.approx(EXACT[:, 5], rel=1e-5)
    assert band_of(axes) == pytest.approx(EXACT[:, [1, 9]], rel=1e-5)


@pytest.mark.parametrize("name", ["most", "derived"])
def test_a_verdict_becomes_a_fraction_with_wilsons_interval(decay, name):
    (axes,) = gg.plots.sweep(decay.assign(derived=decay.left > 1), name, over="a").axes
    hits = (EXACT > 1).sum(1)
    assert axes.lines[0].get_ydata() == pytest.approx(hits / 11)
    wilson = [binomtest(k, 11).proportion_ci(method="wilson") for k in hits]
    assert band_of(axes) == pytest.approx(np.array(wilson), abs=1e-7)


def test_what_failed_is_left_out_and_told(tmp_path):
    problem = rod(1, cells=2, diffusivity="D", reaction="-k*u", parameters={"D": 1, "k": 1})
    result = gg.sweep(problem, {"D": [-1, 1, 2]}, {"less": lambda s: s.y[-1, 0] < 1})
    assert gg.plots.sweep(result, over="D").axes[0].lines[0].get_ydata() == [1]
    assert "Of 3 members, 1 failed" in gg.report(result, tmp_path / "a.tex", over="D").read_text()


def test_members_without_a_value_are_counted(decay, tmp_path):
    holed = decay[["left", "status"]].assign(left=decay.left.where(decay.a < 2.5))
    holed.left[0, :2] = np.inf
    text = gg.report(holed, tmp_path / "a.tex", over="a").read_text()
    assert re.search(r"members with left.* to inf\) & 8 ", text, re.DOTALL)
    assert "no value of left are left out" in text
    legend = gg.plots.sweep(holed.sel(k=1)).legends[0]
    assert [text.get_text() for text in legend.texts] == ["no result"]


def test_a_table_has_the_digits_that_differ(decay, tmp_path):
    text = gg.report(293 + decay[["left"]].sel(k=1) / 100, tmp_path / "a.tex").read_text()
    assert f"{293 + EXACT[1, 0] / 100:.4f}" in text


def test_captions_stay_true(decay, tmp_path):
    def caption(result):
        return gg.report(result, tmp_path / "a.tex").read_text()

    assert "Parameters" not in caption(decay.rename(k="rate").sel(a=1, drop=True))
    stop = gg.Event(lambda t, y: y[0] - 0.25, terminal=True)
    stopped = gg.solve(rod("x", cells=2, reaction=1).replace(initial={"u": 0}), events=stop)
    assert "Solved up to t = 0.25 in" in caption(stopped)
    assert "jumps" not in caption(gg.solve(rod("x")).resume(2))


def test_final_states_are_drawn_along_x():
    problem = rod("x", cells=40, reaction="-k*u", parameters={"k": 1})
    result = gg.sweep(problem, {"k": [1, 2]})
    line = gg.plots.sweep(result).axes[0].lines[1]
    assert np.array_equal(line.get_xydata(), np.c_[problem.mesh.centres, result.u[1]])


def test_a_page_has_sweeps_and_solutions(decay, tmp_path):
    assert type(decay) is xr.Dataset
    decay.to_netcdf(tmp_path / "sweep.nc", engine="h5netcdf")
    results = [
        xr.load_dataset(tmp_path / "sweep.nc"),
        decay.left.to_dataset() * 2,
        gg.solve(bath()),
    ]
    text = gg.report(results, tmp_path / "report.html").read_text()
    assert text.count("<img") == 5  # two sweeps, the first one's problem, the field and the bath
    for words in (
        "&lt;large&gt;",
        ">yes<",
        f">{EXACT[0, 0]:.4g}<",
        "B = 0.505",
        "Problem 2: decay",
    ):
        assert words in text


def test_a_sweep_too_wide_to_draw_still_gets_its_table(decay, tmp_path):
    wide = decay.expand_dims(z=range(20), w=range(20))
    with pytest.raises(gg.InputError, match="panels"):
        gg.plots.sweep(wide)
    text = gg.report(wide, tmp_path / "report.html").read_text()
    assert ("has no figure" in text, "first 500 of 13,200 rows" in text) == (True, True)


def test_a_wrong_axis_is_named(decay, tmp_path):
    with pytest.raises(gg.InputError, match="did you mean 'a'"):
        gg.plots.sweep(decay, over="A")
    with pytest.raises(gg.InputError, match="no sweep here has"):
        gg.report(decay, tmp_path / "report.html", over="A")


def test_labels_and_captions_tell_meshes_apart(tmp_path):
    step = gg.profiles.Step(1, 2, at=0.37)
    problem = rod("x", 0.1, diffusivity="A", parameters={"A": step})
    meshes = {
        "20 cells of equal size.*A jumps at x = 0.37, inside a cell": gg.Mesh.uniform(0, 1, 20),
        "100 cells of equal size.*on a face": gg.Mesh.uniform(0, 1, 100),
        r"graded \(the last 4 times the first\).*on a face": gg.Mesh.fitted(
            0, 1, 100, step, ratio=4
        ),
    }
    labels = []
    for caption, mesh in meshes.items():
        study = gg.studies.time_order(problem.replace(mesh=mesh), "ars222", [0.02, 0.01])
        text = study.save(tmp_path)[1].read_text()
        assert re.search(caption, text, re.DOTALL)
        labels += re.findall(r"\\label\{(tab:.*?)\}", text)
    assert len(set(labels)) == len(labels) == 3


def test_a_jump_in_a_term_is_told_and_mirrored_meshes_differ(tmp_path):
    problem, texts = rod("x", 0.1, diffusivity="where(x < 0.37, 1, 2)"), []
    for edges in ([0, 0.1, 0.6, 0.8, 1], [0, 0.2, 0.4, 0.9, 1]):
        study = gg.studies.time_order(problem.replace(mesh=gg.Mesh(edges)), "ars222", [0.02, 0.01])
        texts.append(study.save(tmp_path)[1].read_text())
        assert "The diffusivity of u jumps at x = 0.37, inside a cell" in texts[-1]
    assert len({re.search(r"\\label\{(tab:.*?)\}", text)[1] for text in texts}) == 2


def test_the_command_ends_in_a_report(command, tmp_path):
    status, said, _ = command("sweep periodic --cells 60 --vary d=2,20 --vary r=1,2 --over r")
    assert status == 0
    assert said.splitlines()[-1].endswith("report.html")
    assert "Ensemble at each d" in (tmp_path / "out" / "report.html").read_text()
    assert "{sweep-ensemble.pdf}" in (tmp_path / "out" / "sweep.tex").read_text()
    assert (tmp_path / "out" / "sweep-ensemble.pdf").exists()
