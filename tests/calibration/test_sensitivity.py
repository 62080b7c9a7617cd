"""Sensitivities, against the derivatives of closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import gg_mol as gg
from validation import fits as seeded


def assert_agrees(study, name, exact):
    error = np.abs(study.values[name] - exact)
    assert (error <= study.errors[name]).all()
    assert np.max(study.errors[name]) <= 1.01e-3 * np.abs(exact).max()


def test_a_curve_in_si_units():
    problem, *_ = seeded.two_modes(length := 1e-5, time := 1e4, 1e-9)
    t, (D, k, A, q) = time * np.array([0.3, 1]), map(problem.model.parameters.get, "DkAq")
    study = gg.studies.sensitivity(problem, lambda s: s.at("c", length / 2), ["D", "k"], t_eval=t)
    c = A * np.exp(-(k + D * q**2) * t)
    assert_agrees(study, "D", -(q**2) * t * c)
    assert_agrees(study, "k", -t * c)
    assert study.relative["k"] == pytest.approx(-k * t, rel=1e-3)
    assert study.table.relative.tolist() == [*study.relative["D"], *study.relative["k"]]


@pytest.mark.parametrize("mesh", [gg.Domain((0, 1)), gg.Mesh.uniform(0, 1, 20)])
def test_the_thickness_of_a_layer(mesh):
    """Only the outer layer consumes, so c is a line and then a cosh."""
    model = gg.Model({"c": "-9*c*(x > L)"}, {"c": "where(x < L, 0.1, 1)"}, {"L": 0.33})
    wall = gg.Problem(model, mesh, {"c": 0}, (0, 1), boundary={"c": (gg.Dirichlet(1), None)})

    def exact(L):
        return np.cosh(3 * 0.29) / (np.cosh(3 * (1 - L)) + 30 * L * np.sinh(3 * (1 - L)))

    study = gg.studies.sensitivity(wall, lambda s: s.at("c", 0.71), "L", method="steady")
    assert_agrees(study, "L", exact(0.33 + 1e-20j).imag * 1e20)
    assert "The relative sensitivity is" in repr(study)


def test_round_off_gives_no_warning_where_the_scheme_is_exact():
    problem, *_ = seeded.layers(1e-4, 1e3, 1e-6)
    study = gg.studies.sensitivity(problem, lambda s: s.at("c", 0.0)[-1], "L")
    assert_agrees(study, "L", 9 * 1e-6 / 1e-4)


@pytest.mark.parametrize("start", [0, 5000])
def test_the_time_of_a_dose(start):
    """A dose decays as one mode. If it comes late, the usual step of 0.1% would be far too long."""
    model, dose = gg.Model({}, {"c": 0.3}, {"T": start + 0.5}), gg.Jump({"c": "c + cos(pi*x)"}, "T")
    problem = gg.Problem(model, gg.Domain((0, 1)), {"c": 1}, (start, start + 1), jumps=[dose])
    t, rate = np.array([0.25, 0.75, 1]), 0.3 * np.pi**2
    study = gg.studies.sensitivity(problem, lambda s: s.at("c", 0.0), "T", t_eval=start + t)
    assert study.values["T"][0] == pytest.approx(0, abs=1e-9)
    assert_agrees(study, "T", (t > 0.5) * rate * np.exp(-rate * (t - 0.5)))


def test_a_parameter_of_zero_finds_its_own_scale():
    model, spot = gg.Model({}, {"c": 1e-12}, {"x0": 0}), {"c": "exp(-((x - x0)/1e-6)^2)"}
    problem = gg.Problem(model, gg.Domain((-6e-6, 6e-6)), spot, (0, 0.25))
    study = gg.studies.sensitivity(problem, lambda s: s.at("c", 1e-6)[-1], "x0")
    assert_agrees(study, "x0", 1e6 * np.exp(-0.5) / 2**0.5)


@pytest.mark.parametrize(
    ("reaction", "start", "end", "exact"),
    [("q - 1e-9*c/(1e-9 + c)", 0, 10, 1 - np.exp(-10)), ("-q*c", 1, 1e6, -1e6), ("q", 1e9, 1, 1)],
)
def test_a_rate_of_zero_in_any_units(reaction, start, end, exact):
    model = gg.Model({"c": reaction}, {}, {"q": 0})
    problem = gg.Problem(model, gg.Mesh.uniform(0, 1, 1), {"c": start}, (0, end))
    assert_agrees(gg.studies.sensitivity(problem, lambda s: s.integral("c")[-1], "q"), "q", exact)


def test_a_trace_field_or_a_dose_at_the_start_does_not_set_the_scale():
    model, dose = (
        gg.Model({"a": "-a - q*a", "b": "q*a"}, {}, {"q": 0, "T": 0}),
        gg.Jump({"a": "a + 1"}, "T"),
    )
    problem = gg.Problem(
        model, gg.Mesh.uniform(0, 1, 1), {"a": 1, "b": 1e-12}, (0, 1), jumps=[dose]
    )
    study = gg.studies.sensitivity(problem, lambda s: s.integral("a")[-1], ["q", "T"])
    assert_agrees(study, "q", -2 / np.e)
    assert_agrees(study, "T", 1 / np.e)


def test_a_resistance_of_zero_is_not_made_negative():
    model, ends = gg.Model({}, {"c": 1}, {"R": 0}), {"c": (gg.Dirichlet(1), gg.Dirichlet(0))}
    skin = {"c": gg.Membrane(0.4, "R")}
    wall = gg.Problem(model, gg.Domain((0, 1)), {"c": 0}, (0, 1), boundary=ends, membranes=skin)
    study = gg.studies.sensitivity(wall, lambda s: s.flux("c")[-1, -1], "R", method="steady")
    assert_agrees(study, "R", -1)


@pytest.mark.slow
def test_a_point_and_a_fit_inside_an_outline():
    """The steady state is I0(r sqrt(k))/I0(sqrt(k))."""
    disc = gg.Domain((-1, 1), (-1, 1), inside="x^2 + y^2 < 1")
    model = gg.Model({"c": "-k*c"}, {"c": 1}, {"k": 1})
    problem = gg.Problem(model, disc, {"c": 0}, (0, 1), boundary=gg.Dirichlet(1))
    study = gg.studies.sensitivity(problem, lambda s: s.at("c", (0, 0))[-1], "k", method="steady")
    assert abs(study.values["k"] + special.i1(1) / special.i0(1) ** 2 / 2) < study.errors["k"]
    x = np.linspace(0, 0.8, 12)
    c = special.i0(2 * x) / special.i0(2) + np.random.default_rng(0).normal(0, 0.02, 12)
    data = pd.DataFrame({"x": x, "y": 0, "c": c})
    fit = gg.studies.fit(problem, data, {"k": (0.01, 100)}, method="steady", error=0.05)
    assert 3.5 < fit.intervals["k"][0] < 4 < fit.intervals["k"][1] < 4.5


def test_a_parameter_without_effect_and_bad_input():
    model = gg.Model({"c": "-k*a*c"}, {}, {"k": 0, "a": 1})
    problem = gg.Problem(model, gg.Mesh.uniform(0, 1, 1), {"c": 1}, (0, 2))
    study = gg.studies.sensitivity(problem, lambda s: s.integral("c")[-1], ["k", "a"])
    assert study.values == pytest.approx({"k": -2, "a": 0}, rel=1e-5)
    with pytest.raises(gg.InputError, match="the measure is NaN"):
        gg.studies.sensitivity(problem, lambda s: np.nan, "k")
    with pytest.raises(gg.InputError, match="depends on the cells"):
        gg.studies.sensitivity(problem, lambda s: s["c"][-1], "k")
    with pytest.raises(gg.InputError, match="give one measure"):
        gg.studies.sensitivity(problem, {"a": len, "b": len}, "k")
