"""The solution of a PDE as a reference for some runs: only as accurate as their errors need."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from gg_mol.checks import Array
from gg_mol.description.mesh import MeshOrGrid, is_planar
from gg_mol.description.problem import Problem
from gg_mol.errors import InputError, IntegrationError
from gg_mol.integration import options as rules
from gg_mol.integration.contract import Integrator, MethodLike
from gg_mol.integration.registry import as_integrator
from gg_mol.refinement.coarseness import on_domain
from gg_mol.refinement.grading import nested, work_of
from gg_mol.refinement.in_space import Refinement
from gg_mol.refinement.levels import Levels
from gg_mol.refinement.romberg import RombergTable
from gg_mol.results.readings import averages_of
from gg_mol.results.solution import Solution, cell_values, layout_of

ENOUGH = 5  # times the uncertainty of the reference: the least error that counts
_AMPLE = 200  # times its uncertainty: such an error gives an order to 0.01
_SHARE, _LEAST_SHARE, _LEAST_SHARE_IN_PLANE = 3e-3, 1e-8, 1e-7  # of a field's range
_LARGE, _ROUND_OFF = 40, 1e-12  # cells in a piece of a mesh; and a part of a field
_LEAST_WORK, _MOST_TIMES = 5e6, 2  # of the last run but one; and over that of the costliest given
_SLOWEST, _FASTEST = 1.5, 4  # the factor by which a doubling is trusted to divide an error


def usual_run(
    problem: Problem, method: MethodLike | None, options: rules.Options
) -> tuple[Integrator, dict[str, object]]:
    """Return the default method, or "steady", with the options that belong to the PDE itself."""
    integrator = as_integrator(method or problem.method or rules.DEFAULT_METHOD)
    given = rules.merged(problem.options, options)
    names = {"restarts"}
    if integrator is not rules.STEADY:
        integrator = as_integrator(rules.default_method(problem))
        names |= {"max_step", "t_eval"}
    return integrator, {name: given[name] for name in given.keys() & names}


class PDEReference(Refinement):
    """Refines until the errors of some runs are far above its own, or until that gets costly.

    The runs are of one PDE, on any meshes. `norm` measures a field at their `last` saved times.
    They may differ in their schemes, so the reference is given its own `advection`.
    """

    def __init__(
        self,
        advection: object,
        given: Sequence[Solution],
        last: int,
        norm: Callable[[Array, MeshOrGrid], float],
    ) -> None:
        self.measured, self.rows, self.norm = given, slice(-last, None), norm
        self.times = np.unique([run.t[self.rows] for run in given])  # events end them differently
        first, is_steady = given[0], given[0].method == rules.STEADY.name
        assert first.problem
        problem = on_domain(first, first.problem.t_span[1] if is_steady else self.times[-1])
        problem = problem.replace(advection=advection)
        method = rules.STEADY if is_steady else rules.DEFAULT_METHOD
        options = {**first.options, "t_eval": self.times}
        super().__init__(problem, *usual_run(problem, method, options))
        self._estimates: list[Solution] = []  # the last three
        self._carried: dict[tuple[int, MeshOrGrid], Solution] = {}

    def compute(self) -> None:
        """Refine, from coarser cells than `solve` does: each estimate helps to judge the next."""
        control = self.control_mesh()  # for the default error, which crowds the cells less
        cells = max(layout_of(run).shape[0] for run in self.measured)
        least = _LEAST_SHARE_IN_PLANE if is_planar(control) else _LEAST_SHARE
        self.share = max(_SHARE / cells**2, least)  # of time; in space, cells err by 1/cells^2
        if is_large := all(one.cells > _LARGE * (len(one.pinned) + 1) for one in control.axes):
            control = nested(control, 0).resized(control.shape[0] // 4)
        table, levels = RombergTable(self.runs.problem), Levels(self.runs, control)
        for number in itertools.count():
            try:
                table.add(self._level(levels, table, number, lambda _: None))
            except (InputError, IntegrationError):  # too fine to hold, or too coarse to run
                if self.best:
                    return
                if number > 1 + 2 * is_large:
                    raise
                table, self._estimates = RombergTable(self.runs.problem), []
                continue
            latest = table.levels[-1].run
            if table.levels[1:]:
                self.best = table.estimate(self.bounds(latest))
                latest = self._solution("finished")
            self._estimates, self._carried = [*self._estimates[-2:], latest], {}
            if self._estimates[2:] and self._is_enough():
                return

    def _needs_two_more(self, table: RombergTable) -> bool:
        return False  # it stops by another rule

    def bounds(self, run: Solution) -> Array:
        """Spare short steps where a feature stays unresolved, and so has a large error anyway."""
        in_space = self.best.in_space if self.best and not self.pilot.is_resolved else 0
        return np.maximum(super().bounds(run), in_space / _AMPLE)

    def values(self, run: Solution, field: str, estimate: int = -1) -> Array:
        """Return a field's true values in the cells of a run, at its last times."""
        assert run.mesh
        if (key := (estimate, run.mesh)) not in self._carried:
            self._carried[key] = self._estimates[estimate].on(run.mesh)
        rows = [-1] if self.runs.is_steady else self.times.searchsorted(run.t[self.rows])
        return cell_values(self._carried[key], field)[rows]

    def uncertainty(self, run: Solution, field: str) -> float:
        """Return the error of those values.

        The estimate is of the largest error, which at a shock is far above that in another norm,
        or in coarser cells. So the changes still to come count instead, if they are less.
        """
        assert self.best and run.mesh
        number = self.runs.layout.names.index(field)
        if len(self._estimates) < 3:
            return float(self.best.errors[number])
        values = [self.values(run, field, estimate) for estimate in (-3, -2, -1)]
        before, last = (self.norm(change, run.mesh) for change in np.diff(values, axis=0))
        rate = np.clip(before / last, _SLOWEST, _FASTEST) if last else _FASTEST
        to_come = max(last, before / _FASTEST**2) / (rate - 1)
        return float(min(self.best.errors[number], to_come + self._in_time(field)))

    def _in_time(self, field: str) -> float:
        """Return the error in time that all estimates may share, which finer cells would keep."""
        assert self.best
        errors = np.minimum(self.best.in_time, super().bounds(self.best.run))
        return float(errors[self.runs.layout.names.index(field)])

    def _is_enough(self) -> bool:
        work, most = work_of(self._estimates[-1]), max(map(work_of, self.measured))
        margin = _AMPLE if work < most / 2 else ENOUGH
        for run, field in itertools.product(self.measured, self.runs.layout.names):
            assert run.mesh
            true = self.values(run, field)
            error = self.norm(averages_of(run, field)[self.rows] - true, run.mesh)
            floor = 2 * self._in_time(field) + _ROUND_OFF * np.abs(true).max()
            if self.uncertainty(run, field) > max(error / margin, floor):
                return work > max(_LEAST_WORK, _MOST_TIMES * most)
        return True
