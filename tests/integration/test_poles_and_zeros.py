"""No step crosses a pole, or a zero that the equations cannot cross, with no bounds given."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import gg_mol as gg
from tests.support import rod

FED = (gg.Dirichlet(1), None)


def inflow(solution):
    return solution.flux("u")[-1, 0]


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("constant", [1e-6, 1e-9, 1e-12])
@pytest.mark.parametrize("law", ["u/(K + u)", "u^2/(K^2 + u^2)", "(u/(K + u))^2", "u*(K + u)^-1"])
def test_saturating_uptake_leaves_a_dead_core(law, constant, start):
    """As K tends to 0, the profile is (1 - 2x)^2 up to x = 1/2, so the inflow is 4."""
    problem = rod(start, 20, 20, FED, reaction=f"-8*{law}", parameters={"K": constant})
    solution = gg.solve(problem)
    assert solution.y.min() > -1e-9
    assert inflow(solution) == pytest.approx(4, rel=1e-3)


@pytest.mark.parametrize("method", ["sdirk4", "bdf", "lsoda", "ida", "cvode"])
def test_other_methods_keep_off_the_pole(method):
    solution = gg.solve(rod(0, 20, 10, FED, reaction="-8*u/(1e-9 + u)"), method)
    assert solution.y.min() > -1e-9
    assert inflow(solution) == pytest.approx(4, rel=1e-4)


@pytest.mark.parametrize("constant", [1e-6, 1e-9])
def test_a_pole_away_from_zero(constant):
    ends, reaction = (gg.Dirichlet(0), None), "8*(1 - u)/(K + 1 - u)"
    solution = gg.solve(rod(0, 20, boundary=ends, reaction=reaction, parameters={"K": constant}))
    assert solution.y.max() < 1 + constant
    assert inflow(solution) == pytest.approx(-4, rel=1e-4)


def test_uptake_in_a_sphere_in_si_units():
    """With a dead core of radius s R, 1 - 3 s^2 + 2 s^3 = 6 D c/(k R^2)."""
    model = gg.Model({"c": "-0.02*c/(1e-11 + c)"}, {"c": 2e-9})
    mesh = gg.Mesh.uniform(0, 5e-4, 100, geometry="sphere")
    solution = gg.solve(gg.Problem(model, mesh, {"c": 0.2}, (0, 600), boundary=gg.Dirichlet(0.2)))
    (core,) = (s.real for s in np.roots([2, -3, 0, 1 - 0.48]) if 0 < s.real < 1)
    assert solution.y.min() > -1e-10
    assert -solution.flux("c")[-1, -1] == pytest.approx(0.02 * 5e-4 / 3 * (1 - core**3), rel=1e-3)


def test_a_grid_and_a_lumped_unknown_run_out_and_keep_their_total():
    uptake = "u/(1e-9 + u)"
    model = gg.Model({"u": f"-{uptake}", "p": uptake}, {"u": 1e-3}, lumped={"Q": "-Q/(1e-9 + Q)"})
    grid = gg.Grid(gg.Mesh.uniform(0, 1, 4), gg.Mesh.uniform(0, 1, 3))
    solution = gg.solve(gg.Problem(model, grid, {"u": "1 - x*y", "p": 0, "Q": 0.5}, (0, 2)))
    assert solution.y.min() > -1e-9
    assert solution.integral("p")[-1] == pytest.approx(0.75, abs=1e-8)
    assert solution["Q"] == pytest.approx(np.maximum(0.5 - solution.t, 0), abs=1e-6)


@pytest.mark.parametrize("term", ["u/(exp(u) - 1)", "1/tanh(u) - 1/u", "sin(u)/u"])
def test_a_removable_singularity_is_crossed(term):
    rate = {"u/(exp(u) - 1)": lambda u: u / np.expm1(u), "sin(u)/u": lambda u: np.sin(u) / u}.get(
        term, lambda u: 1 / np.tanh(u) - 1 / u
    )
    exact = solve_ivp(lambda t, u: -2 - rate(u), (0, 2), [1.0], rtol=1e-10, atol=1e-12).y[0, -1]
    solution = gg.solve(rod(1, 2, 3, reaction=f"-2 - ({term})"))
    assert solution.y[-1] == pytest.approx(exact, rel=1e-5)
    assert solution.stats.steps < 40


@pytest.mark.parametrize("term", ["1e-12/(u - 0.3)", "1e-12*tan(u + pi/2 - 0.3)"])
@pytest.mark.parametrize("options", [{}, {"method": "ars222", "dt": 0.007}])
def test_a_true_pole_ends_the_run(term, options):
    model = gg.Model({"u": 1, "q": term})
    problem = gg.Problem(model, gg.Mesh.uniform(0, 1, 2), {"u": 0, "q": 1}, (0, 1))
    with pytest.raises(gg.IntegrationError, match="pole of the reaction of 'q'") as caught:
        gg.solve(problem, **options)
    assert caught.value.solution.t[-1] == pytest.approx(0.3, abs=0.007)


def test_fixed_steps_that_run_away_below_zero_fail():
    with pytest.raises(gg.IntegrationError, match=r"'u' near x = .* ran away below zero"):
        gg.solve(rod(1, 2, reaction="-u^2/(1e-12 + u^2)"), "ars222", dt=0.07)


def test_a_zero_that_the_equations_cross_changes_no_step():
    model = gg.Model({"u": "v", "v": "-u"})
    runs = [
        gg.solve(gg.Problem(model, gg.Mesh.uniform(0, 1, 3), {"u": sign, "v": 0}, (0, 10)))
        for sign in (1, -1)
    ]
    assert np.array_equal(runs[0].y, -runs[1].y)
    assert runs[0]["u"][:, 0] == pytest.approx(np.cos(runs[0].t), abs=1e-5)


@pytest.mark.parametrize("is_system", [False, True])
def test_robertsons_reactions_stay_positive_at_a_loose_tolerance(is_system):
    rates = {"a": "-0.04*a + 1e4*b*c", "b": "0.04*a - 1e4*b*c - 3e7*b^2", "c": "3e7*b^2"}
    start = {"a": 1, "b": 0, "c": 0}
    problem = gg.Problem(gg.Model(rates), gg.Mesh.uniform(0, 1, 1), start, (0, 1e13))
    if is_system:
        system = gg.discretize(problem)
        problem = gg.System(system.rhs, system.y0, system.t_span, system.jacobian)
    assert gg.solve(problem, "bdf", rtol=1e-3, atol=1e-4).y[-1] == pytest.approx(
        [0, 0, 1], abs=1e-4
    )


def test_a_population_that_all_but_dies_out_returns_on_time():
    """Its logit is t^2/2 - 10 t, which is -50 at the least."""
    solution = gg.solve(rod(0.5, 20, 5, reaction="u*(1 - u)*(t - 10)"))
    assert solution.y[-1] == pytest.approx(0.5, abs=1e-4)
    with pytest.raises(gg.IntegrationError, match="'u' all but died out"):
        gg.solve(rod(0.5, 20, 5, reaction="4*u*(1 - u)*(t - 10)"))


@pytest.mark.parametrize("method", ["rodas5p", "ida"])
def test_lotka_and_volterra_keep_their_orbit_through_deep_troughs(method):
    model = gg.Model({"u": "u*(1 - v)", "v": "v*(u - 1)"})
    problem = gg.Problem(model, gg.Mesh.uniform(0, 1, 1), {"u": 40, "v": 1}, (0, 60))
    y = gg.solve(problem, method).y
    assert (y - np.log(y)).sum(axis=1) == pytest.approx(41 - np.log(40), rel=1e-3)


@pytest.mark.parametrize("method", ["rodas5p", "sdirk4", "radau"])
def test_a_relapse_is_right_whichever_times_are_saved(method):
    """Therapy divides the odds by e^30 and ends at t = 1. They are back by t = 31."""
    problem = rod(0.5, 31, 5, reaction="u*(1 - u)*where(t < 1, -30, 1)")
    solution = gg.solve(problem, method, t_eval=[31])
    assert solution.y == pytest.approx(np.full((1, 5), 0.5), abs=1e-4)
    assert np.array_equal(solution.y[-1], gg.solve(problem, method).y[-1])


def test_a_field_that_only_decays_is_solved_once():
    solution = gg.solve(rod(1, 100, reaction="-u"))
    assert solution.stats.jacobians == solution.stats.steps


@pytest.mark.parametrize(
    ("reaction", "guess", "total"),
    [
        ("-8*u/(0.003 + u)", 1, 3.9644),
        ("-8*u/(1e-9 + u)", 1, 4),
        ("-8*u^2/(1e-10 + u^2)", 1, 4),
        ("-8*(u - 0.5)/(1e-6 + u - 0.5)/2", 1, 2),
    ],
)
def test_an_algebraic_field_starts_on_this_side_of_the_pole(reaction, guess, total):
    model = gg.Model({"u": reaction, "n": "-n"}, {"u": 1}, capacity={"u": 0})
    start = {"u": guess, "n": 1}
    problem = gg.Problem(model, gg.Mesh.uniform(0, 1, 50), start, (0, 1), boundary={"u": FED})
    assert inflow(gg.solve(problem)) == pytest.approx(total, rel=1e-3)


def test_a_system_of_callables_is_kept_from_its_pole():
    solution = gg.solve(gg.System(lambda t, y: -y / (1e-9 + y), [1], (0, 3)))
    assert solution.y[:, 0] == pytest.approx(np.maximum(1 - solution.t, 0), abs=1e-6)


def test_a_power_law_decays_over_a_very_long_span():
    solution = gg.solve(rod(1, 1e14, 5, reaction="-u^2"))
    assert solution.y[:, 0] == pytest.approx(1 / (1 + solution.t), abs=1e-9)


def test_a_population_that_is_seeded_anew_each_season_is_no_relapse():
    """Each winter wipes it out. A seed of 0.01 then grows logistically for 10 units of time."""
    reaction = "where(mod(t, 12) < 2, -100*u, u*(1 - u)) + 1e4*(2 < mod(t, 12) < 2.000001)"
    solution = gg.solve(rod(0.5, 120, 2, reaction=reaction))
    assert solution.y[-1] == pytest.approx(1 / (1 + 99 * np.exp(-10)), abs=1e-5)
