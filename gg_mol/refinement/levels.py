"""The runs of the levels: on one graded mesh or through windows, and perhaps two at once."""

from __future__ import annotations

import functools
from typing import Self

from gg_mol.checks import Array
from gg_mol.description.mesh import MeshOrGrid
from gg_mol.integration.options import Options
from gg_mol.integration.run import Report
from gg_mol.refinement import in_time
from gg_mol.refinement.background import BackgroundRun, has_spare_core
from gg_mol.refinement.grading import nested
from gg_mol.refinement.runs import Runs
from gg_mol.refinement.windows import Windows
from gg_mol.results.solution import Solution


class Levels:
    """The levels that halve the cells of a `control` mesh, or those of some `windows`.

    Only within a ``with`` statement may they `start` a run, which its end then stops.
    """

    def __init__(self, runs: Runs, control: MeshOrGrid, windows: Windows | None = None) -> None:
        self.runs, self.control, self.windows = runs, control, windows
        self.accuracy: Options = {}  # that the last check in time has found to be enough
        self._started: dict[int, BackgroundRun] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._stop()

    def _stop(self) -> None:
        while self._started:
            self._started.popitem()[1].close()

    @property
    def are_remapped(self) -> bool:
        """Whether the saved states come from other cells than those that they are on."""
        return bool(self.windows and self.windows.windows[1:])

    def mesh_of(self, number: int) -> MeshOrGrid:
        return self.windows.mesh_of(number) if self.windows else nested(self.control, number)

    def checked(
        self, number: int, bounds: Array, report: Report, like: Solution
    ) -> in_time.Estimated:
        """Run a level within some `bounds` on the error in time, and keep its tolerances."""
        self._stop()
        plan = self.runs.plan(self.runs.first if self.windows else self.mesh_of(number), {})
        runner = self.windows.runner(number) if self.windows else None
        chosen = (found := in_time.within(plan, bounds, report, like, runner)).solution.options
        self.accuracy = {key: chosen[key] for key in chosen.keys() & {"rtol", "atol", "max_step"}}
        return found

    def unchecked(self, number: int, report: Report) -> Solution:
        """Run a level with the tolerances that were last enough."""
        started = self._started.get(number)
        return started.result(report) if started else self._run(number, report)

    def start(self, number: int) -> None:
        """Begin an unchecked run on a second core, if that is free."""
        if number - 1 not in self._started and self.runs.is_thread_safe and has_spare_core():
            self._started[number] = BackgroundRun(functools.partial(self._run, number))

    def _run(self, number: int, report: Report) -> Solution:
        if not self.windows:
            return self.runs.on(self.mesh_of(number), self.accuracy, report)
        options = {**self.runs.options, **self.accuracy}
        return self.windows.run(number, self.runs.method, options, report)
