"""What the model predicts for one experiment: quickly and smoothly, or more accurately."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from gg_mol.checks import Array
from gg_mol.description.jumps import with_cells
from gg_mol.description.problem import Problem, lowered
from gg_mol.errors import IntegrationError
from gg_mol.integration import options as rules
from gg_mol.integration.contract import MethodLike
from gg_mol.refinement.driver import chosen_method, solved, with_mesh_checked
from gg_mol.refinement.ladder import Ladder, scaled
from gg_mol.refinement.moving_faces import MovingFaces
from gg_mol.refinement.runs import FLAT
from gg_mol.results.solution import Solution, cell_values, layout_of
from gg_mol.studies.calibration.observations import keys_of, reader

Values = Mapping[str, float]

_RTOL = 1e-7  # far under the step of the differences
_FEW_CELLS, _TIGHTER, _LEAST_SHARE = 50, 8, 1e-10


class Experiment:
    """The rows of a table that share the values of its parameters.

    A search runs on fixed cells, since the choices of `solve` on a Domain would make differences
    noisy. There, adding the `defect` of those cells gives the PDE's values near where it was taken.
    """

    defect: Array | float = 0.0
    warnings: tuple[str, ...] = ()

    def __init__(
        self,
        problem: Problem,
        table: pd.DataFrame,
        method: MethodLike | None,
        options: rules.Options,
    ) -> None:
        own = {key: table[key].iloc[0] for key in problem.model.parameters.keys() & keys_of(table)}
        self.problem, self.rows = problem.replace(parameters=own), table.index.to_numpy()
        options = {**options, "t_eval": np.unique(table.t) if "t" in table else None}
        self._method, self._options = chosen_method(self.problem, method, options)
        self._read, self._on_cells = reader(problem, table), dict(self._options)
        if rules.is_on_domain(problem):
            self._on_cells.pop("error", None)
        if "t" in table and self._on_cells.keys().isdisjoint({"dt", "rtol", "error"}):
            self._on_cells["rtol"] = _RTOL

    def choose_cells(self, values: Values, accurate: Array | None = None) -> None:
        problem = self.problem.replace(parameters=values)
        if rules.is_on_domain(problem):
            ladder = Ladder(problem, self._method, self._options)
            first = lowered(ladder.first).mesh
            problem = ladder.on(first.shape[0] * (4 if first.cells < _FEW_CELLS else 2))
        self.cells, self.defect = MovingFaces(problem, values), 0.0
        if accurate is not None:
            self.defect = accurate - self.predicted(values)

    def predicted(self, values: Values) -> Array:
        return self._read(solved(self.cells.at(values), self._method, self._on_cells)) + self.defect

    def on_finer_cells(self, values: Values) -> Array:
        """Return the predictions on twice the cells of a given mesh, with steps to match."""
        problem = self.cells.at(values)
        problem = with_cells(problem, 2 * lowered(problem).mesh.shape[0])
        run = with_mesh_checked(solved(problem, self._method, scaled(self._on_cells, 0.5)))
        self.warnings = run.warnings
        return self._read(run)

    def on_domain(self, values: Values) -> Array:
        """Return the PDE's predictions: at each call more accurately, while that is in reach."""
        try:
            run = solved(self.problem.replace(parameters=values), self._method, self._options)
            self.warnings = run.warnings
        except IntegrationError as error:
            if not (error.solution and error.solution.status == "finished"):
                raise
            run, self.warnings = error.solution, (f"In the last solve, {error}",)
        if not self.warnings:
            self._options["error"] = _tighter(run)
        return self._read(run)


def _tighter(run: Solution) -> dict[str, float]:
    """Return bounds that a run does not meet, as the same share of each field's range."""
    names, errors = layout_of(run).names, run.error or 0.0
    values = (cell_values(run, name) for name in names)  # with no NaN outside an outline
    ranges = np.array([np.ptp(one) + FLAT * (np.abs(one).max() or 1) for one in values])
    shares = [*errors.values()] / ranges if isinstance(errors, dict) else errors / ranges.max()
    return dict(zip(names, ranges * max(np.max(shares) / _TIGHTER, _LEAST_SHARE), strict=True))


def curve(
    problem: Problem, method: MethodLike, options: rules.Options, values: Values, rows: pd.DataFrame
) -> Array:
    """Return the predictions for any rows of one experiment."""
    experiment = Experiment(problem, rows, method, options)
    if rules.is_on_domain(problem):
        return experiment.on_domain(values)
    experiment.choose_cells(values)
    return experiment.predicted(values)
