"""Fields of capacity 0, and a System with a mass."""

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import expm

import gg_mol as gg
from tests.discretization.test_known_answers import algebraic_field, posed
from tests.support import FIXED, ODES, Heun, slopes, tight

ABLE = ["sdirk4", "tr-bdf2", "rodas4p", "rodas5p", "ida", ODES[0]]


def tied(constraint, guess=1, diffusivity=None, start=1, cells=5, **parameters):
    """The field u decays like exp(-t), and w follows it by a constraint."""
    model = gg.Model({"u": "-u", "w": constraint}, diffusivity, parameters, capacity={"w": 0})
    return gg.Problem(model, gg.Mesh.uniform(0, 1, cells), {"u": start, "w": guess}, (0, 2))


@pytest.mark.parametrize("method", ABLE)
@pytest.mark.parametrize("guess", [0, 50])
def test_the_guess_is_made_consistent_and_the_constraint_holds_between_steps(method, guess):
    solution = gg.solve(tied("1 + u - exp(w)", guess), method)
    assert solution["w"][0] == pytest.approx(np.log(2), rel=1e-12)
    assert solution["w"][:, 0] == pytest.approx(np.log1p(np.exp(-solution.t)), abs=1e-5)


@pytest.mark.parametrize(("method", "order"), [("rodas4p", 4), ("rodas5p", 5)])
def test_fixed_steps_keep_their_order(method, order):
    problem, dts = tied("u + sin(t)/2 - w^3 + 1"), [0.1, 0.05, 0.025]
    problem.model.reaction["u"] = "1 + sin(t)/2 - w^3"
    errors = [
        np.abs(
            gg.solve(problem, method, dt=dt).y[-1, :2]
            - [np.exp(-2), np.cbrt(1 + np.exp(-2) + np.sin(2) / 2)]
        ).max()
        for dt in dts
    ]
    assert slopes(dts, errors).min() > order - 0.3
    assert errors[-1] < 1e-7


@pytest.mark.parametrize("method", ABLE)
@pytest.mark.parametrize("forcing", ["algebraic", "stiff"])
def test_output_follows_a_forcing_that_the_ends_of_steps_would_not_show(method, forcing):
    capacity = {"w": 0 if forcing == "algebraic" else 1e-9}
    model = gg.Model({"w": "sin(t) - w"}, capacity=capacity)
    solution = gg.solve(gg.Problem(model, gg.Mesh([0, 1]), {"w": 0}, (0, 30)), method)
    assert solution.y[:, 0] == pytest.approx(np.sin(solution.t), abs=2e-5)


@pytest.mark.parametrize("method", ABLE)
@pytest.mark.parametrize(
    "switch", ["1 + (t > 0.75)", gg.Series([0, 0.75], [1, 2], steps=True)], ids=["text", "series"]
)
def test_an_algebraic_field_jumps_with_its_data(method, switch):
    solution = gg.solve(tied("q*u - w^3", q=switch), method, rtol=tight(method))
    exact = np.cbrt((1 + (solution.t > 0.75)) * np.exp(-solution.t))
    assert solution["w"][:, 0] == pytest.approx(exact, abs=1e-5)


def electrolyte(cells=100):
    """A 10 mM salt at rest, between electrodes 100 nm apart, in SI units."""
    model = gg.Model(
        {"p": 0, "n": 0, "f": "F*(p - n)"},
        {"p": "D", "n": "D", "f": "epsilon"},
        {"D": 1e-9, "F": 96485, "epsilon": 7e-10, "mobility": "D/0.0257"},
        velocity={"p": "-mobility*dx(f)", "n": "mobility*dx(f)"},
        capacity={"f": 0},
    )
    ends = {"f": (gg.Dirichlet("0.05*(1 - exp(-t/1e-8))"), gg.Dirichlet(0))}
    start = {"p": 10, "n": 10, "f": 0}
    return gg.Problem(model, gg.Mesh.uniform(0, 1e-7, cells), start, (0, 1e-4), boundary=ends)


@pytest.mark.parametrize("method", ABLE)
def test_ions_reach_boltzmanns_distribution_in_si_units_from_rest(method):
    solution = gg.solve(electrolyte(), method)
    p, f = solution["p"][-1], solution["f"][-1]
    assert np.ptp(f) > 0.04
    assert p / p[0] == pytest.approx(np.exp((f[0] - f) / 0.0257), rel=1e-5)
    assert solution.integral("p") == pytest.approx(1e-6, rel=1e-9)
    assert solution.stats.steps < 1000


@pytest.mark.parametrize("method", ABLE)
def test_an_algebraic_field_on_a_ring(method):
    problem = posed(algebraic_field, 200).replace(mesh=gg.Mesh.uniform(-0.3, 1.7, 200))
    solution = gg.solve(problem.replace(boundary="periodic"), method)
    wave = np.exp(-0.2 * (np.pi**2 + 1 / (1 + np.pi**2))) * np.cos(np.pi * problem.mesh.centres)
    assert solution["w"][-1] == pytest.approx(np.exp(-0.2) + wave / (1 + np.pi**2), abs=1e-5)


@pytest.mark.parametrize("method", ABLE)
def test_a_steady_problem_is_all_constraint(method):
    model = gg.Model({"u": "-u"}, {"u": 1}, capacity={"u": 0})
    mesh = gg.Mesh.uniform(0, 1, 200, "sphere")
    solution = gg.solve(gg.Problem(model, mesh, {"u": 0}, (0, 1), boundary=gg.Dirichlet(1)), method)
    assert solution.at("u", [0, 0.5])[-1] == pytest.approx(
        np.array([1, 2 * np.sinh(0.5)]) / np.sinh(1), abs=2e-5
    )


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (tied("u - 1"), "singular at the guess.*field 'w'.*index 1"),
        (tied("u - 1", diffusivity={"w": 1}), "singular.*field 'w'.*Dirichlet"),
        (tied("u - w^2", guess=0), "singular at the guess.*another guess"),
        (tied("u + w^2", guess=3), "field 'w'"),
    ],
)
@pytest.mark.parametrize("method", ["rodas5p", "ida"])
def test_a_bad_constraint_is_named(problem, words, method):
    with pytest.raises(gg.InputError, match=words):
        gg.solve(problem, method)


