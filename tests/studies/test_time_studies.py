"""Orders in time, cost, error bars and stability."""

import math

import numpy as np
import pytest

import gg_mol as gg
from tests.support import Heun, split

CASE = gg.load_case("periodic")
SMALL = CASE.replace(mesh=gg.Mesh.uniform(0, 1, 20), t_span=(0, 2))
DECAY = split(lambda t, y: -y, [1], (0, 1))


def test_the_papers_scheme_is_first_order():
    table = gg.studies.time_order(CASE, ["paper-imex"], dts=[0.0025, 0.01, 0.005]).table
    from_another_program = [5.37e-3, 2.69e-3, 1.34e-3]
    assert table.groupby("dt", sort=False).error.max().tolist() == pytest.approx(
        from_another_program, abs=6e-6
    )
    assert table.order.dropna().to_numpy() == pytest.approx(1, abs=0.02)
    assert table.order[table.dt == 0.01].isna().all()


def test_adaptive_orders_are_labelled_effective():
    study = gg.studies.time_order(SMALL, ["radau", Heun()], dts=[4e-4, 2e-4], rtols=[1e-4, 1e-6])
    fits = study.fits[study.fits.field == "v"]
    assert fits.kind.tolist() == ["effective", "classical", "effective"]
    assert fits.order.iloc[:2].tolist() == [pytest.approx(5, abs=1), pytest.approx(2, abs=0.1)]


def test_fits_use_the_steps_really_taken():
    table = gg.studies.time_order(
        DECAY, ["ars222"], dts=[0.3, 0.1], exact=lambda t: math.exp(-t)
    ).table
    assert table.dt.tolist() == [0.25, 0.1]
    assert table.order[1] == pytest.approx(
        math.log(table.error[0] / table.error[1]) / math.log(2.5)
    )


def test_a_failed_run_is_a_row_and_the_study_goes_on():
    study = gg.studies.time_order(CASE, ["paper-imex"], dts=[0.1, 0.01, 0.005])
    rows = study.table[study.table.field == "u"]
    assert "Try dt=0.01" in rows.status[0]
    assert rows.order.tolist() == pytest.approx([np.nan, np.nan, 1], abs=0.02, nan_ok=True)
    assert "[1] paper-imex failed" in str(study)


def test_the_reference_restarts_where_the_methods_do():
    model = gg.Model({"u": "where(0.5001 <= t <= 0.5011, 1000, 0) - u"})
    pulse, jumps = (
        gg.Problem(model, gg.Mesh([0, 1]), {"u": 1}, (0, 1)),
        {"restarts": [0.5001, 0.5011]},
    )
    for problem, method in ((pulse, ("bdf", jumps)), (pulse.replace(options=jumps), "bdf")):
        assert gg.studies.time_order(problem, [method], rtols=[1e-6]).table.error[0] < 1e-4
    later = gg.solve(pulse.replace(t_span=(0, 0.4)), **jumps).resume(1)
    assert later.y[-1] == pytest.approx(math.exp(-1) + math.exp(-0.4994), abs=1e-5)


def test_divergence_is_a_negative_order():
    class Drifting(gg.Integrator):
        def step(self, system, t, y, dt):
            return y * math.exp(-dt) + 1e-6

    assert gg.studies.time_order(DECAY, [Drifting()], [0.02, 0.01]).table.order[1] == pytest.approx(
        -1, abs=0.02
    )


def test_errors_at_the_floor_are_left_out_of_the_fit():
    problem = gg.Problem(gg.models.fisher_kpp(), gg.Mesh([0, 1]), {"u": 0.1}, (0, 4))
    study = gg.studies.time_order(problem, ["rodas5p"], [0.125, 0.0625, 0.002, 0.001])
    assert study.table.status.str.startswith("floor").tolist() == [False, False, True, True]
    assert study.fits.order[0] == pytest.approx(5, abs=0.2)


def test_work_precision_names_the_cheapest_run_that_is_accurate_enough():
    methods = ["paper-imex", ("ida", {"max_order": 3}), Heun()]
    study = gg.studies.work_precision(SMALL, methods, dts=[5e-4], rtols=[1e-3, 1e-7], repeats=2)
    assert study.runs.error[0] == study.table[study.table.method == "paper-imex"].error.max()
    assert study.runs.rejected.isna().tolist() == [False, True, True, False, False, False]
    best = study.runs.loc[study.runs.error.idxmin()]
    assert study.cheapest(best.error) == best.method
    assert study.cheapest(1) == study.runs.method[study.runs.seconds.idxmin()]
    with pytest.raises(gg.InputError, match="no run reached"):
        study.cheapest(1e-14)


def final_speed(solution):
    return gg.fronts.speed(solution)[-1]


@pytest.mark.parametrize("d", [0.5, 1.5, 2.5, 12.5])
def test_the_error_bar_holds_the_converged_speed(d):
    problem = gg.load_case("homogeneous").replace(parameters={"d": d})
    estimate = gg.studies.error_estimate(problem, final_speed, [400, 800, 1600])
    converged = final_speed(gg.solve(problem.replace(mesh=problem.mesh.resized(12800))))
    assert estimate.interval[0] < converged < estimate.interval[1]
    assert estimate.gci < 0.01 * converged
    assert abs(estimate.extrapolate - converged) < abs(estimate.value - converged) / 3


def test_the_error_bar_is_split_into_time_and_space():
    model = gg.Model({"u": 0}, {"u": "1/pi^2"})
    problem = gg.Problem(model, gg.Mesh.uniform(0, 1, 10), {"u": "cos(pi*x)"}, (0, 1))

    def half(solution):
        return solution["u"][-1] @ (solution.mesh.widths * (solution.x < 0.5)) * math.pi * math.e

    found = gg.studies.error_estimate(problem, half, [10, 16, 40], method="paper-imex", dt=0.01)
    assert found.time.correction == pytest.approx(-0.0025 / 2, rel=0.02)
    assert found.space.correction == pytest.approx(-((math.pi / 40) ** 2) / 12, rel=0.02)
    assert found.extrapolate == pytest.approx(1, abs=1e-5)


def test_a_warning_outside_the_asymptotic_range():
    with pytest.warns(gg.AccuracyWarning, match="asymptotic range in space"):
        gg.studies.error_estimate(gg.load_case("homogeneous"), final_speed, [20, 40, 80])


def test_largest_stable_steps():
    steps = gg.studies.stability(SMALL, ["paper-imex", "rodas5p"]).table["largest stable dt"]
    assert steps.tolist() == [pytest.approx(2 / 70, rel=0.005), math.inf]
    heat = gg.Problem(gg.Model({"u": 0}, {"u": 1}), gg.Mesh.uniform(0, 1, 10), {"u": 1}, (0, 1))
    fastest = 400 * math.cos(math.pi / 20) ** 2
    assert gg.studies.largest_stable_step(heat, Heun()) == pytest.approx(2 / fastest, rel=0.005)
    assert gg.studies.largest_stable_step(heat, "ars222") == math.inf
    with pytest.raises(gg.InputError, match="cannot honour dt"):
        gg.studies.largest_stable_step(heat, "bdf")
