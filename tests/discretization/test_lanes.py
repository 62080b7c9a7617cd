"""The kernels at every width of vector, on meshes that the lanes do and do not divide."""

import itertools

import numpy as np
import pytest

import gg_mol as gg
from gg_mol.compiler.kernels import Kernel
from gg_mol.linear.line.elimination import ThomasFactors
from gg_mol.systems.view import SystemView
from tests.discretization.test_finite_volumes import ENDS, central
from tests.support import needs


@pytest.fixture(params=[1, 2, 4, 8])
def width(request, monkeypatch):
    monkeypatch.setenv("GG_MOL_LANES", str(request.param))
    return request.param


def counts(width):
    """Cell counts: the least, with one short segment and with all but one, and a longer mesh."""
    return sorted({2 * width, 2 * width + 1, 3 * width - 1, 5 * width, 5 * width + 3})


def mixed(cells, left=ENDS[2], right=ENDS[3]):
    model = gg.Model(
        {"s": "u - s*v", "u": "u*(1 - s) + sin(t + x)", "v": "p*(u - v)"},
        {"u": "(0.1 + s^2)*(2 + cos(t))/20", "v": "p/10"},
        {"p": "1 + x^2"},
    )
    mesh, ends = (
        gg.Mesh.graded(0.5, 2, cells, 3, "sphere"),
        {"u": (left, right), "v": (right, left)},
    )
    start = {"s": "x/2", "u": "1 + sin(5*x)/2", "v": "x < 1"}
    return gg.Problem(model, mesh, start, (0, 0.2), boundary=ends)


def test_the_right_hand_side_equals_one_written_in_numpy(width):
    for cells in counts(width):
        problem = mixed(cells, gg.Neumann(0), gg.Neumann(0)).replace(mean="arithmetic")
        mesh, system = problem.mesh, gg.discretize(problem)
        assert system.discrete.space.width == width
        p, h = problem.parameter_profiles["p"].averages(mesh), mesh.widths

        def spread(a, y):
            face = (h[:-1] * a[:-1] + h[1:] * a[1:]) / (h[:-1] + h[1:])
            flux = mesh.edges[1:-1] ** 2 * face * np.diff(y) / np.diff(mesh.centres)
            return np.diff(np.r_[0, flux, 0]) / mesh.volumes

        s, u, v = (y := np.random.default_rng(cells).uniform(0, 1, (cells, 3))).T
        of_u = (
            u * (1 - s)
            + np.sin(0.3 + mesh.centres)
            + spread((0.1 + s**2) * (2 + np.cos(0.3)) / 20, u)
        )
        expected = np.c_[u - s * v, of_u, p * (u - v) + spread(p / 10, v)]
        assert system.rhs(0.3, y.ravel()) == pytest.approx(expected.ravel(), rel=1e-11, abs=1e-12)


