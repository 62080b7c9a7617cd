import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gg_mol as gg
from gg_mol.cli import EXAMPLES
from tests.support import needs
from validation.pages import DOCS


@pytest.mark.slow
def test_run_as_a_module(tmp_path):
    line = "run periodic --set d=30 --cells 100 --method paper-imex --mean w=harmonic --out here"
    done = subprocess.run(
        [sys.executable, "-m", "gg_mol", *line.split()],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (0, "")
    solution = gg.load(tmp_path / "here" / "solution.nc")
    problem = solution.problem
    assert (problem.model.parameters["d"], problem.mesh.cells, problem.mean["w"]) == (
        30,
        100,
        "harmonic",
    )
    assert f"speed: {gg.fronts.speed(solution)[-1]:.5g}" in done.stdout
    assert "regime: homogeneous" in done.stdout
    assert {path.stem for path in (tmp_path / "here").iterdir()} == {
        "solution",
        "profiles",
        "speed",
        "space_time",
        "animation",
    }


def test_a_built_in_case_can_be_copied_and_changed(command, tmp_path):
    assert all(name in command("cases")[1] for name in gg.case_names())
    (tmp_path / "mine.toml").write_text(
        command("cases periodic")[1] + '[solve]\nmethod = "ars222"\ndt = 0.005'
    )
    assert "4000 steps" in command("run mine.toml --out mine.nc")[1]
    assert gg.load("mine.nc").method == "ars222"


def test_methods_lists_all(command):
    assert all(name in command("methods")[1] for name in gg.methods())


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("run periodc", "did you mean 'periodic'"),
        ("run periodic --set dd=3", "did you mean 'd'"),
        ("run periodic --set d", "NAME=VALUE"),
        ("run periodic --set d=nan", "NaN"),
        ("run periodic --set A=-1", "negative"),
        ("run periodic --set d=[bold]", "TOML"),
        ("run periodic --cells 0", "cells"),
        ("run periodic --method bdf --dt 0.1", "cannot honour dt"),
        ("run periodic --option method=bdf", "unknown option"),
        ("run periodic --option implicit=reaction", "some terms explicitly"),
        ("run periodic --out /dev/null/out", "/dev/null"),
        ("converge periodic --mean logarithmic", "unknown mean"),
        ("converge periodic --cells a,b", "--cells"),
        ("sweep periodic --vary d=1:2:1e9", "limit"),
        ("sweep periodic --vary d=0:0.1:0.5", "write 0:0.5:6"),
        ("sweep periodic --vary d=0:1:3:log", "cannot reach or cross 0"),
        ("sweep periodic --vary d=1:5", "start:stop:count"),
        ("run periodic --set A={left=.5}", "a digit on each side"),
        ("run periodic --pdf --no-plots", "--pdf needs plots"),
        ("sweep periodic --vary d=1 --measure max:z", "unknown field"),
    ],
)
def test_bad_input_is_one_message(command, line, words):
    status, _, message = command(line)
    assert status != 0
    assert words in message
    assert message.count("\n") == 1


def test_a_failed_run_saves_what_it_computed(command):
    status, _, message = command("run periodic --method paper-imex --dt 0.05")
    assert (status, "dt=0.01" in message) == (1, True)
    assert gg.load("out/solution-partial.nc").status == "failed"


def test_run_to_a_given_error(command):
    status, shown, _ = command("run periodic --error 1e-5 --no-plots")
    assert (status, "estimated error in time" in shown) == (0, True)
    assert 0 < gg.load("out/solution.nc").error <= 1e-5


@pytest.mark.slow
def test_converge_and_compare(command, tmp_path):
    status, shown, _ = command(
        "converge single-jump-ramp --cells 40,80,160 --method paper-imex,ida --rtol 1e-4,1e-5"
    )
    assert (status, "effective" in shown) == (0, True)
    assert pd.read_csv("out/time_order.csv").order[1] == pytest.approx(1, abs=0.05)
    assert set(pd.read_csv("out/space_order.csv")["mean"]) == {"arithmetic", "harmonic"}
    assert (tmp_path / "out" / "report.html").read_text().count("<img") == 3
    shown = command(
        "compare periodic --cells 20 --method paper-imex --method rodas5p --error 1e-6"
    )[1]
    assert shown.endswith("Cheapest to an error in time of 1e-06: rodas5p\n")


def test_compare_several_cases(command, tmp_path):
    line = "compare burgers allen-cahn --cells 80 --method sbdf2,cvode --error 1e-3,1e-4"
    status, shown, _ = command(line)
    assert (status, "on burgers  on allen-cahn" in shown, "cvode*" in shown) == (0, True, True)
    table = pd.read_csv("out/performance_profile.csv")
    assert (len(table), (table.error <= table.target).all()) == (8, True)
    assert (tmp_path / "out" / "report.html").read_text().count("<img") == 3
    assert "allen-cahn: unknown" in command("compare burgers allen-cahn --set nu=0.1")[2]


def test_run_with_a_history(command, tmp_path):
    assert command("run burgers --history")[0] == 0
    assert (tmp_path / "out" / "history.png").exists()
    solution = gg.load("out/solution.nc")
    assert solution.history.accepted.sum() == solution.stats.steps


def test_sweep(command):
    line = "sweep periodic --vary d=10:30:3 --vary method=paper-imex,rodas4p --vary A=1,-1"
    assert "12 members, 6 failed" in command(line + " --measure speed,regime --store kept")[1]
    result = xr.load_dataset("out/sweep.nc")
    assert result.speed.sel(d=20, A=1).values == pytest.approx(0.0124, abs=1e-4)
    assert len(pd.read_csv("out/sweep.csv")) == 12


