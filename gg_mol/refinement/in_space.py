"""Solving on a Domain: runs on nested meshes, until their extrapolation is within the bounds."""

from __future__ import annotations

import collections
import dataclasses
import math
import time
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gg_mol.checks import Array
from gg_mol.description.mesh import MeshOrGrid, is_planar, place_of_cell, size_of
from gg_mol.description.problem import Problem, lowered
from gg_mol.errors import IntegrationError, Interrupted
from gg_mol.integration import options as rules
from gg_mol.integration.contract import Integrator
from gg_mol.integration.execution import with_solution
from gg_mol.integration.run import Report
from gg_mol.refinement import grading, in_time
from gg_mol.refinement.grading import work_of
from gg_mol.refinement.romberg import Difference, Limit, limit_of, misfits
from gg_mol.refinement.runs import PILOT_WORK, Runs
from gg_mol.results.extrapolation import Extrapolation, fields_of, prolonged, restricted
from gg_mol.results.solution import Solution, layout_of, origin_of

_DEFAULT, _DEFAULT_IN_PLANE = 1e-4, 1e-3  # of a field's range
_USUAL_WORK, _MOST_WORK = 1.5e8, 2e9  # of one run, by default and for a given error; see `work_of`
_MOST_SAVED = 3e7  # numbers in one run
_MOST_RUNS = 5  # in one extrapolation
_CHECKED = 3  # a run's error in time is at most its difference from a looser one over this
_ALIKE = 0.02  # of its range: on meshes that agree so well, a field has the same error in time


class _Level(NamedTuple):
    run: Solution
    in_time: Array  # the error of each field


class _Estimate(NamedTuple):
    """The last runs with their weights, and the errors of each field in space and in time."""

    levels: list[_Level]
    extrapolation: Extrapolation
    y: Array
    limit: Limit
    in_space: Array
    in_time: Array
    misfit: Array  # by time, field and cell

    @property
    def errors(self) -> Array:
        return self.in_space + self.in_time


