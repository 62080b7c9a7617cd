"""What every integrator must do, a user's own included."""

import gc
import math
import os
import signal
import threading

import numpy as np
import pytest

import gg_mol as gg
from tests.support import ADAPTIVE, EXPLICIT, FIXED, Heun, slopes, split


def every(methods, fixed):
    return [
        pytest.param(
            (getattr(m, "values", [m])[0], fixed),
            marks=getattr(m, "marks", ()),
            id=f"{getattr(m, 'values', [getattr(m, 'name', m)])[0]}{'-fixed' * fixed}",
        )
        for m in methods
    ]


class Method:
    """A method with options for good accuracy, and the error to expect with them."""

    def __init__(self, method, fixed):
        self.method, self.fixed = method, fixed
        self.order = FIXED.get(method, 2)
        self.tolerance = max(5 * 200.0**-self.order, 1e-7) if fixed else 1e-5
        undamped = (*EXPLICIT, "crank-nicolson", "cnab2", *["rkc"] * fixed)
        self.damps_stiff_modes = not (method in undamped or isinstance(method, Heun))

    def solve(self, problem, **options):
        span = problem.t_span[1] - problem.t_span[0]
        usual = {"dt": span / 200} if self.fixed else {"rtol": 1e-7, "atol": 1e-10}
        return gg.solve(problem, self.method, **usual | options)


@pytest.fixture(params=every([*FIXED, Heun()], True) + every([*ADAPTIVE, Heun()], False))
def method(request):
    return Method(*request.param)


@pytest.fixture(params=[*FIXED, Heun()], ids=str)
def fixed(request):
    return request.param


def decay(end=1):
    return split(lambda t, y: -y, [1.0], (0, end))


def diffusion(method, edges, start, end=0.1, a=1):
    """It is nonlinear, for every method that takes that."""
    diffusivity = "D*(a + x^2)" if method.method == "etdrk4" else "D*(a + u^2)"
    model = gg.Model({"u": 0}, {"u": diffusivity}, {"a": a, "D": 0.01})
    return gg.Problem(model, gg.Mesh(edges), {"u": start}, (0, end))


def test_mass_is_constant(method):
    problem = diffusion(method, np.linspace(0, 1, 21) ** 1.5, "1 + cos(3*x)")
    solution = method.solve(problem)
    mass = solution["u"] @ problem.mesh.widths
    assert np.abs(solution.y[-1] - solution.y[0]).max() > 1e-3
    assert np.ptp(mass) < 1e-13


def test_integers_act_as_floats(method):
    whole = method.solve(diffusion(method, [0, 1, 3, 4], [3, 0, 1], 1, 1))
    real = method.solve(diffusion(method, [0.0, 1.0, 3.0, 4.0], [3.0, 0.0, 1.0], 1.0, 1.0))
    assert (whole.y == real.y).all()
    assert (method.solve(split(lambda t, y: -y, [1], (0, 1))).y == method.solve(decay()).y).all()


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("since", [-1, 0.5])
def test_a_non_finite_rhs_is_named(method, bad, since):
    system = split(lambda t, y: -y + [0, bad if t > since else 0], [1, 1], (0, 1))
    with pytest.raises(gg.IntegrationError, match=r"right-hand side is (NaN|inf) for y\[1\]") as e:
        method.solve(system)
    assert np.isfinite(e.value.solution.y).all()
    assert e.value.solution.t[-1] <= max(since, 0) + 0.01


def test_a_non_finite_field_is_named(method):
    model = gg.Model({"u": "-u", "v": "sqrt(0.5 - t)"})
    with pytest.raises(gg.IntegrationError, match="NaN for field 'v'"):
        method.solve(gg.Problem(model, gg.Mesh([0, 1]), {"u": 1, "v": 0}, (0, 1)))


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.slow
def test_blow_up_is_an_error_near_its_time(method, compiled):
    problem = gg.Problem(gg.Model({"u": "u^2"}), gg.Mesh([0, 1, 2]), {"u": 1}, (0, 2))
    with pytest.raises(gg.IntegrationError) as caught:
        method.solve(problem if compiled else split(lambda t, y: y**2, [1], (0, 2)), t_eval=[2])
    assert caught.value.solution.t[-1] == pytest.approx(1, abs=0.15 if method.fixed else 1e-3)


