"""The integrators against outside values and their design orders."""

import functools
import re
import sys
import warnings

import numpy as np
import pytest
from scipy import sparse

import gg_mol as gg
from tests.reference_values import BRUSSELATOR, GATENBY_GAWLINSKI
from tests.support import ADAPTIVE, FIXED, UNSPLIT, needs, run_python, slopes


def reference_case(name):
    base, _, variant = name.partition(", ")
    changes = {
        "": {},
        "harmonic for w": {"mean": {"w": "harmonic"}},
        "graded": {"mesh": gg.Mesh((np.arange(201) / 200) ** 1.5)},
    }
    return gg.load_case(base).replace(**changes[variant])


def measures(problem, method, interval, **options):
    end = problem.t_span[1]
    solution = gg.solve(problem, method, t_eval=[end - interval, end], **options)
    integrals = [solution[field][-1] @ problem.mesh.widths for field in "uvw"]
    return [*integrals, gg.fronts.speed(solution, "v")[0]]


@pytest.mark.parametrize("solver", ["thomas", pytest.param("cholmod", marks=needs("sksparse"))])
@pytest.mark.parametrize("name", GATENBY_GAWLINSKI)
@pytest.mark.slow
@pytest.mark.coarse
def test_paper_scheme_matches_the_reference(name, solver):
    found = measures(reference_case(name), "paper-imex", 0.01, dt=0.01, linear_solver=solver)
    assert found == pytest.approx(GATENBY_GAWLINSKI[name][0], abs=1e-10, rel=0)


@pytest.mark.parametrize("method", UNSPLIT)
@pytest.mark.parametrize("name", GATENBY_GAWLINSKI)
@pytest.mark.slow
@pytest.mark.coarse
def test_adaptive_methods_match_the_reference(name, method):
    found = measures(reference_case(name), method, 1e-3, rtol=1e-9, atol={"u": 1e-11, "v": 1e-16})
    assert found == pytest.approx(GATENBY_GAWLINSKI[name][1], abs=1e-6, rel=0)


@pytest.mark.parametrize("solver", ["thomas", pytest.param("cholmod", marks=needs("sksparse"))])
def test_copy_ends_is_the_papers_rule(solver):
    """Against the scheme written out with the rows v_1 = v_2 and v_N = v_(N-1) in its matrix."""
    problem = gg.load_case("periodic").replace(mesh=gg.Mesh.uniform(0, 1, 12), t_span=(0, 1))
    u, v, w = gg.discretize(problem).y0.reshape(-1, 3).T

    def diffuse(a, load):
        k = 0.01 * 144 * (a[1:] + a[:-1]) / 2
        matrix = np.diag(1 + np.r_[k, 0] + np.r_[0, k]) - np.diag(k, 1) - np.diag(k, -1)
        matrix[0, :2], matrix[-1, -2:], load[[0, -1]] = (1, -1), (-1, 1), 0
        return np.linalg.solve(matrix, load)

    acid = problem.model.parameters["A"].averages(problem.mesh)
    for _ in range(100):
        u = u + 0.01 * u * (1 - u - 20 * w)
        u[[0, -1]] = u[[1, -2]]
        v, w = diffuse(4e-5 * (1 - u), v + 0.01 * v * (1 - v)), diffuse(acid, w + 0.7 * (v - w))
    solution = gg.solve(problem, "paper-imex", dt=0.01, copy_ends=True, linear_solver=solver)
    assert solution.y[-1] == pytest.approx(np.c_[u, v, w].ravel(), abs=1e-13)


def brusselator(derivatives):
    def rhs(t, y):
        u, v = y[::2], y[1::2]
        bend_u, bend_v = (np.diff(np.r_[end, z, end], 2) for z, end in ((u, 1), (v, 3)))
        reaction = np.c_[1 + u * u * v - 4 * u, 3 * u - u * u * v]
        return (reaction + 0.02 * 501**2 * np.c_[bend_u, bend_v]).ravel()

    def jacobian(t, y):
        u, v, k, zero = y[::2], y[1::2], 0.02 * 501**2, np.zeros(500)
        main = np.c_[2 * u * v - 4, -u * u].ravel() - 2 * k
        above, below = np.c_[u * u, zero].ravel()[:-1], np.c_[3 - 2 * u * v, zero].ravel()[:-1]
        return sparse.diags_array(
            [np.full(998, k), below, main, above, np.full(998, k)], offsets=range(-2, 3)
        )

    y0 = np.c_[1 + 0.5 * np.sin(2 * np.pi * np.arange(1, 501) / 501), np.full(500, 3)].ravel()
    given = {"jacobian": jacobian, "sparsity": jacobian(0, y0) != 0}
    return gg.System(rhs, y0, (0, 10), **{derivatives: given[derivatives]})


@pytest.mark.parametrize("method", UNSPLIT)
@pytest.mark.slow
def test_published_brusselator(method):
    assert_published(method, "jacobian")


@pytest.mark.parametrize("method", [m for m in UNSPLIT if m != "tr-bdf2"])  # as sdirk4, but slow
@pytest.mark.slow
def test_published_brusselator_from_its_sparsity(method):
    assert_published(method, "sparsity")


