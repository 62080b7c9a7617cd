"""Jumps of the state, and events that are expressions, against closed forms."""

import math
import pickle

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import gg_mol as gg
from gg_mol.integration.stepping.steppers import ControlledStepper
from tests.support import ADAPTIVE, FIXED, Heun, one_field, slopes, tight

K = 0.7
DOSES = gg.Jump({"u": "u + 1"}, at=range(6))
REFILL = gg.Jump({"u": "u + 1"}, when="integral(u) < 0.5")


def decay(*jumps, start=0, span=5, **parameters):
    return one_field("-k*u", start, span, k=K, **parameters).replace(jumps=jumps)


def after_doses(t, times=range(6)):
    return sum(np.exp(-K * (t - one)) * (t >= one - 1e-14) for one in times)


def refilled(t):
    """u from 1, which gains 1 whenever it has fallen to 1/2."""
    first, period = math.log(2) / K, math.log(3) / K
    return np.where(t < first, np.exp(-K * t), 1.5 * np.exp(-K * ((t - first) % period)))


@pytest.mark.parametrize("method", ["rodas5p", "bdf", "ida", Heun()])
def test_repeated_doses_add_up_as_a_geometric_series(method):
    solution = gg.solve(decay(DOSES), method, t_eval=range(6))
    n = np.arange(1, 7)
    np.testing.assert_allclose(solution["u"][:, 3], np.expm1(-n * K) / np.expm1(-K), rtol=5e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", ADAPTIVE)
def test_every_adaptive_method_takes_both_kinds_of_jump(method):
    timed = gg.solve(decay(DOSES), method, rtol=tight(method))
    np.testing.assert_allclose(timed["u"][:, 0], after_doses(timed.t), rtol=1e-4)
    solution = gg.solve(decay(REFILL, start=1), method, rtol=tight(method))
    np.testing.assert_allclose(solution["u"][:, 0], refilled(solution.t), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "order"), FIXED.items())
def test_fixed_steps_keep_their_order_across_jumps_between_them(method, order):
    def rates(t, y):
        return y * (1 - y)

    def reached(t, y):
        return y[0] - 0.7

    reached.terminal = True
    exactly = {"method": "DOP853", "rtol": 1e-13, "atol": 1e-15}
    middle = solve_ivp(rates, (0, 1 / 3), [0.4], **exactly).y[0, -1] / 2
    hit = solve_ivp(rates, (1 / 3, 9), [middle], events=reached, **exactly).t[-1]
    true = solve_ivp(rates, (hit, 4), [0.1], **exactly).y[0, -1]
    jumps = [gg.Jump({"u": "u/2"}, at=1 / 3), gg.Jump({"u": 0.1}, when="integral(u) > 14")]
    problem = one_field("u*(1 - u)", 0.4, 4).replace(mesh=gg.Mesh.uniform(0, 20, 4))

    def error(dt):  # its constant depends on where in a step each jump falls
        runs = (gg.solve(problem.replace(jumps=jumps), method, dt=dt * k) for k in (1, 0.93, 1.08))
        return max(abs(run["u"][-1, 0] - true) for run in runs)

    steps = 1 / np.array([4.3, 34.4] if order > 3 else [8.6, 137.6])
    assert slopes(steps, [*map(error, steps)])[0] > order - 0.35


@pytest.mark.parametrize(("s", "limit"), [(0.6, (0.6 * math.e - 1) / (math.e - 1)), (0.25, 0)])
def test_logistic_growth_survives_a_cull_only_above_one_over_e(s, limit):
    cull = gg.Jump({"u": "s*u"}, at=range(1, 41))
    solution = gg.solve(one_field("u*(1 - u)", 0.5, 40, s=s).replace(jumps=[cull]))
    np.testing.assert_allclose(solution["u"][-1], limit, atol=2e-6)


def test_timed_jumps_keep_the_compiled_steps(monkeypatch):
    monkeypatch.setattr(ControlledStepper, "advance", None)
    assert gg.solve(decay(DOSES)).stats.steps > 6


def test_times_follow_the_parameters():
    problem = decay(gg.Jump({"u": "u + 1"}, at=["T", "2*T", "late"]), T=1, late="T + 9")
    for period in (1, 0.37, 2.5):
        solution = gg.solve(problem.replace(parameters={"T": period}))
        expected = after_doses(solution.t, [period, 2 * period])
        np.testing.assert_allclose(solution["u"][:, 0], expected, rtol=1e-5)


