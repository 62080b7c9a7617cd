"""Outlines: their geometry, their walls, and all that reads or stores a solution inside one."""

import pickle

import numpy as np
import pytest
from scipy import optimize, special
from scipy.sparse.linalg import eigs

import gg_mol as gg
from tests.plane.support import grid

DISC, RING = "x^2 + y^2 < 1", "0.09 < x^2 + y^2 < 1"
J0 = special.jn_zeros(0, 1)[0]
HELD = gg.Dirichlet("where(x^2 + y^2 < 0.5, 1, 0)")


def bessel(root):
    """Return the series of J0(root r), as text."""
    factors = ((-(root**2) / 4) ** k / special.factorial(k) ** 2 for k in range(11))
    return " + ".join(f"({one:.15g})*(x^2 + y^2)^{k}" for k, one in enumerate(factors))


MODE = bessel(J0)


def around(cells, inside=DISC):
    """A grid that is not symmetric about the origin."""
    axes = gg.Mesh.uniform(-1.1, 1.13, cells), gg.Mesh.uniform(-1.07, 1.1, cells)
    return gg.Grid(*axes, inside=inside)


def heat(mesh, start=1, wall=None, span=0.2, diffusivity=1, **terms):
    model = gg.Model(diffusivity={"u": diffusivity}, **terms)
    return gg.Problem(model, mesh, {"u": start}, (0, span), boundary={"u": {"wall": wall}})


def order(errors):
    return -np.polyfit(range(len(errors)), np.log2(np.abs(errors)), 1)[0]


def in_ring(x, y):
    return np.log(np.hypot(x, y)) / np.log(0.3)


def averages(function, mesh, inside, points=12):
    """Average a function over what is `inside` each cell, by brute force; NaN if that is little."""
    parts = (np.arange(points) + 0.5) / points
    x, y = ((one.edges[:-1, None] + one.widths[:, None] * parts).ravel() for one in mesh.axes)
    weights = inside(x[:, None], y).reshape(mesh.shape[0], points, -1, points)
    sums = (weights * function(x[:, None], y).reshape(weights.shape)).sum(axis=(1, 3))
    return sums / np.where((counts := weights.sum(axis=(1, 3))) > 2 * points, counts, np.nan)


@pytest.mark.parametrize(
    ("wall", "rate"),
    [
        (gg.Dirichlet(0), 5.783186),
        (None, 3.389958),
        (gg.Robin(2, 1, 0), 2.558238),  # j^2, where j J1(j) = 2 J0(j)
        (gg.Flux("-2*u"), 2.558238),
    ],
    ids=repr,
)
def test_the_decay_rates_of_a_disc_are_of_second_order(wall, rate):
    errors = []
    for cells in (16, 32, 64):
        system = gg.discretize(heat(mesh := around(cells), wall=wall))
        kept = mesh.volumes.ravel() > 0
        matrix = system.jacobian(0, system.y0)[kept][:, kept]
        errors.append(
            eigs(matrix, 1, sigma=0.01 - rate, v0=np.arange(kept.sum()))[0].real[0] + rate
        )
        assert abs(matrix).sum(axis=1).max() < 1.6 * 8 / mesh.x.widths[0] ** 2  # no cell is stiff
    assert order(errors) > 1.8 and abs(errors[-1]) < 4e-4 * rate


def test_the_ring_has_its_profile_and_its_flow():
    flows, angles = [], np.linspace(0, 6, 40)
    points = np.concatenate([r * np.c_[np.cos(angles), np.sin(angles)] for r in (0.3, 0.6, 1)])
    for cells in (24, 48):
        ring = gg.solve(heat(around(cells, RING), 0, HELD), "steady")
        along_x, along_y = (one[-1] for one in ring.flux("u"))
        a, b, (dx, dy) = cells // 4, 3 * cells // 4, (one.widths[0] for one in ring.mesh.axes)
        flow = dy * (along_x[b] - along_x[a])[a:b].sum()
        flow += dx * (along_y[:, b] - along_y[:, a])[a:b].sum()
        worst = np.abs(ring.at("u", points)[-1] - in_ring(*points.T)).max()
        assert worst < 2 * dx**2 / (0.3**2 * np.log(1 / 0.3))  # h^2 times the largest curvature
        flows.append(flow * np.log(1 / 0.3) / (2 * np.pi) - 1)
    assert order(flows) > 1.8 and abs(flows[-1]) < 1e-3
    assert np.isnan(ring.at("u + x", [(0, 0), (1, 1)])).all()
    assert ring.at("dx(u)", [(0.6, 0), (0.99, 0)])[-1] == pytest.approx([-1.384, -0.839], rel=0.08)


