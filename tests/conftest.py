import gc
import os
import shutil
import sys

import pytest
from hypothesis import settings

# The workers of `pytest -n` already fill the cores, and BLAS threads that share one spin in vain.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """With GG_MOL_NO_SKIPS set, as in CI, a test that lacks its back end fails."""
    report = yield
    if report.skipped and os.environ.get("GG_MOL_NO_SKIPS"):
        report.outcome = "failed"
    return report


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    """Run a command line in an empty folder, for its status, its output and its messages."""
    from gg_mol.cli import main

    def run(line):
        monkeypatch.setattr(sys, "argv", ["gg-mol", *line.split()])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    return run


@pytest.fixture
def browser():
    """Open Chromium with no network."""
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    for flag in ("headless", "disable-dev-shm-usage", "window-size=1000,900"):
        options.add_argument(f"--{flag}")
    if hasattr(os, "geteuid") and os.geteuid() == 0:  # as root, it starts in no other way
        options.add_argument("--no-sandbox")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as opened:
        yield opened


def pytest_collection_modifyitems(items):
    """A test that is marked `coarse` may be told so, but gets no other warning."""
    ignored = pytest.mark.filterwarnings("ignore:.*the mesh is too coarse:gg_mol.AccuracyWarning")
    for item in items:
        if item.get_closest_marker("coarse"):
            item.add_marker(ignored)


def pytest_collection_finish():
    gc.freeze()  # so that the collector does not walk all tests again and again
    gc.set_threshold(20_000)  # and seldom walks the caches that they fill


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
