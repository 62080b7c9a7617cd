"""`solve(problem, "steady")` for equations that change with t."""

import math

import numpy as np
import pytest

import gg_mol as gg
from tests.support import one_field, rod


def fed(series):
    return one_field("s", 0, 2, s=series)


@pytest.mark.parametrize(
    "problem",
    [
        lambda: one_field("sin(t) - u", 0, 2),
        lambda: one_field("1e4*(mod(t, 1) < 1e-4) - 4*u", 0, 0.5),
        lambda: one_field("1e9*(t < 1e-9) + 1e-9*sin(t) - u", 0, 1),
        lambda: one_field("u*cos(t)*(abs(x - 0.33) < 0.02)", "x > 0.5", 1),
        lambda: rod(boundary=gg.Dirichlet("log(1 + t)")),
        lambda: gg.System(lambda t, y: (t % 1 < 0.1) - y, [0], (0, 1)),
    ],
    ids=["wave", "doses", "small wave", "in one cell", "growth", "callable"],
)
def test_a_forcing_that_never_settles_is_refused(problem):
    with pytest.raises(gg.IntegrationError, match=r"no steady state.*never stop changing"):
        gg.solve(problem(), "steady")


@pytest.mark.parametrize(
    ("reaction", "state"),
    [
        ("1 - exp(-t) - u", 1),
        ("(t > 1000)*(t < 1000.5)", 0.5),
        ("(mod(t, 1) < 0.1)*(t < 20)", 2),
        ("exp(-t)*sin(t)", 0.5),
        ("t/(1 + t) - u", 1),
        ("exp(t)/(1 + exp(t)) - u", 1),
        ("1e9*(t < 1e-9) + 1e-8*(t < 1e8)", 2),
    ],
)
def test_a_forcing_that_settles_counts_whatever_the_span(reaction, state):
    for span in (1e-3, 50):
        assert gg.solve(one_field(reaction, 0, span), "steady").y == pytest.approx(state, abs=1e-8)


def test_an_inflow_that_fades_fills_a_closed_domain_only_if_it_adds_up():
    def filled(inflow):
        return gg.solve(rod(boundary=(gg.Flux(inflow), None)), "steady").y

    assert filled("exp(-t)") == pytest.approx(1, abs=1e-8)
    assert filled("1/(1 + t)^2") == pytest.approx(1, abs=1e-6)
    with pytest.raises(gg.IntegrationError, match="no steady state"):
        filled("1/(1 + t)")
    with pytest.raises(gg.IntegrationError, match="fades so slowly"):
        gg.solve(one_field("(1 + t)^-1.4", 0, 1e6), "steady")


def test_the_state_is_saved_at_a_time_when_its_boundary_values_hold():
    state = gg.solve(rod(boundary=(gg.Dirichlet("1 - exp(-t)"), gg.Dirichlet(0))), "steady")
    assert state.flux("u") == pytest.approx(1, abs=1e-7)


def test_a_series_must_come_to_rest_or_say_how_it_goes_on():
    dose, ramp = gg.Series([0, 1, 1, 10], [1, 1, 0, 0]), gg.Series([0, 10], [1, 0], extend=True)
    assert gg.solve(fed(dose), "steady").y == pytest.approx(1)
    assert gg.solve(fed(ramp), "steady").y == pytest.approx(5)
    doses = gg.Series([0, 1, 1, 3, 3, 4, 4, 6], [1, 1, 0, 0, 1, 1, 0, 0])
    for series in (doses, gg.Series(t := np.linspace(0, 10, 101), np.sin(t))):
        with pytest.raises(gg.IntegrationError, match=r"not come to rest.*extend=True"):
            gg.solve(fed(series), "steady")


def test_a_callable_that_overflows_after_it_has_settled():
    system = gg.System(lambda t, y: [1 / (1 + math.exp(t))], [0], (0, 1))
    assert gg.solve(system, "steady").y == pytest.approx(math.log(2), abs=1e-8)


def test_an_algebraic_field_passes_a_forcing_on():
    model = gg.Model({"u": "w", "w": "exp(-t) - w"}, {"u": 1}, capacity={"w": 0})
    problem = gg.Problem(model, gg.Mesh.uniform(0, 1, 10), {"u": 0, "w": 0}, (-1, 0))
    assert gg.solve(problem, "steady")["u"] == pytest.approx(math.e)


def test_a_field_that_the_forcing_has_left_as_round_off_counts_as_settled():
    model = gg.Model({"u": "v", "v": "-3*v"}, flux={"v": "-dx(u)"})
    mesh, ends = gg.Mesh.uniform(0, 1, 20), (gg.Dirichlet("1 - exp(-t)"), gg.Dirichlet(0))
    problem = gg.Problem(model, mesh, {"u": 0, "v": 0}, (0, 1), boundary={"u": ends})
    assert gg.solve(problem, "steady").at("u", 0.25) == pytest.approx(0.75)
