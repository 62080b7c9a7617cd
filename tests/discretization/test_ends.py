"""Conditions that use the fields, and what a solution says at its ends and between its cells."""

import numpy as np
import pytest
from scipy.optimize import brentq

import gg_mol as gg
from tests.support import ADAPTIVE, slopes


def rod(left, right, cells=10, start=0, diffusivity=1, span=100, **parameters):
    model = gg.Model(diffusivity={"u": diffusivity}, parameters=parameters)
    mesh = gg.Mesh.uniform(0, 1, cells)
    return gg.Problem(model, mesh, {"u": start}, (0, span), boundary={"u": (left, right)})


@pytest.mark.parametrize("method", ADAPTIVE)
def test_a_radiating_wall_settles_where_its_heat_balances(method):
    problem = rod(gg.Dirichlet(1500), gg.Flux("5.67e-8*(300^4 - u^4)"), start=300)
    surface = brentq(lambda u: 1500 - u - 5.67e-8 * (u**4 - 300**4), 300, 1500)
    solution = gg.solve(problem, method)
    assert solution.at("u", 1)[-1] == pytest.approx(surface, rel=1e-6)
    assert solution.flux("u")[-1] == pytest.approx(1500 - surface, rel=1e-4)


@pytest.mark.parametrize("cells", [1, 2, 33])
@pytest.mark.parametrize(
    "end",
    [
        gg.Flux("2*(3 - u)"),
        gg.Neumann("2*(3 - u)"),
        gg.Robin("h", "h/2", "3*h"),
        gg.Robin("u + 9", "(u + 9)/2", "3*(u + 9)"),
    ],
    ids=repr,
)
def test_one_condition_written_in_many_ways(cells, end):
    plain = gg.solve(rod(None, gg.Robin(2, 1, 6), cells, span=1), dt=0.02)
    written = gg.solve(rod(None, end, cells, span=1, h="1 + t"), dt=0.02)
    assert written.y == pytest.approx(plain.y, abs=1e-11)


@pytest.mark.parametrize("law", ["u/(1e-6 + u)", "sqrt(max(u, 0))", "exp(30*u) - 1", "1e12*u^3"])
def test_a_steep_law_at_a_wall(law):
    """The slope is constant when steady, so the value at the wall solves 1/2 - u = law(u)."""
    uptake = {
        "u/(1e-6 + u)": lambda u: u / (1e-6 + u),
        "sqrt(max(u, 0))": np.sqrt,
        "exp(30*u) - 1": lambda u: np.expm1(30 * u),
        "1e12*u^3": lambda u: 1e12 * u**3,
    }[law]
    wall = brentq(lambda u: 0.5 - u - uptake(u), 0, 1, xtol=1e-20)
    for start in (0, 1):
        solution = gg.solve(rod(gg.Flux(f"-({law})"), gg.Dirichlet(0.5), start=start))
        assert solution.at("u", 0)[-1] == pytest.approx(wall, rel=1e-6)


@pytest.mark.parametrize("method", ADAPTIVE)
def test_a_steady_inflow_wets_a_dry_medium(method):
    solution = gg.solve(rod(gg.Flux(1), None, 100, diffusivity="u", span=1), method)
    assert solution.integral("u") == pytest.approx(solution.t)
    # The rough trial takes u below zero and blows up, which must not pass for the size of u.
    assert 1e-10 < solution.options["atol"] / solution.y.max() < 1.1e-9


def test_a_thermostat_holds_its_end_at_the_set_point():
    solution = gg.solve(rod(gg.Flux("where(u < 1, 5, 0)"), gg.Dirichlet(0)))
    assert solution.at("u", [0, 0.5])[-1] == pytest.approx([1, 0.5], rel=1e-6)


def test_two_fields_exchange_at_a_wall_and_conserve_their_sum():
    rate = "1e3*(a^2 - b)"
    ends = {"a": gg.Flux(f"-2*{rate}"), "b": gg.Flux(rate)}
    model, mesh = gg.Model(diffusivity={"a": 1, "b": 0.1}), gg.Mesh.graded(0, 1, 30, 0.3, "sphere")
    solution = gg.solve(gg.Problem(model, mesh, {"a": 3, "b": 0}, (0, 50), boundary=ends))
    assert solution.integral("a") + 2 * solution.integral("b") == pytest.approx(1, rel=1e-11)
    assert solution.y[-1] == pytest.approx(1, rel=1e-6)


