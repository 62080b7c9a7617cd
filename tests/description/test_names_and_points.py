"""Parameters as named expressions, point sources, and what is out of reach."""

import numpy as np
import pytest

import gg_mol as gg
from gg_mol.profiles import Point
from tests.support import slopes

MESH = gg.Mesh.uniform(0, 1, 10)


def solved(model, **options):
    return gg.solve(gg.Problem(model, MESH, {"u": "1 + x"}, (0, 1), **options), dt=0.05)


def test_a_named_expression_equals_the_one_written_out():
    names = {"rate": "k*heat*u", "k": "2*half", "half": 0.25, "heat": "exp(-t)", "up": "dx(u)/9"}
    named = gg.Model({"u": "-rate"}, {"u": "k + rate"}, names, velocity={"u": "up"})
    rate = "0.5*exp(-t)*u"
    plain = gg.Model({"u": f"-{rate}"}, {"u": f"0.5 + {rate}"}, velocity={"u": "dx(u)/9"})
    assert solved(named, boundary=gg.Flux("-rate")).y == pytest.approx(
        solved(plain, boundary=gg.Flux(f"-{rate}")).y, rel=1e-12
    )


def test_a_change_reaches_the_parameters_that_use_it():
    model = gg.Model({"u": "b"}, parameters={"a": 1, "b": "2*a"}).with_parameters({"a": 3})
    assert solved(model).integral("u")[-1] == pytest.approx(7.5)


def test_the_names_of_new_functions_stay_free_for_parameters():
    model = gg.Model({"u": "dx + mod + floor + floor(2.5)"}, {}, {"dx": 1, "mod": 2, "floor": 3})
    assert solved(model).integral("u")[-1] == pytest.approx(9.5)


@pytest.mark.parametrize(
    ("parameters", "words"),
    [
        ({"a": "b", "b": "1 + a"}, "a.*b.*a|b.*a.*b"),
        ({"a": "a"}, "a.*a"),
        ({"a": "p0", **{f"p{k}": f"p{k + 1}*p{k + 1}" for k in range(60)}, "p60": "u"}, "limit"),
    ],
)
def test_names_that_cannot_be_written_out_are_refused(parameters, words):
    with pytest.raises(gg.InputError, match=words):
        gg.Model({"u": "a"}, parameters=parameters)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("dx(dx(u))", "higher derivatives"),
        ("u_xx", "higher derivatives"),
        ("laplace(u)", "higher derivatives"),
        ("dx(u^2)", "chain rule"),
        ("dx(k)", "takes a field"),
        ("u_x", r"dx\(u\)"),
        ("u_t", "time derivatives"),
        ("conv(u)", "non-local"),
        ("u*noise", "noise is not supported"),
        ("randn()", "noise is not supported"),
        ("sin(z)", "a Grid has x and y"),
        ("dz(u)", "a Grid has x and y"),
        ("delta(x - 1)", "Point"),
    ],
)
def test_what_is_out_of_reach_says_so(text, words):
    with pytest.raises(gg.InputError, match=words) as caught:
        gg.Model({"u": text}, parameters={"k": 1})
    assert "did you mean" not in str(caught.value)


def test_a_fourth_derivative_goes_through_an_algebraic_field():
    """As the message advises: u_t = -u_xxxx."""
    model = gg.Model({"u": 0, "w": "w"}, flux={"u": "dx(w)", "w": "dx(u)"}, capacity={"w": 0})
    mesh, start = gg.Mesh.uniform(0, 2 * np.pi, 200), {"u": "sin(x)", "w": 0}
    solution = gg.solve(gg.Problem(model, mesh, start, (0, 1), boundary="periodic"))
    assert solution["u"][-1] == pytest.approx(solution["u"][0] / np.e, abs=1e-4)


def test_a_release_spreads_as_a_gaussian():
    cells, errors = [101, 303, 909], []  # the point keeps its place within a cell
    for count in cells:
        mesh, start = gg.Mesh.uniform(-10, 10, count), {"u": Point(0, 2)}
        solution = gg.solve(gg.Problem(gg.Model(diffusivity={"u": 1}), mesh, start, (0, 1)))
        exact = np.exp(-(mesh.centres**2) / 4) / np.sqrt(np.pi)
        errors.append(np.abs(solution["u"][-1] - exact).max())
    assert slopes(cells, errors) == pytest.approx(-2, abs=0.05)
    assert errors[-1] < 1e-4


def test_a_point_source_between_centres_gives_greens_function():
    model = gg.Model({"u": "q"}, {"u": 1}, {"q": Point(0.37, 3)})
    mesh = gg.Mesh.graded(0, 1, 13, 3)
    solution = gg.solve(gg.Problem(model, mesh, {"u": 0}, (0, 9), boundary=gg.Dirichlet(0)))
    exact = np.interp(mesh.centres, [0, 0.37, 1], [0, 3 * 0.37 * 0.63, 0])
    assert solution["u"][-1] == pytest.approx(exact, rel=1e-7)


@pytest.mark.parametrize("at", [0, 0.01, 0.5, 1])
@pytest.mark.parametrize(("geometry", "ends"), [("sphere", None), ("slab", "periodic")])
@pytest.mark.parametrize("cells", [1, 10])
def test_a_point_keeps_its_amount(at, geometry, ends, cells):
    model = gg.Model({"u": "q*t"}, {"u": 1}, {"q": Point(at, 4)})
    mesh = gg.Mesh.uniform(0, 1, cells, geometry)
    solution = gg.solve(gg.Problem(model, mesh, {"u": Point(at)}, (0, 1), boundary=ends))
    assert solution.integral("u")[-1] == pytest.approx(3)


def test_a_point_outside_the_mesh_is_refused():
    with pytest.raises(gg.InputError, match=r"parameters.q.*outside the mesh"):
        solved(gg.Model({"u": "q"}, parameters={"q": Point(2)}))
