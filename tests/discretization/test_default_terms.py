"""Parameters within terms, conservation laws and ill-posed fluxes, under the default options."""

import numpy as np
import pytest

import gg_mol as gg
from gg_mol.description.problem import lowered
from gg_mol.profiles import Ramp, Step

LINE = gg.Mesh.uniform(0, 1, 50)
SQUARE = gg.Grid(gg.Mesh.uniform(0, 1, 12), gg.Mesh.uniform(0, 1, 12))


def problem_of(model, start=0, end=1, mesh=LINE, **more):
    return gg.Problem(model, mesh, dict.fromkeys(model.fields, start), (0, end), **more)


@pytest.mark.parametrize("depth", ["1 - x", Ramp(1, 0, 0, 1), lambda x: 1 - x])
@pytest.mark.parametrize("k", [50, 500])
def test_a_parameter_in_a_term_acts_as_if_it_were_written_in(depth, k):
    parameters = {"depth": depth, "k": k}
    model = gg.Model({"u": "k*exp(-k*depth)", "v": "k*exp(-k*depth - t)"}, {"u": 1}, parameters)
    solution = gg.solve(problem_of(model))
    assert solution["u"][-1].mean() == pytest.approx(1, rel=1e-6)
    assert solution["v"][-1].mean() == pytest.approx(1 - np.exp(-1), rel=1e-5)
    assert solution.integral("k*exp(-k*depth)")[-1] == pytest.approx(1, rel=1e-9)


def test_a_parameter_along_a_side_and_in_a_capacity():
    parameters = {"depth": "1 - y", "rho": Step(1, 9, 0.51), "c": Step(9, 1, 0.51)}
    model = gg.Model({}, {"u": 1}, parameters, capacity={"u": "rho*c"})
    ends = {"u": {"left": gg.Flux("500*exp(-500*depth)")}}
    solution = gg.solve(problem_of(model, mesh=SQUARE, boundary=ends), linear_solver="superlu")
    assert solution["u"][-1].mean() == pytest.approx(1 / 9, rel=1e-6)


def test_a_parameter_that_is_a_function_of_time_is_refused():
    with pytest.raises(gg.InputError, match=r"parameters\.k is a callable of t.*gg\.Series"):
        gg.Model({"u": "k"}, parameters={"k": lambda t: t})


def test_a_degenerate_diffusion_written_as_a_flux_heeds_a_given_value():
    ends = {"u": (gg.Dirichlet(0), None)}
    written, usual = (
        gg.solve(problem_of(gg.Model({"u": 1}, **terms), end=20, boundary=ends))
        for terms in ({"flux": {"u": "-u*dx(u)"}}, {"diffusivity": {"u": "u"}})
    )
    assert written.at("u", 1)[-1] == pytest.approx(1, abs=1e-3)
    assert written.y == pytest.approx(usual.y, abs=1e-6)


@pytest.mark.parametrize(
    ("flux", "speed", "diffusivity"),
    [("u^2/2", 0.5, {}), ("u", 1, {"u": 0}), ("u^2/(u^2 + (1 - u)^2/2)", None, {})],
)
def test_a_conservation_law_makes_no_new_extremes(flux, speed, diffusivity):
    model, ends = gg.Model({}, diffusivity, flux={"u": flux}), (gg.Dirichlet(1), gg.Neumann(0))
    mesh = gg.Mesh.uniform(0, 1, 100)
    solution = gg.solve(problem_of(model, "x < 0.3", 0.5, mesh, boundary={"u": ends}))
    assert (solution.y.min(), solution.y.max()) == pytest.approx((0, 1), abs=1e-4)
    if speed:
        assert solution.x[solution.y[-1] > 0.5][-1] == pytest.approx(0.3 + speed / 2, abs=0.01)


def test_a_linear_flux_carries_a_wave_better_than_central_differences():
    problem = problem_of(gg.Model(flux={"u": "u"}), "sin(2*pi*x)", boundary="periodic")
    limited, central = (gg.solve(one).y for one in (problem, problem.replace(advection="central")))
    assert np.abs(limited[-1] - limited[0]).mean() < np.abs(central[-1] - central[0]).mean()


KDV = {"reaction": {"w": "-w"}, "flux": {"u": "3*u^2 + w", "w": "-dx(u)"}, "capacity": {"w": 0}}


