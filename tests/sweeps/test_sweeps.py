import itertools
import json
import os
import signal
from pathlib import Path

import numpy as np
import pytest

import gg_mol as gg
from tests.support import needs, one_field, run_python

SMALL = gg.load_case("periodic").replace(mesh=gg.Mesh.uniform(0, 1, 20), t_span=(0, 1))
MASS = {"mass": lambda solution: solution["u"][-1].mean()}


@needs("distributed")
@pytest.mark.slow
def test_serial_local_and_dask_sweeps_are_identical():
    import distributed

    vary = {
        "d": np.linspace(1, 30, 25),
        "A": [gg.profiles.RandomLayers(0.1, 1, 5, seed=1), lambda x: 1 + x],
        "mean": ["arithmetic", {"w": "harmonic"}],
        "method": ["rodas5p", ("paper-imex", {"dt": 0.01})],
    }
    serial = gg.sweep(SMALL, vary, MASS)
    assert serial.mass.shape == (25, 2, 2, 2)
    assert len(np.unique(serial.mass)) == 200
    one = SMALL.replace(parameters={"d": 30, "A": "1 + x"}, mean={"w": "harmonic"})
    found = serial.mass.sel({"d": 30, "mean": "w=harmonic", "method": "rodas5p"})[1]
    assert float(found) == pytest.approx(MASS["mass"](gg.solve(one)), rel=1e-12)
    assert gg.sweep(SMALL, vary, MASS, workers=2).identical(serial)
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "n_workers": 2,
        "threads_per_worker": 1,
    }
    with distributed.LocalCluster(**local) as cluster, distributed.Client(cluster) as client:
        assert gg.sweep(SMALL, vary, MASS, client=client).identical(serial)


def test_workers_use_one_thread(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    measure = {"threads": lambda solution: os.environ["OPENBLAS_NUM_THREADS"]}
    assert set(gg.sweep(SMALL, {"d": [1, 2, 3]}, measure, workers=2).threads.values) == {"1"}


def test_failures_are_recorded_and_shapes_may_differ():
    result = gg.sweep(SMALL, {"A": {"good": 1, "bad": -1}, "cells": [4, 6]})
    assert result.v.dims == ("A", "cells", "cell")
    assert result.v.notnull().sum("cell").values.tolist() == [[4, 6], [0, 0]]
    assert "negative" in result.status.sel(A="bad", cells=4).item()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"vary": {"dd": [1]}}, "did you mean 'd'"),
        ({"vary": {"d": []}}, "empty"),
        ({"vary": {"d": [1, 1.0]}}, "twice"),
        ({"vary": {"d": range(10**9)}}, "limit"),
        ({"vary": {"method": ["bdf"]}, "dt": 0.1}, "cannot honour"),
        ({"vary": {"d": [1]}, "measure": {"d": len}}, "taken"),
    ],
)
def test_bad_sweeps_are_refused(arguments, words):
    with pytest.raises(gg.InputError, match=words):
        gg.sweep(SMALL, **arguments)


def counting(log):
    def mass(solution):
        log.append(solution.problem.model.parameters["d"])
        return MASS["mass"](solution)

    return {"mass": mass}


def test_a_store_runs_only_what_is_missing_and_refuses_another_problem(tmp_path):
    log = []
    gg.sweep(SMALL, {"d": [1, 2]}, counting(log), store=tmp_path)
    more = gg.sweep(SMALL, {"d": [3.0, 2.0, 1.0]}, counting(log), store=tmp_path)
    assert log == [1, 2, 3]
    next((tmp_path / "members").iterdir()).write_text('{"status": "o')
    assert gg.sweep(SMALL, {"d": [3.0, 2.0, 1.0]}, counting(log), store=tmp_path).identical(more)
    assert len(log) == 4
    for problem, options in (
        (SMALL.replace(parameters={"A": np.exp}), {}),
        (SMALL, {"rtol": 1e-3}),
    ):
        with pytest.raises(gg.InputError, match="another problem"):
            gg.sweep(problem, {"d": [1]}, MASS, store=tmp_path, **options)
    manifest = tmp_path / "sweep.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 4}))
    with pytest.raises(gg.InputError, match="newer"):
        gg.sweep(SMALL, {"d": [1]}, MASS, store=tmp_path)


def test_a_killed_sweep_loses_no_finished_member(tmp_path):
    done = run_python(
        "import os, signal, gg_mol as gg\n"
        "from tests.sweeps.test_sweeps import SMALL, counting\n"
        "def die(fraction):\n"
        "    if fraction == 0.5: os.kill(os.getpid(), signal.SIGKILL)\n"
        f"store = {str(tmp_path)!r}\n"
        "gg.sweep(SMALL, {'d': range(8)}, counting([]), store=store, workers=2, progress=die)",
        cwd=Path(__file__).parents[2],
    )
    assert done.returncode == -signal.SIGKILL, done.stderr
    log = []
    assert gg.sweep(SMALL, {"d": range(8)}, counting(log), store=tmp_path).mass.notnull().all()
    assert len(log) == 4


