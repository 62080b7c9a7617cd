"""Seeded random models: units and the origin of time change nothing, and no dose is lost."""

import math

import numpy as np
import pytest

import gg_mol as gg
from tests.support import ADAPTIVE, UNSPLIT, tight

SEEDS = range(6)


def random_problem(seed, sizes=(1, 1, 1), length=1, duration=1, origin=0):
    """The same three fields in any units. One starts from rest, fed by an end or by the others."""
    rng = np.random.default_rng(seed)
    k = dict(zip("abcdefgh", rng.uniform(0.3, 3, 8), strict=True))
    u, v, w, s = "(u/U)", "(v/V)", "(w/W)", "((t - t0)/T)"
    reaction = {
        "u": f"U/T*(a*{u}*(1 - {u}) - b*{u}*{w})",
        "v": f"V/T*(c*{u}/(d + {u}) - e*{v}^2 + where(on < {s} < on + 0.0625, 8, 0))",
        "w": f"W/T*(source*{v} - f*{w})",
    }
    diffusivity = {"u": f"L^2/T*g*(1 + {v})/30", "w": "L^2/T*h/10"}
    is_fed = seed % 2
    units = dict(zip("UVW", sizes, strict=True)) | {"L": length, "T": duration, "t0": origin}
    others = {"source": 1 - is_fed, "on": rng.integers(8, 100) / 64}
    bounds = dict.fromkeys("uvw", (0, None))
    geometry = ("slab", "cylinder", "sphere")[seed % 3]
    mesh = gg.Mesh.graded(0, length, int(rng.integers(1, 14)), rng.uniform(0.5, 2), geometry)
    end = gg.Robin(1, 0.1 * length, f"W*{is_fed}*{s}^2")
    return gg.Problem(
        gg.Model(reaction, diffusivity, k | units | others, bounds),
        mesh,
        {"u": "U*(0.2 + 0.1*cos(3*x/L))", "v": f"V*{seed // 2 % 2}*x/L", "w": 0},
        (origin, origin + 2 * duration),
        boundary={"w": (gg.Neumann(0), end)},
    )


def in_own_units(solution, sizes):
    return solution.y.reshape(len(solution.t), -1, 3) / np.array(sizes)


@pytest.mark.parametrize("method", ADAPTIVE)
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.slow
@pytest.mark.coarse
def test_units_do_not_matter(method, seed):
    plain = gg.solve(random_problem(seed), method)
    truth = in_own_units(
        gg.solve(random_problem(seed), "radau", rtol=1e-9, atol=1e-12, t_eval=[2]), 1
    )
    powers = np.random.default_rng(seed).uniform(-15, 25, 5)
    for *sizes, length, duration in 10.0 ** np.array(
        [powers, np.roll([-15, 25, -15, 25, -15], seed)]
    ):
        scaled = gg.solve(random_problem(seed, sizes, length, duration), method)
        assert in_own_units(scaled, sizes)[-1] == pytest.approx(truth[0], abs=5e-5)
        assert in_own_units(scaled, sizes) == pytest.approx(in_own_units(plain, 1), abs=5e-5)
        assert scaled.stats.steps == pytest.approx(plain.stats.steps, rel=0.25)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.coarse
def test_the_default_method_takes_the_same_steps_in_any_units(seed):
    *sizes, length, duration = 10.0 ** np.random.default_rng(seed).uniform(-15, 25, 5)
    plain, scaled = (gg.solve(random_problem(seed, *u)) for u in ((), (sizes, length, duration)))
    assert scaled.stats.steps == plain.stats.steps
    assert in_own_units(scaled, sizes) == pytest.approx(in_own_units(plain, 1), abs=1e-9)


@pytest.mark.parametrize("method", ADAPTIVE)
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.slow
@pytest.mark.coarse
def test_the_origin_of_time_does_not_matter(method, seed):
    origin = (-1) ** seed * float(np.round(10 ** np.random.default_rng(seed).uniform(2, 9)))
    plain, moved = (
        gg.solve(random_problem(seed, origin=t), method, t_eval=[t + 2]) for t in (0, origin)
    )
    assert moved.y == pytest.approx(plain.y, abs=5e-5)


DOSES = {
    "window": "where(c < t < c + w, 1/w, 0)",
    "heaviside": "(heaviside(t - c) - heaviside(t - c - w))/w",
    "triangle": "max(0, 1 - abs(t - c)/w)/w",
    "gaussian": "exp(-((t - c)/w)^2)/(w*sqrt(pi))",
    "tanh": "(tanh(20*(t - c)/w) - tanh(20*(t - c - w)/w))/(2*w)",
    "absorbed": "where(t > c, exp(-5*(t - c)/w)*5/w, 0)",
}


@pytest.mark.parametrize("method", ADAPTIVE)
@pytest.mark.parametrize("shape", DOSES)
@pytest.mark.slow
def test_a_dose_of_any_width_anywhere_is_given_in_full(method, shape):
    rng = np.random.default_rng([len(shape), len(method)])
    for width in 10 ** np.r_[-3, -8, rng.uniform(-8, -1.5, 4)]:
        span, start = 10 ** rng.uniform(-6, 6), rng.choice([0, 1])
        dose = {"w": width * span, "c": span * rng.uniform(5 * width, 1 - 5 * width)}
        model = gg.Model({"u": DOSES[shape]}, {"u": "D"}, dose | {"D": 1 / span})
        problem = gg.Problem(model, gg.Mesh.uniform(0, 1, 3), {"u": start}, (0, span))
        found = gg.solve(problem, method, rtol=tight(method)).y[-1] - start
        assert found == pytest.approx(1, abs=1e-4), (dose, span, start)


@pytest.mark.parametrize("method", ADAPTIVE)
@pytest.mark.slow
def test_every_dose_of_a_long_course_is_given(method):
    sharp = "where(sin(2*pi*t) > cos(pi/1000), 1000, 0)"
    smooth = "exp(-(sin(pi*t)/0.003)^2)*sqrt(pi)/0.003"  # 1 + 0.003^2/4 each
    model = gg.Model({"u": f"{sharp} + {smooth}"})
    problem = gg.Problem(model, gg.Mesh([0, 1]), {"u": 0}, (0.5, 20.5))
    assert gg.solve(problem, method, rtol=tight(method)).y[-1, 0] == pytest.approx(40, rel=1e-4)


@pytest.mark.parametrize("method", UNSPLIT)
def test_a_stiff_exchange_between_fields_of_very_unlike_size(method):
    reaction = {"a": "1e6*(b*1e20 - a) - a", "b": "1e6*(a/1e20 - b)", "c": "1e-30*a - c"}
    model = gg.Model(reaction, {"a": 1, "b": 1, "c": 1})
    start = {"a": "2e20*x", "b": "2*x", "c": 0}
    solution = gg.solve(gg.Problem(model, gg.Mesh.uniform(0, 1, 30), start, (0, 2)), method)
    means = solution.y[-1].reshape(-1, 3).mean(axis=0) / [1e20, 1, 1e-10]
    assert means == pytest.approx([1 / math.e, 1 / math.e, 2 / math.e - 2 / math.e**2], rel=5e-5)
    assert solution.stats.steps < 500
