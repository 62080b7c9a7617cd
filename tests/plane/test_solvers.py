"""Every method and every linear solver on a grid."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import linalg

import gg_mol as gg
from gg_mol.linear.arrays import aggregation
from tests.plane.support import BUMP, grid, plate, tumour
from tests.support import FIXED, ODES, Heun, needs, slopes

ODD, ACROSS = grid(97, 53), {"x": (gg.Dirichlet(1), gg.Dirichlet(0))}
GRADED = gg.Grid(*(gg.Mesh.graded(0, 1, n, 1000) for n in (97, 53)))


def in_medium(medium):
    return plate(BUMP, 1, ODD, ACROSS, "harmonic", diffusivity="A", parameters={"A": medium})


def pair(reactions, diffusivities, mesh=ODD, **terms):
    model = gg.Model(
        dict(zip("ab", reactions, strict=True)),
        dict(zip("ab", diffusivities, strict=True)),
        **terms,
    )
    return gg.Problem(model, mesh, {"a": BUMP, "b": 0}, (0, 1))


HARD = {
    "stiff coupling": lambda: pair(["1e8*(b - 2*a)", "1e8*(2*a - b)"], [1, 0.01]),
    "opposite anisotropies": lambda: pair(["1*(b - 2*a)", "1*(2*a - b)"], [(1, 1e-4), (1e-4, 1)]),
    "algebraic": lambda: pair(["a*b", "a - b"], [0.1, 1], capacity={"b": 0}),
    "a disc of 1e6": lambda: in_medium("where((x - 0.5)^2 + (y - 0.5)^2 < 0.04, 1e6, 1)"),
    "islands of 1e6": lambda: in_medium(1e6 ** (np.random.default_rng(0).random((97, 53)) < 0.4)),
    "long cells": lambda: plate(BUMP, 100, grid(64, 64, 100, 1)),
    "tall cells": lambda: plate(BUMP, 100, grid(64, 64, 1, 100)),
    "graded": lambda: plate(BUMP, 1, gg.Grid(*(gg.Mesh.graded(0, 1, n, 100) for n in (97, 53)))),
    "graded, in exchange": lambda: pair(["1e4*(b - a)", "1e4*(a - b)"], [1, 0.01], GRADED),
    "advection": lambda: plate(BUMP, 1, ODD, gg.Dirichlet("x"), velocity=(1e4, -7e3)),
    "closed, for long": lambda: plate(BUMP, 1e3, ODD),
}


@pytest.mark.parametrize("name", HARD)
@pytest.mark.slow
def test_the_default_solver_agrees_with_a_direct_one(name, monkeypatch):
    problem = HARD[name]()
    options = {"dt": problem.t_span[1], "t_eval": problem.t_span[1:]}
    direct, lu = gg.solve(problem, linear_solver="superlu", **options), linalg.splu
    monkeypatch.setattr(linalg, "splu", lambda a: lu(a) if a.shape[0] < 2000 else pytest.fail())
    found = gg.solve(problem, **options)
    assert found.stats.iterations > 0
    assert found.y == pytest.approx(direct.y, abs=1e-7 * abs(direct.y).max())


def test_an_inexact_solve_neither_shows_nor_shortens_adaptive_steps():
    problem = HARD["a disc of 1e6"]().replace(mesh=grid(41, 27))
    found, direct = (
        gg.solve(problem, linear_solver=s, rtol=1e-5) for s in ("multigrid", "superlu")
    )
    assert found.y == pytest.approx(direct.y, abs=3e-5)
    assert found.stats.steps < 1.15 * direct.stats.steps


def test_the_iterations_of_a_solve_do_not_grow_with_the_grid():
    stats = [gg.solve(plate(mesh=grid(n, n)), dt=0.5, t_eval=[1]).stats for n in (32, 256)]
    coarse, fine = (one.iterations / one.rhs for one in stats)
    assert fine < 1.5 * coarse < 25


@pytest.mark.coarse
def test_no_noise_is_seeded_ahead_of_the_tumour():
    """There v = 0 is unstable, and grows by e^20."""
    found = gg.solve(tumour(64), rtol=1e-3, t_eval=[20])
    assert abs(found["v"][-1][48:, 48:]).max() < 1e-20


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (9, 1), (2, 2), (3, 17), (5, 16)])
@pytest.mark.parametrize("boundary", [gg.Dirichlet("x + y"), "periodic"], ids=["walls", "periodic"])
@pytest.mark.coarse
def test_small_grids_against_the_exponential_of_their_matrix(shape, boundary):
    from scipy.linalg import expm

    system = gg.discretize(problem := plate(BUMP, 0.1, grid(*shape), boundary, reaction="-u"))
    matrix = system.jacobian(0, system.y0).toarray()
    steady = -np.linalg.solve(matrix, system.rhs(0, 0 * system.y0))
    exact = steady + expm(0.1 * matrix) @ (system.y0 - steady)
    assert gg.solve(problem, rtol=1e-8).y[-1] == pytest.approx(exact, abs=1e-8)


@pytest.mark.parametrize("lanes", ["1", "4", "16"])
def test_the_jacobian_is_exact_in_any_lanes(lanes, monkeypatch):
    terms = {"reaction": "dx(u)*dy(u)", "diffusivity": "1 + u^2", "flux": ("u*dy(u)", "dx(u)")}
    sides = {"x": gg.Flux("1 - u^3"), "y": (gg.Dirichlet("x"), gg.Robin(1, 1, "dx(u)"))}
    problem = plate(BUMP, 1, grid(4, 285), sides, **terms)
    usual = gg.discretize(problem)
    monkeypatch.setenv("GG_MOL_LANES", lanes)
    system, y = gg.discretize(problem), usual.y0
    step = 1e-8 * np.random.default_rng(0).normal(size=y.size)
    change = (system.rhs(0, y + step) - system.rhs(0, y - step)) / 2
    assert system.jacobian(0, y) @ step == pytest.approx(change, abs=1e-7 * abs(change).max())
    assert system.rhs(0, y) == pytest.approx(usual.rhs(0, y), abs=1e-8)


def test_ten_fields_in_fast_exchange():
    names = [f"y{k}" for k in range(10)]
    reaction = {name: f"1e6*({names[k - 1]} - {name})" for k, name in enumerate(names)}
    start = dict.fromkeys(names, 0) | {"y0": "10*(1 + cos(pi*x)*cos(pi*y))"}
    problem = gg.Problem(gg.Model(reaction, dict.fromkeys(names, 1)), grid(32, 32), start, (0, 0.1))
    found = gg.solve(problem, rtol=1e-4, t_eval=[0.1])
    assert np.ptp(found["y7"]) / 2 == pytest.approx(np.exp(-0.2 * np.pi**2), rel=5e-3)


@pytest.fixture(scope="module")
def gentle():
    problem = plate(
        "0.5 + cos(pi*x)*cos(pi*y)/4", 1, grid(5, 4), diffusivity=0.02, reaction="u - u^2"
    )
    return problem, gg.solve(problem, "radau", linear_solver="superlu", rtol=1e-13, t_eval=[1]).y


@pytest.mark.parametrize("method", FIXED)
def test_each_fixed_step_method_shows_its_order(method, gentle):
    (problem, truth), order = gentle, FIXED[method]
    dts = 2.0 ** np.array([order - 8, order - 9])
    errors = [abs(gg.solve(problem, method, dt=dt, t_eval=[1]).y - truth).max() for dt in dts]
    assert slopes(dts, errors) == pytest.approx(order, abs=0.3)
    assert errors[1] < dts[1] ** order


@pytest.fixture(scope="module")
def invasion():
    problem = tumour(12, t_span=(0, 2))
    return problem, gg.solve(problem, rtol=1e-9).y


@pytest.mark.parametrize("method", ["bdf", "radau", "ida", "cvode", "lsoda", *ODES, Heun])
@pytest.mark.slow
def test_wrapped_methods_and_a_users_own(method, invasion):
    assert gg.solve(invasion[0], method, rtol=1e-6).y == pytest.approx(invasion[1], abs=5e-5)


@pytest.mark.parametrize("method", ["lsoda", *ODES])
def test_a_band_solver_refuses_a_large_grid_by_name(method):
    with pytest.raises(gg.InputError, match=f"{method} has only a band solver"):
        gg.solve(plate(1, mesh=grid(300, 300)), method)


@pytest.mark.parametrize("solver", ["multigrid", pytest.param("cholmod", marks=needs("sksparse"))])
def test_the_papers_scheme_is_the_same_by_each_solver(solver):
    mesh = gg.Grid(gg.Mesh.graded(0, 1, 12, 3, "cylinder"), gg.Mesh.uniform(0, 1, 9), periodic="y")
    problem = tumour(t_span=(0, 0.2)).replace(
        mesh=mesh, boundary={"w": {"right": gg.Dirichlet("t")}}
    )
    found, direct = (
        gg.solve(problem, "paper-imex", dt=0.002, linear_solver=s) for s in (solver, "superlu")
    )
    assert found.y == pytest.approx(direct.y, abs=1e-10)
    assert found.y[-1] == pytest.approx(gg.solve(problem).y[-1], abs=0.01)


@needs("sksparse")
def test_cholmod_factors_a_constant_matrix_once_and_refuses_an_unsymmetric_one(monkeypatch):
    from gg_mol.linear.arrays.cholmod import Cholesky

    calls, factorize = [], Cholesky.factorize
    monkeypatch.setattr(Cholesky, "factorize", lambda *a: calls.append(0) or factorize(*a))
    problem = plate(reaction="u - u^2", capacity="1 + x")
    found = gg.solve(problem, "ars222", dt=1 / 16, t_eval=[1], linear_solver="cholmod")
    assert found.y == pytest.approx(gg.solve(problem, "ars222", dt=1 / 16, t_eval=[1]).y, abs=1e-10)
    gg.solve(
        plate(reaction="u - u^2"), "paper-imex", dt=1 / 16, t_eval=[1], linear_solver="cholmod"
    )
    assert len(calls) == 2
    with pytest.raises(gg.InputError, match="not symmetric"):
        gg.solve(plate(velocity=(1, 0)), linear_solver="cholmod")


def test_a_choice_of_solver_is_refused_where_it_means_nothing():
    for method in ("rk4", "lsoda", Heun):
        with pytest.raises(gg.InputError, match="linear_solver is no option"):
            gg.solve(plate(), method, linear_solver="superlu")
    with pytest.raises(gg.InputError, match="did you mean 'multigrid'"):
        gg.solve(plate(), linear_solver="multi-grid")


def test_a_solve_that_does_not_converge_ends_fixed_steps(monkeypatch):
    monkeypatch.setattr(aggregation, "_PASSES", 1)
    with pytest.raises(gg.IntegrationError, match=r"did not converge.*superlu"):
        gg.solve(HARD["islands of 1e6"](), dt=1)


def test_poissons_equation_between_closed_walls_keeps_the_mean_of_its_guess():
    problem = plate(3, 1, grid(40, 30), capacity=0, reaction="2*pi^2*cos(pi*x)*cos(pi*y)")
    x, y = (np.cos(np.pi * centres) for centres in problem.mesh.centres)
    assert gg.solve(problem, dt=1)["u"][-1] == pytest.approx(3 + np.outer(x, y), abs=1e-3)
    with pytest.raises(gg.InputError, match="must sum to 0"):
        gg.solve(plate(3, capacity=0, reaction="x"))


@pytest.mark.parametrize("rows", [slice(1), slice(100, 900), slice(-5, None)])
def test_aggregation_reports_a_matrix_with_empty_rows(rows):
    matrix = sparse.diags_array([-1, 2.1, -1], offsets=[-1, 0, 1], shape=(3000, 3000)).tolil()
    matrix[rows] = 0
    with np.errstate(all="ignore"):
        solve = aggregation.factorize(matrix.tocsc(), np.ones((3000, 1)), lambda _: None)
        assert np.isnan(solve(np.ones(3000)).x).all()
