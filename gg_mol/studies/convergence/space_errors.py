"""Errors on a family of meshes, against an exact solution or the next finer mesh."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from gg_mol.checks import Array, Indices
from gg_mol.description.jumps import jumps_of
from gg_mol.description.mesh import Mesh, MeshOrGrid, axes_of, size_of
from gg_mol.description.problem import Problem, lowered
from gg_mol.description.terms import terms_of, transported
from gg_mol.studies import reference
from gg_mol.studies.reference import MARGIN, ErrorNorm, FieldValues
from gg_mol.studies.runs import Attempt
from gg_mol.studies.study import Row

_FAR_OFF = 20  # times the last change by refining: an error that even order 0.1 would not remove
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)  # exact for a cubic times x^2
_ROUGHNESS = np.array([0, 1e-3, 1, 1])  # of each power; a slope only settles ties


@dataclass(frozen=True)
class MeshFamily:
    """One problem on several meshes, from coarse to fine.

    Each mesh has its `runs`: the main one, and perhaps one of another accuracy, which shows the
    error in time. `exact` has the true cell averages on each mesh, or is empty.
    """

    problems: list[Problem]
    runs: list[list[Attempt]]
    exact: list[FieldValues]
    norm: ErrorNorm

    def row(self, index: int, field: str) -> Row:
        """Return the error on one mesh, with a status that says if it is too small to measure."""
        problem, run = self.problems[index], self.runs[index][0]
        mesh = problem.mesh
        row: Row = {"field": field, "cells": mesh.shape[0]}
        row |= {"seconds": run.seconds, "warning": run.warning}
        if failure := self._failure(index) or (not self.exact and self._failure(index + 1)):
            return row | {"error": math.nan, "status": failure}
        main = self._difference(index, field)
        floors = {"round-off": reference.round_off(self._values(index, field))}
        if len(self.runs[index]) > 1:
            in_time = main - self._difference(index, field, 1)
            floors["error in time"] = MARGIN * self.norm(in_time, mesh)
        if not self.exact and field not in transported(terms_of(problem.model)):
            # Restriction errs at a break inside a fine cell, which only transport would smooth.
            finer = self.problems[index + 1]
            start, finer_start = (lowered(p).initial_state()[0][field] for p in (problem, finer))
            misfit = start - restrict(finer_start, finer.mesh, mesh)
            floors["restriction"] = 2 * self.norm(np.minimum(np.abs(main), np.abs(misfit)), mesh)
        error = self.norm(main, mesh)
        return row | {"error": error, "status": reference.floor_status(error, floors)}

    def converges_elsewhere(self, field: str) -> bool:
        """Say whether the finest meshes agree with each other, and not with the exact solution."""
        if not self.exact or self._failure(-2) or self._failure(-1):
            return False
        coarse, fine = (problem.mesh for problem in self.problems[-2:])
        change = self._difference(-2, field) - restrict(self._difference(-1, field), fine, coarse)
        row, doublings = self.row(-1, field), min(math.log2(fine.shape[0] / coarse.shape[0]), 1)
        is_far = row["error"] * doublings > _FAR_OFF * self.norm(change, coarse)
        return row["status"] == "ok" and is_far

    def _failure(self, index: int) -> str | None:
        for run in self.runs[index]:
            if not run.solution:
                reason = run.status.removeprefix("failed: ")
                return f"failed: with {size_of(self.problems[index].mesh)} cells, {reason}"
        return None

    def _values(self, index: int, field: str, run: int = 0) -> Array:
        solution = self.runs[index][run].solution
        assert solution
        return reference.saved_fields(solution, self.norm.times)[field]

    def _difference(self, index: int, field: str, run: int = 0) -> Array:
        if self.exact:
            return self._values(index, field, run) - self.exact[index][field]
        coarse, fine = (problem.mesh for problem in self.problems[index : index + 2])
        finer = restrict(self._values(index + 1, field, run), fine, coarse)
        return self._values(index, field, run) - finer


def likely_cause(problems: list[Problem]) -> str:
    """Say why the errors on some meshes may show no steady order."""
    aspects = [problem.mesh.shape[-1] / problem.mesh.shape[0] for problem in problems]
    if max(aspects) > 1.05 * min(aspects):
        counts = ", ".join(str(problem.mesh.shape[-1]) for problem in problems)
        return f"The cells along y are rounded to {counts}, so the axes are not refined alike."
    for problem in problems:
        for jumps in jumps_of(problem):
            for at in jumps.positions[~jumps.are_on_faces(problem.mesh)][:1]:
                return (
                    f"The likely cause is a jump inside a cell: that of {jumps.name} at "
                    f"{jumps.axis.name} = {at:g}, with {jumps.axis.mesh.cells} cells. "
                    "Mesh.fitted puts a face there."
                )
    return "The meshes may be too coarse, or a jump or a corner may lower the order."


def restrict(values: Array, fine: MeshOrGrid, coarse: MeshOrGrid) -> Array:
    """Return averages over a coarser mesh or grid, with the same integral. Cells come last."""
    for axis, mesh in zip(axes_of(fine), coarse.axes, strict=True):
        lines = _along_lines(values.swapaxes(axis.position, -1), axis.mesh, mesh)
        values = lines.swapaxes(axis.position, -1)
    return values


def _along_lines(values: Array, fine: Mesh, coarse: Mesh) -> Array:
    """Restrict along the last axis. The coarse edges need not be fine ones.

    A fine cell that an edge cuts is split by a cubic: constant values would add an error of first
    order. Of the cubics through four cells, the straightest is taken, so that none rings beside a
    jump or a kink.
    """
    nearest = np.searchsorted(fine.centres, coarse.edges)
    amounts = np.concatenate([values * fine.volumes, 0 * values[..., :1]], axis=-1)
    # Whole cells are summed directly: differences of a running integral would lose digits.
    whole = np.add.reduceat(amounts, nearest, axis=-1)[..., :-1] * (np.diff(nearest) > 0)
    cuts = np.flatnonzero(fine.edges[nearest] != coarse.edges)
    start, stop = fine.edges[nearest[cuts]], coarse.edges[cuts]
    cells = np.clip(nearest[cuts] - (stop < start), 0, fine.cells - 1)
    parts = np.zeros((*values.shape[:-1], coarse.cells + 1))
    parts[..., cuts] = (_cubics(values, fine, cells) * _moments(fine, cells, start, stop)).sum(-1)
    return (whole + np.diff(parts)) / coarse.volumes


def _moments(mesh: Mesh, cells: Indices, start: Array, stop: Array) -> Array:
    """Integrate by volume the powers of the distance from each cell's centre, in its widths."""
    half = (stop - start)[..., None] / 2
    x = start[..., None] + half * (1 + _NODES)
    distance = (x - mesh.centres[cells, None]) / mesh.widths[cells, None]
    powers = distance[..., None] ** np.arange(min(4, mesh.cells))
    return ((half * _WEIGHTS * x**mesh.power)[..., None] * powers).sum(axis=-2)


def _cubics(values: Array, mesh: Mesh, cells: Indices) -> Array:
    """Return the coefficients of the straightest polynomial that has each cell's average."""
    count, candidates = min(4, mesh.cells), []
    for shift in range(count):
        near = np.clip(cells - shift, 0, mesh.cells - count)[:, None] + np.arange(count)
        moments = _moments(mesh, cells[:, None], mesh.edges[near], mesh.edges[near + 1])
        inverse = np.linalg.inv(moments / mesh.volumes[near, None])
        candidates.append(np.einsum("ckn,...cn->...ck", inverse, values[..., near]))
    best = (np.abs(candidates) @ _ROUGHNESS[:count]).argmin(axis=0)
    return np.take_along_axis(np.array(candidates), best[None, ..., None], axis=0)[0]
