"""Problems in the plane whose answers come from elsewhere."""

import numpy as np
import pytest

import gg_mol as gg
from tests.plane.support import BUMP, grid, plate
from tests.support import slopes

ACROSS = {"x": (gg.Dirichlet(1), gg.Dirichlet(0))}


def conductivity(medium, cells, mean, boundary=ACROSS, axis=0):
    """Return the steady flux across the unit square, for a difference of 1."""
    mesh = grid(cells, cells)
    problem = plate(
        0, 1, mesh, boundary, mean, diffusivity="A", capacity=0, parameters={"A": medium}
    )
    return gg.solve(problem, t_eval=[1]).flux("u")[axis].take(0, 1 + axis).mean()


def test_the_heat_equation_of_sundials():
    """The values are sums of the Fourier series of SUNDIALS' example idaHeat2D."""
    times, known, errors = [0.01, 0.04, 0.16], [0.8464141730, 0.4820896483, 0.0452668112], []
    for cells in (32, 64):
        problem = plate("16*x*(1 - x)*y*(1 - y)", 0.16, grid(cells, cells), gg.Dirichlet(0))
        errors.append(abs(gg.solve(problem, t_eval=times).at("u", (0.5, 0.5)) - known).max())
    assert errors[1] < 6e-4
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.05)


def test_a_full_tensor():
    exact, cross = "exp(-(x^2 - 2*x*y + 2*y^2)/(2*t))/t", ("-dy(u)/2", "-dx(u)/2")
    model = gg.Model(diffusivity={"u": (1, 0.5)}, flux={"u": cross})
    mesh = gg.Grid(gg.Mesh.graded(-2, 3, 20, 2), gg.Mesh.uniform(-1, 2, 12))
    start = {"u": "exp(-(x^2 - 2*x*y + 2*y^2)/2)"}
    problem = gg.Problem(
        model, mesh, start, (1, 2), boundary=gg.Dirichlet(exact), exact={"u": exact}
    )
    study = gg.studies.space_order(problem, [40, 80, 160], norm="max")
    assert study.fits.order.item() == pytest.approx(2, abs=0.15)
    assert study.table.error.iloc[-1] < 1e-4


def test_the_food_web_of_sundials_against_a_direct_solve():
    model = gg.Model(
        {"p": "p*(b - p - 5e-7*q)", "q": "q*(-b + 1e4*p - q)"},
        {"p": 1, "q": 0.05},
        {"b": "1 + 50*x*y + 1000*sin(4*pi*x)*sin(4*pi*y)"},
        capacity={"q": 0},
    )
    start = {"p": "10 + (16*x*(1 - x)*y*(1 - y))^2", "q": 1e5}
    problem = gg.Problem(model, grid(20, 20), start, (0, 1))
    found = gg.solve(problem, t_eval=[0.01, 1])
    direct = gg.solve(problem, "ida", linear_solver="superlu", rtol=1e-8, t_eval=[0.01, 1])
    assert found.stats.iterations > 0 == direct.stats.iterations
    assert found.y == pytest.approx(direct.y, rel=1e-5)


@pytest.mark.parametrize(
    ("mean", "smooth", "checkerboard"),
    [("arithmetic", 1.001075, 1.494), ("harmonic", 0.998926, 0.657), ("geometric", 1, 1.027)],
)
@pytest.mark.coarse
def test_the_duality_of_keller_and_dykhne(mean, smooth, checkerboard):
    """Both media conduct 1. The figures are those of a separate five-point code."""
    wave = np.cos(np.pi * grid(32, 32).x.centres)
    assert conductivity(np.exp(2 * np.outer(wave, wave)), 32, mean) == pytest.approx(
        smooth, abs=1e-6
    )
    squares = gg.profiles.Raster([[10, 0.1], [0.1, 10]], (0, 1), (0, 1))
    assert conductivity(squares, 128, mean) == pytest.approx(checkerboard, abs=1e-3)


@pytest.mark.parametrize("medium", ["where(x < 0.37, 5, 0.2)", "where(x < 0.37 + 0*y, 5, 0.2)"])
def test_layers_are_in_series_across_and_in_parallel_along(medium):
    series, parallel = 1 / (0.37 / 5 + 0.63 / 0.2), 0.37 * 5 + 0.63 * 0.2
    # The second is not known to be straight, and is followed to an eighth of a cell.
    slack = 4.8 / (8 * 12) / parallel if "y" in medium else 1e-9
    assert conductivity(medium, 12, "integral") == pytest.approx(series, rel=slack)
    along = {"y": ACROSS["x"]}
    assert conductivity(medium, 12, "integral", along, 1) == pytest.approx(parallel, rel=slack)


