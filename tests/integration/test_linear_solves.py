"""The seam of linear solves, tried with an iterative solver in the place of the LU."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import gmres

import gg_mol as gg
from gg_mol.linear.arrays import lu
from gg_mol.linear.solver import Solved, direct
from gg_mol.systems.solvers import GridSolver

SIZE = 30
MATRIX = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(SIZE, SIZE)) * SIZE**2
MODES = np.sin(np.outer([1, 9], np.arange(1, SIZE + 1)) * np.pi / (SIZE + 1))
RATES = -4 * SIZE**2 * np.sin(np.array([1, 9]) * np.pi / (2 * SIZE + 2)) ** 2
HEAT = gg.System(lambda t, y: MATRIX @ y, MODES.sum(axis=0), (0, 0.1), MATRIX)
EXACT = np.exp(0.1 * RATES) @ MODES


@pytest.fixture
def iterative(monkeypatch):
    """Notes the tolerances. Its solves fail for a shift under `least_shift`, as of a long step."""
    seen = {"tolerances": set(), "least_shift": 0}

    def factorize(matrix, shift, fields):
        def solve(b, tolerance):
            seen["tolerances"].add(tolerance)
            if shift < seen["least_shift"]:
                return Solved(np.full(SIZE, np.nan), has_failed=True)
            shifted = matrix + shift * sparse.eye_array(SIZE)
            return Solved(gmres(shifted, b, rtol=tolerance, restart=SIZE)[0])

        return solve

    monkeypatch.setattr(lu, "factorize", factorize)
    return seen


@pytest.mark.parametrize("method", ["rodas5p", "sdirk4"])
def test_the_tolerance_of_a_solve_follows_that_of_the_step(method, iterative):
    assert gg.solve(HEAT, method, rtol=1e-5).y[-1] == pytest.approx(EXACT, abs=1e-5)
    assert list(iterative["tolerances"]) == pytest.approx([1e-7])


def test_with_fixed_steps_an_inexact_solve_does_not_show(iterative, monkeypatch):
    found = gg.solve(HEAT, "rodas4p", dt=0.01).y
    monkeypatch.undo()
    assert found == pytest.approx(gg.solve(HEAT, "rodas4p", dt=0.01).y, abs=1e-11)


@pytest.mark.parametrize("method", ["rodas5p", "sdirk4"])
def test_a_failed_solve_rejects_an_adaptive_step_and_ends_fixed_ones(method, iterative):
    iterative["least_shift"] = 2000
    solution = gg.solve(HEAT, method, history=True)
    assert solution.y[-1] == pytest.approx(EXACT, abs=1e-6)
    assert solution.history.dt[solution.history.accepted].max() < 0.0024 < solution.history.dt.max()
    with pytest.raises(gg.IntegrationError, match="solve did not converge"):
        gg.solve(HEAT, method, dt=0.01)


def test_a_singular_matrix_is_named():
    growth = gg.System(lambda t, y: y, [1.0], (0, 2), [[1.0]])
    with pytest.raises(gg.IntegrationError, match="linear system was singular"):
        gg.solve(growth, "backward-euler", dt=1)


def test_constraints_that_defeat_multigrid_are_not_called_singular(monkeypatch):
    model = gg.Model({"u": "w - 2*u", "w": "u - w"}, {"u": 1, "w": 1}, capacity={"w": 0})
    side = gg.Mesh.uniform(0, 1, 6)
    problem = gg.Problem(model, gg.Grid(side, side), {"u": 1, "w": 0}, (0, 1))
    monkeypatch.setattr(GridSolver, "_multigrid", lambda *_: direct(None))
    assert gg.solve(problem)["w"][-1] == pytest.approx(np.full((6, 6), np.exp(-1)), abs=1e-5)
