"""A verdict says no more than its data."""

import math

import numpy as np
import pytest

import gg_mol as gg
from gg_mol.studies.slopes import add_orders

CASE = gg.load_case("single-jump-ramp")


@pytest.mark.parametrize(
    ("slopes", "order", "word"),
    [
        ([2.0, 1.95, 2.02], 1.98, ""),
        ([2.44, 0.23, 3.81], math.nan, "erratic"),
        ([2.4, 0.3], math.nan, "erratic"),
        ([0.4, 3.0, 2.0, 2.0], 2, "drift"),
        ([2.0, 1.6, 1.2], 1.6, "drift"),
    ],
)
def test_an_order_needs_slopes_that_support_it(slopes, order, word):
    rows = [{"status": "ok", "error": e} for e in 0.5 ** np.cumsum([0, *slopes])]
    verdict = add_orders(rows, 0.5 ** np.arange(len(rows)), None)
    assert verdict.order == pytest.approx(order, abs=0.01, nan_ok=True)
    assert word in verdict.doubt if word else not verdict.doubt


def guides(figure, panel=0):
    return [text.get_text() for text in figure.axes[panel].texts]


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
        gg.fronts.speed(solution)
