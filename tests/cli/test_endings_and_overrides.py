"""Ctrl-C, signals from schedulers, limits on memory, and options that contradict each other."""

import itertools
import os
import pkgutil
import signal
import subprocess
import sys
import threading
from pathlib import Path

import pandas as pd
import pytest

import gg_mol as gg
from gg_mol.description.lowering.layout import Layout
from gg_mol.systems import memory
from tests.support import run_python

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits or terminals")
RUN = "run periodic --cells 20 --t-end 1 --no-plots"
STEP = "gg_mol.integration.output.Output.save_until"


def signal_at(monkeypatch, target, call, number=signal.SIGINT):
    calls, original = itertools.count(1), pkgutil.resolve_name(target)

    def signalled(*arguments, **options):
        if next(calls) == call:
            signal.raise_signal(number)
        return original(*arguments, **options)

    monkeypatch.setattr(target, signalled)


@pytest.mark.parametrize(
    ("line", "target", "words", "files"),
    [
        ("run burgers", "gg_mol.solve", "Nothing was saved", []),
        (
            "run burgers",
            "gg_mol.plots.space_time",
            "Kept solution.nc, solution.csv, profiles.png in out",
            ["profiles", "solution"],
        ),
        (
            "converge burgers --method rodas5p",
            "gg_mol.studies.space_order",
            "Kept time_order.* in out",
            ["time_order"],
        ),
    ],
)
def test_ctrl_c_tells_what_was_kept(command, monkeypatch, line, target, words, files):
    signal_at(monkeypatch, target, 1)
    status, _, message = command(line)
    assert (status, message) == (130, f"Interrupted. {words}.\n")
    assert sorted({path.stem for path in Path("out").iterdir()}) == files


def test_ctrl_c_in_a_run_keeps_its_start(command):
    command("run burgers --no-plots")  # so that nothing is left to compile
    (timer := threading.Timer(1, signal.raise_signal, [signal.SIGINT])).start()
    status, _, message = command("run burgers --method rk4 --dt 2e-8")
    timer.join()
    reached = gg.load("out/solution-partial.nc").t[-1]
    assert (status, f"Kept the solution up to t = {reached:g} in" in message) == (130, True)


def test_ctrl_c_in_a_sweep_keeps_the_members_that_ended(command, monkeypatch):
    signal_at(monkeypatch, "gg_mol.sweeps.members.solve", 3)
    line = "sweep periodic --t-end 1 --vary d=1,2,3,4 --store kept"
    status, _, message = command(line)
    assert (status, "Kept 2 of 4 members" in message, "store kept" in message) == (130, True, True)
    part = pd.read_csv("out/sweep-partial.csv")
    assert part.speed.isna().tolist() == [False, False, True, True]
    assert "4 members, 0 failed" in command(line)[1]
    assert pd.read_csv("out/sweep.csv").speed[:2].equals(part.speed[:2])


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
@pytest.mark.parametrize(
    ("line", "target", "call", "kept"),
    [
        (f"{RUN} --method bdf", STEP, 5, "solution-partial.nc"),
        (RUN, "gg_mol.storage.netcdf.save", 1, "solution.nc"),
        (
            "sweep periodic --t-end 1 --vary d=1,2,3",
            "gg_mol.sweeps.members.solve",
            3,
            "sweep-partial.nc",
        ),
        (
            "converge periodic --only space --cells 20,40,80 --t-end 1",
            "gg_mol.studies.runs.solved",
            3,
            "runs/run-1.nc",
        ),
    ],
)
@pytest.mark.coarse
def test_a_scheduler_ends_a_command_as_ctrl_c_does(
    command, monkeypatch, line, target, call, kept, number
):
    signal_at(monkeypatch, target, call, number)
    signal_at(monkeypatch, "gg_mol.storage.netcdf.to_dataset", 1, signal.SIGTERM)  # one more
    status, _, said = command(line)
    assert (status, "Interrupted. Kept" in said) == (130, True)
    assert Path("out", kept).exists()
    assert signal.getsignal(number) is signal.SIG_DFL


@pytest.mark.coarse
def test_nohup_is_respected(command, monkeypatch):
    signal_at(monkeypatch, STEP, 1, signal.SIGHUP)
    before = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        assert command(RUN)[0] == 0
    finally:
        signal.signal(signal.SIGHUP, before)


