"""On a Domain, `solve` returns the PDE's solution, and its estimate covers the whole error."""

import itertools
import pickle

import numpy as np
import pytest
from scipy.integrate import solve_bvp
from scipy.linalg import expm
from scipy.special import erf

import gg_mol as gg
from validation.trust import closed_forms, whole

UNIT, SQUARE = gg.Domain((0, 1)), gg.Domain((0, 1), (0, 1))
HEAT, FED = gg.Model(diffusivity={"u": 1}), {"u": (gg.Dirichlet(1), None)}
X = np.linspace(0, 1, 1001)
FRONT = "0.5 - 0.5*tanh((x - t/2 - 0.25)/(4*e))"


def burgers(e):
    model = gg.Model(diffusivity={"u": "e"}, flux={"u": "u^2/2"}, parameters={"e": e})
    start = {"u": FRONT.replace(" - t/2", "")}
    return gg.Problem(model, UNIT, start, (0, 1), boundary=gg.Dirichlet(FRONT))


def mode():
    return gg.Problem(HEAT, UNIT, {"u": "cos(pi*x)"}, (0, 0.1))


def off_the_mode(solution):
    exact = np.exp(-(np.pi**2) * solution.t[:, None]) * np.cos(np.pi * X)
    return np.abs(solution.at("u", X) - exact).max()


def shock():
    model = gg.Model(flux={"u": "u^2/2"})
    return gg.Problem(model, UNIT, {"u": "x < 0.3"}, (0, 0.5), boundary=FED)


@pytest.mark.parametrize(("e", "error"), [(1e-2, 1e-4), (1e-2, 1e-8), (1e-3, 1e-6)])
def test_burgers_front_is_within_the_estimate_at_every_point_and_time(e, error):
    solution = gg.solve(burgers(e), error=error)
    exact = 0.5 - 0.5 * np.tanh((X - solution.t[:, None] / 2 - 0.25) / (4 * e))
    assert np.abs(solution.at("u", X) - exact).max() < solution.error <= error


def test_four_more_digits_take_far_fewer_cells_than_at_second_order():
    few, many = (gg.solve(burgers(1e-2), error=error).mesh.cells for error in (1e-4, 1e-8))
    assert many < 10 * few  # and not 100 times


def test_the_pellet_takes_up_what_theory_says():
    model, sphere = gg.Model({"c": "-1000*c"}, {"c": 1e-9}), gg.Domain((0, 3e-3), geometry="sphere")
    solution = gg.solve(gg.Problem(model, sphere, {"c": 0}, (0, 1), boundary=gg.Dirichlet(40)))
    assert -solution.flux("c")[-1, -1] == pytest.approx(40e-9 * 2999 / 3e-3, rel=2e-5)
    assert solution.mesh.cells < 500


@pytest.mark.parametrize("rate", [1e4, 1e8])
def test_the_flux_into_a_thin_layer(rate):
    problem = gg.Problem(
        gg.Model({"u": f"-{rate}*u"}, {"u": 1}), UNIT, {"u": 0}, (0, 1), boundary=FED
    )
    assert gg.solve(problem, error=1e-8).flux("u")[-1, 0] == pytest.approx(rate**0.5, rel=1e-8)


def test_the_flux_into_a_well():
    bore, held = gg.Domain((0.1, 1000), geometry="cylinder"), (gg.Dirichlet(1), gg.Dirichlet(0))
    solution = gg.solve(gg.Problem(HEAT, bore, {"u": 0}, (0, 1), boundary={"u": held}), "steady")
    assert solution.flux("u")[0] * solution.mesh.edges == pytest.approx(1 / np.log(1e4), rel=1e-4)
    assert solution.at("u", 10)[0] == pytest.approx(0.5, abs=solution.error)


