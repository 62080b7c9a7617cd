"""The wrapped solvers: against direct calls, and where they alone would miss the tolerance."""

import numpy as np
import pytest
from scipy import sparse

import gg_mol as gg
from gg_mol.integration.breakpoints import segments
from tests.coupled.problems import line

TOLERANCES = {"rtol": 1e-7, "atol": 1e-10}


def directly(system, method, band):
    """Return the end state, the steps and the calls, with the exact band Jacobian.

    It starts afresh where `solve` does: twice in fisher-wave, as the wave nears the right end.
    """
    from sksundae import cvode, ida

    options = {"linsolver": "band", "lband": band, "uband": band, "max_num_steps": 10**5}
    calls, steps, y = [], 0, system.y0.copy()

    def rhs(t, y, out):
        calls.append(t)
        out[:] = system.rhs(t, y)

    def jacobian(t, y, yp, out):
        out[:] = system.jacobian(t, y).toarray()

    def residual(t, y, yp, out):
        rhs(t, y, out)
        out[:] = yp - out

    def shifted(t, y, yp, res, shift, out):
        out[:] = shift * np.eye(len(y)) - system.jacobian(t, y).toarray()

    for span, *_ in segments(system.t_span, [], system.features_in_time()):
        if method == "cvode":
            solver = cvode.CVODE(rhs, jacfn=jacobian, **options, **TOLERANCES)
            result = solver.solve(np.array(span), y)
        else:
            solver = ida.IDA(residual, jacfn=shifted, **options, **TOLERANCES)
            result = solver.solve(np.array(span), y, system.rhs(span[0], y))
        steps, y = steps + len(result.t) - 1, result.y[-1]
    return y, steps, len(calls)


@pytest.mark.parametrize("method", ["cvode", "ida"])
@pytest.mark.parametrize("case", ["periodic", "brusselator", "fisher-wave"])
@pytest.mark.coarse
def test_counts_are_those_of_a_direct_banded_run(case, method):
    problem = gg.load_case(case)
    system = gg.discretize(problem.replace(mesh=problem.mesh.resized(100)))
    end, steps, calls = directly(system, method, 2 * len(system.fields) - 1)
    ours = gg.solve(system, method, **TOLERANCES)
    assert ours.y[-1] == pytest.approx(end, abs=1e-4)
    assert (ours.stats.steps, ours.stats.rhs) == pytest.approx((steps, calls), rel=0.25)


@pytest.mark.parametrize("method", ["cvode", "ida"])
def test_a_pattern_with_no_band(method):
    rates = np.geomspace(1, 1e5, 60)
    matrix = sparse.lil_array(sparse.diags_array(-rates))
    matrix[0, 1:], matrix[1:, 0] = 0.01, 0.01  # an arrow
    given = {"jacobian": matrix.tocsc(), "sparsity": matrix != 0}
    system = gg.System(lambda t, y: given["jacobian"] @ y, np.ones(60), (0, 1), **given)
    end, _, calls = directly(system, method, 59)
    ours = gg.solve(system, method, **TOLERANCES)
    assert ours.y[-1] == pytest.approx(end, abs=1e-6)
    assert ours.stats.rhs == pytest.approx(calls, rel=0.25)


@pytest.mark.parametrize("method", ["bdf", "radau", "ida", "cvode"])
def test_quiet_cells_do_not_hide_the_error_of_a_lumped_unknown(method):
    model = gg.Model(diffusivity={"u": 1}, lumped={"a": "b", "b": "-a"})
    few, many = (
        gg.solve(gg.Problem(model, line(cells), {"u": 1, "a": 0, "b": 1}, (0, 6)), method)
        for cells in (20, 20_000)
    )
    error, usual = (np.abs(one["a"] - np.sin(one.t)).max() for one in (many, few))
    assert error < min(2 * usual, 2e-5)


@pytest.mark.parametrize("clock", ["t", "c"])
def test_radau_follows_a_stiff_field_between_its_steps(clock):
    model = gg.Model({"u": f"-1e9*(u - sin({clock}))", "c": 1}, {"u": 1})
    solution = gg.solve(gg.Problem(model, line(50), {"u": 0, "c": 0}, (0, 30)), "radau")
    assert solution["u"][:, 0] == pytest.approx(np.sin(solution.t), abs=1e-6)
