import numpy as np
import pytest
from scipy import sparse

import gg_mol as gg
from gg_mol.profiles import Sinusoid, Step
from tests.support import slopes

REACTIONS = ["{a}*(1 - {b})", "sin({a} + t)*p", "exp(-{a}*{b}) + x", "{a}^2/(1 + {b}^2)", "0"]
DIFFUSIVITIES = [None, "p", "1 + {a}^2", "p*{a}^q", "(1 + x)*exp({a} - {b})", "2 + cos(t*x)*{b}"]
ENDS = [gg.Neumann(0), gg.Neumann("sin(t)"), gg.Dirichlet("1 + t*p"), gg.Robin(1, 40, "cos(t)")]


def random_problem(seed, cells=None):
    rng = np.random.default_rng(seed)
    fields = ["S", "lambda", "I", "beta"][: 1 + seed % 4]

    def draw(templates):
        template = templates[rng.integers(len(templates))]
        return template and template.format(a=rng.choice(fields), b=rng.choice(fields))

    diffusivity = {field: text for field in fields if (text := draw(DIFFUSIVITIES))}
    model = gg.Model(
        {field: draw(REACTIONS) for field in fields},
        diffusivity,
        {"p": Sinusoid(0.5, 2, 7), "q": 1.5},
    )
    edges = 0.3 + np.cumsum(rng.uniform(0.05, 0.1, cells + 1 if cells else rng.integers(3, 12)))
    return gg.Problem(
        model,
        gg.Mesh(edges, rng.choice(["slab", "cylinder", "sphere"])),
        dict.fromkeys(fields, 1),
        (0, 1),
        boundary={f: [ENDS[k] for k in rng.integers(len(ENDS), size=2)] for f in diffusivity},
    )


def central(function, y, step=1e-6):
    return np.transpose(
        [function(y + step * e) - function(y - step * e) for e in np.eye(len(y))]
    ) / (2 * step)


