import numpy as np
import pytest

import gg_mol as gg
from gg_mol.profiles import Ramp, SquareWave, Step

CASE = gg.load_case("periodic")


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: gg.Mesh([0, 2, 1]), "edges must be strictly increasing"),
        (lambda: gg.Mesh([0, np.nan]), "NaN"),
        (lambda: gg.Mesh([[0, 1], [2, 3]]), "shape"),
        (lambda: gg.Mesh([-1, 1], "sphere"), "negative"),
        (lambda: gg.Mesh([0, 1], "cilinder"), "did you mean 'cylinder'"),
        (lambda: gg.Mesh.uniform(0, 1, 2.5), "whole number"),
        (lambda: gg.Mesh.uniform(0, 1, 10**12), "limit"),
        (lambda: gg.Mesh.fitted(0, 1, 3, SquareWave(0, 1, 0.1)), "at least 20"),
        (
            lambda: gg.Model({"u": "rate*u"}, parameters={"rat": 1}),
            "reaction.u.*did you mean 'rat'",
        ),
        (lambda: gg.Model({"acid": 0}, {"acdi": 1}), "diffusivity 'acdi'.*mean 'acid'"),
        (lambda: gg.Model(), "at least one field"),
        (lambda: gg.Model({"x": 0}), "reserved"),
        (lambda: gg.Model({"u": 0}, parameters={"u": 1}), "both"),
        (lambda: gg.Model({"u": 0}, bounds={"u": (1, 0)}), "bounds.u"),
        (lambda: Ramp(0, 1, 0.5, 0.2), "increasing"),
        (lambda: CASE.replace(parameters={"dd": 1}), "did you mean 'd'"),
        (lambda: CASE.replace(parameters={"d": np.nan}), "parameters.d.*NaN"),
        (lambda: CASE.replace(parameters={"A": "1 + tau"}), "parameters.A"),
        (lambda: CASE.replace(initial={"u": [1, 2]}), r"initial.u.*shape \(2,\)"),
        (lambda: CASE.replace(mean="harmonik"), "did you mean 'harmonic'"),
        (lambda: CASE.replace(boundary={"u": (gg.Dirichlet(0),) * 2}), "does not diffuse"),
        (lambda: CASE.replace(boundary={"w": (gg.Dirichlet(0),)}), "pair"),
        (lambda: CASE.replace(boundary={"w": (gg.Dirichlet("dx(w)"),) * 2}), "boundary.w.left"),
        (lambda: CASE.replace(t_span=(1, 0)), "t_span"),
        (lambda: CASE.replace(cells=3), "'cells'"),
        (
            lambda: CASE.replace(
                mesh=gg.Mesh([0, 1], "sphere"), boundary={"w": (gg.Dirichlet(1),) * 2}
            ),
            "centre",
        ),
        (
            lambda: gg.Problem(CASE.model, CASE.mesh, {"u": 1}, (0, 1)),
            "no initial condition is given for the field 'v'",
        ),
    ],
)
def test_bad_input_is_named(build, words):
    with pytest.raises(gg.InputError, match=words):
        build()


def test_replace_changes_only_what_it_names():
    changed = CASE.replace(mean={"w": "harmonic"}).replace(
        mean={"v": "harmonic"}, parameters={"d": 30}
    )
    assert changed.mean == {"v": "harmonic", "w": "harmonic"}
    assert (changed.model.parameters["d"], CASE.model.parameters["d"]) == (30, 20)
    assert changed.initial == CASE.initial


def test_an_exact_solution_is_dropped_when_it_no_longer_holds():
    known = CASE.replace(exact={"u": "d*t"})
    assert known.replace(parameters={"d": 3}, mesh=gg.Mesh([0, 1]), t_span=(0, 3)).exact == {
        "u": "d*t"
    }
    for changes in ({"parameters": {"d": "x"}}, {"initial": {"w": 1}}, {"t_span": (1, 2)}):
        assert not known.replace(**changes).exact


def test_expressions_of_profiles_follow_the_parameters():
    problem = CASE.replace(parameters={"A": "1 + r*x"}, initial={"w": "A/d"}).replace(
        parameters={"r": 3}
    )
    assert gg.discretize(problem).y0[2::3] == pytest.approx((1 + 3 * CASE.mesh.centres) / 20)


def test_resizing_keeps_the_grading():
    fine = gg.Mesh(np.linspace(0, 1, 41) ** 2, "sphere").resized(100)
    assert fine.edges == pytest.approx(np.linspace(0, 1, 101) ** 2, abs=5e-5)
    assert fine.geometry == "sphere"
    widths = gg.Mesh.graded(0, 1, 30, ratio=8).widths
    assert widths[1:] / widths[:-1] == pytest.approx(8 ** (1 / 29))


def test_a_fitted_mesh_keeps_its_breaks_at_any_size():
    mesh = gg.Mesh.fitted(0, 1, 20, [Step(0, 1, 0.333), Ramp(0, 1, 0.71, 2), 0.999])
    for cells in (20, 4, 47):
        assert {0.333, 0.71, 0.999} < set(mesh.resized(cells).edges)
        assert mesh.resized(cells).cells == cells