@pytest.mark.coarse
def test_logistic_growth_fills_a_disc_and_no_more():
    mesh = grid(64, 64, inside="(x - 0.5)^2 + (y - 0.5)^2 < 0.16")
    growth = heat(mesh, "0.5*(x < 0.4)", span=40, diffusivity=0.01, reaction={"u": "u*(1 - u)"})
    solution = gg.solve(growth, t_eval=[40])
    assert solution.integral("u")[-1] == pytest.approx(0.502655, abs=5e-6)
    assert solution.integral("u*x")[-1] == pytest.approx(0.502655 / 2, abs=5e-6)
    assert np.array_equal(np.isnan(solution["u"][-1]), mesh.volumes == 0)


@pytest.mark.parametrize("method", ["rodas5p", "dopri5"])
@pytest.mark.parametrize("wall", [None, gg.Dirichlet(0)], ids=repr)
def test_a_sliver_takes_no_more_steps(method, wall):
    def steps(sliver):
        mesh = grid(20, 20, inside=f"x < {0.5 + sliver / 20!r}")
        problem = heat(mesh, "1 + x*y", wall, span=0.3)
        return gg.solve(problem, method).stats.steps

    assert steps(1e-9) <= steps(0)
    assert max(map(steps, [1e-5, 0.5 + 1e-9])) <= 1.4 * steps(0)


@pytest.mark.coarse
def test_pieces_and_holes_keep_their_own_mass():
    """They are one cell apart, in SI units, with a contrast of 1e6 and no medium outside."""
    image = np.ones((16, 16))
    image[8], image[2:4, 5:9], image[12:] = 0, 0, 1e-6
    tissue = gg.profiles.Raster(image, x=(0, 1e-3), y=(0, 1e-3))
    mesh = grid(19, 16, 1e-3, 1e-3, inside=tissue)
    start = gg.profiles.Point((4.9e-4, 2e-4), 3e-9)
    problem = heat(mesh, start, span=1e5, diffusivity="1e-9*D", parameters={"D": tissue})
    solution = gg.solve(problem)
    assert solution.integral("u") == pytest.approx(3e-9, rel=1e-6)
    left, right = solution.at("u", [(4.99e-4, 5e-4), (5.63e-4, 5e-4)])[-1]
    assert left == pytest.approx(3e-9 / (120 / 256 * 1e-6), rel=1e-5) and abs(right) < 1e-6 * left


@pytest.mark.coarse
def test_a_partition_ends_in_proportion_up_to_the_wall():
    x = gg.Mesh.fitted(-1, 1, 16, to=[0.2])
    mesh = gg.Grid(x, gg.Mesh.uniform(-1, 1, 16), inside=DISC)
    solution = gg.solve(heat(mesh, span=20, partition={"u": "where(x < 0.2, 1, 3)"}), t_eval=[20])
    left, right = solution.at("u", [(0.19, 0.97), (0.21, 0.97)])[-1]
    segment = np.arccos(0.2) - 0.2 * 0.96**0.5
    assert [left, right / 3] == pytest.approx([np.pi / (np.pi + 2 * segment)] * 2, rel=1e-3)


def test_a_ball_is_an_outline_in_a_cylinder():
    mesh = gg.Grid(
        gg.Mesh.uniform(0, 1.05, 24, "cylinder"), gg.Mesh.graded(-1.1, 1, 48, 1.5), inside=DISC
    )
    assert mesh.volumes.sum() == pytest.approx(2 / 3, rel=1e-5)
    filling = gg.solve(heat(mesh, 0, gg.Flux(3), span=1))
    assert filling.integral("u")[-1] == pytest.approx(6, rel=1e-5)
    heated = gg.solve(heat(mesh, 0, gg.Dirichlet(0), reaction={"u": 6}), "steady")
    assert heated.at("u", [(0, 0), (0.5, 0.5)])[-1] == pytest.approx([1, 0.5], abs=2e-3)


