"""Studies against the solution of the PDE, on a Domain, and of curves. Closed forms judge them."""

import math

import numpy as np
import pytest

import gg_mol as gg
from tests.support import rod

DOMAIN = gg.Domain((0, 1))
HEAT = rod("cos(pi*x)", cells=10, diffusivity="1/pi^2")
DECAYED = {"u": "exp(-t)*cos(pi*x)"}
PELLET = gg.Problem(
    gg.Model({"c": "-1000*c"}, {"c": 1e-9}),
    gg.Domain((0, 3e-3), geometry="sphere"),
    {"c": 0},
    (0, 1),
    boundary={"c": (None, gg.Dirichlet(40))},
)
INFLOW = 40e-9 * 2999 / 3e-3
LAYERS = gg.Problem(
    gg.Model(diffusivity={"u": "where(x < 0.5, 1, 0.1)"}),
    gg.Mesh.uniform(0, 1, 10),
    {"u": "cos(pi*x)"},
    (0, 0.1),
)


def inflow(solution):
    return -solution.flux("c")[-1, -1]


def assert_true_errors(problem, exact, cells, tolerance, **options):
    """Compare the errors against the extrapolated reference with those against a closed form."""
    found, known = (
        gg.studies.space_order(problem.replace(exact=None), cells, exact=one, **options).table
        for one in (None, exact)
    )
    assert (found.status == "ok").all()
    assert found.error.tolist() == pytest.approx(known.error.tolist(), rel=tolerance)
    return found


@pytest.mark.parametrize(("norm", "at"), [("l1", "end"), ("max", "all")])
def test_each_mesh_has_its_true_error(norm, at):
    table = assert_true_errors(HEAT, DECAYED, [10, 17, 40], 0.005, norm=norm, at=at)
    assert table.cells.tolist() == [10, 17, 40]


def test_true_errors_of_a_steady_state_and_in_the_plane():
    held = rod(0, boundary=(gg.Dirichlet(1), None), reaction="-9*u")
    assert_true_errors(held, {"u": "cosh(3*(1 - x))/cosh(3)"}, [10, 20], 0.005, method="steady")
    line = gg.Mesh.uniform(0, 1, 8)
    plate = HEAT.replace(mesh=gg.Grid(line, line), initial={"u": "cos(pi*x)*cos(pi*y)"})
    assert_true_errors(plate, {"u": "exp(-2*t)*cos(pi*x)*cos(pi*y)"}, [8, 16], 0.005)


def test_true_errors_at_a_shock():
    model, ends = gg.Model(flux={"u": "u^2/2"}), {"u": (gg.Dirichlet(1), None)}
    shock = gg.Problem(model, HEAT.mesh, {"u": "x < 0.3"}, (0, 0.43), boundary=ends)
    assert_true_errors(shock, {"u": "x < 0.3 + t/2"}, [10, 20, 40], 0.1, rtol=1e-6)


def test_a_run_that_an_event_ends_is_compared_at_that_time():
    halved = gg.Event(lambda t, y: y.max() - 0.5, terminal=True)
    table = assert_true_errors(HEAT, DECAYED, [10, 20, 40], 0.005, events=halved)
    assert table.order[1:].tolist() == pytest.approx([2, 2], abs=0.05)


def test_a_scheme_that_converges_to_something_else_is_named():
    problem = rod("max(0, 1 - (3*x)^2)", 0.05, diffusivity="u")
    study = gg.studies.space_order(problem, [24, 48, 96], ["arithmetic", "harmonic"], rtol=1e-7)
    assert study.fits.order.tolist() == [pytest.approx(1.8, abs=0.4), pytest.approx(0, abs=0.1)]
    said = [line for line in study.conclusions if "but not with the PDE's solution" in line]
    assert [line.partition(",")[0] for line in said] == ["With harmonic mean"]


def test_the_bar_of_a_boundary_flux_is_a_few_times_its_error():
    graded = PELLET.replace(mesh=gg.Mesh.graded(0, 3e-3, 100, 1e-4, "sphere"))
    found = gg.studies.error_estimate(graded, inflow)
    assert found.table.cells.max() == 800
    assert abs(found.value - INFLOW) < found.gci < 4 * abs(found.value - INFLOW)


def test_studies_on_a_domain_begin_with_cells_that_resolve_it(tmp_path):
    found = gg.studies.error_estimate(PELLET, inflow)
    assert abs(found.value - INFLOW) < found.gci < 0.005 * INFLOW
    orders = gg.studies.space_order(PELLET)
    assert orders.fits.order.item() == pytest.approx(2, abs=0.1)
    in_time = gg.studies.time_order(PELLET.replace(t_span=(0, 1e-3)), ["ars222"], [1e-4, 5e-5])
    for study in (found, orders, in_time):
        assert any("fitted and graded" in line for line in study.findings)
        assert isinstance(study.problem.mesh, gg.Domain)
    assert "on cells fitted" in gg.report(orders, tmp_path / "orders.tex").read_text()


def test_a_threshold_and_a_joint_order_on_a_domain():
    ends = (gg.Dirichlet(0),) * 2
    patch = rod("sin(pi*x)", boundary=ends, reaction="u", diffusivity="1/L^2", parameters={"L": 1})
    patch = patch.replace(mesh=DOMAIN)
    found = gg.studies.threshold(patch, "L", (2, 5), lambda s: np.diff(s.integral("u")[[0, -1]]))
    assert abs(found.value - math.pi) < found.gci < 1e-3
    joint = gg.studies.joint_order(HEAT.replace(mesh=DOMAIN), method="ars222", dt=0.1)
    assert joint.fits.order.item() == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("study", [gg.studies.stability, gg.studies.performance_profile])
