"""Velocities, fluxes, slopes and capacities, on random models and on particular ones."""

import numpy as np
import pytest
from scipy.integrate import simpson

import gg_mol as gg
from gg_mol.profiles import Sinusoid, Step
from tests.discretization.test_finite_volumes import central
from tests.discretization.test_lanes import counts, width  # noqa: F401
from tests.support import ADAPTIVE, FIXED, needs

TERMS = {
    "reaction": ["{b} - {a}*{f}", "dx({a})*p/5 - {f}", "k - dx({a})*dx({b})/20 - {f}^2"],
    "diffusivity": ["p", "1 + {a}^2/2", "1 + dx({a})^2/20", "k"],
    "velocity": [None, "p - 2", "dx({a})/4", "{b}*cos(2*pi*x + t)", "-k"],
    "flux": [None, "{a}*{f}/2", "-dx({a})*{b}/10", "p*sin(t)"],
    "capacity": [None, "p", "1 + {a}^2", "k"],
}
ENDS = [
    lambda f, a, sign: None,
    lambda f, a, sign: gg.Dirichlet("1 + t"),
    lambda f, a, sign: gg.Dirichlet(f"1 + ({a} - {f})/4"),
    lambda f, a, sign: gg.Neumann(f"{sign}*({a} - {f}^2)/2"),
    lambda f, a, sign: gg.Robin(f"1 + {a}^2", f"{sign}*k", "cos(t)"),
    lambda f, a, sign: gg.Flux(f"p*{a} - {f}^4"),
]