@pytest.mark.parametrize("method", ABLE)
def test_a_constraint_that_turns_singular_keeps_what_was_computed(method):
    with pytest.raises(gg.IntegrationError, match=r"field 'w'.*singular") as caught:
        gg.solve(tied("u - 0.5 - w^2"), method)
    assert caught.value.solution.t[-1] == pytest.approx(np.log(2), abs=1e-4)


@pytest.mark.parametrize(
    "method", [*(n for n, m in gg.methods().items() if not m.takes_mass), Heun()], ids=str
)
def test_a_method_that_cannot_names_those_that_can(method):
    options = {"dt": 0.1} if method in FIXED else {}
    with pytest.raises(gg.InputError, match=r"algebraic fields.*'w'.*rodas5p, ida"):
        gg.solve(tied("u - w"), method, **options)


@pytest.mark.parametrize("capacity", [-1, "x - 0.5", "x > 0.5", "u - 1"])
def test_a_capacity_is_positive_or_zero_everywhere(capacity):
    model = gg.Model({"u": 1}, capacity={"u": capacity})
    with pytest.raises(gg.InputError, match=r"capacity.u.*must be positive"):
        gg.solve(gg.Problem(model, gg.Mesh.uniform(0, 1, 4), {"u": 1}, (0, 1)))


def test_a_capacity_that_runs_out_is_named():
    model = gg.Model({"u": 1}, capacity={"u": "1 - t"})
    with pytest.raises(gg.IntegrationError, match="capacity of field 'u'"):
        gg.solve(gg.Problem(model, gg.Mesh([0, 1]), {"u": 1}, (0, 2)))


def test_the_full_tumour_model_tends_to_the_quasi_steady_one():
    problem, epsilons = gg.load_case("quasi-steady"), [1e-1, 1e-2, 1e-3]
    limit = gg.solve(problem, rtol=1e-9).y[-1]
    ends = [
        gg.solve(problem.replace(parameters={"epsilon": e}), rtol=1e-9).y[-1]
        for e in [1, *epsilons]
    ]
    assert ends[0] == pytest.approx(gg.solve(gg.load_case("periodic"), rtol=1e-9).y[-1], abs=1e-8)
    distances = np.abs(np.array(ends[1:]) - limit).max(axis=1)
    assert slopes(epsilons, distances) == pytest.approx(1, abs=0.02)
    assert distances[-1] < 1e-4
    assert gg.solve(problem, "ida", rtol=1e-9).y[-1] == pytest.approx(limit, abs=1e-5)


def test_studies_choose_methods_that_can():
    problem = posed(algebraic_field, 20)
    for study in (gg.studies.time_order(problem), gg.studies.work_precision(problem, repeats=1)):
        assert set(study.table.method) == {"rodas4p", "rodas5p", "ida"}
        assert not study.table.status.str.startswith("failed").any()
    assert gg.studies.largest_stable_step(problem, "rodas5p") == np.inf


@pytest.mark.parametrize("method", ABLE)
@pytest.mark.slow
def test_robertsons_reactions_with_their_conservation_law(method):
    """The values at t = 40 are those of Hairer and Wanner's ROBER."""

    def rhs(t, y):
        back = 0.04 * y[0] - 1e4 * y[1] * y[2]
        return [-back, back - 3e7 * y[1] ** 2, y.sum() - 1]

    system = gg.System(rhs, [1, 0, 0.3], (0, 40), mass=[1, 1, 0])
    found = gg.solve(system, method, rtol=tight(method, 1e-8), atol=1e-13).y[-1]
    assert found == pytest.approx([0.7158270687, 9.185534765e-6, 0.2841637457], rel=1e-6)


@pytest.mark.parametrize("method", ABLE)
@pytest.mark.parametrize("form", [np.array, sparse.csr_array, np.ndarray.tolist])
def test_a_full_mass(method, form):
    mass, matrix = np.array([[4.0, 1, 0], [1, 4, 1], [0, 1, 4]]), -np.diag([1.0, 20, 3])
    system = gg.System(lambda t, y: matrix @ y, [1, 2, 3], (0, 1), matrix, mass=form(mass))
    exact = expm(np.linalg.solve(mass, matrix)) @ [1, 2, 3]
    assert gg.solve(system, method).y[-1] == pytest.approx(exact, abs=2e-5)


@pytest.mark.parametrize("method", ABLE)
def test_a_singular_mass_with_no_empty_row(method):
    """A capacitor between two nodes, each with a resistor."""
    system = gg.System(lambda t, y: [1 - y[0], -y[1]], [0, 0], (0, 3), mass=[[1, -1], [-1, 1]])
    solution = gg.solve(system, method)
    assert solution.y[:, 1] == pytest.approx(np.exp(-solution.t / 2) / 2, abs=1e-5)


@pytest.mark.parametrize(
    ("mass", "words"),
    [([1, 0, 0], "shape"), (lambda t: 1, "constant"), ([[1, 0], [0, np.nan]], "finite")],
)
def test_a_bad_mass_is_named(mass, words):
    with pytest.raises(gg.InputError, match=words):
        gg.System(lambda t, y: -y, [1, 1], (0, 1), mass=mass)