def test_a_study_of_given_cells_refuses_a_domain(study):
    with pytest.raises(gg.InputError, match="a Domain has none"):
        study(PELLET)


def test_each_value_of_a_curve_and_of_several_measures_has_its_bar(tmp_path):
    x, t = np.linspace(0, 1, 13), np.linspace(0, 1, 101)
    measures = {
        "profile": lambda s: s.at("u", x)[-1],
        "history": lambda s: s.at("u", 0.2),
        "energy": lambda s: s.integral("u^2")[-1],
    }
    truths = {
        "profile": np.cos(np.pi * x) / math.e,
        "history": math.cos(0.2 * math.pi) * np.exp(-t),
        "energy": math.exp(-2) / 2,
    }
    found = gg.studies.error_estimate(HEAT, measures, target={"energy": 1e-5})
    for name, truth in truths.items():
        errors = np.abs(found.value[name] - truth)
        assert np.shape(found.gci[name]) == np.shape(truth)
        assert (errors <= found.gci[name] + 1e-15).all()
        assert np.max(found.gci[name]) < 10 * errors.max()
    assert found.gci["energy"] <= 1e-5
    assert len(found.table) == 13 + 101 + 1
    assert len(found.plot().axes) == len(measures)
    assert "profile has 13 values, with bars of up to" in found.save(tmp_path)[-1].read_text()


def test_a_curve_may_lack_some_values_but_not_change_its_shape():
    found = gg.studies.error_estimate(HEAT, lambda s: [np.nan, s.at("u", 0.2)[-1]])
    assert np.isnan(found.gci).tolist() == [True, False]
    with pytest.raises(gg.InputError, match=r"shape \(10,\) in one run.*solution.at"):
        gg.studies.error_estimate(HEAT, lambda s: s["u"][-1])


def test_an_error_in_time_says_so_and_has_that_of_the_mesh_beside_it(tmp_path):
    ramp = gg.load_case("single-jump-ramp")
    study = gg.studies.work_precision(ramp, ["rodas5p"], rtols=[1e-4, 1e-8], repeats=1)
    finer = gg.solve(ramp.replace(mesh=ramp.mesh.resized(6400), mean="integral"), t_eval=[20])
    by_hand = np.abs(gg.solve(ramp).y[-1] - finer.y[-1].reshape(200, -1, 3).mean(1).ravel()).max()
    assert study.runs.in_space.tolist() == pytest.approx([by_hand] * 2, rel=0.01)
    assert all("an error in time under" in line for line in study.conclusions[:-1])
    assert f"The mesh's own error is {by_hand:.2g}" in study.conclusions[-1]
    assert "error in time" in str(study).splitlines()[2]
    assert "Errors in time alone" in gg.report(study, tmp_path / "cost.tex").read_text()
    assert "error in time" in study.plot(style="print").axes[0].get_ylabel()


def test_the_whole_error_against_cost():
    study = gg.studies.work_precision(HEAT, ["ars222"], [0.5, 0.01], cells=[10, 40], repeats=1)
    for run in study.runs.itertuples():
        solution = gg.solve(HEAT.replace(mesh=HEAT.mesh.resized(run.cells)), "ars222", dt=run.dt)
        true = np.diff(np.sin(np.pi * solution.mesh.edges)) * run.cells / np.pi / math.e
        assert run.error == pytest.approx(np.abs(solution["u"][-1] - true).max(), rel=0.005)
    assert (study.runs.error < 3e-4).sum() == 1  # so that no timing decides
    assert study.cheapest(3e-4) == "ars222, arithmetic mean, 40 cells, dt = 0.01"
    assert "a whole error under 1e-03: ars222, arithmetic mean, " in str(study)
    with pytest.raises(gg.InputError, match="Add more cells"):
        study.cheapest(1e-6)


def test_means_are_compared_by_their_whole_error():
    means = ["arithmetic", "harmonic"]
    study = gg.studies.work_precision(LAYERS, ["rodas5p"], cells=[40, 160], means=means, repeats=1)
    in_space = study.runs.groupby(["mean", "cells"]).in_space.first()
    assert in_space["harmonic"][40] / in_space["harmonic"][160] == pytest.approx(16, rel=0.2)
    assert in_space["arithmetic"][40] / in_space["arithmetic"][160] < 5
    assert "harmonic mean, 160 cells" in study.cheapest(2 * in_space["harmonic"][160])
    assert study.runs.rtol.min() > 1e-8  # which no mesh here is worth


def test_a_corner_of_the_reference_is_carried_to_cells_that_cut_its_own():
    still = gg.Problem(gg.Model({"u": "-u"}), DOMAIN, {"u": "abs(x - 0.5)"}, (0, 1))
    mesh = gg.Mesh.uniform(0, 1, 1000)
    expected = np.abs(mesh.centres - 0.5) / math.e
    assert gg.solve(still).on(mesh)["u"][-1] == pytest.approx(expected, abs=1e-5)


def test_a_front_that_every_mesh_pins_is_no_proof_of_a_speed_of_zero():
    pinned = rod("x < 0.2", 1e4, 100, reaction="u*(1 - u)*(u - 0.25)", diffusivity=1e-8)
    with pytest.warns(gg.AccuracyWarning, match="values are equal, but .* too coarse"):
        gg.studies.error_estimate(pinned, lambda s: gg.fronts.speed(s, "u")[-1])


def test_the_command_and_its_report_give_the_error_of_the_mesh(command, tmp_path):
    shown = command("compare single-jump-ramp --method rodas5p --rtol 1e-8 --repeats 1")[1]
    for text in (shown, (tmp_path / "out" / "report.html").read_text()):
        assert "Cheapest run with an error in time under 1e-07" in text
        assert "own error is 0.05," in text