def test_a_carried_pulse_keeps_its_peak():
    model = gg.Model(diffusivity={"u": 1e-4}, velocity={"u": 1})
    solution = gg.solve(gg.Problem(model, UNIT, {"u": "exp(-(x - 0.15)^2/8e-4)"}, (0, 0.7)))
    assert solution.at("u", 0.85)[-1] == pytest.approx(np.sqrt(4 / 5.4), abs=solution.error)


def test_a_wave_without_diffusion_comes_round():
    model = gg.Model(velocity={"u": 1})
    solution = gg.solve(gg.Problem(model, UNIT, {"u": "sin(2*pi*x)"}, (0, 1), boundary="periodic"))
    assert np.abs(solution.at("u", X)[-1] - np.sin(2 * np.pi * X)).max() < solution.error


def test_a_narrow_source_that_moves_is_found():
    model = gg.Model({"u": "where(abs(x - 0.3 - 0.001*t) < 0.001, 500, 0)"}, {"u": 1})
    solution = gg.solve(gg.Problem(model, UNIT, {"u": 0}, (0, 1)), error=3e-3)
    assert solution.integral("u")[-1] == pytest.approx(1, abs=solution.error)


@pytest.mark.parametrize("bounds", [None, {"u": (0, 1)}])
def test_a_faint_source_that_the_first_mesh_misses_sets_the_default_error(bounds):
    source = "1e-15*exp(-((x - 0.3 - 0.001*t)/2e-4)^2)/(2e-4*sqrt(pi))"
    model = gg.Model({"u": source}, {"u": 0.01}, bounds=bounds)
    solution = gg.solve(gg.Problem(model, UNIT, {"u": 0}, (0, 1)))
    assert solution.integral("u")[-1] / 1e-15 == pytest.approx(1, rel=1e-4)


def test_a_source_whose_averages_vanish_on_the_first_meshes_is_found():
    model = gg.Model({"u": "sin(2*pi*192*x)"})
    solution = gg.solve(gg.Problem(model, UNIT, {"u": 0}, (0, 1)), t_eval=[1])
    assert np.abs(solution.at("u", X)[0] - np.sin(2 * np.pi * 192 * X)).max() < 2e-4


def test_heat_in_a_square_agrees_with_the_example_of_sundials():
    start = {"u": "16*x*(1 - x)*y*(1 - y)"}
    problem = gg.Problem(HEAT, SQUARE, start, (0, 0.16), boundary=gg.Dirichlet(0))
    solution = gg.solve(problem, error=1e-5, t_eval=[0.01, 0.04, 0.16])
    expected = [0.8464141730, 0.4820896483, 0.0452668112]
    assert solution.at("u", (0.5, 0.5)) == pytest.approx(expected, abs=solution.error)


def nagumo(until):
    model = gg.Model({"u": "u*(1 - u)*(u - 0.25)"}, {"u": 1e-8})
    return gg.Problem(model, UNIT, {"u": "x < 0.2"}, (0, until))


def speed_of(solution, jump=1):
    totals = solution.integral(solution.fields[0])
    return (totals[-1] - totals[-21]) / (solution.t[-1] - solution.t[-21]) / jump


def test_a_front_that_coarse_cells_would_pin_moves():
    assert speed_of(gg.solve(nagumo(300))) == pytest.approx(np.sqrt(2e-8) / 4, rel=1e-4)


@pytest.mark.slow
def test_a_front_that_goes_thousands_of_widths_has_its_speed_and_says_what_it_lacks():
    with pytest.warns(gg.AccuracyWarning, match=r"estimated error of .* near x = 0.[45]"):
        assert speed_of(gg.solve(nagumo(1e4))) == pytest.approx(3.5355e-5, rel=2e-3)


@pytest.mark.slow
def test_the_flame_has_its_speed_to_four_digits():
    model = gg.Model({"T": "1e10*(2100 - T)*exp(-20000/T)"}, {"T": 2e-5})
    start = {"T": "where(x < 0.001, 2100, 300)"}
    solution = gg.solve(gg.Problem(model, gg.Domain((0, 0.01)), start, (0, 0.01)), error=20)
    assert speed_of(solution, 1800) == pytest.approx(0.588294, abs=3e-5)


