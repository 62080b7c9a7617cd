"""Seeded random problems with a narrow feature and an exact balance, and smooth ones.

`make validate` runs 200 of each.
"""

import warnings

import pytest

import gg_mol as gg
from validation.trust import features


@pytest.mark.parametrize("seed", range(12))
def test_a_narrow_feature_is_right_or_warns(seed):
    assert features.outcome(features.narrow(seed)) in ("right", "warned")


@pytest.mark.parametrize("seed", range(6))
def test_a_smooth_problem_does_not_warn(seed):
    assert features.outcome(features.smooth(seed)) == "right"


@pytest.mark.parametrize("name", gg.case_names())
def test_no_built_in_case_warns(name):
    problem = gg.load_case(name)
    if isinstance(problem.mesh, gg.Grid):
        problem = problem.replace(mesh=problem.mesh.resized(64))
    with warnings.catch_warnings(action="error"):
        assert not gg.solve(problem).warnings
