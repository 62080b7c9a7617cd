"""Problems that go wrong in similar tools, solved with no option given."""

import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq

import gg_mol as gg
from tests.support import ADAPTIVE, FIXED, UNSPLIT, Heun, one_field, split

EVERY = [*ADAPTIVE, Heun()]
# u' = 1 - sqrt(u) from 0 has t = -2 (s + log(1 - s)), with s = sqrt(u).
ROOT_GROWTH = brentq(lambda s: 1 + 2 * (s + math.log(1 - s)), 0.1, 0.9) ** 2
LOGISTIC = 1 / (1 + 999 * math.exp(-10))


def mean_at_end(problem, method=None):
    if isinstance(method, Heun):  # explicit, so spare it the stiffness of diffusion
        problem = problem.replace(mesh=problem.mesh.resized(1))
    return gg.solve(problem, method).y[-1].mean()


@pytest.mark.parametrize("method", EVERY, ids=str)
@pytest.mark.parametrize(
    ("reaction", "start", "span", "right"),
    [
        ("where(5 < t < 5.5, 1, 0)", 1, 10, 1.5),
        ("where(5 < t < 5.5, 1, 0)", 0, 10, 0.5),
        ("where(sin(2*pi*t) > 0.5, 3, 0)", 0, 10, 10),
        ("exp(-((t - 6)/0.05)^2)", 0, 10, 0.05 * math.sqrt(math.pi)),
        ("1/(1 + (100*(t - 6))^2)", 1, 10, 1 + (math.atan(400) + math.atan(600)) / 100),
        ("u*(1 - u/1e-12)", 1e-15, 10, 1e-12 * LOGISTIC),
        ("u*(1 - u/1e22)", 1e19, 10, 1e22 * LOGISTIC),
        ("1e-20*cos(t) - u", 0, 10, 0.5e-20 * (math.cos(10) + math.sin(10) - math.exp(-10))),
        ("1 - sqrt(u)", 0, 1, ROOT_GROWTH),
        ("1 - sqrt(u)", 1e-30, 1, ROOT_GROWTH),
        ("1 - sqrt(u)", 1e-300, 1, ROOT_GROWTH),
        ("1 - 0.5*u/(1e-25 + u)", 0, 1, 0.5),
        ("1/(1 + exp(-20*(t - 50)))", 0, 100, 50),
        ("where(mod(t, 2.4) < 0.01, 100, 0)", 0, 10, 5),
        ("where(mod(-t, 0.7) > 0.6, 1, 0)", 0, 7, 1),
        ("mod(floor(t/0.3), 7) > 5.5", 0, 10, 1.2),
        ("sech(100*(t - 6))^2", 1, 10, 1.02),
        ("log10(1 + t)", 0, 9, 10 - 9 / math.log(10)),
        ("sqrt(t)", 0, 4, 16 / 3),
        ("1/(1 + exp(2.5*(u - 310)))", 300, 5, 304.9999985),
    ],
)
@pytest.mark.slow
def test_the_right_value(method, reaction, start, span, right):
    found = mean_at_end(one_field(reaction, start, span), method)
    assert found == pytest.approx(right, rel=1e-4, abs=0)


@pytest.mark.parametrize("method", EVERY, ids=str)
def test_a_field_that_runs_out_stays_at_zero(method):
    found = mean_at_end(one_field("-sqrt(max(u, 0))", 1, 3), method)
    assert found == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("method", ADAPTIVE)
@pytest.mark.parametrize("start", [0, 1e-30])
def test_callables_with_a_singular_slope(method, start):
    def jacobian(share):
        return lambda t, y: [[-0.5 * share / np.sqrt(y[0])]]

    def half(t, y):
        return 0.5 - 0.5 * np.sqrt(y)

    parts = {"explicit": half, "implicit": half, "implicit_jacobian": jacobian(0.5)}
    for system in (
        gg.System(None, [start], (0, 1), jacobian(1), **parts),
        split(lambda t, y: 1 - np.sqrt(y), [start], (0, 1)),
    ):
        assert gg.solve(system, method).y[-1, 0] == pytest.approx(ROOT_GROWTH, rel=1e-4)


