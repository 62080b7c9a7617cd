"""`solve(problem, "steady")`."""

import math
import warnings

import numpy as np
import pytest
from scipy.optimize import brentq

import gg_mol as gg
from tests.coupled.problems import BATH_CASE, bath, bratu, line
from tests.support import one_field, rod, slopes
from validation.settling import AGREEMENT, distance, hard_problem

BRATU_MIDDLE = 0.1405392144  # 2 log cosh(q/4), where q = sqrt(2) cosh(q/4)


def steady(problem, **options):
    return gg.solve(problem, "steady", **options)


def test_bratu_is_met_at_second_order():
    errors = [steady(bratu(1, n)).at("u", 0.5).item() - BRATU_MIDDLE for n in (21, 41, 81)]
    assert slopes([1 / 21, 1 / 41, 1 / 81], np.abs(errors)) == pytest.approx(2, abs=0.05)
    assert abs(errors[-1]) < 3e-5


def test_a_poor_start_leads_to_the_stable_branch():
    near, far = (steady(bratu(1, start=start)).y for start in (0, "3*sin(pi*x) - 1"))
    assert far == pytest.approx(near, abs=1e-10)


def test_the_fold_parts_a_state_from_an_error():
    assert steady(bratu(3.51, 200))["u"].max() < 1.187  # which it is at the fold, c = 3.5138307
    with pytest.raises(gg.IntegrationError, match=r"no steady state.*blow up") as caught:
        steady(bratu(3.52, 200))
    assert caught.value.solution.status == "failed"


def brusselator(b, start, mesh=None):
    model = gg.Model({"u": "1 - (b + 1)*u + u^2*v", "v": "b*u - u^2*v"}, {"u": 1, "v": 1}, {"b": b})
    return gg.Problem(model, mesh or line(20), {"u": start, "v": b}, (0, 1))


@pytest.mark.parametrize(
    "problem",
    [
        lambda: brusselator(3, 1.1),
        lambda: rod(boundary=gg.Flux(1)),
        lambda: one_field("1e-9", 1, 1),
    ],
    ids=["limit cycle", "filling", "slow growth"],
)
def test_what_never_settles_is_an_error(problem):
    with pytest.raises(gg.IntegrationError, match="no steady state"):
        steady(problem(), max_steps=1000)


@pytest.mark.parametrize(("start", "end"), [(0.29, 0), (0.31, 1), (0.30001, 1), (0.29999, 0)])
def test_the_start_decides_between_two_stable_states(start, end):
    assert steady(one_field("u*(1 - u)*(u - 0.3)", start, 1))["u"] == pytest.approx(end, abs=1e-9)


@pytest.mark.parametrize("side", [1, -1])
def test_two_rough_runs_that_stray_alike_do_not_decide(side):
    model = gg.Model({"a": "-a", "b": "w*(1 - w^2) - 2*a^2"}, {"a": 1}, {"w": "b - a^2"})
    problem = gg.Problem(model, line(3), {"a": 1, "b": 1 + side * 1e-6}, (0, 1))
    assert steady(problem)["b"] == pytest.approx(side)  # w' = w*(1 - w^2)


def test_conserved_totals_are_kept():
    assert steady(bath()).y == pytest.approx(0.5, abs=1e-12)
    assert steady(rod("x", geometry="sphere"))["u"] == pytest.approx(0.75, abs=1e-10)
    stored = steady(rod("1 + x", cells=200, storage="u^2"))["u"]
    assert stored == pytest.approx(math.sqrt(7 / 3), abs=1e-5)


def test_an_epidemic_ends_at_its_final_size():
    model = gg.Model({"s": "-2*s*i", "i": "2*s*i - i"}, {"s": 1, "i": 1})
    left = steady(gg.Problem(model, line(5), {"s": 0.99, "i": 0.01}, (0, 1)))["s"]
    assert left == pytest.approx(brentq(lambda s: s - 0.99 * math.exp(2 * s - 2), 0, 0.5), abs=1e-6)


def test_an_unstable_state_comes_with_a_warning():
    with pytest.warns(gg.AccuracyWarning, match=r"unstable.*rate of about 1\b"):
        assert not steady(one_field("u*(1 - u)", 0, 1)).y.any()


