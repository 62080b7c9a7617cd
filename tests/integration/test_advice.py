"""Each piece of advice in an error is followed, and must cure the run."""

import math
import re

import numpy as np
import pytest

import gg_mol as gg
from tests.support import ADAPTIVE, WRAPPED, one_field


def advice(problem, method=None, **options):
    with pytest.raises((gg.IntegrationError, gg.InputError)) as caught:
        gg.solve(problem, method, **options)
    return str(caught.value)


def named(option, text):
    return float(re.findall(rf"{option}=([-+.e\d]*\d)", text)[-1])


@pytest.mark.parametrize("method", ["ark324", "ark436"])
def test_a_stiff_reaction_under_imex(method):
    problem = one_field("-1e7*(u - cos(t))", 1, 10)
    text = advice(problem, method, max_steps=2000)
    assert "max_steps=" not in text
    cured = gg.solve(problem, re.search(r"such as '(\w+)'", text)[1], max_steps=2000)
    assert cured.y[-1] == pytest.approx(math.cos(10), abs=1e-5)


@pytest.mark.parametrize("method", ADAPTIVE)
def test_chatter_at_a_switch_in_a_field(method):
    text = advice(one_field("where(u < 0.5, 1, -3)", 0.2, 10), method, max_steps=500)
    assert "field 'u'" in text
    smooth = re.search(r"write (.*), with a small width w", text)[1]
    problem = one_field(smooth, 0.2, 10, a=1, b=-3, c=0.5, w=1e-3)
    assert gg.solve(problem, max_steps=500).y[-1] == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("method", ADAPTIVE)
def test_a_run_that_is_only_long(method):
    problem = one_field("cos(t) - u", 1, 30)
    if method == "dopri5":  # diffusion would hold it back
        problem = problem.replace(mesh=gg.Mesh([0, 1]))
    steps = named("max_steps", advice(problem, method, max_steps=30))
    assert gg.solve(problem, method, max_steps=steps).status == "finished"


def test_a_max_step_that_cannot_arrive_is_refused_at_once():
    problem = one_field("-u", 1, 1)
    text = advice(problem, max_step=1e-4, max_steps=1000)
    assert text.startswith("max_step=0.0001 needs")
    assert gg.solve(problem, max_step=1e-4, max_steps=named("max_steps", text)).stats.steps >= 1e4


@pytest.mark.parametrize("method", ["rodas5p", "ark436", "radau", "lsoda"])
def test_a_root_of_a_field_that_runs_out(method):
    assert gg.solve(one_field("-sqrt(u)", 1, 3), method).y[-1] == pytest.approx(0, abs=1e-6)
    assert "reaction of 'u' would be NaN" in advice(one_field("-1 - sqrt(u)", 1, 3), method)


@pytest.mark.coarse
def test_leaving_the_bounds_near_an_unstable_state():
    """A front of negative values, whose zero no run looks after by itself."""
    model = gg.Model({"u": "10*u*(1 + u)"}, {"u": 1e-4}, bounds={"u": (-1, 0)})
    problem = gg.Problem(model, gg.Mesh.uniform(0, 1, 100), {"u": "-(x < 0.1)"}, (0, 8))
    with pytest.warns(gg.AccuracyWarning, match="outside its bounds"):
        text, *_ = gg.solve(problem, "cvode", rtol=1e-3, atol=1e-6).warnings
    field, atol = re.search(r"tighten .*atol={'(\w)': (.*)}", text).groups()
    tighter = gg.solve(problem, "cvode", rtol=named("rtol", text), atol={field: float(atol)})
    assert all("the mesh is too coarse" in said for said in tighter.warnings)


@pytest.mark.coarse
def test_a_loose_run_does_not_run_away_ahead_of_a_front():
    problem = gg.load_case("fast-growth")
    loose = gg.solve(problem, "bdf", rtol=1e-3)
    assert loose["v"].min() > -1e-6
    assert loose.integral("v") == pytest.approx(gg.solve(problem).integral("v"), rel=0.01)


@pytest.mark.parametrize("method", ["bdf", "radau"])
def test_a_guess_outside_the_domain_does_not_leave_its_nan_jacobian(method):
    system = gg.System(
        lambda t, y: 1e-3 - np.sqrt(y), [1], (0, 10), lambda t, y: [[-0.5 / np.sqrt(y[0])]]
    )
    assert gg.solve(system, method, rtol=1e-3).y[-1, 0] == pytest.approx(1e-6, rel=1e-2)


@pytest.mark.parametrize("method", WRAPPED)
def test_a_failure_prints_nothing_but_what_the_user_prints(method, capfd):
    def rhs(t, y):
        if t == 0:
            print("mine")
        return [math.nan if t > 5 else 1.0]

    text = advice(gg.System(rhs, [1], (0, 10)), method)
    assert "NaN" in text
    out, err = capfd.readouterr()
    assert (set(out.splitlines()), err) == ({"mine"}, "")
