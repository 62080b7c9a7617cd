"""A tensor as a diffusivity."""

import numpy as np
import pytest
from scipy.sparse.linalg import spsolve

import gg_mol as gg
from tests.plane.support import grid

STRONG = [[1, 0.95], [0.95, 1]]
TURNING = [["1 + x", "0.5*cos(2*x + y)"], ["0.5*cos(2*x + y)", "1 + y^2"]]
EXACT = "sin(1 + 2*x + y)*exp(x*y/2)"


def problem_of(tensor, mesh, start=0, span=1, boundary=None, **terms):
    model = gg.Model(diffusivity={"u": tensor}, **terms)
    return gg.Problem(model, mesh, {"u": start}, (0, span), boundary=boundary)


def released(tensor, t, x, y):
    points, tensor = np.stack(np.broadcast_arrays(x, y), -1), np.array(tensor)
    squares = np.einsum("...i,ij,...j", points, np.linalg.inv(tensor), points)
    return np.exp(-squares / (4 * t)) / (4 * np.pi * t * np.sqrt(np.linalg.det(tensor)))


def steady_errors(problem, sizes):
    """Return the largest errors of a manufactured steady state, which Newton's method finds."""
    errors, problem = [], gg.manufacture(problem, {"u": EXACT})
    for cells in sizes:
        system = gg.discretize(problem.replace(mesh=problem.mesh.resized(cells)))
        y = system.y0.copy()
        for _ in range(3):
            y -= spsolve(system.jacobian(0, y), system.rhs(0, y))
        errors.append(np.abs(y - system.y0).max())
    return np.array(errors)


@pytest.mark.coarse
@pytest.mark.parametrize("sign", [1, -1])
def test_a_point_release_stays_non_negative_and_becomes_the_gaussian(sign):
    tensor, errors = [[1, sign * 0.95], [sign * 0.95, 1]], []
    for cells in (40, 80):
        problem = problem_of(tensor, grid(cells, cells), gg.profiles.Point((0.5, 0.5)), 0.004)
        solution = gg.solve(problem, t_eval=np.geomspace(1e-6, 0.004, 12))
        assert solution["u"].min() > -1e-9 * solution["u"].max()
        assert solution.integral("u") == pytest.approx(1, rel=1e-6)
        x, y = solution.centres
        true = released(tensor, 0.004, x[:, None] - 0.5, y - 0.5)
        errors.append(np.abs(solution["u"][-1] - true).max() / true.max())
    assert errors[1] < min(0.05, errors[0] / 2)


@pytest.mark.parametrize("inside", [None, "(x - 0.5)^2 + (y - 0.4)^2 < 0.2"])
@pytest.mark.parametrize("boundary", [None, gg.Dirichlet(0)], ids=repr)
def test_no_neighbour_has_a_negative_weight_at_jumps_sides_or_walls(inside, boundary):
    media = {"k": "where(x^2 + y < 0.6, 1e6, 1)", "r": "where(y > x^2, 0.97, -0.9)"}
    mesh, tensor = grid(12, 12, inside=inside), [["k", "k*r"], ["r*k", "k"]]
    system = gg.discretize(problem_of(tensor, mesh, boundary=boundary, parameters=media))
    matrix = system.jacobian(0, system.y0).toarray()
    sizes = np.abs(matrix.diagonal())[:, None]
    assert (matrix - np.diag(matrix.diagonal()) >= -1e-12 * sizes).all()
    if boundary is None:
        weighted = mesh.volumes.reshape(-1, 1) * matrix
        assert weighted == pytest.approx(weighted.T, abs=1e-12 * sizes.max())


@pytest.mark.parametrize(
    ("tensor", "boundary", "terms"),
    [
        ([[1, 0.6], [0.6, 1.3]], gg.Flux(1), {}),
        pytest.param(TURNING, gg.Flux(1), {}, marks=pytest.mark.slow),
        pytest.param(TURNING, gg.Dirichlet(0), {}, marks=pytest.mark.slow),
        pytest.param(
            [["1 + u^2", "-0.4*u"], ["-0.4*u", "1 + x"]],
            gg.Flux(1),
            {"velocity": {"u": ("y", -1)}},
            marks=pytest.mark.slow,
        ),
    ],
    ids=["uniform", "flux", "value", "nonlinear"],
)
def test_the_order_is_two_in_every_cell(tensor, boundary, terms):
    problem = problem_of(tensor, grid(), boundary=boundary, reaction={"u": "-3*u"}, **terms)
    errors = steady_errors(problem, (32, 64, 128))
    assert (np.log2(errors[:-1] / errors[1:]) > 1.9).all() and errors[-1] < 1e-4


@pytest.mark.slow
def test_the_order_is_two_in_a_graded_cylinder():
    axes = gg.Mesh.graded(0.5, 1, 16, 2, "cylinder"), gg.Mesh.graded(0, 1, 16, 0.5)
    sides = {"u": {"left": gg.Dirichlet(0), "right": gg.Flux(1), "y": gg.Flux(1)}}
    errors = steady_errors(problem_of(TURNING, gg.Grid(*axes), boundary=sides), (32, 64))
    assert errors[0] / errors[1] > 3.6


