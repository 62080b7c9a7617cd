"""Partitions and membranes, against steady states and decay rates that are known."""

import numpy as np
import pytest
from scipy.optimize import brentq

import gg_mol as gg
from tests.support import slopes

EDGES, D, K = np.array([0, 0.3, 0.55, 1]), np.array([1, 0.1, 2]), np.array([1, 3, 0.5])
R = np.array([0.7, 0.2])
HELD = (gg.Dirichlet(2), gg.Dirichlet(0.25))
LINE, DOMAIN = gg.Mesh.fitted(0, 1, 40, [0.3, 0.55]), gg.Domain((0, 1))
GRID = gg.Grid(LINE, gg.Mesh.uniform(0, 1, 5))
PLACES = [0, 0.1, 0.3 - 1e-9, 0.3 + 1e-9, 0.41, 0.55 - 1e-9, 0.55 + 1e-9, 0.9, 1]


def layered(values):
    return "where(x < L, {}, where(x < 0.55, {}, {}))".format(*values)


def stack(mesh=LINE, ends=None, start=1, span=200, partitions=K, **terms):
    parameters = {"D": layered(D), "K": layered(partitions), "L": 0.3, "R": R[0]}
    model = gg.Model(
        **{"diffusivity": {"c": "D"}, "partition": {"c": "K"}} | terms, parameters=parameters
    )
    membranes = {"c": [gg.Membrane("L", "R"), gg.Membrane(0.55, R[1])]}
    boundary = ends and {"c": {"x": ends} if len(mesh.axes) > 1 else ends}
    return gg.Problem(model, mesh, {"c": start}, (0, span), boundary=boundary, membranes=membranes)


def steady(x, partitions=K):
    """Return the flux through the stack between the HELD values, and c at some points."""
    x = np.array(x)[:, None]

    def resistance(x):
        return (x.clip(EDGES[:-1], EDGES[1:]) - EDGES[:-1]) @ (1 / (partitions * D)) + (
            x > EDGES[1:3]
        ) @ R

    flux = (2 / partitions[0] - 0.25 / partitions[-1]) / resistance(np.ones((1, 1)))[0]
    own = partitions[EDGES[1:3].searchsorted(x.ravel())]
    return flux, own * (2 / partitions[0] - flux * resistance(x))


@pytest.mark.parametrize("method", ["steady", "rodas5p"])
@pytest.mark.parametrize("mesh", [LINE, DOMAIN, GRID], ids=["mesh", "domain", "grid"])
def test_layers_and_membranes_conduct_in_series(mesh, method):
    solution, (flux, values) = gg.solve(stack(mesh, HELD), method), steady(PLACES)
    found = solution.flux("c")
    np.testing.assert_allclose(found[0][-1] if mesh is GRID else found[-1], flux, rtol=2e-6)
    points = [(x, 0.37) for x in PLACES] if mesh is GRID else PLACES
    np.testing.assert_allclose(solution.at("c", points)[-1], values, rtol=2e-6)


@pytest.mark.coarse
def test_a_partition_is_exact_for_layers_inside_cells_and_on_the_boundary():
    thin = "where(x < 0.01, 1e-3, where(x < 0.33, 1, 1e3))"
    model = gg.Model(diffusivity={"c": 1}, partition={"c": thin})
    ends = {"c": (gg.Dirichlet(1e-3), gg.Dirichlet(0))}
    problem = gg.Problem(model, gg.Mesh.uniform(0, 1, 20), {"c": 0}, (0, 1), boundary=ends)
    solution = gg.solve(problem, "steady")
    np.testing.assert_allclose(solution.flux("c")[-1], 1 / (10 + 0.32 + 0.67e-3), rtol=1e-9)


@pytest.mark.parametrize("mesh", [LINE, DOMAIN, GRID], ids=["mesh", "domain", "grid"])
@pytest.mark.parametrize("partitions", [K, np.array([1, 1e3, 1e-3])], ids=["mild", "1e6"])
def test_a_closed_stack_keeps_its_mass_and_ends_in_proportion_to_the_partition(mesh, partitions):
    solution = gg.solve(stack(mesh, partitions=partitions, span=2e4))
    np.testing.assert_allclose(solution.integral("c"), 1, rtol=1e-6)
    points = [(x, 0.5) if mesh is GRID else x for x in (0.1, 0.4, 0.9)]
    expected = partitions / (partitions @ np.diff(EDGES))
    np.testing.assert_allclose(solution.at("c", points)[-1], expected, rtol=1e-4)


