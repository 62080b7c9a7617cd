import itertools
import math

import numpy as np
import pytest
from scipy.integrate import quad

import gg_mol as gg
from gg_mol.profiles import (
    Ramp,
    RandomField,
    RandomLayers,
    Raster,
    Sinusoid,
    SquareWave,
    Step,
    Table,
    effective_diffusivity,
)

EDGES = [0, 0.13, 0.3001, 0.55, 0.9, 1]


def averages(profile, mesh):
    return gg.discretize(gg.Problem(gg.Model({"u": 0}), mesh, {"u": profile}, (0, 1))).y0


@pytest.mark.parametrize(("power", "geometry"), [(0, "slab"), (1, "cylinder"), (2, "sphere")])
@pytest.mark.parametrize(
    ("profile", "function"),
    [
        (Step(1, 5, 0.3), lambda x: 1 if x < 0.3 else 5),
        (Ramp(1, 5, 0.3, 0.7), lambda x: min(max(10 * x - 2, 1), 5)),
        (Sinusoid(1, 3, 50), lambda x: 2 + math.sin(50 * x)),
        (SquareWave(1, 5, 0.4, 0.25), lambda x: 5 if x % 0.4 < 0.1 else 1),
        (Table([0, 0.3, 1], [0, 3, 3]), lambda x: min(10 * x, 3)),
        (Table([0, 0.3, 1], [2, 3, 9], steps=True), lambda x: 2 if x < 0.3 else 3),
        ("abs(x - 0.3) + where(x^2 < 0.49, 1, 0)", lambda x: abs(x - 0.3) + (x < 0.7)),
        (None, lambda x: 1 if x < 0.3 else math.exp(x)),
        (None, lambda x: np.sin(x) / x),
        (None, lambda x: np.sqrt(x)),
    ],
)
def test_cell_averages_are_exact(profile, function, power, geometry):
    mesh, breaks = gg.Mesh(EDGES, geometry), np.arange(1, 10) / 10
    expected = [
        quad(lambda x: function(x) * x**power, a, b, points=breaks, epsabs=1e-14, epsrel=1e-13)[0]
        * (power + 1)
        / (b ** (power + 1) - a ** (power + 1))
        for a, b in itertools.pairwise(EDGES)
    ]
    assert averages(profile or function, mesh) == pytest.approx(expected, abs=1e-12)


def test_a_callable_that_cannot_be_averaged_is_refused():
    noise = np.random.default_rng(0).random
    with pytest.raises(gg.InputError, match=r"initial\.u.*does not converge"):
        averages(lambda x: noise(x.shape), gg.Mesh(EDGES))
    with pytest.raises(gg.InputError, match="shape"):
        averages(lambda x: np.ones(3), gg.Mesh(EDGES))


def test_random_layers_depend_on_the_seed_alone():
    medium = RandomLayers(1, 2, layers=4, seed=7)
    values = averages(medium, gg.Mesh.uniform(0, 1, 4))
    assert values == pytest.approx(1 + np.random.default_rng(7).random(4))
    assert averages(medium, gg.Mesh.uniform(0, 1, 8)) == pytest.approx(np.repeat(values, 2))


def test_effective_diffusivity():
    assert effective_diffusivity(Sinusoid(0.01, 1, 100)) == pytest.approx(0.1, rel=1e-12)
    assert effective_diffusivity(SquareWave(1, 4, 0.1, 0.2)) == pytest.approx(1 / 0.85, rel=1e-12)
    assert effective_diffusivity("1/(2 + cos(x))", 2 * math.pi) == pytest.approx(0.5, rel=1e-12)
    with pytest.raises(gg.InputError, match="period="):
        effective_diffusivity(np.exp)
    with pytest.raises(gg.InputError, match="positive"):
        effective_diffusivity(Sinusoid(-1, 1, 3))


@pytest.mark.parametrize(
    "D3", [Step(2, 8, 3), Sinusoid(2, 8, 1.5), "5 + 3*sin(x)", lambda x: 5 + 3 * np.cos(x)]
)
def test_the_scaled_model_is_the_dimensional_one(D3):
    numbers = {"rho1": 2, "rho2": 3, "rho3": 5, "delta1": 0.7, "delta3": 11, "kappa2": 4, "D2": 0.1}
    units = gg.models.TissueUnits(
        **numbers, D3=D3, D3_max=None if isinstance(D3, Step | Sinusoid) else 8
    )
    model = gg.Model(
        {
            "U": "rho1*U*(1 - U/6) - delta1*U*W",
            "V": "rho2*V*(1 - V/kappa2)",
            "W": "rho3*V - delta3*W",
        },
        {"V": "D2*(1 - U/6)", "W": "D3"},
        numbers | {"D3": D3},
    )
    v = np.linspace(1, 0, 12)
    length, end = float(units.length(3)), float(units.time(2))
    raw = gg.Problem(
        model, gg.Mesh.uniform(0, length, 12), {"U": 6 - 6 * v, "V": 4 * v, "W": 0}, (0, end)
    )
    scaled = gg.models.gatenby_gawlinski(**units.parameters())
    scaled = gg.Problem(scaled, gg.Mesh.uniform(0, 3, 12), {"u": 1 - v, "v": v, "w": 0}, (0, 2))
    assert gg.solve(raw)["U"] == pytest.approx(6 * gg.solve(scaled)["u"], abs=1e-5)
    assert units.speed(1.5) == pytest.approx(length / end)


@pytest.mark.parametrize("D3", [RandomField(2, 0.3, 1.5), Raster([[1, 2], [3, 8]], (0, 4), (0, 6))])
def test_a_medium_in_the_plane_is_scaled_too(D3):
    numbers = dict.fromkeys(["rho2", "rho3", "delta1", "delta3", "kappa2", "D2"], 1)
    scaled = gg.models.TissueUnits(rho1=2, **numbers, D3=D3, D3_max=8).parameters()["A"]
    x, y = np.array([0.3, 1.2, 1.7]), np.array([2, 0.4, 1.9])
    assert scaled(x, y) == pytest.approx(D3(2 * x, 2 * y) / 8)


def test_random_layers_that_end_too_soon_give_advice_that_works():
    def problem(**options):
        layers = gg.profiles.RandomLayers(0.1, 1, 25, 0, **options)
        model = gg.Model(diffusivity={"u": "A"}, parameters={"A": layers})
        return gg.Problem(model, gg.Mesh.uniform(0, 2, 50), {"u": 1}, (0, 1))

    with pytest.raises(gg.InputError, match=r"Give it stop=2\.0$"):
        problem()
    assert gg.solve(problem(stop=2.0)).y == pytest.approx(1)
