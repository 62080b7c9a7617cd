"""No step passes over a narrow range of a field, and roots are taken at zero."""

import numpy as np
import pytest

import gg_mol as gg
from tests.support import FAMILIES, FIXED_FAMILIES, Heun, final_mean, rod

LATENT = ["1 + where(0.99 < u < 1.01, 100, 0)", "1 + 2/(0.01*sqrt(pi))*exp(-((u - 1)/0.01)^2)"]
WINDOW = "where(2 < u < 2.1, 10, 0)"


def counter(rate, boundary=None, **terms):
    """The field u rises from 0 to 5, and q counts."""
    model = gg.Model({"u": 1, "q": rate}, {"u": 1, "q": 1e-3}, **terms)
    return gg.Problem(model, gg.Mesh.uniform(0, 1, 20), {"u": 0, "q": 0}, (0, 5), boundary=boundary)


@pytest.mark.parametrize("method", FAMILIES)
@pytest.mark.parametrize("capacity", LATENT)
@pytest.mark.slow
def test_latent_heat_in_a_capacity(capacity, method):
    problem = rod(span=5, reaction=1, capacity=capacity)
    assert final_mean(problem, method) == pytest.approx(3, abs=1e-3)


@pytest.mark.parametrize("method", ["rodas5p", "ida"])
def test_the_tolerances_resolve_a_range_far_from_zero(method):
    problem = rod(273, span=5, reaction=1, capacity="1 + where(274 < u < 274.001, 2000, 0)")
    assert final_mean(problem, method) == pytest.approx(276, abs=1e-3)


@pytest.mark.parametrize(
    ("method", "width"),
    [*(("rodas5p", w) for w in (0.001, 0.01, 0.1)), ("bdf", 0.001), ("ida", 0.001)],
)
def test_a_melting_front_keeps_its_enthalpy(method, width):
    capacity, ends = "1 + where(abs(u) < w, 2.5/w, 0)", (gg.Flux(5), None)
    solution = gg.solve(rod(-1, 2, 20, ends, capacity=capacity, parameters={"w": width}), method)
    assert solution.integral("u + 5")[-1] == pytest.approx(9, abs=1e-3)


def test_an_unknown_is_not_caught_at_a_jump():
    capacity, ends = "1 + where(abs(u) < 0.1, 25, 0)", (gg.Flux(5), None)
    solution = gg.solve(rod(-1, 2, 50, ends, capacity=capacity))
    assert solution.integral("u + 5")[-1] == pytest.approx(9, abs=2e-4)
    assert solution.stats.steps < 10_000


@pytest.mark.parametrize("method", [*FAMILIES, "dopri5", Heun])
def test_a_reaction_in_a_narrow_range(method):
    assert final_mean(counter(WINDOW), method, "q") == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    "rate",
    [
        "u - t + (u > 2)/0.01 - (u > 2.01)/0.01",
        "50*(tanh((u - 2)/1e-4) - tanh((u - 2.01)/1e-4))",
        "where(mod(u, 1) < 0.02 and u > 0.5, 12.5, 0)",
        "where(abs(u - place) < 0.005, 100, 0)",
        "where(abs(2*u - t - 2) < 0.005, 100, 0)",
    ],
)
def test_other_shapes_of_a_range(rate):
    problem = counter(rate, parameters={"place": "2 + x"})
    assert final_mean(problem, field="q") == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("method", ["rodas5p", "radau"])
def test_a_boundary_condition_and_a_diffusivity_in_a_narrow_range(method):
    valve = counter(0, {"q": (gg.Flux(WINDOW), None)})
    assert final_mean(valve, method, "q") == pytest.approx(1, abs=1e-3)
    model = gg.Model({"u": 1}, {"q": WINDOW + "/100"})
    problem = gg.Problem(model, gg.Mesh.uniform(0, 1, 50), {"u": 0, "q": "cos(pi*x)"}, (0, 5))
    q = gg.solve(problem, method)["q"]
    assert q[-1] == pytest.approx(q[0] * np.exp(-(np.pi**2) / 100), abs=1e-4)


def test_a_step_that_is_taken_back_counts_as_rejected():
    solution = gg.solve(counter(WINDOW), history=True)
    accepted = solution.history[solution.history.accepted]
    assert (len(accepted), accepted.dt.sum()) == (solution.stats.steps, pytest.approx(5))
    assert len(solution.history) - len(accepted) == solution.stats.rejected


