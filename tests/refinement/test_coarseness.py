"""The warning that a given mesh is far too coarse: when it comes, and what it may not disturb."""

import re

import numpy as np
import pytest
from scipy.special import erf

import gg_mol as gg
from gg_mol.refinement import coarseness
from gg_mol.refinement.runs import Runs
from tests.support import Heun, rod

HELD, ACROSS = (gg.Dirichlet(1), None), (gg.Dirichlet(1), gg.Dirichlet(0))
BARRIER = "where(abs(x - 0.503) < 0.001, 1e-3, 1)"


def line(*arguments, **terms):
    return rod(*arguments, **terms).replace(mean="integral")


def layer(cells=20, **terms):
    return line(0, 1, cells, HELD, **{"reaction": "-1e4*u"} | terms)


def square(cells):
    return gg.Grid(gg.Mesh.uniform(0, 1, cells), gg.Mesh.uniform(0, 1, cells))


def pellet():
    model, mesh = gg.Model({"u": "-1000*u"}, {"u": 1e-9}), gg.Mesh.uniform(0, 3e-3, 100, "sphere")
    return gg.Problem(model, mesh, {"u": 0}, (0, 1), boundary={"u": (None, gg.Dirichlet(40))})


def flame():
    model = gg.Model({"u": "1e10*(2100 - u)*exp(-20000/u)"}, {"u": 2e-5})
    start = {"u": "where(x < 0.001, 2100, 300)"}
    return gg.Problem(model, gg.Mesh.uniform(0, 0.01, 100), start, (0, 0.01))


def patch():
    ends = {"u": {"top": gg.Robin(1, "abs(x + y - 1.4) > 0.03", 1)}}
    return gg.Problem(gg.Model(diffusivity={"u": 1}), square(4), {"u": 0}, (0, 1), boundary=ends)


def measured(problem, *method, **options):
    """Return a solution, and the change that its one warning reports."""
    with pytest.warns(gg.AccuracyWarning, match="the mesh is too coarse") as caught:
        solution = gg.solve(problem, *method, **options)
    (message,) = solution.warnings
    assert [str(one.message) for one in caught] == [message]
    return solution, float(re.search(r"changes by (\S+), or \d+% of its range", message)[1])


def layer_average(x):
    return -np.diff(np.exp(-100 * x)) / 100 / np.diff(x)


def pellet_average(r, p=1e6):
    amount = (r / p - 1 / p**2) * np.exp(p * (r - r[-1])) * 40 * r[-1]
    return np.diff(amount) / np.diff(r**3 / 3)


def behind(front):
    return lambda x: np.clip((front - x[:-1]) / np.diff(x), 0, 1)


def peak_average(x, width=(8e-4 + 4e-4 * 0.7) ** 0.5):
    return np.diff(erf((x - 0.85) / width)) * (8e-4 * np.pi) ** 0.5 / 2 / np.diff(x)


def across_a_peak(x):
    """Return the steady state, whose Kirchhoff integral is linear. It is 1/2 on a plateau."""
    integral = 1 + 0.5 * np.pi**0.5
    beyond = (0.5 - (x[1:] + x[:-1]) / 2) * integral
    return 0.5 + beyond - beyond.clip(-(integral - 1) / 2, (integral - 1) / 2)


