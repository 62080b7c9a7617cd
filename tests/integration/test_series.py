"""Measured forcing."""

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

import gg_mol as gg
from tests.support import ADAPTIVE


def fed(place, series, span=(0, 10)):
    """A problem whose integral grows by the series, wherever that stands."""
    terms = {"reaction": {"u": series}} if place == "term" else {}
    if place == "parameter":
        terms = {"reaction": {"u": "half + q/2"}, "parameters": {"q": series, "half": "q/2"}}
    ends = {"flux": (gg.Flux(series), None), "gradient": (None, gg.Neumann(series))}
    model, mesh = gg.Model(diffusivity={"u": 1}, **terms), gg.Mesh.uniform(0, 1, 8)
    return gg.Problem(model, mesh, {"u": 0}, span, boundary={"u": ends.get(place)})


@pytest.mark.parametrize("method", ADAPTIVE)
@pytest.mark.parametrize("place", ["term", "parameter", "flux", "gradient"])
@pytest.mark.parametrize(("steps", "total"), [(False, 1.5), (True, 2)])
@pytest.mark.slow
def test_a_spike_in_the_data_is_not_stepped_over(method, place, steps, total):
    spike = gg.Series([0, 6, 6.001, 6.003, 10], [0, 0, 1000, 0, 0], steps)
    assert gg.solve(fed(place, spike), method).integral("u")[-1] == pytest.approx(total, rel=2e-5)


def test_a_long_log_is_integrated_exactly_by_the_code_of_a_short_one(monkeypatch):
    from gg_mol.compiler import kernels

    gg.solve(fed("term", gg.Series([0, 3, 10], [1, 2, 1])))
    monkeypatch.setattr(kernels.Kernel, "_compile", None)
    t = np.linspace(0, 10, 100_001)
    values = np.random.default_rng(0).uniform(0, 1, t.size)
    solution = gg.solve(fed("term", gg.Series(t, values)))
    exact = cumulative_trapezoid(values, t, initial=0)[::1000]
    assert solution.integral("u") == pytest.approx(exact, rel=1e-10)
    assert solution.stats.steps < 1.01 * t.size


def test_a_log_in_unix_time():
    t = 1.7e9 + 600 * np.arange(145)
    series = gg.Series(t, 1 + np.sin(np.arange(145)))
    solution = gg.solve(fed("flux", series, (t[0], t[-1])))
    assert solution.integral("u")[-1] == pytest.approx(np.trapezoid(series.values, t), rel=1e-7)


def test_a_series_in_every_term_equals_its_formula():
    def solved(q):
        terms = {what: {"u": q} for what in ("reaction", "diffusivity", "velocity", "capacity")}
        ends = {"u": (gg.Dirichlet(q), gg.Robin(q, q, q))}
        model, mesh = gg.Model(**terms, flux={"u": q}), gg.Mesh.uniform(0, 1, 20)
        return gg.solve(gg.Problem(model, mesh, {"u": 0}, (0, 2), boundary=ends), rtol=1e-9).y

    assert solved(gg.Series([0, 1, 2], [2, 1, 2])) == pytest.approx(
        solved("1 + abs(t - 1)"), abs=1e-7
    )


def test_fixed_steps_warn_of_a_spike_that_they_miss():
    spike = gg.Series([0, 6.2, 6.201, 6.203, 10], [0, 0, 1000, 0, 0])
    with pytest.warns(gg.AccuracyWarning, match="pulse"):
        gg.solve(fed("term", spike), "paper-imex", dt=1)


def test_fixed_steps_do_not_warn_of_ordinary_data():
    t = np.linspace(0, 10, 1001)
    for dt in (0.003, 0.1):
        solution = gg.solve(fed("term", gg.Series(t, 2 + np.sin(t))), dt=dt)
        assert solution.integral("u")[-1] == pytest.approx(21 - np.cos(10), rel=1e-5)


def test_a_table_of_times_is_read(tmp_path):
    (tmp_path / "log.csv").write_text("Station 4\nair;time\n1,5;0\n2,5;10\n")
    assert gg.Series.from_table(tmp_path / "log.csv")(5) == 2
    assert gg.Series.from_table(tmp_path / "log.csv", steps=True)(9.9) == 1.5


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: gg.Series([0, 1, 1], [1, 2, 3]), "increasing"),
        (lambda: gg.Series([0, 1], [1, np.nan]), "values.*NaN"),
        (lambda: gg.Series([0, 1], [1, 2, 3]), "2 times and 3 values"),
        (lambda: fed("flux", gg.Series([0, 9], [1, 2])), "boundary.u.left.*does not cover"),
        (
            lambda: fed("parameter", gg.Series([1, 10], [1, 2], True)),
            "parameters.q.*does not cover",
        ),
        (lambda: gg.solve(fed("term", gg.Series([0, 10], [1, 2]))).resume(11), "does not cover"),
        (lambda: fed("flux", 1).replace(initial={"u": gg.Series([0, 1], [1, 2])}), "initial.u"),
    ],
)
def test_bad_series_are_named(build, words):
    with pytest.raises(gg.InputError, match=words):
        build()


def test_a_jump_between_equal_slopes_is_kept():
    saw = gg.Series([0, 1, 1, 2], [0, 1, 0, 1])
    assert saw([0.5, 1.5]).tolist() == [0.5, 0.5]
    problem = gg.Problem(gg.Model({"u": saw}), gg.Mesh([0, 1]), {"u": 0}, (0, 2))
    assert gg.solve(problem)["u"][-1] == pytest.approx(1, rel=1e-9)