@on_linux
@pytest.mark.slow
def test_a_run_is_kept_when_its_terminal_closes(tmp_path):
    ours, theirs = os.openpty()
    line = [sys.executable, "-m", "gg_mol", *["run", "burgers", "--method", "rk4", "--dt", "2e-8"]]
    options = {"stdout": theirs, "stderr": theirs, "env": os.environ | {"TERM": "xterm"}}
    with subprocess.Popen(line, cwd=tmp_path, **options) as run:
        os.close(theirs)
        shown = b""
        while b" 1%" not in shown:  # of the progress bar
            shown = shown[-10:] + os.read(ours, 1000)
        os.close(ours)
        run.send_signal(signal.SIGHUP)
    assert run.returncode == 130
    assert gg.load(tmp_path / "out" / "solution-partial.nc").t[-1] > 0


@on_linux
def test_a_run_that_exceeds_ulimit_is_refused():
    code = """
import resource, psutil, gg_mol as gg
solve, axis = gg.solve, gg.Mesh.uniform(0, 1, 2500)
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 8 * 10**8,) * 2)
for mesh in (gg.Grid(axis, axis), gg.Mesh.uniform(0, 1, 10**6), axis):
    try:
        print(solve(gg.Problem(gg.Model(diffusivity={"u": 1}), mesh, {"u": 1}, (0, 1))).status)
    except gg.InputError as error:
        print(error)
"""
    grid, line, small = run_python(code).stdout.splitlines()
    assert "2500 x 2500 cells needs about" in grid and "ulimit -v leaves" in grid
    assert "Save fewer times" in line
    assert small == "finished"


@pytest.mark.parametrize(
    ("own", "limited"),
    [
        ("4:memory:/slurm/job/step\n0::/", "memory/slurm/job/memory.limit_in_bytes"),
        ("4:memory:/docker/unseen", "memory/memory.limit_in_bytes"),
        ("0::/slurm/job/step", "slurm/job/memory.max"),
        ("0::/", "memory.max"),
    ],
)
def test_the_limit_of_a_control_group_counts(tmp_path, monkeypatch, own, limited):
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    (tmp_path / "own").write_text(own)
    (tmp_path / limited).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / limited).write_text("max\n")
    memory.check_memory(layout := Layout(("u",), 500, 500))
    (tmp_path / limited).write_text("50000000\n")
    with pytest.raises(gg.InputError, match="cgroup"):
        memory.check_memory(layout)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("sweep periodic --vary d=1,2 --set d=3", "would override --set d"),
        ("sweep periodic --vary cells=10,20 --cells 30", "would override --cells"),
        ("sweep periodic --vary method=rkc,bdf --method ida", "would override --method"),
        ("sweep periodic --vary dt=0.1,0.2 --dt 0.3", "would override --dt"),
        ("sweep periodic --vary rtol=1e-3,1e-4 --dt 0.3", "would override --dt"),
        ("sweep periodic --vary error=1e-3,1e-4 --option rtol=0.1", "override --option rtol"),
        ("sweep periodic --vary mean=harmonic,geometric --mean w=integral", "override --mean w="),
        ("run periodic --set d=1 --set d=2", "--set has a name twice"),
        ("run periodic --rtol 1e-3 --option rtol=1e-4", "--option rtol sets what another"),
        ("run periodic --history --option history=false", "--option history sets what another"),
        ("run periodic --method rkc --method bdf", "--method is given twice"),
        ("run periodic --mean w=harmonic --mean arithmetic", "override an earlier --mean"),
        ("compare periodic --mean arithmetic,harmonic", "override an earlier --mean"),
        ("converge periodic --only space --dt 0.1", "chooses its own steps"),
    ],
)
def test_no_option_overrides_another(command, line, words):
    status, _, said = command(line)
    assert (status, words in said) == (2, True), said


def test_options_that_add_to_each_other(command):
    line = "--cells 20 --t-end 1 --set r=2 --mean harmonic"
    assert command(f"run periodic {line} --mean w=geometric --out a.nc")[0] == 0
    assert gg.load("a.nc").problem.mean == {"v": "harmonic", "w": "geometric"}
