"""Limited advection, and conservation laws without viscosity."""

import numpy as np
import pytest
from scipy.optimize import brentq

import gg_mol as gg
from tests.plane.support import grid
from tests.support import slopes

LIMITERS = ["minmod", "van-leer", "mc", "koren", "superbee"]
ROUGH = "(0.1 < x and x < 0.3) + max(0, 0.8 - 8*abs(x - 0.6))"


def law(start, span, cells=100, advection="koren", boundary="periodic", mesh=None, **terms):
    model = gg.Model(**{kind: {"u": term} for kind, term in terms.items()})
    ends = boundary if boundary in (None, "periodic") else {"u": boundary}
    mesh = mesh or gg.Mesh.uniform(0, 1, cells)
    return gg.Problem(model, mesh, {"u": start}, (0, span), boundary=ends, advection=advection)


def crossing(solution, level, field="u"):
    return gg.fronts.position(solution, field, level)[-1]


def test_korens_limiter_is_that_of_hundsdorfer_and_verwer():
    u = np.random.default_rng(0).uniform(0, 1, 23)
    ahead = np.roll(u, -1) - u
    theta = np.roll(ahead, 1) / ahead
    flux = u + np.maximum(0, np.minimum(np.minimum(1, 1 / 3 + theta / 6), theta)) * ahead
    system = gg.discretize(law(u, 1, 23, velocity=1))
    np.testing.assert_allclose(system.rhs(0, u), 23 * (np.roll(flux, 1) - flux), atol=1e-12)


@pytest.mark.parametrize("limiter", LIMITERS)
@pytest.mark.parametrize(
    ("terms", "speed"),
    [
        ({"velocity": -1}, 1),
        ({"flux": "u^2/2"}, 1),
        ({"velocity": "1 - u"}, 1),
        ({"flux": "u^2/(u^2 + (1 - u)^2/50)"}, 5.5),
    ],
    ids=["linear", "Burgers", "traffic", "not convex"],
)
def test_no_limiter_increases_the_total_variation(limiter, terms, speed):
    dt, mesh = 0.45 * 0.007 / speed, gg.Mesh.graded(0, 1, 100, 1.9)
    problem = law(ROUGH, 150 * dt, advection=limiter, mesh=mesh, **terms)
    solution = gg.solve(problem, "ssprk3", dt=dt, t_eval=dt * np.arange(151))
    variation = np.abs(solution["u"] - np.roll(solution["u"], 1, axis=1)).sum(axis=1)
    assert np.diff(variation).max() < 1e-12
    assert solution.y.min() > -1e-14 and solution.y.max() < 1 + 1e-14
    np.testing.assert_allclose(solution.integral("u"), solution.integral("u")[0], rtol=1e-13)


@pytest.mark.parametrize("ratio", [1, 2])
def test_koren_has_second_order_on_a_smooth_wave(ratio):
    problem = law("sin(2*pi*x)", 1, mesh=gg.Mesh.graded(0, 1, 50, ratio), velocity=1)
    problem = problem.replace(exact={"u": "sin(2*pi*(x - t))"})
    table = gg.studies.space_order(problem, [50, 100, 200], method="ssprk3", dt=5e-4).table
    assert table.order.min() > 1.9
    assert table.error.iloc[-1] < 3e-4


@pytest.mark.parametrize("speed", [1, -1])
def test_a_straight_line_is_carried_exactly_on_a_rough_mesh(speed):
    mesh = gg.Mesh(np.cumsum(np.random.default_rng(0).uniform(1, 3, 20)))
    problem = law("x", 1, mesh=mesh, boundary=gg.Neumann(1), velocity=speed)
    system = gg.discretize(problem)
    assert system.rhs(0, system.y0)[2:-2] == pytest.approx(-speed, rel=1e-12)


def test_a_typed_limiter_gives_the_numbers_of_the_built_in_one():
    ours, typed = (
        gg.solve(law(ROUGH, 0.2, advection=scheme, velocity="1 + sin(2*pi*x)/2"), "rk4", dt=0.002).y
        for scheme in ("van-leer", "where(r > 0, 2*r/(1 + r), 0)")
    )
    np.testing.assert_allclose(typed, ours, atol=1e-13)