@pytest.mark.slow
def test_a_given_value_is_exact_for_a_plane_across_a_periodic_side():
    mesh = grid(12, 10, periodic="x", inside="abs(y - 0.5) < 0.3 + 0.15*sin(2*pi*x + 1)")
    solution = gg.solve(heat(mesh, 0, gg.Dirichlet("2 + 3*y")), "steady")
    x, y = np.meshgrid(*mesh.centres, indexing="ij")
    is_inside = abs(y - 0.5) < 0.3 + 0.15 * np.sin(2 * np.pi * x + 1)
    assert solution["u"][-1][is_inside] == pytest.approx(2 + 3 * y[is_inside], abs=1e-6)


@pytest.mark.slow
def test_a_flow_crosses_a_wall_that_has_a_value():
    """u = exp(x + y/2) is steady, and its slope in the reaction is taken beside the wall too."""
    errors, exact = [], "exp(x + y/2)"
    for cells in (12, 24, 48):
        terms = {"velocity": {"u": (2, -1)}, "reaction": {"u": "0.25*dx(u)"}}
        solution = gg.solve(heat(around(cells), 1, gg.Dirichlet(exact), **terms), "steady")
        errors.append(solution.integral(f"abs(u - {exact})")[-1])
    assert order(errors) > 1.7 and errors[-1] < 1e-2


@pytest.mark.parametrize(
    ("pressure", "solute"),
    [
        (gg.Dirichlet(0), gg.Neumann(0)),
        (gg.Flux(-1), gg.Neumann(0)),
        pytest.param(gg.Dirichlet(2), gg.Dirichlet(1), marks=pytest.mark.slow),
        pytest.param(None, gg.Neumann(0), marks=pytest.mark.slow),
    ],
    ids=repr,
)
def test_a_well_leaves_a_uniform_solute_as_it_is(pressure, solute):
    velocity = {"c": ("-2*dx(p)", "-2*dy(p)")}
    model = gg.Model({}, {"p": 2, "c": 1e-3}, velocity=velocity, capacity={"p": 0})
    boundary = {
        name: {"x": gg.Dirichlet(far), "y": gg.Dirichlet(far), "wall": wall}
        for name, far, wall in (("p", "1 + x/4", pressure), ("c", 1, solute))
    }
    mesh = around(20, "x^2 + y^2 > 0.16")
    solution = gg.solve(gg.Problem(model, mesh, {"p": 0, "c": 1}, (0, 1), boundary=boundary))
    assert np.nanmax(np.abs(solution["c"] - 1)) < 1e-5


@pytest.mark.slow
def test_a_well_draws_a_solute_as_in_a_cylinder():
    def left(mesh, velocity, r, walls):
        model = gg.Model({}, {"p": 1, "c": 0.02}, velocity={"c": velocity}, capacity={"p": 0})
        start = {"p": 0, "c": f"exp(-20*({r} - 0.6)^2)"}
        problem = gg.Problem(model, mesh, start, (0, 0.2), boundary=walls)
        return gg.solve(problem, t_eval=[0.2]).integral("c")[-1]

    walls = {"p": (gg.Dirichlet(1), gg.Dirichlet(2)), "c": gg.Neumann(0)}
    true = 2 * np.pi * left(gg.Domain((0.3, 1), geometry="cylinder"), "-dx(p)", "x", walls)
    walls = {"p": {"wall": gg.Dirichlet("where(x^2 + y^2 < 0.5, 1, 2)")}, "c": gg.Neumann(0)}
    flow = ("-dx(p)", "-dy(p)"), "sqrt(x^2 + y^2)", walls
    errors = [left(around(cells, RING), *flow) / true - 1 for cells in (32, 64, 128)]
    assert order(errors) > 1.5 and abs(errors[-1]) < 0.01


@pytest.mark.slow
@pytest.mark.coarse
def test_no_slope_on_the_wall_keeps_chemotaxis_inside():
    model = gg.Model({"s": "u - s"}, {"u": 1, "s": 1}, velocity={"u": ("3*dx(s)", "3*dy(s)")})
    start = {"u": "1 + x", "s": "x*y"}
    problem = gg.Problem(model, around(16), start, (0, 0.3))
    assert np.ptp(gg.solve(problem.replace(boundary=gg.Neumann(0))).integral("u")) < 1e-6