def test_a_closed_side_lets_nothing_through_and_tilts_the_field():
    """Between closed sides, the flux along x is -(Dxx - Dxy^2/Dyy) u_x, and u_y = -0.95 u_x."""
    plane = gg.Dirichlet("x - 0.95*y")
    problem = problem_of(STRONG, grid(8, 8), "x - 0.95*y", boundary={"u": {"x": plane}})
    solution = gg.solve(problem, t_eval=[1])
    along_x, along_y = solution.flux("u")
    assert along_x == pytest.approx(0.95**2 - 1) and along_y == pytest.approx(0, abs=1e-9)
    assert solution.at("u", [(0.4, 0), (0.7, 1)])[-1] == pytest.approx([0.4, -0.25])


@pytest.mark.slow
def test_dispersion_follows_the_flow():
    """A pressure drives the flow (0.6, 0.8). The cloud's covariance grows by 2 D t."""
    parameters = {"qx": "-dx(p)", "qy": "-dy(p)", "q": "sqrt(qx^2 + qy^2 + 1e-20)"}
    tensor = [[f"0.001*q*{int(a == b)} + 0.009*q{a}*q{b}/q" for a in "xy"] for b in "xy"]
    model = gg.Model(
        diffusivity={"u": tensor, "p": 1},
        velocity={"u": ("qx", "qy")},
        capacity={"p": 0},
        parameters=parameters,
    )
    start = {"u": "exp(-((x - 0.4)^2 + (y - 0.4)^2)/0.01)", "p": "-0.6*x - 0.8*y"}
    sides = {"p": gg.Dirichlet(start["p"])}
    problem = gg.Problem(model, grid(48, 48), start, (0, 0.1), boundary=sides, advection="central")
    solution = gg.solve(problem, t_eval=[0, 0.1])
    moment = solution.integral("u*(x - 0.4 - 0.6*t)*(y - 0.4 - 0.8*t)") / solution.integral("u")
    assert moment[1] - moment[0] == pytest.approx(2 * 0.009 * 0.48 * 0.1, rel=1e-3)


@pytest.mark.slow
def test_on_a_domain_the_estimate_is_honest():
    tensor, domain = [[1, -0.6], [-0.6, 0.5]], gg.Domain((-1, 1), (-1, 1))
    start = "exp(-(0.5*x^2 + 1.2*x*y + y^2)/(0.14*4*0.005))/(4*pi*0.005*sqrt(0.14))"
    solution = gg.solve(problem_of(tensor, domain, start, 0.01), t_eval=[0.01], error=0.05)
    points = np.random.default_rng(0).uniform(-0.4, 0.4, (200, 2))
    error = np.abs(solution.at("u", points)[-1] - released(tensor, 0.015, *points.T)).max()
    assert error < solution.error < 0.05


def test_multigrid_takes_few_more_iterations_on_a_finer_grid():
    def iterations(cells):
        stats = gg.solve(problem_of(STRONG, grid(cells, cells), "cos(pi*x)*y")).stats
        return stats.iterations / (stats.steps + stats.rejected)

    assert iterations(64) < 1.6 * iterations(16)


def test_it_is_stored_and_printed(tmp_path):
    solution = gg.solve(problem_of(np.array(STRONG), grid(), "cos(pi*x)*y"))
    again = gg.load(solution.save(tmp_path / "tensor.nc"))
    assert again.problem.model.diffusivity == {"u": (("1.0", "0.95"), ("0.95", "1.0"))}
    assert again.flux("u")[0] == pytest.approx(solution.flux("u")[0])
    assert "((0.95)*u_y)_x + ((0.95)*u_x)_y" in again.problem.model.equations()[0]
    gg.report(again, tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text().count("<mn>0.95</mn>") == 2


@pytest.mark.parametrize(
    ("tensor", "mesh", "message"),
    [
        ([[1, "2*x"], ["2*x", 1]], grid(), r"not positive semidefinite near x = 0\.53"),
        ([[1, "2 + u"], ["2 + u", 1]], grid(), "not positive semidefinite"),
        ([[1, 0.5], [0, 1]], grid(), "not symmetric"),
        ([[1, 0, 0], [0, 1, 0]], grid(), "two rows of two"),
        (STRONG, gg.Mesh.uniform(0, 1, 4), "needs a Grid"),
        pytest.param([[1, "3*t"], ["3*t", 1]], grid(), "ill-posed", marks=pytest.mark.slow),
    ],
)
def test_a_wrong_tensor_is_refused(tensor, mesh, message):
    with pytest.raises((gg.InputError, gg.IntegrationError), match=message):
        gg.solve(problem_of(tensor, mesh, "cos(pi*x)*y"))


@pytest.mark.parametrize(
    ("partition", "membranes"), [({"c": "exp(x)"}, {}), ({}, {"c": gg.Membrane(0.5, 1)})]
)
def test_a_tensor_cannot_cross_a_partition_or_a_membrane(partition, membranes):
    model = gg.Model({}, {"c": [[1, 0.6], [0.6, 0.5]]}, partition=partition)
    with pytest.raises(gg.InputError, match="no term or tensor can use its slope"):
        gg.Problem(model, gg.Domain((0, 1), (0, 1)), {"c": 1}, (0, 1), membranes=membranes)
