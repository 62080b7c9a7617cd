"""Errors on a family of meshes, against an exact solution or the next finer mesh."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from gg_mol.checks import Array
from gg_mol.description.grid import size_of
from gg_mol.description.jumps import jumps_of
from gg_mol.description.model import unknowns_of
from gg_mol.description.problem import Problem, lowered
from gg_mol.description.terms import terms_of, transported
from gg_mol.studies.convergence.restriction import restrict
from gg_mol.studies.norms import ROUND_OFF, Fields, norm_of, saved_fields
from gg_mol.studies.runs import Outcome
from gg_mol.studies.slopes import MARGIN, Verdict, add_orders, floor_status
from gg_mol.studies.study import Row

_ASTRAY = 20  # times the last change by refining: an error that even order 0.1 would not remove


@dataclass(frozen=True)
class Family:
    """One problem on several meshes, from coarse to fine.

    Attributes
    ----------
    problems : list of Problem
    outcomes : list of list of Outcome
        For each mesh its run; and, to show the error in time, perhaps one of another accuracy.
    truths : list of Fields, or None
    times : ndarray
    norm : str
    """

    problems: list[Problem]
    outcomes: list[list[Outcome]]
    truths: list[Fields] | None
    times: Array
    norm: str

    @property
    def fields(self) -> list[str]:
        """Those that have an error."""
        return list(self.truths[0] if self.truths else unknowns_of(self.problems[0].model))

    def series(self, field: str) -> tuple[list[Row], Verdict]:
        """Return a row for each mesh that has an error, and the order that they show."""
        sizes = [lowered(problem).layout.spacing for problem in self.problems]
        rows = [self._row(index, field) for index in range(len(sizes) - (not self.truths))]
        return rows, add_orders(rows, sizes, None if self.truths else sizes[1:])

    def likely_cause(self) -> str:
        """Say why the errors may not fall in line."""
        aspects = [problem.mesh.shape[-1] / problem.mesh.shape[0] for problem in self.problems]
        if max(aspects) > 1.05 * min(aspects):
            counts = ", ".join(str(problem.mesh.shape[-1]) for problem in self.problems)
            return f"The cells along y are rounded to {counts}, so the axes are not refined alike."
        for problem in self.problems:
            for jumps in jumps_of(problem):
                for at in jumps.positions[~jumps.are_on_faces(problem.mesh)][:1]:
                    return (
                        f"The likely cause is a jump inside a cell: that of {jumps.name} at "
                        f"{jumps.axis.name} = {at:g}, with {jumps.axis.mesh.cells} cells. "
                        "Mesh.fitted puts a face there."
                    )
        return "The meshes may be too coarse, or a jump or a corner may lower the order."

    def is_astray(self, field: str) -> bool:
        """Say whether the finest meshes agree with each other, and not with the exact solution."""
        last = len(self.problems) - 1
        if not self.truths or any(self._failure(index) for index in (last - 1, last)):
            return False
        coarse, fine = (self.problems[index].mesh for index in (last - 1, last))
        misses = [self._difference(index, field, 0) for index in (last - 1, last)]
        change = norm_of(misses[0] - restrict(misses[1], fine, coarse), coarse, self.norm)
        row = self._row(last, field)
        doublings = min(math.log2(fine.shape[0] / coarse.shape[0]), 1)
        return bool(row["status"] == "ok" and row["error"] * doublings > _ASTRAY * change)

    def _failure(self, index: int) -> str | None:
        for outcome in self.outcomes[index]:
            if not outcome.solution:
                reason = outcome.status.removeprefix("failed: ")
                return f"failed: with {size_of(self.problems[index].mesh)} cells, {reason}"
        return None

    def _state(self, index: int, field: str, run: int) -> Array:
        solution = self.outcomes[index][run].solution
        assert solution
        return saved_fields(solution, self.times)[field]

    def _difference(self, index: int, field: str, run: int) -> Array:
        if self.truths:
            return self._state(index, field, run) - self.truths[index][field]
        coarse, fine = (problem.mesh for problem in self.problems[index : index + 2])
        finer = restrict(self._state(index + 1, field, run), fine, coarse)
        return self._state(index, field, run) - finer

    def _row(self, index: int, field: str) -> Row:
        mesh, own = self.problems[index].mesh, self.outcomes[index][0]
        row = {"cells": mesh.shape[0], "error": math.nan, "warning": own.warning}
        row["seconds"] = own.solution.stats.seconds if own.solution else math.nan
        if failure := self._failure(index) or (not self.truths and self._failure(index + 1)):
            return row | {"status": failure}
        main = self._difference(index, field, 0)
        floors = {"round-off": ROUND_OFF * norm_of(self._state(index, field, 0), mesh, "max")}
        if len(self.outcomes[index]) > 1:
            in_time = main - self._difference(index, field, 1)
            floors["error in time"] = MARGIN * norm_of(in_time, mesh, self.norm)
        if not self.truths and field not in transported(terms_of(self.problems[index].model)):
            lasting = np.minimum(np.abs(main), np.abs(self._misfit_at_start(index, field)))
            floors["restriction"] = 2 * norm_of(lasting, mesh, self.norm)
        error = norm_of(main, mesh, self.norm)
        return row | {"error": error, "status": floor_status(error, floors)}

    def _misfit_at_start(self, index: int, field: str) -> Array:
        """Return the error of restriction itself, as at a break inside a fine cell."""
        coarse, fine = self.problems[index : index + 2]
        start = lowered(fine).initial_state()[0][field]
        return lowered(coarse).initial_state()[0][field] - restrict(start, fine.mesh, coarse.mesh)
