"""The units of the fields change nothing, whatever solves the linear systems."""

import numpy as np
import pytest
from scipy import sparse

import gg_mol as gg
from gg_mol.linear.arrays import lu
from tests.coupled.problems import line
from tests.support import needs


def exchange(unit, mesh, start, **terms):
    reactions = {"u": "v/W - u", "v": "W*u - v"}
    model = gg.Model(reactions, {"u": 1, "v": 0.01}, {"W": unit}, **terms)
    return gg.Problem(model, mesh, {"u": start, "v": 0}, (0, 10))


@pytest.mark.parametrize("solver", ["superlu", pytest.param("cholmod", marks=needs("sksparse"))])
@pytest.mark.parametrize("unit", [1e12, 1e15, 1e-40])
def test_an_exchange_on_a_grid_keeps_its_mass_and_its_steps(unit, solver):
    grid = gg.Grid(line(12), line(12))
    plain, other = (
        gg.solve(exchange(w, grid, "x"), linear_solver=solver, max_steps=100) for w in (1, unit)
    )
    assert other.integral("u") + other.integral("v") / unit == pytest.approx(0.5, abs=1e-13)
    assert other["u"] == pytest.approx(plain["u"], abs=1e-10)
    assert other.stats.steps == plain.stats.steps


@pytest.mark.parametrize("method", ["sdirk4", "ida"])
@pytest.mark.parametrize("unit", [1, 6e23, 1e-20])
def test_a_storage_beside_an_algebraic_field(unit, method):
    problem = exchange(unit, line(16), "x < 0.5", storage={"u": "u + u^3"}, capacity={"v": 0})
    root = 0.6823278038  # of u + u^3 = 1
    assert gg.solve(problem, method, max_steps=1000)["u"][-1] == pytest.approx(root, abs=1e-8)


@pytest.mark.parametrize("method", ["rodas5p", "ida"])
def test_a_constraint_may_have_units_of_its_own(method):
    def solved(unit):
        reactions = {"u": "v/W - u^2", "v": "(W*(u + 1) - v)/W/W"}
        model = gg.Model(reactions, {"u": 1, "v": "1/W/W"}, {"W": unit}, capacity={"v": 0})
        problem = gg.Problem(model, line(30), {"u": "x", "v": 0}, (0, 5))
        return gg.solve(problem, method, max_steps=1000)

    plain = solved(1)
    for other in map(solved, (1e24, 1e-24)):
        assert other["u"] == pytest.approx(plain["u"], abs=1e-10)


@pytest.mark.parametrize("method", ["rodas5p", "bdf", "radau"])
def test_a_gas_that_gathers_behind_a_membrane(method):
    model = gg.Model(diffusivity={"u": 1e-9}, lumped={"Q": "4e-19*right(flux(u))"})
    ends, mesh = (gg.Dirichlet(1e24), gg.Dirichlet("1e22*sqrt(Q)")), gg.Mesh.uniform(0, 1e-3, 50)
    problem = gg.Problem(model, mesh, {"u": 0, "Q": 0}, (0, 1e6), boundary={"u": ends})
    assert gg.solve(problem, method, max_steps=2000)["Q"][-1] == pytest.approx(1e4, rel=1e-6)


def test_a_large_field_leaves_no_round_off_in_a_small_one_that_feeds_it():
    rng, cells = np.random.default_rng(0), 30
    diffusion = sparse.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(cells, cells))
    matrix = sparse.kron(diffusion, np.eye(2)) + sparse.kron(np.eye(cells), [[0, 0], [10, 0]])
    x = rng.uniform(1, 2, 2 * cells) * np.tile([1, 1e30], cells)
    assert lu.factorize(matrix.tocsc(), 0.0, 2)(matrix @ x).x == pytest.approx(x, rel=1e-13)