@pytest.mark.parametrize(("left", "right"), [*itertools.pairwise(ENDS), (ENDS[-1], ENDS[0])])
def test_the_jacobian_equals_differences_with_every_kind_of_end(width, left, right):
    for cells in [*counts(width)[:3], *[1] * (width == 1)]:
        system = gg.discretize(mixed(cells, left, right))
        y = np.random.default_rng(cells).uniform(0.5, 1, system.size)
        expected = central(lambda y: system.rhs(0.3, y), y)
        assert system.jacobian(0.3, y).toarray() == pytest.approx(
            expected, abs=1e-8 * np.abs(expected).max()
        )
        dfdt = (system.rhs(0.3 + 1e-5, y) - system.rhs(0.3 - 1e-5, y)) / 2e-5
        assert system.time_derivative(0.3, y, 0.1) == pytest.approx(dfdt, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize(
    ("method", "options"),
    [("rodas5p", {"dt": 0.02}), ("ars443", {"dt": 0.02}), ("ark436", {"atol": 1e-9})],
)
@pytest.mark.coarse
def test_a_method_gives_the_same_compiled_and_in_python(width, method, options):
    for cells in counts(width)[1::2]:
        system = gg.discretize(problem := mixed(cells))
        reaction, diffusion = system.parts
        parts = {"explicit": reaction.rhs, "implicit": diffusion.rhs}
        plain = gg.System(
            system.rhs,
            system.y0,
            system.t_span,
            system.jacobian,
            **parts,
            implicit_jacobian=diffusion.jacobian,
        )
        compiled, in_python = (
            gg.solve(p, method, t_eval=[0.05, 0.2], **options) for p in (problem, plain)
        )
        assert compiled.y == pytest.approx(in_python.y, abs=1e-9)
        assert compiled.stats.steps == in_python.stats.steps


@needs("sksparse")
@pytest.mark.parametrize("copy_ends", [False, True])
@pytest.mark.coarse
def test_the_papers_scheme_agrees_with_cholmod(width, copy_ends):
    for cells in counts(width)[1:]:
        problem = mixed(max(cells, 3), *[gg.Neumann(0)] * 2 * copy_ends)
        ours, theirs = (
            gg.solve(problem, "paper-imex", dt=0.03, copy_ends=copy_ends, linear_solver=solver).y
            for solver in ("thomas", "cholmod")
        )
        assert ours == pytest.approx(theirs, abs=1e-13)


def test_padding_never_counts(width):
    """A short segment's spare row is NaN here, while each cell is sound."""
    model = gg.Model({"u": "sqrt(u - x)"}, {"u": 1e-3}, bounds={"u": (0, 9)})
    problem = gg.Problem(model, gg.Mesh.uniform(0, 1, 2 * width + 1), {"u": "x + 0.01"}, (0, 1))
    assert gg.solve(problem).y == pytest.approx(gg.solve(problem, "radau", rtol=1e-8).y, abs=1e-5)


@Kernel
def newton_step(operator, states, shift, y, out):
    segments = operator.discrete.space
    segments.pack(y, states[0])
    segments.pack(out, states[1])
    operator.linearize(0.0, states[0], 0.0, None)
    is_doubtful = operator.factor(shift)
    list(operator.solve_with_rhs(0.0, states[0], states[1], 0.0))
    segments.unpack(states[1], out)
    return is_doubtful


def operator_of(system):
    view = SystemView.of(system)
    return view.backend().operator(view)


def block_solution(system, shift, load):
    """Return the solution of (shift I - J) x = load, or None if the solver says that it can't."""
    out, states = load - system.rhs(0, system.y0), system.discrete.space.new(2)
    solver = newton_step.bound(operator_of(system), states)
    return None if solver(shift, system.y0, out) else out


def coupled(rates, diffusivities, cells):
    """Return the system y_t = rates @ y + diffusion, at rest."""
    names = [f"y{f}" for f in range(len(rates))]
    reaction = {a: " + ".join(f"k_{a}_{b}*{b}" for b in names) for a in names}
    parameters = {
        f"k_{a}_{b}": rates[f, g] for f, a in enumerate(names) for g, b in enumerate(names)
    }
    parameters |= {f"d_{a}": d for a, d in zip(names, diffusivities, strict=True)}
    model = gg.Model(reaction, {a: f"d_{a}" for a in names[1:]}, parameters)
    return gg.discretize(
        gg.Problem(model, gg.Mesh.graded(0, 1, cells, 5), dict.fromkeys(names, 0), (0, 1))
    )


@pytest.mark.parametrize("fields", [2, 3, 6])
@pytest.mark.slow
def test_the_block_solver_equals_a_pivoted_one_or_says_that_it_cannot(width, fields):
    rng, solved = np.random.default_rng(fields), []
    for trial in range(120):
        rates = rng.normal(size=(fields, fields)) * 10 ** rng.uniform(-2, 12 if trial % 2 else 1)
        rates = rates - rates.T if trial % 2 else rates - 3 * np.diag(rng.uniform(0, 1, fields))
        system = coupled(rates, 10 ** rng.uniform(-4, 0, fields), rng.choice(counts(width)))
        matrix = 10 * np.eye(system.size) - system.jacobian(0, system.y0).toarray()
        load = rng.normal(size=system.size)
        if (found := block_solution(system, 10.0, load)) is not None:
            expected = np.linalg.solve(matrix, load)
            assert np.abs(found - expected).max() < 1e-9 * np.abs(expected).max()
        solved.append(found is not None)
    assert np.mean(solved[::2]) > 0.7
    assert 0.1 < np.mean(solved[1::2]) < 0.9


@pytest.mark.parametrize("fields", [12, 17])
@pytest.mark.slow
def test_many_fields_are_solved_cell_by_cell_as_a_pivoted_solver_does(width, fields):
    rng = np.random.default_rng(fields)
    names = [f"y{f}" for f in range(fields)]
    reaction = {
        a: f"k{a}*{names[f - 1]} + j{a}*{names[f - 3]} - 2*{a}" for f, a in enumerate(names)
    }
    for cells in [*counts(width)[:3], *[1] * (width == 1)]:
        numbers = {f"{k}{a}": rng.uniform(0, 1) for a in names for k in "kjd"}
        model = gg.Model(reaction, {a: f"d{a}*(1 + {a})" for a in names[1:]}, numbers)
        mesh, start = gg.Mesh.graded(0, 1, cells, 5), dict.fromkeys(names, "x")
        system = gg.discretize(gg.Problem(model, mesh, start, (0, 1), boundary=gg.Dirichlet(1)))
        assert isinstance(operator_of(system).solver, ThomasFactors)
        matrix = 10 * np.eye(system.size) - system.jacobian(0, system.y0).toarray()
        load = rng.normal(size=system.size)
        expected = np.linalg.solve(matrix, load)
        assert block_solution(system, 10.0, load) == pytest.approx(expected, abs=1e-12)
        assert block_solution(system, -3.0, load) is None


def test_units_do_not_make_a_pivot_doubtful():
    scales = np.array([1e-20, 1, 1e25])
    rates = np.array([[-3, 1, 2], [1, -2, -1], [2, 1, -4]]) * scales[:, None] / scales
    assert block_solution(coupled(rates, [0, 1, 1], 20), 1.0, np.tile(scales, 20)) is not None


def test_stiff_skew_coupling_is_solved_all_the_same():
    """The fast rotation of a and b is damped by the method, and c follows its own decay."""
    model = gg.Model({"a": "-1e12*b + c", "b": "1e12*a", "c": "-c"}, {"a": 1, "b": 1})
    problem = gg.Problem(model, gg.Mesh.uniform(0, 1, 20), {"a": 0, "b": 1e-12, "c": 1}, (0, 1))
    assert gg.solve(problem, dt=0.1)["b"][-1] * 1e12 == pytest.approx(np.exp(-1), rel=1e-6)


@pytest.mark.parametrize("method", ["rodas5p", "ark436", "paper-imex"])
@pytest.mark.slow
def test_twelve_coupled_fields_stay_compiled(method, monkeypatch):
    monkeypatch.delattr("gg_mol.linear.arrays.lu.factorize")
    names = [f"y{k}" for k in range(12)]
    reaction = {name: f"{names[k - 1]} - {name}" for k, name in enumerate(names)}
    model = gg.Model(reaction, dict.fromkeys(names, f"1 + ({' + '.join(names)})/100"))
    start = dict.fromkeys(names, 0) | {"y0": "12*(1 + cos(pi*x))"}
    problem = gg.Problem(model, gg.Mesh.uniform(0, 1, 21), start, (0, 150))
    assert gg.solve(problem, method, dt=0.25).y[-1] == pytest.approx(1, abs=1e-5)


def test_a_width_that_is_none_is_named(monkeypatch):
    monkeypatch.setenv("GG_MOL_LANES", "3")
    with pytest.raises(gg.InputError, match="GG_MOL_LANES"):
        gg.discretize(mixed(5))


def test_the_product_with_the_jacobian(width):
    for cells in counts(width):
        system = SystemView.of(gg.discretize(mixed(cells)))
        backend, x = system.backend(), np.random.default_rng(cells).normal(size=system.size)
        product = _times_jacobian.bound(backend.operator(system), backend.space.new(3))
        product(system.y0, x, found := np.empty(system.size))
        assert found == pytest.approx(system.jacobian(0.1, system.y0) @ x, rel=1e-11, abs=1e-11)


@Kernel
def _times_jacobian(operator, states, y, x, out):
    segments = operator.discrete.space
    segments.pack(y, states[0])
    segments.pack(x, states[1])
    operator.linearize(0.1, states[0], 0.0, None)
    operator.multiply(states[1], states[2])
    segments.unpack(states[2], out)