@pytest.mark.parametrize(("limiter", "scheme"), [("0", "upwind"), ("1", "central")])
def test_constant_limiters_are_the_plain_schemes(limiter, scheme):
    typed, plain = (gg.discretize(law(ROUGH, 1, 30, s, velocity=-2)) for s in (limiter, scheme))
    np.testing.assert_allclose(typed.rhs(0, typed.y0), plain.rhs(0, typed.y0), atol=1e-9)


@pytest.mark.parametrize(
    "method", [("ssprk3", {"dt": 0.001}), ("rodas5p", {}), ("cvode", {})], ids=str
)
def test_the_shock_of_burgers_equation_stands_where_it_should(method):
    problem = law("0.2 < x and x < 0.4", 1, 200, flux="u^2/2")
    solution = gg.solve(problem, method[0], **method[1])
    assert solution.y.min() > -1e-6 and solution.y.max() < 1 + 1e-5
    assert crossing(solution, 0.4**0.5 / 2) == pytest.approx(0.2 + 0.4**0.5, abs=0.002)


@pytest.mark.parametrize("limiter", ["minmod", "van-leer", "koren"])
def test_the_shock_of_buckley_and_leverett_stands_where_it_should(limiter):
    """Welge's tangent touches the flux at u = sqrt(a/(1 + a)), here for a = 1/2."""
    ends, height = (gg.Dirichlet(1), gg.Neumann(0)), 3**-0.5
    problem = law(0, 0.5, 400, limiter, ends, flux="u^2/(u^2 + (1 - u)^2/2)")
    solution, speed = gg.solve(problem, "ssprk3", dt=4e-4), (1 + 3**0.5) / 2
    assert crossing(solution, height / 2) == pytest.approx(0.5 * speed, abs=0.003)
    behind = brentq(lambda u: u * (1 - u) / (u**2 + (1 - u) ** 2 / 2) ** 2 - 0.8, height, 1)
    assert solution.at("u", 0.4)[-1] == pytest.approx(behind, abs=0.002)


@pytest.mark.coarse
def test_a_given_value_does_not_act_where_the_waves_leave():
    solution = gg.solve(law(1, 1, 20, boundary=(gg.Dirichlet(1), gg.Dirichlet(0.5)), flux="u^2/2"))
    assert abs(solution["u"][-1, :-3] - 1).max() < 1e-3
    assert solution.y.max() < 1 + 1e-4


def test_a_dam_breaks_as_stoker_found():
    """Shallow water in SI units, from depths of 2 m and 1 m."""
    model = gg.Model(flux={"h": "q", "q": "q^2/h + 9.81*h^2/2"})
    start, ends = {"h": "where(x < 0, 2, 1)", "q": 0}, gg.Neumann(0)
    problem = gg.Problem(
        model, gg.Mesh.uniform(-100, 100, 200), start, (0, 10), boundary=ends, advection="mc"
    )
    solution = gg.solve(problem, "ssprk3", dt=0.05)
    depth = brentq(lambda h: 2 * (2**0.5 - h**0.5) - (h - 1) * ((h + 1) / (2 * h)) ** 0.5, 1, 2)
    assert solution.at("h", 10)[-1] == pytest.approx(depth, abs=1e-3)
    speed = (9.81 * depth * (depth + 1) / 2) ** 0.5
    assert crossing(solution, (1 + depth) / 2, "h") == pytest.approx(10 * speed, abs=0.3)


def coupled(mesh, boundary):
    on_grid = isinstance(mesh, gg.Grid)

    def both(along_x, along_y):
        return (along_x, along_y) if on_grid else along_x

    model = gg.Model(
        reaction={"n": "n*(1 - n)", "c": "n - c"},
        diffusivity={"n": 0.01, "c": 1},
        velocity={"n": both("dx(c)/9 + sin(t + 1)", "n - dy(c)/9")},
        flux={"m": both("m^2/2 + n/5", "-m*c")},
        capacity={"c": 0},
    )
    start = {"n": "1 + sin(6*x)/2", "m": "cos(5*x)", "c": 1}
    ends = boundary or {"n": gg.Dirichlet(1), "m": gg.Dirichlet(0.4)}
    return gg.Problem(model, mesh, start, (0, 0.05), boundary=ends, advection="van-leer")


MESHES = {
    **{f"{n} cells": gg.Mesh.graded(0, 1, n, 1 + (n > 1)) for n in (1, 2, 3, 5, 37, 70)},
    **{f"{nx} x {ny}": grid(nx, ny) for nx, ny in [(1, 2), (5, 8), (3, 29)]},
}


