"""Meshes that keep a face on a jump when they are resized."""

import numpy as np
import pytest

import gg_mol as gg

STEP = gg.profiles.Step(1, 10, at=0.37)


def layers(mesh, diffusivity="A"):
    model = gg.Model({"u": "-u^2"}, {"u": diffusivity}, {"A": STEP})
    blank = gg.Problem(model, mesh, {"u": 0}, (0, 1), "harmonic")
    return gg.manufacture(blank, {"u": "exp(-t)*(1 + sin(x - 0.37)*where(x < 0.37, 1, 0.1))"})


@pytest.mark.parametrize("ratio", [0.1, 5])
@pytest.mark.parametrize("cells", [40, 57, 333])
def test_a_mesh_is_both_graded_and_fitted(ratio, cells):
    mesh = gg.Mesh.fitted(0, 1, 40, STEP, "sphere", ratio).resized(cells)
    assert 0.37 in mesh.edges
    assert mesh.widths == pytest.approx(gg.Mesh.graded(0, 1, cells, ratio).widths, rel=0.1)


def test_with_nothing_to_fit_it_is_the_graded_one():
    fitted = gg.Mesh.fitted(2, 5, 9, STEP, ratio=3)
    assert fitted.edges == pytest.approx(gg.Mesh.graded(2, 5, 9, 3).edges, rel=1e-14)


EDGES = gg.Mesh(np.r_[np.linspace(0, 0.37, 11), np.linspace(0.37, 1, 11)[1:]])


@pytest.mark.parametrize(
    ("mesh", "diffusivity"),
    [
        (gg.Mesh.fitted(0, 1, 20, STEP, ratio=3), "A"),
        (EDGES, "A"),
        (EDGES, "where(x < 0.37, 1, 10)"),
    ],
)
def test_the_harmonic_mean_keeps_its_order_on_any_counts(mesh, diffusivity):
    study = gg.studies.space_order(layers(mesh, diffusivity), [21, 47, 99, 211])
    assert study.fits.order.item() == pytest.approx(2, abs=0.1)
    assert study.table.error.iloc[-1] < 1e-5
    assert len(study.findings) == 1


def test_a_study_says_when_a_uniform_mesh_loses_its_face():
    study = gg.studies.space_order(layers(gg.Mesh.uniform(0, 1, 100)), [100, 150, 200, 250])
    said = "With 150, 250 cells the face on the jump of A at x = 0.37 has moved off it."
    assert any(line.startswith(said) for line in study.conclusions)


def test_a_sweep_keeps_the_face_along_either_axis():
    model = gg.Model(diffusivity={"u": "where(y < 0.37, 1, 10)"})
    problem = gg.Problem(model, gg.Grid(gg.Mesh.uniform(0, 1, 20), EDGES), {"u": 1}, (0, 1))
    swept = gg.sweep(problem, {"cells": [7, 9]}, {"kept": lambda s: 0.37 in s.mesh.y.edges})
    assert swept.kept.all()
