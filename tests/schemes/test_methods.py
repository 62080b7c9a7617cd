"""Rosenbrock and multistep methods that users type, and their controllers."""

import numpy as np
import pytest

import gg_mol as gg
from tests.plane.support import plate
from tests.support import Heun, rod, slopes
from validation.tableaux import as_printed

ROS3P = {  # Lang and Verwer, BIT 41 (2001) 731: not stiffly accurate
    "alpha": [[0], [1], [1, 0]],
    "gamma": [
        [0.7886751345948129],
        [-1, 0.7886751345948129],
        [-0.7886751345948129, -1.077350269189626, 0.7886751345948129],
    ],
    "b": ["2/3", 0, "1/3"],
    "order": 3,
}
BDF6 = {"alpha": [147, -360, 450, -400, 225, -72, 10], "beta": [60], "order": 6}
MULTISTEP = {
    "Adams-Bashforth": {"alpha": [1, -1], "beta": [0, "23/12", "-16/12", "5/12"], "order": 3},
    "Adams-Moulton": {"alpha": [24, -24], "beta": [9, 19, -5, 1], "order": 4},
    "Milne": {"alpha": [3, 0, -3], "beta": [1, 4, 1], "order": 4},
    "BDF6": BDF6,
    "SBDF4": {
        "alpha": [25, -48, 36, -16, 3],
        "beta": [12],
        "explicit_beta": [0, 48, -72, 48, -12],
        "order": 4,
    },
    "MCNAB": {"alpha": [16, -16], "beta": [9, 6, 1], "explicit_beta": [0, 24, -8], "order": 2},
}


def forced():
    """The exact solution is 2 + sin(3 t) in every cell."""
    reaction = "3*cos(3*t) + ((2 + sin(3*t))^2 - u^2)/4"
    return rod(2, cells=3, reaction=reaction, diffusivity=0.01)


def errors_of(method, dts):
    runs = (gg.solve(forced(), method, dt=dt) for dt in dts)
    return [abs(run["u"].T - 2 - np.sin(3 * run.t)).max() for run in runs]


@pytest.mark.parametrize("name", ["rodas4p", "rodas5p"])
@pytest.mark.parametrize("steps", [{"dt": 0.025}, {"rtol": 1e-5, "atol": 1e-9}], ids=str)
def test_a_typed_rosenbrock_method_gives_the_numbers_of_the_built_in_one(name, steps):
    typed, problem = (
        gg.RosenbrockTableau(**as_printed(name)),
        gg.load_case("periodic"),
    )
    ours, found = (gg.solve(problem, method, t_eval=[20], **steps) for method in (name, typed))
    np.testing.assert_allclose(found.y, ours.y, atol=1e-9)
    assert (found.stats.steps, found.stats.rhs) == (ours.stats.steps, ours.stats.rhs)
    assert typed.takes_mass


def test_a_method_that_is_not_stiffly_accurate_has_its_order_also_between_steps():
    method, dts = gg.RosenbrockTableau(**ROS3P), [1 / 33, 1 / 66]
    assert slopes(dts, errors := errors_of(method, dts)) == pytest.approx(3, abs=0.15)
    assert errors[-1] < 1e-5
    assert abs(method.amplification(-1e9)) == pytest.approx(3**0.5 - 1, abs=1e-6)
    with pytest.raises(gg.InputError, match="cannot solve algebraic"):
        gg.solve(gg.load_case("quasi-steady"), method, dt=0.1)


def test_the_estimate_of_ros3p_is_refused_as_blind_to_linear_problems():
    method = gg.RosenbrockTableau(**ROS3P, embedded_b=["1/3"] * 3, embedded_order=2)
    with pytest.raises(gg.InputError, match="blind to linear problems"):
        gg.solve(forced(), method)


@pytest.mark.parametrize("name", ["ros2", "ros34pw2"])
def test_the_new_rosenbrock_methods_meet_their_tolerance_on_a_grid(name):
    problem = plate(span=0.1, reaction="u*(1 - u) + t")
    found, truth = gg.solve(problem, name, rtol=1e-4), gg.solve(problem, "radau", rtol=1e-9)
    assert 1e-9 < abs(found.y - truth.y).max() < 1e-4


@pytest.mark.parametrize("name", ["rodas4p", "rodas5p"])
def test_steinebachs_parabolic_problem_has_order_four(name):
    model, ends = gg.Model({"u": "u^2"}, {"u": 1}), gg.Dirichlet(0)
    blank = gg.Problem(model, gg.Mesh.uniform(-1, 1, 500), {"u": 0}, (0, 1), boundary=ends)
    made = gg.manufacture(blank, {"u": "x^3*exp(t)"})
    typed = gg.RosenbrockTableau(**as_printed(name))
    runs = [gg.solve(made, typed, dt=2.0**-k, t_eval=[1]).y for k in (3, 4, 5, 9)]
    errors = [abs(run - runs[-1]).max() for run in runs[:-1]]
    assert slopes([4, 2, 1], errors)[-1] > 3
    assert errors[-1] < 1e-7