@pytest.mark.parametrize("mesh", [line(20), gg.Grid(line(6), line(5))], ids=["line", "plane"])
def test_a_growing_oscillation_is_found(mesh):
    with pytest.warns(gg.AccuracyWarning, match=r"rate of about 0.05, with a period of 6.29"):
        steady(brusselator(2.1, 1, mesh))
    assert steady(brusselator(1.9, 1, mesh))["v"] == pytest.approx(1.9)


def test_strong_advection_is_not_taken_for_growth():
    ends = (gg.Dirichlet(1), gg.Neumann(0))
    problem = rod(cells=400, boundary=ends, diffusivity=1e-3, velocity=1, reaction="-u")
    outflow = steady(problem.replace(advection="koren"))["u"][0, -1]
    assert outflow == pytest.approx(math.exp(-1), rel=3e-3)


def test_si_units_on_a_sphere():
    model = gg.Model({"c": "-2e-2*c"}, {"c": 2e-9})
    mesh, modulus = gg.Mesh.uniform(0, 5e-4, 100, "sphere"), 5e-4 * math.sqrt(1e7)
    state = steady(gg.Problem(model, mesh, {"c": 0}, (0, 1e-3), boundary=gg.Dirichlet(1e-12)))
    mean = state.integral("c").item() / mesh.volumes.sum() / 1e-12
    assert mean == pytest.approx(3 * (modulus / math.tanh(modulus) - 1) / modulus**2, rel=1e-4)


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 4, 6, 8, 10, 12, 24, 36, 37])
def test_random_problems_end_where_a_long_run_does(seed):
    with warnings.catch_warnings(action="ignore", category=gg.AccuracyWarning):  # a coarse mesh
        assert distance(hard_problem(seed)) <= AGREEMENT


def uptake(reaction, start=1, cells=50):
    return rod(start, cells=cells, boundary=(gg.Dirichlet(1), None), reaction=reaction)


@pytest.mark.parametrize(
    ("reaction", "start", "cells", "inflow"),
    [
        ("-8*u/(0.003 + u)", 1, 50, 3.964),
        ("-8*u/(1e-9 + u)", 0, 50, 4),
        ("-8*u/(1e-9 + u)", 1, 2000, 4),
        ("-8*u/(1e-13 + u)", 1, 200, 4),
        ("-8*tanh(u/1e-6)", 1, 50, 4),
    ],
)
def test_uptake_that_saturates_leaves_a_dead_core(reaction, start, cells, inflow):
    state = steady(uptake(reaction, start, cells))
    assert 0 <= state.y.min() < 1e-12
    assert state.flux("u")[0, 0] == pytest.approx(inflow, abs=5e-4)


def test_a_spheroid_runs_out_of_oxygen_and_no_further():
    model = gg.Model({"c": "-0.02*c/(2e-4 + c)"}, {"c": 2e-9})
    mesh = gg.Mesh.uniform(0, 5e-4, 50, "sphere")
    problem = gg.Problem(model, mesh, {"c": 0.2}, (0, 1e4), boundary=gg.Dirichlet(0.2))
    state = steady(problem)
    assert 0 <= state.y.min() < 1e-12
    assert state.y[0] == pytest.approx(gg.solve(problem).y[-1], abs=1e-8)


def test_of_two_states_of_an_inhibited_uptake_the_start_decides():
    for start, mean in ((0, 0.269), (1, 0.689)):
        problem = uptake("-18*u/(1e-9 + u + 30*u^2)", start, 20).replace(t_span=(0, 1e3))
        state = steady(problem).y[0]
        assert state == pytest.approx(gg.solve(problem).y[-1], abs=1e-8)
        assert state.mean() == pytest.approx(mean, abs=0.03)


def test_a_switch_that_chatters_is_named_after_few_steps():
    with pytest.raises(gg.IntegrationError, match="drives it back from both sides") as caught:
        steady(uptake("-8*(u > 0)"))
    assert caught.value.solution.stats.steps < 5000


def test_a_slow_mode_on_a_fine_mesh_is_not_taken_for_a_conserved_one():
    problem = rod(0.5, cells=20_000, diffusivity=10, reaction="0.1*u*(1 - u)")
    assert steady(problem).y == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("start", [1, "1 + 1e6*x"])
@pytest.mark.slow
def test_a_reaction_far_slower_than_diffusion_is_followed_or_refused(start):
    def film(rate):  # diffusion crosses a cell at a rate of 4e11
        model = gg.Model({"u": "k*(2.1 - u)"}, {"u": 1e-5}, {"k": rate})
        return gg.Problem(model, gg.Mesh.uniform(0, 1e-6, 200), {"u": start}, (0, 1))

    assert steady(film(1e-4)).y == pytest.approx(2.1, abs=2e-9)
    for rate in (1e-9, 1e-15, 1e-40):
        with pytest.raises(gg.IntegrationError, match="use fewer cells"):
            steady(film(rate))


