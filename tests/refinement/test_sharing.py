"""What the runs of one problem share, and what a small solve leaves out. These count calls."""

import numpy as np
import pytest

import gg_mol as gg
from gg_mol.description.lowering import lowered
from gg_mol.discretization.pde import DiscretePDE
from gg_mol.integration import execution
from gg_mol.refinement import coarseness
from validation.bench.problems import burgers, chemotaxis, driven_heat


def calls_of(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: calls.append(given) or original(*given))
    return calls


def test_pilots_levels_and_windows_share_one_lowering_and_one_search_in_time(monkeypatch):
    problem = burgers(3e-4, gg.Domain((0, 1)))
    lowerings = calls_of(monkeypatch, lowered, "structure_of")
    searches = calls_of(monkeypatch, DiscretePDE, "features_in_time")
    gg.solve(problem, error=0.01, t_eval=[1])
    assert len(lowerings) == len(searches) == 1


def test_switches_that_differ_from_cell_to_cell_are_sought_on_each_mesh(monkeypatch):
    model = gg.Model({"u": "t > x"}, {"u": 1})
    searches = calls_of(monkeypatch, DiscretePDE, "features_in_time")
    solution = gg.solve(gg.Problem(model, gg.Domain((0, 1)), {"u": 0}, (0, 1)), error=0.01)
    assert len({pde.lowered.mesh.cells for pde, _ in searches}) > 3
    assert solution.integral("u")[-1] == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize(
    ("value", "has_trial"), [("1e-9*sin(3*t)", False), ("exp(-1e3*(t - 0.9)^2)", True)]
)
def test_a_boundary_value_gives_the_scale_unless_it_comes_late(monkeypatch, value, has_trial):
    problem = driven_heat("0").replace(boundary={"u": (gg.Dirichlet(value), None)})
    trials = calls_of(monkeypatch, execution, "_trial")
    found = gg.solve(problem)["u"]
    assert bool(trials) == has_trial
    true = gg.solve(problem, "radau", rtol=1e-9, atol=1e-10 * found.max(), max_step=0.01)["u"]
    assert np.abs(found - true).max() < 1e-5 * true.max()


def test_a_drift_that_the_cells_resolve_needs_no_run_on_finer_ones(monkeypatch):
    runs = calls_of(monkeypatch, coarseness, "_measured")
    gg.solve(chemotaxis(200, 5.0))
    assert not runs