def slowest_mode():
    """Return the decay rate and the shape of a mode of two closed layers, which meet at 0.3."""

    def mismatch(rate):
        k = np.sqrt(rate / D[:2])
        return R[0] - (1 / (np.tan(k * [0.3, 0.7]) * D[:2] * K[:2] * k)).sum()

    rate = brentq(mismatch, 0.1, 1.9, xtol=1e-15)
    k, m = np.sqrt(rate / D[:2])
    right = -D[0] * k * np.sin(0.3 * k) / (D[1] * m * np.sin(0.7 * m))
    return rate, f"where(x < 0.3, cos({k}*x), {right}*cos({m}*(1 - x)))"


def two_layers(mesh):
    rate, shape = slowest_mode()
    model = gg.Model(
        diffusivity={"c": "where(x < 0.3, 1, 0.1)"}, partition={"c": "where(x < 0.3, 1, 3)"}
    )
    exact, membranes = {"c": f"exp(-{rate}*t)*{shape}"}, {"c": [gg.Membrane(0.3, R[0])]}
    return gg.Problem(model, mesh, {"c": shape}, (0, 1), membranes=membranes, exact=exact)


def test_a_decaying_mode_converges_at_order_two_and_is_met_on_a_domain():
    study = gg.studies.space_order(two_layers(gg.Mesh.uniform(0, 1, 20)), [20, 40, 80])
    assert study.table.order.iloc[-1] == pytest.approx(2, abs=0.1)
    solution = gg.solve(problem := two_layers(DOMAIN), error=1e-7)
    assert np.abs(solution.at(f"c - {problem.exact['c']}", PLACES)).max() < 1e-7
    assert solution.mesh.cells < 500


@pytest.mark.parametrize(
    ("method", "dt"), [("paper-imex", 1e-4), ("ars443", 0.01), ("etdrk4", 0.1)]
)
def test_methods_in_parts_see_the_same_interfaces(method, dt):
    problem = stack(ends=HELD, span=1, partition={"c": "K*(1 + x)"})
    found = gg.solve(problem, method, dt=dt, t_eval=[1])
    np.testing.assert_allclose(found.y, gg.solve(problem, t_eval=[1]).y, atol=2e-4)


def test_a_smooth_partition_with_a_velocity_has_order_two():
    """With K = e^x and v = 1, F = 2c - c_x, and c = 1 + e^(2x) is steady."""
    model = gg.Model(diffusivity={"c": 1}, velocity={"c": 1}, partition={"c": "exp(x)"})
    ends, errors = {"c": (gg.Flux(2), gg.Dirichlet("1 + exp(2)"))}, []
    for cells in (20, 40):
        problem = gg.Problem(model, gg.Mesh.uniform(0, 1, cells), {"c": 1}, (0, 1), boundary=ends)
        errors.append(np.abs(gg.solve(problem, "steady").at("c - 1 - exp(2*x)", [0, 0.5])).max())
    assert slopes([2, 1], errors)[0] > 1.9


def test_a_velocity_carries_the_field_across_a_jump_of_its_partition_at_order_two():
    """F = 1 = c - D c_x in each layer, and c triples at x = 0.5."""
    model = gg.Model(
        diffusivity={"c": "where(x < 0.5, 1, 0.4)"},
        velocity={"c": 1},
        partition={"c": "where(x < 0.5, 1, 3)"},
    )
    ends, errors = {"c": (gg.Flux(1), gg.Dirichlet(0))}, []
    inlet = 1 + ((1 - np.exp(-1.25)) / 3 - 1) * np.exp(-0.5)
    for cells in (20, 40):
        problem = gg.Problem(model, gg.Mesh.uniform(0, 1, cells), {"c": 1}, (0, 1), boundary=ends)
        errors.append(abs(gg.solve(problem, "steady").at("c", 0)[-1] - inlet))
    assert slopes([2, 1], errors)[0] > 1.9


def test_a_membrane_around_a_core_in_si_units_from_rest():
    a, b, diffusivity, resistance = 2e-4, 5e-4, 1e-10, 3e6
    model = gg.Model(
        {"c": "-5*c*(x < 1e-4)"}, {"c": diffusivity}, partition={"c": f"where(x < {a}, 8, 1)"}
    )
    sphere, membranes = gg.Domain((0, b), geometry="sphere"), {"c": gg.Membrane(a, resistance)}
    bath = {"c": (None, gg.Dirichlet(1e-6))}
    solution = gg.solve(
        gg.Problem(model, sphere, {"c": 0}, (0, 2e5), boundary=bath, membranes=membranes)
    )
    p = 1e-4 * np.sqrt(5 / diffusivity)
    core = (1 / (1e-4 * (p / np.tanh(p) - 1)) + 1e4 - 1 / a) / (8 * diffusivity)
    total = core + resistance / a**2 + (1 / a - 1 / b) / diffusivity
    assert solution.flux("c")[-1, -1] * b**2 == pytest.approx(-1e-6 / total, rel=1e-4)