def test_a_reaction_has_the_slopes_of_a_plane_up_to_a_given_value():
    model, plane = gg.Model({"w": "dx(u) + 10*dy(u)"}, {"u": 1}), "2*x - y"
    walls = {"u": {"wall": gg.Dirichlet(plane)}}
    problem = gg.Problem(model, around(16, RING), {"u": plane, "w": 0}, (0, 2), boundary=walls)
    before, after = gg.solve(problem, t_eval=[1, 2])["w"]
    assert np.nanmax(np.abs(after - before + 8)) < 1e-3


@pytest.mark.coarse
@pytest.mark.parametrize("wall", [gg.Dirichlet("K"), gg.Robin(1, 1, "K")], ids=repr)
def test_a_partition_is_in_equilibrium_with_the_wall(wall):
    terms = {"partition": {"u": "K"}, "parameters": {"K": "exp(2*x)*where(y < 0.9, 1, 10)"}}
    solution = gg.solve(heat(around(16), 0, wall, **terms), "steady")
    x, y = np.transpose(points := [(0, 0), (0.99, 0), (0.1, 0.89), (0.1, 0.91)])
    assert solution.at("u", points)[-1] == pytest.approx(np.exp(2 * x) * (1 + 9 * (y > 0.9)), 1e-3)


@pytest.mark.slow
def test_a_flux_across_a_partition_to_the_wall_is_of_second_order():
    """With K = exp(x), u/K = exp(-x) carries a uniform flux, so u = 1."""
    problems = (
        heat(around(n), 0, gg.Dirichlet(1), partition={"u": "exp(x)"}) for n in (16, 32, 64)
    )
    assert order([gg.solve(one, "steady").integral("abs(u - 1)")[-1] for one in problems]) > 1.7


def test_a_membrane_shows_its_jump_up_to_the_wall():
    problem = heat(grid(16, 16, inside="y < 0.9 - x/5"), "x < 0.5", span=1)
    solution = gg.solve(problem.replace(membranes={"u": gg.Membrane(0.5, 1e9)}))
    assert solution.at("u", [(0.499, 0.79), (0.501, 0.79)])[-1] == pytest.approx([1, 0], abs=1e-6)
    assert solution.on(solution.mesh)["u"] == pytest.approx(solution["u"], abs=1e-6, nan_ok=True)


@pytest.mark.slow
def test_a_domain_knows_a_partition_that_is_zero_outside():
    terms = {"partition": {"u": "K"}, "parameters": {"K": f"exp(x)*({DISC})"}}
    problem = heat(around(8).domain, "K", **terms).replace(boundary=gg.Dirichlet("K"))
    solution = gg.solve(problem, error=5e-3, t_eval=[0.2])
    true = averages(lambda x, y: np.exp(x) + 0 * y, solution.mesh, lambda x, y: x**2 + y**2 < 1)
    assert np.nanmax(np.abs(solution["u"][-1] - true)) < 5e-3 and solution.mesh.cells < 200**2


@pytest.mark.parametrize(("inside", "middle"), [("x < 0.75", 0.375), ("x > 0.25", 0.625)])
@pytest.mark.parametrize(
    ("wall", "value"), [(gg.Dirichlet(0), 0), (gg.Flux("-u"), 0.375)], ids=repr
)
def test_a_wall_may_lie_where_the_ends_are_joined(inside, middle, wall, value):
    problem = heat(grid(40, 3, periodic="x", inside=inside), 0, wall, reaction={"u": 1})
    found = gg.solve(problem, "steady").at("u", (middle, 0.5))[-1]
    assert found == pytest.approx(value + 0.375**2 / 2, abs=2e-4)


def test_poissons_equation_takes_inflows_that_sum_to_nothing():
    solution = gg.solve(heat(around(24), 0, gg.Flux("x"), capacity={"u": 0}))
    assert solution.at("u", [(0.5, 0), (-0.3, 0.4)])[-1] == pytest.approx([0.5, -0.3], abs=1e-3)
    with pytest.raises(gg.InputError, match="must sum to 0"):
        gg.solve(heat(around(24), 0, gg.Flux("x + 0.001"), capacity={"u": 0}))