@pytest.mark.parametrize("what", ["alpha", "gamma", "b", "embedded_b"])
def test_a_wrong_digit_is_refused_with_the_condition_that_fails(what):
    given = as_printed("rodas5p")
    given[what][(4, 2) if given[what].ndim == 2 else 2] += 1e-5
    with pytest.raises(gg.InputError, match=r"condition of order \d, sum\(.*\) = .* fails with"):
        gg.RosenbrockTableau(**given)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"order": 4}, "condition of order 4"),
        ({"gamma": [[0], [-1], [-0.79, -1.08]]}, "positive number all along its diagonal"),
        ({"alpha": [[1], [1], [1]]}, "strictly lower"),
    ],
)
def test_a_malformed_rosenbrock_method_is_refused(change, words):
    with pytest.raises(gg.InputError, match=words):
        gg.RosenbrockTableau(**ROS3P | change)


@pytest.mark.parametrize("name", MULTISTEP)
def test_a_multistep_method_has_its_order_with_a_short_last_step(name):
    method = gg.Multistep(**MULTISTEP[name])
    dts = [1 / 25.5, 1 / 50.5] if name == "BDF6" else [1 / 100.5, 1 / 200.5]  # stages err by 1e-10
    errors = errors_of(method, dts)
    assert slopes(dts, errors) == pytest.approx(method.order, abs=0.3)
    assert errors[-1] < (3 * dts[-1]) ** method.order


@pytest.mark.parametrize(
    ("name", "given"),
    [
        ("sbdf2", {"alpha": [3, -4, 1], "beta": [2], "explicit_beta": [0, 4, -2], "order": 2}),
        ("cnab2", {"alpha": [2, -2], "beta": [1, 1], "explicit_beta": [0, 3, -1], "order": 2}),
        (
            "sbdf3",
            {"alpha": [11, -18, 9, -2], "beta": [6], "explicit_beta": [0, 18, -18, 6], "order": 3},
        ),
    ],
)
def test_a_typed_multistep_method_gives_the_numbers_of_the_built_in_one(name, given):
    problem = gg.load_case("periodic").replace(t_span=(0, 2))
    ours, typed = (gg.solve(problem, m, dt=0.005).y for m in (name, gg.Multistep(**given)))
    np.testing.assert_allclose(typed, ours, atol=1e-12)


def test_bdf6_solves_for_algebraic_fields():
    problem = gg.load_case("quasi-steady").replace(t_span=(0, 1))
    truth = gg.solve(problem, "ida", rtol=1e-11, atol=1e-13)
    assert abs(gg.solve(problem, gg.Multistep(**BDF6), dt=0.005).y - truth.y).max() < 1e-7


def test_an_explicit_multistep_method_has_its_known_limit():
    method = gg.Multistep(**MULTISTEP["Adams-Bashforth"])
    problem = rod(1, cells=1, reaction="-100*u")
    assert gg.studies.largest_stable_step(problem, method) == pytest.approx(6 / 11 / 100, rel=0.01)
    with pytest.raises(gg.IntegrationError, match=r"limit of multistep is about dt = 0\.00545"):
        gg.solve(problem, method, dt=0.01)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"alpha": [1, 4, -5], "beta": [0, 4, 2], "order": 3}, "not zero-stable.*root of size 5"),
        ({"alpha": [1, -2, 1], "beta": [0, 1, -1], "order": 1}, "multiple root of size 1"),
        ({"alpha": [3, -4, 1], "beta": [2], "order": 3}, "condition of order 3"),
        ({"alpha": [3, -4, 1.0001], "beta": [2], "order": 2}, r"sum\(alpha\) = 0"),
        ({"alpha": [3, -4, 1], "beta": [2], "explicit_beta": [0, 2], "order": 2}, "explicit_beta"),
        ({"alpha": [3, -4, 1], "beta": [2], "explicit_beta": [4, -2], "order": 2}, "begin with 0"),
    ],
)
def test_a_wrong_multistep_method_is_refused(given, words):
    with pytest.raises(gg.InputError, match=words):
        gg.Multistep(**given)


class Recording(Heun):
    def step(self, system, t, y, dt):
        new, error = super().step(system, t, y, dt)
        self.attempts.append((dt, abs(error[0]) / (1e-4 + 1e-13 * max(abs(y[0]), abs(new[0])))))
        return new, error