@pytest.mark.parametrize(("end", "steps"), [(3, 10), (1, 4)])
def test_fixed_steps_end_exactly(fixed, end, steps):
    reached = []
    solution = gg.solve(decay(end), fixed, dt=0.3, progress=reached.append)
    assert (solution.stats.steps, solution.t[-1]) == (steps, end)
    assert np.array(reached[:-1]) * end == pytest.approx(0.3 * np.arange(1, steps))
    one = gg.Problem(gg.Model({"u": 1}), gg.Mesh([0, 1]), {"u": 0}, (0, end))
    solution = gg.solve(one, fixed, dt=0.3, t_eval=[end])
    assert (solution.stats.steps, solution.y[0, 0]) == (steps, pytest.approx(end, rel=1e-12))


def test_an_output_time_one_ulp_over_is_accepted(method):
    solution = method.solve(decay(0.3), t_eval=0.1 * np.arange(4))
    assert solution.y[:, 0] == pytest.approx(np.exp(-solution.t), abs=method.tolerance)
    assert len(solution.t) == 4


def test_a_tiny_time_scale(method):
    solution = method.solve(split(lambda t, y: -y / 1e-11, [1], (0, 1e-11)))
    assert solution.y[-1, 0] == pytest.approx(1 / math.e, abs=method.tolerance)


def test_nothing_is_evaluated_outside_the_span(method):
    times = []
    method.solve(split(lambda t, y: times.append(t) or [math.cos(t)], [0], (0.1, 0.7)))
    assert min(times) == 0.1
    assert max(times) <= 0.7


def test_stage_times_give_the_order(fixed):
    dts = [0.0625, 0.03125] if fixed == "sbdf3" else [0.25, 0.125]  # its start must be a small part
    system = split(lambda t, y: [math.cos(t)], [0], (0, 2))
    errors = [abs(gg.solve(system, fixed, dt=dt).y[-1, 0] - math.sin(2)) for dt in dts]
    order = FIXED.get(fixed, 2)
    assert slopes(dts, errors)[0] > order - 0.2
    assert errors[0] < dts[0] ** order


def test_callbacks_may_overwrite_their_argument_and_reuse_their_result(method):
    buffer, y0 = np.empty(2), np.array([1.0, 2.0])

    def rude(t, y):
        buffer[:] = -y / 2
        y[:] = 99
        return buffer

    solution = method.solve(gg.System(None, y0, (0, 1), explicit=rude, implicit=rude))
    assert solution.y[-1] == pytest.approx(np.array([1, 2]) / math.e, abs=2 * method.tolerance)
    assert y0.tolist() == [1, 2]


@pytest.mark.slow
def test_a_moving_boundary_value_is_second_order_in_space(method):
    ends = {"u": (gg.Dirichlet("exp(t/20)"), gg.Dirichlet("exp(1 + t/20)"))}
    errors = []
    for cells in (4, 8):
        mesh = gg.Mesh.uniform(0, 1, cells)
        problem = gg.Problem(
            gg.Model({"u": 0}, {"u": 0.05}), mesh, {"u": "exp(x)"}, (0, 20), boundary=ends
        )
        exact = math.e * np.diff(np.exp(mesh.edges)) * cells
        errors.append(
            np.abs(
                method.solve(problem, **{"dt": 0.005} if method.order == 1 else {}).y[-1] - exact
            ).mean()
        )
    assert slopes([2, 1], errors)[0] == pytest.approx(2, abs=0.1)
    assert errors[1] < 0.02