def random_problem(seed, cells=20, **options):
    """Every fourth is periodic, and every third has an algebraic field."""
    rng = np.random.default_rng(seed)
    fields = ["u", "v", "w"][: 1 + seed % 3]

    def draw(items):
        return items[rng.integers(len(items))]

    terms = {
        what: {
            f: text.format(f=f, a=draw(fields), b=draw(fields))
            for f in fields
            if (text := draw(templates))
        }
        for what, templates in TERMS.items()
    }
    if "w" in fields:
        terms["capacity"]["w"] = 0
        terms["reaction"]["w"] += " - 9*w"
    parameters = {"p": Sinusoid(1, 2, 2 * np.pi), "k": "1 + p*t/2 + u^2/4"}
    ends = {f: [draw(ENDS)(f, draw(fields), sign) for sign in (-1, 1)] for f in fields}
    geometry = ["slab", "slab", "cylinder", "sphere"][seed % 4]
    if seed % 4:
        mesh = gg.Mesh.graded(0.5, 1.5, cells, 2, geometry)
    else:
        even = np.linspace(0, 1, cells + 1)
        mesh, ends = gg.Mesh(even + np.sin(2 * np.pi * even + 1) / 20), "periodic"
    model = gg.Model(**terms, parameters=parameters)
    problem = gg.Problem(model, mesh, dict.fromkeys(fields, 1), (0, 0.3), boundary=ends, **options)
    waves = {f: f"1 + sin(2*pi*x + {k} + 2*t)/5" for k, f in enumerate(fields)}
    return gg.manufacture(problem, waves)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_manufactured_solutions_of_random_models_have_second_order(seed):
    options = {"advection": ["exponential", "central"][seed // 6]}
    options["mean"] = ["arithmetic", "harmonic"][seed % 5 % 2]
    problem = random_problem(seed, **options)
    table = gg.studies.space_order(problem, [160, 320], norm="max").table
    assert set(table.status) == {"ok"}
    assert table.order.dropna().between(1.85, 2.2).all()
    assert table.error[table.cells == 320].max() < 1e-3


@pytest.mark.parametrize("seed", range(12))
def test_derivatives_equal_differences_on_random_models(seed):
    system = gg.discretize(random_problem(seed, 19))
    y = system.y0 * np.random.default_rng(seed).uniform(0.98, 1.02, system.size)
    expected = central(lambda y: system.rhs(0.2, y), y)
    assert system.jacobian(0.2, y).toarray() == pytest.approx(
        expected, abs=1e-8 * np.abs(expected).max()
    )
    dfdt = (system.rhs(0.2 + 1e-5, y) - system.rhs(0.2 - 1e-5, y)) / 2e-5
    assert system.time_derivative(0.2, y, 0.1) == pytest.approx(dfdt, rel=1e-6, abs=1e-5)


def taxis(mesh, boundary, capacity=1, reaction=0, **options):
    model = gg.Model(
        {"n": reaction, "c": "n - c"},
        {"n": 0.1, "c": 1},
        velocity={"n": "0.5 + dx(c)"},
        flux={"n": "n^2/100"},
        capacity={"c": capacity},
    )
    start = {"n": "1 + sin(2*pi*x + 1)/2", "c": "1 + x*(1 - x)"}
    return gg.Problem(model, mesh, start, (0, 1), boundary=boundary, **options)


@pytest.mark.coarse
@pytest.mark.parametrize("capacity", [1, 0])
@pytest.mark.parametrize("boundary", ["periodic", {"n": gg.Flux("c - n^2")}], ids=["ring", "open"])
@pytest.mark.slow
def test_the_block_solver_agrees_with_lapack(width, boundary, capacity):  # noqa: F811
    for cells in [*counts(width), *[1] * (width == 1)]:
        problem = taxis(gg.Mesh.uniform(0, 1, cells), boundary, capacity)
        system = gg.discretize(problem)
        expected = central(lambda y: system.rhs(0, y), system.y0)
        assert system.jacobian(0, system.y0).toarray() == pytest.approx(expected, abs=1e-5)
        plain = gg.System(system.rhs, system.y0, (0, 1), system.jacobian, mass=system.mass)
        compiled, in_python = (gg.solve(p, dt=0.05) for p in (problem, plain))
        assert compiled.y == pytest.approx(in_python.y, abs=1e-9)
        assert compiled.stats.factorizations == 20  # none was done again with pivots


@pytest.mark.parametrize("method", [*ADAPTIVE, "paper-imex", "ars222", "ars443"])
@pytest.mark.parametrize("boundary", [None, "periodic"])
def test_every_method_conserves_mass_and_finds_the_same(method, boundary):
    problem = taxis(gg.Mesh.graded(0, 1, 50, 2), boundary)
    solution = gg.solve(problem, method, **{"dt": 0.001} if FIXED.get(method, 9) < 4 else {})
    assert np.ptp(solution.integral("n")) < (1e-12 if method in FIXED else 1e-10)
    error = np.abs(solution.y[-1] - gg.solve(problem, rtol=1e-10).y[-1]).max()
    assert error < (1e-2 if method == "paper-imex" else 1e-4)


@pytest.mark.parametrize("geometry", ["slab", "cylinder", "sphere"])
def test_mass_changes_by_what_the_ends_and_the_reactions_say(geometry):
    ends = {"n": (gg.Flux("c - n^2"), gg.Robin("n", 1, "cos(t)")), "c": gg.Dirichlet("1 + t")}
    problem = taxis(gg.Mesh.graded(1, 2, 40, 2, geometry), ends, reaction="-n*c")
    solution = gg.solve(problem, rtol=1e-10, t_eval=np.linspace(0.5, 1, 201))
    areas = problem.mesh.edges[[0, -1]] ** problem.mesh.power
    entering = solution.flux("n")[:, [0, -1]] @ (areas * [1, -1])
    made = -(solution["n"] * solution["c"]) @ problem.mesh.volumes
    change = np.diff(solution.integral("n")[[0, -1]])[0]
    assert abs(change) > 0.01
    assert change == pytest.approx(simpson(entering + made, x=solution.t), rel=1e-8)


@pytest.mark.parametrize("mean", ["arithmetic", "harmonic"])
def test_a_wall_of_two_layers_settles_at_the_mean_by_heat_capacity(mean):
    """Brick and foam in SI units. The joint lies on a face."""
    layers = {"k": Step(0.8, 0.04, 0.2), "rho_c": Step(1.6e6, 4e4, 0.2)}
    model = gg.Model(diffusivity={"T": "k"}, capacity={"T": "rho_c"}, parameters=layers)
    start = {"T": Step(290, 260, 0.2)}
    solution = gg.solve(gg.Problem(model, gg.Mesh.uniform(0, 0.3, 30), start, (0, 1e6), mean))
    heat = 1.6e6 * 0.2 * 290 + 4e4 * 0.1 * 260
    assert solution["T"][-1] == pytest.approx(heat / (1.6e6 * 0.2 + 4e4 * 0.1), rel=1e-10)


def test_a_wall_of_two_layers_passes_the_heat_of_resistances_in_series():
    layers = {"k": Step(0.8, 0.04, 0.2), "rho_c": Step(1.6e6, 4e4, 0.2)}
    model = gg.Model(diffusivity={"T": "k"}, capacity={"T": "rho_c"}, parameters=layers)
    ends = {"T": (gg.Flux("8*(293 - T)"), gg.Flux("25*(263 - T)"))}
    mesh = gg.Mesh.fitted(0, 0.3, 7, to=layers["k"])
    solution = gg.solve(gg.Problem(model, mesh, {"T": 280}, (0, 1e7), "harmonic", ends))
    resistances = np.cumsum([1 / 8, 0.2 / 0.8, 0.1 / 0.04, 1 / 25])
    flux = 30 / resistances[-1]
    assert solution.flux("T")[-1] == pytest.approx(flux, rel=1e-8)
    assert solution.at("T", [0, 0.2, 0.3])[-1] == pytest.approx(293 - flux * resistances[:3])


def boundary_layer(diffusivity, **options):
    model = gg.Model(diffusivity={"u": diffusivity}, velocity={"u": 1})
    ends = {"u": (gg.Dirichlet(0), gg.Dirichlet(1))}
    return gg.Problem(
        model, gg.Mesh.graded(0, 1, 20, 0.5), {"u": 0}, (0, 50), "arithmetic", ends, **options
    )


@pytest.mark.parametrize("diffusivity", [1, 0.03, 3e-3, 1e-4, 1e-12])
@pytest.mark.coarse
def test_the_default_scheme_is_exact_on_a_steady_boundary_layer(diffusivity):
    solution = gg.solve(boundary_layer(diffusivity), atol=1e-14)
    x = solution.mesh.centres
    exact = np.exp((x - 1) / diffusivity) * np.expm1(-x / diffusivity) / np.expm1(-1 / diffusivity)
    assert solution["u"][-1] == pytest.approx(exact, abs=1e-12)


@pytest.mark.parametrize("diffusivity", [{}, {"u": 1e-9}, {"u": 1e-3}, {"u": "u/1000"}])
@pytest.mark.parametrize("boundary", [None, "periodic", gg.Neumann(0), gg.Dirichlet(0)], ids=repr)
@pytest.mark.coarse
def test_the_default_scheme_stays_non_negative(diffusivity, boundary):
    model = gg.Model({"u": 0}, diffusivity, velocity={"u": "0.3 + sin(2*pi*x + t)"})
    problem = gg.Problem(model, gg.Mesh.uniform(0, 1, 40), {"u": "0.3 < x < 0.6"}, (0, 2))
    solution = gg.solve(problem.replace(boundary=boundary))
    assert solution.y.min() > -1e-8  # ten times atol
    assert solution.y[20].max() > 0.5


def test_central_differences_oscillate_past_a_cell_peclet_number_of_two():
    with pytest.warns(gg.AccuracyWarning, match="too coarse.*Central differences"):
        assert gg.solve(boundary_layer(0.01, advection="central")).y.min() < -0.01


def test_a_zero_gradient_lets_a_drifting_field_out_and_a_closed_end_does_not():
    model = gg.Model(diffusivity={"u": 0.01}, velocity={"u": 1})
    closed = gg.Problem(model, gg.Mesh.uniform(0, 1, 50), {"u": 1}, (0, 3))
    assert gg.solve(closed).integral("u") == pytest.approx(1, abs=1e-13)
    draining = gg.solve(closed.replace(boundary={"u": (None, gg.Neumann(0))}))
    assert draining.integral("u")[10] == pytest.approx(0.7, abs=1e-4)
    assert draining.integral("u")[-1] < 1e-8


def test_an_end_stays_closed_when_its_field_gains_a_velocity():
    still = gg.Problem(gg.Model({"u": 0}, {"u": 1}), gg.Mesh.uniform(0, 1, 9), {"u": "x"}, (0, 1))
    drifting = still.replace(model=gg.Model({"u": 0}, {"u": 1}, velocity={"u": 3}))
    assert gg.solve(drifting).integral("u") == pytest.approx(0.5, abs=1e-13)


@pytest.mark.parametrize(
    "option",
    [{"copy_ends": True}, pytest.param({"linear_solver": "cholmod"}, marks=needs("sksparse"))],
)
def test_what_cannot_take_periodic_ends_says_so(option):
    with pytest.raises(gg.InputError, match="periodic"):
        gg.solve(
            gg.load_case("periodic").replace(boundary="periodic"), "paper-imex", dt=0.01, **option
        )


def test_the_papers_scheme_on_a_ring_damps_a_wave_as_backward_euler_does():
    mesh = gg.Mesh.uniform(0, 1, 37)
    ring = gg.Problem(gg.Model(diffusivity={"u": 1}), mesh, {"u": "sin(2*pi*x + 1)"}, (0, 0.1))
    solution = gg.solve(ring.replace(boundary="periodic"), "paper-imex", dt=0.01)
    rate = (2 * 37 * np.sin(np.pi / 37)) ** 2
    assert solution.y[-1] == pytest.approx(solution.y[0] / (1 + 0.01 * rate) ** 10, abs=1e-13)