def test_times_that_differ_by_round_off_count_as_one():
    jumps = [gg.Jump({"u": "u + 1"}, at=0.1 * np.arange(1, 8)), gg.Jump({"u": "2*u"}, at=0.3)]
    problem = decay(*jumps, span=0.7).replace(parameters={"k": 0})
    solution = gg.solve(problem, t_eval=[0.3, 0.6, 0.7])
    np.testing.assert_allclose(solution["u"][:, 0], [6, 9, 10])


@pytest.mark.parametrize("mesh", [gg.Mesh.uniform(0, 1, 20), gg.Domain((0, 1))])
@pytest.mark.parametrize("pause", [2, 2.5])
def test_resume_applies_no_jump_twice_and_loses_none(mesh, pause, tmp_path):
    first = gg.solve(decay(DOSES, span=pause).replace(mesh=mesh))
    rest = gg.load(first.save(tmp_path / "first.nc")).resume(5)
    for part in (first, rest, gg.solve(rest.problem)):
        np.testing.assert_allclose(part.at("u", 0.5), after_doses(part.t), rtol=1e-4)


def test_a_run_that_is_interrupted_just_before_a_jump_does_not_lose_it():
    def stop_at_two(fraction):
        if fraction == 0.4:
            raise KeyboardInterrupt

    with pytest.raises(gg.Interrupted) as stop:
        gg.solve(decay(DOSES), progress=stop_at_two)
    rest = stop.value.solution.resume(5)
    assert rest.t[0] == 2
    np.testing.assert_allclose(rest["u"][:, 0], after_doses(rest.t), rtol=1e-5)


def test_resume_applies_a_new_jump_at_its_start():
    first = gg.solve(decay(DOSES, span=2))
    rest = first.resume(3, problem=decay(DOSES, gg.Jump({"u": "u/2"}, at=2)))
    np.testing.assert_allclose(rest["u"][0], first["u"][-1] / 2)


def test_resume_after_an_event_on_a_jump_does_not_repeat_it():
    stop = gg.Event("integral(u) < 0.5", terminal=True)
    first = gg.solve(decay(REFILL, start=1), events=stop)
    assert (first.status, first.t[-1]) == ("event", pytest.approx(math.log(2) / K, rel=1e-5))
    rest = first.resume(5)
    np.testing.assert_allclose(rest["u"][1:, 0], refilled(rest.t[1:]), rtol=1e-4)


def test_all_new_values_come_from_the_old_ones_and_one_jump_sets_off_another():
    model = gg.Model({"u": 0}, lumped={"a": 0, "b": 0})
    jumps = [
        gg.Jump({"u": "u + a"}, when="a > 1.5 and not b > 1"),
        gg.Jump({"a": "b", "b": "a"}, at=0.5),
        gg.Jump({"u": -7}, when="a > 0"),  # it holds from the start
    ]
    start = {"u": 0, "a": 1, "b": 2}
    problem = gg.Problem(model, gg.Mesh.uniform(0, 1, 1), start, (0, 1), jumps=jumps)
    solution = gg.solve(problem, t_eval=[0.4, 0.5, 1], events=["a - 1.7", "b > 5"])
    assert solution.y.tolist() == [[0, 1, 2], [2, 2, 1], [2, 2, 1]]
    assert [times.tolist() for times in solution.t_events] == [[0.5], []]


def test_a_resection_takes_its_share_of_a_cut_cell_in_a_sphere():
    cut = gg.Jump({"u": "where(x < 0.33, 0, u)"}, at=1)
    problem = decay(cut, start=1).replace(mesh=gg.Mesh.uniform(0, 1, 20, "sphere"))
    solution = gg.solve(problem, t_eval=[5])
    assert solution.integral("u")[0] == pytest.approx(math.exp(-5 * K) * (1 - 0.33**3) / 3, 1e-5)


def test_a_jump_may_make_a_field_negative_and_warns_outside_its_bounds():
    problem = decay(gg.Jump({"u": "-u"}, at=1), start=1).replace(parameters={"k": -1})
    assert gg.solve(problem)["u"][-1, 0] == pytest.approx(-math.exp(5), rel=1e-4)
    model = gg.Model({"u": "-k*u"}, {"u": 1}, {"k": K}, {"u": (0, 1)})
    with pytest.warns(gg.AccuracyWarning, match="Check the jumps"):
        gg.solve(decay(DOSES).replace(model=model))