@pytest.mark.parametrize("seed", range(12))
def test_derivatives_equal_differences_on_random_problems(seed):
    for mean in ("arithmetic", "harmonic"):
        system = gg.discretize(random_problem(seed).replace(mean=mean))
        y = np.random.default_rng(seed).uniform(0.6, 1, system.size)
        jacobian = system.jacobian(0.3, y)
        expected = central(lambda y, system=system: system.rhs(0.3, y), y)
        assert sparse.issparse(jacobian)
        assert np.abs(jacobian.toarray() - expected).max() <= 1e-8 * (1 + np.abs(expected).max())
        dfdt = (system.rhs(0.3 + 1e-5, y) - system.rhs(0.3 - 1e-5, y)) / 2e-5
        assert system.time_derivative(0.3, y, 0.1) == pytest.approx(dfdt, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("seed", [2, 3, 6, 7])
def test_block_solver_agrees_with_a_pivoted_one(seed):
    problem = random_problem(seed).replace(t_span=(0, 0.05))
    system = gg.discretize(problem)
    in_python = gg.System(system.rhs, system.y0, system.t_span, system.jacobian)
    compiled, plain = (gg.solve(p, dt=0.002, t_eval=[0.05]).y for p in (problem, in_python))
    assert compiled == pytest.approx(plain, abs=1e-9)


def test_pattern_is_fixed_even_where_the_diffusivity_vanishes():
    system = gg.discretize(gg.load_case("single-jump").replace(mean="harmonic"))
    at_start, elsewhere = system.jacobian(0, system.y0), system.jacobian(0, system.y0 * 0 + 0.5)
    assert np.isfinite(at_start.data).all()
    assert (at_start.indices == elsewhere.indices).all()
    assert (at_start.indptr == elsewhere.indptr).all()


@pytest.mark.parametrize("diffusivity", ["a", "a + 0*u + u - u^1.0"])
@pytest.mark.parametrize(
    ("mean", "values", "face"),
    [("arithmetic", [2, 5], 17 / 4), ("harmonic", [2, 5], 40 / 11), ("harmonic", [0, 5], 0)],
)
def test_means_on_a_graded_mesh(diffusivity, mean, values, face):
    model = gg.Model({"u": 0}, {"u": diffusivity}, {"a": values})
    system = gg.discretize(gg.Problem(model, gg.Mesh([0, 1, 4]), {"u": [1, 3]}, (0, 1), mean))
    assert system.rhs(0, system.y0) == pytest.approx([face, -face / 3])


def two_layers(cells, at, mean):
    """Return the steady state's error at the cell centres."""
    model = gg.Model({"u": 0}, {"u": "A"}, {"A": Step(1, 100, at)})
    ends = {"u": (gg.Dirichlet(0), gg.Dirichlet(1))}
    mesh = gg.Mesh.uniform(0, 1, cells)
    system = gg.discretize(gg.Problem(model, mesh, {"u": 0}, (0, 1), mean, ends))
    steady = np.linalg.solve(system.jacobian(0, system.y0).toarray(), -system.rhs(0, system.y0))
    exact = np.interp(mesh.centres, [0, at, 1], [0, at / (at + (1 - at) / 100), 1])
    return np.abs(steady - exact).max()


def test_two_layers():
    cells = np.array([20, 40, 80, 160])
    arithmetic = [two_layers(n, 0.5, "arithmetic") for n in cells]
    assert slopes(1 / cells, arithmetic) == pytest.approx(1, abs=0.05)
    assert 0.003 < arithmetic[-1] < 0.007
    assert two_layers(20, 0.5, "harmonic") < 1e-13
    assert two_layers(20, 0.4321, "harmonic") > 1e-2
    assert two_layers(20, 0.4321, "integral") < 1e-13
    assert two_layers(20, 0.01, "integral") < 1e-13  # inside the half cell at the end


def test_a_degenerate_diffusivity_drains_through_a_dirichlet_end():
    ends = {"u": (gg.Dirichlet(0), gg.Neumann(0))}
    problem = gg.Problem(
        gg.models.porous_medium(), gg.Mesh.uniform(0, 1, 20), {"u": 1}, (0, 1), boundary=ends
    )
    assert gg.solve(problem)["u"][-1].max() < 0.5


@pytest.mark.coarse
def test_one_cell():
    ends = {"u": (gg.Dirichlet(0), gg.Neumann(0))}
    problem = gg.Problem(
        gg.Model({"u": 0}, {"u": 1}), gg.Mesh([0, 1]), {"u": 1}, (0, 1), boundary=ends
    )
    assert gg.solve(problem).y[-1] == pytest.approx(np.exp(-2), rel=1e-5)


def test_many_fields_settle_at_their_mean():
    names = [f"y{k}" for k in range(7)]
    reaction = {name: f"{names[k - 1]} - {name}" for k, name in enumerate(names)}
    model = gg.Model(reaction, dict.fromkeys(names, 1))
    start = dict.fromkeys(names, 0) | {"y0": "7*(1 + cos(pi*x))"}
    solution = gg.solve(gg.Problem(model, gg.Mesh.uniform(0, 1, 8), start, (0, 60)))
    assert solution.y[-1] == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"parameters": {"A": Step(1, -0.1, 0.5)}}, "diffusivity.w.*negative"),
        ({"initial": {"u": 1.5}}, "diffusivity.v.*negative"),
        ({"initial": {"w": "sqrt(x - 0.5)"}}, "initial.w.*NaN"),
        ({"parameters": {"d": lambda x: np.inf + x}}, "parameters.d.*inf"),
        ({"boundary": {"w": (gg.Robin(1, 1e-4, 0), gg.Neumann(0))}}, "w.left.*sign of b"),
    ],
)
def test_bad_values_are_named(changes, words):
    with pytest.raises(gg.InputError, match=words):
        gg.discretize(gg.load_case("periodic").replace(**changes))


def test_a_state_of_the_wrong_shape_never_reaches_a_kernel():
    with pytest.raises(gg.InputError, match="shape"):
        gg.discretize(gg.load_case("periodic")).rhs(0, np.zeros(5))
