"""The same cells for any values of some parameters, so that differences of runs are smooth."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np

from gg_mol import checks
from gg_mol.description.mesh import Mesh, piece_ends, with_axes
from gg_mol.description.problem import Problem
from gg_mol.errors import InputError
from gg_mol.refinement.fitting import breaks_of


class MovingFaces:
    """Puts the nearest face on each break that some parameters move, and keeps it there.

    The cells stretch between such faces, and those that are already on other breaks.
    """

    def __init__(self, problem: Problem, names: Collection[str]) -> None:
        nudged = {  # by unlike amounts, so that they do not cancel in a difference or a ratio
            name: value_of(problem, name) * (1 + 1e-6 * np.sqrt(k)) or 1e-9 * k
            for k, name in enumerate(names, 2)
        }
        self._problem, self._knots = problem, {}
        both = breaks_of(problem), breaks_of(problem.replace(parameters=nudged))
        for axis, (mesh, old, new) in enumerate(zip(problem.mesh.axes, *both, strict=True)):
            if len(old) == len(new) and (moves := ~np.isclose(old, new, 1e-13, 0)).any():
                numbers = np.interp(old, mesh.edges, range(mesh.cells + 1))
                is_knot = moves | (np.abs(numbers - np.rint(numbers)) < 1e-6)
                faces = piece_ends(Mesh.fitted(0, mesh.cells, mesh.cells, numbers[is_knot]))
                self._knots[axis] = is_knot, mesh.edges[faces]

    @property
    def any_move(self) -> bool:
        return bool(self._knots)

    def at(self, values: Mapping[str, float]) -> Problem:
        problem = self._problem.replace(parameters=values)
        if not self._knots:
            return problem
        axes, breaks = list(problem.mesh.axes), breaks_of(problem)
        for axis, (is_knot, old) in self._knots.items():
            if len(breaks[axis]) == len(is_knot):  # unless one has left the domain, or met another
                new, mesh = np.array(breaks[axis])[is_knot], axes[axis]
                axes[axis] = Mesh(np.interp(mesh.edges, old, new), mesh.geometry, [*new[1:-1]])
        return problem.replace(mesh=with_axes(problem.mesh, axes))


def value_of(problem: Problem, name: object) -> float:
    """Return a parameter that must be a plain number."""
    value = problem.model.parameters[checks.choice(name, problem.model.parameters, "parameter")]
    if not isinstance(value, float):
        raise InputError(
            f"the parameter {name!r} is not a plain number. Write it as an expression in "
            "parameters that are, such as where(x < L, D1, D2), and name those"
        )
    return value
