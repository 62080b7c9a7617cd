"""Seeded random problems with a narrow feature and an exact balance, and smooth ones.

`make validate` runs 200 of each.
"""

import re
import warnings

import pytest

import gg_mol as gg
from validation.trust import features


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 4, 6, 7, 8, 9, 10, 17])
def test_a_narrow_feature_is_right(seed):
    assert features.outcome(features.narrow(seed)) == (pytest.approx(0, abs=1e-3), [])


@pytest.mark.coarse
def test_a_barrier_has_the_right_flux_even_if_its_cell_is_off():
    assert features.outcome(features.narrow(23)).error < 1e-3


@pytest.mark.parametrize(
    ("seed", "words"),
    [
        (35, "the mesh is too coarse: on .* cells, 'u' changes by"),
        (250, "the mesh is too coarse: on .* cells, 'u' changes by"),
        (5018, "steps of dt = .* are too long for a narrow range.*'q' is off by 21"),
    ],
)
def test_cells_or_steps_that_are_too_coarse_for_it_are_named(seed, words):
    error, (message,) = features.outcome(features.narrow(seed))
    assert error > features.ALLOWED
    assert re.search(words, message)


@pytest.mark.parametrize("seed", range(6))
def test_a_smooth_problem_agrees_with_another_solver(seed):
    assert features.outcome(features.smooth(seed)) == (pytest.approx(0, abs=features.ALLOWED), [])


def test_the_check_notices_a_wrong_answer():
    drawn = features.smooth(1)
    faster = {"T": drawn.problem.model.parameters["T"] / 1.1}
    wrong = drawn._replace(problem=drawn.problem.replace(parameters=faster))
    assert not features.is_as_promised(wrong, features.outcome(wrong))


@pytest.mark.parametrize("name", gg.case_names())
def test_no_built_in_case_warns_but_of_too_few_cells(name):
    problem = gg.load_case(name)
    if is_planar := isinstance(problem.mesh, gg.Grid):
        problem = problem.replace(mesh=problem.mesh.resized(64))  # a quarter of its own
    with warnings.catch_warnings(action="error"):
        warnings.filterwarnings("ignore", features.COARSE)
        said = gg.solve(problem).warnings
    assert len(said) == (is_planar or name == "fast-growth")  # which has the paper's cells
