"""Lumped unknowns, integrals and boundary values in expressions."""

import math
import pickle

import numpy as np
import pytest
from scipy import sparse
from scipy.integrate import solve_ivp

import gg_mol as gg
from gg_mol.linear.arrays import bordered, lu
from tests.coupled.problems import (
    AGES_RATE,
    BATH_CASE,
    STEFAN_ROOT,
    ages,
    bath,
    bath_level,
    competition,
    line,
    stefan,
)
from tests.support import ODES, slopes

TIGHT = {"rtol": 1e-10, "atol": 1e-12}
BOTH = pytest.mark.parametrize("method", ["rodas5p", "ida"])


def assert_second_order(cells, errors, at_most):
    assert slopes(1 / np.array(cells), np.abs(errors)) == pytest.approx(2, abs=0.12)
    assert abs(errors[-1]) < at_most


@BOTH
def test_the_bath_meets_its_series_and_keeps_its_total(method):
    assert [bath_level(0.1), bath_level(1)] == pytest.approx([0.7235796, 0.5053343], abs=1e-7)
    runs = [gg.solve(bath(n), method, t_eval=[0.1, 1], **TIGHT) for n in (20, 40, 80)]
    for row, t in enumerate((0.1, 1)):
        assert_second_order((20, 40, 80), [run["B"][row] - bath_level(t) for run in runs], 4e-5)
    assert runs[-1]["B"] + runs[-1].integral("u") == pytest.approx(1, abs=1e-13)


@BOTH
def test_competition_through_an_integral_is_of_second_order(method):
    study = gg.studies.space_order(competition(), [10, 20, 40, 80], method=method)
    assert study.fits.order.item() == pytest.approx(2, abs=0.05)
    assert study.table["error"].iloc[-1] < 1e-6


@BOTH
def test_ages_grow_at_the_rate_of_lotkas_equation(method):
    assert pytest.approx(1.4949671, abs=1e-7) == AGES_RATE
    totals = [gg.solve(ages(n), method, t_eval=[5, 6], rtol=1e-9).integral("u") for n in (60, 120)]
    errors = [math.log(late / early) - AGES_RATE for early, late in totals]
    assert_second_order((60, 120), errors, 1e-3)


@BOTH
def test_a_stefan_front_meets_neumanns_solution(method):
    fronts = [gg.solve(stefan(n), method, **TIGHT)["s"][-1] for n in (10, 20, 40)]
    assert_second_order((10, 20, 40), np.array(fronts) - 2 * STEFAN_ROOT, 2e-4)


def tangled(mesh):
    """Every kind of term uses a lumped unknown or a reduction, and some nest."""
    is_grid, drift = isinstance(mesh, gg.Grid), "0.1*b*x*(1 - x)"
    model = gg.Model(
        {"u": "a*v - u*integral(u*v) + sin(t)", "v": "left(u)*u - v*b"},
        {"u": "1 + a^2 + integral(v)", "v": "0.1 + u^2"},
        velocity={"v": (drift, "top(u)*y*(1 - y)") if is_grid else drift},
        lumped={"a": "right(flux(u)) - a*integral(u - right(v))", "b": "b - a^2 - integral(v^2)"},
        capacity={"b": 0},
    )
    start = {"u": "1 + x", "v": "2 - x^2", "a": 0.5, "b": 1}
    right = {"u": gg.Flux("a - u*integral(u)"), "v": gg.Dirichlet("1 + a")}
    ends = {field: {"right": one} if is_grid else (None, one) for field, one in right.items()}
    return gg.Problem(model, mesh, start, (0, 0.2), boundary=ends)


GRID = gg.Grid(line(5), line(4))
HARD = {
    "sphere": lambda: tangled(line(7, "sphere")),
    "one cell": lambda: tangled(line(1)),
    "grid": lambda: tangled(GRID),
    "stefan": lambda: stefan(6),
    "ages": lambda: ages(7),
}


@pytest.mark.parametrize("name", HARD)
def test_the_jacobian_is_exact(name):
    system = gg.discretize(HARD[name]())
    t, y = 0.1, system.y0 * np.random.default_rng(1).uniform(0.9, 1.1, system.size)
    steps = 1e-6 * np.eye(system.size)
    columns = [(system.rhs(t, y + step) - system.rhs(t, y - step)) / 2e-6 for step in steps]
    jacobian = system.jacobian(t, y).toarray()
    assert jacobian == pytest.approx(np.transpose(columns), abs=1e-7 * np.abs(jacobian).max())


@pytest.mark.parametrize("name", HARD)
def test_the_bordered_solve_agrees_with_a_dense_one(name):
    system = gg.discretize(HARD[name]())
    matrix = 3 * sparse.eye_array(system.size, format="csc") - system.derivative(0.1, system.y0)
    solved = bordered.factorize(matrix, lu.factorize)(system.y0).x
    dense = 3 * np.eye(system.size) - system.jacobian(0.1, system.y0).toarray()
    assert solved == pytest.approx(np.linalg.solve(dense, system.y0), rel=1e-10)


@pytest.mark.parametrize("name", ["sphere", pytest.param("grid", marks=pytest.mark.slow)])
def test_the_compiled_bordered_solve_agrees_with_ida(name):
    ours, theirs = (gg.solve(HARD[name](), method, rtol=1e-9) for method in ("rodas5p", "ida"))
    assert ours.y[-1] == pytest.approx(theirs.y[-1], abs=2e-7)
    assert ours["b"] == pytest.approx(ours["a"] ** 2 + ours.integral("v^2"), abs=1e-6)


