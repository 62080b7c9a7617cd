"""Stores of earlier releases keep their members, and stored files the defaults of their time.

The files ``*-c4a2853`` in ``data`` were made from `LAYERS` by that release, and ``*-e342fec`` from
`tests.released`.
"""

import functools
import hashlib
import json
import os
import shutil
from pathlib import Path

import pytest

import gg_mol as gg
from gg_mol.sweeps import migration
from gg_mol.sweeps.fingerprints import fingerprint
from tests import released
from tests.sweeps.test_changed_code import END, last, swept
from tests.sweeps.test_sweeps import MASS, SMALL, counting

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


@pytest.mark.coarse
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


def test_a_store_of_format_1_needs_no_new_run(tmp_path):
    shutil.copytree(DATA / "sweep-format-1", tmp_path / "store")
    log, vary = [], {"d": [1, 20], "A": [gg.profiles.Step(0.1, 1, 0.5)], "method": ["ark436"]}
    stored = gg.sweep(SMALL, vary, counting(log), store=tmp_path / "store")
    assert not log
    assert stored.mass.values == pytest.approx(gg.sweep(SMALL, vary, MASS).mass.values, abs=1e-5)


def test_a_store_of_format_1_takes_a_new_measure_and_then_notices_a_change(tmp_path):
    shutil.copytree(DATA / "sweep-format-1", tmp_path / "kept")
    problem = gg.load_case("periodic").replace(mesh=gg.Mesh.uniform(0, 1, 20), t_span=(0, 1))
    vary = {"d": [1, 20], "A": [gg.profiles.Step(0.1, 1, 0.5)], "method": ["ark436"]}
    measure = {"mass": lambda s: 7, "end": lambda s: s.t[-1]}
    result = gg.sweep(problem, vary, measure, store=tmp_path / "kept")
    assert (result.mass < 1).all()
    assert (result.end == 1).all()
    assert (gg.sweep(problem, vary, {"mass": lambda s: 8}, store=tmp_path / "kept").mass == 8).all()


def test_final_states_are_not_taken_for_a_measure_named_like_a_field(tmp_path):
    store = shutil.copytree(DATA / "sweep-format-2", tmp_path / "kept")
    manifest = json.loads((store / "sweep.json").read_text())
    del manifest["code"]
    (store / "sweep.json").write_text(json.dumps(manifest | {"format_version": 1, "measures": []}))
    assert swept(shutil.copytree(store, tmp_path / "copy"), None)[1] == 0
    assert swept(store, {"u": last})[1] == 2


def test_the_final_states_of_format_2_need_no_new_run(tmp_path):
    shutil.copytree(DATA / "sweep-format-2", tmp_path / "kept")
    result, solved = swept(tmp_path / "kept", None)
    assert (result.u.values[:, 0], solved) == (pytest.approx(END, rel=1e-5), 0)


@pytest.mark.parametrize("name", ["sweep-e342fec", "sweep-format-3"])
def test_a_store_recognises_our_measures_and_methods(tmp_path, name):
    store, fresh = shutil.copytree(DATA / name, tmp_path / "kept"), released.sweep(None)
    for _ in range(2):
        resumed = released.sweep(store)
        assert resumed.encoding["reused"] == 3
        assert resumed.speed.values == pytest.approx(fresh.speed.values, rel=1e-9)
        assert json.loads((store / "sweep.json").read_text())["format_version"] == 3


@pytest.mark.parametrize(
    ("measure", "reused"),
    [
        (functools.partial(gg.fronts.gap, threshold=0.1), 1),
        (functools.partial(gg.fronts.gap, threshold=0.2), 0),
        (functools.partial(gg.fronts.gap_interval, threshold=0.1), 0),
    ],
)
@pytest.mark.parametrize("is_upgraded_before", [False, True])
def test_an_upgrade_hides_no_change_of_a_measure(tmp_path, measure, reused, is_upgraded_before):
    store = shutil.copytree(DATA / "sweep-e342fec", tmp_path / "kept")
    options = {"store": store, "dt": 0.01, "t_eval": [0.5, 1]}
    sweep = functools.partial(gg.sweep, released.TUMOUR, {"method": ["strang"]}, **options)
    if is_upgraded_before:
        assert sweep({"speed": gg.fronts.speed}).encoding["reused"] == 1
    assert sweep({"gap": measure}).encoding["reused"] == reused


def test_an_upgrade_that_fails_or_is_refused_leaves_the_store_as_it_was(tmp_path, monkeypatch):
    def crash(*_):
        raise SystemExit

    store = shutil.copytree(DATA / "sweep-format-2", tmp_path / "kept")
    before = {path: path.read_bytes() for path in store.rglob("*.*")}
    with pytest.raises(gg.InputError, match="another problem"):
        swept(store, None, rtol=1e-3)
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(os, "replace", crash)
        swept(store, None)
    assert {path: path.read_bytes() for path in store.rglob("*.*")} == before
    assert swept(store, None)[1] == 0


def test_the_upgrade_recognises_each_of_our_objects():
    """This fails if a class or a public attribute changes: `migration` must then allow for it."""
    expected = json.loads((DATA / "fingerprints-e342fec.json").read_text())
    for name, thing in released.things().items():
        parts = json.dumps(fingerprint((thing,), migration._describe_as_version_2))
        found = hashlib.sha256(parts.encode()).hexdigest()[:12]
        assert found == expected.get(name, found), name
