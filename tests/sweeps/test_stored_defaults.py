"""Files from before the defaults were right at jumps keep the choices that they were made with.

The files ``*-c4a2853`` in ``data`` were made from `LAYERS` by that release.
"""

import shutil
from pathlib import Path

import pytest

import gg_mol as gg

DATA = Path(__file__).parents[1] / "data"
LAYERS = gg.Problem(
    gg.Model(
        diffusivity={"u": "where(x < 1.5, k, 1)", "w": 1},
        parameters={"k": 0.01},
        flux={"s": "s^2/2"},
    ),
    gg.Mesh.uniform(1, 2, 8, "sphere"),
    {"u": "x", "w": "x", "s": "1 + (x - 1.5)^2/9"},
    (0, 0.01),
    mean={"w": "integral"},
    boundary={"s": gg.Neumann(0)},
)
KEPT = LAYERS.replace(mean={"u": "arithmetic", "w": "slab-integral"}, advection="central")


@pytest.mark.filterwarnings("ignore:.*Peclet")
def test_a_stored_solution_goes_on_as_it_began():
    stored = gg.load(DATA / "solution-c4a2853.nc")
    assert stored.y[-1] == pytest.approx(gg.solve(KEPT).y[-1], abs=1e-9)
    assert stored.resume(0.02).y == pytest.approx(gg.solve(KEPT).resume(0.02).y, abs=1e-9)


def test_a_solution_keeps_the_defaults_of_today(tmp_path):
    solution = gg.solve(LAYERS)
    loaded = gg.load(solution.save(tmp_path / "run.nc"))
    assert loaded.resume(0.02).y == pytest.approx(solution.resume(0.02).y, abs=1e-12)


def test_a_store_opens_whole_and_is_extended_with_its_own_choices(tmp_path):
    store, runs = shutil.copytree(DATA / "sweep-c4a2853", tmp_path / "kept"), []
    for values in ([0.01], [0.01, 0.1], [0.01, 0.1]):
        with pytest.warns(gg.AccuracyWarning, match="was made with mean=.*arithmetic.*new folder"):
            result = gg.sweep(LAYERS, {"k": values}, store=store, progress=runs.append)
    assert len(runs) == 1
    fresh = gg.sweep(KEPT, {"k": [0.01, 0.1]})
    for field in "uws":
        assert result[field].values == pytest.approx(fresh[field].values, abs=1e-9)
    with pytest.raises(gg.InputError, match="another problem"):
        gg.sweep(LAYERS.replace(mean="integral"), {"k": [1]}, store=store)


@pytest.mark.parametrize("version", ["", "format = 1", "format = 2"])
def test_a_case_file_that_names_no_mean_gets_the_default(tmp_path, version):
    text = """
        t_span = [0, 1]
        model.diffusivity.u = "where(x < 0.5, 0.01, 1)"
        mesh = { start = 0, stop = 1, cells = 5 }
        initial.u = 0
        boundary.u.left = { kind = "dirichlet", value = 1 }
        boundary.u.right = { kind = "dirichlet", value = 0 }
    """
    (tmp_path / "case.toml").write_text(version + text)
    solution = gg.solve(gg.load_case(tmp_path / "case.toml"), "steady")
    assert solution.flux("u") == pytest.approx(1 / 50.5, rel=1e-10)