@pytest.mark.slow
def test_a_lost_worker_costs_only_its_member(tmp_path):
    log, home = [], os.getpid()

    def deadly(solution):
        log.append(solution.problem.model.parameters["d"])
        if log[-1] == 2 and os.getpid() != home:
            os.kill(os.getpid(), signal.SIGKILL)
        return solution["u"][-1].mean()

    first = gg.sweep(SMALL, {"d": range(8)}, {"mass": deadly}, workers=2, store=tmp_path)
    assert first.d[first.status != "ok"].values.tolist() == [2]
    assert "worker" in first.status.sel(d=2).item()
    second = gg.sweep(SMALL, {"d": range(8)}, {"mass": deadly}, store=tmp_path)
    assert log == [2]
    assert second.identical(gg.sweep(SMALL, {"d": range(8)}, MASS))


def test_a_worker_that_dies_loading_a_large_job_does_not_hang_the_sweep():
    class Unloadable:
        def __reduce__(self):
            return os._exit, (1,)

    baggage = Unloadable(), np.zeros(100_000)  # more than a pipe holds
    with pytest.warns(gg.AccuracyWarning, match="no member of the sweep succeeded"):
        result = gg.sweep(SMALL, {"d": [1, 2]}, {"n": lambda solution: len(baggage)}, workers=2)
    assert ["worker" in status for status in result.status.values] == [True, True]


@needs("distributed")
@pytest.mark.slow
def test_a_member_that_kills_its_dask_worker_fails_no_other():
    import dask
    import distributed

    def deadly(solution):
        if solution.problem.model.parameters["d"] == 2:
            os.kill(os.getpid(), signal.SIGKILL)
        return 1

    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "n_workers": 1,
        "threads_per_worker": 1,
    }
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        distributed.LocalCluster(**local) as cluster,
        distributed.Client(cluster) as client,
    ):
        result = gg.sweep(SMALL, {"d": range(6)}, {"one": deadly}, client=client)
    assert result.d[result.status != "ok"].values.tolist() == [2]


def test_a_sweep_ends_without_pgrep():
    code = "import gg_mol as gg\nprint(gg.sweep(gg.load_case('periodic'), {'d': [1, 2]}, workers=2)"
    done = run_python(code + ".status.values)", env=os.environ | {"PATH": ""})
    assert done.stdout == "['ok' 'ok']\n"


def test_a_generator_is_held_to_the_limit():
    problem = one_field("-k*u", 1, 1, k=1, m=1)
    with pytest.raises(gg.InputError, match="limit"):
        gg.sweep(problem, {"k": itertools.count()})
    with pytest.raises(gg.InputError, match="160,000 members"):
        gg.sweep(problem, {"k": iter(range(400)), "m": iter(range(400))})
    assert gg.sweep(problem, {"k": (k for k in (1, 2))}).k.values.tolist() == [1, 2]


def test_a_parameter_may_be_named_cell():
    result = gg.sweep(one_field("-cell*u", 1, 1, cell=1), {"cell": [1, 2]})
    assert result.u.values[:, 0] == pytest.approx(np.exp([-1, -2]), rel=1e-5)


def test_varying_a_parameter_that_nothing_uses_warns():
    problem = one_field("-k*u", "s", 1, k="2*m", m=1, s=1, g=1, idle="n", n=1)
    problem = problem.replace(boundary={"u": gg.Dirichlet("g")})
    with pytest.warns(gg.AccuracyWarning, match="no use of the parameter 'n'"):
        gg.sweep(problem, {"n": [1, 2]})
    for vary in ({"m": [1, 2], "s": [1, 2], "g": [1, 2]}, {"n": [1, 2], "k": [1, "idle"]}):
        assert (gg.sweep(problem, vary, {"end": lambda s: s.t[-1]}).status == "ok").all()


@pytest.mark.parametrize("levels", [[0.5], [0.1, 0.5]])
def test_a_parameter_that_only_a_measure_reads_gets_no_warning(levels):
    def excess(solution):
        return solution.y[-1].max() - solution.problem.model.parameters["level"]

    result = gg.sweep(one_field("-u", 1, 1, level=1), {"level": levels}, {"excess": excess})
    assert result.excess.values == pytest.approx(np.exp(-1) - np.array(levels), abs=1e-4)


@pytest.mark.parametrize(
    ("vary", "given"),
    [({"rtol": [1e-3]}, "rtol"), ({"dt": [0.1]}, "atol"), ({"method": ["bdf"]}, "method")],
)
def test_an_argument_that_no_member_would_heed_is_refused(vary, given):
    with pytest.raises(gg.InputError, match=f"would override {given}="):
        gg.sweep(one_field("-u", 1, 1), vary, **{given: "radau" if given == "method" else 1e-8})


def test_final_states_on_a_grid_are_laid_out_as_a_solution_is_for_xarray():
    grid = gg.Grid(gg.Mesh.uniform(0, 1, 3), gg.Mesh.uniform(0, 1, 2))
    problem = gg.Problem(gg.Model({"u": "k*x"}, parameters={"k": 1}), grid, {"u": 0}, (0, 1))
    final = gg.sweep(problem, {"k": [6]})["u"].sel(k=6)
    assert final.dims == ("cell_y", "cell_x")
    assert final.values == pytest.approx(np.array([[1, 3, 5], [1, 3, 5]]))
