"""Conditions on a part of a side, and drifts that follow another field's flux."""

import numpy as np
import pytest

import gg_mol as gg
from tests.plane.support import grid, plate


@pytest.mark.parametrize("side", ["top", "left"])
@pytest.mark.parametrize(
    "spot", ["abs(s - 0.5 - t/100) < 0.01", "exp(-((s - 0.55 - t/1e3)/0.005)^2)"]
)
def test_a_narrow_flux_that_moves_is_not_lost_silently(side, spot):
    flux = gg.Flux(spot.replace("(s ", "(x " if side == "top" else "(y "))
    with pytest.warns(gg.AccuracyWarning, match="the mesh is too coarse"):
        gg.solve(plate(0, mesh=grid(10, 10), boundary={side: flux}))


def test_a_wide_flux_that_moves_brings_its_mass_with_no_warning():
    flux = gg.Flux("exp(-((x - 0.45 - t/10)/0.1)^2)")
    solution = gg.solve(plate(0, boundary={"top": flux}))
    assert solution.integral("u")[-1] == pytest.approx(0.1 * np.pi**0.5, rel=1e-5)


@pytest.mark.coarse  # ten rows are too few for the field beside the patch
def test_a_patch_with_a_given_value_needs_faces_on_its_ends():
    on = "abs(x - 0.52) < 0.01"
    sides = {"top": gg.Robin(on, f"not ({on})", on), "bottom": gg.Dirichlet(0)}
    with pytest.warns(gg.AccuracyWarning, match="the mesh is too coarse"):
        gg.solve(plate(0, mesh=grid(10, 10), boundary=sides))
    assert gg.solve(plate(0, mesh=grid(100, 10), boundary=sides)).y.max() > 0.3


@pytest.mark.parametrize("mesh", [gg.Mesh([0, 0.2, 0.5, 0.6, 1]), grid(8, 3)], ids=["mesh", "grid"])
def test_darcys_velocity_keeps_a_tracer_level(mesh):
    is_grid = isinstance(mesh, gg.Grid)
    velocity = ("-K*dx(p)", "-K*dy(p)") if is_grid else "-K*dx(p)"
    medium = {"K": gg.profiles.Step(1, 10, 0.5)}
    model = gg.Model({}, {"p": "K"}, medium, velocity={"c": velocity}, capacity={"p": 0})
    ends = {"p": (gg.Dirichlet(1), gg.Dirichlet(0)), "c": (gg.Dirichlet(1), gg.Neumann(0))}
    ends = {field: {"x": pair} if is_grid else pair for field, pair in ends.items()}
    flow = gg.Problem(model, mesh, {"p": 0, "c": 1}, (0, 0.1), "harmonic", ends)
    assert gg.solve(flow)["c"] == pytest.approx(1, abs=1e-6)
    flow.model.velocity["c"] = ("flux(p)", "flux(p)") if is_grid else "flux(p)"
    assert gg.solve(flow)["c"] == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("side", ["left", "top"])
def test_a_pole_in_the_condition_of_a_side_is_named(side):
    boundary = {side: gg.Flux("1e-9/(u - 0.8)")}
    with pytest.raises(gg.IntegrationError, match=f"pole of the {side} boundary condition"):
        gg.solve(plate("x/5", mesh=grid(5, 11), boundary=boundary, reaction=2))
