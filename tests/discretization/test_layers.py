"""The default mean on layers and walls, against resistances in series."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq

import gg_mol as gg
from gg_mol.profiles import Point, Raster, SquareWave, Step, Table

ACROSS = gg.Dirichlet(1), gg.Dirichlet(0)
LINE = gg.Mesh.uniform(0, 1, 50)
SQUARE = gg.Grid(gg.Mesh.uniform(0, 1, 40), gg.Mesh.uniform(0, 1, 40))


def across(diffusivity, mesh=LINE, ends=ACROSS, axis="x", **parameters):
    model = gg.Model(diffusivity={"u": diffusivity}, parameters=parameters)
    ends = {axis: ends} if isinstance(mesh, gg.Grid) else ends
    return gg.Problem(model, mesh, {"u": 0}, (0, 1), boundary={"u": ends})


def steady(problem):
    options = {"linear_solver": "superlu"} if isinstance(problem.mesh, gg.Grid) else {}
    return gg.solve(problem, "steady", **options)


def outflow(problem, axis=0):
    """Return the steady flux through the last boundary along an axis."""
    flux = steady(problem).flux("u")
    if not isinstance(problem.mesh, gg.Grid):
        return flux[-1, -1]
    weights = problem.mesh.axes[1 - axis].volumes
    return flux[axis][-1].take(-1, axis) @ weights / weights.sum()


def stack(seed):
    """Return a mesh, the edges of some layers, and their values."""
    rng = np.random.default_rng(seed)
    geometry, size = ("slab", "slab", "cylinder", "sphere")[seed % 4], 10 ** rng.uniform(-6, 2)
    start = size * rng.uniform(0.01, 1) * (seed % 4 > 0)
    cells = rng.choice([1, 2, 7, 40])
    mesh = gg.Mesh.graded(start, start + size, cells, rng.choice([1, 5]), geometry=geometry)
    inner = start + size * rng.uniform(0, 0.99, 4)
    on_faces = rng.choice(np.r_[mesh.edges[1:-1], mesh.centres], 3)
    edges = np.unique(np.r_[mesh.span, inner, inner[0] + 1e-3 * size, on_faces])
    values = 10 ** rng.uniform(-6, 0, len(edges) - 1)
    values[rng.permutation(len(values))[:2]] = 1e-6, 1
    return mesh, edges, values * 10 ** rng.uniform(-9, 3)


def resistance(edges, values, power):
    return np.sum(np.diff((np.array, np.log, lambda r: -1 / r)[power](edges)) / values)


def given_as(kind, edges, values):
    if kind == "table":
        return Table(edges, np.r_[values, 0], steps=True)
    if kind == "callable":
        return lambda x: values[edges[1:-1].searchsorted(x)]
    branches = (f"({v}, x < {x})" for v, x in zip(values, edges[1:-1], strict=False))
    return f"piecewise({', '.join(branches)}, ({values[-1]}, True))"


@pytest.mark.coarse
def test_stacks_of_layers_have_the_exact_flux():
    for seed in range(36):  # each geometry with each kind of profile, three times
        mesh, edges, values = stack(seed)
        medium = given_as(("table", "callable", "text")[seed % 3], edges, values)
        solution = steady(across("K", mesh, K=medium))
        exact = 1 / resistance(edges, values, mesh.power)
        assert solution.flux("u")[-1, -1] * edges[-1] ** mesh.power == pytest.approx(
            exact, rel=1e-8, abs=0
        ), seed


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.coarse
def test_point_values_and_a_robin_boundary_are_exact_in_layers(seed):
    mesh, edges, values = stack(seed)
    inside, area = resistance(edges, values, mesh.power), edges[-1] ** mesh.power
    ends = gg.Dirichlet(1), gg.Robin(1 / (inside * area), values[-1], 0)  # as much again
    solution = steady(across("K", mesh, ends, K=given_as("table", edges, values)))
    drops = [resistance(edges[: k + 1], values[:k], mesh.power) for k in range(len(edges))]
    assert solution.at("u", edges)[-1] == pytest.approx(
        1 - np.array(drops) / (2 * inside), abs=1e-8
    )


FILM = "where(abs(x - 0.5) < 5e-4, 5e-4, 1)"


@pytest.mark.parametrize(
    ("medium", "mesh", "exact"),
    [
        (SquareWave(0.01, 1, 0.2), LINE, 1 / 50.5),
        (FILM, gg.Mesh.fitted(0, 1, 50, FILM), 1 / 2.999),
        ("where(abs(x - 0.503) < 0.001, 1e-3, 1)", LINE, 1 / 2.998),
        (lambda x: 1e-3 if abs(x - 0.503) < 0.001 else 1, LINE, 1 / 2.998),
        (np.tile([1, 1e-6], 25), LINE, 2 / (1 + 1e6)),
        ("1/(1 + 1e4*exp(-((x - 0.503)/1e-4)^2))", LINE, 1 / (1 + np.pi**0.5)),
        ("exp(14*x)", LINE, 14 / (1 - np.exp(-14))),
    ],
)
@pytest.mark.parametrize(("form", "gain"), [("K", 1), ("K*(1 + u)", 1.5)])
def test_layers_conduct_in_series(medium, mesh, exact, form, gain):
    assert outflow(across(form, mesh, K=medium)) == pytest.approx(gain * exact, rel=1e-8)


@pytest.mark.parametrize(
    "wall",
    ["where(x < 0.8, 1, 0)", "abs(x - 0.503) > 1e-6", "x > 0.001"],
)
@pytest.mark.parametrize("form", ["K", "K*(1 + u)", "K + K*u^2"])
@pytest.mark.coarse
def test_nothing_crosses_a_wall(wall, form):
    solution = gg.solve(across(form, K=wall))
    assert not solution["u"][:, 41:].any()
    assert np.isfinite(solution.at("u", np.linspace(0, 1, 301))).all()


@pytest.mark.parametrize("wall", ["(x - 0.503)^2", "abs(x - 0.5)"])
@pytest.mark.coarse
def test_nothing_crosses_a_point_of_infinite_resistance(wall):
    assert outflow(across(wall)) == 0


RING = "abs(sqrt((x - 1)^2 + (y - 0.5)^2) - 0.6)"


@pytest.mark.parametrize(
    "wall",
    [
        "not (0.5 < x < 0.525)",
        "abs(x - 0.503) > 1e-5",
        "abs(x - 0.3 - 0.37*y) > 1e-5",
        f"{RING} > 1e-4",
        lambda x, y: np.abs(x - 0.3 - 0.37 * y) > 0.005,
        Raster(1 - np.eye(200, k=-40) - np.eye(200, k=-41), (0, 1.7), (0, 1)),
    ],
)
@pytest.mark.parametrize("form", ["K", pytest.param("K + K*u^2", marks=pytest.mark.slow)])
@pytest.mark.coarse
def test_nothing_crosses_a_wall_in_the_plane(wall, form):
    grid = gg.Grid(gg.Mesh.uniform(0, 1.7, 17), gg.Mesh.uniform(0, 0.7, 9))
    problem = across(form, SQUARE if isinstance(wall, str) else grid, K=wall)
    last = gg.solve(problem, linear_solver="superlu", rtol=1e-2, t_eval=[1])["u"][-1]
    assert last[0].min() > 0.9
    assert np.abs(last[-1]).max() < 1e-12


@pytest.mark.parametrize(("axis", "kind"), [(0, "text"), (1, "callable"), (1, "raster")])
@pytest.mark.parametrize(("form", "gain"), [("K", 1), ("K + K*u", 1.5)])
@pytest.mark.coarse
def test_layers_in_the_plane_are_in_series_along_the_flux_and_in_parallel_across(
    axis, kind, form, gain
):
    along, beside = np.ones((2, 100))
    along[41], along[97:], beside[13], beside[52:] = 1e-4, 30, 500, 0
    pixels = np.outer(along, beside)
    raster, (s, r) = Raster(pixels.T if axis else pixels, (0, 1), (0, 1)), "yx" if axis else "xy"
    text = f"piecewise((1e-4, 0.41 < {s} < 0.42), (30, {s} > 0.97), (1, True))"
    text += f"*piecewise((500, 0.13 < {r} < 0.14), (0, {r} > 0.52), (1, True))"
    medium = {"text": text, "raster": raster, "callable": lambda x, y: raster(x, y)}[kind]
    grid = gg.Grid(gg.Mesh.uniform(0, 1, 7), gg.Mesh.graded(0, 1, 6, 2))
    problem = across(form, grid, axis=s, K=medium)
    exact = gain * beside.mean() / np.mean(1 / along)
    assert outflow(problem, axis) == pytest.approx(exact, rel=1e-8)


def test_a_periodic_medium_conducts_in_series_across_the_seam():
    medium = "where(x < 0.003 or x > 0.999, 1e-3, 1)"
    for form in ("K", "K + 0*u"):
        model = gg.Model(diffusivity={"u": form}, parameters={"K": medium})
        problem = gg.Problem(model, LINE, {"u": "x < 0.5"}, (0, 1), boundary="periodic")
        system = gg.discretize(problem)
        assert system.rhs(0, system.y0)[-1] * 0.02 == pytest.approx(1 / (0.016 + 4), rel=1e-12)


def shot(diffusivity, jump):
    """Return the flux that takes u from 1 to 0, by the Kirchhoff integral of each of two layers."""
    left, right = diffusivity

    def excess(middle):
        return quad(left, middle, 1)[0] / jump - quad(right, 0, middle)[0] / (1 - jump)

    return quad(right, 0, brentq(excess, 0, 1, xtol=1e-15))[0] / (1 - jump)


@pytest.mark.parametrize(
    ("text", "layers", "slack"),
    [
        ("where(x < 0.503, 1 + u, 1e-3*u^2)", (lambda u: 1 + u, lambda u: 1e-3 * u**2), 1e-2),
        ("where(x < 0.503, 10, 1e-3) + u", (lambda u: 10 + u, lambda u: 1e-3 + u), 1e-5),
        ("where(x < 0.503, 1e3, 1)^(1 + u)", (lambda u: 1e3 ** (1 + u), lambda u: 1), 1e-8),
    ],
)
def test_layers_that_do_not_factor_out(text, layers, slack):
    solution = gg.solve(across(text).replace(t_span=(0, 1e5)))  # the first is a front at first
    assert solution.flux("u")[-1, -1] == pytest.approx(shot(layers, 0.503), rel=slack)


@pytest.mark.parametrize("text", ["where(F, 1e-9, 1)*exp(3*u)", "where(F, 1e-9*exp(3*u), 1)"])
@pytest.mark.coarse
def test_a_film_inside_a_cell_may_depend_on_its_field(text):
    problem = across(text.replace("F", "abs(x - 0.503) < 1e-3"))
    assert outflow(problem) == pytest.approx(1e-9 * np.expm1(3) / 3 / 2e-3, rel=1e-3)


def test_many_layers_in_a_cell_that_do_not_factor_out():
    layers = gg.profiles.RandomLayers(1e-3, 1, 2000, seed=1)
    exact = 1 / np.mean(1 / (layers((np.arange(2000) + 0.5) / 2000) + 0.1))
    problem = across("K + 0.1*t", gg.Mesh.uniform(0, 1, 10), K=layers).replace(t_span=(0, 1))
    slow = problem.replace(model=gg.Model({}, {"u": "K + 0.1*t"}, {"K": layers}, capacity={"u": 0}))
    assert gg.solve(slow).flux("u")[-1, -1] == pytest.approx(exact, rel=2e-3)


@pytest.mark.coarse
def test_a_gate_that_closes_in_time_is_a_wall_from_then_on():
    solution = gg.solve(across("where(abs(x - 0.503) < 1e-4 and t > 0.5, 0, 1)"), t_eval=[0.5, 1])
    behind = solution.flux("u")[:, 25]
    assert behind[0] > 0.9
    assert behind[1] == 0


@pytest.mark.slow
@pytest.mark.parametrize("geometry", ["slab", "sphere"])
@pytest.mark.parametrize("text", ["exp(x)*(1 + u^2)", "1 + x + u^2*cos(x - t)", "2 + sin(3*x)"])
def test_smooth_media_have_order_2(text, geometry):
    mesh, ends = gg.Mesh.graded(0.2, 1, 10, 2, geometry), (gg.Robin(2, -1, 0), gg.Neumann(0))
    made = gg.manufacture(across(text, mesh, ends), {"u": "cos(2*x + t)/3"})
    study = gg.studies.space_order(made, [20, 40, 80], norm="max")
    assert study.table.order.iloc[-1] == pytest.approx(2, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("text", ["exp(x*y)", "1 + x*y + u^2"])
def test_smooth_media_in_the_plane_have_order_2(text):
    grid = gg.Grid(gg.Mesh.graded(0.5, 1, 8, 2, "cylinder"), gg.Mesh.uniform(0, 1, 8))
    made = gg.manufacture(across(text, grid), {"u": "cos(2*x + y + t)"})
    study = gg.studies.space_order(made, [8, 16, 32])
    assert study.table.order.iloc[-1] == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("mean", ["integral", "harmonic"])
def test_a_point_source_is_shared_by_conductances(mean):
    parameters = {"K": Step(1000, 1, 0.5), "L": Step(1, 1000, 0.5), "P": Point(0.5, 1), "q": "2*P"}
    model = gg.Model({"u": "P", "v": "q"}, {"u": "K", "v": "L"}, parameters)
    solution = steady(gg.Problem(model, LINE, {"u": 0, "v": 0}, (0, 1), mean, gg.Dirichlet(0)))
    assert solution.at("u", 0.75)[-1] == pytest.approx(0.25 / 1001, rel=1e-9)
    assert solution.at("v", 0.25)[-1] == pytest.approx(0.5 / 1001, rel=1e-9)


@pytest.mark.parametrize("mesh", [LINE, SQUARE], ids=["line", "plane"])
def test_a_point_beside_a_wall_stays_on_its_side(mesh):
    point = Point(0.502 if mesh is LINE else (0.502, 0.3))
    model = gg.Model({"u": "P"}, {"u": "abs(x - w) > 1e-4"}, {"P": point, "w": 0.501})
    problem = gg.Problem(model, mesh, {"u": point}, (0, 1))
    for wall, side in ((0.501, 1), (0.503, 0)):
        system = gg.discretize(problem.replace(parameters={"w": wall}))
        for densities in (system.y0, system.rhs(0, 0 * system.y0)):
            amounts = (densities * mesh.volumes.ravel()).reshape(2, -1).sum(axis=1)
            assert amounts[side] == pytest.approx(1, rel=1e-12)


@pytest.mark.parametrize(
    ("diffusivity", "velocity", "mean"),
    [
        ("K", "-K*dx(p)", "integral"),
        ("K", "-K*dx(p)", "harmonic"),
        ("K/mu", "-dx(p)*k", "integral"),
        ("K + p^2", "-(K + p^2)*dx(p)", "integral"),
    ],
)
def test_darcys_velocity_is_the_flux_of_the_pressure(diffusivity, velocity, mean):
    def carried(velocity):
        parameters = {"K": "where(0.005 < x < 0.503, 1e-2, 1)", "mu": 2, "k": "K/mu"}
        model = gg.Model({}, {"p": diffusivity}, parameters, velocity={"c": velocity})
        ends = {"p": ACROSS, "c": (gg.Dirichlet(1), gg.Neumann(0))}
        problem = gg.Problem(model, LINE, {"p": "1 - x^2", "c": "x"}, (0, 1), mean, ends)
        return (system := gg.discretize(problem)).rhs(0, system.y0)

    assert carried(velocity) == pytest.approx(carried("flux(p)"), rel=1e-12)


@pytest.mark.parametrize(
    "terms",
    [
        {"diffusivity": {"u": "K"}, "flux": {"u": "3*K"}},
        {"flux": {"u": "-K*(dx(u) - 3)"}},
    ],
)
def test_gravity_acts_through_the_same_layers(terms):
    model = gg.Model(**terms, parameters={"K": "where(0.005 < x < 0.503, 1e-4, 1)"})
    problem = gg.Problem(model, LINE, {"u": 0}, (0, 1), boundary={"u": ACROSS})
    assert outflow(problem) == pytest.approx(4 / (0.498e4 + 0.502), rel=1e-8)


def test_a_thin_layer_of_negative_diffusivity_is_refused():
    with pytest.raises(gg.InputError, match=r"diffusivity\.u: it is negative or NaN near x = 0\.5"):
        gg.solve(across("where(abs(x - 0.503) < 1e-4, -1, 1)"))
