import math

import numpy as np
import pytest
from scipy.integrate import simpson

import gg_mol as gg
from gg_mol.refinement.richardson import richardson
from validation.trust import bars

HEAT = gg.Problem(
    gg.Model({"u": 0}, {"u": "1/pi^2"}), gg.Mesh.uniform(0, 1, 10), {"u": "cos(pi*x)"}, (0, 1)
)


def amplitude(solution):
    """Over its exact value."""
    half = solution["u"][-1] @ (solution.mesh.widths * (solution.x < 0.5))
    return half * math.pi * math.exp(solution.t[-1])


def holds(estimate, truth):
    return estimate.interval[0] < truth < estimate.interval[1]


def final_speed(solution):
    return gg.fronts.speed(solution)[-1]


@pytest.mark.parametrize("d", [0.5, 1.5, 2.5, 12.5])
def test_the_error_bar_holds_the_converged_speed(d):
    problem = gg.load_case("homogeneous").replace(parameters={"d": d})
    estimate = gg.studies.error_estimate(problem, final_speed, [400, 800, 1600])
    converged = final_speed(gg.solve(problem.replace(mesh=problem.mesh.resized(12800))))
    assert estimate.interval[0] < converged < estimate.interval[1]
    assert estimate.gci < 6 * abs(estimate.value - converged)
    assert abs(estimate.extrapolate - converged) < abs(estimate.value - converged) / 3


def test_the_error_bar_is_split_into_time_and_space():
    found = gg.studies.error_estimate(HEAT, amplitude, [10, 16, 40], method="paper-imex", dt=0.01)
    assert found.table.cells.tolist() == [10, 16, 40, 40, 40, 40]
    assert found.time.correction == pytest.approx(-0.0025 / 2, rel=0.02)
    assert found.space.correction == pytest.approx(-((math.pi / 40) ** 2) / 12, rel=0.02)
    assert found.extrapolate == pytest.approx(1, abs=1e-5)


def test_the_bar_holds_where_all_the_error_is_in_time():
    decay = gg.Problem(gg.Model({"u": "-u"}), gg.Mesh([0, 1]), {"u": 1}, (0, 1))
    found = gg.studies.error_estimate(decay, lambda s: s.y[-1, 0], method="ars222", dt=0.1)
    assert holds(found, math.exp(-1))
    assert found.gci < 3 * abs(found.value - math.exp(-1))


def test_the_bar_sees_the_error_from_a_given_atol():
    late = HEAT.replace(mesh=gg.Mesh.uniform(0, 1, 40), t_span=(0, 10))
    assert abs(amplitude(gg.solve(late, "bdf", atol=1e-5)) - 1) > 0.02
    assert holds(gg.studies.error_estimate(late, amplitude, method="bdf", atol=1e-5), 1)
    given = gg.studies.error_estimate(late, amplitude, [40, 80, 160], method="bdf", atol=1e-5)
    assert holds(given, 1)


def test_a_warning_outside_the_asymptotic_range():
    with pytest.warns(gg.AccuracyWarning, match="asymptotic range in space.*Give finer cells"):
        gg.studies.error_estimate(gg.load_case("homogeneous"), final_speed, [20, 40, 80])


def test_it_refines_by_itself_into_the_asymptotic_range_within_a_budget():
    problem = gg.load_case("homogeneous").replace(mesh=gg.Mesh.uniform(-1, 1, 40))
    found = gg.studies.error_estimate(problem, final_speed)
    assert holds(found, final_speed(gg.solve(problem.replace(mesh=problem.mesh.resized(12800)))))
    with pytest.warns(gg.AccuracyWarning, match="max_cells=200"):
        assert (
            gg.studies.error_estimate(problem, final_speed, max_cells=200).table.cells.max() == 160
        )


def test_equal_values_are_no_proof():
    problem = gg.load_case("homogeneous").replace(parameters={"d": 4})

    def gap(solution):
        return gg.fronts.gap(solution)[-1]

    with pytest.warns(gg.AccuracyWarning, match="no error bar in space: the values are equal"):
        assert math.isnan(gg.studies.error_estimate(problem, gap, [25, 50, 100]).gci)
    converged = gap(gg.solve(problem.replace(mesh=problem.mesh.resized(25600))))
    assert converged == pytest.approx(0.0056, abs=1e-4)
    assert holds(gg.studies.error_estimate(problem, gap), converged)


@pytest.mark.parametrize(("start", "mass"), [("cos(pi*x)", 0), ("x", 0.5)])
def test_a_conserved_value_has_a_bar_of_round_off_and_no_warning(start, mass):
    found = gg.studies.error_estimate(
        HEAT.replace(initial={"u": start}), lambda s: s.integral("u")[-1]
    )
    assert holds(found, mass)
    assert found.gci < 1e-10


@pytest.mark.parametrize("options", [{}, {"method": "ars222", "dt": 0.1}, {"error": 1e-3}])
def test_a_target_is_met(options):
    found = gg.studies.error_estimate(HEAT, amplitude, target=1e-6, **options)
    assert holds(found, 1)
    assert 1e-7 < found.gci <= 1e-6


