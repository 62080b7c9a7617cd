"""Grids, media, and what is refused or doubted in the plane."""

import math
import pickle

import numpy as np
import pytest
from PIL import Image

import gg_mol as gg
from gg_mol.description.functions.reconstruction import averages_on
from gg_mol.profiles import Point, RandomField, Raster
from tests.plane.support import grid, plate

LINE = gg.Mesh.uniform(0, 1, 4)
SQUARE = (0, 1), (0, 1)


def total(start, mesh=None, **parameters):
    problem = plate(start, mesh=mesh or grid(10, 7), parameters=parameters)
    return gg.discretize(problem).y0 @ problem.mesh.volumes.ravel()


@pytest.mark.parametrize(
    ("start", "integral", "slack"),
    [
        ("exp(x + 2*y)", math.expm1(1) * math.expm1(2) / 2, 1e-11),
        ("x < 0.33 and y > 0.21", 0.33 * 0.79, 1e-12),
        ("(x - 0.5)^2 + (y - 0.5)^2 < 0.09", 0.09 * math.pi, 1e-4),
        ("(x - 0.513)^2 + (y - 0.477)^2 < 1e-8", 1e-8 * math.pi, 1e-3),
        ("exp(-((x - 0.513)^2 + (y - 0.477)^2)/1e-9)", 1e-9 * math.pi, 1e-5),
        (lambda x, y: math.sin(x) * y, (1 - math.cos(1)) / 2, 1e-11),
        (lambda x: x**2, 1 / 3, 1e-12),
        (gg.profiles.Step(1, 0, 0.37), 0.37, 1e-12),
        (Point((0.31, 0.99), 2), 2, 1e-12),
        (Raster([[1, 2, 3], [4, 5, 6]], *SQUARE), 3.5, 1e-12),
    ],
)
def test_a_profile_enters_as_its_cell_averages(start, integral, slack):
    assert total(start) == pytest.approx(integral, rel=slack)


def test_averages_in_a_cylinder_are_by_volume():
    mesh = grid(3, 2, geometry="cylinder")
    assert total("x*y", mesh) == pytest.approx(1 / 6)
    assert total("y*A", mesh, A=Raster([[1], [0]], *SQUARE)) == pytest.approx(1 / 16)


@pytest.mark.parametrize(
    "medium", [RandomField(seed=3), Raster(np.arange(35).reshape(7, 5), *SQUARE)]
)
def test_every_grid_sees_one_medium(medium):
    coarse, fine = grid(6, 4), grid(48, 20)
    expected = averages_on(coarse, medium.averages(fine), fine, False)
    assert medium.averages(coarse) == pytest.approx(expected, rel=1e-5)


def test_a_random_field_has_its_statistics_and_stays_the_same():
    medium, x = RandomField(median=3, sigma=0.7, length=0.01, seed=5), np.linspace(0, 3, 600)
    logs = np.log(medium(x[:, None], x) / 3) / 0.7
    assert (logs.mean(), logs.std()) == pytest.approx((0, 1), abs=0.03)
    for step in ((0.01, 0), (0, 0.01), (0.006, 0.008)):
        beside = np.log(medium(x[:, None] + step[0], x + step[1]) / 3) / 0.7
        assert (logs * beside).mean() == pytest.approx(math.exp(-0.5), abs=0.03)
    assert medium(x[:5]) == pytest.approx(medium(x, 0)[:5], rel=1e-12)
    assert RandomField(seed=0)(0.3, 0.4) == pytest.approx(0.53562502008)  # stored cases rely on it
    assert total(medium, LINE) > 0