def test_output_is_accurate_between_steps_and_never_changes_them(method):
    system = split(lambda t, y: [-y[1], y[0]], [1, 0], (0, 1))
    times = np.sort(np.append(np.random.default_rng(1).uniform(0, 1, 300), 1))
    dense, bare = method.solve(system, t_eval=times), method.solve(system, t_eval=[1])
    assert dense.y == pytest.approx(np.c_[np.cos(times), np.sin(times)], abs=method.tolerance)
    assert dense.stats.steps == bare.stats.steps
    assert dense.y[-1] == pytest.approx(bare.y[0], abs=1e-14)


@pytest.mark.slow
def test_events(method):
    system = split(lambda t, y: [-y[1], y[0]], [1, 0], (0, 7))
    events = [
        gg.Event(lambda t, y: y[0]),
        gg.Event(lambda t, y: y[0], direction=1),
        gg.Event(lambda t, y: y[1] + 0.5, terminal=True, direction=1),
    ]
    is_coarse = method.fixed and method.method in ("euler", "backward-euler", "sbdf3", "ros2")
    finer = {"dt": 7 / 2000} if is_coarse else {}
    solution = method.solve(system, events=events, **finer)
    close = {"abs": 50 * method.tolerance if method.order > 1 else 0.01}
    assert solution.t_events[0] == pytest.approx([math.pi / 2, 3 * math.pi / 2], **close)
    assert solution.t_events[1] == pytest.approx([3 * math.pi / 2], **close)
    assert solution.t[-1] == pytest.approx(11 * math.pi / 6, **close)
    assert solution.y[-1, 1] == pytest.approx(-0.5, abs=1e-12)
    assert (solution.status, solution.t_events[2][0]) == ("event", solution.t[-1])


@pytest.mark.parametrize("compiled", [False, True])
def test_restarts_catch_a_short_pulse(method, compiled):
    model = gg.Model({"u": "where(0.5001 <= t <= 0.5011, 1000, 0)"})
    problem = gg.Problem(model, gg.Mesh([0, 1]), {"u": 0}, (0, 1))
    system = split(lambda t, y: [1000.0 * (0.5001 <= t <= 0.5011)], [0], (0, 1))
    solution = method.solve(problem if compiled else system, restarts=[0.5001, 0.5011])
    assert solution.y[:, 0] == pytest.approx(1.0 * (solution.t > 0.501), abs=1e-9)


def test_max_steps_keeps_what_was_computed(method):
    with pytest.raises(gg.IntegrationError, match="max_steps") as caught:
        method.solve(diffusion(method, [0, 0.1, 0.2], [0, 1], 5), max_steps=3, t_eval=[0, 5])
    partial = caught.value.solution
    assert (partial.stats.steps, len(partial.t), partial.status) == (3, 2, "failed")


def test_exceptions_from_callbacks_are_passed_on(method):
    def failing(t, y):
        if t > 0.5:
            raise KeyError("mine")
        return -y

    with pytest.raises(KeyError, match="mine") as caught:
        method.solve(split(failing, [1], (0, 1)))
    assert 0 < caught.value.solution.t[-1] < 0.51