def test_a_bordered_jacobian_can_be_changed_in_place():
    system = gg.discretize(competition(4))
    jacobian = system.derivative(0, system.y0)
    for numbers in bordered.numbers_of(jacobian):
        numbers[:] = 0
    assert not (jacobian @ system.y0).any()


def dosed(mesh):
    """The field stays uniform, so that this is a pair of ODEs."""
    model = gg.Model({"u": "u*(1 - integral(u)) - p*u"}, {"u": 0.01}, lumped={"p": "cos(t) - p"})
    return gg.Problem(model, mesh, {"u": 0.5, "p": 0}, (0, 1))


def dosed_end():
    def rates(t, y):
        return [y[0] * (1 - y[0] - y[1]), math.cos(t) - y[1]]

    return solve_ivp(rates, (0, 1), [0.5, 0], "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]


REFUSING = ["lsoda", "ida-odes", "cvode-odes"]
QUICK = ["dopri5", "ark436", "bdf", "cvode"]
TAKING = [
    name if name in QUICK else pytest.param(name, marks=pytest.mark.slow)
    for name in gg.methods()
    if name not in REFUSING
]


@pytest.mark.parametrize("name", TAKING)
def test_every_method_takes_them(name):
    method = gg.methods()[name]
    solution = gg.solve(
        dosed(line(4)), name, **{"dt": 0.002} if method.takes_fixed_steps else TIGHT
    )
    bound = 0.002 ** min(method.order or 3, 3)
    assert solution.y[-1, -2:] == pytest.approx(dosed_end(), abs=bound)


@pytest.mark.parametrize("name", ["lsoda", *ODES])
def test_the_others_refuse_by_name(name):
    with pytest.raises(gg.InputError, match=f"^{name} .*(lumped|integral)"):
        gg.solve(bath(), name)


def test_a_step_needs_no_dense_matrix():
    solution = gg.solve(competition(100_000), t_eval=[0.5])
    assert solution.integral("u")[-1] == pytest.approx(1 / (1 + 9 * math.exp(-0.5)), rel=1e-6)


def test_a_multiplier_holds_a_mean():
    model = gg.Model(
        {"u": "u - u^3 - m"},
        {"u": 0.01},
        lumped={"m": "m - integral(u - u^3)"},
        capacity={"m": 0},
    )
    solution = gg.solve(gg.Problem(model, line(30), {"u": "x - 0.3", "m": 0}, (0, 5)))
    assert solution.integral("u") == pytest.approx(0.2, abs=1e-6)
    assert np.ptp(solution["u"][-1]) > 1.8


def test_they_are_stored_and_shown(tmp_path):
    solution = gg.solve(bath())
    solution.save(tmp_path / "bath.nc")
    (tmp_path / "bath.toml").write_text(BATH_CASE)
    copies = gg.load(tmp_path / "bath.nc"), pickle.loads(pickle.dumps(solution))
    for other in (*copies, gg.solve(gg.load_case(tmp_path / "bath.toml"))):
        assert other.lumped == ("B",)
        assert np.array_equal(other.y, solution.y)
    assert solution.to_xarray()["B"].dims == ("t",)
    assert np.array_equal(solution.to_dataframe()["B"][::20], solution["B"])
    assert np.array_equal(solution.plot(fields="B").axes[0].lines[0].get_ydata(), solution["B"])
    assert copies[0].resume(2)["B"][-1] == pytest.approx(bath_level(2), abs=1e-5)


def test_a_solution_can_be_manufactured():
    model = gg.Model(
        {"u": "B - u*integral(u)"}, {"u": 1}, lumped={"B": "right(flux(u)) - B*left(u)"}
    )
    blank = gg.Problem(model, line(10), {"u": 0, "B": 0}, (0, 1))
    problem = gg.manufacture(blank, {"u": "exp(-t)*cos(x)", "B": "sin(t)"})
    study = gg.studies.space_order(problem, [10, 20, 40, 80])
    assert study.fits.order.tolist() == pytest.approx([2, 2], abs=0.1)
    assert study.table["error"].iloc[-1] < 1e-4


@pytest.mark.parametrize(
    ("terms", "said"),
    [
        ({"lumped": {"B": "u"}}, "integral"),
        ({"lumped": {"B": "x"}}, "integral"),
        ({"lumped": {"u": "1"}}, "lumped"),
        ({"storage": {"u": "u + integral(u)"}}, "cannot be used in a storage"),
        ({"velocity": {"u": "flux(u)"}}, "cannot depend on itself"),
        ({"reaction": {"u": "top(u)"}}, "Grid"),
        ({"reaction": {"u": "integral(q)"}}, "'q'"),
    ],
)
def test_mistakes_are_named(terms, said):
    with pytest.raises(gg.InputError, match=said):
        gg.solve(gg.Problem(gg.Model(diffusivity={"u": 1}, **terms), line(4), {"u": 1}, (0, 1)))


def test_the_new_words_stay_free_as_names():
    model = gg.Model({"flux": "-left*integral(flux)"}, parameters={"left": 2, "integral": 0})
    solution = gg.solve(gg.Problem(model, line(3), {"flux": 1}, (0, 1)))
    assert solution["flux"][-1] == pytest.approx(math.exp(-2), rel=1e-5)