# Each with its true final averages between some edges.
KNOWN = {
    "layer": (layer, layer_average),
    "pellet": (pellet, pellet_average),
    "flame": (flame, lambda x: 300 + 1800 * behind(0.001 + 0.005883)(x)),
    "pinned front": (
        lambda: line("x < 0.2", 1e4, 100, reaction="u*(1 - u)*(u - 0.25)", diffusivity=1e-8),
        behind(0.2 + 0.35355),
    ),
    "smeared peak": (
        lambda: line("exp(-(x - 0.15)^2/8e-4)", 0.7, 200, velocity=1, diffusivity=1e-4),
        peak_average,
    ),
    "moving slit": (
        lambda: line(reaction="where(abs(x - 0.3 - 0.001*t) < 0.001, 500, 0)"),
        lambda x: 1 + 1 / 3 + (x**2 + 0.3**2)[1:] / 2 - np.maximum(x[1:], 0.3),
    ),
    "peak of a diffusivity": (
        lambda: line("1 - x", 1, 50, ACROSS, diffusivity="1 + 500*exp(-((u - 0.5)/0.001)^2)"),
        across_a_peak,
    ),
    "narrow velocity": (
        lambda: line(1, velocity="where(abs(x - 0.51) < 0.001, 500, 0)"),
        lambda x: np.where(x[1:] < 0.51, 1, np.e) / (0.51 + 0.49 * np.e),
    ),
}


@pytest.mark.parametrize("name", KNOWN)
def test_the_warning_has_the_size_of_the_error(name):
    problem, truth = KNOWN[name]
    solution, change = measured(problem())
    error = np.abs(solution["u"][-1] - truth(solution.mesh.edges)).max()
    assert change == pytest.approx(error, rel=0.1)


@pytest.mark.parametrize(
    "problem",
    [
        lambda: line(reaction="(1 - tanh((x - t/9)/0.002)^2)*(1 - u) - u"),
        lambda: line(reaction="exp(-((x - 0.503)/(0.001 + t/1000))^2)"),
        lambda: line(0, 1, 50, ACROSS, diffusivity="where(abs(x - 0.3 - t/10) < 1e-3, 1e-3, 1)"),
        lambda: line(0, 2, 20, ACROSS, velocity=1, diffusivity=1e-3).replace(advection="central"),
        lambda: line(reaction="(heaviside(x - 0.3 - t/1e3) - heaviside(x - 0.301 - t/1e3))*1e3"),
        pytest.param(patch, marks=pytest.mark.slow),
    ],
    ids=["moving sink", "source", "moving barrier", "wiggles", "steps", "patch"],
)
def test_whatever_the_cells_lose_is_said(problem):
    measured(problem())


@pytest.mark.parametrize(
    ("diffusivity", "mean"), [(BARRIER, "arithmetic"), (BARRIER, "harmonic"), ("u^2", "harmonic")]
)
def test_a_mean_that_loses_a_barrier_or_blocks_a_front_is_named(diffusivity, mean):
    solution, _ = measured(rod(0, 1, 50, ACROSS, mean, diffusivity=diffusivity))
    assert f'The {mean} mean may be to blame; try "integral"' in solution.warnings[0]


def test_central_differences_are_named_once_a_shock_forms():
    smooth = line("2 + sin(2*pi*x)", 0.1, 200, diffusivity=0, flux="u^2/2")
    gg.solve(smooth := smooth.replace(advection="central", boundary="periodic"))
    solution, _ = measured(smooth.replace(t_span=(0, 0.2)))  # past 1/(2 pi)
    assert 'try advection="koren"' in solution.warnings[0]


def test_a_hidden_feature_that_stalls_finer_runs_is_said():
    problem = line("1 - x", 1, 20, ACROSS, diffusivity="1 + 5e3*(abs(u - 0.4533) < 1e-4)")
    with pytest.warns(gg.AccuracyWarning, match="hide a narrow feature .* error is unknown"):
        assert gg.solve(problem).flux("u")[-1] == pytest.approx(1)  # and not 2


def test_a_steady_flux_that_the_default_mean_gets_right_needs_no_warning():
    problem = line(boundary=ACROSS).replace(mesh=gg.Mesh.uniform(0.1, 1000, 100, "cylinder"))
    assert gg.solve(problem, "steady").flux("u")[-1, 0] * 0.1 == pytest.approx(1 / np.log(1e4))


