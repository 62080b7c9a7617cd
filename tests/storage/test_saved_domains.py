"""Problems and solutions on a Domain in files, and going on from them."""

import numpy as np
import pytest
import xarray as xr

import gg_mol as gg

CASE = """
t_span = [0, 0.1]
model = { diffusivity = { u = "1" } }
initial = { u = "1 + x" }
"""


def case(tmp_path, text):
    (path := tmp_path / "case.toml").write_text(CASE + text)
    return gg.load_case(path)


def reloaded(solution, tmp_path):
    return gg.load(solution.save(tmp_path / "run.nc"))


def readings(solution, points):
    fluxes = solution.flux("u")
    mesh = solution.mesh.resized(7)
    found = solution.at("u*dx(u)", points), solution.integral("u^2"), solution.on(mesh).y
    return [*found, *(fluxes if isinstance(fluxes, tuple) else [fluxes])]


@pytest.fixture(scope="module")
def layered():
    """A sphere with a jump in the medium, in a bath."""
    model = gg.Model(
        {"u": "-u^2"},
        {"u": "A"},
        {"A": gg.profiles.Step(1, 0.05, 0.37)},
        lumped={"B": "right(flux(u))"},
    )
    domain, bath = gg.Domain((0, 1), geometry="sphere"), {"u": (None, gg.Dirichlet("B"))}
    problem = gg.Problem(model, domain, {"u": 1, "B": 1}, (0, 1), boundary=bath)
    return gg.solve(problem, error={"u": 1e-5, "B": 1e-6}, t_eval=[0, 0.25, 0.5, 1])


def test_a_case_file_has_a_domain(tmp_path):
    line = case(tmp_path, '[domain]\nx = [0, "2*pi"]\ngeometry = "Sphere"').mesh
    assert (type(line), line.x, line.geometry) == (gg.Domain, (0, 2 * np.pi), "sphere")
    sides = '[boundary.u]\nleft = { kind = "dirichlet", value = "y" }'
    plane = case(tmp_path, f'[domain]\nx = [0, 2]\ny = [0, 1]\nperiodic = "y"\n{sides}')
    assert repr(plane.mesh) == "Domain([0, 2] x [0, 1], slab, periodic in y)"
    assert plane.boundary["u"]["x"][0] == gg.Dirichlet("y")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", r"missing; give \[domain\] .* or \[mesh\]"),
        ("[domain]\nx = [0, 1]\n[mesh]\nedges = [0, 1]", "but not both"),
        ("[domain]\nx = [0, 1]\ncells = 10", "domain: .*'cells'"),
        ("[domain]\ny = [0, 1]", "domain: the key 'x' is missing"),
        ("[domain]\nx = [1, 0]", "domain: a Domain's x"),
        ("[domain]\nx = [0, 1]\nboundary = 'periodic'", "Move it to the top"),
    ],
)
def test_a_wrong_domain_is_explained(tmp_path, text, words):
    with pytest.raises(gg.InputError, match=words):
        case(tmp_path, text)


def test_a_loaded_solution_reads_the_same(layered, tmp_path):
    loaded, points = reloaded(layered, tmp_path), [0, 0.3, 0.37, 1]
    assert (loaded.error, loaded.mesh.pinned) == (layered.error, (0.37,))
    assert repr(loaded.problem.mesh) == "Domain([0, 1], sphere)"
    for new, old in zip(readings(loaded, points), readings(layered, points), strict=True):
        np.testing.assert_array_equal(new, old)