@pytest.mark.parametrize("method", UNSPLIT)
def test_singular_slopes_that_tie_two_fields(method):
    model = gg.Model({"u": "1 - sqrt(v)", "v": "1 - sqrt(u)"})
    problem = gg.Problem(model, gg.Mesh.uniform(0, 1, 19), {"u": 1e-40, "v": 1e-40}, (0, 1))
    assert gg.solve(problem, method).y[-1] == pytest.approx(ROOT_GROWTH, rel=1e-4)


@pytest.mark.parametrize("method", ADAPTIVE)
@pytest.mark.parametrize(
    ("gradient", "gain"),
    [
        ("where(3 < t < 3.01, 100, 0)", 1),
        ("1e-18*exp(-((t - 6)/0.01)^2)", 1e-20 * math.sqrt(math.pi)),
        ("sqrt(t)", 2 / 3 * 10**1.5),
    ],
)
def test_what_an_end_lets_into_a_sphere_at_rest(method, gradient, gain):
    mesh, ends = gg.Mesh.graded(0, 1, 12, 0.3, "sphere"), (gg.Neumann(0), gg.Neumann(gradient))
    problem = one_field(0, 0, 10).replace(mesh=mesh, boundary={"u": ends})
    assert gg.solve(problem, method).y[-1] @ mesh.volumes == pytest.approx(gain, rel=1e-4, abs=0)


@pytest.mark.parametrize("method", ADAPTIVE)
def test_a_diffusivity_that_is_on_for_a_moment(method):
    model = gg.Model({"u": 0}, {"u": "where(7 < t < 7.001, 100, 0)"})
    problem = gg.Problem(model, gg.Mesh([0, 1, 2]), {"u": [1, 3]}, (0, 10))
    assert np.ptp(gg.solve(problem, method).y[-1]) == pytest.approx(2 * math.exp(-0.2), rel=1e-4)


@pytest.mark.parametrize("method", ADAPTIVE)
@pytest.mark.parametrize(
    ("reaction", "amount"),
    [
        ("where(abs(t - 10*x) < 0.01, 50, 0)", 1),
        ("100*exp(-((t - 1 - 8*x)/0.01)^2)", math.sqrt(math.pi)),
    ],
)
@pytest.mark.slow
@pytest.mark.coarse
def test_a_source_that_reaches_each_cell_at_its_own_time(method, reaction, amount):
    problem = gg.Problem(gg.Model({"u": reaction}), gg.Mesh.uniform(0, 1, 5), {"u": 0}, (0, 10))
    assert gg.solve(problem, method).y[-1] == pytest.approx(amount, rel=1e-4)


@pytest.mark.parametrize("method", FIXED)
@pytest.mark.parametrize("pulse", ["where(5.01 < t < 5.02, 1, 0)", "exp(-((t - 5.015)/0.002)^2)"])
def test_fixed_steps_stay_as_asked_and_warn_of_a_pulse_between_them(method, pulse):
    with pytest.warns(gg.AccuracyWarning, match=r"pulse near t = 5\.01.*between two steps"):
        assert gg.solve(one_field(pulse, 1, 10), method, dt=0.5).stats.steps == 20
    assert not gg.solve(one_field(pulse, 1, 10), method, dt=0.0005).warnings


@pytest.mark.parametrize(
    "reaction", ["where(t < 5.2, 1, 0)", "sin(t)", "abs(sin(t))", "tanh(100*(t - 5.2))"]
)
def test_fixed_steps_do_not_warn_of_what_they_see(reaction):
    assert not gg.solve(one_field(reaction, 1, 10), dt=0.1).warnings