def test_rasters_are_read_from_matrices_and_images(tmp_path):
    values = np.array([[0, 0.2, 0.4], [0.6, 0.8, 1]])
    np.save(tmp_path / "a.npy", values)
    np.savetxt(tmp_path / "a.txt", values, header="a remark")
    (tmp_path / "a.csv").write_text("0;0,2;0,4\r\n0,6;0,8;1\r\n", encoding="utf-16")
    Image.fromarray((255 * values.T[::-1]).astype(np.uint8)).save(tmp_path / "a.png")
    Image.fromarray((65535 * values.T[::-1]).astype(np.uint16)).save(tmp_path / "a.tif")
    for path in tmp_path.iterdir():
        assert Raster.from_file(path, *SQUARE).values == pytest.approx(values)
    assert Raster.from_file(tmp_path / "a.png", (0, 1), (0, 3), low=1, high=11)(0.9, 0.5) == 7


@pytest.mark.parametrize(
    ("make", "said"),
    [
        (lambda: gg.Grid(LINE, 4), "y must be a Mesh"),
        (lambda: grid(geometry="sphere"), "slab or a cylinder"),
        (lambda: grid(geometry="cylinder", periodic="x"), "cannot be periodic"),
        (lambda: plate(0, mesh=LINE, reaction="y"), "reaction.u uses y, so it needs a Grid"),
        (lambda: plate(0, mesh=LINE, flux="dy(u)"), r"uses dy\(u\), so it needs a Grid"),
        (lambda: plate(0, mesh=LINE, boundary=gg.Flux("y")), "boundary.u.left uses y"),
        (lambda: plate(0, mesh=LINE, diffusivity=(1, 2)), "needs a Grid"),
        (lambda: plate(Raster([[1]], *SQUARE), mesh=LINE), "needs a Grid"),
        (lambda: plate(lambda x, y: x, mesh=LINE), "needs a Grid"),
        (lambda: plate(lambda y: y), "argument 'y' would be given x"),
        (lambda: plate(lambda x, t: t), "argument 't' would be given y"),
        (lambda: plate(boundary={"y": "periodic"}), r"Grid\(..., periodic='y'\)"),
        (lambda: plate(velocity=1), "give a pair"),
        (lambda: plate(parameters={"y": 1}), "'y' is a coordinate"),
        (lambda: plate(boundary=(gg.Dirichlet(0), None)), "a dict such as"),
        (lambda: plate(boundary={"x": gg.Flux(1), "left": gg.Flux(1)}), "give only one"),
        (lambda: plate(mesh=grid(periodic="y"), boundary={"top": gg.Flux(1)}), "periodic in y"),
        (lambda: plate(np.ones((16, 15))), r"shape \(16, 15\)"),
        (lambda: plate(Raster([[1]], (0, 1), (0, 0.5))), "does not cover"),
        (lambda: plate(Point(0.5)), "a pair"),
        (lambda: gg.discretize(plate(diffusivity=(1, "y - 0.5"))), "negative .* y = 0.03125"),
        (lambda: gg.discretize(plate(mesh=grid(10**5, 10**5))), "GB of memory"),
        (lambda: gg.solve(plate(), "paper-imex", dt=0.1, copy_ends=True), "needs a Mesh"),
    ],
)
def test_what_makes_no_sense_is_refused(make, said):
    with pytest.raises(gg.InputError, match=said):
        make()


def test_y_is_a_name_like_any_other_on_a_mesh():
    model = gg.Model({"y": "-y"}, {"y": "1 + x"})
    assert gg.solve(gg.Problem(model, LINE, {"y": 1}, (0, 1)))["y"][-1] == pytest.approx(np.exp(-1))
    assert total("x*y", LINE, y="2") == pytest.approx(1)


def test_a_grid_is_resized_changed_in_place_and_copied():
    problem = plate(1, mesh=grid(8, 4, periodic="y"), boundary=gg.Dirichlet(0))
    assert [problem.mesh.resized(n).shape for n in (32, (3, 5))] == [(32, 16), (3, 5)]
    before = problem.snapshot()
    problem.mesh.x.cells = 10
    assert [gg.discretize(p).size for p in (before, pickle.loads(pickle.dumps(problem)))] == [
        32,
        40,
    ]
    line = plate(1, mesh=LINE, boundary=(gg.Dirichlet(0), None))
    assert line.replace(mesh=grid()).boundary["u"]["x"][0] == gg.Dirichlet(0)


