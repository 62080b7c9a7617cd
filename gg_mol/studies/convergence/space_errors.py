"""The errors of one scheme on a family of meshes."""

from __future__ import annotations

import math
from dataclasses import dataclass

from gg_mol.description.functions.reconstruction import averages_on
from gg_mol.description.jumps import jumps_of
from gg_mol.description.mesh import size_of
from gg_mol.description.problem import Problem, lowered
from gg_mol.results.solution import Solution
from gg_mol.studies.reference import MARGIN, TrueValues
from gg_mol.studies.runs import Attempt
from gg_mol.studies.study import Row

_FAR_OFF = 20  # times the last change by refining: an error that even order 0.1 would not remove


@dataclass(frozen=True)
class MeshFamily:
    """One problem on several meshes, from coarse to fine.

    Each mesh has its `runs`: the main one, and perhaps one of another accuracy, which shows the
    error in time.
    """

    problems: list[Problem]
    runs: list[list[Attempt]]
    true: TrueValues

    def solutions(self, index: int) -> list[Solution]:
        """Return the runs on one mesh, or none if any has failed."""
        found = [run.solution for run in self.runs[index] if run.solution]
        return found if len(found) == len(self.runs[index]) else []

    def row(self, index: int, field: str) -> Row:
        """Return the error on one mesh, with a status that says if it is too small to measure."""
        mesh, run, true = lowered(self.problems[index]).mesh, self.runs[index][0], self.true
        row: Row = {"field": field, "cells": mesh.shape[0]}
        row |= {"seconds": run.seconds, "warning": run.warning}
        for status in (one.status for one in self.runs[index] if not one.solution):
            failure = f"failed: with {size_of(mesh)} cells, {status.removeprefix('failed: ')}"
            return row | {"error": math.nan, "status": failure}
        main, other = self.solutions(index)[0], self.solutions(index)[-1]
        in_time = true.norm(true.difference(main, field) - true.difference(other, field), mesh)
        status = true.status(main, field, {"error in time": MARGIN * in_time})
        return row | {"error": true.error(main, field), "status": status}

    def converges_elsewhere(self, field: str) -> bool:
        """Say whether the finest meshes agree with each other, and not with the true values."""
        if not (self.solutions(-2) and self.solutions(-1)):
            return False
        coarse, fine = (lowered(problem).mesh for problem in self.problems[-2:])
        before, last = (self.true.difference(self.solutions(k)[0], field) for k in (-2, -1))
        change = before - (averages_on(coarse, last, fine, False) if last.ndim > 1 else last)
        row, doublings = self.row(-1, field), min(math.log2(fine.shape[0] / coarse.shape[0]), 1)
        is_far = row["error"] * doublings > _FAR_OFF * self.true.norm(change, coarse)
        return row["status"] == "ok" and is_far


def likely_cause(problems: list[Problem]) -> str:
    """Say why the errors on some meshes may show no steady order."""
    meshes = [lowered(problem).mesh for problem in problems]
    aspects = [mesh.shape[-1] / mesh.shape[0] for mesh in meshes]
    if max(aspects) > 1.05 * min(aspects):
        counts = ", ".join(str(mesh.shape[-1]) for mesh in meshes)
        return f"The cells along y are rounded to {counts}, so the axes are not refined alike."
    for problem, mesh in zip(problems, meshes, strict=True):
        for jumps in jumps_of(problem):
            for at in jumps.positions[~jumps.are_on_faces(mesh)][:1]:
                return (
                    f"The likely cause is a jump inside a cell: that of {jumps.name} at "
                    f"{jumps.axis.name} = {at:g}, with {jumps.axis.mesh.cells} cells. "
                    "Mesh.fitted puts a face there."
                )
    return "The meshes may be too coarse, or a jump or a corner may lower the order."