@pytest.fixture
def heeding_ctrl_c():
    """A process that a shell starts in the background inherits an ignored SIGINT."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    gc.disable()  # Hypothesis has a callback there, in which Python would drop the interrupt
    yield
    gc.enable()
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("heeding_ctrl_c")
def test_ctrl_c_keeps_the_partial_solution(method):
    model = gg.Model({"u": "cos(t) - u"}, {"u": 1e-4})
    problem = gg.Problem(model, gg.Mesh.uniform(0, 1, 50), {"u": 0.5}, (0, 1e6))
    timer = threading.Timer(0.02, os.kill, [os.getpid(), signal.SIGINT])

    def arm(fraction):
        if fraction > 1e-6 and not timer.ident:
            timer.start()

    with pytest.raises(KeyboardInterrupt) as caught:
        method.solve(problem, progress=arm, **{"dt": 0.01} if method.fixed else {})
    partial = caught.value.solution
    t = partial.t[-1]
    assert 1 < t < 1e6
    assert partial.y[-1] == pytest.approx((math.cos(t) + math.sin(t)) / 2, abs=0.01)


def test_counts_are_the_calls_made(method):
    calls = {"rhs": 0, "jacobians": 0}

    def counted(name, factor):
        def call(t, y):
            calls[name] += 1
            return factor * y if name == "rhs" else [[factor]]

        return call

    parts = {"explicit": counted("rhs", -0.5), "implicit": counted("rhs", -0.5)}
    parts["implicit_jacobian"] = counted("jacobians", -0.5)
    system = gg.System(counted("rhs", -1), [1], (0, 1), counted("jacobians", -1), **parts)
    stats = method.solve(system).stats
    assert stats.rhs == calls["rhs"]
    assert stats.jacobians in (calls["jacobians"], None)


@pytest.mark.slow
def test_all_the_zeros_of_an_event_in_one_step_are_found(method):
    system = split(lambda t, y: [3 * t**2 + 12 * t - 4], [-120], (-8, 4))
    solution = method.solve(
        system, events=lambda t, y: y[0], **{} if method.fixed else {"rtol": 1e-4}
    )
    close = 0.25 if method.order == 1 else 0.01
    assert solution.t_events[0] == pytest.approx([-6, -2, 2], abs=close)


@pytest.mark.slow
def test_resuming_keeps_the_method_and_passes_the_terminal_event(method):
    problem = gg.Problem(gg.Model({"u": "cos(t)"}), gg.Mesh([0, 1]), {"u": 0}, (0, 3))
    event = gg.Event(lambda t, y: y[0] - 0.5, terminal=True)
    first = method.solve(problem, events=event)
    second = first.resume(3, events=event)
    assert [first.t[-1], second.t[-1]] == pytest.approx([math.pi / 6, 5 * math.pi / 6], abs=0.03)
    assert (second.method, second.options) == (first.method, first.options)


@pytest.mark.slow
def test_a_run_may_start_at_any_time(method):
    model, mesh = gg.Model({"u": 0}, {"u": 1e-4}), gg.Mesh.uniform(0, 0.01, 1000)
    ends = {"u": (gg.Dirichlet(20), gg.Neumann(0))}
    if not method.damps_stiff_modes:
        model, mesh, ends = gg.Model({"u": "(20 - u)/100"}, {"u": 0}), gg.Mesh([0, 1]), None
    problem = gg.Problem(model, mesh, {"u": 0}, (1.7e9, 1.7e9 + 3600), boundary=ends)
    solution = method.solve(problem, t_eval=[1.7e9 + 3600])
    assert solution.y[-1] == pytest.approx(20, abs=1e-4)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.slow
def test_the_history_is_that_of_the_steps_and_never_changes_them(method, compiled):
    model = gg.Model({"u": "where(t < 3.5, 1, 30)*(1 - u)"})
    problem = gg.Problem(model, gg.Mesh([0, 1]), {"u": 0.5}, (3, 4))
    system = split(lambda t, y: (1 if t < 3.5 else 30) * (1 - y), [0.5], (3, 4))
    bare, kept = (
        method.solve(problem if compiled else system, restarts=[3.2], history=history)
        for history in (False, True)
    )
    taken = kept.history[kept.history.accepted]
    assert bare.history is None
    assert (kept.y == bare.y).all()
    assert len(taken) == kept.stats.steps
    assert len(kept.history) - len(taken) == (kept.stats.rejected or 0)
    assert (taken.t + taken.dt).tolist() == pytest.approx([*taken.t[1:], 4], abs=1e-13)
    assert taken.t.iloc[0] == 3
