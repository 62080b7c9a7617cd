"""Two levels of one solve may run side by side."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import gg_mol as gg
from gg_mol.refinement import background, levels
from tests.refinement.test_windows import burgers

OPTIONS = {"error": 1e-4, "t_eval": [1]}


@pytest.fixture
def started(monkeypatch):
    """Collect the runs that begin in the background, on a machine with two cores."""
    runs = []

    def start(run):
        runs.append(background.BackgroundRun(run))
        return runs[-1]

    monkeypatch.setattr(background.os, "sched_getaffinity", lambda _: {0, 1}, raising=False)
    monkeypatch.setattr(levels, "BackgroundRun", start)
    return runs


def test_the_result_is_the_same_and_a_worker_keeps_to_one_core(started):
    with ThreadPoolExecutor(1) as pool:
        alone = pool.submit(gg.solve, burgers(3e-4), **OPTIONS).result()
    assert not started
    assert (gg.solve(burgers(3e-4), **OPTIONS).y == alone.y).all()
    assert started


def test_ctrl_c_stops_both_cores(started):
    def progress(done):
        if started:
            raise KeyboardInterrupt

    threads = threading.active_count()
    with pytest.raises(gg.Interrupted):
        gg.solve(burgers(3e-4), progress=progress, **OPTIONS)
    assert threading.active_count() == threads


def test_small_levels_and_users_functions_stay_on_one_thread(started):
    gg.solve(burgers(1e-2), **OPTIONS)
    gg.solve(burgers(3e-4, start=lambda x: 1.0 * (x < 0.25)), error=1e-3, t_eval=[1])
    assert not started
