"""Solving on a Domain: runs on nested meshes, until their extrapolation is within the bounds."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
import time
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gg_mol.checks import Array
from gg_mol.description.mesh import MeshOrGrid, inside_of, is_planar, size_of
from gg_mol.description.problem import Problem
from gg_mol.errors import IntegrationError, Interrupted
from gg_mol.integration import options as rules
from gg_mol.integration.contract import Integrator
from gg_mol.integration.execution import with_solution
from gg_mol.integration.run import Report
from gg_mol.refinement import in_time
from gg_mol.refinement.following import TRAVEL, Follower
from gg_mol.refinement.grading import Pilot, work_of
from gg_mol.refinement.levels import Levels
from gg_mol.refinement.romberg import CheckedRun, Estimate, RombergTable
from gg_mol.refinement.runs import PILOT_ERROR, PILOT_WORK, Runs
from gg_mol.refinement.windows import NoWindows, Strayed
from gg_mol.results.solution import Solution, amended, layout_of

_DEFAULT, _DEFAULT_IN_PLANE = 1e-4, 1e-3  # of a field's range
_USUAL_WORK, _MOST_WORK = 1.5e8, 2e9  # of one run, by default and for a given error; see `work_of`
_MOST_SAVED = 3e7  # numbers in one run
_CHECKED = 3  # a run's error in time is at most its difference from a looser one over this
# Another method is compared with the default one, which gives its error with no margin. That error
# may alternate from cell to cell, and a reading on the boundary then magnifies it so many times.
_SAWTOOTH = 10
_ALIKE = 0.02  # of its range: on meshes that agree so well, a field has the same error in time
_SERIES = 1.5  # the least observed order at which the error may be a series in h^2
_MOST_FAILURES, _IDLE = 3, 4  # levels that fail, and that do not halve the error
_ROUGH, _ROUGH_DENSITY = 0.01, 0.7  # for such a part of a field's range, fewer cells will do
_LARGE_WORK, _FAR = 5e5, 100  # of a level; and its error over the bound
_MOST_PARTS = 16  # of a cell; fronts that stray even then will not keep to windows


class Refinement:
    """Solves a problem on a Domain. `best` is the estimate so far, once two runs have ended."""

    def __init__(self, problem: Problem, method: Integrator, options: rules.Options) -> None:
        self.runs, self.options = Runs(problem.snapshot(), method, options), options
        self.given, names = options.get("error"), self.runs.layout.names
        self.fixed = None if self.given is None else in_time.bounds_in(self.given, names)
        self.share = _DEFAULT_IN_PLANE if is_planar(problem.mesh) else _DEFAULT
        self.most_work = _USUAL_WORK if self.given is None else _MOST_WORK
        self.best: Estimate | None = None
        self.is_remapped = False  # as the levels of that estimate are
        self.may_follow = self.runs.may_have_windows
        self.parts = 1  # into which the runs in windows cut each cell
        self._work_left = (0.75**count for count in itertools.count())  # a guess, for the progress
        self.is_at_floor = False  # whether the last check in time could not meet its bounds

    def bounds(self, run: Solution) -> Array:
        return self.share * self.runs.ranges(run) if self.fixed is None else self.fixed

    def _negligible(self, earliest: float, run: Solution) -> Array:
        ranges = self.runs.ranges(run)
        parts = np.clip(self.bounds(run) / ranges, 1e-8, 1e-3)
        # The more is asked, the more levels there are, which resolve small features too.
        return ranges * (parts if earliest < 1 else np.minimum(30 * parts, self.share))

    def control_mesh(self, earliest: float = 1.0, most_cells: int | None = None) -> MeshOrGrid:
        """Run the pilots, and return the one mesh for all times that the last of them asks for.

        They look closely at the start, down to the `earliest` part of the span, if that is small.
        """
        negligible = functools.partial(self._negligible, earliest)
        self.pilot = self.runs.last_pilot(negligible, PILOT_ERROR, PILOT_WORK, earliest, most_cells)
        return self.pilot.control

    def _levels(self, earliest: float) -> Levels:
        """Run the pilots, and choose windows if a front needs them."""
        control = self.control_mesh(earliest, TRAVEL if self.may_follow else None)
        if not self.pilot.is_cut_short:
            return Levels(self.runs, control)
        first, negligible = self.pilot.run, functools.partial(self._negligible, earliest)
        is_rough = (self.bounds(first) >= _ROUGH * self.runs.ranges(first)).all()
        follower = Follower(self.runs, first, negligible, self.parts, earliest)
        windows = follower.windows(_ROUGH_DENSITY if is_rough else 1, self.most_work)
        self.pilot = Pilot(follower.tallest, windows.output, is_resolved=True, has_front=True)
        return Levels(self.runs, windows.output, windows)

    def _attempt(self, report: Report, earliest: float = 1.0) -> str | _Stalled | None:
        """Choose the cells, and refine them. Begin again if fronts do not keep to their windows."""
        while True:
            try:
                with self._levels(earliest) as levels:
                    # No grading can follow a layer along an outline.
                    may_stall = earliest == 1 and not inside_of(self.runs.problem.mesh)
                    return self._refine(levels, report, may_stall)
            except Strayed as strayed:  # the error in their speed is in h^2
                self.parts *= 2 ** max(math.ceil(-math.log(strayed.part, 4)), 1)
                self.may_follow = self.parts <= _MOST_PARTS
            except NoWindows:
                self.may_follow = False

    def solution(self, report: Report) -> Solution:
        """Return the PDE's solution. If a given error is out of reach, raise with the best."""
        try:
            obstacle = self._attempt(report)
            if isinstance(obstacle, _Stalled):  # as after a sudden start, which only grading mends
                obstacle = self._attempt(report, max(1e-3 / obstacle.excess**2, 1e-14))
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
        message = f"the error that was asked for is out of reach: {self._shortfall()} {obstacle}"
        failure = IntegrationError(f"{message} The best result is in .solution.")
        raise with_solution(failure, self._solution("finished"))

    def _refine(self, levels: Levels, report: Report, may_stall: bool) -> str | _Stalled | None:
        """Add levels until the bounds are met. Return what stands in the way, if anything does."""
        table, failures, excesses = RombergTable(self.runs.problem), 0, list[float]()
        for number in itertools.count():
            left = next(self._work_left)
            try:
                level = self._level(levels, table, number, lambda x: report(1 - left * (1 - x / 4)))
                table.add(level)
            except IntegrationError as error:
                if len(table.levels) > 1:
                    return f"On {size_of(levels.mesh_of(number))} cells, {error}"
                if (failures := failures + 1) == _MOST_FAILURES:
                    raise
                table = RombergTable(self.runs.problem)  # its mesh was coarser than the pilot's
            if len(table.levels) < 2:
                continue
            bounds = self.bounds(table.levels[-1].run)
            best = table.estimate(bounds)
            self.best, self.is_remapped = best, levels.are_remapped
            excesses.append(excess := float((best.errors / bounds).max()))
            if excess <= 1 and len(table.levels) > 2:
                break
            if obstacle := self._obstacle(table, excesses):
                return obstacle if excess > 1 else None
            is_slow = len(table.levels) > 3 and best.order < _SERIES and excess > 4
            if may_stall and is_slow and self.pilot.is_resolved:
                return _Stalled(excess)
        return None

    def _obstacle(self, table: RombergTable, excesses: list[float]) -> str | None:
        """Say why there should be no finer mesh, given each level's error over its bound."""
        assert self.best
        (before, _), (run, _) = table.levels[-2:]
        axes, work, cells = self.best.mesh.axes, work_of(run), size_of(self.best.mesh)
        *_, earlier, excess = math.inf, *excesses
        # Of two early ones, since cells that do not resolve a layer may agree by chance.
        if len(excesses) > _IDLE and excess > max(excesses[-1 - _IDLE : 1 - _IDLE]) / 2:
            return "Finer cells do not reduce it, so the solution may jump or be infinite there."
        if self.is_at_floor and (self.best.in_time / self.bounds(run)).max() > excess / 10:
            return "Round-off, or the problem's own sensitivity, allows no smaller error in time."
        if any(mesh.widths.min() < 1e3 * np.spacing(np.abs(mesh.span).max()) for mesh in axes):
            return "Finer cells would be lost in round-off."
        growth = np.clip(work / work_of(before), 2 ** len(axes), 2 ** (len(axes) + 1))
        most = self.most_work * (1 if table.levels[2:] else 2)  # it takes three to show an order
        left = math.log(most / work, growth) // 1
        gain, patience = earlier / excess if excess else 1, _USUAL_WORK / 10
        if self.pilot.is_resolved or self.pilot.has_front:  # the series may yet begin to hold
            gain, patience = max(gain, 2), _USUAL_WORK
        if left < 1 or (work * growth > patience and excess > gain ** (2 * left)):
            cause = " The error falls slowly, as at a shock, a free boundary or a singular corner."
            if self.pilot.has_front and not self.may_follow and not axes[1:]:
                cause += " It may also be a thin front that the fine cells cannot follow."
            if inside_of(self.best.mesh):
                cause = " Beside an outline the error falls slowly, and its estimate is cautious."
            remedy = " Give error= to accept this, or to allow more work."
            return (
                f"More than {cells} cells would take long.{cause * (self.best.order < _SERIES)}"
                f"{remedy * (self.given is None)}"
            )
        if run.y.size * 2 ** len(axes) > _MOST_SAVED:
            return f"More than {cells} cells need fewer saved times in t_eval."
        return None

    def _level(
        self, levels: Levels, table: RombergTable, number: int, report: Report
    ) -> CheckedRun:
        """Run a level. Check its error in time, unless that of a similar mesh holds for it."""
        if self.runs.is_steady:
            return CheckedRun(levels.unchecked(number, report), 0 * self.runs.sizes)
        last = table.levels[-1].run if table.levels else self.pilot.run
        bounds, ranges = self.bounds(last), self.runs.ranges(last)
        is_alike = all((one.largest() <= _ALIKE * ranges).all() for one in table.differences[-1:])
        is_alike |= bool(levels.windows)  # or else their fronts would have strayed
        is_usual = self.runs.method is self.runs.usual  # another's error may grow with the cells
        is_accurate = table.levels and (table.levels[-1].in_time <= bounds / 2).all()
        if is_usual and is_alike and is_accurate:
            if self._needs_two_more(table):
                levels.start(number + 1)
            return CheckedRun(levels.unchecked(number, report), table.levels[-1].in_time)
        has_series = self.pilot.is_resolved and work_of(self.pilot.run) < self.most_work / 10
        if not (has_series or (self.best and self.best.order > _SERIES)):
            in_space = self.best.in_space if self.best else ranges / 10
            bounds = np.maximum(bounds, in_space / 30)  # no series will remove that at a stroke
        margin = _CHECKED if is_usual else 1 / _SAWTOOTH
        found = levels.checked(number, asked := bounds * margin / 2, report, last)
        self.is_at_floor = found.excess(asked) > 1
        return CheckedRun(found.solution, found.errors / (1 if self.is_at_floor else margin))

    def _needs_two_more(self, table: RombergTable) -> bool:
        """Say whether two more levels are likely, and large enough to run side by side."""
        last, growth = table.levels[-1].run, 4 ** len(self.pilot.control.axes)
        if table.levels[1:] and self.best and (self.best.errors < _FAR * self.bounds(last)).all():
            return False
        fits = last.y.size * growth < _MOST_SAVED
        return fits and _LARGE_WORK < work_of(last) < self.most_work / growth

    def _shortfall(self) -> str:
        """Name the field that is furthest from its bound, its estimated error, and the place."""
        assert self.best
        errors, run = self.best.errors, self.best.run
        field = int((errors / self.bounds(run)).argmax())
        part = errors[field] / self.runs.ranges(run)[field]
        size = f"{100 * part:.2g}% of its range" if part < 0.99 else "all of its range"
        name, place = self.runs.layout.names[field], self.best.place(field)
        return f"{name!r} has an estimated error of {errors[field]:.2g}, or {size}{place}."

    def _solution(self, status: str, *warnings: str) -> Solution:
        assert self.best
        run, left_out = self.best.run, ("t_eval", "progress")
        errors = dict(zip(self.runs.layout.names, self.best.errors.tolist(), strict=True))
        extrapolation = self.best.extrapolation
        if self.is_remapped:
            extrapolation = extrapolation.without_runs(self.best.y, layout_of(run), self.best.mesh)
        return amended(
            run,
            y=self.best.y,
            stats=dataclasses.replace(run.stats, seconds=time.perf_counter() - self.runs.started),
            options={name: value for name, value in self.options.items() if name not in left_out},
            problem=self.runs.problem,
            warnings=(*run.warnings, *warnings),
            status=run.status if status == "finished" else status,
            error=errors if isinstance(self.given, Mapping) else max(errors.values()),
            _extrapolation=extrapolation,
        )


class _Stalled(NamedTuple):
    """The error falls slowly, and is still `excess` times its bound."""

    excess: float