def test_a_log_normal_medium_conducts_as_its_geometric_mean():
    """Matheron's result. The arithmetic mean of this medium is 3.3, and the harmonic one 1.2."""
    medium = gg.profiles.RandomField(median=2, sigma=1, length=0.01, seed=1)
    assert conductivity(medium, 192, "geometric") == pytest.approx(2, rel=0.07)


def test_a_cylinder_cools_by_a_mode_of_bessel():
    from scipy.special import j0, jn_zeros

    zero, errors = jn_zeros(0, 1)[0], []
    for cells in (12, 24):
        mesh = grid(cells, cells, 1, 2, "cylinder")
        problem = plate(
            lambda r, z: j0(zero * r) * np.sin(np.pi * z / 2), 0.1, mesh, gg.Dirichlet(0)
        )
        found = gg.solve(problem)["u"]
        errors.append(abs(found[-1] - found[0] * np.exp(-0.1 * (zero**2 + np.pi**2 / 4))).max())
    assert errors[1] < 6e-4
    assert slopes([2, 1], errors) == pytest.approx(2, abs=0.15)


def mixed(mesh, boundary, along):
    """Every kind of term at once, moving `along` one axis."""
    x, dx = ("x", "dx") if along == 0 else ("y", "dy")

    def pair(term):
        return term if isinstance(mesh, gg.Mesh) else (term, 0)[:: 1 - 2 * along]

    model = gg.Model(
        {"n": f"n*(1 - n) + 0.1*{dx}(c) + where({x} < 0.33, s, 0)", "c": "n - c"},
        {"n": f"0.1*(1 + n^2 + {x})", "c": "A"},
        {"A": f"1 + 3*({x} > 0.52)", "s": gg.Series([0, 0.2, 1], [0, 1, 0])},
        velocity={"n": pair(f"{dx}(c)")},
        flux={"n": pair("0.1*n^2")},
        capacity={"n": f"1 + {x}", "c": 0},
    )
    ends = {"n": (gg.Flux("1 - n^3"), gg.Robin(1, 1, "t")), "c": (gg.Dirichlet("1 + t"), None)}
    boundary = ends if boundary is None else {f: {boundary: pair} for f, pair in ends.items()}
    start = {"n": f"0.5 + 0.3*sin(5*{x})", "c": 1}
    return gg.Problem(model, mesh, start, (0, 0.5), {"c": "harmonic"}, boundary)


@pytest.mark.parametrize(("along", "geometry"), [(0, "cylinder"), (1, "slab")])
def test_data_that_vary_along_one_axis_give_the_result_of_one_dimension(along, geometry):
    line, other = gg.Mesh.graded(0.1, 1, 19, 3, geometry), gg.Mesh.graded(0, 2, 5, 2)
    flat = gg.solve(mixed(line, None, 0), dt=0.05)
    plane = gg.solve(mixed(gg.Grid(*(line, other)[:: 1 - 2 * along]), "xy"[along], along), dt=0.05)
    for field in "nc":
        lines = np.moveaxis(plane[field], 2 - along, 0)
        assert lines == pytest.approx(np.broadcast_to(flat[field], lines.shape), abs=1e-10)
    assert plane.flux("n")[along].take(2, 2 - along) == pytest.approx(flat.flux("n"), abs=1e-9)
    assert abs(plane.flux("n")[1 - along]).max() < 1e-9
    points = [(x, 0.7)[:: 1 - 2 * along] for x in (0.1, 0.53, 1)]
    assert plane.at("c", points) == pytest.approx(flat.at("c", [0.1, 0.53, 1]), abs=1e-9)


def test_swapping_the_axes_transposes_the_result():
    def solved(x, y):
        def pair(a, b):
            return (a, b) if x == "x" else (b, a)

        model = gg.Model(
            {"u": f"u*d{y}(u) + where(({x} - 0.4)^2 + ({y} - 1)^2 < 0.1, 1, 0)"},
            {"u": pair(f"1 + {y}", f"0.3 + d{x}(u)^2/10")},
            velocity={"u": pair(f"sin(3*{y})", 0.5)},
            flux={"u": pair(f"-0.2*d{y}(u)", f"-0.2*d{x}(u)")},
        )
        mesh = gg.Grid(*pair(gg.Mesh.graded(0, 1, 11, 3), gg.Mesh.uniform(0, 2, 8)), periodic=y)
        sides = {"u": {x: (gg.Dirichlet(f"sin(pi*{y})"), gg.Flux("-u^3"))}}
        problem = gg.Problem(
            model, mesh, {"u": f"{x}*cos(pi*{y}) + sin(pi*{y})"}, (0, 0.1), boundary=sides
        )
        return gg.solve(problem, dt=0.01)["u"]

    assert solved("x", "y") == pytest.approx(solved("y", "x").swapaxes(1, 2), abs=1e-10)