def test_the_melting_front_is_refined_plainly():
    model = gg.Model(diffusivity={"u": 1}, storage={"u": "u + 2*min(max(u/1e-6, 0), 1)"})
    problem = gg.Problem(model, gg.Domain((0, 8)), {"u": -0.5}, (0, 1), boundary=FED)
    solution = gg.solve(problem, error=0.02, t_eval=[1])
    assert gg.fronts.position(solution, "u", 5e-7)[0] == pytest.approx(2 * 0.3834098627, rel=5e-3)


@pytest.mark.parametrize("seed", [*range(4), *range(5, 9), 15, 17, 38, 9])
def test_seeded_problems_are_within_their_error(seed):
    found = whole.request(closed_forms.draw(seed))
    assert found.is_reached
    assert found.share < 1


def test_a_sudden_start_with_a_nonlinear_diffusivity_has_its_similarity_solution():
    def slopes(z, y):  # of u and of its flux, in z = x/sqrt(t)
        return [y[1] / (1 + 9 * y[0] ** 2), -z / 2 * y[1] / (1 + 9 * y[0] ** 2)]

    z = np.linspace(0, 25, 200)
    guess, ends = [np.exp(-z), -np.exp(-z)], lambda a, b: [a[0] - 1, b[0]]
    similar = solve_bvp(slopes, ends, z, guess, tol=1e-9, max_nodes=100_000).sol
    model = gg.Model(diffusivity={"u": "1 + 9*u^2"})
    problem = gg.Problem(model, UNIT, {"u": 0}, (0, 1 / 625), boundary=FED)
    solution = gg.solve(problem, error=1e-6, t_eval=[1 / 625])
    assert np.abs(solution.at("u", X)[0] - similar(25 * X)[0]).max() < solution.error


def test_a_time_that_is_saved_just_after_a_switch_is_resolved():
    held = {"u": (gg.Dirichlet("t > 0.29999"), None)}
    solution, x = gg.solve(gg.Problem(HEAT, UNIT, {"u": 0}, (0, 1), boundary=held)), X / 50
    found = solution.at("u", x)[solution.t.searchsorted(0.299995)]
    assert found == pytest.approx(1 - erf(x / np.sqrt(4e-5)), abs=solution.error)


def test_a_steep_double_layer_is_not_extrapolated_too_soon():
    model, held = gg.Model({"u": "-sinh(u)"}, {"u": 1}), (gg.Dirichlet(8), gg.Dirichlet(0))
    problem = gg.Problem(model, gg.Domain((0, 1000)), {"u": 0}, (0, 1), boundary={"u": held})
    solution, exact = gg.solve(problem, "steady", error=2e-4), np.tanh(2) * np.exp(-X)
    assert solution.at("u", X)[0] == pytest.approx(4 * np.arctanh(exact), abs=solution.error)


def test_a_step_at_a_degenerate_diffusivity_is_reached_by_grading_anew():
    case = gg.load_case("single-jump")
    solution = gg.solve(case.replace(mesh=case.mesh.domain))
    assert solution.mesh.cells < 10_000  # plain doubling falls short with 50,000


def test_ten_fields_of_unlike_sizes_and_a_lumped_unknown():
    sizes, rates = 1e3 ** np.arange(10), np.linspace(0.1, 1, 10)
    reactions = {f"u{k}": f"{sizes[k] / sizes[k - 1]}*u{(k - 1) % 10} - u{k}" for k in range(10)}
    diffusivities = {f"u{k}": rate for k, rate in enumerate(rates)}
    model = gg.Model(reactions, diffusivities, lumped={"z": "integral(u0^2)"})
    start = dict.fromkeys([*reactions, "z"], 0) | {"u0": "cos(pi*x)"}
    solution = gg.solve(gg.Problem(model, UNIT, start, (0, 1)))
    matrix = np.roll(np.eye(10), 1, axis=0) - np.diag(1 + np.pi**2 * rates)
    heights = np.array([expm(matrix * t)[:, 0] for t in solution.t])
    for k, size in enumerate(sizes):
        found = solution.at(f"u{k}", 0) / size
        assert np.abs(found - heights[:, k]).max() < 2e-4 * heights[:, k].max()
    assert solution["z"][-1] == pytest.approx(-np.expm1(2 * matrix[0, 0]) / -4 / matrix[0, 0], 1e-4)


