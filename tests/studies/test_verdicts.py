"""A verdict says no more than its data."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

import gg_mol as gg
from gg_mol.refinement.richardson import Trend
from gg_mol.studies.convergence.error_bars import _verdict
from gg_mol.studies.convergence.observed_order import add_orders
from tests.support import rod, slopes

CASE = gg.load_case("single-jump-ramp")


@pytest.mark.parametrize(
    ("slopes", "order", "word"),
    [
        ([2.0, 1.95, 2.02], 1.98, ""),
        ([2.44, 0.23, 3.81], math.nan, "erratic"),
        ([2.4, 0.3], math.nan, "erratic"),
        ([0.4, 3.0, 2.0, 2.0], 2, "drift"),
        ([2.0, 1.85, 1.5], 1.79, "rough"),
        ([3.5, 2.4, 2.0, 2.0], 2, "drift"),
        ([1.95, 2.05, 1.77, 0.91], 0.91, "fall from order 2 to order 1 "),
        ([2.0, 2.0, 1.0, 1.0], 1, "fall from order 2 to order 1 "),
        ([1.9, 1.1], 1.1, "fall from order 2 to order 1 "),
        ([4.0, 4.0, 2.5], 2.5, "fall from order 4 to order 2.5 "),
        ([1.0, 1.0, 1.2, 2.0], 2, "rise from order 1 to order 2 "),
        ([2.0, 2.0, -1.5], math.nan, "erratic"),
    ],
)
def test_an_order_needs_slopes_that_support_it(slopes, order, word):
    rows = [{"status": "ok", "error": e} for e in 0.5 ** np.cumsum([0, *slopes])]
    verdict = add_orders(rows, 0.5 ** np.arange(len(rows)))
    assert verdict.order == pytest.approx(order, abs=0.01, nan_ok=True)
    assert word in verdict.caveat if word else not verdict.caveat


def guides(figure, panel=0):
    return [text.get_text() for text in figure.axes[panel].texts]


class Skewed(gg.Integrator):
    """For y' = -y: an error of order 2, and one of order 1 that hides it once dt is under 0.01."""

    order = 2

    def step(self, system, t, y, dt):
        return y * math.exp(-dt) + max(dt**3, 0.01 * dt**2)


def test_a_fall_of_the_order_is_told_in_words_and_by_two_guides():
    decay = gg.System(lambda t, y: -y, [1], (0, 1))
    study = gg.studies.time_order(decay, [Skewed()], [0.04, 0.02, 0.01, 0.005])
    assert study.fits[["coarse", "order"]].iloc[0].tolist() == pytest.approx([2, 1], abs=0.02)
    assert study.conclusions[0].endswith("order 2 falling to 1 in y.")
    assert "the slopes fall from order 2 to order 1" in study.conclusions[-1]
    assert guides(study.plot()) == ["order 2", "order 1"]


def test_no_guide_is_steeper_than_the_design_order():
    (modest := Skewed()).order = 1
    study = gg.studies.time_order(gg.System(lambda t, y: -y, [1], (0, 1)), [modest], [0.04, 0.02])
    assert (round(study.fits.order[0]), guides(study.plot())) == (2, ["order 1"])


BDF4 = gg.Multistep(alpha=[25, -48, 36, -16, 3], beta=[12, 0, 0, 0, 0], order=4)


@pytest.mark.parametrize(("method", "runs"), [(BDF4, 5), ("sdirk4", 4)])
def test_newtons_method_leaves_no_error_that_bends_the_slopes(method, runs):
    """Stages solved to 1e-12 give BDF4 a last slope of 3.2, and sdirk4 one of 0."""
    problem = rod("cos(pi*x/2)^2", cells=20, reaction="3*u*(1 - u)", diffusivity=0.01)
    table = gg.studies.time_order(problem, [method], 0.025 / 2 ** np.arange(runs)).table
    assert slopes(table.dt, table.error) == pytest.approx(4, abs=0.1)


def test_round_off_that_adds_up_over_the_steps_is_a_floor():
    class Biased(gg.Integrator):
        def step(self, system, t, y, dt):
            return y + 0.02 * dt**5 + 1e-15

    still = gg.System(lambda t, y: 0 * y, [1], (0, 1))
    steps = 1 / np.array([40, 80, 160, 320, 640])
    study = gg.studies.time_order(still, [Biased()], steps, exact=lambda t: 1)
    assert study.table.error.iloc[-1] > 5e-13
    assert study.table.status.tolist() == ["ok"] * 4 + ["floor: round-off"]
    assert study.fits.order[0] == pytest.approx(4, abs=0.1)


@pytest.mark.parametrize(
    ("value", "bar", "text"),
    [
        (5330.86, 476, "5330 \u00b1 480 (480 from space, 0 from time); extrapolated, 5330."),
        (-3.14159, 0.0996, "-3.14 \u00b1 0.10 "),
        (999.96, 4, "1000.0 \u00b1 4.0 "),
        (1.23456e-9, 5.6e-11, "1.235e-09 \u00b1 5.6e-11 "),
        (6.02214e23, 3e21, "6.022e+23 \u00b1 3.0e+21 "),
        (-1e-19, 1e-3, "0 \u00b1 0.0010 "),
    ],
)
def test_an_estimate_is_rounded_to_its_bar(value, bar, text):
    parts = {"space": Trend(2, 0, bar, True), "time": Trend(2, 0, 0, True)}
    assert _verdict(
        "q", SimpleNamespace(value=value, extrapolate=value, gci=bar, **parts)
    ).startswith(f"q = {text}")