def test_a_membrane_is_in_series_with_a_diffusivity_that_changes():
    """With D = 1 + c, the flux F has c + c^2/2 falling linearly on each side."""
    model = gg.Model(diffusivity={"c": "1 + c"})
    ends, membranes = {"c": (gg.Dirichlet(2), gg.Dirichlet(0))}, {"c": [gg.Membrane(0.4, 0.5)]}
    problem = gg.Problem(model, DOMAIN, {"c": 1}, (0, 1), boundary=ends, membranes=membranes)
    flux = brentq(lambda F: np.sqrt(9 - 0.8 * F) - np.sqrt(1 + 1.2 * F) - 0.5 * F, 0, 5)
    assert gg.solve(problem, "steady").flux("c")[-1, 0] == pytest.approx(flux, rel=3e-4)


def test_a_membrane_follows_its_parameters():
    problem = stack(DOMAIN, HELD).replace(parameters={"L": 0.2, "R": 4})
    total = 0.2 + 0.35 / 0.3 + 0.45 + 4 + R[1]
    np.testing.assert_allclose(gg.solve(problem, "steady").flux("c"), 1.5 / total, rtol=1e-6)


def test_along_y_a_partition_acts_as_along_x():
    model = gg.Model(diffusivity={"c": 1}, partition={"c": "where(y < 0.3, 1, 3)"})
    grid, ends = gg.Grid(GRID.y, LINE), {"c": {"y": HELD}}
    solution = gg.solve(gg.Problem(model, grid, {"c": 0}, (0, 1), boundary=ends), "steady")
    np.testing.assert_allclose(solution.flux("c")[1], (2 - 0.25 / 3) / (0.3 + 0.7 / 3), rtol=1e-6)


def test_the_jacobian_is_that_of_the_rates():
    problem = stack(ends=(gg.Robin(1, -1, "c^2"), gg.Dirichlet(1)), diffusivity={"c": "D*(1 + c)"})
    system, direction = gg.discretize(problem), np.random.default_rng(0).random(LINE.cells)
    y = system.y0 / 10 + direction / 10
    change = system.rhs(0, y + 1e-6 * direction) - system.rhs(0, y - 1e-6 * direction)
    np.testing.assert_allclose(system.jacobian(0, y) @ direction, change / 2e-6, rtol=1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gg.solve(stack(partitions=[1, 0, 1])), "partition.*must be positive"),
        (lambda: stack(partition={"c": "1 + c"}), "not on t or the unknowns"),
        (lambda: stack(diffusivity={}, velocity={"c": 1}), "no diffusivity"),
        (lambda: stack(reaction={"c": "dx(c)"}), r"Use flux\(c\)"),
        (lambda: stack().replace(membranes={"c": [gg.Membrane(1, 1)]}), "not inside"),
        (lambda: stack().replace(membranes={"c": [gg.Membrane(0.5, -1)]}), "zero or more"),
        (lambda: stack().replace(membranes={"c": [gg.Membrane(0.5, "D")]}), "must be a number"),
        (lambda: stack().replace(membranes={"c": [gg.Membrane(0.5, "1 + t")]}), "cannot use t"),
        (lambda: stack().replace(membranes={"c": [0.5]}), "must be a Membrane"),
        (lambda: stack().replace(membranes={"u": []}), "unknown key in membranes"),
        (lambda: gg.solve(stack(gg.Mesh.uniform(0, 1, 1))), "only one"),
        (lambda: gg.manufacture(stack(), {"c": "x"}), "takes no jumps, partition or membranes"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(gg.InputError, match=message):
        make()


def test_a_partition_that_vanishes_on_an_open_boundary_is_refused():
    model = gg.Model(diffusivity={"c": 1}, partition={"c": "x"})
    problem = gg.Problem(
        model, gg.Mesh.uniform(0, 1, 8), {"c": 0}, (0, 1), boundary=gg.Dirichlet(1)
    )
    with pytest.raises(gg.InputError, match=r"partition\.c: it must be positive on the left"):
        gg.solve(problem)
