"""Stored solutions that xarray has rewritten are read rightly, or refused."""

import os
import stat
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import gg_mol as gg

DATA = Path(__file__).parents[1] / "data"


def plate():
    """What ``solution-format-3.nc`` holds: u = x + 10 y + t, on a square grid."""
    axis = gg.Mesh.graded(0, 1, 4, 2)
    model = gg.Model({"u": 1, "v": "-v"}, lumped={"B": 2})
    start = {"u": "x + 10*y", "v": "x*y^2", "B": 0}
    problem = gg.Problem(model, gg.Grid(axis, gg.Mesh.uniform(0, 1, 4)), start, (0, 1))
    return gg.solve(problem, t_eval=[0, 0.25, 0.5, 1], events=[lambda t, y: t - 0.4], history=True)


@pytest.fixture(scope="module", params=["format-1", "format-2", "format-3", "system", "bare"])
def stored(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("stored") / "run.nc"
    if request.param == "system":
        system = gg.System(lambda t, y: -y, [1, 2, 3], (0, 1))
        return gg.solve(system, t_eval=[0, 0.5, 1]).save(path)
    if request.param == "bare":  # whose mesh must come from its edges
        dataset = xr.load_dataset(DATA / "solution-format-3.nc")
        del dataset.attrs["problem_is_complete"], dataset.attrs["checksum"]
        dataset.to_netcdf(path, engine="h5netcdf")
        return path
    return DATA / f"solution-{request.param}.nc"


def rewritten(path, change, folder):
    change(xr.load_dataset(path).drop_encoding()).to_netcdf(folder / "new.nc", engine="h5netcdf")
    return gg.load(folder / "new.nc")


def test_format_3_opens_whole():
    stored = gg.load(DATA / "solution-format-3.nc")
    x, y = np.meshgrid(*stored.centres, indexing="ij")
    assert stored["u"] == pytest.approx(x + 10 * y + stored.t[:, None, None])
    assert stored.y_events[0] == pytest.approx(plate().y_events[0], abs=1e-6)
    assert stored.history.dt.sum() >= 1
    assert stored.resume(2)["B"][-1] == pytest.approx(4)


def test_xarray_plots_a_grid_with_x_horizontal(tmp_path):
    solution = plate()
    for dataset in (solution.to_xarray(), xr.load_dataset(solution.save(tmp_path / "a.nc"))):
        last = dataset.u.isel(t=-1)
        assert last.plot().axes.get_xlabel() == "x"
        assert last.values == pytest.approx(last.x.values + 10 * last.y.values[:, None] + 1)


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.transpose(),
        lambda d: d.sortby(list(d.indexes), ascending=False),
        lambda d: d.roll(dict.fromkeys(d.indexes, 1), roll_coords=True).transpose(..., "t"),
        lambda d: d.assign_coords(t=d.t.assign_attrs(units="days since 2020-01-01")),
    ],
)
def test_the_order_in_the_file_changes_nothing(stored, change, tmp_path):
    found, original = rewritten(stored, change, tmp_path), gg.load(stored)
    for name in ("t", "y", "t_events", "y_events", "centres"):
        np.testing.assert_equal(getattr(found, name), getattr(original, name))
    assert original.history is None or found.history.equals(original.history)


def test_packed_values_are_unpacked(stored, tmp_path):
    def packed(dataset):
        for variable in dataset.data_vars.values():
            if "t" in variable.dims:
                variable.encoding = {"dtype": "i2", "scale_factor": 1e-3, "add_offset": 1.0}
                variable.encoding["_FillValue"] = -32768
        return dataset

    assert rewritten(stored, packed, tmp_path).y == pytest.approx(gg.load(stored).y, abs=5.1e-4)


@pytest.mark.parametrize("times", [-1, slice(None, None, 2)])
def test_some_of_the_times_may_be_kept(stored, times, tmp_path):
    found, original = rewritten(stored, lambda d: d.isel(t=times), tmp_path), gg.load(stored)
    assert found.t.tolist() == np.atleast_1d(original.t[times]).tolist()
    assert found.y.tolist() == np.atleast_2d(original.y[times]).tolist()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda d: d.isel(x=slice(2)), "sliced.* along x"),
        (lambda d: d.isel({"y": slice(2), "y-edges": slice(3)}), "sliced.* along y"),
        (lambda d: d.isel(x=[0, 1, 1, 3]), "sliced.* along x"),
        (lambda d: d.assign_coords(x=1000 * d.x), "rescaled along x"),
        (lambda d: d.isel({"event-unknown": slice(3)}), "sliced along 'event-unknown'"),
        (lambda d: d.isel(y=0), "'y' has the dimensions"),
        (lambda d: d.isel(t=[]), "none of its saved times"),
        (lambda d: d.assign(u=d.u.expand_dims(run=2)), "'u' has the dimensions"),
        (lambda d: d.drop_vars("v"), "'v' has been dropped"),
        (lambda d: d.drop_vars("x"), "'x' has been dropped"),
    ],
)
def test_a_part_of_a_solution_is_refused(change, words, tmp_path):
    with pytest.raises(gg.InputError, match=words):
        rewritten(DATA / "solution-format-3.nc", change, tmp_path)


def test_a_named_pipe_is_refused_and_stays_one(tmp_path, command):
    os.mkfifo(pipe := tmp_path / "pipe.nc")
    (tmp_path / "link.html").symlink_to(pipe)
    solution = gg.load(DATA / "solution-format-1.nc")
    with pytest.raises(gg.InputError, match="is a pipe"):
        solution.save(pipe)
    with pytest.raises(gg.InputError, match="is a pipe"):
        gg.report([solution], tmp_path / "link.html")
    status, printed, said = command("run burgers --out pipe.nc")
    assert (status, printed) == (2, "") and "is a pipe" in said
    assert stat.S_ISFIFO(pipe.stat().st_mode)


def test_a_rewritten_sweep_is_reported_by_the_names_of_its_dimensions(tmp_path):
    model = gg.Model({"u": "k + 10*m"}, parameters={"k": 1, "m": 0})
    problem = gg.Problem(model, gg.Mesh([0, 1]), {"u": 0}, (0, 1))
    result = gg.sweep(problem, {"k": [1, 2], "m": [3, 4]}, {"a": lambda s: s.y[-1, 0]})
    changed = result.assign(a=result.a.T).sortby("k", ascending=False)
    table = gg.report(changed, tmp_path / "a.tex").read_text()
    assert all(f"{k} & {m} & {m}{k}" in table for k in (1, 2) for m in (3, 4))
