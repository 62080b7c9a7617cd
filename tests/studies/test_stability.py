import math

import numpy as np
import pytest

import gg_mol as gg
from tests.support import Heun

SMALL = gg.load_case("periodic").replace(mesh=gg.Mesh.uniform(0, 1, 20), t_span=(0, 2))


class Euler(gg.Integrator):
    def step(self, system, t, y, dt):
        return y + dt * system.rhs(t, y)


def test_largest_stable_steps():
    steps = gg.studies.stability(SMALL, ["paper-imex", "rodas5p"]).table["largest stable dt"]
    assert steps.tolist() == [pytest.approx(2 / 70, rel=0.005), math.inf]
    heat = gg.Problem(gg.Model({"u": 0}, {"u": 1}), gg.Mesh.uniform(0, 1, 10), {"u": 1}, (0, 1))
    fastest = 400 * math.cos(math.pi / 20) ** 2
    assert gg.studies.largest_stable_step(heat, Heun()) == pytest.approx(2 / fastest, rel=0.005)
    assert gg.studies.largest_stable_step(heat, "ars222") == math.inf
    with pytest.raises(gg.InputError, match="cannot honour dt"):
        gg.studies.largest_stable_step(heat, "bdf")


@pytest.mark.parametrize("method", ["paper-imex", "ars222", "ark436", Heun()])
def test_a_mode_that_barely_grows_is_no_licence_to_blow_up(method):
    model = gg.Model({"u": "u/1000 - 8*v", "v": "8*u + v/1000", "w": "-12*w"})
    problem = gg.Problem(model, gg.Mesh([0, 1]), dict.fromkeys("uvw", 1), (0, 40))
    limit = gg.studies.largest_stable_step(problem, method)
    assert np.abs(gg.solve(problem, method, dt=0.9 * limit).y).max() < 3
    try:
        unstable = gg.solve(problem, method, dt=3 * limit)
    except gg.IntegrationError as error:
        unstable = error.solution
    assert np.abs(unstable.y).max() > 5


@pytest.mark.slow
def test_upwind_advection_has_the_limit_of_courant_and_not_that_of_its_eigenvalues():
    ends = {"u": (gg.Dirichlet(0), gg.Neumann(0))}
    model, mesh = gg.Model(velocity={"u": 1}), gg.Mesh.uniform(0, 1, 100)
    problem = gg.Problem(model, mesh, {"u": "x < 0.2"}, (0, 2), boundary=ends)
    assert gg.studies.largest_stable_step(problem, Euler()) == pytest.approx(0.01, rel=0.03)


@pytest.mark.parametrize("boundary", [None, "periodic"])
@pytest.mark.coarse
def test_the_papers_scheme_is_judged_with_its_lagged_diffusivity(boundary):
    model = gg.Model({"u": "60*cos(2*pi*x)", "g": "20*(u - g)"}, {"u": "exp(3*u - g)"})
    problem = gg.Problem(
        model, gg.Mesh.uniform(0, 1, 30), {"u": 0, "g": 0}, (0, 20), boundary=boundary
    )
    steady = gg.solve(problem, rtol=1e-10).y[-1]
    limit = gg.studies.largest_stable_step(problem, "paper-imex", times=[20])
    near = problem.replace(
        initial={"u": steady[::2] + 1e-6 * np.sin(np.arange(30)), "g": steady[1::2]}
    )

    def growth(dt):
        y = gg.solve(near.replace(t_span=(0, 400 * dt)), "paper-imex", dt=dt).y
        return np.abs(y[-1] - steady).max() / 1e-6

    assert limit < 0.08  # the reactions alone allow 0.1
    assert growth(0.95 * limit) < 1 < 100 < growth(1.1 * limit)


def test_the_stiffest_state_counts_wherever_it_lies():
    model = gg.Model({"u": "-(1 + 99*sin(pi*t)^2)*u"})
    problem = gg.Problem(model, gg.Mesh([0, 1]), {"u": 1}, (0, 1))
    assert gg.studies.largest_stable_step(problem, "paper-imex") == pytest.approx(0.02, rel=0.005)


@pytest.mark.parametrize(
    ("method", "reach"),
    [("rk4", 2.785), ("lie", 2.785), ("strang", 5.571), ("sbdf2", 4 / 3), ("cnab2", 1)],
)
def test_known_intervals_of_a_decaying_reaction(method, reach):
    problem = gg.Problem(gg.Model({"u": "-50*u"}), gg.Mesh([0, 1]), {"u": 1}, (0, 10))
    assert 50 * gg.studies.largest_stable_step(problem, method) == pytest.approx(reach, rel=0.01)
