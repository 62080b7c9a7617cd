"""On a Domain every reading is as good as the cells. On a mesh it is of second order."""

import numpy as np
import pytest
from scipy.special import spherical_jn

import gg_mol as gg

ERROR, R = 1e-9, np.linspace(0, 2, 77)


def ball(mesh):
    """A mode of a sphere, c = exp(-t) sinc(r), in a model with much else to read."""
    parameters = {"K": "2 + x", "D": 1 / np.pi**2, "S": gg.Series([0, 1], [0, 3])}
    model = gg.Model(diffusivity={"c": "D"}, parameters=parameters, lumped={"z": 1})
    start = {"c": "sin(pi*x)/(pi*x)", "z": 0}
    return gg.Problem(model, mesh, start, (0, 1), boundary=gg.Dirichlet(0))


@pytest.fixture(scope="module")
def solution():
    return gg.solve(ball(gg.Domain((0, 2), geometry="sphere")), error=ERROR, t_eval=[0, 0.5, 1])


def slope(r):
    return -np.pi * spherical_jn(1, np.pi * r)


READINGS = {
    "c": lambda t, r: np.exp(-t) * np.sinc(r),
    "K*c^2 + S - z": lambda t, r: (2 + r) * (np.exp(-t) * np.sinc(r)) ** 2 + 2 * t,
    "flux(c)": lambda t, r: -np.exp(-t) * slope(r) / np.pi**2,
    "dx(c)/100": lambda t, r: np.exp(-t) * slope(r) / 100,
    "x*integral(c)": lambda t, r: -2 * r * np.exp(-t) / np.pi**2,
}


@pytest.mark.parametrize("expression", READINGS)
def test_any_expression_at_any_point(solution, expression):
    r = R[1:] if "dx" in expression else R  # in the tiny cell at the centre, a slope loses digits
    errors = solution.at(expression, r) - READINGS[expression](solution.t[:, None], r)
    assert np.abs(errors[1:]).max() < 5 * ERROR


@pytest.mark.parametrize("expression", READINGS)
def test_on_a_mesh_an_expression_is_of_second_order(expression):
    runs = [gg.solve(ball(gg.Mesh.uniform(0, 2, n, "sphere")), rtol=1e-9) for n in (100, 400)]
    inner = R[3:-3]
    errors = [
        np.abs(s.at(expression, inner)[-1] - READINGS[expression](1, inner)).max() for s in runs
    ]
    assert errors[0] / errors[1] > 11


def test_fluxes_and_integrals(solution):
    decay = np.exp(-solution.t[1:])
    exact = -decay[:, None] * slope(solution.mesh.edges) / np.pi**2
    assert solution.flux("c")[1:] == pytest.approx(exact, abs=ERROR)
    assert solution.integral("c^2")[1:] == pytest.approx(decay**2 / np.pi**2, abs=ERROR)


@pytest.mark.parametrize("cells", [1, 7, 5000])
def test_averages_on_another_mesh(solution, cells):
    mesh = gg.Mesh.graded(0, 2, cells, 3, "sphere")
    exact = ball(mesh).initial["c"].averages(mesh) * np.exp(-solution.t[:, None])
    other = solution.on(mesh)
    assert other["c"] == pytest.approx(exact, abs=ERROR)
    assert other["z"] == pytest.approx(solution.t) and other.problem.mesh.cells == cells


def test_a_run_on_a_mesh_is_carried_over_with_its_amount_and_no_new_extremum():
    model = gg.Model(diffusivity={"u": 1e-6})
    run = gg.solve(
        gg.Problem(model, gg.Mesh.uniform(0, 1, 40, "cylinder"), {"u": "x < 0.33"}, (0, 1e-3))
    )
    other = run.on(gg.Mesh.graded(0, 1, 173, 5, "cylinder"))
    assert other.integral("u") == pytest.approx(0.33**2 / 2, rel=1e-12)
    assert -1e-12 < other.y.min() < other.y.max() < 1 + 1e-12


def steady(model, span, held=None):
    problem = gg.Problem(model, gg.Domain(span), {"u": 0}, (0, 1), boundary={"u": held})
    return gg.solve(problem, "steady", error=1e-9)


