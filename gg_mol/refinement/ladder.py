"""The steps by which a study refines: the same problem on more cells, and tighter options."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from gg_mol import checks
from gg_mol.description.jumps import lost_faces, with_cells
from gg_mol.description.mesh import Domain, is_planar, size_of
from gg_mol.description.problem import Problem, lowered, on_cells
from gg_mol.errors import InputError
from gg_mol.integration import options as rules
from gg_mol.integration.contract import MethodLike
from gg_mol.refinement.grading import nested
from gg_mol.refinement.in_space import Refinement
from gg_mol.refinement.references import usual_run

_USUAL_GRID = 256  # cells along x, beyond which a study goes only if it is asked to


class Ladder:
    """A problem on any number of cells along x. The `first` is on its own mesh.

    On a Domain, that is the fitted and graded mesh from which `solve` would begin to refine.
    """

    def __init__(
        self,
        problem: object,
        method: MethodLike | None = None,
        options: rules.Options | None = None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise InputError("refining in space needs a Problem, which has a mesh")
        self.problem, self.first, self._control = problem, problem, None
        self._made: dict[int, Problem] = {}
        if isinstance(problem.mesh, Domain):
            with np.errstate(all="ignore"):
                refinement = Refinement(problem, *usual_run(problem, method, options or {}))
                self._control = refinement.control_mesh()
            self.first = self.on(self._control.shape[0])

    def on(self, cells: int) -> Problem:
        if cells not in self._made and self._control:
            level = max(math.ceil(math.log2(cells / self._control.shape[0])), 0)
            self._made[cells] = on_cells(self.problem, nested(self._control, level).resized(cells))
        elif cells not in self._made:
            self._made[cells] = with_cells(self.problem, cells)
        return self._made[cells]

    def doubled(self, count: int = 4) -> list[int]:
        """Return the usual numbers of cells: each twice the one before.

        They begin with the first mesh. On a grid they end with it, unless it is small.
        """
        own, times = lowered(self.first).mesh.shape[0], 2 ** (count - 1)
        if is_planar(self.first.mesh) and own * times > _USUAL_GRID:
            finest = own * 2 ** max(int(math.log2(_USUAL_GRID / own)), 0)
            return [max(round(finest / times), 1) * 2**k for k in range(count)]
        return [own * 2**k for k in range(count)]

    def notes(self) -> list[str]:
        """Say where the meshes so far come from, or which jumps have left their faces."""
        meshes = [lowered(self._made[cells]).mesh for cells in sorted(self._made)]
        if not self._control:
            return lost_faces(self.problem, meshes)
        first = size_of(self._control)
        return [f"The cells are fitted and graded as by solve, whose first mesh has {first}."]


def scaled(options: rules.Options, factor: float) -> dict[str, Any]:
    """Return options with the step, or else every tolerance, times a factor."""

    def times(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {field: factor * item for field, item in value.items()}
        return np.multiply(factor, value).tolist()

    changed = {name: times(options[name]) for name in rules.ACCURACIES if name in options}
    if "rtol" in changed:
        changed["rtol"] = min(max(checks.number(changed["rtol"], "rtol"), rules.TIGHTEST_RTOL), 0.5)
    return {**options, **changed}