def test_a_result_is_a_start_that_can_be_stored(tmp_path):
    first = gg.solve(problem := heat(around(16), "x"))
    for second in (first.resume(0.4), gg.solve(problem.replace(initial={"u": first["u"][-1]}))):
        again = gg.solve(gg.load(second.save(tmp_path / "second.nc")).problem)
        assert again["u"][0] == pytest.approx(first["u"][-1], nan_ok=True)
        assert again["u"][-1] == pytest.approx(second["u"][-1], nan_ok=True)
    with pytest.raises(gg.InputError, match=r"entry \[0, 0\] is NaN"):
        heat(around(16, None), first["u"][-1])


def test_a_labelled_state_keeps_its_axes():
    first = gg.solve(problem := heat(around(16), "x"))
    second = gg.solve(problem.replace(initial={"u": first.to_xarray()["u"][-1]}))
    assert second["u"][0] == pytest.approx(first["u"][-1], nan_ok=True)


def test_a_threshold_that_is_never_reached_changes_nothing():
    problem = heat(around(16), "exp(x)", diffusivity=0)
    solution = gg.solve(problem.replace(jumps=[gg.Jump({"u": "where(u > 9, 0, u)"}, at=0.1)]))
    assert solution["u"][-1] == pytest.approx(solution["u"][0], nan_ok=True)


def test_the_wall_sees_a_closed_field_in_its_own_partition():
    model = gg.Model({}, {"u": 1, "v": 1}, {"K": f"exp(2*x)*({DISC})"}, partition={"v": "K"})
    walls = {"u": {"wall": gg.Flux("v")}}
    solution = gg.solve(gg.Problem(model, around(16), {"u": 0, "v": "K"}, (0, 1), boundary=walls))
    assert solution.integral("u")[-1] == pytest.approx(2 * np.pi * special.i0(2), rel=1e-5)
    assert solution.at("v", [(0, 1), (1, 0)])[-1] == pytest.approx([1, np.exp(2)], rel=1e-5)


def test_a_function_need_not_be_defined_outside():
    def run(medium):
        return gg.solve(heat(around(16), "x", diffusivity="A", parameters={"A": medium}))["u"][-1]

    found = run(lambda x, y: 1 + np.sqrt(1 - x**2 - y**2))
    assert found == pytest.approx(run("1 + sqrt(1 - x^2 - y^2)"), abs=1e-3, nan_ok=True)


def test_a_flow_along_the_wall_piles_nothing_up():
    system = gg.discretize(heat(around(20), velocity={"u": ("-y", "x")}))
    assert np.abs(system.rhs(0, system.y0)).max() < 1e-3


@pytest.mark.slow
def test_the_check_of_a_mesh_does_not_report_its_own_loose_steps():
    side = gg.Mesh.uniform(-1, 1, 48)
    disc = gg.Grid(side, side, inside="x^2 + y^2 < 0.81")
    solution = gg.solve(heat(disc, span=2, diffusivity=0.01, velocity={"u": ("-y", "x")}))
    assert np.nanmax(np.abs(solution["u"] - 1)) < 1e-6 and not solution.warnings


@pytest.mark.slow
def test_a_reaction_on_the_wall_conserves_what_a_bath_and_two_fields_hold():
    model = gg.Model(
        reaction={"p": "a - p"},
        diffusivity={"a": "1 + a", "b": 0.3, "p": 1},
        capacity={"p": 0},
        lumped={"bath": "integral(b) - bath"},
    )
    walls = {"a": {"wall": gg.Flux("-a^2")}, "b": {"wall": gg.Flux("a^2")}}
    start = {"a": "sqrt(2 - x^2 - y^2)", "b": 0, "p": 0, "bath": 0}
    solution = gg.solve(gg.Problem(model, around(24), start, (0, 1), boundary=walls))
    assert solution.integral("a + b") == pytest.approx(2 * np.pi / 3 * (8**0.5 - 1), rel=1e-3)
    assert np.ptp(solution.integral("a + b")) < 1e-6 and solution.integral("b")[-1] > 2
    assert solution.integral("p") == pytest.approx(solution.integral("a"), rel=1e-5)
    total = np.trapezoid(solution.integral("b") - solution["bath"], solution.t)
    assert solution["bath"][-1] == pytest.approx(total, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["paper-imex", "ars222", "etdrk4", "radau"])