def test_algebraic_unknowns_are_consistent_just_after_a_jump():
    model = gg.Model({"u": "-w", "w": "k*u - w"}, parameters={"k": K}, capacity={"w": 0})
    problem = gg.Problem(model, gg.Mesh.uniform(0, 1, 2), {"u": 0, "w": 0}, (0, 5), jumps=[DOSES])
    solution = gg.solve(problem)
    np.testing.assert_allclose(solution["w"][:, 0], K * after_doses(solution.t), rtol=1e-5)


def test_on_a_grid_a_jump_is_averaged_over_the_cells():
    grid = gg.Grid(gg.Mesh.uniform(0, 1, 6), gg.Mesh.uniform(0, 2, 5))
    jumps = [gg.Jump({"u": "u + x^2*y"}, at=0), gg.Jump({"u": "2*u"}, when="integral(u) < 1/3")]
    solution = gg.solve(decay(span=1.5).replace(mesh=grid, jumps=jumps))
    expected = 2 / 3 * np.exp(-K * (solution.t % (math.log(2) / K)))
    np.testing.assert_allclose(solution.integral("u"), expected, rtol=1e-5)


@pytest.mark.parametrize("options", [{}, {"dt": 0.01}])
def test_jumps_that_pile_up_get_an_error_and_keep_the_result(options):
    model = gg.Model({"u": 0}, lumped={"h": "v", "v": -2})
    bounce = gg.Jump({"v": "-v/2"}, when="h < 1")
    start = {"u": 0, "h": 2, "v": 0}
    ball = gg.Problem(model, gg.Mesh.uniform(0, 1, 1), start, (0, 4), jumps=[bounce])
    with pytest.raises(gg.IntegrationError, match="pile up") as failure:
        gg.solve(ball, **options)
    assert failure.value.solution.t[-1] == pytest.approx(3, abs=1e-4)
    relay = [gg.Jump({"v": -1}, when="h > 3"), gg.Jump({"v": 1}, when="h < 3")]
    with pytest.raises(gg.IntegrationError, match="pile up"):
        gg.solve(ball.replace(jumps=relay, initial={"v": 3}), **options)


def cosine(*jumps):
    """On a Domain: u = a(t) cos(pi x), in which a decays at the rate K."""
    model = gg.Model(diffusivity={"u": K / math.pi**2})
    return gg.Problem(model, gg.Domain((0, 1)), {"u": "cos(pi*x)"}, (0, 5), jumps=jumps)


def test_on_a_domain_each_run_finds_its_own_times_for_a_jump():
    solution = gg.solve(cosine(gg.Jump({"u": "3*u"}, when="left(u) < 0.5")))
    assert np.abs(solution.at("u", 0) - refilled(solution.t)).max() <= solution.error < 4e-4


@pytest.mark.parametrize("terminal", [False, True])
def test_on_a_domain_events_are_extrapolated(terminal):
    event = gg.Event("integral(u^2) - 0.5*exp(-2*0.7*1.0002)", terminal)
    solution = gg.solve(cosine(), events=event, error=1e-6)
    assert solution.t_events[0] == pytest.approx([1.0002], abs=2e-6)
    assert solution.status == ("event" if terminal else "finished")
    assert solution.t[-1] == pytest.approx(1.0002 if terminal else 5, abs=2e-6)
    assert np.abs(solution.at("u", 0) - np.exp(-K * solution.t)).max() < 1e-6
    assert solution.y_events[0][0, 0] == pytest.approx(math.exp(-K * 1.0002), abs=1e-3)


def test_on_a_domain_a_resection_gets_a_face_and_a_jump_at_the_start_is_read():
    cut = gg.Jump({"u": "where(x < 0.3, 0, u)"}, at=0)
    solution = gg.solve(cosine(cut).replace(initial={"u": 1}), t_eval=[0, 1, 5])
    n = np.arange(1, 30)[:, None]
    modes = -2 * np.sin(0.3 * np.pi * n) / (np.pi * n) * np.exp(-K * n**2 * solution.t[1:])
    assert 0.3 in solution.mesh.edges
    np.testing.assert_allclose(solution.at("u", [0.29, 0.31])[0], [0, 1], atol=1e-9)
    np.testing.assert_allclose(solution.at("u", 0)[1:], 0.7 + modes.sum(axis=0), atol=1e-4)


def test_on_a_domain_a_saved_time_on_a_resection_asks_for_no_tiny_cells():
    solution = gg.solve(cosine(gg.Jump({"u": "u*(x > 0.3)"}, at=2.5)), t_eval=[2.5, 5])
    expected = [0, math.exp(-2.5 * K) * math.cos(0.301 * math.pi)]
    np.testing.assert_allclose(solution.at("u", [0.299, 0.301])[0], expected, atol=1e-4)
    assert solution.mesh.widths.min() > 1e-4