def test_an_algebraic_field_is_extrapolated_at_the_start_too():
    model = gg.Model({"u": "-v", "v": "u - v"}, {"v": 1}, capacity={"v": 0})
    problem = gg.Problem(model, UNIT, {"u": "cos(pi*x)", "v": 0}, (0, 1))
    solution, share = gg.solve(problem, error=1e-8), 1 / (1 + np.pi**2)
    assert solution.at("v", 0) == pytest.approx(share * np.exp(-share * solution.t), abs=1e-8)


def test_the_default_follows_the_range_and_not_the_size():
    solution = gg.solve(mode().replace(initial={"u": "300 + 0.01*cos(pi*x)"}))
    assert solution.at("u", 0)[-1] - 300 == pytest.approx(0.01 * np.exp(-(np.pi**2) / 10), abs=2e-6)


@pytest.mark.parametrize("start", [0, 3])
def test_a_constant_needs_few_cells(start):
    solution = gg.solve(mode().replace(initial={"u": start}))
    assert solution.y == pytest.approx(start) and solution.mesh.cells == 64


def test_a_wall_is_no_layer():
    model = gg.Model(diffusivity={"u": "x < 0.6"})
    solution = gg.solve(gg.Problem(model, UNIT, {"u": "x"}, (0, 2)))
    assert solution.at("u", [0.599, 0.601])[-1] == pytest.approx([0.3, 0.601], abs=1e-4)
    assert solution.mesh.cells < 200


@pytest.mark.parametrize(
    "medium", ["where(x < 0.37, 1, 0.01)", lambda x: np.where(x < 0.37, 1, 0.01)]
)
def test_a_face_lies_on_a_jump_whatever_the_mean(medium):
    model = gg.Model(diffusivity={"u": "A"}, parameters={"A": medium})
    held = {"u": (gg.Dirichlet(1), gg.Dirichlet(0))}
    solution = gg.solve(gg.Problem(model, UNIT, {"u": 0}, (0, 1), "arithmetic", held), "steady")
    assert solution.mesh.pinned == pytest.approx([0.37])
    assert solution.flux("u") == pytest.approx(1 / (0.37 + 63))


def test_a_callable_diffusivity_is_as_accurate_as_a_formula():
    medium = {"A": lambda x: 1 / (1 + 1e4 * np.exp(-(((x - 0.4) / 2e-3) ** 2)))}
    model, held = gg.Model(None, {"u": "A"}, medium), (gg.Dirichlet(0), gg.Dirichlet(1))
    problem = gg.Problem(model, UNIT, {"u": 0}, (0, 1), boundary={"u": held})
    solution, x = gg.solve(problem, "steady", error=1e-9), np.linspace(0.39, 0.41, 99)
    resistances = x + 10 * np.sqrt(np.pi) * (1 + erf((x - 0.4) / 2e-3))
    assert solution.at("u", x)[0] == pytest.approx(
        resistances / (1 + 20 * np.sqrt(np.pi)), abs=1e-9
    )


@pytest.mark.parametrize("method", ["bdf", "radau", "ida", "ark436", "dopri5"])
def test_any_adaptive_method(method):
    solution = gg.solve(mode(), method, error=1e-6)
    assert solution.method == method
    assert off_the_mode(solution) < solution.error < 1e-6


def test_an_error_by_field_is_reported_by_field():
    solution = gg.solve(mode(), error={"u": 1e-7})
    assert off_the_mode(solution) < solution.error["u"] < 1e-7