def test_other_methods_see_the_wall(method):
    problem = heat(around(24), MODE, gg.Dirichlet(0), span=0.1)
    options = {} if method == "radau" else {"dt": 2e-3}
    found, usual = (
        s.integral("u")[-1] for s in (gg.solve(problem, method, **options), gg.solve(problem))
    )
    assert found == pytest.approx(usual, rel=5e-3)


@pytest.mark.parametrize("error", [1e-2, pytest.param(None, marks=pytest.mark.slow)])
def test_the_estimate_on_a_disc_is_honest(error):
    domain = gg.Domain((-1, 1), (-1, 1), inside=DISC)
    solution = gg.solve(heat(domain, MODE, gg.Dirichlet(0)), error=error, t_eval=[0.05, 0.2])
    points = np.random.default_rng(0).normal(size=(400, 2))
    points /= np.maximum(np.hypot(*points.T), 1)[:, None]
    for row, decay in enumerate(np.exp(-(J0**2) * solution.t)):

        def exact(x, y):
            return decay * special.j0(J0 * np.hypot(x, y))

        true = averages(exact, solution.mesh, lambda x, y: x**2 + y**2 < 1)
        in_cells = np.nanmax(np.abs(solution["u"][row] - true))
        at_points = np.abs(solution.at("u", points)[row] - exact(*points.T)).max()
        assert max(in_cells, at_points) < solution.error <= (error or 1e-3)
        assert solution.error < 30 * max(in_cells, at_points) / decay


@pytest.mark.slow
def test_the_estimate_is_honest_where_a_wall_nearly_gives_the_value():
    """The order is 1 there, although the first meshes may seem to show more."""
    root = optimize.brentq(lambda k: k * special.j1(k) - 300 * special.j0(k), 1, J0)
    domain = gg.Domain((-1.00827, 1.01285), (-1.18916, 1.23252), inside=DISC)
    problem = heat(domain, bessel(root), gg.Robin(300, 1, 0), span=0.1)
    solution = gg.solve(problem, error=3e-2, t_eval=[0.1])
    on_wall = solution.at("u", np.c_[np.cos(np.arange(300)), np.sin(np.arange(300))])
    assert np.abs(on_wall - np.exp(-0.1 * root**2) * special.j0(root)).max() < solution.error


@pytest.mark.slow
@pytest.mark.parametrize("error", [3e-2, 2e-2, 3e-3])
def test_the_estimate_on_a_ring_is_honest(error):
    domain = gg.Domain((-1, 1), (-1, 1), inside=RING)
    solution = gg.solve(heat(domain, 0, HELD), "steady", error=error)
    for read in (solution, solution.on(grid_over := gg.Grid(*[gg.Mesh.uniform(-1, 1, 37)] * 2))):
        true = averages(in_ring, read.mesh, lambda x, y: abs(x**2 + y**2 - 0.545) < 0.455)
        assert np.nanmax(np.abs(read["u"][-1] - true)) < solution.error <= error
    assert read.mesh.shape == grid_over.shape
    points = 0.3 * np.c_[np.cos(np.arange(50)), np.sin(np.arange(50))]
    assert np.abs(solution.at("u", points) - 1).max() < solution.error


def test_a_slit_within_a_cell_is_found():
    """Two rooms that share cells leak into each other there."""
    rooms = grid(15, 15, inside="abs(x - 0.5 - 0.2*(y - 0.5)) > 0.015")
    with pytest.warns(gg.AccuracyWarning, match="too coarse"):
        gg.solve(heat(rooms, "x < 0.4", span=2))