@pytest.mark.parametrize(
    ("terms", "limited"),
    [
        ({"flux": {"h": "q", "q": "q^2/h + h^2/2"}}, "hq"),
        ({"flux": {"u": "v*u^2"}, "diffusivity": {"v": 1}}, "u"),
        ({"velocity": {"u": "1 - u"}}, "u"),
        ({"flux": {"u": "v", "v": "u"}}, ""),
        ({"reaction": {"u": "v"}, "flux": {"v": "-dx(u)"}}, ""),
        ({"flux": {"u": "u^2/2"}, "diffusivity": {"u": 0.1}}, ""),
        (KDV, ""),
        (KDV | {"reaction": {"w": "-w", "u": "-dx(w)"}, "flux": {"u": "u^2", "w": "-dx(u)"}}, ""),
        (KDV | {"reaction": {"w": "-w", "u": "w"}, "flux": {"u": "u^2", "w": "-dx(u)"}}, ""),
    ],
)
def test_waves_that_need_no_limiter_get_none(terms, limited):
    problem = problem_of(gg.Model(**terms), 1, boundary="periodic")
    limiter = "koren" if limited[1:] else "van-leer"
    assert lowered(problem).structure.advections == dict.fromkeys(limited, limiter)
    assert not lowered(problem.replace(advection="central")).structure.equations.limiters


@pytest.mark.parametrize(
    ("terms", "mesh"),
    [
        ({"diffusivity": {"u": 1}, "flux": {"u": ("-2*dy(u)", "-2*dx(u)")}}, SQUARE),
        ({"diffusivity": {"u": 1}, "flux": {"u": ("0", "1.1*dy(u)")}}, SQUARE),
        ({"flux": {"u": "dx(u)"}}, LINE),
        ({"flux": {"u": "(x > 0.9)*2*dx(u)"}, "diffusivity": {"u": 1}}, LINE),
        ({"diffusivity": {"u": 1, "v": 1}, "flux": {"u": "-4e6*dx(v)", "v": "-1e-6*dx(u)"}}, LINE),
        ({"reaction": {"u": "v"}, "flux": {"v": "dx(u)"}}, LINE),
        (KDV | {"flux": {"u": "-dx(w)", "w": "-dx(u)"}}, LINE),  # u_t = u_xxxx
        ({"reaction": {"u": 3}, "flux": {"u": "1e-3*(u - 3)*dx(u)"}}, LINE),  # once u is past 3
        ({"diffusivity": {"u": 1, "v": 1}, "flux": {"u": "-3*flux(v)", "v": "-dx(u)"}}, LINE),
        ({"diffusivity": {"u": 1}, "velocity": {"u": "2*dx(u)"}}, LINE),
        ({"flux": {"u": "v", "v": "-u"}}, LINE),  # Laplace's equation in x and t
    ],
)
def test_ill_posed_fluxes_are_refused(terms, mesh):
    with pytest.raises((gg.InputError, gg.IntegrationError), match=r"ill-posed for field '[uv]'"):
        gg.solve(problem_of(gg.Model(**terms), "1 + 0.01*cos(pi*x)", mesh=mesh))


@pytest.mark.parametrize(
    ("terms", "mesh"),
    [
        (KDV | {"flux": {"u": "u^2/2 + dx(u) + 1e-2*dx(w)", "w": "-dx(u)"}}, LINE),  # Kuramoto
        (KDV | {"reaction": {"w": "u^3 - u - w"}, "flux": {"u": "-dx(w)", "w": "dx(u)/100"}}, LINE),
        ({"flux": {"u": "dx(v)", "v": "-dx(u)"}}, LINE),  # Schroedinger
        ({"diffusivity": {"u": 1}, "flux": {"u": ("-dy(u)", "-dx(u)")}}, SQUARE),  # along one line
    ],
)
def test_well_posed_fluxes_run(terms, mesh):
    model = gg.Model(**terms)
    solution = gg.solve(problem_of(model, "0.1*cos(2*pi*x)", 0.01, mesh, boundary="periodic"))
    assert solution.integral("u") == pytest.approx(0, abs=1e-7)


def test_a_fourth_derivative_needs_no_diffusivity_beside_it():
    fluxes = {"u": "-(1 - u^2)*dx(w)", "w": "1e-3*dx(u)"}
    model = gg.Model({"w": "u^3 - u - w"}, flux=fluxes, capacity={"w": 0})
    solution = gg.solve(problem_of(model, "0.1*cos(7*pi*x)", 0.1))
    assert np.ptp(solution["u"][-1]) > 1
    assert not solution.warnings


def test_a_diffusion_written_as_a_flux_may_vanish_at_a_given_value():
    model, ends = gg.Model(flux={"u": "-k*dx(u)"}, parameters={"k": 0}), gg.Dirichlet(1)
    assert not gg.solve(problem_of(model, boundary=ends)).y.any()