def test_xarray_may_keep_some_times_but_not_some_unknowns(layered, tmp_path):
    whole, path = xr.load_dataset(layered.save(tmp_path / "all.nc")), tmp_path / "some.nc"
    for times, rows in (([1, 0.25], [1, 3]), (0.5, [2])):
        whole.sel(t=times).transpose().to_netcdf(path, engine="h5netcdf")
        for new, old in zip(readings(gg.load(path), [0.5]), readings(layered, [0.5]), strict=True):
            np.testing.assert_allclose(new, old[rows], rtol=1e-12, atol=1e-14)
    whole.isel({"run-0-unknown": slice(5)}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(gg.InputError, match="sliced along 'run-0-unknown'"):
        gg.load(path)


def test_a_file_without_the_runs_says_so(layered, tmp_path):
    dataset = layered.to_xarray()
    assert set(dataset) == {"u", "B"}
    dataset.to_netcdf(tmp_path / "plain.nc", engine="h5netcdf")
    with pytest.warns(gg.AccuracyWarning, match="only of second order"):
        loaded = gg.load(tmp_path / "plain.nc")
    np.testing.assert_array_equal(loaded.at("u", 0.5), layered.at("u", 0.5))
    np.testing.assert_allclose(loaded.flux("u")[-1, -1], layered.flux("u")[-1, -1], rtol=1e-2)


def test_callables_keep_their_accuracy_and_their_one_jump(tmp_path):
    model = gg.Model({}, {"u": "A"}, {"A": lambda x: np.exp(x) * np.where(x < 0.3, 1, 1e-6)})
    ends = {"u": (gg.Dirichlet(1), gg.Dirichlet(0))}
    problem = gg.Problem(model, gg.Domain((0, 1)), {"u": np.cos}, (0, 1), boundary=ends)
    loaded = reloaded(gg.solve(problem, "steady", error=1e-8), tmp_path)
    resistance = 1 - np.exp(-0.3) + 1e6 * (np.exp(-0.3) - np.exp(-1))
    for solution in (loaded, gg.solve(loaded.problem, "steady", error=1e-8)):
        assert solution.mesh.pinned == pytest.approx([0.3])
        assert solution.flux("u")[-1, -1] == pytest.approx(1 / resistance, rel=1e-7)
    assert loaded.problem.initial["u"](0.77) == pytest.approx(np.cos(0.77), abs=1e-12)
    assert "a Python callable" in loaded.problem._repr_html_()


@pytest.mark.parametrize("is_loaded", [False, True])
@pytest.mark.parametrize("is_planar", [False, True])
def test_resuming_follows_the_closed_form(tmp_path, is_planar, is_loaded):
    def exact(x, y):
        return np.cos(np.pi * x) * np.cos(np.pi * y)

    domain = gg.Domain((0, 1), (0, 1) if is_planar else None)
    start, error = (exact, 1e-5) if is_planar else ("cos(pi*x)", 1e-8)
    model = gg.Model({"u": "-k*u"}, {"u": 0.1}, {"k": 0})
    problem, rate = gg.Problem(model, domain, {"u": start}, (0, 0.2)), 0.1 * np.pi**2
    points = np.random.default_rng(0).random((9, 2) if is_planar else 9)
    shape = exact(*points.T) if is_planar else exact(points, 0)

    def kept(solution):
        return reloaded(solution, tmp_path) if is_loaded else solution

    first = kept(gg.solve(problem, error=error, t_eval=[0, 0.2]))
    second = kept(first.resume(0.5, t_eval=[0.2, 0.5]))
    third = second.resume(0.7, problem=problem.replace(parameters={"k": 2}), t_eval=[0.7])
    for solution, loss in ((second, 0), (third, 2 * 0.2)):
        expected = shape * np.exp(-(1 + is_planar) * rate * solution.t[-1] - loss)
        np.testing.assert_allclose(solution.at("u", points)[-1], expected, atol=error, rtol=0)
    assert "the state of an earlier run" in second.problem._repr_html_()
    with pytest.raises(gg.InputError, match="new initial condition"):
        first.resume(1, problem=problem.replace(initial={"u": "x"}))


def test_resuming_at_a_free_boundary(tmp_path):
    def barenblatt(t):
        return f"max(0, 1 - x^2/(6*{t}^(2/3)))/{t}^(1/3)"

    model = gg.Model(diffusivity={"u": "u"})
    problem = gg.Problem(model, gg.Domain((0, 4)), {"u": barenblatt(1)}, (1, 1.2))
    loaded = reloaded(gg.solve(problem, error=1e-3, t_eval=[1.2]), tmp_path)
    resumed = reloaded(loaded.resume(1.5, t_eval=[1.5]), tmp_path)
    assert np.abs(resumed.at(f"u - {barenblatt(1.5)}", np.linspace(0, 4, 400))).max() < 2e-3
