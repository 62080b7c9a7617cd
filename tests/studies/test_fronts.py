import dataclasses

import numpy as np
import pytest

import gg_mol as gg


def drawn(t, mesh, u, v):
    """A solution with given fields of x and t."""
    template = gg.solve(gg.load_case("periodic").replace(mesh=mesh, t_span=(0, 1e-3)))
    t = np.array(t)
    fields = [f(mesh.centres, t[:, None]) for f in (u, v, v)]
    return dataclasses.replace(template, t=t, y=np.stack(fields, axis=2).reshape(len(t), -1))


@pytest.mark.parametrize("sign", [1, -1])
def test_position_and_speed_of_a_known_wave_on_a_graded_mesh(sign):
    def wave(x, t):
        return (1 - np.tanh(40 * sign * (x - 0.5 - sign * 0.1 * t))) / 2

    solution = drawn([0, 0.3, 1], gg.Mesh.graded(0, 1, 300, 5), wave, wave)
    assert gg.fronts.position(solution) == pytest.approx(0.5 + sign * 0.1 * solution.t, abs=1e-5)
    assert gg.fronts.speed(solution, "v") == pytest.approx([sign * 0.1] * 2, rel=1e-4)


def test_the_gap_is_finer_than_a_cell():
    solution = drawn(
        [0, 0.2, 0.44, 0.5],
        gg.Mesh.uniform(0, 1, 10),
        lambda x, t: x - 0.7 + 0 * t,
        lambda x, t: 0.353 + t - x,
    )
    assert gg.fronts.gap(solution) == pytest.approx([0.447, 0.247, 0.007, 0])
    assert gg.fronts.gap(solution, threshold=0.1)[0] == pytest.approx(0.547)


@pytest.mark.coarse
def test_a_front_at_the_wall_warns():
    solution = gg.solve(gg.load_case("fast-growth").replace(t_span=(0, 20)))
    with pytest.warns(gg.AccuracyWarning, match="boundary at x = 1"):
        gg.fronts.speed(solution)


@pytest.mark.parametrize(
    ("d", "regime"), [(0.5, "heterogeneous"), (2.5, "hybrid"), (12.5, "homogeneous")]
)
@pytest.mark.parametrize("case", ["homogeneous", "single-jump"])
@pytest.mark.coarse
def test_regimes(case, d, regime):
    problem = gg.load_case(case).replace(parameters={"d": d, "A": 1})
    assert gg.fronts.regime(gg.solve(problem)) == regime
    assert gg.fronts.regime(gg.solve(problem, t_eval=[20])) == regime


@pytest.mark.parametrize(("mean", "difference"), [("arithmetic", 0.086), ("harmonic", 0.007)])
@pytest.mark.coarse
def test_homogenisation_agrees_with_another_program(mean, difference):
    medium = {"d": 1.5, "A": gg.profiles.SquareWave(0.01, 1, 0.02)}
    problem = gg.load_case("periodic").replace(parameters=medium, mean={"w": mean})
    study = gg.studies.homogenisation(problem, method="paper-imex", dt=0.01)
    assert study.difference == pytest.approx(difference, abs=5e-4)
    assert study.homogenises == (mean == "harmonic")


def test_homogenisation_chooses_the_saved_times():
    with pytest.raises(gg.InputError, match="give a window"):
        gg.studies.homogenisation(gg.load_case("periodic"), t_eval=[1])


@pytest.mark.parametrize(
    ("start", "left"),
    [("x < 10", gg.Dirichlet(0)), ("x < 10", gg.Dirichlet(0.85)), ("abs(x - 60) < 5", None)],
)
def test_a_speed_that_the_position_does_not_bear_out_warns(start, left):
    ends, mesh = {"u": (left, None)}, gg.Mesh.uniform(0, 130, 600)
    solution = gg.solve(
        gg.Problem(gg.models.fisher_kpp(), mesh, {"u": start}, (0, 20), boundary=ends)
    )
    with pytest.warns(gg.AccuracyWarning, match=r"but 1\.9\d? by where it crosses"):
        gg.fronts.speed(solution, "u")


def test_the_speed_in_a_sphere_is_along_the_radius():
    def wave(x, t):
        return (1 - np.tanh(40 * (x - 0.5 - 0.1 * t))) / 2

    solution = drawn([0, 1], gg.Mesh.uniform(0, 1, 300, "sphere"), wave, wave)
    assert gg.fronts.speed(solution) == pytest.approx([0.1], rel=1e-4)