def test_a_decay_as_a_power_of_time_ends():
    assert steady(one_field("-u^3", 1, 1)).y == pytest.approx(0, abs=2e-7)


@pytest.mark.parametrize(
    ("reaction", "cells", "start", "sides"),
    [
        ("1 - u", 12, "x*y", None),
        (0, 64, 0, {"left": gg.Dirichlet(1), "top": gg.Dirichlet(0)}),
    ],
    ids=["reaction", "Laplace"],
)
def test_the_plane_with_the_default_solver(reaction, cells, start, sides):
    model, grid = gg.Model({"u": reaction}, {"u": 1}), gg.Grid(line(cells), line(cells))
    state = steady(gg.Problem(model, grid, {"u": start}, (0, 1), boundary=sides and {"u": sides}))
    assert state.y.mean() == pytest.approx(0.5 if sides else 1, abs=1e-9)
    assert state.stats.steps < 30


@pytest.mark.parametrize(
    ("geometry", "periodic", "mean"), [("slab", "y", 1 / 4), ("cylinder", None, 1 / 3)]
)
def test_a_closed_grid_keeps_its_total(geometry, periodic, mean):
    grid = gg.Grid(gg.Mesh.uniform(0, 1, 64, geometry), line(64), periodic=periodic)
    state = steady(gg.Problem(gg.Model({"u": 0}, {"u": 1}), grid, {"u": "x*y"}, (0, 1)))
    assert state.y == pytest.approx(mean, abs=1e-10)


def test_a_wall_seals_off_a_total():
    ends, wall = (gg.Dirichlet(1), None), "not (0.5 < x < 0.6)"
    problem = rod("x", boundary=ends, mean="integral", diffusivity=wall)
    assert steady(problem)["u"][0, [0, 24, 25, 30, 49]] == pytest.approx([1, 1, 0.51, 0.8, 0.8])


def test_a_system_from_callables():
    system = gg.System(lambda t, y: [y[1] - y[0], 2 * (y[0] - y[1])], [3, 0], (0, 1))
    assert steady(system).y[0] == pytest.approx([2, 2])


def test_studies_and_sweeps_take_it(tmp_path):
    study = gg.studies.space_order(bratu(1).replace(method="steady"), [20, 40, 80, 160])
    assert set(study.table.method) == {"steady"}
    assert study.fits.order.item() == pytest.approx(2, abs=0.05)
    study.save(tmp_path)
    found = gg.studies.error_estimate(bratu(1), lambda s: s.at("u", 0.5).item(), method="steady")
    assert abs(found.value - BRATU_MIDDLE) <= found.gci < 5e-4
    swept = gg.sweep(bratu(1), {"c": [1, 4]}, {"top": lambda s: s.y.max()}, method="steady")
    assert "no steady state" in swept.status.values[1]
    assert swept["top"].values == pytest.approx([BRATU_MIDDLE, math.nan], abs=1e-4, nan_ok=True)
    with pytest.raises(gg.InputError, match="steady"):
        gg.studies.time_order(bratu(1), "steady", [0.1, 0.05, 0.025])


def test_a_run_can_go_on_from_a_stored_one(tmp_path):
    steady(bath()).save(tmp_path / "state.nc")
    state = gg.load(tmp_path / "state.nc")
    assert (state.method, state.t.tolist()) == ("steady", [1])
    assert state.resume(2, method="rodas5p").y == pytest.approx(0.5)
    assert state.resume(2).t.tolist() == [2]


def test_the_command_line_takes_it(command, tmp_path):
    (tmp_path / "bath.toml").write_text(BATH_CASE)
    status, said, message = command("run bath.toml --method steady --no-plots")
    assert (status, message) == (0, "")
    assert "found a steady state" in said
    assert "B: 0.5\n" in said


@pytest.mark.parametrize("option", [{"dt": 0.1}, {"t_eval": [0.5, 1]}, {"error": 1e-3}], ids=str)
def test_options_of_a_course_in_time_are_refused(option):
    with pytest.raises(gg.InputError, match=f"cannot honour {next(iter(option))}"):
        steady(bath(), **option)
