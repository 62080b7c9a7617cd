"""What the literature knows of each family of methods, and users' own members of them."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import gg_mol as gg
from tests.integration.test_accuracy import smooth_problem
from tests.integration.test_algebraic import tied
from tests.support import EXPLICIT, FIXED, Heun, slopes, split

MULTISTEP = ("sbdf2", "sbdf3", "cnab2")


def heat(start, end, cells=100, **more):
    mesh = gg.Mesh.uniform(0, 1, cells)
    return gg.Problem(gg.Model(diffusivity={"u": 1}), mesh, {"u": start}, (0, end), **more)


def errors_of(problem, method, dts, truth):
    return [np.abs(gg.solve(problem, method, dt=dt).y[-1] - truth).max() for dt in dts]


@pytest.mark.parametrize("name", FIXED)
def test_amplification_is_what_steps_do(name):
    method, rate, steps = gg.methods()[name], -0.3, 40
    y = gg.solve(split(lambda t, y: rate * y, [1], (0, steps)), name, dt=1, t_eval=[39, 40]).y
    factor = method.amplification(*(rate / 2, rate / 2) if method.needs_parts else (rate,))
    assert factor == pytest.approx(y[1, 0] / y[0, 0], abs=1e-9)
    if "L-stable" in method.stability:
        z = -1e13 if name.endswith("bdf2") else -1e9  # its two roots fall only as 1/sqrt(z)
        assert abs(method.amplification(*(0, z) if method.needs_parts else (z,))) < 1e-6


@pytest.mark.parametrize("name", [name for name in FIXED if name not in (*MULTISTEP, "bdf2")])
def test_amplification_is_what_one_long_step_does(name):
    method = gg.methods()[name]
    step = gg.solve(split(lambda t, y: -1.5 * y, [1], (0, 1)), name, dt=1).y[-1, 0]
    rates = (-0.75, -0.75) if method.needs_parts else (-1.5,)
    assert method.amplification(*rates) == pytest.approx(step, abs=1e-9)


# Runge-Kutta


def test_dopri5_takes_scipys_step_with_six_evaluations():
    problem = smooth_problem()[0]
    system, ours = gg.discretize(problem), gg.solve(problem, "dopri5", dt=0.25)
    fixed = {"first_step": 0.25, "max_step": 0.25, "rtol": 1, "atol": 1}
    assert (
        pytest.approx(solve_ivp(system.rhs, (0, 1), system.y0, t_eval=ours.t, **fixed).y, abs=1e-14)
        == ours.y.T
    )
    stats = gg.solve(problem, "dopri5", rtol=1e-11, atol=1e-11).stats
    assert stats.rhs - 6 * (stats.steps + stats.rejected) < 6 < stats.steps


def test_crank_nicolson_rings_on_a_step_and_the_l_stable_methods_do_not():
    problem, times = heat("x < 0.5", 0.1), np.arange(11) / 100

    def jumps(method):
        u = gg.solve(problem, method, dt=0.01, t_eval=times)["u"]
        return u[:, 49] - u[:, 50]

    assert (np.sign(jumps("crank-nicolson")) == (-1) ** np.arange(11)).all()
    assert np.abs(jumps("crank-nicolson")).min() > 0.4
    true = gg.solve(problem)["u"][-1]
    for method in ("backward-euler", "tr-bdf2", "sdirk4"):
        assert jumps(method)[-1] == pytest.approx(true[49] - true[50], rel=0.06)


@pytest.mark.parametrize("method", ["backward-euler", "crank-nicolson", "tr-bdf2", "sdirk4"])
@pytest.mark.parametrize("compiled", [False, True])
def test_algebraic_fields_keep_the_order_at_the_steps_and_between(method, compiled):
    problem, dts, order = tied("u + sin(t)/2 - w^3 + 1"), [0.1, 0.05], FIXED[method]
    problem.model.reaction["u"] = "1 + sin(t)/2 - w^3"
    if not compiled:
        whole = gg.discretize(problem)
        problem = gg.System(whole.rhs, whole.y0, whole.t_span, whole.jacobian, mass=whole.mass)
    errors = []
    for dt in dts:
        solution = gg.solve(problem, method, dt=dt, t_eval=[1 + dt / 3, 2])
        u = np.exp(-solution.t)
        errors.append(np.abs(solution.y[:, :2] - np.c_[u, np.cbrt(1 + u + np.sin(solution.t) / 2)]))
    between, at_end = np.max(errors, axis=2).T
    assert slopes(dts, at_end) == pytest.approx(order, abs=0.2)
    assert slopes(dts, between) > min(order, 3) - 0.3
    assert between[0] < dts[0] ** min(order, 3)


def test_a_users_tableaux():
    (problem, truth), dts = smooth_problem(), [0.02, 0.01]
    g = (3 + math.sqrt(3)) / 6
    three_eighths = [[], ["1/3"], ["-1/3", 1], [1, -1, 1]], ["1/8", "3/8", "3/8", "1/8"]
    for tableau in (
        gg.ButcherTableau(*three_eighths, order=4),
        gg.ButcherTableau(a=[[g], [1 - 2 * g, g]], b=[0.5, 0.5], order=3),
        gg.ButcherTableau(a=[["1/2"]], b=[1], order=2),
    ):
        errors = errors_of(problem, tableau, dts, truth(1))
        assert slopes(dts, errors) == pytest.approx(tableau.order, abs=0.2)
        assert errors[0] < 2 * dts[0] ** tableau.order
        assert not tableau.takes_mass
    last = ["2/9", "1/3", "4/9", 0]  # Bogacki and Shampine's pair
    pair = gg.ButcherTableau(
        [[], ["1/2"], [0, "3/4"], last], last, 3, ["7/24", "1/4", "1/3", "1/8"], 2
    )
    solution = gg.solve(problem, pair)
    assert solution.y == pytest.approx(truth(solution.t).T, abs=1e-5)


def test_a_users_interpolant_is_left_aside_where_algebraic_fields_would_spoil_it():
    hermite = gg.ButcherTableau([[], [0.5, 0.5]], [0.5, 0.5], 2, dense=[[1, -0.5], [0, 0.5]])
    solution = gg.solve(tied("u - w"), hermite, dt=0.05)
    assert solution["w"][:, 0] == pytest.approx(np.exp(-solution.t), abs=1e-4)


def test_stages_outside_the_step_need_an_autonomous_problem():
    g = math.cos(math.pi / 18) / math.sqrt(3) + 0.5
    d = 1 / (6 * (2 * g - 1) ** 2)
    crouzeix = gg.ButcherTableau([[g], [0.5 - g, g], [2 * g, 1 - 4 * g, g]], [d, 1 - 2 * d, d], 4)
    problem = heat("cos(pi*x)", 0.1, 10)
    assert errors_of(problem, crouzeix, [0.002], gg.solve(problem, rtol=1e-9).y[-1])[0] < 1e-7
    with pytest.raises(gg.InputError, match="outside its step"):
        gg.solve(smooth_problem()[0], crouzeix, dt=0.1)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"order": 3}, r"order 3, sum\(b \* c \* c\) = 0.333"),
        ({"a": [[0, 1], [0, 0]]}, "lower triangular"),
        ({"a": [[0], [1], [1]]}, r"shape \(2, 2\)"),
        ({"b": [0.5, "half"]}, "numbers"),
        ({"embedded_b": [1, 0]}, "embedded_order"),
        ({"embedded_b": [1, 0], "embedded_order": 2}, "embedded_b"),
    ],
)
def test_false_claims_are_refused(changes, words):
    with pytest.raises(gg.InputError, match=words):
        gg.ButcherTableau(**{"a": [[], [1]], "b": [0.5, 0.5], "order": 2} | changes)


# IMEX

HEUN = {"explicit_a": [[], [1]], "explicit_b": ["1/2", "1/2"]}
GAMMA = 1 - 0.5**0.5


def test_a_users_imex_tableau_with_two_sets_of_stage_times():
    tableau = gg.IMEXTableau(
        **HEUN, implicit_a=[[GAMMA], [1 - 2 * GAMMA, GAMMA]], implicit_b=[0.5, 0.5], order=2
    )
    system = split(lambda t, y: -2 * t * y**2, [1], (0, 2))
    errors = [abs(gg.solve(system, tableau, dt=dt).y[-1, 0] - 0.2) for dt in (0.02, 0.01)]
    assert slopes([2, 1], errors) == pytest.approx(2, abs=0.1)
    assert errors[1] < 1e-5


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"order": 3}, "does not have order 3"),
        ({"implicit_a": [[0], [0, 0.5]], "implicit_b": [0, 1]}, "coupling condition of order 2"),
        ({"explicit_a": [[0.5, -0.5], [1, 0]]}, "strictly lower"),
        ({"explicit_a": [[], [2]]}, "row sums of explicit_a"),
        ({"implicit_b": [1]}, "1 entries"),
        ({"explicit_b": ["half", 0.5]}, "numbers"),
        ({"embedded_b": [0.5, 0.5], "embedded_order": 1}, "estimates no error"),
        ({"embedded_b": [1, 0], "embedded_order": 2}, "embedded_b"),
        ({"dense": [[1], [1]]}, "dense"),
    ],
)
def test_false_claims_of_an_imex_tableau_are_refused(changes, words):
    trapezoidal = {**HEUN, "implicit_a": [[], [0.5, 0.5]], "implicit_b": [0.5, 0.5], "order": 2}
    with pytest.raises(gg.InputError, match=words):
        gg.IMEXTableau(**trapezoidal | changes)


def test_nonlinear_diffusion_is_solved_not_lagged():
    backward_euler = gg.IMEXTableau([[0]], [1], [[1]], [1], order=1)
    problem = gg.Problem(
        gg.models.porous_medium(), gg.Mesh.uniform(0, 1, 40), {"u": "x < 0.3"}, (0, 0.02)
    )
    before, after = gg.solve(problem, backward_euler, dt=0.02, t_eval=[0, 0.02]).y
    assert after == pytest.approx(before + 0.02 * gg.discretize(problem).rhs(0, after), abs=1e-9)


# RKC


def stages_of(problem, dt):
    stats = gg.solve(problem, "rkc", dt=dt).stats
    return stats.rhs // stats.steps


@pytest.mark.parametrize("reach", [100, 3000, 1e5])
def test_rkc_is_stable_over_about_two_thirds_of_the_square_of_its_stages(reach):
    dt = reach / 4e4  # the spectral radius is 4/h^2
    problem = heat("x < 0.5", 20 * dt)
    stages, rkc = stages_of(problem, dt), gg.methods()["rkc"]
    z = np.linspace(0.001, 0.7, 7000) * stages**2
    interval = z[np.argmax(np.abs(rkc.amplification(-z, reach)) > 1)]
    assert interval / stages**2 == pytest.approx(0.65, abs=0.005)
    assert 1.05 * reach < interval < 1.3 * reach
    assert np.abs(gg.solve(problem, "rkc", dt=dt).y - 0.5).max() < 0.8


def test_rkcs_stages_do_not_depend_on_the_units_of_the_fields():
    def problem(size):
        reaction = {"a": "-a + b*S", "b": "-a/S + c*S", "c": "-c"}
        model = gg.Model(reaction, dict.fromkeys("abc", 1), {"S": size})
        start = {"a": "x*S^2", "b": "S", "c": 1}
        return gg.Problem(model, gg.Mesh.uniform(0, 1, 30), start, (0, 1))

    assert stages_of(problem(1e20), 0.05) == stages_of(problem(1), 0.05) == 18


def test_rkc_follows_a_spectral_radius_that_jumps():
    model = gg.Model(diffusivity={"u": "where(t < 0.0105, 0.001, 1)"})
    solution = gg.solve(heat("x < 0.5", 0.05).replace(model=model), "rkc", dt=0.001)
    assert np.abs(solution.y - 0.5).max() < 0.6


# Multistep


@pytest.mark.parametrize("method", MULTISTEP)
def test_multistep_methods_are_the_published_formulas(method):
    """Those of Ascher, Ruuth and Wetton, as: y_new, the past states, and the past slopes."""
    lead, states, slopes_ = {
        "sbdf2": (3 / 2, [2, -1 / 2], [2, -1]),
        "sbdf3": (11 / 6, [3, -3 / 2, 1 / 3], [3, -3, 1]),
        "cnab2": (1, [1, 0], [3 / 2, -1 / 2]),
    }[method]
    parts = {"explicit": lambda t, y: np.cos(t) - y**2, "implicit": lambda t, y: -7 * y}
    solution = gg.solve(
        gg.System(None, [1], (0, 1), **parts), method, dt=0.1, t_eval=np.arange(11) / 10
    )
    (new, *past), times = solution.y[::-1, 0][: len(states) + 1], solution.t[-2::-1][: len(states)]
    implicit = -7 * (new + past[0]) / 2 if method == "cnab2" else -7 * new
    explicit = np.dot(slopes_, parts["explicit"](times, np.array(past)))
    assert lead * new - np.dot(states, past) == pytest.approx(
        0.1 * (explicit + implicit), abs=1e-12
    )


def moving_ends(cells):
    model = gg.Model({"u": "u^2"}, {"u": 1})
    ends = gg.Dirichlet("1 + sin(5*t)")
    return gg.Problem(model, gg.Mesh.uniform(0, 1, cells), {"u": 1}, (0, 0.5), boundary=ends)


def test_sbdf3_keeps_its_order_when_stiff_with_moving_ends_and_a_short_last_step():
    problem, dts = moving_ends(200), 0.5 / (np.array([50, 100, 200]) + 0.5)
    errors = errors_of(problem, "sbdf3", dts, gg.solve(problem, rtol=1e-11).y[-1])
    assert slopes(dts, errors) == pytest.approx(3, abs=0.2)
    assert errors[0] < 2 * (5 * dts[0]) ** 3  # the ends have the frequency 5


@pytest.mark.parametrize("method", [*MULTISTEP, "strang", "etdrk4", "sdirk4"])
def test_steps_that_need_pivoting_are_those_of_plain_python(method, monkeypatch):
    from gg_mol.discretization.compiled import CompiledOperator

    problem = smooth_problem(True)[0]
    # Equations of their own, so that the kernels are traced anew.
    reaction = problem.model.reaction | {"v": f"sin(u) - v^2 + 0*u^{len(method)}*exp(-t)"}
    problem = problem.replace(
        model=gg.Model(reaction, problem.model.diffusivity, capacity={"v": 2})
    )
    whole = gg.discretize(problem)
    parts = {"explicit": whole.parts[0].rhs, "implicit": whole.parts[1].rhs}
    plain = gg.System(None, whole.y0, whole.t_span, **parts)
    factor = CompiledOperator.factor

    def doubting(operator, shift):
        return factor(operator, shift) | (operator.context.counts[0] > 60)

    monkeypatch.setattr(CompiledOperator, "factor", doubting)
    found, expected = (gg.solve(p, method, dt=0.03) for p in (problem, plain))
    assert found.y == pytest.approx(expected.y, abs=1e-9)


# Splitting


def test_strang_loses_an_order_with_moving_dirichlet_ends():
    dts, orders = [0.01, 0.005, 0.0025], {}
    for ends in ("closed", "moving"):
        problem = moving_ends(400)
        if ends == "closed":
            problem = problem.replace(
                initial={"u": "1 + cos(pi*x)/2"}, boundary={"u": gg.Neumann(0)}
            )
        errors = errors_of(problem, "strang", dts, gg.solve(problem, rtol=1e-11).y[-1])
        orders[ends] = slopes(dts, errors)
        assert errors[0] < 2 * dts[0] ** (2 if ends == "closed" else 1)
    assert orders["closed"] == pytest.approx(2, abs=0.1)
    assert orders["moving"] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("order", [1, 2])
def test_a_splitting_is_a_product_of_exponentials(order):
    first, second = np.array([[0, 1], [-1, 0]]) / 10, np.array([[-1, 0], [1, -2]]) / 10
    parts = {"explicit": lambda t, y: first @ y, "implicit": lambda t, y: second @ y}
    method = gg.Splitting(reaction="dopri5", diffusion="etdrk4", order=order)
    found = gg.solve(gg.System(None, [1, 2], (0, 1), **parts), method, dt=1).y[-1]
    step = (
        expm(second) @ expm(first)
        if order == 1
        else expm(first / 2) @ expm(second) @ expm(first / 2)
    )
    assert found == pytest.approx(step @ [1, 2], abs=1e-8)


@pytest.mark.parametrize(
    ("reaction", "diffusion", "order"),
    [
        ("rodas4p", "rkc", 2),
        ("sdirk4", "crank-nicolson", 2),
        (Heun(), "rodas5p", 2),
        ("ars222", "ark436", 2),
        ("strang", Heun(), 2),
        ("euler", "paper-imex", 1),
    ],
    ids=str,
)
def test_any_two_one_step_methods(reaction, diffusion, order):
    (problem, truth), dts = smooth_problem(), [0.02, 0.01]
    method = gg.Splitting(reaction, diffusion, order=2)
    errors = errors_of(problem, method, dts, truth(1))
    assert method.order == order
    assert slopes(dts, errors) == pytest.approx(order, abs=0.2)
    assert errors[0] < 2 * dts[0] ** order


def test_a_splitting_notices_what_its_methods_would():
    growing = gg.Problem(gg.Model({"u": "u^2"}, {"u": 1}), gg.Mesh([0, 1, 2]), {"u": 1}, (0, 2))
    with pytest.raises(gg.IntegrationError, match="blew up"):
        gg.solve(growing, gg.Splitting("rodas5p", "rodas5p"), dt=0.03)
    with pytest.raises(gg.IntegrationError, match=r"explicit diffusion.*Try dt=2e-05"):
        gg.solve(heat("x < 0.5", 0.01), gg.Splitting("rodas5p", "euler"), dt=1e-3)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("sbdf2", "rk4"), "reaction: sbdf2 needs its earlier steps"),
        (("rk4", "bdf"), "diffusion: bdf chooses its own steps"),
        (("rk5", "rk4"), "reaction: .*rk5"),
        (("rk4", "rk4", 3), "order"),
    ],
)
def test_what_cannot_be_split_is_refused(arguments, words):
    with pytest.raises(gg.InputError, match=words):
        gg.Splitting(*arguments)


# Exponential


@pytest.mark.parametrize("dt", [1e-6, 1e-3, 0.1, 100])
@pytest.mark.coarse
def test_etdrk4_is_exact_for_linear_diffusion_at_any_step(dt):
    model = gg.Model({"u": "x"}, {"u": "where(x < 0.5, 1, 10)"})
    mesh, ends = gg.Mesh.graded(0, 1, 60, 0.3, "sphere"), {"u": (None, gg.Dirichlet(2))}
    problem = gg.Problem(model, mesh, {"u": "x < 0.3"}, (0, dt), boundary=ends)
    system = gg.discretize(problem)
    matrix = system.jacobian(0, system.y0).toarray()
    steady = -np.linalg.solve(matrix, system.rhs(0, 0 * system.y0))
    exact = steady + expm(dt * matrix) @ (system.y0 - steady)
    assert gg.solve(problem, "etdrk4", dt=dt).y[-1] == pytest.approx(exact, abs=1e-10)


def test_etdrk4_is_the_method_of_cox_and_matthews():
    c, h, u = -30.0, 0.1, 0.7

    def n(t, u):
        return np.sin(3 * t) - u**2

    z, half = c * h, math.exp(c * h / 2)
    a = half * u + (half - 1) / c * n(0, u)
    b = half * u + (half - 1) / c * n(h / 2, a)
    last = half * a + (half - 1) / c * (2 * n(h / 2, b) - n(0, u))
    e = math.exp(z)
    expected = e * u + h / z**3 * (
        (-4 - z + e * (4 - 3 * z + z * z)) * n(0, u)
        + 2 * (2 + z + e * (z - 2)) * (n(h / 2, a) + n(h / 2, b))
        + (-4 - 3 * z - z * z + e * (4 - z)) * n(h, last)
    )
    parts = {"explicit": n, "implicit": lambda t, y: c * y, "implicit_jacobian": [[c]]}
    found = gg.solve(gg.System(None, [u], (0, h), **parts), "etdrk4", dt=h).y[-1, 0]
    assert found == pytest.approx(expected, abs=1e-11)


@pytest.mark.coarse
def test_etdrk4_refuses_what_it_cannot_do_well():
    with pytest.raises(gg.InputError, match=r"linear diffusion.*'v'"):
        gg.solve(gg.load_case("periodic"), "etdrk4", dt=0.01)
    model = gg.Model(diffusivity={"u": 1e-3}, velocity={"u": 1})
    problem = heat("exp(-100*(x - 0.5)^2)", 1, boundary="periodic").replace(model=model)
    with pytest.raises(gg.IntegrationError, match="accurate only up to") as caught:
        gg.solve(problem, "etdrk4", dt=0.5)
    dt = float(str(caught.value).split("dt=")[1].split(". ")[0])
    assert errors_of(problem, "etdrk4", [dt], gg.solve(problem, rtol=1e-10).y[-1])[0] < 1e-7


@pytest.mark.parametrize("method", [m for m in FIXED if m not in EXPLICIT])
def test_a_state_at_rest_stays_exactly_there(method):
    model = gg.Model({"u": "u*(1 - u)", "v": "v*(2 - u)"}, {"u": 1, "v": 0.1})
    problem = gg.Problem(model, gg.Mesh.uniform(0, 1, 30), {"u": 1, "v": 0}, (0, 50))
    solution = gg.solve(problem, method, dt=0.1)
    assert not solution["v"].any()
    assert solution["u"] == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("method", ["backward-euler", "crank-nicolson", "sdirk4"])
def test_fixed_implicit_steps_take_a_field_that_is_all_round_off(method, compiled):
    growth = {"a": "a*(1 - a)", "b": "b - b*b"}
    start = dict.fromkeys("ab", "0.3 + 0.1*cos(pi*x)")

    def run(reaction, initial):
        model = gg.Model(reaction, {"a": 0.1, "b": 0.1})
        problem = gg.Problem(model, gg.Mesh.uniform(0, 1, 20), initial, (0, 1))
        whole = gg.discretize(problem)
        plain = gg.System(whole.rhs, whole.y0, whole.t_span, whole.jacobian)
        return gg.solve(problem if compiled else plain, method, dt=0.05).y[-1].reshape(20, -1)

    final = run(growth | {"z": "a - b"}, start | {"z": 0})
    assert abs(final[:, 2]).max() < 1e-13
    assert final[:, :2] == pytest.approx(run(growth, start), rel=1e-9)