def test_the_steps_that_a_problem_holds_for_a_mesh_are_left_out():
    solution = gg.solve(mode().replace(method="paper-imex", options={"dt": 0.05, "t_eval": [0.1]}))
    assert (solution.method, solution.t.tolist()) == ("rodas5p", [0.1])
    assert off_the_mode(solution) < 1e-4


def test_at_a_shock_the_default_returns_its_best_with_the_estimate_and_the_place():
    with pytest.warns(gg.AccuracyWarning, match=r"'u' has an .* near x = 0.5[45].* as at a shock"):
        solution = gg.solve(shock(), t_eval=[0.5])
    assert solution.at("u", [0.54, 0.56])[0] == pytest.approx([1, 0], abs=1e-3)
    assert solution.error > 0.1
    finer = solution.on(gg.Mesh.uniform(0, 1, 9999)).y
    assert -1e-4 < finer.min() < finer.max() < 1 + 1e-4


def test_an_error_that_is_out_of_reach_raises_with_the_best_result():
    with pytest.raises(gg.IntegrationError, match=r"out of reach.*Round-off") as caught:
        gg.solve(mode(), error=1e-17, t_eval=[0.1])
    assert off_the_mode(caught.value.solution) < 1e-11


def test_a_blow_up_is_reported_with_the_run_so_far():
    problem = gg.Problem(gg.Model({"u": "u^2"}, {"u": 1}), UNIT, {"u": 2}, (0, 1))
    with pytest.raises(gg.IntegrationError, match=r"failed at t = 0\.(5|4999)") as caught:
        gg.solve(problem)
    assert caught.value.solution.t[-1] == pytest.approx(0.5, abs=1e-3)


def test_progress_rises_to_one_and_ctrl_c_keeps_the_best_result():
    gg.solve(burgers(1e-2), error=1e-8, progress=(seen := []).append)
    assert seen == sorted(seen) and seen[-1] == 1
    calls = itertools.count(2 - len(seen))

    def stop_in_the_last_run(fraction):
        if not next(calls):
            raise KeyboardInterrupt

    with pytest.raises(gg.Interrupted) as caught:
        gg.solve(burgers(1e-2), error=1e-8, progress=stop_in_the_last_run)
    best = caught.value.solution
    assert (best.status, best.t[-1]) == ("interrupted", 1)
    assert best.at("u", 0.75)[-1] == pytest.approx(0.5, abs=best.error) and best.error < 1e-4


def test_a_domain_may_be_changed_in_place_and_pickled():
    problem = mode().replace(mesh=gg.Domain((0, 1)))
    problem.mesh.x = (0, 2)
    solution = pickle.loads(pickle.dumps(gg.solve(problem)))
    assert solution.at("u", 2)[-1] == pytest.approx(np.exp(-(np.pi**2) / 10), abs=solution.error)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gg.Domain((1, 0)), "a Domain's x"),
        (lambda: gg.Domain(0, 1), "each range as a pair"),
        (lambda: gg.Domain((0, 1), periodic="x"), 'boundary="periodic"'),
        (lambda: gg.Domain((0, 1), (0, 1), geometry="sphere"), "slab or a cylinder"),
        (lambda: mode().replace(initial={"u": [0.0] * 16}), "initial.u .* a Domain has no cells"),
        (lambda: gg.discretize(mode()), "a Domain has none"),
        (lambda: gg.solve(mode(), dt=0.1), "dt is no option on a Domain"),
        (lambda: gg.solve(mode(), rtol=1e-9), "follow from error="),
        (lambda: gg.solve(mode(), "paper-imex"), "use an adaptive method"),
        (lambda: gg.solve(mode(), events=lambda t, y: y[0]), "needs to know the cells"),
        (lambda: gg.solve(mode(), error=-1), "error must be"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, message):
    with pytest.raises(gg.InputError, match=message):
        call()
