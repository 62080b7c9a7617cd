"""A manufactured solution on a Domain."""

import numpy as np

import gg_mol as gg


def test_a_manufactured_solution_is_reached_across_a_jump():
    model = gg.Model({"u": "-u"}, {"u": "A"}, {"A": gg.profiles.Step(1, 4, 0.3)})
    problem = gg.Problem(model, gg.Domain((0, 1)), {"u": 0}, (0, 1), boundary=gg.Dirichlet(0))
    made = gg.manufacture(problem, {"u": "t*cos(x - 0.3)"})
    solution, x = gg.solve(made, error=1e-8, t_eval=[1]), np.linspace(0, 1, 41)
    assert isinstance(made.mesh, gg.Domain)
    assert solution.mesh.widths.min() > 1e-5  # the sources of the two pieces meet on a face
    assert np.abs(solution.at("u", x)[-1] - np.cos(x - 0.3)).max() < 1e-8