@pytest.mark.parametrize("diffusivity", [{}, {"u": 0}])
@pytest.mark.parametrize("flux", ["u", "u^2/2"])
def test_a_captured_shock_is_sound(flux, diffusivity):
    model, ends = gg.Model({}, diffusivity, flux={"u": flux}), (gg.Dirichlet(1), gg.Neumann(0))
    mesh = gg.Mesh.uniform(0, 1, 100)
    problem = gg.Problem(model, mesh, {"u": "x < 0.3"}, (0, 0.5), boundary={"u": ends})
    assert not gg.solve(problem).warnings


def test_rough_data_without_transport_are_sound():
    noise = np.random.default_rng(0).normal(size=30)
    model = gg.Model({"u": "K - u"}, parameters={"K": noise})
    solution = gg.solve(gg.Problem(model, gg.Mesh.uniform(0, 1, 30), {"u": noise[::-1]}, (0, 1)))
    assert solution["u"][-1] == pytest.approx(noise + (noise[::-1] - noise) / np.e, abs=1e-5)


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (layer, {"method": "steady"}),
        (layer, {"method": "backward-euler", "dt": 0.01}),
        (layer, {"method": "ida", "t_eval": [0.5]}),
        (layer, {"error": 1e-6}),
        (lambda: layer(1), {}),
        (lambda: layer(2), {}),
        (lambda: layer(capacity=0), {}),
        (lambda: layer(storage="u + u^3"), {}),
        (lambda: layer(reaction="-k*u", parameters={"k": np.full(20, 1e4)}), {}),
        (lambda: layer().replace(initial={"u": np.zeros(20)}), {}),
    ],
    ids=["steady", "dt", "ida", "error", "1", "2", "algebraic", "storage", "parameter", "start"],
)
def test_every_kind_of_run_is_checked(problem, options):
    solution, change = measured(problem(), **options)
    error = np.abs(solution["u"][-1] - layer_average(solution.mesh.edges)).max()
    assert change == pytest.approx(error, rel=0.1)


def test_long_steps_are_not_blamed_on_the_mesh():
    problem = line("x < 0.5", 1, reaction="-3*u", diffusivity=1e-3)
    solution = gg.solve(problem, "backward-euler", dt=1, t_eval=[1])
    assert solution["u"][-1, 0] == pytest.approx(1 / 4)  # and not exp(-3)


def test_no_event_progress_or_method_of_the_user_is_called_again(monkeypatch):
    calls = []

    class Counted(Heun):
        def step(self, *arguments):
            calls.append("step")
            return super().step(*arguments)

    def event(t, y):
        calls.append("event")
        return t - 0.01

    def check(run):
        calls.append("check")
        return coarseness.coarseness(run)

    monkeypatch.setattr("gg_mol.refinement.driver.coarseness", check)
    options = {"events": gg.Event(event, terminal=True), "progress": calls.append}
    solution, _ = measured(layer().replace(method="rodas5p", options=options), Counted(), **options)
    assert solution.t[-1] == pytest.approx(0.01)
    assert {"step", "event"} < {*calls}
    assert calls[-1] == "check"


@pytest.mark.parametrize("failure", [MemoryError, ValueError, KeyboardInterrupt])
def test_a_run_outlives_its_check(monkeypatch, failure):
    def fail(*_, **__):
        raise failure

    expected, _ = measured(layer())
    monkeypatch.setattr(Runs, "loosely", fail)
    if failure is KeyboardInterrupt:
        with pytest.raises(gg.Interrupted) as stop:
            gg.solve(layer())
    solution = stop.value.solution if failure is KeyboardInterrupt else gg.solve(layer())
    assert np.array_equal(solution.y, expected.y)


def test_only_a_suspect_run_is_repeated_and_the_work_is_bounded(monkeypatch):
    work, loosely = [], Runs.loosely

    def counted(*arguments, **limits):
        run = loosely(*arguments, **limits)
        work.append(run.stats.steps * run.y.shape[1])
        return run

    monkeypatch.setattr(Runs, "loosely", counted)
    gg.solve(gg.load_case("periodic"))
    assert not work
    measured(KNOWN["pinned front"][0]())  # to resolve it would take 5e7
    assert 0 < sum(work) < 5e6
