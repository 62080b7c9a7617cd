"""`solve(..., error=)`, against closed forms and other solvers."""

import numpy as np
import pytest
from scipy.linalg import expm

import gg_mol as gg
from tests.support import Heun
from validation.trust import requests

ADAPTIVE = [m for m, it in gg.methods().items() if it.is_adaptive and "odes" not in m]
# Logistic growth from a seed magnifies early errors, so that tolerances alone say little.
SEED = gg.Problem(gg.models.fisher_kpp(), gg.Mesh([0, 1]), {"u": 1e-5}, (0, 20))


def logistic(t):
    return 1 / (1 + (1e5 - 1) * np.exp(-t))


@pytest.mark.parametrize("method", [*ADAPTIVE, Heun()])
@pytest.mark.parametrize("error", [1e-3, 1e-6])
def test_the_bound_and_the_estimate_hold_at_every_saved_time(method, error):
    solution = gg.solve(SEED, method, error=error)
    assert np.abs(solution.y[:, 0] - logistic(solution.t)).max() <= solution.error <= error
    assert solution.options == {"error": error}


@pytest.mark.parametrize("method", ["rodas5p", "bdf", "ida", Heun()])
def test_a_system_of_callables_that_runs_for_many_periods(method):
    solution = gg.solve(gg.System(lambda t, y: [y[1], -y[0]], [0, 1], (0, 30)), method, error=1e-3)
    assert np.abs(solution.y[:, 0] - np.sin(solution.t)).max() <= solution.error <= 1e-3


@pytest.mark.parametrize("name", ["`fast-growth`", "`quasi-steady`", "Turing pattern"])
@pytest.mark.coarse
def test_against_another_solver(name):
    problem = requests.problems()[name]
    truth = gg.solve(problem, "ida", rtol=1e-12, atol=1e-16).y
    for error in (1e-3, 1e-5):
        assert np.abs(gg.solve(problem, error=error).y - truth).max() < error


def test_a_faint_disturbance_of_an_unstable_state_is_not_damped_away():
    start = {"u": "1 + 1e-7*cos(pi*x)"}
    model = gg.Model({"u": "(u - 1)*(1 - (u - 1)^2)"}, {"u": 1e-3})
    problem = gg.Problem(model, gg.Mesh.uniform(0, 1, 2), start, (0, 1e5))
    assert np.ptp(gg.solve(problem, rtol=1e-3).y[-1]) < 1e-6  # the trap
    assert np.ptp(gg.solve(problem, error=1e-2).y[-1]) == pytest.approx(2 * 0.992**0.5, abs=1e-2)


def test_steps_that_the_tolerance_does_not_set_are_checked_too():
    solution = gg.solve(SEED, error=1e-3, max_step=0.2)
    assert np.abs(solution.y[:, 0] - logistic(solution.t)).max() <= solution.error


def test_a_bound_by_field_in_si_units_from_rest_in_a_sphere():
    model = gg.Model({"c": "1e-12 - c/100", "T": "1e10*c"}, {"c": 1e-9, "T": 1e-7})
    mesh, ends = gg.Mesh.graded(0, 1e-3, 8, 0.5, "sphere"), {"c": gg.Dirichlet(0)}
    problem = gg.Problem(model, mesh, {"c": 0, "T": 300}, (0, 600), boundary=ends)
    system, bounds = gg.discretize(problem), {"c": 1e-18, "T": 1e-4}
    affine = np.zeros((17, 17))
    affine[:16] = np.c_[system.jacobian(0, system.y0).toarray(), system.rhs(0, np.zeros(16))]
    scale = np.r_[np.tile([1e-10, 100], 8), 1]
    exact = scale * (expm(600 * affine * scale / scale[:, None]) @ (np.r_[system.y0, 1] / scale))
    solution = gg.solve(problem, error=bounds)
    for index, (field, bound) in enumerate(bounds.items()):
        assert np.abs(solution[field][-1] - exact[index:16:2]).max() < bound
        assert solution.error[field] <= bound


def test_a_run_that_ends_at_an_event():
    half = gg.Event(lambda t, y: y[0] - 0.5, terminal=True)
    solution = gg.solve(SEED, error=1e-7, events=half)
    assert solution.t[-1] == pytest.approx(np.log(1e5 - 1), abs=1e-6)


@pytest.mark.parametrize("method", ["rodas5p", "radau"])
@pytest.mark.slow
def test_an_unreachable_bound_says_what_was_reached(method):
    with pytest.raises(gg.IntegrationError, match=r"cannot reach error=1e-18.*estimated") as caught:
        gg.solve(SEED, method, error=1e-18)
    best = caught.value.solution
    assert np.abs(best.y[:, 0] - logistic(best.t)).max() <= best.error < 1e-10


def test_a_true_blow_up_is_still_an_error():
    with pytest.raises(gg.IntegrationError, match=r"failed at t = (1|0\.99)"):
        gg.solve(gg.Problem(gg.Model({"u": "u^2"}), gg.Mesh([0, 1]), {"u": 1}, (0, 2)), error=1e-4)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"error": 1e-3, "rtol": 1e-3}, "not both"),
        ({"error": 1e-3, "dt": 0.1}, "only one"),
        ({"error": 1e-3, "method": "ars222"}, "cannot honour error"),
        ({"error": 0}, "positive"),
        ({"error": {"w": 1}}, "'w'"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(gg.InputError, match=words):
        gg.solve(SEED, **options)


def test_it_replaces_a_problems_tolerances_and_is_stored_and_resumed(tmp_path):
    fractions = []
    early = SEED.replace(t_span=(0, 9), options={"rtol": 0.1})
    solution = gg.solve(early, error=1e-9, progress=fractions.append)
    assert fractions == sorted(fractions)
    assert fractions[-1] == 1
    loaded = gg.load(solution.save(tmp_path / "run.nc"))
    assert loaded.error == solution.error
    assert 0 < loaded.resume(20).error <= 1e-9
    assert loaded.resume(20, rtol=1e-3).error is None


def test_a_sweep_varies_it():
    case, bounds = gg.load_case("periodic").replace(t_span=(0, 2)), [1e-3, 1e-8]
    found = gg.sweep(case, {"error": bounds}, {"estimate": lambda s: s.error}).estimate.values
    assert found[1] < bounds[1] < found[0] < bounds[0]
