import dataclasses
import errno
import os
import signal
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import gg_mol as gg
from tests.support import run_python

SMALL = gg.load_case("periodic").replace(mesh=gg.Mesh.graded(0, 1, 8, 2), t_span=(0, 1))
FIXTURE = Path(__file__).parents[1] / "data" / "solution-format-1.nc"


def assert_same(loaded, solution):
    for name in (field.name for field in dataclasses.fields(solution)):
        if name not in ("mesh", "problem"):
            np.testing.assert_equal(getattr(loaded, name), getattr(solution, name))


def test_round_trip_and_plain_xarray(tmp_path):
    events = [lambda t, y: t - 0.5, lambda t, y: 1.0]
    solution = gg.solve(SMALL, "ida", atol={"v": 1e-12}, max_order=3, events=events)
    assert_same(gg.load(solution.save(tmp_path / "new" / "run.nc")), solution)
    plain = xr.load_dataset(tmp_path / "new" / "run.nc")
    assert (plain.v.sel(t=1).values == solution["v"][-1]).all()
    assert (plain.x.values == solution.x).all()
    assert plain.format_version == 3
    assert "llvmlite" in plain.versions


def test_round_trip_of_a_history(tmp_path):
    solution = gg.solve(SMALL, "dopri5", history=True)
    assert gg.load(solution.save(tmp_path / "run.nc")).history.equals(solution.history)


def test_round_trip_of_a_system(tmp_path):
    solution = gg.solve(gg.System(lambda t, y: -y, [1, 2], (0, 1)))
    assert_same(gg.load(solution.save(tmp_path / "run.nc")), solution)


@pytest.mark.parametrize("A", [gg.profiles.Sinusoid(0.1, 1, 50), lambda x: 1 + x])
def test_a_loaded_run_goes_on(tmp_path, A):
    problem = SMALL.replace(parameters={"A": A})
    gg.solve(problem, "paper-imex", dt=0.01, copy_ends=True).save(tmp_path / "run.nc")
    rest = gg.load(tmp_path / "run.nc").resume(2)
    whole = gg.solve(problem.replace(t_span=(0, 2)), "paper-imex", dt=0.01, copy_ends=True)
    assert (rest.t[0], rest.t[-1]) == (1, 2)
    assert rest.y[-1] == pytest.approx(whole.y[-1], abs=1e-13)


@pytest.mark.parametrize("cells", [(20,), (6, 5)])
@pytest.mark.coarse
def test_a_callable_diffusivity_is_stored_with_its_layers(tmp_path, cells):
    def medium(x, y=0):
        return np.where(np.abs(x - 0.3 - 0.2 * y) < 0.01, 1e-3, np.exp(x))

    axes = [gg.Mesh.uniform(0, 1, count) for count in cells]
    mesh, given = (gg.Grid(*axes), lambda x, y: medium(x, y)) if axes[1:] else (axes[0], medium)
    model = gg.Model(diffusivity={"u": "K*(1 + u)"}, parameters={"K": given})
    solution = gg.solve(gg.Problem(model, mesh, {"u": "x"}, (0, 0.1), boundary=gg.Dirichlet(1)))
    loaded = gg.load(solution.save(tmp_path / "run.nc"))
    assert loaded.problem.mean == {"u": "integral"}
    assert loaded.flux("u")[0] == pytest.approx(solution.flux("u")[0], rel=1e-8)
    assert loaded.resume(0.2).y == pytest.approx(solution.resume(0.2).y, abs=1e-7)


def test_format_1_opens_whole():
    stored = gg.load(FIXTURE)
    again = gg.solve(stored.problem, stored.method, t_eval=stored.t, **stored.options)
    assert stored.y == pytest.approx(again.y, abs=1e-12)
    assert (stored.stats.steps, stored.t_events[0].tolist()) == (100, pytest.approx([0.5]))


def test_damaged_and_newer_files(tmp_path):
    content, path = FIXTURE.read_bytes(), tmp_path / "bad.nc"
    at = content.index(gg.load(FIXTURE)["v"][-1].tobytes())
    flipped = content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]
    for damaged in (b"", content[:100], content[: len(content) // 2], content[:-1], flipped):
        path.write_bytes(damaged)
        with pytest.raises(gg.InputError, match=r"bad\.nc.*truncated"):
            gg.load(path)
    xr.load_dataset(FIXTURE).assign_attrs(format_version=4).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(gg.InputError, match="newer"):
        gg.load(path)


@pytest.mark.parametrize(
    ("failure", "status"),
    [
        ("resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))", 1),  # writes fail part-way
        ("os.fsync = lambda file: os.kill(os.getpid(), 9)", -signal.SIGKILL),
    ],
)
def test_a_failed_save_leaves_the_earlier_file(tmp_path, failure, status):
    path = tmp_path / "run.nc"
    path.write_text("earlier")
    done = run_python(
        f"import os, resource, gg_mol as gg; solution = gg.load({str(FIXTURE)!r})\n"
        f"{failure}; solution.save({str(path)!r})"
    )
    assert (done.returncode, path.read_text()) == (status, "earlier")
    if status == 1:
        assert os.strerror(errno.EFBIG) in done.stderr
        assert os.listdir(tmp_path) == ["run.nc"]