def test_jumps_survive_a_pickle_and_drop_an_exact_solution():
    problem = decay(start=1).replace(exact={"u": "exp(-k*t)"})
    assert not problem.replace(jumps=[DOSES]).exact
    assert pickle.loads(pickle.dumps(decay(DOSES, REFILL))).jumps == (DOSES, REFILL)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gg.Jump({"u": 1}), "either times"),
        (lambda: gg.Jump({"u": 1}, at=1, when="t > 1"), "either times"),
        (lambda: gg.Jump({"u": 1}, when="t - 1"), "must be a comparison"),
        (
            lambda: gg.Jump({"u": np.sin}, at=1),
            "Jump.s changes: .* of the model.s parameters",
        ),
        (lambda: gg.Jump({"u": 1}, at=[math.nan]), "finite"),
        (lambda: decay({"u": 1}), r"jumps\[0\].*must be a Jump"),
        (lambda: decay(gg.Jump({"k": 0}, at=1)), "lumped unknown of rate 0"),
        (lambda: decay(gg.Jump({"uu": 0}, at=1)), "did you mean 'u'"),
        (lambda: decay(gg.Jump({"u": "y"}, at=1)), "needs a Grid"),
        (lambda: decay(gg.Jump({"u": 0}, when="u < 1")), r"Use integral\(u\)"),
        (lambda: decay(gg.Jump({"u": 0}, at="T"), T="x"), "must be a number"),
        (lambda: gg.solve(decay(DOSES), "steady"), "cannot honour jumps"),
        (lambda: gg.solve(decay(), events="u - 1"), r"events.*integral\(u\)"),
        (lambda: gg.solve(gg.System(lambda t, y: -y, [1], (0, 1)), events="t"), "needs a Problem"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(gg.InputError, match=message):
        make()


def test_a_jump_to_no_finite_value_is_named():
    with pytest.raises(gg.IntegrationError, match=r"t = 1: jumps\[0\] gives field 'u'"):
        gg.solve(decay(gg.Jump({"u": "1/u"}, at=1)))


@pytest.mark.parametrize("method", ["rodas5p", "bdf"])
def test_a_condition_sees_the_pulses_of_a_series_that_no_term_uses(method):
    pulses = gg.Series([0, 3, 3.01, 3.02, 7, 7.01, 7.02, 10], [0, 0, 1, 0, 0, 1, 0, 0])
    problem = decay(gg.Jump({"u": "u + 1"}, when="S > 0.5"), span=10, S=pulses)
    assert gg.solve(problem, method)["u"][-1] == pytest.approx(
        after_doses(10, [3.005, 7.005]), 1e-4
    )
    (times,) = gg.solve(problem.replace(jumps=[]), method, events="S > 0.5").t_events
    assert times == pytest.approx([3.005, 7.005])


@pytest.mark.parametrize("threshold", [0.1, 0.15, 0.2])
def test_a_threshold_in_a_field_is_located_within_the_cells(threshold):
    """At the jump, n is a Gaussian. What is left of it is the tail."""
    model, cut = gg.Model({}, {"n": 0.01}), gg.Jump({"n": f"where(n > {threshold}, 0, n)"}, at=0.5)
    problem = gg.Problem(model, gg.Domain((0, 1)), {"n": "exp(-(x/0.1)^2)"}, (0, 1), jumps=[cut])
    tail = 0.05 * math.sqrt(math.pi) * math.erfc(math.log(0.1 / 0.03**0.5 / threshold) ** 0.5)
    solution = gg.solve(problem, t_eval=[1])
    assert abs(solution.integral("n")[-1] - tail) < solution.error


@pytest.mark.coarse
def test_a_threshold_keeps_a_field_in_range_and_its_tally_exact():
    cut = gg.Jump({"n": "where(n > 0.01, 0, n)", "R": "R + integral(n*(n > 0.01))"}, at=0.1)
    model, start = (
        gg.Model({}, {"n": 1e-4}, lumped={"R": 0}),
        {"n": "exp(-200*(x - 0.2)^2)", "R": 0},
    )
    problem = gg.Problem(model, gg.Mesh.uniform(0, 1, 20), start, (0, 0.1), jumps=[cut])
    solution = gg.solve(problem, t_eval=[0, 0.1])
    assert solution["n"][-1].min() >= 0 and solution["R"][-1] > 0.1
    assert np.ptp(solution.integral("n") + solution["R"]) < 1e-12
