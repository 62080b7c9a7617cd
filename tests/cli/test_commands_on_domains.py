"""The command line on a Domain."""

import contextlib
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gg_mol as gg

PELLET = """
t_span = [0, 1]
model = { reaction = { u = "-k*u" }, diffusivity = { u = "1" } }
parameters = { k = 100 }
domain = { x = [0, 1], geometry = "sphere" }
initial = { u = 0 }
boundary = { u = { right = { kind = "dirichlet", value = 1 } } }
"""


@pytest.fixture
def pellet(command):
    Path("pellet.toml").write_text(PELLET)


def test_run_prints_the_whole_error_and_values_at_points(command, pellet):
    status, printed, messages = command("run pellet.toml --method steady --error 1e-9")
    assert (status, messages) == (0, "")
    assert f"and {gg.load('out/solution.nc').mesh.cells} cells, extrapolated" in printed
    assert float(re.search("estimated whole error: (.*)", printed)[1]) <= 1e-9
    assert f"u: from {10 / np.sinh(10):.4g} to 1\n" in printed


def test_a_built_in_case_is_solved_on_its_domain(command):
    assert command("run burgers --cells auto --error 1e-6 --out b.nc")[0] == 0
    solution = gg.load("b.nc")
    assert isinstance(solution.problem.mesh, gg.Domain)
    errors = solution.at(f"u - ({solution.problem.exact['u']})", np.linspace(0, 1, 50))
    assert np.abs(errors).max() < 1e-6


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--mean harmonic", "no effect on a domain"),
        ("--method euler", "use an adaptive method"),
        ("--rtol 1e-3", "follow from error="),
    ],
)
def test_options_of_a_scheme_are_refused(command, pellet, options, words):
    status, printed, messages = command(f"run pellet.toml {options}")
    assert (status, printed) == (2, "")
    assert words in messages


def test_a_domain_can_be_given_cells(command, pellet):
    status, printed, _ = command("run pellet.toml --cells 300 --error 1e-4 --out mesh.nc")
    assert (status, gg.load("mesh.nc").problem.mesh.cells) == (0, 300)
    assert "estimated error in time" in printed


def test_ctrl_c_keeps_the_best_result(command, pellet, monkeypatch):
    def bar(fraction):
        if fraction > 0.7:
            raise KeyboardInterrupt

    monkeypatch.setattr("gg_mol.progress._bar", lambda title: contextlib.nullcontext(bar))
    status, _, messages = command("run pellet.toml --error 1e-9")
    kept = gg.load("out/solution-partial.nc")
    assert (status, kept.status) == (130, "interrupted")
    assert f"estimated whole error: {kept.error:.1e}" in messages
    assert kept.at("u", 0.9)[-1] == pytest.approx(np.sinh(9) / np.sinh(10) / 0.9, abs=kept.error)


def test_a_sweep_measures_extremes_at_points(command, pellet):
    line = "sweep pellet.toml --method steady --vary k=1,4 --error 1e-8 --measure min:u,max:u"
    assert command(line)[0] == 0
    table = pd.read_csv("out/sweep.csv")
    assert table["min:u"].tolist() == pytest.approx([1 / np.sinh(1), 2 / np.sinh(2)], abs=1e-8)
    assert table["max:u"].tolist() == pytest.approx([1, 1], abs=1e-8)
    assert (table.whole_error <= 1e-8).all()
