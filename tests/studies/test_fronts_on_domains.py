"""Fronts on a Domain, against closed forms."""

import numpy as np
import pytest

import gg_mol as gg

TIMES = np.linspace(0, 1, 5)


def logistic(domain, error, rate, **exponents):
    """Solve for v = 1/(1 + exp(its exponent - rate*t)), and for u with the opposite rate."""
    rates = {"v": "r*v*(1 - v)", "u": "-r*u*(1 - u)"}
    model = gg.Model({field: rates[field] for field in exponents}, parameters={"r": rate})
    initial = {field: f"(1 - tanh(({text})/2))/2" for field, text in exponents.items()}
    return gg.solve(gg.Problem(model, domain, initial, (0, 1)), error=error, t_eval=TIMES)


def plain_integrals(steepness, rate):
    """Return the integral along the radius of a `logistic` front, and its rate of change."""
    r = np.linspace(0, 3, 4001)
    v = 1 / (1 + np.exp(steepness * (r**2 - 1) - rate * TIMES[:, None]))
    return np.trapezoid(v, r), rate * np.trapezoid(v * (1 - v), r)


@pytest.mark.parametrize(
    ("terms", "width", "speed"),
    [
        ({"reaction": {"v": "v*(1 - v)*(v - 0.25)"}}, 2**0.5, 2**0.5 / 4),  # Nagumo
        ({"flux": {"v": "v^2/2"}}, 2, 0.5),  # Burgers
    ],
)
def test_a_travelling_front_is_as_accurate_as_the_cells(terms, width, speed, tmp_path):
    model, start = gg.Model(diffusivity={"v": 1}, **terms), f"1/(1 + exp(x/{width}))"
    ends = {"v": (gg.Dirichlet(1), gg.Dirichlet(0))}
    problem = gg.Problem(model, gg.Domain((-50, 60)), {"v": start}, (0, 10), boundary=ends)
    solution = gg.solve(problem, error=1e-8, t_eval=10 * TIMES)
    for one in (solution, gg.load(solution.save(tmp_path / "front.nc"))):
        expected = speed * one.t + width * np.log(4)
        assert gg.fronts.position(one, level=0.2) == pytest.approx(expected, abs=1e-7)
        assert gg.fronts.speed(one) == pytest.approx(speed, abs=1e-8)
        assert gg.fronts.speed(one, instant=True) == pytest.approx(speed, abs=1e-8)


def test_the_gap_and_the_speed_in_a_sphere():
    sphere = gg.Domain((0, 2), geometry="sphere")
    solution = logistic(sphere, 1e-8, 5, v="25*(x^2 - 1)", u="25*(1.5 - x^2)")
    shift = np.log(19) / 25
    ends = np.sqrt(TIMES[:, None] / 5 + [1 + shift, 1.5 - shift])
    assert gg.fronts.gap_interval(solution) == pytest.approx(ends, abs=1e-8)
    assert gg.fronts.gap(solution) == pytest.approx(np.diff(ends)[:, 0], abs=1e-8)
    assert gg.fronts.regime(solution) == "homogeneous"
    totals, rates = plain_integrals(25, 5)
    assert gg.fronts.speed(solution, states=(1, 0)) == pytest.approx(4 * np.diff(totals), abs=1e-8)
    assert gg.fronts.speed(solution, states=(1, 0), instant=True) == pytest.approx(rates, abs=1e-8)


def test_a_small_retreat_is_seen_beside_wide_cells():
    solution = logistic(gg.Domain((0, 20)), None, -2, v="100*(x - 1)", u="100*(1.2 - x)")
    assert solution.mesh.widths.max() > 0.02  # the whole retreat
    with pytest.warns(gg.AccuracyWarning, match="retreats"):
        assert gg.fronts.gap(solution)[-1] == 0


@pytest.mark.parametrize("start", [0, -2.5])
def test_a_circular_front(start):
    solution = logistic(gg.Domain((start, 2.5), (0, 3)), None, 2, v="8*(x^2 + y^2 - 1)")
    expected = np.sqrt(1 + TIMES / 4 + np.log(4) / 8)
    assert gg.fronts.position(solution, level=0.2) == pytest.approx(expected, abs=1e-5)
    speeds = 4 * np.diff(plain_integrals(8, 2)[0])
    assert gg.fronts.speed(solution, states=(1, 0)) == pytest.approx(speeds, abs=1e-5)