@pytest.mark.parametrize(
    ("options", "words"),
    [({}, r"about \d.\de\+04 cells"), ({"method": "paper-imex", "dt": 0.5}, "remains from time")],
)
def test_a_target_out_of_reach_says_why(options, words):
    with pytest.warns(gg.AccuracyWarning, match=f"target of 1e-08 is not met.*{words}"):
        found = gg.studies.error_estimate(HEAT, amplitude, target=1e-8, max_cells=200, **options)
    assert holds(found, 1)


def test_a_coarse_mesh_that_shows_nothing_is_passed_over():
    found = gg.studies.error_estimate(HEAT, lambda s: amplitude(s) if len(s.x) > 20 else np.nan)
    assert holds(found, 1)
    assert found.table.status[0] == "failed: the measure is NaN"


WAVE = gg.Problem(gg.Model({"u": "sin(t)"}), gg.Mesh([0, 1]), {"u": 0}, (0, 4))


@pytest.mark.parametrize("end", [4, math.pi * 100 / 78.5])  # the second has its peak between two
@pytest.mark.parametrize(
    ("measure", "truth"),
    [
        (lambda s: s["u"].max(), lambda end: 2),
        (lambda s: np.trapezoid(s.integral("u"), s.t), lambda end: end - math.sin(end)),
        (lambda s: np.interp(0.5, s["u"][s.t < 3, 0], s.t[s.t < 3]), lambda end: math.pi / 3),
    ],
)
def test_the_bar_sees_the_spacing_of_the_saved_times(measure, truth, end):
    problem = WAVE.replace(t_span=(0, end))
    found = gg.studies.error_estimate(problem, measure)
    assert holds(found, truth(end))
    assert found.gci < 3e-3
    assert "between the saved times" in found.findings[1]
    with pytest.warns(gg.AccuracyWarning, match="not met.*finer t_eval"):
        gg.studies.error_estimate(problem, measure, target=1e-6)
    times = np.linspace(0, end, 10_001)
    assert holds(gg.studies.error_estimate(problem, measure, target=1e-6, t_eval=times), truth(end))


@pytest.mark.parametrize(
    "measure",
    [
        lambda s: s["u"][1, 0],
        lambda s: s["u"][20, 0],
        lambda s: np.exp(20 * s["u"][20, 0]),
        lambda s: s["u"][-20, 0],
        lambda s: s["u"][:, 0].sum(),
        lambda s: s["u"][:, 0] @ np.ones(101),
        lambda s: s["u"][-2, 0],
    ],
)
def test_a_measure_of_the_rows_themselves_has_no_such_error(measure):
    found = gg.studies.error_estimate(WAVE, measure)
    assert found.gci < 1e-5 * abs(found.value)


@pytest.mark.parametrize("rule", [np.trapezoid, simpson])
def test_what_has_entered_by_a_quadrature_of_the_flux(rule):
    fed = HEAT.replace(boundary={"u": (gg.Flux("sin(20*t) + (1 - u)/100"), None)})
    end = gg.solve(fed.replace(mesh=fed.mesh.resized(4000)), rtol=1e-10).integral("u")[-1]
    found = gg.studies.error_estimate(fed, lambda s: rule(s.flux("u")[:, 0], x=s.t))
    assert holds(found, end)


def test_values_that_turn_get_three_times_their_largest_remainder():
    found = richardson([4, 2, 1], [0, 1, 0], 2, 0)
    assert not found.is_asymptotic
    assert found.gci == pytest.approx(3 * 1 / (2**0.5 - 1))


@pytest.mark.parametrize(("runs", "safety"), [(3, 3), (4, 2.5)])
def test_values_in_line_get_their_error_times_the_documented_factor(runs, safety):
    h = 0.5 ** np.arange(runs)
    assert richardson(h, 1 + h**2, 2, 0).gci == pytest.approx(safety * h[-1] ** 2)


@pytest.mark.parametrize("share", [-0.02, 0, 0.005, 0.02, 1])
def test_a_term_of_first_order_under_the_second_is_covered(share):
    h = 0.5 ** np.arange(4)
    errors = h**2 + share * h
    assert abs(errors[-1]) < richardson(h, errors, 2, 0).gci


@pytest.mark.parametrize("seed", [10921, 50542, 50797, 50333, 50571])
def test_a_point_or_a_jump_close_to_a_face(seed):
    """Their error hardly changes over several doublings."""
    assert bars.outcome(seed)["holds"]


def test_an_integral_gets_no_floor_for_interpolating():
    """The mean of a parabola errs only by the scheme, far less than its values between centres."""
    bowl = gg.Problem(gg.Model({"u": "u^2/100"}), gg.Mesh.uniform(0, 1, 10), {"u": "x^2"}, (0, 1))
    found = gg.studies.error_estimate(bowl, lambda s: s.integral("u")[-1])
    error = abs(found.value - 100 * (10 * math.atanh(0.1) - 1))
    assert error < found.gci < 5 * error


@pytest.mark.slow
def test_a_sample_of_the_drawn_problems():
    table, is_good = bars.measure(range(10_000, 10_021))
    assert is_good, table