def assert_published(method, derivatives):
    close = {"rtol": 1e-10 if method == "tr-bdf2" else 1e-9, "atol": 1e-10}
    solution = gg.solve(brusselator(derivatives), method, **close, t_eval=[10])
    assert solution.y[0, list(BRUSSELATOR)] == pytest.approx(list(BRUSSELATOR.values()), abs=1e-6)


@functools.cache
def smooth_problem(has_linear_diffusion=False):
    """Nonlinear, non-autonomous and not stiff, with its solution by an explicit SciPy method."""
    from scipy.integrate import solve_ivp

    model = gg.Model(
        {"u": "u*(1 - v) + cos(2*t + x)", "v": "sin(u) - v^2"},
        {"u": "0.04*(1 + x)", "v": 0.01}
        if has_linear_diffusion
        else {"u": "0.01*(1 + u^2)*(2 + sin(t))", "v": "0.02*exp(-u*v)"},
    )
    ends = {"u": (gg.Dirichlet("1 + sin(t)/2"), gg.Neumann("t/4"))}
    start = {"u": "1 + x^2/2", "v": "cos(x)"}
    problem = gg.Problem(model, gg.Mesh.uniform(0, 1, 4), start, (0, 1), boundary=ends)
    system = gg.discretize(problem)
    truth = solve_ivp(
        system.rhs, (0, 1), system.y0, "DOP853", rtol=3e-14, atol=1e-15, dense_output=True
    )
    return problem, truth.sol


@pytest.mark.parametrize(("method", "order"), FIXED.items())
@pytest.mark.parametrize("way", ["dividing the span", "with a short last step", "restarted"])
def test_design_order(method, order, way):
    problem, truth = smooth_problem(method == "etdrk4")
    # These three come within 0.2 of their order only at shorter steps than the others.
    fewest = {"dopri5": 20, "sbdf2": 64, "sbdf3": 64}.get(method, 32 if order < 5 else 16)
    steps = fewest * np.array([1, 2, 4])
    dts = 1 / (steps + 0.4 * (way != "dividing the span"))
    restarts = [0.3, 0.71] * (way == "restarted")
    ends = [gg.solve(problem, method, dt=dt, restarts=restarts).y[-1] for dt in dts]
    errors = np.abs(ends - truth(1)).max(axis=1)
    assert slopes(dts, errors) == pytest.approx(order, abs=0.2)
    assert errors[0] < (6 if method == "sbdf3" else 2) * dts[0] ** order  # its constant is large


@pytest.mark.parametrize(("method", "order"), FIXED.items())
def test_order_of_the_interpolant(method, order):
    problem, truth = smooth_problem(method == "etdrk4")
    dts = [0.02, 0.01]
    inside = [gg.solve(problem, method, dt=dt, t_eval=[0.4 * dt, 3.4 * dt]) for dt in dts]
    errors = [np.abs(one.y - truth(one.t).T).max() for one in inside]
    assert slopes(dts, errors)[0] > order - 0.2
    assert errors[0] < 2 * dts[0] ** order


@needs("sksparse")
def test_cholmod_agrees_with_thomas_at_open_ends():
    problem = smooth_problem()[0]
    one, other = (
        gg.solve(problem, "paper-imex", dt=0.03, linear_solver=s).y for s in ("thomas", "cholmod")
    )
    assert one == pytest.approx(other, abs=1e-13)


@functools.cache
def fast_growth():
    problem = gg.load_case("fast-growth")
    return problem, gg.solve(problem, "radau", rtol=1e-9, atol={"v": 1e-18}).y


@pytest.mark.coarse
def test_fast_growth_is_right_by_default():
    problem, truth = fast_growth()
    assert np.abs(gg.solve(problem).y - truth).max() < 1e-4


@pytest.mark.parametrize("method", ADAPTIVE)
@pytest.mark.parametrize("rtol", [1e-2, 1e-3, 1e-4, 1e-5])
@pytest.mark.slow
@pytest.mark.coarse
def test_with_loose_tolerances_each_field_that_leaves_its_bounds_is_named(method, rtol):
    problem, truth = fast_growth()
    with warnings.catch_warnings(action="ignore", category=gg.AccuracyWarning):
        try:
            solution = gg.solve(problem, method, rtol=rtol, atol=rtol / 1000)
        except gg.IntegrationError as error:
            assert re.search(r"field 'v' near x = \S+ ran away below zero", str(error))
            assert rtol == 1e-2
            assert np.isfinite(error.solution.y).all()
            return
    said = (one for one in solution.warnings if "the mesh is too coarse" not in one)
    told = [re.match(r"at t = \S+, field '(.)' .*outside its bounds", one) for one in said]
    assert all(told), solution.warnings
    for field in {*"uvw"} - {match[1] for match in told}:
        assert -rtol / 10 < solution[field].min() <= solution[field].max() < 1 + 10.1 * rtol
    if told:  # and it is no false alarm
        assert np.abs(solution.y - truth).max() > 10 * rtol


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("method", ["rodas5p", "bdf", "ida", "cvode", "lsoda"])
@pytest.mark.slow
def test_memory_with_100000_cells(method):
    done = run_python(
        "import gg_mol as gg\n"
        "mesh = gg.Mesh.uniform(0, 1, 100_000)\n"
        "p = gg.load_case('periodic').replace(mesh=mesh, t_span=(0, 1e-4))\n"
        f"gg.solve(p, {method!r})\n"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    assert int(done.stdout) * 1024 < 1.5e9, done.stderr
