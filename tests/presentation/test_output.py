import re
from html import unescape

import numpy as np
import pandas as pd
import pytest

import gg_mol as gg
from tests.support import Heun, pellet

NASTY = r"=<b>$\x_1$&"
SMALL = gg.load_case("periodic").replace(mesh=gg.Mesh.uniform(0, 1, 10), t_span=(0, 1), name=NASTY)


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
@pytest.mark.slow
def test_a_report_of_every_study_needs_no_other_file(tmp_path):
    studies = [
        gg.studies.time_order(
            SMALL.replace(t_span=(0, 20)), ["paper-imex"], [0.5, 0.4]
        ),  # all fail
        gg.studies.space_order(SMALL, [10, 20, 40], method=Heun(), dt=1e-4),
        gg.studies.work_precision(SMALL, ["rodas5p"], repeats=1),
        gg.studies.error_estimate(SMALL, lambda solution: solution["v"][-1].mean()),
        gg.studies.stability(SMALL, ["ars222", "rodas4p", "rkc", "sbdf2", Heun()]),
        gg.studies.homogenisation(SMALL),
    ]
    html = gg.report(studies, tmp_path / "report.html").read_text()
    assert re.findall(r'(?:src|href)="(.{10})', html) == ["data:image"] * 8
    for words in (
        "<math",
        "Sinusoid(low=0.1",
        "norm: l1",
        f"gg_mol {gg.__version__}",
        "Try dt=0.01",
    ):
        assert words in html


def test_a_problem_on_another_mesh_is_not_told_twice(tmp_path):
    problems = [SMALL, SMALL.replace(mesh=SMALL.mesh.resized(12)), SMALL.replace(t_span=(0, 2))]
    studies = [gg.studies.stability(problem, ["euler"]) for problem in problems]
    html = gg.report(studies, tmp_path / "report.html").read_text()
    assert (html.count(">Equations<"), html.count(">Cells<")) == (2, 3)
    assert html.count("As problem 1, but for") == 1


@pytest.mark.parametrize(
    ("geometry", "text"),
    [("slab", "((2)*u_x)_x"), ("cylinder", "(x*(2)*u_x)_x/x"), ("sphere", "(x^2*(2)*u_x)_x/x^2")],
)
def test_equations_as_text_follow_the_geometry(geometry, text):
    assert gg.Model({"u": "-u"}, {"u": "2"}).equations(geometry) == [f"u_t = -u + {text}"]


@pytest.mark.parametrize(
    ("typed", "shown"),
    [
        ("b*a*a", "baa"),
        ("a - (b - u)", "a-(b-u)"),
        ("u*2*3", "u·2·3"),
        ("max(u, 0)", "max(u,0)"),
        ("(a^b)^u", "(ab)u"),
    ],
)
def test_a_formula_keeps_its_order_and_grouping(typed, shown):
    page = gg.Model({"u": typed}, parameters={"a": 1, "b": 2})._repr_html_()
    formula = re.search("<mo>=</mo>(.*?)</math>", page)[1].replace("&minus;", "-")
    assert unescape(re.sub("<.*?>", "", formula)) == shown


def test_objects_in_a_notebook_keep_names_as_text():
    for thing in (SMALL, gg.solve(SMALL)):
        assert "&lt;b&gt;" in thing._repr_html_()
        assert "<b>" not in thing._repr_html_()
    assert "y from" in gg.solve(gg.System(lambda t, y: -y, [1, 2], (0, 1)))._repr_html_()


def test_a_solution_as_a_dataframe():
    solution = gg.solve(pellet(), t_eval=[0, 5, 20])
    table = solution.to_dataframe()
    assert list(table) == ["t", "x", "θ", "c"]
    wide = table.pivot(index="t", columns="x", values="c")
    assert (wide.index.tolist(), wide.columns.tolist()) == ([0, 5, 20], [*solution.mesh.centres])
    assert (wide.to_numpy() == solution["c"]).all()
    table = gg.solve(gg.System(lambda t, y: -y, [1, 2], (0, 1))).to_dataframe()
    assert table["y[1]"].to_numpy() == pytest.approx(2 * np.exp(-table.t.to_numpy()), rel=1e-5)
