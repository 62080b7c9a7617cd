import re

import matplotlib.pyplot as plt
import pandas as pd
import pytest
from PIL import Image

import gg_mol as gg
from tests.support import Heun

NASTY = r"=<b>$\x_1$&"
SMALL = gg.load_case("periodic").replace(mesh=gg.Mesh.uniform(0, 1, 10), t_span=(0, 1), name=NASTY)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def named(name):
    method = Heun()
    method.name = name
    return method


def test_names_stay_text_everywhere(tmp_path):
    study = gg.studies.time_order(SMALL, [named(NASTY), named("_hidden")], [0.5, 0.002, 0.001])
    paths = {path.suffix: path for path in study.save(tmp_path)}
    assert set(paths) == {".csv", ".tex", ".png", ".pdf", ".html"}
    saved = pd.read_csv(paths[".csv"])
    assert saved.method[0] == "'" + NASTY
    assert saved.error.tolist() == pytest.approx(study.table.error.tolist(), nan_ok=True, rel=1e-12)
    assert r"=\textless{}b\textgreater{}\$\textbackslash{}x\_1\$\&" in paths[".tex"].read_text()
    for html in (paths[".html"].read_text(), study._repr_html_()):
        assert "<b>" not in html
        assert "&lt;b&gt;" in html
    assert NASTY in str(study)
    labels = [text.get_text() for text in study.plot().legends[0].get_texts()]
    assert labels == [NASTY.replace("$", r"\$"), "_hidden"]


@pytest.mark.filterwarnings("ignore::gg_mol.errors.AccuracyWarning")
def test_a_report_of_every_study_needs_no_other_file(tmp_path):
    studies = [
        gg.studies.time_order(
            SMALL.replace(t_span=(0, 20)), ["paper-imex"], [0.5, 0.4]
        ),  # all fail
        gg.studies.space_order(SMALL, [10, 20, 40], method=Heun(), dt=1e-4),
        gg.studies.work_precision(SMALL, ["rodas5p"], repeats=1),
        gg.studies.error_estimate(SMALL, lambda solution: solution["v"][-1].mean()),
        gg.studies.stability(SMALL, ["ars222", "rodas4p", Heun()]),
        gg.studies.homogenisation(SMALL),
    ]
    html = gg.report(studies, tmp_path / "report.html").read_text()
    assert re.findall(r'(?:src|href)="(.{10})', html) == ["data:image"] * 6
    for words in (
        "u*(1 - u - d*w)",
        "Sinusoid(low=0.1",
        "norm: l1",
        f"gg_mol {gg.__version__}",
        "Try dt=0.01",
    ):
        assert words in html


def test_solution_plots(tmp_path):
    solution = gg.solve(gg.load_case("periodic"), t_eval=[0, 10, 20])
    figure = solution.plot()
    assert [text.get_text() for text in figure.legends[0].get_texts()] == [
        "u",
        "v",
        "w",
        "A(x)",
        "gap",
    ]
    assert figure.axes[0].patches[0].get_width() == pytest.approx(gg.fronts.gap(solution)[-1])
    assert (solution.plot(9).axes[0].lines[1].get_ydata() == solution["v"][1]).all()
    assert (
        gg.plots.speed(solution).axes[0].lines[0].get_ydata() == gg.fronts.speed(solution)
    ).all()
    assert (gg.plots.space_time(solution).axes[2].collections[0].get_array() == solution["w"]).all()
    gg.plots.animation(solution).save(tmp_path / "run.gif", writer="pillow")
    with Image.open(tmp_path / "run.gif") as film:
        assert film.n_frames == 3
    assert len(gg.solve(gg.System(lambda t, y: -y, [1, 2], (0, 1))).plot().axes[0].lines) == 2
