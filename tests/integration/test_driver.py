import sys

import numpy as np
import pytest

import gg_mol as gg
from tests.support import ODES, split

CASE = gg.load_case("periodic")


@pytest.mark.parametrize(
    ("method", "options", "words"),
    [
        ("rodas5", {}, "did you mean 'rodas5p'"),
        ("bdf", {"dt": 0.1}, "cannot honour dt"),
        ("bdf", {"max_order": 2}, "max_order"),
        ("ida", {"max_order": 9}, "max_order"),
        ("paper-imex", {}, "dt"),
        ("paper-imex", {"dt": 0.01, "rtol": 1e-3}, "cannot honour rtol"),
        ("paper-imex", {"dt": 0.01, "linear_solver": "lu"}, "linear_solver"),
        ("paper-imex", {"dt": 1e-9}, "limit"),
        (None, {"dt": 0.1, "atol": 1e-3}, "only one"),
        (None, {"dt": -1}, "dt must be positive"),
        (None, {"rtoll": 1e-3}, "did you mean 'rtol'"),
        (None, {"rtol": np.nan}, "rtol.*NaN"),
        (None, {"atol": {"z": 1}}, "atol 'z'"),
        (None, {"atol": [1, 2]}, "atol has 2"),
        (None, {"t_eval": [1, 21]}, "t_eval.*21"),
        (None, {"t_eval": [2, 1]}, "t_eval.*increasing"),
        (None, {"t_eval": np.linspace(0, 20, 2_000_000)}, "9.6 GB"),
        (None, {"events": [3]}, "event"),
    ],
)
def test_bad_options_are_named(method, options, words):
    with pytest.raises(gg.InputError, match=words):
        gg.solve(CASE, method, **options)


@pytest.mark.parametrize(
    ("module", "method", "options", "command"),
    [
        ("sksundae", "ida", {}, "conda install -c conda-forge scikit-sundae"),
        ("scikits_odes_sundials.ida", "ida-odes", {}, 'libsundials-dev && pip install ".[odes]"'),
        (
            "sksparse.cholmod",
            "paper-imex",
            {"dt": 0.01, "linear_solver": "cholmod"},
            '".[cholmod]"',
        ),
    ],
)
def test_a_missing_back_end_gives_its_install_command(
    monkeypatch, module, method, options, command
):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(gg.InputError) as caught:
        gg.solve(CASE, method, **options)
    assert command in str(caught.value)


@pytest.mark.parametrize(("d", "dt"), [(20, 0.03), (20, 0.5), (1000, 0.01)])
def test_past_the_stability_limit_the_named_step_works(d, dt):
    problem = CASE.replace(parameters={"d": d})
    with pytest.raises(gg.IntegrationError, match="field") as caught:
        gg.solve(problem, "paper-imex", dt=dt)
    assert np.isfinite(caught.value.solution.y).all()
    named = float(str(caught.value).split("dt=")[-1])
    assert gg.solve(problem, "paper-imex", dt=named).status == "finished"


def test_leaving_the_bounds_between_saved_times_warns_and_is_not_clipped():
    problem = CASE.replace(parameters={"d": 200})
    with pytest.warns(gg.AccuracyWarning, match=r"t = 0\.02, field 'u'.*smaller"):
        gg.solve(problem, "paper-imex", dt=0.01, t_eval=[20])
    with pytest.warns(gg.AccuracyWarning, match=r"t = 0\.02, field 'u'.*smaller"):
        assert gg.solve(problem, "paper-imex", dt=0.01, t_eval=[0.02]).y.min() < -0.01


@pytest.mark.parametrize(("method", "options"), [("rodas5p", {}), ("paper-imex", {"dt": 0.01})])
def test_sprints_and_single_steps_agree(method, options):
    options |= {"t_eval": np.linspace(0, 20, 78)}
    batched = gg.solve(CASE, method, **options)
    stepped = gg.solve(CASE, method, events=lambda t, y: 1.0, **options)
    assert batched.stats.steps == stepped.stats.steps
    assert batched.y == pytest.approx(stepped.y, abs=1e-9)


@pytest.mark.parametrize("method", ["rodas5p", "ark436", "radau", "lsoda", "ida", "cvode", *ODES])
def test_atol_by_field_and_max_step(method):
    model = gg.Model({"big": 0, "tiny": "-tiny"})
    problem = gg.Problem(model, gg.Mesh([0, 1]), {"big": 1, "tiny": 1e-20}, (0, 10))
    solution = gg.solve(problem, method, atol={"tiny": 1e-32})
    assert solution["tiny"][-1, 0] * 1e20 == pytest.approx(np.exp(-10), rel=1e-3)
    assert gg.solve(problem, method, max_step=0.1).stats.steps >= 100