class Refinement:
    """Solves a problem on a Domain. `best` is the estimate so far, if two runs have ended."""

    def __init__(self, problem: Problem, method: Integrator, options: rules.Options) -> None:
        self.runs, self.options = Runs(problem.snapshot(), method, options), options
        self.given, names = options.get("error"), self.runs.layout.names
        self.fixed = None if self.given is None else in_time.bounds_in(self.given, names)
        self.share = _DEFAULT_IN_PLANE if is_planar(problem.mesh) else _DEFAULT
        self.levels: list[_Level] = []
        self.differences: list[Difference] = []  # on the last mesh but one
        self.best: _Estimate | None = None
        self.accuracy: rules.Options = {}  # that the last check in time has found to be enough

    def bounds(self, run: Solution) -> Array:
        return self.share * self.runs.ranges(run) if self.fixed is None else self.fixed

    def control_mesh(self) -> MeshOrGrid:
        """Run the pilots, and return the mesh that the last of them asks for."""

        def negligible(run: Solution) -> Array:
            ranges = self.runs.ranges(run)
            return np.clip(self.bounds(run), 1e-6 * ranges, 1e-3 * ranges)

        (self.pilot,) = collections.deque(self.runs.pilots(negligible, 1e-4, PILOT_WORK), 1)
        return self.pilot.control

    def solution(self, report: Report) -> Solution:
        """Return the PDE's solution. If a given error is out of reach, raise with the best."""
        try:
            obstacle = self._refine(self.control_mesh(), report)
        except KeyboardInterrupt as interrupt:
            if not self.best:
                raise
            stop = Interrupted("stopped while refining; the best result so far is in .solution")
            raise with_solution(stop, self._solution("interrupted")) from interrupt
        report(1.0)
        if not obstacle:
            return self._solution("finished")
        if self.given is None:
            return self._solution("finished", f"{self._shortfall()} {obstacle}")
        message = f"error={self.given} is out of reach: {self._shortfall()} {obstacle}"
        failure = IntegrationError(f"{message} The best result is in .solution.")
        raise with_solution(failure, self._solution("finished"))

    def _refine(self, control: MeshOrGrid, report: Report) -> str | None:
        """Add levels until the bounds are met. Return what stands in the way, if anything does."""
        level, failures, excess = 0, 0, math.inf
        while True:
            mesh, share = grading.nested(control, level), 0.6**level
            level += 1
            try:
                self._add(mesh, lambda done: report(1 - share * (1 - 0.4 * done)))
            except IntegrationError as error:
                if self.best:
                    return f"On {size_of(mesh)} cells, {error}"
                if (failures := failures + 1) == 3:
                    raise
                self.levels, self.differences = [], []  # it was coarser than the pilot's mesh
                continue
            if not self.best:
                continue
            bounds = self.bounds(self.levels[-1].run)
            before, excess = excess, float((self.best.errors / bounds).max())
            if excess <= 1 and len(self.levels) > 2:
                return None
            if obstacle := self._obstacle(bounds, excess, before / excess if excess else 1):
                return obstacle if excess > 1 else None

    def _obstacle(self, bounds: Array, excess: float, gain: float) -> str | None:
        """Say why there should be no finer mesh, given the factor that the last has gained."""
        assert self.best
        run, before = (one.run for one in self.levels[:-3:-1])
        assert run.mesh
        if self.is_at_floor and (self.best.in_time / bounds).max() > excess / 10:
            return "Round-off, or the problem's own sensitivity, allows no smaller error in time."
        axes, work = run.mesh.axes, work_of(run)
        growth = np.clip(work / work_of(before), 2 ** len(axes), 2 ** (len(axes) + 1))
        most = _USUAL_WORK if self.given is None else _MOST_WORK
        left = math.floor(math.log(most / work, growth))
        patience = _USUAL_WORK if self.pilot.is_resolved else _USUAL_WORK / 10
        is_hopeless = work * growth > patience and excess > max(gain, 2) ** (2 * left)
        if any(mesh.widths.min() < 1e3 * np.spacing(np.abs(mesh.span).max()) for mesh in axes):
            return "Finer cells would be lost in round-off."
        if left < 1 or is_hopeless:
            cause = ", and a shock, a corner or a singular point" * (
                not self.best.limit.order > 1.5
            )
            remedy = "Give error= to accept this, or to allow more work." * (self.given is None)
            slowly = " may make them gain little" * bool(cause)
            return f"More than {size_of(run.mesh)} cells would take long{cause}{slowly}. {remedy}".strip()
        if run.y.size * 2 ** len(axes) > _MOST_SAVED:
            return f"More than {size_of(run.mesh)} cells need fewer saved times in t_eval."
        return None

    def _add(self, mesh: MeshOrGrid, report: Report) -> None:
        """Run on the next mesh, and estimate anew."""
        latest = self._run(mesh, report)
        self.levels = [*self.levels[1 - _MOST_RUNS :], latest]
        if len(self.levels) < 2:
            return
        count, (*earlier, coarse, fine) = self.runs.layout.count, (one.run for one in self.levels)
        assert coarse.mesh
        self.differences = [
            one._replace(fields=prolonged(one.fields, earlier[-1].mesh, coarse.mesh))
            for one in self.differences[2 - _MOST_RUNS :]
        ]
        fields = restricted(fields_of(fine.y, mesh, count), mesh)
        fields -= fields_of(coarse.y, coarse.mesh, count)
        fields[np.ix_(self._is_given(fine), self._differential(fine))] = 0
        lumped = (run.y[:, count * run.mesh.cells :] for run in (fine, coarse))
        self.differences.append(Difference(fields, np.subtract(*lumped)))
        self.best = self._estimate(mesh)

    def _is_given(self, run: Solution) -> Array:
        return run.t == self.runs.problem.t_span[0]

    def _differential(self, run: Solution) -> list[int]:
        algebraic = lowered(self.runs.problem).structure.equations.algebraic
        return [field for field in range(len(run.fields)) if field not in algebraic]

    def _run(self, mesh: MeshOrGrid, report: Report) -> _Level:
        """Run on a mesh. Check its error in time, unless that of a similar mesh holds for it."""
        self.is_at_floor = False
        if self.runs.is_steady:
            return _Level(self.runs.on(mesh, {}, report), 0 * self.runs.sizes)
        last = self.levels[-1].run if self.levels else self.pilot.run
        bounds = self.bounds(last)
        if self.levels and not self._needs_check(bounds, self.runs.ranges(last)):
            return _Level(self.runs.on(mesh, self.accuracy, report), self.levels[-1].in_time)
        if not (self.pilot.is_resolved or (self.best and self.best.limit.order > 1.5)):
            in_space = self.best.in_space if self.best else self.runs.ranges(last) / 10
            bounds = np.maximum(bounds, in_space / 30)  # no series will remove that at a stroke
        found = in_time.within(self.runs.plan(mesh, {}), bounds, report, self.accuracy.get("rtol"))
        chosen = found.solution.options
        self.accuracy = {
            name: chosen[name] for name in ("rtol", "atol", "max_step") if name in chosen
        }
        self.is_at_floor = found.excess(bounds) > 1
        return _Level(found.solution, found.errors / (1 if self.is_at_floor else _CHECKED))

    def _needs_check(self, bounds: Array, ranges: Array) -> bool:
        if (self.levels[-1].in_time > bounds / 2).any():
            return True
        return bool(self.differences) and (self.differences[-1].largest() > _ALIKE * ranges).any()

    def _estimate(self, mesh: MeshOrGrid) -> _Estimate:
        run = self.levels[-1].run
        bounds, layout = self.bounds(run), layout_of(run)
        limit = limit_of(self.differences, bounds)
        levels = self.levels[-np.count_nonzero(limit.weights) :]
        weights = tuple(limit.weights[-len(levels) :].tolist())
        extrapolation = Extrapolation(tuple(one.run.y for one in levels), weights, True)
        y = extrapolation.state(layout, mesh)
        given = np.ix_(self._is_given(run), self._differential(run))
        layout.by_field(y)[given] = layout.by_field(run.y)[given]
        both = misfits(fields_of(y, mesh, layout.count), mesh)
        for misfit in both:
            misfit[given] = 0
        sizes = [Difference(misfit, 0 * limit.last.lumped).largest() for misfit in both]
        choice = int((sizes[1] / bounds).max() < (sizes[0] / bounds).max())
        in_time = np.max([one.in_time for one in levels[-2:]], axis=0)
        extrapolation = extrapolation._replace(is_smooth=not choice)
        in_space = limit.errors + sizes[choice]
        return _Estimate(levels, extrapolation, y, limit, in_space, in_time, both[choice])

    def _shortfall(self) -> str:
        """Name the field that is furthest from its bound, its estimated error, and the place."""
        assert self.best
        best, run = self.best, self.levels[-1].run
        field = int((best.errors / self.bounds(run)).argmax())
        error, name, place = best.errors[field], self.runs.layout.names[field], ""
        if field < len(run.fields) and best.in_space[field] > best.in_time[field]:
            is_misfit = best.misfit[:, field].max() > best.limit.errors[field]
            where = best.misfit if is_misfit else np.abs(best.limit.last.fields)
            mesh = self.levels[-1 if is_misfit else -2].run.mesh
            assert mesh
            row, cell = divmod(int(where[:, field].argmax()), mesh.cells)
            place = f", near {place_of_cell(mesh, cell, 4)} at t = {run.t[row]:.4g}"
        part = error / self.runs.ranges(run)[field]
        return f"{name!r} has an estimated error of {error:.2g}, or {part:.2g} of its range{place}."

    def _solution(self, status: str, *warnings: str) -> Solution:
        assert self.best
        best, run, names = self.best, self.best.levels[-1].run, self.runs.layout.names
        errors = dict(zip(names, best.errors.tolist(), strict=True))
        left_out = ("t_eval", "progress")
        solution = dataclasses.replace(
            run,
            y=best.y,
            stats=dataclasses.replace(run.stats, seconds=time.perf_counter() - self.runs.started),
            options={name: value for name, value in self.options.items() if name not in left_out},
            problem=self.runs.problem,
            warnings=(*run.warnings, *warnings),
            status=status,
            error=errors if isinstance(self.given, Mapping) else max(errors.values()),
            _extrapolation=best.extrapolation,
        )
        vars(origin_of(solution)).update(vars(origin_of(run)))
        return solution