@pytest.mark.parametrize("on_domain", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_it_survives_files_and_goes_on(on_domain, tmp_path):
    mesh = around(24).domain if on_domain else around(24)
    problem = heat(mesh, MODE, gg.Dirichlet(0), span=0.1)
    solution = gg.solve(problem, error=2e-2 if on_domain else None, t_eval=[0, 0.1])
    points = [(0.1, 0.2), (0.6, 0.79), (1, 1)]
    for copy in (
        gg.load(solution.save(tmp_path / "disc.nc")),
        pickle.loads(pickle.dumps(solution)),
    ):
        np.testing.assert_array_equal(copy["u"], solution["u"])
        np.testing.assert_array_equal(copy.at("u", points), solution.at("u", points))
    later = copy.resume(0.2).integral("u")[-1]
    assert later == pytest.approx(2 * np.pi * special.j1(J0) / J0 * np.exp(-0.2 * J0**2), rel=0.02)
    assert np.isnan(solution.to_xarray()["u"][-1, 0, 0])
    assert solution.to_dataframe()["u"].isna().sum() == np.isnan(solution["u"]).sum()


def test_a_case_file_takes_an_image_and_a_wall(tmp_path):
    np.savetxt(tmp_path / "tissue.txt", [[1, 2], [0, 1]])
    (tmp_path / "case.toml").write_text(
        """
        t_span = [0, 1]
        model.diffusivity.u = 1
        initial.u = 0
        boundary.u.wall = {kind = "flux", value = 3}
        [mesh]
        x = {start = 0, stop = 1, cells = 15}
        y = {start = 0, stop = 1, cells = 15}
        inside = {kind = "raster", path = "tissue.txt", x = [0, 1], y = [0, 1]}
        """
    )
    problem = gg.load_case(tmp_path / "case.toml")
    again = gg.load(gg.solve(problem).save(tmp_path / "case.nc"))
    assert again.mesh.volumes.sum() == pytest.approx(0.75)
    assert again.resume(2).integral("u")[-1] == pytest.approx(6)


@pytest.mark.slow
def test_studies_and_sweeps_count_only_what_is_inside():
    exact = {"u": f"exp(-{float(J0**2)!r}*t)*({MODE})"}
    problem = heat(around(16), MODE, gg.Dirichlet(0), span=0.1).replace(exact=exact)
    study = gg.studies.space_order(problem, cells=[16, 32, 64], norm="l2")
    assert order(study.table["error"]) > 1.8
    bar = gg.studies.error_estimate(problem, lambda s: s.integral("u")[-1], cells=[16, 32, 64])
    true = 2 * np.pi * special.j1(J0) / J0 * np.exp(-0.1 * J0**2)
    assert abs(bar.value - true) < bar.gci < 2e-3
    swept = gg.sweep(problem, {"cells": [16]})["u"].values[0].T
    np.testing.assert_array_equal(swept, gg.solve(problem)["u"][-1])


@pytest.mark.slow
def test_maps_draw_the_outline_and_leave_the_outside_blank(tmp_path):
    solution = gg.solve(heat(around(24), MODE, gg.Dirichlet(0), span=0.1))
    figure = solution.plot()
    figure.canvas.draw()
    pixels = np.asarray(figure.canvas.buffer_rgba())[::-1, :, :3]

    def colour(x, y):
        column, row = figure.axes[0].transData.transform((x, y)).astype(int)
        return pixels[row, column]

    assert (colour(0.73, 0.73) == 255).all() and (colour(0.68, 0.68) < 255).any()
    gg.report(solution, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "inside x^2 + y^2 &lt; 1" in page and "u on the wall" in page


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: grid(inside="x < R"), "inside: .*'R'"),
        (lambda: grid(inside=lambda x, y: x < y), "give a condition as text"),
        (lambda: grid(inside="x > 2").volumes, "no part of the rectangle"),
        (lambda: grid(inside="x^2 + y^2 - 0.5").volumes, "must be a condition"),
        (lambda: gg.Domain((0, 1), inside="x < 0.5"), "needs a rectangle"),
        (lambda: heat(grid(), wall=gg.Dirichlet(0)), "no inside is given"),
        (lambda: gg.solve(heat(grid(inside="x < 2"), wall=gg.Flux(1))), "whole rectangle"),
        (lambda: heat(around(16), wall=gg.Flux("flux(u)")), "what crosses a face"),
        (lambda: heat(around(16), wall=HELD, flux={"u": ("-dx(u)", 0)}), "as a diffusivity"),
        (lambda: heat(around(16), gg.profiles.Point((1, 1))), "not inside the outline"),
        (lambda: gg.manufacture(heat(around(16)), {"u": "x"}), "whole rectangle"),
        (lambda: gg.solve(heat(around(16))).on(around(16, RING)), "must cover"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(gg.InputError, match=message):
        make()
