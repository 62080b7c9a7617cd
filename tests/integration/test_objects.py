"""Changes in place, `replace` and `resume`: nothing is dropped without a word."""

import copy
import inspect
import math
import pickle

import numpy as np
import pytest

import gg_mol as gg
from gg_mol.integration.options import SolveOptions
from tests.support import one_field


@pytest.fixture
def decay():
    problem = one_field("-k*u", 1, 1, k=1)
    gg.solve(problem)  # whatever can be remembered now is
    return problem


def add_field(problem):
    problem.model.reaction |= {"u": "-v*u", "v": 0}
    problem.initial["v"] = 3


def stop_diffusing(problem):
    del problem.model.diffusivity["u"]
    problem.initial["u"] = "2*x"


@pytest.mark.parametrize(
    ("change", "mean"),
    [
        (lambda p: p.model.parameters.update(k=2), math.exp(-2)),
        (lambda p: p.model.parameters.update(k="2 + 0*x"), math.exp(-2)),
        (lambda p: setattr(p.model, "parameters", {"k": 3}), math.exp(-3)),
        (lambda p: p.model.reaction.update(u="k"), 2),
        (lambda p: p.initial.update(u="4*k*x"), 2 / math.e),
        (lambda p: setattr(p, "t_span", [0, 2]), math.exp(-2)),
        (lambda p: p.options.update(dt=1) or setattr(p, "method", "paper-imex"), 0),
        (lambda p: setattr(p, "mesh", gg.Mesh([0, 4])) or p.initial.update(u="x"), 2 / math.e),
        (lambda p: setattr(p.mesh, "edges", [0, 4]) or p.initial.update(u="x"), 2 / math.e),
        (add_field, math.exp(-3)),
        (stop_diffusing, 1 / math.e),
    ],
)
def test_a_change_in_place_is_solved_and_saved(decay, change, mean, tmp_path):
    change(decay)
    solution = gg.solve(decay)
    assert solution["u"][-1].mean() == pytest.approx(mean, abs=1e-6)
    stored = gg.load(solution.save(tmp_path / "run.nc"))
    assert gg.solve(stored.problem).y == pytest.approx(solution.y, abs=1e-12)
    swept = gg.sweep(decay, {"cells": [decay.snapshot().mesh.cells]})
    assert swept.u.mean() == pytest.approx(mean, abs=1e-6)


def test_a_bad_change_in_place_is_refused(decay):
    decay.model.reaction["u"] = "-kk*u"
    with pytest.raises(gg.InputError, match=r"reaction.u.*did you mean 'k'"):
        gg.solve(decay)


def test_a_result_does_not_follow_later_changes(decay, tmp_path):
    solution, study = gg.solve(decay), gg.studies.time_order(decay, ["ars222"], [0.1, 0.05])
    decay.model.parameters["k"], decay.initial["u"], decay.mesh.geometry = 2, 5, "sphere"
    for problem in (gg.load(solution.save(tmp_path / "run.nc")).problem, study.problem):
        assert (problem.model.parameters, problem.initial) == ({"k": 1}, {"u": 1})
        assert problem.mesh.geometry == "slab"


def test_another_method_keeps_the_options_that_it_can_honour(decay):
    options = {"restarts": [0.5], "rtol": 1e-9, "max_order": 3}
    problem = decay.replace(method="ida", options=options)
    assert problem.replace(method="cvode").options == options
    assert problem.replace(method=None).options == {"restarts": [0.5], "rtol": 1e-9}
    assert problem.replace(method="paper-imex").options == {"restarts": [0.5]}


def test_resume_keeps_the_options(decay):
    first = gg.solve(decay, "ida", rtol=1e-10, atol=1e-13, max_order=4, restarts=[1.5])
    second = pickle.loads(pickle.dumps(first)).resume(2, "radau")
    assert second.options == {"rtol": 1e-10, "atol": 1e-13, "restarts": [1.5]}
    assert second.y[-1] == pytest.approx(first.y[-1] / math.e, abs=1e-10)
    assert second.resume(3, dt=0.5, method="rodas5p").stats.steps == 2


def test_resume_keeps_the_events_of_the_problem(decay):
    problem = decay.replace(options={"events": gg.Event(lambda t, y: y[0] - 0.25, terminal=True)})
    assert gg.solve(problem).resume(5).t[-1] == pytest.approx(math.log(4), rel=1e-5)


def test_resume_takes_new_equations_without_a_word(decay):
    faster = decay.replace(parameters={"k": 2})
    third = gg.solve(decay).resume(2, problem=faster).resume(3, problem=decay)
    assert third.y[-1] == pytest.approx(math.exp(-4), rel=1e-5)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"initial": {"u": 7}}, "initial condition of 'u' would not be used"),
        ({"mesh": gg.Mesh.uniform(0, 2, 20)}, "another mesh"),
    ],
)
def test_resume_refuses_what_it_would_ignore(decay, changes, words):
    for earlier in (gg.solve(decay), gg.solve(decay.replace(t_span=(0, 0.5))).resume(1)):
        with pytest.raises(gg.InputError, match=words):
            earlier.resume(2, problem=decay.replace(**changes))


def test_a_table_whose_headings_only_look_like_time_is_a_profile(tmp_path):
    for header in ("x,T", "thickness,k", "x,time", "Time course\nz,A", "Date,Monday\nx,A"):
        (tmp_path / "k.csv").write_text(f"{header}\n0,1\n1,2")
        assert gg.profiles.from_table(tmp_path / "k.csv")(0.5) == 1.5


def test_a_result_does_not_follow_a_list_within_its_options(decay):
    decay.options["restarts"] = restarts = [0.5]
    solution = gg.solve(decay)
    restarts.append(0.7)
    assert solution.options["restarts"] == solution.problem.options["restarts"] == [0.5]


def test_a_copy_of_a_method_that_has_run_uses_its_own_coefficients():
    problem = gg.Problem(gg.Model({"u": "-u"}), gg.Mesh([0, 1]), {"u": 1}, (0, 1))
    before = gg.solve(problem, "rodas4p", dt=0.5).y[-1]
    twin = copy.deepcopy(gg.methods()["rodas4p"])
    twin.tableau.coupling[:] = 0
    assert gg.solve(problem, twin, dt=0.5).y[-1] != pytest.approx(before)


@pytest.mark.parametrize("method", ["rodas5p", "ark436", "bdf", "steady"])
def test_a_run_leaves_its_system_as_it_was(method):
    model = gg.Model({"u": "(t < 0.5) - u"}, {"u": 1})
    system = gg.discretize(gg.Problem(model, gg.Mesh.uniform(0, 1, 5), {"u": "x"}, (0, 1)))
    before = {name: copy.copy(vars(system)[name]) for name in ("y0", "t_span", "is_autonomous")}
    rates = [system.rhs(t, system.y0) for t in (0, 1)]
    first, second = (gg.solve(system, method) for _ in range(2))
    assert (first.stats.rhs, first.y.tolist()) == (second.stats.rhs, second.y.tolist())
    np.testing.assert_equal({name: vars(system)[name] for name in before}, before)
    np.testing.assert_equal([system.rhs(t, system.y0) for t in (0, 1)], rates)


def test_solve_names_the_options_that_others_pass_on_to_it():
    parameters = inspect.signature(gg.solve).parameters.values()
    named = {p.name: p.annotation for p in parameters if p.kind is p.KEYWORD_ONLY}
    assert named == {
        name: hint.__forward_arg__ for name, hint in SolveOptions.__annotations__.items()
    }
    assert set(named) >= {name for method in gg.methods().values() for name in method.options}