def test_a_jump_inside_a_cell_gives_no_order_and_is_named():
    study = gg.studies.space_order(CASE, [201, 402, 804, 1608, 3216], [{"w": "harmonic"}])
    assert np.isnan(study.fits.order[0])
    assert "order none in u" in study.conclusions[0]
    assert "jump inside a cell: that of A at x = 0.625" in study.conclusions[-1]
    figure = study.plot()
    assert (guides(figure, 0), guides(figure, 1)) == ([], ["order 2"])


def test_no_guide_for_erratic_slopes_of_an_adaptive_method():
    study = gg.studies.time_order(CASE, ["ida"])
    figure = study.plot()
    assert study.fits.order.isna().any()
    for panel, order in enumerate(study.fits.order):
        assert guides(figure, panel) == ([] if np.isnan(order) else [f"order {round(order)}"])


def treated(rate):
    model = CASE.model
    reaction = model.reaction | {"v": f"{model.reaction['v']} - {rate}*(t > 5)*v"}
    changed = gg.Model(reaction, model.diffusivity, model.parameters | {"A": 1})
    return gg.solve(CASE.replace(model=changed))


@pytest.mark.parametrize("start", ["x < 0.3", "x > 0.7"])
def test_the_speed_of_a_front_whose_plateau_falls(start):
    model = gg.Model({"v": "v*(1 - v) - 0.6*(t > 5)*v"}, {"v": 1e-4})
    solution = gg.solve(gg.Problem(model, gg.Mesh.uniform(0, 1, 400), {"v": start}, (0, 30)))
    moved = np.diff(gg.fronts.position(solution, level=0.2)[-11::10])[0] / 3
    for instant in (False, True):
        speeds = gg.fronts.speed(solution, instant=instant)
        assert abs(speeds[-1]) == pytest.approx(0.0116, abs=5e-5)
        assert speeds[-6] == pytest.approx(moved, rel=0.02)
    with pytest.warns(gg.AccuracyWarning, match=r"level=0.2"):
        assert np.isnan(gg.fronts.position(solution)[-1])


def test_a_tumour_that_is_removed_has_no_regime_gap_or_speed():
    solution = treated(2)
    with pytest.raises(gg.InputError, match=r"under 0.05 everywhere, so there is no regime"):
        gg.fronts.regime(solution)
    with pytest.warns(gg.AccuracyWarning, match="no gap"):
        assert gg.fronts.gap(solution)[-1] == 0
    with pytest.warns(gg.AccuracyWarning, match="has no front"):
        assert np.isnan(gg.fronts.speed(solution)[-1])
    assert np.isnan(gg.fronts.gap_interval(solution)[-1]).all()


def test_a_tumour_that_retreats_has_a_speed_but_no_regime_or_gap():
    model = gg.Model({"u": 0, "v": "v*(1 - v)*(v - 0.75)"}, {"v": 1e-4})
    start = {"u": "x > 0.6", "v": "x < 0.6"}
    solution = gg.solve(gg.Problem(model, gg.Mesh.uniform(0, 1, 400), start, (0, 60)))
    assert gg.fronts.speed(solution)[-1] == pytest.approx(-0.25 * np.sqrt(2e-4), rel=0.01)
    with pytest.raises(gg.InputError, match="retreats, so there is no regime"):
        gg.fronts.regime(solution)
    with pytest.warns(gg.AccuracyWarning, match="retreats"):
        assert gg.fronts.gap(solution)[-1] == 0


def test_the_bar_of_a_final_speed_counts_the_interval_that_it_is_a_mean_over():
    problem, at_the_end = CASE.replace(mean={"w": "harmonic"}), 0.011614969  # by close saved times
    mean, instant = (
        gg.studies.error_estimate(problem, measure, [1600, 3200, 6400])
        for measure in (lambda s, at=at: gg.fronts.speed(s, instant=at)[-1] for at in (False, True))
    )
    assert mean.time.gci > abs(mean.value - instant.value) > 10 * instant.time.gci
    assert abs(mean.value - at_the_end) < mean.gci
    assert abs(instant.value - at_the_end) < instant.gci < 1e-5


def test_a_therapy_behind_the_front_alone_casts_doubt_on_the_speed():
    model = gg.Model({"v": "v*(1 - v) - 0.15*(t > 5)*(x < 0.2)*v"}, {"v": 1e-4})
    solution = gg.solve(gg.Problem(model, gg.Mesh.uniform(0, 1, 400), {"v": "x < 0.3"}, (0, 20)))
    with pytest.warns(gg.AccuracyWarning, match=r"use fronts\.position"):
        assert np.isnan(gg.fronts.speed(solution)).tolist() == [False] * 75 + [True] * 25


def test_a_front_at_a_boundary_has_no_speed():
    """The exact front of this bistable equation moves at 0.25 sqrt(2 D), and arrives at t = 198."""
    given = {"A": gg.profiles.Sinusoid(0.999e-4, 1.001e-4, 200)}
    start, reaction = "1/(1 + exp((x - 0.3)/sqrt(2e-4)))", "u*(1 - u)*(u - 0.25)"
    problem = rod(start, 240, 200, reaction=reaction, diffusivity="A", parameters=given)
    solution = gg.solve(problem)
    for instant in (False, True):
        with pytest.warns(gg.AccuracyWarning, match="nears the boundary at x = 1 by t = 1[78]"):
            speeds = gg.fronts.speed(solution, "u", instant=instant)
        assert np.isnan(speeds[78:]).all()
        assert speeds[:72] == pytest.approx(0.25 * np.sqrt(2e-4), rel=0.01)
    with (
        pytest.warns(gg.AccuracyWarning, match="nears the boundary"),
        pytest.raises(gg.InputError, match="Give an earlier window"),
    ):
        gg.studies.homogenisation(problem, field="u", window=(100, 240))