@pytest.mark.parametrize("method", ["ida", "cvode", *ODES])
def test_max_order_is_honoured(method):
    system = split(lambda t, y: -y, [1], (0, 1))
    assert (
        gg.solve(system, method, max_order=1).stats.steps
        > 10 * gg.solve(system, method).stats.steps
    )


def test_a_diffusivity_that_turns_negative_is_named():
    problem = gg.Problem(gg.Model({"u": 0}, {"u": "1 - 2*t"}), CASE.mesh, {"u": "x"}, (0, 1))
    with pytest.raises(gg.IntegrationError, match=r"diffusivity of field 'u'.*negative"):
        gg.solve(problem)
    harmonic = problem.replace(mean="harmonic")  # which takes it for zero, and reaches the end
    with pytest.raises(gg.IntegrationError, match=r"diffusivity of field 'u'.*negative"):
        gg.solve(harmonic)
    with pytest.warns(gg.AccuracyWarning, match=r"diffusivity of field 'u'.*negative"):
        gg.solve(harmonic, dt=0.1)


def test_a_zero_pivot_goes_to_the_pivoted_solver():
    shift = 1 / (0.5 * gg.methods()["rodas5p"].gamma)
    model = gg.Model({"u": "a*u - 20*v", "v": "20*u - 30*v"}, parameters={"a": shift})
    problem = gg.Problem(model, gg.Mesh([0, 1]), {"u": 1, "v": 1}, (0, 0.5))
    matrix = np.array([[shift, -20], [20, -30]])
    system = gg.System(lambda t, y: matrix @ y, [1, 1], (0, 0.5), matrix)
    assert gg.solve(problem, dt=0.5).y == pytest.approx(gg.solve(system, dt=0.5).y, abs=1e-12)


@pytest.mark.parametrize("wrong", [{"jacobian": [[-1, 0], [0, 0]]}, {"sparsity": np.eye(2)[::-1]}])
def test_a_wrong_jacobian_is_noticed(wrong):
    system = gg.System(lambda t, y: -y * [1, 3], [1, 2], (0, 1), **wrong)
    with pytest.raises(gg.InputError, match="disagrees"):
        gg.solve(system)
    with pytest.warns(gg.AccuracyWarning, match="disagrees"):
        gg.solve(system, dt=0.1)


def test_a_jacobian_at_a_corner_may_have_any_slope_between_its_sides():
    system = gg.System(lambda t, y: 1 - abs(y), [0], (0, 1), lambda t, y: [-np.sign(y)])
    assert gg.solve(system).y[-1] == pytest.approx(1 - np.exp(-1), rel=1e-5)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: gg.System(np.sin, [np.inf], (0, 1)), "y0.*inf"),
        (lambda: gg.solve(gg.System(lambda t, y: [1, 2, 3], [1, 2], (0, 1))), "shape"),
        (lambda: gg.solve(gg.System(np.add, [1], (0, 1)), "ars222", dt=0.1), "explicit="),
        (
            lambda: gg.solve(
                gg.System(np.add, [1], (0, 1), explicit=np.add, implicit=np.add), "ark324"
            ),
            "add up",
        ),
    ],
)
def test_bad_systems_are_named(build, words):
    with pytest.raises(gg.InputError, match=words):
        build()


@pytest.mark.parametrize(
    ("raised", "seen"), [(KeyError, KeyError), (KeyboardInterrupt, gg.Interrupted)]
)
def test_an_error_while_the_fields_are_sized_still_holds_the_start(raised, seen):
    def rhs(t, y):
        raise raised

    with pytest.raises(seen) as caught:
        gg.solve(gg.System(rhs, [3], (0, 1)))
    assert caught.value.solution.y.tolist() == [[3]]


@pytest.mark.parametrize("method", ["rodas5p", "bdf"])
def test_the_equations_see_their_own_time_after_a_restart(method):
    system = gg.System(lambda t, y: [np.cos(t)], [0], (1, 4))
    solution = gg.solve(system, method, restarts=[2])
    assert solution.y[:, 0] == pytest.approx(np.sin(solution.t) - np.sin(1), abs=1e-4)
