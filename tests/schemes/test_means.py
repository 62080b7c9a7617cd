"""Means that users type."""

import numpy as np
import pytest

import gg_mol as gg
from tests.plane.support import plate
from tests.support import rod

TYPED = {
    "arithmetic": "(h1*a1 + h2*a2)/(h1 + h2)",
    "harmonic": "(h1 + h2)/(h1/a1 + h2/a2)",
    "geometric": "exp((h1*log(a1) + h2*log(a2))/(h1 + h2))",
}
LOGARITHMIC = "(a1 - a2)/(log(a1) - log(a2))"


@pytest.mark.filterwarnings("ignore:.*lets nothing through")
@pytest.mark.parametrize("name", TYPED)
def test_a_typed_mean_gives_the_numbers_of_the_built_in_one(name):
    """The tumour's diffusivity is exactly zero ahead of its front."""
    problem = gg.load_case("periodic").replace(mesh=gg.Mesh.graded(0, 1, 60, 3), t_span=(0, 1))
    ours, typed = (gg.solve(problem.replace(mean=m), dt=0.02) for m in (name, TYPED[name]))
    np.testing.assert_allclose(typed.y, ours.y, rtol=0, atol=1e-12)
    points = np.linspace(0, 1, 37)
    np.testing.assert_allclose(typed.at("w", points), ours.at("w", points), rtol=0, atol=1e-12)


def test_a_typed_mean_holds_along_both_axes():
    grid = gg.Grid(gg.Mesh.graded(0, 1, 9, 3), gg.Mesh.graded(0, 2, 7, 0.5))
    systems = [
        gg.discretize(plate(mesh=grid, diffusivity="1 + x*y + u", mean=mean))
        for mean in ("harmonic", TYPED["harmonic"])
    ]
    ours, typed = (system.jacobian(0, system.y0).toarray() for system in systems)
    np.testing.assert_allclose(typed, ours, rtol=1e-12, atol=1e-11)


def test_the_logarithmic_mean_is_exact_for_a_diffusivity_that_is_linear_in_x():
    problem = rod("log(1 + 9*x)", cells=8, diffusivity="1 + 9*x", mean=LOGARITHMIC)
    at_centres = np.log(1 + 9 * problem.mesh.centres)
    fluxes = gg.solve(problem.replace(initial={"u": at_centres}), t_eval=[0]).flux("u")
    np.testing.assert_allclose(fluxes[0, 1:-1], -9, rtol=1e-13)


@pytest.mark.parametrize("start", ["1 + x^2", "1 + 1e-13*x", 1])
def test_a_mean_that_is_0_over_0_for_equal_values_has_a_sound_jacobian(start):
    system = gg.discretize(rod(start, cells=12, diffusivity="u^2", mean=LOGARITHMIC))
    y, step = system.y0, 1e-6 * np.sin(np.arange(12.0))
    change = (system.rhs(0, y + step) - system.rhs(0, y - step)) / 2
    np.testing.assert_allclose(system.jacobian(0, y) @ step, change, rtol=1e-6, atol=1e-12)


def test_the_widths_are_true_ones():
    mean = "(a1 + a2)/2 + (a1 - a2)^2*h1"
    mesh = gg.Mesh([0, 2, 5])
    problem = rod(parameters={"A": 1}, diffusivity="A", mean=mean).replace(
        mesh=mesh, parameters={"A": np.array([1.0, 4])}, initial={"u": np.array([1.0, 0])}
    )
    assert gg.solve(problem, t_eval=[0]).flux("u")[0, 1] == pytest.approx((2.5 + 18) / 2.5)


def test_a_parameter_called_a1_is_not_the_means():
    problem = rod("x", diffusivity="a1*(1 + x)", parameters={"a1": 3})
    typed, ours = (
        gg.solve(problem.replace(mean=m), dt=0.1).y for m in ("(a1 + a2)/2", "arithmetic")
    )
    np.testing.assert_allclose(typed, ours, atol=1e-13)


@pytest.mark.parametrize(
    ("mean", "words"),
    [
        ("a1 + a2", "not consistent: for a1 = a2 = 0.001"),
        ("a1*a2", "not consistent"),
        ("(h1*a1 + h2*a2)/(2*h1)", "h1 = 0.3 and h2 = 0.5"),
        ("(a1 - a2)/(a1 - a2)", "not consistent"),
        ("(a1 + a3)/2", "a3"),
        ("harmonik", "did you mean 'harmonic'"),
        ("__import__('os')", "."),
    ],
)
def test_a_wrong_mean_is_refused(mean, words):
    with pytest.raises(gg.InputError, match=words):
        rod(mean=mean)


def test_a_mean_that_turns_negative_is_refused():
    with pytest.raises(gg.InputError, match="negative or not finite"):
        gg.solve(rod(diffusivity="where(x < 0.5, 1, 9)", mean="2*a1 - a2"))


@pytest.mark.parametrize(("mean", "warns"), [("2*a1*a2/(a1 + a2)", True), ("max(a1, a2)", False)])
def test_only_a_mean_that_closes_a_face_warns_of_a_blocked_front(mean, warns, recwarn):
    solution = gg.solve(rod("x < 0.3", 0.1, diffusivity="u", mean=mean))
    assert any("mean may be to blame" in text for text in solution.warnings) == warns