def test_an_integral_of_slopes_in_layers():
    model = gg.Model(diffusivity={"u": "k"}, parameters={"k": "where(x < 0.4, 1, 0.01)"})
    solution = steady(model, (0, 1), (gg.Dirichlet(1), gg.Dirichlet(0)))
    assert solution.integral("k*dx(u)^2") == pytest.approx(1 / 60.4, rel=1e-8)


def test_integrals_around_a_point_source():
    model = gg.Model({"u": "q - 25*u"}, {"u": 1}, {"q": gg.profiles.Point(0, 2), "r": "3*q"})
    solution = steady(model, (-4, 4))
    assert solution.integral("r*u + 1") == pytest.approx(9.2, rel=1e-8)
    assert solution.integral("dx(u)^2") == pytest.approx(0.2, rel=1e-7)


def test_an_integral_with_a_weight_that_is_finer_than_the_cells():
    model = gg.Model(diffusivity={"u": 1})
    solution = gg.solve(gg.Problem(model, gg.Domain((0, 1)), {"u": "cos(pi*x)"}, (0, 0.1)))
    height = np.exp(-(np.pi**2) * solution.t)
    sensor = solution.integral("u*exp(-((x - 0.3)/1e-5)^2)/(1e-5*sqrt(pi))")
    assert sensor == pytest.approx(height * np.cos(0.3 * np.pi), abs=solution.error)
    wave = 200 * (1 + np.cos(200)) / (200**2 - np.pi**2)
    assert solution.integral("u*sin(200*x)") == pytest.approx(height * wave, rel=1e-4)


def test_the_start_is_read_from_the_initial_condition():
    model = gg.Model(diffusivity={"u": 1})
    solution = gg.solve(gg.Problem(model, gg.Domain((0, 1)), {"u": "sqrt(x)"}, (0, 1)))
    assert solution.at("u", R / 2)[0] == pytest.approx(np.sqrt(R / 2), abs=1e-15)


@pytest.mark.parametrize("start", ["abs(x - 0.5)", "x > 0.5"])
@pytest.mark.parametrize("is_smooth", [True, False])
def test_nothing_is_interpolated_across_a_break(start, is_smooth):
    problem = gg.Problem(gg.Model({"u": "-u"}), gg.Domain((0, 1)), {"u": start}, (0, 1))
    solution, x = gg.solve(problem), np.array([0.499, 0.5001])
    vars(solution)["_extrapolation"] = solution._extrapolation._replace(is_smooth=is_smooth)
    assert solution.at("u", x)[-1] == pytest.approx(problem.initial["u"](x) / np.e, abs=1e-5)


def test_readings_in_the_plane():
    model, plane = gg.Model(diffusivity={"u": 0.1}), gg.Domain((0, 1), (0, 2), periodic="y")
    problem = gg.Problem(model, plane, {"u": "cos(pi*x)*sin(pi*y)"}, (0, 1))
    solution, height = gg.solve(problem, error=1e-7, t_eval=[1]), np.exp(-(np.pi**2) / 5)
    x, y = np.random.default_rng(0).random((2, 50)) * [[1], [2]]
    exact = height * np.cos(np.pi * x) * np.sin(np.pi * y)
    assert solution.at("u", np.c_[x, y])[0] == pytest.approx(exact, abs=1e-7)
    assert solution.integral("dy(u)^2") == pytest.approx((np.pi * height) ** 2 / 2, abs=1e-7)
    along_x, along_y = solution.mesh.axes
    across = -np.diff(np.cos(np.pi * along_y.edges)) / along_y.widths
    exact = 0.1 * height * np.outer(np.sin(np.pi * along_x.edges), across)
    assert solution.flux("u")[0][0] == pytest.approx(exact, abs=1e-7)
    halves = solution.on(gg.Grid(gg.Mesh([0, 0.5, 1]), gg.Mesh([0, 1, 2]), "y"))["u"][0]
    assert halves == pytest.approx(4 * height / np.pi**2 * np.array([[1, -1], [-1, 1]]), abs=1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.at("cc", 0), "'cc'"),
        (lambda s: s.at("c", 3), "outside"),
        (lambda s: s.on(gg.Mesh.uniform(0, 2, 5)), r"must cover Domain\(\[0, 2\], sphere\)"),
        (lambda s: s.on(s.problem.mesh), "a Mesh or a Grid"),
    ],
)
def test_bad_input_is_refused(solution, call, message):
    with pytest.raises(gg.InputError, match=message):
        call(solution)