def test_a_sweep_says_how_much_it_took_from_its_store(command):
    line = "sweep burgers --cells 20 --t-end 0.01 --store kept --vary rtol=1e-3"
    assert "1 member, 0 failed, 0 taken from the store." in command(line)[1]
    assert "2 members, 0 failed, 1 taken from the store." in command(line + ",1e-4")[1]


@needs("distributed")
def test_sweep_on_a_scheduler(command):
    import distributed

    with distributed.LocalCluster(
        1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        assert (
            "2 members, 0 failed"
            in command(f"sweep periodic --vary d=1,2 --scheduler {cluster.scheduler_address}")[1]
        )


@pytest.mark.slow
def test_a_study_goes_on_without_sundials(command, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "sksundae", None)
    status, out, _ = command("converge periodic --cells 20 --t-end 1 --only time --cost")
    assert not status
    assert "ida is unavailable" in out
    table = pd.read_csv(tmp_path / "out" / "time_order.csv")
    assert table.error.isna().tolist() == table.method.isin(["ida", "cvode"]).tolist()
    assert command("compare periodic --method ida")[0] == 2


@pytest.mark.slow
def test_a_name_beyond_the_encoding_of_stdout(command, tmp_path):
    case = 'name = "Case \u03b1"\n' + command("cases periodic")[1]
    (tmp_path / "a.toml").write_text(case, encoding="utf-8")
    line = "converge a.toml --cells 10,20 --t-end 1 --only space"
    done = subprocess.run(
        [sys.executable, "-m", "gg_mol", *line.split()],
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
        capture_output=True,
    )
    assert done.returncode == 0, done.stderr
    assert b"Case \\u03b1" in done.stdout
    assert (tmp_path / "out" / "report.html").exists()


@pytest.mark.parametrize("line", ["run", "converge", "compare", "sweep --vary d=1,2"])
def test_a_folder_that_cannot_be_written_is_found_before_the_work(command, monkeypatch, line):
    def refuse(path, *arguments, **options):  # permissions would not stop root
        if path.suffix == ".part":
            raise PermissionError(13, "Permission denied")
        return opened(path, *arguments, **options)

    opened = Path.open
    monkeypatch.setattr(Path, "open", refuse)
    monkeypatch.setattr("gg_mol.refinement.driver.Plan", lambda *_: pytest.fail("work began"))
    status, _, err = command(f"{line} periodic --out there")
    assert (status, "cannot write there (Permission denied): 'there'" in err) == (1, True)


@pytest.mark.parametrize("example", EXAMPLES.values())
@pytest.mark.slow
def test_each_help_page_has_an_example_that_runs(command, example):
    status, page, _ = command(f"{example.split()[0]} -h")
    assert (status, f"gg-mol {example}" in " ".join(page.split())) == (0, True)
    for name in ("coating.toml", "release.csv"):
        shutil.copy(DOCS / "how-to" / name, ".")
    status, _, message = command(example.partition(">")[0])
    assert (status, message) == (0, "")


def test_version(command):
    assert command("--version") == (0, f"gg-mol {gg.__version__}\n", "")


def test_run_writes_csv(command, monkeypatch):
    def holds(path, table):
        found = np.genfromtxt(path, delimiter=",", names=True)
        return found.dtype.names == ("t", "x", "u") and np.array_equal(found.tolist(), table)

    command("run burgers --no-plots")
    whole = gg.load("out/solution.nc").to_dataframe()
    assert holds("out/solution.csv", whole)
    monkeypatch.setattr("gg_mol.cli.run._SHEET_ROWS", 1000)
    assert "has the last time alone" in command("run burgers --no-plots")[1]
    assert holds("out/solution.csv", whole.tail(200))
    command("run burgers --out all.csv")
    assert holds("all.csv", whole)


@pytest.mark.slow
@pytest.mark.coarse
def test_an_earlier_result_cannot_pass_for_a_new_one(command, tmp_path):
    (out := tmp_path / "out").mkdir()
    (out / "speed.png").write_text("a user's own")
    command("run periodic --no-plots")
    assert (out / "speed.png").read_text() == "a user's own"
    command("run periodic --cells 20 --option t_eval=[19,20] --pdf")
    assert (out / "speed.pdf").exists()
    command("run burgers --no-plots")
    assert {path.name for path in out.iterdir()} == {"solution.nc", "solution.csv"}
    line = "converge periodic --cells 10,20 --t-end 1 --only"
    assert "earlier" not in command(f"{line} time --method ars222")[1]
    assert "by an earlier command: time_order.*" in command(f"{line} space")[1]


def test_values_to_vary(command):
    shown = command("sweep periodic --t-end 1 --vary r=.5,1.,2 --vary d=1e-3:10:5:log")[1]
    assert "d takes 5 values from 0.001 to 10, in equal ratios.\n" in shown
    result = xr.load_dataset("out/sweep.nc")
    assert (result.r.values.tolist(), result.d.values.tolist()) == (
        [0.5, 1, 2],
        [1e-3, 0.01, 0.1, 1, 10],
    )
    shown = command("sweep periodic --t-end 1 --vary d=0:0.5:2")[1]
    assert "d takes 2 values from 0 to 0.5. For steps of 0.5 up to 2, write 0:2:5." in shown


def test_a_parameter_may_have_the_name_of_a_column(command, tmp_path):
    (tmp_path / "a.toml").write_text(
        't_span = [0, 1]\nmodel.reaction.u = "-order*cell*u"\ninitial.u = 1\n'
        "parameters = { order = 1, cell = 1 }\nmesh = { start = 0, stop = 1, cells = 1 }"
    )
    shown = command("sweep a.toml --vary order=0.001,0.00100001 --vary cell=1000")[1]
    assert shown.splitlines()[3].split() == ["0.00100001", "1000", "0.3679"]