@pytest.mark.parametrize(
    ("profile", "mass"),
    [
        ("1/(1 + exp((x - 0.74)/0.001))", 0.74),
        ("exp(-((x - 0.3141)/1e-5)^2)/(1e-5*sqrt(pi))", 1),
        ("exp(-((x - 0.3141)/1e-9)^2)/(1e-9*sqrt(pi))", 1),
        ("where((x - 0.3141)^2 < 1e-12, 5e5, 0)", 1),
        ("max(0, 1 - abs(x - 0.3141)/1e-6)*1e6", 1),
        ("1 + 1e4/cosh((x - 0.3141)*1e4)^2", 3),
    ],
)
def test_a_start_keeps_its_mass(profile, mass):
    assert mean_at_end(one_field(0, profile, 1)) == pytest.approx(mass, rel=1e-7)


def test_a_spike_that_comes_through_a_parameter():
    problem = one_field("q", "2*q", 1, q="exp(-((x - 0.77)/w)^2)/w", w=1e-6)
    whole = quad(lambda s: math.exp(-s * s), -9, 9)[0]
    assert mean_at_end(problem) == pytest.approx(3 * whole, rel=1e-6)


@pytest.mark.parametrize("method", ["rodas5p", "rodas4p", "bdf", "radau"])
def test_an_absent_species_stays_absent(method):
    model = gg.Model({"a": "a*(1 - a)", "b": "10*(a + 1 - b)"}, {"a": "0.01*b", "b": 1})
    problem = gg.Problem(model, gg.Mesh.uniform(0, 1, 20), {"a": 0, "b": "x"}, (0, 500))
    solution = gg.solve(problem, method)
    assert not solution["a"].any()
    assert solution["b"][-1] == pytest.approx(1)


