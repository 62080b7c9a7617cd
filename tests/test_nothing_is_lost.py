"""Ctrl-C, a full disk, little memory, threads and damage cost neither the session nor its work."""

import contextlib
import os
import signal
import stat
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest
import xarray as xr
from typer.testing import CliRunner

import gg_mol as gg
from gg_mol import cli
from gg_mol.compiler import kernels, machine
from gg_mol.integration.guards import diagnosis
from gg_mol.integration.wrappers import scipy_methods
from gg_mol.studies.study import Study
from tests.support import rod, run_python

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="sets Linux's limits")
PRELUDE = """
import dataclasses, os, resource, signal, psutil, numpy as np, gg_mol as gg
model = gg.Model({"u": "-u", "v": "u"}, {"u": 1})
def problem(cells):
    return gg.Problem(model, gg.Mesh.uniform(0, 1, cells), {"u": "x", "v": 0}, (0, 1))
def leave(megabytes):
    used = psutil.Process().memory_info().vms
    resource.setrlimit(resource.RLIMIT_AS, (used + megabytes * 10**6, resource.RLIM_INFINITY))
"""


def interrupting(monkeypatch, owner, name):
    """Press Ctrl-C in a function, where something swallows the exception."""
    original = getattr(owner, name)

    def pressed(*arguments, **options):
        with contextlib.suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        return original(*arguments, **options)

    monkeypatch.setattr(owner, name, pressed)


@pytest.mark.parametrize("study", ["time_order", "space_order", "work_precision"])
def test_an_interrupted_study_keeps_its_runs(study):
    def progress(done):
        if done > 0.3:
            raise KeyboardInterrupt

    methods = {} if study == "space_order" else {"methods": ["rodas5p"]}
    with pytest.raises(gg.Interrupted) as caught:
        getattr(gg.studies, study)(rod("x"), progress=progress, **methods)
    assert len(caught.value.result) >= 2
    assert all(run.status == "finished" for run in caught.value.result)


def test_a_measure_that_raises_leaves_the_runs_on_its_exception():
    with pytest.raises(ZeroDivisionError) as caught:
        gg.studies.error_estimate(rod("x"), lambda s: 1 / (s.mesh.cells - 200))
    assert [run.mesh.cells for run in caught.value.result] == [50, 100, 200]


def converge(folder):
    arguments = "converge fisher-wave --only space --cells 20,40,80 --out"
    return CliRunner().invoke(cli.app, [*arguments.split(), str(folder)])


def test_the_command_saves_the_runs_of_an_interrupted_study(tmp_path, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("gg_mol.studies.convergence.orders.MeshFamily", stop)
    result = converge(tmp_path)
    assert (result.exit_code, "runs 1 to 6" in result.output) == (130, True)
    assert gg.load(tmp_path / "runs" / "run-6.nc").mesh.cells == 80


def test_the_command_ends_the_save_of_a_study_and_names_it(tmp_path, monkeypatch):
    interrupting(monkeypatch, Study, "plot")
    result = converge(tmp_path)
    assert (result.exit_code, "Kept space_order.*" in result.output) == (130, True)
    assert (tmp_path / "space_order.html").exists()


def test_an_interrupt_waits_for_a_save(tmp_path, monkeypatch):
    solution = gg.solve(rod("x"))
    interrupting(monkeypatch, xr.Dataset, "to_netcdf")
    with pytest.raises(KeyboardInterrupt):
        solution.save(tmp_path / "kept.nc")
    assert np.array_equal(gg.load(tmp_path / "kept.nc").y, solution.y)


@pytest.mark.parametrize(
    ("owner", "name", "reaction"),
    [(machine, "optimized", "atan(u)^3 - sinh(u)"), (diagnosis, "likely_cause", "10*u^2")],
)
def test_an_interrupt_in_a_compile_or_a_diagnosis(owner, name, reaction, monkeypatch):
    interrupting(monkeypatch, owner, name)
    with pytest.raises(gg.Interrupted) as caught:
        gg.solve(rod(1, reaction=reaction))
    assert caught.value.solution.status == "interrupted"


@on_linux
@pytest.mark.slow
def test_a_large_solution_is_saved_with_no_second_copy(tmp_path):
    code = """
small = gg.solve(problem(10))
small.save("small.nc")
mesh = problem(200_000).mesh
large = dataclasses.replace(small, y=np.ones((101, 400_000)), mesh=mesh, problem=None)
large.y[77, 399_999] = 5
leave(10)
try:
    large.save("large.nc")
except MemoryError:
    print("refused", os.listdir())
leave(150)
large.save("large.nc")
"""
    result = run_python(PRELUDE + code, cwd=tmp_path)
    assert (result.returncode, result.stdout) == (0, "refused ['small.nc']\n"), result.stderr
    v = gg.load(tmp_path / "large.nc")["v"]
    assert (v[77, -1], v.sum()) == (5, v.size + 4)


@on_linux
def test_a_full_disk_and_a_killed_save_leave_the_earlier_file(tmp_path):
    code = """
gg.solve(problem(10)).save("kept.nc")
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
solution = gg.solve(problem(12_000))
for size in (100, 20_000, 12_000_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))
    try:
        solution.save("kept.nc")
    except OSError as error:
        print(error.filename, os.listdir(), flush=True)
os.fsync = lambda _: os.kill(os.getpid(), signal.SIGKILL)
gg.solve(problem(20)).save("kept.nc")
"""
    result = run_python(PRELUDE + code, cwd=tmp_path)
    assert (result.returncode, result.stdout) == (-signal.SIGKILL, "kept.nc ['kept.nc']\n" * 3)
    assert len(os.listdir(tmp_path)) == 2
    (path := tmp_path / "kept.nc").chmod(0o600)
    gg.load(path).save(path)
    assert (os.listdir(tmp_path), stat.S_IMODE(path.stat().st_mode)) == (["kept.nc"], 0o600)
    assert gg.load(path).mesh.cells == 10


def test_saves_of_one_file_at_once_leave_it_whole(tmp_path):
    from gg_mol.storage.files import write_atomically

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda k: write_atomically(tmp_path / "a", bytes([k]) * 9999), range(200)))
    assert (os.listdir(tmp_path), len(set((tmp_path / "a").read_bytes()))) == (["a"], 1)