@pytest.mark.parametrize("method", FIXED_FAMILIES)
def test_fixed_steps_warn(method):
    with pytest.warns(gg.AccuracyWarning, match="too long for a narrow range.*'q' is off"):
        gg.solve(counter(WINDOW), method, dt=0.07)


def test_fixed_steps_that_resolve_a_range_do_not_warn():
    assert final_mean(counter(WINDOW), "ars222", "q", dt=1e-4) == pytest.approx(1, abs=2e-3)


@pytest.mark.parametrize("reaction", ["u*(1 - u)", "exp(-3*u) - u^3/2"])
def test_terms_that_can_hide_nothing_are_not_watched(reaction):
    assert not gg.discretize(rod(reaction=reaction)).pde.needs_detector


@pytest.mark.parametrize(
    "reaction", ["tanh(3 - u)", "1 + u^2/(1 + u^2)", "2 + sin(u)", "1 - u/(2 + u)", "max(2 - u, 0)"]
)
def test_watching_a_smooth_term_changes_no_step(reaction, monkeypatch):
    problem = rod("x", span=3, reaction=reaction)
    watched = gg.solve(problem)
    monkeypatch.setattr(type(gg.discretize(problem).pde), "needs_detector", False)
    assert np.array_equal(watched.y, gg.solve(problem).y)


@pytest.mark.parametrize("method", [*FAMILIES, "paper-imex"])
def test_a_root_at_zero(method):
    ends, options = (gg.Dirichlet(1), None), {"dt": 0.001} if method == "paper-imex" else {}
    bare, guarded = (
        final_mean(rod(cells=20, boundary=ends, reaction=text), method, **options)
        for text in ("-sqrt(u)", "-sqrt(max(u, 0))")
    )
    assert bare == pytest.approx(guarded, abs=1e-5)
    assert bare == pytest.approx(0.70416, abs=1e-3)


def test_roots_in_other_places_and_of_a_discretized_system():
    terms = {"reaction": "-3*(2*u)^n", "diffusivity": "0.1*u^1.5", "parameters": {"n": 0.7}}
    problem = rod("x < 0.5", cells=20, **terms)
    assert final_mean(problem) == pytest.approx(0, abs=1e-6)
    system = gg.discretize(problem)
    assert np.isnan(system.rhs(0, -system.y0)).any()  # no run watches this call
    assert gg.solve(system).y[-1] == pytest.approx(0, abs=1e-6)
    whole = rod(-1, reaction="-u^n", parameters={"n": 3})
    assert final_mean(whole) == pytest.approx(-(3**-0.5), rel=1e-5)


@pytest.mark.parametrize("options", [{}, {"method": "ida"}, {"method": "ars222", "dt": 0.01}])
def test_the_root_of_what_is_clearly_negative_fails_there(options):
    with pytest.raises(gg.IntegrationError, match="reaction of 'q' would be NaN") as caught:
        gg.solve(counter("sqrt(1 - u)"), t_eval=[5], **options)
    assert caught.value.solution.t[-1] < 1.03


def test_a_thermostat_that_chatters_is_named():
    problem = rod("x/2", 1, 20, reaction="where(u < 1, 2, 0) - u")
    with pytest.warns(gg.AccuracyWarning, match=r"Smooth the switch in 'where\(u < 1.*tanh"):
        assert final_mean(problem) == pytest.approx(1, abs=1e-5)
    smooth = rod("x/2", 5, 20, reaction="1 - tanh((u - 1)/1e-6) - u")
    assert final_mean(smooth) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("method", [*FIXED_FAMILIES, "rk4"])
@pytest.mark.parametrize("is_series", [False, True])
def test_a_dose_whose_switches_lie_on_the_steps(method, is_series):
    times = np.arange(4).repeat(2) + np.tile([0, 0.02], 4)
    dose = gg.Series(times, np.tile([1, 0], 4), True) if is_series else "mod(t, 1) < 0.02"
    solution = gg.solve(rod(span=4, cells=3, reaction=dose), method, dt=0.01)
    assert solution.y[-1] == pytest.approx(0.08, rel=1e-9)
    assert solution.stats.steps == 400


