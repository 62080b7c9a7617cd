"""The built-in test set, against its exact and published answers."""

import numpy as np
import pytest

import gg_mol as gg
from tests.reference_values import BRUSSELATOR


@pytest.mark.parametrize("name", ["fisher-wave", "burgers", "keller-segel", "barenblatt"])
def test_a_case_converges_to_its_exact_solution(name):
    problem = gg.load_case(name)
    study = gg.studies.space_order(problem, problem.mesh.cells * np.array([1, 2, 4]))
    assert study.fits.order.to_numpy() == pytest.approx(2, abs=0.2)
    assert study.table.error.max() < 2e-4


def test_the_brusselator_has_the_published_values():
    solution = gg.solve(gg.load_case("brusselator"), rtol=1e-8)
    for index, value in BRUSSELATOR.items():  # their points are not our cells, hence 1e-4
        point, field = divmod(index, 2)
        assert solution.at("uv"[field], (point + 1) / 501)[-1] == pytest.approx(value, abs=1e-4)


def test_allen_cahn_is_metastable_and_ends_as_one_front():
    solution = gg.solve(gg.load_case("allen-cahn"))
    interfaces = (np.diff(np.sign(solution["u"])) != 0).sum(axis=1)
    assert (interfaces[30], interfaces[50]) == (3, 1)
    x, u = solution.x, solution["u"][-1]
    front = np.tanh((x - np.interp(0, u, x)) / np.sqrt(2 * 0.01))
    assert u == pytest.approx(front, abs=1e-3)


def test_gray_scotts_pulse_splits():
    v = gg.solve(gg.load_case("gray-scott"))["v"]
    pulses = (np.diff((v > 0.1).astype(int)) == 1).sum(axis=1)
    assert pulses[0] == 1 < pulses[-1]
    assert v[-1] == pytest.approx(v[-1, ::-1], abs=1e-6)
