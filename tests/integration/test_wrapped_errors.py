"""What SciPy and SUNDIALS would not hold to the tolerance by themselves."""

import numpy as np
import pytest

import gg_mol as gg
from tests.coupled.problems import line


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