@pytest.mark.parametrize(
    ("terms", "gained"),
    [
        ({"reaction": "exp(-((x - 0.51)^2 + (y - 0.47)^2)/1e-6)*2*t/(1e-6*pi)"}, 1),
        ({"boundary": {"left": gg.Flux("where(abs(y - 0.4) < 1e-3, 1000*t, 0)")}}, 1),
        ({"reaction": "where(abs(t - 0.4 - 0.1*(y > 0.5)) < 1e-5, 5e4, 0)"}, 1),
        ({"reaction": "where(abs(u - 0.5) < 1e-3, 1e-2, 1)"}, 0.802),
    ],
    ids=["a spot", "a slit", "a pulse", "a range"],
)
def test_a_feature_narrower_than_a_cell_or_a_step_is_not_lost(terms, gained):
    assert gg.solve(plate(0, **terms)).integral("u")[-1] == pytest.approx(gained, rel=1e-4)


def test_a_jet_narrower_than_a_face_carries_its_due():
    jet = ("where(abs(y - 0.4) < 1e-3, 500, 0)", 0)
    problem = plate(1, 1e-3, boundary={"x": gg.Neumann(0)}, velocity=jet)
    assert gg.solve(problem).flux("u")[0].mean(axis=2) == pytest.approx(1)


@pytest.mark.parametrize(
    "terms",
    [
        {"diffusivity": "where(abs(y - 0.4) < 0.002, 1e-3, 1)"},
        {"diffusivity": "where(abs(x^2 + y^2 - 0.5) < 0.005, 1e-3, 1)"},
        {"diffusivity": "u^2", "start": "y < 0.5", "mean": "geometric"},
        {"diffusivity": 1e-4, "flux": (0, "u"), "start": "y < 0.5"},
    ],
)
def test_what_the_grid_gets_wrong_is_said(terms):
    with pytest.warns(gg.AccuracyWarning, match="the mesh is too coarse"):
        gg.solve(plate(**terms))


@pytest.mark.parametrize(
    "diffusivity",
    ["1 + 100*((x - 0.5)^2 + (y - 0.5)^2 < 0.09)", "1 + 100*(y < 0.33)", "1 + 9*(x > y)"],
)
def test_a_plain_interface_does_not_warn(diffusivity):
    assert not gg.solve(plate(mesh=grid(32, 32), diffusivity=diffusivity), rtol=1e-3).warnings


def test_si_units_from_rest_with_a_moving_boundary_value():
    """Far from the ends, this is Carslaw and Jaeger's slab whose surface warms at a steady rate."""
    sides = {"bottom": gg.Dirichlet(gg.Series([0, 1e6], [0, 1e-9]))}
    problem = plate(0, 1e6, grid(3, 40, 1e-6, 1e-3), sides, diffusivity=1e-9)
    lag = 1e-15 * 1e-6 / (2 * 1e-9)
    assert 1e-9 - gg.solve(problem).at("u", (0, 1e-3))[-1] == pytest.approx(lag, rel=5e-3, abs=0)


def test_a_membrane_vibrates_between_its_given_values():
    model = gg.Model({"u": "v", "v": 0}, flux={"v": ("-dx(u)", "-dy(u)")})
    start, held = {"u": "sin(pi*x)*sin(pi*y)", "v": 0}, gg.Dirichlet(0)
    problem = gg.Problem(model, grid(), start, (0, 2**-0.5), boundary={"u": held, "v": held})
    found = gg.solve(problem)["u"]
    assert found[-1] == pytest.approx(-found[0], abs=1e-3)
    with pytest.raises(gg.InputError, match="give the value of that field"):
        gg.solve(problem.replace(boundary={"u": None}))