@pytest.mark.parametrize(
    ("size", "boundary"),
    [
        *((size, "periodic") for size in MESHES),
        *((s, None) for s in ("3 cells", "37 cells", "3 x 29")),
    ],
)
@pytest.mark.slow
@pytest.mark.coarse
def test_the_jacobian_is_exact_and_the_compiled_solver_agrees_with_lapack(size, boundary):
    system, random = gg.discretize(coupled(MESHES[size], boundary)), np.random.default_rng(1)
    y, step = random.uniform(0.5, 1.5, system.size), 1e-7 * random.normal(size=system.size)
    change = (system.rhs(0, y + step) - system.rhs(0, y - step)) / 2
    np.testing.assert_allclose(system.jacobian(0, y) @ step, change, atol=1e-6 * abs(change).max())
    problem = system.problem.replace(
        initial=dict(
            zip(
                system.fields,
                (y.reshape(*MESHES[size].shape, 3)[..., k] for k in range(3)),
                strict=True,
            )
        )
    )
    system = gg.discretize(problem)
    on_arrays = gg.System(system.rhs, system.y0, (0, 1e-3), system.jacobian, mass=system.mass)
    ours, theirs = (
        gg.solve(p, "backward-euler", dt=1e-3, t_eval=[1e-3])
        for p in (problem.replace(t_span=(0, 1e-3)), on_arrays)
    )
    np.testing.assert_allclose(ours.y, theirs.y, atol=1e-8)


def test_the_fluxes_of_a_solution_are_those_of_the_run():
    problem = law(ROUGH, 1, 21, boundary=gg.Dirichlet(0.3), flux="u^2/2", diffusivity=0.01)
    system = gg.discretize(problem)
    fluxes = gg.solve(problem, t_eval=[0]).flux("u")[0]
    np.testing.assert_allclose(-21 * np.diff(fluxes), system.rhs(0, system.y0), atol=1e-12)


@pytest.mark.parametrize("axis", [0, 1])
def test_data_that_vary_along_one_axis_give_the_result_of_a_mesh(axis):
    line = law(ROUGH, 0.2, 45, boundary=None, flux="u^2/2")
    flux, shape, start = ("u^2/2", 0), (45, 3), ROUGH
    if axis:
        flux, shape, start = flux[::-1], shape[::-1], ROUGH.replace(" x", " y").replace("(x", "(y")
    plane = law(start, 0.2, mesh=grid(*shape), boundary=None, flux=flux)
    expected, found = (gg.solve(p, "rodas4p", dt=0.002)["u"][-1] for p in (line, plane))
    np.testing.assert_allclose(found.take(1, 1 - axis), expected, atol=1e-8)


def test_a_rotating_block_stays_within_its_bounds():
    block = "abs(x - 0.5) < 0.125 and abs(y - 0.7) < 0.125"
    problem = law(
        block, np.pi / 2, mesh=grid(48, 48), boundary=None, velocity=("0.5 - y", "x - 0.5")
    )
    solution = gg.solve(problem, "ssprk3", dt=0.008)
    assert solution.y.min() > -1e-14 and solution.y.max() < 1 + 1e-6
    assert solution.at("u", (0.3, 0.5))[-1] > 0.99


def test_a_manufactured_solution_with_diffusion_has_second_order():
    blank = law(
        0,
        0.5,
        20,
        "mc",
        gg.Dirichlet(0),
        mesh=gg.Mesh.uniform(1, 2, 20, "sphere"),
        flux="u^2/2",
        diffusivity=0.1,
    )
    made = gg.manufacture(blank, {"u": "1 + exp(-t)*sin(x - 0.6)"})
    table = gg.studies.space_order(made, [160, 320, 640], norm="max").table
    assert slopes(1 / table.cells, table.error)[-1] == pytest.approx(2, abs=0.1)
    assert table.error.iloc[-1] < 2e-5


@pytest.mark.parametrize(
    ("advection", "words"),
    [
        ("(r + abs(r))/(1 + r)", "no finite value at r = -1"),
        ("min(1, theta)", "theta"),
        ("vanleer", "did you mean 'van-leer'"),
        ({"u": "upwind"}, "A flux takes 'central' or a limiter"),
    ],
)
def test_a_wrong_limiter_is_refused(advection, words):
    with pytest.raises(gg.InputError, match=words):
        law(0, 1, advection=advection, flux="u^2/2")