@pytest.mark.parametrize("cells", [4, 20, 70])
@pytest.mark.coarse
def test_a_closed_off_part_stays_empty(cells):
    reaction = {"a": "a*(1 - a)", "b": "10*(a + 1 - b)"}
    model = gg.Model(reaction, {"a": "D*b", "b": 1}, {"D": "where(0.25 < x < 0.5, 0, 0.01)"})
    start = {"a": "where(x < 0.25, 0.5, 0)", "b": "x"}
    solution = gg.solve(
        gg.Problem(model, gg.Mesh.uniform(0, 1, cells), start, (0, 500), "harmonic")
    )
    assert not solution["a"][:, cells // 2 :].any()
    assert solution["a"][-1, 0] == pytest.approx(1)


def test_a_given_atol_is_taken_as_given():
    problem = one_field("u*(1 - u/1e-12)", 1e-15, 10)
    loose, usual = gg.solve(problem, atol=1e-9), gg.solve(problem)
    assert loose.options["atol"] == 1e-9
    assert loose.stats.steps < usual.stats.steps / 2
    assert gg.solve(one_field("-u", 1, 1)).options["atol"] == 1e-9


def test_the_recorded_options_repeat_the_run():
    model = gg.Model({"u": "1e-7 - u", "v": "u - v", "w": "w*u"}, {"u": 1})
    problem = gg.Problem(model, gg.Mesh.uniform(0, 1, 9), {"u": 0, "v": "1e5*x", "w": 0}, (0, 5))
    first = gg.solve(problem)
    assert (gg.solve(problem, **first.options).y == first.y).all()


@pytest.mark.parametrize("unit", [1e-12, 1, 1e20])
def test_the_bounds_are_watched_in_any_units(unit):
    model = gg.Model({"u": "-k"}, parameters={"k": unit}, bounds={"u": (0, None)})
    problem = gg.Problem(model, gg.Mesh([0, 1]), {"u": unit}, (0, 1.001))
    with pytest.warns(gg.AccuracyWarning, match="outside its bounds"):
        gg.solve(problem)
    assert not gg.solve(problem.replace(t_span=(0, 1))).warnings


@pytest.mark.coarse
def test_leaving_the_bounds_is_blamed_on_the_mesh_or_on_the_steps_as_is_due():
    terms = {"velocity": {"n": "60*(1 - n)*dx(c)"}, "capacity": {"c": 0}}
    model = gg.Model({"c": "n - c"}, {"n": 1, "c": 1}, bounds={"n": (0, 1)}, **terms)
    initial = {"n": "0.5 + 0.01*cos(pi*x/4)", "c": 0.5}
    crowded = gg.Problem(model, gg.Mesh.uniform(0, 20, 64), initial, (0, 1))
    with pytest.warns(gg.AccuracyWarning, match="discretized equations lead there.*a limiter"):
        gg.solve(crowded, rtol=1e-9)
    assert gg.solve(crowded.replace(advection="koren"))["n"].max() < 1

    rough = gg.Problem(gg.models.fisher_kpp(), crowded.mesh, {"u": "x < 1"}, (0, 1))
    with pytest.warns(gg.AccuracyWarning, match="outside its bounds.*use a dt smaller"):
        gg.solve(rough.replace(boundary=gg.Dirichlet(0)), "crank-nicolson", dt=1)


@pytest.mark.parametrize(
    ("reaction", "span", "right"),
    [
        ({"u": "1 + u"}, 50, math.expm1(50)),
        ({"u": "u + where(9 < t < 9.001, 1, 0)"}, 50, math.exp(41) * -math.expm1(-0.001)),
        ({"u": "1 + v", "v": "u"}, 50, math.sinh(50)),
        ({"u": "1e-30 + u*(1 - u)"}, 70, 1 / (1 + math.exp(-70) / 1e-30)),
        ({"u": "1 + u^2"}, 1.57, math.tan(1.57)),
    ],
)
def test_growth_from_rest_is_followed_from_its_seed(reaction, span, right):
    problem = gg.Problem(gg.Model(reaction), gg.Mesh([0, 1]), dict.fromkeys(reaction, 0), (0, span))
    solution = gg.solve(problem, rtol=1e-8)
    assert solution["u"][-1, 0] == pytest.approx(right, rel=1e-5)


def test_robertsons_reactions_over_eleven_decades():
    reaction = {"a": "-0.04*a + 1e4*b*c", "b": "0.04*a - 1e4*b*c - 3e7*b^2", "c": "3e7*b^2"}
    problem = gg.Problem(gg.Model(reaction), gg.Mesh([0, 1]), {"a": 1, "b": 0, "c": 0}, (0, 1e11))
    solution = gg.solve(problem)
    # Hairer and Wanner's ROBER, as in the Bari test set.
    assert solution.y[-1] == pytest.approx([2.08334e-8, 8.33336e-14, 0.99999998], rel=1e-3, abs=0)
    assert max(solution.options["atol"].values()) < 1e-7


def test_a_field_whose_terms_cancel_does_not_stall_the_run():
    model = gg.Model({"a": "-0.3*a", "b": "-0.1*b*3", "c": "a - b"}, {"a": 1, "b": 1})
    start = {"a": "1 + x", "b": "1 + x", "c": 0}
    solution = gg.solve(gg.Problem(model, gg.Mesh.uniform(0, 1, 20), start, (0, 100)))
    assert solution.stats.steps < 300
    assert solution["c"] == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("method", UNSPLIT)
@pytest.mark.parametrize("atol", [1e-12, 1e-24, 7e-42])
def test_a_steep_jacobian_is_not_kept_after_its_time(method, atol):
    model = gg.Model({"u": "1 - sqrt(v)", "v": "1 - sqrt(u)"})
    problem = gg.Problem(model, gg.Mesh([0, 1]), {"u": 1e-40, "v": 1e-40}, (0, 1))
    solution = gg.solve(problem, method, atol=atol)
    assert solution.y[-1] == pytest.approx(ROOT_GROWTH, rel=1e-4)


@pytest.mark.parametrize("method", ADAPTIVE)
def test_a_dose_that_is_small_beside_the_field(method):
    for centre in np.linspace(1, 9, 12):
        problem = one_field("exp(-((t - c)/0.01)^2)*100/sqrt(pi)", 1000, 10, c=centre)
        assert gg.solve(problem, method).y[-1] == pytest.approx(1001, rel=5e-5)
