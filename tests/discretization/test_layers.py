"""The default mean on layers and walls, against resistances in series."""

import numpy as np
import pytest

import gg_mol as gg
from gg_mol.profiles import Raster, SquareWave, Table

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


def test_a_hundred_stacks_of_layers_have_the_exact_flux():
    for seed in range(100):
        mesh, edges, values = stack(seed)
        medium = given_as(("table", "callable", "text")[seed % 3], edges, values)
        solution = steady(across("K", mesh, K=medium))
        exact = 1 / resistance(edges, values, mesh.power)
        assert solution.flux("u")[-1, -1] * edges[-1] ** mesh.power == pytest.approx(
            exact, rel=1e-8, abs=0
        ), seed


@pytest.mark.parametrize("seed", range(8))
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
def test_nothing_crosses_a_wall(wall, form):
    solution = gg.solve(across(form, K=wall))
    assert not solution["u"][:, 41:].any()
    assert np.isfinite(solution.at("u", np.linspace(0, 1, 301))).all()


@pytest.mark.parametrize("wall", ["(x - 0.503)^2", "abs(x - 0.5)"])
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
@pytest.mark.parametrize("form", ["K", "K + K*u^2"])
def test_nothing_crosses_a_wall_in_the_plane(wall, form):
    grid = gg.Grid(gg.Mesh.uniform(0, 1.7, 17), gg.Mesh.uniform(0, 0.7, 9))
    problem = across(form, SQUARE if isinstance(wall, str) else grid, K=wall)
    last = gg.solve(problem, linear_solver="superlu", rtol=1e-2, t_eval=[1])["u"][-1]
    assert last[0].min() > 0.9
    assert np.abs(last[-1]).max() < 1e-12


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("kind", ["text", "callable", "raster"])
@pytest.mark.parametrize(("form", "gain"), [("K", 1), ("K + K*u", 1.5)])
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
