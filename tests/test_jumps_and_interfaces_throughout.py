"""Jumps, partitions and membranes in case files, stored runs, studies, sweeps and reports."""

import numpy as np
import pandas as pd
import pytest

import gg_mol as gg

CASE = """
t_span = [0, 2]
[model]
diffusivity = { c = 1 }
partition = { c = "where(x < L, 1, 3)" }
[parameters]
L = 0.4
T = 1
[mesh]
start = 0
stop = 1
cells = 20
[initial]
c = "where(x < L, 1, 3)"
[membranes]
c = [{ at = "L", resistance = 2 }]
[[jumps]]
changes = { c = "c + (x < L)" }
at = [0, "T"]
[[jumps]]
changes = { c = "c/2" }
when = "right(c) > 3.6"
[solve]
events = [{ function = "t > 1.9", terminal = true }]
"""


@pytest.fixture
def problem(tmp_path):
    (tmp_path / "case.toml").write_text(CASE)
    return gg.load_case(tmp_path / "case.toml")


def test_a_case_file_and_a_stored_run_keep_them(problem, tmp_path):
    stop = gg.Event("t > 1.9", terminal=True)
    solution = gg.solve(problem.replace(options={"events": stop}))
    assert solution.integral("c")[[0, -1]] == pytest.approx([2.6, 1.5])
    stored = gg.load(solution.save(tmp_path / "run.nc")).problem
    assert stored.membranes == {"c": (gg.Membrane("L", 2),)}
    assert stored.jumps[0] == gg.Jump({"c": "c + (x < L)"}, at=[0, "T"])
    for again in (gg.solve(stored), gg.solve(problem)):
        assert again.status == "event"
        np.testing.assert_array_equal(again.y, solution.y)


def test_a_sweep_moves_a_dose_and_its_store_knows_the_jumps(problem, tmp_path):
    def swept(problem):
        mass = {"mass": lambda solution: solution.integral("c")[-1]}
        return gg.sweep(problem, {"T": [1, 3]}, mass, store=tmp_path / "store", progress=False)

    np.testing.assert_allclose(swept(problem).mass, [1.5, 2.6])
    with pytest.raises(gg.InputError, match="differs in the problem"):
        swept(problem.replace(jumps=[]))


def test_studies_find_the_orders_in_time_and_space(problem):
    problem = problem.replace(options={})
    in_time = gg.studies.time_order(problem, "tr-bdf2", [0.02, 0.01, 0.005])
    in_space = gg.studies.space_order(problem, [10, 20, 40])
    assert [*in_time.fits.order, *in_space.fits.order] == pytest.approx([2, 2], abs=0.25)


def test_reports_name_them(problem, tmp_path):
    solution = gg.solve(problem)
    for name in ("report.html", "report.tex"):
        gg.report([solution], tmp_path / name)
        text = (tmp_path / name).read_text("utf-8")
        assert "c at x = L, of resistance 2" in text
        assert "at t = 0, T: c becomes c + (x" in text
        assert "(x < L)" not in text
    assert "(c/(where(x < L, 1, 3)))_x" in problem.model.equations()[0]


def test_a_fit_moves_a_dose_and_a_membrane(problem):
    problem = problem.replace(mesh=gg.Domain((0, 1)), jumps=problem.jumps[:1], options={})
    times, probes = np.array([0.2, 0.5, 1.5, 1.8]), [0.1, 0.9]
    true = gg.solve(problem, t_eval=times, error=1e-7).at("c", probes)
    data = pd.DataFrame({"t": times.repeat(2), "x": probes * 4, "c": true.ravel()})
    start = problem.replace(parameters={"L": 0.47, "T": 1.2})
    fit = gg.studies.fit(start, data, {"L": (0.2, 0.8), "T": (0.6, 1.4)})
    assert [fit.values["L"], fit.values["T"]] == pytest.approx([0.4, 1], abs=1e-3)
