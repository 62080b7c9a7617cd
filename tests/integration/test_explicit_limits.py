"""Fixed steps past a stability limit end in an error that names a step that works."""

import re

import numpy as np
import pytest

import gg_mol as gg
from tests.support import EXPLICIT, FIXED

CELLS = 50
EULERS_LIMIT = 1 / (2 * CELLS**2)  # h^2/(2 D)
MESH = gg.Mesh.uniform(0, 1, CELLS)


def heat(end, start="x < 0.3"):
    return gg.Problem(gg.Model(diffusivity={"u": 1}), MESH, {"u": start}, (0, end))


def named_step(problem, method, dt):
    with pytest.raises(gg.IntegrationError, match="stability limit") as caught:
        gg.solve(problem, method, dt=dt)
    assert np.isfinite(caught.value.solution.y).all()
    return float(re.search(r"Try dt=(\S+)$", str(caught.value))[1])


def test_eulers_limit():
    problem = heat(500 * EULERS_LIMIT)
    within = gg.solve(problem, "euler", dt=0.999 * EULERS_LIMIT)
    assert 0 <= within.y.min() <= within.y.max() <= 1
    assert named_step(problem, "euler", 1.01 * EULERS_LIMIT) == pytest.approx(EULERS_LIMIT / 2)
    found = gg.studies.largest_stable_step(problem, "euler")
    assert found == pytest.approx(EULERS_LIMIT, rel=0.005)


@pytest.mark.parametrize("method", EXPLICIT)
@pytest.mark.parametrize("steps", [5, 1000], ids=["ending finite", "overflowing"])
def test_diffusion_past_the_limit(method, steps):
    problem = heat(steps * 10 * EULERS_LIMIT)
    dt = named_step(problem, method, 10 * EULERS_LIMIT)
    assert dt >= EULERS_LIMIT / 5
    assert gg.solve(problem, method, dt=dt).y[-1] == pytest.approx(
        gg.solve(problem).y[-1], abs=1e-3
    )


@pytest.mark.parametrize(
    "method", [m for m in FIXED if gg.methods()[m].needs_parts or m in EXPLICIT]
)
@pytest.mark.parametrize("compiled", [False, True])
def test_a_reaction_past_the_limit(method, compiled):
    model = gg.Model({"u": "-200*(u - cos(t))"}, {"u": 1e-3})
    problem = gg.Problem(model, MESH, {"u": "x"}, (0, 1))
    if not compiled:
        parts = {"explicit": lambda t, y: -200 * (y - np.cos(t)), "implicit": lambda t, y: -y / 1e3}
        problem = gg.System(None, [0.0], (0, 1), **parts)
    solution = gg.solve(problem, method, dt=named_step(problem, method, 0.1))
    assert solution.y[-1] == pytest.approx(np.cos(1) + np.sin(1) / 200, abs=5e-3)


def test_the_named_step_allows_for_stiffness_that_comes_later():
    model = gg.Model({"u": "-1000*v*(u - cos(t))", "v": 1})
    problem = gg.Problem(model, gg.Mesh([0, 1]), {"u": 0, "v": 0}, (0, 5))
    assert named_step(problem, "euler", 0.1) == pytest.approx(1 / 5000)


def test_a_last_state_whose_rate_overflows():
    problem = gg.Problem(gg.Model({"u": "-u^3"}), gg.Mesh([0, 1]), {"u": 10}, (0, 0.5))
    assert named_step(problem, "euler", 0.1) <= 2 / 300


@pytest.mark.coarse
def test_advection_past_the_limit():
    model = gg.Model(diffusivity={"u": 0.011}, velocity={"u": 3})
    problem = gg.Problem(model, MESH, {"u": "x < 0.3"}, (0, 0.3), boundary="periodic")
    solution = gg.solve(problem, "rk4", dt=named_step(problem, "rk4", 0.02))
    assert solution.y[-1] == pytest.approx(gg.solve(problem).y[-1], abs=1e-4)


def test_a_mode_that_is_absent_or_still_round_off_does_no_harm():
    absent = gg.Problem(gg.Model({"u": "-1000*u", "v": "-v"}), MESH, {"u": 0, "v": 1}, (0, 0.5))
    assert gg.solve(absent, "euler", dt=0.1).y[-1, :2] == pytest.approx([0, 0.9**5])
    smooth = heat(105 * EULERS_LIMIT, "cos(pi*x)")
    solution = gg.solve(smooth, "euler", dt=1.05 * EULERS_LIMIT)
    assert solution.y == pytest.approx(gg.solve(smooth).y, abs=2e-4)


def test_an_implicit_part_may_hold_an_explicit_one_in_check():
    parts = {"explicit": lambda t, y: -30 * (y - np.cos(t)), "implicit": lambda t, y: -100 * y}
    solution = gg.solve(gg.System(None, [0.0], (0, 3), **parts), "paper-imex", dt=0.1)
    assert solution.y[-1, 0] == pytest.approx(3 / 13 * np.cos(3), abs=0.01)


@pytest.mark.parametrize("seed", range(6))
def test_no_alarm_just_within_the_limit(seed):
    """Fields of unlike sizes, with taxis, on a graded sphere."""
    rng = np.random.default_rng(seed)
    size, chi = 10.0 ** rng.uniform(-9, 9), rng.uniform(1, 10)
    model = gg.Model(
        {"n": "n*(1 - n)", "c": "S*n - c"},
        {"n": 1, "c": 1},
        {"S": size, "chi": chi},
        velocity={"n": "chi*dx(c)/S"},
    )
    mesh = gg.Mesh.graded(0, 10, 30, rng.uniform(0.5, 2), "sphere")
    problem = gg.Problem(model, mesh, {"n": "1 + (x < 3)/9", "c": "S"}, (0, 0.5))
    method = ("euler", "ssprk3", "rk4")[seed % 3]
    dt = 0.98 * gg.studies.largest_stable_step(problem, method)
    found, truth = (s["n"][-1] for s in (gg.solve(problem, method, dt=dt), gg.solve(problem)))
    assert found == pytest.approx(truth, rel=0.05)


def test_adaptive_explicit_steps_name_stiffness():
    with pytest.raises(gg.IntegrationError, match=r"stiff.*near 1e\+04.*rodas5p"):
        gg.solve(heat(1), "dopri5", max_steps=500)