@pytest.mark.parametrize("boundary", [None, "periodic"])
def test_mass_is_conserved_to_the_tolerance(boundary):
    mesh = gg.Grid(gg.Mesh.graded(0, 1, 37, 4), gg.Mesh.graded(0, 1, 29, 0.5))
    swirl = {"diffusivity": "0.1 + u", "velocity": ("sin(2*pi*y)", "u")}
    mass = gg.solve(plate(BUMP, 100, mesh, boundary, **swirl), rtol=1e-6).integral("u")
    assert mass == pytest.approx(mass[0], rel=1e-6)


@pytest.mark.parametrize("method", ["sdirk4", "ida"])
def test_a_storage_gains_what_enters(method):
    problem = plate(0.1, 1, grid(9, 8), {"top": gg.Flux("2*x")}, storage="u + u^3")
    assert np.diff(gg.solve(problem, method).integral("u + u^3")) == pytest.approx(0.01, rel=1e-3)


def drawn(seed):
    """Return a random model with a manufactured solution."""
    rng = np.random.default_rng(seed)

    def number():
        return round(rng.uniform(0.5, 1.5), 2)

    def condition():
        kinds = gg.Dirichlet(0), gg.Neumann(1), gg.Flux("-u^2"), None
        return kinds[rng.integers(len(kinds))]

    extras = [
        {"velocity": {"u": (f"{number()}*v", f"{number()}*dy(v)")}},
        {"flux": {"u": ("-0.2*dy(u)", "-0.2*dx(u) + u*v")}},
        {"capacity": {"u": f"{number()} + x*y", "v": 0}},
    ]
    model = gg.Model(
        {"u": f"{number()}*u*(1 - v) + 0.2*dx(v)", "v": "u - 2*v"},
        {"u": (f"{number()} + u^2/4", "A"), "v": "A"},
        {"A": f"{number()} + x*y"},
        **extras[seed % 3],
    )
    x = gg.Mesh.graded(0.5, 1.5, 12, number() + 1, ["slab", "cylinder"][seed % 2])
    sides = {"x": (condition(), gg.Robin(1, 1, 0)), "y": (condition(), condition())}
    problem = gg.Problem(
        model,
        gg.Grid(x, gg.Mesh.graded(0, 1, 8, number())),
        {"u": 0, "v": 0},
        (0, 0.2),
        ["arithmetic", "harmonic", "geometric"][seed % 3],
        {"u": sides, "v": {"bottom": gg.Dirichlet(0)}},
    )
    exact = {"u": f"1 + sin({number()}*x + 2*y + t)/2", "v": f"cos(x*y + {number()}*t)"}
    return gg.manufacture(problem, exact)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_manufactured_solutions_of_random_models_have_second_order(seed):
    study = gg.studies.space_order(drawn(seed), [12, 24, 48], norm="l2")
    assert study.fits.order.to_numpy() == pytest.approx(2, abs=0.15)
    assert study.table.error[study.table.cells == 48].max() < 1e-3


def test_a_manufactured_solution_may_have_layers_along_y():
    mesh = gg.Grid(gg.Mesh.uniform(0, 1, 8), gg.Mesh.fitted(0, 1, 8, [0.3]))
    sides = {"x": (gg.Dirichlet(0), gg.Flux(1))}
    problem = plate(0, 0.1, mesh, sides, "harmonic", diffusivity="where(y < 0.3, 1, 4)")
    made = gg.manufacture(problem, {"u": "exp(x - t)*where(y < 0.3, 4, 1)*sin(y - 0.3)"})
    assert gg.studies.space_order(made, [10, 20, 40]).fits.order.item() == pytest.approx(
        2, abs=0.15
    )
    with pytest.raises(gg.InputError, match=r"flux jumps .* at y = 0\.3"):
        gg.manufacture(problem, {"u": "x*y"})
    with pytest.raises(gg.InputError, match="only along lines"):
        gg.manufacture(plate(diffusivity="1 + (x > y)"), {"u": "x*y"})