def test_a_switch_inside_a_step_warns_if_it_changes_the_dose():
    with pytest.warns(gg.AccuracyWarning, match="dose that 'u' gets may be off by 20%"):
        gg.solve(rod(span=20, reaction="mod(t, 1) < 0.025"), "paper-imex", dt=0.01)
    shifted = rod(span=20, reaction="0.503 < mod(t, 1) < 0.523")
    assert final_mean(shifted, "paper-imex", dt=0.01) == pytest.approx(0.4)
    assert final_mean(rod(span=20, reaction="t > 0.013"), "paper-imex", dt=0.01) > 19.97


@pytest.mark.parametrize("method", ["rodas5p", "ida"])
@pytest.mark.parametrize("middle", ["2", "u + 2"])
def test_a_range_of_a_series(middle, method):
    model = gg.Model(
        {"q": f"abs(s - ({middle})) < 0.2", "u": 0}, None, {"s": gg.Series([0, 5], [0, 5])}
    )
    problem = gg.Problem(model, gg.Mesh.uniform(0, 1, 4), {"q": 0, "u": 0}, (0, 5))
    assert final_mean(problem, method, "q") == pytest.approx(0.4, abs=1e-3)


@pytest.mark.parametrize("storage", [None, {"u": "u"}])
@pytest.mark.parametrize(
    ("rate", "total"), [("max(0, 1.5 - u)", 1.125), ("7.5*max(0, 1 - ((u - 3.7)/0.1)^2)", 1)]
)
def test_a_corner_before_the_first_stage(rate, total, storage):
    problem = counter(rate, storage=storage)
    assert final_mean(problem, "sdirk4", "q") == pytest.approx(total, abs=1e-4)


def grazing(rate, mesh=None, **terms):
    """The field u rises to 1/4 and falls again, which one step can follow exactly."""
    model = gg.Model({"u": "1 - 2*t", "q": rate}, {"u": 1}, **terms)
    return gg.Problem(model, mesh or gg.Mesh.uniform(0, 1, 10), {"u": 0, "q": 0}, (0, 1))


@pytest.mark.parametrize("method", ["rodas5p", "sdirk4", "dopri5", "bdf", "radau", "ida", Heun])
def test_a_threshold_that_a_field_only_grazes(method):
    """Where it crosses, an error of one tolerance in u is 0.06% of the time above."""
    assert final_mean(grazing("u > 0.2499"), method, "q") == pytest.approx(0.02, rel=5e-3)


@pytest.mark.parametrize(
    ("rate", "total"),
    [
        ("u > 0.24999", 2 * 1e-5**0.5),
        ("max(u - 0.2499, 0)", 4e-6 / 3),
        ("(1 + tanh((u - 0.2499)/1e-6))/2", 0.02),
        ("u^2 > 0.2499^2", 0.02),
        ("u - t/10 > 0.2024", 0.02),
        ("integral(u) > 0.2499", 0.02),
        ("integral(u > 0.2499)", 0.02),
        ("right(u > 0.2499)", 0.02),
    ],
)
def test_other_shapes_of_a_grazed_threshold(rate, total):
    assert final_mean(grazing(rate), field="q") == pytest.approx(total, rel=1e-3)


def test_a_graze_with_a_storage_and_in_one_cell_of_a_grid():
    stored = grazing("u > 0.2499", storage={"u": "u"})
    assert final_mean(stored, field="q") == pytest.approx(0.02, rel=5e-3)
    grid = gg.Grid(*[gg.Mesh.uniform(0, 1, 10)] * 2)
    problem = grazing(
        "u > level",
        grid,
        parameters={"level": "where(x + y < 0.25 and x < 0.1 and y < 0.1, 0.2499, 1)"},
    )
    assert gg.solve(problem)["q"][-1].max() == pytest.approx(0.02, rel=5e-3)


def test_a_switch_that_chatters_without_end_fails_early():
    problem = rod(1, 20, boundary=(gg.Dirichlet(1), None), reaction="-8*(u > 0)")
    with pytest.raises(
        gg.IntegrationError, match=r"Smooth the switch in '-8\*\(u > 0\)'"
    ) as caught:
        gg.solve(problem)
    assert caught.value.solution.stats.steps < 50_000