def test_the_steps_follow_soderlinds_formula():
    method, exponents = Recording(), np.array([0.5, 0.2, -0.1])
    method.attempts, system = [], gg.System(lambda t, y: y, [1.0], (0, 1))
    gg.solve(system, method, rtol=1e-13, atol=1e-4, controller=tuple(exponents), t_eval=[1])
    dts, errors = np.transpose(method.attempts[-12:-1])
    for n in range(2, 10):
        factor = np.prod((0.9**2 / errors[n - np.arange(3)]) ** (exponents / 2))
        assert dts[n + 1] == pytest.approx(factor * dts[n], rel=1e-9)


def test_a_pi_controller_calms_steps_at_the_limit_of_stability():
    """Gustafsson, Lundh and Soderlind's observation."""
    problem = rod("x", 2, cells=20, reaction="1 - u")
    plain, calm = (gg.solve(problem, "dopri5", controller=c).stats for c in ((1,), (0.7, -0.4)))
    assert plain.rejected > 100 > 10 > calm.rejected


@pytest.mark.parametrize(
    ("method", "options", "words"),
    [
        ("rodas5p", {"controller": (0.2, -0.6)}, "unstable"),
        ("rodas5p", {"controller": "pid"}, "up to three exponents"),
        ("rodas5p", {"controller": (1,), "dt": 0.1}, "fixed steps"),
        ("cvode", {"controller": (1,)}, "option for cvode"),
    ],
)
def test_a_wrong_controller_is_refused(method, options, words):
    with pytest.raises(gg.InputError, match=words):
        gg.solve(forced(), method, **options)


def test_users_get_df_dt():
    system = gg.discretize(rod(2, cells=3, reaction="u*sin(3*t)"))
    np.testing.assert_allclose(system.time_derivative(0.5, [2, 2, 2]), 6 * np.cos(1.5), rtol=1e-14)
    called = gg.System(lambda t, y: y * np.sin(3 * t) / (t <= 1), [2.0], (0, 1))
    for t in (0, 1):
        assert called.time_derivative(t, [2]) == pytest.approx(6 * np.cos(3 * t), rel=1e-8)


LEAPFROG = {"alpha": [1, 0, -1], "beta": [0, 2], "order": 2}


@pytest.mark.parametrize(
    ("given", "dt", "words"),
    [
        (LEAPFROG, 1e-4, "only weakly stable"),
        (MULTISTEP["Milne"], 2e-4, "only weakly stable"),
        (MULTISTEP["Adams-Bashforth"], 3.8e-4, r"limit of multistep is about dt = 0.00034"),
    ],
)
def test_a_method_with_a_short_stability_interval_is_not_wrong_silently(given, dt, words):
    with pytest.raises(gg.IntegrationError, match=words):
        gg.solve(rod("x < 0.5", 0.03, cells=20), gg.Multistep(**given), dt=dt)


def test_a_weakly_stable_method_runs_until_its_spurious_solution_shows():
    leapfrog, decay = gg.Multistep(**LEAPFROG), rod(1, 3, cells=1, reaction="-u")
    assert gg.solve(decay, leapfrog, dt=0.01).y[-1] == pytest.approx(np.exp(-3), rel=1e-3)
    with pytest.raises(gg.IntegrationError, match="only weakly stable"):
        gg.solve(decay.replace(t_span=(0, 12)), leapfrog, dt=0.1)


@pytest.mark.parametrize("name", ["mine", "bdf2"])
def test_a_stored_run_asks_for_its_method_again(name, tmp_path):
    method = gg.Multistep(**MULTISTEP["Adams-Bashforth"], name=name)
    solution = gg.solve(forced(), method, dt=0.01)
    solution.save(tmp_path / "a.nc")
    with pytest.raises(gg.InputError, match="Pass it as method="):
        gg.load(tmp_path / "a.nc").resume(2)
    assert (gg.load(tmp_path / "a.nc").resume(2, method).y == solution.resume(2).y).all()


def test_a_coefficient_may_be_an_expression():
    assert gg.Multistep([1, -1], ["sqrt(1/4)", "1 - 1/2"], 2).beta.tolist() == [0.5, 0.5]


def test_rounded_entries_are_refused_with_a_hint():
    def crouzeix(gamma):
        return gg.ButcherTableau([[gamma], [f"1 - 2*{gamma}", gamma]], [0.5, 0.5], order=3)

    with pytest.raises(gg.InputError, match="give ten digits"):
        crouzeix("0.788675")
    assert crouzeix("0.7886751346").order == crouzeix("(3 + sqrt(3))/6").order == 3
