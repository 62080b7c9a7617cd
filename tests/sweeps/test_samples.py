"""Sweeps over a table of samples."""

import numpy as np
import pandas as pd
import pytest

import gg_mol as gg

MODEL = gg.Model({"u": "-k*u"}, {}, {"k": 1, "A": 1})
PROBLEM = gg.Problem(MODEL, gg.Mesh.uniform(0, 1, 2), {"u": "A"}, (0, 1))
SAMPLES = pd.DataFrame({"k": [1.0, 3.0, 1.0, 2.0, 3.0], "A": [5.0, 4.0, 2.0, 2.0, 4.0]})
LEFT = {"left": lambda solution: solution.integral("u")[-1]}


def test_each_row_is_a_member_and_a_longer_table_resumes(tmp_path):
    gg.sweep(PROBLEM, SAMPLES[:2], LEFT, store=tmp_path)
    result = gg.sweep(PROBLEM, SAMPLES, LEFT, store=tmp_path)
    assert result["left"].dims == ("sample",) and result.encoding["reused"] == 3
    assert result["left"].values == pytest.approx(SAMPLES.A * np.exp(-SAMPLES.k), rel=1e-5)
    assert result.to_dataframe()[["k", "A"]].values.tolist() == SAMPLES.values.tolist()


def test_samples_are_plotted_against_each_column_and_reported_with_them(tmp_path):
    result = gg.sweep(PROBLEM, SAMPLES.assign(method="rodas5p"), LEFT)
    by_k, by_a, _ = gg.plots.sweep(result).axes
    assert (by_k.get_xlabel(), by_a.get_xlabel()) == ("k", "A")
    assert by_k.lines[0].get_linestyle() == "None"
    assert sorted(by_a.lines[0].get_xdata()) == sorted(SAMPLES.A)
    assert ">A</th>" in gg.report(result, tmp_path / "a.html").read_text("utf-8")
    assert "its size is 5" in gg.report(result, tmp_path / "b.html", over="sample").read_text(
        "utf-8"
    )


@pytest.mark.parametrize(
    ("samples", "words"),
    [(SAMPLES[:0], "number of samples"), (SAMPLES[["k", "k"]], "twice"), (SAMPLES.T, "unknown")],
)
def test_a_bad_table_is_refused(samples, words):
    with pytest.raises(gg.InputError, match=words):
        gg.sweep(PROBLEM, samples)
