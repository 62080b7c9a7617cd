"""Orders in time, and cost."""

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


def test_the_order_is_right_for_steps_that_do_not_divide_the_span():
    study = gg.studies.time_order(DECAY, ["rodas4p"], [0.3, 0.15], exact=lambda t: math.exp(-t))
    assert study.table.dt.tolist() == [0.3, 0.15]
    assert study.table.order[1] == pytest.approx(4, abs=0.1)
    assert study.table.error[1] < 1e-6


def test_the_reference_sees_a_switch_in_time():
    model = gg.Model({"u": "where(0.5 <= t <= 0.501, 1000, 0) - u"})
    pulse = gg.Problem(model, gg.Mesh([0, 1]), {"u": 1}, (0, 1))
    assert gg.studies.time_order(pulse, ["rodas4p", "bdf"], rtols=[1e-6]).table.error.max() < 1e-4


def test_the_worst_saved_time_shows_the_error_between_steps():
    errors = {
        at: gg.studies.time_order(CASE, ["ark436"], rtols=[1e-6], at=at).table.error.max()
        for at in ("end", "all")
    }
    truth = gg.solve(CASE, "radau", rtol=1e-10, atol=1e-13).y
    by_hand = np.abs(gg.solve(CASE, "ark436", rtol=1e-6, atol=1e-9).y - truth).max()
    assert errors["all"] == pytest.approx(by_hand, rel=0.01)
    assert errors["all"] > 5 * errors["end"]


def test_each_field_gets_an_atol_of_its_own_size():
    model = gg.Model({"big": 0, "small": "-small*(1 + 50*cos(50*t))"})
    problem = gg.Problem(model, gg.Mesh([0, 1]), {"big": 1, "small": 1e-12}, (0, 1))
    table = gg.studies.time_order(problem, ["cvode"], rtols=[1e-7]).table
    assert table.error[1] < 1e-16


class Leaky(gg.Integrator):
    """Euler's method, losing a thousandth at each step."""

    order = 1

    def step(self, system, t, y, dt):
        return 0.999 * (y + dt * system.rhs(t, y))


def test_the_least_value_and_the_drift_in_mass():
    model = gg.Model({"a": "-15*a", "b": "15*a", "c": 0}, capacity={"b": 0.5})
    start = {"a": 1, "b": 0, "c": "x - 0.5"}
    swap = gg.Problem(model, gg.Mesh.uniform(0, 1, 11, "sphere"), start, (0, 1))
    table = gg.studies.time_order(swap, ["paper-imex", Leaky()], [0.1]).table.set_index("field")
    # The first step takes a to 1 - 1.5; later ones come back.
    assert table.least["a"].tolist() == pytest.approx([-0.5, -0.4995])
    assert table.drift["b"].tolist() == pytest.approx([0, 1 - 0.999**10], abs=1e-14)
    assert table.least["c"].isna().all()
    cost = gg.studies.work_precision(SMALL, ["rodas5p"], rtols=[1e-6], repeats=2)
    assert cost.table.drift.isna().all()
    assert -1e-6 < cost.runs.least[0] <= 0


@pytest.mark.coarse
def test_an_estimate_that_is_blind_to_one_part_cannot_choose_steps():
    a = [[0, 0], [1, 0]]
    blind = gg.IMEXTableau(a, [0.5, 0.5], [[0, 0], [0, 1]], [0, 1], 1, [0, 1], 1)
    with pytest.raises(gg.InputError, match="blind to the implicit part"):
        gg.solve(SMALL, blind, rtol=1e-8)
    assert gg.solve(SMALL, blind, dt=0.001).y == pytest.approx(gg.solve(SMALL).y, abs=0.02)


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


@pytest.mark.slow
def test_work_precision_names_the_cheapest_run_that_is_accurate_enough():
    methods = ["paper-imex", ("ida", {"max_order": 3}), Heun()]
    study = gg.studies.work_precision(SMALL, methods, dts=[5e-4], rtols=[1e-3, 1e-7], repeats=2)
    assert study.runs.error[0] == study.table[study.table.method == "paper-imex"].error.max()
    assert study.runs.rejected.isna().tolist() == [False, True, True, False, False]
    best = study.runs.loc[study.runs.error.idxmin()]
    assert study.cheapest(best.error) == best.method
    assert study.cheapest(1) == study.runs.method[study.runs.seconds.idxmin()]
    with pytest.raises(gg.InputError, match="no run reached"):
        study.cheapest(1e-14)


def test_work_precision_runs_each_method_in_its_natural_mode_and_marks_wrappers():
    study = gg.studies.work_precision(SMALL, ["sbdf2", "rodas5p", "cvode"], dts=[0.005], repeats=1)
    modes = study.runs[["method", "stepping", "wrapped"]].drop_duplicates().to_numpy().tolist()
    assert modes == [
        ["sbdf2", "fixed", False],
        ["rodas5p", "adaptive", False],
        ["cvode", "adaptive", True],
    ]
    assert ("cvode*" in str(study), "rodas5p*" in str(study)) == (True, False)
    alone = gg.studies.work_precision(SMALL, ["rodas5p"], [0.1], [1e-4], repeats=1)
    assert alone.runs.stepping.tolist() == ["fixed", "adaptive"]
