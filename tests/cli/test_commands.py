import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

import gg_mol as gg
from gg_mol.cli import main
from tests.support import needs


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    def run(line):
        monkeypatch.setattr(sys, "argv", ["gg-mol", *line.split()])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    return run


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
        ("run periodic --out /dev/null/out", "/dev/null"),
        ("converge periodic --mean geometric", "unknown mean"),
        ("converge periodic --cells a,b", "--cells"),
        ("sweep periodic --vary d=1:2:1e9", "limit"),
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


def test_converge_and_compare(command, tmp_path):
    status, shown, _ = command(
        "converge single-jump-ramp --cells 40,80,160 --method paper-imex,ida --rtol 1e-4,1e-5"
    )
    assert (status, "effective" in shown) == (0, True)
    assert pd.read_csv("out/time_order.csv").order[1] == pytest.approx(1, abs=0.05)
    assert set(pd.read_csv("out/space_order.csv")["mean"]) == {"arithmetic", "harmonic"}
    assert (tmp_path / "out" / "report.html").read_text().count("<img") == 2
    shown = command(
        "compare periodic --cells 20 --method paper-imex --method rodas5p --error 1e-6"
    )[1]
    assert shown.endswith("Cheapest to an error of 1e-06: rodas5p\n")


def test_sweep(command):
    line = "sweep periodic --vary d=10:30:3 --vary method=paper-imex,rodas4p --vary A=1,-1"
    assert "12 members, 6 failed" in command(line + " --measure speed,regime --store kept")[1]
    result = xr.load_dataset("out/sweep.nc")
    assert result.speed.sel(d=20, A=1).values == pytest.approx(0.0124, abs=1e-4)
    assert len(pd.read_csv("out/sweep.csv")) == 12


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


def test_a_study_goes_on_without_sundials(command, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "sksundae", None)
    status, out, _ = command("converge periodic --cells 20 --t-end 1 --only time --cost")
    assert not status
    assert "ida is unavailable" in out
    table = pd.read_csv(tmp_path / "out" / "time_order.csv")
    assert table.error.isna().tolist() == table.method.isin(["ida", "cvode"]).tolist()
    assert command("compare periodic --method ida")[0] == 2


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
    monkeypatch.setattr("gg_mol.integration.driver.Plan", lambda *_: pytest.fail("work began"))
    status, _, err = command(f"{line} periodic --out there")
    assert (status, "cannot write there (Permission denied): 'there'" in err) == (1, True)
