"""Defaults keep what was asked for and show what happened; what would be ignored is refused."""

import numpy as np
import pytest

import gg_mol as gg
from tests.support import rod


def test_another_method_keeps_the_options_that_it_supports():
    options = {"rtol": 1e-11, "controller": (0.6, -0.2, 0), "t_eval": [1]}
    solution = gg.solve(rod(1, reaction="-u").replace(options=options), "radau")
    assert solution.options["rtol"] == 1e-11
    assert solution.y == pytest.approx(np.full((1, 50), np.exp(-1)), rel=1e-11)
    fixed = rod(1, reaction="-u").replace(method="ars222", options={"dt": 0.1})
    assert gg.solve(fixed, "rk4", dt=1e-4).options["dt"] == 1e-4
    assert gg.solve(fixed, "tr-bdf2").stats.steps == 10
    assert "dt" not in gg.solve(fixed, "bdf").options


def dosed(dose, **parameters):
    model = gg.Model({"u": "-u"}, {"u": 1}, parameters, lumped={"P": f"1e4*({dose}) - 4*P"})
    return gg.Problem(model, gg.Mesh.uniform(0, 1, 4), {"u": 1, "P": 0}, (0, 100))


EDGES = np.arange(100).repeat(2) + np.tile([0, 1e-4], 100)
CORNERS = np.arange(100).repeat(3) + np.tile([0, 1e-4, 2e-4], 100)


@pytest.mark.parametrize(
    ("dose", "parameters"),
    [
        ("mod(t, 1) < 1e-4", {}),
        ("s", {"s": gg.Series([*EDGES, 100], [*np.tile([1, 0], 100), 0], True)}),
        ("s", {"s": gg.Series([*CORNERS, 100], [*np.tile([0, 1, 0], 100), 0])}),
        ("exp(-((mod(t, 1) - 0.001)/1e-4)^2)/sqrt(pi)", {}),
    ],
)
def test_the_default_times_show_each_dose(dose, parameters):
    """Doses of 1 decay at the rate 4, so the peak is 1/(1 - exp(-4)) and the area 100/4."""
    solution = gg.solve(dosed(dose, **parameters))
    assert np.isin(np.arange(101), solution.t.round(9)).all()
    assert solution["P"].max() == pytest.approx(1.0187, rel=2e-3)
    assert np.trapezoid(solution["P"], solution.t) == pytest.approx(25, rel=5e-3)


def test_the_error_bars_of_a_peak_and_an_area_hold():
    problem, decay = dosed("mod(t, 1) < 1e-4"), np.exp(-4)
    dose = -np.expm1(-4e-4) / 4e-4
    left = dose * np.exp(4e-4) * decay / (1 - decay)
    for measure, exact in (
        (lambda s: s["P"].max(), dose / (1 - decay)),
        (lambda s: np.trapezoid(s["P"], s.t), (100 - left) / 4),
    ):
        found = gg.studies.error_estimate(problem, measure)
        assert abs(found.value - exact) <= min(found.gci, 5e-3 * exact)


def test_the_default_times_stay_even_where_those_suffice_and_are_alike_for_all_methods():
    assert len(gg.solve(rod(reaction="t > 0.503")).t) == 101
    pulse = rod(reaction="0.5031 < t < 0.51")
    runs = gg.solve(pulse), gg.solve(pulse, "bdf"), gg.solve(pulse, "ars222", dt=1e-4)
    assert all(np.array_equal(run.t, np.union1d(np.linspace(0, 1, 101), 0.5031)) for run in runs)


def test_an_event_may_not_write_to_the_state():
    def reset(t, y):
        y[:] = 0
        return t - 0.5

    with pytest.raises(gg.InputError, match="an event changed its argument y"):
        gg.solve(rod(1), events=reset)


def test_more_switches_than_can_be_found_are_refused():
    with pytest.raises(gg.InputError, match="switch in t too often"):
        gg.solve(rod(reaction="sin(1e8*t) > 0"))


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ({"diffusivity": "1e-4*(1 - u)"}, "diffusivity of field 'u' .* is negative"),
        ({"capacity": "where(t < 1, 1, -1)", "diffusivity": 1e-4}, "capacity .* is not positive"),
    ],
)
def test_equations_that_cease_to_make_sense_fail_with_all_that_was_computed(terms, words):
    problem = rod("x/10", 2, 10, reaction=1, **terms)
    with pytest.raises(gg.IntegrationError, match=words) as caught:
        gg.solve(problem)
    assert len(caught.value.solution.t) > 50


@pytest.mark.parametrize("method", ["rodas5p", "sdirk4"])
@pytest.mark.parametrize(
    ("balance", "exact"),
    [("u - sin(c)", np.sin), ("u - c^6", lambda c: c**6), ("u*c - 1", np.reciprocal)],
)
def test_saved_times_follow_a_field_that_is_enslaved_to_another(balance, exact, method):
    """It is right at the end of any step, so only its interpolant shows a step to be too long."""
    model = gg.Model({"u": f"-1e9*({balance})", "c": 1})
    problem = gg.Problem(model, gg.Mesh.uniform(0, 1, 3), {"u": exact(1.0), "c": 1}, (0, 30))
    solution = gg.solve(problem, method)
    assert solution["u"][:, 0] == pytest.approx(exact(1 + solution.t), rel=1e-5, abs=1e-6)


def test_a_steady_state_with_a_negative_diffusivity_is_refused():
    with pytest.raises(gg.IntegrationError, match=r"diffusivity of field 'u' .* is negative"):
        gg.solve(rod(0, cells=2, reaction="2 - u", diffusivity="1e-4*(1 - u)"), "steady")
