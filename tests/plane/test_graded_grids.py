"""The compiled multigrid on graded grids: it is right, quick to converge, and needs no fallback."""

import numpy as np
import pytest

import gg_mol as gg
from gg_mol.linear.arrays import aggregation
from gg_mol.refinement import driver
from tests.plane.support import BUMP, plate

AGGREGATION = aggregation.factorize
CORNER = {"left": gg.Dirichlet(1), "top": gg.Dirichlet(0)}
DISC = "where((x - 0.5)^2 + (y - 0.5)^2 < 0.04, 1e6, 1)"


def graded(nx=30, ny=53, ratios=(1e3, 1e3), geometry="slab", **options):
    along_x = gg.Mesh.graded(0, 1, nx, ratios[0], geometry)
    return gg.Grid(along_x, gg.Mesh.graded(0, 1, ny, ratios[1]), **options)


def with_jumps():
    widths = np.concatenate([np.geomspace(*ends, 15) for ends in [(1, 1e-4), (0.01, 1), (1e-3, 1)]])
    mesh = gg.Mesh(np.append(0, np.cumsum(widths) / widths.sum()))
    return gg.Grid(mesh, mesh)


def in_medium(medium, mesh):
    return plate(BUMP, 1, mesh, CORNER, "harmonic", diffusivity=medium)


def pair(reactions, diffusivities, mesh, **terms):
    model = gg.Model(reactions, dict(zip("ab", diffusivities, strict=True)), **terms)
    return gg.Problem(model, mesh, {"a": BUMP, "b": 0}, (0, 1))


def one_step(problem, **options):
    return gg.solve(problem, dt=problem.t_span[1], t_eval=problem.t_span[1:], **options)


@pytest.fixture(autouse=True)
def no_fallback_and_no_check_of_the_mesh(monkeypatch):
    monkeypatch.setattr(driver, "coarseness", lambda _: None)
    monkeypatch.setattr(aggregation, "factorize", lambda *_: pytest.fail("it fell back"))


EXCHANGE = {"a": "1e4*(b - a)", "b": "1e4*(a - b)"}
CASES = {  # each with the most iterations for a step; a uniform grid takes about 140
    "jumps in width": (lambda: plate(BUMP, 1, with_jumps(), CORNER), 300),
    "all but steady": (lambda: plate(BUMP, 1e9, graded(), CORNER), 200),
    "a closed cylinder": (lambda: plate(BUMP, 1, graded(geometry="cylinder")), 200),
    "periodic": (lambda: plate(BUMP, 1, graded(ny=56, periodic=["x", "y"])), 200),
    "two cells round": (lambda: plate(BUMP, 1, graded(2, periodic="x")), 100),
    "advection": (lambda: plate(BUMP, 1, graded(), CORNER, velocity=(-30, -20)), 300),
    "a layer": (lambda: in_medium("where(abs(y - 0.3) < 0.1, 1e-6, 1)", graded()), 150),
    "a disc": (lambda: in_medium(DISC, graded(48, ratios=(30, 30))), 120),
    "exchange": (lambda: pair(EXCHANGE, [1, 0.01], graded(periodic="x")), 150),
    "algebraic": (
        lambda: pair({"a": "a*b", "b": "a - b"}, [0.1, 1], graded(), capacity={"b": 0}),
        200,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_step_agrees_with_a_direct_solver_in_few_iterations(name):
    problem, most = CASES[name]
    found, direct = (one_step(problem(), linear_solver=s) for s in ("multigrid", "superlu"))
    assert found.y == pytest.approx(direct.y, abs=1e-7)
    assert 0 < found.stats.iterations < most


@pytest.mark.parametrize("ratios", [(100, 100), (1e4, 1), (1, 1e4), (1e-4, 1e-4)])
def test_the_iterations_are_those_of_a_uniform_grid_at_any_size(ratios):
    uniform, coarse, fine = (
        one_step(plate(BUMP, 1, graded(n, n, its), CORNER)).stats.iterations
        for n, its in [(64, (1, 1)), (32, ratios), (150, ratios)]
    )
    assert fine < 1.3 * coarse
    assert fine < 1.3 * uniform


def test_the_fallback_catches_islands_that_defeat_the_cycle(monkeypatch):
    calls = []
    monkeypatch.setattr(aggregation, "factorize", lambda *a: calls.append(0) or AGGREGATION(*a))
    medium = {"A": 1e6 ** (np.random.default_rng(0).random((48, 53)) < 0.4)}
    problem = plate(BUMP, 1, graded(48), CORNER, "harmonic", diffusivity="A", parameters=medium)
    found, direct = (one_step(problem, linear_solver=s) for s in ("multigrid", "superlu"))
    assert calls
    assert found.y == pytest.approx(direct.y, abs=1e-7)