@on_linux
def test_threads_and_a_lack_of_memory_do_not_crash_the_compiled_code():
    code = """
from concurrent.futures import ThreadPoolExecutor
system = gg.discretize(problem(100_000))
with ThreadPoolExecutor(4) as pool:
    print(len({r.tobytes() for r in pool.map(lambda _: system.rhs(0, system.y0), range(40))}))
system = gg.discretize(problem(3_000_000))
leave(5)
try:
    system.rhs(0, system.y0)
except MemoryError:
    print("refused")
"""
    result = run_python(PRELUDE + code)
    assert (result.returncode, result.stdout.split()) == (0, ["1", "refused"]), result.stderr


def test_a_kernel_that_is_refused_its_scratch_raises():
    from gg_mol.compiler.memory import scratch

    @kernels.Kernel
    def greedy(x):
        room = scratch(2**56, 1, 1)
        room[0] = x
        return room[0][0].lane(0)

    with pytest.raises(MemoryError):
        greedy.bound()(1.0)


def test_a_flipped_bit_in_the_attributes_is_refused(tmp_path):
    path = gg.solve(rod(reaction="k", parameters={"k": 3.25})).save(tmp_path / "a.nc")
    with h5py.File(path, "a") as file:
        file.attrs["remark"] = "of the user's own"
    content = path.read_bytes()
    assert gg.load(path).problem.model.parameters == {"k": 3.25}
    path.write_bytes(content.replace(b'"k": 3.25', b'"k": 7.25'))
    with pytest.raises(gg.InputError, match="damaged"):
        gg.load(path)


def test_threads_leave_the_warning_filters_as_they_were(tmp_path):
    import pandas as pd

    pd.DataFrame({"x": [0, 1], "A": [2, 3]}).to_excel(tmp_path / "a.xlsx", index=False)
    jobs = [
        lambda: gg.solve(rod("x"), "lsoda"),
        lambda: gg.profiles.from_table(tmp_path / "a.xlsx"),
    ]
    for job in jobs:
        job()  # some packages set filters as they are imported
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda job: job(), jobs * 12))
    assert warnings.filters == before


def test_lsoda_warns_as_its_memory_mounts(monkeypatch):
    monkeypatch.setattr(scipy_methods, "_LEAK", leak := scipy_methods._Leak())
    gg.solve(rod("x"), "lsoda")
    leak.size = 10**8
    with pytest.warns(RuntimeWarning, match="LSODA keeps the memory of each run: 100 MB"):
        gg.solve(rod("x"), "lsoda")
