"""No term is lost between the centres of the cells."""

import numpy as np
import pytest

import gg_mol as gg
from tests.support import final_mean, rod, run_python

SLIT, DECAYED = "where(abs(x - 0.5) < 0.001, 500, 0)", 1 - np.exp(-1)
ENDS = (gg.Dirichlet(1), gg.Dirichlet(0))


@pytest.mark.parametrize(
    ("reaction", "total"),
    [
        (SLIT, 1),
        (f"{SLIT}*exp(-t)", DECAYED),
        ("1e4*exp(-1e4*x - t)", DECAYED),
        ("1e4*exp(-(1e4*x + t))", DECAYED),
        ("t*(x > 0.5001)*(x < 0.5021)*1000", 1),
        ("where(abs(x - 0.503) < 0.001 and t < 0.5, 500*exp(-t), 0)", 1 - np.exp(-0.5)),
        ("where(abs(x - 0.503) > 0.001, 0, 1000*t)", 1),
        ("exp(-((x - 1/3)/1e-4)^2 - t)/1e-4/sqrt(pi)", DECAYED),
        ("1e6*exp(1000*(t - 1 - x))", 1),  # neither factor can be formed alone
        ("1/sqrt(x)", 2),
    ],
)
@pytest.mark.parametrize("method", ["rodas5p", "ida"])
def test_a_narrow_source_is_kept(reaction, total, method):
    assert final_mean(rod(reaction=reaction), method) == pytest.approx(total, rel=1e-4)


def test_a_narrow_source_times_a_field_under_the_papers_scheme():
    problem = rod(reaction=f"{SLIT}*(1 - u)", diffusivity=1000)
    assert final_mean(problem) == pytest.approx(0.632, abs=2e-4)
    assert final_mean(problem, "paper-imex", dt=1e-4) == pytest.approx(0.632, abs=2e-4)


@pytest.mark.parametrize("geometry", ["slab", "sphere"])
@pytest.mark.parametrize("role", ["reaction", "capacity", "storage", "diffusivity"])
def test_a_factor_in_x_enters_as_a_parameter_does(role, geometry):
    factor = "(1 + exp(-((x - 0.31)/0.003)^2))"
    typed, named = (
        gg.discretize(
            rod("1 + x", geometry=geometry, parameters={"f": factor}, **{role: f"{text}*u"})
        )
        for text in (factor, "f")
    )
    assert typed.rhs(0, typed.y0) == pytest.approx(named.rhs(0, named.y0), rel=1e-9, abs=1e-9)
    assert typed.stored(0, typed.y0) == pytest.approx(named.stored(0, named.y0), rel=1e-12)


def test_a_pole_that_the_field_cancels_is_taken_at_the_centre():
    by_hand = gg.solve(rod("cos(pi*x)", 0.05, 200, reaction="2/x*dx(u)"))
    sphere = gg.solve(rod("cos(pi*x)", 0.05, 200, geometry="sphere"))
    assert by_hand.y[-1] == pytest.approx(sphere.y[-1], abs=1e-4)


def test_a_branch_that_is_not_taken_may_be_undefined():
    assert final_mean(rod("x - 0.5", reaction="where(x > 0.6, 0*log(u), 0)", diffusivity=0)) == (
        pytest.approx(0, abs=1e-12)
    )


@pytest.mark.parametrize(
    "reaction", ["exp(-((x - t)/0.05)^2)", "x < t", "sin(9*(x - t))", "abs(x - t) < 1e-4"]
)
def test_a_moving_source_of_which_each_cell_gets_its_due_does_not_warn(reaction):
    assert not gg.solve(rod(reaction=reaction)).warnings


def test_a_thin_barrier_is_kept_by_the_default_mean_or_by_faces_on_it():
    problem = rod(0, 5, 50, ENDS, "integral", diffusivity="where(abs(x - 0.503) < 0.001, 1e-3, 1)")
    fitted = gg.Mesh.fitted(0, 1, 50, problem.model.diffusivity["u"])
    for one in (problem, problem.replace(mesh=fitted, mean="harmonic")):
        assert gg.solve(one).flux("u")[-1] == pytest.approx(0.3336, abs=1e-4)


def test_the_arithmetic_mean_lets_a_front_move_into_zero_diffusivity():
    problem = rod(0, 0.1, 100, (gg.Dirichlet(1), None), diffusivity="u^2")
    assert final_mean(problem) == pytest.approx(0.2386, abs=1e-4)


def test_a_thousand_narrow_peaks_take_little_memory():
    code = """
import resource, numpy as np, gg_mol as gg
start = "+".join(f"exp(-((x - {c:.4f})/0.001)^2)" for c in np.linspace(0.01, 0.99, 1000))
problem = gg.Problem(gg.Model({"u": 0}), gg.Mesh.uniform(0, 1, 50), {"u": start}, (0, 1))
discretize, before = gg.discretize, resource.getrusage(0).ru_maxrss
print(discretize(problem).y0.mean(), resource.getrusage(0).ru_maxrss / before)
"""
    mean, peak = map(float, run_python(code).stdout.split())
    assert mean == pytest.approx(np.sqrt(np.pi), rel=1e-10)
    assert peak < 1.5  # times what it was before


@pytest.mark.parametrize(
    ("reaction", "parameters"),
    [
        ("1e4*exp(-1e4*depth)", {"depth": "1 - x"}),
        ("500*(abs(z) < 0.001)", {"z": "x - 0.5"}),
        ("a*b", {"a": "abs(x - 0.5) < 0.001", "b": SLIT}),
    ],
)
def test_a_feature_that_a_term_makes_of_parameters_is_kept(reaction, parameters):
    assert final_mean(rod(reaction=reaction, parameters=parameters)) == pytest.approx(1, rel=1e-6)
    mended = rod(reaction="whole", parameters=parameters | {"whole": reaction})
    assert final_mean(mended) == pytest.approx(1, rel=1e-6)