def test_ten_fields_in_a_chain_at_a_wall():
    names = [f"c{k}" for k in range(10)]
    ends = {f: (gg.Flux(f"{names[k - 1]}^2 - {f}^2"), None) for k, f in enumerate(names)}
    model = gg.Model(diffusivity=dict.fromkeys(names, 1))
    start = dict.fromkeys(names, 0) | {"c0": 10}
    solution = gg.solve(
        gg.Problem(model, gg.Mesh.uniform(0, 1, 20), start, (0, 200), boundary=ends)
    )
    assert solution.y[-1] == pytest.approx(1, rel=1e-6)


def test_an_end_that_no_value_meets_is_named():
    with pytest.raises(gg.IntegrationError, match="no value of 'u' meets the left boundary"):
        gg.solve(rod(gg.Flux("exp(u)"), None))


def test_one_condition_holds_for_both_ends_and_none_closes_one():
    both = gg.solve(rod(None, None).replace(boundary=gg.Flux(1)))
    assert both.integral("u") == pytest.approx(2 * both.t)
    one = gg.solve(rod(None, gg.Flux(1)))
    assert one.integral("u") == pytest.approx(one.t)
    assert one.flux("u")[-1] == pytest.approx(-one.mesh.edges)


@pytest.mark.parametrize("geometry", ["slab", "cylinder", "sphere"])
@pytest.mark.parametrize("end", [gg.Dirichlet(0), gg.Neumann(0), gg.Flux("-u^2")], ids=repr)
def test_values_and_fluxes_have_second_order_everywhere(geometry, end):
    model = gg.Model({"u": 0, "s": "u - s"}, {"u": "1 + u"}, velocity={"u": "x"})
    x, cells, errors = np.linspace(0, 1, 1001), [40, 80, 160], []
    for count in cells:
        mesh = gg.Mesh.graded(0, 1, count, 2, geometry)
        blank = gg.Problem(model, mesh, {"u": 0, "s": 0}, (0, 1), boundary=end)
        solution = gg.solve(
            gg.manufacture(blank, {"u": "2 + t*cos(2*x)", "s": "t*exp(x)"}), rtol=1e-9
        )
        u = 2 + np.cos(2 * mesh.edges)
        differences = (
            solution.at("u", x)[-1] - 2 - np.cos(2 * x),
            solution.at("s", x)[-1] - np.exp(x),
            solution.flux("u")[-1] - (1 + u) * 2 * np.sin(2 * mesh.edges) - mesh.edges * u,
        )
        errors.append([np.abs(difference).max() for difference in differences])
    for each in np.transpose(errors):
        assert slopes(cells, each) == pytest.approx(-2, abs=0.15)
        assert each[-1] < 1e-3


def test_the_shapes_of_the_answers():
    solution = gg.solve(gg.load_case("periodic").replace(boundary="periodic", t_span=(0, 1)))
    assert solution.at("w", [0, 0.3, 1]).shape == (101, 3)
    assert solution.at("w", 0) == pytest.approx(solution.at("w", 1), rel=1e-12)
    assert solution.flux("w").shape == (101, 201)
    assert not solution.flux("u").any()


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda s: s.at("u", 1.01), "outside the mesh"),
        (lambda s: s.at("u", np.nan), "NaN"),
        (lambda s: s.at("u", [[0, 1]]), "x"),
        (lambda s: s.flux("U"), "field"),
    ],
)
def test_bad_questions_are_named(ask, words):
    with pytest.raises(gg.InputError, match=words):
        ask(gg.solve(rod(None, None)))


def test_free_outflow_up_a_field_whose_diffusivity_varies_at_the_end():
    model = gg.Model(diffusivity={"n": 1, "c": "exp(2*x)"}, velocity={"n": "dx(c)"})
    ends = {"n": gg.Neumann(0), "c": gg.Dirichlet(0)}
    blank = gg.Problem(model, gg.Mesh.uniform(0, 1, 9), {"n": 0, "c": 0}, (0, 1), boundary=ends)
    made = gg.manufacture(blank, {"n": "2 + cos(x + t)", "c": "sin(2*x - t)"})
    table = gg.studies.space_order(made, [160, 320], norm="max").table
    assert table.order.dropna().tolist() == pytest.approx([2, 2], abs=0.1)
    assert table.error.max() < 1e-3


def test_no_pole_is_seen_between_the_last_cell_and_the_first():
    """A face from the last cell round to the first would have a slope that passes -2."""
    model, ends = gg.Model({"u": "x"}, {"u": "1/(2 + dx(u))"}), gg.Neumann("0.05 + t")
    mesh = gg.Mesh.uniform(0, 1, 20)
    solution = gg.solve(gg.Problem(model, mesh, {"u": "x/20"}, (0, 0.5), boundary=ends))
    assert solution["u"][-1] == pytest.approx(0.55 * mesh.centres, abs=1e-6)
